"""The records that move the estimates most."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._errors import TagLossError
from tagloss._inference.boundary import point_estimates
from tagloss._inference.influence import leave_out
from tagloss._inference.quantities import Linear
from tagloss._results.core import CoreResults, fitted_of
from tagloss._results.view import setup_of


class Influence:
    """What leaving out each animal does to the coefficients of all formulas.

    There is a row for each independent unit: one animal of a record, an animal with all its
    sightings under the label of its first row, or a group of a random effect.

    Attributes
    ----------
    d_params : pandas.DataFrame
        The coefficients, less those without the unit. The change is infinite where the fit without
        it lies on a boundary, and NaN for a coefficient that has no standard error.
    params_one : pandas.DataFrame
        The coefficients without the unit.
    dfbetas : pandas.DataFrame
        `d_params` in standard errors.
    cooks_distance : (pandas.Series, pandas.Series)
        The squared length of the change in model-based standard errors, for each free coefficient,
        and its tail area in the F distribution, as statsmodels gives them.
    hat_matrix_diag : pandas.Series
        The leverage: the unit's share of the observed information. The shares add up to the
        number of free coefficients.
    refitted : pandas.Series
        Whether the model was fitted again without the unit. Other rows are one Newton step.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ length", tagloss.datasets.load_simulated_sharks().data).fit()
    >>> res.get_influence().summary_frame().nlargest(3, "cooks_d")

    References
    ----------
    Pregibon, D. (1981). Logistic regression diagnostics. Annals of Statistics 9: 705-724.
    """

    def __init__(self, results: CoreResults, groups: Any, refit: int) -> None:
        setup, maximum = setup_of(results), fitted_of(results).maximum
        if not (results.converged and results.df_model):
            raise TagLossError("Influence needs a fit that converged and estimated something.")
        if not isinstance(refit, int | np.integer) or refit < 0:
            raise TagLossError(f"refit={refit!r} must be a whole number, 0 or more.")
        unit, weights, index = _units(setup, groups)
        found = leave_out(setup.objective, maximum, unit, weights, refit)
        coefficients, params = Linear(setup.spec.transform), results.params
        changes = found.moves @ setup.spec.transform.T
        for place, other in found.refits.items():
            changes[place] = params - point_estimates(coefficients, other, None)[0]
        changes[:, results.bse.isna()], changes[:, results.bse == 0] = np.nan, 0.0
        self.d_params = pd.DataFrame(changes, index, params.index)
        self.params_one, self.dfbetas = params - self.d_params, self.d_params / results.bse
        distance = pd.Series(found.distance / results.df_model / results.scale, index)
        tail = stats.f.sf(distance, results.df_model, results.df_resid)
        self.cooks_distance = distance, pd.Series(tail, index)
        self.hat_matrix_diag = pd.Series(found.leverage, index)
        self.refitted = pd.Series(np.isin(np.arange(len(index)), list(found.refits)), index)

    def summary_frame(self) -> pd.DataFrame:
        """Return `dfbetas` as ``dfb_`` columns, with ``cooks_d``, ``hat_diag`` and ``refitted``."""
        return self.dfbetas.add_prefix("dfb_").assign(
            cooks_d=self.cooks_distance[0].to_numpy(),
            hat_diag=self.hat_matrix_diag.to_numpy(),
            refitted=self.refitted.to_numpy(),
        )


def _units(setup: Setup, groups: Any) -> tuple[Array, Array, pd.Index]:
    """Return each term's unit, how many of it go with the unit, and the units' labels."""
    objective, problem = setup.objective, setup.problem
    labels, weights = problem.term_labels, np.ones(len(objective.weights))
    unit = np.arange(len(weights)) if objective.units is None else objective.units
    if groups is not None:
        unit, weights = problem.clusters(groups), objective.weights
    _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
    if isinstance(groups, str):
        return unit, weights, _cluster_names(setup, groups, labels[first])
    return unit, weights, labels[first]


def _cluster_names(setup: Setup, name: str, labels: pd.Index) -> pd.Index:
    """Return a column's value at some terms' labels, or the labels if they do not tell it."""
    used, group = setup.problem.used, setup.spec.parameters.group
    column = _columns.get_column(used, name, "groups")
    # Clusters are numbered as they first appear, which serves where the index has repeats.
    if group is None and (firsts := column.drop_duplicates()).index.equals(labels):
        return pd.Index(firsts)
    keys = used.index if group is None else _columns.get_column(used, group, "groups")
    pairs = pd.MultiIndex.from_arrays([keys, column]).unique()
    known = pairs.get_level_values(0)
    if not (known.is_unique and labels.isin(known).all()):
        return labels
    return pairs.get_level_values(1)[known.get_indexer(labels)]
