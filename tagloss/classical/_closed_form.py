"""Estimates in closed form: retention in each interval, and shedding relative to mortality."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from tagloss._arrays import Array
from tagloss._errors import (
    ApproximationWarning,
    BoundaryWarning,
    RecordError,
    TagLossError,
    check_alpha,
    warn,
)
from tagloss.classical._docstrings import documented
from tagloss.classical._results import Estimate, estimate_frame, log_limits, normal_point
from tagloss.classical._tables import Counts, read_by_tag, read_number, treat_zeros


def _exact_share(count: Array | float, total: Array | float, alpha: float) -> Array:
    """Return the Clopper-Pearson limits of a binomial proportion, as two rows."""
    check_alpha(alpha)
    return np.array(proportion_confint(count, total, alpha, method="beta"), dtype=float)


def _retention_estimates(counts: Counts, alpha: float) -> dict[str, Array]:
    """Return each interval's retention, with the limits that those of its share of pairs imply."""
    share_with_both = _exact_share(counts.both, counts.total, alpha)
    like = counts.like_tags
    lower, upper = like * share_with_both / (1 + (like - 1) * share_with_both)
    se = np.sqrt(counts.variance)
    return {"estimate": counts.retention, "se": se, "lower": lower, "upper": upper}


@documented
def interval_retention(
    table: pd.DataFrame,
    *,
    both: str = "both",
    one: str | Mapping[str, str] = "one",
    time: str = "time",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate the chance that a tag is still on at each interval's midpoint, with no curve.

    Parameters
    ----------
    {table}
    both : str
        The column of returns with both tags.
    one : str or dict
        The column of returns with one of two like tags. For unlike tags, the column of returns
        with each type alone: ``{"A": "a_only", "B": "b_only"}``. Those of `tabulate` are found.
    time : str
        The column of each interval's midpoint.
    {alpha}

    Returns
    -------
    DataFrame
        On the index of `table`: ``time``, ``tag`` for unlike tags, the ``returns`` that bear on it,
        ``estimate``, ``se``, exact ``lower`` and ``upper`` limits, the approximate ``bias`` and a
        ``note``. Where a count is 0, ``se`` comes from counts with 1/2 added. Intervals without
        returns are left out, with a warning.

    Notes
    -----
    Wetherall's (1982) eqs. 9 and 10. The estimate for unlike tags is a binomial proportion, and has
    no bias.
    """
    frames = []
    for tag, given in read_by_tag(table, both, one, time).items():
        used, notes = treat_zeros(given.index, given.total == 0, given.has_zero, "adjust")
        counts = given.take(used)
        kappa = counts.retention
        bias = (1 - counts.like_tags) * kappa * (1 - kappa) * (2 - kappa) / (2 * counts.total)
        columns = {
            "time": counts.time,
            "returns": counts.total.astype(np.int64),
            **_retention_estimates(counts, alpha),
            # Adding 0 turns -0.0 into 0.0.
            "bias": bias + 0.0,
            "note": notes[used],
        }
        frame = pd.DataFrame(columns, counts.index)
        if tag is not None:
            frame.insert(1, "tag", tag)
        frames.append(frame)
    return pd.concat(frames)


def _read_totals(both: int, one: int) -> tuple[float, float]:
    """Check the numbers returned with both tags and with one."""
    kept = read_number("both", both, whole=True)
    lost = read_number("one", one, whole=True)
    if kept + lost == 0:
        raise RecordError("There are no returns: both and one are 0.")
    return kept, lost


def _warn_of_zero(name: str) -> None:
    """Say that a count of 0 has put an estimate on its boundary."""
    warn(
        f"{name} is 0, so the estimate is on the edge of its range. Report the interval: the "
        "standard error, from counts with 1/2 added, is only a guide.",
        BoundaryWarning,
    )


@documented
def single_period(
    both: int, one: int, time: float | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Estimate immediate retention or the shedding rate from one period's returns of like tags.

    Parameters
    ----------
    both, one : int
        The numbers returned with both tags and with one.
    time : float, optional
        The period's midpoint. Without it only ``retain`` is given.
    {alpha}

    Returns
    -------
    DataFrame
        ``estimate``, ``se`` and exact ``lower`` and ``upper`` limits. The rows are alternatives:
        ``retain`` if all loss is immediate (Wetherall's eq. 16), ``shed`` if none is (eq. 15).
    """
    kept, lost = _read_totals(both, one)
    counts = Counts(pd.RangeIndex(1), np.zeros(1), np.array([kept]), np.array([lost]))
    columns = _retention_estimates(counts, alpha)
    retain = Estimate(**{name: column[0] for name, column in columns.items()})
    rows = {"retain": retain}
    if time is not None:
        time = read_number("time", time, positive=True)
        with np.errstate(divide="ignore"):
            rate, lower, upper = (
                np.abs(np.log([retain.estimate, retain.upper, retain.lower])) / time
            )
        rows["shed"] = Estimate(rate, np.sqrt(counts.log_variance[0]) / time, lower, upper)
    if lost == 0:
        _warn_of_zero("one")
    elif kept == 0:
        _warn_of_zero("both")
    return estimate_frame(rows)


_ASSUMPTIONS = (
    "Constant shedding and mortality cannot give that, save by chance: look for immediate loss or "
    "unequal reporting, and use tlf.conditional."
)


def _ratio_from(shed_share: Array) -> Array:
    """Return L/Z from L/(Z + L), kept between 0 and infinity."""
    share = np.clip(shed_share, 0, 1)
    with np.errstate(divide="ignore"):
        return share / (1 - share)


def _double_ratio(both: float, one: float, alpha: float) -> Estimate:
    """Return Wetherall's eq. 17, its standard error and its exact limits."""
    if one >= 2 * both:
        raise RecordError(
            f"L/Z has no finite estimate: {one:.0f} returns with one tag are at least twice the "
            f"{both:.0f} with both. {_ASSUMPTIONS}"
        )
    shares = _exact_share(one, both + one, alpha)
    with np.errstate(divide="ignore"):
        lower, upper = _ratio_from(shares / (1 - shares) / 2)
    ratio = one / (2 * both - one)
    if one == 0:
        _warn_of_zero("one")
        both += 0.5
        one += 0.5
    se = 2 * np.sqrt(one * both * (one + both)) / (2 * both - one) ** 2
    return Estimate(ratio, se, lower, upper)


def _with_wald_limits(estimate: float, se: float, alpha: float) -> Estimate:
    margin = normal_point(alpha) * se
    return Estimate(estimate, se, estimate - margin, estimate + margin)


def _with_correction(
    ratio: Estimate, apparent: float | None, apparent_se: float | None, alpha: float
) -> pd.DataFrame:
    """Return L/Z, and the Z and L into which it divides an estimate of Z + L."""
    if (apparent is None) != (apparent_se is None):
        raise TagLossError("Give apparent= and apparent_se= together; 0 takes the rate as known.")
    rows = {"ratio": ratio}
    if apparent is not None:
        rate = read_number("apparent", apparent, positive=True)
        rate_se = read_number("apparent_se", apparent_se)
        scale = 1 + ratio.estimate
        for name, share in (("total", 1 / scale), ("shed", ratio.estimate / scale)):
            se = np.hypot(share * rate_se, rate * ratio.se / scale**2)
            rows[name] = _with_wald_limits(share * rate, se, alpha)
    return estimate_frame(rows)


@documented
def shedding_ratio(
    both: int,
    one: int,
    *,
    apparent: float | None = None,
    apparent_se: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate L/Z, shedding over total mortality, when the times of recapture are unknown.

    Wetherall's (1982) eq. 17, for like tags. The study must run until nearly all animals are
    dead, with constant rates and no immediate loss.

    Parameters
    ----------
    both, one : int
        The numbers ever returned with both tags and with one.
    apparent, apparent_se : float, optional
        An estimate of Z + L from other, single-tagged animals, and its standard error.
    {alpha}

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``. The row ``ratio`` has exact limits. With
        `apparent`, the rows ``total`` (Z, corrected for shedding) and ``shed`` have Wald limits.
    """
    kept, lost = _read_totals(both, one)
    return _with_correction(_double_ratio(kept, lost, alpha), apparent, apparent_se, alpha)


@documented
def concurrent_shedding_ratio(
    both: int,
    single: int,
    *,
    double_released: int,
    single_released: int,
    apparent: float | None = None,
    apparent_se: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate L/Z from single- and double-tagged animals that came back with all their tags.

    Wetherall's (1982) companion to eq. 17, with the assumptions of `shedding_ratio`. The two groups
    must also share their mortality and reporting.

    Parameters
    ----------
    both : int
        Double-tagged animals ever returned with both tags.
    single : int
        Single-tagged animals ever returned.
    double_released, single_released : int
        The numbers released.
    apparent, apparent_se : float, optional
        An estimate of Z + L, as from the single tags' times of recapture, and its standard error.
    {alpha}

    Returns
    -------
    DataFrame
        As for `shedding_ratio`. The limits of ``ratio`` come from a Wald interval for the log of
        the ratio of the two return rates.
    """
    double_rate, double_variance = _return_rate("both", both, "double_released", double_released)
    single_rate, single_variance = _return_rate(
        "single", single, "single_released", single_released
    )
    relative = single_rate / double_rate
    if relative >= 2:
        raise RecordError(
            f"L/Z has no finite estimate: single tags came back {relative:.3g} times as often as "
            f"intact pairs, and the model's limit is 2. {_ASSUMPTIONS}"
        )
    if relative < 1:
        warn(
            f"L/Z is negative: intact pairs came back more often than single tags. {_ASSUMPTIONS}",
            ApproximationWarning,
        )
    se = relative * np.sqrt(double_variance + single_variance)
    lower, upper = _ratio_from(np.array(log_limits(relative, se, alpha)) - 1)
    ratio = Estimate((relative - 1) / (2 - relative), se / (2 - relative) ** 2, lower, upper)
    return _with_correction(ratio, apparent, apparent_se, alpha)


def _return_rate(
    returned_name: str, returned: int, released_name: str, released: int
) -> tuple[float, float]:
    """Return the share of a release that came back, and the variance of its log."""
    back = read_number(returned_name, returned, whole=True, positive=True)
    out = read_number(released_name, released, whole=True, positive=True)
    if back > out:
        raise RecordError(f"{returned_name}={returned} is more than {released_name}={released}.")
    return back / out, 1 / back - 1 / out


@documented
def closed_form_rates(
    both: int, one: int, mean_time: float, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Estimate total mortality and shedding in closed form, from exact times of recapture.

    The solution that follows Wetherall's (1982) eq. 18, with the assumptions of `shedding_ratio`.
    It uses that moment estimate of L/Z, so it is near the maximum that
    `~tagloss.ExactTimeMortality` finds, and not equal to it.

    Parameters
    ----------
    both, one : int
        The numbers ever returned with both tags and with one.
    mean_time : float
        The mean time at liberty of all those returns.
    {alpha}

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` for ``ratio`` (L/Z), ``total`` (Z) and
        ``shed`` (L). The last two have delta-method standard errors and Wald limits.
    """
    kept, lost = _read_totals(both, one)
    mean = read_number("mean_time", mean_time, positive=True)
    ratio_row = _double_ratio(kept, lost, alpha)
    ratio = ratio_row.estimate
    # In units of 1/Z, a return with both tags takes an exponential time of mean `intact`, and one
    # with a single tag takes a further one of mean `further`.
    intact = 1 / (1 + 2 * ratio)
    further = 1 / (1 + ratio)
    share_with_one = lost / (kept + lost)
    total = (intact + share_with_one * further) / mean
    # The share with one tag moves the mean time as well as L/Z. These slopes are in L/Z.
    share_slope = 2 / (1 + 3 * ratio) ** 2
    mean_slope = 3 / (1 + 3 * ratio) ** 2 - further**2 - 2 * intact**2
    total_slope = (mean_slope - further * share_slope) / mean
    # What is left of the mean time, given that share, is independent of it.
    se_from_times = np.sqrt((intact**2 + share_with_one * further**2) / (kept + lost)) / mean
    total_se = np.hypot(total_slope * ratio_row.se, se_from_times)
    shed_se = np.hypot((total + ratio * total_slope) * ratio_row.se, ratio * se_from_times)
    return estimate_frame(
        {
            "ratio": ratio_row,
            "total": _with_wald_limits(total, total_se, alpha),
            "shed": _with_wald_limits(ratio * total, shed_se, alpha),
        }
    )
