"""The table of observed and expected outcomes behind a test of fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.totals import grouping_factors
from tagloss._errors import TagLossError
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import CellLikelihood

# An expected count below this is an outcome that the model rules out.
RULED_OUT = 1e-7
_MOST_DISTINCT_TIMES = 25
_MOST_DISTINCT_NUMBERS = 10
# Keeps a column of by= apart from the variables of the formulas.
_BY = "by:"
_OWN_COLUMNS = ("time", "released", "recaptured", "observed", "expected", "pearson", "deviance")


class Binning:
    """The sums that turn a likelihood's rows into groups. It can be sent to a worker."""

    def __init__(self, group: Array, groups: int) -> None:
        self.group, self.groups = group, groups

    def sums(self, table: Array) -> Array:
        """Return the sum of each cell in each group, ignoring rows in no group."""
        return np.array([np.bincount(self.group + 1, x, self.groups + 1)[1:] for x in table])

    def tables(self, likelihood: CellLikelihood, point: Array) -> tuple[Array, Array]:
        """Return the observed and expected counts."""
        return self.sums(likelihood.counts), self.sums(
            likelihood.probabilities(point) * likelihood.trials
        )


def deviances(observed: Array, expected: Array) -> Array:
    """Return each cell's share of G."""
    expected = np.maximum(expected, 1e-300)
    return np.maximum(2 * (xlogy(observed, observed / expected) - observed + expected), 0)


def compared(observed: Array, expected: Array) -> dict[str, Array]:
    """Return the counts and their residuals, under the names of their columns."""
    due = np.maximum(expected, 1e-300)
    return {
        "observed": observed.astype(int),
        "expected": due,
        "pearson": (observed - due) / np.sqrt(due),
        "deviance": np.sign(observed - due) * np.sqrt(deviances(observed, due)),
    }


