"""Records from a table of releases and a table of recaptures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.roles import unused_name, without_roles
from tagloss._tables import columns as _columns
from tagloss._tables.columns import ROLES, find_role
from tagloss.records import _fields, _links, _tags
from tagloss.records._encounter_table import overlooks
from tagloss.records._fields import SHEET_ROW
from tagloss.records._fillers import find_fillers
from tagloss.records._intervals import Intervals
from tagloss.records._left_out import LEFT_OUT
from tagloss.records._log import Log
from tagloss.records._occasions import DEFAULT_UNIT
from tagloss.records._problems import DUPLICATE, OF_TWO_ANIMALS, UNKNOWN_TAGS, Ledger
from tagloss.records._result import Records, animal_role, finish, mark_role, showing_loss
from tagloss.records._runs import earliest_rows, found_in
from tagloss.records._tags import ABSENT, LOST, UNREAD, TagColumns
from tagloss.records._times import TOO_EARLY, DateColumns, Liberty, ReleaseDate

# The order of an animal's rows on one day.
_TAGGING = 0
_RECAPTURE = 1
_LATER_RELEASE = 2
# Misread numbers are hardly ever seen again. Where this share of new ones is, they are new tags.
_SEEN_AGAIN = 0.2


@_fields.refusing_unstorable_cells
def from_tag_numbers(
    releases: pd.DataFrame,
    recaptures: pd.DataFrame,
    *,
    tags: Mapping[str, str],
    recapture_tags: Sequence[str] | None = None,
    animal: str | Sequence[str] | None = None,
    time: str | None = None,
    release_date: ReleaseDate = None,
    recapture_date: DateColumns = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    lost: Sequence[object] = LOST,
    unknown: Sequence[object] = (),
    new_tags: Mapping[str, str] | None = None,
    came_back: str = "problem",
    by: str | Sequence[str] | None = None,
    max_gap: float | None = None,
    strata: str | Sequence[str] | None = None,
    permanent: bool | str | None = None,
    errors: str = "raise",
) -> Records:
    """Build records by joining a table of recaptures to a table of releases.

    A tag is known by its number, in whichever column it was written at recapture. An animal that
    is caught several times gives successive intervals. It is retagged by a later row of `releases`,
    or by a new number in `recaptures`. Such a number could be misread, so it counts only if it is
    seen again, if a fifth of the new numbers are, or if `new_tags` names its column.

    Parameters
    ----------
    releases, recaptures : pandas.DataFrame
        The tables. A row of `recaptures` with no tags and no date is an animal never recaptured.
    tags : dict
        The type of the tag in each column of `releases`: ``{"left": "L", "right": "R"}``, or
        ``{"tag1": "A", "tag2": "A"}`` for like tags. A value may also name a column of types.
    recapture_tags : list of str, optional
        The columns of tag numbers in `recaptures`, if they have other names.
    animal : str or (str, str), optional
        The column of animal ids, or its name in each table. Rows without an id, and by default
        all rows, are joined on their tag numbers.
    time : str, optional
        The column of `recaptures` that holds times since the first tagging, in place of the dates.
        By default ``time``. Without that or dates, the study has no times.
    release_date, recapture_date : str or list of str, optional
        In its own table, a column of dates or three columns: the year, the month and the day. The
        release date may also be one date for all animals.
    unit, dayfirst
        As in `from_status`.
    lost : list
        The cells that mean no tag; ``""`` is a blank. If it is not listed, a blank is unknown.
    unknown : list
        More cells that mean a tag was not read, besides ``UNK`` and any with ``#``, ``?`` or ``*``.
    new_tags : dict, optional
        Columns of tags put on at a recapture, each with the column of the tag that it replaces, as
        in ``{"new_left": "left"}``. The replaced tag counts as lost. A column may name itself.
        Otherwise a number among the old tags that the animal was never given is a problem.
    came_back : {'problem', 'overlooked'}
        Whether a tag that is seen after a recapture without it is a fault, or was there all along.
        If so, two checks of an animal on one day are taken together.
    by, max_gap
        As in `from_sightings`. Both tables need the columns of `by`.
    strata : str or list of str, optional
        Columns of `releases` by which to count the numbers released.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column of `releases` that says so.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning.

    Returns
    -------
    Records
        Indexed like `recaptures`, with the ``release_row`` and the columns of both tables. A name
        that both have stays with the release, and the recapture's gains ``_recapture``. Its
        ``releases`` counts first releases without a problem, for `tagloss.SimultaneousRelease`.
        An interval that ends at a second release has no index label.

    Notes
    -----
    Case and spaces in a tag number are ignored, but ``007`` is not ``7``. A word such as
    ``missing``, a ``0``, or a filler such as ``9999`` that turns up on one animal after another is
    a problem until you list it in `lost` or `unknown`. Codes of letters are accepted where the
    other tags are written that way too.

    A tag that was there at a recapture, but not at that day's second release, was taken off and is
    no loss. If new tags are added beside old ones that stay on, list their columns in `tags` and
    not in `new_tags`.
    """
    # An array that is not named for one table has the releases and the recaptures end to end.
    out = Ledger(releases, "releases")
    back = Ledger(recaptures, "recaptures")
    size = len(out)
    if not size:
        raise RecordError("releases has no rows, so no recapture can be matched.")
    overlooked = overlooks(came_back)
    _links.check_max_gap(max_gap, has_ids=animal is not None)
    columns = _tag_columns(out.data, back.data, tags, recapture_tags, new_tags)
    (applied, seen), texts = _tags.read_tags(columns, lost, unknown)
    types = _tags.read_types(out.data, tags)
    id_columns = _id_columns(out.data, back.data, animal)
    liberty = _read_liberty(out.data, back.data, time, release_date, recapture_date, dayfirst)
    length = liberty.recapture.unit_length(unit)
    start = liberty.release.values
    clock = np.concatenate([start, liberty.recapture.values])
    back.sound &= ~_fields.blank(liberty.recapture.columns + seen.columns)

    group = _fields.read_groups([out, back], by)
    ids = _fields.animal_codes(id_columns, group) if id_columns else np.full(len(clock), -1)
    fillers = find_fillers(_stacked(applied, seen), texts, ids, clock, group)
    del texts
    applied = applied.without(fillers, out)
    seen = seen.without(fillers, back)
    numbers = _fields.within(_stacked(applied, seen), group)
    applied = replace(applied, numbers=numbers[:size, : applied.width])
    seen = replace(seen, numbers=numbers[size:])
    links = _links.split_at_gaps(numbers, clock / length, max_gap)

    first_release = _check_releases(out, applied, types, ids, links[:size], start)
    liberty.release.reject_unknown(out)
    mark_column = find_role(out.data, "permanent", permanent)
    marked = _fields.marks(out, mark_column)
    cohorts = _fields.read_strata(out, strata)
    # An animal is known by the position of its first release.
    joined = _join(back, ids, links, first_release, id_columns[1:] + seen.columns)
    owner = np.concatenate([first_release, joined])
    _links.warn_of_traits([out.data, back.data], np.where(ids < 0, owner, -1))

    tagging = (first_release == np.arange(size)) | (first_release < 0)
    stage = np.full(len(clock), _RECAPTURE, dtype=np.int8)
    stage[:size] = np.where(tagging, _TAGGING, _LATER_RELEASE)
    # A release on the day of a recapture says only what the animal left with.
    day, _ = _columns.group_codes([owner, clock], len(clock))
    observed = (stage == _RECAPTURE) | ~np.isin(day, day[size:])
    log = Log.of(
        [(out, applied), (back, seen)],
        types=np.concatenate([types, _recapture_types(out.data, back.data, tags)]),
        animal=owner,
        # A recapture dated before its release must not pass for the tagging.
        clock=np.where(stage == _RECAPTURE, np.maximum(clock, start[owner]), clock),
        time=(clock - start[owner]) / length,
        marked=marked[owner],
        stage=stage,
        observed=observed,
    )
    _reject_idle_releases(log, stage[log.row], out)
    _reject_after_faulty_releases(log, owner, out)
    back.reject((seen.left == UNREAD).any(axis=1), UNKNOWN_TAGS, seen.columns)
    liberty.recapture.reject_unknown(back)
    back.reject(clock[size:] < start[joined], TOO_EARLY, liberty.recapture.columns)
    _check_recaptures(log, log.row >= size, overlooked, numbers_recur=max_gap is not None)
    intervals = _as_returns(log.intervals(overlooked), marked, size)
    del log

    roles = intervals.roles() | mark_role(marked[intervals.first])
    if not intervals.entry.any():
        del roles["entry"]
    if not liberty.timed:
        del roles["time"]
    roles["release_row"] = out.data.index.to_flat_index()[intervals.first]
    roles |= animal_role(intervals.first)
    roles |= intervals.tag_ages()
    at_release = without_roles(out.data, {"permanent": mark_column}).iloc[intervals.first]
    at_recapture = without_roles(back.data, {"time": liberty.time_column})
    others = _side_by_side(at_release, _ending(at_recapture, intervals.end - size))
    no_covariates = [*applied.columns, *id_columns, *liberty.release.columns, mark_column]
    skipped = [column.name for column in no_covariates if column is not None]
    others = others.assign(**intervals.tagging_covariates([out.data, back.data], skipped))
    released = _tags.labels(types, applied.numbers >= 0)
    return finish(
        roles,
        others,
        [out, back],
        errors=errors,
        unit=liberty.recapture.known_unit(unit),
        releases=_fields.numbers_released(released, out.sound & tagging, cohorts),
        numbered=True,
    )


def _tag_columns(
    releases: pd.DataFrame,
    recaptures: pd.DataFrame,
    tags: Mapping[str, str],
    recapture_tags: Sequence[str] | None,
    new_tags: Mapping[str, str] | None,
) -> list[tuple[list[pd.Series], dict[int, pd.Series]]]:
    """Return each table's columns of tags, and of new tags."""
    applied = _tags.tag_columns(releases, tags)
    seen = _fields.optional_columns(recaptures, recapture_tags, "recapture_tags")
    if not seen:
        seen = _fields.columns_named(recaptures, list(tags), "recapture_tags")
    if len(applied) != len(seen):
        raise RecordError("recapture_tags= needs a column for each of those in tags=, in order.")
    return [(applied, {}), (seen, _tags.new_tag_columns(recaptures, seen, new_tags))]


