"""What a maximum of the likelihood says of the coefficients, and the warnings about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._design.classes import class_labels
from tagloss._design.model_data import Setup
from tagloss._design.queries import rate_queries
from tagloss._design.specification import Specification
from tagloss._errors import BoundaryWarning, listing, warn
from tagloss._inference.covariance import Covariance
from tagloss._inference.effects import Effects
from tagloss._inference.intervals import LikelihoodInference, natural
from tagloss._inference.objective import Objective
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._inference.search import Maximum
from tagloss._markup import format_settings

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults

# Rows of numbers, or a single row.
Matrix: TypeAlias = Array | pd.DataFrame | Sequence[float] | Sequence[Sequence[float]]
_MOST_NAMES = 6


@dataclass(frozen=True)
class Fitted:
    """All that a fit has learnt.

    `rates` keeps the default tables, which outlive the records, by their alpha, method and use_t.
    `cautions` say what biases the estimates, and outlive the records too.
    """

    maximum: Maximum
    covariance: Covariance
    method: str = "newton"
    effects: Effects | None = None
    rates: dict[tuple[float, str, bool], pd.DataFrame] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()

    def inference(self, setup: Setup, use_t: bool) -> LikelihoodInference:
        """Return the source of the fit's intervals."""
        objective = None if setup.data_if_kept is None else setup.objective
        return LikelihoodInference(self.maximum, self.covariance, objective, use_t, self.effects)


def fitted_of(results: TagLossResults) -> Fitted:
    """Return what a maximum-likelihood fit has learnt."""
    return results._fitted


class Coefficients:
    """The coefficients that the user sees, from a maximum in the scaled ones.

    The properties mark those that have no ordinary standard error, with a boolean for each.
    """

    def __init__(self, spec: Specification, fitted: Fitted) -> None:
        self._spec = spec
        self._transform = spec.transform
        self._maximum = fitted.maximum
        self._restriction = restriction_of(fitted.maximum)

    def estimates(self) -> pd.Series:
        """Return the estimates, by name."""
        estimates = self._transform @ self._maximum.point
        if isinstance(self._restriction, Equalities):
            # Without this, a coefficient that is constrained to 0 would come out as 1e-17.
            equalities = self._restriction
            solution = np.linalg.lstsq(equalities.rows, equalities.values, rcond=None)[0]
            rounded = [float(f"{value:.13g}") for value in solution.round(15)]
            estimates = np.where(self.constrained, rounded, estimates)
        return pd.Series(estimates, self._spec.names)

    @cached_property
    def constrained(self) -> Array:
        """Those whose value is set by the fit's constraints."""
        return self._restriction.holds(self._transform)

    @cached_property
    def confounded(self) -> Array:
        """Those that can change along with others, and leave the likelihood as it is."""
        return self._restriction.confounded(self._transform)

    @cached_property
    def at_boundary(self) -> Array:
        """Those that have run off with a rate at the edge of its range."""
        marked = self._maximum.irregular(self._transform)
        if self._maximum.active.size:
            # A bound that ties several coefficients leaves none with a usual distribution.
            sizes = np.linalg.norm(self._transform, axis=1)
            shares = np.abs(self._maximum.active @ self._spec.to_scaled * sizes)
            marked |= shares.max(axis=0) > 1e-6 * shares.max()
        return marked & ~self.constrained & ~self.confounded

    def unscaled(self, scaled: Array) -> Array:
        """Turn a covariance of the scaled coefficients into one of these."""
        rows = _masked(self._transform, self.at_boundary | self.confounded, self.constrained)
        return rows @ scaled @ rows.T

    def covariance_of(self, left: Matrix, right: Matrix | None, scaled: Array) -> Array:
        """Return the covariance of some linear combinations with others, or with themselves."""
        left_rows = self._combinations(left)
        right_rows = left_rows if right is None else self._combinations(right)
        covariance = left_rows @ scaled @ right_rows.T
        if np.ndim(left) == 1 and covariance.size == 1:
            return covariance[0, 0]
        return covariance

    def _combinations(self, matrix: Matrix) -> Array:
        """Return linear combinations of these coefficients as rows in the scaled ones."""
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        used = rows != 0
        one_at_boundary = (used.sum(axis=1) == 1) & used[:, self.at_boundary].any(axis=1)
        scaled_rows = rows @ self._transform
        unknown = one_at_boundary | self._maximum.irregular(scaled_rows)
        return _masked(scaled_rows, unknown, self._restriction.holds(scaled_rows))

    def score_products(self, objective: Objective) -> Array:
        """Return the sum of the outer products of the units' scores, in scaled coefficients."""
        scores, copies = objective.by_unit(objective.terms(self._maximum.point, 1).gradient)
        side = objective.side_terms(self._maximum.point)
        return scores.T @ (scores * copies[:, None]) + side.score_products

    def outer_product_covariance(self, objective: Objective) -> Array:
        """Return the inverse of `score_products`, over the directions that are free."""
        count = len(self._transform) - self._restriction.count
        free = self._restriction.directions(np.eye(count))
        inverse = np.linalg.pinv(free @ self.score_products(objective) @ free.T, hermitian=True)
        return self.unscaled(self._restriction.covariance(inverse))

    def sandwich_covariance(self, objective: Objective) -> Array:
        """Return the sandwich covariance, with `score_products` as its filling."""
        bread = self._maximum.covariance
        return self.unscaled(bread @ self.score_products(objective) @ bread)


