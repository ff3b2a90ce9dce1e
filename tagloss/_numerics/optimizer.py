"""A safeguarded Newton method, for coefficients scaled so that a unit step is a large one.

In shapes, ``size`` is the number of coefficients. Constraints are the rows of an array
(constraints, size), whose products with the coefficients must not be negative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from tagloss._arrays import Array
from tagloss._errors import FormulaError
from tagloss._numerics.derivatives import Evaluation, Function

MAXITER = 200
LAST_STEP = 1e-6
# Information below this, a standard error above 1,000 on a link scale, counts as none.
FLAT = 1e-6
# Additive hazards stop this far above 0, where the derivatives of log(1 - Q) are still finite.
MARGIN = 1e-9
_FIRST_RADIUS = 2.0
# A line search that keeps less than this share of its step has stalled.
_STALLED = 1e-6


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes
    ----------
    point : (size,)
    evaluation
        The function there, with its gradient and Hessian.
    converged, iterations
        Whether it is a maximum, and the number of steps to it.
    active : (active constraints, size)
        The constraints that stopped the search.
    """

    point: Array
    evaluation: Evaluation
    converged: bool
    iterations: int
    active: Array

    @property
    def value(self) -> float:
        """The function, with NaN as the worst value."""
        return -np.inf if np.isnan(self.evaluation.value) else self.evaluation.value

    def well_determined(self, least: float) -> bool:
        """Say whether it converged, with more than `least` information in every direction."""
        if not self.converged:
            return False
        return bool(np.all(np.linalg.eigvalsh(-self.evaluation.hessian) > least))


def maximise(
    function: Function,
    start: Array,
    constraints: Array | None = None,
    *,
    maxiter: int = MAXITER,
    tolerance: float = 1e-11,
    last_step: float = LAST_STEP,
    callback: Callable[[Array], None] | None = None,
) -> Optimum:
    """Find a local maximum by Newton steps, with a trust region and a line search.

    Parameters
    ----------
    function
        Gives the value, gradient and Hessian at a point.
    start : (size,)
    constraints : (constraints, size), optional
    maxiter
        The most steps.
    tolerance
        The search ends when the gain that the gradient predicts is below this.
    last_step
        A step and a gain below this end it too. That step is taken without evaluating the
        function again, which leaves an error of about its square.
    callback
        Called with the point after each step.
    """
    point = start
    here = function(start)
    active = np.zeros((0, len(start)))
    if not len(start) or not _finite(here):
        return Optimum(point, here, _finite(here), 0, active)
    radius = _FIRST_RADIUS
    stalls = 0
    for iteration in range(maxiter + 1):
        active_before = len(active)
        step, active, off_saddle = _newton_step(here, point, radius, constraints, active)
        gain = float(here.gradient @ step)
        if constraints is None and off_saddle is None and max(gain, np.abs(step).max()) < last_step:
            there = Evaluation(here.value + gain / 2, 0 * here.gradient, here.hessian)
            return Optimum(point + step, there, True, iteration, active)
        if gain < tolerance and len(active) == active_before:
            if off_saddle is None:
                return Optimum(point, here, True, iteration, active)
            step = off_saddle
            gain = 0.0
        if iteration == maxiter:
            break

        found = _line_search(function, point, here.value, step, gain)
        # Steps cut to nothing mean that the value and the gradient disagree, as rough integrals do.
        if found is not None and _stalled(*found, here.value):
            stalls += 1
        else:
            stalls = 0
        if found is None or stalls > 3:
            # Rounding can hide a gain this small.
            converged = gain < 1e-7 and off_saddle is None
            return Optimum(point, here, converged, iteration, active)

        share, here = found
        point = point + share * step
        length = share * np.abs(step).max()
        radius = max(radius, 1.5 * length) if share == 1 else max(length, 0.25)
        if callback is not None:
            callback(point)
    return Optimum(point, here, False, maxiter, active)


def _stalled(share: float, there: Evaluation, value_before: float) -> bool:
    """Say whether a line search kept next to none of its step, or little of it for no gain."""
    return share < _STALLED or (share < _STALLED**0.5 and there.value - value_before < _STALLED)


def _finite(evaluation: Evaluation) -> bool:
    return bool(
        np.isfinite(evaluation.value + evaluation.gradient.sum() + evaluation.hessian.sum())
    )


