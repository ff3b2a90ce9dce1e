"""Stock Synthesis: an initial loss and a constant rate, both as logits."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from tagloss._errors import TagLossError
from tagloss._results.results import TagLossResults
from tagloss.export._export import Export, Retention, closest_rate, read_whole, written

# Stock Synthesis's default bound on both parameters.
_BOUND = 10
_STEPS_A_YEAR = 48
_MOST_GROUPS = 100_000


def stock_synthesis(
    results: TagLossResults,
    *,
    unit: str | float,
    tags: str,
    years: int,
    exog: Any = None,
    tagging_mortality: float = 0.0,
    groups: int = 1,
    tolerance: float = 0.005,
) -> Export:
    """Return ``TG_loss_init`` and ``TG_loss_chronic`` for a Stock Synthesis control file.

    Stock Synthesis keeps ``(1 - expit(init)) * exp(-expit(chronic) * t)`` of a release after
    ``t`` years. That is exact for one tag shed at a constant rate. For any other curve, double
    tags among them, the initial loss is the fit's and the rate makes the largest error least.

    Parameters
    ----------
    results : TagLossResults
        The fit.
    unit : str or float
        The unit of the fitted times: ``years``, ``months``, ``weeks``, ``days``, or how many make
        a year.
    tags : str
        How the assessed animals were tagged, such as ``"A"`` or ``"AA"``.
    years : int
        For how many years the assessment follows a release.
    exog : dict or DataFrame, optional
        One animal's covariates; needed if the fit has groups. By default numbers are at their mean.
    tagging_mortality : float
        The share of animals that die of the tagging, which the initial loss must include.
    groups : int
        The number of tag groups to write lines for.
    tolerance : float
        The largest error in retention that passes without a warning.

    Returns
    -------
    Export
        ``values`` also has ``initial_loss`` and ``chronic_loss``, on their natural scales. A loss
        of 0 is written as the lower bound, -10. ``comparison`` is for animals that survive tagging.

    Raises
    ------
    TagLossError
        If the rate is 1 a year or more, which Stock Synthesis cannot express.

    Warns
    -----
    ApproximationWarning
        If the error is above `tolerance`.
    """
    retention = Retention(results, unit, tags, exog)
    if not (isinstance(tagging_mortality, Real) and 0 <= tagging_mortality < 1):
        raise TagLossError(
            f"tagging_mortality={tagging_mortality!r} must be a share of the animals, 0 or more "
            "and below 1."
        )
    ages = np.arange(read_whole("years", years) * _STEPS_A_YEAR + 1) / _STEPS_A_YEAR
    fitted, survival = np.exp(-retention.hazards(ages)), 1 - tagging_mortality
    rate = closest_rate(lambda rate: fitted[0] * np.exp(-rate * ages), fitted)
    if written(rate) >= 1:
        raise TagLossError(
            f"These animals lose their last tag at a rate of {rate:.3g} a year, and Stock "
            f"Synthesis can express only rates below 1. Is unit={unit!r} that of the fitted times?"
        )
    logits = np.clip(logit([1 - survival * fitted[0], rate]), -_BOUND, _BOUND)
    values = {"TG_loss_init": written(logits[0]), "TG_loss_chronic": written(logits[1])}
    # LO HI INIT PRIOR PR_SD PR_type PHASE, then seven switches: no prior, and not estimated.
    lines = [
        f"{-_BOUND} {_BOUND} {value} {value} 0.001 0 -4 0 0 0 0 0 0 0 # {name}_{group + 1}"
        for name, value in values.items()
        for group in range(read_whole("groups", groups, _MOST_GROUPS))
    ]
    if tagging_mortality:
        lines.insert(0, f"# The initial loss includes tagging mortality of {tagging_mortality:g}.")
    initial, chronic = map(float, expit(list(values.values())))
    exported = (1 - initial) / survival * np.exp(-chronic * ages)
    return retention.export(
        {**values, "initial_loss": initial, "chronic_loss": chronic},
        lines,
        pd.DataFrame({"age": ages, "fitted": fitted, "exported": exported}),
        slice(None, None, _STEPS_A_YEAR),
        tolerance,
        "Stock Synthesis has one constant rate, which fits better over fewer years.",
    )
