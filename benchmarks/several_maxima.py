"""How often a fit to thin simulated data stops below the highest log-likelihood.

Run ``python benchmarks/several_maxima.py``. The reference is the best of 25 random BFGS starts on a
likelihood that is written out here.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import tagloss.formula.api as tlf

EXPERIMENTS, SHORTFALL = 120, 0.2
MODELS = {
    "shed ~ x": (
        lambda data: tlf.conditional("shed ~ x; retain ~ 1", data),
        lambda b, time, x: np.exp(b[0] + b[1] * x) * time,
    ),
    "weibull": (
        lambda data: tlf.conditional("retain ~ 1", data, curve="weibull"),
        lambda b, time, x: np.exp(np.exp(b[1]) * (b[0] + np.log(time))),
    ),
    "shed ~ time": (
        lambda data: tlf.hazard("shed ~ time; retain ~ 1", data),
        lambda b, time, x: np.exp(b[0]) * np.expm1(b[1] * time) / b[1],
    ),
}


def simulate(rng, size):
    time, x = rng.exponential(2, 3 * size).round(2) + 0.05, rng.normal(size=3 * size).round(2)
    kept = rng.binomial(2, 0.9 * np.exp(-0.1 * np.exp(0.4 * x) * time))
    data = pd.DataFrame({"recaptured": ["A" * n for n in kept], "time": time, "x": x})
    return data[kept > 0].head(size).assign(released="AA")


def highest(cumulative_hazard, data, rng):
    time, x, both = data["time"].values, data["x"].values, np.array(data["recaptured"] == "AA")

    def cost(b):
        log_q = -np.logaddexp(0, -b[2]) - cumulative_hazard(b, time, x)
        logs = np.where(both, log_q, np.log(-2 * np.expm1(log_q))) - np.log(2 - np.exp(log_q))
        return -logs.sum() if np.isfinite(logs.sum()) else 1e9

    with np.errstate(all="ignore"):
        return -min(minimize(cost, rng.normal([-3, 0, 2], [4, 2, 1])).fun for _ in range(25))


def main():
    for name, (model, cumulative_hazard) in MODELS.items():
        short = silent = 0
        for seed in range(EXPERIMENTS):
            rng = np.random.default_rng(seed)
            data = simulate(rng, (25, 60)[seed % 2])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                llf = model(data).fit().llf
            below = llf < highest(cumulative_hazard, data, rng) - SHORTFALL
            short, silent = short + below, silent + (below and not caught)
        print(f"{name}: {short} of {EXPERIMENTS} fell short, {silent} of them without a warning")


if __name__ == "__main__":
    main()
