"""A model without its data: parameters, designs and scaling, able to build blocks for any rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._design.block_plan import BlockPlan, PredictorPlan, RowKind
from tagloss._design.fishery import Fishery
from tagloss._design.parameters import Parameters, check_held
from tagloss._errors import RecordError, listing
from tagloss._formulas.change_points import ChangePoint, change_points_of, distinct_breaks
from tagloss._formulas.design import ColumnType, Design
from tagloss._inference.quantities import Linear
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Predictor, SparseDesign
from tagloss._numerics.quadrature import Rule
from tagloss._retention.blocks import Block
from tagloss._tables.record_arrays import Rows


@dataclass(frozen=True)
class Specification:
    """Everything that turns coefficients and rows into probabilities.

    The engine works on scaled coefficients, and ``transform @ scaled`` gives the user's. `levels`
    lists the groups of a random effect, and `effect_nodes` is the size of its quadrature rule.
    A model that has the times of recapture as outcomes gives a `fishery`.
    """

    parameters: Parameters
    designs: dict[str, Design]
    namespace: dict[str, Any]
    transform: Array
    rule: Rule
    fishery: Fishery | None = None
    levels: tuple[Any, ...] = ()
    effect_nodes: int = 0
    # The names of a subclass's own parameters, which follow the formulas' coefficients.
    extra: tuple[str, ...] = ()

    @property
    def clock(self) -> str | None:
        """The variable that runs with tag age, if any."""
        return self.parameters.clock

    @property
    def formula(self) -> str:
        """The formulas as the user would write them."""
        sds = self.parameters.random.values()
        formulas = self.parameters.formulas
        return "; ".join(str(formula) for name, formula in formulas.items() if name not in sds)

    def covariates(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out the column that does no more than name the groups of a random effect."""
        group = self.parameters.group
        if any(group in design.variables for design in self.designs.values()):
            return dict(values)
        return {name: column for name, column in values.items() if name != group}

    def group_codes(self, column: Array | pd.Categorical) -> Array:
        """Return the place of each row's group among `levels`."""
        codes, distinct = pd.factorize(column)
        places = pd.Index(self.levels, dtype=object).get_indexer(np.asarray(distinct, dtype=object))
        if (places < 0).any():
            raise RecordError(
                f"{self.parameters.group} is {listing(distinct[places < 0], 5)} in some rows, and "
                f"the fit knows only the groups {listing(self.levels)}. For a new group, leave the "
                "column out: that gives the average over groups."
            )
        return places[codes]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each formula's coefficients."""
        result = {}
        start = 0
        for name, design in self.designs.items():
            result[name] = slice(start, start + len(design.names))
            start += len(design.names)
        return result

    @cached_property
    def names(self) -> list[str]:
        """The coefficients' names."""
        formula_of_sd = {sd: formula for formula, sd in self.parameters.random.items()}
        names = []
        for name, design in self.designs.items():
            if name in formula_of_sd:
                names.append(f"{formula_of_sd[name]}.log_sd({self.parameters.group})")
            else:
                names += [f"{name}.{column}" for column in design.names]
        return [*names, *self.extra]

    @cached_property
    def to_scaled(self) -> Array:
        """The inverse of `transform`."""
        return np.linalg.inv(self.transform)

    @property
    def timed(self) -> bool:
        """Whether a formula makes shedding change with tag age."""
        return self.parameters.timed

    @property
    def constant_hazard(self) -> bool:
        """Whether every tag's hazard is the same at all ages."""
        return not changes_with_age(self.parameters)

    @property
    def column_types(self) -> dict[str, ColumnType]:
        """The type that each column had when the designs were learnt."""
        types: dict[str, ColumnType] = {}
        for design in self.designs.values():
            for factor in design.expressions.values():
                types.update(factor.types)
        return types

    def uses_time(self, predictor_plan: PredictorPlan) -> bool:
        """Say whether a predictor changes with the time at liberty, as a reporting rate may."""
        definition = predictor_plan.definition
        if definition.formula is None or not definition.meaning.timed:
            return False
        return bool(self.clocks_in(definition.formula))

    @property
    def release_time(self) -> str | None:
        """The covariate from which the variable ``calendar`` runs, if the model has one."""
        return None if self.fishery is None else self.fishery.release_time

    @property
    def by_period(self) -> bool:
        """Whether the period in which an animal is returned is an outcome."""
        return self.fishery is not None and self.fishery.periods is not None

    def clocks_in(self, formula: str) -> list[str]:
        """List those of a formula's variables that run with time."""
        clocks = [self.parameters.clock_of(formula)]
        if self.release_time is not None:
            clocks.append("calendar")
        return [name for name in self.designs[formula].variables if name in clocks]

    def _running_columns(self, formula: str) -> Array:
        """Mark the columns of a formula's design that run with time."""
        design = self.designs[formula]
        running = np.zeros(len(design.names), dtype=bool)
        for clock in self.clocks_in(formula):
            running |= design.uses(clock)
        return running

    def at_liberty(self, covariates: Mapping[str, Any], times: Array) -> dict[str, Any]:
        """Return the covariates with ``time`` and any ``calendar``, at `times` (..., rows)."""
        values = {**covariates, "time": times}
        if self.fishery is not None and self.release_time in covariates:
            values["calendar"] = self.fishery.calendar(times + self.fishery.delay(covariates))
        return values

    @cached_property
    def change_points(self) -> dict[str | None, list[ChangePoint]]:
        """For each formula that has any: its comparisons of ``time`` with columns."""
        found: dict[str | None, list[ChangePoint]] = {}
        for name, design in self.designs.items():
            for factor in design.expressions.values():
                for change_point in change_points_of(factor, self.namespace):
                    found.setdefault(name, []).append(change_point)
        return found

    def row_breaks(
        self,
        predictor_plans: Iterable[PredictorPlan],
        covariates: Mapping[str, Any],
        start: Array,
        stop: Array,
    ) -> list[Array]:
        """Return the times in each row's span at which its columns make a predictor turn."""
        crossings: list[Array] = []
        for predictor_plan in predictor_plans:
            for change_point in self.change_points.get(predictor_plan.definition.formula, ()):
                crossings += change_point.crossings(predictor_plan.values(covariates), start, stop)
        return distinct_breaks(crossings)

    @property
    def yearly(self) -> bool:
        """Whether the hazard steps at each whole year of tag age."""
        return self.clock == "age" and self.timed

    def rule_for(self, block_plan: BlockPlan, rows: Rows) -> Rule:
        """Return the quadrature rule for rows that are all of the layout's kind.

        Its breaks are times since the animal's first tagging: one for all rows, or one for each.
        """
        longest = np.nanmax(rows.oldest, initial=0)
        ages = range(1, last_age(longest)) if self.yearly else self.rule.breaks
        ages_reached = [age for age in ages if age < longest]
        taggings = _taggings(block_plan, rows)
        breaks: list[Any] = [tagging + age for tagging in taggings for age in ages_reached]
        if self.timed and self.change_points:
            for clock, tagging in enumerate(taggings):
                predictor_plans = [
                    predictor_plan
                    for predictor_plan in block_plan.predictors
                    if predictor_plan.clock == clock and not self.uses_time(predictor_plan)
                ]
                turns = self.row_breaks(
                    predictor_plans, rows.covariates, rows.entry - tagging, rows.time - tagging
                )
                breaks += [tagging + age for age in turns]
        if rows.earliest is not None:
            breaks += self.row_breaks(
                block_plan.predictors, rows.covariates, rows.earliest, rows.time
            )
        return replace(self.rule, breaks=tuple(breaks))

    def block(self, block_plan: BlockPlan, rows: Rows, *, scaled: bool = True) -> Block:
        """Build the block of rows that are all of the layout's kind."""
        kind = block_plan.kind
        if not kind.returned:
            rows = replace(rows, earliest=None)
        rule = self.rule_for(block_plan, rows)
        if kind.exact and self.timed:
            # A last panel without width has its nodes at the moment of loss.
            rule = replace(rule, breaks=(*rule.breaks, math.inf))
        clocks = sorted(set(kind.clocks)) or [0]
        log_numbers = None
        if len(kind.combinations) > 1:
            numbers = [[pool.get(tags, 1.0) for pool in rows.pools] for tags in kind.combinations]
            log_numbers = np.log(numbers)[:, rows.pool]
        group = None
        if self.parameters.group in rows.covariates:
            group = self.group_codes(rows.covariates[self.parameters.group])
        has_history = rows.past is not None and rows.past[0] >= 0
        block = Block(
            releases=block_plan.releases,
            predictors=self._predictors(block_plan, rows, rule),
            effects=block_plan.effects,
            time=rows.time,
            entry=rows.entry,
            rule=rule,
            fresh=tuple(kind.fresh and clock == clocks[-1] for clock in clocks),
            applied=block_plan.applied(rows),
            log_numbers=log_numbers,
            earliest=rows.earliest,
            exact=kind.exact,
            group=group,
            history=rows.past if has_history else None,
        )
        return self.scale(block) if scaled else block

    def _predictors(self, block_plan: BlockPlan, rows: Rows, rule: Rule) -> tuple[Predictor, ...]:
        """Return each predictor of a block's plan."""
        values_by_clock = []
        for tagging in _taggings(block_plan, rows):
            values = dict(rows.covariates)
            if self.timed:
                ages = self.node_times(rule, rows.entry, rows.time, tagging, block_plan.kind.exact)
                values[str(self.clock)] = self.clock_at(ages)
            values_by_clock.append(values)
        predictors = []
        for predictor_plan in block_plan.predictors:
            if self.uses_time(predictor_plan):
                values = self.at_liberty(rows.covariates, self._recapture_times(rule, rows))
            else:
                values = values_by_clock[predictor_plan.clock]
            predictors.append(self.predictor(predictor_plan, values, len(rows)))
        return tuple(predictors)

    def _recapture_times(self, rule: Rule, rows: Rows) -> Array:
        """Return each row's time of recapture, or the nodes of its interval."""
        if rows.earliest is not None:
            return self.node_times(rule, rows.earliest, rows.time)
        never = np.isnan(rows.time)
        if self.fishery is None or not never.any():
            return rows.time
        # Any time within the study can stand in for that of an animal which never came back.
        return np.where(never, self.fishery.follow_up(rows.covariates, len(rows)) / 2, rows.time)

    def node_times(
        self,
        rule: Rule,
        start: Array,
        stop: Array,
        origin: Array | float = 0.0,
        exact: bool = False,
    ) -> Array:
        """Return the time since `origin` as (nodes, rows). With `exact`, the last node counts."""
        check_size(len(stop) * rule.size * len(self.names), "the hazard's integral")
        nodes, weights = rule.place(start, stop)
        ages = nodes - origin
        used = weights > 0
        used[-1] |= exact
        # A node without weight borrows a time at which every term can be evaluated: the latest
        # of its row, or failing that of any row.
        latest_in_row = ages.max(axis=0, where=used, initial=-1)
        latest = latest_in_row.max() if used.any() else max(ages.max(), 1e-12)
        return np.where(used, ages, np.where(latest_in_row < 0, latest, latest_in_row))

    def retention_block(self, kind: RowKind, rows: Rows, *, reporting: bool = False) -> Block:
        """Build a block for prediction, one level more accurate than the fit needed."""
        # Level 0 is for yearly steps, which it integrates exactly.
        level = self.rule.level + 1 if self.rule.level > 0 else 0
        finer = replace(self, rule=replace(self.rule, level=level))
        return finer.block(BlockPlan(self.parameters, kind, reporting=reporting, own=False), rows)

    def clock_at(self, times: Array) -> Array:
        """Return the clock's variable at some tag ages."""
        if self.clock == "age":
            return np.maximum(np.ceil(times), 1).astype(np.int64)
        return times

    def predictor(
        self, predictor_plan: PredictorPlan, values: Mapping[str, Any], size: int
    ) -> Predictor:
        """Return one unscaled predictor for `size` rows.

        Each of the `values` is (rows,), but the clock's may be (nodes, rows).
        """
        definition = predictor_plan.definition
        if isinstance(definition.fixed, str):
            return self._partly_fixed(predictor_plan, values, values[definition.fixed], size)
        if definition.formula is None:
            assert definition.fixed is not None
            return _constant(float(LINKS[definition.link].predictor(definition.fixed)))
        design = self.designs[definition.formula]
        values = predictor_plan.values(values)
        if not design.offsets and not self.clocks_in(definition.formula):
            sparse = SparseDesign.of(design.columns(values), len(design.names), size)
            if sparse:
                return Predictor(self.slices[definition.formula].start, sparse)
        columns = list(design.columns(values))
        return self._from_columns(definition.formula, columns, design.offset(values), size)

    def _partly_fixed(
        self, predictor_plan: PredictorPlan, values: Mapping[str, Any], fixed: Array, size: int
    ) -> Predictor:
        """Return the predictor of a parameter that a column fixes, except where it is blank."""
        definition = predictor_plan.definition
        free = np.isnan(fixed)
        if definition.formula is None and free.any():
            raise RecordError(
                f"{definition.fixed!r} held {predictor_plan.parameter} for every animal in the "
                "fit, so there is no estimate for a blank. Fill it in."
            )
        check_held(predictor_plan.parameter, definition.meaning, fixed[~free])
        offset = np.where(free, 0.0, LINKS[definition.link].predictor(fixed))
        if definition.formula is None or not free.any():
            return _constant(offset)
        # Fixed rows borrow a free row's covariates, since their own levels may be unknown.
        picks = np.where(free, np.arange(size), free.argmax())
        borrowed = {
            name: column[..., picks] if column.shape[-1] == size else column
            for name, column in predictor_plan.values(values).items()
        }
        design = self.designs[definition.formula]
        columns = [column * free for column in design.columns(borrowed)]
        offset = offset + design.offset(borrowed) * free
        return self._from_columns(definition.formula, columns, offset, size)

    def _from_columns(
        self, formula: str, columns: list[Array], offset: Array | float, size: int
    ) -> Predictor:
        """Return a predictor, with the columns that change from node to node kept apart."""
        design = self.designs[formula]
        for name, column in zip([*design.names, "offset"], [*columns, offset], strict=True):
            if not np.isfinite(column).all():
                raise RecordError(
                    f"{formula}.{name} is infinite or undefined in some rows. Correct the "
                    f"values of {listing(design.variables)}, or change the term."
                )
        uses_clock = self._running_columns(formula)
        steady = [column for column, uses in zip(columns, uses_clock, strict=True) if not uses]
        running = [column for column, uses in zip(columns, uses_clock, strict=True) if uses]
        if isinstance(offset, np.ndarray) and offset.ndim:
            offset = np.broadcast_to(offset, (*offset.shape[:-1], size))
        node_shapes = [np.shape(each) for each in (*running, offset) if np.ndim(each) == 2]
        varying = None
        if node_shapes:
            varying = np.reshape(running, (len(running), *node_shapes[0]))
        else:
            steady += running
        matrix = np.array(np.broadcast_arrays(*steady)) if steady else np.zeros((0, 1))
        return Predictor(self.slices[formula].start, matrix, offset, varying)

    @cached_property
    def orders(self) -> dict[int, Array]:
        """For each formula's first coefficient: its coefficients, those of the clock last."""
        result = {}
        for name in self.designs:
            start = self.slices[name].start
            result[start] = start + np.argsort(self._running_columns(name), kind="stable")
        return result

    def scale(self, block: Block) -> Block:
        """Express a block in the scaled coefficients."""
        return block.with_predictors(self.scaled)

    def scaled(self, predictor: Predictor) -> Predictor:
        """Express a predictor in the scaled coefficients."""
        start = predictor.start
        steady = len(predictor.design)
        if not steady and predictor.varying is None:
            return predictor
        order = self.orders[start]
        # Upper triangular, so the steady columns stay steady.
        matrix = self.transform[order, start : start + len(order)].T
        varying = predictor.varying
        if varying is not None:
            varying = np.tensordot(matrix[steady:, steady:], varying, 1)
            varying += (matrix[steady:, :steady] @ predictor.design)[:, None]
        design = matrix[:steady, :steady] @ predictor.design
        return Predictor(start, design, predictor.offset, varying)

    def linear(self, formula: str, values: Mapping[str, Any], size: int) -> Linear:
        """Return a formula's predictor at given values, over all the scaled coefficients."""
        design = self.designs[formula]
        columns = [np.broadcast_to(column, size) for column in design.columns(values)]
        with np.errstate(invalid="ignore"):
            matrix = np.array(columns).T @ self.transform[self.slices[formula]]
        return Linear(matrix, np.broadcast_to(design.offset(values), size))


def changes_with_age(parameters: Parameters) -> bool:
    """Say whether the hazard of some tag depends on its age, by its curve or by its formula."""
    constant = all(curve.constant_hazard for curve in parameters.curves.values())
    return parameters.timed or not constant


def _taggings(block_plan: BlockPlan, rows: Rows) -> Sequence[Array | float]:
    """Return, for each clock, when each row's tags on that clock were put on."""
    applied = block_plan.applied(rows)
    return [0.0] if applied is None else list(applied)


def _constant(offset: Array | float) -> Predictor:
    """Return a predictor without coefficients."""
    return Predictor(0, np.zeros((0, 1)), offset)


def last_age(longest: float) -> int:
    """Return the last year of tag age that a time reaches into."""
    if longest > MAX_ANNUAL_AGE:
        raise RecordError(
            f"AnnualRetention needs time in years, and the longest is {longest:g}; the limit is "
            f"{MAX_ANNUAL_AGE}. Divide days by 365.25."
        )
    return max(math.ceil(longest), 1)
