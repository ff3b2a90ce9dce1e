"""What the names in formulas stand for: the data's columns first, then the caller's variables.

A model keeps its own copies of the caller's objects, so that a later change to them cannot change
a fit.
"""

from __future__ import annotations

import builtins
import contextlib
import copy
import keyword
import re
import sysconfig
from collections.abc import Iterable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tagloss._errors import FormulaError, listing
from tagloss._formulas.adapter import BUILT_IN, Environment, Namespace
from tagloss._formulas.syntax import Formula, names_in
from tagloss._tables.columns import match_column

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_T = TypeVar("_T")


def check_quoted(formulas: Iterable[Formula], data: pd.DataFrame) -> None:
    """Refuse a column's name that Python would read as something else."""
    names = data.columns.tolist()
    for formula in formulas:
        unquoted = re.sub(r"""\"[^"]*"|'[^']*'""", "", formula.right)
        for name in names:
            if not isinstance(name, str) or name not in unquoted:
                continue
            if name.isidentifier() and not keyword.iskeyword(name):
                continue
            stands_alone = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted)
            has_a_letter = re.search(r"[^\W\d]", name)
            if stands_alone and has_a_letter and not _is_code(name, data):
                raise FormulaError(
                    f"The formula '{formula}' uses the column {name!r}, whose name is not a plain "
                    f'word. Write it as Q("{name}"), or rename it.'
                )


def _is_code(name: str, data: pd.DataFrame) -> bool:
    """Say whether a column is named after terms that work as they stand, as ``np.log(x)`` is."""
    # ``fork.length`` and ``length-weight`` are names, whatever Python would make of them.
    if re.search(r"^[\w.]+$|-", name):
        return False
    formula = Formula("", name)
    try:
        variables = formula.variables
        called = {function for code in formula.codes for function in names_in(code).called}
    except FormulaError:
        return False
    if not variables or not called.isdisjoint(data.columns):
        return False
    return all(variable in data.columns or variable == "np" for variable in variables)


