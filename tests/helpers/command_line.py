"""Run the command line in this process, in the current folder."""

import contextlib
import io
import json
import shlex

from tagloss._cli import main


def run(line):
    """Return a command's exit status, its output and its messages."""
    out = io.StringIO()
    err = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(shlex.split(line.strip().removeprefix("tagloss ")))
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def as_json(line):
    """Return the JSON of a command that must succeed."""
    status, out, err = run(f"{line} --format json")
    assert status == 0, err
    return json.loads(out)


def suggested(out):
    """Return the commands that ``tagloss check`` printed."""
    return [line.strip() for line in out.splitlines() if line.startswith("  tagloss ")]
