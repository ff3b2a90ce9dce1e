"""The class that a term such as ``I(length > 60)`` puts a row in, in words.

Any code may make classes, so their limits are found by running it on numbers around the row's own.
A class that is not one range of one variable is described by its code.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._formulas.design import Expression, Values

# For each comparison, how to write it where it holds and where it does not.
_SIGNS = {
    ast.Gt: (">", "<="),
    ast.GtE: (">=", "<"),
    ast.Lt: ("<", ">="),
    ast.LtE: ("<=", ">"),
    ast.Eq: ("=", "!="),
    ast.NotEq: ("!=", "="),
}
# The distances from a row's own value at which a class is tried: whole numbers, and all scales.
_DISTANCES = np.union1d(np.arange(1, 101), np.geomspace(1e-6, 1e9, 300))
_DECIMALS = 8


@dataclass(frozen=True)
class Range:
    """The values of one variable that share a class. An end may be infinite."""

    low: float
    high: float
    includes_low: bool
    includes_high: bool

    def in_words(self, name: str, length: float = 1.0) -> str:
        """Write the range, as in ``40 < length <= 60``, with its ends divided by `length`."""
        digits = 7 if length == 1 else 4
        low = f"{self.low / length:.{digits}g}"
        high = f"{self.high / length:.{digits}g}"
        if self.low == self.high:
            return f"{name} = {low}"
        if np.isinf(self.low) and np.isinf(self.high):
            return f"any {name}"
        if np.isinf(self.high):
            return f"{name} {'>=' if self.includes_low else '>'} {low}"
        up_to = f"{name} {'<=' if self.includes_high else '<'} {high}"
        if np.isinf(self.low):
            return up_to
        return f"{low} {'<=' if self.includes_low else '<'} {up_to}"


def level_of(term: Expression, row: Values) -> object:
    """Return a term's level, in a `row` whose variables are each (1,)."""
    return (term.levels or ())[term.evaluate(row)[0]]


def range_of_class(
    terms: Sequence[Expression], row: Values, name: str, others: Array
) -> Range | None:
    """Return the range over which one variable can move without changing the level of any term.

    Parameters
    ----------
    terms
        Expressions with levels.
    row
        Their variables, each (1,).
    name
        The variable that moves.
    others
        Its values in other rows. They reveal a class with gaps, as that of ``isin`` has.

    Returns
    -------
    Range or None
        None if the class is not one range.
    """
    member = float(row[name][0])

    def in_class(values: Array) -> Array:
        rows = {key: column[np.zeros(len(values), dtype=int)] for key, column in row.items()}
        rows[name] = values
        same = [term.level_codes(rows) == term.level_codes(row) for term in terms]
        return np.all(same, axis=0)

    def end(inside: float, outside: float) -> float:
        for _ in range(8):
            between = np.linspace(inside, outside, 100)
            first_outside = in_class(between).argmin()
            inside, outside = between[first_outside - 1 : first_outside + 1]
        # Adding 0 turns -0 into 0.
        return round(inside, _DECIMALS) + 0.0

    around = member + np.concatenate([-_DISTANCES, [0], _DISTANCES])
    tried = np.unique(np.concatenate([around, others, _numbers_in(terms)]))
    tried = tried[np.isfinite(tried)]
    try:
        places = np.flatnonzero(in_class(tried))
        if not len(places) or (np.diff(places) > 1).any():
            return None
        first = places[0]
        last = places[-1]
        low = end(tried[first], tried[first - 1]) if first > 0 else -np.inf
        high = end(tried[last], tried[last + 1]) if last < len(tried) - 1 else np.inf
        ends = np.nan_to_num([low, high], posinf=member, neginf=member)
        includes_low, includes_high = in_class(ends)
    except TagLossError:
        # The code takes only some numbers, such as whole ones.
        return None
    if low == high and any(_is_flag(level_of(term, row)) for term in terms):
        # One value of a list, whose other values may not have been tried.
        return None
    return Range(low, high, includes_low, includes_high)


def _numbers_in(terms: Sequence[Expression]) -> list[float]:
    numbers = []
    for term in terms:
        for node in ast.walk(ast.parse(term.code, mode="eval")):
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
                numbers.append(float(node.value))
    return numbers


def _is_flag(level: object) -> bool:
    return isinstance(level, bool | np.bool_)


def condition_of_class(term: Expression, row: Values) -> str:
    """Write a row's class from the term's own code, as in ``year not in [1984, 1986]``."""
    node = ast.parse(term.code, mode="eval").body
    while isinstance(node, ast.Call) and ast.unparse(node.func) in ("I", "C") and node.args:
        node = node.args[0]
    code = ast.unparse(node)
    level = level_of(term, row)
    if not _is_flag(level):
        return f"{code} = {level:g}" if isinstance(level, float) else f"{code} = {level}"
    if isinstance(node, ast.Compare) and type(node.ops[0]) in _SIGNS:
        holds, fails = _SIGNS[type(node.ops[0])]
        sign = holds if level else fails
        return f"{ast.unparse(node.left)} {sign} {ast.unparse(node.comparators[0])}"
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        # As in year.isin(late), and np.isin(year, late).
        operands = [node.func.value, *node.args]
        if node.func.attr == "isin" and not node.keywords:
            sign = "in" if level else "not in"
            return f"{ast.unparse(operands[-2])} {sign} {ast.unparse(operands[-1])}"
    return code if level else f"not ({code})"
