"""Directions in which no outcome's probability changes, whatever the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective

_STEP = 1e-4


def confounded_directions(objective: Objective, own: Objective | None = None) -> Array:
    """Return, as rows, a basis of the directions that the experiment cannot see.

    There are none if a likelihood that replaces this one, `own`, changes along any of them.
    """
    neutral, constraints = objective.domain.neutral, objective.domain.constraints
    size = len(neutral)
    # A start can be a special point (equal rates, say) at which the rank is lower than elsewhere.
    generic = neutral + 0.2 * np.sin(1.0 + np.arange(size) ** 2) / np.sqrt(max(size, 1))
    if constraints is not None and (constraints @ generic).min() <= 0:
        generic = neutral
    thinned = objective.thinned(64 + 16 * size)
    null = _null_space(thinned, generic)
    if len(null) and thinned is not objective:
        null = _null_space(objective, generic)
    if own is None or all(_level(own, generic, direction) for direction in null):
        return null
    return null[:0]


def _level(objective: Objective, point: Array, direction: Array) -> bool:
    up, down = (objective.evaluate(point + x * direction, 0).value for x in (_STEP, -_STEP))
    return abs(up - down) / (2 * _STEP) < 1e-8 * abs(up)


def _null_space(objective: Objective, point: Array) -> Array:
    triangle: Any = np.zeros((len(point), len(point)))
    possible = objective.possible_scores(point)
    if possible is None or not len(point):
        return triangle[:0]
    for scores in possible:
        # Every possible outcome counts alike, however rare: this is about structure, not precision.
        scores = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1.0)
        triangle = np.linalg.qr(np.vstack([triangle, scores]), mode="r")
    _, sizes, directions = np.linalg.svd(triangle)
    return directions[sizes < 1e-8 * max(sizes[0], 1.0)]
