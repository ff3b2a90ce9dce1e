"""Dates as people write them. The order of day and month is never guessed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, warn
from tagloss._tables.columns import factorize

_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/. ]|\. |(?<=\d)(?=[a-z]))"
    r"(?P<middle>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/. ]|[.,] |(?<=[a-z])(?=\d))"
    r"(?P<last>\d{4}|\d{1,2})"
    r"(?:(?:t|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?P<second>:\d\d(?:\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_NUMBER = re.compile(r"\d{5}(\.\d+)?|\d{8}(\.0)?", re.ASCII)
# Spreadsheet serials of 1927 to 2119. Smaller numbers are more likely years or days at liberty.
SERIALS = (10_000, 80_000)
DAY_ZERO = datetime.datetime(1899, 12, 30)
HALF_CONVERTED = "has dates whose day and month a spreadsheet may have swapped"
RETYPE_DATES = (
    "Only those with a day up to 12 are stored as dates, and the rest are text. Check the stored "
    "ones against the original records, and write all in one way, such as 2020-01-31."
)


def is_written_date(cell: str) -> bool:
    """Say whether text has the form of a date, valid or not."""
    found = _DATE.fullmatch(cell.lower())
    return found is not None and len(found["first"] + found["last"]) > 2


def is_numbered_date(cell: str) -> bool:
    """Say whether a bare number could be a date: a spreadsheet's serial, or one like 20200131."""
    return _from_number(cell) is not None


class WrittenDates:
    """The distinct cells of a column of dates, and what they show of the order of day and month."""

    def __init__(self, cells: Iterable[object]) -> None:
        self._cells = [" ".join(str(cell).lower().split()) for cell in cells]
        self._found = [_DATE.fullmatch(cell) for cell in self._cells]
        # The first cell with the "day" first, with the "month" first, and with "either".
        self.orders: dict[str, int] = {}
        # The same of the dates with the year first, which is how a workbook's stored dates come.
        stored_orders = set()
        for code, parts in enumerate(self._found):
            if not (parts and parts["first"].isdigit() and parts["middle"].isdigit()):
                continue
            if len(parts["first"]) > 2:
                stored_orders.add(_order(int(parts["middle"]), int(parts["last"])))
            elif order := _order(int(parts["first"]), int(parts["middle"])):
                self.orders.setdefault(order, code)
        # A spreadsheet converts the dates that fit its own order, and leaves the rest as text.
        text_has_one_order = list(self.orders) in (["day"], ["month"])
        stored_fit_both_orders = stored_orders - {None} == {"either"}
        self.half_converted = text_has_one_order and stored_fit_both_orders

    def read(self, dayfirst: bool, day_zero: datetime.datetime = DAY_ZERO) -> Array:
        """Return a datetime for each cell, and a last NaT for the missing ones."""
        written = [
            _from_parts(parts, dayfirst) if parts else _from_number(cell, day_zero)
            for cell, parts in zip(self._cells, self._found, strict=True)
        ]
        return _from_iso([*written, None])

    def dayfirst(self, column: pd.Series, codes: Array, nearby: Collection[str] = ()) -> bool:
        """Say whether the day comes first, if the column or the orders `nearby` show it."""

        def example(order: str) -> str:
            place = int(np.argmax(codes == self.orders[order]))
            return f"{column.iloc[place]!r} in row {column.index[place]}"

        shown = set(self.orders) - {"either"}
        if len(shown) > 1:
            raise RecordError(
                f"Column {column.name!r} has the day first ({example('day')}) and the month first "
                f"({example('month')}). Write its dates in one way, such as 2020-01-31."
            )
        if not shown:
            shown = set(nearby) - {"either"}
        if self.orders and len(shown) != 1:
            raise RecordError(
                f"Column {column.name!r}: no date shows whether the day or the month comes first, "
                f"as in {example('either')}. Pass dayfirst=True or dayfirst=False."
            )
        return "month" not in shown


def check_dayfirst(dayfirst: bool | None) -> None:
    """Refuse anything but True, False and None."""
    if dayfirst not in (None, True, False):
        raise RecordError(f"dayfirst={dayfirst!r} must be True or False.")


