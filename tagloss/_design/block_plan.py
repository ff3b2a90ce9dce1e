"""The plan of a block: which linear predictors some like rows need, and which outcome uses each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._design.parameters import Definition, Key, Parameters
from tagloss._retention.blocks import Cell, Effect, Release, Tag
from tagloss._retention.outcomes import Outcomes
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import Combination, remainders
from tagloss._tables.record_arrays import Rows


class RowKind(NamedTuple):
    """What rows must share to be evaluated together, as one block.

    Attributes
    ----------
    combinations
        The tags with which the animals may have been released.
    permanent
        Whether an animal is recognised without its tags.
    fresh
        Whether the rows begin when the newest tag was put on, so that loss at tagging counts.
    returned
        Whether the animals came back.
    clocks
        After retagging, the rank of each tag by when it was put on.
    told
        Whether the record tells which of like tags of different ages stayed.
    exact
        Whether the time is that of the loss itself.
    company
        Whether to treat a single tag as it is while it has others beside it.
    """

    combinations: tuple[Combination, ...]
    permanent: bool = True
    fresh: bool = True
    returned: bool = True
    clocks: tuple[int, ...] = ()
    told: bool = True
    exact: bool = False
    company: bool = False


class PredictorPlan(NamedTuple):
    """One linear predictor: a parameter's definition, for a tag in one state and on one clock.

    `states` has the values of ``tag``, ``double`` and ``alone``, as far as the formula uses them.
    """

    parameter: str
    definition: Definition
    states: tuple[tuple[str, str | int], ...]
    clock: int

    def values(self, covariates: Mapping[str, Any]) -> dict[str, Any]:
        """Return the covariates together with the states."""
        states = {name: np.array([state]) for name, state in self.states}
        return {**covariates, **states}


def kinds_of(rows: Rows) -> Iterator[tuple[RowKind, Array]]:
    """Yield each kind of row, with the positions of its rows."""
    of_pool = [tuple(sorted(pool)) for pool in rows.pools]
    releases = sorted(set(of_pool))
    release = np.array([releases.index(each) for each in of_pool])[rows.pool]
    fresh = rows.youngest == 0
    returned = ~np.isnan(rows.time)
    # One whole number for what every study has, since that is much quicker than grouping columns.
    keys = 8 * release + 4 * rows.permanent + 2 * fresh + returned

    clocks = np.zeros((0, len(rows)), dtype=int)
    if rows.applied is not None:
        clocks = _rank_by_tagging(rows.applied)
    untold = None
    if rows.told is not None:
        untold = clocks.any(axis=0) & ~rows.told
    optional = (*clocks, untold, rows.exact, rows.earlier_losses)
    present = [column for column in optional if column is not None]
    if present:
        group, _ = group_codes(present, len(rows))
        keys = keys + 8 * len(releases) * group

    for key in np.flatnonzero(np.bincount(keys)):
        positions = np.flatnonzero(keys == key)
        row = positions[0]
        combinations = releases[release[row]]
        kind = RowKind(
            combinations,
            permanent=bool(rows.permanent[row]),
            fresh=bool(fresh[row]),
            returned=bool(returned[row]),
            clocks=tuple(clocks[: len(combinations[0]), row].tolist()),
            told=untold is None or not untold[row],
            exact=rows.exact is not None and bool(rows.exact[row]),
        )
        yield kind, positions


def _rank_by_tagging(applied: Array) -> Array:
    """Rank each row's tags, from 0, by when they were put on. Both arrays are (tags, rows)."""
    ordered = np.sort(applied, axis=0)
    later_than_the_last = np.diff(ordered, axis=0) > 0
    ranks = []
    for when in applied:
        ranks.append((later_than_the_last & (ordered[1:] <= when)).sum(axis=0))
    return np.array(ranks)


def members(tags: Combination, clocks: tuple[int, ...]) -> Combination:
    """Name an animal's tags so that like tags of different ages differ."""
    if not any(clocks):
        return tags
    return tuple(f"{tag} {clock}" for tag, clock in zip(tags, clocks, strict=True))


