"""The likelihood of some capture histories, built from their parameters: designs, scale, starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._design.design_matrices import learn_designs
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification
from tagloss._design.starts import RoughLoss, find_scaling, search_domain, starting_points
from tagloss._formulas.design import ColumnType, Design
from tagloss._histories.ages import warn_of_near_ages
from tagloss._histories.forward import Batch, ForwardLikelihood
from tagloss._histories.intervals import DETECT, SURVIVE, HistoryPlan, Intervals
from tagloss._histories.occasions import check_occasion_values
from tagloss._histories.simulation import Releases, arbitrary_histories
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.quadrature import Rule
from tagloss._retention.blocks import Block
from tagloss.records._capture_histories import CaptureHistories, count_tags, from_now_on

# The search for confounding makes up no more than about so many intervals at once, in histories
# with no more than so many occasions in all.
_MOST_INTERVALS = 400_000
_MOST_CELLS = 20_000_000


class HistoryLikelihood(ForwardLikelihood):
    """The likelihood of a `study`, which can also make that of other histories.

    A caller that has made the `plan` and its `unscaled` batches already can pass them.
    """

    def __init__(
        self,
        spec: Specification,
        study: CaptureHistories,
        domain: Domain,
        plan: HistoryPlan | None = None,
        unscaled: Iterable[Batch] | None = None,
    ) -> None:
        self.spec = spec
        self.study = study
        if plan is None:
            plan = HistoryPlan(spec.parameters, study)
        if unscaled is None:
            unscaled = plan.batches(spec)
        batches = [batch.with_blocks(spec.scale) for batch in unscaled]
        super().__init__(plan.states, batches, plan.history_of, study.count, domain)

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the batches."""
        return [block for batch in self.batches for block in batch.blocks]

    def of(self, study: CaptureHistories) -> HistoryLikelihood:
        """Return the likelihood of other histories."""
        return HistoryLikelihood(self.spec, study, self.domain)

    def _distinct(self) -> CaptureHistories:
        """Return a record for each distinct history that has intervals and animals."""
        animals = self._animals[: self.rows]
        example = np.unique(self.history_of, return_index=True)[1][: self.rows]
        return replace(self.study.take(example), count=animals).take(animals > 0)

    def thinned(self, most: int) -> Objective:
        """Return the likelihood of about `most` evenly spread histories."""
        if self.rows <= most:
            return self
        study = self._distinct()
        stride = math.ceil(len(study) / most)
        return self.of(study.take(slice(None, None, stride)))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws new histories for the same releases."""
        return partial(self._simulated, Releases(self.spec, self.study), point)

    def _simulated(self, releases: Releases, point: Array, rng: np.random.Generator) -> Objective:
        return self.of(releases.simulate(point, rng))

    def possible_scores(self, point: Array) -> Iterator[Array]:
        """Yield the scores of histories made at random, since there are too many to list.

        Each array is (histories, coefficients). They grow, until they reach every direction or
        have had every chance to.
        """
        study = self._distinct()
        rng = np.random.default_rng(0)
        ever_read = int(np.bitwise_or.reduce(self.study.read_later, axis=None))
        size = len(point)
        # These count copies of the study.
        room = min(_MOST_INTERVALS // int(study.steps.sum()), _MOST_CELLS // study.seen.size)
        most_at_once = max(room, 1)
        enough = min(30 + 10 * size, 4 * most_at_once)
        copies = min(1 + 20 * size // len(study), most_at_once)
        made = 0
        products = np.zeros((size, size))
        while made < enough:
            releases = study.take(np.repeat(np.arange(len(study)), copies))
            logs, scores, _ = self.of(arbitrary_histories(releases, ever_read, rng)).terms(point, 1)
            scores = scores[np.isfinite(logs)]
            yield scores
            products += scores.T @ scores
            eigenvalues = np.linalg.eigvalsh(products)
            if eigenvalues[0] > 1e-9 * max(eigenvalues[-1], 1):
                return
            made += copies
            copies = min(3 * copies, most_at_once)


def build_likelihood(
    parameters: Parameters,
    study: CaptureHistories,
    namespace: Mapping[str, Any],
    types: Mapping[str, ColumnType],
) -> HistoryLikelihood:
    """Learn the designs, the scaling and the starts from the histories."""
    plan = HistoryPlan(parameters, study)
    learnt: dict[str, Design] = {}
    for process in plan.processes:
        learnt |= _learn_process(plan, process, namespace, types)
    designs = {name: learnt[name] for name in parameters.formulas}
    breaks = {age for curve in parameters.curves.values() for age in curve.breaks}
    rule = Rule(1, tuple(sorted(breaks)))
    spec = Specification(parameters, designs, dict(namespace), np.eye(0), rule)

    batches = list(plan.batches(spec))
    loss = _rough_loss(study)
    scaling = find_scaling(spec, [block for batch in batches for block in batch.blocks], loss)
    spec = replace(spec, transform=scaling.transform)

    rough: dict[str | None, RoughLoss] = dict.fromkeys(parameters.curves, loss)
    # The start of survive is already for one unit of time.
    rough[None] = loss._replace(time=1.0)
    domain = history_domain(spec, study, starting_points(spec, scaling, rough))
    # Each unscaled batch is let go as soon as it has been scaled.
    one_by_one = (batches.pop(0) for _ in range(len(batches)))
    return HistoryLikelihood(spec, study, domain, plan, one_by_one)


def _learn_process(
    plan: HistoryPlan, process: str, namespace: Mapping[str, Any], types: Mapping[str, ColumnType]
) -> dict[str, Design]:
    """Return the designs of a process's formulas."""
    parameters = plan.parameters
    formulas = {name: parameters.formulas[name] for name in plan.formulas(process)}
    intervals, animals = typical_intervals(plan, process)
    rows = plan.rows(process, intervals)
    for name, values in rows.covariates.items():
        if name in plan.study.by_occasion and name not in parameters.fixed_columns:
            occasion = plan.values(process, intervals, ["occasion"])["occasion"]
            check_occasion_values(name, values, occasion, process)
    if "age" in rows.covariates:
        warn_of_near_ages(formulas.values(), rows.covariates["age"], plan.study.moments, namespace)
    groups = [(block_plan, slice(None)) for block_plan in plan.block_plans(process)]
    of_process = replace(parameters, formulas=formulas)
    return learn_designs(of_process, groups, rows, animals, namespace, types)


