"""Derived quantities against closed forms, numerical derivatives and a published table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import tagloss
import tagloss.formula.api as tlf

NUMBERS = ["estimate", "se", "lower", "upper"]
TIMES = np.array([0.5, 1.5, 3.0, 5.0])
BOTH, ONE = np.array([150, 90, 40, 15]), np.array([45, 55, 50, 35])


def like_tags(times=TIMES, both=BOTH, one=ONE, **columns):
    outcomes = np.repeat(["AA", "A"], np.size(times))
    table = {"recaptured": outcomes, "time": np.append(times, times), "count": np.append(both, one)}
    return pd.DataFrame({"released": "AA", **table, **columns})


@pytest.fixture(scope="module")
def fit():
    return tlf.conditional("shed ~ 1; retain ~ 1", like_tags()).fit()


def one_tag(params, t):
    return expit(params[1]) * np.exp(-np.exp(params[0]) * t)


def two_tags(params, t):
    return 1 - (1 - one_tag(params, t)) ** 2


def assert_delta_method(row, function, fit):
    params = fit.params.to_numpy()
    steps = 1e-5 * np.eye(len(params))
    gradient = np.array([function(params + h) - function(params - h) for h in steps]) / 2e-5
    assert row["estimate"] == pytest.approx(function(params), rel=1e-8)
    assert row["se"] == pytest.approx(np.sqrt(gradient @ fit.cov_params() @ gradient), rel=1e-5)
    assert row["lower"] < row["estimate"] < row["upper"]


def assert_profile(row, function, fit):
    """Each limit is the function's extreme over the likelihood region, found independently."""

    def loglike(params):
        q = one_tag(params, TIMES)
        return BOTH @ np.log(q / (2 - q)) + ONE @ np.log(2 * (1 - q) / (2 - q))

    floor = loglike(fit.params.to_numpy()) - stats.chi2.ppf(0.95, 1) / 2
    for sign, column in ((1, "lower"), (-1, "upper")):
        end = optimize.minimize(
            lambda params, sign=sign: sign * np.log(function(params)),
            fit.params.to_numpy(),
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda params: loglike(params) - floor},
            options={"ftol": 1e-11},
        )
        assert row[column] == pytest.approx(function(end.x), rel=2e-4)


