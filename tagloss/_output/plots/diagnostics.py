"""Figures that check a fit: observed against expected outcomes, and the profile likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import TagLossError, check_alpha, check_choice
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.quantities import Linear, Quantity
from tagloss._markup import format_level
from tagloss._numerics.links import LINKS
from tagloss._output.conversion import (
    Bins,
    convert_values,
    fitted_bins,
    unit_of_formula,
)
from tagloss._output.labels import short_labels, shown_labels
from tagloss._output.plots.style import (
    GREY,
    MOST_CURVES,
    Plot,
    Style,
    colour,
    legend_symbol,
    line_style,
    marker,
)
from tagloss._output.tables import Fit
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of
from tagloss._tables.units import Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SYMBOLS = 12
# Past this multiple of the median count, square roots would crowd most cells into a corner.
_HUGE_COUNT = 25
_PROFILE_POINTS = 41
_COSTLY_PROFILE_POINTS = 27
# The top of a profile's axis, as a multiple of the cutoff.
_PROFILE_HEIGHT = 1.8


def plot_fit(
    results: Fit, bins: Bins = None, *, ax: Axes | None = None, unit: str | None = None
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
        As in `TagLossResults.gof`, whose table is drawn. Edges are in the unit shown.
    ax, unit
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    what = "A test of fit in a figure"
    # Only a table of recaptures can be drawn, and this refuses any other.
    view.setup.built_in(what).records_for(what)
    plot = Plot.of_fit(view, ax, unit)
    return draw_fit(plot, view, results.gof(fitted_bins(bins, plot.unit)).table)


def draw_fit(plot: Plot, view: FitView, table: pd.DataFrame) -> Figure:
    """Draw the table of a test of fit."""
    from matplotlib import colormaps

    ax = plot.ax
    diagonal = _set_count_scales(ax, table[["observed", "expected"]].to_numpy())
    largest_residual = 2 * np.sqrt(view.inference.c_hat)
    half_width = largest_residual * np.sqrt(diagonal)
    lower = np.maximum(diagonal - half_width, 0)
    ax.fill_between(diagonal, lower, diagonal + half_width, color=GREY, alpha=0.13, linewidth=0)
    ax.plot(diagonal, diagonal, color=GREY, linewidth=0.7)

    # Animals that were not returned have no time.
    colours = colormaps["viridis"].with_extremes(bad="white")
    for index, (label, cells) in enumerate(table.groupby(_outcome_labels(table), sort=False)):
        dots = ax.scatter(
            cells["expected"],
            cells["observed"],
            c=cells["time"] / plot.unit.length,
            cmap=colours,
            plotnonfinite=True,
            vmin=0,
            vmax=(view.totals.longest or 1) / plot.unit.length,
            marker=marker(index),
            s=18,
            edgecolors="k",
            linewidths=0.3,
        )
        symbol = {"marker": marker(index), "markersize": 4, "color": GREY, "linestyle": ""}
        plot.add_to_legend(legend_symbol(symbol), str(label))

    outside = table[table["pearson"].abs() > largest_residual]
    if len(outside):
        ring: Style = {"color": colour(1), "fillstyle": "none", "ms": 8, "mew": 0.9}
        (rings,) = ax.plot(outside["expected"], outside["observed"], "o", gid="outside", **ring)
        plot.add_to_legend(rings, "Outside band")
    if not view.totals.timeless:
        bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.04, 0, 0.04, 1)))
        bar.set_label(plot.time_label, size=7, parse_math=False)
        bar.ax.tick_params(labelsize=7)
    noun = view.totals.noun
    return plot.finish(f"Expected ({noun}s)", f"Observed ({noun}s)")


def _outcome_labels(table: pd.DataFrame) -> pd.Series:
    """Name each cell's outcome, or only whether a tag was lost if there are too many."""
    outcomes = table["released"] + " \u2192 " + table["recaptured"]
    if outcomes.nunique() <= _MOST_SYMBOLS:
        return outcomes
    intact = table["released"] == table["recaptured"]
    return intact.map({True: "Kept every tag", False: "Lost a tag"})


