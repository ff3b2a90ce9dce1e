"""The only module that knows patsy, and the few private names of patsy's that we rely on."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import patsy
import patsy.builtins

from tagloss._arrays import Array
from tagloss._errors import FormulaError, TagLossError, listing, whole_number

Environment: TypeAlias = patsy.EvalEnvironment
# The caller's objects, by the names that a formula has for them.
Namespace: TypeAlias = Mapping[str, Any]
# The codes of the expressions that a term multiplies; none for the intercept.
Term: TypeAlias = tuple[str, ...]
# For each transform in an expression, such as ``center``, what it has learnt from the data.
Learnt: TypeAlias = Sequence[Mapping[str, Any]]

BUILT_IN = frozenset([*patsy.builtins.__all__, "offset"])
# What patsy's transforms learn from the data: the name in a saved fit, and patsy's own.
_SPLINE = {"knots": "_all_knots", "constraints": "_constraints"}
LEARNT = {
    patsy.center: {"sum": "_sum", "count": "_count"},
    patsy.standardize: {"count": "current_n", "mean": "current_mean", "squares": "current_M2"},
    patsy.bs: {"knots": "_all_knots", "degree": "_degree"},
    patsy.cr: _SPLINE,
    patsy.cc: _SPLINE,
    patsy.te: {"constraints": "_constraints"},
}
_LEARNT_BY_CLASS = {each.__patsy_stateful_transform__: names for each, names in LEARNT.items()}


def capture(eval_env: int | Namespace | Environment) -> Environment:
    """Return the names visible to the caller of the function that calls this one."""
    if isinstance(eval_env, Mapping):
        return patsy.EvalEnvironment([dict(eval_env)])
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    depth = whole_number("eval_env", eval_env, least=-1)
    # A call from R has no Python caller, and so no names.
    if depth == -1 or not _has_caller(depth + 2):
        return patsy.EvalEnvironment([])
    return patsy.EvalEnvironment.capture(depth, reference=2)


def _has_caller(levels: int) -> bool:
    """Say whether there is a frame so many levels above the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(levels + 1):
        if frame is not None:
            frame = frame.f_back
    return frame is not None


@lru_cache(maxsize=1024)
def terms_of(right: str) -> tuple[Term, ...]:
    """Read the right side of a formula."""
    terms = patsy.ModelDesc.from_formula(f"~ {right}").rhs_termlist
    return tuple(tuple(factor.code for factor in term.factors) for term in terms)


def linear_constraint(names: Sequence[str], given: object) -> tuple[Array, Array]:
    """Read hypotheses about named coefficients, as rows (hypotheses, names) and their values."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError) as error:
        raise TagLossError(
            f"Cannot read the constraint: {error}\nThe coefficients are {listing(names)}."
        ) from error
    return constraint.coefs, constraint.constants.ravel()


def _environment(namespace: Namespace) -> Environment:
    return patsy.EvalEnvironment([{"offset": patsy.builtins.I, **namespace}])


@dataclass(frozen=True)
class Program:
    """An expression's code, ready to run. `state` is patsy's memory of its transforms."""

    code: str
    state: dict[str, Any]
    namespace: Namespace | None

    @classmethod
    def compile(
        cls, code: str, namespace: Namespace | None, learnt: Learnt | None = None
    ) -> Program:
        """Make a program, with what its transforms have `learnt`. A name needs no namespace."""
        program = cls(code, {}, namespace)
        if namespace is not None:
            try:
                factor = patsy.EvalFactor(code)
                factor.memorize_passes_needed(program.state, _environment(namespace))
            except Exception as error:
                raise _restated(code, error) from error
        if learnt is not None:
            for transform, values in zip(program._transforms, learnt, strict=True):
                attributes = _LEARNT_BY_CLASS.get(type(transform), {})
                for name, value in values.items():
                    vars(transform)[attributes.get(name, name)] = value
        return program

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's own state refuses to be pickled.
        return Program.compile, (self.code, self.namespace, self.learnt())

    @property
    def _transforms(self) -> list[object]:
        return list(self.state.get("transforms", {}).values())

    @property
    def learns(self) -> bool:
        """Whether it learns from the data, as ``center`` does."""
        return bool(self._transforms)

    @property
    def knots(self) -> list[float]:
        """The knots of its splines."""
        return [knot for each in self._transforms for knot in getattr(each, "_all_knots", ())]

    def run(self, data: Mapping[str, object]) -> object:
        """Evaluate the code on some columns."""
        try:
            with np.errstate(all="ignore"):
                return patsy.EvalFactor(self.code).eval(self.state, data)
        except Exception as error:
            raise _restated(self.code, error) from error

    def learnt(self) -> list[dict[str, Any]]:
        """Return what each transform has learnt."""
        learnt = []
        for transform in self._transforms:
            attributes = _LEARNT_BY_CLASS.get(type(transform))
            if attributes is None:
                # The caller's own transform is kept whole.
                learnt.append(dict(vars(transform)))
            else:
                learnt.append({name: getattr(transform, own) for name, own in attributes.items()})
        return learnt


@dataclass(frozen=True)
class Subterm:
    """Some of a term's columns: the products of one column from each of some expressions.

    Attributes
    ----------
    term
        The name of the term.
    contrasts
        By each expression's code: its contrast matrix (levels, columns), or None for numbers.
    width
        The number of columns.
    """

    term: str
    contrasts: dict[str, Array | None]
    width: int


class LaidOut(NamedTuple):
    """A design's column names and subterms, and each expression's trained program and levels."""

    names: list[str]
    subterms: list[Subterm]
    expressions: dict[str, tuple[Program, tuple[object, ...] | None]]


class _FactorWithData(patsy.EvalFactor):
    """A patsy factor with its own data, so that a column cannot hide another term's function."""

    def __init__(self, code: str, data: Mapping[str, object]) -> None:
        super().__init__(code)
        self._data = data

    def memorize_chunk(self, state: object, which_pass: int, data: object) -> None:
        super().memorize_chunk(state, which_pass, self._data)

    def eval(self, state: object, data: object) -> object:
        return super().eval(state, self._data)


