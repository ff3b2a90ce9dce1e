"""Rao's score test, of a fit's constraints or of columns that it leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.problem import Problem, Setup
from tagloss._errors import TagLossError, listing
from tagloss._inference.covariance import estimate_covariance
from tagloss._inference.restriction import restriction_of
from tagloss._numerics.optimizer import FLAT
from tagloss._recaptures.building import build, rebuild
from tagloss._recaptures.problem import Recaptures, cells_of
from tagloss._results.core import CoreResults, fitted_of
from tagloss._results.view import setup_of


class ScoreTest(NamedTuple):
    """A chi-square statistic, its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def score_test(
    results: CoreResults, extra: Any, cov_type: str, cov_kwds: Mapping[str, Any], observed: bool
) -> ScoreTest:
    """Test whether the likelihood still rises in the directions that the fit could not take."""
    setup, maximum = setup_of(results), fitted_of(results).maximum
    restriction, problem, objective = restriction_of(maximum), setup.problem, setup.objective
    if restriction.ridges:
        raise TagLossError(
            "A score test needs every parameter to be estimable. Use compare_lr_test."
        )
    if not maximum.converged or maximum.on_boundary:
        raise TagLossError(
            "A score test needs a maximum inside the range. Fit the larger model too, and use "
            "compare_lr_test."
        )
    if (extra is None) == (restriction.count == 0):
        raise TagLossError(
            "score_test tests either the constraints of a fit from fit_constrained, or the columns "
            "in exog_extra that a fit without constraints leaves out. Give one of the two."
        )
    point, free = maximum.point, restriction.directions(np.eye(results.df_model))
    if extra is not None:
        problem = _with_columns(setup, extra)
        objective = problem.objective
        places = [problem.spec.names.index(name) for name in setup.spec.names]
        free = problem.spec.to_scaled[:, places].T
        point = results.params.to_numpy() @ free
    found = objective.evaluate(point) if observed else objective.evaluate_expected(point)
    if np.linalg.eigvalsh(-found.hessian).min() < FLAT:
        raise TagLossError(
            "The larger model has no information in some direction here. Drop any column that the "
            "model has already; otherwise pass observed=False, or use compare_lr_test."
        )
    inverse, tested = np.linalg.inv(-found.hessian), null_space(free).T
    flat, active = np.zeros((len(point), 0)), np.zeros((0, len(point)))
    here = replace(maximum, point=point, covariance=inverse, flat=flat, active=active)
    matrix = estimate_covariance(
        objective, here, results.nobs, cov_type, cov_kwds, problem.clusters
    ).matrix
    step = tested @ inverse @ found.gradient
    scale = results.scale if cov_type == "nonrobust" else 1
    statistic = float(step @ np.linalg.solve(tested @ matrix @ tested.T, step)) / scale
    return ScoreTest(statistic, float(stats.chi2.sf(statistic, len(tested))), len(tested))


def _with_columns(setup: Setup, extra: Any) -> Problem:
    """Return the problem with more columns in some formulas."""
    cells, spec = cells_of(setup, "exog_extra", counts=False), setup.spec
    records, formulas = cells.records, dict(spec.parameters.formulas)
    if setup.overridden or setup.description.pooled or (records.position < 0).any():
        raise TagLossError(
            f"exog_extra is not available for {setup.name}. Put the terms in the formula, hold "
            "them at 0 with fit_constrained, and call score_test() on that fit."
        )
    lefts = [name for name in spec.designs if name not in spec.parameters.random.values()]
    if not isinstance(extra, Mapping):
        rates = [x for x in lefts if spec.parameters.parameter_of(x) in ("shed", "annual")]
        rates = lefts if setup.totals.timeless else rates
        extra = {rates[0] if len(rates) == 1 else None: extra}
    if not extra or set(extra) - set(lefts):
        raise TagLossError(
            f"Say which formula gains the columns, with a dict by left side: {listing(lefts)}."
        )
    columns: dict[str, Array] = {}
    for left, given in extra.items():
        table = pd.DataFrame(given)
        labelled = isinstance(given, pd.Series | pd.DataFrame)
        if len(table) != len(records.source) or not table.shape[1]:
            raise TagLossError(f"exog_extra needs the data's {len(records.source):,} rows.")
        if labelled and not table.index.equals(records.source.index):
            raise TagLossError("exog_extra and the data have different indexes. Align them first.")
        for _, column in table.iloc[records.position].items():
            name = f"_extra{len(columns)}"
            columns[name] = _columns.read_numbers(column)
            fix = "Fit the model without those rows."
            _columns.check_rows(column, np.isnan(columns[name]), "missing values", fix)
            formulas[left] = replace(formulas[left], right=f"{formulas[left].right} + {name}")
    factors = [factor for design in spec.designs.values() for factor in design.factors.values()]
    rows = replace(records.rows, covariates=records.rows.covariates | columns)
    wider = build(
        replace(spec.parameters, formulas=formulas),
        replace(records, rows=rows),
        spec.namespace,
        {name: kind for factor in factors for name, kind in factor.types.items()},
        breaks=spec.rule.breaks,
        fishery=spec.fishery,
    )
    # The fit may have needed finer quadrature than a new model starts with.
    exact = replace(wider.spec, rule=spec.rule, effect_nodes=spec.effect_nodes)
    return Recaptures(rebuild(exact, wider.records, wider.starts))
