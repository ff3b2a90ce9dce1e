"""Splitting a budget: the choices and their costs, and the search for the best whole numbers."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tagloss._arrays import Array
from tagloss._design.animals import read_tags
from tagloss._design.specification import Specification
from tagloss._errors import TagLossError, listing
from tagloss._tables.labels import Combination
from tagloss.planning._lots import Lots

# Beyond this, whole numbers of animals are no longer exact as floats.
_MOST_ANIMALS = 1e12


class Choices(NamedTuple):
    """Empty lots, the places of those that may be filled, and their costs and least numbers."""

    lots: Lots
    allowed: Array
    costs: Array
    least: Array

    def spread(self, numbers: Array) -> Array:
        """Return a count for every lot, from those of the allowed ones."""
        return np.bincount(self.allowed, numbers, len(self.lots.tags))


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above 0."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise TagLossError(f"{name} must be a finite number above 0, not {value!r}.")


def check_countable(animals: float) -> None:
    """Refuse a plan for more animals than could ever be tagged."""
    if not animals <= _MOST_ANIMALS:
        raise TagLossError(
            f"This plan runs to more than {_MOST_ANIMALS:.0e} animals. Ask for less."
        )


def read_choices(
    lots: Lots,
    spec: Specification,
    budget: float,
    costs: Mapping[str, float] | None,
    exclude: str | Sequence[str],
    minimum: int | Mapping[str, int],
) -> Choices:
    """Check the arguments of ``best_split``."""
    check_positive("budget", budget)
    types = sorted(spec.parameters.curves)
    if costs is None:
        singles = [(tag,) for tag in types]
        pairs = itertools.combinations_with_replacement(types, 2)
        prices = dict.fromkeys([*singles, *pairs, *lots.tags], 1.0)
    else:
        prices = _by_combination("costs", costs, spec)
    for tags, price in prices.items():
        check_positive(f"The cost of {lots.notation.format(tags)}", price)
    excluded = _combinations("exclude", exclude, spec)
    prices = {tags: price for tags, price in prices.items() if tags not in excluded}
    if not prices:
        raise TagLossError("exclude= rules out every combination. Leave at least one.")
    if isinstance(minimum, Real):
        floors = dict.fromkeys(prices, float(minimum))
    else:
        floors = _by_combination("minimum", minimum, spec)
    if not set(floors) <= set(prices) or not all(map(_is_count, floors.values())):
        raise TagLossError(
            f"minimum={minimum!r} must give whole numbers of animals, for combinations among "
            f"{listing(map(lots.notation.format, prices))}."
        )
    # The study's own lots stay, empty if ruled out, so that the coefficients keep their meaning.
    every = lots.crossed(dict.fromkeys([*prices, *lots.tags]))
    allowed = np.flatnonzero([tags in prices for tags in every.tags])
    cost = np.array([prices[every.tags[lot]] for lot in allowed], dtype=float)
    least = np.array([floors.get(every.tags[lot], 0) for lot in allowed], dtype=float)
    cheapest = max(cost @ least, cost.min())
    if cheapest > budget * (1 + 1e-12):
        raise TagLossError(
            f"A budget of {budget:g} is too small: the least that may be released costs "
            f"{cheapest:g}."
        )
    check_countable(budget / cost.min())
    return Choices(every, allowed, cost, least)


def _is_count(value: object) -> bool:
    return isinstance(value, Real) and float(value) >= 0 and float(value).is_integer()


def _by_combination(name: str, given: object, spec: Specification) -> dict[Combination, float]:
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise TagLossError(f"{name}= takes a number for each combination, as in {{'AA': 12}}.")
    labels, values = zip(*given.items(), strict=True)
    result = dict(zip(_combinations(name, labels, spec), values, strict=True))
    if len(result) < len(labels):
        raise TagLossError(f"{name}= lists a combination twice, among {listing(labels)}. Keep one.")
    return result


def _combinations(name: str, labels: str | Sequence[str], spec: Specification) -> list[Combination]:
    try:
        return read_tags(spec, labels) if len(labels) else []
    except TagLossError as error:
        raise TagLossError(
            f"{name}= must use labels that combine the study's tag types, "
            f"{listing(spec.parameters.curves)}; it has {labels!r}."
        ) from error


Loss = Callable[[Array], float]
Split = tuple[int, ...]
# No lot is quite empty in the continuous search, since the loss can jump there.
_LEAST_SHARE = 1e-6
_FEW_LOTS = 6


def best_counts(loss: Loss, costs: Array, budget: float, least: Array) -> Array:
    """Return the best counts of at least `least`: first as real numbers, then whole ones."""
    ideal = _best_real_counts(loss, costs, max(budget - float(costs @ least), 0), least)
    # Of many lots, those that the ideal leaves at their least are not worth trying.
    open_lots = np.flatnonzero((ideal - least > 0.01) | (len(costs) <= _FEW_LOTS))
    exchanges = _Exchanges(costs, budget, least, open_lots)

    @cache
    def loss_of(split: Split) -> float:
        return loss(np.array(split, dtype=float)) if any(split) else np.inf

    rounded_down = np.floor(ideal)
    # A lot whose ideal is a fraction of an animal may be needed all the same.
    fractional = (ideal - least > 1e-3) & (ideal < 1)
    none_emptied = np.where(fractional, 1.0, rounded_down)
    best = min([*exchanges.filled(rounded_down), *exchanges.filled(none_emptied)], key=loss_of)
    while True:
        neighbour = min(exchanges.around(best), key=loss_of)
        if not loss_of(neighbour) < loss_of(best) - 1e-12:
            return np.array(best, dtype=float)
        best = neighbour


def _best_real_counts(loss: Loss, costs: Array, spare: float, least: Array) -> Array:
    """Return the best counts, whole or not, when `spare` is left after the `least` are paid for."""
    if spare <= 0:
        return least

    # The shares are those of `spare`.
    def loss_of(shares: Array) -> float:
        return loss(least + np.maximum(shares, _LEAST_SHARE) * spare / costs)

    return least + _best_shares(loss_of, len(costs)) * spare / costs


def _best_shares(loss: Loss, size: int) -> Array:
    """Few lots get any share, so search the promising ones, and then let in any that would help."""

    def even(lots: Array) -> Array:
        return np.bincount(lots, minlength=size) / len(lots)

    def after_shift(shares: Array) -> Array:
        """Return the loss after a small shift of the budget toward each lot."""
        return np.array([loss(shares + 1e-4 * (lot - shares)) for lot in np.eye(size)])

    shares = even(np.arange(size))
    order = np.argsort(after_shift(shares))
    here = loss(shares)
    number = _FEW_LOTS
    while number < size and loss(even(order[:number])) > here:
        number *= 2
    searched = order[:number]
    while True:
        shares = _descend(loss, shares, searched)
        losses = after_shift(shares)
        here = loss(shares)
        rivals = [k for k in np.argsort(losses) if losses[k] < here and k not in searched]
        if not rivals:
            return shares
        searched = np.append(searched, rivals[:_FEW_LOTS])


def _descend(loss: Loss, shares: Array, lots: Array) -> Array:
    """Return the best shares that leave all but `lots` empty."""

    def spread(own: Array) -> Array:
        return np.bincount(lots, own, len(shares))

    start = 0.9 * shares[lots] / shares[lots].sum() + 0.1 / len(lots)
    first = loss(spread(start))

    def scaled_loss(own: Array) -> float:
        # The search needs a finite value of moderate size.
        return min((loss(spread(own)) - first) / max(abs(first), 1.0), 1e3)

    # SLSQP steps just outside its bounds, and says so.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        end = minimize(
            scaled_loss,
            start,
            method="SLSQP",
            bounds=[(_LEAST_SHARE, 1)] * len(lots),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-11, "eps": 1e-7, "maxiter": 300},
        )
    own = np.where(end.x < 10 * _LEAST_SHARE, 0, end.x)
    return spread(own / own.sum())


class _Exchanges:
    """Ways to trade a few animals of one lot for animals of others."""

    def __init__(self, costs: Array, budget: float, least: Array, open_lots: Array) -> None:
        self._costs = costs
        self._least = least
        self._open = open_lots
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
        counts = np.array(split, dtype=float)
        costs = self._costs
        yield from self.filled(counts)
        spare = self._budget - costs @ counts
        # Where costs differ, only an exchange of several animals may use the whole budget.
        most_taken = 1 if np.ptp(costs) == 0 else 3
        for giver, taker in itertools.permutations(self._open, 2):
            for taken in range(1, most_taken + 1):
                shortfall = taken * costs[taker] - spare
                moved = counts.copy()
                moved[taker] += taken
                moved[giver] -= max(math.ceil(shortfall / costs[giver]), 0)
                yield from self.filled(moved)
