"""Rows that share their possible outcomes, and the weight of each of those outcomes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet, StandIns
from tagloss._numerics.predictors import Predictor, Variables
from tagloss._numerics.quadrature import Rule
from tagloss._retention.curves import ExactCurve
from tagloss._retention.outcomes import Outcomes, Past
from tagloss._retention.own_curves import OwnPath
from tagloss._retention.paths import CurvePath, IntegratedPath, Path, Span
from tagloss._tables.labels import Combination

# A released combination and what is left of it.
Outcome = tuple[Combination, Combination]
_Self = TypeVar("_Self", bound="Block")
_PER_ROW = ("time", "entry", "applied", "log_numbers", "earliest", "group", "history")


class Tag(NamedTuple):
    """A tag's curve, the places of its predictors in a block, and which clock gives its age."""

    curve: ExactCurve
    parameters: tuple[tuple[str, int], ...]
    retain: int | None
    clock: int

    @property
    def rate(self) -> int:
        """The place of the predictor of the curve's first parameter, which is its rate."""
        return self.parameters[0][1]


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
    """A released combination. `members` names its tags, apart where like tags differ in age.

    `together` has each member while it has company, and `alone` once it has none, if that differs.
    `shared` gives the places of the predictors of the dependence.
    """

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
    """Rows with the same cells. A row's probability of a cell is its weight over their total.

    The last axis of every array is the rows. `values` are the linear predictors, from `evaluate`.
    """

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
        integrals = 0
        if any(self._integrates_over_age(release) for release in self.releases):
            integrals += 1
        if self.earliest is not None:
            integrals += 1
        return self.rule.size**integrals if integrals else 0

    def _integrates_over_age(self, release: Release) -> bool:
        tags = release.together.values()
        if any(tag.curve.integrated or self._varies_with_age(tag) for tag in tags):
            return True
        # The moment at which a tag became alone has a closed form for two tags at constant rates.
        closed_form = len(release.tags) <= 2 and all(tag.curve.constant_hazard for tag in tags)
        return bool(release.alone) and not closed_form

    def _varies_with_age(self, tag: Tag) -> bool:
        return self.predictors[tag.rate].varying is not None

    def _indexed(self, names: Sequence[str], index: object) -> dict[str, Any]:
        """Return ``array[index]`` for each of some fields that is not None."""
        arrays = {name: getattr(self, name) for name in names}
        return {name: array[index] for name, array in arrays.items() if array is not None}

    def take(self: _Self, rows: Array | slice) -> _Self:
        """Select rows."""
        predictors = tuple(each.take(rows) for each in self.predictors)
        taken = self._indexed(_PER_ROW, (..., rows))
        return replace(self, predictors=predictors, rule=self.rule.take(rows), **taken)

    @cached_property
    def layered(self) -> Block:
        """The block for predictors with a leading axis, of several points or several effects."""
        return self._layered()

    def _layered(self: _Self) -> _Self:
        predictors = tuple(each.layered() for each in self.predictors)
        times = self._indexed(("time", "entry", "earliest"), None)
        return replace(self, predictors=predictors, **times)

    def with_predictors(self: _Self, change: Callable[[Predictor], Predictor]) -> _Self:
        """Return the block with each predictor changed."""
        return replace(self, predictors=tuple(map(change, self.predictors)))

    @cached_property
    def _stops(self) -> tuple[Array, Array | None]:
        """The times at which the spans end, and their shares if weights are averaged over them."""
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
        self,
        coefficients: Array,
        variables: Variables,
        effects: Sequence[Jet] | None = None,
        *,
        scale: bool = True,
    ) -> list[Jet]:
        """Return the linear predictors, with any random `effects` added.

        With `scale`, the effects are in standard deviations.
        """
        values = [predictor.evaluate(coefficients, variables) for predictor in self.predictors]
        if effects is None:
            return values
        for place, sd, dimension in self.effects:
            effect = effects[dimension]
            if scale:
                effect = effect * jet.exp(values[sd])
            values[place] += effect
        return values

    def additive_hazards(self, coefficients: Array) -> list[Array]:
        """Return the values of each additive hazard, over the rows' spans."""
        values = self.evaluate(coefficients, Variables(0))
        hazards = []
        for release in self.releases:
            for tag in (*release.together.values(), *release.alone.values()):
                if not tag.curve.additive:
                    continue
                hazard = values[tag.rate].value
                if np.ndim(hazard) == 2:
                    _, weights = self._spans[0].quadrature
                    hazard = hazard * (weights > 0)
                hazards.append(hazard)
        return hazards

    def outcomes(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Past | None = None
    ) -> list[Outcomes]:
        """Return the outcome probabilities of each release, given the linear predictors."""
        # Tags with the same curve and predictors share one path.
        known: dict[Tag, Path] = {}

        def paths(tags: Mapping[str, Tag]) -> dict[str, Path]:
            for tag in tags.values():
                if tag not in known:
                    path = self._path(tag, values)
                    known[tag] = path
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
        span = self._spans[tag.clock]
        if tag.curve.constant_hazard and self._varies_with_age(tag):
            return IntegratedPath(tag.curve, values[tag.rate], log_retain, span)
        parameters = {name: values[place] for name, place in tag.parameters}
        if tag.curve.numerical:
            return OwnPath(tag.curve, parameters, log_retain, span)
        return CurvePath(tag.curve, parameters, log_retain, span)

    def _log_weight(self, chances: Outcomes, cell: Cell, values: list[Jet]) -> Jet:
        """Return a cell's log chance, or density, times its rates of reporting."""
        exact_loss = self.exact and len(cell.kept) < len(chances.tags)
        log_chance = chances.log_density if exact_loss else chances.log_probability
        log_reporting = [values[place] for place in cell.reporting]
        return jet.total([jet.logsumexp(map(log_chance, cell.ways)), *log_reporting])

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Past | None = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log weight of each cell, and the log of their total."""
        cells = []
        totals = []
        outcomes = self.outcomes(values, stand_ins, past)
        for place, (release, chances) in enumerate(zip(self.releases, outcomes, strict=True)):
            weights = [self._log_weight(chances, cell, values) for cell in release.cells]
            if any(cell.reporting for cell in release.cells):
                log_seen = jet.logsumexp(weights)
            elif release.complete:
                log_seen = ZERO
            else:
                log_seen = chances.log_any()
            log_number = ZERO if self.log_numbers is None else self.log_numbers[place]
            cells += [weight + log_number for weight in weights]
            totals.append(log_seen + log_number)
        total = jet.logsumexp(totals)
        _, shares = self._stops
        if shares is None:
            return cells, total
        return [jet.log_average(cell, shares) for cell in cells], jet.log_average(total, shares)

    def return_times(self, coefficients: Array, effects: Array, uniform: Array) -> Array:
        """Return simulated times of recapture. Here they are given, and so stay as they are."""
        return self.time

    def log_probabilities(self, values: list[Jet], past: Past | None = None) -> list[Jet]:
        """Return the log probability of each cell."""
        cells, total = self.log_weights(values, None, past)
        # The zeros give a result for every row, even where nothing differs among them.
        negated = -total + np.zeros(len(self))
        return [cell + negated for cell in cells]
