"""Reporting that changes with the time of recapture, and hazards that turn at each animal's age."""

import pickle

import numpy as np
import pandas as pd
import pytest
from animals import lifetimes, seen, tags_left
from fishery import Truth, integral

import tagloss
import tagloss.formula.api as tlf

NUMBERS = {"AA": 3000, "A": 1500}
REPORTING = Truth(double=lambda t: 0.9 * 0.5 ** (t > 2))
STEP = "report_double ~ 0 + I(time > 2)"


@pytest.mark.parametrize(
    ("model", "formula", "params"),
    [
        (tlf.conditional, "shed ~ 1", [np.log(0.25)]),
        (tlf.hazard, "shed ~ time", [np.log(0.25), 0]),
        (tlf.annual, "annual ~ age", [-np.log(np.expm1(0.25)), 0]),
    ],
)
def test_reporting_is_that_at_the_recapture(model, formula, params):
    data = REPORTING.simulate(1, {"AA": 100})
    weights = np.array([REPORTING.densities(2, time) for time in data.time])
    both = weights[:, 1] / weights.sum(axis=1)
    expected = np.log(np.where(data.recaptured == "AA", both, 1 - both)).sum()
    made, params = model(f"{formula}; {STEP}", data), [*params, *np.log([0.9, 0.45])]
    assert made.loglike(params) == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(made.predict(params, data)["AA"], both)


def test_changing_reporting_is_recovered_from_simultaneous_releases():
    data = REPORTING.simulate(2, NUMBERS)
    res = tlf.simultaneous(f"shed ~ 1; {STEP}", data, releases=NUMBERS).fit()
    rates = pickle.loads(pickle.dumps(res)).rates(alpha=0.005)
    assert ((rates.lower < [0.25, 0.9, 0.45]) & (rates.upper > [0.25, 0.9, 0.45])).all()
    assert rates.time[1] < 2 < rates.time[2]
    assert "integrated" not in str(res.summary())


def test_reporting_is_averaged_over_an_interval_with_the_tags():
    table = pd.DataFrame(
        {"a": [0, 1.5, 3], "b": [1.5, 3, 5], "two": [50, 20, 9], "one": [9, 14, 12]}
    )
    options = {"outcomes": {"AA": "two", "A": "one"}, "interval": ("a", "b"), "within": "average"}
    model, expected = tlf.grouped(f"shed ~ 1; {STEP}", table, **options), 0
    for start, stop, two, one in table.to_numpy():
        both = integral(
            lambda t: REPORTING.chances(2, t)[0] * REPORTING.double(t), start, stop, [2]
        )
        single = integral(lambda t: REPORTING.chances(2, t)[1], start, stop)
        expected += np.log(np.array([both, single]) / (both + single)) @ [two, one]
    assert model.loglike(np.log([0.25, 0.9, 0.45])) == pytest.approx(expected, abs=1e-8)


def test_where_reporting_cannot_use_time():
    data = REPORTING.simulate(1, {"AA": 100})
    with pytest.raises(tagloss.FormulaError, match="time=None"):
        tlf.conditional("report_double ~ time", data, time=None)
    with pytest.raises(tagloss.FormulaError, match="can use time"):
        tlf.annual("report_double ~ age", data)
    assert tlf.hazard("report_double ~ time", data, curve="weibull").nobs == len(data)


