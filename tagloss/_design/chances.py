"""Quantities that are made of the chances of losing and of keeping tags."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.quantities import Quantity
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import IMPOSSIBLE, Jet, StandIns
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import normal_rule
from tagloss._retention.blocks import Block
from tagloss._retention.outcomes import Outcomes
from tagloss._tables.labels import Combination

# Nodes for each effect in an average over groups, with one effect and with two.
_NODES = (61, 21)
# The least log chance of reaching an age that still weighs the groups of a random effect.
_LEAST_LOG_WEIGHT = -500


def over_groups(
    blocks: Sequence[Block],
    coefficients: Array,
    variables: Variables,
    effects: int,
    given: bool,
    logs: Callable[[Sequence[Block], list[list[Jet]]], Sequence[Jet]],
) -> Sequence[Jet]:
    """Return log chances, which ``logs(blocks, predictors)`` gives for any one group.

    They are averaged over the random effects, of which there are `effects`, unless those are
    `given` as the last coefficients. `coefficients` has the shape (coefficients,) or
    (coefficients, rows), and each jet has a value for each row.
    """
    if not effects:
        return logs(blocks, [block.evaluate(coefficients, variables) for block in blocks])
    if given:
        places = range(len(coefficients) - effects, len(coefficients))
        own = [variables.new(coefficients[k], slice(k, k + 1)) for k in places]
        predictors = [block.evaluate(coefficients, variables, own, scale=False) for block in blocks]
        return logs(blocks, predictors)
    nodes, weights = normal_rule(_NODES[effects - 1], effects)
    at_nodes = [Jet(row[:, None]) for row in nodes]
    blocks = [block.layered for block in blocks]
    predictors = [block.evaluate(coefficients, variables, at_nodes) for block in blocks]
    return [jet.log_average(log, weights[:, None]) for log in logs(blocks, predictors)]


def log_cumulative_hazard(lost: Jet, kept: Jet, log_span: Jet = jet.ZERO) -> Jet:
    """Return ``log(-log S)``, for each unit of a span, from the logs of ``1 - S`` and of S."""
    return jet.log(jet.softplus(lost - kept)) - log_span


def chance_of_loss(lost: Jet, kept: Jet) -> Jet:
    """Return ``1 - S``, from the logs of ``1 - S`` and of S."""
    return jet.exp(lost)


def odds_of_loss(lost: Jet, kept: Jet) -> Jet:
    """Return ``(1 - S) / S``, from the logs of ``1 - S`` and of S."""
    return jet.exp(lost - kept)


def log_hazard_from_chance(chance: Jet) -> Jet:
    """Return ``log(-log S)``, from the chance of loss."""
    return jet.log(-jet.log1mexp(jet.log(chance), relative=True))


def log_hazard_from_odds(odds: Jet) -> Jet:
    """Return ``log(-log S)``, from the odds of loss."""
    return jet.log(jet.log1p(odds))


@dataclass(frozen=True)
class OfOutcomes(Quantity):
    """A `function` of some log chances, row by row.

    `chances` takes the outcomes of each of the `blocks`, and gives the log chances for one group of
    a random effect. `effects` and `given` are as in `over_groups`.
    """

    blocks: tuple[Block, ...]
    chances: Callable[..., Sequence[Jet]]
    effects: int
    given: bool
    function: Callable[..., Jet] = log_cumulative_hazard

    def __len__(self) -> int:
        return len(self.blocks[0])

    def take(self, rows: Array) -> OfOutcomes:
        """Select rows."""
        return replace(self, blocks=tuple(block.take(rows) for block in self.blocks))

    def _log_chances(
        self, stand_ins: StandIns | None, blocks: Sequence[Block], predictors: list[list[Jet]]
    ) -> Sequence[Jet]:
        outcomes = []
        for block, own in zip(blocks, predictors, strict=True):
            outcomes.append(block.outcomes(own, stand_ins)[0])
        return self.chances(*outcomes)

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        variables = Variables(order)
        stand_ins = StandIns()
        # A stand-in at each node of a random effect would be lost in the average over them.
        averaged = self.effects and not self.given
        log_chances = partial(self._log_chances, None if averaged else stand_ins)
        with np.errstate(all="ignore"):
            logs = over_groups(
                self.blocks, points.T, variables, self.effects, self.given, log_chances
            )
            result = self.function(*logs) * np.ones(len(self))
            # The floor that stands for a probability of 0 does not move with the coefficients.
            slope = np.where(result.value > IMPOSSIBLE, 1.0, 0.0)
            result = result.chain(result.value, slope, 0.0)
            return variables.by_row(stand_ins.resolve(result), points.shape[-1], order)

    def additive_hazards(self, point: Array) -> list[Array]:
        """Return the values of each additive hazard, over the rows' spans."""
        return [hazard for block in self.blocks for hazard in block.additive_hazards(point)]


