"""The plots of a fit as its methods. matplotlib is imported only when one is called."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tagloss._design.queries import Tags
from tagloss._results import above
from tagloss._results.keywords import explains_exog

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@explains_exog
class Plotting:
    """Shortcuts to the plotting functions."""

    def plot_retention(
        self: Any,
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
        """Plot retention over the observed estimates; see `tagloss.plot_retention`."""
        return above.plots.plot_retention(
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
        self: Any,
        times: Any = None,
        exog: Any = None,
        tags: Tags = None,
        *,
        ax: Axes | None = None,
        unit: str | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> Figure:
        """Plot the shedding rate against tag age; see `tagloss.plot_hazard`."""
        return above.plots.plot_hazard(
            self, times, exog, tags, ax=ax, unit=unit, alpha=alpha, method=method
        )

    def plot_fit(
        self: Any, bins: Any = None, *, ax: Axes | None = None, unit: str | None = None
    ) -> Figure:
        """Plot observed against expected outcomes; see `tagloss.plot_fit`."""
        return above.plots.plot_fit(self, bins, ax=ax, unit=unit)

    def plot_profile(
        self: Any,
        name: str | None = None,
        *,
        ax: Axes | None = None,
        unit: str | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Plot a profile likelihood; see `tagloss.plot_profile`."""
        return above.plots.plot_profile(self, name, ax=ax, unit=unit, alpha=alpha)

    def plot_random_effects(
        self: Any,
        name: str | None = None,
        *,
        ax: Axes | None = None,
        unit: str | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Plot each group's rate with its interval; see `tagloss.plot_random_effects`."""
        return above.plots.plot_random_effects(self, name, ax=ax, unit=unit, alpha=alpha)

    def plot_survival(
        self: Any, exog: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Plot survival from capture histories; see `tagloss.plot_survival`."""
        return above.plots.plot_survival(self, exog, ax=ax, **options)

    def plot_detection(
        self: Any, exog: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Plot detection from capture histories; see `tagloss.plot_detection`."""
        return above.plots.plot_detection(self, exog, ax=ax, **options)
