"""Each classical estimator recovers the truth, with the right spread, from simulated animals."""

import numpy as np
import pandas as pd
import pytest
from classical_animals import assert_calibrated, counted, lives

from tagloss import classical

pytestmark = pytest.mark.slow

EDGES = np.arange(0, 4.1, 0.5)
MIDDLES = EDGES[1:] - 0.25


def check(estimator, truth, runs=120):
    rng = np.random.default_rng(1982)
    found = [estimator(rng) for _ in range(runs)]
    if isinstance(found[0], pd.DataFrame):
        assert_calibrated([x["estimate"] for x in found], [x["se"] for x in found], truth)
    else:
        assert list(found[0].params.index) == list(truth)
        assert_calibrated([x.params for x in found], [x.bse for x in found], list(truth.values()))


def table(rng, size=6000, edges=EDGES, **options):
    return counted(*lives(rng, size, **options), edges)


def totals(rng, size=3000, **options):
    time, on = lives(rng, size, **options)
    tags = on.sum(axis=1)
    return (tags == on.shape[1]).sum(), (tags == 1).sum(), time[tags > 0].mean()


def test_like_retention():
    truth = 0.9 * np.exp(-0.2 * MIDDLES)
    check(lambda rng: classical.interval_retention(table(rng, retain=0.9)), truth)


def test_unlike_retention():
    def estimate(rng):
        return classical.interval_retention(table(rng, shed=(0.15, 0.4)), one={"A": "a", "B": "b"})

    check(estimate, np.exp(-np.outer([0.15, 0.4], MIDDLES)).ravel())


def test_single_period():
    def estimate(rng):
        tags = (rng.exponential(1 / 0.3, (300, 2)) > 2).sum(axis=1)
        return classical.single_period((tags == 2).sum(), (tags == 1).sum(), 2)

    check(estimate, [np.exp(-0.6), 0.3], 300)


def test_corrected_returns_with_a_gap():
    def estimate(rng):
        single = table(rng, shed=(0.2,), retain=0.9)
        return classical.correct_returns(single, table(rng, 2000, retain=0.9).drop(index=[2, 3]))

    check(estimate, -6000 * 0.2 / 0.3 * np.diff(np.exp(-0.3 * EDGES)))


@pytest.mark.parametrize(
    ("method", "retain", "options"),
    [
        ("chapman", 1, {}),
        ("bayliff-mobrand", 0.85, {}),
        ("bayliff-mobrand", 0.85, {"weights": "variance", "cov_type": "weights"}),
        ("log-ratio", 0.85, {}),
    ],
)
def test_regressions(method, retain, options):
    truth = {"shed": 0.2} if method == "chapman" else {"retain": retain, "shed": 0.2}
    runs = 60 if method == "log-ratio" else 120

    def estimate(rng):
        return classical.shedding_regression(table(rng, retain=retain), method, **options)

    check(estimate, truth, runs)


def test_kirkwood_with_rates_that_vary_among_tags():
    def estimate(rng):
        def life(shape):
            return rng.exponential(size=shape) / rng.gamma(0.7, 0.4 / 0.7, shape)

        counts = table(rng, 40_000, np.arange(0, 8.1, 0.25), tag_life=life)
        return classical.shedding_regression(counts, "kirkwood", curve="gamma", fixed={"retain": 1})

    check(estimate, {"shed": 0.4, "shape": 0.7}, 25)


def test_kirkwood_with_all_four_parameters():
    rng = np.random.default_rng(3)

    def life(shape):
        lasts = rng.exponential(size=shape) / rng.gamma(2, 0.8 / 2, shape)
        return np.where(rng.random(shape) < 0.6, lasts * (rng.random(shape) < 0.85), np.inf)

    counts = table(rng, 1_500_000, np.arange(0, 12.1, 0.125), tag_life=life)
    found = classical.shedding_regression(counts, "kirkwood")
    truth = pd.Series({"retain": 0.85, "shed": 0.8, "shape": 2, "fraction": 0.6})
    assert (abs(found.params - truth) < 3 * found.bse).all()
    assert (found.bse < 0.15 * truth).all()


@pytest.mark.parametrize("method", ["pooled", "geometric", "inverse-variance", "empirical"])
def test_combined_cohorts(method):
    def estimate(rng):
        parts = [table(rng, 5000, retain=0.85).assign(cohort=k) for k in range(3)]
        return classical.combine_cohorts(pd.concat(parts), method)

    check(estimate, {"retain": 0.85, "shed": 0.2}, 70)


