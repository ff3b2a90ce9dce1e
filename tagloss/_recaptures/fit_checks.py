"""How well a model fits records of recapture: residuals, and the table behind a test of fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from tagloss._arrays import Array
from tagloss._design.fit_checks import RULED_OUT, Bins, By, FitTable, Freedom, compared, time_bins
from tagloss._design.totals import grouping_factors
from tagloss._errors import TagLossError, check_choice
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import generator_of
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._recaptures.building import Cells, log_sds, rebuild
from tagloss._recaptures.cells import CellLikelihood
from tagloss._recaptures.random_effects import RandomEffects
from tagloss._tables import columns as _columns
from tagloss._types import Seed

# A numeric covariate with no more values than this divides the table, as a factor does.
_MOST_DISTINCT_NUMBERS = 10
# Keeps a column of by= apart from the variables of the formulas.
_BY = "by:"
_OWN_COLUMNS = ("time", "released", "recaptured", "observed", "expected", "pearson", "deviance")
# Groups with a smaller standard deviation than this do not differ.
_LEAST_SD = 1e-3
# A step in the coefficients, in standard errors, over which expected counts are differentiated.
_STEP = 0.01


class _TagsLeft(NamedTuple):
    """The distribution of the number of tags on the animals of each returned record.

    `places` are those records' places. `chances` and `tags` are (cells, returned records).
    """

    places: Array
    chances: Array
    tags: Array

    @property
    def mean(self) -> Array:
        return (self.chances * self.tags).sum(axis=0)

    @property
    def variance(self) -> Array:
        return (self.chances * (self.tags - self.mean) ** 2).sum(axis=0)


def _tags_left(cells: Cells, point: Array) -> _TagsLeft:
    likelihood = cells.likelihood
    tags_by_block = np.zeros((len(likelihood.blocks), len(likelihood.counts)))
    for place, block in enumerate(likelihood.blocks):
        tags_by_block[place, : len(block.cells)] = [len(kept) for _, kept in block.cells]
    returned = np.flatnonzero(~np.isnan(cells.records.rows.time))
    row = cells.row[returned]
    chances = likelihood.probabilities(point)[:, row]
    return _TagsLeft(returned, chances, tags_by_block[likelihood.block_of_row()[row]].T)


def tags_can_vary(cells: Cells) -> bool:
    """Say whether any returned animal had more than one possible outcome."""
    likelihood = cells.likelihood
    returned = ~np.isnan(cells.rows.time)
    places = np.unique(likelihood.block_of_row()[returned])
    return any(len(likelihood.blocks[place].cells) > 1 for place in places)


def fitted_values(cells: Cells, point: Array) -> pd.Series:
    """Return the expected number of tags on the animals of each returned record."""
    left = _tags_left(cells, point)
    return pd.Series(left.mean, cells.records.index[left.places])


def residuals(cells: Cells, point: Array, kind: str, seed: Seed) -> pd.Series:
    """Return residuals of the number of tags on each recaptured animal."""
    check_choice("kind", kind, ("response", "pearson", "deviance", "quantile"))
    left = _tags_left(cells, point)
    count = cells.records.count[left.places]
    index = cells.records.index[left.places]
    record = np.arange(len(left.places))
    seen = (cells.cell[left.places], record)
    excess = left.tags[seen] - left.mean
    if kind == "response":
        return pd.Series(excess, index)
    if kind == "pearson":
        return pd.Series(excess * np.sqrt(count / np.maximum(left.variance, 1e-300)), index)
    if kind == "deviance":
        sign = np.where(excess < 0, -1, 1)
        return pd.Series(sign * np.sqrt(-2 * count * np.log(left.chances[seen])), index)

    # Cells are ranked by their number of tags, and then by their place.
    n_cells = len(left.tags)
    rank = left.tags * n_cells + np.arange(n_cells)[:, None]
    chance_below = (left.chances * (rank < rank[seen])).sum(axis=0)
    animal = np.repeat(record, count.astype(int))
    jitter = generator_of(seed).random(len(animal))
    uniform = chance_below[animal] + left.chances[seen][animal] * jitter
    return pd.Series(stats.norm.ppf(np.clip(uniform, 1e-15, 1 - 1e-15)), index[animal])


@dataclass(frozen=True)
class _Pooling:
    """The `group` of each of a likelihood's rows, which is -1 for animals never returned."""

    group: Array
    n_groups: int

    def sums(self, table: Array) -> Array:
        """Sum a table of (cells, rows) into (cells, groups)."""
        return np.array(
            [np.bincount(self.group + 1, line, self.n_groups + 1)[1:] for line in table]
        )

    def counts(self, likelihood: CellLikelihood, point: Array) -> tuple[Array, Array]:
        """Return the observed and the expected counts."""
        expected = likelihood.probabilities(point) * likelihood.trials
        return self.sums(likelihood.counts), self.sums(expected)


