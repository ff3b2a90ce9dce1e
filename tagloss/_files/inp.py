"""Capture histories from the input files of program MARK."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._files.cells import check_shape
from tagloss._files.grid import Source, read_content
from tagloss._files.text import as_utf8
from tagloss._limits import MAX_COLUMNS, MAX_ROWS

_TOKEN = re.compile(r"/\*.*?(?:\*/|\Z)|[;\n]|(?:(?!/\*)[^\s;])+", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_HISTORY = re.compile(r"[0-9A-Z.]+")
_OWN_COLUMNS = ("history", "count", "removed", "comment")
# The counts and covariates in one file.
_MOST_NUMBERS = 5 * MAX_ROWS

Groups: TypeAlias = Sequence[object] | Mapping[str, Sequence[object]] | pd.DataFrame | None


class _Record(NamedTuple):
    """One record as it is written: a history and then numbers, and the comments about it."""

    line: int
    fields: list[str]
    comments: list[str]

    def quoted(self) -> str:
        """Show the record in a message."""
        return f"Line {self.line} reads {' '.join(self.fields)[:60]!r}"


class _Columns(NamedTuple):
    """All of a file's records. `numbers` has a row for each, and `comments` go by that row."""

    lines: Array
    histories: Array
    numbers: Array
    comments: dict[int, str]


