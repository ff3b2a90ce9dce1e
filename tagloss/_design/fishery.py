"""What a model of mortality knows of the study: its length, calendar, periods and effort."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._tables import columns as _columns
from tagloss._types import Table

_EFFORT_COLUMNS = ("start", "end", "effort")
# Times that differ by less than this share of the study are one time, worked out in two ways.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Effort:
    """Fishing effort by period, and perhaps by cohort.

    A cohort is a value of each of the `strata`. `levels` has a row for each of the `cohorts`, and a
    column for each period between `edges`, which are times since the first release.
    """

    strata: list[str]
    cohorts: list[tuple[Any, ...]]
    edges: Array
    levels: Array

    def at(self, covariates: Mapping[str, Any], times: Array) -> Array:
        """Return the effort at `times`, which are (..., rows). A period includes its end."""
        columns = [covariates[name] for name in self.strata]
        codes, first = _columns.group_codes(columns, times.shape[-1])
        places = []
        for row in first:
            key = tuple(column[row] for column in columns)
            if key not in self.cohorts:
                raise RecordError(
                    f"effort= has no periods for {listing(self.strata)} = "
                    f"{', '.join(map(str, key))}. Give every cohort its own rows."
                )
            places.append(self.cohorts.index(key))
        cohort = np.array(places)[codes]
        inner_edges = self.edges[1:-1]
        ending = self.levels[cohort, np.searchsorted(inner_edges, times, "left")]
        beginning = self.levels[cohort, np.searchsorted(inner_edges, times, "right")]
        # The opening day of a season belongs to that season.
        return np.where(ending > 0, ending, beginning)


@dataclass(frozen=True)
class Periods:
    """The `ends` of the periods by which returns are counted.

    They count from the first release if the cohorts' periods line up `in_calendar`, and otherwise
    from each cohort's own release.
    """

    ends: tuple[float, ...]
    in_calendar: bool


@dataclass(frozen=True)
class Fishery:
    """The study in which returns are modelled. Methods take covariates with a value for each row.

    Attributes
    ----------
    duration
        The time from the first release to the end of the study.
    scale
        A usual time of return, which places the nodes of the integral over the study. It is 0
        where that integral has a closed form. Building the likelihood fills it in.
    effort, periods
        The fishing effort, and the periods of returns that have no exact times.
    release_time, release_times
        The covariate that holds each cohort's place in the calendar, and its values in order.
    calendar_breaks
        Times since the first release at which a function of ``calendar`` may jump or kink.
    """

    duration: float = math.inf
    scale: float = 0.0
    effort: Effort | None = None
    periods: Periods | None = None
    release_time: str | None = None
    release_times: tuple[float, ...] = (0.0,)
    calendar_breaks: tuple[float, ...] = ()

    @property
    def first_release(self) -> float:
        """The time of the calendar at which the study starts."""
        return self.release_times[0]

    @property
    def clocks(self) -> tuple[str, ...]:
        """The variables that run while an animal is at liberty."""
        return ("time",) if self.release_time is None else ("time", "calendar")

    def delay(self, covariates: Mapping[str, Any]) -> Array | float:
        """Return how long after the first release each row's animals were released."""
        if self.release_time is None:
            return 0.0
        return np.asarray(covariates[self.release_time], dtype=float) - self.first_release

    def follow_up(self, covariates: Mapping[str, Any], size: int) -> Array:
        """Return the time from release to the end of the study, for each of `size` rows."""
        return np.full(size, self.duration) - self.delay(covariates)

    def calendar(self, since_first_release: Array) -> Array:
        """Return the variable ``calendar``, with both ends of the study just inside it.

        Otherwise the last moment of 1962 would give ``C(np.floor(calendar))`` a level for 1963.
        """
        times = since_first_release
        if math.isfinite(self.duration):
            margin = ROUNDING * self.duration
            times = np.where(np.abs(times) < margin, margin, times)
            times = np.where(np.abs(times - self.duration) < margin, self.duration - margin, times)
        return self.first_release + times

    def effort_at(self, covariates: Mapping[str, Any], times: Array) -> Array:
        """Return the effort at `times` since release, which are (..., rows); 1 if none is given."""
        if self.effort is None:
            return np.ones_like(times)
        return self.effort.at(covariates, times + self.delay(covariates))

    @property
    def closed_form(self) -> bool:
        """Whether the chance of a return needs no quadrature."""
        return self.scale == 0

    @property
    def columns(self) -> list[str]:
        """The covariates that say when a cohort was released, and which effort it met."""
        columns = [] if self.effort is None else list(self.effort.strata)
        if self.release_time is not None:
            columns.append(self.release_time)
        return columns

    @property
    def calendar_middles(self) -> Array:
        """The middle of each stretch of the calendar between two breaks."""
        edges = np.unique(np.round([0, *self.calendar_breaks, self.duration], 6))
        return self.first_release + (edges[:-1] + edges[1:]) / 2

    def cohort_frame(self) -> pd.DataFrame:
        """Return a row for each cohort that has an effort of its own; one bare row if none has."""
        if self.effort is None or not self.effort.strata:
            return pd.DataFrame(index=[0])
        return pd.DataFrame(self.effort.cohorts, columns=self.effort.strata)


