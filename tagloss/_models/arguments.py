"""A constructor's arguments, turned into checked records and parsed formulas."""

from __future__ import annotations

import keyword
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.checks import check_combination
from tagloss._design.fishery import Fishery
from tagloss._design.parameters import CurveChoice, Fixed, choose_curves, resolve
from tagloss._design.trials import GivenTrials, read_trials, with_trial_formulas
from tagloss._errors import FormulaError, RecordError, RecordWarning, listing, warn
from tagloss._formulas import scope, syntax
from tagloss._formulas.adapter import Environment
from tagloss._formulas.change_points import event_ages
from tagloss._formulas.design import ColumnType
from tagloss._formulas.syntax import TAG_STATES, Formula, Formulas
from tagloss._limits import MAX_TAG_TYPES
from tagloss._models import stories
from tagloss._recaptures.building import build, check_possible
from tagloss._recaptures.model_data import Recaptures
from tagloss._recaptures.releases import Releases
from tagloss._retention.curves import Parameter
from tagloss._tables import animals as _animals
from tagloss._tables import columns as _columns
from tagloss._tables.checked_records import FILL_OR_DROP, check_records, require_animals
from tagloss._tables.labels import Combination
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column, Table

# A constructor's ``exog``: a table of covariates, a design matrix, or one for each parameter.
Designs: TypeAlias = Table | Array | pd.Series | Sequence[Any] | None
# Where formulas find the caller's names: a number of frames up, a dict, or patsy's environment.
Scope: TypeAlias = int | Mapping[str, Any] | Environment
Subset: TypeAlias = Column | pd.Index | slice | None

# The constructors' arguments that hold a value for each record, and the role of each.
_ROLE_OF = {
    "released": "released",
    "endog": "recaptured",
    **{role: role for role in ("time", "count", "entry", "permanent", "animal", "exact")},
}
# pandas 3 copies a table only when it is changed.
_COPY_AT_ONCE = int(pd.__version__.split(".")[0]) < 3


def select(data: Table, subset: Subset) -> pd.DataFrame:
    """Return the rows of `data` that `subset` asks for."""
    frame = _columns.as_frame(data)
    return frame if subset is None else frame.loc[subset]


def roles_among(arguments: Mapping[str, object]) -> dict[str, object]:
    """Pick the values for each record out of a constructor's ``locals()``."""
    return {role: arguments[name] for name, role in _ROLE_OF.items() if name in arguments}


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

    def model_data(
        self,
        records: CheckedRecords,
        curve: CurveChoice,
        own: Mapping[str, Parameter] | None = None,
        *,
        breaks: Sequence[float] = (),
        fishery: Fishery | None = None,
    ) -> Recaptures:
        """Build the likelihood of the records that the model keeps, with its `own` parameters."""
        require_animals(records)
        rows = records.rows
        pools_used = np.flatnonzero(np.bincount(rows.pool))
        releases = sorted({tags for code in pools_used for tags in rows.pools[code]})
        curves = choose_curves(curve, _tag_types(records, releases))
        if self.uses("double"):
            records.check(
                (rows.entry > 0) & (records.sizes(records.released) == 1),
                "released",
                "a re-release with one tag, for which `double` is unknown",
                "Add a column that says how many tags each animal first got, and use that.",
            )
        fixed_columns = [name for name in self.fixed.values() if isinstance(name, str)]
        parameters = resolve(
            self.formulas,
            self.fixed,
            curves,
            releases,
            records.notation,
            clock=self.clock,
            own=own,
            complete=[name for name in fixed_columns if not np.isnan(rows.covariates[name]).any()],
        )
        records = stories.fit_story_to_model(records, parameters)
        check_combination(parameters, records)
        breaks = [float(age) for age in breaks]
        cells = build(
            parameters, records, self.namespace, self.types, breaks=breaks, fishery=fishery
        )
        check_possible(cells)
        return Recaptures(cells)


