"""What a model needs of each animal's story, beyond what holds for any table of records.

Everything here is quiet on sound records. Otherwise it gives the model the right value, or names
what is missing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.checks import known_ages
from tagloss._design.parameters import Parameters
from tagloss._design.specification import changes_with_age
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._formulas.syntax import Formula
from tagloss._limits import MAX_TAGS
from tagloss._recaptures.pasts import hides_a_loss, tells_new_from_old
from tagloss._tables import animals as _animals
from tagloss._tables import columns as _columns
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._tables.tag_ages import APPLIED, TAGGING, read_by_place
from tagloss._types import ColumnName
from tagloss.records._left_out import dropped_last_tags

_LIKE_ENTRY = re.compile(r"(time|age)?_?(at|of)?_?entry_?(time|age|years|days)?|t_?start")
_LIKE_ID = re.compile(r"(animal|fish|individual|seal|turtle|shark|bird)?[_.]?id|animal|individual")


def warn_of_unused_columns(records: CheckedRecords, used: Iterable[object]) -> None:
    """Warn of columns that seem to hold a part of the story which the model was not given."""
    taken = [*used, *records.names.values()]
    if "count" not in records.names:
        _columns.warn_of_unused_counts(records.source, taken)
    unused = {
        name: _columns.name_before_merge(name)
        for name in records.source.columns.tolist()
        if name not in taken
    }
    message = _renamed_by_merge(records.source, unused)
    if message is None and "entry" not in records.names and records.names["time"] is not None:
        message = _unused_entry(records, unused) or _unused_ids(records, unused)
    if message is not None:
        warn(message, RecordWarning)


def _renamed_by_merge(table: pd.DataFrame, unused: Mapping[ColumnName, str]) -> str | None:
    for name, plain in unused.items():
        if plain.startswith((APPLIED, _animals.ANIMAL)) and plain not in table:
            return (
                f"A merge has renamed {plain} to {name!r}, so the model cannot follow the animals "
                "and their tags. Give the column its name back."
            )
    return None


def _unused_entry(records: CheckedRecords, unused: Mapping[ColumnName, str]) -> str | None:
    for name, plain in unused.items():
        if _LIKE_ENTRY.fullmatch(plain) and _could_be_entry(records, records.source[name]):
            return (
                f"Column {name!r} looks like an entry, but every row is taken to begin at the "
                f"tagging. If it is one, pass entry={name!r}. If not, rename or drop it."
            )
    return None


def _unused_ids(records: CheckedRecords, unused: Mapping[ColumnName, str]) -> str | None:
    if records.animal is not None:
        return None
    for name, plain in unused.items():
        if _LIKE_ID.fullmatch(plain) and _repeats(records, records.source[name]):
            return (
                f"Column {name!r} seems to show animals that were seen again, but there is no "
                "entry, so every row is taken as another animal. If they were, pass "
                f"animal={name!r}. If not, rename or drop the column."
            )
    return None


def _could_be_entry(records: CheckedRecords, column: pd.Series) -> bool:
    values = _columns.numbers_or_nan(column)[records.position]
    impossible = (values < 0) | (values > records.rows.time)
    return bool((values > 0).any() and not impossible.any())


def _repeats(records: CheckedRecords, column: pd.Series) -> bool:
    """Say whether a column has many values, of which some come back at other times."""
    if column.is_unique:
        return False
    codes, ids = _columns.factorize(column.iloc[records.position])
    known = codes >= 0
    if not 10 <= len(ids) < known.sum():
        return False
    sightings = _columns.group_codes([codes[known], records.rows.time[known]], known.sum())[1]
    return len(sightings) == known.sum()


def at_own_tagging(
    covariates: Mapping[str, pd.Series], table: pd.DataFrame, formulas: Sequence[Formula]
) -> dict[str, pd.Series]:
    """Give covariates, such as the tagger, the value that they had when a row's tags were put on.

    Loss at tagging concerns only the newest tags. In other formulas a number, such as length,
    stays that of the first tagging, and so does whatever describes the animal's frailty.
    """
    result = dict(covariates)
    for name, column in covariates.items():
        if f"{TAGGING}1_{column.name}" not in table or f"{APPLIED}1" not in table:
            continue
        users = [each for each in formulas if name in each.variables or name == each.group]
        parameters = [each.name.lower() for each in users]
        if not users or any(each.startswith(("frailty", "report")) for each in parameters):
            continue
        only_retain = all(each.startswith("retain") for each in parameters)
        if only_retain or _has_levels(name, column, users):
            result[name] = _value_at_tagging(column, table, newest_only=only_retain)
    return result


def _has_levels(name: str, column: pd.Series, formulas: Sequence[Formula]) -> bool:
    if column.dtype.kind not in "iuf":
        return True
    as_levels = re.compile(rf"\bC\(\s*{re.escape(name)}\s*[,)]")
    return any(name == each.group or as_levels.search(each.right) for each in formulas)


def _value_at_tagging(column: pd.Series, table: pd.DataFrame, *, newest_only: bool) -> pd.Series:
    """Return the value at the tagging of each row's newest tag, or else of its oldest."""
    by_place = []
    for place in range(1, MAX_TAGS + 1):
        name = f"{TAGGING}{place}_{column.name}"
        if name not in table:
            break
        by_place.append(table[name].to_numpy(dtype=object))
    own = column.to_numpy(dtype=object)
    # Row 0 is the column itself, and the others are the places in the label.
    codes, values = _columns.factorize(pd.Series(np.concatenate([own, *by_place]), dtype=object))
    codes = codes.reshape(len(by_place) + 1, len(own))
    first_value = codes[0]
    tag_value = codes[1:]
    applied = read_by_place(table, APPLIED, len(by_place))

    if ((applied == 0) & (tag_value >= 0) & (first_value >= 0) & (tag_value != first_value)).any():
        warn(
            f"{column.name!r} has been changed since the records were built, so new tags are given "
            f"its value at the first tagging. Change the {TAGGING}... columns in the same way, or "
            "change it before you build the records.",
            RecordWarning,
        )
        return column

    tag_value = np.where(applied == 0, first_value, tag_value)
    if newest_only:
        which = np.nan_to_num(applied, nan=-np.inf).argmax(axis=0)
    else:
        which = np.nan_to_num(applied, nan=np.inf).argmin(axis=0)
    chosen = tag_value[which, np.arange(len(own))]
    described = _has_tagging_values(table, codes[1:]) & (applied > 0).any(axis=0)
    chosen = np.where(described, chosen, first_value)
    mixed = described & (np.isfinite(applied) & (tag_value != chosen)).any(axis=0)
    if mixed.any() and not newest_only:
        warn(
            f"In {mixed.sum():,} rows the tags were put on under different values of "
            f"{column.name!r}, and all are given that of the oldest. Differences between its "
            "levels then come out too small. To compare them, leave out the rows in which the "
            f"{TAGGING}... columns disagree.",
            RecordWarning,
        )
    result = pd.Series(
        np.array([*values, None], dtype=object)[chosen], column.index
    ).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(dict.fromkeys([*column.cat.categories, *values]))
        result = result.astype(pd.CategoricalDtype(levels, column.cat.ordered))
    elif column.dtype.kind in "iu" and not result.hasnans and (result % 1 == 0).all():
        result = result.astype(column.dtype)
    return result.rename(column.name)


