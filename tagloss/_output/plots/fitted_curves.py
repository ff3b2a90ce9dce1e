"""The fitted curves of a figure: which there are, and their values and bands over tag age.

Every age and rate here is in the unit of the fit. A function that takes `notes` adds to that list
the sentences which a figure of its result must carry.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tagloss._arrays import Array
from tagloss._design.animals import Animals, model_of_tags, read_ages, read_tags
from tagloss._design.model_data import Setup
from tagloss._design.queries import Query, Tags, covariates_of, groups_in
from tagloss._errors import TagLossError
from tagloss._inference.intervals import has_checked_wald, natural
from tagloss._markup import format_settings
from tagloss._output.labels import short_labels, shown_labels
from tagloss._output.notes import CHECKED_WALD_NOTE
from tagloss._output.plots.style import MOST_CURVES
from tagloss._results.view import FitView
from tagloss._tables.labels import Combination
from tagloss._tables.units import Unit
from tagloss._types import Exog, Numbers

# The first and the last tag age to draw.
Span = tuple[float, float]
_POINTS = 200
# A profile costs many refits for each age, so it is found at a few and interpolated.
_KNOTS = 13
_JUST_AFTER = 1 + 1e-4
_VALUES = ["estimate", "lower", "upper"]
_COMPANY = {None: "", 1: "alone", 0: "with another tag"}


@dataclass(frozen=True)
class Group:
    """The animals that share one curve.

    Attributes
    ----------
    combinations : list
        The ways of tagging that the model treats alike.
    animals : Animals
        One row that stands for them.
    exog : pandas.DataFrame
        One row, of the covariates that matter.
    settings, levels : str
        Those covariates in full, as in ``site = reef``, and as briefly as is clear.
    same_tags : bool
        Whether every curve of the figure is for the same tags, which then need no naming.
    """

    setup: Setup
    combinations: list[Combination]
    animals: Animals
    exog: pd.DataFrame
    settings: str
    levels: str
    same_tags: bool

    @property
    def single(self) -> bool:
        """Whether the curve is that of one tag."""
        return len(self.combinations[0]) == 1

    @property
    def tag_label(self) -> str:
        """The tags, in words."""
        names = " or ".join(map(self.setup.spec.parameters.notation.format, self.combinations))
        return f"Tag {names}" if self.single else f"Any of {names}"

    @property
    def animal_label(self) -> str:
        """The tags and the covariates, for a sentence."""
        return self._after_tags(self.settings)

    @property
    def short_label(self) -> str:
        """The tags and the covariates, for a figure."""
        return self._after_tags(self.levels)

    def _after_tags(self, covariates: str) -> str:
        if not covariates:
            return self.tag_label
        if self.same_tags:
            return covariates
        return f"{self.tag_label}, {covariates}"

    @property
    def label(self) -> str:
        """The tags, the covariates and the tag's company, for a legend."""
        company = _COMPANY[self.animals.alone]
        return f"{self.short_label}, {company}" if company else self.short_label


def groups_to_draw(setup: Setup, exog: Exog, tags: Tags, notes: list[str]) -> list[Group]:
    """List the curves that were asked for, or by default as many as can be told apart."""
    groups = all_groups(setup, exog, tags, notes)
    if exog is not None or tags is not None:
        return groups
    shown = first_groups(groups)
    if len(shown) < len(groups):
        notes.append(f"The first {len(shown)} of {len(groups)} curves; choose with exog= or tags=.")
    return shown


def first_groups(groups: list[Group], most: int = MOST_CURVES) -> list[Group]:
    """Return the first groups, without parting a tag on its own from the same in company."""
    if len(groups) > most and groups[most].animals.alone == 0:
        return groups[: most - 1]
    return groups[:most]


def all_groups(
    setup: Setup, exog: Exog, tags: Tags, notes: list[str], *, merge: bool = False
) -> list[Group]:
    """List every curve. Tags that the model treats alike share one, by default or with `merge`."""
    spec = setup.spec
    alike: dict[Hashable, tuple[Animals, list[Combination]]] = {}
    for combination in read_tags(spec, tags):
        animals = Animals(spec, setup.totals, combination, exog)
        key = model_of_tags(spec, combination) if merge or tags is None else combination
        _, combinations = alike.setdefault(key, (animals, []))
        combinations.append(combination)

    same_tags = tags is None and len(alike) == 1
    groups = []
    for animals, combinations in alike.values():
        covariates = _distinct_covariates(setup, animals)
        shown = covariates
        if exog is None:
            shown = shown_labels(setup, animals.formulas, covariates, Unit())
        labels = short_labels(shown, spec.parameters.curves)
        for row, levels in zip(covariates.index, labels, strict=True):
            own = covariates.loc[[row]]
            settings = format_settings(shown.loc[[row]])
            for state in animals.one(row).in_each_state():
                groups.append(Group(setup, combinations, state, own, settings, levels, same_tags))
        if animals.averaged:
            notes.append(f"Curves are averages over {spec.parameters.group}.")
    return groups


