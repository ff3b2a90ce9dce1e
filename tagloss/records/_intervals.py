"""Records from encounters: the interval between each encounter and the next, tag by tag."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._limits import MAX_TAGS
from tagloss._tables.tag_ages import APPLIED, KEPT, TAGGING
from tagloss.records import _fields, _tags
from tagloss.records._encounter_table import Encounters, TagLives
from tagloss.records._left_out import BARE
from tagloss.records._runs import spread, starts

# An entry of 0 is the tagging itself. An interval that starts then in any other way, as at a second
# capture on that day or with a tag that was already on, starts this much later.
_INSTANT = 1e-12


@dataclass(frozen=True)
class Intervals:
    """The stretches between encounters.

    `first`, `start` and `end` are source rows: those of the animal's first encounter, and of the
    interval's two ends. The last four arrays have a column for each tag at the start, in the order
    of its label: when it was put on and whether it stayed (NaN if unknown), whether it is any other
    than a tag put on at time 0, and the source row that shows it put on or already on (-1 for no
    tag).
    """

    first: Array
    start: Array
    end: Array
    released: Array
    recaptured: Array
    entry: Array
    time: Array
    applied: Array
    kept: Array
    own_age: Array
    tagging: Array

    def take(self, picks: Array) -> Intervals:
        """Select intervals."""
        return replace(self, **{name: column[picks] for name, column in vars(self).items()})

    def roles(self) -> dict[str, Array]:
        """Return the columns that all records of intervals have."""
        return {
            "released": self.released,
            "recaptured": self.recaptured,
            "time": self.time,
            "entry": self.entry,
        }

    def tag_ages(self) -> dict[str, Array]:
        """Return the columns that give each tag its own age, unless all date from time 0."""
        columns = {}
        if self.own_age.any():
            for stem, table in ((APPLIED, self.applied), (KEPT, self.kept)):
                for place, column in enumerate(table.T, 1):
                    columns[f"{stem}{place}"] = column
        return columns

    def tagging_covariates(
        self, tables: Sequence[pd.DataFrame], skipped: Collection[Hashable]
    ) -> dict[str, Array]:
        """Return the value at each tag's own tagging, of each column in which that matters.

        `tables` are the sources. It matters where a later tagging has another value than the
        animal's first row.
        """
        intervals, places = np.nonzero((self.tagging >= 0) & (self.tagging != self.first[:, None]))
        if not len(intervals):
            return {}
        columns = {}
        for name in tables[0].columns:
            if name in skipped or str(name).startswith("tagloss_"):
                continue
            values = _end_to_end(tables, name)
            try:
                later = _fields.keys(values.iloc[self.tagging[intervals, places]])
                original = _fields.keys(values.iloc[self.first[intervals]])
            except (TypeError, RecordError):
                # A column of lists or the like can be no covariate.
                continue
            if ((later != original) & (later != "")).any():
                for place, rows in enumerate(self.tagging.T, 1):
                    columns[f"{TAGGING}{place}_{name}"] = values.reindex(rows).array
        return columns


def _end_to_end(tables: Sequence[pd.DataFrame], name: Hashable) -> pd.Series:
    """Return a column of some tables, numbered through, with blanks where a table lacks it."""
    parts = []
    start = 0
    for table in tables:
        if name in table and table[name].notna().any():
            parts.append(table[name].set_axis(pd.RangeIndex(start, start + len(table))))
        start += len(table)
    if not parts:
        return pd.Series(np.nan, pd.RangeIndex(start))
    return pd.concat(parts).reindex(pd.RangeIndex(start))


def follow(encounters: Encounters, overlooked: bool, *, told_apart: bool = True) -> Intervals:
    """Check each animal's story, and return the intervals that a model can use.

    Each begins with some tag, and ends at an encounter that was observed. Unless like tags are
    `told_apart`, it is not known which of them was lost.
    """
    encounters.check_story(overlooked)
    intervals, ends = _between(encounters, told_apart)
    # An animal without tags or a mark is known by its id alone. It goes on with any new tags.
    bare = (intervals.recaptured == "none") & ~encounters.marked[ends]
    listed = np.append(ends[bare], encounters.untagged(ends))
    encounters.sources.note(encounters.row[listed], BARE)
    if bare.any():
        return intervals.take(~bare)
    return intervals


def _between(encounters: Encounters, told_apart: bool) -> tuple[Intervals, Array]:
    """Return the intervals between the encounters in use, and the encounter that ends each."""
    used = encounters.fully_read()
    lives = encounters.lives(used)
    carried = _carried(lives, len(used))
    # Here `end` counts among the encounters in use, and `life` indexes `lives`.
    end = np.flatnonzero(~starts(encounters.animal[used]))
    end = end[carried[end - 1, 0] >= 0]
    life = carried[end - 1]
    on = life >= 0
    stayed = on & (lives.last[life] >= end[:, None])

    tagging, put_on_at, leaves_at = _ages(encounters, lives, used)
    applied = np.where(on, put_on_at[life], np.nan)
    own_age = on & (applied != 0)
    kept = np.where(on, stayed, np.nan)
    kind = np.where(on, lives.kind[life], -1)
    if not told_apart and own_age.any():
        _forget_which(life, kind, applied, kept)

    start = used[end - 1]
    end = used[end]
    intervals = Intervals(
        first=encounters.row[encounters.first[end]],
        start=encounters.row[start],
        end=encounters.row[end],
        released=_tags.spell(kind, lives.types, encounters.notation),
        recaptured=_tags.spell(np.where(stayed, kind, -1), lives.types, encounters.notation),
        entry=leaves_at[start],
        time=np.maximum(encounters.time[end], leaves_at[start]),
        applied=applied,
        kept=kept,
        own_age=own_age,
        tagging=np.where(on, encounters.row[tagging][life], -1),
    )
    observed = encounters.observed[end]
    if observed.all():
        return intervals, end
    return intervals.take(observed), end[observed]


def _ages(encounters: Encounters, lives: TagLives, used: Array) -> tuple[Array, Array, Array]:
    """Return each tag's first encounter and time of tagging, and when each encounter ends.

    A tag that was put on at an encounter that is left out still dates from it.
    """
    tagging = encounters.taggings()[lives.tag]
    already_on = tagging < 0
    tagging[already_on] = used[lives.first[already_on]]
    is_tagging = encounters.at_first.copy()
    if not encounters.from_tagging:
        is_tagging &= ~np.isin(encounters.first, encounters.first[tagging[already_on]])
    leaves_at = np.where(is_tagging, encounters.time, np.maximum(encounters.time, _INSTANT))
    put_on_at = leaves_at[tagging]
    put_on_at[already_on] = 0.0 if encounters.from_tagging else np.nan
    return tagging, put_on_at, leaves_at


def _carried(lives: TagLives, size: int) -> Array:
    """Return the tags on the animal after each encounter, by type and then age, padded with -1."""
    carried = lives.carried(size)
    most = carried.max(initial=1)
    if most > MAX_TAGS:
        raise RecordError(
            f"An animal would carry {most:,} tags at once, and the limit is {MAX_TAGS}. "
            "Several animals may share an id or a tag number."
        )
    by_type_and_age = np.lexsort((lives.first, lives.kind)).astype(np.int32)
    lengths = lives.last - lives.first + 1
    positions, steps = spread(lengths[by_type_and_age])
    life = by_type_and_age[positions]
    encounter = lives.first[life] + steps
    table = np.full((size, most), -1, dtype=np.int32)
    table[spread(carried)] = life[np.argsort(encounter, kind="stable")]
    return table


def _forget_which(life: Array, kind: Array, applied: Array, kept: Array) -> None:
    """Blank what was only assumed of like tags: which of them went, and so the others' ages.

    All four have a row for each interval and a column for each tag. The last two are changed.
    """
    fates_differ = np.zeros(life.shape, dtype=bool)
    ages_differ = np.zeros(life.shape, dtype=bool)
    for other in range(life.shape[1]):
        like = (kind == kind[:, [other]]) & (kind >= 0)
        fates_differ |= like & (kept != kept[:, [other]])
        ages_differ |= like & (applied != applied[:, [other]])
    intervals, places = np.nonzero(fates_differ & ages_differ)
    known_until = np.full(life.max() + 2, len(life))
    np.minimum.at(known_until, life[intervals, places], intervals)
    applied[np.arange(len(life))[:, None] > known_until[life]] = np.nan
    # A row with nothing known would read as original tags. Its like tags are interchangeable.
    some_age_known = ~np.isnan(applied).all(axis=1, keepdims=True)
    kept[fates_differ & some_age_known] = np.nan
