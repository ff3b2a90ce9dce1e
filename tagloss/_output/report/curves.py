"""A report's retention and hazard over tag age. A figure and its table share one set of limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import released_pairs
from tagloss._design.odds_ratio import loss_is_lower_bound, why_no_odds_ratio
from tagloss._errors import TagLossError
from tagloss._markup import Table, format_settings
from tagloss._output.conversion import convert_estimates
from tagloss._output.labels import shown_labels
from tagloss._output.notes import plural
from tagloss._output.plots.fitted_curves import (
    FittedCurves,
    Span,
    all_groups,
    first_groups,
    hazard_span,
    retention_span,
)
from tagloss._output.plots.points import oldest_seen
from tagloss._output.plots.retention import draw_hazard, draw_retention
from tagloss._output.plots.style import Plot
from tagloss._output.report.document import Beside, Caution, Part, Picture
from tagloss._output.report.estimates import format_interval, format_number
from tagloss._output.report.fits import ReportedFit
from tagloss._results.view import FitView
from tagloss._tables.labels import Combination
from tagloss._tables.units import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AGES = 4
# A table with more groups than this has a row for each, and not a column.
_MOST_COLUMNS = 3
_MOST_GROUPS = 24
_ODDS_RATIOS = (1, 2, 4)


def _round_ages(longest: float, youngest: float = 0) -> Array:
    """Return the last few of 1, 2, 5, 10 and so on that lie between two ages."""
    powers = 10 ** (np.floor(np.log10(longest)) + np.arange(-2, 1))
    ages = np.outer(powers, [1, 2, 5]).ravel().round(12)
    return ages[(ages >= youngest) & (ages <= longest * (1 + 1e-9))][-_MOST_AGES:]


def ages_to_quote(view: FitView, unit: Unit) -> tuple[Array, list[str]]:
    """Return ages in the unit of the fit, and their labels in the unit shown.

    They are whole years where the records span some, and otherwise round times.
    """
    if view.totals.timeless:
        return np.ones(1), ["one period"]
    longest = view.totals.longest or 1
    try:
        year = view.units_a_year(unit.fitted)
    except TagLossError:
        year = np.inf
    fewest_years = 1 if view.spec.clock == "age" else 2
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


class ReportedCurves:
    """The curves of one fit."""

    def __init__(self, reported: ReportedFit) -> None:
        self._reported = reported
        self._view = reported.view
        self._unit = reported.unit
        self._options = reported.options
        # The notes that each figure carries.
        self._notes: list[str] = []
        self._all_groups = all_groups(reported.setup, None, None, self._notes)
        self._tabled = first_groups(self._all_groups, _MOST_GROUPS)
        self._drawn = first_groups(self._all_groups) if self._options.figures else []
        self._ages, self._age_labels = ages_to_quote(self._view, self._unit)
        self._oldest = [oldest_seen(group) for group in self._tabled]

    def _fitted(self, span: Span) -> FittedCurves:
        drawn = len(self._drawn)
        return FittedCurves(self._view, self._tabled, span, self._notes, self._ages, drawn)

    def cautions(self) -> Iterator[Caution]:
        """Yield where the curves go beyond the records."""
        unit = self._unit
        earliest = int(np.argmin(self._oldest))
        if self._oldest[earliest] < self._ages[-1]:
            yield Caution(
                "Values marked * are extrapolated beyond their own group's records, which end "
                f"as early as {unit.time(self._oldest[earliest] / unit.length)} "
                f"({self._tabled[earliest].animal_label}). Quote the unmarked ones."
            )
        first_entry = self._view.totals.first_entry
        if first_entry > 0:
            yield Caution(
                f"No tag was watched before an age of {unit.time(first_entry / unit.length)}, so "
                "retention since tagging is extrapolated from later ages. Quote the shedding rate "
                "at the ages watched.",
                "extrapolated",
            )

    def retention(self, more: list[Part]) -> list[Part]:
        """Return the figure of retention, beside its table and any `more`."""
        options = self._options
        span = retention_span(self._view, None, self._unit)
        tables = self._fitted(span).retention(options.alpha, options.method)
        parts = [self._table("Chance that one tag is still on", tables), *more]
        if not options.figures:
            return parts
        observed = self._view.setup.records is not None

        def draw(plot: Plot) -> Figure:
            self._add_notes(plot)
            drawn = tables[: len(self._drawn)]
            return draw_retention(
                plot, self._view, self._drawn, drawn, span, options.alpha, observed
            )

        if self._view.totals.timeless:
            caption = f"Retention of one tag, with {options.level} intervals."
        else:
            caption = self._caption("Fitted retention of one tag")
            if observed:
                caption += f" Points use no curve, and have {options.level} intervals."
        return _beside(self._reported.picture("retention", draw, caption), parts)

    def loss_of_both(self) -> list[Part]:
        """Return the loss of both tags at several odds ratios, if the study cannot tell which."""
        view = self._view
        setup = view.setup
        if not loss_is_lower_bound(setup) or why_no_odds_ratio(setup):
            return []
        # The last of the quoted ages that no group's records fall short of.
        place = max(int((self._ages <= min(self._oldest)).sum()) - 1, 0)
        rows = []
        for alike in released_pairs(view.spec, view.totals):
            rows += self._loss_rows(alike, self._ages[place])
        title = f"Chance that both tags are lost by {self._age_labels[place]}"
        if self._reported.interval_kind:
            title += f" ({self._options.level} interval)"
        header = [f"odds ratio {odds_ratio}" for odds_ratio in _ODDS_RATIOS]
        header[0] += " (at least)"
        return [Table(["animals", *header], rows, title)]

    def _loss_rows(self, alike: list[Combination], age: float) -> list[list[str]]:
        """Return a row for each group of animals that have one of some `alike` pairs of tags."""
        view = self._view
        pairs = [view.spec.parameters.notation.format(pair) for pair in alike]
        queries = []
        for odds_ratio in _ODDS_RATIOS:
            (animals,) = view.animals(pairs[0], None, odds_ratio=odds_ratio)
            shown = np.arange(min(len(animals.frame), _MOST_GROUPS))
            queries.append(animals.query(np.array([age]), "lost").take(shown))
        tables = view.tables(queries, self._options.alpha, self._options.method)
        covariates = shown_labels(view.setup, animals.formulas, animals.frame, self._unit)
        rows = []
        for row in shown:
            parts = [" or ".join(pairs), format_settings(covariates.iloc[[row]])]
            label = ", ".join(part for part in parts if part)
            rows.append([label, *(_with_interval(table.iloc[row]) for table in tables)])
        if len(shown) < len(covariates):
            rows.append([f"and {len(covariates) - len(shown):,} more", *("" for _ in tables)])
        return rows

    @cached_property
    def _hazard_span(self) -> Span:
        return hazard_span(self._view, None, self._unit)

    @cached_property
    def _hazard_curves(self) -> FittedCurves:
        return self._fitted(self._hazard_span)

    @cached_property
    def _hazards(self) -> list[pd.DataFrame]:
        """Each group's hazard, if the report will show it."""
        if self._view.totals.timeless:
            return []
        if self._hazard_curves.constant and not self._options.figures:
            return []
        return self._hazard_curves.hazard(self._options.alpha, self._options.method)

    @property
    def hazard_changes(self) -> bool:
        """Whether the model lets the hazard change with age."""
        if self._hazard_curves.constant:
            return False
        for table in self._hazards:
            values = table[["estimate", "upper"]].to_numpy(float)
            if not np.allclose(values, values[:1], rtol=1e-3, atol=0, equal_nan=True):
                return True
        return False

    def hazard(self) -> list[Part]:
        """Return the figure of the hazard, and its table if that changes with age."""
        tables = self._hazards
        parts: list[Part] = []
        if self.hazard_changes:
            converted = [convert_estimates(table, "log", self._unit) for table in tables]
            parts.append(self._table(f"Shedding rate {self._unit.per}", converted))
        if not tables or not self._options.figures:
            return parts

        def draw(plot: Plot) -> Figure:
            self._add_notes(plot)
            return draw_hazard(plot, self._drawn, tables[: len(self._drawn)], self._hazard_span)

        caption = self._caption("Instantaneous shedding rate of the tags that are still on")
        return _beside(self._reported.picture("the shedding rate", draw, caption), parts)

    def _caption(self, subject: str) -> str:
        kind = self._reported.interval_kind
        if not kind:
            return f"{subject}."
        return f"{subject}, with pointwise {self._options.level} {kind} bands."

    def _add_notes(self, plot: Plot) -> None:
        plot.notes += self._notes
        if len(self._drawn) < len(self._all_groups):
            plot.notes.append(f"The first {len(self._drawn)} of {len(self._all_groups)} curves.")

    def _table(self, title: str, tables: Sequence[pd.DataFrame]) -> Table:
        """Read the quoted ages off the curves."""
        if self._reported.interval_kind:
            title += f" ({self._options.level} interval)"
        if len(self._tabled) < len(self._all_groups):
            title += f", in the first {len(self._tabled)} of {len(self._all_groups):,} groups"
        rows = []
        for group, table, oldest in zip(self._tabled, tables, self._oldest, strict=True):
            rows.append([group.label, *(_cell(table, age, oldest) for age in self._ages)])
        if len(rows) > _MOST_COLUMNS:
            return Table(["group, by tag age", *self._age_labels], rows, title)
        return Table(["tag age", *self._age_labels], rows, title).transposed()


def _with_interval(row: pd.Series) -> str:
    estimate = format_number(row["estimate"])
    limits = format_interval(row)
    return f"{estimate} ({limits})" if limits else estimate


def _cell(table: pd.DataFrame, age: float, oldest: float) -> str:
    """Write a curve's value at an age, with a star if that is past the `oldest` of its records."""
    text = ""
    rows = table[table["time"] == age]
    if not rows.empty:
        text = _with_interval(rows.iloc[0])
    if age > oldest:
        text += "*"
    return text


def _beside(figure: Part, parts: list[Part]) -> list[Part]:
    # In place of a picture there may be the reason why there is none.
    if parts and isinstance(figure, Picture):
        return [Beside(figure, parts)]
    return [figure, *parts]
