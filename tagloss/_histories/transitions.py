"""What can happen to an animal between two occasions: it lives, it sheds tags, and it is seen.

An animal's hidden state is the set of tags on it, or dead. Over an interval it makes a transition
from one state to another, or to the same one. The chance of that transition, together with what was
seen on the occasion that ends the interval, is the product of three processes: survival, shedding
and detection. Any new tags are then put on, which moves the animal to another state for certain.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import HUGE, IMPOSSIBLE, Jet
from tagloss._numerics.predictors import Variables
from tagloss._retention.blocks import Block
from tagloss._tables.labels import Combination

DEAD = -1
# The outcome of a process that has no bearing on a transition, as shedding has none on a death.
CERTAIN = -1


@dataclass(frozen=True)
class States:
    """The states that an animal can be in, and the transitions between them.

    Attributes
    ----------
    types
        The type of each tag.
    sets : (states,)
        The tags on a living animal, with a bit for each tag. The last state is `DEAD`.
    before, after : (transitions,)
        The states that each transition leaves and enters, as positions in `sets`. The last two
        transitions are staying dead, and dying. Dying is one transition from any living state,
        since its chance does not depend on the tags.
    """

    types: tuple[str, ...]
    sets: Array
    before: Array
    after: Array

    @classmethod
    def reachable(cls, types: tuple[str, ...], given: Array) -> States:
        """List what can become of animals that were given some sets of tags."""
        every_set = reversed(range(2 ** len(types)))
        living = np.array([tags for tags in every_set if (given & tags == tags).any()], int)
        # Between occasions tags are only lost, so a set leads to its subsets.
        before, after = np.nonzero(living[:, None] & living == living)
        dead = len(living)
        return cls(
            types,
            sets=np.append(living, DEAD),
            before=np.append(before, [dead, 0]),
            after=np.append(after, [dead, dead]),
        )

    def tags(self, bits: int) -> Combination:
        """Return the types of the tags in a set."""
        return tuple(sorted(tag for bit, tag in enumerate(self.types) if bits >> bit & 1))

    def position_of(self, sets: Array) -> Array:
        """Return the state of animals that carry some sets of tags."""
        return (self.sets == sets[:, None]).argmax(axis=1)

    def exchanges(self, new_tags: Array) -> Array:
        """Return the state with which each changes places at a retagging, as (states, animals).

        `new_tags` is (animals,). A new tag goes where a tag is known to be gone, so a state that
        has one there has no chance. Putting tags on is therefore an exchange of states, which is
        its own inverse and serves the backward pass too.
        """
        unchanged = np.arange(len(self.sets))[:, None]
        partner = self.sets[:, None] ^ new_tags
        is_partner = self.sets[:, None, None] == partner
        return np.where(is_partner.any(axis=0), is_partner.argmax(axis=0), unchanged)

    @cached_property
    def leaving(self) -> Array:
        """(states, transitions): 1 where a transition leaves a state."""
        matrix = np.eye(len(self.sets))[:, self.before]
        # Every living state can be left by dying.
        matrix[:-1, -1] = 1
        return matrix

    @cached_property
    def entering(self) -> Array:
        """(states, transitions): 1 where a transition enters a state."""
        return np.eye(len(self.sets))[:, self.after]


@dataclass(frozen=True)
class ProcessPart(ABC):
    """The outcomes of a process, for the rows that its `blocks` share."""

    blocks: tuple[Block, ...]

    def __len__(self) -> int:
        return len(self.blocks[0])

    @abstractmethod
    def log_chances(self, point: Array, variables: Variables) -> list[Jet]:
        """Return a jet for each outcome, with its log chance in each row."""


class Survival(ProcessPart):
    """Living or dying over each row's time. ``survive`` is the chance for one unit of it."""

    LIVES = 0
    DIES = 1

    def log_chances(self, point: Array, variables: Variables) -> list[Jet]:
        """Return a jet for each outcome, with its log chance in each row."""
        (block,) = self.blocks
        (logit,) = block.evaluate(point, variables)
        lives = jet.log_expit(logit) * block.time
        return [lives, jet.log1mexp(lives)]


@dataclass(frozen=True)
class Shedding(ProcessPart):
    """Keeping some tags. There is a block for each set that an animal can carry.

    Each of `changes` is an outcome: the block of the tags at the start, and those of its members
    that are left at the end.
    """

    changes: tuple[tuple[int, Combination], ...]

    def log_chances(self, point: Array, variables: Variables) -> list[Jet]:
        """Return a jet for each outcome, with its log chance in each row."""
        fates = [block.outcomes(block.evaluate(point, variables))[0] for block in self.blocks]
        logs = []
        for block, kept in self.changes:
            # A history says which of like tags stayed, so it is just one of the ways.
            one_way = -np.log(fates[block].ways(kept))
            logs.append(fates[block].log_probability(kept) + one_way)
        return logs


@dataclass(frozen=True)
class Detection(ProcessPart):
    """Being seen in the rows where `seen` is true, and missed in the others.

    The outcomes are the chance of that for an animal with several tags, with one, and with none.
    One with none is always missed, unless it has a `permanent` mark.
    """

    seen: Array
    permanent: Array

    SEVERAL_TAGS = 0
    ONE_TAG = 1
    NO_TAG = 2

    def log_chances(self, point: Array, variables: Variables) -> list[Jet]:
        """Return a jet for each outcome, with its log chance in each row."""
        (block,) = self.blocks
        sign = np.where(self.seen, 1.0, -1.0)
        # There is a second predictor only if the formula uses alone.
        logs = [jet.log_expit(logit * sign) for logit in block.evaluate(point, variables)]
        impossible = -HUGE * (self.seen & ~self.permanent)
        return [logs[0], logs[-1], logs[0] * self.permanent + impossible]


