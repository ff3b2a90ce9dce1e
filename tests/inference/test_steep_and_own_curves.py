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


class Gompertz(tagloss.Curve):
    links = {"slope": "identity"}

    def hazard(self, time, shed, slope):
        return shed * np.exp(slope * time)


class Straight(tagloss.Curve):
    links = {"slope": "identity"}

    def log_retention(self, time, shed, slope):
        return -shed * time - slope * time**2 / 2


@pytest.mark.parametrize(
    ("curve", "power", "link"), [(Gompertz(), 1, "log"), (Straight(), 2, "identity")]
)
@pytest.mark.parametrize("in_a_year", [365, 8760])
def test_an_identity_link_may_be_per_day_or_per_hour(curve, power, link, in_a_year):
    rng = np.random.default_rng(1)
    years = rng.uniform(0.2, 5, 800).round(1)
    kept = rng.binomial(2, np.exp(-0.1 * np.expm1(0.3 * years) / 0.3))
    fish = pd.DataFrame({"released": "AA", "recaptured": np.array(["", "A", "AA"])[kept]})
    fish = fish.assign(time=years)[kept > 0]
    built_in = tlf.hazard("shed ~ time", fish, link=link).fit()
    own = tlf.conditional("shed ~ 1", fish.assign(time=fish["time"] * in_a_year), curve=curve).fit()
    assert own.llf == pytest.approx(built_in.llf, abs=1e-6)
    assert own.params.iloc[1] * in_a_year**power == pytest.approx(built_in.params.iloc[1], rel=1e-4)
    assert own.bse.iloc[1] * in_a_year**power == pytest.approx(built_in.bse.iloc[1], rel=1e-3)
