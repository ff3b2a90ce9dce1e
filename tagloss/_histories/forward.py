"""The likelihood of capture histories, by the forward algorithm (Laake et al. 2014).

The forward pass carries the chance of each hidden state along a history, one interval at a time.
The backward pass then gives the chance of each transition, given the whole history. The gradient is
the expected score of the transitions, and the Hessian is their expected Hessian plus the variance
of their score (Louis 1982).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._histories.transitions import Process, ProcessAtPoint, States
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._retention.blocks import Block

# Up to this many intervals times points, it is quicker to work out the points together.
_MOST_TOGETHER = 30_000


@dataclass(frozen=True)
class Batch:
    """Distinct histories that are worked out together, the longest first.

    The intervals are in order of the time since release: every history's first interval, then the
    second of those that have one, and so on. Histories of 3, 3 and 1 intervals give::

        history      0 1 2 | 0 1 | 0 1
        followed       3      2     2

    Attributes
    ----------
    histories
        Their positions among all the distinct histories.
    first_state : (histories,)
        The state of each at its release.
    followed : (intervals of the longest history,)
        How many histories have a first interval, a second, and so on.
    processes
        Survival, detection and, if there are tags, shedding.
    exchanges : (states, intervals), optional
        After retagging, the `States.exchanges` at the start of each interval.
    """

    histories: slice
    first_state: Array
    followed: Array
    processes: tuple[Process, ...]
    exchanges: Array | None = None

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the processes."""
        return [block for process in self.processes for block in process.blocks]

    def with_blocks(self, change: Callable[[Block], Block]) -> Batch:
        """Return the batch with a function applied to each block."""
        return replace(self, processes=tuple(each.with_blocks(change) for each in self.processes))

    @cached_property
    def layered(self) -> Batch:
        """The batch for several points at once."""
        return self.with_blocks(lambda block: block.layered)

    @cached_property
    def rounds(self) -> list[tuple[int, slice]]:
        """For the first interval since release, and each later one: how many, and where."""
        rounds = []
        start = 0
        for followed in self.followed.tolist():
            rounds.append((followed, slice(start, start + followed)))
            start += followed
        return rounds

    def by_history(self, by_interval: Array) -> Array:
        """Sum values (n, intervals) within each history, which leaves (n, histories)."""
        sums = np.zeros((len(by_interval), len(self.first_state)))
        for followed, intervals in self.rounds:
            sums[:, :followed] += by_interval[:, intervals]
        return sums

    def retag(self, by_state: Array, intervals: slice) -> Array:
        """Put on the new tags with which some intervals begin, in (..., states, intervals)."""
        if self.exchanges is None:
            return by_state
        exchanges = self.exchanges[:, intervals]
        return by_state[..., exchanges, np.arange(exchanges.shape[1])]


class _Passes:
    """The passes over a batch at one point. Making this runs the forward pass.

    `backward` needs an `order` of 1 or more, and `score_moments` needs `backward` to have run.
    A layered batch takes several points (points, size), which add a first axis to every shape
    below. `score_moments` is only for one.

    Attributes
    ----------
    log_likelihoods : (histories,)
        The log chance of each history, given its release.
    """

    def __init__(self, states: States, batch: Batch, point: Array, order: int) -> None:
        self._states = states
        self._batch = batch
        self.processes = [ProcessAtPoint(process, point, order) for process in batch.processes]
        # (transitions, intervals): the chance of each transition, and of what was then seen.
        self._chances = self.processes[0].chances()
        for process in self.processes[1:]:
            self._chances *= process.chances()
        # What each round of one pass leaves for the next pass.
        self._before: list[Array] = []
        self._seen: list[Array] = []
        self._onward: list[Array] = []
        self.log_likelihoods = self._forward(for_derivatives=order > 0)

    def _forward(self, for_derivatives: bool) -> Array:
        states = self._states
        # (states, histories): the chance of each state, given the history so far.
        now = np.eye(len(states.sets))[:, self._batch.first_state]
        logs = np.zeros((*self._chances.shape[:-2], now.shape[1]))
        for followed, intervals in self._batch.rounds:
            # (transitions, histories): the chance of being where each transition begins.
            before = states.leaving.T @ self._batch.retag(now[..., :followed], intervals)
            now = states.entering @ (before * self._chances[..., intervals])
            # (1, histories): the chance of what was seen. Dividing by it prevents underflow.
            seen = now.sum(axis=-2, keepdims=True)
            now /= seen
            logs[..., :followed] += np.log(seen[..., 0, :])
            if for_derivatives:
                self._before.append(before)
                self._seen.append(seen)
        logs[np.isnan(logs)] = -np.inf
        return logs

    def backward(self, animals: Array) -> Array:
        """Return how many animals are expected to have made each transition in each interval.

        `animals` is (histories,), and the result (transitions, intervals).
        """
        states = self._states
        expected = np.empty_like(self._chances)
        # (states, histories): the chance of the rest of the history from each state, relative to
        # its chance given the history so far, and times the animals.
        rest = np.tile(animals, (*expected.shape[:-2], len(states.sets), 1))
        rounds = zip(self._batch.rounds[::-1], self._before[::-1], self._seen[::-1], strict=True)
        for (followed, intervals), before, seen in rounds:
            # (transitions, histories): the same for each transition and all that follows it.
            onward = states.entering.T @ (rest[..., :followed] / seen)
            onward *= self._chances[..., intervals]
            np.multiply(before, onward, out=expected[..., intervals])
            as_found = self._batch.retag(states.leaving @ onward, intervals)
            # A state that the past rules out could otherwise grow without limit.
            np.minimum(as_found, 1e200, out=rest[..., :followed])
            self._onward.append(onward)
        self._onward.reverse()
        return expected

    def score_moments(self, coefficients: int) -> tuple[Array, Array]:
        """Return the mean and the mean square of the score, over the fates that fit each history.

        The mean, of (coefficients, histories), is the gradient of each history's log-likelihood.
        The mean square, of (coefficients, coefficients), is summed over the animals.
        """
        states = self._states
        processes = self._batch.processes
        # The processes' coefficients are stacked, each process's after the one before.
        stacked = np.concatenate([process.coefficients for process in processes])
        size = len(stacked)
        tables = [process.scores() for process in self.processes]
        ends = np.cumsum([len(table) for table in tables]).tolist()
        # (coefficients, states, histories): the score so far in a state, times the state's chance.
        carried = np.zeros((size, len(states.sets), len(self.log_likelihoods)))
        products = np.zeros((size, size))
        rounds = zip(self._batch.rounds, self._before, self._seen, self._onward, strict=True)
        for (followed, intervals), before, seen, onward in rounds:
            # (coefficients, transitions, histories), as are half and flow.
            score = np.empty((size, *before.shape))
            for process, table, end in zip(processes, tables, ends, strict=True):
                # With mode="clip", numpy writes straight into the result.
                out = score[end - len(table) : end]
                table.take(process.row[intervals], axis=2, out=out, mode="clip")
            # With half of this round's score, a product and its transpose count its square once.
            half = score * (before / 2)
            flow = states.leaving.T @ self._batch.retag(carried[:, :, :followed], intervals)
            flow += half
            flat = (size, before.size)
            products += (flow * onward).reshape(flat) @ score.reshape(flat).T
            flow += half
            flow *= self._chances[:, intervals] / seen
            carried[:, :, :followed] = states.entering @ flow
        unstack = np.eye(coefficients)[:, stacked]
        return unstack @ carried.sum(axis=1), unstack @ (products + products.T) @ unstack.T


