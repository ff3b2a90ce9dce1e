"""The search for the highest maximum, and what is known of the coefficients there.

`find_maximum` runs Newton's method from each start. On large data it first moves the starts closer
with a subsample of the rows. `search_widely` adds a multistart where there may be several maxima.
In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import null_space
from statsmodels.base.model import LikelihoodModel

from tagloss._arrays import Array
from tagloss._errors import TagLossError, check_choice
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.extremes import Extremes, find_extremes
from tagloss._numerics.optimizer import FLAT, LAST_STEP, MAXITER, Optimum, maximise, project
from tagloss._progress import Progress

# Larger data are first searched on a subsample of this many rows.
_SUBSAMPLE_ROWS = 4096
# Where the Hessian is costly, this many rows give BFGS its start and its first curvature.
_BFGS_ROWS = 800
_BFGS_STEPS = 12
# A subsample is no guide unless it has this much information in every direction.
_LEAST_INFORMATION = 0.5

# The standard error of the log of a curve's steepness, above which the records do not tell it.
_UNKNOWN_STEEPNESS = 1.0

MOST_MULTISTART_COEFFICIENTS = 30
# Whoever allows fewer steps than this does not want a multistart.
_FEW_STEPS = 20
# In scaled coefficients, where 1 is already a large step.
_MULTISTART_SPREADS = (1.5, 4.0, 4.0, 10.0)
_FEWEST_STARTS = 8
_MOST_STARTS = 48
# The number of starts times the work of one evaluation.
_MULTISTART_BUDGET = 60_000
_MULTISTART_STEPS = 48
# Each objective's latest centre and multistart: a fit and its intervals ask for the same one.
_LATEST_MULTISTART: WeakKeyDictionary[Objective, tuple[Array, Extremes]] = WeakKeyDictionary()

_STATSMODELS_METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


@dataclass(frozen=True)
class Maximum:
    """A fit, in the scaled coefficients.

    Its methods take the gradients (functions, size) of some functions, and return a mark for each.

    Attributes
    ----------
    point : (size,)
    llf, converged, iterations
        The log-likelihood there, and how the search ended.
    covariance : (size, size)
        The inverse information, in all directions that are not on a boundary.
    flat : (size, directions)
        The directions along which the coefficients have run off to a plateau.
    active : (constraints, size)
        The constraints on which they rest.
    interior : (size,)
        A nearby point inside the range, from which a search is not trapped on a plateau.
    step_directions : (size, directions) or None
        The directions along which the estimate is finite, but the curve has become a step.
    """

    point: Array
    llf: float
    converged: bool
    iterations: int
    covariance: Array
    flat: Array
    active: Array
    interior: Array
    step_directions: Array | None = None

    @property
    def on_boundary(self) -> bool:
        """Whether any direction has left the regular range."""
        return bool(self.flat.size or self.active.size or self.step_directions is not None)

    def on_plateau(self, gradients: Array) -> Array:
        """Mark the functions that change along a flat direction."""
        length = np.linalg.norm(gradients, axis=1)
        return np.linalg.norm(gradients @ self.flat, axis=1) > 1e-5 * np.maximum(length, 1e-3)

    def with_steps(self, gradients: Array) -> Maximum:
        """Mark the steps among some steep curves, from the gradients of their log steepness.

        A curve is a step if the records do not say how steep it is. Otherwise it is regular.
        """
        variances = np.einsum("ij,ij->i", gradients @ self.covariance, gradients)
        steps = gradients[(variances > _UNKNOWN_STEEPNESS**2) | self.on_plateau(gradients)]
        if not len(steps):
            return self
        units = steps / np.linalg.norm(steps, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(units, full_matrices=False)
        return replace(self, step_directions=directions[sizes > 0.5].T)

    def on_step(self, gradients: Array) -> Array:
        """Mark the functions that mostly follow a direction in which the curve is a step."""
        if self.step_directions is None:
            return np.zeros(len(gradients), dtype=bool)
        length = np.linalg.norm(gradients, axis=1)
        return np.linalg.norm(gradients @ self.step_directions, axis=1) > 0.5 * np.maximum(
            length, 1e-3
        )

    def irregular(self, gradients: Array) -> Array:
        """Mark the functions that have no standard error."""
        marked = self.on_plateau(gradients) | self.on_step(gradients)
        if self.active.size:
            free_length = np.linalg.norm(gradients @ null_space(self.active, 1e-9), axis=1)
            marked |= free_length < 1e-6 * np.linalg.norm(gradients, axis=1)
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
    """Run Newton's method from each start, and return the highest maximum.

    Parameters
    ----------
    objective
    starts : sequence of (size,)
    warm
        Whether the starts are already nearer the maximum than a subsample could bring them.
    maxiter, last_step, callback
        As in `maximise`.
    """

    def newton_from(start: Array) -> Optimum:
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
    optima = [newton_from(start) for start in starts]
    # Among equals, one that converged is the better.
    highest = max(optima, key=lambda each: each.value + (1e-6 if each.converged else 0.0))
    best = _examine(highest, objective.domain)
    if best.flat.size and (len(starts) > 1 or not _falls_inward(objective, best)):
        # The gradient vanishes on a plateau even where the maximum lies further in.
        second = newton_from(best.interior)
        if second.value > best.llf + 1e-7:
            return _examine(second, objective.domain)
    return best


def _falls_inward(objective: Objective, maximum: Maximum) -> bool:
    """Say whether there is one plateau, and the likelihood falls on the way back from it."""
    if maximum.flat.shape[1] != 1:
        return False
    inward = maximum.interior - maximum.point
    return all(
        objective.evaluate(maximum.point + share * inward, 0).value < maximum.llf
        for share in (0.25, 0.5)
    )


def _examine(optimum: Optimum, domain: Domain) -> Maximum:
    """Find the boundaries and the covariance where a search ended."""
    if not optimum.converged:
        return _not_converged(optimum)
    point = optimum.point
    constraints = domain.constraints
    active = optimum.active
    if constraints is not None:
        active = _orthonormal_rows(np.unique(constraints[constraints @ point < 1e-7], axis=0))
    free = null_space(active, 1e-9) if active.size else np.eye(len(point))

    information, directions = np.linalg.eigh(free.T @ -optimum.evaluation.hessian @ free)
    threshold = max(FLAT, 1e-13 * information.max(initial=0))
    if information.min(initial=0) < -10 * threshold:
        # This is a saddle.
        return _not_converged(optimum)
    informed = information > threshold
    regular = free @ directions[:, informed]
    flat = free @ directions[:, ~informed]

    interior = point + flat @ ((domain.first_start - point) @ flat)
    if constraints is not None:
        interior = project(interior, constraints)[0]
        if active.size:
            interior = (interior + domain.first_start) / 2
    return Maximum(
        point=point,
        llf=optimum.evaluation.value,
        converged=True,
        iterations=optimum.iterations,
        covariance=regular / information[informed] @ regular.T,
        flat=flat,
        active=active,
        interior=interior,
    )


def _not_converged(optimum: Optimum) -> Maximum:
    size = len(optimum.point)
    return Maximum(
        point=optimum.point,
        llf=optimum.evaluation.value,
        converged=False,
        iterations=optimum.iterations,
        covariance=np.full((size, size), np.nan),
        flat=np.zeros((size, 0)),
        active=np.zeros((0, size)),
        interior=optimum.point,
    )


def _orthonormal_rows(rows: Array) -> Array:
    """Return orthonormal rows (rank, size) with the same span as `rows`."""
    if not rows.size:
        return rows
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[singular_values > 1e-9 * singular_values[0]]


# Large data


def _improve_starts(objective: Objective, starts: Sequence[Array], maxiter: int) -> Sequence[Array]:
    """Return starts nearer the maximum, if the data are so large that this saves time."""
    if objective.costly_hessian and objective.rows >= 4 * _BFGS_ROWS:
        unconstrained = objective.domain.constraints is None
        # Whoever limits the steps wants no others taken.
        if unconstrained and maxiter >= MAXITER and len(starts[0]):
            improved = _starts_by_bfgs(objective, starts)
            if improved is not None:
                return improved
    if objective.rows > 3 * _SUBSAMPLE_ROWS:
        subsample = objective.thinned(_SUBSAMPLE_ROWS)
        if subsample is not objective:
            return _starts_from_subsample(subsample, starts, maxiter)
    return starts


def _starts_from_subsample(
    subsample: Objective, starts: Sequence[Array], maxiter: int
) -> list[Array]:
    """Move each start to a subsample's maximum, and drop those that arrive at the same one."""
    improved = []
    heights = set()
    for start in starts:
        optimum = maximise(
            subsample.evaluate,
            start,
            subsample.domain.constraints,
            maxiter=min(maxiter, 30),
            tolerance=1e-3,
        )
        height = round(optimum.value, 1)
        if not optimum.well_determined(_LEAST_INFORMATION):
            improved.append(start)
        elif height not in heights:
            heights.add(height)
            improved.append(optimum.point)
    return improved


