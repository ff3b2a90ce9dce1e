"""The groups of a random effect: their own covariates, and whether they are too small."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._design.queries import rate_queries
from tagloss._design.totals import Totals, take_totals
from tagloss._errors import in_words
from tagloss._numerics import jet
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.building import Cells, log_sds

# A bias matters if it is above this on the link scale, and above this share of a standard error.
_LEAST_BIAS = 0.04
_LEAST_SHARE_OF_ERROR = 1 / 3


def group_designs(cells: Cells, totals: Totals) -> dict[str, Array]:
    """Return each group's mean row of the design, for the random formulas that have covariates.

    Each is (groups, coefficients + 1). The coefficients are the user's, and the offset is last.
    """
    spec = cells.spec
    designs = {}
    for formula in spec.parameters.random:
        if any(name in cells.rows.covariates for name in spec.designs[formula].variables):
            designs[formula] = _mean_design(cells, totals, formula)
    return designs


def _mean_design(cells: Cells, totals: Totals, formula: str) -> Array:
    """Average over each group's animals, and over the tags and ages that ``rates`` shows."""
    spec = cells.spec
    covariates = cells.rows.covariates
    animals = cells.likelihood.trials
    group = spec.group_codes(covariates[str(spec.parameters.group)])

    (query,) = rate_queries(spec, totals, None, only=formula)
    supplied = [name for name in spec.designs[formula].variables if name not in covariates]
    settings = query.labels[supplied].drop_duplicates().to_dict("records") if supplied else [{}]
    sums = np.zeros((len(spec.levels), len(spec.names) + 1))
    for setting in settings:
        values = {name: np.array([value]) for name, value in setting.items()}
        linear = spec.linear(formula, {**covariates, **values}, len(group))
        rows = np.column_stack([linear.matrix @ spec.to_scaled, linear.offset])
        np.add.at(sums, group, rows * animals[:, None])
    sizes = np.bincount(group, animals, len(spec.levels)) * len(settings)
    return sums / sizes[:, None]


def small_group_bias(cells: Cells, point: Array) -> Array:
    """Return the rough bias (effects,) of the median group's predictors, on the link scale.

    The likelihood takes a group's recaptures as given, but a group that loses its tags is seen
    less, and sooner. Its effect is then both worse than the median and less well known, and the
    fit gives it too little weight. To first order, with a variance v among groups::

        bias = v * sum(change / (1 + v * information)**2) / sum(information / (1 + v * information))

    The sums are over groups, and `change` is the slope of a group's information in its effect, as
    far as that comes from the animals that are seen. A large bias comes out too small, because the
    variance is underestimated too.
    """
    likelihood = cells.likelihood
    n_groups = len(cells.spec.levels)
    variances = np.exp(2 * log_sds(cells.spec).evaluate(point).value)
    information = np.zeros((len(variances), n_groups))
    change = np.zeros_like(information)
    with np.errstate(all="ignore"):
        for block, rows in likelihood.spans():
            group = np.asarray(block.group)
            effects = [Jet.variable(np.zeros(len(block)), k, 1) for k in range(len(variances))]
            values = block.evaluate(point, Variables(0), effects, scale=False)
            log_weights, log_seen = block.log_weights(values)
            log_total = jet.logsumexp(log_weights)
            logs = [log_weight - log_total for log_weight in log_weights]
            for k in range(len(variances)):
                of_one = sum(np.exp(log.value) * log.first.get(k, 0.0) ** 2 for log in logs)
                of_row = of_one * likelihood.trials[rows]
                information[k] += np.bincount(group, of_row, n_groups)
                change[k] += np.bincount(group, of_row * log_seen.first.get(k, 0.0), n_groups)
        shrinkage = 1 + variances[:, None] * information
        pull = (change / shrinkage**2).sum(axis=1)
        return np.nan_to_num(variances * pull / (information / shrinkage).sum(axis=1))


def small_group_cautions(cells: Cells, point: Array, covariance: Array) -> list[str]:
    """Say so if small groups bias the loss of tags. `covariance` is of the scaled coefficients."""
    spec = cells.spec
    if not spec.levels:
        return []
    biased = []
    for formula, bias in zip(spec.parameters.random, small_group_bias(cells, point), strict=True):
        if abs(bias) < _LEAST_BIAS:
            continue
        typical = _typical_row(cells, formula)
        error = np.sqrt(typical @ covariance @ typical)
        if abs(bias) > _LEAST_SHARE_OF_ERROR * error:
            biased.append(f"{-np.expm1(-abs(bias)):.0%} or more in {formula}")
    if not biased:
        return []
    group = spec.parameters.group
    returned = ~np.isnan(cells.rows.time)
    recaptures = cells.likelihood.trials[returned].sum() / len(spec.levels)
    return [
        f"The loss of tags is underestimated, by roughly {in_words(biased)}. There are only about "
        f"{recaptures:,.0f} recaptures for each {group}, and without a permanent mark the groups "
        "that lose most tags are seen least. Fit tlf.mortality with the numbers released in each "
        f"group (releases= and strata={group!r}), which allows for that if the groups are fished "
        "alike."
    ]


def _typical_row(cells: Cells, formula: str) -> Array:
    """Return a formula's row of the design (coefficients,), averaged over the whole study."""
    totals = take_totals(cells.spec, cells.records, cells.rows, cells.likelihood.trials)
    (query,) = rate_queries(cells.spec, totals, None, only=formula)
    return query.quantity.evaluate(np.zeros(len(cells.spec.names))).gradient.mean(axis=0)
