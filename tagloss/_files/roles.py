"""The columns that make a table into records."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from tagloss._errors import RecordError, listing
from tagloss._tables import columns as _columns
from tagloss._tables.checked_records import check_records, require_animals
from tagloss._tables.columns import ROLES
from tagloss._tables.marks import read_marks
from tagloss._types import Column


def with_roles(roles: Mapping[str, Column | float | str], others: pd.DataFrame) -> pd.DataFrame:
    """Put the roles first. Another column with a role's name gains ``_source``.

    The models pick up ``count``, ``entry`` and ``permanent`` unasked, so none may stay by chance.
    """
    reserved = {*ROLES, *roles}
    names: dict[Hashable, str] = {}
    for name in others.columns:
        if _columns.plain_name(name) in reserved:
            names[name] = unused_name(f"{_columns.plain_name(name)}_source", others, names.values())
    result = others.rename(columns=names)
    for place, (role, values) in enumerate(roles.items()):
        result.insert(place, role, values)
    return result


def unused_name(name: str, table: pd.DataFrame, taken: Collection[Hashable] = ()) -> str:
    """Lengthen a name until no column has it."""
    while name in table.columns or name in taken:
        name += "_"
    return name


def as_records(table: pd.DataFrame, **names: str | bool | None) -> pd.DataFrame:
    """Check a table as a model would, and give the roles their own names and one spelling.

    `names` gives each role's column. With ``time=None``, no time is needed or checked.
    """
    roles = _columns.role_columns(table, **names)
    unchecked = {}
    if names.get("time") is None and "time" in roles:
        unchecked["time"] = roles.pop("time")
    # The labels are read twice, which is quick for categories.
    label_columns = {role: _as_category(roles[role]) for role in ("released", "recaptured")}
    codes, labels, notation = _columns.read_labels(list(label_columns.values()))
    spellings = pd.Index([notation.format(tags) for tags in labels])
    values = {}
    for role, own_codes in zip(label_columns, codes, strict=True):
        spelled = spellings.array.take(own_codes, allow_fill=True)
        values[role] = pd.Series(spelled, table.index, spellings.dtype)
    for role, column in roles.items():
        if role not in label_columns:
            values[role] = _read_role(role, column)
    # Rows with gaps stay in the table: the model leaves them out, and says so.
    complete = ~np.any([pd.isna(column) for column in values.values()], axis=0)
    if len(table) and not complete.any():
        gaps = [repr(roles[role].name) for role, column in values.items() if pd.isna(column).any()]
        raise RecordError(f"There are no usable rows: each has a missing value in {listing(gaps)}.")
    to_check = roles | label_columns
    if "time" not in to_check:
        # No entry is later than this stand-in.
        to_check["time"] = pd.Series(np.finfo(float).max, table.index, name="time")
    rows = slice(None) if complete.all() else complete
    to_check = {role: column.loc[rows] for role, column in to_check.items()}
    # The other columns are left for the model, which converts units and follows animals.
    only_index = pd.DataFrame(index=table.index[rows])
    require_animals(check_records(only_index, to_check, {}, other_labels=spellings))
    return with_roles(values | unchecked, without_roles(table, roles | unchecked))


def _read_role(role: str, column: pd.Series) -> Column:
    """Read a column of times, counts or flags. Whole numbers stay whole."""
    if role == "permanent":
        flags = pd.array(read_marks(column), dtype="boolean")
        return flags if flags.isna().any() else flags.to_numpy(bool)
    if column.dtype.kind in "iuf":
        return column.to_numpy()
    return _columns.read_numbers(column)


def _as_category(column: pd.Series) -> pd.Series:
    codes, values = _columns.factorize(column)
    levels = pd.Categorical.from_codes(codes, pd.Index(values, dtype=object), validate=False)
    return pd.Series(levels, column.index, name=column.name)


def without_roles(table: pd.DataFrame, roles: Mapping[str, pd.Series | None]) -> pd.DataFrame:
    """Drop the columns that already play the role of their name."""
    same = [
        column.name
        for role, column in roles.items()
        if column is not None
        and _columns.plain_name(column.name) == role
        and column.name in table.columns
        and column.equals(table[column.name])
    ]
    return table.drop(columns=same)
