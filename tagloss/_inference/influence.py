"""How far the estimate moves when one independent unit, or one cluster of them, is left out.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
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
    """What leaving out each unit does.

    Attributes
    ----------
    moves : (units, size)
        The estimate less that without the unit. Unless it was refitted, this is one Newton step.
    leverage : (units,)
        The unit's share of the information, summed over independent directions.
    distance : (units,)
        The squared length of the move, in standard errors.
    refits
        The maxima without some of the units, by the unit's code.
    """

    moves: Array
    leverage: Array
    distance: Array
    refits: dict[int, Maximum]


def leave_out(
    objective: Objective, maximum: Maximum, unit: Array, weights: Array, refits: int
) -> Deletions:
    """Take away each unit in turn.

    Parameters
    ----------
    objective, maximum
    unit : (terms,)
        The code of the unit that each term belongs to.
    weights : (terms,)
        How many copies of the term go with that unit.
    refits
        How many of the units with the longest moves to refit without.
    """

    def scores_at(point: Array) -> Array:
        gradients = objective.terms(point, 1).gradient * weights[:, None]
        sums = np.zeros((unit.max() + 1, len(point)))
        np.add.at(sums, unit, gradients)
        return sums

    variances, axes = np.linalg.eigh(maximum.covariance)
    regular = variances > 1e-14 * variances.max(initial=0)
    variances = variances[regular]
    axes = axes[:, regular]

    def distance_of(moves: Array) -> Array:
        return ((moves @ axes) ** 2 / variances).sum(axis=1)

    moves, leverage = _newton_moves(scores_at, maximum.point, (axes * np.sqrt(variances)).T)
    maxima = {}
    for left_out in np.argsort(-distance_of(moves), kind="stable")[:refits].tolist():
        try:
            rest = without_unit(objective, unit, weights, left_out)
        except TagLossError:
            # Such a likelihood keeps the single steps, and the table says so.
            break
        without = refit(rest, maximum, maximum.interior)
        if without is not None:
            maxima[left_out] = without
            moves[left_out] = maximum.point - without.point
    return Deletions(moves, leverage, distance_of(moves), maxima)


def without_unit(objective: Objective, unit: Array, weights: Array, left_out: int) -> Objective:
    """Return the likelihood without the unit `left_out`. The arrays are as in `leave_out`."""
    return objective.reweighted(objective.weights - np.where(unit == left_out, weights, 0))


def _newton_moves(
    scores_at: Callable[[Array], Array], point: Array, errors: Array
) -> tuple[Array, Array]:
    """Return each unit's move (units, size) by one Newton step, and its leverage (units,).

    `scores_at` gives the units' scores (units, size) at a point. `errors` (directions, size) holds
    independent directions, each one standard error long.
    """
    scores = scores_at(point) @ errors.T
    moves = scores @ errors
    leverage = np.zeros(len(scores))
    # Only a unit's share of the information in the direction of its own score lengthens its step.
    own_share = np.zeros(len(scores))
    for error, score in zip(errors, scores.T, strict=True):
        step = _STEP / max(np.abs(error).max(), 1)
        information = (scores_at(point - step * error) - scores_at(point + step * error)) / step / 2
        leverage += information @ error
        own_share += score * (information * moves).sum(axis=1)
    own_share /= np.maximum((scores**2).sum(axis=1), 1e-300)
    moves /= (1 - np.minimum(own_share, _MOST_LEVERAGE))[:, None]
    return moves, leverage
