"""Numbers written with either decimal mark, and with or without thousands marks."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._files.cells import Cell, Number

# What may stand between the thousands, under each decimal mark.
_THOUSANDS_MARKS = {".": ", '\u2019", ",": ". '\u2019"}


def _pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with a decimal mark."""
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{_THOUSANDS_MARKS[mark]}]\d{{3}})+"
    digits = rf"(?:\d+|{in_thousands})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _THOUSANDS_MARKS[mark]) for mark in ".,"}
# Most cells are like this, and are numbers under the point alone.
_ONLY_POINT = re.compile(r"-?\d+\.(?:\d{1,2}|\d{4,})", re.ASCII)


class Readings(NamedTuple):
    """The value of each cell under each decimal mark, with NaN where it gives no number."""

    point: Array
    comma: Array

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell needs."""
        needed = set()
        if np.isnan(self.comma).any():
            needed.add(".")
        if np.isnan(self.point).any():
            needed.add(",")
        return needed

    @property
    def ambiguous(self) -> Array:
        """The cells for which the marks give two numbers, as they do for 1,234."""
        # Unlike !=, both comparisons are false beside a NaN.
        return (self.point < self.comma) | (self.point > self.comma)

    def values(self, mark: str | None) -> Array:
        """Return each cell's only reading, or else the one under `mark`."""
        if mark == ",":
            return np.where(np.isnan(self.comma), self.point, self.comma)
        return np.where(np.isnan(self.point), self.comma, self.point)


def read_numerals(cells: Sequence[Cell]) -> Readings | None:
    """Read cells in both ways, unless one of them is no number."""
    point = np.empty(len(cells))
    comma = np.empty(len(cells))
    for place, cell in enumerate(cells):
        readings = _both_ways(cell)
        if readings is None:
            return None
        point[place], comma[place] = readings
    return Readings(point, comma)


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under either mark."""
    return _both_ways(cell) is not None


def _both_ways(cell: Cell) -> tuple[float, float] | None:
    """Return a cell's value under the point and under the comma, or None if it has neither."""
    if isinstance(cell, Number):
        return cell.value, cell.value
    if cell.isdigit() and cell.isascii():
        value = float(cell)
        return value, value
    if _ONLY_POINT.fullmatch(cell):
        return float(cell), np.nan
    cell = cell.replace("\u2212", "-")
    point = _value(cell, ".")
    comma = _value(cell, ",")
    if math.isnan(point) and math.isnan(comma):
        return None
    return point, comma


def _value(cell: str, mark: str) -> float:
    if _PATTERNS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return np.nan
