"""Shedding and mortality together, from exact times of recapture."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._checked_records import CheckedRecords, require_animals
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.problem import Description
from tagloss._errors import FormulaError, TagLossError
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import Arguments, by_role, read_arguments, table_arguments
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.habits import dropping, refuse_keywords
from tagloss._recaptures.effort import Effort, read_effort
from tagloss._recaptures.fishery import Fishery
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss._retention.curves import Parameter

_MORTALITY = Parameter(per_time=True, states=("double",), timed=True)
_RATES = ("total", "fishing", "natural")
_REPORTED = Parameter("logit", zero=False, start=0.7, states=())


@dataclass(frozen=True, kw_only=True)
class _ExactTimes(Description):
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
        endless = math.isinf(self.duration)
        study = "an endless study" if endless else f"a study of length {self.duration:g}"
        rates = (
            "conditional on return, with a total mortality rate that was"
            if self.conditional
            else "given the numbers released, with fishing mortality (times the reporting rate) "
            "and other mortality that were"
        )
        course = (
            f"allowed to change with {self.changing}" if self.changing else "constant over time"
        )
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

    _parts = Parts(_ExactTimes, {**dict.fromkeys(_RATES, _MORTALITY), "reported": _REPORTED})

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        released: Any,
        time: Any,
        count: Any = None,
        entry: Any = None,
        permanent: Any = False,
        animal: Any = None,
        formula: Formulas = None,
        releases: ReleaseTable | None = None,
        strata: Strata = None,
        duration: float | None = None,
        effort: pd.DataFrame | None = None,
        curve: CurveChoice = "exponential",
        breaks: Sequence[float] = (),
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        roles = by_role(released, endog, time, count, entry, permanent, animal=animal)
        if releases is None and strata:
            raise TagLossError(
                "strata= divides releases=, which was not given. Give both or neither."
            )
        if time is None:
            raise FormulaError("This model needs times. For time=None, use tlf.conditional.")
        numbers = None if releases is None else Releases(releases, strata)
        periods = None if effort is None else read_effort(effort, numbers.strata if numbers else [])
        end = _end_of_study(duration, periods)
        # A return that was dropped would count as an animal that never came back.
        missing = missing if numbers is None else "raise"
        given = read_arguments(
            roles, exog, formula, fixed, missing, capture(eval_env), releases=numbers, timed=_RATES
        )
        changing = _what_changes(given, periods, end, conditional=numbers is None)
        records = given.records
        fix = "This model follows animals from their tagging; use tlf.conditional."
        records.check(records.rows.entry > 0, "entry", "a re-release", fix)
        fix = "Lengthen duration=, or drop the later returns."
        records.check(records.rows.time > end, "time", "a return after the study's end", fix)
        require_animals(records)
        if numbers is not None:
            numbers.check_marks(records, across_strata=True)
            records = numbers.with_unreturned(records)
        times, count, back = records.rows.time, records.count, ~np.isnan(records.rows.time)
        returned = count[back].sum() / count.sum()
        apart = {"fishing": returned / 2, "natural": 1 - returned / 2}
        shares = apart if numbers else {"total": 1.0}
        if periods is not None:
            shares["fishing"] /= _usual_effort(periods, records)
        own = {
            name: replace(_MORTALITY, start=share, zero=name == "natural")
            for name, share in shares.items()
        }
        lefts = {x.lower() for x in (*(each.name for each in given.formulas), *given.fixed)}
        if numbers is not None and "reported" in lefts:
            own["reported"] = _REPORTED
        coupled = given.uses("alone") or any(x.startswith(("frailty", "report_")) for x in lefts)
        closed = curve == "exponential" and not (changing or coupled)
        scale = 0.0 if closed else float(np.average(times[back], weights=count[back])) or 1.0
        fishery = Fishery(end, scale, periods)
        problem = given.problem(records, curve, own, fishery=fishery, breaks=[*map(float, breaks)])
        self._start(problem, conditional=numbers is None, duration=end, changing=changing)

    @classmethod
    @documented()
    def from_formula(
        cls,
        formula: Formulas,
        data: pd.DataFrame,
        subset: Any = None,
        drop_cols: Any = None,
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
        eval_env: Any = 0,
        **keywords: Any,
    ) -> ExactTimeMortality:
        """Build the joint model of shedding and mortality from formulas and a table of records.

        {parameters}

        Returns
        -------
        ExactTimeMortality
        """
        why = "its times are of recapture and not of loss, so use tlf.conditional"
        refuse_keywords(cls, keywords, exact=why)
        if subset is not None and releases is not None:
            raise TagLossError(
                "Returns outside subset= would count as animals that never came back. Select the "
                "same strata from the data and from releases= yourself."
            )
        names = by_role(released, recaptured, time, count, entry, permanent, animal=animal)
        return dropping(cls, drop_cols)(
            **table_arguments(formula, data, subset, names),
            releases=releases,
            strata=strata,
            duration=duration,
            effort=effort,
            curve=curve,
            breaks=breaks,
            fixed=fixed,
            missing=missing,
            eval_env=capture(eval_env),
            **keywords,
        )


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
    mortal = any(each.name.lower() in _RATES for each in timed)
    if conditional and (mortal or effort):
        raise FormulaError(
            "Mortality that changes with time or with effort= needs releases=, because the returns "
            "alone cannot tell more fishing from less dying. Give it, and model fishing or natural."
        )
    if timed and math.isinf(end):
        raise FormulaError(f"'{timed[0]}' changes with time, so give the study's duration=.")
    return " and ".join(["fishing effort"] * bool(effort) + ["time"] * mortal) or None


def _usual_effort(effort: Effort, records: CheckedRecords) -> float:
    """Return the mean effort at the returns, and refuse a return when there was none."""
    times = records.rows.time
    levels, back = effort.at(records.rows.covariates, np.nan_to_num(times)), ~np.isnan(times)
    fix = "Correct the time, or that period of effort=."
    records.check(back & (levels == 0), "time", "a return at a time without fishing effort", fix)
    return float(np.average(levels[back], weights=records.count[back]))
