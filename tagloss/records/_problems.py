"""The source rows that a builder cannot use: their list, and what the caller is told of them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, check_choice, listing, warn
from tagloss._tables.columns import as_frame
from tagloss.records._left_out import BARE
from tagloss.records._runs import as_mask

# The reasons that more than one module names.
CAME_BACK = "tag came back"
DUPLICATE = "duplicate"
FAULTY_ANIMAL = "faulty animal"
FILLER = "not a tag number"
NEVER_APPLIED = "tag never applied"
NO_TAGS = "no tags at release"
ON_TWO_ANIMALS = "number on two animals"
OF_TWO_ANIMALS = "numbers of two animals"
UNKNOWN_ANIMAL = "unknown animal"
UNKNOWN_TAGS = "unknown tags"
UNLISTED_CODE = "unlisted code"
NEVER_GIVEN = "old tag never given"

ADVICE = {
    BARE: "If animals without tags are recognised by another mark, pass permanent=True, or a "
    "column's name, to keep them: dropping them from such a study loses information.",
    CAME_BACK: 'If a tag that came back was there all along, pass came_back="overlooked". If it '
    "is a new tag, record the retagging, as the builder's documentation shows.",
    FILLER: "List a word or a filler in lost= if it means that the tag was gone, as in "
    'lost=["", "none", "lost", "missing"], and in unknown= if it means that the tag was not read.',
    UNKNOWN_TAGS: 'If an animal had no tag left, write "none" for it or for its code.',
    UNLISTED_CODE: "Add any real code to codes=, with the tags present.",
    NO_TAGS: "If a log has its own columns for the tags that were put on, name them with "
    "new_tags=.",
    NEVER_GIVEN: "An old tag that the animal was never given may be misread, or the row in which "
    "it was put on may be missing.",
    ON_TWO_ANIMALS: "If numbers were used again at other sites or on other species, name those "
    "columns with by=. If each kind of tag has its own series, give each its own type in tags=.",
    "number matches nothing": "A number that is never seen again may be misread. If new tags were "
    "put on at recapture, name their columns with new_tags=.",
    "repeated release": "If the animal was caught in between, add that recapture, or use "
    "from_sightings, which takes every row as a sighting.",
    "conflicting sightings": "If a tag was missed at one of two checks on a day, pass "
    'came_back="overlooked".',
}
# For tables of tag numbers. The example repeats the default, which a list in lost= replaces.
ADVICE_ON_NUMBERS = {
    **ADVICE,
    UNKNOWN_TAGS: "If a dash or a blank means that the tag was gone, list it in lost=, as in "
    'lost=["", "none", "lost", "-"].',
}

# What is said of a faulty row: a text for each row of the table, or the columns to quote.
Detail: TypeAlias = Array | list[pd.Series]


class Ledger:
    """A source table, and the first fault found in each of its rows.

    `sound` marks the rows that are still in use, and `counts` has the animals in each row.
    """

    def __init__(self, data: object, name: str = "data") -> None:
        self.data = as_frame(data, name)
        self.name = name
        size = len(self.data)
        self.sound = np.ones(size, dtype=bool)
        self.counts = np.ones(size, dtype=np.int64)
        self._reasons = np.full(size, None, dtype=object)
        self._details = np.full(size, None, dtype=object)
        self._losses = np.zeros(size, dtype=bool)
        self._intact = np.zeros(size, dtype=bool)

    def __len__(self) -> int:
        return len(self.data)

    def reject(self, bad: Array, reason: str, detail: Detail) -> None:
        """Leave out the marked rows."""
        newly = bad & self.sound
        self.note(newly, reason, detail)
        self.sound &= ~newly

    def note(self, faulty: Array, reason: str, detail: Detail) -> None:
        """List those of the marked rows that are in use, of which a part is left out."""
        rows = np.flatnonzero(faulty & self.sound)
        if not len(rows):
            return
        self._reasons[rows] = reason
        if isinstance(detail, list):
            self._details[rows] = _quote(detail, rows)
        else:
            self._details[rows] = detail[rows]

    def naming(self, text: str, others: Array, wanted: Array) -> Array:
        """Return details that point at `others`, rows of this table, for the `wanted` rows only."""
        details = np.full(len(wanted), None, dtype=object)
        details[wanted] = [f"{text} {label}" for label in self.data.index[others[wanted]]]
        return details

    def listed(self, reason: str) -> Array:
        """Mark the rows that are listed for a reason."""
        return self._reasons == reason

    def tally(self, losses: Array, intact: Array) -> None:
        """Note each row's recaptures that showed a loss, and those that could have but did not."""
        self._losses = losses * self.counts
        self._intact = intact * self.counts

    def tally_left_out(self) -> tuple[Array, Array]:
        """Return the two tallies of each row that was left out, unless that cannot bias a rate."""
        rows = np.flatnonzero(~self.sound)
        reasons = self._reasons[rows]
        rows = rows[pd.notna(reasons) & (reasons != DUPLICATE) & (reasons != BARE)]
        return self._losses[rows], self._intact[rows]

    def problems(self) -> pd.DataFrame:
        """Return the faults in the order of the rows."""
        listed = pd.notna(self._reasons)
        columns = {
            "table": self.name,
            "row": self.data.index.to_flat_index()[listed],
            "reason": self._reasons[listed],
            "detail": self._details[listed],
        }
        return pd.DataFrame(columns)