def _has_tagging_values(table: pd.DataFrame, tag_value: Array) -> Array:
    """Mark the animals that have any value, as those of a joined table without them have not."""
    filled = np.any(tag_value >= 0, axis=0)
    if _animals.ANIMAL not in table:
        return filled
    animal = _columns.factorize(table[_animals.ANIMAL])[0]
    return filled | np.isin(animal, animal[filled & (animal >= 0)])


def fit_story_to_model(records: CheckedRecords, parameters: Parameters) -> CheckedRecords:
    """Return the records that these parameters can use, and warn of what would mislead them."""
    _check_last_tags(records)
    if records.rows.entry.any():
        if records.animal is None and records.rows.applied is None:
            _warn_of_hidden_retagging(records, parameters)
        records = _without_unknown_ages(records, parameters)
        if "frailty" in parameters.dependence.parameters:
            records = _without_incomplete_pasts(records)
    return _with_ages_filled_in(records, parameters)


def _check_last_tags(records: CheckedRecords) -> None:
    """Notice animals that are said to be known without tags, but whose last losses are missing."""
    rows = records.rows
    if not rows.permanent.all() or (records.sizes(records.recaptured) == 0).any():
        return
    if dropped_last_tags(records.source):
        message = (
            "The losses of animals' last tags were left out as the records were built, but this "
            "model takes every animal to be known without its tags, so shedding would come out too "
            "low. Build the records again with permanent=True."
        )
        # A table that marks its own rows may be the marked part of a study.
        if records.names["permanent"] in records.source and rows.exact is None:
            warn(message, RecordWarning)
            return
        raise RecordError(message)
    if rows.exact is None:
        return
    tags = records.sizes(records.released)
    exposure = records.count * tags * (rows.time - rows.entry)
    losses = records.count @ records.lost
    if not losses:
        return
    # The chance that every loss would fall where there was another tag, at one rate for all.
    share = exposure[tags > 1].sum() / exposure.sum()
    if len(set().union(*records.labels)) == 1 and share**losses < 1e-4:
        warn(
            f"None of {losses:,.0f} losses is of an animal's last tag, although such tags were "
            "watched for long. With exact=, animals count as permanent, so those losses must be in "
            'the table, as "none". Without them shedding comes out too low.',
            RecordWarning,
        )


