"""Reading the fields that the layouts share, with faulty rows entered in a ledger."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import ParamSpec, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.cells import is_missing, tidy
from tagloss._tables import columns as _columns
from tagloss._tables.labels import contains
from tagloss._tables.marks import read_marks
from tagloss.records._problems import (
    DUPLICATE,
    NEVER_APPLIED,
    NO_TAGS,
    UNKNOWN_ANIMAL,
    UNKNOWN_TAGS,
    Ledger,
)

# The name of one column, or those of several.
Names: TypeAlias = str | Sequence[str]
# The column by which `to_long` tells the builders which rows are one animal.
SHEET_ROW = "tagloss_row"

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def refusing_unstorable_cells(
    build: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Make a builder name the cause when pandas cannot store the value of a cell."""

    @wraps(build)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return build(*arguments, **keywords)
        except UnicodeEncodeError as error:
            raise RecordError(
                f"The text {error.object[:60]!a} has a broken character, as is left when a file is "
                "read in the wrong encoding. Correct it, or read the file again with encoding=."
            ) from error
        except OverflowError as error:
            raise RecordError(
                f"A cell holds a number that is too large to store ({error}). Correct it, or read "
                "its column as text."
            ) from error

    return guarded


def as_list(values: object) -> list[object] | None:
    """Return the items of a list, a range, an array or a column, and None for anything else."""
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return None
    if isinstance(values, str | bytes | Mapping | set | frozenset | pd.DataFrame):
        return None
    if isinstance(values, Iterable):
        return list(values)
    return None


def key(value: object) -> str:
    """Return one spelling of a code or a tag number: 2, 2.0 and ' 2' agree, 007 and 7 do not."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, str) and pd.isna(value) is True:
        return ""
    text = tidy(str(value))
    if text.endswith(".0") and text[:-2].isdigit():
        text = text[:-2]
    if is_missing(text):
        return ""
    return _columns.label_key(text)


def keys(column: pd.Series) -> Array:
    """Return the `key` of each cell."""
    codes, values = _columns.factorize(column)
    return _spell(values)[codes]


def _spell(values: Iterable[object]) -> Array:
    """Return the key of each value, and a last blank, which serves the code -1."""
    return np.array([*map(key, values), ""], dtype=object)


def key_codes(columns: list[pd.Series]) -> tuple[list[Array], Array]:
    """Return codes for each column into one list of the distinct keys, and that list."""
    parts = columns
    if len({column.dtype for column in columns}) == 1:
        # Columns of one type are read as one, so that a number found in several is spelled once.
        parts = [pd.concat(columns, ignore_index=True)]
    part_codes = []
    spellings = []
    offset = 0
    for part in parts:
        codes, values = _columns.factorize(part)
        part_codes.append(offset + np.where(codes < 0, len(values), codes))
        spellings.append(_spell(values))
        offset += len(values) + 1
    merged, distinct = pd.factorize(np.concatenate(spellings))
    codes = merged.astype(np.int32)[np.concatenate(part_codes)]
    ends = np.cumsum([len(column) for column in columns])
    return np.split(codes, ends[:-1]), distinct


def columns_named(data: pd.DataFrame, names: object, keyword: str) -> list[pd.Series]:
    """Return the columns behind one name or a list of them."""
    listed = as_list(names)
    if listed is None:
        listed = [names]
    if not listed:
        raise RecordError(f"{keyword}= needs the name of at least one column.")
    return [_columns.get_column(data, name, keyword) for name in listed]


def optional_columns(data: pd.DataFrame, names: Names | None, keyword: str) -> list[pd.Series]:
    """Return the columns behind a keyword that may name none."""
    if names is None or as_list(names) == []:
        return []
    return columns_named(data, names, keyword)


def blank(columns: list[pd.Series]) -> Array:
    """Mark the rows with nothing in any of these columns."""
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        empty[empty] = keys(column[empty]) == ""
    return empty


def numbers(column: pd.Series) -> Array:
    """Return floats, with NaN for whatever is not a finite number."""
    if column.dtype.kind in "iufmM":
        values = _columns.read_numbers(column)
    else:
        values = _columns.parse_numbers(*_columns.factorize(column))
    return np.where(np.isfinite(values), values, np.nan)


def as_days(dates: Array) -> Array:
    """Return dates as days from 1970, with NaN for NaT."""
    return (dates - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def counts(ledger: Ledger, column: pd.Series) -> Array:
    """Return numbers of animals, with 0 in the rows that are rejected for theirs."""
    values = numbers(column)
    unknown = np.isnan(values)
    impossible = (values < 0) | (values >= 2**53) | (np.abs(values - np.round(values)) > 1e-9)
    ledger.reject(unknown, "unknown count", [column])
    ledger.reject(impossible, "negative or fractional count", [column])
    return np.where(unknown | impossible, 0, np.round(values)).astype(np.int64)


def flags(
    ledger: Ledger,
    column: pd.Series | None,
    reason: str,
    needed: Array | bool = True,
    read: Callable[[pd.Series], Array] = _columns.read_flags,
) -> Array:
    """Return a column of true and false, or all false, and reject the `needed` rows left blank."""
    if column is None:
        return np.zeros(len(ledger), dtype=bool)
    values = read(column)
    ledger.reject(np.isnan(values) & needed, reason, [column])
    return values == 1


def marks(ledger: Ledger, column: pd.Series | None, needed: Array | bool = True) -> Array:
    """Return whether each row's animal is recognised without its tags."""
    return flags(ledger, column, "unknown permanent mark", needed, read_marks)


