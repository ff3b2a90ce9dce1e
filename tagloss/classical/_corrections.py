"""Other estimates, corrected for the loss of tags."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import (
    ApproximationWarning,
    RecordError,
    RecordWarning,
    TagLossError,
    listing,
    warn,
)
from tagloss._tables import columns as _columns
from tagloss._tables.labels import tag_type
from tagloss._types import Numbers
from tagloss.classical._docstrings import documented
from tagloss.classical._results import log_limits
from tagloss.classical._tables import Counts, read_by_tag, read_complete


@documented
def correct_returns(
    single: pd.DataFrame,
    table: pd.DataFrame,
    *,
    tag: str | None = None,
    returns: str = "returns",
    both: str = "both",
    one: str | Mapping[str, str] = "one",
    time: str = "time",
) -> pd.DataFrame:
    """Raise the returns of single tags to what they would have been without shedding.

    Parameters
    ----------
    single : DataFrame
        Returns of single-tagged animals with a row an interval, as from `tabulate`.
    table : DataFrame
        The same for other, double-tagged animals.
    tag : str, optional
        If the double tags are unlike, the type that the single-tagged animals carried.
    returns : str
        The column of counts in `single`.
    both, one : str
        The columns of counts in `table`, as for `interval_retention`.
    time : str
        The column of midpoints in both tables.

    Returns
    -------
    DataFrame
        On the index of `single`: ``time``, ``returns``, ``retention``, the corrected ``estimate``,
        its ``se``, and whether retention was ``interpolated``.

    Notes
    -----
    Wetherall's (1982) eq. 8. Log retention is interpolated linearly between the intervals in which
    some animal had both tags. It is never extrapolated: a row beyond them is refused, unless it
    has no returns, when it shows the nearest retention. The standard error takes the returns as
    Poisson, with a variance of 1/2 for a count of 0, and includes the error of the retention.
    """
    single = _columns.as_frame(single, "single")
    times = read_complete(single, time, "time", _columns.read_times)
    seen = read_complete(single, returns, "returns", _columns.read_counts)
    known = _known_retention(read_by_tag(table, both, one, time), tag)
    nearest = np.clip(times, known.time[0], known.time[-1])
    _columns.check_rows(
        _columns.get_column(single, time, "time"),
        ~np.isclose(times, nearest, rtol=1e-9, atol=0) & (seen > 0),
        f"returns beyond the times {known.time[0]:g} to {known.time[-1]:g} of known retention",
        "Widen the outer intervals of both tables, or fit a curve and use its corrected_returns.",
    )
    # Each time lies some share of the way from the known interval before it to the one after.
    position = np.interp(nearest, known.time, np.arange(len(known.time)))
    before = np.floor(position).astype(int)
    after = np.ceil(position).astype(int)
    share = position - before
    logs = known.log_retention
    retention = np.exp((1 - share) * logs[before] + share * logs[after])
    variances = known.log_variance
    log_variance = (1 - share) ** 2 * variances[before] + share**2 * variances[after]
    closest_known = known.time[np.round(position).astype(int)]
    columns = {
        "time": times,
        "returns": seen.astype(np.int64),
        "retention": retention,
        "estimate": seen / retention,
        "se": np.sqrt(np.maximum(seen, 0.5) + seen**2 * log_variance) / retention,
        "interpolated": ~np.isclose(times, closest_known, rtol=1e-9, atol=0),
    }
    return pd.DataFrame(columns, single.index)


def _known_retention(by_tag: dict[str | None, Counts], tag: str | None) -> Counts:
    """Return the intervals that tell the retention of a type of tag, in order of time."""
    counts = by_tag.get(None)
    if counts is None:
        by_type = {tag_type(name): own for name, own in by_tag.items()}
        counts = by_type.get(tag_type(tag))
    if counts is None:
        raise RecordError(f"The double tags are unlike. Choose tag= from {listing(by_tag)}.")
    if len(np.unique(counts.time)) < len(counts.time):
        raise RecordError("table has several rows for one time. Sum them, or pass one group.")
    unknown = counts.both == 0
    if unknown.all():
        raise RecordError("No return in table has both tags, so retention cannot be estimated.")
    skipped = unknown & (counts.lost > 0)
    if skipped.any():
        warn(
            f"Left out rows {listing(counts.index[skipped], 5)} of table, in which no return has "
            "both tags. That overstates retention there; wider intervals avoid it.",
            RecordWarning,
        )
    known = counts.take(~unknown)
    return known.take(np.argsort(known.time))


@documented
def correct_survival(
    survival: Numbers,
    retention: Numbers,
    *,
    survival_se: Numbers,
    retention_se: Numbers,
    covariance: Numbers = 0.0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Divide the apparent survival of tagged animals by the retention of their tags.

    Parameters
    ----------
    survival : float or array_like
        The estimated chance of being alive and still tagged after a period.
    retention : float or array_like
        The chance of keeping a tag through the same period; for animals with two tags, of keeping
        at least one.
    survival_se, retention_se : float or array_like
        Their standard errors; 0 for a value taken as known.
    covariance : float or array_like
        Their covariance, if they were estimated from the same animals.
    {alpha}

    Returns
    -------
    DataFrame
        ``estimate``, its delta-method ``variance`` and ``se``, log-scale ``lower`` and ``upper``
        limits, and ``above_one``. Nothing is cut at 1.

    Warns
    -----
    ApproximationWarning
        Where the corrected survival exceeds 1.

    Notes
    -----
    The correction discussed by Fabrizio et al. (1999). It takes retention as constant.
    """
    index, (apparent, kept, apparent_se, kept_se, joint) = _broadcast(
        survival=survival,
        retention=retention,
        survival_se=survival_se,
        retention_se=retention_se,
        covariance=covariance,
    )
    rules = {
        "survival must lie between 0 and 1": (apparent >= 0) & (apparent <= 1),
        "retention must be above 0 and at most 1": (kept > 0) & (kept <= 1),
        "Standard errors cannot be negative": (apparent_se >= 0) & (kept_se >= 0),
        "covariance cannot exceed the product of the standard errors": (
            np.abs(joint) <= apparent_se * kept_se * (1 + 1e-9)
        ),
    }
    for rule, valid in rules.items():
        if not valid.all():
            raise TagLossError(f"{rule}; see rows {listing(index[~valid], 5)}.")
    estimate = apparent / kept
    variance = (apparent_se**2 + (estimate * kept_se) ** 2 - 2 * estimate * joint) / kept**2
    variance = np.maximum(variance, 0)
    se = np.sqrt(variance)
    above = estimate > 1
    lower, upper = log_limits(estimate, se, alpha)
    if above.any():
        warn(
            f"Corrected survival exceeds 1 in rows {listing(index[above], 5)}, where retention is "
            "below apparent survival. Estimate survival and tag loss in one likelihood instead.",
            ApproximationWarning,
        )
    columns = {"estimate": estimate, "variance": variance, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame({**columns, "above_one": above}, index)


def _broadcast(**arguments: Numbers) -> tuple[pd.Index, list[Array]]:
    """Return numbers of one length, and the index of any Series among them."""
    arrays = []
    for name, value in arguments.items():
        if np.ndim(value) > 1:
            raise TagLossError(f"{name} must be a number or one column of numbers.")
        column = pd.Series(value, name=name)
        arrays.append(_columns.read_numbers(column))
        if not len(column) or not np.isfinite(arrays[-1]).all():
            raise TagLossError(f"{name} has missing or infinite values. Give finite numbers.")
    size = max(map(len, arrays))
    series = [value for value in arguments.values() if isinstance(value, pd.Series)]
    indexes = [value.index for value in series if len(value) == size]
    index = indexes[0] if indexes else pd.RangeIndex(size)
    lengths_agree = all(len(array) in (1, size) for array in arrays)
    if not lengths_agree or not all(map(index.equals, indexes)):
        raise TagLossError("The arguments differ in length or index. Align them first.")
    return index, list(np.broadcast_arrays(*arrays))
