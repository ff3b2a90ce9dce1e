"""A constructor's arguments, turned into checked records and parsed formulas."""

from __future__ import annotations

import keyword
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _animals, _columns
from tagloss._checked_records import CheckedRecords, check_records, require_animals
from tagloss._design.checks import check_combination, check_possible, known_ages
from tagloss._design.parameters import CurveChoice, Fixed, Parameters, choose_curves, resolve
from tagloss._errors import FormulaError, RecordError, RecordWarning, listing, warn
from tagloss._formulas import scope, syntax
from tagloss._formulas.adapter import Environment
from tagloss._formulas.factors import ColumnType
from tagloss._formulas.switches import event_ages
from tagloss._formulas.syntax import TAG_STATES, Formula, Formulas
from tagloss._limits import MAX_TAG_TYPES
from tagloss._recaptures.building import build
from tagloss._recaptures.problem import Recaptures
from tagloss._recaptures.releases import Releases
from tagloss._retention.curves import Parameter


def select(data: Any, subset: Any) -> pd.DataFrame:
    """Return the rows of `data` that `subset` asks for."""
    frame = _columns.as_frame(data)
    return frame if subset is None else frame.loc[subset]


def by_role(*values: Any, **more: Any) -> dict[str, Any]:
    """Name values that are given in the order of `ROLES`, and add `more`."""
    return dict(zip(_columns.ROLES, values, strict=True), **more)


def table_arguments(
    formula: Formulas, data: Any, subset: Any, names: Mapping[str, Any]
) -> dict[str, Any]:
    """Turn ``from_formula``'s table and column names into a constructor's arrays."""
    table = select(data, subset)
    usual = {
        role: names[role] for role in _columns.ROLES if role != "time" or names[role] is not None
    }
    roles: dict[str, Any] = {"time": None, **_columns.role_columns(table, **usual)}
    for role in set(names) - set(_columns.ROLES):
        given = names[role]
        if given is not None and given is not False:
            whole = role == "exact" and isinstance(given, bool | np.bool_)
            roles[role] = given if whole else _columns.get_column(table, given, role)
    return {"endog": roles.pop("recaptured"), "exog": table, **roles, "formula": formula or ""}


@dataclass(frozen=True)
class Arguments:
    """The records and formulas of a model, before a denominator is chosen."""

    records: CheckedRecords
    formulas: list[Formula]
    fixed: dict[str, float | str]
    namespace: dict[str, Any]
    clock: str | None
    types: dict[str, ColumnType]

    def uses(self, variable: str) -> bool:
        """Say whether any formula uses a variable."""
        return any(variable in formula.variables for formula in self.formulas)

    def problem(
        self,
        records: CheckedRecords,
        curve: CurveChoice,
        own: Mapping[str, Parameter] | None = None,
        **options: Any,
    ) -> Recaptures:
        """Build the likelihood of the records that the model keeps, with its `own` parameters."""
        require_animals(records)
        rows = records.rows
        releases = sorted({tags for code in pd.unique(rows.pool) for tags in rows.pools[code]})
        types = sorted({tag for tags in releases for tag in tags})
        if len(types) > MAX_TAG_TYPES or "double" in types:
            raise RecordError(
                f"Column {records.names['released']!r} names the tag types {listing(types, 5)}. "
                f"The limit is {MAX_TAG_TYPES} types, none of them called 'double'. For tag "
                "numbers, use tagloss.records.from_tag_numbers."
            )
        if self.uses("double"):
            records.check(
                (rows.entry > 0) & (records.sizes(records.released) == 1),
                "released",
                "a re-release with one tag, for which `double` is unknown",
                "Add a column that says how many tags each animal first got, and use that.",
            )
        curves = choose_curves(curve, types)
        holds = [name for name in self.fixed.values() if isinstance(name, str)]
        complete = [name for name in holds if not np.isnan(rows.covariates[name]).any()]
        parameters = resolve(
            self.formulas,
            self.fixed,
            curves,
            releases,
            records.notation,
            clock=self.clock,
            own=own,
            complete=complete,
        )
        records = _with_known_ages(records, parameters)
        check_combination(parameters, records)
        cells = build(parameters, records, self.namespace, self.types, **options)
        check_possible(cells)
        return Recaptures(cells)


