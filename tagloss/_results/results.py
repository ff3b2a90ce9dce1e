"""The results class of every model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tagloss._errors import TagLossError
from tagloss._recaptures.outcomes import OutcomePrediction, outcome_probabilities
from tagloss._recaptures.problem import cells_of
from tagloss._recaptures.residuals import residuals, tag_moments
from tagloss._results import above, fit_checks
from tagloss._results.bootstrap import BootstrapResults, run_bootstrap
from tagloss._results.core import CoreResults
from tagloss._results.derived import Derived
from tagloss._results.diagnostics import Diagnostics
from tagloss._results.fit_checks import GoodnessOfFit
from tagloss._results.plotting import Plotting
from tagloss._results.saving import Saving, without_records
from tagloss._results.wald import WaldTests


class TagLossResults(Saving, WaldTests, Diagnostics, Derived, Plotting):
    """A fitted tag-shedding model, as every model's ``fit`` returns it.

    Attributes
    ----------
    params : pandas.Series
        The coefficients, on the link scale.
    converged : bool
        True only if the gradient and the Hessian show a maximum.
    nobs : int
        The number of observations used; see `n_animals`.
    df_model, df_resid : int
        The number of free coefficients, and `nobs` less that.
    model : TagLossModel
        The model that was fitted, or a copy of it with more quadrature nodes.

    References
    ----------
    Venzon, D. J. and Moolgavkar, S. H. (1988). A method for computing profile-likelihood-based
    confidence intervals. Applied Statistics 37: 87-94.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.retention([1, 5], tags="AA")
    """

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        method: str = "auto",
    ) -> Summary:
        """Summarise the records, the coefficients and the natural-scale rates.

        Parameters
        ----------
        yname : str, optional
            A name for the records, added to the title.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            The title.
        alpha, method
            As in `rates`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return above.summary.summarise(self, xname, _title(title, yname), alpha, method)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Summarise the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            How to print numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return above.summary.summarise2(self, xname, _title(title, yname), alpha, float_format)

    def predict(self, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Return the probability of each outcome, given the release, the time and a recapture.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New records, with the time, the covariates and, if the fit had several, the release
            combination. By default the rows that the fit used. With a random effect, a row is for
            its group if it names one, and otherwise the average over groups.
        transform : bool
            As in statsmodels, but only True can be used with `exog`.

        Returns
        -------
        pandas.DataFrame
            A column for each label. Each row sums to 1.
        """
        self._check_prediction(exog, transform)
        return outcome_probabilities(self._parts, self._maximum.point, exog, self._fitted.effects)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> OutcomePrediction:
        """Return `predict` for `exog`, with standard errors and intervals.

        Returns
        -------
        OutcomePrediction
        """
        self._check_prediction(exog, transform)
        return OutcomePrediction(self._parts, self._inference, exog)

    def _check_prediction(self, exog: Any, transform: bool) -> None:
        if self._spec.extra:
            self._parts.built_in("A prediction of outcomes")
        if exog is not None and not transform:
            raise TagLossError(
                "transform=False takes one design matrix, and a prediction needs the time, the "
                "tags and each formula's terms. Give them by name in exog, without transform."
            )

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected number of tags on the animals of each record."""
        cells = cells_of(self._parts, "fittedvalues")
        places, _, _, (mean, _) = tag_moments(cells, self._maximum.point)
        return pd.Series(mean, cells.records.index[places])

    @property
    def resid(self) -> pd.Series:
        """The number of tags on each record's animals, less `fittedvalues`."""
        return self.residuals("response")

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals; see `residuals`."""
        return self.residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals; see `residuals`."""
        return self.residuals("deviance")

    def residuals(self, kind: str = "quantile", *, seed: Any = None) -> pd.Series:
        """Return residuals, negative where an animal kept fewer tags than expected.

        Parameters
        ----------
        kind : {'quantile', 'pearson', 'deviance', 'response'}
            Randomised quantile residuals are standard normal under the model, and there is one for
            each animal. The others have one for each record; squared Pearson and deviance
            residuals are weighted by its count.
        seed : int or numpy.random.Generator, optional
            For the quantile residuals.

        Returns
        -------
        pandas.Series
            Indexed by the records' rows.
        """
        return residuals(cells_of(self._parts, "A residual"), self._maximum.point, kind, seed)

    def gof(
        self,
        bins: int | Sequence[float] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        nrep: int = 0,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> GoodnessOfFit:
        """Compare observed with expected outcomes, by time bin and by the model's factors.

        A numeric covariate with at most 10 values counts as a factor.
        The times of recapture are taken as given, also for `ExactTimeMortality`.

        Parameters
        ----------
        bins : int or sequence of float, optional
            A number of bins with equal shares of the animals, or their edges. By default each
            distinct time if there are at most 25, and otherwise 3 to 10 bins.
        by : str or list of str, optional
            More columns of the data to divide the table by, so that a model is also tested
            against what it leaves out, and several models against one table.
        nrep : int
            Replicates for a bootstrap p-value, which a sparse table needs.
        seed, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        GoodnessOfFit
        """
        return fit_checks.goodness_of_fit(
            self._parts, self._maximum, bins, by, nrep, seed=seed, n_jobs=n_jobs, progress=progress
        )

    def with_c_hat(self, c_hat: float | GoodnessOfFit | None = None) -> TagLossResults:
        """Return this fit with its variances multiplied by c-hat, to allow for overdispersion.

        Parameters
        ----------
        c_hat : float or GoodnessOfFit, optional
            Usually ``gof()`` of the most general model, and by default this fit's own. Its c-hat
            is raised to 1 if it is smaller. A number is used as it is.

        Returns
        -------
        TagLossResults
            Profile intervals and bootstraps are widened to match, and `tagloss.compare` uses it.
            It is no remedy for differences among taggers: give those a random effect.
        """
        if self.cov_type != "nonrobust":
            raise TagLossError(
                "c_hat applies to fits without cov_type: a sandwich covariance allows for "
                "overdispersion already."
            )
        factor = fit_checks.read_c_hat(self.gof() if c_hat is None else c_hat)
        covariance = replace(
            self._covariance,
            matrix=self._maximum.covariance * factor,
            c_hat=float(factor),
            description=f"Variances are multiplied by c-hat = {factor:.4g}.",
        )
        fitted = replace(self._fitted, covariance=covariance, rates={})
        return type(self)(self.model, fitted, use_t=self.use_t)

    def compare_f_test(
        self, restricted: CoreResults, gof: GoodnessOfFit | tuple[float, float] | None = None
    ) -> tuple[float, float, int]:
        """Test a nested fit by the analysis of deviance, as Fabrizio et al. (1999) do.

        The statistic is the likelihood ratio for each degree of freedom, over c-hat.

        Parameters
        ----------
        restricted : TagLossResults
            A fit of a special case of this model, to the same records.
        gof : GoodnessOfFit or (float, float), optional
            The source of c-hat and its degrees of freedom: usually ``gof()`` of the most general
            model. By default this fit's own.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        source = self.gof() if gof is None else gof
        if not isinstance(source, GoodnessOfFit) and np.shape(source) != (2,):
            raise TagLossError(
                "The F test needs c-hat and its degrees of freedom. Pass what gof() returns, or a "
                "pair such as (1.5, 20)."
            )
        c_hat, df = (source.c_hat, source.df) if isinstance(source, GoodnessOfFit) else source
        return self._f_test(restricted, c_hat, df)

    def simulate(self, seed: Any = None) -> pd.DataFrame:
        """Draw new outcomes from the fit, for the animals that it used.

        Times and covariates stay as they were, except that `ExactTimeMortality` draws the times
        too. An animal that was seen again goes on with the tags that it drew, and a lost tag is
        replaced as often as in the records. Groups get new random effects. For a whole experiment,
        see `tagloss.planning`.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            For the same draw each time.

        Returns
        -------
        pandas.DataFrame
            Simulated records in the layout of the data, with ``attrs["simulated"]`` true.
        """
        problem, rng = self._parts.built_in("Simulation"), np.random.default_rng(seed)
        return problem.simulate(self._maximum.point, rng, self._parts.description)

    def bootstrap(
        self,
        nrep: int = 1000,
        *,
        method: str = "parametric",
        groups: Any = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit the model to resampled data.

        Parameters
        ----------
        nrep : int
            The number of replicates.
        method : {'parametric', 'case', 'cluster'}
            Draw outcomes from the fit, animals from the records, or whole `groups` of them. An
            animal comes with all its rows. With a random effect, ``case`` draws its groups.
        groups : str or array_like, optional
            The clusters: a column's name, or a value for each row.
        seed : int or numpy.random.Generator, optional
            One seed gives one answer, for any `n_jobs` and any backend.
        n_jobs : int, optional
            Processes for joblib; -1 is all. By default, as ``joblib.parallel_config`` says.
        progress : bool
            Show a bar once a run has taken two seconds.

        Returns
        -------
        BootstrapResults
            It counts the replicates that failed or reached a boundary, and both are warned of.
        """
        return run_bootstrap(
            self._view, self._fitted, nrep, method, groups, seed, n_jobs=n_jobs, progress=progress
        )

    def remove_data(self) -> None:
        """Forget the records. The summary, Wald tests and prediction for new rows still work."""
        self.rates()
        self.model, self.endog, self._cache = without_records(self.model), None, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return above.persistence.reduce_results(self)

    def __repr__(self) -> str:
        kind, formula = type(self.model).__name__, self.model.formula
        return f"<{kind} fit of '{formula}': {self.n_animals:,} animals, llf {self.llf:.3f}>"


def _title(title: str | None, yname: str | None) -> str:
    return (title or "Tag Shedding Results") + (f": {yname}" if yname else "")
