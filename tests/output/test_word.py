"""The report as a Word document, and tables that fit a page."""

import io
import re
import shutil
import subprocess
import zipfile

import docx
import pytest
from figure_cases import AWKWARD, fitted, labelled
from PIL import Image

import tagloss
import tagloss.formula.api as tlf
from tagloss._markup import Table
from tagloss._output.report.formats import Html
from tagloss._output.report.word import Word

WIDE = Table(
    ["model", *(f"coefficient{number}" for number in range(20))],
    [[f"row{row}", *(f"0.{row}{column:02}5" for column in range(20))] for row in range(1, 4)],
    "Wide",
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    target = tmp_path_factory.mktemp("word") / "cod.DOCX"
    return tagloss.report(fitted("cod"), target, unit="years", method="wald")


def opened(path):
    return docx.Document(str(path))


def cells(table):
    return [[cell.text.replace("\n", " ") for cell in row.cells] for row in table.rows]


def test_the_tables_hold_the_fits_numbers(path):
    table = cells(opened(path).tables[0])
    assert table[0] == ["tag age", "Tag A", "Tag B"]
    row = fitted("cod").retention(2, tags="B", method="wald").iloc[0]
    assert table[2][2] == f"{row['estimate']:.3f} ({row['lower']:.3f} to {row['upper']:.3f})"


def test_headings_and_captions_are_words_own(path):
    document = opened(path)
    styles = {paragraph.text: paragraph.style.name for paragraph in document.paragraphs}
    assert styles["Tag shedding"] == "Title"
    assert styles["Result"] == styles["Methods"] == "Heading 1"
    for kind, count in [("Table", len(document.tables)), ("Figure", len(document.inline_shapes))]:
        fields = f'//w:p[w:pPr/w:pStyle/@w:val="Caption"]/*[contains(@w:instr, "SEQ {kind}")]'
        numbers = document.element.xpath(f"{fields}//w:t/text()")
        assert count > 2
        assert numbers == [str(number + 1) for number in range(count)]


def test_figures_have_300_dots_an_inch_and_alternative_text(path):
    document = opened(path)
    for shape in document.inline_shapes:
        (key,) = shape._inline.xpath(".//a:blip/@r:embed")
        with Image.open(io.BytesIO(document.part.related_parts[key].blob)) as image:
            assert image.width / shape.width.inches >= 299.9
        assert len(shape._inline.docPr.get("descr")) > 30


def test_the_properties_name_nobody(path):
    properties = opened(path).core_properties
    assert (properties.author, properties.last_modified_by, properties.comments) == ("", "", "")
    assert properties.title == "Tag shedding"
    with zipfile.ZipFile(path) as archive:
        assert not [name for name in archive.namelist() if "thumbnail" in name]


def test_labels_stay_text(tmp_path):
    labels = [
        *AWKWARD,
        "{ PAGE }",
        "</w:t>",
        "鱈",
        "\u0442\u0440\u0435\u0441\u043a\u0430",
        "a\x01b\x0b",
    ]
    fit = tlf.conditional("shed ~ site", labelled(labels)).fit()
    title = "\x00<" + "long " * 60
    path = tagloss.report(fit, tmp_path / "a.docx", title=title, figures=False, method="wald")
    document = opened(path)
    found = {row[0].removeprefix("site = ") for row in cells(document.tables[0])}
    assert found >= {*labels[:-1], "a(U+0001)b(U+000B)"}
    assert document.paragraphs[0].text.startswith("(U+0000)<long")


def test_a_wide_table_fits_the_page_in_pieces_with_repeating_headers(tmp_path):
    Word(tmp_path / "a.docx").write("Title", [WIDE])
    document = opened(tmp_path / "a.docx")
    page = document.sections[0]
    headings = []
    for table in document.tables:
        width = sum(column.width for column in table.columns)
        assert width <= 1.001 * (page.page_width - page.left_margin - page.right_margin)
        assert table.rows[0]._tr.xpath("w:trPr/w:tblHeader")
        assert [row[0] for row in cells(table)] == ["model", "row1", "row2", "row3"]
        headings += cells(table)[0][1:]
    assert headings == WIDE.header[1:]


@pytest.mark.slow
@pytest.mark.parametrize("program", ["soffice", "chromium"])
def test_a_wide_table_loses_no_column_on_paper(program, tmp_path):
    if not (shutil.which(program) and shutil.which("pdftotext")):
        pytest.skip(f"needs {program} and poppler")
    profile = tmp_path / "profile"
    if program == "soffice":
        Word(tmp_path / "a.docx").write("Title", [WIDE])
        options = [f"-env:UserInstallation={profile.as_uri()}", "--convert-to", "pdf", "a.docx"]
    else:
        Html(tmp_path / "a.html").write("Title", [WIDE])
        options = ["--no-sandbox", "--disable-gpu", "--disable-background-networking"]
        options += ["--no-first-run", f"--user-data-dir={profile}", "--print-to-pdf=a.pdf"]
        options.append((tmp_path / "a.html").as_uri())
    for command in ([program, "--headless", *options], ["pdftotext", "a.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    printed = set(re.split(r"\s+", (tmp_path / "a.txt").read_text("utf-8")))
    assert printed >= {cell for row in [WIDE.header, *WIDE.rows] for cell in row}
