"""The quick ways to the limits of costly models, each beside a plain constrained optimisation."""

import numpy as np
import pandas as pd
import pytest
from marked_animals import simulate
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tagloss.formula.api as tlf
from tagloss._inference import guides, intervals
from tagloss._inference.surface import Surface
from tagloss._results.view import view_of

pytestmark = pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")


def plain_limits(fit, function, reach=20):
    """Return the least and the greatest of a function of the scaled coefficients, by SLSQP."""
    inference = view_of(fit).inference
    objective = inference.objective
    least = fit.llf - stats.chi2.ppf(0.95, 1) / 2
    inside = {
        "type": "ineq",
        "fun": lambda point: objective.evaluate(point, 0).value - least,
        "jac": lambda point: objective.evaluate(point, 1).gradient,
    }
    start = inference.maximum.interior
    limits = []
    for side in (-1, 1):

        def inward(point, side=side):
            value, gradient, _ = function.evaluate(point)
            return -side * value[0], -side * gradient[0]

        found = optimize.minimize(
            inward,
            start,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(start - reach, start + reach),
            constraints=inside,
            options={"ftol": 1e-11, "maxiter": 500},
        )
        assert found.success
        limits.append(-side * found.fun)
    return limits


def link_limits(fit, quantity, method="auto"):
    return view_of(fit).inference.estimate(quantity, "identity", 0.05, method)[["lower", "upper"]]


@pytest.fixture
def evaluations(monkeypatch):
    """Record the rows, the order and the number of points of each call in a search for limits."""
    calls = []
    evaluate = Surface.evaluate

    def recorded(surface, points, order=2):
        calls.append((surface.objective.rows, order, len(points)))
        return evaluate(surface, points, order)

    monkeypatch.setattr(Surface, "evaluate", recorded)
    return calls


@pytest.fixture(scope="module")
def histories():
    return simulate(np.random.default_rng(0), 900, list(range(7)), marked=0.5)


def recaptures(seed, size, sites=None):
    """Simulate like tags with log-logistic lives, at sites where they last some times as long."""
    rng = np.random.default_rng(seed)
    sites = sites or {"reef": 1}
    site = rng.choice(list(sites), size)
    time = rng.exponential(2.5, size)
    lives = 5 * np.exp(rng.logistic(size=(2, size)) / 1.3) * pd.Series(site).map(sites).to_numpy()
    kept = (lives > time).sum(axis=0)
    data = pd.DataFrame({"released": "AA", "time": time, "site": site})
    return data.assign(recaptured=["A" * count for count in kept])[kept > 0]


def test_limits_from_gradients_alone(histories, evaluations):
    formula = "survive ~ bs(age, df=3); detect ~ C(occasion); shed ~ 1"
    fit = tlf.histories(formula, histories, tags="LR").fit()
    assert not fit.at_boundary.any()
    survival = view_of(fit).rate_queries(None)[0].quantity.take(np.array([0, 3]))
    found = link_limits(fit, survival)
    assert {order for _, order, _ in evaluations} == {1}
    assert sum(points for _, _, points in evaluations) < 8 * found.size
    for row in range(2):
        expected = plain_limits(fit, survival.take(np.array([row])), reach=2)
        assert_allclose(found.iloc[row], expected, atol=1e-5)


def test_the_limits_of_a_rate_are_sought_once(by_site, evaluations):
    both = by_site.rates({"site": ["bay", "reef"]}, alpha=0.1)
    assert evaluations
    evaluations.clear()
    reef = by_site.rates({"site": ["reef"]}, alpha=0.1)
    assert not evaluations
    assert reef.iloc[0].equals(both.iloc[1])
    assert by_site.rates({"site": ["reef"]}, alpha=0.2)["upper"][0] < reef["upper"][0]


