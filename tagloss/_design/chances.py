"""Quantities that are made of the chances of losing and of keeping tags."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.quantities import Quantity
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import IMPOSSIBLE, Jet
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import normal_rule
from tagloss._retention.blocks import Block
from tagloss._retention.outcomes import Outcomes

# Nodes for each effect in an average over groups, with one effect and with two.
_NODES = (61, 21)


def over_groups(
    blocks: Sequence[Block],
    coefficients: Array,
    variables: Variables,
    effects: int,
    given: bool,
    logs: Callable[[Sequence[Block], list[list[Jet]]], Sequence[Jet]],
) -> Sequence[Jet]:
    """Return log chances, which ``logs(blocks, predictors)`` gives for any one group.

    They are averaged over the random `effects`, unless those are `given` as the last coefficients.
    """
    if not effects:
        return logs(blocks, [block.evaluate(coefficients, variables) for block in blocks])
    if given:
        places = range(len(coefficients) - effects, len(coefficients))
        own = [variables.new(coefficients[k], slice(k, k + 1)) for k in places]
        return logs(blocks, [x.evaluate(coefficients, variables, own, scale=False) for x in blocks])
    nodes, weights = normal_rule(_NODES[effects - 1], effects)
    blocks, each = [block.layered for block in blocks], [Jet(row[:, None]) for row in nodes]
    found = logs(blocks, [block.evaluate(coefficients, variables, each) for block in blocks])
    return [jet.log_average(x, weights[:, None]) for x in found]


def log_cumulative_hazard(lost: Jet, kept: Jet, log_span: Any = jet.ZERO) -> Jet:
    """Return ``log(-log S)``, for each unit of a span, from the logs of ``1 - S`` and of S."""
    return jet.log(jet.softplus(lost - kept)) - log_span


def odds_of_loss(lost: Jet, kept: Jet) -> Jet:
    """Return ``(1 - S) / S``."""
    return jet.exp(lost - kept)


@dataclass(frozen=True)
class OfOutcomes(Quantity):
    """A function of the log `chances` that the outcomes of some blocks give, row by row."""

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

    def _logs(self, blocks: Sequence[Block], values: list[list[Jet]]) -> Sequence[Jet]:
        return self.chances(*(b.outcomes(x)[0] for b, x in zip(blocks, values, strict=True)))

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        variables = Variables(order)
        with np.errstate(all="ignore"):
            logs = over_groups(
                self.blocks, points.T, variables, self.effects, self.given, self._logs
            )
            x = self.function(*logs) * np.ones(len(self))
            # The floor that stands for a probability of 0 does not move with the coefficients.
            x = x.chain(x.value, 1.0 * (x.value > IMPOSSIBLE), 0.0)
            return variables.by_row(x, points.shape[-1], order)


def since_tagging(outcomes: Outcomes) -> tuple[Jet, Jet]:
    """Return the log chances of having no tag left, and of having one."""
    return outcomes.log_probability(()), outcomes.log_any()


def in_a_moment(start: Outcomes, within: Outcomes) -> tuple[Jet, Jet, Jet]:
    """Return the log chances that one tag goes in a span and that it stays, and the log span."""
    (path,) = within.paths.values()
    # This only weighs the groups, and a vast hazard would take the digits of the rest.
    reached = start.log_any()
    reached = reached.chain(np.maximum(reached.value, -500), 1.0 * (reached.value > -500), 0.0)
    lost, kept = since_tagging(within.after(start))
    return reached + lost, reached + kept, Jet(np.log(path.span.stop - path.span.start))


def in_a_year(start: Outcomes, end: Outcomes, within: Outcomes) -> tuple[Jet, Jet]:
    """Return the log chances of losing the last tag in a year, and of keeping one through it."""
    # The first year starts before the tagging, so that it includes immediate loss.
    later = next(iter(start.paths.values())).span.time > 0
    if type(end) is not Outcomes:
        before, after = (jet.softplus(x.log_probability(()) - x.log_any()) for x in (start, end))
        return jet.log1mexp(before * later - after) - before * later, -after
    # Summing the ways to lose the last tag keeps the digits of a year with next to no loss.
    if_later, if_first, ways = jet.log_of(1.0 * later), jet.log_of(1.0 * ~later), []
    for k, tag in enumerate(end.tags):
        went = start.paths[tag].log_kept + within.paths[tag].log_lost + if_later
        parts = [jet.logaddexp(went, end.paths[tag].log_lost + if_first)]
        parts += [end.paths[other].log_lost for other in end.tags[:k]]
        parts += [start.paths[other].log_lost + if_later for other in end.tags[k + 1 :]]
        ways.append(jet.total(parts))
    return jet.logsumexp(ways), end.log_any()
