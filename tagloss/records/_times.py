"""The times of rows, from numbers or from dates, and their unit."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.dates import is_written_date, join_dates, read_dates
from tagloss._tables import columns as _columns
from tagloss._tables.units import DAYS_IN
from tagloss.records import _fields
from tagloss.records._occasions import stated_unit
from tagloss.records._problems import Ledger

# One column, or three: the year, the month and the day.
DateColumns: TypeAlias = str | Sequence[str] | None
# A date of release may also be one date for all rows.
ReleaseDate: TypeAlias = DateColumns | datetime.date | np.datetime64

TOO_EARLY = "recapture before release"


@dataclass(frozen=True)
class Clock:
    """When something happened in each row, with NaN where that is unknown.

    `values` are days from 1970 if the clock is `dated`, and otherwise the numbers as written.
    `columns` are those that gave them.
    """

    values: Array
    columns: list[pd.Series]
    dated: bool

    def reject_unknown(self, ledger: Ledger, needed: Array | bool = True) -> None:
        """Leave out the `needed` rows that have no time."""
        reason = "unknown date" if self.dated else "unknown time"
        ledger.reject(np.isnan(self.values) & needed, reason, self.columns)

    def known_unit(self, unit: str) -> str | None:
        """Return the unit of the records, if dates or the caller give it."""
        stated = stated_unit(unit)
        return str(unit) if self.dated else stated

    def unit_length(self, unit: str) -> float:
        """Return the length of the records' unit of time on this clock."""
        stated_unit(unit)
        return DAYS_IN[unit] if self.dated else 1.0


def read_number_clock(data: pd.DataFrame, name: object, keyword: str = "time") -> Clock:
    """Return the times in a column of numbers."""
    column = _columns.get_column(data, name, keyword)
    return Clock(_fields.numbers(column), [column], dated=False)


def read_date_clock(
    data: pd.DataFrame, names: ReleaseDate, keyword: str, dayfirst: bool | None
) -> Clock:
    """Return the times in a column of dates, or in three columns."""
    columns = _date_columns(data, names, keyword)
    if len(columns) == 1:
        dates = read_dates(columns[0], dayfirst)
    elif len(columns) == 3:
        year, month, day = columns
        dates = join_dates(_fields.numbers(year), month, _fields.numbers(day))
    else:
        raise RecordError(f"{keyword}= takes one column, or three: the year, month and day.")
    if np.isnat(dates).all() and columns[0].notna().any():
        example = columns[0].dropna().tolist()[0]
        raise RecordError(
            f"{keyword}={names!r} holds no dates: it begins with {example!r}. "
            "Give dates such as 2020-01-31, spreadsheet serials, or three columns in the order "
            "year (four digits), month, day. Times that are already numbers go in time=."
        )
    return Clock(_fields.as_days(dates), columns, dated=True)


def _date_columns(data: pd.DataFrame, names: ReleaseDate, keyword: str) -> list[pd.Series]:
    """Return the named columns, or one that repeats the date on which all were released."""
    only: object = names
    if isinstance(names, list | tuple) and len(names) == 1:
        only = names[0]
    if isinstance(only, str):
        is_date = is_written_date(only.strip())
    else:
        is_date = isinstance(only, datetime.date | np.datetime64)
    if is_date and keyword == "release_date" and _columns.match_column(data.columns, only) is None:
        return [pd.Series(str(only), data.index, name=keyword)]
    return _fields.columns_named(data, names, keyword)


def known_times(ledger: Ledger, name: object, keyword: str) -> Array:
    """Return a column of tag ages, and reject the rows without a possible one."""
    clock = read_number_clock(ledger.data, name, keyword)
    clock.reject_unknown(ledger)
    ledger.reject(clock.values < 0, TOO_EARLY, clock.columns)
    return clock.values


@dataclass(frozen=True)
class Liberty:
    """When animals were released, and when they were recaptured.

    In a study without times, all were at liberty for one period.
    """

    release: Clock
    recapture: Clock

    @classmethod
    def read(
        cls,
        releases: pd.DataFrame,
        recaptures: pd.DataFrame,
        time: str | None,
        release_date: ReleaseDate,
        recapture_date: DateColumns,
        dayfirst: bool | None,
    ) -> Liberty:
        """Read the columns that a builder's keywords name. The two tables may be the same."""
        if release_date is not None or recapture_date is not None:
            if release_date is None or recapture_date is None or time is not None:
                raise RecordError("Give either time=, or both release_date= and recapture_date=.")
            release = read_date_clock(releases, release_date, "release_date", dayfirst)
            recapture = read_date_clock(recaptures, recapture_date, "recapture_date", dayfirst)
            return cls(release, recapture)
        release = Clock(np.zeros(len(releases)), [], dated=False)
        column = _columns.find_role(recaptures, "time", time)
        if column is None:
            return cls(release, Clock(np.ones(len(recaptures)), [], dated=False))
        return cls(release, read_number_clock(recaptures, column.name))

    @property
    def timed(self) -> bool:
        """Whether the study has times."""
        return bool(self.recapture.columns)

    @property
    def time_column(self) -> pd.Series | None:
        """The column of times at liberty, if they are given as numbers."""
        if self.timed and not self.recapture.dated:
            return self.recapture.columns[0]
        return None

    def ages(self, ledger: Ledger, unit: str, animal: Array | None = None) -> tuple[Array, Array]:
        """Return the times of release and recapture in one table, and reject impossible ones.

        Both count from the first release of each row's `animal`.
        """
        start = self.release.values
        end = self.recapture.values
        self.release.reject_unknown(ledger)
        self.recapture.reject_unknown(ledger)
        ledger.reject(end < start, TOO_EARLY, self.release.columns + self.recapture.columns)
        tagged = start
        if animal is not None and self.release.dated:
            tagged = pd.Series(start).groupby(animal).transform("min").to_numpy()
        length = self.recapture.unit_length(unit)
        return (start - tagged) / length, (end - tagged) / length