def typical_intervals(plan: HistoryPlan, process: str) -> tuple[Intervals, Array]:
    """Return intervals that show every value of a process's variables, and the animals in each."""
    study = plan.study
    if not any(map(plan.changes, plan.variables(process))):
        # Means and knots are then those of the animals, however long each was followed.
        followed = np.flatnonzero(study.steps > 0)
        return Intervals(followed, study.first[followed]), study.count[followed]

    like_animals = np.bincount(plan.history_of, study.count)[plan.history_of]
    records = []
    starts = []
    animals = []
    for _, _, intervals in plan.batched_intervals():
        if process == DETECT:
            # An occasion without a survey has no detection, and so needs no level or covariate.
            intervals = intervals.take(~study.no_survey[intervals.record, intervals.start + 1])
        row, example, _ = plan.distinct_rows(process, intervals)
        records.append(intervals.record[example])
        starts.append(intervals.start[example])
        animals.append(np.bincount(row, like_animals[intervals.record]))
    return Intervals(np.concatenate(records), np.concatenate(starts)), np.concatenate(animals)


def history_domain(spec: Specification, study: CaptureHistories, starts: list[Array]) -> Domain:
    """Say how hard to search, from the resightings and losses that inform the coefficients."""
    events = study.count @ (study.seen.sum(axis=1) - 1)
    of_tags = len(spec.names)
    for name in (SURVIVE, DETECT):
        if name in spec.designs:
            of_tags -= len(spec.designs[name].names)
    if of_tags:
        # Losses need inform only the tags' share of the coefficients.
        events = min(events, study.count @ study.losses * len(spec.names) / of_tags)
    return search_domain(spec, starts, None, float(events))


def rough_chances(study: CaptureHistories) -> dict[str, float]:
    """Return a first look at survival for one unit of time, and at detection."""
    count = study.count
    # Between its first and its last sighting, an animal was there to be seen.
    between = np.maximum(study.last - study.first - 1, 0)
    if study.no_survey.any():
        between -= (study.no_survey & study.after_release & from_now_on(study.seen)).sum(axis=1)
    chances_to_see = count @ between
    sightings = count @ np.maximum(study.seen.sum(axis=1) - 2, 0)
    detect = np.clip((sightings + 1) / (chances_to_see + 2), 0.05, 0.95)

    lived = count @ (study.last - study.first)
    vanished = count @ (study.last < study.first + study.steps)
    # Some animals that were never seen again lived on for a while.
    died = vanished * (0.5 + detect / 2)
    over_an_interval = np.clip(lived / (lived + died + 1), 0.2, 0.95)
    length = float(np.diff(study.moments).mean())
    survive = np.clip(over_an_interval ** (1 / length), 1e-200, 1 - 1e-14)
    return {SURVIVE: float(survive), DETECT: float(detect)}


def _rough_loss(study: CaptureHistories) -> RoughLoss:
    """Take a first look at the tags that were read after release."""
    times = np.array(study.moments)
    read_later = study.read_later
    record, occasion = np.nonzero(read_later)
    read = read_later[record, occasion]
    readings = study.count[record] * count_tags(read)
    missing = study.count[record] @ count_tags(read & study.off[record, occasion])
    lost = (missing + 0.5) / (readings.sum() + 2)
    if not len(record):
        return RoughLoss.of(lost, np.diff(times).mean())
    ages = times[occasion] - times[study.first[record]]
    return RoughLoss.of(lost, readings @ ages / readings.sum())
