"""The lots of animals to be released, how soon they are caught, and the groups that share them.

The groups are those of a random effect, such as taggers. A plan works with *units*: a kind of
group whose effects are known, at one node of a quadrature rule. Given the effects, the likelihood
is an ordinary one.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import FormulaError, RecordError, TagLossError, listing
from tagloss._formulas.syntax import Formula
from tagloss._limits import MAX_GROUPS
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import Rule, normal_rule
from tagloss._recaptures.building import Cells
from tagloss._recaptures.cells import CellLikelihood
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss._retention.blocks import Block
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Combination, Notation

_RANGES = {
    "fishing": ("a rate above 0", lambda x: (x > 0) & (x < np.inf)),
    "natural": ("a rate of 0 or more", lambda x: (x >= 0) & (x < np.inf)),
    "duration": ("a time above 0", lambda x: x > 0),
    "reporting": ("a probability above 0", lambda x: (x > 0) & (x <= 1)),
}
_RESERVED = ("released", "recaptured", "time", "count", "entry", "permanent", "simulated")
# After this many mean lifetimes, one animal in 10^13 is left.
_LIFETIMES = 30.0


@dataclass(frozen=True)
class Lots:
    """Animals tagged alike in one stratum make a lot.

    `tags`, `stratum` and `count` have an entry for each lot. `columns`, the caller's, and
    `fishery`, the four guesses of `_RANGES`, have a row for each stratum.
    """

    notation: Notation
    strata: list[str]
    columns: pd.DataFrame
    fishery: pd.DataFrame
    tags: list[Combination]
    stratum: Array
    count: Array

    @property
    def labels(self) -> Array:
        """Each lot's label."""
        return np.array([self.notation.format(tags) for tags in self.tags], dtype=object)

    def table(self, count: Array) -> pd.DataFrame:
        """Return numbers for each lot as a table for ``releases=``."""
        table = self.columns.iloc[self.stratum].reset_index(drop=True)
        return table.assign(released=list(self.labels), count=np.asarray(count, dtype=np.int64))

    def crossed(self, combinations: Iterable[Combination]) -> Lots:
        """Return an empty lot of each combination in each stratum."""
        tags = list(combinations)
        size = len(self.columns)
        stratum = np.repeat(np.arange(size), len(tags))
        return replace(self, tags=tags * size, stratum=stratum, count=np.zeros(len(stratum)))

    def capture_nodes(self, stratum: int, breaks: Sequence[float]) -> tuple[Array, Array]:
        """Return tag ages, and the chance of a reported capture that each one stands for."""
        fishing, natural, duration, reporting = self.fishery.iloc[stratum]
        total = fishing + natural
        end = min(duration, _LIFETIMES / total)
        inner = sorted({point for point in (*breaks, 4 / total) if point < end})
        times, weights = Rule(2, tuple(inner)).place(np.array(0.0), np.array(end))
        return times, reporting * fishing * np.exp(-total * times) * weights

    def draw_captures(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the lot and the tag age of each animal that is caught, reported or not."""
        fishing, natural, duration, _ = self.fishery.to_numpy()[self.stratum].T
        total = fishing + natural
        dead = -np.expm1(-total * duration)
        caught = rng.binomial(self.count.astype(np.int64), fishing / total * dead)
        lot = np.repeat(np.arange(len(caught)), caught)
        # The times are exponential, cut off at the end of the study.
        return lot, -np.log1p(-rng.random(len(lot)) * dead[lot]) / total[lot]


def read_lots(releases: ReleaseTable, strata: Strata, fishery: Mapping[str, float | str]) -> Lots:
    """Check the planned releases. Each value of `fishery` is a number or a column's name."""
    checked = Releases(releases, strata)
    taken = [name for name in checked.strata if _columns.plain_name(name) in _RESERVED]
    if taken:
        raise RecordError(f"strata= names {listing(taken)}, a column of the records. Rename it.")
    if not isinstance(releases, pd.DataFrame):
        releases = pd.DataFrame(list(releases.items()), columns=["released", "count"])
    counts = _columns.read_counts(_columns.get_column(releases, "count", "releases"))
    if not counts.any():
        raise RecordError("releases= holds no animals. Give the numbers that you plan to release.")
    (codes,), labels, notation = _columns.read_labels([checked.labels])
    empty = np.array([not labels[code] for code in codes])
    _columns.check_rows(checked.labels, empty, "no tags", "Drop them from releases=.")
    named = [*checked.strata, *(value for value in fishery.values() if isinstance(value, str))]
    columns = pd.DataFrame(
        {name: _columns.get_column(releases, name, "releases").array for name in named},
        index=range(len(releases)),
    )
    keys = [_columns.read_covariate(columns[name]) for name in checked.strata]
    stratum, heads = _columns.group_codes(keys, len(counts))
    rates = pd.DataFrame({name: _read_rate(name, fishery[name], columns) for name in _RANGES})
    varying = (rates.to_numpy() != rates.to_numpy()[heads[stratum]]).any(axis=0)
    if varying.any():
        raise RecordError(
            f"{listing(rates.columns[varying])} must be the same for all animals of a stratum, "
            "since they are compared with each other. Name the column in strata= too."
        )
    # Rows of one stratum and label make one lot.
    lot, first_rows = _columns.group_codes([stratum, codes], len(counts))
    return Lots(
        notation,
        checked.strata,
        columns.iloc[heads].reset_index(drop=True),
        rates.iloc[heads].reset_index(drop=True),
        [labels[code] for code in codes[first_rows]],
        stratum[first_rows],
        np.bincount(lot, counts),
    )


def _read_rate(name: str, value: object, columns: pd.DataFrame) -> Array:
    meaning, allowed = _RANGES[name]
    if isinstance(value, str):
        values = _columns.read_numbers(columns[value])
    elif isinstance(value, Real):
        values = np.full(len(columns), float(value))
    else:
        values = np.full(len(columns), np.nan)
    if not allowed(values).all():
        raise TagLossError(
            f"{name}={value!r} must be {meaning}, or name a column of releases= that holds one."
        )
    return values


# Nodes for each effect, by the number of effects.
_NODES = {1: 13, 2: 9}


@dataclass(frozen=True)
class Groups:
    """Either `even_groups` share every lot evenly, or each lot belongs to one `kind` of group.

    `kind` has an entry for each lot. `nodes` are in standard deviations, shaped (effects, nodes),
    and each has a weight. Without a random effect there is no `name`, and one unit.
    """

    name: str | None
    even_groups: int
    kind: Array
    nodes: Array
    weights: Array

    @property
    def kinds(self) -> int:
        """The number of groups that have releases of their own."""
        return int(self.kind.max()) + 1

    @property
    def number(self) -> int:
        """The number of groups."""
        return self.even_groups * self.kinds

    @property
    def shares(self) -> Array:
        """The number of groups that each unit stands for."""
        return self.even_groups * np.tile(self.weights, self.kinds)

    def share_out(self, lots: Lots) -> Lots:
        """Return each group's own lots. Those of one planned lot are consecutive."""
        if self.even_groups == 1:
            return lots
        size = self.even_groups
        name = str(self.name)
        group = np.arange(size)
        old_stratum = np.repeat(np.arange(len(lots.columns)), size)
        # Deal the animals out in turn, so that the odd ones do not all go to the first groups.
        animals_so_far = np.append(0, np.cumsum(lots.count))
        dealt = (animals_so_far[:, None] + size - 1 - group) // size
        columns = lots.columns.iloc[old_stratum].reset_index(drop=True)
        return replace(
            lots,
            strata=[*lots.strata, name],
            columns=columns.assign(**{name: np.tile(group + 1, len(lots.columns))}),
            fishery=lots.fishery.iloc[old_stratum].reset_index(drop=True),
            tags=[tags for tags in lots.tags for _ in group],
            stratum=(lots.stratum[:, None] * size + group).ravel(),
            count=np.diff(dealt, axis=0).ravel(),
        )


def read_groups(formulas: Sequence[Formula], lots: Lots, number: int | None) -> Groups:
    """Find out who shares the releases: `number` like groups, or those that the strata name."""
    names = [formula.group for formula in formulas if formula.group]
    kind = np.zeros(len(lots.tags), dtype=int)
    if not names:
        if number is not None:
            raise FormulaError(
                f"groups={number!r} counts the groups of a random effect, and the formula has "
                "none. Write it as in 'shed ~ 1 + (1 | tagger)'."
            )
        return Groups(None, 1, kind, np.zeros((0, 1)), np.ones(1))
    name = names[0]
    column = _columns.match_column(lots.strata, name)
    if len(set(names)) > 1:
        raise FormulaError(f"Random effects must share one grouping. Keep one of {listing(names)}.")
    if _columns.plain_name(name) in _RESERVED:
        raise FormulaError(f"(1 | {name}) names a column of the records. Use another name.")
    if (column is None) == (number is None):
        raise TagLossError(
            f"Say in one way who shares the releases for (1 | {name}): either their number, as in "
            f"groups=8, or a column {name!r} of releases= that strata= names."
        )
    size = number
    if column is not None:
        kind = pd.factorize(lots.columns[column])[0][lots.stratum]
        # The lots are all empty only while a best split is being sought.
        in_use = kind[lots.count > 0] if lots.count.any() else kind
        size = len(set(in_use))
    if not (isinstance(size, Real) and 2 <= float(size) <= MAX_GROUPS and size % 1 == 0):
        raise TagLossError(
            f"(1 | {name}) needs a whole number of groups from 2 to {MAX_GROUPS:,}, not {size}."
        )
    effects = min(len(names), max(_NODES))
    nodes, weights = normal_rule(_NODES[effects], effects)
    if number is None:
        return Groups(str(column), 1, kind, nodes, weights)
    return Groups(name, int(number), kind, nodes, weights)


@dataclass(frozen=True)
class _BlockWithKnownEffects(Block):
    """A block in which `group` gives each row's column of the `known` effects."""

    known: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def evaluate(
        self,
        coefficients: Array,
        variables: Variables,
        effects: object = None,
        *,
        scale: bool = True,
    ) -> list[Jet]:
        own_effects = [Jet(effect[self.group]) for effect in self.known]
        return super().evaluate(coefficients, variables, own_effects)


def given_effects(cells: Cells, effects: Array) -> Cells:
    """Return the cells in which the `effects`, shaped (effects, records), are known."""
    if not cells.spec.parameters.random:
        return cells
    old = cells.likelihood
    known = np.zeros((len(effects), old.rows))
    known[:, cells.row] = effects
    blocks = []
    for block, rows in old.spans():
        parts = {part.name: getattr(block, part.name) for part in fields(Block)}
        parts["group"] = np.arange(rows.start, rows.stop)
        blocks.append(_BlockWithKnownEffects(**parts, known=known))
    return replace(cells, likelihood=CellLikelihood(blocks, old.placement, old.domain))