def _masked(rows: Array, unknown: Array, constrained: Array) -> Array:
    """Make the rows NaN whose variance is `unknown`, and 0 those that are `constrained`."""
    rows = rows.copy()
    rows[constrained] = 0.0
    rows[unknown] = np.nan
    return rows


def warn_if_irregular(setup: Setup, inference: LikelihoodInference, marked: list[str]) -> None:
    """Warn of a fit that has no standard errors for the coefficients `marked`, or for any."""
    maximum = inference.maximum
    if not maximum.converged:
        warn(
            f"The fit did not converge in {maximum.iterations} steps, so it has no standard "
            "errors. The likelihood may rise for ever along a ridge: try a simpler curve or fewer "
            "terms, hold a parameter with fixed=, or raise maxiter.",
            ConvergenceWarning,
        )
    elif maximum.on_boundary:
        names = listing(marked, _MOST_NAMES)
        rates = listing(_rates_at_boundary(setup, inference), _MOST_NAMES)
        if not rates:
            rates = f"a rate that depends on {names}, for some animals"
        sentences = [f"On the edge of the range: {rates}."]
        if maximum.step_directions is not None:
            sentences.append("The curve has become a step.")
        sentences.append(
            f"No standard error exists for {names}. rates() gives one-sided profile intervals; or "
            "hold the parameter with fixed=."
        )
        warn(" ".join(sentences), BoundaryWarning)


def _rates_at_boundary(setup: Setup, inference: LikelihoodInference) -> list[str]:
    """Describe each default rate that is at a boundary, as in ``shed (sex = F) is 0``."""
    phrases = []
    queries = rate_queries(setup.spec, setup.totals, None)
    for formula, query in zip(setup.spec.designs, queries, strict=True):
        if query.groups is not None:
            continue
        values, _, irregular = inference.point_estimates(query.quantity)
        rates = natural(values[irregular], query.link)
        classes = class_labels(setup.spec, setup.totals, [formula], query.labels)
        labels = query.labels.assign(**dict(classes.items()))
        for row, rate in zip(np.flatnonzero(irregular), rates, strict=True):
            phrases.append(f"{_name_of_rate(labels.iloc[[row]])} is {_in_words(rate)}")
    return list(dict.fromkeys(phrases))


def _name_of_rate(row: pd.DataFrame) -> str:
    name = row["parameter"].iloc[0]
    settings = format_settings(row.iloc[:, 1:].drop(columns="tag", errors="ignore"))
    return f"{name} ({settings})" if settings else name


def _in_words(rate: float) -> str:
    if np.isnan(rate):
        return "undetermined"
    return f"{rate:.3g}".replace("inf", "infinity")
