"""The search for the maximum."""

import numpy as np
import pandas as pd
import pytest
from animals import experiment
from catalogue import MODELS, build, plain
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tagloss
import tagloss.formula.api as tlf
from tagloss._results.view import setup_of

METHODS = ["irls", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["grouped", "simultaneous", "additive"])
def test_every_method_reaches_the_same_maximum(name, method):
    model = build(name)
    best, other = model.fit(), model.fit(method=method)
    assert other.converged
    assert other.llf == pytest.approx(best.llf, abs=1e-8)
    np.testing.assert_allclose(other.params, best.params, atol=1e-4)


def test_gauss_newton_needs_no_help_from_newton():
    assert build("grouped").fit(method="irls").mle_retvals["iterations"] == 0


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
@pytest.mark.parametrize("name", [name for name in MODELS if "ageing" not in name])
@pytest.mark.slow
def test_scipy_finds_nothing_higher_nearby(name):
    model = build(name)
    res, transform = model.fit(), setup_of(model).spec.transform
    assert res.converged

    def loss(step):
        return np.nan_to_num(-res.model.loglike(res.params + transform @ step), nan=1e9)

    start = np.random.default_rng(0).normal(0, 0.1, model.nparams)
    assert -minimize(loss, start, options={"maxiter": 15}).fun < res.llf + 1e-6


@pytest.mark.parametrize("start", [[-25, -25, 25], [4, 4, -8], [-8, 3, 0]])
def test_a_wild_start_still_arrives(start):
    model = tlf.conditional("retain ~ 1", plain())
    assert model.fit(start).llf == pytest.approx(model.fit().llf, abs=1e-8)


def test_stopping_early_is_not_called_convergence():
    with pytest.warns(ConvergenceWarning):
        res = build("covariates").fit(maxiter=1)
    assert not res.converged
    assert res.bse.isna().all()


def test_large_data_reach_the_same_maximum_as_their_parts():
    data = experiment(7, 1500)
    copies = pd.concat([data] * 12, ignore_index=True)
    # Lengths that differ in the last digits keep the rows from being merged.
    copies["length"] += np.linspace(0, 1e-9, len(copies))
    small, large = (
        tlf.conditional("shed ~ tag + length; retain ~ 1", d).fit() for d in (data, copies)
    )
    assert large.llf == pytest.approx(12 * small.llf, rel=1e-10)
    np.testing.assert_allclose(large.params, small.params, atol=1e-5)
    np.testing.assert_allclose(large.bse * np.sqrt(12), small.bse, rtol=1e-4)


def test_an_additive_hazard_stays_non_negative():
    rng = np.random.default_rng(8)
    time = rng.uniform(0.1, 6, 400)
    # Every loss comes early, so an unconstrained line would cross 0.
    kept = rng.random(400) > 0.4 * -np.expm1(-3 * time)
    data = pd.DataFrame({"recaptured": np.where(kept, "A", "none"), "time": time})
    model = tlf.hazard("shed ~ time", data, released="A", permanent=True, link="identity")
    with pytest.warns(tagloss.BoundaryWarning):
        res = model.fit()
    assert res.params @ [1, time.max()] == pytest.approx(0, abs=1e-7)
    on_edge = minimize(lambda b: -model.loglike([b[0], -b[0] / time.max()]), [0.3], method="Powell")
    assert res.llf == pytest.approx(-on_edge.fun, abs=1e-6)


def test_a_hazard_too_rough_to_integrate_is_reported():
    def jump(time):
        return (time > 1.3) * 1.0

    model = tlf.hazard("shed ~ jump(time)", plain())
    with pytest.warns(tagloss.ApproximationWarning, match="breaks"):
        model.fit()
    told = tlf.hazard("shed ~ jump(time)", plain(), breaks=[1.3]).fit()
    pieces = tlf.conditional("shed ~ 1", plain(), curve=tagloss.Piecewise([1.3])).fit()
    np.testing.assert_allclose(told.params, pieces.params, atol=1e-6)


def test_thin_data_do_not_stop_at_a_local_maximum():
    rng = np.random.default_rng(42)
    time, x = rng.exponential(2, 75).round(2) + 0.05, rng.normal(size=75).round(2)
    kept = rng.binomial(2, 0.9 * np.exp(-0.1 * np.exp(0.4 * x) * time))
    data = pd.DataFrame({"recaptured": ["A" * n for n in kept], "time": time, "x": x})
    data = data[kept > 0].head(25).assign(released="AA")
    lost = data.sort_values("x")["recaptured"] == "A"
    assert (lost.sum(), lost.tail(2).all()) == (9, True)
    # A step in the hazard explains the two losses at the greatest x, and retain the other seven.
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ x; retain ~ 1", data).fit()
    assert fit.llf == pytest.approx(7 * np.log(7 / 23) + 16 * np.log(16 / 23), abs=1e-4)


def test_only_a_long_fit_shows_progress(monkeypatch, capsys):
    model = tlf.conditional("shed ~ 1", tagloss.datasets.load_cod().data)
    for seconds in (1000, 0):
        monkeypatch.setattr("tagloss._progress.SECONDS_BEFORE_PROGRESS", seconds)
        model.fit()
        assert ("Fitting" in capsys.readouterr().err) == (not seconds)