def _quote(columns: list[pd.Series], rows: Array) -> list[str]:
    """Return the cells of some rows, as a message shows them."""
    quoted = []
    for column in columns:
        quoted.append([_quote_cell(column.name, value) for value in column.iloc[rows].tolist()])
    return [", ".join(cells) for cells in zip(*quoted, strict=True)]


def _quote_cell(name: Hashable, value: object) -> str:
    if pd.isna(value):
        return f"{name} is blank"
    if isinstance(value, pd.Timestamp):
        value = str(value).removesuffix(" 00:00:00")
    return f"{name} = {value!r}"


class Sources:
    """The rows of one table or two, numbered end to end, to which encounters refer.

    Each table comes as its ledger and the columns to quote for a faulty row.
    """

    def __init__(self, tables: Sequence[tuple[Ledger, list[pd.Series]]]) -> None:
        self.tables = tables
        self.ledgers = [ledger for ledger, _ in tables]
        self.size = sum(map(len, self.ledgers))

    def _by_table(self, values: Array) -> list[Array]:
        """Turn a value for each source row into an array for each table."""
        ends = np.cumsum([len(ledger) for ledger in self.ledgers])
        return np.split(values, ends[:-1])

    @property
    def sound(self) -> Array:
        """Whether each source row is still in use."""
        return np.concatenate([ledger.sound for ledger in self.ledgers])

    def reject(self, rows: Array, reason: str) -> None:
        """Leave out some rows."""
        masks = self._by_table(as_mask(rows, self.size))
        for (ledger, quoted), bad in zip(self.tables, masks, strict=True):
            ledger.reject(bad, reason, quoted)

    def note(self, rows: Array, reason: str) -> None:
        """List some rows, of which a part is left out."""
        masks = self._by_table(as_mask(rows, self.size))
        for (ledger, quoted), faulty in zip(self.tables, masks, strict=True):
            ledger.note(faulty, reason, quoted)

    def reject_because_of(self, rows: Array, causes: Array, reason: str, verb: str) -> None:
        """Leave out some rows, each on account of another, as in "see row 3"."""
        if not len(rows):
            return
        cause = np.full(self.size, -1)
        cause[rows] = causes
        start = 0
        for source in self.ledgers:
            for ledger, other in zip(self.ledgers, self._by_table(cause - start), strict=True):
                bad = (other >= 0) & (other < len(source)) & ledger.sound
                text = f"{verb} row" if source is ledger else f"{verb} {source.name} row"
                ledger.reject(bad, reason, source.naming(text, other, bad))
            start += len(source)

    def tally(self, with_loss: Array, intact: Array) -> None:
        """Count the recaptures of each kind, from a source row for each of them."""
        losses = self._by_table(np.bincount(with_loss, minlength=self.size))
        others = self._by_table(np.bincount(intact, minlength=self.size))
        for ledger, *tallies in zip(self.ledgers, losses, others, strict=True):
            ledger.tally(*tallies)

    def labels(self, rows: Array) -> list[str]:
        """Return the names by which a message calls some rows."""
        names = []
        masks = self._by_table(as_mask(rows, self.size))
        for ledger, wanted in zip(self.ledgers, masks, strict=True):
            table = f" of {ledger.name}" if len(self.ledgers) > 1 else ""
            names += [f"{label}{table}" for label in ledger.data.index[wanted]]
        return names


