"""The likelihood of recaptures in groups, each with normal effects that are integrated out.

Each group's integral is by adaptive Gauss-Hermite quadrature: the nodes are centred on the mode of
its effects, and spread by the curvature there. Derivatives are taken under the integral, with the
same nodes. Effects are in standard deviations, so that nothing breaks as a deviation goes to 0.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from tagloss._arrays import Array
from tagloss._inference.effects import Effects, JointLikelihood
from tagloss._inference.objective import Domain, Objective
from tagloss._inference.quantities import Linear
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import normal_rule
from tagloss._recaptures.cells import CellLikelihood, Inputs, Placement
from tagloss._retention.blocks import Block

# Up to this many rows times nodes, the derivatives wait in memory for the nodes' weights.
_MOST_STORED = 300_000
# Up to this many rows times nodes times points, it is quicker to work out the points together.
_MOST_TOGETHER = 50_000
# The longest step toward a mode, on the link scale.
_LONGEST_STEP = 1.5
# The size of a lattice and its steps, by the number of effects.
_LATTICES = {1: (24, [1]), 2: (89, [1, 55])}
# The key of the first effect in a jet, beyond those of the coefficients' variables.
_EFFECT_KEY = 1_000_000


class Grouping(NamedTuple):
    """The number of groups, and of quadrature nodes for each effect.

    The effects' log standard deviations are ``matrix @ point + offset``.
    """

    groups: int
    nodes: int
    matrix: Array
    offset: Array


class _LayeredPiece(NamedTuple):
    """A piece of a block with an axis for the nodes, and its columns of the counts.

    `summing` is (groups present, rows), and adds the rows up into the groups that are `present`.
    """

    block: Block
    rows: slice
    present: Array
    summing: sparse.csr_array


class _Nodes(NamedTuple):
    """Where each group's integral is evaluated.

    `effects` is (effects, nodes, groups), in standard deviations, and `log_weights` is (groups,
    nodes).
    """

    effects: Array
    log_weights: Array

    @classmethod
    def of_points(cls, rules: Iterable[_Nodes]) -> _Nodes:
        """Lay the nodes of several points end to end. The weights are (groups, points, nodes)."""
        effects, log_weights = zip(*rules, strict=True)
        return cls(np.concatenate(effects, axis=1), np.stack(log_weights, axis=1))


class ChancesAtNodes(NamedTuple):
    """The `chances` (cells, nodes, rows) of some `rows`, at each node of their `group`'s effects.

    `shares` is (nodes, rows): the weight of each node, given the group's records.
    """

    rows: slice
    group: Array
    shares: Array
    chances: Array

    @property
    def mean(self) -> Array:
        """Each cell's probability (cells, rows), with the effects integrated out."""
        return (self.chances * self.shares).sum(axis=1)