def test_limits_from_gradients_can_leave_a_boundary(histories, evaluations):
    formula = "survive ~ age; detect ~ C(occasion); shed ~ 1; retain ~ 1"
    fit = tlf.histories(formula, histories, tags="LR").fit()
    assert fit.at_boundary["retain.Intercept"]
    view = view_of(fit)
    shed = view.rate_queries(None)[2].quantity
    found = link_limits(fit, shed).iloc[0]
    assert {order for _, order, _ in evaluations} == {1}
    assert_allclose(found, plain_limits(fit, shed), atol=1e-4)
    held = tlf.histories(formula.removesuffix("; retain ~ 1"), histories, tags="LR").fit()
    assert found["lower"] < np.log(held.rates()["lower"].iloc[-1]) - 0.01


def test_limits_found_on_a_guide_are_those_of_all_the_rows(evaluations):
    fit = tlf.hazard("shed ~ bs(time, df=4)", recaptures(0, 700)).fit()
    (query,) = view_of(fit).retention_queries([0.5, 1.5], None, None)
    found = link_limits(fit, query.quantity)
    on_guide = sum(points for rows, _, points in evaluations if rows <= 100)
    on_all = sum(points for rows, order, points in evaluations if rows > 100 and order == 2)
    assert on_guide > 3 * on_all > 0
    early, later = (plain_limits(fit, query.quantity.take(np.array([row]))) for row in range(2))
    assert_allclose(found.iloc[0], early, atol=1e-5)
    assert found["upper"][1] == pytest.approx(later[1], abs=1e-5)
    # The region has an arm here, which SLSQP does not find from the estimate.
    assert found["lower"][1] < later[0]


@pytest.mark.slow
def test_a_guide_finds_the_arms_that_a_search_of_all_the_rows_finds(monkeypatch):
    # At these ages the limits lie far along the spline's ridges, where SLSQP stops short.
    model = tlf.hazard("shed ~ bs(time, df=4)", recaptures(0, 700))
    guided = model.fit().retention([4, 6, 9])
    monkeypatch.setattr(guides, "_MOST_ROWS", 0)
    pd.testing.assert_frame_equal(guided, model.fit().retention([4, 6, 9]), atol=1e-5)


def guide_of(fit):
    inference = view_of(fit).inference
    whole = Surface(inference.objective, fit.llf, 3.84)
    return whole, guides.guide_about(whole, inference.maximum, (2, 3))


@pytest.mark.parametrize("formula", ["shed ~ site; retain ~ 1", "shed ~ 1 + (1 | site)"])
def test_a_guide_keeps_every_animal_and_nearly_the_likelihood(formula):
    sites = {"reef": 1, "bay": 2, "bank": 3, "sound": 0.7}
    fit = tlf.conditional(formula, recaptures(2, 1200, sites), curve="weibull").fit()
    whole, guide = guide_of(fit)
    assert guide.objective.rows < whole.objective.rows / 3
    assert guide.objective.counts.min() == 0
    assert_allclose(guide.objective.counts.sum(axis=1), whole.objective.counts.sum(axis=1), 1e-5)
    # These are not the points for which the guide was made.
    maximum = view_of(fit).inference.maximum
    points = np.random.default_rng(5).multivariate_normal(maximum.interior, maximum.covariance, 20)
    assert np.ptp(whole.room(points)) > 2
    assert_allclose(guide.room(points), whole.room(points), atol=2e-3)


def test_a_guide_keeps_a_small_group_without_losses():
    few = pd.DataFrame({"released": "AA", "recaptured": "AA", "time": [1, 2, 3], "site": "bay"})
    fit = tlf.conditional(
        "shed ~ site", pd.concat([recaptures(2, 900), few], ignore_index=True)
    ).fit()
    assert fit.at_boundary.any()
    whole, guide = guide_of(fit)
    assert guide is not whole
    as_at_the_reef = np.linalg.solve(view_of(fit).spec.transform, [fit.params.sum(), 0])[None]
    assert whole.room(as_at_the_reef) < 1.5
    assert_allclose(guide.room(as_at_the_reef), whole.room(as_at_the_reef), atol=0.01)


