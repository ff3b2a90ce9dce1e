"""What ``tagloss check`` prints of a file."""

from __future__ import annotations

import argparse
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._cli.layouts import Contents
from tagloss._cli.output import print_csv, print_json, show_lines, table_lines
from tagloss._errors import listing
from tagloss._files.roles import ROLES
from tagloss._markup import Table, format_cell
from tagloss._tables.animals import ANIMAL

if TYPE_CHECKING:
    pass

# What fits on a screen. --all prints the rest.
_MOST_COLUMNS = 8
_MOST_PROBLEMS = 8
# A column with more values is no factor, and may be people's names.
_MOST_LEVELS = 30
# The columns of built records that are not the user's, beside those that begin with "tagloss_".
_OUR_COLUMNS = (*ROLES, "source_row", "release_row", "recaptured_source")
_KINDS_OF_COLUMN = {"i": "number", "f": "number", "M": "date", "b": "flag"}


def show_contents(contents: Contents, options: argparse.Namespace) -> None:
    """Print what a file holds."""
    if contents.survival:
        _show_histories(contents.table, contents.problems, options)
    else:
        _show_records(contents.table, contents.problems, options)


def show_problems(problems: pd.DataFrame, options: argparse.Namespace) -> None:
    """Print the faulty lines of the file. As text, a long list needs ``--all``."""
    lines = _by_line(problems)
    if options.format == "json":
        print_json({"problems": lines})
    elif options.format == "csv":
        print_csv(lines)
    elif len(lines) > _MOST_PROBLEMS and not options.all:
        # The error or the warning counts them by reason, with an example of each.
        print(f"Lines with a problem: {len(lines):,}. Add --all to list them.")
    else:
        print(f"Lines with a problem: {len(lines):,}")
        # Of two files, each line also names its own.
        for *file, line, reason, detail in lines.itertuples(index=False):
            print(" ", *file, f"line {line}: {reason} ({detail})")


def _by_line(problems: pd.DataFrame | None) -> pd.DataFrame:
    if problems is None:
        return pd.DataFrame()
    lines = problems.rename(columns={"row": "line"})
    one_file = (lines["table"] == "data").all()
    return lines.drop(columns="table") if one_file else lines


def _show_any_problems(problems: pd.DataFrame | None, options: argparse.Namespace) -> None:
    if problems is not None and len(problems):
        print()
        show_problems(problems, options)


def _show_records(
    records: pd.DataFrame, problems: pd.DataFrame | None, options: argparse.Namespace
) -> None:
    """Print the animals with each outcome, and how each other column was read."""
    form = options.format
    roles = [name for name in ROLES if name in records]
    has_gap = records[roles].isna().any(axis=1)
    incomplete_lines = records.index[has_gap].tolist()
    complete = records.assign(count=records.get("count", 1))[~has_gap]
    outcomes = complete.groupby(["released", "recaptured"], as_index=False).agg(
        animals=("count", "sum"), first_time=("time", "min"), last_time=("time", "max")
    )
    outcomes = outcomes.astype({"animals": np.int64})
    if form == "csv":
        print_csv(outcomes)
        return

    observations = int(outcomes["animals"].sum())
    animals = observations
    if ANIMAL in complete:
        animals = int(complete["count"].groupby(complete[ANIMAL].to_numpy()).max().sum())
    columns = _users_columns(records)
    if form == "json":
        print_json(
            {
                "rows": len(records),
                "animals": animals,
                "observations": observations,
                "incomplete_lines": incomplete_lines,
                "outcomes": outcomes,
                "columns": columns,
                "problems": _by_line(problems),
            }
        )
        return

    heading = f"{len(records):,} rows of records, {animals:,} animals"
    if animals != observations:
        heading += f" in {observations:,} observations"
        outcomes = outcomes.rename(columns={"animals": "observations"})
    print(heading)
    if incomplete_lines:
        print(f"A fit will leave out, for a missing value, lines {listing(incomplete_lines)}")
    show_lines(["", *table_lines(Table.from_frame(outcomes, labels=2))])
    if len(columns) > _MOST_COLUMNS and not options.all:
        names = listing(columns["name"], _MOST_COLUMNS)
        show_lines(["", f"Other columns, which --all describes: {names}."])
    elif len(columns):
        show_lines(["", *column_lines(records)])
    _show_any_problems(problems, options)


def column_lines(table: pd.DataFrame) -> list[str]:
    """Set out how each of the user's columns was read."""
    columns = _users_columns(table)
    return table_lines(Table.from_frame(columns, labels=columns.shape[1]))


def _users_columns(records: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, column in records.items():
        if name not in _OUR_COLUMNS and not str(name).startswith("tagloss_"):
            rows.append(_describe_column(column))
    return pd.DataFrame(rows, columns=["name", "kind", "missing", "values"])


def _describe_column(column: pd.Series) -> tuple[Hashable, str, int, str]:
    kind = _KINDS_OF_COLUMN.get(column.dtype.kind, "text")
    known = column.dropna()
    if kind in ("number", "date") and len(known):
        ends = [format_cell(end).removesuffix(" 00:00:00") for end in (known.min(), known.max())]
        values = " to ".join(ends)
    elif known.nunique() > _MOST_LEVELS:
        values = f"{known.nunique():,} different values"
    else:
        values = listing(sorted(known.unique(), key=str), 4)
    return column.name, kind, len(column) - len(known), values


def _show_histories(
    outcomes: pd.DataFrame, problems: pd.DataFrame | None, options: argparse.Namespace
) -> None:
    """Print the animals of some capture histories, by outcome."""
    form = options.format
    animals = int(outcomes["animals"].sum())
    if form == "csv":
        print_csv(outcomes)
    elif form == "json":
        print_json({"animals": animals, "outcomes": outcomes, "problems": _by_line(problems)})
    else:
        print(f"Capture histories of {animals:,} animals\n\n{outcomes.to_string(index=False)}")
        _show_any_problems(problems, options)
