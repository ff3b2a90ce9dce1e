"""The search on large data, with a Poisson regression that counts its own evaluations."""

from collections import Counter

import numpy as np
import pytest
import statsmodels.api as sm

from tagloss._inference.objective import Domain, Objective
from tagloss._inference.restriction import Equalities
from tagloss._inference.search import find_maximum
from tagloss._numerics.derivatives import Evaluation

RNG = np.random.default_rng(1)
DESIGN = sm.add_constant(RNG.normal(size=(5000, 2)))
COUNTS = RNG.poisson(np.exp(DESIGN @ [1.0, 0.4, 0.0]))


class Poisson(Objective):
    def __init__(self, design=DESIGN, counts=COUNTS, *, costly_hessian=False):
        self.design = design
        self.counts = counts
        self.costly_hessian = costly_hessian
        self.domain = Domain([np.zeros(3)])
        self.weights = np.ones(len(counts))
        self.rows = self.work = len(counts)
        self.orders = Counter()

    def evaluate(self, point, order=2):
        self.orders[order] += 1
        predictor = self.design @ point
        mean = np.exp(predictor)
        return Evaluation(
            self.counts @ predictor - mean.sum(),
            (self.counts - mean) @ self.design,
            -(self.design.T * mean) @ self.design,
        )

    def thinned(self, most):
        return Poisson(self.design[:most], self.counts[:most])


@pytest.mark.parametrize("free", [3, 2])
def test_a_costly_hessian_is_worked_out_once(free):
    expected = sm.GLM(COUNTS, DESIGN[:, :free], sm.families.Poisson()).fit(tol=1e-12)
    hessians = {}
    for costly in (False, True):
        whole = Poisson(costly_hessian=costly)
        restriction = Equalities(np.eye(3)[2:], np.zeros(1), np.eye(3))
        objective = whole if free == 3 else restriction.objective(whole)
        maximum = find_maximum(objective, objective.domain.starts)
        if free < 3:
            maximum = restriction.maximum(maximum)
        np.testing.assert_allclose(maximum.point[:free], expected.params, atol=1e-8)
        np.testing.assert_allclose(np.diag(maximum.covariance)[:free], expected.bse**2, rtol=1e-5)
        hessians[costly] = whole.orders[2]
    assert hessians[True] == 1
    assert hessians[False] > 3


def test_a_warm_start_is_left_as_it_is():
    start = find_maximum(Poisson(), [np.zeros(3)]).point
    objective = Poisson(costly_hessian=True)
    find_maximum(objective, [start], warm=True)
    assert objective.orders == {2: 1}


def test_a_limit_on_the_steps_holds_for_a_costly_hessian():
    objective = Poisson(costly_hessian=True)
    assert not find_maximum(objective, objective.domain.starts, maxiter=1).converged
