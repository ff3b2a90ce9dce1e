"""The groups of a random effect, such as taggers, who share the releases.

A plan works with *units*: a kind of group whose effects are known, at one node of a quadrature
rule. Given the effects, the likelihood is an ordinary one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._errors import FormulaError, TagLossError, listing
from tagloss._formulas.syntax import Formula
from tagloss._limits import MAX_GROUPS
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._numerics.quadrature import normal_rule
from tagloss._recaptures.building import Cells
from tagloss._recaptures.cells import CellLikelihood
from tagloss._retention.blocks import Block
from tagloss.planning._lots import RESERVED, Lots

# Nodes for each effect, with one effect and with two.
_NODES = (13, 9)


@dataclass(frozen=True)
class Groups:
    """Either `alike` groups share every lot evenly, or each lot belongs to one `kind` of group.

    `nodes` has a row for each effect, in standard deviations. Without a random effect there is no
    `name`, and one unit.
    """

    name: str | None
    alike: int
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
        return self.alike * self.kinds

    @property
    def shares(self) -> Array:
        """The number of groups that each unit stands for."""
        return self.alike * np.tile(self.weights, self.kinds)

    def share_out(self, lots: Lots) -> Lots:
        """Return each group's own lots. Those of one planned lot are consecutive."""
        if self.alike == 1:
            return lots
        size, name = self.alike, str(self.name)
        group, old = np.arange(size), np.repeat(np.arange(len(lots.columns)), size)
        # Deal the animals out in turn, so that the odd ones do not all go to the first groups.
        dealt = (np.append(0, np.cumsum(lots.count))[:, None] + size - 1 - group) // size
        columns = lots.columns.iloc[old].reset_index(drop=True)
        return replace(
            lots,
            strata=[*lots.strata, name],
            columns=columns.assign(**{name: np.tile(group + 1, len(lots.columns))}),
            fishery=lots.fishery.iloc[old].reset_index(drop=True),
            tags=[tags for tags in lots.tags for _ in group],
            stratum=(lots.stratum[:, None] * size + group).ravel(),
            count=np.diff(dealt, axis=0).ravel(),
        )


def read_groups(formulas: Sequence[Formula], lots: Lots, number: Any) -> Groups:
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
    name, column = names[0], _columns.match_column(lots.strata, names[0])
    if len(set(names)) > 1:
        raise FormulaError(f"Random effects must share one grouping. Keep one of {listing(names)}.")
    if _columns.plain_name(name) in RESERVED:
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
        size = len(set(kind[lots.count > 0]) or set(kind))
    if not (isinstance(size, Real) and 2 <= float(size) <= MAX_GROUPS and size % 1 == 0):
        raise TagLossError(
            f"(1 | {name}) needs a whole number of groups from 2 to {MAX_GROUPS:,}, not {size}."
        )
    rule = normal_rule(_NODES[len(names) > 1], min(len(names), len(_NODES)))
    return Groups(column or name, int(number or 1), kind, *rule)


@dataclass(frozen=True)
class _Known(Block):
    """A block in which `group` gives each row's column of the `known` effects."""

    known: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def evaluate(
        self, coefficients: Array, variables: Variables, effects: Any = None, *, scale: bool = True
    ) -> list[Jet]:
        return super().evaluate(coefficients, variables, [Jet(x[self.group]) for x in self.known])


def given(problem: Cells, effects: Array) -> Cells:
    """Return the problem in which the effects, with a column for each record, are known."""
    if not problem.spec.parameters.random:
        return problem
    old = problem.likelihood
    known = np.zeros((len(effects), old.rows))
    known[:, problem.row] = effects
    blocks = []
    for block, rows in old.spans():
        parts = {part.name: getattr(block, part.name) for part in fields(Block)}
        blocks.append(_Known(**parts | {"group": np.arange(rows.start, rows.stop)}, known=known))
    return replace(problem, likelihood=CellLikelihood(blocks, old.placement, old.domain))
