"""The command line's messages name its options, and its output suits any console."""

import ast
import io
import re
import sys
from pathlib import Path

import pytest

import tagloss
from tagloss._cli import main
from tagloss._cli.messages import in_flags

PACKAGE = Path(tagloss.__file__).parent
# The code that a command can run, apart from the command line's own.
REACHED = (
    "_analysis _comparison.py _design _files _formulas _histories _inference _models _numerics "
    "_output/report _output/notes.py _recaptures _results/fitted.py _results/sampled.py "
    "_retention _tables records"
)
PYTHON = re.compile(
    r"(?<![\w-])(?<!\w\()[a-z_]+=(?!=)|\btlf\.|tagloss\.\w|\bfrom_[a-z]+|\.problems|\bpd\."
)
# Mistakes in a call, which no command makes, and text that is code on purpose.
PYTHON_FILES = r"(wrong_calls|optimiser_options|docstrings|overrides|formats|layout|word)\.py"
PYTHON_MESSAGES = r"vary=|a pandas DataFrame|lower_bound=|^endog |^exog |^priors takes a dict"


def sentences():
    """Yield the texts of the package that may be messages, with X for what is filled in."""
    for part in REACHED.split():
        root = PACKAGE / part
        for path in [root] if root.is_file() else sorted(root.glob("*.py")):
            if re.fullmatch(PYTHON_FILES, path.name):
                continue
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            pieces = {
                id(x) for node in nodes if isinstance(node, ast.JoinedStr) for x in node.values
            }
            for node in nodes:
                if id(node) in docstrings or id(node) in pieces:
                    continue
                if isinstance(node, ast.JoinedStr):
                    yield "".join(
                        x.value if isinstance(x, ast.Constant) else "X" for x in node.values
                    )
                elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                    yield node.value


@pytest.mark.slow
@pytest.mark.parametrize("command", ["analyse", "fit", "check"])
def test_no_message_of_the_package_keeps_a_python_spelling(command):
    texts = [text for text in sentences() if text.count(" ") > 1 and PYTHON.search(text)]
    assert len(texts) > 200
    left = []
    for text in texts:
        said = in_flags(text, command)
        unmarked = re.sub(
            r"\S+( \S+)? \(in Python\)|--[a-z-]+ \S+|'[^']*'|retain=45|scale=", "", said
        )
        if PYTHON.search(unmarked) and not re.search(PYTHON_MESSAGES, text):
            left.append(said)
    assert left == []


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ('pass errors="drop" to go on', "pass --errors drop to go on"),
        ("name them with new_tags=.", "name them with --new-tags."),
        ("dayfirst=True or dayfirst=False", "--dayfirst or --monthfirst"),
        ("For time=None, use tlf.conditional.", "For --no-time, use --model conditional."),
        ("as in releases={'A': 500, 'AA': 300}.", 'as in --releases "A=500,AA=300".'),
        ('as in trials={"retain": (45, 50)}', "as in --trials retain=45/50"),
        ("as in interval=('from', 'to').", 'as in --interval "from,to".'),
        ("Leave odds_ratio out.", "Leave tagloss analyse --odds-ratio out."),
        ("alpha=5.0 must lie", "--alpha 5.0 must lie"),
        ("pass permanent=True, or a column's name,", "pass --permanent, or --permanent-column,"),
        ('or use cov_type="cluster".', 'or use cov_type="cluster" (in Python).'),
        ("pass it as group= for", "pass it as tagloss analyse --group for"),
    ],
)
def test_a_keyword_becomes_its_option(python, flags):
    assert in_flags(python, "fit") == flags


def test_an_option_of_another_command_says_whose_it_is():
    assert in_flags("Use tlf.hazard.", "analyse") == "Use tagloss fit --model hazard."


@pytest.mark.parametrize(
    "text",
    ["In 'shed ~ cr(age, df=3) + I(time==2)'", "row 3; status = 'time=3'", "as in A=1000,AA=200"],
)
def test_formulas_and_cells_stay_as_they_were_written(text):
    assert in_flags(text, "fit") == text


@pytest.fixture
def console(tmp_path, monkeypatch):
    """Return a function from a command to the bytes that it sends to a Western Windows console."""
    monkeypatch.chdir(tmp_path)
    rows = ["AA,AA,1,40,Kaikōura", "AA,A,1,5,Kaikōura", "AA,AA,1,30,Tromsø", "AA,A,1,35,Tromsø"]
    Path("a.csv").write_text("\n".join(["released,recaptured,time,count,site", *rows]), "utf-8")

    def printed(line):
        sent = io.BytesIO()
        with monkeypatch.context() as patch:
            stream = io.TextIOWrapper(sent, "cp1252")
            patch.setattr(sys, "stdout", stream)
            assert main(line.split()) == 0
        return sent.getvalue()

    return printed


@pytest.mark.parametrize("line", ["fit a.csv shed~site", "analyse a.csv --covariates site"])
def test_csv_and_json_are_utf8_and_text_is_the_consoles(console, line):
    assert "Kaikōura" in console(f"{line} --format csv").decode("utf-8")
    assert r"Kaik\u014dura" in console(f"{line} --format json").decode("utf-8")
    text = console(line).decode("cp1252")
    assert "Tromsø" in text and r"Kaik\u014dura" in text
