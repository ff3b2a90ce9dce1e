"""A fit's c-hat goes wherever the fit does, and the G test keeps its size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf

COD = tagloss.datasets.load_cod().data
FITS = {name: tlf.conditional(name, COD).fit() for name in ("shed ~ 1; retain ~ 1", "shed ~ 1")}
WIDE = {name: fit.with_c_hat(4) for name, fit in FITS.items()}


def test_compare_and_averaging():
    pd.testing.assert_frame_equal(tagloss.compare(WIDE), tagloss.compare(FITS, 4))
    assert tagloss.compare(WIDE)["weight"].max() == pytest.approx(0.5196, abs=1e-3)
    averages = (
        tagloss.average_retention(x, 5, tags="A", c_hat=c) for x, c in ((WIDE, None), (FITS, 4))
    )
    pd.testing.assert_frame_equal(*averages)
    pd.testing.assert_frame_equal(tagloss.compare(WIDE, 1), tagloss.compare(FITS))


def test_different_values_are_not_silent():
    with pytest.warns(tagloss.ApproximationWarning, match="largest, 4"):
        table = tagloss.compare({**FITS, "shed ~ 1": WIDE["shed ~ 1"]})
    pd.testing.assert_frame_equal(table, tagloss.compare(WIDE))


@pytest.mark.parametrize("method", ["parametric", "case"])
def test_bootstrap(method):
    plain, wide = (x["shed ~ 1"].bootstrap(20, method=method, seed=1) for x in (FITS, WIDE))
    assert_allclose(wide.bse, 2 * plain.bse)
    assert "c-hat = 4" in wide.summary()


@pytest.mark.slow
def test_the_g_test_of_a_true_model_with_two_factors_rejects_about_5_percent():
    rng, size, pvalues = np.random.default_rng(1), 900, []
    for _ in range(200):
        site, male, time = (
            rng.integers(4, size=size),
            rng.integers(2, size=size),
            rng.exponential(2, size),
        )
        kept = rng.binomial(2, np.exp(-0.12 * np.exp(0.2 * site + 0.3 * male) * time))
        data = pd.DataFrame(
            {"recaptured": np.array(["", "A", "AA"])[kept], "time": time, "site": site}
        )
        data = data.assign(released="AA", male=male > 0)[kept > 0]
        pvalues.append(tlf.conditional("shed ~ C(site) + male", data).fit().gof().g_pvalue)
    assert 0.015 < np.mean(np.less(pvalues, 0.05)) < 0.085
    assert 0.4 < np.mean(pvalues) < 0.6
