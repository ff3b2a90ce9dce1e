"""Capture histories as the model of survival and tag loss takes them, checked and whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._errors import RecordError
from tagloss._tables import columns as _columns
from tagloss._types import Selection
from tagloss.records import _codes, _fields, _problems, _signs
from tagloss.records._codes import Codes
from tagloss.records._encounter_table import overlooks
from tagloss.records._left_out import BARE
from tagloss.records._occasions import choose_seasons
from tagloss.records._problems import CAME_BACK, NO_TAGS, Ledger
from tagloss.records._signs import Captures

MOST_TAGS = 3
RETAGGED = "retagging"
# The codes of histories of 0 and 1, as signs.
_PLAIN = {"1": "u", "true": "u", "false": ""}
_UNKNOWN_AT_RELEASE = "unknown tags at release"
# The faults of one sighting for which the whole history is left out.
_SPOILED_BY_A_SIGHTING = (CAME_BACK, "unknown sign", "unlisted code")
_ADVICE = {
    **_problems.ADVICE,
    BARE: "If animals without tags are recognised by another mark, pass permanent=True, or a "
    'column\'s name. Otherwise errors="drop" keeps these rows up to their last tagged sighting.',
    CAME_BACK: 'If a tag that came back was there all along, pass came_back="overlooked".',
    NO_TAGS: "If such animals are recognised by another mark, pass permanent=True.",
    _UNKNOWN_AT_RELEASE: "The likelihood starts from the tags that were put on: write + or - for "
    "each.",
}


@dataclass(frozen=True)
class CaptureHistories:
    """Capture histories, with a row for each record and a column for each occasion.

    `on` and `off` have a bit for each of the tag `types` that a sighting showed to be there, or
    gone. Histories of 0 and 1 are `plain`. Without tags, all animals count as `permanent`. An
    animal that was `removed` ends at its last sighting. `position` is the place in the caller's
    table. `covariates` have a value for each record, and `by_occasion` for each of the `moments`.
    """

    seen: Array
    on: Array
    off: Array
    count: Array
    permanent: Array
    removed: Array
    position: Array
    types: tuple[str, ...]
    moments: tuple[float, ...]
    plain: bool
    covariates: dict[str, Any] = field(default_factory=dict)
    by_occasion: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def first(self) -> Array:
        """The occasion of each release, counted from 0."""
        return self.seen.argmax(axis=1)

    @cached_property
    def last(self) -> Array:
        """The occasion of each last sighting."""
        return len(self.moments) - 1 - self.seen[:, ::-1].argmax(axis=1)

    @cached_property
    def steps(self) -> Array:
        """The number of intervals for which each record is followed."""
        return np.where(self.removed, self.last, len(self.moments) - 1) - self.first

    @cached_property
    def released(self) -> Array:
        """The tags of each record at its release."""
        return self.on[np.arange(len(self)), self.first].astype(np.int64)

    @property
    def every(self) -> int:
        """The set of all the tags."""
        return 2 ** len(self.types) - 1

    @property
    def read_later(self) -> Array:
        """The tags that were put on and were read at each later sighting."""
        later = np.arange(len(self.moments)) > self.first[:, None]
        read = (self.on | self.off) & self.released.astype(np.uint8)[:, None]
        return np.where(later, read, np.uint8(0))

    @property
    def losses(self) -> Array:
        """The number of tags that each record's animals were seen to have lost."""
        return count_tags(np.bitwise_or.reduce(self.off, axis=1) & self.released)

    @property
    def releases(self) -> Array:
        """How often each record's animals were let go before the last occasion."""
        return self.seen.sum(axis=1) - (self.removed | self.seen[:, -1])

    def take(self, picks: Selection) -> CaptureHistories:
        """Select records."""
        names = ("seen", "on", "off", "count", "permanent", "removed", "position")
        arrays: dict[str, Any] = {name: getattr(self, name)[picks] for name in names}
        covariates = {name: column[picks] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **arrays)

    def signatures(self) -> list[Array]:
        """Return columns of numbers that tell the histories apart."""
        signs = self.seen * np.uint8(64) + self.on * np.uint8(8) + self.off
        # Eight occasions go into each number.
        padded = np.ascontiguousarray(np.pad(signs, ((0, 0), (0, -signs.shape[1] % 8))))
        return [*padded.view("<u8").T, self.permanent, self.removed]

    def written(self) -> Array:
        """Return the text of each occasion."""
        return write_signs(self.seen, self.on, self.off, 0 if self.plain else len(self.types))


