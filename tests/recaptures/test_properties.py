"""What must hold for every model, whatever the data."""

import numpy as np
import pandas as pd
import pytest
from animals import experiment
from catalogue import MODELS, NUMBERS, build, mixed

import tagloss.formula.api as tlf
from tagloss._results.view import setup_of

pytestmark = pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
# These have more parameters than a few hundred animals can pin down.
WEAK = ("kirkwood", "wetherall", "wetherall_limit")
FIRM = [name for name in MODELS if name not in WEAK]


def assert_same_fit(first, second):
    assert first.converged and second.converged
    assert first.nobs == second.nobs
    np.testing.assert_allclose(
        [first.llf, first.aic, first.bic], [second.llf, second.aic, second.bic], rtol=1e-9
    )
    regular = ~first.at_boundary.to_numpy()
    np.testing.assert_allclose(first.params[regular], second.params[regular], atol=1e-4)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_outcome_probabilities_sum_to_one(name):
    model = build(name)
    moves = np.random.default_rng(1).normal(0, 0.02 if "additive" in name else 1, model.nparams)
    chances = model.predict(model.start_params + setup_of(model).spec.transform @ moves)
    assert (chances.to_numpy() >= 0).all()
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIRM)
def test_row_order_changes_nothing_and_the_data_are_untouched(name):
    records, model = MODELS[name]
    data = records()
    before = data.copy()
    assert_same_fit(model(data).fit(), model(data.sample(frac=1, random_state=3)).fit())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FIRM if not name.startswith("grouped")])
def test_grouped_and_expanded_rows_agree(name):
    records, model = MODELS[name]
    data = records()
    count = np.random.default_rng(2).integers(0, 4, len(data))
    expanded = data.loc[data.index.repeat(count)]
    assert_same_fit(model(data.assign(count=count)).fit(), model(expanded).fit())


@pytest.mark.parametrize("seed", range(3))
def test_tag_names_change_only_the_labels(seed):
    data = experiment(seed, 200, ("AB", "AA", "BB"))
    words = {"A": "Roto", "B": " dart"}
    renamed = data.assign(
        **{c: ["+".join(words[t] for t in x[::-1]) for x in data[c]] for c in data.columns[:2]}
    )
    first = tlf.conditional("shed_A ~ sex; shed_B ~ 1; retain_B ~ 1", data).fit()
    second = tlf.conditional("shed_roto ~ sex; shed_dart ~ 1; retain_dart ~ 1", renamed).fit()
    assert list(second.params.index[:2]) == ["shed_roto.Intercept", "shed_roto.sex[T.M]"]
    assert_same_fit(first, second)


@pytest.mark.slow
@pytest.mark.parametrize(("per_year", "per_cm"), [(365.25, 10), (3.2e7, 0.01), (1e-3, 1e4)])
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (tlf.conditional, "shed ~ tag + length; retain ~ 1", {}),
        (tlf.conditional, "shed ~ length", {"curve": "weibull"}),
        (tlf.hazard, "shed ~ length + time", {}),
        (tlf.hazard, "shed ~ length + time", {"link": "identity"}),
        (tlf.simultaneous, "shed ~ alone; retain ~ 1", {"releases": NUMBERS}),
        (tlf.mortality, "shed ~ length", {}),
    ],
)
def test_units_change_only_the_scale(model, formula, options, per_year, per_cm):
    data = mixed()
    scaled = data.assign(time=data.time * per_year, length=data.length * per_cm)
    first, second = (model(formula, d, **options).fit() for d in (data, scaled))
    density = len(data) * np.log(per_year) * (model == tlf.mortality)
    assert second.converged
    assert second.llf + density == pytest.approx(first.llf, abs=1e-7)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        second.retention([2 * per_year], method="wald")[columns],
        first.retention([2], method="wald")[columns],
        rtol=1e-4,
    )