def since_tagging(outcomes: Outcomes) -> tuple[Jet, Jet]:
    """Return the log chances of having no tag left, and of having one."""
    return outcomes.log_probability(()), outcomes.log_any()


def at_odds_ratio(outcomes: Outcomes, odds_ratio: float, tags: Combination) -> tuple[Jet, Jet]:
    """Return `since_tagging` for `tags`, which are one or both of an animal's two tags.

    `outcomes` are those of independent tags. The outcomes that can be seen keep their shares, and
    the loss of both is weighted so that the tags' fates have the `odds_ratio`.
    """
    none_left = outcomes.log_probability(()) + math.log(odds_ratio)
    some_left = outcomes.log_any()
    total = jet.logaddexp(none_left, some_left)
    if len(tags) == 2:
        return none_left - total, some_left - total
    (other,) = outcomes.lost(tags)
    path = outcomes.paths[tags[0]]
    only_other_left = path.log_lost + outcomes.paths[other].log_kept
    return jet.logaddexp(only_other_left, none_left) - total, path.log_kept - total


def in_a_moment(within: Outcomes, start: Outcomes | None = None) -> tuple[Jet, Jet, Jet]:
    """Return the log chances that one tag goes in a span and that it stays, and the log span.

    `within` has the outcomes over the span. `start` has those up to it, which matter only if the
    tags that reach the span differ from those that were put on.
    """
    (path,) = within.paths.values()
    log_span = Jet(np.log(path.span.stop - path.span.start))
    if start is None:
        return (*since_tagging(within), log_span)
    # This only weighs the groups, and a vast hazard would take the digits of the rest.
    reached = start.log_any()
    slope = np.where(reached.value > _LEAST_LOG_WEIGHT, 1.0, 0.0)
    reached = reached.chain(np.maximum(reached.value, _LEAST_LOG_WEIGHT), slope, 0.0)
    lost, kept = since_tagging(within.after(start))
    return reached + lost, reached + kept, log_span


def in_a_year(start: Outcomes, end: Outcomes, within: Outcomes) -> tuple[Jet, Jet]:
    """Return the log chances of losing the last tag in a year, and of keeping one through it.

    The outcomes are those up to the `start` of the year, up to its `end`, and `within` it.
    """
    # The first year starts before the tagging, so that it includes immediate loss.
    later_year = next(iter(start.paths.values())).span.time > 0
    if not end.traits.independent:
        hazard_before = _cumulative_hazard(start) * later_year
        hazard_after = _cumulative_hazard(end)
        return jet.log1mexp(hazard_before - hazard_after) - hazard_before, -hazard_after

    # Summing the ways to lose the last tag keeps the digits of a year with next to no loss. Each
    # way is named by the last tag in the list that went during the year.
    only_later = jet.log_of(np.where(later_year, 1.0, 0.0))
    only_first = jet.log_of(np.where(later_year, 0.0, 1.0))
    ways = []
    for k, tag in enumerate(end.tags):
        in_later_year = start.paths[tag].log_kept + within.paths[tag].log_lost + only_later
        in_first_year = end.paths[tag].log_lost + only_first
        parts = [jet.logaddexp(in_later_year, in_first_year)]
        parts += [end.paths[other].log_lost for other in end.tags[:k]]
        parts += [start.paths[other].log_lost + only_later for other in end.tags[k + 1 :]]
        ways.append(jet.total(parts))
    return jet.logsumexp(ways), end.log_any()


def _cumulative_hazard(outcomes: Outcomes) -> Jet:
    lost, kept = since_tagging(outcomes)
    return jet.softplus(lost - kept)
