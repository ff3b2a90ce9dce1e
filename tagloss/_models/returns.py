"""What a model of mortality is told of its study: cohorts, periods of return and the end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.fishery import ROUNDING, Fishery, Periods
from tagloss._errors import RecordError, RecordWarning, TagLossError, listing, warn
from tagloss._recaptures.periods import periods_overlap
from tagloss._recaptures.releases import ReleaseTable, Strata, strata_names
from tagloss._tables import columns as _columns
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column

# With more distinct times than this, the returns were not counted in a few periods.
_FEW_TIMES = 25
# A period is long if it is more than this share of the mean time at liberty.
_LONG_PERIOD = 0.25
# After a period with so many returns, one with none is more likely not to have been counted.
_MANY_RETURNS = 20


@dataclass(frozen=True)
class ReleaseTimes:
    """The column `name` that places cohorts in the calendar, and the table that has it.

    That `table` is the numbers released, which the `strata` divide, or else the records.
    """

    name: str
    table: pd.DataFrame
    strata: list[str]

    @classmethod
    def find(
        cls, name: str, releases: ReleaseTable | None, strata: Strata, data: object
    ) -> ReleaseTimes:
        """Find the column. It joins the strata unless they tell its value already."""
        table = data if releases is None else releases
        if not isinstance(name, str) or not isinstance(table, pd.DataFrame):
            raise RecordError(
                "release_time= names a column of releases=, which must then be a DataFrame. "
                "Without releases=, it names a column of the data."
            )
        names = strata_names(strata)
        times = _read_release_times(table, name)
        for stratum in names:
            if _columns.plain_name(stratum) == _columns.plain_name(name):
                return cls(stratum, table, names)
        if releases is not None:
            columns = [_columns.get_column(table, stratum, "strata") for stratum in names]
            stratum_of_row, first = _columns.group_codes(columns, len(table))
            if (times != times[first][stratum_of_row]).any():
                names.append(name)
        return cls(name, table, names)

    @property
    def distinct(self) -> tuple[float, ...]:
        """The times at which animals were released, in order."""
        return tuple(np.unique(_read_release_times(self.table, self.name)).tolist())

    def added_to(self, records: CheckedRecords, *, from_releases: bool) -> CheckedRecords:
        """Return the records with each one's time of release among its covariates."""
        covariates = records.rows.covariates
        times = _read_release_times(self.table, self.name)
        if self.name in covariates:
            if isinstance(covariates[self.name], pd.Categorical):
                raise RecordError(f"release_time= needs numbers. Make {self.name!r} numeric.")
            return records
        if not from_releases:
            own = times[records.position]
        elif not self.strata:
            own = np.full(len(records.rows), times[0])
        else:
            listed = {name: _columns.get_column(self.table, name, "strata") for name in self.strata}
            by_stratum = pd.DataFrame(listed, dtype=object).assign(**{self.name: times})
            wanted = pd.DataFrame({name: covariates[name] for name in self.strata}, dtype=object)
            own = wanted.merge(by_stratum.drop_duplicates(), how="left")[self.name].to_numpy()
        return records.with_rows(covariates={**covariates, self.name: own})


def _read_release_times(table: pd.DataFrame, name: str) -> Array:
    column = _columns.get_column(table, name, "release_time")
    if column.dtype.kind in "mM":
        raise RecordError(
            f"release_time= needs numbers in the unit of the times at liberty, and {name!r} holds "
            "dates. For years, write 1 July 1960 as 1960.5."
        )
    times = _columns.read_numbers(column)
    _columns.check_rows(column, ~np.isfinite(times), "a missing time of release", "Fill it in.")
    return times


def interval_roles(interval: Sequence[str | Column], data: object) -> dict[str, pd.Series]:
    """Return the roles ``earliest`` and ``time``, from two columns or their names in `data`."""
    if isinstance(interval, str) or not hasattr(interval, "__len__") or len(interval) != 2:
        raise TagLossError("interval= takes two columns, as in ('from', 'to').")
    ends = []
    for end, default_name in zip(interval, ("from", "to"), strict=True):
        if isinstance(end, str):
            column = _columns.get_column(_columns.as_frame(data), end, "interval")
        elif isinstance(end, pd.Series):
            column = end
        elif np.ndim(end) == 1:
            index = data.index if isinstance(data, pd.DataFrame) else None
            column = pd.Series(np.asarray(end), index)
        else:
            raise TagLossError("interval= takes two columns, as in ('from', 'to').")
        ends.append(column.rename(default_name) if column.name is None else column)
    return _columns.read_interval(*ends, average=True)


def listed_periods(
    roles: dict[str, pd.Series], records: CheckedRecords, fishery: Fishery
) -> tuple[Array, Array | float]:
    """Return the end of each period that the table lists, even without returns, and its delay."""
    ends = _columns.read_times(roles["time"])
    if fishery.release_time is None:
        return ends[~np.isnan(ends)], 0.0
    returns = records.take(records.position >= 0)
    delay = np.full(len(ends), np.nan)
    column = _columns.match_column(records.source.columns, fishery.release_time)
    if column is not None:
        delay = _columns.numbers_or_nan(records.source[column]) - fishery.first_release
    delay[returns.position] = fishery.delay(returns.rows.covariates)
    known = ~np.isnan(ends + delay)
    return ends[known], delay[known]


