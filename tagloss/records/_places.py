"""The signs of a history from a log's tag numbers: the place on the animal that each tag holds.

A tag takes the place of the column in which it first appears, and keeps it in whichever column it
is written later. A new number takes over from the tag that was there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import RecordWarning, listing, warn
from tagloss.records._capture_histories import as_bits
from tagloss.records._history_reading import NO_PLACE
from tagloss.records._log import Log
from tagloss.records._runs import run_starts
from tagloss.records._tags import ABSENT, UNREAD


class Signs(NamedTuple):
    """For each source row, as bits: the places with a tag, those without, and those retagged."""

    on: Array
    off: Array
    new_tags: Array

    def take(self, rows: Array) -> Signs:
        """Select rows."""
        return Signs(*(bits[rows] for bits in self))


def read_signs(log: Log) -> Signs:
    """Return what each source row shows, and reject the rows with a tag that has no place."""
    used = log.in_use()
    tag = log.tag[used]
    places = _Places(log, used)
    place = places.of_tag[tag]
    log.reject(used[((tag >= 0) & (place < 0)).any(axis=1)], NO_PLACE)
    if places.short_lived:
        rows = log.row[used[places.short_lived]]
        warn(
            f"{len(rows):,} tags were replaced in the season in which they were put on: see rows "
            f"{listing(log.sources.labels(rows), 5)}. A history cannot show those losses, so "
            "shedding is that of the tags with which animals ended a season. To count them, use "
            "records.from_sightings.",
            RecordWarning,
        )

    columns = np.arange(tag.shape[1])
    on = (place[:, :, None] == columns).any(axis=1)
    in_own_columns = ((place < 0) | (place == columns)).all(axis=1, keepdims=True)
    off = ~on & (~log.unread[used, None] | (in_own_columns & (tag == ABSENT)))
    signs = Signs(*np.zeros((3, len(log)), dtype=np.uint8))
    for bits, marked in zip(signs, (on, off, places.retagged), strict=True):
        bits[log.row[used]] = as_bits(marked)
    return signs


class _Places:
    """Gives each tag its place. A sighting is a position among the encounters that are `used`.

    Attributes
    ----------
    of_tag
        The place of each tag, by its code, or -1 if there is none for it.
    retagged : (sightings, places)
        Whether a tag was put on there, in a later season than the animal's first.
    short_lived
        The sightings that show a second tag to be put in one place in one season.
    """

    def __init__(self, log: Log, used: Array) -> None:
        self._tag = log.tag[used]
        self._season = log.moment[used]
        self._first = run_starts(log.animal[used])
        self.of_tag = np.full(self._tag.max(initial=0) + 3, -1)
        self.retagged = np.zeros(self._tag.shape, dtype=bool)
        self.short_lived: list[int] = []
        # In the row of an animal's first sighting: the tag now in each place, and since when.
        self._holder = self._tag.copy()
        self._since = np.repeat(self._season[:, None], self._tag.shape[1], axis=1)
        first_shown, last_shown = log.spans(used)
        self._last_sighting = np.full(len(self.of_tag), -1)
        self._last_sighting[self._tag] = np.searchsorted(used, last_shown[used])

        appears = first_shown[used] == used[:, None]
        is_first = (self._first == np.arange(len(used)))[:, None]
        sightings, columns = np.nonzero(appears & is_first)
        self.of_tag[self._tag[sightings, columns]] = columns
        # A column of new tags can show that one was put on, although its number was not read.
        unread_new = (self._tag == UNREAD) & (log.found[used] != UNREAD)
        declared = log.declared[used] | unread_new
        for sighting, column in np.argwhere((appears | unread_new) & ~is_first).tolist():
            self._add(sighting, column, declared[sighting, column])

    def _add(self, sighting: int, column: int, declared: bool) -> None:
        """Find a place for the tag in a cell, which is `declared` if the log calls it new."""
        tag = self._tag[sighting, column]
        animal = self._first[sighting]
        season = self._season[sighting]
        holders = self._holder[animal]
        place = self._free_place(sighting, column)
        if place is None:
            # The rows of a season are in no order, so this tag may be the earlier of the two.
            one_season = self._since[animal, column] == season and not self._outlasts(tag, season)
            if tag >= 0 and one_season and not self._seen_together(tag, holders[column], sighting):
                self.of_tag[tag] = column
                self.short_lived.append(sighting)
            return
        if tag >= 0:
            self.of_tag[tag] = place
        # A tag that went unread when it was put on is known by its column.
        only_now_read = holders[place] == UNREAD and not declared
        if not only_now_read:
            if holders[place] >= 0 and self._since[animal, place] == season:
                self.short_lived.append(sighting)
            self.retagged[sighting, place] = season != self._season[animal]
            self._since[animal, place] = season
        holders[place] = tag

    def _free_place(self, sighting: int, column: int) -> int | None:
        """Return the cell's own place if its tag has gone, or another if columns were swapped."""
        tag = self._tag[sighting, column]
        holders = self._holder[self._first[sighting]]
        candidates = [column]
        if self._seen_together(tag, holders[column], sighting):
            candidates = [place for place in range(len(holders)) if place != column]
        for place in candidates:
            stays = self._outlasts(holders[place], self._season[sighting])
            if not stays and not self._seen_together(tag, holders[place], sighting):
                return place
        return None

    def _outlasts(self, tag: int, season: int) -> bool:
        """Say whether a tag is seen after a season."""
        return tag >= 0 and self._season[self._last_sighting[tag]] > season

    def _seen_together(self, tag: int, other: int, since: int) -> bool:
        """Say whether any sighting from one on shows both tags."""
        if tag < 0 or other < 0 or self._last_sighting[other] < since:
            return False
        shown = self._tag[since : self._last_sighting[other] + 1]
        return bool(((shown == tag).any(axis=1) & (shown == other).any(axis=1)).any())
