"""Each animal's story: which rows are one animal, whether they agree, and what follows from them.

The story is read before any row is left out, so a label's code may be -1 and a time NaN.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, in_words, listing, warn
from tagloss._tables import columns as _columns
from tagloss._tables import tag_ages as _tag_ages
from tagloss._tables import units as _units
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._tables.tag_ages import (
    APPLIED,
    KEPT,
    Tags,
    has_extra_tag,
    read_tags,
    same_moment,
)

# The column in which the builders say which rows are one animal. The models read it unasked.
ANIMAL = "tagloss_animal"
# An entry of 0 is the tagging itself. Tags that were already on are first seen just after it.
INSTANT = 1e-12
# The reason for which `first_returns` sets a row aside.
LATER_RETURN = "an earlier return of the same animal"


def in_one_unit(
    table: pd.DataFrame, roles: Mapping[str, pd.Series], unit: str | None = None
) -> tuple[pd.DataFrame, Mapping[str, pd.Series]]:
    """Convert joined tables to the unit of time of the first row, or to the model's own `unit`."""
    if _units.DAYS not in table:
        return table, roles
    time = _columns.read_times(roles["time"])
    days = _columns.numbers_or_nan(table[_units.DAYS])
    factor = _factors_to_first_unit(roles["time"], time, days)
    known = _units.unit_of(days, time * factor)
    if unit is not None and known not in (None, unit):
        factor = factor * _units.DAYS_IN[str(known)] / _units.DAYS_IN[unit]
        reason = f"This model needs time in {unit}, and {roles['time'].name!r} is in another unit"
    elif (factor != 1).any():
        reason = f"The rows of {roles['time'].name!r} are in different units of time"
    else:
        return table, roles
    warn(
        f"{reason}, so all times are read in {unit or known or 'the unit of the first row'}. Any "
        "other time that you give must be in that unit too.",
        RecordWarning,
    )

    table = table.copy()
    converted = dict(roles)
    for role in ("time", "entry"):
        if role in roles:
            column = roles[role]
            values = _columns.read_times(column) * factor
            converted[role] = pd.Series(values, column.index, name=column.name)
            if column.name in table:
                table[column.name] = values
    for name in table.columns:
        if str(name).startswith(APPLIED):
            table[name] = _columns.read_numbers(table[name]) * factor
    return table, converted


def _factors_to_first_unit(column: pd.Series, time: Array, days: Array) -> Array:
    """Return what brings each row's time to the unit of the first row that tells its unit."""
    factor = np.ones(len(time))
    telling = (time > 0) & (days > 0)
    # One time for all rows is a stand-in, in a study that uses no times.
    if not telling.any() or np.ptp(time[telling]) == 0:
        return factor
    unit_in_days = days[telling] / time[telling]
    if unit_in_days.max() < 2 * unit_in_days.min():
        return factor
    ratios = _tag_ages.nearest_unit_ratio(unit_in_days / unit_in_days[0])
    in_other_unit = np.isfinite(ratios) & (ratios != 1)
    unexplained = np.isnan(ratios)
    # Times that were rounded or capped differ from their days by all sorts of ratios.
    if in_other_unit.sum() <= unexplained.sum():
        return factor
    factor[time > 2 * INSTANT] = np.nan
    factor[telling] = ratios
    _columns.check_rows(
        column,
        np.isnan(factor),
        "a time of unknown unit, in a table that mixes units of time,",
        "Build every table with the same unit=, or convert time and entry yourself.",
    )
    return factor


def in_order(animal: Array, entry: Array, time: Array) -> tuple[Array, Array]:
    """Return the rows in order of animal and time, and for each row the one before it, or -1."""
    order = np.lexsort([time, entry, animal])
    previous = np.full(len(order), -1)
    same_animal = animal[order[1:]] == animal[order[:-1]]
    previous[order[1:][same_animal]] = order[:-1][same_animal]
    return order, previous


