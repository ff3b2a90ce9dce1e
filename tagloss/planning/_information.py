"""The expected information of any split, from the engine's scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tagloss._arrays import Array
from tagloss._recaptures.building import Cells, log_sds
from tagloss.planning._experiment import Experiment
from tagloss.planning._lots import given_effects

# Information for each return, in the scaled coefficients, that is no more than rounding.
_ROUNDING = 1e-13
# For the slope in a group's effect, in standard deviations.
_STEP = 1e-4


class Precision(NamedTuple):
    """The inverse information, and as columns the directions that have none.

    The simultaneous likelihood takes returns as Poisson counts, but an animal cannot come back
    twice, so the score varies less than the information says: by ``surplus.T @ surplus``.
    """

    covariance: Array
    inestimable: Array
    surplus: Array

    @property
    def rank(self) -> int:
        """How many coefficients the experiment can separate."""
        return len(self.covariance) - self.inestimable.shape[1]

    @property
    def chance_gain(self) -> float:
        """The mean deviance that fitting the coefficients gains by chance."""
        return self.rank - float(np.sum(self.surplus @ self.covariance * self.surplus))

    def variances(self, gradients: Array) -> Array:
        """Return the variances that a fit will report; infinite for what it cannot estimate."""
        unseen = np.linalg.norm(gradients @ self.inestimable, axis=1)
        known = unseen <= 1e-6 * np.linalg.norm(gradients, axis=1)
        return np.where(known, np.sum(gradients @ self.covariance * gradients, axis=1), np.inf)

    def scatter(self, gradients: Array) -> Array:
        """Return the variances of the estimates over repeats of the experiment."""
        spared = np.sum((gradients @ self.covariance @ self.surplus.T) ** 2, axis=1)
        return np.maximum(self.variances(gradients) - spared, 0)


class _Partition(NamedTuple):
    """The information on the coefficients, when the groups' effects must be estimated too.

    Attributes
    ----------
    matrix : array, shape (coefficients, coefficients)
        The information that is left.
    scores : array, shape (records, coefficients)
        The scores, less what the effects explain.
    effect_slopes : array, shape (units, effects, coefficients)
        How far a unit's estimated effects fall as each coefficient rises.
    effect_covariance : array, shape (units, effects, effects)
        The covariance of a unit's effects, given its returns.
    """

    matrix: Array
    scores: Array
    effect_slopes: Array
    effect_covariance: Array


class Information:
    """The scores at one point, for records that an animal of their lot reaches with `chances`.

    A random effect is treated as a further coefficient for each group, of which its normal
    distribution tells something. That is exact where a group's likelihood is normal in its effect.
    """

    def __init__(
        self,
        experiment: Experiment,
        point: Array,
        chances: Array,
        effects: Array | None = None,
        cells: Cells | None = None,
    ) -> None:
        if cells is None:
            cells = experiment.even
        if effects is None:
            effects = experiment.effects

        def log_chances(effects: Array) -> Array:
            return given_effects(cells, effects).likelihood.by_record(point).value

        effect_scores = []
        for step in _STEP * np.eye(len(effects)):
            rise = log_chances(effects + step[:, None]) - log_chances(effects - step[:, None])
            effect_scores.append(rise / (2 * _STEP))
        scores = given_effects(cells, effects).likelihood.by_record(point, 1).gradient
        possible = chances[:, None] > 1e-100
        # A row for each record, with a column for each coefficient and then for each effect.
        self._scores = np.where(possible, np.column_stack([scores, *effect_scores]), 0.0)
        self._size = len(point)
        self._experiment = experiment
        self._chances = chances
        self._row = cells.row
        self._by_row = _summing_matrix(cells.row)
        self._by_batch = _summing_matrix(experiment.batch)
        self._by_unit = _summing_matrix(experiment.unit)

    def _partition(self, count: Array) -> _Partition:
        """Return the information in the returns, with what the groups' effects take from it."""
        experiment = self._experiment
        size = self._size
        returns = count[experiment.lot] * self._chances
        totals = np.maximum(self._by_row @ returns, 1e-300)[:, None]
        # The numbers released move all the scores of a row alike, and their mean is 0.
        means = self._by_row @ (returns[:, None] * self._scores) / totals
        scores = self._scores - means[self._row]
        effect_scores = scores[:, size:]
        effects = effect_scores.shape[1]
        shares = experiment.groups.shares[:, None, None]
        # Each unit's information between an effect and every coefficient and effect.
        joint = np.zeros((len(shares), effects, scores.shape[1]))
        for effect, column in enumerate(effect_scores.T):
            joint[:, effect] = self._by_unit @ ((returns * column)[:, None] * scores)
        # The identity is the information in the effects' own standard normal distribution.
        covariance = np.linalg.inv(joint[..., size:] / shares + np.eye(effects))
        slopes = covariance @ joint[..., :size] / shares
        explained = np.einsum("re,rep->rp", effect_scores, slopes[experiment.unit])
        left = scores[:, :size] - explained
        from_returns = left.T @ (returns[:, None] * left)
        from_distribution = np.einsum("uep,ueq->pq", shares * slopes, slopes)
        return _Partition(from_returns + from_distribution, left, slopes, covariance)

    def step(self, count: Array, returns: Array, moved: Array) -> tuple[Array, Array]:
        """Return a scoring step toward other `returns`, in the coefficients and in the effects.

        The effects have already `moved` from where their normal distribution is centred. The sds
        stay as they are.
        """
        matrix, _, slopes, covariance = self._partition(count)
        shares = self._experiment.groups.shares[:, None]
        totals = self._by_unit @ (returns[:, None] * self._scores)
        effect_gradient = totals[:, self._size :] / shares - moved
        through_effects = np.einsum("ue,uep->p", shares * effect_gradient, slopes)
        gradient = totals[:, : self._size].sum(axis=0) - through_effects
        free = ~log_sds(self._experiment.spec).matrix.any(axis=0)
        step = np.zeros(self._size)
        step[free] = _solve(matrix[free][:, free], gradient[free])
        effect_step = np.einsum("uef,uf->ue", covariance, effect_gradient) - slopes @ step
        return step, effect_step

    def precision(self, count: Array) -> Precision:
        """Return what `count` animals in each lot will tell."""
        experiment = self._experiment
        matrix, scores, _, effect_covariance = self._partition(count)
        sizes = np.outer(count, 1 / experiment.groups.weights).reshape(-1, 1)
        surplus = np.sqrt(sizes) * (self._by_batch @ (self._chances[:, None] * scores))
        if experiment.spec.parameters.random:
            matrix, surplus = self._with_spread(matrix, surplus, effect_covariance)
        values, vectors = np.linalg.eigh(matrix)
        informed = values > _ROUNDING * (count[experiment.lot] @ self._chances)
        directions = vectors[:, informed]
        covariance = directions / values[informed] @ directions.T
        return Precision(covariance, vectors[:, ~informed], surplus)

    def _with_spread(
        self, matrix: Array, surplus: Array, effect_covariance: Array
    ) -> tuple[Array, Array]:
        """Give the log sds the information that they have when the effects are not known.

        Apart from moving the mean as other coefficients do, a log sd gets 2 w**2 from a group
        whose returns reveal the share w of its effect's variance.
        """
        groups = self._experiment.groups
        sds = log_sds(self._experiment.spec).matrix
        is_sd = sds.any(axis=0)
        others = ~is_sd
        # Keep of each sd's score only the part that the other coefficients' scores explain.
        projection = np.eye(len(matrix))
        projection[:, is_sd] = 0
        projection[np.ix_(others, is_sd)] = _solve(
            matrix[np.ix_(others, others)], matrix[np.ix_(others, is_sd)]
        )
        by_kind = effect_covariance.reshape(groups.kinds, -1, *effect_covariance.shape[1:])
        revealed = np.eye(len(sds)) - np.einsum("n,knij->kij", groups.weights, by_kind)
        spread = 2 * groups.even_groups * sds.T @ (revealed**2).sum(axis=0) @ sds
        return projection.T @ matrix @ projection + spread, surplus @ projection


def _solve(information: Array, right: Array) -> Array:
    """Solve for the directions that have information, and leave the others at 0."""
    return np.linalg.pinv(information, 1e-12, hermitian=True) @ right


def _summing_matrix(group: Array) -> sparse.csr_array:
    """Return the matrix, shaped (groups, records), that adds up the records of each group."""
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
