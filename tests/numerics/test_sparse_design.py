"""A factor with many levels gives the same fit whether its design is sparse or plain."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagloss.formula.api as tlf
from tagloss._numerics import predictors
from tagloss._results.view import setup_of


@pytest.mark.parametrize(
    "formula",
    [
        "shed ~ C(site) + x; retain ~ x",
        "shed_A ~ 0 + C(site); shed_B ~ C(site, Sum)",
        "shed ~ C(site) + (1 | tagger)",
    ],
)
def test_sparse_against_plain(formula, monkeypatch):
    rng, size = np.random.default_rng(1), 1500
    time, site = rng.exponential(2, size), rng.integers(24, size=size)
    rate = 0.3 * np.exp(rng.normal(size=9)[(tagger := rng.integers(9, size=size))] / 2)
    kept = rng.random((2, size)) < 0.85 * np.exp(-rate * time)
    labels = np.array(["none", "A", "B", "AB"])[kept[0] + 2 * kept[1]]
    data = pd.DataFrame({"released": "AB", "recaptured": labels, "time": time, "site": site})
    data = data.assign(x=rng.normal(size=size), tagger=tagger, permanent=True)
    plain = tlf.conditional(formula, data).fit()
    monkeypatch.setattr(predictors, "_FEWEST_SPARSE_ROWS", 2)
    monkeypatch.setattr(predictors, "_FEWEST_SPARSE_COEFFICIENTS", 20)
    sparse = tlf.conditional(formula, data).fit()
    designs = [each.design for each in setup_of(sparse).objective.blocks[0].predictors]
    assert any(isinstance(each, predictors.SparseDesign) for each in designs)
    assert_allclose([*sparse.params, *sparse.bse], [*plain.params, *plain.bse], atol=1e-6)
    assert_allclose(*(x.model.score_obs(plain.params) for x in (sparse, plain)), atol=1e-8)
    assert_allclose(sparse.predict(), plain.predict(), atol=1e-7)
    limits = (x.rates({"site": 3, "x": 0}, method="profile")["upper"] for x in (sparse, plain))
    assert_allclose(*limits, rtol=1e-4)
