"""Directions in which no outcome's probability changes, whatever the data.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective

_STEP = 1e-4


def confounded_directions(objective: Objective, own: Objective | None = None) -> Array:
    """Return a basis (directions, size) of the directions that the experiment cannot see.

    There are none if a likelihood that replaces this one, `own`, changes along any of them.
    """
    point = _generic_point(objective)
    # What a few rows can tell apart, all of them can.
    subsample = objective.thinned(64 + 16 * len(point))
    directions = _null_space_of_scores(subsample, point)
    if len(directions) and subsample is not objective:
        directions = _null_space_of_scores(objective, point)
    if own is None or all(_is_level(own, point, direction) for direction in directions):
        return directions
    return directions[:0]


def straight_directions(objective: Objective, confounded: Array) -> Array:
    """Return the combinations of `confounded` (directions, size) that are the same at any point.

    Aliased columns make such a straight ridge. Two chances with a known product make a curved one.
    """
    elsewhere = _null_space_of_scores(objective, _generic_point(objective, -0.6))
    apart = confounded - confounded @ elsewhere.T @ elsewhere
    combinations, sizes, _ = np.linalg.svd(apart, full_matrices=False)
    return combinations[:, sizes < 1e-6].T @ confounded


def _generic_point(objective: Objective, distance: float = 0.2) -> Array:
    """Return a point near the first start: at equal rates, say, the rank can be lower."""
    start = objective.domain.first_start
    size = len(start)
    point = start + distance * np.sin(1.0 + np.arange(size) ** 2) / np.sqrt(max(size, 1))
    constraints = objective.domain.constraints
    if constraints is not None and (constraints @ point).min() <= 0:
        return start * (1 + distance)
    return point


def _is_level(objective: Objective, point: Array, direction: Array) -> bool:
    up = objective.evaluate(point + _STEP * direction, 0).value
    down = objective.evaluate(point - _STEP * direction, 0).value
    return abs(up - down) / (2 * _STEP) < 1e-8 * abs(up)


def _null_space_of_scores(objective: Objective, point: Array) -> Array:
    """Return the directions (directions, size) in which every possible outcome's score is 0."""
    size = len(point)
    batches = objective.possible_scores(point)
    if batches is None or not size:
        return np.zeros((0, size))
    # The R of a QR decomposition has the same null space as all the scores, and stays small.
    triangle: Array = np.zeros((size, size))
    for scores in batches:
        # Every possible outcome counts alike, however rare: this is about structure, not precision.
        scores = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1.0)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, scores]), mode="r"))
    _, singular_values, directions = np.linalg.svd(triangle)
    return directions[singular_values < 1e-8 * max(singular_values[0], 1.0)]