class BlockPlan:
    """All that a block of one kind of row needs, apart from the rows' own numbers.

    Prediction leaves out the `reporting` rates, or the model's `own` parameters such as mortality.

    Attributes
    ----------
    predictors
        The number of each linear predictor, in order of first use. The rest refer to these numbers.
    releases
        For each combination of tags at release: its tags' predictors, and its possible outcomes.
    own
        The predictor of each of the model's own parameters.
    effects
        The predictors that have a random intercept, each with that of its standard deviation.
    """

    def __init__(
        self, parameters: Parameters, kind: RowKind, *, reporting: bool = True, own: bool = True
    ) -> None:
        self._parameters = parameters
        self.kind = kind
        self.predictors: dict[PredictorPlan, int] = {}
        self.releases = tuple(self._release(tags, reporting) for tags in kind.combinations)
        self.own: dict[str, int] = {}
        if reporting and own:
            double = int(len(kind.combinations[0]) > 1)
            for name in parameters.own:
                self.own[name] = self.add_predictor((name, None), double=double)
        self.effects = self._random_effects()

    def applied(self, rows: Rows) -> Array | None:
        """Return when each clock's tags were put on, as (clocks, rows); None if all at time 0."""
        if rows.applied is None:
            return None
        clocks = self.kind.clocks
        a_tag_of_each = [clocks.index(clock) for clock in sorted(set(clocks))]
        return rows.applied[a_tag_of_each]

    def add_predictor(self, key: Key, clock: int = 0, **states: str | int) -> int:
        """Return the number of a parameter's predictor, adding it unless its like is there."""
        definition = self._parameters.definitions[key]
        variables = self._parameters.variables_of(definition)
        # What the formula does not use must not tell two predictors apart.
        used_states = tuple((name, state) for name, state in states.items() if name in variables)
        if self._parameters.clock not in variables:
            clock = 0
        predictor = PredictorPlan(key[0], definition, used_states, clock)
        return self.predictors.setdefault(predictor, len(self.predictors))

    def _random_effects(self) -> tuple[Effect, ...]:
        effects = []
        for predictor, number in list(self.predictors.items()):
            for dimension, (formula, sd) in enumerate(self._parameters.random.items()):
                if predictor.definition.formula == formula:
                    effects.append(Effect(number, self.add_predictor((sd, None)), dimension))
        return tuple(effects)

    def _release(self, tags: Combination, reporting: bool) -> Release:
        names = members(tags, self.kind.clocks)
        if len(tags) == 1:
            together = self._tags(tags, alone=not self.kind.company)
            alone = together
        else:
            together = self._tags(tags, alone=False)
            alone = self._tags(tags, alone=True)
        cells = self._cells(tags, names, reporting)
        dependence = self._parameters.dependence
        shared = {name: self.add_predictor((name, None)) for name in dependence.parameters}
        if alone == together:
            alone = {}
            if not shared:
                # Nothing is left by which these tags could depend on each other.
                dependence = Outcomes
        return Release(tags, names, together, alone, dependence, shared, cells)

    def _tags(self, tags: Combination, alone: bool) -> dict[str, Tag]:
        """Return each tag's curve and predictors, while it is `alone` or while it has company."""
        double = int(len(tags) > 1 or self.kind.company)
        clocks = self.kind.clocks or (0,) * len(tags)
        result = {}
        for member, tag, clock in zip(members(tags, clocks), tags, clocks, strict=True):
            curve = self._parameters.curves[tag]
            of_curve = []
            for name in curve.parameters:
                number = self.add_predictor(
                    (name, tag), clock, tag=tag, double=double, alone=int(alone)
                )
                of_curve.append((name, number))
            retain = None
            if ("retain", tag) in self._parameters.definitions:
                retain = self.add_predictor(("retain", tag), tag=tag, double=double)
            result[member] = Tag(curve, tuple(of_curve), retain, clock)
        return result

    def _cells(self, tags: Combination, names: Combination, reporting: bool) -> tuple[Cell, ...]:
        """List the outcomes that a record can tell apart, each with the ways to come about."""
        type_of = dict(zip(names, tags, strict=True))
        double = int(len(tags) > 1)
        cells: dict[Combination, Cell] = {}
        for left in remainders(names, with_none=self.kind.permanent):
            kept = tuple(type_of[name] for name in left)
            rates = self._parameters.reporting(kept) if reporting else []
            reports = tuple(self.add_predictor(key, double=double) for key in rates)
            recorded_as = left if self.kind.told else kept
            other_ways = cells[recorded_as].ways if recorded_as in cells else ()
            cells[recorded_as] = Cell(kept, (*other_ways, left), reports)
        return tuple(cells.values())
