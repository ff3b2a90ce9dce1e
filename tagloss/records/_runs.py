"""Small tools for arrays in which the rows of an animal, or of a tag, lie together."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._tables.columns import group_codes


def starts(codes: Array) -> Array:
    """Mark the first of each run of equal codes."""
    first = np.ones(len(codes), dtype=bool)
    first[1:] = codes[1:] != codes[:-1]
    return first


def run_starts(codes: Array) -> Array:
    """Return the position at which each code's run begins."""
    positions = np.arange(len(codes), dtype=np.int32)
    return np.maximum.accumulate(np.where(starts(codes), positions, 0))


def spread(sizes: Array) -> tuple[Array, Array]:
    """Repeat each position by its size, and number the repeats from 0.

    The sizes ``[2, 1]`` give ``[0, 0, 1]`` and ``[0, 1, 0]``.
    """
    positions = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    before = (np.cumsum(sizes) - sizes).astype(np.int32)
    return positions, np.arange(len(positions), dtype=np.int32) - before[positions]


def as_mask(positions: Array, size: int) -> Array:
    """Turn positions into a mask."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def first_rows(codes: Array) -> Array:
    """Return the first row that has each row's code. The rows may be in any order."""
    group, first = group_codes([codes], len(codes))
    return first[group]


def earliest_rows(animal: Array, time: Array) -> Array:
    """Return the earliest row of each row's animal. Rows without a time come last."""
    by_time = np.argsort(time, kind="stable")
    earliest = np.empty_like(by_time)
    earliest[by_time] = by_time[first_rows(animal[by_time])]
    return earliest


def found_in(cells: Array, others: Array) -> Array:
    """Mark the cells whose value is anywhere in the same row of `others`."""
    found = np.zeros(cells.shape, dtype=bool)
    for column in others.T:
        found |= cells == column[:, None]
    return found