RETURNS, AGES = np.array([30, 0, 12, 5]), np.array([0.0, 1.0, 2.0, 6.0])
QUANTITIES = {
    "first year": (lambda f: f.yearly_loss(1, unit="years"), lambda p: 1 - one_tag(p, 1)),
    "later year": (lambda f: f.yearly_loss(3, unit="years"), lambda p: 1 - np.exp(-np.exp(p[0]))),
    "year of two tags": (
        lambda f: f.yearly_loss(4, tags="AA", unit="years"),
        lambda p: 1 - two_tags(p, 4) / two_tags(p, 3),
    ),
    "all lost": (lambda f: f.total_loss(2), lambda p: 1 - two_tags(p, 2)),
    "all of three lost": (
        lambda f: f.total_loss(2, tags="AAA"),
        lambda p: (1 - one_tag(p, 2)) ** 3,
    ),
    "equivalent": (lambda f: f.equivalent_rate(6), lambda p: -np.log(two_tags(p, 6)) / 6),
    "median": (lambda f: f.median_life(), lambda p: np.log(2 * expit(p[1])) / np.exp(p[0])),
    "median of two": (
        lambda f: f.median_life(tags="AA"),
        lambda p: np.log(expit(p[1]) / (1 - 0.5**0.5)) / np.exp(p[0]),
    ),
    "corrected": (lambda f: f.corrected_returns(12.5, 2), lambda p: 12.5 / one_tag(p, 2)),
    "corrected total": (
        lambda f: f.corrected_returns(RETURNS, AGES, total=True),
        lambda p: np.sum(RETURNS / one_tag(p, AGES)),
    ),
    "corrected total of two": (
        lambda f: f.corrected_returns(RETURNS, AGES, tags="AA", total=True),
        lambda p: np.sum(RETURNS / two_tags(p, AGES)),
    ),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_estimate_error_and_interval(fit, name):
    ask, function = QUANTITIES[name]
    (row,) = ask(fit).to_dict("records")
    assert_delta_method(row, function, fit)
    assert_profile(row, function, fit)


def test_dunn_et_al():
    held = tlf.conditional("", like_tags(), fixed={"shed": 0.039, "retain": 1 - 0.035}).fit()
    kept = 1 - held.total_loss([1, 2, 6, 10])["estimate"]
    assert kept.round(3).tolist() == [0.995, 0.988, 0.944, 0.880]
    # They worked from unrounded estimates.
    assert_allclose(kept, [0.995, 0.989, 0.946, 0.884], atol=0.005)
    yearly = held.yearly_loss(range(1, 11), tags="AA", unit="years")["estimate"]
    assert_allclose(np.cumprod(1 - yearly)[[0, 1, 5, 9]], kept)
    assert_allclose(np.exp(-10 * held.equivalent_rate(10)["estimate"]), kept.iloc[-1])


@pytest.mark.parametrize(("unit", "length"), [("days", 365.25), ("Month", 12), (np.int64(4), 4)])
def test_yearly_loss_in_other_units(fit, unit, length):
    other = tlf.conditional("shed ~ 1; retain ~ 1", like_tags(TIMES * length)).fit()
    ours, theirs = fit.yearly_loss([1, 2], unit="years"), other.yearly_loss([1, 2], unit=unit)
    assert_allclose(theirs[NUMBERS], ours[NUMBERS], rtol=1e-4)


def test_groups_keep_their_labels_and_their_own_totals():
    data = pd.concat([like_tags(year=1990), like_tags(one=2 * ONE, year=1991)], ignore_index=True)
    fit = tlf.conditional("shed ~ 0 + C(year)", data).fit()
    rates = np.exp(fit.params.to_numpy())
    table = fit.yearly_loss([1, 2], method="wald", unit="years")
    assert table[["year", "year_"]].to_numpy().tolist() == [
        [year, tagged] for tagged in (1990, 1991) for year in (1, 2)
    ]
    assert_allclose(table["estimate"], np.repeat(1 - np.exp(-rates), 2))
    totals = fit.corrected_returns(RETURNS, AGES, total=True)
    assert_allclose(totals["estimate"], np.exp(np.outer(rates, AGES)) @ RETURNS)
    # With one coefficient a group, a limit of the total is the total at a limit of the rate.
    upper = fit.rates()["upper"].to_numpy()
    assert_allclose(totals["upper"], np.exp(np.outer(upper, AGES)) @ RETURNS, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["shed ~ sex", "shed ~ sex + tag", "shed ~ sex; retain ~ tag"])
def test_medians_of_several_tags_are_those_of_each_in_turn(formula):
    outcomes = {"recaptured": ["LR", "L", "R"] * 4, "time": np.repeat([1, 3, 1, 3], 3)}
    counts = [80, 15, 25, 40, 20, 30, 70, 20, 30, 25, 25, 35]
    table = pd.DataFrame(outcomes).assign(released="LR", sex=np.repeat(["F", "M"], 6), count=counts)
    fit = tlf.conditional(formula, table).fit()
    tags = ["L", "R", "LR"]
    in_turn = pd.concat([fit.median_life(tags=each) for each in tags], ignore_index=True)
    pd.testing.assert_frame_equal(fit.median_life(tags=tags), in_turn)


def test_weibull_median():
    fit = tlf.conditional("shed ~ 1", like_tags(), curve="weibull").fit()
    row = fit.median_life(method="wald").iloc[0]
    assert_delta_method(row, lambda p: np.log(2) ** np.exp(-p[1]) / np.exp(p[0]), fit)
    band = fit.retention([row["lower"], row["upper"]], method="wald")
    assert_allclose([band["lower"][0], band["upper"][1]], 0.5, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "median"),
    [
        ({"fixed": {"shed": 0.1, "retain": 0.4}}, 0),
        ({"fixed": {"shed": 0.3, "shape": 2, "fraction": 0.45}, "curve": "kirkwood"}, np.inf),
    ],
)
def test_median_at_once_or_never(options, median):
    table = tlf.conditional("", like_tags(), **options).fit().median_life()
    assert table[["estimate", "lower", "upper"]].to_numpy().tolist() == [[median] * 3]


def test_median_beyond_the_formula_is_unknown():
    fit = tlf.annual("annual ~ C(age)", like_tags([1.0, 2.0], [90, 80], [10, 20])).fit()
    assert fit.median_life(method="wald")[NUMBERS].isna().all(axis=None)
    with pytest.raises(tagloss.TagLossError, match="counts time in years"):
        fit.yearly_loss(unit="days")