def _set_count_scales(ax: Axes, counts: Array) -> Array:
    """Give both axes a scale that suits some counts, and return counts spread evenly along it.

    The scale takes square roots below a knee, and logarithms above it.
    """
    usual = max(np.median(counts), 1)
    if counts.max() > _HUGE_COUNT * usual:
        top = 1.6 * counts.max()
        knee = usual
    else:
        top = 1.15 * counts.max()
        knee = 1e6 * top

    # These go on below 0, to leave a margin in which empty cells are not cut in half.
    def forward(count: Array | float) -> Array:
        return np.sign(count) * np.arcsinh(np.sqrt(np.abs(count) / knee))

    def inverse(place: Array) -> Array:
        return np.sign(place) * knee * np.sinh(np.clip(place, -100, 100)) ** 2

    ticks = [0.0]
    multiples = [1, 2, 5] if top < 300 * knee else [1]
    powers_of_ten = 10 ** np.arange(np.floor(np.log10(top)) + 1)
    for tick in np.outer(powers_of_ten, multiples).ravel():
        if tick <= top and forward(tick) - forward(ticks[-1]) > forward(top) / 6.5:
            ticks.append(tick)
    labels = [f"{tick:,.0f}" if tick < 1e4 else f"{tick / 1e3:,.0f}k" for tick in ticks]

    ax.set_xscale("function", functions=(forward, inverse))
    ax.set_yscale("function", functions=(forward, inverse))
    ends = (inverse(-forward(top) / 30), top)
    ax.set(xlim=ends, ylim=ends)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ticks, labels)
    return inverse(np.linspace(0, forward(top), 100))


@dataclass(frozen=True)
class _Profiled:
    """One row of a quantity, whose profile can be drawn. `unit` is None unless it is per time."""

    label: str
    quantity: Quantity
    row: int
    link: str
    unit: Unit | None = None


