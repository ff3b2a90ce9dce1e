"""Plans against integrals written out by hand, and against simulated experiments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tagloss
import tagloss.formula.api as tlf
from tagloss.planning import Study

FORMULA = "shed_A ~ 1; shed_B ~ 1; retain ~ 1; report_B ~ 1"
GUESSES = {"shed_A": 0.1, "shed_B": 0.2, "retain": 0.85, "report_B": 0.8}
RELEASES = {"A": 900, "B": 700, "AA": 500, "BB": 300, "AB": 600}
FISHERY = {"fishing": 0.6, "natural": 0.2, "duration": 5, "reporting": 0.9}
SEXES = pd.DataFrame({"sex": ["F", "M"], "released": "AA", "count": [600, 400]})


def plan(formula=FORMULA, guesses=GUESSES, releases=RELEASES, **options):
    return Study(formula, guesses, releases, **{**FISHERY, **options})


def by_sex(effect=0.4, releases=SEXES, **options):
    guesses = {"shed": 0.1, "shed.sex[T.M]": effect}
    return plan("shed ~ sex", guesses, releases, strata="sex", **options)


def return_rates(t, shed_a, shed_b, retain, report_b):
    """Return the returns in a unit of time, for A, B, AA (2), BB (2) and AB (3 outcomes)."""
    a, b = retain * np.exp(-shed_a * t), retain * np.exp(-shed_b * t)
    chances = [
        a,
        b,
        a * a,
        2 * a * (1 - a),
        b * b,
        2 * b * (1 - b),
        a * b,
        a * (1 - b),
        b * (1 - a),
    ]
    reported = np.where([0, 1, 0, 0, 1, 1, 0, 0, 1], report_b, 1) * 0.9
    numbers = np.repeat(list(RELEASES.values()), [1, 1, 2, 2, 3])
    return numbers * reported * chances * 0.6 * np.exp(-0.8 * t)


@pytest.mark.parametrize("duration", [5, np.inf])
def test_expected_returns(duration):
    table = plan(duration=duration).expected_returns()
    expected, _ = integrate.quad_vec(lambda t: return_rates(t, *GUESSES.values()), 0, duration)
    assert table["recaptured"].tolist() == ["A", "B", "AA", "A", "BB", "B", "AB", "A", "B"]
    assert_allclose(table["expected"], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("likelihood", "denominators"),
    [("simultaneous", [0] * 9), ("conditional", [0, 1, 2, 2, 3, 3, 4, 4, 4])],
)
def test_standard_errors_are_the_inverse_information(likelihood, denominators):
    truth = np.array(list(GUESSES.values()))

    def logs(t, values):
        rates = return_rates(t, *values)
        return np.log(rates / np.bincount(denominators, rates)[denominators])

    def information(t):
        scores = (
            np.array([logs(t, truth + h) - logs(t, truth - h) for h in 1e-6 * np.eye(4)]) / 2e-6
        )
        return scores * return_rates(t, *truth) @ scores.T

    covariance = np.linalg.inv(integrate.quad_vec(information, 0, 5, epsrel=1e-7)[0])
    study = plan(likelihood=likelihood)
    table = study.standard_errors()
    assert_allclose(table["guess"], truth)
    assert_allclose(table["se"], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(study.bse.iloc[:2], table["cv"][:2])
    assert np.allclose(table["sd"], table["se"]) == (likelihood == "conditional")
    kept = 0.85 * np.exp(-0.2 * 3)
    gradient = np.array([0, -3 * kept, kept / 0.85, 0])
    row = study.standard_errors(3, "B").iloc[0]
    assert_allclose([row["guess"], row["se"] ** 2], [kept, gradient @ covariance @ gradient], 1e-5)


def test_reporting_that_steps_with_time():
    guesses = {"shed": 0.1, "report_B": 0.9, "report_B.I(time > 2)[T.True]": np.log(0.5)}
    study = plan("shed ~ 1; report_B ~ I(time > 2)", guesses, {"AB": 500, "B": 1000})
    early, late = -np.diff(np.exp(-0.9 * np.array([0, 2, 5]))) / 0.9
    expected = 1000 * 0.6 * 0.9 * 0.9 * (early + late / 2)
    assert study.expected_returns()["expected"].iloc[-1] == pytest.approx(expected)


def test_weibull_returns_with_permanent_marks():
    study = plan(
        "shed ~ 1",
        {"shed": 0.2, "shape": 0.5},
        {"dart+dart": 1000},
        curve="weibull",
        permanent=True,
    )

    def rates(t):
        kept = np.exp(-np.sqrt(0.2 * t))
        return 1000 * 0.9 * 0.6 * np.exp(-0.8 * t) * stats.binom.pmf([2, 1, 0], 2, kept)

    table = study.expected_returns()
    assert table["recaptured"].tolist() == ["dart+dart", "dart", "none"]
    assert_allclose(table["expected"], integrate.quad_vec(rates, 0, 5)[0], rtol=1e-7)
    assert tlf.conditional("shed ~ 1", study.simulate(1), curve="weibull").fit().converged


def test_simulation_matches_animals_followed_one_by_one():
    size, rng = 60_000, np.random.default_rng(3)
    caught, died = rng.exponential(1 / 0.6, size), rng.exponential(1 / 0.2, size)
    first = rng.exponential(1 / 0.1, (2, size)).min(axis=0)
    second = first + rng.exponential(1 / 0.4, size)
    seen = (caught < np.minimum(died, 5)) & (rng.random(size) < 0.9) & (caught < second)
    by_hand = {"AA": caught[seen & (caught < first)], "A": caught[seen & (caught > first)]}
    study = plan("shed ~ alone", {"shed": 0.1, "shed.alone": np.log(4)}, {"AA": size})
    records = study.simulate(4)
    for outcome, times in by_hand.items():
        drawn = records["time"][records["recaptured"] == outcome]
        assert abs(len(drawn) - len(times)) < 3 * np.sqrt(2 * len(times))
        assert stats.ks_2samp(drawn, times).pvalue > 0.01


def test_simulated_records_are_labelled_and_repeatable():
    records = by_sex().simulate(1)
    assert list(records) == ["sex", "released", "recaptured", "time", "simulated"]
    assert records.attrs["simulated"]
    assert records["simulated"].all()
    pd.testing.assert_frame_equal(records, by_sex().simulate(1))
    assert not records.equals(by_sex().simulate(2))
    assert list(by_sex(fishing=1e-12).simulate(1)) == list(records)


def test_cohorts_have_their_own_duration():
    releases = SEXES.assign(left=[1, 6])
    before = releases.copy()
    study = by_sex(releases=releases, duration="left")
    assert np.ceil(study.simulate(0).groupby("sex")["time"].max()).tolist() == [1, 6]
    alone = plan("shed ~ 1", {"shed": 0.1}, {"AA": 600}, duration=1).standard_errors()
    assert study.standard_errors()["se"][0] == pytest.approx(alone["se"][0])
    pd.testing.assert_series_equal(study.with_releases(study.releases).bse, study.bse)
    pd.testing.assert_frame_equal(releases, before)


@pytest.mark.slow
def test_errors_and_power_agree_with_simulated_experiments():
    null, repeats = "shed ~ 0 + tag; retain ~ 1", 150
    study, rng = plan(guesses={**GUESSES, "report_B": 0.9}), np.random.default_rng(11)
    estimates, errors, rejected = [], [], 0
    for _ in range(repeats):
        records = study.simulate(rng)
        full, simple = (
            tlf.simultaneous(formula, records, releases=study.releases).fit()
            for formula in (FORMULA, null)
        )
        estimates.append(full.params)
        errors.append(full.bse)
        rejected += full.compare_lr_test(simple)[1] < 0.05
    assert_allclose(np.median(errors, axis=0), study.bse, rtol=0.04)
    table = study.standard_errors()
    scatter = np.std(estimates, axis=0, ddof=1)
    # Three standard errors of a standard deviation.
    assert_allclose(
        scatter, study.bse * list(table["sd"] / table["se"]), rtol=3 / np.sqrt(2 * repeats)
    )
    assert scatter[-1] < 0.85 * study.bse.iloc[-1]
    assert stats.binomtest(int(rejected), repeats, study.power(null)).pvalue > 0.01


def test_power_for_a_small_difference_is_that_of_a_normal_test():
    study = by_sex(0.004, SEXES.assign(count=5_000_000))
    z = 0.004 / study.bse["shed.sex[T.M]"]
    for alpha in (0.05, 0.2):
        edge = stats.norm.isf(alpha / 2)
        expected = stats.norm.sf(edge - z) + stats.norm.sf(edge + z)
        assert study.power("shed ~ 1", alpha=alpha) == pytest.approx(expected, abs=1e-3)


def test_power_allows_for_lots_of_fixed_size():
    # Tags that never fall off: the returns of A and B are two binomial counts.
    study = plan(
        "report_B ~ 1",
        {"report_B": 0.99},
        {"A": 60_000, "B": 60_000},
        fixed={"shed": 0},
        duration=np.inf,
    )
    means = 60_000 * 0.9 * 0.75 * np.array([1, 0.99])
    difference = stats.norm(means[0] - means[1], np.sqrt(means @ (1 - means / 60_000)))
    edge = stats.norm.isf(0.025) * np.sqrt(means.sum())
    assert study.power("") == pytest.approx(difference.sf(edge) + difference.cdf(-edge), abs=1e-3)


def test_power_without_a_difference_is_the_level():
    assert by_sex(0, likelihood="conditional").power("shed ~ 1") == pytest.approx(0.05)
    assert by_sex(3, SEXES.assign(count=10**8)).power("shed ~ 1") == 1


def test_a_pilot_fit_serves_as_guesses():
    cod, formula = tagloss.datasets.load_cod(), "shed ~ 0 + tag; retain ~ 1"
    pilot = tlf.simultaneous(formula, cod.data, releases=cod.releases).fit()
    rates = pilot.rates(method="wald").set_index("parameter")["estimate"]
    for guesses in (pilot.params, rates):
        study = plan(formula, guesses, cod.releases)
        assert_allclose(study.params, pilot.params)
        assert_allclose(study.standard_errors()["guess"], rates)


def test_what_cannot_be_estimated():
    study = plan().with_releases({"AA": 1000, "B": 0})
    assert np.isinf(study.standard_errors()["se"]).tolist() == [False, True, False, True]
    alone = plan("shed ~ 1; retain ~ 1", {"shed": 0.1, "retain": 0.85}, {"AA": 1000})
    assert_allclose(study.bse.iloc[[0, 2]], alone.bse)
    with pytest.raises(tagloss.IdentifiabilityError, match="shed_B"):
        study.releases_needed("shed_B", cv=0.1)
    guesses = {"shed": 0.1, "shed.double": 0.5}
    conditional = plan("shed ~ double", guesses, {"A": 900, "AA": 900}, likelihood="conditional")
    with pytest.raises(tagloss.IdentifiabilityError, match="single-tagged"):
        conditional.power("shed ~ 1")


def test_few_losses_are_warned_of():
    with pytest.warns(tagloss.ApproximationWarning, match="too few"):
        plan("shed ~ 1", {"shed": 0.01}, {"AA": 100}).standard_errors()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: plan(guesses={"shed_A": 0.1}), "no guess for shed_B, retain, report_B"),
        (lambda: plan(guesses={**GUESSES, "shed_C": 1}), "not one of the formula's coefficients"),
        (lambda: plan(guesses={**GUESSES, "retain.Intercept": 1}), "guessed twice"),
        (lambda: plan(guesses={**GUESSES, "retain": 1}), "fixed="),
        (lambda: plan(guesses={**GUESSES, "shed_A": -1}), "above 0"),
        (lambda: plan(guesses={**GUESSES, "report_B": 1.5}), "above 1 for some animals"),
        (lambda: plan(guesses=[0.1, 0.2]), "dict by name"),
        (lambda: plan(releases={"AB": 0}), "no animals"),
        (lambda: plan(releases={"AB": 1.5}), "whole numbers"),
        (lambda: plan(releases={"AB": 10, "none": 5}), "no tags"),
        (lambda: plan(fishing=0), "fishing=0 must be"),
        (lambda: plan(natural=None), "natural=None must be"),
        (lambda: plan(duration="years"), "years"),
        (lambda: plan(reporting=90), "probability"),
        (lambda: plan(likelihood="joint"), "Choose from"),
        (lambda: plan(permanent="tattoo"), "True or False"),
        (lambda: plan(releases={"AB": 10**9}).simulate(), "can be simulated"),
        (lambda: plan().standard_errors(tags="A"), "Give times"),
        (lambda: plan().power(FORMULA), "not a special case"),
        (lambda: plan().power("shed ~ double"), "not a special case"),
        (lambda: plan().power("shed ~ 1", alpha=5), "alpha"),
        (lambda: plan().with_releases({"AB": 10, "C": 5}), "other tag types or groups"),
        (lambda: by_sex().with_releases(SEXES.assign(sex=["A", "M"])), "other tag types or groups"),
        (lambda: plan("shed ~ center(n)", {}, SEXES.assign(n=[1, 2]), strata="n"), "Write it out"),
        (lambda: plan("", {}, SEXES.assign(time=[1, 2]), strata="time"), "Rename"),
        (
            lambda: by_sex(releases=pd.concat([SEXES.assign(f=1), SEXES.assign(f=2)]), fishing="f"),
            "same for all animals of a stratum",
        ),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        ask()
