"""Fit the candidates that some records can support, all to the same rows.

The shapes are compared with every term in the model, and the terms under the best shape. The
shapes that are still in the running are then fitted without the terms that did not help. So the
number of fits grows with the terms, and not with their combinations.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from tagloss._analysis.candidates import (
    AT_TAGGING,
    CONSTANT,
    DEPENDENCE,
    ONE_PERIOD,
    TAG_TYPE,
    WEIBULL,
    Candidate,
    Shape,
    Term,
    candidate_of,
    count_losses,
    too_few_losses,
    usual_shapes,
)
from tagloss._design.fit_checks import SIGNIFICANT
from tagloss._design.odds_ratio import measures_dependence
from tagloss._errors import BoundaryWarning, TagLossError, listing
from tagloss._markup import format_p
from tagloss._models.base import TagLossModel
from tagloss._models.conditional import DoubleTagConditional
from tagloss._models.simultaneous import SimultaneousRelease
from tagloss._output.notes import counted, row_notes
from tagloss._results.results import TagLossResults
from tagloss._results.view import setup_of
from tagloss._tables.columns import factorize
from tagloss._tables.record_arrays import CheckedRecords

# A term needs this many lost tags for each of its coefficients.
_LOSSES_A_COEFFICIENT = 5
_MOST_LEVELS = 20
# Rows that one model cannot use are left out of all, up to this share.
_MOST_LEFT_OUT = 0.2
# A model whose QAIC is this far above the best has next to no weight.
OUT_OF_THE_RUNNING = 10
# The words by which the methods find their sentence among the notes.
ONLY_SOME_MODELS = "that only some models could use"


class Entry(TypedDict):
    """A candidate as an analysis keeps it. The keys are the saved format.

    `note` says why it was left out, or else what is doubtful about its fit.
    """

    name: str
    formula: str
    call: str
    note: str


@dataclass
class Findings:
    """The fits by name, an entry for every candidate, and sentences on the rows and the fit."""

    fits: dict[str, TagLossResults] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Unsupported(TagLossError):
    """The records cannot support a candidate."""


def records_of(model: TagLossModel | TagLossResults) -> CheckedRecords:
    """Return the checked records of a model or a fit."""
    return setup_of(model).model_data.records_for("analyse")


class Search:
    """The fitting of one study's candidates. `keywords` are those that all its models take."""

    def __init__(
        self, table: pd.DataFrame, keywords: Mapping[str, Any], progress: Callable[[], None]
    ) -> None:
        self._table = table
        self._keywords = keywords
        self._progress = progress
        self._found = Findings()
        self._fitted: list[Candidate] = []
        self._c_hat = 1.0
        # The user's columns that no model could use, each with the reason.
        self.unused: dict[str, str] = {}
        self._simplest, self._plain = self._simplest_model()
        self._losses = count_losses(records_of(self._plain))

    def run(self, asked: Sequence[Term], c_hat: float | None) -> Findings:
        """Fit the candidates, with the terms that the user `asked` for among them."""
        terms = self._usable_terms(asked)
        shapes = self._shapes(terms)
        self._choose_rows(shapes, terms)
        for shape in shapes:
            self._add(candidate_of(shape, terms))
        fullest = list(self._fitted)
        self._add(Candidate(self._simplest))
        if not self._fitted:
            raise TagLossError(
                f"No model could be fitted. {self._found.entries[-1]['note']} For a study of one "
                "period, pass time=None."
            )

        fullest = fullest or list(self._fitted)
        self._c_hat = self._test_fit(min(fullest, key=self._qaic), c_hat)
        self._simplify(fullest)
        if self._c_hat != 1:
            fits = self._found.fits
            self._found.fits = {name: fit.with_c_hat(self._c_hat) for name, fit in fits.items()}
        return self._found

    # Models

    def _build(self, candidate: Candidate) -> TagLossModel:
        kind = SimultaneousRelease if "releases" in self._keywords else DoubleTagConditional
        # With no scope, a column cannot be mistaken for one of the caller's variables.
        options = {**self._keywords, "curve": candidate.shape.curve, "eval_env": {}}
        return kind.from_formula(candidate.formula, self._table, **options)

    def _build_quietly(self, candidate: Candidate) -> TagLossModel:
        with warnings.catch_warnings():
            # `_choose_rows` lets the records' warnings be heard, once.
            warnings.simplefilter("ignore", UserWarning)
            return self._build(candidate)

    def _simplest_model(self) -> tuple[Shape, TagLossModel]:
        """Return the simplest shape that the records allow, and its model without terms."""
        if self._keywords.get("time", "") is None:
            return ONE_PERIOD, self._build_quietly(Candidate(ONE_PERIOD))
        try:
            return CONSTANT, self._build_quietly(Candidate(CONSTANT))
        except TagLossError:
            # A loss at age 0 rules out a constant rate. Any other fault is raised again here.
            return AT_TAGGING, self._build_quietly(Candidate(AT_TAGGING))

    def _fit(self, candidate: Candidate, model: TagLossModel) -> tuple[TagLossResults, str]:
        """Return a fit with a note of what is doubtful about it, or refuse it."""
        self._progress()
        needed = _LOSSES_A_COEFFICIENT * (model.nparams - candidate.shape.size)
        if self._losses < needed:
            raise _Unsupported(too_few_losses(self._losses, needed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            fit = model.fit()
        if not fit.converged:
            raise _Unsupported("The fit did not converge.")
        if not fit.estimable.all():
            raise _Unsupported(f"{listing(fit.params.index[~fit.estimable])} are confounded.")
        doubts = []
        for warning in caught:
            if warning.category is BoundaryWarning:
                doubts.append(f"On a boundary: {listing(fit.params.index[fit.at_boundary], 3)}.")
            else:
                doubts.append(str(warning.message))
        return fit, " ".join(dict.fromkeys(doubts))

    def _add(self, candidate: Candidate) -> None:
        """Fit and list a candidate, unless it has been tried."""
        if any(entry["name"] == candidate.name for entry in self._found.entries):
            return
        try:
            self._check_worth_fitting(candidate)
            model = self._build_quietly(candidate)
            if setup_of(model).totals.fingerprint != setup_of(self._plain).totals.fingerprint:
                raise _Unsupported("It cannot use the same rows as the other models.")
            fit, note = self._fit(candidate, model)
            if candidate.random_terms and fit.at_boundary.any():
                self._check_worth_profiling(candidate, fit, note)
            self._found.fits[candidate.name] = fit
            self._fitted.append(candidate)
        except TagLossError as error:
            note = str(error)
        self._list(candidate.name, note, candidate)

    def _check_worth_fitting(self, candidate: Candidate) -> None:
        """Refuse the two kinds of model whose fits can take minutes."""
        seen_again = records_of(self._plain).rows.entry.any()
        if seen_again and candidate.shape.ageing and DEPENDENCE in candidate.terms:
            self._add(candidate.without([DEPENDENCE]))
            raise _Unsupported(
                "With animals that were seen again, this can take minutes. Fit it by hand if both "
                "dependence and a rate that changes with age have some weight."
            )
        if candidate.random_terms and "shed" not in candidate.shape.varying:
            rivals = [each for each in self._fitted if each.shape in (CONSTANT, AT_TAGGING)]
            if rivals and min(rivals, key=self._qaic).shape == CONSTANT:
                raise _Unsupported("The records show no loss at tagging for groups to differ in.")

    def _check_worth_profiling(self, candidate: Candidate, fit: TagLossResults, note: str) -> None:
        """Refuse a random effect on a boundary, whose limits take minutes, unless it fits best."""
        self._add(candidate.without(candidate.random_terms))
        lowest = min(map(self._qaic, self._fitted), default=np.inf)
        if fit.info_criteria("qaic", self._c_hat) > lowest:
            raise _Unsupported(f"{note} Another model fits better, and has quicker limits.")

    def _list(self, name: str, note: str, candidate: Candidate) -> None:
        entry = Entry(name=name, formula=candidate.formula, call=self._call(candidate), note=note)
        self._found.entries.append(entry)

    def _call(self, candidate: Candidate) -> str:
        """Write the code that builds a candidate from ``records``."""
        arguments = [repr(candidate.formula), "records"]
        if candidate.shape.curve_code:
            arguments.append(f"curve={candidate.shape.curve_code}")
        for name, value in self._keywords.items():
            code = "releases" if name == "releases" else repr(value)
            arguments.append(f"{name}={code}")
        function = "simultaneous" if "releases" in self._keywords else "conditional"
        return f"tlf.{function}({', '.join(arguments)})"

    # What the records can support

    def _usable_terms(self, asked: Sequence[Term]) -> tuple[Term, ...]:
        """Return the terms that can be fitted together, taking them in turn."""
        setup = setup_of(self._plain)
        wanted = list(asked)
        if len(setup.spec.parameters.curves) > 1:
            wanted.insert(0, TAG_TYPE)
        if any(len(tags) > 1 for tags in setup.totals.releases):
            wanted.append(DEPENDENCE)

        usable: tuple[Term, ...] = ()
        for term in wanted:
            candidate = Candidate(self._simplest, (*usable, term))
            try:
                self._check_term(term)
                self._fit(candidate, self._on_most_rows(candidate))
                usable = candidate.terms
            except TagLossError as error:
                self._list(f"models with {term.name}", str(error), candidate)
                if term.column is not None:
                    self.unused[term.column] = str(error)
        return usable

    def _check_term(self, term: Term) -> None:
        """Refuse dependence that the study cannot show, and a column of one or many levels."""
        if term == DEPENDENCE and not measures_dependence(setup_of(self._plain)):
            raise _Unsupported(
                "It shows only with enough animals that have a permanent mark or a third tag, or "
                "with the numbers released with one tag and with two."
            )
        if term.column is None:
            return
        column = self._table[term.column].iloc[records_of(self._plain).position]
        levels = len(factorize(column)[1])
        if levels < 2:
            raise _Unsupported("It does not vary among the animals that were used.")
        if term.kind == "fixed" and column.dtype.kind == "O" and levels > _MOST_LEVELS:
            raise _Unsupported(
                f"It has {levels:,} levels. Pool them, or pass it as group= for a random effect. "
                "If it should hold numbers, mend the values that are text."
            )

    def _on_most_rows(self, candidate: Candidate) -> TagLossModel:
        """Build a candidate, unless it would cost every model too many rows."""
        model = self._build_quietly(candidate)
        share = 1 - model.nobs / self._plain.nobs
        if share > _MOST_LEFT_OUT:
            known = setup_of(self._plain).totals.left_out
            reasons = [each for each in setup_of(model).totals.left_out if each not in known]
            raise _Unsupported(
                f"It would cost every model {share:.0%} of the observations, for "
                f"{listing(reasons) or 'missing values'}. Fill in what is missing, or analyse the "
                "complete rows on their own."
            )
        return model

    def _shapes(self, terms: tuple[Term, ...]) -> list[Shape]:
        """Return the shapes to fit, and list the others."""
        if self._simplest == ONE_PERIOD:
            return [ONE_PERIOD]
        reasons = usual_shapes(records_of(self._plain))
        ageing = [shape for shape, reason in reasons.items() if shape.ageing and not reason]
        if ageing:
            try:
                self._on_most_rows(self._widest(ageing, terms))
            except TagLossError as error:
                reasons |= dict.fromkeys(ageing, str(error))
        for shape, reason in reasons.items():
            if reason:
                candidate = Candidate(shape, terms)
                self._list(candidate.name, reason, candidate)
        return [shape for shape, reason in reasons.items() if not reason]

    def _widest(self, shapes: Sequence[Shape], terms: tuple[Term, ...]) -> Candidate:
        """Return a model that can use only the rows that every candidate can."""
        if any(shape.ageing for shape in shapes):
            return Candidate(Shape(WEIBULL.name, self._simplest.parameters, weibull=True), terms)
        return Candidate(self._simplest, terms)

    def _choose_rows(self, shapes: Sequence[Shape], terms: tuple[Term, ...]) -> None:
        """Keep only the rows that every candidate can use, and give an account of the rest."""
        widest = self._build(self._widest(shapes, terms))
        self._found.notes += row_notes(setup_of(widest))
        unusable = np.setdiff1d(records_of(self._plain).position, records_of(widest).position)
        if not len(unusable):
            return
        self._found.notes.append(
            f"{counted(len(unusable), 'row')} {ONLY_SOME_MODELS} had to be left out "
            "of all, so that the models can be compared."
        )
        self._table = self._table.iloc[np.delete(np.arange(len(self._table)), unusable)]
        self._plain = self._build_quietly(Candidate(self._simplest))
        self._losses = count_losses(records_of(self._plain))

    # Choosing among the fits

    def _qaic(self, candidate: Candidate) -> float:
        return self._found.fits[candidate.name].info_criteria("qaic", self._c_hat)

    def _test_fit(self, general: Candidate, given_c_hat: float | None) -> float:
        """Test the best of the models with every term, and return the c-hat for all models."""
        c_hat = 1.0
        subject = f"the model {general.name!r}"
        try:
            check = self._found.fits[general.name].gof()
        except TagLossError as error:
            verdict = f"The fit could not be tested. {error}"
        else:
            p = f"p {format_p(check.g_pvalue)}"
            if check.df <= 0 or np.isnan(check.g_pvalue):
                verdict = "No degrees of freedom are left to test the fit."
            elif check.g_pvalue >= SIGNIFICANT:
                verdict = f"A test of {subject} found no lack of fit ({p})."
            else:
                c_hat = max(check.c_hat, 1.0)
                verdict = (
                    f"A test of {subject} shows a lack of fit ({p}). Its gof() shows where: a "
                    "covariate may be missing, or some records may be wrong."
                )
        self._found.notes.append(verdict)
        return c_hat if given_c_hat is None else given_c_hat

    def _simplify(self, fullest: Sequence[Candidate]) -> None:
        """Drop each term from the best shape, and those that do not help from every good shape."""
        best = min(fullest, key=self._qaic)
        needless = []
        for term in best.terms:
            simpler = best.without([term])
            self._add(simpler)
            if simpler in self._fitted and self._qaic(simpler) < self._qaic(best):
                needless.append(term)
        for candidate in fullest:
            if self._qaic(candidate) < self._qaic(best) + OUT_OF_THE_RUNNING:
                self._add(candidate.without(needless))
