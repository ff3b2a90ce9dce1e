"""The printed summary of a fit."""

from __future__ import annotations

import copy
import html
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from tagloss import _markup
from tagloss._columns import FAULTS
from tagloss._design.problem import Setup
from tagloss._errors import TagLossError, listing
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._markup import Table
from tagloss._results.core import CoreResults, fitted_of
from tagloss._results.view import setup_of
from tagloss._retention.alone import Alone
from tagloss._retention.frailty import Frailty
from tagloss._retention.named_curves import NAMED_CURVES, Exponential

_WIDTH = 78


def curve_names(setup: Setup) -> str:
    """Name the curve, or each tag type's."""
    known: dict[type, str] = {kind: name for name, kind in NAMED_CURVES.items()}
    names = {
        tag: "exponential"
        if isinstance(curve, Exponential)
        else known.get(type(curve), repr(curve))
        for tag, curve in setup.spec.parameters.curves.items()
    }
    if len(set(names.values())) > 1:
        return ", ".join(f"{name} ({tag})" for tag, name in names.items())
    if setup.totals.timeless or not names:
        return "none"
    if setup.spec.clock == "age":
        return "yearly"
    return "integrated hazard" if setup.spec.timed else next(iter(names.values()))


def held_fixed(setup: Setup) -> list[str]:
    """List what the fit did not estimate."""
    parameters = setup.spec.parameters
    held = [
        f"{name} from column {value!r} where that has a value"
        if isinstance(value, str)
        else f"{name} = {value:g}"
        for name, value in parameters.fixed.items()
    ]
    whole = [tag for tag in parameters.curves if ("retain", tag) not in parameters.sources]
    if whole and len(whole) == len(parameters.curves):
        held.append("retain = 1 (no loss at tagging)")
    else:
        held += [f"retain_{tag} = 1" for tag in whole]
    reporting = parameters.reports
    if "detect" not in parameters.own:
        held.append("other reporting rates = 1" if reporting else "equal reporting of all outcomes")
    held = held or ["nothing"]
    return [
        item for item in dict.fromkeys(held) if not any(o.startswith(f"{item} (") for o in held)
    ]


def source_faults(setup: Setup) -> list[str]:
    """Say what a builder left out before the model saw the records."""
    faults = setup.held.used.attrs.get(FAULTS) if setup.held is not None else None
    if not faults:
        return []
    reasons = "; ".join(f"{reason}: {rows:,}" for reason, rows in faults.items())
    return [f"Faulty rows were left out, wholly or in part, as the records were built ({reasons})."]


def caveats(setup: Setup) -> list[str]:
    """Say what the numbers mean, and what they rest on, where that is not the usual."""
    parameters, totals, lines = setup.spec.parameters, setup.totals, []
    if parameters.group:
        lines.append(
            f"Random effects: {len(setup.spec.levels):,} groups of {parameters.group}. Rates are "
            "those of the median group. Retention, the quantities derived from it and exports are "
            "averages over groups."
        )
    if parameters.dependence is Frailty:
        lines.append("Under frailty, a shedding rate is the mean over animals at tagging.")
        sizes = {len(tags) for tags in totals.releases}
        shown = totals.permanent or max(sizes) > 2 or (setup.description.pooled and len(sizes) > 1)
        if parameters.sources["frailty", None].formula and not shown:
            lines.append(
                "Without a permanent mark, single-tagged releases or a third tag, frailty rests on "
                "the shape of the curve alone. Hold it at several values with fixed= to see how "
                "much it matters."
            )
    if "detect" in parameters.own and parameters.dependence is Alone and not totals.permanent:
        lines.append(
            "Without a permanent mark, the effect of alone on shedding, and survival with it, rest "
            "on the assumed form of the model."
        )
    if totals.timeless:
        lines.append("There are no times: retain is the chance that a tag outlasts the one period.")
    if setup.overridden:
        lines.append(f"The likelihood is {setup.name}'s own.")
    return lines


def model_notes(setup: Setup) -> list[str]:
    """Return the sentences about the model and its records."""
    write, totals = setup.spec.parameters.notation.format, setup.totals
    lines = [f"Formulas: {setup.spec.formula or 'none'}"]
    if totals.releases:
        lines.append(f"Tags at release: {listing(map(write, totals.releases))}.")
    lines.append(f"Held fixed: {'; '.join(held_fixed(setup))}.")
    for reason, (rows, count) in totals.left_out.items():
        lines.append(f"Set aside: {count:,} {totals.noun}s in {rows:,} rows, for {reason}.")
    return [*lines, *source_faults(setup), *caveats(setup)]


