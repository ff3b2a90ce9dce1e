"""Scores and Hessians against numerical derivatives."""

import numpy as np
import pytest
from catalogue import MODELS, build
from many_points import points_near_start

from tagloss._recaptures import cells
from tagloss._results.view import setup_of


def slopes(function, point, steps):
    """Differentiate along each row of `steps`, with a fourth-order central difference."""

    def along(step):
        near, far = (function(point + k * step) - function(point - k * step) for k in (1, 2))
        return (8 * near - far) / 12

    return np.array([along(step) for step in steps])


@pytest.mark.parametrize("name", MODELS)
def test_score_and_hessian(name):
    model = build(name)
    # Steps of equal effect on the predictors, whatever the covariates' units.
    directions = setup_of(model).spec.transform.T
    moves = np.random.default_rng(0).normal(0, 0.05, len(directions))
    point = model.start_params + moves @ directions
    steps, size = 1e-3 * directions, 1e-3 * model.nobs
    score, hessian = model.score(point), model.hessian(point)
    np.testing.assert_allclose(
        steps @ score, slopes(model.loglike, point, steps), rtol=1e-7, atol=1e-9 * size
    )
    np.testing.assert_allclose(
        steps @ hessian @ directions.T,
        slopes(model.score, point, steps) @ directions.T,
        rtol=1e-5,
        atol=1e-7 * size,
    )
    np.testing.assert_allclose(model.score_obs(point).sum(axis=0), score, rtol=1e-8, atol=1e-8)
    assert model.loglikeobs(point).sum() == pytest.approx(model.loglike(point), rel=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_many_points_together_are_as_one_at_a_time(name, monkeypatch):
    likelihood = setup_of(build(name)).objective
    # With so many, the sums over nodes are products of matrices.
    points = points_near_start(likelihood, 9)
    monkeypatch.setattr(cells, "_CACHED_ROWS", 10**7)
    together = likelihood.evaluate_many(points)
    for found, expected in zip(together.take(8), likelihood.evaluate(points[8]), strict=True):
        # Some curves have numerical derivatives, which magnify rounding.
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