def read_dates(column: pd.Series, dayfirst: bool | None) -> Array:
    """Return datetimes, with NaT for what is missing or is no date. Time zones go to UTC."""
    check_dayfirst(dayfirst)
    if column.dtype.kind == "M":
        return _in_utc(column)
    codes, values = factorize(column)
    dates = WrittenDates(values)
    if dates.half_converted:
        warn(f"Column {column.name!r} {HALF_CONVERTED}. {RETYPE_DATES}", RecordWarning)
    if dayfirst is None:
        dayfirst = dates.dayfirst(column, codes)
    return dates.read(dayfirst)[codes]


def join_dates(year: Array, month: pd.Series, day: Array) -> Array:
    """Return datetimes from three columns. Months may be named."""
    codes, values = factorize(month)
    month_numbers = [_month(str(value).strip().lower()) for value in values]
    months = np.array([*month_numbers, 0])[codes]
    valid = (year >= 1000) & (year <= 9999) & (day >= 1) & (day <= 31)
    valid &= (year == np.floor(year)) & (day == np.floor(day))
    # Each date becomes a number such as 20200131, so that like ones are read once.
    numbers = np.zeros(len(valid))
    numbers[valid] = year[valid] * 10_000 + months[valid] * 100 + day[valid]
    codes, distinct = pd.factorize(numbers)
    return _from_iso([_from_number(f"{number:.0f}") for number in distinct])[codes]


def _in_utc(dates: pd.Series) -> Array:
    return pd.to_datetime(dates, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")


def _from_iso(written: Sequence[str | None]) -> Array:
    cells = pd.Series(written, dtype=object)
    dates = _in_utc(pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True))
    # Databases write 0001-01-01 or 9999-12-31 for an unknown date.
    plausible = (dates >= np.datetime64("1700")) & (dates < np.datetime64("2200"))
    return np.where(plausible, dates, np.datetime64("NaT", "us"))


@lru_cache(maxsize=256)
def _month(cell: str) -> int:
    """Return a month's number, or 0."""
    if re.fullmatch(r"\d{1,2}(\.0)?", cell, re.ASCII):
        number = int(float(cell))
        return number if number <= 12 else 0
    if len(cell) >= 3:
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(cell):
                return number
    return 0


def _order(first: int, second: int) -> str | None:
    """Say which comes first of a day and a month, or None if it makes no difference."""
    low, high = sorted((first, second))
    if not (1 <= low < high <= 31 and low <= 12):
        return None
    if high <= 12:
        return "either"
    return "day" if first == high else "month"


def _from_parts(parts: re.Match[str], dayfirst: bool) -> str | None:
    """Write a match of `_DATE` in ISO form, or return None if it lacks a year or a day."""
    first = parts["first"]
    if first.isdigit() and len(first) > 2:
        year, month, day = parts.group("first", "middle", "last")
    elif parts["middle"].isalpha() or (dayfirst and first.isdigit()):
        day, month, year = parts.group("first", "middle", "last")
    else:
        month, day, year = parts.group("first", "middle", "last")
    if len(year) == 2:
        # The latest such year that is not in the future.
        this_year = datetime.date.today().year
        year = str(this_year - (this_year - int(year)) % 100)
    if len(year) != 4 or not day.isdigit():
        return None
    return f"{year}-{_month(month):02}-{int(day):02}T{_time_of_day(parts)}"


def _time_of_day(parts: re.Match[str]) -> str:
    hour = int(parts["hour"] or 0)
    if parts["half"] == "am":
        hour = hour % 12
    elif parts["half"] == "pm":
        hour = hour % 12 + 12
    zone = parts["zone"]
    if zone is None or zone[0] not in "+-":
        zone = "Z"
    return f"{hour:02}:{parts['minute'] or '00'}{parts['second'] or ':00'}{zone}"


def _from_number(cell: str, day_zero: datetime.datetime = DAY_ZERO) -> str | None:
    """Read 20200131, or a spreadsheet's serial."""
    if not _NUMBER.fullmatch(cell):
        return None
    if SERIALS[0] <= float(cell) < SERIALS[1]:
        moment = day_zero + datetime.timedelta(seconds=round(float(cell) * 86_400))
        return moment.isoformat() + "Z"
    if float(cell) >= 1e7:
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:8]}T00:00:00Z"
    return None
