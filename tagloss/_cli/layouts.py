"""From the command's files to a model's data, in the layout that the options describe."""

from __future__ import annotations

import argparse
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pandas as pd

from tagloss import records
from tagloss._cli.options import ONE_PERIOD, Keywords, flag, given, number_or_text, pairs
from tagloss._errors import RecordError, TagLossError, listing
from tagloss._files.inp import read_inp
from tagloss._files.reading import read_numbered
from tagloss._files.roles import as_records
from tagloss._tables.columns import ROLES, get_column, label_key, match_column, read_numbers
from tagloss.records._tags import LOST

Builder = Callable[..., records.Records]
# The options, by what takes them as keywords.
_FILE_LAYOUT = ("names", "header", "sheet", "sep", "encoding")
_CELLS = ("text", "na_values", "dayfirst", "decimal", "columns")
_ONLY_BUILDERS = (
    "status",
    "codes",
    "animal",
    "outcomes",
    "interval",
    "release_date",
    "recapture_date",
    "tags",
    "date",
    "recaptures",
    "recapture_tags",
    "recapture_animal",
    "new_tags",
    "lost",
    "unknown",
    "came_back",
    "by",
    "max_gap",
    "history",
    "times",
    "unit",
    "errors",
)
_BUILDING = (*ROLES, *_ONLY_BUILDERS)
_INP = ("groups", "covariates")
_ONLY_HISTORIES = (*_INP, "season", "seasons", "removed", "occasions")
# ``to_histories`` takes these from the model, and shares the next with it.
_LOG = (
    "season",
    "seasons",
    "date",
    "tags",
    "new_tags",
    "animal",
    "by",
    "max_gap",
    "removed",
    "lost",
    "unknown",
)
_LOG_AND_MODEL = ("unit", "dayfirst", "errors")
# The columns that a file of records has under these names, unless an option gives another.
_NEEDED_ROLES = ("released", "recaptured", "time")
_LAYOUT_NAMES: dict[Builder, str] = {
    records.from_counts: "--outcomes",
    records.from_tag_numbers: "--recaptures",
    records.from_histories: "a file of histories",
    records.from_sightings: "a log of sightings",
    records.from_status: "a table with a row for each recapture",
}


class Contents(NamedTuple):
    """What ``check`` found: records, or for a model of `survival` its animals by outcome."""

    table: pd.DataFrame
    problems: pd.DataFrame | None = None
    survival: bool = False


def contents_of(options: argparse.Namespace) -> Contents:
    """Read and check a file as a model would."""
    if wants_histories(options):
        return _contents_of_histories(options)
    roles: Keywords = {role: role if role in _NEEDED_ROLES else None for role in ROLES}
    if options.releases and not is_triangle(options):
        read_releases(options.releases)
    if is_triangle(options) or (options.interval and options.release_time):
        returns, keywords = analysis_data(options)
        return Contents(as_records(returns, **(roles | keywords)))
    table = read(options)
    builder = choose_builder(options)
    if builder is not None:
        built = build(builder, table, options)
        return Contents(as_records(built, **roles), built.problems)
    try:
        return Contents(as_records(table, **(roles | given(options, ROLES))))
    except RecordError as first:
        # A model stops at one kind of fault, and a builder lists them all.
        try:
            build(records.from_status, table, options)
        except TagLossError as error:
            first.problems = getattr(error, "problems", None)
        raise


def _contents_of_histories(options: argparse.Namespace) -> Contents:
    # Imported here, so that other checks need not wait for statsmodels.
    from tagloss._results.view import setup_of
    from tagloss.formula.api import histories

    data, keywords = read_histories(options)
    check_keywords(histories, keywords, "capture histories")
    model = histories("", data, **keywords)
    columns = ["released", "last", "animals"]
    outcomes = pd.DataFrame(setup_of(model).totals.outcomes, columns=columns)
    problems = pd.concat([getattr(data, "problems", None), model.problems])
    return Contents(outcomes, problems, survival=True)


