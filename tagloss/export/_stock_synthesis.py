"""Stock Synthesis: an initial loss and a constant rate, both as logits."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
from scipy.special import expit, logit

from tagloss._errors import TagLossError
from tagloss._types import Exog
from tagloss.export._export import (
    Export,
    Fit,
    Release,
    Retention,
    TimeUnit,
    as_written,
    by_release,
    closest_rate,
    comments,
    counted,
    join_releases,
    number_groups,
    read_whole,
)

# Stock Synthesis's default bound on both parameters.
_BOUND = 10
_STEPS_A_YEAR = 48
_NAMES = ("TG_loss_init", "TG_loss_chronic")


def stock_synthesis(
    results: Fit | Sequence[Fit],
    *,
    unit: TimeUnit | Sequence[TimeUnit] = None,
    tags: str | Sequence[str],
    years: int | Sequence[int],
    exog: Exog | Sequence[Exog] = None,
    tagging_mortality: float | Sequence[float] = 0.0,
    groups: int | Sequence[int] = 1,
    odds_ratio: float | Sequence[float] | None = None,
    tolerance: float = 0.005,
) -> Export:
    """Return ``TG_loss_init`` and ``TG_loss_chronic`` for a Stock Synthesis control file.

    Stock Synthesis keeps ``(1 - expit(init)) * exp(-expit(chronic) * t)`` of a release after
    ``t`` years. That is exact for one tag shed at a constant rate. For any other curve, double
    tags among them, the initial loss is the fit's and the rate makes the largest error least.

    Stock Synthesis reads these lines by position, so export all of a model's tag groups in one
    call. Where they differ, give any argument but `tolerance` as a list with an entry for each
    release, in the order of the data file.

    Parameters
    ----------
    results : TagLossResults or Posterior
        The fit.
    unit : str or float, optional
        The unit of the fitted times: ``years``, ``months``, ``weeks``, ``days``, or how many make
        a year. It is needed only if the records do not tell it, as those built from dates do.
    tags : str
        How the assessed animals were tagged, such as ``"A"`` or ``"AA"``.
    years : int
        For how many years the assessment follows a release.
    exog : dict or DataFrame, optional
        The animals' covariates, in one row or in a row for each release; needed if the fit has
        groups. By default numbers are at their mean, and a random effect is averaged over.
    tagging_mortality : float
        The share of animals that die of the tagging, which the initial loss must include.
    groups : int
        The number of consecutive tag groups that get a release's values.
    odds_ratio : float, optional
        How far an animal's two tags are lost together, as in `TagLossResults.retention`.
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

    Notes
    -----
    The lines follow ``1 # TG_custom`` in the control file. Set ``init_values_src`` to 0 in
    ``starter.ss``, or they are ignored. A posterior is exported by its median retention at each
    age. If `unit` differs from the one that the records tell, theirs is used, with a warning unless
    you gave ``years``.
    """
    own = {"tagging_mortality": tagging_mortality, "groups": groups, "odds_ratio": odds_ratio}
    given, listed = by_release(exog, results=results, unit=unit, tags=tags, years=years, **own)
    sizes = [each.pop("groups") for each in given]
    releases = [_release(**each) for each in given]
    of_group, lines = number_groups(releases, sizes)
    in_all = counted(len(of_group), "tag group")
    lines += comments(
        [
            f"For a model with exactly {in_all}. Never join exports.",
            "Set init_values_src to 0 in starter.ss, or the values in ss3.par are used instead.",
            "Set TG_custom to 1, and put these lines directly after it.",
        ]
    )
    for name in _NAMES:
        for group, release in enumerate(of_group, 1):
            value = releases[release].values[name]
            # LO HI INIT PRIOR PR_SD PR_type PHASE, and seven switches: no prior, not estimated.
            fields = f"{-_BOUND} {_BOUND} {value} {value} 0.001 0 -4 0 0 0 0 0 0 0"
            lines.append(f"{fields} # {name}_{group}")
    lines += comments(
        [
            "Your own lines must follow: TG_overdispersion for each tag group, then",
            "TG_report for each fishing or bycatch fleet, then TG_rpt_decay for each.",
        ]
    )
    remedy = "Stock Synthesis has one constant rate, which fits better over fewer years."
    return join_releases(releases, listed, lines, tolerance, remedy)


def _release(
    years: object,
    tagging_mortality: object,
    results: Fit,
    unit: TimeUnit,
    tags: object,
    exog: Exog,
    odds_ratio: float | None,
) -> Release:
    retention = Retention(results, unit, tags, exog, odds_ratio)
    if not (isinstance(tagging_mortality, Real) and 0 <= float(tagging_mortality) < 1):
        raise TagLossError(
            f"tagging_mortality={tagging_mortality!r} must be a share of the animals, 0 or more "
            "and below 1."
        )
    ages = np.arange(read_whole("years", years) * _STEPS_A_YEAR + 1) / _STEPS_A_YEAR
    fitted = np.exp(-retention.hazards(ages))
    survival = 1 - float(tagging_mortality)
    rate = closest_rate(lambda rate: fitted[0] * np.exp(-rate * ages), fitted)
    if as_written(rate) >= 1:
        message = (
            f"Animals tagged {retention.label} lose their last tag at a rate of {rate:.3g} a year, "
            "and Stock Synthesis can express only rates below 1."
        )
        if not retention.unit_is_known:
            message += f" Is unit={unit!r} that of the fitted times?"
        raise TagLossError(message)
    logits = np.clip(logit([1 - survival * fitted[0], rate]), -_BOUND, _BOUND)
    values = dict(zip(_NAMES, map(as_written, logits), strict=True))
    initial, chronic = map(float, expit(list(values.values())))
    exported = (1 - initial) / survival * np.exp(-chronic * ages)
    notes = []
    if survival < 1:
        notes.append(f"The initial loss includes tagging mortality of {1 - survival:g}.")
    return Release(
        retention,
        {**values, "initial_loss": initial, "chronic_loss": chronic},
        {"age": ages, "fitted": fitted, "exported": exported},
        every=_STEPS_A_YEAR,
        notes=notes,
    )
