"""New capture histories for the same releases, and what to expect of the next occasion."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array, check_size
from tagloss._design.specification import Specification
from tagloss._histories.pieces import Plan
from tagloss._histories.steps import Chances
from tagloss.records._encounters import Encounters


def at_release(study: Encounters) -> Encounters:
    """Return the histories with nothing after their release."""
    first = np.arange(len(study.moments)) == study.first[:, None]
    removed = study.removed & (study.steps == 0)
    return replace(study, seen=first, on=study.on * first, off=study.off * first, removed=removed)


class Step(NamedTuple):
    """One step of some animals: the occasion that ends it, and chances by move and by state."""

    animals: Array
    occasion: Array
    moves: Array
    detect: Array


class Population:
    """The releases of a study, each followed to the last occasion."""

    def __init__(self, spec: Specification, study: Encounters) -> None:
        self._study, self._releases = study, at_release(study)
        plan = Plan(spec.parameters, self._releases)
        self.states, self._row = plan.states, plan.row
        self._pieces = [piece.with_blocks(spec.scale) for piece in plan.pieces(spec, seen=True)]
        self._record = np.full(study.position.max() + 1, -1)
        self._record[study.position] = np.arange(len(study))

    def walk(self, point: Array, animals: Encounters) -> Iterator[Step]:
        """Yield the steps of some of the study's animals, each animal's in order."""
        row = self._row[self._record[animals.position]]
        order = np.argsort(row, kind="stable")
        row, stays = row[order], self.states.source == self.states.target
        for piece in self._pieces:
            with np.errstate(all="ignore"):
                moves, detect, *shed = (Chances(x, point, 0).of_moves() for x in piece.factors)
            moves, detect = moves * shed[0] if shed else moves, detect[stays]
            for since, (size, span) in enumerate(piece.spans, 1):
                some = slice(*np.searchsorted(row, [piece.rows.start, piece.rows.start + size]))
                steps, own = span.start + row[some] - piece.rows.start, order[some]
                yield Step(own, animals.first[own] + since, moves[:, steps], detect[:, steps])

    def draw(self, point: Array, rng: np.random.Generator) -> Encounters:
        """Draw a history for each animal. Tags go unread, and animals are removed, as they were."""
        study, states = self._study, self.states
        check_size(study.count.sum() * len(study.moments), "a simulated history for each animal")
        animals = self._releases.take(np.repeat(np.arange(len(study)), study.count.astype(int)))
        seen, on, off, removed = (
            x.copy() for x in (animals.seen, animals.on, animals.off, animals.removed)
        )
        state = (states.sets == animals.released[:, None]).argmax(axis=1)
        unread, removal = self._habits()
        for own, occasion, moves, detect in self.walk(point, animals):
            running = np.cumsum(moves * states.leaving[state[own]].T, axis=0)
            move = (running <= rng.random(len(own)) * running[-1]).sum(axis=0)
            state[own] = states.target[move]
            found = (rng.random(len(own)) < detect[state[own], np.arange(len(own))]) & ~removed[own]
            own, occasion = own[found], occasion[found]
            tags, read = states.sets[state[own]], ~rng.choice(8, len(own), p=unread) & study.every
            seen[own, occasion], on[own, occasion], off[own, occasion] = (
                True,
                tags & read,
                ~tags & read,
            )
            removed[own] = rng.random(len(own)) < removal[occasion]
        return replace(
            animals, seen=seen, on=on, off=off, removed=removed, count=np.ones(len(seen))
        )

    def _habits(self) -> tuple[Array, Array]:
        """Return the shares of resightings with each set unread, and removed on each occasion."""
        study = self._study
        record, occasion = np.nonzero(study.seen & ~self._releases.seen)
        count, size = study.count[record], len(study.moments)
        unread = np.bincount(study.every & ~(study.on | study.off)[record, occasion], count, 8)
        unread[0] += not len(record)
        taken = study.removed[record] & (occasion == study.last[record])
        totals = np.maximum(np.bincount(occasion, count, size), 1)
        return unread / unread.sum(), np.bincount(occasion, count * taken, size) / totals


def scatter(study: Encounters, read: int, rng: np.random.Generator) -> Encounters:
    """Return histories that the same releases could have had, with rare ones as likely as any.

    Only the tags in `read` are ever read.
    """
    size, occasions = len(study), np.arange(len(study.moments))

    def some_occasion(steps: Array) -> Array:
        return (study.first + rng.integers(steps + 1))[:, None]

    first, last = occasions == study.first[:, None], some_occasion(study.steps)
    tags = np.zeros(study.on.shape, np.uint8)
    for bit in 2 ** np.arange(len(study.types), dtype=np.uint8):
        tags |= bit * (occasions <= some_occasion(2 * study.steps))
    tags &= study.released.astype(np.uint8)[:, None]
    seen = (occasions == last) | ((occasions < last) & (rng.random((size, len(occasions))) < 0.5))
    seen &= (occasions > study.first[:, None]) & ((tags > 0) | study.permanent[:, None])
    shown = seen * np.uint8(read) | first * np.uint8(study.every)
    return replace(study, seen=seen | first, on=tags & shown, off=~tags & shown)