def _with_known_ages(records: CheckedRecords, parameters: Parameters) -> CheckedRecords:
    if records.rows.applied is None:
        return records
    rows = replace(records.rows, applied=known_ages(records.rows.applied, parameters))
    return replace(
        records, rows=rows, whole=records.whole and _with_known_ages(records.whole, parameters)
    )


def read_arguments(
    roles: Mapping[str, Any],
    exog: Any,
    formula: Formulas,
    fixed: Fixed,
    missing: str,
    environment: Environment,
    *,
    clock: str | None = None,
    releases: Releases | None = None,
    wide: pd.Index | None = None,
    timed: tuple[str, ...] = (),
) -> Arguments:
    """Check a constructor's arguments.

    `roles` holds arrays or single values. `wide` is the index of a wide table: `exog` then has its
    rows, and `roles` has a run of records for each of them. `timed` lists the model's own
    parameters that may change with the time at liberty.
    """
    if formula is None:
        exog, formulas = _array_formulas(exog, "annual" if clock == "age" else "shed")
    else:
        exog, formulas = None if exog is None else _columns.as_frame(exog), syntax.parse(formula)
    timeless, held = "time" in roles and roles["time"] is None, checked_fixed(fixed)
    roles = {
        role: value for role, value in roles.items() if value is not None and value is not False
    }
    if timeless:
        formulas, held = _one_period(formulas, held, roles, clock)
        roles["time"] = 1.0
    if roles.get("exact") is True:
        # An animal whose day of loss is known is followed with or without its tags.
        roles["permanent"] = True
    position = None
    if wide is None:
        columns, data = align(roles, exog)
    else:
        columns, data = align(roles, None)[0], align({"recaptured": wide.to_series()}, exog)[1]
        position = np.repeat(np.arange(len(wide)), len(roles["recaptured"]) // max(len(wide), 1))
    if wide is None and "animal" not in columns and _animals.ANIMAL in data:
        columns["animal"] = data[_animals.ANIMAL]
    scope.check_quoted(formulas, data)
    supplied = _check_supplied(formulas, data, columns, clock, timed)
    covariates, namespace = scope.look_up(formulas, data, environment, supplied)
    _check_not_outcomes(covariates, columns)
    for name in event_ages(x for each in formulas for x in each.codes) & set(covariates):
        covariates[name] = _never_if_blank(covariates[name], missing)
    for group in {formula.group for formula in formulas} & set(covariates):
        column = covariates[str(group)]
        fix = "Fill it in, or give those animals a group of their own, such as 'unknown'."
        _columns.check_rows(column, _columns.factorize(column)[0] < 0, "a missing group", fix)
    holds = {v: _columns.get_column(data, v, "fixed") for v in held.values() if isinstance(v, str)}
    if releases is not None:
        _check_in_strata([*covariates, *holds], releases)
        covariates |= {name: _columns.get_column(data, name, "strata") for name in releases.strata}
    if position is not None:
        covariates, holds = (
            {k: v.iloc[position] for k, v in d.items()} for d in (covariates, holds)
        )
    records = check_records(
        data.copy(deep=int(pd.__version__.split(".")[0]) < 3),
        columns,
        covariates,
        holds=holds,
        missing=missing,
        position=position,
        other_labels=() if releases is None else releases.labels,
        follow=wide is None,
    )
    if timeless:
        records = replace(records, names={**records.names, "time": None})
    return Arguments(records, formulas, held, namespace, clock, column_types(covariates))


def _never_if_blank(column: pd.Series, missing: str) -> pd.Series:
    """Read the tag ages at which something happened, among which a blank means never."""
    ages = _columns.read_numbers(column)
    if (blank := np.isnan(ages)).any():
        fix = "Write inf where it never happened, and drop the rows in which the age is unknown."
        _columns.check_rows(column, blank & (missing != "drop"), "missing values", fix)
        warn(
            f"{column.name!r} is compared with time, and its {blank.sum():,} blanks are taken to "
            f"mean never. {fix}",
            RecordWarning,
        )
    return pd.Series(np.where(blank, np.inf, ages), column.index, name=column.name)


def is_reporting(formula: Formula) -> bool:
    """Say whether a formula is for a reporting rate."""
    return formula.name.lower().startswith("report_")


def column_types(columns: Mapping[str, pd.Series]) -> dict[str, ColumnType]:
    """Describe the columns that the caller made categorical."""
    kinds = {name: column.dtype for name, column in columns.items()}
    return {
        name: (kind.categories.tolist(), bool(kind.ordered))
        for name, kind in kinds.items()
        if isinstance(kind, pd.CategoricalDtype)
    }


def _one_period(
    formulas: list[Formula],
    held: dict[str, float | str],
    roles: Mapping[str, Any],
    clock: str | None,
) -> tuple[list[Formula], dict[str, float | str]]:
    """Return the formulas and fixed values of a study without times."""
    names = [each.name.lower() for each in formulas] + [name.lower() for name in held]
    timed = [name for name in names if not name.startswith(("retain", "report"))]
    timed += [f"{role}=" for role in ("entry", "exact") if role in roles and np.any(roles[role])]
    timed += [str(each) for each in formulas if is_reporting(each) and "time" in each.variables]
    if timed or clock:
        raise FormulaError(
            f"With time=None there is one period, in which only retain is estimated, so "
            f"{listing(timed) or 'this model'} cannot be used. Fit 'retain ~ 1' with "
            "tlf.conditional, or give time=."
        )
    each_type = any(name.startswith("retain") for name in names)
    return formulas + [Formula("retain", "1")] * (not each_type), {**held, "shed": 0.0}


def align(
    roles: Mapping[str, Any], exog: pd.DataFrame | None
) -> tuple[dict[str, pd.Series], pd.DataFrame]:
    """Return the roles as columns, and the covariates, on one index."""
    outcome = roles.get("recaptured", next(iter(roles.values())))
    if np.ndim(outcome) != 1:
        raise RecordError(
            "endog must hold one label for each record, such as ['AA', 'A']. To fit a formula to "
            "a DataFrame, use from_formula or tagloss.formula.api."
        )
    size = len(outcome)
    indexes = [value.index for value in roles.values() if isinstance(value, pd.Series)]
    if exog is not None and (exog.attrs.get("indexed", True) or not indexes):
        indexes.append(exog.index)
    arrays = {k: v for k, v in roles.items() if np.ndim(v)}
    lengths = {k: len(v) for k, v in arrays.items()}
    lengths |= {"exog": len(exog)} if exog is not None else {}
    if len(set(lengths.values())) > 1 or any(np.ndim(v) > 1 for v in arrays.values()):
        raise RecordError(
            f"The arrays need one value for each record; their lengths are {lengths}."
        )
    index = indexes[0] if indexes else pd.RangeIndex(size)
    if not all(index.equals(other) for other in indexes):
        raise RecordError("The pandas arguments have different indexes. Align them first.")
    columns = {}
    for role, value in roles.items():
        column = value if isinstance(value, pd.Series) else pd.Series(value, index=index)
        columns[role] = column.rename(role) if column.name is None else column
    if exog is None:
        return columns, pd.DataFrame(index=index)
    return columns, exog if exog.index is index else exog.set_axis(index)


def _array_formulas(exog: Any, rate: str) -> tuple[pd.DataFrame | None, list[Formula]]:
    """Write design arrays as covariates and formulas."""
    if exog is None:
        return None, []
    columns: dict[str, Any] = {}
    formulas, index = [], None
    for parameter, design in (exog if isinstance(exog, Mapping) else {rate: exog}).items():
        frame = pd.DataFrame(design)
        index = frame.index if isinstance(design, pd.DataFrame | pd.Series) else index
        terms = ["0"]
        for label, column in frame.items():
            numbers = _columns.read_numbers(column)
            if (numbers == 1).all() and terms[0] == "0":
                terms[0] = "1"
                continue
            name = label if isinstance(label, str) else f"x{len(columns) + 1}"
            if not np.array_equal(columns.setdefault(name, numbers), numbers, equal_nan=True):
                raise RecordError(f"exog has two different columns named {name!r}. Rename one.")
            plain = name.isidentifier() and not keyword.iskeyword(name)
            terms.append(name if plain else f"Q({name!r})")
        formulas.append(Formula(parameter, " + ".join(terms), from_array=True))
    if len({len(column) for column in columns.values()}) > 1:
        raise RecordError("The designs in exog must all have one row for each record.")
    data = pd.DataFrame(columns, index=index)
    data.attrs["indexed"] = index is not None
    return data if columns else None, formulas


def _check_supplied(
    formulas: list[Formula],
    data: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    clock: str | None,
    timed: tuple[str, ...],
) -> list[str]:
    """Return the variables that this model supplies, and refuse those that it cannot."""
    supplied = [*TAG_STATES, *([clock] if clock else []), "time"]
    for formula in formulas:
        own = "time" if is_reporting(formula) or formula.name.lower() in timed else clock
        if formula.name.lower() == "recaptured":
            raise FormulaError(
                f"The left side of '{formula}' must name a parameter, as in 'shed ~ sex'. The "
                "outcome and the time come from the columns recaptured= and time=."
            )
        if "time" in formula.variables and own != "time":
            instead = (
                "age" if clock else "CovariateHazard (tlf.hazard), or a curve= such as weibull"
            )
            raise FormulaError(
                f"'{formula}' uses time, which must be integrated over the time at liberty. For "
                f"shedding that changes with tag age, use {instead}. The time at liberty is in the "
                "likelihood already, and needs no offset."
            )
        rate = "annual" if clock == "age" else "shed"
        allowed = formula.name.lower().startswith(rate) or (is_reporting(formula) and own == clock)
        if clock in formula.variables and not allowed:
            raise FormulaError(
                f"'{formula}' cannot use {clock}, which belongs to {rate} alone. A reporting rate "
                "can use time."
            )
        for name in set(supplied) & set(formula.variables) & set(data.columns):
            if name != "time" and f"{name}_source" in data:
                # A builder has given the caller's column that other name.
                continue
            if name != "time" or roles["time"].name != "time" or formula.from_array:
                raise FormulaError(
                    f"'{formula}' uses {name}, which the model supplies, and the data has a column "
                    f"of that name too. Rename the column: data.rename(columns={{{name!r}: ...}})."
                )
    return supplied


def _check_not_outcomes(
    covariates: Mapping[str, pd.Series], roles: Mapping[str, pd.Series]
) -> None:
    advice = {
        "recaptured": "is the outcome, so it cannot be a covariate.",
        "time": "is the time of recapture, which cannot act on a tag beforehand. Write time, in "
        "CovariateHazard (tlf.hazard), for a hazard that changes with tag age.",
    }
    for name, column in covariates.items():
        for role, reason in advice.items():
            if column.name == roles[role].name:
                raise FormulaError(f"The formula uses {name!r}, which {reason}")


def checked_fixed(fixed: Fixed) -> dict[str, float | str]:
    """Return the fixed values as floats, or as the names of columns."""
    if not isinstance(fixed, Mapping | None) or not all(
        isinstance(name, str) and isinstance(value, Real | str)
        for name, value in (fixed or {}).items()
    ):
        raise FormulaError(
            "fixed= maps parameters to numbers or to the names of columns, as in {'shed_A': 0}."
        )
    return {k: v if isinstance(v, str) else float(v) for k, v in (fixed or {}).items()}


def _check_in_strata(names: list[str], releases: Releases) -> None:
    strata = {_columns.plain_name(name) for name in releases.strata}
    if outside := [name for name in names if _columns.plain_name(name) not in strata]:
        raise FormulaError(
            f"The model uses {listing(outside)}, which strata= does not name. This likelihood runs "
            "over the other animals released as well, so it needs their covariates: give releases= "
            "as a DataFrame with those columns and list them in strata=, or use tlf.conditional."
        )