class _PoolingOverEffects(_Pooling):
    """Expects of each animal what its group's records allow, with the effects integrated out."""

    def counts(self, likelihood: RandomEffects, point: Array) -> tuple[Array, Array]:  # type: ignore[override]
        """Return the observed and the expected counts."""
        expected = likelihood.mean_probabilities(point) * likelihood.trials
        return self.sums(likelihood.counts), self.sums(expected)


class RecaptureTable(FitTable):
    """A model's returns, grouped by time bin, release, covariates and the columns of `by`."""

    likelihood: CellLikelihood
    _pooling_class = _Pooling
    # The columns that tell apart the lines of one group.
    _within_group: tuple[str, ...] = ("time", "recaptured")

    def __init__(self, cells: Cells, strata: list[str], bins: Bins, by: By) -> None:
        cells = split_by(cells, by)
        self.likelihood = cells.likelihood
        self._spec = cells.spec
        self._rows = cells.rows
        self._labels = group_labels(cells, strata)

        returned = np.flatnonzero(~np.isnan(cells.rows.time))
        time_bin = time_bins(cells.rows.time[returned], self.likelihood.trials[returned], bins)
        keys = [self.likelihood.block_of_row(), cells.rows.pool, *self._labels.values()]
        keys = [key[returned] for key in keys]
        codes, first = _columns.group_codes([*keys, time_bin], len(returned))
        group = np.full(len(cells.rows), -1)
        group[returned] = codes
        self._first_row = returned[first]
        self._pooling = self._pooling_class(group, len(first))
        self.counter = self._pooling.counts

    def frame(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label arrays of (cells, groups), leaving out the outcomes that cannot occur."""
        cell, group = np.nonzero((expected > RULED_OUT) | (observed > 0))
        table = self._describe(cell, group)
        order = [name for name in table if name not in self._within_group]
        for name, numbers in (compared(observed, expected) | more).items():
            table[name] = numbers[cell, group]
        return table.sort_values([*order, "time"], kind="stable", ignore_index=True)

    def _describe(self, cell: Array, group: Array) -> pd.DataFrame:
        """Return the labels of the table's lines, each of which is a cell of a group."""
        rows = self._rows
        trials = self.likelihood.trials
        row = self._first_row[group]
        weights = np.array([trials, trials * np.nan_to_num(rows.midpoint)])
        animals, total_time = self._pooling.sums(weights)
        columns: dict[str, Any] = {"time": (total_time / animals)[group]}
        for name, values in self._labels.items():
            columns[covariate_heading(name)] = np.asarray(values[row])
        for name, flags in (("permanent", rows.permanent), ("re_released", rows.entry > 0)):
            if flags.any() and not flags.all():
                columns[name] = flags[row]
        blocks = [self.likelihood.blocks[place] for place in self.likelihood.block_of_row()[row]]
        outcomes = [block.cells[place] for block, place in zip(blocks, cell, strict=True)]
        write = self._spec.parameters.notation.format
        columns["released"] = [write(released) for released, _ in outcomes]
        columns["recaptured"] = [write(kept) for _, kept in outcomes]
        return pd.DataFrame(columns)

    def coefficients_spent(self, maximum: Maximum) -> int:
        """Count the free coefficients that the table informs."""
        rows = self._spec.transform[self._informed_coefficients()]
        # A boundary gives a degree of freedom back only if its coefficient was counted.
        moves = np.linalg.qr(rows.T)[0].T @ maximum.flat
        on_boundary = int(np.linalg.matrix_rank(moves, 1e-3)) if moves.size else 0
        free = restriction_of(maximum).freedom(rows)
        return max(free - on_boundary - len(maximum.active), 0)

    def _informed_coefficients(self) -> Array:
        """Mark all but those of mortality, of a random effect's sd and of pooled numbers."""
        spec = self._spec
        unseen = (*spec.parameters.own, *spec.parameters.random.values())
        pooled = self._pooled_covariates()
        informed = np.zeros(len(spec.names), dtype=bool)
        for name, design in spec.designs.items():
            if spec.parameters.parameter_of(name) in unseen:
                continue
            for place, piece in enumerate(design.column_subterms, spec.slices[name].start):
                factors = [design.expressions[code] for code in piece.contrasts]
                numeric = [factor for factor in factors if factor.levels is None]
                informed[place] = all(pooled.isdisjoint(each.variables) for each in numeric)
        return informed

    def _pooled_covariates(self) -> set[str]:
        """Name the covariates that vary within a group of the table."""
        returned = self._pooling.group >= 0
        first_of_group = self._first_row[self._pooling.group[returned]]
        pooled = set()
        for name, column in self._rows.covariates.items():
            may_be_nan = column.dtype.kind == "f"
            if not np.array_equal(column[returned], column[first_of_group], equal_nan=may_be_nan):
                pooled.add(name)
        return pooled


class TableOverEffects(RecaptureTable):
    """The table of a model with a random effect.

    Each group's effects take up a part of the residuals: little if it is small, and a whole degree
    of freedom if it is large and has its own lines in the table. So the mean and the variance of G
    come from the covariance of the Pearson residuals, as in Rao and Scott (1981).
    """

    likelihood: RandomEffects
    _pooling_class = _PoolingOverEffects

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws effects and then outcomes, at the same times."""
        if self._spec.fishery is None:
            return super().simulator(point)
        # The returns and their times stay as they were, and they tell of the effects too.
        return self.likelihood.simulator_given_records(point)

    def freedom(self, maximum: Maximum, free_cells: int) -> Freedom:
        """Return what the coefficients and the effects leave of the table to test them with."""
        sds = np.exp(log_sds(self._spec).evaluate(maximum.point).value)
        if sds.max() < _LEAST_SD:
            return super().freedom(maximum, free_cells)
        expected = self.counter(self.likelihood, maximum.point)[1].ravel()
        possible = expected > RULED_OUT
        units = possible / np.sqrt(np.maximum(expected, RULED_OUT))
        scale = sparse.csr_array(sparse.diags(units))
        known = scale @ self._covariance_at(maximum.point, expected) @ scale
        # The residuals' covariance is ``known - moves @ moves.T``. Its eigenvalues are the weights
        # of a sum of chi-squares, and only their sum and their sum of squares are needed.
        moves = self._moves(maximum, expected) * units[:, None]
        total = known.diagonal().sum() - (moves**2).sum()
        squares = (known * known).sum() - 2 * (moves * (known @ moves)).sum()
        squares += ((moves.T @ moves) ** 2).sum()
        return Freedom(float(total), float(squares / total)) if total > 0 else Freedom(0)

    def _covariance_at(self, point: Array, expected: Array) -> sparse.csr_array:
        """Return the covariance of observed less `expected` counts, for known coefficients.

        It is the multinomial covariance given the effects, less the covariance of the expected
        counts over the effects that the records allow. The table's cells are laid end to end.
        """
        covariance = sparse.csr_array(sparse.diags(expected))
        by_group = []
        for piece in self.likelihood.chances_at_nodes(point):
            n_cells, n_nodes, n_rows = piece.chances.shape
            pooled = self._pooling.group[piece.rows]
            if (pooled < 0).all():
                continue
            animals = self.likelihood.trials[piece.rows]
            line = np.arange(n_cells)[:, None, None] * self._pooling.n_groups + pooled
            node = np.arange(n_nodes)[:, None]

            own = piece.chances * np.sqrt(animals * piece.shares)
            shape = (len(expected), n_nodes * n_rows)
            by_row = _summed(own, line, np.arange(n_rows) * n_nodes + node, shape)
            covariance -= by_row @ by_row.T

            shared = (piece.chances - piece.mean[:, None]) * animals * np.sqrt(piece.shares)
            shape = (len(expected), n_nodes * len(self._spec.levels))
            by_group.append(_summed(shared, line, piece.group * n_nodes + node, shape))
        deviations = sum(by_group[1:], by_group[0])
        return covariance - deviations @ deviations.T

    def _moves(self, maximum: Maximum, expected: Array) -> Array:
        """Return how the `expected` counts move with each independent error of the estimates.

        The result is (cells of the table, errors), for one standard error of each.
        """
        variances, directions = np.linalg.eigh(np.nan_to_num(maximum.covariance))
        errors = (directions * np.sqrt(variances.clip(0))).T[variances > 1e-12]
        moves = np.zeros((len(expected), len(errors)))
        for place, error in enumerate(errors):
            _, moved = self.counter(self.likelihood, maximum.point + _STEP * error)
            moves[:, place] = (moved.ravel() - expected) / _STEP
        return moves


def _summed(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Add up values in a sparse matrix. Their `rows` and `columns` broadcast against them."""
    values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((values, (rows, columns)), shape)


def fit_table(cells: Cells, strata: list[str], bins: Bins, by: By) -> RecaptureTable:
    """Return the table that suits a model."""
    table = TableOverEffects if cells.spec.levels else RecaptureTable
    return table(cells, strata, bins, by)


def covariate_heading(name: str) -> str:
    """Keep a covariate's column apart from the table's own."""
    name = name.removeprefix(_BY)
    return f"{name}_" if name in _OWN_COLUMNS else name


def group_labels(cells: Cells, strata: list[str]) -> dict[str, Any]:
    """Return the covariates with few values, and the factors made from the others."""
    spec = cells.spec
    covariates = spec.covariates(cells.rows.covariates)
    labels = {}
    for name, column in covariates.items():
        is_factor = name in strata or isinstance(column, pd.Categorical)
        if is_factor or len(pd.unique(column)) <= _MOST_DISTINCT_NUMBERS:
            labels[name] = column
    for factor in grouping_factors(spec, spec.designs, covariates):
        if not set(factor.variables) <= set(labels):
            levels = np.array([*(factor.levels or ()), None], dtype=object)
            labels[factor.code] = levels[factor.level_codes(covariates)]
    return labels


def split_by(cells: Cells, by: By) -> Cells:
    """Keep apart the records that differ in some columns of the caller's table."""
    if by is None:
        return cells
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    records = cells.records
    in_table = records.position >= 0
    shared_denominator = any(len(pool) > 1 for pool in records.rows.pools)
    covariates = dict(records.rows.covariates)
    for name in names:
        column = _columns.get_column(records.source, name, "by")
        if column.name in (*_OWN_COLUMNS, *records.names.values()):
            raise TagLossError(
                f"by={name!r} is a part of the table already. by= takes other columns, such as "
                "the year or the site; bins= divides the times."
            )
        if shared_denominator and name not in records.rows.covariates:
            raise TagLossError(
                f"The expected returns depend on the numbers released by {name!r}. Fit with it in "
                "releases= and strata=, and the table is divided by it."
            )
        used = column.iloc[records.position[in_table]]
        values = _columns.read_covariate(used)
        _columns.check_rows(used, pd.isna(values), "a missing value", "by= needs one in each row.")
        codes = np.full(len(records.position), -1)
        codes[in_table], levels = pd.factorize(values, sort=True)
        covariates[f"{_BY}{column.name}"] = pd.Categorical.from_codes(codes, np.asarray(levels))
    return rebuild(cells.spec, records.with_rows(covariates=covariates), cells.starts)