def test_guided_limits_with_a_random_effect_are_those_of_all_the_rows(evaluations):
    sites = {"reef": 1, "bay": 2, "bank": 3, "sound": 0.7}
    fit = tlf.conditional("shed ~ 1 + (1 | site)", recaptures(3, 900, sites)).fit()
    (query,) = view_of(fit).retention_queries([0.5, 1, 2, 4], None, None)
    found = link_limits(fit, query.quantity)
    all_rows = view_of(fit).inference.objective.rows
    assert 0 < sum(points for rows, _, points in evaluations if rows == all_rows) < 2 * found.size
    expected = plain_limits(fit, query.quantity.take(np.array([2])), reach=3)
    assert_allclose(found.iloc[2], expected, atol=1e-5)


@pytest.fixture(scope="module")
def by_site():
    """One site has hundreds of losses, and the other a handful."""
    data = recaptures(4, 1500, {"reef": 1, "bay": 40})
    return tlf.conditional("shed ~ site", data).fit()


def test_auto_keeps_wald_limits_only_where_they_are_close(by_site, monkeypatch):
    exact = by_site.rates().set_index("site")
    wald = by_site.rates(method="wald").set_index("site")
    assert exact.attrs["method"] == "profile"
    monkeypatch.setattr(intervals, "_PROFILE_WORK", 0)
    checked = by_site.rates({"site": ["bay", "reef"]}).set_index("site")
    assert checked.attrs["method"] == "checked wald"
    assert checked.loc["reef"].equals(wald.loc["reef"])
    assert checked.loc["bay", "lower"] == pytest.approx(exact.loc["bay", "lower"])
    assert wald.loc["bay", "lower"] > 1.05 * exact.loc["bay", "lower"]
    assert by_site.rates(method="profile").attrs["method"] == "profile"


@pytest.mark.parametrize("c_hat", [1, 3])
def test_checked_limits_are_within_their_tolerance(c_hat, monkeypatch):
    fit = tlf.conditional("shed ~ 1", recaptures(5, 900), curve="weibull").fit().with_c_hat(c_hat)
    inference = view_of(fit).inference
    (query,) = view_of(fit).retention_queries(np.geomspace(0.01, 100, 25), None, None)
    exact = link_limits(fit, query.quantity, "profile").to_numpy()
    monkeypatch.setattr(intervals, "_PROFILE_WORK", 0)
    errors = link_limits(fit, query.quantity).to_numpy() - exact
    shares = np.abs(errors / (exact - inference.values(query.quantity)[:, None]))
    assert 0.01 < shares.max() < 0.06


def test_auto_goes_by_the_number_of_limits(by_site, monkeypatch):
    monkeypatch.setattr(intervals, "_PROFILE_WORK", 1e6)
    assert by_site.retention([1, 2]).attrs["method"] == "profile"
    assert by_site.retention(np.linspace(1, 2, 50)).attrs["method"] == "checked wald"


def test_a_median_life_keeps_its_profile(by_site, monkeypatch):
    exact = by_site.median_life(method="profile")
    monkeypatch.setattr(intervals, "_PROFILE_WORK", 0)
    pd.testing.assert_frame_equal(by_site.median_life(), exact)


def test_a_fit_on_a_boundary_keeps_its_profiles(monkeypatch):
    fit = tlf.conditional("shed ~ 1; retain ~ 1", recaptures(6, 900)).fit()
    assert fit.at_boundary.any()
    monkeypatch.setattr(intervals, "_PROFILE_WORK", 0)
    assert fit.retention([1, 2]).attrs["method"] == "profile"


def test_rates_sought_together_are_those_sought_apart():
    model = tlf.conditional("shed ~ 1; retain ~ 1", recaptures(6, 900), curve="gamma")
    fit = model.fit()
    assert fit.at_boundary.any()
    view = view_of(model.fit())
    apart = [view.table(query, 0.05, "auto") for query in view.rate_queries(None)]
    columns = ["estimate", "lower", "upper"]
    assert_allclose(fit.rates()[columns], pd.concat(apart)[columns], rtol=1e-7)
