"""The groups of a random effect, and the refusal of those that cannot be fitted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._checked_records import CheckedRecords
from tagloss._columns import group_codes
from tagloss._design.parameters import Parameters
from tagloss._errors import FormulaError
from tagloss._limits import MAX_GROUPS

# Small groups need more nodes than large ones, whose likelihood is nearly normal.
_LARGE_GROUP, _MANY_ROWS = 100, 5000


def read_groups(parameters: Parameters, records: CheckedRecords) -> tuple[tuple[Any, ...], int]:
    """Return the groups, and the quadrature nodes with which to start."""
    name = parameters.group
    if name is None:
        return (), 0
    codes, levels = pd.factorize(records.rows.covariates[name], sort=True)
    once = (
        slice(None)
        if records.animal is None
        else group_codes([codes, records.animal], len(codes))[1]
    )
    animals = np.bincount(codes[once], records.count[once])
    if len(levels) < 2:
        raise FormulaError(
            f"(1 | {name}) has only one group in the usable rows, so nothing shows how groups "
            "differ. Drop the term."
        )
    if animals.max() < 2:
        raise FormulaError(
            f"(1 | {name}) has as many groups as animals, which cannot be fitted: a random effect "
            "is for groups such as taggers. For animals that differ, add 'frailty ~ 1', which "
            "allows for the frail ones being seen less often."
        )
    if len(levels) > MAX_GROUPS:
        raise FormulaError(
            f"(1 | {name}) has {len(levels):,} groups, and the limit is {MAX_GROUPS:,}. Use a "
            'coarser grouping, or cov_type="cluster".'
        )
    few_nodes = np.median(animals) > _LARGE_GROUP and len(codes) > _MANY_ROWS
    return tuple(np.asarray(levels, dtype=object).tolist()), 9 if few_nodes else 15
