"""The likelihood of a subclass that writes its own."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.objective import Objective
from tagloss._numerics.derivatives import Evaluation, differences, differentiate, hessian_from

# Long enough for rounding not to hide a boundary in the second differences.
_STEP = 5e-3
_CHECK = 1e-4


@dataclass(frozen=True)
class OwnMethods:
    """What a subclass gives, as functions of the user's coefficients; None for the rest."""

    loglike: Callable[[Array], Any] | None
    loglikeobs: Callable[[Array], Any] | None
    score: Callable[[Array], Any] | None
    score_obs: Callable[[Array], Any] | None
    hessian: Callable[[Array], Any] | None


class OwnLikelihood(Objective):
    """A subclass's likelihood, with differences for the derivatives that it does not give.

    `built_in` is the likelihood that it replaces, which says where to search.
    """

    def __init__(self, methods: OwnMethods, transform: Array, built_in: Objective) -> None:
        self._methods, self._transform = methods, transform
        self.domain = replace(built_in.domain, rugged=True, foreign=True)
        self.rows, self.weights, self.units = built_in.rows, built_in.weights, built_in.units
        size = len(transform)
        calls = 3 if methods.hessian else 4 * size if methods.score else size * (size + 3)
        # A call costs about as much as a thousand rows.
        self.work = (built_in.work + 1000) * calls
        self._repeats: Array | float = 1.0

    def _value(self, point: Array) -> float:
        if self._methods.loglike is not None:
            value = np.asarray(self._methods.loglike(self._transform @ point), dtype=float)
            if value.size != 1:
                raise TagLossError("loglike must return one number. For parts, write loglikeobs.")
            return float(value.item())
        return float(np.sum(self._repeats * self._parts(point)))

    def _parts(self, point: Array) -> Array:
        if self._methods.loglikeobs is None:
            raise TagLossError(
                "This needs each record's part of your own likelihood. Write loglikeobs as well."
            )
        return np.asarray(self._methods.loglikeobs(self._transform @ point), dtype=float)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        score, curvature, transform = self._methods.score, self._methods.hessian, self._transform
        by_values = 0 if score else min(order, 1) if curvature else order
        _, gradient, hessian = Evaluation.zeros(point.shape, order)
        with np.errstate(all="ignore"):
            value, first, second = differences(
                lambda move: self._value(point + move), len(point), by_values, _STEP
            )
            if order:
                gradient[:] = np.asarray(score(transform @ point)) @ transform if score else first
            if order > 1 and curvature:
                hessian[:] = transform.T @ np.asarray(curvature(transform @ point)) @ transform
            elif order > 1 and score:
                hessian[:] = hessian_from(
                    lambda x: np.asarray(score(transform @ x)) @ transform, point
                )
        for (i, j), part in second.items():
            hessian[i, j] = hessian[j, i] = part
        return Evaluation(value, gradient, hessian)

    def check(self) -> None:
        """Warn if the derivatives that the subclass gives are not those of its likelihood."""
        point = self.domain.neutral
        if self.domain.constraints is None:
            # A start is a special point, at which a penalty may be flat or have its kink.
            point = point + 0.1 * np.sin(1.0 + np.arange(len(point)) ** 2)
        given, moves = self.evaluate(point), _CHECK * np.kron([[1], [-1]], np.eye(len(point)))
        for name, order in (("score", 1), ("hessian", 2)):
            if getattr(self._methods, name) is None or not len(point):
                continue
            lower = [self.evaluate(point + x, order - 1) for x in moves]
            up, down = np.split(np.array([each[order - 1] for each in lower]), 2)
            slopes = (up - down) / (2 * _CHECK)
            if np.abs(slopes - given[order]).max() > 0.01 * np.abs(slopes).max() + 1e-3:
                warn(
                    f"Your {name} is not the derivative of your likelihood, so the estimates or "
                    "their standard errors are wrong. Correct it, or leave it out.",
                    ApproximationWarning,
                )
                return

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each record's part, for one of its animals."""
        values, own = self._parts(point), self._methods.score_obs
        if values.shape != self.weights.shape:
            raise TagLossError(
                f"This needs loglikeobs to give one value for each of the {len(self.weights):,} "
                "records used, weighted by its count."
            )
        result = Evaluation.zeros((len(values), len(point)), order)
        if order and own:
            result.gradient[:] = np.asarray(own(self._transform @ point)) @ self._transform
        elif order:
            result.gradient[:] = differentiate(self._parts, point)
        return Evaluation(values / self.weights, result.gradient / self.weights[:, None], result[2])

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each record holds another number of animals."""
        if self._methods.loglike is not None:
            raise TagLossError(
                "Your own loglike cannot be given resampled records. Write loglikeobs in its "
                "place, or use profile intervals."
            )
        self.terms(self.domain.neutral)
        other = copy.copy(self)
        other._methods = OwnMethods(None, self._methods.loglikeobs, None, None, None)
        other._repeats = weights / self.weights
        return other

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Refuse: a likelihood alone does not say how outcomes arise."""
        raise TagLossError(
            'Outcomes cannot be simulated from your own likelihood. Use method="case".'
        )
