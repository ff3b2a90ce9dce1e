"""The confidence region, and the limits of many functions at once as their extremes over it.

Where such a search does not settle, `Profile` takes over. In shapes, ``size`` is the number of
coefficients. A side is -1 for a lower limit, and 1 for an upper one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.guides import guide_about
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Quantity
from tagloss._inference.search import MOST_MULTISTART_COEFFICIENTS, Maximum, needs_multistart
from tagloss._inference.surface import Surface
from tagloss._inference.survey import Survey

_LIMIT_STEPS = 96
_MOST_HESSIAN_CELLS = 4_000_000

# With so many coefficients, a profile is slow to follow.
_FEWEST_FOR_HASTE = 6
# With fewer coefficients than this, even a costly Hessian is worth its price.
_FEWEST_FOR_GRADIENTS = 10
# The least curvature, in any direction, from which such a search finds its way.
_OFF_PLATEAU = 1e-3
# Without a survey, a guide repays its making if the limits times the work of a row pass this.
_WORTH_A_GUIDE = 100
# The distances from the maximum, in standard errors, for which such a guide is made.
_NEAR_DISTANCES = (2, 3)
# Extremes of a guide that are this close, in the quantity's units, may be in the wrong order.
_GUIDE_ERROR = 0.05
_MOST_RIVALS = 2
# A Wald limit will do if it is out by less than this share of its distance from the estimate.
_WALD_TOLERANCE = 0.05
_SMALL_GAIN = 0.1
# The usual number of evaluations for one limit, and the price of a costly Hessian in cheap ones.
_USUAL_STEPS = 5
_STEPS_AFTER_SURVEY = 40
_COSTLY = 10
# Where events are many, a survey may work out so many numbers for one step of all its searches.
_SURVEY_BUDGET = 10_000_000


class Limits(NamedTuple):
    """The confidence limits of a quantity.

    Attributes
    ----------
    values : (2, rows)
        The lower and the upper limits; NaN where not wanted, or not found.
    doubtful : (2, rows)
        Marks those that may be too narrow.
    highest
        The highest log-likelihood met on the way.
    """

    values: Array
    doubtful: Array
    highest: float


class Region:
    """The confidence region: the coefficients whose deviance from `maximum` is at most `cutoff`.

    Unless it is close to an ellipsoid, it is surveyed once, and each limit is sought from several
    starts. Where the rows are many, the searches explore a guide first.
    """

    def __init__(self, objective: Objective, maximum: Maximum, cutoff: float) -> None:
        self._objective = objective
        self._maximum = maximum
        self._surface = Surface(objective, maximum.llf, cutoff)
        self._survey = Survey(self._surface, maximum)
        self.first_start = objective.domain.first_start
        # A report shows a rate several times. These are its `_furthest`, by its side and its row.
        self._known: dict[bytes, tuple[float, bool]] = {}

    def limits(self, quantity: Quantity, wanted: Array) -> Limits:
        """Return the lower and upper limits that `wanted` (2, rows) marks."""
        values = np.full(wanted.shape, np.nan)
        doubtful = np.zeros(wanted.shape, dtype=bool)
        ends, rows = np.nonzero(wanted)
        surface = self._surface
        if not len(rows):
            return Limits(values, doubtful, surface.highest)
        sides = 2 * ends - 1
        furthest, converged = self._known_or_furthest(quantity, rows, sides)
        for k, (end, row, side) in enumerate(zip(ends, rows.tolist(), sides.tolist(), strict=True)):
            outward = furthest[k]
            if not (converged[k] and outward > -np.inf):
                by_profile = self._by_profile(quantity, row, side, outward)
                doubtful[end, row] = not by_profile > outward - 1e-2 * quantity.units[row]
                outward = np.fmax(outward, by_profile)
            if outward > -np.inf:
                values[end, row] = side * outward
        return Limits(values, doubtful, surface.highest)

    def _by_profile(self, quantity: Quantity, row: int, side: int, reached: float) -> float:
        """Return a limit times its side, where its search `reached` so far and did not settle.

        Along a curved ridge, or against a constraint, the profile itself is surer. But with many
        coefficients it is slow, and seldom goes further. If it gives up, the answer is NaN.
        """
        many = len(self.first_start) >= _FEWEST_FOR_HASTE
        hasty = many and reached > -np.inf and self._objective.domain.constraints is None
        if hasty and self._needs_survey(quantity) and self._survey.guided:
            # The search has already had three times the usual steps.
            return np.nan
        profile = Profile(self._objective, self._maximum, *quantity.row(row))
        limit = profile.limit(side, self._surface.cutoff, hasty=hasty)
        self._surface.highest = max(self._surface.highest, self._maximum.llf + profile.excess)
        return side * limit

    def work(self, quantity: Quantity) -> float:
        """Return about how many numbers the search for both limits of every row works out."""
        hessian = len(self._maximum.point) * self._objective.work
        if self._objective.costly_hessian and not self._by_gradients(quantity):
            hessian *= _COSTLY
        steps = _USUAL_STEPS
        if self._needs_survey(quantity) and not self._survey.guided:
            steps = _STEPS_AFTER_SURVEY
        return 2 * len(quantity) * steps * hessian

    def wald_will_do(self, quantity: Quantity) -> Array:
        """Mark the rows whose Wald limits both lie on the edge of the region, or very nearly.

        One gradient of the likelihood, where a Wald limit is reached, gives the first step of the
        search for the true limit. That step must be short.
        """
        maximum = self._maximum
        cutoff = self._surface.cutoff
        estimates, gradients, _ = quantity.evaluate(maximum.point)
        directions = gradients @ maximum.covariance
        with np.errstate(all="ignore"):
            variances = (directions * gradients).sum(axis=1)
            close = variances > 0
            for side in (-1, 1):
                rows = np.flatnonzero(close)
                if not len(rows):
                    break
                multiplier = side * np.sqrt(cutoff / variances[rows])
                points = maximum.point + multiplier[:, None] * directions[rows]
                likelihood = self._surface.evaluate(points, 1)
                reached = quantity.take(rows).evaluate(points)
                # What the other coefficients would gain by moving to their best values.
                score = likelihood.gradient + multiplier[:, None] * reached.gradient
                gain = (score @ maximum.covariance * score).sum(axis=1) / 2
                room = likelihood.value + gain - self._surface.least_llf
                # The Wald limit's distance from the estimate is cutoff / multiplier.
                ratio = (multiplier * (reached.value - estimates[rows]) + room) / cutoff
                close[rows] = (np.abs(ratio - 1) < _WALD_TOLERANCE) & (gain < _SMALL_GAIN)
        return close

    def _known_or_furthest(
        self, quantity: Quantity, rows: Array, sides: Array
    ) -> tuple[Array, Array]:
        """Return `_furthest`, without seeking any limit of a linear function twice."""
        if not quantity.linear:
            return self._furthest(quantity, rows, sides)
        offsets, gradients, _ = quantity.take(rows).evaluate(np.zeros(len(self.first_start)))
        keys = [each.tobytes() for each in np.column_stack([sides, offsets, gradients])]
        new = [limit for limit, key in enumerate(keys) if key not in self._known]
        if new:
            found = self._furthest(quantity, rows[new], sides[new])
            for limit, reached, converged in zip(new, *found, strict=True):
                self._known[keys[limit]] = (reached, converged)
        all_reached, all_converged = zip(*(self._known[key] for key in keys), strict=True)
        return np.array(all_reached), np.array(all_converged)

    def _furthest(self, quantity: Quantity, rows: Array, sides: Array) -> tuple[Array, Array]:
        """Seek some limits, given each one's row and side (limits,).

        Return each limit times its side, and whether its search converged. A quick search comes
        first where there is one, and the plain search does what that leaves.
        """
        reached = np.full(len(rows), -np.inf)
        converged = np.zeros(len(rows), dtype=bool)
        limits = quantity.take(rows)
        starts = [self._maximum.interior[None]] * len(rows)
        if self._needs_survey(quantity):
            starts = self._survey.starts(limits, sides)

        if self._by_gradients(quantity):
            start, hessian = self._start_with_hessian
            found = _seek(self._surface, limits, sides, [start[None]] * len(rows), hessian)
            _, reached, converged, _ = found.best()
        elif (guide := self._guide_for(limits)) is not self._surface:
            _, reached, converged, ends = self._guided(guide, limits, sides, starts)
            # The plain search also carries on from there.
            starts = [np.vstack(both) for both in zip(starts, ends, strict=True)]

        left = np.flatnonzero(~converged | (reached == -np.inf))
        if len(left):
            own_starts = [starts[limit] for limit in left]
            plain = _seek(self._surface, limits.take(left), sides[left], own_starts).best()
            reached[left] = np.maximum(reached[left], plain.reached)
            converged[left] = plain.converged
        return reached, converged

    def _by_gradients(self, quantity: Quantity) -> bool:
        """Say whether the searches should do without Hessians, which cost many gradients."""
        objective = self._objective
        many = len(self._maximum.point) >= _FEWEST_FOR_GRADIENTS
        free = objective.domain.constraints is None
        return objective.costly_hessian and many and free and not self._needs_survey(quantity)

    @cached_property
    def _start_with_hessian(self) -> tuple[Array, Array]:
        """A start (size,) for searches by gradients, and the Hessian (size, size) there.

        On a boundary it is the nearest to the maximum from which they can leave the plateau.
        """
        maximum = self._maximum
        if maximum.flat.size:
            for share in np.linspace(0.6, 0.1, 11):
                start = maximum.interior + share * (maximum.point - maximum.interior)
                hessian = self._objective.evaluate(start).hessian
                if np.linalg.eigvalsh(-hessian)[0] > _OFF_PLATEAU:
                    return start, hessian
        return maximum.interior, self._objective.evaluate(maximum.interior).hessian

    def _guide_for(self, limits: Quantity) -> Surface:
        """Return the surface on which to explore, for one limit of each row."""
        if self._needs_survey(limits):
            return self._survey.guide
        if len(limits) * self._objective.work > _WORTH_A_GUIDE * self._objective.rows:
            return self._near_guide
        return self._surface

    @cached_property
    def _near_guide(self) -> Surface:
        return guide_about(self._surface, self._maximum, _NEAR_DISTANCES)

    def _guided(self, guide: Surface, limits: Quantity, sides: Array, starts: list[Array]) -> _Ends:
        """Seek limits on a guide, and finish the best searches for each on all the rows."""
        found = _seek(guide, limits, sides, starts)
        floors = found.best().reached - _GUIDE_ERROR * limits.units
        ends = []
        for searches, floor in zip(found.best_first(), floors, strict=True):
            rivals = searches[found.reached[searches] >= floor]
            ends.append(self._survey.well_apart(found.points[rivals], _MOST_RIVALS))
        best = _seek(self._surface, limits, sides, ends).best()
        # Where the guide promised much more, it may also have passed over the true extreme.
        return best._replace(converged=best.converged & (best.reached >= floors))

    def _needs_survey(self, quantity: Quantity) -> bool:
        """Say whether a quantity may have several local extremes, which a survey could find."""
        domain = self._objective.domain
        if len(self._maximum.point) > MOST_MULTISTART_COEFFICIENTS:
            return False
        if domain.thin:
            return (domain.multimodal or not quantity.linear) and not self._elliptical
        return domain.multimodal and self._worth_a_survey and not self._elliptical

    @property
    def _worth_a_survey(self) -> bool:
        """Whether to survey a region that rests on many events, and so seldom has arms."""
        objective = self._objective
        work = _COSTLY * objective.work * len(self._maximum.point) ** 2
        if not objective.costly_hessian or work < _SURVEY_BUDGET:
            return True
        if not needs_multistart(objective.domain, self._maximum):
            return False
        return bool(self._survey.other_maxima)

    @cached_property
    def _elliptical(self) -> bool:
        """Whether the deviance is about as the curvature says, at the ends of the region's axes."""
        maximum = self._maximum
        domain = self._objective.domain
        if maximum.on_boundary or (domain.multimodal and domain.thin):
            return False
        variances, axes = np.linalg.eigh(maximum.covariance)
        half_axes = (axes * np.sqrt(np.maximum(variances, 0) * self._surface.cutoff)).T
        llf = self._surface.evaluate(maximum.point + np.vstack([half_axes, -half_axes]), 0).value
        deviance = 2 * (maximum.llf - llf)
        return bool((np.abs(deviance / self._surface.cutoff - 1) < 0.45).all())


