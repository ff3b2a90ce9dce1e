"""The confidence region, and the limits of many functions at once as their extremes over it.

Where such a search does not settle, `Profile` takes over. In shapes, ``size`` is the number of
coefficients. A side is -1 for a lower limit, and 1 for an upper one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.search import (
    MOST_MULTISTART_COEFFICIENTS,
    Maximum,
    multistart,
    needs_multistart,
)
from tagloss._inference.surface import Surface
from tagloss._numerics.extremes import Extremes

_LIMIT_STEPS = 96
_SURVEY_STEPS = 30
_MOST_SURVEYED_POINTS = 400
# A search that follows the edge of the region is mostly this little outside it, in log-likelihood.
_NEARLY_INSIDE = 0.1
# The most surveyed starts for each limit, and how far apart they must be in scaled coefficients.
_MOST_STARTS = 5
_APART = 1.0
# The number of starts for each limit, times the work of one evaluation.
_BUDGET = 20_000
# Further than this from the first start, a coefficient is on a plateau.
_PLATEAU = 5.0
_MOST_HESSIAN_CELLS = 4_000_000

# With fewer coefficients than this, even a costly Hessian is worth its price.
_FEWEST_FOR_GRADIENTS = 10
# The least curvature, in any direction, from which such a search finds its way.
_OFF_PLATEAU = 1e-3
# The rows of a guide, and how many standard errors its maximum may lie from the true one.
_GUIDE_ROWS = 100
_GUIDE_SHIFT = 0.25
_MOST_GUIDED_ROWS = 50_000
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

    Unless it is close to an ellipsoid, it can have arms and islands, and a function has a local
    extreme in each. So it is surveyed once, by multistart and by taking each coefficient as far as
    it goes. Each limit is then sought from the estimate and from the surveyed points that promise
    most. The survey does not depend on the function, so a limit never depends on what else was
    asked for.
    """

    def __init__(self, objective: Objective, maximum: Maximum, cutoff: float) -> None:
        self._objective = objective
        self._maximum = maximum
        self._cutoff = cutoff
        self._surface = Surface(objective, maximum.llf, cutoff)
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
                # Along a curved ridge, or against a constraint, the profile itself is surer.
                profile = Profile(self._objective, self._maximum, *quantity.row(row))
                by_profile = side * profile.limit(side, self._cutoff)
                surface.highest = max(surface.highest, self._maximum.llf + profile.excess)
                doubtful[end, row] = not by_profile > outward - 1e-2 * quantity.units[row]
                outward = np.fmax(outward, by_profile)
            if outward > -np.inf:
                values[end, row] = side * outward
        return Limits(values, doubtful, surface.highest)

    def work(self, quantity: Quantity) -> float:
        """Return about how many numbers the search for both limits of every row works out."""
        hessian = len(self._maximum.point) * self._objective.work
        if self._objective.costly_hessian and not self._by_gradients(quantity):
            hessian *= _COSTLY
        steps = _USUAL_STEPS
        if self._needs_survey(quantity) and self._guide is self._surface:
            steps = _STEPS_AFTER_SURVEY
        return 2 * len(quantity) * steps * hessian

    def wald_will_do(self, quantity: Quantity) -> Array:
        """Mark the rows whose Wald limits both lie on the edge of the region, or very nearly.

        One gradient of the likelihood, where a Wald limit is reached, gives the first step of the
        search for the true limit. That step must be short.
        """
        maximum = self._maximum
        estimates, gradients, _ = quantity.evaluate(maximum.point)
        directions = gradients @ maximum.covariance
        with np.errstate(all="ignore"):
            variances = (directions * gradients).sum(axis=1)
            close = variances > 0
            for side in (-1, 1):
                rows = np.flatnonzero(close)
                if not len(rows):
                    break
                multiplier = side * np.sqrt(self._cutoff / variances[rows])
                points = maximum.point + multiplier[:, None] * directions[rows]
                likelihood = self._surface.evaluate(points, 1)
                reached = quantity.take(rows).evaluate(points)
                # What the other coefficients would gain by moving to their best values.
                score = likelihood.gradient + multiplier[:, None] * reached.gradient
                gain = (score @ maximum.covariance * score).sum(axis=1) / 2
                room = likelihood.value + gain - self._surface.least_llf
                # The Wald limit's distance from the estimate is cutoff / multiplier.
                ratio = (multiplier * (reached.value - estimates[rows]) + room) / self._cutoff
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
        starts = self._starts(quantity, rows, sides)
        limits = quantity.take(rows)
        if self._by_gradients(quantity):
            start, hessian = self._start_with_hessian
            found = _seek(self._surface, limits, sides, [start[None]] * len(rows), hessian)
            reached, converged = found.best()
        elif self._needs_survey(quantity) and self._guide is not self._surface:
            ends = self._promising(_seek(self._guide, limits, sides, starts), limits.units)
            reached, converged = _seek(self._surface, limits, sides, ends).best()

        left = np.flatnonzero(~converged | (reached == -np.inf))
        if len(left):
            own_starts = [starts[limit] for limit in left]
            found = _seek(self._surface, limits.take(left), sides[left], own_starts)
            reached[left], converged[left] = found.best()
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

    @cached_property
    def _guide(self) -> Surface:
        """A likelihood of few rows on which to explore, if one is close to the true one."""
        objective = self._objective
        maximum = self._maximum
        domain = objective.domain
        # With few events the exact time of each can shape the region.
        if domain.thin or domain.constraints is not None:
            return self._surface
        if not 4 * _GUIDE_ROWS <= objective.rows <= _MOST_GUIDED_ROWS:
            return self._surface
        # Rows that a plateau makes alike can differ at an arbitrary point.
        arbitrary = domain.first_start + 0.3 * np.sin(1.0 + np.arange(len(maximum.point)) ** 2)
        coarse = objective.coarsened(_GUIDE_ROWS, np.vstack([self._ends_of_axes, arbitrary]))
        if coarse is objective:
            return self._surface
        llf, score, _ = coarse.evaluate(maximum.point, 1)
        if not score @ maximum.covariance @ score < _GUIDE_SHIFT**2:
            return self._surface
        return Surface(coarse, llf, self._cutoff)

    def _promising(self, found: _Ends, units: Array) -> list[Array]:
        """Return, for each limit, the ends (starts, size) of its best searches on the guide."""
        ends = []
        for searches, unit in zip(found.best_first(), units, strict=True):
            reached = found.reached[searches]
            rivals = searches[reached >= reached[0] - _GUIDE_ERROR * unit]
            ends.append(self._well_apart(found.points[rivals], _MOST_RIVALS))
        return ends

    def _starts(self, quantity: Quantity, rows: Array, sides: Array) -> list[Array]:
        """Return, for each limit, the points (starts, size) from which to seek it."""
        interior = self._maximum.interior[None]
        if not self._needs_survey(quantity):
            return [interior] * len(rows)
        survey = self._survey
        outward = quantity.at_each(survey).T[rows] * sides[:, None]
        count = int(np.clip(_BUDGET / self._objective.work, 1, _MOST_STARTS))
        neutral = self._objective.domain.first_start
        starts = []
        for furthest_first in np.argsort(-outward, kind="stable"):
            best = self._well_apart(survey[furthest_first], count)
            # A search cannot leave a plateau, so the two best also start from its edge.
            edge = np.clip(best[:2], neutral - _PLATEAU, neutral + _PLATEAU)
            on_plateau = (edge != best[:2]).any(axis=1)
            starts.append(np.vstack([interior, best, edge[on_plateau]]))
        return starts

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
        return needs_multistart(objective.domain, self._maximum) and bool(self._other_maxima)

    @property
    def _ends_of_axes(self) -> Array:
        """Both ends (2 * size, size) of each axis of the ellipsoid that the curvature gives."""
        variances, axes = np.linalg.eigh(self._maximum.covariance)
        half_axes = (axes * np.sqrt(np.maximum(variances, 0) * self._cutoff)).T
        return self._maximum.point + np.vstack([half_axes, -half_axes])

    @cached_property
    def _elliptical(self) -> bool:
        """Whether the deviance is about as the curvature says, at the ends of the region's axes."""
        maximum = self._maximum
        domain = self._objective.domain
        if maximum.on_boundary or (domain.multimodal and domain.thin):
            return False
        llf = self._surface.evaluate(self._ends_of_axes, 0).value
        deviance = 2 * (maximum.llf - llf)
        return bool((np.abs(deviance / self._cutoff - 1) < 0.45).all())

    @cached_property
    def _multistart(self) -> Extremes:
        found = multistart(self._objective, self._maximum.interior)
        self._surface.highest = max(self._surface.highest, found.llf.max())
        return found

    @cached_property
    def _other_maxima(self) -> list[Array]:
        """The highest few other maxima (size,) in the region."""
        if not self._objective.domain.multimodal:
            return []
        found = self._multistart
        inside = (found.llf > self._surface.least_llf).sum()
        highest_first = found.points[np.argsort(-found.llf)][:inside]
        return list(self._well_apart(np.vstack([self._maximum.point, highest_first]), 4)[1:])

    @cached_property
    def _survey(self) -> Array:
        """Points (points, size) spread through the region."""
        maximum = self._maximum
        size = len(maximum.point)
        other_maxima = self._other_maxima
        visits = []
        if self._objective.domain.multimodal:
            visits.append(_nearly_inside(self._multistart, self._surface))

        # From each maximum, each coefficient goes to each side.
        origins = [maximum.interior, *other_maxima]
        coefficients = Linear(np.tile(np.eye(size), (2 * len(origins), 1)))
        sides = np.tile(np.repeat([-1, 1], size), len(origins))
        starts = np.repeat(origins, 2 * size, axis=0)
        found = self._guide.extremes(coefficients, sides, starts, _SURVEY_STEPS)
        visits.append(_nearly_inside(found, self._guide))

        visited = np.vstack(visits)
        spacing = len(visited) // _MOST_SURVEYED_POINTS + 1
        return np.vstack([maximum.point, *other_maxima, visited[::spacing]])

    def _well_apart(self, points: Array, count: int) -> Array:
        """Return the first `count` of `points` (points, size) that are not near an earlier one."""
        # Far out along a plateau, all points are alike.
        squeezed = 4 * np.tanh((points - self._objective.domain.first_start) / 4)
        chosen: list[int] = []
        remaining = np.ones(len(points), dtype=bool)
        while remaining.any() and len(chosen) < count:
            first = int(remaining.argmax())
            chosen.append(first)
            remaining &= np.abs(squeezed - squeezed[first]).max(axis=1) > _APART
        return points[chosen]


def _nearly_inside(found: Extremes, surface: Surface) -> Array:
    """Return the points (points, size) that some searches visited in a surface's region."""
    return found.visited[found.visited_llf > surface.least_llf - _NEARLY_INSIDE]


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

    def best(self) -> tuple[Array, Array]:
        """Return each limit times its side, and whether its search converged."""
        best = [searches[0] for searches in self.best_first()]
        return self.reached[best], self.converged[best]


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
