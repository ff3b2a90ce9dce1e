"""The rows at which a fit is evaluated: the caller's, or the default ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.layout import Slot
from tagloss._design.specification import Specification, last_age
from tagloss._design.totals import Totals, group_keys, grouping_factors
from tagloss._errors import RecordError, TagLossError
from tagloss._formulas.switches import distinct_breaks, event_ages
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.quantities import Linear, Quantity
from tagloss._labels import tag_type
from tagloss._numerics.quadrature import Rule

Tags = str | Sequence[str] | None


@dataclass(frozen=True)
class Query:
    """Rows of labels, and a quantity with a value for each on the scale of `link`.

    Where rows are for single `groups` of a random effect, the group's effects follow the
    coefficients.
    """

    labels: pd.DataFrame
    quantity: Quantity
    link: str
    groups: Array | None = None

    def take(self, rows: Array) -> Query:
        """Select rows."""
        groups = None if self.groups is None else self.groups[rows]
        return Query(self.labels.iloc[rows], self.quantity.take(rows), self.link, groups)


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


def new_frame(exog: Any) -> pd.DataFrame:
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


def needed_columns(spec: Specification, slots: Iterable[Slot]) -> tuple[list[str], list[str]]:
    """Return the formulas behind some slots, and the columns that they and fixed values need."""
    sources = [slot.source for slot in slots]
    formulas = list(dict.fromkeys(source.formula for source in sources if source.formula))
    names = [name for formula in formulas for name in spec.designs[formula].variables]
    names += [source.held for source in sources if isinstance(source.held, str)]
    return formulas, [n for n in dict.fromkeys(names) if n not in (*TAG_STATES, spec.clock, "time")]


def covariates_of(spec: Specification, frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Any]:
    """Read the named covariates from a table."""
    held = spec.parameters.held_columns
    values, events = {}, event_ages(code for x in spec.designs.values() for code in x.factors)
    for name in names:
        found = _columns.match_column(frame.columns, name)
        if found is None:
            hint = " It holds fixed values; use NaN for the estimate." * (name in held)
            raise RecordError(f"exog has no column {name!r}, which the model needs. Add it.{hint}")
        column = frame[found]
        values[name] = (_columns.read_numbers if name in held else _columns.read_covariate)(column)
        if name in events:
            values[name] = np.nan_to_num(
                _columns.read_numbers(column), True, np.inf, np.inf, -np.inf
            )
        elif name not in held:
            fix = "Fill them in, or drop those rows from exog."
            _columns.check_rows(column, pd.isna(values[name]), "missing values", fix)
    return values


def default_frame(
    spec: Specification, grid: pd.DataFrame, formulas: list[str], names: list[str]
) -> pd.DataFrame:
    """Return one row for each group of animals that some formulas know and tell apart."""
    values = covariates_of(spec, grid, names)
    known = np.ones(len(grid), dtype=bool)
    for formula in formulas:
        held = _held_rows(spec, grid, formula)
        for factor in grouping_factors(spec, [formula], values):
            known &= (factor.level_codes(values) >= 0) | held
    keys = [key[known] for key in group_keys(spec, formulas, values)]
    first = np.sort(_columns.group_codes(keys, int(known.sum()))[1])
    return grid.loc[known, names].iloc[first].reset_index(drop=True)


def _held_rows(spec: Specification, grid: pd.DataFrame, formula: str) -> Array:
    parameters = spec.parameters
    holds = [parameters.sources[key].held for key in parameters.keys_of(formula)]
    found = [_columns.match_column(grid.columns, h) if isinstance(h, str) else None for h in holds]
    marks = [np.zeros(len(grid), bool) if name is None else grid[name].notna() for name in found]
    return np.all(marks, axis=0)


def _estimated_rows(spec: Specification, frame: pd.DataFrame, formula: str) -> pd.DataFrame:
    return frame[~_held_rows(spec, frame, formula)].reset_index(drop=True)


def _rate_covariates(
    spec: Specification, totals: Totals, formula: str, given: pd.DataFrame | None
) -> pd.DataFrame:
    """Return the covariates at which to give a formula's rates; one bare row if it has none."""
    variables = spec.designs[formula].variables
    supplied = {*TAG_STATES, spec.clock, "time"}.union(*totals.states[formula])
    columns = [v for v in variables if v not in supplied]
    if given is not None:
        group = [spec.parameters.group] * (formula in spec.parameters.random)
        named = [c for c in given if _columns.match_column([*variables, *group], c)]
        if named or columns:
            return given[named]
    elif columns:
        grid = _estimated_rows(spec, totals.grid, formula)
        return default_frame(spec, grid, [formula], columns)
    return pd.DataFrame(index=[0])


