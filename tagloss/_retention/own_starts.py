"""Starts for a user's curve that suit the unit of time.

Nobody has said which of its parameters are rates, ages or pure numbers. A start of 1 may be sound
in years, and in days leave no tag on any animal, where no parameter seems to matter.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from tagloss._numerics.links import LINKS
from tagloss._retention.curves import Curve, Parameter

# Multiples of the mean time at liberty.
_AGES = np.array([0.1, 0.3, 1.0, 2.0])
# Every reading of five parameters.
_MOST_READINGS = 3**5
# A start is poor if its weakest parameter has less than this share of the effect that it could.
_POOR = 0.05


def suited_starts(
    curve: Curve, parameters: Mapping[str, Parameter], rate: float, time: float
) -> list[dict[str, float]]:
    """Return the curve's own starts, after a better one if the first of them is poor."""
    starts = curve.starts(rate, time)
    first = {}
    for name, parameter in parameters.items():
        neutral = float(LINKS[parameter.link].natural(np.array(0.0)))
        first[name] = starts[0].get(name, neutral)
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
