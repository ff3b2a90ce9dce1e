"""Blocks in which the time of recapture is itself modelled (Wetherall 1982)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet, StandIns
from tagloss._numerics.predictors import Predictor, SharedVariables, Variables
from tagloss._numerics.quadrature import Rule
from tagloss._retention.blocks import Block, Outcome

_DEATHS = ("total", "fishing", "natural")


@dataclass(frozen=True)
class Deaths:
    """Mortality over a span of each row, at the nodes of `rule`. `rates` places the predictors."""

    rates: Mapping[str, int]
    rule: Rule
    start: Array
    stop: Array
    effort: Array

    def take(self, rows: Any) -> Deaths:
        """Select rows."""
        parts = (self.start[rows], self.stop[rows], self.effort[:, rows])
        return Deaths(self.rates, self.rule.take(rows), *parts)

    def layered(self) -> Deaths:
        """Make room for an axis between the nodes and the rows."""
        return replace(self, stop=self.stop[None], effort=self.effort[:, None])

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The nodes and their weights."""
        return self.rule.place(self.start, self.stop)

    @cached_property
    def fished(self) -> Array:
        """The effort that each node stands for."""
        return self.quadrature[1] * self.effort

    def terms(self, values: list[Jet]) -> Jet:
        """Return total mortality at each node, times the node's weight."""
        return jet.total(
            jet.exp(values[place], self.fished if name == "fishing" else self.quadrature[1])
            for name, place in self.rates.items()
            if name in _DEATHS
        )

    def log_catches(self, values: list[Jet]) -> Jet:
        """Return the log density of capture at each node, for a unit of effort."""
        log_fishing = values[self.rates["fishing"]] if "fishing" in self.rates else ZERO
        return log_fishing - self.terms(values).map(self.rule.accumulate)


@dataclass(frozen=True, kw_only=True)
class Exposure(Block):
    """The whole study, with outcomes at each node of its `deaths`."""

    deaths: Deaths

    @cached_property
    def _stops(self) -> tuple[Array, Array | None]:
        return self.deaths.quadrature[0], None

    def take(self, rows: Any) -> Exposure:
        """Select rows."""
        return replace(super().take(rows), deaths=self.deaths.take(rows))

    @cached_property
    def layered(self) -> Exposure:
        """The block for predictors with a leading axis."""
        return replace(self._layered(), deaths=self.deaths.layered())

    def log_returns(self, values: list[Jet]) -> Jet:
        """Return the log density of capture with a recognised outcome, for a unit of effort."""
        return self.deaths.log_catches(values) + self.log_weights(values)[1]


