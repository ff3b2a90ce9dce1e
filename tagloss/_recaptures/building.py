"""Checked records and a specification, joined into a likelihood of cells."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._design.block_plan import BlockPlan, PredictorPlan, kinds_of
from tagloss._design.design_matrices import Group, calendar_breaks, learn_designs, time_breaks
from tagloss._design.fishery import Fishery
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._design.starts import (
    find_scaling,
    rough_rates,
    search_domain,
    starting_points,
    steep_points,
)
from tagloss._errors import FormulaError
from tagloss._formulas.design import ColumnType
from tagloss._inference.objective import Domain
from tagloss._inference.quantities import Linear
from tagloss._limits import MAX_GROUPS
from tagloss._numerics.links import LINKS
from tagloss._numerics.optimizer import inside_cone
from tagloss._numerics.quadrature import Rule
from tagloss._recaptures.cells import CellLikelihood, Placement
from tagloss._recaptures.fishery import mortality_block, period_breaks, with_time_scale
from tagloss._recaptures.pasts import Pasts
from tagloss._recaptures.periods import cohort_codes, with_empty_periods
from tagloss._recaptures.random_effects import Grouping, RandomEffects
from tagloss._recaptures.resightings import Resightings
from tagloss._retention.blocks import Block
from tagloss._tables.columns import group_codes
from tagloss._tables.record_arrays import CheckedRecords, Rows

# Small groups need more nodes than large ones, whose likelihood is nearly normal.
_LARGE_GROUP = 100
_MANY_ROWS = 5000


@dataclass(frozen=True)
class Cells:
    """A likelihood over the distinct `rows`; each record is in a `row` and a `cell` of it."""

    spec: Specification
    records: CheckedRecords
    rows: Rows
    likelihood: CellLikelihood

    @property
    def row(self) -> Array:
        """Each record's row."""
        return self.likelihood.placement.row

    @property
    def cell(self) -> Array:
        """Each record's cell."""
        return self.likelihood.placement.cell

    @property
    def starts(self) -> list[Array]:
        """The points from which to search."""
        return self.likelihood.domain.starts


class _Distinct(NamedTuple):
    """The distinct `rows`, sorted by kind, and each record's `row` among them.

    `kinds` has each kind's block_plan and its slice of the rows. `pasts` is for a dependence that
    remembers an animal's earlier sightings.
    """

    rows: Rows
    row: Array
    kinds: list[Group]
    pasts: Pasts | None


def build(
    parameters: Parameters,
    records: CheckedRecords,
    namespace: Mapping[str, Any],
    types: Mapping[str, ColumnType],
    *,
    breaks: Sequence[float] = (),
    fishery: Fishery | None = None,
) -> Cells:
    """Learn the designs, the scaling and the starts from the records."""
    levels, effect_nodes = _random_groups(parameters, records)
    distinct = _distinct_rows(parameters, records, fishery)
    rows = distinct.rows
    animals = np.bincount(distinct.row, records.count, len(rows))
    designs = learn_designs(parameters, distinct.kinds, rows, animals, namespace, types, fishery)
    tag_ages = {*breaks, *time_breaks(designs, namespace)}
    if fishery is not None:
        fishery = with_time_scale(fishery, parameters, records)
        in_calendar = calendar_breaks(designs, namespace, fishery, breaks)
        fishery = replace(fishery, calendar_breaks=in_calendar)
        tag_ages |= period_breaks(fishery, parameters, rows)
    rule = _first_rule(parameters, tag_ages)
    spec = Specification(
        parameters, designs, dict(namespace), np.eye(0), rule, fishery, levels, effect_nodes
    )
    check_size(len(rows) * len(spec.names), "its design")

    blocks = _unscaled_blocks(spec, distinct)
    rough = rough_rates(records, list(parameters.curves))
    scaling = find_scaling(spec, blocks, rough[None])
    spec = replace(spec, transform=scaling.transform)
    starts = starting_points(spec, scaling, rough)
    return _join(spec, records, distinct, blocks, starts)


