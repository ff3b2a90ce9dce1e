"""What a fit has learnt of the random effects of each group."""

from typing import NamedTuple

from tagloss._arrays import Array


class Effects(NamedTuple):
    """Each group's most likely effects, on the link scale.

    `modes` is (groups, effects) and `covariance` is (groups, effects, effects). `gradients` is
    (groups, effects, coefficients), and says how the modes move with the scaled coefficients.
    """

    modes: Array
    covariance: Array
    gradients: Array
