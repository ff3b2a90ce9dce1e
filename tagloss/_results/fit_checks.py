"""Goodness of fit."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import xlogy
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss import _columns
from tagloss._design.census import group_keys, grouping_factors
from tagloss._engine.jet import Array
from tagloss._engine.likelihood import Likelihood
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._results.estimates import Estimates
from tagloss._results.resampling import Resampler, replicate

# An expected count below this is an outcome that the model rules out.
_RULED_OUT = 1e-7
_MOST_DISTINCT_TIMES = 25


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """Observed against expected outcomes, from ``gof``.

    Attributes
    ----------
    table : pandas.DataFrame
        For each time bin, group and outcome: ``observed``, ``expected``, and the ``pearson`` and
        ``deviance`` residuals. ``time`` is the bin's mean time.
    g, pearson : float
        The likelihood-ratio and Pearson statistics.
    df : int
        The free cells of the table, less the coefficients that the table can inform.
    g_pvalue, pearson_pvalue : float
        From the chi-square distribution; NaN without degrees of freedom.
    c_hat : float
        ``g / df``, the estimate of overdispersion.
    sparse : bool
        Whether more than a fifth of the expected counts are below 5, so that the chi-square
        p-values and `c_hat` are unreliable.
    bootstrap_pvalue : float
        The parametric bootstrap p-value of `g`; NaN unless replicates were asked for.
    nrep, n_failed : int
        The bootstrap's replicates, and those that could not be fitted.
    """

    table: pd.DataFrame
    g: float
    pearson: float
    df: int
    g_pvalue: float
    pearson_pvalue: float
    c_hat: float
    sparse: bool
    bootstrap_pvalue: float
    nrep: int
    n_failed: int

    def summary(self) -> str:
        """Return the statistics in words."""
        if self.df <= 0:
            return f"G = {self.g:.3f}, with no degrees of freedom left to test the fit."
        text = (
            f"G = {self.g:.3f} (p = {self.g_pvalue:.4f}) and Pearson = {self.pearson:.3f} "
            f"(p = {self.pearson_pvalue:.4f}) on {self.df} df; c-hat = {self.c_hat:.3f}."
        )
        if self.nrep:
            return (
                f"{text} Bootstrap p = {self.bootstrap_pvalue:.4f}, from {self.nrep} replicates "
                f"of which {self.n_failed} failed."
            )
        rough = " The table is sparse, so these are rough. nrep=999 adds a bootstrap test."
        return text + rough * self.sparse

    def __repr__(self) -> str:
        return f"{self.table.to_string(index=False)}\n{self.summary()}"


def read_c_hat(given: Any) -> float:
    """Return a factor for overdispersion, from a number or from a test of fit."""
    c_hat = np.maximum(given.c_hat, 1) if isinstance(given, GoodnessOfFit) else given
    if not isinstance(c_hat, Real) or not 0 < float(c_hat) < np.inf:
        raise TagLossError(
            f"c_hat must be a positive number, not {c_hat}. A table without degrees of freedom "
            "gives none."
        )
    if c_hat < 1:
        warn(
            f"c_hat={c_hat:g} claims more precision than independent animals can give. Use 1.",
            ApproximationWarning,
        )
    return float(c_hat)


class _Binning:
    """The sums that turn a likelihood's rows into groups. It can be sent to a worker."""

    def __init__(self, group: Array, groups: int) -> None:
        self.group, self.groups = group, groups

    def sums(self, table: Array) -> Array:
        """Return the sum of each cell in each group, ignoring rows in no group."""
        return np.array([np.bincount(self.group + 1, x, self.groups + 1)[1:] for x in table])

    def tables(self, likelihood: Likelihood, point: Array) -> tuple[Array, Array]:
        """Return the observed and expected counts."""
        return self.sums(likelihood.counts), self.sums(
            likelihood.probabilities(point) * likelihood.totals
        )


def _deviances(observed: Array, expected: Array) -> Array:
    expected = np.maximum(expected, 1e-300)
    return np.maximum(2 * (xlogy(observed, observed / expected) - observed + expected), 0)


@dataclass(frozen=True)
class _SimulatedG:
    resampler: Resampler
    binning: _Binning

    def __call__(self, rng: np.random.Generator) -> float:
        likelihood = self.resampler.draw(rng)
        maximum = self.resampler.refit(likelihood)
        if maximum is None:
            return np.nan
        return float(_deviances(*self.binning.tables(likelihood, maximum.point)).sum())


