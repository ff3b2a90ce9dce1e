"""Capture histories from a log of sightings, each of which falls in a season."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files.dates import is_written_date, read_dates
from tagloss._tables import columns as _columns
from tagloss._tables.units import DAYS_IN
from tagloss.records import (
    _capture_histories,
    _fields,
    _history_reading,
    _links,
    _problems,
    _tags,
    _times,
)
from tagloss.records._capture_histories import MOST_TAGS
from tagloss.records._encounter_table import overlooks
from tagloss.records._left_out import LEFT_OUT
from tagloss.records._log import Log, identify
from tagloss.records._occasions import (
    DEFAULT_UNIT,
    OCCASIONS,
    TIMES,
    Seasons,
    numbered_seasons,
    season_label,
    seasons_at,
    stated_unit,
)
from tagloss.records._places import Signs, read_signs
from tagloss.records._problems import ON_TWO_ANIMALS, UNKNOWN_ANIMAL, Ledger
from tagloss.records._result import Records, with_account
from tagloss.records._runs import as_mask, starts
from tagloss.records._tags import LOST, TagColumns
from tagloss.records._times import DateColumns

# Surveys run across New Year if the days without sightings there are fewer than this.
_BREAK_IN_DAYS = 90


@_fields.refusing_unstorable_cells
def to_histories(
    data: pd.DataFrame,
    *,
    season: str = "season",
    date: DateColumns = None,
    tags: str | Sequence[str] | Mapping[str, str] | None = None,
    animal: str | None = None,
    seasons: Sequence[object] | None = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    removed: str | None = None,
    lost: Sequence[object] = LOST,
    unknown: Sequence[object] = (),
    new_tags: Mapping[str, str] | None = None,
    came_back: str | None = None,
    by: str | Sequence[str] | None = None,
    max_gap: float | None = None,
    errors: str = "raise",
) -> Records:
    """Turn a log with a row for each sighting into capture histories, for ``tlf.histories``.

    Each season is an occasion. A tag counts as on if any of the season's sightings shows it. A
    number that the animal has not had before was put on in that season, and is written ``r``.

    Parameters
    ----------
    data : pandas.DataFrame
        The log, in any order.
    season : str
        The column that gives each sighting's season, such as the year or the date of the survey.
    date : str or list of str, optional
        In place of `season`, the date of each sighting, in one column or three. The seasons are
        then years, or the periods that begin on the dates in `seasons`. Where the sightings run
        across New Year and pause later, a season has the year in which it began. By default
        ``date``, if the log has that and no ``season``.
    tags : str, list of str or dict, optional
        Up to three columns of tag numbers, each of which gives a sign. A number is followed into
        another column if they were swapped. Without them, histories are 0 and 1. A dict gives each
        column's type, as in `from_sightings`, so that two types may bear the same numbers.
    animal : str, optional
        The column of animal ids. By default, rows that share a tag number are one animal.
    seasons : list, optional
        Every season with a survey, in order. By default the numbers or dates in the log.
    unit, dayfirst
        As in `from_status`.
    removed : str, optional
        The column that marks a sighting after which the animal was not let go. By default
        ``removed``, if there is one.
    lost, unknown, new_tags
        As in `from_tag_numbers`.
    came_back : {'problem', 'overlooked'}, optional
        As in `from_tag_numbers`. By default the history shows what was seen, and the model's own
        ``came_back=`` decides.
    by, max_gap
        As in `from_sightings`.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning.

    Returns
    -------
    Records
        A row for each animal: its ``history``, and its first row of the log, with that row's
        index. The column ``tagloss_occasions`` holds the seasons and their times for the model.

    Notes
    -----
    With `date`, seasons run across New Year if the break there is under 90 days, and another break
    is over 90 days and more than twice as long. The last season listed in `seasons` is taken to be
    no longer than the longest of the others.

    Examples
    --------
    >>> import pandas as pd
    >>> from tagloss import records
    >>> log = pd.DataFrame({"season": [1, 2, 3], "left": [7, 9, 7], "right": [8, 10, None]})
    >>> records.to_histories(log, tags=["left", "right"])["history"].tolist()
    ['++,0,+-', '0,++,0']
    """
    _problems.check_errors(errors)
    ledger = Ledger(data)
    data = ledger.data
    overlooked = came_back is not None and overlooks(came_back)
    ids = _fields.animal_column(data, animal)
    names = list(tags) if isinstance(tags, Mapping) else tags
    columns = _fields.optional_columns(data, names, "tags")
    if len(columns) > MOST_TAGS or (not columns and ids is None) or "history" in data:
        raise RecordError(
            f"Name up to {MOST_TAGS} columns of tag numbers with tags=, or the column of ids with "
            "animal=, or both. No column may be called 'history' already."
        )
    occasions, occasion, when = _read_seasons(data, season, date, seasons, unit, dayfirst)
    ledger.reject(occasion < 0, "unknown season", when)
    time = np.append(occasions.times, np.nan)[occasion]
    removal = _columns.find_role(data, "removed", removed)
    ended = _fields.flags(ledger, removal, "unknown removal", needed=False)

    if columns:
        numbers, owner = identify(
            ledger,
            columns,
            time,
            ids=ids,
            new_tags=new_tags,
            lost=lost,
            unknown=unknown,
            by=by,
            max_gap=max_gap,
        )
        if isinstance(tags, Mapping):
            types = _tags.read_types(data, tags)
        else:
            types = np.full((len(data), len(columns)), "A", dtype=object)
        log = _checked_log(ledger, numbers, types, owner, time, has_ids=ids is not None)
        if came_back is not None:
            log.check_story(overlooked)
        signs = read_signs(log)
        order = log.row
    else:
        assert ids is not None
        _links.check_max_gap(max_gap, has_ids=True)
        owner = _fields.animal_codes([ids], _fields.read_groups([ledger], by))
        ledger.reject(owner < 0, UNKNOWN_ANIMAL, [ids])
        signs = Signs(*np.zeros((3, len(data)), dtype=np.uint8))
        order = np.lexsort((occasion, owner))

    removed_at = np.full(owner.max(initial=0) + 2, len(occasions))
    ended &= ledger.sound
    np.minimum.at(removed_at, owner[ended], occasion[ended])
    ledger.reject(occasion > removed_at[owner], "seen after its removal", when)
    problems = _history_reading.settle(ledger, errors)

    rows = order[ledger.sound[order]]
    first = rows[starts(owner[rows])]
    check_size(len(first) * len(occasions), "its histories")
    shape = (len(first), len(occasions))
    cells = (np.cumsum(starts(owner[rows])) - 1, occasion[rows])
    histories = _write_histories(shape, cells, signs.take(rows), len(columns), overlooked)
    table = data.iloc[first].drop(columns=LEFT_OUT, errors="ignore")
    table.insert(0, "history", histories)
    if removal is not None:
        del table[removal.name]
        table["removed"] = removed_at[owner[first]] < len(occasions)
    table[OCCASIONS] = occasions.written()
    result = with_account(table, [ledger], problems, _history_reading.bias_of(problems))
    result.attrs[TIMES] = occasions.times
    return result


def _write_histories(
    shape: tuple[int, int],
    cells: tuple[Array, Array],
    signs: Signs,
    width: int,
    overlooked: bool,
) -> list[str]:
    """Return each animal's history, from the animal and occasion of each sighting and its tags."""
    seen = np.zeros(shape, dtype=bool)
    seen[cells] = True
    on, off, new_tags = np.zeros((3, *shape), dtype=np.uint8)
    np.bitwise_or.at(on, cells, signs.on)
    np.bitwise_or.at(off, cells, signs.off)
    np.bitwise_or.at(new_tags, cells, signs.new_tags)
    # Where a tag was put on, the one before it had gone by the end of the season.
    on &= ~new_tags
    off = (off | new_tags) & ~on
    if overlooked:
        on, off = _capture_histories.restore_overlooked(on, off, new_tags)
    written = _capture_histories.write_signs(seen, on, off, new_tags, width)
    separator = "," if width else ""
    return [separator.join(history) for history in written]


