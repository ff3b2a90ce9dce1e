"""Checked records and a specification, joined into a likelihood of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tagloss._arrays import Array, check_size
from tagloss._checked_records import CheckedRecords, Rows
from tagloss._columns import group_codes
from tagloss._design.domain import domain_of
from tagloss._design.fishery import Fishery
from tagloss._design.layout import Layout, kinds_of
from tagloss._design.parameters import Parameters
from tagloss._design.scaling import find_scaling
from tagloss._design.specification import Specification
from tagloss._design.starts import rough_rates, starting_points, steep_points
from tagloss._design.training import Group, time_breaks, train_designs
from tagloss._errors import FormulaError
from tagloss._formulas.factors import ColumnType
from tagloss._inference.quantities import Linear
from tagloss._numerics.links import LINKS
from tagloss._numerics.optimizer import inside_cone
from tagloss._numerics.quadrature import Rule
from tagloss._recaptures.cells import CellLikelihood, Placement
from tagloss._recaptures.fishery import mortality_block, with_time_scale
from tagloss._recaptures.groups import read_groups
from tagloss._recaptures.pasts import Pasts
from tagloss._recaptures.random_effects import Grouping, RandomEffects
from tagloss._recaptures.resightings import Resightings
from tagloss._retention.blocks import Block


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


def log_sds(spec: Specification) -> Linear:
    """Return the log standard deviation of each random effect."""
    names = list(spec.parameters.random.values())
    matrix, offset = np.zeros((len(names), len(spec.names))), np.zeros(len(names))
    for k, name in enumerate(names):
        if name in spec.slices:
            matrix[k] = spec.transform[spec.slices[name].start]
        else:
            offset[k] = LINKS["log"].predictor(spec.parameters.fixed[name])
    return Linear(matrix, offset)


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
    levels, nodes = read_groups(parameters, records)
    pasts = _pasts(parameters, records)
    rows, row, groups = _distinct_rows(parameters, pasts.marked() if pasts else records)
    animals = np.bincount(row, records.count, len(rows))
    duration = None
    if fishery is not None:
        fishery = with_time_scale(fishery, parameters, records)
        duration = fishery.duration
    designs = train_designs(parameters, groups, rows, animals, namespace, types, duration)
    points = {*breaks, *(b for curve in parameters.curves.values() for b in curve.breaks)}
    points |= time_breaks(designs, namespace)
    level = int(parameters.clock != "age" or parameters.dependence.traits.changes_when_alone)
    rule = Rule(level, tuple(sorted(points)))
    spec = Specification(
        parameters, designs, dict(namespace), np.eye(0), rule, fishery, levels, nodes
    )
    check_size(len(rows) * len(spec.names), "its design")
    blocks = [_block(spec, layout, rows.take(span)) for layout, span in groups]
    rough = rough_rates(records, list(parameters.curves))
    scaling = find_scaling(spec, blocks, rough[None].rate)
    spec = replace(spec, transform=scaling.transform)
    starts = starting_points(spec, scaling, rough)
    return _join(spec, records, rows, row, groups, list(map(spec.scale, blocks)), starts, pasts)


def rebuild(spec: Specification, records: CheckedRecords, starts: list[Array]) -> Cells:
    """Put records under a specification that has already been learnt."""
    pasts = _pasts(spec.parameters, records)
    rows, row, groups = _distinct_rows(spec.parameters, pasts.marked() if pasts else records)
    blocks = [spec.scale(_block(spec, layout, rows.take(span))) for layout, span in groups]
    return _join(spec, records, rows, row, groups, blocks, starts, pasts)


def _block(spec: Specification, layout: Layout, rows: Rows) -> Block:
    block = spec.block(layout, rows, scaled=False)
    if spec.fishery is None:
        return block
    return mortality_block(spec, spec.fishery, layout, rows, block)


def _pasts(parameters: Parameters, records: CheckedRecords) -> Pasts | None:
    if not parameters.dependence.traits.remembers:
        return None
    if not (records.rows.entry.any() or records.animals < records.count.sum()):
        return None
    if parameters.random:
        raise FormulaError(
            "A random effect and frailty cannot be combined where animals are seen again. Make "
            f"{parameters.group} an ordinary term, or use each animal's first recapture only."
        )
    pasts = Pasts(records, _frailty_columns(parameters))
    return pasts if len(pasts) else None


def _frailty_columns(parameters: Parameters) -> list[str]:
    source = parameters.sources["frailty", None]
    held = [source.held] * isinstance(source.held, str)
    return [
        *(parameters.formulas[source.formula].variables if source.formula else ()),
        *map(str, held),
    ]


def _distinct_rows(
    parameters: Parameters, records: CheckedRecords
) -> tuple[Rows, Array, list[Group]]:
    """Merge like rows, and sort them by kind."""
    rows, row = records.rows, np.arange(len(records.rows))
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
    spec: Specification,
    records: CheckedRecords,
    rows: Rows,
    row: Array,
    groups: list[Group],
    blocks: list[Block],
    starts: list[Array],
    pasts: Pasts | None,
) -> Cells:
    check_size(max(len(block.cells) for block in blocks) * len(rows), "its outcomes")
    placement = Placement(_cell_of(records, row, blocks), row, records.count, records.animal)
    constraints = _non_negative_hazards(spec, rows, groups)
    if constraints is not None:
        starts = [inside_cone(start, constraints) for start in starts]
    domain = domain_of(spec, starts, constraints, float(records.lost @ records.count))
    if domain.rugged and domain.thin:
        domain = replace(domain, remote=steep_points(blocks, records, domain.neutral))
    parts = blocks, placement, domain
    if spec.levels:
        sds = log_sds(spec)
        grouping = Grouping(len(spec.levels), spec.effect_nodes, sds.matrix, sds.offset)
        return Cells(spec, records, rows, RandomEffects(*parts, grouping))
    if pasts:
        return Cells(spec, records, rows, Resightings(*parts, pasts.histories(spec)))
    return Cells(spec, records, rows, CellLikelihood(*parts))


def _cell_of(records: CheckedRecords, row: Array, blocks: list[Block]) -> Array:
    block_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])[row]
    size = len(records.labels)
    keys = (block_of * size + records.released) * size + records.recaptured
    stayed = None if records.kept is None else records.stayed()
    codes, first = group_codes([keys, *(() if stayed is None else stayed)], len(row))
    places = []
    for one in first:
        block = blocks[block_of[one]]
        if stayed is None:
            pair = records.labels[records.released[one]], records.labels[records.recaptured[one]]
            places.append(block.cells.index(pair))
        else:
            (release,) = block.releases
            left = tuple(x for x, on in zip(release.members, stayed[:, one], strict=False) if on)
            places.append([left in cell.ways for cell in release.cells].index(True))
    return np.array(places)[codes]


def check_possible(cells: Cells) -> None:
    """Refuse records that the model gives no chance at all."""
    records, sources = cells.records, cells.spec.parameters.sources
    lost = (records.released != records.recaptured) & ~np.isnan(records.rows.time)
    at_tagging = lost & (records.rows.time == 0)
    if not at_tagging.any() and all(source.held is None for source in sources.values()):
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
        f"an outcome that fixed={cells.spec.parameters.fixed} rules out",
        "Free the parameter, or correct those rows.",
    )


def _non_negative_hazards(spec: Specification, rows: Rows, groups: list[Group]) -> Array | None:
    """Return each additive hazard's design, at both ends of each panel and at its nodes."""
    matrices = []
    for layout, span in groups:
        for slot in layout.slots:
            name, held = slot.source.formula, slot.source.held
            if name is None or slot.source.link != "additive":
                continue
            if spec.designs[name].offsets:
                raise FormulaError(
                    f"An additive hazard cannot be kept above 0 with the offset in {name}. Use "
                    'link="log", or give the variable a coefficient.'
                )
            part = rows.take(span)
            part = part.take(np.isnan(part.covariates[held])) if isinstance(held, str) else part
            if not len(part):
                continue
            values = slot.values(part.covariates)
            times = [part.time]
            applied = part.applied
            if applied is not None:
                applied = applied[layout.kind.clocks.index(slot.clock)]
            if "time" in spec.designs[name].variables:
                check_size(len(part) * spec.rule.size * len(spec.names), "its limits")
                rule = spec.rule_for(layout, part)
                times += [part.entry, *rule.place(part.entry, part.time)[0]]
                # A hazard may be least just before a break, or just after it.
                sides = (point * (1 + x) for point in rule.breaks for x in (-1e-11, 1e-11))
                times += [np.clip(point, part.entry, part.time) for point in sides]
            ages = times if applied is None else [t - applied for t in times]
            matrices += [spec.linear(name, {**values, "time": t}, len(part)).matrix for t in ages]
    if not matrices:
        return None
    matrix = np.vstack(matrices)
    lengths = np.linalg.norm(matrix, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    return matrix[usable] / lengths[usable, None]
