"""The likelihood under frailty, where each sighting of an animal is given the ones before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tagloss._arrays import Array
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import ZERO, Jet
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.cells import CellLikelihood, Inputs, Placement
from tagloss._retention.blocks import Block
from tagloss._retention.frailty import Loss, Past


@dataclass(frozen=True)
class Histories:
    """What came before each row, in stretches of time for which one tag was followed.

    `blocks` holds the stretches. For each history, `outlasted` marks those that the tag survived,
    `lost` lists those in which it went (padded with -1), and `timed` counts losses at known times.
    """

    blocks: list[Block]
    outlasted: sparse.csr_array
    lost: Array
    timed: Array


class _Stretches:
    """Each stretch's `Loss` at one point, as variables for the rows that come later."""

    def __init__(self, histories: Histories, point: Array, order: int) -> None:
        self._histories, self._size, self._jets = histories, len(point), []
        found = []
        for block in histories.blocks:
            variables, zeros = Variables(order), np.zeros(len(block))
            (path,) = block.outcomes(block.evaluate(point, variables))[0].paths.values()
            pair = (path.log_start + zeros, path.cumulative_hazard + zeros)
            self._jets.append((variables, pair))
            found.append([variables.by_row(x, len(point), min(order, 1)) for x in pair])
        self._parts = [Evaluation.stack(each, np.concatenate) for each in zip(*found, strict=True)]
        self._made: list[tuple[int, int, Any]] = []
        self._pulls = np.zeros((2, len(self._parts[0].value)))

    def past(self, block: Block, variables: Variables) -> Past | None:
        """Return the past of a block's rows."""
        histories, self._made = self._histories, []
        if block.history is None:
            return None

        def variable(part: int, picking: Any) -> Jet:
            value, gradient, _ = self._parts[part]
            if not value.any() and not gradient.any():
                return ZERO
            self._made.append((len(variables), part, picking))
            return variables.new(picking @ value, slice(0, self._size), (picking @ gradient).T)

        losses = []
        for lost in histories.lost[block.history].T:
            if lost[0] >= 0:
                places = (np.ones(len(lost)), (np.arange(len(lost)), lost))
                picking = sparse.csr_array(places, (len(lost), self._pulls.shape[1]))
                losses.append(Loss(variable(0, picking), variable(1, picking)))
        outlasted = variable(1, histories.outlasted[block.history])
        return Past(outlasted, losses, histories.timed[block.history])

    def note(self, terms: Jet) -> None:
        """Record how much the latest block's terms depend on each stretch."""
        for key, part, picking in self._made:
            if key in terms.first:
                self._pulls[part] += picking.T @ terms.first[key]

    def curvature(self) -> Array:
        """Return the part of the Hessian that comes from the stretches' own second derivatives."""
        total, start = Evaluation.zeros((self._size,), 2), 0
        for variables, pair in self._jets:
            rows = slice(start, start := start + len(pair[0].value))
            for x, pull in zip(pair, self._pulls, strict=True):
                variables.add_total(x * pull[rows], total)
        return total.hessian


class Resightings(CellLikelihood):
    """The cell likelihood, with the past of each row that has one."""

    def __init__(
        self, blocks: Sequence[Block], placement: Placement, domain: Domain, histories: Histories
    ) -> None:
        super().__init__(blocks, placement, domain)
        self._histories = histories

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        result = Evaluation.zeros(point.shape, order)
        with np.errstate(all="ignore"):
            stretches = _Stretches(self._histories, point, order)
            for block, rows in self._pieces:
                variables = Variables(order)
                values = block.evaluate(point, variables)
                terms = self._summed(block, rows, values, stretches.past(block, variables))
                variables.add_total(terms, result)
                stretches.note(terms)
            if order > 1:
                result.hessian[:] += stretches.curvature()
        return result._replace(value=float(result.value))

    evaluate_many = Objective.evaluate_many

    def _inputs(self, point: Array, order: int, rng: np.random.Generator | None) -> Inputs:
        with np.errstate(all="ignore"):
            stretches = _Stretches(self._histories, point, order)
        return lambda block, variables: (
            block.evaluate(point, variables),
            stretches.past(block, variables),
        )