def _line_search(
    function: Function, point: Array, value: float, step: Array, gain: float
) -> tuple[float, Evaluation] | None:
    """Shorten a step until it earns a little of its predicted `gain` (Armijo's rule).

    Return the share of the step that is kept and the function there, or None if none will do.
    """
    rounding = 1e-13 * (100 + abs(value))
    share = 1.0
    for _ in range(25):
        trial = function(point + share * step)
        if _finite(trial) and trial.value >= value + 1e-4 * share * gain - rounding:
            return share, trial
        share *= 0.4
    return None


def _newton_step(
    here: Evaluation, point: Array, radius: float, constraints: Array | None, active: Array
) -> tuple[Array, Array, Array | None]:
    """Return an uphill step, at most `radius` long on each eigenvector of the Hessian.

    Returns
    -------
    step : (size,)
    active : (active constraints, size)
        The constraints that the step meets.
    off_saddle : (size,) or None
        A direction in which the function curves upward, if there is one.
    """
    information = -here.hessian
    score = here.gradient
    if len(active):
        # Stiffness across the active constraints leaves the true Newton step along them.
        across = np.linalg.pinv(active) @ active
        along = np.eye(len(point)) - across
        stiffness = np.abs(information).max() + np.abs(score).max() + 1
        information = along @ information @ along + stiffness * across
        score = along @ score
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    rounding = 1e-14 * abs(eigenvalues[-1]) + 1e-13
    curvature = np.maximum(np.abs(eigenvalues), rounding)
    curvature = np.maximum(curvature, np.abs(score @ eigenvectors) / radius)

    if constraints is None:
        step = eigenvectors @ (here.gradient @ eigenvectors / curvature)
        if eigenvalues[0] < -max(FLAT, 100 * rounding):
            return step, active, eigenvectors[:, 0]
        return step, active, None
    root = eigenvectors / np.sqrt(np.maximum(curvature, 1e-8 * curvature.max()))
    free_step = root @ (here.gradient @ root)
    target, active = project(point + free_step, constraints, root)
    return target - point, active, None


def project(point: Array, constraints: Array, root: Array | None = None) -> tuple[Array, Array]:
    """Find the nearest point that meets the constraints.

    This is Lawson and Hanson's least-distance programme, on a growing set of violated rows.

    Parameters
    ----------
    point : (size,)
    constraints : (constraints, size)
    root : (size, size), optional
        A move of ``root @ z`` counts as being as long as ``z``. By default it is the identity.

    Returns
    -------
    nearest : (size,)
    active : (active constraints, size)
        The constraints on which it rests.
    """
    if root is None:
        root = np.eye(len(point))
    violated: list[int] = []
    nearest = point
    active = constraints[:0]
    for _ in range(20 * len(point) + 20):
        slack = constraints @ nearest - MARGIN
        worst = int(slack.argmin())
        if slack[worst] > -MARGIN / 100 or worst in violated:
            break
        violated.append(worst)
        rows = constraints[violated]
        normals = rows @ root
        lengths = np.linalg.norm(normals, axis=1)
        shortfall = (MARGIN - rows @ point) / lengths
        scale = np.abs(shortfall).max()
        system = np.vstack([normals.T / lengths, shortfall / scale])
        goal = np.eye(len(system))[-1]
        weights = nnls(system, goal, maxiter=100 * len(violated))[0]
        residual = system @ weights - goal
        if abs(residual[-1]) < 1e-14:
            break
        active = rows[weights > 0]
        nearest = point - root @ residual[:-1] * (scale / residual[-1])
        # Rounding leaves the point a little off its constraints.
        nearest += np.linalg.lstsq(active, MARGIN - active @ nearest, rcond=None)[0]
    return nearest, active


def inside_cone(start: Array, constraints: Array) -> Array:
    """Return a point (size,) near `start` at which every additive hazard is well above 0."""
    if (constraints @ start).min() > 1e-4:
        return start
    # The constraints form a cone, so a point just inside it can be stretched well inside.
    inward = project(np.zeros(len(start)), constraints)[0] / MARGIN
    if (constraints @ inward).min() < 0.5:
        raise FormulaError(
            "No coefficients make this additive hazard positive for every animal. Give the "
            'formula an intercept, or use link="log".'
        )
    return project(start, constraints)[0] + 0.1 * inward / np.abs(inward).max()
