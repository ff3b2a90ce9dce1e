"""Time every default call, on the models of the gallery and of the field data.

    python benchmarks/speed/defaults.py [STUDY...]

A study is a page of docs/gallery, or a folder of the field data. Those are skipped unless
TAGLOSS_FIELD_DATA says where they are (see docs/validation.md). Each call is made once, on a new
fit, so that it gains nothing from the calls before it. Times are processor seconds. The script
fails if a call is slow both by the clock and beside its fit. It needs a Unix system.
"""

import contextlib
import io
import math
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from histories import BY_AGE

import tagloss
import tagloss.formula.api as tlf
from tagloss import export, records

GALLERY = Path(__file__).parents[2] / "docs" / "gallery"
# The code that stands for each page's records.
PAGES = {"cod": "cod.data", "fishery": "fish", "rewards": "returns", "tank": "tank"}
SLOW_SECONDS = 3
SLOW_RATIO = 15
TIMEOUT = 30

WITHOUT_ARGUMENTS = [
    *("summary", "summary2", "conf_int", "rates", "median_life", "compare_survival"),
    *("gof", "residuals", "predict", "get_prediction", "get_margeff", "get_influence", "simulate"),
    *("plot_retention", "plot_hazard", "plot_fit", "plot_profile", "plot_random_effects"),
    *("plot_survival", "plot_detection"),
]


def gallery_models(page):
    """Run a page of the gallery, and return the models that it fitted."""
    text = (GALLERY / f"{page}.md").read_text("utf-8")
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, names)
            if "fits" in names or "res" in names:
                break
    fits = names.get("fits") or {"its model": names["res"]}
    unit = "days" if 'unit="days"' in text else "years"
    table = eval(PAGES[page], names)
    return [(name, fit.model, table, unit) for name, fit in fits.items()]


def bear_models(folder):
    names = ["id", "sex", "age", "status", "month", "day", "year", "time"]
    codes = {"0": "LR", "L": "R", "R": "L", "2": "none"}
    for file, formula, curve in [
        ("tagonly", "shed ~ sex; retain ~ 1", "exponential"),
        ("tagonly", "shed ~ sex", "weibull"),
        ("tagonly", "shed ~ sex + (1 | year)", "exponential"),
        ("tattoo", "shed ~ sex + alone", "exponential"),
        ("tattoo", "shed ~ sex; frailty ~ 1", "exponential"),
    ]:
        table = tagloss.read_table(folder / f"{file}.dat", names=names)
        bears = records.from_status(table, codes=codes, released="LR", permanent=file == "tattoo")
        model = tlf.conditional(formula, bears, curve=curve)
        yield f"{file}, {formula}, {curve}", model, bears, "years"


def lobster_models(folder):
    table = tagloss.read_table(folder / "AA_Data.csv")
    outcomes = {"AA": "AA", "A": "A"}
    lobsters = records.from_counts(table, outcomes=outcomes, released="AA", time="libmonth")
    yield "like tags", tlf.conditional("shed ~ 1; retain ~ 1", lobsters), lobsters, "months"
    table = tagloss.read_table(folder / "ab_Data.csv")
    lobsters = records.from_counts(table, outcomes={"ab": "ab", "a": "a", "b": "b"}, released="ab")
    yield "a snip", tlf.conditional("shed ~ 0 + tag", lobsters), lobsters, "months"


def tuna_models(folder):
    fish = records.from_tag_numbers(
        tagloss.read_table(folder / "releases.csv"),
        tagloss.read_table(folder / "recoveries.csv"),
        tags={"ctcode1": "A", "ctcode2": "A"},
        animal="specimenid",
        release_date="date",
        recapture_date="date",
        errors="drop",
    )
    for formula in ["shed ~ 1; retain ~ 1", "shed ~ speciescode + len; retain ~ 1"]:
        yield formula, tlf.conditional(formula, fish, missing="drop"), fish, "years"


def dipper_models(folder):
    dippers = tagloss.read_inp(folder / "dipper.inp", groups=["M", "F"])
    for formula in ["survive ~ 1; detect ~ 1", "survive ~ C(occasion); detect ~ 1"]:
        yield formula, tlf.histories(formula, dippers), dippers, "years"


def sea_lion_models(folder):
    table = pd.read_csv(folder / "sealions.csv")
    for formula in ["shed ~ 1", "survive ~ sex; detect ~ 1; shed ~ alone", BY_AGE]:
        yield formula, tlf.histories(formula, table, tags="LR", permanent=True), table, "years"


FIELD_STUDIES = {
    "black-bear": bear_models,
    "rock-lobster": lobster_models,
    "tuna": tuna_models,
    "dipper": dipper_models,
    "sea-lion": sea_lion_models,
}


