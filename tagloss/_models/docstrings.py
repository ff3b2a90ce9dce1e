"""Parameter descriptions that the model classes share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_FORMULA = "Formulas separated by ``;`` or new lines, such as ``'shed ~ sex; retain ~ 1'``."
_NO_TIME = "In the conditional and simultaneous models, None is one period with ``retain`` alone."
_ANIMAL = "\nRecords from `tagloss.records` bring their own."
_EXACT = "\nOtherwise it happened at some time before. True implies `permanent`."
_SHARED = {
    "curve": (
        "str, Curve or dict",
        "``exponential``, ``weibull``, ``gamma``, ``kirkwood``, ``wetherall``,\n"
        "``wetherall_limit``, a `Curve`, or a dict of these by tag type.",
    ),
    "fixed": (
        "dict, optional",
        "Natural-scale values at which to hold parameters. A value may name a column: rows\n"
        "where it is missing are estimated.",
    ),
    "trials": (
        "dict, optional",
        "Side experiments on a probability, as successes and trials: ``{'retain': (45, 50)}``.\n"
        "They join the likelihood, so every interval includes their uncertainty.",
    ),
    "missing": (
        "{'drop', 'raise', 'none'}",
        "Whether to leave out incomplete rows, with a warning. ``none`` is the same as ``raise``.",
    ),
    "eval_env": (
        "int, dict or patsy.EvalEnvironment",
        "Where formulas find your functions and variables; 0 is the calling scope.",
    ),
    "releases": (
        "dict or DataFrame",
        "The numbers released: by label, or as columns ``released``, ``count`` and the strata.",
    ),
    "strata": (
        "str or list of str, optional",
        "Columns, in the records and in `releases`, that define cohorts. Every covariate must\n"
        "be among them.",
    ),
    "link": ("{'log', 'identity'}", "``identity`` is an additive hazard, kept non-negative."),
    "breaks": (
        "sequence of float",
        "Tag ages at which your own functions of ``time`` jump or kink. Spline knots, and\n"
        "numbers written in the formula, are found without help.",
    ),
    "within": (
        "{'midpoint', 'average'}",
        "Whether to evaluate each interval at its midpoint, or to average over it.",
    ),
    "effort": (
        "DataFrame, optional",
        "Periods of the study, with the columns ``start`` and ``end`` in time since release,\n"
        "``effort`` for each unit of time, and any of the strata. It needs `releases`.",
    ),
    "duration": (
        "float, optional",
        "The length of the study; by default endless, or to the end of `effort`.",
    ),
}
_ARRAYS = {
    **_SHARED,
    "endog": ("array_like of str", "The tags at recapture, such as ``AB``, ``A`` or ``none``."),
    "exog": (
        "array_like, DataFrame or dict, optional",
        "With `formula`, the table of covariates. Without, the design matrix of the shedding\n"
        "rate, or a dict of design matrices by parameter; no intercept is added.",
    ),
    "released": ("str or array_like of str", "The tags at release."),
    "time": ("array_like", f"Tag age at recapture. Rates are per its unit.\n{_NO_TIME}"),
    "animal": ("array_like, optional", f"An id for each row's animal.{_ANIMAL}"),
    "exact": ("bool or array_like", f"Whether a row's loss happened at `time`.{_EXACT}"),
    "count": ("array_like, optional", "Animals in each row."),
    "entry": ("array_like, optional", "Tag age at which `released` was seen; 0 is the tagging."),
    "permanent": ("bool or array_like", "Whether the animal is recognised without its tags."),
    "formula": ("str or list of str, optional", _FORMULA),
    "outcomes": ("list of str, optional", "The label of each column of `endog`."),
    "interval": ("pair of array_like, optional", "The start and end of each interval."),
}
_COLUMNS = {
    **_SHARED,
    "formula": ("str or list of str", _FORMULA),
    "data": ("DataFrame", "The records, which are never changed."),
    "subset": ("array_like, optional", "The rows to use, as for ``data.loc``."),
    "drop_cols": (
        "list of str, optional",
        "Columns to leave out of the designs: ``length`` in every formula, or ``shed.length``.",
    ),
    "released": ("str", "The column of tags at release, or one label for all rows."),
    "recaptured": ("str", "The column of tags at recapture."),
    "time": ("str", f"The column of tag age at recapture. Rates are per its unit.\n{_NO_TIME}"),
    "animal": ("str, optional", f"The column that says which rows are one animal.{_ANIMAL}"),
    "exact": ("bool or str", f"True, or a column: a row's loss happened at `time`.{_EXACT}"),
    "keywords": ("optional", "Passed on to the constructor of a subclass."),
    "count": ("str, optional", "The column of animals in each row; ``count`` if present."),
    "entry": ("str, optional", "The column of tag age at re-release; ``entry`` if present."),
    "permanent": (
        "bool or str, optional",
        "Whether animals are recognised without their tags, or the column that says so;\n"
        "``permanent`` if present.",
    ),
    "outcomes": ("dict", "For each label, its column of counts: ``{'AA': 'both', 'A': 'one'}``."),
    "interval": ("pair of str, optional", "The columns of each interval's start and end."),
}


def documented(**own: tuple[str, str]) -> Callable[[Documented], Documented]:
    """Fill ``{parameters}`` in the docstring of a model class or of its ``from_formula``."""

    def decorate(target: Documented) -> Documented:
        shared = _ARRAYS if inspect.isclass(target) else _COLUMNS
        descriptions = {**shared, **own}
        lines = ["Parameters", "----------"]
        for name in inspect.signature(target).parameters:
            if name == "cls":
                continue
            kind, description = descriptions[name]
            lines.append("**keywords" if name == "keywords" else f"{name} : {kind}")
            lines.extend(f"    {line}" for line in description.splitlines())
        text = inspect.cleandoc(target.__doc__ or "")
        target.__doc__ = text.replace("{parameters}", "\n".join(lines))
        return target

    return decorate
