"""Rows amid a table that are not data: repeated headers, units and totals."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from tagloss._columns import plain_name
from tagloss._errors import RecordWarning, listing, warn
from tagloss._files.numerals import is_number
from tagloss._files.values import tidy

_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mck]?[mg]|y|yrs?|d|(year|month|week|day|hour|unit)s?|[-%]|[-/.dmy]{6,}",
    re.IGNORECASE,
)


def without_furniture(grid: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Drop such rows from a table of text, and say so."""
    found = {
        "repeated header": _headers(grid, columns),
        "units": _units(grid),
        "total": _total(grid),
    }
    for kind, lines in found.items():
        if lines:
            warn(
                f"Skipped the {kind} on line{'s' * (len(lines) > 1)} {listing(lines, 5)}.",
                RecordWarning,
            )
            grid = grid.drop(lines, errors="ignore")
    return grid


def _headers(grid: pd.DataFrame, columns: list[str]) -> list[int]:
    for place, name in enumerate(columns):
        same = [cell for cell in grid[place].unique() if plain_name(tidy(cell)) == name]
        grid = grid[grid[place].isin(same)]
    return grid.index.tolist()


def _filled(cells: Iterable[str]) -> list[str]:
    return list(filter(None, map(tidy, cells)))


def _units(grid: pd.DataFrame) -> list[int]:
    """Find a first row that holds only units, one of them above a number."""
    if len(grid) < 2 or not all(map(_UNIT.fullmatch, _filled(grid.iloc[0]))):
        return []
    pairs = zip(grid.iloc[0], grid.iloc[1], strict=True)
    above_number = any(tidy(unit) and is_number(tidy(cell)) for unit, cell in pairs)
    return [grid.index[0]] if above_number else []


def _total(grid: pd.DataFrame) -> list[int]:
    """Find a last row that holds the word total, and otherwise only numbers."""
    if len(grid) < 2:
        return []
    words = [cell for cell in _filled(grid.iloc[-1]) if not is_number(cell)]
    return [grid.index[-1]] if len(words) == 1 and _TOTAL.fullmatch(words[0]) else []
