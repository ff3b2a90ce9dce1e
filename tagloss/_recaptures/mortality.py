"""Blocks in which the time of recapture is itself modelled (Wetherall 1982).

An animal is returned at time t with the tags c at the density F(t) S(t) w(c, t), where F is the
rate of fishing times the share reported, S is survival, and w is the weight of the cell in an
ordinary block. The chance of a return is that density, summed over the cells and integrated over
the study. With numbers released, the animals never returned have 1 less that chance. Without
them, the density is divided by it, and F cancels. Where returns are counted by period, a cell has
the integral of the density over its period (Wetherall's eq. 1).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet, StandIns
from tagloss._numerics.predictors import Predictor, SharedVariables, Variables
from tagloss._numerics.quadrature import Rule
from tagloss._retention.blocks import Block, Outcome, Tag
from tagloss._retention.outcomes import Past

MORTALITY_RATES = ("total", "fishing", "natural")
_CHANCES = ("reported", "tagging_survival")


@dataclass(frozen=True)
class Deaths:
    """Mortality from each row's `start` to its `stop`, at the nodes of `rule`.

    `rates` gives the place of each rate's predictor, and `effort` is (nodes, rows).
    """

    rates: Mapping[str, int]
    rule: Rule
    start: Array
    stop: Array
    effort: Array

    def take(self, rows: Array | slice) -> Deaths:
        """Select rows."""
        rule = self.rule.take(rows)
        return Deaths(self.rates, rule, self.start[rows], self.stop[rows], self.effort[:, rows])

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
        terms = []
        for name, place in self.rates.items():
            if name in MORTALITY_RATES:
                weights = self.fished if name == "fishing" else self.quadrature[1]
                terms.append(jet.exp(values[place], weights))
        return jet.total(terms)

    def log_catches(self, values: list[Jet]) -> Jet:
        """Return the log density of capture at each node, for a unit of effort."""
        log_fishing = values[self.rates["fishing"]] if "fishing" in self.rates else ZERO
        mortality_so_far = self.terms(values).map(self.rule.accumulate)
        return log_fishing - mortality_so_far


@dataclass(frozen=True, kw_only=True)
class Exposure(Block):
    """The whole study, with outcomes at each node of its `deaths`."""

    deaths: Deaths

    @cached_property
    def _stops(self) -> tuple[Array, Array | None]:
        return self.deaths.quadrature[0], None

    def take(self, rows: Array | slice) -> Exposure:
        """Select rows."""
        return replace(super().take(rows), deaths=self.deaths.take(rows))

    @cached_property
    def layered(self) -> Exposure:
        """The block for predictors with a leading axis."""
        return replace(self._layered(), deaths=self.deaths.layered())

    def log_returns(self, values: list[Jet]) -> Jet:
        """Return the log density of capture with a recognised outcome, for a unit of effort."""
        _, log_recognised = self.log_weights(values)
        return self.deaths.log_catches(values) + log_recognised


@dataclass(frozen=True)
class MortalityBlock(Block):
    """Returns; a cell's weight is a density in time.

    `rates` gives the places of the predictors: total mortality, for the likelihood conditional on
    return, or else fishing and natural mortality and any of `_CHANCES`.

    Where the chance of a return has no closed form, `exposure` has a row for each distinct set of
    covariates, and `pattern` gives each row's place in it. Its predictors follow this block's own
    in any list of `values`. `varying` says that mortality changes with time, and `effort` is that
    at each return.
    """

    rates: Mapping[str, int] = field(default_factory=dict)
    duration: float | Array = math.inf
    exposure: Exposure | None = None
    pattern: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    varying: bool = False
    effort: Array | None = None

    @cached_property
    def nodes(self) -> int:
        """Quadrature nodes for each row, with its share of those of the study."""
        if self.exposure is None:
            return 0
        study = self.exposure.deaths.rule.size * max(self.exposure.nodes, 1) * len(self.exposure)
        return super().nodes + math.ceil(study / len(self))

    def take(self, rows: Array | slice) -> MortalityBlock:
        """Select rows."""
        taken = super().take(rows)
        if self.exposure is None:
            return taken
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        effort = None if self.effort is None else self.effort[rows]
        return replace(taken, exposure=self.exposure.take(used), pattern=pattern, effort=effort)

    @cached_property
    def layered(self) -> MortalityBlock:
        """The block for predictors with a leading axis."""
        if self.exposure is None:
            return self._layered()
        return replace(self._layered(), exposure=self.exposure.layered)

    def with_predictors(self, change: Callable[[Predictor], Predictor]) -> MortalityBlock:
        """Return the block with each predictor changed."""
        changed = super().with_predictors(change)
        if self.exposure is None:
            return changed
        return replace(changed, exposure=self.exposure.with_predictors(change))

    def evaluate(
        self,
        coefficients: Array,
        variables: Variables,
        effects: Sequence[Jet] | None = None,
        *,
        scale: bool = True,
    ) -> list[Jet]:
        """Return the linear predictors, and after them those of `exposure`."""
        values = super().evaluate(coefficients, variables, effects, scale=scale)
        if self.exposure is None:
            return values
        if effects is not None:
            effects = [effect.map(self._by_pattern) for effect in effects]
            if coefficients.ndim > 1:
                # Each row's point holds its group's effects, and a pattern lies within one group.
                coefficients = self._by_pattern(coefficients)
        shared = SharedVariables(variables, self.pattern)
        return values + self.exposure.evaluate(coefficients, shared, effects, scale=scale)

    @cached_property
    def _first_of_pattern(self) -> Array:
        return np.unique(self.pattern, return_index=True)[1]

    def _by_pattern(self, by_row: Array) -> Array:
        return by_row[..., self._first_of_pattern] if np.ndim(by_row) else by_row

    def _exposure_values(self, values: list[Jet]) -> list[Jet]:
        return values[len(self.predictors) :]

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Past | None = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log density of each cell at the time of recapture, and its normaliser."""
        log_alive = self._log_alive(values)
        log_tags, _ = super().log_weights(values, stand_ins)
        cells = [cell + log_alive for cell in log_tags]
        if "total" in self.rates:
            return cells, self._log_return(values)
        # Nothing is conditioned on. The rate of return is common to the cells, so it goes here.
        log_rate = values[self.rates["fishing"]] + self._log_chances(values)
        if self.effort is not None:
            log_rate = log_rate + jet.log_of(self.effort)
        return cells, -log_rate

    def _log_alive(self, values: list[Jet]) -> Jet:
        """Return the log chance of being alive and uncaught at each row's time."""
        if self.exposure is not None and self.varying:
            terms = self.exposure.deaths.terms(self._exposure_values(values))
            return -terms.map(self._integral_to_return)
        return self._total_mortality(values) * -self.time

    @cached_property
    def _integral_to_return(self) -> Callable[[Array], Array]:
        """What turns terms at the study's nodes into their integral up to each row's time."""
        assert self.exposure is not None
        deaths = self.exposure.deaths
        return deaths.rule.integral_to(deaths.start, deaths.stop, self.time.ravel(), self.pattern)

    def _total_mortality(self, values: list[Jet]) -> Jet:
        places = [self.rates[name] for name in MORTALITY_RATES if name in self.rates]
        return jet.total(jet.exp(values[place]) for place in places)

    def _log_chances(self, values: list[Jet]) -> Jet:
        """Return the log chance of living through the tagging and, if caught, being reported."""
        places = [self.rates[name] for name in _CHANCES if name in self.rates]
        return jet.total(jet.log_expit(values[place]) for place in places)

    def _log_return(self, values: list[Jet]) -> Jet:
        """Return the log chance of a return; without ``fishing``, for a rate of 1."""
        if self.exposure is None:
            log_fishing = values[self.rates["fishing"]] if "fishing" in self.rates else ZERO
            log_time = self._log_time_at_risk(values, self.duration)
            return log_fishing + self._log_chances(values) + log_time
        at_nodes = self.exposure.log_returns(self._exposure_values(values))
        by_pattern = jet.log_average(at_nodes, self.exposure.deaths.fished)
        return by_pattern.map(lambda part: part[..., self.pattern]) + self._log_chances(values)

    def _log_time_at_risk(self, values: list[Jet], duration: float | Array) -> Jet:
        """Return the log of the mean time spent alive and recognisable within a `duration`.

        This is the closed form, for independent tags and constant rates.
        """
        (release,) = self.releases
        mortality = self._total_mortality(values)
        if release.complete:
            return _log_time_survived(mortality, duration)
        # Inclusion and exclusion over the sets of tags that are all still on.
        tags = [release.together[name] for name in release.members]
        terms = []
        for size in range(1, len(tags) + 1):
            sign = 1.0 if size % 2 else -1.0
            for subset in itertools.combinations(tags, size):
                shedding = jet.total(jet.exp(values[tag.rate]) for tag in subset)
                log_time = _log_time_survived(mortality + shedding, duration)
                terms.append(jet.exp(_log_all_retained(subset, values) + log_time, sign))
        return jet.log(jet.total(terms))

    def return_times(self, coefficients: Array, effects: Array, uniform: Array) -> Array:
        """Turn a uniform number for each row into a time of return, or NaN for no return.

        The random `effects` are (effects, groups), in standard deviations.
        """
        own = None if self.group is None else [Jet(each[self.group]) for each in effects]
        values = self.evaluate(coefficients, Variables(0), own)
        # The share of all the returns that are in by each animal's time. Above 1, it has none.
        share = uniform
        if "total" not in self.rates:
            share = uniform / np.exp(self._log_return(values).value)
        returned = share <= 1
        if self.exposure is None:
            return np.where(returned, self._times_by_bisection(values, share), np.nan)
        deaths = self.exposure.deaths
        logs = self.exposure.log_returns(self._exposure_values(values)).value
        terms = np.exp(logs - logs.max(axis=0)) * deaths.fished
        times = np.full(len(self), np.nan)
        times[returned] = deaths.rule.quantiles(
            deaths.start, deaths.stop, terms, share[returned], self.pattern[returned]
        )
        return times

    def _times_by_bisection(self, values: list[Jet], share: Array) -> Array:
        """Return the times by which each row has had a `share` of its time at risk."""
        goal = np.log(share) + self._log_time_at_risk(values, self.duration).value
        # These are log times. The time at risk grows no faster than time, which gives the first.
        low = goal
        high = np.minimum(goal + 100, np.log(self.duration))
        for _ in range(55):
            middle = (low + high) / 2
            too_early = self._log_time_at_risk(values, np.exp(middle)).value < goal
            low = np.where(too_early, middle, low)
            high = np.where(too_early, high, middle)
        return np.exp(high)