def previous_rows(records: CheckedRecords) -> Array:
    """Return the row before each in its animal's story, or -1. Incomplete rows are passed over."""
    rows = records.rows
    previous = np.full(len(rows), -1)
    if records.animal is None:
        return previous
    labelled = (records.released >= 0) & (records.recaptured >= 0)
    complete = np.flatnonzero(labelled & (records.count != 0) & ~np.isnan(rows.time + rows.entry))
    before = in_order(records.animal[complete], rows.entry[complete], rows.time[complete])[1]
    previous[complete] = np.where(before >= 0, complete[before], -1)
    return previous


def overlapping(animal: Array, entry: Array, time: Array) -> Array:
    """Mark the rows that begin before their animal's previous row has ended."""
    return _begin_early(in_order(animal, entry, time)[1], entry, time)


def _begin_early(previous: Array, entry: Array, time: Array) -> Array:
    return (previous >= 0) & (entry < time[previous] * (1 - 1e-9))


def read_animals(column: pd.Series, entry: Array | None, time: Array) -> Array:
    """Return a code for each row's animal. `entry` is None if the table has none."""
    codes = _columns.factorize(column)[0]
    if column.name != ANIMAL:
        fix = "Give every animal an id, also those seen only once."
        _columns.check_rows(column, codes < 0, "a missing animal", fix)
        return codes
    # A builder gives no ids if each row is an animal, and its table may have been joined to others.
    unused_codes = codes.max(initial=0) + 1 + np.arange(len(codes))
    codes = np.where(codes < 0, unused_codes, codes)
    if entry is None or _entry_was_erased(codes, entry, time):
        return _columns.group_codes([codes], len(codes))[0]
    # Joined tables may repeat their ids. Each tagging then begins another animal.
    taggings = pd.Series((entry <= INSTANT) & (time > INSTANT)).groupby(codes)
    repeated = taggings.transform("sum").to_numpy() > 1
    copy = np.where(repeated, taggings.cumsum().to_numpy(), 0)
    return _columns.group_codes([codes, copy], len(codes))[0]


def _entry_was_erased(codes: Array, entry: Array, time: Array) -> bool:
    """Say whether rows that all begin at 0 are one animal's, and not those of joined tables."""
    if (entry > INSTANT).any():
        return False
    repeats = len(codes) - len(pd.unique(codes))
    goes_on = (codes[1:] == codes[:-1]) & (time[1:] > time[:-1])
    return bool(goes_on.sum() > repeats / 2)


def follow_animals(records: CheckedRecords) -> CheckedRecords:
    """Check that each animal's rows agree, and supply an entry that follows from them."""
    if records.animal is None:
        return records
    previous = previous_rows(records)
    # One time for all rows is a stand-in, in a study that uses no times.
    if (previous < 0).all() or np.nanmin(records.rows.time) == np.nanmax(records.rows.time):
        return records
    if "entry" not in records.names:
        return _with_inferred_entry(records, previous)
    _check_unit_of_entry(records, previous)
    if _from_builder(records):
        return records

    rows = records.rows
    continues = (previous >= 0) & same_moment(rows.entry, rows.time[previous])
    _warn_of_vanished_tags(records, previous, continues)
    after_loss, lost_again = _losses_after_retagging(records, previous, continues)
    others = (records.released >= 0) & (records.recaptured >= 0) & ~after_loss
    usual = (np.sum(records.lost[others] > 0) + 1) / (others.sum() + 2)
    always_lost_again = lost_again.sum() == after_loss.sum() >= 8
    if always_lost_again and usual ** after_loss.sum() < 1e-4:
        warn(
            f"In all {after_loss.sum():,} rows that follow a loss, {records.names['released']!r} "
            "lists the lost tag and it is lost again. That would count one loss many times, so "
            "each row is taken to begin with the tags seen last. Write those as released.",
            RecordWarning,
        )
        return _beginning_with_tags_seen_last(records, previous, continues)
    return records


def _from_builder(records: CheckedRecords) -> bool:
    """Say whether a builder has already followed the tags from row to row."""
    table = records.source
    return records.names["animal"] == ANIMAL or ANIMAL in table or f"{APPLIED}1" in table


