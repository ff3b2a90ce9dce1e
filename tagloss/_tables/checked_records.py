"""The one check of a table of records, whoever made it and whichever model reads it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, bias_note, check_choice, listing, warn
from tagloss._tables import animals as _animals
from tagloss._tables import columns as _columns
from tagloss._tables.labels import looks_like_words
from tagloss._tables.marks import read_marks
from tagloss._tables.record_arrays import CheckedRecords as CheckedRecords
from tagloss._tables.record_arrays import Pool as Pool
from tagloss._tables.record_arrays import Rows as Rows
from tagloss._tables.tag_ages import has_extra_tag
from tagloss._types import ColumnName

_READERS = {
    "time": _columns.read_times,
    "entry": _columns.read_times,
    "earliest": _columns.read_times,
    "count": _columns.read_counts,
    "permanent": read_marks,
    "exact": _columns.read_flags,
}
FILL_OR_DROP = 'Fill them in, or pass missing="drop".'


class _Blanks(NamedTuple):
    """A column, and which rows of the caller's table have a missing value in it."""

    column: pd.Series
    marked: Array


def check_records(
    source: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    covariates: Mapping[str, pd.Series],
    *,
    holds: Mapping[str, pd.Series] | None = None,
    missing: str = "drop",
    blank_advice: str = FILL_OR_DROP,
    position: Array | None = None,
    other_labels: Iterable[object] = (),
    follow: bool = False,
    first_returns: bool = False,
    unit: str | None = None,
) -> CheckedRecords:
    """Check the records and each animal's story, and leave out rows that cannot be used.

    Parameters
    ----------
    source : DataFrame
        The caller's table.
    roles : dict
        The columns ``released``, ``recaptured`` and ``time``, and any of ``count``, ``entry``,
        ``permanent``, ``exact``, ``earliest`` and ``animal``.
    covariates, holds : dict
        The columns that formulas use, and those of fixed values, in which a blank has a meaning.
    missing : {'drop', 'raise', 'none'}
        What to do with a row that has a missing value.
    blank_advice : str
        What to advise if such a row is refused.
    position : array, optional
        For a wide table, the row of `source` that each record comes from.
    other_labels : iterable
        Labels from elsewhere, such as the numbers released, that share the records' notation.
    follow : bool
        Whether to give replaced tags their own ages.
    first_returns : bool
        Whether to set aside all but each animal's first return.
    unit : str, optional
        The unit of time that the model needs.
    """
    check_choice("missing", missing, ("drop", "raise", "none"))
    if position is None:
        source, roles = _animals.in_one_unit(source, roles, unit)
    records, blanks = _read(source, roles, covariates, holds or {}, position, other_labels)

    records = _animals.follow_animals(records)
    _check_times(records)
    if follow:
        records = _animals.with_tag_ages(records)
    if first_returns:
        records = _animals.first_returns(records)

    records = _without_blanks(records, blanks, missing, blank_advice)
    if not records.count.all():
        records = records.take(records.count > 0)
    _check_outcomes(records)
    _check_counts_agree(records)
    _warn_if_labels_are_words(records)
    return _with_types_restored(records, covariates)


def tag_ages_in(
    table: pd.DataFrame, names: Mapping[str, ColumnName], released: pd.Series
) -> Array | None:
    """Return when each row's tags were put on, if the columns behind a fit's `names` tell it.

    It is for predictions, whose rows need not have outcomes or ids.
    """
    roles = {"released": released}
    for role in ("recaptured", "time", "entry", "animal"):
        if names.get(role) not in table.columns:
            return None
        roles[role] = table[names[role]]
    records = _read(table, roles, {}, {}, None, ())[0]
    return _animals.with_tag_ages(records).rows.applied


