"""Regressions of each interval's retention on time, for one release or for several."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import IdentifiabilityError, RecordError, TagLossError, check_choice, listing
from tagloss._limits import MAX_COEFFICIENTS
from tagloss._tables import columns as _columns
from tagloss._types import Table
from tagloss.classical._docstrings import documented
from tagloss.classical._least_squares import Fit, Points, choose_weights, fit_curve, fit_linear
from tagloss.classical._results import RegressionResults
from tagloss.classical._tables import (
    Counts,
    increasing_times,
    read_complete,
    read_like,
    usable_intervals,
)

_LINEAR = {"bayliff-mobrand": "Bayliff-Mobrand", "chapman": "Chapman"}
_TITLES = {**_LINEAR, "kirkwood": "Kirkwood", "log-ratio": "Log-ratio"}


def _points_of(counts: Counts, method: str, weights: str, cov_type: str) -> Points:
    """Return the response of one of the regressions for each interval."""
    if method in _LINEAR:
        response = counts.log_retention
        variance = counts.log_variance
    elif method == "kirkwood":
        response = 1 - counts.retention
        variance = counts.variance
    else:
        adjusted = counts.adjusted()
        response = np.log(adjusted.lost / (2 * adjusted.both))
        variance = counts.logit_variance
    choices = {"returns": counts.total, "variance": 1 / variance, "equal": np.ones(len(variance))}
    weight = choose_weights(weights, cov_type, **choices)
    return Points(counts.index, counts.time, response, variance, weight)


def _fit_line(points: Points, method: str, cov_type: str) -> Fit:
    """Regress log retention on time, through the origin for Chapman's method."""
    intercept = {} if method == "chapman" else {"log_retain": np.ones(len(points.time))}
    fix = 'Immediate loss needs returns at two or more times; "chapman" leaves it out.'
    return fit_linear(points, {**intercept, "shed": -points.time}, cov_type, fix)


def _chance_lost(log_kept: Array) -> Array:
    return -np.expm1(log_kept)


def _log_odds_lost(log_kept: Array) -> Array:
    return np.log(_chance_lost(log_kept)) - log_kept


@documented
def shedding_regression(
    table: pd.DataFrame,
    method: str = "bayliff-mobrand",
    *,
    weights: str | None = None,
    curve: str | None = None,
    fixed: Mapping[str, float] | None = None,
    cov_type: str = "counts",
    zeros: str = "adjust",
    both: str = "both",
    one: str = "one",
    time: str = "time",
) -> RegressionResults:
    """Fit a retention curve for like tags by weighted least squares (Wetherall 1982).

    Parameters
    ----------
    {table}
    method : {'bayliff-mobrand', 'chapman', 'kirkwood', 'log-ratio'}
        The first regresses log retention on time, and the second does so through the origin.
        ``kirkwood`` fits a curve to 1 - retention, and ``log-ratio`` to log(one / (2 both)).
    weights : {'returns', 'variance', 'equal'}, optional
        The number of returns, the inverse of the estimated variance, or none. By default each
        method's own: ``variance`` for ``log-ratio`` and ``returns`` for the others.
    curve : {'exponential', 'gamma', 'kirkwood', 'wetherall', 'wetherall_limit'}, optional
        For the two nonlinear methods; by default ``kirkwood`` for the method of that name and
        ``exponential`` for ``log-ratio``. Each has ``retain`` as well as its own parameters.
    fixed : dict, optional
        For the two nonlinear methods, values at which to hold parameters: ``{"retain": 1}``.
    {cov_type}
    {zeros}
    {columns}

    Returns
    -------
    RegressionResults
        With the parameter names of the likelihood models: ``retain``, ``shed``, ``shape``, ...

    Notes
    -----
    Inverse-variance weights come from the same counts as the response, so small counts bias the
    fit, and one below 5 draws a warning. Wider intervals are usually the cure. The two straight
    lines warn if they give a ``retain`` above 1 or a negative rate. The curves keep each estimate
    in its range, and few tables can determine more than three of their parameters.
    """
    check_choice("method", method, _TITLES)
    if method in _LINEAR and (curve is not None or fixed):
        raise TagLossError(
            f'{method!r} is a straight line. For curve= or fixed=, use "kirkwood" or "log-ratio"; '
            'for no immediate loss, "chapman".'
        )
    given = read_like(table, both, one, time)
    used, notes = usable_intervals(given, zeros)
    counts = given.take(used)
    if not counts.time.any():
        raise IdentifiabilityError("Every return is at time 0. Use classical.single_period.")
    if weights is None:
        weights = "variance" if method == "log-ratio" else "returns"
    points = _points_of(counts, method, weights, cov_type)
    title = f"{_TITLES[method]} regression"
    if method in _LINEAR:
        fit = _fit_line(points, method, cov_type).natural()
    else:
        if not curve:
            curve = "kirkwood" if method == "kirkwood" else "exponential"
        transform = _chance_lost if method == "kirkwood" else _log_odds_lost
        loss = -np.log(counts.adjusted().retention)
        rough_rate = float(counts.total @ loss / (counts.total @ counts.time))
        fit = fit_curve(points, transform, curve, fixed or {}, rough_rate, cov_type)
        title += f", curve: {curve}"
        if fixed:
            title += f", fixed: {dict(fixed)}"
    return fit.results(title, given.frame().assign(note=notes), weights, counts.least)


