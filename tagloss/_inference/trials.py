"""Side experiments on a probability, such as a holding trial, added to any likelihood.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy.special import expit, log_expit, logit

from tagloss._arrays import Array
from tagloss._inference.objective import Objective, SideTerms
from tagloss._inference.resampling import Draw
from tagloss._numerics.derivatives import Evaluation


@dataclass(frozen=True)
class Trials:
    """Binomial experiments, whose chances of success have the logits ``rows @ point``.

    Attributes
    ----------
    rows : (experiments, size)
    successes, totals : (experiments,)
    """

    rows: Array
    successes: Array
    totals: Array

    @property
    def counts(self) -> Array:
        """The successes and the failures, as (2, experiments)."""
        return np.array([self.successes, self.totals - self.successes])

    def chances(self, point: Array) -> Array:
        """Return the chances of a success and of a failure, as (2, experiments)."""
        logits = self.rows @ point
        return np.array([expit(logits), expit(-logits)])

    def added_to(self, found: Evaluation, points: Array, order: int) -> Evaluation:
        """Add the trials' log-likelihood to another, which was `found` at `points` (..., size)."""
        value, gradient, hessian = found
        successes, failures = self.counts
        logits = points @ self.rows.T
        success = expit(logits)
        failure = expit(-logits)
        value = value + log_expit(logits) @ successes + log_expit(-logits) @ failures
        if order > 0:
            gradient = gradient + (successes * failure - failures * success) @ self.rows
        if order > 1:
            information = self.totals * success * failure
            hessian = hessian - (self.rows.T * information[..., None, :]) @ self.rows
        return Evaluation(value, gradient, hessian)

    def agreeing(self, point: Array) -> Array:
        """Return the nearest point at which each chance is about the share that succeeded."""
        wanted = logit((self.successes + 0.5) / (self.totals + 1))
        return point + np.linalg.pinv(self.rows) @ (wanted - self.rows @ point)

    def redrawn(self, chances: Array, rng: np.random.Generator) -> Trials:
        """Return as many trials again, with these `chances` (experiments,) of success."""
        successes = rng.binomial(self.totals.astype(np.int64), chances)
        return replace(self, successes=successes.astype(float))


class WithTrials(Objective):
    """The likelihood of the `records`, times that of some `trials`, without binomial constants.

    Its terms are those of the records, so that a cluster or a deletion means what it did. The
    trials are its side terms.
    """

    def __init__(self, records: Objective, trials: Trials) -> None:
        self.records = records
        self.trials = trials
        first, *others = records.domain.starts
        self.domain = replace(records.domain, starts=[trials.agreeing(first), *others])
        self.weights = records.weights
        self.units = records.units
        self.rows = records.rows
        self.work = records.work
        self.costly_hessian = records.costly_hessian

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        found = self.trials.added_to(self.records.evaluate(point, order), point, order)
        return found._replace(value=float(found.value))

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each of `points` (n, size)."""
        return self.trials.added_to(self.records.evaluate_many(points, order), points, order)

    def evaluate_expected(self, point: Array) -> Evaluation:
        """Return `evaluate` with the expected Hessian, which for a logit is the observed one."""
        return self.trials.added_to(self.records.evaluate_expected(point), point, 2)

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return the terms of the records."""
        return self.records.terms(point, order)

    def side_terms(self, point: Array) -> SideTerms:
        """Return a term for each experiment's successes, and then for each one's failures."""
        rows = self.trials.rows
        logits = rows @ point
        success, failure = self.trials.chances(point)
        return SideTerms(
            values=log_expit(np.append(logits, -logits)),
            scores=np.vstack([rows * failure[:, None], -rows * success[:, None]]),
            weights=self.trials.counts.ravel(),
        )

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy with other weights for the records, and the same trials."""
        return WithTrials(self.records.reweighted(weights), self.trials)

    def resampled(self, weights: Array, rng: np.random.Generator) -> Objective:
        """Return `reweighted`, with each experiment's own animals drawn with replacement."""
        shares = self.trials.successes / self.trials.totals
        return WithTrials(self.records.resampled(weights, rng), self.trials.redrawn(shares, rng))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws new outcomes of the records and of the trials."""
        return partial(draw_with_trials, self.records.simulator(point), self.trials, point)

    def thinned(self, most: int) -> Objective:
        """Return about `most` of the records' rows, with all the trials."""
        fewer = self.records.thinned(most)
        return self if fewer is self.records else WithTrials(fewer, self.trials)

    def coarsened(self, points: Array) -> Objective:
        """Return the records in fewer rows, with all the trials."""
        fewer = self.records.coarsened(points)
        return self if fewer is self.records else WithTrials(fewer, self.trials)

    def with_effects(self, point: Array) -> tuple[Objective, int] | None:
        """Return the records' likelihood over the coefficients and the effects, with the trials."""
        found = self.records.with_effects(point)
        if found is None:
            return None
        records, effects = found
        rows = np.pad(self.trials.rows, [(0, 0), (0, effects)])
        wider = copy.copy(self)
        wider.records = records
        wider.trials = replace(self.trials, rows=rows)
        return wider, effects

    def possible_scores(self, point: Array) -> Iterator[Array] | None:
        """Yield the gradients of all that the records and the trials could have shown."""
        of_records = self.records.possible_scores(point)
        if of_records is None:
            return None
        return chain(of_records, [self.side_terms(point).scores])

    def certainties(self, point: Array) -> int:
        """Count the observed outcomes that have a probability of 1."""
        side = self.side_terms(point)
        certain = (side.values > -1e-7) & (side.weights > 0)
        return self.records.certainties(point) + int(certain.sum())


def draw_with_trials(
    draw_records: Draw, trials: Trials, point: Array, rng: np.random.Generator
) -> Objective:
    """Draw new records, and new trials with the chances at `point`."""
    success, _ = trials.chances(point)
    return WithTrials(draw_records(rng), trials.redrawn(success, rng))