def _read(
    source: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    covariates: Mapping[str, pd.Series],
    holds: Mapping[str, pd.Series],
    position: Array | None,
    other_labels: Iterable[object],
) -> tuple[CheckedRecords, list[_Blanks]]:
    """Turn columns into arrays, and list the columns that have missing values."""
    size = len(roles["time"])
    (released, recaptured), labels, notation = _columns.read_labels(
        [roles["released"], roles["recaptured"]], others=other_labels
    )
    numbers = {role: _READERS[role](column) for role, column in roles.items() if role in _READERS}
    values = {name: _columns.read_covariate(column) for name, column in covariates.items()}

    blanks = [
        _Blanks(roles["released"], released < 0),
        _Blanks(roles["recaptured"], recaptured < 0),
    ]
    blanks += [_Blanks(roles[role], np.isnan(array)) for role, array in numbers.items()]
    blanks += [_Blanks(covariates[name], pd.isna(array)) for name, array in values.items()]

    values |= {name: _columns.read_numbers(column) for name, column in holds.items()}
    rows = Rows(
        covariates=values,
        time=numbers["time"],
        entry=numbers.get("entry", np.zeros(size)),
        permanent=numbers.get("permanent", np.zeros(size)) == 1,
        pool=released,
        pools=[{tags: 1.0} for tags in labels],
        earliest=numbers.get("earliest"),
    )
    animal = None
    if "animal" in roles:
        animal = _animals.read_animals(roles["animal"], numbers.get("entry"), rows.time)
    records = CheckedRecords(
        rows=rows,
        labels=labels,
        released=released,
        recaptured=recaptured,
        count=numbers.get("count", np.ones(size)),
        position=np.arange(size) if position is None else position,
        notation=notation,
        source=source,
        names={role: column.name for role, column in roles.items()},
        animal=animal,
    )
    if "exact" in numbers and labels:
        ends_in_loss = (records.lost > 0) & (rows.time > 0)
        records = records.with_rows(exact=(numbers["exact"] == 1) & ends_in_loss)
    return records, [each for each in blanks if each.marked.any()]


def _without_blanks(
    records: CheckedRecords, blanks: list[_Blanks], missing: str, advice: str
) -> CheckedRecords:
    """Leave out the rows that have a missing value, and say so."""
    if not blanks:
        return records
    if len(blanks[0].marked) > len(records.rows):
        # Blanks do not matter in rows that have been set aside already.
        blanks = [
            _Blanks(column.iloc[records.position], marked[records.position])
            for column, marked in blanks
            if marked[records.position].any()
        ]
        return _without_blanks(records, blanks, missing, advice)
    if missing != "drop":
        _columns.refuse_rows(*blanks[0], "missing values", advice)

    # A wide table's row goes whole: its other counts alone would misstate the proportions.
    places = np.unique(records.position[np.any([each.marked for each in blanks], axis=0)])
    dropped = np.isin(records.position, places)
    names = list(dict.fromkeys(each.column.name for each in blanks))
    reason = f"a missing value in {listing(map(repr, names))}"
    if dropped.all():
        return records.set_aside(dropped, reason)

    bias = _describe_bias(records, dropped)
    sentences = [
        f"Left out {len(places):,} of {len(records.source):,} rows for {reason}: "
        f"{listing(records.source.index[places], 5)}."
    ]
    if records.names["recaptured"] in names:
        sentences.append('A blank is unknown; write "none" for an animal that had no tags.')
    warn(" ".join([*sentences, bias]), RecordWarning)
    return records.set_aside(dropped, reason, f"Rows with {reason} were left out, and {bias}")


def _describe_bias(records: CheckedRecords, dropped: Array) -> str:
    """Say how the losses among the dropped records compare with those among the rest."""
    known = (records.released >= 0) & (records.recaptured >= 0) & (records.count > 0)
    count = np.where(known, records.count, 0)
    if not count[dropped].any():
        return "their losses cannot be counted."
    before = records.sizes(records.released)
    showed_loss = records.sizes(records.recaptured) < before
    could_show_loss = showed_loss | (before > 1) | records.rows.permanent
    lost = count[dropped & showed_loss].sum()
    total = count[dropped & could_show_loss].sum()
    return bias_note(
        f"{lost:,.0f} of them showed a loss",
        lost,
        total,
        count[~dropped & showed_loss].sum(),
        count[~dropped & could_show_loss].sum(),
        # Then the estimate moves one way, however long these animals were at liberty.
        direction_known=lost in (0, total),
    )


