"""One tag's retention over each row's span, from the start of the span to the recapture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet
from tagloss._numerics.quadrature import Rule
from tagloss._retention.curves import ExactCurve

# Half-width of the central difference that gives a curve's hazard, as a share of a node's weight.
_NUDGE = 1e-3


@dataclass(frozen=True)
class Span:
    """The time for which rows were at liberty, from `start` to `stop` on the animal's clock.

    A tag's age is that time less `applied`. `fresh` says that the span began with its tagging.
    """

    start: Array
    stop: Array
    rule: Rule
    fresh: bool
    applied: Array | None = None

    def _age(self, time: Array) -> Array:
        return time if self.applied is None else np.maximum(time - self.applied, 0)

    @cached_property
    def entry(self) -> Array | None:
        """The tag's age at the start; None if it is fresh."""
        return None if self.fresh else self._age(self.start)

    @cached_property
    def time(self) -> Array:
        """The tag's age at the end."""
        return self._age(self.stop)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The tag's age at each node, and the weights. All of an animal's tags share the nodes."""
        nodes, weights = self.rule.place(self.start, self.stop)
        return self._age(nodes), weights


class Path:
    """Log chances that a tag is still on, given that it was applied or seen at the entry.

    `log_start` is that of surviving the tagging, and `log_kept` that of being on at the end of the
    span. Both are (rows,), and what is at the quadrature nodes is (nodes, rows).
    """

    constant_hazard = False
    span: Span
    log_start: Jet
    log_kept: Jet

    @cached_property
    def cumulative_hazard(self) -> Jet:
        """The hazard over the span, without loss at tagging."""
        return self.log_start - self.log_kept

    @cached_property
    def log_lost(self) -> Jet:
        """The log chance that the tag has gone by the recapture."""
        return jet.log1mexp(self.log_kept)

    @cached_property
    def log_kept_at_nodes(self) -> Jet:
        """The log chance that the tag is on at each quadrature node."""
        raise NotImplementedError

    @cached_property
    def hazard_terms(self) -> Jet:
        """The hazard at each quadrature node, times the node's weight."""
        raise NotImplementedError

    @cached_property
    def last_hazard(self) -> Jet:
        """The hazard just before the end of the span."""
        raise NotImplementedError

    def outlasting(self, others: Sequence[Path], alone: Path) -> dict[bool, Jet] | None:
        """Return the chances of outlasting `others` after the tagging, by whether it then stays.

        None means that there is no quicker way than a sum over each row's nodes.
        """
        return None

    def check(self) -> None:
        """Refuse a curve that makes no sense at these parameters. Those built in always do."""


class KnownPath(Path):
    """A path of which only the chances at its two ends are known."""

    def __init__(self, span: Span, log_start: Jet, log_kept: Jet) -> None:
        self.span = span
        self.log_start = log_start
        self.log_kept = log_kept


class CurvePath(Path):
    """A path whose curve has a closed form."""

    def __init__(
        self, curve: ExactCurve, predictors: Mapping[str, Jet], log_retain: Jet, span: Span
    ) -> None:
        if span.entry is not None and curve.scales_with_retain:
            # It would cancel, and take the digits of a small loss with it.
            log_retain = ZERO
        self._curve = curve
        self._predictors = predictors
        self._log_retain = log_retain
        self.span = span
        self.constant_hazard = curve.constant_hazard
        self._log_at_entry = ZERO if span.entry is None else self._at(span.entry)
        self.log_kept = self._at(span.time) - self._log_at_entry

    def _at(self, time: Array) -> Jet:
        return self._curve.log_kept(time, self._log_retain, self._predictors)

    @cached_property
    def cumulative_hazard(self) -> Jet:
        """The hazard over the span, without loss at tagging."""
        if self.span.entry is None and self._curve.scales_with_retain:
            # A difference from the log of retain would lose a small hazard's digits.
            return -self._curve.log_decay(self.span.time, self._predictors)
        return super().cumulative_hazard

    @cached_property
    def log_start(self) -> Jet:  # type: ignore[override]
        """The log chance that the tag survives the tagging."""
        if self.span.entry is not None:
            return ZERO
        return self._log_retain if self._curve.scales_with_retain else self._at(np.zeros(1))

    @cached_property
    def log_kept_at_nodes(self) -> Jet:
        """The log chance that the tag is on at each quadrature node."""
        return self._at_nodes() - self._log_at_entry

    def _at_nodes(self) -> Jet:
        return self._at(self.span.quadrature[0])

    @cached_property
    def hazard_terms(self) -> Jet:
        """The hazard at each quadrature node, times the node's weight."""
        nodes, weights = self.span.quadrature
        # A new tag's age at the first nodes can round to 0.
        earlier = np.maximum(nodes - _NUDGE * weights, 0)
        drop = self._at(earlier) - self._at(nodes + _NUDGE * weights)
        return drop * (0.5 / _NUDGE)

    @cached_property
    def last_hazard(self) -> Jet:
        """The hazard just before the end of the span."""
        time = self.span.time
        if self.constant_hazard:
            return -self._curve.log_decay(np.ones_like(time), self._predictors)
        # A backward difference, which must not reach across a break.
        breaks = np.array([-np.inf, *self._curve.breaks])
        last_break = breaks[np.searchsorted(breaks, time) - 1]
        step = np.minimum(1e-4 * time, (time - last_break) / 2)
        now, near, far = (self._at(time - k * step) for k in range(3))
        return (near * 4.0 - far - now * 3.0) * (0.5 / step)


class IntegratedPath(Path):
    """A path whose hazard has a predictor at each quadrature node."""

    def __init__(self, curve: ExactCurve, predictor: Jet, log_retain: Jet, span: Span) -> None:
        self.span = span
        self._curve = curve
        self._predictor = predictor
        self.log_start = log_retain if span.entry is None else ZERO
        self.log_kept = self.log_start - jet.sum_of_function(self._terms, predictor)

    def _terms(self, predictor: Jet) -> Jet:
        return self._curve.loss(predictor, self.span.quadrature[1])

    @cached_property
    def hazard_terms(self) -> Jet:
        """The hazard at each quadrature node, times the node's weight."""
        return self._terms(self._predictor)

    @cached_property
    def log_kept_at_nodes(self) -> Jet:
        """The log chance that the tag is on at each quadrature node."""
        return self.log_start - self.hazard_terms.map(self.span.rule.accumulate)

    @cached_property
    def last_hazard(self) -> Jet:
        """The hazard at the last node, which the rule must put at the end of the span."""
        hazard = self._curve.loss(self._predictor, np.ones_like(self.span.quadrature[1]))
        return hazard.map(lambda part: part[-1])
