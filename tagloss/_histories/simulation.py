"""New capture histories for the same releases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array, check_size
from tagloss._design.specification import Specification
from tagloss._histories.intervals import HistoryPlan, Intervals
from tagloss._histories.transitions import ProcessAtPoint, States
from tagloss._types import Selection
from tagloss.records._capture_histories import CaptureHistories, as_bits, as_columns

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
        self._spec = spec
        self._study = study
        self._released = _at_release(study)
        # Any animal may be given a tag in a place where some animal was.
        ever_new = np.bitwise_or.reduce(study.new_tags, axis=None)
        self.states = States.reachable(study.types, study.tag_sets | ever_new)
        plan = HistoryPlan(spec.parameters, self._released, self.states)
        self._plan = plan
        batches = plan.batches(spec, always_seen=True)
        self._batches = [batch.with_blocks(spec.scale) for batch in batches]
        # The distinct release of each row of the caller's table.
        self._release_of = np.full(study.position.max() + 1, -1)
        self._release_of[study.position] = plan.history_of
        # A record of each distinct release.
        self._record_of = np.unique(plan.history_of, return_index=True)[1]

    def follow(self, point: Array, animals: CaptureHistories) -> Iterator[NextOccasion]:
        """Yield every interval of the study's records, or of copies of them, each in its order.

        An animal's new tags are read only as its next interval is yielded, so a simulation can
        write them into `animals` as it goes.
        """
        # (places, records): the occasion on which each tag was put on.
        taggings = np.tile(animals.first, (len(animals.types), 1))
        tags_differ = self._study.retagged and self._plan.age_of_tags_matters
        release = self._release_of[animals.position]
        by_release = np.argsort(release, kind="stable")
        release = release[by_release]
        # Detection depends only on the state that is entered, so one transition stands for each.
        unchanged = self.states.before == self.states.after
        for batch in self._batches:
            with np.errstate(all="ignore"):
                chances = [ProcessAtPoint(each, point, 0).chances() for each in batch.processes]
            survival, detection, *shedding = chances
            detection = detection[unchanged]

            first = batch.histories.start
            for since_release, (followed, intervals) in enumerate(batch.rounds):
                start, stop = np.searchsorted(release, [first, first + followed])
                records = by_release[start:stop]
                interval = intervals.start + release[start:stop] - first
                occasion = animals.first[records] + since_release
                transitions = survival[:, interval]
                if tags_differ and len(records):
                    is_new = as_columns(animals.new_tags[records, occasion], len(taggings)).T
                    taggings[:, records] = np.where(is_new, occasion, taggings[:, records])
                    of_releases = Intervals(self._record_of[release[start:stop]], occasion)
                    transitions *= self._shedding(point, of_releases, taggings[:, records])
                elif shedding:
                    transitions *= shedding[0][:, interval]
                yield NextOccasion(records, occasion + 1, transitions, detection[:, interval])

    def _shedding(self, point: Array, intervals: Intervals, taggings: Array) -> Array:
        """Return shedding's share in each transition, for tags of their own ages."""
        process = self._plan.shedding(self._spec, intervals, taggings)
        with np.errstate(all="ignore"):
            return ProcessAtPoint(process.with_blocks(self._spec.scale), point, 0).chances()

    def simulate(self, point: Array, rng: np.random.Generator) -> CaptureHistories:
        """Draw a history for each animal.

        Tags go unread and are put on, and animals are removed, as often as in the study.
        """
        study = self._study
        states = self.states
        for_each_animal = len(study.moments) + 2 * len(states.after)
        check_size(study.count.sum() * for_each_animal, "a simulated history for each animal")
        animals = self._released.take(np.repeat(np.arange(len(study)), study.count.astype(int)))
        seen = animals.seen.copy()
        on = animals.on.copy()
        off = animals.off.copy()
        removed = animals.removed.copy()
        retagging = _Retagging(study, animals) if study.retagged else None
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
            if retagging is not None:
                new_tags = retagging.draw(found, when, off[found, when], rng)
                animals.new_tags[found, when] = new_tags
                state[found] = states.position_of(tags | new_tags)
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


