"""Encounters from written histories, such as ``++,+-,0,--`` or ``2201``."""

from __future__ import annotations

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.cells import OWN_PREFIX
from tagloss._limits import MAX_TAGS
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Notation
from tagloss.records import _fields, _tags
from tagloss.records._encounter_table import Encounters, tags_by_place
from tagloss.records._problems import GroupedRows, Ledger
from tagloss.records._runs import run_starts
from tagloss.records._tags import UNREAD

# Word processors turn a minus into a dash.
_DASHES = str.maketrans("\u2212\u2013", "--")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_SIGNS = set("+-ur")
# An occasion on which the animal was not looked for, as in program MARK.
NO_SURVEY = "."
# What a blank cell is read as, until it is known whether the table writes its zeros.
_BLANK = "NA"


@_fields.refusing_unstorable_cells
def as_table(data: object, history: object) -> tuple[object, object]:
    """Put histories that come alone into a table, and return it with the names of their columns.

    They may be a list of texts, or a matrix or a list of lists with a column for each occasion.
    """
    if not isinstance(data, list | tuple | np.ndarray | pd.Series):
        return data, history
    if isinstance(data, np.ndarray):
        data = data.tolist() if data.ndim else [data.item()]
    rows = list(data)
    if rows and all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        return _from_matrix(rows, history, data.index if isinstance(data, pd.Series) else None)
    if not isinstance(history, str):
        raise RecordError(
            "Give a list with a history for each animal, such as ['++,0,+-'], or a DataFrame with "
            "its columns named in history=."
        )
    if isinstance(data, pd.Series):
        return data.to_frame(history), history
    return pd.DataFrame({history: pd.Series(rows, dtype=object).infer_objects()}), history


def _from_matrix(
    rows: list[Sequence[object]], history: object, index: pd.Index | None
) -> tuple[pd.DataFrame, list[object]]:
    """Return a table with a column for each occasion, and their names, which `history` may give."""
    occasions = len(rows[0])
    for number, row in enumerate(rows):
        if len(row) != occasions:
            raise RecordError(
                f"Row 0 of the histories has {occasions} occasions, and row {number} has "
                f"{len(row)}. Give every animal an entry for each occasion, with 0 before its "
                "first sighting."
            )
    names = _fields.as_list(history)
    if names is None:
        names = [f"occasion {number}" for number in range(1, occasions + 1)]
    if len(names) != occasions:
        raise RecordError(
            f"history= names {len(names)} columns, and the histories have {occasions}. Name each "
            "occasion, or leave history= out."
        )
    table = pd.DataFrame([list(row) for row in rows], index, names, dtype=object)
    return table.infer_objects(), names


def history_columns(
    data: pd.DataFrame, history: object, roles: Iterable[pd.Series | None]
) -> list[pd.Series]:
    """Return the columns that `history` names, but for any that have one of the `roles`.

    It may be all of ``data.columns``, among which are the counts and the library's own columns.
    """
    columns = _fields.columns_named(data, history, "history")
    taken = [column.name for column in roles if column is not None]
    occasions = []
    for column in columns:
        if column.name not in taken and not str(column.name).startswith(OWN_PREFIX):
            occasions.append(column)
    return occasions or columns


def read_types(tags: str | Sequence[str]) -> Array:
    """Return the type of the tag behind each sign."""
    names: object = tags
    if isinstance(tags, str):
        words = Notation.detect([tags]).words
        names = tags.split("+") if words else list("".join(tags.split()))
    if not isinstance(names, list | tuple) or not 0 < len(names) <= MAX_TAGS:
        raise RecordError(
            "tags= lists the type of the tag behind each sign, as in 'LR' or ['dart', 'roto']. "
            f"The limit is {MAX_TAGS} tags."
        )
    return np.array([_tags.checked_type(name) for name in names], dtype=object)


class Cells(NamedTuple):
    """Some cells of the histories, each as its group of like rows and its occasion."""

    history: Array
    occasion: Array


class _Kind(IntEnum):
    """What a cell of a history holds."""

    ZERO = 0
    CAPTURE = 1
    DOT = 2
    BLANK = 3


