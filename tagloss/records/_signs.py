"""Encounters from written histories, such as ``++,+-,0,--`` or ``2201``."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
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


@dataclass(frozen=True)
class Captures:
    """The captures in a table's histories, in order of history and occasion.

    Rows with the same history and mark are read once, as one of the `sources`' groups. `lengths`
    and `marked` have a value for each group: its occasions, and whether it has a permanent mark.
    The other arrays have a row for each capture: its group, its occasion, and a sign for each tag,
    which is ``!`` if it is unreadable.
    """

    sources: GroupedRows
    lengths: Array
    marked: Array
    history: Array
    occasion: Array
    signs: Array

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

        @cache
        def signs_of(cell: str) -> str:
            return _read_cell(cell, meanings, width)

        group, first, histories = _split(columns, marked, coded=meanings is not None)
        sizes = []
        seen = bytearray()
        written = bytearray()
        for cells in histories:
            signs = [signs_of(cell) for cell in cells]
            sizes.append(len(signs))
            seen.extend(map(bool, signs))
            written.extend("".join(signs).encode())

        lengths = np.array(sizes, dtype=int)
        ends = np.cumsum(lengths)
        positions = np.flatnonzero(np.array(seen, dtype=np.uint8))
        history = np.searchsorted(ends, positions, side="right")
        return cls(
            sources=GroupedRows(ledger, columns, group),
            lengths=lengths,
            marked=marked[first],
            history=history,
            occasion=positions - (ends - lengths)[history],
            signs=np.array(written, dtype=np.uint8).view("S1").reshape(-1, width),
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


def _read_cell(cell: str, meanings: Mapping[str, str] | None, width: int) -> str:
    """Return the signs of one occasion, or nothing if the animal was not seen."""
    unreadable = "!" * width
    if meanings is not None:
        return meanings.get(_fields.key(cell), "" if cell == "0" else unreadable)
    signs = cell.lower().translate(_DASHES).replace("?", "u")
    if set(signs) == {"0"}:
        return ""
    if len(signs) == width and set(signs) <= _SIGNS:
        return signs
    return unreadable


def _split(
    columns: list[pd.Series], marked: Array, *, coded: bool
) -> tuple[Array, Array, Iterator[list[str]]]:
    """Return each row's group of like rows, the first row of each, and each one's occasions."""
    if len(columns) > 1:
        cells = [_fields.keys(column) for column in columns]
        group, first = _columns.group_codes([*cells, marked], len(marked))
        return group, first, ([column[row] or "0" for column in cells] for row in first)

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
