"""What all figures share: size, colours, labels, legend and notes."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any, cast

from tagloss._design.problem import Setup
from tagloss._errors import import_extra
from tagloss._output.units import Unit
from tagloss._results.view import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# One journal column, in inches.
SIZE = (3.5, 2.8)
GREY = "#555555"
# Okabe and Ito's palette, without the yellow that vanishes on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP<X>*ph"
MOST_CURVES = len(_COLOURS)
_SMALL = 7
# The characters of small type that span the figure, and the height of a line of it in inches.
_LINE, _LINE_HEIGHT = 54, 0.135


def colour(index: int) -> str:
    """Return a series' colour."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """Return a series' symbol."""
    return _MARKERS[index % len(_MARKERS)]


def line_style(index: int) -> dict[str, Any]:
    """Return a series' colour and dashes, so that it can be told apart in grey too."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.4}


def blank_axes() -> Axes:
    """Return axes that pyplot does not know, so that they need no display and no closing."""
    return _styled(import_extra("matplotlib.figure", "plot").Figure(SIZE, layout="constrained"))


def _styled(figure: Figure) -> Axes:
    figure.set_label(__name__)
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(9)
        axis.get_offset_text().set_fontsize(8)
    return ax


class Canvas:
    """Axes that collect a legend and notes. Text from the records is never read as mathematics."""

    def __init__(self, source: FitView | Setup, ax: Axes | None, unit: str | None) -> None:
        self._given = ax
        setup = source.setup if isinstance(source, FitView) else source
        self._unit = Unit.of(setup, unit)
        self._entries: list[tuple[Any, str]] = []
        self.notes = ["Simulated data."] * setup.description.simulated
        if isinstance(source, FitView) and not source.inference.converged:
            self.note("The fit did not converge.")

    @property
    def ax(self) -> Axes:
        """The axes, made on first use so that a refused call leaves no empty figure open."""
        if self._given is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            self._given = _styled(pyplot.figure(figsize=SIZE, layout="constrained"))
        return self._given

    @property
    def time_label(self) -> str:
        """The label of an axis of tag age."""
        return self._unit.heading("Time since tagging")

    @property
    def per_unit(self) -> str:
        """The unit of a rate."""
        return self._unit.per

    def note(self, text: str) -> None:
        """Add a sentence above the axes, once."""
        if text not in self.notes:
            self.notes.append(text)

    def adopt(self, other: Canvas) -> None:
        """Add the notes of another canvas."""
        for text in other.notes:
            self.note(text)

    def cut_off(self, x: Any, y: Any, arrow: str, shade: str, **style: Any) -> None:
        """Mark the places where intervals run off the axes."""
        if len(x):
            style |= {"color": shade, "markersize": 4, "markerfacecolor": "white", "mew": 0.7}
            self.ax.plot(x, y, arrow, clip_on=False, gid="cut off", **style)
            self.note("Open arrowheads: the interval goes on.")

    def key(self, handle: Any, label: str) -> None:
        """Add an entry to the legend."""
        self._entries.append((handle, label))

    def symbol(self, **style: Any) -> Any:
        """Return a line that is only for the legend."""
        return import_extra("matplotlib.lines", "plot").Line2D([], [], **style)

    def finish(self, xlabel: str, ylabel: str) -> Figure:
        """Write the labels, notes and legend, and return the whole figure."""
        ax = self.ax
        ax.set_xlabel(xlabel, parse_math=False)
        ax.set_ylabel(ylabel, parse_math=False)
        lines = textwrap.wrap(" ".join(self.notes), _LINE - 6)
        if lines:
            ax.set_title("\n".join(lines), loc="left", size=_SMALL, color=GREY, parse_math=False)
        extra = len(lines) + self._legend()
        figure = cast("Figure", ax.figure.figure)
        if figure.get_label() == __name__:
            figure.set_size_inches(SIZE[0], SIZE[1] - 0.2 + _LINE_HEIGHT * extra)
        return figure

    def _legend(self) -> int:
        """Put the legend under the axes, where it hides nothing, and return its lines."""
        if not self._entries:
            return 0
        labels = [textwrap.fill(label, _LINE - 12) for _, label in self._entries]
        columns = max(min(_LINE // (max(map(len, labels)) + 8), len(labels)), 1)
        legend = self.ax.legend(
            [handle for handle, _ in self._entries],
            ["-"] * len(labels),  # matplotlib would drop a label that starts with an underscore.
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.6,
            ncols=columns,
            fontsize=_SMALL,
            frameon=False,
            handlelength=2.8,
            handletextpad=0.5,
            columnspacing=1.2,
            labelspacing=0.35,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        return math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
