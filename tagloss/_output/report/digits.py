"""How a report writes numbers. None has an exponent, and no zero has a sign."""

from __future__ import annotations

import numpy as np
import pandas as pd

_SMALLEST_CHANCE = 1e-4
# A rate per hour is still above this.
_SMALLEST = 1e-7
_LARGEST = 1e6


def _decimals_for(size: float, digits: int) -> int:
    """Return the decimals that show some significant `digits` of a positive number."""
    rounded = float(f"{size:.{digits}g}")
    return max(digits - 1 - int(np.floor(np.log10(rounded))), 0)


def format_decimals(value: float, decimals: int) -> str:
    """Write a value to some decimals; nothing if it is missing."""
    if np.isnan(value):
        return ""
    if abs(value) >= _LARGEST:
        return format_number(value)
    # Adding 0 turns -0.00 into 0.00.
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def format_number(value: float) -> str:
    """Write a value to three digits, or to more where those would round it to 1."""
    if np.isnan(value):
        return "undetermined"
    if np.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if abs(value) >= _LARGEST:
        return f"> {_LARGEST:,.0f}" if value > 0 else f"< -{_LARGEST:,.0f}"
    if abs(value) < _SMALLEST:
        return f"< {_SMALLEST:.7f}" if value > 0 else "0"
    if value == 1:
        return "1"
    if 0.9995 <= value < 0.999995:
        return f"{value:.5f}"
    return f"{value:,.{_decimals_for(abs(value), 3)}f}"


def format_chance(value: float) -> str:
    """Write a probability, of which a tiny one needs no digits."""
    if 0 < value < _SMALLEST_CHANCE:
        return f"< {_SMALLEST_CHANCE:.4f}"
    return format_number(value)


def format_to_error(value: float, error: float, digits: int) -> str:
    """Write a value to the decimals that show some `digits` of its standard error."""
    if not 0 < error < np.inf:
        return "" if np.isnan(value) else format_number(value)
    return format_decimals(value, _decimals_for(error, digits))


def format_interval(row: pd.Series, *, chance: bool = False) -> str:
    """Write a row's limits; nothing if it has none, or if the value was not estimated."""
    lower = row["lower"]
    upper = row["upper"]
    if lower == upper or (np.isnan(lower) and np.isnan(upper)):
        return ""
    write = format_chance if chance else format_number
    return f"{write(lower)} to {write(upper)}".replace("infinite", "infinity")


def with_interval(row: pd.Series, *, chance: bool = False) -> str:
    """Write a row's estimate, with any limits in brackets."""
    write = format_chance if chance else format_number
    estimate = write(row["estimate"])
    limits = format_interval(row, chance=chance)
    return f"{estimate} ({limits})" if limits else estimate


def percentages(row: pd.Series) -> tuple[str, str]:
    """Write a chance and any limits in percent, with decimals if they are near 0 or 100."""
    chances = row[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    from_edge = np.nan_to_num(np.minimum(chances, 1 - chances))
    # An estimate on the edge takes its decimals from its other limit.
    size = from_edge[0] if from_edge[0] > 1e-6 else from_edge.max()
    decimals = int(0 < size < 0.1) + int(0 < size < 0.005)
    estimate, lower, upper = (f"{abs(chance):.{decimals}%}" for chance in chances)
    if np.isnan(chances[0]):
        estimate = "an undetermined share"
    if not chances[1] < chances[2]:
        return estimate, ""
    return estimate, f"{lower} to {upper}"


def percent_with_limits(row: pd.Series) -> str:
    """Write a chance in percent, with any limits in brackets."""
    estimate, limits = percentages(row)
    return f"{estimate} ({limits})" if limits else estimate
