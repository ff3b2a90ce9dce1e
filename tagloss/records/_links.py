"""Joining rows into animals by their tag numbers, and doubting some of the joins."""

from __future__ import annotations

import re
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._tables.columns import group_codes, plain_name
from tagloss.records import _fields
from tagloss.records._problems import OF_TWO_ANIMALS, ON_TWO_ANIMALS, Ledger
from tagloss.records._runs import first_rows, found_in, starts
from tagloss.records._tags import ABSENT, TagColumns

# The names of columns that cannot change in an animal's life, and the cells that say nothing.
_TRAIT = re.compile(r"(.*[_.])?(species|spp?|taxon|sex|gender)([_.]?(code|id|name))?")
_UNKNOWN = re.compile(r"|u|un(k|d|sex).*|nd|i|indet.*|\W+")
# A gap is outlying if it is this many times as long as nine in ten of the gaps.
_OUTLYING = 10


def link(numbers: Array) -> Array:
    """Return a code that rows share if a chain of numbers joins them, or -1 without a number."""
    # scipy 1.11 keeps 64-bit indices in a sparse array, and its graph routines refuse them.
    numbers = numbers.astype(np.int32, copy=False)
    # Each row ties its other numbers to its highest one.
    highest = numbers.max(axis=1)
    others = (numbers >= 0) & (numbers != highest[:, None])
    ends = (numbers[others], highest.repeat(others.sum(axis=1)))
    nodes = int(highest.max(initial=0)) + 1
    ties = coo_array((np.ones(others.sum()), ends), (nodes, nodes))
    _, component = connected_components(ties, directed=False)
    animal, _ = pd.factorize(component[highest.clip(0)])
    return np.where(highest >= 0, animal, -1)


def link_old_and_new(ledger: Ledger, tags: TagColumns, time: Array) -> Array:
    """Link the rows of a sheet with columns of new tags, which shows where one animal begins.

    A number that would join two animals joins nothing, and the rows at fault are rejected.
    """
    numbers = tags.numbers.copy()
    new = np.where(found_in(tags.new, tags.found), ABSENT, tags.new)
    # The last two places of a lookup by number serve the cells without one.
    size = numbers.max(initial=0) + 3

    first_seen = np.full(size, np.inf)
    np.fmin.at(first_seen, numbers, np.broadcast_to(time[:, None], numbers.shape))
    in_use = (new >= 0) & (time[:, None] > first_seen[new])
    contested = np.isin(numbers, new[in_use])
    numbers[contested] = ABSENT
    unplaced = contested.any(axis=1) & (numbers < 0).all(axis=1)
    ledger.reject((in_use.sum(axis=1) > 0) | unplaced, ON_TWO_ANIMALS, tags.columns)

    # Without an id, an animal that is found without tags and given some is a new one.
    taggings = np.flatnonzero((tags.found == ABSENT).all(axis=1) & (new >= 0).any(axis=1))
    tagging, _ = group_codes(np.sort(new[taggings], axis=1).T, len(taggings))
    given_at = np.full(size, -1)
    given_at[numbers[taggings]] = tagging[:, None]
    given_at[-2:] = -1
    origins = given_at[numbers[:, : tags.width]]
    torn = ((origins >= 0) & (origins != origins.max(axis=1, keepdims=True))).any(axis=1)
    numbers[torn] = ABSENT

    animal = link(numbers)
    tagged = animal[taggings]
    joined = tagged[(tagged >= 0) & (tagging != tagging[first_rows(tagged)])]
    ledger.reject(torn | np.isin(animal, joined), OF_TWO_ANIMALS, tags.columns)
    return animal


def check_max_gap(max_gap: object, has_ids: bool) -> None:
    """Refuse a longest gap that is no time, or that has no links to act on."""
    if max_gap is None:
        return
    if has_ids or not isinstance(max_gap, Real) or not float(max_gap) > 0:
        raise RecordError("max_gap= takes a time above 0, and applies only without animal=.")


def split_at_gaps(numbers: Array, time: Array, max_gap: float | None) -> Array:
    """Give a number a new code whenever it has gone unseen for longer than `max_gap`."""
    if max_gap is None:
        return numbers
    rows, places = np.nonzero(numbers >= 0)
    order = np.lexsort((time[rows], numbers[rows, places]))
    rows = rows[order]
    places = places[order]
    after_gap = np.diff(time[rows], prepend=0) > max_gap * (1 + 1e-9)
    split = numbers.copy()
    split[rows, places] = np.cumsum(starts(numbers[rows, places]) | after_gap)
    return split


def warn_of_traits(tables: list[pd.DataFrame], animal: Array) -> None:
    """Warn if rows that were linked, in tables laid end to end, differ in species or sex."""
    for name in tables[0].columns:
        if not _TRAIT.fullmatch(plain_name(name)) or not all(name in table for table in tables):
            continue
        cells = np.concatenate([_fields.keys(table[name]) for table in tables])
        trait, values = pd.factorize(cells)
        known = np.array([not _UNKNOWN.fullmatch(value) for value in values], dtype=bool)
        rows = np.flatnonzero(known[trait] & (animal >= 0))
        odd = rows[trait[rows] != trait[rows[first_rows(animal[rows])]]]
        if not len(odd):
            continue
        labels = np.concatenate([table.index.to_flat_index() for table in tables])
        warn(
            f"Tag numbers link rows that differ in {name!r}, for {len(set(animal[odd])):,} "
            f"animals: see rows {listing(labels[odd], 5)}. A number that was used again joins two "
            "animals, and can show a loss that never happened. Pass by= with that column, or name "
            "ids with animal=.",
            RecordWarning,
        )


def warn_of_gaps(index: pd.Index, animal: Array, time: Array) -> None:
    """Warn if rows were linked across a time far longer than the usual one."""
    rows = np.lexsort((time, animal))
    gaps = np.diff(time[rows], prepend=0)
    linked = ~starts(animal[rows]) & (animal[rows] >= 0) & (gaps > 0)
    if not linked.any():
        return
    usual = np.quantile(gaps[linked], 0.9, method="lower")
    odd = linked & (gaps > _OUTLYING * usual)
    if odd.any():
        warn(
            f"Tag numbers link sightings across a gap of up to {gaps[odd].max():.3g}, where most "
            f"gaps are at most {usual:.3g}: see rows {listing(index[rows[odd]], 5)}. A number that "
            "was used again joins two animals. Set max_gap= to the longest time that an animal can "
            "go unseen, or name ids with animal=.",
            RecordWarning,
        )
