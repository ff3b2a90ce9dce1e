"""Reading the fields that the layouts share, with faulty rows entered in a ledger."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._columns import find_role
from tagloss._errors import RecordError, check_choice
from tagloss._files.cells import is_missing, tidy
from tagloss._files.dates import is_written_date, join_dates, read_dates
from tagloss._labels import contains
from tagloss.records._problems import SHEET_ROW, Ledger

# One column, or three: the year, the month and the day.
DateColumns = str | Sequence[str] | None
# A date of release may also be one date for all rows.
ReleaseDate = DateColumns | datetime.date | np.datetime64
_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}


def key(value: Any) -> str:
    """Return one spelling of a code or a tag number: 2, 2.0 and ' 2' agree, 007 and 7 do not."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if pd.isna(value) else tidy(str(value))
    if text.endswith(".0") and text[:-2].isdigit():
        text = text[:-2]
    return "" if is_missing(text) else _columns.label_key(text)


def keys(column: pd.Series) -> Array:
    """Return the `key` of each cell."""
    codes, values = _columns.factorize(column)
    return np.array([*map(key, values), ""], dtype=object)[codes]


def key_codes(columns: list[pd.Series]) -> tuple[list[Array], Array]:
    """Return codes for each column into one list of the distinct keys."""
    # Columns of one type are read as one, so that a number found in several is spelled once.
    alike = len({column.dtype for column in columns}) == 1
    parts = [pd.concat(columns, ignore_index=True)] if alike else columns
    factors = [_columns.factorize(part) for part in parts]
    spelled = [np.array([*map(key, values), ""], dtype=object) for _, values in factors]
    merged, distinct = pd.factorize(np.concatenate(spelled))
    lookups = np.split(merged.astype(np.int32), np.cumsum([len(each) for each in spelled])[:-1])
    codes = np.concatenate([x[each] for x, (each, _) in zip(lookups, factors, strict=True)])
    return np.split(codes, np.cumsum([len(column) for column in columns])[:-1]), distinct


def columns_named(data: pd.DataFrame, names: Any, keyword: str) -> list[pd.Series]:
    """Return the columns behind one name or a list of them."""
    listed = names if isinstance(names, list | tuple) else [names]
    return [_columns.get_column(data, name, keyword) for name in listed]


def numbers(column: pd.Series) -> Array:
    """Return floats, with NaN for whatever is not a finite number."""
    if column.dtype.kind in "iufmM":
        values = _columns.read_numbers(column)
    else:
        values = _columns.parse_numbers(*_columns.factorize(column))
    return np.where(np.isfinite(values), values, np.nan)


def counts(ledger: Ledger, column: pd.Series) -> Array:
    """Return numbers of animals."""
    values = numbers(column)
    ledger.reject(np.isnan(values), "unknown count", [column])
    bad = (values < 0) | (values >= 2**53) | (np.abs(values - np.round(values)) > 1e-9)
    ledger.reject(bad, "negative or fractional count", [column])
    return np.where(bad | np.isnan(values), 0, np.round(values)).astype(np.int64)


def marks(ledger: Ledger, permanent: bool | str | None) -> Array:
    """Return whether each animal is recognised without its tags."""
    column = find_role(ledger.data, "permanent", permanent)
    if column is None:
        return np.zeros(len(ledger.data), dtype=bool)
    flags = _columns.read_flags(column)
    ledger.reject(np.isnan(flags), "unknown permanent mark", [column])
    return flags == 1


def mark_role(flags: Array) -> dict[str, Array]:
    """Return the ``permanent`` column of the records, which they need only if some are marked."""
    return {"permanent": flags} if flags.any() else {}


def days_in(unit: str) -> float:
    """Return the length of a unit of time, in days."""
    check_choice("unit", unit, _DAYS)
    return _DAYS[unit]


