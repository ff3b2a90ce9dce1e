"""Records as arrays: the rows that a model uses, and an account of those that it does not."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Combination, Notation
from tagloss._types import ColumnName, Selection

# The numbers released of each combination that shares a row's denominator.
Pool = Mapping[Combination, float]


@dataclass(frozen=True)
class Rows:
    """What the chances of the outcomes depend on, with one value for each row.

    `time` is NaN for an animal never returned. `time` and `entry` count from the animal's first
    tagging. `pool` indexes `pools`.
    """

    covariates: dict[str, Any]
    time: Array
    entry: Array
    permanent: Array
    pool: Array
    pools: list[Pool]
    # The start of each row's interval, where outcomes are averaged over it.
    earliest: Array | None = None
    # After retagging: when each tag was put on, with shape (places in the label, rows), and
    # whether the record tells which of like tags stayed.
    applied: Array | None = None
    told: Array | None = None
    # Whether the row's loss happened at `time`.
    exact: Array | None = None
    # Under frailty: the number of the row's past, and the tags lost in it; -1 for no past.
    past: Array | None = None
    earlier_losses: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def midpoint(self) -> Array:
        """Each row's time, or the middle of its interval."""
        return self.time if self.earliest is None else (self.time + self.earliest) / 2

    @property
    def oldest(self) -> Array:
        """The age at `time` of each row's oldest tag."""
        return self.time if self.applied is None else self.time - self.applied.min(axis=0)

    @property
    def youngest(self) -> Array:
        """The age at `entry` of each row's youngest tag."""
        return self.entry if self.applied is None else self.entry - self.applied.max(axis=0)

    def columns(self) -> list[_columns.Covariate]:
        """Return everything that tells one row from another."""
        columns: list[_columns.Covariate] = []
        for array in _arrays_of(self).values():
            columns.extend(np.atleast_2d(array))
        return [*columns, *self.covariates.values()]

    def take(self, picks: Selection) -> Rows:
        """Select rows."""
        covariates = {name: column[picks] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **_take_arrays(self, picks))


