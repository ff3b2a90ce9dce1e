"""What a model is to the rest of the library: a specification, its data, and a description."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype

from tagloss._arrays import Array
from tagloss._design.fit_checks import Bins, By, FitTable
from tagloss._design.predictions import MarginalEffects, OutcomePrediction
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._design.trials import (
    TableWithTrials,
    TrialCounts,
    describe_trials,
    formula_of_trial,
    lay_out_trials,
)
from tagloss._errors import TagLossError, in_words
from tagloss._inference.effects import Effects
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler
from tagloss._inference.search import Maximum
from tagloss._inference.trials import Trials, WithTrials, draw_with_trials
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column, ColumnName, Exog, Seed, Table
from tagloss.records._left_out import without_left_out

# Plain values, as a saved fit holds them.
State = dict[str, Any]
# The key in ``attrs``, and the column, by which a table says that it is simulated.
_SIMULATED = "simulated"


def says_simulated(table: pd.DataFrame) -> bool:
    """Say whether a table is marked as simulated. Its column outlives a merge or a file."""
    if table.attrs.get(_SIMULATED):
        return True
    column = table[_SIMULATED] if _SIMULATED in table.columns else None
    return isinstance(column, pd.Series) and is_bool_dtype(column) and bool(column.all())


def marked_simulated(table: pd.DataFrame, *, column: bool = True) -> pd.DataFrame:
    """Return simulated rows so marked, and without their source's account of rows left out."""
    table = without_left_out(table)
    table.attrs[_SIMULATED] = True
    if column and _SIMULATED not in table:
        table[_SIMULATED] = True
    return table


class WideTable(NamedTuple):
    """The layout of counts by interval: each outcome's column, and the intervals' columns."""

    outcomes: dict[str, Any]
    interval: list[Any]
    average: bool


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a model says of itself. A subclass's fields are the options that a saved fit keeps."""

    simulated: bool = False
    # The side experiments that the likelihood includes.
    trials: TrialCounts | None = None
    # Whether releases share a denominator, so that single-tagged animals inform the fit.
    pooled: ClassVar[bool] = False
    # The kind of data that a report describes.
    data: ClassVar[str] = "recaptures"
    # The variables of formulas that are times, and so have a unit.
    time_variables: ClassVar[tuple[str, ...]] = ("time",)

    @property
    def likelihood(self) -> str:
        """A name that fits share if their log-likelihoods can be compared."""
        return "conditional"

    @property
    def methods(self) -> str:
        """The likelihood, in the words of a report."""
        return (
            "The likelihood was that of the tags on each animal at recapture, conditional on its "
            "recapture, its time at liberty and its tags at release (Barrowman and Myers 1996)."
        )

    @property
    def cohorts(self) -> list[str]:
        """The columns that divide the numbers released."""
        return []

    @property
    def wide(self) -> WideTable | None:
        """The layout of the data, if that is not a row for each record."""
        return None


class ModelData(ABC):
    """A kind of data, checked and joined with a specification into an objective.

    It answers everything that depends on the shape of the data, so that nothing above asks which
    class it is. What a subclass does not answer is refused, naming its `model_name`.
    """

    spec: Specification
    model_name: ClassVar[str] = "this kind of data"

    # What every kind of data has.

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """The likelihood."""

    @property
    @abstractmethod
    def used(self) -> pd.DataFrame:
        """The rows of the caller's table that the likelihood uses."""

    @property
    @abstractmethod
    def simulated(self) -> bool:
        """Whether the data say that they are simulated."""

    @property
    @abstractmethod
    def endog(self) -> tuple[Array, Array]:
        """A number for each record's outcome, and its count of observations."""

    @abstractmethod
    def totals(self) -> Totals:
        """Summarise the data."""

    @abstractmethod
    def clusters(self, groups: ColumnName | Column) -> Array:
        """Return the cluster of each of the objective's terms, from a column or its name."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated data, in the layout of the caller's."""

    @abstractmethod
    def state(self) -> State:
        """Return the data as plain values. The keys are the file format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> ModelData:
        """Undo `state`."""

    # Fitting.

    @property
    def term_labels(self) -> pd.Index:
        """A name for each of the objective's terms, such as its row's label."""
        size = len(self.objective.weights)
        index = self.used.index
        return index if len(index) == size else pd.RangeIndex(size)

    @property
    def has_densities(self) -> bool:
        """Whether exact times are among the outcomes."""
        return False

    def parametric(self, objective: Objective, maximum: Maximum) -> Resampler:
        """Return a parametric bootstrap of `objective`, which is this one's or a subclass's."""
        return Resampler(objective, maximum, objective.simulator(maximum.point))

    def more_accurate(self, point: Array) -> ModelData | None:
        """Return the data with finer quadrature if `point` needs it; warn if there is none."""
        return None

    def steep_directions(self, point: Array) -> Array | None:
        """Return, as columns, the gradients of the log steepness wherever a curve is steep."""
        return None

    def cautions(self, point: Array, covariance: Array) -> list[str]:
        """Say what biases estimates that have this `covariance` (size, size), and what to do."""
        return []

    def check_design(self, measured: Collection[str] = ()) -> None:
        """Refuse a study that is known not to identify the formulas that no trial `measured`."""
        return None

    def tolerates(self, null: Array) -> bool:
        """Say whether a fit may go on although the rows of `null` are confounded directions."""
        return False

    def advice(self, formulas: list[str], names: str) -> str:
        """Say why some formulas, with the coefficients `names`, may be confounded."""
        return "Columns of the design are aliased, or no animal informs them."

    # Predictions. The first two also work once the records have been removed.

    @classmethod
    def predict(
        cls, setup: Setup, point: Array, exog: Exog, effects: Effects | None = None
    ) -> pd.DataFrame | pd.Series:
        """Return the probabilities of the outcomes, for the fitted rows or for `exog`."""
        raise cls._refusal("predict")

    @classmethod
    def get_prediction(
        cls, setup: Setup, inference: LikelihoodInference, exog: Exog
    ) -> OutcomePrediction:
        """Return `predict` with standard errors."""
        raise cls._refusal("get_prediction")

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
        """Return what ``get_margeff`` does."""
        raise self._refusal("get_margeff")

    def group_effects(self, point: Array) -> Effects | None:
        """Return what the data say of each group's random effects, if there are any."""
        return None

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw the random effects given the data, as (groups, effects) on the link scale."""
        raise self._refusal("A random effect")

    # Checks of a fit.

    def fitted_values(self, point: Array) -> pd.Series:
        """Return the expectation of each record's outcome."""
        raise self._refusal("fittedvalues")

    def residuals(
        self, point: Array, kind: str, seed: Seed = None, what: str = "A residual"
    ) -> pd.Series:
        """Return residuals of some `kind`. A refusal calls them `what`."""
        raise self._refusal(what)

    def fit_table(self, description: Description, bins: Bins, by: By) -> FitTable:
        """Return the table behind a test of fit or a predictive check."""
        raise TagLossError(f"A test of fit is not available for {self.model_name}.")

    def with_extra_columns(self, setup: Setup, extra: Table | Column) -> ModelData:
        """Return the data with more columns in some formulas, for a score test."""
        raise self._refusal("exog_extra")

    # Plots and reports.

    @property
    def records(self) -> CheckedRecords | None:
        """The records of recapture, if the data have that shape."""
        return None

    def records_for(self, what: str) -> CheckedRecords:
        """Return `records`, or refuse `what`, which needs them."""
        if self.records is None:
            raise self._refusal(what)
        return self.records

    @classmethod
    def _refusal(cls, what: str) -> TagLossError:
        return TagLossError(
            f"{what} is for records of recapture, and not for {cls.model_name}. Its fit is checked "
            "by gof(), and its effects are given by rates() and tested by compare_lr_test."
        )


