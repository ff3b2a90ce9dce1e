"""The tag age at which retention, and each edge of its band, falls to one half."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from tagloss._design.animals import Animals
from tagloss._errors import TagLossError
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._results.view import FitView

# A median beyond this many times the longest time at liberty is reported as infinite.
_HORIZON = 1e4
# One below this share of it is reported as 0.
_INSTANT = 1e-12


def age_range(view: FitView) -> tuple[float, float, float]:
    """Return the least age at which to seek a median, the longest at liberty, and the greatest."""
    if view.totals.timeless:
        raise TagLossError("A fit with time=None has no median life. It estimates retain alone.")
    longest = view.totals.longest or 1.0
    return _INSTANT * longest, longest, MAX_ANNUAL_AGE if view.spec.yearly else longest * _HORIZON


class Median:
    """The median tag life of the animals in one row."""

    def __init__(self, view: FitView, animals: Animals, alpha: float, method: str) -> None:
        self._first, self._longest, self._last = age_range(view)
        self._view, self._animals = view, animals
        self._band = cache(
            lambda x: view.table(animals.query(np.array([x])), alpha, method).iloc[0]
        )

    def row(self) -> list[float]:
        """Return the estimate, its standard error and its limits."""
        if self._view.inference.on_boundary:
            median = self._crossing(lambda age: self._band(age)["estimate"], self._longest, 1e-8)
        else:
            median = self._crossing(self._kept, self._longest, 1e-11)
        error, start = np.nan, self._longest
        if 0 < median < np.inf:
            step = 1e-6 * median
            slope = (self._kept(median - step) - self._kept(median)) / step
            error = self._band(median)["se"] / slope
            start = median
            if error == 0:
                return [median, error, median, median]
        lower = self._crossing(lambda age: self._band(age)["lower"], start, 1e-5)
        upper = self._crossing(lambda age: self._band(age)["upper"], start, 1e-5)
        return [median, error, lower, upper]

    def _kept(self, age: float) -> float:
        query = self._animals.query(np.array([age]))
        self._view.check_hazards(query)
        return float(np.exp(-np.exp(min(self._view.values(query, limits=False)[0], 10))))

    def _crossing(self, curve: Callable[[float], float], start: float, tolerance: float) -> float:
        """Return the age at which a falling curve passes one half."""
        low = high = start
        while curve(low) <= 0.5:
            if low < self._first:
                return 0.0
            # Steps grow, since the curve may be below one half from the start.
            low, high = low * min(low / start, 1 / 2), low
        stride, value = 2.0, curve(high)
        while value > 0.5:
            if high >= self._last:
                return np.inf
            further = min(high * stride, self._last)
            try:
                value = curve(further)
            except TagLossError:
                # The formula ends somewhere before this age, and the crossing may come first.
                stride = np.sqrt(min(stride, 2))
                if stride < 1.001:
                    return np.nan
            else:
                low, high = high, further
                stride *= 2 if stride >= 2 else 1
        if np.isnan(value + curve(low)):
            return np.nan

        def excess(share: float) -> float:
            kept = curve(high if share == 1 else low * (high / low) ** share)
            # Nearly a straight line, so that few profiles are needed.
            return float(np.log(-np.log2(np.clip(kept, 1e-12, 1 - 1e-12))))

        return float(low * (high / low) ** brentq(excess, 0, 1, xtol=tolerance))
