"""A run of the sampler that cannot be made is refused before it starts."""

import numpy as np
import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss._inference import sampling


@pytest.fixture(scope="module")
def model():
    return tlf.conditional("shed ~ 1", tagloss.datasets.load_cod().data)


@pytest.fixture(autouse=True)
def no_chain_may_start(monkeypatch):
    monkeypatch.setattr(sampling, "streams", lambda *_: pytest.fail("The chains were started."))


@pytest.mark.parametrize(
    "run",
    [
        {"draws": 10**9},
        {"tune": 10**9},
        {"chains": 10**9},
        {"draws": 10**4, "chains": 10**4},
        {"draws": 10**400},
        # Their product is 0 in 64 bits.
        {"draws": np.int64(2**32 - 300), "chains": np.int64(2**32)},
    ],
)
def test_a_run_that_would_fill_the_memory(model, run):
    with pytest.raises(tagloss.TagLossError, match="would fill the memory"):
        model.sample(**run)


def test_many_coefficients_allow_fewer_draws():
    run = sampling.Run(draws=100_000, chains=4, tune=300)
    run.check_memory(size=10)
    with pytest.raises(tagloss.TagLossError, match="401,200 draws in all"):
        sampling.sample(None, [np.zeros(500)], run, seed=1, n_jobs=1, progress=False)


@pytest.mark.parametrize("name", ["draws", "tune", "chains"])
@pytest.mark.parametrize("value", [100.5, np.inf, np.nan, "100", None, True, -1, [100]])
def test_counts_must_be_whole_numbers(model, name, value):
    with pytest.raises(tagloss.TagLossError, match=f"{name}=.* must be a whole number"):
        model.sample(**{name: value})
