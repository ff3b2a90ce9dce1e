"""The time of some hard reports, as ratios to a plain one: ``python reports.py [NAME...]``.

The time depends on the shape of the confidence region, so each model is fitted to several simulated
studies. Times are processor seconds of the report alone, from a new fit, and the less of two runs.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tagloss
import tagloss.formula.api as tlf

RECORDS = 1000
STUDIES = 9


class LogLogistic(tagloss.Curve):
    def log_retention(self, time, shed, shape):
        return -np.log1p((shed * time) ** shape)


def log_logistic(rng, size):
    return 5 * np.exp(rng.logistic(size=size) / 1.3)


def constant(rng, size):
    return rng.exponential(5, size)


def seldom(rng, size):
    return rng.exponential(30, size)


def wearing(rng, size):
    """Return lives under Wetherall's model: rates that vary, wear, and tags that never go."""
    sudden = rng.exponential(size=size) / rng.gamma(2, 0.1, size)
    worn = np.sqrt(rng.exponential(size=size) / rng.gamma(2, 0.04, size))
    return np.where(rng.random(size) < 0.8, np.minimum(sudden, worn), np.inf)


def simulate(seed, lives, permanent=False):
    """Return animals with two like tags, whose `lives` are drawn by a function."""
    rng = np.random.default_rng(seed)
    at_liberty = rng.exponential(2.5, 2 * RECORDS)
    kept = np.array(["none", "A", "AA"])[(lives(rng, (2, 2 * RECORDS)) > at_liberty).sum(axis=0)]
    data = pd.DataFrame({"released": "AA", "recaptured": kept, "time": at_liberty})
    data["sex"] = rng.choice(["F", "M"], len(data))
    return data[permanent | (kept != "none")][:RECORDS]


def spline(seed):
    lives = (log_logistic, constant, seldom)[seed % 3]
    return tlf.hazard("shed ~ sex + bs(time, df=4)", simulate(seed, lives))


def wetherall(seed):
    return tlf.conditional("shed ~ 1", simulate(seed, wearing), curve="wetherall")


def own_curve_with_alone(seed):
    data = simulate(seed, log_logistic, permanent=True)
    return tlf.conditional("shed ~ alone", data, curve=LogLogistic(), permanent=True)


MODELS = {each.__name__: each for each in (spline, wetherall, own_curve_with_alone)}


def seconds(model, folder):
    """Return the time of a report; NaN if the fit does not converge, and so has no bands."""
    times = []
    for _ in range(2):
        fit = model().fit()
        if not fit.converged:
            return np.nan
        start = time.process_time()
        tagloss.report(fit, Path(folder, "report.html"), unit="years")
        times.append(time.process_time() - start)
    return min(times)


def main(names):
    warnings.simplefilter("ignore")
    data = simulate(0, log_logistic)
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            ratios = []
            for seed in range(STUDIES):
                plain = seconds(lambda: tlf.conditional("shed ~ 1", data), folder)
                taken = seconds(lambda name=name, seed=seed: MODELS[name](seed), folder)
                ratios.append(taken / plain)
            each = ", ".join(f"{ratio:.1f}" for ratio in ratios)
            print(
                f"{name}: a median of {np.nanmedian(ratios):.1f} times plain ({each})", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:] or MODELS)
