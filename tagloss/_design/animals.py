"""The animals for which retention is predicted: a combination of tags, and covariates."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design import chances
from tagloss._design.block_plan import BlockPlan, RowKind
from tagloss._design.chances import OfOutcomes
from tagloss._design.classes import with_class_column
from tagloss._design.queries import (
    Query,
    Tags,
    beside,
    covariates_of,
    default_frame,
    groups_in,
    needed_columns,
    new_frame,
)
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import TagLossError, listing
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.quantities import Quantity, Transformed, WeightedSum
from tagloss._numerics.jet import Jet
from tagloss._retention.blocks import Block
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Combination, tag_type
from tagloss._tables.record_arrays import Rows
from tagloss._types import Exog, Numbers


def read_tags(spec: Specification, tags: Tags) -> list[Combination]:
    """Read ``tags=``; the default is each single type."""
    types = spec.parameters.curves
    if not types:
        raise TagLossError("This fit has no tags, so nothing is shed. For survival, use rates().")
    if tags is None:
        return [(tag,) for tag in types]
    labels = [tags] if isinstance(tags, str) else tags
    combinations = [spec.parameters.notation.parse(label) for label in labels]
    unknown = set().union(*combinations) - set(types)
    if unknown or not combinations or not all(combinations):
        raise TagLossError(f"tags={tags!r} must combine the types {listing(types)}.")
    return combinations


def read_ages(times: Numbers, name: str = "times") -> Array:
    """Read tag ages given as an argument."""
    ages = _columns.read_times(pd.Series(np.ravel(times), name=name))
    if not len(ages) or np.isnan(ages).any():
        raise TagLossError(f"{name} must hold one or more tag ages, none of them missing.")
    return ages


def _without_tags(spec: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """Keep exog from labelling a row with tags that the row is not about."""
    in_formulas = {name for design in spec.designs.values() for name in design.variables}
    misleading = [name for name in TAG_STATES if name in frame and name in in_formulas]
    for name in ("tag", "tags"):
        unused = name in frame and name not in in_formulas
        if unused and set(map(tag_type, frame[name])) <= set(spec.parameters.curves):
            misleading.append(name)
    if misleading:
        raise TagLossError(
            f"exog cannot set {listing(misleading)} here. Say how the animal was tagged with "
            'tags=, as in tags="B" or tags="AB".'
        )
    of_records = [name for name in ("released", "recaptured", "tags") if name not in in_formulas]
    return frame.drop(columns=["time", *of_records], errors="ignore")


def model_of_tags(spec: Specification, tags: Combination) -> Hashable:
    """Return a key that combinations share if their tags have the same parameters and curves."""
    models = []
    for tag in tags:
        plan = BlockPlan(spec.parameters, RowKind(((tag,),)), reporting=False)
        curve = spec.parameters.curves[tag]
        # A user's curve comes in a wrapper.
        curve = getattr(curve, "curve", curve)
        models.append((tuple(plan.predictors), type(curve), repr(vars(curve))))
    return frozenset(Counter(models).items())


def released_pairs(spec: Specification, totals: Totals) -> list[list[Combination]]:
    """List the pairs of tags that were released, grouping those that the model treats alike."""
    alike: dict[Hashable, list[Combination]] = {}
    for tags in totals.releases:
        if len(tags) == 2:
            alike.setdefault(model_of_tags(spec, tags), []).append(tags)
    return list(alike.values())


def _pair_behind(spec: Specification, totals: Totals, tags: Combination) -> Combination:
    """Return the two tags between whose fates an odds ratio holds, when `tags` are asked about."""
    write = spec.parameters.notation.format
    released = [pair for pair in totals.releases if len(pair) == 2]
    if len(tags) > 1:
        if model_of_tags(spec, tags) not in [model_of_tags(spec, pair) for pair in released]:
            raise TagLossError(
                f"odds_ratio= is for two tags that were released together, and not for "
                f"{write(tags)}. Give tags= one of {listing(map(write, released))}."
            )
        return tags
    pairs = [pair for pair in released if tags[0] in pair]
    if len({model_of_tags(spec, pair) for pair in pairs}) != 1:
        raise TagLossError(
            f"With odds_ratio=, the retention of {write(tags)} depends on the tag beside it, and "
            f"the pairs released were {listing(map(write, released))}. Give tags= a pair, or fit "
            "the animals of one pair on their own."
        )
    return pairs[0]


class Animals:
    """Animals released with one combination of tags, at each row of covariates in `frame`.

    `alone` is None, unless a single tag is asked about on its own (1) or in company (0). With an
    `odds_ratio` other than 1, the animals carry two tags, of which `tags` may be just one. Only
    `query` and `mean_retention` allow for it.
    """

    def __init__(
        self,
        spec: Specification,
        totals: Totals,
        tags: Combination,
        exog: Exog,
        odds_ratio: float = 1.0,
    ) -> None:
        self._spec = spec
        self._timeless = totals.timeless
        self.tags = tags
        self.label = spec.parameters.notation.format(tags)
        self.alone: int | None = None
        self._odds_ratio = odds_ratio
        self._carried = tags if odds_ratio == 1 else _pair_behind(spec, totals, tags)
        self.layout = BlockPlan(spec.parameters, RowKind((self._carried,)), reporting=False)
        self.formulas, self.needed = needed_columns(spec, self.layout.predictors)
        self._check_one_curve(totals)
        if exog is None:
            frame = default_frame(spec, totals.grid, self.formulas, self.needed)
            self.frame = with_class_column(spec, totals, self.formulas, frame)
        else:
            self.frame = _without_tags(spec, new_frame(exog)).reset_index(drop=True)
        self._covariates = covariates_of(spec, self.frame, self.needed)
        self._groups = groups_in(spec, self.frame)

    def _check_one_curve(self, totals: Totals) -> None:
        """Refuse shedding that depends on a variable of the intervals, such as the occasion."""
        supplied: set[str] = set()
        for formula in self.formulas:
            supplied.update(*totals.states[formula])
        changing = sorted(supplied.intersection(self.needed).difference(totals.grid))
        if changing:
            raise TagLossError(
                f"Shedding changes with {listing(changing)}, so there is no one retention curve. "
                "rates() gives the rate in each interval. For a curve over tag age, fit with "
                "curve=, such as 'weibull' or Piecewise(breaks)."
            )

    def in_each_state(self) -> list[Animals]:
        """Return a single tag on its own and in company, if its hazard tells those apart."""
        uses_alone = any("alone" in self._spec.designs[name].variables for name in self.formulas)
        if len(self.tags) > 1 or not uses_alone:
            return [self]
        on_its_own = copy.copy(self)
        on_its_own.alone = 1
        in_company = copy.copy(self)
        in_company.alone = 0
        return [on_its_own, in_company]

    def one(self, row: int) -> Animals:
        """Return the animals of one row."""
        other = copy.copy(self)
        other.frame = self.frame.iloc[[row]].reset_index(drop=True)
        other._covariates = {name: column[[row]] for name, column in self._covariates.items()}
        other._groups = None if self._groups is None else self._groups[[row]]
        return other

    @property
    def averaged(self) -> bool:
        """Whether predictions are averages over the groups of a random effect."""
        return bool(self.layout.effects) and self._groups is None

    def cross(self, ages: Array) -> tuple[Array, Array]:
        """Pair each row of `frame` with each age. Return the row and the age of each pair."""
        rows = np.arange(len(self.frame))
        return np.repeat(rows, len(ages)), np.tile(ages, len(rows))

    def block(self, row: Array, time: Array, entry: Array | None = None) -> Block:
        """Return a block of tags that are followed from tagging, or from `entry`, until `time`.

        Each of its rows takes its covariates from the given `row` of `frame`.
        """
        if self._timeless and (time > 1).any():
            raise TagLossError(
                "A fit with time=None knows only its one period, which is time 1. Use retention(1)."
            )
        rows = Rows(
            covariates={name: column[row] for name, column in self._covariates.items()},
            time=time,
            entry=np.zeros(len(row)) if entry is None else entry,
            permanent=np.ones(len(row), dtype=bool),
            pool=np.zeros(len(row), dtype=int),
            pools=[{self._carried: 1.0}],
        )
        kind = RowKind((self._carried,), fresh=entry is None, company=self.alone == 0)
        return self._spec.retention_block(kind, rows)

    def breaks(self, stop: float) -> Array:
        """Return the tag ages up to `stop` at which the hazard of some row may jump or kink."""
        spec = self._spec
        stops = np.full(len(self.frame), stop)
        shared = np.arange(1, stop) if spec.yearly else spec.rule.breaks
        own = spec.row_breaks(self.layout.predictors, self._covariates, np.zeros_like(stops), stops)
        ages = np.concatenate([shared, *own])
        return np.unique(ages[ages < stop])

    def quantity(
        self, blocks: tuple[Block, ...], log_chances: Callable[..., Sequence[Jet]]
    ) -> OfOutcomes:
        """Return the log cumulative hazard that some log chances of the blocks' outcomes give."""
        effects = len(self._spec.parameters.random)
        return OfOutcomes(blocks, log_chances, effects, given=self._groups is not None)

    def labels(self, row: Array, **first_columns: Array) -> pd.DataFrame:
        """Return the label columns for the given rows of `frame`."""
        own = pd.DataFrame({**first_columns, "tags": self.label}, index=range(len(row)))
        if self.alone is not None:
            own["alone"] = self.alone
        covariates = self.frame.iloc[row]
        if self.averaged:
            covariates = covariates.assign(**{str(self._spec.parameters.group): "average"})
        return beside(own, covariates)

    def labelled(self, row: Array, quantity: Quantity, link: str, **first_columns: Array) -> Query:
        """Return the query of a quantity whose rows are for the given rows of `frame`."""
        groups = None if self._groups is None else self._groups[row]
        return Query(self.labels(row, **first_columns), quantity, link, groups)

    def query(self, times: Array, link: str = "kept") -> Query:
        """Return the log cumulative hazard, at each time for each row of `frame`."""
        row, time = self.cross(times)
        return self.labelled(row, self._since_tagging(row, time), link, time=time)

    def _since_tagging(self, row: Array, time: Array) -> OfOutcomes:
        blocks = (self.block(row, time),)
        if self._odds_ratio == 1:
            return self.quantity(blocks, chances.since_tagging)
        dependent = partial(chances.at_odds_ratio, odds_ratio=self._odds_ratio, tags=self.tags)
        return self.quantity(blocks, dependent)

    def mean_retention(self, ages: Array, weights: Array, *, harmonic: bool = False) -> Query:
        """Return the weighted mean of retention over some ages, for each row of `frame`.

        For the weighted sum, take ``.times(weights.sum())`` of the query.
        """
        # Retention is 1 less the chance of loss, and its reciprocal is 1 plus the odds of loss.
        to_link: Callable[[Jet], Jet]
        if harmonic:
            term = chances.odds_of_loss
            to_link = chances.log_hazard_from_odds
        else:
            term = chances.chance_of_loss
            to_link = chances.log_hazard_from_chance
        at_each_age = self._since_tagging(*self.cross(ages))
        mean = WeightedSum(replace(at_each_age, function=term), weights / weights.sum())
        return self.labelled(np.arange(len(self.frame)), Transformed(mean, to_link), "kept")