_DEFAULT_WEIGHTS = {
    "pooled": "returns",
    "geometric": "variance",
    "inverse-variance": "variance",
    "empirical": "equal",
}


def _cohort_labels(table: Table, name: str, counts: Counts) -> Array:
    frame = _columns.as_frame(table, "table")
    labels = np.asarray(read_complete(frame, name, "cohort", _columns.read_covariate))
    repeated = pd.DataFrame({"cohort": labels, "time": _time_codes(counts.time)}).duplicated()
    column = _columns.get_column(frame, name, "cohort")
    fix = "Give one row for each cohort and interval."
    _columns.check_rows(column, repeated.to_numpy(), "a second row for the same time", fix)
    return labels


def _time_codes(time: Array) -> Array:
    """Return a code for each time, taking those that differ only by rounding as one."""
    longest = time.max(initial=0)
    if longest > 0:
        time = np.round(time / longest, 10)
    return np.unique(time, return_inverse=True)[1]


def _means(values: Array, codes: Array) -> Array:
    return np.bincount(codes, values) / np.bincount(codes)


def _pooled(counts: Counts) -> Counts:
    codes = _time_codes(counts.time)
    both = np.bincount(codes, counts.both)
    lost = np.bincount(codes, counts.lost)
    return Counts(pd.RangeIndex(len(both)), _means(counts.time, codes), both, lost)


def _geometric(counts: Counts, weights: str, cov_type: str) -> Points:
    """Return Wetherall's eq. 13: log retention, averaged over the cohorts at each time."""
    codes = _time_codes(counts.time)
    cohorts = np.bincount(codes)
    time = _means(counts.time, codes)
    response = _means(counts.log_retention, codes)
    # The variance of each mean: from the counts, and from the scatter among the cohorts.
    variance = _means(counts.log_variance, codes) / cohorts
    deviations = counts.log_retention - response[codes]
    scatter = _means(deviations**2, codes) / np.maximum(cohorts - 1, 1)
    flat = scatter < 1e-24
    if weights == "empirical" and flat.any():
        raise RecordError(
            "Empirical weights need two or more cohorts that differ at every time, and have none "
            f'at {listing(time[flat], 5)}. Use weights="variance".'
        )
    weight = choose_weights(
        weights,
        cov_type,
        variance=1 / variance,
        empirical=1 / np.where(flat, 1, scatter),
        returns=np.bincount(codes, counts.total),
        equal=np.ones(len(time)),
    )
    return Points(pd.RangeIndex(len(time)), time, response, variance, weight)


def _separate_fits(
    counts: Counts, labels: Array, regression: str, weights: str, cov_type: str
) -> list[Fit]:
    fits = []
    for label, rows in pd.Series(labels).groupby(labels).indices.items():
        points = _points_of(counts.take(rows), regression, weights, cov_type)
        try:
            fits.append(_fit_line(points, regression, cov_type))
        except TagLossError as error:
            advice = 'Or use method="pooled", which needs no fit to each cohort.'
            raise type(error)(f"Cohort {label}: {error} {advice}") from None
    if len(fits) < 2:
        raise RecordError("Only one cohort has usable returns. Use classical.shedding_regression.")
    return fits


def _averaged(fits: list[Fit], method: str) -> Fit:
    """Return the mean of the cohorts' estimates: plain if empirical, else weighted by precision."""
    estimates = np.array([fit.params for fit in fits])
    if method == "empirical":
        mean = estimates.mean(axis=0)
        df = float(len(fits) - 1)
        spread = np.atleast_2d(np.cov(estimates.T)) / len(fits)
    else:
        variances = np.array([np.diag(fit.covariance) for fit in fits])
        if not variances.all():
            raise RecordError('A cohort has no residual variance. Use cov_type="counts".')
        shares = 1 / variances / (1 / variances).sum(axis=0)
        mean = (shares * estimates).sum(axis=0)
        df = sum(fit.df for fit in fits)
        spread = np.zeros_like(fits[0].covariance)
        for share, fit in zip(shares, fits, strict=True):
            spread += np.outer(share, share) * fit.covariance
    points = pd.concat([fit.points for fit in fits])
    return Fit(pd.Series(mean, fits[0].params.index), spread, points, None, df)


