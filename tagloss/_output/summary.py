"""The printed summaries of a fit and of a posterior."""

from __future__ import annotations

import html
import itertools
import textwrap
from collections.abc import Sequence

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from tagloss import _markup
from tagloss._design.model_data import Setup
from tagloss._markup import Table
from tagloss._output import notes, tables
from tagloss._output.conversion import choose_unit
from tagloss._output.labels import shown_rates
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._results.view import setup_of

# A label and its value, at the top of a summary.
Fact = tuple[str, str]
_WIDTH = 78
_FACTS_ON_THE_RIGHT = 5


def summarise(
    results: TagLossResults,
    xname: Sequence[str] | None,
    title: str,
    alpha: float,
    method: str,
    unit: str | None = None,
) -> Summary:
    """Build a fit's ``summary``."""
    shown_unit = choose_unit(setup_of(results), unit)
    rates = results.rates(alpha=alpha, method=method)
    parts = [_fact_table(_fit_facts(results), title)]
    if len(results.params):
        parts.append(tables.fit_coefficient_table(results, alpha, xname))
        parts.append(tables.rate_table(shown_rates(results, rates, shown_unit), alpha))
    return Summary(parts, notes.fit_notes(results, rates.attrs.get("method", ""), shown_unit))


def summarise2(
    results: TagLossResults,
    xname: Sequence[str] | None,
    title: str,
    alpha: float,
    float_format: str,
    unit: str | None = None,
) -> Summary2:
    """Build a fit's ``summary2``."""
    shown_unit = choose_unit(setup_of(results), unit)
    rates = results.rates(alpha=alpha)
    method = rates.attrs.get("method", "")
    rates = shown_rates(results, rates, shown_unit)
    for covariate in rates.columns[1 : rates.columns.get_loc("estimate")]:
        rates[covariate] = [_markup.format_cell(value) for value in rates[covariate]]
    coefficients = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)

    result = Summary2()
    result.add_dict(dict(_fit_facts(results)))
    result.add_df(coefficients, float_format=float_format)
    result.add_df(rates, index=False, float_format=float_format)
    result.add_title(title)
    for line in notes.fit_notes(results, method, shown_unit):
        result.add_text(line)
    return result


def summarise_posterior(
    posterior: Posterior, title: str, alpha: float, unit: str | None = None
) -> Summary:
    """Build a posterior's ``summary``."""
    shown_unit = choose_unit(setup_of(posterior), unit)
    rates = shown_rates(posterior, posterior.rates(alpha=alpha), shown_unit)
    parts = [
        _fact_table(_posterior_facts(posterior), title),
        tables.prior_table(posterior, shown_unit),
        tables.posterior_coefficient_table(posterior, alpha),
        tables.rate_table(rates, alpha),
    ]
    return Summary(parts, notes.posterior_notes(posterior, shown_unit))


def _model_facts(setup: Setup) -> list[Fact]:
    totals = setup.totals
    facts = [
        ("Model:", setup.name),
        ("Curve:", notes.curve_names(setup)),
        ("Animals used:", f"{totals.animals:,}"),
    ]
    if totals.animals < totals.observations:
        facts.append(("Observations used:", f"{totals.observations:,}"))
    set_aside = sum(count for _, count in totals.left_out.values())
    facts.append((f"{totals.noun.capitalize()}s set aside:", f"{set_aside:,}"))
    return facts


