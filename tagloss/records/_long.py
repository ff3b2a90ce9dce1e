"""From a sheet with a row for each animal to a table with a row for each capture."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._files.roles import unused_name
from tagloss._tables.columns import as_frame, plain_name
from tagloss.records import _fields
from tagloss.records._fields import SHEET_ROW


@_fields.refusing_unstorable_cells
def to_long(data: pd.DataFrame, columns: Mapping[str, str | Sequence[str]]) -> pd.DataFrame:
    """Stack the repeated columns of a sheet with a row for each animal, ready for a builder.

    Parameters
    ----------
    data : pandas.DataFrame
        The sheet.
    columns : dict
        Each new column, and the columns to stack in it. Give a list with a column for each
        occasion, or a pattern in which ``#`` stands for a number: ``"date#"`` finds ``date1``,
        ``date2`` and so on, and ``"#"`` finds ``2019`` and ``2020``.

    Returns
    -------
    pandas.DataFrame
        A row for each animal and occasion with anything written, under the animal's own index
        label. An animal with nothing written keeps one blank row. ``occasion`` holds the number
        that ``#`` stood for, or the name in the first list. The sheet's other columns are repeated,
        and the builders know which rows are one animal without ``animal=``.

    Examples
    --------
    >>> import pandas as pd
    >>> from tagloss import records
    >>> sheet = pd.DataFrame({"days1": [30], "tags1": [2], "days2": [90], "tags2": [1]})
    >>> long = records.to_long(sheet, {"time": "days#", "status": "tags#"})
    >>> records.from_status(long, codes={2: "AA", 1: "A"}, released="AA")["entry"].tolist()
    [0.0, 30.0]
    """
    data = as_frame(data)
    if not isinstance(columns, Mapping) or not columns:
        raise RecordError(
            "Map each new column to those that it stacks, as in {'date': ['date1', 'date2']} or "
            "{'date': 'date#'}."
        )
    stacks = {name: _find_columns(data, given) for name, given in columns.items()}
    numbered = [name for name, given in columns.items() if isinstance(given, str)]
    occasions = _shared_occasions(stacks, numbered)

    by_occasion = list(zip(*(stack.values() for stack in stacks.values()), strict=True))
    filled = np.column_stack([~_fields.blank(list(group)) for group in by_occasion])
    never_seen = filled.sum(axis=1) == 0
    filled[never_seen, 0] = True
    rows, places = np.nonzero(filled)
    # The cells are gathered occasion by occasion, and wanted animal by animal.
    order = np.argsort(np.argsort(places, kind="stable"))
    new = {name: _gather(list(stack.values()), filled)[order] for name, stack in stacks.items()}
    new.setdefault("occasion", pd.Series(occasions).iloc[places].mask(never_seen[rows]).array)
    new[SHEET_ROW] = rows

    others = data.drop(columns=[column.name for group in by_occasion for column in group])
    new_names = set(map(plain_name, new))
    taken = [name for name in others if plain_name(name) in new_names]
    others = others.rename(columns={name: unused_name(f"{name}_source", others) for name in taken})
    return others.iloc[rows].assign(**new)


def _find_columns(data: pd.DataFrame, given: str | Sequence[str]) -> dict[Hashable, pd.Series]:
    """Return the column of each occasion, under its number or its name."""
    if not isinstance(given, str):
        columns = _fields.optional_columns(data, given, "columns")
        named = {column.name: column for column in columns}
        if not named or len(named) < len(columns):
            raise RecordError(f"The list {given!r} must name each occasion's column once.")
        return named
    before, mark, after = plain_name(given).partition("#")
    pattern = re.compile(rf"{re.escape(before)}(\d{{1,18}}){re.escape(after)}")
    matches = []
    for name in data:
        match = pattern.fullmatch(plain_name(name))
        if match:
            matches.append((int(match[1]), name))
    names = dict(matches)
    if not mark or not names or len(names) < len(matches):
        raise RecordError(
            f"The pattern {given!r} must match one column for each number that # stands for. The "
            f"columns are {listing(data.columns)}."
        )
    return {number: data[names[number]] for number in sorted(names)}


def _shared_occasions(
    stacks: dict[str, dict[Hashable, pd.Series]], numbered: list[str]
) -> list[Hashable]:
    """Return the occasions, which every new column must have. Patterns give them numbers."""
    leading = numbered[0] if numbered else next(iter(stacks))
    occasions = list(stacks[leading])
    same_size = all(len(stack) == len(occasions) for stack in stacks.values())
    same_numbers = all(list(stacks[name]) == occasions for name in numbered)
    if not (same_size and same_numbers):
        found = [listing(column.name for column in stack.values()) for stack in stacks.values()]
        raise RecordError(
            f"Each new column needs a column for every occasion, but has: {'; '.join(found)}."
        )
    return occasions


def _gather(columns: list[pd.Series], filled: Array) -> pd.api.extensions.ExtensionArray:
    """Return the `filled` cells of some columns, end to end."""
    parts = [column[filled[:, place]] for place, column in enumerate(columns)]
    if len({part.dtype for part in parts}) > 1:
        # A common numeric type could round long tag numbers.
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts).infer_objects().array
