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
from tagloss._tables.units import DAYS, DAYS_IN
from tagloss._types import Column

# With more distinct times than this, the returns were not counted in a few periods.
_FEW_TIMES = 25
# A period is long if it is more than this share of the mean time at liberty.
_LONG_PERIOD = 0.25
# After a period with so many returns, one with none is more likely not to have been counted.
_MANY_RETURNS = 20
# A share of the way to a period's end.
_NEAR_THE_MIDDLE = 0.45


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


def with_unit_of_periods(table: pd.DataFrame, roles: dict[str, pd.Series]) -> pd.DataFrame:
    """Return the table with the periods' ends as its times in days, or without if those tell none.

    A builder's time in days is the end of a row's period, its middle, or an exact time within it.
    """
    if DAYS not in table or len(table) != len(roles["time"]):
        return table.drop(columns=DAYS, errors="ignore")
    days = _columns.numbers_or_nan(table[DAYS])
    starts = _columns.read_times(roles["earliest"])
    ends = _columns.read_times(roles["time"])
    known = ~np.isnan(days + starts + ends)
    in_some_unit = np.zeros(len(table), dtype=bool)
    for length in DAYS_IN.values():
        times = days / length
        at_end_or_middle = np.isclose(times, ends) | np.isclose(times, (starts + ends) / 2)
        inside = at_end_or_middle | ((starts <= times) & (times <= ends))
        # In too long a unit, every time would lie near the start of a first period.
        if inside[known].all() and (times > _NEAR_THE_MIDDLE * ends).any():
            return table.assign(**{DAYS: ends * length})
        in_some_unit |= at_end_or_middle
    if known.any() and in_some_unit[known].all():
        raise RecordError(
            f"The periods in {roles['time'].name!r} are in different units of time. Build every "
            "table with the same unit=."
        )
    return table.drop(columns=DAYS)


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
    if fishery.effort is not None:
        return
    listed = _listed_periods_by_stratum(returns)
    _warn_of_gaps(listed, returns)
    cohort = None
    if fishery.release_time is None:
        cohort = _cohorts_of_triangle(listed, returns)
    if cohort is not None:
        warn(
            f"The periods of each later {cohort!r} stop that much sooner, as when all cohorts are "
            "followed to one date. The fit takes each as followed for the whole study, which puts "
            f"mortality too high, so give release_time={cohort!r}. If none came back in those "
            "periods, add rows with a count of 0.",
            RecordWarning,
        )
    elif (records.position < 0).any():
        _warn_of_early_ends(listed, returns, fishery)
        _warn_of_absent_strata(records)


def _listed_periods_by_stratum(returns: CheckedRecords) -> pd.DataFrame:
    """Return the ``stratum``, ``start``, ``end`` and ``returns`` of each row of the caller's table.

    Unlike the records, it has the rows with a count of 0.
    """
    table = returns.source
    found = [_columns.match_column(table.columns, name) for name in returns.rows.covariates]
    keys = [_columns.factorize(table[name])[0] for name in found if name is not None]
    listed = pd.DataFrame({"stratum": _columns.group_codes(keys, len(table))[0]})
    rows = returns.rows
    for name, role, times in (("start", "earliest", rows.earliest), ("end", "time", rows.time)):
        values = np.full(len(table), np.nan)
        if returns.names[role] in table:
            values = _columns.numbers_or_nan(table[returns.names[role]]).copy()
        values[returns.position] = times
        listed[name] = values
    listed["returns"] = np.bincount(returns.position, returns.count, len(table))
    return listed


