"""Fits under linear equalities, against GLMs and against the same model written another way."""

import pickle

import catalogue
import numpy as np
import pandas as pd
import pytest
from inference_cases import ANIMALS, CUTOFF, every_model
from numpy.testing import assert_allclose
from single_tags import SINGLES, glm, glm_fit, ours

import tagloss
import tagloss.formula.api as tlf

NUMBERS = ["estimate", "se", "lower", "upper"]
BOTH = "shed.length = 0.01, shed.site[T.south] = shed.site[T.west]"
MERGED = "I(site != 'north')"


def test_constraints_match_a_glm():
    fit, small = ours().fit_constrained(BOTH), glm_fit(MERGED, offset=0.01 * SINGLES.length)
    theirs = glm().fit_constrained("length = 0.01, site[T.south] = site[T.west]", tol=1e-12)
    assert_allclose(fit.params, theirs.params, atol=1e-6)
    assert_allclose([fit.llf, fit.aic, fit.bic], [small.llf, small.aic, small.bic_llf])
    assert (fit.df_model, fit.df_resid, fit.params["shed.length"]) == (2, small.df_resid, 0.01)
    assert_allclose(fit.bse, [*small.bse.iloc[[0, 1, 1]], 0], rtol=1e-5)
    statistic, _, df = ours().fit().compare_lr_test(fit)
    assert (statistic, df) == (pytest.approx(2 * (glm_fit().llf - small.llf)), 2)
    ranking = tagloss.compare({"held": fit, "free": ours().fit()})
    assert ranking.loc["held", ["parameters", "aic"]].tolist() == [2, pytest.approx(small.aic)]


def test_a_profile_keeps_to_the_constraints():
    fit = ours().fit_constrained(BOTH)
    limits = fit.conf_int(method="profile")
    assert_allclose(limits.loc["shed.length"], 0.01)
    for limit in limits.loc["shed.site[T.west]"]:
        held = glm_fit("1", offset=0.01 * SINGLES.length + limit * (SINGLES.site != "north"))
        assert 2 * (fit.llf - held.llf) == pytest.approx(CUTOFF, abs=2e-3)


@every_model
def test_a_constraint_is_the_smaller_model(case):
    held = case.model().fit_constrained(f"{case.rate}.site[T.south] = {case.rate}.site[T.west]")
    small = case.model(MERGED).fit()
    assert_allclose([held.llf, held.aic, held.df_resid], [small.llf, small.aic, small.df_resid])
    assert_allclose(*(x.rates()[NUMBERS] for x in (held, small)), rtol=2e-3)
    assert_allclose(*(x.retention(2, {"site": "west"})[NUMBERS] for x in (held, small)), rtol=2e-3)
    assert_allclose(np.delete(held.bsejac, 1), small.bsejac, rtol=1e-4)
    assert held.gof(by="site").df == small.gof(by="site").df