@dataclass(frozen=True)
class Captures:
    """The captures in a table's histories, in order of history and occasion.

    Rows with the same history and mark are read once, as one of the `sources`' groups. `lengths`
    and `marked` have a value for each group: its occasions, and whether it has a permanent mark.
    The other arrays have a row for each capture: its group, its occasion, and a sign for each tag,
    which is ``!`` if it is unreadable. `dots` and `blanks` have the group and the occasion of each
    cell that says that there was no survey: by a dot, or by a blank in a table that writes zeros.
    """

    sources: GroupedRows
    lengths: Array
    marked: Array
    history: Array
    occasion: Array
    signs: Array
    dots: Cells
    blanks: Cells

    @classmethod
    def read(
        cls,
        ledger: Ledger,
        columns: list[pd.Series],
        meanings: Mapping[str, str] | None,
        width: int,
        marked: Array,
    ) -> Captures:
        """Read histories of `width` tags, in signs, or in codes whose `meanings` are signs."""
        group, first, histories = _split(columns, marked, coded=meanings is not None)
        # Each distinct cell is read once, and gets the next code.
        code_of: defaultdict[str, int] = defaultdict(count().__next__)
        sizes = []
        of_each_cell = array("I")
        for cells in histories:
            sizes.append(len(cells))
            of_each_cell.extend(map(code_of.__getitem__, cells))
        codes = np.asarray(of_each_cell)
        readings = [_read_cell(cell, meanings, width) for cell in code_of]
        kinds = np.array([kind for kind, _ in readings], dtype=np.uint8)
        signs = np.array([written for _, written in readings], dtype=f"S{width}")
        if _Kind.ZERO not in kinds:
            kinds[kinds == _Kind.BLANK] = _Kind.ZERO
        kinds = kinds[codes]

        lengths = np.array(sizes, dtype=int)
        ends = np.cumsum(lengths)

        def cells_with(kind: _Kind) -> Cells:
            positions = np.flatnonzero(kinds == kind.value)
            history = np.searchsorted(ends, positions, side="right")
            return Cells(history, positions - (ends - lengths)[history])

        captures = cells_with(_Kind.CAPTURE)
        return cls(
            sources=GroupedRows(ledger, columns, group),
            lengths=lengths,
            marked=marked[first],
            history=captures.history,
            occasion=captures.occasion,
            signs=signs[codes[kinds == _Kind.CAPTURE.value]].view("S1").reshape(-1, width),
            dots=cells_with(_Kind.DOT),
            blanks=cells_with(_Kind.BLANK),
        )

    @property
    def usual_length(self) -> int:
        """The number of occasions that most rows have."""
        lengths = self.lengths[self.sources.group]
        return int(np.bincount(lengths[lengths > 0], minlength=1).argmax())

    def checked(self, occasions: int, unreadable: str) -> Captures:
        """Reject the histories that cannot be read, and return the captures of the others."""
        self.sources.reject(np.flatnonzero(self.lengths == 0), "unreadable history")
        self.sources.reject(np.flatnonzero(self.lengths != occasions), "wrong number of occasions")
        self.sources.reject(self.history[(self.signs == b"!").any(axis=1)], unreadable)
        kept = self.sources.sound[self.history]
        if kept.all():
            return self
        return replace(
            self, history=self.history[kept], occasion=self.occasion[kept], signs=self.signs[kept]
        )

    def encounters(self, types: Array, times: Array) -> Encounters:
        """Return an encounter for each capture. `times` are those of the occasions."""
        replaced = self.signs == b"r"
        present = (self.signs == b"+") | replaced
        first = run_starts(self.history)
        # A tag is put on where it replaces one, and where its place was never filled before.
        filled_before = np.cumsum(present, axis=0, dtype=np.int32) - present
        put_on = replaced | (present & (filled_before == filled_before[first]))
        tag = tags_by_place(self.history, present, put_on)
        tag[self.signs == b"u"] = UNREAD
        time = times[self.occasion]
        return Encounters(
            sources=self.sources,
            row=self.history,
            animal=self.history,
            time=time - time[first],
            moment=np.arange(len(time)),
            tag=tag,
            types=np.broadcast_to(types, tag.shape),
            notation=_tags.notation_for(types),
            put_on=put_on,
            marked=self.marked[self.history],
            observed=np.ones(len(time), dtype=bool),
            from_tagging=True,
        )


def _read_cell(cell: str, meanings: Mapping[str, str] | None, width: int) -> tuple[_Kind, str]:
    """Return what one occasion holds, and its signs if the animal was seen."""
    key = _fields.key(cell)
    if meanings is not None and key in meanings:
        return _Kind.CAPTURE if meanings[key] else _Kind.ZERO, meanings[key]
    if cell and not key:
        return _Kind.BLANK, ""
    if set(cell) == {NO_SURVEY}:
        return _Kind.DOT, ""
    if cell == "0" or (meanings is None and set(cell) == {"0"}):
        return _Kind.ZERO, ""
    signs = cell.lower().translate(_DASHES).replace("?", "u")
    if meanings is None and len(signs) == width and set(signs) <= _SIGNS:
        return _Kind.CAPTURE, signs
    unreadable = "!" * width
    return _Kind.CAPTURE, unreadable


def _split(
    columns: list[pd.Series], marked: Array, *, coded: bool
) -> tuple[Array, Array, Iterator[list[str]]]:
    """Return each row's group of like rows, the first row of each, and each one's occasions."""
    if len(columns) > 1:
        cells = [_fields.keys(column) for column in columns]
        group, first = _columns.group_codes([*cells, marked], len(marked))
        return group, first, ([column[row] or _BLANK for column in cells] for row in first)

    (column,) = columns
    codes, values = _columns.factorize(column)
    if coded and not all(isinstance(value, str) for value in values):
        raise RecordError(
            f"Column {column.name!r} holds numbers, so its histories may have lost leading zeros "
            "or last digits. Read it as text, with text=."
        )
    # The last text serves the blank rows.
    texts = [str(value).strip() for value in values] + [""]
    by_character = coded and not any(map(_SEPARATOR.search, texts))

    def occasions(text: str) -> list[str]:
        if by_character or not text:
            return list(text)
        return _SEPARATOR.split(text)

    group, first = _columns.group_codes([codes, marked], len(marked))
    return group, first, (occasions(texts[code]) for code in codes[first].tolist())
