"""Goodness of fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler, replicate
from tagloss._inference.search import Maximum
from tagloss._markup import format_p
from tagloss._recaptures.fit_table import RULED_OUT, FitTable, deviances
from tagloss._recaptures.problem import cells_of

# With more expected than this in every cell, a group's part of G is a chi-square.
_LARGE_COUNT = 30
# Gives a likelihood's observed and expected counts at a point.
Tables = Callable[[Any, Array], tuple[Array, Array]]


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
        From the chi-square distribution; NaN without degrees of freedom. Where small counts would
        make the G test reject too often, its p-value is from a gamma distribution with the mean and
        variance that G has in this table.
    c_hat : float
        ``g / df``, the estimate of overdispersion.
    sparse : bool
        Whether more than a fifth of the expected counts are below 5, so that the chi-square
        p-values and `c_hat` are unreliable.
    bootstrap_pvalue : float
        The parametric bootstrap p-value of `g`; NaN unless replicates were asked for.
    nrep, n_failed : int
        The bootstrap's replicates, and those that could not be fitted.

    References
    ----------
    Fabrizio, M. C., Nichols, J. D., Hines, J. E., Swanson, B. L. and Schram, S. T. (1999). Modeling
    data from double-tagging experiments to estimate heterogeneous rates of tag shedding in lake
    trout (Salvelinus namaycush). Canadian Journal of Fisheries and Aquatic Sciences 56: 1409-1419.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> check = res.gof()
    >>> print(f"c-hat is {check.c_hat:.2f} on {check.df} df")
    c-hat is 1.16 on 28 df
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
            f"G = {self.g:.3f} (p {format_p(self.g_pvalue)}) and Pearson = {self.pearson:.3f} "
            f"(p {format_p(self.pearson_pvalue)}) on {self.df} df; c-hat = {self.c_hat:.3f}."
        )
        if self.nrep:
            return (
                f"{text} Bootstrap p {format_p(self.bootstrap_pvalue)}, from {self.nrep} "
                f"replicates of which {self.n_failed} failed."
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


@dataclass(frozen=True)
class _SimulatedG:
    resampler: Resampler
    tables: Tables

    def __call__(self, rng: np.random.Generator) -> float:
        likelihood: Any = self.resampler.draw(rng)
        maximum = self.resampler.refit(likelihood)
        if maximum is None:
            return np.nan
        return float(deviances(*self.tables(likelihood, maximum.point)).sum())


def _g_pvalue(g: float, df: int, expected: Array) -> float:
    """Return the p-value of G. Small counts move its mean and variance, so those are simulated."""
    # Sorted, so that the order of the records does not change the draws.
    expected = np.sort(expected, axis=0)
    expected = expected[:, np.lexsort(expected.round(6))]
    trials = np.round(expected.sum(axis=0))
    shares = (expected / expected.sum(axis=0)).T
    free = (expected > RULED_OUT).sum(axis=0) - 1
    small = (np.where(expected > RULED_OUT, expected, np.inf) < _LARGE_COUNT).any(axis=0)
    if df <= 0 or not small.any():
        return float(stats.chi2.sf(g, df))
    size = (max(min(4000, 4_000_000 // shares[small].size), 50), int(small.sum()))
    drawn = np.random.default_rng(0).multinomial(trials[small].astype(int), shares[small], size)
    parts = deviances(drawn, expected.T[small]).sum(axis=2)
    # Each coefficient takes the same share of the mean and of the variance.
    left = df / free.sum()
    mean = parts.mean(axis=0).sum() + free[~small].sum()
    variance = parts.var(axis=0).sum() + 2 * free[~small].sum()
    mean = max(mean - free.sum() + df, mean * left / 2)
    variance *= left
    if stats.gamma.sf(stats.chi2.isf(0.05, df), mean**2 / variance, scale=variance / mean) < 0.06:
        return float(stats.chi2.sf(g, df))
    return float(stats.gamma.sf(g, mean**2 / variance, scale=variance / mean))


def goodness_of_fit(
    setup: Setup, maximum: Maximum, bins: Any, by: Any, nrep: int, **running: Any
) -> GoodnessOfFit:
    """Compare the outcomes with their expectations, given the times of recapture."""
    outcomes = FitTable(cells_of(setup, "A test of fit"), setup.description.cohorts, bins, by)
    found = outcomes.at(maximum)
    return assess(
        *found, outcomes.cells.likelihood, maximum, outcomes.binning.tables, nrep, **running
    )


def assess(
    table: pd.DataFrame,
    df: int,
    expected: Array,
    likelihood: Objective,
    maximum: Maximum,
    tables: Tables,
    nrep: int,
    **running: Any,
) -> GoodnessOfFit:
    """Test a table of outcomes. `expected` has a column for each group of animals."""
    g, pearson = float((table["deviance"] ** 2).sum()), float((table["pearson"] ** 2).sum())
    simulated = np.zeros(0)
    if nrep:
        resampler = Resampler(likelihood, maximum, likelihood.simulator(maximum.point))
        task = _SimulatedG(resampler, tables)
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
        g_pvalue=_g_pvalue(g, df, expected),
        pearson_pvalue=float(stats.chi2.sf(pearson, df)),
        c_hat=g / df if df > 0 else np.nan,
        sparse=bool((table["expected"] < 5).mean() > 0.2),
        bootstrap_pvalue=float((1 + (simulated >= g - 1e-6).sum()) / (1 + fitted))
        if fitted
        else np.nan,
        nrep=nrep,
        n_failed=nrep - fitted,
    )
