"""Records of recapture, as the data of a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.clusters import cluster_codes
from tagloss._design.fit_checks import Bins, By, FitTable
from tagloss._design.model_data import Description, ModelData, Setup, State, says_simulated
from tagloss._design.predictions import MarginalEffects, OutcomePrediction
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals, take_totals
from tagloss._errors import ApproximationWarning, TagLossError, listing, warn
from tagloss._inference.effects import Effects
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler
from tagloss._inference.search import Maximum
from tagloss._recaptures import accuracy, fit_checks, margins, predictions, simulation
from tagloss._recaptures.building import Cells, build, rebuild
from tagloss._recaptures.groups import group_designs, small_group_cautions
from tagloss._recaptures.period_table import PeriodTable
from tagloss._recaptures.periods import periods_overlap
from tagloss._tables import columns as _columns
from tagloss._tables.record_arrays import CheckedRecords, Rows
from tagloss._types import Column, ColumnName, Exog, Seed, Table

# Each key of a saved fit, with its field in `Rows` and in `CheckedRecords`.
_ROWS = {
    "time": "time",
    "entry": "entry",
    "interval_start": "earliest",
    "permanent": "permanent",
    "covariates": "covariates",
    "release_of": "pool",
    "tag_applied": "applied",
    "tag_told": "told",
    "exact_loss": "exact",
}
_RECORDS = {
    "labels": "labels",
    "released": "released",
    "recaptured": "recaptured",
    "count": "count",
    "table_row": "position",
    "columns": "names",
    "left_out": "left_out",
    "animal_of": "animal",
    "tag_kept": "kept",
}


@dataclass(frozen=True)
class Recaptures(ModelData):
    """Records in the cells of a likelihood."""

    cells: Cells
    model_name = "records of recapture"

    @property
    def spec(self) -> Specification:  # type: ignore[override]
        """The specification."""
        return self.cells.spec

    @property
    def objective(self) -> Objective:
        """The likelihood."""
        return self.cells.likelihood

    @property
    def used(self) -> pd.DataFrame:
        """The rows of the caller's table that the likelihood uses."""
        records = self.records.whole or self.records
        return records.source.iloc[np.unique(records.position[records.position >= 0])]

    @property
    def simulated(self) -> bool:
        """Whether the records say that they are simulated."""
        return says_simulated(self.records.source)

    @property
    def endog(self) -> tuple[Array, Array]:
        """The tags on each record's animals, and their count."""
        records = self.cells.records
        return records.sizes(records.recaptured), records.count

    @property
    def term_labels(self) -> pd.Index:
        """The label of each record's row, or the groups of a random effect."""
        group = self.spec.parameters.group
        if group is None:
            return self.records.index
        return pd.Index(self.spec.levels, name=group)

    @property
    def has_densities(self) -> bool:
        """Whether the times of recapture or of loss are outcomes."""
        exact_returns = self.spec.fishery is not None and not self.spec.by_period
        return exact_returns or self._has_exact_losses

    def totals(self) -> Totals:
        """Summarise the records."""
        cells = self.cells
        totals = take_totals(cells.spec, cells.records, cells.rows, cells.likelihood.trials)
        return replace(totals, group_designs=group_designs(cells, totals) or None)

    def clusters(self, groups: ColumnName | Column) -> Array:
        """Return the cluster of each record, or of each group of a random effect."""
        cluster_of_record = cluster_codes(self.records, groups)
        group = self.spec.parameters.group
        if group is None:
            return cluster_of_record
        group_of_record = self.spec.group_codes(self.records.rows.covariates[group])
        _, first = np.unique(group_of_record, return_index=True)
        cluster_of_group = cluster_of_record[first]
        if (cluster_of_group[group_of_record] != cluster_of_record).any():
            raise TagLossError(
                f"The animals of one {group} share a random effect, so they must be in one "
                f"cluster. Cluster by {group}, or by something that holds whole groups."
            )
        return cluster_of_group

    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated records, in the layout of the caller's."""
        self._refuse_exact_losses("Simulation")
        self._refuse_overlaps("Simulation")
        drawn = simulation.draw_records(self.cells, point, rng)
        return simulation.as_table(drawn, self.cells, about)

    def parametric(self, objective: Objective, maximum: Maximum) -> Resampler:
        """Return a parametric bootstrap, which draws the times too where they are modelled."""
        self._refuse_exact_losses("A parametric bootstrap")
        self._refuse_overlaps("A parametric bootstrap")
        if objective is not self.objective or self.spec.fishery is None or self.spec.by_period:
            return super().parametric(objective, maximum)
        draw = partial(simulation.draw_likelihood, self.cells, maximum.point)
        return Resampler(objective, maximum, draw, same_rows=False)

    def more_accurate(self, point: Array) -> ModelData | None:
        """Return the data with finer quadrature if `point` needs it; warn if there is none."""
        finer = accuracy.more_accurate(self.cells, point)
        return None if finer is None else Recaptures(finer)

    def steep_directions(self, point: Array) -> Array | None:
        """Return, as columns, directions in which a curve has become a step."""
        return accuracy.steep_directions(self.cells, point)

    def cautions(self, point: Array, covariance: Array) -> list[str]:
        """Say so if small groups of a random effect bias the loss of tags."""
        return small_group_cautions(self.cells, point, covariance)

    def advice(self, formulas: list[str], names: str) -> str:
        """Say why some formulas, with the coefficients `names`, may be confounded."""
        parameters = self.spec.parameters
        kinds = {parameters.parameter_of(name) for name in formulas}
        if "alone" in names or ".double" in names:
            return (
                "A change in shedding with the number of tags shows only against single-tagged "
                "animals (tlf.simultaneous), or with a permanent mark."
            )
        if kinds & set(parameters.random.values()):
            return f"Make {parameters.group} either a random effect or an ordinary term, not both."
        if kinds & set(parameters.dependence.parameters) and parameters.dependence.shown_by:
            return parameters.dependence.shown_by
        if "tagging_survival" in kinds:
            return (
                "An animal that died of the tagging looks like one that was never reported. Give "
                'a holding trial, as in trials={"tagging_survival": (45, 50)}, or a prior.'
            )
        if kinds & {"total", "natural"} and self._has_one_period:
            return (
                "One period shows what share of the animals came back, and not how fast the others "
                "died. Give releases= and hold natural at a likely value: the exploitation rate "
                "over that period hardly depends on it, although fishing does."
            )
        if "reported" in kinds:
            return (
                "The share reported can be told from fishing only if fishing changes with time, or "
                "against reward tags whose share is held at 1."
            )
        if kinds & {"report", "report_double"}:
            return (
                "Reporting rates are only relative, and need outcomes or releases that differ in "
                "nothing else."
            )
        if "retain" in kinds and len(kinds) > 1:
            return "Loss at tagging can be told from later loss only with several recapture times."
        if "shed" in kinds and kinds & {"total", "natural"}:
            return "Shedding can be told from mortality only with a second tag or a permanent mark."
        if len(kinds) > 1 or self.spec.timed:
            return "The recaptures come at too few different times for so many parameters."
        return super().advice(formulas, names)

    @classmethod
    def predict(
        cls, setup: Setup, point: Array, exog: Exog, effects: Effects | None = None
    ) -> pd.DataFrame:
        """Return a row for each animal, with the probability of each set of tags."""
        return predictions.outcome_probabilities(setup, point, exog, effects)

    @classmethod
    def get_prediction(
        cls, setup: Setup, inference: LikelihoodInference, exog: Exog
    ) -> OutcomePrediction:
        """Return `predict` with standard errors."""
        return predictions.outcome_prediction(setup, inference, exog)

    def marginal_effects(
        self,
        totals: Totals,
        inference: LikelihoodInference,
        at: str,
        method: str,
        atexog: Mapping[str, Any] | None,
        dummy: bool,
        time: float | None,
    ) -> MarginalEffects:
        """Return each covariate's effect on the chance that a tag has been lost."""
        return margins.average_effects(
            self.spec, totals, self.records, inference, at, method, atexog, dummy, time
        )

    def group_effects(self, point: Array) -> Effects | None:
        """Return what the records say of each group's random effects, if there are any."""
        return self.cells.likelihood.effects(point)

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw the random effects given the records, as (groups, effects) on the link scale."""
        return self.cells.likelihood.draw_effects(point, rng)

    def fitted_values(self, point: Array) -> pd.Series:
        """Return the expected number of tags on the animals of each record."""
        self._refuse_exact_losses("fittedvalues")
        return fit_checks.fitted_values(self.cells, point)

    def residuals(
        self, point: Array, kind: str, seed: Seed = None, what: str = "A residual"
    ) -> pd.Series:
        """Return residuals of the number of tags on each recaptured animal."""
        self._refuse_exact_losses(what)
        self._check_tags_can_vary(what)
        return fit_checks.residuals(self.cells, point, kind, seed)

    def fit_table(self, description: Description, bins: Bins, by: By) -> FitTable:
        """Return the outcomes by time bin and group, given any exact times of recapture."""
        self._refuse_exact_losses("A test of fit")
        if self.spec.by_period:
            self._refuse_overlaps("A test of fit")
            return PeriodTable(self.cells, bins, by)
        return fit_checks.fit_table(self.cells, description.cohorts, bins, by)

    def with_extra_columns(self, setup: Setup, extra: Table | Column) -> ModelData:
        """Return the data with more columns in some formulas, for a score test."""
        spec = self.spec
        records = self.records
        if setup.overridden or setup.description.pooled or (records.position < 0).any():
            raise TagLossError(
                f"exog_extra is not available for {setup.name}. Put the terms in the formula, hold "
                "them at 0 with fit_constrained, and call score_test() on that fit."
            )
        formulas = dict(spec.parameters.formulas)
        columns: dict[str, Array] = {}
        for left, given in _by_left_side(setup, extra).items():
            for values in _read_extra_columns(records, given):
                name = f"_extra{len(columns)}"
                columns[name] = values
                formulas[left] = replace(formulas[left], right=f"{formulas[left].right} + {name}")
        wider = build(
            replace(spec.parameters, formulas=formulas),
            records.with_rows(covariates=records.rows.covariates | columns),
            spec.namespace,
            spec.column_types,
            breaks=spec.rule.breaks,
            fishery=spec.fishery,
        )
        # The fit may have needed finer quadrature than a new model starts with.
        as_fine = replace(wider.spec, rule=spec.rule, effect_nodes=spec.effect_nodes)
        return Recaptures(rebuild(as_fine, wider.records, wider.starts))

    @property
    def records(self) -> CheckedRecords:
        """The checked records."""
        return self.cells.records

    @property
    def _has_exact_losses(self) -> bool:
        exact = self.cells.rows.exact
        return exact is not None and bool(exact.any())

    @property
    def _has_one_period(self) -> bool:
        earliest = self.cells.rows.earliest
        return self.spec.by_period and earliest is not None and not earliest.any()

    def _refuse_overlaps(self, what: str) -> None:
        """Refuse what needs each return to have one period in which it would be counted."""
        if self.spec.by_period and periods_overlap(self.cells.rows):
            raise TagLossError(
                f"{what} is not available where the periods of one cohort overlap, because nothing "
                "says in which of them a return would be counted. Merge them into periods that do "
                'not overlap, or use bootstrap(method="case").'
            )

    def _refuse_exact_losses(self, what: str) -> None:
        """Refuse what needs to know how long an animal would have been watched without its loss."""
        if self._has_exact_losses:
            raise TagLossError(
                f"{what} is not available with exact=, because a row that ends in a loss does not "
                'say how long the animal would have been watched. bootstrap(method="case") works.'
            )

    def _check_tags_can_vary(self, what: str) -> None:
        """Notice residuals that would all be 0 however badly the model fits."""
        if fit_checks.tags_can_vary(self.cells):
            return
        message = (
            f"{what} says nothing of single tags, because it compares the tags on a returned "
            "animal with those expected, and each of these had to have its one tag."
        )
        if self.spec.by_period:
            raise TagLossError(f"{message} gof().table has the residuals of each period's count.")
        # Released programs ask for these, and must go on running.
        warn(message, ApproximationWarning)

    def state(self) -> State:
        """Return the records as plain values."""
        records = self.records
        state = {**_write(records), "table": records.source}
        if records.whole is not None:
            state["followed"] = _write(records.whole)
        return state

    @classmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> ModelData:
        """Undo `state`."""
        records = _read(state, state["table"], spec)
        if "followed" in state:
            records = replace(records, whole=_read(state["followed"], records.source, spec))
        return cls(rebuild(spec, records, starts))


def _by_left_side(setup: Setup, extra: Table | Column) -> Mapping[str, Any]:
    """Say which formula each part of ``exog_extra`` is for; by default the only rate's."""
    parameters = setup.spec.parameters
    lefts = [name for name in setup.spec.designs if name not in parameters.random.values()]
    if not isinstance(extra, Mapping):
        rates = lefts
        if not setup.totals.timeless:
            rates = [name for name in lefts if parameters.parameter_of(name) in ("shed", "annual")]
        if len(rates) == 1:
            return {rates[0]: extra}
    elif extra and set(extra) <= set(lefts):
        return extra
    raise TagLossError(
        f"Say which formula gains the columns, with a dict by left side: {listing(lefts)}."
    )


