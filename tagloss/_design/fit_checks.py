"""Tests of fit, for any kind of data that can be laid out as observed and expected counts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import xlogy
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, check_alpha, is_whole, warn
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler, replicate, streams
from tagloss._inference.search import Maximum
from tagloss._markup import format_p, format_settings
from tagloss._progress import Progress
from tagloss._types import Seed

# An expected count below this is an outcome that the model rules out.
RULED_OUT = 1e-7
# With more expected than this in every cell, a group's part of G is a chi-square.
_LARGE_COUNT = 30
_MOST_DISTINCT_TIMES = 25
SIGNIFICANT = 0.05
# A deviance residual beyond this stands out.
_LARGE_RESIDUAL = 2
_MOST_PLACES = 3
# The columns that tell apart the outcomes of one group.
_OUTCOMES = ("recaptured", "outcome")

# A number of bins of time, or their edges.
Bins: TypeAlias = int | Sequence[float] | None
# The columns by which to divide a table further.
By: TypeAlias = str | Sequence[str] | None
# Gives a likelihood's observed and expected counts at a point, each as (outcomes, groups).
Counter: TypeAlias = Callable[[Any, Array], tuple[Array, Array]]


class Freedom(NamedTuple):
    """In a large study G has the mean `df`, and `spread` times the variance of a chi-square."""

    df: float
    spread: float = 1.0

    def pvalue(self, statistic: float) -> float:
        """Return the chance of a larger statistic, by Satterthwaite's scaled chi-square."""
        return float(stats.chi2.sf(statistic / self.spread, self.df / self.spread))


