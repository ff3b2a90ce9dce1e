"""A file's cells, gathered into columns of text."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from tagloss._columns import as_frame
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files import delimited, workbook
from tagloss._files.delimited import HEAD, Row
from tagloss._files.furniture import without_furniture
from tagloss._files.header import find_table
from tagloss._files.values import tidy
from tagloss._limits import MAX_ARRAY_CELLS, MAX_COLUMNS, MAX_FILE_BYTES

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
_BLOCK_CELLS = 200_000


def read_grid(
    source: Source,
    *,
    names: Sequence[str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """Return a table of text indexed by line number, and its separator (None for a workbook)."""
    content = _content(source)
    if isinstance(content, str):
        content, encoding = content.encode(), "utf-8"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise RecordError("The file is an old .xls workbook, or has a password. Save it as xlsx.")
    if content.startswith(b"PK\x03\x04"):
        rows, sep = workbook.read_rows(content, sheet), None
    elif sheet is not None:
        raise RecordError("sheet= is for xlsx workbooks, and this file is text.")
    else:
        rows, sep = delimited.read_rows(content, encoding, sep)
    rows = (row for row in rows if "".join(row.cells).strip())
    top = list(itertools.islice(rows, HEAD))
    if not top:
        raise RecordError("The file is empty.")
    width = max(len(row.cells) for row in top)
    if width > MAX_COLUMNS:
        raise RecordError(f"The file has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    columns, first = find_table(top, names, header, spaced=sep == " ")
    body = itertools.chain((row for row in top if row.line >= first), rows)
    if sep is None and names is None:
        columns += [""] * (width - len(columns))
    grid = without_furniture(_gather(body, columns, sep), columns)
    return as_frame(_named(grid, columns), "The file"), sep


def _content(source: Source) -> bytes | str:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _content(file)
    if not hasattr(source, "read"):
        raise RecordError(f"Give the path of a file, or an open file, not {type(source).__name__}.")
    parts, size = [source.read(0)], 0
    while part := source.read(1 << 24):
        size += len(part)
        _check_size(size)
        parts.append(part)
    return parts[0].join(parts)  # type: ignore[arg-type]


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise RecordError(
            f"The file is larger than the limit of {MAX_FILE_BYTES:,} bytes. Remove the columns "
            "that you do not need, or group like rows with a count column."
        )


def _gather(rows: Iterable[Row], columns: list[str], sep: str | None) -> pd.DataFrame:
    """Collect rows a block at a time, so that like cells share one string."""
    width, short, notes = len(columns), [], []
    blocks = [np.empty((0, width), dtype=object)]
    lines: list[int] = []
    block: list[str] = []

    def store() -> None:
        if len(lines) * width > MAX_ARRAY_CELLS:
            raise RecordError(
                f"The file has more than the limit of {MAX_ARRAY_CELLS:,} cells. Remove the "
                "columns that you do not need."
            )
        codes, distinct = pd.factorize(np.array(block, dtype=object))
        blocks.append(distinct[codes].reshape(-1, width))
        block.clear()

    for line, cells in rows:
        if len(cells) != width:
            if sep and cells[0].startswith("# "):
                notes.append(line)
                continue
            if "".join(cells[width:]).strip() or sep == " ":
                raise RecordError(
                    f"Line {line} has {len(cells)} cells, and the table has {width} columns: "
                    f"{listing(cells, 12)}. Put quotes round a value that holds the separator, and "
                    "write NA for a gap; or check sep=, header= and names=."
                )
            short += [line] * (
                sep is not None and len(cells) < width and any(columns[len(cells) :])
            )
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        block += cells
        if len(block) >= _BLOCK_CELLS:
            store()
    store()
    if notes:
        warn(f"Skipped the comments on lines {listing(notes, 5)}.", RecordWarning)
    if short:
        warn(
            f"Lines {listing(short, 5)} have fewer cells than the table's {width} columns. Their "
            "last columns were read as blank.",
            RecordWarning,
        )
    return pd.DataFrame(np.concatenate(blocks), pd.Index(lines, dtype=np.int64), dtype=object)


def _named(grid: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Name the columns, and drop those that have neither a name nor a value."""
    kept = [k for k, name in enumerate(columns) if name or any(map(tidy, grid[k].unique()))]
    return grid[kept].set_axis([columns[k] or f"column_{k + 1}" for k in kept], axis=1)
