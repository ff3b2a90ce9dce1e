"""Calls from R through reticulate, and the values that arrive from there.

The tests that start R are skipped without it, unless TAGLOSS_NEEDS_R is set.
"""

import _thread
import os
import queue
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf

PAGE = Path(__file__).parents[1] / "docs" / "r.md"
NA = -(2**31)
FISH = pd.DataFrame(
    {
        "released": "AA",
        "recaptured": ["AA", "A"] * 3,
        "time": 1.0,
        "count": [40, 5, 30, 15, 5, 5],
        "length": [40, 40, 80, 80, NA, NA],
    }
)
IMPORTS = """
tagloss <- reticulate::import("tagloss")
tlf <- reticulate::import("tagloss.formula.api")
"""


@pytest.fixture(scope="module")
def rscript():
    program = shutil.which("Rscript")
    if program is not None:
        found = subprocess.run([program, "-e", "library(reticulate)"], capture_output=True)
        if found.returncode == 0:
            return program
    if os.environ.get("TAGLOSS_NEEDS_R"):
        pytest.fail("TAGLOSS_NEEDS_R is set, and R or reticulate is missing.")
    pytest.skip("needs R and reticulate")


@pytest.fixture
def run_r(rscript, tmp_path):
    def run(code):
        (tmp_path / "script.R").write_text(code, encoding="utf-8")
        environment = {
            **os.environ,
            "RETICULATE_PYTHON": sys.executable,
            "PYTHONPATH": str(Path(tagloss.__file__).parents[1]),
            "MPLBACKEND": "agg",
        }
        done = subprocess.run(
            [rscript, "script.R"], capture_output=True, text=True, cwd=tmp_path, env=environment
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_the_page_for_r_users(run_r, tmp_path):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S)
    code = "".join(text for kind, text in blocks if kind == "r")
    shown = "".join(text for kind, text in blocks if kind == "text")
    assert run_r(code).stdout.split() == shown.split()
    assert "retain ~ 1" in (tmp_path / "cod.html").read_text(encoding="utf-8")


def test_formulas_and_every_kind_of_na(run_r):
    done = run_r(
        IMPORTS
        + """
        fish <- data.frame(
          released = "AA", recaptured = c("AA", "A"), time = 1, count = c(40, 5, 30, 15, 5, 5),
          fork.length = rep(c(40L, 80L, NA), each = 2), sex = rep(c("F", "M", NA), each = 2),
          wild = rep(c(TRUE, FALSE, NA), each = 2), site = factor(rep(c("a", "b", NA), each = 2))
        )
        formulas <- c(
          shed ~ fork.length, shed ~ I(log(fork.length)^2), shed ~ factor(fork.length),
          shed ~ sex, shed ~ wild, shed ~ site
        )
        for (formula in formulas) cat(tlf$conditional(formula, fish)$fit()$llf, "")
        cat(tlf$conditional("", fish, trials = list(retain = c(50, 51)))$fit()$df_model)
        """
    )
    *llfs, coefficients = map(float, done.stdout.split())
    counts = np.array([40, 5, 30, 15])
    assert llfs == pytest.approx([counts @ np.log(counts / 45)] * 6, abs=1e-4)
    assert coefficients == 2
    for name in ("fork.length", "sex", "wild", "site"):
        assert f"a missing value in '{name}'" in done.stderr


def test_a_call_without_a_python_caller():
    # A bare thread, like R, calls a function with no frame above it.
    results = queue.Queue()
    build = partial(tlf.conditional, "shed ~ np.log(length)", FISH[:4])
    models = map(build, [None])
    _thread.start_new_thread(list, (map(results.put, models),))
    assert results.get(timeout=60).exog_names == ["shed.Intercept", "shed.np.log(length)"]


def from_arrays(fish, exog, **keywords):
    return tagloss.DoubleTagConditional(
        fish.recaptured, exog, released="AA", time=1.0, count=fish["count"], **keywords
    )


WAYS_IN = {
    "int32": lambda fish: tlf.conditional("shed ~ length", fish.astype({"length": "int32"})),
    "nullable": lambda fish: tlf.conditional("shed ~ length", fish.astype({"length": "Int64"})),
    "floats": lambda fish: tlf.conditional("shed ~ length", fish.astype({"length": float})),
    "dict": lambda fish: tlf.conditional("shed ~ length", fish.to_dict("list")),
    "table": lambda fish: from_arrays(fish, fish[["length"]], formula="shed ~ length"),
    "design": lambda fish: from_arrays(fish, fish[["length"]].assign(one=1)),
    "builder": lambda fish: tlf.conditional(
        "shed ~ length",
        tagloss.records.from_status(
            fish.rename(columns={"recaptured": "status"}), codes={"AA": "AA", "A": "A"}
        ),
    ),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_the_missing_integer_is_missing(way):
    fish = FISH.copy()
    with pytest.warns(tagloss.RecordWarning, match="missing value in 'length'"):
        fit = WAYS_IN[way](fish).fit()
    expected = tlf.conditional("shed ~ length", FISH[:4]).fit()
    assert fit.params.tolist() == pytest.approx(expected.params.tolist())
    pd.testing.assert_frame_equal(fish, FISH)


def test_the_missing_integer_in_arrays_and_predictions():
    with pytest.warns(tagloss.RecordWarning, match="missing value in 'time'"):
        model = tagloss.DoubleTagConditional(["AA", "A", "A"], released="AA", time=[1, 2, NA])
    assert model.nobs == 2
    fit = tlf.conditional("shed ~ length", FISH[:4]).fit()
    with pytest.raises(tagloss.RecordError, match="missing values"):
        fit.rates({"length": NA})
    with pytest.raises(tagloss.RecordError, match="a missing cluster"):
        fit.model.fit(cov_type="cluster", cov_kwds={"groups": [1, 2, 3, NA]})


def test_the_missing_integer_is_no_tag_number():
    releases = pd.DataFrame({"left": [1, 3], "right": [2, 4]})
    recaptures = pd.DataFrame({"left": [1, NA], "right": [NA, 4], "time": 1.0})
    records = tagloss.records.from_tag_numbers(
        releases, recaptures, tags={"left": "A", "right": "B"}, time="time"
    )
    assert records.recaptured.tolist() == ["A", "B"]


@pytest.mark.parametrize(
    ("call", "keywords"),
    [
        (tlf.conditional, {"fixed": 0.1}),
        (tlf.conditional, {"trials": [45.0, 50.0]}),
        (tlf.simultaneous, {"releases": [1000.0, 200.0]}),
        (tlf.grouped, {"outcomes": ["both", "one"]}),
    ],
)
def test_a_vector_that_lost_its_names_is_told_of_list(call, keywords):
    with pytest.raises(tagloss.TagLossError, match=r"in R, list\("):
        call("shed ~ 1", FISH, **keywords)
