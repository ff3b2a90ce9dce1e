"""What ``tagloss analyse`` prints."""

from __future__ import annotations

import argparse
import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from tagloss._cli.messages import in_flags
from tagloss._cli.options import Keywords
from tagloss._cli.output import WIDTH, print_csv, print_json, show_lines, table_lines, with_unit
from tagloss._comparison import groups_of_all
from tagloss._errors import RecordWarning, TagLossError, warn
from tagloss._markup import Table
from tagloss._output.conversion import choose_unit, convert_times
from tagloss._output.report.left_out import plain_note
from tagloss._results.view import setup_of
from tagloss._version import __version__

if TYPE_CHECKING:
    from tagloss._analysis.analysis import Analysis
    from tagloss._analysis.answer import Answer

# What fits on a screen. --all prints the rest.
_MOST_ESTIMATES = 12
_MOST_MODELS = 3
_MOST_LINES = 32


def show_analysis(study: Analysis, unit: str | None, options: argparse.Namespace) -> None:
    """Print the answer, its estimates as CSV, or everything as JSON."""
    answer = study._answer(options.alpha, "auto", unit, options.ages, options.for_tags)
    shown_unit = choose_unit(setup_of(study.best), unit)
    estimates = convert_times(_averaged_estimates(study, answer, options), ["time"], shown_unit)
    if options.format == "text":
        show_lines(_answer_lines(answer, estimates, options))
    elif options.format == "csv":
        print_csv(with_unit(estimates, shown_unit))
    else:
        print_json(
            {
                "version": __version__,
                "answer": f"{answer.headline()} {answer.scope()}",
                "alpha": options.alpha,
                "time_unit": shown_unit.name,
                "n_animals": study.best.n_animals,
                "c_hat": study.c_hat,
                "estimates": estimates,
                "candidates": study.candidates.reset_index(),
                "cautions": [in_flags(line, "analyse") for line in answer.cautions()],
            }
        )


def _averaged_estimates(
    study: Analysis, answer: Answer, options: argparse.Namespace
) -> pd.DataFrame:
    """Return retention and the loss of all tags in one table, with any odds ratio's below."""
    groups = groups_of_all(study)
    shows_every_group = groups is None or len(groups) == len(answer.groups)
    tables = []
    for quantity, shown in (("retention", answer.retention), ("total_loss", answer.loss)):
        if shown.empty:
            continue
        if not shows_every_group and options.format != "text":
            tags = list(shown["tags"].unique())
            shown = getattr(study, quantity)(answer.ages, tags=tags, alpha=options.alpha)
        tables.append(shown.assign(quantity=quantity))
    if options.odds_ratio is not None:
        tables += _with_odds_ratio(study, answer, options)
    table = pd.concat(tables, ignore_index=True)
    return table[["quantity", *table.columns.drop("quantity")]]


def _with_odds_ratio(
    study: Analysis, answer: Answer, options: argparse.Namespace
) -> list[pd.DataFrame]:
    keywords: Keywords = {"odds_ratio": options.odds_ratio, "alpha": options.alpha}
    is_short = options.format == "text" and not (options.all or options.ages)
    ages = [answer.telling_age] if is_short else answer.ages
    pairs = list(answer.loss["tags"].unique()) or None
    tables = {"total_loss": study.total_loss(ages, tags=pairs, **keywords)}
    try:
        tags = list(answer.retention["tags"].unique())
        tables = {"retention": study.retention(ages, tags=tags, **keywords), **tables}
    except TagLossError as error:
        warn(f"Only the loss of all tags is given for this odds ratio. {error}", RecordWarning)
    return [
        table.assign(quantity=quantity, odds_ratio=options.odds_ratio)
        for quantity, table in tables.items()
    ]


def _answer_lines(
    answer: Answer, estimates: pd.DataFrame, options: argparse.Namespace
) -> list[str]:
    """Return the answer in words, then its tables and its cautions."""
    models = answer.candidate_table()
    tables = answer.estimate_tables()
    notes = answer.cautions()
    if options.all:
        notes += answer.candidate_notes()
    else:
        tables = _side_by_side(tables)
        # Ages that were asked for are all shown.
        if not options.ages:
            tables = [_first_rows(table, _MOST_ESTIMATES // len(tables)) for table in tables]
        models = _first_rows(models, _MOST_MODELS)
        notes = [plain_note(note) for note in notes]
        notes.append("--all prints every estimate and model, and says what was left out and why.")

    if options.odds_ratio is not None:
        tables.append(_odds_ratio_table(estimates, options.odds_ratio))

    opening = [answer.headline(), answer.scope()]
    for table in tables:
        opening += ["", table.title, *table_lines(table)]
    ranking = ["", models.title, *table_lines(models)]
    closing = ["", *(in_flags(note, "analyse") for note in notes)]
    lines = [*opening, *ranking, *closing]
    if options.all or _height(lines) <= _MOST_LINES:
        return lines
    # No caution may go, so it is the ranking that makes room.
    return [*opening, *closing]


def _height(lines: list[str]) -> int:
    """Count the lines that some paragraphs take on the screen."""
    return sum(len(textwrap.wrap(line, WIDTH)) or 1 for line in lines)


def _side_by_side(tables: list[Table]) -> list[Table]:
    """Join the tables of retention and of loss, which have the same rows, if they fit."""
    if len(tables) != 2:
        return tables
    kept, lost = tables
    labels = kept.labels
    header = [
        *kept.header[:labels],
        *(f"{tags} still on" for tags in kept.header[labels:]),
        *(f"{tags} all lost" for tags in lost.header[labels:]),
    ]
    rows = [[*left, *right[labels:]] for left, right in zip(kept.rows, lost.rows, strict=True)]
    # Both titles end with the level of the intervals.
    title = f"{kept.title.partition(' (')[0]}, and {lost.title.removeprefix('Chance ')}"
    joined = Table(header, rows, title, labels)
    if max(map(len, table_lines(joined))) > WIDTH:
        return tables
    return [joined]


def _first_rows(table: Table, most: int) -> Table:
    if len(table.rows) <= most:
        return table
    title = f"{table.title}: the first {most} of {len(table.rows)}"
    return Table(table.header, table.rows[:most], title, table.labels)


def _odds_ratio_table(estimates: pd.DataFrame, odds_ratio: float) -> Table:
    rows = estimates[estimates["odds_ratio"].notna()].drop(columns=["se", "odds_ratio"])
    rows = rows.assign(
        quantity=rows["quantity"].map({"retention": "still on", "total_loss": "all lost"})
    )
    for name in ("estimate", "lower", "upper"):
        rows[name] = rows[name].map("{:.1%}".format)
    title = f"If the fates of an animal's two tags have an odds ratio of {odds_ratio:g}"
    return Table.from_frame(rows.rename(columns={"time": "tag age"}), title, rows.shape[1] - 3)
