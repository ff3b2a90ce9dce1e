"""The unit of time that the records tell reaches yearly losses and comparisons."""

import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss._tables.units import DAYS


def fitted(time, days=None, model=tlf.conditional, formula="shed ~ 1"):
    """Fit four animals with both tags and one with one, whose retention is 8 / 9 at `time`."""
    fish = pd.DataFrame(
        {"released": "AA", "recaptured": ["AA", "A"], "count": [4, 1], "time": time}
    )
    if days is not None:
        fish[DAYS] = days
    return model(formula, fish).fit()


@pytest.mark.parametrize("options", [{}, {"unit": "days"}, {"unit": 365.25}, {"unit": "years"}])
def test_yearly_loss_from_records_in_days(options):
    loss = fitted(1461, days=1461).yearly_loss(**options)["estimate"][0]
    assert loss == pytest.approx(1 - (8 / 9) ** (1 / 4))


def test_yearly_loss_asks_for_a_unit_that_the_records_do_not_tell():
    with pytest.raises(tagloss.TagLossError, match="Give unit="):
        fitted(4).yearly_loss()


def test_yearly_retention_needs_no_unit():
    fit = fitted(4, model=tlf.annual, formula="annual ~ 1")
    assert fit.yearly_loss()["estimate"][0] == pytest.approx(1 - (8 / 9) ** (1 / 4))


@pytest.mark.parametrize("time", [4, 48])
def test_fits_in_different_units_are_neither_compared_nor_averaged(time):
    fits = {
        "untold": fitted(4),
        "yearly": fitted(4, days=1461),
        "monthly": fitted(time, days=time * 365.25 / 12),
    }
    message = "'yearly' has its times in years and 'monthly' in months"
    with pytest.raises(tagloss.TagLossError, match=message):
        tagloss.compare(fits)
    with pytest.raises(tagloss.TagLossError, match=message):
        tagloss.average_retention(fits, 1)


def test_a_fit_whose_unit_is_untold_is_compared_by_its_records():
    table = tagloss.compare({"untold": fitted(4), "yearly": fitted(4, days=1461)})
    assert np.allclose(table["weight"], 0.5)


def test_summaries_take_the_unit():
    fit = fitted(1461, days=1461)
    yearly_rate = f"{np.log(9 / 8) / 4:.4f}"
    for summary in (fit.summary, fit.summary2):
        assert yearly_rate in str(summary(unit="years"))
        assert yearly_rate not in str(summary())
    with pytest.warns(tagloss.BoundaryWarning):
        assert "Time is in days." in fit.bootstrap(20, seed=1, n_jobs=1).summary()
