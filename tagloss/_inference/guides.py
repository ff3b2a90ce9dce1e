"""Guides: likelihoods of a few rows that stand for all, on which searches can explore cheaply.

A guide only brings a search close to its end. The last steps are always on all the rows. In
shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.search import Maximum
from tagloss._inference.surface import Surface

_FEWEST_ROWS = 400
_MOST_ROWS = 50_000
# A guide is made to agree with the likelihood at about so many points.
_POINTS = 48
# How many standard errors its maximum may lie from the true one.
_SHIFT = 0.25
# In scaled coefficients. A direction that is known less well than this is nearly a plateau.
_WIDEST_ERROR = 3.0


def guide_about(surface: Surface, maximum: Maximum, distances: Sequence[float]) -> Surface:
    """Return a guide for points at some `distances` from the maximum, in standard errors."""
    rng = np.random.default_rng(0)
    variances, axes = np.linalg.eigh(maximum.covariance)
    errors = np.sqrt(np.clip(variances, 0, _WIDEST_ERROR**2))
    directions = rng.normal(size=(_POINTS, len(errors)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    moves = (np.resize(distances, _POINTS)[:, None] * directions * errors) @ axes.T
    # A plateau has no standard error, and the region may reach in from it.
    along_plateau = rng.normal(size=(_POINTS, maximum.flat.shape[1])) @ maximum.flat.T
    return _guide(surface, maximum, maximum.interior + moves + 2 * along_plateau)


def guide_through(surface: Surface, maximum: Maximum, points: Array, errors: Array) -> Surface:
    """Return a guide for a region of `points` (n, size), where a rougher one had `errors` (n,)."""
    evenly_spread = np.arange(0, len(points), len(points) // _POINTS + 1)
    hardest = np.argsort(-errors)[: _POINTS // 2]
    return _guide(surface, maximum, points[np.union1d(evenly_spread, hardest)])


def _guide(surface: Surface, maximum: Maximum, points: Array) -> Surface:
    """Return a guide that agrees with `surface` at `points` (n, size); or else `surface` itself."""
    objective = surface.objective
    domain = objective.domain
    if domain.constraints is not None or not _FEWEST_ROWS <= objective.rows <= _MOST_ROWS:
        return surface
    # Rows that a plateau hides, such as those of a group without losses, show at ordinary points.
    size = len(maximum.point)
    ordinary = domain.first_start + np.random.default_rng(1).normal(0, 0.3, (size, size))
    coarse = objective.coarsened(np.vstack([maximum.point, points, ordinary]))
    if coarse.rows > objective.rows / 2:
        return surface
    llf, score, _ = coarse.evaluate(maximum.point, 1)
    if not score @ maximum.covariance @ score < _SHIFT**2:
        return surface
    return Surface(coarse, llf, surface.cutoff, rough=True)
