"""One formula's design: learnt from the fitted rows, and evaluated on those or on new ones.

patsy lays the design out, and it is kept in a form that can be saved. `learn` refuses whatever
could not be carried to new rows.
"""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import mul
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._errors import FormulaError, RecordError, listing
from tagloss._formulas.adapter import Learnt, Namespace, Program, Subterm, is_boxed, lay_out, unbox
from tagloss._formulas.scope import is_library
from tagloss._formulas.syntax import Formula, is_offset, names_in, random_slope
from tagloss._limits import MAX_COEFFICIENTS

# A variable's values: numbers in an array, or text as categories.
Variable: TypeAlias = Array | pd.Categorical
# Variables by name. Each has one value for all rows (1,), a value for each row (rows,), or one for
# each quadrature node of each row (nodes, rows).
Values: TypeAlias = Mapping[str, Any]
# For a categorical column, its categories and whether they are ordered; None for any other.
ColumnType: TypeAlias = tuple[list[Any], bool] | None

_CONSTANT = np.ones(1)
# Transforms such as ``center`` learn from at most about this many animals.
_MOST_ANIMALS = 2_000_000
_QUOTED_NAME = r"""Q\(("[^"]*"|'[^']*')\)"""
# Such as ``sex``, ``Q("body length")`` or ``C(sex, Sum)``.
_NAME_OR_FACTOR = re.compile(rf"\w+|{_QUOTED_NAME}|C\((\w+|{_QUOTED_NAME})(, (?P<options>.*))?\)")


@dataclass(frozen=True)
class Expression:
    """One piece of code in a formula, such as ``sex`` or ``np.log(x)``. patsy calls it a factor.

    Its methods take variables with a value for each row.

    Attributes
    ----------
    code, program
        The code as text, and ready to run.
    variables
        The columns and supplied variables that it uses.
    levels
        Its levels, or None if it gives numbers.
    types
        Text is kept as categories, and this says how to give the code its columns as the caller
        had them.
    witness
        If it runs the caller's own code: some rows, and the value that they gave in the fit.
    """

    code: str
    variables: tuple[str, ...]
    program: Program
    levels: tuple[Any, ...] | None = None
    types: Mapping[str, ColumnType] = field(default_factory=dict)
    fitted_sample: tuple[Values, Array] | None = None

    @classmethod
    def prepare(
        cls,
        code: str,
        variables: Container[str],
        namespace: Namespace,
        learnt: Learnt | None = None,
    ) -> Expression:
        """Make an expression. Its transforms have yet to learn, unless `learnt` is given."""
        used = tuple(name for name in names_in(code).values if name in variables)
        is_name = used == (code,)
        return cls(code, used, Program.compile(code, None if is_name else namespace, learnt))

    @property
    def is_name(self) -> bool:
        """Whether it is just a variable."""
        return self.variables == (self.code,)

    @property
    def only_names(self) -> bool:
        """Whether the code does no more than name a variable, or call it a factor."""
        match = _NAME_OR_FACTOR.fullmatch(self.code)
        if match is None:
            return False
        words_in_options = re.findall(r"\w+", match["options"] or "")
        return set(words_in_options).isdisjoint(self.variables)

    def data(self, values: Values) -> dict[str, pd.Series]:
        """Return the columns that the code sees."""
        data = {}
        for name in self.variables:
            column = values[name]
            column_type = self.types.get(name)
            if column_type:
                categories, ordered = column_type
                column = pd.Categorical(column).set_categories(categories, ordered=ordered)
            elif name in self.types and isinstance(column, pd.Categorical):
                column = column.categories.take(column.codes)
            data[name] = pd.Series(column, name=name, copy=False)
        return data

    def raw(self, values: Values) -> object:
        """Return what the code gives, which has one value, or one row of numbers, for each row."""
        if self.is_name:
            return values[self.code]
        result = self.program.run(self.data(values))
        rows = max([len(values[name]) for name in self.variables], default=1)
        if not _is_column(unbox(result), rows):
            raise FormulaError(
                f"'{self.code}' does not give one value for each row, as a real number or a "
                "label. Make it a column of the data."
            )
        return result

    def check_unchanged(self) -> None:
        """Refuse to go on if the caller's code gives other values than it gave in the fit."""
        if self.fitted_sample is None:
            return
        rows, in_fit = self.fitted_sample
        if not np.allclose(self.evaluate(rows), in_fit, rtol=1e-12, atol=0, equal_nan=True):
            raise FormulaError(
                f"'{self.code}' has changed since the model was made: something that it reads has "
                "another value now. Put that back, or make the model again."
            )

    def level_codes(self, values: Values) -> Array:
        """Return the place of each row's level (rows,), or -1 where the fit did not see it."""
        codes, distinct = _factorize(self.raw(values))
        place_of = {level: place for place, level in enumerate(self.levels or ())}
        places = [place_of.get(level, -1) for level in distinct]
        # A missing value has the code -1, and so takes the last entry.
        return np.array([*places, -1])[codes]

    def evaluate(self, values: Values) -> Array:
        """Return the codes of its levels (rows,), or else its numbers (columns, rows)."""
        if self.levels is None:
            return np.atleast_2d(self._numbers(values).T)
        codes = self.level_codes(values)
        if (codes < 0).any():
            unseen = pd.unique(np.asarray(unbox(self.raw(values)), dtype=object)[codes < 0])
            raise RecordError(
                f"{self.code} is {listing(unseen, 5)} in some rows, and the fit knows only the "
                f"levels {listing(self.levels)}."
            )
        return codes

    def _numbers(self, values: Values) -> Array:
        raw = self.raw(values)
        try:
            numbers = np.asarray(raw, dtype=float)
        except (TypeError, ValueError) as error:
            raise RecordError(f"{self.code} was a number in the fit; give numbers.") from error
        if "time" in self.variables and np.isnan(numbers).any():
            # The age of an event that never came is infinite, and 0 times that must be 0.
            finite = dict(values)
            for name in self.variables:
                if values[name].dtype == float:
                    finite[name] = np.clip(values[name], -1e100, 1e100)
            limit = np.asarray(self.raw(finite), dtype=float)
            numbers = np.where(np.isnan(numbers) & (limit == 0), 0.0, numbers)
        return numbers


