"""The likelihood under frailty, where each sighting of an animal is given the ones before it.

A row's chance depends on the coefficients directly, and through what happened in its past. The
hazards of the past enter each row as variables of their own, and the chain rule joins the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tagloss._arrays import Array
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import ZERO, Jet
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.cells import CellLikelihood, Inputs, Placement
from tagloss._retention.blocks import Block
from tagloss._retention.outcomes import Loss, Past

# The two quantities of a span, in the order of `Loss`.
_LOG_START = 0
_HAZARD = 1


@dataclass(frozen=True)
class EarlierSightings:
    """What came before each row, in spans of time for which one tag was followed.

    Attributes
    ----------
    blocks : list of Block
        The spans, one in each row of a block.
    outlasted : sparse array of (pasts, spans)
        1 for the spans of a past that the tag stayed through.
    lost : array of (pasts, most losses)
        The spans of a past within which a tag went, padded with -1.
    timed : array of (pasts,)
        The number of losses at known times.
    """

    blocks: list[Block]
    outlasted: sparse.csr_array
    lost: Array
    timed: Array


class _SumOfSpans(NamedTuple):
    """The variable `key` of a block: one `quantity`, summed over the `spans` of each row."""

    key: int
    quantity: int
    spans: sparse.csr_array


class _PastsAtPoint:
    """The spans' chances at one point, handed to the later rows as variables."""

    def __init__(self, earlier: EarlierSightings, point: Array, order: int) -> None:
        self._earlier = earlier
        self._size = len(point)
        self._by_block: list[tuple[Variables, Loss]] = []
        log_starts = []
        hazards = []
        for block in earlier.blocks:
            variables = Variables(order)
            outcomes = block.outcomes(block.evaluate(point, variables))[0]
            (path,) = outcomes.paths.values()
            zeros = np.zeros(len(block))
            loss = Loss(path.log_start + zeros, path.cumulative_hazard + zeros)
            self._by_block.append((variables, loss))
            log_starts.append(variables.by_row(loss.log_start, self._size, min(order, 1)))
            hazards.append(variables.by_row(loss.hazard, self._size, min(order, 1)))
        self._quantities = [
            Evaluation.stack(log_starts, np.concatenate),
            Evaluation.stack(hazards, np.concatenate),
        ]
        self._span_count = len(self._quantities[_HAZARD].value)
        # The derivative of the log-likelihood by each quantity of each span.
        self._slopes = np.zeros((2, self._span_count))
        self._latest_sums: list[_SumOfSpans] = []

    def past(self, block: Block, variables: Variables) -> Past | None:
        """Return the past of a block's rows, adding its quantities to their `variables`."""
        self._latest_sums = []
        if block.history is None:
            return None
        losses = []
        for lost in self._earlier.lost[block.history].T:
            # The rows of one block have all had the same number of losses.
            if lost[0] >= 0:
                ones = (np.ones(len(lost)), (np.arange(len(lost)), lost))
                spans = sparse.csr_array(ones, (len(lost), self._span_count))
                log_start = self._sum(_LOG_START, spans, variables)
                losses.append(Loss(log_start, self._sum(_HAZARD, spans, variables)))
        outlasted = self._sum(_HAZARD, self._earlier.outlasted[block.history], variables)
        return Past(outlasted, losses, self._earlier.timed[block.history])

    def _sum(self, quantity: int, spans: sparse.csr_array, variables: Variables) -> Jet:
        value, gradient, _ = self._quantities[quantity]
        if not value.any() and not gradient.any():
            return ZERO
        self._latest_sums.append(_SumOfSpans(len(variables), quantity, spans))
        return variables.new(spans @ value, slice(0, self._size), (spans @ gradient).T)

    def add_slopes(self, terms: Jet) -> None:
        """Record how the `terms` of the latest block depend on each span."""
        for key, quantity, spans in self._latest_sums:
            if key in terms.first:
                self._slopes[quantity] += spans.T @ terms.first[key]

    def curvature(self) -> Array:
        """Return the part of the Hessian that comes from the spans' own second derivatives."""
        total = Evaluation.zeros((self._size,), 2)
        start = 0
        for variables, loss in self._by_block:
            stop = start + len(loss.hazard.value)
            variables.add_total(loss.log_start * self._slopes[_LOG_START, start:stop], total)
            variables.add_total(loss.hazard * self._slopes[_HAZARD, start:stop], total)
            start = stop
        return total.hessian


class Resightings(CellLikelihood):
    """The cell likelihood, with the past of each row that has one."""

    def __init__(
        self,
        blocks: Sequence[Block],
        placement: Placement,
        domain: Domain,
        earlier: EarlierSightings,
    ) -> None:
        super().__init__(blocks, placement, domain)
        self._earlier = earlier

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        result = Evaluation.zeros(point.shape, order)
        with np.errstate(all="ignore"):
            pasts = _PastsAtPoint(self._earlier, point, order)
            for block, rows in self._pieces:
                variables = Variables(order)
                values = block.evaluate(point, variables)
                terms = self._summed(block, rows, values, pasts.past(block, variables))
                variables.add_total(terms, result)
                pasts.add_slopes(terms)
            if order > 1:
                result.hessian[:] += pasts.curvature()
        return result._replace(value=float(result.value))

    # The pasts are worked out for one point at a time.
    evaluate_many = Objective.evaluate_many

    def _inputs(self, point: Array, order: int, rng: np.random.Generator | None) -> Inputs:
        with np.errstate(all="ignore"):
            pasts = _PastsAtPoint(self._earlier, point, order)
        return lambda block, variables: (
            block.evaluate(point, variables),
            pasts.past(block, variables),
        )