def _with_inferred_entry(records: CheckedRecords, previous: Array) -> CheckedRecords:
    """Begin each row where the previous one ended, if that is the one way to read the table."""
    time = records.rows.time
    later = previous >= 0
    if (time[later] == time[previous[later]]).any():
        return records
    after_loss, lost_again = _losses_after_retagging(records, previous, later)
    first_tags_repeated = False
    if not _from_builder(records):
        # Times out of order may be the lengths of the intervals.
        if (previous[later] > np.flatnonzero(later)).any():
            return records
        relabelled = (records.released[later] != records.released[previous[later]]).any()
        # Watched animals may have a row for each of their tags.
        if "exact" in records.names and not relabelled:
            return records
        if after_loss.any() and not relabelled:
            first_tags_repeated = lost_again.sum() == after_loss.sum()
            # A lost tag that is sometimes back may have been overlooked, and not replaced.
            if not first_tags_repeated and lost_again.sum() > after_loss.sum() / 2:
                return records

    warn(
        f"{later.sum():,} rows are of an animal that was seen before, and there is no entry. Each "
        "is taken to begin at the animal's previous time, with all times counted from its first "
        "tagging. If that is not so, or rows have been left out, give entry=.",
        RecordWarning,
    )
    records = replace(records, names={**records.names, "entry": "entry"})
    if first_tags_repeated:
        records = records.with_rows(entry=np.where(later, time[previous], 0))
        return _beginning_with_tags_seen_last(records, previous, later)
    # A row with unknown tags is left out later, but its sighting still ends an interval.
    dated = np.flatnonzero(~np.isnan(time))
    before = in_order(np.asarray(records.animal)[dated], time[dated], time[dated])[1]
    entry = np.zeros(len(time))
    entry[dated] = np.where(before >= 0, time[dated][before], 0)
    return records.with_rows(entry=entry)


def _losses_after_retagging(
    records: CheckedRecords, previous: Array, marked: Array
) -> tuple[Array, Array]:
    """Among the marked rows, find those that begin with a lost tag, and those that lose it too."""
    rows = np.flatnonzero(marked)
    seen_last = records.recaptured[previous[rows]]
    after_loss = np.zeros(len(marked), dtype=bool)
    after_loss[rows] = has_extra_tag(records.labels, records.released[rows], seen_last)
    lost_again = after_loss.copy()
    lost_again[rows] &= ~has_extra_tag(records.labels, records.recaptured[rows], seen_last)
    return after_loss, lost_again


def _beginning_with_tags_seen_last(
    records: CheckedRecords, previous: Array, marked: Array
) -> CheckedRecords:
    released = np.where(marked, records.recaptured[previous], records.released)
    records = replace(records.with_rows(pool=released), released=released)
    return records.set_aside(marked & (records.sizes(released) == 0), "no tag left to lose")


def _check_unit_of_entry(records: CheckedRecords, previous: Array) -> None:
    """Refuse entries that fall short of the previous times by one and the same factor."""
    rows = records.rows
    early = _begin_early(previous, rows.entry, rows.time) & (rows.entry > 2 * INSTANT)
    if not early.any() or early.sum() < np.sum(previous >= 0) / 2:
        return
    ratios = rows.time[previous[early]] / rows.entry[early]
    # After a row that was left out, the ratio is smaller.
    factor = ratios.max()
    alike = ratios > 0.98 * factor
    is_unit = _tag_ages.nearest_unit_ratio(np.array([factor]))[0] > 1
    # Rows that all begin at one time have one ratio, whatever made them overlap.
    several_entries = len(np.unique(rows.entry[early][alike])) > 1
    if alike.mean() > 0.5 and (is_unit or (several_entries and factor > 1.5)):
        records.check(
            early,
            "entry",
            f"an entry that is 1/{factor:.4g} of the animal's previous time",
            "If you changed the unit of time, change that of entry too.",
        )