def rebuild(spec: Specification, records: CheckedRecords, starts: list[Array]) -> Cells:
    """Put records under a specification that has already been learnt."""
    distinct = _distinct_rows(spec.parameters, records, spec.fishery)
    return _join(spec, records, distinct, _unscaled_blocks(spec, distinct), starts)


def check_possible(cells: Cells) -> None:
    """Refuse records that the model gives no chance at all."""
    records = cells.records
    parameters = cells.spec.parameters
    lost = (records.released != records.recaptured) & ~np.isnan(records.rows.time)
    at_tagging = lost & (records.rows.time == 0)
    nothing_fixed = all(source.fixed is None for source in parameters.definitions.values())
    if nothing_fixed and not at_tagging.any():
        return
    logs = cells.likelihood.by_record(cells.starts[0]).value
    impossible = (lost & (logs < -225)) | (logs < -1e20)
    records.check(
        impossible & at_tagging,
        "time",
        "a tag lost at time 0, with retain fixed at 1,",
        "Add 'retain ~ 1' to the formula to allow loss at tagging, or correct the times.",
    )
    records.check(
        impossible,
        "recaptured",
        f"an outcome that fixed={parameters.fixed} rules out",
        "Free the parameter, or correct those rows.",
    )


def log_sds(spec: Specification) -> Linear:
    """Return the log standard deviation of each random effect."""
    names = list(spec.parameters.random.values())
    matrix = np.zeros((len(names), len(spec.names)))
    offset = np.zeros(len(names))
    for place, name in enumerate(names):
        if name in spec.slices:
            matrix[place] = spec.transform[spec.slices[name].start]
        else:
            offset[place] = LINKS["log"].predictor(spec.parameters.fixed[name])
    return Linear(matrix, offset)


def _random_groups(parameters: Parameters, records: CheckedRecords) -> tuple[tuple[Any, ...], int]:
    """Return the groups of any random effect, and the quadrature nodes with which to start."""
    name = parameters.group
    if name is None:
        return (), 0
    codes, levels = pd.factorize(records.rows.covariates[name], sort=True)
    if records.animal is None:
        animals = np.bincount(codes, records.count)
    else:
        _, first = group_codes([codes, records.animal], len(codes))
        animals = np.bincount(codes[first], records.count[first])
    if len(levels) < 2:
        raise FormulaError(
            f"(1 | {name}) has only one group in the usable rows, so nothing shows how groups "
            "differ. Drop the term."
        )
    if animals.max() < 2:
        raise FormulaError(
            f"(1 | {name}) has as many groups as animals, which cannot be fitted: a random effect "
            "is for groups such as taggers. For animals that differ, add 'frailty ~ 1', which "
            "allows for the frail ones being seen less often."
        )
    if len(levels) > MAX_GROUPS:
        raise FormulaError(
            f"(1 | {name}) has {len(levels):,} groups, and the limit is {MAX_GROUPS:,}. Use a "
            'coarser grouping, or cov_type="cluster".'
        )
    large = np.median(animals) > _LARGE_GROUP and len(codes) > _MANY_ROWS
    nodes = 9 if large else 15
    return tuple(np.asarray(levels, dtype=object).tolist()), nodes


def _first_rule(parameters: Parameters, breaks: set[float]) -> Rule:
    """Return the coarsest quadrature over tag age, with the curves' breaks added to `breaks`."""
    curve_breaks = {age for curve in parameters.curves.values() for age in curve.breaks}
    # Level 0 is exact for a hazard that is constant within each year.
    yearly_steps = parameters.clock == "age" and not parameters.dependence.traits.changes_when_alone
    return Rule(0 if yearly_steps else 1, tuple(sorted(breaks | curve_breaks)))


