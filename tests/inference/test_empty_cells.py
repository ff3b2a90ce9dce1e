"""A model with an empty cell is the model with one rate for each cell that has animals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from inference_cases import every_model
from numpy.testing import assert_allclose
from scipy import stats

import tagloss
import tagloss.formula.api as tlf

NUMBERS = ["estimate", "se", "lower", "upper"]
CELLS = [(sex, site) for sex in "FM" for site in "abc"]


def fish_without(*empty):
    """Like tags after one year, in each cell of sex by site but the `empty` ones."""
    rows = []
    for number, (sex, site) in enumerate(CELLS):
        if (sex, site) not in empty:
            rows.append((sex, site, "AA", 60 + number**2))
            rows.append((sex, site, "A", 20 + 7 * (number % 4)))
    fish = pd.DataFrame(rows, columns=["sex", "site", "recaptured", "count"])
    return fish.assign(released="AA", time=1.0, cell=fish["sex"] + fish["site"])


def both_fits(formula, fish, **options):
    by_cell = tlf.conditional("shed ~ 0 + cell", fish).fit(**options)
    return tlf.conditional(formula, fish).fit(**options), by_cell


@pytest.mark.parametrize("empty", [("F", "a"), ("F", "c"), ("M", "b")])
@pytest.mark.parametrize(
    "terms", ["sex * site", "0 + sex:site", "sex / site", "C(sex, Sum) * C(site, Sum)"]
)
def test_rates_are_those_of_the_cells(terms, empty):
    fish = fish_without(empty)
    fit, by_cell = both_fits(f"shed ~ {terms}", fish)
    assert (fit.df_model, fit.aic) == pytest.approx((5, by_cell.aic))
    counts = fish.pivot(index="cell", columns="recaptured", values="count")
    by_hand = -np.log(2 * counts["AA"] / (2 * counts["AA"] + counts["A"]))
    rates = fit.rates().sort_values(["sex", "site"])
    assert_allclose(rates["estimate"], by_hand, rtol=1e-6)
    assert_allclose(rates[NUMBERS], by_cell.rates()[NUMBERS], rtol=1e-4)
    assert fit.bse.isna().equals(~fit.estimable)
    assert not fit.at_boundary.any()

    new = {"sex": [empty[0], "M"], "site": [empty[1], "c"], "time": 1}
    tables = [fit.rates(new)[NUMBERS], fit.retention(1, new)[NUMBERS], fit.predict(new)]
    tables += [fit.median_life(new)[NUMBERS], fit.get_prediction(new).predicted]
    for table in tables:
        assert table.iloc[0].isna().all()
        assert table.iloc[1].notna().all()


def test_only_the_coefficients_of_the_empty_cell_are_marked():
    fit = tlf.conditional("shed ~ sex * site", fish_without(("M", "b"))).fit()
    assert fit.params.index[~fit.estimable].tolist() == ["shed.sex[T.M]:site[T.b]"]
    assert "not estimable" in fit.summary().as_text()
    assert fit.get_margeff().margeff.isna().tolist() == [True, True, False]
    with pytest.raises(tagloss.TagLossError, match="cannot be estimated"):
        fit.wald_test("shed.sex[T.M]:site[T.b] = 0")


@pytest.mark.parametrize("empty", [("F", "a"), ("M", "b")])
def test_the_interaction_is_tested_on_what_is_left(empty):
    fish = fish_without(empty)
    fit, by_cell = both_fits("shed ~ sex * site", fish)
    additive = tlf.conditional("shed ~ sex + site", fish).fit()
    assert fit.compare_lr_test(additive) == pytest.approx(by_cell.compare_lr_test(additive))
    assert fit.llnull == pytest.approx(by_cell.llnull)
    assert fit.llr_pvalue == pytest.approx(by_cell.llr_pvalue)

    site = "b" if empty[1] == "a" else "a"
    contrast = f"shed.cell[M{site}] - shed.cell[F{site}] = shed.cell[Mc] - shed.cell[Fc]"
    statistic = by_cell.wald_test(contrast).statistic
    line = fit.wald_test_terms().table.loc["shed.sex:site"]
    assert_allclose(line, [statistic, stats.chi2.sf(statistic, 1), 1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
@pytest.mark.parametrize("no_loss", [[], ["Mb"]])
def test_the_test_of_fit_counts_the_cells(no_loss):
    fish = fish_without(("F", "a"))
    fish = pd.concat([fish, fish.assign(time=2.0, count=fish["count"] // 2 + 9)])
    fish = fish[~(fish["cell"].isin(no_loss) & (fish["recaptured"] == "A"))]
    fit, by_cell = both_fits("shed ~ sex * site", fish)
    assert (fit.gof().df, fit.gof().c_hat) == pytest.approx((by_cell.gof().df, by_cell.gof().c_hat))
    assert_allclose(fit.rates()[NUMBERS], by_cell.rates()[NUMBERS], rtol=1e-4)


def test_sandwiches_bootstraps_and_saving():
    fit, by_cell = both_fits("shed ~ sex * site", fish_without(("F", "a")), cov_type="HC1")
    assert_allclose(fit.rates()[NUMBERS], by_cell.rates()[NUMBERS], rtol=1e-5)
    ours, theirs = (each.bootstrap(20, seed=1, method="case") for each in (fit, by_cell))
    assert_allclose(ours.rates()[NUMBERS], theirs.rates()[NUMBERS], rtol=1e-3)
    assert ours.bse.isna().equals(~fit.estimable)
    empty = {"sex": "F", "site": "a", "time": 1}
    assert ours.median_life(empty)[["estimate", "se"]].isna().all(axis=None)

    fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert (loaded.df_model, loaded.estimable.tolist()) == (5, fit.estimable.tolist())
    assert loaded.predict(empty).isna().all(axis=None)


@every_model
def test_every_model(case):
    fit = case.model("site * I(site != 'west')").fit()
    by_site = case.model("site").fit()
    assert (fit.df_model, fit.llf) == pytest.approx((by_site.df_model, by_site.llf))
    assert_allclose(fit.rates(method="wald")["se"], by_site.rates(method="wald")["se"], rtol=1e-4)


def test_other_features_beside_an_empty_cell():
    class Same(tagloss.DoubleTagConditional):
        def loglike(self, params):
            return super().loglike(params)

    fish = fish_without(("F", "a"))
    by_cell = tlf.conditional("shed ~ cell", fish).fit()
    fits = [
        tlf.hazard("shed ~ sex * site", fish, link="identity").fit(),
        tlf.conditional("shed ~ sex * site", fish).fit(method="bfgs"),
        Same.from_formula("shed ~ sex * site", fish).fit(),
    ]
    for fit in fits:
        assert (fit.df_model, fit.llf) == pytest.approx((5, by_cell.llf))
        assert_allclose(fit.rates(method="wald")["se"], by_cell.rates()["se"], rtol=1e-3)


def test_a_level_with_one_value_of_a_covariate_has_no_slope():
    fish = fish_without(("M", "a"), ("M", "b"))
    fish["year"] = fish["site"].map({"a": 1990, "b": 1991, "c": 1993})
    fit = tlf.conditional("shed ~ sex * year", fish).fit()
    females = tlf.conditional("shed ~ year", fish[fish["sex"] == "F"]).fit()
    assert fit.estimable.tolist() == [True, False, True, False]
    assert fit.bse["shed.year"] == pytest.approx(females.bse["shed.year"], rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("shed ~ sex * site; retain ~ 1", "retain.Intercept"),
        ("shed ~ sex * site + cell", "shed.cell"),
        ("shed ~ sex * depth", "shed.depth"),
    ],
)
def test_an_empty_cell_does_not_excuse_confounding(formula, named):
    fish = fish_without(("F", "a")).assign(depth=3.0)
    with pytest.raises(tagloss.IdentifiabilityError, match=named):
        tlf.conditional(formula, fish).fit()


def test_age_by_year_beside_the_ridge_of_the_last_occasion():
    rng = np.random.default_rng(0)
    histories = []
    for tagged in rng.integers(4, size=1500):
        survival = np.where(np.arange(4 - tagged) == 0, 0.5, 0.8)
        alive = np.cumprod(rng.random(4 - tagged) < survival)
        seen = alive * (rng.random(4 - tagged) < 0.6)
        histories.append("0" * tagged + "1" + "".join(map(str, seen)))
    detect = "; detect ~ C(occasion)"
    fit = tlf.histories("survive ~ I(age == 0) * C(occasion)" + detect, histories).fit()
    by_cell = tlf.histories("survive ~ C(2 * occasion + (age == 0))" + detect, histories).fit()
    # Seven survivals and four detections, of which the last occasion's give only two products.
    assert (fit.df_model, fit.llf) == pytest.approx((10, by_cell.llf))
    ours, theirs = (np.sort(each.rates(method="wald")["se"]) for each in (fit, by_cell))
    assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_empty_cells_beside_boundaries():
    # The general model of Fabrizio et al. (1999) has cells without trout, and without a loss.
    trout = tagloss.datasets.load_lake_trout("all").data
    fit = tlf.annual("annual ~ origin * sex * C(year)", trout).fit()
    assert fit.df_model == len(trout.groupby(["origin", "sex", "year"]))
    empty = {"origin": "hatchery", "sex": "F", "year": 1985}
    for table in (fit.rates(empty), fit.retention(1, empty), fit.median_life(empty)):
        assert table[NUMBERS].isna().all(axis=None)
    assert fit.predict({**empty, "time": 1}).isna().all(axis=None)
    assert fit.retention(1, {"origin": "wild", "sex": "F", "year": 1984})["estimate"][0] == 1