class FitTable(ABC):
    """How a kind of data pools its animals into groups, and names the groups and their outcomes.

    `counter` works on `likelihood` and on copies simulated from it. It is sent to the workers of a
    bootstrap, so it should hold no more than it needs.
    """

    likelihood: Objective
    counter: Counter

    @abstractmethod
    def frame(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label arrays of (outcomes, groups), with a row for each outcome that can occur.

        The last columns are those of `compared`, and then `more`.
        """

    def tested(self, observed: Array, expected: Array) -> pd.DataFrame:
        """Return the columns of `compared` for every outcome that counts in the statistics."""
        return self.frame(observed, expected)

    @abstractmethod
    def coefficients_spent(self, maximum: Maximum) -> int:
        """Count the free coefficients that the table informs, each of which costs it a df."""

    def freedom(self, maximum: Maximum, free_cells: int) -> Freedom:
        """Return what the fit leaves of the table's `free_cells` to test it with."""
        return Freedom(free_cells - self.coefficients_spent(maximum))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws the likelihood of new outcomes, at the same times."""
        return self.likelihood.simulator(point)


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """Observed against expected outcomes, from ``gof``.

    Attributes
    ----------
    table : pandas.DataFrame
        For each time bin, group and outcome: ``observed``, ``expected``, and the ``pearson`` and
        ``deviance`` residuals. ``time`` is the bin's mean time.
    g, pearson : float
        The likelihood-ratio and Pearson statistics. They and `df` include any ``trials``.
    df : int
        The free cells of the table, less the coefficients that the table can inform. The groups of
        a random effect take a further share, and `df` is then rounded.
    g_pvalue, pearson_pvalue : float
        From the chi-square distribution; NaN without degrees of freedom. Where small counts would
        make the G test reject too often, its p-value is from a gamma distribution with the mean and
        variance that G has in this table.
    c_hat : float
        ``g / df``, with `df` unrounded: the estimate of overdispersion.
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

    @property
    def _pvalue(self) -> float:
        """The p-value that gives the verdict, which is NaN without degrees of freedom."""
        if self.nrep and self.df > 0:
            return self.bootstrap_pvalue
        return self.g_pvalue

    def summary(self) -> str:
        """Return the statistics in words, and where any misfit lies."""
        if self._pvalue < SIGNIFICANT:
            # What the table does not account for comes from trials=.
            of_trials = self.g - (self.table["deviance"] ** 2).sum()
            if of_trials > stats.chi2.isf(SIGNIFICANT, 1):
                return f"{self._statistics()} The records and trials= disagree."
            return f"{self._statistics()} {where_misfit_lies(self.table)}"
        return self._statistics()

    def _statistics(self) -> str:
        if self.df <= 0:
            return f"G = {self.g:.3f}, with no degrees of freedom left to test the fit."
        text = (
            f"G = {self.g:.3f} (p {format_p(self.g_pvalue)}) and Pearson = {self.pearson:.3f} "
            f"(p {format_p(self.pearson_pvalue)}) on {self.df} df; c-hat = {self.c_hat:.3f}."
        )
        if self.nrep:
            p = format_p(self.bootstrap_pvalue, self.nrep - self.n_failed)
            return (
                f"{text} Bootstrap p {p}, from {self.nrep} replicates of which {self.n_failed} "
                "failed."
            )
        if self.sparse:
            return (
                f"{text} The table is sparse, so these are rough. nrep=999 adds a bootstrap test."
            )
        return text

    def __repr__(self) -> str:
        return _verdict_and_rows(self._pvalue, self.summary(), self.table)


@dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """The records against replicates that were simulated from a posterior, from its ``gof``.

    Attributes
    ----------
    table : pandas.DataFrame
        As in a fit's test, where ``expected`` is the posterior mean, with the ``lower`` and
        ``upper`` limits of the replicates' counts.
    pvalue : float
        The share of replicates that are further from their draw's expected counts than the records
        are, by the G statistic. A value near 0 shows lack of fit. It is cautious: under the right
        model it is small less often than a p-value is.
    nrep : int
        The number of replicates.

    Examples
    --------
    >>> cod = tagloss.datasets.load_cod().data.query("released == 'BB'")
    >>> post = tlf.conditional("shed ~ 1", cod).sample(draws=500, seed=1)
    >>> post.gof(nrep=200, seed=1).pvalue

    References
    ----------
    Gelman, A., Meng, X.-L. and Stern, H. (1996). Posterior predictive assessment of model fitness
    via realized discrepancies. Statistica Sinica 6, 733-807.
    """

    table: pd.DataFrame
    pvalue: float
    nrep: int

    def summary(self) -> str:
        """Return the result in words."""
        table = self.table
        outside = (~table["observed"].between(table["lower"], table["upper"])).sum()
        p = format_p(self.pvalue, self.nrep).removeprefix("= ")
        text = (
            f"The posterior predictive p-value of G is {p}, from {self.nrep:,} "
            f"replicates. Of {len(table):,} counts, {outside:,} lay outside the replicates' limits."
        )
        if self.pvalue < SIGNIFICANT:
            return f"{text} {where_misfit_lies(table)}"
        return text

    def __repr__(self) -> str:
        return _verdict_and_rows(self.pvalue, self.summary(), self.table)


def where_misfit_lies(table: pd.DataFrame) -> str:
    """Name the times, groups and outcomes that are furthest out in the table of a test of fit."""
    labels = table.iloc[:, : table.columns.get_loc("observed")]
    sizes = table["deviance"].abs().sort_values(ascending=False, kind="stable")
    worst = labels.loc[sizes.index[sizes > _LARGE_RESIDUAL]]
    if worst.empty:
        return "No one count stands out: the misfit is spread over the table."
    # Too many of one outcome is too few of another, so each group is named once.
    worst = worst.drop_duplicates([name for name in labels if name not in _OUTCOMES])
    places = []
    for row in worst.index[:_MOST_PLACES]:
        observed = table.at[row, "observed"]
        expected = table.at[row, "expected"]
        settings = format_settings(labels.loc[[row]])
        places.append(f"{settings} ({observed:,} observed, {_expected_count(expected)} expected)")
    return f"The misfit is greatest at {'; and at '.join(places)}."


def _expected_count(count: float) -> str:
    if count >= 100:
        return f"{count:,.0f}"
    return f"{count:.3g}" if count >= 0.01 else "under 0.01"


def _verdict_and_rows(pvalue: float, summary: str, table: pd.DataFrame) -> str:
    """Write a check with its verdict first, where a long table cannot hide it."""
    if np.isnan(pvalue):
        verdict = "The fit cannot be tested."
    elif pvalue < SIGNIFICANT:
        verdict = "The test shows a lack of fit."
    else:
        verdict = "The test finds no lack of fit."
    return f"{verdict} {summary}\n\n{table.to_string(index=False)}"


def goodness_of_fit(
    table: FitTable,
    maximum: Maximum,
    nrep: int,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> GoodnessOfFit:
    """Compare the observed counts with those expected at the maximum."""
    likelihood = table.likelihood
    observed, expected = table.counter(likelihood, maximum.point)
    frame = table.tested(observed, expected)
    g = float((frame["deviance"] ** 2).sum())
    pearson = float((frame["pearson"] ** 2).sum())
    has_animals = (expected > RULED_OUT).any(axis=0)
    freedom = table.freedom(maximum, len(frame) - int(has_animals.sum()))
    if round(freedom.df) <= 0:
        freedom = Freedom(0)

    simulated = np.zeros(0)
    if nrep:
        resampler = Resampler(likelihood, maximum, table.simulator(maximum.point))
        task = _SimulatedG(resampler, table.counter)
        simulated = np.array(replicate(task, nrep, seed=seed, n_jobs=n_jobs, progress=progress))
    fitted = int((~np.isnan(simulated)).sum())
    if fitted < nrep:
        warn(
            f"{len(simulated) - fitted} of {len(simulated)} bootstrap replicates could not be "
            "fitted. The p-value rests on the others.",
            ConvergenceWarning,
        )
    as_large = int((simulated >= g - 1e-6).sum())
    return GoodnessOfFit(
        table=table.frame(observed, expected),
        g=g,
        pearson=pearson,
        df=round(freedom.df),
        g_pvalue=_g_pvalue(g, freedom, expected[:, has_animals]),
        pearson_pvalue=freedom.pvalue(pearson),
        c_hat=g / freedom.df if freedom.df else np.nan,
        sparse=bool((frame["expected"] < 5).mean() > 0.2),
        bootstrap_pvalue=(1 + as_large) / (1 + fitted) if fitted else np.nan,
        nrep=len(simulated),
        n_failed=len(simulated) - fitted,
    )


@dataclass(frozen=True)
class _SimulatedG:
    """One replicate of the bootstrap: G of simulated data at their own maximum."""

    resampler: Resampler
    counter: Counter

    def __call__(self, rng: np.random.Generator) -> float:
        likelihood = self.resampler.draw(rng)
        maximum = self.resampler.refit(likelihood)
        if maximum is None:
            return np.nan
        observed, expected = self.counter(likelihood, maximum.point)
        return float(deviances(observed, expected).sum())


def _g_pvalue(g: float, freedom: Freedom, expected: Array) -> float:
    """Return the p-value of G, from the expected counts as (outcomes, groups).

    Small counts move the mean and the variance of G, so their part of those is simulated.
    """
    df, spread = freedom
    chi_square_pvalue = freedom.pvalue(g)
    # Sorted, so that the order of the records does not change the draws.
    expected = np.sort(expected, axis=0)
    expected = expected[:, np.lexsort(expected.round(6))]
    possible = expected > RULED_OUT
    small = (possible & (expected < _LARGE_COUNT)).any(axis=0)
    if df <= 0 or not small.any():
        return chi_square_pvalue

    free_cells = possible.sum(axis=0) - 1
    small_parts = _simulate_g(expected[:, small])
    large_df = free_cells[~small].sum()
    mean = small_parts.mean(axis=0).sum() + large_df
    variance = small_parts.var(axis=0).sum() + 2 * large_df
    # Fitting takes 1 from the mean for each coefficient, and a like share of the variance.
    share_left = df / free_cells.sum()
    mean = max(mean - free_cells.sum() + df, mean * share_left / 2)
    variance *= share_left * spread

    shape = mean**2 / variance
    scale = variance / mean
    critical_value = spread * stats.chi2.isf(0.05, df / spread)
    size_of_usual_test = stats.gamma.sf(critical_value, shape, scale=scale)
    if size_of_usual_test < 0.06:
        return chi_square_pvalue
    return float(stats.gamma.sf(g, shape, scale=scale))


def _simulate_g(expected: Array) -> Array:
    """Return each group's part of G as (draws, groups), from counts of (outcomes, groups)."""
    totals = expected.sum(axis=0)
    draws = max(min(4000, 4_000_000 // expected.size), 50)
    counts = np.random.default_rng(0).multinomial(
        np.round(totals).astype(int), (expected / totals).T, (draws, len(totals))
    )
    return deviances(counts, expected.T).sum(axis=2)


def predictive_check(
    table: FitTable, points: Array, nrep: int, alpha: float, seed: Seed
) -> PredictiveCheck:
    """Simulate the outcomes at `nrep` evenly spaced rows of `points`, a posterior's draws."""
    check_alpha(alpha)
    seeds = streams(nrep, seed)
    nrep = len(seeds)
    chosen = points[np.arange(nrep) * len(points) // nrep]
    expectations = []
    replicates = []
    further = []
    with Progress("Replicates", nrep) as advance:
        for point, stream in zip(chosen, seeds, strict=True):
            simulated = table.simulator(point)(np.random.default_rng(stream))
            observed, expected = table.counter(table.likelihood, point)
            drawn, drawn_expected = table.counter(simulated, point)
            excess = deviances(drawn, drawn_expected).sum() - deviances(observed, expected).sum()
            expectations.append(expected)
            replicates.append(drawn)
            # A tie counts as half.
            further.append((np.sign(round(excess, 8)) + 1) / 2)
            advance()
    levels = [alpha / 2, 1 - alpha / 2]
    lower, upper = np.quantile(replicates, levels, axis=0, method="inverted_cdf")
    frame = table.frame(observed, np.mean(expectations, axis=0), lower=lower, upper=upper)
    return PredictiveCheck(frame, float(np.mean(further)), nrep)


def read_c_hat(given: object) -> float:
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


def deviances(observed: Array, expected: Array) -> Array:
    """Return each cell's share of G."""
    expected = np.maximum(expected, 1e-300)
    return np.maximum(2 * (xlogy(observed, observed / expected) - observed + expected), 0)


def compared(observed: Array, expected: Array) -> dict[str, Array]:
    """Return the counts and their residuals, under the names of their columns."""
    expected = np.maximum(expected, 1e-300)
    return {
        "observed": observed.astype(int),
        "expected": expected,
        "pearson": (observed - expected) / np.sqrt(expected),
        "deviance": np.sign(observed - expected) * np.sqrt(deviances(observed, expected)),
    }


def time_bins(time: Array, animals: Array, bins: Bins) -> Array:
    """Return each row's bin. A number of bins shares the rows' `animals` evenly among them."""
    if bins is not None and np.ndim(bins) > 0:
        return _bins_between(np.asarray(bins, dtype=float), time)
    distinct, place = np.unique(time, return_inverse=True)
    if bins is None:
        if len(distinct) <= _MOST_DISTINCT_TIMES:
            return place
        bins = int(np.clip(animals.sum() // 40, 3, 10))
    if isinstance(bins, Sequence) or not is_whole(bins) or bins < 1:
        raise TagLossError(f"bins={bins!r} must be a positive whole number, or a list of edges.")
    at_each_time = np.bincount(place, animals)
    middle_rank = np.cumsum(at_each_time) - at_each_time / 2
    return (middle_rank / animals.sum() * bins).astype(int)[place]


def _bins_between(edges: Array, time: Array) -> Array:
    increasing = len(edges) >= 2 and (np.diff(edges) > 0).all()
    if not increasing or time.min() < edges[0] or time.max() > edges[-1]:
        raise TagLossError(
            f"The edges in bins must increase and cover the times, {time.min():g} to "
            f"{time.max():g}."
        )
    return np.maximum(np.searchsorted(edges, time) - 1, 0)
