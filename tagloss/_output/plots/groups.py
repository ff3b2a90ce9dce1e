"""The curves of a figure: one for each tag type and group that the model tells apart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_tags
from tagloss._design.problem import Setup
from tagloss._design.queries import Tags, covariates_of, groups_in
from tagloss._design.totals import group_keys, grouping_factors
from tagloss._labels import Combination
from tagloss._markup import format_settings
from tagloss._output.plots.canvas import MOST_CURVES, Canvas
from tagloss._recaptures.problem import cells_of


@dataclass(frozen=True)
class Group:
    """Ways of tagging that share a curve, and the one row of `animals` that stands for them."""

    setup: Setup
    combinations: list[Combination]
    animals: Animals
    # The covariates that matter.
    exog: pd.DataFrame
    # Whether every curve is for the same tags, which then need no naming.
    brief: bool

    @property
    def single(self) -> bool:
        """Whether the curve is that of one tag."""
        return len(self.combinations[0]) == 1

    @property
    def name(self) -> str:
        """The tags, in words."""
        names = " or ".join(map(self.setup.spec.parameters.notation.format, self.combinations))
        return f"Tag {names}" if self.single else f"Any of {names}"

    @property
    def label(self) -> str:
        """The tags, the covariates and the tag's company, for a legend."""
        return self.label_with({None: "", 1: "alone", 0: "with another tag"}[self.animals.alone])

    def label_with(self, state: str) -> str:
        """Return the tags and the covariates, followed by any `state`."""
        settings = format_settings(self.exog)
        return ", ".join(
            filter(None, [self.name * (not (self.brief and settings)), settings, state])
        )

    def members(self) -> tuple[Array, list[str]]:
        """Mark the records at the group's factor levels, and list the numbers that this ignores."""
        spec, rows = self.setup.spec, cells_of(self.setup, "A point", counts=False).records.rows
        own = covariates_of(spec, self.exog, self.exog.columns)
        marked, pooled = np.ones(len(rows), dtype=bool), list(own)
        for name, value in own.items():
            if name == spec.parameters.group or group_keys(spec, [], {name: rows.covariates[name]}):
                marked &= pd.Series(rows.covariates[name]).isin(list(value)).to_numpy()
                pooled.remove(name)
        for factor in grouping_factors(spec, self.animals.formulas, own):
            marked &= factor.level_codes(rows.covariates) == factor.level_codes(own)[0]
            pooled = [name for name in pooled if name not in factor.variables]
        return marked, pooled


def find_groups(canvas: Canvas, setup: Setup, exog: Any, tags: Tags) -> list[Group]:
    """List the curves to draw: those asked for, or by default as many as can be told apart."""
    groups = all_groups(canvas, setup, exog, tags)
    shown = first_few(groups) if exog is None and tags is None else groups
    if len(shown) < len(groups):
        canvas.note(f"The first {len(shown)} of {len(groups)} curves; choose with exog= or tags=.")
    return shown


def first_few(groups: list[Group], most: int = MOST_CURVES) -> list[Group]:
    """Return the first groups, without parting a tag on its own from the same in company."""
    return groups[: most - (len(groups) > most and groups[most].animals.alone == 0)]


def all_groups(canvas: Canvas, setup: Setup, exog: Any, tags: Tags) -> list[Group]:
    """List every curve. By default, tag types that the model treats alike share one."""
    spec = setup.spec
    alike: dict[Any, tuple[Animals, list[Combination]]] = {}
    for each in read_tags(spec, tags):
        animals, curve = Animals(spec, setup.totals, each, exog), spec.parameters.curves[each[0]]
        own = getattr(curve, "curve", curve)
        key = (tuple(animals.layout.slots), type(own), repr(vars(own))) if tags is None else each
        alike.setdefault(key, (animals, []))[1].append(each)
    groups, brief = [], tags is None and len(alike) == 1
    for animals, combinations in alike.values():
        names = [
            *animals.needed,
            *[spec.parameters.group] * (groups_in(spec, animals.frame) is not None),
        ]
        values = covariates_of(spec, animals.frame, map(str, names))
        frame = pd.DataFrame(values, animals.frame.index).drop_duplicates()
        for row in frame.index[: None if names else 1]:
            states = animals.one(row).in_each_state()
            groups += [Group(setup, combinations, x, frame.loc[[row]], brief) for x in states]
        if animals.averaged:
            canvas.note(f"Curves are averages over {spec.parameters.group}.")
    return groups
