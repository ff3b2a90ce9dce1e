"""The occasions of capture histories: times from the columns' names, and covariates by season."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files.dates import is_written_date, read_dates
from tagloss._tables import columns as _columns
from tagloss._types import ColumnName, Table
from tagloss.records._occasions import (
    DEFAULT_UNIT,
    OCCASIONS,
    TIMES,
    Seasons,
    numbered_seasons,
    season_label,
    seasons_at,
    seasons_of,
)

# Daily for 27 years. Time and memory can grow with the square of this.
MAX_OCCASIONS = 10_000

_YEAR = r"(?:1[89]|2[01])\d\d"
# A year in a name such as y2001, or the first of two, as in the winter of 2001/02.
_YEAR_IN_NAME = re.compile(rf"(\D*)({_YEAR})(?:[-/_.](\d\d|{_YEAR}))?(\D*)")
_NUMBER_IN_NAME = re.compile(r"(\D*)(\d{1,9})(\D*)")
# Columns of occasions= that say which occasion a row is for.
_SEASON_COLUMNS = ("season", "date", "year", "yr", "occasion")
# These may do so, or may be plain covariates.
_POSSIBLE_SEASON_COLUMNS = ("time", "month", "week", "day", "session", "survey", "period", "visit")


def check_number_of_occasions(occasions: int) -> None:
    """Refuse histories that are too long."""
    if occasions > MAX_OCCASIONS:
        raise RecordError(
            f"The histories have {occasions:,} occasions, and the limit is {MAX_OCCASIONS:,}. "
            "Pool them into longer seasons, such as weeks or years."
        )


def with_seasons(table: pd.DataFrame, seasons: Seasons) -> pd.DataFrame:
    """Return a table of histories that carries these occasions, in a column if it needs one."""
    says_nothing = OCCASIONS not in table and TIMES not in table.attrs
    if says_nothing and seasons == numbered_seasons(len(seasons), DEFAULT_UNIT):
        return table
    column = pd.Series(seasons.written(), index=table.index, name=OCCASIONS, dtype=object)
    return with_columns(table.drop(columns=OCCASIONS, errors="ignore"), [column])


def with_columns(table: pd.DataFrame, columns: Sequence[pd.Series]) -> pd.DataFrame:
    """Return a table with more columns, joined at once since there can be hundreds."""
    more = pd.DataFrame({column.name: column for column in columns}, index=table.index)
    result = pd.concat([table, more], axis=1)
    result.attrs = dict(table.attrs)
    return result


# Times from the names of the columns.


def with_times_of_header(
    table: pd.DataFrame, names: Sequence[ColumnName], dayfirst: bool | None, *, timed: bool
) -> pd.DataFrame:
    """Return the table with the occasions that the `names` of its columns of histories tell.

    If the caller has `timed` the occasions, the names only label them, and need not be usable.
    """
    if len(names) < 2:
        return table
    try:
        carried = seasons_of(table) if OCCASIONS in table else None
        if carried is not None and len(carried) == len(names):
            return table
        seasons = _seasons_in_names(names, dayfirst)
    except RecordError:
        if timed:
            return table
        raise
    if seasons is not None:
        return with_seasons(table, seasons)
    if not timed and seasons_of(table) is None:
        _warn_of_gaps(names)
    return table


def _seasons_in_names(names: Sequence[ColumnName], dayfirst: bool | None) -> Seasons | None:
    """Read names such as 2001, y2001, 4/28/2017 or X2017.04.28. Return None for other names."""
    texts = [season_label(name) for name in names]
    times: Sequence[Any] | None = _years_in(texts)
    is_yearly = times is not None
    if times is None:
        times = _dates_in(texts, dayfirst)
    if times is None:
        return None
    if not pd.Index(times).is_monotonic_increasing or not pd.Index(times).is_unique:
        raise RecordError(
            f"The columns of the histories ({listing(texts, 6)}) are not in order of time. List "
            "them in history= from the earliest to the latest, or give their times with times=."
        )
    return seasons_at(list(times), "years" if is_yearly else DEFAULT_UNIT, None)


def _years_in(texts: Sequence[str]) -> list[int] | None:
    years = []
    around = set()
    for text in texts:
        found = _YEAR_IN_NAME.fullmatch(text)
        if found is None:
            return None
        prefix, year, next_year, suffix = found.groups()
        if next_year is not None and int(next_year) % 100 != (int(year) + 1) % 100:
            return None
        years.append(int(year))
        around.add((prefix.lower(), suffix.lower()))
    # In spring2001 and autumn2001, the words are part of the time.
    return years if len(around) == 1 else None


def _dates_in(texts: Sequence[str], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    # R puts an X before a name that begins with a digit.
    bare = [re.sub(r"^[A-Za-z]+_?(?=\d)", "", text).replace("_", "-") for text in texts]
    for written in (texts, bare):
        dates = _as_dates(written, dayfirst)
        if dates is not None:
            return dates
    return None


def _as_dates(texts: Sequence[str], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Return dates, if every text is one. A month such as 2017-04 stands for its first day."""
    complete = []
    for text in texts:
        if re.fullmatch(rf"{_YEAR}[-/.](0[1-9]|1[0-2])", text):
            complete.append(f"{text[:4]}-{text[5:]}-01")
        elif is_written_date(text) or re.fullmatch(rf"{_YEAR}[01]\d[0-3]\d", text):
            complete.append(text)
        else:
            return None
    dates = read_dates(pd.Series(complete, name="dates of the occasions", dtype=object), dayfirst)
    return None if np.isnat(dates).any() else pd.DatetimeIndex(dates)


