"""An analysis's answer in words and tables, for its summary and its report."""

from __future__ import annotations

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._analysis.candidates import ages_at_shares
from tagloss._analysis.search import OUT_OF_THE_RUNNING, records_of
from tagloss._arrays import Array
from tagloss._comparison import groups_of_all
from tagloss._design.odds_ratio import why_no_odds_ratio
from tagloss._design.specification import changes_with_age
from tagloss._errors import in_words
from tagloss._markup import Table, as_csv, format_settings, latex_text
from tagloss._output import notes
from tagloss._output.conversion import choose_unit
from tagloss._output.report.curves import ages_to_quote
from tagloss._output.report.document import Caution, Cautions, Heading, Paragraph, Part
from tagloss._output.summary import Summary
from tagloss._results.view import setup_of, view_of

if TYPE_CHECKING:
    from tagloss._analysis.analysis import Analysis

# The answer is given at a round age that at least a tenth of the recaptures reached.
_TELLING_SHARE = 0.9
# More groups than this are shown at the telling age alone.
_MOST_GROUPS_BY_AGE = 3
_MOST_GROUPS = 12
_WIDTH = 78


def _percentages(row: pd.Series) -> tuple[str, str]:
    """Write an estimate and its limits in percent, with decimals if they are near 0 or 100."""
    chances = row[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    from_edge = np.minimum(chances, 1 - chances)
    # An estimate on the edge takes its decimals from its other limit.
    size = from_edge[0] if from_edge[0] > 1e-6 else np.nanmax(from_edge)
    decimals = int(size < 0.1) + int(size < 0.005)
    estimate, lower, upper = (f"{chance:.{decimals}%}" for chance in chances)
    if np.isnan(chances[0]):
        estimate = "an undetermined share"
    return estimate, f"{lower} to {upper}"


def _with_limits(row: pd.Series) -> str:
    estimate, limits = _percentages(row)
    return f"{estimate} ({limits})"


class Answer:
    """What an analysis found, worked out once.

    Attributes
    ----------
    groups : DataFrame
        The covariates of the groups that are shown, the commonest first.
    ages : array
        The tag ages that are shown, in the unit of the fit. `telling_age` is one of them.
    retention, loss : DataFrame
        The averaged retention of one tag, and the loss of all of an animal's several tags. They
        have a row for each group and age, in that order, within each value of ``tags``.
    """

    def __init__(self, analysis: Analysis, alpha: float, method: str, unit: str | None) -> None:
        self._analysis = analysis
        self._level = f"{100 * (1 - alpha):g}%"
        self._candidates = analysis.candidates
        self._fitted = self._candidates[self._candidates["weight"].notna()]
        self._setup = setup_of(analysis.best)
        self._records = records_of(analysis.best)
        self._parameters = [setup_of(fit).spec.parameters for fit in analysis.values()]
        self._unit = choose_unit(self._setup, unit)
        self._one_age = len(np.unique(self._records.rows.oldest)) == 1
        self._measured = self._dependence_measured()

        self._all_groups = self._groups_by_size()
        self.groups = self._all_groups.head(_MOST_GROUPS)
        self.ages, self._age_labels, self.telling_age = self._choose_ages()
        exog = None if self.groups.columns.empty else self.groups
        self.retention = analysis.retention(self.ages, exog, alpha=alpha, method=method)
        self.loss = self.retention.iloc[:0]
        several = self._releases_with_several_tags()
        if several:
            self.loss = analysis.total_loss(self.ages, exog, several, alpha=alpha, method=method)

    def _dependence_measured(self) -> bool:
        """Say whether a model in the running lets the tags on an animal be lost together."""
        for name in self._fitted.index[self._fitted["delta"] < OUT_OF_THE_RUNNING]:
            if not setup_of(self._analysis[name]).spec.parameters.dependence.traits.independent:
                return True
        return False

    # Which animals and ages

    def _groups_by_size(self) -> pd.DataFrame:
        """Return the default groups, the commonest first; one bare row if there are none."""
        groups = groups_of_all(self._analysis)
        if groups is None:
            return pd.DataFrame(index=[0])
        fullest = max(self._analysis.values(), key=lambda fit: setup_of(fit).totals.grid.size)
        records = records_of(fullest)
        sizes = []
        for _, group in groups.iterrows():
            members = np.ones(len(records.count), dtype=bool)
            for name in _factors(groups):
                members &= np.asarray(records.rows.covariates[name] == group[name])
            sizes.append(records.count[members].sum())
        return groups.iloc[np.argsort(-np.array(sizes), kind="stable")].reset_index(drop=True)

    def _choose_ages(self) -> tuple[Array, list[str], float]:
        """Return the ages to show, their labels, and the one of them that the answer leads with."""
        totals = self._setup.totals
        if self._one_age and not totals.timeless:
            label = self._unit.time(totals.longest / self._unit.length)
            return np.array([totals.longest]), [label], totals.longest
        ages, labels = ages_to_quote(view_of(self._analysis.best), self._unit)
        (reached,) = ages_at_shares(self._records, [_TELLING_SHARE])
        telling = max(int((ages <= reached).sum()) - 1, 0)
        if len(self.groups) > _MOST_GROUPS_BY_AGE:
            return ages[[telling]], [labels[telling]], ages[telling]
        return ages, labels, ages[telling]

    def _releases_with_several_tags(self) -> list[str]:
        """Return the labels of the releases with more than one tag, the commonest first."""
        totals = self._setup.totals
        write = self._setup.spec.parameters.notation.format
        seen = {write(tags): 0 for tags in totals.releases if len(tags) > 1}
        for released, _, number in totals.outcomes:
            if released in seen:
                seen[released] += number
        return sorted(seen, key=seen.__getitem__, reverse=True)

    def _at_telling_age(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["time"] == self.telling_age]

    # Words

    def headline(self) -> str:
        """Give retention and the loss of all tags at the telling age, for the commonest group."""
        age = self._age_labels[self.ages.tolist().index(self.telling_age)]
        of_each_type = self._at_telling_age(self.retention).drop_duplicates("tags")
        shares: list[str] = []
        for _, row in of_each_type.iterrows():
            tags = f"{row['tags']} tags" if len(of_each_type) > 1 else "tags"
            estimate, limits = _percentages(row)
            if not shares:
                limits = f"{self._level} interval {limits}"
            shares.append(f"{estimate} of {tags} ({limits})")
        text = f"After {age}, {in_words(shares)} are still on."
        if self.loss.empty:
            return text
        row = self._at_telling_age(self.loss).iloc[0]
        share = _with_limits(row) if self._measured else f"at least {_with_limits(row)}"
        return f"{text} Of animals tagged {row['tags']}, {share} have lost all their tags."

    def scope(self) -> str:
        """Say for which animals the `headline` holds, and what it rests on."""
        first = self.groups.iloc[[0]]
        factors = _factors(first)
        numbers = first.drop(columns=factors)
        conditions = []
        if factors:
            conditions.append(f"{format_settings(first[factors])} (the commonest group)")
        if not numbers.columns.empty:
            conditions.append(f"{format_settings(numbers)} (the mean)")
        subject = f"animals with {in_words(conditions)}" if conditions else "all the animals alike"
        grouped_by = [each.group for each in self._parameters if each.group is not None]
        if grouped_by:
            subject += f", averaged over the levels of {grouped_by[0]}"
        sentences = [f"This is for {subject}."]
        if len(self.groups) > 1:
            by_size = self._at_telling_age(self.retention).sort_values("estimate")
            least = _percentages(by_size.iloc[0])[0]
            most = _percentages(by_size.iloc[-1])[0]
            sentences.append(f"Among the groups shown, retention runs from {least} to {most}.")
        animals = notes.counted(self._setup.totals.animals)
        if len(self._fitted) > 1:
            sentences.append(
                f"It is an average of {len(self._fitted)} models, fitted to {animals}."
            )
        else:
            sentences.append(f"It rests on one model, fitted to {animals}.")
        return " ".join(sentences)

    def cautions(self) -> list[str]:
        """Return what a reader must know before using the numbers."""
        setup = self._setup
        lines = []
        if setup.description.simulated:
            lines.append("The records are simulated.")
        if not self.loss.empty and not self._measured:
            text = (
                'The loss of all tags is "at least", because the best models take the tags on an '
                "animal to be lost independently. If they go together, retention is lower too."
            )
            if not why_no_odds_ratio(setup):
                text += " total_loss(..., odds_ratio=3) shows how far that could move it."
            lines.append(text)
        if not setup.totals.timeless and not any(map(changes_with_age, self._parameters)):
            lines.append(
                "The records cannot show whether the rate changes with tag age, so the intervals "
                "at other ages than theirs may be much too narrow."
            )
        if setup.totals.first_entry > 0:
            first = self._unit.time(setup.totals.first_entry / self._unit.length)
            lines.append(f"No tag was watched before {first}, so early loss is extrapolated.")
        lines += self._analysis.notes
        for note in notes.outlier_notes(self._analysis.best, self._unit):
            lines.append(f"In the best model: {note}")
        if self._analysis.c_hat != 1:
            lines.append(
                f"The weights and intervals allow for overdispersion, with c-hat = "
                f"{self._analysis.c_hat:.3g}. That cannot correct a bias."
            )
        return lines

    def candidate_notes(self) -> list[str]:
        """Return what is doubtful about the fits, and why each other candidate was left out."""
        lines = []
        unfitted = self._candidates[self._candidates["weight"].isna()]
        for reason, rows in unfitted.groupby("note", sort=False):
            lines.append(f"Left out: {'; '.join(rows.index)}. {reason}")
        doubtful = self._fitted[self._fitted["note"] != ""]
        for note, rows in doubtful.groupby("note", sort=False):
            numbers = [str(self._fitted.index.get_loc(name) + 1) for name in rows.index]
            lines.append(f"{notes.plural('Model', len(rows))} {in_words(numbers)}: {note}")
        return lines

    # Tables

    def estimate_tables(self) -> list[Table]:
        """Set out retention, and the loss of all tags."""
        tables = [self._by_group_and_age(self.retention, "Chance that one tag is still on")]
        if not self.loss.empty:
            title = "Chance that all tags are lost"
            if not self._measured:
                title += ", at least"
            tables.append(self._by_group_and_age(self.loss, title))
        return tables

    def _by_group_and_age(self, estimates: pd.DataFrame, title: str) -> Table:
        columns = {}
        for tags, rows in estimates.groupby("tags", sort=False):
            columns[str(tags)] = [_with_limits(row) for _, row in rows.iterrows()]
        factors = _factors(self.groups)
        labels = []
        for _, group in self.groups.iterrows():
            for age in self._age_labels:
                labels.append([*map(str, group[factors]), age])
        cells = zip(labels, *columns.values(), strict=True)
        lines = [[*label, *numbers] for label, *numbers in cells]
        title += f" ({self._level} interval)"
        if len(self.groups) < len(self._all_groups):
            title += f", in the {len(self.groups)} commonest of {len(self._all_groups):,} groups"
        return Table([*factors, "tag age", *columns], lines, title, len(factors) + 1)

    def candidate_table(self) -> Table:
        """Set out the fits, best first."""
        criterion = "AIC" if self._analysis.c_hat == 1 else "QAIC"
        rows = []
        for number, (name, row) in enumerate(self._fitted.iterrows(), 1):
            numbers = [str(row["parameters"]), f"{row['delta']:.2f}", f"{row['weight']:.3f}"]
            rows.append([str(number), str(name), *numbers])
        header = ["", "model", "coefs", f"delta {criterion}", "weight"]
        return Table(header, rows, "Models fitted", 2)

    def summary(self) -> Summary:
        """Return the analysis's ``summary``."""
        by_hand = (
            f"The best model is {self._fitted['call'].iloc[0]}. The attribute candidates has the "
            "call of every model, and records their table."
        )
        lines = [*self.cautions(), *self.candidate_notes(), by_hand]
        tables = [*self.estimate_tables(), self.candidate_table()]
        return AnswerSummary([self.headline(), self.scope()], tables, lines)

    def report_parts(self) -> list[Part]:
        """Return the opening of the analysis's report."""
        calls = [[str(number), call] for number, call in enumerate(self._fitted["call"], 1)]
        return [
            Heading("Result", 2),
            Paragraph(f"{self.headline()} {self.scope()}"),
            *self.estimate_tables(),
            Cautions([Caution(line) for line in self.cautions()]),
            Heading("Candidates", 2),
            self.candidate_table(),
            *map(Paragraph, self.candidate_notes()),
            Table(["", "model"], calls, "To fit them by hand", 2),
        ]


def _factors(groups: pd.DataFrame) -> list[str]:
    """Name the covariates that have levels. The others are at their mean."""
    return [name for name, column in groups.items() if column.dtype.kind not in "iuf"]


class AnswerSummary(Summary):
    """A summary that opens with some sentences."""

    def __init__(self, opening: list[str], parts: list[Table], lines: list[str]) -> None:
        super().__init__(parts, lines)
        self._opening = opening

    def as_text(self) -> str:
        """Return the summary as text."""
        paragraphs = [textwrap.fill(line, _WIDTH) for line in self._opening]
        return "\n\n".join([*paragraphs, super().as_text()])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return f"<p>{html.escape(' '.join(self._opening))}</p>\n{super().as_html()}"

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        return f"\\noindent {latex_text(' '.join(self._opening))}\n\n{super().as_latex(label)}"

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        return as_csv([[line] for line in self._opening]) + super().as_csv()