def _is_column(value: object, rows: int) -> bool:
    """Say whether a value is so many numbers, labels or rows of numbers."""
    if isinstance(value, pd.Series):
        value = value.values
    if isinstance(value, pd.api.extensions.ExtensionArray):
        # Such as categories, which would be slow to write out.
        return len(value) == rows
    try:
        array = np.asarray(value)
        if array.dtype == object:
            # This fails on what cannot be a label, such as a list.
            set(array)
    except (TypeError, ValueError):
        return False
    if array.ndim < 2:
        return array.size == rows and array.dtype.kind != "c"
    return array.ndim == 2 and len(array) == rows and array.size > 0 and array.dtype.kind in "iuf"


def _factorize(value: object) -> tuple[Array, list[object]]:
    """Return a code for each row, and the distinct values that the codes stand for."""
    data = unbox(value)
    if isinstance(data, pd.Series):
        data = data.array
    if isinstance(data, pd.Categorical):
        return data.codes, data.categories.tolist()
    codes, distinct = pd.factorize(np.atleast_1d(np.asarray(data)))
    return codes, distinct.tolist()


@dataclass(frozen=True)
class Design:
    """The columns of one formula.

    Attributes
    ----------
    names
        The name of each column.
    factors
        Its expressions, by their code.
    pieces
        Its subterms, which give the columns in order.
    offsets
        The codes of the expressions whose coefficient is 1.
    """

    names: list[str]
    expressions: dict[str, Expression]
    subterms: list[Subterm]
    offsets: list[str] = field(default_factory=list)

    @cached_property
    def variables(self) -> list[str]:
        """The columns and supplied variables that the formula uses."""
        names = (name for expression in self.expressions.values() for name in expression.variables)
        return list(dict.fromkeys(names))

    @cached_property
    def column_subterms(self) -> list[Subterm]:
        """The subterm behind each column."""
        return [subterm for subterm in self.subterms for _ in range(subterm.width)]

    def uses(self, variable: str | None) -> Array:
        """Mark the columns (columns,) that depend on a variable."""
        codes = {code for code, each in self.expressions.items() if variable in each.variables}
        marks = [not codes.isdisjoint(subterm.contrasts) for subterm in self.column_subterms]
        return np.array(marks, dtype=bool)

    def columns(self, values: Values) -> Iterator[Array]:
        """Yield each column, in the shape to which its own variables broadcast."""
        evaluated = {}
        for code, expression in self.expressions.items():
            if code not in self.offsets:
                evaluated[code] = _evaluate_broadcast(expression, values)
        for subterm in self.subterms:
            yield from _columns_of(subterm, evaluated)

    def offset(self, values: Values) -> Array | float:
        """Return the sum of the offsets, shaped as a column is; 0 if there are none."""
        return sum(_evaluate_broadcast(self.expressions[code], values)[0] for code in self.offsets)


