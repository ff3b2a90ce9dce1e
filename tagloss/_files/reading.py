"""Reading a table, or a table of records, from a file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from tagloss._errors import check_choice
from tagloss._files.cells import Options, tidy
from tagloss._files.dates import check_dayfirst
from tagloss._files.grid import Source, read_grid
from tagloss._files.roles import as_records
from tagloss._files.text import long_cells
from tagloss._files.values import convert
from tagloss._tables.columns import ROLES, plain_name


def read_table(
    path: Source,
    *,
    columns: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    text: str | Sequence[str] = (),
    na_values: str | Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a text file or a workbook, as people save them.

    The format, encoding, separator, decimal mark and header are found from the content. Titles and
    blank rows are skipped. Tag numbers such as ``007`` stay text. Levels that differ only by case
    or spaces are merged, with a `RecordWarning`. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str, path, open file or polars.DataFrame
        A CSV, TSV, space-separated, xlsx, xls or ods file, which may be packed with gzip.
    columns : str or list of str, optional
        Read only these columns, in this order. The others are never examined or quoted.
    names : list of str, optional
        The names of the columns, for a file with no header. With `header`, they replace it.
    header : int, optional
        The line that holds the header, counting from 1.
    sheet : str or int, optional
        A sheet's name, or its place counting from 0. Needed if several sheets hold tables.
    text : str or list of str, optional
        Columns to keep as they are written, but for stray spaces. Among words, ``NA`` is then a
        level.
    na_values : str or list of str, optional
        More marks for a missing value, besides a blank, ``NA``, ``N/A``, ``NaN`` and ``NULL``.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed if no date in the file shows the order.
    decimal : {'.', ','}, optional
        The decimal mark. Needed if nothing shows what 1,234 or 1.234 means.
    sep : str, optional
        The separator. A space stands for any run of spaces and tabs.
    encoding : str, optional
        The encoding, if it is not UTF-8, UTF-16, UTF-32 or cp1252.

    Returns
    -------
    pandas.DataFrame
        Its column names are in lower case, with underscores for spaces.

    Raises
    ------
    RecordError
        If the file is ambiguous, damaged or too large. Rows are named by their line in the file.

    See Also
    --------
    read_records : The same, checked as records.

    Notes
    -----
    **The header.** A header may name its columns by date or year. Where it has two rows, repeated
    names become ``release_site`` and ``recapture_site``. R's row names become ``column_1``. A row
    of units, a repeated header, a comment and a last row of totals are skipped, and a short row is
    filled with blanks, each with a warning. Too many cells in a row, or an unclosed quote, is an
    error. Keywords that name a column ignore case and spaces.

    **Numbers.** If a few words spoil a column of numbers, it stays text and a warning lists them. A
    column holds tag numbers if it has a name such as ``id`` or ``tag_no``, or a cell such as
    ``007`` or ``61325e2``, unless it has the name of a measurement. Last zeros that a spreadsheet
    dropped from a PIT tag are put back. A column ``history`` or ``ch`` stays text if its cells are
    of one length.

    **Missing values.** These marks draw a warning until you list them in `na_values`.

    - ``.``, ``na``, ``nd`` and ``#DIV/0!`` are missing among numbers or dates. Among tag numbers
      they are kept, since a blank there would be a lost tag.
    - A dash is missing among measurements or dates. Among counts it may mean none, so it is kept.
    - ``-99``, ``-999`` and ``-9999`` are kept, with a warning if no other value is negative.
    - ``NA`` among codes such as ``SA`` and ``NP`` is missing, unless the column is in `text`.

    **Dates** may have the year, the day or the month first, or a named month. A year of two digits
    is the latest that is not in the future. The order comes from any day above 12 in the column, or
    else from the file's other dates. Day numbers from 1927 on, such as ``43861``, and ``20200131``
    are dates in a column with ``date`` in its name. A column with an impossible date stays text.

    **Workbooks.** A stored number or date keeps its value whatever `decimal` and `dayfirst` say,
    also in the calendar of 1904. A formula gives its saved value. A merged cell gives its value to
    each row that it covers, so a merged count is counted twice. Prefer xlsx: xls and ods lose zeros
    that only a format shows, may give ``#REF!`` as a blank, and are loaded whole. In ods only the
    first merged cell gets the value, with a warning.

    **Encodings.** Text that is not Unicode is read as cp1252, with a warning if it looks garbled. A
    single wrong accent can escape that check.

    **Limits.** Larger input is refused before it fills the memory. Group like rows with a
    ``count``.

    - A file: 10,000,000 rows, 16,384 columns, 2 GB unpacked, and 1 MB in a line.
    - Cells: 200,000,000 read, and 2,000,000 blanks added to short rows beyond 300 in each.
    - An ``.inp`` file: 10,000,000 records, and 50,000,000 counts and covariates.
    - A model: 8 tags on an animal, 100 types of tag, and 500 coefficients.
    """
    layout = {"names": names, "header": header, "sheet": sheet, "sep": sep, "encoding": encoding}
    table = read_numbered(path, layout, text, na_values, dayfirst, decimal, columns=columns)
    return table.reset_index(drop=True)


