"""The profile likelihood of any smooth function of the coefficients.

Maximising the log-likelihood less a quadratic pull toward a target lands exactly on the profile,
somewhere near the target, and the remaining pull is the profile's slope there. That serves linear
and non-linear functions alike, with the ordinary optimiser.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.search import Maximum, well_determined
from tagloss._numerics.derivatives import Evaluation, Function
from tagloss._numerics.extremes import FAR
from tagloss._numerics.optimizer import maximise

_STIFFNESS = 200.0
# The search for one limit gives up after this many evaluations; tens are usual.
_MOST_EVALUATIONS = 5000


class Point(NamedTuple):
    """A point of a profile: the function's value, the deviance and the log-likelihood's slope."""

    value: float
    deviance: float
    slope: float


_NOWHERE = Point(np.nan, np.nan, np.nan)


class Profile:
    """The profile of `function`, in which `unit` is a large change."""

    def __init__(
        self, objective: Objective, maximum: Maximum, function: Function, unit: float
    ) -> None:
        self._objective, self._maximum, self._function = objective, maximum, function
        self._unit = unit
        self.estimate, gradient, _ = function(maximum.point)
        error = np.sqrt(max(float(gradient @ maximum.covariance @ gradient), 0))
        self._irregular = bool(maximum.irregular(gradient[None])[0]) or (
            maximum.on_boundary and error < 1e-8 * unit
        )
        self._scale = unit if self._irregular else min(error, unit)
        self._stiffness = _STIFFNESS / max(self._scale, 1e-8 * unit) ** 2
        # `point` is where the latest search ended.
        self._start = self.point = maximum.interior
        # How far the profile ever rose above the fit, which is then not the highest maximum.
        self.excess = 0.0
        self._evaluations = 0

    def near(self, target: float, enough: float = np.inf) -> Point:
        """Return a point of the profile close to `target`, or as close as the range allows.

        A point that falls short will do if its deviance is above `enough`.
        """
        # A steep profile can hold out against a weak pull, and would then pass for a constraint.
        for factor in (1, 1e2, 1e4, 1e6):
            point = self._pull(target, factor * self._stiffness)
            allowed = 0.1 * abs(target - self.estimate) + 1e-7 * self._scale
            if point.deviance > enough or not abs(point.value - target) > allowed:
                break
        return point

    def _pull(self, target: float, stiffness: float) -> Point:
        def pulled(point: Array) -> Evaluation:
            self._evaluations += 1
            fit = self._objective.evaluate(point)
            value, gradient, hessian = self._function(point)
            with np.errstate(all="ignore"):
                pull = stiffness * (value - target)
                return Evaluation(
                    fit.value - pull * (value - target) / 2,
                    fit.gradient - pull * gradient,
                    fit.hessian - pull * hessian - stiffness * np.outer(gradient, gradient),
                )

        end = maximise(pulled, self._start, self._objective.domain.constraints, tolerance=1e-7)
        if not np.isfinite(end.value):
            return _NOWHERE
        # A start on a plateau could not leave it again.
        warm = end.converged and well_determined(end, 1e-2)
        self._start = end.point if warm else self._maximum.interior
        self.point, value = end.point, self._function(end.point).value
        slope = stiffness * (value - target)
        deviance = 2 * (self._maximum.llf - end.value - slope * (value - target) / 2)
        self.excess = max(self.excess, -deviance / 2)
        return Point(value, max(deviance, 0.0), slope)

    def end(self) -> int:
        """For a function that moves along a plateau: -1 or 1 if it runs off to that end.

        The answer is 0 if the plateau leaves it free, over the whole range or a part of it.
        """
        ends = sorted([self.estimate, self._function(self._maximum.interior).value])

        def is_level(target: float) -> bool:
            self._start = self._maximum.point
            point = self._pull(target, self._stiffness)
            # A search that a cliff has stopped short is still level, and shows nothing.
            return point.deviance < 1e-4 and abs(point.value - target) < self._unit

        # The nearer target is the easier, and mostly settles the inner side.
        level = [
            (end == self.estimate or is_level(end)) and is_level(end + side * 3 * self._unit)
            for side, end in zip((-1, 1), ends, strict=True)
        ]
        return int(level[1]) - int(level[0])

    def limit(self, side: int, cutoff: float) -> float:
        """Return where the deviance reaches `cutoff`, below (-1) or above (1) the estimate."""
        self._start, goal = self._maximum.interior, np.sqrt(cutoff)
        # Distances run outward from the estimate.
        inside, outside, stride, previous = 0.0, np.inf, self._unit, _NOWHERE
        distance = goal * self._scale
        if self._irregular:
            centre = self._function(self._maximum.interior).value
            distance = max(side * (centre - self.estimate), self._unit / 10)
        allowed = self._evaluations + _MOST_EVALUATIONS
        for _ in range(80):
            if self._evaluations > allowed:
                break
            point = self.near(self.estimate + side * distance, cutoff)
            root, fall = np.sqrt(point.deviance), -side * point.slope
            move = (goal - root) * root / fall if fall > 0 and root > 0 else np.inf
            if abs(root - goal) < 5e-4 and np.isfinite(move):
                return point.value + side * move
            if root < goal:
                inside = distance
                if abs(point.value - previous.value) < 1e-7 * self._unit and np.isinf(outside):
                    # Held by a constraint, which stops just short of 0.
                    return point.value if abs(point.value) > 1e-7 * self._unit else 0.0
                # Rounding can spoil the slope far out, but not the deviance.
                rise = min(abs(fall) * self._unit, abs(point.deviance - previous.deviance))
                level = rise < 5e-4 * cutoff and stride > 3 * self._unit
                if np.isinf(outside) and (level or distance > FAR * self._unit):
                    return side * np.inf
            else:
                outside, reached = distance, side * (point.value - self.estimate)
                if root > 2 * goal or reached < 0.9 * distance:
                    # Against a wall the slope is no guide.
                    move = (inside + min(max(reached, inside), outside)) / 2 - distance
            if outside - inside < 1e-7 * self._scale:
                return point.value  # The profile jumps here, from one maximum to another.
            previous, stride = point, 1.5 * stride
            distance += np.clip(move, -stride, stride) if np.isfinite(move) else stride
            if not inside < distance < outside:
                distance = (inside + outside) / 2
        return np.nan
