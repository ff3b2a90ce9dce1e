"""All that a report says of one model, worked out once."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._design.misfit import where_misfit_lies
from tagloss._errors import ApproximationWarning, BoundaryWarning, RecordWarning, TagLossError, warn
from tagloss._markup import format_p
from tagloss._output import notes
from tagloss._output.conversion import convert_times
from tagloss._output.plots.estimates import draw_random_effects
from tagloss._output.report.curves import ReportedCurves
from tagloss._output.report.data import reported_data
from tagloss._output.report.document import Caution, Paragraph, Part
from tagloss._output.report.estimates import Rates, derived_tables
from tagloss._output.report.fits import Options, TestOfFit, reported_fit
from tagloss._output.report.methods import methods_paragraph
from tagloss._output.tables import Fit

# The calls of `progress` that one model makes.
STEPS = 4
# A longer table of parameters goes with the details.
_MOST_LEADING_RATES = 12
# A test of fit below this is a caution.
_SIGNIFICANT = 0.05
_ABOUT_NUMBERS = (ApproximationWarning, BoundaryWarning, ConvergenceWarning, RecordWarning)


class ModelSections:
    """One model's share of a report.

    Attributes
    ----------
    answer : list of Part
        Its main estimates, which lead the report if it is the best model.
    verdict : str
        The outcome of its test of fit, unless that is among the `cautions`.
    details : dict
        The parts of each of its further sections, by title.
    methods : str
        Its paragraph of methods.
    """

    def __init__(self, name: str, fit: Fit, options: Options, progress: Callable[[], None]) -> None:
        self.name = name
        self.reported = reported_fit(fit, options)
        self.data = reported_data(self.reported)
        self.setup = self.reported.setup
        self.cautions: list[Caution] = []
        self.answer: list[Part] = []
        self.verdict = ""
        self.details: dict[str, list[Part]] = {
            "Estimates": [],
            "Goodness of fit": [],
            "Figures": [],
            "Methods": [],
        }
        with self._warnings_as_cautions():
            self.rates = Rates(self.reported, self.data.headings, self.data.meanings)
            self.cautions += self.reported.cautions()
            progress()
            self._add_test()
            progress()
            self._add_answer(progress)
            lower_bound = notes.lower_bound_notes(self.reported.view, self.reported.unit)
            self.cautions += map(Caution, lower_bound)
            self.cautions += self.data.cautions()
            self.cautions += map(Caution, notes.caveats(self.setup))
            self.methods = methods_paragraph(self.reported, self.data)
            self._add_details()
            progress()

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return self.reported.view.inference.converged

    @property
    def description(self) -> str:
        """The formulas and the curve, in a few words."""
        formula = self.setup.spec.formula or "fixed"
        curve = notes.curve_names(self.setup)
        return formula if curve == "none" else f"{formula} (curve: {curve})"

    @contextmanager
    def _warnings_as_cautions(self) -> Iterator[None]:
        """Put the warnings about numbers in the report, and pass every warning on, once."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        # Each band that meets one trouble reports it with its own numbers.
        distinct = {re.sub(r"[\d.e+-]*\d", "", str(each.message)): each for each in caught}
        for warning in distinct.values():
            message = str(warning.message)
            if issubclass(warning.category, _ABOUT_NUMBERS):
                plain = re.sub(r"\bNaN\b", "missing", message)
                self.cautions.append(Caution(plain, "see warning", general=True))
            warn(message, warning.category)

    def _add_test(self) -> None:
        section = self.details["Goodness of fit"]
        try:
            test = self.reported.test()
        except TagLossError as error:
            self.verdict = "Its fit to the records could not be tested."
            section.append(Paragraph(f"The fit cannot be tested. {error}"))
            return
        table = convert_times(test.check.table, ["time"], self.reported.unit)
        in_shown_unit = replace(test.check, table=table)
        self._judge(replace(test, check=in_shown_unit))
        section.append(Paragraph(in_shown_unit.summary()))
        section += self.data.test_details(test.check)

    def _judge(self, test: TestOfFit) -> None:
        """Give the verdict of a test of fit, or a caution if it failed."""
        if np.isnan(test.p):
            self.verdict = "No degrees of freedom are left to test its fit."
            return
        result = f"p {format_p(test.p)}"
        if test.rough:
            result += ", from a sparse table"
        if test.p >= _SIGNIFICANT:
            self.verdict = f"A test found no lack of fit ({result})."
            return
        if self.reported.c_hat > 1:
            consequence = "c-hat widens the intervals, but cannot correct a wrong curve"
        else:
            consequence = "estimates may be biased, and intervals too narrow"
        sentences = [
            f"A test shows a lack of fit ({result}): {consequence}.",
            where_misfit_lies(test.check.table),
            self.data.remedy_for_misfit(),
        ]
        self.cautions.append(Caution(" ".join(sentences), "lack of fit"))

    def _add_answer(self, progress: Callable[[], None]) -> None:
        leading_rates: list[Part] = []
        if len(self.rates) > _MOST_LEADING_RATES:
            self.details["Estimates"].append(self.rates.table())
        elif len(self.rates):
            leading_rates.append(self.rates.table())
        self.answer += self.data.answer()
        if self.setup.spec.parameters.curves:
            self._add_curves(leading_rates)
            self.answer += derived_tables(self.reported)
        else:
            self.answer += leading_rates
        progress()
        if self.reported.options.figures:
            self.answer += self._random_effects()

    def _add_curves(self, rates: list[Part]) -> None:
        """Lead with retention and the `rates`, and with the hazard if it changes with age."""
        try:
            curves = ReportedCurves(self.reported)
            retention = curves.retention(rates)
            hazard = curves.hazard()
        except TagLossError as error:
            self.answer += [*rates, Paragraph(f"The curves cannot be shown. {error}")]
            return
        self.cautions += curves.cautions()
        self.answer += retention
        self.answer += curves.loss_of_both()
        if curves.hazard_changes:
            self.answer += hazard
        else:
            self.details["Figures"] += hazard

    def _random_effects(self) -> Iterator[Part]:
        reported = self.reported
        options = reported.options
        parameters = self.setup.spec.parameters
        for name in parameters.random:
            draw = partial(draw_random_effects, view=reported.view, name=name, alpha=options.alpha)
            caption = (
                f"The value of {name} for each {parameters.group}, with {options.level} "
                "intervals. Those with few records are drawn towards the median."
            )
            yield reported.picture(f"each {parameters.group}", draw, caption)

    def _add_details(self) -> None:
        unit = self.reported.unit
        estimates = self.details["Estimates"]
        estimates += self.reported.coefficients()
        estimates.append(Paragraph(notes.fixed_note(self.setup, unit)))
        estimates += map(Paragraph, notes.conversion_notes(self.setup, unit))
        if self.reported.options.figures:
            self.details["Figures"] += [*self.data.figures(), *self.reported.figures()]
        self.details["Methods"].append(Paragraph(self.methods))