def models_of(study):
    """Return the name, the model, the records and the unit of time of each model in a study."""
    if study in PAGES:
        return gallery_models(study)
    field = os.environ.get("TAGLOSS_FIELD_DATA")
    if not field or not Path(field, study).is_dir():
        print(f"{study}: skipped, since TAGLOSS_FIELD_DATA does not hold it")
        return []
    return FIELD_STUDIES[study](Path(field, study))


def default_calls(model, table, unit, folder):
    """Return each call by its name, as a function of a fit."""
    other = model.fit()
    ages = [1, 2, 3]
    calls = {}
    for name in WITHOUT_ARGUMENTS:
        if hasattr(other, name):
            calls[name] = lambda fit, name=name: getattr(fit, name)()
    for name in ["retention", "total_loss", "hazard", "exploitation_rate"]:
        calls[name] = lambda fit, name=name: getattr(fit, name)(ages)
    # An export is of one kind of animal, with one combination of tags.
    tags = None
    exog = None
    with contextlib.suppress(tagloss.TagLossError):
        first = other.total_loss(1, method="wald").head(1)
        tags = first["tags"].item()
        covariates = first.columns.intersection(table.columns).drop("time", errors="ignore")
        if len(covariates):
            exog = first[covariates]
    span = {"unit": unit, "tags": tags, "exog": exog, "years": 3}
    return calls | {
        "yearly_loss": lambda fit: fit.yearly_loss(unit=unit),
        "equivalent_rate": lambda fit: fit.equivalent_rate(3),
        "corrected_returns": lambda fit: fit.corrected_returns([30, 20, 10], ages, exog, tags),
        "plot_loss": tagloss.plot_loss,
        "plot_log_retention": tagloss.plot_log_retention,
        "report": lambda fit: tagloss.report(fit, folder / "report.html", unit=unit),
        "casal2": lambda fit: export.casal2(fit, **span),
        "stock_synthesis": lambda fit: export.stock_synthesis(fit, **span),
        "multifan_cl": lambda fit: export.multifan_cl(fit, periods=4, **span),
        "compare": lambda fit: tagloss.compare({"one": fit, "other": other}),
        "average_retention": lambda fit: tagloss.average_retention(
            {"one": fit, "other": other}, ages
        ),
        "save": lambda fit: fit.save(folder / "fit.tagloss"),
    }


class OutOfTime(BaseException):
    """Not an `Exception`, so that the call that is being timed cannot catch it."""


def stop(signal_number, frame):
    raise OutOfTime


def seconds_of(call, *arguments):
    """Return the time of a call, which is infinite if it had to be stopped."""
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, TIMEOUT)
    try:
        call(*arguments)
    except OutOfTime:
        return math.inf
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        plt.close("all")
    return time.process_time() - start


def sweep(title, model, table, unit, folder):
    """Print the time of each call on one model, and return the calls that are slow."""
    fitting = min(seconds_of(model.fit) for _ in range(2))
    times = {}
    refused = []
    for name, call in default_calls(model, table, unit, folder).items():
        try:
            times[name] = seconds_of(call, model.fit())
        except tagloss.TagLossError:
            refused.append(name)
    longest_first = sorted(times, key=times.get, reverse=True)
    print(f"\n{title}: the fit takes {fitting:.3f} s")
    print("  " + ", ".join(f"{name} {times[name]:.2f}" for name in longest_first))
    print("  refused: " + ", ".join(refused), flush=True)
    limit = max(SLOW_SECONDS, SLOW_RATIO * fitting)
    return [f"{title}: {name}" for name in longest_first if times[name] > limit]


def time_analysis(table):
    """Print the time of `analyse`, which makes many fits, and so is held to none of them."""
    try:
        seconds = seconds_of(lambda: tagloss.analyse(table).summary())
    except tagloss.TagLossError:
        print("  analyse is refused")
    else:
        print(f"  analyse {seconds:.2f}", flush=True)


def main(studies):
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    signal.signal(signal.SIGPROF, stop)
    slow = []
    with tempfile.TemporaryDirectory() as folder:
        for study in studies:
            analysed = None
            for name, model, table, unit in models_of(study):
                slow += sweep(f"{study}, {name}", model, table, unit, Path(folder))
                if not table.equals(analysed):
                    time_analysis(table)
                    analysed = table
    if slow:
        sys.exit("\nThese calls are slow:\n" + "\n".join(slow))


if __name__ == "__main__":
    main(sys.argv[1:] or [*PAGES, *FIELD_STUDIES])
