"""Figures of a posterior's chains, and of its priors. Both are in the unit of the fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.priors import Prior, describe
from tagloss._output.plots.style import show_once
from tagloss._results.posterior import Posterior
from tagloss._results.sampled import sampled_of
from tagloss._results.view import view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 3


def _panels(posterior: Posterior, count: int, figure: Figure | None) -> tuple[Figure, list[Axes]]:
    """Fill a new figure with a grid of axes, or a report's, whose notes are in its caption."""
    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = show_once(plt.figure())
        if view_of(posterior).setup.description.simulated:
            figure.suptitle("Simulated data.", x=0.02, ha="left", size="small", color="0.35")
    else:
        figure.clear()
    figure.set(size_inches=(1.5 + 3 * columns, 0.8 + 2.4 * rows), layout_engine="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def plot_trace(posterior: Posterior, figure: Figure | None = None) -> Figure:
    """Plot each coefficient's chains, and mark the draws that diverged."""
    draws = posterior.draws
    # By chain and draw.
    diverged = sampled_of(posterior).statistics["diverging"]
    figure, panels = _panels(posterior, draws.shape[1], figure)
    for ax, (name, column) in zip(panels, draws.items(), strict=True):
        chains = column.to_numpy().reshape(diverged.shape)
        ax.plot(chains.T, linewidth=0.4, alpha=0.7)
        if diverged.any():
            ax.plot(np.nonzero(diverged)[1], chains[diverged], "kx", label="diverged")
            ax.legend(frameon=False)
        ax.set_title(name, parse_math=False, fontsize="medium")
        ax.set_xlabel("Draw")
    return figure


def plot_priors(posterior: Posterior, figure: Figure | None = None) -> Figure:
    """Plot each prior's density over a histogram of the draws that it is for."""
    sampled = sampled_of(posterior)
    figure, panels = _panels(posterior, len(sampled.priors), figure)
    for ax, prior in zip(panels, sampled.priors, strict=True):
        _draw_prior(ax, prior, prior.natural(sampled.flat))
    panels[0].set_ylabel("Density")
    panels[0].legend(frameon=False)
    return figure


def _draw_prior(ax: Axes, prior: Prior, draws: Array) -> None:
    low, high = np.quantile(draws, [0.001, 0.999])
    prior_ends = prior.distribution.ppf([0.01, 0.99])
    # Values that span several powers of ten are shown by their logarithms.
    logged = prior.link in ("log", "additive") and high > 10 * np.median(draws) > 0
    if logged:
        draws = np.log10(draws)
        low, high = np.log10([low, high])
        prior_ends = np.log10(prior_ends)

    # A wide prior must not squeeze the posterior into less than a third of the axis.
    prior_ends = np.clip(prior_ends, 2 * low - high, 2 * high - low)
    grid = np.linspace(min(low, prior_ends[0]), max(high, prior_ends[1]), 300)
    if logged:
        density = prior.distribution.pdf(10**grid) * np.log(10) * 10**grid
    else:
        density = prior.distribution.pdf(grid)

    counts, edges = np.histogram(draws, 40, (low, high))
    heights = counts / np.diff(edges) / len(draws)
    ax.stairs(heights, edges, fill=True, alpha=0.5, label="posterior")
    ax.plot(grid, density, "k", label="prior")
    ax.set_xlabel(f"log10 of {prior.name}" if logged else prior.name, parse_math=False)
    ax.set_title(describe(prior.distribution), fontsize="medium")
    ax.set_yticks([])