def _checked_log(
    ledger: Ledger, numbers: TagColumns, types: Array, animal: Array, time: Array, *, has_ids: bool
) -> Log:
    """Return the sightings as encounters, of which those of one season are simultaneous."""
    log = Log.of(
        [(ledger, numbers)],
        types=types,
        animal=animal,
        clock=time,
        time=np.zeros(len(ledger)),
        marked=np.zeros(len(ledger), dtype=bool),
        # An animal's tagging is the fullest row of its first season.
        stage=(numbers.left < 0).sum(axis=1),
    )
    log = replace(log, moment=np.cumsum(starts(log.animal) | starts(log.clock)))
    if has_ids:
        tagging = as_mask(log.row[starts(log.animal) & (log.animal >= 0)], len(ledger))
        _tags.check_shared_numbers(ledger, numbers, types, animal, tagging)
        log.reject_animals(np.flatnonzero(ledger.listed(ON_TWO_ANIMALS)[log.row]))
    log.check_numbers(has_ids=has_ids)
    _warn_of_old_tags(log)
    return log


def _warn_of_old_tags(log: Log) -> None:
    """Warn if a sheet that shows its taggings has animals that already had tags at first sight."""
    first = np.flatnonzero(starts(log.animal) & (log.animal >= 0))
    if not log.declared[first][:, log.only_old].any():
        return
    already_on = (log.tag[first] >= 0) & ~log.declared[first]
    rows = log.row[first[already_on.any(axis=1)]]
    if len(rows):
        warn(
            f"{len(rows):,} animals already had a tag at first sight, so its age is unknown: see "
            f"rows {listing(log.sources.labels(rows), 5)}. A history counts its tags as new. That "
            "is right for a constant rate; for retain or a curve, leave those animals out.",
            RecordWarning,
        )