def _tag_types(records: CheckedRecords, releases: list[Combination]) -> list[str]:
    types = sorted({tag for tags in releases for tag in tags})
    if len(types) > MAX_TAG_TYPES or "double" in types:
        raise RecordError(
            f"Column {records.names['released']!r} names the tag types {listing(types, 5)}. "
            f"The limit is {MAX_TAG_TYPES} types, none of them called 'double'. For tag "
            "numbers, use tagloss.records.from_tag_numbers."
        )
    return types


def read_arguments(
    roles: Mapping[str, Any],
    exog: Designs,
    formula: Formulas,
    fixed: Fixed,
    missing: str,
    environment: Environment,
    *,
    clock: str | None = None,
    timed: Collection[str] = (),
    calendar: bool = False,
    releases: Releases | None = None,
    wide: pd.Index | None = None,
    first_returns: bool = False,
    unit: str | None = None,
    trials: GivenTrials = None,
    blank_advice: str = FILL_OR_DROP,
) -> Arguments:
    """Check a constructor's arguments.

    Parameters
    ----------
    roles : dict
        An array or a single value for each role.
    exog, formula, fixed, missing, environment, trials
        As the constructor got them.
    clock : {'time', 'age'}, optional
        The variable for a tag's running age, if the model offers one.
    timed : collection of str
        The model's own parameters that may change with the time at liberty.
    calendar : bool
        Whether the model supplies the variable ``calendar``.
    releases : Releases, optional
        The numbers released.
    wide : Index, optional
        The index of a wide table. `exog` then has its rows, and `roles` a run of records for each.
    first_returns, unit, blank_advice
        As in `check_records`.
    """
    if formula is None:
        table, formulas = _array_formulas(exog, _rate_name(clock))
    else:
        table = None if exog is None else _columns.as_frame(exog)
        formulas = syntax.parse(formula)
    held = checked_fixed(fixed)
    timeless = "time" in roles and roles["time"] is None
    given = {
        role: value for role, value in roles.items() if value is not None and value is not False
    }
    if timeless:
        formulas, held = _one_period(formulas, held, given, clock)
        given["time"] = 1.0
    formulas = with_trial_formulas(formulas, held, read_trials(trials))
    if given.get("exact") is True:
        # An animal whose day of loss is known is followed with or without its tags.
        given["permanent"] = True

    columns, data, position = _on_one_index(given, table, wide)
    scope.check_quoted(formulas, data)
    supplied = _supplied_variables(formulas, data, columns, clock, timed, calendar)
    covariates, namespace = scope.look_up(formulas, data, environment, supplied)
    _check_not_outcomes(covariates, columns)
    if wide is None and not first_returns:
        covariates = stories.at_own_tagging(covariates, data, formulas)
    covariates = _with_blanks_read(covariates, formulas, missing)
    fixed_columns = [name for name in held.values() if isinstance(name, str)]
    holds = {name: _columns.get_column(data, name, "fixed") for name in fixed_columns}
    if releases is not None:
        _check_in_strata([*covariates, *holds], releases)
        # A column of fixed values may have blanks, and so is read as that alone.
        strata = [name for name in releases.strata if name not in holds]
        covariates |= {name: _columns.get_column(data, name, "strata") for name in strata}
    if position is not None:
        covariates = {name: column.iloc[position] for name, column in covariates.items()}
        holds = {name: column.iloc[position] for name, column in holds.items()}

    records = check_records(
        data.copy(deep=_COPY_AT_ONCE),
        columns,
        covariates,
        holds=holds,
        missing=missing,
        blank_advice=blank_advice,
        position=position,
        other_labels=() if releases is None else releases.labels,
        follow=wide is None,
        first_returns=first_returns,
        unit=unit,
    )
    if timeless:
        records = replace(records, names={**records.names, "time": None})
    if wide is None:
        stories.warn_of_unused_columns(records, [*covariates, *holds])
    return Arguments(records, formulas, held, namespace, clock, column_types(covariates))


def _rate_name(clock: str | None) -> str:
    return "annual" if clock == "age" else "shed"


