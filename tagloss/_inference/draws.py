"""Estimates and intervals for any quantity, from a posterior's draws or bootstrap replicates."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import TagLossError, check_alpha
from tagloss._inference.intervals import Inference, estimates_table, natural, point_estimates
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Quantity
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum

# The method that adds a column of this name, with each row's draws.
DRAWS = "draws"
_VALUES_AT_ONCE = 2_000_000


class Draws(Inference):
    """Draws of the scaled coefficients, in `points` of shape (draws, coefficients)."""

    points: Array

    @property
    def draws(self) -> Draws:
        """These draws."""
        return self

    def at_own_draws(self, quantity: Quantity, draws: Array) -> Array:
        """Return row i of a quantity in the draw ``draws[i]``, on the link scale."""
        return quantity.evaluate(self.points[draws], 0).value

    @abstractmethod
    def summarise(
        self, values: Array, at_estimate: Callable[[], Array], alpha: float, method: str
    ) -> pd.DataFrame:
        """Return an `estimates_table` of something that was worked out draw by draw.

        Its `values`, of shape (draws, rows), are 0 or more. `at_estimate` works it out from the
        estimate, for a kind of inference that does not take its estimates from the draws.
        """


def _with_draws(table: pd.DataFrame, values: Array, method: str) -> pd.DataFrame:
    """Add each row's draws to a table, if `method` asks for them."""
    if method == DRAWS:
        table.insert(0, DRAWS, pd.Series(list(values.T), dtype=object))
    return table


def summarise(draws: Array, alpha: float, method: str) -> pd.DataFrame:
    """Return the median, standard deviation and equal-tailed limits of each column of draws."""
    check_alpha(alpha)
    shares = [0.5, alpha / 2, 1 - alpha / 2]
    with np.errstate(all="ignore"):
        interpolated = np.quantile(draws, shares, axis=0)
        # Interpolation next to an infinite draw gives NaN.
        nearest = np.quantile(draws, shares, axis=0, method="higher")
        median, lower, upper = np.where(np.isnan(interpolated), nearest, interpolated)
        sd = draws.std(axis=0, ddof=1)
    sd[np.isinf(draws).any(axis=0)] = np.inf
    sd[(draws == draws[0]).all(axis=0)] = 0.0
    table = estimates_table([median, sd, lower, upper, False], "posterior")
    return _with_draws(table, draws, method)


@dataclass(frozen=True)
class PosteriorDraws(Draws):
    """A posterior. `effects` gives an array of shape (draws, groups, random effects)."""

    points: Array
    effects: Callable[[], Array] | None = None
    chains_agree: bool = True

    @cached_property
    def point(self) -> Array:
        """The mean, which meets any constraint that the draws do."""
        return self.points.mean(axis=0)

    @property
    def converged(self) -> bool:
        """Whether the chains agree well enough for the estimates to be used."""
        return self.chains_agree

    def choose(self, method: str) -> str:
        """Refuse the intervals of a likelihood."""
        if method not in ("auto", DRAWS):
            raise TagLossError(
                f"method={method!r} is not for a posterior, whose limits are quantiles of its "
                "draws. Leave method out."
            )
        return "posterior"

    def _in_batches(self, quantity: Quantity) -> Iterator[Array]:
        """Yield the values in every draw, for as many rows at a time as memory allows."""
        batches = int(np.ceil(len(quantity) * len(self.points) / _VALUES_AT_ONCE))
        for rows in np.array_split(np.arange(len(quantity)), max(batches, 1)):
            yield quantity.take(rows).at_each(self.points)

    def values(self, quantity: Quantity) -> Array:
        """Return the medians on the link scale."""
        return np.concatenate([np.median(batch, axis=0) for batch in self._in_batches(quantity)])

    def quick_values(self, quantity: Quantity) -> Array:
        """Return `values`: a posterior has no boundary."""
        return self.values(quantity)

    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return an `estimates_table` on the natural scale."""
        self.choose(method)
        tables = []
        for batch in self._in_batches(quantity):
            tables.append(summarise(natural(batch, link), alpha, method))
        if len(tables) == 1:
            return tables[0]
        return pd.concat(tables, ignore_index=True)

    def summarise(
        self, values: Array, at_estimate: Callable[[], Array], alpha: float, method: str
    ) -> pd.DataFrame:
        """Return the median, standard deviation and limits of each column."""
        return summarise(values, alpha, method)

    def for_group(self, group: int) -> Inference:
        """Add the draws of a group's effects."""
        if self.effects is None:
            raise TagLossError("This posterior has no random effects.")
        return replace(self, points=np.hstack([self.points, self.effects()[:, group]]))


