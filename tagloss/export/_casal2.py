"""Casal2: the processes ``tag_loss`` and ``tag_loss_empirical``."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, check_choice, listing, warn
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
    join_releases,
    read_whole,
)

_YEAR_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


class _Place(NamedTuple):
    """The settings that say where in the model a process acts. Each may be a placeholder."""

    categories: list[str]
    selectivities: list[str]
    year: int | str


def casal2(
    results: Fit | Sequence[Fit],
    *,
    unit: TimeUnit | Sequence[TimeUnit] = None,
    tags: str | Sequence[str],
    years: int | Sequence[int],
    exog: Exog | Sequence[Exog] = None,
    kind: str = "empirical",
    first_year: float | Sequence[float] | None = None,
    label: str = "tag_loss",
    categories: str | Sequence[str | Sequence[str]] | None = None,
    selectivities: str | Sequence[str | Sequence[str]] | None = None,
    year: int | Sequence[int] | None = None,
    time_step_proportions: Sequence[float] = (1.0,),
    odds_ratio: float | Sequence[float] | None = None,
    tolerance: float = 0.005,
) -> Export:
    """Return Casal2 ``@process`` blocks that remove the animals that lose all their tags.

    Casal2 counts time at liberty from a process's one `year`, so each release needs a process and
    categories of its own: give `year` as a list. A process must come after the tagging in the
    annual cycle and next to its time step's other mortality processes, and have a selectivity of 1.

    Parameters
    ----------
    results, unit, tags, years, exog, odds_ratio
        As in `stock_synthesis`. These and `first_year` may have an entry for each release.
    kind : {'empirical', 'single', 'double'}
        ``empirical`` writes ``tag_loss_empirical``, with a rate for each year at liberty. It
        expresses any curve, but removes nothing after `years`. The others write ``tag_loss`` of
        that ``tag_loss_type``, with the one rate that makes the largest error least. They are
        exact for one tag, or two like and independent tags, at a constant rate with no immediate
        loss.
    first_year : float, optional
        The animals' tag age, in years, when the process ends in the release year. By default 1,
        but 0 for ``double``, with which Casal2 removes nothing in the release year.
    label : str
        The name of the process. For a list of releases, each one's year is added to it.
    categories, selectivities : str or list, optional
        Their names in your model, in which ``{year}`` stands for the year of release. For a list
        of releases, a list has an entry for each, which may hold several names. If not given, the
        text has a placeholder such as ``<categories>``.
    year : int or list of int, optional
        The year of release, or of each release; by default a placeholder.
    time_step_proportions : sequence of float
        The share of a year's loss in each time step that has the process.
    tolerance : float
        The largest error in retention that passes without a warning.

    Returns
    -------
    Export
        ``comparison`` has a row for the end of each model year, from the release year on.

    Warns
    -----
    ApproximationWarning
        If the error is above `tolerance`, or a process's categories are named for several years.
    """
    check_choice("kind", kind, ("empirical", "single", "double"))
    shared = {
        "results": results,
        "unit": unit,
        "tags": tags,
        "years": years,
        "first_year": first_year,
        "year": year,
        "odds_ratio": odds_ratio,
    }
    names = {"categories": categories, "selectivities": selectivities}
    given, listed = by_release(exog, **shared)
    if len(given) > 1:
        given, _ = by_release(exog, **shared, **names)
    else:
        # For one release, a list of names is all of that release's.
        given[0].update(names)
    places = [
        _place(each.pop("year"), each.pop("categories"), each.pop("selectivities"))
        for each in given
    ]
    _check_categories(places, kind)
    releases = [_release(kind, **each) for each in given]
    labels = _labels(label, places, listed)
    shares = _proportions(time_step_proportions)
    lines = comments(
        [
            "For an age-based model: Casal2's length-based models have no tag-loss process.",
            "In @time_step, tag loss goes after the tagging and next to the other mortality:",
            f"processes ... <tagging> <mortality> {' '.join(labels)} ...",
        ]
    )
    for name, release, place in zip(labels, releases, places, strict=True):
        if listed:
            lines.append("")
        lines += comments(release.notes)
        settings = {"@process": name, **release.values, **place._asdict()}
        settings["time_step_proportions"] = shares
        for key, values in settings.items():
            lines.append(f"{key} {' '.join(map(str, np.ravel(values)))}")
    remedy = 'kind="empirical" expresses any curve.'
    return join_releases(releases, listed, lines, tolerance, remedy)


def _release(
    kind: str,
    years: object,
    first_year: object,
    results: Fit,
    unit: TimeUnit,
    tags: object,
    exog: Exog,
    odds_ratio: float | None,
) -> Release:
    retention = Retention(results, unit, tags, exog, odds_ratio)
    if kind == "double" and retention.tag_count != 2:
        raise TagLossError(
            f'kind="double" is for animals with two tags, not {retention.label!r}. Use '
            'kind="empirical".'
        )
    if first_year is None:
        first_year = 0.0 if kind == "double" else 1.0
    if not (isinstance(first_year, Real) and 0 <= float(first_year) <= 1):
        raise TagLossError(f"first_year={first_year!r} must be a tag age from 0 to 1 year.")
    first = float(first_year)
    model_years = read_whole("years", years)
    if first < 1:
        # After a short first year, it takes one more to reach the last age.
        model_years += 1
    at_liberty = np.arange(model_years)
    hazards = retention.hazards(first + at_liberty)
    values, exported = _rates(kind, hazards, at_liberty)
    ages = {"years_at_liberty": at_liberty, "age": first + at_liberty}
    notes = []
    if kind == "empirical":
        notes.append(f"No tags are lost after year {at_liberty[-1]} at liberty.")
    curves = {**ages, "fitted": np.exp(-hazards), "exported": exported}
    return Release(retention, values, curves, notes=notes)


def _rates(kind: str, hazards: Array, at_liberty: Array) -> tuple[dict[str, object], Array]:
    """Return the process's values, and the retention that Casal2 makes of them."""
    if kind == "empirical":
        rates = [as_written(rate if rate > 1e-9 else 0.0) for rate in np.diff(hazards, prepend=0)]
        values = {"years_at_liberty": at_liberty.tolist(), "tag_loss_rate": rates}
        return {"type": "tag_loss_empirical", **values}, np.exp(-np.cumsum(rates))

    def kept(rate: float) -> Array:
        if kind == "single":
            return np.exp(-rate * (at_liberty + 1))
        one = np.exp(-rate * at_liberty)
        return one * (2 - one)

    rate = as_written(closest_rate(kept, np.exp(-hazards)))
    return {"type": "tag_loss", "tag_loss_type": kind, "tag_loss_rate": rate}, kept(rate)