def test_no_tag_lost():
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ 1", like_tags(1.0, 20, 0)).fit()
    highest = np.log((1 + np.exp(stats.chi2.ppf(0.95, 1) / 40)) / 2)
    tables = [
        fit.yearly_loss(2, unit="years", method="profile"),
        fit.median_life(method="profile"),
        fit.corrected_returns([4, 6], [1, 2], total=True, method="profile"),
    ]
    expected = [
        [0, 0, 1 - np.exp(-highest)],
        [np.inf, np.log(2) / highest, np.inf],
        [10, 10, 4 * np.exp(highest) + 6 * np.exp(2 * highest)],
    ]
    assert_allclose(pd.concat(tables)[["estimate", "lower", "upper"]], expected, rtol=1e-3)


def test_no_tag_kept():
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ 1", like_tags(1.0, 0, 20)).fit()
    table = fit.corrected_returns([5, 0], [1, 1], poisson=True)
    assert table["upper"].tolist() == [np.inf, np.inf]
    assert 5 < table["lower"][0] < fit.corrected_returns(5, 1)["lower"][0]


def test_poisson_noise_alone_gives_exact_limits():
    held = tlf.conditional("", like_tags(), fixed={"shed": np.log(2)}).fit()
    table = held.corrected_returns([10, 0], [1, 1], poisson=True)
    # Garwood's limits, from the usual table, over a retention of one half.
    expected = 2 * np.array([[10, 10**0.5, 4.795, 18.390], [0, 0, 0, 3.689]])
    assert_allclose(table[NUMBERS], expected, atol=2e-3)


def test_poisson_variance_of_a_total(fit):
    plain, noisy = (
        fit.corrected_returns(RETURNS, AGES, total=True, poisson=flag).iloc[0]
        for flag in (False, True)
    )
    noise = np.sum(RETURNS / one_tag(fit.params.to_numpy(), AGES) ** 2)
    assert noisy["se"] ** 2 == pytest.approx(plain["se"] ** 2 + noise)
    assert noisy["lower"] < plain["lower"] < plain["upper"] < noisy["upper"]
    assert fit.corrected_returns([0, 0], [1, 2], total=True)[NUMBERS].to_numpy().sum() == 0


@pytest.mark.slow
def test_corrected_totals_cover_the_truth():
    rng, rate, means = np.random.default_rng(5), 0.25, np.array([200, 150, 100, 50])
    kept, covered = np.exp(-rate * TIMES), []
    for _ in range(150):
        both = rng.binomial(60, kept / (2 - kept))
        fit = tlf.conditional("shed ~ 1", like_tags(TIMES, both, 60 - both)).fit()
        returns = rng.poisson(means * kept)
        row = fit.corrected_returns(returns, TIMES, total=True, poisson=True, method="wald")
        covered.append(row["lower"][0] < means.sum() < row["upper"][0])
    assert stats.binomtest(int(np.sum(covered)), len(covered), 0.95).pvalue > 0.01


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.yearly_loss(0, unit="years"), "whole numbers from 1"),
        (lambda f: f.yearly_loss(1.5, unit="years"), "whole numbers from 1"),
        (lambda f: f.yearly_loss(unit="fortnights"), "must be years"),
        (lambda f: f.yearly_loss(unit=-1), "must be years"),
        (lambda f: f.equivalent_rate(0), "above 0"),
        (lambda f: f.total_loss(1, tags="AC"), "must combine"),
        (lambda f: f.median_life(alpha=5), "alpha"),
        (lambda f: f.corrected_returns([1, 2], 1), "one number"),
        (lambda f: f.corrected_returns(-1, 1), "one number"),
        (lambda f: f.corrected_returns(np.nan, 1), "one number"),
        (lambda f: f.corrected_returns(1.5, 1, poisson=True), "whole numbers"),
        (lambda f: f.corrected_returns(1, 1, tags=["A", "AA"]), "how the returned animals"),
    ],
)
def test_bad_arguments(fit, ask, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        ask(fit)


def test_a_year_without_loss_after_years_with_it():
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.annual("annual ~ C(age)", like_tags([1, 2, 3], [80, 60, 65], [20, 40, 35])).fit()
    last = fit.yearly_loss(3, unit="years").iloc[-1]

    def deviance(loss):
        def cost(q):
            both = np.array([q, q * (1 - loss)]) / (2 - np.array([q, q * (1 - loss)]))
            return -stats.binom.logpmf([60, 65], 100, both).sum()

        return 2 * optimize.minimize_scalar(cost, bounds=(0.1, 0.99)).fun

    upper = optimize.brentq(lambda x: deviance(x) - deviance(0) - stats.chi2.isf(0.05, 1), 0, 0.5)
    assert_allclose(last[["estimate", "lower", "upper"]].astype(float), [0, 0, upper], rtol=1e-3)
