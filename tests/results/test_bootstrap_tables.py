"""A bootstrap gives every table of a fit. Each is checked against a closed form by replicate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import tagloss
import tagloss.formula.api as tlf

NUMBERS = ["estimate", "se", "lower", "upper"]
OPTIONS = {"seed": 1, "n_jobs": 1, "progress": False}


def like_tags(times, both, one):
    outcomes = np.repeat(["AA", "A"], len(times))
    table = {"recaptured": outcomes, "time": [*times, *times], "count": [*both, *one]}
    return pd.DataFrame({"released": "AA", **table})


@pytest.fixture(scope="module")
def fit():
    counts = like_tags([0.5, 1.5, 3, 5], [1500, 900, 400, 150], [450, 550, 500, 350])
    return tlf.conditional("shed ~ 1; retain ~ 1", counts).fit()


@pytest.fixture(scope="module")
def boot(fit):
    return fit.bootstrap(50, **OPTIONS)


def kept(params, age):
    return expit(params[1]) * np.exp(-np.exp(params[0]) * age)


def percentiles(values):
    return [np.quantile(values, 0.025, method="lower"), np.quantile(values, 0.975, method="higher")]


TABLES = {
    "total loss": (lambda b: b.total_loss(2), lambda p: (1 - kept(p, 2)) ** 2),
    "hazard": (lambda b: b.hazard(1), lambda p: np.exp(p[0])),
    "first year": (lambda b: b.yearly_loss(1, unit="months"), lambda p: 1 - kept(p, 12)),
    "equivalent rate": (
        lambda b: b.equivalent_rate(4, tags="A"),
        lambda p: -np.log(kept(p, 4)) / 4,
    ),
    "median": (lambda b: b.median_life(), lambda p: np.log(2 * expit(p[1])) / np.exp(p[0])),
    "returns": (lambda b: b.corrected_returns(30, 2), lambda p: 30 / kept(p, 2)),
    "total returns": (
        lambda b: b.corrected_returns([30, 5], [1, 6], total=True),
        lambda p: 30 / kept(p, 1) + 5 / kept(p, 6),
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_summarises_the_replicates(fit, boot, name):
    ask, by_hand = TABLES[name]
    values = by_hand(boot.params.to_numpy().T)
    expected = [by_hand(fit.params.to_numpy()), values.std(ddof=1), *percentiles(values)]
    table = ask(boot)
    assert list(table.columns) == list(ask(fit).columns)
    assert_allclose(table[NUMBERS].iloc[0], expected, rtol=1e-6)


def test_c_hat_widens_the_median_as_it_does_the_coefficient():
    fit = tlf.conditional("shed ~ 1", like_tags([1, 3], [80, 40], [30, 50])).fit()
    boot = fit.with_c_hat(4).bootstrap(30, **OPTIONS)
    medians = np.log(2) / np.exp(boot.params.iloc[:, 0])
    assert_allclose(boot.median_life()[["lower", "upper"]].iloc[0], percentiles(medians), rtol=1e-6)


def test_a_replicate_without_loss_has_an_endless_median():
    fit = tlf.conditional("shed ~ 1", like_tags([1], [20], [1])).fit()
    with pytest.warns(tagloss.BoundaryWarning):
        boot = fit.bootstrap(30, **OPTIONS)
    row = boot.median_life().iloc[0]
    assert row["estimate"] == pytest.approx(np.log(2) / np.log(41 / 40))
    assert row["lower"] == pytest.approx(np.log(2) / np.exp(boot.params.iloc[:, 0].max()))
    assert row["upper"] == np.inf


def test_poisson_noise_in_corrected_returns(fit):
    table = fit.bootstrap(200, **OPTIONS).corrected_returns([0, 25], [1, 1], poisson=True)
    assert table["estimate"][0] == table["lower"][0] == 0 < table["upper"][0]
    # Retention is known far better than 25 returns are.
    exact = stats.gamma.ppf([0.025, 0.975], [25, 26]) / kept(fit.params.to_numpy(), 1)
    assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), exact, rtol=0.1)


def test_the_intervals_of_a_likelihood_are_refused(boot):
    for ask in (boot.rates, boot.median_life):
        with pytest.raises(tagloss.TagLossError, match="not for a bootstrap"):
            ask(method="profile")


def test_removing_the_records_of_the_fit_leaves_its_bootstrap_whole():
    model = tlf.conditional("shed ~ 1; retain ~ 1", like_tags([1, 2], [20, 20], [1, 1]))
    with pytest.warns(tagloss.BoundaryWarning):
        fit = model.fit()
        boot = fit.bootstrap(20, **OPTIONS)
    before = boot.retention(1)
    fit.remove_data()
    pd.testing.assert_frame_equal(boot.retention(1), before)
