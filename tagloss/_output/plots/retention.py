"""Retention and the shedding rate against tag age, and Wetherall's (1982) plots of the same."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.queries import Tags
from tagloss._errors import RecordError, TagLossError, check_alpha
from tagloss._models.base import TagLossModel
from tagloss._models.conditional import DoubleTagConditional
from tagloss._output.conversion import (
    Bins,
    choose_unit,
    convert_estimates,
    convert_times,
    fitted_bins,
)
from tagloss._output.plots.fitted_curves import (
    FittedCurves,
    Group,
    Span,
    groups_to_draw,
    hazard_span,
    retention_span,
)
from tagloss._output.plots.points import Points, find_points, thin_groups
from tagloss._output.plots.style import (
    GREY,
    Plot,
    Style,
    colour,
    legend_symbol,
    line_style,
    marker,
)
from tagloss._results.estimates import Estimates
from tagloss._results.view import FitView, setup_of, view_of
from tagloss._tables.units import Unit
from tagloss._types import Exog, Numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Source: TypeAlias = pd.DataFrame | TagLossModel | Estimates
# From retention to what the vertical axis shows.
Scale: TypeAlias = Callable[[Array], Array]


def plot_retention(
    results: Estimates,
    times: Numbers | None = None,
    exog: Exog = None,
    tags: Tags = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    observed: bool = True,
    bins: Bins = None,
) -> Figure:
    """Plot fitted retention with confidence bands, over the estimates from each interval.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    times : float or array_like, optional
        The last tag age to draw, or ages whose range is drawn, in the unit of the axis. By default
        from 0 to the last recapture.
    exog : DataFrame or dict, optional
        Covariates, a curve for each row. By default each observed combination of factor levels,
        with numbers at their mean, up to seven curves. A group of under 20 animals, beside one ten
        times as large, gets a faint line with no band or points; draw it alone to see those.
    tags : str or list of str, optional
        As in `TagLossResults.retention`. By default each type; types that the model treats alike
        share a curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, one journal column wide.
    unit : str, optional
        The unit of time of the axes, such as ``"years"``. Records built from dates know their
        unit: it is the default, and another converts the times and rates. For other records this
        names the unit that they are in.
    alpha : float
        1 less the confidence level of the bands and bars.
    method : {'auto', 'profile', 'wald'}
        As in `TagLossResults.retention`. The bands are pointwise. Profile limits are computed at
        13 ages and at each break, and interpolated.
    observed : bool
        Whether to add each interval's own estimate of one tag's retention, with its score
        interval. These assume independent tags and equal reporting, and no curve.
    bins : int or sequence of float, optional
        The intervals, as in `TagLossResults.gof`, with any edges in the unit of the axis. By
        default, neighbours with fewer than about ten informative tags are joined.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    plot = Plot.of_fit(view, ax, unit)
    span = retention_span(view, times, plot.unit)
    groups = groups_to_draw(view.setup, exog, tags, plot.notes)
    tables = FittedCurves(view, groups, span, plot.notes).retention(alpha, method)
    return draw_retention(plot, view, groups, tables, span, alpha, observed, bins)


def draw_retention(
    plot: Plot,
    view: FitView,
    groups: Sequence[Group],
    tables: Sequence[pd.DataFrame],
    span: Span,
    alpha: float,
    observed: bool,
    bins: Bins = None,
) -> Figure:
    """Draw the tables of `FittedCurves.retention`."""
    if observed and view.setup.data_if_kept is None:
        plot.notes.append("No points: the records were removed.")
    single = all(group.single for group in groups)
    ylabel = "Retention probability" if single else "Chance of keeping a tag"
    if view.totals.timeless:
        return _draw_one_period(plot, groups, tables, ylabel)

    point_sets = []
    if observed and view.setup.records is not None:
        point_sets = _points_shown(plot, groups, bins, alpha, view.inference.c_hat)
    tables = _tables_shown(tables, plot.unit)
    span = _span_shown(span, plot.unit)
    symbols = _draw_points(plot, groups, point_sets)
    thin = thin_groups(groups, plot.notes)
    _draw_curves(plot, groups, tables, symbols, thin)

    tables = [table for place, table in enumerate(tables) if place not in thin]
    in_view = [points.table[points.table["time"].between(*span)] for points in point_sets]
    lowest = pd.concat([*tables, *in_view])[["estimate", "lower"]].min().min()
    bottom = lowest if lowest < 1 else 0.0
    plot.ax.set(xlim=_padded(span), ylim=_padded((bottom, 1)))
    return plot.finish(plot.time_label, ylabel)


