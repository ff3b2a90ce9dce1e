"""Estimates with their intervals: survival, detection, and the rates of groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.queries import Query, rate_queries
from tagloss._errors import TagLossError, check_choice
from tagloss._inference.intervals import has_checked_wald, natural
from tagloss._markup import Condition, format_cell
from tagloss._output.conversion import (
    convert_estimates,
    convert_labels,
    convert_values,
    unit_of_formula,
)
from tagloss._output.labels import short_labels, shown_labels
from tagloss._output.notes import CHECKED_WALD_NOTE
from tagloss._output.plots.retention import top_of_axis
from tagloss._output.plots.style import GREY, MOST_CURVES, Plot, Style, colour, marker
from tagloss._results.estimates import Estimates
from tagloss._results.group_effects import group_table, typical_rates
from tagloss._results.histories import own_query, survival_views, tags_tell_nothing_of_survival
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of
from tagloss._tables.units import Unit
from tagloss._types import Exog

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The label and the rows of each series.
Series = list[tuple[str, Array]]
# The variables that come first for the horizontal axis, and their labels.
_TIME_AXES = {
    "occasion": "Occasion",
    "cohort": "Occasion of tagging",
    "age": "Time since tagging",
    "time": "Time since tagging",
}
_TAG_LOSS = "tag loss"
_PARAMETERS = {"shed": "Shedding rate", "retain": "Share kept", "annual": "Yearly retention"}
# A series with more estimates is drawn as a line with a band.
_MOST_BARS = 40
_MOST_GROUP_NAMES = 30


def plot_survival(
    results: Estimates,
    exog: Exog = None,
    *,
    compare: bool = False,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
) -> Figure:
    """Plot survival from capture histories, with its intervals.

    It runs over the occasion at which each interval begins, or else over whatever it depends on.

    Parameters
    ----------
    results : CaptureHistoryResults or Posterior
        A fit of `CaptureHistory`.
    exog : DataFrame or dict, optional
        Covariates, as in `TagLossResults.rates`.
    compare : bool
        Add the survival of a fit that ignores tag loss, as ``compare_survival`` gives it.
    ax, unit, alpha, method
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    if compare and not hasattr(results, "compare_survival"):
        raise TagLossError("compare=True needs a maximum-likelihood fit of tlf.histories.")
    views = survival_views(cast(TagLossResults, results)) if compare else {"": view}
    plot = Plot.of_fit(view, ax, unit)
    if compare and tags_tell_nothing_of_survival(view):
        plot.notes.append("Every animal has a permanent mark, so tag loss hides no survivor.")
    return draw_chances(plot, views, "survive", exog, alpha, method)


