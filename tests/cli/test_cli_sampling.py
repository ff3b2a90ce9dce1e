import json

import pandas as pd
import pytest
from scipy import stats

import tagloss.formula.api as tlf
from tagloss._cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
DATA = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1.0, "count": [20, 3]})


@pytest.fixture
def fit(tmp_path, capsys):
    DATA.to_csv(tmp_path / "fish.csv", index=False)
    return lambda *options: (
        main(["fit", str(tmp_path / "fish.csv"), "shed ~ 1", *options]),
        *capsys.readouterr(),
    )


def test_a_posterior_is_that_of_the_library(fit):
    run = ["--draws", "30", "--chains", "1", "--tune", "30", "--seed", "0", "--format", "json"]
    status, out, err = fit("--prior", "shed = gamma(2, scale=5e-2)", *run)
    post = tlf.conditional("shed ~ 1", DATA).sample(
        {"shed": stats.gamma(2, 0, 0.05)}, 30, 1, 0, tune=30
    )
    found = json.loads(out)
    assert (status, found["converged"]) == (3, False)
    assert "effective draws" in err
    assert found["priors"] == [{"name": "shed", "prior": "gamma(2, scale=0.05)", "default": False}]
    assert found["rates"][0]["upper"] == pytest.approx(post.rates()["upper"][0])
    assert found["coefficients"][0]["lower"] == pytest.approx(post.draws.iloc[:, 0].quantile(0.025))


@pytest.mark.parametrize(
    "prior", ["gamma(2)", "shed=gamma", "shed=gamma()", "shed=ttest_ind(1)", "shed=gamma(two)"]
)
def test_priors_that_cannot_be_read(fit, prior):
    status, _, err = fit("--prior", prior)
    assert status == 1
    assert 'as in "shed=gamma(2, scale=0.05)"' in err