def write_signs(seen: Array, on: Array, off: Array, width: int) -> Array:
    """Return the text of each occasion, with a sign for each of `width` tags, or else 0 and 1."""
    sets = 2**MOST_TAGS
    texts = [_signs_of(kept, gone, width) for kept in range(sets) for gone in range(sets)]
    return np.array([*texts, "0"], dtype=object)[np.where(seen, on * sets + off, len(texts))]


def _signs_of(on: int, off: int, width: int) -> str:
    signs = ""
    for place in range(width):
        if on & 2**place:
            signs += "+"
        elif off & 2**place:
            signs += "-"
        else:
            signs += "u"
    return signs or "1"


def as_bits(tags: Array) -> Array:
    """Turn a column of true and false for each tag into one set of bits for each row."""
    return (tags @ 2 ** np.arange(tags.shape[1])).astype(np.uint8)


def count_tags(bits: Array) -> Array:
    """Return the number of tags in each set."""
    return np.array([0, 1, 1, 2, 1, 2, 2, 3], dtype=np.int8)[bits]


def from_now_on(bits: Array) -> Array:
    """Return the bits that are set on each occasion or on any later one."""
    return np.bitwise_or.accumulate(bits[:, ::-1], axis=1)[:, ::-1]


def restore_overlooked(on: Array, off: Array) -> tuple[Array, Array]:
    """Take a tag that is noted as gone, between two occasions that show it, to have been on."""
    overlooked = off & np.bitwise_or.accumulate(on, axis=1) & from_now_on(on)
    return on | overlooked, off & ~overlooked


def read_histories(
    data: pd.DataFrame,
    shown: list[pd.Series],
    roles: Mapping[str, pd.Series],
    *,
    tags: str | Sequence[str] | None,
    times: object,
    unit: str,
    dayfirst: bool | None,
    came_back: str,
    errors: str,
    codes: Codes | None = None,
) -> tuple[CaptureHistories, pd.DataFrame]:
    """Return the sound histories in the columns `shown`, and the list of faulty rows.

    `roles` holds any of the columns ``count``, ``permanent`` and ``removed``.
    """
    _problems.check_errors(errors)
    ledger = Ledger(data)
    overlooked = overlooks(came_back)
    if not len(data):
        raise RecordError("There are no usable rows: the table holds no histories.")
    types = _read_types(tags, codes)
    plain = codes is None and _is_plain(shown, types)
    marked = _fields.marks(ledger, roles.get("permanent"))
    if not len(types):
        marked[:] = True
    if plain:
        captures = Captures.read(ledger, shown, _PLAIN, 1, marked)
    else:
        meanings = None if codes is None else _codes.as_signs(codes, types)[0]
        captures = Captures.read(ledger, shown, meanings, len(types), marked)
    moments = _occasion_times(data, times, captures.usual_length, unit, dayfirst)
    check_size(len(data) * len(moments), "its histories")
    captures = captures.checked(len(moments), "unknown sign" if codes is None else "unlisted code")

    seen = _by_occasion(captures, np.ones(len(captures.history), np.uint8), len(moments)) > 0
    ledger.reject(seen.sum(axis=1) == 0, "never seen", shown)
    if "count" in roles:
        ledger.counts = _fields.counts(ledger, roles["count"])
    removed = _fields.flags(ledger, roles.get("removed"), "unknown removal")
    every_tag = 2 ** len(types) - 1
    if plain:
        on = np.zeros(seen.shape, dtype=np.uint8)
        off = np.zeros(seen.shape, dtype=np.uint8)
        on[np.arange(len(data)), seen.argmax(axis=1)] = every_tag
    else:
        on, off = _read_tags(captures, types, np.array(moments), overlooked)

    # The model takes an animal without tags or a mark as unseen, so that is how its row is kept.
    all_gone = np.bitwise_or.accumulate(off, axis=1) == every_tag
    bare = seen & all_gone & ~marked[:, None]
    cut_short = bare.any(axis=1)
    ledger.note(cut_short, BARE, shown)
    off[bare] = 0
    problems = settle(ledger, errors)
    histories = CaptureHistories(
        seen=seen & ~bare,
        on=on,
        off=off,
        count=ledger.counts.astype(float),
        permanent=marked,
        removed=removed & ~cut_short,
        position=np.arange(len(data)),
        types=tuple(types),
        moments=moments,
        plain=plain,
    )
    return histories.take(ledger.sound & (ledger.counts > 0)), problems


