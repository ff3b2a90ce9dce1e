"""Estimates, standard errors and intervals for any quantity, on or off a boundary.

`Inference` says what every source of intervals gives. The one here rests on a maximum of the
likelihood. Those that rest on a posterior or a bootstrap are in `draws`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, check_alpha, check_choice, warn
from tagloss._inference.covariance import Covariance
from tagloss._inference.effects import Effects
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Quantity
from tagloss._inference.region import Region
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._numerics.links import LINKS

if TYPE_CHECKING:
    from tagloss._inference.draws import Draws

NUMBERS = ["estimate", "se", "lower", "upper"]
COLUMNS = [*NUMBERS, "at_boundary"]
# Past these sizes a profile is slow, so it is computed only on request or at a boundary.
_PROFILE_ROWS = 20_000
_PROFILE_COEFFICIENTS = 30
# Past this `Region.work` for one table, ``auto`` keeps the Wald limits that prove good enough.
_PROFILE_WORK = 1e8
_PATIENCE_WITH_FEW_EVENTS = 10
# The kind of a table that has such limits, and profile limits for any other rows.
CHECKED_WALD = "checked wald"


def natural(values: Array, link: str) -> Array:
    """Leave the link scale, without the floors that stand for a hazard or probability of 0."""
    with np.errstate(all="ignore"):
        values = LINKS[link].natural(values)
    if link == "identity":
        return values
    return np.where(np.abs(values) < 1e-90, 0.0, values)


def estimates_table(columns: list[Array | bool], kind: str) -> pd.DataFrame:
    """Return a table of `COLUMNS`, with the `kind` of its intervals in ``attrs``."""
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    table.attrs["method"] = kind
    return table


def has_checked_wald(tables: Iterable[pd.DataFrame]) -> bool:
    """Say whether Wald limits stand in for profile limits in any of some tables."""
    return any(table.attrs.get("method") == CHECKED_WALD for table in tables)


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

    @property
    def c_hat(self) -> float:
        """The overdispersion by which variances are multiplied."""
        return 1.0

    @property
    def draws(self) -> Draws | None:
        """The draws behind the intervals, if any, for what must be worked out draw by draw."""
        return None

    @abstractmethod
    def choose(self, method: str) -> str:
        """Return the kind of interval that `method` gives, or refuse it."""

    @abstractmethod
    def values(self, quantity: Quantity) -> Array:
        """Return each row's estimate on the link scale."""

    def quick_values(self, quantity: Quantity) -> Array:
        """Return `values`, but take a boundary where the search stopped."""
        return quantity.evaluate(self.point, 0).value

    @abstractmethod
    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return an `estimates_table` on the natural scale, with a row for each of the quantity."""

    @abstractmethod
    def for_group(self, group: int) -> Inference:
        """Return what is known of the coefficients followed by one group's random effects."""


