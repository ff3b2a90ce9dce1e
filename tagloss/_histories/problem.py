"""The problem of capture histories."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._columns import FAULTS, group_codes
from tagloss._design.clusters import clusters_of_rows
from tagloss._design.problem import Description, Problem, Setup, State
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals, default_rows, grouping_factors
from tagloss._errors import ApproximationWarning, IdentifiabilityError, TagLossError, warn
from tagloss._formulas.syntax import names_in
from tagloss._histories.building import (
    HistoryLikelihood,
    build_histories,
    history_domain,
    training_steps,
)
from tagloss._histories.drawing import Population
from tagloss._histories.pieces import DETECT, SHED, SUPPLIED, SURVIVE, Plan
from tagloss._histories.reading import OWN, history_parameters
from tagloss._labels import fullest_first
from tagloss._numerics.quadrature import FINEST_LEVEL
from tagloss.records._encounters import Encounters, count_tags


@dataclass(frozen=True, kw_only=True)
class Occasions(Description):
    """Capture histories, with the time of each occasion."""

    occasion_times: tuple[float, ...]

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
class Histories(Problem):
    """Capture histories from the table `source`, in which `names` are the columns of each role."""

    likelihood: HistoryLikelihood
    source: pd.DataFrame
    names: dict[str, Any]
    left_out: dict[str, tuple[int, int]]
    faults: pd.DataFrame

    @property
    def spec(self) -> Specification:  # type: ignore[override]
        """The specification."""
        return self.likelihood.spec

    @property
    def study(self) -> Encounters:
        """The histories."""
        return self.likelihood.study

    @property
    def objective(self) -> HistoryLikelihood:
        """The likelihood."""
        return self.likelihood

    @property
    def used(self) -> pd.DataFrame:
        """The rows of the caller's table that the likelihood uses."""
        return self.source.iloc[self.study.position]

    @property
    def simulated(self) -> bool:
        """Whether the histories say that they are simulated."""
        return bool(self.source.attrs.get("simulated"))

    @property
    def endog(self) -> tuple[Array, Array]:
        """Each record's sightings, and its releases, which are program MARK's sample size."""
        return self.study.seen.sum(axis=1), self.study.count * self.study.releases

    def totals(self) -> Totals:
        """Summarise the histories."""
        study, spec = self.study, self.spec
        plan, moments = Plan(spec.parameters, study), np.array(study.moments)
        followed = study.take(study.steps > 0)
        ages = moments[followed.first + followed.steps] - moments[followed.first]
        values = dict(followed.covariates)
        if any("cohort" in design.variables for design in spec.designs.values()):
            values["cohort"] = followed.first + 1
        return Totals(
            observations=int(study.count @ study.releases),
            animals=int(study.count.sum()),
            rows=len(study),
            left_out=self.left_out,
            outcomes=_outcomes(plan),
            names=self.names,
            releases=fullest_first(plan.states.tags(x) for x in np.unique(followed.released) if x),
            permanent=float(np.average(study.permanent, weights=study.count)),
            first_entry=0.0,
            # Default priors and first guesses are scaled by this, which here is one interval.
            mean_time=float(np.diff(moments).mean()),
            longest=float(ages.max()),
            fingerprint=_fingerprint(study),
            grid=default_rows(spec, values, followed.count),
            states={k: x for f in plan.factors for k, x in _states(spec, plan, f).items()},
        )

    def clusters(self, groups: Any) -> Array:
        """Return the cluster of each record."""
        return clusters_of_rows(self.source, self.study.position, groups)

    def simulate(self, point: Array, rng: np.random.Generator, about: Description) -> pd.DataFrame:
        """Return simulated histories, in the layout of the caller's."""
        drawn, names = Population(self.spec, self.study).draw(point, rng), self.names
        if "count" in names:
            group, first = group_codes([drawn.position, *drawn.signatures()], len(drawn))
            drawn = replace(drawn.take(first), count=np.bincount(group))
        table, cells = self.source.iloc[drawn.position].reset_index(drop=True), drawn.written()
        if isinstance(names["history"], list):
            table[names["history"]] = cells.astype(int) if drawn.plain else cells
        else:
            table[names["history"]] = list(map(("" if drawn.plain else ",").join, cells))
        for role in {"count", "removed"} & set(names):
            table[names[role]] = getattr(drawn, role)
        table.attrs["simulated"] = True
        table.attrs.pop(FAULTS, None)
        return table

    def more_accurate(self, point: Array) -> Problem | None:
        """Return the problem with finer quadrature if `point` needs it; warn if there is none."""
        if not any(block.nodes for piece in self.likelihood.pieces for block in piece.blocks):
            return None
        rule, study = self.spec.rule, self.study
        spec = replace(self.spec, rule=replace(rule, level=rule.level + 1))
        some = study.take(np.argsort(-study.steps)[:: len(study) // 300 + 1])
        logs = [
            HistoryLikelihood(x, some, self.likelihood.domain).terms(point).value
            for x in (self.spec, spec)
        ]
        error = np.average(np.abs(logs[0] - logs[1]), weights=some.count)
        if not error >= 1e-6:
            return None
        if spec.rule.level < FINEST_LEVEL:
            return replace(self, likelihood=HistoryLikelihood(spec, study, self.likelihood.domain))
        warn(
            f"The integral over tag age is accurate only to {error:.1e} in each animal's "
            "log-likelihood. Choose a gentler curve.",
            ApproximationWarning,
        )
        return None

    def without_tags(self) -> Histories:
        """Return the same sightings, as if no animal could lose what it is known by."""
        study, spec = self.study, self.spec
        if not study.types:
            raise TagLossError("This model has no tags, so it already ignores tag loss.")
        marked, bare = np.ones(len(study), dtype=bool), 0 * study.on
        study = replace(study, on=bare, off=bare, permanent=marked, types=(), plain=True)
        formulas = [
            each.keeping(t for t in each.terms if not any("alone" in names_in(x).values for x in t))
            for name, each in spec.parameters.formulas.items()
            if name in OWN
        ]
        fixed = {name: x for name, x in spec.parameters.fixed.items() if name.lower() in OWN}
        factors = (x for design in spec.designs.values() for x in design.factors.values())
        types = {name: kind for factor in factors for name, kind in factor.types.items()}
        parameters = history_parameters(study, formulas, fixed, "exponential")
        return replace(self, likelihood=build_histories(parameters, study, spec.namespace, types))

    def check_design(self) -> None:
        """Refuse to estimate shedding where no sighting could show it."""
        study = self.study.take(self.study.steps > 0)
        if not Plan(self.spec.parameters, study).formulas(SHED):
            return
        telling = count_tags(study.released) + study.permanent > 1
        if not telling.any():
            problem = "With one tag and no permanent mark, a lost tag cannot be told from a death"
        elif not study.read_later[telling].any():
            problem = "No sighting after release says which tags were on"
        else:
            return
        raise IdentifiabilityError(
            f"{problem}, so shedding and survival are confounded. Hold shedding at an estimate "
            "from another study, as in fixed={'shed': 0.1}, with retain if that is known too."
        )

    def tolerates(self, null: Array) -> bool:
        """Accept survival and detection that trade off, as they do on the last occasion."""
        spec, moves = self.spec, np.zeros((len(null), len(null)))
        own = {spec.slices[name].start for name in (SURVIVE, DETECT) if name in spec.slices}
        for block in (block for piece in self.likelihood.pieces for block in piece.blocks):
            for each in block.predictors:
                change = null[:, each.start : each.start + len(each.design)] @ each.design
                if each.start not in own and np.abs(change).max() > 1e-6:
                    return False
                moves += change @ change.T
        # A direction that moves no predictor comes from aliased columns.
        return bool(np.linalg.eigvalsh(moves)[0] > 1e-6)

    def advice(self, formulas: list[str], names: str) -> str:
        """Say why some formulas, with the coefficients `names`, may be confounded."""
        if len(formulas) == 1:
            return f"{super().advice(formulas, names)} Note that cohort + age gives the occasion."
        return (
            "Tag loss shows only on animals with a second tag or a permanent mark, whose tags are "
            "read at enough different ages."
        )

    def state(self) -> State:
        """Return the histories as plain values."""
        study = {each.name: getattr(self.study, each.name) for each in fields(Encounters)}
        about = {"table": self.source, "columns": self.names, "left_out": self.left_out}
        return {"capture_histories": study, "faults": self.faults, **about}

    @classmethod
    def from_state(cls, state: State, spec: Specification, starts: list[Array]) -> Problem:
        """Undo `state`."""
        saved = state["capture_histories"]
        study = Encounters(**{**saved, **{x: saved[x].astype(np.uint8) for x in ("on", "off")}})
        likelihood = HistoryLikelihood(spec, study, history_domain(spec, study, starts))
        return cls(likelihood, state["table"], state["columns"], state["left_out"], state["faults"])


def histories_of(setup: Setup, what: str) -> Histories:
    """Return a model's capture histories, for something that needs their probabilities."""
    problem = setup.built_in(what)
    if not isinstance(problem, Histories):
        raise TagLossError(f"{what} is for capture histories, and not for {setup.name}.")
    return problem


def _outcomes(plan: Plan) -> list[tuple[str, str, int]]:
    """Count the animals by their tags at release, and by what was known of them when last seen."""
    study, write = plan.study, plan.parameters.notation.format
    gone, last = np.bitwise_or.reduce(study.off, axis=1), (np.arange(len(study)), study.last)
    left, again = study.released & ~gone, study.last > study.first
    known = (study.on[last] == left) | (count_tags(left) + study.permanent == 1)
    table: dict[tuple[str, str], int] = {}
    group, first = group_codes([study.released, left, known, again], len(study))
    for k, count in zip(first, np.bincount(group, study.count), strict=True):
        tags = [
            write(plan.states.tags(x[k])) if study.types else "marked"
            for x in (study.released, left)
        ]
        seen = "seen again" if not study.types else tags[1] if known[k] else "not all read"
        key = tags[0], seen if again[k] else "not seen again"
        table[key] = table.get(key, 0) + int(count)
    return sorted(((*key, n) for key, n in table.items()), key=lambda x: (x[0], -x[2], x[1]))


def _fingerprint(study: Encounters) -> int:
    """Return a number that identifies the animals, however they are ordered or grouped."""
    mixed = np.full(len(study), zlib.crc32(np.diff(study.moments).round(9).tobytes()), np.uint64)
    for key in study.signatures():
        mixed = (mixed ^ key.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int((mixed * study.count.astype(np.uint64)).sum())


def _states(spec: Specification, plan: Plan, factor: str) -> dict[str, list[dict[str, Any]]]:
    """List the supplied values, and those by occasion, for which each formula has a rate."""
    steps, found = training_steps(plan, factor)[0], {}
    for name in plan.formulas(factor):
        design, slots = spec.designs[name], [x for y in plan.layouts(factor, True) for x in y.slots]
        slots = [slot for slot in slots if slot.source.formula == name]
        holds = [x.source.held for x in slots if isinstance(x.source.held, str)]
        free: Any = np.ones(len(steps.record), dtype=bool)
        if len(holds) == len(slots):
            free = np.isnan(list(plan.values(factor, steps, holds).values())).any(axis=0)
        names = [x for x in design.variables if x in SUPPLIED or plan.changes(x)]
        values = plan.values(factor, steps.take(free), names)
        first = group_codes(values.values(), int(free.sum()))[1]
        order = sorted(names, key=lambda x: (x != "cohort", x not in SUPPLIED))
        table = pd.DataFrame({x: values[x][first] for x in order}, range(len(first)))
        table = table.sort_values(order, ignore_index=True)
        # One row stands for each level that covers many values, as in I(age > 0).
        levels = grouping_factors(spec, [name], names)
        others = [x for x in design.factors.values() if not any(x is each for each in levels)]
        columns = {
            x: table[x].array if table[x].dtype == "category" else table[x].to_numpy()
            for x in names
        }
        keys = [x.level_codes(columns) for x in levels if x.variables]
        keys += [columns[v] for x in others for v in x.variables if v in names]
        rows = table.iloc[np.sort(group_codes(keys, len(table))[1])].to_dict("records") or [{}]
        tags = sorted({slot.states for slot in slots})
        found[name] = [{**dict(state), **row} for state in tags for row in rows]
    return found
