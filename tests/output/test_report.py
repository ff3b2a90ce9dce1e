"""Reports, and labels that must stay text in every format."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from figure_cases import AWKWARD, EDGES, cod, fitted

import tagloss

ESCAPED_FOR_LATEX = [r"\textless{}b\textgreater{}", r"a\_b \& 5\%", r"a\textbar{}b"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def write(tmp_path):
    def written(fits, ending="md", figures=False, method="wald", **options):
        path = tmp_path / f"report.{ending}"
        return tagloss.report(fits, path, figures=figures, method=method, **options).read_text(
            "utf-8"
        )

    return written


def test_models_side_by_side_have_the_reference_values(write):
    text = write({"10": fitted("cod"), "11": cod("shed ~ 1; retain ~ 1").fit()})
    assert "| 11 | 0.922 (0.028) | 0.063 (0.020) |  |  | 795 | -1250.15 |" in text
    assert "| 10 | 3 | -1248.22 | 2502.44 |" in text
    for part in ("Records", "Comparison", "Goodness of fit", "Methods", "References"):
        assert f"# {part}\n" in text
    assert f"tagloss {tagloss.__version__}" in text


def test_fits_of_different_records_are_not_ranked(write):
    text = write({"cod": fitted("cod"), "sharks": fitted("sharks")})
    assert "Not ranked: cod and sharks" in text
    assert "The records of sharks are simulated" in text


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("cod", ["numbers released", "loss was estimated", "independently"], ["Xiao", "boundary"]),
        ("gompertz", ["changed with tag age", "Xiao, Y.", "assumed absent"], ["Wetherall"]),
        ("additive", ["additive", "identity link", "constant over tag age"], ["changed with"]),
        ("alone", ["were dependent", "recognised without"], ["shed independently"]),
        ("gamma", ["gamma distribution", "Wetherall, J. A."], ["constant over tag age"]),
        ("own curve", ["user-defined curve, LogLogistic"], ["constant over tag age"]),
        ("annual", ["yearly probabilities", "re-released", "Fabrizio, M. C."], ["Xiao"]),
        ("grouped, averaged", ["averaged over the interval", "Weibull"], ["midpoint"]),
        ("mortality, releases", ["never returned", "length 12"], ["endless"]),
        ("reporting", ["reporting rates were estimated"], ["equally likely"]),
        ("clustered", ["sandwich"], ["observed information"]),
        ("c-hat", ["c-hat = 2"], ["sandwich"]),
        ("none lost", ["lay on a boundary"], []),
        ("not converged", ["did not converge"], ["was maximised"]),
        ("all fixed", ["held at 0.1", "nothing was estimated"], ["was maximised"]),
    ],
)
def test_the_methods_are_true_of_the_model(write, name, said, unsaid):
    methods = write(fitted(name)).split("# Methods")[1].split("# Records")[0]
    assert [words for words in said if words not in methods] == []
    assert [words for words in unsaid if words in methods] == []


@pytest.mark.parametrize("name", ["all lost", "all fixed", "not converged", "no records"])
def test_awkward_fits_have_figures_and_no_nan(write, name):
    page = Page(write(fitted(name), "html", figures=True))
    assert page.tags.count("img") >= 2
    assert not re.search(r"\bnan\b", " ".join(page.texts), re.IGNORECASE)


@pytest.mark.slow
def test_every_awkward_fit_goes_in_one_report(write):
    text = write({name: fitted(name) for name in EDGES})
    assert text.count("## Model: ") == len(EDGES)
    assert text.count("# Methods") == 1


def test_html_is_self_contained_and_keeps_labels_as_text(write):
    fit = fitted("awkward labels")
    report = Page(write({"<i>": fit}, "html", figures=True, title="<script>"))
    assert len(report.links) == 3
    assert all(link.startswith("data:image/png") for link in report.links)
    for page in (report, Page(fit.summary().as_html()), Page(fit.summary2().as_html())):
        assert set(AWKWARD) <= set(page.texts)
        assert not {"b", "i", "script"} & set(page.tags)


def test_markdown_tables_keep_their_columns(write):
    text = write(fitted("awkward labels"))
    tables = [block for block in text.split("\n\n") if block.startswith("|")]
    assert len(tables) == 6
    for table in tables:
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1
    assert r"a\_b &amp; 5%" in text
    assert "<b>" not in text


def test_csv_holds_no_spreadsheet_formula():
    fit = fitted("awkward labels")
    rows = csv.reader(io.StringIO(fit.summary().as_csv()))
    cells = {cell for row in rows for cell in row}
    # A negative number is no formula.
    assert {"'=1+1", "a_b & 5%", f"-{-fit.params.iloc[0]:.4f}"} <= cells
    assert "=1+1" not in cells


def test_latex_escapes_labels(write):
    fit = fitted("awkward labels")
    for text in (write(fit, "tex"), fit.summary().as_latex(), fit.summary2().as_latex()):
        assert all(label in text for label in ESCAPED_FOR_LATEX)
        assert r"\nope" not in text


@pytest.mark.skipif(
    not all(map(shutil.which, ["pdflatex", "pdftotext"])), reason="needs pdflatex and poppler"
)
def test_latex_compiles_with_the_figures_that_were_drawn(write, tmp_path):
    write(fitted("awkward labels"), "tex", figures=True, title="Håbrand & 鱈")
    for command in (
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"],
        ["pdftotext", "report.pdf"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "Time since tagging" in (tmp_path / "report.txt").read_text("utf-8")


def test_latex_gets_vector_figures_in_fonts_that_journals_take(write, tmp_path):
    assert "{report-tex-figure-1.pdf}" in write(fitted("cod"), "tex", figures=True)
    figure = (tmp_path / "report-tex-figure-1.pdf").read_bytes()
    assert figure.startswith(b"%PDF")
    assert b"/CIDFontType2" in figure
    assert b"/Type3" not in figure
    assert b"/Subtype /Image" not in figure


@pytest.mark.parametrize(
    ("fits", "path", "message"),
    [
        (lambda fit: fit, "report.pdf", r"\.docx, \.html"),
        (lambda fit: fit, "absent/report.md", "folder that exists"),
        (lambda fit: [fit], "report.md", "dict of fits"),
        (lambda fit: fit.model, "report.md", r"\.fit\(\)"),
    ],
)
def test_mistakes_are_named(fits, path, message, tmp_path):
    with pytest.raises(tagloss.TagLossError, match=message):
        tagloss.report(fits(fitted("cod")), tmp_path / path)
    assert not list(tmp_path.iterdir())