@pytest.mark.parametrize("average", [True, False])
def test_linear_model(average):
    def estimate(rng):
        def life(shape):
            # Rates of 0.1, 0.3 and 0.15, changing at ages 1 and 2.
            return np.interp(rng.exponential(size=shape), [0, 0.1, 0.4, 15.4], [0, 1, 2, 102])

        first = table(rng, edges=EDGES[:7], retain=0.9, tag_life=life).assign(cohort=1)
        second = table(rng, edges=EDGES[:4], retain=0.7, tag_life=life).assign(cohort=2)
        both = pd.concat([first, second])
        return classical.cohort_linear_model(both, breaks=[1, 2], average=average)

    truth = {"retain[1]": 0.9, "retain[2]": 0.7, "shed1": 0.1, "shed2": 0.3, "shed3": 0.15}
    with pytest.warns(UserWarning, match="Outside the possible range"):
        check(estimate, truth, 80)


def single_tag_rate(rng):
    returns, _, mean = totals(rng, shed=(0.1,))
    return returns, {"apparent": 1 / mean, "apparent_se": 1 / mean / np.sqrt(returns)}


def test_ratio_and_corrected_mortality():
    def estimate(rng):
        both, one, _ = totals(rng, shed=(0.1, 0.1))
        return classical.shedding_ratio(both, one, **single_tag_rate(rng)[1])

    check(estimate, [1 / 3, 0.3, 0.1], 300)


def test_concurrent_ratio():
    def estimate(rng):
        both, (single, rate) = totals(rng, 5000, shed=(0.1, 0.1))[0], single_tag_rate(rng)
        numbers = {"double_released": 5000, "single_released": 3000}
        return classical.concurrent_shedding_ratio(both, single, **numbers, **rate)

    check(estimate, [1 / 3, 0.3, 0.1], 300)


@pytest.mark.parametrize("shed", [0.05, 0.3])
def test_closed_form_rates(shed):
    def estimate(rng):
        return classical.closed_form_rates(*totals(rng, shed=(shed, shed)))

    check(estimate, [shed / 0.3, 0.3, shed], 400)


@pytest.mark.parametrize(
    ("shed", "truth"),
    [
        ((0.15, 0.15), {"total": 0.5, "fishing": 0.3, "natural": 0.2}),
        ((0.15,), {"total": 0.65, "fishing": 0.27, "natural": 0.38}),
    ],
)
def test_mortality_without_effort(shed, truth):
    def estimate(rng):
        counts = table(rng, shed=shed, retain=0.9, fishing=0.3, natural=0.2)
        return classical.mortality_regression(counts, releases=6000)

    check(estimate, truth)


@pytest.mark.parametrize(
    ("shed", "natural", "recovery"), [((0.15, 0.15), 0.3, 0.7), ((0.15,), 0.45, 0.63)]
)
def test_mortality_with_effort(shed, natural, recovery):
    effort, size = np.array([4, 4, 3, 1, 0.5, 0.5, 1, 1]), 60_000
    fished = np.append(0, np.cumsum(0.1 * effort * 0.5))

    def estimate(rng):
        caught = np.interp(rng.exponential(size=size), fished, EDGES, right=np.inf)
        time = caught[(caught < rng.exponential(1 / 0.3, size)) & (rng.random(size) < 0.7)]
        shape = (len(time), len(shed))
        on = (rng.exponential(1 / 0.15, shape) > time[:, None]) & (rng.random(shape) < 0.9)
        counts = counted(time, on, EDGES).assign(boats=effort)
        return classical.mortality_regression(counts, effort="boats", releases=size)

    check(estimate, {"catchability": 0.1, "natural": natural, "recovery": recovery}, 80)


@pytest.mark.parametrize("same_animals", [False, True])
def test_corrected_survival(same_animals):
    rng, size = np.random.default_rng(1999), 400
    alive, kept = rng.random((2, 1000, size)) < np.array([0.7, 0.8])[:, None, None]
    watched = kept if same_animals else rng.random(kept.shape) < 0.8
    apparent, retention = (alive & kept).mean(axis=1), watched.mean(axis=1)
    found = classical.correct_survival(
        apparent,
        retention,
        survival_se=np.sqrt(apparent * (1 - apparent) / size),
        retention_se=np.sqrt(retention * (1 - retention) / size),
        covariance=same_animals * apparent * (1 - retention) / size,
    )
    assert_calibrated(found["estimate"], found["se"], 0.7)
    assert 0.93 < ((found["lower"] < 0.7) & (found["upper"] > 0.7)).mean() < 0.97
