"""Checked counts by interval, and the retention that they imply."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, TagLossError, check_choice, listing, warn
from tagloss._tables import columns as _columns
from tagloss._types import Numbers, Table

ONLY = "only_"
EMPTY = "no returns: left out"
DROPPED = "zero count: left out"
ADJUSTED = "zero count: 1/2 added"

Values = TypeVar("Values")


def read_number(name: str, value: object, *, whole: bool = False, positive: bool = False) -> float:
    """Return an argument that must be one finite number, not below 0."""
    if isinstance(value, Real):
        result = float(value)
        large_enough = result > 0 if positive else result >= 0
        if large_enough and result < np.inf and (result.is_integer() or not whole):
            return result
    kind = "a whole number" if whole else "a finite number"
    bound = " above 0" if positive else ", 0 or more"
    shown = repr(value) if np.isscalar(value) or value is None else f"a {type(value).__name__}"
    raise TagLossError(f"{name} must be {kind}{bound}, not {shown}.")


def increasing_times(name: str, values: Numbers, least: int = 0) -> Array:
    """Return an argument that must be tag ages in increasing order."""
    try:
        times = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    valid = times.ndim == 1 and len(times) >= least and (np.isfinite(times) & (times >= 0)).all()
    if not valid or (np.diff(times) <= 0).any():
        raise TagLossError(
            f"{name}= must be {max(least, 1)} or more finite times, increasing and not negative, "
            "such as [1, 2, 5]."
        )
    return times


def read_complete(
    table: pd.DataFrame, name: object, keyword: str, reader: Callable[[pd.Series], Values]
) -> Values:
    """Read a column in which no cell may be blank."""
    column = _columns.get_column(table, name, keyword)
    values = reader(column)
    fix = "Fill them in, with 0 for no returns, or drop those rows."
    _columns.check_rows(column, np.asarray(pd.isna(values)), "missing values", fix)
    return values


@dataclass(frozen=True)
class Counts:
    """What each interval shows of one type of tag.

    `both` counts the animals back with both tags, and `lost` those back with the other tag alone.
    `like_tags` is how many of an animal's two tags are of this type. Each array has a value for
    each interval.
    """

    index: pd.Index
    time: Array
    both: Array
    lost: Array
    like_tags: int = 2

    def take(self, picks: Array) -> Counts:
        """Select intervals."""
        return Counts(
            self.index[picks], self.time[picks], self.both[picks], self.lost[picks], self.like_tags
        )

    @property
    def total(self) -> Array:
        """The returns that bear on this type."""
        return self.both + self.lost

    @property
    def has_zero(self) -> Array:
        """Whether either count is 0."""
        return (self.both == 0) | (self.lost == 0)

    @property
    def least(self) -> float:
        """The smallest count."""
        return float(min(self.both.min(), self.lost.min()))

    def adjusted(self, where: Array | None = None) -> Counts:
        """Add 1/2 to both counts of the marked intervals; by default, of those with a zero."""
        if where is None:
            where = self.has_zero
        half = np.where(where, 0.5, 0.0)
        return replace(self, both=self.both + half, lost=self.lost + half)

    @property
    def retention(self) -> Array:
        """The share of tags still on: Wetherall's kappa-hat."""
        kept = self.like_tags * self.both
        return kept / (kept + self.lost)

    @property
    def log_retention(self) -> Array:
        """The log of kappa-hat, adjusted only where that is 0."""
        return np.log(self.adjusted(self.both == 0).retention)

    @property
    def logit_variance(self) -> Array:
        """The variance of the logit of kappa-hat, from which the other two follow."""
        safe = self.adjusted()
        return 1 / safe.both + 1 / safe.lost

    @property
    def log_variance(self) -> Array:
        """The variance of the log of kappa-hat."""
        return (1 - self.adjusted().retention) ** 2 * self.logit_variance

    @property
    def variance(self) -> Array:
        """The variance of kappa-hat."""
        return self.adjusted().retention ** 2 * self.log_variance

    def frame(self) -> pd.DataFrame:
        """Return the time and counts, as results show them."""
        counts = {"both": self.both.astype(np.int64), "one": self.lost.astype(np.int64)}
        return pd.DataFrame({"time": self.time, **counts}, self.index)


