"""The usual models. Each is a shape of the retention curve, with some terms."""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tagloss._design.parameters import CurveChoice
from tagloss._output.report.ages import ages_at_shares
from tagloss._retention.named_curves import Piecewise
from tagloss._tables.record_arrays import CheckedRecords

# The shares of the recaptures that come before each step in the rate. A short first piece follows
# tags that were badly put on, and the last follows wear. benchmarks/analyse_coverage.py tests them.
_STEP_SHARES = (0.2, 0.75)
# The fewest losses that can show each shape.
_LOSSES_FOR_WEIBULL = 5
_LOSSES_FOR_STEPS = 10


@dataclass(frozen=True)
class Term:
    """Something that shedding may depend on. `column` is the user's, if it names one."""

    name: str
    code: str
    kind: Literal["fixed", "random", "dependence"] = "fixed"
    column: str | None = None


TAG_TYPE = Term("tag type", "tag")
DEPENDENCE = Term("dependence", "frailty ~ 1", "dependence")


def covariate_term(column: str) -> Term:
    """Return the term of a covariate."""
    return Term(column, _quoted(column), column=column)


def group_term(column: str) -> Term:
    """Return the term of a random effect."""
    return Term(f"random {column}", f"(1 | {_quoted(column)})", "random", column)


def _quoted(column: str) -> str:
    if column.isidentifier() and not keyword.iskeyword(column):
        return column
    return f"Q({column!r})"


@dataclass(frozen=True)
class Shape:
    """How loss goes with tag age.

    `parameters` get formulas, and the terms act on those in `varying`. A random effect acts on
    the first of those alone, because two are slow to fit. `remark` ends a model's name.
    """

    name: str
    parameters: tuple[str, ...] = ("shed",)
    varying: tuple[str, ...] = ("shed",)
    weibull: bool = False
    breaks: tuple[float, ...] = ()
    remark: str = ""

    @property
    def ageing(self) -> bool:
        """Whether the rate changes with tag age."""
        return self.weibull or bool(self.breaks)

    @property
    def size(self) -> int:
        """The number of coefficients without any terms."""
        return len(self.parameters) + int(self.weibull) + len(self.breaks)

    @property
    def curve(self) -> CurveChoice:
        """The model's ``curve=``."""
        if self.breaks:
            return Piecewise(self.breaks)
        return "weibull" if self.weibull else "exponential"

    @property
    def curve_code(self) -> str:
        """`curve` as a user writes it, or nothing if it is the default."""
        if self.breaks:
            return f"tagloss.{self.curve!r}"
        return '"weibull"' if self.weibull else ""


_BOTH = ("shed", "retain")
ONE_PERIOD = Shape("one period", ("retain",), ("retain",))
CONSTANT = Shape("constant")
AT_TAGGING = Shape("loss at tagging", _BOTH)
WEIBULL = Shape("Weibull", weibull=True)
_TERMS_AT_TAGGING = (
    Shape(AT_TAGGING.name, _BOTH, ("retain",), remark=" (at tagging only)"),
    Shape(AT_TAGGING.name, _BOTH, _BOTH, remark=" (at tagging too)"),
)


@dataclass(frozen=True)
class Candidate:
    """A model."""

    shape: Shape
    terms: tuple[Term, ...] = ()

    @property
    def name(self) -> str:
        """Its name in an analysis."""
        names = [self.shape.name, *(term.name for term in self.terms)]
        return " + ".join(names) + self.shape.remark

    @property
    def formula(self) -> str:
        """Its formulas."""
        formulas = []
        for parameter in self.shape.parameters:
            codes = []
            if parameter in self.shape.varying:
                codes += self._codes("fixed")
            if parameter == self.shape.varying[0]:
                codes += self._codes("random")
            formulas.append(f"{parameter} ~ {' + '.join(codes) or '1'}")
        return "; ".join([*formulas, *self._codes("dependence")])

    @property
    def random_terms(self) -> list[Term]:
        """Its random effect, if it has one."""
        return [term for term in self.terms if term.kind == "random"]

    def _codes(self, kind: str) -> list[str]:
        return [term.code for term in self.terms if term.kind == kind]

    def without(self, terms: Sequence[Term]) -> Candidate:
        """Return the model without some of its terms."""
        return candidate_of(self.shape, [term for term in self.terms if term not in terms])


def candidate_of(shape: Shape, terms: Sequence[Term]) -> Candidate:
    """Return a model under its simplest name, so that none is fitted twice."""
    candidate = Candidate(shape, tuple(terms))
    simpler = Candidate(AT_TAGGING, candidate.terms)
    if shape in _TERMS_AT_TAGGING and candidate.formula == simpler.formula:
        return simpler
    return candidate


def count_losses(records: CheckedRecords) -> int:
    """Return the number of tags that were seen to be lost."""
    return int(records.count @ records.lost)


def usual_shapes(records: CheckedRecords) -> dict[Shape, str]:
    """Return each shape, with the reason why some records cannot show it; empty if they can."""
    ages = np.unique(records.rows.oldest)
    step_ages = ages_at_shares(records, _STEP_SHARES)
    step_ages = step_ages[(step_ages > 0) & (step_ages < ages[-1])]
    breaks = tuple(sorted({float(f"{age:.3g}") for age in step_ages}))
    # Steps that are left out still need a break, for the code that lists them.
    steps = Shape("steps", breaks=breaks or (1.0,))
    steps_at_tagging = Shape("steps + loss at tagging", _BOTH, breaks=steps.breaks)
    others = [AT_TAGGING, WEIBULL, steps, steps_at_tagging]
    if len(ages) == 1:
        return {CONSTANT: "", **dict.fromkeys(others, "Every recapture is at the same tag age.")}

    reasons = dict.fromkeys([CONSTANT, *others, *_TERMS_AT_TAGGING], "")
    losses = count_losses(records)
    if losses < _LOSSES_FOR_WEIBULL:
        reasons[WEIBULL] = too_few_losses(losses, _LOSSES_FOR_WEIBULL)
    if losses < _LOSSES_FOR_STEPS:
        reasons[steps] = too_few_losses(losses, _LOSSES_FOR_STEPS)
    elif not breaks:
        reasons[steps] = "The recaptures are at too few different tag ages."
    reasons[steps_at_tagging] = reasons[steps]
    if not reasons[steps] and step_ages[0] == ages[0]:
        reasons[steps_at_tagging] = "The recaptures before the first step are all at one age."
    return reasons


def too_few_losses(losses: int, needed: int) -> str:
    """Say why a model is left out of a thin study."""
    return f"It takes at least {needed} lost tags, and the records show {losses}."
