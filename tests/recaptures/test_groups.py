"""What is said of the groups of a random effect. All records are simulated, animal by animal."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tagloss
import tagloss.formula.api as tlf

RANDOM = "shed ~ 1 + (1 | haul)"


def records(haul, time, rate, rng):
    left = np.array(["none", "A", "AA"])[rng.binomial(2, np.exp(-rate * time))]
    return pd.DataFrame({"released": "AA", "recaptured": left, "time": time, "haul": haul})


def hauls(n_groups, caught, sd, seed=1):
    """Each haul releases 20 times as many fish as are `caught`, on average. The rate is 0.2."""
    rng = np.random.default_rng(seed)
    haul = np.repeat(np.arange(n_groups), rng.binomial(20 * caught, 0.05, n_groups))
    effects = sd * stats.norm.ppf((np.arange(n_groups) + 0.5) / n_groups)
    return records(haul, rng.exponential(3, len(haul)), 0.2 * np.exp(effects)[haul], rng)


def seen(fish):
    return fish[fish["recaptured"] != "none"]


def without_records(fit):
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    return tagloss.load(io.BytesIO(file.getvalue()))


def words(summary):
    return " ".join(summary.as_text().split())


@pytest.mark.slow
def test_small_groups_are_warned_of_and_the_remedy_works(tmp_path):
    fish = seen(hauls(1000, 5, 0.8))
    with pytest.warns(tagloss.ApproximationWarning, match="underestimated.*tlf.mortality.*'haul'"):
        res = tlf.conditional(RANDOM, fish).fit()
    assert res.params.iloc[0] + 2 * res.bse.iloc[0] < np.log(0.2)
    assert "recaptures for each haul" in words(without_records(res).summary(method="wald"))
    report = tagloss.report(res, tmp_path / "report.md", figures=False, method="wald")
    assert "recaptures for each haul" in report.read_text(encoding="utf-8")

    releases = pd.DataFrame({"released": "AA", "haul": np.arange(1000), "count": 100})
    remedy = tlf.mortality(RANDOM, fish, releases=releases, strata="haul").fit()
    assert abs(remedy.params["shed.Intercept"] - np.log(0.2)) < 2 * remedy.bse["shed.Intercept"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_posterior_is_warned_of_too():
    model = tlf.conditional(RANDOM, seen(hauls(200, 5, 0.8)))
    with pytest.warns(tagloss.ApproximationWarning, match="recaptures for each haul"):
        post = model.sample(draws=30, tune=30, chains=1, seed=1)
    assert "recaptures for each haul" in words(without_records(post).summary())


@pytest.mark.parametrize(
    ("n_groups", "caught", "sd", "permanent"),
    [(300, 5, 0.8, True), (30, 100, 0.8, False), (100, 25, 0.3, False), (8, 25, 0.8, False)],
    ids=["marked", "large groups", "like groups", "wide intervals"],
)
def test_nothing_is_said_where_the_bias_is_slight(n_groups, caught, sd, permanent):
    fish = hauls(n_groups, caught, sd)
    res = tlf.conditional(RANDOM, fish if permanent else seen(fish), permanent=permanent).fit()
    assert "underestimated" not in words(res.summary(method="wald"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_groups", "caught", "by"), [(300, 3, None), (5, 200, None), (5, 200, "haul")]
)
def test_a_true_model_passes_its_test_of_fit(n_groups, caught, by):
    checks = []
    for seed in range(25):
        res = tlf.conditional(RANDOM, hauls(n_groups, caught, 0.8, seed), permanent=True).fit()
        checks.append(res.gof(4, by=by))
    assert stats.kstest([check.g_pvalue for check in checks], "uniform").pvalue > 0.01
    c_hats = [check.c_hat for check in checks]
    assert abs(np.mean(c_hats) - 1) < 3 * stats.sem(c_hats)


def test_the_table_is_averaged_over_what_each_groups_records_allow():
    fish = hauls(60, 4, 1.0)
    res = tlf.conditional(RANDOM, fish, permanent=True).fit()
    normal = np.linspace(-7, 7, 281)[:, None]
    rate = np.exp(res.params.iloc[0] + np.exp(res.params.iloc[1]) * normal)
    chance = np.exp(-rate * fish["time"].to_numpy())
    kept = fish["recaptured"].str.count("A").to_numpy()
    own = chance**kept * (1 - chance) ** (2 - kept)
    weights = pd.DataFrame(own.T).groupby(fish["haul"]).transform("prod").to_numpy().T
    weights = weights * stats.norm.pdf(normal)
    both = (weights * chance**2).sum(axis=0) / weights.sum(axis=0)
    table = res.gof([0, 2, 100]).table.query("recaptured == 'AA'")
    assert_allclose(table["expected"], np.bincount(fish["time"] > 2, both), rtol=1e-4)


def test_a_wrong_curve_still_fails():
    rng = np.random.default_rng(1)
    haul = np.repeat(np.arange(500), 3)
    time = rng.exponential(3, 1500)
    rate = 0.3 * np.exp(rng.normal(0, 0.8, 500))[haul] / np.sqrt(time)
    check = tlf.conditional(RANDOM, records(haul, time, rate, rng), permanent=True).fit().gof()
    assert check.g_pvalue < 1e-3
    assert repr(check).startswith("The test shows a lack of fit. G = ")


@pytest.mark.slow
def test_replicates_keep_what_the_returns_say_of_each_group():
    releases = pd.DataFrame({"released": "AA", "haul": np.arange(8), "count": 4000})
    fish = seen(hauls(8, 200, 0.8))
    res = tlf.mortality(RANDOM, fish, releases=releases, strata="haul").fit()
    check = res.gof(3, by="haul", nrep=39, seed=1)
    assert check.bootstrap_pvalue == pytest.approx(check.g_pvalue, abs=0.25)


def test_a_prediction_for_no_group_is_given_a_recapture():
    res = tlf.conditional(RANDOM, seen(hauls(30, 100, 0.8))).fit()
    normal = np.linspace(-8, 8, 801)

    def logit_of_both(params):
        chance = np.exp(-8 * np.exp(params[0] + np.exp(params[1]) * normal))
        weights = stats.norm.pdf(normal)
        return np.log(weights @ chance**2 / (weights @ (2 * chance * (1 - chance))))

    params = res.params.to_numpy()
    both = 1 / (1 + np.exp(-logit_of_both(params)))
    assert res.predict({"time": 8})["AA"][0] == pytest.approx(both)
    steps = 1e-6 * np.eye(2)
    slopes = np.array([logit_of_both(params + step) - logit_of_both(params) for step in steps])
    error = both * (1 - both) * np.sqrt(slopes @ res.cov_params() @ slopes) / 1e-6
    assert res.get_prediction({"time": 8}).se["AA"][0] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("terms", ["vessel", "length", "vessel + offset(length / 100)"])
def test_each_group_is_at_its_own_covariates(terms):
    fish = hauls(10, 100, 0.6).assign(permanent=True)
    fish["vessel"] = np.where(fish["haul"] < 5, "a", "b")
    fish["length"] = 50 + 3 * (fish["haul"] % 4) + fish.index % 7
    res = tlf.conditional(f"shed ~ {terms} + (1 | haul)", fish).fit()
    own = fish.groupby("haul", as_index=False).agg({"vessel": "first", "length": "mean"})
    rates = res.rates(own, method="wald").query("parameter == 'shed'")
    table = res.random_effects
    assert_allclose(table[["rate", "lower", "upper"]], rates[["estimate", "lower", "upper"]])
    pd.testing.assert_frame_equal(without_records(res).random_effects, table)


def test_groups_with_tag_types_and_ages():
    fish = hauls(6, 150, 0.6).assign(permanent=True, released="AB")
    fish["recaptured"] = fish["recaptured"].replace("AA", "AB")
    fish.loc[(fish["recaptured"] == "A") & (fish.index % 2 == 0), "recaptured"] = "B"
    fish["vessel"] = np.where(fish["haul"] < 3, "a", "b")
    formula = "shed ~ tag + time + vessel + (1 | haul)"
    res = tlf.hazard(formula, fish).fit()
    table = res.random_effects
    difference = np.diff(np.log(table["rate"]) - table["effect"])
    assert_allclose(difference, [0, 0, res.params["shed.vessel[T.b]"], 0, 0], atol=1e-9)
