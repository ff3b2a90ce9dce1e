"""Retention at a few ages, estimated from the records without a curve.

A tag is a *trial*, from one sighting to the next, if its animal would have been recognised without
it. Where every trial starts at tagging, retention is the share kept. For two like tags that gives
Wetherall's 2 r_d / (r_s + 2 r_d), and for unlike tags r_AB / (r_AB + r_B).

A trial that starts later tells only of the ages that it spans. The points are then a life table,
with a free loss at tagging and a free hazard from each point to the next, fitted to all the trials.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from statsmodels.stats.proportion import proportion_confint

from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords
from tagloss._recaptures.fit_table import time_bins

_FEWEST_TRIALS = 10
_MOST_POINTS = 10
# The range of the cumulative hazard from one point to the next.
_LEAST, _MOST = 1e-10, 25.0


def tag_trials(records: CheckedRecords, types: Sequence[str], marked: Array) -> pd.DataFrame:
    """Return the trials of some types of tag, with a row for each tag of each marked record.

    ``kept`` and ``lost`` count tags that were ``start`` old at one sighting, and would be ``end``
    old at the next. ``time`` is ``end``, or the middle of an interval of recapture.
    """
    rows, stayed = records.rows, records.stayed()
    most = len(stayed)
    names = np.array([[*tags, *[""] * (most - len(tags))] for tags in records.labels])
    own = np.isin(names, types)[records.released].T
    if rows.told is not None:
        # Where a record does not say which of like tags stayed, they share the loss.
        kind = names[records.released].T
        alike = kind[:, None] == kind
        stayed = np.where(rows.told, stayed, (alike * stayed).sum(axis=1) / alike.sum(axis=1))
    applied = np.zeros(own.shape) if rows.applied is None else rows.applied
    vouched = rows.permanent | (records.sizes(records.recaptured) > 1)
    columns = {
        "start": rows.entry - applied,
        "end": rows.time - applied,
        "time": rows.midpoint - applied,
        "kept": stayed * vouched * records.count,
        "lost": (1.0 - stayed) * records.count,
        "paired": (own.sum(axis=0) > 1) & ~rows.permanent,
        "exact": False if rows.exact is None else rows.exact,
    }
    used = own & marked & ~np.isnan(rows.time) & (columns["kept"] + columns["lost"] > 0)
    return pd.DataFrame({name: np.broadcast_to(x, own.shape)[used] for name, x in columns.items()})


def empirical_retention(
    trials: pd.DataFrame, bins: Any, alpha: float, c_hat: float = 1
) -> pd.DataFrame:
    """Return ``time``, ``estimate``, ``lower`` and ``upper`` for each bin of tag age."""
    if not (trials["start"] == 0).any():
        return pd.DataFrame(columns=["time", "estimate", "lower", "upper"], dtype=float)
    number = (trials["kept"] + trials["lost"]).to_numpy()
    chained = (trials["start"] > 0).any() or trials["exact"].any()
    place = _bins(trials["end"].to_numpy(), number, bins, chained)
    total, kept, time, pairs = (
        np.bincount(place, x)
        for x in (number, trials["kept"], number * trials["time"], number * trials["paired"])
    )
    if chained:
        estimate, effective = _life_table(trials, time / total)
    else:
        estimate = kept / total
        # Two like tags vouch for each other, which multiplies the variance by 2 - estimate.
        effective = total / (1 + (1 - estimate) * pairs / total)
    effective = effective / c_hat
    lower, upper = proportion_confint(estimate * effective, effective, alpha, "wilson")
    return pd.DataFrame(
        {
            "time": time / total,
            "estimate": estimate,
            "lower": np.clip(lower, 0, estimate),
            "upper": np.clip(upper, estimate, 1),
        }
    )


def _bins(age: Array, number: Array, bins: Any, chained: bool) -> Array:
    """Return each trial's bin. By default each joins its neighbours until it has enough trials."""
    if bins is not None:
        return np.unique(time_bins(age, number, bins), return_inverse=True)[1]
    if chained and len(np.unique(age)) > _MOST_POINTS:
        # Old tags are few, and bins of equal numbers would leave their ages without a point.
        count = int(np.clip(number.sum() // 30, 4, _MOST_POINTS))
        bins = age.max() * np.linspace(0, 1, count + 1) ** 1.5
    place = time_bins(age, number, bins)
    trials = np.bincount(place, number)
    merged, current, filled = np.zeros(len(trials), dtype=int), 0, 0.0
    for k, size in enumerate(trials):
        if filled >= _FEWEST_TRIALS and trials[k:].sum() >= _FEWEST_TRIALS / 2:
            current, filled = current + 1, 0.0
        merged[k], filled = current, filled + size
    return np.unique(merged[place], return_inverse=True)[1]


def _life_table(trials: pd.DataFrame, ages: Array) -> tuple[Array, Array]:
    """Return retention at some ages, and the numbers of simple trials that would be as precise."""
    trials = trials.groupby(["start", "time", "paired", "exact"], as_index=False).sum()
    edges = np.union1d(0, ages)
    if len(edges) == 1:
        edges = np.arange(2.0)

    def shares(start: Array, end: Array) -> Array:
        """Return how much of each step a span takes. The first is tagging; the last runs on."""
        tops = np.append(edges[1:-1], np.inf)
        first, last = (np.clip(x[:, None], edges[:-1], tops) for x in (start, end))
        return np.column_stack([start == 0, (last - first) / np.diff(edges)])

    start, time, kept, lost, paired, exact = (
        trials[name].to_numpy() for name in ("start", "time", "kept", "lost", "paired", "exact")
    )
    spans, size = shares(start, time), len(edges)
    step = np.clip(np.searchsorted(edges, time), 1, size - 1)
    timed, exposure = np.bincount(step, lost * exact, size), (kept + lost * exact) @ spans
    some = (lost > 0) & ~exact & spans.any(axis=1)
    steps = _steps(spans[some], lost[some], exposure, timed)
    # For the variance, half a loss in each step keeps one without any from seeming certain.
    pairs = np.append(paired[some], np.zeros(size))
    within = np.vstack([spans[some], np.eye(size)])
    losses = np.append(lost[some], np.full(size, 0.5))
    eased = _steps(within, losses, exposure + 0.5, timed)
    chance = -np.expm1(-within @ eased)
    weights = losses * (1 - chance) / chance**2
    information, scatter = (
        within.T @ (within * x[:, None]) + np.diag(timed / eased**2)
        for x in (weights, weights * (1 + chance * pairs))
    )
    reach = shares(0 * ages, ages)
    pull = np.linalg.solve(information, reach.T)
    variance = np.einsum("ik,ij,jk->k", pull, scatter, pull)
    return np.exp(-reach @ steps).round(8), np.expm1(reach @ eased) / variance


def _steps(spans: Array, lost: Array, exposure: Array, timed: Array) -> Array:
    """Maximise the likelihood of losses within `spans`, of `timed` ones, and of tags kept."""
    watched = exposure + lost @ spans + 1
    start = (lost @ (spans / spans.sum(axis=1, keepdims=True)) + timed + 0.5) / watched
    error = np.sqrt(start / watched)

    def cost(scaled: Array) -> tuple[float, Array]:
        steps = scaled * error
        chance = -np.expm1(-spans @ steps)
        value = exposure @ steps - lost @ np.log(chance) - timed @ np.log(steps)
        return value, (exposure - (lost * (1 / chance - 1)) @ spans - timed / steps) * error

    # A step with a loss that nothing else explains has a barrier at 0, which would stall a search.
    alone = lost[(spans > 0).sum(axis=1) == 1] @ (spans[(spans > 0).sum(axis=1) == 1] > 0) + timed
    least = np.maximum(1e-2 * alone / watched, _LEAST)
    bounds = np.column_stack([least / error, _MOST / error])
    options = {"ftol": 1e-14, "gtol": 1e-7}
    return error * minimize(cost, start / error, jac=True, bounds=bounds, options=options).x
