"""An option of a model or of its fit is honoured, or something is said."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import tagloss
import tagloss.formula.api as tlf

COD = tagloss.datasets.load_cod().data
COD = COD.assign(length=40 + np.arange(len(COD)) % 7, boat=np.arange(len(COD)) % 3)


@pytest.fixture
def model():
    return tlf.conditional("shed ~ 1", COD)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "lbfgs", "options": {"bounds": [(0, 1)]}},
        {"method": "lbfgs", "bounds": [(None, -9)]},
        {"method": "minimize", "min_method": "SLSQP", "bounds": Bounds(0, 1)},
        {"method": "basinhopping", "niter": 1, "options": {"minimizer": {"bounds": [(0, 1)]}}},
    ],
)
def test_bounds_that_bind_are_refused(model, keywords):
    with pytest.raises(tagloss.TagLossError, match=r"bounds of shed\.Intercept.*fit_constrained"):
        model.fit(**keywords)


def test_bounds_that_do_not_bind_are_met(model):
    assert_allclose(model.fit(method="lbfgs", bounds=[(None, 0)]).params, model.fit().params)


@pytest.mark.parametrize("options", [{"constraints": {"type": "eq", "fun": sum}}, {"use_t": True}])
def test_an_ignored_option_is_named(model, options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} .* ignored"):
        model.fit(method="minimize", options=options)


@pytest.mark.parametrize(
    "method", ["newton", "irls", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize"]
)
def test_every_method_reports_its_steps(model, method):
    steps = []
    fit = model.fit([-4.0], method, callback=steps.append, retall=True)
    assert len(steps) > 1
    assert_allclose(steps, fit.mle_retvals["allvecs"])
    assert_allclose(steps[-1], fit.params, atol=1e-3)


@pytest.mark.parametrize("terms", ["np.log(length)", "C(length > 43)", "boat:length"])
@pytest.mark.parametrize("name", ["length", "shed.length"])
def test_drop_cols_drops_what_is_made_from_a_column(terms, name):
    model = tlf.conditional(f"shed ~ boat + {terms}", COD, drop_cols=[name])
    assert model.exog_names == ["shed.Intercept", "shed.boat"]


@pytest.mark.parametrize("rest", ["I(length**2)", "offset(np.log(length))", "(1 | length)"])
def test_drop_cols_says_what_it_spares(rest):
    with pytest.warns(UserWarning, match="still uses length"):
        model = tlf.conditional(f"shed ~ length + {rest}", COD, drop_cols=["length"])
    assert "shed.length" not in model.exog_names


@pytest.mark.parametrize("action", ["fit", "sample"])
@pytest.mark.parametrize("name", ["loglike", "freq_weights"])
def test_a_patched_model_is_refused(model, action, name):
    setattr(model, name, {"loglike": np.sum, "freq_weights": 2 * model.freq_weights}[name])
    with pytest.raises(tagloss.TagLossError, match=f"{name} was"):
        getattr(model, action)()
