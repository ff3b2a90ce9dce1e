"""Sampling, and what a posterior gives."""

import inspect
import io
import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tagloss
import tagloss.formula.api as tlf
from tagloss._inference.sampling import library
from tagloss._results.view import setup_of

plt.switch_backend("agg")
GAMMA, BETA = stats.gamma(2, scale=0.05), stats.beta(9, 1)
NUMBERS = ["estimate", "se", "lower", "upper"]
INTACT = pd.DataFrame({"released": ["AA"], "recaptured": "AA", "time": 1, "count": 20})
COUNTS = pd.DataFrame(
    {"released": "AA", "recaptured": ["AA", "A"] * 3, "time": np.repeat([0.5, 2, 4], 2)}
).assign(count=[40, 12, 25, 18, 10, 16])


def briefly(model, priors=None, draws=60, chains=1, **options):
    with pytest.warns(ConvergenceWarning, match="effective draws.*Raise draws="):
        return model.sample(priors, draws, chains, **{"seed": 1, "tune": 60} | options)


@cache
def plain():
    model = tlf.conditional("shed ~ 1; retain ~ 1", COUNTS)
    return briefly(model, {"retain": BETA}, 200, 3, tune=100)


def shed_and_retain():
    draws = plain().draws.to_numpy()
    return np.exp(draws[:, 0]), 1 / (1 + np.exp(-draws[:, 1]))


def summarised(draws):
    return [np.median(draws), np.std(draws, ddof=1), *np.quantile(draws, [0.025, 0.975])]


def check_reference(draws, mean, sd, quantiles):
    """Allow four Monte Carlo errors, and the rounding of the reference."""
    arviz, chains = library("arviz"), draws.unstack().to_numpy()
    assert abs(draws.mean() - mean) < 4 * arviz.mcse(chains) + 5e-5
    assert abs(draws.std() - sd) < 4 * arviz.mcse(chains, method="sd") + 5e-5
    for share, value in zip((0.025, 0.5, 0.975), quantiles, strict=True):
        error = arviz.mcse(chains, method="quantile", prob=share)
        assert abs(draws.quantile(share) - value) < 4 * error + 5e-5


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_cod_against_a_grid():
    model = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data)
    post = model.sample({"shed": GAMMA, "retain": BETA}, 600, 2, 1, tune=150, target_accept=0.9)
    rates = post.draws_of("rates")
    check_reference(rates["shed"], 0.0681, 0.0199, [0.0321, 0.0669, 0.1101])
    check_reference(rates["retain"], 0.9288, 0.0265, [0.8743, 0.9297, 0.9777])
    kept = post.draws_of("retention", 5, tags="A")[5]
    check_reference(kept, 0.6629, 0.0541, [0.5531, 0.6644, 0.7642])


@pytest.mark.slow
def test_no_losses_against_a_grid():
    post = tlf.conditional("shed ~ 1", INTACT).sample({"shed": GAMMA}, seed=1, tune=100)
    assert post.converged
    assert post.prior_only == []
    check_reference(post.draws_of("rates")["shed"], 0.0344, 0.0247, [0.0041, 0.0287, 0.0971])


@pytest.mark.parametrize(
    ("name", "args", "keywords", "by_hand"),
    [
        ("retention", [2], {"tags": "AA"}, lambda q, shed: 1 - (1 - q(2)) ** 2),
        ("total_loss", [2], {}, lambda q, shed: (1 - q(2)) ** 2),
        ("hazard", [0], {}, lambda q, shed: shed),
        ("yearly_loss", [1], {"unit": 2}, lambda q, shed: 1 - q(2)),
        ("equivalent_rate", [3], {"tags": "A"}, lambda q, shed: -np.log(q(3)) / 3),
        ("median_life", [], {}, lambda q, shed: np.log(2 * q(0)) / shed),
        ("corrected_returns", [[7], [2]], {}, lambda q, shed: 7 / q(2)),
        ("corrected_returns", [[7, 3], [2, 4]], {"total": True}, lambda q, _: 7 / q(2) + 3 / q(4)),
    ],
)
def test_tables_are_summaries_of_the_draws(name, args, keywords, by_hand):
    shed, retain = shed_and_retain()
    draws = by_hand(lambda time: retain * np.exp(-shed * time), shed)
    table = getattr(plain(), name)(*args, **keywords)
    assert_allclose(table[NUMBERS].iloc[0], summarised(draws), rtol=1e-5)
    assert_allclose(plain().draws_of(name, *args, **keywords).iloc[:, 0], draws, rtol=1e-5)
    assert list(table) == list(getattr(plain().model.fit(), name)(*args, **keywords, method="wald"))


