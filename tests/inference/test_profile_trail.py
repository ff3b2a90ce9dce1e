"""A profile that is traced from foreseen starts, against one found a point at a time."""

import numpy as np
import pandas as pd
import pytest
from marked_animals import simulate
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


def test_a_profile_leaves_a_plateau_where_each_point_alone_does():
    rng = np.random.default_rng(1)
    time = rng.exponential(2, 300)
    kept = rng.binomial(2, np.exp(-0.2 * time))
    fish = pd.DataFrame({"released": "AA", "recaptured": ["A" * n for n in kept], "time": time})
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ 1; retain ~ 1", fish[kept > 0]).fit()
    view = view_of(fit)
    coefficients = Linear(view.spec.transform)
    targets = fit.params.iloc[0] + fit.bse.iloc[0] * np.linspace(-6, 2.5, 25)
    traced = np.array(view.inference.profile(coefficients, 0).along(targets))
    alone = np.array([view.inference.profile(coefficients, 0).near(target) for target in targets])
    assert_allclose(traced[:, :2], alone[:, :2], atol=1e-4)
    # At the lowest rates, loss at tagging makes up the difference.
    held = view_of(tlf.conditional("shed ~ 1", fish[kept > 0]).fit())
    on_plateau = held.inference.profile(Linear(held.spec.transform), 0).near(targets[0])
    assert traced[0, 1] < on_plateau.deviance - 1


def test_a_profile_with_few_hessians_is_that_of_held_fits():
    histories = simulate(np.random.default_rng(0), 600, list(range(6)), marked=0.5)
    model = tlf.histories("survive ~ 1; detect ~ C(occasion); shed ~ 1", histories, tags="LR")
    fit = model.fit()
    view = view_of(fit)
    row = fit.params.index.get_loc("survive.Intercept")
    profile = view.inference.profile(Linear(view.spec.transform), row)
    targets = fit.params.iloc[row] + fit.bse.iloc[row] * np.linspace(-2.5, 2.5, 21)
    for value, deviance, _ in profile.along(targets)[::4]:
        held = model.fit_constrained(f"survive.Intercept = {value:.12f}")
        assert deviance == pytest.approx(2 * (fit.llf - held.llf), abs=5e-4)
