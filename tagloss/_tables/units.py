"""The unit of time: the column in which it travels with a table, its name, and conversions.

There is one rule. If the records tell their unit, output is in that unit unless ``unit=`` asks
for another, and is then converted. If they do not, ``unit=`` says what their unit is.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import RecordWarning, TagLossError, listing, warn

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
# Each row's time again, in days. A unit's name would go stale when a user rescaled the times; the
# ratio of the two columns cannot.
DAYS = "tagloss_days"
# Lengths this close are one unit, such as years of 365 and of 365.25 days.
_TOLERANCE = 0.02
_ABBREVIATIONS = {
    "y": "years",
    "yr": "years",
    "mo": "months",
    "wk": "weeks",
    "d": "days",
    "h": "hours",
    "hr": "hours",
}


def unit_of(days: Array, time: Array) -> str | None:
    """Return the unit of some times, from the same times in days, or None if it is none of ours."""
    telling = (days > 0) & (time > 0)
    if not telling.any():
        return None
    length = np.median(days[telling] / time[telling])
    for name, expected in DAYS_IN.items():
        if _about_equal(length, expected):
            return name
    return None


def _about_equal(length: float, other: float) -> bool:
    return abs(length / other - 1) < _TOLERANCE


def standard_name(unit: str) -> str | None:
    """Return the key of `DAYS_IN` for a spelling such as "Year" or "yrs", if there is one."""
    singular = unit.strip().lower().removesuffix("s")
    if f"{singular}s" in DAYS_IN:
        return f"{singular}s"
    return _ABBREVIATIONS.get(singular)


def units_a_year(unit: object, known: str | None) -> float:
    """Return how many of a fit's units of time make a year of 365.25 days.

    `unit` is the caller's ``unit=``: a name, a number of units in a year, or None. `known` is
    the unit that the records told, if they did. It prevails, since it cannot be mistaken.
    """
    if known is None:
        if unit is None:
            raise TagLossError(
                "The records do not say in which unit their times are. Give unit= as years, "
                "months, weeks, days, or how many units make a year."
            )
        return _read_units_a_year(unit)
    actual = DAYS_IN["years"] / DAYS_IN[known]
    if unit is None:
        return actual
    stated = _read_units_a_year(unit)
    if _about_equal(stated, actual):
        return stated
    # unit="years" asks for just what the caller gets.
    if stated != 1:
        warn(
            f"The records' times are in {known}, so unit={unit!r} was not used. The result is by "
            "year. Leave unit= out.",
            RecordWarning,
        )
    return actual


def _read_units_a_year(unit: object) -> float:
    if isinstance(unit, str):
        name = standard_name(unit)
        if name is not None:
            return DAYS_IN["years"] / DAYS_IN[name]
    elif isinstance(unit, Real) and 0 < float(unit) < np.inf:
        return float(unit)
    raise TagLossError(
        f"unit={unit!r} must be years, months, weeks, days, or how many units make a year."
    )


@dataclass(frozen=True)
class Unit:
    """The unit in which output is shown, and its relation to that of the fit.

    Attributes
    ----------
    name : str or None
        The unit shown, or None if nobody has told it.
    fitted : str or None
        The unit of the fitted times, in which the coefficients always stay.
    length : float
        How many fitted units make one unit shown. A fitted time is divided by it, a rate is
        multiplied by it, and a chance of surviving one unit is raised to it.
    """

    name: str | None = None
    fitted: str | None = None
    length: float = 1.0

    @classmethod
    def choose(cls, known: str | None, asked: str | None) -> Unit:
        """Apply the rule to the records' unit, if it is `known`, and the caller's ``unit=``."""
        if asked is not None and not isinstance(asked, str):
            raise TagLossError(f'unit={asked!r} must be a name, such as "years".')
        if not asked:
            return cls(known, known)
        if known is None:
            return cls(asked, asked)
        name = standard_name(asked)
        if name is None:
            warn(
                f"The records' times are in {known}, and cannot be converted to {asked!r}, so "
                f"they are shown in {known}. The units are {listing(DAYS_IN)}.",
                RecordWarning,
            )
            return cls(known, known)
        return cls(name, known, DAYS_IN[name] / DAYS_IN[known])

    @property
    def converts(self) -> bool:
        """Whether the unit shown differs from the fit's."""
        return self.length != 1

    @property
    def as_fitted(self) -> Unit:
        """The unit of the fit, for what is not converted."""
        return Unit(self.fitted, self.fitted)

    @property
    def singular(self) -> str:
        """The name of one unit."""
        name = self.name or "unit of time"
        # An abbreviation such as "ms" keeps its last letter.
        if len(name) > 3:
            return name.removesuffix("s")
        return name

    @property
    def per(self) -> str:
        """The unit of a rate."""
        return f"per {self.singular}"

    def heading(self, what: str) -> str:
        """Label a column or an axis of times."""
        return f"{what} ({self.name or 'unit of the records'})"

    def time(self, value: float) -> str:
        """Write a time, which is already in this unit, with the unit's name."""
        number = f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
        if number == "1":
            return f"1 {self.singular}"
        return f"{number} {self.name or 'units of time'}"
