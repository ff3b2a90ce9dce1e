"""Choosing among fits, and averaging over them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from tagloss._design.queries import Tags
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
from tagloss._results.comparisons import check_comparable
from tagloss._results.core import criteria
from tagloss._results.fit_checks import read_c_hat
from tagloss._results.results import TagLossResults
from tagloss._results.view import setup_of, view_of

Fits = Mapping[str, TagLossResults]
_MOST_SUBMODELS = 1024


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
    check_choice("criterion", criterion, ("aic", "aicc", "qaic", "qaicc", "bic"))
    check_comparable({repr(name): fit for name, fit in fits.items()})
    c_hat = _shared_c_hat(fits, c_hat)
    rows = [
        {"llf": x.llf, "parameters": x.df_model, **criteria(x.llf, x.df_model, x.nobs, c_hat)}
        for x in fits.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    if not np.isfinite(table[criterion]).any():
        raise TagLossError(f"There are too few animals for {criterion}. Use aic or qaic.")
    table["delta"] = table[criterion] - table[criterion].min()
    table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
    table.attrs["c_hat"] = c_hat
    return table.sort_values("delta", kind="stable")


def _shared_c_hat(fits: Fits, given: Any) -> float:
    if given is not None:
        return read_c_hat(given)
    scales = sorted({fit.scale for fit in fits.values()})
    if len(scales) > 1:
        warn(
            f"The fits have different values of c-hat, and a ranking needs one, so it uses the "
            f"largest, {scales[-1]:.4g}. Choose it with c_hat=.",
            ApproximationWarning,
        )
    return float(scales[-1])


def average_retention(
    fits: Fits,
    times: Any,
    exog: Any = None,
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
    weights, c_hat = ranking["weight"][list(fits)].to_numpy(), ranking.attrs["c_hat"]
    exog = _groups(fits) if exog is None else exog
    quantile, tables = stats.norm.isf(alpha / 2), []
    for fit in fits.values():
        view = view_of(fit if c_hat == fit.scale else fit.with_c_hat(c_hat))
        method = "auto" if view.inference.on_boundary else "wald"
        table = view.answer(view.retention_queries(times, exog, tags), alpha, method)
        table = table.drop(columns="at_boundary")
        if fit.at_boundary.any():
            reach = np.maximum(
                table["upper"] - table["estimate"], table["estimate"] - table["lower"]
            )
            table["se"] = reach / quantile
        tables.append(table)
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "se"))
    mean = np.clip(weights @ estimates, 0, 1)
    error = np.sqrt(weights @ (errors**2 + (estimates - mean) ** 2))
    inside = (mean > 1e-12) & (mean < 1 - 1e-12)
    with np.errstate(all="ignore"):
        half = quantile * error / (mean * (1 - mean))
        limits = [
            np.where(
                inside,
                expit(logit(mean) + side * half),
                np.clip(mean + side * quantile * error, 0, 1),
            )
            for side in (-1, 1)
        ]
    result = tables[0].assign(estimate=mean, se=error, lower=limits[0], upper=limits[1])
    result.attrs.clear()
    return result


def _groups(fits: Fits) -> pd.DataFrame | None:
    """Return default covariates that serve every fit."""
    grids = [setup_of(fit).totals.grid for fit in fits.values()]
    groups, *others = sorted(grids, key=lambda grid: grid.shape[::-1], reverse=True)
    for grid in others:
        if absent := [name for name in grid if name not in groups]:
            groups = groups.merge(grid[absent].drop_duplicates(), how="cross")
    return None if groups.columns.empty else groups


def fit_submodels(
    model: Callable[..., Any],
    formula: str | Sequence[str],
    data: pd.DataFrame,
    *,
    vary: str | Sequence[str] | None = None,
    intercept: bool = False,
    eval_env: Any = 0,
    **options: Any,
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
    formulas, options = syntax.parse(formula), {**options, "eval_env": capture(eval_env)}
    names = [each.name for each in formulas]
    varied = names if vary is None else [vary] if isinstance(vary, str) else list(vary)
    if set(varied) - set(names):
        raise FormulaError(f"vary={vary!r} must be among the left sides {names}.")
    if sum(len(f.terms) - 1 + intercept for f in formulas if f.name in varied) > np.log2(
        _MOST_SUBMODELS
    ):
        raise FormulaError(f"That is more than {_MOST_SUBMODELS:,} models. Name fewer in vary=.")
    complete = setup_of(model(formula, data, **options)).problem.used
    options.pop("subset", None)
    choices = [_subsets(f, intercept) if f.name in varied else [str(f)] for f in formulas]
    fits = {}
    for text in map("; ".join, itertools.product(*choices)):
        try:
            fits[text] = model(text, complete, **options).fit()
        except (IdentifiabilityError, FormulaError) as error:
            warn(f"Left out '{text}': {error}", UserWarning)
    return fits


def _subsets(formula: syntax.Formula, intercept: bool) -> list[str]:
    terms, texts = [term for term in formula.terms if not any(map(syntax.is_offset, term))], []
    for size in range(1, len(terms) + 1):
        for chosen in itertools.combinations(terms, size):
            absent = [term for term in terms if term not in chosen and (term or not intercept)]
            if not any(set(a) < set(c) for a in absent for c in chosen):
                texts.append(str(formula.keeping(chosen)))
    return texts