@dataclass(frozen=True)
class Setup:
    """A model's parts. Without its records it has no data, and `saved_totals` stands in for them.

    `own_likelihood` is the likelihood of a subclass that writes one, and is then `overridden`.
    `data_class` is the class of the data, which outlives the records.
    """

    name: str
    spec: Specification
    description: Description
    data_if_kept: ModelData | None
    saved_totals: Totals | None = None
    own_likelihood: Objective | None = None
    overridden: bool = False
    data_class: type[ModelData] = field(kw_only=True)

    @property
    def model_data(self) -> ModelData:
        """The data, which must still be there."""
        if self.data_if_kept is None:
            raise TagLossError("This needs the records, which remove_data() took away. Fit again.")
        return self.data_if_kept

    @property
    def records(self) -> CheckedRecords | None:
        """The records of recapture, if the model has data of that shape and still holds them."""
        return None if self.data_if_kept is None else self.data_if_kept.records

    @cached_property
    def objective(self) -> Objective:
        """The likelihood that is fitted."""
        return self.with_trials(self._of_records)

    @property
    def _of_records(self) -> Objective:
        return self.model_data.objective if self.own_likelihood is None else self.own_likelihood

    @cached_property
    def trials(self) -> Trials | None:
        """The side experiments, if there are any."""
        counts = self.description.trials
        return lay_out_trials(counts, self.spec) if counts else None

    def with_trials(self, of_records: Objective) -> Objective:
        """Add any side experiments to a likelihood of the records."""
        return of_records if self.trials is None else WithTrials(of_records, self.trials)

    def check_design(self) -> None:
        """Refuse a study that is known not to identify what no trial measures."""
        names = self.description.trials or ()
        measured = [formula_of_trial(name, self.spec.parameters)[0] for name in names]
        self.model_data.check_design(measured)

    def parametric(self, maximum: Maximum) -> Resampler:
        """Return a parametric bootstrap of the records, and of any side experiments."""
        of_records = self.model_data.parametric(self._of_records, maximum)
        if self.trials is None:
            return of_records
        draw = partial(draw_with_trials, of_records.draw, self.trials, maximum.point)
        return Resampler(self.objective, maximum, draw, same_rows=False)

    @cached_property
    def totals(self) -> Totals:
        """What is remembered of the records."""
        return self.model_data.totals() if self.saved_totals is None else self.saved_totals

    @property
    def likelihood(self) -> str:
        """A name that fits share if their log-likelihoods can be compared."""
        name = f"{self.name}'s own" if self.overridden else self.description.likelihood
        if self.description.trials:
            name += f" [with trials= of {in_words(describe_trials(self.description.trials))}]"
        return name

    def built_in(self, what: str) -> ModelData:
        """Return the data, for something that takes the outcomes' probabilities as ours."""
        if self.overridden:
            raise TagLossError(
                f"{what} needs the probability of every outcome, and {self.name} gives only its "
                "own likelihood of those seen. Use the model that it is derived from."
            )
        return self.model_data

    def fit_table(self, what: str, bins: Bins, by: By) -> FitTable:
        """Return the table of observed and expected counts behind `what`."""
        table = self.built_in(what).fit_table(self.description, bins, by)
        return table if self.trials is None else TableWithTrials(table, self.trials)
