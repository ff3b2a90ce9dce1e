"""A profile that is traced from foreseen starts, against one found a point at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss._inference.quantities import Linear
from tagloss._results.view import view_of


@pytest.mark.parametrize(
    ("formula", "curve"),
    [("shed ~ tag; retain ~ 1", "exponential"), ("shed ~ tag", "weibull")],
)
def test_a_traced_profile_is_that_of_each_point_alone(formula, curve):
    fit = tlf.conditional(formula, tagloss.datasets.load_cod().data, curve=curve).fit()
    view = view_of(fit)
    coefficients = Linear(view.spec.transform)
    targets = fit.params.iloc[0] + fit.bse.iloc[0] * np.linspace(-3, 2.5, 25)
    traced = view.inference.profile(coefficients, 0).along(targets)
    alone = [view.inference.profile(coefficients, 0).near(target) for target in targets]
    assert_allclose(np.array(traced)[:, :2], np.array(alone)[:, :2], atol=1e-4)
