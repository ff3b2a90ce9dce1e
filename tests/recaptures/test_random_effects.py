"""Random intercepts, against integrals on a fine grid. All records are simulated."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_exact_derivatives
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import tagloss
import tagloss.formula.api as tlf

GRID = np.linspace(-7, 7, 281)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
RANDOM = "shed ~ sex + (1 | tagger)"


def simulate(seed=1, size=500, sd=0.6, taggers=10):
    rng = np.random.default_rng(seed)
    tagger, male = rng.integers(taggers, size=size), rng.random(size) < 0.5
    time = np.ceil(4 * rng.gamma(1.5, 1.3, size)) / 4
    rate = 0.15 * np.exp(0.4 * male + sd * rng.normal(size=taggers)[tagger])
    kept = rng.binomial(2, 0.9 * np.exp(-rate * time))
    data = pd.DataFrame({"released": "AA", "recaptured": ["A" * n for n in kept], "time": time})
    data = data.assign(sex=np.where(male, "M", "F"), tagger=[f"T{k}" for k in tagger])
    return data[kept > 0].reset_index(drop=True)


DATA = simulate()
TIME, MALE = DATA["time"].to_numpy(), (DATA["sex"] == "M").to_numpy()
MEMBERS = pd.get_dummies(DATA["tagger"]).to_numpy(dtype=float)
RELEASES = pd.DataFrame({"released": "AA", "tagger": sorted(set(DATA["tagger"])), "count": 80})


@cache
def fit(formula=RANDOM):
    return tlf.conditional(formula, DATA).fit()


def given(q):
    """Return each group's log-likelihood, where `q` has the retention of each row last."""
    with np.errstate(all="ignore"):
        logs = np.log(np.where(DATA["recaptured"] == "AA", q, 2 * (1 - q)) / (2 - q))
    return np.maximum(logs, -1e4) @ MEMBERS


def by_group(b):
    rate = np.exp(b[0] + b[1] * MALE + np.exp(b[2]) * GRID[:, None])
    return logsumexp(given(np.exp(-rate * TIME)) + LOG_WEIGHTS[:, None], axis=0)


def mean_kept(b, time, tags=1):
    q = np.exp(-np.exp(b[0] + np.exp(b[2]) * GRID) * time)
    return np.exp(LOG_WEIGHTS) @ (1 - (1 - q) ** tags)


U = GRID[:, None]
OTHER_MODELS = {
    "retain": (
        lambda: tlf.conditional("shed ~ 1; retain ~ (1 | tagger)", DATA),
        lambda b: expit(b[1] + np.exp(b[2]) * U) * np.exp(-np.exp(b[0]) * TIME),
    ),
    "weibull": (
        lambda: tlf.conditional("shed ~ (1 | tagger)", DATA, curve="weibull"),
        lambda b: np.exp(-((np.exp(b[0] + np.exp(b[1]) * U) * TIME) ** np.exp(b[2]))),
    ),
    "time": (
        lambda: tlf.hazard("shed ~ time + (1 | tagger)", DATA),
        lambda b: np.exp(-np.exp(b[0] + np.exp(b[2]) * U) * np.expm1(b[1] * TIME) / b[1]),
    ),
    "annual": (
        lambda: tlf.annual("annual ~ (1 | tagger)", DATA),
        lambda b: expit(b[0] + np.exp(b[1]) * U) ** TIME,
    ),
    "simultaneous": (
        lambda: tlf.simultaneous("shed ~ (1 | tagger)", DATA, releases=RELEASES, strata="tagger"),
        lambda b: np.exp(-np.exp(b[0] + np.exp(b[1]) * U) * TIME),
    ),
}


@pytest.mark.parametrize("name", OTHER_MODELS)
def test_any_curve_and_model(name):
    build, kept = OTHER_MODELS[name]
    model = build()
    params = model.start_params + 0.1
    expected = logsumexp(given(kept(params)) + LOG_WEIGHTS[:, None], axis=0)
    assert_allclose(model.loglikeobs(params), expected, atol=1e-5)
    assert_exact_derivatives(model, params)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tlf.mortality("shed ~ (1 | tagger)", DATA),
        lambda: tlf.mortality("shed ~ (1 | tagger)", DATA, releases=RELEASES, strata="tagger"),
        lambda: tlf.conditional("shed ~ alone + (1 | tagger)", DATA, permanent=True),
        lambda: tlf.conditional("shed ~ (1 | tagger); frailty ~ 1", DATA),
    ],
)
def test_derivatives_in_combination(build):
    model = build()
    assert_exact_derivatives(model, model.start_params + 0.1)


