"""When each of an animal's tags was put on: read from a builder's columns, or inferred.

Arrays about tags have the shape (places in the released label, rows).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Combination, contains
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._tables.units import DAYS_IN

# The builders write these columns, and the models read them unasked. Each name goes on with the
# place of a tag in the released label, from 1. TAGGING then ends in "_" and a covariate's name,
# and holds the value that the covariate had when that tag was put on.
APPLIED = "tagloss_applied_"
KEPT = "tagloss_kept_"
TAGGING = "tagloss_tagging_"

_UNIT_RATIOS = np.array([one / other for one in DAYS_IN.values() for other in DAYS_IN.values()])


class Tags(NamedTuple):
    """When each tag was put on, and whether it stayed.

    Like tags are in order of age. NaN is unknown, and places beyond a label repeat its first.
    """

    applied: Array
    kept: Array


def same_moment(one: Array, other: Array) -> Array:
    """Compare times, allowing for the rounding of a CSV file."""
    return np.abs(one - other) <= 1e-9 * np.abs(other)


def nearest_unit_ratio(ratios: Array) -> Array:
    """Return the exact ratio of two units of time that is within 2% of each ratio, or NaN."""
    exact = np.full(len(ratios), np.nan)
    for candidate in _UNIT_RATIOS:
        exact[np.abs(ratios / candidate - 1) < 0.02] = candidate
    return exact


def read_tags(
    data: pd.DataFrame, labels: list[Combination], released: Array, recaptured: Array, entry: Array
) -> Tags | None:
    """Read the columns that a builder writes for retagged animals; None if they tell nothing."""
    if f"{APPLIED}1" not in data:
        return None
    places = max(map(len, labels), default=0)
    if not places:
        return None
    applied = read_by_place(data, APPLIED, places)
    kept = read_by_place(data, KEPT, places)
    original = np.isnan(applied).all(axis=0) & np.isnan(kept).all(axis=0)
    applied[:, original] = 0
    applied = np.where(same_moment(applied, entry), entry, applied)

    tag_types = _types_by_place(labels, places)[:, released]
    present = tag_types < places
    order = np.lexsort([np.nan_to_num(applied, nan=-1.0), tag_types], axis=0)
    applied = np.take_along_axis(applied, order, axis=0)
    kept = np.take_along_axis(kept, order, axis=0)
    applied = np.where(present, applied, applied[0])
    kept = np.where(present, kept, 0)

    _check_applied(data, applied, entry)
    _check_kept(data, labels, released, recaptured, kept)
    return Tags(applied, kept) if (applied != 0).any() else None


def read_by_place(data: pd.DataFrame, stem: str, places: int) -> Array:
    """Read the columns whose names are `stem` and a place, with NaN for any that is absent."""
    values = np.full((places, len(data)), np.nan)
    for place in range(places):
        name = f"{stem}{place + 1}"
        if name in data:
            values[place] = _columns.read_numbers(data[name])
    return values


def _types_by_place(labels: list[Combination], places: int) -> Array:
    """Return, for each place in each label, where its type begins, or `places` beyond the label.

    The last column is for an unknown label, whose code is -1.
    """
    tag_types = np.full((places, len(labels) + 1), places)
    for code, tags in enumerate(labels):
        tag_types[: len(tags), code] = [tags.index(tag) for tag in tags]
    return tag_types


def _check_applied(data: pd.DataFrame, applied: Array, entry: Array) -> None:
    wrong = np.any((applied < 0) | (applied > entry), axis=0)
    if not wrong.any() and _in_a_longer_unit(applied, entry):
        wrong = np.any(applied > 0, axis=0)
    fix = f"If you changed the unit of time and entry, change that of each {APPLIED}... column too."
    _columns.check_rows(data[f"{APPLIED}1"], wrong, "a tag not put on at an earlier sighting", fix)


def _in_a_longer_unit(applied: Array, entry: Array) -> bool:
    """Say whether the times of retagging meet those of the sightings only after rescaling."""
    retagged = (applied > 0) & (entry > 0)
    if not retagged.any():
        return False
    moments = applied[retagged]
    factor = (np.broadcast_to(entry, applied.shape)[retagged] / moments).min()
    if factor < 1.001:
        return False
    if nearest_unit_ratio(np.array([factor]))[0] > 1:
        return True
    # A tag may have been put on in a row that was left out, so one match can be chance.
    rescaled = np.unique(moments) * factor
    sightings = np.unique(entry[entry > 0])
    return len(rescaled) >= 3 and bool(among(rescaled, sightings).all())


def among(times: Array, sorted_times: Array) -> Array:
    """Mark the times that are the same moment as one of `sorted_times`, which is not empty."""
    place = np.searchsorted(sorted_times, times * (1 - 1e-9))
    return same_moment(times, sorted_times[np.minimum(place, len(sorted_times) - 1)])


def _check_kept(
    data: pd.DataFrame, labels: list[Combination], released: Array, recaptured: Array, kept: Array
) -> None:
    known = np.flatnonzero(~np.isnan(kept).any(axis=0) & (released >= 0) & (recaptured >= 0))
    keys = [released[known], recaptured[known], *kept[:, known]]
    first_of_each_kind = _columns.group_codes(keys, len(known))[1]
    for row in known[first_of_each_kind]:
        tags = labels[released[row]]
        left = tuple(tag for place, tag in enumerate(tags) if kept[place, row])
        if left != labels[recaptured[row]]:
            raise RecordError(
                f"In row {data.index[row]}, the {KEPT}... columns do not agree with the tags at "
                "recapture. Correct the source, and build the records again."
            )


def has_extra_tag(labels: list[Combination], codes: Array, others: Array) -> Array:
    """Mark where the label in `codes` has a tag that the one in `others` lacks. Neither is -1."""
    pair, distinct = pd.factorize(codes * len(labels) + others)
    extra = []
    for both in distinct.tolist():
        code, other = divmod(both, len(labels))
        extra.append(not contains(labels[other], labels[code]))
    return np.array(extra, dtype=bool)[pair]


def infer_tags(records: CheckedRecords, previous: Array, wanted: Array) -> Tags | None:
    """Infer the tags' ages in the `wanted` rows from their labels; None if they show no retagging.

    `previous` is the same animal's row before, or -1. A tag that a row begins with, and that the
    previous row did not end with, was put on between the two. Once some animal is seen to have
    been retagged, any animal may have been, in time that no row covers.
    """
    entry = records.rows.entry
    linked = np.flatnonzero(wanted & (previous >= 0))
    ended_with = records.recaptured[previous[linked]]
    if not has_extra_tag(records.labels, records.released[linked], ended_with).any():
        return None

    present = records.present()
    applied = np.zeros(present.shape)
    applied[:, wanted & (entry > 0)] = np.nan
    continues = linked[same_moment(entry[linked], records.rows.time[previous[linked]])]
    following = np.full(len(entry), -1)
    following[previous[continues]] = continues
    # Go forward through all animals at once, one sighting at a time.
    earlier = np.setdiff1d(previous[continues], continues)
    while len(earlier):
        later = following[earlier]
        _carry_ages_forward(records, applied, earlier, later)
        earlier = later[following[later] >= 0]

    applied = np.where(present, applied, applied[0])
    return Tags(applied, _kept_where_told(records, applied))


def _carry_ages_forward(
    records: CheckedRecords, applied: Array, earlier: Array, later: Array
) -> None:
    """Fill in `applied` for the `later` rows, each of which goes on from an `earlier` one."""
    codes = [records.released[earlier], records.recaptured[earlier], records.released[later]]
    kind, first = _columns.group_codes(codes, len(later))
    for code, example in enumerate(first):
        began, ended, begins = (records.labels[each[example]] for each in codes)
        rows = later[kind == code]
        for tag in set(begins):
            old = applied[_places_of(tag, began)][:, earlier[kind == code]]
            carried = min(ended.count(tag), begins.count(tag), len(old))
            if 0 < carried < len(old):
                # Which of like tags stayed is unknown, and matters if their ages differ.
                old = np.where(_all_alike(old), old, np.nan)
            for rank, place in enumerate(_places_of(tag, begins)):
                applied[place, rows] = old[rank] if rank < carried else records.rows.entry[rows]


def _kept_where_told(records: CheckedRecords, applied: Array) -> Array:
    """Return whether each tag stayed, with NaN where only some of like tags of unlike ages did."""
    kept = records.stayed().astype(float)
    pair, first = _columns.group_codes([records.released, records.recaptured], len(records.rows))
    for code, example in enumerate(first):
        began = records.labels[records.released[example]]
        ended = records.labels[records.recaptured[example]]
        rows = np.flatnonzero(pair == code)
        for tag in set(ended):
            if ended.count(tag) < began.count(tag):
                places = _places_of(tag, began)
                untold = rows[~_all_alike(applied[places][:, rows])]
                kept[np.array(places)[:, None], untold] = np.nan
    return kept


def _places_of(tag: str, tags: Combination) -> list[int]:
    return [place for place, each in enumerate(tags) if each == tag]


def _all_alike(applied: Array) -> Array:
    """Mark the rows whose tags were all put on at one known time, or all at an unknown one."""
    return np.ptp(np.nan_to_num(applied, nan=-1.0), axis=0) == 0
