"""Goodness of fit and residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from inference_cases import ANIMALS, CASES, RELEASES, at_edge, counted, every_model, records
from numpy.testing import assert_allclose
from scipy import stats

import tagloss
import tagloss.formula.api as tlf

PAIRS = CASES["conditional"]


def expected_counts(case):
    """Return each outcome's observed and expected count, by site and time."""
    animals = case.animals
    q = case.kept(case.fit.params.to_numpy(), animals["time"], animals["site"])
    double = animals["released"] == "AA"
    chances = {("AA", "AA"): double * q, ("AA", "A"): double * 2 * (1 - q), ("A", "A"): ~double}
    if case.name == "simultaneous":
        single, pair = (
            RELEASES.pivot(index="site", columns="released").loc[animals["site"]].T.values
        )
        chances = {("AA", "AA"): pair * q, ("AA", "A"): pair * 2 * (1 - q), ("A", "A"): single}
    keys, total = ["site", "time", "released", "recaptured"], sum(chances.values())
    expected = pd.concat(
        animals.assign(released=tags, recaptured=left, expected=chance / total)
        for (tags, left), chance in chances.items()
    )
    table = expected.groupby(keys)[["expected"]].sum().query("expected > 0")
    return table.assign(observed=animals.groupby(keys).size()).fillna(0)


@every_model
def test_table_and_statistics(case):
    gof, table = case.fit.gof(), expected_counts(case)
    ours = gof.table.set_index(table.index.names).sort_index()
    assert_allclose(ours[["expected", "observed"]], table, rtol=1e-6)
    groups = ["site", "time"] + ["released"] * (case.name != "simultaneous")
    df = len(table) - table.groupby(groups).ngroups - (5 if case.name == "hazard" else 4)
    observed, expected, spent = table["observed"], table["expected"], len(table) - 1 - df
    g = stats.power_divergence(observed, expected, spent, lambda_="log-likelihood")
    assert_allclose([gof.g, gof.g_pvalue], g, rtol=1e-5)
    assert_allclose(
        [gof.pearson, gof.pearson_pvalue], stats.chisquare(observed, expected, spent), 1e-5
    )
    assert (gof.df, gof.c_hat) == (df, pytest.approx(g.statistic / df, rel=1e-5))
    assert gof.sparse
    assert "sparse" in gof.summary()


def test_statistics_and_residuals_are_those_of_a_binomial_glm():
    # One tag on a marked animal is a binomial with a complementary log-log link.
    data = ANIMALS[ANIMALS["time"] < 5].assign(lost=lambda x: 1 * (x["recaptured"] == "A"))
    data = data.assign(released="A", recaptured=np.where(data["lost"], "none", "A"))
    fit = tlf.conditional("shed ~ site", data, permanent=True).fit()
    family = sm.families.Binomial(sm.families.links.CLogLog())
    each = smf.glm("lost ~ site", data, family=family, offset=np.log(data["time"])).fit(tol=1e-13)
    assert fit.resid.index.equals(data.index)
    assert_allclose(fit.fittedvalues, 1 - each.fittedvalues, atol=1e-6)
    for name in ("resid_pearson", "resid_deviance"):
        assert_allclose(getattr(fit, name), -getattr(each, name), atol=1e-5)
    assert_allclose(fit.resid, -each.resid_response, atol=1e-6)
    wide = data.groupby(["site", "time"])["lost"].agg(["sum", "size"]).reset_index()
    offset = np.log(wide["time"])
    glm = smf.glm("sum + I(size - sum) ~ site", wide, family=family, offset=offset).fit(tol=1e-13)
    gof = fit.gof()
    assert_allclose([gof.g, gof.pearson, gof.df], [glm.deviance, glm.pearson_chi2, glm.df_resid])


@every_model
def test_residuals_do_not_depend_on_grouping(case):
    grouped, expanded = case.fit, case.model(data=ANIMALS).fit()
    for kind in ("pearson", "deviance"):
        squares = [(fit.residuals(kind) ** 2).sum() for fit in (grouped, expanded)]
        assert squares[0] == pytest.approx(squares[1], rel=1e-6)
    if case.name != "mortality":
        assert squares[0] == pytest.approx(-2 * grouped.llf)
    quantiles = grouped.residuals(seed=1)
    assert len(quantiles) == grouped.nobs
    assert quantiles.equals(grouped.residuals(seed=1))
    assert stats.kstest(quantiles, "norm").pvalue > 0.01


def test_a_wrong_model_shows():
    data = counted(ANIMALS).assign(count=lambda x: 10 * x["count"])
    fit = tlf.conditional("", data, fixed={"shed": 0.05}).fit()
    assert fit.gof(4, nrep=19, seed=1).bootstrap_pvalue == 1 / 20
    assert fit.residuals(seed=1).mean() < -0.5


def test_the_bootstrap_p_value_is_right_where_the_table_is_sparse():
    data = records(("AA", "AA", 1, 3), ("AA", "A", 1, 2), ("AA", "AA", 4, 3))
    gof = (
        tlf.conditional("", data, fixed={"shed": 0.1}).fit().gof(nrep=1000, seed=1, progress=False)
    )
    # Every possible table can be listed, for the exact p-value.
    sizes, q = np.array([5, 3]), np.exp(-0.1 * np.array([1, 4]))
    tables, both = np.indices(sizes + 1).reshape(2, -1).T, q / (2 - q)
    logs = [stats.binom.logpmf(tables, sizes, p).sum(axis=1) for p in (both, tables / sizes)]
    exact = np.exp(logs[0])[2 * (logs[1] - logs[0]) >= gof.g - 1e-9].sum()
    assert stats.binomtest(round(gof.bootstrap_pvalue * 1001) - 1, 1000, exact).pvalue > 0.001
    assert "Bootstrap p" in gof.summary()