def _place(
    year: object, categories: str | Sequence[str] | None, selectivities: str | Sequence[str] | None
) -> _Place:
    release_year: int | str = "<year>" if year is None else read_whole("year", year, 9999)

    def with_year(names: list[str]) -> list[str]:
        return [name.replace("{year}", str(release_year)) for name in names]

    return _Place(
        with_year(_names("categories", categories)),
        with_year(_names("selectivities", selectivities)),
        release_year,
    )


def _check_categories(places: list[_Place], kind: str) -> None:
    """See that each category loses tags once, and on the clock of its own release."""
    uses = Counter(name for place in places for name in set(place.categories))
    repeated = [name for name, count in uses.items() if count > 1 and "<" not in name]
    if repeated:
        raise TagLossError(
            f"{listing(repeated)} would lose tags in more than one process. Give each release its "
            'own categories, as a list with an entry for each or as in "tagged.{year}".'
        )
    for place in places:
        years_named = set(_YEAR_IN_NAME.findall(" ".join(place.categories)))
        other_releases = {str(other.year) for other in places} - {str(place.year)}
        # One constant rate is the same at every time at liberty.
        mixes_years = len(years_named) > 1 and kind != "single"
        if mixes_years or years_named & other_releases:
            warn(
                f"The categories {listing(place.categories)} will all be taken as released in "
                f"{place.year}, and max_error holds only if they were. For several release "
                "years, give year= and categories= as lists in the same order.",
                ApproximationWarning,
            )


def _labels(label: str, places: list[_Place], listed: bool) -> list[str]:
    """Name each release's process: by its year if that tells them apart, or else by number."""
    (label,) = _names("label", [label])
    if not listed:
        return [label]
    years = [place.year for place in places]
    if "<year>" not in years and len(set(years)) == len(years):
        return [f"{label}_{year}" for year in years]
    return [f"{label}_{number}" for number in range(1, len(places) + 1)]


def _names(keyword: str, given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return [f"<{keyword}>"]
    names = given.split() if isinstance(given, str) else [str(name) for name in np.ravel(given)]
    if not names or not all(re.fullmatch(r"[^\s#@]+", name) for name in names):
        raise TagLossError(f"{keyword}={given!r} must be Casal2 names, without spaces, # or @.")
    return names


def _proportions(given: Sequence[float]) -> list[float]:
    shares = np.ravel(given)
    if shares.dtype.kind not in "iuf" or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-9:
        raise TagLossError(f"time_step_proportions={given!r} must be shares that add up to 1.")
    return shares.astype(float).tolist()
