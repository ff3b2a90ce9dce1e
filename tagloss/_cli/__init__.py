"""The command line: ``tagloss fit`` and ``tagloss check``."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from tagloss._cli import commands
from tagloss._cli.options import build_parser
from tagloss._errors import TagLossError

# Advice for Python callers, and what it is on the command line.
_ADVICE = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    "permanent=True, or a column's name,": "--permanent or --permanent-column",
    "use tagloss.records.from_status": "use --status and --codes",
    'errors="drop"': "--errors drop",
    "The error's .problems lists": "tagloss check lists",
    "The result's .problems lists": "tagloss check lists",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    def say(kind: str, message: object) -> None:
        print(f"tagloss: {kind}: {_reworded(str(message), vars(options))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            status = getattr(commands, options.command)(options)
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
            return 130
    return 1


def _reworded(message: str, options: dict[str, object]) -> str:
    """Name options where the library names keywords."""
    for advice, wording in _ADVICE.items():
        message = message.replace(advice, wording)

    def option(found: re.Match[str]) -> str:
        name, value = found.groups()
        return f"--{name.replace('_', '-')}{' ' * bool(value)}" if name in options else found[0]

    message = re.sub(r"\btlf\.(\w+)", r"--model \1", message)
    return re.sub(r"(?<![\w'\"-])(\w+)=(?=(['\"\d])?)", option, message)