def plot_detection(
    results: Estimates,
    exog: Exog = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
) -> Figure:
    """Plot the chance of detection from capture histories, with its intervals.

    Parameters
    ----------
    results, exog, ax, unit, alpha, method
        As in `plot_survival`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    return draw_chances(Plot.of_fit(view, ax, unit), {"": view}, "detect", exog, alpha, method)


def draw_chances(
    plot: Plot, views: Mapping[str, FitView], name: str, exog: Exog, alpha: float, method: str
) -> Figure:
    """Draw ``survive`` or ``detect``. Several `views` are named by how they treat tag loss."""
    all_labels = []
    tables = []
    for treatment, view in views.items():
        query = own_query(view, name, exog)
        labels, table = _estimates(view, name, query, exog is None, alpha, method, plot)
        if treatment:
            labels[_TAG_LOSS] = treatment
        all_labels.append(labels)
        tables.append(table)
    labels = pd.concat(all_labels, ignore_index=True)
    across, series = _axis_and_series(labels)
    if len(series) > MOST_CURVES:
        raise TagLossError(
            f"That is {len(series)} series. Choose at most {MOST_CURVES} with exog=."
        )
    _draw_series(plot, labels, pd.concat(tables, ignore_index=True), across, series, name, top=1)
    ylabel = f"Survival ({plot.unit.per})" if name == "survive" else "Detection"
    return plot.finish(_axis_label(plot, across), ylabel)


def _draw_rates(plot: Plot, view: FitView, name: str, alpha: float) -> Figure:
    """Draw the default rates of one formula."""
    query = rate_queries(view.spec, view.totals, None, name)[0]
    labels, table = _estimates(view, name, query, True, alpha, "auto", plot)
    across, series = _axis_and_series(labels)
    if len(series) > MOST_CURVES:
        plot.notes.append(f"The first {MOST_CURVES} of {len(series)} series.")
    top = 1.0 if query.link == "logit" else top_of_axis([table[["estimate", "lower", "upper"]]])
    _draw_series(plot, labels, table, across, series[:MOST_CURVES], name, top)
    # The caller's own column may be called age.
    xlabel = across if across in view.totals.grid else _axis_label(plot, across)
    unit = unit_of_formula(view.setup, name, plot.unit)
    ylabel = _parameter_label(name, view.spec.parameters.parameter_of(name), unit)
    return plot.finish(xlabel, ylabel)


def _axis_label(plot: Plot, across: str) -> str:
    return plot.time_label if across in ("age", "time") else _TIME_AXES.get(across, across)


def _draw_series(
    plot: Plot,
    labels: pd.DataFrame,
    table: pd.DataFrame,
    across: str,
    series: Series,
    name: str,
    top: float,
) -> None:
    """Draw a parameter's estimates and intervals over the covariate `across`, from 0 to `top`."""
    along_axis = labels[across] if across else pd.Series("", labels.index)
    places, spacing = _set_horizontal_axis(plot, along_axis)
    for index, (label, rows) in enumerate(series):
        shown = table.iloc[rows].assign(x=places[rows]).dropna(subset="estimate").sort_values("x")
        style: Style = {"color": colour(index), "gid": name}
        if len(shown) > _MOST_BARS:
            plot.ax.fill_between(shown["x"], shown["lower"], shown["upper"], alpha=0.2, **style)
        else:
            # The series stand side by side, over half of the space between two places.
            shown["x"] += spacing * 0.5 * (index - (len(series) - 1) / 2) / len(series)
            upper = shown["upper"].clip(upper=top)
            plot.ax.vlines(shown["x"], shown["lower"], upper, colour(index), lw=0.9)
            plot.mark_cut_off(shown["x"][shown["upper"] > top], top, "^", colour(index))
            style |= {"marker": marker(index), "ms": 3.5, "ls": "none", "clip_on": False}
        (line,) = plot.ax.plot(shown["x"], shown["estimate"], **style)
        if label:
            plot.add_to_legend(line, label)
    if table["estimate"].isna().any():
        plot.notes.append("Values that cannot be estimated are left out.")
    plot.ax.set_ylim(0, top)


