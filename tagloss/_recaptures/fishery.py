"""From a specification with a fishery to the blocks of the mortality model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, PredictorPlan, RowKind
from tagloss._design.fishery import ROUNDING, Fishery
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._errors import RecordError
from tagloss._numerics.predictors import Predictor
from tagloss._recaptures.mortality import (
    Deaths,
    Exposure,
    MortalityBlock,
    PeriodBlock,
    UnreturnedBlock,
)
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
    mean_time = float(np.average(records.rows.midpoint[returned], weights=records.count[returned]))
    return replace(fishery, scale=mean_time if mean_time > 0 else 1.0)


def _has_closed_form(fishery: Fishery, parameters: Parameters) -> bool:
    """Say whether the chance of a return is the sum of exponentials in `MortalityBlock`."""
    if not parameters.dependence.traits.independent or parameters.reports:
        return False
    if fishery.effort or fishery.periods or fishery.release_time or _uses_time(parameters):
        return False
    return all(curve.constant_hazard and curve.log_rate for curve in parameters.curves.values())


def _uses_time(parameters: Parameters) -> bool:
    return any("time" in formula.variables for formula in parameters.formulas.values())


def period_breaks(fishery: Fishery, parameters: Parameters, rows: Rows) -> set[float]:
    """Return the ends of the periods since release, if a function of ``time`` may jump there."""
    if fishery.periods is None or not _uses_time(parameters):
        return set()
    return set(rows.time[rows.time < fishery.duration].round(9).tolist())


def mortality_block(
    spec: Specification, fishery: Fishery, block_plan: BlockPlan, rows: Rows, plain: Block
) -> MortalityBlock:
    """Turn the unscaled block `plain` into one in which the times of return are outcomes too."""
    block_class: type[MortalityBlock]
    if not block_plan.kind.returned:
        block_class = UnreturnedBlock
    elif rows.earliest is None:
        block_class = MortalityBlock
    else:
        block_class = PeriodBlock
    block = block_class(**_fields(plain), rates=block_plan.own, duration=fishery.duration)
    if fishery.closed_form:
        return block

    # The integral over the study is the same for all rows with the same covariates.
    pattern, first = group_codes(rows.covariates.values(), len(rows))
    ends = [] if plain.earliest is None else _by_pattern([plain.earliest, plain.time], pattern)
    exposure = _exposure(spec, fishery, block_plan, rows.take(first), plain.take(first), ends)
    effort = None
    varying = any(
        predictor_plan.parameter in block_plan.own and spec.uses_time(predictor_plan)
        for predictor_plan in block_plan.predictors
    )
    if fishery.effort is not None:
        effort = fishery.effort_at(rows.covariates, rows.time)
        varying = True
    return replace(block, exposure=exposure, pattern=pattern, varying=varying, effort=effort)


def prediction_block(spec: Specification, kind: RowKind, rows: Rows) -> Block:
    """Return the block that gives the chances of the outcomes of some rows.

    Within a period more animals are caught early than late, so those chances need the mortality.
    """
    fishery = spec.fishery
    if fishery is None or rows.earliest is None:
        return spec.retention_block(kind, rows, reporting=True)
    delay = fishery.delay(rows.covariates)
    if np.any(delay < 0) or np.any(rows.time + delay > fishery.duration * (1 + ROUNDING)):
        raise RecordError(
            "A period of exog lies outside the study, where mortality is not known. Choose periods "
            "within it, or give an exact time in a column called time."
        )
    block_plan = BlockPlan(spec.parameters, kind)
    plain = spec.block(block_plan, rows, scaled=False)
    return spec.scale(mortality_block(spec, fishery, block_plan, rows, plain))


def _by_pattern(times: list[Array], pattern: Array) -> list[Array]:
    """Rearrange times (rows,) as arrays (patterns,). A pattern with fewer is filled with 0."""
    owner = np.tile(pattern, len(times))
    place = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    table = np.zeros((place.max() + 1, pattern.max() + 1))
    table[place, owner] = np.concatenate(times)
    return list(table)


def _exposure(
    spec: Specification,
    fishery: Fishery,
    block_plan: BlockPlan,
    rows: Rows,
    plain: Block,
    period_ends: list[Array],
) -> Exposure:
    """Return the whole study for each of some rows, whose block is `plain`.

    Its panels end at each of `period_ends`, which are (rows,).
    """
    predictor_plans = list(block_plan.predictors)
    start = np.zeros(len(rows))
    stop = fishery.follow_up(rows.covariates, len(rows))
    if not (fishery.effort or fishery.periods or any(map(spec.uses_time, predictor_plans))):
        # An endless study is cut where nothing is left. A finer rule goes further, as a check.
        stop = np.minimum(stop, fishery.scale * _GROWTH ** (3 + plain.rule.level))
    deaths, predictors = deaths_between(
        spec, fishery, predictor_plans, block_plan.own, rows.covariates, start, stop, period_ends
    )
    (release,) = block_plan.releases
    curve_breaks = {age for tag in release.together.values() for age in tag.curve.breaks}
    rule = replace(spec.rule, breaks=tuple(sorted(curve_breaks)))
    study = replace(plain, predictors=predictors, time=stop, earliest=None, rule=rule)
    return Exposure(**_fields(study), deaths=deaths)


def deaths_between(
    spec: Specification,
    fishery: Fishery,
    predictor_plans: Sequence[PredictorPlan],
    rates: Mapping[str, int],
    covariates: Mapping[str, Any],
    start: Array,
    stop: Array,
    period_ends: Sequence[Array] = (),
) -> tuple[Deaths, tuple[Predictor, ...]]:
    """Return the mortality from `start` to `stop`, and the unscaled predictors at its nodes.

    Both are times since release, with the shape (rows,), as is each of `period_ends`. `rates` gives
    each rate of mortality's place in `predictor_plans`.
    """
    last = stop.max()
    scale = last / 1000 if fishery.closed_form else fishery.scale
    edges = {*spec.rule.breaks, *(scale * _GROWTH ** np.arange(-1, 12))}
    in_calendar = list(fishery.calendar_breaks)
    if fishery.effort is not None:
        if fishery.release_time is None:
            edges.update(fishery.effort.edges)
        else:
            in_calendar.extend(fishery.effort.edges)
    shared_breaks = sorted(edge for edge in edges if 0 < edge < last)
    delay = np.broadcast_to(fishery.delay(covariates), len(stop))
    row_breaks = [
        *spec.row_breaks(predictor_plans, covariates, start, stop),
        *_fewest_breaks([*period_ends, *(time - delay for time in in_calendar)], start, stop),
    ]
    rule = replace(spec.rule, breaks=(*shared_breaks, *row_breaks))

    times = spec.node_times(rule, start, stop)
    values = spec.at_liberty(covariates, times)
    predictors = tuple(
        spec.predictor(predictor_plan, values, len(stop)) for predictor_plan in predictor_plans
    )
    return Deaths(rates, rule, start, stop, fishery.effort_at(covariates, times)), predictors


def _fewest_breaks(breaks: list[Array], start: Array, stop: Array) -> list[Array]:
    """Leave out of some breaks (rows,) each row's repeats, and those outside its span."""
    if not breaks:
        return []
    margin = ROUNDING * stop
    table = np.sort(breaks, axis=0)
    is_new = np.diff(table, axis=0, prepend=-np.inf) > margin
    needed = is_new & (table > start + margin) & (table < stop - margin)
    table = np.sort(np.where(needed, table, np.inf), axis=0)
    return list(table[: needed.sum(axis=0).max()])


def _fields(block: Block) -> dict[str, Any]:
    return {field.name: getattr(block, field.name) for field in fields(block)}