def model_data(options: argparse.Namespace, model: str) -> tuple[pd.DataFrame, Keywords]:
    """Return the data for a model, and the model's keywords that describe them."""
    if model == "histories":
        return read_histories(options)
    table = read(options)
    if model == "mortality" and is_triangle(options):
        return _read_triangle(table, options)
    builder = choose_builder(options)
    by_period = model == "mortality" and options.interval is not None
    # Alone, --interval describes a table that has a row for each count already.
    only_periods = by_period and list(given(options, _ONLY_BUILDERS)) == ["interval"]
    if builder is None or model == "grouped" or (only_periods and not options.long):
        return table, given(options, _BUILDING)

    built = build(builder, table, options)
    keywords: Keywords = {}
    if by_period:
        keywords["interval"] = options.interval
    if model in ("simultaneous", "mortality") and built.releases is not None:
        keywords["releases"] = built.releases
    if isinstance(options.exact, str):
        # A log's columns hold their values at tagging, but it is the recapture that is exact.
        at_recapture = match_column(built.columns, f"{options.exact}_recapture")
        keywords["exact"] = at_recapture or options.exact
    return built, keywords


def analysis_data(options: argparse.Namespace) -> tuple[pd.DataFrame, Keywords]:
    """Return the records for ``analyse``, and its keywords that describe them."""
    if options.occasions:
        raise TagLossError("--occasions is for survival. Use tagloss fit with --model histories.")
    if is_inp(options) or options.season or options.seasons:
        return _records_from_histories(options), {}
    if options.removed:
        raise TagLossError("--removed is for survival. Use tagloss fit with --model histories.")
    if is_triangle(options) or (options.interval and not options.outcomes):
        returns, keywords = model_data(options, "mortality")
        # The numbers released are for a model of mortality.
        keywords.pop("releases", None)
        return _at_midpoints(returns, keywords.pop("interval")), keywords
    if options.release_time:
        raise TagLossError(
            "--release-time needs --releases, a triangle's column of numbers tagged."
        )
    return model_data(options, "simultaneous" if options.releases else "conditional")


def _records_from_histories(options: argparse.Namespace) -> records.Records:
    if not options.tags:
        raise TagLossError(
            "Capture histories show tag loss only with --tags, and with --codes if they are "
            'digits. For survival, use tagloss fit with the formula "survive ~ 1; detect ~ 1".'
        )
    # Only in a .inp file do the covariates say how to read it: they name the numbers after the
    # counts, which become the column "group".
    numbers = None
    if is_inp(options):
        named = [*(options.covariates or ()), options.group]
        numbers = [name for name in named if name not in ("group", None)] or None
    histories, keywords = read_histories(changed(options, covariates=numbers))
    check_keywords(records.from_histories, keywords, "tag loss from capture histories")
    return records.from_histories(histories, **keywords)


def _at_midpoints(returns: pd.DataFrame, interval: Sequence[str]) -> pd.DataFrame:
    """Give returns by period the middle of their period as their time, as ``from_counts`` does."""
    if len(interval) != 2:
        raise TagLossError("--interval takes two columns, as in from,to.")
    start, end = (read_numbers(get_column(returns, name, "interval")) for name in interval)
    return returns.assign(time=(start + end) / 2)


def changed(options: argparse.Namespace, **values: object) -> argparse.Namespace:
    """Return a copy of the options with some other values."""
    return argparse.Namespace(**(vars(options) | values))


def describes_layout(options: argparse.Namespace) -> bool:
    """Say whether any option says what the file's columns mean."""
    names = (*_BUILDING, *_ONLY_HISTORIES, "long", "release_time")
    # These are of use whatever the layout is.
    return bool(given(options, names).keys() - {"unit", "errors", "permanent", "recaptures"})


def is_triangle(options: argparse.Namespace) -> bool:
    """Say whether the file is a triangle of returns, of which ``--releases`` names a column."""
    if not options.release_time or not options.releases:
        return False
    return "=" not in options.releases and not Path(options.releases).is_file()


def _read_triangle(
    table: pd.DataFrame, options: argparse.Namespace
) -> tuple[pd.DataFrame, Keywords]:
    if match_column(table.columns, options.releases) is None:
        raise RecordError(
            f"--releases {options.releases} is neither a file nor one of the columns, which are "
            f"{listing(table.columns)}."
        )
    keywords = given(options, (*_BUILDING, "release_time", "releases", "strata"))
    check_keywords(records.from_counts, keywords, "a triangle of returns")
    returns = records.from_counts(table, **keywords)
    return returns, {"releases": returns.releases, "interval": ("from", "to")}


