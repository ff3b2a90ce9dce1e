"""Coverage, and the size of the test of fit, where taggers or animals differ.

    python benchmarks/variation.py [EXPERIMENTS [coverage|small|gof|replicates ...]]

Animals with two like tags are simulated one by one.

coverage    Each experiment is fitted with the variation and without it, and the default 95%
            interval for retention at 5 years is set against the truth.
small       The rate of the median group, and its Wald interval, with five animals caught a group.
gof         How often a true model with a random effect fails its test of fit at 5%.
replicates  The same for the bootstrap test and for the posterior predictive check.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tagloss
import tagloss.formula.api as tlf

RATE, SD, VARIANCE, AGE = 0.15, 0.5, 1.0, 5
RANDOM = "shed ~ (1 | tagger)"
# The standard deviation in the tables of small groups and of tests of fit.
WIDE_SD = 0.8


def experiment(rng, factors, permanent):
    time = rng.exponential(2, len(factors))
    kept = (rng.exponential(size=(2, len(time))) > RATE * factors * time).sum(axis=0)
    data = pd.DataFrame({"recaptured": np.array(["none", "A", "AA"])[kept], "time": time})
    return data.assign(released="AA", permanent=permanent, seen=permanent | (kept > 0))


def taggers(groups, size):
    def draw(rng):
        tagger = rng.integers(groups, size=size)
        factors = np.exp(SD * rng.normal(size=groups))[tagger]
        return experiment(rng, factors, False).assign(tagger=tagger)

    mean = integrate.quad(lambda z: np.exp(-RATE * np.exp(SD * z) * AGE) * stats.norm.pdf(z), -9, 9)
    return f"{groups} taggers, log sd {SD}", size, draw, RANDOM, "A", mean[0]


def frailty(size):
    def draw(rng):
        return experiment(rng, rng.gamma(1 / VARIANCE, VARIANCE, size), True)

    one, both = ((1 + VARIANCE * n * RATE * AGE) ** (-1 / VARIANCE) for n in (1, 2))
    name = f"frailty {VARIANCE:g}, marked, either tag"
    return name, size, draw, "shed ~ 1; frailty ~ 1", "AA", 2 * one - both


def coverage(experiments):
    print("| design | animals | allowed for | ignored |\n|---|--:|--:|--:|")
    designs = [taggers(8, 300), taggers(8, 2000), taggers(30, 1000), frailty(300), frailty(2000)]
    for number, (name, size, draw, formula, tags, truth) in enumerate(designs):
        covered = np.zeros(2)
        for seed in range(experiments):
            data = draw(np.random.default_rng([number, seed])).query("seen")
            for k, each in enumerate((formula, "shed ~ 1")):
                row = tlf.conditional(each, data).fit().retention(AGE, tags=tags).iloc[0]
                covered[k] += 100 * (row["lower"] <= truth <= row["upper"]) / experiments
        print(f"| {name} | {size:,} | {covered[0]:.1f} | {covered[1]:.1f} |", flush=True)


def groups_of(rng, groups, caught, permanent):
    """Catch a twentieth of each group, which is `caught` animals on average."""
    tagger = np.repeat(np.arange(groups), rng.binomial(20 * caught, 0.05, groups))
    factors = np.exp(WIDE_SD * rng.normal(size=groups))[tagger]
    return experiment(rng, factors, permanent).assign(tagger=tagger).query("seen")


def small_groups(experiments, groups=400):
    releases = pd.DataFrame({"released": "AA", "tagger": np.arange(groups), "count": 100})
    ways = {
        "no mark": (False, tlf.conditional, {}),
        "no mark, numbers released": (
            False,
            tlf.mortality,
            {"releases": releases, "strata": "tagger"},
        ),
        "a permanent mark": (True, tlf.conditional, {}),
    }
    print("| study | bias of the rate | its error | covered | warned |\n|---|--:|--:|--:|--:|")
    for name, (permanent, model, options) in ways.items():
        found = []
        for seed in range(experiments):
            data = groups_of(np.random.default_rng([5, seed]), groups, 5, permanent)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                res = model(RANDOM, data, **options).fit()
            lower, upper = res.conf_int().loc["shed.Intercept"]
            warned = any("underestimated" in str(each.message) for each in caught)
            error = res.params["shed.Intercept"] - np.log(RATE)
            found.append((error, lower <= np.log(RATE) <= upper, warned))
        bias, covered, warned = np.mean(found, axis=0)
        error = stats.sem(found)[0]
        numbers = f"{np.expm1(bias):+.1%} | {error:.1%} | {covered:.1%} | {warned:.1%}"
        print(f"| {name} | {numbers} |", flush=True)


def size_of_gof(experiments):
    print("| groups | caught in each | marked | by group | rejected | mean c-hat |")
    print("|--:|--:|---|---|--:|--:|")
    designs = [(300, 3, True, None), (300, 3, False, None), (5, 200, False, None)]
    for groups, caught, permanent, by in [*designs, (5, 200, False, "tagger")]:
        found = []
        for seed in range(experiments):
            data = groups_of(np.random.default_rng([6, seed]), groups, caught, permanent)
            check = tlf.conditional(RANDOM, data).fit().gof(3 if by else None, by=by)
            found.append((check.g_pvalue < 0.05, check.c_hat))
        rejected, c_hat = np.mean(found, axis=0)
        design = f"{groups} | {caught} | {permanent} | {bool(by)}"
        print(f"| {design} | {rejected:.1%} | {c_hat:.2f} |", flush=True)


def size_with_replicates(experiments):
    # Short chains are enough for a p-value.
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("| groups | caught in each | bootstrap: rejected, mean p | predictive: the same |")
    print("|--:|--:|--:|--:|")
    for groups, caught in [(150, 3), (5, 100)]:
        found = []
        for seed in range(experiments):
            data = groups_of(np.random.default_rng([7, seed]), groups, caught, True)
            model = tlf.conditional(RANDOM, data)
            check = model.fit().gof(nrep=19, seed=seed, progress=False)
            post = model.sample(draws=40, chains=1, tune=40, seed=seed, progress=False)
            found.append((check.bootstrap_pvalue, post.gof(nrep=40, seed=seed).pvalue))
        cells = [f"{np.mean(p <= 0.05):.1%}, {p.mean():.2f}" for p in np.transpose(found)]
        print(f"| {groups} | {caught} | {' | '.join(cells)} |", flush=True)


TABLES = {
    "coverage": coverage,
    "small": small_groups,
    "gof": size_of_gof,
    "replicates": size_with_replicates,
}


def main(experiments=1000, *tables):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", tagloss.BoundaryWarning)
    warnings.filterwarnings("ignore", "The loss of tags is underestimated")
    for name in tables or TABLES:
        TABLES[name](int(experiments))


if __name__ == "__main__":
    main(*sys.argv[1:])