def _check_times(records: CheckedRecords) -> None:
    fix = "Both are tag ages, counted from the first tagging, and they must be in the same unit."
    late = records.rows.entry > records.rows.time
    # A row without tags known, or without animals, is left out anyway.
    late &= (records.released >= 0) & (records.recaptured >= 0) & (records.count > 0)
    records.check(late, "entry", "an entry later than the recapture", fix)


def _check_outcomes(records: CheckedRecords) -> None:
    rows = records.rows
    if not len(rows):
        return
    fix = "An animal without tags tells nothing of shedding; drop those rows."
    records.check(records.sizes(records.released) == 0, "released", "no tags", fix)
    records.check(
        has_extra_tag(records.labels, records.recaptured, records.released),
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
    records.check(
        (rows.entry == rows.time) & (rows.entry > 0) & (records.released != records.recaptured),
        "time",
        "a tag lost in no time after a re-release",
        "Correct the times, or drop those rows.",
    )
    if rows.exact is not None:
        records.check(
            rows.exact & ~rows.permanent,
            "time",
            "an exact time of loss, for an animal that is known only by its tags,",
            "Animals that are watched stay known without their tags: pass permanent=True, or a "
            "column that marks all of them, whether or not they lost a tag.",
        )


def _check_counts_agree(records: CheckedRecords) -> None:
    if records.animal is None or "count" not in records.names:
        return
    previous = _animals.previous_rows(records)
    records.check(
        (previous >= 0) & (records.count != records.count[previous]),
        "released",
        "a count that differs among the rows of one animal",
        "With a count, an id stands for that many like animals. Give other animals other ids.",
    )


def _warn_if_labels_are_words(records: CheckedRecords) -> None:
    if records.notation.words or not looks_like_words(records.labels):
        return
    fullest = max(records.labels, key=len)
    warn(
        f"Each character of a label in {records.names['released']!r} counts as a tag, so some "
        f"animals have the {len(fullest)} tags {listing(fullest)}. If the labels are names, "
        "give each type one letter, or join the names with +, as in 'dart+roto'. If they are "
        f"separate tags, write {'+'.join(fullest)!r} to say so.",
        RecordWarning,
    )


def _with_types_restored(
    records: CheckedRecords, covariates: Mapping[str, pd.Series]
) -> CheckedRecords:
    """Turn whole numbers and flags that were floats for their blanks back into what they were."""
    values = dict(records.rows.covariates)
    for name, column in covariates.items():
        if column.dtype.kind == "b":
            values[name] = values[name].astype(bool)
        elif column.dtype.kind in "iu":
            values[name] = values[name].astype(np.int64)
    return records.with_rows(covariates=values)


def informative(records: CheckedRecords) -> CheckedRecords:
    """Set aside the animals that could only have been seen with their one tag."""
    single = (records.sizes(records.released) == 1) & ~records.rows.permanent
    used = records.set_aside(single, "one tag and no permanent mark")
    if records.animal is None or not single.any():
        return used
    of_used_animals = np.isin(records.animal, records.animal[~single])
    return replace(used, whole=records.take(of_used_animals))


def require_animals(records: CheckedRecords) -> None:
    """Refuse a sample with nothing left in it."""
    if len(records.count):
        return
    reasons = "; ".join(f"{rows:,} rows had {why}" for why, (rows, _) in records.left_out.items())
    raise RecordError(
        f"There are no usable rows: {reasons or 'the table holds no animals'}. A conditional fit "
        "needs animals with two or more tags or a permanent mark, and no missing values."
    )
