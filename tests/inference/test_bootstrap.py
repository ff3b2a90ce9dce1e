"""Simulation from a fit, and the three bootstraps."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from inference_cases import ANIMALS, CASES, RELEASES, at_edge, every_model, records
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tagloss
import tagloss.formula.api as tlf
from tagloss import _progress

PAIRS = CASES["conditional"]
QUIET = {"seed": 1, "progress": False}


def plain(case):
    """Return a fit that no replicate takes to a boundary."""
    return case.model(retain=False).fit()


@every_model
def test_simulated_records_are_seeded_labelled_and_can_be_fitted(case):
    fit = plain(case)
    table = fit.simulate(seed=1)
    assert table.attrs["simulated"]
    assert table.equals(fit.simulate(seed=1))
    assert not table.equals(fit.simulate(seed=2))
    if case.name == "grouped":
        again = tlf.grouped(fit.model.formula, table, outcomes={"AA": "both", "A": "one"}).fit()
    else:
        again = case.model(data=table, retain=False).fit()
    assert again.nobs == fit.nobs
    assert (abs(again.params - fit.params) < 4 * fit.bse).all()
    assert "simulated" in again.summary().as_text()


@pytest.mark.parametrize("name", ["conditional", "simultaneous", "hazard", "annual"])
def test_simulated_outcomes_have_the_chances_of_the_model(name):
    case = CASES[name]
    tables = [case.fit.simulate(seed) for seed in range(20)]
    drawn = pd.concat(tables).query("recaptured == 'AA'")["count"].sum()
    animals = case.animals
    q = case.kept(case.fit.params.to_numpy(), animals["time"], animals["site"]).to_numpy()
    chance = q / (2 - q)
    if name == "simultaneous":
        single, pair = (
            RELEASES.pivot(index="site", columns="released").loc[animals["site"]].T.values
        )
        chance = pair * q / (single + pair * (2 - q))
    assert abs(drawn - 20 * chance.sum()) < 3.5 * np.sqrt(20 * chance @ (1 - chance))


def test_mortality_simulates_times_and_returns():
    fit = tlf.mortality("shed ~ 1", ANIMALS, releases={"AA": 100_000, "A": 25_000}).fit()
    shed, fishing, natural = np.exp(fit.params)
    total = fishing + natural
    table = fit.simulate(seed=1)
    pairs = table[table["released"] == "AA"]

    def returned(time):
        return sum(
            ways * fishing * -np.expm1(-(total + tags * shed) * time) / (total + tags * shed)
            for ways, tags in ((2, 1), (-1, 2))
        )

    assert stats.binomtest(len(pairs), 100_000, returned(np.inf)).pvalue > 0.001
    assert stats.kstest(pairs["time"], lambda t: returned(t) / returned(np.inf)).pvalue > 0.001


@every_model
@pytest.mark.parametrize("method", ["parametric", "case", "cluster"])
def test_bootstrap_errors_agree_with_the_matching_covariance(case, method):
    groups = {"groups": "tagger"} if method == "cluster" else {}
    kind = {"parametric": "nonrobust", "case": "HC0", "cluster": "cluster"}[method]
    fit = case.model("1", retain=False).fit(cov_type=kind, cov_kwds=groups)
    nrep = 40 if (case.name, method) == ("mortality", "parametric") else 100
    boot = fit.bootstrap(nrep, method=method, **groups, **QUIET)
    assert (boot.n_failed, boot.n_boundary, boot.params.shape) == (0, 0, (nrep, len(fit.params)))
    # Within 3.5 Monte Carlo standard errors.
    assert_allclose(boot.bse, fit.bse, rtol=3.5 / np.sqrt(2 * nrep))
    assert (abs(boot.params.mean() - fit.params) < 3.5 * fit.bse / np.sqrt(nrep)).all()


def test_a_cluster_bootstrap_sees_animals_that_are_copies_of_each_other():
    data = ANIMALS.assign(count=9, school=ANIMALS.index)
    fit = tlf.conditional("", data).fit()
    boot = fit.bootstrap(200, method="cluster", groups="school", **QUIET)
    assert boot.bse.iloc[0] == pytest.approx(3 * fit.bse.iloc[0], rel=0.2)


def test_intervals_are_percentiles_of_the_replicates():
    boot = plain(PAIRS).bootstrap(41, **QUIET)
    ordered = np.sort(boot.params["shed.Intercept"])
    assert_allclose(boot.conf_int(0.1).iloc[0], ordered[[2, -3]])
    assert_allclose(
        boot.rates(alpha=0.1).loc[0, ["lower", "upper"]].tolist(), np.exp(ordered[[2, -3]])
    )
    kept = boot.retention(2, {"site": "north"}, alpha=0.1).loc[0, ["upper", "lower"]].tolist()
    assert_allclose(kept, np.exp(-2 * np.exp(ordered[[2, -3]])))


def test_replicates_at_a_boundary_are_counted_and_kept():
    fit = tlf.conditional("", records(("AA", "AA", 1, 19), ("AA", "A", 1, 1))).fit()
    with pytest.warns(tagloss.BoundaryWarning, match=r"\d+ of 100 bootstrap replicates"):
        boot = fit.bootstrap(100, **QUIET)
    assert stats.binomtest(boot.n_boundary, 100, 0.95**20).pvalue > 0.001
    assert (np.isneginf(boot.params.iloc[:, 0]) == (boot.status == "boundary")).all()
    assert (boot.rates()["lower"][0], boot.retention(1)["upper"][0]) == (0, 1)
    assert np.isnan(boot.bse.iloc[0])
    assert f"{boot.n_boundary} at a boundary, 0 failed" in boot.summary()


def test_a_contrast_between_two_boundaries_is_undetermined():
    data = records(("AA", "AA", 1, 20, "north"), ("AA", "AA", 2, 10, "west"))
    fit = at_edge(tlf.conditional("shed ~ site", data))
    with pytest.warns(tagloss.BoundaryWarning, match="3 of 3"):
        boot = fit.bootstrap(3, **QUIET)
    assert np.isneginf(boot.params["shed.Intercept"]).all()
    assert boot.params["shed.site[T.west]"].isna().all()
    assert boot.conf_int().iloc[1].tolist() == [-np.inf, np.inf]


def test_replicates_that_fail_are_counted():
    # A replicate that misses a site cannot estimate its coefficient.
    with pytest.warns(ConvergenceWarning, match="failed"):
        boot = plain(PAIRS).bootstrap(20, method="cluster", groups="site", **QUIET)
    assert 10 <= boot.n_failed < 20
    assert (boot.params.isna().all(axis=1) == (boot.status == "failed")).all()
    assert f"{boot.n_failed} failed" in repr(boot)


@pytest.mark.slow
def test_one_seed_gives_one_answer_for_any_number_of_processes():
    for name in ("conditional", "mortality"):
        fit = plain(CASES[name])
        alone, shared = (fit.bootstrap(12, n_jobs=jobs, **QUIET).params for jobs in (1, 2))
        assert alone.equals(shared)
    assert not alone.equals(fit.bootstrap(12, seed=2, progress=False).params)
    joblib.externals.loky.get_reusable_executor().shutdown()


def test_a_dask_cluster_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    fit = plain(PAIRS)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
            remote = fit.bootstrap(30, **QUIET)
        assert tasks.data
    assert remote.params.equals(fit.bootstrap(30, **QUIET).params)


def test_only_a_long_run_shows_progress(capsys, monkeypatch):
    fit = plain(PAIRS)
    for seconds, progress, shown in [(1000, True, False), (0, False, False), (0, True, True)]:
        monkeypatch.setattr(_progress, "SECONDS_BEFORE_PROGRESS", seconds)
        fit.bootstrap(3, seed=1, progress=progress)
        assert ("3/3" in capsys.readouterr().err) == shown


def test_a_bootstrap_needs_no_extras(monkeypatch):
    fit = plain(PAIRS)
    expected = fit.bootstrap(3, **QUIET).params
    monkeypatch.setitem(sys.modules, "joblib", None)
    assert fit.bootstrap(3, seed=1).params.equals(expected)
    with pytest.raises(ImportError, match="pip install joblib"):
        fit.bootstrap(3, n_jobs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nrep": 0}, "positive whole number"),
        ({"nrep": True}, "positive whole number"),
        ({"nrep": 10**9}, "more than the 1,000,000 replicates"),
        ({"method": "wild"}, "Choose from"),
        ({"method": "cluster"}, "go together"),
        ({"groups": "tagger"}, "go together"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        PAIRS.fit.bootstrap(**options)