def test_poisson_noise_in_corrected_returns():
    shed, retain = shed_and_retain()
    inverse, gamma = np.exp(2 * shed) / retain, stats.gamma(30.5)
    table = plain().corrected_returns([30], [2], poisson=True)
    variance = gamma.moment(2) * np.mean(inverse**2) - (gamma.mean() * inverse.mean()) ** 2
    assert table["se"][0] == pytest.approx(np.sqrt(variance), rel=0.1)


def test_a_median_life_that_some_draws_never_reach():
    fixed = {"shed": 1.0, "shape": 1e6}
    post = briefly(
        tlf.conditional("fraction ~ 1", COUNTS, curve="kirkwood", fixed=fixed),
        {"fraction": stats.beta(500, 450)},
    )
    fraction = post.draws_of("rates")["fraction"].to_numpy()
    lives = post.draws_of("median_life").iloc[:, 0].to_numpy()
    assert 0 < np.isinf(lives).sum() < len(lives)
    assert_array_equal(np.isinf(lives), fraction < 0.5)
    assert_allclose(lives[fraction > 0.5], -np.log(1 - 0.5 / fraction[fraction > 0.5]), rtol=1e-4)
    assert post.median_life()["upper"][0] == np.inf


def test_beta_matches_the_moments():
    shed, retain = shed_and_retain()
    row, kept = plain().retention_beta(2).iloc[0], retain * np.exp(-2 * shed)
    assert_allclose(stats.beta(row["a"], row["b"]).stats(), [kept.mean(), kept.var(ddof=1)])


def test_exports_use_the_median_retention():
    export = tagloss.export.stock_synthesis(plain(), unit="years", tags="A", years=4, tolerance=1)
    ages, fitted = export.comparison["age"], export.comparison["fitted"]
    assert_allclose(fitted, plain().retention(ages)["estimate"], rtol=1e-6)


def test_summary_prints_every_prior():
    text = " ".join(plain().summary().as_text().split())
    median = 0.2 / np.average(COUNTS["time"], weights=COUNTS["count"])
    assert f"shed lognorm(2.5, scale={median:.4g}) default" in text
    assert "retain beta(9, 1) given" in text
    assert f"{plain().rates()['upper'][0]:.4f}" in text
    assert "barely" not in text


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_loo_has_one_term_for_each_animal():
    post = briefly(plain().model, chains=2)
    data, arviz = post.to_arviz(), library("arviz")
    logs = data.log_likelihood["outcome"].to_numpy()
    assert logs.shape == (2, 60, COUNTS["count"].sum())
    assert logs[1, 5].sum() == pytest.approx(post.model.loglike(post.draws.loc[1, 5]))
    assert_array_equal(data.posterior["shed.Intercept"][1], post.draws.loc[1, "shed.Intercept"])
    summed = post.to_arviz(groups="time").log_likelihood["outcome"].to_numpy()
    assert_allclose(summed[..., 0], logs[..., :52].sum(axis=2))
    wrong = briefly(
        tlf.conditional("shed ~ 1", COUNTS), {"shed": stats.gamma(50, scale=1e-3)}, chains=2
    )
    assert arviz.compare({"wrong": wrong.to_arviz(), "right": data}).index[0] == "right"


def test_a_posterior_can_be_inspected():
    assert "params" in dict(inspect.getmembers(plain()))


def test_a_term_with_a_slash_is_saved_as_netcdf(tmp_path):
    post = briefly(tlf.conditional("shed ~ I(size / 10)", COUNTS.assign(size=[3, 3, 5, 5, 9, 9])))
    post.to_arviz().to_netcdf(str(tmp_path / "draws.nc"))
    saved = library("arviz").from_netcdf(str(tmp_path / "draws.nc"))
    name = "shed.I(size \N{DIVISION SIGN} 10)"
    assert_array_equal(saved.posterior[name][0], post.draws["shed.I(size / 10)"])
    if library("arviz").__version__.startswith("0."):
        assert "shed.I(size / 10)" in post.to_arviz().posterior


def test_loo_keeps_an_animals_rows_together():
    data = pd.DataFrame(
        {"released": "AA", "recaptured": ["AA", "A", "AA"], "entry": [0, 1, 0], "time": [1, 2, 3]}
    )
    post = briefly(tlf.conditional("shed ~ 1", data.assign(id=list("aab")), animal="id"))
    parts = post.model.loglikeobs(post.draws.iloc[0])
    logs = post.to_arviz().log_likelihood["outcome"].to_numpy()
    assert_allclose(logs[0, 0], [parts[0] + parts[1], parts[2]])


def test_predictive_check():
    check = plain().gof(nrep=200, seed=1)
    assert 0.2 < check.pvalue < 0.9
    assert check.table["observed"].between(check.table["lower"], check.table["upper"]).all()
    assert check.table["expected"].sum() == pytest.approx(COUNTS["count"].sum())
    falling = tlf.conditional("shed ~ 1", COUNTS.assign(count=[20, 30, 25, 18, 30, 6]))
    assert briefly(falling).gof(nrep=50, seed=1).pvalue == 0


