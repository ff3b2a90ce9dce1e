"""Estimates, standard errors and intervals for any quantity, on or off a boundary."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, check_alpha, check_choice, warn
from tagloss._inference.boundary import point_estimates, profile_of
from tagloss._inference.covariance import Covariance
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Quantity
from tagloss._inference.region import Region
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._numerics.links import LINKS
from tagloss._recaptures.random_effects import Effects

COLUMNS = ["estimate", "se", "lower", "upper", "at_boundary"]
# Past these sizes a profile is slow, so it is computed only on request or at a boundary.
_PROFILE_ROWS = 20_000
_PROFILE_COEFFICIENTS = 30
_ONE_GROUP = "is not available for a single group of a random effect"


class Inference(ABC):
    """What is known of the coefficients, and so of any quantity. Predictions need nothing else."""

    @property
    @abstractmethod
    def point(self) -> Array:
        """The estimate of the scaled coefficients."""

    @property
    def converged(self) -> bool:
        """Whether the estimates can be used."""
        return True

    @property
    def on_boundary(self) -> bool:
        """Whether some coefficients only stand in for the edge of a range."""
        return False

    @abstractmethod
    def choose(self, method: str) -> str:
        """Return the kind of interval that `method` gives, or refuse it."""

    @abstractmethod
    def values(self, quantity: Quantity) -> Array:
        """Return the estimates on the link scale."""

    def quick_values(self, quantity: Quantity) -> Array:
        """Return `values`, but take a boundary where the search stopped."""
        return quantity.evaluate(self.point, 0).value

    @abstractmethod
    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return `COLUMNS` on the natural scale, with the kind of interval in ``attrs``."""

    @abstractmethod
    def for_group(self, group: int) -> Inference:
        """Return what is known of the coefficients followed by one group's random effects."""


