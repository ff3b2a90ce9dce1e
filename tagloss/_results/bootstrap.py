"""Parametric, case and cluster bootstraps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._design.queries import Query, Tags, assemble
from tagloss._errors import BoundaryWarning, TagLossError, check_alpha, check_choice, warn
from tagloss._inference.boundary import point_estimates
from tagloss._inference.intervals import natural
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.resampling import Resampler, draw_clusters, draw_units, replicate, streams
from tagloss._inference.search import Maximum
from tagloss._results.core import Fitted
from tagloss._results.keywords import explains_exog
from tagloss._results.view import FitView


def run_bootstrap(
    view: FitView, fitted: Fitted, nrep: int, method: str, groups: Any, seed: Any, **running: Any
) -> BootstrapResults:
    """Resample, refit, and say how many replicates were irregular."""
    check_choice("method", method, ("parametric", "case", "cluster"))
    if (method == "cluster") != (groups is not None):
        raise TagLossError('groups= and method="cluster" go together. Give both or neither.')
    problem, objective = view.setup.problem, view.setup.objective
    if method == "parametric":
        resampler = problem.parametric(objective, fitted.maximum)
    elif method == "case":
        resampler = Resampler(objective, fitted.maximum, partial(draw_units, objective))
    else:
        draw = partial(draw_clusters, objective, problem.clusters(groups))
        resampler = Resampler(objective, fitted.maximum, draw)
    # Clusters show their own overdispersion, and independent draws do not.
    c_hat = 1.0 if method == "cluster" else fitted.covariance.c_hat
    # One fixed number, from which any replicate can be drawn again.
    seed = int(np.random.default_rng(seed).integers(2**63))
    maxima, seeds = replicate(resampler, nrep, seed, **running), streams(nrep, seed)
    outcome = BootstrapResults(view, maxima, method, c_hat, _Redraw(resampler, seeds))
    if outcome.n_failed:
        warn(
            f"{outcome.n_failed} of {nrep} bootstrap replicates failed to converge or could not "
            "identify a coefficient. They are NaN in .params, and intervals rest on the others.",
            ConvergenceWarning,
        )
    if outcome.n_boundary:
        warn(
            f"{outcome.n_boundary} of {nrep} bootstrap replicates reached a boundary. They count "
            "in the intervals, but with so few losses a profile interval is more reliable.",
            BoundaryWarning,
        )
    return outcome


@dataclass(frozen=True)
class _Redraw:
    resampler: Resampler
    seeds: Sequence[np.random.SeedSequence]

    def __call__(self, number: int) -> Objective:
        return self.resampler.draw(np.random.default_rng(self.seeds[number]))


@explains_exog
class BootstrapResults:
    """The replicates of a bootstrap, with percentile intervals.

    Attributes
    ----------
    params : pandas.DataFrame
        A row for each replicate: NaN if it failed, infinite where it ran off to a boundary, and
        NaN where a boundary left a coefficient undetermined. Such a value widens both limits.
    status : pandas.Series
        ``ok``, ``boundary`` or ``failed``, for each replicate.
    bse : pandas.Series
        The standard deviation of each coefficient; NaN if it was infinite in any replicate.
    nrep, n_boundary, n_failed : int
        The numbers of replicates.
    method : str
        The kind of bootstrap.
    c_hat : float
        The fit's overdispersion. Each replicate is moved away from the estimate by its square root,
        on the link scale. It is 1 for a cluster bootstrap, which measures overdispersion itself.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.bootstrap(200, seed=1).retention([1, 5])
    """

    def __init__(
        self,
        view: FitView,
        maxima: Sequence[Maximum | None],
        method: str,
        c_hat: float,
        redraw: Callable[[int], Objective],
    ) -> None:
        self._view, self._redraw, self.c_hat = view, redraw, c_hat
        self.method, self.nrep = method, len(maxima)
        self._maxima = {k: maximum for k, maximum in enumerate(maxima) if maximum is not None}
        self.status = pd.Series(
            ["failed" if m is None else "boundary" if m.on_boundary else "ok" for m in maxima]
        )
        self.n_failed = self.nrep - len(self._maxima)
        self.n_boundary = int((self.status == "boundary").sum())
        self._coefficients = self._values(Linear(view.spec.transform))
        names = view.spec.names
        fitted = pd.DataFrame(self._coefficients, list(self._maxima), names)
        self.params = fitted.reindex(range(self.nrep))
        self.bse = pd.Series(_spread(self._coefficients, "identity", 0.05)["se"], names)

    def _values(self, quantity: Quantity) -> Array:
        """Return a quantity on its link scale, in each replicate that did not fail."""
        rows = [
            # Whatever drifts along a single flat direction runs off with it.
            point_estimates(quantity, each, self._redraw(k) if each.flat.shape[1] > 1 else None)[0]
            for k, each in self._maxima.items()
        ]
        values = np.reshape(rows, (len(rows), len(quantity)))
        if self.c_hat == 1:
            return values
        centre = np.nan_to_num(self._view.inference.values(quantity), posinf=np.nan, neginf=np.nan)
        return np.where(np.isnan(centre), values, centre + np.sqrt(self.c_hat) * (values - centre))

    def _table(self, query: Query, alpha: float) -> pd.DataFrame:
        if query.groups is not None:
            raise TagLossError(
                "A bootstrap draws other groups each time, so it says nothing of one of them. "
                "Leave the group out of exog, or ask the fit itself."
            )
        self._view.check_hazards(query)
        estimate = natural(self._view.values(query), query.link)
        spread = _spread(self._values(query.quantity), query.link, alpha)
        return pd.DataFrame({"estimate": estimate, **spread})

    def _answer(self, queries: list[Query], alpha: float) -> pd.DataFrame:
        return assemble([q.labels for q in queries], [self._table(q, alpha) for q in queries])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients, at level 1 - `alpha`."""
        spread = _spread(self._coefficients, "identity", alpha)
        return pd.DataFrame({0: spread["lower"], 1: spread["upper"]}, self.params.columns)

    def rates(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return `TagLossResults.rates` with bootstrap standard errors and intervals."""
        return self._answer(self._view.rate_queries(exog), alpha)

    def retention(
        self, times: Any, exog: Any = None, tags: Tags = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return `TagLossResults.retention` with bootstrap standard errors and intervals."""
        return self._answer(self._view.retention_queries(times, exog, tags, states=True), alpha)

    def summary(self, alpha: float = 0.05) -> str:
        """Return the counts of replicates, and the rates at level 1 - `alpha`, as text."""
        widened = f", widened by c-hat = {self.c_hat:.4g}" * (self.c_hat != 1)
        return (
            f"{self.method.capitalize()} bootstrap: {self.nrep} replicates, {self.n_boundary} at a "
            f"boundary, {self.n_failed} failed{widened}\n"
            f"{self.rates(alpha=alpha).to_string(index=False)}"
        )

    def __repr__(self) -> str:
        return self.summary()


def _spread(values: Array, link: str, alpha: float) -> dict[str, Array]:
    """Return the standard deviation and percentile limits of link-scale replicates."""
    check_alpha(alpha)
    if len(values) < 2:
        return dict.fromkeys(("se", "lower", "upper"), np.full(values.shape[1], np.nan))
    free = np.isnan(values)
    with np.errstate(all="ignore"):
        # Order statistics, because interpolation is undefined next to an infinite replicate.
        limits = [
            np.quantile(np.where(free, -np.inf, values), alpha / 2, axis=0, method="lower"),
            np.quantile(np.where(free, np.inf, values), 1 - alpha / 2, axis=0, method="higher"),
        ]
        lower, upper = np.sort(natural(np.array(limits), link), axis=0)
        return {"se": natural(values, link).std(axis=0, ddof=1), "lower": lower, "upper": upper}
