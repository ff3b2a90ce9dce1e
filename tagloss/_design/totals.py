"""What a fit remembers of its records, even once they have been removed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords, Rows
from tagloss._columns import group_codes
from tagloss._design.layout import Layout, kinds_of
from tagloss._design.specification import Specification
from tagloss._formulas.factors import Factor
from tagloss._labels import Combination, fullest_first


@dataclass(frozen=True)
class Totals:
    """Totals, and the default rows for prediction.

    An animal that was seen again gives several `observations`.
    `grid` has each observed combination of factor levels, with numbers at their mean. `states`
    lists, for each formula, the values of ``tag``, ``double`` and ``alone`` that occur.
    `unit` is the unit of time, if the table told it. `left_out_notes` are the sentences on rows
    that a builder or the model left out, for the summary and the report.
    """

    observations: int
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
    unit: str | None = None
    left_out_notes: tuple[str, ...] = ()

    @property
    def noun(self) -> str:
        """What the counts of outcomes, and of what was left out, are of."""
        followed = self.animals < self.observations and "history" not in self.names
        return "observation" if followed else "animal"

    @property
    def timeless(self) -> bool:
        """Whether the records are of one period, without times."""
        return self.names.get("time", "") is None


def take_totals(
    spec: Specification, records: CheckedRecords, distinct: Rows, trials: Array
) -> Totals:
    """Summarise some records, whose `distinct` rows hold `trials` animals."""
    rows = records.rows
    returned = ~np.isnan(rows.time)
    states: dict[str, set[Any]] = {name: set() for name in spec.designs}
    for kind, _ in kinds_of(distinct):
        for slot in Layout(spec.parameters, kind).slots:
            if slot.source.formula:
                states[slot.source.formula].add(slot.states)
    group, first = group_codes([records.released, records.recaptured, returned], len(rows))
    tallies = zip(
        records.text(records.released[first]),
        np.where(returned[first], records.text(records.recaptured[first]), "not returned"),
        np.bincount(group, records.count).astype(int).tolist(),
        strict=True,
    )
    return Totals(
        observations=int(records.count.sum()),
        animals=records.animals,
        rows=len(pd.unique(records.position[returned])),
        left_out=records.left_out,
        outcomes=sorted(tallies, key=lambda row: (row[0], -row[2], row[1])),
        names=records.names,
        releases=fullest_first(tags for k in pd.unique(rows.pool) for tags in rows.pools[k]),
        permanent=float(rows.permanent.mean()),
        first_entry=float(rows.youngest.min()),
        mean_time=float(np.average(rows.oldest[returned], weights=records.count[returned])),
        longest=float(rows.oldest[returned].max()),
        fingerprint=records.fingerprint(),
        grid=default_rows(spec, spec.covariates(distinct.covariates), trials),
        states={name: [dict(state) for state in sorted(found)] for name, found in states.items()},
    )


def grouping_factors(spec: Specification, formulas: Any, available: Any) -> list[Factor]:
    """List the factors with levels, among some formulas, that use only available columns."""
    return [
        factor
        for name in formulas
        for factor in spec.designs[name].factors.values()
        if factor.levels is not None and set(factor.variables) <= set(available)
    ]


def group_keys(spec: Specification, formulas: Any, values: dict[str, Any]) -> list[Any]:
    """Return the columns and level codes that define the groups of animals in some formulas."""
    held = spec.parameters.held_columns
    keys = [
        column
        for name, column in values.items()
        if name in held or isinstance(column, pd.Categorical) or column.dtype == bool
    ]
    return keys + [f.level_codes(values) for f in grouping_factors(spec, formulas, values)]


def _finite_mean(column: Array, animals: Array) -> float:
    # The age of an event that never came is infinite.
    finite = np.isfinite(column)
    return np.average(column[finite], weights=animals[finite]) if finite.any() else column[0]


def default_rows(spec: Specification, values: dict[str, Any], animals: Array) -> pd.DataFrame:
    """Return the `grid` of rows that hold the given numbers of animals."""
    group, first = group_codes(group_keys(spec, spec.designs, values), len(animals))
    factors = grouping_factors(spec, spec.designs, values)
    in_factors = [name for name in values if any(name in factor.variables for factor in factors)]
    numbers = [values[name] for name in in_factors if isinstance(values[name], np.ndarray)]
    if numbers:
        # The median animal stands for a level that covers many values, as in I(length > 100).
        order = np.lexsort([*numbers, group])
        totals = np.bincount(group, animals)
        first = order[np.searchsorted(np.cumsum(animals[order]), np.cumsum(totals) - totals / 2)]
    held = spec.parameters.held_columns
    grid = pd.DataFrame(index=range(len(first)))
    for name, column in values.items():
        at_mean = column.dtype.kind in "iuf" and name not in in_factors and name not in held
        grid[name] = _finite_mean(column, animals) if at_mean else column[first]
    return grid.sort_values(list(grid.columns), ignore_index=True) if values else grid