def _columns_of(subterm: Subterm, evaluated: Mapping[str, Array]) -> Iterator[Array]:
    """Yield every product of one column from each of a subterm's expressions."""
    # As in patsy, the first expression varies fastest.
    contrasts = list(subterm.contrasts.items())[::-1]
    choices = []
    for code, contrast in contrasts:
        choices.append(range(len(evaluated[code]) if contrast is None else contrast.shape[1]))
    for choice in itertools.product(*choices):
        parts = [
            evaluated[code][column] if contrast is None else contrast[:, column][evaluated[code]]
            for (code, contrast), column in zip(contrasts, choice, strict=True)
        ]
        yield _product(parts)


def _product(columns: Sequence[Array]) -> Array:
    if len(columns) < 2:
        return columns[0] if columns else _CONSTANT
    # A column that is not finite is refused later, by name.
    with np.errstate(all="ignore"):
        return reduce(mul, columns)


def _evaluate_broadcast(expression: Expression, values: Values) -> Array:
    """Evaluate an expression, with its rows in the shape to which its variables broadcast."""
    expression.check_unchanged()
    shape = np.broadcast_shapes((1,), *(values[name].shape for name in expression.variables))
    flat = {name: _flattened(values[name], shape) for name in expression.variables}
    result = expression.evaluate(flat)
    return result.reshape(result.shape[:-1] + shape)


def _flattened(column: Variable, shape: tuple[int, ...]) -> Variable:
    """Broadcast a variable to a shape, and lay it along one axis."""
    if column.shape == shape:
        return column.ravel() if len(shape) > 1 else column
    # Categories cannot be broadcast, but their places can.
    return column[np.broadcast_to(np.arange(len(column)), shape).ravel()]


# Learning a design from rows


def learn(
    formula: Formula,
    values: Values,
    animals: Array,
    namespace: Namespace,
    types: Mapping[str, ColumnType],
) -> Design:
    """Lay out a formula's columns.

    Parameters
    ----------
    formula
    values
        The variables, each (rows,).
    animals : (rows,)
        The number of animals in each row.
    namespace
        The caller's objects that the formula uses.
    types
        Describes the columns that the caller gave as categoricals.
    """
    if formula.terms == [()]:
        return Design(["Intercept"], {}, [Subterm("Intercept", {}, 1)])
    values = {name: _without_unused_levels(column) for name, column in values.items()}
    expressions = {code: _prepare(code, values, namespace, types) for code in formula.codes}
    _check_width(formula, expressions, values, namespace, len(animals))

    rows = _training_rows(list(expressions.values()), animals)
    training = {name: column[rows] for name, column in values.items()}
    data = {code: expression.data(training) for code, expression in expressions.items()}
    laid_out = lay_out(str(formula), formula.terms, data, namespace)
    for code, (program, levels) in laid_out.expressions.items():
        trained = replace(expressions[code], program=program, levels=levels)
        expressions[code] = _checked_row_by_row(trained, values, namespace)

    # The caller's own function called offset is an ordinary one.
    offsets = [] if "offset" in namespace else _offsets(formula, laid_out.subterms)
    names = [name for name in laid_out.names if name not in offsets]
    subterms = [subterm for subterm in laid_out.subterms if subterm.term not in offsets]
    if not names:
        raise FormulaError(
            f"The formula '{formula}' has no terms. Write '{formula.name} ~ 1' for one value, or "
            "hold the parameter with fixed=."
        )
    if formula.from_array:
        names = [expressions[name].variables[0] if name in expressions else name for name in names]
    return Design(names, expressions, subterms, offsets)


