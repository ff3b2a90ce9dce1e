"""Checked records: the rows that a model uses, and an account of those that it does not."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _animals, _columns
from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, bias_note, check_choice, listing, warn
from tagloss._labels import Combination, Notation, contains, looks_like_words

# The numbers released of each combination that shares a row's denominator.
Pool = Mapping[Combination, float]


@dataclass(frozen=True)
class Rows:
    """What the outcome probabilities depend on. `time` is NaN for an animal never returned."""

    covariates: dict[str, Any]
    time: Array
    entry: Array
    permanent: Array
    pool: Array
    pools: list[Pool]
    # The start of each row's interval, where outcomes are averaged over it.
    earliest: Array | None = None
    # After retagging: when each tag was put on, as in `Tags`, and whether the record tells which
    # of like tags stayed. `time` and `entry` are then on the animal's clock.
    applied: Array | None = None
    told: Array | None = None
    # Whether the row's loss happened at `time`.
    exact: Array | None = None
    # Under frailty: the row's place among the histories, and the tags lost in it; -1 for none.
    history: Array | None = None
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

    def _arrays(self) -> dict[str, Array]:
        return {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}

    def columns(self) -> list[Any]:
        """Return everything that tells one row from another."""
        arrays = (line for array in self._arrays().values() for line in np.atleast_2d(array))
        return [*arrays, *self.covariates.values()]

    def take(self, picks: Any) -> Rows:
        """Select rows."""
        arrays: dict[str, Any] = {name: x[..., picks] for name, x in self._arrays().items()}
        covariates = {name: column[picks] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **arrays)


@dataclass(frozen=True)
class CheckedRecords:
    """Records, each with its place in the caller's table (-1 for animals never returned).

    `released` and `recaptured` index `labels`. `names` gives the column behind each role, and
    `left_out` the rows and animals set aside for each reason. Where animals are followed, `animal`
    has each record's code, and `whole` their records before any was set aside. `kept` is as in
    `Tags`.
    """

    rows: Rows
    labels: list[Combination]
    released: Array
    recaptured: Array
    count: Array
    position: Array
    notation: Notation
    source: pd.DataFrame
    names: dict[str, Any]
    left_out: dict[str, tuple[int, int]] = field(default_factory=dict)
    animal: Array | None = None
    kept: Array | None = None
    whole: CheckedRecords | None = None
    left_out_notes: tuple[str, ...] = ()

    @property
    def animals(self) -> int:
        """The number of animals."""
        once = slice(None) if self.animal is None else np.unique(self.animal, return_index=True)[1]
        return int(self.count[once].sum())

    @property
    def lost(self) -> Array:
        """The number of tags that each record's animals were seen to have lost."""
        gone = self.sizes(self.released) - self.sizes(self.recaptured)
        return np.where(np.isnan(self.rows.time), 0, gone)

    def stayed(self) -> Array:
        """Return whether each tag stayed, with a row for each place in the released label."""
        return _animals.stayed(self.labels, self.released, self.recaptured, self.kept)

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

    def take(self, picks: Any) -> CheckedRecords:
        """Select records."""
        arrays: dict[str, Any] = {
            name: x[..., picks] for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, rows=self.rows.take(picks), **arrays)

    def set_aside(self, marked: Array, reason: str) -> CheckedRecords:
        """Leave out the marked records, and count them."""
        if not marked.any():
            return self
        tally = (len(np.unique(self.position[marked])), int(np.nansum(self.count[marked])))
        return replace(self.take(~marked), left_out={**self.left_out, reason: tally})

    def check(self, bad: Array, role: str, problem: str, fix: str) -> None:
        """Refuse the marked records, showing the column behind `role`."""
        if bad.any():
            values = {"time": self.rows.time, "entry": self.rows.entry}.get(role)
            shown = self.text(getattr(self, role)) if values is None else values
            column = pd.Series(shown, index=self.index, name=self.names.get(role, role))
            _columns.refuse_rows(column, bad, problem, fix)

    def fingerprint(self) -> int:
        """Return a number that identifies the animals, however they are ordered or grouped."""

        def checksums(items: Any) -> Array:
            return np.array([zlib.crc32(repr(item).encode()) for item in items], dtype=np.uint64)

        rows, labels = self.rows, checksums(self.labels)
        pools = checksums(sorted((k, float(n)) for k, n in pool.items()) for pool in rows.pools)
        spans = [np.nan_to_num(rows.time, nan=-1.0), rows.entry, rows.permanent]
        parts = [labels[self.released], labels[self.recaptured], pools[rows.pool]]
        parts += [(np.asarray(span, dtype=float) + 0.0).view(np.uint64) for span in spans]
        if rows.exact is not None:
            parts[0] = parts[0] + rows.exact.astype(np.uint64)
        if rows.applied is not None:
            parts[1] = parts[1] + rows.applied.sum(axis=0).view(np.uint64)
        mixed = np.zeros(len(rows), dtype=np.uint64)
        for part in parts:
            mixed = (mixed ^ part) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        return int((mixed * self.count.astype(np.uint64)).sum())