def _estimates(
    view: FitView, name: str, query: Query, default: bool, alpha: float, method: str, plot: Plot
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the covariates and the estimates of a formula's rates, row for row."""
    unit = plot.unit
    labels = query.labels.iloc[:, 1:]
    if default:
        labels = shown_labels(view.setup, [name], labels, unit)
        # Several rows may be of one class.
        rows = np.flatnonzero(~labels.assign(parameter=name).duplicated())
        labels = labels.iloc[rows].reset_index(drop=True)
        query = query.take(rows)
    else:
        labels = convert_labels(labels, view.setup, unit).copy()
    table = view.table(query, alpha, method)
    if has_checked_wald([table]):
        plot.notes.append(CHECKED_WALD_NOTE)
    own_unit = unit_of_formula(view.setup, name, unit)
    if own_unit is not None:
        table = convert_estimates(table, query.link, own_unit)
    return labels, table


def _axis_and_series(labels: pd.DataFrame) -> tuple[str, Series]:
    """Choose the covariate for the horizontal axis, and divide the rows into labelled series."""
    varying = [name for name in labels if labels[name].nunique() > 1]
    across = max(varying, key=lambda name: (name in _TIME_AXES, labels[name].nunique()), default="")
    dividing = []
    for name in varying:
        # A covariate by occasion moves with the axis, and makes no series of its own.
        if name != across and labels.groupby(across, observed=True)[name].nunique().max() > 1:
            dividing.append(name)
    if not dividing:
        return across, [("", np.arange(len(labels)))]
    all_rows = list(labels.groupby(dividing, sort=False, observed=True).indices.values())
    names = labels[dividing].iloc[[rows[0] for rows in all_rows]]
    if _TAG_LOSS in names:
        treatments = [Condition(f"{_TAG_LOSS} {treatment}") for treatment in names[_TAG_LOSS]]
        names = names.assign(**{_TAG_LOSS: treatments})
    return across, list(zip(short_labels(names), all_rows, strict=True))


def _set_horizontal_axis(plot: Plot, values: pd.Series) -> tuple[Array, float]:
    """Return each row's place on the axis, and the least distance between two places."""
    if values.dtype.kind in "iuf" and values.nunique() > 2:
        if not (values % 1).any():
            plot.ax.locator_params("x", integer=True, nbins=6)
        return values.to_numpy(dtype=float), float(np.diff(np.unique(values)).min())
    places, levels = pd.factorize(values)
    plot.name_columns(list(map(format_cell, levels)))
    return places.astype(float), 1.0


def plot_random_effects(
    results: Estimates,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot each group's own rate with its interval, in order, beside that of the median group.

    A tagger whose interval lies wholly on the bad side of the line loses more tags than most.
    Given the `name` of a formula without a random effect, it draws that formula's rows of
    `TagLossResults.rates`, such as retention by year and sex.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    name : str, optional
        The formula, such as ``"retain"``. By default the first with a term like ``(1 | tagger)``.
    ax, unit, alpha
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    plot = Plot.of_fit(view, ax, unit)
    random = view.spec.parameters.random
    if name is None and not random and view.spec.designs:
        raise TagLossError(
            "This fit has no random effect, such as (1 | tagger). For the rates of its groups, "
            f'name a formula, as in plot_random_effects("{next(iter(view.spec.designs))}").'
        )
    if name is None or name in random:
        return draw_random_effects(plot, view, name, alpha)
    check_choice("name", name, view.spec.designs)
    return _draw_rates(plot, view, name, alpha)


def draw_random_effects(plot: Plot, view: FitView, name: str | None, alpha: float) -> Figure:
    """Draw the groups of one formula."""
    parameters = view.spec.parameters
    typical = typical_rates(view)
    if name is None:
        name = next(iter(typical))
    link = parameters.link_of(name)
    table = group_table(view, alpha).rename(columns=lambda column: column.removeprefix(f"{name}."))
    table = table.rename(columns={"rate": "estimate"}).sort_values("estimate")
    median = natural(view.inference.values(typical[name]), link)
    own_unit = unit_of_formula(view.setup, name, plot.unit)
    if own_unit is not None:
        table = convert_estimates(table, link, own_unit)
        median = convert_values(median, link, own_unit)

    ax = plot.ax
    places = np.arange(len(table))
    few = len(table) <= _MOST_GROUP_NAMES
    ax.hlines(places, table["lower"], table["upper"], colour(0), lw=0.9 if few else 0.3)
    ax.plot(table["estimate"], places, "o", color=colour(0), ms=3 if few else 1, gid="groups")
    median_line = ax.axvline(median[0], color=GREY, linewidth=0.7)
    plot.add_to_legend(median_line, f"Median {parameters.group}")
    if few:
        plot.name_rows([str(level) for level in table.index])
    else:
        ax.set_yticks([])
        plot.notes.append(f"{len(table):,} groups; random_effects names them.")
    xlabel = _parameter_label(name, parameters.parameter_of(name), own_unit)
    return plot.finish(xlabel, str(parameters.group))


def _parameter_label(formula: str, parameter: str, unit: Unit | None) -> str:
    """Label an axis, as in ``Shedding rate (shed_A, per year)``."""
    words = _PARAMETERS.get(parameter)
    details = []
    if words:
        details.append(formula)
    if unit is not None:
        details.append(unit.per)
    if not details:
        return formula
    return f"{words or formula} ({', '.join(details)})"
