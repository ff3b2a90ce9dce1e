"""Finding the likelihood that a user's subclass writes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from statsmodels.base.model import GenericLikelihoodModel

from tagloss._arrays import Array
from tagloss._design.model_data import ModelData, Setup
from tagloss._errors import TagLossError, listing
from tagloss._inference.own_likelihood import OwnLikelihood, OwnMethods

_LIKELIHOODS = ("loglike", "loglikeobs", "nloglikeobs")
_METHODS = (*_LIKELIHOODS, "score", "score_obs", "hessian")

Method = Callable[[Array], Any]


def users_classes(kind: type) -> list[type]:
    """List the classes, mixins included, that come before tagloss's own model."""
    classes = []
    for each in kind.__mro__:
        if each.__module__.startswith("tagloss."):
            break
        classes.append(each)
    return classes


def own_methods(model: GenericLikelihoodModel, called: str = "") -> OwnMethods | None:
    """Return the likelihood that the user's classes give; None if it is the built-in one.

    tagloss's method `called` answers for the classes below the last one that overrides it, which
    is what ``super()`` means there. It never calls back into a method that is waiting for it.
    """
    classes = users_classes(type(model))
    overriding = [depth for depth, kind in enumerate(classes) if called in vars(kind)]
    if overriding:
        classes = classes[overriding[-1] + 1 :]

    methods: dict[str, Method] = {}
    for kind in classes:
        for name in _METHODS:
            method = vars(kind).get(name)
            if method is None or name in methods:
                continue
            if called and name in _LIKELIHOODS and _is_running(method, model):
                continue
            methods[name] = method.__get__(model)
        # A method from further down belongs to another likelihood.
        if any(name in methods for name in _LIKELIHOODS):
            return _gathered(methods)
    return None


def _gathered(methods: dict[str, Method]) -> OwnMethods:
    by_record = methods.get("loglikeobs")
    if by_record is None and "nloglikeobs" in methods:
        by_record = _Negated(methods["nloglikeobs"])
    return OwnMethods(
        methods.get("loglike"),
        by_record,
        methods.get("score"),
        methods.get("score_obs"),
        methods.get("hessian"),
    )


def _is_running(method: Method, model: GenericLikelihoodModel) -> bool:
    """Say whether a method was called on this model, and has not yet returned."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is code and any(value is model for value in frame.f_locals.values()):
            return True
        frame = frame.f_back
    return False


def with_extra(model_data: ModelData, names: Sequence[str] | None) -> ModelData:
    """Return the data with a subclass's own parameters, which start at 0."""
    extra = (names,) if isinstance(names, str) else tuple(names or ())
    if not extra:
        return model_data
    spec = model_data.spec
    if len({*extra, *spec.names}) < len(extra) + len(spec.names):
        raise TagLossError(f"extra_params_names must be new and distinct, not {listing(extra)}.")
    transform = block_diag(spec.transform, np.eye(len(extra)))
    starts = [np.pad(start, (0, len(extra))) for start in model_data.objective.domain.starts]
    wider = replace(spec, extra=(*spec.extra, *extra), transform=transform)
    return model_data.from_state(model_data.state(), wider, starts)


def check_subclass(model: GenericLikelihoodModel, setup: Setup) -> None:
    """Refuse changes to a model that a fit or a posterior would pass over in silence."""
    patched = [name for name in _METHODS if name in vars(model)]
    if patched:
        raise TagLossError(
            f"{listing(patched)} was set on one model, where a fit would not see it. Write it as a "
            "method of a subclass."
        )
    if len(model.exog_names) != len(setup.spec.names):
        raise TagLossError(
            "exog_names has been given other parameters. Name them in the subclass instead, as in "
            'extra_params_names = ["mix"].'
        )
    _, counts = setup.model_data.endog
    if not setup.overridden and not np.array_equal(model.freq_weights, counts):
        raise TagLossError(
            "freq_weights was changed, where a fit would not see it. Give the animals in each row "
            "with count=."
        )
    if setup.spec.extra and not setup.overridden:
        raise TagLossError(
            f"The likelihood does not use {listing(setup.spec.extra)}. With extra_params_names, "
            "override loglike, loglikeobs or nloglikeobs."
        )
    if isinstance(setup.own_likelihood, OwnLikelihood):
        setup.own_likelihood.check()


class _Negated:
    """A function's negative. Unlike a lambda, it can be pickled for other processes."""

    def __init__(self, function: Method) -> None:
        self._function = function

    def __call__(self, params: Array) -> Array:
        return -np.asarray(self._function(params))
