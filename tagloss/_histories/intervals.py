"""Capture histories cut into intervals, with survival, shedding and detection set up for each.

Like histories are merged, and the distinct ones are put in batches. For each process, the intervals
of a batch are merged again into the distinct rows of what that process depends on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array, check_size
from tagloss._design.block_plan import BlockPlan, RowKind
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._errors import RecordError
from tagloss._histories.forward import Batch
from tagloss._histories.shedding import SheddingPlan, TagAges
from tagloss._histories.transitions import (
    CERTAIN,
    DEAD,
    Detection,
    NoSurvey,
    Process,
    ProcessPart,
    States,
    Survival,
)
from tagloss._retention.blocks import Block
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import fullest_first
from tagloss._tables.record_arrays import Rows
from tagloss._types import Selection
from tagloss.records._capture_histories import CaptureHistories, count_tags, from_now_on

SURVIVE = "survive"
DETECT = "detect"
SHED = "shed"
# The variables that the model supplies, beside those about tags.
SUPPLIED = ("occasion", "cohort", "age")

# Each interval of each distinct history takes about 100 bytes.
MAX_INTERVALS = 25_000_000
# A batch has about so many intervals, to stay in the processor's cache.
_USUAL_BATCH = 12_000
# Long histories get larger batches, since a round of few histories wastes time, up to a limit.
_FEWEST_HISTORIES = 400
_LARGEST_BATCH = 400_000


class Intervals(NamedTuple):
    """Some intervals: the record of each, and the occasion at its start, counted from 0."""

    record: Array
    start: Array

    def take(self, selection: Selection) -> Intervals:
        """Select intervals."""
        return Intervals(self.record[selection], self.start[selection])


class HistoryPlan:
    """Lays out some histories for the forward algorithm.

    A `process` is `SURVIVE`, `DETECT` or `SHED`, which stands for all the tags' parameters. The
    `states` are by default those that the histories can reach.
    """

    def __init__(
        self, parameters: Parameters, study: CaptureHistories, states: States | None = None
    ) -> None:
        self.parameters = parameters
        self.study = study
        self.states = states or States.reachable(study.types, study.tag_sets)
        with_tags = self.states.sets[self.states.sets > 0]
        self._combinations = fullest_first(map(self.states.tags, with_tags))
        self.processes = [SURVIVE, DETECT]
        if self._combinations:
            self.processes.append(SHED)
        self._tags_age = not all(curve.constant_hazard for curve in parameters.curves.values())
        self._shedding = SheddingPlan(parameters, self.states)

    @property
    def age_of_tags_matters(self) -> bool:
        """Whether a new tag can fare otherwise than an old one."""
        return self._tags_age or self.parameters.has_retain

    # What each process depends on.

    def formulas(self, process: str) -> list[str]:
        """List the left sides of a process's formulas."""
        return [name for name in self.parameters.formulas if _process_of(name) == process]

    def variables(self, process: str) -> list[str]:
        """List the columns and the `SUPPLIED` variables that a process uses."""
        names: list[str] = []
        for name in self.formulas(process):
            names += self.parameters.formulas[name].variables
        for (name, _), definition in self.parameters.definitions.items():
            if isinstance(definition.fixed, str) and _process_of(name) == process:
                names.append(definition.fixed)
        known = {*SUPPLIED, *self.study.covariates, *self.study.by_occasion}
        return [name for name in dict.fromkeys(names) if name in known]

    def changes(self, variable: str) -> bool:
        """Say whether a variable changes along a history."""
        return variable in ("occasion", "age") or variable in self.study.by_occasion

    def values(self, process: str, intervals: Intervals, names: Sequence[str]) -> dict[str, Any]:
        """Return variables for some intervals: at the end for detection, and else at the start."""
        study = self.study
        occasion = intervals.start + 1 if process == DETECT else intervals.start
        values = {}
        for name in names:
            if name == "occasion":
                values[name] = occasion + 1
            elif name == "cohort":
                values[name] = study.first[intervals.record] + 1
            elif name == "age":
                values[name] = self._time_between(study.first[intervals.record], occasion)
            elif name in study.by_occasion:
                values[name] = study.by_occasion[name][occasion]
            else:
                values[name] = study.covariates[name][intervals.record]
        return values

    @cached_property
    def _times(self) -> tuple[Array, int]:
        """The times of the occasions, as integers if they can be, and the decimals that matter."""
        times = np.array(self.study.moments) - self.study.moments[0]
        decimals = 10 - int(np.log10(times[-1]))
        rounded = np.round(times, decimals)
        if (rounded % 1 == 0).all() and rounded[-1] < 2**53:
            return rounded.astype(np.int64), decimals
        return times, decimals

    def _time_between(self, earlier: Array, later: Array) -> Array:
        """Return the time between occasions, so that like times are equal to the last bit."""
        times, decimals = self._times
        elapsed = times[later] - times[earlier]
        return np.round(elapsed, decimals) if elapsed.dtype.kind == "f" else elapsed

    def rows(self, process: str, intervals: Intervals) -> Rows:
        """Return a row for each interval, with no more than the process depends on."""
        size = len(intervals.record)
        entry = np.zeros(size)
        if process == DETECT:
            time = np.ones(size)
        elif process == SHED and self._tags_age:
            tagging = self.study.first[intervals.record]
            entry = self._time_between(tagging, intervals.start).astype(float)
            time = self._time_between(tagging, intervals.start + 1).astype(float)
        else:
            time = self._lengths[intervals.start]
        covariates = self.values(process, intervals, self.variables(process))
        # The fate of every tag counts here. It is detection that misses an animal without any.
        permanent = np.ones(size, dtype=bool)
        return Rows(covariates, time, entry, permanent, np.zeros(size, dtype=int), [{(): 1.0}])

    @cached_property
    def _lengths(self) -> Array:
        """The time from each occasion to the next."""
        starts = np.arange(len(self.study.moments) - 1)
        return self._time_between(starts, starts + 1).astype(float)

    def distinct_rows(
        self, process: str, intervals: Intervals, *more: Array
    ) -> tuple[Array, Array, Rows]:
        """Merge the intervals that are alike for a process, and in any `more` columns.

        Return the row of each interval, an interval for each row, and the rows.
        """
        rows = self.rows(process, intervals)
        row, example = group_codes([*more, *rows.columns()], len(rows))
        return row, example, rows.take(example)

    def block_plans(self, process: str) -> list[BlockPlan]:
        """Return the plans of a process's blocks, for an animal's first interval."""
        return self._block_plans[process]

    @cached_property
    def _block_plans(self) -> dict[str, list[BlockPlan]]:
        kinds = [RowKind((tags,)) for tags in self._combinations]
        plans = {SHED: [self._shedding.block_plan(kind) for kind in kinds]}
        for name in (SURVIVE, DETECT):
            plan = BlockPlan(self.parameters, RowKind(((),)), reporting=False)
            for alone in (0, 1):
                plan.add_predictor((name, None), alone=alone)
            plans[name] = [plan]
        return plans

    # The distinct histories, and their batches.

    @cached_property
    def _distinct_histories(self) -> tuple[Array, Array]:
        """The distinct history of each record, and a record for each. The longest come first."""
        study = self.study
        group, example = group_codes([*study.signatures(), *study.covariates.values()], len(study))
        longest_first = np.argsort(-study.steps[example], kind="stable")
        return np.argsort(longest_first)[group], example[longest_first]

    @property
    def history_of(self) -> Array:
        """The position of each record among the distinct histories."""
        return self._distinct_histories[0]

    def batched_intervals(self) -> Iterator[tuple[slice, Array, Intervals]]:
        """Yield each batch's ``histories`` and ``followed``, as in `Batch`, and its intervals."""
        _, records = self._distinct_histories
        lengths = self.study.steps[records]
        _check_intervals(int(lengths.sum()))
        end = int((lengths > 0).sum())
        start = 0
        while start < end:
            longest = lengths[start]
            size = max(
                _USUAL_BATCH // longest, min(_FEWEST_HISTORIES, _LARGEST_BATCH // longest), 1
            )
            histories = slice(start, min(start + size, end))
            since_release, history = np.nonzero(lengths[histories] > np.arange(longest)[:, None])
            record = records[histories][history]
            intervals = Intervals(record, self.study.first[record] + since_release)
            yield histories, np.bincount(since_release), intervals
            start = histories.stop

    def batches(self, spec: Specification, *, always_seen: bool = False) -> Iterator[Batch]:
        """Yield the batches, with blocks that are not yet scaled.

        With `always_seen`, detection gives the chance of a sighting, whatever the history says.
        """
        study = self.study
        for histories, followed, intervals in self.batched_intervals():
            processes = [
                self._survival(spec, intervals),
                self._detection(spec, intervals, always_seen),
            ]
            if SHED in self.processes:
                processes.append(self.shedding(spec, intervals, self._taggings(intervals)))
            first_state = self.states.position_of(study.released[intervals.record[: followed[0]]])
            exchanges = None
            if study.retagged:
                of_each_set = self.states.exchanges(np.arange(study.every + 1))
                exchanges = of_each_set[:, study.new_tags[intervals.record, intervals.start]]
            yield Batch(histories, first_state, followed, tuple(processes), exchanges)

    def _taggings(self, intervals: Intervals) -> Array | None:
        """Return the `taggings` that `shedding` takes, from the histories themselves."""
        if not (self.study.retagged and self.age_of_tags_matters):
            return None
        return self.study.taggings[:, intervals.record, intervals.start]

    # The three processes.

    def _survival(self, spec: Specification, intervals: Intervals) -> Process:
        before = self.states.sets[self.states.before]
        after = self.states.sets[self.states.after]
        outcome = np.where(after == DEAD, Survival.DIES, Survival.LIVES)
        outcome[before == DEAD] = CERTAIN
        row, _, rows = self.distinct_rows(SURVIVE, intervals)
        part = Survival((self._own_block(spec, SURVIVE, rows),))
        return Process((part,), outcome, row, self._coefficients(spec, SURVIVE))

    def shedding(
        self, spec: Specification, intervals: Intervals, taggings: Array | None
    ) -> Process:
        """Set up shedding, with blocks that are not yet scaled.

        `taggings`, of (places, intervals), is the occasion on which each tag was put on. None
        stands for the animal's release.
        """
        outcome, changes = self._shedding.changes(like_tags_differ=taggings is not None)
        parts: list[ProcessPart] = []
        row = np.empty(len(intervals.record), dtype=np.intp)
        for ages, selection in self._by_tag_ages(intervals, taggings):
            alike = intervals.take(selection)
            if taggings is None:
                row_in_part, _, rows = self.distinct_rows(SHED, alike)
            else:
                applied = self._applied(alike, taggings[:, selection])
                row_in_part, example, rows = self.distinct_rows(SHED, alike, *applied)
                rows = replace(rows, applied=applied[:, example])
            row[selection] = row_in_part + sum(map(len, parts))
            self._check_scores(spec, SHED, rows)
            parts.append(self._shedding.part(spec, rows, ages, changes))
        return Process(tuple(parts), outcome, row, self._coefficients(spec, SHED))

    def _by_tag_ages(
        self, intervals: Intervals, taggings: Array | None
    ) -> Iterator[tuple[TagAges, Selection]]:
        """Yield each order of the tags' ages, with the intervals that have it."""
        one_clock = (0,) * len(self.study.types)
        if not self.age_of_tags_matters:
            yield TagAges(one_clock, fresh=True), slice(None)
        elif taggings is None:
            from_release = intervals.start == self.study.first[intervals.record]
            for fresh in (True, False):
                positions = np.flatnonzero(from_release == fresh)
                if len(positions):
                    yield TagAges(one_clock, fresh), positions
        else:
            from_tagging = taggings.max(axis=0) == intervals.start
            # A tag's clock is the number of tags that are older.
            clocks = (taggings[:, None] > taggings).sum(axis=1)
            group, examples = group_codes([*clocks, from_tagging], len(from_tagging))
            for number, example in enumerate(examples):
                ages = TagAges(tuple(clocks[:, example].tolist()), bool(from_tagging[example]))
                yield ages, np.flatnonzero(group == number)

    def _applied(self, intervals: Intervals, taggings: Array) -> Array:
        """Return when each tag was put on, on the clock of `rows`, as (places, intervals)."""
        if not self._tags_age:
            # At a constant rate, every interval is timed from 0.
            return np.zeros(taggings.shape)
        return self._time_between(self.study.first[intervals.record], taggings).astype(float)

    def _detection(self, spec: Specification, intervals: Intervals, always_seen: bool) -> Process:
        study = self.study
        after = self.states.sets[self.states.after]
        no_survey = study.no_survey[intervals.record, intervals.start + 1]
        selections: dict[bool, Selection] = {True: slice(None)}
        if no_survey.any():
            selections = {True: ~no_survey, False: no_survey}

        parts: list[ProcessPart] = []
        allowed = []
        row = np.empty(len(no_survey), dtype=np.intp)
        for surveyed, selection in selections.items():
            alike = intervals.take(selection)
            if not len(alike.record):
                continue
            known = self._known_at_end(alike, always_seen)
            row_in_part, example, rows = self.distinct_rows(DETECT, alike, known.packed())
            known = _Known(*(column[example] for column in known))
            row[selection] = row_in_part + sum(map(len, parts))
            allowed.append(known.allows(after))
            if surveyed:
                block = self._own_block(spec, DETECT, rows)
                parts.append(Detection((block,), known.seen, known.permanent))
            else:
                parts.append(NoSurvey((), known.seen))
        outcome = np.select(
            [after == DEAD, after == 0, count_tags(after) == 1],
            [CERTAIN, Detection.NO_TAG, Detection.ONE_TAG],
            Detection.SEVERAL_TAGS,
        )
        coefficients = self._coefficients(spec, DETECT)
        return Process(tuple(parts), outcome, row, coefficients, np.hstack(allowed))

    def _known_at_end(self, intervals: Intervals, always_seen: bool) -> _Known:
        study = self.study
        end = intervals.record, intervals.start + 1
        return _Known(
            seen=study.seen[end] | always_seen,
            alive=self._known_alive[end],
            on=self._known_on[end],
            off=study.off[end],
            permanent=study.permanent[intervals.record],
        )

    @cached_property
    def _known_alive(self) -> Array:
        """(records, occasions): whether the animal is seen then or later."""
        return from_now_on(self.study.seen)

    @cached_property
    def _known_on(self) -> Array:
        """(records, occasions): the tags that are seen then or later."""
        return from_now_on(self.study.on, self.study.new_tags)

    def _own_block(self, spec: Specification, process: str, rows: Rows) -> Block:
        """Return the block of survival or of detection."""
        self._check_scores(spec, process, rows)
        (plan,) = self.block_plans(process)
        return spec.block(plan, rows, scaled=False)

    def _check_scores(self, spec: Specification, process: str, rows: Rows) -> None:
        scores = len(self._coefficients(spec, process)) * len(self.states.after) * len(rows)
        check_size(scores, f"the derivatives of {process} over so many occasions")

    def _coefficients(self, spec: Specification, process: str) -> Array:
        positions: list[int] = []
        for name in self.formulas(process):
            positions += range(spec.slices[name].start, spec.slices[name].stop)
        return np.array(positions, dtype=int)


