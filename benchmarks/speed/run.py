"""Time tagloss against TMB and a plain statsmodels subclass, on simulated records.

    python benchmarks/speed/run.py [fits] [intervals] [taggers] [variants] [imports]

Needs R with TMB (Debian: r-cran-tmb, r-cran-rcppeigen, r-base-dev). Each time is the least
processor time of several runs. Prints Markdown tables, and stops if the fits disagree.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from baselines import fit_by_hand, simulate, time_tmb

import tagloss.formula.api as tlf

MODEL = "shed_A ~ 1; shed_B ~ sex + length{}; retain_A ~ 1; retain_B ~ 1"


def best_time(task, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = task()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def fit(records, terms="", model=tlf.conditional, **options):
    res = model(MODEL.format(terms), records, **options).fit()
    if not (res.converged and res.bse.notna().all()):
        raise RuntimeError(f"{res.model.formula} has no standard errors")
    return res


def time_fit(records, repeats, terms="", **options):
    return best_time(lambda: fit(records, terms, **options), repeats)


def in_new_process(code):
    path = f"import sys; sys.path.append({str(Path(__file__).parent)!r})\n"
    command = [sys.executable, "-c", path + code]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def peak(call):
    # The high-water mark in /proc starts afresh in a new program; that of getrusage does not.
    gigabytes = in_new_process(
        f"from run import *; {call}\n"
        "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024 / 1e9)"
    )
    return f"{gigabytes:.2f} GB"


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def agree(*logs, within=1e-3):
    if max(logs) - min(logs) > within:
        raise RuntimeError(f"The fits disagree: {logs}")


def fits(folder):
    header("rows", "tagloss (s)", "TMB (s)", "plain subclass (s)", "times as fast as TMB")
    for rows, repeats in {1_000: 100, 100_000: 8}.items():
        records = simulate(rows)
        ours, res = time_fit(records, repeats)
        theirs, llf = time_tmb(records, folder, max(repeats // 3, 1))
        plain, by_hand = best_time(lambda r=records: fit_by_hand(r), max(repeats // 7, 1))
        agree(res.llf, llf, by_hand.llf)
        row(f"{rows:,}", ours, theirs, plain, theirs / ours)
        if rows == 1_000:
            boot = best_time(lambda r=res: r.bootstrap(200, seed=1, n_jobs=1, progress=False), 5)
            row("1,000, a bootstrap refit", boot[0] / 200, theirs, "", 200 * theirs / boot[0])
    million = time_fit(simulate(10**6), 2)[0]
    print(f"\nA million rows: {million:.3g} s, {peak('fit(simulate(10**6))')}")


def intervals(folder):
    header("rows", "tagloss (s)", "TMB with `tmbprofile` (s)", "times as fast")
    records = simulate(1_000)
    ours = best_time(lambda: fit(records).conf_int(method="profile"), 50)[0]
    theirs = time_tmb(records, folder, 3, "profile")[0]
    row("1,000", ours, theirs, theirs / ours)


def taggers(folder):
    header("rows", "taggers", "tagloss (s)", "TMB (s)", "times as fast")
    for rows, groups, repeats in [(1_000, 20, 10), (10_000, 200, 4)]:
        records = simulate(rows, taggers=groups)
        ours, res = time_fit(records, repeats, " + (1 | tagger)")
        theirs, llf = time_tmb(records, folder, repeats // 2, "taggers")
        # TMB's integral is Laplace's approximation, which is a little out in each group.
        agree(res.llf, llf, within=0.01 * groups)
        row(f"{rows:,}", groups, ours, theirs, theirs / ours)


def variants(folder):
    header("100,000 rows with", "time (s)", "times the plain fit")
    records = simulate(100_000)
    plain = time_fit(records, 7)[0]
    for name, seconds in {
        "a Weibull curve": time_fit(records, 5, curve="weibull")[0],
        "`alone`": time_fit(records, 5, " + alone")[0],
        "a `time` term": time_fit(records, 5, " + time", model=tlf.hazard)[0],
        "a factor of 400 levels": time_fit(simulate(100_000, taggers=400), 2, " + C(tagger)")[0],
        "a million rows, 112 distinct": time_fit(simulate(10**6, distinct=False), 3)[0],
    }.items():
        row(name, seconds, seconds / plain)
    call = "fit(simulate(10**5, taggers=400), ' + C(tagger)')"
    print(f"\nA factor of 400 levels: {peak(call)}")


def imports(folder):
    header("import", "time (s)")
    code = "import time; t = time.process_time(); import {}; print(time.process_time() - t)"
    modules = ["tagloss", "tagloss.formula.api", "statsmodels.base.model"]
    runs = [[in_new_process(code.format(module)) for module in modules] for _ in range(3)]
    for module, seconds in zip(modules, zip(*runs, strict=True), strict=True):
        row(f"`{module}`", min(seconds))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (fits, intervals, taggers, variants, imports)}
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](scratch)
