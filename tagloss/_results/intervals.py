"""Estimates, standard errors and intervals for any quantity, on or off a boundary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._engine.jet import Array
from tagloss._engine.likelihood import Likelihood
from tagloss._engine.links import LINKS
from tagloss._engine.profile import Profile
from tagloss._engine.quantities import Linear, Quantity
from tagloss._engine.search import Maximum
from tagloss._errors import TagLossError, check_alpha, check_choice, warn
from tagloss._results.covariance import Covariance

COLUMNS = ["estimate", "se", "lower", "upper", "at_boundary"]
# Past these sizes a profile is slow, so it is computed only on request or at a boundary.
_PROFILE_ROWS = 20_000
_PROFILE_COEFFICIENTS = 30


@dataclass(frozen=True)
class Inference:
    """A maximum with its covariance and, unless the data were removed, its likelihood."""

    maximum: Maximum
    covariance: Covariance
    likelihood: Likelihood | None
    use_t: bool

    def quantile(self, alpha: float) -> float:
        """Return the multiple of a standard error that a two-sided interval spans."""
        if self.use_t:
            return float(stats.t.isf(alpha / 2, self.covariance.df))
        return float(stats.norm.isf(alpha / 2))

    def choose(self, method: str) -> str:
        """Resolve ``auto``, and refuse a profile that cannot be had."""
        check_choice("method", method, ("auto", "profile", "wald"))
        robust = self.covariance.kind != "nonrobust"
        if method == "profile" and (robust or self.likelihood is None):
            reason = "ignores cov_type" if robust else "needs the records, which were removed"
            raise TagLossError(f'A profile likelihood {reason}. Use method="wald", or a bootstrap.')
        if method != "auto":
            return method
        if robust or self.likelihood is None or len(self.maximum.point) > _PROFILE_COEFFICIENTS:
            return "wald"
        return "profile" if len(self.likelihood.totals) <= _PROFILE_ROWS else "wald"

    def profile(self, quantity: Quantity, index: int) -> Profile | None:
        """Return the profile of one row of a quantity, if the records are at hand."""
        if self.likelihood is None:
            return None
        return Profile(self.likelihood, self.maximum, *quantity.row(index))

    def point_estimates(self, quantity: Quantity) -> tuple[Array, Array, Array]:
        """Return link-scale values, gradients and boundary marks.

        A value at a boundary is infinite, and one that a boundary leaves undetermined is NaN.
        """
        values, gradients = quantity.evaluate(self.maximum.point)
        values, irregular = np.array(values), self.maximum.irregular(gradients)
        if irregular.any():
            inside = quantity.evaluate(self.maximum.interior)[0]
            for index in np.flatnonzero(irregular):
                profile = self.profile(quantity, index)
                edge = profile.edge() if profile else np.sign(values[index] - inside[index])
                values[index] = edge * np.inf if edge else np.nan
        return values, gradients, irregular

    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return `COLUMNS` on the natural scale."""
        check_alpha(alpha)
        method = self.choose(method)
        values, gradients, irregular = self.point_estimates(quantity)
        variances = np.einsum("ij,ij->i", gradients @ self.covariance.matrix, gradients)
        errors = np.where(irregular, np.nan, np.sqrt(np.maximum(variances, 0)))
        limits = values + np.outer([-1, 1], self.quantile(alpha) * errors)
        profiled = irregular | (method == "profile")
        if self.maximum.on_boundary and not isinstance(quantity, Linear):
            # The delta method would take the boundary as known, and give too narrow a band.
            profiled |= True
        if self.maximum.converged:
            for index in np.flatnonzero(profiled & (irregular | (errors > 0))):
                limits[:, index] = self._limits(
                    quantity, index, values[index], alpha, limits[:, index]
                )
        if self.covariance.kind != "nonrobust":
            # A profile knows nothing of clusters, so never let it narrow a robust interval.
            wald = values + np.outer([-1, 1], self.quantile(alpha) * errors)
            limits = np.array([np.fmin(limits[0], wald[0]), np.fmax(limits[1], wald[1])])
        scale = LINKS[link]
        with np.errstate(all="ignore"):
            ends = np.sort(_exact(scale.natural(limits), link), axis=0)
            columns = [_exact(scale.natural(values), link), np.abs(scale.slope(values)) * errors]
        table = pd.DataFrame(dict(zip(COLUMNS, [*columns, *ends, irregular], strict=True)))
        table.attrs["method"] = method
        return table

    def _limits(
        self, quantity: Quantity, index: int, value: float, alpha: float, fallback: Array
    ) -> list[float]:
        profile = self.profile(quantity, index)
        if profile is None:
            return [np.nan, np.nan] if self.maximum.on_boundary else list(fallback)
        cutoff = self.quantile(alpha) ** 2 * self.covariance.c_hat
        limits = [
            side * np.inf
            if np.isnan(value) or value == side * np.inf
            else profile.limit(side, cutoff)
            for side in (-1, 1)
        ]
        if profile.excess > 1e-3:
            warn(
                f"Profiling found a log-likelihood {profile.excess:.3g} above the fit's, which is "
                "therefore not the highest maximum. Fit again from other start_params, or "
                "simplify the model.",
                ConvergenceWarning,
            )
        elif np.isnan(limits).any():
            warn("A profile-likelihood limit could not be found, and is NaN.", ConvergenceWarning)
        return limits


def _exact(values: Array, link: str) -> Array:
    """Remove the floors that stand for a hazard or probability of 0."""
    return np.where(np.abs(values) < 1e-90, 0.0, values) if link != "identity" else values
