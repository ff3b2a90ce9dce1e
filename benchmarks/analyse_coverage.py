"""Coverage and width of the averaged intervals of `tagloss.analyse`, on simulated studies.

    python benchmarks/analyse_coverage.py [STUDIES] [SEED]

Each animal gets two like tags, and a time at liberty that is exponential with a mean of 2 years.
Each tag's fate is drawn on its own, and an animal that has lost both is never seen. The 95%
intervals for retention at half a year and at 5 years are set against the truth, and so are those
of a constant rate. The last two curves are not among the candidates.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import tagloss

AGES = np.array([0.5, 5.0])
CURVES = {
    "constant": lambda age: np.exp(-0.15 * age),
    "immediate": lambda age: 0.9 * np.exp(-0.1 * age),
    "falling": lambda age: np.exp(-0.25 * np.sqrt(age)),
    "rising": lambda age: np.exp(-((age / 5.5) ** 2)),
    "a fifth badly put on": lambda age: 0.2 * np.exp(-3 * age) + 0.8 * np.exp(-0.08 * age),
    "early loss, then wear": lambda age: np.exp(
        0.12 * np.expm1(-4 * age) - 0.03 * np.expm1(0.55 * age) / 0.55
    ),
}


def study(rng, curve, animals):
    time = rng.exponential(2, animals)
    kept = (rng.random((2, animals)) < curve(time)).sum(axis=0)
    recaptured = np.array(["none", "A", "AA"])[kept]
    return pd.DataFrame({"released": "AA", "recaptured": recaptured, "time": time})[kept > 0]


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def one_study(records, truth):
    """Return the hits and the widths at each age, the constant rate's hits, and any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis = tagloss.analyse(records)
        averaged = analysis.retention(AGES)
    constant = analysis["constant"].retention(AGES, method="wald")
    widths = averaged["upper"] - averaged["lower"]
    return [*covers(averaged, truth), *widths, *covers(constant, truth), bool(caught)]


def main(studies=200, seed=2026):
    print("| true loss | animals | coverage | width | coverage of a constant rate | warned |")
    print("|---|--:|--:|--:|--:|--:|")
    for number, (name, curve) in enumerate(CURVES.items()):
        for animals in (150, 600):
            outcomes = []
            for replicate in range(studies):
                rng = np.random.default_rng([seed, number, animals, replicate])
                outcomes.append(one_study(study(rng, curve, animals), curve(AGES)))
            means = np.mean(outcomes, axis=0)
            percent = 100 * means
            print(
                f"| {name} | {animals} | {percent[0]:.1f}, {percent[1]:.1f} "
                f"| {means[2]:.3f}, {means[3]:.3f} | {percent[4]:.0f}, {percent[5]:.0f} "
                f"| {percent[6]:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
