"""What ``get_prediction`` and ``get_margeff`` return."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from tagloss._arrays import Array
from tagloss._errors import check_alpha
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.restriction import restriction_of
from tagloss._markup import format_cell


class OutcomePrediction:
    """Predicted probabilities with intervals from the logit scale, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : pandas.DataFrame
        A row for each animal and a column for each outcome. A probability that a boundary makes
        0 or 1 has no standard error and no interval; the others take the boundary as known.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52: 1410-1416.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.get_prediction({"released": "AB", "time": [1, 5]}).summary_frame()
    """

    def __init__(
        self, logits: pd.DataFrame, errors: pd.DataFrame, inference: LikelihoodInference
    ) -> None:
        self._logits = logits
        self._errors = errors
        self._distribution = stats.t(inference.covariance.df) if inference.use_t else stats.norm
        self.predicted = expit(logits)
        self.se = self.predicted * expit(-logits) * errors

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` limits of `summary_frame`, at level 1 - `alpha`."""
        limits = self.summary_frame(alpha)[["ci_lower", "ci_upper"]]
        return limits.set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each animal and outcome.

        Parameters
        ----------
        alpha : float
            1 less the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, as statsmodels names them.
        """
        check_alpha(alpha)
        logits = self._logits.to_numpy()
        half = self._distribution.isf(alpha / 2) * self._errors.to_numpy()
        columns = {
            "predicted": self.predicted,
            "se": self.se,
            "ci_lower": expit(logits - half),
            "ci_upper": expit(logits + half),
        }
        levels = [self._logits.index.to_flat_index(), self._logits.columns]
        index = pd.MultiIndex.from_product(levels, names=["row", "outcome"])
        return pd.DataFrame({name: np.ravel(table) for name, table in columns.items()}, index)


class MarginalEffects:
    """The effect of each covariate on the chance that a tag has been lost, from ``get_margeff``.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : pandas.Series
        By tag type and covariate. Standard errors are by the delta method, and are NaN for an
        effect that rests on a boundary. An effect that needs an empty cell is itself NaN.

    References
    ----------
    Williams, R. (2012). Using the margins command to estimate and interpret adjusted predictions
    and marginal effects. The Stata Journal 12: 308-331.

    Examples
    --------
    >>> res = tlf.conditional("shed_B ~ sex", tagloss.datasets.load_simulated_sharks().data).fit()
    >>> res.get_margeff(time=1).summary_frame()
    """

    def __init__(
        self, effects: Mapping[tuple[str, str], Array], inference: LikelihoodInference
    ) -> None:
        # Each effect is an array of its value, followed by its gradient.
        index = pd.MultiIndex.from_tuples(list(effects), names=["tag", "covariate"])
        table = np.array(list(effects.values()))
        gradients = table[:, 1:]
        not_estimable = restriction_of(inference.maximum).confounded(gradients)
        values = np.where(not_estimable, np.nan, table[:, 0])
        on_boundary = inference.maximum.irregular(gradients)
        errors = np.where(on_boundary, np.nan, inference.errors(gradients))
        self.margeff = pd.Series(values, index)
        self.margeff_se = pd.Series(errors, index)
        # An effect that constraints hold in place has an error of rounding alone.
        is_free = errors > 1e-9 * np.abs(values) + 1e-14
        self.tvalues = self.margeff / self.margeff_se.where(is_free)
        self._distribution = stats.t(inference.covariance.df) if inference.use_t else stats.norm
        self.pvalues = pd.Series(2 * self._distribution.sf(self.tvalues.abs()), index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals at level 1 - `alpha`, in the columns 0 and 1."""
        check_alpha(alpha)
        half = self._distribution.isf(alpha / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - half, 1: self.margeff + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``effect``, ``se``, ``statistic``, ``pvalue``, ``lower`` and ``upper``."""
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {
                "effect": self.margeff,
                "se": self.margeff_se,
                "statistic": self.tvalues,
                "pvalue": self.pvalues,
                "lower": limits[0],
                "upper": limits[1],
            }
        )

    def summary(self, alpha: float = 0.05) -> str:
        """Return `summary_frame` as text."""
        table = self.summary_frame(alpha).to_string(float_format=format_cell)
        return f"Marginal effects on the chance that a tag has been lost\n{table}"

    def __repr__(self) -> str:
        return self.summary()
