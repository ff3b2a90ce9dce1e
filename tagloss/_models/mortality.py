"""Shedding and mortality together, from exact times of recapture."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._design.fishery import Effort, Fishery, read_effort
from tagloss._design.model_data import Description
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._errors import FormulaError, TagLossError
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Arguments,
    Designs,
    Scope,
    Subset,
    read_arguments,
    roles_among,
)
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.from_formula import (
    NO_TIMES_OF_LOSS,
    model_from_table,
    refuse_keywords,
)
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss._retention.curves import Parameter
from tagloss._tables.checked_records import require_animals
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column, Table

_MORTALITY = Parameter(per_time=True, states=("double",), timed=True)
_RATES = ("total", "fishing", "natural")
# Chances that multiply that of every return. Each is 1 unless it has a formula or a fixed value.
_CHANCES = {
    "reported": Parameter("logit", zero=False, start=0.7, states=()),
    "tagging_survival": Parameter("logit", zero=False, start=0.9, states=("double",)),
}


@dataclass(frozen=True, kw_only=True)
class _MortalityDescription(Description):
    conditional: bool
    duration: float
    # What mortality changed with, if anything.
    changing: str | None = None

    @property
    def likelihood(self) -> str:
        kind = "conditional" if self.conditional else "unconditional"
        return f"{kind} mortality (duration {self.duration:g})"

    @property
    def methods(self) -> str:
        if math.isinf(self.duration):
            study = "an endless study"
        else:
            study = f"a study of length {self.duration:g}"
        if self.conditional:
            rates = "conditional on return, with a total mortality rate that was"
        else:
            rates = (
                "given the numbers released, with fishing mortality (times the reporting rate) "
                "and other mortality that were"
            )
        course = "constant over time"
        if self.changing:
            course = f"allowed to change with {self.changing}"
        return (
            f"The likelihood was that of the exact times and the tags of the returns in {study}, "
            f"{rates} {course} (Wetherall 1982)."
        )


@documented()
class ExactTimeMortality(TagLossModel):
    r"""Shedding and mortality together, from exact times of recapture (Wetherall 1982).

    Without `releases` the likelihood is conditional on return, and ``total`` is the total
    mortality Z. With them it counts the animals never returned too, and has ``fishing`` (F,
    times the reporting rate) and ``natural`` (the rest of Z). All have a log link, and these
    two may change with ``time``. With `effort`, ``fishing`` is the catchability. If the share of
    captures that is ``reported`` is given in `fixed`, or has a formula, ``fishing`` is all of F.
    ``tagging_survival`` is the chance of living through the tagging. Both have a logit link, and
    are 1 by default.

    {parameters}

    Notes
    -----
    A return at time :math:`t` with tags :math:`y` has the density
    :math:`F(t) \exp(-\int_0^t Z) r_y p_y(t)`. The conditional form divides by its integral over
    the study, which for two like tags at constant rates in an endless study is Wetherall's eq. 18.

    References
    ----------
    Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery Bulletin 80: 687-701.

    Examples
    --------
    >>> sharks = tagloss.datasets.load_simulated_sharks().data
    >>> res = tlf.mortality("total ~ 1", sharks, curve={"B": "weibull"}, duration=6).fit()
    """

    _parts = Parts(_MortalityDescription, {**dict.fromkeys(_RATES, _MORTALITY), **_CHANCES})

    def __init__(
        self,
        endog: Column,
        exog: Designs = None,
        *,
        released: str | Column,
        time: float | Column | None,
        count: Column | None = None,
        entry: float | Column | None = None,
        permanent: bool | Column = False,
        animal: Column | None = None,
        formula: Formulas = None,
        releases: ReleaseTable | None = None,
        strata: Strata = None,
        duration: float | None = None,
        effort: pd.DataFrame | None = None,
        curve: CurveChoice = "exponential",
        breaks: Sequence[float] = (),
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        if releases is None and strata:
            raise TagLossError(
                "strata= divides releases=, which was not given. Give both or neither."
            )
        if time is None:
            raise FormulaError("This model needs times. For time=None, use tlf.conditional.")
        numbers = None if releases is None else Releases(releases, strata)
        periods = None
        if effort is not None:
            periods = read_effort(effort, [] if numbers is None else numbers.strata)
        end = _end_of_study(duration, periods)
        if numbers is not None:
            # A return that was dropped would count as an animal that never came back.
            missing = "raise"
        given = read_arguments(
            roles,
            exog,
            formula,
            fixed,
            missing,
            capture(eval_env),
            releases=numbers,
            timed=_RATES,
            first_returns=True,
        )
        changing = _what_changes(given, periods, end, conditional=numbers is None)

        records = given.records
        fix = "Lengthen duration=, or drop the later returns."
        records.check(records.rows.time > end, "time", "a return after the study's end", fix)
        require_animals(records)
        if numbers is None:
            own = {"total": replace(_MORTALITY, start=1.0, zero=False)}
        else:
            numbers.check_marks(records, across_strata=True)
            records = numbers.with_unreturned(records)
            own = _fishing_and_natural(given, records, periods)
        model_data = given.model_data(
            records, curve, own, breaks=breaks, fishery=Fishery(end, effort=periods)
        )
        self._start(model_data, conditional=numbers is None, duration=end, changing=changing)

    @classmethod
    @documented()
    def from_formula(
        cls,
        formula: Formulas,
        data: Table,
        subset: Subset = None,
        drop_cols: Collection[str] | None = None,
        *,
        released: str = "released",
        recaptured: str = "recaptured",
        time: str = "time",
        count: str | None = None,
        entry: str | None = None,
        permanent: bool | str | None = None,
        animal: str | None = None,
        releases: ReleaseTable | None = None,
        strata: Strata = None,
        duration: float | None = None,
        effort: pd.DataFrame | None = None,
        curve: CurveChoice = "exponential",
        breaks: Sequence[float] = (),
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> ExactTimeMortality:
        """Build the joint model of shedding and mortality from formulas and a table of records.

        {parameters}

        Returns
        -------
        ExactTimeMortality
        """
        refuse_keywords(cls, keywords, exact=NO_TIMES_OF_LOSS)
        if subset is not None and releases is not None:
            raise TagLossError(
                "Returns outside subset= would count as animals that never came back. Select the "
                "same strata from the data and from releases= yourself."
            )
        return model_from_table(locals(), capture(eval_env))


def _end_of_study(duration: float | None, effort: Effort | None) -> float:
    last = math.inf if effort is None else float(effort.edges[-1])
    end = last if duration is None else float(duration)
    if not end > 0:
        raise TagLossError(f"duration={duration!r} must be positive, in the unit of time.")
    if end > last * (1 + 1e-9):
        raise TagLossError(
            f"effort= ends at {last:g}, before duration={duration!r}. Give the effort to the end."
        )
    return end


def _what_changes(
    given: Arguments, effort: Effort | None, end: float, *, conditional: bool
) -> str | None:
    """Say what mortality changes with, and refuse a change that the records cannot show."""
    timed = [each for each in given.formulas if "time" in each.variables]
    mortality_is_timed = any(each.name.lower() in _RATES for each in timed)
    if conditional and (mortality_is_timed or effort is not None):
        raise FormulaError(
            "Mortality that changes with time or with effort= needs releases=, because the returns "
            "alone cannot tell more fishing from less dying. Give it, and model fishing or natural."
        )
    if timed and math.isinf(end):
        raise FormulaError(f"'{timed[0]}' changes with time, so give the study's duration=.")
    causes = []
    if effort is not None:
        causes.append("fishing effort")
    if mortality_is_timed:
        causes.append("time")
    return " and ".join(causes) or None


def _fishing_and_natural(
    given: Arguments, records: CheckedRecords, effort: Effort | None
) -> dict[str, Parameter]:
    """Return the model's own parameters, with starts from the share of animals that came back."""
    returned = ~np.isnan(records.rows.time)
    fishing_share = records.count[returned].sum() / records.count.sum() / 2
    usual_effort = 1.0 if effort is None else _usual_effort(effort, records)
    own = {
        "fishing": replace(_MORTALITY, start=fishing_share / usual_effort, zero=False),
        "natural": replace(_MORTALITY, start=1 - fishing_share, zero=True),
    }
    return own | _chances_named(given)


def _chances_named(given: Arguments) -> dict[str, Parameter]:
    """Return those of `_CHANCES` that have a formula or a fixed value."""
    left_sides = [*(formula.name for formula in given.formulas), *given.fixed]
    named = {name.lower() for name in left_sides}
    return {name: meaning for name, meaning in _CHANCES.items() if name in named}


def _usual_effort(effort: Effort, records: CheckedRecords) -> float:
    """Return the mean effort at the returns, and refuse a return when there was none."""
    returned = ~np.isnan(records.rows.time)
    levels = effort.at(records.rows.covariates, np.nan_to_num(records.rows.time))
    fix = "Correct the time, or that period of effort=."
    records.check(
        returned & (levels == 0), "time", "a return at a time without fishing effort", fix
    )
    return float(np.average(levels[returned], weights=records.count[returned]))
