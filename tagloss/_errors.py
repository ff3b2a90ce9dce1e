"""Errors and warnings."""

from __future__ import annotations

import importlib
import inspect
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import FrameType, ModuleType
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    import pandas as pd


class TagLossError(ValueError):
    """Base class of the errors that tagloss raises for bad input.

    Examples
    --------
    >>> tlf.conditional("shed ~ 1", tagloss.datasets.load_cod().data).fit().rates(alpha=95)
    Traceback (most recent call last):
    tagloss.TagLossError: ...
    """


class RecordError(TagLossError):
    """The records cannot be used as they are.

    Attributes
    ----------
    problems : pandas.DataFrame or None
        From the builders in `tagloss.records`: every faulty source row, with its reason.

    Examples
    --------
    >>> made_up = pd.DataFrame({"released": "AA", "recaptured": ["AA", "B"], "time": [1, 2]})
    >>> tlf.conditional("shed ~ 1", made_up)
    Traceback (most recent call last):
    tagloss.RecordError: ...
    """

    def __init__(self, message: str, problems: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.problems = problems


class FormulaError(TagLossError):
    """A formula, a curve or a fixed value cannot be used.

    Examples
    --------
    >>> tlf.conditional("shedding ~ 1", tagloss.datasets.load_cod().data)
    Traceback (most recent call last):
    tagloss.FormulaError: ...
    """


class IdentifiabilityError(TagLossError):
    """The experiment cannot separate some of the parameters, whatever its outcome.

    Examples
    --------
    Recaptures at one time cannot tell loss at tagging from later loss.

    >>> made_up = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1})
    >>> tlf.conditional("shed ~ 1; retain ~ 1", made_up).fit()
    Traceback (most recent call last):
    tagloss.IdentifiabilityError: ...
    """


class NotOffered(TagLossError, AttributeError):
    """Something that statsmodels has, and tagloss has not. ``hasattr`` does not trip on it."""


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its range, where it has no standard error.

    Examples
    --------
    Silence it while you fit many simulated experiments:

    >>> import warnings
    >>> warnings.simplefilter("ignore", tagloss.BoundaryWarning)
    """


class RecordWarning(UserWarning):
    """Rows were left out or labels were merged.

    Notes
    -----
    Every model of recaptures reads each animal's rows in order, whoever made the table.

    - A tag that the previous row did not end with was put on at that sighting, and has its own age.
      Without ids, the model warns if ``retain`` or a curve makes that matter.
    - A tag of unknown age counts for a constant rate, but not for ``retain``. If the rate changes
      with age, its row is left out with a warning.
    - If like tags of different ages cannot be told apart, and the animal was seen again, a rate
      that changes with age is refused.
    - Repeated animals without an ``entry``, or with their first tags as ``released`` in every row,
      begin each row as the previous one ended, with a warning.
    - Rows that overlap, a tag that vanishes between rows, and an unused column that looks like
      counts, entries or ids each draw a warning.
    - A builder's rows in several units of time are converted to that of the first, with a warning.
      A ``time`` in another unit than ``entry`` is refused, where the ids or ages show it.
    - ``exact=True`` and ``permanent=True`` are refused if a builder left out the losses of last
      tags. Give ``permanent=True`` to the builder.

    After retagging, a covariate in ``retain`` has its value at the newest tagging. In other
    formulas a factor has its value at the tagging of the row's oldest tag, with a warning if the
    tags differ in it, and a number keeps that of the first tagging.

    Examples
    --------
    Make a script stop whenever a row would be left out:

    >>> import warnings
    >>> warnings.simplefilter("error", tagloss.RecordWarning)
    """


class ApproximationWarning(UserWarning):
    """A returned value is only approximate, or lies outside its meaningful range.

    Examples
    --------
    Make a script stop before it uses such a value:

    >>> import warnings
    >>> warnings.simplefilter("error", tagloss.ApproximationWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _package_of(frame) in ("tagloss", "statsmodels"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").split(".")[0]


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join the first few items for a message."""
    shown = [str(item) for item in items]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most:,} more"
    return text


def in_words(items: Iterable[str]) -> str:
    """Join items with commas and a last "and"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def plural(noun: str, number: float) -> str:
    """Return a noun in the form that suits a number."""
    return noun if number == 1 else f"{noun}s"


def bias_note(
    count: str,
    lost: float,
    dropped: float,
    others_lost: float,
    others: float,
    *,
    direction_known: bool = False,
) -> str:
    """Finish `count`, a clause on the losses that were left out, with what they mean for the rate.

    Of the `dropped` observations that could have shown a loss, `lost` did; of the `others`, which
    were kept, `others_lost` did. These shares alone do not give the direction of a bias: a loss in
    a faulty row may be no loss, and the two sets may differ in their time at liberty. The caller
    passes `direction_known` where neither doubt applies.
    """
    if not (dropped and others):
        return f"{count}."
    share = lost / dropped
    usual = others_lost / others
    evidence = f"{count}: {share:.0%} of those that could, against {usual:.0%} of the rest."
    pooled = (lost + others_lost) / (dropped + others)
    standard_error = math.sqrt(pooled * (1 - pooled) * (1 / dropped + 1 / others))
    # Among very many rows, a difference that is too small to print can still be significant.
    if abs(share - usual) <= max(2 * standard_error, 0.01):
        return evidence
    if not direction_known:
        return f"{evidence} They are unlike the rest, so the rate may be biased either way."
    direction = "low" if share > usual else "high"
    return f"{evidence} Leaving them out biases the rate {direction}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not among its choices."""
    valid = list(choices)
    if not isinstance(value, str) or value not in valid:
        raise TagLossError(f"{name}={value!r} is not valid. Choose from {listing(valid)}.")


def is_whole(value: object) -> bool:
    """Say whether a value is one whole number. R writes 19 as 19.0, so that is one too."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or float(value).is_integer()


def whole_number(name: str, value: object, least: int | None = None) -> int:
    """Return the argument `name` as an int, or refuse it."""
    if is_whole(value):
        number = int(cast(int, value))
        if least is None or number >= least:
            return number
    limit = "" if least is None else f", {least} or more"
    raise TagLossError(f"{name}={value!r} must be a whole number{limit}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise TagLossError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, part of tagloss's [{extra}] extra: pip install {package}"
        ) from error


def attribute_or_refusal(owner: object, name: str) -> object:
    """Be ``__getattribute__``, and make a public property's refusal an AttributeError too.

    Tools that list an object's members read every property, and pass over only that error.
    """
    try:
        return object.__getattribute__(owner, name)
    except TagLossError as error:
        if name.startswith("_") or isinstance(error, NotOffered):
            raise
        raise NotOffered(str(error)) from error
