"""What a model of mortality knows of the study, and the blocks that it makes of recaptures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tagloss._arrays import Array
from tagloss._checked_records import Rows
from tagloss._columns import group_codes
from tagloss._design.layout import Layout, Slot
from tagloss._numerics.predictors import Predictor
from tagloss._recaptures.effort import Effort
from tagloss._recaptures.mortality import Deaths, Exposure, MortalityBlock, UnreturnedBlock
from tagloss._retention.blocks import Block

if TYPE_CHECKING:
    from tagloss._design.specification import Specification

# Each panel of the study is this many times as long as the one before.
_GROWTH = 4.0


@dataclass(frozen=True)
class Fishery:
    """The length of the study, and any effort.

    `scale` is a usual time of return, which places the nodes. It is 0 if all has a closed form.
    """

    duration: float = math.inf
    scale: float = 0.0
    effort: Effort | None = None

    def block(self, spec: Specification, layout: Layout, rows: Rows, plain: Block) -> Block:
        """Return a block in which the times are outcomes too."""
        parts: dict[str, Any] = {**_fields(plain), "rates": layout.own, "duration": self.duration}
        shape = MortalityBlock if layout.kind.returned else UnreturnedBlock
        if not self.scale:
            return shape(**parts)
        timed = [slot for slot in layout.slots if spec.uses_time(slot)]
        (release,) = layout.releases
        # The integral over the study is the same for all rows with the same covariates.
        pattern, first = group_codes(rows.covariates.values(), len(rows))
        # An endless study is cut where nothing is left. A finer rule goes further, as a check.
        end = (
            self.duration
            if timed or self.effort
            else self.scale * _GROWTH ** (3 + plain.rule.level)
        )
        stop = np.full(len(first), min(end, self.duration))
        deaths, predictors = self.deaths(
            spec, list(layout.slots), layout.own, rows.take(first).covariates, 0 * stop, stop
        )
        ageing = {age for tag in release.together.values() for age in tag.curve.breaks}
        whole = replace(plain.take(first), predictors=predictors, time=stop)
        whole = replace(whole, rule=replace(spec.rule, breaks=tuple(sorted(ageing))))
        return shape(
            **parts,
            exposure=Exposure(**_fields(whole), deaths=deaths),
            pattern=pattern,
            varying=bool(self.effort) or any(slot.parameter in layout.own for slot in timed),
            effort=self.effort.at(rows.covariates, rows.time) if self.effort else None,
        )

    def deaths(
        self,
        spec: Specification,
        slots: Sequence[Slot],
        rates: Mapping[str, int],
        covariates: Mapping[str, Any],
        start: Array,
        stop: Array,
    ) -> tuple[Deaths, tuple[Predictor, ...]]:
        """Return the mortality over each row's span, and the slots' predictors at its nodes."""
        last = stop.max()
        growing = (self.scale or last / 1000) * _GROWTH ** np.arange(-1, 12)
        steps = {*spec.rule.breaks, *growing, *(self.effort.edges if self.effort else ())}
        own = spec.row_breaks(slots, covariates, start, stop)
        rule = replace(spec.rule, breaks=(*sorted(x for x in steps if 0 < x < last), *own))
        times = spec.node_times(rule, start, stop)
        values = {**covariates, "time": times}
        predictors = tuple(spec.predictor(slot, values, len(stop)) for slot in slots)
        effort = self.effort.at(covariates, times) if self.effort else np.ones_like(times)
        return Deaths(rates, rule, start, stop, effort), predictors


def _fields(block: Block) -> dict[str, Any]:
    return {field.name: getattr(block, field.name) for field in fields(block)}
