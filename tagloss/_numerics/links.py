"""Links between a parameter's natural scale and its linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from tagloss._arrays import Array
from tagloss._numerics.jet import HUGE


@dataclass(frozen=True)
class Link:
    """A monotone map between two scales. Its functions keep the shape of what they are given.

    Attributes
    ----------
    natural
        From the link scale to the natural scale.
    slope
        The derivative of `natural`.
    forward
        From the natural scale to the link scale.
    """

    natural: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    forward: Callable[[Any], Any]

    def predictor(self, values: ArrayLike) -> Array:
        """Map natural values to the link scale, with the edges of the range at `HUGE`."""
        with np.errstate(divide="ignore"):
            return np.clip(self.forward(values), -HUGE, HUGE)


LINKS = {
    "log": Link(np.exp, np.exp, np.log),
    "logit": Link(expit, lambda x: expit(x) * expit(-x), logit),
    "identity": Link(np.asarray, np.ones_like, np.asarray),
    # An additive hazard, which the optimiser keeps non-negative.
    "additive": Link(lambda x: np.maximum(x, 0), np.ones_like, np.asarray),
    # The log of a cumulative hazard, read as the chance of staying or of being lost.
    "kept": Link(
        lambda x: np.exp(-np.exp(x)),
        lambda x: -np.exp(x - np.exp(x)),
        lambda p: np.log(-np.log(p)),
    ),
    "lost": Link(
        lambda x: -np.expm1(-np.exp(x)),
        lambda x: np.exp(x - np.exp(x)),
        lambda p: np.log(-np.log1p(-p)),
    ),
}
