"""The tests of independence and of equal shedding."""

import numpy as np
import pandas as pd
import pytest
from classical_animals import lives
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tagloss
from tagloss.assumptions import dependence_test, equal_shedding_test

COD = tagloss.datasets.load_cod()


def like(two, one, doubles, single, singles, **options):
    data = {
        "released": ["AA", "AA", "A"],
        "recaptured": ["AA", "A", "A"],
        "count": [two, one, single],
    }
    return dependence_test(data, {"AA": doubles, "A": singles}, **options).iloc[0]


def test_cod():
    found = dependence_test(COD.data, COD.releases).set_index(["released", "tag"])
    a, b = found.loc["AB", "A"], found.loc["AB", "B"]
    assert a.iloc[:4].tolist() == [75, 399, 221, 1014]
    assert b.iloc[:4].tolist() == [68, 399, 343, 2004]
    values = [a["pvalue"], a["posterior"], b["pvalue"], b["posterior"]]
    assert_allclose(values, [0.2180, 0.1018, 1, 0.4773], atol=5e-5)
    assert_allclose(a["chi2"], 1.554, atol=5e-4)
    assert_allclose(found["posterior"][[("AA", "A"), ("BB", "B")]], [0.149, 0.995], atol=1e-3)
    assert found["pvalue"]["BB", "B"] < 0.01
    equal = equal_shedding_test(COD.data).iloc[0]
    assert (equal["first_only"], equal["second_only"]) == (16, 9)
    assert_allclose(equal["pvalue"], 0.2295, atol=5e-5)
    assert_allclose(equal["posterior"], stats.binom.cdf(15, 24, 0.5))


def test_like_posterior_against_a_double_integral():
    def integrand(one, two):
        density = stats.dirichlet.pdf([two, one, 1 - two - one], [32, 11, 157])
        return density * stats.beta.cdf(two + one / 2, 221, 793)

    grid = np.linspace(0.01, 0.4, 41), np.linspace(0.002, 0.2, 41)
    values = [[integrand(one, two) for one in grid[1]] for two in grid[0]]
    direct = integrate.trapezoid(integrate.trapezoid(values, grid[1]), grid[0])
    assert_allclose(like(32, 11, 200, 221, 1014)["posterior"], direct, atol=1e-6)


@pytest.mark.parametrize(
    "counts",
    [
        (1, 1, 10, 15_000, 100_000),
        (10_000, 10_000, 100_000, 1, 9),
        (12, 10, 23, 7300, 10_000),
        (15, 15, 30, 7300, 10_000),
        (5, 0, 50, 9, 100),
        (0, 0, 50, 2, 100),
    ],
)
def test_like_posterior_against_draws(counts):
    two, one, doubles, single, singles = counts
    found, rng = like(*counts), np.random.default_rng(1)
    cells = np.array([two, one, doubles - two - one])
    prior = 0 if cells.all() else 0.5
    assert found["prior"] == prior
    pairs = rng.dirichlet(cells + prior * np.array([0.5, 1, 0.5]), 300_000)
    alone = rng.beta(single + prior, singles - single + prior, 300_000)
    assert_allclose(found["posterior"], np.mean(pairs @ [1, 0.5, 0] > alone), atol=0.003)


def test_tags_that_are_only_lost_together_count_as_one_trial():
    pearson = stats.chi2_contingency([[30, 70], [45, 155]], correction=False)
    assert_allclose(like(30, 0, 100, 45, 200)["chi2"], pearson.statistic)


def test_cumulative_rows_are_tests_of_the_returns_so_far():
    for test, arguments in ((dependence_test, [COD.releases]), (equal_shedding_test, [])):
        running = test(COD.data, *arguments, times=[0.5, 2.5, 20])
        for end, rows in running.groupby("time"):
            so_far = test(COD.data[COD.data["time"] <= end], *arguments)
            pd.testing.assert_frame_equal(rows.drop(columns="time").reset_index(drop=True), so_far)


def test_zero_counts_never_give_certainty():
    early = dependence_test(COD.data, COD.releases, times=[0.1])
    assert (early["pvalue"] == 1).all()
    assert early["note"].str.contains("no returns; zero count").all()
    assert early["posterior"].between(0.2, 0.9).all()
    assert like(0, 0, 50, 0, 50, prior=1)["prior"] == 1
    assert like(20, 0, 20, 30, 30)["pvalue"] == 1
    found = equal_shedding_test({"released": ["LR"], "recaptured": ["L"]}).iloc[0]
    assert_allclose(found["posterior"], 0.5 + 1 / np.pi)
    assert (found["pvalue"], found["prior"]) == (1, 0.5)
    assert equal_shedding_test(COD.data, times=[0.1])["posterior"].tolist() == [pytest.approx(0.5)]


