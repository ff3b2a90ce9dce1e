"""Profile-likelihood limits, as the extremes of a function over the confidence region.

The region holds the coefficients whose deviance is below a cutoff. Unless it is close to an
ellipsoid, it can have arms and islands, and a function has a local extreme in each. So the region
is surveyed once, by multistart and by pushing each coefficient as far as it goes. Each limit is
then sought from the estimate and from the surveyed points that promise most. The survey does not
depend on the function, so a limit never depends on what else was asked for.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.multistart import MOST_COEFFICIENTS, multistart
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.search import Maximum
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.extremes import FAR, Ends, push
from tagloss._progress import Progress

_MOST_STEPS, _SURVEY_STEPS = 96, 30
_MOST_SURVEYED = 400
# A search that follows the edge of the region is mostly this little outside it.
_NEARLY = 0.1
# Surveyed starts for each limit, and how far apart they must be in scaled coefficients.
_FEWEST_STARTS, _MOST_STARTS, _APART = 1, 5, 1.0
# The starts for each limit, times the work of one evaluation.
_BUDGET = 20_000
# Further than this from the neutral point, a coefficient is on a plateau.
_PLATEAU = 5.0
_MOST_HESSIAN_CELLS = 4_000_000


class Limits(NamedTuple):
    """Lower and upper limits, marks on those that may be too narrow, and the highest llf met."""

    values: Array
    doubtful: Array
    highest: float


class Region:
    """The coefficients whose deviance from `maximum` is at most `cutoff`."""

    def __init__(self, objective: Objective, maximum: Maximum, cutoff: float) -> None:
        self._objective, self._maximum, self._cutoff = objective, maximum, cutoff
        self._goal, self._highest = maximum.llf - cutoff / 2, maximum.llf

    def _likelihood(self, points: Array, order: int = 2) -> Evaluation:
        # Many searches start from one point.
        new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
        found = self._objective.evaluate_many(points[new], order).take(np.cumsum(new) - 1)
        constraints = self._objective.domain.constraints
        if constraints is not None:
            found.value[(points @ constraints.T).min(axis=1) < 0] = -np.inf
        self._highest = np.fmax.reduce(
            found.value, initial=self._highest, where=found.value < np.inf
        )
        return found

    @cached_property
    def _elliptical(self) -> bool:
        """Whether the deviance is about as the curvature says, at the ends of the region's axes."""
        maximum = self._maximum
        if maximum.on_boundary or (self._objective.domain.rugged and self._objective.domain.thin):
            return False
        sizes, axes = np.linalg.eigh(maximum.covariance)
        reach = (axes * np.sqrt(np.maximum(sizes, 0) * self._cutoff)).T
        ends = self._likelihood(maximum.point + np.vstack([reach, -reach]), 0).value
        return bool((np.abs(2 * (maximum.llf - ends) / self._cutoff - 1) < 0.45).all())

    @cached_property
    def _survey(self) -> Array:
        """Points spread through the region."""
        maximum, size = self._maximum, len(self._maximum.point)
        peaks, searches = [maximum.interior], []
        if self._objective.domain.rugged:
            ends = multistart(self._objective, maximum.interior)
            self._highest = max(self._highest, ends.llf.max())
            searches.append(ends)
            found = np.vstack([maximum.point, ends.points[np.argsort(-ends.llf)]])
            peaks += list(self._apart(found[: 1 + (ends.llf > self._goal).sum()], 4)[1:])
        axes = Linear(np.tile(np.eye(size), (2 * len(peaks), 1)))
        sides = np.tile(np.repeat([-1, 1], size), len(peaks))
        starts = np.repeat(peaks, 2 * size, axis=0)
        searches.append(self._push(axes, sides, starts, _SURVEY_STEPS))
        trail = np.vstack([each.trail[each.heights > self._goal - _NEARLY] for each in searches])
        return np.vstack([maximum.point, *peaks[1:], trail[:: len(trail) // _MOST_SURVEYED + 1]])

    def _push(
        self,
        quantity: Quantity,
        sides: Array,
        starts: Array,
        steps: int,
        teams: Array | None = None,
    ) -> Ends:
        """Push each row to its side. Values are distances from the neutral point's, in units."""
        scale = sides / quantity.units
        origin = quantity.evaluate(self._objective.domain.neutral, 0).value * quantity.linear

        def function(points: Array, live: Array) -> Evaluation:
            value, gradient, hessian = quantity.take(live).evaluate(points, 2)
            factor = scale[live, None]
            distance = (value - origin[live]) * scale[live]
            return Evaluation(distance, gradient * factor, hessian * factor[..., None])

        with Progress("Profile likelihood") as progress:
            ends = push(self._likelihood, function, starts, self._goal, steps, progress, teams)
        values = np.where(ends.values > FAR, np.inf, ends.values)
        return ends._replace(values=origin * sides + values * quantity.units)

    def _starts(self, quantity: Quantity, rows: Array, sides: Array) -> list[Array]:
        """Return the points from which to seek each limit."""
        inside, simple = self._maximum.interior[None], not self._objective.domain.rugged
        simple &= quantity.linear or not self._objective.domain.thin
        if simple or len(inside[0]) > MOST_COEFFICIENTS or self._elliptical:
            return [inside] * len(rows)
        survey = self._survey
        ranks = np.argsort(-quantity.at_each(survey).T[rows] * sides[:, None], kind="stable")
        count = int(np.clip(_BUDGET / self._objective.work, _FEWEST_STARTS, _MOST_STARTS))
        neutral, starts = self._objective.domain.neutral, []
        for rank in ranks:
            best = self._apart(survey[rank], count)
            # A search cannot leave a plateau, so the best also start from its edge.
            near = np.clip(best[:2], neutral - _PLATEAU, neutral + _PLATEAU)
            starts.append(np.vstack([inside, best, near[(near != best[:2]).any(axis=1)]]))
        return starts

    def _apart(self, points: Array, count: int) -> Array:
        """Return the first few points that are not near an earlier one."""
        # Far out along a plateau, all points are alike.
        places = 4 * np.tanh((points - self._objective.domain.neutral) / 4)
        chosen: list[Any] = []
        free = np.ones(len(points), dtype=bool)
        while free.any() and len(chosen) < count:
            chosen.append(free.argmax())
            free &= np.abs(places - places[chosen[-1]]).max(axis=1) > _APART
        return points[chosen]

    def limits(self, quantity: Quantity, wanted: Array) -> Limits:
        """Return the limits that `wanted` marks, which has a row for each side."""
        ends, rows = np.nonzero(wanted)
        sides = 2 * ends - 1
        values, doubtful = np.full(wanted.shape, np.nan), np.zeros(wanted.shape, dtype=bool)
        if not len(rows):
            return Limits(values, doubtful, self._highest)
        starts = self._starts(quantity, rows, sides)
        owner, points = np.repeat(np.arange(len(rows)), list(map(len, starts))), np.vstack(starts)
        reached, settled = np.empty(len(owner)), np.empty(len(owner), dtype=bool)
        step = max(_MOST_HESSIAN_CELLS // points.shape[1] ** 2, 1)
        for part in (slice(k, k + step) for k in range(0, len(owner), step)):
            some = owner[part]
            found = self._push(
                quantity.take(rows[some]), sides[some], points[part], _MOST_STEPS, some
            )
            reached[part], settled[part] = found.values, found.settled
        for k, (end, row, side) in enumerate(zip(ends, rows.tolist(), sides.tolist(), strict=True)):
            own = np.flatnonzero(owner == k)
            best = own[(reached[own] + 1e-3 * settled[own]).argmax()]
            limit = reached[best]
            if not (settled[best] and limit > -np.inf):
                # Along a curved ridge, or against a constraint, the profile itself is surer.
                profile = Profile(self._objective, self._maximum, *quantity.row(row))
                other = side * profile.limit(side, self._cutoff)
                self._highest = max(self._highest, self._maximum.llf + profile.excess)
                doubtful[end, row] = not other > limit - 1e-2 * quantity.units[row]
                limit = np.fmax(limit, other)
            values[end, row] = side * limit if limit > -np.inf else np.nan
        return Limits(values, doubtful, self._highest)