def _warn_of_gaps(names: Sequence[ColumnName]) -> None:
    """Warn of names such as day1, day2, day9, whose numbers may or may not be times."""
    found = [_NUMBER_IN_NAME.fullmatch(season_label(name)) for name in names]
    parts = [each.groups() for each in found if each is not None]
    if len(parts) < len(names) or len({(prefix, suffix) for prefix, _, suffix in parts}) > 1:
        return
    numbers = [int(number) for _, number, _ in parts]
    gaps = np.diff(numbers)
    if (gaps > 0).all() and (gaps != gaps[0]).any():
        warn(
            f"The columns of the histories are numbered unevenly ({listing(names, 6)}), but their "
            f"occasions are taken to be one unit of time apart. Give times=[{listing(numbers, 6)}] "
            "if those numbers are times, or else the times that are right.",
            RecordWarning,
        )


# Covariates of the occasions.


def read_occasions(given: Table | None, seasons: Seasons, dayfirst: bool | None) -> pd.DataFrame:
    """Return ``occasions=`` with a row for each occasion, in order.

    Rows that name their season, in the index or in a column, are matched by it.
    """
    table = _columns.as_frame({} if given is None else given, "occasions=")
    if not len(table.columns):
        return table
    naming, possible = _season_columns(table)
    for column in [*naming, *possible]:
        occasion = _occasions_named(column, seasons, dayfirst)
        names_them_all = np.isin(np.arange(len(seasons)), occasion).all()
        if names_them_all and (_is_among(column, naming) or _is_no_accident(column, seasons)):
            return _row_for_each(table, column, occasion)
    for column in naming:
        _check_not_contradicted(column, seasons, dayfirst)
    if len(table) != len(seasons):
        raise RecordError(
            f"occasions= has {len(table)} rows, and needs one for each of the {len(seasons)} "
            "occasions. detect takes the value of its occasion, and survive and shed that of the "
            "occasion at which the interval begins. A value that is never used can be blank."
        )
    for column in [*naming, *filter(_may_hold_times, possible)]:
        times = _calendar_times(column, dayfirst)
        if times is not None and times.is_unique:
            _warn_of_uneven_seasons(column, times, seasons)
            return table.iloc[times.argsort()]
    _warn_of_another_order(naming or [pd.Series(table.index)])
    return table


def _season_columns(table: pd.DataFrame) -> tuple[list[pd.Series], list[pd.Series]]:
    """Return the columns and index levels that name seasons, and the others, which might."""
    naming = []
    possible = []
    for name, column in table.items():
        if _columns.plain_name(name) in _SEASON_COLUMNS:
            naming.append(column)
        else:
            possible.append(column)
    for level in range(table.index.nlevels):
        index = pd.Series(table.index.get_level_values(level))
        is_row_numbers = index.name is None and index.dtype.kind in "iu" and not _are_years(index)
        if not is_row_numbers:
            naming.append(index)
        elif sorted(index) != list(range(len(index))):
            possible.append(index)
    return naming, possible


def _is_among(column: pd.Series, columns: Sequence[pd.Series]) -> bool:
    return any(column is each for each in columns)


def _is_no_accident(column: pd.Series, seasons: Seasons) -> bool:
    """Say whether a column that holds every season names them. An effort of 3, 1, 2 does not."""
    if column.name is None or _columns.plain_name(column.name) in _POSSIBLE_SEASON_COLUMNS:
        return True
    return _have_telling_names(seasons)


def _have_telling_names(seasons: Seasons) -> bool:
    """Say whether seasons are years, dates or words, and not numbers that could be anything."""
    labels = seasons.labels or ()
    return _are_years(labels) or pd.to_numeric(pd.Series(labels), errors="coerce").isna().any()


def _may_hold_times(column: pd.Series) -> bool:
    name = _columns.plain_name(column.name)
    return column.dtype.kind == "M" or any(word in name for word in _SEASON_COLUMNS)


def _are_years(values: Iterable[object]) -> bool:
    labels = [season_label(value) for value in values]
    return bool(labels) and all(re.fullmatch(_YEAR, label) for label in labels)


def _readings_as_dates(values: Iterable[object], dayfirst: bool | None) -> list[pd.DatetimeIndex]:
    """Return the dates that some values may be: none, or two readings if 1/6 could be 6/1."""
    texts = [season_label(value) for value in values]
    orders = [True, False] if dayfirst is None else [dayfirst]
    readings = [_as_dates(texts, order) for order in orders]
    return [dates for dates in readings if dates is not None]