def check_records(
    source: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    covariates: Mapping[str, pd.Series],
    *,
    holds: Mapping[str, pd.Series] | None = None,
    missing: str = "drop",
    position: Array | None = None,
    other_labels: Any = (),
    follow: bool = False,
) -> CheckedRecords:
    """Check the records, and leave out those with a missing value or no animals.

    `roles` holds the columns ``released``, ``recaptured`` and ``time``, and any of ``count``,
    ``entry``, ``permanent``, ``exact``, ``earliest`` and ``animal``. `holds` are columns of fixed
    values, in which a missing value has a meaning. `follow` reads the ages of replaced tags.
    """
    check_choice("missing", missing, ("drop", "raise", "none"))
    size = len(roles["time"])
    (released, recaptured), labels, notation = _columns.read_labels(
        [roles["released"], roles["recaptured"]], others=other_labels
    )
    readers = {
        "count": _columns.read_counts,
        **dict.fromkeys(("permanent", "exact"), _columns.read_flags),
    }
    values = {
        role: readers.get(role, _columns.read_times)(column)
        for role, column in roles.items()
        if role not in ("released", "recaptured", "animal")
    }
    columns = {name: _columns.read_covariate(column) for name, column in covariates.items()}
    gaps = [(roles["released"], released < 0), (roles["recaptured"], recaptured < 0)]
    gaps += [(roles[role], np.isnan(column)) for role, column in values.items()]
    gaps += [(covariates[name], pd.isna(column)) for name, column in columns.items()]
    columns |= {name: _columns.read_numbers(column) for name, column in (holds or {}).items()}
    rows = Rows(
        columns,
        values["time"],
        values.get("entry", np.zeros(size)),
        values["permanent"] == 1 if "permanent" in values else np.zeros(size, dtype=bool),
        released,
        [{tags: 1.0} for tags in labels],
        values.get("earliest"),
    )
    records = CheckedRecords(
        rows,
        labels,
        released,
        recaptured,
        values.get("count", np.ones(size)),
        np.arange(size) if position is None else position,
        notation,
        source,
        {role: column.name for role, column in roles.items()},
    )
    if "exact" in values:
        timed = (values["exact"] == 1) & (records.lost > 0) & (rows.time > 0)
        rows = replace(rows, exact=timed)
    tags = _animals.read_tags(source, labels, released, recaptured, rows.entry) if follow else None
    if tags is not None:
        rows = replace(rows, applied=tags.applied, told=np.isfinite(tags.kept.sum(axis=0)))
    animal = (
        _animals.read_animals(roles["animal"], rows.entry, rows.time) if "animal" in roles else None
    )
    records = replace(records, rows=rows, animal=animal, kept=tags and tags.kept)
    records = _without_gaps(records, [gap for gap in gaps if gap[1].any()], missing)
    if not records.count.all():
        records = records.take(records.count > 0)
    _check_outcomes(records)
    _check_animals(records)
    if not notation.words and looks_like_words(labels):
        fullest = max(labels, key=len)
        warn(
            f"Each character of a label in {roles['released'].name!r} counts as a tag, so some "
            f"animals have the {len(fullest)} tags {listing(fullest)}. If the labels are names, "
            "give each type one letter, or join the names with +, as in 'dart+roto'. If they are "
            f"separate tags, write {'+'.join(fullest)!r} to say so.",
            RecordWarning,
        )
    return _restore_types(records, covariates)


