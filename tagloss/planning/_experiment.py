"""A planned experiment as records that the likelihood engine can read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.specification import Specification
from tagloss._errors import FormulaError, TagLossError, listing
from tagloss._formulas.adapter import Environment
from tagloss._formulas.syntax import Formulas, parse
from tagloss._labels import remainders
from tagloss._limits import MAX_ROWS
from tagloss._models.arguments import read_arguments
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.accuracy import finer_in_time
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import draw_counts
from tagloss._recaptures.releases import Releases
from tagloss.planning._groups import given, read_groups
from tagloss.planning._lots import Lots

# The engine takes logs of the numbers released, so an empty lot gets this share of the animals.
_TRACE = 1e-14


@dataclass(frozen=True)
class Analysis:
    """The model that will be fitted. `pooled` chooses the simultaneous likelihood.

    `groups` is the number of a random effect's groups, where they share every lot evenly.
    `breaks` are the tag ages at which shedding or reporting may jump.
    """

    formula: Formulas
    curve: CurveChoice
    fixed: Fixed
    permanent: bool
    pooled: bool
    environment: Environment
    groups: Any = None
    breaks: tuple[float, ...] = ()


class Experiment:
    """One record for each lot, outcome, and node of the integrals over effects and capture times.

    With the expected returns as their counts, these records have the expected likelihood.
    Methods take `count`, the animals in each lot, so that one experiment serves every split.
    A record's `unit` is as in `Groups`, and its `batch` is one lot's animals in one unit.
    """

    def __init__(self, lots: Lots, analysis: Analysis) -> None:
        self.lots, self.analysis = lots, analysis
        groups = self.groups = read_groups(parse(analysis.formula or ""), lots, analysis.groups)
        nodes = [lots.capture_nodes(k, analysis.breaks) for k in range(len(lots.columns))]
        cells = [
            (lot, node, lots.notation.format(kept), *nodes[lots.stratum[lot]])
            for lot, tags in enumerate(lots.tags)
            for node in range(len(groups.weights))
            for kept in remainders(tags, with_none=analysis.permanent)
        ]
        lot, node, kept, times, chances = zip(*cells, strict=True)
        sizes = [len(each) for each in times]
        if sum(sizes) > MAX_ROWS:
            raise TagLossError(
                "This plan has too many strata or groups. Merge those that are alike."
            )
        self.lot, place = np.repeat(lot, sizes), np.repeat(node, sizes)
        self.effects = groups.nodes[:, place]
        self.unit = groups.kind[self.lot] * len(groups.weights) + place
        self.batch = self.lot * len(groups.weights) + place
        self.capture = np.concatenate(chances) * groups.weights[place]
        # Each record has its own lot's denominator here, whatever the analysis.
        problem = self._build(np.repeat(kept, sizes), np.concatenate(times))
        self.separate = given(problem, self.effects)
        self.spec = self.separate.spec

    def _build(self, recaptured: Array, time: Array) -> Cells:
        lots, analysis = self.lots, self.analysis
        roles = {
            "recaptured": recaptured.astype(object),
            "released": lots.labels[self.lot],
            "time": time,
            "permanent": analysis.permanent,
        }
        units = {} if self.groups.name is None else {self.groups.name: self.unit}
        releases = lots.table(lots.count).assign(**dict.fromkeys(units, 0))
        arguments = read_arguments(
            roles,
            lots.columns.iloc[lots.stratum[self.lot]].reset_index(drop=True).assign(**units),
            analysis.formula or "",
            analysis.fixed,
            "raise",
            analysis.environment,
            releases=Releases(releases, list(dict.fromkeys([*lots.strata, *units]))),
        )
        problem = arguments.problem(arguments.records, analysis.curve).cells
        _check_terms(problem.spec)
        return (
            finer_in_time(problem) if any(b.nodes for b in problem.likelihood.blocks) else problem
        )

    def problem(self, count: Array) -> Cells:
        """Return the records under the denominator that the analysis will use."""
        if not self.analysis.pooled:
            return self.separate
        lots, records = self.lots, self.separate.records
        pools: list[Any] = [{} for _ in range(len(lots.columns))]
        for tags, stratum, number in zip(lots.tags, lots.stratum, count, strict=True):
            pools[stratum][tags] = max(number, _TRACE * count.sum())
        rows = replace(records.rows, pool=lots.stratum[self.lot], pools=pools)
        problem = rebuild(self.spec, replace(records, rows=rows), self.separate.starts)
        return given(problem, self.effects)

    @cached_property
    def even(self) -> Cells:
        """The problem with lots of one size."""
        return self.problem(np.ones(len(self.lots.tags)))

    def chances(self, point: Array) -> Array:
        """Return, for each record, the chance that an animal of its lot ends up in it."""
        separate = self.separate
        seen = _cell_weights(separate, point)
        reporting = self.lots.fishery["reporting"].to_numpy()[self.lots.stratum[self.lot]]
        if (seen.sum(axis=0)[separate.row] * reporting).max() > 1 + 1e-9:
            raise TagLossError(
                "reporting= times the relative reporting rates is above 1 for some animals. "
                "reporting= is the chance of a report where the relative rate is 1: lower it."
            )
        return seen[separate.cell, separate.row] * self.capture

    def simulate(self, point: Array, rng: np.random.Generator) -> pd.DataFrame:
        """Return the returns of one experiment, an animal a row."""
        groups, records = self.groups, self.separate.records
        lots = groups.share_out(self.lots)
        if lots.count.sum() > MAX_ROWS:
            raise TagLossError(f"At most {MAX_ROWS:,} animals can be simulated. Release fewer.")
        lot, time = lots.draw_captures(rng)
        kept = np.full(len(lot), None, dtype=object)
        if len(lot):
            planned, turn = np.divmod(lot, groups.alike)
            effects = rng.standard_normal((len(groups.nodes), groups.kinds, groups.alike))
            caught = records.take(np.searchsorted(self.lot, planned))
            caught = replace(caught, rows=replace(caught.rows, time=time))
            problem = rebuild(self.spec, caught, self.separate.starts)
            problem = given(problem, effects[:, groups.kind[planned], turn])
            seen = _cell_weights(problem, point)[:, problem.row]
            seen *= lots.fishery["reporting"].to_numpy()[lots.stratum[lot]]
            fates = np.vstack([seen, np.maximum(1 - seen.sum(axis=0), 0)])
            cell = draw_counts(fates, np.ones(len(lot)), rng).argmax(axis=0)
            # Beyond a block's own cells lie the animals of which nothing is heard.
            labels = np.full((len(problem.likelihood.blocks), len(fates)), None, dtype=object)
            for row, block in zip(labels, problem.likelihood.blocks, strict=True):
                row[: len(block.cells)] = [lots.notation.format(tags) for _, tags in block.cells]
            kept = labels[problem.likelihood.block_of_row()[problem.row], cell]
        table = lots.columns[lots.strata].iloc[lots.stratum[lot]]
        table = table.assign(released=lots.labels[lot], recaptured=kept, time=time)
        table = table[pd.notna(kept)].sort_values("time", ignore_index=True)
        table = table.assign(**{"permanent": True} if self.analysis.permanent else {})
        table = table.assign(simulated=True)
        table.attrs = {"simulated": True}
        return table


def _cell_weights(problem: Cells, point: Array) -> Array:
    """Return the chance of each outcome times its relative reporting rate, shaped like counts."""
    weights = np.zeros(problem.likelihood.counts.shape)
    with np.errstate(all="ignore"):
        for block, rows in problem.likelihood.spans():
            for cell, log_weight in enumerate(
                block.log_weights(block.evaluate(point, Variables(0)))[0]
            ):
                weights[cell, rows] = np.exp(log_weight.value)
    # The engine keeps an impossible outcome's log finite.
    return np.where(weights < 1e-90, 0.0, weights)


def _check_terms(spec: Specification) -> None:
    for design in spec.designs.values():
        if (group := spec.parameters.group) in design.variables:
            raise FormulaError(
                f"A Study cannot have {group} both as a random and as an ordinary term. Keep one."
            )
        for factor in design.factors.values():
            if factor.program.learns:
                raise FormulaError(
                    f"{factor.code} depends on the animals that come back, so its coefficients "
                    "cannot be guessed beforehand. Write it out, as in I(length - 100)."
                )


def read_guesses(spec: Specification, guesses: Any) -> pd.Series:
    """Return link-scale coefficients, from parameters' values and coefficients by name."""
    names = spec.names
    homes = {name: (name, "identity") for name in names}
    for formula in spec.designs:
        is_sd = formula in spec.parameters.random.values()
        first = names[spec.slices[formula].start] if is_sd else f"{formula}.Intercept"
        spellings = {formula: first} | {
            f"{formula}_{tag}": f"{formula}.tag[{tag}]" for tag in spec.parameters.curves
        }
        link = spec.parameters.link_of(formula)
        homes |= {short: (name, link) for short, name in spellings.items() if name in names}
    shortest = {name: spelling for spelling, (name, _) in homes.items()}
    wanted = f"This model needs one for each of {listing(shortest.values(), 40)}."
    if not isinstance(guesses, Mapping | pd.Series):
        raise TagLossError(f"Give the guesses as a dict by name. {wanted}")
    values: dict[str, float] = {}
    for spelling, guess in guesses.items():
        if spelling not in homes:
            raise FormulaError(
                f"The guess {spelling!r} is not one of the formula's coefficients. {wanted} For a "
                "guess for each tag type, write 'shed ~ 0 + tag'."
            )
        name, link = homes[spelling]
        if name in values:
            raise FormulaError(f"{name} is guessed twice. Keep one.")
        with np.errstate(all="ignore"):
            values[name] = LINKS[link].forward(float(guess)) if isinstance(guess, Real) else np.nan
        if not np.isfinite(values[name]):
            meaning = {"log": "above 0", "logit": "between 0 and 1"}.get(link, "a finite number")
            raise TagLossError(
                f"The guess {spelling}={guess!r} must be {meaning}. On the edge of its range a "
                "parameter has no standard error: hold it there with fixed=."
            )
    if absent := [shortest[name] for name in names if name not in values]:
        raise FormulaError(f"There is no guess for {listing(absent)}. {wanted}")
    return pd.Series([values[name] for name in names], names, dtype=float)