class _Retagging:
    """Gives new tags to simulated `animals` as often as the `study` did, where it found none.

    The share is that of the place on the animal and of the occasion. A lost tag is counted apart
    from a place that never had one, which is usually left empty on purpose.
    """

    def __init__(self, study: CaptureHistories, animals: CaptureHistories) -> None:
        self._places = np.arange(len(study.types))
        self._ever_tagged = animals.released.copy()
        record, occasion = np.nonzero(study.off * study.after_release)
        sighting, place = np.nonzero(as_columns(study.off[record, occasion], len(self._places)))
        record = record[sighting]
        occasion = occasion[sighting]
        had_a_tag = study.ever_tagged[record, occasion - 1] >> place & 1
        was_filled = study.new_tags[record, occasion] >> place & 1

        # These are (whether the place ever had a tag, places, occasions).
        empty = np.zeros((2, len(self._places), len(study.moments)))
        filled = np.zeros_like(empty)
        np.add.at(empty, (had_a_tag, place, occasion), study.count[record])
        np.add.at(filled, (had_a_tag, place, occasion), study.count[record] * was_filled)
        overall = filled.sum(axis=2, keepdims=True) / empty.sum(axis=2, keepdims=True).clip(1)
        self._shares = np.where(empty > 0, filled / empty.clip(1), overall)

    def draw(self, records: Array, occasion: Array, off: Array, rng: np.random.Generator) -> Array:
        """Return the set of new tags of each animal that was found with the tags `off` gone."""
        had_a_tag = self._ever_tagged[records, None] >> self._places & 1
        shares = self._shares[had_a_tag, self._places, occasion[:, None]]
        # One draw for each animal, since whoever replaces one tag will replace another.
        new_tags = off & as_bits(rng.random((len(records), 1)) < shares)
        self._ever_tagged[records] |= new_tags
        return new_tags


def _at_release(study: CaptureHistories) -> CaptureHistories:
    """Return the histories with nothing after their release."""
    release = np.arange(len(study.moments)) == study.first[:, None]
    never_let_go = study.removed & (study.steps == 0)
    # A removed animal is followed on, but not into an occasion on which nobody was looked for.
    not_surveyed = ~(study.followed & ~study.no_survey).any(axis=0)
    nobody_looked = not_surveyed & study.no_survey.any(axis=0)
    return replace(
        study,
        seen=release,
        on=study.on * release,
        off=study.off * release,
        new_tags=np.zeros_like(study.new_tags),
        no_survey=study.no_survey | (nobody_looked & study.after_release),
        removed=never_let_go,
    )


def arbitrary_histories(
    study: CaptureHistories, read: int, rng: np.random.Generator
) -> CaptureHistories:
    """Return histories that the same releases could have had, with rare ones as likely as any.

    Only the tags in the set `read` are ever read. About half the animals that were retagged keep
    their history up to their last retagging.
    """
    occasions = np.arange(len(study.moments))
    records = np.arange(len(study))
    start = study.first
    if study.retagged:
        last_retagging = study.taggings[:, :, -1].max(axis=0)
        start = np.where(rng.random(len(study)) < 0.5, last_retagging, start)
    steps = study.first + study.steps - start
    kept = occasions <= start[:, None]

    def some_occasion(intervals: Array) -> Array:
        return (start + rng.integers(intervals + 1))[:, None]

    last = some_occasion(steps)
    tags = np.zeros(study.on.shape, np.uint8)
    for bit in 2 ** np.arange(len(study.types), dtype=np.uint8):
        # About half the tags outlast the study.
        tags |= bit * (occasions <= some_occasion(2 * steps))
    tags &= ~study.known_gone[records, start, None] & study.every

    by_chance = rng.random(study.seen.shape) < 0.5
    seen = (occasions == last) | ((occasions < last) & by_chance)
    seen &= ~study.no_survey & ((tags > 0) | study.permanent[:, None])
    shown = seen * np.uint8(read)
    return replace(
        study,
        seen=np.where(kept, study.seen, seen),
        on=np.where(kept, study.on, tags & shown),
        off=np.where(kept, study.off, ~tags & shown),
        new_tags=study.new_tags * kept,
    )
