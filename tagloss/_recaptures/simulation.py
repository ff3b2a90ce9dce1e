"""New outcomes for the same animals, drawn from a fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _animals
from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords
from tagloss._columns import FAULTS
from tagloss._design.problem import Description
from tagloss._inference.objective import Objective
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import draw_counts
from tagloss._recaptures.following import follow_animals
from tagloss._recaptures.mortality import MortalityBlock


def models_times(cells: Cells) -> bool:
    """Say whether the times of recapture are outcomes too."""
    return isinstance(cells.likelihood.blocks[0], MortalityBlock)


def draw_likelihood(cells: Cells, point: Array, rng: np.random.Generator) -> Objective:
    """Return the likelihood of `draw_records`."""
    return rebuild(cells.spec, draw_records(cells, point, rng), cells.starts).likelihood


def draw_records(cells: Cells, point: Array, rng: np.random.Generator) -> CheckedRecords:
    """Return simulated records, with a record for each outcome that a record's animals drew."""
    # Every step draws the groups' effects again from this seed, and so gets the same ones.
    effects = int(rng.integers(2**63)) if cells.spec.levels else 0
    records = cells.records.whole or cells.records
    if records.animals < records.count.sum() or records.kept is not None:
        return follow_animals(cells, point, rng, effects)
    if models_times(cells):
        cells = rebuild(cells.spec, _draw_times(cells, point, rng, effects), cells.starts)
    records, likelihood = cells.records, cells.likelihood
    chances = likelihood.probabilities(point, np.random.default_rng(effects))
    counts = draw_counts(chances[:, cells.row], records.count, rng)
    record, cell = np.nonzero(counts.T)
    places = {tags: place for place, tags in enumerate(records.labels)}
    codes = np.zeros((len(likelihood.blocks), len(counts), 2), dtype=int)
    for k, block in enumerate(likelihood.blocks):
        for j, pair in enumerate(block.cells):
            codes[k, j] = [places.setdefault(tags, len(places)) for tags in pair]
    released, recaptured = codes[likelihood.block_of_row()[cells.row[record]], cell].T
    return replace(
        records.take(record),
        labels=list(places),
        released=released,
        recaptured=recaptured,
        count=counts[cell, record],
        animal=None if records.animal is None else np.arange(len(record)),
    )


def _draw_times(cells: Cells, point: Array, rng: np.random.Generator, seed: int) -> CheckedRecords:
    """Return one record for each animal, with a new time and, for now, all its tags."""
    record = np.repeat(np.arange(len(cells.row)), cells.records.count.astype(int))
    animals, row = cells.records.take(record), cells.row[record]
    uniform, time = 1 - rng.random(len(row)), np.empty(len(row))
    shape = (len(cells.spec.parameters.random), len(cells.spec.levels))
    effects = np.random.default_rng(seed).standard_normal(shape)
    for block, span in cells.likelihood.spans():
        inside = (row >= span.start) & (row < span.stop)
        chosen = block.take(row[inside] - span.start)
        if isinstance(chosen, MortalityBlock):
            with np.errstate(all="ignore"):
                time[inside] = chosen.return_times(point, effects, uniform[inside])
    labels = list(dict.fromkeys([*animals.labels, ()]))
    recaptured = np.where(np.isnan(time), labels.index(()), animals.released)
    rows = replace(animals.rows, time=time)
    return replace(
        animals,
        rows=rows,
        labels=labels,
        recaptured=recaptured,
        count=np.ones(len(row)),
        animal=None,
    )


def as_table(drawn: CheckedRecords, cells: Cells, about: Description) -> pd.DataFrame:
    """Write drawn records over the rows of their source."""
    drawn = drawn.take(~np.isnan(drawn.rows.time))
    if about.wide:
        table = _wide(drawn, about.wide.outcomes)
    elif "fishing" in cells.spec.parameters.own:
        # Other animals return each time, so only what is known of every release carries over.
        table = _long(drawn, pd.DataFrame(drawn.rows.covariates, index=range(len(drawn.rows))))
    else:
        table = _long(drawn, drawn.source.iloc[drawn.position].reset_index(drop=True))
    table.attrs["simulated"] = True
    table.attrs.pop(FAULTS, None)
    return table


def _long(records: CheckedRecords, table: pd.DataFrame) -> pd.DataFrame:
    names, rows = records.names, records.rows
    columns: dict[str, Any] = {
        "released": records.text(records.released),
        "recaptured": records.text(records.recaptured),
        "time": rows.time,
        "entry": rows.entry,
        "permanent": rows.permanent,
        "count": records.count.astype(int),
    }
    if "animal" in names and ("count" in names or names["animal"] not in table):
        # An id that stood for several like animals must now tell them apart.
        columns["animal"] = np.arange(len(rows)) if records.animal is None else records.animal
    for role in (role for role in columns if names.get(role) is not None):
        table[names[role]] = columns[role]
    stems = (_animals.APPLIED, _animals.KEPT)
    table = table.drop(columns=[name for name in table if str(name).startswith(stems)])
    if rows.applied is not None and records.kept is not None:
        present = np.arange(len(rows.applied))[:, None] < records.sizes(records.released)
        for stem, values in zip(stems, (rows.applied, records.kept), strict=True):
            for place, column in enumerate(np.where(present, values, np.nan), 1):
                table[f"{stem}{place}"] = column
    return table


def _wide(records: CheckedRecords, outcomes: dict[str, Any]) -> pd.DataFrame:
    places, first, row = np.unique(records.position, return_index=True, return_inverse=True)
    table = records.source.iloc[places].copy()
    if table.columns.empty:
        table["time"] = records.rows.time[first]
    columns = {records.notation.parse(label): name for label, name in outcomes.items()}
    for code, tags in enumerate(records.labels):
        counts = np.bincount(row, records.count * (records.recaptured == code)).astype(int)
        if tags in columns or counts.any():
            table[columns.get(tags, records.notation.format(tags))] = counts
    return table