def time_bins(time: Array, animals: Array, bins: Any) -> Array:
    """Return each row's bin. A number of bins shares the animals evenly among them."""
    distinct, place = np.unique(time, return_inverse=True)
    if np.ndim(bins):
        edges = np.asarray(bins, dtype=float)
        if (
            len(edges) < 2
            or not (np.diff(edges) > 0).all()
            or time.min() < edges[0]
            or time.max() > edges[-1]
        ):
            raise TagLossError(
                f"The edges in bins must increase and cover the times, {time.min():g} to "
                f"{time.max():g}."
            )
        return np.maximum(np.searchsorted(edges, time) - 1, 0)
    if bins is None:
        if len(distinct) <= _MOST_DISTINCT_TIMES:
            return place
        bins = int(np.clip(animals.sum() // 40, 3, 10))
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise TagLossError(f"bins={bins!r} must be a positive whole number, or a list of edges.")
    at_each = np.bincount(place, animals)
    return ((np.cumsum(at_each) - at_each / 2) / animals.sum() * bins).astype(int)[place]


def goodness_of_fit(results: Estimates, bins: Any, nrep: int, **running: Any) -> GoodnessOfFit:
    """Compare the outcomes with their expectations, given the times of recapture."""
    problem = results.model._problem
    rows, likelihood, structure = problem.rows, problem.likelihood, problem.structure
    returned = np.flatnonzero(~np.isnan(rows.time))
    time_bin = time_bins(rows.time[returned], likelihood.totals[returned], bins)
    keys = group_keys(structure, structure.designs, rows.covariates)
    keys = [key[returned] for key in (likelihood.block_of_row(), rows.pool, *keys)]
    codes, first = _columns.group_codes([*keys, time_bin], len(returned))
    group = np.full(len(rows), -1)
    group[returned] = codes
    binning = _Binning(group, len(first))
    observed, expected = binning.tables(likelihood, results._maximum.point)
    live = (expected > _RULED_OUT) | (observed > 0)
    table = _table(results, binning, returned[first], observed, expected, live)
    g, pearson = float((table["deviance"] ** 2).sum()), float((table["pearson"] ** 2).sum())
    df = int(live.sum()) - len(first) - _coefficients_spent(results, binning, returned[first])
    simulated = np.zeros(0)
    if nrep:
        task = _SimulatedG(Resampler(results, "parametric"), binning)
        simulated = np.array(replicate(task, nrep, **running))
    fitted = int((~np.isnan(simulated)).sum())
    if fitted < nrep:
        warn(
            f"{nrep - fitted} of {nrep} bootstrap replicates could not be fitted. The p-value "
            "rests on the others.",
            ConvergenceWarning,
        )
    return GoodnessOfFit(
        table=table,
        g=g,
        pearson=pearson,
        df=max(df, 0),
        g_pvalue=float(stats.chi2.sf(g, df)),
        pearson_pvalue=float(stats.chi2.sf(pearson, df)),
        c_hat=g / df if df > 0 else np.nan,
        sparse=bool((table["expected"] < 5).mean() > 0.2),
        bootstrap_pvalue=float((1 + (simulated >= g - 1e-6).sum()) / (1 + fitted))
        if fitted
        else np.nan,
        nrep=nrep,
        n_failed=nrep - fitted,
    )


def _coefficients_spent(results: Estimates, binning: _Binning, first: Array) -> int:
    """Count the free coefficients, less those of mortality and of covariates that bins hide."""
    structure, values = results._structure, results.model._problem.rows.covariates
    inside = binning.group >= 0
    hidden = {
        name
        for name, column in values.items()
        if not np.array_equal(
            column[inside], column[first][binning.group[inside]], column.dtype.kind == "f"
        )
    }
    spent = 0
    for name, design in structure.designs.items():
        if structure.parameters.keys_of(name)[0][0] not in ("total", "fishing", "natural"):
            for piece in design.column_pieces:
                factors = [design.factors[code] for code in piece.contrasts]
                spent += not any(f.levels is None and hidden & set(f.variables) for f in factors)
    return max(spent - results._maximum.flat.shape[1] - len(results._maximum.active), 0)


def _table(
    results: Estimates,
    binning: _Binning,
    first: Array,
    observed: Array,
    expected: Array,
    live: Array,
) -> pd.DataFrame:
    problem = results.model._problem
    rows, likelihood, structure = problem.rows, problem.likelihood, problem.structure
    cell, group = np.nonzero(live)
    middle = rows.time if rows.earliest is None else (rows.time + rows.earliest) / 2
    animals, time = binning.sums(
        np.array([likelihood.totals, likelihood.totals * np.nan_to_num(middle)])
    )
    blocks = likelihood.block_of_row()[first]
    pairs = [likelihood.blocks[blocks[g]].cells[c] for c, g in zip(cell, group, strict=True)]
    columns: dict[str, Any] = {"time": (time / animals)[group]}
    strata = results.model._options.get("strata", ())
    for name, column in rows.covariates.items():
        if name in strata or group_keys(structure, [], {name: column}):
            columns[name] = np.asarray(column[first[group]])
    for factor in grouping_factors(structure, structure.designs, rows.covariates):
        if not set(factor.variables) <= set(columns):
            levels = np.array([*(factor.levels or ()), None], dtype=object)
            columns[factor.code] = levels[factor.level_codes(rows.covariates)[first[group]]]
    for name, flags in (("permanent", rows.permanent), ("re_released", rows.entry > 0)):
        if flags.any() and not flags.all():
            columns[name] = flags[first[group]]
    write = structure.parameters.notation.format
    seen, due = observed[cell, group], np.maximum(expected[cell, group], 1e-300)
    table = pd.DataFrame(columns).assign(
        released=[write(released) for released, _ in pairs],
        recaptured=[write(kept) for _, kept in pairs],
        observed=seen.astype(int),
        expected=due,
        pearson=(seen - due) / np.sqrt(due),
        deviance=np.sign(seen - due) * np.sqrt(_deviances(seen, due)),
    )
    order = [*list(columns)[1:], "released", "time"]
    return table.sort_values(order, kind="stable", ignore_index=True)