def _without_unused_levels(column: Variable) -> Variable:
    if not isinstance(column, pd.Categorical):
        return column
    used = np.bincount(column.codes, minlength=len(column.categories)) > 0
    return column if used.all() else column.set_categories(column.categories[used])


def _prepare(
    code: str, values: Values, namespace: Namespace, types: Mapping[str, ColumnType]
) -> Expression:
    """Make an expression that sees its columns as the caller had them."""
    expression = Expression.prepare(code, values, namespace)
    if expression.only_names:
        return expression
    text = [name for name in expression.variables if isinstance(values[name], pd.Categorical)]
    expression = replace(expression, types={name: types.get(name) for name in text})
    outermost = ast.parse(code, mode="eval").body
    if isinstance(outermost, ast.BinOp) and isinstance(outermost.op, ast.BitOr):
        # patsy would fit the bitwise "or" of two numbers.
        for side in (outermost.left, outermost.right):
            value = Program.compile(ast.unparse(side), namespace).run(expression.data(values))
            if np.asarray(value).dtype != bool:
                raise random_slope(f"'({code})'")
    return expression


def _training_rows(expressions: Sequence[Expression], animals: Array) -> Array | slice:
    """Choose the rows that patsy learns from."""
    if all(expression.is_name for expression in expressions):
        # Text brings its levels as categories, so one row says all.
        return slice(1)
    if any(expression.program.learns for expression in expressions) and (animals != 1).any():
        # Means and knots must not depend on how the animals were grouped into rows.
        repeats = np.ceil(animals * min(1, _MOST_ANIMALS / animals.sum())).astype(int)
        return np.repeat(np.arange(len(animals)), repeats)
    return slice(None)


def _offsets(formula: Formula, subterms: Sequence[Subterm]) -> list[str]:
    """Return the codes of a formula's offsets, which must be added terms of one number a row."""
    offsets = [code for code in formula.codes if is_offset(code)]
    others = [code for code in formula.codes if code not in offsets]
    nested = any("offset" in names_in(code).called for code in others)
    if nested or re.search(r"-\s*offset\(", formula.right):
        raise FormulaError(
            f"In '{formula}', offset() must be a term of its own, added with +. Put any arithmetic "
            "inside it, as in offset(-2 * x)."
        )
    for subterm in subterms:
        for code in set(offsets).intersection(subterm.contrasts):
            alone = len(subterm.contrasts) == 1
            if not (alone and subterm.contrasts[code] is None and subterm.width == 1):
                raise FormulaError(
                    f"In '{formula}', an offset must be one number a row, on its own."
                )
    return offsets


def _check_width(
    formula: Formula,
    expressions: Mapping[str, Expression],
    values: Values,
    namespace: Namespace,
    rows: int,
) -> None:
    """Refuse a design that is too wide before patsy builds its contrast matrices."""
    widths: dict[str, float] = {}
    for code, expression in expressions.items():
        if expression.program.learns:
            widths[code] = _spline_columns(ast.parse(code, mode="eval"), namespace)
            check_size(min(widths[code], MAX_COEFFICIENTS) * rows, f"'{code}'")
            continue
        value = expression.raw(values)
        widths[code] = _most_columns(value)
        if expression.is_name and isinstance(value, pd.Categorical) and widths[code] > 10:
            _check_not_numbers(code, value)
    for term in formula.terms:
        width = math.prod(widths[code] for code in term)
        if width > MAX_COEFFICIENTS:
            raise FormulaError(
                f"The term '{':'.join(term)}' in '{formula}' needs about {width:,.0f} "
                f"coefficients, and the limit is {MAX_COEFFICIENTS}. An id does not belong in a "
                'formula: for groups of animals, write (1 | group) or use cov_type="cluster".'
            )


