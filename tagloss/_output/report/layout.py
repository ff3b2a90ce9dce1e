"""Fitting a table to a page. Widths are in characters, and include the gap between columns."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tagloss._arrays import Array
from tagloss._markup import Table

PAGE_WIDTH = 96
_GAP = 2.5
# A longer word may be broken anywhere.
_LONGEST_WORD = 26
# A longer heading is wrapped even where there is room for it.
_LONGEST_HEADING = 16


def _width(text: str) -> float:
    width = 0.0
    for character in text:
        if unicodedata.east_asian_width(character) in "WF":
            width += 2
        elif character.isupper() or character in "mw%":
            width += 1.4
        elif character in " .,()":
            width += 0.6
        else:
            width += 1
    return width


def _widest_word(text: str) -> float:
    return max(map(_width, text.split()), default=0)


def has_long_word(text: str) -> bool:
    """Say whether some text has a word that is too long to be kept whole."""
    return _widest_word(text) > _LONGEST_WORD


def _columns(table: Table) -> list[Sequence[str]]:
    return list(zip(table.header, *table.rows, strict=True))


def least_widths(table: Table) -> Array:
    """Return the width of each column if its cells are wrapped at every space."""
    words = [max(map(_widest_word, column)) for column in _columns(table)]
    return np.minimum(words, _LONGEST_WORD) + _GAP


def column_widths(table: Table) -> Array:
    """Return the width of each column of one of `in_pieces`. Cells wrap only if they must."""
    least = least_widths(table)
    unwrapped = []
    for heading, *cells in _columns(table):
        unwrapped.append(max([min(_width(heading), _LONGEST_HEADING), *map(_width, cells)]))
    wanted = np.maximum(np.array(unwrapped) + _GAP - least, 0)
    widths = least.copy()
    # Each column gets an equal share of the room that is left, unless it needs less.
    for served, place in enumerate(np.argsort(wanted)):
        share = (PAGE_WIDTH - widths.sum()) / (len(widths) - served)
        widths[place] += np.clip(wanted[place], 0, max(share, 0))
    return widths * min(PAGE_WIDTH / widths.sum(), 1)


def with_intervals_below(table: Table) -> Table:
    """Put each interval on a line of its own, if some would otherwise be broken in the middle."""
    room = column_widths(table)[table.labels :] - _GAP
    columns = _columns(table)[table.labels :]
    needed = [max(map(_width, cells), default=0) for _, *cells in columns]
    if (room + 1e-6 >= needed).all():
        return table
    rows = []
    for row in table.rows:
        numbers = [cell.replace(" (", "\n(") for cell in row[table.labels :]]
        rows.append([*row[: table.labels], *numbers])
    return replace(table, rows=rows)


def in_pieces(table: Table) -> list[Table]:
    """Divide the columns of a table that is wider than the page. Each piece has the labels."""
    least = least_widths(table)
    labels = list(range(table.labels))
    pieces: list[list[int]] = [[]]
    for place in range(table.labels, len(least)):
        if pieces[-1] and least[[*labels, *pieces[-1], place]].sum() > PAGE_WIDTH:
            pieces.append([])
        pieces[-1].append(place)
    return [_with_columns(table, [*labels, *piece]) for piece in pieces]


def _with_columns(table: Table, places: list[int]) -> Table:
    header = [table.header[place] for place in places]
    rows = [[row[place] for place in places] for row in table.rows]
    return replace(table, header=header, rows=rows)
