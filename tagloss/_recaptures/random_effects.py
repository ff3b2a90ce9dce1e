"""The likelihood of recaptures in groups, each with normal effects that are integrated out.

Each group's integral is by adaptive Gauss-Hermite quadrature: the nodes are centred on the mode of
its effects, and spread by the curvature there. Derivatives are taken under the integral, with the
same nodes. Effects are in standard deviations, so that nothing breaks as a deviation goes to 0.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from tagloss._arrays import Array
from tagloss._inference.effects import Effects
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import normal_rule
from tagloss._recaptures.cells import CellLikelihood, Inputs, Placement
from tagloss._retention.blocks import Block

# Up to this many rows times nodes, the derivatives wait in memory for the nodes' weights.
_KEPT = 300_000
# The longest step toward a mode, on the link scale.
_LONGEST_STEP = 1.5
# The size of a lattice and its steps, for one effect and for two.
_LATTICES = ((24, [1]), (89, [1, 55]))


class Grouping(NamedTuple):
    """The number of groups, and of nodes an effect. Log sds are ``matrix @ point + offset``."""

    groups: int
    nodes: int
    matrix: Array
    offset: Array


class RandomEffects(CellLikelihood):
    """The terms are the groups. The cells' probabilities are given each group's mode."""

    def __init__(
        self, blocks: Sequence[Block], placement: Placement, domain: Domain, grouping: Grouping
    ) -> None:
        self._grouping = grouping
        self._rule = normal_rule(grouping.nodes, len(grouping.offset))
        super().__init__(blocks, placement, domain)
        self.weights, self.units = np.ones(grouping.groups), None

    def _set_blocks(self, blocks: Sequence[Block]) -> None:
        super()._set_blocks(blocks)
        self.work *= len(self._rule[1])
        self._layers = []
        for block, rows in self._split(len(self._rule[1])):
            present, place = np.unique(np.asarray(block.group), return_inverse=True)
            summing = sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
            self._layers.append((block.layered, rows, present, summing))

    def _sds(self, point: Array) -> Array:
        return np.exp(self._grouping.matrix @ point + self._grouping.offset)

    def _modes(self, point: Array) -> tuple[Array, Array]:
        """Return each group's most likely effects, and the covariance from their curvature."""
        groups, size = self._grouping.groups, len(self._grouping.offset)
        modes, previous = np.zeros((groups, size)), np.zeros((groups, size))
        reach = np.full((groups, 1), _LONGEST_STEP)
        for _ in range(40):
            pull, precision = -modes, np.tile(np.eye(size), (groups, 1, 1))
            for block, rows in self._pieces:
                group = np.asarray(block.group)
                effects = [Jet.variable(modes[group, k], k) for k in range(size)]
                terms = self._summed(block, rows, block.evaluate(point, Variables(0), effects))
                for k, part in terms.first.items():
                    pull[:, k] += np.bincount(group, part, groups)
                for (i, j), part in terms.second.items():
                    precision[:, j, i] -= np.bincount(group, part, groups)
            sizes, axes = np.linalg.eigh(np.where(np.isfinite(precision), precision, 0))
            # Where the likelihood curves upward, the normal density alone sets the scale.
            covariance = axes / sizes.clip(0.5, 1e12)[:, None] @ axes.swapaxes(1, 2)
            step = np.nan_to_num(np.einsum("gij,gj->gi", covariance, pull))
            reach[(step * previous).sum(axis=1) < 0] *= 0.6
            length = np.abs(step * self._sds(point)).max(axis=1, keepdims=True)
            previous = step * np.fmin(reach / length, 1)
            modes = modes + previous
            if not ((step * pull).sum(axis=1) > 1e-3).any():
                break
        return modes, covariance

    def _given(self, point: Array, nodes: Array, order: int) -> Iterator[tuple[Variables, Jet]]:
        """Yield the rows' parts of the log-likelihood, at `nodes` by effect, node and group."""
        for block, rows, _, _ in self._layers:
            variables = Variables(order)
            effects = [Jet(each[:, block.group]) for each in nodes]
            terms = self._summed(block, rows, block.evaluate(point, variables, effects))
            yield variables, terms + np.zeros_like(effects[0].value)

    def _by_group(self, parts: Any, shape: tuple[int, ...], order: int) -> Evaluation:
        """Sum what `_given` yields into groups by nodes, with gradients if `order` is 1."""
        result = Evaluation.zeros(shape, order)
        for (variables, terms), (_, _, present, summing) in zip(parts, self._layers, strict=True):
            result.value[present] += summing @ terms.value.T
            if order:
                scores = variables.by_row(terms, shape[-1], 1).gradient.swapaxes(0, 1)
                sums = summing @ scores.reshape(len(scores), -1)
                result.gradient[present] += sums.reshape(-1, *shape[1:])
        return result

    def _integrate(self, point: Array, order: int) -> tuple[Evaluation, Array]:
        """Return each group's term, and the Hessian of their weighted sum."""
        modes, covariance = self._modes(point)
        (unit, weights), root = self._rule, np.linalg.cholesky(covariance)
        nodes = (modes[:, :, None] + root @ unit).transpose(1, 2, 0)
        shape = (len(modes), len(weights), len(point))
        kept = order < 2 or self.work <= _KEPT
        parts: Any = self._given(point, nodes, order if kept else 1)
        parts = list(parts) if order > 1 and kept else parts
        given = self._by_group(parts, shape, min(order, 1))
        logs = given.value + np.log(weights) + ((unit**2).sum(0) - (nodes**2).sum(0).T) / 2
        values = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs - values[:, None])
        values += np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        scores = np.where(shares[..., None] > 0, given.gradient, 0)
        mean = np.einsum("gk,gkp->gp", shares, scores)
        total = Evaluation.zeros(point.shape, order)
        if order > 1:
            shares = shares * self.weights[:, None]
            parts = parts if kept else self._given(point, nodes, 2)
            for (variables, terms), (block, *_) in zip(parts, self._layers, strict=True):
                variables.add_total(terms.map(partial(_mean, shares[block.group].T)), total)
            spread = ((scores - mean[:, None]) * np.sqrt(shares)[..., None]).reshape(-1, len(point))
            total.hessian[:] += spread.T @ spread
        return Evaluation(values, mean, np.zeros((len(values), 0, 0))), total.hessian

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        with np.errstate(all="ignore"):
            terms, hessian = self._integrate(point, order)
            return Evaluation(
                float(self.weights @ terms.value), self.weights @ terms.gradient, hessian
            )

    evaluate_many = Objective.evaluate_many
    evaluate_expected = Objective.evaluate_expected
    scorer = Objective.scorer

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each group's log-likelihood."""
        with np.errstate(all="ignore"):
            return self._integrate(point, order)[0]

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which a group with a weight of 2 is two groups."""
        other = copy.copy(self)
        other.weights = weights
        return other

    def _inputs(self, point: Array, order: int, rng: np.random.Generator | None) -> Inputs:
        with np.errstate(all="ignore"):
            effects = self._modes(point)[0].T if rng is None else self.new_effects(rng)
        return lambda block, variables: (
            block.evaluate(point, variables, [Jet(each[block.group]) for each in effects]),
            None,
        )

    def new_effects(self, rng: np.random.Generator) -> Array:
        """Draw effects, in standard deviations, with a column for each group."""
        return rng.standard_normal((len(self._grouping.offset), self._grouping.groups))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws new effects, and then new outcomes."""
        return partial(self._redrawn_at, point)

    def _redrawn_at(self, point: Array, rng: np.random.Generator) -> Objective:
        return self._redrawn(self.probabilities(point, rng), rng)

    def given(self, point: Array, effects: Array, order: int = 0) -> Evaluation:
        """Return each group's log-likelihood at some `effects`, by effect, node and group."""
        with np.errstate(all="ignore"):
            shape = (effects.shape[2], effects.shape[1], len(point))
            return self._by_group(self._given(point, effects, order), shape, order)

    def effects(self, point: Array) -> Effects:
        """Return what the records say of each group's effects, on the link scale."""
        with np.errstate(all="ignore"):
            modes, covariance = self._modes(point)
        size, sds, step = modes.shape[1], self._sds(point), 1e-4
        nodes = modes.T[:, None] + step * np.hstack([np.eye(size), -np.eye(size)])[..., None]
        scores = self.given(point, nodes, 1).gradient
        gradients = covariance @ (scores[:, :size] - scores[:, size:]) / (2 * step)
        gradients += modes[..., None] * self._grouping.matrix
        return Effects(modes * sds, covariance * np.outer(sds, sds), gradients * sds[:, None])

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw each group's effects given its records, on the link scale.

        One node is picked by its weight from a lattice about the mode, which is shifted at random.
        """
        with np.errstate(all="ignore"):
            modes, covariance = self._modes(point)
        (groups, size), (count, steps) = modes.shape, _LATTICES[modes.shape[1] - 1]
        shares = (np.outer(steps, np.arange(count)) / count + rng.random((groups, size, 1))) % 1
        nodes = modes[..., None] + np.linalg.cholesky(covariance) @ (0.7 * special.logit(shares))
        logs = np.nan_to_num(self.given(point, nodes.transpose(1, 2, 0)).value, nan=-np.inf)
        logs -= (nodes**2 / 2 + np.log(shares * (1 - shares))).sum(axis=1)
        picked = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        return nodes[np.arange(groups), :, picked] * self._sds(point)


def _mean(shares: Array, part: Array) -> Array:
    # A node without weight may have overflowed.
    return np.add.reduce(part * shares, 0, where=shares > 0)