def _on_one_index(
    roles: Mapping[str, Any], table: pd.DataFrame | None, wide: pd.Index | None
) -> tuple[dict[str, pd.Series], pd.DataFrame, Array | None]:
    """Return the roles as columns, the table, and for a wide table each record's row in it."""
    if wide is None:
        columns, data = align(roles, table)
        if "animal" not in columns and _animals.ANIMAL in data:
            columns["animal"] = data[_animals.ANIMAL]
        return columns, data, None
    columns = align(roles, None)[0]
    data = align({"recaptured": wide.to_series()}, table)[1]
    outcomes = len(roles["recaptured"]) // max(len(wide), 1)
    return columns, data, np.repeat(np.arange(len(wide)), outcomes)


def _with_blanks_read(
    covariates: Mapping[str, pd.Series], formulas: list[Formula], missing: str
) -> dict[str, pd.Series]:
    """Deal with the covariates in which a blank does not simply leave a row out."""
    result = dict(covariates)
    codes = [code for formula in formulas for code in formula.codes]
    for name in event_ages(codes) & set(result):
        result[name] = _never_if_blank(result[name], missing)
    for formula in formulas:
        if formula.group in result:
            column = result[formula.group]
            fix = "Fill it in, or give those animals a group of their own, such as 'unknown'."
            _columns.check_rows(column, _columns.factorize(column)[0] < 0, "a missing group", fix)
    return result


def _never_if_blank(column: pd.Series, missing: str) -> pd.Series:
    """Read the tag ages at which something happened, among which a blank means never."""
    ages = _columns.read_numbers(column)
    blank = np.isnan(ages)
    if blank.any():
        fix = "Write inf where it never happened, and drop the rows in which the age is unknown."
        if missing != "drop":
            _columns.refuse_rows(column, blank, "missing values", fix)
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
    if not any(name.startswith("retain") for name in names):
        formulas = [*formulas, Formula("retain", "1")]
    return formulas, {**held, "shed": 0.0}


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
    arrays = {role: value for role, value in roles.items() if np.ndim(value)}
    lengths = {role: len(array) for role, array in arrays.items()}
    if exog is not None:
        lengths["exog"] = len(exog)
    if len(set(lengths.values())) > 1 or any(np.ndim(array) > 1 for array in arrays.values()):
        raise RecordError(
            f"The arrays need one value for each record; their lengths are {lengths}."
        )

    indexes = [value.index for value in roles.values() if isinstance(value, pd.Series)]
    if exog is not None and (exog.attrs.get("indexed", True) or not indexes):
        indexes.append(exog.index)
    index = indexes[0] if indexes else pd.RangeIndex(len(outcome))
    if not all(index.equals(other) for other in indexes):
        raise RecordError("The pandas arguments have different indexes. Align them first.")
    columns = {}
    for role, value in roles.items():
        column = value if isinstance(value, pd.Series) else pd.Series(value, index=index)
        column = _columns.blank_r_missing(column)
        columns[role] = column.rename(role) if column.name is None else column
    if exog is None:
        return columns, pd.DataFrame(index=index)
    return columns, exog if exog.index.is_(index) else exog.set_axis(index)


def _array_formulas(exog: Designs, rate: str) -> tuple[pd.DataFrame | None, list[Formula]]:
    """Write design arrays as covariates and formulas. A lone array is the design of `rate`."""
    if exog is None:
        return None, []
    designs = exog if isinstance(exog, Mapping) else {rate: exog}
    columns: dict[str, Array] = {}
    formulas = []
    index = None
    for parameter, design in designs.items():
        if isinstance(design, pd.DataFrame | pd.Series):
            index = design.index
        right_side = _add_design(_columns.without_r_missing(pd.DataFrame(design)), columns)
        formulas.append(Formula(parameter, right_side, from_array=True))
    if not columns:
        return None, formulas
    if len({len(column) for column in columns.values()}) > 1:
        raise RecordError("The designs in exog must all have one row for each record.")
    data = pd.DataFrame(columns, index=index)
    # Plain arrays take the index of the other arguments.
    data.attrs["indexed"] = index is not None
    return data, formulas


