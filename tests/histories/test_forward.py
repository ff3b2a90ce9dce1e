"""The forward algorithm, against sums over every fate of an animal and against differences."""

import numpy as np
import pandas as pd
import pytest
from catalogue import LogLogistic, Settling
from many_points import assert_as_one_at_a_time, points_near_start
from marked_animals import chance_of, every_history, simulate
from scipy.linalg import expm
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime

import tagloss
import tagloss.formula.api as tlf
from tagloss._histories import forward, intervals
from tagloss._inference import search
from tagloss._results.view import setup_of

TIMES = [0, 0.5, 2, 3, 5.5]
EFFORT = np.array([np.nan, 1.0, 3.0, 0.5, 2.0])


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(1)
    options = {"marked": 0.4, "unread": 0.25, "rates": (0.2, 0.4), "retain": 0.9}
    table = simulate(rng, 60, TIMES, detect=0.7, **options)
    more = {"history": ["0,+-,0,u-,0", "-+,0,--,0,uu", "--,0,0,--,0", "0,0,0,0,++"]}
    table = pd.concat([table, pd.DataFrame(more).assign(permanent=[False, True, True, False])])
    size = len(table)
    return table.reset_index(drop=True).assign(
        x=rng.normal(size=size), removed=rng.random(size) < 0.2
    )


@pytest.mark.parametrize("tags", ["LR", "AA"])
def test_each_history_has_the_chance_of_its_fates(mixed, tags):
    formula = "survive ~ x + age; detect ~ effort + alone; shed ~ cohort; shape ~ 1; retain ~ x"
    model = tlf.histories(
        formula, mixed, tags=tags, times=TIMES, occasions={"effort": EFFORT}, curve="weibull"
    )
    b = [1.2, 0.4, -0.2, -0.5, 0.6, -0.8, -1.5, 0.15, 0.4, 1.8, -0.5]
    expected = []
    for row in mixed.itertuples():
        first = next(k for k, cell in enumerate(row.history.split(",")) if cell != "0")
        rate, retain = np.exp(b[6] + b[7] * (first + 1)), expit(b[9] + b[10] * row.x)
        chance = chance_of(
            row.history,
            TIMES,
            lambda k, x=row.x, t=TIMES[first]: expit(b[0] + b[1] * x + b[2] * (TIMES[k] - t)),
            lambda k, on: expit(b[3] + b[4] * EFFORT[k] + b[5] * (on == 1)),
            lambda _, age, r=rate, q=retain: q * np.exp(-((r * age) ** np.exp(b[8]))),
            row.permanent,
            row.removed,
        )
        expected.append(chance)
    np.testing.assert_allclose(model.predict(b), expected, rtol=1e-9)
    assert model.loglike(b) == pytest.approx(np.log(expected).sum(), rel=1e-10)


def test_the_order_of_the_signs_is_that_of_tags():
    histories = ["+++,+-+,0,--+", "+++,0,u+-,0", "0,+-+,+uu,0"]
    rates = {"shed_Z": 0.1, "shed_A": 0.5, "survive": 0.7, "detect": 0.6}
    model = tlf.histories("", histories, tags="ZAZ", fixed=rates)
    expected = [
        chance_of(
            x, range(4), lambda _: 0.7, lambda *_: 0.6, lambda k, t: np.exp(-[0.1, 0.5, 0.1][k] * t)
        )
        for x in histories
    ]
    np.testing.assert_allclose(model.predict([]), expected)


@pytest.mark.filterwarnings("ignore:Without a permanent mark")
@pytest.mark.parametrize("permanent", [False, True])
@pytest.mark.parametrize(
    ("tags", "release", "formula", "curve"),
    [
        ("A", "+", "retain ~ 1", "weibull"),
        ("AA", "++", "shed ~ alone; retain ~ 1; detect ~ alone", "exponential"),
        ("LR", "++", "shed ~ tag + C(occasion); survive ~ age", "exponential"),
        ("LR", "++", "retain ~ 1", "wetherall"),
        ("AAB", "+++", "shed ~ alone + tag; retain ~ 1; detect ~ alone", "exponential"),
        ("ABC", "+-+", "shed ~ 1", "kirkwood"),
    ],
)
def test_the_chances_of_all_histories_sum_to_one(tags, release, formula, curve, permanent):
    histories = every_history(release, 3, permanent)
    model = tlf.histories(
        formula, histories, tags=tags, times=[0, 1, 1.5, 3], permanent=permanent, curve=curve
    )
    params = model.start_params + 0.3 * np.sin(np.arange(model.nparams))
    assert model.predict(params).sum() == pytest.approx(1, abs=1e-8)


