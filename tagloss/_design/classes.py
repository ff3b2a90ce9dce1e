"""The labels of default rows in which one value stands for a class, as under ``I(length > 60)``."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._formulas.classes import condition_of_class, level_of, range_of_class
from tagloss._formulas.design import Expression, Values
from tagloss._formulas.syntax import TAG_STATES
from tagloss._markup import Condition, format_settings
from tagloss._tables.columns import group_codes, read_covariate
from tagloss._tables.units import Unit

# The column of labels that `assemble` turns into the last one of a result, ``class``.
CLASS = "_class"
_AS_FITTED = Unit()


def class_labels(
    spec: Specification,
    totals: Totals,
    formulas: Iterable[str],
    rows: pd.DataFrame,
    unit: Unit = _AS_FITTED,
    times: Collection[str] = (),
) -> pd.DataFrame:
    """Return what to show in place of those columns of some default rows that stand for classes.

    Each cell is a `Condition`, or None where another column's condition covers it. `rows` are in
    the unit of the fit, and the variables in `times` are shown in `unit`.
    """
    terms = []
    # The variables whose very value counts, and not only its class.
    exact = {*TAG_STATES, *spec.parameters.fixed_columns}
    for formula in formulas:
        for term in spec.designs[formula].expressions.values():
            if term.levels is None or term.only_names or not set(term.variables) <= set(rows):
                exact.update(term.variables)
            else:
                terms.append(term)
    values = {name: read_covariate(rows[name]) for term in terms for name in term.variables}
    numbers = [name for name in values if values[name].dtype.kind in "iuf"]
    pooled = [name for name in numbers if name not in exact]
    labeller = _Labeller(terms, values, pooled, unit, times)

    # A covariate with a slope too has one row in each class, whereas every occasion has its own.
    by_occasion = {name for states in totals.states.values() for row in states for name in row}
    labels = pd.DataFrame(index=rows.index)
    for name in numbers:
        own_terms = [term for term in terms if term.variables == (name,)]
        if name in pooled:
            labels[name] = labeller.classes(name)
        elif own_terms and name in totals.grid and name not in by_occasion:
            labels[name] = labeller.values_in_classes(name, own_terms)
    return labels


def with_class_column(
    spec: Specification, totals: Totals, formulas: Iterable[str], rows: pd.DataFrame
) -> pd.DataFrame:
    """Add the column `CLASS` to some default rows, if any of their values stands for a class."""
    labels = class_labels(spec, totals, formulas, rows)
    if labels.columns.empty:
        return rows
    return rows.assign(**{CLASS: in_one_column(labels)})


def in_one_column(labels: pd.DataFrame) -> list[str]:
    """Join each row of `class_labels` into one text."""
    return [", ".join(str(cell) for cell in row if cell) for row in labels.to_numpy()]


@dataclass(frozen=True)
class _Labeller:
    """The `terms` that make classes, and their variables. The `pooled` ones count only by class."""

    terms: Sequence[Expression]
    values: Values
    pooled: Sequence[str]
    unit: Unit
    times: Collection[str]

    def classes(self, name: str) -> list[Condition | None]:
        """Return each row's class of a pooled variable."""
        own = []
        shared = []
        for term in self.terms:
            moving = [variable for variable in term.variables if variable in self.pooled]
            if moving == [name]:
                own.append(term)
            elif moving and moving[0] == name:
                shared.append(term)
        if not own and not shared:
            return [None] * len(self.values[name])
        used = {variable for term in (*own, *shared) for variable in term.variables}
        group, first = group_codes([self.values[key] for key in used], len(self.values[name]))
        labels = []
        for place in first:
            row = self._row(place)
            texts = [self._from_code(term, row) for term in shared]
            if own:
                texts.insert(0, self._in_words(own, row, name))
            labels.append(Condition(", ".join(texts)))
        return [labels[code] for code in group]

    def values_in_classes(self, name: str, terms: Sequence[Expression]) -> list[Condition]:
        """Return each row's value with its class, as in ``length = 47 (length <= 60)``."""
        labels = []
        for place in range(len(self.values[name])):
            row = self._row(place)
            value = format_settings(pd.DataFrame({name: row[name]}))
            labels.append(Condition(f"{value} ({self._in_words(terms, row, name)})"))
        return labels

    def _row(self, place: int) -> Values:
        return {name: column[[place]] for name, column in self.values.items()}

    def _in_words(self, terms: Sequence[Expression], row: Values, name: str) -> str:
        """Write the class that some terms make of one variable, as a range if it is one."""
        found = range_of_class(terms, row, name, np.asarray(self.values[name], dtype=float))
        if found is None:
            return ", ".join(self._from_code(term, row) for term in terms)
        text = found.in_words(name, self.unit.length if name in self.times else 1.0)
        # The caller's own names for the classes, as from pd.cut with labels=.
        levels = [level_of(term, row) for term in terms]
        words = [level for level in levels if isinstance(level, str)]
        return f"{', '.join(words)} ({text})" if words else text

    def _from_code(self, term: Expression, row: Values) -> str:
        text = condition_of_class(term, row)
        if self.unit.converts and set(term.variables).intersection(self.times):
            return f"{text} (in {self.unit.fitted})"
        return text
