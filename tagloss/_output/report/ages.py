"""The tag ages at which an answer is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagloss._arrays import Array
from tagloss._design.animals import read_ages
from tagloss._errors import TagLossError, plural
from tagloss._results.view import FitView
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._tables.units import Unit
from tagloss._types import Numbers

_MOST_AGES = 4
# For a short study in years, since nobody speaks of 0.2 years.
_MONTHS = {1: "1 month", 3: "3 months", 6: "6 months", 12: "1 year"}
# The answer leads with a round age that at least a tenth of the recaptures reached.
_TELLING_SHARE = 0.9


@dataclass(frozen=True)
class Ages:
    """Ages in the unit of the fit, in order, with their labels in the unit shown.

    `telling` is the place of the one that the answer leads with.
    """

    values: Array
    labels: list[str]
    telling: int

    def only_telling(self) -> Ages:
        """Return the telling age alone."""
        return Ages(self.values[[self.telling]], [self.labels[self.telling]], 0)


def check_times(view: FitView, times: Numbers | None) -> None:
    """Refuse a ``times=`` that holds anything but tag ages that the fit can speak of."""
    if times is None:
        return
    if (read_ages(times) != 1).any() and view.totals.timeless:
        raise TagLossError("A fit with time=None knows only its one period. Leave times= out.")


def ages_to_quote(view: FitView, unit: Unit, times: Numbers | None = None) -> Ages:
    """Return the caller's `times`, which are in the unit shown, or else some round ages."""
    totals = view.totals
    check_times(view, times)
    if totals.timeless:
        return Ages(np.ones(1), ["one period"], 0)
    if times is not None:
        given = read_ages(times)
        ages = np.unique(given)
        # Little has happened at age 0.
        first = int(np.searchsorted(ages, given[np.argmax(given > 0)]))
        return Ages(ages * unit.length, [unit.time(age) for age in ages], first)

    records = view.setup.records
    if records is not None and np.nanmin(records.rows.oldest) == totals.longest > 0:
        return Ages(np.array([totals.longest]), [unit.time(totals.longest / unit.length)], 0)
    reached = totals.mean_time
    if records is not None:
        (reached,) = ages_at_shares(records, [_TELLING_SHARE])
    ages, labels = _round_ages_with_labels(view, unit)
    return Ages(ages, labels, max(int((ages <= reached).sum()) - 1, 0))


def ages_at_shares(records: CheckedRecords, shares: Sequence[float]) -> Array:
    """Return the tag ages by which some shares of the recaptures had been made."""
    returned = ~np.isnan(records.rows.oldest)
    ages = records.rows.oldest[returned]
    counts = records.count[returned]
    order = np.argsort(ages)
    made = np.cumsum(counts[order]) / counts.sum()
    return ages[order][np.searchsorted(made, shares)]


def year_of(view: FitView, unit: Unit) -> float:
    """Return the length of a year in the unit of the fit; infinite if that is not known."""
    try:
        return view.units_a_year(unit.fitted)
    except TagLossError:
        return np.inf


def _round_ages_with_labels(view: FitView, unit: Unit) -> tuple[Array, list[str]]:
    """Return whole years where the records span some, and otherwise months or round times."""
    longest = view.totals.longest or 1
    year = year_of(view, unit)
    fewest_years = 1 if view.spec.clock == "age" else 2
    if np.isclose(year, unit.length) and year / 4 <= longest < fewest_years * year:
        months = [number for number in _MONTHS if number * year / 12 <= longest]
        return np.array(months) * year / 12, [_MONTHS[number] for number in months]
    if longest < fewest_years * year:
        ages = _round_ages(longest / unit.length)
        return np.minimum(ages * unit.length, longest), [unit.time(age) for age in ages]

    years = np.union1d(_round_ages(longest / year, youngest=1), [1.0])
    labels = []
    for number in years:
        label = f"{number:g} {plural('year', number)}"
        if not np.isclose(year, unit.length):
            label += f" ({unit.time(number * year / unit.length)})"
        labels.append(label)
    return np.minimum(years * year, longest), labels


def _round_ages(longest: float, youngest: float = 0) -> Array:
    """Return the last few of 1, 2, 5, 10 and so on that lie between two ages."""
    powers = 10 ** (np.floor(np.log10(longest)) + np.arange(-2, 1))
    ages = np.outer(powers, [1, 2, 5]).ravel().round(12)
    return ages[(ages >= youngest) & (ages <= longest * (1 + 1e-9))][-_MOST_AGES:]
