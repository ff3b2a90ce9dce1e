"""Rows that share their possible outcomes, and the weight of each of those outcomes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tagloss._arrays import Array
from tagloss._labels import Combination
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet, StandIns
from tagloss._numerics.predictors import Predictor, Variables
from tagloss._numerics.quadrature import Rule
from tagloss._retention.curves import ExactCurve
from tagloss._retention.named_curves import Additive, Exponential
from tagloss._retention.outcomes import Outcomes
from tagloss._retention.own_curves import OwnCurve, OwnPath
from tagloss._retention.paths import CurvePath, IntegratedPath, Path, Span

# A released combination and what is left of it.
Outcome = tuple[Combination, Combination]
Same = TypeVar("Same", bound="Block")
_PER_ROW = ("time", "entry", "applied", "log_numbers", "earliest", "group", "history")


class Tag(NamedTuple):
    """A tag's curve, the places of its predictors in a block, and which clock gives its age."""

    curve: ExactCurve
    parameters: tuple[tuple[str, int], ...]
    retain: int | None
    clock: int


class Cell(NamedTuple):
    """An outcome that can be seen, the sets of members that give it, and its reporting rates."""

    kept: Combination
    ways: tuple[Combination, ...]
    reporting: tuple[int, ...]


class Effect(NamedTuple):
    """A random effect: the places of its predictor and of its log sd, and which effect it is."""

    place: int
    sd: int
    dimension: int


@dataclass(frozen=True)
class Release:
    """A released combination. `members` names its tags, apart where like tags differ in age."""

    tags: Combination
    members: Combination
    together: Mapping[str, Tag]
    alone: Mapping[str, Tag]
    dependence: type[Outcomes]
    shared: Mapping[str, int]
    cells: tuple[Cell, ...]

    @property
    def complete(self) -> bool:
        """Whether an animal is recognised without its tags."""
        return not self.cells[-1].kept


