"""The rows at which a fit is evaluated: the caller's, or the default ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.block_plan import PredictorPlan
from tagloss._design.classes import CLASS
from tagloss._design.specification import Specification, last_age
from tagloss._design.totals import Totals, group_keys, grouping_factors, mixed_columns
from tagloss._errors import RecordError, TagLossError
from tagloss._formulas.change_points import distinct_breaks, event_ages
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.intervals import CHECKED_WALD, has_checked_wald
from tagloss._inference.quantities import Linear, Quantity
from tagloss._numerics.quadrature import Rule
from tagloss._tables import columns as _columns
from tagloss._tables.labels import tag_type
from tagloss._types import Table

Tags = str | Sequence[str] | None


@dataclass(frozen=True)
class Query:
    """Rows of labels, and a quantity with a value for each on the scale of `link`.

    Where rows are for single `groups` of a random effect, the group's effects follow the
    coefficients. `factors`, if any, multiply each row on the natural scale.
    """

    labels: pd.DataFrame
    quantity: Quantity
    link: str
    groups: Array | None = None
    factors: Array | None = None

    def take(self, rows: Array) -> Query:
        """Select rows."""
        groups = None if self.groups is None else self.groups[rows]
        factors = None if self.factors is None else self.factors[rows]
        return Query(self.labels.iloc[rows], self.quantity.take(rows), self.link, groups, factors)

    def times(self, factors: Array | float) -> Query:
        """Multiply the rows by a positive number, or each by its own."""
        before = np.ones(len(self.quantity)) if self.factors is None else self.factors
        return replace(self, factors=before * factors)


def groups_in(spec: Specification, frame: pd.DataFrame) -> Array | None:
    """Return each row's group of a random effect, if the table names them."""
    name = spec.parameters.group
    if name is None or _columns.match_column(frame.columns, name) is None:
        return None
    return spec.group_codes(covariates_of(spec, frame, [name])[name])


