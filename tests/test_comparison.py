"""Tests between fits, information criteria, averaging and sub-models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from inference_cases import ANIMALS, CASES, RELEASES, at_edge, every_model, records
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tagloss
import tagloss.formula.api as tlf

PAIRS = CASES["conditional"]


@every_model
def test_likelihood_ratio(case):
    free = np.delete(case.fit.params.to_numpy(), [1, 2])
    with np.errstate(all="ignore"):
        best = optimize.minimize(lambda b: -case.loglike(np.insert(b, 1, [0, 0])) / 100, free)
    statistic = 2 * (case.fit.llf + 100 * best.fun)
    # The restricted fit has the same animals, shuffled and one to a row.
    restricted = case.model("1", ANIMALS.sample(frac=1, random_state=0)).fit()
    expected = (statistic, stats.chi2.sf(statistic, 2), 2)
    assert case.fit.compare_lr_test(restricted) == pytest.approx(expected, rel=1e-4)


def test_the_mixture_for_a_null_on_the_boundary():
    statistic, p, df = PAIRS.fit.compare_lr_test(PAIRS.model(retain=False).fit(), boundary=True)
    assert (p, df) == (pytest.approx(stats.norm.sf(np.sqrt(statistic))), 1)
    statistic, p, df = PAIRS.fit.compare_lr_test(
        PAIRS.model("1", retain=False).fit(), boundary=True
    )
    assert (p, df) == (pytest.approx(stats.chi2.sf(statistic, [2, 3]).mean()), 3)
    data = records(("AA", "AA", 0.5, 40), ("AA", "AA", 3, 25), ("AA", "A", 3, 15))
    on_edge = at_edge(tlf.conditional("retain ~ 1", data))
    assert on_edge.compare_lr_test(tlf.conditional("", data).fit(), boundary=True) == (0, 1, 1)


def test_models_of_one_likelihood_can_be_compared_across_classes():
    statistic, _, df = CASES["hazard"].fit.compare_lr_test(CASES["grouped"].fit)
    assert (statistic, df) == (pytest.approx(2 * (CASES["hazard"].fit.llf - PAIRS.fit.llf)), 1)


def _one_outcome_changed():
    data = ANIMALS.copy()
    data.loc[(data["recaptured"] == "AA").idxmax(), "recaptured"] = "A"
    return PAIRS.model("1", data)


def _other_releases():
    releases = RELEASES.assign(count=RELEASES["count"] + 1)
    return tlf.simultaneous("", ANIMALS, releases=releases, strata="site")


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("simultaneous", lambda: PAIRS.model("1"), "simultaneous likelihood.*conditional"),
        ("mortality", lambda: PAIRS.model("1"), "not on one scale"),
        ("mortality", lambda: CASES["mortality"].model("1", duration=30), "not on one scale"),
        ("conditional", lambda: PAIRS.model("1", ANIMALS[20:]), "different records"),
        ("conditional", _one_outcome_changed, "different records"),
        ("simultaneous", _other_releases, "different records or releases"),
    ],
)
def test_fits_that_measure_different_things_are_refused(name, other, message):
    fit, other = CASES[name].fit, other().fit()
    with pytest.raises(tagloss.TagLossError, match=message):
        fit.compare_lr_test(other)
    with pytest.raises(tagloss.TagLossError, match=message):
        tagloss.compare({"one": fit, "other": other})


def test_misused_tests_are_refused():
    smaller = PAIRS.model("1")
    for call, message in [
        (lambda: smaller.fit().compare_lr_test(PAIRS.fit), "not nested"),
        (lambda: PAIRS.fit.compare_lr_test(smaller), r"call \.fit\(\)"),
        (lambda: PAIRS.fit.with_c_hat(2).compare_lr_test(smaller.fit()), "compare_f_test"),
        (lambda: PAIRS.fit.compare_f_test(smaller.fit(), (np.nan, 0)), "saturated"),
        (lambda: tagloss.compare([PAIRS.fit]), "dict of fits"),
        (lambda: tagloss.compare({"a": PAIRS.fit}, c_hat=0), "positive"),
    ]:
        with pytest.raises(tagloss.TagLossError, match=message):
            call()


def test_the_f_test_and_c_hat_are_those_of_a_quasi_binomial_glm():
    trout = tagloss.datasets.load_lake_trout().data
    wide = trout.pivot_table("count", ["year", "tag_model"], "recaptured", fill_value=0)
    glms = [
        smf.glm(f"N + none ~ {terms}", wide.reset_index(), family=sm.families.Binomial()).fit()
        for terms in ("tag_model", "1")
    ]
    c_hat = glms[0].deviance / glms[0].df_resid
    statistic = (glms[1].deviance - glms[0].deviance) / c_hat
    full, null = (tlf.annual(f"annual ~ {terms}", trout).fit() for terms in ("tag_model", "1"))
    expected = (statistic, stats.f.sf(statistic, 1, 4), 1)
    assert full.compare_f_test(null, (c_hat, 4)) == pytest.approx(expected, rel=1e-5)
    assert_allclose(full.with_c_hat(c_hat).bse, glms[0].bse * np.sqrt(c_hat), rtol=1e-4)


@every_model
def test_the_f_test_takes_c_hat_from_the_goodness_of_fit(case):
    restricted, gof = case.model("1").fit(), case.fit.gof()
    statistic = (case.fit.llf - restricted.llf) / (gof.g / gof.df)
    expected = (statistic, stats.f.sf(statistic, 2, gof.df), 2)
    assert case.fit.compare_f_test(restricted) == pytest.approx(expected)
    assert_allclose(case.fit.with_c_hat().bse, case.fit.bse * max(gof.c_hat, 1) ** 0.5)


@every_model
def test_comparison_table_and_averaged_retention(case):
    fits = {"constant": case.model("1").fit(), "site": case.fit}
    llf = np.array([fit.llf for fit in fits.values()])
    size, animals = np.array([len(fit.params) for fit in fits.values()]), len(case.animals)
    small = 2 * size * (size + 1) / (animals - size - 1)
    aic, qaic = 2 * size - 2 * llf, 2 * size - 2 * llf / 2.5
    weight = np.exp(-(qaic - qaic.min()) / 2) / np.exp(-(qaic - qaic.min()) / 2).sum()
    expected = {
        "llf": llf,
        "parameters": size,
        "aic": aic,
        "aicc": aic + small,
        "qaic": qaic,
        "qaicc": qaic + small,
        "bic": np.log(animals) * size - 2 * llf,
        "delta": qaic - qaic.min(),
        "weight": weight,
    }
    table = tagloss.compare(fits, c_hat=2.5)
    assert list(table) == list(expected)
    assert table["delta"].is_monotonic_increasing
    assert_allclose(table.loc[list(fits)].T, list(expected.values()))
    by_bic = tagloss.compare(fits, criterion="bic")
    assert_allclose(by_bic["delta"], by_bic["bic"] - by_bic["bic"].min())

    rows = [fit.retention(2, {"site": "west"}, method="wald").iloc[0] for fit in fits.values()]
    kept, errors = (np.array([row[name] for row in rows]) for name in ("estimate", "se"))
    mean = weight @ kept
    averaged = tagloss.average_retention(fits, 2, c_hat=2.5).set_index("site").loc["west"]
    assert averaged["estimate"] == pytest.approx(mean)
    assert averaged["se"] == pytest.approx(np.sqrt(weight @ (2.5 * errors**2 + (kept - mean) ** 2)))
    assert 0 < averaged["lower"] < mean < averaged["upper"] < 1


def test_averaging_fits_with_different_covariates():
    data = ANIMALS.assign(sex=np.where(ANIMALS.index % 2, "F", "M"))
    fits = {terms: tlf.conditional(f"shed ~ {terms}", data).fit() for terms in ("site", "sex")}
    table = tagloss.average_retention(fits, 2)
    assert len(table.drop_duplicates(["site", "sex"])) == len(table) == 6


def test_averaging_keeps_the_uncertainty_of_a_boundary():
    fit = at_edge(tlf.conditional("", records(("AA", "AA", 1, 20))))
    row = tagloss.average_retention({"only": fit}, 1).iloc[0]
    assert (row["estimate"], row["upper"]) == (1, 1)
    assert row["lower"] == pytest.approx(fit.retention(1)["lower"][0])


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_xiaos_seven_models():
    sharks = tagloss.datasets.load_simulated_sharks().data
    options = {"link": "identity", "vary": "shed_B", "intercept": True}
    fits = tagloss.fit_submodels(
        tlf.hazard, "shed_A ~ 1; shed_B ~ length + time", sharks, **options
    )
    terms = {frozenset(name[7:] for name in fit.params.index[1:]) for fit in fits.values()}
    assert len(terms) == len(fits) == 7
    assert frozenset.union(*terms) == {"Intercept", "length", "time"}
    alone = tlf.hazard("shed_B ~ 0 + time", sharks, link="identity").fit()
    assert tagloss.compare(fits).loc["shed_A ~ 1; shed_B ~ 0 + time", "llf"] == pytest.approx(
        alone.llf
    )


def test_submodels_keep_to_the_same_rows_and_respect_interactions():
    def halved(x):
        return x / 2

    data = ANIMALS.assign(length=ANIMALS.index % 40 + 80.0)
    data.loc[:9, "length"] = np.nan
    with pytest.warns(tagloss.RecordWarning):
        fits = tagloss.fit_submodels(tlf.conditional, "shed ~ site * halved(length)", data)
    assert [name.removeprefix("shed ~ ") for name in fits] == [
        "1",
        "site",
        "halved(length)",
        "site + halved(length)",
        "site + halved(length) + site:halved(length)",
    ]
    assert {fit.nobs for fit in fits.values()} == {(data["released"][10:] == "AA").sum()}


@every_model
def test_submodels_of_every_model(case):
    formula = f"{case.rate} ~ site"
    if case.name == "grouped":
        wide = case.fit.simulate(1)
        fits = tagloss.fit_submodels(
            tlf.grouped, formula, wide, outcomes={"AA": "both", "A": "one"}
        )
    else:
        fits = tagloss.fit_submodels(case.constructor, formula, ANIMALS)
    assert fits[formula].compare_lr_test(fits[f"{case.rate} ~ 1"])[2] == 2


def test_a_submodel_that_cannot_be_identified_is_named():
    data = ANIMALS.assign(copy=ANIMALS["site"])
    with pytest.warns(UserWarning, match=r"Left out 'shed ~ site \+ copy'"):
        assert len(tagloss.fit_submodels(tlf.conditional, "shed ~ site + copy", data)) == 3


def test_a_number_in_one_fit_is_averaged_at_the_levels_of_another():
    rows = [("AA", "AA", 1, 40), ("AA", "A", 1, 8), ("AA", "AA", 2, 30), ("AA", "A", 2, 12)]
    data = records(*rows).merge(pd.DataFrame({"year": [1990, 1991, 1995]}), how="cross")
    data = data.merge(pd.DataFrame({"sex": ["F", "M"]}), how="cross")
    fits = {
        text: tlf.conditional(text, data).fit() for text in ("shed ~ sex + year", "shed ~ C(year)")
    }
    table = tagloss.average_retention(fits, 1)
    assert table["year"].tolist() == [1990, 1991, 1995] * 2
    assert_allclose(table["estimate"], tlf.conditional("", data).fit().retention(1)["estimate"][0])
