"""The examples of docs/architecture.md: each is one class and one registration."""

import re
from pathlib import Path

import numpy as np
import pytest
from animals import experiment
from catalogue import LogLogistic
from numpy.testing import assert_allclose

import tagloss.formula.api as tlf
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Linear
from tagloss._inference.region import Region
from tagloss._inference.search import find_maximum
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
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


def test_an_objective():
    inner = setup_of(tlf.conditional("shed ~ 1", DATA, permanent=True)).objective
    ridge = NAMES["Ridge"](inner)
    maximum = find_maximum(ridge, ridge.domain.starts)
    assert_allclose(inner.evaluate(maximum.point).gradient, maximum.point, atol=1e-4)
    limits = Region(ridge, maximum, 4).limits(Linear(np.eye(1)), np.ones((2, 1), bool)).values
    assert_allclose(ridge.evaluate_many(limits, 0).value, maximum.llf - 2, atol=1e-4)
