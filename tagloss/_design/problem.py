"""A sample and a structure, joined into a likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._columns import group_codes
from tagloss._design.layout import Layout, kinds_of
from tagloss._design.parameters import Parameters
from tagloss._design.scaling import find_scaling
from tagloss._design.starts import rough_rates, starting_points
from tagloss._design.structure import Structure, check_size
from tagloss._design.training import Group, time_breaks, train_designs
from tagloss._engine.blocks import Block
from tagloss._engine.jet import Array
from tagloss._engine.likelihood import Likelihood
from tagloss._engine.optimizer import MARGIN, project
from tagloss._engine.quadrature import Rule
from tagloss._errors import FormulaError
from tagloss._sample import Rows, Sample


@dataclass(frozen=True)
class Problem:
    """A likelihood over the distinct `rows`; each record is in a `row` and a `cell` of it."""

    structure: Structure
    sample: Sample
    rows: Rows
    row: Array
    cell: Array
    likelihood: Likelihood
    starts: list[Array]

    def tally(self, count: Array) -> Array:
        """Return the likelihood's counts if each record held `count` animals."""
        return _tally(self.likelihood.counts.shape, self.cell, self.row, count)

    def log_probabilities(self, point: Array) -> Array:
        """Return the log probability of each record's outcome, for one animal."""
        return self.likelihood.log_probabilities(point)[self.cell, self.row]

    def scores(self, point: Array) -> Array:
        """Return the gradients of `log_probabilities`."""
        return self.likelihood.scores(point, self.cell, self.row)

    def refined(self) -> Problem:
        """Return the same problem with more quadrature nodes."""
        rule = replace(self.structure.rule, level=self.structure.rule.level + 1)
        return rebuild(replace(self.structure, rule=rule), self.sample, self.starts)


def build(
    parameters: Parameters,
    sample: Sample,
    namespace: Mapping[str, Any],
    *,
    clock: str | None = None,
    breaks: Sequence[float] = (),
    duration: float = math.inf,
) -> Problem:
    """Learn the designs, the scaling and the starts from a sample."""
    rows, row, groups = _distinct_rows(parameters, sample)
    animals = np.bincount(row, sample.count, len(rows))
    designs = train_designs(parameters, groups, rows, animals, namespace, clock)
    points = {*breaks, *(b for curve in parameters.curves.values() for b in curve.breaks)}
    if clock == "time":
        points |= time_breaks(designs, namespace)
    dependent = any("alone" in design.variables for design in designs.values())
    rule = Rule(int(clock != "age" or dependent), tuple(sorted(points)))
    structure = Structure(parameters, designs, dict(namespace), np.eye(0), clock, rule, duration)
    check_size(len(rows) * len(structure.names), "its design")
    blocks = [structure.block(layout, rows.take(span), scaled=False) for layout, span in groups]
    rough = rough_rates(sample, list(parameters.curves))
    transform, level = find_scaling(structure, blocks, rough[None].rate)
    structure = replace(structure, transform=transform)
    returned = sample.count[~np.isnan(sample.rows.time)].sum() / sample.count.sum()
    starts = starting_points(structure, level, rough, returned)
    return _join(structure, sample, rows, row, groups, list(map(structure.scale, blocks)), starts)


def rebuild(structure: Structure, sample: Sample, starts: list[Array]) -> Problem:
    """Put a sample under a structure that has already been learnt."""
    rows, row, groups = _distinct_rows(structure.parameters, sample)
    blocks = [structure.block(layout, rows.take(span)) for layout, span in groups]
    return _join(structure, sample, rows, row, groups, blocks, starts)


def _distinct_rows(parameters: Parameters, sample: Sample) -> tuple[Rows, Array, list[Group]]:
    """Merge like rows, and sort them by kind."""
    rows, row = sample.rows, np.arange(len(sample.rows))
    if _has_repeats(rows):
        row, first = group_codes(rows.columns(), len(rows))
        rows = rows.take(first)
    kinds = list(kinds_of(rows))
    if len(kinds) > 1:
        order = np.concatenate([places for _, places in kinds])
        new_place = np.empty_like(order)
        new_place[order] = np.arange(len(order))
        rows, row = rows.take(order), new_place[row]
    groups, start = [], 0
    for kind, places in kinds:
        groups.append((Layout(parameters, kind), slice(start, start + len(places))))
        start += len(places)
    return rows, row, groups


def _has_repeats(rows: Rows) -> bool:
    """Judge from a few thousand rows whether merging is worth its cost."""
    if len(rows) <= 8192:
        return True
    picks = np.unique(np.random.default_rng(0).integers(len(rows), size=4096))
    return len(group_codes(rows.take(picks).columns(), len(picks))[1]) < 0.995 * len(picks)


def _join(
    structure: Structure,
    sample: Sample,
    rows: Rows,
    row: Array,
    groups: list[Group],
    blocks: list[Block],
    starts: list[Array],
) -> Problem:
    size = len(sample.labels)
    block_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])[row]
    codes, keys = pd.factorize((block_of * size + sample.released) * size + sample.recaptured)
    places = [
        blocks[key // size**2].cells.index(
            (sample.labels[key // size % size], sample.labels[key % size])
        )
        for key in keys
    ]
    cell = np.array(places)[codes]
    shape = (max(len(block.cells) for block in blocks), len(rows))
    check_size(math.prod(shape), "its outcomes")
    constraints = _non_negative_hazards(structure, rows, groups)
    if constraints is not None:
        starts = [_feasible(start, constraints) for start in starts]
    likelihood = Likelihood(blocks, _tally(shape, cell, row, sample.count), constraints)
    return Problem(structure, sample, rows, row, cell, likelihood, starts)


def _tally(shape: tuple[int, ...], cell: Array, row: Array, count: Array) -> Array:
    return np.bincount(cell * shape[1] + row, count, math.prod(shape)).reshape(shape)


def _non_negative_hazards(structure: Structure, rows: Rows, groups: list[Group]) -> Array | None:
    """Return each additive hazard's design, at both ends of each span and at its nodes."""
    matrices = []
    for layout, span in groups:
        for slot in layout.slots:
            name, held = slot.source.formula, slot.source.held
            if name is None or slot.source.link != "additive":
                continue
            part = rows.take(span)
            part = part.take(np.isnan(part.covariates[held])) if isinstance(held, str) else part
            if not len(part):
                continue
            values = {**part.covariates, **{k: np.array([state]) for k, state in slot.states}}
            times = [part.time]
            if "time" in structure.designs[name].variables:
                check_size(len(part) * structure.rule.size * len(structure.names), "its limits")
                times += [part.entry, *structure.rule_for(part).place(part.entry, part.time)[0]]
            matrices += [structure.matrix(name, {**values, "time": t}, len(part)) for t in times]
    if not matrices:
        return None
    matrix = np.vstack(matrices)
    lengths = np.linalg.norm(matrix, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    return matrix[usable] / lengths[usable, None]


def _feasible(start: Array, constraints: Array) -> Array:
    if (constraints @ start).min() > 1e-4:
        return start
    # The constraints form a cone, so a point just inside it can be stretched well inside.
    inward = project(np.zeros(len(start)), constraints)[0] / MARGIN
    if (constraints @ inward).min() < 0.5:
        raise FormulaError(
            "No coefficients make this additive hazard positive for every animal. Give the "
            'formula an intercept, or use link="log".'
        )
    return project(start, constraints)[0] + 0.1 * inward / np.abs(inward).max()