@dataclass(frozen=True)
class PeriodBlock(MortalityBlock):
    """Returns between `earliest` and `time`, which are both ends of panels of the `exposure`."""

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Past | None = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log chance of each cell within the row's period, and its normaliser."""
        assert self.exposure is not None
        deaths = self.exposure.deaths
        at_nodes = self._exposure_values(values)
        log_catches = deaths.log_catches(at_nodes)
        log_tags, log_recognised = self.exposure.log_weights(at_nodes)
        normaliser = ZERO
        if "total" in self.rates:
            # A common factor cancels. With it, the cells could underflow and the normaliser not.
            log_catches = log_catches - _largest(log_catches)
            log_catches = log_catches - _largest(log_catches + log_recognised)
            by_pattern = jet.log_average(log_catches + log_recognised, deaths.fished)
            normaliser = by_pattern.map(lambda part: part[..., self.pattern])
        log_chances = self._log_chances(values)
        cells = []
        for log_cell in log_tags:
            terms = jet.exp(log_catches + log_cell, deaths.fished)
            cells.append(jet.log(terms.map(self._integral_over_period)) + log_chances)
        return cells, normaliser

    @cached_property
    def _panels_in_period(self) -> Array:
        """Whether each panel of the study lies in each row's period, as (panels, rows)."""
        assert self.exposure is not None
        assert self.earliest is not None
        deaths = self.exposure.deaths
        edges = deaths.rule.edges(deaths.start, deaths.stop.ravel())[:, self.pattern]
        middles = (edges[:-1] + edges[1:]) / 2
        return (self.earliest.ravel() < middles) & (middles < self.time.ravel())

    def _integral_over_period(self, terms: Array) -> Array:
        """Turn the terms (nodes, ..., patterns) of the study into each row's sum (..., rows)."""
        inside = self._panels_in_period
        by_panel = terms.reshape(len(inside), -1, *terms.shape[1:]).sum(axis=1)
        return np.einsum("p...r,pr->...r", by_panel[..., self.pattern], inside)


