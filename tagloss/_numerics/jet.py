"""Values that carry their exact first and second derivatives.

This is forward-mode automatic differentiation. A `Jet` holds one value for each row and its
derivatives in the few linear predictors that it depends on. Every probability is written once, as
arithmetic on jets, and the score and Hessian follow by the chain rule. Derivatives that are zero
are not stored, and second derivatives are not worked out at all unless the variables ask for them.

Every value and derivative is a number, or an array that broadcasts to (rows,). Inside an integral
the shape is (nodes, rows), with the quadrature nodes first.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import special

from tagloss._arrays import Array

# Stands for infinity on a link scale: 0 * HUGE is 0, where 0 * inf would be NaN.
HUGE = 1e30
# Stands for a probability of 0, so that an impossible outcome with no animals adds nothing.
TINY = 1e-100
# A log probability below this comes from `TINY` or `HUGE`.
IMPOSSIBLE = -200.0
# The log of a hazard that is past any real one.
_VAST = 100.0
# With so many points or effects at once, sums over nodes are quicker as products of matrices.
_MANY_LAYERS = 8
# A variable's derivative in itself. It is told by its identity, which saves multiplying by it.
_ONE = 1.0
# Stands for second derivatives that nobody wants. It stays empty, and is passed on to every result.
_UNWANTED: dict[Any, Any] = {}

# Jets make and free many arrays. On Linux their memory goes back to the system at every step, which
# can double the time, until one large array has been freed. This one is never filled.
np.empty(2_000_000)

# A number for all rows, or an array of them.
Values: TypeAlias = Array | float
# First derivatives by the variable's key, and second derivatives by two keys, the lesser first.
First: TypeAlias = dict[int, Any]
Second: TypeAlias = dict[tuple[int, int], Any]
_Key = TypeVar("_Key")


class Jet:
    """A value, with its `first` and `second` derivatives in some numbered variables."""

    __slots__ = ("first", "second", "value")
    # Makes numpy leave ``array * jet`` to this class.
    __array_ufunc__ = None

    def __init__(
        self, value: Values, first: First | None = None, second: Second | None = None
    ) -> None:
        self.value: Any = value
        self.first = first or {}
        self.second = {} if second is None else second

    @classmethod
    def variable(cls, value: Values, key: int, order: int = 2) -> Jet:
        """Make an independent variable, with derivatives up to `order`."""
        if order == 0:
            return cls(value)
        return cls(value, {key: _ONE}, None if order > 1 else _UNWANTED)

    @property
    def order(self) -> int:
        """The highest derivative that is carried."""
        if not self.first:
            return 0
        return 1 if self.second is _UNWANTED else 2

    def __add__(self, other: Jet | Values) -> Jet:
        if other is ZERO:
            return self
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        if self is ZERO:
            return other
        first = _add(self.first, other.first)
        second = _add(self.second, other.second)
        return Jet(self.value + other.value, first, second)

    __radd__ = __add__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Jet | Values) -> Jet:
        return self if other is ZERO else self + -other

    def __mul__(self, other: Jet | Values) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scale(self.first, other), _scale(self.second, other))
        first = _add(_scale(self.first, other.value), _scale(other.first, self.value))
        second = _add(_scale(self.second, other.value), _scale(other.second, self.value))
        _add_cross(second, self.first, other.first)
        return Jet(self.value * other.value, first, second)

    __rmul__ = __mul__

    def chain(self, value: Values, slope: Values, curvature: Values) -> Jet:
        """Apply a function, given its value and its two derivatives at this jet's value."""
        second = _scale(self.second, slope)
        _add_outer(second, self.first, curvature)
        return Jet(value, _scale(self.first, slope), second)

    def map(self, linear: Callable[[Array], Array]) -> Jet:
        """Apply a linear operation, such as a sum over quadrature nodes."""
        # One array is often the value and several derivatives too.
        done: dict[int, Array] = {}

        def once(part: Array) -> Array:
            if id(part) not in done:
                done[id(part)] = linear(part)
            return done[id(part)]

        value = once(self.value)
        first = {key: once(part) for key, part in self.first.items()}
        if not self.second:
            return Jet(value, first, self.second)
        return Jet(value, first, {pair: once(part) for pair, part in self.second.items()})


ZERO = Jet(0.0)


def _add(left: dict[_Key, Any], right: dict[_Key, Any]) -> dict[_Key, Any]:
    """Return the sum of two sets of derivatives."""
    if right is _UNWANTED or left is _UNWANTED:
        return _UNWANTED
    sums = left | right
    for key in right:
        if key in left:
            sums[key] = left[key] + right[key]
    return sums


def _scale(parts: dict[_Key, Any], factor: Values) -> dict[_Key, Any]:
    """Return a set of derivatives times a factor."""
    if parts is _UNWANTED:
        return parts
    if not parts:
        return {}
    return {key: factor if part is _ONE else part * factor for key, part in parts.items()}


