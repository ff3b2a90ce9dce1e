"""Returns divided by retention, at each time or in total."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.animals import Animals
from tagloss._design.classes import CLASS
from tagloss._design.queries import Query
from tagloss._errors import TagLossError
from tagloss._inference.draws import DRAWS, Draws
from tagloss._inference.intervals import NUMBERS
from tagloss._results.view import FitView
from tagloss._tables import columns as _columns
from tagloss._types import Numbers


class _Correction(NamedTuple):
    """The `retention` that divides the numbers `returned`, for each row of the result.

    One more return would add about `weight` to the corrected number.
    """

    retention: Query
    returned: Array
    weight: Array


def corrected_returns(
    view: FitView,
    animals: Animals,
    returns: Numbers,
    ages: Array,
    *,
    total: bool,
    poisson: bool,
    alpha: float,
    method: str,
) -> pd.DataFrame:
    """Return the table of ``corrected_returns``."""
    counts = _read_returns(returns, len(ages), whole=poisson)
    if total:
        correction = _in_total(view, animals, ages, counts)
    else:
        correction = _by_time(view, animals, ages, counts)

    draws = view.inference.draws
    if draws is None:
        retention = view.answer([correction.retention], alpha, method)
        numbers = _from_limits(retention, correction, poisson, alpha)
    else:
        draws.choose(method)
        retention = view.answer([correction.retention], alpha, DRAWS)
        numbers = _from_draws(draws, retention, correction, poisson, alpha, method)
    labels = retention.drop(columns=[DRAWS, *NUMBERS, "at_boundary"], errors="ignore")
    labels = labels.rename(columns={"returns": "returns_"})
    table = labels.assign(returns=correction.returned, **numbers)
    if CLASS in animals.frame:
        # The names of the classes come last, as in every other table.
        name = retention.columns[-1]
        table[name] = table.pop(name)
    return table


def _read_returns(returns: Numbers, size: int, *, whole: bool) -> Array:
    """Read the numbers returned. Fractions, as after a correction for reporting, are allowed."""
    column = pd.Series(np.ravel(returns), name="returns")
    counts = _columns.read_counts(column) if whole else _columns.read_numbers(column)
    if len(counts) != size or not ((counts >= 0) & (counts < np.inf)).all():
        raise TagLossError("returns needs one number, of 0 or more, for each of times.")
    return counts


def _reciprocal_retention(view: FitView, query: Query) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(np.exp(view.values(query, limits=False)))


def _by_time(view: FitView, animals: Animals, ages: Array, counts: Array) -> _Correction:
    """Correct each time's returns."""
    query = animals.query(ages)
    returned = np.tile(counts, len(animals.frame))
    return _Correction(query, returned, _reciprocal_retention(view, query))


def _in_total(view: FitView, animals: Animals, ages: Array, counts: Array) -> _Correction:
    """Correct the sum, by the harmonic mean of the returns' retention."""
    if counts.any():
        ages = ages[counts > 0]
        shares = counts[counts > 0] / counts.sum()
    else:
        shares = np.full(len(ages), 1 / len(ages))
    rows = len(animals.frame)
    factors = _reciprocal_retention(view, animals.query(ages)).reshape(rows, len(ages))
    with np.errstate(all="ignore"):
        weight = factors**2 @ shares / (factors @ shares)
    query = animals.mean_retention(ages, shares, harmonic=True)
    return _Correction(query, np.full(rows, counts.sum()), weight)


def _divided(returned: Array, retention: Array) -> Array:
    """Divide by retention. No returns stay none, even where retention is 0."""
    with np.errstate(all="ignore"):
        return np.where(returned > 0, returned / retention, 0)


def _from_limits(
    retention: pd.DataFrame, correction: _Correction, poisson: bool, alpha: float
) -> pd.DataFrame:
    """Turn the estimate and limits of retention into those of the returns."""
    _, returned, weight = correction
    kept, kept_error, least_kept, most_kept = retention[NUMBERS].to_numpy().T
    estimate = _divided(returned, kept)
    lower = _divided(returned, most_kept)
    upper = _divided(returned, least_kept)
    with np.errstate(all="ignore"):
        error = np.where(returned > 0, estimate * kept_error / kept, 0)
        if poisson:
            error = np.sqrt(error**2 + estimate * weight)
            # Gamma limits for a weighted Poisson sum, with retention taken as known.
            effective = estimate / weight
            poisson_lower = np.nan_to_num(stats.gamma.ppf(alpha / 2, effective)) * weight
            poisson_upper = stats.gamma.isf(alpha / 2, effective + 1) * weight
            poisson_upper = np.where(returned > 0, poisson_upper, poisson_upper * kept / least_kept)
            # The distances to the two kinds of limit are added in quadrature.
            lower = estimate - np.hypot(estimate - lower, estimate - poisson_lower)
            upper = estimate + np.hypot(upper - estimate, poisson_upper - estimate)
            lower_if_none_kept = stats.gamma.ppf(alpha / 2, returned) / most_kept
            lower = np.where(np.isinf(estimate), lower_if_none_kept, np.maximum(lower, 0))
            upper = np.where(least_kept == 0, np.inf, upper)
    return pd.DataFrame({"estimate": estimate, "se": error, "lower": lower, "upper": upper})


def _from_draws(
    draws: Draws,
    retention: pd.DataFrame,
    correction: _Correction,
    poisson: bool,
    alpha: float,
    method: str,
) -> pd.DataFrame:
    """Turn the draws of retention into draws of the returns, and summarise those."""
    kept = np.stack(retention[DRAWS], axis=1)
    estimate = retention["estimate"].to_numpy()
    returned = correction.returned
    if poisson:
        # The expected number returned, under Jeffreys' prior.
        with np.errstate(all="ignore"):
            scale = np.nan_to_num(correction.weight * estimate, nan=1.0, posinf=1.0)
            returned = np.random.default_rng(0).gamma(returned / scale + 0.5, scale, kept.shape)
    table = draws.summarise(
        _divided(returned, kept), lambda: _divided(correction.returned, estimate), alpha, method
    )
    # Without returns a bootstrap's estimate is 0, and the interval must reach it.
    table.loc[table["estimate"] == 0, "lower"] = 0.0
    return table.drop(columns="at_boundary")
