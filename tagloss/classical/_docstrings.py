"""Parameter descriptions that several functions share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

_PARAMETERS = {
    "table": """table : DataFrame
    Returns with a row an interval, as from `tabulate`. It is never changed.""",
    "columns": """both, one : str
    The columns of returns with both tags and with one.
time : str
    The column of each interval's midpoint. Rates are per its unit.""",
    "zeros": """zeros : {'adjust', 'drop', 'raise'}
    For an interval in which one of the two counts is 0. ``adjust`` adds 1/2 to both, wherever a
    logarithm or a variance needs it. An interval with no returns is left out, unless this is
    ``raise``. A `~tagloss.RecordWarning` and the ``note`` column say what was done.""",
    "cov_type": """cov_type : {'counts', 'weights', 'residual'}
    ``counts`` carries the sampling variance of the counts through the fit, and holds for any
    weights. ``weights`` is the inverse of X'WX, for inverse-variance weights only. ``residual``
    scales that inverse by the residual variance, as regression programs do.""",
    "alpha": """alpha : float
    One minus the coverage of the intervals.""",
    "records": """released, recaptured, time : str
    The columns of the records. `released` may be one label for all rows.
count, entry : str, optional
    The columns of animals in each row and of tag age at re-release; by default those of the
    same name, if present.
missing : {'drop', 'raise'}
    Whether to leave out incomplete rows, with a warning.""",
}


def documented(function: Function) -> Function:
    """Fill the ``{name}`` lines of a docstring with the shared descriptions."""
    text = inspect.cleandoc(function.__doc__ or "")
    for name, description in _PARAMETERS.items():
        text = text.replace(f"\n{{{name}}}", f"\n{description}")
    function.__doc__ = text
    return function
