"""Many searches at once for the greatest value of a function where a likelihood is high enough.

Each search takes Venzon and Moolgavkar's (1988) step: to the point where a quadratic model of the
log-likelihood meets the goal and the function is greatest. Steps stay inside a trust region. A
search from below the goal first raises the likelihood, so without a goal this is a plain
maximiser. The searches share their calls to the likelihood, which is what makes many affordable.

A step is judged by its merit: the log-likelihood plus a Lagrange multiplier times the function. In
shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics.derivatives import Evaluation

# A function that has moved this far has run off to the end of its range.
FAR = 60.0
_FIRST_RADIUS = 1.5
# The last step is applied to first order, which leaves an error of about the square of this.
_TOLERANCE = 1e-3
# A search that gains less than this in so many steps is creeping toward an asymptote.
_LEAST_PROGRESS = 1e-4
_STEPS_FOR_PROGRESS = 12
# The same for a rough search, and for any that is out of steps.
_LEAST_ROUGH_PROGRESS = 2e-3
# No step from inside may end further than this below the goal.
_OUTSIDE = 0.5
_LEAST_MULTIPLIER = 1e-9
_GREATEST_MULTIPLIER = 1e7
# Searches for one extreme are compared after so many steps. One gives up if it is this near the
# best, or if at its pace it would not catch up in so many more comparisons.
_STEPS_BETWEEN_COMPARISONS = 3
_SAME_POINT = 0.1
_COMPARISONS_TO_CATCH_UP = 10


class Extremes(NamedTuple):
    """What some searches found.

    Attributes
    ----------
    values : (searches,)
        The function's greatest value where the log-likelihood reached the goal; else -inf.
    points : (searches, size)
        Where each search ended.
    llf : (searches,)
        The log-likelihood there.
    converged : (searches,)
    visited : (visits, size)
        Every point that any search stood on.
    visited_llf : (visits,)
    """

    values: Array
    points: Array
    llf: Array
    converged: Array
    visited: Array
    visited_llf: Array


class _Steps(NamedTuple):
    """The next steps (searches, size), and the gains (searches,) that the model predicts."""

    step: Array
    merit_gain: Array
    llf_gain: Array


def find_extremes(
    likelihood: Callable[[Array], Evaluation],
    function: Callable[[Array, Array], Evaluation],
    starts: Array,
    goal: float | None,
    maxiter: int,
    callback: Callable[[], object] = lambda: None,
    groups: Array | None = None,
    hessian: Array | None = None,
    rough: bool = False,
) -> Extremes:
    """Maximise a function, from each start, over the points whose log-likelihood reaches a goal.

    Parameters
    ----------
    likelihood
        Takes points (n, size), and gives the log-likelihood at each with two derivatives.
    function
        Takes points (n, size) and the numbers (n,) of the searches that they belong to, and gives
        each search's own function in the same way.
    starts : (searches, size)
    goal
        The least log-likelihood allowed. With None, the log-likelihood itself is maximised.
    maxiter
        The most steps.
    callback
        Called after each step.
    groups : (searches,), optional
        Sorted codes. Searches with one code seek the same extreme, so those behind may give up.
    hessian : (size, size), optional
        That of the log-likelihood near the starts. Each search then updates its own copy from the
        gradients that it meets, and `likelihood` need give only one derivative.
    rough
        Whether other searches will finish the work, so that these need not creep to its end.
    """
    with np.errstate(all="ignore"):
        least_llf = np.inf if goal is None else goal
        searches = _Searches(likelihood, function, starts, least_llf, hessian)
        running = np.flatnonzero(_finite(searches.likelihood) & _finite(searches.function))
        searches.record(running)
        for iteration in range(maxiter + 1):
            if not len(running):
                break
            steps = searches.propose(running)
            least = _LEAST_ROUGH_PROGRESS if rough or iteration == maxiter else _LEAST_PROGRESS
            going_on = ~searches.finished(running, steps, iteration, least, groups)
            running = running[going_on]
            if iteration == maxiter or not len(running):
                break
            moved = searches.try_steps(running, _Steps(*(part[going_on] for part in steps)))
            callback()
            searches.record(moved)
    return searches.result()


class _Searches:
    """The state of all the searches, in arrays whose first axis is the search.

    Methods take the numbers of the searches that are still `running`, and return an entry for each.
    """

    def __init__(
        self,
        likelihood: Callable[[Array], Evaluation],
        function: Callable[[Array, Array], Evaluation],
        starts: Array,
        goal: float,
        hessian: Array | None,
    ) -> None:
        count = len(starts)
        self._evaluate_likelihood = likelihood
        self._evaluate_function = function
        self.goal = goal
        self.points = starts.astype(float)
        self.likelihood = likelihood(self.points)
        self._updates_hessians = hessian is not None
        if hessian is not None:
            self.likelihood = self.likelihood._replace(hessian=np.tile(hessian, (count, 1, 1)))
        self.function = function(self.points, np.arange(count))
        self.radius = np.full(count, _FIRST_RADIUS)
        self.multiplier = np.zeros(count)
        self.best = np.full(count, -np.inf)
        self.converged = np.zeros(count, dtype=bool)
        self._last_progress = np.full((3, count), -np.inf)
        self._last_compared = np.full(count, -np.inf)
        self._visited: list[Array] = []
        self._visited_llf: list[Array] = []

    def record(self, moved: Array) -> None:
        """Note the new points of the searches that have moved."""
        inside = moved[self.likelihood.value[moved] >= self.goal - _TOLERANCE]
        self.best[inside] = np.maximum(self.best[inside], self.function.value[inside])
        self._visited.append(self.points[moved])
        self._visited_llf.append(self.likelihood.value[moved])

    def propose(self, running: Array) -> _Steps:
        """Work out the next steps, and keep their multipliers."""
        steps, self.multiplier[running] = _venzon_moolgavkar_steps(
            self.likelihood.take(running),
            self.function.take(running),
            self.likelihood.value[running] - self.goal,
            self.multiplier[running],
            self.radius[running],
        )
        return steps

    def finished(
        self, running: Array, steps: _Steps, iteration: int, least: float, groups: Array | None
    ) -> Array:
        """Mark the searches that stop here, and note which of them have converged.

        `least` is the least progress that keeps a search going.
        """
        gap = self.likelihood.value[running] - self.goal
        rise = np.einsum("ij,ij->i", self.function.gradient[running], steps.step)
        arrived = (np.abs(gap) < _TOLERANCE) & (steps.merit_gain < _TOLERANCE**2)
        self.best[running[arrived]] = (self.function.value[running] + rise)[arrived]
        # Either the function has its maximum inside the region, or the likelihood has one outside.
        at_maximum = np.where(
            self.multiplier[running] > 0, (gap > 0) & (np.abs(rise) < 1e-7), steps.merit_gain < 1e-5
        )
        done = arrived | at_maximum | (self.best[running] > FAR)
        if iteration % _STEPS_FOR_PROGRESS == 0:
            done |= self._creeping(running, least)
        self.converged[running[done]] = True
        # These have met a wall, such as a constraint.
        done |= self.radius[running] < 1e-5
        if groups is not None and iteration % _STEPS_BETWEEN_COMPARISONS == 0:
            done |= self._left_behind(running, groups, gap, steps.merit_gain)
        return done

    def _creeping(self, running: Array, least: float) -> Array:
        """Mark the searches that have neither raised the function nor neared the goal of late."""
        llf = self.likelihood.value[running]
        # A search that follows a curved edge can stay just outside it for many steps.
        along_edge = np.where(llf > self.goal - _OUTSIDE, self.function.value[running], -np.inf)
        progress = np.array([self.best[running], along_edge, np.minimum(llf, self.goal - 0.1)])
        improved = (progress - self._last_progress[:, running] > least).any(axis=0)
        self._last_progress[:, running] = progress
        return ~improved & (self.radius[running] > 1e-3)

    def _left_behind(self, running: Array, groups: Array, gap: Array, merit_gain: Array) -> Array:
        """Mark the searches that have joined the best of their group, or cannot catch it up."""
        best_first = np.lexsort([-self.best, groups])
        leader = best_first[np.searchsorted(groups, groups[running])]
        joined = np.abs(self.points[running] - self.points[leader]).max(axis=1) < _SAME_POINT

        value = self.function.value[running]
        pace = np.abs(value - self._last_compared[running])
        self._last_compared[running] = value
        reach = value + _COMPARISONS_TO_CATCH_UP * pace + merit_gain / self.multiplier[running]
        too_slow = (reach < self.best[leader]) & (np.abs(gap) < 0.05)
        return (joined | too_slow) & (leader != running) & (self.best[leader] > -np.inf)

    def try_steps(self, running: Array, steps: _Steps) -> Array:
        """Take the steps that prove good, resize the trust regions, and return who moved."""
        trial = self.points[running] + steps.step
        likelihood = self._evaluate_likelihood(trial)
        if self._updates_hessians:
            hessians = _bfgs_update(self.likelihood.take(running), likelihood.gradient, steps.step)
            likelihood = likelihood._replace(hessian=hessians)
        function = self._evaluate_function(trial, running)
        gap = self.likelihood.value[running] - self.goal
        change = likelihood.value - self.likelihood.value[running]
        rise = function.value - self.function.value[running]
        merit = change + self.multiplier[running] * rise
        good = _finite(likelihood) & _finite(function) & (merit > 0.05 * steps.merit_gain - 1e-9)
        # The model's error in the log-likelihood must not take the search far outside.
        good &= (gap + change > -_OUTSIDE) | (change > 0)

        length = np.abs(steps.step).max(axis=1)
        as_predicted = steps.llf_gain - change < 0.1 + 0.3 * np.abs(steps.llf_gain)
        grown = np.maximum(self.radius[running], np.where(as_predicted, 2 * length, 0))
        shrunk = 0.3 * np.minimum(length, self.radius[running])
        self.radius[running] = np.where(good, grown, shrunk)

        moved = running[good]
        self.points[moved] = trial[good]
        for old, new in zip(
            (*self.likelihood, *self.function), (*likelihood, *function), strict=True
        ):
            old[moved] = new[good]
        return moved

    def result(self) -> Extremes:
        """Return what the searches have found."""
        llf = np.nan_to_num(self.likelihood.value, nan=-np.inf, neginf=-np.inf)
        visited = np.concatenate(self._visited)
        visited_llf = np.concatenate(self._visited_llf)
        return Extremes(self.best, self.points, llf, self.converged, visited, visited_llf)


def _finite(x: Evaluation) -> Array:
    return np.isfinite(x.value + x.gradient.sum(axis=1) + x.hessian.sum(axis=(1, 2)))


def _bfgs_update(before: Evaluation, gradient: Array, step: Array) -> Array:
    """Return the Hessians (searches, size, size) after a `step` that led to another `gradient`."""
    seen = gradient - before.gradient
    expected = np.einsum("ijk,ik->ij", before.hessian, step)
    seen_curvature = np.einsum("ij,ij->i", seen, step)[:, None, None]
    expected_curvature = np.einsum("ij,ij->i", expected, step)[:, None, None]
    updated = before.hessian + seen[:, :, None] * seen[:, None] / seen_curvature
    updated -= expected[:, :, None] * expected[:, None] / expected_curvature
    concave = (seen_curvature < 0) & (expected_curvature < 0)
    return np.where(concave, updated, before.hessian)


def _venzon_moolgavkar_steps(
    likelihood: Evaluation, function: Evaluation, gap: Array, multiplier: Array, radius: Array
) -> tuple[_Steps, Array]:
    """Return each search's next step, and its new multiplier (searches,).

    Parameters
    ----------
    likelihood, function
        Their values and two derivatives, with a first axis for the searches.
    gap : (searches,)
        The log-likelihood less the goal.
    multiplier : (searches,)
        That of the step before, which weighs the function's curvature.
    radius : (searches,)
        The longest move along each eigenvector of the merit's Hessian.
    """
    information = -likelihood.hessian - multiplier[:, None, None] * function.hessian
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    rounding = 1e-14 * np.abs(eigenvalues).max(axis=1, keepdims=True) + 1e-13
    curvature = np.maximum(np.abs(eigenvalues), rounding)
    # From here on, gradients and steps are along the eigenvectors.
    score = np.einsum("ij,ijk->ik", likelihood.gradient, eigenvectors)
    slope = np.einsum("ij,ijk->ik", function.gradient, eigenvectors)

    def step_for(multiplier: Array) -> Array:
        newton = (score + multiplier[:, None] * slope) / curvature
        return np.clip(newton, -radius[:, None], radius[:, None])

    def llf_gains_of(step: Array) -> Array:
        return step * (score - curvature * step / 2)

    # Twice the height of the model's maximum above the goal.
    room = np.maximum(2 * gap + (score**2 / curvature).sum(axis=1), 0)
    multiplier = np.sqrt(room / (slope**2 / curvature).sum(axis=1))
    multiplier = np.where(room > 0, np.fmin(multiplier, _GREATEST_MULTIPLIER), 0.0)
    step = step_for(multiplier)

    clipped = (np.abs(step).max(axis=1) >= radius) & (room > 0)
    if clipped.any():
        # Bisect, on a log scale, for the greatest multiplier whose clipped step stays inside.
        least = np.log(_LEAST_MULTIPLIER)
        width = np.log(_GREATEST_MULTIPLIER / _LEAST_MULTIPLIER)
        low = np.full(len(gap), least)
        for halving in range(1, 23):
            middle = low + width / 2**halving
            inside = gap + llf_gains_of(step_for(np.exp(middle))).sum(axis=1) > 0
            low = np.where(inside, middle, low)
        multiplier = np.where(clipped, np.where(low > least, np.exp(low), 0.0), multiplier)
        step = step_for(multiplier)

    llf_gains = llf_gains_of(step)
    merit_gains = llf_gains + multiplier[:, None] * slope * step
    # Wandering along a plateau gains nothing, and can meet a cliff that spoils the whole step.
    useful = merit_gains > 1e-3 * merit_gains.max(axis=1, keepdims=True)
    useful |= np.abs(step) < 0.05 * radius[:, None]
    useful |= np.abs(llf_gains) > 1e-3
    steps = _Steps(
        step=np.einsum("ijk,ik->ij", eigenvectors, step * useful),
        merit_gain=(merit_gains * useful).sum(axis=1),
        llf_gain=(llf_gains * useful).sum(axis=1),
    )
    return steps, multiplier
