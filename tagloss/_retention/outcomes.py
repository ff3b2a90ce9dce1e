"""The chance of each set of tags being left on an animal."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import ZERO, Jet
from tagloss._retention.curves import Parameter
from tagloss._retention.paths import KnownPath, Path
from tagloss._tables.labels import Combination, remainders


class Loss(NamedTuple):
    """A lost tag: its log chance of surviving the tagging, and its cumulative hazard after it."""

    log_start: Jet
    hazard: Jet


class Past(NamedTuple):
    """What earlier sightings showed: the hazard that tags outlasted, and the tags lost.

    `timed` counts the losses at known times, which are not among `losses`.
    """

    outlasted: Jet = ZERO
    losses: Sequence[Loss] = ()
    timed: Array | float = 0.0


@dataclass(frozen=True)
class Traits:
    """What a dependence between tags declares of itself. What it does not declare is refused."""

    # An outcome's chance is a product over the tags, which gives some integrals a closed form.
    independent: bool = False
    # Its chances are right for a span that begins at a later sighting, and not only at tagging.
    resightings: bool = False
    # For such a span it needs the animal's `past`, beyond the tags that it then had.
    remembers: bool = False
    # Its `log_density` is right for a loss at a known time, and for several at the same time.
    exact_losses: bool = False
    joint_losses: bool = False
    # A tag's hazard changes when it is the last on its animal, a moment that is integrated out.
    changes_when_alone: bool = False

    @property
    def memoryless(self) -> bool:
        """Whether the tags on an animal are all that its future losses depend on."""
        return self.resightings and not self.remembers


@dataclass(eq=False)
class Outcomes:
    """Tags that are lost independently. A subclass is another dependence between tags.

    Its `name` is the variable or the left side that chooses it, and its `parameters` belong to
    the whole animal. Their predictors arrive in `shared`. `alone` has each tag's path once it has
    no company, and `past` what the animal's earlier sightings showed. A subclass writes
    `log_probability`, and states in `traits` what else it is right for.
    """

    tags: Combination
    paths: Mapping[str, Path]
    alone: Mapping[str, Path] = field(default_factory=dict)
    shared: Mapping[str, Jet] = field(default_factory=dict)
    past: Past | None = None

    name: ClassVar[str] = "independent"
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    description: ClassVar[str] = "The tags on an animal were assumed to be shed independently."
    traits: ClassVar[Traits] = Traits(
        independent=True, resightings=True, exact_losses=True, joint_losses=True
    )
    # For an error message: the experiments that can tell its parameters from the others.
    shown_by: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        # A subclass changes the chances, so it inherits neither claims about them nor a shortcut.
        if "traits" not in vars(cls):
            cls.traits = Traits()
        if "log_any" not in vars(cls):
            cls.log_any = cls._summed_log_any  # type: ignore[method-assign]

    @classmethod
    def caveats(cls, estimated: bool, visible: bool) -> list[str]:
        """Return sentences for a summary.

        `estimated` says that one of its parameters has a formula, and `visible` that the study has
        a permanent mark, a third tag or single-tagged releases, any of which shows dependence.
        """
        return []

    def log_probability(self, kept: Combination) -> Jet:
        """Return the log chance that exactly `kept` is left."""
        result = ZERO
        ways = 1
        for tag, path in self.paths.items():
            applied = self.tags.count(tag)
            left = kept.count(tag)
            ways *= math.comb(applied, left)
            if left:
                result += repeated(path.log_kept, left)
            if left < applied:
                result += repeated(path.log_lost, applied - left)
        return result if ways == 1 else result + math.log(ways)

    def log_any(self) -> Jet:
        """Return the log chance that at least one tag is left."""
        # Q + (1 - Q) * rest stays accurate where 1 - prod(1 - Q) would round to 0.
        result = self.paths[self.tags[0]].log_kept
        for tag in self.tags[1:]:
            path = self.paths[tag]
            result = jet.logaddexp(path.log_kept, path.log_lost + result)
        return result

    def _summed_log_any(self) -> Jet:
        return jet.logsumexp(self.log_probability(kept) for kept in remainders(self.tags))

    def log_density(self, kept: Combination) -> Jet:
        """Return the log density of every tag staying to the end, when all but `kept` go."""
        hazards = (jet.log(self.paths[tag].last_hazard) for tag in self.lost(kept))
        return jet.total([self.log_probability(self.tags), *hazards]) + math.log(self.ways(kept))

    def after(self, earlier: Outcomes) -> Outcomes:
        """Return the outcomes of one tag that stayed from its tagging through an `earlier` span."""
        if self.traits.memoryless:
            return self
        # The chance of staying is a ratio of two chances that both count from the tagging.
        (tag,) = self.tags
        before = earlier.paths[tag]
        within = self.paths[tag]
        span = replace(before.span, stop=within.span.stop)
        whole = KnownPath(span, before.log_start, before.log_kept + within.log_kept)
        log_at_end = replace(self, paths={tag: whole}).log_probability(self.tags)
        log_kept = log_at_end - earlier.log_probability(self.tags)
        return Outcomes(self.tags, {tag: KnownPath(within.span, ZERO, log_kept)})

    def lost(self, kept: Combination) -> list[str]:
        """List the tags that have gone if `kept` is left."""
        return list((Counter(self.tags) - Counter(kept)).elements())

    def ways(self, kept: Combination) -> int:
        """Count the ways in which like tags can leave `kept`."""
        return math.prod(math.comb(self.tags.count(tag), kept.count(tag)) for tag in self.paths)


def repeated(log_chance: Jet, times: int) -> Jet:
    """Return a log chance for so many like tags."""
    return log_chance if times == 1 else log_chance * float(times)
