"""The quantities whose precision a plan is judged by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages, read_tags
from tagloss._design.queries import (
    Query,
    Tags,
    assemble,
    rate_queries,
)
from tagloss._errors import TagLossError, listing
from tagloss._numerics.links import LINKS
from tagloss._recaptures.problem import Recaptures
from tagloss.planning._experiment import Experiment

Target = str | Sequence[str] | None


class Quantities(NamedTuple):
    """A table with the column ``guess``, and each row's gradient in the scaled coefficients."""

    table: pd.DataFrame
    gradients: Array


def _evaluate(queries: Sequence[Query], point: Array) -> Quantities:
    if not queries:
        raise TagLossError("Every parameter is fixed, so there is nothing to estimate. Free one.")
    tables, slopes = [], []
    for query in queries:
        values, gradients, _ = query.quantity.evaluate(point)
        link = LINKS[query.link]
        tables.append(pd.DataFrame({"guess": link.natural(values)}))
        slopes.append(link.slope(values)[:, None] * gradients)
    return Quantities(assemble([query.labels for query in queries], tables), np.vstack(slopes))


def rates(experiment: Experiment, point: Array) -> Quantities:
    """Return the rows of a fit's ``rates``."""
    totals = Recaptures(experiment.separate).totals()
    return _evaluate(rate_queries(experiment.spec, totals, None), point)


def retention(experiment: Experiment, point: Array, times: Any, tags: Tags) -> Quantities:
    """Return the rows of a fit's ``retention``."""
    spec, totals = experiment.spec, Recaptures(experiment.separate).totals()
    queries = [
        Animals(spec, totals, each, None).query(read_ages(times)) for each in read_tags(spec, tags)
    ]
    return _evaluate(queries, point)


def target_gradients(
    experiment: Experiment, point: Array, target: Target, *, relative: bool
) -> Array:
    """Return the gradients of the named parameters, or of their logs, and of named coefficients."""
    table, gradients = rates(experiment, point)
    if relative:
        gradients = gradients / np.maximum(np.abs(table[["guess"]].to_numpy()), 1e-100)
    if target is None:
        return gradients
    names = [*table["parameter"], *experiment.spec.names]
    wanted = list(np.ravel(target))
    if not wanted or not set(wanted) <= set(names):
        raise TagLossError(
            f"target={target!r} must name some of {listing(dict.fromkeys(names), 40)}."
        )
    return np.vstack([gradients, experiment.spec.transform])[np.isin(names, wanted)]
