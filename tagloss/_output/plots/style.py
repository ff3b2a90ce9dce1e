"""What all figures share: size, colours, labels, legend and notes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from tagloss._design.model_data import Setup
from tagloss._output.conversion import choose_unit
from tagloss._results.view import FitView
from tagloss._tables.units import Unit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.transforms import Transform

# Keywords for matplotlib.
Style = dict[str, Any]
GREY = "#555555"
# Okabe and Ito's palette, without the yellow that vanishes on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP<X>*ph"
MOST_CURVES = len(_COLOURS)
# One journal column, in inches.
_WIDTH = 3.5
_HEIGHT = 2.8
# The type of notes and legends: its size, the characters that span the figure, and the height of
# a line in inches.
_SMALL_TYPE = 7
_LINE_LENGTH = 54
_LINE_HEIGHT = 0.135
_TICK_TYPE = 8
# The room that a line of tick labels needs, in inches.
_TICK_HEIGHT = 0.14
_POINTS_AN_INCH = 72
_SIGNS = {" <= ": " \u2264 ", " >= ": " \u2265 ", " != ": " \u2260 "}


def colour(index: int) -> str:
    """Return a series' colour."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """Return a series' symbol."""
    return _MARKERS[index % len(_MARKERS)]


def line_style(index: int) -> Style:
    """Return a series' colour and dashes, so that it can be told apart in grey too."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.4}


def legend_symbol(style: Style) -> Line2D:
    """Return a line that is only for the legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def blank_axes() -> Axes:
    """Return axes that pyplot does not know, so that they need no display and no closing."""
    from matplotlib.figure import Figure

    return _add_axes(Figure((_WIDTH, _HEIGHT), layout="constrained"))


def show_once(figure: Figure) -> Figure:
    """Keep a notebook from drawing a figure both as a cell's value and when the cell ends."""
    from matplotlib import get_backend

    # A report's figure is not pyplot's, and has no manager.
    managed = figure.canvas.manager is not None
    if managed and "inline" in get_backend():
        vars(figure)["_repr_mimebundle_"] = partial(_close_when_shown, figure)
    return figure


def _close_when_shown(figure: Figure, **_: object) -> None:
    import matplotlib.pyplot as plt

    # IPython calls this as it shows a figure. At the end of a cell it draws those still open.
    plt.close(figure)


def _typeset(label: str) -> str:
    for plain, sign in _SIGNS.items():
        label = label.replace(plain, sign)
    return label


