"""The profile likelihood of any smooth function of the coefficients, and its confidence limits.

`Region` finds the limits of many functions at once, as their extremes over the confidence region.
`Profile` follows one function's profile point by point, which is slower and surer. In shapes,
``size`` is the number of coefficients. A side is -1 for a lower limit, and 1 for an upper one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.search import MOST_MULTISTART_COEFFICIENTS, Maximum, multistart
from tagloss._numerics.derivatives import Evaluation, Function
from tagloss._numerics.extremes import FAR, Extremes, find_extremes
from tagloss._numerics.optimizer import maximise
from tagloss._progress import Progress

# The penalty's curvature, for a function in standard errors.
_PENALTY = 200.0
# The search for one limit along a profile gives up after this many evaluations; tens are usual.
_MOST_EVALUATIONS = 5000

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


class ProfilePoint(NamedTuple):
    """A point of a profile: the function's value, the deviance and the log-likelihood's slope."""

    value: float
    deviance: float
    slope: float


_NO_POINT = ProfilePoint(np.nan, np.nan, np.nan)


class Profile:
    """The profile likelihood of `function`, in which `unit` is a large change.

    Maximising the log-likelihood less a quadratic penalty about a target lands exactly on the
    profile, somewhere near the target, and the penalty's slope is the profile's there. That serves
    linear and non-linear functions alike, with the ordinary optimiser.

    Attributes
    ----------
    estimate
        The function at the maximum.
    point : (size,)
        Where the latest search ended.
    excess
        How far the profile ever rose above the fit, which is then not the highest maximum.
    """

    def __init__(
        self, objective: Objective, maximum: Maximum, function: Function, unit: float
    ) -> None:
        self._objective = objective
        self._maximum = maximum
        self._function = function
        self._unit = unit
        self.estimate, gradient, _ = function(maximum.point)
        self.point = maximum.interior
        self.excess = 0.0

        error = np.sqrt(max(float(gradient @ maximum.covariance @ gradient), 0))
        stuck_on_boundary = maximum.on_boundary and error < 1e-8 * unit
        self._irregular = bool(maximum.irregular(gradient[None])[0]) or stuck_on_boundary
        # The distance over which the profile is expected to fall.
        self._scale = unit if self._irregular else min(error, unit)
        self._penalty = _PENALTY / max(self._scale, 1e-8 * unit) ** 2
        self._start = maximum.interior
        self._evaluations = 0

    def near(self, target: float, enough: float = np.inf) -> ProfilePoint:
        """Return a point of the profile close to `target`, or as close as the range allows.

        A point that falls short will do if its deviance is above `enough`.
        """
        allowed = 0.1 * abs(target - self.estimate) + 1e-7 * self._scale
        # A steep profile can hold out against a weak penalty, and would then pass for a constraint.
        for factor in (1, 1e2, 1e4, 1e6):
            point = self._penalised_maximum(target, factor * self._penalty)
            if point.deviance > enough or not abs(point.value - target) > allowed:
                break
        return point

    def _penalised_maximum(self, target: float, penalty: float) -> ProfilePoint:
        """Maximise the log-likelihood less ``penalty * (function - target) ** 2 / 2``."""

        def penalised(point: Array) -> Evaluation:
            self._evaluations += 1
            likelihood = self._objective.evaluate(point)
            value, gradient, hessian = self._function(point)
            with np.errstate(all="ignore"):
                slope = penalty * (value - target)
                return Evaluation(
                    likelihood.value - slope * (value - target) / 2,
                    likelihood.gradient - slope * gradient,
                    likelihood.hessian - slope * hessian - penalty * np.outer(gradient, gradient),
                )

        constraints = self._objective.domain.constraints
        optimum = maximise(penalised, self._start, constraints, tolerance=1e-7)
        if not np.isfinite(optimum.value):
            return _NO_POINT
        self.point = optimum.point
        # A start on a plateau could not leave it again.
        self._start = optimum.point if optimum.well_determined(1e-2) else self._maximum.interior

        value = self._function(optimum.point).value
        slope = penalty * (value - target)
        deviance = 2 * (self._maximum.llf - optimum.value - slope * (value - target) / 2)
        self.excess = max(self.excess, -deviance / 2)
        return ProfilePoint(value, max(deviance, 0.0), slope)

    def end(self) -> int:
        """For a function that moves along a plateau, return the side to which it runs off.

        The answer is 0 if the plateau leaves it free, over the whole range or a part of it.
        """
        low, high = sorted([self.estimate, self._function(self._maximum.interior).value])
        level_below = self._level_beyond(low, -1)
        level_above = self._level_beyond(high, 1)
        return int(level_above) - int(level_below)

    def _level_beyond(self, value: float, side: int) -> bool:
        """Say whether the profile is as high as the fit at `value`, and well to one side of it."""
        # The nearer target is the easier, and mostly settles the inner side.
        if value != self.estimate and not self._level_at(value):
            return False
        return self._level_at(value + side * 3 * self._unit)

    def _level_at(self, target: float) -> bool:
        self._start = self._maximum.point
        point = self._penalised_maximum(target, self._penalty)
        # A search that a cliff has stopped short is still level, and shows nothing.
        return point.deviance < 1e-4 and abs(point.value - target) < self._unit

    def limit(self, side: int, cutoff: float) -> float:
        """Return where the deviance reaches `cutoff` on one side; NaN if that is not found.

        This is Newton's method on the root of the deviance, which is nearly a straight line,
        safeguarded by bisection.
        """
        self._start = self._maximum.interior
        goal = np.sqrt(cutoff)
        # Distances run outward from the estimate. The limit lies between `inside` and `outside`.
        distance = self._first_distance(side, goal)
        inside = 0.0
        outside = np.inf
        longest_move = self._unit
        previous = _NO_POINT
        most_evaluations = self._evaluations + _MOST_EVALUATIONS
        for _ in range(80):
            if self._evaluations > most_evaluations:
                break
            point = self.near(self.estimate + side * distance, cutoff)
            root = np.sqrt(point.deviance)
            fall = -side * point.slope
            move = (goal - root) * root / fall if fall > 0 and root > 0 else np.inf
            if abs(root - goal) < 5e-4 and np.isfinite(move):
                return point.value + side * move

            if not root < goal:
                outside = distance
                reached = side * (point.value - self.estimate)
                if root > 2 * goal or reached < 0.9 * distance:
                    # Against a wall the slope is no guide.
                    move = (inside + min(max(reached, inside), outside)) / 2 - distance
            elif np.isfinite(outside):
                inside = distance
            elif abs(point.value - previous.value) < 1e-7 * self._unit:
                # Held by a constraint, which stops just short of 0.
                return point.value if abs(point.value) > 1e-7 * self._unit else 0.0
            else:
                inside = distance
                # Rounding can spoil the slope far out, but not the deviance.
                rise = min(abs(fall) * self._unit, abs(point.deviance - previous.deviance))
                level = rise < 5e-4 * cutoff and longest_move > 3 * self._unit
                if level or distance > FAR * self._unit:
                    return side * np.inf
            if outside - inside < 1e-7 * self._scale:
                # The profile jumps here, from one maximum to another.
                return point.value

            previous = point
            longest_move *= 1.5
            if np.isfinite(move):
                distance += np.clip(move, -longest_move, longest_move)
            else:
                distance += longest_move
            if not inside < distance < outside:
                distance = (inside + outside) / 2
        return np.nan

    def _first_distance(self, side: int, errors: float) -> float:
        """Guess how far off a limit is: so many standard errors, if there is a standard error."""
        if not self._irregular:
            return errors * self._scale
        interior = self._function(self._maximum.interior).value
        return max(side * (interior - self.estimate), self._unit / 10)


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
        self._least_llf = maximum.llf - cutoff / 2
        self._highest = maximum.llf

    def limits(self, quantity: Quantity, wanted: Array) -> Limits:
        """Return the lower and upper limits that `wanted` (2, rows) marks."""
        values = np.full(wanted.shape, np.nan)
        doubtful = np.zeros(wanted.shape, dtype=bool)
        ends, rows = np.nonzero(wanted)
        if not len(rows):
            return Limits(values, doubtful, self._highest)
        sides = 2 * ends - 1
        furthest, converged = self._furthest(quantity, rows, sides)
        for k, (end, row, side) in enumerate(zip(ends, rows.tolist(), sides.tolist(), strict=True)):
            outward = furthest[k]
            if not (converged[k] and outward > -np.inf):
                # Along a curved ridge, or against a constraint, the profile itself is surer.
                profile = Profile(self._objective, self._maximum, *quantity.row(row))
                by_profile = side * profile.limit(side, self._cutoff)
                self._highest = max(self._highest, self._maximum.llf + profile.excess)
                doubtful[end, row] = not by_profile > outward - 1e-2 * quantity.units[row]
                outward = np.fmax(outward, by_profile)
            if outward > -np.inf:
                values[end, row] = side * outward
        return Limits(values, doubtful, self._highest)

    def _furthest(self, quantity: Quantity, rows: Array, sides: Array) -> tuple[Array, Array]:
        """Seek some limits from all their starts, given each one's row and side (limits,).

        Return the best of each, times its side, and whether its search converged.
        """
        starts = self._starts(quantity, rows, sides)
        limit_of = np.repeat(np.arange(len(rows)), [len(each) for each in starts])
        points = np.vstack(starts)
        reached = np.empty(len(points))
        converged = np.empty(len(points), dtype=bool)
        at_once = max(_MOST_HESSIAN_CELLS // points.shape[1] ** 2, 1)
        for first in range(0, len(points), at_once):
            batch = slice(first, first + at_once)
            limits = limit_of[batch]
            found = self._extremes(
                quantity.take(rows[limits]), sides[limits], points[batch], _LIMIT_STEPS, limits
            )
            reached[batch] = found.values
            converged[batch] = found.converged

        # Among near equals, one that converged is the better.
        merit = np.where(converged, reached + 1e-3, reached)
        best = []
        for limit in range(len(rows)):
            searches = np.flatnonzero(limit_of == limit)
            best.append(searches[merit[searches].argmax()])
        return reached[best], converged[best]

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
        if domain.multimodal or (domain.thin and not quantity.linear):
            return not self._elliptical
        return False

    @cached_property
    def _elliptical(self) -> bool:
        """Whether the deviance is about as the curvature says, at the ends of the region's axes."""
        maximum = self._maximum
        domain = self._objective.domain
        if maximum.on_boundary or (domain.multimodal and domain.thin):
            return False
        variances, axes = np.linalg.eigh(maximum.covariance)
        half_axes = (axes * np.sqrt(np.maximum(variances, 0) * self._cutoff)).T
        llf = self._likelihood(maximum.point + np.vstack([half_axes, -half_axes]), 0).value
        deviance = 2 * (maximum.llf - llf)
        return bool((np.abs(deviance / self._cutoff - 1) < 0.45).all())

    @cached_property
    def _survey(self) -> Array:
        """Points (points, size) spread through the region."""
        maximum = self._maximum
        size = len(maximum.point)
        searches = []
        other_maxima: list[Array] = []
        if self._objective.domain.multimodal:
            found = multistart(self._objective, maximum.interior)
            searches.append(found)
            self._highest = max(self._highest, found.llf.max())
            inside = (found.llf > self._least_llf).sum()
            highest_first = found.points[np.argsort(-found.llf)][:inside]
            other_maxima = list(self._well_apart(np.vstack([maximum.point, highest_first]), 4)[1:])

        # From each maximum, each coefficient goes to each side.
        origins = [maximum.interior, *other_maxima]
        coefficients = Linear(np.tile(np.eye(size), (2 * len(origins), 1)))
        sides = np.tile(np.repeat([-1, 1], size), len(origins))
        starts = np.repeat(origins, 2 * size, axis=0)
        searches.append(self._extremes(coefficients, sides, starts, _SURVEY_STEPS))

        least = self._least_llf - _NEARLY_INSIDE
        visited = np.vstack([each.visited[each.visited_llf > least] for each in searches])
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

    def _extremes(
        self,
        quantity: Quantity,
        sides: Array,
        starts: Array,
        steps: int,
        groups: Array | None = None,
    ) -> Extremes:
        """Take each row of a quantity as far as it goes to its side, from its own start.

        `sides` and `groups` have the shape (rows,), and `starts` (rows, size). The values found
        are the quantity times its side.
        """
        # The searches see the quantity in its units, and a linear one from the first start.
        scale = sides / quantity.units
        origin = np.zeros(len(sides))
        if quantity.linear:
            origin = quantity.evaluate(self._objective.domain.first_start, 0).value

        def function(points: Array, searches: Array) -> Evaluation:
            value, gradient, hessian = quantity.take(searches).evaluate(points, 2)
            factor = scale[searches]
            return Evaluation(
                (value - origin[searches]) * factor,
                gradient * factor[:, None],
                hessian * factor[:, None, None],
            )

        with Progress("Profile likelihood") as progress:
            found = find_extremes(
                self._likelihood, function, starts, self._least_llf, steps, progress, groups
            )
        distances = np.where(found.values > FAR, np.inf, found.values)
        return found._replace(values=origin * sides + distances * quantity.units)

    def _likelihood(self, points: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood at points (points, size); -inf outside the constraints."""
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
