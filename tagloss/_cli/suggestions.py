"""The command that ``tagloss check`` suggests, as lines to print. A command is indented."""

from __future__ import annotations

import argparse
import os
import re
import shutil
import sys
import warnings
from pathlib import Path

import pandas as pd

from tagloss._cli import layouts
from tagloss._cli.check_output import column_lines
from tagloss._cli.guessing import BLANK, Guess, guess_layout, guess_two_tables, tag_columns
from tagloss._cli.messages import in_flags, quoted
from tagloss._cli.options import build_parser
from tagloss._errors import RecordError, TagLossError
from tagloss._files.inp import read_inp
from tagloss.records._left_out import BARE
from tagloss.records._problems import CAME_BACK

# What the names of two files of tag numbers are likely to hold.
_RELEASES = "releas|tagg|deploy|out"
_RECAPTURES = "recap|recov|return|back"
_MOST_NEIGHBOURS = 3
_MOST_COLUMNS = 15
# Faults that bias the answer if their lines are left out: when each is no fault, and its option.
_MENDS = {
    CAME_BACK: ("a tag that came back was there all along", ["--came-back", "overlooked"]),
    BARE: ("every animal could be recognised without its tags", ["--permanent"]),
}
# A kind of fault with less than this share of the faulty lines is taken for a slip.
_SLIPS = 0.05
# The most numbers after a history that are tried in a .inp file.
_MOST_NUMBERS = 30


def next_step(contents: layouts.Contents, options: argparse.Namespace) -> list[str]:
    """Return the command that gives an answer from a file that has passed its check."""
    if options.file == "-":
        return []
    words = _words_given(options)
    answering = _answering(contents, options, words)
    if contents.problems is None or contents.problems.empty:
        return ["", *answering]
    shares = contents.problems["reason"].value_counts(normalize=True)
    lines = []
    for reason, (condition, mend) in _MENDS.items():
        if shares.get(reason, 0) >= _SLIPS:
            lines += [f"If {condition}, check it again with:", _command("check", [*words, *mend])]
    caution = "Leaving faulty lines out can bias the answer, so mend those that you can."
    return ["", *lines, f"{caution} {answering[0]}", *answering[1:]]


def _answering(
    contents: layouts.Contents, options: argparse.Namespace, words: list[str]
) -> list[str]:
    if contents.survival:
        return ["For survival, run:", _command("fit", [*words, "survive ~ 1; detect ~ 1"])]
    records = contents.table
    is_marked = "permanent" in records and records["permanent"].any()
    has_several_tags = records["released"].nunique() > 1 or records["released"].str.len().max() > 1
    if is_marked or has_several_tags:
        return ["For the answer, run:", _command("analyse", words)]
    if layouts.is_triangle(options):
        fixed = ["--fixed", "shed=0,reported=1"]
        return [
            "Single tags cannot show tag loss. This gives mortality if no tag is shed and every "
            "one is reported, so put your own values in --fixed:",
            _command("fit", [*words, "natural ~ 1; fishing ~ 1", *fixed]),
        ]
    return ["Single tags cannot show tag loss, unless the animals have a permanent mark."]


def for_unknown_layout(options: argparse.Namespace) -> list[str]:
    """Return what a file looks like and how to read it, or nothing if it cannot be read at all."""
    if options.file == "-":
        return []
    with warnings.catch_warnings():
        # The suggested command gives them, once the layout is known.
        warnings.simplefilter("ignore")
        try:
            return _suggest(options)
        except TagLossError:
            return []


def _suggest(options: argparse.Namespace) -> list[str]:
    words = _words_given(options)
    if layouts.is_inp(options):
        return _describe(_guess_inp(options), words)
    try:
        table = layouts.read(options)
    except RecordError as error:
        if "no header" not in str(error):
            raise
        return _without_header(options, words)
    if table.empty or {"released", "recaptured", "time"} <= set(table.columns):
        # The fault is not in the layout.
        return []
    if tag_columns(table):
        for releases, recaptures in _pairs_of_files(options):
            guess = guess_two_tables(_read(options, releases), _read(options, recaptures))
            if guess is None:
                continue
            if not options.recaptures:
                guess.options = {"--recaptures": recaptures, **guess.options}
            return _describe(guess, [releases if word == options.file else word for word in words])
    guess = guess_layout(table)
    if guess is None:
        return ["", "Its layout was not recognised. Its first columns are:", *_columns(table)]
    return _describe(guess, words)


def _columns(table: pd.DataFrame) -> list[str]:
    return column_lines(table.iloc[:, :_MOST_COLUMNS])


def _read(options: argparse.Namespace, file: str) -> pd.DataFrame:
    """Read another file, which is empty if it is no table."""
    try:
        return layouts.read(options, file)
    except (TagLossError, OSError):
        return pd.DataFrame()


