"""What the commands print, as text, JSON or CSV.

The code of fits is imported where it is used, so that checking a file does not wait for it.
"""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from tagloss._errors import listing
from tagloss._files.roles import ROLES
from tagloss._markup import as_csv, format_cell
from tagloss._tables.animals import ANIMAL
from tagloss._tables.units import Unit
from tagloss._version import __version__

if TYPE_CHECKING:
    from tagloss._output.tables import Fit
    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults

# A column with more values is no factor, and may be people's names.
_MOST_LEVELS = 30
# The columns of built records that are not the user's, beside those that begin with "tagloss_".
_OUR_COLUMNS = (*ROLES, "source_row", "release_row", "recaptured_source")
_KINDS_OF_COLUMN = {"i": "number", "f": "number", "M": "date", "b": "flag"}


def show_fit(
    results: Fit, model: str, unit: str | None, options: argparse.Namespace, *, sampled: bool
) -> None:
    """Print the summary, everything as JSON, or the natural-scale rates as CSV."""
    from tagloss._output.conversion import choose_unit, convert_rates
    from tagloss._results.view import setup_of

    setup = setup_of(results)
    shown_unit = choose_unit(setup, unit)
    exploitation = None
    if options.exploitation:
        exploitation = _exploitation(results, options.exploitation, shown_unit, options.alpha)
    if options.format == "text":
        print(results.summary(alpha=options.alpha, unit=shown_unit.name))
        if exploitation is not None:
            print("\nExploitation rate")
            print(exploitation.to_string(index=False, float_format="%.4g"))
        return

    rates = convert_rates(results, results.rates(alpha=options.alpha), shown_unit)
    if exploitation is not None:
        exploitation["parameter"] = "exploitation"
        rates = pd.concat([rates, exploitation], ignore_index=True)
    if options.format == "csv":
        if shown_unit.name:
            rates = rates.assign(time_unit=shown_unit.name)
        _print_csv(rates)
        return

    if sampled:
        statistics, coefficients = _of_posterior(cast("Posterior", results), options.alpha)
    else:
        statistics, coefficients = _of_maximum(cast("TagLossResults", results), options.alpha)
    _print_json(
        {
            "version": __version__,
            "model": model,
            "formula": options.formula,
            "alpha": options.alpha,
            "time_unit": shown_unit.name,
            "fitted_time_unit": shown_unit.fitted,
            "converged": results.converged,
            "nobs": results.nobs,
            "n_animals": results.n_animals,
            **statistics,
            "set_aside": {reason: count for reason, (_, count) in setup.totals.left_out.items()},
            "left_out_notes": list(setup.totals.left_out_notes),
            "coefficients": coefficients,
            "rates": rates,
        }
    )


def _exploitation(results: Fit, edges: list[float], unit: Unit, alpha: float) -> pd.DataFrame:
    """Return the exploitation rate between some times, which are in the unit shown."""
    from tagloss._output.conversion import convert_times
    from tagloss._results.view import setup_of

    if setup_of(results).spec.release_time is not None:
        # Times of the calendar are the user's own, and have no other unit.
        return results.exploitation_rate(edges[1:], start=edges[:-1], alpha=alpha)
    fitted = np.array(edges) * unit.length
    table = results.exploitation_rate(fitted[1:], start=fitted[:-1], alpha=alpha)
    return convert_times(table, ["start", "end"], unit)


def _of_maximum(results: TagLossResults, alpha: float) -> tuple[dict[str, object], pd.DataFrame]:
    from tagloss._output.tables import fit_coefficients

    statistics = {name: getattr(results, name) for name in ("df_model", "llf", "aic", "bic")}
    return statistics, fit_coefficients(results, alpha)


def _of_posterior(results: Posterior, alpha: float) -> tuple[dict[str, object], pd.DataFrame]:
    from tagloss._output.tables import posterior_coefficients

    priors = results.priors.reset_index(names="name")
    statistics = {"priors": priors, "prior_only": results.prior_only}
    return statistics, posterior_coefficients(results, alpha)


def show_problems(problems: pd.DataFrame, form: str) -> None:
    """Print every faulty line of the file."""
    lines = _by_line(problems)
    if form == "json":
        _print_json({"problems": lines})
    elif form == "csv":
        _print_csv(lines)
    else:
        print(f"Lines with a problem: {len(lines):,}")
        # Of two files, each line also names its own.
        for *file, line, reason, detail in lines.itertuples(index=False):
            print(" ", *file, f"line {line}: {reason} ({detail})")


def _by_line(problems: pd.DataFrame) -> pd.DataFrame:
    lines = problems.rename(columns={"row": "line"})
    one_file = (lines["table"] == "data").all()
    return lines.drop(columns="table") if one_file else lines


def _show_any_problems(problems: pd.DataFrame | None) -> None:
    if problems is not None and len(problems):
        print()
        show_problems(problems, "text")


def show_records(records: pd.DataFrame, problems: pd.DataFrame | None, form: str) -> None:
    """Print the animals with each outcome, and how each other column was read."""
    roles = [name for name in ROLES if name in records]
    has_gap = records[roles].isna().any(axis=1)
    incomplete_lines = records.index[has_gap].tolist()
    complete = records.assign(count=records.get("count", 1))[~has_gap]
    outcomes = complete.groupby(["released", "recaptured"], as_index=False).agg(
        animals=("count", "sum"), first_time=("time", "min"), last_time=("time", "max")
    )
    outcomes = outcomes.astype({"animals": np.int64})
    if form == "csv":
        _print_csv(outcomes)
        return

    observations = int(outcomes["animals"].sum())
    animals = observations
    if ANIMAL in complete:
        animals = int(complete["count"].groupby(complete[ANIMAL].to_numpy()).max().sum())
    columns = _users_columns(records)
    if form == "json":
        _print_json(
            {
                "rows": len(records),
                "animals": animals,
                "observations": observations,
                "incomplete_lines": incomplete_lines,
                "outcomes": outcomes,
                "columns": columns,
                "problems": [] if problems is None else _by_line(problems),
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
    for table in (outcomes, columns):
        if len(table):
            print(f"\n{table.map(format_cell).to_string(index=False)}")
    _show_any_problems(problems)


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


def show_histories(outcomes: pd.DataFrame, problems: pd.DataFrame, form: str) -> None:
    """Print the animals of some capture histories, by outcome."""
    animals = int(outcomes["animals"].sum())
    if form == "csv":
        _print_csv(outcomes)
    elif form == "json":
        _print_json({"animals": animals, "outcomes": outcomes, "problems": _by_line(problems)})
    else:
        print(f"Capture histories of {animals:,} animals\n\n{outcomes.to_string(index=False)}")
        _show_any_problems(problems)


def _print_csv(table: pd.DataFrame) -> None:
    print(as_csv([list(table.columns), *table.itertuples(index=False)]), end="")


def _print_json(content: dict[str, object]) -> None:
    print(json.dumps(_strict(content), indent=2, allow_nan=False, default=str))


def _strict(value: object) -> object:
    """Return what strict JSON can hold: null for a missing value, and text for an infinite one."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return None if pd.isna(value) else value
