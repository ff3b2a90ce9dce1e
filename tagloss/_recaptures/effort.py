"""Fishing effort by period, and perhaps by cohort."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._errors import RecordError, listing

_COLUMNS = ("start", "end", "effort")


@dataclass(frozen=True)
class Effort:
    """`levels` has a row for each of the `cohorts`, and a column for each period between `edges`.

    A cohort is a value of each of the `strata`.
    """

    strata: list[str]
    cohorts: list[tuple[Any, ...]]
    edges: Array
    levels: Array

    def at(self, covariates: Mapping[str, Any], times: Array) -> Array:
        """Return the effort at times whose last axis is the rows. A period includes its end."""
        columns = [covariates[name] for name in self.strata]
        codes, first = _columns.group_codes(columns, times.shape[-1])
        keys = [tuple(column[row] for column in columns) for row in first]
        if unknown := [key for key in keys if key not in self.cohorts]:
            raise RecordError(
                f"effort= has no periods for {listing(self.strata)} = "
                f"{', '.join(map(str, unknown[0]))}. Give every cohort its own rows."
            )
        cohort = np.array([self.cohorts.index(key) for key in keys])[codes]
        ending, beginning = (
            self.levels[cohort, np.searchsorted(self.edges[1:-1], times, side)]
            for side in ("left", "right")
        )
        # The opening day of a season belongs to that season.
        return np.where(ending > 0, ending, beginning)


def read_effort(table: Any, strata: Sequence[str]) -> Effort:
    """Check a table of periods. A cohort has no effort after its last one."""
    frame = _columns.as_frame(table, "effort")
    found = {name: _columns.match_column(frame.columns, name) for name in (*_COLUMNS, *strata)}
    if not len(frame) or any(found[name] is None for name in _COLUMNS):
        raise RecordError(
            "effort= takes a table with a row for each period, and the columns start and end (in "
            "time since release) and effort (for each unit of time)."
        )
    start, end, effort = (_columns.read_numbers(frame[found[name]]) for name in _COLUMNS)
    for name, good, problem in (
        ("start", np.isfinite(start), "a missing or infinite time"),
        ("end", np.isfinite(end) & (end > start), "an end that is missing, or not after its start"),
        ("effort", np.isfinite(effort) & (effort >= 0), "a missing, negative or infinite effort"),
    ):
        _columns.check_rows(frame[found[name]], ~good, problem, "Correct it in effort=.")
    strata = [name for name in strata if found[name] is not None]
    keys = [tuple(row) for row in frame[[found[name] for name in strata]].to_numpy(dtype=object)]
    cohorts = list(dict.fromkeys(keys))
    # Ends that were worked out from dates may miss the next start by rounding.
    edges = np.unique(np.maximum([0, *start, *end], 0))
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[-1])]
    middles = (edges[:-1] + edges[1:]) / 2
    covers = (start[:, None] < middles) & (middles < end[:, None])
    member = np.array([[key == cohort for key in keys] for cohort in cohorts], dtype=float)
    levels = member @ (covers * effort[:, None])
    _check_periods(member @ covers, edges, levels)
    return Effort(strata, cohorts, edges, levels)


def _check_periods(covered: Array, edges: Array, levels: Array) -> None:
    later = np.cumsum(covered[:, ::-1], axis=1)[:, ::-1] > 0
    for bad, problem, fix in (
        (covered > 1, "several rows", "If they are for different cohorts, name those in strata=."),
        ((covered == 0) & later, "no row", "Give a closed season an effort of 0."),
    ):
        if bad.any():
            period = bad.any(axis=0).argmax()
            raise RecordError(
                f"effort= has {problem} for the time from {edges[period]:g} to "
                f"{edges[period + 1]:g} since release. {fix}"
            )
    if not levels.any():
        raise RecordError("effort= has no fishing after the release. Count its times from then.")


def cohort_frame(effort: Effort | None) -> pd.DataFrame:
    """Return a row for each cohort that has an effort of its own; one bare row if none has."""
    if effort is None or not effort.strata:
        return pd.DataFrame(index=[0])
    return pd.DataFrame(effort.cohorts, columns=effort.strata)
