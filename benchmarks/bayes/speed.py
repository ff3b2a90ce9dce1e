"""Effective draws a CPU-second of tagloss, Stan and JAGS.

    python benchmarks/bayes/speed.py [FOLDER [bears|taggers]]

The studies are `shed ~ sex; retain ~ 1` for bears, and `shed ~ 1 + (1 | tagger)` for about 1,100
simulated fish of 12 taggers.

The folder keeps Stan's compiled models and each finished chain, so that a run can be resumed.
Needs R with rstan and rjags (Debian: r-cran-rstan, libboost-dev, r-cran-rjags). The bears are the
black bears if TAGLOSS_FIELD_DATA is set, and otherwise a simulated set like them. Each program has
the same priors, and keeps 1,000 draws from each of four chains. Times include tuning, but not
imports or Stan's compiler. The effective draws are ArviZ's bulk figure for the worst coefficient.
"""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import tagloss
import tagloss.formula.api as tlf


def bears():
    if folder := os.environ.get("TAGLOSS_FIELD_DATA"):
        names = ["id", "sex", "age", "status", "month", "day", "year", "time"]
        table = tagloss.read_table(Path(folder, "black-bear", "tagonly.dat"), names=names)
        codes = {"0": "LR", "L": "R", "R": "L", "2": "none"}
        return tagloss.records.from_status(table, codes=codes, released="LR")
    print("The records are simulated.")
    rng = np.random.default_rng(1)
    male, years = rng.random(2801) < 0.55, rng.gamma(1, 2, 2801).round(3)
    kept = 0.966 * np.exp(-np.exp(-3.04 + 1.15 * male) * years)
    left = np.where(rng.random(2801) < kept / (2 - kept), "LR", rng.choice(["L", "R"], 2801))
    sex = np.where(male, "M", "F")
    return pd.DataFrame({"released": "LR", "recaptured": left, "time": years, "sex": sex})


def taggers():
    rng = np.random.default_rng(4)
    tagger = rng.integers(12, size=1200)
    rate = 0.15 * np.exp(rng.normal(0, 0.5, 12))[tagger]
    years = rng.exponential(2, 1200)
    left = np.array(["none", "A", "AA"])[rng.binomial(2, np.exp(-rate * years))]
    fish = pd.DataFrame({"released": "AA", "recaptured": left, "time": years, "tagger": tagger + 1})
    return fish[left != "none"]


# Each rival is a program, whether like animals share a row, and the tuning draws.
STUDIES = {
    "bears": {
        "records": bears,
        "formula": "shed ~ sex; retain ~ 1",
        "priors": {
            "shed.Intercept": stats.norm(-3, 2),
            "shed.sex[T.M]": stats.norm(0, 2),
            "retain.Intercept": stats.norm(3, 2),
        },
        "rivals": {
            "Stan, a row an animal, its default tuning": ("shedding", False, 1000),
            "Stan, like animals merged, short tuning": ("shedding", True, 300),
            "JAGS, like animals merged, short tuning": ("jags", True, 300),
        },
    },
    "taggers": {
        "records": taggers,
        "formula": "shed ~ 1 + (1 | tagger)",
        "priors": {"shed.Intercept": stats.norm(-3, 2), "shed.sd(tagger)": stats.halfnorm()},
        "rivals": {"Stan, not centred, short tuning": ("taggers", False, 300)},
    },
}


def run_tagloss(data, formula, priors):
    importlib.import_module("nutpie")
    start = time.process_time()
    model = tlf.conditional(formula, data)
    draws = model.sample(priors, seed=1, progress=False).draws.to_numpy()
    return draws, time.process_time() - start


def run_rival(data, program, merged, tune, folder):
    rows = pd.DataFrame({"time": data["time"], "animals": 1})
    rows["both"] = 1 * (data["recaptured"] == data["released"])
    if program == "taggers":
        rows["tagger"] = data["tagger"]
    else:
        rows["male"] = 1 * (data["sex"] == "M")
    if merged:
        rows = rows.groupby(["male", "time"], as_index=False).sum()
    given, chains = folder / f"rows-{merged}.csv", []
    rows.to_csv(given, index=False)
    for seed in "1234":
        drawn = folder / f"{program}-{merged}-{seed}.csv"
        if not drawn.exists():
            arguments = [program, given, drawn, str(tune), folder / f"{program}.rds", seed]
            script = Path(__file__).with_name("rivals.R")
            subprocess.run(["Rscript", script, *arguments], check=True, stdout=subprocess.DEVNULL)
        chains.append(pd.read_csv(drawn))
    seconds = sum(chain.pop("seconds")[0] for chain in chains)
    return np.vstack(chains), seconds


def show(name, draws, seconds):
    arviz = importlib.import_module("arviz")
    effective = min(float(arviz.ess(column.reshape(4, -1))) for column in draws.T)
    means = ", ".join(
        f"{x:.3f} ({s:.3f})" for x, s in zip(draws.mean(0), draws.std(0), strict=True)
    )
    print(f"| {name} | {seconds:.1f} | {effective:,.0f} | {effective / seconds:,.0f} | {means} |")


def compare(folder, records, formula, priors, rivals):
    data = records()
    found = {name: run_rival(data, *rival, folder) for name, rival in rivals.items()}
    print(f"{formula}, for {len(data):,} records")
    print("| program | CPU seconds | effective draws | a second | means (sd) |")
    print("|---|--:|--:|--:|---|")
    show("tagloss", *run_tagloss(data, formula, priors))
    for name, (draws, seconds) in found.items():
        show(name, draws, seconds)


def main(folder=None, *studies):
    folder = Path(folder or tempfile.mkdtemp())
    for name in studies or STUDIES:
        compare(folder, **STUDIES[name])


if __name__ == "__main__":
    main(*sys.argv[1:])