def as_days(dates: Array) -> Array:
    """Return dates as days from 1970, with NaN for NaT."""
    return (dates - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _date_columns(data: pd.DataFrame, names: Any, keyword: str) -> list[pd.Series]:
    only = names[0] if isinstance(names, list | tuple) and len(names) == 1 else names
    written = isinstance(only, str) and is_written_date(only.strip())
    dated = written or isinstance(only, datetime.date | np.datetime64)
    if dated and keyword == "release_date" and _columns.match_column(data.columns, only) is None:
        return [pd.Series(str(only), data.index, name=keyword)]
    return columns_named(data, names, keyword)


def days(
    data: pd.DataFrame, names: ReleaseDate, keyword: str, dayfirst: bool | None
) -> tuple[Array, list[pd.Series]]:
    """Return a date for each row as `as_days` does, and the columns that gave it."""
    columns = _date_columns(data, names, keyword)
    if len(columns) == 1:
        dates = read_dates(columns[0], dayfirst)
    elif len(columns) == 3:
        dates = join_dates(numbers(columns[0]), columns[1], numbers(columns[2]))
    else:
        raise RecordError(f"{keyword}= takes one column, or three: the year, month and day.")
    if len(data) and np.isnat(dates).all() and columns[0].notna().any():
        example = columns[0].dropna().tolist()[0]
        raise RecordError(
            f"{keyword}={names!r} holds no dates: it begins with {example!r}. "
            "Give dates such as 2020-01-31, spreadsheet serials, or three columns in the order "
            "year (four digits), month, day. Times that are already numbers go in time=."
        )
    return as_days(dates), columns


def known_times(ledger: Ledger, name: Any, keyword: str = "time") -> Array:
    """Return a column of tag ages, and reject the rows without a possible one."""
    column = _columns.get_column(ledger.data, name, keyword)
    values = numbers(column)
    ledger.reject(np.isnan(values), "unknown time", [column])
    ledger.reject(values < 0, "recapture before release", [column])
    return values


def uses_dates(
    time: Any, release_date: ReleaseDate, recapture_date: DateColumns, unit: str
) -> bool:
    """Say whether time at liberty comes from two dates, and refuse a mixture."""
    days_in(unit)
    given = [release_date is not None, recapture_date is not None]
    if any(given) and (not all(given) or time is not None):
        raise RecordError("Give either time=, or both release_date= and recapture_date=.")
    if not any(given):
        refuse_unit(unit)
    return all(given)


def refuse_unit(unit: str) -> None:
    """Refuse a unit for times that are numbers already, which a caller may expect it to convert."""
    if unit != "years":
        raise RecordError(
            "unit= applies to the time between dates. Times that are numbers are used as they are, "
            "and rates are per their unit."
        )


def time_at_liberty(
    ledger: Ledger,
    time: Any,
    release_date: ReleaseDate,
    recapture_date: DateColumns,
    unit: str,
    dayfirst: bool | None,
    animal: Array | None = None,
) -> tuple[Array, Array]:
    """Return each row's times of release and recapture, from its `animal`'s first release."""
    length = days_in(unit)
    if not uses_dates(time, release_date, recapture_date, unit):
        return np.zeros(len(ledger.data)), known_times(ledger, "time" if time is None else time)
    start, start_shown = days(ledger.data, release_date, "release_date", dayfirst)
    end, end_shown = days(ledger.data, recapture_date, "recapture_date", dayfirst)
    ledger.reject(np.isnan(start), "unknown date", start_shown)
    ledger.reject(np.isnan(end), "unknown date", end_shown)
    ledger.reject(end < start, "recapture before release", start_shown + end_shown)
    first = start if animal is None else pd.Series(start).groupby(animal).transform("min").values
    return (start - first) / length, (end - first) / length


def outcome_faults(
    released: pd.Series, recaptured: pd.Series
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return both columns with one spelling of each label, and the rows with each fault."""
    (start, end), labels, notation = _columns.read_labels([released, recaptured])
    group, first = _columns.group_codes([start, end], len(start))
    possible = [
        min(start[k], end[k]) < 0 or contains(labels[start[k]], labels[end[k]]) for k in first
    ]
    bare = np.array([*(not tags for tags in labels), False])
    faults = {
        "unknown tags": (start < 0) | (end < 0),
        "no tags at release": bare[start],
        "tag never applied": ~np.array(possible, dtype=bool)[group],
    }
    spelled = np.array([*map(notation.format, labels), None], dtype=object)
    return {"released": spelled[start], "recaptured": spelled[end]}, faults


def reject_repeats(ledger: Ledger, animal: Array, content: list[Array], reason: str) -> None:
    """Keep the first of an animal's rows if they all agree, and none of them otherwise.

    `animal` holds codes, with -1 for an unknown one.
    """
    known, size = animal >= 0, len(animal)
    version, first = _columns.group_codes([animal, *content], size)
    earlier = first[version]
    copies = known & (earlier != np.arange(size))
    ledger.reject(copies, "duplicate", ledger.naming("repeats row", earlier, copies))
    versions = np.bincount(animal[first] + 1, minlength=1)[animal + 1]
    conflicts = known & (versions > 1)
    # Each row points at another version: the animal's first, or for that one its last.
    places = pd.Series(earlier).groupby(animal)
    low, high = places.transform("min").to_numpy(), places.transform("max").to_numpy()
    other = np.where(earlier == low, high, low)
    ledger.reject(conflicts, reason, ledger.naming("differs from row", other, conflicts))


def blank(columns: list[pd.Series]) -> Array:
    """Return the rows with nothing in any of these columns."""
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        empty[empty] = keys(column[empty]) == ""
    return empty


def animal_column(data: pd.DataFrame, animal: Any) -> pd.Series | None:
    """Return the column of animal ids, if there is one."""
    return data.get(SHEET_ROW) if animal is None else _columns.get_column(data, animal, "animal")


def read_strata(ledger: Ledger, strata: Any) -> list[pd.Series]:
    """Return the columns that define cohorts, and reject the rows without one."""
    cohorts = [] if strata is None else columns_named(ledger.data, strata, "strata")
    if any(_columns.plain_name(column.name) in _columns.ROLES for column in cohorts):
        names = ", ".join(_columns.ROLES)
        raise RecordError(f"strata= cannot use the names {names}. Rename the column.")
    for column in cohorts:
        ledger.reject(blank([column]), "unknown stratum", [column])
    return cohorts


def numbers_released(released: Array, count: Array, cohorts: list[pd.Series]) -> pd.DataFrame:
    """Add up the animals in each row, by cohort and by their tags at release."""
    groups = {**{column.name: column.array for column in cohorts}, "released": released}
    table = pd.DataFrame({**groups, "count": count.astype(np.int64)})[count > 0]
    return table.groupby(list(groups), observed=True)["count"].sum().reset_index()


def animal_codes(ids: Array) -> Array:
    """Return a code for each key, with -1 for a blank."""
    return np.where(ids == "", -1, pd.factorize(ids)[0])


def as_list(values: object) -> list[Any] | None:
    """Return the items of a list, a range, an array or a column, and None for anything else."""
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return None
    if isinstance(values, Mapping) or not pd.api.types.is_list_like(values, allow_sets=False):
        return None
    return list(values)  # type: ignore[call-overload]
