"""Simulated records, in the layout of the table that was fitted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._sample import Sample


def simulated_table(sample: Sample, options: dict[str, Any]) -> pd.DataFrame:
    """Write a drawn sample over the rows of its source."""
    sample = sample.take(~np.isnan(sample.rows.time))
    table = _wide(sample, options["outcomes"]) if "outcomes" in options else _long(sample, options)
    table.attrs["simulated"] = True
    return table


def _long(sample: Sample, options: dict[str, Any]) -> pd.DataFrame:
    names, rows = sample.names, sample.rows
    if options.get("conditional") is False:
        # Other animals return each time, so only what is known of every release carries over.
        table = pd.DataFrame(rows.covariates, index=range(len(rows)))
    else:
        table = sample.source.iloc[sample.position].reset_index(drop=True)
    columns = {
        "released": sample.text(sample.released),
        "recaptured": sample.text(sample.recaptured),
        "time": rows.time,
        "entry": rows.entry,
        "permanent": rows.permanent,
        "count": sample.count.astype(int),
    }
    for role in (role for role in columns if role in names):
        table[names[role]] = columns[role]
    return table


def _wide(sample: Sample, outcomes: dict[str, Any]) -> pd.DataFrame:
    places, first, row = np.unique(sample.position, return_index=True, return_inverse=True)
    table = sample.source.iloc[places].copy()
    if table.columns.empty:
        table["time"] = sample.rows.time[first]
    columns = {sample.notation.parse(label): name for label, name in outcomes.items()}
    for code, tags in enumerate(sample.labels):
        counts = np.bincount(row, sample.count * (sample.recaptured == code)).astype(int)
        if tags in columns or counts.any():
            table[columns.get(tags, sample.notation.format(tags))] = counts
    return table
