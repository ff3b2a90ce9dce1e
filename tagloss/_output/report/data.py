"""What a report says of a fit that depends on its kind of data: recaptures or capture histories."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from tagloss._design.odds_ratio import loss_is_lower_bound
from tagloss._errors import TagLossError, in_words
from tagloss._markup import Table
from tagloss._output.conversion import convert_estimates, convert_times
from tagloss._output.labels import shown_labels, without_class_column
from tagloss._output.notes import counted, left_out_cautions
from tagloss._output.plots.diagnostics import draw_fit
from tagloss._output.plots.estimates import draw_chances
from tagloss._output.report.ages import year_of
from tagloss._output.report.digits import (
    format_interval,
    format_number,
    percent_with_limits,
    percentages,
    with_interval,
)
from tagloss._output.report.document import Caution, Paragraph, Part, beside
from tagloss._output.report.estimates import estimate_table, in_plain_words
from tagloss._output.report.fits import FitCheck, ReportedFit
from tagloss._output.report.left_out import plain_note
from tagloss._tables.labels import Combination, fullest_first
from tagloss._tables.record_arrays import CheckedRecords

if TYPE_CHECKING:
    from tagloss._histories.model_data import Occasions

_MOST_CELLS = 100
_REPORT_THEM = "Check that this is intended, and give the number with the result."
_ABOUT_SET_ASIDE = {
    "one tag and no permanent mark": "They come back only if they keep their tag. If they were "
    "released among the double-tagged, tlf.simultaneous can use them, given the numbers released."
}
_RESIDUALS = {"pearson": "Pearson residual", "deviance": "deviance residual"}


class ReportedData:
    """Any data that have totals. A subclass describes its own, and sets out their test of fit."""

    # The parameters that only this kind of data has, in words.
    meanings: ClassVar[dict[str, str]] = {}

    def __init__(self, reported: ReportedFit) -> None:
        self.reported = reported
        self.setup = reported.setup

    @property
    def headings(self) -> dict[str, str]:
        """The columns of the rates and of the test of fit, in words."""
        return {}

    @property
    def size(self) -> str:
        """How much data there is, such as ``795 animals``."""
        totals = self.setup.totals
        if totals.animals < totals.observations:
            return f"{totals.observations:,} observations of {counted(totals.animals)}"
        return counted(totals.animals)

    def records(self) -> Iterator[Part]:
        """Yield a description of the data, which models of the same data share."""
        yield from ()

    def answer(self) -> Iterator[Part]:
        """Yield whatever leads the result, before retention."""
        yield from ()

    def answer_in_words(self) -> str:
        """Return a clause on what the fit estimates besides tag loss, for the first sentence."""
        return ""

    def _estimates_of(self, parameter: str) -> pd.DataFrame:
        rates = self.reported.rates
        return rates[rates["parameter"] == parameter].dropna(subset="estimate")

    def cautions(self) -> Iterator[Caution]:
        """Yield what was left out or set aside."""
        totals = self.setup.totals
        for note in left_out_cautions(self.setup):
            yield Caution(plain_note(note))
        for reason, (rows, number) in totals.left_out.items():
            text = (
                f"Set aside for {reason}: {counted(number, totals.noun)} in "
                f"{counted(rows, 'row')}. {_ABOUT_SET_ASIDE.get(reason, _REPORT_THEM)}"
            )
            yield Caution(plain_note(text))

    def remedy_for_misfit(self) -> str:
        """Say what to do about a failed test of fit."""
        return "Add to the formula what those records share. Use c-hat only if they share nothing."

    def test_details(self, check: FitCheck) -> Iterator[Part]:
        """Yield any table and figure of a test of fit."""
        yield from ()

    def figures(self) -> Iterator[Part]:
        """Yield any figures beyond those of retention."""
        yield from ()

    def opening(self) -> str:
        """Return the sentence on the data, which opens the methods paragraph."""
        simulated = "simulated records of " if self.setup.description.simulated else ""
        return f"Tag shedding was estimated from {simulated}{self.size}."

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the likelihood."""
        yield self._likelihood_sentence()

    def _likelihood_sentence(self) -> str:
        if self.setup.overridden:
            return f"The likelihood was that of the user-defined model {self.setup.name}."
        return self.setup.description.methods

    def assumptions(self) -> Iterator[str]:
        """Yield the sentences on how animals came to be seen."""
        yield from ()