class GroupedRows(Sources):
    """The rows of one table in groups that stand or fall together, such as those of one history.

    A source row is then a group, and `group` has that of each row of the table.
    """

    def __init__(self, ledger: Ledger, quoted: list[pd.Series], group: Array) -> None:
        super().__init__([(ledger, quoted)])
        self.group = group
        self.size = int(group.max(initial=-1)) + 1

    def _by_table(self, values: Array) -> list[Array]:
        return [values[self.group]]

    @property
    def sound(self) -> Array:
        """Whether any row of each group is still in use."""
        return as_mask(self.group[self.ledgers[0].sound], self.size)


def check_errors(errors: str) -> None:
    """Refuse anything but "raise" and "drop"."""
    check_choice("errors", errors, ("raise", "drop"))


def list_problems(ledgers: Sequence[Ledger]) -> pd.DataFrame:
    """Return the faults of all the tables."""
    lists = [ledger.problems() for ledger in ledgers]
    filled = [problems for problems in lists if len(problems)]
    return pd.concat(filled or lists[:1], ignore_index=True)


def describe(ledgers: Sequence[Ledger], problems: pd.DataFrame) -> list[str]:
    """Return lines that count the faulty rows by table and reason, with a few of each."""
    lines = []
    for ledger in ledgers:
        own = problems[problems["table"] == ledger.name]
        if len(own):
            lines.append(f"Problems in {len(own):,} of {len(ledger):,} rows of {ledger.name}:")
        for reason, rows in own.groupby("reason", sort=False):
            where = listing(rows["row"].head(3))
            if len(rows) > 3:
                where += ", ..."
            noun = "rows" if len(rows) > 1 else "row"
            lines.append(f"  {reason}: {len(rows):,} ({noun} {where}; {rows['detail'].iloc[0]})")
    return lines


def numbering(ledgers: Sequence[Ledger]) -> list[str]:
    """Return a line for someone who would look for these rows in a spreadsheet, if one is due."""
    if all(ledger.data.index.equals(pd.RangeIndex(len(ledger))) for ledger in ledgers):
        return ["Row 0 is the first row of data, so a spreadsheet's row numbers are higher."]
    return []


def advise(problems: pd.DataFrame, advice: dict[str, str]) -> list[str]:
    """Return the advice for each reason that occurs."""
    # That advice is for a log: a table of releases has no columns of new tags.
    bare_release = (problems["table"] == "releases") & (problems["reason"] == NO_TAGS)
    reasons = problems.loc[~bare_release, "reason"].unique()
    return [advice[reason] for reason in reasons if reason in advice]


def raise_or_warn(lines: list[str], problems: pd.DataFrame, errors: str) -> None:
    """Tell the caller of faulty rows, as ``errors=`` asks."""
    account = "\n".join(lines)
    if errors == "raise":
        raise RecordError(
            f'{account}\nCorrect them, or pass errors="drop" to go on without them. The '
            "error's .problems lists every row.",
            problems,
        )
    warn(f"{account}\nThey were left out. The result's .problems lists them.", RecordWarning)
