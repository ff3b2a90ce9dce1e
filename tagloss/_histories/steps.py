"""What can happen to an animal between two occasions: it lives, it sheds tags, and it is seen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._labels import Combination
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import HUGE, IMPOSSIBLE, Jet
from tagloss._numerics.predictors import Variables
from tagloss._retention.blocks import Block

DEAD = -1
# The outcome of a move on which a factor has no bearing.
CERTAIN = -1


@dataclass(frozen=True)
class States:
    """The sets of tags that an animal can carry, each a bit for each of `types`, and then `DEAD`.

    A move leads from the state `source` to the state `target`, both given as places in `sets`.
    Death is one move, whatever the tags: the last, from any living state.
    """

    types: tuple[str, ...]
    sets: Array
    source: Array
    target: Array

    @classmethod
    def after(cls, types: tuple[str, ...], released: Array) -> States:
        """List what can become of animals that were released with some sets of tags."""
        bits = np.array(
            [x for x in reversed(range(2 ** len(types))) if (released & x == x).any()], int
        )
        source, target = np.nonzero(bits[:, None] & bits == bits)
        dead = len(bits)
        return cls(types, np.append(bits, DEAD), np.r_[source, dead, 0], np.r_[target, dead, dead])

    def tags(self, bits: int) -> Combination:
        """Return the combination behind a set of tags."""
        return tuple(sorted(tag for k, tag in enumerate(self.types) if bits >> k & 1))

    @cached_property
    def leaving(self) -> Array:
        """A matrix that sums the moves out of each state."""
        matrix = np.eye(len(self.sets))[:, self.source]
        matrix[:-1, -1] = 1
        return matrix

    @cached_property
    def entering(self) -> Array:
        """A matrix that sums the moves into each state."""
        return np.eye(len(self.sets))[:, self.target]


@dataclass(frozen=True)
class Part(ABC):
    """Blocks over the same distinct rows, which give the log chance of each of some outcomes."""

    blocks: tuple[Block, ...]

    def __len__(self) -> int:
        return len(self.blocks[0])

    @abstractmethod
    def logs(self, point: Array, variables: Variables) -> list[Jet]:
        """Return the log chance of each outcome."""


class Survival(Part):
    """Living (outcome 0) or dying (1) over each row's time. ``survive`` is for one unit of it."""

    def logs(self, point: Array, variables: Variables) -> list[Jet]:
        """Return the log chance of each outcome."""
        (block,) = self.blocks
        lives = jet.log_expit(block.evaluate(point, variables)[0]) * block.time
        return [lives, jet.log1mexp(lives)]


@dataclass(frozen=True)
class Shedding(Part):
    """Each of `changes` is a block, whose tags an animal began with, and the tags that it kept."""

    changes: tuple[tuple[int, Combination], ...]

    def logs(self, point: Array, variables: Variables) -> list[Jet]:
        """Return the log chance of each change."""
        found = [block.outcomes(block.evaluate(point, variables))[0] for block in self.blocks]
        # A history says which of like tags stayed.
        return [
            found[k].log_probability(kept) + -np.log(found[k].ways(kept))
            for k, kept in self.changes
        ]


@dataclass(frozen=True)
class Detection(Part):
    """Being `seen`, or else missed, with several tags (outcome 0), one (1) or none (2)."""

    seen: Array
    permanent: Array

    def logs(self, point: Array, variables: Variables) -> list[Jet]:
        """Return the log chance of each outcome."""
        side = np.where(self.seen, 1.0, -1.0)
        logs = [jet.log_expit(x * side) for x in self.blocks[0].evaluate(point, variables)]
        unknown = -HUGE * (self.seen & ~self.permanent)
        return [logs[0], logs[-1], logs[0] * self.permanent + unknown]


@dataclass(frozen=True)
class Factor:
    """One factor of each move's chance, worked out for the distinct rows of its `parts`.

    Each move has an `outcome`, and each step of each animal a `row`. The factor depends on the
    coefficients in `columns`. It is 0 wherever `allowed`, of moves by rows, is false.
    """

    parts: tuple[Part, ...]
    outcome: Array
    row: Array
    columns: Array
    allowed: Array | None = None

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the parts."""
        return [block for part in self.parts for block in part.blocks]

    def with_blocks(self, change: Callable[[Block], Block]) -> Factor:
        """Return the factor with a function applied to each block."""
        parts = (replace(x, blocks=tuple(map(change, x.blocks))) for x in self.parts)
        return replace(self, parts=tuple(parts))

    @cached_property
    def collect(self) -> Array:
        """A matrix that sums the moves with each outcome."""
        return 1.0 * (self.outcome == np.arange(self.outcome.max() + 1)[:, None])


class Chances:
    """A factor at one point, with derivatives up to `order`."""

    def __init__(self, factor: Factor, point: Array, order: int) -> None:
        self._factor, self._size, self._variables = factor, len(point), Variables(order)
        self._logs: list[tuple[slice, list[Jet]]] = []
        self._rows = 0
        for part in factor.parts:
            span = slice(self._rows, self._rows + len(part))
            self._logs.append((span, part.logs(point, self._variables)))
            self._rows = span.stop

    def of_moves(self) -> Array:
        """Return the chance of each move in each step."""
        factor = self._factor
        logs = np.zeros((len(factor.collect) + 1, self._rows))
        for span, jets in self._logs:
            for outcome, each in enumerate(jets[: len(factor.collect)]):
                logs[outcome, span] = each.value
        table = (np.exp(logs) * (logs > IMPOSSIBLE))[factor.outcome]
        if factor.allowed is not None:
            table *= factor.allowed
        return table.take(factor.row, axis=1)

    def scores(self) -> Array:
        """Return the gradient of each log chance, as the factor's columns by moves by rows."""
        factor = self._factor
        table = np.zeros((len(factor.columns), len(factor.collect) + 1, self._rows))
        for span, jets in self._logs:
            for outcome, each in enumerate(jets[: len(factor.collect)]):
                spread = each + np.zeros(span.stop - span.start)
                found = self._variables.by_row(spread, self._size, 1).gradient
                table[:, outcome, span] = found.T[factor.columns]
        return table.take(factor.outcome, axis=1)

    def add_derivatives(self, moves: Array, into: Evaluation) -> None:
        """Add the derivatives of the log chances, for so many animals making each of `moves`."""
        factor = self._factor
        counts = [np.bincount(factor.row, x, self._rows) for x in factor.collect @ moves]
        for span, jets in self._logs:
            total = jet.total(x * count[span] for x, count in zip(jets, counts, strict=False))
            self._variables.add_total(total, into)