def _warn_of_vanished_tags(records: CheckedRecords, previous: Array, continues: Array) -> None:
    rows = np.flatnonzero(continues)
    seen_last = records.recaptured[previous[rows]]
    vanished = rows[has_extra_tag(records.labels, seen_last, records.released[rows])]
    if len(vanished):
        warn(
            f"{len(vanished):,} rows begin without a tag that the animal's previous row ends with: "
            f"{listing(records.index[vanished], 5)}. The tag is taken to have been removed. If it "
            f"was lost, list it in {records.names['released']!r} of the row in which it went.",
            RecordWarning,
        )


def with_tag_ages(records: CheckedRecords) -> CheckedRecords:
    """Give each tag its own age, from a builder's columns or from retagging that the rows show."""
    table = records.source
    if not any(records.labels) or (records.animal is None and f"{APPLIED}1" not in table):
        return records
    if len(table) != len(records.rows):
        table = table.iloc[records.position]
    rows = records.rows
    described = _described_by_builder(records, table)
    tags = None
    if described.any():
        tags = read_tags(table, records.labels, records.released, records.recaptured, rows.entry)
    if records.animal is not None and rows.entry.any() and not described.all():
        previous = previous_rows(records)
        # Rows that overlap may not be one animal's, so they tell nothing of each other's tags.
        doubtful = records.animal[_begin_early(previous, rows.entry, rows.time) | described]
        wanted = ~np.isin(records.animal, doubtful)
        inferred = _tag_ages.infer_tags(records, previous, wanted)
        if tags is None:
            tags = inferred
        elif inferred is not None:
            tags = Tags(
                np.where(wanted, inferred.applied, tags.applied),
                np.where(wanted, inferred.kept, tags.kept),
            )
    if tags is None:
        return records

    already_on = (rows.entry == 0) & np.isnan(tags.applied).any(axis=0) & (records.released >= 0)
    records = records.with_rows(
        entry=np.where(already_on, INSTANT, rows.entry),
        time=np.where(already_on, np.maximum(rows.time, INSTANT), rows.time),
        applied=np.where(already_on & (tags.applied == 0), INSTANT, tags.applied),
        told=~np.isnan(tags.kept).any(axis=0),
    )
    return replace(records, kept=tags.kept)


def _described_by_builder(records: CheckedRecords, table: pd.DataFrame) -> Array:
    """Mark the rows whose tags a builder's columns describe."""
    if f"{APPLIED}1" not in table:
        return np.zeros(len(table), dtype=bool)
    names = [name for name in table.columns if str(name).startswith((APPLIED, KEPT))]
    described = table[names].notna().any(axis=1).to_numpy()
    most_tags = records.sizes(records.released[described & (records.released >= 0)]).max(initial=0)
    absent = [f"{APPLIED}{k}" for k in range(1, most_tags + 1) if f"{APPLIED}{k}" not in table]
    if absent:
        raise RecordError(
            f"The table has {APPLIED}1, but not {in_words(absent)}, which gives the age of another "
            f"tag. Keep all of the {APPLIED}... columns."
        )
    return described


def first_returns(records: CheckedRecords) -> CheckedRecords:
    """Set aside all but each animal's first return, for a model that follows it from its tagging.

    Which return is the first does not depend on the tags found then, so this biases nothing.
    """
    rows = records.rows
    if records.animal is not None:
        previous = in_order(records.animal, rows.entry, rows.time)[1]
        later = (previous >= 0) & ((rows.entry > 0) | (rows.time > rows.time[previous]))
    elif (rows.entry > 0).any():
        later = (rows.entry > 0) & _tag_ages.among(rows.entry, np.unique(rows.time))
    else:
        return records
    records = records.set_aside(
        later,
        LATER_RETURN,
        "This model follows animals from their tagging to their first return, so later returns "
        "were set aside. That does not bias the estimates.",
    )
    records.check(
        records.rows.entry > 0,
        "entry",
        "a re-release of an animal whose tagging and first return are not in the table",
        "This model follows animals from their tagging. Keep only rows with entry == 0, and count "
        "only their kind of animal as released; or use tlf.conditional.",
    )
    # Until its first return, an animal has only the tags that it was released with.
    return replace(records.with_rows(applied=None, told=None), kept=None)