def farmed(seed, size, lone=1.0):
    """Marked tuna whose shedding rate goes from 0.15 to 0.6 when they are moved, if they are."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(size):
        caged, time = rng.uniform(0, 3) if rng.random() < 0.7 else np.inf, rng.uniform(0.1, 4)

        def total(age, caged=caged):
            return 0.15 * age + 0.45 * np.maximum(age - caged, 0)

        lives = lifetimes(rng, total), lifetimes(rng, lambda age: lone * total(age))
        left = tags_left(rng, "AA", time, lives[0], 1.0, lives[1])
        rows.append({"released": "AA", "recaptured": left, "time": time, "caged": caged})
    return seen(rows, True).assign(permanent=True)


TUNA = farmed(1, 40)


@pytest.mark.parametrize(
    ("term", "value", "turns"),
    [
        ("I(time > caged)", lambda t, c: t > c, lambda c: [c]),
        ("np.maximum(time - caged, 0)", lambda t, c: max(t - c, 0), lambda c: [c]),
        ("I((time > caged) * (time - caged))", lambda t, c: max(t - c, 0), lambda c: [c]),
        ("np.minimum(time, caged)", min, lambda c: [c]),
        ("I(time**2 >= caged + 1)", lambda t, c: t * t > c + 1, lambda c: [np.sqrt(c + 1)]),
        ("I(abs(time - caged) < 0.3)", lambda t, c: abs(t - c) < 0.3, lambda c: [c - 0.3, c + 0.3]),
        ("np.clip(time - caged, 0, 1)", lambda t, c: np.clip(t - c, 0, 1), lambda c: [c, c + 1]),
        ("moved(time, caged)", lambda t, c: t > c, lambda c: [c]),
    ],
)
@pytest.mark.parametrize("link", ["log", "identity"])
def test_each_animals_own_break_is_exact(term, value, turns, link):
    data, inverse = (
        TUNA.assign(entry=TUNA.time * (TUNA.index % 2) / 3),
        np.exp if link == "log" else float,
    )
    scope = {"np": np, "moved": lambda time, caged: 1.0 * (time > caged)}
    expected = 0
    for row in data.itertuples():
        hazard = integral(
            lambda t, c=row.caged: inverse(0.1 + 0.3 * value(t, c)),
            row.entry,
            row.time,
            turns(row.caged),
        )
        kept, stay = row.recaptured.count("A"), np.exp(-hazard)
        expected += np.log((1 + (kept == 1)) * stay**kept * (1 - stay) ** (2 - kept))
    model = tlf.hazard(f"shed ~ {term}", data, link=link, eval_env=scope)
    assert model.loglike([0.1, 0.3]) == pytest.approx(expected, abs=1e-8)


def test_a_move_is_recovered_with_dependence_and_predicted():
    res = tlf.hazard("shed ~ I(time > caged) + alone", farmed(2, 1200, lone=2.0)).fit()
    assert (np.abs(res.params - np.log([0.15, 4, 2])) < 3 * res.bse).all()
    before, after = np.exp(np.cumsum(res.params[:2]) + res.params.iloc[2])
    new = {"caged": [1.0, np.inf, np.nan]}
    kept = res.retention(3, new, method="wald").query("alone == 1")
    np.testing.assert_allclose(kept.estimate, np.exp([-before - 2 * after, *[-3 * before] * 2]))
    hazard = res.hazard([1, 1.001], {"caged": 1.0}, method="wald").query("alone == 1")
    np.testing.assert_allclose(hazard.estimate, [before, after], rtol=1e-6)
    rates = res.rates(method="wald").query("alone == 1")
    np.testing.assert_allclose(rates.estimate, [before, after])


def test_a_plot_has_its_step_at_the_animals_own_age():
    res = tlf.hazard("shed ~ I(time > caged)", TUNA).fit()
    ages, rates = res.plot_hazard(exog={"caged": 1.234}, method="wald").axes[0].lines[0].get_data()
    (step,) = np.flatnonzero(np.abs(np.diff(rates)) > 1e-3)
    assert ages[step : step + 2] == pytest.approx(1.234, abs=1e-3)


def test_a_replaced_tag_meets_the_break_at_its_own_age():
    data = pd.DataFrame(
        {"released": "AB", "recaptured": ["A", "B", "AB"], "entry": 1.0, "time": 3.0, "caged": 1.5}
    ).assign(tagloss_applied_1=0.0, tagloss_applied_2=1.0, permanent=True)
    data = data.assign(tagloss_kept_1=[1, 0, 1], tagloss_kept_2=[0, 1, 1])
    old, new = np.exp([-0.5 * 0.1 - 1.5 * 0.4, -1.5 * 0.1 - 0.5 * 0.4])
    expected = np.log([old * (1 - new), new * (1 - old), old * new]).sum()
    model = tlf.hazard("shed ~ I(time > caged)", data)
    assert model.loglike(np.log([0.1, 4])) == pytest.approx(expected, abs=1e-10)


def test_a_blank_age_means_never_and_says_so():
    blank, formula = TUNA.replace(np.inf, np.nan), "shed ~ I(time > caged)"
    with pytest.warns(tagloss.RecordWarning, match="taken to mean never"):
        model = tlf.hazard(formula, blank)
    assert model.loglike([-2, 1]) == tlf.hazard(formula, TUNA).loglike([-2, 1])
    with pytest.raises(tagloss.RecordError, match="Write inf"):
        tlf.hazard(formula, blank, missing="raise")
    # A column that is more than an age of change is missing in the usual way.
    with pytest.warns(tagloss.RecordWarning, match="Left out"):
        tlf.hazard(f"{formula} + caged", blank)