@dataclass(frozen=True)
class CheckedRecords:
    """Records, each with its place in the caller's table (-1 for animals never returned).

    `released` and `recaptured` index `labels`. `names` gives the column behind each role.
    `left_out` counts the rows and animals set aside for each reason, and `left_out_notes` says
    what that means for the fit. Where animals are followed, `animal` has each record's code, and
    `whole` their records before those with one tag were set aside. After retagging, `kept` says
    whether each tag stayed, in the shape of `Rows.applied`.
    """

    rows: Rows
    labels: list[Combination]
    released: Array
    recaptured: Array
    count: Array
    position: Array
    notation: Notation
    source: pd.DataFrame
    names: dict[str, ColumnName]
    left_out: dict[str, tuple[int, int]] = field(default_factory=dict)
    animal: Array | None = None
    kept: Array | None = None
    whole: CheckedRecords | None = None
    left_out_notes: tuple[str, ...] = ()

    @property
    def animals(self) -> int:
        """The number of animals."""
        if self.animal is None:
            return int(self.count.sum())
        first_rows = np.unique(self.animal, return_index=True)[1]
        return int(self.count[first_rows].sum())

    @property
    def lost(self) -> Array:
        """The number of tags that each record's animals were seen to have lost."""
        gone = self.sizes(self.released) - self.sizes(self.recaptured)
        return np.where(np.isnan(self.rows.time), 0, gone)

    def present(self) -> Array:
        """Return whether each place in the released label has a tag: shape (places, records)."""
        places = np.arange(max(map(len, self.labels)))
        return places[:, None] < self.sizes(self.released)

    def stayed(self) -> Array:
        """Return whether each tag stayed: shape (places, records).

        Where `kept` does not say, the older of like tags did.
        """
        pair, first = _columns.group_codes([self.released, self.recaptured], len(self.released))
        by_pair = np.zeros((len(first), max(map(len, self.labels))), dtype=bool)
        for code, row in enumerate(first):
            tags = self.labels[self.released[row]]
            left = self.labels[self.recaptured[row]]
            for place, tag in enumerate(tags):
                by_pair[code, place] = tags[:place].count(tag) < left.count(tag)
        from_labels = by_pair[pair].T
        if self.kept is None:
            return from_labels
        return np.where(np.isnan(self.kept).any(axis=0), from_labels, self.kept == 1)

    @property
    def index(self) -> pd.Index:
        """The caller's label for each record."""
        if (self.position < 0).any():
            labels = np.append(self.source.index.to_numpy(dtype=object), "not returned")
            return pd.Index(labels[self.position])
        return self.source.index[self.position]

    def sizes(self, codes: Array) -> Array:
        """Return the number of tags behind each label code."""
        return np.array([len(tags) for tags in self.labels])[codes]

    def text(self, codes: Array) -> Array:
        """Return the label behind each code."""
        return np.array([self.notation.format(tags) for tags in self.labels], dtype=object)[codes]

    def take(self, picks: Selection) -> CheckedRecords:
        """Select records."""
        return replace(self, rows=self.rows.take(picks), **_take_arrays(self, picks))

    def with_rows(self, **changes: Any) -> CheckedRecords:
        """Return the records with some fields of `rows` changed."""
        return replace(self, rows=replace(self.rows, **changes))

    def set_aside(self, marked: Array, reason: str, note: str = "") -> CheckedRecords:
        """Leave out the marked records, count them, and keep a `note` on them for the summary."""
        if not marked.any():
            return self
        rows = len(np.unique(self.position[marked]))
        animals = int(np.nansum(self.count[marked]))
        left_out = {**self.left_out, reason: (rows, animals)}
        notes = (*self.left_out_notes, note) if note else self.left_out_notes
        return replace(self.take(~marked), left_out=left_out, left_out_notes=notes)

    def check(self, bad: Array, role: str, problem: str, fix: str) -> None:
        """Refuse the marked records, showing the column behind `role`."""
        if not bad.any():
            return
        if role in ("time", "entry"):
            shown = getattr(self.rows, role)
        else:
            shown = self.text(getattr(self, role))
        column = pd.Series(shown, index=self.index, name=self.names.get(role, role))
        _columns.refuse_rows(column, bad, problem, fix)

    def fingerprint(self) -> int:
        """Return a number that identifies the animals, however they are ordered or grouped.

        Saved fits hold it, so its arithmetic must not change.
        """
        rows = self.rows
        labels = _checksums(self.labels)
        pools = _checksums(_sorted_numbers(pool) for pool in rows.pools)
        released = labels[self.released]
        recaptured = labels[self.recaptured]
        if rows.exact is not None:
            released = released + rows.exact.astype(np.uint64)
        if rows.applied is not None:
            recaptured = recaptured + rows.applied.sum(axis=0).view(np.uint64)
        parts = [released, recaptured, pools[rows.pool]]
        for values in (np.nan_to_num(rows.time, nan=-1.0), rows.entry, rows.permanent):
            # Adding 0 turns -0.0 into 0.0.
            parts.append((np.asarray(values, dtype=float) + 0.0).view(np.uint64))
        mixed = np.zeros(len(rows), dtype=np.uint64)
        for part in parts:
            mixed = (mixed ^ part) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        return int((mixed * self.count.astype(np.uint64)).sum())


def _arrays_of(owner: Rows | CheckedRecords) -> dict[str, Array]:
    return {name: value for name, value in vars(owner).items() if isinstance(value, np.ndarray)}


def _take_arrays(owner: Rows | CheckedRecords, picks: Selection) -> dict[str, Any]:
    return {name: array[..., picks] for name, array in _arrays_of(owner).items()}


def _checksums(items: Iterable[object]) -> Array:
    return np.array([zlib.crc32(repr(item).encode()) for item in items], dtype=np.uint64)


def _sorted_numbers(pool: Pool) -> list[tuple[Combination, float]]:
    return sorted((tags, float(number)) for tags, number in pool.items())
