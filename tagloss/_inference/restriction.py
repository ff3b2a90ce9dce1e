"""Linear equalities among the coefficients, as a smaller problem over the free directions.

A maximum, and all that is made from it, stays in the whole space. Only a search leaves it: it takes
its objective, its start and its quantity through the maximum's restriction.

Equalities come from ``fit_constrained``. They also pick one point on a ridge: a direction along
which an empty cell, or confounded coefficients, leave the likelihood level. In shapes, ``size`` is
the number of coefficients, and ``free`` the number of free directions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, orth

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._inference.objective import Domain, Objective
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.search import Maximum
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.optimizer import inside_cone

_ROUNDING = 1e-10
# A function is on a ridge if more than this share of its gradient lies along it.
_ON_RIDGE = 1e-6


class Restriction:
    """No equality at all: every direction is free.

    A method that takes the gradients (functions, size) of some functions returns a mark for each.
    """

    # The number of independent equalities.
    count = 0
    # How many of the equalities are no choice of the caller's, and only pick a point on a ridge.
    ridges = 0

    def with_ridges(self, null: Array, anchor: Array, transform: Array) -> Restriction:
        """Add an equality for each ridge in `null` (ridges, size), through the point `anchor`.

        That changes no estimate, error or profile of a quantity that is constant on the ridge.
        `transform` (size, size) turns a point into the user's coefficients.
        """
        if not len(null):
            return self
        rows = null @ np.linalg.inv(transform)
        values = null @ anchor
        if isinstance(self, Equalities):
            rows = np.vstack([self.rows, rows])
            values = np.append(self.values, values)
        return Equalities(rows, values, transform, ridges=len(null))

    def without_ridges(self) -> Restriction:
        """Return the caller's own equalities, without those for ridges."""
        return self

    def confounded(self, gradients: Array) -> Array:
        """Mark the functions that change along a ridge."""
        return np.zeros(len(gradients), dtype=bool)

    def estimable_part(self, rows: Array) -> Array:
        """Return the combinations (n, functions) of linear functions that no ridge changes."""
        return np.eye(len(rows))

    def objective(self, whole: Objective) -> Objective:
        """Return the likelihood over the free directions."""
        return whole

    def quantity(self, whole: Quantity) -> Quantity:
        """Return a quantity over the free directions."""
        return whole

    def free_part(self, rows: Array) -> Array:
        """Turn points or gradients (..., size) into their free parts (..., free)."""
        return rows

    def directions(self, free: Array) -> Array:
        """Turn directions (..., free) into those of the whole space (..., size)."""
        return free

    def point(self, free: Array) -> Array:
        """Turn points (..., free) into those of the whole space (..., size)."""
        return free

    def covariance(self, free: Array) -> Array:
        """Turn a covariance (free, free) into that of the whole space (size, size)."""
        return self.directions(self.directions(free).T)

    def maximum(self, free: Maximum) -> Maximum:
        """Turn a maximum over the free directions into one of the whole space."""
        return free

    def free_maximum(self, whole: Maximum) -> Maximum:
        """Undo `maximum`."""
        return whole

    def holds(self, gradients: Array) -> Array:
        """Mark the functions that cannot move."""
        return np.zeros(len(gradients), dtype=bool)

    def freedom(self, rows: Array) -> int:
        """Count the ways that independent linear functions (functions, size) can still move."""
        if not (self.count and len(rows)):
            return len(rows)
        span = orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T).T
        singular_values = np.linalg.svd(self.free_part(span), compute_uv=False)
        return int((singular_values > 1e-9).sum())