def with_periods(fishery: Fishery, ends: Array, delay: Array | float) -> Fishery:
    """Return the fishery with the periods that end at `ends`, and by default ends with them."""
    since_release = np.unique(ends.round(9))
    in_calendar = np.unique((ends + delay).round(9))
    # The clock on which the cohorts' periods line up has the fewer distinct ends.
    if len(in_calendar) <= len(since_release):
        periods = Periods(tuple(in_calendar.tolist()), in_calendar=True)
    else:
        periods = Periods(tuple(since_release.tolist()), in_calendar=False)
    duration = fishery.duration
    if math.isinf(duration):
        duration = float((ends + delay).max())
    return replace(fishery, periods=periods, duration=duration)


def check_within_study(records: CheckedRecords, fishery: Fishery) -> None:
    """Refuse a release or a return after the end of the study."""
    rows = records.rows
    follow_up = fishery.follow_up(rows.covariates, len(rows))
    fix = "Lengthen duration=, or drop the later returns."
    if fishery.release_time is not None:
        if fishery.periods is not None:
            _refuse_calendar_times(records, fishery)
        end = fishery.first_release + fishery.duration
        if (follow_up <= 0).any():
            raise RecordError(
                f"The study ends at {end:g}, and animals were released at "
                f"{end - follow_up.min():g}. duration= counts from the first release: lengthen "
                "it, or drop the later releases."
            )
        fix += (
            f" Times count from each cohort's own release, and duration= from the first, so the "
            f"study ends at {end:g}."
        )
    too_late = rows.time > follow_up * (1 + ROUNDING)
    records.check(too_late, "time", "a return after the study's end", fix)


def _refuse_calendar_times(records: CheckedRecords, fishery: Fishery) -> None:
    """Refuse periods such as 1960 to 1961, which would be as many years after the release."""
    returns = records.take(~np.isnan(records.rows.time))
    released = fishery.first_release + fishery.delay(returns.rows.covariates)
    ends = returns.rows.time
    if (ends > released).all() and ends.min() > 10 * np.max(ends - released):
        fix = f"Subtract {fishery.release_time!r}: each period is in time since its release."
        returns.check(ends > released, "time", "times of the calendar", fix)


def warn_of_doubtful_times(records: CheckedRecords, fishery: Fishery) -> None:
    """Warn of times of return that probably do not mean what the model takes them for."""
    returns = records.take(~np.isnan(records.rows.time))
    if fishery.periods is None:
        _warn_of_midpoints(returns)
        return
    rows = returns.rows
    assert rows.earliest is not None
    distinct = rows.take(_columns.group_codes(rows.columns(), len(rows))[1])
    if not rows.earliest.any() and periods_overlap(distinct):
        warn(
            "Every period starts at 0, and each animal is taken to be in one row only. If the "
            "counts are running totals, give each period its own start and its own returns.",
            RecordWarning,
        )
    if fishery.effort is None and (records.position < 0).any():
        _warn_of_early_ends(returns, fishery)


def _warn_of_midpoints(returns: CheckedRecords) -> None:
    times = np.unique(returns.rows.time)
    heaped = len(times) <= _FEW_TIMES and returns.count.sum() >= max(5 * len(times), 20)
    if not heaped:
        return
    mean_time = np.average(returns.rows.time, weights=returns.count)
    if np.median(np.diff(times, prepend=0)) > _LONG_PERIOD * mean_time:
        shown = listing([f"{time:g}" for time in times], 5)
        warn(
            f"The returns have only the times {shown}, which look like the midpoints or the ends "
            "of long periods. Taken as exact, they bias the rates of mortality. Give each "
            'period\'s start and end, as in interval=("from", "to").',
            RecordWarning,
        )


def _warn_of_early_ends(returns: CheckedRecords, fishery: Fishery) -> None:
    """Warn of a stratum whose rows stop before the study does, while returns are still many."""
    rows = returns.rows
    follow_up = fishery.follow_up(rows.covariates, len(rows))
    stratum, first = _columns.group_codes(rows.covariates.values(), len(rows))
    last = pd.Series(rows.time).groupby(stratum).transform("max").to_numpy()
    in_last_period = np.bincount(stratum, returns.count * (rows.time == last))
    for row in first[in_last_period >= _MANY_RETURNS]:
        if last[row] >= follow_up[row] * (1 - ROUNDING) or _lists_later(returns, row, last[row]):
            continue
        cohort = "".join(f" of {name} {column[row]}" for name, column in rows.covariates.items())
        warn(
            f"The rows{cohort} stop at {last[row]:g}, so the fit takes it that none came back "
            f"from then until {follow_up[row]:g}. If that is so, add a row with a count of 0. If "
            "those returns were not counted, shorten duration=, or give release_time= for "
            "cohorts that were released later.",
            RecordWarning,
        )
        return


def _lists_later(returns: CheckedRecords, row: int, time: float) -> bool:
    """Say whether the caller's table has a period after `time`, in the stratum of a record."""
    table = returns.source
    if returns.names["time"] not in table:
        return False
    later = _columns.numbers_or_nan(table[returns.names["time"]]) > time
    for name in returns.rows.covariates:
        found = _columns.match_column(table.columns, name)
        if found is not None:
            codes, _ = _columns.factorize(table[found])
            later &= codes == codes[returns.position[row]]
    return bool(later.any())
