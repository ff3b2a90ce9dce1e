"""Choosing among fits, and averaging over them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit, ndtr

from tagloss._arrays import Array
from tagloss._design.classes import CLASS, class_labels
from tagloss._design.fit_checks import read_c_hat
from tagloss._design.queries import Query, Tags, assemble
from tagloss._errors import (
    ApproximationWarning,
    FormulaError,
    IdentifiabilityError,
    TagLossError,
    check_choice,
    warn,
)
from tagloss._formulas import syntax
from tagloss._formulas.adapter import capture
from tagloss._inference.intervals import NUMBERS
from tagloss._results.comparisons import CRITERIA, check_comparable, criteria
from tagloss._results.results import TagLossResults
from tagloss._results.view import setup_of, view_of
from tagloss._types import Exog, Numbers

if TYPE_CHECKING:
    from tagloss._models.base import TagLossModel

Fits = Mapping[str, TagLossResults]
_MOST_SUBMODELS = 1024
_BISECTIONS = 50


def compare(
    fits: Fits, c_hat: float | None = None, *, criterion: str | None = None
) -> pd.DataFrame:
    """Rank fits of the same records by an information criterion.

    Parameters
    ----------
    fits : dict of TagLossResults
        The fits, by name.
    c_hat : float, optional
        Overdispersion, usually ``gof().c_hat`` of the most general model. By default the one that
        the fits got from ``with_c_hat``, or 1.
    criterion : {'aic', 'aicc', 'qaic', 'qaicc', 'bic'}, optional
        What ``delta`` and ``weight`` measure. By default QAIC, which is AIC when `c_hat` is 1.

    Returns
    -------
    pandas.DataFrame
        ``llf``, ``parameters``, ``aic``, ``aicc``, ``qaic``, ``qaicc``, ``bic``, ``delta`` and
        ``weight``, best first. As in Fabrizio et al. (1999), c-hat does not count as a parameter;
        counting it would add 2 to every QAIC.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TagLossError('compare takes a dict of fits by name, as in {"constant": res}.')
    criterion = (criterion or "qaic").lower()
    check_choice("criterion", criterion, CRITERIA)
    check_comparable({repr(name): fit for name, fit in fits.items()})
    c_hat = _shared_c_hat(fits) if c_hat is None else read_c_hat(c_hat)
    rows = []
    for fit in fits.values():
        own_criteria = criteria(fit.llf, fit.df_model, fit.nobs, c_hat)
        rows.append({"llf": fit.llf, "parameters": fit.df_model, **own_criteria})
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    if not np.isfinite(table[criterion]).any():
        raise TagLossError(f"There are too few animals for {criterion}. Use aic or qaic.")
    table["delta"] = table[criterion] - table[criterion].min()
    relative_likelihood = np.exp(-table["delta"] / 2)
    table["weight"] = relative_likelihood / relative_likelihood.sum()
    table.attrs["c_hat"] = c_hat
    return table.sort_values("delta", kind="stable")


def _shared_c_hat(fits: Fits) -> float:
    c_hats = {fit.scale for fit in fits.values()}
    if len(c_hats) > 1:
        warn(
            "The fits have different values of c-hat, and a ranking needs one, so it uses the "
            f"largest, {max(c_hats):.4g}. Choose it with c_hat=.",
            ApproximationWarning,
        )
    return float(max(c_hats))


