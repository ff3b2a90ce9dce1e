"""Columns of text, turned into numbers, dates, flags and levels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tagloss._columns import label_key, refuse_rows
from tagloss._errors import RecordWarning, listing, warn
from tagloss._files.dates import is_written_date, read_dates
from tagloss._files.numerals import Readings, is_number, read_numerals

_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
# Invisible characters go, and full-width ones become ASCII.
_PLAIN = {
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
}
_PIT_TAG = re.compile(r"9\d\d\.\d{12}")
# What would not survive as a number: 007, 61325e2, or more digits than a float holds.
_TAG_NUMBER = re.compile(rf"0\d+|\d+[eE]\d+|\d{{16,}}|{_PIT_TAG.pattern}")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_IDENTIFIER_NAME = re.compile(
    r"(.*[_.])?(id|pit|serial|(animal|fish|specimen|tag)id|(left|right)?tag|\w*code)"
    r"([_.]?(no\.?|nr|num|number|#))?[_.]?(\d|[ablr]|left|right)?|left|right"
)
_DATE_NAME = re.compile(r"(?<!up)(?<!candi)date")


def tidy(cell: str) -> str:
    """Remove stray and invisible spaces, and write each accented letter in one way."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN))
    elif cell.isalnum():
        return cell
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        # How exports protect 007 from a spreadsheet.
        cell = cell[2:-1]
    return " ".join(cell.split())


def is_missing(cell: str) -> bool:
    """Say whether a tidied cell is blank, or a usual mark for a missing value."""
    return cell in _MISSING


class _Column:
    """A column's distinct cells, and each row's place among them (-1 if missing)."""

    def __init__(self, column: pd.Series, missing: set[str]) -> None:
        codes, distinct = pd.factorize(column.to_numpy())
        tidied = [None if cell in missing else cell for cell in map(tidy, distinct)]
        merged, cells = pd.factorize(np.array(tidied, dtype=object))
        self.source, self.name = column, str(column.name)
        self.codes, self.cells = merged[codes], cells.tolist()

    def spread(self, values: Any, dtype: Any = object) -> pd.Series:
        """Return a value for each row, given one for each distinct cell."""
        rows = np.append(np.array(values, dtype=dtype), np.nan)[self.codes]
        return pd.Series(rows, self.source.index, name=self.name)

    @cached_property
    def is_identifier(self) -> bool:
        """Whether the name, or the way that some number is written, shows tag numbers."""
        if not all(map(_PIT_TAG.fullmatch, filter(_FRACTION.fullmatch, self.cells))):
            return False
        named = _IDENTIFIER_NAME.fullmatch(self.name)
        return bool(named) or any(map(_TAG_NUMBER.fullmatch, self.cells))

    @cached_property
    def numbers(self) -> Readings | None:
        """The readings of the cells, if all are numbers."""
        return None if self.is_identifier else read_numerals(self.cells)


def convert(
    grid: pd.DataFrame,
    *,
    text: Collection[str],
    na_values: Collection[Any],
    sep: str | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    """Give each column its type. Those in `text` lose stray spaces and nothing else."""
    missing = _MISSING | {tidy(str(value)) for value in na_values}
    columns = [_Column(column, missing) for _, column in grid.items()]
    numeric = [c.numbers for c in columns if c.name not in text and c.numbers is not None]
    marks = {mark for numbers in numeric for mark in numbers.marks}
    result = {}
    for column in columns:
        if column.name in text:
            result[column.name] = column.spread(column.cells)
        elif (dates := _dates(column, dayfirst)) is not None:
            result[column.name] = dates
        elif column.numbers is not None:
            mark = decimal or _decimal_mark(column, column.numbers, marks, sep)
            result[column.name] = _numbers(column, column.numbers, mark)
        else:
            result[column.name] = _levels(column)
    return pd.DataFrame(result, grid.index)


def _dates(column: _Column, dayfirst: bool | None) -> pd.Series | None:
    """Return dates if every cell is one. Otherwise a builder lists the rows that are not."""
    named = _DATE_NAME.search(column.name)
    if not column.cells or not (named or all(map(is_written_date, column.cells))):
        return None
    dates = read_dates(column.spread(column.cells), dayfirst)
    if (np.isnat(dates) & (column.codes >= 0)).any():
        return None
    return pd.Series(dates, column.source.index)


def _decimal_mark(
    column: _Column, numbers: Readings, in_file: set[str], sep: str | None
) -> str | None:
    """Decide what 1,234 or 1.234 means, from the column and then from the file."""
    unclear = numbers.ambiguous
    if not unclear.any():
        return None
    if len(numbers.marks) == 1:
        return next(iter(numbers.marks))
    cells = [cell for cell, doubt in zip(column.cells, unclear, strict=True) if doubt]
    written = {"," if "," in cell else "." for cell in cells}
    if not numbers.marks:
        usual = in_file or {"," if sep == ";" else "."}
        # Beside decimal commas, 1.234 may be pasted in as well as be a thousand.
        if written == {"."} and (sep in (",", None) or usual == {"."}):
            return "."
        if written == {","} and len(usual) == 1 and (in_file or sep == ";"):
            return next(iter(usual))
    refuse_rows(
        column.source,
        np.append(unclear, False)[column.codes],
        "a mark that could stand for decimals or for thousands",
        "Name the decimal mark: decimal='.' or decimal=','.",
    )


def _numbers(column: _Column, numbers: Readings, mark: str | None) -> pd.Series:
    values = column.spread(numbers.values(mark), dtype=float)
    whole = len(values) and (values.abs() < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else values


def _levels(column: _Column) -> pd.Series:
    cells = column.cells
    if cells and all(cell.lower() in ("true", "false") for cell in cells):
        flags = column.spread([cell.lower() == "true" for cell in cells])
        return flags.astype("boolean" if flags.hasnans else bool)
    if column.is_identifier and not all(map(str.isalpha, cells)):
        return column.spread(cells)
    _warn_if_nearly_numbers(column)
    keys, distinct = pd.factorize(np.array([label_key(cell) for cell in cells], dtype=object))
    if len(distinct) == len(cells):
        return column.spread(cells)
    rows = np.bincount(column.codes + 1)[1:]
    commonest: dict[int, str] = {}
    for _, cell, key in sorted(zip(-rows, cells, keys, strict=True)):
        commonest.setdefault(key, cell)
    merged = [commonest[key] for key in keys]
    changes = [f"{old!r} as {new!r}" for old, new in zip(cells, merged, strict=True) if old != new]
    warn(
        f"Column {column.name!r} has levels that differ only by case or spaces: read "
        f"{listing(changes, 5)}. To keep them apart, list the column in text=.",
        RecordWarning,
    )
    return column.spread(merged)


def _warn_if_nearly_numbers(column: _Column) -> None:
    """Warn where a few words would turn a measurement into a factor."""
    cells = column.cells[:1000]
    words = [cell for cell in cells if not is_number(cell)]
    if 5 * len(words) > len(cells):
        return
    words += [cell for cell in column.cells[1000:] if not is_number(cell)]
    # Ids such as 1234PS are common among plain numbers.
    if strays := [word for word in words if not re.fullmatch(r"(?=.*\d)[A-Z\d-]+", word)]:
        warn(
            f"Column {column.name!r} holds numbers but was read as text, because of "
            f"{listing(map(repr, strays), 5)}. A formula would take it as a factor. Correct those "
            "cells, list them in na_values=, or list the column in text=.",
            RecordWarning,
        )
