"""A likelihood at many points together, against one point at a time."""

import numpy as np
from numpy.testing import assert_allclose


def points_near_start(likelihood, count):
    start = likelihood.domain.first_start
    return start + np.random.default_rng(2).normal(0, 0.05, (count, len(start)))


def assert_as_one_at_a_time(together, likelihood, points, order=2):
    for place, point in enumerate(points):
        for found, expected in zip(
            together.take(place), likelihood.evaluate(point, order), strict=True
        ):
            assert np.isfinite(expected).all()
            assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
