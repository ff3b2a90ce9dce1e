"""Maxima and limits where the likelihood has several peaks, or the region has arms."""

import numpy as np
import pandas as pd
import pytest
from brute_force import AGES, MODELS, Study
from numpy.testing import assert_allclose
from scipy import stats

import tagloss
import tagloss.formula.api as tlf

pytestmark = pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
COD = tagloss.datasets.load_cod().data
# Each of these defeats a search from the estimate alone, or from too few other points.
HARD = [
    ("weibull", 1169),
    ("weibull", 1222),
    ("weibull", 5),
    ("weibull", 30),
    ("weibull", 34),
    ("kirkwood", 11),
    ("kirkwood", 39),
]


def thin(seed, size, quarters=False):
    """Simulate like tags, with retain 0.93 and shed 0.08."""
    rng = np.random.default_rng(seed)
    time = rng.exponential(2, size)
    time = np.ceil(4 * time) / 4 if quarters else time
    kept = rng.binomial(2, 0.93 * np.exp(-0.08 * time))
    return pd.DataFrame({"released": "AA", "recaptured": ["A" * n for n in kept], "time": time})[
        kept > 0
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [*HARD, *((name, 1) for name in MODELS)])
def test_brute_force_finds_nothing_higher_or_further_out(name, seed):
    study = Study(name, True, seed)
    fit = study.fit()
    highest, limits = study.search(fit.llf)
    found = fit.retention(AGES, method="profile")[["lower", "upper"]].to_numpy()[: len(AGES)]
    assert highest < fit.llf + 1e-3
    assert ((limits - found) * [-1, 1] < 1e-3).all()
    assert_allclose(found, limits, atol=0.05)


@pytest.mark.parametrize(
    ("data", "limits"),
    [
        (thin(36, 80), (0.61, 0.917)),
        (thin(31, 200, True), (0.648, 0.893)),
        (thin(27, 200), (0.349, 0.797)),
    ],
)
def test_limits_from_a_grid_over_a_separate_likelihood(data, limits):
    res = tlf.conditional("shed ~ 1; retain ~ 1", data, curve="weibull").fit()
    assert_allclose(res.retention(5)[["lower", "upper"]], [limits], atol=0.01)


def test_a_limit_does_not_depend_on_the_other_rows():
    model = tlf.conditional("shed ~ 1; retain ~ 1", COD[COD["released"] == "AA"], curve="weibull")
    together = model.fit().retention([1, 5, 0.3])[["lower", "upper"]]
    apart = pd.concat([model.fit().retention(age)[["lower", "upper"]] for age in (1, 5, 0.3)])
    assert_allclose(together, apart, atol=1e-6)
    assert together["lower"][1] == pytest.approx(0.511, abs=0.005)


def test_a_step_is_a_boundary():
    model = tlf.conditional("shed ~ 1; retain ~ 1", thin(31, 200, True), curve="weibull")
    with pytest.warns(tagloss.BoundaryWarning, match="shape is .* become a step"):
        res = model.fit()
    assert res.at_boundary.tolist() == res.bse.isna().tolist() == [False, False, True]
    assert res.rates()["at_boundary"].tolist() == [False, False, True]


def test_a_far_start_is_recovered_from():
    model = tlf.conditional(
        "shed ~ tag + length",
        pd.DataFrame(
            {
                "released": "AB",
                "recaptured": ["AB", "A", "B"] * 2,
                "time": 1.0,
                "length": [80] * 3 + [120] * 3,
                "count": [30, 10, 4, 20, 14, 7],
            }
        ),
    )
    for start in ([1, 1, 1], [-50, 0, 0], [0, 30, -2]):
        assert model.fit(start).llf == pytest.approx(model.fit().llf)


def test_a_users_curve_is_searched_from_many_starts():
    class Late(tagloss.Curve):
        """A share of the tags goes around one age, which starts at 1 and is really at 30."""

        links = {"share": "logit"}

        def log_retention(self, time, age, share):
            return np.log1p(-share * time**8 / (time**8 + age**8))

    time = np.arange(2.0, 60, 2)
    lost = np.round(100 * np.where(time < 30, 0.001 + 0.009 * (time > 20), 0.5))
    counts = pd.DataFrame({"time": time, "none": lost, "A": 100 - lost})
    data = counts.melt("time", var_name="recaptured", value_name="count").assign(released="A")
    res = tlf.conditional("", data, curve=Late(), permanent=True).fit()
    assert_allclose(res.rates(method="wald")["estimate"], [30, 0.5], rtol=0.1)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_the_default_covers_at_least_90_percent_at_every_expected_number(link):
    lost = np.arange(31)
    tables = (
        pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1, "count": [30 - k, k]})
        for k in lost
    )
    rates = pd.concat(tlf.hazard("shed ~ 1", table, link=link).fit().rates() for table in tables)
    chance = np.arange(0.01, 30, 0.01)[:, None] / 30
    shed = -np.log(2 * (1 - chance) / (2 - chance))
    covered = (rates["lower"].to_numpy() <= shed) & (shed <= rates["upper"].to_numpy())
    assert (stats.binom.pmf(lost, 30, chance) * covered).sum(axis=1).min() >= 0.9
    q = np.exp(-rates["upper"].iloc[0])
    assert (q / (2 - q)) ** 30 == pytest.approx(0.05, rel=1e-3)
