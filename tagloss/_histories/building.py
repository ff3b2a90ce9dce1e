"""The specification and the likelihood of some capture histories."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.parameters import Parameters
from tagloss._design.scaling import find_scaling
from tagloss._design.specification import Specification
from tagloss._design.starts import Rough, starting_points
from tagloss._design.training import train_designs
from tagloss._errors import RecordError, listing
from tagloss._formulas.design import Design
from tagloss._formulas.factors import ColumnType
from tagloss._histories.drawing import Population, scatter
from tagloss._histories.forward import ForwardLikelihood, Piece
from tagloss._histories.pieces import DETECT, SURVIVE, Plan, Steps
from tagloss._inference.objective import Domain, Objective
from tagloss._numerics.quadrature import Rule
from tagloss._recaptures.building import domain_of
from tagloss.records._encounters import Encounters, count_tags

# The search for confounding looks at no more than about so many steps at once.
_MOST_STEPS = 400_000


class HistoryLikelihood(ForwardLikelihood):
    """The likelihood of a `study`, which can also make that of other histories."""

    def __init__(
        self,
        spec: Specification,
        study: Encounters,
        domain: Domain,
        plan: Plan | None = None,
        unscaled: Iterable[Piece] | None = None,
    ) -> None:
        self.spec, self.study = spec, study
        plan = plan or Plan(spec.parameters, study)
        pieces = [each.with_blocks(spec.scale) for each in unscaled or plan.pieces(spec)]
        super().__init__(plan.states, pieces, plan.row, study.count, domain)

    def of(self, study: Encounters) -> HistoryLikelihood:
        """Return the likelihood of other histories."""
        return HistoryLikelihood(self.spec, study, self.domain)

    def _followed(self) -> Encounters:
        """Return a record for each distinct history that has steps and animals."""
        animals = np.bincount(self.row, self.weights)[: self.rows]
        first = np.unique(self.row, return_index=True)[1][: self.rows]
        return replace(self.study.take(first), count=animals).take(animals > 0)

    def thinned(self, most: int) -> Objective:
        """Return the likelihood of about `most` evenly spread histories."""
        if self.rows <= most:
            return self
        study = self._followed()
        return self.of(study.take(slice(None, None, -(-len(study) // most))))

    def simulator(self, point: Array) -> Callable[[np.random.Generator], Objective]:
        """Return a function that draws new histories for the same releases."""
        return partial(self._redrawn, Population(self.spec, self.study), point)

    def _redrawn(self, animals: Population, point: Array, rng: np.random.Generator) -> Objective:
        return self.of(animals.draw(point, rng))

    def possible_scores(self, point: Array) -> Iterator[Array]:
        """Yield the scores of histories made at random, since there are too many to list.

        They come in growing batches, until they reach every direction or have had every chance to.
        """
        study, rng = self._followed(), np.random.default_rng(0)
        read = int(np.bitwise_or.reduce(self.study.read_later, axis=None))
        products, made = np.zeros((len(point), len(point))), 0
        most = max(_MOST_STEPS // int(study.steps.sum()), 1)
        copies = min(1 + 20 * len(point) // len(study), most)
        while made < min(30 + 10 * len(point), 4 * most):
            others = scatter(study.take(np.repeat(np.arange(len(study)), copies)), read, rng)
            logs, scores, _ = self.of(others).terms(point, 1)
            scores = scores[np.isfinite(logs)]
            yield scores
            products += scores.T @ scores
            sizes = np.linalg.eigvalsh(products)
            if sizes[0] > 1e-9 * max(sizes[-1], 1):
                return
            made, copies = made + copies, min(3 * copies, most)


def build_histories(
    parameters: Parameters,
    study: Encounters,
    namespace: Mapping[str, Any],
    types: Mapping[str, ColumnType],
) -> HistoryLikelihood:
    """Learn the designs, the scaling and the starts from the histories."""
    plan = Plan(parameters, study)
    designs: dict[str, Design] = {}
    for factor in plan.factors:
        designs |= _learn(plan, factor, namespace, types)
    rule = Rule(1, tuple(sorted({b for curve in parameters.curves.values() for b in curve.breaks})))
    designs = {name: designs[name] for name in parameters.formulas}
    spec = Specification(parameters, designs, dict(namespace), np.eye(0), rule)
    pieces = list(plan.pieces(spec))
    rough = _rough_shedding(study)
    scaling = find_scaling(spec, [x for piece in pieces for x in piece.blocks], rough.rate)
    spec = replace(spec, transform=scaling.transform)
    # The start of survive is already for one unit of time.
    by_tag = {tag: rough if tag else rough._replace(time=1.0) for tag in (None, *parameters.curves)}
    starts = starting_points(spec, scaling, by_tag)
    # Each unscaled piece is let go as soon as it has been scaled.
    emptying = (pieces.pop(0) for _ in range(len(pieces)))
    return HistoryLikelihood(spec, study, history_domain(spec, study, starts), plan, emptying)


def history_domain(spec: Specification, study: Encounters, starts: list[Array]) -> Domain:
    """Say how hard to search. Tags that were seen to be lost inform only the tags' coefficients."""
    own = sum(len(spec.designs[name].names) for name in (SURVIVE, DETECT) if name in spec.designs)
    events = study.count @ (study.seen.sum(axis=1) - 1)
    if len(spec.names) > own:
        events = min(events, study.count @ study.losses * len(spec.names) / (len(spec.names) - own))
    return domain_of(spec, starts, None, float(events))