def test_two_effects():
    model = tlf.conditional("shed ~ (1 | tagger); retain ~ (1 | tagger)", DATA)
    assert model.exog_names == [
        f"{name}.{term}" for name in ("shed", "retain") for term in ("Intercept", "log_sd(tagger)")
    ]
    grid, logs = GRID[::5], LOG_WEIGHTS[::5] + np.log(5)
    q = expit(2 + 0.5 * grid[:, None, None]) * np.exp(-np.exp(-2 + 0.4 * grid[:, None]) * TIME)
    expected = logsumexp(given(q) + (logs[:, None] + logs)[..., None], axis=(0, 1)).sum()
    params = [-2, np.log(0.4), 2, np.log(0.5)]
    assert model.loglike(params) == pytest.approx(expected, abs=1e-4)
    assert_exact_derivatives(model, params, 1e-3)


def test_the_fit_is_the_maximum_and_its_limits_are_the_profile():
    res = fit()
    best = optimize.minimize(lambda b: -by_group(b).sum(), res.params + 0.1)
    assert_allclose(res.params, best.x, atol=1e-3)
    sd = res.rates().set_index("parameter").loc["shed.sd(tagger)"]
    for limit in (sd["lower"], sd["upper"]):
        rest = optimize.minimize(lambda b, s=limit: -by_group([*b, np.log(s)]).sum(), best.x[:2])
        assert 2 * (res.llf + rest.fun) == pytest.approx(3.841, abs=5e-3)


def test_predictions_are_averages_and_say_so():
    res, b, female = fit(), fit().params.to_numpy(), {"sex": "F"}
    table = res.retention([1, 5], female, ["A", "AA"], method="wald")
    assert_allclose(table["estimate"], [mean_kept(b, t, n) for n in (1, 2) for t in (1, 5)])
    assert set(table["tagger"]) == {"average"}
    assert "averages over" in " ".join(res.summary().as_text().split())
    hazard = np.log(mean_kept(b, 3 - 1e-4) / mean_kept(b, 3)) / 1e-4
    assert res.hazard(3, female, method="wald")["estimate"][0] == pytest.approx(hazard, rel=1e-4)
    loss = res.yearly_loss(3, female, "AA", unit="years", method="wald")["estimate"][0]
    assert loss == pytest.approx(1 - mean_kept(b, 3, 2) / mean_kept(b, 2, 2))
    median = res.median_life(female, method="wald")["estimate"][0]
    assert mean_kept(b, median) == pytest.approx(0.5)


def test_each_group_has_its_own_effect_and_retention():
    res, b = fit(), fit().params.to_numpy()
    fine = np.linspace(-2, 2, 8001)[:, None]
    logs = given(np.exp(-np.exp(b[0] + b[1] * MALE + fine) * TIME)) - (fine / np.exp(b[2])) ** 2 / 2
    effects = res.random_effects
    assert_allclose(effects["effect"], fine[logs.argmax(axis=0), 0], atol=1e-3)
    shares = np.exp(logs - logsumexp(logs, axis=0))
    spread = np.sqrt((shares * fine**2).sum(axis=0) - (shares * fine).sum(axis=0) ** 2)
    # The uncertainty of the mean and of the deviation adds to that of the group's own records.
    assert ((effects["se"] > 0.97 * spread) & (effects["se"] < 1.5 * spread)).all()
    exog = {"sex": "F", "tagger": ["T3", "T1", "T3"]}
    rates = np.exp(b[0] + effects.loc[exog["tagger"], "effect"].to_numpy())
    assert_allclose(res.retention(2, exog)["estimate"], np.exp(-2 * rates))
    assert_allclose(res.rates(exog)["estimate"][:3], rates)
    q = np.exp(-2 * rates)
    assert_allclose(res.predict({**exog, "time": 2})["AA"], q / (2 - q))
    with pytest.raises(tagloss.RecordError, match="knows only the groups"):
        res.retention(1, {"sex": "F", "tagger": "new"})


