"""The clusters that a caller names, for each record."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import TagLossError
from tagloss._tables import columns as _columns
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import Column, ColumnName


def cluster_codes(records: CheckedRecords, groups: ColumnName | Column) -> Array:
    """Return each record's cluster, from a column's name or from values for the caller's rows."""
    if (records.position >= 0).all():
        return clusters_of_rows(records.source, records.position, groups)
    if not (isinstance(groups, str) and groups in records.rows.covariates):
        raise TagLossError(
            "The animals never returned belong to clusters too, so groups must name a column "
            "of strata=, with the numbers released given for each cluster."
        )
    return _codes(pd.Series(records.rows.covariates[groups], records.index, name=groups))


def clusters_of_rows(source: pd.DataFrame, position: Array, groups: ColumnName | Column) -> Array:
    """Return the cluster of the records that have each `position` in the caller's table."""
    if isinstance(groups, str):
        groups = _columns.get_column(source, groups, "groups")
    name = getattr(groups, "name", None) or "groups"
    return _codes(_for_each_record(source, position, groups).rename(name))


def _for_each_record(
    source: pd.DataFrame, position: Array, groups: ColumnName | Column
) -> pd.Series:
    """Line up values that are labelled, or are for all the caller's rows or for those used."""
    index = source.index[position]
    if isinstance(groups, pd.Series) and not groups.index.equals(source.index):
        if not (groups.index.is_unique and index.isin(groups.index).all()):
            raise TagLossError(
                "The index of groups does not match the data's. Pass a column's name."
            )
        return groups.loc[index]
    used, place_among_used = np.unique(position, return_inverse=True)
    shape = np.shape(groups)  # type: ignore[arg-type]
    if shape == (len(source),):
        return pd.Series(groups).iloc[position].set_axis(index)
    if shape == (len(used),):
        return pd.Series(groups).iloc[place_among_used].set_axis(index)
    raise TagLossError(
        f"groups needs one value for each of the {len(source):,} rows given, or of the "
        f"{len(used):,} rows used. Passing a column's name is simplest."
    )


def _codes(column: pd.Series) -> Array:
    values = _columns.read_covariate(_columns.blank_r_missing(column))
    _columns.check_rows(
        column, pd.isna(values), "a missing cluster", "Fill it in, or drop the rows."
    )
    codes, first = _columns.group_codes([values], len(column))
    if len(first) < 2:
        raise TagLossError("groups has only one cluster. Clustering needs at least two.")
    return codes
