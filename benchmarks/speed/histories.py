"""The time and memory of fits to simulated capture histories, from the table to standard errors.

Usage: python benchmarks/speed/histories.py [small] [tmb] [scaling] [memory] [intervals]
Times are the least CPU seconds of a few runs. `tmb` needs R with the TMB package.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import tagloss
import tagloss.formula.api as tlf

FORMULA = "survive ~ weight; detect ~ 1; shed ~ weight"
BY_AGE = "survive ~ sex * bs(age, df=3); detect ~ C(occasion); shed ~ age + alone"


def histories(animals, occasions, cohorts):
    """Simulate double-tagged animals, released on the first few occasions."""
    rng = np.random.default_rng(0)
    weight, first = rng.normal(size=animals), rng.integers(cohorts, size=animals)
    age = np.arange(occasions) - first[:, None]
    life = rng.exponential(-1 / np.log(expit(1.5 + 0.3 * weight)))[:, None]
    left, right = (rng.exponential(np.exp(2.3 - 0.2 * weight))[:, None] > age for _ in "LR")
    seen = (age == 0) | ((age > 0) & (age < life) & (rng.random(age.shape) < 0.6))
    cells = np.array(["0", "+-", "-+", "++"], dtype=object)[seen * (left + 2 * right)]
    return pd.DataFrame({"history": list(map(",".join, cells)), "weight": weight})


def timed(table, formula=FORMULA, repeats=3):
    """Return the least time of a fit, and its log-likelihood."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        res = tlf.histories(formula, table, tags="LR").fit()
        assert res.bse.notna().all()
        times.append(time.process_time() - start)
    return min(times), res.llf


def small():
    """Time a study of the size of the sea lions'."""
    table = histories(500, 19, 1)
    for formula in ("shed ~ 1", FORMULA):
        print(f"500 animals, 19 occasions, {formula}: {timed(table, formula)[0]:.3f} s")


def tmb():
    """Time the same fits in TMB."""
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(here / "histories.cpp", folder)
        for cohorts in (1, 19):
            table = histories(10_000, 20, cohorts)
            table.to_csv(Path(folder) / "histories.csv", index=False)
            ours, llf = timed(table)
            print(f"10,000 animals, 20 occasions, {cohorts} cohorts: {ours:.3f} s")
            for by_hand, name in enumerate(["the same algorithm", "reduced by hand"]):
                command = [
                    "Rscript",
                    here / "histories.R",
                    folder,
                    "histories.csv",
                    "2",
                    str(by_hand),
                ]
                printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
                theirs, expected = map(float, printed.split()[-2:])
                assert abs(llf - expected) < 1e-3, (llf, expected)
                print(f"  TMB, {name}: {theirs:.3f} s, or {theirs / ours:.1f} times as long")


def scaling():
    """Time more animals, and more occasions."""
    for animals, occasions in [(2500, 20), (10_000, 20), (40_000, 20), (2500, 80), (2500, 320)]:
        seconds = timed(histories(animals, occasions, 1), repeats=2)[0]
        each = 1e6 * seconds / (animals * occasions)
        print(f"{animals:,} by {occasions}: {seconds:.2f} s, or {each:.2f} microseconds a cell")


def memory():
    """Print the peak memory of this process, which is the fit's if this is run alone."""
    seconds = timed(histories(100_000, 20, 1), repeats=1)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"100,000 animals by 20 occasions: {seconds:.1f} s, and a peak of {peak:.0f} MB")


def sea_lions():
    """Return the sea lions' histories if they are at hand, or else simulated ones like them."""
    path = Path(os.environ.get("TAGLOSS_FIELD_DATA", "field-data"), "sea-lion", "sealions.csv")
    if path.exists():
        return "sea lions", pd.read_csv(path)
    # Branded pups of one year, whose tags are read on a third of their sightings.
    rng = np.random.default_rng(0)
    shape = (500, 19)
    age = np.arange(shape[1])
    alive = rng.exponential(7, (shape[0], 1)) > age
    left, right = rng.exponential(7, (2, shape[0], 1)) > age
    cells = np.array(["--", "+-", "-+", "++"], dtype=object)[left + 2 * right]
    cells[(rng.random(shape) > 1 / 3) & (age > 0)] = "uu"
    cells[~(alive & (rng.random(shape) < 0.65)) & (age > 0)] = "0"
    sex = rng.choice(["F", "M"], shape[0])
    return "simulated", pd.DataFrame({"history": list(map(",".join, cells)), "sex": sex})


def intervals():
    """Time the default calls that need profiles, as ratios to a fit by age and sex."""
    name, table = sea_lions()
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "summary": lambda res: res.summary(),
            "compare_survival": lambda res: res.compare_survival(),
            "report": lambda res: tagloss.report(res, Path(folder, "report.html"), unit="years"),
        }
        fit_times = []
        times = {}
        for label, call in calls.items():
            start = time.process_time()
            res = tlf.histories(BY_AGE, table, tags="LR", permanent=True).fit()
            fit_times.append(time.process_time() - start)
            start = time.process_time()
            call(res)
            times[label] = time.process_time() - start
    fit = min(fit_times)
    print(f"{name}, {len(res.params)} coefficients: {fit:.2f} s to fit")
    for label, seconds in times.items():
        print(f"  {label}: {seconds:.2f} s, or {seconds / fit:.1f} times the fit")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["memory", "small", "scaling", "intervals", "tmb"]:
        globals()[name]()
