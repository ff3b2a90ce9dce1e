"""The one view through which predictions, plots, reports and exports read a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages, read_tags
from tagloss._design.chances import OfOutcomes, in_a_moment
from tagloss._design.problem import Setup
from tagloss._design.queries import Query, Tags, assemble, rate_queries
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.draws import DRAWS
from tagloss._inference.intervals import Inference
from tagloss._inference.quantities import Change, Quantity
from tagloss._inference.stacked import Stacked
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._retention.named_curves import Exponential

_UNITS_A_YEAR = {"year": 1.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}
# A log hazard that still changes by more than this between two tiny ages has no finite limit.
_STILL_MOVING = 0.01


def view_of(fit: Any) -> FitView:
    """Return the view of a fit, and refuse anything else."""
    view = getattr(fit, "_view", None)
    if not isinstance(view, FitView):
        raise TagLossError(
            f"Expected a tagloss fit, not {type(fit).__name__}. Did you forget to call .fit()?"
        )
    return view


def setup_of(source: Any) -> Setup:
    """Return the parts of a model, or of a fit's model."""
    setup = getattr(source, "_setup", None)
    return setup if isinstance(setup, Setup) else view_of(source).setup


@dataclass(frozen=True)
class FitView:
    """A model's parts, and what was learnt of its coefficients."""

    setup: Setup
    inference: Inference

    @property
    def spec(self) -> Specification:
        """The specification."""
        return self.setup.spec

    @property
    def totals(self) -> Totals:
        """What is remembered of the records."""
        return self.setup.totals

    def animals(self, tags: Tags, exog: Any, *, states: bool = False) -> list[Animals]:
        """Return the animals that ``tags=`` and ``exog=`` ask about.

        With `states`, a single tag whose hazard depends on having company comes in both states.
        """
        found = [Animals(self.spec, self.totals, each, exog) for each in read_tags(self.spec, tags)]
        return [x for each in found for x in (each.in_each_state() if states else [each])]

    def parts(self, query: Query) -> Iterator[tuple[Array, Inference, Quantity]]:
        """Split a query by the group of a random effect, and give what is known of each."""
        if query.groups is None:
            yield np.arange(len(query.quantity)), self.inference, query.quantity
            return
        for group in np.unique(query.groups).tolist():
            rows = np.flatnonzero(query.groups == group)
            yield rows, self.inference.for_group(group), query.quantity.take(rows)

    def values(self, query: Query, *, limits: bool = True) -> Array:
        """Return a query's estimates on its link scale.

        Without `limits`, a boundary is taken where the search stopped, which is quicker.
        """
        values = np.empty(len(query.quantity))
        for rows, known, quantity in self.parts(query):
            values[rows] = known.values(quantity) if limits else known.quick_values(quantity)
        return values

    def table(self, query: Query, alpha: float, method: str) -> pd.DataFrame:
        """Return a query's estimates and intervals on the natural scale, without its labels."""
        self.check_hazards(query)
        tables = [
            known.estimate(quantity, query.link, alpha, method).set_axis(rows)
            for rows, known, quantity in self.parts(query)
        ]
        return tables[0] if len(tables) == 1 else pd.concat(tables).sort_index()

    def tables(self, queries: Sequence[Query], alpha: float, method: str) -> list[pd.DataFrame]:
        """Return the `table` of some curves on one link. One search for all limits is quickest."""
        if len(queries) == 1 or any(query.groups is not None for query in queries):
            return [self.table(query, alpha, method) for query in queries]
        for query in queries:
            self.check_hazards(query)
        stacked = Stacked.of([query.quantity for query in queries])
        table = self.inference.estimate(stacked, queries[0].link, alpha, method)
        return [table[stacked.owner == k].reset_index(drop=True) for k in range(len(queries))]

    def answer(self, queries: Sequence[Query], alpha: float, method: str) -> pd.DataFrame:
        """Return one tidy frame for some queries."""
        tables = [self.table(query, alpha, method) for query in queries]
        return assemble([query.labels for query in queries], tables)

    def check_hazards(self, query: Query) -> None:
        """Refuse a query in which an additive hazard is negative."""
        if any(source.link == "additive" for source in self.spec.parameters.sources.values()):
            hazards = [self.values(query, limits=False)] if query.link == "additive" else []
            for block in getattr(query.quantity, "blocks", ()):
                hazards += block.additive_hazards(self.inference.point)
            check_not_negative(hazards)

    def rate_queries(self, exog: Any) -> list[Query]:
        """Return the queries of ``rates``."""
        queries = rate_queries(self.spec, self.totals, exog)
        return queries if exog is not None else list(map(self._without_negative_hazards, queries))

    def _without_negative_hazards(self, query: Query) -> Query:
        """Drop default rows in which the overall means lie outside their group's own data."""
        if query.link != "additive":
            return query
        if not (negative := _negative(self.values(query, limits=False))).any():
            return query
        warn(
            f"The rates leave out {negative.sum()} of the groups of {query.labels.iloc[0, 0]}, in "
            "which the additive hazard is negative at the overall means. Give exog= for them.",
            ApproximationWarning,
        )
        return query.take(np.flatnonzero(~negative))

    def retention_queries(
        self, times: Any, exog: Any, tags: Tags, link: str = "kept", *, states: bool = False
    ) -> list[Query]:
        """Return the queries of ``retention``, or of what is made from it on another `link`."""
        ages = read_ages(times)
        return [each.query(ages, link) for each in self.animals(tags, exog, states=states)]

    def hazard_query(self, animals: Animals, ages: Array) -> Query:
        """Return the query of one tag's hazard just before each age, or just after age 0."""
        if self.totals.timeless:
            raise TagLossError("A fit with time=None has no hazard. It estimates retain alone.")
        row, place = np.divmod(np.arange(len(animals.frame) * len(ages)), len(ages))
        ends = np.where(ages > 0, ages, self._instant)[place]
        quantity = _between(animals, row, ends * np.where(ages > 0, 1 - 1e-5, 0.5)[place], ends)
        return animals.ask(row, quantity, "log", time=ages[place])

    @property
    def _instant(self) -> float:
        return 2e-7 * (self.totals.mean_time or 1)

    def hazard(self, animals: Animals, ages: Array, alpha: float, method: str) -> pd.DataFrame:
        """Return one tag's hazard just before each age, and its limit at age 0."""
        query = self.hazard_query(animals, ages)
        quantity, first = query.quantity, np.flatnonzero(np.tile(ages == 0, len(animals.frame)))
        table = self.answer([query], alpha, method).drop(columns="at_boundary")
        curves = self.spec.parameters.curves.values()
        if first.size and (self.spec.timed or not all(isinstance(x, Exponential) for x in curves)):
            ends = np.full(len(first), self._instant)
            later = _between(animals, first // len(ages), 5 * ends, 10 * ends)
            change = replace(
                query.take(first), quantity=Change(later, quantity.take(first)), link="identity"
            )
            trend = self.table(change, alpha, method).set_axis(first)
            for column in ("estimate", "lower", "upper"):
                moving = trend.index[trend[column].abs() > _STILL_MOVING]
                table.loc[moving, column] = np.where(trend.loc[moving, column] > 0, np.inf, 0.0)
            table.loc[trend.index[trend["estimate"].abs() > _STILL_MOVING], "se"] = np.nan
            for k in first if method == DRAWS else ():
                draws, change = table.at[k, DRAWS], trend.at[k, DRAWS]
                draws[change > _STILL_MOVING], draws[change < -_STILL_MOVING] = np.inf, 0.0
        return table

    def units_a_year(self, unit: Any) -> float:
        """Return how many of the fit's unit of time make a year of 365.25 days."""
        length = (
            _UNITS_A_YEAR.get(unit.lower().removesuffix("s")) if isinstance(unit, str) else unit
        )
        if not (isinstance(length, Real) and 0 < float(length) < np.inf):
            raise TagLossError(
                f"unit={unit!r} must be years, months, weeks, days, or how many units make a year."
            )
        if self.totals.timeless:
            raise TagLossError("A fit with time=None says nothing of years. Use retention(1).")
        if self.spec.clock == "age" and length != 1:
            raise TagLossError('AnnualRetention counts time in years. Pass unit="years".')
        if (years := self.totals.longest / float(length)) > MAX_ANNUAL_AGE:
            raise TagLossError(
                f"With unit={unit!r}, an animal was at liberty for {years:,.0f} years. Give the "
                "unit of the fitted times."
            )
        return float(length)


def _between(animals: Animals, row: Array, start: Array, end: Array) -> OfOutcomes:
    blocks = (animals.block(row, start), animals.block(row, end, start))
    return animals.quantity(blocks, in_a_moment)


def _negative(hazard: Array) -> Array:
    return hazard < -1e-6 * np.max(np.abs(hazard), initial=0) - 1e-12


def check_not_negative(hazards: Sequence[Any]) -> None:
    """Refuse a prediction in which an additive hazard has gone below 0."""
    if any(_negative(hazard).any() for hazard in hazards):
        raise TagLossError(
            "The additive hazard is negative at some of these covariates or times, which lie "
            'outside the fitted ones. Stay within the data, or fit with link="log".'
        )
