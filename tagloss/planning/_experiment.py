"""A planned experiment as records that the likelihood engine can read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.specification import Specification
from tagloss._errors import FormulaError, TagLossError, listing
from tagloss._formulas.adapter import Environment
from tagloss._formulas.syntax import Formulas, parse
from tagloss._limits import MAX_ROWS
from tagloss._models.arguments import read_arguments
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.accuracy import finer_in_time
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import draw_counts
from tagloss._recaptures.releases import Releases
from tagloss._tables.labels import Combination, remainders
from tagloss.planning._lots import Lots, given_effects, read_groups

# The engine takes logs of the numbers released, so an empty lot gets this share of the animals.
_TRACE = 1e-14


@dataclass(frozen=True)
class PlannedFit:
    """The model that will be fitted. `simultaneous` chooses the simultaneous likelihood.

    `groups` is the number of a random effect's groups, where they share every lot evenly.
    `breaks` are the tag ages at which shedding or reporting may jump.
    """

    formula: Formulas
    curve: CurveChoice
    fixed: Fixed
    permanent: bool
    simultaneous: bool
    environment: Environment
    groups: int | None = None
    breaks: tuple[float, ...] = ()


class Experiment:
    """One record for each lot, outcome, and node of the integrals over effects and capture times.

    With the expected returns as their counts, these records have the expected likelihood.
    Methods take `count`, the animals in each lot, so that one experiment serves every split.

    Attributes
    ----------
    lot, unit, batch : array of int, shape (records,)
        Each record's lot, its unit as in `Groups`, and its batch: one lot's animals in one unit.
    effects : array, shape (effects, records)
        The random effects at each record's node, in standard deviations.
    capture : array, shape (records,)
        The chance of a reported capture at the record's time, times the weight of its node.
    """

    def __init__(self, lots: Lots, fit: PlannedFit) -> None:
        self.lots = lots
        self.fit = fit
        groups = read_groups(parse(fit.formula or ""), lots, fit.groups)
        self.groups = groups
        nodes = len(groups.weights)
        captures = [lots.capture_nodes(k, fit.breaks) for k in range(len(lots.columns))]
        # Each of these has a record for every time of capture.
        outcomes = []
        for lot, tags in enumerate(lots.tags):
            times, chances = captures[lots.stratum[lot]]
            for node in range(nodes):
                for kept in remainders(tags, with_none=fit.permanent):
                    outcomes.append((lot, node, lots.notation.format(kept), times, chances))
        outcome_lots, outcome_nodes, labels, all_times, all_chances = zip(*outcomes, strict=True)
        sizes = [len(times) for times in all_times]
        if sum(sizes) > MAX_ROWS:
            raise TagLossError(
                "This plan has too many strata or groups. Merge those that are alike."
            )
        self.lot = np.repeat(outcome_lots, sizes)
        record_node = np.repeat(outcome_nodes, sizes)
        self.effects = groups.nodes[:, record_node]
        self.unit = groups.kind[self.lot] * nodes + record_node
        self.batch = self.lot * nodes + record_node
        self.capture = np.concatenate(all_chances) * groups.weights[record_node]
        # Each record has its own lot's denominator here, whichever likelihood will be fitted.
        cells = self._build(np.repeat(labels, sizes), np.concatenate(all_times))
        self.separate = given_effects(cells, self.effects)
        self.spec = self.separate.spec

    def _build(self, recaptured: Array, time: Array) -> Cells:
        lots = self.lots
        fit = self.fit
        roles = {
            "recaptured": recaptured.astype(object),
            "released": lots.labels[self.lot],
            "time": time,
            "permanent": fit.permanent,
        }
        units = {} if self.groups.name is None else {self.groups.name: self.unit}
        releases = lots.table(lots.count).assign(**dict.fromkeys(units, 0))
        covariates = lots.columns.iloc[lots.stratum[self.lot]].reset_index(drop=True)
        arguments = read_arguments(
            roles,
            covariates.assign(**units),
            fit.formula or "",
            fit.fixed,
            "raise",
            fit.environment,
            releases=Releases(releases, list(dict.fromkeys([*lots.strata, *units]))),
        )
        cells = arguments.model_data(arguments.records, fit.curve).cells
        _check_terms(cells.spec)
        if any(block.nodes for block in cells.likelihood.blocks):
            return finer_in_time(cells)
        return cells

    def cells(self, count: Array) -> Cells:
        """Return the records under the denominator that the analysis will use."""
        if not self.fit.simultaneous:
            return self.separate
        lots = self.lots
        records = self.separate.records
        pools: list[dict[Combination, float]] = [{} for _ in range(len(lots.columns))]
        for tags, stratum, number in zip(lots.tags, lots.stratum, count, strict=True):
            pools[stratum][tags] = max(number, _TRACE * count.sum())
        rows = replace(records.rows, pool=lots.stratum[self.lot], pools=list(pools))
        cells = rebuild(self.spec, replace(records, rows=rows), self.separate.starts)
        return given_effects(cells, self.effects)

    @cached_property
    def even(self) -> Cells:
        """The likelihood's cells with lots of one size."""
        return self.cells(np.ones(len(self.lots.tags)))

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
        lots = self.groups.share_out(self.lots)
        if lots.count.sum() > MAX_ROWS:
            raise TagLossError(f"At most {MAX_ROWS:,} animals can be simulated. Release fewer.")
        lot, time = lots.draw_captures(rng)
        kept = self._draw_tags_kept(point, lots, lot, time, rng)
        table = lots.columns[lots.strata].iloc[lots.stratum[lot]]
        table = table.assign(released=lots.labels[lot], recaptured=kept, time=time)
        table = table[pd.notna(kept)].sort_values("time", ignore_index=True)
        if self.fit.permanent:
            table["permanent"] = True
        table["simulated"] = True
        table.attrs = {"simulated": True}
        return table

    def _draw_tags_kept(
        self, point: Array, lots: Lots, lot: Array, time: Array, rng: np.random.Generator
    ) -> Array:
        """Return each caught animal's label at recapture, or None if nothing is heard of it.

        `lots` are those of each group, and `lot` and `time` have an entry for each animal.
        """
        if not len(lot):
            return np.empty(0, dtype=object)
        groups = self.groups
        planned_lot, group = np.divmod(lot, groups.even_groups)
        effects = rng.standard_normal((len(groups.nodes), groups.kinds, groups.even_groups))
        caught = self.separate.records.take(np.searchsorted(self.lot, planned_lot))
        caught = replace(caught, rows=replace(caught.rows, time=time))
        cells = rebuild(self.spec, caught, self.separate.starts)
        cells = given_effects(cells, effects[:, groups.kind[planned_lot], group])
        seen = _cell_weights(cells, point)[:, cells.row]
        seen *= lots.fishery["reporting"].to_numpy()[lots.stratum[lot]]
        fates = np.vstack([seen, np.maximum(1 - seen.sum(axis=0), 0)])
        cell = draw_counts(fates, np.ones(len(lot)), rng).argmax(axis=0)
        # Beyond a block's own cells lie the animals of which nothing is heard.
        labels = np.full((len(cells.likelihood.blocks), len(fates)), None, dtype=object)
        for row, block in zip(labels, cells.likelihood.blocks, strict=True):
            row[: len(block.cells)] = [lots.notation.format(tags) for _, tags in block.cells]
        return labels[cells.likelihood.block_of_row()[cells.row], cell]


