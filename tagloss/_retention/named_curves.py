"""The built-in retention curves."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import FormulaError, TagLossError, in_words
from tagloss._numerics import jet
from tagloss._numerics.jet import Jet
from tagloss._retention.curves import RATE, ExactCurve, Parameter

_POSITIVE = Parameter(zero=False)
_SHARE = Parameter("logit", zero=False)


class Exponential(ExactCurve):
    """A constant hazard. Its one predictor may also change with tag age, and is then integrated."""

    name = "exponential"
    description = "followed from a shedding rate that was constant over tag age"
    # The description where the formula uses the clock.
    ageing = (
        "followed from a shedding rate that changed with tag age, integrated over the time at "
        "liberty (Xiao et al. 1999)"
    )
    parameters = {"shed": RATE}
    constant_hazard = True
    log_rate = True
    stepwise = True

    @property
    def family(self) -> str:
        """What a summary calls the curve, whatever its link."""
        return Exponential.name

    def describe(self, ageing: bool) -> str:
        """Return a report's words."""
        return self.ageing if ageing else self.description

    def loss(self, predictor: Jet, duration: Array) -> Jet:
        """Return the hazard times a duration."""
        at_nodes = np.ndim(duration) > 1
        if at_nodes:
            return jet.vast_exp(predictor, duration)
        return jet.exp(predictor, duration)

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        (predictor,) = predictors.values()
        return self.loss(predictor, -time)


class Additive(Exponential):
    """A hazard that equals its predictor (Xiao et al. 1999)."""

    name = "additive"
    description = (
        "followed from an additive shedding rate that was constant over tag age, kept "
        "non-negative (Xiao et al. 1999)"
    )
    ageing = (
        "followed from an additive shedding rate that changed with tag age, kept non-negative, "
        "integrated over the time at liberty (Xiao et al. 1999)"
    )
    parameters = {"shed": Parameter("additive", per_time=True)}
    log_rate = False
    additive = True

    def loss(self, predictor: Jet, duration: Array) -> Jet:
        """Return the hazard times a duration."""
        return predictor * duration


def is_negative(hazard: Array) -> Array:
    """Mark the values of an additive hazard that are below 0 by more than rounding."""
    return hazard < -1e-6 * np.max(np.abs(hazard), initial=0) - 1e-12


def check_not_negative(hazards: Sequence[Array]) -> None:
    """Refuse a prediction in which an additive hazard has gone below 0."""
    if any(is_negative(hazard).any() for hazard in hazards):
        raise TagLossError(
            "The additive hazard is negative at some of these covariates or times, which lie "
            'outside the fitted ones. Stay within the data, or fit with link="log".'
        )


class Annual(Exponential):
    """A probability of staying on through a year (Fabrizio et al. 1999)."""

    name = "annual"
    description = (
        "was a product of yearly probabilities that did not change with tag age (Fabrizio et al. "
        "1999)"
    )
    ageing = description.replace("did not change", "changed")
    parameters = {"annual": _SHARE}
    log_rate = False

    def loss(self, predictor: Jet, duration: Array) -> Jet:
        """Return the hazard times a duration."""
        return jet.softplus(-predictor) * duration

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Start at the rough rate."""
        return [{"annual": np.exp(-min(rate, 5.0))}]


class Weibull(ExactCurve):
    """``exp(-(shed * t) ** shape)``."""

    name = "weibull"
    description = "followed a Weibull curve, exp(-(at)^b) at tag age t"
    parameters = {"shed": RATE, "shape": _POSITIVE}

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        scaled = predictors["shed"] + jet.log_of(time)
        return jet.vast_exp(jet.exp(predictors["shape"]) * scaled, -1.0)

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Start from flat, falling and rising hazards with the same loss at the mean time."""
        shapes = (1.0, 0.4, 2.5)
        return [{"shed": (rate * time) ** (1 / shape) / time, "shape": shape} for shape in shapes]

    def steep_starts(self, ages: Array, sheer: Array) -> list[dict[str, float]]:
        """Return a soft and a sharp step at each age, and one just before each `sheer` age."""
        steps = [(age, shape) for age in ages for shape in (6.0, 40.0)]
        steps += [(0.9995 * age, 4000.0) for age in sheer]
        return [{"shed": 1 / age, "shape": shape} for age, shape in steps]


def _gamma_mixture(log_hazard: Jet, log_shape: Jet) -> Jet:
    """Return ``-b log(1 + H / b)``, which tends to ``-H`` without loss of precision."""
    return jet.exp(log_shape, -1.0) * jet.softplus(log_hazard - log_shape)