@dataclass(frozen=True)
class LikelihoodInference(Inference):
    """A maximum with its covariance and, unless the data were removed, its objective."""

    maximum: Maximum
    covariance: Covariance
    objective: Objective | None
    use_t: bool
    effects: Effects | None = None
    # Why there is no profile without an objective.
    lacking: str = "needs the records, which were removed"
    _regions: dict[float, Region] = field(default_factory=dict, init=False)

    @property
    def point(self) -> Array:
        """The maximum."""
        return self.maximum.point

    @property
    def converged(self) -> bool:
        """Whether the gradient and the Hessian show a maximum."""
        return self.maximum.converged

    @property
    def on_boundary(self) -> bool:
        """Whether any direction has left the regular range."""
        return self.maximum.on_boundary

    def for_group(self, group: int) -> Inference:
        """Add a group's effects, which are uncertain in themselves and move with the estimate."""
        if self.effects is None:
            raise TagLossError("This fit has no random effects.")
        mode, spread, gradients = (part[group] for part in self.effects)
        maximum, size = self.maximum, len(self.point)
        widen = np.vstack([np.eye(size), gradients])
        matrix = widen @ self.covariance.matrix @ widen.T
        matrix += block_diag(np.zeros((size, size)), spread * self.covariance.c_hat)
        pad = ((0, len(mode)), (0, 0))
        wider = replace(
            maximum,
            point=np.append(maximum.point, mode),
            interior=np.append(maximum.interior, mode),
            flat=np.pad(maximum.flat, pad),
            active=np.pad(maximum.active, pad[::-1]),
            steep=None if maximum.steep is None else np.pad(maximum.steep, pad),
        )
        covariance = replace(self.covariance, matrix=matrix)
        return LikelihoodInference(wider, covariance, None, self.use_t, None, _ONE_GROUP)

    def quantile(self, alpha: float) -> float:
        """Return the multiple of a standard error that a two-sided interval spans."""
        if self.use_t:
            return -float(special.stdtrit(self.covariance.df, alpha / 2))
        return -float(special.ndtri(alpha / 2))

    def choose(self, method: str) -> str:
        """Resolve ``auto``, and refuse a profile that cannot be had."""
        check_choice("method", method, ("auto", "profile", "wald"))
        robust = self.covariance.kind != "nonrobust"
        if method == "profile" and (robust or self.objective is None):
            reason = "ignores cov_type" if robust else self.lacking
            raise TagLossError(f'A profile likelihood {reason}. Use method="wald", or a bootstrap.')
        if method != "auto":
            return method
        if robust or self.objective is None or len(self.maximum.point) > _PROFILE_COEFFICIENTS:
            return "wald"
        return "profile" if self.objective.rows <= _PROFILE_ROWS else "wald"

    def point_estimates(self, quantity: Quantity) -> tuple[Array, Array, Array]:
        """Return link-scale values, gradients and boundary marks; see `point_estimates`."""
        return point_estimates(quantity, self.maximum, self.objective)

    def values(self, quantity: Quantity) -> Array:
        """Return the estimates on the link scale: infinite at a boundary, NaN if undetermined."""
        return self.point_estimates(quantity)[0]

    def profile(self, quantity: Quantity, row: int) -> Profile:
        """Return the profile likelihood of one row."""
        if self.objective is None:
            raise TagLossError("This needs the records, which remove_data() took away. Fit again.")
        gradient = quantity.take(np.array([row])).evaluate(self.point).gradient
        if restriction_of(self.maximum).holds(gradient).any():
            raise TagLossError("The constraints hold this value, so it has no profile.")
        if restriction_of(self.maximum).confounded(gradient).any():
            raise TagLossError("This value is confounded with another, so it has no profile.")
        return profile_of(self.objective, self.maximum, quantity, row)

    def errors(self, gradients: Array) -> Array:
        """Return delta-method standard errors, which are exactly 0 for what is held."""
        return self.covariance.errors(gradients) * ~restriction_of(self.maximum).holds(gradients)

    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return `COLUMNS` on the natural scale."""
        check_alpha(alpha)
        kind = self.choose(method)
        values, gradients, irregular = self.point_estimates(quantity)
        errors = np.where(irregular | np.isnan(values), np.nan, self.errors(gradients))
        wald = values + np.outer([-1, 1], self.quantile(alpha) * errors)
        limits, profiled = wald.copy(), irregular | (kind == "profile")
        if self.on_boundary and not quantity.linear and self.lacking != _ONE_GROUP:
            # The delta method would take the boundary as known, and give too narrow a band.
            profiled |= True
        rows = np.flatnonzero(profiled & (irregular | (errors > 0)))
        if self.converged and rows.size:
            cutoffs = np.full(len(rows), self.quantile(alpha) ** 2)
            ended = (np.isinf(values) | (irregular & (values == 0) & (link == "additive")))[rows]
            if method == "auto" and ended.any() and self._separated:
                # The limit at which seeing no loss has the chance alpha. The usual cutoff would
                # leave it a chance of 15%.
                cutoffs[ended] = max(-2 * np.log(alpha), cutoffs[0])
            for cutoff in np.unique(cutoffs):
                some = rows[cutoffs == cutoff]
                limits[:, some] = self._limits(quantity.take(some), values[some], cutoff)
        if self.covariance.kind != "nonrobust" and self.objective is not None:
            # A profile knows nothing of clusters, so never let it narrow a robust interval.
            limits = np.array([np.fmin(limits[0], wald[0]), np.fmax(limits[1], wald[1])])
        ends = natural(limits[::-1] if link == "kept" else limits, link)
        with np.errstate(all="ignore"):
            columns = [natural(values, link), np.abs(LINKS[link].slope(values)) * errors]
        table = pd.DataFrame(dict(zip(COLUMNS, [*columns, *ends, irregular], strict=True)))
        table.attrs["method"] = kind
        return table

    @cached_property
    def _separated(self) -> bool:
        """Whether the boundary makes some outcomes certain, as when no tag was lost."""
        objective, maximum = self.objective, self.maximum
        return objective is not None and (
            objective.certainties(maximum.point) > objective.certainties(objective.domain.neutral)
        )

    def _limits(self, quantity: Quantity, values: Array, cutoff: float) -> Array:
        """Return the profile limits of each row; NaN without an objective."""
        if self.objective is None:
            warn(
                "On a boundary these limits need the records, which were removed, so they are NaN."
                if self.lacking != _ONE_GROUP
                else "A single group's value on a boundary has no limits. Leave the group out.",
                ApproximationWarning,
            )
            return np.full((2, len(values)), np.nan)
        cutoff *= self.covariance.c_hat
        free = restriction_of(self.maximum)
        objective, quantity = free.objective(self.objective), free.quantity(quantity)
        if cutoff not in self._regions:
            self._regions[cutoff] = Region(objective, free.free_maximum(self.maximum), cutoff)
        ends = np.array([[-np.inf], [np.inf]])
        endless, new = (
            np.isnan(values) | (values == ends),
            ~_repeats(quantity, objective.domain.neutral),
        )
        found = self._regions[cutoff].limits(quantity, ~endless & new)
        source = np.maximum.accumulate(np.arange(len(values)) * new)
        limits = np.where(endless, ends, found.values[:, source])
        if (excess := found.highest - self.maximum.llf) > 1e-2:
            warn(
                f"Profiling found a log-likelihood {excess:.3g} above the fit's, which is "
                "therefore not the highest maximum. Fit again from other start_params, or "
                "simplify the model.",
                ConvergenceWarning,
            )
        elif np.isnan(limits).any():
            warn("A profile-likelihood limit could not be found, and is NaN.", ConvergenceWarning)
        elif found.doubtful.any():
            warn(
                "The search for a profile-likelihood limit did not settle, so the interval may be "
                "too narrow. The records barely determine this model: choose a simpler one.",
                ConvergenceWarning,
            )
        # A value that rests on a boundary is its own limit on that side.
        return np.where(np.sign(ends) * limits < np.sign(ends) * values, values, limits)


def _repeats(quantity: Quantity, inside: Array) -> Array:
    """Mark rows that are the same function as the one before, as a constant hazard's are."""
    if len(quantity) < 2:
        return np.zeros(len(quantity), dtype=bool)
    moves = np.outer([0, 0.3, -0.7], np.sin(1.0 + np.arange(len(inside)) ** 2))
    values = quantity.at_each(inside + moves)
    with np.errstate(invalid="ignore"):
        gap, move = np.abs(np.diff(values)).max(axis=0), np.abs(values[1] - values[0])[1:]
        return np.append(False, gap < 1e-7 * move)


def natural(values: Array, link: str) -> Array:
    """Leave the link scale, without the floors that stand for a hazard or probability of 0."""
    with np.errstate(all="ignore"):
        values = LINKS[link].natural(values)
    return np.where(np.abs(values) < 1e-90, 0.0, values) if link != "identity" else values
