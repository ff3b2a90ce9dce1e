"""Saying what to write, when a model gets a wrong keyword, lacks one, or is taken for a fit."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from tagloss._errors import TagLossError, attribute_or_refusal, in_words, listing
from tagloss._formulas.adapter import capture
from tagloss._models.overrides import users_classes
from tagloss._results.results import TagLossResults

_HOW_TO_GIVE = {
    "formula": "Give it first, as in 'shed ~ 1'.",
    "data": "Give the table of records after the formula.",
    "releases": "Give the numbers of animals released, as in releases={'A': 500, 'AA': 300}.",
    "outcomes": "Name each label's column of counts, as in outcomes={'AA': 'both', 'A': 'one'}.",
}
# What a fit has and its class does not show.
_OF_A_FIT = ("params", "converged", "scale", "cov_type", "mle_retvals")
# The keywords of each function in `tlf`, which is named after the module of its model.
_KEYWORDS_IN_TLF: dict[str, list[str]] = {}


class WrongKeyword(TagLossError, TypeError):
    """A keyword that a call does not take, or lacks. To Python, that is a TypeError."""


class Unsupported(TagLossError):
    """A keyword of other models, which this one refuses for a reason of its own."""


def refuse_keyword(called: str, name: str, known: Collection[str]) -> NoReturn:
    """Refuse the keyword `name`, and point to the models that take it or to one of the `known`."""
    takers = sorted(function for function, taken in _KEYWORDS_IN_TLF.items() if name in taken)
    advice = []
    if takers:
        advice.append(f"{name}= is for {in_words(takers)}.")
    # Another model's keyword is seldom a slip, unless it is very like one of these.
    similar = difflib.get_close_matches(name.lower(), known, 1, 0.9 if takers else 0.6)
    if similar:
        advice.append(f"Did you mean {similar[0]}=?")
    if not advice:
        advice.append(f"It takes {listing(known, 30)}.")
    raise WrongKeyword(
        f"{called}() got an unexpected keyword argument {name!r}. {' '.join(advice)}"
    ) from None


def keywords_of(function: Callable[..., object]) -> list[str]:
    """List the arguments that a function takes by name."""
    names = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            names.append(name)
    return [name for name in names if name not in ("self", "cls")]


def explaining_keywords(build: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a model's ``__init__`` or ``from_formula``, to blame a wrong keyword for a failure.

    A misspelt ``time=`` would otherwise show only as a missing column.
    """
    if build.__name__ == "from_formula":
        _KEYWORDS_IN_TLF["tlf." + build.__module__.split(".")[-1]] = keywords_of(build)

    @functools.wraps(build)
    def explained(owner: object, /, *arguments: object, **keywords: Any) -> object:
        # The caller's names are found here, because this wrapper stands between it and `build`.
        keywords["eval_env"] = capture(keywords.get("eval_env", 0))
        try:
            return build(owner, *arguments, **keywords)
        except Unsupported:
            raise
        except (TypeError, TagLossError):
            _check_call(build, owner, len(arguments), keywords)
            raise

    return explained


def _check_call(
    build: Callable[..., Any], owner: object, by_position: int, keywords: Mapping[str, object]
) -> None:
    """Refuse a call of `build`, on a class or a new model, if a keyword is unknown or missing."""
    own = keywords_of(build)
    known = list(own)
    if isinstance(owner, type):
        called = f"{owner.__name__}.from_formula"
        # The rest go on to the constructors of any subclasses.
        for subclass in users_classes(owner):
            if "__init__" in vars(subclass):
                known += keywords_of(vars(subclass)["__init__"])
    else:
        called = type(owner).__name__
    for name in keywords:
        if name not in known:
            refuse_keyword(called, name, known)

    arguments = inspect.signature(build).parameters
    for name in own[by_position:]:
        if name not in keywords and arguments[name].default is inspect.Parameter.empty:
            how = _HOW_TO_GIVE.get(name, f"Give it as {name}=.")
            raise WrongKeyword(f"{called}() is missing the argument {name!r}. {how}") from None


def missing_attribute(model: object, name: str) -> object:
    """Be a model's ``__getattr__``, and say so if the attribute is one that only a fit has."""
    of_a_fit = name in _OF_A_FIT or hasattr(TagLossResults, name)
    if of_a_fit and not name.startswith("_") and not hasattr(type(model), name):
        raise AttributeError(
            f"{name} belongs to a fit, and this {type(model).__name__} is only a model. Write "
            f"res = model.fit(), and then use res.{name}."
        )
    # Looking again raises the first error, which may be a property's refusal.
    return attribute_or_refusal(model, name)
