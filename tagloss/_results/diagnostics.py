"""What users of statsmodels' GLM and discrete models expect of a fit, for several formulas."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._errors import BoundaryWarning, NotOffered, TagLossError, check_choice
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._recaptures.margins import MarginalEffects, marginal_effects
from tagloss._recaptures.problem import cells_of
from tagloss._recaptures.residuals import residuals
from tagloss._results.comparisons import Comparisons
from tagloss._results.core import CoreResults, criteria
from tagloss._results.fit_checks import read_c_hat
from tagloss._results.influence import Influence
from tagloss._results.score_test import ScoreTest, score_test


class Diagnostics(Comparisons):
    """The null model, deviance, information criteria, score tests, margins and influence."""

    @property
    def _null(self) -> CoreResults:
        if "null" not in self._cache:
            rows, own = _without_terms(self._spec), restriction_of(self._maximum).unpinned()
            values = np.zeros(len(rows))
            if isinstance(own, Equalities):
                rows, values = np.vstack([rows, own.rows]), np.append(values, own.values)
                if np.linalg.matrix_rank(np.c_[rows, values]) > np.linalg.matrix_rank(rows):
                    raise TagLossError(
                        "The constraints hold an effect away from 0, so the null model is no "
                        "special case of this fit. Write the effect as an offset()."
                    )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BoundaryWarning)
                null = self.model.fit_constrained((rows, values)) if len(rows) else self
            self._cache["null"] = null
        return self._cache["null"]

    @property
    def llnull(self) -> float:
        """The log-likelihood with every formula cut down to its intercept.

        The curve, offsets, fixed values, constraints and any random effect stay as they are.
        """
        return self._null.llf if self._null.converged else np.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model of `llnull`."""
        return float(np.maximum(2 * (self.llf - self.llnull), 0))

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, as from `compare_lr_test`; NaN if there is no term to test."""
        if self._null.df_model == self.df_model:
            return np.nan
        return self.compare_lr_test(self._null)[1]

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``."""
        if self._parts.problem.has_densities:
            raise TagLossError(
                "This likelihood has densities of exact times, so prsquared would change with the "
                "unit of time. Use llr, or tagloss.compare."
            )
        return 1 - self.llf / self.llnull if self.llnull < -1e-6 else np.nan

    def _residuals(self, kind: str, what: str) -> pd.Series:
        return residuals(cells_of(self._parts, what), self._maximum.point, kind, None)

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self._residuals("response", "A residual")

    @property
    def deviance(self) -> float:
        """The sum of the squares of `resid_deviance`, as in a GLM with a row for each animal.

        It is no test of fit, because each animal is its own cell: for that, see `gof`.
        """
        return float((self._residuals("deviance", "The deviance") ** 2).sum())

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`. Like `deviance`, it is no test of fit."""
        return float((self._residuals("pearson", "pearson_chi2") ** 2).sum())

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return an information criterion, which counts the free coefficients of all formulas.

        Parameters
        ----------
        crit : {'aic', 'aicc', 'qaic', 'qaicc', 'bic', 'tic'}
            As in `tagloss.compare`. Takeuchi's ``tic`` takes its count from the sandwich.
        scale : float, optional
            The c-hat of ``qaic`` and ``qaicc``; by default the fit's.
        dk_params : int
            Parameters to add to the count, such as 1 for c-hat.

        Returns
        -------
        float
        """
        crit, c_hat = str(crit).lower(), self.scale if scale is None else read_c_hat(scale)
        found = criteria(self.llf, self.df_model + dk_params, self.nobs, c_hat)
        check_choice("crit", crit, [*found, "tic"])
        if crit != "tic":
            return found[crit]
        size = np.trace(self._maximum.covariance @ self._score_products()) + dk_params
        return float(-2 * self.llf + 2 * size)

    def score_test(
        self,
        exog_extra: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        observed: bool = True,
    ) -> ScoreTest:
        """Test a larger model without fitting it, by Rao's score test.

        Parameters
        ----------
        exog_extra : array_like or dict, optional
            Numeric columns to add to the formula of the shedding rate, with a row for each row of
            the data. For another formula, or where several have a rate, give a dict by left side.
            Without it, a fit from ``fit_constrained`` has its constraints tested.
        cov_type, cov_kwds
            As in ``fit``. The type is by default the fit's; clusters must be named again.
        observed : bool
            Use the observed information, or else the expected.

        Returns
        -------
        statistic : float
            A chi-square, divided by the fit's c-hat.
        pvalue : float
        df : int
        """
        return score_test(self, exog_extra, cov_type or self.cov_type, cov_kwds or {}, observed)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        time: float | None = None,
    ) -> MarginalEffects:
        """Return each covariate's effect on the chance that a tag has been lost.

        The chance is 1 less `retention` of a single tag. A covariate acts through every term and
        formula that uses it. A number's effect is a slope, and that of a factor's level is the
        difference from the first level.

        Parameters
        ----------
        at : {'overall', 'mean'}
            Average over the returned animals that were given that type of tag, as they were or
            with the numbers and the time at their means.
        method : {'dydx', 'eyex', 'dyex', 'eydx'}
            ``ey`` takes the log of the chance, and ``ex`` that of a numeric covariate.
        atexog : dict, optional
            Values at which to hold covariates, by name.
        dummy : bool
            Treat a covariate of 0s and 1s as a factor.
        time : float, optional
            The tag age; by default each animal's at its recapture.

        Returns
        -------
        MarginalEffects
        """
        return marginal_effects(self._parts, self._inference, at, method, atexog, dummy, time)

    def get_influence(self, *, groups: Any = None, refit: int = 10) -> Influence:
        """Measure how far each animal moves the coefficients, to find a mistyped record.

        Parameters
        ----------
        groups : str or array_like, optional
            Leave out whole clusters in place of single animals: a column's name, or a value for
            each row. The data's index leaves out each row with all its count.
        refit : int
            For this many of the most influential, fit the model again without them.

        Returns
        -------
        Influence
        """
        return Influence(self, groups, refit)

    @property
    def ssr(self) -> NoReturn:
        """Not offered, and so neither is statsmodels' ``anova_lm``."""
        raise NotOffered(
            "A likelihood has no sum of squares, so anova_lm does not apply. Use compare_lr_test, "
            "or compare_f_test for an analysis of deviance."
        )

    def get_nlfun(self, fun: Any) -> NoReturn:
        """Refuse, as statsmodels does."""
        raise NotOffered(
            "statsmodels leaves get_nlfun unwritten. rates() and retention() give natural-scale "
            "intervals; for another function, apply it to each row of bootstrap().params."
        )

    def initialize(self, model: Any, params: Any, **keywords: Any) -> NoReturn:
        """Refuse: a fit's coefficients, covariance and likelihood belong together."""
        raise NotOffered(
            "A fit cannot be given other coefficients. Use model.predict(params), or hold them "
            "with model.fit_constrained."
        )


def _without_terms(spec: Specification) -> Array:
    """Return rows that are 0 where each formula's terms add up to a constant."""
    identity, rows = np.eye(len(spec.names)), []
    for name, design in spec.designs.items():
        # Without an intercept, a factor has a column for each level, and those add up to one.
        whole = [
            piece
            for piece in design.pieces
            if all(
                x is not None and np.array_equal(x, np.eye(len(x)))
                for x in piece.contrasts.values()
            )
        ]
        if not whole:
            raise TagLossError(
                f"The formula of {name} has no intercept, so the null model is no special case of "
                "it. Fit the simpler model yourself, and use compare_lr_test or tagloss.compare."
            )
        own = identity[spec.slices[name]]
        level = np.array([piece is whole[0] for piece in design.column_pieces])
        rows += [*own[~level], *np.diff(own[level], axis=0)]
    return np.reshape(rows, (len(rows), len(identity)))
