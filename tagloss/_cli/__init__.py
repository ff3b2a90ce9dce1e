"""The command line: ``tagloss analyse``, ``tagloss fit`` and ``tagloss check``.

- `options` parses the line, `layouts` turns the files into a model's data, and `commands` runs
  each command.
- `output`, `analysis_output` and `check_output` print the results.
- `messages` puts the library's errors and warnings in the command line's words.
- `guessing` recognises a file's layout, and `suggestions` writes the command for it.
"""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from tagloss._cli import messages
from tagloss._cli.options import build_parser
from tagloss._errors import TagLossError

# The shell's status for Ctrl-C.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    options = build_parser().parse_args(words)
    # What follows the command's name, which check repeats in the command that it suggests.
    options.words = words[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Text is for the console, whatever that can show. CSV and JSON are for other programs.
        encoding = None if options.format == "text" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")

    def say(kind: str, message: object) -> None:
        messages.say(kind, message, options)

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