def _distinct_rows(
    parameters: Parameters, records: CheckedRecords, fishery: Fishery | None
) -> _Distinct:
    """Merge like rows, add any periods without returns, and sort them all by kind."""
    pasts = _pasts(parameters, records)
    rows = records.rows if pasts is None else pasts.marked().rows
    row = np.arange(len(rows))
    by_period = fishery is not None and fishery.periods is not None
    if by_period or _has_repeats(rows):
        row, first = group_codes(rows.columns(), len(rows))
        rows = rows.take(first)
    if fishery is not None and by_period:
        rows = with_empty_periods(rows, fishery, never_returned="fishing" in parameters.own)
    found = list(kinds_of(rows))
    if len(found) > 1:
        order = np.concatenate([places for _, places in found])
        new_place = np.empty_like(order)
        new_place[order] = np.arange(len(order))
        rows = rows.take(order)
        row = new_place[row]
    kinds = []
    start = 0
    for kind, places in found:
        kinds.append((BlockPlan(parameters, kind), slice(start, start + len(places))))
        start += len(places)
    return _Distinct(rows, row, kinds, pasts)


def _has_repeats(rows: Rows) -> bool:
    """Judge from a few thousand rows whether merging is worth its cost."""
    if len(rows) <= 8192:
        return True
    picks = np.unique(np.random.default_rng(0).integers(len(rows), size=4096))
    return len(group_codes(rows.take(picks).columns(), len(picks))[1]) < 0.995 * len(picks)


def _pasts(parameters: Parameters, records: CheckedRecords) -> Pasts | None:
    """Return what came before each record, if the dependence needs it and any animal has a past."""
    dependence = parameters.dependence
    if not dependence.traits.remembers:
        return None
    seen_again = records.rows.entry.any() or records.animals < records.count.sum()
    if not seen_again:
        return None
    if parameters.random:
        raise FormulaError(
            f"A random effect and {dependence.name} cannot be combined where animals are seen "
            f"again. Make {parameters.group} an ordinary term, or use each animal's first "
            "recapture only."
        )
    columns: list[str] = []
    for name in dependence.parameters:
        source = parameters.definitions[name, None]
        if source.formula is not None:
            columns += parameters.formulas[source.formula].variables
        if isinstance(source.fixed, str):
            columns.append(source.fixed)
    pasts = Pasts(records, columns)
    return pasts if len(pasts) else None


def _unscaled_blocks(spec: Specification, distinct: _Distinct) -> list[Block]:
    blocks = []
    for block_plan, span in distinct.kinds:
        rows = distinct.rows.take(span)
        block = spec.block(block_plan, rows, scaled=False)
        if spec.fishery is not None:
            block = mortality_block(spec, spec.fishery, block_plan, rows, block)
        blocks.append(block)
    return blocks


def _join(
    spec: Specification,
    records: CheckedRecords,
    distinct: _Distinct,
    blocks: list[Block],
    starts: list[Array],
) -> Cells:
    """Scale the blocks in their list, and make of them the likelihood that the model needs."""
    # One at a time, so that a large study is never held twice.
    for place, block in enumerate(blocks):
        blocks[place] = spec.scale(block)
    check_size(max(len(block.cells) for block in blocks) * len(distinct.rows), "its outcomes")
    cell = _cell_of_each_record(records, distinct.row, blocks)
    cohort = cohort_codes(distinct.rows) if spec.by_period else None
    placement = Placement(cell, distinct.row, records.count, records.animal, cohort)
    domain = _domain(spec, records, distinct, blocks, starts)
    likelihood: CellLikelihood
    if spec.levels:
        sds = log_sds(spec)
        grouping = Grouping(len(spec.levels), spec.effect_nodes, sds.matrix, np.asarray(sds.offset))
        likelihood = RandomEffects(blocks, placement, domain, grouping)
    elif distinct.pasts is not None:
        likelihood = Resightings(blocks, placement, domain, distinct.pasts.histories(spec))
    else:
        likelihood = CellLikelihood(blocks, placement, domain)
    return Cells(spec, records, distinct.rows, likelihood)