def _without_gaps(
    records: CheckedRecords, gaps: list[tuple[pd.Series, Array]], missing: str
) -> CheckedRecords:
    if not gaps:
        return records
    if missing != "drop":
        _columns.refuse_rows(*gaps[0], "missing values", 'Fill them in, or pass missing="drop".')
    # A wide table's row goes whole: its other counts alone would misstate the proportions.
    places = np.unique(records.position[np.any([bad for _, bad in gaps], axis=0)])
    where = listing(dict.fromkeys(repr(column.name) for column, _ in gaps))
    kept = records.set_aside(np.isin(records.position, places), f"a missing value in {where}")
    if len(kept.count):
        advice = ' A blank is unknown; write "none" for an animal that had no tags.'
        untagged = any(column.name == records.names["recaptured"] for column, _ in gaps)
        note = (
            f"Left out {len(places):,} of {len(records.source):,} rows for a missing value in "
            f"{where}: {listing(records.source.index[places], 5)}.{advice * untagged} "
            + _bias(records, np.isin(records.position, places))
        )
        warn(note, RecordWarning)
        kept = replace(kept, left_out_notes=(note,))
    return kept


def _bias(records: CheckedRecords, dropped: Array) -> str:
    """Say which way leaving out some records moves the rate."""
    known = (records.released >= 0) & (records.recaptured >= 0) & (records.count > 0)
    count, lost = np.where(known, records.count, 0), records.lost > 0
    sums = [count[x].sum() for x in (dropped & lost, dropped, ~dropped & lost, ~dropped)]
    known = sums[0] in (0, sums[1])
    return bias_note(f"{sums[0]:,.0f} of them showed a loss", *sums, direction_known=known)


def _check_animals(records: CheckedRecords) -> None:
    rows, animal = records.rows, records.animal
    if rows.exact is not None:
        records.check(
            rows.exact & ~rows.permanent,
            "time",
            "an exact time of loss, for an animal that is known only by its tags,",
            "Animals that are watched stay known without their tags: pass permanent=True, or a "
            "column that marks all of them, whether or not they lost a tag.",
        )
    if animal is None:
        return
    before = _animals.in_order(animal, rows.entry, rows.time)[1]
    fix = "With a count, an id stands for that many like animals. Give other animals other ids."
    unequal = (before >= 0) & (records.count != records.count[before])
    records.check(unequal, "released", "a count that differs among the rows of one animal", fix)


def _restore_types(records: CheckedRecords, covariates: Mapping[str, pd.Series]) -> CheckedRecords:
    """Turn whole numbers and flags that were floats for their gaps back into what they were."""
    columns = dict(records.rows.covariates)
    for name, column in covariates.items():
        if column.dtype.kind in "iub":
            columns[name] = columns[name].astype(bool if column.dtype.kind == "b" else np.int64)
    return replace(records, rows=replace(records.rows, covariates=columns))


def _check_outcomes(records: CheckedRecords) -> None:
    rows, labels = records.rows, records.labels
    fix = "An animal without tags tells nothing of shedding; drop those rows."
    records.check(records.sizes(records.released) == 0, "released", "no tags", fix)
    pairs, distinct = pd.factorize(records.released * len(labels) + records.recaptured)
    possible = [contains(labels[k // len(labels)], labels[k % len(labels)]) for k in distinct]
    records.check(
        ~np.array(possible, dtype=bool)[pairs],
        "recaptured",
        "a tag that was never applied",
        f"It must list tags that {records.names['released']!r} lists too, or be 'none'. "
        "For status codes, use tagloss.records.from_status.",
    )
    records.check(
        (records.sizes(records.recaptured) == 0) & ~rows.permanent,
        "recaptured",
        "an animal without tags",
        "It can be recognised only by a permanent mark: pass permanent=True, or a column's name, "
        "if all such animals would have been recognised; otherwise drop those rows.",
    )
    fix = "Both are tag ages, counted from the first tagging."
    records.check(rows.entry > rows.time, "entry", "an entry later than the recapture", fix)
    records.check(
        (rows.entry == rows.time) & (rows.entry > 0) & (records.released != records.recaptured),
        "time",
        "a tag lost in no time after a re-release",
        "Correct the times, or drop those rows.",
    )


def informative(records: CheckedRecords) -> CheckedRecords:
    """Set aside the animals that could only have been seen with their one tag."""
    single = (records.sizes(records.released) == 1) & ~records.rows.permanent
    used = records.set_aside(single, "one tag and no permanent mark")
    if records.animal is None or not single.any():
        return used
    return replace(used, whole=records.take(np.isin(records.animal, records.animal[~single])))


def require_animals(records: CheckedRecords) -> None:
    """Refuse a sample with nothing left in it."""
    if len(records.count):
        return
    reasons = "; ".join(f"{rows:,} rows had {why}" for why, (rows, _) in records.left_out.items())
    raise RecordError(
        f"There are no usable rows: {reasons or 'the table holds no animals'}. A conditional fit "
        "needs animals with two or more tags or a permanent mark, and no missing values."
    )
