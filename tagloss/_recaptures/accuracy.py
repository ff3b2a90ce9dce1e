"""Checks after a fit that its integrals have enough quadrature nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, warn
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import FINEST_LEVEL
from tagloss._recaptures.building import Cells, log_sds, rebuild
from tagloss._retention.own_curves import OwnPath

# The most nodes for each random effect, with one effect and with two.
_MOST_NODES = (150, 45)


def finer_in_time(cells: Cells) -> Cells:
    """Return the same cells with more nodes over tag age."""
    rule = replace(cells.spec.rule, level=cells.spec.rule.level + 1)
    return rebuild(replace(cells.spec, rule=rule), cells.records, cells.starts)


def more_accurate(cells: Cells, point: Array) -> Cells | None:
    """Return the cells with more nodes if `point` needs them, and warn if there are no more."""
    spec = cells.spec
    in_time = _error_in_time(cells, point)
    if in_time >= 1e-6 and spec.rule.level + 1 < FINEST_LEVEL:
        return finer_in_time(cells)
    if spec.levels:
        nodes = 2 * int(0.85 * spec.effect_nodes) + 1
        finer = rebuild(replace(spec, effect_nodes=nodes), cells.records, cells.starts)
        # An interval reaches larger deviations than the estimate, and needs fewer digits there.
        wider = point + 0.5 * log_sds(spec).matrix.sum(axis=0)
        errors = [
            np.abs(cells.likelihood.terms(x).value - finer.likelihood.terms(x).value).sum()
            for x in (point, wider)
        ]
        if errors[0] > 1e-5 + 1e-8 * len(cells.rows) or errors[1] > 1e-2:
            if nodes <= _MOST_NODES[len(spec.parameters.random) - 1]:
                return finer
            if errors[0] > 1e-2:
                warn(
                    f"The integral over the effects of {spec.parameters.group} is accurate only to "
                    f"{errors[0]:.1g} in the log-likelihood. The groups differ so much that the "
                    "factor is better made an ordinary term.",
                    ApproximationWarning,
                )
    _check_own_hazards(cells, point)
    if in_time >= 1e-6:
        warn(
            f"The integral over tag age is accurate only to {in_time:.1e} in each animal's "
            "log-likelihood. If the hazard jumps or kinks, give those ages as breaks; "
            "otherwise choose a gentler function of time.",
            ApproximationWarning,
        )
    return None


def _check_own_hazards(cells: Cells, point: Array) -> None:
    if not any(curve.integrated for curve in cells.spec.parameters.curves.values()):
        return
    for whole in cells.likelihood.blocks:
        if np.isnan(whole.time).any():
            continue
        block = whole.take(
            np.append(np.arange(0, len(whole), len(whole) // 500 + 1), whole.time.argmax())
        )
        with np.errstate(all="ignore"):
            for outcomes in block.outcomes(block.evaluate(point, Variables(0))):
                for path in (*outcomes.paths.values(), *outcomes.alone.values()):
                    if isinstance(path, OwnPath):
                        path.check()


def _error_in_time(cells: Cells, point: Array) -> float:
    if not cells.spec.rule.level or not any(block.nodes for block in cells.likelihood.blocks):
        return 0.0
    records = cells.records
    lost = np.isnan(records.rows.time)
    spread = np.linspace(0, len(records.count) - 1, 150).astype(int)
    picks = np.unique([*spread, np.nanargmax(records.rows.time), *np.flatnonzero(lost)])
    coarse = rebuild(cells.spec, records.take(picks), cells.starts)
    logs = [each.likelihood.by_record(point).value for each in (coarse, finer_in_time(coarse))]
    errors, count = np.abs(logs[0] - logs[1]), coarse.records.count
    # Those never returned may be millions, so their error is shared among the returns.
    shares = count / np.where(lost[picks], records.count[~lost].sum(), count[~lost[picks]].sum())
    return float(np.nan_to_num(errors @ shares))
