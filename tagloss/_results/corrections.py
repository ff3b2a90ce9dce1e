"""Returns divided by retention, at each time or in total."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.animals import Animals
from tagloss._design.chances import OfOutcomes, odds_of_loss, since_tagging
from tagloss._design.queries import Query
from tagloss._errors import TagLossError
from tagloss._inference.quantities import Quantity
from tagloss._numerics.derivatives import Evaluation
from tagloss._results.view import FitView


class Correction(NamedTuple):
    """A query for the retention that divides `seen`; one more return would add about `weight`."""

    query: Query
    seen: Array
    weight: Array


def read_returns(returns: Any, size: int, *, whole: bool) -> Array:
    """Read the numbers returned. Fractions, as after a correction for reporting, are allowed."""
    column = pd.Series(np.ravel(returns), name="returns")
    counts = (_columns.read_counts if whole else _columns.read_numbers)(column)
    if len(counts) != size or not ((counts >= 0) & (counts < np.inf)).all():
        raise TagLossError("returns needs one number, of 0 or more, for each of times.")
    return counts


def _factors(view: FitView, query: Query) -> Array:
    """Return one over the retention."""
    with np.errstate(over="ignore"):
        return np.exp(np.exp(view.values(query, limits=False)))


def by_time(view: FitView, animals: Animals, ages: Array, counts: Array) -> Correction:
    """Correct each time's returns."""
    query = animals.query(ages)
    return Correction(query, np.tile(counts, len(animals.frame)), _factors(view, query))


def in_total(view: FitView, animals: Animals, ages: Array, counts: Array) -> Correction:
    """Correct the sum, by the harmonic mean of the returns' retention."""
    used = counts > 0 if counts.any() else counts == 0
    shares = counts[used] / counts.sum() if counts.any() else np.full(len(ages), 1 / len(ages))
    rows = np.arange(len(animals.frame))
    blocks = (animals.block(np.repeat(rows, len(shares)), np.tile(ages[used], len(rows))),)
    odds = replace(animals.quantity(blocks, since_tagging), function=odds_of_loss)
    factors = _factors(view, animals.query(ages[used])).reshape(len(rows), -1)
    with np.errstate(all="ignore"):
        weight = factors**2 @ shares / (factors @ shares)
    query = animals.ask(rows, _MeanRetention(odds, shares), "kept")
    return Correction(query, np.full(len(rows), counts.sum()), weight)


def corrected(table: pd.DataFrame, seen: Array, weight: Array | None, alpha: float) -> pd.DataFrame:
    """Turn a table of retention into one of returns. A `weight` adds their Poisson noise."""
    kept, error, low, high = (table.pop(c).to_numpy() for c in ("estimate", "se", "lower", "upper"))
    with np.errstate(all="ignore"):
        estimate, lower, upper = (np.where(seen > 0, seen / x, 0) for x in (kept, high, low))
        error = np.where(seen > 0, estimate * error / kept, 0)
        if weight is not None:
            # Gamma limits for a weighted Poisson sum, and then distances added in quadrature.
            below = np.nan_to_num(stats.gamma.ppf(alpha / 2, estimate / weight)) * weight
            above = stats.gamma.isf(alpha / 2, estimate / weight + 1) * weight
            above = np.where(seen > 0, above, above * kept / low)
            error = np.sqrt(error**2 + estimate * weight)
            endless = np.isinf(estimate)
            lower = np.where(
                endless,
                stats.gamma.ppf(alpha / 2, seen) / high,
                np.maximum(estimate - np.hypot(estimate - lower, estimate - below), 0),
            )
            up = np.hypot(upper - estimate, above - estimate)
            upper = np.where(low == 0, np.inf, estimate + up)
    table = table.rename(columns={"returns": "returns_"})
    return table.assign(returns=seen, estimate=estimate, se=error, lower=lower, upper=upper)


@dataclass(frozen=True)
class _MeanRetention(Quantity):
    """``log(-log S)`` of a harmonic mean S, over runs of rows that give their `odds` of loss."""

    odds: OfOutcomes
    shares: Array

    def __len__(self) -> int:
        return len(self.odds) // len(self.shares)

    @property
    def blocks(self) -> Any:
        """The blocks, whose additive hazards must be checked."""
        return self.odds.blocks

    def take(self, rows: Array) -> _MeanRetention:
        """Select rows."""
        size = len(self.shares)
        return replace(self, odds=self.odds.take((size * rows[:, None] + np.arange(size)).ravel()))

    def evaluate(self, points: Array, order: int = 1) -> Evaluation:
        """Return each row at one point, or at its own row of `points`."""
        size = len(self.shares)
        each = self.odds.evaluate(points if points.ndim == 1 else points.repeat(size, 0), order)
        with np.errstate(all="ignore"):
            odds, gradient, hessian = (
                np.einsum("j,ij...->i...", self.shares, x.reshape(len(self), size, *x.shape[1:]))
                for x in each
            )
            value, slope, bend = _log_log1p(odds)
            if order > 1:
                hessian *= slope[:, None, None]
                hessian += np.einsum("i,ij,ik->ijk", bend, gradient, gradient)
            return Evaluation(value, slope[:, None] * gradient, hessian)


def _log_log1p(odds: Array) -> tuple[Array, Array, Array]:
    """Return ``log(log(1 + odds))`` and its two derivatives."""
    hazard = np.log1p(np.maximum(odds, 1e-100))
    slope = 1 / (hazard * (1 + odds))
    return np.log(hazard), slope, -(1 + hazard) * slope**2
