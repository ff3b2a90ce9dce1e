"""The combinations among which a budget may be split, with their costs and least numbers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import read_tags
from tagloss._design.specification import Specification
from tagloss._errors import TagLossError, listing
from tagloss._labels import Combination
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


def check_positive(name: str, value: Any) -> None:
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
    lots: Lots, spec: Specification, budget: float, costs: Any, exclude: Any, minimum: Any
) -> Choices:
    """Check the arguments of ``best_split``."""
    check_positive("budget", budget)
    types = sorted(spec.parameters.curves)
    if costs is None:
        pairs = itertools.combinations_with_replacement(types, 2)
        prices = dict.fromkeys([*((tag,) for tag in types), *pairs, *lots.tags], 1.0)
    else:
        prices = _by_combination("costs", costs, spec)
    for tags, price in prices.items():
        check_positive(f"The cost of {lots.notation.format(tags)}", price)
    excluded = _combinations("exclude", exclude, spec)
    prices = {tags: price for tags, price in prices.items() if tags not in excluded}
    if not prices:
        raise TagLossError("exclude= rules out every combination. Leave at least one.")
    floors = dict.fromkeys(prices, minimum)
    if not isinstance(minimum, Real):
        floors = _by_combination("minimum", minimum, spec)
    for tags, floor in floors.items():
        if tags not in prices or not (isinstance(floor, Real) and floor % 1 == 0 <= float(floor)):
            raise TagLossError(
                f"minimum={minimum!r} must give whole numbers of animals, for combinations among "
                f"{listing(map(lots.notation.format, prices))}."
            )
    # The study's own lots stay, empty if ruled out, so that the coefficients keep their meaning.
    every = lots.crossed(dict.fromkeys([*prices, *lots.tags]))
    allowed = np.flatnonzero([tags in prices for tags in every.tags])
    cost, least = (
        np.array([values.get(every.tags[k], 0) for k in allowed], dtype=float)
        for values in (prices, floors)
    )
    if max(cost @ least, cost.min()) > budget * (1 + 1e-12):
        raise TagLossError(
            f"A budget of {budget:g} is too small: the least that may be released costs "
            f"{max(cost @ least, cost.min()):g}."
        )
    check_countable(budget / cost.min())
    return Choices(every, allowed, cost, least)


def _by_combination(name: str, given: Any, spec: Specification) -> dict[Combination, Any]:
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise TagLossError(f"{name}= takes a number for each combination, as in {{'AA': 12}}.")
    labels, values = zip(*given.items(), strict=True)
    result = dict(zip(_combinations(name, labels, spec), values, strict=True))
    if len(result) < len(labels):
        raise TagLossError(f"{name}= lists a combination twice, among {listing(labels)}. Keep one.")
    return result


def _combinations(name: str, labels: Any, spec: Specification) -> list[Combination]:
    try:
        return read_tags(spec, labels) if len(labels) else []
    except TagLossError as error:
        raise TagLossError(
            f"{name}= must use labels that combine the study's tag types, "
            f"{listing(spec.parameters.curves)}; it has {labels!r}."
        ) from error
