"""Learning each formula's columns from the rows, and only the rows, to which it applies.

A formula learns the levels of its factors, and such things as means and the knots of splines. It
must also be shown the values that it will meet although no record has them: each tag type, and the
ages that a tag passes through.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, PredictorPlan
from tagloss._design.fishery import Fishery
from tagloss._design.parameters import Parameters
from tagloss._design.specification import last_age
from tagloss._errors import FormulaError
from tagloss._formulas.design import ColumnType, Design, Expression, learn
from tagloss._formulas.syntax import TAG_STATES, Formula, names_in
from tagloss._limits import MAX_COEFFICIENTS
from tagloss._tables.record_arrays import Rows

# The plan of a block, and its rows.
Group = tuple[BlockPlan, slice]


class _Examples(NamedTuple):
    """What a formula learns from. Each example has a row, a predictor's states and a weight."""

    row: Array
    predictor: Array
    weight: Array

    def extended(self, predictor: Array, weight: Array) -> _Examples:
        """Add examples that borrow the covariates of the first."""
        return _Examples(
            np.append(self.row, np.full(len(weight), self.row[0])),
            np.append(self.predictor, predictor),
            np.append(self.weight, weight),
        )


def learn_designs(
    parameters: Parameters,
    groups: Sequence[Group],
    rows: Rows,
    animals: Array,
    namespace: Mapping[str, Any],
    types: Mapping[str, ColumnType],
    fishery: Fishery | None = None,
) -> dict[str, Design]:
    """Return the design of each formula.

    `animals` is the number in each of the `rows`. A model of mortality gives its `fishery`.
    """
    designs = {}
    for name, formula in parameters.formulas.items():
        estimated = _estimated_rows(name, groups, rows)
        if not estimated:
            raise FormulaError(
                f"The formula '{formula}' applies to no row: it is fixed in all of them, or no "
                "animal can have that outcome. Drop it, or leave the rows to estimate blank in "
                "the column of fixed values."
            )
        values, weights = _example_values(parameters, name, estimated, rows, animals, fishery)
        designs[name] = learn(formula, values, weights, namespace, types)
    size = sum(len(design.names) for design in designs.values())
    if size > MAX_COEFFICIENTS:
        raise FormulaError(
            f"The formulas have {size:,} coefficients, and the limit is {MAX_COEFFICIENTS}. "
            "Drop terms or merge levels."
        )
    return designs


def _estimated_rows(name: str, groups: Sequence[Group], rows: Rows) -> dict[PredictorPlan, Array]:
    """For each of a formula's predictors, mark the rows in which it is used and is not fixed."""
    estimated: dict[PredictorPlan, Array] = {}
    for plan, span in groups:
        for predictor in plan.predictors:
            if predictor.definition.formula != name:
                continue
            marked = estimated.setdefault(predictor, np.zeros(len(rows), dtype=bool))
            column = predictor.definition.fixed
            if isinstance(column, str):
                marked[span] = np.isnan(rows.covariates[column][span])
            else:
                marked[span] = True
    return {predictor: marked for predictor, marked in estimated.items() if marked.any()}


def _example_values(
    parameters: Parameters,
    name: str,
    estimated: dict[PredictorPlan, Array],
    rows: Rows,
    animals: Array,
    fishery: Fishery | None,
) -> tuple[dict[str, Any], Array]:
    """Return the variables that the formula `name` learns from, and the weight of each example."""
    formula = parameters.formulas[name]
    used = [variable for code in formula.codes for variable in names_in(code).values]
    if not used:
        return {}, animals
    examples = _examples_of_rows(formula, estimated, animals)

    clock = parameters.clock_of(name)
    running: dict[str, Array] = {}
    if parameters.meaning_of(name).timed:
        clocks = ("time",) if fishery is None else fishery.clocks
        if set(clocks) & set(used):
            examples, running = _with_times_at_liberty(formula, examples, rows, fishery)
    elif clock in used:
        examples, ages = _with_tag_ages(formula, examples, rows, in_years=clock == "age")
        running[str(clock)] = ages

    values = {}
    for variable in used:
        if variable in rows.covariates:
            values[variable] = rows.covariates[variable][examples.row]
    states = [dict(predictor.states) for predictor in estimated]
    for variable in states[0]:
        of_predictors = [state[variable] for state in states]
        if variable == "tag":
            values[variable] = pd.Categorical(of_predictors)[examples.predictor]
        else:
            values[variable] = np.array(of_predictors)[examples.predictor]
    return values | running, examples.weight


def _examples_of_rows(
    formula: Formula, estimated: dict[PredictorPlan, Array], animals: Array
) -> _Examples:
    """Return each row once, or once for each predictor if the formula computes with its states."""
    computed_with = set()
    for code in formula.codes:
        computed_with |= set(names_in(code).values) - {code}
    if computed_with & set(TAG_STATES):
        of_predictors = [np.flatnonzero(marked) for marked in estimated.values()]
        row = np.concatenate(of_predictors)
        predictor = np.repeat(np.arange(len(estimated)), [len(each) for each in of_predictors])
        return _Examples(row, predictor, animals[row].astype(float))

    row = np.flatnonzero(np.any(list(estimated.values()), axis=0))
    examples = _Examples(row, np.zeros(len(row), dtype=int), animals[row].astype(float))
    if not next(iter(estimated)).states:
        return examples
    # An example without animals for each predictor, so that every tag type is a level.
    return examples.extended(np.arange(len(estimated)), np.zeros(len(estimated)))


