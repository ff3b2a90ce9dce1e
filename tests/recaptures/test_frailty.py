"""Frailty, against a numerical integral over each animal's factor. All records are simulated."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from animals import experiment
from derivatives import assert_exact_derivatives
from numpy.testing import assert_allclose
from scipy.special import roots_genlaguerre

import tagloss
import tagloss.formula.api as tlf
from tagloss import records

RATE, SHAPE, RETAIN, VARIANCE = 0.2, 1.3, 0.9, 0.8
FORMULA = "shed ~ 1; retain ~ 1; frailty ~ 1"
PARAMS = np.log([RATE, RETAIN / (1 - RETAIN), VARIANCE, SHAPE])
NODES, WEIGHTS = roots_genlaguerre(90, 1 / VARIANCE - 1)
Z, WEIGHTS = NODES * VARIANCE, WEIGHTS / WEIGHTS.sum()


def kept(start, stop):
    """Return a tag's chance of staying from one age to another, at each frailty."""
    hazard = (RATE * stop) ** SHAPE - (RATE * start) ** SHAPE
    return (RETAIN if start == 0 else 1) * np.exp(-Z * hazard)


def chance(applied, left, time):
    q = kept(0, time)
    return math.comb(applied, left) * q**left * (1 - q) ** (applied - left)


@pytest.mark.parametrize("permanent", [False, True])
def test_up_to_four_tags(permanent):
    data = experiment(5, 80, ("AA", "AAA", "AAAA"), permanent)
    model = tlf.conditional(FORMULA, data, curve="weibull", permanent=permanent)
    expected = []
    for tags, left, time in data[["released", "recaptured", "time"]].itertuples(index=False):
        seen = 1 if permanent else 1 - WEIGHTS @ chance(len(tags), 0, time)
        expected.append(np.log(WEIGHTS @ chance(len(tags), left.count("A"), time) / seen))
    assert_allclose(model.loglikeobs(PARAMS), expected, atol=1e-7)
    assert_exact_derivatives(model, PARAMS)


def test_simultaneous_releases():
    data, numbers = experiment(6, 80, ("AA", "A")), {"AA": 300, "A": 500}
    model = tlf.simultaneous(FORMULA, data, curve="weibull", releases=numbers)
    expected = 0
    for tags, left, time in data[["released", "recaptured", "time"]].itertuples(index=False):
        seen = sum(n * (1 - WEIGHTS @ chance(len(x), 0, time)) for x, n in numbers.items())
        expected += np.log(numbers[tags] * WEIGHTS @ chance(len(tags), len(left), time) / seen)
    assert model.loglike(PARAMS) == pytest.approx(expected)


def follow(seed, size, permanent):
    """Return a log of animals whose lost tags are sometimes replaced, and its log-likelihood."""
    rng, log, total = np.random.default_rng(seed), [], 0.0
    for animal in range(size):
        z, now, tags, posterior = rng.gamma(1 / VARIANCE, VARIANCE), 0.0, {}, WEIGHTS

        def apply(side, now, z=z, tags=tags):
            life = (rng.exponential() / z) ** (1 / SHAPE) / RATE * (rng.random() < RETAIN)
            tags[side] = (str(rng.integers(10**9)), now, now + life)

        apply("left", now), apply("right", now)
        log.append({"id": animal, "time": now, **{side: x[0] for side, x in tags.items()}})
        for _ in range(rng.integers(1, 6)):
            then, now = now, now + rng.uniform(0.3, 2)
            chances = {side: kept(then - x[1], now - x[1]) for side, x in tags.items()}
            stays = {side: x[2] > now for side, x in tags.items()}
            if not (permanent or any(stays.values())):
                break
            given = np.prod([q if stays[side] else 1 - q for side, q in chances.items()], axis=0)
            seen = 1 if permanent else 1 - np.prod([1 - q for q in chances.values()], axis=0)
            total += np.log(posterior @ given / np.sum(posterior * seen))
            posterior = posterior * given
            for side in ("left", "right"):
                if not stays.get(side):
                    tags.pop(side, None)
                    if rng.random() < 0.6 or not tags:
                        apply(side, now)
            log.append({"id": animal, "time": now, **{side: x[0] for side, x in tags.items()}})
    sides = {"left": "L", "right": "R"}
    return records.from_sightings(
        pd.DataFrame(log), tags=sides, animal="id", time="time", permanent=permanent
    ), total