def _distinct_covariates(setup: Setup, animals: Animals) -> pd.DataFrame:
    """Return the rows of some animals that differ in what the model uses."""
    spec = setup.spec
    names = list(animals.needed)
    if groups_in(spec, animals.frame) is not None:
        names.append(str(spec.parameters.group))
    covariates = pd.DataFrame(covariates_of(spec, animals.frame, names), animals.frame.index)
    return covariates.drop_duplicates() if names else covariates.iloc[:1]


def retention_span(view: FitView, times: Numbers | None, unit: Unit) -> Span:
    """Return the ages over which to draw retention. The caller's `times` are in `unit`."""
    if times is None:
        return 0.0, view.totals.longest or 1.0
    ages = read_ages(times) * unit.length
    start = 0.0 if len(ages) == 1 else float(ages.min())
    stop = float(ages.max())
    if start == stop:
        raise TagLossError("times must span a range of tag ages, as in times=(0, 10).")
    return start, stop


def hazard_span(view: FitView, times: Numbers | None, unit: Unit) -> Span:
    """Return the ages over which to draw a hazard."""
    start, stop = retention_span(view, times, unit)
    if times is None and view.totals.first_entry < stop:
        start = view.totals.first_entry
    # A Weibull hazard can be infinite at 0.
    return start + (stop - start) / 200, stop


def uses_profile(view: FitView, method: str) -> bool:
    """Say whether a curve's band comes from the profile likelihood."""
    return view.inference.choose(method) == "profile" or view.inference.on_boundary


class FittedCurves:
    """Some groups' retention or hazard over a span of tag age.

    Each group gets a table with ``time``, ``estimate``, ``lower`` and ``upper``. The limits at the
    `quoted` ages are never interpolated. Only the first `drawn` groups get other ages too.
    """

    def __init__(
        self,
        view: FitView,
        groups: Sequence[Group],
        span: Span,
        notes: list[str],
        quoted: Sequence[float] | Array = (),
        drawn: int | None = None,
    ) -> None:
        self._view = view
        self._notes = notes
        self._curves = []
        for place, group in enumerate(groups):
            is_drawn = drawn is None or place < drawn
            self._curves.append(_Curve(view, group, span, notes, np.asarray(quoted), is_drawn))

    @property
    def constant(self) -> bool:
        """Whether each tag's own hazard is the same at all ages, though their mean may fall."""
        return all(curve.stepwise and not len(curve.breaks) for curve in self._curves)

    def lines(self) -> list[pd.DataFrame]:
        """Return the fitted retention alone."""
        return [curve.line() for curve in self._curves]

    def retention(self, alpha: float, method: str) -> list[pd.DataFrame]:
        """Return retention with its band."""
        curves = self._curves
        ages = [curve.band_ages(curve.retention_query, method) for curve in curves]
        queries = list(map(_Curve.retention_query, curves, ages))
        bands = self._bands(queries, alpha, method)
        return list(map(_Curve.retention, curves, ages, bands))

    def hazard(self, alpha: float, method: str) -> list[pd.DataFrame]:
        """Return the hazard with its band."""
        curves = self._curves
        ages = [curve.hazard_band_ages(method) for curve in curves]
        queries = list(map(_Curve.hazard_query, curves, ages))
        bands = self._bands(queries, alpha, method)
        return list(map(_Curve.hazard, curves, ages, bands))

    def _bands(self, queries: Sequence[Query], alpha: float, method: str) -> list[pd.DataFrame]:
        bands = self._view.tables(queries, alpha, method)
        if has_checked_wald(bands):
            self._notes.append(CHECKED_WALD_NOTE)
        return bands