def _process_of(parameter: str) -> str:
    return parameter if parameter in (SURVIVE, DETECT) else SHED


class _Known(NamedTuple):
    """What is known on the occasion that ends each of some intervals.

    Whether the animal was `seen`, whether it is known to be `alive`, the tags known to be `on` and
    `off`, and whether it has a `permanent` mark.
    """

    seen: Array
    alive: Array
    on: Array
    off: Array
    permanent: Array

    def packed(self) -> Array:
        """Return it all as one number, since grouping by five columns is slow."""
        tags = (self.on * 8 + self.off).astype(int)
        return ((tags * 2 + self.seen) * 2 + self.alive) * 2 + self.permanent

    def allows(self, ends: Array) -> Array:
        """Say which transitions agree, as (transitions, intervals), by the set each `ends` in.

        What only a later sighting rules out is dropped at once. Over a long gap it would otherwise
        take all the probability, and leave the rest to underflow.
        """
        after = ends[:, None]
        tags_agree = (after & self.on == self.on) & (after & self.off == 0)
        can_be_recognised = (after != 0) | self.permanent
        as_living = tags_agree & (can_be_recognised | ~self.alive)
        as_dead = ~self.alive & ~self.seen
        return np.where(after == DEAD, as_dead, as_living)


def _check_intervals(intervals: int) -> None:
    if intervals > MAX_INTERVALS:
        raise RecordError(
            f"The distinct histories run over {intervals:,} intervals in all, and the limit is "
            f"{MAX_INTERVALS:,}. Pool the occasions into longer seasons, or round the covariates "
            "so that like animals can be merged."
        )
