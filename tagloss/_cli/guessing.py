"""Recognise the layout of a table from its columns' names and contents.

A guess is only ever shown to the user, with what it assumes. What a code means is never guessed.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from tagloss._errors import listing
from tagloss._files.dates import is_written_date

# In an option's value, what only the user can say.
BLANK = "?"
# The share of a column's cells that must agree with a guess, since real files have slips.
_MOST = 0.9
_MOST_CODES = 8
# In a log of sightings, at least this share of the numbers are seen again.
_REPEATED = 0.1

# Patterns for the names of columns.
_TIME = r"liberty|^lib|(^|[_(])(time|days|weeks|months|years|yrs|dal)($|[_)])"
_COUNT = r"^(n|counts?|freq|frequency|number)$"
_ANIMAL = r"^((specimen|animal|fish|individual|turtle|seal|bear|bird)_?(id|no|number)?|id)$"
_TAG = r"tag(?!ger|ging)|code|left|right|found|flipper|band|^t_?\d$"
_NEW = r"new|applied|put_on"
_RECAPTURED = r"recap|recov|return|back|found|present"
# Such a column may list the tags that were missing.
_CODED = r"status|code|lost|loss|miss|shed|fate|condition"
_WORDS_FOR_OUTCOMES = (("both", "one"), ("two", "one"), ("double", "single"))

# Patterns for cells.
_LABEL = r"[A-Za-z]{1,3}|none"
_SIGNS = r"[-+ur]{1,3}|0|\."
_SEX = r"(?i)[mfu?]|(fe)?male|unk(nown)?"
_PERIOD = r"x?\d+(\.\d+)?"


@dataclass
class Guess:
    """A layout in words, its options, and what they assume."""

    layout: str
    options: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """Whether nothing is left for the user to fill in."""
        return not any(value == BLANK or f"={BLANK}" in value for value in self.options.values())


def guess_layout(table: pd.DataFrame) -> Guess | None:
    """Return the likeliest layout of a table that is not one of records as it stands."""
    for recognise in (_histories, _triangle, _counts, _records, _one_sheet, _log, _status):
        guess = recognise(table)
        if guess is not None:
            return guess
    return None


# Kinds of column


def _named(names: Iterable[str], pattern: str) -> list[str]:
    return [name for name in names if re.search(pattern, name)]


def _cells(column: pd.Series) -> pd.Series:
    """Return the cells that are filled, as text."""
    return column.dropna().astype(str).str.strip().str.removesuffix(".0")


def _mostly(column: pd.Series, test: str | Callable[[str], object]) -> bool:
    """Say whether most of a column's first cells match a pattern, or pass a test."""
    if isinstance(test, str):
        test = re.compile(test).fullmatch
    passes = [bool(test(cell)) for cell in _cells(column.dropna().head(1000))]
    return bool(passes) and sum(passes) >= _MOST * len(passes)


def _numbers(table: pd.DataFrame) -> list[str]:
    return [str(name) for name, column in table.items() if column.dtype.kind in "iuf"]


def _dates(table: pd.DataFrame) -> list[str]:
    """Return the columns of dates, each as an option names it, the earliest first."""
    dates = []
    for name, column in table.items():
        if column.dtype.kind == "M" or _mostly(column, is_written_date):
            dates.append(str(name))
    if len(dates) == 2 and all(table[name].dtype.kind == "M" for name in dates):
        dates.sort(key=lambda name: table[name].median())
    if not dates and {"year", "month", "day"} <= set(table.columns):
        return ["year,month,day"]
    return dates