def _add_design(design: pd.DataFrame, columns: dict[str, Array]) -> str:
    """Add a design's columns to `columns`, and return the right side of its formula."""
    intercept = False
    terms = []
    for label, column in design.items():
        numbers = _columns.read_numbers(column)
        if (numbers == 1).all() and not intercept:
            intercept = True
            continue
        name = label if isinstance(label, str) else f"x{len(columns) + 1}"
        if not np.array_equal(columns.setdefault(name, numbers), numbers, equal_nan=True):
            raise RecordError(f"exog has two different columns named {name!r}. Rename one.")
        needs_quoting = keyword.iskeyword(name) or not name.isidentifier()
        terms.append(f"Q({name!r})" if needs_quoting else name)
    return " + ".join(["1" if intercept else "0", *terms])


def _supplied_variables(
    formulas: list[Formula],
    data: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    clock: str | None,
    timed: Collection[str],
    calendar: bool,
) -> list[str]:
    """Return the variables that this model supplies, and refuse formulas that misuse them."""
    supplied = [*TAG_STATES, "time"]
    if clock == "age":
        supplied.append("age")
    if calendar:
        supplied.append("calendar")
    for formula in formulas:
        if formula.name.lower() == "recaptured":
            raise FormulaError(
                f"The left side of '{formula}' must name a parameter, as in 'shed ~ sex'. The "
                "outcome and the time come from the columns recaptured= and time=."
            )
        _check_use_of_time(formula, clock, timed)
        for name in set(supplied) & set(formula.variables):
            if name not in data.columns:
                continue
            if name == "time":
                harmless = roles["time"].name == "time" and not formula.from_array
            else:
                # A builder has given the caller's column that other name.
                harmless = f"{name}_source" in data
            if not harmless:
                raise FormulaError(
                    f"'{formula}' uses {name}, which the model supplies, and the data has a column "
                    f"of that name too. Rename the column: data.rename(columns={{{name!r}: ...}})."
                )
    return supplied


def _check_use_of_time(formula: Formula, clock: str | None, timed: Collection[str]) -> None:
    """Refuse ``time`` or ``age`` in the formula of a parameter that cannot change with it."""
    parameter = formula.name.lower()
    offers_time = clock == "time" or is_reporting(formula) or parameter in timed
    if "time" in formula.variables and not offers_time:
        instead = "age" if clock else "CovariateHazard (tlf.hazard), or a curve= such as weibull"
        raise FormulaError(
            f"'{formula}' uses time, which must be integrated over the time at liberty. For "
            f"shedding that changes with tag age, use {instead}. The time at liberty is in the "
            "likelihood already, and needs no offset."
        )
    rate = _rate_name(clock)
    allowed = parameter.startswith(rate) or (is_reporting(formula) and clock == "time")
    if clock in formula.variables and not allowed:
        raise FormulaError(
            f"'{formula}' cannot use {clock}, which belongs to {rate} alone. A reporting rate "
            "can use time."
        )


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
    if fixed is None:
        return {}
    usage = (
        "fixed= maps parameters to numbers or to the names of columns, as in {'shed_A': 0}; in R, "
        "list(shed_A = 0)."
    )
    if not isinstance(fixed, Mapping):
        raise FormulaError(usage)
    held: dict[str, float | str] = {}
    for name, value in fixed.items():
        if not (isinstance(name, str) and isinstance(value, Real | str)):
            raise FormulaError(usage)
        held[name] = value if isinstance(value, str) else float(value)
    return held


def _check_in_strata(names: list[str], releases: Releases) -> None:
    strata = {_columns.plain_name(name) for name in releases.strata}
    outside = [name for name in names if _columns.plain_name(name) not in strata]
    if outside:
        raise FormulaError(
            f"The model uses {listing(outside)}, which strata= does not name. This likelihood runs "
            "over the other animals released as well, so it needs their covariates: give releases= "
            "as a DataFrame with those columns and list them in strata=, or use tlf.conditional."
        )