def training_steps(plan: Plan, factor: str) -> tuple[Steps, Array]:
    """Return a step for each distinct row of a factor, and the number of animals behind it."""
    study = plan.study
    if not any(map(plan.changes, plan.variables(factor))):
        # Means and knots are then those of the animals, however long each was followed.
        records = np.flatnonzero(study.steps > 0)
        return Steps(records, study.first[records]), study.count[records]
    animals, found = np.bincount(plan.row, study.count)[plan.row], []
    for _, _, steps in plan.cuts():
        row, first, _ = plan.distinct(factor, steps)
        found.append((*steps.take(first), np.bincount(row, animals[steps.record])))
    record, start, weights = map(np.concatenate, zip(*found, strict=True))
    return Steps(record, start), weights


def _learn(
    plan: Plan, factor: str, namespace: Mapping[str, Any], types: Mapping[str, ColumnType]
) -> dict[str, Design]:
    steps, animals = training_steps(plan, factor)
    rows, parameters = plan.rows(factor, steps), plan.parameters
    for name in set(rows.covariates) & set(plan.study.by_occasion) - parameters.held_columns:
        if (blank := pd.isna(rows.covariates[name])).any():
            occasions = np.unique(steps.start[blank]) + 1 + (factor == DETECT)
            raise RecordError(
                f"occasions= has no {name} for occasion {listing(occasions)}, where {factor} needs "
                "it. Fill it in."
            )
    groups = [(layout, slice(None)) for layout in plan.layouts(factor, True)]
    own = replace(parameters, formulas={x: parameters.formulas[x] for x in plan.formulas(factor)})
    return train_designs(own, groups, rows, animals, namespace, types)


def rough_chances(study: Encounters) -> tuple[float, float]:
    """Return a first look at survival for one unit of time, and at detection."""
    count, between = study.count, np.maximum(study.last - study.first - 1, 0)
    inside = np.maximum(study.seen.sum(axis=1) - 2, 0)
    detect = np.clip((count @ inside + 1) / (count @ between + 2), 0.05, 0.95)
    lived = count @ (study.last - study.first)
    gone = count @ (study.last < study.first + study.steps)
    # Some animals that were never seen again lived on for a while.
    survive = np.clip(lived / (lived + gone * (0.5 + detect / 2) + 1), 0.2, 0.95)
    length = float(np.diff(study.moments).mean())
    return float(np.clip(survive ** (1 / length), 1e-200, 1 - 1e-14)), float(detect)


def _rough_shedding(study: Encounters) -> Rough:
    """Take a first look at the tags that were read after release."""
    moments, read = np.array(study.moments), count_tags(study.read_later)
    total = study.count @ read.sum(axis=1)
    gone = study.count @ count_tags(study.read_later & study.off).sum(axis=1)
    ages = study.count @ (read @ moments - read.sum(axis=1) * moments[study.first])
    lost = (gone + 0.5) / (total + 2)
    time = float(ages / total if total else np.diff(moments).mean())
    return Rough(float(-np.log1p(-min(lost, 0.8)) / time), float(lost), time)
