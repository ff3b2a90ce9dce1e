"""Finding the likelihood that a user's subclass writes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from tagloss._design.problem import Problem, Setup
from tagloss._errors import TagLossError, listing
from tagloss._inference.own_likelihood import OwnLikelihood, OwnMethods

_METHODS = ("loglike", "loglikeobs", "nloglikeobs", "score", "score_obs", "hessian")


def users_classes(kind: type) -> list[type]:
    """List the classes, mixins included, that come before tagloss's own model."""
    ours = next(k for k, each in enumerate(kind.__mro__) if each.__module__.startswith("tagloss."))
    return list(kind.__mro__[:ours])


def own_methods(model: Any, called: str = "") -> OwnMethods | None:
    """Return the likelihood that the user's classes give; None if it is the built-in one.

    tagloss's method `called` answers for the classes below the last one that overrides it, which
    is what ``super()`` means there. It never calls back into a method that is waiting for it.
    """
    classes = users_classes(type(model))
    floor = max((k + 1 for k, each in enumerate(classes) if called in vars(each)), default=0)
    found: dict[str, tuple[int, Callable[..., Any]]] = {}
    for depth, kind in enumerate(classes[floor:]):
        for name in _METHODS:
            method = vars(kind).get(name)
            if method is not None and not (called and "loglike" in name and _runs(method, model)):
                found.setdefault(name, (depth, method.__get__(model)))
    depths = [depth for name, (depth, _) in found.items() if "loglike" in name]
    if not depths:
        return None
    # A method from further down belongs to another likelihood.
    own = {name: method for name, (depth, method) in found.items() if depth <= min(depths)}
    parts = own.get("loglikeobs")
    if parts is None and "nloglikeobs" in own:
        parts = _Negated(own["nloglikeobs"])
    return OwnMethods(own.get("loglike"), parts, *map(own.get, ("score", "score_obs", "hessian")))


def _runs(method: Any, model: Any) -> bool:
    """Say whether a method was called on this model, and has not yet returned."""
    frame, code = inspect.currentframe(), getattr(inspect.unwrap(method), "__code__", None)
    while frame is not None:
        if frame.f_code is code and any(x is model for x in frame.f_locals.values()):
            return True
        frame = frame.f_back
    return False


def with_extra(problem: Problem, names: Sequence[str] | None) -> Problem:
    """Return the problem with a subclass's own parameters, which start at 0."""
    extra, spec = (names,) if isinstance(names, str) else tuple(names or ()), problem.spec
    if not extra:
        return problem
    if len({*extra, *spec.names}) < len(extra) + len(spec.names):
        raise TagLossError(f"extra_params_names must be new and distinct, not {listing(extra)}.")
    transform = block_diag(spec.transform, np.eye(len(extra)))
    starts = [np.pad(start, (0, len(extra))) for start in problem.objective.domain.starts]
    wider = replace(spec, extra=(*spec.extra, *extra), transform=transform)
    return problem.from_state(problem.state(), wider, starts)


def check_subclass(model: Any, setup: Setup) -> None:
    """Refuse changes to a model that a fit would pass over in silence."""
    if patched := [name for name in _METHODS if name in vars(model)]:
        raise TagLossError(
            f"{listing(patched)} was set on one model, where a fit would not see it. Write it as a "
            "method of a subclass."
        )
    if len(model.exog_names) != len(setup.spec.names):
        raise TagLossError(
            "exog_names has been given other parameters. Name them in the subclass instead, as in "
            'extra_params_names = ["mix"].'
        )
    if setup.spec.extra and not setup.overridden:
        raise TagLossError(
            f"The likelihood does not use {listing(setup.spec.extra)}. With extra_params_names, "
            "override loglike, loglikeobs or nloglikeobs."
        )
    if isinstance(setup.own, OwnLikelihood):
        setup.own.check()


class _Negated:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, params: Any) -> Any:
        return -np.asarray(self._function(params))