def _with_times_at_liberty(
    formula: Formula, examples: _Examples, rows: Rows, fishery: Fishery | None
) -> tuple[_Examples, dict[str, Array]]:
    """Return the examples and their clocks, with more over the whole study or its intervals."""
    times = (rows.time if fishery is None else _times_in_fishery(rows, fishery))[examples.row]
    # Animals that never came back do not move a spline's knots.
    never_returned = np.isnan(rows.time[examples.row])
    examples = examples._replace(weight=np.where(never_returned, 1, examples.weight))
    if fishery is not None:
        ends = [0, fishery.duration]
    elif rows.earliest is not None:
        ends = [rows.earliest[examples.row].min(), rows.time.max()]
    else:
        return examples, {"time": times}

    more = np.linspace(ends[0], ends[1], 2001)[1::2]
    weight = np.zeros(len(more))
    # A B-spline refuses values outside its data.
    if any("bs" in names_in(code).called for code in formula.codes):
        more = np.append(more, ends)
        weight = np.append(weight, [1, 1])
    running = {"time": np.append(times, more)}
    if fishery is not None and fishery.release_time is not None:
        delay = np.asarray(fishery.delay(rows.covariates))[examples.row]
        running["calendar"] = fishery.calendar(np.append(times + delay, more))
    return examples.extended(np.zeros(len(more), dtype=int), weight), running


def _times_in_fishery(rows: Rows, fishery: Fishery) -> Array:
    """Return a time within the study for each row, even of animals that never came back."""
    stand_in = fishery.follow_up(rows.covariates, len(rows))
    if fishery.periods is not None or fishery.release_time is not None:
        # The very end would be a level of its own in ``C(np.floor(time))``.
        stand_in = stand_in / 2
    return np.where(np.isnan(rows.time), stand_in, rows.midpoint)


def _with_tag_ages(
    formula: Formula, examples: _Examples, rows: Rows, *, in_years: bool
) -> tuple[_Examples, Array]:
    """Return the examples and their tag ages, with more that the hazard passes through."""
    ages = rows.oldest[examples.row]
    more: Array
    if in_years:
        first_year = np.floor(rows.youngest[examples.row].min()) + 1
        years = np.arange(first_year, last_age(ages.max()) + 1)
        more = np.setdiff1d(years, np.ceil(ages)).astype(np.int64)
        ages = np.maximum(np.ceil(ages), 1).astype(np.int64)
    elif ages.min() > 0 and any(map(_must_see_age_zero, formula.codes)):
        more = np.zeros(1)
    else:
        more = np.zeros(0)
    examples = examples.extended(np.zeros(len(more), dtype=int), np.ones(len(more)))
    return examples, np.append(ages, more)


def _must_see_age_zero(code: str) -> bool:
    # A B-spline refuses values outside its data, and a step may come before any recapture.
    if {"bs", "C"} & set(names_in(code).called):
        return True
    return any(isinstance(node, ast.Compare) for node in ast.walk(ast.parse(code, mode="eval")))


def time_breaks(
    designs: Mapping[str, Design], namespace: Mapping[str, Any], clock: str = "time"
) -> set[float]:
    """Return spline knots, and the numbers in terms of the `clock`: a hazard may kink at any."""
    found: list[object] = []
    for design in designs.values():
        for factor in design.expressions.values():
            if clock in factor.variables:
                found += factor.program.knots or _numbers_in(factor.code, namespace)
    numbers = {float(each) for each in found if isinstance(each, Real)}
    return {number for number in numbers if 0 < number < np.inf}


def calendar_breaks(
    designs: Mapping[str, Design],
    namespace: Mapping[str, Any],
    fishery: Fishery,
    given: Sequence[float],
) -> tuple[float, ...]:
    """Return the times since the first release at which a term of ``calendar`` may jump or kink.

    Any of the breaks `given` by the user may be a time of the calendar.
    """
    factors = []
    for design in designs.values():
        factors += [each for each in design.expressions.values() if "calendar" in each.variables]
    if fishery.release_time is None or not factors:
        return ()
    written = {*given, *time_breaks(designs, namespace, "calendar")}
    breaks = {time - fishery.first_release for time in written}
    if fishery.periods is not None and fishery.periods.in_calendar:
        breaks.update(fishery.periods.ends)
    for factor in factors:
        if factor.variables == ("calendar",):
            breaks.update(_steps(factor, fishery).tolist())
    return tuple(sorted(time for time in breaks if 0 < time < fishery.duration))


def _steps(factor: Expression, fishery: Fishery) -> Array:
    """Return the times since the first release at which a step function of ``calendar`` jumps."""

    def values_at(times: Array) -> Array:
        return np.atleast_2d(factor.evaluate({"calendar": fishery.calendar(times)}))

    grid = np.linspace(0, fishery.duration, 2001)
    values = values_at(grid)
    changes = (values[:, 1:] != values[:, :-1]).any(axis=0)
    if not changes.any() or (changes[2:] & changes[1:-1] & changes[:-2]).any():
        # It is constant, or changes smoothly.
        return np.zeros(0)
    before = values[:, :-1][:, changes]
    low = grid[:-1][changes]
    high = grid[1:][changes]
    for _ in range(40):
        middle = (low + high) / 2
        too_early = (values_at(middle) == before).all(axis=0)
        low = np.where(too_early, middle, low)
        high = np.where(too_early, high, middle)
    return high


def _numbers_in(code: str, namespace: Mapping[str, Any]) -> list[object]:
    """List the constants in some code, other than exponents, and the numbers that it names."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    exponents = []
    found: list[object] = []
    # A power comes before its exponent among the nodes.
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            exponents.append(node.right)
        elif isinstance(node, ast.Constant) and node not in exponents:
            found.append(node.value)
    for name in names_in(code).values:
        if isinstance(namespace.get(name), Real | list | tuple | np.ndarray):
            found += np.ravel(namespace[name]).tolist()[:50]
    return found
