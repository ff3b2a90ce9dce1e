"""The built-in ways in which the tags on an animal can depend on each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from operator import mul

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet
from tagloss._retention.curves import Parameter
from tagloss._retention.outcomes import Loss, Outcomes, Past, Traits, repeated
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


class Frailty(Outcomes):
    """Tags that are independent given a gamma factor z that multiplies all their hazards.

    Each animal's z has mean 1 and variance v. Tags whose cumulative hazards sum to H all stay with
    chance ``E[exp(-z H)]``, which is ``(1 + v H) ** (-1 / v)``. Every other chance follows by
    inclusion and exclusion.
    """

    name = "frailty"
    parameters = {"frailty": Parameter(start=0.3, states=(), meaning="variance of frailty")}
    description = (
        "Animals differed in a gamma-distributed frailty of mean 1, which multiplied the shedding "
        "rate of all their tags, so that losses were dependent."
    )
    traits = Traits(resightings=True, remembers=True, exact_losses=True, joint_losses=True)
    shown_by = (
        "Frailty shows with a permanent mark, a third tag or single-tagged animals, and "
        "otherwise only in the shape of the curve over many times."
    )

    @classmethod
    def caveats(cls, estimated: bool, visible: bool) -> list[str]:
        """Say what a rate means under frailty, and when frailty rests on the curve alone."""
        lines = [
            "Under frailty, a shedding rate is the mean over animals at tagging. For later ages, "
            "use hazard()."
        ]
        if estimated and not visible:
            lines.append(
                "Without a permanent mark, single-tagged releases or a third tag, frailty rests on "
                "the shape of the curve alone. Hold it at several values with fixed= to see how "
                "much it matters."
            )
        return lines

    def log_probability(self, kept: Combination) -> Jet:
        """Return the log chance that exactly `kept` is left, given the past."""
        if kept not in self._known:
            losses = [self._losses[tag] for tag in self.lost(kept)]
            self._known[kept] = self._log_chance(kept, losses) + math.log(self.ways(kept))
        return self._known[kept]

    def log_density(self, kept: Combination) -> Jet:
        """Return the log density of every tag staying to the end, when all but `kept` go."""
        lost = self.lost(kept)
        variance = jet.exp(self._log_variance)
        terms = [self._log_chance(self.tags, [], len(lost))]
        for before, tag in enumerate(lost):
            # Each hazard brings a factor z into the mean, and so a moment of the gamma.
            terms.append(jet.log1p(variance * (self._past.timed + before)))
            terms.append(jet.log(self.paths[tag].last_hazard))
        return jet.total(terms) + math.log(self.ways(kept))

    def after(self, earlier: Outcomes) -> Outcomes:
        """Return these outcomes for animals that kept every tag through an `earlier` span."""
        outlasted = jet.total(earlier.paths[tag].cumulative_hazard for tag in earlier.tags)
        return replace(self, past=Past(outlasted))

    @cached_property
    def _known(self) -> dict[Combination, Jet]:
        return {}

    @cached_property
    def _past(self) -> Past:
        return Past() if self.past is None else self.past

    @cached_property
    def _log_variance(self) -> Jet:
        # Held at 0, it must still have a reciprocal.
        given = self.shared["frailty"]
        return given.chain(np.maximum(given.value, -200.0), 1.0 * (given.value > -200), 0.0)

    @cached_property
    def _losses(self) -> dict[str, Loss]:
        return {
            tag: Loss(path.log_start, path.cumulative_hazard) for tag, path in self.paths.items()
        }

    @cached_property
    def _log_past(self) -> Jet:
        if self.past is None:
            return ZERO
        return self._log_mean(self.past.outlasted, self.past.losses, self.past.timed)

    def _log_chance(self, kept: Combination, losses: list[Loss], timed: int = 0) -> Jet:
        """Return the log chance, given the past, that `kept` stay and the `losses` happen."""
        past = self._past
        staying = [self._losses[tag] for tag in kept]
        outlasted = jet.total([past.outlasted, *(each.hazard for each in staying)])
        mean = self._log_mean(outlasted, [*past.losses, *losses], past.timed + timed)
        return jet.total([mean, *(each.log_start for each in staying)]) - self._log_past

    def _log_mean(self, outlasted: Jet, losses: Sequence[Loss], timed: Array | float) -> Jet:
        """Return the log mean of ``z**timed exp(-z outlasted)`` times each loss's chance.

        It leaves out the moment ``E[z**timed]``.
        """
        variance = jet.exp(self._log_variance)
        shape = jet.exp(-self._log_variance) + timed
        stretch = variance * outlasted
        result = -(shape * jet.log1p(stretch))
        if not losses:
            return result
        # Weighted by the first factors, z is again a gamma, with this scale.
        scale = variance * jet.reciprocal(stretch + 1.0)
        # Inclusion and exclusion run along a new first axis, over the subsets of the lost tags.
        depth = max(np.ndim(each.value) for each in (scale, shape, *itertools.chain(*losses)))
        member = _subsets(len(losses), depth)
        log_start = _sum_over_members([loss.log_start for loss in losses], member)
        hazard = _sum_over_members([loss.hazard for loss in losses], member)
        # The signs sum to 0, so each term can be taken less 1, which keeps a small loss's digits.
        some_gone = jet.one_minus_exp(log_start - shape * jet.log1p(scale * hazard))
        sign = 2 * (member.sum(axis=0) % 2) - 1
        return result + jet.log(jet.sum_nodes(some_gone * sign))


def _subsets(size: int, depth: int) -> Array:
    """Return 1 where an item is in a non-empty subset: (items, subsets), and `depth` axes of 1."""
    member = np.array(list(itertools.product((0.0, 1.0), repeat=size))[1:]).T
    return member.reshape(member.shape + (1,) * depth)


def _sum_over_members(items: Sequence[Jet], member: Array) -> Jet:
    """Return the sum of the items in each of `_subsets`."""
    pairs = zip(items, member, strict=True)
    return jet.total(item * inside for item, inside in pairs if item is not ZERO)


DEPENDENCES: dict[str, type[Outcomes]] = {kind.name: kind for kind in (Alone, Frailty)}


def dependence_parameters() -> dict[str, Parameter]:
    """Return the parameters of every registered dependence, by name."""
    return {name: each for kind in DEPENDENCES.values() for name, each in kind.parameters.items()}
