"""A cheap way toward the maximum of a large likelihood whose Hessian costs several gradients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.optimizer import LAST_STEP, maximise

_GUIDE_ROWS, _MOST_STEPS = 800, 12


def approach(objective: Objective, starts: Sequence[Array]) -> tuple[Objective, list[Array]]:
    """Return what to give `find_maximum`, which still judges and finishes the climb.

    A few rows give a start and a curvature. BFGS steps on all the rows then need only gradients.
    """
    if objective.rows < 4 * _GUIDE_ROWS or not len(starts[0]):
        return objective, list(starts)
    guide = objective.thinned(_GUIDE_ROWS)
    ends = [maximise(guide.evaluate, x, maxiter=15, tolerance=1.0) for x in starts]
    if not all(end.well_determined(0.5) for end in ends):
        return objective, list(starts)
    share = guide.weights.sum() / objective.weights.sum()
    points: list[Array] = []
    for end in ends:
        point = _bfgs(objective, end.point, np.linalg.inv(-end.evaluation.hessian) * share)
        points += [point] * all(np.abs(point - other).max() > 1e-3 for other in points)
    return _Whole(objective), points


def _bfgs(objective: Objective, point: Array, inverse: Array) -> Array:
    here = objective.evaluate(point, 1)
    for _ in range(_MOST_STEPS):
        step = inverse @ here.gradient
        # Each step is about a tenth of the one before, so Newton's will be its last.
        if np.abs(step).max() < 10 * LAST_STEP:
            return point + step
        there = objective.evaluate(point + step, 1)
        fall = here.gradient - there.gradient
        if not (there.value >= here.value and step @ fall > 0):
            break
        turn = np.eye(len(point)) - np.outer(step, fall) / (step @ fall)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ fall)
        point, here = point + step, there
    return point


class _Whole(Objective):
    """An objective that will not be thinned, since a scout would only spoil its starts."""

    def __init__(self, inner: Objective) -> None:
        self._inner, self.domain, self.rows, self.work = inner, inner.domain, inner.rows, inner.work

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        return self._inner.evaluate(point, order)