def constraint_notes(results: CoreResults) -> list[str]:
    """Return a sentence that gives the caller's constraints, if the fit has any."""
    held, equations = restriction_of(fitted_of(results).maximum).unpinned(), []
    if not isinstance(held, Equalities):
        return []
    for row, value in zip(held.rows, held.values, strict=True):
        terms = [
            f"{'-' if x < 0 else '+'} {f'{abs(x):g} * ' * bool(abs(x) != 1)}{name}"
            for x, name in zip(row, results.params.index, strict=True)
            if x
        ]
        equations.append(f"{' '.join(terms).removeprefix('+ ') or 0} = {value + 0.0:g}")
    return [f"The coefficients were constrained, on the link scale: {'; '.join(equations)}."]


def confounding_notes(results: CoreResults) -> list[str]:
    """Return a sentence that names the coefficients that cannot be estimated, if there are any."""
    if results.estimable.all():
        return []
    return [
        f"{listing(results.params.index[~results.estimable])} are confounded and not estimable. "
        f"Only products of their chances are, so AIC counts {results.df_model} parameters. The "
        "other estimates and errors do not depend on them."
    ]


def notes(results: CoreResults, interval: str) -> list[str]:
    """Return the sentences under the tables."""
    setup = setup_of(results)
    lines = [*model_notes(setup), *constraint_notes(results), *confounding_notes(results)]
    kind = "profile-likelihood" if interval == "profile" else "Wald (link-scale)"
    lines.append(f"Rates are per unit of time, with {kind} intervals.")
    if results.cov_type != "nonrobust" or results.scale != 1:
        lines.append(fitted_of(results).covariance.description)
    if results.at_boundary.any():
        lines.append(
            "A rate at a boundary has a one-sided profile interval and no standard error; the "
            "other standard errors take it as known."
            + " That interval takes animals as independent."
            * (results.cov_type != "nonrobust")
        )
    if not results.converged:
        lines.append("The fit DID NOT CONVERGE: these are not maximum-likelihood estimates.")
    if setup.description.simulated:
        lines.append("The records are simulated.")
    return lines


def model_facts(setup: Setup) -> list[tuple[str, str]]:
    """Return the facts about the model and its records, at the top of a summary."""
    totals, aside = setup.totals, sum(count for _, count in setup.totals.left_out.values())
    followed = totals.animals < totals.observations
    return [
        ("Model:", setup.name),
        ("Curve:", curve_names(setup)),
        ("Animals used:", f"{totals.animals:,}"),
        *[("Observations used:", f"{totals.observations:,}")] * followed,
        (f"{totals.noun.capitalize()}s set aside:", f"{aside:,}"),
    ]


def overview(results: CoreResults) -> list[tuple[str, str]]:
    """Return the facts at the top of a summary."""
    size = len(results.params)
    return [
        *model_facts(setup_of(results)),
        ("Converged:", str(results.converged)),
        ("Log-Likelihood:", f"{results.llf:.3f}"),
        ("AIC:", f"{results.aic:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
        ("Coefficients:", f"{size}" + f" ({results.df_model} free)" * (results.df_model < size)),
        ("Covariance Type:", results.cov_type),
    ]


def coefficient_table(
    results: CoreResults, alpha: float, names: Sequence[str] | None = None
) -> Table:
    """Return the coefficients on the link scale."""
    if names is not None and len(names) != len(results.params):
        raise TagLossError(f"xname needs {len(results.params)} names, one for each coefficient.")
    letter, limits = "t" if results.use_t else "z", results.conf_int(alpha)
    numbers = zip(
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        limits[0],
        limits[1],
        strict=True,
    )
    rows = []
    marks = np.select([results.at_boundary, ~results.estimable], ["boundary", "not estimable"], "")
    for name, mark, (value, error, statistic, p, lower, upper) in zip(
        results.params.index if names is None else names, marks.tolist(), numbers, strict=True
    ):
        tests = ["" if np.isnan(x) else f"{x:.3f}" for x in (statistic, p)]
        cells = [_markup.format_cell(x) for x in (value, error, lower, upper)]
        rows.append([name, mark or cells[0], cells[1], *tests, *cells[2:]])
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    return Table(header, rows, "Coefficients (link scale)")


def rate_table(rates: pd.DataFrame, alpha: float) -> Table:
    """Return the rates on their natural scale."""
    shown = rates.drop(columns=["at_boundary", "tag"], errors="ignore")
    labels = shown.shape[1] - 4
    edge, unknown = rates["at_boundary"], rates["estimate"].isna()
    if (edge | unknown).any():
        kinds = ["undetermined", "boundary", "not estimable"]
        shown["note"] = np.select([edge & unknown, edge, unknown], kinds, "")
    ends = {"se": "std err", "lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    return Table.from_frame(
        shown.rename(columns={"parameter": "", **ends}), "Rates (natural scale)", labels
    )


class _Markup:
    """Writers that keep labels as text, which statsmodels' own do not."""

    def _content(self) -> tuple[list[Table], list[str]]:
        raise NotImplementedError

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables, lines = self._content()
        return "\n".join(
            [*map(_markup.as_html, tables), *(f"<p>{html.escape(x)}</p>" for x in lines)]
        )

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        tables, lines = self._content()
        parts = [
            f"\\begin{{center}}\n{_markup.as_latex(table)}\n\\end{{center}}" for table in tables
        ]
        parts += [f"\\label{{{label}}}"] * bool(label)
        return "\n\n".join([*parts, *(f"\\noindent {_markup.latex_text(line)}" for line in lines)])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        tables, lines = self._content()
        rows = [row for table in tables for row in _csv_rows(table)]
        return _markup.as_csv([*rows, *([line] for line in lines)])


class Summary(_Markup, summary.Summary):
    """statsmodels' summary, over tables of text."""

    def __init__(self, tables: list[Table], lines: list[str]) -> None:
        super().__init__()
        self._tables, self._lines = tables, lines
        self.tables = [_simple_table(table) for table in tables]
        self.add_extra_txt([textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines])

    def _content(self) -> tuple[list[Table], list[str]]:
        return self._tables, self._lines

    def as_text(self) -> str:
        """Return the summary as text."""
        return "\n".join([*map(str, self.tables), self.extra_txt])


class _TextTable(SimpleTable):
    """One of a summary's tables, whose labels stay text when it is written on its own."""

    source: Table

    def as_html(self, **style: Any) -> str:
        return _markup.as_html(self.source)

    def as_latex_tabular(self, center: bool = True, **style: Any) -> str:
        text = _markup.as_latex(self.source)
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **style: Any) -> str:
        return _markup.as_csv(_csv_rows(self.source))