def _starts_by_bfgs(objective: Objective, starts: Sequence[Array]) -> list[Array] | None:
    """Move each start almost to a maximum, without a Hessian of all the rows.

    A subsample gives a start and a curvature, and BFGS then needs only gradients. Return the
    distinct points reached, or None if the subsample is no guide.
    """
    subsample = objective.thinned(_BFGS_ROWS)
    optima = [maximise(subsample.evaluate, start, maxiter=15, tolerance=1.0) for start in starts]
    if not all(optimum.well_determined(_LEAST_INFORMATION) for optimum in optima):
        return None
    share = subsample.weights.sum() / objective.weights.sum()
    points: list[Array] = []
    for optimum in optima:
        covariance = np.linalg.inv(-optimum.evaluation.hessian) * share
        point = _bfgs(objective, optimum.point, covariance)
        if all(np.abs(point - other).max() > 1e-3 for other in points):
            points.append(point)
    return points


def _bfgs(objective: Objective, point: Array, covariance: Array) -> Array:
    """Return where BFGS steps lead, given a guess (size, size) at the inverse information."""
    here = objective.evaluate(point, 1)
    for _ in range(_BFGS_STEPS):
        step = covariance @ here.gradient
        # Each step is about a tenth of the one before, so Newton's will be its last.
        if np.abs(step).max() < 10 * LAST_STEP:
            return point + step
        there = objective.evaluate(point + step, 1)
        fall = here.gradient - there.gradient
        curvature = step @ fall
        if not (there.value >= here.value and curvature > 0):
            break
        update = np.eye(len(point)) - np.outer(step, fall) / curvature
        covariance = update @ covariance @ update.T + np.outer(step, step) / curvature
        point = point + step
        here = there
    return point


