"""Model-based and sandwich covariances, counting independent units and not rows."""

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


@dataclass(frozen=True)
class Covariance:
    """The covariance of the scaled coefficients, which includes any inflation by `c_hat`."""

    matrix: Array
    kind: str
    description: str
    df: int
    c_hat: float = 1.0

    def errors(self, gradients: Array) -> Array:
        """Return the delta-method standard errors of functions, given by their gradients."""
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", gradients @ self.matrix, gradients), 0))


def estimate_covariance(
    objective: Objective,
    maximum: Maximum,
    nobs: int,
    kind: str,
    keywords: Mapping[str, Any],
    clusters_of: Callable[[Any], Array],
) -> Covariance:
    """Return the covariance that `fit` was asked for. `clusters_of` gives each term's cluster."""
    kinds = {name.lower(): name for name in ("nonrobust", "HC0", "HC1", "cluster")}
    kind = kinds.get(str(kind).lower(), kind)
    check_choice("cov_type", kind, kinds.values())
    valid = {"groups", "use_correction"} if kind == "cluster" else set()
    if set(keywords) - valid or (valid and "groups" not in keywords):
        raise TagLossError(
            f"cov_kwds has {listing(keywords) or 'nothing'}. cov_type='cluster' takes groups and, "
            "optionally, use_correction; the other types take none."
        )
    size = len(maximum.point) - restriction_of(maximum).count
    if kind == "nonrobust":
        text = "Standard errors come from the observed information."
        return Covariance(maximum.covariance, kind, text, nobs - size)
    scores = objective.terms(maximum.point, 1).gradient
    if kind == "cluster":
        group = clusters_of(keywords["groups"])
        clusters = int(group.max()) + 1
        sums = np.zeros((clusters, len(maximum.point)))
        np.add.at(sums, group, scores * objective.weights[:, None])
        meat, df = sums.T @ sums, clusters - 1
        if keywords.get("use_correction", True):
            meat *= clusters / (clusters - 1) * (nobs - 1) / max(nobs - size, 1)
        _check_enough_clusters(maximum, meat, clusters)
        text = f"Standard errors are robust to correlation within {clusters:,} clusters."
        text += " With so few clusters they tend to be too small." * (clusters < 20)
    else:
        sums, copies = objective.by_unit(scores)
        meat, df = sums.T @ (sums * copies[:, None]), max(int(copies.sum()) - size, 1)
        meat *= copies.sum() / df if kind == "HC1" else 1
        if len(copies) < len(scores) or copies.sum() < nobs:
            _check_enough_clusters(maximum, meat, int(copies.sum()))
        text = f"Standard errors are robust to misspecification ({kind})."
    return Covariance(maximum.covariance @ meat @ maximum.covariance, kind, text, df)


def _check_enough_clusters(maximum: Maximum, meat: Array, clusters: int) -> None:
    """Warn if the sandwich gives some combination of coefficients no variance at all."""
    if not maximum.converged:
        return
    # These are the ratios of robust to ordinary variance, and 0 for each boundary.
    ratios = np.linalg.eigvals(maximum.covariance @ meat).real
    held = maximum.flat.shape[1] + len(maximum.active) + restriction_of(maximum).count
    if (ratios < 1e-6).sum() > held:
        warn(
            f"The {clusters:,} clusters cannot measure the variance of every coefficient, so some "
            "standard errors are far too small. Each level of a factor needs several clusters, "
            "and the model needs more clusters than coefficients.",
            ApproximationWarning,
        )