@dataclass(frozen=True, eq=False)
class Equalities(Restriction):
    """``rows @ params = values``, where ``params = transform @ point``.

    Attributes
    ----------
    rows : (equalities, size)
    values : (equalities,)
    transform : (size, size)
    ridges
        How many of the last rows only pick a point on a ridge.
    """

    rows: Array
    values: Array
    transform: Array
    ridges: int = 0

    def __post_init__(self) -> None:
        if not (np.isfinite(self.rows).all() and np.isfinite(self.values).all()):
            raise TagLossError(
                "Constraints must be finite. To hold a rate at the edge of its range, use fixed=."
            )
        rows, values = self._scaled
        if not np.allclose(rows @ self._origin, values, rtol=1e-8, atol=1e-8):
            raise TagLossError("The constraints contradict each other. Drop one of them.")

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        """The rows and values of the same equalities for a point, with rows of length 1."""
        rows = self.rows @ self.transform
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        return rows / lengths[:, None], self.values / lengths

    @cached_property
    def _origin(self) -> Array:
        """The shortest point (size,) that meets the equalities."""
        return np.linalg.lstsq(*self._scaled, rcond=_ROUNDING)[0]

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal free directions (size, free)."""
        return null_space(self._scaled[0], _ROUNDING)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of independent equalities."""
        return len(self._basis) - self._basis.shape[1]

    def without_ridges(self) -> Restriction:
        """Return the caller's own equalities, without those for ridges."""
        own = len(self.rows) - self.ridges
        if not own:
            return Restriction()
        return Equalities(self.rows[:own], self.values[:own], self.transform)

    def confounded(self, gradients: Array) -> Array:
        """Mark the functions that change along a ridge."""
        along = np.linalg.norm(self._along_ridges(gradients), axis=1)
        return along > _ON_RIDGE * np.linalg.norm(gradients, axis=1)

    def estimable_part(self, rows: Array) -> Array:
        """Return the combinations (n, functions) of linear functions that no ridge changes."""
        confounded = self.confounded(rows)
        identity = np.eye(len(rows))
        if not confounded.any():
            return identity
        lengths = np.linalg.norm(rows[confounded], axis=1, keepdims=True)
        along = self._along_ridges(rows[confounded] / lengths)
        cancelling = null_space(along.T, _ON_RIDGE).T @ (identity[confounded] / lengths)
        return np.vstack([identity[~confounded], cancelling * lengths.max()])

    def _along_ridges(self, gradients: Array) -> Array:
        """Return how fast each function changes along each ridge, as (functions, ridges)."""
        ridges = self._scaled[0][len(self.rows) - self.ridges :]
        return gradients[:, : ridges.shape[1]] @ ridges.T

    def objective(self, whole: Objective) -> Objective:
        """Return the likelihood over the free directions."""
        return _Restricted(whole, self)

    def quantity(self, whole: Quantity) -> Quantity:
        """Return a quantity over the free directions."""
        if isinstance(whole, Linear):
            return Linear(self.free_part(whole.matrix), whole.matrix @ self._origin + whole.offset)
        return _RestrictedQuantity(whole, self)

    def free_part(self, rows: Array) -> Array:
        """Turn points or gradients (..., size) into their free parts (..., free)."""
        return rows @ self._basis

    def directions(self, free: Array) -> Array:
        """Turn directions (..., free) into those of the whole space (..., size)."""
        return free @ self._basis.T

    def point(self, free: Array) -> Array:
        """Turn points (..., free) into those of the whole space (..., size)."""
        return self._origin + self.directions(free)

    def maximum(self, free: Maximum) -> Maximum:
        """Turn a maximum over the free directions into one of the whole space."""
        moved = replace(
            free,
            point=self.point(free.point),
            interior=self.point(free.interior),
            covariance=self.covariance(free.covariance),
            flat=self._basis @ free.flat,
            active=self.directions(free.active),
        )
        return self.marking(moved)

    def marking(self, whole: Maximum) -> Maximum:
        """Return a maximum of the whole space that knows of these equalities."""
        return RestrictedMaximum(**{**vars(whole), "equalities": self})

    def free_maximum(self, whole: Maximum) -> Maximum:
        """Undo `maximum`."""
        return Maximum(
            llf=whole.llf,
            converged=whole.converged,
            iterations=whole.iterations,
            point=self.free_part(whole.point),
            interior=self.free_part(whole.interior),
            covariance=self._basis.T @ whole.covariance @ self._basis,
            flat=self._basis.T @ whole.flat,
            active=self.free_part(whole.active),
            step_directions=None
            if whole.step_directions is None
            else orth(self._basis.T @ whole.step_directions),
        )

    def movable(self, gradients: Array) -> Array:
        """Return gradients without the part that the equalities hold.

        Columns after the first ``size`` are for a group's random effects, which are free.
        """
        size = len(self._basis)
        of_coefficients = self.directions(self.free_part(gradients[:, :size]))
        movable = np.hstack([of_coefficients, gradients[:, size:]])
        length = np.linalg.norm(movable, axis=1, keepdims=True)
        whole_length = np.linalg.norm(gradients, axis=1, keepdims=True)
        return np.where(length <= _ROUNDING * whole_length, 0.0, movable)

    def holds(self, gradients: Array) -> Array:
        """Mark the functions that cannot move."""
        still = ~self.movable(gradients).any(axis=1) & gradients.any(axis=1)
        return np.asarray(still & ~self.confounded(gradients))

    def evaluation(self, whole: Evaluation) -> Evaluation:
        """Turn derivatives in the whole space into those in the free directions."""
        value, gradient, hessian = whole
        if gradient.shape[-1]:
            gradient = self.free_part(gradient)
        if hessian.shape[-1]:
            hessian = self._basis.T @ hessian @ self._basis
        return Evaluation(value, gradient, hessian)

    def domain(self, whole: Domain) -> Domain:
        """Return where to search, in the free directions."""
        starts = [self.free_part(start) for start in whole.starts]
        constraints = whole.constraints
        if constraints is not None:
            constraints = self._free_constraints(constraints)
            starts = [inside_cone(start, constraints) for start in starts]
        spread = np.sqrt(np.broadcast_to(whole.spread, len(self._basis)) ** 2 @ self._basis**2)
        distant = [self.free_part(start) for start in whole.distant_starts]
        return replace(
            whole, starts=starts, constraints=constraints, spread=spread, distant_starts=distant
        )

    def _free_constraints(self, whole: Array) -> Array:
        """Turn an additive hazard's constraints (n, size) into rows (n, free) of length 1."""
        if np.abs(whole @ self._origin).max() > 1e-9:
            raise TagLossError(
                "The coefficients of an additive hazard can be held only at 0, or in "
                "proportion to each other. For a known effect, use link='log'."
            )
        free = self.free_part(whole)
        lengths = np.linalg.norm(free, axis=1)
        if lengths.min() < _ROUNDING:
            raise TagLossError(
                "The constraints leave some animals an additive hazard of 0. To hold a rate "
                "at 0, use fixed=."
            )
        return free / lengths[:, None]