class _Curve:
    """One group's curve. It is drawn at `_ages`, and a profile band is found at `_knots`."""

    def __init__(
        self, view: FitView, group: Group, span: Span, notes: list[str], quoted: Array, drawn: bool
    ) -> None:
        self._view = view
        self._group = group
        self._notes = notes
        start = span[0]
        stop = self._last_valid_age(span)
        if stop < span[1]:
            notes.append("A curve ends where its additive hazard reaches 0.")
        breaks = group.animals.breaks(stop)
        self.breaks = breaks[(breaks > start) & (breaks * _JUST_AFTER < stop)]
        quoted = quoted[(quoted >= start) & (quoted <= stop)]
        if view.totals.timeless or not drawn:
            self._ages = quoted if len(quoted) else np.array([stop])
            self._knots = self._ages
        else:
            exact = np.append(self.breaks, quoted)
            special = np.append(exact, self.breaks * _JUST_AFTER)
            self._ages = np.union1d(np.linspace(start, stop, _POINTS), special)
            self._knots = _choose_knots(start, stop, exact)

    def _last_valid_age(self, span: Span) -> float:
        """Find where an additive hazard turns negative, as it may past a group's own recaptures."""
        parameters = self._view.spec.parameters
        if any(parameters.link_of(name) == "additive" for name in self._group.animals.formulas):
            oldest_first = np.linspace(*span, 51)[:0:-1]
            for age in oldest_first:
                try:
                    self.retention_query(np.array([age]))
                except TagLossError:
                    continue
                return float(age)
        return span[1]

    @property
    def stepwise(self) -> bool:
        """Whether each tag's own hazard is level between breaks."""
        spec = self._view.spec
        timed = any("time" in spec.designs[name].variables for name in self._group.animals.formulas)
        curve = spec.parameters.curves[self._group.combinations[0][0]]
        return curve.stepwise and not timed

    @property
    def _level(self) -> bool:
        """Whether the hazard drawn is level between breaks. Among unlike tags, its mean falls."""
        unlike = self._group.animals.averaged or self._view.spec.parameters.dependence.parameters
        return self.stepwise and not unlike

    def retention_query(self, ages: Array) -> Query:
        query = self._group.animals.query(ages)
        self._view.check_hazards(query)
        return query

    def hazard_query(self, ages: Array) -> Query:
        if self._level:
            # Stay clear of the break at which each level ends.
            ages = ages * (1 - 1e-5)
        return self._view.hazard_query(self._group.animals, ages)

    def band_ages(self, query_at: Callable[[Array], Query], method: str) -> Array:
        """Return the ages at which to find limits, with both sides of any jump."""
        if not uses_profile(self._view, method):
            return self._ages
        before = self.breaks[np.isin(self.breaks * _JUST_AFTER, self._ages)]
        after = before * _JUST_AFTER
        if len(after):
            query = query_at(np.append(before, after))
            if query.groups is None:
                after = after[self._jumps(query)]
        return np.union1d(self._knots, after)

    def _jumps(self, query: Query) -> Array:
        """Mark the breaks with a jump, which a spline's lack.

        The rows of `query` are for just before each break, and then for just after each.
        """
        estimate = self._view.inference.point
        # Two levels may happen to agree at the estimate, so look beside it too.
        beside = estimate + 0.3 * np.cos(np.arange(len(estimate)))
        before, after = np.hsplit(query.quantity.at_each(np.array([estimate, beside])), 2)
        with np.errstate(invalid="ignore"):
            smooth = (np.abs(before - after) < 2e-3).all(axis=0)
        return ~smooth

    def hazard_band_ages(self, method: str) -> Array:
        """Return `band_ages`, or for a level hazard the age at which each level ends."""
        if not self._level:
            return self.band_ages(self.hazard_query, method)
        last = self._ages[-1]
        return np.append(self.breaks[self.breaks < last], last)

    def line(self) -> pd.DataFrame:
        """Return the fitted retention."""
        values = self._view.values(self.retention_query(self._ages))
        table = pd.DataFrame({"time": self._ages, "estimate": natural(values, "kept")})
        self._note_gaps(table)
        return table

    def retention(self, ages: Array, band: pd.DataFrame) -> pd.DataFrame:
        """Return the table to draw, from the `band` at some `ages`."""
        return self._interpolated(ages, band).assign(estimate=self.line()["estimate"])

    def hazard(self, ages: Array, band: pd.DataFrame) -> pd.DataFrame:
        """Return the table to draw, from the `band` at some `ages`."""
        if self._level:
            table = band[_VALUES].iloc[np.searchsorted(ages, self._ages)].reset_index(drop=True)
            table.insert(0, "time", self._ages)
        else:
            table = self._interpolated(ages, band)
            if len(ages) < len(self._ages) and not self._view.inference.on_boundary:
                table["estimate"] = natural(self._view.values(self.hazard_query(self._ages)), "log")
        self._note_gaps(table)
        return table

    def _interpolated(self, ages: Array, band: pd.DataFrame) -> pd.DataFrame:
        columns = {name: _interpolate(ages, band[name], self._ages) for name in _VALUES}
        return pd.DataFrame({"time": self._ages, **columns})

    def _note_gaps(self, table: pd.DataFrame) -> None:
        if table["estimate"].isna().any():
            self._notes.append("A line is missing where the records do not determine it.")


def _choose_knots(start: float, stop: float, exact: Array) -> Array:
    """Return a few ages from which to interpolate, among them the `exact` ones."""
    # Curves bend most near the start.
    knots = np.minimum(start + (stop - start) * np.linspace(0, 1, _KNOTS) ** 1.6, stop)
    # Each exact age takes the place of the knot nearest to it, unless that is an end.
    nearest = np.abs(knots - exact[:, None]).argmin(axis=1)
    replaced = nearest[(nearest > 0) & (nearest < _KNOTS - 1)]
    return np.union1d(np.delete(knots, replaced), exact)


def _interpolate(knots: Array, column: pd.Series, ages: Array) -> Array:
    """Interpolate without overshoot, and keep what is infinite or undetermined as it is."""
    values = column.to_numpy(dtype=float)
    if len(knots) == len(ages):
        return values
    finite = np.isfinite(values)
    with np.errstate(all="ignore"):
        linear = np.interp(ages, knots, values)
        if finite.sum() < 2:
            return linear
        smooth = PchipInterpolator(knots[finite], values[finite])(ages)
    return np.where(np.isfinite(linear), smooth, linear)