@documented
def combine_cohorts(
    table: pd.DataFrame,
    method: str = "pooled",
    *,
    cohort: str = "cohort",
    regression: str = "bayliff-mobrand",
    weights: str | None = None,
    cov_type: str = "counts",
    zeros: str = "adjust",
    both: str = "both",
    one: str = "one",
    time: str = "time",
) -> RegressionResults:
    """Estimate the shedding that several releases of like tags have in common (Wetherall 1982).

    Parameters
    ----------
    table : DataFrame
        Returns with a row for each cohort and interval since its release.
    method : {'pooled', 'geometric', 'inverse-variance', 'empirical'}
        ``pooled`` sums the counts at each time (eq. 12), and ``geometric`` averages log retention
        (eq. 13). The others fit each cohort alone: ``inverse-variance`` weights the estimates by
        their precision, and ``empirical`` takes their mean and the spread about it.
    cohort : str
        The column that names each cohort.
    regression : {'bayliff-mobrand', 'chapman'}
        With or without immediate loss.
    weights : {'returns', 'variance', 'equal', 'empirical'}, optional
        Those of the regression; by default ``returns`` if pooled, ``equal`` for the empirical
        method, and otherwise ``variance``. ``empirical`` weights, for the geometric method, come
        from the spread among the cohorts at each time.
    {cov_type}
    {zeros}
    {columns}

    Returns
    -------
    RegressionResults
    """
    check_choice("method", method, _DEFAULT_WEIGHTS)
    check_choice("regression", regression, _LINEAR)
    if weights is None:
        weights = _DEFAULT_WEIGHTS[method]
    given = read_like(table, both, one, time)
    labels = _cohort_labels(table, cohort, given)
    if method == "pooled":
        given = _pooled(given)
    used, notes = usable_intervals(given, zeros)
    counts = given.take(used)
    intervals = given.frame().assign(note=notes)
    if method == "pooled":
        fit = _fit_line(_points_of(counts, regression, weights, cov_type), regression, cov_type)
    elif method == "geometric":
        fit = _fit_line(_geometric(counts, weights, cov_type), regression, cov_type)
    else:
        fits = _separate_fits(counts, labels[used], regression, weights, cov_type)
        fit = _averaged(fits, method)
    if method != "pooled":
        intervals.insert(0, "cohort", labels)
    title = f"{_LINEAR[regression]} regression, cohorts: {method}"
    return fit.natural().results(title, intervals, weights, counts.least)


def _design(time: Array, labels: Array, retain: str, breaks: Array) -> dict[str, Array]:
    """Return the columns of the linear model: log retention at tagging, and minus each exposure."""
    cohorts = list(np.unique(labels)) if retain == "cohort" else []
    if len(cohorts) + len(breaks) >= MAX_COEFFICIENTS:
        raise IdentifiabilityError(
            f"The limit is {MAX_COEFFICIENTS} parameters. Use fewer breaks or cohorts, or "
            'retain="shared".'
        )
    columns = {f"log_retain[{label}]": (labels == label).astype(float) for label in cohorts}
    if retain == "shared":
        columns["log_retain"] = np.ones(len(time))
    for piece, (start, end) in enumerate(itertools.pairwise([0, *breaks, np.inf]), 1):
        name = f"shed{piece}" if len(breaks) else "shed"
        columns[name] = start - np.clip(time, start, end)
    return columns


@documented
def cohort_linear_model(
    table: pd.DataFrame,
    *,
    cohort: str = "cohort",
    retain: str = "cohort",
    breaks: Sequence[float] = (),
    average: bool = False,
    weights: str = "returns",
    cov_type: str = "counts",
    zeros: str = "adjust",
    both: str = "both",
    one: str = "one",
    time: str = "time",
) -> RegressionResults:
    """Fit Wetherall's (1982) general linear model for several releases of like tags.

    Log retention is each cohort's immediate retention, less a shedding rate that the cohorts share
    and that may change with tag age.

    Parameters
    ----------
    table : DataFrame
        Returns with a row for each cohort and interval since its release.
    cohort : str
        The column that names each cohort.
    retain : {'cohort', 'shared', 'none'}
        Immediate loss for each cohort, one value for all, or none.
    breaks : sequence of float
        Tag ages at which the shedding rate changes.
    average : bool
        Average over the cohorts at each time first, as Wetherall does (eq. 13). That discards the
        contrasts between cohorts, and can separate them only if they span different times.
    weights : {'returns', 'variance', 'equal', 'empirical'}
        As for `combine_cohorts`; ``empirical`` needs `average`.
    {cov_type}
    {zeros}
    {columns}

    Returns
    -------
    RegressionResults
        ``retain[label]`` for each cohort, and ``shed``, or ``shed1``, ``shed2``, ... by tag age.
        Compare them with its ``wald_test``.
    """
    check_choice("retain", retain, ("cohort", "shared", "none"))
    ages = increasing_times("breaks", breaks)
    given = read_like(table, both, one, time)
    labels = _cohort_labels(table, cohort, given)
    used, notes = usable_intervals(given, zeros)
    counts = given.take(used)
    columns = _design(counts.time, labels[used], retain, ages)
    fix = 'Use fewer breaks or retain="shared".'
    if average:
        points = _geometric(counts, weights, cov_type)
        codes = _time_codes(counts.time)
        columns = {name: _means(column, codes) for name, column in columns.items()}
        fix += " Without average=True, cohorts that span the same times can be told apart."
    else:
        points = _points_of(counts, "bayliff-mobrand", weights, cov_type)
    intervals = given.frame().assign(note=notes)
    intervals.insert(0, "cohort", labels)
    fit = fit_linear(points, columns, cov_type, fix).natural()
    return fit.results("Linear model for several releases", intervals, weights, counts.least)
