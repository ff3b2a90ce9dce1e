"""For rows of one kind: the predictors that they need, and where each outcome finds them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._columns import group_codes
from tagloss._design.parameters import Key, Parameters, Source
from tagloss._labels import Combination, remainders
from tagloss._retention.blocks import Cell, Effect, Release, Tag
from tagloss._retention.outcomes import Outcomes


class Kind(NamedTuple):
    """What rows must share to be evaluated together.

    After retagging, `clocks` ranks each tag by when it was put on, and `fresh` is about the last.
    `company` asks for a single tag as it is while it has others beside it.
    """

    combinations: tuple[Combination, ...]
    permanent: bool = True
    fresh: bool = True
    returned: bool = True
    clocks: tuple[int, ...] = ()
    told: bool = True
    exact: bool = False
    company: bool = False


class Slot(NamedTuple):
    """A predictor: a source, and the supplied variables and the clock that its formula uses."""

    parameter: str
    source: Source
    states: tuple[tuple[str, str | int], ...]
    clock: int

    def values(self, covariates: Mapping[str, Any]) -> dict[str, Any]:
        """Return covariates together with the slot's states."""
        return {**covariates, **{name: np.array([state]) for name, state in self.states}}


def kinds_of(rows: Rows) -> Iterator[tuple[Kind, Array]]:
    """Yield each kind of row with the places of its rows."""
    sets = sorted({tuple(sorted(pool)) for pool in rows.pools})
    of_pool = np.array([sets.index(tuple(sorted(pool))) for pool in rows.pools])
    codes = 8 * of_pool[rows.pool] + 4 * rows.permanent + 2 * (rows.youngest == 0)
    codes += ~np.isnan(rows.time)
    clocks = _clocks(rows.applied) if rows.applied is not None else np.zeros((0, len(rows)), int)
    untold = clocks.any(axis=0) & ~rows.told if rows.told is not None else None
    rarer = [x for x in (*clocks, untold, rows.exact, rows.earlier_losses) if x is not None]
    keys = codes + 8 * len(sets) * group_codes(rarer, len(rows))[0] if rarer else codes
    for key in sorted(pd.unique(keys)):
        places = np.flatnonzero(keys == key)
        row, code = places[0], codes[places[0]]
        kind = Kind(
            sets[code // 8],
            permanent=bool(code & 4),
            fresh=bool(code & 2),
            returned=bool(code & 1),
            clocks=tuple(clocks[: len(sets[code // 8][0]), row].tolist()),
            told=untold is None or not untold[row],
            exact=rows.exact is not None and bool(rows.exact[row]),
        )
        yield kind, places


def _clocks(applied: Array) -> Array:
    """Rank each row's tags by when they were put on."""
    ordered = np.sort(applied, axis=0)
    new = np.diff(ordered, axis=0) > 0
    return np.array([(new & (ordered[1:] <= when)).sum(axis=0) for when in applied])


def members(tags: Combination, clocks: tuple[int, ...]) -> Combination:
    """Name tags so that like tags of different ages differ."""
    if not any(clocks):
        return tags
    return tuple(f"{tag} {clock}" for tag, clock in zip(tags, clocks, strict=True))


class Layout:
    """The releases of one kind of row, with `slots` numbered in order of first use.

    Prediction leaves out the `reporting` rates, or the model's `own` parameters.
    """

    def __init__(
        self, parameters: Parameters, kind: Kind, *, reporting: bool = True, own: bool = True
    ) -> None:
        self._parameters, self.kind = parameters, kind
        self.slots: dict[Slot, int] = {}
        self.releases = tuple(self._release(tags, reporting) for tags in kind.combinations)
        double = int(len(kind.combinations[0]) > 1)
        names = parameters.own if reporting and own else ()
        self.own = {name: self._place((name, None), double=double) for name in names}
        self.effects = tuple(
            Effect(place, self._place((sd, None)), dimension)
            for slot, place in list(self.slots.items())
            for dimension, (formula, sd) in enumerate(parameters.random.items())
            if slot.source.formula == formula
        )

    def applied(self, rows: Rows) -> Array | None:
        """Return when the tags of each clock were put on, if that was not always at time 0."""
        if rows.applied is None:
            return None
        return rows.applied[[self.kind.clocks.index(x) for x in sorted(set(self.kind.clocks))]]

    def _place(self, key: Key, clock: int = 0, **states: str | int) -> int:
        source = self._parameters.sources[key]
        used = self._parameters.formulas[source.formula].variables if source.formula else []
        states = {name: state for name, state in states.items() if name in used}
        slot = Slot(key[0], source, tuple(states.items()), clock * (self._parameters.clock in used))
        return self.slots.setdefault(slot, len(self.slots))

    def _tags(self, tags: Combination, alone: bool) -> dict[str, Tag]:
        result, double = {}, int(len(tags) > 1 or self.kind.company)
        clocks = self.kind.clocks or (0,) * len(tags)
        for member, tag, clock in zip(members(tags, clocks), tags, clocks, strict=True):
            curve = self._parameters.curves[tag]
            places = tuple(
                (name, self._place((name, tag), clock, tag=tag, double=double, alone=int(alone)))
                for name in curve.parameters
            )
            retained = ("retain", tag) in self._parameters.sources
            retain = self._place(("retain", tag), tag=tag, double=double) if retained else None
            result[member] = Tag(curve, places, retain, clock)
        return result

    def _release(self, tags: Combination, reporting: bool) -> Release:
        together = self._tags(tags, len(tags) == 1 and not self.kind.company)
        alone = self._tags(tags, True) if len(tags) > 1 else together
        names, double = members(tags, self.kind.clocks), int(len(tags) > 1)
        types = dict(zip(names, tags, strict=True))
        cells: dict[Combination, Cell] = {}
        for left in remainders(names, with_none=self.kind.permanent):
            kept = tuple(types[name] for name in left)
            keys = self._parameters.reporting(kept) if reporting else ()
            places = tuple(self._place(key, double=double) for key in keys)
            seen = left if self.kind.told else kept
            cells[seen] = Cell(kept, (*(cells[seen].ways if seen in cells else ()), left), places)
        dependence = self._parameters.dependence
        shared = {name: self._place((name, None)) for name in dependence.parameters}
        if alone == together:
            alone, dependence = {}, dependence if shared else Outcomes
        return Release(tags, names, together, alone, dependence, shared, tuple(cells.values()))
