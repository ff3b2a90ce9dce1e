"""Survival and tag loss from capture histories: reference fits, confounding and the results."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from field_data import FIELD, needs_field_data
from marked_animals import simulate
from scipy import stats
from scipy.special import expit, logit

import tagloss
import tagloss.formula.api as tlf
from tagloss import FormulaError, IdentifiabilityError, RecordError, TagLossError
from tagloss._retention.curves import Parameter
from tagloss._retention.dependence import DEPENDENCES
from tagloss._retention.outcomes import Outcomes

BY_OCCASION = "survive ~ C(occasion); detect ~ C(occasion)"


@pytest.fixture(scope="module")
def seals():
    rng = np.random.default_rng(3)
    table = simulate(rng, 500, range(5), marked=0.3, unread=0.1)
    return table.assign(sex=rng.choice(["F", "M"], 500), beach=rng.integers(25, size=500))


@pytest.fixture(scope="module")
def fit(seals):
    return tlf.histories("survive ~ sex; detect ~ 1; shed ~ 1", seals, tags="LR").fit()


@pytest.fixture(scope="module")
def confounded(seals):
    return tlf.histories(f"{BY_OCCASION}; shed ~ 1", seals, tags="LR").fit()


@pytest.fixture(scope="module")
def dipper():
    return pd.read_csv(FIELD / "dipper" / "dipper.csv", dtype=str)


@needs_field_data
@pytest.mark.parametrize(
    ("formula", "options", "deviance", "params", "errors"),
    [
        ("", {}, 666.838, [0.2421, 2.2263], [0.1020, 0.3251]),
        ("survive ~ C(occasion)", {}, 659.730, [2.2204], [0.3289]),
        ("", {"times": np.cumsum([0, 0.5, 1, 2, 1, 1.5, 1])}, 675.265, [0.5662, 1.9751], []),
        ("", {"removed": "taken"}, 631.816, [0.3611, 2.2532], []),
    ],
)
def test_dippers(dipper, formula, options, deviance, params, errors):
    table = dipper.assign(taken=dipper["history"].isin(["0001100", "0110000"]))
    res = tlf.histories(formula, table, **options).fit()
    assert -2 * res.llf == pytest.approx(deviance, abs=5e-4)
    assert res.params.tolist()[-len(params) :] == pytest.approx(params, abs=1e-4)
    assert res.bse.tolist()[len(res.bse) - len(errors) :] == pytest.approx(errors, abs=1e-4)


@needs_field_data
def test_dippers_by_occasion(dipper):
    res = tlf.histories(BY_OCCASION, dipper).fit()
    b = res.params.to_numpy()
    assert expit(b[0] + b[5]) * expit(b[6] + b[11]) == pytest.approx(0.5306, abs=1e-4)
    assert (res.df_model, res.n_animals, res.nobs) == (11, 294, 426)
    assert res.aic == pytest.approx(656.950 + 22, abs=5e-4)


@needs_field_data
def test_sea_lions():
    table = pd.read_csv(FIELD / "sea-lion" / "sealions.csv")
    res = tlf.histories("survive ~ 1; detect ~ 1; shed ~ 1", table, tags="LR", permanent=True).fit()
    assert -2 * res.llf == pytest.approx(4465.362, abs=5e-4)
    assert res.params.tolist() == pytest.approx([1.4491, 0.3699, -1.9042], abs=1e-4)
    assert res.bse.tolist() == pytest.approx([0.0532, 0.0535, 0.0998], abs=1e-4)
    res = tlf.histories("shed ~ alone", table, tags="LR", permanent=True).fit()
    assert -2 * res.llf == pytest.approx(4419.501, abs=5e-4)
    assert res.params.tolist()[:2] == pytest.approx([-2.3768, 2.2196], abs=1e-4)
    assert res.bse.tolist()[:2] == pytest.approx([0.1198, 0.3669], abs=1e-4)


def test_recovers_what_was_simulated():
    times = [0, 1, 1.5, 3, 4, 6]
    options = {"marked": 0.3, "unread": 0.1, "lone": 0.4, "retain": 0.9, "alone": 2.5}
    table = simulate(np.random.default_rng(1), 5000, times, **options)
    formula = "survive ~ 1; detect ~ alone; shed ~ alone; retain ~ 1"
    res = tlf.histories(formula, table, tags="LR", times=times).fit()
    truth = [logit(0.8), logit(0.6), logit(0.4) - logit(0.6), np.log(0.15), np.log(2.5), logit(0.9)]
    assert (np.abs(res.params - truth) < 3 * res.bse).all()
    assert res.gof().g_pvalue > 0.01
    both = res.compare_survival(method="wald").set_index("tag_loss")
    assert both.loc["ignored", "upper"] < 0.75 < both.loc["allowed for", "lower"]
    assert tlf.histories("shed ~ 1", table, tags="LR", times=times).fit().gof().g_pvalue < 0.001


def test_coefficients_come_as_written_and_then_the_defaults(seals):
    names = tlf.histories("retain ~ 1; detect ~ sex", seals, tags="LR").exog_names
    assert [x.removesuffix(".Intercept") for x in names] == [
        *("retain", "detect", "detect.sex[T.M]", "survive", "shed_L", "shed_R")
    ]


def test_layouts_and_units_give_one_fit(seals, fit):
    formula = fit.model.formula
    counted = seals.groupby(["history", "permanent", "sex"], as_index=False).size()
    wide = seals.drop(columns="history").join(seals["history"].str.split(",", expand=True))
    for other in (
        tlf.histories(formula, counted, tags="LR", count="size").fit(),
        tlf.histories(
            formula, wide.replace("0", None), list(range(5)), tags=["left", "right"]
        ).fit(),
    ):
        pd.testing.assert_series_equal(other.bse, fit.bse)
        assert tagloss.compare({"a": fit, "b": other})["delta"].max() < 1e-6
    days = tlf.histories(formula, seals, tags="LR", times=365 * np.arange(5)).fit()
    assert days.llf == pytest.approx(fit.llf)
    assert days.rates()["estimate"][0] ** 365 == pytest.approx(fit.rates()["estimate"][0])
    with pytest.raises(TagLossError, match="different records"):
        tagloss.compare({"years": fit, "days": days})


def test_the_last_survival_and_detection_are_marked_and_count_once(seals, confounded):
    res = confounded
    lost = ["survive.C(occasion)[T.4]", "detect.C(occasion)[T.5]"]
    assert res.params.index[~res.estimable].tolist() == lost
    assert res.bse.index[res.bse.isna()].tolist() == lost
    assert not res.at_boundary.any()
    # Holding the last detection gives the same model without the confounding.
    last = {"occasions": {"p": [np.nan] * 4 + [0.9]}, "fixed": {"detect": "p"}}
    held = tlf.histories(res.model.formula, seals, tags="LR", **last).fit()
    assert (res.df_model, res.aic) == (8, pytest.approx(held.aic))
    np.testing.assert_allclose(res.bse.dropna(), held.bse.drop(lost[0]), rtol=1e-5)
    rates = res.rates()
    assert rates.index[rates["estimate"].isna()].tolist() == [3, 7]
    numbers = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        rates.dropna(subset="se")[numbers], held.rates().drop(3)[numbers], atol=2e-4
    )
    constant = tlf.histories("shed ~ 1", seals, tags="LR").fit()
    assert res.compare_lr_test(constant)[2] == 5
    assert tagloss.compare({"a": res, "b": constant}).loc["a", "parameters"] == 8


def test_a_year_without_a_survey_confounds_the_survival_on_both_sides():
    table = {"history": ["11011", "11000", "10000", "01010", "01000", "10010", "00011", "00010"]}
    table["count"] = [5, 9, 20, 6, 12, 3, 10, 10]
    survey = {"p": [np.nan, np.nan, 0, np.nan, np.nan]}
    formula = "survive ~ C(occasion)"
    res = tlf.histories(formula, table, occasions=survey, fixed={"detect": "p"}).fit()
    table["history"] = [x[:2] + x[3:] for x in table["history"]]
    assert res.aic == pytest.approx(tlf.histories(formula, table).fit().aic)
    assert res.estimable.tolist() == [True, False, False, True, True]


def test_what_has_no_meaning_is_refused(confounded):
    with pytest.raises(TagLossError, match="confounded"):
        confounded.plot_profile("survive.C(occasion)[T.4]")
    for method in ("plot_fit", "residuals"):
        with pytest.raises(TagLossError, match="not for CaptureHistory"):
            getattr(confounded, method)()


def test_each_group_has_its_own_ridge(seals):
    res = tlf.histories(BY_OCCASION.replace("C(", "sex * C("), seals, tags="LR").fit(cov_type="HC0")
    assert len(res.params) - res.df_model == 2
    assert res.rates()["estimate"].isna().sum() == 4


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_a_confounded_fit_is_resampled_and_saved(confounded):
    boot = confounded.bootstrap(12, method="case", seed=1)
    assert boot.n_failed == 0
    assert boot.params.isna().all().tolist() == (~confounded.estimable).tolist()
    loaded = pickle.loads(pickle.dumps(confounded))
    assert str(loaded.summary()) == str(confounded.summary())
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert (loaded.aic, loaded.n_animals) == (confounded.aic, 500)
    assert loaded.rates({"occasion": 4}, method="wald")["estimate"].isna().tolist() == [
        True,
        False,
        False,
    ]


def test_other_confounding_is_refused(seals):
    with pytest.raises(IdentifiabilityError, match=r"survive\.cohort.*cohort \+ age"):
        tlf.histories("survive ~ cohort + age + occasion", seals, tags="LR").fit()
    with pytest.raises(IdentifiabilityError, match=r"retain\.Intercept"):
        tlf.histories("shed ~ C(age); retain ~ 1", seals, tags="LR").fit()


def test_one_tag_needs_a_mark_or_a_known_rate():
    table = simulate(np.random.default_rng(2), 300, range(5), rates=[0.2])
    digits = table["history"].str.replace(",", "").str.replace("+", "1")
    with pytest.raises(IdentifiabilityError, match=r"one tag and no permanent mark.*fixed="):
        tlf.histories("", table, tags="A", curve="weibull").fit()
    with pytest.raises(IdentifiabilityError, match="which tags were on"):
        tlf.histories("", digits, tags="AA").fit()
    plain = tlf.histories("", digits).fit().rates()["estimate"]
    for data in (table, digits):
        res = tlf.histories("", data, tags="A", fixed={"shed": 0.2}).fit()
        assert res.rates()["estimate"].tolist() == pytest.approx([plain[0] * np.exp(0.2), plain[1]])


def test_dependence_without_a_mark_is_warned_of(seals):
    with pytest.warns(tagloss.ApproximationWarning, match="assumed form"):
        tlf.histories("shed ~ alone", seals[~seals["permanent"]], tags="LR")


def test_no_lost_tag_is_a_boundary():
    table = simulate(np.random.default_rng(4), 80, range(4), rates=[1e-9] * 2)
    with pytest.warns(tagloss.BoundaryWarning, match="shed is 0"):
        res = tlf.histories("shed ~ 1", table, tags="AA").fit()
    assert 0 < res.rates()["upper"][0] < 0.05
    assert res.compare_survival()["estimate"].diff()[1] == pytest.approx(0, abs=1e-5)


def test_rates_run_over_what_each_formula_uses(seals):
    formula = "survive ~ I(age > 0) + sex; detect ~ effort; shed ~ occasion"
    effort = {"effort": [None, 2, 5, 1, 2]}
    res = tlf.histories(formula, seals, tags="LR", occasions=effort).fit()
    rates = res.rates(method="wald").set_index("parameter")
    assert rates.loc["survive", "age"].tolist() == [0, 0, 1, 1]
    assert rates.loc["detect", "effort"].tolist() == [1, 2, 5]
    assert rates.loc["shed", "occasion"].tolist() == [1, 2, 3, 4]
    chosen = res.rates({"sex": "M", "age": 3, "effort": 4, "occasion": 2}, method="wald")
    b = res.params.to_numpy()
    expected = [expit(b[:3].sum()), expit(b[3] + 4 * b[4]), np.exp(b[5] + 2 * b[6])]
    assert chosen["estimate"].tolist() == pytest.approx(expected)
    with pytest.raises(TagLossError, match="Shedding changes with occasion"):
        res.retention(2)


def test_retention_is_by_tag_age_and_cohort(seals):
    res = tlf.histories("shed ~ C(cohort)", seals, tags="LR").fit()
    rates = res.rates(method="wald")["estimate"][:4]
    kept = res.retention(2, tags="LR", method="wald")
    assert kept["cohort"].tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(kept["estimate"], 1 - (1 - np.exp(-2 * rates)) ** 2)


def test_simulated_histories_have_the_fitted_chances():
    histories = ["++,++,+-", "++,0,-+", "++,0,0", "++,++,0", "++,+-,0", "++,++,++"]
    table = pd.DataFrame({"history": histories, "count": [500, 300, 9000, 3000, 1500, 600]})
    options = {"tags": "AA", "times": [0, 1, 3], "fixed": {"retain": 0.95}}
    res = tlf.histories("shed ~ 1", table, **options).fit()
    drawn = res.simulate(seed=1)
    assert drawn.attrs["simulated"]
    drawn = drawn.groupby("history", as_index=False)["count"].sum()
    chances = tlf.histories(res.model.formula, drawn, **options).predict(res.params)
    assert stats.chisquare(drawn["count"], chances * table["count"].sum()).pvalue > 0.01


def test_simulation_keeps_removals_and_unread_tags(seals):
    table = seals.assign(removed=seals["history"].str.count("0") < 3)
    drawn = tlf.histories("", table, tags="LR").fit().simulate(seed=2)
    assert drawn["sex"].equals(table["sex"])
    assert drawn["removed"].sum() == pytest.approx(table["removed"].sum(), rel=0.4)
    unread = [x["history"].str.count("u").sum() for x in (drawn, table)]
    assert unread[0] == pytest.approx(unread[1], rel=0.4)


@pytest.mark.slow
def test_bootstraps_and_sandwiches_agree_with_the_information(fit):
    for method in ("case", "parametric"):
        np.testing.assert_allclose(fit.bootstrap(50, method=method, seed=1).bse, fit.bse, rtol=0.35)
    robust = fit.model.fit(cov_type="cluster", cov_kwds={"groups": "beach"})
    np.testing.assert_allclose(robust.bse, fit.bse, rtol=0.35)
    test = fit.gof(nrep=19, seed=1)
    assert (test.n_failed, test.bootstrap_pvalue > 0.05) == (0, True)
    sums = test.table.groupby(["animals", "occasion"])[["observed", "expected"]].sum()
    np.testing.assert_allclose(sums["observed"], sums["expected"])


@pytest.mark.slow
def test_the_posterior_is_near_the_fit(fit, tmp_path):
    pytest.importorskip("nutpie")
    with pytest.warns(Warning, match="effective"):
        post = fit.model.sample({"detect": stats.beta(1, 1)}, draws=100, chains=2, seed=1, tune=60)
    assert (np.abs(post.params - fit.params) < 0.6 * fit.bse).all()
    check = post.gof(nrep=20, seed=1)
    pd.testing.assert_series_equal(check.table["observed"], fit.gof().table["observed"])
    assert pickle.loads(pickle.dumps(post)).rates()["parameter"].tolist()[0] == "survive"
    written = tagloss.report(post, tmp_path / "a.md", figures=False).read_text("utf-8")
    assert "histories of 500 animals" in written


def test_a_subclass_is_fitted_by_its_own_likelihood(seals, fit):
    class Doubled(tagloss.CaptureHistory):
        def loglike(self, params):
            return 2 * super().loglike(params)

    res = Doubled.from_formula(fit.model.formula, seals, tags="LR").fit()
    np.testing.assert_allclose(res.bse * np.sqrt(2), fit.bse, rtol=1e-4)


def test_faulty_rows_are_listed():
    faults = {
        "++,0": "wrong number of occasions",
        "++,+x,0": "unknown sign",
        "++,+-,++": "tag came back",
        "++,++,--": "no tags and no permanent mark",
        "++,-u,u-": "no tags and no permanent mark",
        "0,+u,++": "unknown tags at release",
        "--,0,0": "no tags at release",
        "0,0,0": "never seen",
        "": "unreadable history",
    }
    table = pd.DataFrame({"history": ["++,+-,0", *faults]}, index=range(10, 20))
    with pytest.raises(RecordError, match="9 of 10 rows") as caught:
        tlf.histories("", table, tags="LR")
    assert caught.value.problems["reason"].tolist() == list(faults.values())
    assert caught.value.problems["row"].tolist() == list(range(11, 20))
    with pytest.warns(tagloss.RecordWarning):
        model = tlf.histories("", table, tags="LR", errors="drop", came_back="overlooked")
    mended = tlf.histories("", ["++,+-,0", "++,++,++", "++,++,0", "++,-u,0"], tags="LR")
    assert model.loglike([1, 0, -1, -2]) == pytest.approx(mended.loglike([1, 0, -1, -2]))
    assert len(model.problems) == 8


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("frailty ~ 1", {}, FormulaError, "frailty is not supported"),
        ("survive ~ (1 | beach)", {}, FormulaError, "random effect"),
        ("report_L ~ 1", {}, FormulaError, "detect ~ alone"),
        ("survive ~ alone", {}, FormulaError, "cannot use alone"),
        ("shed ~ double", {}, FormulaError, "do not supply"),
        ("shed ~ time", {}, FormulaError, "Write occasion"),
        ("retain ~ occasion", {}, FormulaError, "acts once"),
        ("shed ~ 1", {"tags": None}, FormulaError, "Without tags="),
        ("", {"tags": None}, RecordError, "name the tags"),
        ("", {"tags": "ABCD"}, RecordError, "at most 3"),
        ("", {"animal": "beach"}, TagLossError, "animal= is not supported"),
        ("", {"times": [1, 1, 2, 1]}, RecordError, "cumsum"),
        ("", {"fixed": {"shed_L": 0}}, RecordError, "rules out"),
        ("", {"occasions": {"e": [1, 2]}}, RecordError, "one for each of the 5"),
        ("survive ~ e", {"occasions": {"e": [None, 1, 2, 3, 4]}}, RecordError, "for occasion 1,"),
    ],
)
def test_refusals_name_their_cause(seals, formula, options, error, message):
    with pytest.raises(error, match=message):
        tlf.histories(formula, seals, **{"tags": "LR", **options})


def test_a_dependence_that_does_not_declare_its_support_is_refused(seals, monkeypatch):
    class Shock(Outcomes):
        name = "shock"
        parameters: ClassVar = {"shock": Parameter("logit", start=0.1, states=())}

    monkeypatch.setitem(DEPENDENCES, "shock", Shock)
    for options in ({"formula": "shock ~ 1"}, {"formula": "", "fixed": {"shock": 0.1}}):
        with pytest.raises(FormulaError, match="shock is not supported with capture histories"):
            tlf.histories(data=seals, tags="LR", **options)


def test_missing_covariates_and_numbers_for_histories(seals):
    with pytest.warns(tagloss.RecordWarning, match="Left out 3 of 500"):
        res = tlf.histories("survive ~ sex", seals.assign(sex=seals["sex"][3:]), tags="LR").fit()
    assert res.n_animals == 497
    with pytest.raises(RecordError, match="leading zeros"):
        tlf.histories("", {"history": [101, 11]})
    with pytest.raises(FormulaError, match="Rename the column"):
        tlf.histories("survive ~ age", seals.assign(age=1), tags="LR")


@pytest.mark.parametrize(
    ("constraints", "smaller"),
    [
        ("survive.sex[T.M] = 0", "survive ~ 1; shed ~ sex"),
        ("shed.sex[T.M] = 0", "survive ~ sex; shed ~ 1"),
        ("survive.sex[T.M] = shed.sex[T.M], shed.sex[T.M] = 0", "survive ~ 1; shed ~ 1"),
    ],
)
def test_ignoring_tag_loss_keeps_to_the_constraints(seals, constraints, smaller):
    held = tlf.histories("survive ~ sex; shed ~ sex", seals, tags="LR").fit_constrained(constraints)
    fits = held, tlf.histories(smaller, seals, tags="LR").fit()
    found, expected = (x.compare_survival({"sex": "M"}, method="wald") for x in fits)
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)
