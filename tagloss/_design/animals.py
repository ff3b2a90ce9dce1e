"""The animals for which retention is predicted: a combination of tags, and covariates."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._design.chances import OfOutcomes, since_tagging
from tagloss._design.layout import Kind, Layout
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
from tagloss._inference.quantities import Quantity
from tagloss._labels import Combination, tag_type
from tagloss._numerics.jet import Jet
from tagloss._retention.blocks import Block


def read_tags(spec: Specification, tags: Tags) -> list[Combination]:
    """Read ``tags=``; the default is each single type."""
    parameters = spec.parameters
    if not parameters.curves:
        raise TagLossError("This fit has no tags, so nothing is shed. For survival, use rates().")
    if tags is None:
        return [(tag,) for tag in parameters.curves]
    combinations = [
        parameters.notation.parse(x) for x in ([tags] if isinstance(tags, str) else tags)
    ]
    if not combinations or not all(c and set(c) <= set(parameters.curves) for c in combinations):
        raise TagLossError(f"tags={tags!r} must combine the types {listing(parameters.curves)}.")
    return combinations


def read_ages(times: Any, name: str = "times") -> Array:
    """Read tag ages given as an argument."""
    ages = _columns.read_times(pd.Series(np.ravel(times), name=name))
    if not len(ages) or np.isnan(ages).any():
        raise TagLossError(f"{name} must hold one or more tag ages, none of them missing.")
    return ages


def _without_tags(spec: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """Keep exog from labelling a row with tags that the row is not about."""
    used = {name for design in spec.designs.values() for name in design.variables}
    claims = [name for name in TAG_STATES if name in frame and name in used]
    for name in {"tag", "tags"} & set(frame.columns) - used:
        if set(map(tag_type, frame[name])) <= set(spec.parameters.curves):
            claims.append(name)
    if claims:
        raise TagLossError(
            f"exog cannot set {listing(claims)} here. Say how the animal was tagged with tags=, as "
            'in tags="B" or tags="AB".'
        )
    return frame.drop(
        columns=list({"released", "recaptured", "time", "tags"} - (used - {"time"})),
        errors="ignore",
    )


class Animals:
    """Animals released with one combination of tags, at each row of covariates in `frame`.

    `alone` is None, unless a single tag is asked about on its own (1) or in company (0).
    """

    def __init__(self, spec: Specification, totals: Totals, tags: Combination, exog: Any) -> None:
        self._spec, self._timeless, self.tags = spec, totals.timeless, tags
        self.label = spec.parameters.notation.format(tags)
        self.alone: int | None = None
        self.layout = Layout(spec.parameters, Kind((tags,)), reporting=False)
        self.formulas, self.needed = needed_columns(spec, self.layout.slots)
        supplied = {x for name in self.formulas for state in totals.states[name] for x in state}
        if changing := sorted(supplied & set(self.needed) - set(totals.grid)):
            raise TagLossError(
                f"Shedding changes with {listing(changing)}, so there is no one retention curve. "
                "rates() gives the rate in each interval. For a curve over tag age, fit with "
                "curve=, such as 'weibull' or Piecewise(breaks)."
            )
        if exog is None:
            self.frame = default_frame(spec, totals.grid, self.formulas, self.needed)
        else:
            self.frame = _without_tags(spec, new_frame(exog)).reset_index(drop=True)
        self._values = covariates_of(spec, self.frame, self.needed)
        self._groups = groups_in(spec, self.frame)

    def in_each_state(self) -> list[Animals]:
        """Return a single tag on its own and in company, if its hazard tells those apart."""
        used = (self._spec.designs[name].variables for name in self.formulas)
        if len(self.tags) > 1 or not any("alone" in variables for variables in used):
            return [self]
        states = [copy.copy(self), copy.copy(self)]
        states[0].alone, states[1].alone = 1, 0
        return states

    def one(self, row: int) -> Animals:
        """Return the animals of one row."""
        other = copy.copy(self)
        other.frame = self.frame.iloc[[row]].reset_index(drop=True)
        other._values = {name: column[[row]] for name, column in self._values.items()}
        other._groups = None if self._groups is None else self._groups[[row]]
        return other

    @property
    def averaged(self) -> bool:
        """Whether predictions are averages over the groups of a random effect."""
        return bool(self.layout.effects) and self._groups is None

    def block(self, row: Array, time: Array, entry: Array | None = None) -> Block:
        """Return a block whose rows take their covariates from the given rows of `frame`."""
        if self._timeless and (time > 1).any():
            raise TagLossError(
                "A fit with time=None knows only its one period, which is time 1. Use retention(1)."
            )
        rows = Rows(
            {name: column[row] for name, column in self._values.items()},
            time,
            np.zeros(len(row)) if entry is None else entry,
            np.ones(len(row), dtype=bool),
            np.zeros(len(row), dtype=int),
            [{self.tags: 1.0}],
        )
        kind = Kind((self.tags,), fresh=entry is None, company=self.alone == 0)
        return self._spec.retention_block(kind, rows)

    def breaks(self, stop: float) -> Array:
        """Return the tag ages up to `stop` at which the hazard of some row may jump or kink."""
        spec, ends = self._spec, np.full(len(self.frame), stop)
        own = spec.row_breaks(self.layout.slots, self._values, 0 * ends, ends)
        ages = np.concatenate([np.arange(1, stop) if spec.yearly else spec.rule.breaks, *own])
        return np.unique(ages[ages < stop])

    def quantity(
        self, blocks: tuple[Block, ...], chances: Callable[..., Sequence[Jet]]
    ) -> OfOutcomes:
        """Return the log cumulative hazard that some log chances of the blocks' outcomes give."""
        effects = len(self._spec.parameters.random)
        return OfOutcomes(blocks, chances, effects, self._groups is not None)

    def labels(self, row: Array, **first: Any) -> pd.DataFrame:
        """Return the label columns for the given rows of `frame`."""
        own = {**first, "tags": self.label, **({} if self.alone is None else {"alone": self.alone})}
        covariates = self.frame.iloc[row]
        if self.averaged:
            covariates = covariates.assign(**{str(self._spec.parameters.group): "average"})
        return beside(pd.DataFrame(own, index=range(len(row))), covariates)

    def ask(self, row: Array, quantity: Quantity, link: str, **first: Any) -> Query:
        """Label a quantity whose rows are for the given rows of `frame`."""
        groups = None if self._groups is None else self._groups[row]
        return Query(self.labels(row, **first), quantity, link, groups)

    def query(self, times: Array, link: str = "kept") -> Query:
        """Return the log cumulative hazard, at each time for each row of `frame`."""
        row, place = np.divmod(np.arange(len(self.frame) * len(times)), len(times))
        quantity = self.quantity((self.block(row, times[place]),), since_tagging)
        return self.ask(row, quantity, link, time=times[place])
