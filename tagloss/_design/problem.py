"""What a model is to the rest of the library: a specification, its data, and a description."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import TagLossError
from tagloss._inference.objective import Objective
from tagloss._inference.resampling import Resampler
from tagloss._inference.search import Maximum

# Plain values, as a saved fit holds them.
State = dict[str, Any]


class WideTable(NamedTuple):
    """The layout of counts by interval: each outcome's column, and the intervals' columns."""

    outcomes: dict[str, Any]
    interval: list[Any]
    average: bool


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a model says of itself. A subclass's fields are the options that a saved fit keeps."""

    simulated: bool = False
    # Whether releases share a denominator, so that single-tagged animals inform the fit.
    pooled: ClassVar[bool] = False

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


class Problem(ABC):
    """A specification and checked data, joined into an objective."""

    spec: Specification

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
    def clusters(self, groups: Any) -> Array:
        """Return the cluster of each of the objective's terms, from a column or its name."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated data, in the layout of the caller's."""

    @abstractmethod
    def state(self) -> State:
        """Return the data as plain values. The keys are the file format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> Problem:
        """Undo `state`."""

    @property
    def term_labels(self) -> pd.Index:
        """A name for each of the objective's terms, such as its row's label."""
        size = len(self.objective.weights)
        return self.used.index if len(self.used) == size else pd.RangeIndex(size)

    @property
    def has_densities(self) -> bool:
        """Whether exact times are among the outcomes."""
        return False

    def parametric(self, objective: Objective, maximum: Maximum) -> Resampler:
        """Return a parametric bootstrap of `objective`, which is this one's or a subclass's."""
        return Resampler(objective, maximum, objective.simulator(maximum.point))

    def more_accurate(self, point: Array) -> Problem | None:
        """Return the problem with finer quadrature if `point` needs it; warn if there is none."""
        return None

    def steep_directions(self, point: Array) -> Array | None:
        """Return, as columns, directions in which a curve has become a step."""
        return None

    def check_design(self) -> None:
        """Refuse a study that is known not to identify the parameters."""
        return None

    def tolerates(self, null: Array) -> bool:
        """Say whether a fit may go on although the rows of `null` are confounded directions."""
        return False

    def advice(self, formulas: list[str], names: str) -> str:
        """Say why some formulas, with the coefficients `names`, may be confounded."""
        return "Columns of the design are aliased, or no animal informs them."


@dataclass(frozen=True)
class Setup:
    """A model's parts. Without its records it has no problem, and `saved` stands in for them.

    `own` is the likelihood of a subclass that writes one, and is then `overridden`.
    """

    name: str
    spec: Specification
    description: Description
    held: Problem | None
    saved: Totals | None = None
    own: Objective | None = None
    overridden: bool = False

    @property
    def problem(self) -> Problem:
        """The problem, which must still be there."""
        if self.held is None:
            raise TagLossError("This needs the records, which remove_data() took away. Fit again.")
        return self.held

    @property
    def objective(self) -> Objective:
        """The likelihood that is fitted."""
        return self.own or self.problem.objective

    @cached_property
    def totals(self) -> Totals:
        """What is remembered of the records."""
        return self.saved or self.problem.totals()

    @property
    def likelihood(self) -> str:
        """A name that fits share if their log-likelihoods can be compared."""
        return f"{self.name}'s own" if self.overridden else self.description.likelihood

    def built_in(self, what: str) -> Problem:
        """Return the problem, for something that takes the outcomes' probabilities as ours."""
        if self.overridden:
            raise TagLossError(
                f"{what} needs the probability of every outcome, and {self.name} gives only its "
                "own likelihood of those seen. Use the model that it is derived from."
            )
        return self.problem
