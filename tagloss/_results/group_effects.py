"""What a fit says of each group of a random effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tagloss._design.queries import Query
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.quantities import Linear
from tagloss._results.view import FitView, view_of


def random_effects(fit: object) -> pd.DataFrame:
    """Return a row for each group of a random effect.

    ``effect`` is its estimate on the link scale, and ``se`` its standard error.
    ``rate`` is the group's own shedding rate (or ``retain``, or ``annual``) at the mean
    covariates of its own animals, with the 95% limits ``lower`` and ``upper``. With two random
    effects, each column's name begins with its formula's, as in ``shed.effect``.
    """
    return group_table(view_of(fit))


def typical_rates(view: FitView) -> dict[str, Linear]:
    """Return the predictor of each formula with a random effect, at the mean of its rates."""
    spec = view.spec
    if not spec.parameters.random:
        raise TagLossError(
            "This fit has no random effect. Add one to a formula, as in 'shed ~ 1 + (1 | tagger)'."
        )
    queries = dict(zip(spec.designs, view.rate_queries(None), strict=True))
    typical = {}
    for name in spec.parameters.random:
        # At 0, a linear predictor's value is its offset. Its gradient is its row of the design.
        offsets, rows, _ = queries[name].quantity.evaluate(np.zeros(len(spec.names)))
        typical[name] = Linear(rows.mean(axis=0, keepdims=True), offsets.mean())
    return typical


def group_table(view: FitView, alpha: float = 0.05) -> pd.DataFrame:
    """Return a row for each group, with its effect and its rate under each random intercept."""
    spec = view.spec
    typical = typical_rates(view)
    columns = {}
    for place, name in enumerate(typical):
        rate = _at_own_covariates(view, name, typical[name])
        # A group's effects follow the coefficients, and this picks out the formula's own.
        own_effect = np.eye(len(typical))[[place] * len(rate)]
        effect = Linear(np.hstack([np.zeros_like(rate.matrix), own_effect]))
        own_rate = Linear(np.hstack([rate.matrix, own_effect]), rate.offset)
        effects = _in_each_group(view, effect, "identity", alpha)
        rates = _in_each_group(view, own_rate, spec.parameters.link_of(name), alpha)
        prefix = f"{name}." if len(typical) > 1 else ""
        columns[f"{prefix}effect"] = effects["estimate"].to_numpy()
        columns[f"{prefix}se"] = effects["se"].to_numpy()
        columns[f"{prefix}rate"] = rates["estimate"].to_numpy()
        columns[f"{prefix}lower"] = rates["lower"].to_numpy()
        columns[f"{prefix}upper"] = rates["upper"].to_numpy()
    return pd.DataFrame(columns, pd.Index(spec.levels, name=spec.parameters.group))


def _at_own_covariates(view: FitView, name: str, typical: Linear) -> Linear:
    """Return a formula's predictor for each group, without the group's effect."""
    spec = view.spec
    designs = view.totals.group_designs or {}
    if name in designs:
        return Linear(designs[name][:, :-1] @ spec.transform, designs[name][:, -1])
    if any(variable in view.totals.grid for variable in spec.designs[name].variables):
        warn(
            f"This fit was saved without the covariates of each {spec.parameters.group}, so each "
            f"is shown at the mean covariates of {name}. Fit again to put each at its own.",
            ApproximationWarning,
        )
    return typical.take(np.zeros(len(spec.levels), dtype=int))


def _in_each_group(view: FitView, rows: Linear, link: str, alpha: float) -> pd.DataFrame:
    groups = np.arange(len(view.spec.levels))
    return view.table(Query(pd.DataFrame(index=groups), rows, link, groups), alpha, "auto")
