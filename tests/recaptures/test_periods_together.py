"""Returns by period at many points together, against one at a time. Records are simulated."""

import numpy as np
import pytest
from catalogue import plain
from numpy.testing import assert_allclose

import tagloss.formula.api as tlf
from tagloss._results.view import setup_of


@pytest.mark.parametrize("distance", [5, 12, 800, np.nan])
def test_a_point_does_not_depend_on_those_beside_it(distance):
    fish = plain()
    fish["start"] = np.floor(fish.pop("time"))
    fish["end"] = fish["start"] + 1
    likelihood = setup_of(tlf.mortality("shed ~ 1", fish, interval=("start", "end"))).objective
    start = likelihood.domain.first_start
    points = np.array([start, start + distance])
    one_at_a_time = [likelihood.evaluate(point, 0).value for point in points]
    assert np.isfinite(one_at_a_time[0])
    assert_allclose(likelihood.evaluate_many(points, 0).value, one_at_a_time, rtol=1e-9)
