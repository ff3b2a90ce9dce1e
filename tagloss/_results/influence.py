"""The records that move the estimates most."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.model_data import Setup
from tagloss._design.queries import Query
from tagloss._errors import TagLossError, whole_number
from tagloss._inference import resampling
from tagloss._inference.influence import leave_out, without_unit
from tagloss._inference.intervals import natural, point_estimates
from tagloss._inference.quantities import Linear
from tagloss._inference.resampling import Clusters
from tagloss._inference.search import Maximum
from tagloss._results.fitted import fitted_of
from tagloss._results.view import setup_of, view_of
from tagloss._tables import columns as _columns

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults

# An outlier moves a rate by this share of its value, and by this many standard errors.
_MATERIAL_SHARE = 0.25
_MATERIAL_ERRORS = 0.5
# It also moves it this many times as far as any other animal does.
_AHEAD_OF_THE_REST = 2.5
# With fewer losses than both of these, each of them matters, and the intervals say so.
_FEW_LOSSES = 30
_FEW_LOSSES_A_COEFFICIENT = 10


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

    def __init__(self, results: TagLossResults, groups: Clusters, refit: int) -> None:
        if not (results.converged and results.df_model):
            raise TagLossError("Influence needs a fit that converged and estimated something.")
        refit = whole_number("refit", refit, least=0)
        setup = setup_of(results)
        params = results.params
        errors = results.bse
        unit, weights, index = _units(setup, groups)
        found = leave_out(setup.objective, fitted_of(results).maximum, unit, weights, refit)

        changes = found.moves @ setup.spec.transform.T
        coefficients = Linear(setup.spec.transform)
        for place, maximum in found.refits.items():
            without, _, _ = point_estimates(coefficients, maximum, None)
            changes[place] = params - without
        changes[:, errors.isna()] = np.nan
        changes[:, errors == 0] = 0.0
        self.d_params = pd.DataFrame(changes, index, params.index)
        self.params_one = params - self.d_params
        self.dfbetas = self.d_params / errors

        distance = pd.Series(found.distance / results.df_model / results.scale, index)
        tail = pd.Series(stats.f.sf(distance, results.df_model, results.df_resid), index)
        self.cooks_distance = (distance, tail)
        self.hat_matrix_diag = pd.Series(found.leverage, index)
        self.refitted = pd.Series(np.isin(np.arange(len(index)), list(found.refits)), index)

    def summary_frame(self) -> pd.DataFrame:
        """Return `dfbetas` as ``dfb_`` columns, with ``cooks_d``, ``hat_diag`` and ``refitted``."""
        return self.dfbetas.add_prefix("dfb_").assign(
            cooks_d=self.cooks_distance[0].to_numpy(),
            hat_diag=self.hat_matrix_diag.to_numpy(),
            refitted=self.refitted.to_numpy(),
        )


class Outlier(NamedTuple):
    """One animal, by the labels of its `rows`, and a rate with it and `without` it.

    `rate` is one row of the labels of ``rates``. The values are in the unit of the fit.
    """

    rows: list[object]
    rate: pd.DataFrame
    estimate: float
    without: float


def find_outlier(results: TagLossResults) -> Outlier | None:
    """Return the animal that moves a rate materially, and far more than any other does, if any.

    One Newton step screens every animal, and only one that stands out is refitted without.
    """
    view = view_of(results)
    setup = view.setup
    if not (results.converged and results.df_model) or setup.data_if_kept is None:
        return None
    objective = setup.objective
    if objective.domain.events < min(_FEW_LOSSES, _FEW_LOSSES_A_COEFFICIENT * results.df_model):
        return None
    # With a random effect the likelihood has a term for each group, and none for an animal.
    if setup.spec.parameters.group:
        return None
    maximum = fitted_of(results).maximum
    try:
        unit, weights, _ = _units(setup, None)
        moves = leave_out(objective, maximum, unit, weights, refits=0).moves
        copies = np.zeros(len(moves))
        copies[unit] = objective.weights
        suspects = []
        for query in view.rate_queries(None):
            suspects += _suspects(query, maximum, moves, copies)
        if not suspects:
            return None
        worst = max(suspects, key=lambda suspect: suspect.errors_moved)
        rest = without_unit(objective, unit, weights, worst.animal)
    except TagLossError:
        # A subclass's own likelihood need not be a sum over the animals.
        return None

    refitted = resampling.refit(rest, maximum, maximum.interior)
    if refitted is None:
        return None
    if rest.certainties(refitted.point) > rest.certainties(rest.domain.first_start):
        # It has the only loss in its group, which is thin and not odd.
        return None
    rate = worst.rate
    estimate = natural(point_estimates(rate.quantity, maximum, objective)[0], rate.link)
    without = natural(point_estimates(rate.quantity, refitted, rest)[0], rate.link)
    if not _differ_materially(estimate, without).all():
        return None
    rows = setup.model_data.term_labels[unit == worst.animal].tolist()
    return Outlier(rows, rate.labels, estimate.item(), without.item())


class _Suspect(NamedTuple):
    """An `animal` that stands out by its one-step effect on the single row of `rate`."""

    animal: int
    rate: Query
    errors_moved: float


def _suspects(query: Query, maximum: Maximum, moves: Array, copies: Array) -> list[_Suspect]:
    """Screen some rates, given the animals' `moves` (animals, coefficients).

    `copies` (animals,) says how many like animals each stands for.
    """
    values, gradients, irregular = point_estimates(query.quantity, maximum, None)
    variances = np.einsum("ij,jk,ik->i", gradients, maximum.covariance, gradients)
    suspects = []
    for row in np.flatnonzero(np.isfinite(values) & ~irregular & (variances > 0)):
        shifts = moves @ gradients[row]
        errors_moved = np.abs(shifts) / np.sqrt(variances[row])
        animal = int(errors_moved.argmax())
        next_most = np.delete(errors_moved, animal).max(initial=0)
        stands_out = errors_moved[animal] >= max(_MATERIAL_ERRORS, _AHEAD_OF_THE_REST * next_most)
        estimate, without = natural(values[row] - np.array([0, shifts[animal]]), query.link)
        if stands_out and copies[animal] == 1 and _differ_materially(estimate, without):
            suspects.append(_Suspect(animal, query.take(np.array([row])), errors_moved[animal]))
    return suspects


def _differ_materially(first: Array, second: Array) -> Array:
    return np.abs(first - second) > _MATERIAL_SHARE * np.minimum(np.abs(first), np.abs(second))


def _units(setup: Setup, groups: Clusters) -> tuple[Array, Array, pd.Index]:
    """Return each term's unit, how many of the term go with the unit, and the units' labels."""
    objective = setup.objective
    terms = len(objective.weights)
    if groups is None:
        codes = np.arange(terms) if objective.units is None else objective.units
        weights = np.ones(terms)
    else:
        codes = setup.model_data.clusters(groups)
        weights = objective.weights
    _, first_term, unit = np.unique(codes, return_index=True, return_inverse=True)
    labels = setup.model_data.term_labels[first_term]
    if isinstance(groups, str):
        labels = _cluster_names(setup, groups, labels)
    return unit, weights, labels


def _cluster_names(setup: Setup, name: str, labels: pd.Index) -> pd.Index:
    """Return a column's value at some terms' labels, or the labels if they do not tell it."""
    used = setup.model_data.used
    column = _columns.get_column(used, name, "groups")
    group = setup.spec.parameters.group
    if group is None:
        # Clusters are numbered as they first appear, which serves where the index has repeats.
        first_appearances = column.drop_duplicates()
        if first_appearances.index.equals(labels):
            return pd.Index(first_appearances)
        label_of_row = used.index
    else:
        # With a random effect, the terms are its groups.
        label_of_row = _columns.get_column(used, group, "groups")
    pairs = pd.MultiIndex.from_arrays([label_of_row, column]).unique()
    known_labels = pairs.get_level_values(0)
    if not (known_labels.is_unique and labels.isin(known_labels).all()):
        return labels
    return pairs.get_level_values(1)[known_labels.get_indexer(labels)]
