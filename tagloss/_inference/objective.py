"""What a likelihood must give, so that estimates and intervals can be found from it.

A point is a vector of scaled coefficients. In shapes, ``size`` is their number.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._numerics.derivatives import Evaluation

# With more events than this for each coefficient, several maxima are rare.
_EVENTS_A_COEFFICIENT = 25


@dataclass(frozen=True)
class Domain:
    """Where to search for the maximum, and how hard.

    Attributes
    ----------
    starts : list of (size,)
        Starting values. The first is a plausible point inside the range.
    constraints : (constraints, size) or None
        Rows whose product with the point must not be negative.
    rugged
        Whether the likelihood can have several maxima.
    foreign
        Whether a user wrote the likelihood, so that the starts are only guesses.
    events
        The number of events, such as lost tags, that the estimates rest on.
    spread : (size,) or a number
        How widely multistart scatters each coefficient.
    distant_starts : sequence of (size,)
        Further starts, far from the first, which only multistart tries.
    """

    starts: list[Array]
    constraints: Array | None = None
    multimodal: bool = False
    user_written: bool = False
    events: float = 0.0
    spread: Array | float = 1.0
    distant_starts: Sequence[Array] = ()

    @property
    def first_start(self) -> Array:
        """The first start."""
        return self.starts[0]

    @property
    def thin(self) -> bool:
        """Whether there are few events for each coefficient."""
        return self.events < _EVENTS_A_COEFFICIENT * len(self.first_start)


class SideTerms(NamedTuple):
    """The part of a log-likelihood that comes from outside the records, such as a holding trial.

    Attributes
    ----------
    values : (side terms,)
    scores : (side terms, size)
    weights : (side terms,)
        How many independent animals have each term.
    """

    values: Array
    scores: Array
    weights: Array

    @property
    def score_products(self) -> Array:
        """The sum of the outer products of the animals' scores (size, size)."""
        return self.scores.T @ (self.scores * self.weights[:, None])


class Objective(ABC):
    """A log-likelihood in the scaled coefficients, as a sum of terms.

    Only `evaluate` must be written. Each other method adds something, such as a bootstrap.

    Attributes
    ----------
    domain
        Where to search.
    weights : (terms,)
        How many times each term counts.
    units : (terms,) or None
        The code of each term's independent unit, such as an animal. With None, each stands alone.
    rows
        The number of distinct rows of data.
    work
        About how many numbers one evaluation works out.
    costly_hessian
        Whether a Hessian costs several gradients, so that a search should ask for few.
    """

    domain: Domain
    weights: Array
    units: Array | None = None
    rows: int
    work: float
    costly_hessian: bool = False

    @abstractmethod
    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its gradient (order 1) and its Hessian (order 2)."""

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each of `points` (n, size), along a first axis."""
        return Evaluation.stack(self.evaluate(point, order) for point in points)

    def evaluate_expected(self, point: Array) -> Evaluation:
        """Return `evaluate` with the Hessian that is expected, for Gauss-Newton steps."""
        raise TagLossError(
            'This likelihood has no expected information. Use method="newton" in a fit, and '
            "observed=True in a score test."
        )

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each term (terms,), counted once, and at order 1 its gradient (terms, size)."""
        raise TagLossError("This needs a likelihood that is a sum over the records.")

    def side_terms(self, point: Array) -> SideTerms:
        """Return what `evaluate` adds to the `terms`. It is in no unit or cluster of theirs."""
        return SideTerms(np.zeros(0), np.zeros((0, len(point))), np.zeros(0))

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy with other `weights` (terms,)."""
        raise TagLossError("This likelihood cannot be resampled. Use profile intervals.")

    def resampled(self, weights: Array, rng: np.random.Generator) -> Objective:
        """Return `reweighted`, with any side terms drawn again too."""
        return self.reweighted(weights)

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws the likelihood of new outcomes. It must pickle."""
        raise TagLossError("New outcomes cannot be simulated from this likelihood.")

    def scorer(self, point: Array) -> Callable[[Objective], Array] | None:
        """Return a quick way, if there is one, to find a replicate's gradient at `point`."""
        return None

    def thinned(self, most: int) -> Objective:
        """Return the likelihood of about `most` of the rows, as a guide; or else itself."""
        return self

    def coarsened(self, points: Array) -> Objective:
        """Return nearly the same likelihood from fewer rows, as a guide; or else itself.

        Apart from a constant, the two agree at `points` (n, size), and so between them.
        """
        return self

    def with_effects(self, point: Array) -> tuple[Objective, int] | None:
        """Return the likelihood with its random effects not integrated out, and their number.

        Its points are the coefficients and then the effects, which are about standard normal
        while the coefficients are near `point`. With None, a sampler integrates at every step.
        """
        return None

    def possible_scores(self, point: Array) -> Iterator[Array] | None:
        """Yield gradients (outcomes, size) of all that could have been seen; None if unknown."""
        return None

    def certainties(self, point: Array) -> int:
        """Count the observed outcomes that have a probability of 1."""
        return 0

    def by_unit(self, values: Array) -> tuple[Array, Array]:
        """Sum values (terms, ...) within units.

        Returns
        -------
        sums : (units, ...)
        copies : (units,)
            How many like units each stands for.
        """
        if self.units is None:
            return values, self.weights
        sums = np.zeros((self.units.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.units, values)
        copies = np.zeros(len(sums))
        copies[self.units] = self.weights
        return sums, copies