@dataclass(frozen=True, kw_only=True)
class RestrictedMaximum(Maximum):
    """The highest point that meets some equalities."""

    equalities: Equalities

    def irregular(self, gradients: Array) -> Array:
        """Mark the functions that have no standard error. One that is held has an error of 0."""
        movable = self.equalities.movable(gradients)
        return super().irregular(movable) | self.equalities.confounded(gradients)


def restriction_of(maximum: Maximum) -> Restriction:
    """Return the restriction under which a maximum was found."""
    return maximum.equalities if isinstance(maximum, RestrictedMaximum) else Restriction()


class _Restricted(Objective):
    """A likelihood over the free directions."""

    def __init__(self, whole: Objective, equalities: Equalities) -> None:
        self._whole = whole
        self._equalities = equalities
        self.domain = equalities.domain(whole.domain)
        self.rows = whole.rows
        self.work = whole.work
        self.costly_hessian = whole.costly_hessian
        self.weights = whole.weights
        self.units = whole.units

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        whole = self._whole.evaluate(self._equalities.point(point), order)
        return self._equalities.evaluation(whole)

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        whole = self._whole.evaluate_many(self._equalities.point(points), order)
        return self._equalities.evaluation(whole)

    def evaluate_expected(self, point: Array) -> Evaluation:
        whole = self._whole.evaluate_expected(self._equalities.point(point))
        return self._equalities.evaluation(whole)

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        whole = self._whole.terms(self._equalities.point(point), order)
        return self._equalities.evaluation(whole)

    def thinned(self, most: int) -> Objective:
        thinned = self._whole.thinned(most)
        return self if thinned is self._whole else _Restricted(thinned, self._equalities)

    def coarsened(self, points: Array) -> Objective:
        coarse = self._whole.coarsened(self._equalities.point(points))
        return self if coarse is self._whole else _Restricted(coarse, self._equalities)

    def possible_scores(self, point: Array) -> Iterator[Array] | None:
        scores = self._whole.possible_scores(self._equalities.point(point))
        return None if scores is None else map(self._equalities.free_part, scores)


@dataclass(frozen=True)
class _RestrictedQuantity(Quantity):
    """A quantity over the free directions."""

    whole: Quantity
    equalities: Equalities

    def __len__(self) -> int:
        return len(self.whole)

    def take(self, rows: Array) -> Quantity:
        return _RestrictedQuantity(self.whole.take(rows), self.equalities)

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        whole = self.whole.evaluate(self.equalities.point(points), order)
        return self.equalities.evaluation(whole)

    @property
    def units(self) -> Array:
        return self.whole.units
