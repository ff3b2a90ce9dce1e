"""The problem of records of recapture."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords, Rows
from tagloss._design.clusters import cluster_codes
from tagloss._design.problem import Description, Problem, Setup, State
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals, take_totals
from tagloss._errors import TagLossError
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler
from tagloss._inference.search import Maximum
from tagloss._recaptures import accuracy, simulation
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.steep_curves import steep_directions

# The name in a saved fit, and in `Rows` or in `CheckedRecords`.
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
class Recaptures(Problem):
    """Records in the cells of a likelihood."""

    cells: Cells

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
        records = self.cells.records.whole or self.cells.records
        return records.source.iloc[np.unique(records.position[records.position >= 0])]

    @property
    def simulated(self) -> bool:
        """Whether the records say that they are simulated."""
        return bool(self.cells.records.source.attrs.get("simulated"))

    @property
    def endog(self) -> tuple[Array, Array]:
        """The tags on each record's animals, and their count."""
        records = self.cells.records
        return records.sizes(records.recaptured), records.count

    @property
    def term_labels(self) -> pd.Index:
        """The label of each record's row, or the groups of a random effect."""
        group = self.spec.parameters.group
        return self.cells.records.index if group is None else pd.Index(self.spec.levels, name=group)

    @property
    def has_densities(self) -> bool:
        """Whether the times of recapture or of loss are outcomes."""
        return simulation.models_times(self.cells) or bool(np.any(self.cells.rows.exact))

    def totals(self) -> Totals:
        """Summarise the records."""
        cells = self.cells
        return take_totals(cells.spec, cells.records, cells.rows, cells.likelihood.trials)

    def clusters(self, groups: Any) -> Array:
        """Return the cluster of each record, or of each group of a random effect."""
        records, group = self.cells.records, self.spec.parameters.group
        codes = cluster_codes(records, groups)
        if group is None:
            return codes
        inner = self.spec.group_codes(records.rows.covariates[group])
        outer = codes[np.unique(inner, return_index=True)[1]]
        if (outer[inner] != codes).any():
            raise TagLossError(
                f"The animals of one {group} share a random effect, so they must be in one "
                f"cluster. Cluster by {group}, or by something that holds whole groups."
            )
        return outer

    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated records, in the layout of the caller's."""
        check_not_timed(self.cells, "Simulation")
        return simulation.as_table(
            simulation.draw_records(self.cells, point, rng), self.cells, about
        )

    def parametric(self, objective: Objective, maximum: Maximum) -> Resampler:
        """Return a parametric bootstrap, which draws the times too where they are modelled."""
        check_not_timed(self.cells, "A parametric bootstrap")
        if objective is not self.objective or not simulation.models_times(self.cells):
            return super().parametric(objective, maximum)
        draw = partial(simulation.draw_likelihood, self.cells, maximum.point)
        return Resampler(objective, maximum, draw, same_rows=False)

    def more_accurate(self, point: Array) -> Problem | None:
        """Return the problem with finer quadrature if `point` needs it; warn if there is none."""
        finer = accuracy.more_accurate(self.cells, point)
        return None if finer is None else Recaptures(finer)

    def steep_directions(self, point: Array) -> Array | None:
        """Return, as columns, directions in which a curve has become a step."""
        return steep_directions(self.cells, point)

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
        if "frailty" in kinds:
            return (
                "Frailty shows with a permanent mark, a third tag or single-tagged animals, and "
                "otherwise only in the shape of the curve over many times."
            )
        if "reported" in kinds:
            return "The share reported can be told from fishing only if fishing changes with time."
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

    def state(self) -> State:
        """Return the records as plain values."""
        records = self.cells.records
        whole = {} if records.whole is None else {"followed": _write(records.whole)}
        return {**_write(records), "table": records.source, **whole}

    @classmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> Problem:
        """Undo `state`."""
        records = _read(state, state["table"], spec)
        if "followed" in state:
            records = replace(records, whole=_read(state["followed"], records.source, spec))
        return cls(rebuild(spec, records, starts))


def _write(records: CheckedRecords) -> State:
    state = {key: getattr(records.rows, name) for key, name in _ROWS.items()}
    state |= {key: getattr(records, name) for key, name in _RECORDS.items()}
    state["releases"] = [dict(pool) for pool in records.rows.pools]
    return {key: x for key, x in state.items() if x is not None or key == "interval_start"}


def _read(state: State, source: pd.DataFrame, spec: Specification) -> CheckedRecords:
    def fields(names: dict[str, str]) -> State:
        return {name: state[key] for key, name in names.items() if key in state}

    rows = Rows(**fields(_ROWS), pools=state["releases"])
    return CheckedRecords(
        rows, **fields(_RECORDS), notation=spec.parameters.notation, source=source
    )


def check_not_timed(cells: Cells, what: str) -> None:
    """Refuse what needs to know how long an animal would have been watched without its loss."""
    if cells.rows.exact is not None and cells.rows.exact.any():
        raise TagLossError(
            f"{what} is not available with exact=, because a row that ends in a loss does not say "
            'how long the animal would have been watched. bootstrap(method="case") works.'
        )


def cells_of(setup: Setup, what: str, *, counts: bool = True) -> Cells:
    """Return a model's records in their cells. With `counts`, `what` needs expected counts."""
    problem = setup.built_in(what) if counts else setup.problem
    if not isinstance(problem, Recaptures):
        raise TagLossError(
            f"{what} is for records of recapture, and not for {setup.name}. Its fit is checked by "
            "gof(), and its effects are given by rates() and tested by compare_lr_test."
        )
    if counts:
        check_not_timed(problem.cells, what)
    return problem.cells
