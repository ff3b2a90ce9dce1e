"""A report's parts as a Word document."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import TYPE_CHECKING

from tagloss._markup import Table, code_point
from tagloss._output.report.document import (
    Beside,
    Cautions,
    Fold,
    Heading,
    Paragraph,
    Part,
    Picture,
)
from tagloss._output.report.formats import Format
from tagloss._output.report.layout import PAGE_WIDTH, column_widths, in_pieces, with_intervals_below

# python-docx is imported where it is used, so that `import tagloss` stays quick.
if TYPE_CHECKING:
    from docx.document import Document
    from docx.oxml.xmlchemy import BaseOxmlElement
    from docx.table import _Row
    from docx.text.paragraph import Paragraph as WordParagraph

_DPI = 300
# A4, in points. The text fits on Letter paper too.
_PAPER_WIDTH = 595
_PAPER_HEIGHT = 842
_MARGIN = 56
_TEXT_WIDTH = _PAPER_WIDTH - 2 * _MARGIN
_TALLEST_FIGURE = 560
_AROUND_A_BLOCK = 14
_POINTS_AN_INCH = 72
# Each style's size of type, and the space before and after it, in points.
_STYLES = {
    "Normal": (11, 0, 6),
    "Title": (20, 0, 10),
    "Heading 1": (14, 16, 6),
    "Heading 2": (12, 12, 4),
    "Caption": (10, 8, 4),
    "List Bullet": (10, 6, 4),
    "Table Text": (9, 1.5, 1.5),
}
# A longer table may run over a page.
_ROWS_KEPT_TOGETHER = 20
_LONGEST_PROPERTY = 255
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _text(text: str) -> str:
    """Show each character that XML cannot hold as its code point."""
    return _NOT_IN_XML.sub(lambda found: code_point(found[0]), text)


def _element(name: str, **attributes: str) -> BaseOxmlElement:
    """Make an element of Word's XML, for what python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})


def _add_field(paragraph: WordParagraph, instruction: str, shown: str) -> None:
    """Add a number that Word keeps up to date, such as that of a table."""
    field = _element("fldSimple", instr=instruction)
    field.append(paragraph.add_run(shown)._r)
    paragraph._p.append(field)


def _borders(name: str, sides: Sequence[str]) -> BaseOxmlElement:
    borders = _element(name)
    for side in sides:
        borders.append(_element(side, val="single", sz="6", color="000000"))
    return borders


def _blank_document() -> Document:
    """Return a document with the report's page and styles, and page numbers."""
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt, RGBColor

    document = docx.Document()
    page = document.sections[0]
    page.page_width = Pt(_PAPER_WIDTH)
    page.page_height = Pt(_PAPER_HEIGHT)
    for side in ("left", "right", "top", "bottom"):
        setattr(page, f"{side}_margin", Pt(_MARGIN))
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_field(footer, "PAGE", "1")

    document.styles.add_style("Table Text", WD_STYLE_TYPE.PARAGRAPH)
    for name, (size, before, after) in _STYLES.items():
        style = document.styles[name]
        # The template's theme would overrule the font, and it rules a line under the title.
        for setting in style.element.xpath(".//w:rFonts | .//w:pBdr | .//w:contextualSpacing"):
            setting.getparent().remove(setting)
        style.font.name = "Times New Roman"
        style.font.size = Pt(size)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_before = Pt(before)
        style.paragraph_format.space_after = Pt(after)
        style.paragraph_format.line_spacing = 1.0
    document.styles["Caption"].font.bold = False
    # Rules above and below a table, as journals have them.
    table_style = document.styles.add_style("Report Table", WD_STYLE_TYPE.TABLE)
    table_style.base_style = document.styles["Normal Table"]
    properties = _element("tblPr")
    properties.append(_borders("tblBorders", ["top", "bottom"]))
    table_style.element.append(properties)
    return document


def _set_properties(document: Document, title: str) -> None:
    """Replace the template's author, dates and thumbnail, which are not true of a report."""
    properties = document.core_properties
    properties.title = _text(title)[:_LONGEST_PROPERTY]
    properties.author = ""
    properties.last_modified_by = ""
    properties.comments = ""
    now = datetime.now(timezone.utc)
    properties.created = now
    properties.modified = now
    relationships = document.part.package.rels
    for key, relationship in list(relationships.items()):
        if relationship.reltype.endswith("/thumbnail"):
            del relationships[key]


