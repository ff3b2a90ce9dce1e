"""How far the estimate moves when one independent unit, or one cluster of them, is left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import refit
from tagloss._inference.search import Maximum

# In standard errors.
_STEP = 1e-4
# A unit that holds nearly all the information on something moves it by an unknown, large amount.
_MOST_LEVERAGE = 0.999


class Deletions(NamedTuple):
    """For each unit: the point less that without it, its leverage, and the move in errors, squared.

    `refits` has the maxima without some units. The other moves are one Newton step.
    """

    moves: Array
    leverage: Array
    distance: Array
    refits: dict[int, Maximum]


def leave_out(
    objective: Objective, maximum: Maximum, unit: Array, weights: Array, refits: int
) -> Deletions:
    """Take away each unit in turn. A term belongs to a `unit`, and goes `weights` times with it."""

    def scores(point: Array) -> Array:
        gradients = objective.terms(point, 1).gradient * weights[:, None]
        sums = np.zeros((unit.max() + 1, len(point)))
        np.add.at(sums, unit, gradients)
        return sums

    sizes, axes = np.linalg.eigh(maximum.covariance)
    firm = sizes > 1e-14 * sizes.max(initial=0)
    errors, point = (axes[:, firm] * np.sqrt(sizes[firm])).T, maximum.point
    # A unit's leverage is its share of the information, summed over independent directions.
    # Only its share in the direction of its own pull lengthens the step.
    pulls = scores(point) @ errors.T
    moves, (leverage, along) = pulls @ errors, np.zeros((2, len(pulls)))
    for error, pull in zip(errors, pulls.T, strict=True):
        step = _STEP / max(np.abs(error).max(), 1)
        slopes = (scores(point - step * error) - scores(point + step * error)) / step / 2
        leverage += slopes @ error
        along += pull * (slopes * moves).sum(axis=1)
    along /= np.maximum((pulls**2).sum(axis=1), 1e-300)
    moves /= (1 - np.minimum(along, _MOST_LEVERAGE))[:, None]

    def distance() -> Array:
        return ((moves @ axes[:, firm]) ** 2 / sizes[firm]).sum(axis=1)

    found = {}
    for each in np.argsort(-distance(), kind="stable")[:refits].tolist():
        try:
            rest = objective.reweighted(objective.weights - weights * (unit == each))
        except TagLossError:
            # Such a likelihood keeps the single steps, and the table says so.
            break
        if (other := refit(rest, maximum, maximum.interior)) is not None:
            found[each], moves[each] = other, point - other.point
    return Deletions(moves, leverage, distance(), found)
