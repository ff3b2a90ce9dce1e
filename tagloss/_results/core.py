"""The attributes that every statsmodels result has, labelled with pandas."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._design.specification import Specification
from tagloss._errors import TagLossError, check_alpha, check_choice
from tagloss._inference.covariance import Covariance
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.quantities import Linear
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._inference.search import Maximum
from tagloss._recaptures.random_effects import Effects
from tagloss._results.estimates import Estimates
from tagloss._results.view import FitView, setup_of


@dataclass(frozen=True)
class Fitted:
    """All that a fit has learnt. `rates` keeps the default tables, which outlive the records."""

    maximum: Maximum
    covariance: Covariance
    method: str = "newton"
    effects: Effects | None = None
    rates: dict[tuple[float, str, bool], pd.DataFrame] = field(default_factory=dict)


def fitted_of(results: Any) -> Fitted:
    """Return what a maximum-likelihood fit has learnt."""
    return results._fitted


def criteria(llf: float, size: int, nobs: int, c_hat: float) -> dict[str, float]:
    """Return the information criteria of a fit with `size` free coefficients."""
    spare = nobs - size - 1
    small = 2 * size * (size + 1) / spare if spare > 0 else np.inf
    aic, qaic = -2 * llf + 2 * size, -2 * llf / c_hat + 2 * size
    bic = float(-2 * llf + np.log(nobs) * size)
    return {"aic": aic, "aicc": aic + small, "qaic": qaic, "qaicc": qaic + small, "bic": bic}


class CoreResults(Estimates, GenericLikelihoodModelResults):
    """Coefficients, their covariance, and information criteria."""

    def __init__(self, model: Any, fitted: Fitted, *, use_t: bool = False) -> None:
        self.model, self._fitted = model, fitted
        self._maximum, self._covariance = maximum, covariance = fitted.maximum, fitted.covariance
        self._cache: dict[Any, Any] = {}
        self.params = pd.Series(self._spec.transform @ maximum.point, self._spec.names)
        self._restriction = restriction = restriction_of(maximum)
        self.nobs, self.df_model = model.nobs, model.df_model - restriction.count
        self.df_resid = self.nobs - self.df_model
        if isinstance(restriction, Equalities):
            # Without this, a coefficient that is held at 0 would come out as 1e-17.
            exact = np.linalg.lstsq(restriction.rows, restriction.values, rcond=None)[0]
            self.params = self.params.mask(
                self._held, [float(f"{x:.13g}") for x in exact.round(15)]
            )
        self.endog, self.exog, self.k_constant = model.endog, model.exog, 0
        self.df_resid_inference, self.use_t, self.scale = covariance.df, use_t, covariance.c_hat
        self.cov_type, self.cov_kwds = covariance.kind, {"description": covariance.description}
        self.converged = maximum.converged
        self.mle_retvals: dict[str, Any] = {
            "converged": maximum.converged,
            "iterations": maximum.iterations,
        }
        self.mle_settings = {"optimizer": fitted.method}

    @property
    def _parts(self) -> Setup:
        return setup_of(self.model)

    @property
    def _spec(self) -> Specification:
        return self._parts.spec

    @property
    def _inference(self) -> LikelihoodInference:
        if (key := ("inference", self.use_t)) not in self._cache:
            objective = None if self._parts.held is None else self._parts.objective
            self._cache[key] = LikelihoodInference(
                self._maximum, self._covariance, objective, self.use_t, self._fitted.effects
            )
        return self._cache[key]

    @property
    def _view(self) -> FitView:
        return FitView(self._parts, self._inference)

    def _default_rates(self, alpha: float, method: str) -> pd.DataFrame:
        if (key := (alpha, method, self.use_t)) not in self._fitted.rates:
            self._fitted.rates[key] = super()._default_rates(alpha, method)
        return self._fitted.rates[key].copy()

    @property
    def n_animals(self) -> int:
        """The animals behind the rows used. One that was seen again gives several `nobs`."""
        return self._parts.totals.animals

    @property
    def _held(self) -> Array:
        return self._restriction.holds(self._spec.transform)

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self.params.index)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, without multinomial constants."""
        return self._maximum.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Coefficients at a boundary count."""
        return criteria(self.llf, self.df_model, self.nobs, 1)["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` observations."""
        return criteria(self.llf, self.df_model, self.nobs, 1)["bic"]

    @property
    def at_boundary(self) -> pd.Series:
        """Which coefficients have run off with a rate at the edge of its range.

        Their values in `params` only stand in for the limit, and they have no standard error.
        """
        return self._labelled(self._irregular & ~self._confounded)

    @property
    def _confounded(self) -> Array:
        return self._restriction.confounded(self._spec.transform)

    @property
    def _irregular(self) -> Array:
        transform, maximum = self._spec.transform, self._maximum
        marked = maximum.irregular(transform)
        if maximum.active.size:
            # A constraint that ties several coefficients leaves none with a usual distribution.
            tied = np.abs(maximum.active @ self._spec.to_scaled * np.linalg.norm(transform, axis=1))
            marked |= tied.max(axis=0) > 1e-6 * tied.max()
        return marked & ~self._held

    @property
    def estimable(self) -> pd.Series:
        """False for a coefficient that is confounded with another, as the last survival can be.

        Its value in `params` is one of many that fit equally well, and it has no standard error.
        """
        return self._labelled(~self._confounded)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN at a boundary, or if the fit did not converge."""
        return self._labelled(np.sqrt(np.maximum(np.diag(self.cov_params()), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics; NaN for a coefficient that a constraint holds."""
        return self.params / self.bse.mask(self._held)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald statistics."""
        distribution = stats.t(self.df_resid_inference) if self.use_t else stats.norm
        return self._labelled(2 * distribution.sf(np.abs(self.tvalues)))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance without any inflation by c-hat."""
        return self.cov_params() / self.scale

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the animals' scores."""
        free = self._restriction.directions(np.eye(self.df_model))
        inverse = np.linalg.pinv(free @ self._score_products() @ free.T, hermitian=True)
        return self._unscaled(self._restriction.covariance(inverse))

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, as under ``cov_type="HC0"``."""
        bread = self._maximum.covariance
        return self._unscaled(bread @ self._score_products() @ bread)

    def _score_products(self) -> Array:
        objective = self._parts.objective
        sums, copies = objective.by_unit(objective.terms(self._maximum.point, 1).gradient)
        return sums.T @ (sums * copies[:, None])

    def _unscaled(self, covariance: Array) -> Array:
        irregular = self._irregular | self._confounded
        rows = self._spec.transform * np.where(irregular, np.nan, ~self._held)[:, None]
        return rows @ covariance @ rows.T

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; `other` is `r_matrix` by default.
        column : int or array_like, optional
            Return only these coefficients, by position.
        scale : float, optional
            A factor to use in place of c-hat.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            NaN for whatever is at a boundary. A finite combination of such coefficients, such as
            the rate of a group that did lose tags, keeps its variance.
        """
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, np.asarray(cov_p), other)
        transform, names = self._spec.transform, self.params.index
        matrix = self._covariance.matrix * (1 if scale is None else scale / self.scale)
        if r_matrix is None:
            whole = self._unscaled(matrix)
            picked = super().cov_params(column=column, cov_p=whole, other=other)
            return pd.DataFrame(whole, names, names) if column is None else picked
        sides, boundary = [], self.at_boundary.to_numpy()
        for side in (r_matrix, r_matrix if other is None else other):
            rows = np.atleast_2d(np.asarray(side, dtype=float))
            lone = ((rows != 0).sum(axis=1) == 1) & (rows != 0)[:, boundary].any(axis=1)
            irregular = lone | self._maximum.irregular(rows @ transform)
            free = np.where(irregular, np.nan, ~self._restriction.holds(rows @ transform))
            sides.append(rows @ transform * free[:, None])
        result = sides[0] @ matrix @ sides[1].T
        return result[0, 0] if np.ndim(r_matrix) == 1 and result.size == 1 else result

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals for the coefficients, on the link scale.

        Parameters
        ----------
        alpha : float
            1 less the confidence level.
        method : {'wald', 'profile'}
            Wald intervals are NaN at a boundary. Profile-likelihood intervals are one-sided there.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile"))
        if method == "wald":
            half = self._inference.quantile(alpha) * self.bse
            return pd.DataFrame({0: self.params - half, 1: self.params + half})
        table = self._inference.estimate(Linear(self._spec.transform), "identity", alpha, method)
        return pd.DataFrame({0: table["lower"], 1: table["upper"]}).set_axis(self.params.index)

    def get_robustcov_results(self, *args: Any, **keywords: Any) -> Any:
        """Refuse: choose the covariance with ``fit(cov_type=...)``."""
        raise TagLossError(
            "Choose the covariance when fitting: model.fit(cov_type=..., cov_kwds=...)."
        )

    _get_robustcov_results = get_robustcov_results