def _id_columns(
    releases: pd.DataFrame, recaptures: pd.DataFrame, animal: str | Sequence[str] | None
) -> list[pd.Series]:
    """Return each table's column of ids, or nothing."""
    if animal is None:
        return []
    names = animal if isinstance(animal, list | tuple) else [animal, animal]
    if len(names) != 2:
        raise RecordError("animal= takes a column's name, or its name in each of the two tables.")
    return [
        _columns.get_column(releases, names[0], "animal"),
        _columns.get_column(recaptures, names[1], "animal"),
    ]


def _read_liberty(
    releases: pd.DataFrame,
    recaptures: pd.DataFrame,
    time: str | None,
    release_date: ReleaseDate,
    recapture_date: DateColumns,
    dayfirst: bool | None,
) -> Liberty:
    """Return the times, and refuse to go without them if the recaptures have dates."""
    liberty = Liberty.read(releases, recaptures, time, release_date, recapture_date, dayfirst)
    dates = [name for name in recaptures if "date" in _columns.plain_name(name)]
    if dates and not liberty.timed:
        raise RecordError(
            "Give release_date= and recapture_date=, or times at liberty as time=. For a study "
            f"without times, drop the column {dates[0]!r}."
        )
    return liberty


def _stacked(applied: TagColumns, seen: TagColumns) -> Array:
    """Return the numbers of both tables end to end. Releases have no columns of new tags."""
    padding = ((0, 0), (0, len(seen.replaces)))
    return np.concatenate([np.pad(applied.numbers, padding, constant_values=ABSENT), seen.numbers])


