"""Classes of rows whose outcomes have nearly the same chances, so that one can stand for each."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array


def like_rows(traits: Array, animals: Array, most: int) -> tuple[Array, Array]:
    """Put rows into at most `most` classes, by their `traits` (traits, rows).

    Each class is founded by the row that is least like the founders before it, so unusual rows
    stay apart.

    Returns
    -------
    typical : (classes,)
        The row that is nearest to the mean of each class's `animals`.
    class_of : (rows,)
    """
    distances = np.full(len(animals), np.inf)
    class_of = np.zeros(len(animals), dtype=int)
    for number in range(most):
        founder = distances.argmax()
        if distances[founder] == 0:
            break
        from_founder = _squared_distances(traits, traits[:, founder])
        class_of[from_founder < distances] = number
        distances = np.minimum(distances, from_founder)

    typical = []
    for number in range(class_of.max() + 1):
        members = np.flatnonzero(class_of == number)
        # The small addition allows for a class without animals.
        mean = np.average(traits[:, members], axis=1, weights=animals[members] + 1e-9)
        typical.append(members[_squared_distances(traits[:, members], mean).argmin()])
    return np.array(typical), class_of


def _squared_distances(traits: Array, centre: Array) -> Array:
    return ((traits - centre[:, None]) ** 2).sum(axis=0)
