"""What a fit says of each group of a random effect."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._design.queries import Query
from tagloss._errors import TagLossError
from tagloss._inference.quantities import Linear
from tagloss._results.view import FitView


def typical_rates(view: FitView) -> dict[str, Linear]:
    """Return the predictor of each formula with a random effect, at the mean of its rates."""
    if not view.spec.parameters.random:
        raise TagLossError(
            "This fit has no random effect. Add one to a formula, as in 'shed ~ 1 + (1 | tagger)'."
        )
    queries = dict(zip(view.spec.designs, view.rate_queries(None), strict=True))
    zero, typical = np.zeros(len(view.spec.names)), {}
    for name in view.spec.parameters.random:
        offsets, rows, _ = queries[name].quantity.evaluate(zero)
        typical[name] = Linear(rows.mean(axis=0, keepdims=True), offsets.mean())
    return typical


def group_table(view: FitView, alpha: float = 0.05) -> pd.DataFrame:
    """Return a row for each group, with its effect and its rate under each random intercept."""
    spec, typical = view.spec, typical_rates(view)
    columns: dict[str, Any] = {}
    groups = np.arange(len(spec.levels))
    labels = pd.DataFrame(index=groups)
    for dimension, (name, rate) in enumerate(typical.items()):
        own = np.eye(len(typical))[[dimension]]
        effects, rates = (
            view.table(Query(labels, linear.take(0 * groups), link, groups), alpha, "auto")
            for linear, link in (
                (Linear(np.hstack([0 * rate.matrix, own])), "identity"),
                (Linear(np.hstack([rate.matrix, own]), rate.offset), spec.parameters.link_of(name)),
            )
        )
        found = {"effect": effects["estimate"], "se": effects["se"], "rate": rates["estimate"]}
        found |= {end: rates[end] for end in ("lower", "upper")}
        prefix = f"{name}." * (len(typical) > 1)
        columns |= {prefix + key: column.to_numpy() for key, column in found.items()}
    return pd.DataFrame(columns, pd.Index(spec.levels, name=spec.parameters.group))