def test_what_only_the_priors_determine_is_named():
    model = tlf.conditional("shed ~ 1; retain ~ 1", COUNTS[:2])
    with pytest.raises(tagloss.IdentifiabilityError):
        model.fit()
    post = briefly(model, {"retain": stats.beta(9000, 1000)}, 300)
    assert post.prior_only == ["shed.Intercept", "retain.Intercept", "retain"]
    assert "Determined only by the priors: shed.Intercept" in post.summary().as_text()


def test_one_seed_gives_one_answer():
    model = tlf.conditional("shed ~ 1", COUNTS)
    first, again, other = (briefly(model, draws=20, chains=2, seed=k).draws for k in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert not first.loc[0].equals(first.loc[1])
    with pytest.importorskip("joblib").parallel_config("threading"):
        assert first.equals(briefly(model, draws=20, chains=2, n_jobs=2).draws)


class Tempered(tagloss.DoubleTagConditional):
    def loglike(self, params):
        return -0.5 * ((params[0] + 1) / 0.1) ** 2


def test_a_subclass_is_sampled_by_its_own_likelihood():
    model = Tempered.from_formula("shed ~ 1", COUNTS)
    post = briefly(model, {"shed.Intercept": stats.norm(-2, 0.1)}, 300)
    assert post.params.iloc[0] == pytest.approx(-1.5, abs=0.025)
    assert post.bse.iloc[0] == pytest.approx(0.1 / np.sqrt(2), rel=0.2)
    assert list(post.to_arviz(log_likelihood=False).posterior) == ["shed.Intercept"]
    with pytest.raises(tagloss.TagLossError, match="Write loglikeobs.*log_likelihood=False"):
        post.to_arviz()


def test_divergences_and_disagreement_are_warned_of():
    class Cliff(tagloss.DoubleTagConditional):
        def loglike(self, params):
            return 0.0 if params[0] < -2 else -np.inf

    with pytest.warns(ConvergenceWarning, match="R-hat reaches.*diverged.*target_accept"):
        post = Cliff.from_formula("shed ~ 1", INTACT).sample(
            draws=20, seed=1, tune=20, target_accept=0.6
        )
    assert not post.converged
    assert "diverged" in post.summary().as_text()


def test_an_error_in_the_likelihood_reaches_the_caller():
    class Breaks(tagloss.DoubleTagConditional):
        calls = 0

        def loglike(self, params):
            self.calls += 1
            return -(params[0] ** 2) if self.calls < 800 else {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        Breaks.from_formula("shed ~ 1", INTACT).sample(seed=1)


def grouped():
    rows = [("AA", left, 1, tagger) for tagger in "abc" for left in ("AA", "A")]
    data = pd.DataFrame(rows, columns=["released", "recaptured", "time", "tagger"])
    return tlf.conditional("shed ~ 1 + (1 | tagger)", data.assign(count=[12, 0, 20, 10, 9, 30]))


@pytest.mark.slow
def test_effects_are_drawn_from_their_conditional_distribution():
    setup, rng = setup_of(grouped()), np.random.default_rng(1)
    point = setup.spec.to_scaled @ [-1.5, np.log(1.5)]
    drawn = np.array([setup.objective.draw_effects(point, rng)[:, 0] for _ in range(500)])
    grid = np.linspace(-10, 4, 4000)
    kept = np.exp(-np.exp(grid - 1.5))
    for column, (both, one) in zip(drawn.T, [(12, 0), (20, 10), (9, 30)], strict=True):
        weights = stats.binom.pmf(both, both + one, kept / (2 - kept)) * stats.norm.pdf(
            grid, 0, 1.5
        )
        shares = np.interp(column, grid, np.cumsum(weights) / weights.sum())
        assert stats.kstest(shares, "uniform").pvalue > 0.01


def reloaded(post, **options):
    file = io.BytesIO()
    post.save(file, **options)
    assert b"scipy" not in file.getvalue()
    return tagloss.load(io.BytesIO(file.getvalue()))


def test_random_effects():
    post = briefly(grouped(), draws=40, tune=40)
    table, own = post.random_effects, post.draws_of("rates", {"tagger": list("abc")})["shed"]
    assert table["effect"].is_monotonic_increasing
    assert_allclose(table["rate"], own.median())
    assert_allclose(table["se"], np.log(own).sub(post.draws["shed.Intercept"], axis=0).std())
    assert_allclose(
        post.median_life({"tagger": "c"})["upper"], (np.log(2) / own["c"]).quantile(0.975)
    )
    assert post.to_arviz().log_likelihood["outcome"].shape == (1, 40, 3)
    pd.testing.assert_frame_equal(reloaded(post, remove_data=True).random_effects, table)
    plt.close(post.plot_random_effects())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    loaded = reloaded(plain(), remove_data=remove_data)
    assert isinstance(loaded, tagloss.Posterior)
    assert loaded.summary().as_text() == plain().summary().as_text()
    pd.testing.assert_frame_equal(loaded.draws, plain().draws)
    pd.testing.assert_frame_equal(loaded.median_life(), plain().median_life())
    assert setup_of(plain()).data_if_kept is not None


def test_a_histogram_can_be_a_prior_and_is_saved():
    prior = stats.rv_histogram(([1, 2, 1], [0.1, 0.2, 0.3, 0.4]), density=False).freeze()
    post, file = (
        briefly(tlf.conditional("shed ~ 1", INTACT), {"shed": prior}, 20, tune=20),
        io.BytesIO(),
    )
    assert post.draws_of("rates")["shed"].between(0.1, 0.4).all()
    post.save(file)
    assert tagloss.load(io.BytesIO(file.getvalue())).summary().as_text() == post.summary().as_text()


@pytest.mark.slow
def test_plots_of_chains_and_priors_say_if_the_records_are_simulated():
    fish = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1, "count": 30})
    fish.attrs["simulated"] = True
    post = tlf.conditional("shed ~ 1", fish).sample(seed=1, draws=500)
    assert post.plot_priors().get_suptitle() == "Simulated data."
    assert post.plot_trace().get_suptitle() == "Simulated data."
    assert not plain().plot_priors().get_suptitle()
    plt.close("all")