def _unlike_columns(table: pd.DataFrame, one: str | Mapping[str, str]) -> dict[str, str] | None:
    """Return the column of returns with each type of tag alone, or None for like tags."""
    if isinstance(one, Mapping):
        if len(one) != 2 or len(set(one.values())) != 2:
            raise RecordError(
                "For unlike tags, one= maps both types to the column of returns with that tag "
                "alone, as in {'A': 'a_only', 'B': 'b_only'}."
            )
        return dict(one)
    is_default = isinstance(one, str) and one == "one"
    if not is_default or _columns.match_column(table.columns, "one") is not None:
        return None
    found = {str(name).removeprefix(ONLY): name for name in table if str(name).startswith(ONLY)}
    return found if len(found) == 2 else None


def as_table(table: Table, both: str) -> pd.DataFrame:
    """Return counts by interval as a frame, and refuse records."""
    table = _columns.as_frame(table, "table")
    if _columns.match_column(table.columns, both) is None and "recaptured" in table:
        raise RecordError(
            "These are records, and this needs counts by interval. Make them with "
            "tagloss.classical.tabulate(data, breaks)."
        )
    return table


def read_by_tag(
    table: Table, both: str, one: str | Mapping[str, str], time: str
) -> dict[str | None, Counts]:
    """Return the counts for each type of unlike tags, or under None for like tags."""
    frame = as_table(table, both)
    unlike = _unlike_columns(frame, one)
    times = read_complete(frame, time, "time", _columns.read_times)
    kept = read_complete(frame, both, "both", _columns.read_counts)

    def counts(column: object, like_tags: int) -> Counts:
        lost = read_complete(frame, column, "one", _columns.read_counts)
        return Counts(frame.index, times, kept, lost, like_tags)

    if unlike is None:
        return {None: counts(one, like_tags=2)}
    # The animals with B alone are those that lost A.
    first, second = unlike
    return {first: counts(unlike[second], like_tags=1), second: counts(unlike[first], like_tags=1)}


def read_like(table: Table, both: str, one: str, time: str) -> Counts:
    """Return the counts for a method that takes the two tags as alike."""
    counts = read_by_tag(table, both, one, time)
    if None not in counts:
        raise RecordError(
            "This method is for like tags, and the table tells two types apart. If they shed "
            "alike, add their columns into one named 'one'; otherwise use tlf.grouped."
        )
    return counts[None]


def treat_zeros(index: pd.Index, empty: Array, zero: Array, zeros: str) -> tuple[Array, Array]:
    """Return which intervals are used and a note for each, and warn of those with a zero."""
    check_choice("zeros", zeros, ("adjust", "drop", "raise"))
    if zeros == "raise" and (empty | zero).any():
        raise RecordError(
            f"There is a zero count in rows {listing(index[empty | zero], 5)}. Pool those "
            'intervals with their neighbours, or pass zeros="adjust".'
        )
    note_of_zero = ADJUSTED if zeros == "adjust" else DROPPED
    notes = np.select([empty, zero], [EMPTY, note_of_zero], "")
    used = np.isin(notes, ["", ADJUSTED])
    if not used.any():
        raise RecordError("There are no usable intervals: every row has a zero count.")
    parts = [
        f"rows {listing(index[notes == note], 5)} ({note})"
        for note in (EMPTY, DROPPED, ADJUSTED)
        if (notes == note).any()
    ]
    if parts:
        warn(f"Thin intervals: {'; '.join(parts)}. Wider intervals avoid this.", RecordWarning)
    return used, notes


def usable_intervals(counts: Counts, zeros: str) -> tuple[Array, Array]:
    """Call `treat_zeros` for a regression, which the added halves alone must not decide."""
    if counts.total.any() and not (counts.both.any() and counts.lost.any()):
        unseen = "one tag" if counts.both.any() else "both tags"
        raise RecordError(
            f"No return has {unseen}, so there is no trend to fit. For a bound on the rate, use "
            "tlf.grouped or classical.single_period."
        )
    return treat_zeros(counts.index, counts.total == 0, counts.has_zero, zeros)
