"""Printing as text, JSON or CSV, and what ``tagloss fit`` prints.

The code of fits is imported where it is used, so that checking a file does not wait for it.
"""

from __future__ import annotations

import argparse
import json
import math
import re
import sys
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from tagloss._cli.messages import in_flags
from tagloss._markup import Table, as_csv
from tagloss._tables.units import Unit
from tagloss._version import __version__

if TYPE_CHECKING:
    from tagloss._output.tables import Fit
    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults

WIDTH = 100
_SUMMARY_WIDTH = 78


def show_lines(lines: Iterable[str]) -> None:
    """Print paragraphs. An indented line is a command or a table, and is left whole."""
    # So that these follow an error, where both go to one file.
    sys.stderr.flush()
    for line in lines:
        if line.startswith(" "):
            print(line)
        else:
            print(_wrap(line, WIDTH))


def _wrap(text: str, width: int, indent: str = "") -> str:
    """Wrap a paragraph without breaking an option at its hyphens."""
    return textwrap.fill(
        text, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def table_lines(table: Table) -> list[str]:
    """Set out a table's cells in indented columns."""
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = []
    for row in (table.header, *table.rows):
        cells = []
        for cell, width, align in zip(row, widths, table.aligns, strict=True):
            cells.append(cell.ljust(width) if align == "l" else cell.rjust(width))
        lines.append(f"  {'  '.join(cells)}".rstrip())
    return lines


def with_unit(table: pd.DataFrame, unit: Unit) -> pd.DataFrame:
    """Add the last column of a CSV file, if the unit of time is known."""
    return table.assign(time_unit=unit.name) if unit.name else table


def print_csv(table: pd.DataFrame) -> None:
    """Print a table, without its index."""
    print(as_csv([list(table.columns), *table.itertuples(index=False)]), end="")


def print_json(content: dict[str, object]) -> None:
    """Print JSON that any reader accepts."""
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


# tagloss fit


def show_fits(
    fits: dict[str, Fit],
    ranking: pd.DataFrame | None,
    model: str,
    unit: str | None,
    options: argparse.Namespace,
    *,
    sampled: bool,
) -> None:
    """Print summaries, the natural-scale rates as CSV, or everything as JSON.

    `fits` go by their formulas, and `ranking` is their comparison if they have one.
    """
    from tagloss._output.conversion import choose_unit
    from tagloss._results.view import setup_of

    shown_unit = choose_unit(setup_of(next(iter(fits.values()))), unit)
    if ranking is not None:
        fits = {formula: fits[formula] for formula in ranking.index} | fits
        ranking = ranking[["llf", "parameters", "aic", "delta", "weight"]].rename_axis("formula")
    if options.format == "text":
        _print_summaries(fits, ranking, shown_unit, options)
        return

    rates = {formula: _rates(each, shown_unit, options) for formula, each in fits.items()}
    if options.format == "csv":
        print_csv(with_unit(_stacked(rates, ranking), shown_unit))
        return

    described = []
    for formula, results in fits.items():
        heading = {"version": __version__, "model": model, "formula": formula}
        facts = _facts(results, shown_unit, options.alpha, sampled=sampled)
        described.append({**heading, **facts, "rates": rates[formula]})
    if len(fits) == 1:
        print_json(described[0])
    else:
        comparison = [] if ranking is None else ranking.reset_index()
        print_json({"version": __version__, "comparison": comparison, "fits": described})


def _print_summaries(
    fits: dict[str, Fit], ranking: pd.DataFrame | None, unit: Unit, options: argparse.Namespace
) -> None:
    """Print the ranking and the best fit, or every fit if they are not ranked."""
    shown = list(fits)
    if ranking is not None:
        rows = []
        for formula, row in ranking.iterrows():
            numbers = [f"{row['aic']:.2f}", f"{row['delta']:.2f}", f"{row['weight']:.3f}"]
            rows.append([str(formula), f"{row['parameters']:.0f}", *numbers])
        table = Table(["formula", "coefs", "AIC", "delta AIC", "weight"], rows)
        show_lines([f"The best formula by AIC is {shown[0]}.", *table_lines(table), ""])
        shown = shown[:1]
    for formula in shown:
        if len(shown) > 1:
            print(f"\n{formula}")
        summary = fits[formula].summary(alpha=options.alpha, unit=unit.name)
        summary.extra_txt = _notes_in_flags(summary.extra_txt)
        print(summary)
        if options.exploitation:
            exploitation = _exploitation(fits[formula], options.exploitation, unit, options.alpha)
            print("\nExploitation rate")
            print(exploitation.to_string(index=False, float_format="%.4g"))


def _notes_in_flags(text: str) -> str:
    """Name options in the notes of a summary, whose later lines are indented."""
    notes = []
    for note in re.split(r"\n(?! )", text):
        unwrapped = note.replace("\n  ", " ")
        reworded = in_flags(unwrapped, "fit")
        if reworded == unwrapped or note.startswith("Formula"):
            notes.append(note)
        else:
            notes.append(_wrap(reworded, _SUMMARY_WIDTH, "  "))
    return "\n".join(notes)


def _rates(results: Fit, unit: Unit, options: argparse.Namespace) -> pd.DataFrame:
    """Return the natural-scale rates, with any exploitation rates below them."""
    from tagloss._output.conversion import convert_rates

    rates = convert_rates(results, results.rates(alpha=options.alpha), unit)
    if not options.exploitation:
        return rates
    exploitation = _exploitation(results, options.exploitation, unit, options.alpha)
    return pd.concat([rates, exploitation.assign(parameter="exploitation")], ignore_index=True)


def _stacked(rates: dict[str, pd.DataFrame], ranking: pd.DataFrame | None) -> pd.DataFrame:
    """Put the rates of several fits in one table, each with its formula and its rank."""
    if len(rates) == 1:
        return next(iter(rates.values()))
    stacked = pd.concat(rates.values(), ignore_index=True)
    formulas = pd.Series(np.repeat(list(rates), [len(table) for table in rates.values()]))
    numbers = ["estimate", "se", "lower", "upper", "at_boundary"]
    labels = [name for name in stacked.columns if name not in numbers]
    stacked = stacked[[*labels, *(name for name in numbers if name in stacked)]]
    stacked.insert(0, "formula", formulas, allow_duplicates=True)
    if ranking is None:
        return stacked
    return stacked.assign(
        delta_aic=formulas.map(ranking["delta"]), aic_weight=formulas.map(ranking["weight"])
    )


def _facts(results: Fit, unit: Unit, alpha: float, *, sampled: bool) -> dict[str, object]:
    """Return what the JSON says of a fit, between its formula and its rates."""
    from tagloss._results.view import setup_of

    if sampled:
        statistics, coefficients = _of_posterior(cast("Posterior", results), alpha)
    else:
        statistics, coefficients = _of_maximum(cast("TagLossResults", results), alpha)
    totals = setup_of(results).totals
    return {
        "alpha": alpha,
        "time_unit": unit.name,
        "fitted_time_unit": unit.fitted,
        "converged": results.converged,
        "nobs": results.nobs,
        "n_animals": results.n_animals,
        **statistics,
        "set_aside": {reason: count for reason, (_, count) in totals.left_out.items()},
        "left_out_notes": list(totals.left_out_notes),
        "coefficients": coefficients,
    }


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