def time_bins(time: Array, animals: Array, bins: Any) -> Array:
    """Return each row's bin. A number of bins shares the animals evenly among them."""
    distinct, place = np.unique(time, return_inverse=True)
    if np.ndim(bins):
        edges = np.asarray(bins, dtype=float)
        if (
            len(edges) < 2
            or not (np.diff(edges) > 0).all()
            or time.min() < edges[0]
            or time.max() > edges[-1]
        ):
            raise TagLossError(
                f"The edges in bins must increase and cover the times, {time.min():g} to "
                f"{time.max():g}."
            )
        return np.maximum(np.searchsorted(edges, time) - 1, 0)
    if bins is None:
        if len(distinct) <= _MOST_DISTINCT_TIMES:
            return place
        bins = int(np.clip(animals.sum() // 40, 3, 10))
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise TagLossError(f"bins={bins!r} must be a positive whole number, or a list of edges.")
    at_each = np.bincount(place, animals)
    return ((np.cumsum(at_each) - at_each / 2) / animals.sum() * bins).astype(int)[place]


class FitTable:
    """A model's returns, grouped by time bin, release, covariates and the columns of `by`."""

    def __init__(self, cells: Cells, strata: list[str], bins: Any, by: Any) -> None:
        self.cells = cells = _split_by(cells, by)
        rows, likelihood = cells.rows, cells.likelihood
        returned = np.flatnonzero(~np.isnan(rows.time))
        self._labels = _group_labels(cells, strata)
        keys = [likelihood.block_of_row(), rows.pool, *self._labels.values()]
        time_bin = time_bins(rows.time[returned], likelihood.trials[returned], bins)
        codes, first = _columns.group_codes([*(k[returned] for k in keys), time_bin], len(returned))
        group = np.full(len(rows), -1)
        group[returned] = codes
        self.binning, self._first = Binning(group, len(first)), returned[first]

    def at(self, maximum: Maximum) -> tuple[pd.DataFrame, int, Array]:
        """Return the table, its degrees of freedom, and the expected counts by cell and group."""
        observed, expected = self.binning.tables(self.cells.likelihood, maximum.point)
        table = self.table(observed, expected)
        spent = max(self._coefficients(maximum) - len(maximum.active), 0)
        return table, len(table) - len(self._first) - spent, expected

    def table(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label numbers that are by cell and group, leaving out the outcomes that cannot occur."""
        cell, group = np.nonzero((expected > RULED_OUT) | (observed > 0))
        labels = self._describe(cell, group)
        numbers = compared(observed, expected) | more
        table = labels.assign(**{name: x[cell, group] for name, x in numbers.items()})
        return table.sort_values([*labels.columns[1:-1], "time"], kind="stable", ignore_index=True)

    def _describe(self, cell: Array, group: Array) -> pd.DataFrame:
        rows, likelihood, first = self.cells.rows, self.cells.likelihood, self._first[group]
        weights = np.array([likelihood.trials, likelihood.trials * np.nan_to_num(rows.midpoint)])
        animals, time = self.binning.sums(weights)
        columns: dict[str, Any] = {"time": (time / animals)[group]}
        columns |= {_label(k): np.asarray(v[first]) for k, v in self._labels.items()}
        for name, flags in (("permanent", rows.permanent), ("re_released", rows.entry > 0)):
            if flags.any() and not flags.all():
                columns[name] = flags[first]
        blocks = likelihood.block_of_row()[first]
        pairs = [likelihood.blocks[b].cells[c] for b, c in zip(blocks, cell, strict=True)]
        write = self.cells.spec.parameters.notation.format
        return pd.DataFrame(columns).assign(
            released=[write(released) for released, _ in pairs],
            recaptured=[write(kept) for _, kept in pairs],
        )

    def _coefficients(self, maximum: Maximum) -> int:
        """Count the free coefficients, less those of mortality, spread and hidden covariates."""
        spec, group = self.cells.spec, self.binning.group
        inside = group >= 0
        hidden = {
            name
            for name, column in self.cells.rows.covariates.items()
            if not np.array_equal(
                column[inside], column[self._first][group[inside]], column.dtype.kind == "f"
            )
        }
        counted = np.zeros(len(spec.names), dtype=bool)
        for name, design in spec.designs.items():
            if spec.parameters.parameter_of(name) not in (
                *spec.parameters.own,
                *spec.parameters.random.values(),
            ):
                for place, piece in enumerate(design.column_pieces, spec.slices[name].start):
                    used = [design.factors[code] for code in piece.contrasts]
                    counted[place] = not any(
                        f.levels is None and hidden & set(f.variables) for f in used
                    )
        rows = spec.transform[counted]
        # A boundary gives a degree of freedom back only if its coefficient was counted.
        moves = rows @ maximum.flat / np.linalg.norm(rows, axis=1, keepdims=True)
        flat = np.linalg.matrix_rank(moves, 1e-3) if moves.size else 0
        return restriction_of(maximum).freedom(rows) - int(flat)


def _label(name: str) -> str:
    """Keep a covariate's column apart from the table's own."""
    name = name.removeprefix(_BY)
    return f"{name}_" if name in _OWN_COLUMNS else name


def _group_labels(cells: Cells, strata: Any) -> dict[str, Any]:
    """Return the covariates with few values, and the factors made from the others."""
    spec, values = cells.spec, cells.spec.covariates(cells.rows.covariates)
    labels = {
        name: column
        for name, column in values.items()
        if name in strata
        or isinstance(column, pd.Categorical)
        or len(pd.unique(column)) <= _MOST_DISTINCT_NUMBERS
    }
    for factor in grouping_factors(spec, spec.designs, values):
        if not set(factor.variables) <= set(labels):
            levels = np.array([*(factor.levels or ()), None], dtype=object)
            labels[factor.code] = levels[factor.level_codes(values)]
    return labels


def _split_by(cells: Cells, by: Any) -> Cells:
    """Keep apart the records that differ in some columns of the caller's table."""
    records, extra = cells.records, {}
    for name in [] if by is None else list(by) if isinstance(by, list | tuple) else [by]:
        column = _columns.get_column(records.source, name, "by")
        if column.name in (*_OWN_COLUMNS, *records.names.values()):
            raise TagLossError(
                f"by={name!r} is a part of the table already. by= takes other columns, such as "
                "the year or the site; bins= divides the times."
            )
        if name not in records.rows.covariates and any(len(p) > 1 for p in records.rows.pools):
            raise TagLossError(
                f"The expected returns depend on the numbers released by {name!r}. Fit with it in "
                "releases= and strata=, and the table is divided by it."
            )
        used = column.iloc[records.position[records.position >= 0]]
        values = _columns.read_covariate(used)
        _columns.check_rows(used, pd.isna(values), "a missing value", "by= needs one in each row.")
        codes = np.full(len(records.position), -1)
        codes[records.position >= 0], levels = pd.factorize(values, sort=True)
        extra[f"{_BY}{column.name}"] = pd.Categorical.from_codes(codes, np.asarray(levels))
    if not extra:
        return cells
    rows = replace(records.rows, covariates=records.rows.covariates | extra)
    return rebuild(cells.spec, replace(records, rows=rows), cells.starts)
