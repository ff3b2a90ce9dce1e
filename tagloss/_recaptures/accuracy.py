"""Checks of the numbers at a maximum: enough quadrature nodes, and no curve become a step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tagloss._arrays import Array
from tagloss._design.block_plan import kinds_of
from tagloss._design.specification import Specification
from tagloss._errors import ApproximationWarning, warn
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import FINEST_LEVEL
from tagloss._recaptures.building import Cells, log_sds, rebuild
from tagloss._tables.record_arrays import Rows

# The error allowed in each animal's log-likelihood, from the integral over tag age.
_TOLERANCE = 1e-6
# The most nodes for each random effect, by the number of effects.
_MOST_NODES = {1: 150, 2: 45}
# A steep curve has a cumulative hazard that grows twentyfold in the last tenth of an age, as a
# Weibull curve does with a shape above 28.
_SHARE_OF_AGE = 0.9
_STEP_GROWTH = 20.0


def more_accurate(cells: Cells, point: Array) -> Cells | None:
    """Return the cells with more nodes if `point` needs them, and warn if there are no more."""
    error = _error_in_time(cells, point)
    if error >= _TOLERANCE and cells.spec.rule.level + 1 < FINEST_LEVEL:
        return finer_in_time(cells)
    if cells.spec.levels:
        finer = _finer_in_effects(cells, point)
        if finer is not None:
            return finer
    _check_integrated_curves(cells, point)
    if error >= _TOLERANCE:
        warn(
            f"The integral over tag age is accurate only to {error:.1e} in each animal's "
            "log-likelihood. If the hazard jumps or kinks, give those ages as breaks; "
            "otherwise choose a gentler function of time.",
            ApproximationWarning,
        )
    return None


def finer_in_time(cells: Cells) -> Cells:
    """Return the same cells with more nodes over tag age."""
    rule = replace(cells.spec.rule, level=cells.spec.rule.level + 1)
    return rebuild(replace(cells.spec, rule=rule), cells.records, cells.starts)


def _error_in_time(cells: Cells, point: Array) -> float:
    """Return the mean change in an animal's log-likelihood under a finer rule, from a sample."""
    if not cells.spec.rule.level or not any(block.nodes for block in cells.likelihood.blocks):
        return 0.0
    records = cells.records
    unreturned = np.isnan(records.rows.time)
    evenly_spread = np.linspace(0, len(records.count) - 1, 150).astype(int)
    longest = np.nanargmax(records.rows.time)
    picks = np.unique([*evenly_spread, longest, *np.flatnonzero(unreturned)])
    sample = rebuild(cells.spec, records.take(picks), cells.starts)
    coarse = sample.likelihood.by_record(point).value
    fine = finer_in_time(sample).likelihood.by_record(point).value
    # Those never returned may be millions, so their error is shared among all the returns.
    count = sample.records.count
    all_returns = records.count[~unreturned].sum()
    sampled_returns = count[~unreturned[picks]].sum()
    weights = count / np.where(unreturned[picks], all_returns, sampled_returns)
    return float(np.nan_to_num(np.abs(coarse - fine) @ weights))


def _finer_in_effects(cells: Cells, point: Array) -> Cells | None:
    """Return the cells with more nodes over the random effects, if that is needed and allowed."""
    spec = cells.spec
    nodes = 2 * int(0.85 * spec.effect_nodes) + 1
    finer = rebuild(replace(spec, effect_nodes=nodes), cells.records, cells.starts)

    def error_at(where: Array) -> float:
        change = cells.likelihood.terms(where).value - finer.likelihood.terms(where).value
        return np.abs(change).sum()

    error = error_at(point)
    # An interval reaches larger deviations than the estimate, and needs fewer digits there.
    error_in_interval = error_at(point + 0.5 * log_sds(spec).matrix.sum(axis=0))
    too_coarse = error > 1e-5 + 1e-8 * len(cells.rows) or error_in_interval > 1e-2
    if too_coarse and nodes <= _MOST_NODES[len(spec.parameters.random)]:
        return finer
    if too_coarse and error > 1e-2:
        warn(
            f"The integral over the effects of {spec.parameters.group} is accurate only to "
            f"{error:.1g} in the log-likelihood. The groups differ so much that the "
            "factor is better made an ordinary term.",
            ApproximationWarning,
        )
    return None


def _check_integrated_curves(cells: Cells, point: Array) -> None:
    """Refuse a user's hazard that cannot be integrated at the estimates, from about 500 rows."""
    if not any(curve.integrated for curve in cells.spec.parameters.curves.values()):
        return
    for block in cells.likelihood.blocks:
        if np.isnan(block.time).any():
            continue
        evenly_spread = np.arange(0, len(block), len(block) // 500 + 1)
        sample = block.take(np.append(evenly_spread, block.time.argmax()))
        with np.errstate(all="ignore"):
            for outcomes in sample.outcomes(sample.evaluate(point, Variables(0))):
                for path in (*outcomes.paths.values(), *outcomes.alone.values()):
                    path.check()


def steep_directions(cells: Cells, point: Array) -> Array | None:
    """Return, as columns, the gradients of the log of the steepness wherever a curve is steep.

    A smooth curve that is fitted to thin data can become a step there.
    """
    spec = cells.spec
    meant_to_step = spec.yearly or spec.rule.breaks or spec.change_points
    if spec.constant_hazard or meant_to_step:
        return None
    rows = cells.rows.take(cells.rows.oldest > 0)
    if not len(rows) or not cells.likelihood.domain.thin:
        return None
    now = _log_cumulative_hazards(spec, rows, rows.oldest, point)
    before = _log_cumulative_hazards(spec, rows, _SHARE_OF_AGE * rows.oldest, point)
    gradients = now.gradient - before.gradient
    steepness = now.value - before.value
    matters = (before.value > -100) & (now.value > -20)
    can_move = np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    steep = (steepness > np.log(_STEP_GROWTH)) & matters & can_move
    if not steep.any():
        return None
    return gradients[steep].T / steepness[steep]


def _log_cumulative_hazards(
    spec: Specification, rows: Rows, ages: Array, point: Array
) -> Evaluation:
    """Return each tag's log cumulative hazard up to its row's age, without loss at tagging."""
    rows = Rows(rows.covariates, ages, np.zeros(len(rows)), rows.permanent, rows.pool, rows.pools)
    found = []
    for kind, places in kinds_of(rows):
        block = spec.retention_block(kind, rows.take(places))
        variables = Variables(1)
        with np.errstate(all="ignore"):
            for outcomes in block.outcomes(block.evaluate(point, variables)):
                for path in outcomes.paths.values():
                    found.append(variables.by_row(jet.log(path.cumulative_hazard), len(point), 1))
    return Evaluation.stack(found, np.concatenate)
