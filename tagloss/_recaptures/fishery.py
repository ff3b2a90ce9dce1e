"""From a specification with a fishery to the blocks of the mortality model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, PredictorPlan
from tagloss._design.fishery import Fishery
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._numerics.predictors import Predictor
from tagloss._recaptures.mortality import Deaths, Exposure, MortalityBlock, UnreturnedBlock
from tagloss._retention.blocks import Block
from tagloss._tables.columns import group_codes
from tagloss._tables.record_arrays import CheckedRecords, Rows

# Each panel of the study is this many times as long as the one before.
_GROWTH = 4.0


def with_time_scale(fishery: Fishery, parameters: Parameters, records: CheckedRecords) -> Fishery:
    """Return the fishery with the `scale` that this model and these records need."""
    if _has_closed_form(fishery, parameters):
        return replace(fishery, scale=0.0)
    returned = ~np.isnan(records.rows.time)
    mean_time = float(np.average(records.rows.time[returned], weights=records.count[returned]))
    return replace(fishery, scale=mean_time if mean_time > 0 else 1.0)


def _has_closed_form(fishery: Fishery, parameters: Parameters) -> bool:
    """Say whether the chance of a return is the sum of exponentials in `MortalityBlock`."""
    if not parameters.dependence.traits.independent or parameters.reports:
        return False
    if fishery.effort or any("time" in each.variables for each in parameters.formulas.values()):
        return False
    return all(curve.constant_hazard and curve.log_rate for curve in parameters.curves.values())


def mortality_block(
    spec: Specification, fishery: Fishery, block_plan: BlockPlan, rows: Rows, plain: Block
) -> MortalityBlock:
    """Turn the unscaled block `plain` into one in which the times of return are outcomes too."""
    block_class = MortalityBlock if block_plan.kind.returned else UnreturnedBlock
    block = block_class(**_fields(plain), rates=block_plan.own, duration=fishery.duration)
    if fishery.closed_form:
        return block

    # The integral over the study is the same for all rows with the same covariates.
    pattern, first = group_codes(rows.covariates.values(), len(rows))
    exposure = _exposure(spec, fishery, block_plan, rows.take(first), plain.take(first))
    effort = None
    varying = any(
        predictor_plan.parameter in block_plan.own and spec.uses_time(predictor_plan)
        for predictor_plan in block_plan.predictors
    )
    if fishery.effort is not None:
        effort = fishery.effort.at(rows.covariates, rows.time)
        varying = True
    return replace(block, exposure=exposure, pattern=pattern, varying=varying, effort=effort)


def _exposure(
    spec: Specification, fishery: Fishery, block_plan: BlockPlan, rows: Rows, plain: Block
) -> Exposure:
    """Return the whole study for each of some rows, whose block is `plain`."""
    end = fishery.duration
    if fishery.effort is None and not any(
        spec.uses_time(predictor_plan) for predictor_plan in block_plan.predictors
    ):
        # An endless study is cut where nothing is left. A finer rule goes further, as a check.
        end = min(end, fishery.scale * _GROWTH ** (3 + plain.rule.level))
    start = np.zeros(len(rows))
    stop = np.full(len(rows), end)
    deaths, predictors = deaths_between(
        spec, fishery, list(block_plan.predictors), block_plan.own, rows.covariates, start, stop
    )
    (release,) = block_plan.releases
    curve_breaks = {age for tag in release.together.values() for age in tag.curve.breaks}
    rule = replace(spec.rule, breaks=tuple(sorted(curve_breaks)))
    study = replace(plain, predictors=predictors, time=stop, rule=rule)
    return Exposure(**_fields(study), deaths=deaths)


def deaths_between(
    spec: Specification,
    fishery: Fishery,
    predictor_plans: Sequence[PredictorPlan],
    rates: Mapping[str, int],
    covariates: Mapping[str, Any],
    start: Array,
    stop: Array,
) -> tuple[Deaths, tuple[Predictor, ...]]:
    """Return the mortality from `start` to `stop`, and the unscaled predictors at its nodes.

    Both times are (rows,). `rates` gives each rate of mortality's place in `predictor_plans`.
    """
    last = stop.max()
    scale = last / 1000 if fishery.closed_form else fishery.scale
    edges = {*spec.rule.breaks, *(scale * _GROWTH ** np.arange(-1, 12))}
    if fishery.effort is not None:
        edges.update(fishery.effort.edges)
    shared_breaks = sorted(edge for edge in edges if 0 < edge < last)
    row_breaks = spec.row_breaks(predictor_plans, covariates, start, stop)
    rule = replace(spec.rule, breaks=(*shared_breaks, *row_breaks))

    times = spec.node_times(rule, start, stop)
    values = {**covariates, "time": times}
    predictors = tuple(
        spec.predictor(predictor_plan, values, len(stop)) for predictor_plan in predictor_plans
    )
    effort = np.ones_like(times)
    if fishery.effort is not None:
        effort = fishery.effort.at(covariates, times)
    return Deaths(rates, rule, start, stop, effort), predictors


def _fields(block: Block) -> dict[str, Any]:
    return {field.name: getattr(block, field.name) for field in fields(block)}
