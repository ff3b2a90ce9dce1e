"""Functions of the coefficients that get estimates and intervals, each on a link scale.

A new quantity can usually be put together from those here, which carry its derivatives along.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics.derivatives import Evaluation, Function
from tagloss._numerics.jet import Jet

_ROWS_AT_ONCE = 4096


class Quantity(ABC):
    """Rows, each a smooth function of the scaled coefficients."""

    linear: ClassVar[bool] = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: Array) -> Quantity:
        """Select rows by their positions, which may repeat."""

    @abstractmethod
    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row's value, with its derivatives up to `order`.

        `points` is one point for all rows, of shape (coefficients,), or a point for each row, of
        shape (rows, coefficients). The values have the shape (rows,), the gradients
        (rows, coefficients) and the Hessians (rows, coefficients, coefficients).
        """

    @property
    def units(self) -> Array:
        """For each row, the size of a large change in it."""
        return np.ones(len(self))

    def additive_hazards(self, point: Array) -> list[Array]:
        """Return the additive hazards behind the rows, which must not be negative."""
        return []

    def at_each(self, points: Array) -> Array:
        """Return every row's value at every point, with the shape (points, rows)."""
        values = np.empty(len(points) * len(self))
        point_of, row_of = np.divmod(np.arange(len(values)), len(self))
        for start in range(0, len(values), _ROWS_AT_ONCE):
            batch = slice(start, start + _ROWS_AT_ONCE)
            values[batch] = self.take(row_of[batch]).evaluate(points[point_of[batch]], 0).value
        return values.reshape(len(points), len(self))

    def row(self, index: int) -> tuple[Function, float]:
        """Return one row as a function of a point, and the size of a large change in it."""
        one = self.take(np.array([index]))
        return lambda point: one.evaluate(point, 2).take(0), float(one.units[0])


@dataclass(frozen=True)
class Linear(Quantity):
    """``matrix @ point + offset``, for a matrix of shape (rows, coefficients)."""

    matrix: Array
    offset: Array | float = 0.0
    linear = True

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Array) -> Linear:
        """Select rows."""
        return Linear(self.matrix[rows], np.broadcast_to(self.offset, len(self))[rows])

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        _, gradient, hessian = Evaluation.zeros(self.matrix.shape, order)
        if order > 0:
            gradient = self.matrix.copy()
        return Evaluation((self.matrix * points).sum(axis=1) + self.offset, gradient, hessian)

    @property
    def units(self) -> Array:
        """The length of each row."""
        return np.linalg.norm(self.matrix, axis=1)

    def at_each(self, points: Array) -> Array:
        """Return every row's value at every point, with the shape (points, rows)."""
        return points @ self.matrix.T + self.offset


@dataclass(frozen=True)
class Change(Quantity):
    """The rows of `end` less those of `start`."""

    start: Quantity
    end: Quantity

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Array) -> Change:
        """Select rows."""
        return Change(self.start.take(rows), self.end.take(rows))

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        start = self.start.evaluate(points, order)
        end = self.end.evaluate(points, order)
        with np.errstate(invalid="ignore"):
            return Evaluation(*map(np.subtract, end, start))


@dataclass(frozen=True)
class WeightedSum(Quantity):
    """Each row is the weighted sum of a run of ``len(weights)`` consecutive rows of `terms`."""

    terms: Quantity
    weights: Array

    def __len__(self) -> int:
        return len(self.terms) // len(self.weights)

    def take(self, rows: Array) -> WeightedSum:
        """Select rows."""
        run = len(self.weights)
        their_terms = run * rows[:, None] + np.arange(run)
        return WeightedSum(self.terms.take(their_terms.ravel()), self.weights)

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        run = len(self.weights)
        if points.ndim > 1:
            points = points.repeat(run, axis=0)
        sums = []
        for part in self.terms.evaluate(points, order):
            by_row = part.reshape(len(self), run, *part.shape[1:])
            sums.append(np.einsum("j,ij...->i...", self.weights, by_row))
        return Evaluation(*sums)

    def additive_hazards(self, point: Array) -> list[Array]:
        """Return the additive hazards behind the terms."""
        return self.terms.additive_hazards(point)


@dataclass(frozen=True)
class Transformed(Quantity):
    """A `function` of each row of another quantity, written as arithmetic on jets."""

    inner: Quantity
    function: Callable[[Jet], Jet]

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: Array) -> Transformed:
        """Select rows."""
        return Transformed(self.inner.take(rows), self.function)

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        values, gradients, hessians = self.inner.evaluate(points, order)
        with np.errstate(all="ignore"):
            outer = self.function(Jet.variable(values, 0, order))
            slope = np.broadcast_to(outer.first.get(0, 0.0), len(values))
            if order > 1:
                curvature = np.broadcast_to(outer.second.get((0, 0), 0.0), len(values))
                hessians = hessians * slope[:, None, None]
                hessians += np.einsum("i,ij,ik->ijk", curvature, gradients, gradients)
            return Evaluation(outer.value, slope[:, None] * gradients, hessians)

    def additive_hazards(self, point: Array) -> list[Array]:
        """Return the additive hazards behind the inner quantity."""
        return self.inner.additive_hazards(point)


@dataclass(frozen=True)
class Stacked(Quantity):
    """Several quantities as one, so that their limits are sought in one search.

    Row i is row ``row_in_part[i]`` of ``parts[part_of[i]]``. The parts must have `units` of 1.
    """

    parts: Sequence[Quantity]
    part_of: Array
    row_in_part: Array

    @classmethod
    def of(cls, parts: Sequence[Quantity]) -> Quantity:
        """Put the rows of each part after those of the one before. Linear parts stay linear."""
        linear = [part for part in parts if isinstance(part, Linear)]
        if len(linear) == len(parts):
            offsets = [np.broadcast_to(part.offset, len(part)) for part in linear]
            return Linear(np.vstack([part.matrix for part in linear]), np.concatenate(offsets))
        sizes = [len(part) for part in parts]
        part_of = np.repeat(np.arange(len(parts)), sizes)
        row_in_part = np.concatenate([np.arange(size) for size in sizes])
        return cls(parts, part_of, row_in_part)

    def __len__(self) -> int:
        return len(self.part_of)

    def take(self, rows: Array) -> Stacked:
        """Select rows."""
        return replace(self, part_of=self.part_of[rows], row_in_part=self.row_in_part[rows])

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        result = Evaluation.zeros((len(self), points.shape[-1]), order)
        for number in np.unique(self.part_of).tolist():
            rows = np.flatnonzero(self.part_of == number)
            own_points = points[rows] if points.ndim > 1 else points
            found = self.parts[number].take(self.row_in_part[rows]).evaluate(own_points, order)
            for derivative in range(order + 1):
                result[derivative][rows] = found[derivative]
        return result