def _widest(labels: Sequence[str]) -> float:
    """Return the width in inches of the longest line among some tick labels."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_TICK_TYPE)
    lines = [line for label in labels for line in label.split("\n")]
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return max(widths) / _POINTS_AN_INCH


def _add_axes(figure: Figure) -> Axes:
    # The label marks the figure as ours to resize.
    figure.set_label(__name__)
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=_TICK_TYPE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(9)
        axis.get_offset_text().set_fontsize(8)
    return ax


class Plot:
    """Axes that collect a legend and notes. Text from the records is never read as mathematics.

    Attributes
    ----------
    unit : Unit
        The unit of time of the axes.
    notes : list of str
        The sentences to write above the axes. One that is there twice is written once.
    captioned : bool
        Whether the notes go in a caption, and so stay out of the figure.
    """

    def __init__(self, setup: Setup, ax: Axes | None, unit: Unit, converged: bool = True) -> None:
        self.unit = unit
        self.notes: list[str] = []
        self.captioned = False
        self._ax = ax
        # The inches that names on an axis add to the usual size.
        self._wider = 0.0
        self._taller = 0.0
        self._deeper = 0.0
        self._entries: list[tuple[Artist, str]] = []
        if setup.description.simulated:
            self.notes.append("Simulated data.")
        if not converged:
            self.notes.append("The fit did not converge.")

    @classmethod
    def of_fit(cls, view: FitView, ax: Axes | None, unit: str | None) -> Plot:
        """Start a plot of a fit, from the caller's ``ax=`` and ``unit=``."""
        return cls(view.setup, ax, choose_unit(view.setup, unit), view.inference.converged)

    @property
    def ax(self) -> Axes:
        """The axes, made on first use so that a refused call leaves no empty figure open."""
        if self._ax is None:
            import matplotlib.pyplot as plt

            self._ax = _add_axes(plt.figure(figsize=(_WIDTH, _HEIGHT), layout="constrained"))
        return self._ax

    @property
    def figure(self) -> Figure:
        """The whole figure, even if the axes are in a subfigure."""
        return cast("Figure", self.ax.figure.figure)

    @property
    def time_label(self) -> str:
        """The label of an axis of tag age."""
        return self.unit.heading("Time since tagging")

    @property
    def note_text(self) -> str:
        """The notes, each once."""
        return " ".join(dict.fromkeys(self.notes))

    def mark_cut_off(
        self,
        times: pd.Series,
        edge: float,
        arrow: str,
        shade: str,
        transform: Transform | None = None,
    ) -> None:
        """Mark the times at which intervals run off the top or bottom `edge` of the axes."""
        if not len(times):
            return
        self.ax.plot(
            times,
            np.full(len(times), edge),
            arrow,
            color=shade,
            markersize=4,
            markerfacecolor="white",
            markeredgewidth=0.7,
            clip_on=False,
            gid="cut off",
            transform=transform or self.ax.transData,
        )
        self.notes.append("Open arrowheads: the interval goes on.")

    def name_columns(self, names: Sequence[str]) -> None:
        """Name the places 0, 1 and so on along the horizontal axis, so that none overlap."""
        ax = self.ax
        labels = [_typeset(name) for name in names]
        places = len(labels) + 0.2
        width = ax.get_position().width * self.figure.get_figwidth()
        rotation = 0
        if _widest(labels) > 0.9 * width / places:
            wrapped = [textwrap.fill(label, 12, break_long_words=False) for label in labels]
            if _widest(wrapped) > 0.9 * width / places:
                rotation = 90
                self._deeper = _widest(labels) - _TICK_HEIGHT
                self._wider = max(_TICK_HEIGHT * places - width, 0)
            else:
                labels = wrapped
                self._deeper = _TICK_HEIGHT * max(label.count("\n") for label in labels)
        ax.set_xticks(range(len(labels)), labels, rotation=rotation, parse_math=False)
        if self._wider and not self._resizable:
            ax.tick_params("x", labelsize=0.8 * _POINTS_AN_INCH * width / places)
        elif rotation or self._deeper:
            ax.tick_params("x", labelsize=_TICK_TYPE)
        ax.set_xlim(-0.6, len(labels) - 0.4)

    def name_rows(self, names: Sequence[str]) -> None:
        """Name the places 0, 1 and so on along the vertical axis, so that none overlap."""
        ax = self.ax
        needed = 1.1 * _TICK_HEIGHT * len(names)
        height = ax.get_position().height * self.figure.get_figheight()
        size = float(_TICK_TYPE)
        if self._resizable:
            self._taller = max(needed - height, 0)
            self._wider = max(_widest(names) - 0.4, 0)
        else:
            size *= min(height / needed, 1)
        ax.set_yticks(range(len(names)), names, size=size, parse_math=False)

    @property
    def _resizable(self) -> bool:
        return self.figure.get_label() == __name__

    def add_to_legend(self, handle: Artist, label: str) -> None:
        """Add an entry to the legend."""
        self._entries.append((handle, _typeset(label)))

    def finish(self, xlabel: str, ylabel: str) -> Figure:
        """Write the labels, notes and legend, and return the whole figure."""
        ax = self.ax
        ax.set_xlabel(xlabel, parse_math=False)
        ax.set_ylabel(ylabel, parse_math=False)
        note_lines = [] if self.captioned else textwrap.wrap(self.note_text, _LINE_LENGTH - 6)
        if note_lines:
            title = "\n".join(note_lines)
            ax.set_title(title, loc="left", size=_SMALL_TYPE, color=GREY, parse_math=False)
        legend_lines = self._draw_legend()
        figure = self.figure
        if self._resizable:
            text_height = _LINE_HEIGHT * (len(note_lines) + legend_lines)
            height = _HEIGHT - 0.2 + text_height + self._taller + self._deeper
            figure.set_size_inches(_WIDTH + self._wider, height)
        return show_once(figure)

    def _draw_legend(self) -> int:
        """Put the legend under the axes, where it hides nothing, and count its lines."""
        if not self._entries:
            return 0
        labels = [textwrap.fill(label, _LINE_LENGTH - 12) for _, label in self._entries]
        column_width = max(map(len, labels)) + 8
        columns = max(min(_LINE_LENGTH // column_width, len(labels)), 1)
        legend = self.ax.legend(
            [handle for handle, _ in self._entries],
            ["-"] * len(labels),  # matplotlib would drop a label that starts with an underscore.
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.6 + self._deeper * _POINTS_AN_INCH / _SMALL_TYPE,
            ncols=columns,
            fontsize=_SMALL_TYPE,
            frameon=False,
            handlelength=2.8,
            handletextpad=0.5,
            columnspacing=1.2,
            labelspacing=0.35,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        lines = sum(label.count("\n") + 1 for label in labels)
        return math.ceil(lines / columns)
