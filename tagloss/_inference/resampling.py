"""Drawing replicates of a fit and refitting them, in any number of processes."""

from __future__ import annotations

import importlib.util
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError, import_extra, is_whole, whole_number
from tagloss._inference.identifiability import confounded_directions
from tagloss._inference.objective import Objective
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum, find_maximum
from tagloss._progress import Progress
from tagloss._types import Column, Seed

# What groups= takes: a column's name, or a value for each row.
Clusters: TypeAlias = str | Column | None
Draw = Callable[[np.random.Generator], Objective]
_Result = TypeVar("_Result")
_REPLICATES_AT_ONCE = 10
# Each replicate keeps its maximum, of a kilobyte or two.
_MOST_REPLICATES = 1_000_000
# Leaves a replicate about 1e-4 from its maximum, far inside the spread among replicates.
_LAST_STEP = 1e-2


def draw_units(objective: Objective, rng: np.random.Generator) -> Objective:
    """Draw as many independent units as there are, with replacement."""
    _, copies = objective.by_unit(objective.weights)
    drawn = rng.multinomial(int(copies.sum()), copies / copies.sum()).astype(float)
    if objective.units is not None:
        drawn = drawn[objective.units]
    return objective.resampled(drawn, rng)


def draw_clusters(objective: Objective, cluster: Array, rng: np.random.Generator) -> Objective:
    """Draw as many clusters as there are, with replacement. `cluster` has a code for each term."""
    count = cluster.max() + 1
    times_drawn = np.bincount(rng.integers(count, size=count), minlength=count)
    return objective.resampled(objective.weights * times_drawn[cluster], rng)


def refit(objective: Objective, like: Maximum, start: Array) -> Maximum | None:
    """Return the maximum of other data under the restriction of `like`; None if it has none."""
    restriction = restriction_of(like)
    objective = restriction.objective(objective)
    usual_starts = objective.domain.starts
    starts = [restriction.free_part(start)]
    if len(usual_starts) > 1:
        starts += usual_starts
    maximum = find_maximum(objective, starts, warm=len(starts) == 1, last_step=_LAST_STEP)
    if not maximum.converged:
        maximum = find_maximum(objective, usual_starts)
    if not maximum.converged:
        return None
    if maximum.flat.size and len(confounded_directions(objective)):
        return None
    return restriction.maximum(maximum)


class Resampler:
    """Draws and refits replicates. It holds only what a worker needs.

    With `same_rows`, replicates differ from `objective` in their counts alone.
    """

    def __init__(
        self, objective: Objective, maximum: Maximum, draw: Draw, *, same_rows: bool = True
    ) -> None:
        if not maximum.converged:
            raise TagLossError("The fit did not converge, so there is nothing to resample from.")
        self.draw = draw
        self._maximum = maximum
        self._scorer = None
        if same_rows and not maximum.on_boundary and objective.domain.constraints is None:
            # Stored scores make the first Newton step free.
            self._scorer = objective.scorer(maximum.point)

    def refit(self, objective: Objective) -> Maximum | None:
        """Return a replicate's maximum, or None if it has none."""
        start = self._maximum.interior
        if self._scorer is not None:
            newton_step = self._maximum.covariance @ self._scorer(objective)
            start = start + np.clip(newton_step, -1, 1)
        return refit(objective, self._maximum, start)

    def __call__(self, rng: np.random.Generator) -> Maximum | None:
        """Draw and refit."""
        return self.refit(self.draw(rng))


def generator_of(seed: Seed) -> np.random.Generator:
    """Return the random numbers that a caller's ``seed`` asks for."""
    if isinstance(seed, float | np.floating):
        seed = whole_number("seed", seed, least=0)
    return np.random.default_rng(seed)


def entropy_of(seed: Seed) -> list[int]:
    """Return the numbers from which `streams` makes every replicate's stream."""
    return generator_of(seed).integers(2**63, size=2).tolist()


def stream(entropy: Sequence[int], number: int) -> np.random.SeedSequence:
    """Return the random stream of one replicate."""
    return np.random.SeedSequence(entropy, spawn_key=(number,))


def streams(nrep: int, seed: Seed) -> list[np.random.SeedSequence]:
    """Return a random stream for each replicate, so that the workers do not matter."""
    if not is_whole(nrep) or nrep < 1:
        raise TagLossError(f"nrep={nrep!r} must be a positive whole number.")
    nrep = int(nrep)
    if nrep > _MOST_REPLICATES:
        raise TagLossError(
            f"nrep={nrep:,} is more than the {_MOST_REPLICATES:,} replicates that can be held. "
            "A few thousand are enough for a 95% interval."
        )
    entropy = entropy_of(seed)
    return [stream(entropy, number) for number in range(nrep)]


def replicate(
    task: Callable[[np.random.Generator], _Result],
    nrep: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
    label: str = "Bootstrap",
    at_once: int = _REPLICATES_AT_ONCE,
) -> list[_Result]:
    """Run a task once on each of `streams`. A worker is given `at_once` of them."""
    seeds = streams(nrep, seed)
    chunks = [seeds[start : start + at_once] for start in range(0, len(seeds), at_once)]
    if n_jobs is not None:
        n_jobs = whole_number("n_jobs", n_jobs)
    batches: Iterable[list[_Result]]
    if n_jobs == 1 or (n_jobs is None and importlib.util.find_spec("joblib") is None):
        batches = (_run(task, chunk) for chunk in chunks)
    else:
        joblib = import_extra("joblib", "parallel")
        try:
            parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend hands back everything at the end.
            parallel = joblib.Parallel(n_jobs=n_jobs)
        batches = parallel(joblib.delayed(_run)(_Portable(task), chunk) for chunk in chunks)
    results: list[_Result] = []
    with Progress(label, len(seeds), shown=progress) as done:
        for batch in batches:
            results += batch
            done(len(batch))
    return results


@dataclass(frozen=True)
class _Portable(Generic[_Result]):
    """A task that any backend can send, although it may hold a script's own functions."""

    task: Callable[[np.random.Generator], _Result]

    def __call__(self, rng: np.random.Generator) -> _Result:
        return self.task(rng)

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.task),)


def _run(
    task: Callable[[np.random.Generator], _Result], seeds: Sequence[np.random.SeedSequence]
) -> list[_Result]:
    return [task(np.random.default_rng(seed)) for seed in seeds]