def _fit_facts(results: TagLossResults) -> list[Fact]:
    coefficients = str(len(results.params))
    if results.df_model < len(results.params):
        coefficients += f" ({results.df_model} free)"
    return [
        *_model_facts(setup_of(results)),
        ("Converged:", str(results.converged)),
        ("Log-Likelihood:", f"{results.llf:.3f}"),
        ("AIC:", f"{results.aic:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
        ("Coefficients:", coefficients),
        ("Covariance Type:", results.cov_type),
    ]


def _posterior_facts(posterior: Posterior) -> list[Fact]:
    sampled = sampled_of(posterior)
    chains, draws, coefficients = sampled.points.shape
    return [
        *_model_facts(setup_of(posterior)),
        ("Converged:", str(posterior.converged)),
        ("Chains:", str(chains)),
        ("Draws a chain:", f"{draws:,}"),
        ("Tuning draws a chain:", f"{sampled.tune:,}"),
        ("Divergences:", f"{sampled.divergences:,}"),
        ("Coefficients:", str(coefficients)),
    ]


def _fact_table(facts: list[Fact], title: str) -> Table:
    """Set facts in two columns."""
    left_side = facts[:-_FACTS_ON_THE_RIGHT]
    right_side = facts[-_FACTS_ON_THE_RIGHT:]
    pairs = itertools.zip_longest(left_side, right_side, fillvalue=("", ""))
    return Table([], [[*left, *right] for left, right in pairs], title)


class _EscapingWriters:
    """Writers that keep labels as text, which statsmodels' own do not."""

    def _content(self) -> tuple[list[Table], list[str]]:
        """Return the tables, and the sentences under them."""
        raise NotImplementedError

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts, lines = self._content()
        blocks = [_markup.as_html(table) for table in parts]
        blocks += [f"<p>{html.escape(line)}</p>" for line in lines]
        return "\n".join(blocks)

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts, lines = self._content()
        blocks = [_centred_latex(table) for table in parts]
        if label:
            blocks.append(f"\\label{{{label}}}")
        blocks += [f"\\noindent {_markup.latex_text(line)}" for line in lines]
        return "\n\n".join(blocks)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        parts, lines = self._content()
        rows = [row for table in parts for row in _csv_rows(table)]
        rows += [[line] for line in lines]
        return _markup.as_csv(rows)


class Summary(_EscapingWriters, summary.Summary):
    """statsmodels' summary, over tables of text."""

    def __init__(self, parts: list[Table], lines: list[str]) -> None:
        super().__init__()
        self._tables = parts
        self._lines = lines
        self.tables = [_simple_table(table) for table in parts]
        self.extra_txt = _wrapped(lines)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines to the notes, in every form of the summary. The fit's own notes stay."""
        added = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join([self.extra_txt, *added])

    def _content(self) -> tuple[list[Table], list[str]]:
        own_text = _wrapped(self._lines)
        if not self.extra_txt.startswith(own_text):
            return self._tables, self.extra_txt.splitlines()
        added = self.extra_txt.removeprefix(own_text).strip().splitlines()
        return self._tables, [*self._lines, *added]

    def as_text(self) -> str:
        """Return the summary as text."""
        return "\n".join([*map(str, self.tables), self.extra_txt])


def _wrapped(lines: list[str]) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


class Summary2(_EscapingWriters, summary2.Summary):
    """statsmodels' second summary, whose tables are DataFrames."""

    def _content(self) -> tuple[list[Table], list[str]]:
        parts: list[Table] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            cells = frame.reset_index(names="") if settings["index"] else frame
            rows = [
                [_formatted(value, settings["float_format"]) for value in row]
                for row in cells.itertuples(index=False)
            ]
            header = [str(name) for name in cells.columns] if settings["header"] else []
            # Only the first table carries the title.
            title = "" if parts else self.title
            parts.append(Table(header, rows, title or ""))
        return parts, self.extra_txt


def _formatted(value: object, float_format: str) -> str:
    return float_format % value if isinstance(value, float) else str(value)


class _TextTable(SimpleTable):
    """One of a summary's tables, whose labels stay text when it is written on its own."""

    source: Table

    def as_html(self, **style: object) -> str:
        return _markup.as_html(self.source)

    def as_latex_tabular(self, center: bool = True, **style: object) -> str:
        return _centred_latex(self.source) if center else _markup.as_latex(self.source)

    def as_csv(self, **style: object) -> str:
        return _markup.as_csv(_csv_rows(self.source))


def _centred_latex(table: Table) -> str:
    return f"\\begin{{center}}\n{_markup.as_latex(table)}\n\\end{{center}}"


def _csv_rows(table: Table) -> list[Sequence[str]]:
    rows = [[table.title], table.header, *table.rows]
    return [row for row in rows if any(row)]


def _column_widths(table: Table) -> list[int]:
    """Fit each column to its cells, and share what is left of the page among them."""
    lines = [table.header, *table.rows] if table.header else table.rows
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    gaps = 2 * (len(widths) - 1)
    spare = max(_WIDTH - sum(widths) - gaps, 0)
    return [width + (spare + place) // len(widths) for place, width in enumerate(widths)]


def _simple_table(table: Table) -> SimpleTable:
    widths = _column_widths(table)
    # The table without a header is that of the facts: two pairs of a label and a value.
    aligns = table.aligns if table.header else "lrlr"
    style = {
        "colwidths": widths,
        "colsep": "  ",
        "data_aligns": aligns,
        "header_align": "r",
        "table_dec_below": "=",
        "title_align": "c",
        "data_fmts": ["%s"],
    }
    header = [
        cell.ljust(width) if align == "l" else cell
        for cell, width, align in zip(table.header, widths, aligns, strict=False)
    ]
    simple = _TextTable(table.rows, header or None, title=table.title, txt_fmt=style)
    simple.source = table
    return simple