def test_a_lone_tag_follows_the_markov_chain():
    generator = np.array([[-0.4, 0.4, 0], [0, -0.7, 0.7], [0, 0, 0]])
    first, second = np.array([0.81, 0.18, 0.01]) @ expm(generator * 2), expm(generator * 0.5)
    model = tlf.histories(
        "shed ~ alone; retain ~ 1",
        ["++,+-,--", "++,++,-+", "+-,+-,+-"],
        tags="AA",
        times=[0, 2, 2.5],
        permanent=True,
        fixed={"survive": 1, "detect": 1},
    )
    expected = [first[1] / 2 * second[1, 2], first[0] * second[0, 1] / 2, 0.9 * np.exp(-0.7 * 2.5)]
    np.testing.assert_allclose(model.predict(np.log([0.2, 3.5, 9])), expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("survive ~ x; detect ~ C(occasion) + alone; shed ~ alone + x; retain ~ 1", {}),
        ("retain ~ tag; detect ~ x + offset(age); shed ~ alone; survive ~ 1", {"curve": "weibull"}),
        ("shed_R ~ age", {"fixed": {"shed_L": 0.3, "detect": 0.6}}),
    ],
)
def test_derivatives_match_differences(mixed, formula, options):
    model = tlf.histories(formula, mixed.assign(count=2), tags="LR", times=TIMES, **options)
    params = model.start_params + 0.2 * np.cos(np.arange(model.nparams))
    for function, derivative in [
        (model.loglike, model.score),
        (model.score, model.hessian),
        (model.loglikeobs, model.score_obs),
    ]:
        numerical = approx_fprime(params, function, 1e-5, centered=True)
        np.testing.assert_allclose(derivative(params), numerical, atol=2e-6)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("survive ~ x; detect ~ C(occasion) + alone; shed ~ alone + x; retain ~ 1", {}),
        ("retain ~ tag; detect ~ x + offset(age); shed ~ alone", {"curve": "weibull"}),
        ("shed ~ cohort", {"curve": tagloss.Piecewise([1])}),
        ("shed ~ x + alone", {"curve": LogLogistic()}),
        ("shed ~ 1", {"curve": Settling()}),
        ("shed_R ~ x", {"fixed": {"shed_L": 0.3, "detect": 0.6, "survive": 0.8}}),
    ],
)
def test_many_points_together_are_as_one_at_a_time(mixed, formula, options, order, monkeypatch):
    retagged_or_not_sought = ["++,+-,+r,0,-+", "++,.,-+,r+,0"]
    more = pd.DataFrame({"history": retagged_or_not_sought, "x": 0.5})
    table = pd.concat([mixed, more.assign(permanent=True, removed=False)], ignore_index=True)
    likelihood = setup_of(
        tlf.histories(formula, table, tags="LR", times=TIMES, **options)
    ).objective
    monkeypatch.setattr(forward, "_MOST_TOGETHER", 9 * likelihood.work)
    points = points_near_start(likelihood, 10)
    assert_as_one_at_a_time(likelihood.evaluate_many(points, order), likelihood, points, order)


def test_batches_change_nothing(mixed, monkeypatch):
    def fit():
        formula = "survive ~ x; detect ~ center(age); shed ~ x"
        return tlf.histories(formula, mixed, tags="LR", times=TIMES).fit()

    whole = fit()
    monkeypatch.setattr(intervals, "_USUAL_BATCH", 10)
    monkeypatch.setattr(intervals, "_FEWEST_HISTORIES", 7)
    cut = fit()
    np.testing.assert_allclose(cut.cov_params(), whole.cov_params(), rtol=1e-5, atol=1e-8)
    pd.testing.assert_series_equal(cut.predict(), whole.predict())
    assert cut.gof().g == pytest.approx(whole.gof().g)


def test_the_quick_approach_reaches_the_same_maximum(monkeypatch):
    rng = np.random.default_rng(2)
    table = simulate(rng, 900, range(5)).assign(x=rng.normal(size=900))
    model = tlf.histories("survive ~ x; shed ~ 1", table, tags="LR")
    plain = model.fit()
    monkeypatch.setattr(search, "_BFGS_ROWS", 200)
    quick = model.fit()
    assert quick.mle_retvals["iterations"] < plain.mle_retvals["iterations"] - 1
    np.testing.assert_allclose([quick.params, quick.bse], [plain.params, plain.bse], atol=1e-6)


def test_hundreds_of_occasions_do_not_underflow():
    size, (survive, detect, shed) = 400, (0.5, 0.8, 0.3)
    histories = [["++"] * size, ["++", *["0"] * (size - 2), "++"], ["++", *["0"] * (size - 1)]]
    model = tagloss.CaptureHistory(np.array(histories), tags="AA")
    params = [0.0, np.log(4), np.log(shed)]
    step = np.log(survive) - 2 * shed
    expected = [(size - 1) * (step + np.log(detect))]
    expected.append((size - 1) * step + (size - 2) * np.log(1 - detect) + np.log(detect))
    ages = np.arange(size)
    known = survive**ages * (1 - (1 - np.exp(-shed * ages)) ** 2)
    expected.append(logsumexp(ages[:-1] * np.log(1 - detect), b=-np.diff(known)))
    np.testing.assert_allclose(model.loglikeobs(params), expected)
    move = np.array([1e-5, -2e-5, 1e-5])
    change = model.score(params + move) - model.score(params - move)
    np.testing.assert_allclose(model.hessian(params) @ move, change / 2, rtol=1e-6)
