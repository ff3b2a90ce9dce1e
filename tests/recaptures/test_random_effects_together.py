"""Random effects at many points together, against one point at a time. Records are simulated."""

import numpy as np
import pandas as pd
import pytest
from catalogue import EFFORT, LogLogistic
from many_points import assert_as_one_at_a_time

import tagloss.formula.api as tlf
from tagloss._recaptures import random_effects
from tagloss._results.view import setup_of


def simulate(size=150):
    rng = np.random.default_rng(1)
    tagger = rng.integers(5, size=size)
    time = rng.gamma(1.5, 1.3, size) + 0.2
    kept = rng.binomial(2, 0.9 * np.exp(-0.15 * np.exp(0.5 * (tagger - 2)) * time))
    fish = pd.DataFrame({"released": "AA", "recaptured": ["A" * n for n in kept], "time": time})
    fish["sex"] = rng.choice(["F", "M"], size)
    fish["tagger"] = [f"T{k}" for k in tagger]
    return fish[kept > 0]


FISH = simulate()
RELEASES = pd.DataFrame({"released": "AA", "tagger": sorted(set(FISH["tagger"])), "count": 80})
BY_TAGGER = {"releases": RELEASES, "strata": "tagger"}
RANDOM = "shed ~ (1 | tagger)"
MODELS = {
    "covariate": lambda: tlf.conditional("shed ~ sex + (1 | tagger)", FISH),
    "retain": lambda: tlf.conditional("shed ~ 1; retain ~ (1 | tagger)", FISH),
    "two effects": lambda: tlf.conditional(f"{RANDOM}; retain ~ (1 | tagger)", FISH),
    "weibull": lambda: tlf.conditional(RANDOM, FISH, curve="weibull"),
    "alone": lambda: tlf.conditional(f"{RANDOM} + alone", FISH, permanent=True),
    "frailty": lambda: tlf.conditional(f"{RANDOM}; frailty ~ 1", FISH),
    "time": lambda: tlf.hazard("shed ~ time + (1 | tagger)", FISH),
    "own curve": lambda: tlf.conditional(RANDOM, FISH, curve=LogLogistic()),
    "annual": lambda: tlf.annual("annual ~ (1 | tagger)", FISH),
    "simultaneous": lambda: tlf.simultaneous(RANDOM, FISH, **BY_TAGGER),
    "mortality": lambda: tlf.mortality(RANDOM, FISH),
    "mortality with releases": lambda: tlf.mortality(RANDOM, FISH, **BY_TAGGER),
    "effort": lambda: tlf.mortality(RANDOM, FISH, effort=EFFORT, **BY_TAGGER),
}


def likelihood_and_points(name):
    likelihood = setup_of(MODELS[name]()).objective
    start = likelihood.domain.first_start
    # The further points need more steps to their modes.
    spread = np.array([0.1, 2, 0, 1, 0.3, 1.5, 0.6])[:, None]
    return likelihood, start + spread * np.random.default_rng(2).normal(size=(7, len(start)))


@pytest.mark.parametrize("name", MODELS)
def test_points_together_are_as_one_at_a_time(name, monkeypatch):
    monkeypatch.setattr(random_effects, "_MOST_TOGETHER", 10**6)
    likelihood, points = likelihood_and_points(name)
    assert_as_one_at_a_time(likelihood.evaluate_many(points), likelihood, points)


@pytest.mark.parametrize(("together", "order"), [(2, 0), (3, 1), (3, 2)])
def test_points_in_several_batches(monkeypatch, together, order):
    likelihood, points = likelihood_and_points("covariate")
    likelihood = likelihood.reweighted(np.array([2.0, 0, 1, 1, 3]))
    monkeypatch.setattr(random_effects, "_MOST_TOGETHER", together * likelihood.work)
    assert_as_one_at_a_time(likelihood.evaluate_many(points, order), likelihood, points, order)


@pytest.mark.parametrize("wild", [-800, 40, 800, np.nan])
def test_a_wild_point_leaves_the_others_alone(wild):
    likelihood, points = likelihood_and_points("weibull")
    together = likelihood.evaluate_many(np.vstack([points, np.full(3, wild)]))
    assert_as_one_at_a_time(together, likelihood, points)
