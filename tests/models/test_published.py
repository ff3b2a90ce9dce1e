"""Fits of the papers' data, against published figures and an independent scipy likelihood."""

import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf

COD = tagloss.datasets.load_cod()
DOUBLES = ["AA", "BB", "AB"]
EVERY = ["A", "B", *DOUBLES]
OWN = "shed ~ 0 + tag; retain ~ 0 + tag"
ONE_RETAIN = "shed ~ 0 + tag; retain ~ 1"
SHARED = "shed ~ 1; retain ~ 1"


def fit_cod(formula, labels, simultaneous):
    data = COD.data[COD.data.released.isin(labels)]
    if not simultaneous:
        return tlf.conditional(formula, data).fit()
    return tlf.simultaneous(formula, data, releases={k: COD.releases[k] for k in labels}).fit()


# Barrowman and Myers' (1996) models at year midpoints: estimates, or (estimate, standard error).
COD_MODELS = {
    "1": (SHARED, ["AA"], False, -24.036, {"retain": (0.8852, 0.0549), "shed": (0.0294, 0.0412)}),
    "2": (SHARED, ["BB"], False, -55.281, {"retain": (0.9985, 0.0365), "shed": (0.0942, 0.0287)}),
    "3": (
        OWN, ["AB"], False, -64.717,
        {"retain_A": 0.8763, "shed_A": 0.0072, "retain_B": 0.9081, "shed_B": 0.0959},
    ),
    "4": (
        f"{OWN}; report_B ~ 1", DOUBLES, False, -145.696,
        {"retain_A": 0.8748, "shed_A": 0.0194, "retain_B": 0.9613, "shed_B": 0.0907,
         "report_B": (0.8182, 0.409)},
    ),
    "5": (
        OWN, DOUBLES, False, -145.777,
        {"retain_A": 0.8849, "shed_A": 0.0171, "retain_B": 0.9611, "shed_B": 0.0910},
    ),
    "6": (
        ONE_RETAIN, DOUBLES, False, -146.896, {"retain": 0.9186, "shed_A": 0.0324, "shed_B": 0.0707}
    ),
    "7": (SHARED, DOUBLES, False, -147.841, {"retain": (0.9261, 0.0281), "shed": (0.0637, 0.0208)}),
    "4 simultaneous": (
        f"{OWN}; report_B ~ 1", DOUBLES, True, -386.917,
        {"retain_A": 0.8959, "shed_A": 0.0170, "retain_B": 0.9566, "shed_B": 0.0846,
         "report_B": (1.2228, 0.1724)},
    ),
    "8": (
        f"{OWN}; report_B ~ 1", EVERY, True, -1247.395,
        {"retain_A": (0.8982, 0.0365), "shed_A": (0.0312, 0.0277), "retain_B": (0.9376, 0.0379),
         "shed_B": (0.0757, 0.0230), "report_B": (0.9038, 0.0784)},
    ),
    "9": (
        f"{ONE_RETAIN}; report_B ~ 1", EVERY, True, -1247.712,
        {"retain": 0.9150, "shed_A": 0.0367, "shed_B": 0.0672, "report_B": 0.9196},
    ),
    "10": (
        ONE_RETAIN, EVERY, True, -1248.218, {"retain": 0.9141, "shed_A": 0.0278, "shed_B": 0.0705}
    ),
    "11": (SHARED, EVERY, True, -1250.151, {"retain": (0.9221, 0.0282), "shed": (0.0629, 0.0204)}),
}  # fmt: skip


@pytest.mark.parametrize("model", COD_MODELS)
def test_cod_models(model):
    formula, labels, simultaneous, llf, expected = COD_MODELS[model]
    res = fit_cod(formula, labels, simultaneous)
    assert res.converged
    assert res.llf == pytest.approx(llf, abs=5e-4)
    rates = res.rates(method="wald").set_index("parameter")
    assert set(rates.index) == set(expected)
    assert not rates.at_boundary.any()
    for name, values in expected.items():
        found = rates.loc[name, ["estimate", "se"]].to_numpy(float)[: np.size(values)]
        np.testing.assert_allclose(found, values, atol=5e-4, err_msg=name)


