"""Finding the words and fillers, such as ``missing`` or ``0``, in columns of tag numbers."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._tables.columns import group_codes
from tagloss.records._fields import within
from tagloss.records._links import link
from tagloss.records._runs import earliest_rows, starts

_WORD = re.compile(
    r"missing|gone|shed|absent|present|(tag)?(lost|scar)|torn|ripped|removed|no(t|tag|ne|data).*"
    r"|untagged|nil|na|yes|no|true|false|x+"
)
_DIGIT = re.compile(r"\d")
_ZERO = re.compile(r"0+")
# Numbers that people use as fillers, but that a real tag may also bear.
_ROUND = re.compile(r"0+|99+|-\d+")
# Any other number is a filler if it is seen beside this many others, and jumps between animals at
# least this often, in at least this share of its moves.
_PARTNERS = 4
_JUMPS = 3
_SHARE_OF_MOVES = 0.75


def find_fillers(numbers: Array, texts: Array, ids: Array, time: Array, group: Array) -> Array:
    """Return the codes that are not tag numbers.

    `numbers` has codes into `texts`, with a row for each sighting. `ids` is -1 where the animal is
    not named. A number stands for one tag only within its row's `group`.
    """
    codes = np.flatnonzero(np.bincount(numbers[numbers >= 0], minlength=len(texts)))
    words = codes[_are_words(texts[codes].tolist())]
    numbers = np.where(np.isin(numbers, words), -1, numbers)
    is_round = np.zeros(len(texts), dtype=bool)
    is_round[codes] = [bool(_ROUND.fullmatch(text)) for text in texts[codes]]
    scoped = within(numbers, group)
    suspect = (numbers >= 0) & (is_round[numbers.clip(0)] | _has_many_partners(scoped, ids))
    if not suspect.any():
        return words

    cells = _suspect_cells(numbers, scoped, suspect, ids, time)
    needed = np.maximum(_JUMPS, _SHARE_OF_MOVES * cells["moves"])
    jumping = cells["jumps"] >= np.where(is_round[cells["code"]], 1, needed)
    fillers = cells["code"].to_numpy()[jumping]

    # Zero is a tag only at the head of a series of numbers, put on at a first tagging.
    zeros = [code for code in np.flatnonzero(is_round) if _ZERO.fullmatch(texts[code])]
    if zeros and any(text.lstrip("0") == "1" for text in texts[codes]):
        never_at_tagging = cells.groupby("code")["midlife"].all()
        zeros = [code for code in zeros if never_at_tagging.get(code, False)]
    return np.concatenate([words, fillers, np.array(zeros, dtype=int)])


def _has_many_partners(numbers: Array, ids: Array) -> Array:
    """Mark the cells whose number is seen in many combinations of id and other numbers."""
    _, distinct = group_codes([ids, *np.sort(numbers, axis=1).T], len(ids))
    combinations = numbers[distinct]
    times_seen = np.bincount(combinations[combinations >= 0], minlength=numbers.max(initial=0) + 2)
    return (times_seen >= _PARTNERS)[numbers]


def _suspect_cells(
    numbers: Array, scoped: Array, suspect: Array, ids: Array, time: Array
) -> pd.DataFrame:
    """Return a row for each suspect cell, with how its number goes from animal to animal.

    The rows are linked without the suspects. A real tag then stays with one animal, or bridges the
    time before and after a retagging. A filler turns up in the middle of another animal's life.
    ``moves`` counts the number's changes of animal, and ``jumps`` those that no real tag could
    make. ``midlife`` says whether the cell comes after its animal's first row.
    """
    named = np.where(ids < 0, -1, ids + scoped.max() + 1).astype(np.int32)
    animal = link(np.column_stack([np.where(suspect, -1, scoped), named]))
    first_seen = time[earliest_rows(animal, time)]
    rows, places = np.nonzero(suspect & (animal >= 0)[:, None])
    # Where animals have ids, each column may have its own series of numbers.
    column = np.where(ids[rows] >= 0, places, 0)
    tag, _ = group_codes([scoped[rows, places], column], len(rows))
    order = np.lexsort((time[rows], tag))
    rows = rows[order]
    places = places[order]
    tag = tag[order]

    before = np.roll(rows, 1)
    midlife = time[rows] > first_seen[rows]
    both_named = (ids[rows] >= 0) & (ids[before] >= 0)
    moved = ~starts(tag) & (animal[rows] != animal[before])
    jumped = moved & (midlife | (time[rows] == time[before]) | both_named)
    columns = {
        "code": numbers[rows, places],
        "midlife": midlife,
        "moves": np.bincount(tag, moved)[tag],
        "jumps": np.bincount(tag, jumped)[tag],
    }
    return pd.DataFrame(columns)


def _are_words(texts: list[str]) -> Array:
    """Mark the cells without a digit, unless the study's tags are written in letters too."""
    lettered = np.array([not _DIGIT.search(text) for text in texts], dtype=bool)
    if not lettered.any():
        return lettered
    known_words = lettered & np.array([bool(_WORD.fullmatch(text)) for text in texts])
    doubtful = np.flatnonzero(lettered & ~known_words)
    if len(doubtful) > max((~lettered).sum(), 1):
        return known_words

    # A code of letters is a tag if other tags of its length have letters in each of its places.
    letter_places: set[tuple[int, int]] = set()
    for text, is_lettered in zip(texts, lettered, strict=True):
        if not is_lettered:
            letter_places.update((len(text), k) for k, mark in enumerate(text) if mark.isalpha())
    words = known_words.copy()
    for code in doubtful:
        length = len(texts[code])
        words[code] = any((length, place) not in letter_places for place in range(length))
    return words
