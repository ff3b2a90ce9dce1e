"""The plots that are methods of fits and posteriors.

The plots are built on fits, so they are imported on first use.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from tagloss._design.queries import Tags
from tagloss._types import Exog, Numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults


def plot_retention(
    self: TagLossResults | Posterior,
    times: Numbers | None = None,
    exog: Exog = None,
    tags: Tags = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    observed: bool = True,
    bins: int | Sequence[float] | None = None,
) -> Figure:
    """Plot retention over the observed estimates; see `tagloss.plot_retention`."""
    from tagloss._output import plots

    return plots.plot_retention(
        self,
        times,
        exog,
        tags,
        ax=ax,
        unit=unit,
        alpha=alpha,
        method=method,
        observed=observed,
        bins=bins,
    )


def plot_hazard(
    self: TagLossResults | Posterior,
    times: Numbers | None = None,
    exog: Exog = None,
    tags: Tags = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
) -> Figure:
    """Plot the shedding rate against tag age; see `tagloss.plot_hazard`."""
    from tagloss._output import plots

    return plots.plot_hazard(self, times, exog, tags, ax=ax, unit=unit, alpha=alpha, method=method)


def plot_fit(
    self: TagLossResults | Posterior,
    bins: int | Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
) -> Figure:
    """Plot observed against expected outcomes; see `tagloss.plot_fit`."""
    from tagloss._output import plots

    return plots.plot_fit(self, bins, ax=ax, unit=unit)


def plot_profile(
    self: TagLossResults | Posterior,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot a profile likelihood; see `tagloss.plot_profile`."""
    from tagloss._output import plots

    # The plot itself refuses a posterior.
    return plots.plot_profile(cast("TagLossResults", self), name, ax=ax, unit=unit, alpha=alpha)


def plot_random_effects(
    self: TagLossResults | Posterior,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot each group's rate with its interval; see `tagloss.plot_random_effects`."""
    from tagloss._output import plots

    return plots.plot_random_effects(self, name, ax=ax, unit=unit, alpha=alpha)


def plot_survival(
    self: TagLossResults | Posterior, exog: Exog = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot survival from capture histories; see `tagloss.plot_survival`."""
    from tagloss._output import plots

    return plots.plot_survival(self, exog, ax=ax, **options)


def plot_detection(
    self: TagLossResults | Posterior, exog: Exog = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot detection from capture histories; see `tagloss.plot_detection`."""
    from tagloss._output import plots

    return plots.plot_detection(self, exog, ax=ax, **options)
