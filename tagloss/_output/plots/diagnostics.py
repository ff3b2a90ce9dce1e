"""Wetherall's (1982) two plots for choosing a curve."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.queries import Tags
from tagloss._errors import RecordError, check_alpha
from tagloss._models.base import TagLossModel
from tagloss._models.conditional import DoubleTagConditional
from tagloss._output.plots.canvas import Canvas
from tagloss._output.plots.curves import draw_curves, padded
from tagloss._output.plots.groups import find_groups
from tagloss._output.plots.observed import draw_points, observe
from tagloss._output.plots.traces import Traces
from tagloss._results.results import TagLossResults
from tagloss._results.view import setup_of, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Source: TypeAlias = pd.DataFrame | TagLossModel | TagLossResults


def plot_log_retention(
    source: Source,
    bins: Any = None,
    *,
    exog: Any = None,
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
    return _Diagnostic(source, bins, exog, tags, ax, unit, alpha).log_retention()


def plot_loss(
    source: Source,
    bins: Any = None,
    *,
    exog: Any = None,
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
    return _Diagnostic(source, bins, exog, tags, ax, unit, alpha).loss()


class _Diagnostic:
    """Per-interval estimates and any fitted curves, to be drawn on one scale or another."""

    def __init__(
        self,
        source: Source,
        bins: Any,
        exog: Any,
        tags: Tags,
        ax: Axes | None,
        unit: str | None,
        alpha: float,
    ) -> None:
        check_alpha(alpha)
        if isinstance(source, pd.DataFrame):
            # Never fitted; retain only lets the records hold a loss at time 0.
            source = DoubleTagConditional.from_formula("retain ~ 1", source)
        setup, view = (
            setup_of(source),
            None if isinstance(source, TagLossModel) else view_of(source),
        )
        self.canvas, self.span = Canvas(view or setup, ax, unit), (0.0, setup.totals.longest or 1.0)
        self.groups = find_groups(self.canvas, setup, exog, tags)
        self.points = observe(self.canvas, self.groups, bins, alpha)
        if not self.points:
            raise RecordError(
                "No interval has an estimate of its own. That takes one type of tag in tags=, and "
                "animals followed from their tagging with a second tag or a permanent mark."
            )
        self.curves = Traces(self.canvas, view, self.groups, self.span).lines() if view else []
        self.observed = pd.concat([table for _, table in self.points])

    def log_retention(self) -> Figure:
        """Draw the first plot."""
        values = self.observed["estimate"]
        typical = min(values[values > 0].min() if values.any() else 1, self.observed["upper"].min())
        floor = min(1.5 * np.log(typical), np.log(self.observed["lower"].max() or 0.05), -1e-3)
        if not values.all():
            self.canvas.note("Points on the lower edge have a retention of 0.")

        def scale(retention: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(retention)

        self._draw(scale, floor)
        self.canvas.ax.set_ylim(1.05 * floor, -0.04 * floor)
        return self.canvas.finish(self.canvas.time_label, "Log of retention probability")

    def loss(self) -> Figure:
        """Draw the second plot."""
        self._draw(lambda retention: 1 - retention)
        self.canvas.ax.set_ylim(padded((0, 1 - self.observed["lower"].min())))
        return self.canvas.finish(self.canvas.time_label, "Share of tags lost")

    def _draw(self, scale: Callable[[Array], Array], floor: float = -np.inf) -> None:
        symbols = draw_points(self.canvas, self.groups, self.points, scale, floor)
        lines = [t[["time"]].assign(estimate=scale(t["estimate"].to_numpy())) for t in self.curves]
        if lines:
            draw_curves(self.canvas, self.groups, lines, symbols)
        else:
            for index, style in symbols.items():
                self.canvas.key(self.canvas.symbol(linestyle="", **style), self.groups[index].label)
        self.canvas.ax.set_xlim(padded(self.span))
