"""The unit of time, and the column in which it travels with a table."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
# Each row's time again, in days. A unit's name would go stale when a user rescaled the times; the
# ratio of the two columns cannot.
DAYS = "tagloss_days"


def unit_of(days: Array, time: Array) -> str | None:
    """Return the unit of some times, from the same times in days, or None if it is none of ours."""
    telling = (days > 0) & (time > 0)
    if not telling.any():
        return None
    length = np.median(days[telling] / time[telling])
    for name, expected in DAYS_IN.items():
        if abs(length / expected - 1) < 0.02:
            return name
    return None
