"""Telling when a smooth curve, fitted to thin data, has become a step."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._design.layout import kinds_of
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.building import Cells
from tagloss._retention.named_curves import Exponential

# A step is a cumulative hazard that grows twentyfold in the last tenth of an age, as a Weibull
# curve does with a shape above 28.
_EARLIER, _GROWTH = 0.9, 20.0


def steep_directions(cells: Cells, point: Array) -> Array | None:
    """Return, as columns, the directions that sharpen a step among the observed ages."""
    spec = cells.spec
    constant = all(isinstance(curve, Exponential) for curve in spec.parameters.curves.values())
    if (constant and not spec.timed) or spec.yearly or spec.rule.breaks or spec.switches:
        return None
    rows = cells.rows.take(cells.rows.oldest > 0)
    if not len(rows) or not cells.likelihood.domain.thin:
        return None
    now, before = (_log_hazards(cells, rows, share, point) for share in (1, _EARLIER))
    gradients = now.gradient - before.gradient
    steep = (now.value - before.value > np.log(_GROWTH)) & (before.value > -100) & (now.value > -20)
    steep &= np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    if not steep.any():
        return None
    units = gradients[steep] / np.linalg.norm(gradients[steep], axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(units, full_matrices=False)
    return directions[sizes > 0.5].T


def _log_hazards(cells: Cells, rows: Rows, share: float, point: Array) -> Evaluation:
    """Return each tag's log cumulative hazard, without loss at tagging, at a share of its age."""
    rows = Rows(
        rows.covariates, share * rows.oldest, 0 * rows.entry, rows.permanent, rows.pool, rows.pools
    )
    found = []
    for kind, places in kinds_of(rows):
        block, variables = cells.spec.retention_block(kind, rows.take(places)), Variables(1)
        with np.errstate(all="ignore"):
            for outcomes in block.outcomes(block.evaluate(point, variables)):
                for path in outcomes.paths.values():
                    found.append(variables.by_row(jet.log(path.cumulative_hazard), len(point), 1))
    return Evaluation.stack(found, np.concatenate)
