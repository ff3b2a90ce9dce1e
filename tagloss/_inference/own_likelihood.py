"""The likelihood of a subclass that writes its own.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tagloss._arrays import Array
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.objective import Objective
from tagloss._numerics.derivatives import Evaluation, differences, differentiate, hessian_from

# Long enough for rounding not to hide a boundary in the second differences.
_STEP = 5e-3
_CHECK_STEP = 1e-4


@dataclass(frozen=True)
class OwnMethods:
    """What a subclass gives, as functions of the user's coefficients; None for the rest."""

    loglike: Callable[[Array], ArrayLike] | None
    loglikeobs: Callable[[Array], ArrayLike] | None
    score: Callable[[Array], ArrayLike] | None
    score_obs: Callable[[Array], ArrayLike] | None
    hessian: Callable[[Array], ArrayLike] | None


class OwnLikelihood(Objective):
    """A subclass's likelihood, with differences for the derivatives that it does not give.

    `transform` (size, size) turns a point into the user's coefficients. `built_in` is the
    likelihood that it replaces, which says where to search.
    """

    def __init__(self, methods: OwnMethods, transform: Array, built_in: Objective) -> None:
        self._methods = methods
        self._transform = transform
        # How many times each record's part counts, which only resampling changes.
        self._repeats: Array | float = 1.0
        self.domain = replace(built_in.domain, multimodal=True, user_written=True)
        self.rows = built_in.rows
        self.weights = built_in.weights
        self.units = built_in.units
        size = len(transform)
        if methods.hessian:
            calls = 3
        elif methods.score:
            calls = 4 * size
        else:
            calls = size * (size + 3)
        # A call costs about as much as a thousand rows.
        self.work = (built_in.work + 1000) * calls

    def _value(self, point: Array) -> float:
        if self._methods.loglike is not None:
            value = np.asarray(self._methods.loglike(self._transform @ point), dtype=float)
            if value.size != 1:
                raise TagLossError("loglike must return one number. For parts, write loglikeobs.")
            return float(value.item())
        return float(np.sum(self._repeats * self._parts(point)))

    def _parts(self, point: Array) -> Array:
        """Return each record's part of the log-likelihood (records,), for all its animals."""
        if self._methods.loglikeobs is None:
            raise TagLossError(
                "This needs each record's part of your own likelihood. Write loglikeobs as well."
            )
        return np.asarray(self._methods.loglikeobs(self._transform @ point), dtype=float)

    def _score(self, point: Array) -> Array:
        assert self._methods.score is not None
        return np.asarray(self._methods.score(self._transform @ point)) @ self._transform

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log-likelihood, with its derivatives up to `order`."""
        methods = self._methods
        transform = self._transform
        # The highest derivative that must come from differences of the value.
        if methods.score:
            by_differences = 0
        elif methods.hessian:
            by_differences = min(order, 1)
        else:
            by_differences = order

        _, gradient, hessian = Evaluation.zeros(point.shape, order)
        with np.errstate(all="ignore"):
            value, first, second = differences(
                lambda move: self._value(point + move), len(point), by_differences, _STEP
            )
            if order > 0:
                gradient[:] = self._score(point) if methods.score else first
            if order > 1 and methods.hessian:
                given = np.asarray(methods.hessian(transform @ point))
                hessian[:] = transform.T @ given @ transform
            elif order > 1 and methods.score:
                hessian[:] = hessian_from(self._score, point)
        for (i, j), derivative in second.items():
            hessian[i, j] = derivative
            hessian[j, i] = derivative
        return Evaluation(value, gradient, hessian)

    def check(self) -> None:
        """Warn if the derivatives that the subclass gives are not those of its likelihood."""
        point = self.domain.first_start
        if self.domain.constraints is None:
            # A start is a special point, at which a penalty may be flat or have its kink.
            point = point + 0.1 * np.sin(1.0 + np.arange(len(point)) ** 2)
        given = self.evaluate(point)
        for name, order in (("score", 1), ("hessian", 2)):
            if getattr(self._methods, name) is None or not len(point):
                continue
            expected = self._by_differences(point, order)
            if np.abs(expected - given[order]).max() > 0.01 * np.abs(expected).max() + 1e-3:
                warn(
                    f"Your {name} is not the derivative of your likelihood, so the estimates or "
                    "their standard errors are wrong. Correct it, or leave it out.",
                    ApproximationWarning,
                )
                return

    def _by_differences(self, point: Array, order: int) -> Array:
        """Return the gradient (order 1) or the Hessian (2), by differences of the order below."""
        below = order - 1
        moves = _CHECK_STEP * np.eye(len(point))
        up = np.array([self.evaluate(point + move, below)[below] for move in moves])
        down = np.array([self.evaluate(point - move, below)[below] for move in moves])
        return (up - down) / (2 * _CHECK_STEP)

    def terms(self, point: Array, order: int = 0) -> Evaluation:
        """Return each record's part, for one of its animals."""
        values = self._parts(point)
        if values.shape != self.weights.shape:
            raise TagLossError(
                f"This needs loglikeobs to give one value for each of the {len(self.weights):,} "
                "records used, weighted by its count."
            )
        _, gradient, hessian = Evaluation.zeros((len(values), len(point)), order)
        score_obs = self._methods.score_obs
        if order and score_obs:
            gradient[:] = np.asarray(score_obs(self._transform @ point)) @ self._transform
        elif order:
            gradient[:] = differentiate(self._parts, point)
        return Evaluation(values / self.weights, gradient / self.weights[:, None], hessian)

    def reweighted(self, weights: Array) -> Objective:
        """Return a copy in which each record holds another number of animals."""
        if self._methods.loglike is not None:
            raise TagLossError(
                "Your own loglike cannot be given resampled records. Write loglikeobs in its "
                "place, or use profile intervals."
            )
        # This refuses a loglikeobs that does not give a value for each record.
        self.terms(self.domain.first_start)
        other = copy.copy(self)
        other._methods = replace(self._methods, score=None, score_obs=None, hessian=None)
        other._repeats = weights / self.weights
        return other

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Refuse: a likelihood alone does not say how outcomes arise."""
        raise TagLossError(
            'Outcomes cannot be simulated from your own likelihood. Use method="case".'
        )