@dataclass(frozen=True)
class Block:
    """Rows with the same cells. A row's probability of a cell is its weight over their total."""

    releases: tuple[Release, ...]
    predictors: tuple[Predictor, ...]
    effects: tuple[Effect, ...]
    time: Array
    entry: Array
    rule: Rule
    # For each clock: whether its tags were put on at the entry, and if they differ, when.
    fresh: tuple[bool, ...]
    applied: Array | None = None
    # One row for each release, where several share the denominator.
    log_numbers: Array | None = None
    # Where given, weights are averaged from here to `time`.
    earliest: Array | None = None
    # Whether losses happened at `time`, so that their weights are densities.
    exact: bool = False
    # Each row's place among the groups of a random effect, and among the pasts of a frailty.
    group: Array | None = None
    history: Array | None = None

    def __len__(self) -> int:
        return self.time.shape[-1]

    @cached_property
    def cells(self) -> list[Outcome]:
        """The outcomes that can be seen."""
        return [(release.tags, cell.kept) for release in self.releases for cell in release.cells]

    @cached_property
    def nodes(self) -> int:
        """Quadrature nodes for each row, or 0 where everything has a closed form."""
        varying = any(
            tag.curve.integrated or self.predictors[tag.parameters[0][1]].varying is not None
            for release in self.releases
            for tag in release.together.values()
        )
        dependent = any(
            len(release.tags) > 2
            or not all(isinstance(tag.curve, Exponential) for tag in release.together.values())
            for release in self.releases
            if release.alone
        )
        depth = (varying or dependent) + (self.earliest is not None)
        return self.rule.size**depth if depth else 0

    def _changed(self, names: Sequence[str], index: Any) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in names}
        return {name: array[index] for name, array in arrays.items() if array is not None}

    def take(self: Same, rows: Any) -> Same:
        """Select rows."""
        predictors = tuple(each.take(rows) for each in self.predictors)
        taken = self._changed(_PER_ROW, (..., rows))
        return replace(self, predictors=predictors, rule=self.rule.take(rows), **taken)

    @cached_property
    def layered(self) -> Block:
        """The block for predictors with a leading axis, of several points or several effects."""
        return self._layered()

    def _layered(self: Same) -> Same:
        predictors = tuple(each.layered() for each in self.predictors)
        times = self._changed(("time", "entry", "earliest"), None)
        return replace(self, predictors=predictors, **times)

    def with_predictors(self: Same, change: Callable[[Predictor], Predictor]) -> Same:
        """Return the block with each predictor changed."""
        return replace(self, predictors=tuple(map(change, self.predictors)))

    @cached_property
    def _stops(self) -> tuple[Array, Array | None]:
        if self.earliest is None:
            return self.time, None
        nodes, weights = self.rule.place(self.earliest, self.time)
        return nodes, weights / (self.time - self.earliest)

    @cached_property
    def _spans(self) -> list[Span]:
        applied = [None] if self.applied is None else self.applied
        return [
            Span(self.entry, self._stops[0], self.rule, fresh, when)
            for fresh, when in zip(self.fresh, applied, strict=True)
        ]

    def evaluate(
        self, coefficients: Array, variables: Variables, effects: Any = None, *, scale: bool = True
    ) -> list[Jet]:
        """Return the linear predictors, with any random `effects` added.

        With `scale`, the effects are in standard deviations.
        """
        values = [predictor.evaluate(coefficients, variables) for predictor in self.predictors]
        for place, sd, dimension in () if effects is None else self.effects:
            values[place] += (
                effects[dimension] * jet.exp(values[sd]) if scale else effects[dimension]
            )
        return values

    def additive_hazards(self, coefficients: Array) -> list[Array]:
        """Return the values of each additive hazard, over the rows' spans."""
        values, hazards = self.evaluate(coefficients, Variables(0)), []
        for release in self.releases:
            for tag in (*release.together.values(), *release.alone.values()):
                if isinstance(tag.curve, Additive):
                    hazard = values[tag.parameters[0][1]].value
                    used = self._spans[0].quadrature[1] > 0 if np.ndim(hazard) == 2 else True
                    hazards.append(hazard * used)
        return hazards

    def outcomes(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Any = None
    ) -> list[Outcomes]:
        """Return the outcome probabilities of each release, given the linear predictors."""
        known: dict[Tag, Path] = {}

        def paths(tags: Mapping[str, Tag]) -> dict[str, Path]:
            for tag in tags.values():
                if tag not in known:
                    path = known[tag] = self._path(tag, values)
                    if stand_ins is not None and self.earliest is None:
                        path.log_kept = stand_ins.replace(path.log_kept)
            return {name: known[tag] for name, tag in tags.items()}

        return [
            release.dependence(
                release.members,
                paths(release.together),
                paths(release.alone),
                {name: values[place] for name, place in release.shared.items()},
                past,
            )
            for release in self.releases
        ]

    def _path(self, tag: Tag, values: list[Jet]) -> Path:
        log_retain = ZERO if tag.retain is None else jet.log_expit(values[tag.retain])
        place, span = tag.parameters[0][1], self._spans[tag.clock]
        if self.predictors[place].varying is not None and isinstance(tag.curve, Exponential):
            return IntegratedPath(tag.curve, values[place], log_retain, span)
        parameters = {name: values[place] for name, place in tag.parameters}
        shape = OwnPath if isinstance(tag.curve, OwnCurve) else CurvePath
        return shape(tag.curve, parameters, log_retain, span)

    def _log_chance(self, chances: Outcomes, cell: Cell) -> Jet:
        timed = self.exact and len(cell.kept) < len(chances.tags)
        return jet.logsumexp(
            map(chances.log_density if timed else chances.log_probability, cell.ways)
        )

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Any = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log weight of each cell, and the log of their total."""
        cells, totals = [], []
        outcomes = self.outcomes(values, stand_ins, past)
        for k, (release, chances) in enumerate(zip(self.releases, outcomes, strict=True)):
            weights = [
                jet.total([self._log_chance(chances, cell), *(values[x] for x in cell.reporting)])
                for cell in release.cells
            ]
            if any(cell.reporting for cell in release.cells):
                seen = jet.logsumexp(weights)
            else:
                seen = ZERO if release.complete else chances.log_any()
            log_number = ZERO if self.log_numbers is None else self.log_numbers[k]
            cells += [weight + log_number for weight in weights]
            totals.append(seen + log_number)
        total = jet.logsumexp(totals)
        shares = self._stops[1]
        if shares is None:
            return cells, total
        return [jet.log_average(cell, shares) for cell in cells], jet.log_average(total, shares)

    def log_probabilities(self, values: list[Jet], past: Any = None) -> list[Jet]:
        """Return the log probability of each cell."""
        cells, total = self.log_weights(values, None, past)
        negated = -total + np.zeros(len(self))
        return [cell + negated for cell in cells]