def test_groups_are_the_independent_units():
    res = fit()
    scores = optimize.approx_fprime(res.params.to_numpy(), by_group, 1e-7)
    sandwich = res.cov_params() @ (scores.T @ scores) @ res.cov_params().to_numpy()
    assert_allclose(res.model.fit(cov_type="HC0").cov_params(), sandwich, rtol=2e-3)
    with pytest.raises(tagloss.TagLossError, match="must be in one cluster"):
        res.model.fit(cov_type="cluster", cov_kwds={"groups": "sex"})


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_a_group_drawn_twice_is_two_groups():
    data = pd.concat([DATA[DATA["tagger"] == "T1"], DATA[DATA["tagger"] == "T2"]])
    data = pd.concat([data.assign(site=k, tagger=data["tagger"] + k) for k in "ab"])
    res = tlf.conditional("shed ~ (1 | tagger)", data).fit()
    # Both sites hold the same records, so every draw of two sites is the study again.
    replicates = res.bootstrap(6, method="cluster", groups="site", seed=1).params
    assert_allclose(replicates.iloc[:, 0], res.params.iloc[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_simulations_draw_new_effects():
    res = fit()
    assert res.bootstrap(60, seed=1).bse.iloc[0] == pytest.approx(res.bse.iloc[0], rel=0.3)
    lost = [
        res.simulate(k).eval("recaptured == 'A'").groupby(DATA["tagger"]).mean() for k in range(30)
    ]
    assert np.corrcoef(np.mean(lost, axis=0), res.random_effects["effect"])[0, 1] < 0.5
    assert 0 < res.gof(nrep=5, seed=1).bootstrap_pvalue <= 1


def test_no_variation_is_a_boundary():
    same = pd.concat([DATA.head(60).assign(tagger=name) for name in "abcd"])
    with pytest.warns(tagloss.BoundaryWarning, match=r"shed.sd\(tagger\) is 0"):
        res = tlf.conditional("shed ~ (1 | tagger)", same).fit()
    plain, sd = tlf.conditional("shed ~ 1", same).fit(), res.rates().iloc[1]
    assert (sd["estimate"], sd["lower"]) == (0, 0)
    assert 0.05 < sd["upper"] < 1
    assert res.compare_lr_test(plain, boundary=True) == (0, 1, 1)
    assert_allclose(res.random_effects["effect"], 0, atol=1e-6)
    held = tlf.conditional("shed ~ (1 | tagger)", same, fixed={"shed.sd(tagger)": sd["upper"]})
    assert 2 * (res.llf - held.fit().llf) == pytest.approx(3.841, abs=5e-3)


def test_small_groups_get_more_nodes_and_the_model_stays_as_it_was():
    data = simulate(2, 400, sd=3.5, taggers=40)
    model = tlf.conditional("shed ~ (1 | tagger)", data, fixed={"shed.sd(tagger)": 4})
    before = model.loglike([-2])
    res = model.fit()
    q = np.exp(-np.exp(res.params.iloc[0] + 4 * U) * data["time"].to_numpy())
    logs = pd.DataFrame(
        np.log(np.where(data["recaptured"] == "AA", q, 2 - 2 * q) / (2 - q) + 1e-300).T
    )
    expected = logsumexp(logs.groupby(data["tagger"]).sum() + LOG_WEIGHTS, axis=1).sum()
    assert res.llf == pytest.approx(expected, abs=1e-4)
    assert res.model is not model
    assert model.loglike([-2]) == before


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    file = io.BytesIO()
    fit().save(file, remove_data)
    loaded = tagloss.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.random_effects, fit().random_effects)
    assert loaded.summary().as_text() == fit().summary().as_text()


def test_submodels_keep_the_random_intercept():
    fits = tagloss.fit_submodels(tlf.conditional, RANDOM, DATA)
    assert list(fits) == ["shed ~ (1 | tagger)", RANDOM]


def test_more_groups_than_the_limit_on_coefficients():
    model = tlf.conditional("shed ~ (1 | tagger)", simulate(3, 4000, taggers=800))
    assert len(model.loglikeobs(model.start_params)) > 500


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("shed ~ (1 | tagger) + (1 | sex)", "crossed or nested"),
        ("shed ~ (1 | tagger); retain ~ (1 | sex)", "crossed or nested"),
        ("shed ~ (1 | tagger / sex)", "crossed or nested"),
        ("shed ~ (1 | tagger:sex)", "crossed or nested"),
        ("shed ~ (length | tagger)", "random slope"),
        ("shed ~ (1 + length | tagger)", "random slope"),
        ("shed ~ (length + 1 | tagger)", "random slope"),
        ("shed ~ (male | number)", "random slope"),
        ("shed ~ (1 | site)", "only one group"),
        ("shed ~ (1 | number)", "as many groups as animals"),
        ("shed ~ (1 | gaps)", "a missing group"),
        ("shed ~ (1 | nobody)", "neither a column"),
        ("shed ~ tagger + (1 | tagger)", "not both"),
        ("frailty ~ (1 | tagger)", "only shed, retain and annual"),
    ],
)
def test_refusals(formula, message):
    data = DATA.assign(length=DATA.index % 30, male=MALE, number=DATA.index, site="north")
    with pytest.raises(tagloss.TagLossError, match=message):
        tlf.conditional(formula, data.assign(gaps=DATA["tagger"].mask(DATA.index == 3))).fit()


def test_a_bar_between_flags_stays_or():
    data = DATA.assign(male=MALE, late=DATA.index % 3 == 0)
    fits = [tlf.conditional(f"shed ~ {x}", data).fit() for x in ("(male | late)", "I(male | late)")]
    assert (
        fits[0].llf
        == tlf.conditional("shed ~ x", data.assign(x=data.eval("male or late"))).fit().llf
    )
    assert fits[1].llf == fits[0].llf
