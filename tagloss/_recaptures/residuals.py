"""Residuals of the number of tags on each recaptured animal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._errors import check_choice
from tagloss._recaptures.building import Cells


def tag_moments(cells: Cells, point: Array) -> tuple[Array, Array, Array, Sequence[Array]]:
    """Return each returned record's place, cell probabilities, tags by cell, and moments."""
    likelihood, records = cells.likelihood, cells.records
    places = np.flatnonzero(~np.isnan(records.rows.time))
    sizes = np.zeros((len(likelihood.blocks), len(likelihood.counts)))
    for k, block in enumerate(likelihood.blocks):
        sizes[k, : len(block.cells)] = [len(kept) for _, kept in block.cells]
    row = cells.row[places]
    chances, tags = likelihood.probabilities(point)[:, row], sizes[likelihood.block_of_row()[row]].T
    mean = (chances * tags).sum(axis=0)
    return places, chances, tags, (mean, (chances * (tags - mean) ** 2).sum(axis=0))


def residuals(cells: Cells, point: Array, kind: str, seed: Any) -> pd.Series:
    """Return residuals of the number of tags on each recaptured animal."""
    check_choice("kind", kind, ("response", "pearson", "deviance", "quantile"))
    places, chances, tags, (mean, variance) = tag_moments(cells, point)
    cell, each = cells.cell[places], np.arange(len(places))
    count, index = cells.records.count[places], cells.records.index[places]
    own, excess = chances[cell, each], tags[cell, each] - mean
    if kind == "quantile":
        rank = tags * len(tags) + np.arange(len(tags))[:, None]
        below = (chances * (rank < rank[cell, each])).sum(axis=0)
        animal = np.repeat(each, count.astype(int))
        uniform = below[animal] + own[animal] * np.random.default_rng(seed).random(len(animal))
        return pd.Series(stats.norm.ppf(np.clip(uniform, 1e-15, 1 - 1e-15)), index[animal])
    if kind == "pearson":
        excess = excess * np.sqrt(count / np.maximum(variance, 1e-300))
    elif kind == "deviance":
        excess = np.where(excess < 0, -1, 1) * np.sqrt(-2 * count * np.log(own))
    return pd.Series(excess, index)
