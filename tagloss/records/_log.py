"""Encounters from rows with tag numbers: which animal, which tag, and which numbers are wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._tables.columns import group_codes
from tagloss.records import _fields, _links, _tags
from tagloss.records._encounter_table import Encounters
from tagloss.records._fields import Names
from tagloss.records._fillers import find_fillers
from tagloss.records._intervals import Intervals, follow
from tagloss.records._problems import (
    NEVER_GIVEN,
    ON_TWO_ANIMALS,
    UNKNOWN_ANIMAL,
    Ledger,
    Sources,
)
from tagloss.records._runs import first_rows, run_starts, starts
from tagloss.records._tags import UNREAD, WRITTEN_TWICE, TagColumns


def identify(
    ledger: Ledger,
    columns: list[pd.Series],
    time: Array,
    *,
    ids: pd.Series | None,
    new_tags: Mapping[str, str] | None,
    lost: object,
    unknown: object,
    by: Names | None,
    max_gap: float | None,
) -> tuple[TagColumns, Array]:
    """Return the tags in a table of sightings, and each row's animal, or -1 if it is unknown."""
    _links.check_max_gap(max_gap, has_ids=ids is not None)
    new = _tags.new_tag_columns(ledger.data, columns, new_tags)
    (tags,), texts = _tags.read_tags([(columns, new)], lost, unknown)
    group = _fields.read_groups([ledger], by)
    animal = np.full(len(ledger), -1)
    if ids is not None:
        animal = _fields.animal_codes([ids], group)
    tags = tags.without(find_fillers(tags.numbers, texts, animal, time, group), ledger)
    tags = replace(tags, numbers=_fields.within(tags.numbers, group))
    if ids is not None:
        ledger.reject(animal < 0, UNKNOWN_ANIMAL, [ids])
        return tags, animal

    linking = replace(tags, numbers=_links.split_at_gaps(tags.numbers, time, max_gap))
    if tags.only_old.any():
        animal = _links.link_old_and_new(ledger, linking, time)
    else:
        animal = _links.link(linking.numbers)
    _links.warn_of_traits([ledger.data], animal)
    if max_gap is None:
        _links.warn_of_gaps(ledger.data.index, animal, time)
    ledger.reject(animal < 0, UNKNOWN_ANIMAL, tags.columns)
    return tags, animal