def read_effort(table: Table, strata: Sequence[str], first_release: float | None = None) -> Effort:
    """Check a table of periods. A cohort has no effort after its last one.

    Given the time of the `first_release`, the table's times are those of the calendar.
    """
    frame = _columns.as_frame(table, "effort")
    start, end, effort = _read_periods(frame)
    if first_release is not None:
        start = start - first_release
        end = end - first_release
        if end.max() <= 0:
            raise RecordError(
                f"effort= ends before the first release, at {first_release:g}. With release_time=, "
                "its start and end are times of the calendar, which the cohorts share."
            )

    found = {name: _columns.match_column(frame.columns, name) for name in strata}
    given_strata = [name for name in strata if found[name] is not None]
    values = frame[[found[name] for name in given_strata]].to_numpy(dtype=object)
    keys = [tuple(row) for row in values]
    cohorts = list(dict.fromkeys(keys))
    in_cohort = np.array([[key == cohort for key in keys] for cohort in cohorts], dtype=float)

    edges = np.unique(np.maximum([0, *start, *end], 0))
    # Ends that were worked out from dates may miss the next start by rounding.
    edges = edges[np.append(True, np.diff(edges) > ROUNDING * edges[-1])]
    middles = (edges[:-1] + edges[1:]) / 2
    row_covers_period = (start[:, None] < middles) & (middles < end[:, None])
    _check_coverage(in_cohort @ row_covers_period, edges, first_release)

    levels = in_cohort @ (row_covers_period * effort[:, None])
    if not levels.any():
        raise RecordError("effort= has no fishing after the release. Count its times from then.")
    return Effort(given_strata, cohorts, edges, levels)


def _read_periods(frame: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return each row's start, end and effort."""
    names = [_columns.match_column(frame.columns, name) for name in _EFFORT_COLUMNS]
    if not len(frame) or None in names:
        raise RecordError(
            "effort= takes a table with a row for each period, and the columns start and end (in "
            "time since release, or of the calendar given release_time=) and effort (for each "
            "unit of time)."
        )
    start, end, effort = (_columns.read_numbers(frame[name]) for name in names)
    rules = [
        (np.isfinite(start), "a missing or infinite time"),
        (np.isfinite(end) & (end > start), "an end that is missing, or not after its start"),
        (np.isfinite(effort) & (effort >= 0), "a missing, negative or infinite effort"),
    ]
    for name, (good, problem) in zip(names, rules, strict=True):
        _columns.check_rows(frame[name], ~good, problem, "Correct it in effort=.")
    return start, end, effort


def _check_coverage(rows_covering: Array, edges: Array, first_release: float | None) -> None:
    """Refuse overlaps and gaps. `rows_covering` counts the table's rows, by cohort and period."""
    fished_later = np.cumsum(rows_covering[:, ::-1], axis=1)[:, ::-1] > 0
    overlap = rows_covering > 1
    gap = (rows_covering == 0) & fished_later
    for bad, problem, fix in (
        (overlap, "several rows", "If they are for different cohorts, name those in strata=."),
        (gap, "no row", "Give a closed season an effort of 0."),
    ):
        if bad.any():
            period = bad.any(axis=0).argmax()
            start, end = edges[period : period + 2] + (first_release or 0)
            clock = "since release" if first_release is None else "of the calendar"
            raise RecordError(
                f"effort= has {problem} for the time from {start:g} to {end:g} {clock}. {fix}"
            )
