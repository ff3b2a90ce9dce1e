"""A few terms of a long sum, with weights that make up for all the others.

The terms are smooth functions, so at any points they are close to combinations of a few patterns.
Some weights that match the whole sum in each pattern are then positive for only as many terms as
there are patterns (Caratheodory's theorem), and non-negative least squares finds them.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from tagloss._arrays import Array

# A pattern that is weaker than this share of the strongest is not matched.
_WEAKEST_PATTERN = 1e-5


def few_weights(terms: Array, weights: Array) -> Array:
    """Return weights (terms,) that are mostly 0, and give nearly the same ``terms @ weights``.

    `terms` is (points, terms), and `weights` are positive. The new ones have the same total. None
    is negative, so a log-likelihood that is made with them still has an upper bound.
    """
    root = np.sqrt(weights)
    finite = np.where(np.isfinite(terms), terms, 0.0)
    columns = np.vstack([np.ones(len(weights)), finite]) * root
    # Each point counts alike, however large the terms are there.
    columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-100)
    _, strengths, patterns = np.linalg.svd(columns, full_matrices=False)
    patterns = patterns[strengths > _WEAKEST_PATTERN * strengths[0]]
    if len(patterns) == len(weights):
        return weights
    try:
        found, _ = nnls(patterns, patterns @ root, maxiter=100 * len(patterns))
    except (RuntimeError, np.linalg.LinAlgError):
        return weights
    return found * root