def look_up(
    formulas: Iterable[Formula],
    data: pd.DataFrame,
    environment: Environment,
    supplied: Iterable[str],
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the columns, and copies of the caller's objects, that formulas use.

    `supplied` lists the variables that the model provides.
    """
    columns: dict[str, pd.Series] = {}
    namespace: dict[str, Any] = {}
    visible = environment.namespace
    supplied = set(supplied)
    for formula in formulas:
        namespace |= _functions(formula, visible)
        for name in formula.variables:
            if name in supplied:
                continue
            is_term = name in formula.codes or name == formula.group
            column = _column(name, data, visible, is_term=is_term)
            if column is not None:
                _check_not_dates(formula, name, column)
                columns[name] = column
            elif not is_term and (name in visible or name == "np"):
                namespace[name] = visible.get(name, np)
            elif is_term or not _built_in(name):
                raise _unknown(formula, name, data, in_scope=name in visible)
        _check_terms(formula, {*columns, *supplied}, data)
    return columns, {name: own_copy(value) for name, value in namespace.items()}


def _functions(formula: Formula, visible: Namespace) -> dict[str, Any]:
    """Return the caller's objects that a formula calls. A mere variable ``C`` hides nothing."""
    found = {}
    for code in formula.codes:
        for name in names_in(code).called:
            if name in visible and (callable(visible[name]) or not _built_in(name)):
                found[name] = visible[name]
    return found


def _column(
    name: str, data: pd.DataFrame, visible: Namespace, *, is_term: bool
) -> pd.Series | None:
    """Return a name's value for each row, from the data or else from the caller's variables."""
    match = match_column(data.columns, name)
    # Inside code, ``np`` is the module although the data have a column ``NP``.
    is_tool = name in BUILT_IN or name == "np" or isinstance(visible.get(name), ModuleType)
    if match is not None and (match == name or is_term or not is_tool):
        return data[match]
    if name in visible and _has_a_value_a_row(visible[name], name, data):
        return pd.Series(visible[name], name=name).set_axis(data.index)
    return None


def _has_a_value_a_row(value: object, name: str, data: pd.DataFrame) -> bool:
    if not isinstance(value, list | np.ndarray | pd.Series | pd.Categorical | pd.DataFrame):
        return False
    if np.shape(value)[:1] != (len(data),):
        return False
    if np.ndim(value) > 1 or (isinstance(value, pd.Series) and not value.index.equals(data.index)):
        raise FormulaError(
            f"The formula uses {name!r}, whose rows cannot be matched with the records. Add what "
            "you need from it to the data as columns, and name those."
        )
    return True


def _built_in(name: str) -> bool:
    return name in BUILT_IN or hasattr(builtins, name)


def _check_not_dates(formula: Formula, name: str, column: pd.Series) -> None:
    if name in formula.codes and column.dtype.kind in "mM":
        raise FormulaError(
            f"The formula '{formula}' uses {name!r}, which holds dates or durations. Make "
            f"a column of numbers from it, or write C({name}) for a level for each value."
        )


def _unknown(formula: Formula, name: str, data: pd.DataFrame, *, in_scope: bool) -> FormulaError:
    problem = "neither a column nor a variable in scope"
    if in_scope:
        problem = (
            "not a column. Your variable of that name does not have a value for each row, so it is "
            "no term"
        )
    message = (
        f"The formula '{formula}' uses {name!r}, which is {problem}. The columns are "
        f"{listing(data.columns)}."
    )
    if name == "age":
        message += " Tag age in years belongs to AnnualRetention (tlf.annual)."
    return FormulaError(message)


def _check_terms(formula: Formula, variables: set[str], data: pd.DataFrame) -> None:
    for code in formula.codes:
        values, called = names_in(code)
        used = variables.intersection(values)
        if values and not used:
            raise FormulaError(
                f"'{code}' in '{formula}' uses no column, so it does not give one value for each "
                f"row. Make it a column of the data; the columns are {listing(data.columns)}."
            )
        if clash := used.intersection(called):
            raise FormulaError(
                f"'{code}' uses {listing(clash)} as a function too. Rename the column."
            )
    if "Intercept" in formula.codes:
        raise FormulaError(
            f"'{formula}' uses a column called 'Intercept', which is the name of the formula's own "
            'constant. Write Q("Intercept"), or rename the column.'
        )


# Copies of the caller's objects


def is_library(value: object) -> bool:
    """Say whether a module or a function is installed code, which is taken not to change."""
    if isinstance(value, FunctionType):
        return value.__code__.co_filename.startswith(_LIBRARY_FOLDERS)
    if isinstance(value, ModuleType):
        return str(getattr(value, "__file__", "")).startswith(_LIBRARY_FOLDERS)
    return False


def own_copy(value: _T, copies: dict[int, Any] | None = None) -> _T:
    """Return a deep copy, in which the caller's functions keep the variables that they read.

    `copies` holds the functions copied so far, by their id, since functions can call each other.
    """
    if copies is None:
        copies = {}
    if isinstance(value, ModuleType | type) or is_library(value):
        return value
    if isinstance(value, FunctionType):
        if id(value) not in copies:
            _copy_function(value, copies)
        return copies[id(value)]
    try:
        copied = copy.deepcopy(value)
    except Exception:
        # What cannot be copied, such as an open file, is shared.
        return value
    if copied is not value and hasattr(copied, "__dict__"):
        _copy_class_members(copied, copies)
    return copied


def _copy_class_members(instance: object, copies: dict[int, Any]) -> None:
    """Give an instance its own copy of what the caller wrote in its class."""
    members = vars(type(instance))
    methods = [member for member in members.values() if isinstance(member, FunctionType)]
    if type(instance).__module__.split(".")[0] == "tagloss" or all(map(is_library, methods)):
        return
    for name, member in members.items():
        if name.startswith("__") or name in vars(instance):
            continue
        if isinstance(member, FunctionType):
            method = own_copy(member, copies)
            if method is not member:
                vars(instance)[name] = MethodType(method, instance)
        elif isinstance(member, int | float | list | dict | tuple):
            vars(instance)[name] = own_copy(member, copies)


def _copy_function(function: FunctionType, copies: dict[int, Any]) -> None:
    """Put in `copies` a function with its own copies of its globals, closure and defaults."""
    old_globals = function.__globals__
    new_globals: dict[str, Any] = {
        name: old_globals[name] for name in ("__builtins__", "__name__") if name in old_globals
    }
    old_cells = function.__closure__ or ()
    new_cells = tuple(CellType() for _ in old_cells)
    copied = FunctionType(function.__code__, new_globals, closure=new_cells)
    # It is listed before it is filled, in case it calls itself.
    copies[id(function)] = copied
    copied.__defaults__ = own_copy(function.__defaults__)
    copied.__kwdefaults__ = own_copy(function.__kwdefaults__)
    vars(copied).update(vars(function))

    read = []
    for name in set(_global_names(function.__code__)).intersection(old_globals):
        new_globals[name] = own_copy(old_globals[name], copies)
        read.append((old_globals[name], new_globals[name]))
    for old_cell, new_cell in zip(old_cells, new_cells, strict=True):
        # A cell can still be empty.
        with contextlib.suppress(ValueError):
            new_cell.cell_contents = own_copy(old_cell.cell_contents, copies)
            read.append((old_cell.cell_contents, new_cell.cell_contents))

    # A module's function that reads no data stays itself, so that it is saved by its name.
    importable = function.__module__ != "__main__" and "<" not in function.__qualname__
    reads_only_code = all(
        old is new and (callable(old) or isinstance(old, ModuleType)) for old, new in read
    )
    if importable and reads_only_code:
        copies[id(function)] = function


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the names that some code, or any code inside it, may look up among its globals."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