@pytest.mark.parametrize(
    ("variable", "retain", "single", "paired", "llf"),
    [("double", 0.9215, 0.0724, 0.0614, -1250.096), ("alone", 0.9225, 0.0782, 0.0643, -1250.094)],
    ids=["A1", "A2"],
)
def test_cod_dependent_loss(variable, retain, single, paired, llf):
    res = fit_cod(f"shed ~ {variable}; retain ~ 1", EVERY, True)
    base, effect, logit = res.params
    rates = np.exp([base, base + effect] if variable == "double" else [base + effect, base])
    np.testing.assert_allclose(rates, [single, paired], atol=1e-4)
    assert 1 / (1 + np.exp(-logit)) == pytest.approx(retain, abs=1e-4)
    assert res.llf == pytest.approx(llf, abs=5e-4)


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize(
    ("lost_at", "rate", "se", "llf"),
    [([684], 1.2692, 1.5899, -0.3407), ([684, 2427, 3515], 1.2729, 1.5769, -0.3409)],
    ids=["row 16", "row 47"],
)
def test_xiao_table_3(lost_at, rate, se, llf, link):
    data = pd.DataFrame(
        {"recaptured": ["AB"] + ["A"] * len(lost_at), "time": np.array([70, *lost_at]) / 365.25}
    )
    res = tlf.hazard("shed_B ~ 1", data, released="AB", fixed={"shed_A": 0}, link=link).fit()
    found = res.rates().set_index("parameter").loc["shed_B"]
    np.testing.assert_allclose([found.estimate, found.se, res.llf], [rate, se, llf], atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "statistic", "df"),
    [("1", 32.863, 5), ("tag_model", 23.825, 4), ("C(np.minimum(year, 1984))", 5.092, 1)],
)
def test_lake_trout_likelihood_ratios(terms, statistic, df):
    data = tagloss.datasets.load_lake_trout().data
    with pytest.warns(tagloss.BoundaryWarning, match="1985"):
        yearly = tlf.annual("annual ~ C(year)", data).fit()
    found, _, found_df = yearly.compare_lr_test(tlf.annual(f"annual ~ {terms}", data).fit())
    assert (found, found_df) == (pytest.approx(statistic, abs=1e-3), df)


def trout_with_groups():
    """Return Table 2, with a column for each way in which Table 4 divides the fish."""
    trout = tagloss.datasets.load_lake_trout(groups="all").data
    group = trout["origin"] + " " + trout["sex"]
    year = trout["year"].astype(str)
    tag = trout["tag_model"]
    wild = trout["origin"] == "wild"
    wild_male = group == "wild M"
    return trout.assign(
        group=group,
        year_w=group + year.where(wild, ""),
        year_wm=group + year.where(wild_male, ""),
        year_wm_one_bc=group + year.replace("1985", "1984").where(wild_male, ""),
        tag_wm_wf=group + tag.where(wild, ""),
        tag_wm_1980=group + tag.where(year != "1980", year).where(wild_male, ""),
        tag_wm=group + tag.where(wild_male, ""),
        sex_w_tag_wm=(group + tag.where(wild_male, "")).where(wild, "hatchery"),
        sex_h_tag_w=tag.where(wild, group),
        tag_w=tag.where(wild, "hatchery"),
        origin_c=trout["origin"].where(tag == "FD-67C", tag),
    )


# Fabrizio et al.'s (1999) Table 4, row by row: the terms, parameters and difference in AIC.
TROUT_MODELS = [
    ("origin * sex * C(year)", 19, 3.34),
    ("year_w", 13, 1.59),
    ("year_wm", 9, 0),
    ("year_wm_one_bc", 8, 3.09),
    ("group * tag_model", 7, 15.59),
    ("tag_wm_wf", 6, 15.74),
    ("tag_wm_1980", 6, 5.00),
    ("tag_wm", 5, 15.82),
    ("sex_w_tag_wm", 4, 16.47),
    ("sex_h_tag_w", 4, 13.03),
    ("origin * sex", 4, 22.86),
    ("origin * tag_model", 4, 13.08),
    ("sex * tag_model", 4, 13.35),
    ("tag_w", 3, 13.68),
    ("origin_c", 3, 11.88),
    ("tag_model", 2, 10.09),
    ("origin", 2, 22.06),
    ("sex", 2, 22.38),
    ("1", 1, 20.46),
]


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_lake_trout_table_4():
    trout = trout_with_groups()
    terms, parameters, published = zip(*TROUT_MODELS, strict=True)
    fits = [tlf.annual(f"annual ~ {each}", trout).fit() for each in terms]
    aic = np.array([fit.aic for fit in fits])
    assert tuple(fit.df_model for fit in fits) == parameters
    np.testing.assert_allclose(aic - aic.min(), published, atol=0.01)


# Barrowman and Myers' eight tests: the fuller and the simpler model, our P, and the published P.
COD_TESTS = {
    "4 and 5": (OWN + "; report_B ~ 1", OWN, DOUBLES, 0.69, 0.61),
    "5 and 6": (OWN, ONE_RETAIN, DOUBLES, 0.13, 0.27),
    "6 and 7": (ONE_RETAIN, SHARED, DOUBLES, 0.17, 0.14),
    "8 and 9": (OWN + "; report_B ~ 1", ONE_RETAIN + "; report_B ~ 1", EVERY, 0.43, 0.14),
    "9 and 10": (ONE_RETAIN + "; report_B ~ 1", ONE_RETAIN, EVERY, 0.31, 0.27),
    "10 and 11": (ONE_RETAIN, SHARED, EVERY, 0.05, 0.05),
    "A1 and A0": ("shed ~ double; retain ~ 1", SHARED, EVERY, 0.74, 0.60),
    "A2 and A0": ("shed ~ alone; retain ~ 1", SHARED, EVERY, 0.74, 0.62),
}


@pytest.mark.parametrize("models", COD_TESTS)
def test_cod_likelihood_ratios(models):
    fuller, simpler, labels, ours, published = COD_TESTS[models]
    fits = [fit_cod(formula, labels, labels == EVERY) for formula in (fuller, simpler)]
    _, p, df = fits[0].compare_lr_test(fits[1])
    assert (p, df) == (pytest.approx(ours, abs=0.005), 1)
    assert (p <= 0.05) == (published <= 0.05)