@dataclass(frozen=True)
class UnreturnedBlock(MortalityBlock):
    """Animals that were released and never came back."""

    @cached_property
    def cells(self) -> list[Outcome]:
        """The one outcome."""
        return [(self.releases[0].tags, ())]

    def log_weights(
        self, values: list[Jet], stand_ins: StandIns | None = None, past: Past | None = None
    ) -> tuple[list[Jet], Jet]:
        """Return the log chance of no return."""
        return [jet.log1mexp(self._log_return(values))], ZERO


def _largest(logs: Jet) -> Array:
    """Return the largest (..., patterns) over the nodes of (nodes, ..., patterns).

    Each layer needs its own, since one point's could make another's chances underflow.
    """
    return logs.value.max(axis=0)


def _log_all_retained(tags: Sequence[Tag], values: list[Jet]) -> Jet:
    """Return the log chance that none of some tags is lost at tagging."""
    return jet.total(jet.log_expit(values[tag.retain]) for tag in tags if tag.retain is not None)


def _log_time_survived(rate: Jet, duration: float | Array) -> Jet:
    """Return the log of the integral of ``exp(-rate t)`` from 0 to `duration`."""
    if np.all(np.isinf(duration)):
        return -jet.log(rate)
    return jet.log_exprel(rate * -duration) + np.log(duration)