def _pairs_of_files(options: argparse.Namespace) -> list[tuple[str, str]]:
    """List the files that may be the releases and the recaptures, by the names in its folder."""
    if options.recaptures:
        return [(options.file, options.recaptures)]
    file = Path(options.file)
    is_recaptures = re.search(_RECAPTURES, file.stem, re.IGNORECASE)
    wanted = _RELEASES if is_recaptures else _RECAPTURES
    pairs = []
    for other in sorted(file.parent.iterdir()):
        is_alike = other.suffix == file.suffix and other != file
        if is_alike and re.search(wanted, other.stem, re.IGNORECASE):
            pairs.append(
                (str(other), options.file) if is_recaptures else (options.file, str(other))
            )
    return pairs[:_MOST_NEIGHBOURS]


def _without_header(options: argparse.Namespace, words: list[str]) -> list[str]:
    width = layouts.read(layouts.changed(options, header=1)).shape[1]
    names = _numbered("column", width)
    table = layouts.read(layouts.changed(options, names=names))
    guess = guess_layout(table) or Guess("a table", {"--released": BLANK, "--recaptured": BLANK})
    guess.options = {"--names": ",".join(names), **guess.options}
    guess.assumptions.append("--names can give the columns better names.")
    return ["", *_columns(table), *_describe(guess, words)]


def _guess_inp(options: argparse.Namespace) -> Guess:
    """Divide the numbers after each history into the counts of groups and the covariates."""
    guess = Guess("a file of program MARK")
    readings = _readings_of_inp(options)
    names, histories = readings[0]
    # With covariates, each record is of one animal. Without them, every number is a count.
    records = histories.index.nunique()
    for covariates, table in readings:
        if table["count"].sum() == table.index.nunique() == records:
            names = covariates
            break
    # The last reading has one count, and all the other numbers as covariates.
    groups = 1 + len(readings[-1][0]) - len(names)
    if groups > 1:
        guess.options["--groups"] = ",".join(_numbered("group", groups))
    if names:
        guess.options["--covariates"] = ",".join(names)
    guess.assumptions.append(
        "Of the numbers after each history, --groups names those that count animals, and "
        "--covariates the rest. The file does not say which are which, so check them."
    )
    return guess


def _readings_of_inp(options: argparse.Namespace) -> list[tuple[list[str], pd.DataFrame]]:
    """Read a .inp file with ever more of its numbers as covariates, until one count is left."""
    readings: list[tuple[list[str], pd.DataFrame]] = []
    for size in range(_MOST_NUMBERS):
        names = _numbered("covariate", size)
        try:
            table = read_inp(options.file, covariates=names, encoding=options.encoding)
        except RecordError:
            if readings:
                break
            continue
        readings.append((names, table))
    if not readings:
        raise RecordError("No reading of the file succeeds.")
    return readings


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(1, count + 1)]


def _describe(guess: Guess, words: list[str]) -> list[str]:
    """Say what a file looks like. Offer a command only if it has been seen to read the file."""
    added = []
    for option, value in guess.options.items():
        if option not in words:
            added += _option_words(option, value)
    opening = " ".join([f"This looks like {guess.layout}.", *guess.assumptions])
    template = f"  {' '.join(map(quoted, added))}"
    if not guess.complete:
        return [
            "",
            opening,
            f"Run check again with these options, filling in each {BLANK}:",
            template,
        ]

    words = [*words, *added]
    options = build_parser().parse_args(["check", *words])
    try:
        contents = layouts.contents_of(options)
    except TagLossError as error:
        if getattr(error, "problems", None) is None:
            obstacle = in_flags(str(error), "check")
            return ["", opening, f"It needs these options, and more. {obstacle}", template]
        return [
            "",
            opening,
            "Read in that way, some lines are faulty. To see why, and what the rest hold, run:",
            _command("check", [*words, "--errors", "drop"]),
        ]
    return ["", opening, *_answering(contents, options, words)]


def _option_words(option: str, value: str) -> list[str]:
    # Alone, a value that begins with a dash would be taken for an option.
    return [f"{option}={value}"] if value.startswith("-") else [option, value]


def _words_given(options: argparse.Namespace) -> list[str]:
    """Return the file and the options that check was given, but for its own."""
    return [word for word in options.words if word != "--all"]


def _command(name: str, words: list[str]) -> str:
    # One line, because each shell continues a line in its own way.
    return f"  {_program()} {name} {' '.join(map(quoted, words))}"


def _program() -> str:
    """Return how to start tagloss, which is not on the path if its environment is not active."""
    started = Path(sys.argv[0])
    if started.name == "__main__.py" and started.parent.name == "tagloss":
        program = sys.orig_argv[0]
        rest = " -m tagloss"
    elif started.stem == "tagloss":
        program = sys.argv[0]
        rest = ""
    else:
        return "tagloss"
    if shutil.which("tagloss"):
        return "tagloss"
    # PowerShell takes a first word in quotes for text, and Windows' shells need none for a \.
    if os.name == "nt" and " " not in program:
        return program + rest
    return quoted(program) + rest