def read_records(
    path: Source,
    *,
    released: str = "released",
    recaptured: str = "recaptured",
    time: str | None = "time",
    count: str | None = None,
    entry: str | None = None,
    permanent: bool | str | None = None,
    columns: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    text: str | Sequence[str] = (),
    na_values: str | Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a file as `read_table` does, and check it as records.

    Parameters
    ----------
    path : str, path, open file or polars.DataFrame
        The file.
    released, recaptured : str
        The columns of tags at release and at recapture. `released` may be one label for all rows.
    time : str or None
        The column of tag ages at recapture. None is for a study of one period, whose model takes
        ``time=None`` too.
    count, entry : str, optional
        The columns of animals in each row, and of tag ages at re-release. By default the columns of
        those names, if there are any.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column that says so.
    columns : str or list of str, optional
        The covariates to read, besides the columns above. They are checked as `read_table` would
        check them. By default every column is read, but the covariates never stop the reading.
    names, header, sheet, text, na_values, dayfirst, decimal, sep, encoding
        As in `read_table`.

    Returns
    -------
    pandas.DataFrame
        Every row, with each role under its own name, so that a model needs no keywords for them.
        Labels have one spelling: ``b a`` becomes ``AB``.

    Raises
    ------
    RecordError
        If a model would refuse the records. Rows are named by their line in the file.

    Notes
    -----
    Without `columns`, one warning names any doubtful covariate without quoting its cells, so that
    names and addresses stay out of your logs. Unclear numbers stay text, and two columns called
    ``notes`` become ``notes_1`` and ``notes_2``. List such a column in `columns` to see the
    details. The ``tagloss_`` columns of a builder's table are always read.
    """
    layout = {"names": names, "header": header, "sheet": sheet, "sep": sep, "encoding": encoding}
    other_roles = {"time": time, "count": count, "entry": entry, "permanent": permanent}
    table = read_numbered(
        path,
        layout,
        text,
        na_values,
        dayfirst,
        decimal,
        labels=(released, recaptured),
        columns=columns,
        used=[name for name in other_roles.values() if isinstance(name, str)],
    )
    records = as_records(table, released=released, recaptured=recaptured, **other_roles)
    return records.reset_index(drop=True)


def read_numbered(
    path: Source,
    layout: dict[str, Any],
    text: str | Sequence[str] = (),
    na_values: str | Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    labels: Sequence[str] = (),
    *,
    columns: str | Sequence[str] | None = None,
    used: Iterable[object] = (),
) -> pd.DataFrame:
    """Read a table indexed by line number.

    A table of records has `labels`, the columns that hold tag labels. Then only those, the roles,
    `columns` and any names in `used` may stop the reading or be quoted.
    """
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    check_dayfirst(dayfirst)
    needed = None
    if labels:
        needed = _plain_names([*ROLES, *labels, *used])
    options = Options(
        columns=None if columns is None else _plain_names(columns),
        used=needed,
        labels=_plain_names(labels),
        text=_plain_names(text),
        na_values=[tidy(value) for value in _listed(na_values)],
        dayfirst=dayfirst,
        decimal=decimal,
    )
    with long_cells():
        grid = read_grid(path, options, **layout)
    return convert(grid, options)


def _listed(items: object) -> list[object]:
    """Return an argument that may be one value, several or None as a list."""
    if items is None:
        return []
    if isinstance(items, Iterable) and not isinstance(items, str):
        return list(items)
    return [items]


def _plain_names(items: object) -> list[str]:
    return [plain_name(tidy(name)) for name in _listed(items)]
