"""Pickle what a release returns besides fits, and write its builders' tables as CSV.

    python tests/saved_fits/make_plain_pickles.py

Run it with a release on the path, under each major version of pandas. It adds a folder and never
changes one: the old files are the test. All records here are simulated, except the published cod.
"""

import gzip
import importlib
import json
import pickle
import sys
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
from make_saved_fits import FITS, NEW, simulate

import tagloss
import tagloss.formula.api as tlf
from tagloss import records

FIRST_RELEASE = tagloss.__version__ == "0.1.0"
RELEASED = {"mortality": "dart+roto", "exact": "A"}


class Halved(tagloss.DoubleTagConditional):
    def loglikeobs(self, params):
        return super().loglikeobs(params) / 2


def numbers(table):
    return table.select_dtypes("number").to_numpy(dtype=float).tolist()


def answers(name, result):
    """Return what a result says, through public calls only."""
    kind = type(result).__name__
    if kind == "BootstrapResults":
        released = RELEASED.get(name.removeprefix("bootstrap-"), "AB")
        retention = result.retention(2, {**NEW, "released": [released] * 2}, released)
        tables = [result.params, result.conf_int(), result.rates(), retention]
    elif kind in ("GoodnessOfFit", "PredictiveCheck"):
        return [numbers(result.table), [result.nrep]]
    elif kind == "RegressionResults":
        tables = [result.params.to_frame(), result.conf_int()]
    elif kind == "Analysis":
        tables = [result.candidates[["weight"]], result.retention(2, method="wald")]
    elif kind == "Export":
        return [[len(result.text)]]
    elif kind == "Dataset":
        tables = [result.data]
    elif kind == "Records":
        tables = [result[["time"]], result.problems]
    else:
        tables = [result.summary_frame()]
    return [numbers(table) for table in tables]


def bootstraps(fits):
    found = {}
    # Since 0.3.0 a bootstrap is saved as its fit is, so a few stand for all.
    each_model = tagloss.__version__ in ("0.1.0", "0.2.0")
    for name, fit in fits.items():
        if each_model and name not in ("posterior", "subclass", "extra"):
            method = "case" if name == "exact" else "parametric"
            found[f"bootstrap-{name}"] = fit.bootstrap(4, method=method, seed=1)
    by_tag = tlf.conditional("shed ~ tag", simulate()).fit()
    found["bootstrap-case"] = by_tag.bootstrap(4, method="case", seed=1)
    found["bootstrap-cluster"] = by_tag.bootstrap(4, method="cluster", groups="tagger", seed=1)
    if not FIRST_RELEASE:
        own = Halved.from_formula("shed ~ tag", simulate()).fit()
        found["bootstrap-subclass"] = own.bootstrap(4, method="case", seed=1)
        found["bootstrap-c-hat"] = by_tag.with_c_hat(2).bootstrap(4, seed=1)
    # So few losses that replicates reach a boundary in two directions at once.
    outcomes = {"recaptured": ["AB", "A", "B"], "count": [40, 1, 1]}
    thin = pd.DataFrame({"released": "AB", "time": 1.0, **outcomes})
    found["bootstrap-thin"] = tlf.conditional("shed ~ tag", thin).fit().bootstrap(20, seed=1)
    return found


def results():
    fits = FITS[1]()
    if not FIRST_RELEASE:
        fits |= FITS[2]()
    cod = tagloss.datasets.load_cod()
    fit = tlf.conditional("shed ~ sex", simulate()).fit()
    table = tagloss.classical.tabulate(cod.data, [0, 1, 2, 3, 5, 7], tags="BB")
    cod_fit = tlf.conditional("shed ~ 1; retain ~ 1", cod.data).fit()
    sheet = pd.DataFrame({"status": [2, 1, 7, None], "time": [0.5, 2.0, 1.0, None]})
    found = {
        **bootstraps(fits),
        "gof": fit.gof(nrep=4, seed=1),
        "prediction": fit.get_prediction({**NEW, "released": ["AB"] * 2}),
        "regression": tagloss.classical.shedding_regression(table, "bayliff-mobrand"),
        "export": tagloss.export.stock_synthesis(cod_fit, unit="years", tags="A", years=5),
        "dataset": cod,
        "records": records.from_status(
            sheet, codes={2: "AA", 1: "A"}, released="AA", errors="drop"
        ),
    }
    if not FIRST_RELEASE:
        found["gof-histories"] = fits["histories"].gof()
        found["margins"] = fit.get_margeff()
        found["influence"] = fit.get_influence()
    if hasattr(tagloss, "analyse"):
        found["analysis"] = tagloss.analyse(simulate(), ["sex"])
    if "posterior" in fits:
        found["gof-posterior"] = fits["posterior"].gof(nrep=20, seed=1)
    return found


