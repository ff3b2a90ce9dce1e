"""The rows of a sheet in an xlsx workbook, as text."""

from __future__ import annotations

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from tagloss._errors import RecordError, import_extra, listing
from tagloss._files.delimited import HEAD, Row, check_length
from tagloss._limits import MAX_FILE_BYTES


def read_rows(content: bytes, sheet: str | int | None) -> Iterator[Row]:
    """Yield the rows of a sheet. A formula gives its saved value, or else its own text."""
    openpyxl = import_extra("openpyxl", "excel")

    def load(*, values: bool) -> Any:
        with warnings.catch_warnings():
            # These are about styles and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    try:
        _check_unpacked_size(content)
        chosen = _choose(load(values=False), sheet)
        saved: Iterator[tuple[int, Any]] | None = None
        for line, cells in _numbered(chosen):
            check_length(line)
            if any(cell.data_type == "f" for cell in cells):
                saved = saved or _numbered(load(values=True)[chosen.title])
                values = next(row for number, row in saved if number == line)
                cells = [
                    cell if value.value is None and value.data_type == "n" else value
                    for cell, value in zip(cells, values, strict=True)
                ]
            yield Row(line, [_text(cell) for cell in cells])
    except (RecordError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise RecordError(
            f"The file is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _check_unpacked_size(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_FILE_BYTES:
        raise RecordError(
            f"The workbook unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Save "
            "the one sheet as CSV."
        )


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs record a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    return enumerate(sheet.iter_rows(), 1)


def _choose(book: Any, sheet: str | int | None) -> Any:
    sheets = book.worksheets
    titles = listing(repr(each.title) for each in sheets)
    if sheet is None:
        filled = [each for each in sheets if each.sheet_state == "visible" and _has_cells(each)]
        tables = [each for each in filled if _has_table(each)] or filled
        if len(tables) > 1:
            raise RecordError(f"The workbook has the sheets {titles}. Choose one with sheet=.")
        return (tables or sheets)[0]
    for place, each in enumerate(sheets):
        if sheet == place or str(sheet).strip().casefold() == each.title.strip().casefold():
            return each
    raise RecordError(f"The workbook has no sheet {sheet!r}. Its sheets are {titles}.")


def _has_cells(sheet: Any) -> bool:
    return any(cell.value is not None for _, cells in _numbered(sheet) for cell in cells)


def _has_table(sheet: Any) -> bool:
    """Tell a table from a sheet of notes, which has one cell a row."""
    top = itertools.islice(_numbered(sheet), HEAD)
    return any(sum(cell.value is not None for cell in cells) > 1 for _, cells in top)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        # The format 000 is how a spreadsheet shows the tag number 007.
        padded = set(cell.number_format or "") == {"0"}
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return str(value)