# Several maxima


def search_widely(objective: Objective, maximum: Maximum, maxiter: int) -> tuple[Maximum, float]:
    """Look for a higher maximum where there may be one.

    Return the highest, and how far above it the likelihood was seen to rise without a maximum.
    """
    if maxiter < _FEW_STEPS or not needs_multistart(objective.domain, maximum):
        return maximum, 0.0
    subsample = objective.thinned(_SUBSAMPLE_ROWS)
    found = multistart(subsample, maximum.interior)
    to_beat = subsample.evaluate(maximum.point, 0).value if maximum.converged else -np.inf
    if not found.llf.max() > to_beat + 1e-4:
        return maximum, 0.0

    other = find_maximum(objective, [found.points[found.llf.argmax()]], maxiter=maxiter)
    if other.converged and not other.llf < maximum.llf + 1e-6:
        return other, 0.0
    if maximum.converged:
        return maximum, max(other.llf - maximum.llf, 0.0)
    if other.converged and other.llf > maximum.llf - 1e-3:
        return other, 0.0
    return maximum, 0.0


def needs_multistart(domain: Domain, maximum: Maximum) -> bool:
    """Say whether there may well be other maxima."""
    size = len(maximum.point)
    if not (domain.multimodal and 0 < size <= MOST_MULTISTART_COEFFICIENTS):
        return False
    if domain.thin or domain.user_written or maximum.on_boundary or not maximum.converged:
        return True
    precise = np.trace(maximum.covariance) < size / 2
    return not precise


def multistart(objective: Objective, centre: Array) -> Extremes:
    """Maximise from fixed points, scattered about the first start and about `centre` (size,)."""
    latest = _LATEST_MULTISTART.get(objective)
    if latest is not None and np.array_equal(latest[0], centre):
        return latest[1]
    starts = _scattered_starts(objective, centre)
    with Progress("Multistart") as progress:
        found = _maximise_from_each(objective, starts, progress)
    _LATEST_MULTISTART[objective] = (centre, found)
    return found


