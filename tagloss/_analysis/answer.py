"""An analysis's answer in words and tables, for its summary and its report."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._analysis.search import ONLY_SOME_MODELS, OUT_OF_THE_RUNNING, records_of
from tagloss._comparison import groups_of_all
from tagloss._design.odds_ratio import why_no_odds_ratio
from tagloss._design.queries import Tags
from tagloss._design.specification import changes_with_age
from tagloss._errors import in_words, plural
from tagloss._markup import Table, as_csv, format_level, format_settings, latex_text
from tagloss._output import notes
from tagloss._output.conversion import choose_unit
from tagloss._output.plots.points import is_thin
from tagloss._output.report.ages import ages_to_quote
from tagloss._output.report.digits import percent_with_limits
from tagloss._output.report.document import Caution, Fold, Paragraph, Part
from tagloss._output.report.headline import (
    Share,
    answer_in_words,
    range_in_words,
    releases_asked_about,
)
from tagloss._output.report.left_out import plain_note
from tagloss._output.report.methods import candidate_sentences, criterion_in_words
from tagloss._output.report.writing import Average
from tagloss._output.summary import Summary
from tagloss._results.view import setup_of, view_of
from tagloss._types import Numbers

if TYPE_CHECKING:
    from tagloss._analysis.analysis import Analysis

# More groups than this are shown at the telling age alone.
_MOST_GROUPS_BY_AGE = 3
_MOST_GROUPS = 12
_WIDTH = 78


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

    def __init__(
        self,
        analysis: Analysis,
        alpha: float,
        method: str,
        unit: str | None,
        times: Numbers | None,
        tags: Tags,
    ) -> None:
        self._analysis = analysis
        self._level = format_level(alpha)
        self._candidates = analysis.candidates
        self._fitted = self._candidates[self._candidates["weight"].notna()]
        self._setup = setup_of(analysis.best)
        self._records = records_of(analysis.best)
        self._parameters = [setup_of(fit).spec.parameters for fit in analysis.values()]
        self._unit = choose_unit(self._setup, unit)
        self._tags = tags
        self._criterion = "AIC" if analysis.c_hat == 1 else "QAIC"
        self._method = analysis._method_of_limits(method)
        self._measured = self._dependence_measured()

        self._all_groups, self._sizes = self._groups_by_size()
        self.groups = self._all_groups.head(_MOST_GROUPS)
        self._ages = ages_to_quote(view_of(analysis.best), self._unit, times)
        if times is None and len(self.groups) > _MOST_GROUPS_BY_AGE:
            self._ages = self._ages.only_telling()
        self.ages = self._ages.values
        self.telling_age = self.ages[self._ages.telling]
        exog = None if self.groups.columns.empty else self.groups
        self.retention = analysis.retention(self.ages, exog, tags, alpha=alpha, method=method)
        self.loss = self.retention.iloc[:0]
        several = releases_asked_about(self._setup, tags)
        if several:
            self.loss = analysis.total_loss(self.ages, exog, several, alpha=alpha, method=method)

    def _dependence_measured(self) -> bool:
        """Say whether a model in the running lets the tags on an animal be lost together."""
        for name in self._fitted.index[self._fitted["delta"] < OUT_OF_THE_RUNNING]:
            if not setup_of(self._analysis[name]).spec.parameters.dependence.traits.independent:
                return True
        return False

    # Which animals and ages

    def _groups_by_size(self) -> tuple[pd.DataFrame, list[int]]:
        """Return the default groups, or one bare row, and their sizes, the commonest first."""
        groups = groups_of_all(self._analysis)
        if groups is None:
            return pd.DataFrame(index=[0]), [self._setup.totals.observations]
        fullest = max(self._analysis.values(), key=lambda fit: setup_of(fit).totals.grid.size)
        records = records_of(fullest)
        sizes = []
        for _, group in groups.iterrows():
            members = np.ones(len(records.count), dtype=bool)
            for name in _factors(groups):
                members &= np.asarray(records.rows.covariates[name] == group[name])
            sizes.append(int(records.count[members].sum()))
        order = np.argsort(-np.array(sizes), kind="stable")
        return groups.iloc[order].reset_index(drop=True), sorted(sizes, reverse=True)

    def _at_telling_age(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["time"] == self.telling_age]

    # Words

    def headline(self) -> str:
        """Give retention and the loss of all tags at the telling age, for the commonest group."""
        kept = self._first_shares(self.retention)
        if self._tags is None and len(kept) == 1:
            kept = [replace(kept[0], label="")]
        lost = next(iter(self._first_shares(self.loss)), None)
        among = format_settings(self.groups.iloc[[0]][_factors(self.groups)])
        age = self._ages.labels[self._ages.telling]
        text = answer_in_words(age, among, kept, lost, self._level, at_least=not self._measured)
        return f"{text}."

    def _first_shares(self, table: pd.DataFrame) -> list[Share]:
        """Return the commonest group's row at the telling age, for each value of ``tags``."""
        notation = self._setup.spec.parameters.notation
        rows = self._at_telling_age(table).drop_duplicates("tags")
        return [Share(notation.parse(row["tags"]), row["tags"], row) for _, row in rows.iterrows()]

    def scope(self) -> str:
        """Say for which animals the `headline` holds, and what it rests on."""
        first = self.groups.iloc[[0]]
        factors = _factors(first)
        numbers = first.drop(columns=factors)
        sentences = []
        if factors:
            sentences.append("That is the commonest group.")
        if not numbers.columns.empty:
            sentences.append(f"It is for {format_settings(numbers)} (the mean).")
        grouped_by = [each.group for each in self._parameters if each.group is not None]
        if grouped_by:
            sentences.append(f"It is averaged over the levels of {grouped_by[0]}.")
        larger = sum(not is_thin(size, self._sizes[0]) for size in self._sizes[:_MOST_GROUPS])
        if larger > 1:
            of_larger = self._at_telling_age(self.retention).groupby("tags").head(larger)
            which = "groups shown" if larger == len(self.groups) else "larger groups"
            if sentence := range_in_words(of_larger, which):
                sentences.append(sentence)
        animals = notes.counted(self._setup.totals.animals)
        if len(self._fitted) > 1:
            sentences.append(
                f"The answer is an average of {len(self._fitted)} models, fitted to {animals}."
            )
        else:
            sentences.append(f"The answer rests on one model, fitted to {animals}.")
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
        if not setup.totals.timeless and self.ages[-1] > setup.totals.longest:
            last = self._unit.time(setup.totals.longest / self._unit.length)
            lines.append(f"The records end at {last}, so values at later ages are extrapolated.")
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
            lines.append(f"{plural('Model', len(rows))} {in_words(numbers)}: {note}")
        return lines

    # Tables

    def estimate_tables(self) -> list[Table]:
        """Set out retention, and the loss of all tags."""
        single = all(len(share.tags) == 1 for share in self._first_shares(self.retention))
        subject = "one tag" if single else "at least one tag"
        tables = [self._by_group_and_age(self.retention, f"Chance that {subject} is still on")]
        if not self.loss.empty:
            title = "Chance that all tags are lost"
            if not self._measured:
                title += ", at least"
            tables.append(self._by_group_and_age(self.loss, title))
        return tables

    def _by_group_and_age(self, estimates: pd.DataFrame, title: str) -> Table:
        columns = {}
        for tags, rows in estimates.groupby("tags", sort=False):
            columns[str(tags)] = [percent_with_limits(row) for _, row in rows.iterrows()]
        factors = _factors(self.groups)
        labels = []
        for (_, group), size in zip(self.groups.iterrows(), self._sizes, strict=False):
            levels = list(map(str, group[factors]))
            if is_thin(size, self._sizes[0]):
                levels[-1] += f" ({notes.counted(size, self._setup.totals.noun)})"
            labels += [[*levels, age] for age in self._ages.labels]
        cells = zip(labels, *columns.values(), strict=True)
        lines = [[*label, *numbers] for label, *numbers in cells]
        title += f" ({self._level} interval)"
        if len(self.groups) < len(self._all_groups):
            title += f", in the {len(self.groups)} commonest of {len(self._all_groups):,} groups"
        return Table([*factors, "tag age", *columns], lines, title, len(factors) + 1)

    def candidate_table(self) -> Table:
        """Set out the fits, best first."""
        rows = []
        for number, (name, row) in enumerate(self._fitted.iterrows(), 1):
            numbers = [str(row["parameters"]), f"{row['delta']:.2f}", f"{row['weight']:.3f}"]
            rows.append([str(number), str(name), *numbers])
        header = ["", "model", "coefs", f"delta {self._criterion}", "weight"]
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

    def for_report(self) -> Average:
        """Return what the analysis's report says in place of its best model."""
        estimates = []
        for table in self.estimate_tables():
            tags = map(self._tag_heading, table.header[table.labels :])
            estimates.append(replace(table, header=[*table.header[: table.labels], *tags]))
        calls = [[str(number), call] for number, call in enumerate(self._fitted["call"], 1)]
        by_hand = Table(["", "call"], calls, "The code that builds each model", 2)
        appendix: list[Part] = [*map(Paragraph, self.candidate_notes()), by_hand]
        return Average(
            self.headline(),
            self.scope(),
            estimates,
            [Caution(plain_note(line)) for line in self.cautions()],
            list(self._candidate_parts()),
            list(self._methods()),
            Fold("Notes on the models", "why some were left out, and the code of each", appendix),
        )

    def _tag_heading(self, label: str) -> str:
        several = len(self._setup.spec.parameters.notation.parse(label)) > 1
        return f"tags {label}" if several else f"tag {label}"

    def _candidate_parts(self) -> Iterator[Part]:
        ranking = self.candidate_table()
        rows = [[*row[:-1], row[-1].replace("0.000", "< 0.001")] for row in ranking.rows]
        header = ["", "model", "coefficients", f"{self._criterion} above best", "weight"]
        yield Table(header, rows, f"The models that were fitted, ranked by {self._criterion}", 2)
        unfitted = self._candidates.index.drop(self._fitted.index)
        if len(unfitted):
            yield Paragraph(f"Left out, for the reasons given at the end: {'; '.join(unfitted)}.")

    def _source_of_c_hat(self) -> Iterator[str]:
        """Yield a sentence on the test that gave c-hat, unless the caller gave it."""
        analysis = self._analysis
        for name, fit in analysis.items():
            tested = any(repr(name) in note for note in analysis.notes)
            if tested and analysis.c_hat > 1 and np.isclose(fit.gof().c_hat, analysis.c_hat):
                yield "The value of c-hat came from the test of the best model with every term."

    def _methods(self) -> Iterator[str]:
        """Yield the sentences of the methods on the candidates and their averaging."""
        yield from (note for note in self._analysis.notes if ONLY_SOME_MODELS in note)
        if len(self._fitted) > 1:
            yield from candidate_sentences(list(map(setup_of, self._analysis.values())))
        if len(self._fitted) < len(self._candidates):
            yield "Other models, which the records could not support, were left out."
        if len(self._fitted) == 1:
            return
        own = "Wald" if self._method == "wald" else "profile-likelihood"
        yield (
            "Retention and the loss of all tags were averaged over the candidates, with Akaike "
            f"weights from {criterion_in_words(self._analysis.c_hat)}, of which the largest was "
            f"{self._fitted['weight'].iloc[0]:.2f}. Their {self._level} limits are model-averaged "
            f"tail-area limits (Fletcher and Turek 2011), approximated from each model's {own} "
            "interval."
        )
        yield from self._source_of_c_hat()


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
