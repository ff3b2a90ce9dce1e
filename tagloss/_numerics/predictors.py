"""Linear predictors, their designs, and the chain rule from them to the coefficients.

Here a design has the shape (coefficients, rows), or (coefficients, 1) if it is the same for all
rows. It is an array, or a `SparseDesign`. In shapes, ``size`` counts all the model's coefficients.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tagloss._arrays import Array
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import First, Jet, Values

_UNIT_DESIGN = np.ones((1, 1))
# Smaller or fuller designs are quicker as plain arrays.
_FEWEST_SPARSE_COEFFICIENTS = 40
_FEWEST_SPARSE_ROWS = 10_000
_FULLEST_SPARSE = 0.2


@dataclass(frozen=True)
class Predictor:
    """A parameter's linear predictor over some rows.

    Attributes
    ----------
    start
        The place of its first coefficient. Those of `design` come first, and then of `varying`.
    design : (coefficients, rows) or (coefficients, 1)
        The columns that do not change with tag age.
    offset : a number, (rows,) or (nodes, rows)
    varying : (coefficients, nodes, rows) or None
        The columns that change with tag age, at each quadrature node.
    """

    start: int
    design: Any
    offset: Any = 0.0
    varying: Array | None = None

    def take(self, rows: Array | slice) -> Predictor:
        """Select rows."""
        return Predictor(
            self.start,
            self.design if self.design.shape[1] == 1 else self.design[:, rows],
            self.offset[..., rows] if np.ndim(self.offset) else self.offset,
            None if self.varying is None else self.varying[..., rows],
        )

    def layered(self) -> Predictor:
        """Make room for an axis between the quadrature nodes and the rows."""
        if self.varying is None:
            return self
        offset = self.offset[..., None, :] if np.ndim(self.offset) else self.offset
        return replace(self, offset=offset, varying=self.varying[..., None, :])

    def evaluate(self, coefficients: Array, variables: Variables) -> Jet:
        """Return the predictor, and add its variables to `variables`.

        `coefficients` has the shape (size, ...). Any further axes broadcast against the rows.
        """
        count = len(self.design)
        columns = slice(self.start, self.start + count)
        if coefficients.ndim == 1:
            value = coefficients[columns] @ self.design
            if len(value) == 1:
                # A number is quicker than an array of one.
                value = value[0]
        else:
            value = np.einsum("i...,i...->...", coefficients[columns], np.asarray(self.design))
        if np.ndim(self.offset) or self.offset:
            value = value + self.offset
        result = variables.new(value, columns, self.design) if count else Jet(value)
        if self.varying is None or not len(self.varying):
            return result
        own = coefficients[columns.stop : columns.stop + len(self.varying)]
        # Each of these coefficients is a variable of its own, whose derivative is its column.
        first: First = {}
        for place, column in enumerate(self.varying, columns.stop):
            variable = variables.new(0.0, slice(place, place + 1))
            first |= dict.fromkeys(variable.first, column)
        return result + Jet(np.einsum("i...,i...->...", own, self.varying), first, variable.second)


class Variables:
    """The variables of some jets, with derivatives up to `order`.

    Each depends on a slice of the coefficients through a design. That turns a jet's derivatives in
    its variables into derivatives in the coefficients.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        self._designs: list[tuple[slice, Array]] = []

    def __len__(self) -> int:
        return len(self._designs)

    def new(self, value: Values, columns: slice, design: Array = _UNIT_DESIGN) -> Jet:
        """Return a new variable, which changes as ``coefficients[columns] @ design`` does."""
        key = len(self._designs)
        self._designs.append((columns, design))
        return Jet.variable(value, key, self.order)

    def add_total(self, x: Jet, into: Evaluation) -> None:
        """Add the sum of `x` (..., rows) over its rows to `into`, in place.

        Every derivative of `x` must span the rows, and not only broadcast to them.
        """
        total, gradient, hessian = into
        total += np.add.reduce(x.value, -1)
        for key, part in x.first.items():
            columns, design = self._designs[key]
            gradient[..., columns] += _weighted_sum(design, part)
        for (i, j), part in x.second.items():
            left_columns, left = self._designs[i]
            right_columns, right = self._designs[j]
            if right is _UNIT_DESIGN:
                term = _weighted_sum(left, part)[..., None]
            elif right.shape[1] == 1:
                term = _weighted_sum(left, part)[..., None] * right.T
            elif left.shape[1] == 1:
                term = left * _weighted_sum(right, part)[..., None, :]
            else:
                term = cross(left, part, right)
            hessian[..., left_columns, right_columns] += term
            if i != j:
                hessian[..., right_columns, left_columns] += term.swapaxes(-1, -2)

    def by_coefficient(self, x: Jet, size: int) -> Array:
        """Return the gradients (size, ..., rows) of `x` (..., rows)."""
        gradients = np.zeros((size, *np.shape(x.value)))
        between = (1,) * (gradients.ndim - 2)
        for key, part in x.first.items():
            columns, design = self._designs[key]
            gradients[columns] += np.asarray(design).reshape(len(design), *between, -1) * part
        return gradients

    def by_row(self, x: Jet, size: int, order: int) -> Evaluation:
        """Return `x` (..., rows), with gradients (..., rows, size) and Hessians up to `order`."""
        zeros, gradient, hessian = Evaluation.zeros((*np.shape(x.value), size), order)
        if order > 0:
            gradient[...] = np.moveaxis(self.by_coefficient(x, size), 0, -1)
        if order > 1:
            for (i, j), part in x.second.items():
                left_columns, left = self._designs[i]
                right_columns, right = self._designs[j]
                term = np.asarray(part)[..., None, None]
                if left is not _UNIT_DESIGN:
                    term = term * np.asarray(left).T[:, :, None]
                if right is not _UNIT_DESIGN:
                    term = term * np.asarray(right).T[:, None]
                hessian[..., left_columns, right_columns] += term
                if i != j:
                    hessian[..., right_columns, left_columns] += term.swapaxes(-1, -2)
        return Evaluation(zeros + x.value, gradient, hessian)


