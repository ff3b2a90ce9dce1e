"""Run every example in the README and the manual: ``python -m pytest docs``.

A page's ``python`` blocks and ``$ tagloss`` lines run in order, in an empty folder. A ``text``
block straight after one of them is what it must print.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("agg")
DOCS = Path(__file__).parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<kind>python|console)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n*```text\n(?P<shown>(?:(?!```).*\n)*)```$)?",
    re.MULTILINE,
)


def run_example(kind, code, namespace):
    if kind == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, "<example>", "exec"), namespace)
        return printed.getvalue()
    printed = ""
    for line in re.findall(r"^\$ (tagloss .*)", code.replace("\\\n", " "), re.MULTILINE):
        done = subprocess.run(
            [sys.executable, "-m", *shlex.split(line, comments=True)],
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    return printed


# The manual shows faulty rows and a boundary on purpose. Any other warning is an error.
@pytest.mark.filterwarnings("ignore::tagloss.RecordWarning", "ignore::tagloss.BoundaryWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == len(re.findall("```(?:python|console)", text))
    for example in examples:
        printed = run_example(example["kind"], example["code"], namespace)
        if example["shown"] is not None:
            assert printed.split() == example["shown"].split(), printed
    plt.close("all")