def _read_types(tags: str | Sequence[str] | None, codes: Codes | None) -> Array:
    """Return the type of the tag behind each sign, and none for a study without tags."""
    if tags is None:
        if codes is not None:
            raise RecordError("codes= says which tags were on, so name them, as in tags='LR'.")
        return np.array([], dtype=object)
    types = _signs.read_types(tags)
    if len(types) > MOST_TAGS:
        raise RecordError(
            f"tags= names {len(types)} tags, and capture histories can have at most {MOST_TAGS}. "
            "Each letter is a tag; give words as a list, as in ['dart', 'roto']."
        )
    return types


def _is_plain(columns: list[pd.Series], types: Array) -> bool:
    """Say whether histories are written with 0 and 1, and not with a sign for each tag."""
    text = ""
    for column in columns:
        text += "".join(map(str, _columns.factorize(column)[1]))
    signed = text.count("+") > text.count("1")
    if signed and not len(types):
        raise RecordError(
            "The histories have a sign for each tag, so name the tags behind the signs, as in "
            "tags='LR'. Without tags=, histories are 0 and 1, and nothing is shed."
        )
    return not signed


def _occasion_times(
    data: pd.DataFrame, times: object, occasions: int, unit: str, dayfirst: bool | None
) -> tuple[float, ...]:
    """Return the time of each occasion."""
    if occasions < 2:
        raise RecordError(
            "Capture histories need two or more occasions, as in '0101' or '++,0,+-'. Signs are "
            "separated by commas or spaces."
        )
    given = _fields.as_list(times)
    if given is not None and len(given) != occasions:
        raise RecordError(
            f"times= has {len(given)} values, and the histories have {occasions} occasions. Give "
            "the time of each occasion. From the lengths of the intervals, that is "
            "np.cumsum([0, *intervals])."
        )
    seasons = choose_seasons(data, given or times, unit, dayfirst, occasions)
    if len(seasons) != occasions:
        raise RecordError(
            f"The table was built for {len(seasons)} seasons, and its histories have {occasions} "
            "occasions. Give the time of each with times=."
        )
    return seasons.times


def _by_occasion(captures: Captures, bits: Array, occasions: int) -> Array:
    """Spread a value for each capture over the rows of the table and the occasions."""
    table = np.zeros((captures.sources.size, occasions), dtype=np.uint8)
    table[captures.history, captures.occasion] = bits
    return table[captures.sources.group]


def _read_tags(
    captures: Captures, types: Array, times: Array, overlooked: bool
) -> tuple[Array, Array]:
    """Check each animal's story, and return the tags seen on, and seen gone, on each occasion."""
    encounters = captures.encounters(types, times)
    at_release = encounters.at_first
    untagged = (encounters.tag < 0).all(axis=1) & ~encounters.marked
    encounters.reject(np.flatnonzero(at_release & encounters.unread), _UNKNOWN_AT_RELEASE)
    encounters.reject(np.flatnonzero(at_release & untagged), NO_TAGS)
    encounters.reject(np.flatnonzero(~at_release & encounters.put_on.any(axis=1)), RETAGGED)
    encounters.check_story(overlooked)
    on = _by_occasion(captures, as_bits(encounters.tag >= 0), len(times))
    off = _by_occasion(captures, as_bits(captures.signs == b"-"), len(times))
    if overlooked:
        return restore_overlooked(on, off)
    return on, off


def bias_of(problems: pd.DataFrame) -> str:
    """Say what the absence of some faulty histories does to the estimates, where that is known."""
    if not problems["reason"].isin(_SPOILED_BY_A_SIGHTING).any():
        return ""
    return (
        "A fault is likelier in an animal that was seen often, so leaving such rows out can bias "
        "survival low."
    )


def settle(ledger: Ledger, errors: str) -> pd.DataFrame:
    """Raise or warn about the faulty rows, and return their list."""
    problems = ledger.problems()
    if not len(problems):
        return problems
    lines = _problems.describe([ledger], problems) + _problems.advise(problems, _ADVICE)
    if (problems["reason"] == RETAGGED).any():
        lines.append(
            "Retagging is not supported in capture histories. End each such history at that "
            "capture, marked in removed=, and begin a new one there, in which every tag counts as "
            "new. For tag loss alone, use records.from_histories with tlf.conditional."
        )
        raise RecordError("\n".join(lines), problems)
    bias = bias_of(problems)
    if bias:
        lines.append(bias)
    _problems.raise_or_warn(lines, problems, errors)
    return problems