def test_strata_words_and_three_tags():
    data = pd.DataFrame(
        {
            "site": ["n", "n", "n", "n", "s"],
            "released": ["dart+dart+roto"] * 3 + ["dart", "dart"],
            "recaptured": ["dart+dart", "dart+roto", "none", "dart", "dart"],
            "count": [6, 4, 3, 9, 2],
        }
    )
    before, labels = data.copy(), ["dart+dart+roto", "dart"] * 3
    releases = pd.DataFrame({"site": list("nnssee"), "released": labels, "count": 50})
    found = dependence_test(data, releases, strata="site")
    assert found["site"].tolist() == ["n", "s", "e"]
    assert found["double_returned"].tolist() == [16, 0, 0]
    assert found["single_returned"].tolist() == [9, 2, 0]
    assert found["pvalue"][0] == like(6, 4, 50, 9, 50)["pvalue"]
    pd.testing.assert_frame_equal(data, before)
    triple = equal_shedding_test({"released": "ABC", "recaptured": ["AB", "A", "C", "ABC"]})
    assert triple[["first_only", "second_only"]].to_numpy().tolist() == [[1, 0], [2, 1], [1, 1]]


def test_releases_that_cannot_be_tested_are_named():
    with pytest.warns(tagloss.RecordWarning, match="three or more like tags of A"):
        assert len(dependence_test(COD.data, {**COD.releases, "AAA": 10})) == 4


def test_bad_input():
    doubles = COD.data[COD.data["released"] == "AA"]
    blank = COD.data.assign(recaptured=COD.data["recaptured"].mask(COD.data.index == 3))
    refused = {
        "both alone and with another": lambda: dependence_test(doubles, {"AA": 200}),
        "221 returns from 100": lambda: dependence_test(COD.data, {**COD.releases, "A": 100}),
        "missing values": lambda: dependence_test(blank, COD.releases),
        "re-release": lambda: dependence_test(COD.data.assign(entry=0.1), COD.releases),
        "told apart": lambda: equal_shedding_test(doubles),
        "increasing": lambda: equal_shedding_test(COD.data, times=[2, 1]),
        "prior must be": lambda: equal_shedding_test(COD.data, prior=-1),
    }
    for message, call in refused.items():
        with pytest.raises(tagloss.TagLossError, match=message):
            call()


def experiments(runs, tags, size, double_shed):
    """Return simulated records and releases, with one stratum an experiment."""
    rng, rows = np.random.default_rng(1966), []
    for run in range(runs):
        single = lives(rng, size, shed=(0.15,))[1]
        first, second = lives(rng, size, shed=double_shed)[1].T
        outcomes = {tags: first & second, tags[0]: first & ~second}
        rows += [(run, tags, label, seen.sum()) for label, seen in outcomes.items()]
        rows += [(run, tags, tags[1], (second & ~first).sum()), (run, "A", "A", single.sum())]
    releases = [(run, label, size) for run in range(runs) for label in (tags, "A")]
    return (
        pd.DataFrame(rows, columns=["run", "released", "recaptured", "count"]),
        pd.DataFrame(releases, columns=["run", "released", "count"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("tags", ["AA", "AB"])
def test_size_and_power(tags):
    data, releases = experiments(800, tags, 500, (0.15, 0.15))
    tests = [dependence_test(data, releases, strata="run")]
    tests += [equal_shedding_test(data, strata="run")] if tags == "AB" else []
    for found in tests:
        # Three Monte Carlo standard errors about 5%.
        assert 0.027 < (found["pvalue"] < 0.05).mean() < 0.073
        assert 0.027 < (abs(found["posterior"] - 0.5) > 0.475).mean() < 0.073
    data, releases = experiments(30, tags, 500, (0.4, 0.4 if tags == "AA" else 0.15))
    found = dependence_test(data, releases, strata="run")
    assert ((found["pvalue"] < 0.05) & (found["posterior"] < 0.025)).mean() > 0.9
    if tags == "AB":
        assert (equal_shedding_test(data, strata="run")["posterior"] < 0.025).all()