@dataclass(eq=False)
class Log(Encounters):
    """Encounters whose tags have numbers, with one for each source row.

    Attributes
    ----------
    clock
        When each took place, on one clock for all animals.
    found, numbers
        The numbers with which the animal was found, and those with which it left.
    declared
        Whether the source says of each of the latter that it was put on.
    only_old
        Whether each column of `found` may hold only tags that the animal was given before.
    twins_are_usual
        Whether both tags of an animal usually bear one number.
    """

    clock: Array
    found: Array
    numbers: Array
    declared: Array
    only_old: Array
    twins_are_usual: bool

    @classmethod
    def of(
        cls,
        tables: Sequence[tuple[Ledger, TagColumns]],
        *,
        types: Array,
        animal: Array,
        clock: Array,
        time: Array,
        marked: Array,
        stage: Array | None = None,
        observed: Array | None = None,
        from_tagging: bool = True,
    ) -> Log:
        """Put the rows of some tables in order. The arrays have them end to end.

        `stage` orders the rows of one time, as a release, a recapture and a second release. Rows
        are simultaneous only within a stage. Of two tables, the first holds releases.
        """
        if stage is None:
            stage = np.zeros(len(animal), dtype=np.int8)
        if observed is None:
            observed = np.ones(len(animal), dtype=bool)
        row = np.lexsort((stage, clock, animal)).astype(np.int32)
        animal = animal[row]
        numbers = np.concatenate([tags.left for _, tags in tables])[row]
        declared = np.concatenate([tags.new >= 0 for _, tags in tables])
        if len(tables) > 1:
            declared[: len(tables[0][0])] = True
        twins_are_usual = _tags.twins_are_usual(numbers[starts(animal)])
        log = cls(
            sources=Sources([(ledger, tags.columns) for ledger, tags in tables]),
            row=row,
            animal=animal,
            time=time[row],
            moment=np.cumsum(starts(animal) | starts(clock[row]) | starts(stage[row])),
            tag=_tell_tags_apart(numbers, animal, twins_are_usual),
            types=types[row],
            notation=_tags.notation_for(types),
            put_on=np.zeros(numbers.shape, dtype=bool),
            marked=marked[row],
            observed=observed[row],
            from_tagging=from_tagging,
            clock=clock[row],
            found=np.concatenate([tags.found for _, tags in tables])[row],
            numbers=numbers,
            declared=declared[row],
            only_old=tables[-1][1].only_old,
            twins_are_usual=twins_are_usual,
        )
        log.put_on = log._first_showings(np.arange(len(log))) & ~log._already_on()
        return log

    def _first_showings(self, chosen: Array) -> Array:
        """Mark the cells in which each tag appears for the first time among `chosen`."""
        first, _ = self.spans(chosen)
        return first == np.arange(len(self))[:, None]

    def _already_on(self) -> Array:
        """Mark the cells whose tag was put on before the animal's first encounter."""
        tagged_before = self.at_first
        if self.from_tagging:
            tagged_before = tagged_before & (self.time > 0)
        return tagged_before[:, None] & ~self.declared

    def written_twice(self) -> Array:
        """Return the encounters that show one tag twice."""
        twice = _tags.twins(self.tag)
        if not self.twins_are_usual:
            twice |= _tags.twins(self.numbers) & ~_tags.twins(self.numbers[self.first])
        return np.flatnonzero(twice)

    def borrowed(self) -> Array:
        """Return the encounters with a new number that another animal has a better claim to."""
        used = self.in_use()
        # Most numbers date from a tagging, and nobody else shows them.
        later = (self.numbers >= 0) & (_tags.match(self.numbers[self.first], self.numbers) < 0)
        used = used[np.isin(self.numbers[used], self.numbers[later]).any(axis=1)]
        # The best claim is that of a first tagging, and then the earliest.
        by_claim = used[np.lexsort((self.clock[used], self.first[used] != used))]
        positions, columns = np.nonzero(self.tag[by_claim] >= 0)
        claims = by_claim[positions]
        # A tag has the type of the column in which it first appears.
        types = self.types[claims, columns][first_rows(self.tag[claims, columns])]
        number, first = group_codes([self.numbers[claims, columns], types], len(claims))
        owner = self.animal[claims[first[number]]]
        return claims[self.animal[claims] != owner]

    def check_old_tags(self) -> None:
        """Reject the rows with a number in a column of old tags that the animal was never given."""
        if not self.only_old.any():
            return
        at_first = self.at_first[:, None]
        given = at_first | self.declared | ~self.only_old
        numbers = np.hstack([np.where(given, self.numbers, -1), self.found])
        gives = np.hstack([given, np.broadcast_to(at_first | ~self.only_old, self.found.shape)])
        encounters, columns = np.nonzero(numbers >= 0)
        gives = gives[encounters, columns]
        moment = self.moment[encounters]
        tag, _ = group_codes([self.animal[encounters], numbers[encounters, columns]], len(moment))
        given_at = np.full(len(tag), np.inf)
        np.minimum.at(given_at, tag[gives], moment[gives].astype(float))
        # A new tag whose number was not read may be any that is found later.
        unread = ((self.numbers == UNREAD) & (self.found != UNREAD)).any(axis=1)
        unread_so_far = np.cumsum(unread)
        excused = unread_so_far > (unread_so_far - unread)[self.first]
        self.reject(encounters[(given_at[tag] > moment) & ~excused[encounters]], NEVER_GIVEN)

    def check_numbers(self, *, has_ids: bool) -> None:
        """Reject the rows of a log whose numbers cannot be right."""
        self.reject(self.written_twice(), WRITTEN_TWICE)
        self.check_old_tags()
        # Rows that were linked by their numbers cannot share one with another animal.
        if has_ids:
            self.reject(self.borrowed(), ON_TWO_ANIMALS)

    def intervals(self, overlooked: bool) -> Intervals:
        """Return the records of the animals."""
        untyped = self.types == ""
        if untyped.any():
            untyped &= self._first_showings(self.in_use())
            self.reject(np.flatnonzero(untyped.any(axis=1)), "unknown tag type")
        self.tally_losses()
        intervals = follow(self, overlooked)
        _tags.check_notation(intervals.released, self.notation)
        return intervals


def _tell_tags_apart(numbers: Array, animal: Array, twins_are_usual: bool) -> Array:
    """Return a code for each tag of each animal, in the cells that show it.

    A number is followed into whichever column it is written.
    """
    first = run_starts(animal)
    place = _tags.match(numbers[first], numbers)
    original = numbers.shape[1] * first[:, None] + place
    tag = np.where(place >= 0, original, np.minimum(numbers, -1)).astype(np.int32)
    rows, columns = np.nonzero((numbers >= 0) & (place < 0))
    identity = [animal[rows], numbers[rows, columns]]
    if twins_are_usual:
        # Where both tags bear one number, only the column tells them apart.
        identity.append(columns)
    tag[rows, columns] = tag.max(initial=0) + 1 + group_codes(identity, len(rows))[0]
    return tag
