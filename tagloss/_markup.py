"""Tables of text, written as HTML, LaTeX, Markdown or CSV so that every label stays text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|inf)([eE][-+]?\d+)?")
_ROUNDING_ERROR = 1e-10
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": "{}`",
    "\n": " ",
    "\r": " ",
}
_SAFE_IN_LATEX = set("ßæÆøØåÅœŒłŁðÐþÞ°±µ£§\u00d7\u2013\u2014\u2018\u2019\u201c\u201d")


@dataclass(frozen=True)
class Table:
    """Cells of text. The first `labels` columns are aligned left."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    labels: int = 1

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, title: str = "", labels: int = 1) -> Table:
        """Format a frame's columns, without its index."""
        rows = [[format_cell(x) for x in row] for row in frame.itertuples(index=False)]
        return cls([str(name) for name in frame.columns], rows, title, labels)

    @property
    def aligns(self) -> str:
        """One of l and r for each column."""
        width = len(self.header or self.rows[0])
        return "".join("l" if place < self.labels else "r" for place in range(width))

    def transposed(self) -> Table:
        """Return the table with its first column as the header."""
        header, *rows = zip(self.header, *self.rows, strict=True)
        return replace(self, header=header, rows=rows)


@dataclass(frozen=True, order=True)
class Condition:
    """A label that names its own variable, as ``length > 60`` does."""

    text: str

    def __str__(self) -> str:
        return self.text


def format_cell(value: object) -> str:
    """Write a number to a useful precision, and a missing value as nothing."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_ | Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if number.is_integer() and abs(number) < 1e9:
        return f"{number:.0f}"
    if 0.01 <= abs(number) < 100:
        return f"{number:.4f}"
    if 100 <= abs(number) < 1e6:
        return f"{number:.2f}"
    return f"{number:.3g}"


def format_p(p: float, replicates: int = 0) -> str:
    """Write a p-value with its sign, as in ``= 0.031`` or ``< 0.001``.

    One that comes from some `replicates` is never written smaller than they can show.
    """
    least = 1 / (replicates + 1) if replicates else 0.0
    least_shown = max(math.ceil(round(1000 * least, 9)), 1) / 1000
    if p < max(least, 0.001):
        return f"< {least_shown:.3f}"
    return f"= {max(p, least_shown):.3f}"


def format_level(alpha: float) -> str:
    """Write the level of an interval, as in ``95%``."""
    return f"{100 * (1 - alpha):g}%"


def without_rounding_error(value: float) -> float:
    """Return 0 for a value such as the mean of a centred covariate, which is 0 but for rounding."""
    return 0.0 if abs(value) < _ROUNDING_ERROR else value


def format_settings(row: pd.DataFrame) -> str:
    """Write the covariates in a frame of one row, as in ``sex = M, length = 112.4``."""
    settings = []
    for name, column in row.items():
        value = column.iloc[0]
        if pd.isna(value):
            continue
        if isinstance(value, Condition):
            settings.append(value.text)
        elif isinstance(value, float | np.floating) and abs(float(value)) < 1000:
            settings.append(f"{name} = {without_rounding_error(float(value)):.4g}")
        else:
            settings.append(f"{name} = {format_cell(value)}")
    return ", ".join(settings)


def latex_text(text: str) -> str:
    """Escape text for pdfLaTeX. A character that it cannot set is shown as its code point."""
    escaped = "".join(map(_latex_character, text))
    # LaTeX would join two hyphens into a dash.
    return escaped.replace("--", "-{}-")


def _latex_character(mark: str) -> str:
    if mark in _LATEX:
        return _LATEX[mark]
    parts = unicodedata.normalize("NFD", mark)
    accented_latin = len(parts) == 2 and parts[0].isascii() and ord(mark) < 0x180
    if mark.isprintable() and (mark.isascii() or accented_latin or mark in _SAFE_IN_LATEX):
        return mark
    return code_point(mark)


def code_point(mark: str) -> str:
    """Stand in for a character that a format cannot hold."""
    return f"(U+{ord(mark):04X})"


def markdown_text(text: str) -> str:
    """Escape text for Markdown."""
    marked = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", " ".join(text.splitlines()))
    return html.escape(marked, quote=False)


def csv_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text.strip())
    return "'" + text if risky else text


def as_html(table: Table) -> str:
    """Write a table as HTML."""

    def line(cells: Sequence[str], tag: str) -> str:
        sides = ["left" if align == "l" else "right" for align in table.aligns]
        parts = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    lines = ['<table class="simpletable">']
    if table.title:
        lines.append(f"<caption>{html.escape(table.title)}</caption>")
    if table.header:
        lines.append(line(table.header, "th"))
    lines += [line(row, "td") for row in table.rows]
    lines.append("</table>")
    return "\n".join(lines)


def as_latex(table: Table) -> str:
    """Write a table as a LaTeX tabular, which needs the booktabs package."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    lines = [rf"\begin{{tabular}}{{{table.aligns}}}"]
    if table.title:
        lines.append(rf"\multicolumn{{{len(table.aligns)}}}{{l}}{{{latex_text(table.title)}}} \\")
    lines.append(r"\toprule")
    if table.header:
        lines += [line(table.header), r"\midrule"]
    lines += [line(row) for row in table.rows]
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)


def as_markdown(table: Table) -> str:
    """Write a table as Markdown."""

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    header = table.header or [""] * len(table.aligns)
    lines = [f"**{markdown_text(table.title)}**", ""] if table.title else []
    lines.append(line(map(markdown_text, header)))
    lines.append(line(":--" if align == "l" else "--:" for align in table.aligns))
    lines += [line(map(markdown_text, row)) for row in table.rows]
    return "\n".join(lines)


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    """Write rows as CSV, with missing values left empty."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow("" if pd.isna(value) else csv_text(str(value)) for value in row)
    return buffer.getvalue()
