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
from tagloss._design.parameters import Parameters
from tagloss._design.specification import last_age
from tagloss._errors import FormulaError
from tagloss._formulas.design import ColumnType, Design, learn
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
    duration: float | None = None,
) -> dict[str, Design]:
    """Return the design of each formula.

    `animals` is the number in each of the `rows`. `duration` is that of a study of mortality.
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
        values, weights = _example_values(parameters, name, estimated, rows, animals, duration)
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
    duration: float | None,
) -> tuple[dict[str, Any], Array]:
    """Return the variables that the formula `name` learns from, and the weight of each example."""
    formula = parameters.formulas[name]
    used = [variable for code in formula.codes for variable in names_in(code).values]
    if not used:
        return {}, animals
    examples = _examples_of_rows(formula, estimated, animals)

    clock = parameters.clock_of(name)
    times = None
    if clock in used:
        if parameters.meaning_of(name).timed:
            examples, times = _with_times_at_liberty(formula, examples, rows, duration)
        else:
            examples, times = _with_tag_ages(formula, examples, rows, in_years=clock == "age")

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
    if times is not None:
        values[str(clock)] = times
    return values, examples.weight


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
    formula: Formula, examples: _Examples, rows: Rows, duration: float | None
) -> tuple[_Examples, Array]:
    """Return the examples and their times, with more over the whole study or its intervals."""
    times = rows.time[examples.row]
    # Animals that never came back do not move a spline's knots.
    examples = examples._replace(weight=np.where(np.isnan(times), 1, examples.weight))
    times = np.nan_to_num(times, nan=duration or 0)
    if rows.earliest is not None:
        ends = [rows.earliest[examples.row].min(), rows.time.max()]
    elif duration is not None:
        ends = [0, duration]
    else:
        return examples, times

    more = np.linspace(ends[0], ends[1], 2001)[1::2]
    weight = np.zeros(len(more))
    # A B-spline refuses values outside its data.
    if any("bs" in names_in(code).called for code in formula.codes):
        more = np.append(more, ends)
        weight = np.append(weight, [1, 1])
    return examples.extended(np.zeros(len(more), dtype=int), weight), np.append(times, more)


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


def time_breaks(designs: Mapping[str, Design], namespace: Mapping[str, Any]) -> set[float]:
    """Return spline knots, and the numbers in terms of ``time``: a hazard may kink at any."""
    found: list[object] = []
    for design in designs.values():
        for factor in design.expressions.values():
            if "time" in factor.variables:
                found += factor.program.knots or _numbers_in(factor.code, namespace)
    numbers = {float(each) for each in found if isinstance(each, Real)}
    return {number for number in numbers if 0 < number < np.inf}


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
