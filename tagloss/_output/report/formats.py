"""A report's parts as HTML, LaTeX or Markdown."""

from __future__ import annotations

import base64
import html
import itertools
import re
import zlib
from abc import ABC, abstractmethod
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

_HTML_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 70rem; margin: 1.2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 1.1rem 0 .5rem; }
h3 { font-size: 1.05rem; }
p { max-width: 56rem; margin: .6rem 0; }
.cautions { background: #fff4e0; border-left: 4px solid #e69f00; font-size: 15px;
  margin: .6rem 0; padding: .4rem 1rem .4rem 1.8rem; }
.scroll { overflow-x: auto; margin: .8rem 0 1.1rem; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums;
  border-top: 2px solid; border-bottom: 2px solid; }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; white-space: nowrap; }
th { border-bottom: 1px solid; vertical-align: bottom; }
th, td { padding: .15rem .55rem; }
td { white-space: nowrap; }
tr:nth-child(even) { background: #f4f4f4; }
figure { display: inline-block; vertical-align: top; width: 25rem; max-width: 100%;
  margin: .5rem 1rem .5rem 0; break-inside: avoid; }
img { width: 100%; }
figcaption, .beside p { font-size: 14px; }
.beside { display: flex; flex-wrap: wrap; }
.beside > div { flex: 1 1 min-content; min-width: 0; }
details { border-top: 1px solid #ccc; padding: .5rem 0; }
summary { cursor: pointer; color: #555; }
summary h2 { display: inline; font-size: 1.05rem; color: #1a1a1a; margin-right: .6rem; }
@media print { details::details-content { content-visibility: visible; } }
"""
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


class Format(ABC):
    """Writes one report to a file. Figures are numbered as they are met."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._figures = 0

    @abstractmethod
    def write(self, title: str, parts: Sequence[Part]) -> None:
        """Write the report."""

    def _caption(self, picture: Picture) -> str:
        self._figures += 1
        return f"Figure {self._figures}. {picture.caption}"


class TextFormat(Format):
    """A format in which each part is a block of text."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._files: dict[str, bytes] = {}

    def write(self, title: str, parts: Sequence[Part]) -> None:
        """Write the report, and any figure files beside it."""
        text = self._document(title, self._blocks([Heading(title, 1), *parts]))
        for name, png in self._files.items():
            self._path.with_name(name).write_bytes(png)
        self._path.write_text(text, encoding="utf-8", errors="replace")

    def _blocks(self, parts: Sequence[Part]) -> str:
        return "\n\n".join(map(self._part, parts))

    def _file(self, picture: Picture) -> str:
        """Name a figure's file so that it needs no escaping, and no other report shares it."""
        stem = re.sub(r"[^A-Za-z0-9_-]", "-", self._path.stem)
        if stem != self._path.stem:
            checksum = zlib.crc32(self._path.name.encode(errors="replace"))
            stem += f"-{checksum:x}"
        name = f"{stem}-{self._path.suffix[1:]}-figure-{len(self._files) + 1}.png"
        self._files[name] = picture.png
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
            case Paragraph(text):
                return f"<p>{html.escape(text)}</p>"
            case Cautions(items):
                lines = "\n".join(f"<li>{html.escape(item.text)}</li>" for item in items)
                return f'<ul class="cautions">\n{lines}\n</ul>'
            case Table():
                return f'<div class="scroll">\n{_markup.as_html(part)}\n</div>'
            case Picture(png):
                caption = html.escape(self._caption(part))
                data = base64.b64encode(png).decode()
                image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
                return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
            case Beside(picture, parts):
                figure = self._part(picture)
                return f'<div class="beside">{figure}<div>\n{self._blocks(parts)}\n</div></div>'
            case Fold(title, hint, parts):
                head = f"<summary>{self._part(Heading(title, 2))} {html.escape(hint)}</summary>"
                return f"<details>{head}\n{self._blocks(parts)}\n</details>"


class Latex(TextFormat):
    """A document whose figures are files beside it. Paper has no folds."""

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
            case Paragraph(text):
                return latex_text(text)
            case Cautions(items):
                lines = "\n".join(f"\\item {latex_text(item.text)}" for item in items)
                return f"\\begin{{itemize}}\\bfseries\n{lines}\n\\end{{itemize}}"
            case Table():
                return _latex_table(part)
            case Picture():
                return (
                    "\\begin{minipage}[t]{0.48\\linewidth}\\vspace{0pt}\n"
                    f"\\includegraphics[width=\\linewidth]{{{self._file(part)}}}\\par\n"
                    f"\\small\\raggedright {latex_text(self._caption(part))}\\par\\medskip\n"
                    "\\end{minipage}"
                )
            case Beside(picture, parts):
                return self._blocks([picture, *parts])
            case Fold(title, _, parts):
                return self._blocks([Heading(title, 2), *parts])


def _latex_table(table: Table) -> str:
    pieces = []
    for start in range(0, len(table.rows), _ROWS_A_PIECE):
        title = f"{table.title} (continued)" if start else table.title
        piece = replace(table, rows=table.rows[start : start + _ROWS_A_PIECE], title="")
        heading = f"\\textbf{{{latex_text(title)}}}\\par\\nopagebreak\n" if title else ""
        pieces.append(f"{heading}\\begin{{fitted}}\n{_markup.as_latex(piece)}\n\\end{{fitted}}")
    return "\n\n".join(pieces)


class Markdown(TextFormat):
    """Markdown as GitHub shows it, which takes figures only as files."""

    def _document(self, title: str, body: str) -> str:
        return body + "\n"

    def _part(self, part: Part) -> str:
        match part:
            case Heading(text, level):
                return f"{'#' * level} {markdown_text(text)}"
            case Paragraph(text):
                return markdown_text(text)
            case Cautions(items):
                return "\n".join(f"> - {markdown_text(item.text)}" for item in items)
            case Table():
                return _markup.as_markdown(part)
            case Picture():
                caption = markdown_text(self._caption(part))
                return f"![Figure {self._figures}]({self._file(part)})\n\n{caption}"
            case Beside(picture, parts):
                return self._blocks([picture, *parts])
            case Fold(title, hint, parts):
                head = f"{self._part(Heading(title, 2))}\n\n<details>"
                inside = f"<summary>{html.escape(hint)}</summary>\n\n{self._blocks(parts)}"
                return f"{head}\n{inside}\n\n</details>"


# By the ending of the file's name.
FORMATS: dict[str, type[Format]] = {
    ".html": Html,
    ".htm": Html,
    ".tex": Latex,
    ".md": Markdown,
    ".markdown": Markdown,
}