def read(
    options: argparse.Namespace, file: str | None = None, text: Sequence[str] = ()
) -> pd.DataFrame:
    """Read the main file, or the `file` of recaptures, with the columns of `text` as written.

    The index is the line numbers, so that messages name lines.
    """
    builder = choose_builder(options)
    if options.codes and builder is records.from_histories:
        text = _history_columns(options)
    cells = given(options, _CELLS)
    if text:
        cells["text"] = [*cells.get("text", ()), *text]
    labels = [options.released or "released", options.recaptured or "recaptured"]
    if options.long:
        # The labels are not in columns of these names until they have been stacked.
        labels = []
    source = _source(file or options.file)
    layout = given(options, _FILE_LAYOUT)
    table = read_numbered(source, layout, **cells, labels=labels, used=_used_columns(options))

    if options.time == ONE_PERIOD:
        if options.long or builder in (records.from_sightings, records.from_histories):
            raise TagLossError("--no-time is for one period, and this layout holds several.")
        table[ONE_PERIOD] = 1.0
    # Of two tables, it is the recaptures that have repeated columns.
    if options.long and file == options.recaptures:
        return records.to_long(table, options.long)
    return table


def _source(path: str) -> str | BinaryIO:
    return sys.stdin.buffer if path == "-" else path


def _history_columns(options: argparse.Namespace) -> list[str]:
    """Return the columns of histories, which as numbers would lose their leading zeros."""
    return options.history or ["history"]


def _used_columns(options: argparse.Namespace) -> list[str]:
    """List every word that may name a column, since only those columns can stop a command."""
    others = ("strata", "fixed", "exact", "release_time", "covariates", "group")
    values = given(options, (*_BUILDING, *others)).values()
    formulas = " ".join(options.formulas)
    in_formula = re.findall(r"\w+", formulas)
    quoted_in_formula = re.findall(r"""Q\(['"](.*?)['"]\)""", formulas)
    return ["status", "date", *_texts(list(values)), *in_formula, *quoted_in_formula]


