"""The blocks that give the chance of each change in an animal's tags, which may differ in age."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, RowKind, members
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._histories.transitions import CERTAIN, DEAD, Shedding, States
from tagloss._retention.blocks import Block
from tagloss._tables.record_arrays import Rows


class TagAges(NamedTuple):
    """What intervals must share for their shedding to be worked out together.

    `clocks` rises with the time at which the tag in each place was put on. `fresh` says that the
    newest were put on at the start of the interval, so that loss at tagging counts.
    """

    clocks: tuple[int, ...]
    fresh: bool


class Change(NamedTuple):
    """The sets of tags on an animal at the start of an interval and at its end."""

    before: int
    after: int


class SheddingPlan:
    """Lays out shedding for the transitions between some states."""

    def __init__(self, parameters: Parameters, states: States) -> None:
        self._parameters = parameters
        self._states = states
        self._block_plans: dict[RowKind, BlockPlan] = {}

    def block_plan(self, kind: RowKind) -> BlockPlan:
        """Return the plan of one kind of block."""
        if kind not in self._block_plans:
            self._block_plans[kind] = BlockPlan(self._parameters, kind, reporting=False)
        return self._block_plans[kind]

    def changes(self, like_tags_differ: bool) -> tuple[Array, list[Change]]:
        """Return the outcome of shedding in each transition, and the change in each outcome."""
        states = self._states
        numbers: dict[object, int] = {}
        changes: list[Change] = []
        outcome = []
        for change in map(Change, states.sets[states.before], states.sets[states.after]):
            if change.before == 0 or change.after == DEAD:
                outcome.append(CERTAIN)
                continue
            key = change if like_tags_differ else tuple(map(states.tags, change))
            if key not in numbers:
                numbers[key] = len(changes)
                changes.append(change)
            outcome.append(numbers[key])
        return np.array(outcome), changes

    def part(
        self, spec: Specification, rows: Rows, ages: TagAges, changes: list[Change]
    ) -> Shedding:
        """Return the `changes` for rows whose tags have these `ages`, with unscaled blocks.

        ``rows.applied``, if it is given, has a row for each place on the animal.
        """
        carried = list(dict.fromkeys(change.before for change in changes))
        blocks = []
        names = []
        for tags in carried:
            block, name_by_place = self._block(spec, rows, ages, tags)
            blocks.append(block)
            names.append(name_by_place)
        outcomes = []
        for before, after in changes:
            number = carried.index(before)
            kept = tuple(name for place, name in names[number].items() if after >> place & 1)
            outcomes.append((number, kept))
        return Shedding(tuple(blocks), tuple(outcomes))

    def _block(
        self, spec: Specification, rows: Rows, ages: TagAges, tags: int
    ) -> tuple[Block, dict[int, str]]:
        """Return the block of one set of `tags`, and what it calls the tag in each place."""
        types = self._states.types
        places = [place for place in range(len(types)) if tags >> place & 1]
        # A block takes tags by type, and then by age.
        places.sort(key=lambda place: (types[place], ages.clocks[place]))
        own_clocks = [ages.clocks[place] for place in places]
        combination = self._states.tags(tags)
        kind = RowKind((combination,), fresh=ages.fresh and max(ages.clocks) in own_clocks)
        if rows.applied is not None:
            oldest_first = sorted(set(own_clocks))
            kind = kind._replace(clocks=tuple(map(oldest_first.index, own_clocks)))
            rows = replace(rows, applied=rows.applied[places])
        block = spec.block(self.block_plan(kind), rows, scaled=False)
        return block, dict(zip(places, members(combination, kind.clocks), strict=True))