class _Ends(NamedTuple):
    """Where some searches ended. `limit_of` (searches,) is the limit that each sought."""

    limit_of: Array
    reached: Array
    converged: Array
    points: Array

    def best_first(self) -> list[Array]:
        """Return the searches of each limit, in order of merit."""
        # Among near equals, one that converged is the better.
        merit = np.where(self.converged, self.reached + 1e-3, self.reached)
        order = np.lexsort([-merit, self.limit_of])
        return np.split(order, np.cumsum(np.bincount(self.limit_of))[:-1])

    def best(self) -> _Ends:
        """Return the best search for each limit."""
        best = [searches[0] for searches in self.best_first()]
        return _Ends(*(part[best] for part in self))


def _seek(
    surface: Surface,
    quantity: Quantity,
    sides: Array,
    starts: list[Array],
    hessian: Array | None = None,
) -> _Ends:
    """Seek a limit of each row of a quantity, from each of its `starts` (starts, size)."""
    limit_of = np.repeat(np.arange(len(starts)), [len(each) for each in starts])
    points = np.vstack(starts)
    reached = np.empty(len(points))
    converged = np.empty(len(points), dtype=bool)
    at_once = max(_MOST_HESSIAN_CELLS // points.shape[1] ** 2, 1)
    for first in range(0, len(points), at_once):
        batch = slice(first, first + at_once)
        limits = limit_of[batch]
        found = surface.extremes(
            quantity.take(limits), sides[limits], points[batch], _LIMIT_STEPS, limits, hessian
        )
        reached[batch] = found.values
        converged[batch] = found.converged
        points[batch] = found.points
    return _Ends(limit_of, reached, converged, points)