def _read_seasons(
    data: pd.DataFrame,
    season: str,
    date: DateColumns,
    seasons: Sequence[object] | None,
    unit: str,
    dayfirst: bool | None,
) -> tuple[Seasons, Array, list[pd.Series]]:
    """Return the occasions, each row's occasion or -1, and the columns that give it."""
    stated_unit(unit)
    listed = None
    if seasons is not None:
        listed = _fields.as_list(seasons)
        if not listed or not all(map(pd.api.types.is_scalar, listed)):
            raise RecordError("seasons= lists every season in order, as in [2001, 2002, 2004].")
        if len(set(map(_fields.key, listed))) < len(listed):
            raise RecordError("seasons= lists a season twice.")
    lacks_season = season == "season" and _columns.match_column(data.columns, season) is None
    if date is None and lacks_season and _columns.match_column(data.columns, "date") is not None:
        date = "date"
    if date is None:
        column = _columns.get_column(data, season, "season", "date")
        return *_named_seasons(column, listed, unit, dayfirst), [column]
    if season != "season":
        raise RecordError("Give either season= or date=, not both.")
    clock = _times.read_date_clock(data, date, "date", dayfirst)
    return *_dated_seasons(clock.values, listed, unit, dayfirst), clock.columns


def _named_seasons(
    column: pd.Series, listed: list[object] | None, unit: str, dayfirst: bool | None
) -> tuple[Seasons, Array]:
    """Return the occasions and each row's, from a column of numbers, dates or words."""
    if listed is None:
        _, written = _columns.factorize(column)
        written = [cell for cell in written if _fields.key(cell)]
    else:
        written = listed
    if _are_dates(written):
        dates = read_dates(column, dayfirst)
        if listed is None:
            listed = list(np.unique(dates[~np.isnat(dates)]))
        occasions = seasons_at(listed, unit, dayfirst, "seasons")
        return occasions, pd.Index(_days_of(occasions)).get_indexer(_fields.as_days(dates))

    numbers = _fields.numbers(pd.Series(written, dtype=object))
    if listed is None:
        if np.isnan(numbers).any():
            raise RecordError(
                f"Column {column.name!r} holds seasons that are neither numbers nor dates, so "
                "their order is not known. List them in order with seasons=."
            )
        return _numbered_seasons(_fields.numbers(column), unit)
    occasions = numbered_seasons(len(listed), unit)
    if np.isfinite(numbers).all() and (numbers[1:] > numbers[:-1]).all():
        occasions = seasons_at(numbers, unit, None, "seasons")
    occasions = replace(occasions, labels=tuple(map(season_label, listed)))
    return occasions, pd.Index(map(_fields.key, listed)).get_indexer(_fields.keys(column))