def _read_extra_columns(records: CheckedRecords, given: Table | Column) -> list[Array]:
    """Return numeric columns for the records, from columns for the caller's rows."""
    table = pd.DataFrame(given)
    if len(table) != len(records.source) or table.columns.empty:
        raise TagLossError(f"exog_extra needs the data's {len(records.source):,} rows.")
    if isinstance(given, pd.Series | pd.DataFrame) and not table.index.equals(records.source.index):
        raise TagLossError("exog_extra and the data have different indexes. Align them first.")
    columns = []
    for _, column in table.iloc[records.position].items():
        values = _columns.read_numbers(column)
        fix = "Fit the model without those rows."
        _columns.check_rows(column, np.isnan(values), "missing values", fix)
        columns.append(values)
    return columns


def _write(records: CheckedRecords) -> State:
    state = {key: getattr(records.rows, name) for key, name in _ROWS.items()}
    state |= {key: getattr(records, name) for key, name in _RECORDS.items()}
    state["releases"] = [dict(pool) for pool in records.rows.pools]
    if records.left_out_notes:
        state["left_out_notes"] = list(records.left_out_notes)
    # A key that came after the first format is written only where it is used.
    return {key: item for key, item in state.items() if item is not None or key == "interval_start"}


def _read(state: State, source: pd.DataFrame, spec: Specification) -> CheckedRecords:
    def fields(names: dict[str, str]) -> State:
        return {name: state[key] for key, name in names.items() if key in state}

    return CheckedRecords(
        Rows(**fields(_ROWS), pools=state["releases"]),
        **fields(_RECORDS),
        notation=spec.parameters.notation,
        source=source,
        left_out_notes=tuple(state.get("left_out_notes", ())),
    )