def _scattered_starts(objective: Objective, centre: Array) -> Array:
    """Return starts (starts, size) in opposite pairs, of which every third is about `centre`."""
    domain = objective.domain
    pairs = int(np.clip(_MULTISTART_BUDGET / objective.work, _FEWEST_STARTS, _MOST_STARTS)) // 2
    moves = np.random.default_rng(0).normal(size=(pairs, len(centre))) * domain.spread
    moves *= np.resize(_MULTISTART_SPREADS, pairs)[:, None]
    centres = np.where(np.arange(pairs)[:, None] % 3 == 2, centre, domain.first_start)
    return np.vstack([centres + moves, centres - moves, *domain.distant_starts])


def _maximise_from_each(objective: Objective, starts: Array, progress: Progress) -> Extremes:
    constraints = objective.domain.constraints
    if constraints is None:
        return find_extremes(
            objective.evaluate_many, _zero, starts, None, _MULTISTART_STEPS, progress
        )
    # Constrained searches cannot share their evaluations, so there are fewer of them.
    optima = [
        maximise(
            objective.evaluate,
            project(start, constraints)[0],
            constraints,
            maxiter=_MULTISTART_STEPS,
            tolerance=1e-4,
            callback=lambda _: progress(),
        )
        for start in starts[:: max(len(starts) // 16, 1)]
    ]
    points = np.array([optimum.point for optimum in optima])
    llf = np.array([optimum.value for optimum in optima])
    return Extremes(llf, points, llf, converged=llf > -np.inf, visited=points, visited_llf=llf)


def _zero(points: Array, searches: Array) -> Evaluation:
    """Be the function of `find_extremes`, where only the likelihood is to be maximised."""
    return Evaluation.zeros(points.shape, 2)


# Other optimisers


def check_method(method: str, options: Mapping[str, object]) -> None:
    """Refuse an unknown optimiser, or options for one that has none."""
    check_choice("method", method, ("newton", "irls", *_STATSMODELS_METHODS))
    if options.keys() - {"disp"} and method not in _STATSMODELS_METHODS:
        raise TagLossError(f"options= is for statsmodels' optimisers; method={method!r} has none.")


def head_start(
    objective: Objective,
    start: Array,
    method: str,
    maxiter: int,
    options: Mapping[str, object],
    callback: Callable[[Array], None],
) -> Array:
    """Return the point (size,) where the optimiser `method` stops, or `start` if that is better.

    Newton's method then judges, and finishes, its work. `callback` is given each step's point.
    """
    constraints = objective.domain.constraints
    if constraints is not None:
        start = project(start, constraints)[0]
    if method == "irls":
        return maximise(
            objective.evaluate_expected, start, constraints, maxiter=maxiter, callback=callback
        ).point
    if method == "newton" or not len(start):
        return start

    def after_step(point: Array, *state: object) -> None:
        # Some optimisers add their state, and Powell's gives a lone coefficient as a number.
        callback(np.atleast_1d(point))

    with np.errstate(all="ignore"):
        fit = _StatsmodelsLikelihood(objective).fit(
            start,
            method,
            maxiter,
            callback=after_step,
            skip_hessian=True,
            warn_convergence=False,
            **options,
        )
    point = np.atleast_1d(fit.params)
    if not np.isfinite(point).all():
        return start
    if constraints is not None:
        point = project(point, constraints)[0]
    if objective.evaluate(point, 0).value >= objective.evaluate(start, 0).value:
        return point
    return start


class _StatsmodelsLikelihood(LikelihoodModel):
    """An objective, in the form that statsmodels' optimisers take."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(np.zeros(2))
        self._objective = objective

    def loglike(self, params: Array) -> float:
        value = self._objective.evaluate(np.atleast_1d(params), 0).value
        return value if np.isfinite(value) else -1e300

    def score(self, params: Array) -> Array:
        return self._objective.evaluate(params, 1).gradient

    def hessian(self, params: Array) -> Array:
        return self._objective.evaluate(params).hessian
