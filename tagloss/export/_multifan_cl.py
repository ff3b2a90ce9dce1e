"""MULTIFAN-CL: one constant rate a period for each release group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tagloss._types import Exog
from tagloss.export._export import (
    Export,
    Fit,
    Release,
    Retention,
    TimeUnit,
    as_written,
    by_release,
    closest_rate,
    comments,
    counted,
    join_releases,
    number_groups,
    read_whole,
)

# MULTIFAN-CL dates its fishing by month, and by one of four weeks in the month.
_MOST_PERIODS = 48


def multifan_cl(
    results: Fit | Sequence[Fit],
    *,
    unit: TimeUnit | Sequence[TimeUnit] = None,
    tags: str | Sequence[str],
    years: int | Sequence[int],
    periods: int,
    exog: Exog | Sequence[Exog] = None,
    groups: int | Sequence[int] = 1,
    scale_releases: bool = False,
    odds_ratio: float | Sequence[float] | None = None,
    tolerance: float = 0.005,
) -> Export:
    """Return the tag shed rates, ``tagmort``, for a MULTIFAN-CL ``.ini`` or ``.par`` file.

    With ``parest_flags(360)`` set, MULTIFAN-CL keeps ``exp(-tagmort * k)`` of a release group after
    ``k`` fishing periods. That is exact for one tag shed at a constant rate. For any other curve
    the rate makes the largest error least.

    Parameters
    ----------
    results, unit, tags, years, exog, groups, odds_ratio, tolerance
        As in `stock_synthesis`, with lists for unlike releases in the order of the ``.tag`` file.
    periods : int
        The model's fishing periods in a calendar year, such as 4 for quarters.
    scale_releases : bool
        MULTIFAN-CL has no loss at tagging. Pass True if you will allow for it by multiplying the
        numbers released by ``values["release_factor"]``. Otherwise it counts toward the error.

    Returns
    -------
    Export
        ``values`` has ``tagmort``, an instantaneous rate a period, and ``release_factor``, which
        is 1 without `scale_releases`. ``comparison`` has a row for each year.

    Warns
    -----
    ApproximationWarning
        If the error is above `tolerance`.
    """
    periods = read_whole("periods", periods, _MOST_PERIODS)
    given, listed = by_release(
        exog,
        results=results,
        unit=unit,
        tags=tags,
        years=years,
        groups=groups,
        odds_ratio=odds_ratio,
    )
    sizes = [each.pop("groups") for each in given]
    releases = [_release(periods, scale_releases, **each) for each in given]
    of_group, lines = number_groups(releases, sizes)

    lines += comments(
        [
            f"For a model with exactly {counted(len(of_group), 'release group')} and "
            f"{counted(periods, 'fishing period')} a year.",
            "The rates have no effect unless parest_flags(360) is 1.",
            "No tags are shed on the threaded path, so leave parest_flags(239) at 0.",
            "Nor are any shed once pooled, after age_flags(96) periods: end years= there.",
            # Programs that edit these files look for the values directly under this heading.
            "tag shed rate",
        ]
    )
    lines.append(" ".join(str(releases[release].values["tagmort"]) for release in of_group))
    remedy = "MULTIFAN-CL has one constant rate, which fits better over fewer years."
    if not scale_releases and any(each.comparison["fitted"].iloc[0] < 1 for each in releases):
        remedy += " It has no loss at tagging: see scale_releases=."
    return join_releases(releases, listed, lines, tolerance, remedy)


def _release(
    periods: int,
    scale: bool,
    years: object,
    results: Fit,
    unit: TimeUnit,
    tags: object,
    exog: Exog,
    odds_ratio: float | None,
) -> Release:
    retention = Retention(results, unit, tags, exog, odds_ratio)
    elapsed = np.arange(read_whole("years", years) * periods + 1)
    fitted = np.exp(-retention.hazards(elapsed / periods))
    factor = as_written(fitted[0]) if scale else 1.0
    rate = as_written(closest_rate(lambda rate: factor * np.exp(-rate * elapsed), fitted))
    notes = []
    if factor < 1:
        notes.append(
            f"Multiply the numbers released in the .tag file by {factor}, for loss at tagging."
        )
    return Release(
        retention,
        {"tagmort": rate, "release_factor": factor},
        {"age": elapsed / periods, "fitted": fitted, "exported": factor * np.exp(-rate * elapsed)},
        every=periods,
        notes=notes,
    )
