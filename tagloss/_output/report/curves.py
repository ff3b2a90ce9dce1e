"""A report's retention and hazard over tag age. A figure and its table share one set of limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._design.animals import model_of_tags
from tagloss._design.odds_ratio import loss_is_lower_bound, why_no_odds_ratio
from tagloss._design.queries import Tags
from tagloss._inference.intervals import has_checked_wald
from tagloss._markup import Table
from tagloss._output.conversion import convert_estimates
from tagloss._output.notes import CHECKED_WALD_NOTE, counted
from tagloss._output.plots.fitted_curves import (
    FittedCurves,
    Group,
    Span,
    all_groups,
    first_groups,
    hazard_span,
    retention_span,
)
from tagloss._output.plots.points import group_size, oldest_seen, thin_groups
from tagloss._output.plots.retention import draw_hazard, draw_retention
from tagloss._output.plots.style import MOST_CURVES, Plot
from tagloss._output.report.ages import Ages, ages_to_quote
from tagloss._output.report.digits import with_interval
from tagloss._output.report.document import Caution, Part, beside
from tagloss._output.report.fits import ReportedFit
from tagloss._output.report.headline import (
    Share,
    answer_in_words,
    range_in_words,
    releases_asked_about,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A table with more groups than this has a row for each, and not a column.
_MOST_COLUMNS = 3
_MOST_GROUPS = 24
_ODDS_RATIOS = (1, 2, 4)


def _largest_first(groups: Sequence[Group]) -> list[Group]:
    return sorted(groups, key=group_size, reverse=True)


def _agree(first: Group, second: Group) -> bool:
    """Say whether two groups are alike in every covariate that both have."""
    shared = first.exog.columns.intersection(second.exog.columns)
    return all(first.exog[name].iloc[0] == second.exog[name].iloc[0] for name in shared)


class ReportedCurves:
    """The curves of one fit, for some `tags` as in ``retention``."""

    def __init__(self, reported: ReportedFit, tags: Tags) -> None:
        self._reported = reported
        self._view = reported.view
        self._unit = reported.unit
        self._options = reported.options
        self._tags = tags
        # The notes that each figure carries.
        self._notes: list[str] = []
        self._all_groups = all_groups(reported.setup, None, tags, self._notes)
        if len(self._all_groups) > MOST_CURVES:
            # It is the smallest groups that are left out.
            self._all_groups = _largest_first(self._all_groups)
        self._tabled = first_groups(self._all_groups, _MOST_GROUPS)
        self._drawn = first_groups(self._all_groups) if self._options.figures else []
        self._ages = ages_to_quote(self._view, self._unit, self._options.times)
        self._telling_age = self._ages.values[self._ages.telling]

    def _fitted(self, span: Span) -> FittedCurves:
        """Return the curves over a span."""
        drawn = len(self._drawn)
        return FittedCurves(self._view, self._tabled, span, self._notes, self._ages.values, drawn)

    def _to_last_age(self, span: Span) -> Span:
        return span[0], max(span[1], self._ages.values[-1])

    def _oldest(self, group: Group) -> float:
        """Return the tag age beyond which a group's curve is extrapolated."""
        if self._view.totals.timeless:
            return np.inf
        return min(oldest_seen(group), self._view.totals.longest)

    def cautions(self) -> Iterator[Caution]:
        """Yield where the curves go beyond the records."""
        unit = self._unit
        earliest = min(self._tabled, key=self._oldest)
        if self._oldest(earliest) < self._ages.values[-1]:
            yield Caution(
                "Values marked * are extrapolated beyond their own group's records, which end "
                f"as early as {unit.time(self._oldest(earliest) / unit.length)} "
                f"({earliest.animal_label}). Quote the unmarked ones."
            )
        first_entry = self._view.totals.first_entry
        if first_entry > 0:
            yield Caution(
                f"No tag was watched before an age of {unit.time(first_entry / unit.length)}, so "
                "retention since tagging is extrapolated from later ages. Quote the shedding rate "
                "at the ages watched.",
                "extrapolated",
            )

    @property
    def checked_wald(self) -> bool:
        """Whether Wald limits stand in for profile limits in what has been worked out."""
        return CHECKED_WALD_NOTE in self._notes or any(map(has_checked_wald, self._losses))

    # The answer in words

    @cached_property
    def _leading_group(self) -> Group:
        """The commonest group of the commonest release, for which the answer is given."""
        first_release = []
        for group in self._loss_groups:
            if group.combinations == self._loss_groups[0].combinations:
                first_release.append(group)
        return max(first_release or self._tabled, key=group_size)

    def answer_in_words(self) -> str:
        """Give retention and the loss of all tags at the telling age, without a full stop."""
        leading = self._leading_group
        write = self._view.spec.parameters.notation.format
        kept: dict[str, Share] = {}
        for group, row in self._at_telling_age():
            if _agree(group, leading) and group.animals.alone != 1:
                names = [] if group.same_tags else map(write, group.combinations)
                label = " or ".join(names)
                if not set(group.exog) <= set(leading.exog):
                    label += f" ({group.settings})"
                kept.setdefault(group.tag_label, Share(group.combinations[0], label, row))
        if not kept:
            return ""
        lost = None
        for group, tables in zip(self._loss_groups, self._losses, strict=True):
            if group is leading:
                row = tables[0].iloc[self._loss_ages.telling]
                lost = Share(group.combinations[0], write(group.combinations[0]), row)
        return answer_in_words(
            self._ages.labels[self._ages.telling],
            leading.settings,
            list(kept.values()),
            lost,
            self._options.level,
            at_least=loss_is_lower_bound(self._view.setup),
        )

    def scope(self) -> Iterator[str]:
        """Yield the sentences on the animals for which the answer holds."""
        leading = self._leading_group
        several = len({group.settings for group in self._tabled}) > 1
        if several and group_size(leading):
            yield "That is the commonest group."
        if self._telling_age > self._oldest(leading):
            yield "The age is beyond the records."
        if any(group.animals.alone == 0 for group in self._tabled):
            yield "Retention here is at the rate of a tag with another beside it."
        if not several:
            return
        write = self._view.spec.parameters.notation.format
        rows = []
        for group, row in self._at_telling_age():
            if group.animals.alone != 1 and not self._is_thin(group):
                rows.append({**row, "tags": " or ".join(map(write, group.combinations))})
        if not rows:
            return
        which = "larger groups" if self._thin else "groups"
        if sentence := range_in_words(pd.DataFrame(rows), which):
            yield sentence

    def _at_telling_age(self) -> Iterator[tuple[Group, pd.Series]]:
        for group, table in zip(self._tabled, self._retention, strict=True):
            for _, row in table[table["time"] == self._telling_age].iterrows():
                yield group, row

    @cached_property
    def _thin(self) -> list[int]:
        return thin_groups(self._tabled, [])

    def _is_thin(self, group: Group) -> bool:
        return any(self._tabled[place].settings == group.settings for place in self._thin)

    def _with_size(self, label: str, group: Group) -> str:
        """Follow the label of a very small group with its size."""
        if not group.settings or not self._is_thin(group):
            return label
        return f"{label} ({counted(group_size(group), self._view.totals.noun)})"

    # Retention

    @cached_property
    def _span(self) -> Span:
        return self._to_last_age(retention_span(self._view, None, self._unit))

    @cached_property
    def _retention(self) -> list[pd.DataFrame]:
        return self._fitted(self._span).retention(self._options.alpha, self._options.method)

    @property
    def single(self) -> bool:
        """Whether every curve is that of one tag, and so has a hazard."""
        return all(group.single for group in self._tabled)

    def retention_table(self) -> Table:
        """Return retention at the quoted ages."""
        subject = "one tag" if self.single else "at least one tag"
        return self._table(f"Chance that {subject} is still on", self._retention, chance=True)

    def retention_figure(self) -> Part | None:
        """Return the figure of retention, if figures are wanted."""
        options = self._options
        if not options.figures:
            return None
        observed = self._view.setup.records is not None
        drawn = self._retention[: len(self._drawn)]

        def draw(plot: Plot) -> Figure:
            self._add_notes(plot)
            return draw_retention(
                plot, self._view, self._drawn, drawn, self._span, options.alpha, observed
            )

        subject = "one tag" if self.single else "at least one tag"
        if self._view.totals.timeless:
            caption = f"Retention of {subject}, with {options.level} intervals."
        else:
            caption = self._caption(f"Fitted retention of {subject}")
            if observed and self.single:
                caption += f" Points are from the records alone, with {options.level} intervals."
        return self._reported.picture("retention", draw, caption)

    # The loss of all tags

    @cached_property
    def _all_loss_groups(self) -> list[Group]:
        """The groups of the animals with several tags: those asked about, or those released."""
        setup = self._view.setup
        several = releases_asked_about(setup, self._tags)
        return all_groups(setup, None, several, [], merge=True) if several else []

    @cached_property
    def _loss_groups(self) -> list[Group]:
        groups = self._all_loss_groups
        if len(groups) > _MOST_GROUPS:
            return _largest_first(groups)[:_MOST_GROUPS]
        return groups

    @cached_property
    def _loss_ages(self) -> Ages:
        return self._ages.only_telling() if self._options.times is None else self._ages

    @cached_property
    def _odds_ratios(self) -> Sequence[float | None]:
        """Several odds ratios, if the study cannot tell which holds and the fit can give each."""
        view = self._view
        if not loss_is_lower_bound(view.setup) or why_no_odds_ratio(view.setup):
            return [None]
        released = [model_of_tags(view.spec, tags) for tags in view.totals.releases]
        for group in self._loss_groups:
            if model_of_tags(view.spec, group.combinations[0]) not in released:
                return [None]
        return _ODDS_RATIOS

    @cached_property
    def _losses(self) -> list[list[pd.DataFrame]]:
        """For each group and odds ratio, a table with a row for each age."""
        view = self._view
        queries = []
        for group in self._loss_groups:
            for odds_ratio in self._odds_ratios:
                (animals,) = view.animals(group.animals.label, None, odds_ratio=odds_ratio)
                own = animals.one(group.exog.index[0])
                queries.append(own.query(self._loss_ages.values, "lost"))
        if not queries:
            return []
        tables = view.tables(queries, self._options.alpha, self._options.method)
        each = len(self._odds_ratios)
        return [tables[start : start + each] for start in range(0, len(tables), each)]

    def loss_tables(self) -> Iterator[Table]:
        """Yield the chance of losing every tag, if some animals have several."""
        groups = self._loss_groups
        if not groups:
            return
        ages = self._loss_ages
        write = self._view.spec.parameters.notation.format
        rows = []
        for group, tables in zip(groups, self._losses, strict=True):
            label = " or ".join(map(write, group.combinations))
            if group.levels:
                label = self._with_size(f"{label}, {group.levels}", group)
            for place, age in enumerate(ages.values):
                star = "*" if age > self._oldest(group) else ""
                cells = [with_interval(table.iloc[place], chance=True) + star for table in tables]
                rows.append([label, ages.labels[place], *cells])

        pairs = all(len(group.combinations[0]) == 2 for group in groups)
        title = f"Chance that {'both' if pairs else 'all'} tags are lost"
        title = self._title(title, len(groups), len(self._all_loss_groups))
        if len(self._odds_ratios) > 1:
            title += ", if their fates are independent or go together"
            header = ["independent", *(f"odds ratio {each}" for each in self._odds_ratios[1:])]
        elif loss_is_lower_bound(self._view.setup):
            header = ["at least"]
        else:
            header = [self._reported.estimate_heading]
        yield Table(["animals", "tag age", *header], rows, title, labels=2)

    # The hazard

    @cached_property
    def _hazard_span(self) -> Span:
        start, stop = self._to_last_age(hazard_span(self._view, None, self._unit))
        if self._options.times is not None and self._ages.values[-1] > 0:
            start = min(start, self._ages.values[self._ages.values > 0][0])
        return start, stop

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
            parts.append(self._table(f"Shedding rate {self._unit.per}", converted, chance=False))
        if not tables or not self._options.figures:
            return parts

        def draw(plot: Plot) -> Figure:
            self._add_notes(plot)
            return draw_hazard(plot, self._drawn, tables[: len(self._drawn)], self._hazard_span)

        caption = self._caption("Instantaneous shedding rate of the tags that are still on")
        return beside(parts, self._reported.picture("the shedding rate", draw, caption))

    # What the figures and the tables share

    def _caption(self, subject: str) -> str:
        kind = self._reported.interval_kind
        if not kind:
            return f"{subject}."
        return f"{subject}, with pointwise {self._options.level} {kind} bands."

    def _add_notes(self, plot: Plot) -> None:
        plot.notes += self._notes
        if len(self._drawn) < len(self._all_groups):
            some = self._some_of(len(self._drawn), len(self._all_groups))
            plot.notes.append(f"Curves are shown for {some}.")

    def _some_of(self, shown: int, total: int) -> str:
        if self._view.setup.records is None:
            return f"the first {shown} of {total:,} groups"
        return f"the {shown} largest of {total:,} groups"

    def _title(self, title: str, shown: int, total: int) -> str:
        if self._reported.interval_kind:
            title += f" ({self._options.level} interval)"
        if shown < total:
            title += f", in {self._some_of(shown, total)}"
        return title

    def _table(self, title: str, tables: Sequence[pd.DataFrame], *, chance: bool) -> Table:
        """Read the quoted ages off the curves, with a star past a group's own records."""
        title = self._title(title, len(self._tabled), len(self._all_groups))
        rows = []
        for group, table in zip(self._tabled, tables, strict=True):
            cells = [self._with_size(group.label, group)]
            for age in self._ages.values:
                found = table[table["time"] == age]
                text = "" if found.empty else with_interval(found.iloc[0], chance=chance)
                cells.append(f"{text}*" if age > self._oldest(group) else text)
            rows.append(cells)
        if len(rows) > _MOST_COLUMNS:
            return Table(["group, by tag age", *self._ages.labels], rows, title)
        return Table(["tag age", *self._ages.labels], rows, title).transposed()
