"""Quantities that papers and assessments derive from a retention curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from tagloss import _columns
from tagloss._engine import jet
from tagloss._engine.jet import Array, Jet
from tagloss._engine.outcomes import Outcomes
from tagloss._engine.quantities import OfOutcomes
from tagloss._errors import TagLossError
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._results.estimates import Estimates, cumulative_hazard, log_cumulative_hazard
from tagloss._results.queries import Animals, Query, Tags, assemble, read_ages

_UNITS_A_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
# A median beyond this many times the longest time at liberty is reported as infinite.
_HORIZON = 1e4


def units_a_year(unit: str | float) -> float:
    """Return how many of a unit of time make a year of 365.25 days."""
    if isinstance(unit, str) and unit.lower().rstrip("s") + "s" in _UNITS_A_YEAR:
        return _UNITS_A_YEAR[unit.lower().rstrip("s") + "s"]
    if isinstance(unit, int | float) and 0 < unit < np.inf:
        return float(unit)
    raise TagLossError(
        f"unit={unit!r} must be years, months, weeks, days, or the number of units in a year."
    )


def _log_yearly_hazard(start: Outcomes, end: Outcomes) -> Jet:
    # The first year starts before the tagging, so that it includes immediate loss.
    later = next(iter(start.paths.values())).span.time > 0
    return jet.log(cumulative_hazard(end) - cumulative_hazard(start) * later)


class Derived(Estimates):
    """Derived quantities, with intervals."""

    def yearly_loss(
        self,
        years: Any = 1,
        exog: Any = None,
        tags: Tags = None,
        *,
        unit: str | float = "years",
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance of losing the last tag in a year, for animals that began it tagged.

        Parameters
        ----------
        years : int or array_like
            Years at liberty. Year 1 includes loss at tagging.
        exog, tags
            As in `retention`.
        unit : str or float
            The unit of the fitted times: ``years``, ``months``, ``weeks``, ``days``, or how many
            make a year.
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with ``year`` in place of ``time``.
        """
        ages, length = read_ages(years, "years"), units_a_year(unit)
        if (ages < 1).any():
            raise TagLossError("years counts from 1, the first year at liberty.")
        queries = []
        for each in self._animals(tags, exog):
            row, place = np.divmod(np.arange(len(each.frame) * len(ages)), len(ages))
            blocks = tuple(each.block(row, (ages[place] - back) * length) for back in (1, 0))
            quantity = OfOutcomes(blocks, _log_yearly_hazard)
            queries.append(Query(each.labels(row, year=ages[place]), quantity, "lost"))
        return self._answer(queries, alpha, method).drop(columns="at_boundary")

    def total_loss(
        self,
        times: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that an animal has lost all its tags.

        Parameters
        ----------
        times, exog, tags, alpha, method
            As in `retention`, but `tags` is by default each combination that was released.

        Returns
        -------
        pandas.DataFrame
            As from `retention`.
        """
        queries = self._retention_queries(times, exog, tags or self._released_labels(), "lost")
        return self._answer(queries, alpha, method).drop(columns="at_boundary")

    def _released_labels(self) -> list[str]:
        return [self._structure.parameters.notation.format(x) for x in self._census.releases]

    def equivalent_rate(
        self,
        span: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the constant single-tag rate that loses as many animals over a span.

        This is ``-log(S(span)) / span``, where S is the chance that at least one tag stays,
        immediate loss included. Within the span the two curves differ.

        Parameters
        ----------
        span : float or array_like
            The time at liberty at which the curves meet.
        exog, tags, alpha, method
            As in `total_loss`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with ``span`` in place of ``time``.
        """
        if not read_ages(span, "span").all():
            raise TagLossError("span must be above 0.")
        queries = self._retention_queries(span, exog, tags or self._released_labels(), "log")
        table = self._answer(queries, alpha, method).drop(columns="at_boundary")
        numbers = ["estimate", "se", "lower", "upper"]
        table[numbers] = table[numbers].div(table["time"], axis=0)
        return table.rename(columns={"time": "span"})

    def median_life(
        self, exog: Any = None, tags: Tags = None, *, alpha: float = 0.05, method: str = "auto"
    ) -> pd.DataFrame:
        """Return the tag age by which half of the animals have lost their tags.

        The limits are the ages at which the band of `retention` crosses one half. A median past
        the longest time at liberty is an extrapolation of the curve.

        Parameters
        ----------
        exog, tags, alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            ``tags``, the covariates, ``estimate``, ``se``, ``lower`` and ``upper``. A median that
            is never reached is infinite.
        """
        labels, rows = [], []
        for each in self._animals(tags, exog):
            labels.append(each.labels(np.arange(len(each.frame))))
            rows += [self._median(each, k, alpha, method) for k in range(len(each.frame))]
        return assemble(labels, [pd.DataFrame(rows, columns=["estimate", "se", "lower", "upper"])])

    def _median(self, animals: Animals, row: int, alpha: float, method: str) -> list[float]:
        def query(time: float) -> Query:
            block = animals.block(np.array([row]), np.array([time]))
            return Query(
                pd.DataFrame(index=[0]), OfOutcomes((block,), log_cumulative_hazard), "kept"
            )

        def value(time: float) -> float:
            return float(query(time).quantity.evaluate(self._maximum.point)[0][0])

        def band(time: float) -> pd.Series:
            return self._answer([query(time)], alpha, method).iloc[0]

        def crossing(column: str) -> float:
            def excess(log_time: float) -> float:
                time = np.exp(log_time)
                return np.log(np.log(2)) - value(time) if quick else band(time)[column] - 0.5

            quick = column == "estimate" and not self._maximum.on_boundary
            low = high = np.log(self._census.longest or 1.0)
            yearly = self._structure.clock == "age" and self._structure.timed
            last = np.log(MAX_ANNUAL_AGE - 1) if yearly else high + np.log(_HORIZON)
            while (above := excess(high)) > 0:
                if high >= last:
                    return np.inf
                low, high = high, min(high + 1.5, last)
            if np.isnan(above):
                return np.nan
            while excess(low) <= 0:
                if low < last - 35:
                    return 0.0
                low, high = low - 3, low
            return float(np.exp(brentq(excess, low, high, xtol=1e-10 if quick else 1e-5)))

        median, error = crossing("estimate"), np.nan
        if 0 < median < np.inf:
            slope = np.log(2) / 2 * (value(median) - value(median * (1 - 1e-5))) / (1e-5 * median)
            error = band(median)["se"] / slope
        return [median, error, crossing("lower"), crossing("upper")]

    def corrected_returns(
        self,
        returns: Any,
        times: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
        total: bool = False,
        poisson: bool = False,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the returns that would have come in had no tag been shed (Wetherall's eq. 8).

        Parameters
        ----------
        returns : array_like
            Animals returned at each time.
        times, exog
            As in `retention`.
        tags : str, optional
            How those animals were tagged; needed if the fit has more than one tag type.
        total : bool
            Sum over the times, allowing for the errors that they share.
        poisson : bool
            Add Poisson noise in `returns` to the uncertainty about shedding. This takes them as
            independent of the fitted records.
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with the column ``returns`` too.
        """
        counts = _columns.read_counts(pd.Series(np.ravel(returns), name="returns"))
        queries = self._retention_queries(times, exog, tags, "kept")
        if len(queries) != 1:
            raise TagLossError('Say how the returned animals were tagged, as in tags="A".')
        if np.isnan(counts).any() or len(counts) != len(read_ages(times)):
            raise TagLossError("returns needs one number for each of times.")
        table = self._answer(queries, alpha, method).drop(columns="at_boundary")
        shape = (len(table) // len(counts), len(counts))
        kept, error, low, high = (
            table.pop(c).to_numpy().reshape(shape) for c in table.columns[-4:]
        )
        seen = np.broadcast_to(counts, shape)
        with np.errstate(all="ignore"):
            estimate, lower, upper = (np.where(seen > 0, seen / x, 0) for x in (kept, high, low))
            error, weight = estimate * error / kept, 1 / kept
            noise = seen * weight**2
            if total:
                values, gradients = queries[0].quantity.evaluate(self._maximum.point)
                slopes = ((estimate.ravel() * np.exp(values))[:, None] * gradients).reshape(
                    *shape, -1
                )
                slopes, unknown = slopes.sum(axis=1), np.isnan(error).any(axis=1)
                variance = np.einsum("ij,ij->i", slopes @ self._covariance.matrix, slopes)
                # The times' errors move together, so their limits add up to a safe interval.
                seen, estimate, lower, upper, noise = (
                    x.sum(axis=1) for x in (seen, estimate, lower, upper, noise)
                )
                error = np.where(unknown, np.nan, np.sqrt(variance))
                weight = np.where(estimate > 0, noise / estimate, weight.mean(axis=1))
                table = table.iloc[:: len(counts)].drop(columns="time").reset_index(drop=True)
            if poisson:
                error = np.sqrt(error**2 + noise)
                lower, upper = _with_poisson(estimate, lower, upper, weight, alpha)
        columns = {
            "returns": seen,
            "estimate": estimate,
            "se": error,
            "lower": lower,
            "upper": upper,
        }
        return table.assign(**{name: np.ravel(values) for name, values in columns.items()})


def _with_poisson(
    estimate: Array, lower: Array, upper: Array, weight: Array, alpha: float
) -> tuple[Array, Array]:
    """Widen limits by exact Poisson limits, adding the distances in quadrature."""
    events = estimate / weight
    below = np.nan_to_num(stats.gamma.ppf(alpha / 2, events)) * weight
    above = stats.gamma.isf(alpha / 2, events + 1) * weight
    down = np.hypot(estimate - lower, estimate - below)
    return np.maximum(estimate - down, 0), estimate + np.hypot(upper - estimate, above - estimate)
