"""Posterior probabilities by quadrature, so that they carry no Monte Carlo error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from tagloss._arrays import Array

# The trapezoid rule on the normal scale converges fast for a smooth function of a quantile.
_SCORES = np.linspace(-6.4, 6.4, 65)
_LEVELS = special.ndtr(_SCORES)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


@dataclass(frozen=True)
class Beta:
    """A beta distribution. With one parameter at 0, it is certain to be 0 or 1."""

    a: float
    b: float

    @property
    def mean(self) -> float:
        """Its mean."""
        return self.a / (self.a + self.b)

    @property
    def sd(self) -> float:
        """Its standard deviation."""
        return float(np.sqrt(self.mean * (1 - self.mean) / (self.a + self.b + 1)))

    def nodes(self) -> Array:
        """Return its quantiles at the levels of the rule."""
        if self.a == 0 or self.b == 0:
            return np.full(len(_LEVELS), self.mean)
        return special.betaincinv(self.a, self.b, _LEVELS).clip(1e-300)

    def below(self, x: Array | float) -> Array:
        """Return its distribution function."""
        return special.betainc(self.a, self.b, np.clip(x, 0, 1))

    def above(self, x: Array | float) -> Array:
        """Return its survival function."""
        return special.betainc(self.b, self.a, np.clip(1 - x, 0, 1))


def prior_for(prior: float, counts: list[float]) -> float:
    """Return the prior to use. The improper one would turn a count of 0 into a certainty."""
    if prior == 0 and 0 in counts:
        return 0.5
    return prior


# In both functions the widest distribution is integrated exactly, which leaves a smooth function
# of the narrower ones to the rule.


def chance_greater(first: Beta, second: Beta) -> float:
    """Return the chance that one beta variable exceeds another."""
    if first.sd > second.sd:
        return float(_WEIGHTS @ first.above(second.nodes()))
    return float(_WEIGHTS @ second.below(first.nodes()))


def chance_pairs_greater(back: Beta, intact: Beta, single: Beta) -> float:
    """Return the chance that ``back * (1 + intact) / 2`` exceeds `single`.

    That is p2 + p1 / 2 under a Dirichlet distribution, whose p2 + p1 and p2 / (p2 + p1) are
    independent beta variables.
    """
    spreads = [back.sd * (1 + intact.mean) / 2, intact.sd * back.mean / 2, single.sd]
    widest = np.argmax(spreads)
    if widest == 0:
        chances = back.above(np.outer(single.nodes(), 2 / (1 + intact.nodes())))
    elif widest == 1:
        chances = intact.above(np.outer(single.nodes(), 2 / back.nodes()) - 1)
    else:
        chances = single.below(np.outer(back.nodes(), (1 + intact.nodes()) / 2))
    return float(_WEIGHTS @ chances @ _WEIGHTS)
