"""Dependence through a gamma factor that multiplies the hazard of all an animal's tags."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet
from tagloss._retention.curves import Parameter
from tagloss._retention.outcomes import Loss, Outcomes, Past, Traits
from tagloss._tables.labels import Combination


class Frailty(Outcomes):
    """Tags that are independent given their animal's factor z, which has mean 1 and variance v.

    Tags whose cumulative hazards sum to H all stay with chance ``E[exp(-z H)]``, which is
    ``(1 + v H) ** (-1 / v)``. Every other chance follows by inclusion and exclusion.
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
