"""What must be worked out draw by draw: median lives, corrected returns and likelihoods."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals
from tagloss._design.problem import Setup
from tagloss._errors import TagLossError
from tagloss._inference.draws import DRAWS, summarise
from tagloss._limits import MAX_ARRAY_CELLS
from tagloss._progress import Progress
from tagloss._results.median import age_range
from tagloss._results.view import FitView


def median_life(view: FitView, animals: Animals, alpha: float, method: str) -> pd.DataFrame:
    """Summarise the age at which each draw's retention falls to one half, for one row."""
    view.inference.choose(method)
    first, longest, last = age_range(view)
    query = animals.query(np.array([longest]))
    known: Any = next(view.parts(query))[1]
    points = known.points

    def above_half(ages: Array, some: Array) -> Array:
        logs = animals.query(ages).quantity.evaluate(points[some], 0).value
        return logs < np.log(np.log(2))

    low, high = np.full(len(points), first), np.full(len(points), np.inf)
    pending, age, stride, unknown = np.arange(len(points)), longest, 2.0, False
    reached = first
    while pending.size and reached < last and not unknown:
        try:
            view.check_hazards(animals.query(np.array([age])))
            above = above_half(np.full(len(pending), age), pending)
        except TagLossError:
            # The formula ends somewhere before this age, and a crossing may come first.
            stride = np.sqrt(stride)
            unknown = stride < 1.001
        else:
            low[pending[above]], high[pending[~above]] = age, age
            pending, reached = pending[above], age
        age = min(reached * stride, last)
    some = np.flatnonzero(high < np.inf)
    for _ in range(32 * bool(some.size)):
        middle = np.sqrt(low[some] * high[some])
        above = above_half(middle, some)
        low[some[above]], high[some[~above]] = middle[above], middle[~above]
    table = summarise(np.where(low > first, high, 0.0)[:, None], alpha, method)
    if unknown:
        table = table.map(lambda x: np.where(np.isinf(x), np.nan, x)[()])
    return table.drop(columns="at_boundary")


def corrected(
    table: pd.DataFrame, seen: Array, weight: Array | None, alpha: float, method: str
) -> pd.DataFrame:
    """Turn draws of retention into returns. A `weight` adds their Poisson noise."""
    kept, usual = np.stack(table[DRAWS], axis=1), table["estimate"].to_numpy()
    with np.errstate(all="ignore"):
        returned: Any = seen
        if weight is not None:
            # The expected number returned, under Jeffreys' prior.
            each = np.nan_to_num(weight * usual, nan=1.0, posinf=1.0)
            returned = np.random.default_rng(0).gamma(seen / each + 0.5, each, kept.shape)
        numbers = summarise(np.where(returned > 0, returned / kept, 0), alpha, method)
    labels = table.drop(columns=[DRAWS, "estimate", "se", "lower", "upper"])
    labels = labels.rename(columns={"returns": "returns_"}).assign(returns=seen)
    return labels.assign(**numbers.drop(columns="at_boundary"))


def log_likelihoods(setup: Setup, points: Array, groups: Any) -> Array:
    """Return the log-likelihood of each independent unit, or each of `groups`, at each point."""
    objective = setup.objective
    clusters = None if groups is None else setup.problem.clusters(groups)

    def of_units(point: Array) -> Array:
        terms = objective.terms(point).value
        if clusters is not None:
            return np.bincount(clusters, terms * objective.weights)
        sums, copies = objective.by_unit(terms)
        return np.repeat(sums, copies.astype(int))

    units = objective.by_unit(objective.weights)[1].sum() if groups is None else 1
    if units * len(points) > MAX_ARRAY_CELLS:
        raise TagLossError(
            f"The log-likelihoods of {units:,.0f} animals at {len(points):,} draws would not fit "
            "in memory. Sum them with groups=, or take fewer draws."
        )
    result = np.empty((len(points), len(of_units(points[0]))))
    with Progress("Log-likelihoods", len(points)) as count:
        for k, point in enumerate(points):
            result[k] = of_units(point)
            count()
    return result
