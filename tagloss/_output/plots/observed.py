"""The points of a figure, which come from the records and use no curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._errors import import_extra
from tagloss._output.plots.canvas import GREY, Canvas, colour, marker
from tagloss._output.plots.empirical import empirical_retention, tag_trials
from tagloss._output.plots.groups import Group
from tagloss._recaptures.problem import Recaptures, cells_of
from tagloss._retention.outcomes import Outcomes


def has_points(setup: Setup) -> bool:
    """Say whether a model holds records of the shape from which points are made."""
    return isinstance(setup.held, Recaptures)


def oldest_seen(group: Group) -> float:
    """Return the greatest age at which a group's tags were looked for; infinite if unknown."""
    if not has_points(group.setup):
        return np.inf
    records = cells_of(group.setup, "A point", counts=False).records
    own = np.array([any((tag,) in group.combinations for tag in tags) for tags in records.labels])
    return float(
        np.nanmax(records.rows.oldest[group.members()[0] & own[records.released]], initial=0)
    )


def observe(
    canvas: Canvas, groups: Sequence[Group], bins: Any, alpha: float, c_hat: float = 1
) -> list[tuple[list[int], pd.DataFrame]]:
    """Return each distinct set of estimates, with the groups that it belongs to."""
    spec, records = groups[0].setup.spec, cells_of(groups[0].setup, "A point", counts=False).records
    found: dict[Any, tuple[list[int], pd.DataFrame]] = {}
    for index, group in enumerate(groups):
        if not group.single:
            continue
        types, (marked, pooled) = tuple(tags[0] for tags in group.combinations), group.members()
        key = (types, marked.tobytes())
        if key not in found:
            trials = tag_trials(records, types, marked)
            found[key] = ([], empirical_retention(trials, bins, alpha, c_hat))
            if len(trials) and not (trials["start"] == 0).any():
                canvas.note("No points where no tag was followed from its tagging.")
        found[key][0].append(index)
        if pooled:
            canvas.note(f"Points pool every {' and '.join(pooled)}.")
        if any("double" in spec.designs[name].variables for name in group.animals.formulas):
            canvas.note("Curves are for a tag that was put on singly.")
    mixed = any(group.animals.averaged for group in groups) and not records.rows.permanent.all()
    if found and (mixed or spec.parameters.dependence is not Outcomes):
        canvas.note("Points take tags as independent, and the model does not.")
    if found and spec.parameters.reports:
        canvas.note("Points assume equal reporting.")
    return [(owners, table) for owners, table in found.values() if len(table)]


def draw_points(
    canvas: Canvas,
    groups: Sequence[Group],
    sets: Sequence[tuple[list[int], pd.DataFrame]],
    scale: Callable[[Array], Array] = np.asarray,
    floor: float = -np.inf,
) -> dict[int, dict[str, Any]]:
    """Draw estimates with their intervals, and return the symbols of the groups that own one."""
    ax, symbols = canvas.ax, {}
    shifted = import_extra("matplotlib.transforms", "plot").offset_copy
    for k, (owners, table) in enumerate(sets):
        shade = colour(owners[0]) if len(owners) == 1 else GREY
        style: dict[str, Any] = {"marker": marker(owners[0]), "markersize": 3.5, "color": shade}
        # Bars at the same time would hide each other.
        aside = shifted(ax.transData, ax.figure.figure, 2 * k - len(sets) + 1, units="points")
        places = scale(table[["estimate", "lower", "upper"]].to_numpy().T)
        value, low, high = np.maximum(places, floor)
        cut = table["time"][(places[1] < floor) & (places[0] > floor)]
        canvas.cut_off(cut, np.full(len(cut), floor), "v", shade, transform=aside)
        ax.vlines(table["time"], low, high, color=shade, linewidth=0.6, alpha=0.6, transform=aside)
        ax.plot(table["time"], value, linestyle="", transform=aside, gid="observed", **style)
        if len(owners) == 1:
            symbols[owners[0]] = style
        else:
            labels = {groups[owner].label_with("") for owner in owners}
            label = labels.pop() if len(labels) == 1 else groups[owners[0]].name
            canvas.key(canvas.symbol(linestyle="", **style), f"{label}, observed")
    return symbols