def tag_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that hold tag numbers."""
    found = []
    for name in _named(table.columns, _TAG):
        cells = _cells(table[name])
        is_number = cells.str.fullmatch(r"[\w./-]*\d[\w./-]*") & (cells.str.len() > 1)
        varied = cells.nunique() > min(len(cells) / 4, _MOST_CODES)
        # A lost tag may be written as a word.
        if 2 * is_number.sum() >= len(cells) and varied and not re.search("date|year|length", name):
            found.append(name)
    dates = _dates(table[found])
    return [name for name in found if name not in dates]


def _numbers_in(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    return pd.concat([_cells(table[name]) for name in columns])


def _add_column(guess: Guess, option: str, table: pd.DataFrame, pattern: str) -> None:
    """Give an option the column whose name suits it, if just one does."""
    names = _named(table.columns, pattern)
    if len(names) == 1:
        guess.options[option] = names[0]


def _add_time(guess: Guess, table: pd.DataFrame) -> None:
    """Add the options that say how long each animal was at liberty."""
    times = _named(_numbers(table), _TIME)
    dates = _dates(table)
    if "time" in times:
        times = ["time"]
    if len(times) == 1:
        guess.options["--time"] = times[0]
        unit = re.search("day|week|month|year", times[0])
        if unit:
            guess.options["--unit"] = f"{unit[0]}s"
    elif len(dates) == 2:
        guess.options["--release-date"] = dates[0]
        guess.options["--recapture-date"] = dates[1]
    elif len(dates) == 1 and not times:
        guess.options["--release-date"] = BLANK
        guess.options["--recapture-date"] = dates[0]
        guess.assumptions.append("--release-date takes a column, or one date for all animals.")
    else:
        guess.options["--time"] = BLANK
        guess.assumptions.append(
            "--time takes the column of times at liberty. If there was one period, write "
            "--no-time in its place."
        )


def _fullest(labels: Iterable[str]) -> str | None:
    """Return the label of several tags that contains all the others, if there is one."""
    tags = [label.upper() for label in labels if label.lower() != "none"]
    fullest = max(tags, key=len, default="")
    if len(fullest) > 1 and all(_contains(fullest, label) for label in tags):
        return fullest
    return None


def _contains(whole: str, part: str) -> bool:
    return part.lower() == "none" or all(part.count(tag) <= whole.count(tag) for tag in part)


def _blank_codes(codes: list[str]) -> str:
    return ",".join(f"{code}={BLANK}" for code in codes[:_MOST_CODES]) or BLANK


# Layouts


def _histories(table: pd.DataFrame) -> Guess | None:
    columns = _named(table.columns, r"^(ch|(capture_|encounter_)?histor(y|ies))$")[:1]
    if not columns:
        # A column for each occasion.
        columns = [name for name in table.columns if _mostly(table[name], f"{_SIGNS}|1")]
        stems = {re.sub(r"\d+", "#", name) for name in columns}
        # Columns of 0 and 1 with unlike names are covariates.
        if len(columns) < 3 or len(stems) > 1:
            return None
    guess = Guess("capture histories")
    if columns != ["history"]:
        guess.options["--history"] = ",".join(columns)
    _add_column(guess, "--count", table, _COUNT)
    cells = _numbers_in(table, columns)
    signs = cells.str.extractall(r"([-+ur]+)")[0]
    codes = sorted(set("".join(cells.unique())) - set("0., "))
    if cells.str.contains("+", regex=False).any():
        guess.options["--tags"] = "A" * int(signs.str.len().mode().iloc[0])
        guess.assumptions.append(
            "It takes the tags to be of one type (if not, give each its own letter), and the "
            "occasions to be one unit of time apart (if not, add --times)."
        )
    elif codes == ["1"]:
        guess.options["--model"] = "histories"
        guess.assumptions.append("Histories of 0 and 1 show survival, and nothing of tag loss.")
    else:
        guess.options["--tags"] = BLANK
        guess.options["--codes"] = _blank_codes(codes)
        guess.assumptions.append(
            "--tags takes a letter for each tag, such as AA, and --codes the tags that were "
            "present for each code."
        )
    return guess


def _triangle(table: pd.DataFrame) -> Guess | None:
    periods = [name for name in table.columns if re.fullmatch(_PERIOD, name)]
    others = [name for name in _numbers(table) if name not in periods]
    if len(periods) < 2:
        return None
    starts = [float(name.removeprefix("x")) for name in periods]
    cohorts = [name for name in others if (table[name] // 1).isin(starts).all()]
    if not cohorts:
        return None
    tagged = [name for name in others if name != cohorts[0]]
    guess = Guess("a triangle of returns", {"--release-time": cohorts[0]})
    guess.options["--releases"] = tagged[0] if len(tagged) == 1 else BLANK
    guess.assumptions.append("--releases names the column of the numbers tagged.")
    if "released" not in table or "released" in tagged:
        guess.options["--released"] = "A"
        guess.assumptions.append("It takes each animal to have had one tag.")
    return guess


def _counts(table: pd.DataFrame) -> Guess | None:
    numbers = _numbers(table)
    outcomes: dict[str, str] = {}
    short = [name for name in numbers if re.fullmatch("[abc]{1,3}|[lr]{1,2}", name)]
    for whole in sorted(short, key=len, reverse=True):
        parts = [name for name in short if _contains(whole, name)]
        if len(parts) > len(outcomes) and any(len(part) == len(whole) - 1 for part in parts):
            outcomes = {name.upper(): name for name in parts}
    for both, one in _WORDS_FOR_OUTCOMES:
        of_both = _named(numbers, f"^{both}(_tags?)?$")
        of_one = _named(numbers, f"^{one}(_tag)?$")
        if of_both and of_one:
            outcomes = {"AA": of_both[0], "A": of_one[0]}
    if not outcomes:
        return None
    pairs = ",".join(f"{label}={name}" for label, name in outcomes.items())
    guess = Guess("a table of counts", {"--outcomes": pairs})
    if "released" not in table or "released" in numbers:
        guess.options["--released"] = max(outcomes, key=len)
    guess.assumptions.append("It takes each heading to name the tags that came back.")
    for interval in (("from", "to"), ("start", "end")):
        if set(interval) <= set(numbers):
            guess.options["--interval"] = ",".join(interval)
            return guess
    _add_time(guess, table)
    return guess


def _records(table: pd.DataFrame) -> Guess | None:
    labels = [name for name in table.columns if _mostly(table[name], _LABEL)]
    candidates = [name for name in _named(labels, _RECAPTURED) if not re.search(_CODED, name)]
    if "recaptured" in table and "released" in table and "recaptured" not in _numbers(table):
        # These names are ours, so the labels may be in any notation.
        candidates = ["recaptured"]
    for recaptured in candidates:
        released = _released(table, labels, recaptured)
        if released is None:
            continue
        guess = Guess("a table of recaptures")
        for option, value in (("--released", released), ("--recaptured", recaptured)):
            if value != option.removeprefix("--"):
                guess.options[option] = value
        if released not in table:
            guess.assumptions.append(f"It takes every animal to have been tagged {released}.")
        if recaptured != "recaptured":
            guess.assumptions.append(f"It takes {recaptured} to list the tags that were present.")
        _add_time(guess, table)
        _add_column(guess, "--count", table, _COUNT)
        return guess
    return None


def _released(table: pd.DataFrame, labels: list[str], recaptured: str) -> str | None:
    """Return the column of tags at release, or one label that suits every row."""
    if "released" in table and table["released"].dtype.kind not in "iufM":
        return "released"
    for name in labels:
        if name != recaptured:
            pairs = table[[name, recaptured]].dropna().head(1000).astype(str).to_numpy()
            fitting = [_contains(whole.upper(), part.upper()) for whole, part in pairs]
            if fitting and sum(fitting) >= _MOST * len(fitting):
                return name
    return _fullest(_cells(table[recaptured]).unique())


def _with_tags(layout: str, columns: list[str]) -> Guess:
    guess = Guess(layout, {"--tags": ",".join(f"{name}=A" for name in columns)})
    guess.assumptions.append(
        "It takes a blank to be a lost tag, and the tags to be of one type. If they are not, give "
        "each type its own letter."
    )
    return guess


def _one_sheet(table: pd.DataFrame) -> Guess | None:
    columns = tag_columns(table)
    if len(columns) not in (2, 4, 6):
        return None
    choices = [list(names) for names in itertools.combinations(columns, len(columns) // 2)]
    top = table[columns].head(1000)
    released = max(choices, key=lambda names: _share_put_on(top, names))
    if _share_put_on(top, released) <= 0.5:
        return None
    guess = _with_tags("tag numbers at release and recapture", released)
    guess.options["--recapture-tags"] = ",".join(name for name in columns if name not in released)
    _add_time(guess, table)
    return guess


def _share_put_on(numbers: pd.DataFrame, released: list[str]) -> float:
    """Return the share of the other columns' numbers that `released` has in the same row."""
    put_on = set(_numbers_in(numbers, released).items())
    found = list(_numbers_in(numbers, list(numbers.columns.drop(released))).items())
    return sum(each in put_on for each in found) / max(len(found), 1)


