"""The median life of a tag: the age at which retention falls to one half."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals
from tagloss._errors import TagLossError
from tagloss._inference.draws import DRAWS
from tagloss._inference.intervals import NUMBERS, natural
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._results.view import FitView

# Some falling curves: ``curves(ages, which)[i]`` is the curve ``which[i]`` at ``ages[i]``.
Curves = Callable[[Array, Array], Array]

# A median beyond this many times the longest time at liberty is reported as infinite.
_HORIZON = 1e4
# One below this share of it is reported as 0.
_INSTANT = 1e-12
# Relative tolerances. Each step of the search for a limit may cost a profile likelihood.
_FINE = 1e-11
_COARSE = 1e-8
_FOR_LIMITS = 1e-5
_MOST_STEPS = 200
# Keeps a denominator from 0.
_TINY = 1e-300


class _Ages(NamedTuple):
    """The least age at which to seek a median, the age to start from, and the greatest."""

    first: float
    start: float
    last: float


def median_life(view: FitView, animals: Animals, alpha: float, method: str) -> pd.DataFrame:
    """Return the median life of the animals of one row, with its standard error and limits."""
    view.inference.choose(method)
    if view.totals.timeless:
        raise TagLossError("A fit with time=None has no median life. It estimates retain alone.")
    longest = view.totals.longest or 1.0
    last = MAX_ANNUAL_AGE if view.spec.yearly else longest * _HORIZON
    ages = _Ages(_INSTANT * longest, longest, last)
    if view.inference.draws is None:
        return _from_band(view, animals, ages, alpha, method)
    return _from_draws(view, animals, ages, alpha, method)


def _retention(view: FitView, animals: Animals, age: float, *, limits: bool) -> float:
    query = animals.query(np.array([age]))
    view.check_hazards(query)
    return float(natural(view.values(query, limits=limits), "kept")[0])


def _estimate(view: FitView, animals: Animals, ages: _Ages) -> float:
    """Return the age at which the estimated retention is one half."""
    on_boundary = view.inference.on_boundary
    tolerance = _COARSE if on_boundary else _FINE
    return _crossing(
        lambda age: _retention(view, animals, age, limits=on_boundary), ages, tolerance
    )


def _from_band(
    view: FitView, animals: Animals, ages: _Ages, alpha: float, method: str
) -> pd.DataFrame:
    """Take as limits the ages at which the edges of retention's band are one half."""

    @cache
    def band(age: float) -> pd.Series:
        return view.table(animals.query(np.array([age])), alpha, method).iloc[0]

    median = _estimate(view, animals, ages)
    error = np.nan
    if 0 < median < np.inf:
        step = 1e-6 * median
        before = _retention(view, animals, median - step, limits=False)
        slope = (before - _retention(view, animals, median, limits=False)) / step
        error = band(median)["se"] / slope
        ages = ages._replace(start=median)
    if error == 0:
        return pd.DataFrame([[median, error, median, median]], columns=NUMBERS)
    lower = _crossing(lambda age: band(age)["lower"], ages, _FOR_LIMITS)
    upper = _crossing(lambda age: band(age)["upper"], ages, _FOR_LIMITS)
    return pd.DataFrame([[median, error, lower, upper]], columns=NUMBERS)


def _from_draws(
    view: FitView, animals: Animals, ages: _Ages, alpha: float, method: str
) -> pd.DataFrame:
    """Summarise the medians of all the draws."""
    ((_, inference, _),) = view.parts(animals.query(np.array([ages.start])))
    draws = inference.draws
    assert draws is not None

    def retention(at: Array, which: Array) -> Array:
        query = animals.query(at)
        view.check_hazards(query)
        return natural(draws.at_own_draws(query.quantity, which), "kept")

    search = _Search(retention, len(draws.points), ages)
    medians = search.run(_COARSE)[:, None]
    table = draws.summarise(
        medians, lambda: np.array([_estimate(view, animals, ages)]), alpha, method
    )
    if search.cut_short:
        # What lies beyond the formula's ages ranks above the rest, but is not known.
        table[NUMBERS] = table[NUMBERS].replace(np.inf, np.nan)
        if method == DRAWS:
            table[DRAWS] = [np.where(np.isinf(row), np.nan, row) for row in table[DRAWS]]
    return table.drop(columns="at_boundary")