@dataclass(frozen=True)
class NoSurvey(ProcessPart):
    """Detection where the animal was not looked for: it is missed for certain, in any state."""

    seen: Array

    def __len__(self) -> int:
        return len(self.seen)

    def log_chances(self, point: Array, variables: Variables) -> list[Jet]:
        """Return a jet for each outcome of `Detection`, with its log chance in each row."""
        log_chance = jet.ZERO + np.where(self.seen, -HUGE, 0.0)
        return [log_chance, log_chance, log_chance]


@dataclass(frozen=True)
class Process:
    """Survival, shedding or detection, in the intervals of a batch of histories.

    Intervals that are alike for the process share a row, so that each chance is worked out once.

    Attributes
    ----------
    parts
        The outcomes for the first rows, for the next rows, and so on. Shedding has a part for each
        order of the tags' ages, if age matters. Detection has one for where nobody looked.
    outcome : (transitions,)
        The outcome that each transition needs, or `CERTAIN`.
    row : (intervals,)
        The row of each interval.
    coefficients
        The positions of the coefficients that the process depends on.
    allowed : (transitions, rows), optional
        False where what was seen rules a transition out.
    """

    parts: tuple[ProcessPart, ...]
    outcome: Array
    row: Array
    coefficients: Array
    allowed: Array | None = None

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the parts."""
        return [block for part in self.parts for block in part.blocks]

    def with_blocks(self, change: Callable[[Block], Block]) -> Process:
        """Return the process with a function applied to each block."""
        parts = [replace(part, blocks=tuple(map(change, part.blocks))) for part in self.parts]
        return replace(self, parts=tuple(parts))

    @cached_property
    def needs(self) -> Array:
        """(outcomes, transitions): 1 where a transition needs an outcome."""
        outcomes = np.arange(self.outcome.max() + 1)
        return (self.outcome == outcomes[:, None]).astype(float)


class ProcessAtPoint:
    """The chances of a process at some coefficients, with their derivatives up to `order`.

    `point` is (size,), or (points, size) for a process whose blocks are layered. `chances` and
    `add_derivatives` then have a first axis for the points.
    """

    def __init__(self, process: Process, point: Array, order: int) -> None:
        self._process = process
        self._size = point.shape[-1]
        self._points = point.shape[:-1]
        coefficients = point.T[..., None] if self._points else point
        self._variables = Variables(order)
        self._outcomes = len(process.needs)
        # For each part: its rows, and the log chance of each outcome that a transition needs.
        self._logs: list[tuple[slice, list[Jet]]] = []
        self._rows = 0
        for part in process.parts:
            rows = slice(self._rows, self._rows + len(part))
            logs = part.log_chances(coefficients, self._variables)
            self._logs.append((rows, logs[: self._outcomes]))
            self._rows = rows.stop

    def chances(self) -> Array:
        """Return the process's share in the chance of each transition: (transitions, intervals)."""
        process = self._process
        # One more outcome, the last, is CERTAIN.
        logs = np.zeros((*self._points, self._outcomes + 1, self._rows))
        for rows, jets in self._logs:
            for outcome, log_chance in enumerate(jets):
                logs[..., outcome, rows] = log_chance.value
        by_row = (np.exp(logs) * (logs > IMPOSSIBLE)).take(process.outcome, axis=-2)
        if process.allowed is not None:
            by_row *= process.allowed
        return by_row.take(process.row, axis=-1)

    def scores(self) -> Array:
        """Return the log chances' gradients: (the process's coefficients, transitions, rows)."""
        return self._outcome_scores().take(self._process.outcome, axis=1)

    def _outcome_scores(self) -> Array:
        """Return `scores` for each outcome, and last for `CERTAIN`, in place of each transition."""
        process = self._process
        scores = np.zeros((len(process.coefficients), self._outcomes + 1, self._rows))
        for rows, jets in self._logs:
            for outcome, log_chance in enumerate(jets):
                in_every_row = log_chance + np.zeros(rows.stop - rows.start)
                gradients = self._variables.by_coefficient(in_every_row, self._size)
                scores[:, outcome, rows] = gradients[process.coefficients]
        return scores

    def add_gradients(self, animals: Array, into: Array) -> None:
        """Add each interval's gradient to `into` (size, intervals).

        `animals` is (transitions, intervals).
        """
        process = self._process
        scores = self._outcome_scores()[:, :-1].take(process.row, axis=2)
        into[process.coefficients] += np.einsum("coi,oi->ci", scores, process.needs @ animals)

    def add_derivatives(self, animals: Array, into: Evaluation) -> None:
        """Add the derivatives of the log chances, for `animals` of (transitions, intervals)."""
        process = self._process
        by_interval = (process.needs @ animals).reshape(-1, len(process.row))
        by_row = np.array([np.bincount(process.row, each, self._rows) for each in by_interval])
        counts = by_row.reshape(*self._points, self._outcomes, self._rows)
        for rows, jets in self._logs:
            terms = (log * counts[..., outcome, rows] for outcome, log in enumerate(jets))
            self._variables.add_total(jet.total(terms), into)