def plot_profile(
    results: TagLossResults,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    unit: str | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot a profile likelihood, as the deviance from the maximum.

    The values under the horizontal line form the profile interval. At a boundary, or where the
    records set no limit, the curve stays under it on one side.

    Parameters
    ----------
    results : TagLossResults
        A fit.
    name : str, optional
        A ``parameter`` of `TagLossResults.rates`, such as ``"shed_A"``, for its natural scale and
        a curve for each group; or a coefficient, such as ``"shed.sex[T.M]"``, for the link scale.
        By default the first parameter.
    ax, unit, alpha
        As in `plot_retention`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(results)
    inference = view.inference
    check_alpha(alpha)
    if not (isinstance(inference, LikelihoodInference) and inference.converged and view.spec.names):
        raise TagLossError(
            "A profile needs a maximum-likelihood fit that converged and estimated something."
        )
    plot = Plot.of_fit(view, ax, unit)
    choices = _what_can_be_profiled(view, plot.unit)
    if name is None:
        name = next(iter(choices))
    check_choice("name", name, choices)
    targets = choices[name]
    if len(targets) > MOST_CURVES:
        plot.notes.append(f"The first {MOST_CURVES} of {len(targets)} groups.")
    if results.cov_type != "nonrobust":
        plot.notes.append(f"A profile ignores the {results.cov_type} covariance.")
    _draw_profiles(plot, inference, targets[:MOST_CURVES], alpha)

    xlabel = name
    if name in results.params:
        fitted_unit = f", time in {plot.unit.fitted}" if plot.unit.converts else ""
        xlabel = f"{name} (link scale{fitted_unit})"
    elif targets[0].unit is not None:
        xlabel = f"{name} ({targets[0].unit.per})"
    ylabel = "Deviance from the maximum" if results.scale == 1 else "Deviance / c-hat"
    return plot.finish(xlabel, ylabel)


def _what_can_be_profiled(view: FitView, unit: Unit) -> dict[str, list[_Profiled]]:
    """Return the rows of ``rates`` by their parameter, and then each coefficient by its name."""
    choices: dict[str, list[_Profiled]] = {}
    for formula, query in zip(view.spec.designs, view.rate_queries(None), strict=True):
        if query.groups is not None:
            continue
        own_unit = unit_of_formula(view.setup, formula, unit)
        labels = shown_labels(view.setup, [formula], query.labels, unit).reset_index(drop=True)
        labels = labels[~labels.duplicated()]
        covariates = labels.iloc[:, 1:].drop(columns="tag", errors="ignore")
        names = labels["parameter"]
        for row, name, label in zip(labels.index, names, short_labels(covariates), strict=True):
            target = _Profiled(label, query.quantity, row, query.link, own_unit)
            choices.setdefault(name, []).append(target)
    coefficients = Linear(view.spec.transform)
    for row, name in enumerate(view.spec.names):
        choices[name] = [_Profiled("", coefficients, row, "identity")]
    return choices


def _draw_profiles(
    plot: Plot, inference: LikelihoodInference, targets: list[_Profiled], alpha: float
) -> None:
    cutoff = inference.quantile(alpha) ** 2
    height = _PROFILE_HEIGHT * cutoff
    profiles = [_deviances(inference, target, height) for target in targets]
    # One group that the records barely limit would squeeze the others against the axis.
    ends = [np.max(values) for values, _ in profiles]
    skewed = targets[0].link == "log" and max(ends) > 10 * min(ends)
    for index, (target, (values, deviances)) in enumerate(zip(targets, profiles, strict=True)):
        if target.unit is not None:
            values = convert_values(values, target.link, target.unit)
        (line,) = plot.ax.plot(values, deviances, gid="profile", **line_style(index))
        if target.label:
            plot.add_to_legend(line, target.label)
        if target.link == "log" and np.max(values) > 5 * max(np.median(values), 1e-300):
            skewed = True
    limit = plot.ax.axhline(cutoff, color=GREY, linewidth=0.7)
    plot.add_to_legend(limit, f"{format_level(alpha)} limit")
    plot.ax.set_ylim(-0.04 * cutoff, height)
    if skewed:
        plot.ax.set_xscale("log")
    else:
        plot.ax.locator_params(axis="x", nbins=5)


def _deviances(
    inference: LikelihoodInference, target: _Profiled, height: float
) -> tuple[Array, Array]:
    """Return values on the natural scale, and their deviances up to about `height`."""
    function, step = target.quantity.row(target.row)
    profile = inference.profile(target.quantity, target.row)
    estimate = inference.values(target.quantity)[target.row]

    # The ends of the curve, on the link scale. One that the records do not set is infinite.
    ends = np.array([-np.inf, np.inf])
    for place, side in enumerate((-1, 1)):
        if np.isnan(estimate) or estimate == ends[place]:
            continue
        limit = profile.limit(side, 1.05 * height * inference.c_hat)
        if not np.isnan(limit):
            ends[place] = limit
    known = [value for value in (*ends, estimate) if np.isfinite(value)]
    if not known:
        known = [function(inference.maximum.interior).value]

    costly = inference.objective is not None and inference.objective.costly_hessian
    count = _COSTLY_PROFILE_POINTS if costly else _PROFILE_POINTS
    link = LINKS[target.link]
    low, high = link.natural(ends)
    skewed = target.link == "log" and ends[1] - np.median(known) > np.log(20)
    if np.isfinite([low, high]).all() and not skewed:
        # Even steps on the scale that is drawn, stopping just short of an edge.
        grid = link.forward(low + (high - low) * np.linspace(1e-4, 1 - 1e-4, count))
    else:
        open_ends = [min(known) - 5 * step, max(known) + 5 * step]
        low, high = np.where(np.isfinite(ends), ends, open_ends)
        grid = np.linspace(low, high, count)

    points = np.array(profile.along(np.union1d(grid, known)))
    points = points[np.argsort(points[:, 0])]
    values, deviances = points[np.isfinite(points[:, 0]), :2].T
    return link.natural(values), deviances / inference.c_hat