def rate_queries(
    spec: Specification, totals: Totals, exog: Any, only: str | None = None
) -> list[Query]:
    """Return a query for each formula, and for each tag type where a formula tells them apart."""
    queries = []
    given = None if exog is None else new_frame(exog).reset_index(drop=True)
    for name, design in spec.designs.items():
        rows = None if given is None else _estimated_rows(spec, given, name)
        if only not in (None, name) or (rows is not None and not len(rows)):
            continue
        frame = _rate_covariates(spec, totals, name, rows)
        states = pd.DataFrame(totals.states[name]).drop(columns=frame.columns, errors="ignore")
        if not states.columns.empty:
            frame = states.drop_duplicates().merge(frame, how="cross")
        clock = spec.parameters.clock_of(name)
        if clock in design.variables and clock not in frame:
            ages = _default_ages(spec, totals, name, frame)
            frame = frame.iloc[np.repeat(np.arange(len(frame)), list(map(len, ages)))]
            frame = frame.assign(**{str(clock): np.concatenate(ages)}).reset_index(drop=True)
        labels = frame.copy()
        if "tag" in design.variables:
            frame = frame.assign(tag=[tag_type(tag) for tag in frame["tag"]])
        shared = "tag" in design.variables and len(spec.parameters.keys_of(name)) > 1
        names = pd.DataFrame(
            {"parameter": name + "_" + frame["tag"] if shared else name}, frame.index
        )
        linear = spec.linear(name, covariates_of(spec, frame, design.variables), len(frame))
        if not np.isfinite(linear.matrix.sum(axis=1) + linear.offset).all():
            raise RecordError(f"The terms of {name} are undefined at some values of exog.")
        random = spec.parameters.random
        groups = groups_in(spec, frame) if name in random else None
        if groups is not None:
            own = np.tile([formula == name for formula in random], (len(frame), 1))
            linear = Linear(np.hstack([linear.matrix, own]), linear.offset)
        elif name in random:
            labels[spec.parameters.group] = "median"
        labels = beside(names.reset_index(drop=True), labels)
        queries.append(Query(labels, linear, spec.parameters.link_of(name), groups))
    if spec.designs and not queries:
        raise TagLossError("fixed= holds every parameter in these rows of exog: none is estimated.")
    return queries


def _default_ages(
    spec: Specification, totals: Totals, formula: str, frame: pd.DataFrame
) -> list[Any]:
    """Return for each row every year of age, the middle of each step, or the mean time."""
    if spec.parameters.clock_of(formula) == "age":
        years = range(int(totals.first_entry) + 1, last_age(totals.longest) + 1)
        return [years or [totals.mean_time]] * len(frame)
    variables = spec.designs[formula].variables
    if not any("time" in f.variables for f in grouping_factors(spec, [formula], variables)):
        return [[totals.mean_time]] * len(frame)
    values = covariates_of(spec, frame, [name for name in variables if name != "time"])
    start, stop = np.zeros(len(frame)), np.full(len(frame), totals.longest)
    own = (
        x for each in spec.switches.get(formula, ()) for x in each.crossings(values, start, stop)
    )
    edges = Rule(0, (*spec.rule.breaks, *distinct_breaks(own))).edges(start, stop)
    return [((x[:-1] + x[1:]) / 2).round(9).tolist() or [0.0] for x in map(np.unique, edges.T)]


def assemble(labels: Sequence[pd.DataFrame], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack label frames and their tables of estimates into one tidy frame."""
    numbers = pd.concat(tables, ignore_index=True)
    text = pd.concat([frame.astype(object) for frame in labels], ignore_index=True)
    for name in text:
        whole = all(frame[name].dtype.kind in "iu" for frame in labels if name in frame)
        text[name] = (
            text[name].astype("Int64")
            if whole and text[name].hasnans
            else text[name].infer_objects()
        )
    clashes = {name: f"{name}_" for name in text if name in numbers}
    result = pd.concat([text.rename(columns=clashes), numbers], axis=1)
    result.attrs.update(tables[0].attrs)
    return result
