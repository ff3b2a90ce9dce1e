"""A model without its data: parameters, designs and scaling, able to build blocks for any rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._checked_records import Rows
from tagloss._design.fishery import Fishery
from tagloss._design.layout import Kind, Layout, Slot
from tagloss._design.parameters import Parameters, check_held
from tagloss._errors import RecordError, listing
from tagloss._formulas.design import Design
from tagloss._formulas.factors import ColumnType
from tagloss._formulas.switches import Switch, distinct_breaks, switches_of
from tagloss._inference.quantities import Linear
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Predictor
from tagloss._numerics.quadrature import Rule
from tagloss._numerics.sparse_design import SparseDesign
from tagloss._retention.blocks import Block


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
        return "; ".join(str(x) for name, x in self.parameters.formulas.items() if name not in sds)

    def covariates(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out the column that does no more than name the groups of a random effect."""
        used = {name for design in self.designs.values() for name in design.variables}
        return {k: x for k, x in values.items() if k != self.parameters.group or k in used}

    def group_codes(self, column: Any) -> Array:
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
        result, start = {}, 0
        for name, design in self.designs.items():
            result[name] = slice(start, start + len(design.names))
            start += len(design.names)
        return result

    @cached_property
    def names(self) -> list[str]:
        """The coefficients' names."""
        random, group = self.parameters.random, self.parameters.group
        sds = {f"{sd}.Intercept": f"{name}.log_sd({group})" for name, sd in random.items()}
        names = [f"{name}.{column}" for name, d in self.designs.items() for column in d.names]
        return [*(sds.get(name, name) for name in names), *self.extra]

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
        curves = self.parameters.curves.values()
        return not self.timed and all(curve.constant_hazard for curve in curves)

    @property
    def column_types(self) -> dict[str, ColumnType]:
        """The type that each column had when the designs were learnt."""
        types: dict[str, ColumnType] = {}
        for design in self.designs.values():
            for factor in design.factors.values():
                types.update(factor.types)
        return types

    def uses_time(self, slot: Slot) -> bool:
        """Say whether a predictor changes with the time at liberty, as a reporting rate may."""
        name = slot.source.formula
        return bool(name and slot.source.meaning.timed and "time" in self.designs[name].variables)

    @cached_property
    def switches(self) -> dict[str | None, list[Switch]]:
        """For each formula that has any: its comparisons of ``time`` with columns."""
        found = {
            name: [x for each in design.factors.values() for x in switches_of(each, self.namespace)]
            for name, design in self.designs.items()
        }
        return {name: switches for name, switches in found.items() if switches}

    def row_breaks(
        self, slots: Iterable[Slot], covariates: Mapping[str, Any], start: Array, stop: Array
    ) -> list[Array]:
        """Return the times in each row's span at which its columns make a predictor turn."""
        return distinct_breaks(
            times
            for slot in slots
            for switch in self.switches.get(slot.source.formula, ())
            for times in switch.crossings(slot.values(covariates), start, stop)
        )

    @property
    def yearly(self) -> bool:
        """Whether the hazard steps at each whole year of tag age."""
        return self.clock == "age" and self.timed

    def rule_for(self, layout: Layout, rows: Rows) -> Rule:
        """Return the quadrature rule for rows that are all of the layout's kind."""
        longest, applied = np.nanmax(rows.oldest, initial=0), layout.applied(rows)
        ages = range(1, last_age(longest)) if self.yearly else self.rule.breaks
        breaks: list[Any] = [age for age in ages if age < longest]
        if applied is not None:
            breaks = [when + age for when in applied for age in breaks]
        for clock, when in enumerate([0.0] if applied is None else applied):
            slots = [x for x in layout.slots if x.clock == clock and not self.uses_time(x)]
            if self.timed and self.switches:
                own = self.row_breaks(slots, rows.covariates, rows.entry - when, rows.time - when)
                breaks += [when + age for age in own]
        if rows.earliest is not None:
            breaks += self.row_breaks(layout.slots, rows.covariates, rows.earliest, rows.time)
        return replace(self.rule, breaks=tuple(breaks))

    def block(self, layout: Layout, rows: Rows, *, scaled: bool = True) -> Block:
        """Build the block of rows that are all of the layout's kind."""
        kind, applied, rule = layout.kind, layout.applied(rows), self.rule_for(layout, rows)
        clocks = sorted(set(kind.clocks)) or [0]
        if kind.exact and self.timed:
            # A last panel without width has its nodes at the moment of loss.
            rule = replace(rule, breaks=(*rule.breaks, math.inf))
        values = [rows.covariates] * len(clocks)
        if self.timed:
            starts = [0.0] if applied is None else applied
            ages = (self.node_times(rule, rows.entry, rows.time, x, kind.exact) for x in starts)
            values = [{**rows.covariates, str(self.clock): self.clock_at(x)} for x in ages]
        predictors = tuple(
            self.predictor(
                x,
                self._at_recapture(rule, rows) if self.uses_time(x) else values[x.clock],
                len(rows),
            )
            for x in layout.slots
        )
        numbers = None
        if len(kind.combinations) > 1:
            table = [[pool.get(tags, 1.0) for pool in rows.pools] for tags in kind.combinations]
            numbers = np.log(table)[:, rows.pool]
        group = rows.covariates.get(self.parameters.group or "")
        parts: dict[str, Any] = {
            "releases": layout.releases,
            "predictors": predictors,
            "effects": layout.effects,
            "time": rows.time,
            "entry": rows.entry,
            "rule": rule,
            "fresh": tuple(kind.fresh and clock == clocks[-1] for clock in clocks),
            "applied": applied,
            "log_numbers": numbers,
            "earliest": rows.earliest,
            "exact": kind.exact,
            "group": None if group is None else self.group_codes(group),
            "history": rows.history if rows.history is not None and rows.history[0] >= 0 else None,
        }
        block = Block(**parts)
        return self.scale(block) if scaled else block

    def _at_recapture(self, rule: Rule, rows: Rows) -> dict[str, Any]:
        """Return the covariates, with the time of recapture or the nodes of its interval."""
        if rows.earliest is not None:
            return {**rows.covariates, "time": self.node_times(rule, rows.earliest, rows.time)}
        end = self.fishery.duration if self.fishery else np.nan
        return {**rows.covariates, "time": np.where(np.isnan(rows.time), end, rows.time)}

    def node_times(
        self, rule: Rule, start: Array, stop: Array, origin: Any = 0.0, exact: bool = False
    ) -> Array:
        """Return the time since `origin` at each node. With `exact`, the last node counts too."""
        check_size(len(stop) * rule.size * len(self.names), "the hazard's integral")
        nodes, weights = rule.place(start, stop)
        ages, used = nodes - origin, weights > 0
        used[-1] |= exact
        # Unused panels get a time at which every term can be evaluated.
        spare = ages.max(axis=0, where=used, initial=-1)
        anywhere = spare.max() if used.any() else max(ages.max(), 1e-12)
        return np.where(used, ages, np.where(spare < 0, anywhere, spare))

    def retention_block(self, kind: Kind, rows: Rows, *, reporting: bool = False) -> Block:
        """Build a block for prediction, one level more accurate than the fit needed."""
        finer = replace(
            self, rule=replace(self.rule, level=self.rule.level + (self.rule.level > 0))
        )
        return finer.block(Layout(self.parameters, kind, reporting=reporting, own=False), rows)

    def clock_at(self, times: Array) -> Array:
        """Return the clock's variable at some tag ages."""
        return np.maximum(np.ceil(times), 1).astype(np.int64) if self.clock == "age" else times

    def predictor(self, slot: Slot, values: Mapping[str, Any], size: int) -> Predictor:
        """Return a slot's unscaled predictor. The clock may have a value at each node."""
        source, link = slot.source, LINKS[slot.source.link]
        offset: Any = 0.0
        if isinstance(source.held, str):
            held = values[source.held]
            free = np.isnan(held)
            if source.formula is None and free.any():
                raise RecordError(
                    f"{source.held!r} held {slot.parameter} for every animal in the fit, so there "
                    "is no estimate for a blank. Fill it in."
                )
            check_held(slot.parameter, source.meaning, held[~free])
            offset = np.where(free, 0.0, link.predictor(held))
            if not free.any():
                return Predictor(0, np.zeros((0, 1)), offset)
        if source.formula is None:
            return Predictor(0, np.zeros((0, 1)), float(link.predictor(source.held)))
        design = self.designs[source.formula]
        values = slot.values(values)
        if isinstance(source.held, str):
            # Held rows borrow a free row's covariates, since their own levels may be unknown.
            picks = np.where(free, np.arange(size), free.argmax())
            borrowed = {k: v[..., picks] if v.shape[-1] == size else v for k, v in values.items()}
            columns = [column * free for column in design.columns(borrowed)]
            offset = offset + design.offset(borrowed) * free
        else:
            simple = not (
                design.offsets or self.parameters.clock_of(source.formula) in design.variables
            )
            if simple and (
                sparse := SparseDesign.of(design.columns(values), len(design.names), size)
            ):
                return Predictor(self.slices[source.formula].start, sparse)
            columns, offset = list(design.columns(values)), design.offset(values)
        for name, column in zip([*design.names, "offset"], [*columns, offset], strict=True):
            if not np.isfinite(column).all():
                raise RecordError(
                    f"{source.formula}.{name} is infinite or undefined in some rows. Correct the "
                    f"values of {listing(design.variables)}, or change the term."
                )
        running = design.uses(self.parameters.clock_of(source.formula))
        steady = [c for c, runs in zip(columns, running, strict=True) if not runs]
        varying = [c for c, runs in zip(columns, running, strict=True) if runs]
        if np.ndim(offset):
            offset = np.broadcast_to(offset, (*offset.shape[:-1], size))
        nodes = [c.shape for c in (*varying, offset) if np.ndim(c) == 2]
        if not nodes:
            steady += varying
        return Predictor(
            self.slices[source.formula].start,
            np.array(np.broadcast_arrays(*steady)) if steady else np.zeros((0, 1)),
            offset,
            np.reshape(varying, (len(varying), *nodes[0])) if nodes else None,
        )

    @cached_property
    def orders(self) -> dict[int, Array]:
        """For each formula's first coefficient: its coefficients, those of the clock last."""
        return {
            self.slices[name].start: self.slices[name].start
            + np.argsort(design.uses(self.parameters.clock_of(name)), kind="stable")
            for name, design in self.designs.items()
        }

    def scale(self, block: Block) -> Block:
        """Express a block in the scaled coefficients."""
        return block.with_predictors(self.scaled)

    def scaled(self, predictor: Predictor) -> Predictor:
        """Express a predictor in the scaled coefficients."""
        steady, start = len(predictor.design), predictor.start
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
        columns = [np.broadcast_to(c, size) for c in design.columns(values)]
        with np.errstate(invalid="ignore"):
            matrix = np.array(columns).T @ self.transform[self.slices[formula]]
        return Linear(matrix, np.broadcast_to(design.offset(values), size))


def last_age(longest: float) -> int:
    """Return the last year of tag age that a time reaches into."""
    if longest > MAX_ANNUAL_AGE:
        raise RecordError(
            f"AnnualRetention needs time in years, and the longest is {longest:g}; the limit is "
            f"{MAX_ANNUAL_AGE}. Divide days by 365.25."
        )
    return max(math.ceil(longest), 1)
