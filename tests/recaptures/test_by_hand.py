"""Log-likelihoods against the papers' formulas, written out directly."""

import numpy as np
import pandas as pd
import pytest
from animals import experiment
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import logit

import tagloss.formula.api as tlf

log = np.log
LIKE = experiment(5, 60, ("AA",))
TIME, BOTH = LIKE.time.to_numpy(), (LIKE.recaptured == "AA").to_numpy()


def like_tags(kept):
    share = kept / (2 - kept)
    return log(np.where(BOTH, share, 1 - share)).sum()


@pytest.mark.parametrize(
    ("curve", "values", "kept"),
    [
        ("weibull", [0.3, 0.6], np.exp(-((0.3 * TIME) ** 0.6))),
        ("gamma", [0.3, 2], (2 / (2 + 0.3 * TIME)) ** 2),
        ("gamma", [0.3, 1e15], np.exp(-0.3 * TIME)),
        ("gamma", [0.3, 1e200], np.exp(-0.3 * TIME)),
        ("kirkwood", [0.3, 2, 4], 1 - 0.8 * (1 - (2 / (2 + 0.3 * TIME)) ** 2)),
        (
            "wetherall_limit",
            [0.3, 0.1, 2, 4],
            1 - 0.8 * (1 - np.exp(-0.3 * TIME - 0.1 * TIME**2 / 2)),
        ),
        (
            "wetherall",
            [0.3, 0.1, 2, 4, 1.5, 3],
            1 - 0.8 * (1 - (1 + 0.3 * TIME / 1.5) ** -1.5 * (1 + 0.1 * TIME**2 / 6) ** -3),
        ),
    ],
)
def test_curves(curve, values, kept):
    model = tlf.conditional("shed ~ 1", LIKE, curve=curve)
    assert model.loglike(log(values)) == pytest.approx(like_tags(kept), rel=1e-11)
    assert np.isfinite(model.hessian(log(values))).all()


def test_xiaos_additive_hazard():
    model = tlf.hazard("shed ~ length + time", LIKE, link="identity")
    kept = np.exp(-(0.05 + 0.002 * LIKE.length) * TIME - 0.03 * TIME**2 / 2)
    assert model.loglike([0.05, 0.002, 0.03]) == pytest.approx(like_tags(kept), rel=1e-12)


def test_gompertz_hazard_with_an_interaction():
    model = tlf.hazard("shed ~ time * sex", LIKE)
    male = (LIKE.sex == "M").to_numpy()
    slope = 0.2 - 0.5 * male
    kept = np.exp(-np.exp(-1 + 0.3 * male) * np.expm1(slope * TIME) / slope)
    values = {"Intercept": -1, "sex[T.M]": 0.3, "time": 0.2, "time:sex[T.M]": -0.5}
    found = model.loglike({f"shed.{name}": value for name, value in values.items()})
    assert found == pytest.approx(like_tags(kept), rel=1e-9)


@pytest.mark.parametrize("ratio", [0.3, 1, 2 - 1e-9, 2, 2.001, 2.03, 40])
def test_dependent_loss_is_a_markov_chain_through_its_singularity(ratio):
    data = experiment(6, 60, ("AA",), permanent=True)
    rates = np.array([[-0.4, 0.4, 0], [0, -0.2 * ratio, 0.2 * ratio], [0, 0, 0]])
    start = np.array([0.81, 0.18, 0.01])
    expected = sum(
        log((start @ expm(rates * row.time))[["AA", "A", "none"].index(row.recaptured)])
        for row in data.itertuples()
    )
    model = tlf.conditional("shed ~ alone; retain ~ 1", data, permanent=True)
    assert model.loglike([log(0.2), log(ratio), logit(0.9)]) == pytest.approx(expected, rel=1e-9)


def test_wetheralls_exact_time_likelihoods():
    shed, fishing, total = 0.3, 0.2, 0.5
    kept = np.exp(-shed * TIME)
    logs = (log(np.where(BOTH, kept**2, 2 * kept * (1 - kept))) - total * TIME).sum()
    exposure = (total + 3 * shed) / ((total + shed) * (total + 2 * shed))
    conditional = tlf.mortality("shed ~ 1; total ~ 1", LIKE)
    expected = logs - len(LIKE) * log(exposure)
    assert conditional.loglike(log([shed, total])) == pytest.approx(expected, rel=1e-12)
    whole = tlf.mortality("shed ~ 1; fishing ~ 1; natural ~ 1", LIKE, releases={"AA": 200})
    expected = logs + len(LIKE) * log(fishing) + (200 - len(LIKE)) * log(1 - fishing * exposure)
    assert whole.loglike(log([shed, fishing, 0.3])) == pytest.approx(expected, rel=1e-12)


def test_counts_averaged_over_intervals():
    table = pd.DataFrame({"from": [0, 1], "to": [1, 4], "two": [30, 9], "one": [5, 11]})
    model = tlf.grouped(
        "shed ~ 1", table, outcomes={"AA": "two", "A": "one"}, interval=("from", "to"),
        within="average",
    )  # fmt: skip
    expected = 0
    for start, end, two, one in table.to_numpy():
        both = quad(lambda t: np.exp(-0.6 * t), start, end)[0]
        single = 2 * (quad(lambda t: np.exp(-0.3 * t), start, end)[0] - both)
        expected += two * log(both) + one * log(single) - (two + one) * log(both + single)
    assert model.loglike([log(0.3)]) == pytest.approx(expected, rel=1e-10)


def test_yearly_retention_after_a_re_release_has_no_loss_at_tagging():
    data = pd.DataFrame(
        [
            ("AA", "AA", 0, 1, False),
            ("AA", "A", 0, 3, False),
            ("AA", "A", 1, 3, True),
            ("A", "none", 2, 3, True),
        ],
        columns=["released", "recaptured", "entry", "time", "permanent"],
    )
    model = tlf.annual("annual ~ 0 + C(age); retain ~ 1", data)
    first, third, later = 0.95 * 0.9, 0.95 * 0.9 * 0.8 * 0.7, 0.8 * 0.7
    chances = [first / (2 - first), 1 - third / (2 - third), 2 * later * (1 - later), 0.3]
    assert model.loglike(logit([0.9, 0.8, 0.7, 0.95])) == pytest.approx(log(chances).sum())


def test_reporting_rates_multiply_as_documented():
    data = pd.DataFrame({"released": "ABB", "recaptured": ["ABB", "AB", "BB", "A", "B"], "time": 1})
    fixed = {"shed": 0.5, "report_B": 0.6, "report_AB": 0.9, "report_double": 1.3}
    kept = np.exp(-0.5)
    three, two, one = kept**3, kept**2 * (1 - kept), kept * (1 - kept) ** 2
    weights = np.array([three * 1.3, 2 * two * 0.9 * 1.3, two * 0.6 * 1.3, one, 2 * one * 0.6])
    res = tlf.conditional("", data, fixed=fixed).fit()
    assert res.llf == pytest.approx(log(weights / weights.sum()).sum())
