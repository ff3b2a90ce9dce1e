"""A weighted sum of retention, against closed forms and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import tagloss
import tagloss.formula.api as tlf
from tagloss._results.view import view_of

AGES = np.array([0.0, 1.0, 2.5, 6.0])
WEIGHTS = np.array([0.5, 2.0, 1.0, 3.0])
COUNTS = pd.DataFrame(
    {
        "released": "AA",
        "recaptured": ["AA", "A"] * 4,
        "time": [1, 1, 3, 3] * 2,
        "sex": np.repeat(["F", "M"], 4),
        "count": [80, 40, 40, 45, 60, 45, 20, 50],
    }
)


@pytest.fixture(scope="module")
def fit():
    return tlf.conditional("shed ~ sex; retain ~ 1", COUNTS).fit()


def mean_retention(fit, **options):
    (animals,) = view_of(fit).animals("AA", None)
    return animals.mean_retention(AGES, WEIGHTS, **options)


def by_hand(params):
    """Return the chance that one of two tags is on, by sex and age."""
    rates = np.exp([params[0], params[0] + params[1]])
    return 1 - (1 - expit(params[2]) * np.exp(-np.outer(rates, AGES))) ** 2


def test_the_sum_and_its_standard_error(fit):
    table = view_of(fit).answer([mean_retention(fit).times(WEIGHTS.sum())], 0.05, "wald")
    params = fit.params.to_numpy()
    steps = 1e-5 * np.eye(3)
    slopes = np.array([(by_hand(params + h) - by_hand(params - h)) @ WEIGHTS for h in steps]) / 2e-5
    assert_allclose(table["estimate"], by_hand(params) @ WEIGHTS)
    assert_allclose(
        table["se"] ** 2, np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes), 1e-6
    )


@pytest.mark.parametrize("harmonic", [False, True])
def test_derivatives_at_a_point_for_each_row(fit, harmonic):
    quantity = mean_retention(fit, harmonic=harmonic).quantity.take(np.array([1, 0, 1]))
    points = view_of(fit).inference.point + np.random.default_rng(1).normal(0, 0.3, (3, 3))
    _, gradients, hessians = quantity.evaluate(points, 2)
    for k, step in enumerate(1e-5 * np.eye(3)):
        up = quantity.evaluate(points + step)
        down = quantity.evaluate(points - step)
        assert_allclose(gradients[:, k], (up.value - down.value) / 2e-5, atol=1e-8)
        assert_allclose(hessians[:, k], (up.gradient - down.gradient) / 2e-5, atol=1e-8)


def test_without_any_loss_the_mean_is_one_with_a_lower_limit():
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ 1", COUNTS[COUNTS["recaptured"] == "AA"]).fit()
    row = view_of(fit).answer([mean_retention(fit)], 0.05, "profile").iloc[0]
    highest_rate = fit.rates(method="profile")["upper"][0]
    lowest = np.average(1 - (1 - np.exp(-highest_rate * AGES)) ** 2, weights=WEIGHTS)
    assert row["estimate"] == row["upper"] == 1
    assert 1 - row["lower"] == pytest.approx(1 - lowest, rel=1e-4)
