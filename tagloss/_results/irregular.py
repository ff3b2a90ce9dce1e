"""Warnings that a fit did not converge, or lies on a boundary."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._design.problem import Setup
from tagloss._design.queries import rate_queries
from tagloss._errors import BoundaryWarning, listing, warn
from tagloss._inference.intervals import LikelihoodInference, natural
from tagloss._markup import format_cell


def warn_if_irregular(setup: Setup, inference: LikelihoodInference, marked: list[str]) -> None:
    """Warn of a fit that has no standard errors for the coefficients `marked`, or for any."""
    maximum, names = inference.maximum, listing(marked, 6)
    if not maximum.converged:
        warn(
            f"The fit did not converge in {maximum.iterations} steps, so it has no standard "
            "errors. The likelihood may rise for ever along a ridge: try a simpler curve or fewer "
            "terms, hold a parameter with fixed=, or raise maxiter.",
            ConvergenceWarning,
        )
    elif maximum.on_boundary:
        states = listing(_states(setup, inference), 6)
        states = states or f"a rate that depends on {names}, for some animals"
        step = " The curve has become a step." * (maximum.steep is not None)
        warn(
            f"On the edge of the range: {states}.{step} No standard error exists for {names}. "
            "rates() gives one-sided profile intervals; or hold the parameter with fixed=.",
            BoundaryWarning,
        )


def _states(setup: Setup, inference: LikelihoodInference) -> list[str]:
    states = []
    for query in rate_queries(setup.spec, setup.totals, None):
        if query.groups is not None:
            continue
        values, _, irregular = inference.point_estimates(query.quantity)
        rows = query.labels[irregular].iterrows()
        for (_, row), value in zip(rows, natural(values[irregular], query.link), strict=True):
            where = ", ".join(
                f"{k} = {format_cell(v)}" for k, v in row.iloc[1:].items() if k != "tag"
            )
            state = "undetermined" if np.isnan(value) else f"{value:.3g}".replace("inf", "infinity")
            states.append(f"{row.iloc[0]}{f' ({where})' if where else ''} is {state}")
    return states
