"""The formulas of capture histories: what they may say, their covariates, and their parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
from tagloss._histories.intervals import DETECT, SHED, SUPPLIED, SURVIVE, HistoryPlan
from tagloss._histories.likelihood import rough_chances
from tagloss._histories.transitions import States
from tagloss._retention.curves import Parameter
from tagloss._retention.dependence import DEPENDENCES
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Notation
from tagloss._types import ColumnName
from tagloss.records._capture_histories import CaptureHistories

# The parameters that this model has beside those of the tags.
OWN = {
    SURVIVE: Parameter("logit", zero=False, per_time=True, states=()),
    DETECT: Parameter("logit", states=("alone",)),
}
# How a reason for leaving rows out begins, if they lack a covariate.
MISSING = "a missing value in"
MISSING_BIAS = (
    "If the value is learnt only when an animal is seen again, as sex can be, that biases survival "
    "high: give those animals a level of their own."
)
# Variables that other models supply, and what to write instead.
_NOT_SUPPLIED = {
    "double": "Add a column that says how many tags each animal first got, and use that.",
    "time": "Write occasion for the occasion, or age for the time since release. For shedding that "
    "changes smoothly with tag age, choose a curve=.",
}


def check_supported(
    formulas: Sequence[Formula],
    fixed: Mapping[str, float | str],
    columns: Collection[ColumnName],
    tagged: bool,
) -> None:
    """Refuse, by name, what capture histories do not support."""
    for left in [*(formula.name for formula in formulas), *fixed]:
        _check_left_side(left, tagged)
    for formula in formulas:
        if formula.group:
            raise FormulaError(
                f"A random effect, as in '{formula}', is not supported with capture histories. "
                f'Make {formula.group} an ordinary term, or fit with cov_type="cluster".'
            )
        for variable in formula.variables:
            _check_variable(formula, variable, variable in columns, tagged)


def _check_left_side(left: str, tagged: bool) -> None:
    for dependence in DEPENDENCES.values():
        # A hidden state is the tags on an animal, and holds nothing else of its past.
        if left.lower() in dependence.parameters and not dependence.traits.memoryless:
            raise FormulaError(
                f"{dependence.name} is not supported with capture histories. For tags that are "
                "lost together, write 'shed ~ alone'."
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


def _check_variable(formula: Formula, name: str, is_column: bool, tagged: bool) -> None:
    if name == "double" or (name == "time" and not is_column):
        raise FormulaError(
            f"'{formula}' uses {name}, which capture histories do not supply. {_NOT_SUPPLIED[name]}"
        )
    if name == "alone" and not tagged:
        raise FormulaError(f"'{formula}' uses alone, which needs tags=.")
    if is_column and name in (*SUPPLIED, *TAG_STATES):
        raise FormulaError(
            f"'{formula}' uses {name}, which the model supplies, and the data has a column of "
            f"that name too. Rename the column: data.rename(columns={{{name!r}: ...}})."
        )


class WithCovariates(NamedTuple):
    """Histories with all that their formulas and fixed values use.

    Attributes
    ----------
    study
        The histories that have every covariate.
    columns
        The covariates of animals and of occasions, as they were given.
    namespace
        The user's functions and variables that the formulas name.
    left_out
        The rows and the animals that lack a covariate, under the reason.
    """

    study: CaptureHistories
    columns: dict[str, pd.Series]
    namespace: dict[str, Any]
    left_out: dict[str, tuple[int, int]]


def add_covariates(
    study: CaptureHistories,
    formulas: Sequence[Formula],
    fixed: Mapping[str, float | str],
    data: pd.DataFrame,
    occasions: pd.DataFrame,
    environment: Environment,
    missing: str,
) -> WithCovariates:
    """Add what formulas and fixed values use, and leave out the animals that lack it."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    scope.check_quoted(formulas, data)
    variables = {name for formula in formulas for name in formula.variables} - set(SUPPLIED)
    fixed_columns = [value for value in fixed.values() if isinstance(value, str)]
    in_both = [name for name in occasions if name in data and name in {*variables, *fixed_columns}]
    if in_both:
        raise RecordError(f"{listing(in_both)} is in the data and in occasions=. Rename one.")

    not_of_animals = [*SUPPLIED, *TAG_STATES, *occasions.columns]
    of_animals, namespace = scope.look_up(formulas, data, environment, not_of_animals)
    of_occasions = {name: column for name, column in occasions.items() if name in variables}
    study, left_out = _complete_rows(study, of_animals, data.index, missing)
    if not (study.steps > 0).any():
        raise RecordError(
            "There are no usable rows: no animal was released before the last occasion."
        )
    if not (study.followed & ~study.no_survey).any():
        raise RecordError(
            "No animal was looked for after its release, so there is nothing to estimate. A dot is "
            "an occasion without a survey. Write 0 where an animal was looked for and not seen."
        )

    covariates = {}
    for name, column in of_animals.items():
        covariates[name] = _columns.read_covariate(column.iloc[study.position])
    by_occasion = {name: _columns.read_covariate(column) for name, column in of_occasions.items()}
    for name in fixed_columns:
        if name in occasions:
            by_occasion[name] = _columns.read_numbers(occasions[name])
        else:
            column = _columns.get_column(data, name, "fixed")
            covariates[name] = _columns.read_numbers(column)[study.position]
    study = replace(study, covariates=covariates, by_occasion=by_occasion)
    return WithCovariates(study, of_animals | of_occasions, namespace, left_out)


