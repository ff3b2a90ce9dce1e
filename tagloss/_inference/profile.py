"""The profile likelihood of any smooth function of the coefficients, and its confidence limits.

`Profile` follows one function's profile point by point, which is slower than `Region` and surer. In
shapes, ``size`` is the number of coefficients. A side is -1 for a lower limit, and 1 for an upper.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import KroghInterpolator

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.search import Maximum
from tagloss._numerics.derivatives import Evaluation, Function
from tagloss._numerics.extremes import FAR
from tagloss._numerics.optimizer import LAST_STEP, maximise

# The penalty's curvature, for a function in standard errors.
_PENALTY = 200.0
# The search for one limit along a profile gives up after this many evaluations; tens are usual.
_MOST_EVALUATIONS = 5000
_MOST_HASTY_EVALUATIONS = 300
# A start is foreseen from so many points, unless that moves a scaled coefficient further than this.
_TRAIL = 3
_LONGEST_LEAP = 0.2
# Where steps are costly, a last one this short leaves an error far below the width of a drawn line.
_LAST_STEP_ON_TRAIL = 1e-2
# A Hessian serves within so many standard errors, if no scaled coefficient moves further than this.
_NEAR_ERRORS = 1.5
_NEAR_MOVE = 0.5
# On a plateau, a profile is sought afresh after so many points.
_STRETCH = 6
# A deviance below this is no fall at all.
_LEVEL = 1e-4


class ProfilePoint(NamedTuple):
    """A point of a profile: the function's value, the deviance and the log-likelihood's slope."""

    value: float
    deviance: float
    slope: float


_NO_POINT = ProfilePoint(np.nan, np.nan, np.nan)


class _Branch(NamedTuple):
    """What a search `reached`, the deviance that this implies at its target, and its `point`."""

    reached: ProfilePoint
    deviance: float
    point: Array

    def or_higher(self, other: _Branch) -> _Branch:
        """Return this, unless `other` has the higher likelihood at the same target."""
        return other if other.deviance < self.deviance else self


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
        # The latest Hessian that was worked out, and where.
        self._known_hessian: tuple[Array, Array] | None = None

    def near(
        self, target: float, enough: float = np.inf, last_step: float = LAST_STEP
    ) -> ProfilePoint:
        """Return a point of the profile close to `target`, or as close as the range allows.

        A point that falls short will do if its deviance is above `enough`. `last_step` is as in
        `maximise`.
        """
        allowed = 0.1 * abs(target - self.estimate) + 1e-7 * self._scale
        # A steep profile can hold out against a weak penalty, and would then pass for a constraint.
        for factor in (1, 1e2, 1e4, 1e6):
            point = self._penalised_maximum(target, factor * self._penalty, last_step)
            if point.deviance > enough or not abs(point.value - target) > allowed:
                break
        return point

    def along(self, targets: Array) -> list[ProfilePoint]:
        """Return `near` for each of some rising targets (targets,).

        Each search starts from the one before, wherever that is safe.
        """
        if self._maximum.flat.size:
            return self._follow_plateau(targets.tolist())
        return self._follow(targets)

    def _follow_plateau(self, targets: list[float]) -> list[ProfilePoint]:
        """Follow a profile without climbing its plateau anew for each target.

        A search that starts on the plateau cannot leave it, and the profile may have several
        branches. So every few targets are also sought from inside, and the best that is found is
        carried to its neighbours, forward and then back.
        """
        interior = self._maximum.interior
        found = [self._branch(targets[0], interior)]
        for place, target in enumerate(targets[1:], 1):
            best = self._branch(target, found[-1].point)
            if place % _STRETCH == 0 or place == len(targets) - 1:
                best = best.or_higher(self._branch(target, interior))
            found.append(best)
        for place in reversed(range(len(targets) - 1)):
            backward = self._branch(targets[place], found[place + 1].point)
            found[place] = found[place].or_higher(backward)
        return [each.reached for each in found]

    def _branch(self, target: float, start: Array) -> _Branch:
        """Return where a search from `start` (size,) meets the profile near a target."""
        self._start = start
        reached = self.near(target)
        if np.isnan(reached.value):
            return _Branch(reached, np.inf, self._maximum.interior)
        at_target = reached.deviance - 2 * reached.slope * (target - reached.value)
        return _Branch(reached, at_target, self.point)

    def _follow(self, targets: Array) -> list[ProfilePoint]:
        """Where the profile is smooth, start each search where the three before it point."""
        found = []
        last_step = _LAST_STEP_ON_TRAIL if self._objective.costly_hessian else LAST_STEP
        trail: dict[float, Array] = {}
        for target in targets.tolist():
            if len(trail) >= _TRAIL and self._objective.domain.constraints is None:
                self._start = _next_on_trail(trail, target)
            found.append(self.near(target, last_step=last_step))
            # A search that ends on a plateau leaves no start for the next.
            if self._start is self.point and np.isfinite(found[-1].value):
                trail[target] = self.point
            else:
                trail = {}
        return found

    def _penalised_maximum(
        self, target: float, penalty: float, last_step: float = LAST_STEP
    ) -> ProfilePoint:
        """Maximise the log-likelihood less ``penalty * (function - target) ** 2 / 2``."""

        def penalised(point: Array) -> Evaluation:
            self._evaluations += 1
            likelihood = self._likelihood_at(point)
            value, gradient, hessian = self._function(point)
            with np.errstate(all="ignore"):
                slope = penalty * (value - target)
                return Evaluation(
                    likelihood.value - slope * (value - target) / 2,
                    likelihood.gradient - slope * gradient,
                    likelihood.hessian - slope * hessian - penalty * np.outer(gradient, gradient),
                )

        constraints = self._objective.domain.constraints
        optimum = maximise(penalised, self._start, constraints, tolerance=1e-7, last_step=last_step)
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

    def _likelihood_at(self, point: Array) -> Evaluation:
        """Return the log-likelihood and its gradient, with a Hessian from close by if it is costly.

        That changes the way to a maximum, and not where it is.
        """
        if self._known_hessian is not None:
            where, hessian = self._known_hessian
            move = point - where
            if abs(move @ hessian @ move) < _NEAR_ERRORS**2 and np.abs(move).max() < _NEAR_MOVE:
                return self._objective.evaluate(point, 1)._replace(hessian=hessian)
        found = self._objective.evaluate(point)
        if self._objective.costly_hessian and not self._maximum.on_boundary:
            self._known_hessian = (point, found.hessian)
        return found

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
        if self._level_further_out(value, side):
            return True
        return self._level_at(value + side * 3 * self._unit)

    def _level_further_out(self, value: float, side: int) -> bool:
        """Say whether going straight on along the plateau takes the function well past `value`.

        A search cannot follow a function that runs off only as the log of a coefficient does, such
        as a cumulative hazard under frailty.
        """
        maximum = self._maximum
        if self._objective.domain.constraints is not None:
            return False
        for times in (2, 4, 8, 16):
            point = maximum.point + times * (maximum.point - maximum.interior)
            if side * (self._function(point).value - value) > 2 * self._unit:
                return abs(self._objective.evaluate(point, 0).value - maximum.llf) < _LEVEL / 2
        return False

    def _level_at(self, target: float) -> bool:
        self._start = self._maximum.point
        point = self._penalised_maximum(target, self._penalty)
        # A search that a cliff has stopped short is still level, and shows nothing.
        return point.deviance < _LEVEL and abs(point.value - target) < self._unit

    def limit(self, side: int, cutoff: float, *, hasty: bool = False) -> float:
        """Return where the deviance reaches `cutoff` on one side; NaN if that is not found.

        This is Newton's method on the root of the deviance, which is nearly a straight line,
        safeguarded by bisection. A `hasty` search gives up early.
        """
        self._start = self._maximum.interior
        goal = np.sqrt(cutoff)
        # Distances run outward from the estimate. The limit lies between `inside` and `outside`.
        distance = self._first_distance(side, goal)
        inside = 0.0
        outside = np.inf
        longest_move = self._unit
        previous = _NO_POINT
        most_evaluations = self._evaluations
        most_evaluations += _MOST_HASTY_EVALUATIONS if hasty else _MOST_EVALUATIONS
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


def _next_on_trail(trail: dict[float, Array], target: float) -> Array:
    """Extend the points (size,) of the latest targets to a new target, if they lead close by."""
    targets = list(trail)[-_TRAIL:]
    points = np.array([trail[each] for each in targets])
    foreseen = KroghInterpolator(targets, points)(target)
    if np.abs(foreseen - points[-1]).max() < _LONGEST_LEAP:
        return foreseen
    return points[-1]
