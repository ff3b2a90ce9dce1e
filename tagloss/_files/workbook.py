"""The rows of a sheet in a workbook: xlsx through openpyxl; xls, xlsb and ods through calamine."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files.cells import HEAD, Cell, Number, Row, check_shape
from tagloss._files.dates import DAY_ZERO
from tagloss._limits import MAX_FILE_BYTES

if TYPE_CHECKING:
    from openpyxl.reader.excel import ExcelReader

_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _XLS)
# The record that sets the 1904 calendar in an xls file. calamine applies it only to dates.
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00"


class Merge(NamedTuple):
    """The extent of a merged cell. Lines count from 1, and places from 0."""

    first_line: int
    first_place: int
    last_line: int
    last_place: int


class Workbook:
    """One sheet of a workbook, and the day from which its calendar counts."""

    # These two describe text files.
    sep = None
    quoted = False

    def __init__(self, content: bytes, sheet: str | int | None) -> None:
        self._content = content
        with self._own_errors():
            parts = _parts(content)
            is_xlsx = "[Content_Types].xml" in parts and "xl/workbook.bin" not in parts
            self._book = _Xlsx(content) if is_xlsx else _Calamine(content)
            self._title = self._choose(sheet)
        self.day_zero = self._book.day_zero

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not blank, with each merged cell repeated down its rows."""
        with self._own_errors():
            waiting = sorted(self._book.merges(self._title), reverse=True)
            # The merged cells that reach the current line, with their values.
            current: list[tuple[Merge, Cell]] = []
            for line, cells in self._filled_rows(self._title):
                current = [(merge, value) for merge, value in current if merge.last_line >= line]
                while waiting and waiting[-1].first_line <= line:
                    merge = waiting.pop()
                    if merge.first_line == line and merge.first_place < len(cells):
                        current.append((merge, cells[merge.first_place]))
                covered: list[int] = []
                for merge, value in current:
                    check_shape(columns=merge.last_place + 1)
                    cells.extend([""] * (merge.first_place + 1 - len(cells)))
                    cells[merge.first_place] = value
                    covered += range(merge.first_place + 1, merge.last_place + 1)
                yield Row(line, cells, tuple(covered))

    def _filled_rows(self, title: str) -> Iterator[tuple[int, list[Cell]]]:
        for line, cells in enumerate(self._book.rows(title), 1):
            check_shape(line, len(cells))
            while cells and not str(cells[-1]).strip():
                cells.pop()
            if cells:
                yield line, cells

    def _choose(self, sheet: str | int | None) -> str:
        titles = list(self._book.visible)
        shown = listing(map(repr, titles))
        if sheet is None:
            # A sheet of notes has one cell a row, and a table has more.
            widths = {title: self._width(title) for title in titles if self._book.visible[title]}
            tables = [title for title, width in widths.items() if width > 1]
            if not tables:
                tables = [title for title, width in widths.items() if width == 1]
            if len(tables) > 1:
                raise RecordError(f"The workbook has the sheets {shown}. Choose one with sheet=.")
            return tables[0] if tables else titles[0]
        for place, title in enumerate(titles):
            if sheet == place or str(sheet).strip().casefold() == title.strip().casefold():
                return title
        raise RecordError(f"The workbook has no sheet {sheet!r}. Its sheets are {shown}.")

    def _width(self, title: str) -> int:
        top = itertools.islice(self._filled_rows(title), HEAD)
        return max((len(cells) - cells.count("") for _, cells in top), default=0)

    @contextlib.contextmanager
    def _own_errors(self) -> Iterator[None]:
        """Turn whatever a damaged workbook raises into a RecordError."""
        try:
            yield
        except (RecordError, RecordWarning, MemoryError, ImportError):
            raise
        except BaseException as error:
            # openpyxl has no error class of its own for a damaged file, and calamine may raise a
            # PanicException, which is no Exception and cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            kind = "old .xls" if self._content.startswith(_XLS) else "xlsx or ods"
            raise RecordError(
                f"The file is not a readable {kind} workbook, or has a password ({error}). Save it "
                "as xlsx or CSV."
            ) from error