def animal_column(data: pd.DataFrame, animal: str | None) -> pd.Series | None:
    """Return the column of animal ids, if there is one."""
    if animal is None:
        return data.get(SHEET_ROW)
    return _columns.get_column(data, animal, "animal")


def animal_codes(ids: Sequence[pd.Series], group: Array) -> Array:
    """Return a code for each id in some columns laid end to end, with -1 for a blank.

    An id stands for one animal only within its `group`.
    """
    spelled = np.concatenate([keys(column) for column in ids])
    return within(np.where(spelled == "", -1, pd.factorize(spelled)[0]), group)


def read_groups(ledgers: Sequence[Ledger], by: Names | None) -> Array:
    """Return a code for the values of `by` in each row of some tables, laid end to end."""
    cells_by_table = []
    for ledger in ledgers:
        columns = optional_columns(ledger.data, by, "by")
        cells = [keys(column) for column in columns]
        for column, spelled in zip(columns, cells, strict=True):
            ledger.reject(spelled == "", UNKNOWN_ANIMAL, [column])
        cells_by_table.append(cells)
    joined = [np.concatenate(parts) for parts in zip(*cells_by_table, strict=True)]
    return _columns.group_codes(joined, sum(map(len, ledgers)))[0]


def within(codes: Array, group: Array) -> Array:
    """Give each group of rows codes of its own. Negative codes stay."""
    if not group.any():
        return codes
    cells = np.nonzero(codes >= 0)
    rows = cells[0]
    scoped = codes.copy()
    scoped[cells] = _columns.group_codes([codes[cells], group[rows]], len(rows))[0]
    return scoped


def read_outcomes(
    released: pd.Series, recaptured: pd.Series
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return both columns with one spelling of each label, and the rows with each fault."""
    (start, end), labels, notation = _columns.read_labels([released, recaptured])
    unknown = (start < 0) | (end < 0)
    pair, first = _columns.group_codes([start, end], len(start))
    gained = np.zeros(len(first), dtype=bool)
    for place, row in enumerate(first):
        gained[place] = not (unknown[row] or contains(labels[start[row]], labels[end[row]]))
    # The last place of each lookup serves the unknown labels.
    untagged = np.array([not tags for tags in labels] + [False])
    spelled = np.array([*map(notation.format, labels), None], dtype=object)
    faults = {UNKNOWN_TAGS: unknown, NO_TAGS: untagged[start], NEVER_APPLIED: gained[pair]}
    return {"released": spelled[start], "recaptured": spelled[end]}, faults


def reject_repeats(ledger: Ledger, event: Array, content: list[Array], reason: str) -> None:
    """Keep the first of the rows of one event if they all agree, and none of them otherwise.

    `event` holds codes, with -1 for a row that is to be left alone.
    """
    known = event >= 0
    version, first = _columns.group_codes([event, *content], len(event))
    original = first[version]
    copies = known & (original != np.arange(len(event)))
    ledger.reject(copies, DUPLICATE, ledger.naming("repeats row", original, copies))
    versions = np.bincount(event[first] + 1, minlength=1)[event + 1]
    conflicts = known & (versions > 1)
    if not conflicts.any():
        return
    # Each row points at another version: the event's first, or for that one its last.
    by_event = pd.Series(original).groupby(event)
    earliest = by_event.transform("min").to_numpy()
    latest = by_event.transform("max").to_numpy()
    other = np.where(original == earliest, latest, earliest)
    ledger.reject(conflicts, reason, ledger.naming("differs from row", other, conflicts))


def read_strata(ledger: Ledger, strata: Names | None) -> list[pd.Series]:
    """Return the columns that define cohorts, and reject the rows without one."""
    cohorts = optional_columns(ledger.data, strata, "strata")
    if any(_columns.plain_name(column.name) in _columns.ROLES for column in cohorts):
        names = ", ".join(_columns.ROLES)
        raise RecordError(f"strata= cannot use the names {names}. Rename the column.")
    for column in cohorts:
        ledger.reject(blank([column]), "unknown stratum", [column])
    return cohorts


def numbers_released(released: Array, count: Array, cohorts: list[pd.Series]) -> pd.DataFrame:
    """Add up the animals in each row, by cohort and by their tags at release."""
    groups = {column.name: column.array for column in cohorts}
    groups["released"] = released
    table = pd.DataFrame({**groups, "count": count.astype(np.int64)})[count > 0]
    return table.groupby(list(groups), observed=True)["count"].sum().reset_index()
