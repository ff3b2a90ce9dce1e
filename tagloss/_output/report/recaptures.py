"""The study of records of recapture."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, ClassVar

from tagloss._design.problem import Setup
from tagloss._errors import in_words
from tagloss._labels import fullest_first
from tagloss._markup import Table
from tagloss._output.plots.fit import draw_fit
from tagloss._output.report.document import Paragraph, Part
from tagloss._output.report.estimates import in_plain_words
from tagloss._output.report.figures import picture
from tagloss._output.report.study import Study, counted
from tagloss._recaptures.problem import Recaptures, cells_of

_MOST_CELLS = 100


class RecaptureStudy(Study):
    """Outcomes by the tags at release and at recapture."""

    headings: ClassVar[dict[str, str]] = {
        "released": "tags at release",
        "recaptured": "tags at recapture",
        "permanent": "permanent mark",
        "re_released": "seen before",
        "pearson": "Pearson residual",
        "deviance": "deviance residual",
    }
    meanings: ClassVar[dict[str, str]] = {
        "total": "total mortality",
        "natural": "natural mortality",
        "report": "relative reporting rate",
        "report_double": "relative reporting of two tags",
    }

    def records(self) -> Iterator[Part]:
        """Yield the times, the outcomes and the numbers released."""
        setup, totals, unit = self.setup, self.setup.totals, self.account.unit
        if not totals.timeless:
            yield Paragraph(
                f"The mean time from tagging to recapture was {unit.time(totals.mean_time)}, and "
                f"the longest {unit.time(totals.longest)}."
            )
        rows = [[released, kept, f"{number:,}"] for released, kept, number in totals.outcomes]
        header = [self.headings["released"], self.headings["recaptured"], f"{totals.noun}s"]
        yield Table(header, rows, "Outcomes", labels=2)
        if setup.description.pooled and setup.held is not None:
            yield _releases(setup)

    def test_parts(self, test: Any) -> Iterator[Part]:
        """Yield the statistics, the figure, and the observed and expected outcomes."""
        yield from super().test_parts(test)
        account = self.account
        if account.options.figures:
            yield picture(
                account,
                "goodness of fit",
                lambda canvas: draw_fit(canvas, account.view, test.table),
                "Observed against expected counts of each outcome (tags at release, then at "
                "recapture). If the model is right, about 19 in 20 lie within the band.",
            )
        table, title = test.table, "Observed and expected outcomes, given the times of recapture"
        if len(table) > _MOST_CELLS:
            title = f"The {_MOST_CELLS} of {len(table):,} cells with the largest deviance residuals"
            table = table.loc[table["deviance"].abs().nlargest(_MOST_CELLS).index.sort_values()]
        numbers = ["time", *table.loc[:, "observed":]]
        labels = [name for name in table if name not in numbers]
        rounded = {name: (table[name].round(2) + 0).map("{:.2f}".format) for name in numbers[2:]}
        shown = table.assign(time=table["time"].map("{:.4g}".format), **rounded)
        shown = shown[[*labels, *numbers[self.setup.totals.timeless :]]]
        headings = {**self.headings, "time": account.unit.heading("mean time")}
        yield Table.from_frame(in_plain_words(shown, headings), title, len(labels))

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the records and the likelihood."""
        yield from _records(self.setup)
        yield from _likelihood(self.setup)

    def assumptions(self) -> Iterator[str]:
        """Yield the sentences on reporting."""
        reporting = self.setup.spec.parameters.reports
        if estimated := [name for name, source in reporting.items() if source.formula]:
            yield f"Relative reporting rates were estimated ({in_words(estimated)})."
        if reporting:
            yield "All other relative reporting rates were 1."
        else:
            yield (
                "Recognised animals were assumed equally likely to be reported, whatever their "
                "tags."
            )


def _releases(setup: Setup) -> Table:
    totals: Counter[tuple[str, ...]] = Counter()
    for pool in cells_of(setup, "A report", counts=False).rows.pools:
        totals.update(pool)
    write = setup.spec.parameters.notation.format
    rows = [[write(tags), f"{totals[tags]:,.0f}"] for tags in fullest_first(totals)]
    where = " in the strata with returns" if setup.description.cohorts else ""
    return Table(["tags at release", "animals"], rows, f"Numbers released{where}")


def _records(setup: Setup) -> Iterator[str]:
    totals = setup.totals
    absent = sum(number for _, kept, number in totals.outcomes if kept == "not returned")
    kind = "simulated records" if setup.description.simulated else "records"
    also = f", and from the {absent:,} never returned" if absent else ""
    also += f" of {counted(totals.animals)}" * (totals.animals < totals.observations)
    seen = counted(totals.observations - absent, "recapture")
    yield f"Tag shedding was estimated from {kind} of {seen}{also}."
    for reason, (_, number) in totals.left_out.items():
        yield f"Records of {counted(number, totals.noun)} were set aside for {reason}."


def _likelihood(setup: Setup) -> Iterator[str]:
    totals = setup.totals
    if setup.overridden:
        yield f"The likelihood was that of the user-defined model {setup.name}."
        return
    yield setup.description.methods.replace(", its time at liberty" * totals.timeless, "")
    if "exact" in totals.names:
        yield "A loss whose time was known contributed its density at that time."
    if totals.permanent:
        who = "Animals" if totals.permanent == 1 else "Some animals"
        yield (
            f"{who} could be recognised without their tags, so for them the loss of every tag was "
            "an observable outcome."
        )
    if totals.permanent < 1:
        who = "Other animals" if totals.permanent else "Animals"
        yield f"{who} that had lost every tag were unrecognisable, as the likelihood allows."
    problem = setup.held
    later = isinstance(problem, Recaptures) and problem.cells.rows.entry.any()
    if later or totals.first_entry > 0 or totals.animals < totals.observations:
        yield (
            "A re-released animal counted from the tag age and the tags with which it was last "
            "seen (Fabrizio et al. 1999)."
        )
    if isinstance(problem, Recaptures) and problem.cells.rows.applied is not None:
        yield "A replaced tag counted as lost, and each tag's age ran from its own application."
