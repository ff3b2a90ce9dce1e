"""Figures of a fit. matplotlib is imported only when one is drawn.

`retention`, `estimates`, `diagnostics` and `posterior_plots` hold the plotting functions.
`fitted_curves` and `points` work out what is drawn over tag age, in the unit of the fit, and
`style` is the look that the figures share.
"""

from tagloss._output.plots.diagnostics import plot_fit, plot_profile
from tagloss._output.plots.estimates import plot_detection, plot_random_effects, plot_survival
from tagloss._output.plots.retention import (
    plot_hazard,
    plot_log_retention,
    plot_loss,
    plot_retention,
)

__all__ = [
    "plot_detection",
    "plot_fit",
    "plot_hazard",
    "plot_log_retention",
    "plot_loss",
    "plot_profile",
    "plot_random_effects",
    "plot_retention",
    "plot_survival",
]