def _are_dates(cells: list[object]) -> bool:
    """Say whether most of some seasons are dates."""
    dates = sum(is_written_date(season_label(cell)) for cell in cells)
    return 2 * dates > len(cells)


def _days_of(occasions: Seasons) -> Array:
    """Return the dates of occasions that have them, as days from 1970."""
    return _fields.as_days(read_dates(pd.Series(occasions.labels), None))


def _numbered_seasons(values: Array, unit: str) -> tuple[Seasons, Array]:
    """Return an occasion for each number that occurs, and each row's."""
    found = np.unique(values[~np.isnan(values)])
    labels = tuple(map(season_label, found.tolist()))
    if len(found) > 2 and not np.allclose(np.diff(found), found[1] - found[0]):
        warn(
            f"The seasons with sightings are unevenly spaced: {listing(labels)}. The others are "
            "taken to have had no survey; if one had, list them all with seasons=.",
            RecordWarning,
        )
    occasions = Seasons(labels, tuple(found.tolist()), stated_unit(unit))
    return occasions, pd.Index(found).get_indexer(values)


def _dated_seasons(
    days: Array, listed: list[object] | None, unit: str, dayfirst: bool | None
) -> tuple[Seasons, Array]:
    """Return the occasions and each row's, from the dates of the sightings."""
    if listed is not None and _are_dates(listed):
        occasions = seasons_at(listed, unit, dayfirst, "seasons")
        first_days = _days_of(occasions)
        occasion = np.searchsorted(first_days, days, side="right") - 1
        # The last season is no longer than the longest of the others.
        end = first_days[-1] + np.diff(first_days).max(initial=0) + 1
        return occasions, np.where(days < end, occasion, -1)

    years = _survey_years(days)
    if listed is None:
        occasions, occasion = _numbered_seasons(years, "years")
    else:
        numbers = _fields.numbers(pd.Series(listed, dtype=object))
        if np.isnan(numbers).any():
            raise RecordError("With date=, seasons= lists years, or the first day of each season.")
        occasions = seasons_at(numbers, "years", None, "seasons")
        occasion = pd.Index(numbers).get_indexer(years)
    scale = DAYS_IN["years"] / DAYS_IN[unit]
    times = tuple(scale * year for year in occasions.times)
    return Seasons(occasions.labels, times, str(unit)), occasion


def _survey_years(days: Array) -> Array:
    """Return the year of each sighting. A season that runs across New Year has its first year."""
    years = np.full(len(days), np.nan)
    known = ~np.isnan(days)
    if not known.any():
        return years
    dates = pd.DatetimeIndex(np.floor(days[known]).astype(np.int64).astype("datetime64[D]"))
    years[known] = dates.year
    surveyed = np.unique(dates.day_of_year)
    breaks = np.diff(surveyed)
    at_new_year = surveyed[0] + 365 - surveyed[-1]
    if at_new_year < _BREAK_IN_DAYS and breaks.max() > max(2 * at_new_year, _BREAK_IN_DAYS):
        last_day = surveyed[breaks.argmax()]
        years[known] -= dates.day_of_year <= last_day
    return years
