"""What each command does. Each returns its exit status."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import tagloss
from tagloss._cli import check_output, layouts, messages, output, suggestions
from tagloss._cli.options import ONE_PERIOD, Keywords, given, number_or_text, sampling_keywords
from tagloss._errors import RecordError, RecordWarning, TagLossError, check_alpha, warn

if TYPE_CHECKING:
    from tagloss._models.base import TagLossModel
    from tagloss._output.tables import Fit

FAULTY = 1
NOT_CONVERGED = 3
# The options that a model takes as they are.
_MODEL_OPTIONS = ("curve", "strata", "link", "duration", "within", "exact", "breaks")
# A parameter, a tilde and some terms.
_WHOLE_FORMULA = re.compile(r"\s*\w.*~.*[\w)]", re.DOTALL)


def analyse(options: argparse.Namespace) -> int:
    """Analyse a file, print the answer, and write the report if one is asked for."""
    # Imported here, so that check need not wait for statsmodels.
    from tagloss._cli.analysis_output import show_analysis

    _check_output(options)
    data, data_keywords = layouts.analysis_data(options)
    keywords = _model_keywords(options, data_keywords)
    if "releases" not in keywords and layouts.is_triangle(options):
        # They told the triangle's rows apart, and divide no numbers released.
        keywords.pop("strata", None)
    layouts.check_keywords(tagloss.analyse, keywords, "tagloss analyse")
    study = tagloss.analyse(data, options.covariates or (), options.group, **keywords)

    unit = options.time_unit or options.unit
    with messages.reworded(messages.of_output):
        show_analysis(study, unit, options)
        if options.report:
            study.report(options.report, **_report_keywords(options, unit))
    return 0


def fit(options: argparse.Namespace) -> int:
    """Fit each formula, print the fits, and write the report if one is asked for."""
    _check_output(options)
    _check_formulas(options.formulas)
    if (options.ages or options.for_tags) and not options.report:
        raise TagLossError(
            "A fit gives retention in its report: --ages and --for-tags need --report."
        )
    sampling = sampling_keywords(options)
    name = _model_name(options)
    if options.exploitation and (name != "mortality" or len(options.exploitation) < 2):
        raise TagLossError(
            "--exploitation needs --model mortality, and the times between periods, as in 0,1,2."
        )

    fits = {}
    for formula, model in _build_models(options, name).items():
        with _naming_formula(formula, options):
            fits[formula] = model.fit() if sampling is None else model.sample(**sampling)

    unit = options.time_unit or options.unit
    sampled = sampling is not None
    ranking = None if sampled or len(fits) == 1 else _rank(fits)
    with messages.reworded(messages.of_output):
        output.show_fits(fits, ranking, name, unit, options, sampled=sampled)
        if options.report:
            reported = fits if len(fits) > 1 else fits[options.formulas[0]]
            keywords = _report_keywords(options, unit)
            tagloss.report(reported, options.report, seed=options.seed, **keywords)
    return 0 if all(each.converged for each in fits.values()) else NOT_CONVERGED


def _check_output(options: argparse.Namespace) -> None:
    """Refuse what cannot be printed or written, before any work is done."""
    from tagloss._output.report.writing import check_path

    check_alpha(options.alpha)
    if not all(0 <= age < np.inf for age in options.ages or ()):
        raise TagLossError("--ages takes tag ages of 0 or more, as in 1,2,5.")
    if options.report:
        check_path(options.report)


def _report_keywords(options: argparse.Namespace, unit: str | None) -> Keywords:
    return {"unit": unit, "alpha": options.alpha, "times": options.ages, "tags": options.for_tags}


def _check_formulas(formulas: list[str]) -> None:
    if len(formulas) == 1:
        return
    for formula in formulas:
        if not _WHOLE_FORMULA.match(formula):
            raise TagLossError(
                f"{formula!r} is not a whole formula. Put each in double quotes, as in "
                '"shed ~ 1" "shed ~ sex".'
            )
        if formulas.count(formula) > 1:
            raise TagLossError(f"{formula!r} is given twice. Keep one.")


def _naming_formula(formula: str, options: argparse.Namespace) -> AbstractContextManager[None]:
    """Say which of several formulas an error or a warning is about."""
    if len(options.formulas) == 1:
        return nullcontext()
    return messages.reworded(lambda message: f"For {formula!r}: {message}")


def _build_models(options: argparse.Namespace, name: str) -> dict[str, TagLossModel]:
    """Return the model of each formula, on the same rows where that can be done."""
    from tagloss.formula import api

    data, data_keywords = layouts.model_data(options, name)
    keywords = _model_keywords(options, data_keywords)
    from_formula: Callable[..., TagLossModel] = getattr(api, name)
    layouts.check_keywords(from_formula, keywords, f"--model {name}")

    def build(table: pd.DataFrame) -> dict[str, TagLossModel]:
        models = {}
        for formula in options.formulas:
            with _naming_formula(formula, options):
                models[formula] = from_formula(formula, table, eval_env={}, **keywords)
        return models

    models = build(data)
    # With the numbers released, a row that is left out would count as never having come back.
    if len(models) == 1 or "releases" in keywords:
        return models
    unusable = _rows_of_only_some(list(models.values()))
    if not len(unusable):
        return models
    warn(
        f"Rows that only some of the formulas can use ({len(unusable):,}) were left out of all, "
        "so that the fits can be compared.",
        RecordWarning,
    )
    with warnings.catch_warnings():
        # The first models have given these warnings.
        warnings.simplefilter("ignore", RecordWarning)
        return build(data.iloc[np.delete(np.arange(len(data)), unusable)])


def _rows_of_only_some(models: list[TagLossModel]) -> list[int]:
    """Return the positions of the rows that some models use, and others had to leave out."""
    from tagloss._results.view import setup_of

    used = []
    for model in models:
        checked = setup_of(model).model_data.records
        if checked is None:
            return []
        used.append(set(checked.position.tolist()))
    return sorted(set.union(*used) - set.intersection(*used))


def _rank(fits: dict[str, Fit]) -> pd.DataFrame | None:
    """Rank the fits that converged, or say why they cannot be."""
    converged: Keywords = {formula: each for formula, each in fits.items() if each.converged}
    if not converged:
        return None
    try:
        return tagloss.compare(converged)
    except TagLossError as error:
        warn(f"The fits are not ranked. {error}", RecordWarning)
        return None


def _model_name(options: argparse.Namespace) -> str:
    if layouts.wants_histories(options):
        return "histories"
    if options.model:
        return options.model
    if options.release_time:
        return "mortality"
    return "simultaneous" if options.releases else "conditional"


def _model_keywords(options: argparse.Namespace, data_keywords: Keywords) -> Keywords:
    keywords = given(options, _MODEL_OPTIONS) | data_keywords
    if options.release_time and options.command == "fit":
        keywords["release_time"] = options.release_time
    if given(options, ["trials"]):
        keywords["trials"] = {
            name: [number_or_text(part) for part in text.split("/")]
            for name, text in options.trials.items()
        }
    if options.releases and not layouts.is_triangle(options):
        keywords["releases"] = layouts.read_releases(options.releases)
    if given(options, ["effort"]):
        keywords["effort"] = layouts.read_effort(options.effort)
    if given(options, ["fixed"]):
        keywords["fixed"] = {name: number_or_text(text) for name, text in options.fixed.items()}
    if options.time == ONE_PERIOD:
        keywords["time"] = None
    return keywords


def check(options: argparse.Namespace) -> int:
    """Check a file as a model would, print what it holds, and suggest the next command."""
    try:
        contents = layouts.contents_of(options)
    except TagLossError as error:
        problems = error.problems if isinstance(error, RecordError) else None
        if problems is not None:
            check_output.show_problems(problems, options)
        elif options.format == "text" and not layouts.describes_layout(options):
            advice = suggestions.for_unknown_layout(options)
            # A file in another layout is not at fault for lacking the columns of records.
            if not (advice and str(error).startswith("There is no column")):
                messages.say("error", error, options)
            output.show_lines(advice)
            return FAULTY
        raise
    check_output.show_contents(contents, options)
    if options.format == "text":
        output.show_lines(suggestions.next_step(contents, options))
    return 0
