"""The library's messages in the command line's words. It imports nothing slow.

Every error and warning passes through `in_flags`. A keyword becomes its option, so that
``errors="drop"`` reads ``--errors drop``, and what only Python can do is marked as such.
"""

from __future__ import annotations

import argparse
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tagloss._cli.options import MODELS, flag, keywords_of
from tagloss._errors import TagLossError

# Advice that has another form on the command line: a pattern, and what takes its place. The
# keywords in the replacements become options afterwards, like any others.
_PHRASES = {
    r"The (error|result)'s \.problems lists (every row|them)": "tagloss check --all lists them",
    r"permanent=True, or a column's name": "permanent=True, or --permanent-column",
    r"permanent=True, or a column that": "permanent=True, or as --permanent-column one that",
    r"Without labels such as AA, use .* or from_counts\.": (
        "Other layouts take --tags, --recapture-tags, --status or --outcomes, which tagloss check "
        "suggests."
    ),
    r"turn them into records with tagloss\.records\.from_histories": "name the tags, as in tags=AA",
    r"(tagloss\.records\.|records\.)?from_tag_numbers": "--tags with --recaptures",
    r"(tagloss\.records\.|records\.)?from_sightings": "--tags on one file",
    r"(tagloss\.records\.|records\.)?from_status": "--status with --codes",
    r"(tagloss\.records\.|records\.)?from_counts": "--outcomes",
    r"Give numbers: duration / .* tagloss\.records\.": (
        "Give numbers, or name the dates with release_date= and recapture_date=."
    ),
    # --lost adds to the usual words, and a value that begins with a dash needs the sign.
    r'lost=\["", "none", "lost", "(.*?)"\]': r"--lost=\1",
    r"as the builder's documentation shows": "with new_tags= or codes=",
    r"tagloss\.read_table gives the details": "tagloss check --all shows how each was read",
    r"Rename the column: data\.rename\(.*?\)": "Rename the column in the file",
    r"onvert it with (pd|pandas)\.to_numeric": "orrect it in the file",
    r", or put the zeros back with data\[.*\)": ", or put the zeros back in the file",
    r"Say so with data\['removed'\] = .*abs\(\)": "Make them positive, and mark them in removed=",
    r" From the lengths of the intervals, that is np\.cumsum\(.*?\)\.": "",
    r" \(in R, .*?\)\)": "",
    r"as in \{'retain': .* on the command line, ": "as in ",
    r"a frozen continuous .* such as stats\.": "a continuous distribution such as ",
    r"Give the to_arviz\(\) .* arviz\.compare\.": "Compare their estimates instead.",
    r"with fixed=, or raise maxiter": "with fixed=, or give more records",
    r"total_loss\(\.\.\., odds_ratio=3\)": "odds_ratio=3",
    r"Leave odds_ratio out": "Leave odds_ratio= out",
    r"odds_ratio= in total_loss": "odds_ratio=",
    r"Its gof\(\) shows where": "The report shows where",
    r"\brates\(\) gives": "The table of rates gives",
    r"\bsample\(\) a prior": "a prior with prior=",
    r"CovariateHazard \(tlf\.hazard\)": "tlf.hazard",
    r"AnnualRetention \(tlf\.annual\)": "tlf.annual",
    r"\b(a|A) DataFrame": r"\1 table",
}
# Keywords whose option takes no value.
_SWITCHES = {
    "permanent=True": "--permanent",
    "exact=True": "--exact",
    "time=None": "--no-time",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "dayfirst=": "--dayfirst or --monthfirst",
}
# A formula, a column's name or a cell stays as it is, so anything in quotes is passed over.
_QUOTED = r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")(?!\w)"""
_VALUE = r"""'[^'\n]*'|"[^"\n]*"|\{[^{}]*\}|\[[^\[\]]*\]|\([^()]*\)|[-+]?\w+(?:[.+-]\w+)*"""
_KEYWORD = rf"(?<![\w,./\\=-])(?<!\w\()(?P<keyword>[a-z_]+)=(?!=)(?P<value>{_VALUE})?"
_MODEL = rf"\btlf\.(?P<model>{'|'.join(MODELS)})\b"
_CALL = r"\b(?P<call>tagloss\.compare|(?!offset|center|standardize)[a-z_]+\(\))"
_PYTHON = re.compile(f"{_QUOTED}|{_KEYWORD}|{_MODEL}|{_CALL}")
# Keywords of Python that messages advise, and for which there is no option.
_ONLY_IN_PYTHON = "bins|c_hat|cov_type|exog|method|missing|nrep|observed|options|start|subset"
# A builder's line for one kind of faulty row. If there are many, their examples are left out.
_REASON = re.compile(r"\n  ([a-z ]+: [\d,]+) \(rows? .*")
_MOST_REASONS = 6
_FAULTY_ROWS = re.compile(r"Problems in (.*):\n")
# What no shell gives a meaning to. PowerShell does to a comma.
_PLAIN_WORD = re.compile(r"[\w./=+:-]+", re.ASCII)
# What some shell still acts on between double quotes.
_UNSAFE_IN_QUOTES = re.compile(r"""["$`%!]|\\\\|\\$""")


