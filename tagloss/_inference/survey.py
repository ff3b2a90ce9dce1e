"""A survey of a confidence region, which tells the searches for its limits where to start.

In shapes, ``size`` is the number of coefficients. A side is -1 for a lower limit, and 1 for an
upper one.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.guides import guide_about, guide_through
from tagloss._inference.quantities import Linear, Quantity
from tagloss._inference.search import Maximum, multistart
from tagloss._inference.surface import Surface
from tagloss._numerics.extremes import Extremes

_STEPS = 30
_MOST_POINTS = 400
# A search that follows the edge of the region is mostly this little outside it, in log-likelihood.
_NEARLY_INSIDE = 0.1
# A point that a guide put inside is still a useful start if it is truly this far outside.
_WITHIN_REACH = 2.0
# The distances from the maximum, in standard errors, for which the first guide is made.
_ROUGH_DISTANCES = (2, 4, 8, 16)
# The most surveyed starts for each limit, and how far apart they must be in scaled coefficients.
_MOST_STARTS = 5
_APART = 1.0
# The number of starts for each limit, times the work of one evaluation.
_BUDGET = 20_000
# Further than this from the first start, a coefficient is on a plateau.
_PLATEAU = 5.0


class Survey:
    """Points that are spread through the region of a `surface`.

    A region can have arms and islands, and a function has a local extreme in each. They are found
    by multistart, and by taking each coefficient as far as it goes. No function has a part in that,
    so a limit never depends on what else was asked for.
    """

    def __init__(self, surface: Surface, maximum: Maximum) -> None:
        self._surface = surface
        self._maximum = maximum
        self._objective = surface.objective
        self._neutral = surface.objective.domain.first_start

    def starts(self, quantity: Quantity, sides: Array) -> list[Array]:
        """Return for each row the points (starts, size) from which to seek its limit on a side."""
        outward = quantity.at_each(self._points).T * sides[:, None]
        count = int(np.clip(_BUDGET / self._objective.work, 1, _MOST_STARTS))
        starts = []
        for furthest_first in np.argsort(-outward, kind="stable"):
            best = self.well_apart(self._points[furthest_first], count)
            # A search cannot leave a plateau, so the two best also start from its edge.
            edge = np.clip(best[:2], self._neutral - _PLATEAU, self._neutral + _PLATEAU)
            on_plateau = (edge != best[:2]).any(axis=1)
            starts.append(np.vstack([*self._origins, best, edge[on_plateau]]))
        return starts

    def well_apart(self, points: Array, count: int) -> Array:
        """Return the first `count` of `points` (points, size) that are not near an earlier one."""
        # Far out along a plateau, all points are alike.
        squeezed = 4 * np.tanh((points - self._neutral) / 4)
        chosen: list[int] = []
        remaining = np.ones(len(points), dtype=bool)
        while remaining.any() and len(chosen) < count:
            first = int(remaining.argmax())
            chosen.append(first)
            remaining &= np.abs(squeezed - squeezed[first]).max(axis=1) > _APART
        return points[chosen]

    @cached_property
    def other_maxima(self) -> list[Array]:
        """The highest few other maxima (size,) in the region."""
        if not self._objective.domain.multimodal:
            return []
        found = self._multistart
        inside = (found.llf > self._surface.least_llf).sum()
        highest_first = found.points[np.argsort(-found.llf)][:inside]
        return list(self.well_apart(np.vstack([self._maximum.point, highest_first]), 4)[1:])

    @property
    def guided(self) -> bool:
        """Whether a few of the rows can stand for all."""
        return self._rough_guide is not self._surface

    @cached_property
    def guide(self) -> Surface:
        """A guide that agrees with the surface wherever the survey went; or else the surface."""
        if not self.guided:
            return self._surface
        errors = np.abs(self._rough_guide.room(self._visited) - self._true_room)
        return guide_through(self._surface, self._maximum, self._visited, errors)

    @cached_property
    def _rough_guide(self) -> Surface:
        return guide_about(self._surface, self._maximum, _ROUGH_DISTANCES)

    @cached_property
    def _multistart(self) -> Extremes:
        found = multistart(self._objective, self._maximum.interior)
        self._surface.highest = max(self._surface.highest, found.llf.max())
        return found

    @cached_property
    def _origins(self) -> list[Array]:
        """The points (size,) from which every search starts, whatever else was found."""
        interior = self._maximum.interior
        # From a maximum that is far out, no search finds its way back to ordinary values.
        if np.abs(interior - self._neutral).max() > _PLATEAU:
            return [interior, self._neutral]
        return [interior]

    @cached_property
    def _visited(self) -> Array:
        """The points (points, size) that searches met in the region, or in that of its guide."""
        size = len(self._neutral)
        visits = []
        if self._objective.domain.multimodal:
            visits.append(_nearly_inside(self._multistart, self._surface))

        # From each origin, each coefficient goes to each side.
        origins = [*self._origins, *self.other_maxima]
        coefficients = Linear(np.tile(np.eye(size), (2 * len(origins), 1)))
        sides = np.tile(np.repeat([-1, 1], size), len(origins))
        starts = np.repeat(origins, 2 * size, axis=0)
        found = self._rough_guide.extremes(coefficients, sides, starts, _STEPS)
        visits.append(_nearly_inside(found, self._rough_guide))

        visited = np.vstack(visits)
        spacing = len(visited) // _MOST_POINTS + 1
        return np.vstack([self._maximum.point, *self.other_maxima, visited[::spacing]])

    @cached_property
    def _true_room(self) -> Array:
        return self._surface.room(self._visited)

    @cached_property
    def _points(self) -> Array:
        """The visited points (points, size), without those where the guide was far wrong."""
        if not self.guided:
            return self._visited
        return self._visited[self._true_room > -_WITHIN_REACH]


def _nearly_inside(found: Extremes, surface: Surface) -> Array:
    """Return the points (points, size) that some searches visited in a surface's region."""
    return found.visited[found.visited_llf > surface.least_llf - _NEARLY_INSIDE]
