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

from tagloss._design.fit_checks import where_misfit_lies
from tagloss._design.odds_ratio import loss_is_lower_bound
from tagloss._errors import ApproximationWarning, BoundaryWarning, RecordWarning, TagLossError, warn
from tagloss._inference.intervals import has_checked_wald
from tagloss._output import notes
from tagloss._output.conversion import convert_times
from tagloss._output.plots.estimates import draw_random_effects
from tagloss._output.report.curves import ReportedCurves
from tagloss._output.report.data import reported_data
from tagloss._output.report.document import Caution, Paragraph, Part, beside
from tagloss._output.report.estimates import Rates, derived_tables
from tagloss._output.report.fits import Options, TestOfFit, reported_fit
from tagloss._output.report.methods import fit_sentences, model_sentences
from tagloss._output.tables import Fit

# The calls of `progress` that one model makes.
STEPS = 4
# A longer table of parameters goes with the details.
_MOST_LEADING_RATES = 12
_ABOUT_NUMBERS = (ApproximationWarning, BoundaryWarning, ConvergenceWarning, RecordWarning)


class ModelSections:
    """One model's share of a report.

    Attributes
    ----------
    headline : str
        Its answer in one sentence, which opens the report if it is the best model.
    scope : list of str
        The sentences on the animals for which that holds.
    answer : list of Part
        Its main estimates. `figure` is the figure of retention among them, if there is one.
    verdict : str
        The outcome of its test of fit, unless that is among the `cautions`.
    details : dict
        The parts of each of its further sections, by title.
    """

    def __init__(self, name: str, fit: Fit, options: Options, progress: Callable[[], None]) -> None:
        self.name = name
        self.reported = reported_fit(fit, options)
        self.data = reported_data(self.reported)
        self.setup = self.reported.setup
        self.cautions: list[Caution] = []
        self.answer: list[Part] = []
        self.figure: Part | None = None
        self.scope: list[str] = []
        self.verdict = ""
        self._test: TestOfFit | None = None
        self._clauses: list[str] = []
        self.details: dict[str, list[Part]] = {
            "Estimates": [],
            "Goodness of fit": [],
            "Figures": [],
        }
        with self._warnings_as_cautions():
            self.rates = Rates(self.reported, self.data.headings, self.data.meanings)
            self._checked_wald = has_checked_wald([self.reported.rates])
            self.cautions += self.reported.cautions()
            progress()
            self._add_test()
            progress()
            self._add_answer(progress)
            self._clauses.append(self.data.answer_in_words())
            if self._has_curves_to_show and loss_is_lower_bound(self.setup):
                self.cautions.append(Caution(notes.lower_bound_reason(self.setup)))
            self.cautions += self.data.cautions()
            self.cautions += map(Caution, notes.caveats(self.setup))
            self._add_details()
            progress()

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return self.reported.view.inference.converged

    @property
    def headline(self) -> str:
        """The answer in one sentence."""
        if not self.converged and self.reported.llf is not None:
            return "The fit did not converge, so it gives no answer."
        text = "; ".join(clause for clause in self._clauses if clause)
        if not text:
            return "The fit has no one curve of retention, so its answer is the table of rates."
        return f"{text[0].upper()}{text[1:]}."

    def model_methods(self, subject: str = "") -> list[str]:
        """Return the sentences of the methods on the model's form, as that of some `subject`."""
        return model_sentences(self.reported, self.rates.noun, subject)

    def fit_methods(self) -> list[str]:
        """Return the sentences of the methods on the assumptions, the inference and the test."""
        return fit_sentences(self.reported, self.data, self._test, checked_wald=self._checked_wald)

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
        if "re_released" in table:
            seen_before = table["re_released"].map({False: "no", True: "yes"})
            table = table.assign(re_released=seen_before)
            table = table.rename(columns={"re_released": "seen before"})
        in_shown_unit = replace(test.check, table=table)
        self._test = replace(test, check=in_shown_unit)
        self._judge(self._test)
        section.append(Paragraph(in_shown_unit.summary()))
        section += self.data.test_details(test.check)

    def _judge(self, test: TestOfFit) -> None:
        """Give the verdict of a test of fit, or a caution if it failed."""
        if np.isnan(test.p):
            self.verdict = "No degrees of freedom are left to test its fit."
            return
        if not test.failed:
            self.verdict = f"A test found no lack of fit ({test.result})."
            return
        if self.reported.c_hat > 1:
            consequence = "c-hat widens the intervals, but cannot correct a wrong curve"
        else:
            consequence = "estimates may be biased, and intervals too narrow"
        finding = f"A test shows a lack of fit ({test.result}): {consequence}."
        self.cautions.append(Caution(finding, "lack of fit"))
        where = where_misfit_lies(test.check.table)
        self.cautions.append(Caution(f"{where} {self.data.remedy_for_misfit()}"))

    @property
    def _has_curves_to_show(self) -> bool:
        """Whether there are tags, unless they are held never to be lost in a study of mortality."""
        parameters = self.setup.spec.parameters
        if self.setup.spec.fishery is None:
            return bool(parameters.curves)
        for (name, target), source in parameters.definitions.items():
            never_lost = not source.formula and (name, source.fixed) in (("shed", 0), ("retain", 1))
            if target in parameters.curves and not never_lost:
                return True
        return False

    def _add_answer(self, progress: Callable[[], None]) -> None:
        leading_rates: list[Part] = []
        if len(self.rates) > _MOST_LEADING_RATES:
            self.details["Estimates"].append(self.rates.table())
        elif len(self.rates):
            leading_rates.append(self.rates.table())
        if self._has_curves_to_show:
            self._add_curves(leading_rates)
            self.answer += derived_tables(self.reported)
        else:
            self.answer += leading_rates
        self.answer += self.data.answer()
        progress()
        if self.reported.options.figures:
            self.answer += self._random_effects()

    def _add_curves(self, rates: list[Part]) -> None:
        """Lead with retention and the `rates`, and with the hazard if it changes with age."""
        try:
            curves = ReportedCurves(self.reported, self.reported.options.tags)
            tables: list[Part] = [curves.retention_table(), *curves.loss_tables()]
            of_one_tag = curves if curves.single else ReportedCurves(self.reported, None)
            hazard = of_one_tag.hazard()
        except TagLossError as error:
            self.answer += [*rates, Paragraph(f"The curves cannot be shown. {error}")]
            return
        self._checked_wald |= curves.checked_wald
        self._clauses.append(curves.answer_in_words())
        if self.converged:
            self.scope += curves.scope()
        self.cautions += curves.cautions()
        self.figure = curves.retention_figure()
        self.answer += [*beside(tables, self.figure), *rates]
        if of_one_tag.hazard_changes:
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
                f"Estimates of {self.rates.noun(name)} for each {parameters.group}, with "
                f"{options.level} intervals. Those with few records are drawn towards the median."
            )
            yield reported.picture(f"each {parameters.group}", draw, caption)

    def _add_details(self) -> None:
        unit = self.reported.unit
        estimates = self.details["Estimates"]
        estimates.insert(
            0, Paragraph(f"In the notation of tagloss, the model is {self.description}.")
        )
        estimates += self.reported.coefficients()
        estimates.append(Paragraph(notes.fixed_note(self.setup, unit)))
        estimates += map(Paragraph, notes.conversion_notes(self.setup, unit))
        if self.reported.options.figures:
            self.details["Figures"] += [*self.data.figures(), *self.reported.figures()]