def lay_out(
    label: str,
    terms: Sequence[Term],
    data: Mapping[str, Mapping[str, object]],
    namespace: Namespace,
) -> LaidOut:
    """Have patsy choose the columns of some terms, and train their transforms.

    `data` has each expression's own columns, by its code. `label` names the formula in an error.
    """
    factors = {code: _FactorWithData(code, columns) for code, columns in data.items()}
    described = [patsy.Term([factors[code] for code in term]) for term in terms]
    try:
        with np.errstate(all="ignore"):
            (info,) = patsy.design_matrix_builders(
                [described], lambda: iter([{}]), _environment(namespace)
            )
    except Exception as error:
        raise _restated(label, error) from error
    subterms = []
    for term, parts in info.term_codings.items():
        for part in parts:
            contrasts = {factor.code: _contrast(part, factor) for factor in part.factors}
            subterms.append(Subterm(term.name(), contrasts, part.num_columns))
    expressions = {}
    for factor, learnt in info.factor_infos.items():
        program = Program(factor.code, learnt.state, namespace)
        expressions[factor.code] = (program, learnt.categories)
    return LaidOut(list(info.column_names), subterms, expressions)


def _contrast(part: patsy.SubtermInfo, factor: patsy.EvalFactor) -> Array | None:
    contrast = part.contrast_matrices.get(factor)
    return None if contrast is None else np.asarray(contrast.matrix, dtype=float)


def is_boxed(value: object) -> bool:
    """Say whether a value came from patsy's ``C()``."""
    return hasattr(value, "contrast")


def unbox(value: object) -> object:
    """Return the data inside patsy's ``C()``, and any other value as it is."""
    return vars(value)["data"] if is_boxed(value) else value


def _restated(code: str, error: Exception) -> FormulaError:
    """Turn what went wrong in a formula's code into our own error, with advice on common causes."""
    message = error.message if isinstance(error, patsy.PatsyError) else str(error)
    reason = message.partition("\n")[0].rstrip(".")
    if "outermost knots" in message:
        reason = (
            "a B-spline ends at the least and greatest values that were fitted. Stay inside them, "
            "or give it lower_bound= and upper_bound="
        )
    elif ".cat accessor" in reason:
        reason = "the code of a text level depends on the other rows. Make the column categorical"
    elif "NameError" in reason:
        reason += ". Write numpy's functions as in np.log(x), and a factor as C(x)"
    elif isinstance(error, TypeError):
        reason += ". A spline takes numbers, and not text"
    return FormulaError(f"Cannot evaluate '{code}': {reason}.")
