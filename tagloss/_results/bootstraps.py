"""Parametric, case and cluster bootstraps."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._errors import BoundaryWarning, TagLossError, check_choice, warn
from tagloss._inference import resampling
from tagloss._inference.draws import Replicates, percentiles
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Linear
from tagloss._inference.resampling import Clusters, Resampler
from tagloss._inference.search import Maximum
from tagloss._results.estimates import Estimates
from tagloss._results.fitted import fitted_of
from tagloss._results.view import FitView, setup_of, view_of
from tagloss._types import Exog, Seed

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults


@dataclass(frozen=True)
class Resampled:
    """All that a bootstrap has learnt: each replicate's maximum, or None if it failed.

    Any replicate can be drawn again from the `entropy` of the random streams. For a cluster
    bootstrap, `clusters` has a code for each term of the likelihood.
    """

    maxima: list[Maximum | None]
    method: str
    c_hat: float
    entropy: list[int]
    clusters: Array | None = None


def run_bootstrap(
    fit: TagLossResults,
    nrep: int,
    method: str,
    groups: Clusters,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> BootstrapResults:
    """Resample, refit, and say how many replicates were irregular."""
    check_choice("method", method, ("parametric", "case", "cluster"))
    if (method == "cluster") != (groups is not None):
        raise TagLossError('groups= and method="cluster" go together. Give both or neither.')
    clusters = None if groups is None else setup_of(fit).model_data.clusters(groups)
    resampler = _resampler(fit, method, clusters)
    # A generator would give other streams the second time, and a number gives the same.
    fixed_seed = int(resampling.generator_of(seed).integers(2**63))
    maxima = resampling.replicate(resampler, nrep, fixed_seed, n_jobs, progress)
    nrep = len(maxima)
    # Clusters show their own overdispersion, and independent draws do not.
    c_hat = 1.0 if method == "cluster" else fit.scale
    entropy = resampling.entropy_of(fixed_seed)
    results = BootstrapResults(fit, Resampled(maxima, method, c_hat, entropy, clusters))
    if results.n_failed:
        warn(
            f"{results.n_failed} of {nrep} bootstrap replicates failed to converge or could not "
            "identify a coefficient. They are NaN in .params, and intervals rest on the others.",
            ConvergenceWarning,
        )
    if results.n_boundary:
        warn(
            f"{results.n_boundary} of {nrep} bootstrap replicates reached a boundary. They count "
            "in the intervals, but with so few losses a profile interval is more reliable.",
            BoundaryWarning,
        )
    return results


def _resampler(fit: TagLossResults, method: str, clusters: Array | None) -> Resampler:
    setup = setup_of(fit)
    objective = setup.objective
    maximum = fitted_of(fit).maximum
    if method == "parametric":
        return setup.parametric(maximum)
    if clusters is None:
        return Resampler(objective, maximum, partial(resampling.draw_units, objective))
    return Resampler(objective, maximum, partial(resampling.draw_clusters, objective, clusters))


def _status(maximum: Maximum | None) -> str:
    if maximum is None:
        return "failed"
    return "boundary" if maximum.on_boundary else "ok"


class BootstrapResults(Estimates):
    """The replicates of a bootstrap, with percentile intervals.

    Its tables are those of a fit, from `rates` and `retention` to `median_life`. In each,
    ``estimate`` is the fit's own, ``se`` is the standard deviation among the replicates, and
    ``lower`` and ``upper`` are their percentiles.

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

    def __init__(self, fit: TagLossResults, resampled: Resampled) -> None:
        # A copy keeps the records, even if they are later removed from the fit.
        self._fit = copy.copy(fit)
        self._resampled = resampled
        self.method = resampled.method
        self.c_hat = resampled.c_hat
        self.nrep = len(resampled.maxima)
        self.status = pd.Series([_status(maximum) for maximum in resampled.maxima])
        self.n_failed = int((self.status == "failed").sum())
        self.n_boundary = int((self.status == "boundary").sum())

        self._succeeded = np.flatnonzero(self.status != "failed")
        maxima = [maximum for maximum in resampled.maxima if maximum is not None]
        view = view_of(fit)
        self._replicates = Replicates(view.inference, maxima, self.c_hat, self._redraw)
        self._coefficients = self._replicates.in_each(Linear(view.spec.transform))
        params = pd.DataFrame(self._coefficients, self._succeeded, view.spec.names)
        self.params = params.reindex(range(self.nrep))
        errors, _, _ = percentiles(self._coefficients, "identity", 0.05)
        self.bse = pd.Series(errors, view.spec.names)

    @property
    def _view(self) -> FitView:
        return FitView(setup_of(self._fit), self._replicates)

    @cached_property
    def _draw(self) -> resampling.Draw:
        return _resampler(self._fit, self.method, self._resampled.clusters).draw

    def _redraw(self, place: int) -> Objective:
        """Return the likelihood of a replicate, by its place among those that succeeded."""
        stream = resampling.stream(self._resampled.entropy, int(self._succeeded[place]))
        return self._draw(np.random.default_rng(stream))

    def _rates(self, exog: Exog, alpha: float, method: str) -> pd.DataFrame:
        return super()._rates(exog, alpha, method).drop(columns="at_boundary")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients, at level 1 - `alpha`."""
        _, lower, upper = percentiles(self._coefficients, "identity", alpha)
        return pd.DataFrame({0: lower, 1: upper}, self.params.columns)

    def summary(self, alpha: float = 0.05) -> str:
        """Return the counts of replicates, and the rates at level 1 - `alpha`, as text."""
        heading = (
            f"{self.method.capitalize()} bootstrap: {self.nrep} replicates, {self.n_boundary} at a "
            f"boundary, {self.n_failed} failed"
        )
        if self.c_hat != 1:
            heading += f", widened by c-hat = {self.c_hat:.4g}"
        lines = [heading, self.rates(alpha=alpha).to_string(index=False)]
        unit = self._view.totals.unit
        if unit is not None:
            lines.append(f"Time is in {unit}.")
        return "\n".join(lines)

    def __reduce__(self) -> tuple[object, ...]:
        # The saved format is built on bootstraps, so it is imported on first use.
        from tagloss._storage.persistence import reduce_bootstrap

        return reduce_bootstrap(self)

    def __repr__(self) -> str:
        return self.summary()


def parts_of_bootstrap(results: BootstrapResults) -> tuple[TagLossResults, Resampled]:
    """Return the arguments from which a bootstrap can be made again."""
    return results._fit, results._resampled
