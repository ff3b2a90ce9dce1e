"""Curves that could be taken for a step, or for confounded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf


def test_a_steep_curve_keeps_its_standard_errors():
    life = 85 * (-np.log(1 - (np.arange(80) + 0.5) / 80)) ** (1 / 40)
    end = np.quantile(life, 0.6)
    recaptured = np.where(life < end, "none", "A")
    tank = pd.DataFrame({"released": "A", "recaptured": recaptured, "time": np.minimum(life, end)})
    fit = tlf.conditional("shed ~ 1", tank, exact=True, curve="weibull").fit()
    # From R's survival::survreg, whose intercept and log scale have the opposite signs.
    assert fit.params.iloc[0] == pytest.approx(-4.4425326, rel=1e-6)
    # Our density is a difference of the curve, which at this shape is good to five digits.
    assert fit.params.iloc[1] == pytest.approx(3.6970416, rel=1e-5)
    assert fit.bse.iloc[1] == pytest.approx(0.1309496, rel=1e-5)


class ByScale(tagloss.Curve):
    def log_retention(self, time, scale, shape):
        return -((time / scale) ** shape)


class Gompertz(tagloss.Curve):
    def hazard(self, time, shed, growth):
        return shed * np.exp(growth * time)


@pytest.mark.parametrize("curve", [ByScale(), Gompertz()], ids=repr)
@pytest.mark.parametrize("unit", [365, 8766])
def test_a_users_curve_needs_no_starts_in_days_or_hours(curve, unit):
    counts = [180, 20, 140, 50, 80, 75, 30, 60]
    years = np.repeat([1.0, 2.0, 3.0, 4.0], 2)
    fish = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"] * 4, "count": counts})
    in_years = tlf.conditional("", fish.assign(time=years), curve=curve).fit()
    in_unit = tlf.conditional("", fish.assign(time=years * unit), curve=curve).fit()
    assert in_unit.llf == pytest.approx(in_years.llf)
    assert_allclose(in_unit.bse, in_years.bse, rtol=1e-4)
