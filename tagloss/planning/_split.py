"""Whole numbers of animals that make a loss smallest within a budget."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy.optimize import minimize

from tagloss._engine.jet import Array

Loss = Callable[[Array], float]
Split = tuple[int, ...]
# No lot is quite empty in the continuous search, since the loss can jump there.
_LEAST_SHARE = 1e-6


def best_counts(loss: Loss, costs: Array, budget: float, least: Array) -> Array:
    """Return the best counts of at least `least`: first as real numbers, then whole ones."""
    ideal = _best_shares(loss, costs, max(budget - float(costs @ least), 0), least)
    # Of many lots, those that the ideal leaves at their least are not worth trying.
    open_lots = np.flatnonzero((ideal - least > 0.01) | (len(costs) <= 6))
    exchanges = _Exchanges(costs, budget, least, open_lots)

    @cache
    def loss_of(split: Split) -> float:
        return loss(np.array(split, dtype=float)) if any(split) else np.inf

    starts = [np.floor(ideal), np.floor(ideal) + (ideal - least > 1e-3) * (ideal < 1)]
    best = min((s for start in starts for s in exchanges.filled(start)), key=loss_of)
    while loss_of(better := min(exchanges.around(best), key=loss_of)) < loss_of(best) - 1e-12:
        best = better
    return np.array(best, dtype=float)


def _best_shares(loss: Loss, costs: Array, spare: float, least: Array) -> Array:
    size = len(costs)

    def counts(shares: Array) -> Array:
        return least + np.maximum(shares, _LEAST_SHARE) * spare / costs

    even = np.full(size, 1 / size)
    start = loss(counts(even))
    if size == 1 or spare <= 0:
        return counts(even)
    unit = max(abs(start), 1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        end = minimize(
            lambda shares: min((loss(counts(shares)) - start) / unit, 1e3),
            even,
            method="SLSQP",
            bounds=[(_LEAST_SHARE, 1)] * size,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-11, "eps": 1e-7, "maxiter": 300},
        )
    shares = np.where(end.x < 10 * _LEAST_SHARE, 0, end.x)
    return least + shares / shares.sum() * spare / costs


class _Exchanges:
    """Ways to trade a few animals of one lot for animals of others."""

    def __init__(self, costs: Array, budget: float, least: Array, open_lots: Array) -> None:
        self._costs, self._least, self._open = costs, least, open_lots
        # Costs such as 0.1 are inexact, and must not lose the last animal to rounding.
        self._budget = budget * (1 + 1e-12)

    def filled(self, counts: Array) -> Iterator[Split]:
        """Yield the ways to spend what is left on one lot; nothing if `counts` costs too much."""
        spare = self._budget - self._costs @ counts
        if spare < 0 or (counts < self._least).any():
            return
        affordable = self._open[self._costs[self._open] <= spare]
        if not len(affordable):
            yield tuple(map(int, counts))
        for lot in affordable:
            more = counts.copy()
            more[lot] += spare // self._costs[lot]
            yield tuple(map(int, more))

    def around(self, split: Split) -> Iterator[Split]:
        """Yield `split` and its neighbours."""
        counts, costs = np.array(split, dtype=float), self._costs
        yield from self.filled(counts)
        spare = self._budget - costs @ counts
        for giver, taker in itertools.permutations(self._open, 2):
            # Where costs differ, only an exchange of several animals may use the whole budget.
            for taken in range(1, 2 if np.ptp(costs) == 0 else 4):
                moved = counts.copy()
                moved[taker] += taken
                moved[giver] -= max(math.ceil((taken * costs[taker] - spare) / costs[giver]), 0)
                yield from self.filled(moved)