class _Xlsx:
    """openpyxl streams the rows, and alone of the two gives formulas and number formats."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._reader = self._load(values=False)
        book = self._reader.wb
        self.visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        self.day_zero = book.epoch

    def _load(self, *, values: bool) -> ExcelReader:
        from openpyxl.reader.excel import ExcelReader

        reader = ExcelReader(io.BytesIO(self._content), read_only=True, data_only=values)
        with warnings.catch_warnings():
            # These are about styles and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            reader.read()
        for sheet in reader.wb.worksheets:
            # Some programs record a wrong size, which would cut rows off.
            sheet.reset_dimensions()
        return reader

    def rows(self, title: str) -> Iterator[list[Cell]]:
        """Yield every row. A formula gives its saved value, or else its own text."""
        # The saved values need a second pass through the file, which only formulas call for.
        saved_rows = None
        for line, cells in enumerate(self._reader.wb[title].iter_rows()):
            if any(cell.data_type == "f" for cell in cells):
                if saved_rows is None:
                    saved_rows = enumerate(self._load(values=True).wb[title].iter_rows())
                saved_cells = next(row for number, row in saved_rows if number == line)
                cells = list(cells)
                for place, saved in enumerate(saved_cells):
                    if saved.value is not None or saved.data_type != "n":
                        cells[place] = saved
            yield [
                "" if cell.value is None else _cell(cell.value, cell.number_format or "")
                for cell in cells
            ]

    def merges(self, title: str) -> Iterable[Merge]:
        """Find the merged cells, which openpyxl skips when it streams."""
        from openpyxl.utils import range_boundaries

        parts = {sheet.name: link.target for sheet, link in self._reader.parser.find_sheets()}
        with self._reader.archive.open(parts[title]) as file:
            found = _search(file, rb"mergeCell ref=[\"']([A-Z]+\d+:[A-Z]+\d+)[\"']")
        return [
            Merge(top, left - 1, bottom, right - 1)
            for left, top, right, bottom in map(range_boundaries, found)
        ]


class _Calamine:
    def __init__(self, content: bytes) -> None:
        import python_calamine

        self._calamine = python_calamine
        self._content = content
        self._book = self._calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = self._calamine.SheetVisibleEnum.Visible
        self.visible = {each.name: each.visible == shown for each in self._book.sheets_metadata}
        from_1904 = content.startswith(_XLS) and _XLS_1904 in content[:4096]
        self.day_zero = datetime.datetime(1904, 1, 1) if from_1904 else DAY_ZERO

    def rows(self, title: str) -> Iterator[list[Cell]]:
        """Yield every row."""
        sheet = self._book.get_sheet_by_name(title)
        if sheet.start is None:
            return
        _, first_place = sheet.start
        for values in sheet.iter_rows():
            cells: list[Cell] = [""] * first_place
            yield cells + [_cell(value) for value in values]

    def merges(self, title: str) -> Iterable[Merge]:
        """Find the merged cells, which calamine does not give for ods."""
        found = self._book.get_sheet_by_name(title).merged_cell_ranges or ()
        if "content.xml" in _parts(self._content):
            with zipfile.ZipFile(io.BytesIO(self._content)).open("content.xml") as file:
                if _search(file, rb"<table:covered-table-cell"):
                    warn(
                        "The workbook has merged cells. In an ods file only the first of them "
                        "holds the value, and the others are blank. Save it as xlsx to fill them.",
                        RecordWarning,
                    )
        return [Merge(top + 1, left, bottom + 1, right) for (top, left), (bottom, right) in found]


def _parts(content: bytes) -> list[str]:
    """List the parts of a zipped workbook, unless they are too large to unpack."""
    if not content.startswith(_ZIP):
        return []
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_FILE_BYTES:
        raise RecordError(
            f"The workbook unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Save "
            "the one sheet as CSV."
        )
    return archive.namelist()


def _search(file: IO[bytes], pattern: bytes) -> set[str]:
    """Find a short pattern in a file, a piece at a time."""
    found: set[str] = set()
    piece = b""
    while more := file.read(1 << 20):
        piece = piece[-100:] + more
        found.update(match.decode() for match in re.findall(pattern, piece))
    return found


def _cell(value: object, form: str = "") -> Cell:
    """Return a number as a number, and anything else as text that can be read in only one way."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0:
        # The format 000 is how a spreadsheet shows the tag number 007.
        digits = len(form) if set(form) == {"0"} else 0
        return Number(float(value), str(int(value)).zfill(digits))
    is_pit_tag = form.endswith("." + "0" * 12) and 900 <= value < 1000
    return Number(value, f"{value:.12f}" if is_pit_tag else str(value))