class Word(Format):
    """A document that holds its figures, with Word's own headings, captions and tables."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._document = _blank_document()
        self._after_table = False

    def write(self, title: str, parts: Sequence[Part]) -> None:
        """Write the report."""
        _set_properties(self._document, title)
        self._add([Heading(title, 1), *parts])
        self._document.save(str(self._path))

    def _add(self, parts: Sequence[Part]) -> None:
        for part in parts:
            match part:
                case Heading(text, level):
                    self._paragraph(text, "Title" if level == 1 else f"Heading {level - 1}")
                case Paragraph(text, lead):
                    self._paragraph("").add_run(_text(text), "Strong" if lead else None)
                case Cautions(items):
                    for item in items:
                        self._paragraph(item.text, "List Bullet")
                case Table():
                    self._add_table(part)
                case Picture():
                    self._add_picture(part)
                case Beside(picture, tables):
                    self._add([*tables, picture])
                case Fold(title, _, inside):
                    self._add([Heading(title, 2), *inside])

    def _paragraph(self, text: str, style: str = "Normal") -> WordParagraph:
        from docx.shared import Pt

        paragraph = self._document.add_paragraph(_text(text), style)
        # A table has no space of its own below it.
        if self._after_table:
            paragraph.paragraph_format.space_before = Pt(_AROUND_A_BLOCK)
        self._after_table = False
        return paragraph

    def _add_caption(self, kind: str, text: str) -> WordParagraph:
        caption = self._paragraph(f"{kind} ", "Caption")
        _add_field(caption, f"SEQ {kind} \\* ARABIC", str(self._next_number(kind)))
        caption.add_run(_text(f". {text}"))
        return caption

    def _add_picture(self, picture: Picture) -> None:
        from docx.shared import Pt

        width, height = picture.figure.get_size_inches() * _POINTS_AN_INCH
        scale = min(1, _TEXT_WIDTH / width, _TALLEST_FIGURE / height)
        paragraph = self._paragraph("")
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_before = Pt(_AROUND_A_BLOCK)
        shape = paragraph.add_run().add_picture(picture.image("png", _DPI), Pt(width * scale))
        # The alternative text.
        shape._inline.docPr.set("descr", _text(picture.caption))
        self._add_caption("Figure", picture.caption)

    def _add_table(self, table: Table) -> None:
        from docx.shared import Pt

        for place, piece in enumerate(in_pieces(table)):
            if place == 0:
                caption = self._add_caption("Table", f"{table.title}.")
            else:
                caption = self._paragraph(self._continued(), "Caption")
            caption.paragraph_format.keep_with_next = True
            grid = self._document.add_table(0, len(piece.header), "Report Table")
            grid.autofit = False
            for column, width in zip(grid.columns, column_widths(piece), strict=True):
                column.width = Pt(width * _TEXT_WIDTH / PAGE_WIDTH)
            self._fill_header(grid.add_row(), piece)
            together = len(piece.rows) <= _ROWS_KEPT_TOGETHER
            for number, cells in enumerate(with_intervals_below(piece).rows, 1):
                keep_with_next = together and number < len(piece.rows)
                self._fill(grid.add_row(), cells, piece.labels, keep_with_next)
            self._after_table = True

    def _fill_header(self, row: _Row, table: Table) -> None:
        self._fill(row, table.header, table.labels, keep_with_next=True)
        # The row repeats on each page.
        row._tr.get_or_add_trPr().append(_element("tblHeader"))
        for cell in row.cells:
            cell.paragraphs[0].runs[0].bold = True
            properties = cell._tc.get_or_add_tcPr()
            properties.append(_borders("tcBorders", ["bottom"]))
            properties.append(_element("vAlign", val="bottom"))

    def _fill(self, row: _Row, texts: Sequence[str], labels: int, keep_with_next: bool) -> None:
        from docx.enum.text import WD_ALIGN_PARAGRAPH

        row._tr.get_or_add_trPr().append(_element("cantSplit"))
        for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            # By its id, since python-docx would search every style for each cell.
            paragraph._p.style = "TableText"
            paragraph.add_run(_text(text))
            if keep_with_next:
                paragraph.paragraph_format.keep_with_next = True
            if place >= labels:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
