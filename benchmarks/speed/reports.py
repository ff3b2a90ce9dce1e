"""The time of some hard reports, as ratios to a plain one: ``python reports.py [NAME...]``.

All records are simulated. Times are CPU seconds of the report alone, from a new fit.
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
AIM = 4


class LogLogistic(tagloss.Curve):
    def log_retention(self, time, shed, shape):
        return -np.log1p((shed * time) ** shape)


def simulate(permanent, lives=lambda rng, size: 5 * np.exp(rng.logistic(size=size) / 1.3)):
    """Return animals with two like tags, whose lives are by default log-logistic."""
    rng = np.random.default_rng(0)
    at_liberty = rng.exponential(2.5, 2 * RECORDS)
    kept = np.array(["none", "A", "AA"])[(lives(rng, (2, 2 * RECORDS)) > at_liberty).sum(axis=0)]
    data = pd.DataFrame({"released": "AA", "recaptured": kept, "time": at_liberty})
    data["sex"] = rng.choice(["F", "M"], len(data))
    return data[permanent | (kept != "none")][:RECORDS]


def wearing(rng, size):
    """Return lives under Wetherall's model: rates that vary, wear, and tags that never go."""
    sudden = rng.exponential(size=size) / rng.gamma(2, 0.1, size)
    worn = np.sqrt(rng.exponential(size=size) / rng.gamma(2, 0.04, size))
    return np.where(rng.random(size) < 0.8, np.minimum(sudden, worn), np.inf)


MODELS = {
    "plain": lambda: tlf.conditional("shed ~ 1; retain ~ 1", simulate(False)),
    "spline": lambda: tlf.hazard("shed ~ sex + bs(time, df=4)", simulate(False)),
    "wetherall": lambda: tlf.conditional("shed ~ 1", simulate(False, wearing), curve="wetherall"),
    "own curve, alone": lambda: tlf.conditional(
        "shed ~ alone", simulate(True), curve=LogLogistic(), permanent=True
    ),
}


def seconds(name, folder):
    fit = MODELS[name]().fit()
    if not fit.converged:
        raise RuntimeError(f"{name} did not converge, so its report has no bands to time.")
    start = time.process_time()
    tagloss.report(fit, Path(folder, "report.html"), unit="years")
    return time.process_time() - start


def main(names):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        # The first also loads matplotlib and its fonts.
        plain = min(seconds("plain", folder) for _ in range(3))
        print(f"plain: {plain:.2f} s", flush=True)
        for name in names:
            taken = seconds(name, folder)
            print(f"{name}: {taken:.2f} s, {taken / plain:.1f} times plain (aim {AIM})", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS)[1:])
