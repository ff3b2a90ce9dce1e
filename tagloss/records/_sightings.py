"""Records from a log in which an animal has a row for each time that it was seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tagloss._errors import RecordError
from tagloss._files.roles import unused_name, without_roles
from tagloss._tables.columns import find_role
from tagloss.records import _fields, _tags, _times
from tagloss.records._encounter_table import overlooks
from tagloss.records._intervals import Intervals
from tagloss.records._log import Log, identify
from tagloss.records._occasions import DEFAULT_UNIT
from tagloss.records._problems import UNKNOWN_TAGS, Ledger
from tagloss.records._result import Records, animal_role, finish, mark_role
from tagloss.records._runs import earliest_rows, starts
from tagloss.records._tags import LOST
from tagloss.records._times import TOO_EARLY, Clock, DateColumns, ReleaseDate


@_fields.refusing_unstorable_cells
def from_sightings(
    data: pd.DataFrame,
    *,
    tags: Mapping[str, str],
    animal: str | None = None,
    date: DateColumns = None,
    time: str | None = None,
    release_date: ReleaseDate = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    lost: Sequence[object] = LOST,
    unknown: Sequence[object] = (),
    new_tags: Mapping[str, str] | None = None,
    came_back: str = "problem",
    by: str | Sequence[str] | None = None,
    max_gap: float | None = None,
    permanent: bool | str | None = None,
    errors: str = "raise",
) -> Records:
    """Build records of the intervals between successive sightings of each animal.

    An animal's first sighting is its tagging. Each later one ends an interval whose ``entry`` is
    the tag age at the sighting before, so that no stretch of a tag's life counts twice. A
    number that the animal has not shown before is a new tag, put on at that sighting. In a sheet
    that writes its first taggings under `new_tags`, an old tag at first sight has an unknown age.

    Parameters
    ----------
    data : pandas.DataFrame
        The log, in any order.
    tags : dict
        The type of the tag in each column of numbers, as in `from_tag_numbers`.
    animal : str, optional
        The column of animal ids. By default, rows that share a tag number are one animal.
    date : str or list of str, optional
        A column of dates, or three columns: the year, the month and the day. By default ``date``.
    time : str, optional
        In place of `date`, a column of numbers on any one clock, such as the year.
    release_date : str, list of str or date, optional
        The date of tagging, if the log begins later than that: one date for all animals, or
        columns that hold it on each animal's first row.
    unit, dayfirst
        As in `from_status`.
    lost, unknown, new_tags, came_back
        As in `from_tag_numbers`.
    by : str or list of str, optional
        Columns such as the species or the site. A tag number or an id stands for one animal only
        among the rows that agree in them.
    max_gap : float, optional
        The longest time across which a tag number links two rows, in the unit of the records.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column that says so on each
        animal's first row.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning.

    Returns
    -------
    Records
        Indexed by the sighting that ends each interval. The log's columns hold their values at the
        first sighting. Those that change also come with ``_entry`` and ``_recapture``, for the two
        ends of the interval. A model finds their values at each tag's own tagging too.

    Notes
    -----
    With ``errors="drop"``, an interval runs across a sighting with an unread tag. An animal whose
    tag comes back is left out whole, unless ``came_back="overlooked"``.

    Without `animal`, a warning says if numbers seem to have been used again: if linked rows differ
    in species or sex, or a gap is over ten times as long as nine in ten of the gaps. Retagging may
    also be written as two rows for the day: the animal as it was found, and then with the new
    number.
    """
    ledger = Ledger(data)
    data = ledger.data
    overlooked = overlooks(came_back)
    columns = _tags.tag_columns(data, tags)
    types = _tags.read_types(data, tags)
    seen, released = _read_clocks(data, date, time, release_date, dayfirst)
    length = seen.unit_length(unit)
    ids = _fields.animal_column(data, animal)
    numbers, owner = identify(
        ledger,
        columns,
        seen.values / length,
        ids=ids,
        new_tags=new_tags,
        lost=lost,
        unknown=unknown,
        by=by,
        max_gap=max_gap,
    )
    first = earliest_rows(owner, seen.values)
    tagging = (first == np.arange(len(data))) & (owner >= 0)

    seen.reject_unknown(ledger)
    if release_date is not None:
        released.reject_unknown(ledger, tagging)
        too_early = tagging & (seen.values < released.values)
        ledger.reject(too_early, TOO_EARLY, seen.columns + released.columns)
    _tags.check_taggings(ledger, numbers, types, tagging)
    if ids is not None:
        _tags.check_shared_numbers(ledger, numbers, types, owner, tagging)
    mark_column = find_role(data, "permanent", permanent)
    marked = _fields.marks(ledger, mark_column, tagging)[first]

    # A sheet that writes first taggings among its new tags shows which tags were already on.
    shows_taggings = (numbers.new[tagging][:, numbers.only_old] >= 0).any()
    log = Log.of(
        [(ledger, numbers)],
        types=types,
        animal=owner,
        clock=seen.values,
        time=(seen.values - released.values[first]) / length,
        marked=marked,
        from_tagging=release_date is not None or not shows_taggings,
    )
    if release_date is None:
        # An undated sighting may have been the tagging, from which every age is counted.
        log.reject_animals(np.flatnonzero(np.isnan(log.clock)))
    log.reject_animals(np.flatnonzero((tagging & ~ledger.sound)[log.row]))
    _check_sightings(log, overlooked, has_ids=ids is not None)
    intervals = log.intervals(overlooked)

    no_covariates = [*numbers.columns, ids, mark_column]
    if seen.dated:
        no_covariates += seen.columns
    skipped = [column.name for column in no_covariates if column is not None]
    roles = intervals.roles() | mark_role(marked[intervals.end])
    roles |= animal_role(owner[intervals.end])
    roles |= intervals.tag_ages()
    others = _covariates(without_roles(data, {"permanent": mark_column}), intervals)
    others = others.assign(**intervals.tagging_covariates([data], skipped))
    return finish(roles, others, [ledger], errors=errors, unit=seen.known_unit(unit), numbered=True)


def _read_clocks(
    data: pd.DataFrame,
    date: DateColumns,
    time: str | None,
    release_date: ReleaseDate,
    dayfirst: bool | None,
) -> tuple[Clock, Clock]:
    """Return when each row's animal was seen, and when it was tagged if the row is its first."""
    if time is not None:
        if date is not None or release_date is not None:
            raise RecordError("Give either time= or dates, not both.")
        seen = _times.read_number_clock(data, time)
    else:
        seen = _times.read_date_clock(data, "date" if date is None else date, "date", dayfirst)
    if release_date is None:
        return seen, seen
    return seen, _times.read_date_clock(data, release_date, "release_date", dayfirst)


def _check_sightings(log: Log, overlooked: bool, *, has_ids: bool) -> None:
    """Reject the sightings that were not read, or that contradict others."""
    log.reject(np.flatnonzero(log.unread), UNKNOWN_TAGS)
    log.check_numbers(has_ids=has_ids)
    clashing = log.check_moments(overlooked)
    later = clashing[~starts(log.moment[clashing])]
    log.reject(later, "conflicting sightings")
    log.reject_animals(later)


def _covariates(data: pd.DataFrame, intervals: Intervals) -> pd.DataFrame:
    """Return each column at the first sighting, and at both ends of the interval if it changes."""
    result = data.iloc[intervals.first].set_axis(data.index[intervals.end]).copy()
    for name, column in data.items():
        at_end = column.array[intervals.end]
        if not column.array[intervals.first].equals(at_end):
            result[unused_name(f"{name}_entry", result)] = column.array[intervals.start]
            result[unused_name(f"{name}_recapture", result)] = at_end
    return result