def _recapture_types(
    releases: pd.DataFrame, recaptures: pd.DataFrame, tags: Mapping[str, str]
) -> Array:
    """Return the types of any new tags. A column of types that `recaptures` lacks is blank."""
    columns = {}
    for value in tags.values():
        name = _tags.type_column(releases, tags, value)
        if name is not None:
            columns[name] = recaptures.get(_columns.match_column(recaptures.columns, name), "")
    return _tags.read_types(pd.DataFrame(columns, recaptures.index), tags)


def _check_releases(
    out: Ledger, applied: TagColumns, types: Array, ids: Array, links: Array, start: Array
) -> Array:
    """Reject the faulty releases, and return the first release of each one's animal, or -1."""
    # A release without an id is known by its numbers.
    linked = _links.link(links)
    own_ids = ids[: len(out)]
    animal = np.where((own_ids >= 0) | (linked < 0), own_ids, linked + ids.max() + 1)

    day, _ = _columns.group_codes([animal, start], len(out))
    contents = list(np.sort(applied.numbers, axis=1).T)
    _fields.reject_repeats(out, np.where(animal < 0, -1, day), contents, "repeated release")
    every = np.ones(len(out), dtype=bool)
    _tags.check_taggings(out, applied, types, every)
    if (own_ids >= 0).any():
        _tags.check_shared_numbers(out, applied, types, animal, every)
    return np.where(animal < 0, -1, earliest_rows(animal, start))


