"""A fitted curve and its band, on a grid fine enough to draw."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tagloss._engine.jet import Array
from tagloss._errors import TagLossError
from tagloss._plots.canvas import Canvas
from tagloss._plots.groups import Group
from tagloss._results.queries import read_ages
from tagloss._results.results import TagLossResults

_POINTS = 200
# A profile costs many refits for each age, so it is found at a few and interpolated.
_KNOTS = 13


def read_span(results: TagLossResults, times: Any) -> tuple[float, float]:
    """Return the first and last age to draw."""
    if times is None:
        return 0.0, results._census.longest or 1.0
    ages = read_ages(times)
    start, stop = (0.0 if len(ages) == 1 else float(ages.min())), float(ages.max())
    if start == stop:
        raise TagLossError("times must span a range of tag ages, as in times=(0, 10).")
    return start, stop


def trace(
    canvas: Canvas,
    results: TagLossResults,
    quantity: Callable[..., pd.DataFrame],
    group: Group,
    span: tuple[float, float],
    alpha: float,
    method: str,
) -> pd.DataFrame:
    """Return ``time``, ``estimate``, ``lower`` and ``upper`` of retention or of the hazard."""
    exog = None if group.exog.columns.empty else group.exog

    def at(ages: Array, how: str) -> pd.DataFrame:
        table = quantity(ages, exog, group.tags, alpha=alpha, method=how)
        return table[["time", "estimate", "lower", "upper"]]

    method = results._inference.choose(method)
    start, stop = span[0], _last_valid_age(results, group, span)
    if stop < span[1]:
        canvas.note("A curve ends where its additive hazard reaches 0.")
    jumps = _jumps(results, start, stop)
    fine = np.union1d(np.linspace(start, stop, _POINTS), jumps)
    boundary = results._maximum.on_boundary
    if not results.converged or (method == "wald" and not boundary):
        return at(fine, "wald")
    # Curves bend most near the start.
    knots = np.union1d(start + (stop - start) * np.linspace(0, 1, _KNOTS) ** 1.6, jumps)
    coarse = at(np.minimum(knots, stop), method)
    table = pd.DataFrame({name: _interpolate(knots, coarse[name], fine) for name in coarse})
    if not boundary:
        table["estimate"] = at(fine, "wald")["estimate"]
    if table["estimate"].isna().all():
        canvas.note(f"The records do not determine {group.label}.")
    return table.assign(time=fine)


def _jumps(results: TagLossResults, start: float, stop: float) -> Array:
    """Return the ages on either side of each step in the hazard."""
    structure = results._structure
    yearly = structure.clock == "age" and structure.timed
    breaks = np.array(np.arange(1, stop) if yearly else structure.rule.breaks, dtype=float)
    breaks = breaks[(breaks > start) & (breaks * (1 + 1e-4) < stop)]
    return np.concatenate([breaks, breaks * (1 + 1e-4)])


def _last_valid_age(results: TagLossResults, group: Group, span: tuple[float, float]) -> float:
    """Find where an additive hazard turns negative, as it may beyond a group's own recaptures."""
    structure, (start, stop) = results._structure, span
    ages = np.linspace(start, stop, _POINTS)
    additive = [f for f in group.formulas if structure.parameters.link_of(f) == "additive"]
    if not (additive and structure.timed):
        return stop

    def valid(age: float) -> bool:
        try:
            for each in results._animals(group.tags, group.exog if group.exog.size else None):
                query = each.query(np.array([age]), lambda outcomes: outcomes.log_any(), "identity")
                results._check_hazards(query)
        except TagLossError:
            return False
        return True

    return next((float(age) for age in ages[:0:-4] if valid(age)), stop)


def _interpolate(knots: Array, column: pd.Series, ages: Array) -> Array:
    """Interpolate without overshoot, and keep what is infinite or undetermined as it is."""
    values = column.to_numpy(dtype=float)
    finite = np.isfinite(values)
    with np.errstate(all="ignore"):
        linear = np.interp(ages, knots, values)
        if finite.sum() < 2:
            return linear
        smooth = PchipInterpolator(knots[finite], values[finite])(ages)
    return np.where(np.isfinite(linear), smooth, linear)