def _log(table: pd.DataFrame) -> Guess | None:
    columns = tag_columns(table)
    if not columns:
        return None
    if _numbers_in(table, columns).duplicated().mean() < _REPEATED:
        guess = _with_tags("one of two tables of tag numbers", columns)
        for option in ("--recaptures", "--release-date", "--recapture-date"):
            guess.options[option] = BLANK
        guess.assumptions.append("The releases come first, and --recaptures names the other file.")
        return guess
    new = _named(columns, _NEW)
    old = [name for name in columns if name not in new]
    if len(new) != len(old):
        new = []
        old = columns
    guess = _with_tags("a log of sightings", old)
    if new:
        guess.options["--new-tags"] = ",".join(map("=".join, zip(new, old, strict=True)))
    _add_column(guess, "--animal", table, _ANIMAL)
    dates = _dates(table)
    times = _named(_numbers(table), "^(time|year|day)$")
    if not dates and len(times) == 1:
        guess.options["--time"] = times[0]
    else:
        guess.options["--date"] = dates[0] if len(dates) == 1 else BLANK
    return guess


def guess_two_tables(releases: pd.DataFrame, recaptures: pd.DataFrame) -> Guess | None:
    """Return the options for two tables of tag numbers, if one has the numbers of the other."""
    put_on = tag_columns(releases)
    found = tag_columns(recaptures)
    if set(put_on) <= set(recaptures.columns):
        found = put_on
    if not put_on or len(found) != len(put_on):
        return None
    if not _numbers_in(recaptures, found).isin(_numbers_in(releases, put_on)).mean() > 0.5:
        return None
    guess = _with_tags("two tables of tag numbers", put_on)
    if found != put_on:
        guess.options["--recapture-tags"] = ",".join(found)
    _add_column(
        guess, "--animal", releases[releases.columns.intersection(recaptures.columns)], _ANIMAL
    )
    for option, table in (("--release-date", releases), ("--recapture-date", recaptures)):
        dates = _dates(table)
        guess.options[option] = dates[0] if len(dates) == 1 else BLANK
    return guess