def _join(
    back: Ledger, ids: Array, numbers: Array, first_release: Array, quoted: list[pd.Series]
) -> Array:
    """Return the position of each recapture's first release, or -1."""
    size = len(first_release)
    out_id, back_id = np.split(ids, [size])
    applied, seen = np.split(numbers, [size])
    by_id = np.full(ids.max() + 2, -1)
    by_id[out_id[out_id >= 0]] = first_release[out_id >= 0]

    # The lowest and the highest release that had each number. The last two places serve the cells
    # without one.
    lowest = np.full(numbers.max(initial=0) + 3, size)
    highest = np.full(len(lowest), -1)
    rows, places = np.nonzero(applied >= 0)
    np.minimum.at(lowest, applied[rows, places], first_release[rows])
    np.maximum.at(highest, applied[rows, places], first_release[rows])
    by_number = highest[seen].max(axis=1)
    anonymous = back_id < 0
    torn = anonymous & (lowest[seen].min(axis=1) < by_number)
    back.reject(torn, OF_TWO_ANIMALS, quoted)
    release = np.where(anonymous, by_number, by_id[back_id])
    release[torn] = -1

    # A row that shows only new tags belongs with the recaptures that had them beside an old one.
    chain = _links.link(np.where(highest[seen] < 0, seen, -1))
    known = pd.Series(np.where((release < 0) | (chain < 0), np.nan, release)).groupby(chain)
    of_chain = known.transform("min").to_numpy()
    agreed = of_chain == known.transform("max").to_numpy()
    inherits = anonymous & ~torn & (release < 0) & agreed
    release[inherits] = of_chain[inherits]
    back.reject(anonymous & (release < 0) & (seen == UNREAD).any(axis=1), UNKNOWN_TAGS, quoted)
    back.reject(release < 0, "no release", quoted)
    return release