@pytest.mark.parametrize("permanent", [False, True])
def test_each_sighting_is_given_the_ones_before(permanent):
    data, expected = follow(1, 60, permanent)
    model = tlf.conditional(FORMULA, data.sample(frac=1, random_state=1), curve="weibull")
    assert model.loglike(PARAMS) == pytest.approx(expected, abs=1e-6)
    assert model.loglikeobs(PARAMS).sum() == pytest.approx(expected, abs=1e-6)
    assert_exact_derivatives(model, PARAMS)


@pytest.mark.slow
def test_the_truth_comes_back_from_resightings_and_from_their_simulation():
    data = follow(2, 700, True)[0]
    res = tlf.conditional(FORMULA, data, curve="weibull").fit()
    assert (np.abs(res.params - PARAMS) < 3 * res.bse).all()
    # The score of records that are drawn from the fit has a mean of 0.
    drawn = (tlf.conditional(FORMULA, res.simulate(seed), curve="weibull") for seed in range(9))
    step = res.cov_params() @ np.mean([model.score(res.params) for model in drawn], axis=0)
    assert (np.abs(step) < 3 * res.bse / np.sqrt(9)).all()
    file = io.BytesIO()
    res.save(file)
    loaded = tagloss.load(io.BytesIO(file.getvalue()))
    assert loaded.model.loglike(res.params) == pytest.approx(res.llf)
    assert loaded.n_animals == 700
    assert res.gof().g_pvalue > 0.001


def test_exact_times():
    rows = [(1, "AA", "A", 0, 2), (1, "A", "none", 2, 3), (2, "AA", "A", 0, 1), (2, "A", "A", 1, 4)]
    data = pd.DataFrame(rows, columns=["id", "released", "recaptured", "entry", "time"])
    model = tlf.conditional(FORMULA, data, curve="weibull", exact=True, animal="id")

    def density(time):
        return kept(0, time) * Z * SHAPE * RATE**SHAPE * time ** (SHAPE - 1)

    first, second = WEIGHTS @ (2 * density(2) * density(3)), WEIGHTS @ (2 * density(1) * kept(0, 4))
    assert model.loglike(PARAMS) == pytest.approx(np.log(first * second), abs=1e-6)


def test_predictions_allow_for_the_dependence():
    held = {"shed": RATE, "retain": RETAIN, "frailty": VARIANCE, "shape": SHAPE}
    res = tlf.conditional("", experiment(5, 40, ("AA",)), curve="weibull", fixed=held).fit()
    gone = np.array([WEIGHTS @ chance(2, 0, time) for time in (4, 5)])
    assert_allclose(res.total_loss([4, 5])["estimate"], gone)
    assert_allclose(res.retention([4, 5], tags="AA")["estimate"], 1 - gone)
    yearly = res.yearly_loss(5, tags="AA", unit="years")["estimate"][0]
    assert yearly == pytest.approx(np.diff(gone)[0] / (1 - gone[0]))
    hazard = np.log(WEIGHTS @ kept(0, 3 - 1e-5) / (WEIGHTS @ kept(0, 3))) / 1e-5
    assert res.hazard(3)["estimate"][0] == pytest.approx(hazard, rel=1e-4)


def test_a_frailty_of_0_is_independence():
    data = experiment(5, 200, ("AA",))
    plain = tlf.conditional("shed ~ 1", data).fit()
    held = tlf.conditional("shed ~ 1", data, fixed={"frailty": 0}).fit()
    assert_allclose([held.llf, *held.bse], [plain.llf, *plain.bse])


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
@pytest.mark.parametrize(
    ("releases", "permanent", "said"),
    [(("AA",), False, True), (("AA",), True, False), (("AAA",), False, False)],
)
def test_the_summary_says_what_the_design_can_show(releases, permanent, said):
    data = experiment(5, 300, releases, permanent)
    text = tlf.conditional("shed ~ 1; frailty ~ 1", data, permanent=permanent).fit().summary()
    assert ("shape of the curve alone" in " ".join(text.as_text().split())) == said


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("shed ~ alone; frailty ~ 1", lambda x: x, "alone and frailty cannot be combined"),
        ("shed ~ (1 | site); frailty ~ 1", lambda x: x.assign(site=x["id"] % 4), "seen again"),
        ("frailty ~ size", lambda x: x.assign(size=x["entry"]), "a change in 'size'"),
        ("frailty ~ 1", lambda x: x.drop(columns="tagloss_animal"), "need animal="),
    ],
)
def test_refusals(formula, change, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        tlf.conditional(formula, change(follow(1, 30, True)[0]))
