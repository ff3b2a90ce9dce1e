"""Save fits that every later release must load, with the answers that they gave when saved.

    python tests/saved_fits/make_saved_fits.py

Run it after a change of the file format, under each major version of pandas. It adds a folder and
never changes one: the old files are the test. All records here are simulated.
"""

import importlib.util
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import tagloss
import tagloss.formula.api as tlf
from tagloss._storage.persistence import FORMAT

NEW = {"time": [0.5, 2.5], "sex": ["F", "M"], "length": [95, 110], "known": [None, None]}


def simulate(size=160):
    rng = np.random.default_rng(7)
    time, sex = np.ceil(4 * rng.exponential(2, size)) / 4, rng.choice(["F", "M"], size)
    kept = rng.random((2, size)) < 0.85 * np.exp(-np.outer([0.1, 0.3], time))
    data = pd.DataFrame(
        {
            "released": "AB",
            "recaptured": ["A" * int(a) + "B" * int(b) for a, b in kept.T],
            "time": time,
            "sex": sex,
            "length": rng.integers(80, 130, size),
            "tagger": pd.Categorical(rng.choice(list("pqrstuvwxy"), size)),
            "date": pd.Timestamp("2000-01-01") + pd.to_timedelta(np.arange(size), "D"),
            "known": np.where(sex == "F", 0.9, np.nan),
        }
    )
    return data[kept.any(axis=0)]


def format_1():
    data = simulate()
    wide = pd.crosstab(np.ceil(data["time"]).rename("to"), data["recaptured"]).reset_index()
    wide["from"] = wide["to"] - 1
    singles = data.assign(released="A", recaptured="A")[::3]
    releases = pd.DataFrame(
        {"released": ["AB", "A"] * 2, "sex": list("FFMM"), "count": [300, 100] * 2}
    )
    words = data.replace({"AB": "dart+roto", "A": "dart", "B": "roto"})
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "tagger"}, "use_t": True}
    transforms = "shed_A ~ standardize(length); shed_B ~ C(sex, Sum) + center(np.log(length))"
    splines = "shed_A ~ cr(length, df=2, constraints='center'); shed_B ~ bs(time, df=3, degree=1)"
    return {
        "conditional": tlf.conditional(transforms, data).fit(**clusters),
        "simultaneous": tlf.simultaneous(
            "shed ~ tag + sex; report_double ~ 1",
            pd.concat([data, singles]),
            releases=releases,
            strata="sex",
            curve={"B": "weibull", "A": "weibull"},
        ).fit(),
        "grouped": tlf.grouped(
            "",
            wide,
            outcomes={label: label for label in ("AB", "A", "B")},
            interval=("from", "to"),
            within="average",
            curve=tagloss.Piecewise([1]),
        )
        .fit()
        .with_c_hat(1.5),
        "hazard": tlf.hazard(splines, data).fit(),
        "additive": tlf.hazard("shed_B ~ length + time", data, link="identity").fit(),
        "annual": tlf.annual(
            "annual ~ tag + age; retain ~ 1", data, fixed={"retain": "known"}
        ).fit(),
        "mortality": tlf.mortality("", words, releases={"dart+roto": 400}, duration=20).fit(),
        "boundary": tlf.conditional("", data[data["recaptured"] != "B"]).fit(),
    }


class Shrunk(tagloss.DoubleTagConditional):
    def loglike(self, params):
        return super().loglike(params) - params[1] ** 2


class WithMean(tagloss.DoubleTagConditional):
    extra_params_names = ("mean",)

    def loglike(self, params):
        return super().loglike(params) - (params[-1] - 3) ** 2


def format_2():
    data, rng = simulate(), np.random.default_rng(8)
    turtles = tagloss.datasets.load_simulated_turtles().data.head(150)
    flippers = {"left": "A", "right": "B"}
    retagged = tagloss.records.from_sightings(turtles, tags=flippers, came_back="overlooked")
    rough = data["tagger"].isin(list("pqr")) & (rng.random(len(data)) < 0.6)
    uneven = data.assign(recaptured=data["recaptured"].mask(rough, "A"))
    tank = data.assign(released="A", recaptured=np.where(data["recaptured"] == "AB", "A", "none"))
    releases = {"history": ["++,0,0,0", "0,++,0,0", "0,0,++,0"], "count": 120}
    truth = {"survive": 0.8, "detect": 0.6, "shed": 0.2}
    seals = tlf.histories("", releases, tags="AB", fixed=truth).fit().simulate(seed=1)
    yearly = "survive ~ C(occasion); detect ~ C(occasion); shed ~ 1"
    effort = pd.DataFrame({"start": [0, 2], "end": [2, 20], "effort": [12, 7]})
    marked = data.assign(permanent=True, recaptured=data["recaptured"].mask(rough, "none"))
    sudden = pd.DataFrame({"released": "AB", "time": 1 + np.arange(20) / 200, "permanent": True})
    sudden["recaptured"] = ["AB"] * 9 + ["A", "AB", "B"] + ["none"] * 8
    fits = {
        "retagged": tlf.conditional("shed ~ 1", retagged).fit(cov_type="HC0"),
        "taggers": tlf.conditional("shed ~ tag + (1 | tagger)", uneven).fit(),
        "frailty": tlf.conditional("shed ~ tag; frailty ~ 1", marked).fit(),
        "exact": tlf.conditional("shed ~ 1", tank, exact=True).fit(),
        "offset": tlf.conditional("shed_B ~ I(sex == 'M') + offset(-np.log(length))", data).fit(),
        "constrained": tlf.conditional("shed ~ tag + sex", data).fit_constrained(
            "shed.sex[T.M] = 0.1"
        ),
        "step": tlf.conditional("shed ~ 1", sudden, curve="weibull").fit(),
        "fishery": tlf.mortality("", data, releases={"AB": 400}, effort=effort).fit(),
        "reporting": tlf.conditional("shed ~ 1; report_B ~ I(time > 2)", data).fit(),
        "histories": tlf.histories(yearly, seals, tags="AB", times=[0, 1, 3, 4]).fit(),
        "subclass": Shrunk.from_formula("shed ~ tag", data).fit(),
        "extra": WithMean.from_formula("shed ~ tag", data).fit(),
    }
    if importlib.util.find_spec("nutpie"):
        priors = {"shed": stats.lognorm(0.7, scale=0.2)}
        model = tlf.conditional("shed ~ 1", data)
        fits["posterior"] = model.sample(priors, draws=800, chains=2, seed=1)
    return fits


