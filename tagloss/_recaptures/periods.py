"""The rows of returns that are counted by period.

A cohort is the animals that were released with the same tags and covariates. It has a row for each
period of the study, whether or not any of them came back then.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from tagloss._arrays import Array
from tagloss._design.fishery import ROUNDING, Fishery
from tagloss._recaptures.cells import places_by_code
from tagloss._tables.columns import group_codes
from tagloss._tables.record_arrays import Rows


def cohort_codes(rows: Rows) -> Array:
    """Return a code for each row's cohort."""
    return group_codes([rows.pool, rows.permanent, *rows.covariates.values()], len(rows))[0]


def with_empty_periods(rows: Rows, fishery: Fishery, *, never_returned: bool) -> Rows:
    """Add the periods that each cohort lacks, and if asked any row for those `never_returned`."""
    assert rows.earliest is not None
    assert fishery.periods is not None
    follow_up = fishery.follow_up(rows.covariates, len(rows))
    like = list(range(len(rows)))
    added: list[tuple[float, float]] = []
    for members in places_by_code(cohort_codes(rows)):
        length = follow_up[members[0]]
        ends = np.array(fishery.periods.ends)
        if fishery.periods.in_calendar:
            ends -= fishery.duration - length
        returned = members[~np.isnan(rows.time[members])]
        lacking = _gaps(rows.earliest[returned], rows.time[returned], ends, length)
        if never_returned and len(returned) == len(members):
            lacking.append((0.0, np.nan))
        added += lacking
        like += [members[0]] * len(lacking)
    earliest, time = np.reshape(added, (-1, 2)).T
    return replace(
        rows.take(np.array(like)),
        earliest=np.append(rows.earliest, earliest),
        time=np.append(rows.time, time),
    )


def _gaps(starts: Array, stops: Array, ends: Array, length: float) -> list[tuple[float, float]]:
    """List what some periods leave of the time from 0 to `length`, cut at the usual `ends`."""
    margin = ROUNDING * length
    gaps: list[tuple[float, float]] = []
    reached = 0.0
    for start, stop in [*sorted(zip(starts, stops, strict=True)), (length, length)]:
        if start > reached + margin:
            cuts = ends[(ends > reached + margin) & (ends < start - margin)]
            gaps += itertools.pairwise([reached, *cuts, start])
        reached = max(reached, stop)
    return gaps


def periods_overlap(rows: Rows) -> bool:
    """Say whether any two of a cohort's distinct rows share some time."""
    returns = rows.take(~np.isnan(rows.time))
    assert returns.earliest is not None
    cohort = cohort_codes(returns)
    order = np.lexsort([returns.earliest, cohort])
    before = order[:-1]
    after = order[1:]
    shared = returns.time[before] - returns.earliest[after]
    return bool(
        ((cohort[before] == cohort[after]) & (shared > ROUNDING * returns.time.max())).any()
    )