def _worst_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Keep as many cells of a test of fit as a report has room for, in their own order."""
    return table.loc[table["deviance"].abs().nlargest(_MOST_CELLS).index.sort_values()]


def _two_decimals(table: pd.DataFrame) -> pd.DataFrame:
    """Write the numbers of a test of fit that are not counts."""
    # Adding 0 turns -0.00 into 0.00.
    numbers = table[["expected", *_RESIDUALS]].round(2) + 0
    return table.assign(**{name: numbers[name].map("{:.2f}".format) for name in numbers})


def _in_percent(table: pd.DataFrame) -> str:
    """Write one chance with its limits, or the range of several."""
    if table.empty:
        return "undetermined"
    by_size = table.sort_values("estimate")
    if np.isclose(by_size["estimate"].iloc[0], by_size["estimate"].iloc[-1]):
        return percent_with_limits(by_size.iloc[0])
    least, _ = percentages(by_size.iloc[0])
    most, _ = percentages(by_size.iloc[-1])
    return f"from {least} to {most}{_by_what(table)}"


def _by_what(table: pd.DataFrame) -> str:
    """Name the labels in which some estimates differ, so that their range is not read as limits."""
    labels = table.iloc[:, : table.columns.get_loc("estimate")]
    varying = [str(name) for name, column in labels.items() if column.nunique() > 1]
    return f", depending on {in_words(varying)}" if varying else ""


class ReportedRecaptures(ReportedData):
    """Outcomes by the tags at release and at recapture."""

    meanings: ClassVar[dict[str, str]] = {
        "total": "total mortality",
        "natural": "natural mortality",
        "fishing": "fishing mortality",
        "reported": "share of captures reported",
        "tagging_survival": "survival of tagging",
        "report": "relative reporting rate",
        "report_double": "relative reporting of two tags",
    }

    @property
    def headings(self) -> dict[str, str]:
        """The columns of the rates and of the test of fit, in words."""
        return {
            "released": "tags at release",
            "recaptured": "tags at recapture",
            "permanent": "permanent mark",
            "re_released": "seen before",
            **_RESIDUALS,
        }

    def answer_in_words(self) -> str:
        """Give the exploitation rate of a model of mortality, or else its total mortality."""
        if self._exploitation is not None:
            period, table = self._exploitation
            rate = _in_percent(table.dropna(subset="estimate"))
            if "reported" not in self.setup.spec.parameters.own:
                rate += ", counting only the captures that were reported"
            return f"the exploitation rate in {period} is {rate}"
        total = self._estimates_of("total").sort_values("estimate")
        if total.empty:
            return ""
        amount = with_interval(total.iloc[0])
        if len(total) > 1:
            least, most = map(format_number, total["estimate"].iloc[[0, -1]])
            amount = f"from {least} to {most}{_by_what(total)}"
        return f"total mortality {self.reported.unit.per} is {amount}"

    @cached_property
    def _exploitation(self) -> tuple[str, pd.DataFrame] | None:
        """The first year, or unit of time, in words, and the exploitation rates in it."""
        fishery = self.setup.spec.fishery
        if fishery is None:
            return None
        reported = self.reported
        unit = reported.unit
        length = year_of(reported.view, unit)
        period = "the first year"
        if not length <= fishery.duration or np.isinf(length):
            length = min(unit.length, fishery.duration)
            period = f"the first {unit.time(length / unit.length).removeprefix('1 ')}"
        options = reported.options
        try:
            table = reported.fit.exploitation_rate(
                fishery.first_release + length, alpha=options.alpha, method=options.method
            )
        except TagLossError:
            return None
        formulas = [name for name in ("fishing", "natural") if name in self.setup.spec.designs]
        return period, shown_labels(self.setup, formulas, without_class_column(table), unit)

    def answer(self) -> Iterator[Part]:
        """Yield the exploitation rates, if groups differ in them."""
        if self._exploitation is None:
            return
        period, table = self._exploitation
        if len(table) > 1:
            labels = in_plain_words(table.iloc[:, 2 : table.columns.get_loc("estimate")], {})
            yield estimate_table(self.reported, labels, table, f"Exploitation rate in {period}")

    def records(self) -> Iterator[Part]:
        """Yield the times, the outcomes and the numbers released."""
        totals = self.setup.totals
        unit = self.reported.unit
        if not totals.timeless:
            mean = unit.time(totals.mean_time / unit.length)
            longest = unit.time(totals.longest / unit.length)
            yield Paragraph(
                f"The mean time from tagging to recapture was {mean}, and the longest {longest}."
            )
        rows = [[released, kept, f"{number:,}"] for released, kept, number in totals.outcomes]
        header = [self.headings["released"], self.headings["recaptured"], f"{totals.noun}s"]
        yield Table(header, rows, "Outcomes", labels=2)
        if self.setup.description.pooled and self.setup.records is not None:
            yield self._releases(self.setup.records)

    def _releases(self, records: CheckedRecords) -> Table:
        released: Counter[Combination] = Counter()
        for pool in records.rows.pools:
            released.update(pool)
        notation = self.setup.spec.parameters.notation
        rows = [[notation.format(x), f"{released[x]:,.0f}"] for x in fullest_first(released)]
        title = "Numbers released"
        if self.setup.description.cohorts:
            title += " in the strata with returns"
        return Table([self.headings["released"], "animals"], rows, title)

    def remedy_for_misfit(self) -> str:
        """Say what to do about a failed test of fit."""
        if self.setup.spec.fishery is not None:
            return (
                "If the misfit follows a group, add that to the formula; if it follows time, let "
                "mortality or shedding change with time; if neither, use c-hat."
            )
        text = (
            "Check any that stand out. If the misfit follows a group, add that to the formula; "
            "if it follows time, try loss at tagging or another curve; if neither, use c-hat."
        )
        dependence = self.setup.spec.parameters.dependence
        if loss_is_lower_bound(self.setup):
            text += (
                " Tags that go together also give a misfit over time. A curve can hide that and "
                "understate the loss still more, so read its answer at several odds ratios."
            )
        elif dependence.traits.independent and any(len(x) > 1 for x in self.setup.totals.releases):
            text += " But first try 'frailty ~ 1' or 'shed ~ alone', for tags that go together."
        return text

    def test_details(self, check: FitCheck) -> Iterator[Part]:
        """Yield the figure and the table of observed and expected outcomes."""
        reported = self.reported
        if reported.options.figures:
            yield reported.picture(
                "goodness of fit",
                lambda plot: draw_fit(plot, reported.view, check.table),
                "Observed against expected counts of each outcome (tags at release, then at "
                "recapture). If the model is right, about 19 in 20 lie within the band.",
            )
        table = convert_times(check.table, ["time"], reported.unit)
        title = "Observed and expected outcomes, given the times of recapture"
        by_period = self.setup.spec.by_period
        if by_period:
            title = "Observed and expected returns, by period since release"
        if len(table) > _MOST_CELLS:
            title = f"The {_MOST_CELLS} of {len(table):,} cells with the largest deviance residuals"
            table = _worst_cells(table)
        numbers = list(table.loc[:, "observed":])
        labels = [name for name in table if name not in ["time", *numbers]]
        if not (self.setup.totals.timeless or by_period):
            numbers.insert(0, "time")
        shown = _two_decimals(table).assign(time=table["time"].map(format_number))
        headings = {**self.headings, "time": reported.unit.heading("mean time")}
        shown = in_plain_words(shown[[*labels, *numbers]], headings)
        yield Table.from_frame(shown, title, len(labels))

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the likelihood."""
        totals = self.setup.totals
        likelihood = self._likelihood_sentence()
        if totals.timeless:
            likelihood = likelihood.replace(", its time at liberty", "")
        yield likelihood
        if not self.setup.overridden:
            yield from self._what_was_observed()

    def opening(self) -> str:
        """Return the sentence on the records."""
        totals = self.setup.totals
        not_returned = sum(number for _, kept, number in totals.outcomes if kept == "not returned")
        records = "simulated records" if self.setup.description.simulated else "records"
        recaptures = counted(totals.observations - not_returned, "recapture")
        what = "Tag shedding was"
        if self.setup.spec.fishery is not None:
            what = "Mortality and tag shedding were"
        text = f"{what} estimated from {records} of {recaptures}"
        if totals.animals < totals.observations:
            text += f" of {counted(totals.animals)}"
        if not_returned:
            text += f", and from the {not_returned:,} never returned"
        return f"{text}."

    def _what_was_observed(self) -> Iterator[str]:
        totals = self.setup.totals
        records = self.setup.records
        if "exact" in totals.names:
            yield "A loss whose time was known contributed its density at that time."
        if totals.permanent:
            who = "Animals" if totals.permanent == 1 else "Some animals"
            yield (
                f"{who} could be recognised without their tags, so for them the loss of every tag "
                "was an observable outcome."
            )
        if totals.permanent < 1:
            who = "Other animals" if totals.permanent else "Animals"
            yield f"{who} that had lost every tag were unrecognisable, as the likelihood allows."
        re_released = records is not None and records.rows.entry.any()
        if re_released or totals.first_entry > 0 or totals.animals < totals.observations:
            yield (
                "A re-released animal counted from the tag age and the tags with which it was last "
                "seen (Fabrizio et al. 1999)."
            )
        if records is not None and records.rows.applied is not None:
            yield "A replaced tag counted as lost, and each tag's age ran from its own application."

    def assumptions(self) -> Iterator[str]:
        """Yield the sentences on reporting."""
        own = self.setup.spec.parameters.own
        if "fishing" in own and "reported" not in own:
            yield "Fishing mortality counted only the captures that were reported."
        reporting = self.setup.spec.parameters.reports
        if not reporting:
            yield (
                "Recognised animals were assumed equally likely to be reported, whatever their "
                "tags."
            )
            return
        estimated = [name for name, source in reporting.items() if source.formula]
        if estimated:
            yield "Some relative reporting rates were estimated, and the others were 1."
        else:
            yield "All other relative reporting rates were 1."