def _occasions_named(column: pd.Series, seasons: Seasons, dayfirst: bool | None) -> Array:
    """Return the occasion that each value names, counted from 0, or -1."""
    occasion = seasons.positions(column)
    if _columns.plain_name(column.name) == "occasion" and (occasion < 0).any():
        # As in formulas, occasions are numbered from 1.
        numbers = pd.Index(range(1, len(seasons) + 1)).get_indexer(column)
        if (numbers >= 0).all():
            return numbers
    if seasons.labels is None or len(set(occasion) - {-1}) == len(seasons):
        return occasion

    # Dates can be written in many ways, and yearly surveys can be named by their years.
    candidates = [occasion]
    readings = _readings_as_dates(column, dayfirst)
    if _are_years(seasons.labels):
        candidates += [seasons.positions(dates.year) for dates in readings]
    for own in _readings_as_dates(seasons.labels, dayfirst):
        if own.is_unique:
            candidates += [own.get_indexer(dates) for dates in readings]
        if own.year.is_unique and _are_years(column):
            candidates.append(own.year.get_indexer(pd.to_numeric(column.map(season_label))))
    return max(candidates, key=lambda candidate: (candidate >= 0).sum())


def _row_for_each(table: pd.DataFrame, column: pd.Series, occasion: Array) -> pd.DataFrame:
    """Return each occasion's row. Rows for seasons outside the study are not needed."""
    rows = np.flatnonzero(occasion >= 0)
    repeated = rows[pd.Index(occasion[rows]).duplicated()]
    if len(repeated):
        seasons = dict.fromkeys(map(season_label, column.iloc[repeated]))
        raise RecordError(
            f"occasions= has more than one row for {listing(seasons, 6)}. Give one for each season."
        )
    return table.iloc[rows[np.argsort(occasion[rows])]]


def _check_not_contradicted(column: pd.Series, seasons: Seasons, dayfirst: bool | None) -> None:
    """Refuse a column that names seasons as the histories do, but does not name all of theirs."""
    if seasons.labels is None:
        return
    occasion = _occasions_named(column, seasons, dayfirst)
    in_place = (occasion == np.arange(len(column))) | column.isna().to_numpy()
    if len(column) == len(seasons) and in_place.all():
        return
    lacking = [label for place, label in enumerate(seasons.labels) if place not in occasion]
    problem = (
        f"occasions= has no row for {listing(lacking, 6)}: {_called(column)} has "
        f"{listing(map(season_label, column), 6)}."
    )
    names_some = (occasion >= 0).any()
    if _have_telling_names(seasons):
        on_the_calendar = (
            column.is_unique
            and _calendar_times(column, dayfirst) is not None
            and _calendar_times(seasons.labels, dayfirst) is not None
        )
        if names_some or on_the_calendar:
            raise RecordError(
                f"{problem} Give a row for each season of the histories. A value that is never "
                "used can be blank."
            )
    elif names_some and column.is_unique and _columns.plain_name(column.name) == "season":
        # Such numbers may count the seasons in another way than the histories' times do.
        warn(
            f"{problem} Its rows are taken in order. If that is right, number them from 1 in a "
            "column called occasion.",
            RecordWarning,
        )


def _called(column: pd.Series) -> str:
    return "its index" if column.name is None else f"its {column.name!r}"


def _calendar_times(values: Iterable[object], dayfirst: bool | None) -> pd.Index | None:
    """Return years as numbers, dates as dates, and None for anything else."""
    labels = [season_label(value) for value in values]
    years = _years_in(labels)
    if years is not None:
        return pd.Index(years)
    readings = _readings_as_dates(labels, dayfirst)
    for dates in readings:
        if dates.is_monotonic_increasing:
            return dates
    # Out of order, it matters which number is the day, so this asks if it cannot be told.
    return _as_dates(labels, dayfirst) if readings else None


def _warn_of_uneven_seasons(column: pd.Series, times: pd.Index, seasons: Seasons) -> None:
    gaps = np.diff(times.sort_values().to_numpy()).astype(float)
    if seasons.labels is None and gaps.max() > 1.5 * gaps.min():
        warn(
            f"The seasons of occasions= are unevenly spaced, by {_called(column)}, but the "
            "histories' occasions are taken to be one unit of time apart. Give times=.",
            RecordWarning,
        )


def _warn_of_another_order(columns: Sequence[pd.Series]) -> None:
    """Warn of rows that are taken in order, although a column seems to number them otherwise."""
    for column in columns:
        numbers_them = column.dtype.kind in "iuf" and (column.is_unique or _are_years(column))
        if numbers_them and not column.dropna().is_monotonic_increasing:
            warn(
                f"The rows of occasions= are taken in the order given, although {_called(column)} "
                f"runs {listing(column, 6)}. Sort the rows from the first occasion to the last, "
                "and number them from 1 in a column called occasion.",
                RecordWarning,
            )
            return


def check_occasion_values(name: str, values: Array, occasion: Array, process: str) -> None:
    """Refuse a blank in a column of ``occasions=``, among the `values` that a process uses."""
    blank = pd.isna(values)
    if blank.any():
        raise RecordError(
            f"occasions= has no {name} for occasion {listing(np.unique(occasion[blank]))}, where "
            f"{process} needs it. Fill it in."
        )
