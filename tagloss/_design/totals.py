"""What a fit remembers of its records, even once they have been removed."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, kinds_of
from tagloss._design.specification import Specification
from tagloss._formulas.change_points import event_ages
from tagloss._formulas.design import Expression
from tagloss._tables import units as _units
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import Combination, fullest_first
from tagloss._tables.record_arrays import CheckedRecords, Rows
from tagloss.records._left_out import left_out_notes

# For each formula, values of the variables that the model supplies.
States = Mapping[str, Sequence[Mapping[str, Any]]]


@dataclass(frozen=True)
class Totals:
    """Totals, and the default rows for prediction.

    An animal that was seen again gives several `observations`.
    `grid` has each observed combination of factor levels, with numbers at their mean. `states`
    lists, for each formula, the values of ``tag``, ``double`` and ``alone`` that occur.
    `unit` is the unit of time, if the table told it. `left_out_notes` are the sentences on rows
    that a builder or the model left out, for the summary and the report. `group_designs` has, for a
    formula with covariates and a random effect, each group's mean row of the design and its offset.
    `later_rows` says that some row begins at a sighting after the tagging.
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
    group_designs: dict[str, Array] | None = None
    later_rows: bool = False

    @property
    def noun(self) -> str:
        """What the counts of outcomes, and of what was left out, are of."""
        seen_again = self.animals < self.observations
        if seen_again and "history" not in self.names:
            return "observation"
        return "animal"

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
    pools = [rows.pools[place] for place in pd.unique(rows.pool)]
    states = _tag_states(spec, distinct)
    longest = float(rows.oldest[returned].max())
    supplied = _at_some_ages(spec, states, longest)
    at_liberty = rows.midpoint if spec.by_period else rows.oldest
    return Totals(
        observations=int(records.count.sum()),
        animals=records.animals,
        rows=len(pd.unique(records.position[returned])),
        left_out=records.left_out,
        outcomes=_count_outcomes(records),
        names=records.names,
        releases=fullest_first(tags for pool in pools for tags in pool),
        permanent=float(rows.permanent.mean()),
        first_entry=float(rows.youngest.min()),
        mean_time=float(np.average(at_liberty[returned], weights=records.count[returned])),
        longest=longest,
        fingerprint=records.fingerprint(),
        grid=default_rows(spec, spec.covariates(distinct.covariates), trials, supplied),
        states=states,
        unit=unit_of_records(records),
        left_out_notes=(*left_out_notes(records.source), *records.left_out_notes),
        later_rows=bool(rows.entry.any()),
    )


def unit_of_records(records: CheckedRecords) -> str | None:
    """Return the unit of the records' times, if their table holds the same times in days."""
    timeless = records.names.get("time", "") is None
    if timeless or _units.DAYS not in records.source:
        return None
    in_table = records.position >= 0
    column = records.source[_units.DAYS].iloc[records.position[in_table]]
    days = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return _units.unit_of(days, records.rows.time[in_table])


def _count_outcomes(records: CheckedRecords) -> list[tuple[str, str, int]]:
    """List each release with its outcomes and their animals, the commonest outcome first."""
    returned = ~np.isnan(records.rows.time)
    group, first = group_codes([records.released, records.recaptured, returned], len(returned))
    released = records.text(records.released[first])
    recaptured = np.where(returned[first], records.text(records.recaptured[first]), "not returned")
    animals = np.bincount(group, records.count).astype(int).tolist()
    outcomes = zip(released, recaptured, animals, strict=True)
    return sorted(outcomes, key=lambda row: (row[0], -row[2], row[1]))


def _tag_states(spec: Specification, rows: Rows) -> dict[str, list[dict[str, Any]]]:
    """List, for each formula, the values of ``tag``, ``double`` and ``alone`` that occur."""
    found: dict[str, set[Any]] = {name: set() for name in spec.designs}
    for kind, _ in kinds_of(rows):
        for predictor_plan in BlockPlan(spec.parameters, kind).predictors:
            if predictor_plan.definition.formula:
                found[predictor_plan.definition.formula].add(predictor_plan.states)
    return {name: [dict(state) for state in sorted(states)] for name, states in found.items()}


def _at_some_ages(spec: Specification, states: States, longest: float) -> States:
    """Repeat each formula's states at an early, a middle and a late tag age."""
    times = longest * np.array([0.01, 0.5, 0.99])
    repeated: dict[str, list[dict[str, Any]]] = {}
    for formula, own in states.items():
        repeated[formula] = []
        for time, age in zip(times, spec.clock_at(times), strict=True):
            repeated[formula] += [{"time": time, str(spec.clock): age, **state} for state in own]
    return repeated


