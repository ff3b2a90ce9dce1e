"""A log-likelihood as the searches for confidence limits see it: many points at a time."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.quantities import Quantity
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.extremes import FAR, Extremes, find_extremes
from tagloss._progress import Progress


class Surface:
    """A log-likelihood whose maximum is `llf`, and its region where the deviance is below `cutoff`.

    A `rough` one only stands in for another, on which its searches are finished.

    Attributes
    ----------
    least_llf
        The log-likelihood at the edge of the region.
    highest
        The highest log-likelihood met so far.
    """

    def __init__(
        self, objective: Objective, llf: float, cutoff: float, *, rough: bool = False
    ) -> None:
        self._rough = rough
        self.objective = objective
        self.cutoff = cutoff
        self.least_llf = llf - cutoff / 2
        self.highest = llf

    def evaluate(self, points: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood at points (points, size); -inf outside the constraints."""
        # Many searches start from one point.
        new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
        found = self.objective.evaluate_many(points[new], order).take(np.cumsum(new) - 1)
        constraints = self.objective.domain.constraints
        if constraints is not None:
            found.value[(points @ constraints.T).min(axis=1) < 0] = -np.inf
        self.highest = np.fmax.reduce(found.value, initial=self.highest, where=found.value < np.inf)
        return found

    def room(self, points: Array) -> Array:
        """Return how far the log-likelihood at points (points, size) is above the region's edge."""
        return self.evaluate(points, 0).value - self.least_llf

    def extremes(
        self,
        quantity: Quantity,
        sides: Array,
        starts: Array,
        steps: int,
        groups: Array | None = None,
        hessian: Array | None = None,
    ) -> Extremes:
        """Take each row of a quantity as far as it goes to its side, from its own start.

        `sides` has the shape (rows,), and `starts` (rows, size). `groups` and `hessian` are as in
        `find_extremes`. The values found are the quantity times its side.
        """
        # The searches see the quantity in its units, and a linear one from the first start.
        scale = sides / quantity.units
        origin = np.zeros(len(sides))
        if quantity.linear:
            origin = quantity.evaluate(self.objective.domain.first_start, 0).value

        def likelihood(points: Array) -> Evaluation:
            return self.evaluate(points, 2 if hessian is None else 1)

        def function(points: Array, searches: Array) -> Evaluation:
            found = quantity.take(searches).evaluate(points, 2)
            factor = scale[searches]
            return Evaluation(
                (found.value - origin[searches]) * factor,
                found.gradient * factor[:, None],
                found.hessian * factor[:, None, None],
            )

        with Progress("Profile likelihood") as progress:
            found = find_extremes(
                likelihood,
                function,
                starts,
                self.least_llf,
                steps,
                progress,
                groups,
                hessian,
                self._rough,
            )
        distances = np.where(found.values > FAR, np.inf, found.values)
        return found._replace(values=origin * sides + distances * quantity.units)
