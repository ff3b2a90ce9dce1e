"""The sum of a log-likelihood and log priors, in coordinates that have no limits.

There are as many priors as coefficients, so their predictors fix the point. A predictor that its
prior, or an additive hazard, confines to a range is stretched over the whole line: a sampler
cannot follow a density that ends at a wall.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.priors import Prior
from tagloss._numerics.derivatives import Evaluation, hessian_from


@dataclass(frozen=True)
class _Range:
    """The predictor at `place` lies between `low` and `high`, and above ``floors @ others``.

    The others are less their offsets, and `offset` is its own. `unit` is a large change in it.
    """

    place: int
    low: float
    high: float
    unit: float
    offset: float
    floors: Array | None

    def _lowest(self, centred: Array) -> tuple[float, Array | None]:
        if self.floors is not None:
            row = self.floors[(self.floors @ centred).argmax()]
            if (floor := row @ centred + self.offset) > self.low:
                return floor, row
        return self.low, None

    def stretch(self, free: float, centred: Array) -> tuple[float, float, float, Array | float]:
        """Return the predictor, its slope in `free`, and the slope of the log of that slope.

        Last comes the gradient of its lower limit in the other predictors.
        """
        low, row = self._lowest(centred)
        moves = 0.0 if row is None else row
        if low > -np.inf and self.high < np.inf:
            share = expit(free)
            above = (self.high - low) * share
            return low + above, above * expit(-free), 1 - 2 * share, moves
        gap = self.unit * np.exp(free)
        return (low + gap, gap, 1.0, moves) if low > -np.inf else (self.high - gap, -gap, 1.0, 0.0)

    def free(self, value: float, centred: Array) -> float:
        """Undo `stretch`, for the nearest value that is well inside the range."""
        low = self._lowest(centred)[0]
        if low > -np.inf and self.high < np.inf:
            return logit(np.clip((value - low) / (self.high - low), 0.05, 0.95))
        return np.log(max((value - low if low > -np.inf else self.high - value) / self.unit, 0.05))


class PosteriorDensity(Objective):
    """The log posterior density, less a constant. `point` turns its coordinates into a point."""

    def __init__(self, likelihood: Objective, priors: Sequence[Prior]) -> None:
        self._likelihood, self.rows, self.work = likelihood, likelihood.rows, likelihood.work
        self._densities = [prior.density() for prior in priors]
        self._shifted = [(k, prior) for k, prior in enumerate(priors) if prior.power]
        self._rows = np.array([prior.row for prior in priors])
        self._offsets = np.array([prior.offset for prior in priors])
        self._inverse = np.linalg.inv(self._rows)
        quartiles = np.array([x.on_link(x.distribution.ppf([0.25, 0.75])) for x in priors])
        self._units = np.fmin(np.linalg.norm(self._rows, axis=1), np.ptp(quartiles, axis=1))
        floors, self._walls = self._floors(likelihood.domain.constraints)
        self._ranges = []
        for k, prior in enumerate(priors):
            low, high = prior.on_link(prior.distribution.support())
            if k in floors or low > -np.inf or high < np.inf:
                self._ranges.append(
                    _Range(k, low, high, self._units[k], prior.offset, floors.get(k))
                )
        # A floor depends on the other predictors, which must be known by then.
        self._ranges.sort(key=lambda each: each.floors is not None)
        own = [self._rows @ start + self._offsets for start in likelihood.domain.starts]
        starts = [self._free(values) for values in (*own, quartiles.mean(axis=1))]
        self.domain = replace(likelihood.domain, starts=starts, constraints=None, spread=1.0)

    def _floors(self, constraints: Array | None) -> tuple[dict[int, Array], Array | None]:
        """Read constraints as lower limits of predictors, and return those left over too."""
        if constraints is None:
            return {}, None
        constraints = np.unique(constraints, axis=0)
        rows = constraints @ self._inverse
        sizes = np.abs(rows * self._units)
        rows[sizes < 1e-10 * sizes.max(axis=1, keepdims=True)] = 0
        floors, taken = {}, np.zeros(len(rows), dtype=bool)
        for k, column in enumerate(rows.T):
            if column.any() and (column >= 0).all() and not taken[column > 0].any():
                floors[k] = -rows[column > 0] / column[column > 0, None]
                floors[k][:, k] = 0
                taken |= column > 0
        return floors, None if taken.all() else constraints[~taken]

    def _free(self, values: Array) -> Array:
        free = values / self._units
        for each in self._ranges:
            free[each.place] = each.free(values[each.place], values - self._offsets)
        return free

    def _predictors(self, free: Array) -> tuple[Array, list[tuple]]:
        values, steps = free * self._units, []
        for each in self._ranges:
            values[each.place], *rest = each.stretch(free[each.place], values - self._offsets)
            steps.append((each, *rest))
        return values, steps

    def point(self, free: Array) -> Array:
        """Return the scaled coefficients."""
        return self._inverse @ (self._predictors(free)[0] - self._offsets)

    def slope(self, free: Array) -> tuple[float, Array]:
        """Return the value and the gradient; the value is -inf where it cannot be worked out."""
        with np.errstate(all="ignore"):
            values, steps = self._predictors(free)
            point = self._inverse @ (values - self._offsets)
            if not point @ point < np.inf or (
                self._walls is not None and (self._walls @ point).min() < 0
            ):
                return -np.inf, np.zeros(len(free))
            total, gradient, _ = self._likelihood.evaluate(point, 1)
            shifts = [(k, *prior.shift(point)) for k, prior in self._shifted]
            for k, shift, _ in shifts:
                values[k] += shift
            logs, slopes = zip(
                *(f(x) for f, x in zip(self._densities, values, strict=True)), strict=True
            )
            for k, shift, row in shifts:
                gradient = gradient + slopes[k] * shift * row
            total, pull = total + sum(logs), gradient @ self._inverse + slopes
            own = {}
            for each, rate, bend, moves in reversed(steps):
                here = pull[each.place]
                total, own[each.place] = total + np.log(abs(rate)), here * rate + bend
                if each.high < np.inf and each.floors is not None:
                    # A higher floor also narrows the range.
                    rest = expit(-free[each.place])
                    here = here * rest - rest * (1 - rest) / rate
                pull = pull + here * moves
            pull *= self._units
            for place, part in own.items():
                pull[place] = part
            if not abs(total + pull @ pull) < np.inf:
                return -np.inf, np.zeros(len(free))
        return float(total), pull

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log density, with its derivatives up to `order`."""
        value, gradient = self.slope(point)
        hessian = hessian_from(lambda x: self.slope(x)[1], point) if order > 1 else np.zeros((0, 0))
        return Evaluation(value, gradient if order else gradient[:0], hessian)
