"""A fit's numbers in the unit of time that is shown. `tagloss._tables.units` has the rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.model_data import Setup
from tagloss._design.parameters import Key, Parameters
from tagloss._results.view import setup_of
from tagloss._tables.units import Unit

if TYPE_CHECKING:
    from tagloss._output.tables import Fit

# A number of bins of tag age, or their edges.
Bins: TypeAlias = int | Sequence[float] | None
# The unit of wear is a power of time that is itself estimated, and annual is yearly by definition.
_NEVER_CONVERTED = ("wear", "annual")


def choose_unit(setup: Setup, asked: str | None) -> Unit:
    """Return the unit in which to show a model, given the caller's ``unit=``."""
    if setup.totals.timeless:
        return Unit()
    known = setup.totals.unit
    if known is None and setup.spec.clock == "age":
        # A model of yearly retention counts in years.
        known = "years"
    return Unit.choose(known, asked)


def fitted_bins(bins: Bins, unit: Unit) -> Bins:
    """Return ``bins=`` for the fit. Edges are read in the unit shown, and a number is a count."""
    if bins is None or np.ndim(bins) == 0 or not unit.converts:
        return bins
    edges = np.asarray(bins, dtype=float) * unit.length
    # A time on an edge belongs to the bin below, or to the first. Rounding must not change that.
    edges[:1] *= 1 - 1e-12
    edges[1:] *= 1 + 1e-12
    return edges.tolist()


def formula_of(setup: Setup, name: str) -> str:
    """Return the formula behind a name in ``rates``, which may end in a tag type that shares it."""
    candidates = [formula for formula in setup.spec.designs if f"{name}_".startswith(f"{formula}_")]
    return max(candidates, key=len)


def _of_own_curve(parameters: Parameters, key: Key) -> bool:
    """Say whether a parameter is of a user's curve, in which it may have any unit."""
    name, tag = key
    curve = parameters.curves.get(tag)
    return curve is not None and curve.numerical and name in curve.parameters


def unit_of_parameter(parameters: Parameters, keys: Sequence[Key], unit: Unit) -> Unit | None:
    """Return the unit of time that a parameter is shown per, or None if it is not per time."""
    if not any(parameters.definitions[key].meaning.per_time for key in keys):
        return None
    if any(_of_own_curve(parameters, key) for key in keys):
        return unit.as_fitted
    return unit


def unit_of_formula(setup: Setup, formula: str, unit: Unit) -> Unit | None:
    """Return `unit_of_parameter` for the left side of a formula."""
    parameters = setup.spec.parameters
    return unit_of_parameter(parameters, parameters.keys_of(formula), unit)


def unconverted_parameters(setup: Setup) -> list[str]:
    """List the parameters that depend on the unit of time in a way that cannot be converted."""
    parameters = setup.spec.parameters
    names = []
    for name, target in parameters.definitions:
        if name in _NEVER_CONVERTED or _of_own_curve(parameters, (name, target)):
            names.append(name)
    return list(dict.fromkeys(names))


def convert_values(values: Array, link: str, unit: Unit) -> Array:
    """Convert a parameter that is per time: a rate, or on the logit link a chance of surviving."""
    if link == "logit":
        return values**unit.length
    return values * unit.length


def convert_estimates(table: pd.DataFrame, link: str, unit: Unit) -> pd.DataFrame:
    """Convert ``estimate``, ``lower``, ``upper`` and any ``se``; see `convert_values`."""
    if not unit.converts:
        return table
    converted = table.copy()
    for name in ("estimate", "lower", "upper"):
        converted[name] = convert_values(table[name].to_numpy(dtype=float), link, unit)
    if "se" in table:
        converted["se"] = table["se"] * unit.length
        if link == "logit":
            # The delta method.
            converted["se"] *= table["estimate"] ** (unit.length - 1)
    return converted


def convert_times(table: pd.DataFrame, columns: Sequence[str], unit: Unit) -> pd.DataFrame:
    """Convert those of the named columns of times that a table has."""
    if not unit.converts:
        return table
    return table.assign(**{name: table[name] / unit.length for name in columns if name in table})


def convert_labels(table: pd.DataFrame, setup: Setup, unit: Unit) -> pd.DataFrame:
    """Convert the times among the covariates of a table. The user's own columns stay."""
    return convert_times(table, setup.description.time_variables, unit)


def convert_rates(fit: Fit, rates: pd.DataFrame, unit: Unit) -> pd.DataFrame:
    """Convert the whole of a fit's default table of ``rates``."""
    if not unit.converts or rates.empty:
        return rates
    setup = setup_of(fit)
    converted = convert_labels(rates, setup, unit)
    numbers = ["estimate", "se", "lower", "upper"]
    for name in rates["parameter"].unique():
        formula = formula_of(setup, name)
        own_unit = unit_of_formula(setup, formula, unit)
        if own_unit is None:
            continue
        link = setup.spec.parameters.link_of(formula)
        rows = (rates["parameter"] == name).to_numpy()
        converted.loc[rows, numbers] = convert_estimates(rates.loc[rows, numbers], link, own_unit)
        if link == "logit" and hasattr(fit, "draws_of"):
            # A posterior's standard deviation needs no approximation.
            draws = convert_values(fit.draws_of("rates").to_numpy()[:, rows], link, own_unit)
            converted.loc[rows, "se"] = draws.std(axis=0, ddof=1)
    return converted
