"""Plans in which taggers or animals differ, against likelihoods written out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import tagloss
import tagloss.formula.api as tlf
from tagloss.planning import Study

FISHERY = {"fishing": 0.2, "natural": 0.2, "duration": 6}
FORMULA, SD = "shed ~ 1 + (1 | tagger)", "shed.sd(tagger)"
GUESSES = {"shed": 0.1, SD: 0.5}
TIMES = (np.arange(24) + 0.5) / 4
CAUGHT = 0.2 * np.exp(-0.4 * TIMES) / 4


def plan(formula=FORMULA, guesses=GUESSES, releases=None, **options):
    releases = {"AA": 2000} if releases is None else releases
    return Study(formula, guesses, releases, **FISHERY, **options)


def training(size):
    lots = pd.DataFrame({"tagger": list("abcdefghijkl"), "trained": [0, 1] * 6, "count": size})
    return plan(
        "shed ~ trained + (1 | tagger)",
        {**GUESSES, "shed.trained": -0.7},
        lots.assign(released="AA"),
        strata=["tagger", "trained"],
    )


def information_of_a_tagger(size):
    """Return the variance of the marginal score, over simulated taggers of `size` animals."""
    rng, grid = np.random.default_rng(0), np.linspace(-5, 5, 101)
    effects = stats.norm.ppf((np.arange(8000)[:, None] + 0.5) / 8000)
    kept = np.exp(-0.1 * np.exp(0.5 * effects) * TIMES)
    both, one = rng.poisson(size * CAUGHT * np.array([kept**2, 2 * kept * (1 - kept)]))

    def loglike(log_rate, log_sd):
        kept = np.exp(-np.exp(log_rate + np.exp(log_sd) * grid) * TIMES[:, None])
        share = kept / (2 - kept)
        return special.logsumexp(both @ np.log(share) + one @ np.log1p(-share) - grid**2 / 2, 1)

    truth = np.log([0.1, 0.5])
    scores = np.array([loglike(*truth + h) - loglike(*truth - h) for h in 1e-5 * np.eye(2)]) / 2e-5
    return scores @ scores.T / len(effects)


@pytest.mark.parametrize(("size", "sd_error"), [(60, 0.1), (400, 0.05)])
def test_standard_errors_against_the_marginal_likelihood(size, sd_error):
    expected = np.sqrt(np.diag(np.linalg.inv(10 * information_of_a_tagger(size))))
    study = plan(releases={"AA": 10 * size}, groups=10)
    assert study.bse.iloc[0] == pytest.approx(expected[0], rel=0.03)
    assert study.bse.iloc[1] == pytest.approx(expected[1], rel=sd_error)
    assert study.standard_errors()["parameter"].tolist() == ["shed", SD]


def test_many_animals_leave_only_the_variation_among_taggers():
    study = plan(releases={"AA": 10**8}, groups=8)
    assert_allclose(study.bse, [0.5 / np.sqrt(8), 1 / np.sqrt(16)], rtol=1e-4)
    both = {**GUESSES, "retain": 0.9, "retain.sd(tagger)": 0.8}
    study = plan(f"{FORMULA}; retain ~ (1 | tagger)", both, {"AA": 10**8}, groups=8)
    assert_allclose(study.bse, [0.5 / np.sqrt(8), 0.25, 0.8 / np.sqrt(8), 0.25], rtol=1e-3)
    shift = 0.7**2 / (0.5**2 / 6 * 2)
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, shift)
    assert training(10**7).power(FORMULA) == pytest.approx(expected, abs=1e-3)


def test_taggers_who_do_not_differ_change_nothing():
    guesses = {"shed": 0.1, "shed.tag[T.B]": 0.3, "report_B": 0.8}
    releases, null = {"A": 900, "B": 500, "AB": 800}, "shed ~ 1{}; report_B ~ 1"
    plain = plan("shed ~ tag; report_B ~ 1", guesses, releases)
    mixed = plan(
        "shed ~ tag + (1 | tagger); report_B ~ 1", guesses, releases, groups=5, fixed={SD: 1e-5}
    )
    columns = ["guess", "se", "sd"]
    assert_allclose(mixed.standard_errors()[columns], plain.standard_errors()[columns], rtol=1e-6)
    assert mixed.power(null.format(" + (1 | tagger)")) == pytest.approx(
        plain.power(null.format(""))
    )


def test_returns_and_retention_are_averages_over_taggers():
    def pair(z, t):
        kept = np.exp(-0.1 * np.exp(0.5 * z) * t)
        return np.array([kept**2, 2 * kept * (1 - kept)])

    def mean(t):
        nodes = np.linspace(-8, 8, 161)
        return pair(nodes, t) @ stats.norm.pdf(nodes) * 0.1

    study = plan(groups=8)
    expected = integrate.quad_vec(lambda t: 2000 * 0.2 * np.exp(-0.4 * t) * mean(t), 0, 6)[0]
    assert_allclose(study.expected_returns()["expected"], expected, rtol=1e-6)
    assert study.standard_errors(3, "AA")["guess"][0] == pytest.approx(mean(3).sum())


@pytest.mark.slow
def test_releases_needed_reach_their_goal_or_say_that_none_can():
    study = plan(groups=8)
    needed = study.releases_needed("shed", cv=0.2)
    assert study.with_releases(needed).bse.iloc[0] == pytest.approx(0.2, rel=1e-3)
    with pytest.raises(tagloss.TagLossError, match=r"With 8 groups .* CV at 0.177, above 0.15"):
        study.releases_needed("shed", cv=0.15)
    more = study.with_releases({"AA": 2000}, groups=30)
    assert more.releases_needed("shed", cv=0.15)["count"].sum() < 2000
    study = training(200)
    needed = study.releases_needed(power=0.6, null=FORMULA)
    assert 0.6 <= study.with_releases(needed).power(FORMULA) < 0.602
    with pytest.raises(tagloss.TagLossError, match="more groups"):
        study.releases_needed(power=0.8, null=FORMULA)


def test_an_even_share_is_the_same_as_a_table_of_taggers():
    study = plan(releases={"AA": 1601, "A": 803}, groups=4)
    table = study.releases
    assert table.groupby("released")["count"].sum().to_dict() == {"A": 803, "AA": 1601}
    assert table.groupby("tagger")["count"].sum().tolist() == [601] * 4
    assert_allclose(study.with_releases(table).bse, study.bse, rtol=1e-5)
    uneven = table.assign(count=table["count"] * np.where(table["tagger"] == 1, 3.7, 0.1) // 1)
    assert study.with_releases(uneven).bse.iloc[0] > 1.1 * study.bse.iloc[0]
    assert study.best_split(1000, "shed").set_index("released")["count"].to_dict() == {
        "A": 0,
        "AA": 1000,
    }


def test_simulated_taggers_differ_as_guessed():
    study = plan(releases={"AA": 60_000}, groups=300, permanent=True)
    records = study.simulate(1)
    assert sorted(set(records["tagger"])) == list(range(1, 301))
    fit = tlf.conditional(FORMULA, records.assign(time=records["time"].round(1) + 0.001)).fit()
    assert (np.abs(fit.params - study.params) < 3 * study.bse).all()
    assert_allclose(fit.bse, study.bse, rtol=0.12)
    assert set(training(100).simulate(1)["tagger"]) == set("abcdefghijkl")


def test_frailty():
    def chances(t, rate, variance):
        one, two = ((1 + variance * k * rate * t) ** (-1 / variance) for k in (1, 2))
        return np.array([two, 2 * (one - two), 1 - 2 * one + two])

    def information(t):
        slopes = [chances(t, *truth + h) - chances(t, *truth - h) for h in 1e-6 * np.eye(2)]
        slopes = np.array(slopes) / 2e-6
        return 20_000 * 0.2 * np.exp(-0.4 * t) * slopes / chances(t, *truth) @ slopes.T

    truth, formula = np.array([0.1, 0.8]), "shed ~ 1; frailty ~ 1"
    study = plan(formula, {"shed": 0.1, "frailty": 0.8}, {"AA": 20_000}, permanent=True)
    covariance = np.linalg.inv(integrate.quad_vec(information, 1e-3, 6, epsrel=1e-6)[0])
    assert_allclose(study.standard_errors()["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    fit = tlf.conditional(formula, study.simulate(2)).fit()
    assert (np.abs(fit.params - study.params) < 3 * study.bse).all()


def test_few_losses_for_each_tagger_give_a_warning():
    with pytest.warns(tagloss.ApproximationWarning, match="animals for each tagger"):
        plan(releases={"AA": 500}, groups=100).standard_errors()


def test_refusals():
    table = pd.DataFrame({"tagger": list("ab"), "released": ["AA", "A"], "count": 500})
    pairs = table.assign(released="AA")
    refused = {
        "Say in one way": lambda: plan(),
        "Say in one way who": lambda: plan(releases=table, strata="tagger", groups=2),
        "already shares": lambda: plan(releases=table, groups=2),
        "from 2 to": lambda: plan(groups=1),
        "not 1": lambda: plan(releases=pairs.assign(count=[500, 0]), strata="tagger"),
        "share one grouping": lambda: plan(f"{FORMULA}; retain ~ (1 | boat)", groups=8),
        "a column of the records": lambda: plan("shed ~ (1 | count)", groups=8),
        "not 2.5": lambda: plan(groups=2.5),
        "the formula has none": lambda: plan("shed ~ 1", {"shed": 0.1}, groups=8),
        r"no guess for shed.sd\(tagger\)": lambda: plan(guesses={"shed": 0.1}, groups=8),
        "must repeat the study's random": lambda: plan(groups=8).power("shed ~ 1"),
        "as an ordinary term": lambda: plan(
            f"{FORMULA}; retain ~ tagger", releases=pairs, strata="tagger"
        ),
    }
    for message, call in refused.items():
        with pytest.raises(tagloss.TagLossError, match=message):
            call()