@pytest.mark.parametrize("method", ["parametric", "case"])
def test_a_bootstrap_keeps_to_the_constraints(method):
    fits = ours("length + wear").fit_constrained("shed.wear = 0"), ours("length").fit()
    held, small = (fit.bootstrap(20, method="case", seed=1) for fit in fits)
    assert_allclose(held.params.iloc[:, :2], small.params, atol=1e-3)
    drawn = ours().fit_constrained(BOTH).bootstrap(20, method=method, seed=1).params
    assert_allclose(drawn["shed.length"], 0.01)
    assert_allclose(drawn["shed.site[T.south]"], drawn["shed.site[T.west]"])
    assert drawn["shed.site[T.west]"].std() > 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "tagger"}},
        {"method": "irls"},
        {"method": "bfgs"},
    ],
)
def test_options_of_fit(options):
    held = ours("length + wear").fit_constrained("shed.wear", [-3, 0, 5], use_t=True, **options)
    small = ours("length").fit(use_t=True, **options)
    assert_allclose(held.conf_int()[:2], small.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("remove_data", [False, True])
def test_constraints_are_saved(remove_data, tmp_path):
    fit = ours().fit_constrained(BOTH).with_c_hat(1.5)
    fit.save(tmp_path / "fit", remove_data)
    again = tagloss.load(tmp_path / "fit")
    assert (again.df_model, again.aic) == (2, fit.aic)
    assert again.summary().as_text() == fit.summary().as_text()
    new = {"site": "west", "length": 90}
    method = "wald" if remove_data else "profile"
    pd.testing.assert_frame_equal(*(x.rates(new, method=method) for x in (fit, again)))
    assert fit.__reduce__()[1][0]["format"] == 2


def test_the_summary_and_the_report_give_the_constraints(tmp_path):
    fit = ours().fit_constrained(BOTH)
    stated = "shed.length = 0.01; shed.site[T.south] - shed.site[T.west] = 0."
    text = " ".join(fit.summary().as_text().split())
    assert stated in text
    assert "4 (2 free)" in text
    tagloss.report(fit, tmp_path / "report.html")
    assert stated in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_what_is_held_is_not_tested():
    fit = ours().fit_constrained(BOTH)
    assert fit.pvalues.isna().tolist() == [False, False, False, True]
    assert np.isnan(fit.t_test("shed.length = 0").pvalue)
    assert fit.wald_test_terms().table["pvalue"].isna().tolist() == [False, True, True]
    assert fit.t_test_pairwise("site").result_frame["pvalue-hs"].isna().tolist() == [0, 0, 1]
    with pytest.raises(tagloss.TagLossError, match="constraints hold"):
        fit.wald_test("shed.site[T.south], shed.site[T.west]")
    with pytest.raises(tagloss.TagLossError, match="no profile"):
        fit.plot_profile("shed.length")


def test_everything_can_be_held_and_repeats_count_once():
    fit = ours("1").fit_constrained("shed.Intercept = -1, 2 * shed.Intercept = -2")
    assert fit.llf == pytest.approx(glm("1").loglike(np.array([-1.0])))
    assert fit.df_model == 0
    assert_allclose(fit.rates()[NUMBERS], [[np.exp(-1), 0, np.exp(-1), np.exp(-1)]])
    assert "Intercept" in fit.summary().as_text()


def test_a_constraint_can_identify_a_model():
    model = ours("length + twice", SINGLES.assign(twice=2 * SINGLES.length))
    assert model.fit_constrained("shed.twice = 0").llf == pytest.approx(glm_fit("length").llf)
    with pytest.raises(tagloss.IdentifiabilityError, match="twice"):
        model.fit_constrained("shed.Intercept = -3")


def test_constraints_beside_a_boundary():
    data = SINGLES.assign(recaptured=SINGLES.recaptured.mask(SINGLES.site == "west", "A"))
    with pytest.warns(tagloss.BoundaryWarning):
        held = ours("site + length", data).fit_constrained("shed.length = 0.01")
    with pytest.warns(tagloss.BoundaryWarning):
        small = ours("site + offset(0.01 * length)", data).fit()
    assert held.at_boundary.tolist() == [False, False, True, False]
    assert_allclose(held.rates()[NUMBERS], small.rates()[NUMBERS], rtol=2e-3)


def test_constraints_with_a_random_effect():
    rng = np.random.default_rng(0)
    data = ANIMALS.assign(
        time=ANIMALS.time
        * ANIMALS.tagger.map(
            dict(zip(sorted(set(ANIMALS.tagger)), rng.lognormal(0, 0.7, 24), strict=True))
        )
    )
    full = tlf.conditional("shed ~ site + (1 | tagger)", data)
    held = full.fit_constrained("shed.site[T.south], shed.site[T.west]")
    small = tlf.conditional("shed ~ 1 + (1 | tagger)", data).fit()
    assert_allclose(held.random_effects, small.random_effects, atol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(held)).bse.iloc[[0, 3]], small.bse, rtol=1e-4)
    assert full.fit().llnull == pytest.approx(small.llf, abs=1e-4)


def test_an_additive_hazard():
    model = catalogue.build("additive")
    small = tlf.hazard("shed_B ~ sex", catalogue.plain(), link="identity").fit()
    held = model.fit_constrained("shed_B.length = 0")
    assert_allclose(held.rates()[NUMBERS], small.rates()[NUMBERS], rtol=2e-3)
    with pytest.raises(tagloss.TagLossError, match="only at 0"):
        model.fit_constrained("shed_B.length = 0.001")


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("length = 0", "coefficients are shed.Intercept"),
        ("shed.length = 0, shed.length = 1e-4", "contradict"),
        (([[1, 0, 0, 0]], [-np.inf]), "fixed="),
        (np.eye(2), "Cannot read"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        ours().fit_constrained(constraints)


def test_constraints_on_a_curve_with_few_losses():
    options = {"data": SINGLES[:60], "curve": "weibull"}
    held = ours("wear", **options).fit_constrained("shed.wear = 0")
    small = ours("1", **options).fit()
    assert held.llf == pytest.approx(small.llf)
    assert_allclose(held.retention(2)[NUMBERS], small.retention(2)[NUMBERS], rtol=2e-3)
