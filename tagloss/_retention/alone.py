"""Dependence through a hazard that changes when a tag is the last on its animal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property, reduce
from operator import mul

from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet
from tagloss._retention.outcomes import Outcomes, Traits, repeated
from tagloss._retention.paths import Path
from tagloss._tables.labels import Combination


class Alone(Outcomes):
    """Tags whose hazard changes once they are alone on the animal.

    Outcomes with two or more tags left are as under independence. An animal with one tag or none
    passed through a moment at which its last tag became alone, and that moment is integrated out.
    """

    name = "alone"
    description = (
        "Shedding could change once a tag was the only one on its animal, so that losses were "
        "dependent (Barrowman and Myers 1996)."
    )
    traits = Traits(resightings=True, exact_losses=True, changes_when_alone=True)

    @cached_property
    def _closed_form(self) -> bool:
        paths = (*self.paths.values(), *self.alone.values())
        return len(self.tags) == 2 and all(path.constant_hazard for path in paths)

    def log_probability(self, kept: Combination) -> Jet:
        """Return the log chance that exactly `kept` is left."""
        if len(kept) == 2 and self._closed_form:
            # In the same variables as the other outcomes, so that their sum carries few terms.
            paths = [self.paths[tag] for tag in kept]
            return jet.total(path.log_start - path.cumulative_hazard for path in paths)
        if len(kept) > 1 or len(self.tags) == 1:
            return super().log_probability(kept)
        if kept:
            return self._log_single[kept[0]]
        at_tagging = _product([jet.one_minus_exp(self.paths[tag].log_start) for tag in self.tags])
        later = (self._lone_tag(tag, stays=False) for tag in self.paths)
        return jet.log(at_tagging + jet.total(later))

    @cached_property
    def _log_single(self) -> dict[str, Jet]:
        """For each type, the log chance that one tag of it is all that is left."""
        by_paths: dict[tuple[Path, ...], Jet] = {}
        singles = {}
        for tag in self.paths:
            # Types that share their parameters, such as left and right, share the work.
            key = (self.alone[tag], self.paths[tag], *self._others(tag))
            if key not in by_paths:
                by_paths[key] = self._log_lone_tag(tag)
            singles[tag] = by_paths[key]
        return singles

    # These two remember their results, which the outcomes with one tag and with none share.
    @cached_property
    def _outlasting(self) -> Callable[..., dict[bool, Jet] | None]:
        return cache(lambda own, others, alone: own.outlasting(others, alone))

    @cached_property
    def _became_alone(self) -> Callable[..., Jet]:
        return cache(_last_loss_terms)

    def _others(self, tag: str) -> list[Path]:
        return [self.paths[other] for other in self.lost((tag,))]

    def _log_lone_tag(self, tag: str) -> Jet:
        """Return the log chance that a tag of this type became alone, and stayed."""
        if not self._closed_form:
            return jet.log(self._lone_tag(tag, stays=True))
        # Barrowman and Myers' (1996) eq. 25, in a form that is smooth through its singularity.
        own = self.paths[tag]
        (other,) = self._others(tag)
        hazard_alone = self.alone[tag].cumulative_hazard
        # The other tag goes at some moment, until which this one is spared its hazard alone.
        log_mean = jet.log_exprel(hazard_alone - own.cumulative_hazard - other.cumulative_hazard)
        log_other_went = log_mean + (jet.log(other.cumulative_hazard) + other.log_start)
        if other.log_start is not ZERO:
            log_other_went = jet.logaddexp(log_other_went, jet.log1mexp(other.log_start))
        return log_other_went + (own.log_start - hazard_alone + math.log(self.tags.count(tag)))

    def _lone_tag(self, tag: str, *, stays: bool) -> Jet:
        """Return the chance that a tag of this type became alone, and then stayed or went."""
        own = self.paths[tag]
        alone = self.alone[tag]
        others = self._others(tag)
        fate = jet.exp if stays else jet.one_minus_exp
        log_stays = alone.log_kept - alone.log_start
        if self._closed_form:
            # Only for a tag that went: one that stayed has its own form in _log_lone_tag.
            result = _both_of_two_go(own, others[0], log_stays)
        elif quick := self._outlasting(own, tuple(others), alone):
            result = quick[stays]
        else:
            log_stays_after = alone.log_kept - alone.log_kept_at_nodes
            became_alone = self._became_alone(own, tuple(others))
            result = jet.sum_of_products(became_alone, fate(log_stays_after))
        if all(other.log_start is not ZERO for other in others):
            lost_at_tagging = [jet.one_minus_exp(other.log_start) for other in others]
            result += _product([jet.exp(own.log_start), *lost_at_tagging]) * fate(log_stays)
        return repeated(result, self.tags.count(tag))


def _product(factors: list[Jet]) -> Jet:
    return reduce(mul, factors)


def _last_loss_terms(own: Path, paths: tuple[Path, ...]) -> Jet:
    """Return the density at each node of `own` outlasting all `paths`, times the node's weight."""
    terms = []
    for last, path in enumerate(paths):
        earlier = paths[:last] + paths[last + 1 :]
        gone = [jet.one_minus_exp(each.log_kept_at_nodes) for each in earlier]
        both = jet.exp(own.log_kept_at_nodes + path.log_kept_at_nodes)
        terms.append(_product([both, path.hazard_terms, *gone]))
    return jet.total(terms)


def _both_of_two_go(own: Path, other: Path, log_stays: Jet) -> Jet:
    """Return the chance that `other` goes and then `own`, at constant rates."""
    log_start = own.log_start + other.log_start
    other_hazard = other.log_start - other.log_kept
    log_both_stay = own.log_kept - own.log_start - other_hazard
    log_mean_stay = log_stays + jet.log_exprel(log_both_stay - log_stays)
    log_mean_both = jet.log_exprel(log_both_stay)
    went = jet.one_minus_exp(log_mean_stay - log_mean_both)
    return other_hazard * jet.exp(log_start + log_mean_both) * went
