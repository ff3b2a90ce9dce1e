"""Labels of tags without numbers, and what the codes in ``codes=`` mean."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._tables.columns import find_role, group_codes, label_key
from tagloss._tables.labels import Combination, Notation, contains
from tagloss.records import _fields, _tags

# A label, None for unknown, or the labels with which an animal was found and let go.
Codes: TypeAlias = Mapping[Any, str | tuple[str, str] | None]


class _Meaning(NamedTuple):
    """An animal's tags as found, and as it left if it was retagged."""

    found: str | None
    left: str | None

    @property
    def unseen(self) -> bool:
        return label_key(self.found) == "notseen"


_UNKNOWN = _Meaning(None, None)


@dataclass(frozen=True)
class Decoded:
    """Each row's tags as `found` and, if it was retagged, as it `left`, or else None.

    `unseen` marks the codes for an animal that was not seen, and `unlisted` the unknown codes.
    """

    found: Array
    left: Array
    unseen: Array
    unlisted: Array


def released_column(data: pd.DataFrame, released: str) -> pd.Series:
    """Return the tags at release, from a column's name or from one label for all rows."""
    column = find_role(data, "released", released or "released")
    assert column is not None
    return column


def _meaning(value: object) -> _Meaning | None:
    """Return what a value of ``codes=`` means, or None if it has the wrong form."""
    if value is None or isinstance(value, str):
        return _Meaning(value, None)
    if isinstance(value, tuple) and len(value) == 2 and all(isinstance(x, str) for x in value):
        return _Meaning(*value)
    return None


def _meanings(codes: Codes, width: int) -> dict[tuple[str, ...], _Meaning]:
    """Return the meaning of each code, under the keys of its `width` cells."""
    problem = (
        "codes= maps each code to the tags that were present, as in {2: 'AA', 1: 'A', "
        "0: 'none', 'UNK': None}."
    )
    if not isinstance(codes, Mapping):
        raise RecordError(problem)
    meanings: dict[tuple[str, ...], _Meaning] = {}
    for code, value in codes.items():
        meaning = _meaning(value)
        if meaning is None:
            raise RecordError(problem)
        cells = code if isinstance(code, tuple) else (code,)
        if len(cells) != width:
            raise RecordError(f"The code {code!r} needs one value for each column of status=.")
        if meanings.setdefault(tuple(map(_fields.key, cells)), meaning) != meaning:
            raise RecordError(
                f"codes= gives {code!r} two meanings, since case and spaces are ignored. Recode "
                "the column so that its codes differ by more than that."
            )
    return meanings


def decode(columns: list[pd.Series], codes: Codes) -> Decoded:
    """Look up each row's code. A blank is unknown, unless `codes` says otherwise."""
    meanings = _meanings(codes, len(columns))
    meanings.setdefault(("",) * len(columns), _UNKNOWN)
    cells = [_fields.keys(column) for column in columns]
    group, first = group_codes(cells, len(cells[0]))
    found = np.full(len(first), None, dtype=object)
    left = np.full(len(first), None, dtype=object)
    unseen = np.zeros(len(first), dtype=bool)
    unlisted = np.zeros(len(first), dtype=bool)
    for place, row in enumerate(first):
        meaning = meanings.get(tuple(column[row] for column in cells))
        if meaning is None:
            unlisted[place] = True
        elif meaning.unseen:
            unseen[place] = True
        else:
            found[place], left[place] = meaning
    return Decoded(found[group], left[group], unseen[group], unlisted[group])


def union(one: str, other: str, notation: Notation) -> str:
    """Return the label of the fewest tags that hold those of two labels."""
    tags = Counter(notation.parse(one)) | Counter(notation.parse(other))
    return notation.format(tuple(sorted(tags.elements())))


def _filled(tags: Combination, types: Sequence[str]) -> list[bool]:
    """Say which places some tags fill, if each takes the first free place of its type."""
    return [types[:place].count(kind) < tags.count(kind) for place, kind in enumerate(types)]


def places(labels: Array, notation: Notation) -> tuple[Array, Array]:
    """Return which places on the animal each label fills, and the type of tag in each place."""
    codes, distinct = pd.factorize(labels)
    combinations = [notation.parse(label) for label in distinct]
    most: Counter[str] = Counter()
    for tags in combinations:
        most |= Counter(tags)
    types = sorted(most.elements())
    present = np.array([_filled(tags, types) for tags in combinations], dtype=bool)
    return present.reshape(len(combinations), len(types))[codes], np.array(types, dtype=object)


def as_signs(codes: Codes, types: Array) -> tuple[dict[str, str], bool]:
    """Return each code as the signs of a history, and whether they tell like tags apart."""
    signs = {}
    told_apart = True
    for (code,), meaning in _meanings(codes, 1).items():
        found, left = meaning
        if found is None:
            signs[code] = "u" * len(types)
        elif meaning.unseen:
            signs[code] = ""
        elif len(found) == len(types) and set(found) <= set("+-ur?") and not left:
            signs[code] = found.replace("?", "u")
        else:
            signs[code] = _labels_as_signs(code, found, left or found, types)
            told_apart = False
    return signs, told_apart


def counts_like_tags(codes: Codes, types: Sequence[str]) -> bool:
    """Say whether the codes give the number of like tags that are on, and never which those are."""
    if len(set(types)) == len(types):
        return False
    with_signs = [set(found or "") & set("+-") for found, _ in _meanings(codes, 1).values()]
    return {"+", "-"} not in with_signs


def _labels_as_signs(code: str, found: str, left: str, types: Array) -> str:
    notation = _tags.notation_for(types)
    before = notation.parse(found)
    after = notation.parse(left)
    kinds = tuple(types)
    if not (contains(kinds, after) and contains(after, before)):
        raise RecordError(
            f"codes= gives {code!r} tags that tags= does not list, or takes a tag off. Use "
            "a sign for each tag ('+-'), a label ('A'), or a pair such as ('A', 'AA')."
        )
    signs = ""
    for was_on, is_on in zip(_filled(before, kinds), _filled(after, kinds), strict=True):
        if was_on:
            signs += "+"
        elif is_on:
            signs += "r"
        else:
            signs += "-"
    return signs