def read_inp(
    path: Source,
    *,
    groups: Groups = None,
    covariates: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read capture histories from an input file of program MARK, for ``tlf.histories``.

    Each record is a history, a count for each group and then any covariates, and ends with a
    semicolon. A negative count is of animals that were removed at their last capture. The file
    does not say where the counts end, so name the `groups` or the `covariates`.

    Parameters
    ----------
    path : str, path or open file
        The ``.inp`` file.
    groups : list, dict or DataFrame, optional
        A label for each column of counts, which gives the column ``group``; or several columns of
        labels, as in ``{"sex": ["M", "M", "F", "F"], "site": [1, 2, 1, 2]}``. Given only
        `covariates`, several groups are called ``group 1``, ``group 2`` and so on.
    covariates : str or list of str, optional
        A name for each number after the counts.
    encoding : str, optional
        As in `read_table`.

    Returns
    -------
    pandas.DataFrame
        A row for each record and group with animals, indexed by its line in the file. It has
        ``history``, ``count``, ``removed``, the groups and the covariates. ``comment`` holds what
        stood between ``/*`` and ``*/`` on a record's line, if any record had that.

    Raises
    ------
    RecordError
        If a record is malformed, or its numbers do not match `groups` and `covariates`.

    Examples
    --------
    >>> import io, tagloss
    >>> file = io.StringIO("/* bird 7 */ 1101 1 0;  1010 4 -2;")
    >>> tagloss.read_inp(file, groups={"sex": ["M", "F"]})["count"].tolist()
    [1, 4, 2]
    """
    content, was_text = read_content(path, row_end=";")
    file = _read_columns(as_utf8(content, "utf-8" if was_text else encoding).decode())
    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    width = file.numbers.shape[1]
    if groups is None and covariates is None and width > 1:
        raise RecordError(
            f"Each history is followed by {width} numbers, which may be counts of groups or "
            "covariates. Name them in order, as in groups=['male', 'female'] and "
            "covariates=['weight']."
        )
    labels = _group_labels(groups, width, names)
    counts = file.numbers[:, : len(labels)]
    not_whole = (counts != np.round(counts)) | (np.abs(counts) >= 2**53)
    if not_whole.any():
        line = file.lines[not_whole.any(axis=1)][0]
        raise RecordError(
            f"Line {line} has {counts[not_whole][0]:g} where a whole number of animals belongs. "
            "If that is a covariate, name it with covariates=."
        )
    check_shape(rows=int(np.count_nonzero(counts)))
    record, group = np.nonzero(counts)
    columns = {
        "history": file.histories[record].tolist(),
        "count": np.abs(counts[record, group]).astype(np.int64),
        "removed": counts[record, group] < 0,
    }
    for name, column in labels.items():
        columns[name] = column.array[group]
    for place, name in enumerate(names, len(labels)):
        columns[name] = file.numbers[record, place]
    if file.comments:
        columns["comment"] = [file.comments.get(row, "") for row in record.tolist()]
    return pd.DataFrame(columns, pd.Index(file.lines[record], name="line"))


def _records(text: str) -> Iterator[_Record]:
    """Yield each record, with the comments on its lines."""
    line = 1
    begun: _Record | None = None
    # A comment after the last semicolon of a line is about that record, so it waits until then.
    ended: _Record | None = None
    comments: list[str] = []
    for match in _TOKEN.finditer(text + "\n"):
        token = match[0]
        if token == "\n":
            if begun is None:
                if ended is not None:
                    ended.comments.extend(comments)
                comments = []
            if ended is not None:
                yield ended
            ended = None
            line += 1
        elif token.startswith("/*"):
            if len(token) < 4 or not token.endswith("*/") or "/*" in token[2:-1]:
                raise RecordError(f"The comment that begins on line {line} needs its closing */.")
            comments.append(" ".join(token[2:-2].split()))
            line += token.count("\n")
        elif token != ";":
            if begun is None:
                begun = _Record(line, [], [])
            begun.fields.append(token)
        elif begun is not None:
            if ended is not None:
                yield ended
            begun.comments.extend(comments)
            ended = begun
            begun = None
            comments = []
        if begun is not None and len(begun.fields) + len(comments) > MAX_COLUMNS:
            raise RecordError(
                f"The record on line {begun.line} has more than the limit of {MAX_COLUMNS:,} "
                "fields. End each record with a semicolon."
            )
    if begun is not None:
        raise RecordError(
            f"The record on line {begun.line} does not end with a semicolon. Add it, or check "
            "that the file is complete."
        )


def _read_columns(text: str) -> _Columns:
    """Check each record, and store it compactly, since a file may hold millions."""
    lines = array("q")
    widths = array("q")
    numbers = array("d")
    histories = []
    spellings: dict[str, str] = {}
    comments = {}
    for row, record in enumerate(_records(text)):
        history, *figures = record.fields
        if not _HISTORY.fullmatch(history) or not all(map(_NUMBER.fullmatch, figures)):
            raise RecordError(
                f"{record.quoted()}, and a record is a history and then numbers, as in "
                "'1101 1 0 12.5;'. Put any other text between /* and */."
            )
        lines.append(record.line)
        widths.append(len(figures))
        numbers.extend(map(float, figures))
        # Like histories share one string.
        histories.append(spellings.setdefault(history, history))
        if record.comments:
            comments[row] = " ".join(record.comments)
        if len(numbers) > _MOST_NUMBERS:
            raise RecordError(
                f"The file has more than the limit of {_MOST_NUMBERS:,} counts and covariates. "
                "Remove the covariates that you do not need, or group like histories."
            )
    if not histories:
        raise RecordError("The file holds no histories. A record looks like '1101 1;'.")
    width = max(int(np.bincount(widths).argmax()), 1)
    if widths.count(width) < len(widths):
        odd = next(record for record in _records(text) if len(record.fields) != width + 1)
        raise RecordError(
            f"{odd.quoted()}, which is {len(odd.fields)} fields where {width + 1} are expected. "
            "Is a semicolon or a count missing?"
        )
    table = np.asarray(numbers).reshape(-1, width)
    return _Columns(np.asarray(lines), np.array(histories, dtype=object), table, comments)


def _group_labels(groups: Groups, width: int, covariates: list[str]) -> pd.DataFrame:
    """Return a row of labels for each column of counts. A record has `width` numbers in all."""
    if isinstance(groups, Mapping | pd.DataFrame):
        columns = dict(groups.items())
    elif groups is not None:
        columns = {"group": groups}
    elif width - len(covariates) > 1:
        columns = {"group": [f"group {k + 1}" for k in range(width - len(covariates))]}
    else:
        columns = {}
    shapes = {np.shape(np.asarray(labels, dtype=object)) for labels in columns.values()}
    shape = shapes.pop() if shapes else (1,)
    if shapes or len(shape) != 1:
        raise RecordError("groups= needs a list with a label for each column of counts.")
    size = shape[0]
    if size == 0 or size + len(covariates) != width:
        raise RecordError(
            f"Each history is followed by {width} numbers, but groups= and covariates= account for "
            f"{size} counts and {len(covariates)} covariates."
        )
    taken = pd.Index([*_OWN_COLUMNS, *columns, *covariates])
    if not taken.is_unique:
        raise RecordError(
            f"The name {listing(taken[taken.duplicated()])} is taken. Choose another."
        )
    return pd.DataFrame({name: list(labels) for name, labels in columns.items()}, range(size))