@dataclass(frozen=True)
class MortalityBlock(Block):
    """Returns; a cell's weight is a density in time.

    `rates` places total mortality, for the likelihood conditional on return, or else fishing and
    natural mortality and any share that is reported. Where the chance of a return has no closed
    form, each row has a `pattern` of covariates, which is a row of `exposure`. `varying` says that
    mortality changes with time, and `effort` is that at each return.
    """

    rates: Mapping[str, int] = field(default_factory=dict)
    duration: Any = math.inf
    exposure: Exposure | None = None
    pattern: Any = None
    varying: bool = False
    effort: Array | None = None

    @cached_property
    def nodes(self) -> int:
        """Quadrature nodes for each row, with its share of those of the study."""
        if self.exposure is None:
            return 0
        study = self.exposure.deaths.rule.size * max(self.exposure.nodes, 1) * len(self.exposure)
        return super().nodes + math.ceil(study / len(self))

    def take(self, rows: Any) -> MortalityBlock:
        """Select rows."""
        taken = super().take(rows)
        if self.exposure is None:
            return taken
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        effort = self._changed(["effort"], rows)
        return replace(taken, exposure=self.exposure.take(used), pattern=pattern, **effort)

    @cached_property
    def layered(self) -> MortalityBlock:
        """The block for predictors with a leading axis."""
        return replace(self._layered(), exposure=self.exposure and self.exposure.layered)

    def with_predictors(self, change: Callable[[Predictor], Predictor]) -> MortalityBlock:
        """Return the block with each predictor changed."""
        exposure = self.exposure and self.exposure.with_predictors(change)
        return replace(super().with_predictors(change), exposure=exposure)

    @cached_property
    def _first(self) -> Array:
        return np.unique(self.pattern, return_index=True)[1]

    def evaluate(
        self, coefficients: Array, variables: Variables, effects: Any = None, *, scale: bool = True
    ) -> list[Jet]:
        """Return the linear predictors, and after them those of `exposure`."""
        values = super().evaluate(coefficients, variables, effects, scale=scale)
        if self.exposure is None:
            return values
        if effects is not None:
            effects = [x.map(lambda y: y[..., self._first] if np.ndim(y) else y) for x in effects]
        shared = SharedVariables(variables, self.pattern)
        return values + self.exposure.evaluate(coefficients, shared, effects, scale=scale)

    def _total_mortality(self, values: list[Jet]) -> Jet:
        return jet.total(jet.exp(values[self.rates[x]]) for x in _DEATHS if x in self.rates)

    @cached_property
    def _until_return(self) -> Callable[[Array], Array]:
        deaths = self.exposure.deaths  # type: ignore[union-attr]
        return deaths.rule.integral_to(deaths.start, deaths.stop, self.time.ravel(), self.pattern)

    def _log_reported(self, values: list[Jet]) -> Jet:
        return jet.log_expit(values[self.rates["reported"]]) if "reported" in self.rates else ZERO

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Any = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log density of each cell at the time of recapture, and its normaliser."""
        if self.exposure is not None and self.varying:
            terms = self.exposure.deaths.terms(values[len(self.predictors) :])
            log_alive = -terms.map(self._until_return)
        else:
            log_alive = self._total_mortality(values) * -self.time
        cells = [cell + log_alive for cell in super().log_weights(values, stand_ins)[0]]
        if "total" in self.rates:
            return cells, self._log_return(values)
        log_rate = values[self.rates["fishing"]] + self._log_reported(values)
        return cells, -(log_rate if self.effort is None else log_rate + jet.log_of(self.effort))

    def _log_return(self, values: list[Jet]) -> Jet:
        """Return the log chance of a return; without ``fishing``, for a rate of 1."""
        if self.exposure is None:
            log_fishing = values[self.rates["fishing"]] if "fishing" in self.rates else ZERO
            return log_fishing + self._log_reported(values) + self._log_exposure(values)
        logs = self.exposure.log_returns(values[len(self.predictors) :])
        whole = jet.log_average(logs, self.exposure.deaths.fished)
        return whole.map(lambda part: part[..., self.pattern]) + self._log_reported(values)

    def _log_exposure(self, values: list[Jet]) -> Jet:
        """Return the log of the mean time spent alive and recognisable, at constant rates."""
        (release,) = self.releases
        mortality = self._total_mortality(values)
        if release.complete:
            return self._log_integral(mortality)
        tags = [release.together[name] for name in release.members]
        terms = []
        # Inclusion-exclusion over the tags that are still on.
        for size in range(1, len(tags) + 1):
            for subset in itertools.combinations(tags, size):
                rate = mortality + jet.total(jet.exp(values[t.parameters[0][1]]) for t in subset)
                retained = (jet.log_expit(values[t.retain]) for t in subset if t.retain is not None)
                log_term = jet.total(retained) + self._log_integral(rate)
                terms.append(jet.exp(log_term, 1.0 if size % 2 else -1.0))
        return jet.log(jet.total(terms))

    def _log_integral(self, rate: Jet) -> Jet:
        if np.all(np.isinf(self.duration)):
            return -jet.log(rate)
        return jet.log_exprel(rate * -self.duration) + np.log(self.duration)

    def return_times(self, coefficients: Array, effects: Array, uniform: Array) -> Array:
        """Turn a uniform number for each row into a time of return, or NaN for no return."""
        own = None if self.group is None else [Jet(each[self.group]) for each in effects]
        values = self.evaluate(coefficients, Variables(0), own)
        # The share of all its returns that are in by each animal's time.
        share = (
            uniform if "total" in self.rates else uniform / np.exp(self._log_return(values).value)
        )
        if self.exposure is not None:
            deaths, back, times = self.exposure.deaths, share <= 1, np.full(len(self), np.nan)
            logs = self.exposure.log_returns(values[len(self.predictors) :]).value
            terms = np.exp(logs - logs.max(axis=0)) * deaths.fished
            times[back] = deaths.rule.quantiles(
                deaths.start, deaths.stop, terms, share[back], self.pattern[back]
            )
            return times
        goal = np.log(share) + self._log_exposure(values).value
        # Exposure grows no faster than time, which bounds the bisection from below.
        low, high = goal, np.minimum(goal + 100, np.log(self.duration))
        for _ in range(55):
            middle = (low + high) / 2
            short = replace(self, duration=np.exp(middle))._log_exposure(values).value < goal
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(share <= 1, np.exp(high), np.nan)


@dataclass(frozen=True)
class UnreturnedBlock(MortalityBlock):
    """Animals that were released and never came back."""

    @cached_property
    def cells(self) -> list[Outcome]:
        """The one outcome."""
        return [(self.releases[0].tags, ())]

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Any = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log chance of no return."""
        return [jet.log1mexp(self._log_return(values))], ZERO
