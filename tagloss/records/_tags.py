"""Columns of tag numbers: reading them, matching them and naming the tags that they stand for."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._limits import MAX_TAGS
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Notation, tag_type
from tagloss.records import _fields
from tagloss.records._problems import FILLER, NO_TAGS, ON_TWO_ANIMALS, UNKNOWN_TAGS, Ledger
from tagloss.records._runs import as_mask

LOST = ("", "none", "lost")
# Codes for the cells that hold no tag number.
ABSENT = -1
UNREAD = -2
WRITTEN_TWICE = "number written twice"
# Words for unknown, part-read numbers, and long numbers that a spreadsheet rounded to 9.8e+14.
_UNREAD = re.compile(r"unk(n|nown)?|unread(able)?|illegible|\W+|.*[#?*].*|\d([.,]\d+)?e\+\d+")
_TYPE = re.compile(r"(?!(none|true|false)$)[^\W_][^+]*")


@dataclass(frozen=True)
class TagColumns:
    """A table's tag numbers as codes, with a row for each of its rows.

    `numbers` and `columns` have the tags as found, and then any new tags. Each of those replaces
    the tag at its place in `replaces`.
    """

    numbers: Array
    columns: list[pd.Series]
    replaces: list[int]

    @property
    def width(self) -> int:
        """The number of tags that an animal can have."""
        return len(self.columns) - len(self.replaces)

    @property
    def found(self) -> Array:
        """The tags with which each animal was found."""
        return self.numbers[:, : self.width]

    @property
    def new(self) -> Array:
        """The tags in the columns of new ones, each at its place on the animal."""
        new = np.full_like(self.found, ABSENT)
        new[:, self.replaces] = self.numbers[:, self.width :]
        return new

    @property
    def left(self) -> Array:
        """The tags with which each animal left."""
        if not self.replaces:
            return self.numbers
        new = self.new
        return np.where(new == ABSENT, self.found, new)

    @property
    def only_old(self) -> Array:
        """Whether each place has a separate column for new tags, so that its own has old ones."""
        separate = np.zeros(self.width, dtype=bool)
        for place, column in zip(self.replaces, self.columns[self.width :], strict=True):
            separate[place] = column.name != self.columns[place].name
        return separate

    def without(self, fillers: Array, ledger: Ledger) -> TagColumns:
        """Reject the rows that hold one of these codes, and take those cells as unread."""
        filled = np.isin(self.numbers, fillers)
        ledger.reject(filled.sum(axis=1) > 0, FILLER, self.columns)
        return replace(self, numbers=np.where(filled, UNREAD, self.numbers))


def read_tags(
    tables: list[tuple[list[pd.Series], dict[int, pd.Series]]], lost: object, unknown: object
) -> tuple[list[TagColumns], Array]:
    """Read the tags of some tables, with one code for each number, and return the codes' texts.

    Each table comes as its columns of tags, and those of new tags as `new_tag_columns` gives them.
    """
    columns = [column for found, new in tables for column in (*found, *new.values())]
    codes, texts = _fields.key_codes(columns)
    meaning = _meanings(texts, _listed_cells(lost), _listed_cells(unknown))
    # A blank among new tags is never unknown.
    meaning_if_new = np.where(texts == "", ABSENT, meaning).astype(np.int32)
    remaining = iter(codes)
    result = []
    for found, new in tables:
        numbers = [meaning[next(remaining)] for _ in found]
        numbers += [meaning_if_new[next(remaining)] for _ in new]
        result.append(TagColumns(np.column_stack(numbers), [*found, *new.values()], list(new)))
    return result, texts


def _listed_cells(values: object) -> set[str]:
    """Return the keys of one cell or of several."""
    if isinstance(values, set | frozenset | Mapping):
        return set(map(_fields.key, values))
    listed = _fields.as_list(values)
    if listed is None:
        return {_fields.key(values)}
    return set(map(_fields.key, listed))


def _meanings(texts: Array, lost: set[str], unknown: set[str]) -> Array:
    """Return each text's own code if it is a tag number, and otherwise `ABSENT` or `UNREAD`."""
    meanings = np.arange(len(texts), dtype=np.int32)
    for code, text in enumerate(texts):
        if text in unknown:
            meanings[code] = UNREAD
        elif text in lost:
            meanings[code] = ABSENT
        elif not text or _UNREAD.fullmatch(text):
            meanings[code] = UNREAD
    return meanings


def tag_columns(data: pd.DataFrame, tags: Mapping[str, str]) -> list[pd.Series]:
    """Return the columns that `tags` names."""
    if not isinstance(tags, Mapping) or not 0 < len(tags) <= MAX_TAGS:
        raise RecordError(
            "tags= maps each column of tag numbers to the tag's type, as in {'left': 'L', 'right': "
            f"'R'}}, or {{'tag1': 'A', 'tag2': 'A'}} for like tags. The limit is {MAX_TAGS} tags."
        )
    return _fields.columns_named(data, list(tags), "tags")


def new_tag_columns(
    data: pd.DataFrame, columns: list[pd.Series], new_tags: Mapping[str, str] | None
) -> dict[int, pd.Series]:
    """Return the columns of new tags, by the place among `columns` of the tag that they replace."""
    if new_tags is None:
        return {}
    names = [column.name for column in columns]
    problem = (
        "new_tags= maps each column of new tags to its own column of old ones, as in "
        f"{{'new_left': 'left'}}. The columns of old tags are {listing(names)}."
    )
    if not isinstance(new_tags, Mapping):
        raise RecordError(problem)
    found = {}
    for new_name, old_name in new_tags.items():
        old = _columns.match_column(names, old_name)
        if old is None or names.index(old) in found:
            raise RecordError(problem)
        found[names.index(old)] = _columns.get_column(data, new_name, "new_tags")
    return found


