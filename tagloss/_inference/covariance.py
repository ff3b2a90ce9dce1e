"""Model-based and sandwich covariances, counting independent units and not rows.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, check_choice, listing, warn
from tagloss._inference.objective import Objective
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum

_KINDS = {name.lower(): name for name in ("nonrobust", "HC0", "HC1", "cluster")}
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Covariance:
    """The covariance of the scaled coefficients.

    Attributes
    ----------
    matrix : (size, size)
        It includes any inflation by `c_hat`.
    kind, description
        The ``cov_type``, and a sentence on it for the summary.
    df
        The degrees of freedom of Student's t.
    """

    matrix: Array
    kind: str
    description: str
    df: int
    c_hat: float = 1.0

    def errors(self, gradients: Array) -> Array:
        """Return the delta-method standard errors of functions with gradients (functions, size)."""
        variances = np.einsum("ij,ij->i", gradients @ self.matrix, gradients)
        return np.sqrt(np.maximum(variances, 0))


def estimate_covariance(
    objective: Objective,
    maximum: Maximum,
    nobs: int,
    kind: str,
    keywords: Mapping[str, Any],
    clusters_of: Callable[[Any], Array],
) -> Covariance:
    """Return the covariance that ``fit`` was asked for.

    `kind` and `keywords` are its ``cov_type`` and ``cov_kwds``. `clusters_of` turns the user's
    ``groups`` into the code of each term's cluster (terms,).
    """
    kind = _KINDS.get(str(kind).lower(), kind)
    check_choice("cov_type", kind, _KINDS.values())
    _check_keywords(kind, keywords)
    if kind == "nonrobust":
        text = "Standard errors come from the observed information."
        return Covariance(maximum.covariance, kind, text, nobs - _free_coefficients(maximum))
    if kind == "cluster":
        cluster = clusters_of(keywords["groups"])
        corrected = keywords.get("use_correction", True)
        return _sandwich_of_clusters(objective, maximum, nobs, cluster, corrected)
    return _sandwich_of_units(objective, maximum, nobs, kind)


def _check_keywords(kind: str, keywords: Mapping[str, object]) -> None:
    if kind == "cluster":
        valid = set(keywords) in ({"groups"}, {"groups", "use_correction"})
    else:
        valid = not keywords
    if not valid:
        raise TagLossError(
            f"cov_kwds has {listing(keywords) or 'nothing'}. cov_type='cluster' takes groups and, "
            "optionally, use_correction; the other types take none."
        )


def _free_coefficients(maximum: Maximum) -> int:
    return len(maximum.point) - restriction_of(maximum).count


def _sandwich_of_clusters(
    objective: Objective, maximum: Maximum, nobs: int, cluster: Array, corrected: bool
) -> Covariance:
    """Return the sandwich for the given code of each term's cluster (terms,)."""
    scores = objective.terms(maximum.point, 1).gradient
    clusters = int(cluster.max()) + 1
    sums = np.zeros((clusters, len(maximum.point)))
    np.add.at(sums, cluster, scores * objective.weights[:, None])
    meat = sums.T @ sums
    if corrected:
        meat *= clusters / (clusters - 1) * (nobs - 1) / max(nobs - _free_coefficients(maximum), 1)
    meat += objective.side_terms(maximum.point).score_products
    _check_enough_clusters(maximum, meat, clusters)
    text = f"Standard errors are robust to correlation within {clusters:,} clusters."
    if clusters < _FEW_CLUSTERS:
        text += " With so few clusters they tend to be too small."
    return Covariance(maximum.covariance @ meat @ maximum.covariance, "cluster", text, clusters - 1)


def _sandwich_of_units(objective: Objective, maximum: Maximum, nobs: int, kind: str) -> Covariance:
    """Return the sandwich HC0 or HC1, over the objective's own independent units."""
    scores = objective.terms(maximum.point, 1).gradient
    sums, copies = objective.by_unit(scores)
    units = copies.sum()
    meat = sums.T @ (sums * copies[:, None])
    df = max(int(units) - _free_coefficients(maximum), 1)
    if kind == "HC1":
        meat *= units / df
    meat += objective.side_terms(maximum.point).score_products
    units_are_clusters = len(sums) < len(scores) or units < nobs
    if units_are_clusters:
        _check_enough_clusters(maximum, meat, int(units))
    text = f"Standard errors are robust to misspecification ({kind})."
    return Covariance(maximum.covariance @ meat @ maximum.covariance, kind, text, df)


def _check_enough_clusters(maximum: Maximum, meat: Array, clusters: int) -> None:
    """Warn if the sandwich gives some combination of coefficients no variance at all."""
    if not maximum.converged:
        return
    # These are the ratios of robust to ordinary variance, and 0 for each boundary or equality.
    ratios = np.linalg.eigvals(maximum.covariance @ meat).real
    expected_zeros = maximum.flat.shape[1] + len(maximum.active) + restriction_of(maximum).count
    if (ratios < 1e-6).sum() > expected_zeros:
        warn(
            f"The {clusters:,} clusters cannot measure the variance of every coefficient, so some "
            "standard errors are far too small. Each level of a factor needs several clusters, "
            "and the model needs more clusters than coefficients.",
            ApproximationWarning,
        )
