"""Columns of cells, turned into numbers, dates, flags and levels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files import dates
from tagloss._files.cells import (
    COPY_NAME,
    DATE_NAME,
    HISTORY_NAME,
    IDENTIFIER_NAME,
    MEASUREMENT_NAME,
    OWN_PREFIX,
    Cell,
    Grid,
    Number,
    Options,
    holds_text,
    tidy,
)
from tagloss._files.numerals import Readings, is_number, read_numerals
from tagloss._files.text import check_readable
from tagloss._tables.columns import label_key, refuse_rows

# A PIT tag has twelve digits after its point, unless a spreadsheet dropped the last zeros.
_PIT_TAG = re.compile(r"9\d\d\.\d{1,12}")
# What would not survive as a number: 61325e2, or more digits than a float holds.
_TAG_NUMBER = re.compile(r"\d+[eE]\d+|\d{16,}")
_PADDED = re.compile(r"0\d+")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
# Among words these might be levels, but among numbers or dates they can only be gaps.
_GAP = re.compile(r"\.+|n[./]?[ad]\.?|nan|null|missing|#[a-z/0]+[!?]", re.IGNORECASE)
_DASH = re.compile(r"[-\u2013\u2014]+")
_USUAL_MARKS_FOR_GAPS = (-99, -999, -9999)
# Columns in which a leading zero is expected, as in 07.
_DATE_PART_NAME = re.compile(r"(^|_)(day|month|year|hour|min\w*|[dmy]{2})$")
# Ids such as 1234PS are common among plain numbers.
_ID_WITH_LETTERS = re.compile(r"(?=.*\d)[A-Z\d-]+")


class _Doubt(NamedTuple):
    """What was found in a column, and the details and the fix, which may quote its cells."""

    found: str
    fix: str


class _Column:
    """A column's distinct cells, each row's place among them (-1 if missing), and its doubts."""

    def __init__(self, source: pd.Series, options: Options) -> None:
        self.source = source
        self.name = str(source.name)
        self.doubts: list[_Doubt] = []
        self.codes, distinct = pd.factorize(source.values)
        # The distinct cells as the file stores them, as text, and those that it stores as numbers.
        self.stored: list[Cell] = distinct.tolist()
        self.cells: list[str] = distinct.tolist()
        self.stored_numbers: list[float] = []
        if not _are_tidy(self.cells):
            self._replace(cell if isinstance(cell, Number) else tidy(cell) for cell in self.stored)
        # A label such as ab may also be the name of a column of counts.
        holds_labels = self.name in options.labels and not any(
            cell[:1].isdigit() for cell in self.cells
        )
        self.is_text = holds_labels or self.name in options.text
        gaps = options.missing.intersection(self.cells)
        if "NA" in gaps and "NA" not in options.na_values and not holds_labels:
            others = [cell for cell in self.cells if cell not in gaps]
            if not self.is_text:
                self._doubt_if_na_is_a_code(others)
            elif not others or not all(map(is_number, others)):
                gaps.remove("NA")
        self._drop(gaps)
        if self._holds_histories():
            self.is_text = True
        if not (self.is_text or self.is_identifier):
            self._drop_other_gaps()

    def doubt(self, found: str, fix: str) -> None:
        """Note something of which the user should be warned."""
        self.doubts.append(_Doubt(found, fix))

    def _holds_histories(self) -> bool:
        """Recognise capture histories such as 1100 or 1.10, which are no numbers."""
        if not HISTORY_NAME.fullmatch(self.name):
            return False
        lengths = {len(cell) for cell in self.cells}
        if len(lengths) != 1 or lengths == {1}:
            return False
        # The short name may also stand for a measurement, such as a carapace's height.
        return self.name != "ch" or set("".join(self.cells)) <= set("012.")

    def _replace(self, cells: Iterable[Cell | None]) -> None:
        """Put a new cell, or None for missing, in the place of each distinct one."""
        new_codes, distinct = pd.factorize(np.array(list(cells), dtype=object))
        self.codes = np.append(new_codes, -1)[self.codes]
        self.stored = distinct.tolist()
        self.cells = list(map(str, self.stored))
        self.stored_numbers = [cell.value for cell in self.stored if isinstance(cell, Number)]

    def _drop(self, gaps: set[str]) -> None:
        if gaps:
            self._replace(None if str(cell) in gaps else cell for cell in self.stored)

    def _doubt_if_na_is_a_code(self, others: list[str]) -> None:
        if not others or self.name in ("released", "recaptured"):
            return
        if all(re.fullmatch("[A-Z]{2}", cell) for cell in others):
            self.doubt(
                "has NA among codes of two letters, and it was read as missing",
                "If it is a code too, list the column in text=; if not, pass na_values='NA'.",
            )

    def _drop_other_gaps(self) -> None:
        """Take marks such as . and nd as missing, if all other cells are numbers or dates."""
        gaps = set()
        is_measurement = bool(MEASUREMENT_NAME.fullmatch(self.name))
        for cell in self.cells:
            if cell.isdigit():
                continue
            if _GAP.fullmatch(cell) or _DASH.fullmatch(cell):
                gaps.add(cell)
            elif dates.is_written_date(cell) or is_number(cell):
                is_measurement = True
            else:
                if "." in self.cells:
                    self.doubt(
                        "has a full stop as one of its levels",
                        "If it stands for a missing value, pass na_values='.'.",
                    )
                return
        if not gaps or len(gaps) == len(self.cells):
            return
        # Among whole numbers a dash may be a count of none, or a code.
        if not is_measurement and any(map(_DASH.match, gaps)):
            return
        self.doubt(
            "has marks that were read as missing values",
            f"If that is right for {listing(map(repr, sorted(gaps)), 5)}, list the marks in "
            "na_values=; if not, list the column in text=.",
        )
        self._drop(gaps)

    def by_row(
        self, values: Sequence[object] | Array, dtype: type | str | None = None
    ) -> pd.Series:
        """Return a value for each row, given one for each distinct cell."""
        if dtype is None and not len(values):
            dtype = object
        distinct = pd.Series(values, dtype=dtype)
        rows = distinct.array.take(self.codes, allow_fill=True)
        return pd.Series(rows, self.source.index, distinct.dtype, self.name)

    @cached_property
    def is_identifier(self) -> bool:
        """Whether the name, or the way that some number is written, shows tag numbers."""
        named_as_one = bool(IDENTIFIER_NAME.fullmatch(self.name))
        # Searching the joined cells first spares most columns a look at each cell.
        joined = "\n" + "\n".join(self.cells)
        fractions = []
        if "." in joined or "," in joined:
            fractions = list(filter(_FRACTION.fullmatch, self.cells))
        if fractions:
            enough_digits = max(map(len, fractions)) >= (13 if named_as_one else 16)
            return enough_digits and all(map(_PIT_TAG.fullmatch, fractions))
        if named_as_one:
            return True
        if MEASUREMENT_NAME.fullmatch(self.name):
            return False
        if "\n0" in joined and any(map(_PADDED.fullmatch, self.cells)):
            return True
        return any(map(_TAG_NUMBER.fullmatch, self.cells))

    @cached_property
    def numbers(self) -> Readings | None:
        """The readings of the cells, if all are numbers."""
        return None if self.is_text or self.is_identifier else read_numerals(self.stored)

    @cached_property
    def written_dates(self) -> dates.WrittenDates | None:
        """The cells as dates, if the name or the cells suggest it."""
        if self.is_text or not self.cells:
            return None
        if DATE_NAME.search(self.name):
            return dates.WrittenDates(self.cells)
        # A workbook's date that has lost its format is a bare number among the others.
        texts = (cell for cell in self.stored if not isinstance(cell, Number))
        if len(self.stored_numbers) < len(self.stored) and all(map(dates.is_written_date, texts)):
            return dates.WrittenDates(self.cells)
        return None


def _are_tidy(cells: list[str]) -> bool:
    """Clear a column at one stroke, since ids have as many distinct cells as rows."""
    try:
        joined = "".join(cells)
    except TypeError:
        return False
    return joined.isascii() and joined.isprintable() and " " not in joined and '"' not in joined


def convert(grid: Grid, options: Options) -> pd.DataFrame:
    """Give each column its type. Some may have been read as numbers already."""
    table = grid.cells
    columns = {}
    # The decimal marks that each column shows, and the orders of day and month in the file.
    marks = {}
    orders: set[str] = set()
    for name, cells in table.items():
        if cells.dtype == float:
            marks[name] = {grid.decimal}
        elif holds_text(cells):
            column = _Column(cells, options)
            columns[name] = column
            if column.numbers is not None:
                marks[name] = column.numbers.marks
            if column.written_dates is not None:
                orders.update(column.written_dates.orders)
    marks_in_file = set().union(*marks.values())
    # Unused columns may settle the decimal mark of a used one, but never put it in doubt.
    marks_for_used = marks_in_file
    if len(marks_in_file) > 1:
        marks_for_used = set().union(*(marks[name] for name in marks if options.is_used(name)))

    result = {}
    doubts_of_unused = {}
    for name, cells in table.items():
        doubts = []
        if name in columns:
            doubts = columns[name].doubts
            if options.is_used(name):
                cells = _typed(columns[name], grid, options, marks_for_used, orders)
            else:
                cells = _typed_or_text(columns[name], grid, options, marks_in_file, orders)
        elif IDENTIFIER_NAME.fullmatch(name):
            cells = cells.astype(str)
        if cells.dtype == float:
            doubts += _doubts_of_negatives(cells.to_numpy())
            cells = _whole_if_possible(cells)
        result[name] = cells
        if options.is_used(name):
            _warn_in_full(name, doubts)
        else:
            doubts_of_unused[name] = doubts
    _warn_without_quoting(doubts_of_unused)
    for name, column in columns.items():
        copied = COPY_NAME.fullmatch(name)
        if copied and copied["covariate"] in columns:
            covariate = result[copied["covariate"]]
            if pd.api.types.infer_dtype(covariate) == "string":
                result[name] = _spelled_as(covariate, column)
    return pd.DataFrame(result, table.index, copy=False)


def _spelled_as(covariate: pd.Series, copy: _Column) -> pd.Series:
    """Read a builder's copy of a covariate as the same levels, even if they look like numbers."""
    levels = set(covariate.dropna().unique())
    by_key = {label_key(level): level for level in sorted(levels)}
    cells = [cell if cell in levels else by_key.get(label_key(cell), cell) for cell in copy.cells]
    return copy.by_row(cells)


