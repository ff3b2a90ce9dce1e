"""Capture histories as a kind of data: what a fit asks of them, from totals to simulation."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from scipy.special import comb

from tagloss._arrays import Array
from tagloss._design.clusters import clusters_of_rows
from tagloss._design.fit_checks import Bins, By, FitTable
from tagloss._design.model_data import (
    Description,
    ModelData,
    Setup,
    State,
    marked_simulated,
    says_simulated,
)
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals, default_rows, grouping_factors
from tagloss._errors import (
    ApproximationWarning,
    FormulaError,
    IdentifiabilityError,
    TagLossError,
    listing,
    warn,
)
from tagloss._formulas.design import ColumnType
from tagloss._formulas.syntax import Formula, names_in
from tagloss._histories.fit_checks import OccasionTable
from tagloss._histories.intervals import DETECT, SUPPLIED, SURVIVE, HistoryPlan, Intervals
from tagloss._histories.likelihood import (
    HistoryLikelihood,
    build_likelihood,
    history_domain,
    typical_intervals,
)
from tagloss._histories.occasions import with_seasons
from tagloss._histories.reading import MISSING, MISSING_BIAS, OWN, history_parameters
from tagloss._histories.simulation import Releases
from tagloss._inference.effects import Effects
from tagloss._inference.intervals import LikelihoodInference
from tagloss._numerics.quadrature import FINEST_LEVEL
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import fullest_first
from tagloss._types import Column, ColumnName, Exog
from tagloss.records._capture_histories import CaptureHistories, count_tags
from tagloss.records._history_reading import bias_of
from tagloss.records._left_out import count_by_reason, left_out_notes
from tagloss.records._occasions import OCCASIONS, Seasons, seasons_of

# A formula with age and cohort has a rate for each pair of occasions.
_MOST_RATES = 1_000_000
# So many histories are enough to test the integral over tag age.
_HISTORIES_FOR_ACCURACY = 300
# A saved fit without these can be read by earlier releases.
_SAVED_IF_USED = ("new_tags", "no_survey")


@dataclass(frozen=True, kw_only=True)
class Occasions(Description):
    """What a model of capture histories says of itself: the time of each occasion."""

    occasion_times: tuple[float, ...]
    # True if the histories say how many like tags were lost, and not which.
    like_tags_counted: bool | None = None
    data: ClassVar[str] = "histories"
    time_variables: ClassVar[tuple[str, ...]] = ("age",)

    @property
    def likelihood(self) -> str:
        """A name that fits share if their log-likelihoods can be compared."""
        return "capture-history"

    @property
    def methods(self) -> str:
        """The likelihood, in the words of a report."""
        return (
            f"The likelihood was that of each animal's capture history over "
            f"{len(self.occasion_times)} occasions, conditional on its first release. It was a "
            "Cormack-Jolly-Seber model whose hidden state was the set of tags on a living animal "
            "(Laake et al. 2014). Survival is apparent survival for one unit of time, so an animal "
            "that left for good counts as dead."
        )


@dataclass(frozen=True)
class Histories(ModelData):
    """Capture histories, joined with a specification into their likelihood.

    Attributes
    ----------
    likelihood
        It holds the specification and the histories.
    table
        The caller's table, with the column of the occasions if they have names or times.
    names
        The columns for ``history``, and for any of ``count``, ``permanent`` and ``removed``.
    left_out
        The rows and the animals that were left out, by reason.
    faults
        The faulty rows that were left out, wholly or in part.
    """

    likelihood: HistoryLikelihood
    table: pd.DataFrame
    names: dict[str, Any]
    left_out: dict[str, tuple[int, int]]
    faults: pd.DataFrame

    model_name: ClassVar[str] = "CaptureHistory"

    @property
    def spec(self) -> Specification:  # type: ignore[override]
        """The specification."""
        return self.likelihood.spec

    @property
    def study(self) -> CaptureHistories:
        """The histories."""
        return self.likelihood.study

    @property
    def objective(self) -> HistoryLikelihood:
        """The likelihood."""
        return self.likelihood

    @property
    def used(self) -> pd.DataFrame:
        """The rows of the caller's table that the likelihood uses."""
        return self.table.iloc[self.study.position]

    @property
    def simulated(self) -> bool:
        """Whether the histories say that they are simulated."""
        return says_simulated(self.table)

    @property
    def endog(self) -> tuple[Array, Array]:
        """Each record's sightings, and its releases, which are program MARK's sample size."""
        return self.study.seen.sum(axis=1), self.study.count * self.study.releases

    def clusters(self, groups: ColumnName | Column) -> Array:
        """Return the cluster of each record."""
        return clusters_of_rows(self.table, self.study.position, groups)

    def totals(self) -> Totals:
        """Summarise the histories."""
        study = self.study
        spec = self.spec
        plan = HistoryPlan(spec.parameters, study)
        times = np.array(study.moments)
        followed = study.take(study.steps > 0)
        last_ages = times[followed.first + followed.steps] - times[followed.first]
        releases = [plan.states.tags(tags) for tags in study.tag_sets if tags]
        covariates = dict(followed.covariates)
        if any("cohort" in design.variables for design in spec.designs.values()):
            covariates["cohort"] = followed.first + 1
        seasons = seasons_of(self.table) if OCCASIONS in self.table else None
        states = _values_with_rates(spec, plan)
        return Totals(
            observations=int(study.count @ study.releases),
            animals=int(study.count.sum()),
            rows=len(study),
            left_out=self.left_out,
            outcomes=_outcomes(plan),
            names=self.names,
            releases=fullest_first(releases),
            permanent=float(np.average(study.permanent, weights=study.count)),
            first_entry=0.0,
            # Default priors and first guesses are scaled by this, which here is one interval.
            mean_time=float(np.diff(times).mean()),
            longest=float(last_ages.max()),
            fingerprint=_fingerprint(study),
            grid=default_rows(spec, covariates, followed.count, states),
            states=states,
            unit=None if seasons is None else seasons.unit,
            left_out_notes=tuple(self._left_out_notes()),
        )

    def _left_out_notes(self) -> list[str]:
        """Return what the table's builders said of the rows that they left out, and the model."""
        notes = left_out_notes(self.table)
        if len(self.faults):
            counts = count_by_reason(self.faults["reason"].value_counts(sort=False).to_dict())
            notes.append(f"{counts} {bias_of(self.faults)}".strip())
        for reason, (rows, _) in self.left_out.items():
            if reason.startswith(MISSING):
                notes.append(
                    f"Left out {rows:,} of {len(self.table):,} rows for {reason}. {MISSING_BIAS}"
                )
        return notes

    def state(self) -> State:
        """Return the histories as plain values."""
        study = {field.name: getattr(self.study, field.name) for field in fields(CaptureHistories)}
        for name in _SAVED_IF_USED:
            if not study[name].any():
                del study[name]
        return {
            "capture_histories": study,
            "faults": self.faults,
            "table": self.table,
            "columns": self.names,
            "left_out": self.left_out,
        }

    @classmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> ModelData:
        """Undo `state`."""
        saved = dict(state["capture_histories"])
        for name in _SAVED_IF_USED:
            saved.setdefault(name, np.zeros_like(saved["seen"]))
        for name in ("on", "off", "new_tags"):
            saved[name] = saved[name].astype(np.uint8)
        study = CaptureHistories(**saved)
        likelihood = HistoryLikelihood(spec, study, history_domain(spec, study, starts))
        return cls(likelihood, state["table"], state["columns"], state["left_out"], state["faults"])

    # Fitting.

    def check_design(self, measured: Collection[str] = ()) -> None:
        """Refuse to estimate shedding where no sighting could show it."""
        if set(self.spec.parameters.formulas) <= {*OWN, *measured}:
            return
        study = self.study.take(self.study.steps > 0)
        could_show_a_loss = count_tags(study.ever_tagged[:, -2]) + study.permanent > 1
        if not could_show_a_loss.any():
            cause = "With one tag and no permanent mark, a lost tag cannot be told from a death"
        elif not study.read_later[could_show_a_loss].any():
            cause = "No sighting after release says which tags were on"
        else:
            return
        raise IdentifiabilityError(
            f"{cause}, so shedding and survival are confounded. Hold shedding at an estimate "
            "from another study, as in fixed={'shed': 0.1}, with retain if that is known too."
        )

    def tolerates(self, null: Array) -> bool:
        """Accept survival and detection that trade off, as they do on the last occasion.

        `null` is (directions, coefficients), and the likelihood is flat along each direction.
        """
        slices = self.spec.slices
        own_starts = {slices[name].start for name in (SURVIVE, DETECT) if name in slices}
        products = np.zeros((len(null), len(null)))
        for block in self.likelihood.blocks:
            for predictor in block.predictors:
                columns = slice(predictor.start, predictor.start + len(predictor.design))
                change = null[:, columns] @ predictor.design
                if predictor.start not in own_starts and np.abs(change).max() > 1e-6:
                    return False
                products += change @ change.T
        # A direction that moves no predictor comes from aliased columns.
        return bool(np.linalg.eigvalsh(products)[0] > 1e-6)

    def advice(self, formulas: list[str], names: str) -> str:
        """Say why some formulas, with the coefficients `names`, may be confounded."""
        if len(formulas) == 1:
            return f"{super().advice(formulas, names)} Note that cohort + age gives the occasion."
        return (
            "Tag loss shows only on animals with a second tag or a permanent mark, whose tags are "
            "read at enough different ages."
        )

    def more_accurate(self, point: Array) -> ModelData | None:
        """Return the data with finer quadrature if `point` needs it; warn if there is none."""
        if not any(block.nodes for block in self.likelihood.blocks):
            return None
        study = self.study
        domain = self.likelihood.domain
        rule = self.spec.rule
        finer = replace(self.spec, rule=replace(rule, level=rule.level + 1))
        longest_first = np.argsort(-study.steps)
        some = study.take(longest_first[:: len(study) // _HISTORIES_FOR_ACCURACY + 1])
        logs = HistoryLikelihood(self.spec, some, domain).terms(point).value
        finer_logs = HistoryLikelihood(finer, some, domain).terms(point).value
        error = np.average(np.abs(logs - finer_logs), weights=some.count)
        if error < 1e-6 or np.isnan(error):
            return None
        if finer.rule.level < FINEST_LEVEL:
            return replace(self, likelihood=HistoryLikelihood(finer, study, domain))
        warn(
            f"The integral over tag age is accurate only to {error:.1e} in each animal's "
            "log-likelihood. Choose a gentler curve.",
            ApproximationWarning,
        )
        return None

    def without_tags(self) -> Histories:
        """Return the same sightings, as if no animal could lose what it is known by."""
        spec = self.spec
        if not self.study.types:
            raise TagLossError("This model has no tags, so it already ignores tag loss.")
        no_tags = np.zeros_like(self.study.on)
        marked = np.ones(len(self.study), dtype=bool)
        study = replace(self.study, on=no_tags, off=no_tags, new_tags=no_tags)
        study = replace(study, permanent=marked, types=(), plain=True)
        formulas = [
            _without_alone(each) for name, each in spec.parameters.formulas.items() if name in OWN
        ]
        fixed = {
            left: value for left, value in spec.parameters.fixed.items() if left.lower() in OWN
        }
        types: dict[str, ColumnType] = {}
        for design in spec.designs.values():
            for factor in design.expressions.values():
                types.update(factor.types)
        parameters = history_parameters(study, formulas, fixed, "exponential")
        return replace(self, likelihood=build_likelihood(parameters, study, spec.namespace, types))

    # Predictions, simulation and the test of fit.

    @classmethod
    def predict(
        cls, setup: Setup, point: Array, exog: Exog, effects: Effects | None = None
    ) -> pd.Series:
        """Return the chance of each record's history, given its release."""
        if exog is not None:
            raise TagLossError(
                "predict gives the chance of the fitted histories. For survival and detection at "
                "other covariates, use rates(exog)."
            )
        model_data = setup.built_in("predict")
        logs = model_data.objective.terms(point).value
        chances = np.exp(logs)
        if cast(Occasions, setup.description).like_tags_counted:
            chances *= _ways_to_lose_like_tags(cast(Histories, model_data).study)
        return pd.Series(chances, model_data.used.index, name="probability")

    @classmethod
    def get_prediction(cls, setup: Setup, inference: LikelihoodInference, exog: Exog) -> NoReturn:
        """Refuse: `rates` gives survival and detection at any covariates."""
        raise TagLossError("get_prediction is not for capture histories. Use rates(exog).")

    def fit_table(self, description: Description, bins: Bins, by: By) -> FitTable:
        """Return the sightings and the losses of tags on each occasion."""
        if bins is not None or by is not None:
            raise TagLossError(
                "Leave out bins= and by=. They are not available for capture histories, whose "
                "table is by occasion. For a bootstrap test, write nrep=."
            )
        return OccasionTable(self.likelihood)

    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated histories, in the layout of the caller's."""
        names = self.names
        drawn = Releases(self.spec, self.study).simulate(point, rng)
        if "count" in names:
            group, example = group_codes([drawn.position, *drawn.signatures()], len(drawn))
            drawn = replace(drawn.take(example), count=np.bincount(group))

        table = self.table.iloc[drawn.position].reset_index(drop=True)
        # Beside a column for each occasion, one more could be taken for an occasion.
        is_wide = isinstance(names["history"], list)
        table = marked_simulated(table, column=not is_wide)
        cells = drawn.written()
        if is_wide:
            are_numbers = drawn.plain and not drawn.no_survey.any()
            table[names["history"]] = cells.astype(int) if are_numbers else cells
        else:
            separator = "" if drawn.plain else ","
            table[names["history"]] = [separator.join(history) for history in cells]
        if "count" in names:
            table[names["count"]] = drawn.count
        if "removed" in names:
            table[names["removed"]] = drawn.removed
        if OCCASIONS in table:
            return table
        # A fit that 0.2.0 saved has its times, but not in a column.
        return with_seasons(table, Seasons(None, drawn.moments, None))


def _without_alone(formula: Formula) -> Formula:
    kept = []
    for term in formula.terms:
        if not any("alone" in names_in(code).values for code in term):
            kept.append(term)
    return formula.keeping(kept)


def _outcomes(plan: HistoryPlan) -> list[tuple[str, str, int]]:
    """Count the animals by their tags at release, and by what was known of them when last seen."""
    study = plan.study
    last_sighting = np.arange(len(study)), study.last
    not_known_lost = study.every & ~study.known_gone[last_sighting]
    seen_again = study.last > study.first
    retagged = study.new_tags.max(axis=1) > 0
    all_read = study.on[last_sighting] == not_known_lost
    # An animal was known by something, so its only tag was on even if nobody wrote that down.
    all_read |= count_tags(not_known_lost) + study.permanent == 1

    def label(tags: int) -> str:
        return plan.parameters.notation.format(plan.states.tags(tags))

    animals: Counter[tuple[str, str]] = Counter()
    group, examples = group_codes(
        [study.released, not_known_lost, all_read, seen_again, retagged], len(study)
    )
    for record, count in zip(examples, np.bincount(group, study.count), strict=True):
        released = label(study.released[record]) if study.types else "marked"
        if not seen_again[record]:
            last = "not seen again"
        elif not study.types:
            last = "seen again"
        elif retagged[record]:
            last = "retagged"
        elif all_read[record]:
            last = label(not_known_lost[record])
        else:
            last = "not all read"
        animals[released, last] += int(count)
    rows = [(released, last, count) for (released, last), count in animals.items()]
    return sorted(rows, key=lambda row: (row[0], -row[2], row[1]))


def _ways_to_lose_like_tags(study: CaptureHistories) -> Array:
    """Return for each record the number of histories that have the same counts of like tags."""
    newly_lost = study.off[:, 1:] & ~study.known_gone[:, :-1]
    kept = study.on[:, 1:]
    ways = np.ones(len(study))
    for name in set(study.types):
        places = sum(1 << place for place, each in enumerate(study.types) if each == name)
        lost = count_tags(newly_lost & places)
        ways *= comb(lost + count_tags(kept & places), lost).prod(axis=1)
    return ways


def _fingerprint(study: CaptureHistories) -> int:
    """Return a number that identifies the animals, however they are ordered or grouped."""
    of_times = zlib.crc32(np.diff(study.moments).round(9).tobytes())
    hashes = np.full(len(study), of_times, np.uint64)
    for column in study.signatures():
        hashes = (hashes ^ column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return int((hashes * study.count.astype(np.uint64)).sum())


def _values_with_rates(spec: Specification, plan: HistoryPlan) -> dict[str, list[dict[str, Any]]]:
    """For each formula, list the tags' states and the occasions' values that it has a rate for."""
    found = {}
    for process in plan.processes:
        intervals, _ = typical_intervals(plan, process)
        predictors = [each for block in plan.block_plans(process) for each in block.predictors]
        for name in plan.formulas(process):
            own = [each for each in predictors if each.definition.formula == name]
            estimated = intervals
            columns = [
                each.definition.fixed for each in own if isinstance(each.definition.fixed, str)
            ]
            if len(columns) == len(own):
                fixed_values = list(plan.values(process, intervals, columns).values())
                estimated = intervals.take(np.flatnonzero(np.isnan(fixed_values).any(axis=0)))
            rows = _distinct_values(spec, plan, process, name, estimated)
            states = sorted({each.states for each in own})
            found[name] = [dict(state) | row for state in states for row in rows]
    return found


def _distinct_values(
    spec: Specification, plan: HistoryPlan, process: str, formula: str, intervals: Intervals
) -> list[dict[str, Any]]:
    """List the values of the supplied variables, and of those by occasion, that give a new rate."""
    design = spec.designs[formula]
    names = [name for name in design.variables if name in SUPPLIED or plan.changes(name)]
    if not names:
        return [{}]
    names.sort(key=lambda name: (name != "cohort", name not in SUPPLIED))
    values = plan.values(process, intervals, names)
    _, distinct = group_codes(values.values(), len(intervals.record))
    table = pd.DataFrame({name: values[name][distinct] for name in names})
    table = table.sort_values(names, ignore_index=True)
    columns = {}
    for name, column in table.items():
        columns[name] = column.array if column.dtype == "category" else column.to_numpy()

    # One row stands for each level that covers many values, as in I(age > 0).
    with_levels = grouping_factors(spec, [formula], names)
    keys = []
    for factor in design.expressions.values():
        if factor.variables and any(factor is each for each in with_levels):
            keys.append(factor.level_codes(columns))
        else:
            keys += [columns[name] for name in factor.variables if name in names]
    _, kept = group_codes(keys, len(table))
    if len(kept) > _MOST_RATES:
        raise FormulaError(
            f"{formula} has {len(kept):,} different values over {listing(names)}, and the limit is "
            f"{_MOST_RATES:,}. Pool the occasions into longer seasons, or drop a term."
        )
    return table.iloc[np.sort(kept)].to_dict("records")