class ReportedHistories(ReportedData):
    """Survival and detection, beside the tags."""

    meanings: ClassVar[dict[str, str]] = {"survive": "survival", "detect": "chance of being seen"}

    @property
    def headings(self) -> dict[str, str]:
        """The columns of the rates and of the test of fit, in words."""
        unit = self.reported.unit
        age = unit.heading("age") if unit.name else "age"
        return {"tag_loss": "tag loss", "age": age, **_RESIDUALS}

    @property
    def size(self) -> str:
        """How much data there is."""
        occasions = len(cast("Occasions", self.setup.description).occasion_times)
        return f"the histories of {counted(self.setup.totals.animals)} over {occasions} occasions"

    @property
    def _tagged(self) -> bool:
        return bool(self.setup.spec.parameters.curves)

    def records(self) -> Iterator[Part]:
        """Yield the animals by their tags at release, and when they were last seen."""
        rows = [[tags, last, f"{count:,}"] for tags, last, count in self.setup.totals.outcomes]
        yield Table(["at release", "at the last sighting", "animals"], rows, "Outcomes", labels=2)

    def answer_in_words(self) -> str:
        """Give survival."""
        survival = self._estimates_of("survive")
        if survival.empty:
            return ""
        return f"apparent survival {self.reported.unit.per} is {_in_percent(survival)}"

    def answer(self) -> Iterator[Part]:
        """Yield the figure of survival, and survival with and without allowing for tag loss."""
        figure = next(self._figure("survive", "survival"), None)
        yield from beside(list(self._survival_table()), figure)

    def _survival_table(self) -> Iterator[Part]:
        options = self.reported.options
        unit = self.reported.unit
        # A posterior has no such comparison.
        compare_survival = getattr(self.reported.fit, "compare_survival", None)
        if compare_survival is None or not self._tagged:
            return
        try:
            table = compare_survival(alpha=options.alpha, method=options.method)
        except TagLossError:
            return
        table = shown_labels(self.setup, ["survive"], without_class_column(table), unit)
        table = convert_estimates(table, "logit", unit)
        shown = in_plain_words(table.iloc[:, : table.columns.get_loc("estimate")], self.headings)
        labels = shown.shape[1]
        shown["survival"] = table["estimate"].map(format_number)
        shown[f"{options.level} interval"] = table.apply(format_interval, axis=1)
        per_unit = f" {unit.per}" if unit.name else ""
        yield Table.from_frame(shown, f"Survival{per_unit}, with and without tag loss", labels)

    def figures(self) -> Iterator[Part]:
        """Yield the figure of detection."""
        yield from self._figure("detect", "detection")

    def _figure(self, name: str, subject: str) -> Iterator[Part]:
        """Yield the figure of a parameter, unless it is one number."""
        options = self.reported.options
        design = self.setup.spec.designs.get(name)
        if not options.figures or design is None or not design.variables:
            return
        draw = partial(
            draw_chances,
            views={"": self.reported.view},
            name=name,
            exog=None,
            alpha=options.alpha,
            method=options.method,
        )
        caption = f"Estimates of {subject}, with {options.level} intervals."
        yield self.reported.picture(subject, draw, caption)

    def remedy_for_misfit(self) -> str:
        """Say what to do about a failed test of fit."""
        return (
            "If the misfit follows the occasion, let detect or survive change with it; if it is in "
            "the newly tagged, let survive change with age; if it is in the tags read, change the "
            "model of shedding. Use c-hat only if it has no pattern."
        )

    def test_details(self, check: FitCheck) -> Iterator[Part]:
        """Yield the observed and expected outcomes."""
        yield Paragraph("Each outcome is expected given the animal's history up to that occasion.")
        title = "Observed and expected outcomes"
        if len(check.table) > _MOST_CELLS:
            title += f": the {_MOST_CELLS} that differ most"
        shown = in_plain_words(_two_decimals(_worst_cells(check.table)), self.headings)
        yield Table.from_frame(shown, title, labels=3)

    def opening(self) -> str:
        """Return the sentence on the histories."""
        size = self.size
        if self.setup.description.simulated:
            size = size.replace("histories", "simulated histories")
        what = "Survival, tag loss and detection" if self._tagged else "Survival and detection"
        return f"{what} were estimated from {size}."

    def assumptions(self) -> Iterator[str]:
        """Yield the sentences on animals without tags, and on unread tags."""
        if not self._tagged:
            yield "Marks were assumed never to be lost."
            return
        share = self.setup.totals.permanent
        if share == 1:
            who = "All animals"
        elif share == 0:
            who = "No animal"
        else:
            who = f"{share:.0%} of the animals"
        yield f"{who} could be recognised without a tag."
        yield "Whether a tag went unrecorded was assumed not to depend on whether it was there."


# By what a model's description declares as its ``data``.
_KINDS_OF_DATA = {"recaptures": ReportedRecaptures, "histories": ReportedHistories}


def reported_data(reported: ReportedFit) -> ReportedData:
    """Return a fit's data as a report sees them."""
    return _KINDS_OF_DATA.get(reported.setup.description.data, ReportedData)(reported)
