"""The expected information of any split, from the engine's scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tagloss._arrays import Array
from tagloss._recaptures.building import Cells, log_sds
from tagloss.planning._experiment import Experiment
from tagloss.planning._groups import given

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
    blind: Array
    surplus: Array

    @property
    def rank(self) -> int:
        """How many coefficients the experiment can separate."""
        return len(self.covariance) - self.blind.shape[1]

    @property
    def freedom(self) -> float:
        """The mean deviance that fitting the coefficients gains by chance."""
        return self.rank - float(np.sum(self.surplus @ self.covariance * self.surplus))

    def variances(self, gradients: Array) -> Array:
        """Return the variances that a fit will report; infinite for what it cannot estimate."""
        unseen = np.linalg.norm(gradients @ self.blind, axis=1)
        known = unseen <= 1e-6 * np.linalg.norm(gradients, axis=1)
        return np.where(known, np.sum(gradients @ self.covariance * gradients, axis=1), np.inf)

    def scatter(self, gradients: Array) -> Array:
        """Return the variances of the estimates over repeats of the experiment."""
        spared = np.sum((gradients @ self.covariance @ self.surplus.T) ** 2, axis=1)
        return np.maximum(self.variances(gradients) - spared, 0)


class _Split(NamedTuple):
    """The information `matrix`, and the records' `scores`, when the effects must be estimated too.

    For each unit, `taken` is how far its effects give way as each coefficient moves, and `unknown`
    is their covariance given the returns.
    """

    matrix: Array
    scores: Array
    taken: Array
    unknown: Array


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
        problem: Cells | None = None,
    ) -> None:
        problem, effects = (
            problem or experiment.even,
            experiment.effects if effects is None else effects,
        )

        def logs(shift: Array) -> Array:
            return given(problem, effects + shift[:, None]).likelihood.by_record(point).value

        slopes = [(logs(step) - logs(-step)) / (2 * _STEP) for step in _STEP * np.eye(len(effects))]
        scores = given(problem, effects).likelihood.by_record(point, 1).gradient
        self._scores = np.where(chances[:, None] > 1e-100, np.column_stack([scores, *slopes]), 0.0)
        self._experiment, self._chances, self._row = experiment, chances, problem.row
        self._by_row, self._by_batch = _summing(self._row), _summing(experiment.batch)
        self._by_unit, self._size = _summing(experiment.unit), len(point)

    def _split(self, count: Array) -> _Split:
        """Return the information in the returns, with what the groups' effects take from it."""
        experiment = self._experiment
        returns = count[experiment.lot] * self._chances
        totals = np.maximum(self._by_row @ returns, 1e-300)[:, None]
        # The numbers released move all the scores of a row alike, and their mean is 0.
        means = self._by_row @ (returns[:, None] * self._scores) / totals
        scores = self._scores - means[self._row]
        own, shares = scores[:, self._size :], experiment.groups.shares[:, None, None]
        joint = np.zeros((len(shares), own.shape[1], scores.shape[1]))
        for k, column in enumerate(own.T):
            joint[:, k] = self._by_unit @ ((returns * column)[:, None] * scores)
        unknown = np.linalg.inv(joint[..., self._size :] / shares + np.eye(own.shape[1]))
        taken = unknown @ joint[..., : self._size] / shares
        left = scores[:, : self._size] - np.einsum("re,rep->rp", own, taken[experiment.unit])
        matrix = left.T @ (returns[:, None] * left) + np.einsum(
            "uep,ueq->pq", shares * taken, taken
        )
        return _Split(matrix, left, taken, unknown)

    def step(self, count: Array, returns: Array, moved: Array) -> tuple[Array, Array]:
        """Return a scoring step toward other `returns`, in the coefficients and in the effects.

        The effects have already `moved` from where their normal distribution is centred. The sds
        stay as they are.
        """
        experiment, (matrix, _, taken, unknown) = self._experiment, self._split(count)
        shares, free = experiment.groups.shares[:, None], ~log_sds(experiment.spec).matrix.any(0)
        totals = self._by_unit @ (returns[:, None] * self._scores)
        pull = totals[:, self._size :] / shares - moved
        gradient = totals[:, : self._size].sum(axis=0) - np.einsum(
            "ue,uep->p", shares * pull, taken
        )
        step = np.zeros(self._size)
        step[free] = _solve(matrix[free][:, free], gradient[free])
        return step, np.einsum("uef,uf->ue", unknown, pull) - taken @ step

    def precision(self, count: Array) -> Precision:
        """Return what `count` animals in each lot will tell."""
        experiment, (matrix, scores, _, unknown) = self._experiment, self._split(count)
        sizes = np.outer(count, 1 / experiment.groups.weights).reshape(-1, 1)
        surplus = np.sqrt(sizes) * (self._by_batch @ (self._chances[:, None] * scores))
        if experiment.spec.parameters.random:
            matrix, surplus = self._with_spread(matrix, surplus, unknown)
        values, vectors = np.linalg.eigh(matrix)
        seen = values > _ROUNDING * (count[experiment.lot] @ self._chances)
        firm = vectors[:, seen]
        return Precision(firm / values[seen] @ firm.T, vectors[:, ~seen], surplus)

    def _with_spread(self, matrix: Array, surplus: Array, unknown: Array) -> tuple[Array, Array]:
        """Give the log sds the information that they have when the effects are not known.

        Apart from moving the mean as other coefficients do, a log sd gets 2 w**2 from a group
        whose returns reveal the share w of its effect's variance.
        """
        groups, sds = self._experiment.groups, log_sds(self._experiment.spec).matrix
        free, through = sds.any(axis=0), np.eye(len(matrix))
        through[:, free] = 0
        through[np.ix_(~free, free)] = _solve(matrix[~free][:, ~free], matrix[~free][:, free])
        by_kind = unknown.reshape(groups.kinds, -1, *unknown.shape[1:])
        revealed = np.eye(len(sds)) - np.einsum("n,knij->kij", groups.weights, by_kind)
        spread = 2 * groups.alike * sds.T @ (revealed**2).sum(axis=0) @ sds
        return through.T @ matrix @ through + spread, surplus @ through


def _solve(information: Array, right: Array) -> Array:
    """Solve for the directions that have information, and leave the others at 0."""
    return np.linalg.pinv(information, 1e-12, hermitian=True) @ right


def _summing(group: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
