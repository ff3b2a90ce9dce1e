"""Retention and the shedding rate against tag age."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tagloss._design.queries import Tags
from tagloss._errors import TagLossError
from tagloss._output.plots.canvas import Canvas, colour, line_style, marker
from tagloss._output.plots.groups import Group, find_groups
from tagloss._output.plots.observed import draw_points, has_points, observe
from tagloss._output.plots.traces import Span, Traces, dispersion, read_span
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_retention(
    results: TagLossResults,
    times: Any = None,
    exog: Any = None,
    tags: Tags = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    observed: bool = True,
    bins: Any = None,
) -> Figure:
    """Plot fitted retention with confidence bands, over the estimates from each interval.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    times : float or array_like, optional
        The last tag age to draw, or ages whose range is drawn. By default from 0 to the last
        recapture.
    exog : DataFrame or dict, optional
        Covariates, a curve for each row. By default each observed combination of factor levels,
        with numbers at their mean, up to seven curves.
    tags : str or list of str, optional
        As in `TagLossResults.retention`. By default each type; types that the model treats alike
        share a curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, one journal column wide.
    unit : str, optional
        The records' unit of time, such as ``"years"``. It labels the axes and converts nothing.
    alpha : float
        1 less the confidence level of the bands and bars.
    method : {'auto', 'profile', 'wald'}
        As in `TagLossResults.retention`. The bands are pointwise. Profile limits are computed at
        13 ages and at each break, and interpolated.
    observed : bool
        Whether to add each interval's own estimate of one tag's retention, with its score
        interval. These assume independent tags and equal reporting, and no curve.
    bins : int or sequence of float, optional
        The intervals, as in `TagLossResults.gof`. By default, neighbours with fewer than about ten
        informative tags are joined.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    canvas, span = Canvas(view, ax, unit), read_span(view, times)
    groups = find_groups(canvas, view.setup, exog, tags)
    tables = Traces(canvas, view, groups, span).retention(alpha, method)
    return draw_retention(canvas, view, groups, tables, span, alpha, observed, bins)


def draw_retention(
    canvas: Canvas,
    view: FitView,
    groups: Sequence[Group],
    tables: Sequence[pd.DataFrame],
    span: Span,
    alpha: float,
    observed: bool,
    bins: Any = None,
) -> Figure:
    """Draw the tables of `Traces.retention`."""
    if observed and view.setup.held is None:
        canvas.note("No points: the records were removed.")
    what = "Retention probability" if all(g.single for g in groups) else "Chance of keeping a tag"
    if view.totals.timeless:
        return _one_period(canvas, groups, tables, what)
    observed = observed and has_points(view.setup)
    points = observe(canvas, groups, bins, alpha, dispersion(view)) if observed else []
    draw_curves(canvas, groups, tables, draw_points(canvas, groups, points))
    shown = [*tables, *(table[table["time"].between(*span)] for _, table in points)]
    lowest = pd.concat(shown)[["estimate", "lower"]].min().min()
    bottom = lowest if lowest < 1 else 0.0
    margin = 0.04 * (1 - bottom)
    canvas.ax.set(xlim=padded(span), ylim=(bottom - margin, 1 + margin))
    return canvas.finish(canvas.time_label, what)


def _one_period(
    canvas: Canvas, groups: Sequence[Group], tables: Sequence[pd.DataFrame], what: str
) -> Figure:
    """Draw a bar for each group, since without times there is no curve."""
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        row = table.iloc[-1]
        canvas.ax.vlines(index, row["lower"], row["upper"], colour(index), linewidth=1.2)
        style: dict[str, Any] = {"color": colour(index), "marker": marker(index), "linestyle": ""}
        canvas.key(canvas.ax.plot(index, row["estimate"], gid="fitted", **style)[0], group.label)
    canvas.ax.set(xticks=[], xlim=(-1, len(groups)))
    canvas.ax.update_datalim([(0, 1)])
    canvas.ax.autoscale_view(scalex=False)
    return canvas.finish("After the one period", what)


def plot_hazard(
    results: TagLossResults,
    times: Any = None,
    exog: Any = None,
    tags: Tags = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
) -> Figure:
    """Plot one tag's instantaneous shedding rate against its age, with confidence bands.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    times, exog, tags, ax, unit, alpha, method
        As in `plot_retention`, with single tags only.

    Returns
    -------
    matplotlib.figure.Figure
        Loss at tagging is not part of the rate.
    """
    view = view_of(results)
    canvas, span = Canvas(view, ax, unit), hazard_span(view, times)
    groups = find_groups(canvas, view.setup, exog, tags)
    if not all(group.single for group in groups):
        raise TagLossError("A hazard belongs to one tag. For several, see yearly_loss.")
    tables = Traces(canvas, view, groups, span).hazard(alpha, method)
    return draw_hazard(canvas, groups, tables, span)


def hazard_span(view: FitView, times: Any) -> Span:
    """Return the first and last age at which to draw a hazard."""
    start, stop = read_span(view, times)
    if times is None and view.totals.first_entry < stop:
        start = view.totals.first_entry
    # A Weibull hazard can be infinite at 0.
    return start + (stop - start) / 200, stop


def draw_hazard(
    canvas: Canvas, groups: Sequence[Group], tables: Sequence[pd.DataFrame], span: Span
) -> Figure:
    """Draw the tables of `Traces.hazard`."""
    top = _ceiling(tables)
    bounded = [table.replace({"upper": {np.inf: 1e3 * top}}) for table in tables]
    draw_curves(canvas, groups, bounded, {})
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        if np.isinf(table["estimate"]).all():
            canvas.note(f"{group.label}: the rate is infinite.")
        over = table["time"][table[["estimate", "upper"]].max(axis=1) > top].iloc[::20]
        canvas.cut_off(over, np.full(len(over), top), "^", colour(index))
    canvas.ax.set(xlim=padded(span), ylim=(-0.03 * top, top))
    return canvas.finish(canvas.time_label, f"Shedding rate ({canvas.per_unit})")


def _ceiling(tables: Sequence[pd.DataFrame]) -> float:
    """Return a top for the axis that neither a spike at the start nor a vast band can set."""
    settled = pd.concat([table.iloc[len(table) // 50 :] for table in tables])
    highest = settled.replace(np.inf, np.nan).max().fillna(0)
    limit = highest["upper"]
    if highest["estimate"] > 0:
        limit = np.clip(limit, highest["estimate"], 4 * highest["estimate"])
    return float(1.1 * (limit or 3 * highest["lower"]) or 1)


def padded(span: Span) -> Span:
    """Return limits for an axis, with room for points at its ends."""
    margin = 0.04 * (span[1] - span[0])
    return span[0] - margin, span[1] + margin


def draw_curves(
    canvas: Canvas,
    groups: Sequence[Group],
    tables: Sequence[pd.DataFrame],
    symbols: Mapping[int, dict[str, Any]],
) -> None:
    """Draw each group's line, and its band if the table has one."""
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        style = line_style(index)
        if "lower" in table:
            limits = table["time"], table["lower"], table["upper"]
            opacity = 0.18 if len(groups) < 4 else 0.1
            canvas.ax.fill_between(*limits, color=colour(index), alpha=opacity, linewidth=0)
        canvas.ax.plot(table["time"], table["estimate"], label=group.label, gid="fitted", **style)
        canvas.key(canvas.symbol(**style | symbols.get(index, {})), group.label)