def _cell_of_each_record(records: CheckedRecords, row: Array, blocks: list[Block]) -> Array:
    """Return the place of each record's outcome among the cells of its block."""
    block_of_record = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])[row]
    n_labels = len(records.labels)
    keys = [(block_of_record * n_labels + records.released) * n_labels + records.recaptured]
    # After retagging, like tags differ in age, so it matters which of them stayed.
    stayed = None
    if records.kept is not None:
        stayed = records.stayed()
        keys += list(stayed)
    codes, first = group_codes(keys, len(row))
    places = []
    for record in first:
        block = blocks[block_of_record[record]]
        if stayed is None:
            released = records.labels[records.released[record]]
            recaptured = records.labels[records.recaptured[record]]
            places.append(block.cells.index((released, recaptured)))
        else:
            (release,) = block.releases
            left = tuple(itertools.compress(release.members, stayed[:, record]))
            places.append([left in cell.ways for cell in release.cells].index(True))
    return np.array(places)[codes]


def _domain(
    spec: Specification,
    records: CheckedRecords,
    distinct: _Distinct,
    blocks: list[Block],
    starts: list[Array],
) -> Domain:
    constraints = _non_negative_hazards(spec, distinct)
    if constraints is not None:
        starts = [inside_cone(start, constraints) for start in starts]
    domain = search_domain(spec, starts, constraints, float(records.lost @ records.count))
    if domain.multimodal and domain.thin:
        return replace(domain, distant_starts=steep_points(blocks, records, domain.first_start))
    return domain


def _non_negative_hazards(spec: Specification, distinct: _Distinct) -> Array | None:
    """Return unit rows whose products with the point must not be negative, if there are any."""
    matrices = []
    for block_plan, span in distinct.kinds:
        for predictor_plan in block_plan.predictors:
            formula = predictor_plan.definition.formula
            if formula is not None and predictor_plan.definition.link == "additive":
                matrices += _hazard_designs(
                    spec, formula, block_plan, predictor_plan, distinct.rows.take(span)
                )
    if not matrices:
        return None
    matrix = np.vstack(matrices)
    lengths = np.linalg.norm(matrix, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    return matrix[usable] / lengths[usable, None]


def _hazard_designs(
    spec: Specification,
    formula: str,
    block_plan: BlockPlan,
    predictor_plan: PredictorPlan,
    rows: Rows,
) -> list[Array]:
    """Return an additive hazard's design, at both ends of each panel and at its nodes."""
    design = spec.designs[formula]
    if design.offsets:
        raise FormulaError(
            f"An additive hazard cannot be kept above 0 with the offset in {formula}. Use "
            'link="log", or give the variable a coefficient.'
        )
    if isinstance(predictor_plan.definition.fixed, str):
        rows = rows.take(np.isnan(rows.covariates[predictor_plan.definition.fixed]))
    if not len(rows):
        return []
    times = [rows.time]
    if "time" in design.variables:
        check_size(len(rows) * spec.rule.size * len(spec.names), "its limits")
        rule = spec.rule_for(block_plan, rows)
        nodes, _ = rule.place(rows.entry, rows.time)
        times += [rows.entry, *nodes]
        # A hazard may be least just before a break, or just after it.
        for time in rule.breaks:
            for beside in (time * (1 - 1e-11), time * (1 + 1e-11)):
                times.append(np.clip(beside, rows.entry, rows.time))
    if rows.applied is not None:
        tagging = rows.applied[block_plan.kind.clocks.index(predictor_plan.clock)]
        times = [time - tagging for time in times]
    values = predictor_plan.values(rows.covariates)
    return [spec.linear(formula, {**values, "time": age}, len(rows)).matrix for age in times]