def _complete_rows(
    study: CaptureHistories, columns: Mapping[str, pd.Series], index: pd.Index, missing: str
) -> tuple[CaptureHistories, dict[str, tuple[int, int]]]:
    """Return the histories that have a value in every column, and a count of the others."""
    incomplete = np.zeros(len(study), dtype=bool)
    names = []
    for name, column in columns.items():
        blank = pd.isna(_columns.read_covariate(column))[study.position]
        if not blank.any():
            continue
        if missing != "drop":
            fix = 'Fill them in, or pass missing="drop".'
            _columns.refuse_rows(column.iloc[study.position], blank, "missing values", fix)
        incomplete |= blank
        names.append(repr(name))
    if not names:
        return study, {}

    reason = f"{MISSING} {listing(names)}"
    rows = int(incomplete.sum())
    warn(
        f"Left out {rows:,} of {len(index):,} rows for {reason}: "
        f"{listing(index[study.position[incomplete]], 5)}. {MISSING_BIAS}",
        RecordWarning,
    )
    return study.take(~incomplete), {reason: (rows, int(study.count[incomplete].sum()))}


def history_parameters(
    study: CaptureHistories,
    formulas: Sequence[Formula],
    fixed: Mapping[str, float | str],
    curve: CurveChoice,
) -> Parameters:
    """Resolve the formulas. Coefficients come as written, and then those of the defaults."""
    followed = study.steps > 0
    sets = study.tag_sets
    states = States.reachable(study.types, sets)
    releases = [states.tags(tags) for tags in sets if tags]
    types = sorted({tag for tags in releases for tag in tags})
    if not types and curve != "exponential":
        raise FormulaError("curve= needs tags=: without tags, nothing is shed.")

    columns = study.covariates | study.by_occasion
    fixed_columns = [value for value in fixed.values() if isinstance(value, str)]
    starts = rough_chances(study)
    parameters = resolve(
        formulas,
        fixed,
        choose_curves(curve, types),
        releases,
        Notation(any(len(tag) > 1 for tag in types)),
        own={name: replace(meaning, start=starts[name]) for name, meaning in OWN.items()},
        reporting=False,
        complete=[name for name in fixed_columns if not np.isnan(columns[name]).any()],
    )
    _check_retain(parameters, changing=["occasion", "age", *study.by_occasion])
    if parameters.dependence.traits.changes_when_alone and not study.permanent[followed].any():
        warn(
            "Without a permanent mark, the loss of an animal's last tag is never seen. The effect "
            "of alone on shedding, and survival with it, then rest on the assumed form of the "
            "model: another form can fit as well and give quite another survival.",
            ApproximationWarning,
        )
    return replace(parameters, formulas=_in_written_order(parameters.formulas, formulas))


def check_retagging(parameters: Parameters, study: CaptureHistories, told_apart: bool) -> None:
    """Refuse, or warn of, a model that the retagging in some histories does not suit.

    Unless like tags are `told_apart`, the histories came from codes that only count them.
    """
    if not study.retagged:
        return
    plan = HistoryPlan(parameters, study)
    if not told_apart and plan.age_of_tags_matters and _lost_one_of_two_ages(study):
        raise RecordError(
            "After retagging, a count of like tags in codes= does not say whether the old or the "
            "new one was lost, and retain or a curve needs each tag's age. Give each code a sign "
            "for each tag, such as '+-' or 'r+', or fit a constant rate without retain."
        )
    if "age" in plan.variables(SHED):
        warn(
            "Tags were put on after release, and age in a formula for shedding is the time since "
            "the animal's first tagging, even for a new tag. For shedding that changes with a "
            "tag's own age, use curve= or retain instead.",
            RecordWarning,
        )


def _lost_one_of_two_ages(study: CaptureHistories) -> bool:
    """Say whether a sighting shows the loss of one of two like tags that differ in age."""
    newly_lost = study.off[:, 1:] & ~study.known_gone[:, :-1]
    for lost, kept in permutations(range(len(study.types)), 2):
        if study.types[lost] != study.types[kept]:
            continue
        one_went = (newly_lost >> lost) & (study.on[:, 1:] >> kept) & 1
        ages_differ = study.taggings[lost, :, :-1] != study.taggings[kept, :, :-1]
        if one_went[ages_differ].any():
            return True
    return False


def _check_retain(parameters: Parameters, changing: Sequence[str]) -> None:
    """Refuse a ``retain`` that uses one of the variables that are `changing` along a history."""
    for (name, _), definition in parameters.definitions.items():
        used = [*parameters.variables_of(definition), definition.fixed]
        refused = [variable for variable in changing if variable in used]
        if name == "retain" and refused:
            raise FormulaError(
                f"retain acts once, at tagging, so it cannot use {listing(refused)}. Use cohort, "
                "or a column with a value for each animal."
            )


def _in_written_order(
    resolved: Mapping[str, Formula], written: Sequence[Formula]
) -> dict[str, Formula]:
    """Put first the formulas that were written, then survival and detection, and then the rest."""
    as_written = [(formula.name.lower(), formula.right) for formula in written]

    def rank(name: str) -> int:
        formula = name.lower(), resolved[name].right
        if formula in as_written:
            return as_written.index(formula)
        return len(as_written) if name in OWN else len(as_written) + 1

    return {name: resolved[name] for name in sorted(resolved, key=rank)}