def _texts(value: object) -> list[str]:
    """Return every text in an option's value, or in a list of them."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, dict):
        return _texts([*value, *value.values()])
    if isinstance(value, list):
        return [text for item in value for text in _texts(item)]
    return []


def read_releases(text: str) -> pd.DataFrame | dict[str, str]:
    """Read ``--releases``, which is a file or the numbers themselves."""
    if "=" not in text or Path(text).is_file():
        with _naming_file("releases", text):
            return read_numbered(text, {}, labels=["released"])
    try:
        return pairs(text)
    except argparse.ArgumentTypeError as error:
        raise TagLossError(f"--releases {error}, as in A=1000,AA=200.") from None


def read_effort(path: str) -> pd.DataFrame:
    """Read the file of ``--effort``."""
    with _naming_file("effort", path):
        return read_numbered(path, {}, labels=[])


@contextmanager
def _naming_file(what: str, path: str) -> Iterator[None]:
    """Say which file a fault is in, when it is not the main one."""
    try:
        yield
    except RecordError as error:
        raise RecordError(f"In the file of {what}, {path}: {error}") from error


def choose_builder(options: argparse.Namespace) -> Builder | None:
    """Return the builder that the options call for, or None for a file of records."""
    if options.outcomes:
        return records.from_counts
    if options.recaptures or options.recapture_tags:
        return records.from_tag_numbers
    if options.history or isinstance(options.tags, str | list):
        return records.from_histories
    if options.tags:
        return records.from_sightings
    if options.long or given(options, _ONLY_BUILDERS):
        return records.from_status
    return None


def build(builder: Builder, table: pd.DataFrame, options: argparse.Namespace) -> records.Records:
    """Call a builder with the options as its keywords."""
    keywords = _builder_keywords(options, (*_BUILDING, "dayfirst"))
    if builder is records.from_status and not options.codes and not options.status:
        # Labels are codes that stand for themselves.
        labels = get_column(table, keywords.pop("recaptured", "recaptured"), "recaptured")
        keywords["status"] = labels.name
        keywords["codes"] = {label_key(label): str(label) for label in labels.dropna().unique()}
    if options.strata and builder in (records.from_status, records.from_tag_numbers):
        keywords["strata"] = options.strata

    tables = [table]
    if builder is records.from_tag_numbers:
        if options.recaptures:
            with _naming_file("recaptures", options.recaptures):
                tables.append(read(options, keywords.pop("recaptures")))
        else:
            # Each row holds both a release and its recapture.
            tables.append(table)
        if options.animal and options.recapture_animal:
            keywords["animal"] = [options.animal, keywords.pop("recapture_animal")]
    check_keywords(builder, keywords, "--status" if options.status else _LAYOUT_NAMES[builder])
    return builder(*tables, **keywords)


def _builder_keywords(options: argparse.Namespace, names: Sequence[str]) -> Keywords:
    """Return the named options that were given, in the form that the library takes."""
    keywords = given(options, names)
    if options.codes:
        keywords["codes"] = {code: _meaning_of_code(text) for code, text in options.codes.items()}
    if options.lost:
        keywords["lost"] = [*LOST, *options.lost]
    if options.times:
        keywords["times"] = [number_or_text(time) for time in options.times]
    return keywords


def _meaning_of_code(text: str) -> str | tuple[str, str] | None:
    """Read ``AA``; ``A:AA`` for found with one tag and let go with two; or nothing for unknown."""
    if ":" in text:
        found, let_go = text.split(":", 1)
        return found, let_go
    return text or None


def check_keywords(function: Callable[..., object], keywords: Keywords, what: str) -> None:
    """Refuse options that a function does not take, and ask for those that it needs."""
    parameters = inspect.signature(function).parameters
    extra = [flag(name) for name in keywords if name not in parameters]
    if extra:
        raise TagLossError(f"{listing(extra)} does not apply to {what}.")
    for name, parameter in parameters.items():
        needed = parameter.kind is parameter.KEYWORD_ONLY and parameter.default is parameter.empty
        if needed and name not in keywords:
            raise TagLossError(f"{what} needs {flag(name)}.")


def is_inp(options: argparse.Namespace) -> bool:
    """Say whether the file is one of program MARK."""
    named_so = re.search(r"\.inp(\.gz)?$", options.file, re.IGNORECASE)
    if options.command == "analyse":
        # Its --covariates are for any layout.
        return bool(named_so or options.groups)
    return bool(named_so or given(options, _INP))


def wants_histories(options: argparse.Namespace) -> bool:
    """Say whether the options ask for the model of capture histories."""
    signs = [flag(name) for name in given(options, _ONLY_HISTORIES)]
    if is_inp(options):
        signs.append("A .inp file")
    if options.model is None:
        in_formula = re.search(r"(^|[;\n])\s*(survive|detect)\s*~", ";".join(options.formulas))
        return bool(signs or in_formula)
    if signs and options.model != "histories":
        raise TagLossError(
            f"{signs[0]} is for --model histories, and not for --model {options.model}."
        )
    return options.model == "histories"


def read_histories(options: argparse.Namespace) -> tuple[pd.DataFrame, Keywords]:
    """Return a table of capture histories, and the keywords of their model."""
    keywords = _builder_keywords(options, (*_BUILDING, *_ONLY_HISTORIES, "dayfirst", "long"))
    if options.occasions:
        keywords["occasions"] = read_numbered(options.occasions, {})
    if is_inp(options):
        names = _take(keywords, _INP)
        return read_inp(_source(options.file), encoding=options.encoding, **names), keywords
    if not options.season and not options.date:
        return read(options, text=_history_columns(options)), keywords

    log_keywords = _take(keywords, _LOG) | given(options, _LOG_AND_MODEL)
    if options.tags:
        if not isinstance(options.tags, dict):
            raise TagLossError("For a log, give each column's type: --tags left=L,right=R.")
        keywords["tags"] = list(options.tags.values())
    check_keywords(records.to_histories, log_keywords, "a log of sightings by season")
    return records.to_histories(read(options), **log_keywords), keywords


def _take(keywords: Keywords, names: Sequence[str]) -> Keywords:
    """Remove some keywords, and return them."""
    return {name: keywords.pop(name) for name in names if name in keywords}