def _most_columns(value: object) -> int:
    """Return the most design columns that an expression with this value can give."""
    dtype = getattr(value, "dtype", np.dtype(float))
    if is_boxed(value) or getattr(dtype, "kind", "f") not in "iuf":
        return len(_factorize(value)[1])
    shape = np.asarray(value).shape
    return shape[1] if len(shape) == 2 else 1


def _spline_columns(node: ast.AST, namespace: Namespace) -> float:
    """Return about how many columns the splines in some code ask for, without building them."""
    widths = [_spline_columns(child, namespace) for child in ast.iter_child_nodes(node)]
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return max(widths, default=1)
    if node.func.id == "te":
        return math.prod(widths)
    if node.func.id in ("bs", "cr", "cc"):
        by_keyword = [each.value for each in node.keywords if each.arg in ("df", "knots", "degree")]
        for argument in [*node.args[1:], *by_keyword]:
            try:
                value: Any = Program.compile(ast.unparse(argument), namespace).run({})
                widths.append(len(value) if np.ndim(value) else float(value or 1))
            except (TypeError, ValueError):
                # It needs the data, or is no size.
                continue
    return max(widths, default=1)


def _check_not_numbers(name: str, column: pd.Categorical) -> None:
    """Refuse text that is mostly numbers."""
    levels = pd.Series(column.categories[:1000], dtype=object)
    numbers = pd.to_numeric(levels.astype(str).str.replace(",", "."), errors="coerce")
    if any(isinstance(level, str) for level in levels) and numbers.notna().mean() > 0.7:
        others = levels[numbers.isna()].tolist()[:5]
        raise RecordError(
            f"Column {name!r} holds numbers as text{f', and {others}' if others else ''}, so each "
            f"value would be a group. Convert it with pd.to_numeric, or write C({name}) for groups."
        )


def _checked_row_by_row(expression: Expression, values: Values, namespace: Namespace) -> Expression:
    """Refuse code such as ``x - x.mean()``, which would mean something else on other rows.

    Return the expression, with a witness if it runs the caller's own code.
    """
    if expression.is_name or not expression.variables:
        return expression
    # Such code shows itself where its input or its output is greatest or least.
    extreme_rows = []
    for name in expression.variables:
        column = values[name]
        numbers = column.codes if isinstance(column, pd.Categorical) else column
        extreme_rows += [numbers.argmin(), numbers.argmax()]
    count = len(values[expression.variables[0]])
    sample = np.union1d(np.linspace(0, count - 1, 200).astype(int), extreme_rows)
    if not _same_alone(expression, values, sample, extreme_rows):
        raise FormulaError(
            f"'{expression.code}' gives a row a value that depends on the other rows, so it cannot "
            "be carried to new animals. Use center() or standardize(), or make it a column."
        )

    names = names_in(expression.code)
    callers = [namespace[name] for name in (*names.values, *names.called) if name in namespace]
    if all(is_library(each) or np.isscalar(each) for each in callers):
        return expression
    rows = {name: values[name][sample] for name in expression.variables}
    return replace(expression, fitted_sample=(rows, expression.evaluate(rows)))


def _same_alone(
    expression: Expression, values: Values, sample: Array, extreme_rows: Sequence[int]
) -> bool:
    """Say whether some telling rows of a sorted `sample` have the same value alone as together."""

    def value_on(rows: Array) -> Array:
        # New animals bring only their own levels.
        part = {name: _without_unused_levels(values[name][rows]) for name in expression.variables}
        return np.atleast_2d(expression.evaluate(part))

    try:
        together = value_on(sample)
        places = {together[0].argmin(), together[0].argmax(), len(sample) // 2}
        places.update(np.searchsorted(sample, extreme_rows))
        return all(
            np.allclose(value_on(sample[[place]])[:, 0], together[:, place], equal_nan=True)
            for place in places
        )
    except ValueError:
        return False
