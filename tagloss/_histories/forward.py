"""The likelihood of capture histories, by the forward algorithm (Laake et al. 2014).

The backward pass gives the chance of each move, given the whole history. The gradient is then the
expected score of the moves, and the Hessian their expected Hessian plus the variance of their score
(Louis 1982).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._histories.steps import Chances, Factor, States
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._retention.blocks import Block


@dataclass(frozen=True)
class Piece:
    """Some distinct histories, the longest first, and the state in which each began.

    A step is an interval and the occasion that ends it. `followed` counts the histories that have
    a first step since their release, a second, and so on. Steps are laid out in that order.
    """

    rows: slice
    first: Array
    followed: Array
    factors: tuple[Factor, ...]

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the factors."""
        return [block for factor in self.factors for block in factor.blocks]

    def with_blocks(self, change: Callable[[Block], Block]) -> Piece:
        """Return the piece with a function applied to each block."""
        return replace(self, factors=tuple(x.with_blocks(change) for x in self.factors))

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """For each step since release: the number of histories, and their place among the steps."""
        ends = np.cumsum(self.followed).tolist()
        return [
            (n, slice(end - n, end)) for n, end in zip(self.followed.tolist(), ends, strict=True)
        ]


class _Passes:
    """The forward pass over a piece, and what follows from it."""

    def __init__(self, states: States, piece: Piece, point: Array, order: int) -> None:
        self._states, self._piece = states, piece
        self.chances = [Chances(factor, point, order) for factor in piece.factors]
        self._moves = self.chances[0].of_moves()
        for each in self.chances[1:]:
            self._moves *= each.of_moves()
        # The chance of each state, given the history so far. Rescaling keeps it from underflowing.
        now = np.eye(len(states.sets))[:, piece.first]
        self._before: list[Array] = []
        self._scales: list[Array] = []
        self.logs = np.zeros(len(piece.first))
        for size, span in piece.spans:
            before = states.leaving.T @ now[:, :size]
            now = states.entering @ (before * self._moves[:, span])
            scale = now.sum(axis=0)
            now /= scale
            self.logs[:size] += np.log(scale)
            if order:
                self._before.append(before)
                self._scales.append(scale)
        self.logs[np.isnan(self.logs)] = -np.inf

    def backward(self, weights: Array) -> Array:
        """Return the expected number of animals that made each move in each step."""
        states, made = self._states, np.empty_like(self._moves)
        rest = np.tile(weights, (len(states.sets), 1))
        self._onward: list[Array] = []
        for (size, span), before, scale in zip(
            self._piece.spans[::-1], self._before[::-1], self._scales[::-1], strict=True
        ):
            onward = states.entering.T @ (rest[:, :size] / scale)
            onward *= self._moves[:, span]
            np.multiply(before, onward, out=made[:, span])
            # A state that the past rules out could otherwise grow without limit.
            np.minimum(states.leaving @ onward, 1e200, out=rest[:, :size])
            self._onward.append(onward)
        return made

    def score_moments(self, coefficients: int) -> tuple[Array, Array]:
        """Return each history's score, and the weighted sum of the mean squares of its moves'."""
        states, factors = self._states, self._piece.factors
        tables = [each.scores() for each in self.chances]
        ends = np.cumsum([len(table) for table in tables]).tolist()
        size = ends[-1]
        # The score so far in each state, times the chance of that state.
        carried = np.zeros((size, len(states.sets), len(self.logs)))
        products = np.zeros((size, size))
        for (rows, span), before, scale, onward in zip(
            self._piece.spans, self._before, self._scales, self._onward[::-1], strict=True
        ):
            score = np.empty((size, *before.shape))
            for factor, table, end in zip(factors, tables, ends, strict=True):
                table.take(factor.row[span], 2, score[end - len(table) : end], "clip")
            # With half of this step's score, a product and its transpose count its square once.
            half = score * (before / 2)
            flow = states.leaving.T @ carried[:, :, :rows]
            flow += half
            products += (flow * onward).reshape(size, before.size) @ score.reshape(
                size, before.size
            ).T
            flow += half
            flow *= self._moves[:, span] / scale
            carried[:, :, :rows] = states.entering @ flow
        place = np.eye(coefficients)[:, np.concatenate([factor.columns for factor in factors])]
        return place @ carried.sum(axis=1), place @ (products + products.T) @ place.T


class ForwardLikelihood(Objective):
    """Capture histories, each conditional on its first release. The terms are the records.

    Each record has a distinct `row`. Rows beyond the pieces have no steps, and add nothing.
    """

    def __init__(
        self, states: States, pieces: Sequence[Piece], row: Array, count: Array, domain: Domain
    ) -> None:
        self.states, self.pieces, self.row, self.domain = states, list(pieces), row, domain
        self.rows = sum(len(piece.first) for piece in pieces)
        self.work = sum(int(piece.followed.sum()) for piece in pieces)
        self._count(count)

    def _count(self, weights: Array) -> None:
        self.weights, self._animals = weights, np.bincount(self.row, weights)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        order *= len(point) > 0
        result, value = Evaluation.zeros(point.shape, order), 0.0
        with np.errstate(all="ignore"):
            for piece in self.pieces:
                animals = self._animals[piece.rows]
                passes = _Passes(self.states, piece, point, order)
                value += float(passes.logs[animals > 0] @ animals[animals > 0])
                if order:
                    made = passes.backward(animals)
                    for each in passes.chances:
                        each.add_derivatives(made, result)
                if order > 1:
                    scores, squares = passes.score_moments(len(point))
                    result.hessian[...] += squares - (scores * animals) @ scores.T
        return result._replace(value=value)

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return the log chance of each record's history, with its gradient if `order` is 1."""
        order *= len(point) > 0
        result = Evaluation.zeros((len(self._animals), len(point)), order)
        with np.errstate(all="ignore"):
            for piece in self.pieces:
                passes = _Passes(self.states, piece, point, order)
                result.value[piece.rows] = passes.logs
                if order:
                    passes.backward(np.ones(len(piece.first)))
                    result.gradient[piece.rows] = passes.score_moments(len(point))[0].T
        return result.take(self.row)

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each record holds another number of animals."""
        other = copy.copy(self)
        other._count(weights)
        return other