def _warn_of_hidden_retagging(records: CheckedRecords, parameters: Parameters) -> None:
    """Without ids, retagging shows as more tags that begin rows at some time than end them."""
    if records.left_out or not tells_new_from_old(parameters):
        return
    rows = records.rows
    later = records.take(rows.entry > 0)
    earlier = records.take(np.isin(rows.time, later.rows.entry))
    moments = np.unique(later.rows.entry)

    def by_moment(times: Array, numbers: Array) -> Array:
        return np.bincount(np.searchsorted(moments, times), numbers, len(moments))

    beginning = by_moment(later.rows.entry, later.count)
    ending = by_moment(earlier.rows.time, earlier.count)
    # A table with rows left out, or with animals that enter late, shows nothing either way.
    if (beginning > ending).any():
        return
    tags_beginning = by_moment(later.rows.entry, later.count * later.sizes(later.released))
    tags_ending = by_moment(earlier.rows.time, earlier.count * earlier.sizes(earlier.recaptured))
    if (tags_beginning > tags_ending).any():
        warn(
            "More tags begin rows than end the rows before them, so some animals were retagged. "
            "This model needs each tag's own age: pass animal=, the column that says which rows "
            "are one animal. Until then new tags are taken to be as old as the first.",
            RecordWarning,
        )


def _without_unknown_ages(records: CheckedRecords, parameters: Parameters) -> CheckedRecords:
    """Set aside the rows with a tag of unknown age, if the hazard changes with age."""
    rows = records.rows
    if rows.applied is None or rows.told is None or not changes_with_age(parameters):
        return records
    unknown = np.any(np.isnan(rows.applied), axis=0)
    # Where the records do not tell like tags apart, `known_ages` refuses, and says how they can.
    if not unknown.any() or not rows.told.all():
        return records
    if unknown.all():
        raise RecordError(
            "Every row has a tag of unknown age, and this hazard changes with age. Fit a constant "
            "rate, or add the rows in which the tags were put on."
        )
    note = (
        f"Left out {unknown.sum():,} of {len(unknown):,} rows, because the hazard changes with age "
        "and they have a tag of unknown age: one that was already on at first sight, or that may "
        "have been put on between two rows. A constant rate can use them."
    )
    warn(note, RecordWarning)
    used = records.set_aside(unknown, "a tag of unknown age", note)
    whole = records.whole
    if whole is not None and whole.rows.applied is not None:
        whole = whole.take(~np.any(np.isnan(whole.rows.applied), axis=0))
    return replace(used, whole=whole)


def _with_ages_filled_in(records: CheckedRecords, parameters: Parameters) -> CheckedRecords:
    if records.rows.applied is None:
        return records
    records = records.with_rows(applied=known_ages(records.rows.applied, parameters))
    if records.whole is None:
        return records
    return replace(records, whole=_with_ages_filled_in(records.whole, parameters))


def _without_incomplete_pasts(records: CheckedRecords) -> CheckedRecords:
    """Under frailty, set aside an animal's rows from the first gap that may hide a loss.

    Each row that remains is judged by all that came before it, so the estimates are not biased.
    """
    story = records if records.whole is None else records.whole
    if story.animal is None:
        return records
    after_gap = hides_a_loss(story)
    if not after_gap.any():
        return records
    first_gap = np.full(story.animal.max() + 1, np.inf)
    np.minimum.at(first_gap, story.animal[after_gap], story.rows.entry[after_gap])
    incomplete = records.rows.entry >= first_gap[records.animal]
    if not incomplete.any():
        return records
    cause = (
        "a time that no row covers, and in which the animal lost a tag or may have. Frailty judges "
        "each row by the animal's earlier losses"
    )
    advice = "Put back the rows that were filtered out, or that lack a covariate."
    if incomplete.all():
        raise RecordError(f"Every row comes after {cause}. {advice}")
    note = f"Left out {incomplete.sum():,} of {len(incomplete):,} rows that come after {cause}."
    warn(f"{note} They are rows {listing(records.index[incomplete], 5)}. {advice}", RecordWarning)
    used = records.set_aside(incomplete, "a gap in the animal's past", f"{note} {advice}")
    if records.whole is None:
        return used
    return replace(used, whole=story.take(story.rows.entry < first_gap[story.animal]))
