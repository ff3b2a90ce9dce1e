"""The search for the highest maximum, and what is known of the coefficients there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from tagloss._arrays import Array
from tagloss._inference.multistart import MOST_COEFFICIENTS, multistart
from tagloss._inference.objective import Objective
from tagloss._numerics.optimizer import FLAT, LAST_STEP, MAXITER, Climb, maximise, project

# Larger data are first searched on this many rows.
_SCOUTING_ROWS = 4096
# Whoever allows fewer steps than this does not want a long search.
_FEW_STEPS = 20
_BFGS_ROWS = 800
_MOST_STEPS = 12


@dataclass(frozen=True)
class Maximum:
    """A fit, in the scaled coefficients.

    At a boundary the coefficients run off along the `flat` directions, or rest on the `active`
    constraints. `covariance` then holds for all other directions, and `interior` is a nearby
    point inside the range, from which a search is not trapped on the plateau. Along the
    `steep` directions, if any, the estimate is finite but the curve has become a step.
    """

    point: Array
    llf: float
    converged: bool
    iterations: int
    covariance: Array
    flat: Array
    active: Array
    interior: Array
    steep: Array | None = None

    @property
    def on_boundary(self) -> bool:
        """Whether any direction has left the regular range."""
        return bool(self.flat.size or self.active.size or self.steep is not None)

    def adrift(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that change along a flat direction."""
        length = np.linalg.norm(gradients, axis=1)
        return np.linalg.norm(gradients @ self.flat, axis=1) > 1e-5 * np.maximum(length, 1e-3)

    def on_step(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that mostly follow a steep direction."""
        along = np.linalg.norm(
            gradients[:, :0] if self.steep is None else gradients @ self.steep, axis=1
        )
        return along > 0.5 * np.maximum(np.linalg.norm(gradients, axis=1), 1e-3)

    def irregular(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that have no standard error."""
        marked = self.adrift(gradients) | self.on_step(gradients)
        if self.active.size:
            free = np.linalg.norm(gradients @ null_space(self.active, 1e-9), axis=1)
            marked |= free < 1e-6 * np.linalg.norm(gradients, axis=1)
        return marked


def find_maximum(
    objective: Objective,
    starts: Sequence[Array],
    *,
    warm: bool = False,
    maxiter: int = MAXITER,
    last_step: float = LAST_STEP,
    callback: Callable[[Array], None] | None = None,
) -> Maximum:
    """Climb from each start and keep the best."""

    def climb(start: Array) -> Climb:
        return maximise(
            objective.evaluate,
            start,
            objective.domain.constraints,
            maxiter=maxiter,
            last_step=last_step,
            callback=callback,
        )

    if not warm:
        starts = _improve_starts(objective, starts, maxiter)
    best = _describe(_highest([climb(start) for start in starts]), objective)
    if best.flat.size and (len(starts) > 1 or not _falls_inward(objective, best)):
        # The gradient vanishes on a plateau even where the maximum lies further in.
        second = climb(best.interior)
        if second.value > best.llf + 1e-7:
            return _describe(second, objective)
    return best


def search_widely(objective: Objective, maximum: Maximum, maxiter: int) -> tuple[Maximum, float]:
    """Look for a higher maximum where there may be one.

    Return the highest, and how far above it the likelihood was seen to rise without a maximum.
    """
    size = len(maximum.point)
    firm = maximum.converged and not maximum.on_boundary and np.trace(maximum.covariance) < size / 2
    if not (objective.domain.rugged and 0 < size <= MOST_COEFFICIENTS):
        return maximum, 0.0
    if maxiter < _FEW_STEPS or (firm and not (objective.domain.thin or objective.domain.foreign)):
        return maximum, 0.0
    guide = objective.thinned(_SCOUTING_ROWS)
    ends = multistart(guide, maximum.interior)
    level = guide.evaluate(maximum.point, 0).value if maximum.converged else -np.inf
    if not ends.llf.max() > level + 1e-4:
        return maximum, 0.0
    other = find_maximum(objective, [ends.points[ends.llf.argmax()]], maxiter=maxiter)
    if other.converged and not other.llf < maximum.llf + 1e-6:
        return other, 0.0
    if maximum.converged:
        return maximum, max(other.llf - maximum.llf, 0.0)
    return other if other.converged and other.llf > maximum.llf - 1e-3 else maximum, 0.0


def _falls_inward(objective: Objective, maximum: Maximum) -> bool:
    """Say whether there is one plateau, and the likelihood falls on the way back from it."""
    inward = maximum.interior - maximum.point
    return maximum.flat.shape[1] == 1 and all(
        objective.evaluate(maximum.point + share * inward, 0).value < maximum.llf
        for share in (0.25, 0.5)
    )


def _highest(optima: list[Climb]) -> Climb:
    """Return the best, preferring one that converged among equals."""
    return max(optima, key=lambda climbed: climbed.value + 1e-6 * climbed.converged)


def _improve_starts(objective: Objective, starts: Sequence[Array], maxiter: int) -> Sequence[Array]:
    unconstrained = objective.domain.constraints is None
    large = objective.rows >= 4 * _BFGS_ROWS
    if objective.costly_hessian and large and unconstrained and maxiter >= MAXITER:
        improved = _starts_by_bfgs(objective, starts)
        if improved is not None:
            return improved
    if objective.rows > 3 * _SCOUTING_ROWS:
        thinned = objective.thinned(_SCOUTING_ROWS)
        if thinned is not objective:
            return _scout(thinned, starts, maxiter)
    return starts


def _starts_by_bfgs(objective: Objective, starts: Sequence[Array]) -> list[Array] | None:
    if not len(starts[0]):
        return None
    guide = objective.thinned(_BFGS_ROWS)
    ends = [maximise(guide.evaluate, x, maxiter=15, tolerance=1.0) for x in starts]
    if not all(end.converged and well_determined(end, 0.5) for end in ends):
        return None
    share = guide.weights.sum() / objective.weights.sum()
    points: list[Array] = []
    for end in ends:
        point = _bfgs(objective, end.point, np.linalg.inv(-end.evaluation.hessian) * share)
        if all(np.abs(point - other).max() > 1e-3 for other in points):
            points.append(point)
    return points


def _bfgs(objective: Objective, point: Array, inverse: Array) -> Array:
    here = objective.evaluate(point, 1)
    for _ in range(_MOST_STEPS):
        step = inverse @ here.gradient
        # Each step is about a tenth of the one before, so Newton's will be its last.
        if np.abs(step).max() < 10 * LAST_STEP:
            return point + step
        there = objective.evaluate(point + step, 1)
        fall = here.gradient - there.gradient
        if not (there.value >= here.value and step @ fall > 0):
            break
        turn = np.eye(len(point)) - np.outer(step, fall) / (step @ fall)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ fall)
        point, here = point + step, there
    return point