def _draw_one_period(
    plot: Plot, groups: Sequence[Group], tables: Sequence[pd.DataFrame], ylabel: str
) -> Figure:
    """Draw a bar for each group, since without times there is no curve."""
    ax = plot.ax
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        row = table.iloc[-1]
        ax.vlines(index, row["lower"], row["upper"], colour(index), linewidth=1.2)
        style: Style = {"color": colour(index), "marker": marker(index), "linestyle": ""}
        (dot,) = ax.plot(index, row["estimate"], gid="fitted", **style)
        plot.add_to_legend(dot, group.label)
    ax.set(xticks=[], xlim=(-1, len(groups)))
    ax.update_datalim([(0, 1)])
    ax.autoscale_view(scalex=False)
    return plot.finish("After the one period", ylabel)


def plot_hazard(
    results: Estimates,
    times: Numbers | None = None,
    exog: Exog = None,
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
    plot = Plot.of_fit(view, ax, unit)
    span = hazard_span(view, times, plot.unit)
    groups = groups_to_draw(view.setup, exog, tags, plot.notes)
    if not all(group.single for group in groups):
        raise TagLossError("A hazard belongs to one tag. For several, see yearly_loss.")
    tables = FittedCurves(view, groups, span, plot.notes).hazard(alpha, method)
    return draw_hazard(plot, groups, tables, span)


def draw_hazard(
    plot: Plot, groups: Sequence[Group], tables: Sequence[pd.DataFrame], span: Span
) -> Figure:
    """Draw the tables of `FittedCurves.hazard`."""
    tables = [convert_estimates(table, "log", plot.unit) for table in tables]
    tables = _tables_shown(tables, plot.unit)
    thin = thin_groups(groups, plot.notes)
    top = top_of_axis([table for place, table in enumerate(tables) if place not in thin])
    bounded = [table.replace({"upper": {np.inf: 1e3 * top}}) for table in tables]
    _draw_curves(plot, groups, bounded, {}, thin)
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        if np.isinf(table["estimate"]).all():
            plot.notes.append(f"{group.label}: the rate is infinite.")
        drawn = ["estimate"] if index in thin else ["estimate", "upper"]
        too_high = table[drawn].max(axis=1) > top
        plot.mark_cut_off(table["time"][too_high].iloc[::20], top, "^", colour(index))
    plot.ax.set(xlim=_padded(_span_shown(span, plot.unit)), ylim=(-0.03 * top, top))
    return plot.finish(plot.time_label, f"Shedding rate ({plot.unit.per})")


def top_of_axis(tables: Sequence[pd.DataFrame]) -> float:
    """Return a top for the hazard that neither a spike at the start nor a vast band can set."""
    after_the_start = pd.concat([table.iloc[len(table) // 50 :] for table in tables])
    highest = after_the_start.replace(np.inf, np.nan).max().fillna(0)
    top = highest["upper"]
    if highest["estimate"] > 0:
        top = np.clip(top, highest["estimate"], 4 * highest["estimate"])
    if top == 0:
        top = 3 * highest["lower"]
    return float(1.1 * top) if top else 1.0


def plot_log_retention(
    source: Source,
    bins: Bins = None,
    *,
    exog: Exog = None,
    tags: Tags = None,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot the log of each interval's retention against time (Wetherall 1982).

    A straight line means a constant rate, and an intercept below 0 means loss at tagging. Points
    that bend down mean a rate that rises with age; points that flatten mean a falling rate, or
    rates that vary among tags.

    Parameters
    ----------
    source : DataFrame, model or TagLossResults
        Records with the usual column names; or a model, which need not be fitted, for other
        layouts and for groups; or a fit, whose curves are added.
    bins, exog, tags, ax, unit, alpha
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
        An estimate of 0 has no logarithm, and is drawn on the lower edge.
    """
    figure = _WetherallPlot.start(source, bins, exog, tags, ax, unit, alpha)
    plot = figure.plot
    floor = _log_floor(figure.all_points)
    if (figure.all_points["estimate"] == 0).any():
        plot.notes.append("Points on the lower edge have a retention of 0.")
    figure.draw(_log, floor)
    plot.ax.set_ylim(1.05 * floor, -0.04 * floor)
    return plot.finish(plot.time_label, "Log of retention probability")


def _log(retention: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(retention)


def _log_floor(points: pd.DataFrame) -> float:
    """Return a lower edge that is well below every estimate above 0, and shows one whole bar."""
    positive = points["estimate"][points["estimate"] > 0]
    lowest = min(positive.min() if len(positive) else 1, points["upper"].min())
    highest_lower_limit = points["lower"].max() or 0.05
    return min(1.5 * np.log(lowest), np.log(highest_lower_limit), -1e-3)


def plot_loss(
    source: Source,
    bins: Bins = None,
    *,
    exog: Exog = None,
    tags: Tags = None,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot the share of tags lost by each interval against time (Wetherall 1982).

    Points that level off below 1 mean that only a fraction of the tags can be shed, as under
    ``curve="kirkwood"``. An intercept above 0 means loss at tagging.

    Parameters
    ----------
    source, bins, exog, tags, ax, unit, alpha
        As in `plot_log_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure = _WetherallPlot.start(source, bins, exog, tags, ax, unit, alpha)
    plot = figure.plot
    figure.draw(lambda retention: 1 - retention)
    plot.ax.set_ylim(_padded((0, 1 - figure.all_points["lower"].min())))
    return plot.finish(plot.time_label, "Share of tags lost")


@dataclass(frozen=True)
class _WetherallPlot:
    """Each interval's estimate and any fitted lines, to be drawn on one scale or another."""

    plot: Plot
    groups: list[Group]
    point_sets: list[Points]
    lines: list[pd.DataFrame]
    span: Span

    @classmethod
    def start(
        cls,
        source: Source,
        bins: Bins,
        exog: Exog,
        tags: Tags,
        ax: Axes | None,
        unit: str | None,
        alpha: float,
    ) -> _WetherallPlot:
        check_alpha(alpha)
        if isinstance(source, pd.DataFrame):
            # Never fitted; retain only lets the records hold a loss at time 0.
            source = DoubleTagConditional.from_formula("retain ~ 1", source)
        setup = setup_of(source)
        view = None if isinstance(source, TagLossModel) else view_of(source)
        converged = view is None or view.inference.converged
        plot = Plot(setup, ax, choose_unit(setup, unit), converged)
        groups = groups_to_draw(setup, exog, tags, plot.notes)
        point_sets = _points_shown(plot, groups, bins, alpha, c_hat=1)
        if not point_sets:
            raise RecordError(
                "No interval has an estimate of its own. That takes one type of tag in tags=, and "
                "animals followed from their tagging with a second tag or a permanent mark."
            )
        span = (0.0, setup.totals.longest or 1.0)
        lines = [] if view is None else FittedCurves(view, groups, span, plot.notes).lines()
        lines = _tables_shown(lines, plot.unit)
        return cls(plot, groups, point_sets, lines, _span_shown(span, plot.unit))

    @property
    def all_points(self) -> pd.DataFrame:
        return pd.concat([points.table for points in self.point_sets])

    def draw(self, scale: Scale, floor: float = -np.inf) -> None:
        symbols = _draw_points(self.plot, self.groups, self.point_sets, scale, floor)
        if self.lines:
            lines = [
                line.assign(estimate=scale(line["estimate"].to_numpy())) for line in self.lines
            ]
            thin = thin_groups(self.groups, self.plot.notes)
            _draw_curves(self.plot, self.groups, lines, symbols, thin)
        else:
            for index, style in symbols.items():
                symbol = legend_symbol({**style, "linestyle": ""})
                self.plot.add_to_legend(symbol, self.groups[index].label)
        self.plot.ax.set_xlim(_padded(self.span))


def _points_shown(
    plot: Plot, groups: Sequence[Group], bins: Bins, alpha: float, c_hat: float
) -> list[Points]:
    """Return the points, with `bins` and the result both in the unit of the plot."""
    found = find_points(groups, fitted_bins(bins, plot.unit), alpha, c_hat, plot.notes)
    return [
        replace(points, table=convert_times(points.table, ["time"], plot.unit)) for points in found
    ]


def _tables_shown(tables: Sequence[pd.DataFrame], unit: Unit) -> list[pd.DataFrame]:
    return [convert_times(table, ["time"], unit) for table in tables]


def _span_shown(span: Span, unit: Unit) -> Span:
    return span[0] / unit.length, span[1] / unit.length


def _padded(span: Span) -> Span:
    """Return limits for an axis, with room for points at its ends."""
    margin = 0.04 * (span[1] - span[0])
    return span[0] - margin, span[1] + margin


def _draw_curves(
    plot: Plot,
    groups: Sequence[Group],
    tables: Sequence[pd.DataFrame],
    symbols: Mapping[int, Style],
    thin: Sequence[int],
) -> None:
    """Draw each group's line, and its band if the table has one. `thin` groups get a faint line."""
    opacity = 0.18 if len(groups) < 4 else 0.1
    for index, (group, table) in enumerate(zip(groups, tables, strict=True)):
        style = line_style(index)
        if index in thin:
            style["linewidth"] = 0.6
        elif "lower" in table:
            band: Style = {"color": colour(index), "alpha": opacity, "linewidth": 0}
            plot.ax.fill_between(table["time"], table["lower"], table["upper"], **band)
        plot.ax.plot(table["time"], table["estimate"], label=group.label, gid="fitted", **style)
        plot.add_to_legend(legend_symbol(style | symbols.get(index, {})), group.label)


def _draw_points(
    plot: Plot,
    groups: Sequence[Group],
    point_sets: Sequence[Points],
    scale: Scale = np.asarray,
    floor: float = -np.inf,
) -> dict[int, Style]:
    """Draw estimates with their intervals, none of them below `floor`.

    Return the symbol of each group that has points to itself. Shared points are grey.
    """
    from matplotlib.transforms import offset_copy

    ax = plot.ax
    symbols = {}
    for place, points in enumerate(point_sets):
        first = points.groups[0]
        shared = len(points.groups) > 1
        shade = GREY if shared else colour(first)
        style: Style = {"marker": marker(first), "markersize": 3.5, "color": shade}
        # Bars at the same time would hide each other.
        offset = 2 * place - len(point_sets) + 1
        shifted = offset_copy(ax.transData, plot.figure, offset, units="points")

        times = points.table["time"]
        estimate, lower, upper = scale(points.table[["estimate", "lower", "upper"]].to_numpy().T)
        plot.mark_cut_off(times[(lower < floor) & (estimate > floor)], floor, "v", shade, shifted)
        estimate, lower, upper = np.maximum([estimate, lower, upper], floor)
        ax.vlines(times, lower, upper, color=shade, linewidth=0.6, alpha=0.6, transform=shifted)
        ax.plot(times, estimate, linestyle="", transform=shifted, gid="observed", **style)

        if shared:
            labels = {groups[index].short_label for index in points.groups}
            label = labels.pop() if len(labels) == 1 else groups[first].tag_label
            plot.add_to_legend(legend_symbol({**style, "linestyle": ""}), f"{label}, observed")
        else:
            symbols[first] = style
    return symbols
