"""The likelihood of recaptures: for each, the log of its cell's weight over the total weight."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.effects import Effects
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.few_terms import few_weights
from tagloss._numerics.jet import IMPOSSIBLE, ZERO, Jet, StandIns
from tagloss._numerics.predictors import Variables
from tagloss._retention.blocks import Block
from tagloss._retention.outcomes import Past

# Rows evaluated at once, so that the intermediate arrays stay in the processor's cache.
_CACHED_ROWS = 8192
# A log chance this far below 0 costs a sum its last digits.
_VAST = 1e6
# The most numbers that a bootstrap may store, to add up its replicates' scores quickly.
_MOST_SCORES = 2_000_000
_Self = TypeVar("_Self", bound="CellLikelihood")
# Gives a block's linear predictors, and the past of its rows.
Inputs = Callable[[Block, Variables], tuple[list[Jet], Past | None]]


@dataclass(frozen=True)
class Placement:
    """Each record's `cell` and `row`, its `count`, and its animal if some have several records.

    Where the period of return is an outcome too, `cohort` has a code for each row. The cells of
    all the rows of a cohort are then one multinomial.
    """

    cell: Array
    row: Array
    count: Array
    animal: Array | None
    cohort: Array | None = None


class Piece(NamedTuple):
    """A part of a block, and its columns of the counts."""

    block: Block
    rows: slice


class CellLikelihood(Objective):
    """Blocks of distinct rows, with the animals seen in each cell of each row.

    `counts` is (cells, rows), with the rows block after block, and `trials` is its sum for each
    row. A block with fewer cells than the largest leaves the rest at 0. Resampling and planning
    change `counts` and nothing else. The terms are the records.
    """

    def __init__(self, blocks: Sequence[Block], placement: Placement, domain: Domain) -> None:
        self.placement = placement
        self.domain = domain
        self.weights = placement.count
        self.units = placement.animal
        self._set_blocks(blocks)
        self._set_counts(self.tally(placement.count))

    def _set_blocks(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.rows = sum(map(len, blocks))
        self.work = sum(len(block) * max(block.nodes, 1) for block in blocks)
        self._pieces = self._split(1)

    def _set_counts(self, counts: Array) -> None:
        self.counts = counts
        self.trials = counts.sum(axis=0)

    def _split(self, layers: int) -> list[Piece]:
        """Cut the blocks into pieces that fit the cache, if each row has so many `layers`."""
        pieces = []
        for block, rows in self.spans():
            values_a_row = max(block.nodes, 1) * layers
            step = max(4 * _CACHED_ROWS // max(values_a_row, 4), 16)
            for start in range(0, len(block), step):
                stop = min(start + step, len(block))
                part = block if len(block) <= step else block.take(slice(start, stop))
                pieces.append(Piece(part, slice(rows.start + start, rows.start + stop)))
        return pieces

    def spans(self) -> Iterator[Piece]:
        """Yield each block with its columns of `counts`."""
        start = 0
        for block in self.blocks:
            yield Piece(block, slice(start, start + len(block)))
            start += len(block)

    def block_of_row(self) -> Array:
        """Return the place of each row's block."""
        return np.repeat(np.arange(len(self.blocks)), [len(block) for block in self.blocks])

    def tally(self, count: Array) -> Array:
        """Return the counts if each record held `count` animals."""
        shape = (max(len(block.cells) for block in self.blocks), self.rows)
        places = self.placement.cell * self.rows + self.placement.row
        return np.bincount(places, count, math.prod(shape)).reshape(shape)

    def with_counts(self: _Self, counts: Array) -> _Self:
        """Return the likelihood of other counts on the same rows."""
        other = copy.copy(self)
        other._set_counts(counts)
        return other

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each record holds another number of animals."""
        return self.with_counts(self.tally(weights))

    def thinned(self, most: int) -> Objective:
        """Return the likelihood of about `most` evenly spread rows, from every block."""
        if self.rows <= most or self.placement.cohort is not None:
            return self
        stride = math.ceil(self.rows / most)
        blocks = []
        counts = []
        for block, rows in self.spans():
            picks = np.arange(0, len(block), stride)
            blocks.append(block.take(picks))
            counts.append(self.counts[:, rows.start + picks])
        other = self.with_counts(np.hstack(counts))
        other._set_blocks(blocks)
        return other

    def coarsened(self, points: Array) -> Objective:
        """Return the likelihood with the animals moved into the few rows that can stand for all."""
        # Rows that share a past or a cohort do not each add a term of their own.
        has_past = any(block.history is not None for block in self.blocks)
        if has_past or self.placement.cohort is not None:
            return self
        # Random effects are drawn anew at each point, so that the rows agree at any of them.
        rng = np.random.default_rng(0)
        logs = np.array([self.log_probabilities(point, rng) for point in points])
        with np.errstate(invalid="ignore"):
            changes = logs[1:] - logs[0]
        counts = np.zeros_like(self.counts)
        for cell, own in self._classes():
            counts[cell, own] = few_weights(changes[:, cell, own], self.counts[cell, own])

        blocks = []
        for block, rows in self.spans():
            occupied = np.flatnonzero(counts[:, rows].any(axis=0))
            if len(occupied):
                blocks.append(block.take(occupied))
        other = self.with_counts(counts[:, counts.any(axis=0)])
        other._set_blocks(blocks)
        return other

    def _classes(self) -> Iterator[tuple[int, Array]]:
        """Yield a cell, and the rows of one block and one group that have animals in it."""
        for block, rows in self.spans():
            groups = np.zeros(len(block), dtype=int) if block.group is None else block.group
            for places in places_by_code(groups):
                own = rows.start + places
                for cell, animals in enumerate(self.counts[:, own]):
                    if animals.any():
                        yield cell, own[animals > 0]

    def _summed(
        self, block: Block, rows: slice, values: list[Jet], past: Past | None = None
    ) -> Jet:
        """Return each row's part of the log-likelihood, from the block's linear predictors."""
        stand_ins = StandIns()
        counts = self.counts[:, rows]
        cells, total = block.log_weights(values, stand_ins, past)
        if np.min(total.value) < -_VAST:
            # The two sums below would cancel, and leave only their rounding.
            cells = [cell - total for cell in cells]
            total = ZERO
        terms = ZERO if total is ZERO else total * -self.trials[rows]
        seen = np.flatnonzero(counts.any(axis=1)).tolist()
        # Without animals, one cell times 0 still gives the result its shape.
        for cell in seen or [0]:
            terms += cells[cell] * counts[cell]
        return stand_ins.resolve(terms)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        result = Evaluation.zeros(point.shape, order)
        with np.errstate(all="ignore"):
            for block, rows in self._pieces:
                variables = Variables(order)
                values = block.evaluate(point, variables)
                variables.add_total(self._summed(block, rows, values), result)
        return result._replace(value=float(result.value))

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each row of `points`, which small blocks work out together."""
        room = sum(len(block) * _room_of_a_row(block) for block in self.blocks)
        step = int(2 * _CACHED_ROWS * len(self.blocks) // room)
        if min(step, len(points)) < 2:
            return super().evaluate_many(points, order)
        result = Evaluation.zeros(points.shape, order)
        with np.errstate(all="ignore"):
            for start in range(0, len(points), step):
                some = slice(start, start + step)
                for block, rows in self._pieces:
                    variables = Variables(order)
                    values = block.layered.evaluate(points[some].T[..., None], variables)
                    terms = self._summed(block.layered, rows, values)
                    variables.add_total(terms, result.take(some))
        return result

    def evaluate_expected(self, point: Array) -> Evaluation:
        """Return `evaluate` with the Hessian that is expected given each row's total."""
        expected = self.with_counts(self.chances(point) * self.candidates)
        return self.evaluate(point, 1)._replace(hessian=expected.evaluate(point).hessian)

    def _inputs(self, point: Array, order: int, rng: np.random.Generator | None) -> Inputs:
        """Return what gives a block its inputs. With `rng`, any random effects are drawn anew."""
        return lambda block, variables: (block.evaluate(point, variables), None)

    def _cells(
        self, point: Array, order: int, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[int, slice, Evaluation]]:
        """Yield a cell, some rows, and one animal's log probability there."""
        inputs = self._inputs(point, order, rng)
        for block, rows in self._pieces:
            variables = Variables(order)
            with np.errstate(all="ignore"):
                values, past = inputs(block, variables)
                logs = block.log_probabilities(values, past)
                found = [variables.by_row(log, len(point), order) for log in logs]
            for cell, evaluation in enumerate(found):
                yield cell, rows, evaluation

    def log_probabilities(self, point: Array, rng: np.random.Generator | None = None) -> Array:
        """Return each cell's log probability (or log density), shaped like `counts`."""
        result = np.full(self.counts.shape, -np.inf)
        for cell, rows, found in self._cells(point, 0, rng):
            result[cell, rows] = found.value
        return result

    def probabilities(self, point: Array, rng: np.random.Generator | None = None) -> Array:
        """Return each cell's probability, given a recapture at the row's time."""
        logs = self.log_probabilities(point, rng)
        weights = np.exp(logs - logs.max(axis=0))
        return weights / weights.sum(axis=0)

    @property
    def candidates(self) -> Array:
        """For each row, the animals that could have fallen in its cells."""
        cohort = self.placement.cohort
        return self.trials if cohort is None else np.bincount(cohort, self.trials)[cohort]

    def chances(self, point: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the chance that one of a row's `candidates` falls in each of its cells."""
        if self.placement.cohort is None:
            return self.probabilities(point, rng)
        return np.exp(self.log_probabilities(point, rng))

    def by_record(self, point: Array, order: int = 0) -> Evaluation:
        """Return the log probability of each record's outcome, for one animal."""
        cell = self.placement.cell
        row = self.placement.row
        result = Evaluation.zeros((len(row), len(point)), order)
        records_by_row = np.argsort(row, kind="stable")
        sorted_rows = row[records_by_row]
        for this_cell, rows, found in self._cells(point, order):
            first, last = np.searchsorted(sorted_rows, [rows.start, rows.stop])
            inside = records_by_row[first:last]
            inside = inside[cell[inside] == this_cell]
            for whole, part in zip(result, found, strict=True):
                whole[inside] = part[row[inside] - rows.start]
        return result

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return `by_record`."""
        return self.by_record(point, order)

    def possible_scores(self, point: Array) -> Iterator[Array]:
        """Yield the gradients of every cell that a row with animals could have."""
        has_animals = self.candidates > 0
        for _, rows, found in self._cells(point, 1, np.random.default_rng(0)):
            yield found.gradient[(found.value > IMPOSSIBLE) & has_animals[rows]]

    def certainties(self, point: Array) -> int:
        """Count the rows whose animals all had an outcome of probability 1."""
        logs_of_seen = self.log_probabilities(point)[self.counts > 0]
        return int((np.abs(logs_of_seen) < 1e-7).sum())

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws each row's outcomes, given what came before it."""
        return partial(self._redrawn, self.chances(point))

    def _redrawn(self, chances: Array, rng: np.random.Generator) -> Objective:
        if self.placement.cohort is None:
            return self.with_counts(draw_counts(chances, self.trials, rng))
        counts = np.zeros_like(self.counts)
        for rows in places_by_code(self.placement.cohort):
            own = chances[:, rows]
            drawn = rng.multinomial(int(self.trials[rows].sum()), own.ravel() / own.sum())
            counts[:, rows] = drawn.reshape(own.shape)
        return self.with_counts(counts)

    def effects(self, point: Array) -> Effects | None:
        """Return what the records say of each group's random effects; here there are none."""
        return None

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw the random effects given the records, as (groups, effects); here there are none."""
        return np.zeros((0, 0))

    def scorer(self, point: Array) -> Callable[[Any], Array] | None:
        """Return a function that adds up stored scores, unless they would take much memory."""
        if self.counts.size * len(point) > _MOST_SCORES:
            return None
        scores = np.zeros((*self.counts.shape, len(point)))
        for cell, rows, found in self._cells(point, 1):
            scores[cell, rows] = np.where(found.value[:, None] > IMPOSSIBLE, found.gradient, 0)
        return partial(_total_score, scores.reshape(self.counts.size, len(point)))


def _room_of_a_row(block: Block) -> float:
    """Return about how much memory a row's arrays take, beside those of a row without integrals."""
    # Only the moment at which a tag became alone needs many derivatives at each node.
    if any(release.alone for release in block.releases):
        return max(block.nodes / 2, 1)
    return max(block.nodes / 16, 1)


def _total_score(scores: Array, replicate: CellLikelihood) -> Array:
    return replicate.counts.ravel() @ scores


def places_by_code(codes: Array) -> list[Array]:
    """Return the places at which each of the codes 0, 1, 2, ... occurs."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def draw_counts(probabilities: Array, trials: Array, rng: np.random.Generator) -> Array:
    """Share each row's `trials` among its cells. The probabilities and counts are (cells, rows)."""
    if trials.max() == 1:
        running = np.cumsum(probabilities, axis=0)
        chosen = (running < rng.random(len(trials)) * running[-1]).sum(axis=0)
        return (chosen == np.arange(len(probabilities))[:, None]) * trials
    # Rounding leftovers go to the last cell, so put first the cells that a row may lack.
    reversed_counts = rng.multinomial(trials.astype(np.int64), probabilities[::-1].T).T
    return reversed_counts[::-1].astype(float)
