"""What every format of a report shares, and those that are text: HTML, LaTeX and Markdown."""

from __future__ import annotations

import base64
import html
import itertools
import re
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tagloss import _markup
from tagloss._markup import Table, latex_text, markdown_text
from tagloss._output.report.document import (
    Beside,
    Cautions,
    Fold,
    Heading,
    Paragraph,
    Part,
    Picture,
)
from tagloss._output.report.layout import has_long_word, in_pieces, least_widths

_HTML_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 64rem; margin: 1.2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 1.1rem 0 .5rem; }
h3 { font-size: 1.05rem; }
p { margin: .6rem 0; }
.lead { font-size: 1.1em; font-weight: 600; }
.cautions { background: #fff4e0; border-left: 4px solid #e69f00; font-size: .875em;
  margin: .6rem 0; padding: .4rem 1rem .4rem 1.8rem; }
.table { margin: .8rem 0 1.1rem; font-size: .875em; }
.table p { font-weight: 600; margin: 0 0 .3rem; }
.table div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums;
  border-top: 2px solid; border-bottom: 2px solid; }
th { border-bottom: 1px solid; vertical-align: bottom; }
td { vertical-align: top; }
th, td { padding: .15em .6em; text-align: right; }
td span { display: inline-block; }
.label { text-align: left; }
.long { overflow-wrap: anywhere; min-width: 8em; }
tbody tr:nth-child(even) { background: #f4f4f4; }
figure { display: inline-block; vertical-align: top; max-width: 100%; margin: .8rem 1rem .5rem 0; }
img { width: 100%; }
figcaption { font-size: .875em; }
.beside { display: flex; flex-wrap: wrap; column-gap: 2rem; }
.beside > div { flex: 1 1 28em; min-width: 0; }
details { border-top: 1px solid #ccc; padding: .5rem 0; }
summary { cursor: pointer; color: #555; }
summary h2 { display: inline; font-size: 1.05rem; color: #1a1a1a; margin-right: .6rem; }
@media screen and (max-width: 40rem) {
  body { font-size: 15px; padding: 0 .6rem; }
  th, td { padding: .15em .3em; }
  figure { margin-right: 0; }
  .wide thead { display: none; }
  .wide tr { display: flex; flex-wrap: wrap; border-top: 1px solid #ccc; }
  .wide td { text-align: left; padding-right: .7em; }
  .wide td:first-child { font-weight: 600; }
  .wide td:empty { display: none; }
  .wide td::before { content: attr(data-heading); display: block; font-size: .8em; color: #555; }
}
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  details::details-content { content-visibility: visible; }
  summary { list-style: none; }
  summary span { display: none; }
  .table div { overflow: visible; }
  .beside { display: block; }
  h2, h3, summary, .table p { break-after: avoid; }
  figure, tr { break-inside: avoid; }
}
"""
# The characters that a phone shows across. The rows of a wider table are wrapped there.
_PHONE_WIDTH = 52
_INTERVAL = re.compile(r" (\([^()]* to [^()]*\)\*?)$")
_SCREEN_DPI = 200
# Type in a figure is then about as large as that around it.
_EMS_AN_INCH = 7
_LATEX_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\usepackage[margin=2.2cm]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1.2ex}
\setlength{\emergencystretch}{4em}
% A table that shrinks if it is wider than the page.
\newsavebox{\tablebox}
\newenvironment{fitted}{\par\begin{lrbox}{\tablebox}\small}{\end{lrbox}%
  \ifdim\wd\tablebox>\linewidth\resizebox{\linewidth}{!}{\usebox{\tablebox}}%
  \else\usebox{\tablebox}\fi\par\medskip}
\begin{document}"""
# A tabular cannot break across pages, so a long table is set in pieces.
_ROWS_A_PIECE = 25
# A figure of this many inches gets the whole line.
_WIDE_FIGURE = 6


class Format(ABC):
    """Writes one report to a file. Figures and tables are numbered as they are met."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._numbers: Counter[str] = Counter()

    @abstractmethod
    def write(self, title: str, parts: Sequence[Part]) -> None:
        """Write the report."""

    def _next_number(self, kind: str) -> int:
        self._numbers[kind] += 1
        return self._numbers[kind]

    def _continued(self) -> str:
        return f"Table {self._numbers['Table']}, continued."


class TextFormat(Format):
    """A format in which each part is a block of text."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._files: dict[str, bytes] = {}

    def write(self, title: str, parts: Sequence[Part]) -> None:
        """Write the report, and any figure files beside it."""
        text = self._document(title, self._blocks([Heading(title, 1), *parts]))
        for name, image in self._files.items():
            self._path.with_name(name).write_bytes(image)
        self._path.write_text(text, encoding="utf-8", errors="replace")

    def _blocks(self, parts: Sequence[Part]) -> str:
        return "\n\n".join(map(self._part, parts))

    def _caption(self, picture: Picture) -> str:
        return f"Figure {self._next_number('Figure')}. {picture.caption}"

    def _pieces(self, table: Table) -> list[Table]:
        """Give a table its number, and divide it if it is wider than a page."""
        first, *others = in_pieces(table)
        first = replace(first, title=f"Table {self._next_number('Table')}. {table.title}.")
        return [first, *(replace(piece, title=self._continued()) for piece in others)]

    def _file(self, picture: Picture, kind: str) -> str:
        """Name a figure's file so that it needs no escaping, and no other report shares it."""
        stem = re.sub(r"[^A-Za-z0-9_-]", "-", self._path.stem)
        if stem != self._path.stem:
            checksum = zlib.crc32(self._path.name.encode(errors="replace"))
            stem += f"-{checksum:x}"
        name = f"{stem}-{self._path.suffix[1:]}-figure-{len(self._files) + 1}.{kind}"
        self._files[name] = picture.image(kind, _SCREEN_DPI).getvalue()
        return name

    @abstractmethod
    def _document(self, title: str, body: str) -> str:
        """Return the whole file."""

    @abstractmethod
    def _part(self, part: Part) -> str:
        """Return the text of one part."""


class Html(TextFormat):
    """A page that loads nothing and runs nothing."""

    def _document(self, title: str, body: str) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{html.escape(title)}</title>\n<style>{_HTML_STYLE}</style>\n</head>\n"
            f"<body>\n{body}\n</body>\n</html>\n"
        )

    def _part(self, part: Part) -> str:
        match part:
            case Heading(text, level):
                return f"<h{level}>{html.escape(text)}</h{level}>"
            case Paragraph(text, lead):
                start = '<p class="lead">' if lead else "<p>"
                return f"{start}{html.escape(text)}</p>"
            case Cautions(items):
                lines = "\n".join(f"<li>{html.escape(item.text)}</li>" for item in items)
                return f'<ul class="cautions">\n{lines}\n</ul>'
            case Table():
                return "\n".join(map(_html_table, self._pieces(part)))
            case Picture(figure):
                caption = html.escape(self._caption(part))
                data = base64.b64encode(part.image("png", _SCREEN_DPI).getvalue()).decode()
                image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
                start = f'<figure style="width:{_EMS_AN_INCH * figure.get_figwidth():.1f}em">'
                return f"{start}{image}<figcaption>{caption}</figcaption></figure>"
            case Beside(picture, parts):
                tables = self._blocks(parts)
                return f'<div class="beside"><div>\n{tables}\n</div>{self._part(picture)}</div>'
            case Fold(title, hint, parts):
                head = f"{self._part(Heading(title, 2))} <span>{html.escape(hint)}</span>"
                return f"<details><summary>{head}</summary>\n{self._blocks(parts)}\n</details>"


def _html_table(table: Table) -> str:
    wide = least_widths(table).sum() > _PHONE_WIDTH

    def line(cells: Sequence[str], tag: str) -> str:
        texts = []
        for place, cell in enumerate(cells):
            classes = ["label"] if place < table.labels else []
            if has_long_word(cell):
                classes.append("long")
            attributes = f' class="{" ".join(classes)}"' if classes else ""
            if wide:
                attributes += f' data-heading="{html.escape(table.header[place])}"'
            text = html.escape(cell)
            if place >= table.labels:
                # A line is broken before an interval, rather than within it.
                text = _INTERVAL.sub(r" <span>\1</span>", text).replace("&lt; ", "&lt;&nbsp;")
            texts.append(f"<{tag}{attributes}>{text}</{tag}>")
        return f"<tr>{''.join(texts)}</tr>"

    lines = [
        f'<div class="table"><p>{html.escape(table.title)}</p><div>',
        '<table class="wide">' if wide else "<table>",
        f"<thead>{line(table.header, 'th')}</thead><tbody>",
        *(line(row, "td") for row in table.rows),
        "</tbody></table></div></div>",
    ]
    return "\n".join(lines)


class Latex(TextFormat):
    """A document whose figures are PDF files beside it. Paper has no folds."""

    def _document(self, title: str, body: str) -> str:
        return f"{_LATEX_PREAMBLE}\n\n{body}\n\n\\end{{document}}\n"

    def _blocks(self, parts: Sequence[Part]) -> str:
        blocks = []
        for are_pictures, run in itertools.groupby(parts, lambda part: isinstance(part, Picture)):
            texts = [self._part(part) for part in run]
            if are_pictures:
                # Pictures in one paragraph stand side by side.
                blocks.append("{\\raggedright " + "\\hfill\n".join(texts) + "\\par}")
            else:
                blocks += texts
        return "\n\n".join(blocks)

    def _part(self, part: Part) -> str:
        match part:
            case Heading(text, level):
                if level == 1:
                    return f"{{\\LARGE\\bfseries {latex_text(text)}\\par}}"
                command = "section" if level == 2 else "subsection"
                return f"\\{command}*{{{latex_text(text)}}}"
            case Paragraph(text, lead):
                return f"\\textbf{{{latex_text(text)}}}" if lead else latex_text(text)
            case Cautions(items):
                lines = "\n".join(f"\\item {latex_text(item.text)}" for item in items)
                return f"\\begin{{itemize}}\n{lines}\n\\end{{itemize}}"
            case Table():
                return "\n\n".join(map(self._table, self._pieces(part)))
            case Picture(figure):
                share = 0.48 if figure.get_figwidth() < _WIDE_FIGURE else 0.98
                return (
                    f"\\begin{{minipage}}[t]{{{share}\\linewidth}}\\vspace{{0pt}}\n"
                    f"\\includegraphics[width=\\linewidth]{{{self._file(part, 'pdf')}}}\\par\n"
                    f"\\small\\raggedright {latex_text(self._caption(part))}\\par\\medskip\n"
                    "\\end{minipage}"
                )
            case Beside(picture, parts):
                return self._blocks([*parts, picture])
            case Fold(title, _, parts):
                return self._blocks([Heading(title, 2), *parts])

    def _table(self, table: Table) -> str:
        blocks = []
        for start in range(0, len(table.rows), _ROWS_A_PIECE):
            title = self._continued() if start else table.title
            piece = replace(table, rows=table.rows[start : start + _ROWS_A_PIECE], title="")
            heading = f"\\textbf{{{latex_text(title)}}}\\par\\nopagebreak\n"
            blocks.append(f"{heading}\\begin{{fitted}}\n{_markup.as_latex(piece)}\n\\end{{fitted}}")
        return "\n\n".join(blocks)


class Markdown(TextFormat):
    """Markdown as GitHub shows it, which takes figures only as files."""

    def _document(self, title: str, body: str) -> str:
        return body + "\n"

    def _part(self, part: Part) -> str:
        match part:
            case Heading(text, level):
                return f"{'#' * level} {markdown_text(text)}"
            case Paragraph(text, lead):
                return f"**{markdown_text(text)}**" if lead else markdown_text(text)
            case Cautions(items):
                return "\n".join(f"> - {markdown_text(item.text)}" for item in items)
            case Table():
                return "\n\n".join(map(_markup.as_markdown, self._pieces(part)))
            case Picture():
                caption = markdown_text(self._caption(part))
                file = self._file(part, "png")
                return f"![Figure {self._numbers['Figure']}]({file})\n\n{caption}"
            case Beside(picture, parts):
                return self._blocks([*parts, picture])
            case Fold(title, hint, parts):
                head = f"{self._part(Heading(title, 2))}\n\n<details>"
                inside = f"<summary>{html.escape(hint)}</summary>\n\n{self._blocks(parts)}"
                return f"{head}\n{inside}\n\n</details>"
