"""The occasions of a study: their names and times, and the column in which they travel."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, check_choice, listing
from tagloss._files.dates import read_dates
from tagloss._tables import columns as _columns
from tagloss._tables.units import DAYS_IN
from tagloss.records import _fields

# Every row of a table of histories holds the same text here, so that any part of it has them.
OCCASIONS = "tagloss_occasions"
# The key in ``attrs`` under which a table also has the times, for a selection of its
# columns. Tables stored by 0.2.0 have no more.
TIMES = "occasion_times"


class _DefaultUnit(str):
    """A unit that the caller did not name."""

    __slots__ = ()


# The default of ``unit=``. It measures the time between dates, and claims nothing of numbers.
DEFAULT_UNIT: str = _DefaultUnit("years")


def stated_unit(unit: str) -> str | None:
    """Return the unit of times that are numbers: the one that the caller named, if any."""
    check_choice("unit", unit, DAYS_IN)
    if isinstance(unit, _DefaultUnit):
        return None
    return unit


@dataclass(frozen=True)
class Seasons:
    """The occasions of a study, in order.

    `labels` are the seasons as the user wrote them, or None if they have no names. `times` are in
    `unit`, which is None if it is not known.
    """

    labels: tuple[str, ...] | None
    times: tuple[float, ...]
    unit: str | None

    def __len__(self) -> int:
        return len(self.times)

    def positions(self, seasons: Iterable[object]) -> Array:
        """Return the occasion that each of some seasons names, counted from 0, or -1."""
        wanted = [season_label(season) for season in seasons]
        places = {_fields.key(label): place for place, label in enumerate(self.labels or ())}
        return np.array([places.get(_fields.key(label), -1) for label in wanted], dtype=int)

    def written(self) -> str:
        """Return the text of the column `OCCASIONS`."""
        return json.dumps({"seasons": self.labels, "times": self.times, "unit": self.unit})


def season_label(season: object) -> str:
    """Return a season as text, in which 2001.0 is 2001 and a date has no midnight."""
    if isinstance(season, float) and season.is_integer():
        return str(int(season))
    if isinstance(season, np.datetime64):
        season = pd.Timestamp(season)
    return str(season).strip().removesuffix(" 00:00:00")


def numbered_seasons(size: int, unit: str) -> Seasons:
    """Return occasions without names, one unit of time apart."""
    return Seasons(None, tuple(map(float, range(size))), stated_unit(unit))


def seasons_at(times: object, unit: str, dayfirst: bool | None, keyword: str = "times") -> Seasons:
    """Return the occasions at some numbers or dates, which must rise."""
    stated = stated_unit(unit)
    problem = f"{keyword}= needs a number or a date for each occasion, in rising order."
    given = _fields.as_list(times)
    if not given or not all(pd.api.types.is_scalar(time) for time in given):
        raise RecordError(problem)
    column = pd.Series(given, name=f"{keyword}=", dtype=object)
    if all(isinstance(time, Real) for time in given):
        moments = _fields.numbers(column)
        labels = [season_label(time) for time in given]
    else:
        dates = read_dates(column, dayfirst)
        if np.isnat(dates).any():
            raise RecordError(problem)
        moments = _times_of_dates(dates, unit)
        labels = [season_label(date) for date in dates]
        stated = str(unit)
    if not np.isfinite(moments).all() or (moments[1:] <= moments[:-1]).any():
        raise RecordError(problem)
    return Seasons(tuple(labels), tuple(moments.tolist()), stated)


def _times_of_dates(dates: Array, unit: str) -> Array:
    """Return dates as times from 1970, on which an anniversary is a whole number of years."""
    calendar = pd.DatetimeIndex(dates)
    years = calendar.year.to_numpy() - 1970
    same_day = calendar.day.nunique() == 1 or calendar.is_month_end.all()
    if unit == "months" and same_day and calendar.to_period("M").is_unique:
        return 12.0 * years + calendar.month.to_numpy() - 1
    days = _fields.as_days(dates)
    day_of_year = calendar.day_of_year.to_numpy() - 1 + days % 1
    # In a leap year, 28 and 29 February share one day, so that each later date keeps its place.
    leap_day = np.clip((day_of_year - 58) / 2, 0, 1)
    day_of_year = np.where(calendar.is_leap_year, day_of_year - leap_day, day_of_year)
    years_of_each_day = pd.Series(years).groupby(np.floor(day_of_year)).nunique()
    if unit not in ("years", "months") or years_of_each_day.max() == 1:
        return days / DAYS_IN[unit]
    # A binary fraction is added to a year, and taken off again, without rounding.
    fraction = np.round(day_of_year / 365 * 2**36) / 2**36
    return (years + fraction) * round(DAYS_IN["years"] / DAYS_IN[unit])


def seasons_of(table: pd.DataFrame) -> Seasons | None:
    """Return the occasions that a table of histories carries, or None if it has none."""
    if OCCASIONS not in table:
        return _stored_in_attrs(table)
    codes, texts = _columns.factorize(table[OCCASIONS])
    if not texts:
        return _stored_in_attrs(table)
    found = [_read(text) for text in texts]
    first = found[0]
    if (codes < 0).any():
        # Rows from another table have the same occasions only if the spacing is the usual one.
        found.append(Seasons(None, tuple(map(float, range(len(first)))), first.unit))
    if all(seasons == first for seasons in found):
        return first
    if all(_spaced_alike(seasons, first) for seasons in found):
        return Seasons(None, first.times, first.unit)
    shown = "; ".join(listing(seasons.labels or ["not given"], 6) for seasons in found[:3])
    raise RecordError(
        f"The table joins histories with different occasions ({shown}). Build them together, or "
        "each with the same seasons=. If they do share their occasions, give those as times=."
    )


def _stored_in_attrs(table: pd.DataFrame) -> Seasons | None:
    times = table.attrs.get(TIMES)
    if times is None:
        return None
    return seasons_at(times, DEFAULT_UNIT, None)


def _spaced_alike(one: Seasons, other: Seasons) -> bool:
    if len(one) != len(other) or one.unit != other.unit:
        return False
    return bool(np.allclose(np.diff(one.times), np.diff(other.times)))


def _read(text: object) -> Seasons:
    """Return the occasions in a cell of the column `OCCASIONS`."""
    problem = (
        f"Column {OCCASIONS!r} was changed, and the times of the occasions cannot be read from it. "
        "Build the histories again, or drop that column and give times=."
    )
    try:
        stored = json.loads(str(text))
        times = np.array(stored["times"], dtype=float)
        labels = tuple(str(label) for label in stored["seasons"] or ())
        unit = stored["unit"]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise RecordError(problem) from error
    if times.ndim != 1 or len(labels) not in (0, len(times)) or unit not in (None, *DAYS_IN):
        raise RecordError(problem)
    if not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise RecordError(problem)
    return Seasons(labels or None, tuple(times.tolist()), unit)


def choose_seasons(
    table: pd.DataFrame, times: object, unit: str, dayfirst: bool | None, size: int
) -> Seasons:
    """Return the occasions of histories: `times`, else the table's own, else `size` even ones."""
    if times is not None:
        return _named_as_in(table, seasons_at(times, unit, dayfirst))
    carried = seasons_of(table)
    if carried is None:
        return numbered_seasons(size, unit)
    stated = stated_unit(unit)
    if stated is None or stated == carried.unit:
        return carried
    if carried.unit is None:
        return Seasons(carried.labels, carried.times, stated)
    scale = DAYS_IN[carried.unit] / DAYS_IN[stated]
    return Seasons(carried.labels, tuple(scale * time for time in carried.times), stated)


def _named_as_in(table: pd.DataFrame, given: Seasons) -> Seasons:
    """Keep the names of a table's seasons when the caller gives their times."""
    try:
        carried = seasons_of(table)
    except RecordError:
        # Giving the times is the remedy for a column that cannot be used.
        return given
    if carried is None or carried.labels is None or len(carried) != len(given):
        return given
    return Seasons(carried.labels, given.times, given.unit)