def tables():
    """Return each builder's table, by name."""
    data = simulate()
    sheet = pd.DataFrame({"status": data["recaptured"], "out": pd.Timestamp("2000-01-01")})
    sheet["back"] = sheet["out"] + pd.to_timedelta(np.round(365 * data["time"]), "D")
    sheet["first"] = [f"A{k}" for k in sheet.index]
    sheet["second"] = [f"B{k}" for k in sheet.index]
    returns = sheet[["back"]].assign(
        first=sheet["first"].where(sheet["status"] != "B"),
        second=sheet["second"].where(sheet["status"] != "A"),
    )
    dates = {"release_date": "out", "recapture_date": "back"}
    codes = {label: label for label in ("AB", "A", "B")}
    wide = pd.crosstab(data["time"], data["recaptured"]).reset_index()
    histories = ["++,+-,0,+-", "++,++,++,-+", "0,++,++,++", "++,0,++,0", "++,0,0,0"] * 8
    found = {
        "status": records.from_status(sheet, codes=codes, released="AB", unit="days", **dates),
        "counts": records.from_counts(wide, outcomes=codes, released="AB"),
        "histories": records.from_histories(histories, tags="AB"),
    }
    if not FIRST_RELEASE:
        found["tag-numbers"] = records.from_tag_numbers(
            sheet[["out", "first", "second"]], returns, tags={"first": "A", "second": "B"}, **dates
        )
        turtles = tagloss.datasets.load_simulated_turtles().data.head(150)
        flippers = {"left": "A", "right": "B"}
        found["sightings"] = records.from_sightings(turtles, tags=flippers, came_back="overlooked")
        seen = np.random.default_rng(1).random((60, 4)) < [0.7, 0.5, 0.4, 0.3]
        log = pd.DataFrame(np.argwhere(seen), columns=["id", "season"])
        found["seasons"] = records.to_histories(log, animal="id")
    return found


def fit_table(name, table):
    """Return the coefficients of a model that uses all that a builder's table holds."""
    if name == "seasons":
        return tlf.histories("", table).fit().params.tolist()
    curve = "weibull" if name == "sightings" else "exponential"
    return tlf.conditional("shed ~ tag", table, curve=curve).fit().params.tolist()


def pickled(result):
    try:
        return pickle.dumps(result)
    except (TypeError, AttributeError):
        # Some bootstraps held a module or a local function, which only cloudpickle stores.
        return cloudpickle.dumps(result)


def main():
    release = f"{tagloss.__version__}-pandas{pd.__version__.split('.')[0]}"
    folder = Path(__file__).parent / "plain" / release
    if folder.exists():
        sys.exit(f"{folder.name} exists, and stored results are never rewritten.")
    warnings.simplefilter("ignore")
    files = {}
    expected = {}
    for name, result in results().items():
        files[f"{name}.pickle.gz"] = gzip.compress(pickled(result), mtime=0)
        expected[name] = answers(name, result)
    for name, table in tables().items():
        files[f"{name}.csv"] = table.to_csv(index=False).encode()
        expected[f"{name}.csv"] = fit_table(name, table)
    files["answers.json"] = json.dumps(expected).encode() + b"\n"
    folder.mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


if __name__ == "__main__":
    # Imported, so that the subclass is pickled by name.
    importlib.import_module("make_plain_pickles").main()
