"""The occasions of capture histories: times from the columns' names, and covariates by season."""

from __future__ import annotations

import ast
import datetime
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files.dates import is_written_date, read_dates
from tagloss._formulas.syntax import Formula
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

_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_STEP_FUNCTIONS = {"C", "floor", "ceil", "trunc", "int", "astype", "cut", "digitize", "isin"}
# An age within this share of an interval of some number was probably meant to be that number.
_NEAR = 0.15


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
    return _in_order_of_time(table, naming, seasons, dayfirst)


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
    labels = seasons.labels or ()
    return _are_years(labels) or pd.to_numeric(pd.Series(labels), errors="coerce").isna().any()


def _are_years(values: Iterable[object]) -> bool:
    labels = [season_label(value) for value in values]
    return bool(labels) and all(re.fullmatch(_YEAR, label) for label in labels)


def _dates_of(values: Iterable[object], dayfirst: bool | None) -> pd.DatetimeIndex | None:
    values = list(values)
    if all(isinstance(value, datetime.date) for value in values):
        return pd.DatetimeIndex(read_dates(pd.Series(values), dayfirst))
    return _as_dates([season_label(value) for value in values], dayfirst)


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
    own_dates = _dates_of(seasons.labels, dayfirst)
    if own_dates is not None and _are_years(column) and own_dates.year.is_unique:
        return own_dates.year.get_indexer(pd.to_numeric(column.map(season_label)))
    if own_dates is None and not _are_years(seasons.labels):
        return occasion
    dates = _dates_of(column, dayfirst)
    if dates is None:
        return occasion
    if own_dates is None:
        return seasons.positions(dates.year)
    return own_dates.get_indexer(dates) if own_dates.is_unique else occasion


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
    both_on_the_calendar = (
        column.is_unique
        and _calendar_times(column, dayfirst) is not None
        and _calendar_times(seasons.labels, dayfirst) is not None
    )
    if (occasion >= 0).any() or both_on_the_calendar:
        lacking = [label for place, label in enumerate(seasons.labels) if place not in occasion]
        raise RecordError(
            f"occasions= has no row for {listing(lacking, 6)}: {_called(column)} has "
            f"{listing(map(season_label, column), 6)}. Give a row for each season of the "
            "histories. A value that is never used can be blank."
        )


def _called(column: pd.Series) -> str:
    return "its index" if column.name is None else f"its {column.name!r}"


def _calendar_times(values: Iterable[object], dayfirst: bool | None) -> pd.Index | None:
    """Return years as numbers, dates as dates, and None for anything else."""
    labels = [season_label(value) for value in values]
    years = _years_in(labels)
    return _dates_of(values, dayfirst) if years is None else pd.Index(years)


def _in_order_of_time(
    table: pd.DataFrame, naming: Sequence[pd.Series], seasons: Seasons, dayfirst: bool | None
) -> pd.DataFrame:
    """Order rows whose seasons cannot be matched with those of the histories."""
    for column in naming:
        times = _calendar_times(column, dayfirst)
        if times is None or not times.is_unique:
            continue
        order = times.argsort()
        gaps = np.diff(times[order].to_numpy()).astype(float)
        if seasons.labels is None and gaps.max() > 1.5 * gaps.min():
            warn(
                f"The seasons of occasions= are unevenly spaced, by {_called(column)}, but the "
                "histories' occasions are taken to be one unit of time apart. Give times=.",
                RecordWarning,
            )
        return table.iloc[order]

    for column in naming or [pd.Series(table.index)]:
        counts_up = column.dtype.kind in "iuf" and (column.is_unique or _are_years(column))
        if counts_up and not column.is_monotonic_increasing:
            warn(
                f"The rows of occasions= are taken in the order given, although {_called(column)} "
                f"runs {listing(column, 6)}. Sort the rows from the first occasion to the last, "
                "and number them from 1 in a column called occasion.",
                RecordWarning,
            )
            break
    return table


def check_occasion_values(name: str, values: Array, occasion: Array, process: str) -> None:
    """Refuse a blank in a column of ``occasions=``, among the `values` that a process uses."""
    blank = pd.isna(values)
    if blank.any():
        raise RecordError(
            f"occasions= has no {name} for occasion {listing(np.unique(occasion[blank]))}, where "
            f"{process} needs it. Fill it in."
        )


# Ages that formulas compare.


def warn_of_near_ages(
    formulas: Iterable[Formula], ages: Array, times: Sequence[float], namespace: Mapping[str, Any]
) -> None:
    """Warn of a term that jumps at an age that some occasions miss by a little.

    Yearly surveys are seldom on the same date, and an age of 0.99 is not 1 to ``I(age >= 1)``.
    """
    if ages.dtype.kind != "f":
        return
    ages = np.unique(ages)
    interval = float(np.median(np.diff(times)))
    for formula in formulas:
        for code in formula.codes:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            if not any(map(_is_age, nodes)):
                continue
            missed = _missed_threshold(nodes, ages, _NEAR * interval, namespace)
            if missed is not None:
                age, threshold = missed
                fix = (
                    "Compare age with a number between two occasions, such as "
                    f"{threshold - interval / 2:.3g} or {threshold + interval / 2:.3g}."
                )
            elif _steps_at_whole_ages(nodes) and _nearly_whole(ages):
                age = ages[np.abs(ages - np.round(ages)).argmax()]
                threshold = round(age)
                fix = "Write np.round(age) for age, or give whole numbers as times=."
            else:
                continue
            warn(
                f"In '{formula}', some animals have an age of {age:.6g}, which {code} does not "
                f"take as {threshold:g}. {fix}",
                RecordWarning,
            )


def _is_age(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id == "age"


def _missed_threshold(
    nodes: Sequence[ast.AST], ages: Array, margin: float, namespace: Mapping[str, Any]
) -> tuple[float, float] | None:
    """Return an age and a number near it, which a comparison puts on different sides."""
    for node in nodes:
        if not isinstance(node, ast.Compare):
            continue
        sides = [node.left, *node.comparators]
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            compare = _COMPARISONS.get(type(sign))
            threshold = _number(right if _is_age(left) else left, namespace)
            if compare is None or not threshold or not (_is_age(left) or _is_age(right)):
                continue
            near = ages[np.abs(ages - threshold) < margin]
            answers = compare(near, threshold) if _is_age(left) else compare(threshold, near)
            missed = near[answers != compare(threshold, threshold)]
            if len(missed):
                return missed[0], threshold
    return None


def _number(node: ast.AST, namespace: Mapping[str, Any]) -> float | None:
    value = None
    if isinstance(node, ast.Constant):
        value = node.value
    elif isinstance(node, ast.Name):
        value = namespace.get(node.id)
    return float(value) if isinstance(value, Real) else None


def _steps_at_whole_ages(nodes: Sequence[ast.AST]) -> bool:
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    # A comparison is judged by its own threshold.
    if names & {"round", "rint", "around"} or any(isinstance(node, ast.Compare) for node in nodes):
        return False
    return bool(names & _STEP_FUNCTIONS) or any(isinstance(node, ast.FloorDiv) for node in nodes)


def _nearly_whole(ages: Array) -> bool:
    """Say whether every age is near a whole number, some not exactly, and only 0 is near 0."""
    errors = np.abs(ages - np.round(ages))
    return bool(0 < errors.max() < _NEAR and (np.round(ages[ages > 0]) > 0).all())