def average_retention(
    fits: Fits,
    times: Numbers,
    exog: Exog = None,
    tags: Tags = None,
    *,
    c_hat: float | None = None,
    criterion: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Average retention over fits, with their weights from `compare`.

    Parameters
    ----------
    fits : dict of TagLossResults
        The fits, by name.
    times, exog, tags
        As in `TagLossResults.retention`. By default, the groups of all the fits. A single tag is
        taken as on its own.
    c_hat, criterion
        As in `compare`. `c_hat` also multiplies each fit's variance.
    alpha : float
        1 less the confidence level.

    Returns
    -------
    pandas.DataFrame
        As from ``retention``. ``se`` is unconditional: the root of the weighted mean of each fit's
        variance plus its squared distance from the average. A fit at a boundary takes its variance
        from its profile interval. The interval is built on the logit scale.
    """
    ranking = compare(fits, c_hat, criterion=criterion)
    weights = ranking["weight"][list(fits)].to_numpy()
    shared_c_hat = ranking.attrs["c_hat"]
    if exog is None:
        exog = _with_shared_classes(fits, groups_of_all(fits))
    tables = []
    for fit in fits.values():
        widened = fit if fit.scale == shared_c_hat else fit.with_c_hat(shared_c_hat)
        view = view_of(widened)
        method = "auto" if view.inference.on_boundary else "wald"
        tables.append(to_average(widened, view.retention_queries(times, exog, tags), alpha, method))
    return average(tables, weights, alpha)


def to_average(
    fit: TagLossResults, queries: Sequence[Query], alpha: float, method: str
) -> pd.DataFrame:
    """Return one fit's estimates, with a standard error even at a boundary."""
    tables = view_of(fit).tables(queries, alpha, method)
    table = assemble([query.labels for query in queries], tables)
    if fit.at_boundary.any():
        above = table["upper"] - table["estimate"]
        below = table["estimate"] - table["lower"]
        table["se"] = np.maximum(above, below) / stats.norm.isf(alpha / 2)
    return table.drop(columns="at_boundary")


def average(
    tables: Sequence[pd.DataFrame], weights: Array, alpha: float, *, tail_areas: bool = False
) -> pd.DataFrame:
    """Average some fits' tables of a chance, from `to_average`.

    The limits come from the unconditional standard error, or else from the fits' `tail_areas`.
    """
    estimates, errors, lowers, uppers = (
        np.array([table[name] for table in tables], dtype=float) for name in NUMBERS
    )
    if tail_areas:
        lowers = np.nan_to_num(lowers, nan=0.0)
        uppers = np.nan_to_num(uppers, nan=1.0)
        estimates = _filled_in(estimates, weights)
        errors = np.where(
            np.isnan(errors), (uppers - lowers) / stats.norm.isf(alpha / 2) / 2, errors
        )
    mean = np.clip(weights @ estimates, 0, 1)
    error = np.sqrt(weights @ (errors**2 + (estimates - mean) ** 2))
    if tail_areas:
        centres = np.clip(np.nan_to_num(estimates, nan=0.5), lowers, uppers)
        lower = np.fmin(mean, _tail_limit(centres, lowers, uppers, weights, alpha))
        # The upper limit of a chance is the lower limit of its complement.
        complement = _tail_limit(1 - centres, 1 - uppers, 1 - lowers, weights, alpha)
        upper = np.fmax(mean, 1 - complement)
    else:
        half_width = stats.norm.isf(alpha / 2) * error
        lower = _limit(mean, -half_width)
        upper = _limit(mean, half_width)
    # Only a fit with a random effect labels its rows as the average over groups.
    labelled = max(tables, key=lambda table: len(table.columns))
    result = labelled.assign(estimate=mean, se=error, lower=lower, upper=upper)
    result.attrs.clear()
    return result


def _filled_in(estimates: Array, weights: Array) -> Array:
    """Give a fit that leaves a value undetermined the others' mean, if they have most weight."""
    known = ~np.isnan(estimates)
    known_weight = weights @ known
    total = weights @ np.nan_to_num(estimates)
    mean = np.divide(total, known_weight, out=np.full_like(total, np.nan), where=known_weight > 0.5)
    return np.where(known, estimates, mean)


def _tail_limit(
    centres: Array, lowers: Array, uppers: Array, weights: Array, alpha: float
) -> Array:
    """Return the lower model-averaged tail-area limits of some chances (Fletcher and Turek 2011).

    That is the value below which the fits' weighted tail areas add up to ``alpha / 2``. Each side
    of a fit's distribution is taken as normal on the arcsine scale, where 0 and 1 are finite, with
    the spread that gives the fit's own limit. So one fit alone gets its own interval back.

    The estimates and limits have the shape (fits, rows), `weights` (fits,), and the result (rows,).
    """
    centres, lowers, uppers = np.arcsin(np.sqrt([centres, lowers, uppers]))
    quantile = stats.norm.isf(alpha / 2)
    spread_below = np.maximum(centres - lowers, 1e-14) / quantile
    spread_above = np.maximum(uppers - centres, 1e-14) / quantile
    # The limit lies among the fits' own. A fit at a boundary makes the area jump, so bisect.
    low = lowers.min(axis=0)
    high = lowers.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        spread = np.where(middle < centres, spread_below, spread_above)
        too_low = weights @ ndtr((middle - centres) / spread) < alpha / 2
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
    return np.where(low < 1e-12, 0.0, np.sin(low) ** 2)


def _limit(chance: Array, step: Array) -> Array:
    """Take a step from a chance on the logit scale, or on its own scale if it is 0 or 1."""
    inside = (chance > 1e-12) & (chance < 1 - 1e-12)
    with np.errstate(all="ignore"):
        on_logit_scale = expit(logit(chance) + step / (chance * (1 - chance)))
    return np.where(inside, on_logit_scale, np.clip(chance + step, 0, 1))


def groups_of_all(fits: Fits) -> pd.DataFrame | None:
    """Return default covariates that serve every fit."""
    grids = [setup_of(fit).totals.grid for fit in fits.values()]
    # Start from the fit with the most covariates, and cross its groups with what it lacks.
    groups, *others = sorted(grids, key=lambda grid: (len(grid.columns), len(grid)), reverse=True)
    for grid in others:
        absent = []
        for name in grid:
            # One fit's mean is no level of another's factor.
            if name not in groups or groups[name].nunique() < grid[name].nunique():
                absent.append(name)
        if absent:
            kept = groups.drop(columns=absent, errors="ignore")
            kept = kept.iloc[:1] if kept.columns.empty else kept.drop_duplicates()
            groups = kept.merge(grid[absent].drop_duplicates(), how="cross")
    return None if groups.columns.empty else groups


def _with_shared_classes(fits: Fits, groups: pd.DataFrame | None) -> pd.DataFrame | None:
    """Name each default row's class, by the covariates that count only by class in every fit."""
    if groups is None:
        return None
    conditions = []
    exact = set()
    for fit in fits.values():
        setup = setup_of(fit)
        rows = groups[setup.totals.grid.columns]
        labels = class_labels(setup.spec, setup.totals, setup.spec.designs, rows)
        conditions += [labels[name] for name in labels]
        exact |= set(rows) - set(labels)
    conditions = [column for column in conditions if column.name not in exact]
    if not conditions:
        return groups
    classes = []
    for row in zip(*conditions, strict=True):
        classes.append(", ".join(dict.fromkeys(str(cell) for cell in row if cell)))
    return groups.assign(**{CLASS: classes})


def fit_submodels(
    model: Callable[..., TagLossModel],
    formula: str | Sequence[str],
    data: pd.DataFrame,
    *,
    vary: str | Sequence[str] | None = None,
    intercept: bool = False,
    eval_env: object = 0,
    **options: object,
) -> dict[str, TagLossResults]:
    """Fit every model made of some of a formula's terms, to the same rows.

    Parameters
    ----------
    model : callable
        Such as ``tlf.hazard``.
    formula : str or list of str
        The fullest model.
    data : DataFrame
        The records. Rows that the fullest model leaves out are left out of all.
    vary : str or list of str, optional
        The left sides whose terms may be dropped; all by default. An interaction appears only with
        those of its parts that the fullest model has.
    intercept : bool
        Whether the intercept may be dropped too. With an additive hazard,
        ``shed_B ~ length + time`` then gives the seven models of Xiao et al. (1999).
    eval_env : int, dict or patsy.EvalEnvironment
        Where formulas find your functions and variables.
    **options
        Passed to `model`.

    Returns
    -------
    dict of TagLossResults
        By formula, ready for `compare`. A model that cannot be identified is left out, with a
        warning.
    """
    options["eval_env"] = capture(eval_env)
    candidates = _submodels(syntax.parse(formula), vary, intercept)
    complete_rows = setup_of(model(formula, data, **options)).model_data.used
    options.pop("subset", None)
    fits = {}
    for text in candidates:
        try:
            fits[text] = model(text, complete_rows, **options).fit()
        except (IdentifiabilityError, FormulaError) as error:
            warn(f"Left out '{text}': {error}", UserWarning)
    return fits


def _submodels(
    formulas: Sequence[syntax.Formula], vary: str | Sequence[str] | None, intercept: bool
) -> list[str]:
    """Return the formulas of each submodel, as text."""
    left_sides = [formula.name for formula in formulas]
    if vary is None:
        varied = left_sides
    elif isinstance(vary, str):
        varied = [vary]
    else:
        varied = list(vary)
    if set(varied) - set(left_sides):
        raise FormulaError(f"vary={vary!r} must be among the left sides {left_sides}.")
    optional_terms = sum(len(formula.terms) for formula in formulas if formula.name in varied)
    if not intercept:
        optional_terms -= len(set(varied))
    if 2**optional_terms > _MOST_SUBMODELS:
        raise FormulaError(f"That is more than {_MOST_SUBMODELS:,} models. Name fewer in vary=.")

    choices = []
    for formula in formulas:
        if formula.name in varied:
            choices.append(_subsets(formula, intercept))
        else:
            choices.append([str(formula)])
    return ["; ".join(chosen) for chosen in itertools.product(*choices)]


def _subsets(formula: syntax.Formula, intercept: bool) -> list[str]:
    """Return each formula of some of these terms, in which no interaction lacks its parts."""
    terms = [term for term in formula.terms if not any(map(syntax.is_offset, term))]
    # The intercept is the term without factors, and so a part of every other, unless it may go.
    parts = [term for term in terms if term or not intercept]
    texts = []
    for size in range(1, len(terms) + 1):
        for chosen in itertools.combinations(terms, size):
            absent = [part for part in parts if part not in chosen]
            if not any(set(part) < set(term) for part in absent for term in chosen):
                texts.append(str(formula.keeping(chosen)))
    return texts
