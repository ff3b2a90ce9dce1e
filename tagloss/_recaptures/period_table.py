"""The table behind the test of fit of returns that are counted by period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.fit_checks import Bins, By, time_bins
from tagloss._errors import TagLossError
from tagloss._inference.search import Maximum
from tagloss._recaptures.building import Cells, log_sds
from tagloss._recaptures.cells import CellLikelihood
from tagloss._recaptures.fit_checks import RecaptureTable, covariate_heading, group_labels, split_by
from tagloss._tables.columns import group_codes, match_column


@dataclass(frozen=True)
class _Layout:
    """The `cohort` of each of a likelihood's rows, and its `period` among those of that cohort."""

    cohort: Array
    period: Array

    def sums(self, table: Array) -> Array:
        """Sum a table of (cells, rows) into (periods times cells, cohorts)."""
        sums = np.zeros((self.period.max() + 1, self.cohort.max() + 1, len(table)))
        np.add.at(sums, (self.period, self.cohort), table.T)
        return sums.transpose(0, 2, 1).reshape(-1, sums.shape[1])

    def counts(self, likelihood: CellLikelihood, point: Array) -> tuple[Array, Array]:
        """Return the observed and the expected counts."""
        expected = likelihood.chances(point) * likelihood.candidates
        return self.sums(likelihood.counts), self.sums(expected)


class PeriodTable(RecaptureTable):
    """Each cohort's returns by period and tags, with any animals that were never returned.

    The period is an outcome here, so this table tests the model of mortality too.
    """

    _within_group = ("time", "start", "end", "recaptured")

    def __init__(self, cells: Cells, bins: Bins, by: By) -> None:
        spec = cells.spec
        if "fishing" in spec.parameters.own:
            _check_among_strata(by, cells)
            self._labels = dict(cells.rows.covariates)
        else:
            cells = split_by(cells, by)
            self._labels = group_labels(cells, [])
            for name in (spec.release_time, spec.parameters.group):
                if name is not None:
                    self._labels[name] = cells.rows.covariates[name]
        self.likelihood = cells.likelihood
        self._spec = spec
        self._rows = cells.rows

        rows = cells.rows
        cohort, _ = group_codes([rows.pool, rows.permanent, *self._labels.values()], len(rows))
        # Those never returned come after the last period.
        order_in_time = np.nan_to_num(rows.time.round(9), nan=np.inf)
        if bins is not None:
            returned = ~np.isnan(rows.time)
            trials = self.likelihood.trials
            order_in_time[returned] = time_bins(rows.time[returned], trials[returned], bins)
        rank = pd.Series(order_in_time).groupby(cohort).rank(method="dense")
        self._layout = _Layout(cohort, rank.to_numpy(dtype=int) - 1)
        self.counter = self._layout.counts

    def _describe(self, outcome: Array, cohort: Array) -> pd.DataFrame:
        """Return the labels of the table's lines, each of which is an outcome of a cohort."""
        rows = self._rows
        period, cell = np.divmod(outcome, len(self.likelihood.counts))
        spans = pd.DataFrame({"row": range(len(rows)), "start": rows.earliest, "end": rows.time})
        spans = spans.groupby([self._layout.cohort, self._layout.period]).agg(
            {"row": "first", "start": "min", "end": "max"}
        )
        lines = spans.loc[list(zip(cohort, period, strict=True))].reset_index(drop=True)
        row = lines["row"].to_numpy()
        returned = lines["end"].notna()
        columns: dict[str, Any] = {
            "time": (lines["start"] + lines["end"]) / 2,
            "start": lines["start"].where(returned),
            "end": lines["end"],
        }
        for name, values in self._labels.items():
            heading = covariate_heading(name)
            columns[f"{heading}_" if heading in columns else heading] = np.asarray(values[row])
        if rows.permanent.any() and not rows.permanent.all():
            columns["permanent"] = rows.permanent[row]
        blocks = [self.likelihood.blocks[place] for place in self.likelihood.block_of_row()[row]]
        outcomes = [block.cells[place] for block, place in zip(blocks, cell, strict=True)]
        write = self._spec.parameters.notation.format
        columns["released"] = [write(released) for released, _ in outcomes]
        recaptured = [write(kept) for _, kept in outcomes]
        columns["recaptured"] = np.where(returned, recaptured, "not returned")
        return pd.DataFrame(columns)

    def coefficients_spent(self, maximum: Maximum) -> int:
        """Count the free coefficients, and what any random effects take up of the residuals."""
        spent = super().coefficients_spent(maximum)
        effects = self.likelihood.effects(maximum.point)
        if effects is None:
            return spent
        variances = np.exp(2 * log_sds(self._spec).evaluate(maximum.point).value)
        # An effect takes a whole degree of freedom if its group's records fix it, and none if
        # they say nothing of it. The intercept has been counted already.
        unknown = np.diagonal(effects.covariance, axis1=1, axis2=2) / np.maximum(variances, 1e-12)
        taken = np.where(variances > 1e-6, 1 - unknown.clip(0, 1) ** 2, 0)
        return spent + round(taken.sum() * (1 - 1 / len(taken)))

    def _informed_coefficients(self) -> Array:
        """Mark all but those of a random effect's sd."""
        informed = np.ones(len(self._spec.names), dtype=bool)
        for name in self._spec.parameters.random.values():
            if name in self._spec.slices:
                informed[self._spec.slices[name]] = False
        return informed


def _check_among_strata(by: By, cells: Cells) -> None:
    """Refuse to divide the returns by what is unknown of the animals that never came back."""
    names = [by] if isinstance(by, str) else list(by or ())
    for name in names:
        if match_column(cells.rows.covariates, name) is None:
            raise TagLossError(
                f"The expected returns depend on the numbers released by {name!r}. Fit with it in "
                "releases= and strata=, and the table is divided by it."
            )