def beside(own: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Put covariates after a table's own columns, with ``_`` after any name that is taken."""
    renamed = covariates.rename(columns={name: f"{name}_" for name in own})
    return pd.concat([own, renamed.reset_index(drop=True)], axis=1)


def new_frame(exog: object) -> pd.DataFrame:
    """Return the caller's covariates as a table; single values make one row."""
    if isinstance(exog, pd.Series):
        exog = exog.to_dict()
    if isinstance(exog, Mapping) and not any(np.ndim(value) for value in exog.values()):
        exog = pd.DataFrame(exog, index=[0])
    if not isinstance(exog, Mapping | pd.DataFrame):
        raise RecordError(
            f"exog takes covariates by name, as a DataFrame or a dict such as {{'sex': 'M'}}, not "
            f"a {type(exog).__name__}. Pass other arguments by keyword, such as tags= or alpha=."
        )
    frame = _columns.as_frame(exog, "exog")
    if not len(frame):
        raise RecordError("exog has no rows. Give covariates for at least one animal.")
    return frame


def needed_columns(
    spec: Specification, predictor_plans: Iterable[PredictorPlan]
) -> tuple[list[str], list[str]]:
    """Return the formulas behind some predictors, and the columns for them and fixed values."""
    definitions = [predictor_plan.definition for predictor_plan in predictor_plans]
    formulas = list(
        dict.fromkeys(definition.formula for definition in definitions if definition.formula)
    )
    names = [name for formula in formulas for name in spec.designs[formula].variables]
    names += [definition.fixed for definition in definitions if isinstance(definition.fixed, str)]
    if spec.release_time is not None:
        # The calendar runs on from each cohort's release.
        names = [spec.release_time if name == "calendar" else name for name in names]
    supplied = (*TAG_STATES, spec.clock, "time")
    return formulas, [name for name in dict.fromkeys(names) if name not in supplied]


def covariates_of(
    spec: Specification, frame: pd.DataFrame, names: Iterable[str]
) -> dict[str, Array]:
    """Read the named covariates from a table."""
    of_fixed_values = spec.parameters.fixed_columns
    of_events = event_ages(code for design in spec.designs.values() for code in design.expressions)
    covariates = {}
    for name in names:
        found = _columns.match_column(frame.columns, name)
        if found is None:
            message = f"exog has no column {name!r}, which the model needs. Add it."
            if name in of_fixed_values:
                message += " It holds fixed values; use NaN for the estimate."
            raise RecordError(message)
        column = frame[found]
        if name in of_events:
            # An event without an age never came.
            ages = _columns.read_numbers(column)
            covariates[name] = np.where(np.isnan(ages), np.inf, ages)
        elif name in of_fixed_values:
            covariates[name] = _columns.read_numbers(column)
        else:
            covariates[name] = _columns.read_covariate(column)
            fix = "Fill them in, or drop those rows from exog."
            _columns.check_rows(column, pd.isna(covariates[name]), "missing values", fix)
    return covariates


def default_frame(
    spec: Specification, grid: pd.DataFrame, formulas: list[str], names: list[str]
) -> pd.DataFrame:
    """Return one row for each group of animals that some formulas know and tell apart."""
    covariates = covariates_of(spec, grid, names)
    known = np.ones(len(grid), dtype=bool)
    for formula in formulas:
        fixed = _fixed_rows(spec, grid, formula)
        for factor in grouping_factors(spec, [formula], covariates):
            known &= (factor.level_codes(covariates) >= 0) | fixed
    keys = group_keys(spec, formulas, covariates)
    # The grid holds such a column at more than one value only where that changes a class.
    keys += [covariates[name] for name in mixed_columns(spec, formulas, covariates)]
    keys = [key[known] for key in keys]
    _, first_of_group = _columns.group_codes(keys, int(known.sum()))
    return grid.loc[known, names].iloc[np.sort(first_of_group)].reset_index(drop=True)


def _fixed_rows(spec: Specification, frame: pd.DataFrame, formula: str) -> Array:
    """Mark the rows in which columns of ``fixed=`` hold every parameter of a formula."""
    fixed = np.ones(len(frame), dtype=bool)
    for key in spec.parameters.keys_of(formula):
        name = spec.parameters.definitions[key].fixed
        found = _columns.match_column(frame.columns, name) if isinstance(name, str) else None
        if found is None:
            return np.zeros(len(frame), dtype=bool)
        fixed &= frame[found].notna().to_numpy()
    return fixed


def _estimated_rows(spec: Specification, frame: pd.DataFrame, formula: str) -> pd.DataFrame:
    return frame[~_fixed_rows(spec, frame, formula)].reset_index(drop=True)


def rate_queries(
    spec: Specification, totals: Totals, exog: Table | None, only: str | None = None
) -> list[Query]:
    """Return a query of the rates of each formula, or of `only` one."""
    given = None if exog is None else new_frame(exog).reset_index(drop=True)
    queries = []
    for formula in spec.designs:
        if only not in (None, formula):
            continue
        rows = None if given is None else _estimated_rows(spec, given, formula)
        if rows is None or len(rows):
            queries.append(_rate_query(spec, formula, _rate_rows(spec, totals, formula, rows)))
    if spec.designs and not queries:
        raise TagLossError("fixed= holds every parameter in these rows of exog: none is estimated.")
    return queries


def _rate_rows(
    spec: Specification, totals: Totals, formula: str, given: pd.DataFrame | None
) -> pd.DataFrame:
    """Return a row for each of a formula's rates: its covariates, in each state and at each age."""
    frame = _rate_covariates(spec, totals, formula, given)
    states = pd.DataFrame(totals.states[formula]).drop(columns=frame.columns, errors="ignore")
    if not states.columns.empty:
        frame = states.drop_duplicates().merge(frame, how="cross")
    if "calendar" in spec.clocks_in(formula) and "calendar" not in frame:
        frame = frame.merge(_default_calendar(spec, formula), how="cross")
    clock = spec.parameters.clock_of(formula)
    if clock in spec.designs[formula].variables and clock not in frame:
        ages = _default_ages(spec, totals, formula, frame)
        repeated = np.repeat(np.arange(len(frame)), [len(own) for own in ages])
        frame = frame.iloc[repeated].reset_index(drop=True)
        frame[str(clock)] = np.concatenate(ages)
    if given is None:
        frame = _known_rows(spec, formula, frame)
    return frame


def _default_calendar(spec: Specification, formula: str) -> pd.DataFrame:
    """Return the middle of each period of the calendar that a formula tells from the others."""
    assert spec.fishery is not None
    middles = spec.fishery.calendar_middles
    keys: list[Array] = []
    for factor in spec.designs[formula].expressions.values():
        if factor.variables == ("calendar",):
            keys.extend(np.atleast_2d(factor.evaluate({"calendar": middles})))
        elif "calendar" in factor.variables:
            keys.append(middles)
    _, first = _columns.group_codes(keys, len(middles))
    return pd.DataFrame({"calendar": middles[np.sort(first)]})


def _known_rows(spec: Specification, formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the pairings that no animal had, under a term such as ``C(year + np.floor(time))``."""
    known = np.ones(len(frame), dtype=bool)
    for factor in grouping_factors(spec, [formula], frame.columns):
        if len(factor.variables) > 1:
            known &= factor.level_codes(covariates_of(spec, frame, factor.variables)) >= 0
    return frame[known].reset_index(drop=True)


def _rate_covariates(
    spec: Specification, totals: Totals, formula: str, given: pd.DataFrame | None
) -> pd.DataFrame:
    """Return the covariates at which to give a formula's rates; one bare row if it has none."""
    variables = list(spec.designs[formula].variables)
    supplied = {*TAG_STATES, spec.clock, "time"}.union(
        spec.clocks_in(formula), *totals.states[formula]
    )
    needed = [name for name in variables if name not in supplied]
    if given is not None:
        if formula in spec.parameters.random:
            variables.append(str(spec.parameters.group))
        columns = [name for name in given if _columns.match_column(variables, name)]
        if columns or needed:
            return given[columns]
    elif needed:
        grid = _estimated_rows(spec, totals.grid, formula)
        return default_frame(spec, grid, [formula], needed)
    return pd.DataFrame(index=[0])


def _default_ages(
    spec: Specification, totals: Totals, formula: str, frame: pd.DataFrame
) -> list[Sequence[float]]:
    """Return for each row every year of age, the middle of each step, or the mean time."""
    if spec.parameters.clock_of(formula) == "age":
        years = range(int(totals.first_entry) + 1, last_age(totals.longest) + 1)
        return [years or [totals.mean_time]] * len(frame)
    variables = spec.designs[formula].variables
    factors = grouping_factors(spec, [formula], variables)
    if not any("time" in factor.variables for factor in factors):
        return [[totals.mean_time]] * len(frame)

    covariates = covariates_of(spec, frame, [name for name in variables if name != "time"])
    start = np.zeros(len(frame))
    stop = np.full(len(frame), totals.longest)
    crossings = []
    for change_point in spec.change_points.get(formula, ()):
        crossings += change_point.crossings(covariates, start, stop)
    rule = Rule(0, (*spec.rule.breaks, *distinct_breaks(crossings)))
    ages: list[Sequence[float]] = []
    for row_edges in rule.edges(start, stop).T:
        edges = np.unique(row_edges)
        middles = (edges[:-1] + edges[1:]) / 2
        ages.append(middles.round(9).tolist() or [0.0])
    return ages


def _rate_query(spec: Specification, formula: str, frame: pd.DataFrame) -> Query:
    """Return the query of a formula's rate in each row of a table."""
    parameters = spec.parameters
    variables = spec.designs[formula].variables
    labels = frame.copy()
    names = pd.DataFrame({"parameter": formula}, frame.index)
    if "tag" in variables:
        frame = frame.assign(tag=[tag_type(tag) for tag in frame["tag"]])
        if len(parameters.keys_of(formula)) > 1:
            names["parameter"] = formula + "_" + frame["tag"]
    linear = spec.linear(formula, covariates_of(spec, frame, variables), len(frame))
    if not np.isfinite(linear.matrix.sum(axis=1) + linear.offset).all():
        raise RecordError(f"The terms of {formula} are undefined at some values of exog.")

    groups = None
    if formula in parameters.random:
        groups = groups_in(spec, frame)
        if groups is None:
            labels[parameters.group] = "median"
        else:
            own_effect = np.tile([name == formula for name in parameters.random], (len(frame), 1))
            linear = Linear(np.hstack([linear.matrix, own_effect]), linear.offset)
    labels = beside(names.reset_index(drop=True), labels)
    return Query(labels, linear, parameters.link_of(formula), groups)


def assemble(labels: Sequence[pd.DataFrame], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack label frames and their tables of estimates into one tidy frame."""
    numbers = pd.concat(tables, ignore_index=True)
    all_labels = pd.concat([frame.astype(object) for frame in labels], ignore_index=True)
    for name, column in list(all_labels.items()):
        # Whole numbers stay whole, although some frames lack the column.
        whole = all(frame[name].dtype.kind in "iu" for frame in labels if name in frame)
        if whole and column.hasnans:
            all_labels[name] = column.astype("Int64")
        else:
            all_labels[name] = column.infer_objects()
    # Last, so that the other columns have the same places with classes as without.
    if CLASS in all_labels:
        numbers["class_" if "class" in all_labels else "class"] = all_labels.pop(CLASS)
    clashes = {name: f"{name}_" for name in all_labels if name in numbers}
    result = pd.concat([all_labels.rename(columns=clashes), numbers], axis=1)
    result.attrs.update(tables[0].attrs)
    if has_checked_wald(tables):
        result.attrs["method"] = CHECKED_WALD
    return result
