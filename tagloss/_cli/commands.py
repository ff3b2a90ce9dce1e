"""What each command does. Each returns its exit status."""

from __future__ import annotations

import argparse

import pandas as pd

import tagloss
from tagloss import records
from tagloss._cli import layouts, output
from tagloss._cli.options import ONE_PERIOD, Keywords, given, number_or_text, sampling_keywords
from tagloss._errors import RecordError, TagLossError, check_alpha
from tagloss._files.roles import ROLES, as_records

NOT_CONVERGED = 3
# The options that a model takes as they are.
_MODEL_OPTIONS = ("curve", "strata", "link", "duration", "within", "exact", "breaks")
# The columns that a file of records has under these names, unless an option gives another.
_NEEDED_ROLES = ("released", "recaptured", "time")


def fit(options: argparse.Namespace) -> int:
    """Fit a model, print it, and write the report if one is asked for."""
    # Imported here, so that check need not wait for statsmodels.
    from tagloss._output.report.writing import check_path
    from tagloss.formula import api

    check_alpha(options.alpha)
    sampling = sampling_keywords(options)
    if options.report:
        check_path(options.report)
    name = _model_name(options)
    if options.exploitation and (name != "mortality" or len(options.exploitation) < 2):
        raise TagLossError(
            "--exploitation needs --model mortality, and the times between periods, as in 0,1,2."
        )

    data, data_keywords = layouts.model_data(options, name)
    keywords = _model_keywords(options, data_keywords)
    from_formula = getattr(api, name)
    layouts.check_keywords(from_formula, keywords, f"--model {name}")
    model = from_formula(options.formula, data, eval_env={}, **keywords)
    results = model.fit() if sampling is None else model.sample(**sampling)

    unit = options.time_unit or options.unit
    output.show_fit(results, name, unit, options, sampled=sampling is not None)
    if options.report:
        tagloss.report(results, options.report, unit=unit, alpha=options.alpha, seed=options.seed)
    return 0 if results.converged else NOT_CONVERGED


def _model_name(options: argparse.Namespace) -> str:
    if layouts.wants_histories(options):
        return "histories"
    if options.model:
        return options.model
    if options.release_time:
        return "mortality"
    return "simultaneous" if options.releases else "conditional"


def _model_keywords(options: argparse.Namespace, data_keywords: Keywords) -> Keywords:
    keywords = given(options, (*_MODEL_OPTIONS, "release_time")) | data_keywords
    if options.trials:
        keywords["trials"] = {
            name: [number_or_text(part) for part in text.split("/")]
            for name, text in options.trials.items()
        }
    if options.releases and not layouts.is_triangle(options):
        keywords["releases"] = layouts.read_releases(options.releases)
    if options.effort:
        keywords["effort"] = layouts.read_effort(options.effort)
    if options.fixed:
        keywords["fixed"] = {name: number_or_text(text) for name, text in options.fixed.items()}
    if options.time == ONE_PERIOD:
        keywords["time"] = None
    return keywords


def check(options: argparse.Namespace) -> int:
    """Check a file as a model would, and print what it holds or every problem."""
    try:
        if layouts.wants_histories(options):
            _check_histories(options)
        else:
            _check_records(options)
    except RecordError as error:
        if error.problems is not None:
            output.show_problems(error.problems, options.format)
        raise
    return 0


def _check_records(options: argparse.Namespace) -> None:
    table = layouts.read(options)
    builder = layouts.choose_builder(options)
    roles: Keywords = {role: role if role in _NEEDED_ROLES else None for role in ROLES}
    if builder is not None:
        built = layouts.build(builder, table, options)
        output.show_records(as_records(built, **roles), built.problems, options.format)
        return
    try:
        checked = as_records(table, **(roles | given(options, ROLES)))
    except RecordError as first:
        # A model stops at one kind of fault, and a builder lists them all.
        try:
            layouts.build(records.from_status, table, options)
        except TagLossError as error:
            first.problems = getattr(error, "problems", None)
        raise
    output.show_records(checked, None, options.format)


def _check_histories(options: argparse.Namespace) -> None:
    # Imported here, so that other checks need not wait for statsmodels.
    from tagloss._results.view import setup_of
    from tagloss.formula.api import histories

    data, keywords = layouts.read_histories(options)
    layouts.check_keywords(histories, keywords, "capture histories")
    model = histories("", data, **keywords)
    columns = ["released", "last", "animals"]
    outcomes = pd.DataFrame(setup_of(model).totals.outcomes, columns=columns)
    problems = pd.concat([getattr(data, "problems", None), model.problems])
    output.show_histories(outcomes, problems, options.format)