class Gamma(ExactCurve):
    """Wetherall's (1982) eq. 3: constant rates that vary among tags."""

    name = "gamma"
    description = (
        "followed from constant shedding rates that vary among tags as a gamma distribution "
        "(Wetherall 1982, eq. 3)"
    )
    parameters = {"shed": RATE, "shape": _POSITIVE}

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        return _gamma_mixture(predictors["shed"] + jet.log_of(time), predictors["shape"])

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Start from little, some and much variation among tags."""
        return [
            {"shed": rate, "shape": 10.0},
            {"shed": rate * 1.5, "shape": 1.0},
            {"shed": rate * 8, "shape": 0.1},
        ]


class _PartlyPermanent(ExactCurve):
    """A curve in which only a `fraction` of the tags can be shed, at tagging or later."""

    scales_with_retain = False

    def log_kept(self, time: Array, log_retain: Jet, predictors: Mapping[str, Jet]) -> Jet:
        """Return log Q, in which immediate loss too spares the permanent tags."""
        log_lost = jet.log1mexp(super().log_kept(time, log_retain, predictors), relative=True)
        return jet.log1mexp(log_lost + jet.log_expit(predictors["fraction"]), relative=True)


class Kirkwood(_PartlyPermanent, Gamma):
    """Wetherall's (1982) eq. 4."""

    name = "kirkwood"
    description = (
        "followed Kirkwood's curve, in which only a fraction of the tags can be shed, at "
        "gamma-distributed rates (Wetherall 1982, eq. 4)"
    )
    parameters = {**Gamma.parameters, "fraction": _SHARE}

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Cross the gamma starts with few and many permanent tags."""
        return [
            {**start, "fraction": fraction}
            for fraction in (0.9, 0.4)
            for start in Gamma.starts(self, rate / fraction, time)
        ]


class WetherallLimit(_PartlyPermanent):
    """Wetherall's (1982) eq. 5 without variation among tags."""

    name = "wetherall_limit"
    description = (
        "followed from a constant shedding rate plus a power of tag age, in the fraction of tags "
        "that can be shed (the deterministic limit of Wetherall 1982, eq. 5)"
    )
    parameters = {"shed": RATE, "wear": Parameter(), "power": _POSITIVE, "fraction": _SHARE}

    def _log_hazards(self, time: Array, predictors: Mapping[str, Jet]) -> tuple[Jet, Jet]:
        """Return the log cumulative hazards of the constant rate and of wear."""
        log_time = jet.log_of(time)
        log_power = predictors["power"]
        wear = predictors["wear"] + jet.exp(log_power, log_time) - log_power
        return predictors["shed"] + log_time, wear

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        return jet.total(jet.vast_exp(log, -1.0) for log in self._log_hazards(time, predictors))

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Split the loss at the mean time between the two hazards, for several powers."""
        return [
            {
                "shed": rate / 2 / fraction,
                "wear": rate / 2 / fraction * power * time ** (1 - power),
                "power": power,
                "fraction": fraction,
            }
            for fraction, power in itertools.product((0.9, 0.5), (2.0, 0.4, 4.0))
        ]


class Wetherall(WetherallLimit):
    """Wetherall's (1982) eq. 5."""

    name = "wetherall"
    description = (
        "followed from a constant shedding rate plus a power of tag age, both gamma-distributed "
        "among the fraction of tags that can be shed (Wetherall 1982, eq. 5)"
    )
    parameters = {**WetherallLimit.parameters, "shape": _POSITIVE, "wear_shape": _POSITIVE}

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        constant, wear = self._log_hazards(time, predictors)
        steady = _gamma_mixture(constant, predictors["shape"])
        return steady + _gamma_mixture(wear, predictors["wear_shape"])

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Cross the limit's starts with little and much variation among tags."""
        return [
            {**start, "shape": shape, "wear_shape": shape}
            for shape in (5.0, 0.7)
            for start in WetherallLimit.starts(self, rate, time)
        ]


class Piecewise(ExactCurve):
    """A hazard that is constant between given tag ages.

    ``shed`` is the rate up to the first break. ``ratio2``, ``ratio3``, ... are the rates in the
    later pieces relative to it, so covariates on ``shed`` act on every piece. The results'
    ``hazard`` method gives each piece's own rate.

    Parameters
    ----------
    breaks : sequence of float
        Positive, increasing tag ages at which the rate changes.

    References
    ----------
    Friedman, M. (1982). Piecewise exponential models for survival data with covariates. Annals of
    Statistics 10: 101-113.

    Examples
    --------
    >>> cod = tagloss.datasets.load_cod().data
    >>> res = tlf.conditional("shed ~ 1", cod, curve=tagloss.Piecewise([1])).fit()
    """

    name = "piecewise"
    stepwise = True

    def __init__(self, breaks: Sequence[float]) -> None:
        self.breaks = tuple(float(point) for point in np.atleast_1d(breaks))
        if not self.breaks or not all(np.diff([0, *self.breaks, np.inf]) > 0):
            raise FormulaError(
                f"Piecewise({breaks!r}) needs positive, finite, increasing breaks, such as [1, 3]."
            )

    def __repr__(self) -> str:
        return f"Piecewise({list(self.breaks)})"

    @property
    def family(self) -> str:
        """What a summary calls the curve."""
        return repr(self)

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        """The first rate, and a ratio for each later piece."""
        later_pieces = range(2, len(self.breaks) + 2)
        return {"shed": RATE, **{f"ratio{piece}": Parameter() for piece in later_pieces}}

    @property
    def description(self) -> str:  # type: ignore[override]
        """The curve in a report's words."""
        ages = in_words(f"{age:g}" for age in self.breaks)
        return f"followed from a piecewise constant shedding rate, with breaks at tag age {ages}"

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the log chance of staying on, without immediate loss."""
        terms = []
        for piece, (start, stop) in enumerate(itertools.pairwise([0.0, *self.breaks, np.inf]), 1):
            log_rate = predictors["shed"] + predictors.get(f"ratio{piece}", jet.ZERO)
            time_in_piece = np.clip(time, start, stop) - start
            terms.append(jet.exp(log_rate, -time_in_piece))
        return jet.total(terms)


# What curve= can name.
NAMED_CURVES: dict[str, type[ExactCurve]] = {
    kind.name: kind for kind in (Exponential, Weibull, Gamma, Kirkwood, Wetherall, WetherallLimit)
}