def format_3():
    data = simulate()
    dated = data.assign(back=data["date"] + pd.to_timedelta(np.round(365 * data["time"]), "D"))
    dated = dated.drop(columns=["released", "time"]).rename(columns={"recaptured": "status"})
    dated.iloc[0, dated.columns.get_loc("status")] = "unread"
    built = tagloss.records.from_status(
        dated,
        codes={label: label for label in ("AB", "A", "B")},
        released="AB",
        release_date="date",
        recapture_date="back",
        errors="drop",
    )
    later = data.assign(entry=np.where(data["sex"] == "F", data["time"] / 2, 0))
    rng = np.random.default_rng(9)
    haul = np.repeat(np.arange(200), 5)
    time = rng.exponential(3, len(haul))
    kept = rng.random((2, len(haul))) < np.exp(-0.2 * np.exp(rng.normal(0, 0.9, 200))[haul] * time)
    hauls = pd.DataFrame({"released": "AB", "time": time, "haul": haul})
    hauls["sex"] = np.where(haul % 2, "F", "M")
    hauls["recaptured"] = ["A" * int(a) + "B" * int(b) for a, b in kept.T]
    releases = pd.DataFrame({"released": "A", "year": [0, 1], "count": [900, 800]})
    returns = pd.DataFrame({"released": "A", "recaptured": "A", "year": [0, 0, 0, 1, 1]})
    returns = returns.assign(start=[0, 1, 2, 0, 1], end=[1, 2, 3, 1, 2], count=[90, 55, 30, 84, 47])
    seals = {
        "history": ["++,+r,++", "++,r+,-+", "++,++,++", "++,.,+-", "++,0,++", "++,++,0", "++,0,0"],
        "count": [9, 3, 40, 8, 12, 25, 50],
    }
    return {
        "built": tlf.conditional("shed ~ tag", built).fit(),
        "later": tlf.conditional("shed ~ tag", later).fit(),
        "hauls": tlf.conditional("shed ~ sex + (1 | haul)", hauls[kept.any(axis=0)]).fit(),
        "periods": tlf.mortality(
            "",
            returns,
            releases=releases,
            strata="year",
            release_time="year",
            interval=("start", "end"),
            fixed={"shed": 0.1},
            trials={"tagging_survival": (45, 50)},
        ).fit(),
        "histories": tlf.histories("shed ~ 1", seals, tags="AB").fit(),
        "counted": tlf.histories(
            "",
            ["D00", "D0S", "D0D", "DS0", "DSS", "DD0", "DDS", "DDD"],
            tags="AA",
            codes={"D": "AA", "S": "A"},
            fixed={"survive": 0.8},
        ).fit(),
    }


FITS = {1: format_1, 2: format_2, 3: format_3}


def answers(fit, released):
    """Return what a fit says, through public calls only."""
    new, columns = {**NEW, "released": [released] * 2}, ["estimate", "se", "lower", "upper"]
    found = {
        "params": fit.params.tolist(),
        "rates": fit.rates()[columns].to_numpy().tolist(),
        "retention": fit.retention(2, new, released)[columns].to_numpy().tolist(),
    }
    if isinstance(fit, tagloss.Posterior):
        return found
    found |= {"scalars": [fit.llf, fit.aic, fit.bic, fit.nobs], "pvalues": fit.pvalues.tolist()}
    by_period = "tagging_survival.Intercept" in fit.params
    if not (by_period or isinstance(fit.model, tagloss.CaptureHistory | WithMean)):
        found["predict"] = fit.predict(new).to_numpy().tolist()
    return found


def main():
    folder = Path(__file__).parent / f"format{FORMAT}-pandas{pd.__version__.split('.')[0]}"
    if folder.exists():
        sys.exit(f"{folder.name} exists, and saved fits are never rewritten.")
    folder.mkdir()
    warnings.simplefilter("ignore", UserWarning)
    for name, fit in FITS[FORMAT]().items():
        released = {"mortality": "dart+roto", "exact": "A", "periods": "A", "counted": "AA"}.get(
            name, "AB"
        )
        for stem in (name, f"{name}-bare"):
            if stem != name:
                fit.remove_data()
            fit.save(folder / f"{stem}.pickle")
            expected = {"released": released, "answers": answers(fit, released)}
            (folder / f"{stem}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    # Imported, so that the subclasses are saved by name and open under any Python.
    importlib.import_module("make_saved_fits").main()