def _warn_in_full(name: str, doubts: list[_Doubt]) -> None:
    for found, fix in doubts:
        stop = "." if fix[0].isupper() else ","
        warn(f"Column {name!r} {found}{stop} {fix}", RecordWarning)


def _warn_without_quoting(doubts: dict[str, list[_Doubt]]) -> None:
    """Name the doubtful columns in one warning. Their cells may hold names and addresses."""
    names_by_finding: dict[str, list[str]] = {}
    for name, own_doubts in doubts.items():
        for doubt in own_doubts:
            names_by_finding.setdefault(doubt.found, []).append(repr(name))
    findings = []
    for found, names in names_by_finding.items():
        subject = names[0] if len(names) == 1 else f"each of {listing(names, 8)}"
        findings.append(f"{subject} {found}")
    if findings:
        warn(
            f"Check these columns if a formula is to use them: {'; '.join(findings)}. "
            "tagloss.read_table gives the details.",
            RecordWarning,
        )


def _typed_or_text(
    column: _Column, grid: Grid, options: Options, marks: set[str], orders: set[str]
) -> pd.Series:
    """Type a column that may not stop the reading."""
    try:
        return _typed(column, grid, options, marks, orders)
    except RecordError:
        # A builder asks for the order of unclear dates if it needs them.
        if column.written_dates is None:
            column.doubt("is damaged or needs decimal= or encoding=, and was left as text", "")
        return column.by_row(column.cells)


