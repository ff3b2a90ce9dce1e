"""The command line: ``tagloss fit`` and ``tagloss check``.

`options` parses the line, `layouts` turns the files into a model's data, `commands` runs each
command, and `output` prints the result.
"""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence

from tagloss._cli.options import MODELS, build_parser, flag
from tagloss._errors import TagLossError

# The shell's status for Ctrl-C.
_INTERRUPTED = 130
# What the library's messages name, where the option is not simply the keyword with dashes.
_SPELLINGS = {
    "dayfirst=": "--dayfirst or --monthfirst",
    "permanent=": "--permanent or --permanent-column",
    "exact=": "--exact or --exact-column",
    "errors=": "--errors drop",
    "time=None": "--no-time",
    ".problems": "tagloss check",
    "tagloss.records.from_status": "--status with --codes",
    "tagloss.records.from_tag_numbers": "--tags with --recaptures or --recapture-tags",
    "from_sightings": "--tags on one file",
    "from_status": "--status with --codes",
    "from_counts": "--outcomes",
    **{f"tlf.{model}": f"--model {model}" for model in MODELS},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    def say(kind: str, message: object) -> None:
        note = _note_on_options(str(message), vars(options))
        print(f"tagloss: {kind}: {message}{note}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            # Imported here, so that --help need not wait for pandas.
            from tagloss._cli import commands

            command = getattr(commands, options.command)
            status = command(options)
            sys.stdout.flush()
            return status
        except BrokenPipeError:
            # The reader has gone, as `head` does. Python would fail again as it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        except (TagLossError, ImportError) as error:
            say("error", error)
        except MemoryError:
            say("error", "Out of memory. Group like rows with a count column, or use fewer terms.")
        except KeyboardInterrupt:
            return _INTERRUPTED
    return 1


def _note_on_options(message: str, options: Iterable[str]) -> str:
    """Return a note that gives the option for each Python name in a message."""
    spellings = {f"{name}=": flag(name) for name in options} | _SPELLINGS
    words = dict.fromkeys(re.findall(r"time=None|\.problems|\w[\w.]*\w=?", message))
    found = [f"{word} is {spellings[word]}" for word in words if word in spellings]
    if not found:
        return ""
    return f" (Here, {'; '.join(found)}.)"
