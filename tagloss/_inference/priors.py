"""A prior: a scipy distribution for one linear predictor, on the natural side of its link."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._numerics.links import LINKS

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen

# Such as ``stats.gamma(2, scale=0.05)``.
Distribution: TypeAlias = "rv_continuous_frozen"
# Takes a predictor, and gives its log density, less a constant, and the slope of that.
Density = Callable[[float], tuple[float, float]]
_NATURAL_RANGES = {"log": (0, np.inf), "additive": (0, np.inf), "logit": (0, 1)}


@dataclass(frozen=True)
class Prior:
    """The `distribution` of ``row @ point + offset``, after its `link` is undone.

    Attributes
    ----------
    name
        What the prior is of, as the user would write it.
    row : (size,)
        The predictor's weight on each scaled coefficient.
    default
        Whether tagloss chose it.
    power
        For a rate for each unit of time to a power, as Weibull's is: the row and the offset of
        the power's log, and the log of a typical time. The distribution is then of the rate times
        that time to that power.
    """

    name: str
    distribution: Distribution
    row: Array
    offset: float = 0.0
    link: str = "identity"
    default: bool = False
    power: tuple[Array, float, float] | None = None

    def natural(self, points: Array) -> Array:
        """Return what the distribution is of (n,), at points (n, size)."""
        return LINKS[self.link].natural(points @ self.row + self.offset + self.shift(points)[0])

    def shift(self, points: Array) -> tuple[Array | float, Array | float]:
        """Return what `power` adds to the predictor, and the gradient (size,) of its log."""
        if self.power is None:
            return 0.0, 0.0
        row, offset, log_time = self.power
        return np.exp(points @ row + offset) * log_time, row

    def on_link(self, values: ArrayLike) -> Array:
        """Return natural values on the predictor's scale."""
        with np.errstate(divide="ignore"):
            return LINKS[self.link].forward(np.array(values, dtype=float))

    def density(self) -> Density:
        """Return the predictor's log density, with the Jacobian of the link."""
        return _closed_form(self.distribution, self.link) or self.numerical_density()

    def numerical_density(self) -> Density:
        """Return `density` for any distribution. Only the slope is approximate."""
        link = LINKS[self.link]
        distribution = self.distribution
        low, high = self.on_link(distribution.support())
        width = np.ptp(self.on_link(distribution.ppf([0.25, 0.75])))

        def density(x: float) -> tuple[float, float]:
            step = min(1e-5 * width, (x - low) / 100, (high - x) / 100)
            near = np.array([x, x - step, x + step])
            value, below, above = distribution.logpdf(link.natural(near)) + np.log(link.slope(near))
            return value, (above - below) / (2 * step)

        return density


def arguments(distribution: Distribution) -> dict[str, float] | None:
    """Return a frozen distribution's arguments by name; None if scipy has no such family."""
    family = distribution.dist
    if not isinstance(getattr(stats, str(family.name), None), type(family)):
        return None
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"]
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    return {name: float(given[name]) for name in names if name in given}


def describe(distribution: Distribution) -> str:
    """Write a distribution as it would be typed."""
    given = arguments(distribution)
    if given is None:
        return type(distribution.dist).__name__
    parts = []
    for name, value in given.items():
        if name in ("loc", "scale"):
            parts.append(f"{name}={value:.4g}")
        else:
            parts.append(f"{value:.4g}")
    return f"{distribution.dist.name}({', '.join(parts)})"


def check_distribution(name: str, distribution: Distribution, link: str) -> None:
    """Refuse all but one continuous distribution that stays within the range of a link."""
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise TagLossError(
            f"The prior of {name} must be a frozen continuous distribution from scipy.stats, such "
            f"as stats.gamma(2, scale=0.05), not {type(distribution).__name__}. To hold a "
            "parameter at one value, give the model fixed=."
        )
    with np.errstate(all="ignore"):
        low, high = distribution.support()
        if np.ndim(low) or not distribution.ppf(0.25) < distribution.ppf(0.75):
            raise TagLossError(
                f"The prior of {name} has arguments that {distribution.dist.name} does not allow. "
                "Each must be one number, and a scale must be above 0."
            )
    least, most = _NATURAL_RANGES.get(link, (-np.inf, np.inf))
    if low < least - 1e-12 or high > most + 1e-12:
        families = "beta" if link == "logit" else "gamma, lognorm"
        raise TagLossError(
            f"The prior of {name}, {describe(distribution)}, runs from {low:g} to {high:g}, and "
            f"{name} lies between {least:g} and {most:g}. Use {families} or truncnorm, or put "
            "the prior on a coefficient, which is on the link scale."
        )


def _closed_form(distribution: Distribution, link: str) -> Density | None:
    """Return the density of a usual pairing, for which scipy takes as long as the likelihood."""
    given = arguments(distribution)
    if given is None:
        return None
    family = distribution.dist.name
    loc = given.get("loc", 0.0)
    scale = given.get("scale", 1.0)
    if link == "identity" and family == "norm":
        return _normal(loc, scale)
    if loc != 0:
        return None
    if link == "logit" and family in ("beta", "uniform") and scale == 1:
        return _logit_of_beta(given.get("a", 1.0), given.get("b", 1.0))
    if link not in ("log", "additive"):
        return None

    if family == "lognorm":
        of_log = _normal(math.log(scale), given["s"])
    elif family in ("gamma", "expon"):
        of_log = _log_of_generalised_gamma(given.get("a", 1.0), 1, 1 / scale)
    elif family == "halfnorm":
        of_log = _log_of_generalised_gamma(1, 2, 0.5 / scale**2)
    else:
        return None
    return of_log if link == "log" else _exp_of(of_log)


def _normal(mean: float, sd: float) -> Density:
    def density(x: float) -> tuple[float, float]:
        return -0.5 * ((x - mean) / sd) ** 2, (mean - x) / sd**2

    return density


def _logit_of_beta(a: float, b: float) -> Density:
    def density(x: float) -> tuple[float, float]:
        return a * x + (a + b) * special.log_expit(-x), a - (a + b) * special.expit(x)

    return density


def _log_of_generalised_gamma(shape: float, power: float, rate: float) -> Density:
    """Return the density of log y, where that of y is ``y**(shape - 1) exp(-rate y**power)``."""

    def density(x: float) -> tuple[float, float]:
        tail = rate * np.exp(power * x)
        return shape * x - tail, shape - power * tail

    return density


def _exp_of(of_log: Density) -> Density:
    """Return the density of a number, given that of its log."""

    def density(x: float) -> tuple[float, float]:
        log = np.log(x)
        value, slope = of_log(log)
        return value - log, (slope - 1) / x

    return density
