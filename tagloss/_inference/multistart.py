"""Climbs from many starts, for likelihoods that may have several maxima."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.extremes import Ends, push
from tagloss._numerics.optimizer import maximise, project
from tagloss._progress import Progress

MOST_COEFFICIENTS = 30
# In scaled coefficients, where 1 is already a large step.
_SPREADS = (1.5, 4.0, 4.0, 10.0)
_FEWEST_STARTS, _MOST_STARTS = 8, 48
# Starts times the work of one evaluation.
_BUDGET = 60_000
_MOST_STEPS = 48
# A fit and its intervals ask for the same climbs.
_LATEST: WeakKeyDictionary[Objective, tuple[Array, Ends]] = WeakKeyDictionary()


def multistart(objective: Objective, centre: Array) -> Ends:
    """Climb from fixed points scattered about the neutral point and about `centre`."""
    if objective not in _LATEST or not np.array_equal(_LATEST[objective][0], centre):
        _LATEST[objective] = centre, _climb(objective, centre)
    return _LATEST[objective][1]


def _climb(objective: Objective, centre: Array) -> Ends:
    domain = objective.domain
    pairs = int(np.clip(_BUDGET / objective.work, _FEWEST_STARTS, _MOST_STARTS)) // 2
    moves = np.random.default_rng(0).normal(size=(pairs, len(centre))) * domain.spread
    moves *= np.resize(_SPREADS, pairs)[:, None]
    centres = np.where(np.arange(pairs)[:, None] % 3 == 2, centre, domain.neutral)
    starts = np.vstack([centres + moves, centres - moves, *domain.remote])
    with Progress("Multistart") as progress:
        if domain.constraints is None:
            return push(objective.evaluate_many, _nothing, starts, None, _MOST_STEPS, progress)
        climbs = [
            maximise(
                objective.evaluate,
                project(start, domain.constraints)[0],
                domain.constraints,
                maxiter=_MOST_STEPS,
                tolerance=1e-4,
                callback=lambda _: progress(),
            )
            for start in starts[:: max(len(starts) // 16, 1)]
        ]
    points, values = np.array([x.point for x in climbs]), np.array([x.value for x in climbs])
    return Ends(values, points, values, values > -np.inf, points, values)


def _nothing(points: Array, searches: Array) -> Evaluation:
    return Evaluation.zeros(points.shape, 2)
