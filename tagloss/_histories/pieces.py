"""Capture histories cut into pieces, with the distinct rows behind each factor of a step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._columns import group_codes
from tagloss._design.layout import Kind, Layout
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._histories.forward import Piece
from tagloss._histories.steps import (
    CERTAIN,
    DEAD,
    Detection,
    Factor,
    Part,
    Shedding,
    States,
    Survival,
)
from tagloss._labels import fullest_first
from tagloss._retention.named_curves import Exponential
from tagloss.records._encounters import Encounters, count_tags, from_now_on

# The variables that the model supplies, beside those about tags.
SUPPLIED = ("occasion", "cohort", "age")
SURVIVE, DETECT, SHED = "survive", "detect", "shed"
# A piece has about so many steps, to stay in the processor's cache, but never few histories.
_STEPS, _FEWEST_ROWS = 12_000, 400


class Steps(NamedTuple):
    """Intervals of some records, each given by the occasion at its start."""

    record: Array
    start: Array

    def take(self, picks: Any) -> Steps:
        """Select steps."""
        return Steps(self.record[picks], self.start[picks])


class _OwnLayout(Layout):
    """The predictors of ``survive`` or ``detect``, without and then with a lone tag."""

    def __init__(self, parameters: Parameters, name: str) -> None:
        super().__init__(parameters, Kind(((),)), reporting=False)
        for alone in (0, 1):
            self.add_predictor((name, None), alone=alone)


class Plan:
    """What the factors `SURVIVE`, `DETECT` and `SHED` need to know of some histories."""

    def __init__(self, parameters: Parameters, study: Encounters) -> None:
        self.parameters, self.study = parameters, study
        self.states = States.after(study.types, np.unique(study.released[study.steps > 0]))
        sets = self.states.sets[self.states.sets > 0]
        self._carried = fullest_first(map(self.states.tags, sets))
        self.factors = [SURVIVE, DETECT, *[SHED] * bool(self._carried)]
        self._moments = np.array(study.moments)
        self._ageing = not all(isinstance(x, Exponential) for x in parameters.curves.values())
        self._at_tagging = self._ageing or any(name == "retain" for name, _ in parameters.sources)

    def formulas(self, factor: str) -> list[str]:
        """List the formulas behind a factor."""
        own = (SURVIVE, DETECT)
        return [x for x in self.parameters.formulas if factor == (x if x in own else SHED)]

    def variables(self, factor: str) -> list[str]:
        """List the columns and the `SUPPLIED` variables behind a factor."""
        parameters, study = self.parameters, self.study
        names = [x for name in self.formulas(factor) for x in parameters.formulas[name].variables]
        for (name, tag), source in parameters.sources.items():
            names += [str(source.held)] * (
                isinstance(source.held, str) and factor == (SHED if tag else name)
            )
        known = {*SUPPLIED, *study.covariates, *study.by_occasion}
        return [name for name in dict.fromkeys(names) if name in known]

    def changes(self, name: str) -> bool:
        """Say whether a variable changes along a history."""
        return name in ("occasion", "age") or name in self.study.by_occasion

    def values(self, factor: str, steps: Steps, names: Sequence[str]) -> dict[str, Any]:
        """Return variables for some steps: at their end for detection, and else at their start."""
        study, occasion = self.study, steps.start + (factor == DETECT)

        def value(name: str) -> Any:
            if name == "occasion":
                return occasion + 1
            if name == "cohort":
                return study.first[steps.record] + 1
            if name == "age":
                return self._ages[study.first[steps.record], occasion]
            if name in study.by_occasion:
                return study.by_occasion[name][occasion]
            return study.covariates[name][steps.record]

        return {name: value(name) for name in names}

    @cached_property
    def _ages(self) -> Array:
        """The time from each occasion to each other, in which like ages are equal to the bit."""
        ages = self._moments - self._moments[:, None]
        ages = np.round(ages, 10 - int(np.log10(ages.max())))
        return ages.astype(np.int64) if (ages % 1 == 0).all() else ages

    def rows(self, factor: str, steps: Steps) -> Rows:
        """Return what a factor depends on in some steps. Only a curve needs the age of the tags."""
        size, first = len(steps.record), self.study.first[steps.record]
        entry, time = np.zeros(size), np.ones(size)
        if factor != DETECT:
            since = first if factor == SHED and self._ageing else steps.start
            entry, time = (1.0 * self._ages[since, steps.start + k] for k in (0, 1))
        values = self.values(factor, steps, self.variables(factor))
        return Rows(values, time, entry, np.ones(size, bool), np.zeros(size, int), [{(): 1.0}])

    def layouts(self, factor: str, fresh: bool) -> list[Layout]:
        """Return a factor's layouts, for the step from tagging or for a later one."""
        return self._layouts[factor, fresh or not self._at_tagging or factor != SHED]

    @cached_property
    def _layouts(self) -> dict[tuple[str, bool], list[Layout]]:
        found: dict[tuple[str, bool], list[Layout]] = {
            (name, True): [_OwnLayout(self.parameters, name)] for name in (SURVIVE, DETECT)
        }
        for fresh in (True, False):
            kinds = [Kind((tags,), fresh=fresh) for tags in self._carried]
            found[SHED, fresh] = [Layout(self.parameters, x, reporting=False) for x in kinds]
        return found

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        """Each record's distinct row, and a record for each row. The longest come first."""
        study = self.study
        row, first = group_codes([*study.signatures(), *study.covariates.values()], len(study))
        order = np.argsort(-study.steps[first], kind="stable")
        return np.argsort(order)[row], first[order]

    @property
    def row(self) -> Array:
        """Each record's place among the distinct histories."""
        return self._merged[0]

    def cuts(self) -> Iterator[tuple[slice, Array, Steps]]:
        """Yield each piece's distinct histories, its `Piece.followed`, and its steps."""
        records, start = self._merged[1], 0
        lengths = self.study.steps[records]
        followed = int((lengths > 0).sum())
        while start < followed:
            rows = slice(start, min(start + max(_STEPS // lengths[start], _FEWEST_ROWS), followed))
            since, place = np.nonzero(lengths[rows] > np.arange(lengths[start])[:, None])
            record = records[rows][place]
            yield rows, np.bincount(since), Steps(record, self.study.first[record] + since)
            start = rows.stop

    def distinct(self, factor: str, steps: Steps, *more: Array) -> tuple[Array, Array, Rows]:
        """Return each step's row for a factor, a step for each row, and those rows."""
        rows = self.rows(factor, steps)
        row, first = group_codes([*more, *rows.columns()], len(rows))
        return row, first, rows.take(first)

    def pieces(self, spec: Specification, *, seen: bool = False) -> Iterator[Piece]:
        """Yield the pieces, unscaled. With `seen`, each step ends in a sighting of unread tags."""
        places = {bits: k for k, bits in enumerate(self.states.sets.tolist())}
        place = np.array([places.get(bits, 0) for bits in range(8)])
        for rows, followed, steps in self.cuts():
            factors = [self._survival(spec, steps), self._detection(spec, steps, seen)]
            if SHED in self.factors:
                factors.append(self._shedding(spec, steps, followed[0]))
            first = place[self.study.released[steps.record[: followed[0]]]]
            yield Piece(rows, first, followed, tuple(factors))

    def _blocks(self, spec: Specification, factor: str, rows: Rows, fresh: bool = True) -> Any:
        return tuple(spec.block(x, rows, scaled=False) for x in self.layouts(factor, fresh))

    def _columns(self, spec: Specification, factor: str) -> Array:
        spans = [spec.slices[name] for name in self.formulas(factor)]
        return np.array([k for span in spans for k in range(span.start, span.stop)], dtype=int)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The set of tags before and after each move."""
        return self.states.sets[self.states.source], self.states.sets[self.states.target]

    def _survival(self, spec: Specification, steps: Steps) -> Factor:
        (row, _, rows), (before, after) = self.distinct(SURVIVE, steps), self._ends
        outcome = np.where(before == DEAD, CERTAIN, after == DEAD)
        part = Survival(self._blocks(spec, SURVIVE, rows))
        return Factor((part,), outcome, row, self._columns(spec, SURVIVE))

    def _shedding(self, spec: Specification, steps: Steps, fresh: int) -> Factor:
        tags, known, outcome = self.states.tags, {}, []  # type: ignore[var-annotated]
        for before, after in zip(*self._ends, strict=True):
            idle = before <= 0 or after == DEAD
            change = None if idle else (self._carried.index(tags(before)), tags(after))
            outcome.append(CERTAIN if idle else known.setdefault(change, len(known)))
        size = len(steps.record)
        split = fresh if self._at_tagging else size
        parts: list[Part] = []
        row = np.empty(size, dtype=np.intp)
        for span in (slice(0, split), slice(split, size))[: 1 + (split < size)]:
            own, _, rows = self.distinct(SHED, steps.take(span))
            row[span] = own + sum(map(len, parts))
            parts.append(Shedding(self._blocks(spec, SHED, rows, not span.start), tuple(known)))
        return Factor(tuple(parts), np.array(outcome), row, self._columns(spec, SHED))

    @cached_property
    def _foresight(self) -> tuple[Array, Array]:
        """For each occasion: whether the animal is seen then or later, and with which tags."""
        return from_now_on(self.study.seen), from_now_on(self.study.on)

    def _detection(self, spec: Specification, steps: Steps, always: bool) -> Factor:
        study, after, end = self.study, self._ends[1][:, None], (steps.record, steps.start + 1)
        seen, off, permanent = study.seen[end] | always, study.off[end], study.permanent[end[0]]
        # States that a later sighting rules out are dropped at once. Over a long gap they would
        # otherwise take all the probability, and leave the others to underflow.
        alive, on = (each[end] for each in self._foresight)
        key = (((on * 8 + off).astype(int) * 2 + seen) * 2 + alive) * 2 + permanent
        row, first, rows = self.distinct(DETECT, steps, key)
        seen, off, permanent, alive, on = (x[first] for x in (seen, off, permanent, alive, on))
        agrees = (after & on == on) & (after & off == 0) & ((after != 0) | permanent | ~alive)
        allowed = np.where(after == DEAD, ~alive & ~seen, agrees)
        outcome = np.array([2, 1, 0, 0])[count_tags(after[:, 0])]
        part = Detection(self._blocks(spec, DETECT, rows), seen, permanent)
        outcome[after[:, 0] == DEAD] = CERTAIN
        return Factor((part,), outcome, row, self._columns(spec, DETECT), allowed)
