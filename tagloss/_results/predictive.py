"""The posterior predictive check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._errors import TagLossError, check_alpha
from tagloss._histories.fit_checks import Forecasts
from tagloss._histories.problem import Histories
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import streams
from tagloss._progress import Progress
from tagloss._recaptures.fit_table import FitTable, deviances
from tagloss._recaptures.problem import cells_of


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
        return (
            f"The posterior predictive p-value of G is {self.pvalue:.3f}, from {self.nrep:,} "
            f"replicates. Of {len(table):,} counts, {outside:,} lay outside the replicates' limits."
        )

    def __repr__(self) -> str:
        return f"{self.table.to_string(index=False)}\n{self.summary()}"


def predictive_check(
    setup: Setup, points: Array, bins: Any, by: Any, nrep: int, alpha: float, seed: Any
) -> PredictiveCheck:
    """Simulate outcomes at some of the points, given the times of recapture."""
    check_alpha(alpha)
    likelihood, tables, labelled = _outcomes(setup, bins, by)

    found, seeds = [], streams(nrep, seed)
    with Progress("Replicates", nrep) as count:
        for place, stream in zip(np.arange(nrep) * len(points) // nrep, seeds, strict=True):
            other = likelihood.simulator(points[place])(np.random.default_rng(stream))
            own, drawn = (tables(each, points[place]) for each in (likelihood, other))
            excess = deviances(*drawn).sum() - deviances(*own).sum()
            # A tie counts as half.
            found.append((own[1], drawn[0], (np.sign(round(excess, 8)) + 1) / 2))
            count()
    expected, counts, further = map(np.array, zip(*found, strict=True))
    ends = np.quantile(counts, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
    table = labelled(own[0], expected.mean(axis=0), lower=ends[0], upper=ends[1])
    return PredictiveCheck(table, float(further.mean()), nrep)


def _outcomes(setup: Setup, bins: Any, by: Any) -> tuple[Objective, Callable, Callable]:
    """Return the likelihood, and the functions that count and label outcomes in a test of fit."""
    problem = setup.built_in("A predictive check")
    if not isinstance(problem, Histories):
        cells = cells_of(setup, "A predictive check")
        outcomes = FitTable(cells, setup.description.cohorts, bins, by)
        return outcomes.cells.likelihood, outcomes.binning.tables, outcomes.table
    if bins is not None or by is not None:
        raise TagLossError("Leave out bins= and by=: capture histories are checked by occasion.")
    forecasts = Forecasts(problem.objective)
    return problem.objective, forecasts.tables, forecasts.table