def _csv_rows(table: Table) -> list[Sequence[str]]:
    return [row for row in ([table.title], table.header, *table.rows) if any(row)]


def _simple_table(table: Table) -> SimpleTable:
    widths = [
        max(map(len, column))
        for column in zip(*filter(None, [table.header, *table.rows]), strict=True)
    ]
    spare = max(_WIDTH - sum(widths) - 2 * (len(widths) - 1), 0)
    widths = [w + (spare + k) // len(widths) for k, w in enumerate(widths)]
    aligns = table.aligns if table.header else "lrlr"
    style = {"colwidths": widths, "colsep": "  ", "data_aligns": aligns, "header_align": "r"}
    style |= {"table_dec_below": "=", "title_align": "c", "data_fmts": ["%s"]}
    header = [
        cell.ljust(width) if align == "l" else cell
        for cell, width, align in zip(table.header, widths, aligns, strict=False)
    ]
    simple = _TextTable(table.rows, header or None, title=table.title, txt_fmt=style)
    simple.source = table
    return simple


class Summary2(_Markup, summary2.Summary):
    """statsmodels' second summary, whose tables are DataFrames."""

    def _content(self) -> tuple[list[Table], list[str]]:
        tables: list[Table] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            style = settings["float_format"]
            cells = frame.reset_index(names="") if settings["index"] else copy.copy(frame)
            rows = [
                [style % x if isinstance(x, float) else str(x) for x in row]
                for row in cells.itertuples(index=False)
            ]
            header = [str(name) for name in cells.columns] if settings["header"] else []
            tables.append(Table(header, rows, "" if tables else self.title or ""))
        return tables, self.extra_txt


def summarise(
    results: CoreResults, xname: Sequence[str] | None, title: str, alpha: float, method: str
) -> Summary:
    """Build `summary`."""
    facts, rates = overview(results), results.rates(alpha=alpha, method=method)
    rows = [
        [*left, *right]
        for left, right in itertools.zip_longest(facts[:-5], facts[-5:], fillvalue=("", ""))
    ]
    tables = [Table([], rows, title)]
    if len(results.params):
        tables += [coefficient_table(results, alpha, xname), rate_table(rates, alpha)]
    return Summary(tables, notes(results, rates.attrs.get("method", "")))


def summarise2(
    results: CoreResults, xname: Sequence[str] | None, title: str, alpha: float, style: str
) -> Summary2:
    """Build `summary2`."""
    result, rates = Summary2(), results.rates(alpha=alpha)
    result.add_dict(dict(overview(results)))
    coefficients = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
    result.add_df(coefficients, float_format=style)
    for name in rates.columns[1:-5]:
        rates[name] = [_markup.format_cell(x) if pd.notna(x) else "" for x in rates[name]]
    result.add_df(rates, index=False, float_format=style)
    result.add_title(title)
    for line in notes(results, rates.attrs.get("method", "")):
        result.add_text(line)
    return result