def _crossing(curve: Callable[[float], float], ages: _Ages, tolerance: float) -> float:
    """Return the age at which one falling curve is one half; NaN if that cannot be known."""
    search = _Search(lambda at, _: np.array([curve(float(at[0]))]), 1, ages)
    (age,) = search.run(tolerance)
    return np.nan if search.cut_short else float(age)


class _Search:
    """A search for the ages at which many curves are one half, all at once.

    Each curve is above one half at its `_low` age, and not at its `_high` one. `cut_short` says
    that the formula ended, as a spline does, before some curve had fallen that far.
    """

    def __init__(self, curves: Curves, count: int, ages: _Ages) -> None:
        self._curves = curves
        self._ages = ages
        self._low = np.zeros(count)
        self._high = np.full(count, np.inf)
        # The log of the cumulative hazard over that at the median. Against the log of the age it
        # is nearly a straight line, which passes through 0.
        self._excess_low = np.zeros(count)
        self._excess_high = np.zeros(count)
        self._low_moved_last = np.zeros(count, dtype=bool)
        self._undetermined = np.zeros(count, dtype=bool)
        self.cut_short = False

    def run(self, tolerance: float) -> Array:
        """Return each curve's age: 0 if it starts below, infinite if it never gets there."""
        self._try(self._ages.start, np.arange(len(self._low)))
        self._look_earlier()
        self._look_later()
        enclosed = (self._low > 0) & (self._high < np.inf)
        for _ in range(_MOST_STEPS):
            wide = self._high > self._low * (1 + tolerance)
            which = self._determined(enclosed & wide)
            if not which.size:
                break
            # A step of at least this much ends the search once one end is at the crossing.
            self._try(self._interpolate(which, margin=tolerance / 2), which)
        found = np.where(self._low == 0, 0.0, np.inf)
        found[enclosed] = self._interpolate(np.flatnonzero(enclosed), margin=0.0)
        found[self._undetermined] = np.nan
        return found

    def _determined(self, marked: Array) -> Array:
        return np.flatnonzero(marked & ~self._undetermined)

    def _try(self, age: Array | float, which: Array) -> None:
        """Evaluate some curves, and move one end of each to its age."""
        if not which.size:
            return
        ages = np.full(len(which), age)
        kept = self._curves(ages, which)
        excess = np.log(-np.log2(np.clip(kept, 1e-12, 1 - 1e-12)))
        above = kept > 0.5
        # The Pegasus rule of false position: an end that stays twice is given less weight, so
        # that it too comes closer.
        again = above == self._low_moved_last[which]
        before = np.where(above, self._excess_low[which], self._excess_high[which])
        weight = np.abs(before) / (np.abs(before) + np.abs(excess) + _TINY)
        self._excess_high[which[again & above]] *= weight[again & above]
        self._excess_low[which[again & ~above]] *= weight[again & ~above]
        self._low[which[above]] = ages[above]
        self._excess_low[which[above]] = excess[above]
        self._high[which[~above]] = ages[~above]
        self._excess_high[which[~above]] = excess[~above]
        self._low_moved_last[which] = above
        self._undetermined[which] = np.isnan(kept)

    def _look_earlier(self) -> None:
        """Find a low age for each curve. Steps grow, since one may be below from the start."""
        age = self._ages.start
        while age >= self._ages.first and (which := self._determined(self._low == 0)).size:
            age *= min(age / self._ages.start, 1 / 2)
            self._try(age, which)

    def _look_later(self) -> None:
        """Find a high age for each curve. Steps grow, until one passes the end of the formula."""
        age = self._ages.start
        stride = 2.0
        while age < self._ages.last and (which := self._determined(self._high == np.inf)).size:
            further = min(age * stride, self._ages.last)
            try:
                self._try(further, which)
            except TagLossError:
                # The formula ends somewhere before this age, and a crossing may come first.
                stride = np.sqrt(min(stride, 2))
                if stride < 1.001:
                    self.cut_short = True
                    return
            else:
                age = further
                if stride >= 2:
                    stride *= 2

    def _interpolate(self, which: Array, margin: float) -> Array:
        """Return where straight lines cross 0, but `margin` inside the ends on the log scale."""
        width = np.log(self._high[which] / self._low[which])
        rise = np.maximum(self._excess_high[which] - self._excess_low[which], _TINY)
        step = width * -self._excess_low[which] / rise
        return self._low[which] * np.exp(np.clip(step, margin, width - margin))
