"""New outcomes for the same animals, drawn from a fitted model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tagloss._design.problem import Problem, rebuild
from tagloss._engine.jet import Array
from tagloss._engine.mortality import MortalityBlock
from tagloss._sample import Sample


def models_times(problem: Problem) -> bool:
    """Say whether the times of recapture are outcomes too."""
    return isinstance(problem.likelihood.blocks[0], MortalityBlock)


def draw_counts(probabilities: Array, totals: Array, rng: np.random.Generator) -> Array:
    """Share each row's animals among its cells; both tables have a column for each row."""
    if totals.max() == 1:
        running = np.cumsum(probabilities, axis=0)
        chosen = (running < rng.random(len(totals)) * running[-1]).sum(axis=0)
        return (chosen == np.arange(len(probabilities))[:, None]) * totals
    # Rounding leftovers go to the last cell, so put first the cells that a row may lack.
    return rng.multinomial(totals.astype(np.int64), probabilities[::-1].T).T[::-1].astype(float)


def draw_sample(problem: Problem, point: Array, rng: np.random.Generator) -> Sample:
    """Return simulated records, with a record for each outcome that a record's animals drew."""
    if models_times(problem):
        problem = rebuild(problem.structure, _draw_times(problem, point, rng), problem.starts)
    sample, likelihood = problem.sample, problem.likelihood
    counts = draw_counts(likelihood.probabilities(point)[:, problem.row], sample.count, rng)
    record, cell = np.nonzero(counts.T)
    places = {tags: place for place, tags in enumerate(sample.labels)}
    codes = np.zeros((len(likelihood.blocks), len(counts), 2), dtype=int)
    for k, block in enumerate(likelihood.blocks):
        for j, pair in enumerate(block.cells):
            codes[k, j] = [places.setdefault(tags, len(places)) for tags in pair]
    released, recaptured = codes[likelihood.block_of_row()[problem.row[record]], cell].T
    return replace(
        sample.take(record),
        labels=list(places),
        released=released,
        recaptured=recaptured,
        count=counts[cell, record],
    )


def _draw_times(problem: Problem, point: Array, rng: np.random.Generator) -> Sample:
    """Return one record for each animal, with a new time and, for now, all its tags."""
    record = np.repeat(np.arange(len(problem.row)), problem.sample.count.astype(int))
    animals, row = problem.sample.take(record), problem.row[record]
    uniform, time = 1 - rng.random(len(row)), np.empty(len(row))
    for block, span in problem.likelihood.spans():
        inside = (row >= span.start) & (row < span.stop)
        chosen = block.take(row[inside] - span.start)
        if isinstance(chosen, MortalityBlock):
            with np.errstate(all="ignore"):
                time[inside] = chosen.return_times(point, uniform[inside])
    labels = list(dict.fromkeys([*animals.labels, ()]))
    recaptured = np.where(np.isnan(time), labels.index(()), animals.released)
    rows = replace(animals.rows, time=time)
    return replace(
        animals, rows=rows, labels=labels, recaptured=recaptured, count=np.ones(len(row))
    )
