"""The value of any quantity at a maximum, which may lie on a boundary."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Objective
from tagloss._inference.profile import Profile
from tagloss._inference.quantities import Quantity
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum


def profile_of(objective: Objective, maximum: Maximum, quantity: Quantity, row: int) -> Profile:
    """Return the profile of one row, over the directions that the maximum leaves free."""
    free = restriction_of(maximum)
    function = free.quantity(quantity).row(row)
    return Profile(free.objective(objective), free.free_maximum(maximum), *function)


def point_estimates(
    quantity: Quantity, maximum: Maximum, objective: Objective | None
) -> tuple[Array, Array, Array]:
    """Return link-scale values, their gradients, and marks on those without a standard error.

    A value that has run off is infinite, and one that a boundary leaves undetermined is NaN. Only
    the likelihood can tell those apart: without it, a value is taken to run the way it has moved.
    One that is confounded is NaN too, and is not marked.
    """
    values, gradients, _ = quantity.evaluate(maximum.point)
    values, irregular = np.array(values), maximum.irregular(gradients)
    unknown = restriction_of(maximum).confounded(gradients)
    values[unknown], irregular = np.nan, irregular & ~unknown
    if not maximum.on_boundary:
        return values, gradients, irregular
    inside, slopes, _ = quantity.evaluate(maximum.interior)
    outward = np.copysign(np.inf, values - inside)
    length, usual = (np.linalg.norm(each, axis=1) for each in (gradients, slopes))
    adrift = maximum.adrift(gradients) & ~unknown
    # An additive hazard rests on its constraint at 0, where its logarithm is infinitely steep.
    held = irregular & ~adrift & ~maximum.on_step(gradients)
    if quantity.linear:
        values[held] = 0.0
    else:
        values = np.where(held & (length > 1e4 * usual), outward, values)
    # Rows that drift in the same direction end at the same end.
    ends: dict[bytes, int] = {}
    for index in np.flatnonzero(adrift).tolist():
        if objective is None:
            values[index] = outward[index]
            continue
        away = gradients[index] @ maximum.flat
        key = (np.round(away / np.linalg.norm(away), 4) + 0.0).tobytes()
        if key not in ends:
            ends[key] = profile_of(objective, maximum, quantity, index).end()
        values[index] = ends[key] * np.inf if ends[key] else np.nan
    # A value can also settle at a finite limit, as retention does at a fixed retain.
    return values, gradients, irregular | (length < 1e-7 * usual)