def say(kind: str, message: object, options: argparse.Namespace) -> None:
    """Print an error or a warning."""
    text = in_flags(str(message), options.command)
    if not vars(options).get("all") and len(_REASON.findall(text)) > _MOST_REASONS:
        if kind == "warning" and options.command == "analyse" and options.format == "text":
            # The answer gives the reasons itself, and must stay on the screen.
            counts = " and ".join(_FAULTY_ROWS.findall(text))
            text = f"Problems in {counts}. tagloss check says how to mend them."
        else:
            text = _REASON.sub(r" \1;", text).replace(";\n", ".\n")
    print(f"tagloss: {kind}: {text}", file=sys.stderr)


def in_flags(text: str, command: str) -> str:
    """Rewrite a message of the library for someone who ran `command`."""
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)
    own = keywords_of(command)
    elsewhere: dict[str, str] = {}
    for other in ("analyse", "fit"):
        elsewhere |= dict.fromkeys(keywords_of(other) - own, other)
    if command == "check":
        # Its --model takes only "histories".
        elsewhere["model"] = "fit"

    def rewrite(found: re.Match[str]) -> str:
        keyword = "model" if found["model"] else found["keyword"]
        if found["call"] or re.fullmatch(_ONLY_IN_PYTHON, keyword or ""):
            return f"{found[0]} (in Python)"
        if keyword not in own and keyword not in elsewhere:
            return found[0]
        option = _SWITCHES.get(found[0]) or _option(keyword, found["model"] or found["value"])
        if keyword in elsewhere:
            return f"tagloss {elsewhere[keyword]} {option}"
        return option

    return _PYTHON.sub(rewrite, text)


def _option(keyword: str, value: str | None) -> str:
    """Write an option, with a value that is given as Python writes it."""
    if value is None:
        return flag(keyword)
    if value[0] in "{[(":
        # A trial is a pair, which an option writes as 45/50.
        value = re.sub(r": \((\w+), (\w+)\)", r": \1/\2", value)
        value = re.sub(r"""['"]""", "", value[1:-1]).replace(": ", "=").replace(", ", ",")
    elif value[0] in "'\"":
        value = value[1:-1]
    return f"{flag(keyword)} {quoted(value)}"


def quoted(word: str) -> str:
    """Write a word of a command so that a POSIX shell, cmd and PowerShell all pass it on."""
    if _PLAIN_WORD.fullmatch(word):
        return word
    if _UNSAFE_IN_QUOTES.search(word) and os.name != "nt":
        # No spelling suits them all, so it is written for this machine.
        return shlex.quote(word)
    return f'"{word}"'


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the errors and warnings of some work through `reword`."""
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: show(
            reword(str(message)), *rest, **more
        )
        try:
            yield
        except TagLossError as error:
            error.args = (reword(str(error)),)
            raise


def of_output(message: str) -> str:
    """Name the options of the output, whose keywords the options of the layout have too."""
    message = re.sub(r"\btimes(=| must| takes| needs)", r"ages\1", message)
    message = re.sub(r"\btags=", "for_tags=", message)
    return re.sub(r"\bunit=", "time_unit=", message)