@every_model
def test_the_bootstrap_refits_each_replicate(case):
    gof = case.model("1", retain=False).fit().gof([0, 1, 2, 3, 30], nrep=30, seed=1, progress=False)
    assert gof.n_failed == 0
    beyond = round(gof.bootstrap_pvalue * 31) - 1
    assert stats.binomtest(beyond, 30, gof.g_pvalue).pvalue > 0.001


def test_continuous_times_are_binned():
    sharks = tagloss.datasets.load_simulated_sharks().data
    fit = tlf.conditional("shed_B ~ length", sharks).fit()
    table = fit.gof(4).table
    assert_allclose(table.groupby("time")["observed"].sum(), len(sharks) / 4, atol=2)
    assert_allclose(*table.groupby("time")[["observed", "expected"]].sum().T.values)
    # The bins hide length, so its coefficient costs no degree of freedom.
    assert fit.gof(4).df == 4 * 2 - 2
    first = fit.gof([0, 1, 100]).table.query("time < 1")
    assert first["observed"].sum() == (sharks["time"] <= 1).sum()
    for bins in (0, 2.5, [0, 1], [0, np.nan, 100]):
        with pytest.raises(tagloss.TagLossError, match="bins"):
            fit.gof(bins)


def test_a_saturated_fit_has_nothing_to_test():
    gof = at_edge(tlf.conditional("", records(("AA", "AA", 1, 20)))).gof()
    assert (gof.df, gof.g) == (0, pytest.approx(0, abs=1e-6))
    assert np.isnan([gof.c_hat, gof.g_pvalue]).all()
    assert "no degrees of freedom" in repr(gof)


@pytest.mark.parametrize(("terms", "g", "df"), [("1", 32.863, 5), ("tag_model", 23.825, 4)])
def test_by_year_gives_fabrizios_likelihood_ratios(terms, g, df):
    fit = tlf.annual(f"annual ~ {terms}", tagloss.datasets.load_lake_trout().data).fit()
    gof = fit.gof(by="year", nrep=19, seed=1)
    assert (gof.g, gof.df, gof.bootstrap_pvalue) == (pytest.approx(g, abs=1e-3), df, 1 / 20)
    assert gof.table.query("year == 1978")["observed"].sum() == 47 + 112
    assert fit.gof().df == 0


@every_model
def test_by_divides_the_table_and_keeps_its_totals(case):
    fit = case.model(data=ANIMALS.assign(odd=ANIMALS["time"] % 2 > 1)).fit()
    whole = fit.gof(1).table
    assert fit.gof(1, by="site").table.equals(whole)
    if case.name == "simultaneous":
        with pytest.raises(tagloss.TagLossError, match="strata="):
            fit.gof(by="odd")
    elif case.name != "grouped":
        parts = fit.gof(1, by=["odd", "tagger"]).table
        keys, counts = ["site", "released", "recaptured"], ["observed", "expected"]
        assert_allclose(parts.groupby(keys)[counts].sum(), whole.groupby(keys)[counts].sum())
        assert parts.groupby(["odd", "tagger"]).ngroups == 48


@pytest.mark.parametrize(
    ("by", "message"), [("sight", "no column"), ("time", "already"), ("boat", "missing value")]
)
def test_bad_by(by, message):
    fit = tlf.conditional("", ANIMALS.assign(boat=ANIMALS["tagger"].replace("T1", None))).fit()
    with pytest.raises(tagloss.TagLossError, match=message):
        fit.gof(by=by)


def test_a_number_with_few_values_is_not_pooled():
    lost, x = np.array([2, 30, 4]), np.array([1.0, 2, 3])
    data = pd.DataFrame({"recaptured": ["none"] * 3 + ["A"] * 3, "count": [*lost, *(60 - lost)]})
    data = data.assign(released="A", time=1, x=[*x, *x])
    gof = tlf.conditional("shed ~ x", data, permanent=True).fit().gof()
    family = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.GLM(np.c_[lost, 60 - lost], sm.add_constant(x), family).fit(tol=1e-13)
    assert (gof.g, gof.df) == (pytest.approx(glm.deviance), 1)


def test_a_held_column_with_many_values_does_not_divide_the_table():
    sharks = tagloss.datasets.load_simulated_sharks().data.assign(held=lambda x: x["length"] / 1e3)
    assert len(tlf.conditional("", sharks, fixed={"shed_A": "held"}).fit().gof(4).table) == 4 * 3


def test_a_spread_of_zero_and_the_order_of_rows_leave_the_test_alone():
    cod = tagloss.datasets.load_cod().data
    alike = pd.concat([cod.assign(tagger=name) for name in "pqr"], ignore_index=True)
    plain = tlf.conditional("shed ~ 1", alike).fit().gof()
    with pytest.warns(tagloss.BoundaryWarning):
        assert tlf.conditional("shed ~ (1 | tagger)", alike).fit().gof().df == plain.df
    found = [tlf.conditional("retain ~ 1", x).fit().gof().g_pvalue for x in (cod, cod[::-1])]
    assert found[0] == pytest.approx(found[1])