class RandomEffects(CellLikelihood):
    """The terms are the groups. The cells' probabilities are given each group's mode."""

    def __init__(
        self, blocks: Sequence[Block], placement: Placement, domain: Domain, grouping: Grouping
    ) -> None:
        self._grouping = grouping
        self._n_effects = len(grouping.offset)
        # The rule for a standard normal: (effects, nodes) and (nodes,).
        self._unit_nodes, self._node_weights = normal_rule(grouping.nodes, self._n_effects)
        super().__init__(blocks, placement, domain)
        self.weights = np.ones(grouping.groups)
        self.units = None

    def _set_blocks(self, blocks: Sequence[Block]) -> None:
        super()._set_blocks(blocks)
        self.work *= len(self._node_weights)
        self._layered_pieces = []
        for block, rows in self._split(len(self._node_weights)):
            present, place = np.unique(np.asarray(block.group), return_inverse=True)
            summing = sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
            self._layered_pieces.append(_LayeredPiece(block.layered, rows, present, summing))

    def _sds(self, point: Array) -> Array:
        return np.exp(self._grouping.matrix @ point + self._grouping.offset)

    def _modes(self, point: Array) -> tuple[Array, Array]:
        """Return each group's most likely effects, and the covariance from their curvature.

        They are (groups, effects) and (groups, effects, effects).
        """
        modes, covariances = self._modes_at_each(point[None])
        return modes[0], covariances[0]

    def _modes_at_each(self, points: Array) -> tuple[Array, Array]:
        """Return `_modes` at each of `points` (points, size), along a first axis.

        They are found by Newton's method. Each point starts from 0 and stops by itself, so that its
        modes do not depend on the other points.
        """
        sds = np.array([self._sds(point) for point in points])[:, None]
        modes = np.zeros((len(points), self._grouping.groups, self._n_effects))
        covariances = np.zeros((*modes.shape, self._n_effects))
        # The places of the points that are still moving. `sds` and the steps are of those alone.
        moving = np.arange(len(points))
        last_step = np.zeros_like(modes)
        longest = np.full((*modes.shape[:2], 1), _LONGEST_STEP)
        for _ in range(40):
            gradient, precision = self._slopes(points[moving], modes[moving])
            sizes, axes = np.linalg.eigh(np.where(np.isfinite(precision), precision, 0))
            # Where the likelihood curves upward, the normal density alone sets the scale.
            covariance = axes / sizes.clip(0.5, 1e12)[..., None, :] @ axes.swapaxes(-1, -2)
            step = np.nan_to_num(np.einsum("pgij,pgj->pgi", covariance, gradient))
            turned_back = (step * last_step).sum(axis=-1) < 0
            longest[turned_back] *= 0.6
            length = np.abs(step * sds).max(axis=-1, keepdims=True)
            last_step = step * np.fmin(longest / length, 1)
            modes[moving] += last_step
            covariances[moving] = covariance
            gain = (step * gradient).sum(axis=-1)
            unsettled = (gain > 1e-3).any(axis=1)
            if not unsettled.any():
                break
            moving = moving[unsettled]
            sds = sds[unsettled]
            last_step = last_step[unsettled]
            longest = longest[unsettled]
        return modes, covariances

    def _slopes(self, points: Array, effects: Array) -> tuple[Array, Array]:
        """Return the gradient and the negative Hessian of each group's log density of `effects`.

        The effects and the gradient are (points, groups, effects).
        """
        n_points, n_groups, n_effects = effects.shape
        # Here each group at each point has a row of its own.
        stacked = effects.reshape(-1, n_effects)
        gradient = -stacked
        precision = np.tile(np.eye(n_effects), (len(stacked), 1, 1))
        for block, rows in self._pieces:
            place = np.asarray(block.group)
            coefficients = points[0]
            if n_points > 1:
                place = place + n_groups * np.arange(n_points)[:, None]
                coefficients = points.T[..., None]
                block = block.layered
            own = [Jet.variable(stacked[place, k], k) for k in range(n_effects)]
            terms = self._summed(block, rows, block.evaluate(coefficients, Variables(0), own))
            for k, part in terms.first.items():
                gradient[:, k] += np.bincount(place.ravel(), part.ravel(), len(stacked))
            # Only the lower triangle is filled, which is all that eigh reads.
            for (i, j), part in terms.second.items():
                precision[:, j, i] -= np.bincount(place.ravel(), part.ravel(), len(stacked))
        return gradient.reshape(effects.shape), precision.reshape(*effects.shape, n_effects)

    def _row_terms(self, point: Array, nodes: Array, order: int) -> Iterator[tuple[Variables, Jet]]:
        """Yield each piece's parts of the log-likelihood, as (nodes, rows).

        `nodes` holds the values of the effects, as (effects, nodes, groups). `point` is (size,), or
        (size, nodes, 1) if it differs among the nodes.
        """
        for block, rows, _, _ in self._layered_pieces:
            variables = Variables(order)
            effects = [Jet(each[:, block.group]) for each in nodes]
            terms = self._summed(block, rows, block.evaluate(point, variables, effects))
            yield variables, terms + np.zeros_like(effects[0].value)

    def _by_group(
        self, row_terms: Iterable[tuple[Variables, Jet]], shape: tuple[int, ...], order: int
    ) -> Evaluation:
        """Sum `_row_terms` into groups, with gradients if `order` is 1.

        `shape` is (groups, nodes, coefficients), which is that of the gradients.
        """
        result = Evaluation.zeros(shape, order)
        for (variables, terms), piece in zip(row_terms, self._layered_pieces, strict=True):
            result.value[piece.present] += piece.summing @ terms.value.T
            if order:
                scores = variables.by_coefficient(terms, shape[-1]).T
                sums = piece.summing @ scores.reshape(len(scores), -1)
                result.gradient[piece.present] += sums.reshape(-1, *shape[1:])
        return result

    def _nodes(self, modes: Array, covariance: Array) -> _Nodes:
        """Centre the rule on each group's mode, as `_modes` gives them."""
        root = np.linalg.cholesky(covariance)
        nodes = (modes[:, :, None] + root @ self._unit_nodes).transpose(1, 2, 0)
        # The rule is for a standard normal at the unit nodes, which the effects' density replaces.
        log_density_ratio = ((self._unit_nodes**2).sum(0) - (nodes**2).sum(0).T) / 2
        log_width = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return _Nodes(nodes, np.log(self._node_weights) + log_density_ratio + log_width)

    def _integrate(self, points: Array, rule: _Nodes, order: int) -> tuple[Evaluation, Array]:
        """Return each group's log-likelihood and score, and the Hessian of their weighted sum.

        `points` is one point (size,) or several (points, size). With several, the `rule` is as
        `_Nodes.of_points` gives it, and the results have an axis for the points after any groups.
        """
        nodes, log_weights = rule
        size = points.shape[-1]
        coefficients = points
        if points.ndim > 1:
            coefficients = points.repeat(log_weights.shape[-1], axis=0).T[..., None]

        # The Hessian needs the rows' terms again, once the nodes' shares are known.
        store = order > 1 and self.work <= _MOST_STORED
        row_terms: Iterable[tuple[Variables, Jet]]
        if store:
            row_terms = list(self._row_terms(coefficients, nodes, 2))
        else:
            row_terms = self._row_terms(coefficients, nodes, min(order, 1))
        _, n_nodes, n_groups = nodes.shape
        at_nodes = self._by_group(row_terms, (n_groups, n_nodes, size), min(order, 1))

        logs = at_nodes.value.reshape(log_weights.shape) + log_weights
        values = np.logaddexp.reduce(logs, axis=-1)

        # A group's score is the mean of the scores at its nodes, weighted by their shares.
        shares = np.exp(logs - values[..., None])
        scores = at_nodes.gradient.reshape(*shares.shape, size if order else 0)
        scores = np.where(shares[..., None] > 0, scores, 0)
        mean_scores = np.einsum("...k,...kp->...p", shares, scores)
        by_group = Evaluation(values, mean_scores, np.zeros((*values.shape, 0, 0)))

        # Its Hessian is the mean of the Hessians, plus the covariance of the scores.
        total = Evaluation.zeros(points.shape, order)
        if order > 1:
            shares = np.einsum("g,g...->g...", self.weights, shares)
            if not store:
                row_terms = self._row_terms(coefficients, nodes, 2)
            for (variables, terms), piece in zip(row_terms, self._layered_pieces, strict=True):
                row_shares = np.moveaxis(shares, 0, -1)[..., piece.block.group]
                variables.add_total(terms.map(partial(_mean_over_nodes, row_shares)), total)
            deviations = (scores - mean_scores[..., None, :]) * np.sqrt(shares)[..., None]
            total.hessian[:] += (deviations.swapaxes(-1, -2) @ deviations).sum(axis=0)
        return by_group, total.hessian

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        with np.errstate(all="ignore"):
            found = self._total(point, self._nodes(*self._modes(point)), order)
        return found._replace(value=float(found.value))

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each row of `points`, which few rows work out together."""
        step = int(_MOST_TOGETHER // self.work)
        # Rows with integrals over time soon fill the cache, and a fishery's cannot take both a
        # layer of points and effects.
        if step < 2 or any(block.nodes for block in self.blocks):
            return Objective.evaluate_many(self, points, order)
        found = []
        with np.errstate(all="ignore"):
            for start in range(0, len(points), step):
                some = points[start : start + step]
                rules = map(self._nodes, *self._modes_at_each(some))
                found.append(self._total(some, _Nodes.of_points(rules), order))
        return Evaluation.stack(found, np.concatenate)

    def _total(self, points: Array, rule: _Nodes, order: int) -> Evaluation:
        terms, hessian = self._integrate(points, rule, order)
        gradient = np.einsum("g,g...->...", self.weights, terms.gradient)
        return Evaluation(self.weights @ terms.value, gradient, hessian)

    # The shortcuts of independent rows do not hold.
    evaluate_expected = Objective.evaluate_expected
    scorer = Objective.scorer

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each group's log-likelihood."""
        with np.errstate(all="ignore"):
            return self._integrate(point, self._nodes(*self._modes(point)), order)[0]

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which a group with a weight of 2 is two groups."""
        other = copy.copy(self)
        other.weights = weights
        return other

    def _inputs(self, point: Array, order: int, rng: np.random.Generator | None) -> Inputs:
        with np.errstate(all="ignore"):
            effects = self._modes(point)[0].T if rng is None else self.new_effects(rng)

        def inputs(block: Block, variables: Variables) -> tuple[list[Jet], None]:
            own = [Jet(each[block.group]) for each in effects]
            return block.evaluate(point, variables, own), None

        return inputs

    def new_effects(self, rng: np.random.Generator) -> Array:
        """Draw effects in standard deviations, as (effects, groups)."""
        return rng.standard_normal((self._n_effects, self._grouping.groups))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws new effects, and then new outcomes."""
        return partial(self._redrawn_at, point)

    def _redrawn_at(self, point: Array, rng: np.random.Generator) -> Objective:
        return self._redrawn(self.chances(point, rng), rng)

    def simulator_given_records(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws effects that suit the records, and then new outcomes."""
        return partial(self._redrawn_given_records, point)

    def _redrawn_given_records(self, point: Array, rng: np.random.Generator) -> Objective:
        effects = self._draw_given_records(point, rng).T[:, None]
        probabilities = np.zeros(self.counts.shape)
        for piece in self._layered_pieces:
            chances = _chances(piece.block, point, effects)[:, 0]
            probabilities[: len(chances), piece.rows] = chances
        return self._redrawn(probabilities, rng)

    def chances_at_nodes(self, point: Array) -> Iterator[ChancesAtNodes]:
        """Yield the cells' probabilities over the effects that each group's records allow."""
        with np.errstate(all="ignore"):
            nodes, log_weights = self._nodes(*self._modes(point))
        logs = np.nan_to_num(self.given(point, nodes).value, nan=-np.inf) + log_weights
        shares = special.softmax(logs, axis=1)
        for block, rows, _, _ in self._layered_pieces:
            group = np.asarray(block.group)
            yield ChancesAtNodes(rows, group, shares[group].T, _chances(block, point, nodes))

    def mean_probabilities(self, point: Array) -> Array:
        """Return each cell's probability, averaged over the effects that the records allow."""
        result = np.zeros(self.counts.shape)
        for piece in self.chances_at_nodes(point):
            result[: len(piece.chances), piece.rows] = piece.mean
        return result

    def with_effects(self, point: Array) -> tuple[Objective, int]:
        """Return the likelihood of the coefficients and of all the effects, and their number."""
        grouping = self._grouping
        log_sds = Linear(grouping.matrix, grouping.offset)
        given = _GivenEffects(self, grouping.groups)
        joint = JointLikelihood(given, log_sds, point, self.effects(point))
        return joint, self._n_effects * grouping.groups

    def given(self, point: Array, effects: Array, order: int = 0) -> Evaluation:
        """Return the log-likelihood as (groups, nodes), at (effects, nodes, groups) `effects`."""
        _, n_nodes, n_groups = effects.shape
        with np.errstate(all="ignore"):
            row_terms = self._row_terms(point, effects, order)
            return self._by_group(row_terms, (n_groups, n_nodes, len(point)), order)

    def effects(self, point: Array) -> Effects:
        """Return what the records say of each group's effects, on the link scale."""
        with np.errstate(all="ignore"):
            modes, covariance = self._modes(point)
        # A mode moves with the coefficients as its covariance times the change of their scores
        # with the effects, which comes from central differences.
        step = 1e-4
        identity = np.eye(self._n_effects)
        nodes = modes.T[:, None] + step * np.hstack([identity, -identity])[..., None]
        above, below = np.split(self.given(point, nodes, 1).gradient, 2, axis=1)
        gradients = covariance @ (above - below) / (2 * step)
        # On the link scale, it also grows with its standard deviation.
        gradients += modes[..., None] * self._grouping.matrix
        sds = self._sds(point)
        return Effects(modes * sds, covariance * np.outer(sds, sds), gradients * sds[:, None])

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw each group's effects (groups, effects) given its records, on the link scale."""
        return self._draw_given_records(point, rng) * self._sds(point)

    def _draw_given_records(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw each group's effects given its records, in standard deviations.

        One node is picked by its weight from a lattice about the mode, which is shifted at random.
        """
        with np.errstate(all="ignore"):
            modes, covariance = self._modes(point)
        n_nodes, steps = _LATTICES[self._n_effects]
        shift = rng.random((*modes.shape, 1))
        uniform = (np.outer(steps, np.arange(n_nodes)) / n_nodes + shift) % 1
        # The nodes are logistic, whose tails are heavier than those of the effects.
        nodes = modes[..., None] + np.linalg.cholesky(covariance) @ (0.7 * special.logit(uniform))
        logs = np.nan_to_num(self.given(point, nodes.transpose(1, 2, 0)).value, nan=-np.inf)
        logs -= (nodes**2 / 2 + np.log(uniform * (1 - uniform))).sum(axis=1)
        # The largest after Gumbel noise is a draw in proportion to the weights.
        picked = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        return nodes[np.arange(len(modes)), :, picked]


class _GivenEffects(Objective):
    """The likelihood of the coefficients followed by the effects, without the effects' density.

    The effects are on the link scale, and come as (effects, groups) laid end to end.
    """

    def __init__(self, likelihood: RandomEffects, n_groups: int) -> None:
        self.domain = likelihood.domain
        self.rows = likelihood.rows
        self.work = likelihood.work
        self._likelihood = likelihood
        self._n_groups = n_groups
        self._size = len(likelihood.domain.first_start)

    def evaluate(self, point: Array, order: int = 1) -> Evaluation:
        """Return the log-likelihood and its gradient, which is all that a sampler needs."""
        likelihood = self._likelihood
        effects = point[self._size :].reshape(-1, self._n_groups)
        total = Evaluation.zeros(point.shape, 1)
        slopes = total.gradient[self._size :].reshape(effects.shape)
        for block, rows in likelihood._pieces:
            group = np.asarray(block.group)
            variables = Variables(1)
            own = [Jet.variable(each[group], _EFFECT_KEY + k, 1) for k, each in enumerate(effects)]
            values = block.evaluate(point, variables, own, scale=False)
            terms = likelihood._summed(block, rows, values)
            for k in range(len(effects)):
                if _EFFECT_KEY + k in terms.first:
                    part = terms.first.pop(_EFFECT_KEY + k)
                    slopes[k] += np.bincount(group, part, self._n_groups)
            variables.add_total(terms, total)
        return total


def _chances(block: Block, point: Array, effects: Array) -> Array:
    """Return a layered block's probabilities (cells, nodes, rows) at (effects, nodes, groups)."""
    own = [Jet(each[:, block.group]) for each in effects]
    with np.errstate(all="ignore"):
        weights, _ = block.log_weights(block.evaluate(point, Variables(0), own))
        logs = [np.broadcast_to(weight.value, own[0].value.shape) for weight in weights]
        # A node without weight may have overflowed.
        return np.nan_to_num(special.softmax(logs, axis=0))


def _mean_over_nodes(shares: Array, part: Array) -> Array:
    """Average a `part` (all nodes, rows) with some `shares` (..., nodes, rows)."""
    terms = part * shares.reshape(-1, shares.shape[-1])
    # A node without weight may have overflowed.
    counted = True if shares.all() else shares > 0
    return np.add.reduce(terms.reshape(shares.shape), -2, where=counted)