def _typed(
    column: _Column, grid: Grid, options: Options, marks: set[str], orders: set[str]
) -> pd.Series:
    """Type one column, given the decimal marks and day orders that the whole file shows."""
    joined = "".join(column.cells)
    if not joined.isascii():
        check_readable(column.source, joined)
    if column.is_text:
        return column.by_row(column.cells)
    if column.written_dates is not None:
        dayfirst = options.dayfirst
        if dayfirst is None:
            dayfirst = column.written_dates.dayfirst(column.source, column.codes, orders)
        moments = column.written_dates.read(dayfirst, grid.day_zero)
        # Otherwise the column stays text, and a builder lists the rows that are not dates.
        if not np.isnat(moments[:-1]).any():
            if column.written_dates.half_converted:
                column.doubt(dates.HALF_CONVERTED, dates.RETYPE_DATES)
            return pd.Series(moments[column.codes], column.source.index)
    if grid.day_zero != dates.DAY_ZERO:
        _doubt_if_serials(column)
    if column.numbers is not None:
        mark = options.decimal or _decimal_mark(column, column.numbers, marks, grid.sep)
        return column.by_row(column.numbers.values(mark), float)
    if column.is_identifier and not joined.isalpha():
        return _tag_numbers(column, joined)
    return _levels(column)


def _doubt_if_serials(column: _Column) -> None:
    """Speak up where a workbook of the 1904 calendar holds numbers that may be dates."""
    if not column.stored_numbers or column.is_identifier:
        return
    least, most = dates.SERIALS
    if all(least <= value < most for value in column.stored_numbers):
        column.doubt(
            "has numbers that may be dates of the 1904 calendar",
            "A builder would take them as four years earlier. Format them as dates.",
        )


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
        usual = in_file
        if not usual:
            usual = {","} if sep == ";" else {"."}
        # Beside decimal commas, 1.234 may be pasted in as well as be a thousand.
        # So may the one text among a workbook's whole numbers.
        stored = column.stored_numbers
        among_whole = bool(stored) and all(value % 1 == 0 for value in stored)
        if written == {"."} and (sep in (",", None) or usual == {"."}) and not among_whole:
            return "."
        if written == {","} and len(usual) == 1 and (in_file or sep == ";"):
            return next(iter(usual))
    refuse_rows(
        column.source,
        np.append(unclear, False)[column.codes],
        "a mark that could stand for decimals or for thousands",
        "Name the decimal mark: decimal='.' or decimal=','.",
    )