def grouping_factors(
    spec: Specification, formulas: Iterable[str], available: Collection[str]
) -> list[Expression]:
    """List the factors with levels, among some formulas, that use only `available` columns."""
    factors = []
    for name in formulas:
        for factor in spec.designs[name].expressions.values():
            if factor.levels is not None and set(factor.variables) <= set(available):
                factors.append(factor)
    return factors


def group_keys(spec: Specification, formulas: Iterable[str], values: dict[str, Any]) -> list[Any]:
    """Return the columns and level codes that define the groups of animals in some formulas."""
    keys = []
    for name, column in values.items():
        has_levels = isinstance(column, pd.Categorical) or column.dtype == bool
        if has_levels or name in spec.parameters.fixed_columns:
            keys.append(column)
    for factor in grouping_factors(spec, formulas, values):
        keys.append(factor.level_codes(values))
    return keys


def _mixed_factors(spec: Specification, formula: str, columns: Collection[str]) -> list[Expression]:
    """List the factors that mix columns with supplied variables, as ``C(year + age)`` does.

    The age of an event, as in ``I(time > caged)``, makes no groups.
    """
    expressions = spec.designs[formula].expressions
    grouping = set(columns) - event_ages(expressions)
    mixed = []
    for factor in expressions.values():
        variables = set(factor.variables)
        if factor.levels is not None and variables & grouping and variables - set(columns):
            mixed.append(factor)
    return mixed


def mixed_columns(
    spec: Specification, formulas: Iterable[str], columns: Collection[str]
) -> list[str]:
    """List the `columns` that share a factor with a supplied variable."""
    factors = [factor for name in formulas for factor in _mixed_factors(spec, name, columns)]
    return [name for name in columns if any(name in factor.variables for factor in factors)]


def _mixed_keys(spec: Specification, values: dict[str, Any], size: int, supplied: States) -> Array:
    """Return a code for each row, which differs where a mixed factor does in some state."""
    group = np.zeros(size, dtype=int)
    for formula, states in supplied.items():
        for factor in _mixed_factors(spec, formula, values):
            names = [name for name in factor.variables if name not in values]
            distinct = pd.DataFrame(states, columns=names).dropna().drop_duplicates()
            for state in distinct.to_dict("records"):
                repeated = {name: np.full(size, state[name]) for name in names}
                group, _ = group_codes([group, factor.level_codes(values | repeated)], size)
    return group


def default_rows(
    spec: Specification, values: dict[str, Any], animals: Array, supplied: States | None = None
) -> pd.DataFrame:
    """Return the `grid`, from the covariates of rows that hold the given numbers of animals.

    `supplied` has values that the model's own variables take, such as ``tag`` and ``time``.
    """
    keys = group_keys(spec, spec.designs, values)
    mixed = mixed_columns(spec, spec.designs, values)
    if mixed and supplied:
        keys.append(_mixed_keys(spec, values, len(animals), supplied))
    group, typical = group_codes(keys, len(animals))
    factors = grouping_factors(spec, spec.designs, values)
    used = {name for factor in factors for name in factor.variables}.union(mixed)
    in_factors = [name for name in values if name in used]
    numbers = [values[name] for name in in_factors if isinstance(values[name], np.ndarray)]
    if numbers:
        # The median animal stands for a level that covers many values, as in I(length > 100).
        typical = _median_rows(group, numbers, animals)
    grid = pd.DataFrame(index=range(len(typical)))
    if not values:
        return grid
    for name, column in values.items():
        defines_group = name in in_factors or name in spec.parameters.fixed_columns
        if column.dtype.kind in "iuf" and not defines_group:
            grid[name] = _finite_mean(column, animals)
        else:
            grid[name] = column[typical]
    return grid.sort_values(list(grid.columns), ignore_index=True)


def _median_rows(group: Array, numbers: list[Array], animals: Array) -> Array:
    """Return the row of each group's middle animal, when they are sorted by some `numbers`."""
    order = np.lexsort([*numbers, group])
    sizes = np.bincount(group, animals)
    middles = np.cumsum(sizes) - sizes / 2
    return order[np.searchsorted(np.cumsum(animals[order]), middles)]


def _finite_mean(column: Array, animals: Array) -> float:
    # The age of an event that never came is infinite.
    finite = np.isfinite(column)
    if not finite.any():
        return column[0]
    return np.average(column[finite], weights=animals[finite])