def _add_outer(second: Second, first: First, factor: Values) -> None:
    """Add ``factor * outer(first, first)`` to `second`, in place."""
    if second is _UNWANTED:
        return
    for i, scaled in _scale(first, factor).items():
        for j, part in first.items():
            if i <= j:
                term = scaled if part is _ONE else scaled * part
                second[i, j] = second[i, j] + term if (i, j) in second else term


def _add_cross(second: Second, first: First, other: First) -> None:
    """Add ``outer(first, other) + outer(other, first)`` to `second`, in place."""
    if second is _UNWANTED:
        return
    for i, left in first.items():
        for j, right in other.items():
            pair = (i, j) if i < j else (j, i)
            term = left * right * 2 if i == j else left * right
            second[pair] = second[pair] + term if pair in second else term


class StandIns:
    """Single variables that stand in for jets of several, so that later steps carry fewer terms."""

    def __init__(self) -> None:
        self._inner: dict[int, Jet] = {}

    def replace(self, x: Jet) -> Jet:
        """Return a variable with the value of `x`."""
        if len(x.first) < 2:
            return x
        # The keys of true variables are never negative.
        key = -1 - len(self._inner)
        self._inner[key] = x
        return Jet.variable(x.value, key, x.order)

    def resolve(self, x: Jet) -> Jet:
        """Return `x` in the original variables."""
        if not self._inner:
            return x
        inner = {}
        for key in x.first:
            inner[key] = self._inner[key] if key in self._inner else Jet.variable(0.0, key)
        return compose(x.value, x.first, x.second, inner)


def compose(value: Values, slopes: First, curvatures: Second, inner: dict[int, Jet]) -> Jet:
    """Apply a function of several `inner` jets, given its value and its derivatives in them."""
    first: First = {}
    second: Second = _UNWANTED if curvatures is _UNWANTED else {}
    for key, slope in slopes.items():
        first = _add(first, _scale(inner[key].first, slope))
        second = _add(second, _scale(inner[key].second, slope))
    for (a, b), curvature in curvatures.items():
        if a == b:
            _add_outer(second, inner[a].first, curvature)
        else:
            _add_cross(second, _scale(inner[a].first, curvature), inner[b].first)
    return Jet(value, first, second)


def total(terms: Iterable[Jet]) -> Jet:
    """Add jets."""
    return sum(terms, ZERO)


def sum_nodes(x: Jet) -> Jet:
    """Sum a jet (nodes, rows) over its quadrature nodes, which leaves (rows,)."""
    return x.map(lambda part: part.sum(axis=0))


def sum_of_products(a: Jet, b: Jet) -> Jet:
    """Return ``sum_nodes(a * b)``, without storing the product's derivatives at each node."""
    first = _add(_dot_each(a.first, b.value), _dot_each(b.first, a.value))
    second = _add(_dot_each(a.second, b.value), _dot_each(b.second, a.value))
    if second is not _UNWANTED:
        for i, left in a.first.items():
            for j, right in b.first.items():
                pair = (i, j) if i < j else (j, i)
                times = 2 if i == j else 1
                second[pair] = second.get(pair, 0.0) + _dot(left, right) * times
    return Jet(_dot(a.value, b.value), first, second)


def sum_of_function(function: Callable[[Jet], Jet], x: Jet) -> Jet:
    """Return ``sum_nodes(function(x))``, without storing the derivatives at each node."""
    outer = function(Jet.variable(x.value, 0, x.order))
    value = outer.value.sum(axis=0)
    if not x.first:
        return Jet(value)
    first = _dot_each(x.first, outer.first[0])
    second = _dot_each(x.second, outer.first[0])
    if outer.second:
        products = {}
        for i, left in x.first.items():
            for j, right in x.first.items():
                if i <= j:
                    products[i, j] = right if left is _ONE else left * right
        second = _add(second, _dot_each(products, outer.second[0, 0]))
    return Jet(value, first, second)


def _dot(left: Values, right: Values) -> Array:
    left = np.asarray(left)
    right = np.asarray(right)
    if left.ndim != right.ndim:
        left, right = np.broadcast_arrays(left, right)
    return np.einsum("i...,i...->...", left, right)


def _dot_each(parts: dict[_Key, Any], factor: Values) -> dict[_Key, Any]:
    if parts is _UNWANTED:
        return parts
    if parts and _shared_by_layers(parts.values(), factor):
        return dict(zip(parts, _dot_in_layers(parts.values(), factor), strict=True))
    return {key: _dot(part, factor) for key, part in parts.items()}


def _shared_by_layers(parts: Iterable[Values], factor: Values) -> bool:
    """Say whether `factor` is (nodes, many layers, rows), and each part is the same in all."""
    shape = np.shape(factor)
    if len(shape) != 3 or shape[1] < _MANY_LAYERS:
        return False
    return all(np.shape(part) in ((), (shape[0], 1, shape[2])) for part in parts)


def _dot_in_layers(parts: Collection[Values], factor: Values) -> Array:
    """Return each part's `_dot` (parts, layers, rows), by one product of matrices for each row."""
    nodes, _, rows = np.shape(factor)
    table = np.empty((len(parts), nodes, 1, rows))
    for place, part in enumerate(parts):
        table[place] = part
    left = np.ascontiguousarray(table[:, :, 0].transpose(2, 0, 1))
    right = np.ascontiguousarray(np.transpose(factor, (2, 0, 1)))
    return np.ascontiguousarray((left @ right).transpose(1, 2, 0))


