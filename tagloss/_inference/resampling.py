"""Drawing replicates of a fit and refitting them, in any number of processes."""

from __future__ import annotations

import importlib.util
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError, import_extra
from tagloss._inference.identifiability import confounded_directions
from tagloss._inference.objective import Objective
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum, find_maximum
from tagloss._progress import Progress

Draw = Callable[[np.random.Generator], Objective]
_CHUNK = 10
# Leaves a replicate about 1e-4 from its maximum, far inside the spread among replicates.
_LAST_STEP = 1e-2


def draw_units(objective: Objective, rng: np.random.Generator) -> Objective:
    """Draw as many independent units as there are, with replacement."""
    copies = objective.by_unit(objective.weights)[1]
    drawn = rng.multinomial(int(copies.sum()), copies / copies.sum()).astype(float)
    return objective.reweighted(drawn if objective.units is None else drawn[objective.units])


def draw_clusters(objective: Objective, cluster: Array, rng: np.random.Generator) -> Objective:
    """Draw as many clusters of terms as there are, with replacement."""
    count = cluster.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return objective.reweighted(objective.weights * times[cluster])


def refit(objective: Objective, like: Maximum, start: Array) -> Maximum | None:
    """Return the maximum of other data under the same restriction, or None if it has none."""
    free = restriction_of(like)
    objective, start = free.objective(objective), free.free_part(start)
    starts = objective.domain.starts
    warm = [start] if len(starts) == 1 else [start, *starts]
    maximum = find_maximum(objective, warm, last_step=_LAST_STEP)
    if not maximum.converged:
        maximum = find_maximum(objective, starts)
    if maximum.flat.size and len(confounded_directions(objective)):
        return None
    return free.maximum(maximum) if maximum.converged else None


class Resampler:
    """Draws and refits replicates. It holds only what a worker needs.

    With `same_rows`, replicates differ from `objective` in their counts alone.
    """

    def __init__(
        self, objective: Objective, maximum: Maximum, draw: Draw, *, same_rows: bool = True
    ) -> None:
        if not maximum.converged:
            raise TagLossError("The fit did not converge, so there is nothing to resample from.")
        self.draw, self._maximum = draw, maximum
        regular = not maximum.on_boundary and objective.domain.constraints is None
        # Stored scores make the first Newton step free.
        self._scorer = objective.scorer(maximum.point) if regular and same_rows else None

    def refit(self, objective: Objective) -> Maximum | None:
        """Return a replicate's maximum, or None if it has none."""
        start = self._maximum.interior
        if self._scorer is not None:
            start = start + np.clip(self._maximum.covariance @ self._scorer(objective), -1, 1)
        return refit(objective, self._maximum, start)

    def __call__(self, rng: np.random.Generator) -> Any:
        """Draw and refit."""
        return self.refit(self.draw(rng))


def streams(nrep: int, seed: Any) -> list[np.random.SeedSequence]:
    """Return a random stream for each replicate, so that the workers do not matter."""
    if not isinstance(nrep, int | np.integer) or nrep < 1:
        raise TagLossError(f"nrep={nrep!r} must be a positive whole number.")
    entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(nrep)


def replicate(
    task: Callable[[np.random.Generator], Any],
    nrep: int,
    seed: Any,
    n_jobs: int | None,
    progress: bool,
    label: str = "Bootstrap",
    at_once: int = _CHUNK,
) -> list[Any]:
    """Run a task once on each of `streams`. A worker is given `at_once` of them."""
    seeds = streams(nrep, seed)
    chunks = [seeds[start : start + at_once] for start in range(0, nrep, at_once)]
    batches: Iterable[list[Any]]
    if n_jobs == 1 or (n_jobs is None and importlib.util.find_spec("joblib") is None):
        batches = map(partial(_run, task), chunks)
    else:
        joblib = import_extra("joblib", "parallel")
        try:
            parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend hands back everything at the end.
            parallel = joblib.Parallel(n_jobs=n_jobs)
        batches = parallel(joblib.delayed(_run)(_Portable(task), chunk) for chunk in chunks)
    results: list[Any] = []
    with Progress(label, nrep, shown=progress) as done:
        for batch in batches:
            results += batch
            done(len(batch))
    return results


@dataclass(frozen=True)
class _Portable:
    """A task that any backend can send, although it may hold a script's own functions."""

    task: Callable[[np.random.Generator], Any]

    def __call__(self, rng: np.random.Generator) -> Any:
        return self.task(rng)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.task),)


def _run(task: Callable[[np.random.Generator], Any], seeds: Sequence[Any]) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds]