def _doubts_of_negatives(values: Array) -> list[_Doubt]:
    negatives = pd.unique(values[values < 0])
    if len(negatives) != 1 or negatives[0] not in _USUAL_MARKS_FOR_GAPS:
        return []
    fix = f"If {negatives[0]:.0f} stands for a missing value, list it in na_values=."
    return [_Doubt("has a negative number that looks like a mark for a gap", fix)]


def _whole_if_possible(column: pd.Series) -> pd.Series:
    values = column.to_numpy()
    if len(values) and (values == values.round()).all() and (abs(values) < 2**53).all():
        return column.astype(np.int64)
    return column


def _tag_numbers(column: _Column, joined: str) -> pd.Series:
    """Keep tag numbers as text, and put back the last zeros of PIT tags."""
    cells = column.cells
    if "." in joined:
        cells = [cell.ljust(16, "0") if _PIT_TAG.fullmatch(cell) else cell for cell in cells]
    if max(column.stored_numbers, default=0) >= 1e15:
        column.doubt(
            "has long numbers whose last digits a spreadsheet drops",
            "Different tags may now look alike. Enter them again in cells formatted as text.",
        )
    zeros_expected = _DATE_PART_NAME.search(column.name) or IDENTIFIER_NAME.fullmatch(column.name)
    if not zeros_expected and all(len(cell) < 3 for cell in cells):
        column.doubt(
            "has numbers with a leading zero, and was read as text",
            "A formula would take it as a factor. If that is right, list the column in text=; "
            "if not, convert it with pandas.to_numeric.",
        )
    return column.by_row(cells)


def _levels(column: _Column) -> pd.Series:
    """Return a column of words, or of flags if they are all true or false."""
    cells = column.cells
    if cells and all(cell.lower() in ("true", "false") for cell in cells):
        flags = column.by_row([cell.lower() == "true" for cell in cells], "boolean")
        return flags if flags.hasnans else flags.astype(bool)
    if column.name.startswith(OWN_PREFIX):
        return column.by_row(cells)
    _doubt_if_nearly_numbers(column)
    # One call for all the cells, since ids have as many distinct cells as rows.
    keys = label_key("\0".join(cells)).split("\0")
    if len(set(keys)) >= len(cells):
        return column.by_row(cells)
    return column.by_row(_commonest_spellings(column))


def _commonest_spellings(column: _Column) -> list[str]:
    """Return each cell in the commonest of the spellings that differ only by case or spaces."""
    cells = column.cells
    rows = dict(zip(cells, np.bincount(column.codes + 1)[1:], strict=True))
    commonest: dict[str, str] = {}
    # A good number is never given the spelling of a slip such as "12 .5".
    for cell in sorted(cells, key=lambda cell: (not is_number(cell), -rows[cell], cell)):
        commonest.setdefault(label_key(cell), cell)
    merged = [commonest[label_key(cell)] for cell in cells]
    changes = [f"{old!r} as {new!r}" for old, new in zip(cells, merged, strict=True) if old != new]
    if changes:
        column.doubt(
            "has levels that differ only by case or spaces, now merged",
            f"Read {listing(changes, 5)}. To keep them apart, list the column in text=.",
        )
    return merged


def _doubt_if_nearly_numbers(column: _Column) -> None:
    """Speak up where a few words would turn a measurement into a factor."""
    first_cells = column.cells[:1000]
    words = [cell for cell in first_cells if not is_number(cell)]
    has_fractions = any(map(_FRACTION.fullmatch, first_cells))
    is_measurement = has_fractions or bool(MEASUREMENT_NAME.fullmatch(column.name))
    most_words = len(first_cells) / 2 if is_measurement else len(first_cells) / 5
    if len(words) > most_words:
        return
    words += [cell for cell in column.cells[1000:] if not is_number(cell)]
    if not is_measurement:
        words = [word for word in words if not _ID_WITH_LETTERS.fullmatch(word)]
    if words:
        column.doubt(
            "holds numbers but was read as text",
            f"because of {listing(map(repr, words), 5)}. A formula would take it as a factor. "
            "Correct those cells, list them in na_values=, or list the column in text=.",
        )
