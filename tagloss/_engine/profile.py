"""The profile likelihood of any smooth function of the coefficients.

Maximising the log-likelihood less a quadratic pull toward a target lands exactly on the profile,
somewhere near the target, and the remaining pull is the profile's slope there. That serves linear
and non-linear functions alike, with the ordinary optimiser.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tagloss._engine.jet import Array
from tagloss._engine.likelihood import Evaluation, Likelihood
from tagloss._engine.optimizer import Objective, maximise
from tagloss._engine.search import Maximum, well_determined

_STIFFNESS = 200.0
# A limit this many units from the estimate is at the edge of the range.
_FAR = 60.0


class Point(NamedTuple):
    """A point of a profile: the function's value, the deviance and the log-likelihood's slope."""

    value: float
    deviance: float
    slope: float


class Profile:
    """The profile of `function`, in which `unit` is a large change."""

    def __init__(
        self, likelihood: Likelihood, maximum: Maximum, function: Objective, unit: float
    ) -> None:
        self._likelihood, self._maximum, self._function = likelihood, maximum, function
        self._unit = unit
        self.estimate, gradient, _ = function(maximum.point)
        self._irregular = bool(maximum.irregular(gradient[None])[0])
        variance = float(gradient @ maximum.covariance @ gradient)
        self._scale = unit if self._irregular else min(np.sqrt(max(variance, 0)), unit)
        self._stiffness = _STIFFNESS / max(self._scale, 1e-8 * unit) ** 2
        # `point` is where the latest search ended.
        self._start = self.point = maximum.interior
        # How far the profile ever rose above the fit, which is then not the highest maximum.
        self.excess = 0.0

    def near(self, target: float) -> Point:
        """Return a point of the profile close to `target`."""

        def pulled(point: Array) -> Evaluation:
            fit, (value, gradient, hessian) = (
                self._likelihood.evaluate(point),
                self._function(point),
            )
            pull = self._stiffness * (value - target)
            with np.errstate(all="ignore"):
                return Evaluation(
                    fit.value - pull * (value - target) / 2,
                    fit.gradient - pull * gradient,
                    fit.hessian - pull * hessian - self._stiffness * np.outer(gradient, gradient),
                )

        end = maximise(pulled, self._start, self._likelihood.constraints, tolerance=1e-7)
        if not np.isfinite(end.value):
            return Point(np.nan, np.nan, np.nan)
        # A start on a plateau could not leave it again.
        warm = end.converged and well_determined(end, 1e-2)
        self._start = end.point if warm else self._maximum.interior
        self.point, value = end.point, self._function(end.point).value
        slope = self._stiffness * (value - target)
        deviance = 2 * (self._maximum.llf - end.value - slope * (value - target) / 2)
        self.excess = max(self.excess, -deviance / 2)
        return Point(value, max(deviance, 0.0), slope)

    def edge(self) -> int:
        """For a function without a standard error: -1 or 1 for its edge, or 0 if it is free."""
        centre = self._function(self._maximum.interior).value
        if not self._maximum.flat.size:
            return -1 if self.estimate < centre else 1
        level = []
        for side in (-1, 1):
            self._start = self._maximum.interior
            level.append(self.near(centre + side * 3 * self._unit).deviance < 1e-4)
        if level[0] != level[1]:
            return -1 if level[0] else 1
        return 0 if level[0] else -1 if self.estimate < centre else 1

    def limit(self, side: int, cutoff: float) -> float:
        """Return where the deviance reaches `cutoff`, below (-1) or above (1) the estimate."""
        self._start, goal = self._maximum.interior, np.sqrt(cutoff)
        # Distances run outward from the estimate.
        inside, outside, stride, previous = 0.0, np.inf, self._unit, np.nan
        distance = goal * self._scale
        if self._irregular:
            centre = self._function(self._maximum.interior).value
            distance = max(side * (centre - self.estimate), self._unit / 10)
        for _ in range(80):
            point = self.near(self.estimate + side * distance)
            root, fall = np.sqrt(point.deviance), -side * point.slope
            move = (goal - root) * root / fall if fall > 0 and root > 0 else np.inf
            if abs(root - goal) < 5e-4 and np.isfinite(move):
                return point.value + side * move
            if root < goal:
                inside = distance
                if abs(point.value - previous) < 1e-7 * self._unit and np.isinf(outside):
                    return point.value  # Held by a constraint.
                level = abs(fall) * self._unit < 1e-5 and stride > 2 * self._unit
                if np.isinf(outside) and (level or distance > _FAR * self._unit):
                    return side * np.inf
            else:
                outside = distance
            if outside - inside < 1e-7 * self._scale:
                return point.value  # The profile jumps here, from one maximum to another.
            previous, stride = point.value, 1.5 * stride
            distance += np.clip(move, -stride, stride) if np.isfinite(move) else stride
            if not inside < distance < outside:
                distance = (inside + outside) / 2
        return np.nan