class Replicates(Draws):
    """A bootstrap: estimates from the `fit`, and percentile limits from its replicates' `maxima`.

    ``redraw(k)`` gives the likelihood behind ``maxima[k]`` again, if it can be had. Each replicate
    is moved away from the estimate by the root of `c_hat`, on the link scale.
    """

    def __init__(
        self,
        fit: Inference,
        maxima: Sequence[Maximum],
        c_hat: float,
        redraw: Callable[[int], Objective | None],
    ) -> None:
        self._fit = fit
        self._maxima = maxima
        self._c_hat = c_hat
        self._redraw = redraw
        points = [maximum.point for maximum in maxima]
        self.points = np.reshape(points, (len(maxima), len(fit.point)))

    @property
    def point(self) -> Array:
        """The fit's maximum."""
        return self._fit.point

    @property
    def on_boundary(self) -> bool:
        """Whether the fit is on a boundary."""
        return self._fit.on_boundary

    @property
    def c_hat(self) -> float:
        """The overdispersion by which the replicates are spread."""
        return self._c_hat

    def choose(self, method: str) -> str:
        """Refuse the intervals of a likelihood."""
        if method not in ("auto", DRAWS):
            raise TagLossError(
                f"method={method!r} is not for a bootstrap, whose limits are percentiles of its "
                "replicates. Leave method out, or ask the fit itself."
            )
        return "bootstrap"

    def values(self, quantity: Quantity) -> Array:
        """Return the fit's estimates on the link scale."""
        return self._fit.values(quantity)

    def quick_values(self, quantity: Quantity) -> Array:
        """Return the fit's `quick_values`."""
        return self._fit.quick_values(quantity)

    def in_each(self, quantity: Quantity) -> Array:
        """Return a quantity on its link scale, with the shape (replicates, rows)."""
        values = np.empty((len(self._maxima), len(quantity)))
        for number in range(len(values)):
            values[number] = self._in_one(quantity, number)
        return self._widened(quantity, values)

    def at_own_draws(self, quantity: Quantity, draws: Array) -> Array:
        """Return row i of a quantity in the replicate ``draws[i]``, on the link scale."""
        values = super().at_own_draws(quantity, draws)
        for row, number in enumerate(draws.tolist()):
            maximum = self._maxima[number]
            if maximum.on_boundary or restriction_of(maximum).ridges:
                values[row] = self._in_one(quantity.take(np.array([row])), number)[0]
        return self._widened(quantity, values)

    def _in_one(self, quantity: Quantity, number: int) -> Array:
        maximum = self._maxima[number]
        # Whatever drifts along a single flat direction runs off with it. With more directions,
        # only the likelihood can tell that from a value that is left undetermined.
        objective = self._redraw(number) if maximum.flat.shape[1] > 1 else None
        return point_estimates(quantity, maximum, objective)[0]

    def _widened(self, quantity: Quantity, values: Array) -> Array:
        if self._c_hat == 1:
            return values
        centre = self.values(quantity)
        with np.errstate(invalid="ignore"):
            widened = centre + np.sqrt(self._c_hat) * (values - centre)
        return np.where(np.isfinite(centre), widened, values)

    def estimate(self, quantity: Quantity, link: str, alpha: float, method: str) -> pd.DataFrame:
        """Return an `estimates_table` on the natural scale."""
        self.choose(method)
        estimates = natural(self.values(quantity), link)
        return _percentile_table(estimates, self.in_each(quantity), link, alpha, method)

    def summarise(
        self, values: Array, at_estimate: Callable[[], Array], alpha: float, method: str
    ) -> pd.DataFrame:
        """Return the fit's estimate, and the standard deviation and limits of each column."""
        # This link leaves the values as they are, and keeps a limit from going below 0.
        return _percentile_table(at_estimate(), values, "additive", alpha, method)

    def for_group(self, group: int) -> Inference:
        """Refuse."""
        raise TagLossError(
            "A bootstrap draws other groups each time, so it says nothing of one of them. "
            "Leave the group out of exog, or ask the fit itself."
        )


def _percentile_table(
    estimates: Array, values: Array, link: str, alpha: float, method: str
) -> pd.DataFrame:
    table = estimates_table([estimates, *percentiles(values, link, alpha), False], "bootstrap")
    return _with_draws(table, natural(values, link), method)


def percentiles(values: Array, link: str, alpha: float) -> tuple[Array, Array, Array]:
    """Return the standard deviation and the lower and upper limits, on the natural scale.

    `values` is on the link scale, with the shape (replicates, rows). A value that a replicate
    leaves undetermined, which is NaN, widens both limits.
    """
    check_alpha(alpha)
    if len(values) < 2:
        unknown = np.full(values.shape[1], np.nan)
        return unknown, unknown, unknown
    undetermined = np.isnan(values)
    lowest = np.where(undetermined, -np.inf, values)
    highest = np.where(undetermined, np.inf, values)
    with np.errstate(all="ignore"):
        # Order statistics, because interpolation is undefined next to an infinite replicate.
        low = np.quantile(lowest, alpha / 2, axis=0, method="lower")
        high = np.quantile(highest, 1 - alpha / 2, axis=0, method="higher")
        lower, upper = np.sort(natural(np.array([low, high]), link), axis=0)
        return natural(values, link).std(axis=0, ddof=1), lower, upper
