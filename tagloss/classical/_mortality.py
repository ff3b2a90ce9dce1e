"""Mortality from the decline of returns, with or without the bias of shedding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, TagLossError
from tagloss._tables import columns as _columns
from tagloss.classical._docstrings import documented
from tagloss.classical._least_squares import Fit, Points, choose_weights, fit_linear
from tagloss.classical._results import RegressionResults
from tagloss.classical._tables import as_table, read_complete, read_like, read_number, treat_zeros


def _midpoints_and_widths(table: pd.DataFrame, interval: Sequence[str]) -> tuple[Array, Array]:
    """Return the midpoint and width of each interval."""
    if isinstance(interval, str) or len(interval) != 2:
        raise TagLossError("interval= names two columns, as in ('from', 'to').")
    start, end = (read_complete(table, name, "interval", _columns.read_times) for name in interval)
    first, last = (_columns.get_column(table, name, "interval") for name in interval)
    _columns.read_interval(first, last, average=True)
    early = np.append(False, start[1:] < end[:-1] * (1 - 1e-9))
    fix = "Give the intervals of one release, in order."
    _columns.check_rows(first, early, "an interval that starts before the last has ended", fix)
    return (start + end) / 2, end - start


def _efforts(table: pd.DataFrame, name: str, returns: Array) -> Array:
    effort = read_complete(table, name, "effort", _columns.read_numbers)
    bad = (effort < 0) | np.isinf(effort) | ((effort == 0) & (returns > 0))
    problem = "negative or infinite effort, or returns with no effort"
    _columns.check_rows(_columns.get_column(table, name, "effort"), bad, problem, "Correct them.")
    return effort


def _log_returns_without_shedding(both: Array, one: Array) -> tuple[Array, Array]:
    """Return the log of the returns expected without shedding (eq. 20), and its variance."""
    half = np.where(both == 0, 0.5, 0.0)
    both = both + half
    one = one + half
    tags = one + 2 * both
    return np.log(tags**2 / (4 * both)), (one**2 + 4 * both**2) / (both * tags**2)


def _rates(fit: Fit, released: float | None) -> Fit:
    """Turn the intercept, the log of the first rate of returns, into rates for each animal."""
    if released is None:
        return fit.natural()
    first = np.exp(fit.params["log_initial_rate"]) / released
    if "total" in fit.params:
        total = fit.params["total"]
        rates = {"total": total, "fishing": first, "natural": total - first}
        return fit.transformed(rates, np.array([[0, 1], [first, 0], [-first, 1]]))
    catchability, natural = fit.params[["catchability", "natural"]]
    recovery = first / catchability
    rates = {"catchability": catchability, "natural": natural, "recovery": recovery}
    slopes = np.array([[0, 1, 0], [0, 0, 1], [recovery, -recovery / catchability, 0]])
    return fit.transformed(rates, slopes)


@documented
def mortality_regression(
    table: pd.DataFrame,
    *,
    effort: str | None = None,
    releases: int | None = None,
    interval: Sequence[str] = ("from", "to"),
    returns: str | None = None,
    both: str = "both",
    one: str = "one",
    weights: str = "variance",
    cov_type: str = "counts",
    zeros: str = "adjust",
) -> RegressionResults:
    """Estimate mortality from the decline of one release's returns (Wetherall 1982).

    With single tags (eq. 19) the shedding rate is hidden in ``total`` and ``natural``, and
    immediate loss in ``fishing`` and ``recovery``. With two like tags (eq. 20) neither is, whatever
    the course of shedding.

    Parameters
    ----------
    {table}
    effort : str, optional
        The column of fishing effort per unit of time. Times that no row covers count as closed to
        fishing. Without it, fishing is taken as constant.
    releases : int, optional
        The number of animals released.
    interval : pair of str
        The columns of each interval's start and end, since release.
    returns : str, optional
        The column of returns, for single tags; ``returns`` if there is no column of `both`.
    both, one : str
        The columns of returns with both tags and with one.
    weights : {'variance', 'returns', 'equal'}
        The inverse of the estimated variance, the number of returns, or none.
    {cov_type}
    zeros : {'adjust', 'drop', 'raise'}
        For an interval whose returns all have one tag: add 1/2 to both counts, leave it out, or
        refuse. An interval with no returns is left out, unless this is ``raise``.

    Returns
    -------
    RegressionResults
        ``total`` (Z); or with `effort`, ``catchability`` (q) and ``natural`` (X, all other losses).
        Without `releases` there is also ``initial_rate``, the returns per unit of time and effort
        at release. With it and no effort, ``fishing`` and ``natural`` assume that every recapture
        is reported; with effort, ``recovery`` estimates the chance of surviving the tagging and
        being reported if caught.
    """
    table = as_table(table, both)
    time, width = _midpoints_and_widths(table, interval)
    if returns is None and _columns.match_column(table.columns, both) is None:
        has_returns = _columns.match_column(table.columns, "returns") is not None
        returns = "returns" if has_returns else None
    if returns is None:
        counts = read_like(table, both, one, interval[0])
        seen = counts.total
        zero = counts.both == 0
        intervals = counts.frame()
        log_returns, variance = _log_returns_without_shedding(counts.both, counts.lost)
    else:
        seen = read_complete(table, returns, "returns", _columns.read_counts)
        intervals = pd.DataFrame({"time": 0.0, "returns": seen.astype(np.int64)}, table.index)
        zero = seen == 0
        # Intervals without returns are left out below, so 1 only stands in for them.
        log_returns = np.log(seen.clip(1))
        variance = 1 / seen.clip(1)
    released = None if releases is None else read_number("releases", releases, whole=True)
    if released is not None and seen.sum() > released:
        raise RecordError(f"There are {seen.sum():,.0f} returns, more than releases={releases}.")
    fished = width if effort is None else width * _efforts(table, effort, seen)
    used, notes = treat_zeros(table.index, seen == 0, zero, zeros)
    choices = {"variance": 1 / variance, "returns": seen, "equal": np.ones(len(seen))}
    weight = choose_weights(weights, cov_type, **choices)[used]
    response = log_returns[used] - np.log(fished[used])
    points = Points(table.index[used], time[used], response, variance[used], weight)
    columns = {"log_initial_rate": np.ones(len(time))}
    if effort is None:
        columns["total"] = -time
        fix = "It needs returns in two or more intervals."
    else:
        effort_to_midpoint = np.cumsum(fished) - fished / 2
        columns["catchability"] = -effort_to_midpoint
        columns["natural"] = -time
        fix = "It needs three or more intervals, and effort that varies; else leave out effort=."
    columns = {name: column[used] for name, column in columns.items()}
    fit = fit_linear(points, columns, cov_type, fix)
    if released is not None and cov_type == "counts":
        # A known release makes the counts multinomial, which takes 1/N from every covariance of
        # their logs. The intercept absorbs all of that.
        spread = fit.covariance.copy()
        spread[0, 0] -= 1 / released
        fit = replace(fit, covariance=spread)
    tags = "double" if returns is None else "single"
    title = f"Mortality regression for {tags} tags"
    intervals = intervals.assign(time=time, note=notes)
    return _rates(fit, released).results(title, intervals, weights, seen[used].min())
