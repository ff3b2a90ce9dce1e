"""Observed against expected outcomes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._output.plots.canvas import GREY, Canvas, colour, marker
from tagloss._output.plots.traces import dispersion
from tagloss._recaptures.problem import cells_of
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SYMBOLS = 12
# Past this multiple of the median count, square roots would crowd most cells into a corner.
_HUGE = 25


def plot_fit(
    results: TagLossResults, bins: Any = None, *, ax: Axes | None = None, unit: str | None = None
) -> Figure:
    """Plot the observed against the expected count of each outcome, by time bin and group.

    The axes have a square-root scale, on which counts of any size scatter about equally. If a few
    cells are far larger than the rest, it turns logarithmic for those. The band holds the counts
    whose Pearson residual is within 2, allowing for any c-hat, and the others are ringed.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    bins : int or sequence of float, optional
        As in `TagLossResults.gof`, whose table is drawn.
    ax, unit
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    cells_of(view.setup, "A test of fit in a figure")
    return draw_fit(Canvas(view, ax, unit), view, results.gof(bins).table)


def draw_fit(canvas: Canvas, view: FitView, table: pd.DataFrame) -> Figure:
    """Draw the table of a test of fit."""
    ax, counts = canvas.ax, table[["observed", "expected"]].to_numpy()
    usual, reach = max(np.median(counts), 1), 2 * np.sqrt(dispersion(view))
    crowded = counts.max() > _HUGE * usual
    top = (1.6 if crowded else 1.15) * counts.max()
    line = _set_scales(ax, top, usual if crowded else 1e6 * top)
    limits = np.maximum(line - reach * np.sqrt(line), 0), line + reach * np.sqrt(line)
    ax.fill_between(line, *limits, color=GREY, alpha=0.13, linewidth=0)
    ax.plot(line, line, color=GREY, linewidth=0.7)
    outcomes = table["released"] + " \u2192 " + table["recaptured"]
    if outcomes.nunique() > _MOST_SYMBOLS:
        outcomes = outcomes.where(table["released"] == table["recaptured"], "Lost a tag")
        outcomes = outcomes.where(outcomes == "Lost a tag", "Kept every tag")
    shades: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": view.totals.longest or 1}
    for index, (label, part) in enumerate(table.groupby(outcomes, sort=False)):
        style = {**shades, "marker": marker(index), "s": 18, "edgecolors": "k", "linewidths": 0.3}
        dots = ax.scatter(part["expected"], part["observed"], c=part["time"], **style)
        symbol = canvas.symbol(marker=marker(index), markersize=4, color=GREY, linestyle="")
        canvas.key(symbol, str(label))
    far = table[table["pearson"].abs() > reach]
    if len(far):
        ring: dict[str, Any] = {"color": colour(1), "fillstyle": "none", "ms": 8, "mew": 0.9}
        (rings,) = ax.plot(far["expected"], far["observed"], "o", gid="outside", **ring)
        canvas.key(rings, "Outside band")
    if not view.totals.timeless:
        bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.04, 0, 0.04, 1)))
        bar.set_label(canvas.time_label, size=7, parse_math=False)
        bar.ax.tick_params(labelsize=7)
    noun = view.totals.noun
    return canvas.finish(f"Expected ({noun}s)", f"Observed ({noun}s)")


def _set_scales(ax: Axes, top: float, knee: float) -> Array:
    """Take square roots below `knee` and logarithms above it. Return evenly spread counts."""

    # Odd extensions leave a margin below 0, so that empty cells are not cut in half.
    def forward(count: Any) -> Any:
        return np.sign(count) * np.arcsinh(np.sqrt(np.abs(count) / knee))

    def inverse(place: Any) -> Any:
        return np.sign(place) * knee * np.sinh(np.clip(place, -100, 100)) ** 2

    ticks = [0.0]
    steps = [1, 2, 5] if top < 300 * knee else [1]
    for tick in np.outer(10 ** np.arange(np.log10(top) // 1 + 1), steps).ravel():
        if tick <= top and forward(tick) - forward(ticks[-1]) > forward(top) / 6.5:
            ticks.append(tick)
    ax.set_xscale("function", functions=(forward, inverse))
    ax.set_yscale("function", functions=(forward, inverse))
    ends = inverse(-forward(top) / 30), top
    ax.set(xlim=ends, ylim=ends)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ticks, [f"{x:,.0f}" if x < 1e4 else f"{x / 1e3:,.0f}k" for x in ticks])
    return inverse(np.linspace(0, forward(top), 100))
