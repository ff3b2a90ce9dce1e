"""Sampling the groups' effects, against integrating them out. All records are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import tagloss.formula.api as tlf
from tagloss._design.prior_choice import choose_priors
from tagloss._inference.sampling import PosteriorDensity, find_modes, library
from tagloss._numerics.derivatives import differentiate
from tagloss._results.view import setup_of

RANDOM = "shed ~ 1 + (1 | tagger)"


def fish(sizes, sd, seed=1):
    rng = np.random.default_rng(seed)
    tagger = np.repeat(np.arange(len(sizes)), sizes)
    time = rng.choice([0.5, 2.0, 4.0], len(tagger))
    rate = 0.2 * np.exp(sd * rng.normal(size=len(sizes)))[tagger]
    left = np.array(["none", "A", "AA"])[rng.binomial(2, 0.9 * np.exp(-rate * time))]
    columns = {"released": "AA", "recaptured": left, "time": time, "tagger": tagger}
    return pd.DataFrame({**columns, "permanent": True})


TWO = fish([15, 60], 0.6)
UNMARKED = TWO.query("recaptured != 'none'").drop(columns="permanent")
EXACT = UNMARKED.assign(time=UNMARKED["time"] + UNMARKED.index / 100)
RELEASES = pd.DataFrame({"released": "AA", "tagger": [0, 1], "count": [60, 200]})
MODELS = {
    "plain": lambda: tlf.conditional(RANDOM, UNMARKED),
    "frailty": lambda: tlf.conditional(f"{RANDOM}; frailty ~ 1", TWO),
    "time": lambda: tlf.hazard("shed ~ time + (1 | tagger)", TWO),
    "held": lambda: tlf.conditional(RANDOM, TWO, fixed={"shed.sd(tagger)": 0.7}),
    "none": lambda: tlf.conditional(RANDOM, TWO, fixed={"shed.sd(tagger)": 0}),
    "mortality": lambda: tlf.mortality(
        RANDOM, EXACT, releases=RELEASES, strata="tagger", curve="weibull", duration=5
    ),
    "trial": lambda: tlf.conditional(f"{RANDOM}; retain ~ 1", TWO, trials={"retain": (18, 20)}),
    "two effects": lambda: tlf.conditional(f"{RANDOM}; retain ~ (1 | tagger)", TWO),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_joint_density_integrates_to_the_posterior(name):
    setup = setup_of(MODELS[name]())
    density = PosteriorDensity(setup.objective, choose_priors(setup, None))
    mode = find_modes(density)[0]
    joint, n_effects = density.with_effects(mode)
    assert n_effects == 2 * len(setup.spec.parameters.random)
    rng = np.random.default_rng(0)
    free = mode + 0.15 * rng.normal(size=len(mode))

    def log_density(scores):
        return joint.value_and_gradient(np.append(free, scores))[0]

    # The groups are independent, so each is integrated with the other held at 0.
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    total = -log_density(np.zeros(n_effects))
    for group in (0, 1):
        logs = []
        for places in np.ndindex(*[len(nodes)] * (n_effects // 2)):
            scores = np.zeros(n_effects)
            scores[group::2] = nodes[list(places)]
            logs.append(log_density(scores) + log_weights[list(places)].sum())
        total += logsumexp(logs)
    assert total == pytest.approx(density.value_and_gradient(free)[0], abs=1e-4)

    anywhere = np.append(free, rng.normal(size=n_effects))
    slopes = differentiate(lambda point: joint.value_and_gradient(point)[0], anywhere)
    assert_allclose(joint.value_and_gradient(anywhere)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "sd"),
    [([150] * 5, 0.6), ([100] * 6, 0.0), ([3] * 150, 0.8), ([400, 200, 5, 3, 2, 2], 1.0)],
    ids=["large groups", "a funnel", "small groups", "uneven groups"],
)
def test_draws_agree_with_the_integrated_posterior_on_a_grid(sizes, sd):
    data = fish(sizes, sd)
    post = tlf.conditional(RANDOM, data).sample({"shed.Intercept": stats.norm(-2, 1)}, seed=1)

    log_rate = np.linspace(-5, 2, 141)
    log_sd = np.linspace(-9, 1.5, 85)
    counts = pd.crosstab(data["tagger"], [data["time"], data["recaptured"].str.count("A")])
    time, kept = (counts.columns.get_level_values(level).to_numpy() for level in (0, 1))
    normal = np.linspace(-6, 6, 241)
    logs = []
    for spread in np.exp(log_sd):
        chance = np.exp(-np.exp(log_rate[:, None] + spread * normal)[..., None] * time)
        cells = kept * np.log(chance + 1e-300) + (2 - kept) * np.log(1 - chance + 1e-300)
        distinct, copies = np.unique(counts, axis=0, return_counts=True)
        by_group = logsumexp(cells @ distinct.T - normal[:, None] ** 2 / 2, axis=1)
        logs.append(by_group @ copies + stats.halfnorm.logpdf(spread) + np.log(spread))
    logs = np.array(logs) + stats.norm.logpdf(log_rate, -2, 1)
    shares = np.exp(logs - logsumexp(logs))

    arviz = library("arviz")
    margins = [(log_rate, shares.sum(axis=0)), (log_sd, shares.sum(axis=1))]
    for name, (values, weights) in zip(post.draws, margins, strict=True):
        chains = post.draws[name].unstack().to_numpy()
        mean = weights @ values
        spread = np.sqrt(weights @ (values - mean) ** 2)
        assert abs(chains.mean() - mean) < 4 * arviz.mcse(chains)
        assert abs(chains.std() - spread) < 4 * arviz.mcse(chains, method="sd")
