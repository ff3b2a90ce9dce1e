"""The one view through which predictions, plots, reports and exports read a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages, read_tags
from tagloss._design.chances import OfOutcomes, in_a_moment
from tagloss._design.classes import with_class_column
from tagloss._design.model_data import Setup
from tagloss._design.odds_ratio import read_odds_ratio
from tagloss._design.queries import Query, Tags, assemble, rate_queries
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.draws import DRAWS
from tagloss._inference.intervals import NUMBERS, Inference
from tagloss._inference.quantities import Change, Quantity, Stacked
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._retention.named_curves import check_not_negative, is_negative
from tagloss._tables import units as _units
from tagloss._types import Exog, Numbers

# A log hazard that still changes by more than this between two tiny ages has no finite limit.
_STILL_MOVING = 0.01


def view_of(fit: object) -> FitView:
    """Return the view of a fit, a posterior or a bootstrap, and refuse anything else."""
    view = getattr(fit, "_view", None)
    if not isinstance(view, FitView):
        raise TagLossError(
            f"Expected a tagloss fit, not {type(fit).__name__}. Did you forget to call .fit()?"
        )
    return view


def setup_of(source: object) -> Setup:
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

    def tags_or_released(self, tags: Tags) -> Tags:
        """Return `tags`, or else each combination that was released."""
        if tags is not None:
            return tags
        return [self.spec.parameters.notation.format(each) for each in self.totals.releases]

    def animals(
        self, tags: Tags, exog: Exog, *, states: bool = False, odds_ratio: float | None = None
    ) -> list[Animals]:
        """Return the animals that ``tags=``, ``exog=`` and ``odds_ratio=`` ask about.

        With `states`, a single tag whose hazard depends on having company comes in both states.
        """
        odds_ratio = read_odds_ratio(self.setup, odds_ratio)
        found = []
        for combination in read_tags(self.spec, tags):
            animals = Animals(self.spec, self.totals, combination, exog, odds_ratio)
            if states:
                found += animals.in_each_state()
            else:
                found.append(animals)
        return found

    def parts(self, query: Query) -> Iterator[tuple[Array, Inference, Quantity]]:
        """Split a query by the group of a random effect: its rows, inference and quantity."""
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
        for rows, inference, quantity in self.parts(query):
            if limits:
                values[rows] = inference.values(quantity)
            else:
                values[rows] = inference.quick_values(quantity)
        return values

    def table(self, query: Query, alpha: float, method: str) -> pd.DataFrame:
        """Return a query's estimates and intervals on the natural scale, without its labels."""
        self.check_hazards(query)
        tables = [
            inference.estimate(quantity, query.link, alpha, method).set_axis(rows)
            for rows, inference, quantity in self.parts(query)
        ]
        table = tables[0] if len(tables) == 1 else pd.concat(tables).sort_index()
        return _multiplied(table, query.factors)

    def tables(self, queries: Sequence[Query], alpha: float, method: str) -> list[pd.DataFrame]:
        """Return the `table` of some queries on one link. One search for all limits is quickest."""
        if len(queries) == 1 or any(query.groups is not None for query in queries):
            return [self.table(query, alpha, method) for query in queries]
        for query in queries:
            self.check_hazards(query)
        stacked = Stacked.of([query.quantity for query in queries])
        whole = self.inference.estimate(stacked, queries[0].link, alpha, method)
        tables = []
        start = 0
        for query in queries:
            stop = start + len(query.quantity)
            table = whole.iloc[start:stop].reset_index(drop=True)
            start = stop
            tables.append(_multiplied(table, query.factors))
        return tables

    def answer(self, queries: Sequence[Query], alpha: float, method: str) -> pd.DataFrame:
        """Return one tidy frame for some queries."""
        # Elsewhere, a longer table would sooner fall back on Wald limits.
        if self.inference.on_boundary:
            tables = []
            for _, on_one_link in groupby(queries, lambda query: query.link):
                tables += self.tables(list(on_one_link), alpha, method)
        else:
            tables = [self.table(query, alpha, method) for query in queries]
        return assemble([query.labels for query in queries], tables)

    def check_hazards(self, query: Query) -> None:
        """Refuse a query in which an additive hazard is negative."""
        if not any(
            source.link == "additive" for source in self.spec.parameters.definitions.values()
        ):
            return
        if query.link == "additive":
            check_not_negative([self.values(query, limits=False)])
        check_not_negative(query.quantity.additive_hazards(self.inference.point))

    def rate_queries(self, exog: Exog) -> list[Query]:
        """Return the queries of ``rates``."""
        queries = rate_queries(self.spec, self.totals, exog)
        if exog is not None:
            return queries
        defaults = []
        for formula, query in zip(self.spec.designs, queries, strict=True):
            labels = with_class_column(self.spec, self.totals, [formula], query.labels)
            defaults.append(self._without_negative_hazards(replace(query, labels=labels)))
        return defaults

    def _without_negative_hazards(self, query: Query) -> Query:
        """Drop default rows in which the overall means lie outside their group's own data."""
        if query.link != "additive":
            return query
        negative = is_negative(self.values(query, limits=False))
        if not negative.any():
            return query
        warn(
            f"The rates leave out {negative.sum()} of the groups of {query.labels.iloc[0, 0]}, in "
            "which the additive hazard is negative at the overall means. Give exog= for them.",
            ApproximationWarning,
        )
        return query.take(np.flatnonzero(~negative))

    def retention_queries(
        self,
        times: Numbers,
        exog: Exog,
        tags: Tags,
        link: str = "kept",
        *,
        states: bool = False,
        odds_ratio: float | None = None,
    ) -> list[Query]:
        """Return the queries of ``retention``, or of what is made from it on another `link`."""
        ages = read_ages(times)
        asked = self.animals(tags, exog, states=states, odds_ratio=odds_ratio)
        return [animals.query(ages, link) for animals in asked]

    @property
    def _tiny_age(self) -> float:
        return 2e-7 * (self.totals.mean_time or 1)

    def hazard_query(self, animals: Animals, ages: Array) -> Query:
        """Return the query of one tag's hazard just before each age, or just after age 0."""
        if self.totals.timeless:
            raise TagLossError("A fit with time=None has no hazard. It estimates retain alone.")
        row, age = animals.cross(ages)
        start = np.where(age > 0, age * (1 - 1e-5), self._tiny_age / 2)
        end = np.where(age > 0, age, self._tiny_age)
        return animals.labelled(row, _mean_hazard(animals, row, start, end), "log", time=age)

    def hazard_table(
        self, animals: Animals, ages: Array, alpha: float, method: str
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the labels and the `table` of a hazard query, with the limit at age 0."""
        query = self.hazard_query(animals, ages)
        table = self.table(query, alpha, method)
        row, age = animals.cross(ages)
        at_zero = np.flatnonzero(age == 0)
        if at_zero.size and not self.spec.constant_hazard:
            # A hazard that still changes on the way to age 0 has the limit 0 or infinity.
            tiny = np.full(len(at_zero), self._tiny_age)
            later = _mean_hazard(animals, row[at_zero], 5 * tiny, 10 * tiny)
            first = query.take(at_zero)
            change = replace(first, quantity=Change(later, first.quantity), link="identity")
            _take_limits(table, self.table(change, alpha, method).set_axis(at_zero))
        return query.labels, table

    def units_a_year(self, unit: str | float | None) -> float:
        """Return how many of the fit's unit of time make a year of 365.25 days."""
        if self.totals.timeless:
            raise TagLossError("A fit with time=None says nothing of years. Use retention(1).")
        known = self.totals.unit
        if self.spec.clock == "age":
            if unit is not None and _units.units_a_year(unit, None) != 1:
                raise TagLossError('AnnualRetention counts time in years. Pass unit="years".')
            known = "years"
        length = _units.units_a_year(unit, known)
        years = self.totals.longest / length
        if years > MAX_ANNUAL_AGE:
            raise TagLossError(
                f"With unit={known or unit!r}, an animal was at liberty for {years:,.0f} years. "
                "Give the unit of the fitted times."
            )
        return length


def _multiplied(table: pd.DataFrame, factors: Array | None) -> pd.DataFrame:
    """Multiply each row's numbers, and its draws if it has them, by a factor."""
    if factors is None:
        return table
    names = [name for name in (DRAWS, *NUMBERS) if name in table]
    return table.assign(**{name: table[name].to_numpy() * factors for name in names})


def _mean_hazard(animals: Animals, row: Array, start: Array, end: Array) -> OfOutcomes:
    """Return the log of one tag's mean hazard over a short span, for some rows of covariates."""
    within = animals.block(row, end, start)
    (release,) = within.releases
    if release.dependence.traits.memoryless and not animals.averaged:
        return animals.quantity((within,), in_a_moment)
    return animals.quantity((within, animals.block(row, start)), in_a_moment)


def _take_limits(hazards: pd.DataFrame, change: pd.DataFrame) -> None:
    """Write 0 or infinity into some rows of `hazards`, where their log still shows a `change`."""
    for name in ("estimate", "lower", "upper"):
        hazards.loc[change.index[change[name] > _STILL_MOVING], name] = np.inf
        hazards.loc[change.index[change[name] < -_STILL_MOVING], name] = 0.0
    hazards.loc[change.index[change["estimate"].abs() > _STILL_MOVING], "se"] = np.nan
    if DRAWS in change:
        for row, changes in change[DRAWS].items():
            draws = hazards.at[row, DRAWS]
            draws[changes > _STILL_MOVING] = np.inf
            draws[changes < -_STILL_MOVING] = 0.0
