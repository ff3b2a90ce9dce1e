"""Where a term that compares ``time`` with columns jumps or kinks, which differs among rows.

``I(time > caged)`` is such a term. An integral over time is accurate only if it is cut there.
"""

from __future__ import annotations

import ast
import itertools
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._formulas.adapter import Namespace
from tagloss._formulas.design import Expression, Values
from tagloss._formulas.syntax import TAG_STATES, names_in

# Functions that jump or kink where one operand passes another.
_COMPARING = {
    *("minimum", "maximum", "fmin", "fmax", "clip", "between"),
    *("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"),
}
# Those that do so where their first operand passes 0.
_COMPARING_WITH_ZERO = {"abs", "absolute", "fabs", "sign", "heaviside"}
# How closely a crossing is found, as a share of the span's end.
_CLOSE = 1e-13

_Pair = tuple[ast.expr, ast.expr]


@dataclass(frozen=True)
class ChangePoint:
    """A term changes where the difference `gap` changes its sign.

    The difference is monotone in time between its own, `inner`, change points.
    """

    gap: Expression
    inner: tuple[ChangePoint, ...]

    def crossings(self, values: Values, start: Array, stop: Array) -> list[Array]:
        """Return the times at which the sign changes, between `start` and `stop` (rows,).

        Each has the shape (rows,), and is inf for a row in which it does not come.
        """
        inner = []
        for change_point in self.inner:
            inner += change_point.crossings(values, start, stop)
        edges = np.sort([start, *(np.minimum(times, stop) for times in inner), stop], axis=0)
        columns = {}
        for name in self.gap.variables:
            if name != "time":
                column = values[name]
                columns[name] = column[np.broadcast_to(np.arange(len(column)), len(stop))]
        try:
            return inner + [self._root(columns, *ends) for ends in itertools.pairwise(edges)]
        except TagLossError:
            # The operands of the caller's own function need not be numbers.
            return inner

    def _root(self, columns: Values, start: Array, stop: Array) -> Array:
        """Return the one crossing (rows,) in a monotone stretch, by bisection."""

        def gap(time: Array) -> Array:
            return self.gap.evaluate({**columns, "time": time})[0]

        close = _CLOSE * stop
        low = np.minimum(start + close, stop)
        high = np.maximum(stop - close, start)
        before = gap(low)
        after = gap(high)
        crosses = ((before > 0) != (after > 0)) & (low < high)
        with np.errstate(all="ignore"):
            guess = np.nan_to_num(low + (high - low) * before / (before - after))
        # Most gaps are straight lines, for which these two probes are enough.
        probes = [guess - close / 3, guess + close / 3]
        while (crosses & (high - low > close)).any():
            middle = np.clip(probes.pop() if probes else (low + high) / 2, low, high)
            too_early = (gap(middle) > 0) == (before > 0)
            low = np.where(too_early, middle, low)
            high = np.where(too_early, high, middle)
        return np.where(crosses, (low + high) / 2, np.inf)


def change_points_of(expression: Expression, namespace: Namespace) -> list[ChangePoint]:
    """List the outermost change points that involve both ``time`` and other variables."""
    if not _mixes_time_with_others(expression):
        return []

    def within(node: ast.AST) -> list[ChangePoint]:
        inner = []
        for child in ast.iter_child_nodes(node):
            inner += within(child)
        own = []
        for left, right in _compared(node, namespace, expression.program.knots):
            code = f"({ast.unparse(left)}) - ({ast.unparse(right)})"
            gap = Expression.prepare(code, expression.variables, namespace)
            if _mixes_time_with_others(gap) and not gap.program.learns:
                own.append(ChangePoint(replace(gap, types=expression.types), tuple(inner)))
        return own or inner

    return within(ast.parse(expression.code, mode="eval"))


def _mixes_time_with_others(expression: Expression) -> bool:
    return "time" in expression.variables and len(expression.variables) > 1


def _compared(
    node: ast.AST, own_functions: Container[str] = (), knots: Iterable[float] = ()
) -> list[_Pair]:
    """List the pairs that one node compares. The caller's own functions may compare any."""
    if isinstance(node, ast.Compare):
        return list(itertools.pairwise([node.left, *node.comparators]))
    if not isinstance(node, ast.Call):
        return []
    operands = [*node.args, *(keyword.value for keyword in node.keywords)]
    if isinstance(node.func, ast.Attribute):
        function = node.func.attr
        if "time" in _variables_in(node.func.value):
            # A method, as in ``time.clip(caged)``.
            operands.insert(0, node.func.value)
    else:
        function = getattr(node.func, "id", "")

    if function in _COMPARING or function in own_functions:
        return list(itertools.combinations(operands, 2))
    if operands and function in _COMPARING_WITH_ZERO:
        return [(operands[0], ast.Constant(0.0))]
    if operands and function in ("bs", "cr"):
        return [(operands[0], ast.Constant(float(knot))) for knot in set(knots)]
    return []


def _variables_in(node: ast.AST) -> tuple[str, ...]:
    return names_in(ast.unparse(node)).values


def distinct_breaks(found: Iterable[Array]) -> list[Array]:
    """Leave out the crossings (rows,) that no row has, and those that repeat others."""
    kept: list[Array] = []
    for times in found:
        if not np.isfinite(times).any():
            continue
        if not any(np.allclose(times, other, rtol=1e-11, atol=0) for other in kept):
            kept.append(times)
    return kept


def event_ages(codes: Iterable[str]) -> frozenset[str]:
    """Name the columns that are only ever set against ``time``, as in ``time > caged``."""
    return _event_ages(tuple(codes))


@lru_cache(maxsize=256)
def _event_ages(codes: tuple[str, ...]) -> frozenset[str]:
    nodes = [node for code in codes for node in ast.walk(ast.parse(code, mode="eval"))]
    pairs = [pair for node in nodes for pair in _compared(node)]
    candidates: set[str] = set()
    for left, right in pairs:
        names = {*_variables_in(left), *_variables_in(right)}
        if "time" in names:
            candidates |= names

    # ``time - caged`` sets a column against time too.
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            pairs.append((node.left, node.right))
    against_time = {right for left, right in pairs if _bare_variable(left) == "time"}
    against_time |= {left for left, right in pairs if _bare_variable(right) == "time"}
    other_uses = Counter(_bare_variable(node) for node in nodes if node not in against_time)
    return frozenset(name for name in candidates - {"time", *TAG_STATES} if not other_uses[name])


def _bare_variable(node: ast.AST) -> str | None:
    """Return the name of a node that is nothing but a variable."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
        return next(iter(_variables_in(node)), None)
    return None
