"""What the readers share: cells, rows, what a column's name says, and the caller's options."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tagloss._errors import RecordError
from tagloss._limits import MAX_COLUMNS, MAX_ROWS
from tagloss._tables.columns import get_column
from tagloss._tables.tag_ages import TAGGING

# Layouts are judged from this many rows at the top.
HEAD = 200
# So many bytes can be searched within the processor's cache.
CHUNK_BYTES = 1 << 17
MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
# The columns that the builders add for the models.
OWN_PREFIX = "tagloss_"
# A builder's copy of a covariate, with its value at the tagging of one tag.
COPY_NAME = re.compile(rf"{TAGGING}\d+_(?P<covariate>.+)")
# RMark and marked call the column of capture histories ch.
HISTORY_NAME = re.compile(r"((capture|encounter)[_.]?)?history|ch")
IDENTIFIER_NAME = re.compile(
    r"(.*[_.])?(id|pit|serial|(animal|fish|specimen|tag)id|(left|right)?tag|\w*code)"
    r"([_.]?(no\.?|nr|num|number|#))?[_.]?(\d|[ablr]|left|right)?|left|right"
)
MEASUREMENT_NAME = re.compile(
    r"(.*(length|depth|weight|width|girth|height)|(.*_)?(mass|size|age|temp(erature)?|days|[fst]l))"
    r"(_\(?[a-z]{1,2}\)?)?|.*_\(?([mck]m|kg)\)?"
)
DATE_NAME = re.compile(r"(?<!up)(?<!candi)date")
# Invisible characters go, and full-width ones become ASCII.
_PLAIN = {
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
}


@dataclass(frozen=True, slots=True)
class Number:
    """A cell that a workbook stores as a number. Its text serves only in a column of text."""

    value: float
    text: str

    def __str__(self) -> str:
        return self.text


Cell: TypeAlias = str | Number


class Row(NamedTuple):
    """The line on which a row starts, its cells, and the places of those merged to the left."""

    line: int
    cells: list[Any]
    merged: tuple[int, ...] = ()


class Grid(NamedTuple):
    """A table's cells, indexed by line number."""

    cells: pd.DataFrame
    # None for a workbook.
    sep: str | None
    # The mark with which any columns of floats were written.
    decimal: str
    # The day from which a workbook's calendar counts.
    day_zero: datetime.datetime


def check_shape(rows: int = 0, columns: int = 0) -> None:
    """Refuse a file with too many rows or columns."""
    if rows > MAX_ROWS + HEAD:
        raise RecordError(
            f"The file has more than the limit of {MAX_ROWS:,} rows. Group like rows, with a count "
            "column."
        )
    if columns > MAX_COLUMNS:
        raise RecordError(f"The file has {columns:,} columns, and the limit is {MAX_COLUMNS:,}.")


def count_bytes(content: bytes, mark: str) -> int:
    """Count an ASCII character, several times as fast as bytes.count."""
    data = np.frombuffer(content, np.uint8)
    count = 0
    for start in range(0, len(data), CHUNK_BYTES):
        count += int(np.count_nonzero(data[start : start + CHUNK_BYTES] == ord(mark)))
    return count


def holds_text(column: pd.Series) -> bool:
    """Say whether a column of a `Grid` still holds the file's cells, and not numbers."""
    return column.dtype.kind == "O"


def tidy(cell: object) -> str:
    """Remove stray and invisible spaces, and write each accented letter in one way."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    elif text.isalnum():
        return text
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        # How exports protect 007 from a spreadsheet.
        text = text[2:-1]
    return " ".join(text.split())


def is_missing(cell: str) -> bool:
    """Say whether a tidied cell is blank, or a usual mark for a missing value."""
    return cell in MISSING


@dataclass(frozen=True)
class Options:
    """The readers' keywords, with each column under its plain name.

    Only a `used` column may stop the reading or be quoted; None means all of them. `labels` hold
    tag labels.
    """

    columns: Sequence[str] | None
    used: Collection[str] | None
    labels: Collection[str]
    text: Collection[str]
    na_values: Collection[str]
    dayfirst: bool | None
    decimal: str | None

    @property
    def missing(self) -> set[str]:
        """The marks for a missing value."""
        return MISSING | set(self.na_values)

    def is_used(self, name: str) -> bool:
        """Say whether the caller is known to need a column."""
        return self.used is None or name in self.used or name in (self.columns or ())

    def places_to_read(self, names: list[str]) -> list[int]:
        """Return the places of the columns to read: those asked for, and those that are used."""
        # get_column refuses a name that the header lacks.
        header = pd.DataFrame(columns=list(dict.fromkeys(names)))
        for name in self.columns or ():
            get_column(header, name, "columns")
        for name in self.text:
            get_column(header, name, "text")
        if self.columns is None:
            return list(range(len(names)))
        wanted = list(self.columns)
        if self.used is not None:
            wanted += [name for name in names if name in self.used or name.startswith(OWN_PREFIX)]
        places = [place for place, name in enumerate(names) if name in wanted]
        return sorted(places, key=lambda place: wanted.index(names[place]))