def checked_type(name: object) -> str:
    """Return the one spelling of a tag type, if a label can hold it."""
    if not isinstance(name, str) or not _TYPE.fullmatch(tag_type(name)):
        raise RecordError(f"{name!r} is not a tag type. Use a letter ('A') or a word ('dart').")
    return tag_type(name)


def type_column(data: pd.DataFrame, tags: Mapping[str, str], name: object) -> Hashable | None:
    """Return the column of types that a value of `tags` names, or None if it is a type itself."""
    if len(str(name)) == 1:
        return None
    numbered = [_columns.match_column(data.columns, column) for column in tags]
    others = [column for column in data.columns if column not in numbered]
    return _columns.match_column(others, name)


def read_types(data: pd.DataFrame, tags: Mapping[str, str]) -> Array:
    """Return the type in each row and tag column, or "" where a column of types is blank."""
    types = np.empty((len(data), len(tags)), dtype=object)
    for place, name in enumerate(tags.values()):
        column = type_column(data, tags, name)
        if column is None:
            types[:, place] = checked_type(name)
            continue
        codes, written = pd.factorize(_fields.keys(data[column]))
        spelled = [checked_type(text) if text else "" for text in written]
        types[:, place] = np.array(spelled, dtype=object)[codes]
    return types


def notation_for(types: Array) -> Notation:
    """Choose words if any tag type is one."""
    return Notation(any(len(name) > 1 for name in pd.unique(types.ravel())))


def spell(kinds: Array, types: Array, notation: Notation) -> Array:
    """Return each row's label, from codes into `types`, with -1 for no tag."""
    group, first = _columns.group_codes(kinds.T, len(kinds))
    written = []
    for row in kinds[first]:
        written.append(notation.format(tuple(sorted(types[row[row >= 0]]))))
    return np.array(written, dtype=object)[group]


def labels(types: Array, present: Array) -> Array:
    """Return the label of the tags present in each row."""
    kinds, names = pd.factorize(types.ravel())
    kinds = np.where(present & (types != ""), kinds.reshape(types.shape), -1)
    return spell(kinds, names, notation_for(names))


def check_notation(released: Array, notation: Notation) -> None:
    """Refuse words that a model would read as letters, because no label holds a plus sign."""
    if not notation.words:
        return
    distinct = pd.unique(released)
    words = [label for label in distinct if len(label) > 1]
    if words and not Notation.detect(distinct).words:
        raise RecordError(
            f"No animal has two tags, so the label {words[0]!r} would read as one tag a letter. "
            "Name each tag type with a single letter."
        )


def match(applied: Array, seen: Array) -> Array:
    """Return the column of `applied` that holds each number `seen` in the same row, or -1.

    A number counts in any column, but its own comes first: two tags may bear the same number.
    """
    width = seen.shape[1]
    taken = (applied == seen) & (applied >= 0)
    places = np.where(taken, np.arange(width, dtype=np.int8), np.int8(-1))
    for column, place in np.ndindex(width, width):
        same = (seen[:, column] == applied[:, place]) & (applied[:, place] >= 0)
        matched = same & (places[:, column] < 0) & ~taken[:, place]
        taken[matched, place] = True
        places[matched, column] = place
    return places


def twins(numbers: Array) -> Array:
    """Mark the rows that hold one number twice."""
    ordered = np.sort(numbers, axis=1)
    return ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)


def twins_are_usual(numbers: Array) -> bool:
    """Say whether one number on both tags is the study's practice. In others it is a slip."""
    double_tagged = (numbers >= 0).sum(axis=1) > 1
    return bool(2 * twins(numbers).sum() > double_tagged.sum())


def check_taggings(ledger: Ledger, tags: TagColumns, types: Array, tagging: Array) -> None:
    """Reject those of the `tagging` rows that do not say which tags an animal got."""
    numbers = tags.left
    present = numbers >= 0
    untyped = present & (types == "")
    ledger.reject(tagging & (numbers == UNREAD).any(axis=1), UNKNOWN_TAGS, tags.columns)
    ledger.reject(tagging & ~present.any(axis=1), NO_TAGS, tags.columns)
    ledger.reject(tagging & untyped.any(axis=1), "unknown tag type", tags.columns)
    if not twins_are_usual(numbers[tagging]):
        ledger.reject(tagging & twins(numbers), WRITTEN_TWICE, tags.columns)


def check_shared_numbers(
    ledger: Ledger, tags: TagColumns, types: Array, animal: Array, tagging: Array
) -> None:
    """Reject those of the `tagging` rows that give two animals one number, on like tags."""
    numbers = tags.left
    rows, places = np.nonzero((numbers >= 0) & tagging[:, None])
    tag, first = _columns.group_codes([numbers[rows, places], types[rows, places]], len(rows))
    shared_tags = tag[animal[rows] != animal[rows[first[tag]]]]
    shared = as_mask(rows[np.isin(tag, shared_tags)], len(tagging))
    ledger.reject(shared, ON_TWO_ANIMALS, tags.columns)