def _scout(thinned: Objective, starts: Sequence[Array], maxiter: int) -> list[Array]:
    """Move each start to the maximum of some rows, and drop those that arrive at the same one."""
    found: dict[object, Array] = {}
    for start in starts:
        end = maximise(
            thinned.evaluate,
            start,
            thinned.domain.constraints,
            maxiter=min(maxiter, 30),
            tolerance=1e-3,
        )
        regular = end.converged and well_determined(end, 0.5)
        found.setdefault(
            round(end.value, 1) if regular else id(start), end.point if regular else start
        )
    return list(found.values())


def well_determined(climbed: Climb, least: float) -> bool:
    """Say whether every direction has at least this much information."""
    return bool(np.all(np.linalg.eigvalsh(-climbed.evaluation.hessian) > least))


def _describe(climbed: Climb, objective: Objective) -> Maximum:
    point, size = climbed.point, len(climbed.point)
    neutral, constraints = objective.domain.neutral, objective.domain.constraints
    failed = Maximum(
        point=point,
        llf=climbed.evaluation.value,
        converged=False,
        iterations=climbed.iterations,
        covariance=np.full((size, size), np.nan),
        flat=np.zeros((size, 0)),
        active=np.zeros((0, size)),
        interior=point,
    )
    if not climbed.converged:
        return failed
    active = climbed.active
    if constraints is not None:
        active = np.unique(constraints[constraints @ point < 1e-7], axis=0)
        active = _spanning_rows(active)
    free = null_space(active, 1e-9) if active.size else np.eye(size)
    values, vectors = np.linalg.eigh(free.T @ -climbed.evaluation.hessian @ free)
    threshold = max(FLAT, 1e-13 * values.max(initial=0))
    if values.min(initial=0) < -10 * threshold:
        return failed
    regular = values > threshold
    flat, firm = free @ vectors[:, ~regular], free @ vectors[:, regular]
    interior = point + flat @ ((neutral - point) @ flat)
    if constraints is not None:
        interior = project(interior, constraints)[0]
        interior = (interior + neutral) / 2 if active.size else interior
    covariance = firm / values[regular] @ firm.T
    return replace(
        failed, converged=True, covariance=covariance, flat=flat, active=active, interior=interior
    )


def _spanning_rows(rows: Array) -> Array:
    """Return a few orthonormal rows with the same span."""
    if not rows.size:
        return rows
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > 1e-9 * sizes[0]]
