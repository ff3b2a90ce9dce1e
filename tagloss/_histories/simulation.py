"""New capture histories for the same releases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array, check_size
from tagloss._design.specification import Specification
from tagloss._histories.intervals import HistoryPlan
from tagloss._histories.transitions import ProcessAtPoint
from tagloss._types import Selection
from tagloss.records._capture_histories import CaptureHistories

# Three tags make so many sets.
_SETS = 8


class NextOccasion(NamedTuple):
    """What may happen to some animals, each over one interval.

    Attributes
    ----------
    records, occasion : (records,)
        Their positions in their table, and the occasion that ends the interval of each.
    transitions : (transitions, records)
        The chance of each transition, from survival and shedding.
    detection : (states, records)
        The chance of then being seen, in each state.
    """

    records: Array
    occasion: Array
    transitions: Array
    detection: Array

    def take(self, selection: Selection) -> NextOccasion:
        """Select records."""
        return NextOccasion(*(array[..., selection] for array in self))


class Releases:
    """The animals of a study as they were released, to be followed to the last occasion."""

    def __init__(self, spec: Specification, study: CaptureHistories) -> None:
        self._study = study
        self._released = _at_release(study)
        plan = HistoryPlan(spec.parameters, self._released)
        self.states = plan.states
        batches = plan.batches(spec, always_seen=True)
        self._batches = [batch.with_blocks(spec.scale) for batch in batches]
        # The distinct release of each row of the caller's table.
        self._release_of = np.full(study.position.max() + 1, -1)
        self._release_of[study.position] = plan.history_of

    def follow(self, point: Array, animals: CaptureHistories) -> Iterator[NextOccasion]:
        """Yield every interval of the study's records, or of copies of them, each in its order."""
        release = self._release_of[animals.position]
        by_release = np.argsort(release, kind="stable")
        release = release[by_release]
        # Detection depends only on the state that is entered, so one transition stands for each.
        unchanged = self.states.before == self.states.after
        for batch in self._batches:
            with np.errstate(all="ignore"):
                chances = [ProcessAtPoint(each, point, 0).chances() for each in batch.processes]
            transitions, detection, *shedding = chances
            if shedding:
                transitions *= shedding[0]
            detection = detection[unchanged]

            first = batch.histories.start
            for since_release, (followed, intervals) in enumerate(batch.rounds, 1):
                start, stop = np.searchsorted(release, [first, first + followed])
                records = by_release[start:stop]
                interval = intervals.start + release[start:stop] - first
                occasion = animals.first[records] + since_release
                yield NextOccasion(
                    records, occasion, transitions[:, interval], detection[:, interval]
                )

    def simulate(self, point: Array, rng: np.random.Generator) -> CaptureHistories:
        """Draw a history for each animal. Tags go unread, and animals are removed, as they were."""
        study = self._study
        states = self.states
        for_each_animal = len(study.moments) + 2 * len(states.after)
        check_size(study.count.sum() * for_each_animal, "a simulated history for each animal")
        animals = self._released.take(np.repeat(np.arange(len(study)), study.count.astype(int)))
        seen = animals.seen.copy()
        on = animals.on.copy()
        off = animals.off.copy()
        removed = animals.removed.copy()
        state = states.position_of(animals.released)
        unread_shares, removal_shares = self._shares_unread_and_removed()

        for records, occasion, transitions, detection in self.follow(point, animals):
            size = len(records)
            cumulative = np.cumsum(transitions * states.leaving[state[records]].T, axis=0)
            transition = (cumulative <= rng.random(size) * cumulative[-1]).sum(axis=0)
            state[records] = states.after[transition]

            detected = rng.random(size) < detection[state[records], np.arange(size)]
            detected &= ~removed[records]
            found = records[detected]
            when = occasion[detected]
            tags = states.sets[state[found]]
            read = study.every & ~rng.choice(_SETS, len(found), p=unread_shares)
            seen[found, when] = True
            on[found, when] = tags & read
            off[found, when] = ~tags & read
            removed[found] = rng.random(len(found)) < removal_shares[when]
        count = np.ones(len(seen))
        return replace(animals, seen=seen, on=on, off=off, removed=removed, count=count)

    def _shares_unread_and_removed(self) -> tuple[Array, Array]:
        """Return the share of resightings with each set unread, and removed on each occasion."""
        study = self._study
        occasions = len(study.moments)
        record, occasion = np.nonzero(study.seen & ~self._released.seen)
        count = study.count[record]

        unread = study.every & ~(study.on | study.off)[record, occasion]
        with_set_unread = np.bincount(unread, count, _SETS)
        if not len(record):
            with_set_unread[0] = 1

        was_removed = study.removed[record] & (occasion == study.last[record])
        removals = np.bincount(occasion, count * was_removed, occasions)
        resightings = np.maximum(np.bincount(occasion, count, occasions), 1)
        return with_set_unread / with_set_unread.sum(), removals / resightings


def _at_release(study: CaptureHistories) -> CaptureHistories:
    """Return the histories with nothing after their release."""
    release = np.arange(len(study.moments)) == study.first[:, None]
    never_let_go = study.removed & (study.steps == 0)
    return replace(
        study, seen=release, on=study.on * release, off=study.off * release, removed=never_let_go
    )


def arbitrary_histories(
    study: CaptureHistories, read: int, rng: np.random.Generator
) -> CaptureHistories:
    """Return histories that the same releases could have had, with rare ones as likely as any.

    Only the tags in the set `read` are ever read.
    """
    occasions = np.arange(len(study.moments))
    release = study.first[:, None]

    def some_occasion(intervals: Array) -> Array:
        return release + rng.integers(intervals + 1)[:, None]

    last = some_occasion(study.steps)
    tags = np.zeros(study.on.shape, np.uint8)
    for bit in 2 ** np.arange(len(study.types), dtype=np.uint8):
        # About half the tags outlast the study.
        tags |= bit * (occasions <= some_occasion(2 * study.steps))
    tags &= study.released.astype(np.uint8)[:, None]

    by_chance = rng.random(study.seen.shape) < 0.5
    seen = (occasions == last) | ((occasions < last) & by_chance)
    seen &= (occasions > release) & ((tags > 0) | study.permanent[:, None])
    at_release = occasions == release
    shown = seen * np.uint8(read) | at_release * np.uint8(study.every)
    return replace(study, seen=seen | at_release, on=tags & shown, off=~tags & shown)