def exp(x: Jet, factor: Values | None = None) -> Jet:
    """Return ``factor * exp(x)``."""
    value = np.exp(x.value) if factor is None else np.exp(x.value) * factor
    return x.chain(value, value, value)


def vast_exp(x: Jet, factor: Values) -> Jet:
    """Return `exp` for a hazard. Past any real one it grows in a straight line."""
    if not np.max(x.value) > _VAST:
        return exp(x, factor)
    slope = np.exp(np.minimum(x.value, _VAST)) * factor
    value = slope * np.maximum(x.value - _VAST + 1, 1)
    return x.chain(value, slope, np.where(x.value < _VAST, slope, 0.0))


def one_minus_exp(x: Jet) -> Jet:
    """Return ``1 - exp(x)``."""
    slope = -np.exp(x.value)
    return x.chain(-np.expm1(x.value), slope, slope)


def log(x: Jet) -> Jet:
    """Return the log of a probability or rate that may be 0."""
    value = np.maximum(x.value, TINY)
    slope = 1 / value
    return x.chain(np.log(value), slope, -slope * slope)


def log1p(x: Jet) -> Jet:
    """Return ``log(1 + x)``."""
    slope = 1 / (1 + x.value)
    return x.chain(np.log1p(x.value), slope, -slope * slope)


def reciprocal(x: Jet) -> Jet:
    """Return ``1 / x``."""
    value = 1 / x.value
    return x.chain(value, -value * value, 2 * value**3)


def log_of(values: Array) -> Array:
    """Return the log of constants, with `HUGE` standing for infinity."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), -HUGE)


def log1mexp(x: Jet, *, relative: bool = False) -> Jet:
    """Return ``log(1 - exp(x))``.

    With `relative`, a result near 0 keeps its relative precision, at twice the cost.
    """
    gap = np.maximum(-np.expm1(x.value), TINY)
    value = np.log(gap)
    inverse = 1 / gap
    slope = 1 - inverse
    if relative:
        rest = np.exp(x.value)
        value = np.where(rest < 0.5, np.log1p(-np.minimum(rest, 0.5)), value)
        slope = -rest * inverse
    return x.chain(value, slope, slope * inverse)


def softplus(x: Jet) -> Jet:
    """Return ``log(1 + exp(x))``."""
    small = np.exp(-np.abs(x.value))
    share = 1 / (1 + small)
    slope = np.where(x.value > 0, share, small * share)
    return x.chain(np.maximum(x.value, 0) + np.log1p(small), slope, small * share * share)


def log_expit(x: Jet) -> Jet:
    """Return the log of the probability whose logit is `x`."""
    slope = special.expit(-x.value)
    return x.chain(special.log_expit(x.value), slope, -slope * special.expit(x.value))


def log_exprel(x: Jet) -> Jet:
    """Return ``log((exp(x) - 1) / x)``, which is smooth through 0."""
    near = np.abs(x.value) < 0.02
    size = np.where(near, 1.0, np.abs(x.value))
    inverse = 1 / size
    ratio = -1 / np.expm1(-size)
    square = x.value * x.value
    # The function is x / 2 plus an even part. Near 0 it comes from its Taylor series.
    far_value = np.maximum(x.value, 0) + np.log(inverse / ratio)
    far_slope = 0.5 + np.copysign(ratio - inverse - 0.5, x.value)
    return x.chain(
        np.where(near, x.value / 2 + square * (1 / 24 - square / 2880), far_value),
        np.where(near, 0.5 + x.value * (1 / 12 - square / 720), far_slope),
        np.where(near, 1 / 12 - square / 240, inverse * inverse - ratio * (ratio - 1)),
    )


def logaddexp(a: Jet, b: Jet) -> Jet:
    """Return ``log(exp(a) + exp(b))``."""
    top = np.maximum(a.value, b.value)
    exp_a = np.exp(a.value - top)
    exp_b = np.exp(b.value - top)
    both = exp_a + exp_b
    value = top + np.log(both)
    if not (a.first or b.first):
        return Jet(value)
    share_a = exp_a / both
    share_b = exp_b / both
    first = _add(_scale(a.first, share_a), _scale(b.first, share_b))
    second = _add(_scale(a.second, share_a), _scale(b.second, share_b))
    difference = _add(a.first, _scale(b.first, -1.0))
    _add_outer(second, difference, share_a * share_b)
    return Jet(value, first, second)


def logsumexp(terms: Iterable[Jet]) -> Jet:
    """Return the log of the sum of the terms' exponentials."""
    return reduce(logaddexp, terms)


def log_average(x: Jet, weights: Array) -> Jet:
    """Return the log (rows,) of the sum of ``weights * exp(x)`` (nodes, rows) over the nodes."""
    top = np.broadcast_arrays(x.value, weights)[0].max(axis=0)
    return log(sum_nodes(exp(x + -top, weights))) + top
