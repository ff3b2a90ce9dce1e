"""Linear equalities among the coefficients, as a smaller problem over the free directions.

A maximum, and all that is made from it, stays in the whole space. Only a search leaves it: it takes
its objective, its start and its quantity through the maximum's restriction.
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


class Restriction:
    """No equality at all: every direction is free."""

    count = 0
    # How many of the equalities are no choice of the caller's, and only pick a point on a ridge.
    ridges = 0

    def pinned(self, null: Array, anchor: Array, transform: Array) -> Restriction:
        """Add an equality for each row of `null`, along which the likelihood is level.

        That changes no estimate, error or profile of a quantity that is constant on the ridge.
        """
        if not len(null):
            return self
        rows, values = null @ np.linalg.inv(transform), null @ anchor
        if isinstance(self, Equalities):
            rows, values = np.vstack([self.rows, rows]), np.append(self.values, values)
        return Equalities(rows, values, transform, len(null))

    def unpinned(self) -> Restriction:
        """Undo `pinned`."""
        return self

    def confounded(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that change along a ridge."""
        return np.zeros(len(gradients), dtype=bool)

    def objective(self, whole: Objective) -> Objective:
        """Return the likelihood over the free directions."""
        return whole

    def quantity(self, whole: Quantity) -> Quantity:
        """Return a quantity over the free directions."""
        return whole

    def free_part(self, rows: Array) -> Array:
        """Return points or gradients, as rows, in the free directions."""
        return rows

    def directions(self, free: Array) -> Array:
        """Return rows of free directions in the whole space."""
        return free

    def point(self, free: Array) -> Array:
        """Return points in the whole space."""
        return free

    def covariance(self, free: Array) -> Array:
        """Return a covariance in the whole space."""
        return self.directions(self.directions(free).T)

    def maximum(self, free: Maximum) -> Maximum:
        """Return a maximum in the whole space."""
        return free

    def free_maximum(self, whole: Maximum) -> Maximum:
        """Undo `maximum`."""
        return whole

    def holds(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that cannot move."""
        return np.zeros(len(gradients), dtype=bool)

    def freedom(self, rows: Array) -> int:
        """Count the ways in which some independent linear functions can still move."""
        if not (self.count and len(rows)):
            return len(rows)
        span = orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T).T
        return int((np.linalg.svd(self.free_part(span), compute_uv=False) > 1e-9).sum())


@dataclass(frozen=True, eq=False)
class Equalities(Restriction):
    """``rows @ params = values``, where ``params = transform @ point``."""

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
        rows = self.rows @ self.transform
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        return rows / lengths[:, None], self.values / lengths

    @cached_property
    def _origin(self) -> Array:
        return np.linalg.lstsq(*self._scaled, rcond=_ROUNDING)[0]

    @cached_property
    def _basis(self) -> Array:
        return null_space(self._scaled[0], _ROUNDING)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of independent equalities."""
        return len(self._basis) - self._basis.shape[1]

    def unpinned(self) -> Restriction:
        """Undo `pinned`."""
        own = len(self.rows) - self.ridges
        return (
            Equalities(self.rows[:own], self.values[:own], self.transform) if own else Restriction()
        )

    def confounded(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that change along a ridge."""
        pins = self._scaled[0][len(self.rows) - self.ridges :]
        along = np.linalg.norm(gradients[:, : pins.shape[1]] @ pins.T, axis=1)
        return along > 1e-6 * np.linalg.norm(gradients, axis=1)

    def objective(self, whole: Objective) -> Objective:
        """Return the likelihood over the free directions."""
        return _Restricted(whole, self)

    def quantity(self, whole: Quantity) -> Quantity:
        """Return a quantity over the free directions."""
        if isinstance(whole, Linear):
            return Linear(self.free_part(whole.matrix), whole.matrix @ self._origin + whole.offset)
        return _RestrictedQuantity(whole, self)

    def free_part(self, rows: Array) -> Array:
        """Return points or gradients, as rows, in the free directions."""
        return rows @ self._basis

    def directions(self, free: Array) -> Array:
        """Return rows of free directions in the whole space."""
        return free @ self._basis.T

    def point(self, free: Array) -> Array:
        """Return points in the whole space."""
        return self._origin + self.directions(free)

    def maximum(self, free: Maximum) -> Maximum:
        """Return a maximum in the whole space."""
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
        plain = Maximum(**{name: x for name, x in vars(whole).items() if name != "equalities"})
        return replace(
            plain,
            point=self.free_part(whole.point),
            interior=self.free_part(whole.interior),
            covariance=self._basis.T @ whole.covariance @ self._basis,
            flat=self._basis.T @ whole.flat,
            active=self.free_part(whole.active),
            steep=None if whole.steep is None else orth(self._basis.T @ whole.steep),
        )

    def movable(self, gradients: Array) -> Array:
        """Return gradients without their held part. A group's effects may follow, and are free."""
        size = len(self._basis)
        moved = np.hstack(
            [self.directions(self.free_part(gradients[:, :size])), gradients[:, size:]]
        )
        lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in (moved, gradients)]
        return np.where(lengths[0] <= _ROUNDING * lengths[1], 0.0, moved)

    def holds(self, gradients: Array) -> Array:
        """Mark the functions, given by their gradients, that cannot move."""
        still = ~self.movable(gradients).any(axis=1) & gradients.any(axis=1)
        return np.asarray(still & ~self.confounded(gradients))

    def evaluation(self, whole: Evaluation) -> Evaluation:
        """Return derivatives in the free directions."""
        value, gradient, hessian = whole
        if gradient.shape[-1]:
            gradient = self.free_part(gradient)
        if hessian.shape[-1]:
            hessian = self._basis.T @ hessian @ self._basis
        return Evaluation(value, gradient, hessian)

    def domain(self, whole: Domain) -> Domain:
        """Return where to search, in the free directions."""
        starts, limits = [self.free_part(start) for start in whole.starts], whole.constraints
        if limits is not None:
            if np.abs(limits @ self._origin).max() > 1e-9:
                raise TagLossError(
                    "The coefficients of an additive hazard can be held only at 0, or in "
                    "proportion to each other. For a known effect, use link='log'."
                )
            limits = self.free_part(limits)
            lengths = np.linalg.norm(limits, axis=1)
            if lengths.min() < _ROUNDING:
                raise TagLossError(
                    "The constraints leave some animals an additive hazard of 0. To hold a rate "
                    "at 0, use fixed=."
                )
            limits = limits / lengths[:, None]
            starts = [inside_cone(start, limits) for start in starts]
        spread = np.sqrt(np.broadcast_to(whole.spread, len(self._basis)) ** 2 @ self._basis**2)
        remote = [self.free_part(start) for start in whole.remote]
        return replace(whole, starts=starts, constraints=limits, spread=spread, remote=remote)


@dataclass(frozen=True, kw_only=True)
class RestrictedMaximum(Maximum):
    """The highest point that meets some equalities."""

    equalities: Equalities

    def irregular(self, gradients: Array) -> Array:
        """Mark the functions that have no standard error. One that is held has an error of 0."""
        held = self.equalities
        return super().irregular(held.movable(gradients)) | held.confounded(gradients)


def restriction_of(maximum: Maximum) -> Restriction:
    """Return the restriction under which a maximum was found."""
    return maximum.equalities if isinstance(maximum, RestrictedMaximum) else Restriction()


class _Restricted(Objective):
    def __init__(self, whole: Objective, equalities: Equalities) -> None:
        self._whole, self._equalities = whole, equalities
        self.domain = equalities.domain(whole.domain)
        self.rows, self.work = whole.rows, whole.work
        self.costly_hessian = whole.costly_hessian
        self.weights, self.units = whole.weights, whole.units

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        return self._equalities.evaluation(self._whole.evaluate(self._at(point), order))

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        return self._equalities.evaluation(self._whole.evaluate_many(self._at(points), order))

    def evaluate_expected(self, point: Array) -> Evaluation:
        return self._equalities.evaluation(self._whole.evaluate_expected(self._at(point)))

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        return self._equalities.evaluation(self._whole.terms(self._at(point), order))

    def thinned(self, most: int) -> Objective:
        thinned = self._whole.thinned(most)
        return self if thinned is self._whole else _Restricted(thinned, self._equalities)

    def possible_scores(self, point: Array) -> Iterator[Array] | None:
        scores = self._whole.possible_scores(self._at(point))
        return None if scores is None else map(self._equalities.free_part, scores)

    def _at(self, free: Array) -> Array:
        return self._equalities.point(free)


@dataclass(frozen=True)
class _RestrictedQuantity(Quantity):
    whole: Quantity
    equalities: Equalities

    def __len__(self) -> int:
        return len(self.whole)

    def take(self, rows: Array) -> Quantity:
        return _RestrictedQuantity(self.whole.take(rows), self.equalities)

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        return self.equalities.evaluation(self.whole.evaluate(self.equalities.point(points), order))

    @property
    def units(self) -> Array:
        return self.whole.units
