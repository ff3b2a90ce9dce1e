"""Limits that lie far from the estimate, and estimates that run off slowly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tagloss
import tagloss.formula.api as tlf
from tagloss._results.view import view_of

pytestmark = pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
CUTOFF = stats.chi2.ppf(0.95, 1)


def constant_losses(seed=1, size=1000):
    """Simulate two like tags, which males lose half as fast again as females."""
    rng = np.random.default_rng(seed)
    time = rng.exponential(2, 4 * size)
    sex = rng.choice(["F", "M"], len(time))
    lives = rng.weibull(1, (2, len(time))) / np.where(sex == "M", 0.3, 0.2)
    kept = (lives > time).sum(axis=0)
    fish = pd.DataFrame({"released": "AA", "time": time, "sex": sex})
    return fish.assign(recaptured=["A" * count for count in kept])[kept > 0][:size]


def test_a_search_along_a_curved_edge_does_not_stop_at_the_estimate():
    fish = constant_losses()
    fit = tlf.hazard("shed ~ sex + bs(time, df=4)", fish).fit()
    age = 0.6 * fish["time"].max()
    row = fit.retention(age, {"sex": "F"}).iloc[0]
    assert row["lower"] < 1e-6 < 0.05 < row["estimate"]
    view = view_of(fit)
    (query,) = view.retention_queries(age, {"sex": "F"}, None)
    step_by_step = view.inference.profile(query.quantity, 0).limit(1, CUTOFF)
    assert np.log(-np.log(row["lower"])) == pytest.approx(step_by_step, abs=1e-3)


def test_retention_under_frailty_runs_off_with_the_rate():
    cod = tagloss.datasets.load_cod()

    def fit(**options):
        study = {"releases": cod.releases, "curve": tagloss.Piecewise([0.5, 2.5]), **options}
        return tlf.simultaneous("shed ~ tag; frailty ~ 1", cod.data, **study).fit()

    free = fit()
    row = free.retention(3, tags="A").iloc[0]
    vast = fit(fixed={"ratio3": 1e20})
    assert vast.llf == pytest.approx(free.llf, abs=1e-6)
    assert vast.retention(3, tags="A", method="wald")["estimate"].item() < 1e-9
    assert row["estimate"] == 0
    ordinary = fit(fixed={"ratio3": 1})
    assert 2 * (free.llf - ordinary.llf) < CUTOFF
    assert ordinary.retention(3, tags="A")["estimate"].item() < row["upper"] < 0.95
