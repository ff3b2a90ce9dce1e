"""From a table and the names of its columns to a model's constructor.

Each model spells out its own signature, for ``help`` and for editors, and hands its arguments to
`model_from_table`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tagloss._design.model_data import Setup
from tagloss._design.specification import Specification
from tagloss._errors import FormulaError, listing, warn
from tagloss._formulas.adapter import Environment
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import select
from tagloss._models.wrong_calls import Unsupported
from tagloss._results.view import setup_of
from tagloss._tables import columns as _columns

Model = TypeVar("Model")
NO_TIMES_OF_LOSS = "its times are of recapture and not of loss, so use tlf.conditional"


def model_from_table(arguments: Mapping[str, Any], environment: Environment) -> Any:
    """Call a constructor with the ``locals()`` of its ``from_formula``, the names made columns."""
    options = dict(arguments)
    construct = dropping(options.pop("cls"), options.pop("drop_cols"))
    table = select(options.pop("data"), options.pop("subset"))
    keywords = options.pop("keywords")
    columns = _take_columns(table, options)
    options["formula"] = options["formula"] or ""
    options["eval_env"] = environment
    if options.get("trials") is None:
        # A subclass's constructor need not know of an option that is not used.
        options.pop("trials", None)
    return construct(endog=columns.pop("recaptured"), exog=table, **columns, **options, **keywords)


def _take_columns(table: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """Remove the names of columns from `options`, and return the columns.

    A role without a column is left out, so that a subclass's constructor need not know of it.
    """
    names = {role: options.pop(role) for role in _columns.ROLES}
    columns: dict[str, Any] = {}
    if names["time"] is None:
        # A study of one period, whether or not the table has times.
        columns["time"] = names.pop("time")
    columns |= _columns.role_columns(table, **names)

    animal = options.pop("animal")
    if animal is not None and animal is not False:
        columns["animal"] = _columns.get_column(table, animal, "animal")
    exact = options.pop("exact", None)
    if isinstance(exact, bool | np.bool_):
        if exact:
            columns["exact"] = True
    elif exact is not None:
        columns["exact"] = _columns.get_column(table, exact, "exact")
    return columns


def refuse_keywords(kind: type, keywords: Mapping[str, object], **reasons: str) -> None:
    """Refuse an argument that other models take, with the reason why this one does not."""
    refused = sorted(set(reasons) & set(keywords))
    if refused:
        name = refused[0]
        raise Unsupported(f"{name}= is not supported by {kind.__name__}: {reasons[name]}.")


def dropping(kind: Callable[..., Model], drop_cols: Collection[str] | None) -> Callable[..., Model]:
    """Return a constructor that leaves some columns out of the designs."""
    if drop_cols is None or not len(drop_cols):
        return kind
    names = {drop_cols} if isinstance(drop_cols, str) else set(drop_cols)

    def construct(*arrays: object, formula: Formulas, **arguments: object) -> Model:
        # Only the full model can tell which terms the columns belong to.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            full = setup_of(kind(*arrays, formula=formula, **arguments))
        formulas, dropped = _formulas_without(full, names)
        model = kind(*arrays, formula=formulas if dropped else formula, **arguments)
        if set(setup_of(model).spec.names) != set(full.spec.names) - dropped:
            raise FormulaError(
                f"No formula gives these designs without {listing(sorted(dropped))}. Hold those "
                "coefficients at 0 with fit_constrained."
            )
        _warn_of_spared(setup_of(model).spec, names)
        return model

    return construct


def _formulas_without(full: Setup, names: set[str]) -> tuple[list[str], set[str]]:
    """Return the formulas without the named columns, and the coefficients that go with them."""
    spec = full.spec
    formulas = []
    dropped = set()
    known = set(full.model_data.used.columns)
    for parameter, formula in spec.parameters.formulas.items():
        if parameter in spec.parameters.random.values():
            continue
        design = spec.designs[parameter]
        # A name that is no column of this design stands for the terms that are made from it.
        variables = _in_formula(names, parameter) - {piece.term for piece in design.subterms}
        known |= {f"{parameter}.{variable}" for variable in design.variables}
        kept_terms = set()
        for column, piece in zip(design.names, design.column_subterms, strict=True):
            spellings = {column, piece.term, f"{parameter}.{column}", f"{parameter}.{piece.term}"}
            known |= spellings
            sources = [design.expressions[code].variables for code in piece.contrasts]
            if spellings & names or any(variables.intersection(each) for each in sources):
                dropped.add(f"{parameter}.{column}")
            else:
                kept_terms.add(frozenset(piece.contrasts))
        terms = [term for term in formula.terms if frozenset(term) in kept_terms]
        formulas.append(str(formula.keeping(terms)))
    if names - known:
        raise FormulaError(
            f"drop_cols names {listing(sorted(names - known))}, and the columns of the designs "
            f"are {listing(spec.names)}."
        )
    return formulas, dropped


def _in_formula(names: set[str], parameter: str) -> set[str]:
    """Return the names as one parameter's formula spells them."""
    return {name.removeprefix(f"{parameter}.") for name in names}


def _warn_of_spared(spec: Specification, names: set[str]) -> None:
    """Warn if a formula still uses a column that was to be dropped, as in its square."""
    for parameter, design in spec.designs.items():
        used = set(design.variables)
        if parameter in spec.parameters.random:
            used.add(str(spec.parameters.group))
        spared = sorted(used & _in_formula(names, parameter))
        if spared:
            warn(
                f"After drop_cols, '{spec.parameters.formulas[parameter]}' still uses "
                f"{listing(spared)}. To be rid of it, take those terms out of the formula.",
                UserWarning,
            )