def _cell_weights(cells: Cells, point: Array) -> Array:
    """Return the chance of each outcome times its relative reporting rate, shaped like counts."""
    weights = np.zeros(cells.likelihood.counts.shape)
    with np.errstate(all="ignore"):
        for block, rows in cells.likelihood.spans():
            log_weights = block.log_weights(block.evaluate(point, Variables(0)))[0]
            for cell, log_weight in enumerate(log_weights):
                weights[cell, rows] = np.exp(log_weight.value)
    # The engine keeps an impossible outcome's log finite.
    return np.where(weights < 1e-90, 0.0, weights)


def _check_terms(spec: Specification) -> None:
    """Refuse terms whose coefficients cannot be guessed."""
    group = spec.parameters.group
    for design in spec.designs.values():
        if group in design.variables:
            raise FormulaError(
                f"A Study cannot have {group} both as a random and as an ordinary term. Keep one."
            )
        for factor in design.expressions.values():
            if factor.program.learns:
                raise FormulaError(
                    f"{factor.code} depends on the animals that come back, so its coefficients "
                    "cannot be guessed beforehand. Write it out, as in I(length - 100)."
                )


def _spellings_of_guesses(spec: Specification) -> dict[str, tuple[str, str]]:
    """Return the coefficient and the link behind each name that a guess may have."""
    names = spec.names
    spellings = {name: (name, "identity") for name in names}
    for parameter in spec.designs:
        if parameter in spec.parameters.random.values():
            short_names = {parameter: names[spec.slices[parameter].start]}
        else:
            short_names = {parameter: f"{parameter}.Intercept"}
        for tag in spec.parameters.curves:
            short_names[f"{parameter}_{tag}"] = f"{parameter}.tag[{tag}]"
        for short_name, name in short_names.items():
            if name in names:
                spellings[short_name] = (name, spec.parameters.link_of(parameter))
    return spellings


def _on_link_scale(spelling: str, guess: object, link: str) -> float:
    value = np.nan
    if isinstance(guess, Real):
        with np.errstate(all="ignore"):
            value = float(LINKS[link].forward(float(guess)))
    if not np.isfinite(value):
        meaning = {"log": "above 0", "logit": "between 0 and 1"}.get(link, "a finite number")
        raise TagLossError(
            f"The guess {spelling}={guess!r} must be {meaning}. On the edge of its range a "
            "parameter has no standard error: hold it there with fixed=."
        )
    return value


def read_guesses(spec: Specification, guesses: object) -> pd.Series:
    """Return link-scale coefficients, from parameters' values and coefficients by name."""
    spellings = _spellings_of_guesses(spec)
    # A coefficient's short spelling comes after its full one.
    shortest = {name: spelling for spelling, (name, _) in spellings.items()}
    wanted = f"This model needs one for each of {listing(shortest.values(), 40)}."
    if not isinstance(guesses, Mapping | pd.Series):
        raise TagLossError(f"Give the guesses as a dict by name. {wanted}")
    values = {}
    for spelling, guess in guesses.items():
        if spelling not in spellings:
            raise FormulaError(
                f"The guess {spelling!r} is not one of the formula's coefficients. {wanted} For a "
                "guess for each tag type, write 'shed ~ 0 + tag'."
            )
        name, link = spellings[spelling]
        if name in values:
            raise FormulaError(f"{name} is guessed twice. Keep one.")
        values[name] = _on_link_scale(spelling, guess, link)
    absent = [shortest[name] for name in spec.names if name not in values]
    if absent:
        raise FormulaError(f"There is no guess for {listing(absent)}. {wanted}")
    return pd.Series([values[name] for name in spec.names], spec.names, dtype=float)
