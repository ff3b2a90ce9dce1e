"""Learning each formula's design from the rows, and only the rows, to which it applies."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._design.layout import Layout, Slot
from tagloss._design.parameters import Parameters
from tagloss._design.specification import last_age
from tagloss._errors import FormulaError
from tagloss._formulas.design import Design
from tagloss._formulas.factors import ColumnType
from tagloss._formulas.learning import learn
from tagloss._formulas.syntax import TAG_STATES, Formula, names_in
from tagloss._limits import MAX_COEFFICIENTS

# A layout and its rows.
Group = tuple[Layout, slice]


def train_designs(
    parameters: Parameters,
    groups: Sequence[Group],
    rows: Rows,
    animals: Array,
    namespace: Mapping[str, Any],
    types: Mapping[str, ColumnType],
    duration: float | None = None,
) -> dict[str, Design]:
    """Return the design of each formula. `duration` is that of a study of mortality."""
    designs = {}
    for name, formula in parameters.formulas.items():
        reach = _reach(name, groups, rows)
        if not reach:
            raise FormulaError(
                f"The formula '{formula}' applies to no row: it is fixed in all of them, or no "
                "animal can have that outcome. Drop it, or leave the rows to estimate blank in "
                "the column of fixed values."
            )
        clock = parameters.clock_of(name)
        values, weights = _training_rows(formula, reach, rows, animals, clock, duration)
        designs[name] = learn(formula, values, weights, namespace, types)
    size = sum(len(design.names) for design in designs.values())
    if size > MAX_COEFFICIENTS:
        raise FormulaError(
            f"The formulas have {size:,} coefficients, and the limit is {MAX_COEFFICIENTS}. "
            "Drop terms or merge levels."
        )
    return designs


def _reach(name: str, groups: Sequence[Group], rows: Rows) -> dict[Slot, Array]:
    """Mark the rows on which each of a formula's slots is estimated."""
    reach: dict[Slot, Array] = {}
    for layout, span in groups:
        for slot in layout.slots:
            if slot.source.formula == name:
                held = slot.source.held
                free = np.isnan(rows.covariates[held][span]) if isinstance(held, str) else True
                reach.setdefault(slot, np.zeros(len(rows), dtype=bool))[span] = free
    return {slot: marked for slot, marked in reach.items() if marked.any()}


def _training_rows(
    formula: Formula,
    reach: dict[Slot, Array],
    rows: Rows,
    animals: Array,
    clock: str | None,
    duration: float | None,
) -> tuple[dict[str, Any], Array]:
    """Return one copy of each row, or one for each slot if code must see the slots' states."""
    used = [name for code in formula.codes for name in names_in(code).values]
    if not used:
        return {}, animals
    states = [dict(slot.states) for slot in reach]
    in_code = {v for code in formula.codes for v in names_in(code).values if v != code}
    if in_code & set(TAG_STATES):
        parts = [np.flatnonzero(marked) for marked in reach.values()]
        picks = np.concatenate(parts)
        state_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    else:
        picks = np.flatnonzero(np.any(list(reach.values()), axis=0))
        # A row for each state, so that every tag type is a level; such rows hold no animals.
        state_of = np.zeros(len(picks) + len(states) * bool(states[0]), dtype=int)
        state_of[len(picks) :] = np.arange(len(state_of) - len(picks))
    weights = np.append(animals[picks], np.zeros(len(state_of) - len(picks)))
    picks = np.append(picks, np.full(len(state_of) - len(picks), picks[0]))
    times = rows.oldest[picks]
    if clock in used:
        if next(iter(reach)).source.meaning.timed:
            times = rows.time[picks]
            extra, more = _times_between(formula, rows, picks, duration)
            # Animals that never came back do not move a spline's knots.
            weights = np.where(np.isnan(times), 1, weights)
            times = np.nan_to_num(times, nan=duration or 0)
        else:
            extra = _extra_times(formula, rows.youngest[picks], times, clock)
            more = np.ones(len(extra))
        times = np.append(np.maximum(np.ceil(times), 1) if clock == "age" else times, extra)
        picks = np.append(picks, np.full(len(extra), picks[0]))
        state_of = np.append(state_of, np.zeros(len(extra), dtype=int))
        weights = np.append(weights, more)
    values = {name: rows.covariates[name][picks] for name in used if name in rows.covariates}
    for name in states[0]:
        column = [state[name] for state in states]
        values[name] = (pd.Categorical(column) if name == "tag" else np.array(column))[state_of]
    if clock in used:
        values[str(clock)] = times.astype(np.int64) if clock == "age" else times
    return values, weights


def _times_between(
    formula: Formula, rows: Rows, picks: Array, duration: float | None
) -> tuple[Array, Array]:
    """Return the times of a study or of intervals, at which no animal was seen, with weights."""
    if duration is None and rows.earliest is None:
        return np.zeros(0), np.zeros(0)
    ends: Any = (
        [0, duration] if rows.earliest is None else [rows.earliest[picks].min(), rows.time.max()]
    )
    inside = np.linspace(ends[0], ends[1], 2001)[1::2]
    bounds = ends * any("bs" in names_in(code).called for code in formula.codes)
    return np.append(inside, bounds), np.append(0 * inside, np.ones(len(bounds)))


def _extra_times(formula: Formula, entry: Array, time: Array, clock: str | None) -> Array:
    """Return tag ages that the hazard passes through, although no animal was seen at them."""
    if clock == "age":
        ages = np.arange(np.floor(entry.min()) + 1, last_age(time.max()) + 1)
        return np.setdiff1d(ages, np.ceil(time))
    # A B-spline refuses values outside its data, and a step may come before the first recapture.
    bounded = any(
        {"bs", "C"} & set(names_in(code).called) or _compares(code) for code in formula.codes
    )
    return np.zeros(1) if bounded and time.min() > 0 else np.zeros(0)


def _compares(code: str) -> bool:
    return any(isinstance(node, ast.Compare) for node in ast.walk(ast.parse(code, mode="eval")))


def time_breaks(designs: Mapping[str, Design], namespace: Mapping[str, Any]) -> set[float]:
    """Return spline knots, and the numbers in terms of ``time``: a hazard may kink at any."""
    found: list[Any] = []
    for factor in (f for d in designs.values() for f in d.factors.values()):
        if "time" not in factor.variables:
            continue
        found += factor.program.knots
        if factor.program.knots:
            continue
        nodes = list(ast.walk(ast.parse(factor.code, mode="eval")))
        powers = [n.right for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Pow)]
        found += [n.value for n in nodes if isinstance(n, ast.Constant) and n not in powers]
        for name in names_in(factor.code).values:
            if isinstance(namespace.get(name), Real | list | tuple | np.ndarray):
                found += np.ravel(namespace[name]).tolist()[:50]
    return {
        float(point) for point in found if isinstance(point, Real) and 0 < float(point) < np.inf
    }