def _warn_of_gaps(listed: pd.DataFrame, returns: CheckedRecords) -> None:
    """Warn of times without a row, just before periods in which returns are many."""
    periods = listed.groupby(["stratum", "start", "end"], as_index=False)["returns"].sum()
    reached = periods.groupby("stratum")["end"].cummax()
    periods["gap_start"] = reached.groupby(periods["stratum"]).shift(fill_value=0.0)
    relative_gap = (periods["start"] - periods["gap_start"]) / (periods["end"] - periods["start"])
    # The returns that the gap would hold, at the pace of the period after it.
    missed = periods["returns"] * relative_gap.clip(0, 1)
    missed = missed[periods["returns"] >= _MANY_RETURNS]
    if missed.sum() < _MANY_RETURNS:
        return
    worst = periods.loc[missed.idxmax()]
    row = int(np.argmax(listed["stratum"].to_numpy()[returns.position] == worst["stratum"]))
    warn(
        f"No row{_of_stratum(returns, row)} covers the time from {worst['gap_start']:g} to "
        f"{worst['start']:g}, so the fit takes it that none came back then, although fishing went "
        "on. If that is so, add a row with a count of 0. Otherwise start the first period at 0, "
        "and each later one where the last ended: months 1 to 12 are from 0 to 12. For a closed "
        "season, give effort=.",
        RecordWarning,
    )


def _cohorts_of_triangle(listed: pd.DataFrame, returns: CheckedRecords) -> str | None:
    """Return the name of a column that, added to each cohort's last time, gives one date."""
    for name, column in returns.source.select_dtypes("number").items():
        if name in (*returns.names.values(), "source_row"):
            continue
        by_cohort = listed.groupby(_columns.numbers_or_nan(column))
        last = by_cohort["end"].max()
        from_release = (by_cohort["start"].min() == 0).all()
        if len(last) > 1 and from_release and np.ptp(last.index + last.to_numpy()) < ROUNDING:
            return str(name)
    return None


def _warn_of_absent_strata(records: CheckedRecords) -> None:
    """Warn of a stratum without a row, although the others' share of returns would be many."""
    rows = records.rows
    stratum, first = _columns.group_codes(rows.covariates.values(), len(rows))
    released = np.bincount(stratum, records.count)
    returned = np.bincount(stratum, records.count * ~np.isnan(rows.time))
    least_share = np.min(returned / released, where=returned > 0, initial=1.0)
    for place in np.flatnonzero((returned == 0) & (least_share * released >= _MANY_RETURNS)):
        row = first[place]
        listed = np.ones(len(records.source), dtype=bool)
        for name, column in rows.covariates.items():
            found = _columns.match_column(records.source.columns, name)
            if found is not None:
                listed &= records.source[found].isin([column[row]]).to_numpy()
        if not listed.any():
            warn(
                f"There is no row{_of_stratum(records, row)}, so the fit takes it that none of "
                f"those {released[place]:,.0f} animals came back. If that is so, add a row with a "
                "count of 0. If their returns were left out, drop them from releases= too.",
                RecordWarning,
            )
            return


def _of_stratum(records: CheckedRecords, row: int) -> str:
    return "".join(f" of {name} {column[row]}" for name, column in records.rows.covariates.items())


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


def _warn_of_early_ends(listed: pd.DataFrame, returns: CheckedRecords, fishery: Fishery) -> None:
    """Warn of a stratum whose rows stop before the study does, while returns are still many."""
    rows = returns.rows
    follow_up = fishery.follow_up(rows.covariates, len(rows))
    stratum, first = _columns.group_codes(rows.covariates.values(), len(rows))
    last = pd.Series(rows.time).groupby(stratum).transform("max").to_numpy()
    in_last_period = np.bincount(stratum, returns.count * (rows.time == last))
    last_listed = listed.groupby("stratum")["end"].transform("max").to_numpy()[returns.position]
    for row in first[in_last_period >= _MANY_RETURNS]:
        if last[row] >= follow_up[row] * (1 - ROUNDING) or last_listed[row] > last[row]:
            continue
        cohort = _of_stratum(returns, row)
        warn(
            f"The rows{cohort} stop at {last[row]:g}, so the fit takes it that none came back "
            f"from then until {follow_up[row]:g}. If that is so, add a row with a count of 0. If "
            "those returns were not counted, shorten duration=, or give release_time= for "
            "cohorts that were released later.",
            RecordWarning,
        )
        return
