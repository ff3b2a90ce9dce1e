"""Formulas and checked capture histories, turned into a problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._design.parameters import CurveChoice, Parameters, choose_curves, resolve
from tagloss._errors import (
    ApproximationWarning,
    FormulaError,
    RecordError,
    RecordWarning,
    check_choice,
    listing,
    warn,
)
from tagloss._formulas import scope
from tagloss._formulas.adapter import Environment
from tagloss._formulas.syntax import TAG_STATES, Formula
from tagloss._histories.building import rough_chances
from tagloss._histories.pieces import DETECT, SUPPLIED, SURVIVE
from tagloss._histories.steps import States
from tagloss._labels import Notation
from tagloss._retention.alone import Alone
from tagloss._retention.curves import Parameter
from tagloss.records._encounters import Encounters

OWN = {
    SURVIVE: Parameter("logit", zero=False, per_time=True, states=()),
    DETECT: Parameter("logit", states=("alone",)),
}
_REFUSED = {
    "double": "Add a column that says how many tags each animal first got, and use that.",
    "time": "Write occasion for the occasion, or age for the time since release. For shedding that "
    "changes smoothly with tag age, choose a curve=.",
}


def check_supported(
    formulas: Sequence[Formula], fixed: Mapping[str, Any], columns: Sequence[Any], tagged: bool
) -> None:
    """Refuse, by name, what capture histories do not support."""
    for left in [*(each.name for each in formulas), *fixed]:
        if left.lower() == "frailty":
            raise FormulaError(
                "frailty is not supported with capture histories. For tags that are lost together, "
                "write 'shed ~ alone'."
            )
        if left.lower().startswith("report"):
            raise FormulaError(
                f"{left} is not supported with capture histories. To let a lone tag be harder to "
                "see, write 'detect ~ alone'."
            )
        if not tagged and left.lower() not in OWN:
            raise FormulaError(
                f"Without tags=, nothing is shed and the parameters are survive and detect, not "
                f"{left}. Name the tags, as in tags='LR'."
            )
    for formula in formulas:
        if formula.group:
            raise FormulaError(
                f"A random effect, as in '{formula}', is not supported with capture histories. "
                f'Make {formula.group} an ordinary term, or fit with cov_type="cluster".'
            )
        for name in set(_REFUSED) & set(formula.variables) - ({"time"} & set(columns)):
            raise FormulaError(
                f"'{formula}' uses {name}, which capture histories do not supply. {_REFUSED[name]}"
            )
        if "alone" in formula.variables and not tagged:
            raise FormulaError(f"'{formula}' uses alone, which needs tags=.")
        for name in {*SUPPLIED, *TAG_STATES} & set(formula.variables) & set(columns):
            raise FormulaError(
                f"'{formula}' uses {name}, which the model supplies, and the data has a column of "
                f"that name too. Rename the column: data.rename(columns={{{name!r}: ...}})."
            )


def read_occasions(occasions: Any, size: int, data: pd.DataFrame) -> pd.DataFrame:
    """Return the table of covariates by occasion."""
    table = _columns.as_frame({} if occasions is None else occasions, "occasions=")
    if len(table.columns) and len(table) != size:
        raise RecordError(
            f"occasions= has {len(table)} rows, and needs one for each of the {size} occasions. "
            "detect takes the value of its occasion, and survive and shed that of the occasion at "
            "which the interval begins. A value that is never used can be blank."
        )
    if both := [name for name in table if name in data]:
        raise RecordError(f"{listing(both)} is in the data and in occasions=. Rename one.")
    return table


def with_covariates(
    study: Encounters,
    formulas: Sequence[Formula],
    holds: Sequence[str],
    data: pd.DataFrame,
    occasions: pd.DataFrame,
    environment: Environment,
    missing: str,
) -> tuple[Encounters, dict[str, pd.Series], dict[str, Any], dict[str, tuple[int, int]]]:
    """Add what formulas and fixed values use, and leave out the animals that lack it.

    Return the histories, the columns as they were given, the namespace, and what was left out.
    """
    check_choice("missing", missing, ("drop", "raise", "none"))
    scope.check_quoted(formulas, data)
    supplied = [*SUPPLIED, *TAG_STATES, *occasions.columns]
    columns, namespace = scope.look_up(formulas, data, environment, supplied)
    gaps = {
        name: pd.isna(_columns.read_covariate(x))[study.position] for name, x in columns.items()
    }
    gaps, left_out = {name: bad for name, bad in gaps.items() if bad.any()}, {}
    if gaps:
        bad, where = np.any(list(gaps.values()), axis=0), listing(map(repr, gaps))
        if missing != "drop":
            name, rows = next(iter(gaps.items()))
            fix = 'Fill them in, or pass missing="drop".'
            _columns.refuse_rows(columns[name].iloc[study.position], rows, "missing values", fix)
        left_out[f"a missing value in {where}"] = int(bad.sum()), int(study.count[bad].sum())
        warn(
            f"Left out {bad.sum():,} of {len(data):,} rows for a missing value in {where}: "
            f"{listing(data.index[study.position[bad]], 5)}. If the value is learnt only when an "
            "animal is seen again, as sex can be, that biases survival high: give those animals a "
            "level of their own.",
            RecordWarning,
        )
        study = study.take(~bad)
    own = {name: _columns.read_covariate(x.iloc[study.position]) for name, x in columns.items()}
    used = {name for formula in formulas for name in formula.variables} - set(SUPPLIED)
    shared = {name: x for name, x in occasions.items() if name in used}
    timed = {name: _columns.read_covariate(column) for name, column in shared.items()}
    for name in holds:
        if name in occasions:
            timed[name] = _columns.read_numbers(occasions[name])
        else:
            column = _columns.get_column(data, name, "fixed")
            own[name] = _columns.read_numbers(column)[study.position]
    if not (study.steps > 0).any():
        raise RecordError(
            "There are no usable rows: no animal was released before the last occasion."
        )
    return (
        replace(study, covariates=own, by_occasion=timed),
        {**columns, **shared},
        namespace,
        left_out,
    )


def history_parameters(
    study: Encounters,
    formulas: Sequence[Formula],
    fixed: Mapping[str, float | str],
    curve: CurveChoice,
) -> Parameters:
    """Resolve the formulas. Coefficients come as written, and then those of the defaults."""
    released = np.unique(study.released[study.steps > 0])
    states = States.after(study.types, released)
    releases = [states.tags(bits) for bits in released if bits]
    types = sorted({tag for tags in releases for tag in tags})
    if not types and curve != "exponential":
        raise FormulaError("curve= needs tags=: without tags, nothing is shed.")
    columns = {**study.covariates, **study.by_occasion}
    holds = [name for name in fixed.values() if isinstance(name, str)]
    starts = zip(OWN.items(), rough_chances(study), strict=True)
    parameters = resolve(
        formulas,
        fixed,
        choose_curves(curve, types),
        releases,
        Notation(any(len(tag) > 1 for tag in types)),
        own={name: replace(meaning, start=start) for (name, meaning), start in starts},
        reporting=False,
        complete=[name for name in holds if not np.isnan(columns[name]).any()],
    )
    for (name, _), source in parameters.sources.items():
        used = [*(parameters.formulas[source.formula].variables if source.formula else ())]
        changing = {"occasion", "age", *study.by_occasion} & {*used, source.held}
        if name == "retain" and changing:
            raise FormulaError(
                f"retain acts once, at tagging, so it cannot use {listing(changing)}. Use cohort, "
                "or a column with a value for each animal."
            )
    if parameters.dependence is Alone and not study.permanent[study.steps > 0].any():
        warn(
            "Without a permanent mark, the loss of an animal's last tag is never seen. The effect "
            "of alone on shedding, and survival with it, then rest on the assumed form of the "
            "model: another form can fit as well and give quite another survival.",
            ApproximationWarning,
        )
    written = [(each.name.lower(), each.right) for each in formulas]

    def rank(name: str) -> tuple[int, bool]:
        key = name.lower(), parameters.formulas[name].right
        return written.index(key) if key in written else len(written), name not in OWN

    ordered = sorted(parameters.formulas, key=rank)
    return replace(parameters, formulas={name: parameters.formulas[name] for name in ordered})
