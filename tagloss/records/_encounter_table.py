"""The table of encounters to which every layout comes down, and the checks of each animal's story.

A layout says only which animal was met, when, and with which tags. Records (`_intervals`) and
capture histories (`_capture_histories`) are both made from that.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordWarning, check_choice, listing, warn
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import Notation
from tagloss.records._problems import CAME_BACK, DUPLICATE, FAULTY_ANIMAL, NEVER_APPLIED, Sources
from tagloss.records._runs import as_mask, found_in, run_starts, starts
from tagloss.records._tags import ABSENT, UNREAD


def overlooks(came_back: str) -> bool:
    """Say whether a tag that is seen again was there all along."""
    check_choice("came_back", came_back, ("problem", "overlooked"))
    return came_back == "overlooked"


def tags_by_place(animal: Array, present: Array, put_on: Array) -> Array:
    """Return a code for each tag without a number, from its place on the animal.

    `present`, `put_on` and the result have a row for each encounter and a column for each place. A
    place holds the same tag until another is put on there.
    """
    size, places = present.shape
    positions = np.arange(size, dtype=np.int32)[:, None]
    since = np.maximum.accumulate(np.where(put_on | starts(animal)[:, None], positions, 0))
    codes = since * places + np.arange(places, dtype=np.int32)
    return np.where(present, codes, ABSENT)


@dataclass(frozen=True)
class TagLives:
    """The first and the last of some encounters that show each tag, as positions among them.

    Between the two a tag counts as on. `tag` has its code, and `kind` indexes the sorted `types`.
    """

    tag: Array
    first: Array
    last: Array
    kind: Array
    types: Array

    def carried(self, size: int) -> Array:
        """Return the number of tags on the animal at each of the `size` encounters."""
        gained = np.bincount(self.first, minlength=size + 1)
        lost = np.bincount(self.last + 1, minlength=size + 1)
        return np.cumsum(gained - lost)[:size]


@dataclass(eq=False)
class Encounters:
    """Each time that an animal was met, in order of animal and time.

    The arrays have a row for each encounter, faulty or not. `tag`, `types` and `put_on` also have a
    column for each tag that a row of the source can show.

    Attributes
    ----------
    sources, row
        The source tables, in whose ledgers the checks enter faults, and each encounter's row.
    animal
        A code for the animal, or -1 if it is unknown.
    time
        The time since the animal's first tagging.
    moment
        A rising code that the encounters of one animal share if they are simultaneous.
    tag
        A code for each tag with which the animal left, or `ABSENT`, or `UNREAD`.
    types, notation
        The type of each of those tags, and how labels are written.
    put_on
        Whether the tag was put on at this encounter.
    marked
        Whether the animal is recognised without its tags.
    observed
        Whether the encounter shows which tags had stayed on. A release does not: a tag that is
        gone there was taken off.
    from_tagging
        Whether the tags already on at an animal's first encounter were put on at time 0. Otherwise
        their age is unknown.
    """

    sources: Sources
    row: Array
    animal: Array
    time: Array
    moment: Array
    tag: Array
    types: Array
    notation: Notation
    put_on: Array
    marked: Array
    observed: Array
    from_tagging: bool
    # The encounters that another of the same moment stands for.
    _merged: Array = field(init=False)

    def __post_init__(self) -> None:
        self._merged = np.zeros(len(self), dtype=bool)

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def first(self) -> Array:
        """The first encounter of each encounter's animal."""
        return run_starts(self.animal)

    @cached_property
    def at_first(self) -> Array:
        """Whether each encounter belongs to its animal's first moment."""
        return self.moment == self.moment[self.first]

    @cached_property
    def unread(self) -> Array:
        """Whether each encounter has a tag that was not read."""
        return (self.tag == UNREAD).any(axis=1)

    def in_use(self) -> Array:
        """Return the positions of the encounters that no check has left out."""
        return np.flatnonzero(self.sources.sound[self.row] & ~self._merged)

    def fully_read(self) -> Array:
        """Return the positions of the encounters in use at which every tag was read."""
        used = self.in_use()
        return used[~self.unread[used]]

    def reject(self, faulty: Array, reason: str) -> None:
        """Leave out the source rows of the encounters at some positions."""
        self.sources.reject(self.row[faulty], reason)

    def reject_animals(self, faulty: Array) -> None:
        """Leave out the other rows of the animals that had these encounters."""
        if not len(faulty):
            return
        cause = np.full(len(self), -1)
        cause[self.first[faulty]] = self.row[faulty]
        cause = cause[self.first]
        self.sources.reject_because_of(
            self.row[cause >= 0], cause[cause >= 0], FAULTY_ANIMAL, "see"
        )

    def _showings(self, chosen: Array) -> tuple[Array, Array, Array]:
        """Return the tag, the position among `chosen` and the column of each cell with a tag.

        They come in order of tag, and then of time.
        """
        tags = self.tag[chosen]
        positions, columns = np.nonzero(tags >= 0)
        codes = tags[positions, columns]
        order = np.argsort(codes, kind="stable")
        return codes[order], positions[order].astype(np.int32), columns[order].astype(np.int8)

    def lives(self, chosen: Array) -> TagLives:
        """Return the lives of the tags in the encounters at some positions."""
        codes, positions, columns = self._showings(chosen)
        first = starts(codes)
        last = np.roll(first, -1)
        kind, types = pd.factorize(self.types[chosen[positions[first]], columns[first]], sort=True)
        return TagLives(
            codes[first], positions[first], positions[last], kind.astype(np.int32), types
        )

    def spans(self, chosen: Array) -> tuple[Array, Array]:
        """Return the first and the last of `chosen` that show the tag in each cell, or -1."""
        tags = self.tag[chosen].ravel()
        encounters = chosen.repeat(self.tag.shape[1])
        first = self._tag_lookup()
        last = self._tag_lookup()
        # Of several values for one tag, the last that is written stays.
        first[tags[::-1]] = encounters[::-1]
        last[tags] = encounters
        first[[ABSENT, UNREAD]] = -1
        last[[ABSENT, UNREAD]] = -1
        return first[self.tag], last[self.tag]

    def _tag_lookup(self) -> Array:
        """Return -1 for each tag's code. The last two places serve `ABSENT` and `UNREAD`."""
        return np.full(self.tag.max(initial=0) + 3, -1, dtype=np.int32)

    def taggings(self) -> Array:
        """Return, by its code, the encounter at which each tag was put on, or -1 if at none."""
        encounters, columns = np.nonzero(self.put_on & (self.tag >= 0))
        tagging = self._tag_lookup()
        tagging[self.tag[encounters, columns]] = encounters
        return tagging

    def check_story(self, overlooked: bool) -> None:
        """Reject the animals with a tag that was never put on, or that came back."""
        self._check_never_applied()
        if overlooked:
            self._forget_misread()
        else:
            self._check_came_back()

    def _check_never_applied(self) -> None:
        known = self.taggings() >= 0
        known[self.tag[self.at_first]] = True
        known[[ABSENT, UNREAD]] = True
        if known[self.tag].all():
            return
        first, _ = self.spans(self.in_use())
        faulty = np.unique(first[~known[self.tag] & (first >= 0)])
        self.reject(faulty, NEVER_APPLIED)
        self.reject_animals(faulty)

    def _check_came_back(self) -> None:
        used = self.in_use()
        codes, positions, columns = self._showings(used)
        after_gap = np.flatnonzero(~starts(codes) & (np.diff(positions, prepend=0) > 1))
        if not len(after_gap):
            return
        # Where some tag went unread, another is known to be gone only if its own cell says so.
        shows_gone = ~self.unread[used, None] | (self.tag[used] == ABSENT)
        times_gone = np.cumsum(shows_gone, axis=0)
        column = columns[after_gap - 1]
        back = positions[after_gap]
        # Only the moments in between count: one that shows the tag at all had it.
        moment = self.moment[used]
        last_with_it = np.searchsorted(moment, moment[positions[after_gap - 1]], side="right") - 1
        last_without = np.searchsorted(moment, moment[back]) - 1
        was_gone = times_gone[last_without.clip(0), column] > times_gone[last_with_it, column]
        faulty = used[back[was_gone]]
        self.reject(faulty, CAME_BACK)
        self.reject_animals(faulty)

    def _forget_misread(self) -> None:
        """Drop a number that was seen once, in the place of a tag that was there all along."""
        used = self.fully_read()
        crowded = used[self.lives(used).carried(len(used)) > self.tag.shape[1]]
        if not len(crowded):
            return
        first, last = self.spans(used)
        seen_once = (first[crowded] == last[crowded]) & ~self.at_first[crowded, None]
        self.tag[crowded] = np.where(seen_once, ABSENT, self.tag[crowded])
        warn(
            "With its overlooked tags, an animal would carry more tags than there are columns in "
            f"rows {listing(self.sources.labels(self.row[crowded]), 5)}. A number seen only there "
            "was taken as misread. Any other counts as lost once it is no longer written down, "
            "which makes the rate too high.",
            RecordWarning,
        )

    def check_moments(self, overlooked: bool) -> Array:
        """Reject repeated rows, and return the encounters that disagree with a simultaneous one.

        An animal may have one row as it was found, and another with new tags added. If tags can be
        `overlooked`, it had each tag that any of its rows shows.
        """
        shared = self._sharing_moments(self.in_use())
        if not len(shared):
            return shared
        contents = [self.moment[shared], *np.sort(self.tag[shared]).T]
        version, first = group_codes(contents, len(shared))
        original = shared[first[version]]
        copies = original != shared
        self.sources.reject_because_of(
            self.row[shared[copies]], self.row[original[copies]], DUPLICATE, "repeats"
        )
        clashing = self._merge_retaggings(self._sharing_moments(shared[~copies]))
        if overlooked and len(clashing):
            return self._merge_checks(clashing)
        return clashing

    def _sharing_moments(self, chosen: Array) -> Array:
        """Return those of `chosen` that are simultaneous with another of them."""
        moment = self.moment[chosen]
        return chosen[np.bincount(moment)[moment] > 1]

    def _merge_retaggings(self, clashing: Array) -> Array:
        """Keep the fuller of two rows that differ only by new tags, and return other clashes."""
        moment = self.moment[clashing]
        pairs = clashing[np.bincount(moment)[moment] == 2].reshape(-1, 2)
        if not len(pairs):
            return clashing
        sizes = (self.tag[pairs] >= 0).sum(axis=2)
        found, left = np.take_along_axis(pairs, np.argsort(sizes), axis=1).T
        extra = (self.tag[left] >= 0) & ~found_in(self.tag[left], self.tag[found])
        first_shown, _ = self.spans(self.in_use())
        new = self.moment[first_shown[left]] == self.moment[left, None]
        only_gained = extra.sum(axis=1) == np.ptp(sizes, axis=1)
        retagged = only_gained & (new | ~extra).all(axis=1) & ~self.at_first[left]
        self._merged[found[retagged]] = True
        return clashing[~np.isin(clashing, pairs[retagged])]

    def _merge_checks(self, clashing: Array) -> Array:
        """Give the first row of each moment the tags of the others, and return what cannot fit."""
        leader = clashing[run_starts(self.moment[clashing])]
        positions, columns = np.nonzero(self.tag[clashing] >= 0)
        givers = clashing[positions]
        takers = leader[positions]
        _, distinct = group_codes([takers, self.tag[givers, columns]], len(givers))
        tags_in_all = np.bincount(takers[distinct], minlength=len(self))
        fits = tags_in_all <= self.tag.shape[1]

        # The leader's own tags come first, so the rest are those that it lacks.
        lacking = distinct[(givers[distinct] != takers[distinct]) & fits[takers[distinct]]]
        givers = givers[lacking]
        takers = takers[lacking]
        columns = columns[lacking]
        turn = np.arange(len(takers)) - run_starts(takers)
        free_cells_first = np.argsort(self.tag[takers] >= 0, axis=1, kind="stable")
        free = free_cells_first[np.arange(len(takers)), turn]
        self.tag[takers, free] = self.tag[givers, columns]
        self.types[takers, free] = self.types[givers, columns]
        self._merged[clashing[fits[leader] & (clashing != leader)]] = True
        return clashing[~fits[leader]]

    def tally_losses(self) -> None:
        """Tell the ledgers which encounters lack a tag of the one before, and which have all."""
        read = np.flatnonzero(~self.unread & (self.animal >= 0))
        later = np.flatnonzero(~starts(self.animal[read]))
        before = self.tag[read[later - 1]]
        ends = read[later]
        intact = (found_in(before, self.tag[ends]) | (before < 0)).all(axis=1)
        could_show = ((before >= 0).sum(axis=1) > 1) | self.marked[ends]
        self.sources.tally(
            self.row[ends[could_show & ~intact]], self.row[ends[could_show & intact]]
        )

    def untagged(self, ends: Array) -> Array:
        """Return the encounters in use that show no tag and no mark, other than the `ends`."""
        used = self.fully_read()
        bare = (self.tag[used] < 0).all(axis=1) & ~self.marked[used] & self.observed[used]
        return used[bare & ~as_mask(ends, len(self))[used]]
