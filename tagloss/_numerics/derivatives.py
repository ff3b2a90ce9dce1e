"""A value with its derivatives, and differences for those that a function cannot give."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array


class Evaluation(NamedTuple):
    """A value and its derivatives in ``size`` coefficients.

    For several points or rows at once, each part has further axes in front. For a derivative that
    was not asked for, ``size`` is 0.

    Attributes
    ----------
    value : a number, or (...)
    gradient : (..., size)
    hessian : (..., size, size)
    """

    value: Any
    gradient: Array
    hessian: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...], order: int) -> Evaluation:
        """Return zeros for points of the shape (..., size), with derivatives up to `order`."""
        *front, size = shape
        first = size if order > 0 else 0
        second = size if order > 1 else 0
        return cls(np.zeros(front), np.zeros((*front, first)), np.zeros((*front, second, second)))

    @classmethod
    def stack(
        cls, parts: Iterable[Evaluation], join: Callable[[Sequence[Array]], Array] = np.array
    ) -> Evaluation:
        """Put evaluations along a new first axis, or join them in another way."""
        values, gradients, hessians = zip(*parts, strict=True)
        return cls(join(values), join(gradients), join(hessians))

    def take(self, picks: Array | slice | int) -> Evaluation:
        """Select along the first axis."""
        return Evaluation(self.value[picks], self.gradient[picks], self.hessian[picks])


# Takes a point (size,), and gives a value with its gradient and its Hessian.
Function = Callable[[Array], Evaluation]


def differences(
    function: Callable[[Array], Any], size: int, order: int, step: float = 2e-3
) -> tuple[Any, list[Any], dict[tuple[int, int], Any]]:
    """Differentiate a function at 0 by central differences, up to `order`.

    The function takes `size` numbers, and gives a number or an array. Each derivative has the
    shape of that.

    Returns
    -------
    value
    first
        A derivative for each of the numbers, with an error of about the fourth power of `step`.
    second
        A derivative for each pair of their places, the lesser first.
    """
    centre = function(np.zeros(size))
    if order == 0:
        return centre, [], {}
    moves = step * np.eye(size)
    first = []
    second = {}
    second_differences = []
    for k, move in enumerate(moves):
        up = function(move)
        down = function(-move)
        far_up = function(2 * move)
        far_down = function(-2 * move)
        first.append((8 * (up - down) - (far_up - far_down)) / (12 * step))
        if order > 1:
            near = up + down - 2 * centre
            far = far_up + far_down - 2 * centre
            second[k, k] = (16 * near - far) / (12 * step**2)
            second_differences.append(near)
    if order > 1:
        for i, j in itertools.combinations(range(size), 2):
            both = function(moves[i] + moves[j]) + function(-moves[i] - moves[j]) - 2 * centre
            second[i, j] = (both - second_differences[i] - second_differences[j]) / (2 * step**2)
    return centre, first, second


def differentiate(function: Callable[[Array], Array | float], point: Array) -> Array:
    """Return the derivatives (..., size) of a function's values (...) at a scaled point (size,)."""
    centre, first, _ = differences(lambda move: function(point + move), len(point), 1)
    return np.stack(first, axis=-1) if first else np.zeros((*np.shape(centre), 0))


def hessian_from(gradient: Callable[[Array], Array], point: Array) -> Array:
    """Return a Hessian (size, size) by differences of a gradient."""
    hessian = differentiate(gradient, point)
    return (hessian + hessian.T) / 2
