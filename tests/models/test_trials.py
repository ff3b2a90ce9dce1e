"""Side experiments on a probability, against likelihoods and variances written out by hand."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from cohorts import HOENIG, HOENIG_RELEASES
from derivatives import assert_exact_derivatives
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit

import tagloss
import tagloss.formula.api as tlf
from tagloss._results.view import setup_of

COD = tagloss.datasets.load_cod()
SHARKS = tagloss.datasets.load_simulated_sharks()
TRIAL = {"retain": (45, 50)}
# Simulated: 30 pens of 100 single-tagged animals that are all seen after one unit of time. The
# records tell only retain * exp(-shed), so shed is the difference of two independent logs.
KEPT = np.random.default_rng(1).binomial(100, 0.6, 30)
PENS = pd.DataFrame(
    {
        "released": "A",
        "recaptured": ["A", "none"] * 30,
        "time": 1.0,
        "permanent": True,
        "pen": np.repeat(np.arange(30), 2),
        "count": np.column_stack([KEPT, 100 - KEPT]).ravel(),
    }
)
SHARE = KEPT.mean() / 100
SHED = np.log(0.9 / SHARE)
VARIANCE_OF_TRIAL = 0.1 / 0.9 / 100
VARIANCE_OF_RECORDS = (1 - SHARE) / SHARE / 3000
ERROR = np.sqrt(VARIANCE_OF_TRIAL + VARIANCE_OF_RECORDS)


def pens(trial=(90, 100), model=tagloss.DoubleTagConditional, formula="shed ~ 1"):
    return model.from_formula(formula, PENS, trials={"retain": trial})


def binomial(successes, total, chance):
    return successes * np.log(chance) + (total - successes) * np.log1p(-chance)


def pens_by_hand(shed, retain, trial=(90, 100)):
    return binomial(KEPT.sum(), 3000, retain * np.exp(-shed)) + binomial(*trial, retain)


def trout(trial=(45, 50)):
    return tlf.mortality(
        "natural ~ 1; fishing ~ 0 + C(np.floor(calendar))",
        HOENIG,
        releases=HOENIG_RELEASES,
        strata="year",
        release_time="year",
        interval=("from", "to"),
        duration=3,
        fixed={"shed": 0, "reported": 0.18},
        trials={"tagging_survival": trial},
    )


def trout_by_hand(natural, fishing, survival):
    """Return the observed and the expected animals in every cell of the study."""
    observed = []
    expected = []
    for first, released in enumerate(HOENIG_RELEASES["count"]):
        total = natural + fishing[first:]
        alive = np.exp(total - np.cumsum(total))
        chances = survival * 0.18 * alive * fishing[first:] / total * -np.expm1(-total)
        returns = HOENIG["count"][HOENIG.year == 1960 + first]
        observed += [*returns, released - returns.sum()]
        expected += [*(released * chances), released * (1 - chances.sum())]
    return np.array(observed), np.array(expected)


def test_a_holding_trial_in_a_study_of_returns_by_year():
    fit = trout().fit()
    rates = np.exp(fit.params.to_numpy()[:4])
    assert_allclose(rates, [0.0886, 0.6173, 0.7669, 0.4723], atol=1e-4)
    assert_allclose(rates * fit.bse.iloc[:4], [0.0874, 0.0893, 0.1050, 0.0860], atol=1e-4)
    survival = fit.rates(method="wald").set_index("parameter").loc["tagging_survival"]
    assert_allclose([survival.estimate, survival.se], [0.9019, 0.0416], atol=1e-4)
    assert fit.llf == pytest.approx(-1094.187, abs=1e-3)

    observed, expected = trout_by_hand(rates[0], rates[1:], survival.estimate)
    released = np.repeat(HOENIG_RELEASES["count"].to_numpy(), [4, 3, 2])
    by_hand = observed @ np.log(expected / released) + binomial(45, 50, survival.estimate)
    assert fit.llf == pytest.approx(by_hand, abs=1e-8)

    observed = np.append(observed, [45, 5])
    expected = np.append(expected, [50 * survival.estimate, 50 - 50 * survival.estimate])
    check = fit.gof()
    assert check.g == pytest.approx(2 * observed @ np.log(observed / expected), abs=1e-6)
    # Six counts of returns and one of the trial, less five coefficients.
    assert check.df == 2


def test_a_trial_separates_what_the_records_confound():
    with pytest.raises(tagloss.IdentifiabilityError):
        tlf.conditional("shed ~ 1; retain ~ 1", PENS).fit()
    fit = pens().fit()
    rates = fit.rates(method="wald")
    assert_allclose(rates.estimate, [SHED, 0.9], rtol=1e-7)
    assert_allclose(rates.se, [ERROR, 0.03], rtol=1e-6)
    assert fit.llf == pytest.approx(pens_by_hand(SHED, 0.9))
    assert fit.nobs == 3000


def lowest_deviance(fit, shed, trial):
    found = optimize.minimize_scalar(
        lambda retain: -pens_by_hand(shed, retain, trial),
        bounds=(0.5, 1 - 1e-12),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return 2 * (fit.llf + found.fun)


def test_profile_intervals():
    fit = pens().fit()
    shed = fit.rates(method="profile").iloc[0]
    for limit in (shed.lower, shed.upper):
        assert lowest_deviance(fit, limit, (90, 100)) == pytest.approx(3.8415, abs=2e-3)


def test_a_trial_without_a_failure_is_still_uncertain():
    with pytest.warns(tagloss.BoundaryWarning, match="retain is 1"):
        fit = pens((50, 50)).fit()
    shed, retain = (row for _, row in fit.rates().iterrows())
    assert shed.estimate == pytest.approx(-np.log(SHARE), abs=1e-6)
    assert lowest_deviance(fit, shed.lower, (50, 50)) == pytest.approx(3.8415, abs=2e-3)
    # The exact binomial limit is 0.9289.
    assert (retain.estimate, retain.upper) == (1, 1)
    assert retain.lower == pytest.approx(stats.beta.ppf(0.025, 50, 1), abs=0.015)


def test_sandwiches_count_each_animal_of_the_trial():
    robust = pens().fit(cov_type="HC0")
    assert robust.rates().se[0] == pytest.approx(ERROR, rel=1e-6)
    assert_allclose(robust.bsejac, robust.bse, rtol=1e-6)
    keywords = {"groups": "pen", "use_correction": False}
    clustered = pens().fit(cov_type="cluster", cov_kwds=keywords)
    among_pens = KEPT.var() / 30 / KEPT.mean() ** 2
    assert clustered.rates().se[0] == pytest.approx(np.sqrt(VARIANCE_OF_TRIAL + among_pens))


@pytest.mark.parametrize("method", ["parametric", "case", "cluster"])
def test_bootstraps_draw_the_trial_again(method):
    groups = "pen" if method == "cluster" else None
    replicates = pens().fit().bootstrap(150, method=method, groups=groups, seed=1)
    successes = 100 * expit(replicates.params["retain.Intercept"])
    assert_allclose(successes, successes.round(), atol=0.02)
    assert_allclose(replicates.rates().se, [ERROR, 0.03], rtol=0.2)
    reopened = pickle.loads(pickle.dumps(replicates))
    pd.testing.assert_frame_equal(reopened.rates(), replicates.rates())


@pytest.mark.slow
def test_a_bootstrap_that_draws_the_times_draws_the_trial_too():
    rng = np.random.default_rng(2)
    times = rng.exponential(2, 150)
    returns = pd.DataFrame({"released": "A", "recaptured": "A", "time": times})
    fit = tlf.mortality(
        "", returns, releases={"A": 900}, fixed={"shed": 0}, trials={"reported": (60, 100)}
    ).fit()
    assert expit(fit.params["reported.Intercept"]) == pytest.approx(0.6)
    assert_allclose(fit.bootstrap(60, seed=1).bse, fit.bse, rtol=0.3)


@pytest.mark.slow
def test_a_trial_updates_the_uniform_prior_to_a_beta():
    pytest.importorskip("nutpie")
    model = tlf.conditional("", PENS, fixed={"shed": 0}, trials={"retain": (900, 1000)})
    posterior = model.sample(draws=1000, chains=2, seed=1)
    retain = posterior.rates().iloc[0]
    beta = stats.beta(1 + KEPT.sum() + 900, 1 + 3000 - KEPT.sum() + 100)
    expected = beta.ppf([0.025, 0.5, 0.975])
    assert_allclose([retain.lower, retain.estimate, retain.upper], expected, atol=0.002)
    assert "retain (900 of 1,000)" in " ".join(str(posterior.summary()).split())
    # The records show 60% and the trial 90%.
    assert posterior.gof(nrep=20, seed=1).pvalue == 0


def test_the_sampler_of_random_effects_has_the_trial():
    setup = setup_of(pens(formula="shed ~ (1 | pen)"))
    point = setup.objective.domain.first_start
    with_trial, n_effects = setup.objective.with_effects(point)
    without, _ = setup.model_data.objective.with_effects(point)
    wider = np.append(point, np.full(n_effects, 0.1))
    added = with_trial.evaluate(wider, 1).value - without.evaluate(wider, 1).value
    assert added == pytest.approx(binomial(90, 100, expit((setup.spec.transform @ point)[-1])))


def model_of(name, **keywords):
    if name == "simultaneous":
        keywords["releases"] = COD.releases
    if name == "mortality":
        return tlf.mortality("retain ~ 1", SHARKS.data, duration=6, **keywords)
    if name == "grouped":
        wide = pd.DataFrame({"time": [0.5, 1.5, 3], "both": [80, 41, 18], "one": [12, 19, 21]})
        return tlf.grouped("retain ~ 1", wide, outcomes={"AA": "both", "A": "one"}, **keywords)
    if name == "histories":
        seen = ["++,++,++", "++,0,+-", "++,-+,0", "++,++,0", "++,0,0", "0,++,++", "0,++,0"]
        table = pd.DataFrame({"history": seen, "count": [20, 4, 6, 15, 30, 25, 25]})
        return tlf.histories("retain ~ 1", table, tags="AA", **keywords)
    return getattr(tlf, name)("retain ~ 1", COD.data, **keywords)


@pytest.mark.parametrize(
    "name", ["conditional", "simultaneous", "hazard", "annual", "grouped", "mortality", "histories"]
)
def test_every_model_adds_the_binomial(name):
    model = model_of(name, trials=TRIAL)
    params = pd.Series(model.start_params + 0.1, model.exog_names)
    added = model.loglike(params) - model_of(name).loglike(params)
    assert added == pytest.approx(binomial(45, 50, expit(params["retain.Intercept"])))
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-8)
    assert_exact_derivatives(model, params.to_numpy())


def test_a_trial_of_one_type_of_tag():
    alone = tlf.conditional("shed ~ 1", COD.data, trials={"Retain_b": (45, 50)})
    assert alone.formula == "shed ~ 1; retain_B ~ 1"
    trials = {"retain_A": (9, 10), "retain_B": (45, 50)}
    formula = "shed ~ 1; retain ~ tag"
    params = [-2.0, 1.5, 0.5]
    added = tlf.conditional(formula, COD.data, trials=trials).loglike(params)
    added -= tlf.conditional(formula, COD.data).loglike(params)
    assert added == pytest.approx(binomial(9, 10, expit(1.5)) + binomial(45, 50, expit(2.0)))


def test_a_trial_stands_for_the_rows_that_a_column_leaves_free():
    fish = PENS.assign(known=np.where(PENS.pen < 15, 1.0, np.nan))
    model = tlf.conditional("shed ~ 1", fish, fixed={"retain": "known"}, trials=TRIAL)
    stays = np.exp(-0.5)
    by_hand = binomial(KEPT[:15].sum(), 1500, stays) + binomial(KEPT[15:].sum(), 1500, 0.8 * stays)
    assert model.loglike([np.log(0.5), logit(0.8)]) == pytest.approx(
        by_hand + binomial(45, 50, 0.8)
    )


def test_random_effects_and_constraints_keep_the_trial():
    uneven = PENS.assign(count=PENS["count"] + np.tile([15, -15, -15, 15], 15))
    fit = tlf.conditional("shed ~ (1 | pen)", uneven, trials={"retain": (90, 100)}).fit()
    retain = fit.rates(method="wald").set_index("parameter").loc["retain"]
    assert_allclose([retain.estimate, retain.se], [0.9, 0.03], atol=0.02)
    assert 0 < fit.gof(by="pen", nrep=3, seed=1).bootstrap_pvalue <= 1
    held = pens().fit_constrained("shed.Intercept = -1")
    assert 2 * (pens().fit().llf - held.llf) == pytest.approx(
        lowest_deviance(pens().fit(), np.exp(-1), (90, 100)), abs=1e-6
    )


def test_a_trial_lets_histories_of_one_tag_allow_for_loss_at_tagging():
    seen = ["+,+,+", "+,0,+", "+,+,0", "+,0,0", "0,+,+", "0,+,0"]
    table = pd.DataFrame({"history": seen, "count": [20, 10, 21, 49, 35, 65]})
    fit = tlf.histories("", table, tags="A", fixed={"shed": 0.1}, trials=TRIAL).fit()
    assert 0.8 < expit(fit.params["retain.Intercept"]) < 1
    assert "trial" not in str(fit.model.ignoring_tag_loss().fit().summary())


def test_ignoring_tag_loss_keeps_a_trial_of_detection():
    model = model_of("histories", trials={**TRIAL, "detect": (8, 10)})
    text = " ".join(str(model.ignoring_tag_loss().fit().summary()).split())
    assert "a separate binomial trial of detect (8 of 10)." in text


class FromScratch(tagloss.DoubleTagConditional):
    def loglike(self, params):
        return binomial(KEPT.sum(), 3000, expit(params[1]) * np.exp(-np.exp(params[0])))


class ThroughSuper(tagloss.DoubleTagConditional):
    def loglikeobs(self, params):
        return super().loglikeobs(params)


@pytest.mark.parametrize("kind", [FromScratch, ThroughSuper])
def test_a_subclass_gets_the_trial_once(kind):
    fit = pens(model=kind).fit()
    assert fit.llf == pytest.approx(pens_by_hand(SHED, 0.9))
    assert_allclose(fit.rates(method="wald").se, [ERROR, 0.03], rtol=1e-3)


def test_a_constructor_need_not_know_of_trials():
    class Older(tagloss.DoubleTagConditional):
        def __init__(self, endog, exog, **keywords):
            assert "trials" not in keywords
            super().__init__(endog, exog, **keywords)

    assert Older.from_formula("shed ~ 1", PENS).fit().converged


def test_the_test_of_fit_sees_a_trial_that_the_records_contradict():
    formula = "shed ~ 1; retain ~ 1"
    without = tlf.conditional(formula, COD.data).fit()
    fit = tlf.conditional(formula, COD.data, trials={"retain": (30, 50)}).fit()
    check = fit.gof(nrep=19, seed=1)
    conflict = 2 * (without.llf + binomial(30, 50, 0.6) - fit.llf)
    assert check.g == pytest.approx(without.gof().g + conflict)
    assert check.df == without.gof().df + 1
    assert check.bootstrap_pvalue == 0.05
    assert "trials= disagree" in fit.gof().summary()
    assert list(check.table) == list(without.gof().table)


def test_a_trial_that_the_table_cannot_check_adds_no_degree_of_freedom():
    def check(**keywords):
        releases = dict.fromkeys(SHARKS.data.released, 5000)
        model = tlf.mortality("shed ~ 1", SHARKS.data, releases=releases, duration=6, **keywords)
        return model.fit().gof()

    with_trial = check(trials={"reported": (80, 100)})
    held = check(fixed={"reported": 0.8})
    assert (with_trial.g, with_trial.df) == (pytest.approx(held.g), held.df)


def test_only_fits_with_the_same_trials_are_compared():
    def fit(formula, trials):
        return tlf.conditional(formula, COD.data, trials=trials).fit()

    small = fit("shed ~ 1; retain ~ 1", TRIAL)
    large = fit("shed ~ tag", {"RETAIN": [45.0, 50.0]})
    assert large.compare_lr_test(small)[0] == pytest.approx(2 * (large.llf - small.llf))
    for other in (None, {"retain": (44, 50)}):
        with pytest.raises(tagloss.TagLossError, match=r"trials= of retain \(45 of 50\)"):
            tagloss.compare({"one": large, "other": fit("shed ~ 1; retain ~ 1", other)})
        with pytest.raises(tagloss.TagLossError, match="not on one scale"):
            large.compare_lr_test(fit("shed ~ 1; retain ~ 1", other))


def test_a_score_test_of_more_columns_has_the_trial():
    fit = pens().fit()
    wider = pens(formula="shed ~ pen").fit_constrained("shed.pen = 0")
    assert fit.score_test(PENS.pen)[0] == pytest.approx(wider.score_test()[0], rel=1e-5)


def test_influence_keeps_the_trial():
    influence = pens().fit().get_influence(groups="pen", refit=30)
    without = tlf.conditional("shed ~ 1", PENS[PENS.pen != 4], trials={"retain": (90, 100)}).fit()
    assert_allclose(influence.params_one.loc[4], without.params, atol=1e-3)


def test_the_trial_is_saved_and_stated(tmp_path):
    fit = pens().fit()
    fit.save(tmp_path / "fit.pickle")
    opened = tagloss.load(tmp_path / "fit.pickle")
    pd.testing.assert_frame_equal(opened.rates(), fit.rates())
    report = tagloss.report(opened, tmp_path / "report.md", figures=False)
    opened.remove_data()
    summary = pickle.loads(pickle.dumps(opened)).summary()
    stated = "includes a separate binomial trial of retain (90 of 100)."
    assert stated in " ".join(str(summary).split())
    methods = r"included a separate binomial trial of [^.]*\(90 of 100\)\."
    assert re.search(methods, report.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("", {"trials": (45, 50)}, r"in R, list\(retain"),
        ("", {"trials": {"retain": 0.9}}, "maps a probability"),
        ("", {"trials": {"retain": (50, 45)}}, "50 successes in 45"),
        ("", {"trials": {"retain": (0.9, 50)}}, "two whole numbers"),
        ("", {"trials": {"retain": (0, 0)}}, "at least one"),
        ("", {"trials": {"retain": (1, 2), "Retain": (1, 2)}}, "twice"),
        ("", {"trials": {"shed": (1, 2)}}, "chance of one event"),
        ("", {"trials": {"reported": (1, 2)}}, "reported"),
        ("retain ~ 1", {"trials": {"retain_C": (1, 2)}}, "does not have"),
        ("", {"trials": TRIAL, "fixed": {"retain": 0.9}}, "holds fixed"),
        ("", {"trials": TRIAL, "fixed": {"retain": 1}}, "holds fixed"),
        ("retain_A ~ 1", {"trials": {"retain_B": (1, 2)}, "fixed": {"retain": 1}}, "holds fixed"),
        ("retain ~ tag", {"trials": TRIAL}, "say which was in the trial: retain_A, retain_B"),
        ("retain_A ~ 1", {"trials": TRIAL}, "say which"),
        ("retain ~ site", {"trials": TRIAL}, "differ with site"),
        ("retain ~ (1 | site)", {"trials": TRIAL}, "differ with site"),
    ],
)
def test_refusals(formula, keywords, message):
    fish = COD.data.assign(site=np.arange(len(COD.data)) % 3)
    with pytest.raises(tagloss.FormulaError, match=message):
        tlf.conditional(formula, fish, **keywords)


def test_a_chance_for_each_unit_of_time_is_refused():
    with pytest.raises(tagloss.FormulaError, match="chance of one event"):
        model_of("histories", trials={"survive": (9, 10)})
    with pytest.raises(tagloss.FormulaError, match="chance of one event"):
        model_of("annual", trials={"annual": (9, 10)})
