"""The examples of docs/architecture.md: each is one class and one registration."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from animals import experiment
from catalogue import LogLogistic
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Linear
from tagloss._inference.region import Region
from tagloss._inference.search import find_maximum
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.quadrature import Rule
from tagloss._results.estimates import Estimates
from tagloss._results.view import setup_of
from tagloss._retention import dependence, named_curves
from tagloss._retention.curves import RATE, ExactCurve, Parameter
from tagloss._retention.outcomes import Outcomes

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
NAMES = {each.__name__: each for each in (Evaluation, ExactCurve, Objective, Outcomes, Parameter)}
NAMES |= {"RATE": RATE, "jet": jet, "np": np}
exec("\n".join(re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)), NAMES)
DATA = experiment(1, 300, ("AA",), permanent=True)


def test_a_curve(monkeypatch):
    monkeypatch.setitem(named_curves.NAMED_CURVES, "loglogistic", NAMES["LogLogistic"])
    exact, own = (
        tlf.conditional("", DATA, permanent=True, curve=curve).fit()
        for curve in ("loglogistic", LogLogistic())
    )
    assert_allclose([*exact.params, *exact.bse], [*own.params, *own.bse], rtol=1e-5)


def test_a_dependence(monkeypatch):
    monkeypatch.setitem(dependence.DEPENDENCES, "shock", NAMES["Shock"])
    data = DATA.assign(recaptured=DATA["recaptured"].mask(DATA.index % 5 == 0, "none"))
    res = tlf.conditional("shed ~ 1; shock ~ 1", data, permanent=True).fit()
    shock = res.rates().iloc[1]
    assert shock["lower"] < 0.2 < shock["upper"]
    assert res.retention(0, tags="AA")["estimate"][0] == pytest.approx(1 - shock["estimate"])


@pytest.fixture
def shock(monkeypatch):
    monkeypatch.setitem(dependence.DEPENDENCES, "shock", NAMES["Shock"])


def shocked_returns(releases, *, permanent, duration=6):
    """Follow animals one by one: F is 0.2, M 0.25, shedding 0.15, and 40% lose every tag."""
    rng = np.random.default_rng(1)
    rows = []
    for tags, number in releases.items():
        for _ in range(number):
            caught = rng.exponential(1 / 0.2)
            if caught > min(rng.exponential(1 / 0.25), duration):
                continue
            left = "".join(tag for tag in tags if rng.exponential(1 / 0.15) > caught)
            if rng.random() < 0.4:
                left = ""
            if left or permanent:
                rows.append((tags, left or "none", caught))
    return pd.DataFrame(rows, columns=["released", "recaptured", "time"])


def assert_covers(res, truth):
    for name, value in truth.items():
        estimate = res.params[f"{name}.Intercept"]
        error = res.bse[f"{name}.Intercept"]
        assert error < 0.1
        assert abs(estimate - value) < 3 * error, name


@pytest.mark.parametrize("permanent", [False, True])
def test_a_dependence_is_right_in_the_model_of_mortality(shock, permanent):
    releases = {"AA": 12_000, "A": 3_000}
    data = shocked_returns(releases, permanent=permanent)
    truth = {"shed_A": np.log(0.15), "fishing": np.log(0.2), "natural": np.log(0.25)}
    # Without a mark, a shock looks just like less fishing.
    formula, fixed = ("shock ~ 1", None) if permanent else ("", {"shock": 0.4})
    res = tlf.mortality(
        formula, data, releases=releases, duration=6, permanent=permanent, fixed=fixed
    ).fit()
    assert_covers(res, truth | ({"shock": np.log(0.4 / 0.6)} if permanent else {}))
    assert len(res.simulate(1)) == pytest.approx(len(data), rel=0.05)


def test_a_dependence_that_writes_only_its_probabilities(shock, monkeypatch):
    class Brief(Outcomes):
        name = "shock"
        parameters = NAMES["Shock"].parameters

        def log_probability(self, kept):
            shocked = jet.log_expit(self.shared["shock"])
            spared = super().log_probability(kept) + jet.log_expit(-self.shared["shock"])
            return spared if kept else jet.logaddexp(spared, shocked)

    data = shocked_returns({"AA": 500}, permanent=False)
    whole = tlf.conditional("shed ~ 1", data, fixed={"shock": 0.4}).loglike([-2.0])
    monkeypatch.setitem(dependence.DEPENDENCES, "shock", Brief)
    brief = tlf.conditional("shed ~ 1", data, fixed={"shock": 0.4}).loglike([-2.0])
    assert brief == pytest.approx(whole)
    # The shock cancels among the animals that are recognised.
    assert brief == pytest.approx(tlf.conditional("shed ~ 1", data).loglike([-2.0]))


def test_a_dependence_is_refused_where_it_declares_nothing(shock):
    data = shocked_returns({"AA": 500}, permanent=True)
    with pytest.raises(tagloss.FormulaError, match="shock is not supported for re-released"):
        tlf.conditional("shock ~ 1", data.assign(entry=data["time"] / 2), permanent=True)
    with pytest.raises(tagloss.FormulaError, match="shock cannot be combined with exact="):
        tlf.conditional("shock ~ 1", data, permanent=True, exact=True)
    with pytest.raises(tagloss.FormulaError, match="shock is not supported with capture hist"):
        tlf.histories("shock ~ 1", ["++,++,+-", "++,0,++", "++,-+,0"] * 9, tags="LR")
    res = tlf.conditional("shock ~ 1", data, permanent=True).fit()
    with pytest.raises(tagloss.FormulaError, match="shock is not supported for re-released"):
        res.predict({"time": [2], "entry": [1]})


def test_a_dependence_has_its_hazard_and_its_report(shock, tmp_path):
    data = shocked_returns({"AA": 500}, permanent=True)
    res = tlf.conditional("shock ~ 1", data, permanent=True).fit()
    # The shock is over at tagging, so after that only the shedding rate acts.
    shed = res.rates(method="wald").iloc[0]
    hazard = res.hazard([0, 1, 4], method="wald")
    assert_allclose(hazard["estimate"], shed["estimate"], rtol=1e-6)
    assert_allclose(hazard["se"], shed["se"], rtol=1e-5)
    yearly = res.yearly_loss(3, unit="years", method="wald")
    assert yearly["estimate"].iloc[-1] == pytest.approx(1 - np.exp(-shed["estimate"]))
    tagloss.report(res, tmp_path / "report.md", method="wald", figures=False)
    assert NAMES["Shock"].description in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_an_objective():
    inner = setup_of(tlf.conditional("shed ~ 1", DATA, permanent=True)).objective
    ridge = NAMES["Ridge"](inner)
    maximum = find_maximum(ridge, ridge.domain.starts)
    assert_allclose(inner.evaluate(maximum.point).gradient, maximum.point, atol=1e-4)
    limits = Region(ridge, maximum, 4).limits(Linear(np.eye(1)), np.ones((2, 1), bool)).values
    assert_allclose(ridge.evaluate_many(limits, 0).value, maximum.llf - 2, atol=1e-4)


def test_a_quantity_reaches_fits_and_bootstraps(monkeypatch):
    names = {"np": np, "Rule": Rule}
    exec(re.search(r"```text\n(def mean_life.*?)```", PAGE, re.DOTALL).group(1), names)
    monkeypatch.setattr(Estimates, "mean_life", names["mean_life"], raising=False)
    res = tlf.conditional("shed ~ 1", DATA, permanent=True).fit()
    rate = res.rates()[["estimate", "upper", "lower"]].to_numpy()
    found = res.mean_life(5.0, tags="A")[["estimate", "lower", "upper"]]
    assert_allclose(found, (1 - np.exp(-5 * rate)) / rate, rtol=1e-4)
    bootstrap = res.bootstrap(20, seed=1)
    rate = np.exp(bootstrap.params.to_numpy())
    spread = np.std((1 - np.exp(-5 * rate)) / rate, ddof=1)
    assert bootstrap.mean_life(5.0, tags="A")["se"][0] == pytest.approx(spread)
