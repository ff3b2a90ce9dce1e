"""Shedding and mortality together, from the times of return or the returns by period."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagloss._design.fishery import ROUNDING, Fishery, read_effort
from tagloss._design.model_data import Description
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials
from tagloss._errors import FormulaError, TagLossError
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Arguments,
    Designs,
    Scope,
    Subset,
    checked_fixed,
    is_reporting,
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
from tagloss._models.returns import (
    ReleaseTimes,
    check_within_study,
    interval_roles,
    listed_periods,
    warn_of_doubtful_times,
    with_periods,
    with_unit_of_periods,
)
from tagloss._numerics.quadrature import Rule
from tagloss._recaptures.mortality import MORTALITY_RATES
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata, strata_names
from tagloss._retention.curves import Parameter
from tagloss._tables.checked_records import FILL_OR_DROP, require_animals
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column, ColumnName, Table

_MORTALITY = Parameter(per_time=True, states=("double",), timed=True)
# Chances that multiply that of every return. Each is 1 unless it has a formula or a fixed value.
_CHANCES = {
    "reported": Parameter("logit", zero=False, start=0.7, states=()),
    "tagging_survival": Parameter("logit", zero=False, start=0.9, states=("double",)),
}
_FILL_EVERY_RETURN = (
    "Fill them in: a count is 0 if none came back. With releases= no row can be left out, since "
    "its animals would count as never returned."
)


@dataclass(frozen=True, kw_only=True)
class _MortalityDescription(Description):
    conditional: bool
    duration: float
    # What mortality changed with, if anything.
    changing: str | None = None
    # The columns of each period's start and end, if the returns were counted by period.
    return_interval: list[ColumnName] | None = None
    release_time: str | None = None

    @property
    def likelihood(self) -> str:
        kind = "conditional" if self.conditional else "unconditional"
        study = f"duration {self.duration:g}"
        if self.release_time is not None:
            study += " from the first release"
        if self.return_interval is not None:
            study += ", by period"
        return f"{kind} mortality ({study})"

    @property
    def methods(self) -> str:
        if math.isinf(self.duration):
            study = "an endless study"
        else:
            study = f"a study of length {self.duration:g}"
        if self.release_time is not None and math.isfinite(self.duration):
            study += " from the first release"
        times = "exact times" if self.return_interval is None else "periods"
        if self.conditional:
            rates = "conditional on return, with a total mortality rate that was"
        else:
            rates = "given the numbers released, with fishing and other mortality that were"
        course = "constant over time"
        if self.changing:
            course = f"allowed to change with {self.changing}"
        return (
            f"The likelihood was that of the {times} and the tags of the returns in {study}, "
            f"{rates} {course} (Wetherall 1982)."
        )


_INTERVAL = (
    "For returns that are counted by period, in place of `time`: the start and the end of each\n"
    "row's period, in time since its release. A period without a row had no returns."
)
_ON_THE_STUDY = {
    "release_time": (
        "str, optional",
        "The column of `releases`, or else of the data, with each cohort's time of release, such\n"
        "as its year. Formulas can then use ``calendar``, which is that plus ``time``. The times\n"
        "of `effort` and of ``exploitation_rate`` are then those of the calendar.",
    ),
    "duration": (
        "float, optional",
        "The length of the study, from the first release. By default it ends with `effort`, or\n"
        "else with the last period of `interval`, or else never.",
    ),
}


@documented(interval=("pair of array_like, optional", _INTERVAL), **_ON_THE_STUDY)
class ExactTimeMortality(TagLossModel):
    r"""Shedding and mortality together, from returns by exact time or by period (Wetherall 1982).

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
    With `interval` the density is integrated over each period (eq. 1). With `release_time` too,
    this is the model of Hoenig et al. (1998), to which it adds tag shedding.

    References
    ----------
    Hoenig, J. M., Barrowman, N. J., Hearn, W. S. and Pollock, K. H. (1998). Multiyear tagging
    studies incorporating fishing effort data. Canadian Journal of Fisheries and Aquatic Sciences
    55: 1466-1476.

    Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery Bulletin 80: 687-701.

    Examples
    --------
    >>> sharks = tagloss.datasets.load_simulated_sharks().data
    >>> res = tlf.mortality("total ~ 1", sharks, curve={"B": "weibull"}, duration=6).fit()
    """

    _parts = Parts(
        _MortalityDescription, {**dict.fromkeys(MORTALITY_RATES, _MORTALITY), **_CHANCES}
    )

    def __init__(
        self,
        endog: Column,
        exog: Designs = None,
        *,
        released: str | Column,
        time: float | Column | None = None,
        interval: Sequence[str | Column] | None = None,
        count: Column | None = None,
        entry: float | Column | None = None,
        permanent: bool | Column = False,
        animal: Column | None = None,
        formula: Formulas = None,
        releases: ReleaseTable | None = None,
        strata: Strata = None,
        release_time: str | None = None,
        duration: float | None = None,
        effort: pd.DataFrame | None = None,
        curve: CurveChoice = "exponential",
        breaks: Sequence[float] = (),
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        if releases is None and strata:
            raise TagLossError(
                "strata= divides releases=, which was not given. Give both or neither."
            )
        period_roles = _period_roles(time, interval, exog)
        if period_roles and isinstance(exog, pd.DataFrame):
            exog = with_unit_of_periods(exog, period_roles)
        calendar = None
        if release_time is not None:
            calendar = ReleaseTimes.find(release_time, releases, strata, exog)
            strata = calendar.strata
        numbers = None
        blank_advice = FILL_OR_DROP
        if releases is not None:
            columns = [name for name in checked_fixed(fixed).values() if isinstance(name, str)]
            numbers = Releases(releases, strata, fixed_columns=columns)
            missing = "raise"
            blank_advice = _FILL_EVERY_RETURN
        fishery = _read_fishery(duration, effort, calendar, strata_names(strata))
        given = read_arguments(
            roles | period_roles,
            exog,
            formula,
            fixed,
            missing,
            capture(eval_env),
            releases=numbers,
            timed=MORTALITY_RATES,
            calendar=calendar is not None,
            first_returns=True,
            trials=trials,
            blank_advice=blank_advice,
        )

        records = given.records
        require_animals(records)
        if numbers is not None:
            numbers.check_marks(records, across_strata=True)
            records = numbers.with_unreturned(records)
        if calendar is not None:
            records = calendar.added_to(records, from_releases=numbers is not None)
        if period_roles:
            fishery = with_periods(fishery, *listed_periods(period_roles, records, fishery))
        changing = _what_changes(given, fishery, conditional=numbers is None)
        check_within_study(records, fishery)
        warn_of_doubtful_times(records, fishery)

        if numbers is None:
            own = {"total": replace(_MORTALITY, start=1.0, zero=False)}
        else:
            own = _fishing_and_natural(given, records, fishery)
        self._start(
            given.model_data(records, curve, own, breaks=breaks, fishery=fishery),
            trials=trials,
            conditional=numbers is None,
            duration=fishery.duration,
            changing=changing,
            return_interval=[each.name for each in reversed(period_roles.values())] or None,
            release_time=fishery.release_time,
        )

    @classmethod
    @documented(interval=("pair of str, optional", _INTERVAL), **_ON_THE_STUDY)
    def from_formula(
        cls,
        formula: Formulas,
        data: Table,
        subset: Subset = None,
        drop_cols: Collection[str] | None = None,
        *,
        released: str = "released",
        recaptured: str = "recaptured",
        time: str | None = "time",
        interval: Sequence[str] | None = None,
        count: str | None = None,
        entry: str | None = None,
        permanent: bool | str | None = None,
        animal: str | None = None,
        releases: ReleaseTable | None = None,
        strata: Strata = None,
        release_time: str | None = None,
        duration: float | None = None,
        effort: pd.DataFrame | None = None,
        curve: CurveChoice = "exponential",
        breaks: Sequence[float] = (),
        fixed: Fixed = None,
        trials: GivenTrials = None,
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
        arguments = dict(locals())
        if interval is not None and time == "time":
            arguments["time"] = None
        for name in ("interval", "release_time"):
            if arguments[name] is None:
                # A subclass's constructor need not know of an option that is not used.
                del arguments[name]
        return model_from_table(arguments, capture(eval_env))


def _period_roles(
    time: float | Column | None, interval: Sequence[str | Column] | None, data: Designs
) -> dict[str, pd.Series]:
    """Return the roles that `interval` gives, which are none for exact times."""
    if interval is None:
        if time is None:
            raise FormulaError(
                "This model needs times, or periods as interval=. For time=None, use "
                "tlf.conditional."
            )
        return {}
    if time is not None:
        raise TagLossError("Give either time=, the exact times, or interval=(start, end).")
    return interval_roles(interval, data)


def _read_fishery(
    duration: float | None,
    effort: pd.DataFrame | None,
    calendar: ReleaseTimes | None,
    strata: list[str],
) -> Fishery:
    """Return the study as far as the arguments tell it, before the records are read."""
    fishery = Fishery()
    first_release = None
    if calendar is not None:
        fishery = Fishery(release_time=calendar.name, release_times=calendar.distinct)
        first_release = fishery.first_release
        # The cohorts share the effort of each time of the calendar.
        strata = [name for name in strata if name != calendar.name]
    last = math.inf
    if effort is not None:
        by_period = read_effort(effort, strata, first_release)
        fishery = replace(fishery, effort=by_period)
        last = float(by_period.edges[-1])

    end = last if duration is None else float(duration)
    if not end > 0:
        raise TagLossError(f"duration={duration!r} must be positive, in the unit of time.")
    if end > last * (1 + ROUNDING):
        raise TagLossError(
            f"effort= ends at {fishery.first_release + last:g}, before duration={duration!r}. "
            "Give the effort to the end."
        )
    return replace(fishery, duration=end)


def _what_changes(given: Arguments, fishery: Fishery, *, conditional: bool) -> str | None:
    """Say what mortality changes with, and refuse a change that the records cannot show."""
    timed = [each for each in given.formulas if set(fishery.clocks) & set(each.variables)]
    for formula in timed:
        if formula.name.lower() not in MORTALITY_RATES and not is_reporting(formula):
            raise FormulaError(
                f"'{formula}' cannot use calendar, which belongs to fishing, natural and the "
                f"report_ rates. For a difference among cohorts, use {fishery.release_time}."
            )
    mortality = [each for each in timed if each.name.lower() in MORTALITY_RATES]
    if conditional and (mortality or fishery.effort is not None):
        raise FormulaError(
            "Mortality that changes with time or with effort= needs releases=, because the returns "
            "alone cannot tell more fishing from less dying. Give it, and model fishing or natural."
        )
    if timed and math.isinf(fishery.duration):
        raise FormulaError(f"'{timed[0]}' changes with time, so give the study's duration=.")
    causes = []
    if fishery.effort is not None:
        causes.append("fishing effort")
    for clock in fishery.clocks:
        if any(clock in formula.variables for formula in mortality):
            causes.append("time" if clock == "time" else "calendar time")
    return " and ".join(causes) or None


def _fishing_and_natural(
    given: Arguments, records: CheckedRecords, fishery: Fishery
) -> dict[str, Parameter]:
    """Return the model's own parameters, with starts from the share of animals that came back."""
    returned = ~np.isnan(records.rows.time)
    fishing_share = records.count[returned].sum() / records.count.sum() / 2
    usual_effort = _usual_effort(fishery, records)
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


def _usual_effort(fishery: Fishery, records: CheckedRecords) -> float:
    """Return the mean effort at the returns, and refuse a return when there was none."""
    if fishery.effort is None:
        return 1.0
    returns = records.take(~np.isnan(records.rows.time))
    rows = returns.rows
    if rows.earliest is None:
        levels = fishery.effort_at(rows.covariates, rows.time)
    else:
        ends_of_effort = [edge - fishery.delay(rows.covariates) for edge in fishery.effort.edges]
        nodes, weights = Rule(0, tuple(ends_of_effort)).place(rows.earliest, rows.time)
        shares = weights / weights.sum(axis=0)
        effort = fishery.effort_at(rows.covariates, nodes)
        levels = (effort * shares).sum(axis=0, where=shares > ROUNDING)
    fix = "Correct the time, or that period of effort=."
    returns.check(levels == 0, "time", "a return at a time without fishing effort", fix)
    return float(np.average(levels, weights=returns.count))
