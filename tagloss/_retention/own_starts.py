"""Starts and steps for a user's curve that suit the unit of time.

Nobody has said which of its parameters are rates, ages or pure numbers. A start of 1 may be sound
in years, and in days leave no tag on any animal, where no parameter seems to matter.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics.links import LINKS
from tagloss._retention.curves import Curve, Parameter

# Multiples of the mean time at liberty.
_AGES = np.array([0.1, 0.3, 1.0, 2.0])
# Every reading of five parameters.
_MOST_READINGS = 3**5
# A start is poor if its weakest parameter has less than this share of the effect that it could.
_POOR = 0.05
# A step that is short for a parameter in any unit of time.
_TINY_STEP = 1e-11
# A change of 1 is a fair step if it changes the curve by no more than this factor of its size, and
# by no less than the inverse.
_FAIR = 10.0


def suited_starts(
    curve: Curve, parameters: Mapping[str, Parameter], rate: float, time: float
) -> list[dict[str, float]]:
    """Return the curve's own starts, after a better one if the first of them is poor."""
    starts = curve.starts(rate, time)
    first = _completed(starts[0], parameters)
    positive = [name for name, parameter in parameters.items() if parameter.link == "log"]

    # Each positive parameter is read as it is, as a rate and as an age.
    readings = []
    all_units = itertools.product((1.0, 1 / time, time), repeat=len(positive))
    for units in itertools.islice(all_units, _MOST_READINGS):
        rescaled = {name: first[name] * unit for name, unit in zip(positive, units, strict=True)}
        readings.append(first | rescaled)
    effects = [_weakest_effect(curve, reading, positive, time) for reading in readings]
    if effects[0] >= _POOR * max(effects):
        return starts
    return [readings[int(np.argmax(effects))], *starts]


def _completed(start: Mapping[str, float], parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Give each parameter that a start leaves out the value that is 0 on its link scale."""
    values = {}
    for name, parameter in parameters.items():
        neutral = float(LINKS[parameter.link].natural(np.array(0.0)))
        values[name] = start.get(name, neutral)
    return values


def suited_step(
    curve: Curve, parameters: Mapping[str, Parameter], name: str, rate: float, time: float
) -> float:
    """Return the size of a large change in a parameter with an identity link, at the start."""
    start = _completed(suited_starts(curve, parameters, rate, time)[0], parameters)

    def log_retention(step: float) -> Array:
        moved = start | {name: start[name] + step}
        return curve.log_retention(time * _AGES, **{key: np.array(moved[key]) for key in moved})

    # No parameter is taken to be larger than an age.
    return min(large_change(log_retention), max(time, 1.0))


def large_change(function: Callable[[float], Array]) -> float:
    """Return the step that changes a `function` of the step by about its own size; 1 if that will.

    Unlike a logarithm or a logit, a parameter with an identity link may be in any unit of time.
    """
    with np.errstate(all="ignore"):
        values = function(0.0)
        change = np.abs(function(_TINY_STEP) - values).max()
        step = float(np.abs(values).max() / change * _TINY_STEP)
    if not 0 < step < np.inf or 1 / _FAIR < step < _FAIR:
        return 1.0
    return step


def _weakest_effect(
    curve: Curve, values: Mapping[str, float], names: list[str], time: float
) -> float:
    """Return the least change in retention that comes of raising one of `names` by a tenth."""
    # The first column has the values themselves, and each later one has one of them raised.
    columns = {name: np.full(len(names) + 1, value, dtype=float) for name, value in values.items()}
    for place, name in enumerate(names, 1):
        columns[name][place] *= 1.1
    with np.errstate(all="ignore"):
        retention = np.exp(curve.log_retention(time * _AGES[:, None], **columns))
        retention = np.broadcast_to(retention, (len(_AGES), len(names) + 1))
        changes = np.abs(retention[:, 1:] - retention[:, :1]).max(axis=0)
    return float(np.nan_to_num(changes, posinf=0.0).min(initial=1.0))