@dataclass(frozen=True)
class LikelihoodInference(Inference):
    """A maximum with its covariance and, unless the data were removed, its objective.

    With `one_group`, the point ends in one group's random effects, and there is no objective.
    """

    maximum: Maximum
    covariance: Covariance
    objective: Objective | None
    use_t: bool
    effects: Effects | None = None
    one_group: bool = False
    # The confidence regions that have been explored, by their cutoff.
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

    @property
    def c_hat(self) -> float:
        """The overdispersion by which variances are multiplied."""
        return self.covariance.c_hat

    @property
    def _robust(self) -> bool:
        return self.covariance.kind != "nonrobust"

    def for_group(self, group: int) -> Inference:
        """Add a group's effects, which are uncertain in themselves and move with the estimate."""
        if self.effects is None:
            raise TagLossError("This fit has no random effects.")
        mode = self.effects.modes[group]
        size = len(self.point)
        jacobian = np.vstack([np.eye(size), self.effects.gradients[group]])
        own_covariance = self.effects.covariance[group] * self.c_hat
        matrix = jacobian @ self.covariance.matrix @ jacobian.T
        matrix += block_diag(np.zeros((size, size)), own_covariance)

        more_rows = ((0, len(mode)), (0, 0))
        more_columns = ((0, 0), (0, len(mode)))
        maximum = self.maximum
        longer = replace(
            maximum,
            point=np.append(maximum.point, mode),
            interior=np.append(maximum.interior, mode),
            flat=np.pad(maximum.flat, more_rows),
            active=np.pad(maximum.active, more_columns),
            step_directions=None
            if maximum.step_directions is None
            else np.pad(maximum.step_directions, more_rows),
        )
        covariance = replace(self.covariance, matrix=matrix)
        return LikelihoodInference(longer, covariance, None, self.use_t, one_group=True)

    def quantile(self, alpha: float) -> float:
        """Return the multiple of a standard error that a two-sided interval spans."""
        if self.use_t:
            return -float(special.stdtrit(self.covariance.df, alpha / 2))
        return -float(special.ndtri(alpha / 2))

    def choose(self, method: str) -> str:
        """Resolve ``auto``, and refuse a profile that cannot be had."""
        check_choice("method", method, ("auto", "profile", "wald"))
        if method == "wald":
            return method
        if self._robust or self.objective is None:
            if method == "profile":
                raise TagLossError(
                    f'A profile likelihood {self._why_no_profile()}. Use method="wald", or a '
                    "bootstrap."
                )
            return "wald"
        slow = len(self.point) > _PROFILE_COEFFICIENTS or self.objective.rows > _PROFILE_ROWS
        if method == "auto" and slow:
            return "wald"
        return "profile"

    def _why_no_profile(self) -> str:
        if self._robust:
            return "ignores cov_type"
        if self.one_group:
            return "is not available for a single group of a random effect"
        return "needs the records, which were removed"

    def point_estimates(self, quantity: Quantity) -> tuple[Array, Array, Array]:
        """Return link-scale values, gradients and boundary marks; see `point_estimates`."""
        return point_estimates(quantity, self.maximum, self.objective)

    def values(self, quantity: Quantity) -> Array:
        """Return the estimates on the link scale: infinite at a boundary, NaN if undetermined."""
        return self.point_estimates(quantity)[0]

    def quick_values(self, quantity: Quantity) -> Array:
        """Return `values`, but take a boundary where the search stopped."""
        return np.where(_confounded(quantity, self.maximum), np.nan, super().quick_values(quantity))

    def profile(self, quantity: Quantity, row: int) -> Profile:
        """Return the profile likelihood of one row."""
        if self.objective is None:
            raise TagLossError("This needs the records, which remove_data() took away. Fit again.")
        gradient = quantity.take(np.array([row])).evaluate(self.point).gradient
        restriction = restriction_of(self.maximum)
        if restriction.holds(gradient).any():
            raise TagLossError("The constraints hold this value, so it has no profile.")
        if restriction.confounded(gradient).any():
            raise TagLossError("This value is confounded with another, so it has no profile.")
        return _profile_of(self.objective, self.maximum, quantity, row)

    def errors(self, gradients: Array) -> Array:
        """Return delta-method standard errors, which are exactly 0 for what is constrained."""
        return self.covariance.errors(gradients) * ~restriction_of(self.maximum).holds(gradients)

    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return an `estimates_table` on the natural scale."""
        check_alpha(alpha)
        kind = self.choose(method)
        values, gradients, irregular = self.point_estimates(quantity)
        errors = np.where(irregular | np.isnan(values), np.nan, self.errors(gradients))
        wald = values + np.outer([-1, 1], self.quantile(alpha) * errors)

        limits = wald.copy()
        # The delta method would take a boundary as known, and give too narrow a band.
        near_boundary = self.on_boundary and not quantity.linear and not self.one_group
        profiled = irregular
        if kind == "profile" or near_boundary:
            profiled = irregular | (errors > 0)
        # The check of a Wald limit cannot see whether the true one leaves a boundary.
        if self.converged and method == "auto" and not self.on_boundary:
            kept = self._good_wald_rows(quantity, profiled & ~irregular, alpha)
            if kept.any():
                profiled = profiled & ~kept
                kind = CHECKED_WALD
        if self.converged and profiled.any():
            run_off = np.isinf(values)
            if link == "additive":
                run_off |= irregular & (values == 0)
            cutoffs = self._cutoffs(run_off, alpha, method)
            for cutoff in np.unique(cutoffs[profiled]):
                rows = np.flatnonzero(profiled & (cutoffs == cutoff))
                limits[:, rows] = self._profile_limits(quantity.take(rows), values[rows], cutoff)
        if self._robust and self.objective is not None:
            # A profile knows nothing of clusters, so never let it narrow a robust interval.
            limits = np.array([np.fmin(limits[0], wald[0]), np.fmax(limits[1], wald[1])])

        if link == "kept":
            # Retention falls as its link, the log cumulative hazard, rises.
            limits = limits[::-1]
        lower, upper = natural(limits, link)
        with np.errstate(all="ignore"):
            natural_errors = np.abs(LINKS[link].slope(values)) * errors
        columns = [natural(values, link), natural_errors, lower, upper, irregular]
        return estimates_table(columns, kind)

    def _good_wald_rows(self, quantity: Quantity, regular: Array, alpha: float) -> Array:
        """Mark the `regular` rows whose Wald limits will do, if their profiles would be slow."""
        good = np.zeros(len(regular), dtype=bool)
        # A search over ages, as for a median, asks for one row at a time and needs a smooth band.
        if self.objective is None or regular.sum() < 2:
            return good
        region = self._region(self.objective, self.quantile(alpha) ** 2)
        free = restriction_of(self.maximum).quantity(quantity.take(np.flatnonzero(regular)))
        budget = _PROFILE_WORK
        if self.objective.domain.thin:
            budget *= _PATIENCE_WITH_FEW_EVENTS
        if region.work(free) > budget:
            good[regular] = region.wald_will_do(free)
        return good

    def _region(self, objective: Objective, cutoff: float) -> Region:
        """Return the confidence region for a likelihood-ratio statistic, in the free directions."""
        cutoff *= self.c_hat
        if cutoff not in self._regions:
            restriction = restriction_of(self.maximum)
            maximum = restriction.free_maximum(self.maximum)
            self._regions[cutoff] = Region(restriction.objective(objective), maximum, cutoff)
        return self._regions[cutoff]

    def _cutoffs(self, run_off: Array, alpha: float, method: str) -> Array:
        """Return for each row the likelihood-ratio statistic at which its interval ends."""
        usual = self.quantile(alpha) ** 2
        cutoffs = np.full(len(run_off), usual)
        if method == "auto" and run_off.any() and self._separated:
            # The limit at which seeing no loss has the chance alpha. The usual cutoff would leave
            # it a chance of 15%.
            cutoffs[run_off] = max(-2 * np.log(alpha), usual)
        return cutoffs

    @cached_property
    def _separated(self) -> bool:
        """Whether the boundary makes some outcomes certain, as when no tag was lost."""
        objective = self.objective
        if objective is None:
            return False
        return objective.certainties(self.point) > objective.certainties(
            objective.domain.first_start
        )

    def _profile_limits(self, quantity: Quantity, values: Array, cutoff: float) -> Array:
        """Return the lower and upper limits, of shape (2, rows); NaN without an objective."""
        if self.objective is None:
            self._warn_of_no_limits()
            return np.full((2, len(values)), np.nan)
        region = self._region(self.objective, cutoff)
        quantity = restriction_of(self.maximum).quantity(quantity)

        infinities = np.array([[-np.inf], [np.inf]])
        unlimited = np.isnan(values) | (values == infinities)
        distinct = ~_repeats(quantity, region.first_start)
        found = region.limits(quantity, ~unlimited & distinct)
        last_distinct = np.maximum.accumulate(np.where(distinct, np.arange(len(values)), 0))
        limits = np.where(unlimited, infinities, found.values[:, last_distinct])
        _warn_of_search(found.highest - self.maximum.llf, limits, found.doubtful)
        # A value that rests on a boundary is its own limit on that side.
        sides = np.sign(infinities)
        return np.where(sides * limits < sides * values, values, limits)

    def _warn_of_no_limits(self) -> None:
        if self.one_group:
            message = "A single group's value on a boundary has no limits. Leave the group out."
        else:
            message = (
                "On a boundary these limits need the records, which were removed, so they are NaN."
            )
        warn(message, ApproximationWarning)


def _warn_of_search(excess: float, limits: Array, doubtful: Array) -> None:
    """Warn of the worst that befell a search for limits. It rose `excess` above the maximum."""
    if excess > 1e-2:
        warn(
            f"Profiling found a log-likelihood {excess:.3g} above the fit's, which is "
            "therefore not the highest maximum. Fit again from other start_params, or "
            "simplify the model.",
            ConvergenceWarning,
        )
    elif np.isnan(limits).any():
        warn("A profile-likelihood limit could not be found, and is NaN.", ConvergenceWarning)
    elif doubtful.any():
        warn(
            "The search for a profile-likelihood limit did not settle, so the interval may be "
            "too narrow. The records barely determine this model: choose a simpler one.",
            ConvergenceWarning,
        )


def _repeats(quantity: Quantity, inside: Array) -> Array:
    """Mark rows that are the same function as the one before, as a constant hazard's are.

    The rows are compared at the point `inside` the range, and at two arbitrary points near it.
    """
    if len(quantity) < 2:
        return np.zeros(len(quantity), dtype=bool)
    direction = np.sin(1.0 + np.arange(len(inside)) ** 2)
    values = quantity.at_each(inside + np.outer([0, 0.3, -0.7], direction))
    with np.errstate(invalid="ignore"):
        between_rows = np.abs(np.diff(values)).max(axis=0)
        between_points = np.abs(values[1] - values[0])[1:]
        return np.append(False, between_rows < 1e-7 * between_points)


def _profile_of(objective: Objective, maximum: Maximum, quantity: Quantity, row: int) -> Profile:
    """Return the profile of one row, over the directions that the maximum leaves free."""
    restriction = restriction_of(maximum)
    function, unit = restriction.quantity(quantity).row(row)
    free_maximum = restriction.free_maximum(maximum)
    return Profile(restriction.objective(objective), free_maximum, function, unit)


def _confounded(quantity: Quantity, maximum: Maximum) -> Array:
    """Mark the rows that change along a ridge."""
    restriction = restriction_of(maximum)
    if not restriction.ridges:
        return np.zeros(len(quantity), dtype=bool)
    # A boundary can carry an empty cell so far out that nothing seems to change it there.
    return restriction.confounded(quantity.evaluate(maximum.interior).gradient)


def point_estimates(
    quantity: Quantity, maximum: Maximum, objective: Objective | None
) -> tuple[Array, Array, Array]:
    """Return a quantity at a maximum, which may lie on a boundary.

    Returns
    -------
    values : array of shape (rows,)
        On the link scale. A value that has run off is infinite, and one that a boundary leaves
        undetermined is NaN. Only the likelihood can tell those apart: without `objective`, a value
        is taken to run the way it has moved. One that is confounded is NaN too.
    gradients : array of shape (rows, coefficients)
    irregular : boolean array of shape (rows,)
        The values that have no standard error because of the boundary.
    """
    values, gradients, _ = quantity.evaluate(maximum.point)
    confounded = _confounded(quantity, maximum)
    values = np.where(confounded, np.nan, values)
    irregular = maximum.irregular(gradients) & ~confounded
    if not maximum.on_boundary:
        return values, gradients, irregular

    inside = quantity.evaluate(maximum.interior)
    outward = np.copysign(np.inf, values - inside.value)
    steepness = np.linalg.norm(gradients, axis=1)
    steepness_inside = np.linalg.norm(inside.gradient, axis=1)
    on_plateau = maximum.on_plateau(gradients) & ~confounded
    # An additive hazard rests on its constraint at 0, where its logarithm is infinitely steep.
    resting = irregular & ~on_plateau & ~maximum.on_step(gradients)
    if quantity.linear:
        values[resting] = 0.0
    else:
        values = np.where(resting & (steepness > 1e4 * steepness_inside), outward, values)
    if objective is None:
        values[on_plateau] = outward[on_plateau]
    else:
        rows = np.flatnonzero(on_plateau)
        values[rows] = _ends_of_drift(quantity, rows, gradients, maximum, objective)
    # A value can also settle at a finite limit, as retention does at a fixed retain.
    settled = (steepness < 1e-7 * steepness_inside) & ~confounded
    return values, gradients, irregular | settled


def _ends_of_drift(
    quantity: Quantity, rows: Array, gradients: Array, maximum: Maximum, objective: Objective
) -> list[float]:
    """Return where some rows end along the flat directions: at either infinity, or NaN."""
    # Rows that drift in the same direction end at the same end.
    side_by_direction: dict[bytes, int] = {}
    ends = []
    for row in rows.tolist():
        drift = gradients[row] @ maximum.flat
        # Adding 0 turns -0 into 0.
        direction = (np.round(drift / np.linalg.norm(drift), 4) + 0.0).tobytes()
        if direction not in side_by_direction:
            side_by_direction[direction] = _profile_of(objective, maximum, quantity, row).end()
        side = side_by_direction[direction]
        ends.append(side * np.inf if side else np.nan)
    return ends
