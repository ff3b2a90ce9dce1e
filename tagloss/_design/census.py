"""What a fit remembers of its records, even once they have been removed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._columns import group_codes
from tagloss._design.factors import Factor
from tagloss._design.layout import Layout, kinds_of
from tagloss._design.problem import Problem
from tagloss._design.structure import Structure
from tagloss._labels import Combination, fullest_first


@dataclass(frozen=True)
class Census:
    """Totals, and the default rows for prediction.

    `grid` has each observed combination of factor levels, with numbers at their mean. `states`
    lists, for each formula, the values of ``tag``, ``double`` and ``alone`` that occur.
    """

    animals: int
    rows: int
    left_out: dict[str, tuple[int, int]]
    outcomes: list[tuple[str, str, int]]
    names: dict[str, Any]
    releases: list[Combination]
    permanent: float
    first_entry: float
    mean_time: float
    longest: float
    fingerprint: int
    grid: pd.DataFrame
    states: dict[str, list[dict[str, Any]]]


def take_census(problem: Problem) -> Census:
    """Summarise a problem's records."""
    sample, rows, structure = problem.sample, problem.sample.rows, problem.structure
    returned = ~np.isnan(rows.time)
    states: dict[str, set[Any]] = {name: set() for name in structure.designs}
    for kind, _ in kinds_of(problem.rows):
        for slot in Layout(structure.parameters, kind).slots:
            if slot.source.formula:
                states[slot.source.formula].add(slot.states)
    group, first = group_codes([sample.released, sample.recaptured, returned], len(rows))
    tallies = zip(
        sample.text(sample.released[first]),
        np.where(returned[first], sample.text(sample.recaptured[first]), "not returned"),
        np.bincount(group, sample.count).astype(int).tolist(),
        strict=True,
    )
    return Census(
        animals=int(sample.count.sum()),
        rows=len(pd.unique(sample.position[returned])),
        left_out=sample.left_out,
        outcomes=sorted(tallies, key=lambda row: (row[0], -row[2], row[1])),
        names=sample.names,
        releases=fullest_first(tags for k in pd.unique(rows.pool) for tags in rows.pools[k]),
        permanent=float(rows.permanent.mean()),
        first_entry=float(rows.entry.min()),
        mean_time=float(np.average(rows.time[returned], weights=sample.count[returned])),
        longest=float(rows.time[returned].max()),
        fingerprint=sample.fingerprint(),
        grid=_grid(problem),
        states={name: [dict(state) for state in sorted(found)] for name, found in states.items()},
    )


def grouping_factors(structure: Structure, formulas: Any, available: Any) -> list[Factor]:
    """List the factors with levels, among some formulas, that use only available columns."""
    return [
        factor
        for name in formulas
        for factor in structure.designs[name].factors.values()
        if factor.levels is not None and set(factor.variables) <= set(available)
    ]


def group_keys(structure: Structure, formulas: Any, values: dict[str, Any]) -> list[Any]:
    """Return the columns and level codes that define the groups of animals in some formulas."""
    held = structure.parameters.held_columns
    keys = [
        column
        for name, column in values.items()
        if name in held or isinstance(column, pd.Categorical) or column.dtype == bool
    ]
    return keys + [f.level_codes(values) for f in grouping_factors(structure, formulas, values)]


def _grid(problem: Problem) -> pd.DataFrame:
    structure, values = problem.structure, problem.rows.covariates
    animals = problem.likelihood.totals
    group, first = group_codes(group_keys(structure, structure.designs, values), len(animals))
    factors = grouping_factors(structure, structure.designs, values)
    in_factors = [name for name in values if any(name in factor.variables for factor in factors)]
    numbers = [values[name] for name in in_factors if isinstance(values[name], np.ndarray)]
    if numbers:
        # The median animal stands for a level that covers many values, as in I(length > 100).
        order = np.lexsort([*numbers, group])
        totals = np.bincount(group, animals)
        first = order[np.searchsorted(np.cumsum(animals[order]), np.cumsum(totals) - totals / 2)]
    held = structure.parameters.held_columns
    grid = pd.DataFrame(index=range(len(first)))
    for name, column in values.items():
        at_mean = column.dtype.kind in "iuf" and name not in in_factors and name not in held
        grid[name] = np.average(column, weights=animals) if at_mean else column[first]
    return grid.sort_values(list(grid.columns), ignore_index=True) if values else grid
