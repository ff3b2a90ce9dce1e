"""statsmodels' optimisers, and Gauss-Newton, as the first part of a search."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from tagloss._arrays import Array
from tagloss._errors import TagLossError, check_choice
from tagloss._inference.objective import Objective
from tagloss._numerics.optimizer import maximise, project

_STATSMODELS_METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


def check_method(method: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown optimiser, or options for one that has none."""
    check_choice("method", method, ("newton", "irls", *_STATSMODELS_METHODS))
    if options.keys() - {"disp"} and method not in _STATSMODELS_METHODS:
        raise TagLossError(f"options= is for statsmodels' optimisers; method={method!r} has none.")


def head_start(
    objective: Objective, start: Array, method: str, maxiter: int, options: Mapping[str, Any]
) -> Array:
    """Return where another optimiser stops. Newton's method then judges, and finishes, its work."""
    constraints = objective.domain.constraints
    start = start if constraints is None else project(start, constraints)[0]
    if method == "irls":
        expected = objective.evaluate_expected
        return maximise(expected, start, constraints, maxiter=maxiter).point
    if method == "newton" or not len(start):
        return start
    with np.errstate(all="ignore"):
        end = _Scaled(objective).fit(
            start, method, maxiter, skip_hessian=True, warn_convergence=False, **options
        )
    point = np.atleast_1d(end.params)
    if not np.isfinite(point).all():
        return start
    if constraints is not None:
        point = project(point, constraints)[0]
    values = [objective.evaluate(x, 0).value for x in (point, start)]
    return point if values[0] >= values[1] else start


class _Scaled(LikelihoodModel):
    """The likelihood in the scaled coefficients, for statsmodels' optimisers."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(np.zeros(2))
        self._objective = objective

    def loglike(self, params: Array) -> float:
        value = self._objective.evaluate(np.atleast_1d(params), 0).value
        return value if np.isfinite(value) else -1e300

    def score(self, params: Array) -> Array:
        return self._objective.evaluate(params, 1).gradient

    def hessian(self, params: Array) -> Array:
        return self._objective.evaluate(params).hessian
