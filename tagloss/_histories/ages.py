"""The warning of a formula that jumps at an age which the occasions miss by a little."""

from __future__ import annotations

import ast
import operator
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import RecordWarning, warn
from tagloss._formulas.syntax import Formula

_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_STEP_FUNCTIONS = {"C", "floor", "ceil", "trunc", "int", "astype", "cut", "digitize", "isin"}
# An age within this share of an interval of some number was probably meant to be that number.
_NEAR = 0.15


def warn_of_near_ages(
    formulas: Iterable[Formula], ages: Array, times: Sequence[float], namespace: Mapping[str, Any]
) -> None:
    """Warn of a term that jumps at an age that some occasions miss by a little.

    Yearly surveys are seldom on the same date, and an age of 0.99 is not 1 to ``I(age >= 1)``.
    """
    if ages.dtype.kind != "f":
        return
    ages = np.unique(ages)
    interval = float(np.median(np.diff(times)))
    for formula in formulas:
        for code in formula.codes:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            if not any(map(_is_age, nodes)):
                continue
            missed = _missed_threshold(nodes, ages, _NEAR * interval, namespace)
            if missed is not None:
                age, threshold = missed
                fix = (
                    "Compare age with a number between two occasions, such as "
                    f"{threshold - interval / 2:.3g} or {threshold + interval / 2:.3g}."
                )
            elif _steps_at_whole_ages(nodes) and _nearly_whole(ages):
                age = ages[np.abs(ages - np.round(ages)).argmax()]
                threshold = round(age)
                fix = "Write np.round(age) for age, or give whole numbers as times=."
            else:
                continue
            warn(
                f"In '{formula}', some animals have an age of {age:.6g}, which {code} does not "
                f"take as {threshold:g}. {fix}",
                RecordWarning,
            )


def _is_age(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id == "age"


def _missed_threshold(
    nodes: Sequence[ast.AST], ages: Array, margin: float, namespace: Mapping[str, Any]
) -> tuple[float, float] | None:
    """Return an age and a number near it, which a comparison puts on different sides."""
    for node in nodes:
        if not isinstance(node, ast.Compare):
            continue
        sides = [node.left, *node.comparators]
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            compare = _COMPARISONS.get(type(sign))
            threshold = _number(right if _is_age(left) else left, namespace)
            if compare is None or not threshold or not (_is_age(left) or _is_age(right)):
                continue
            near = ages[np.abs(ages - threshold) < margin]
            answers = compare(near, threshold) if _is_age(left) else compare(threshold, near)
            missed = near[answers != compare(threshold, threshold)]
            if len(missed):
                return missed[0], threshold
    return None


def _number(node: ast.AST, namespace: Mapping[str, Any]) -> float | None:
    value = None
    if isinstance(node, ast.Constant):
        value = node.value
    elif isinstance(node, ast.Name):
        value = namespace.get(node.id)
    return float(value) if isinstance(value, Real) else None


def _steps_at_whole_ages(nodes: Sequence[ast.AST]) -> bool:
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    # A comparison is judged by its own threshold.
    if names & {"round", "rint", "around"} or any(isinstance(node, ast.Compare) for node in nodes):
        return False
    return bool(names & _STEP_FUNCTIONS) or any(isinstance(node, ast.FloorDiv) for node in nodes)


def _nearly_whole(ages: Array) -> bool:
    """Say whether every age is near a whole number, some not exactly, and only 0 is near 0."""
    errors = np.abs(ages - np.round(ages))
    return bool(0 < errors.max() < _NEAR and (np.round(ages[ages > 0]) > 0).all())