class ForwardLikelihood(Objective):
    """Capture histories, each conditional on its first release. The terms are the records.

    Parameters
    ----------
    states, batches
        The hidden states, and the distinct histories that have any interval.
    history_of : (records,)
        The distinct history of each record. Those beyond the batches add nothing.
    count : (records,)
        The animals in each record.
    domain
        Where to search.
    """

    costly_hessian = True

    def __init__(
        self,
        states: States,
        batches: Sequence[Batch],
        history_of: Array,
        count: Array,
        domain: Domain,
    ) -> None:
        self.states = states
        self.batches = list(batches)
        self.history_of = history_of
        self.domain = domain
        self.rows = sum(len(batch.first_state) for batch in batches)
        self.work = sum(int(batch.followed.sum()) for batch in batches)
        self._set_weights(count)

    def _set_weights(self, weights: Array) -> None:
        self.weights = weights
        # The animals with each distinct history.
        self._animals = np.bincount(self.history_of, weights)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        found = self._total(self.batches, point, order)
        return found._replace(value=float(found.value))

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each row of `points`, which few histories work out together."""
        step = int(_MOST_TOGETHER // max(self.work, 1))
        if order > 1 or min(step, len(points)) < 2:
            return super().evaluate_many(points, order)
        layered = [batch.layered for batch in self.batches]
        found = []
        for start in range(0, len(points), step):
            found.append(self._total(layered, points[start : start + step], order))
        return Evaluation.stack(found, np.concatenate)

    def _total(self, batches: Sequence[Batch], point: Array, order: int) -> Evaluation:
        """Sum some batches at a point, or layered ones at several points."""
        if not point.shape[-1]:
            order = 0
        result = Evaluation.zeros(point.shape, order)
        value = np.zeros(point.shape[:-1])
        with np.errstate(all="ignore"):
            for batch in batches:
                animals = self._animals[batch.histories]
                passes = _Passes(self.states, batch, point, order)
                # A history that a bootstrap left out may be impossible.
                counted = animals > 0
                value += passes.log_likelihoods[..., counted] @ animals[counted]
                if order > 0:
                    expected = passes.backward(animals)
                    for process in passes.processes:
                        process.add_derivatives(expected, result)
                if order > 1:
                    scores, squares = passes.score_moments(len(point))
                    result.hessian[...] += squares - (scores * animals) @ scores.T
        return result._replace(value=value)

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return the log chance of each record's history, with its gradient if `order` is 1."""
        if not len(point):
            order = 0
        result = Evaluation.zeros((len(self._animals), len(point)), order)
        with np.errstate(all="ignore"):
            for batch in self.batches:
                passes = _Passes(self.states, batch, point, order)
                result.value[batch.histories] = passes.log_likelihoods
                if order > 0:
                    expected = passes.backward(np.ones(len(batch.first_state)))
                    by_interval = np.zeros((len(point), expected.shape[1]))
                    for process in passes.processes:
                        process.add_gradients(expected, by_interval)
                    result.gradient[batch.histories] = batch.by_history(by_interval).T
        return result.take(self.history_of)

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each record holds another number of animals."""
        other = copy.copy(self)
        other._set_weights(weights)
        return other
