"""The tables of a fit that the summary, the report and the command line share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagloss._errors import TagLossError
from tagloss._markup import Table, format_cell
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._tables.units import Unit

Fit: TypeAlias = TagLossResults | Posterior
_COEFFICIENTS = "Coefficients (link scale)"


def _limit_headings(alpha: float) -> list[str]:
    """Head an interval's columns as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def fit_coefficients(results: TagLossResults, alpha: float) -> pd.DataFrame:
    """Return a row for each coefficient of a fit, on the link scale and with Wald limits."""
    limits = results.conf_int(alpha, method="wald")
    columns = {
        "estimate": results.params,
        "se": results.bse,
        "lower": limits.iloc[:, 0],
        "upper": limits.iloc[:, 1],
        "pvalue": results.pvalues,
        "at_boundary": results.at_boundary,
    }
    return pd.DataFrame(columns).reset_index(names="name")


def posterior_coefficients(posterior: Posterior, alpha: float) -> pd.DataFrame:
    """Return a row for each coefficient of a posterior, on the link scale and with diagnostics."""
    columns = {
        "estimate": posterior.params,
        "se": posterior.bse,
        "lower": posterior.draws.quantile(alpha / 2),
        "upper": posterior.draws.quantile(1 - alpha / 2),
    }
    return pd.DataFrame(columns).join(posterior.diagnostics).reset_index(names="name")


def fit_coefficient_table(
    results: TagLossResults,
    alpha: float,
    names: Sequence[str] | None = None,
) -> Table:
    """Write `fit_coefficients`, under the caller's `names` if there are any."""
    coefficients = fit_coefficients(results, alpha)
    if names is not None:
        if len(names) != len(coefficients):
            raise TagLossError(f"xname needs {len(coefficients)} names, one for each coefficient.")
        coefficients["name"] = list(names)
    coefficients["statistic"] = np.asarray(results.tvalues)
    coefficients["estimable"] = np.asarray(results.estimable)
    rows = []
    for row in coefficients.itertuples():
        if row.at_boundary:
            estimate = "boundary"
        elif not row.estimable:
            estimate = "not estimable"
        else:
            estimate = format_cell(row.estimate)
        statistic = "" if np.isnan(row.statistic) else f"{row.statistic:.3f}"
        p = "" if np.isnan(row.pvalue) else f"{row.pvalue:.3f}"
        limits = [format_cell(row.lower), format_cell(row.upper)]
        rows.append([row.name, estimate, format_cell(row.se), statistic, p, *limits])
    letter = "t" if results.use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|", *_limit_headings(alpha)]
    return Table(header, rows, _COEFFICIENTS)


def posterior_coefficient_table(posterior: Posterior, alpha: float) -> Table:
    """Write `posterior_coefficients`."""
    rows = []
    for row in posterior_coefficients(posterior, alpha).itertuples():
        numbers = [format_cell(value) for value in (row.estimate, row.se, row.lower, row.upper)]
        effective = min(row.ess_bulk, row.ess_tail)
        rows.append([row.name, *numbers, f"{row.r_hat:.3f}", f"{effective:,.0f}"])
    header = ["", "median", "sd", *_limit_headings(alpha), "R-hat", "ESS"]
    return Table(header, rows, _COEFFICIENTS)


def prior_table(
    posterior: Posterior, unit: Unit, write: Callable[[float], str] = format_cell
) -> Table:
    """Write every prior, with its central 95%."""
    rows = []
    described = posterior.priors.itertuples()
    for (name, text, default), prior in zip(described, sampled_of(posterior).priors, strict=True):
        limits = [write(limit) for limit in prior.distribution.ppf([0.025, 0.975])]
        rows.append([name, text, "default" if default else "given", *limits])
    title = f"Priors (for time in {unit.fitted})" if unit.converts else "Priors"
    return Table(["", "prior", "source", *_limit_headings(0.05)], rows, title)


def rate_table(rates: pd.DataFrame, alpha: float) -> Table:
    """Write the table of ``rates``."""
    shown = rates.drop(columns=["at_boundary", "tag"], errors="ignore")
    labels = shown.columns.get_loc("estimate")
    at_boundary = rates["at_boundary"]
    unknown = rates["estimate"].isna()
    if (at_boundary | unknown).any():
        shown["note"] = np.select(
            [at_boundary & unknown, at_boundary, unknown],
            ["undetermined", "boundary", "not estimable"],
            "",
        )
    lower, upper = _limit_headings(alpha)
    headings = {"parameter": "", "se": "std err", "lower": lower, "upper": upper}
    return Table.from_frame(shown.rename(columns=headings), "Rates (natural scale)", labels)