def test_plots():
    post = plain()
    assert_array_equal(post.plot_trace().axes[1].lines[2].get_ydata(), post.draws.loc[2].iloc[:, 1])
    line = post.plot_priors().axes[1].lines[0]
    assert_allclose(line.get_ydata(), BETA.pdf(line.get_xdata()))
    line = post.plot_retention([0, 1, 2], observed=False).axes[0].lines[0]
    assert_allclose(line.get_ydata(), post.retention(line.get_xdata())["estimate"], rtol=1e-5)
    assert post.plot_hazard().axes[0].lines
    assert post.plot_fit().axes[0].lines
    with pytest.raises(tagloss.TagLossError, match="profile"):
        post.plot_profile()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.rates(method="profile"), "not for a posterior"),
        (lambda post: post.median_life(method="wald"), "not for a posterior"),
        (lambda post: post.draws_of("summary"), "Choose from rates"),
        (lambda post: post.model.sample(draws=0), "draws=0"),
        (lambda post: post.model.sample(chains=1.5), "chains=1.5"),
        (lambda post: post.model.sample(target_accept=95), "between 0 and 1"),
        (lambda post: tagloss.compare({"a": post, "b": post}), "arviz.compare"),
        (lambda _: tlf.conditional("", COUNTS, fixed={"shed": 0.1}).sample(), "nothing to sample"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        call(plain())


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r"\[bayes\] extra: pip install nutpie"):
        tlf.conditional("shed ~ 1", COUNTS).sample()


def test_capture_histories():
    """With two occasions only survive * detect is seen, and its posterior is known."""
    table = {"history": ["11", "10"], "count": [30, 70]}
    model = tlf.histories("survive ~ 1", table)
    post = briefly(model, {"survive": stats.beta(3, 2), "detect": stats.beta(5, 1)}, 250, tune=80)
    product = post.draws_of("rates").prod(axis=1)
    # A beta(3, 2) times a beta(5, 1) is a beta(3, 3).
    exact = stats.beta(3 + 30, 3 + 70)
    assert product.mean() == pytest.approx(exact.mean(), abs=0.012)
    assert product.std() == pytest.approx(exact.std(), rel=0.2)
    assert post.prior_only[:2] == ["survive.Intercept", "detect.Intercept"]
    logs = post.to_arviz().log_likelihood["outcome"].to_numpy()
    assert logs.shape == (1, 250, 100)
    seen = post.gof(nrep=50, seed=1).table.iloc[0]
    assert seen["lower"] < seen["observed"] == 30 < seen["upper"]
    assert seen["expected"] == pytest.approx(100 * product.iloc[::5].mean())
    assert logs[0, 0].sum() == pytest.approx(model.loglike(post.draws.iloc[0]))
    assert reloaded(post).summary().as_text() == post.summary().as_text()


def test_report(tmp_path):
    path = tagloss.report(plain(), tmp_path / "report.md", unit="years", nrep=50, seed=1)
    text, pvalue = " ".join(path.read_text("utf-8").split()), plain().gof(nrep=50, seed=1).pvalue
    for words in ("| retain | beta(9, 1) |", "credible", "effective draws of", f"is {pvalue:.3f}"):
        assert words in text
    assert not any(word in text for word in ("AIC", "Wald", "profile", "standard error"))
