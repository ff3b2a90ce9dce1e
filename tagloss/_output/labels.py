"""The labels of a fit's default rows as a reader sees them: in the unit shown, and by class."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

import pandas as pd

from tagloss._design.classes import CLASS, class_labels
from tagloss._design.model_data import Setup
from tagloss._markup import format_settings
from tagloss._output.conversion import convert_labels, convert_rates, formula_of
from tagloss._results.view import setup_of
from tagloss._tables.units import Unit

if TYPE_CHECKING:
    from tagloss._output.tables import Fit

# Levels that say nothing without the name of their column.
_VAGUE = {
    *("true", "false", "yes", "no", "y", "n", "none", "other", "unknown"),
    *("low", "medium", "high", "median", "average"),
}


def shown_labels(
    setup: Setup, formulas: Iterable[str], labels: pd.DataFrame, unit: Unit
) -> pd.DataFrame:
    """Return the default rows of some formulas, with each class in place of its member."""
    times = setup.description.time_variables
    classes = class_labels(setup.spec, setup.totals, formulas, labels, unit, times)
    shown = convert_labels(labels, setup, unit).drop(columns=CLASS, errors="ignore")
    return shown.assign(**dict(classes.items()))


def shown_rates(fit: Fit, rates: pd.DataFrame, unit: Unit) -> pd.DataFrame:
    """Return a fit's default table of ``rates`` as it is printed, with one row for each class."""
    setup = setup_of(fit)
    shown = without_class_column(convert_rates(fit, rates, unit))
    if rates.empty:
        return shown
    formulas = rates["parameter"].map(lambda name: formula_of(setup, name))
    times = setup.description.time_variables
    for formula, rows in rates.groupby(formulas, sort=False):
        classes = class_labels(setup.spec, setup.totals, [str(formula)], rows, unit, times)
        for name, column in classes.items():
            shown[name] = shown[name].astype(object)
            shown.loc[rows.index, name] = column
    labels = shown.iloc[:, : shown.columns.get_loc("estimate")]
    return shown[~labels.duplicated()].reset_index(drop=True)


def without_class_column(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a result without its last column, if that names the classes."""
    if table.columns[-1] in ("class", "class_"):
        return table.iloc[:, :-1].copy()
    return table.copy()


def short_labels(labels: pd.DataFrame, tags: Collection[str] = ()) -> list[str]:
    """Name each row for a legend. A level that is clear by itself, such as ``BET``, stands bare."""
    levels = {name: set(column.dropna()) for name, column in labels.items()}
    bare = []
    for name, own in levels.items():
        elsewhere = set(tags).union(*(levels[other] for other in levels if other != name))
        if own.isdisjoint(elsewhere) and all(map(_is_clear, own)):
            bare.append(name)
    texts = []
    for place in range(len(labels)):
        row = labels.iloc[[place]].dropna(axis=1)
        parts = [
            row[name].iloc[0] if name in bare else format_settings(row[[name]]) for name in row
        ]
        texts.append(", ".join(parts))
    return texts


def _is_clear(level: object) -> bool:
    if not isinstance(level, str) or level.casefold() in _VAGUE:
        return False
    return any(character.isalpha() for character in level)
