"""The seam between a likelihood and whatever is learnt from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._numerics.derivatives import Evaluation

# With more events than this for each coefficient, several maxima are rare.
_EVENTS_A_COEFFICIENT = 25


@dataclass(frozen=True)
class Domain:
    """Where to search for the maximum, and how hard.

    The first of `starts` is a plausible point inside the range. `constraints`, if any, has rows
    whose product with the coefficients must not be negative. A `rugged` likelihood can have
    several maxima, above all if it rests on few `events`. If it is `foreign`,
    a user wrote it and the starts are only guesses. Multistart scatters each coefficient by its
    `spread`, and also tries the `remote` starts.
    """

    starts: list[Array]
    constraints: Array | None = None
    rugged: bool = False
    foreign: bool = False
    events: float = 0.0
    spread: Array | float = 1.0
    remote: Sequence[Array] = ()

    @property
    def neutral(self) -> Array:
        """The first start."""
        return self.starts[0]

    @property
    def thin(self) -> bool:
        """Whether there are few events for each coefficient."""
        return self.events < _EVENTS_A_COEFFICIENT * len(self.neutral)


class Objective(ABC):
    """A log-likelihood in the scaled coefficients. Only `evaluate` must be written.

    It is a sum of terms, each counted `weights` times. Terms with the same code in `units` belong
    to one independent unit, such as an animal; with None, each term stands alone.
    """

    domain: Domain
    weights: Array
    units: Array | None = None
    # The distinct rows, and the numbers worked out for them in one evaluation.
    rows: int
    work: float
    # Whether a Hessian costs several gradients, so that a search should ask for few.
    costly_hessian = False

    @abstractmethod
    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its gradient (order 1) and its Hessian (order 2)."""

    def evaluate_many(self, points: Array, order: int = 2) -> Evaluation:
        """Return `evaluate` at each row of `points`."""
        return Evaluation.stack(self.evaluate(point, order) for point in points)

    def evaluate_expected(self, point: Array) -> Evaluation:
        """Return `evaluate` with the Hessian that is expected, for Gauss-Newton steps."""
        raise TagLossError(
            'This likelihood has no expected information. Use method="newton" in a fit, and '
            "observed=True in a score test."
        )

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each term, counted once, with its gradient if `order` is 1."""
        raise TagLossError("This needs a likelihood that is a sum over the records.")

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each term is counted another number of times."""
        raise TagLossError("This likelihood cannot be resampled. Use profile intervals.")

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws the likelihood of new outcomes. It must pickle."""
        raise TagLossError("New outcomes cannot be simulated from this likelihood.")

    def scorer(self, point: Array) -> Callable[[Objective], Array] | None:
        """Return a quick way, if there is one, to find a replicate's gradient at `point`."""
        return None

    def thinned(self, most: int) -> Objective:
        """Return a cheaper likelihood of about `most` rows, which is only a guide."""
        return self

    def possible_scores(self, point: Array) -> Iterator[Array] | None:
        """Yield rows of gradients, of every outcome that could have been seen; None if unknown."""
        return None

    def certainties(self, point: Array) -> int:
        """Count the observed outcomes that have a probability of 1."""
        return 0

    def by_unit(self, values: Array) -> tuple[Array, Array]:
        """Sum values of the terms within units, and say how many like units each stands for."""
        if self.units is None:
            return values, self.weights
        sums = np.zeros((self.units.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.units, values)
        copies = np.zeros(len(sums))
        copies[self.units] = self.weights
        return sums, copies
