"""Rao's score test, of a fit's constraints or of columns that it leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from tagloss._design.trials import check_trials
from tagloss._errors import TagLossError
from tagloss._inference.covariance import estimate_covariance
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._numerics.optimizer import FLAT
from tagloss._results.fitted import fitted_of
from tagloss._results.view import setup_of
from tagloss._types import Column, Table

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults


class ScoreTest(NamedTuple):
    """A chi-square statistic, its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def score_test(
    results: TagLossResults,
    extra: Table | Column | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any],
    observed: bool,
) -> ScoreTest:
    """Test whether the likelihood still rises in the directions that the fit could not take."""
    setup = setup_of(results)
    maximum = fitted_of(results).maximum
    model_data = setup.model_data
    _check_testable(maximum, has_extra=extra is not None)
    # `point` is the fit within the larger model, and the rows of `free` are where it could move.
    if extra is None:
        objective = setup.objective
        point = maximum.point
        free = restriction_of(maximum).directions(np.eye(results.df_model))
    else:
        model_data = model_data.with_extra_columns(setup, extra)
        check_trials(setup.description.trials, model_data.spec.parameters)
        objective = replace(setup, spec=model_data.spec, data_if_kept=model_data).objective
        places = [model_data.spec.names.index(name) for name in setup.spec.names]
        free = model_data.spec.to_scaled[:, places].T
        point = results.params.to_numpy() @ free

    found = objective.evaluate(point) if observed else objective.evaluate_expected(point)
    if np.linalg.eigvalsh(-found.hessian).min() < FLAT:
        raise TagLossError(
            "The larger model has no information in some direction here. Drop any column that the "
            "model has already; otherwise pass observed=False, or use compare_lr_test."
        )
    inverse_information = np.linalg.inv(-found.hessian)
    as_maximum = replace(
        maximum,
        point=point,
        covariance=inverse_information,
        flat=np.zeros((len(point), 0)),
        active=np.zeros((0, len(point))),
    )
    covariance = estimate_covariance(
        objective, as_maximum, results.nobs, cov_type, cov_kwds, model_data.clusters
    ).matrix

    # The statistic is Wald's, for one Newton step in the directions that are tested.
    tested = null_space(free).T
    step = tested @ inverse_information @ found.gradient
    statistic = float(step @ np.linalg.solve(tested @ covariance @ tested.T, step))
    if cov_type == "nonrobust":
        statistic /= results.scale
    return ScoreTest(statistic, float(stats.chi2.sf(statistic, len(tested))), len(tested))


def _check_testable(maximum: Maximum, *, has_extra: bool) -> None:
    restriction = restriction_of(maximum)
    if restriction.ridges:
        raise TagLossError(
            "A score test needs every parameter to be estimable. Use compare_lr_test."
        )
    if not maximum.converged or maximum.on_boundary:
        raise TagLossError(
            "A score test needs a maximum inside the range. Fit the larger model too, and use "
            "compare_lr_test."
        )
    has_constraints = restriction.count > 0
    if has_extra == has_constraints:
        raise TagLossError(
            "score_test tests either the constraints of a fit from fit_constrained, or the columns "
            "in exog_extra that a fit without constraints leaves out. Give one of the two."
        )