def _status(table: pd.DataFrame) -> Guess | None:
    few = [name for name in table.columns if 0 < table[name].nunique() <= _MOST_CODES]
    few = [name for name in few if name != "released"]
    candidates = _named(few, f"{_CODED}|{_RECAPTURED}|tags")
    if not candidates:
        short = [
            name for name in few if name not in _numbers(table) and _mostly(table[name], ".{1,4}")
        ]
        candidates = [name for name in short if not _mostly(table[name], _SEX)]
    if "status" in candidates:
        candidates = ["status"]
    if not candidates:
        return None
    guess = Guess("a table with a code for each recapture")
    if len(candidates) == 1:
        codes = sorted(_cells(table[candidates[0]]).unique())
        guess.options["--status"] = candidates[0]
        guess.options["--codes"] = _blank_codes(codes)
    else:
        guess.options["--status"] = BLANK
        guess.options["--codes"] = BLANK
        guess.assumptions.append(f"--status takes the column of codes: {listing(candidates, 6)}?")
    if "released" not in table or table["released"].dtype.kind in "iufM":
        guess.options["--released"] = BLANK
    guess.assumptions.append(
        "Only you know what the codes mean. --released takes the tags put on, such as AA or LR. "
        "--codes takes the tags that were still PRESENT for each code, such as AA, A or none. "
        "If a code means that they are unknown, write nothing after its =."
    )
    _add_time(guess, table)
    _add_column(guess, "--count", table, _COUNT)
    return guess