def _reject_idle_releases(log: Log, stage: Array, out: Ledger) -> None:
    """Reject the animals released again with no new tag and no recapture in between.

    That is usually a slip in entering them.
    """
    distinct = np.flatnonzero(~np.isin(log.row, np.flatnonzero(out.listed(DUPLICATE))))
    before = distinct[:-1]
    after = distinct[1:]
    in_a_row = (stage[before] != _RECAPTURE) & (stage[after] == _LATER_RELEASE)
    in_a_row &= log.animal[before] == log.animal[after]
    before = before[in_a_row]
    after = after[in_a_row]
    new = (log.numbers[after] >= 0) & ~found_in(log.numbers[after], log.numbers[before])
    idle = ~new.any(axis=1)
    log.reject(np.append(before[idle], after[idle]), "repeated release")


def _reject_after_faulty_releases(log: Log, owner: Array, out: Ledger) -> None:
    """Reject the other rows of each animal that has a faulty release."""
    # Backwards, so that an animal's first faulty release is the one that stays.
    faulty = np.flatnonzero(~out.sound & ~out.listed(DUPLICATE))[::-1]
    cause = np.full(len(out) + 1, -1)
    cause[owner[faulty]] = faulty
    rows = np.flatnonzero((owner >= 0) & (cause[owner] >= 0))
    log.sources.reject_because_of(rows, cause[owner[rows]], "faulty release", "see")


def _check_recaptures(log: Log, recapture: Array, overlooked: bool, *, numbers_recur: bool) -> None:
    """Reject the recaptures that disagree, or whose new numbers may be misread."""
    twice = log.written_twice()
    _reject_strange_numbers(log, twice[recapture[twice]])
    log.check_old_tags()
    if not numbers_recur:
        borrowed = log.borrowed()
        _reject_strange_numbers(log, borrowed[recapture[borrowed]])
    log.reject(log.check_moments(overlooked), "repeated recapture")

    first, last = log.spans(log.in_use())
    new = (first == np.arange(len(log))[:, None]) & recapture[:, None]
    seen_again = new & (first != last)
    if seen_again.sum() < _SEEN_AGAIN * new.sum():
        declared = np.isin(log.numbers, log.numbers[log.declared & recapture[:, None]])
        doubtful = new & ~seen_again & ~declared
        _reject_strange_numbers(log, np.flatnonzero(doubtful.any(axis=1)))


def _reject_strange_numbers(log: Log, faulty: Array) -> None:
    seen = (log.numbers[faulty] >= 0).sum(axis=1)
    applied = (log.numbers[log.first[faulty]] >= 0).sum(axis=1)
    log.reject(faulty[seen > applied], "more tags than at release")
    log.reject(faulty, "number matches nothing")


def _as_returns(intervals: Intervals, marked: Array, releases: int) -> Intervals:
    """Put the intervals in the order of the recaptures, and those that end at a release last.

    A release is no return, so it makes a record only where it could have shown a loss.
    """
    at_release = intervals.end < releases
    order = np.lexsort((intervals.end, at_release))
    if at_release.any():
        with_loss, intact = showing_loss(
            intervals.released, intervals.recaptured, marked[intervals.first]
        )
        order = order[(with_loss | intact | ~at_release)[order]]
    return intervals.take(order)


def _ending(recaptures: pd.DataFrame, ends: Array) -> pd.DataFrame:
    """Return the recapture that ends each interval, and a blank where a release ends one."""
    if (ends >= 0).all():
        return recaptures.iloc[ends]
    labels = pd.Series(recaptures.index.to_flat_index()).reindex(ends)
    return recaptures.reset_index(drop=True).reindex(ends).set_axis(pd.Index(labels))


def _side_by_side(at_release: pd.DataFrame, at_recapture: pd.DataFrame) -> pd.DataFrame:
    """Join the columns of both tables. A name that both have stays with the release."""
    taken = {*ROLES, *map(_columns.plain_name, at_release.columns)}
    joined = at_release.set_axis(at_recapture.index).copy()
    for name, column in at_recapture.drop(columns=[SHEET_ROW, LEFT_OUT], errors="ignore").items():
        if _columns.plain_name(name) in taken:
            name = unused_name(f"{name}_recapture", joined, at_recapture.columns)
        joined[name] = column.array
    return joined
