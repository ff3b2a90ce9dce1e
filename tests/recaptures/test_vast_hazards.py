"""Where next to no animal could keep a tag, the likelihood must not be left to rounding."""

import numpy as np
from figure_cases import cod


def test_a_step_like_curve_never_beats_the_maximum():
    fit = cod("shed ~ 1", curve="weibull").fit()
    steps = [[shed, shape] for shed in np.linspace(-2, -0.5, 16) for shape in (3, 4.5, 5)]
    assert max(map(fit.model.loglike, steps)) < fit.llf - 100
    profile, wald = (fit.retention([1, 5, 8], method=x) for x in ("profile", "wald"))
    np.testing.assert_allclose(profile[["lower", "upper"]], wald[["lower", "upper"]], atol=0.02)