class SharedVariables(Variables):
    """Adds to other `variables`, for values that several rows share.

    `place` (rows,) says which of the values each row has.
    """

    def __init__(self, variables: Variables, place: Array) -> None:
        super().__init__(variables.order)
        self._whole = variables
        self._place = place

    def new(self, value: Values, columns: slice, design: Array = _UNIT_DESIGN) -> Jet:
        """Return a new variable, whose design has a column for each shared value."""
        if design.shape[1] > 1:
            design = design[:, self._place]
        return self._whole.new(value, columns, design)


@dataclass(frozen=True)
class SparseDesign:
    """A design that is mostly zeros, as that of a factor with hundreds of levels is.

    It stands for ``mix @ raw``, which scaling would fill in. It does what a likelihood asks of a
    design without being multiplied out, and otherwise turns into that array.

    Attributes
    ----------
    mix : (coefficients, coefficients)
    raw : (coefficients, rows)
    """

    mix: Array
    raw: sparse.csc_array
    # Makes numpy leave ``array @ design`` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, columns: Iterable[Array], width: int, size: int) -> SparseDesign | None:
        """Collect `width` columns of `size` rows, one by one; None if small, full or not finite."""
        if width < _FEWEST_SPARSE_COEFFICIENTS or size < _FEWEST_SPARSE_ROWS:
            return None
        places = []
        values = []
        ends = [0]
        for column in columns:
            column = np.broadcast_to(column, size)
            filled = np.flatnonzero(column)
            places.append(filled)
            values.append(column[filled])
            ends.append(ends[-1] + len(filled))
            if ends[-1] > _FULLEST_SPARSE * size * width:
                return None
        raw = sparse.csr_array((np.hstack(values), np.hstack(places), ends), (width, size))
        if not np.isfinite(raw.data).all():
            return None
        return cls(np.eye(width), raw.tocsc())

    @property
    def shape(self) -> tuple[int, int]:
        """Coefficients by rows."""
        return len(self.mix), self.raw.shape[1]

    def __len__(self) -> int:
        return len(self.mix)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return (self.raw.T @ self.mix.T).T

    def __getitem__(self, index: tuple[slice, Array | slice]) -> SparseDesign | Array:
        """Select rows, as in ``design[:, rows]``."""
        part = SparseDesign(self.mix, self.raw[:, index[1]])
        return part if part.shape[1] > 1 else np.asarray(part)

    def __matmul__(self, right: Array) -> Array:
        return self.mix @ (self.raw @ right)

    def __rmatmul__(self, left: Array) -> SparseDesign | Array:
        mixed = left @ self.mix
        return SparseDesign(mixed, self.raw) if mixed.ndim > 1 else mixed @ self.raw


def _weighted_sum(design: Array, weights: Array) -> Array:
    """Return the sum (..., coefficients) of a design over its rows, with `weights` (..., rows)."""
    if design is _UNIT_DESIGN:
        return np.add.reduce(weights, -1, keepdims=True)
    if design.shape[1] == 1:
        return np.add.reduce(weights, -1, keepdims=True) * design[:, 0]
    return (design @ weights.T).T


def cross(left: Array | SparseDesign, weights: Values, right: Array | SparseDesign) -> Array:
    """Return ``left @ diag(weights) @ right.T`` for two designs.

    `weights` has the shape (..., rows), and the result (..., left's coefficients, right's).
    """
    if isinstance(left, SparseDesign) and np.ndim(weights) <= 1:
        if not isinstance(right, SparseDesign):
            return left @ (right * weights).T
        inner = left.raw.multiply(np.broadcast_to(weights, (1, left.shape[1]))) @ right.raw.T
        return left.mix @ (inner @ right.mix.T)
    if isinstance(right, SparseDesign) and np.ndim(weights) <= 1:
        return cross(right, weights, left).T
    return (np.asarray(left) * np.atleast_1d(weights)[..., None, :]) @ np.asarray(right).T
