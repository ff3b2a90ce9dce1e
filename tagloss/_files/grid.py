"""A file's cells, gathered into named columns."""

from __future__ import annotations

import contextlib
import gzip
import io
import itertools
import os
import re
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files import workbook
from tagloss._files.cells import (
    HEAD,
    Cell,
    Grid,
    Options,
    Row,
    check_shape,
    count_bytes,
    holds_text,
    tidy,
)
from tagloss._files.header import find_table
from tagloss._files.numerals import is_number
from tagloss._files.roles import unused_name
from tagloss._files.text import TextFile, read_regular
from tagloss._limits import MAX_ARRAY_CELLS, MAX_FILE_BYTES, MAX_LINE_BYTES, MAX_PADDED_CELLS
from tagloss._tables.columns import as_frame, plain_name

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
_BLOCK_CELLS = 200_000
# Rows may leave off this many blank cells at their end without counting towards the limit.
_USUAL_PADDING = 300
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)


def read_grid(
    source: Source,
    options: Options,
    *,
    names: Sequence[str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> Grid:
    """Find the table in a file, and return the columns that `options` asks for."""
    if hasattr(source, "write_csv"):
        # A polars frame.
        source = io.StringIO(source.write_csv())
        header = 1
        sep = ","
    content, was_text = read_content(source)
    file: TextFile | workbook.Workbook
    if content.startswith(workbook.SIGNATURES):
        file = workbook.Workbook(content, sheet)
    elif sheet is not None:
        raise RecordError("sheet= is for workbooks, and this file is text.")
    else:
        file = TextFile(content, "utf-8" if was_text else encoding, sep)
    rows = file.rows()
    top = list(itertools.islice(rows, HEAD))
    if not top:
        raise RecordError("The file is empty.")
    columns, first_line = find_table(top, names, header, file.sep, file.quoted)
    top = [row for row in top if row.line >= first_line]
    gap: set[int] = set()
    if isinstance(file, workbook.Workbook) and names is None:
        columns, gap = _with_stray_columns(columns, top)
    named = _names_by_place(columns, gap, options)
    if not named:
        raise RecordError(f"columns= leaves nothing to read. The columns are {listing(columns)}.")
    regular = None
    if isinstance(file, TextFile):
        _check_cells((count_bytes(file.content, "\n") - first_line) * len(named))
        if len(content) < MAX_ARRAY_CELLS:
            regular = read_regular(file, top, columns, options)
    if regular is not None and not _has_blank_row(regular[0]):
        cells, decimal = regular
        last_row = cells.iloc[-1].dropna().tolist()
    else:
        repairs = _RowRepairs(columns, list(named), gap, file.sep)
        cells, last_row = _gather(itertools.chain(top, rows), repairs)
        decimal = ""
    cells = _without_repeats_or_total(cells[list(named)], columns, last_row)
    # A column with neither a name nor a value comes from a spare separator.
    kept = [place for place in named if columns[place] or any(map(tidy, cells[place].unique()))]
    table = cells[kept].set_axis([named[place] for place in kept], axis=1)
    return Grid(as_frame(table, "The file"), file.sep, decimal, file.day_zero)


def read_content(source: Source, row_end: str | None = None) -> tuple[bytes, bool]:
    """Return a file's bytes, unpacked, and whether it was opened as text.

    `row_end` is a character that ends a row, if several rows may share a line.
    """
    if isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            return read_content(file, row_end)
    if not hasattr(source, "read"):
        raise RecordError(f"Give the path of a file, or an open file, not {type(source).__name__}.")
    with contextlib.suppress(AttributeError, OSError):
        _check_size(os.fstat(source.fileno()).st_size)
    content = _within_limits(source, row_end)
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _within_limits(gzip.GzipFile(fileobj=io.BytesIO(content)), row_end)
        except (OSError, EOFError, zlib.error) as error:
            raise RecordError(
                f"The gzip file is damaged ({error}). Unpack it with another program, or fetch it "
                "again."
            ) from error
    return content, isinstance(source.read(0), str)


def _within_limits(file: IO[bytes] | IO[str] | gzip.GzipFile, row_end: str | None) -> bytes:
    """Read to the end. A stream's size is unknown until then, so a long one waits on disk."""
    rows = 0
    is_workbook = False
    with tempfile.SpooledTemporaryFile(16 * MAX_LINE_BYTES) as store:
        while read := file.read(MAX_LINE_BYTES):
            chunk = read.encode(errors="replace") if isinstance(read, str) else read
            if store.tell() == 0:
                is_workbook = chunk.startswith(workbook.SIGNATURES)
            ends = count_bytes(chunk, "\n") or count_bytes(chunk, "\r")
            if row_end is not None:
                ends = max(ends, count_bytes(chunk, row_end))
            if not ends and not is_workbook and len(chunk) >= MAX_LINE_BYTES:
                raise RecordError(
                    f"The file has a line longer than the limit of {MAX_LINE_BYTES:,} bytes, so "
                    "it is not a table. Save it as CSV or xlsx."
                )
            rows += ends
            check_shape(rows)
            _check_size(store.tell() + len(chunk))
            store.write(chunk)
        store.seek(0)
        return store.read()


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise RecordError(
            f"The file is larger than the limit of {MAX_FILE_BYTES:,} bytes. Remove the columns "
            "that you do not need, or group like rows with a count column."
        )


def _check_cells(size: int) -> None:
    if size > MAX_ARRAY_CELLS:
        raise RecordError(
            f"The file has more than the limit of {MAX_ARRAY_CELLS:,} cells. Name the columns "
            "that you need with columns=."
        )


def _with_stray_columns(columns: list[str], top: list[Row]) -> tuple[list[str], set[int]]:
    """Add a column for a sheet's cells beyond its header, and return the empty places before it."""
    filled = {place for row in top for place, cell in enumerate(row.cells) if cell != ""}
    last = max(filled, default=0)
    gap = set(range(len(columns), last)) - filled
    return columns + [""] * (last + 1 - len(columns)), gap


def _names_by_place(columns: list[str], gap: set[int], options: Options) -> dict[int, str]:
    """Return the name of each column to read, by its place. Unused repeats are numbered."""
    names = [name or f"column_{place + 1}" for place, name in enumerate(columns)]
    places = [place for place in options.places_to_read(names) if place not in gap]
    counts = Counter(names[place] for place in places)
    needed = [repr(name) for name, count in counts.items() if count > 1 and options.is_used(name)]
    if needed:
        raise RecordError(
            f"More than one column is named {listing(needed)}, when case and spaces are ignored. "
            "Rename them, or replace the header with names= and header=."
        )
    seen: Counter[str] = Counter()
    for place in places:
        name = names[place]
        if counts[name] > 1:
            # No repeat keeps the bare name, or a formula would take it for the only one.
            seen[name] += 1
            names[place] = unused_name(f"{name}_{seen[name]}", pd.DataFrame(), names)
    return {place: names[place] for place in places}


class _RowRepairs:
    """Fits uneven rows to the header, and remembers on which lines it had to.

    `places` are the columns to read, and `gap` those of a sheet that should be empty.
    """

    def __init__(
        self, columns: list[str], places: list[int], gap: set[int], sep: str | None
    ) -> None:
        self.columns = columns
        self.places = places
        self.gap = gap
        self._sep = sep
        self._last_named = max((place for place in places if columns[place]), default=-1)
        self._cells_padded = 0
        self._comment_lines: list[int] = []
        self._long_lines: list[int] = []
        self._short_lines: list[int] = []

    def check_gap(self, line: int, cells: list[Cell]) -> None:
        """Note a row that has a value in the gap."""
        if any(cell != "" for place, cell in enumerate(cells) if place in self.gap):
            self._long_lines.append(line)

    def fit_to_header(self, line: int, cells: list[Cell]) -> bool:
        """Pad an uneven row in place. Return False if it is a comment, and so no row."""
        width = len(self.columns)
        is_text = self._sep is not None
        if is_text and str(cells[0]).startswith("# "):
            self._comment_lines.append(line)
            return False
        too_long = any(map(tidy, cells[width:]))
        if self._sep == " " or (is_text and too_long):
            raise RecordError(
                f"Line {line} has {len(cells)} cells, and the table has {width} columns. Put "
                "quotes round a value that holds the separator, and write NA for a gap; or "
                "check sep=, header= and names=."
            )
        if too_long:
            self._long_lines.append(line)
        if is_text and len(cells) <= self._last_named:
            self._short_lines.append(line)
        lacking = min(width - len(cells), len(self.places))
        self._cells_padded += max(0, lacking - _USUAL_PADDING)
        if self._cells_padded > MAX_PADDED_CELLS:
            raise RecordError(
                f"The table has {width:,} columns, but its rows fall short of that by more "
                f"than the limit of {MAX_PADDED_CELLS:,} cells. Check header=, or name the "
                "columns that you need with columns=."
            )
        cells.extend([""] * (self._last_named + 1 - len(cells)))
        return True

    def fill_merged(self, cells: list[Cell], merged: tuple[int, ...]) -> None:
        """Give a merged cell's value to each named column that it spans."""
        # A cell that is alone in its row is a heading, and no value for each column.
        if len(cells) - cells.count("") <= 1:
            return
        for place in merged:
            if place <= self._last_named and self.columns[place]:
                start = place
                while start > 0 and start in merged:
                    start -= 1
                cells[place] = cells[start]

    def warn(self) -> None:
        """Say what was skipped or padded."""
        if self._comment_lines:
            lines = listing(self._comment_lines, 5)
            warn(f"Skipped the comments on lines {lines}.", RecordWarning)
        if self._long_lines:
            lines = listing(self._long_lines, 5)
            warn(f"Skipped the cells to the right of the table on lines {lines}.", RecordWarning)
        if self._short_lines:
            warn(
                f"Lines {listing(self._short_lines, 5)} have fewer cells than the header. Their "
                "last columns were read as blank.",
                RecordWarning,
            )


def _gather(rows: Iterable[Row], repairs: _RowRepairs) -> tuple[pd.DataFrame, list[Cell]]:
    """Return the cells to read, by line and place, and the whole last row."""
    places = repairs.places
    width = len(repairs.columns)
    every_column = places == list(range(width))
    blocks = []
    lines: list[int] = []
    waiting: list[Cell] = []
    last_row: list[Cell] = []

    def store_block() -> None:
        _check_cells(len(lines) * len(places))
        # Like cells share one string, which saves most of the memory.
        codes, distinct = pd.factorize(np.array(waiting, dtype=object))
        blocks.append(distinct[codes].reshape(-1, len(places)))
        waiting.clear()

    for line, cells, merged in rows:
        if repairs.gap:
            repairs.check_gap(line, cells)
        if len(cells) != width and not repairs.fit_to_header(line, cells):
            continue
        if merged:
            repairs.fill_merged(cells, merged)
        lines.append(line)
        last_row = cells
        if every_column and len(cells) == width:
            waiting += cells
        else:
            waiting += [cells[place] if place < len(cells) else "" for place in places]
        if len(waiting) >= _BLOCK_CELLS:
            store_block()
    store_block()
    repairs.warn()
    table = pd.DataFrame(np.concatenate(blocks), np.array(lines, np.int64), places, dtype=object)
    return table, last_row


def _without_repeats_or_total(
    cells: pd.DataFrame, columns: list[str], last_row: list[Cell]
) -> pd.DataFrame:
    """Drop repeats of the header, and a last row of only numbers and the word total."""
    repeats = []
    if any(columns[place] for place in cells):
        repeats = _lines_where(cells, lambda place, cell: plain_name(tidy(cell)) == columns[place])
    words = [cell for cell in map(tidy, last_row) if cell and not is_number(cell)]
    totals = []
    if len(cells) > 1 and len(words) == 1 and _TOTAL.fullmatch(words[0]):
        totals = [cells.index[-1]]
    for kind, lines in (("repeated header", repeats), ("total", totals)):
        if lines:
            noun = "line" if len(lines) == 1 else "lines"
            warn(f"Skipped the {kind} on {noun} {listing(lines, 5)}.", RecordWarning)
            cells = cells.drop(lines, errors="ignore")
    return cells


def _has_blank_row(cells: pd.DataFrame) -> bool:
    return bool(_lines_where(cells, lambda _, cell: not cell.strip()))


def _lines_where(cells: pd.DataFrame, test: Callable[[int, str], bool]) -> list[int]:
    """Return the lines that have no number, and whose every text passes ``test(place, text)``."""
    numeric = [place for place in cells if not holds_text(cells[place])]
    if numeric:
        no_number = np.all([cells[place].isna() for place in numeric], axis=0)
        cells = cells[no_number].drop(columns=numeric)
    # The column with the fewest distinct cells rules out the most rows for the least work.
    for place in sorted(cells, key=lambda place: cells[place].head(HEAD).nunique()):
        passed = [cell for cell in cells[place].unique() if test(place, cell)]
        if not passed:
            return []
        cells = cells[cells[place].isin(passed)]
    return cells.index.tolist()
