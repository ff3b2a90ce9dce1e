"""Finding columns in a user's table, and reading them with errors that point at the rows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, listing, plural, warn
from tagloss._limits import MAX_ROWS
from tagloss._tables.labels import Combination, Notation
from tagloss._types import ColumnName

if TYPE_CHECKING:
    import polars

# Numbers or flags as an array, and levels as a Categorical.
Covariate: TypeAlias = Array | pd.Categorical

_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), 0.0),
}
ROLES = ("released", "recaptured", "time", "count", "entry", "permanent")
_OTHER_LAYOUTS = (
    " Without labels such as AA, use tagloss.records.from_tag_numbers, from_sightings, from_status "
    "or from_counts."
)
# Above this a float no longer holds every whole number.
_LARGEST_COUNT = 2.0**53
# R keeps its NA among integers as the least one of 32 bits, which reticulate passes on as it is.
_R_MISSING_INTEGER = -(2**31)
# Names that a column of counts is likely to have, once they are reduced to small letters.
_ANIMALS = "(fish|animals|individuals|birds|seals|turtles|sharks|returns|recaptures|records|cases)"
_LIKE_COUNT = re.compile(
    rf"({_ANIMALS}?(counts?|cnt|freqs?|frequency|frequencies)|n|num|number"
    rf"|(n|no|num|number|count)(of)?{_ANIMALS})"
)


def as_frame(data: object, name: str = "data") -> pd.DataFrame:
    """Return a table as a DataFrame, which callers must not change."""
    if type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().head(MAX_ROWS + 1).collect(), name)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except UnicodeEncodeError as error:
            raise RecordError(
                f"{name} has a text with a broken character. Correct it, or read the file again "
                "with encoding=."
            ) from error
        except (ValueError, TypeError, AttributeError, OverflowError) as error:
            raise RecordError(f"Give the columns of {name} as lists of one length.") from error
    if not isinstance(data, pd.DataFrame):
        raise RecordError(
            f"{name} must be a pandas DataFrame, not {type(data).__name__}. Read a file with "
            "tagloss.read_table(path); for a shipped data set, pass its .data."
        )
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise RecordError(
            f"{name} has more than one column named {listing(repeated)}. Rename them."
        )
    if len(data) > MAX_ROWS:
        raise RecordError(
            f"{name} has {len(data):,} rows, and the limit is {MAX_ROWS:,}. Group like rows, with "
            "a count column."
        )
    return without_r_missing(data)


def without_r_missing(data: pd.DataFrame) -> pd.DataFrame:
    """Return a table with a blank for each missing integer of R's; itself if there is none."""
    result = data
    for name, dtype in zip(data.columns.tolist(), data.dtypes.tolist(), strict=True):
        if dtype.kind not in "if":
            continue
        column = data[name]
        mended = blank_r_missing(column)
        if mended is not column:
            if result is data:
                result = data.copy(deep=False)
            result[name] = mended.array
    return result


def blank_r_missing(column: pd.Series) -> pd.Series:
    """Return a column with a blank for each missing integer of R's; itself if there is none."""
    if column.dtype.kind not in "if":
        return column
    missing = column.to_numpy(dtype=float, na_value=np.nan) == _R_MISSING_INTEGER
    if not missing.any():
        return column
    if column.dtype.kind == "i":
        # As floats, tag numbers would gain a decimal point.
        column = column.astype("Int64")
    return column.mask(missing)


def _from_polars(data: polars.DataFrame, name: str) -> pd.DataFrame:
    """Convert through lists, since polars' own conversion needs pyarrow."""
    if len(data) > MAX_ROWS:
        raise RecordError(f"{name} has more than the limit of {MAX_ROWS:,} rows. Group like rows.")
    columns: dict[str, object] = {}
    for column in data:
        # An Enum's order of levels sets the reference level.
        if type(column.dtype).__name__ == "Enum":
            levels = list(column.dtype.categories)  # type: ignore[attr-defined]
            columns[column.name] = pd.Categorical(column.to_list(), levels)
        elif column.dtype.is_integer() and column.null_count():
            # As floats, long tag numbers with gaps would lose their last digits.
            columns[column.name] = pd.array(column.to_list(), "Int64")
        elif column.dtype.is_integer() or column.dtype.is_float():
            columns[column.name] = column.to_numpy()
        else:
            columns[column.name] = pd.Series(column.to_list())
    return pd.DataFrame(columns)


def plain_name(name: object) -> str:
    """Return a column's name in lower case, with one underscore for each run of spaces."""
    return "_".join(str(name).split()).lower()


def name_before_merge(name: object) -> str:
    """Return `plain_name` without the ending that a merge in pandas or in R gives it."""
    return re.sub(r"[._][xy]$", "", plain_name(name))


def match_column(columns: Iterable[ColumnName], name: object) -> ColumnName | None:
    """Return the column of that name, else the only one that differs by case or spaces, or None."""
    if isinstance(name, str) and type(columns) is pd.Index and name in columns:
        return name
    names = columns.tolist() if isinstance(columns, pd.Index) else list(columns)
    try:
        if name in set(names):
            return name
    except TypeError:
        return None
    wanted = plain_name(name)
    close = [column for column in names if plain_name(column) == wanted]
    return close[0] if len(close) == 1 else None


def get_column(data: pd.DataFrame, name: object, *keywords: str) -> pd.Series:
    """Return a column, or say which keyword points at it."""
    found = match_column(data.columns, name)
    if found is not None:
        return data[found]
    shown = repr(name) if isinstance(name, Hashable) else f"given as a {type(name).__name__}"
    message = (
        f"There is no column {shown}. Name the right one with {'= or '.join(keywords)}=; the "
        f"columns are {listing(data.columns)}."
    )
    if keywords and keywords[0] in ("released", "recaptured"):
        message += _OTHER_LAYOUTS
    raise RecordError(message)


def find_role(data: pd.DataFrame, role: str, name: object) -> pd.Series | None:
    """Return the column that a keyword names. None asks for the role's own name, if present."""
    if name is None:
        found = match_column(data.columns, role)
        return None if found is None else data[found]
    if role == "permanent" and isinstance(name, bool | np.bool_):
        return pd.Series(bool(name), data.index, name=role)
    if role == "released" and isinstance(name, str) and _is_label(data, name):
        return pd.Series(name, data.index, name=role)
    return get_column(data, name, role)


def _is_label(data: pd.DataFrame, name: str) -> bool:
    """Say whether ``released=`` gives one label for all rows, and not the name of a column."""
    # A long word is a mistyped column.
    if not ("+" in name or len(name) < 5 or name.isupper()):
        return False
    found = match_column(data.columns, name)
    if found is None:
        return True
    # A column of counts may be named after a label.
    return not np.isnan(numbers_or_nan(data[found].head(100))).all()


def role_columns(data: pd.DataFrame, **names: object) -> dict[str, pd.Series]:
    """Return the column of each role that has one; see `find_role`."""
    found = {role: find_role(data, role, name) for role, name in names.items()}
    return {role: column for role, column in found.items() if column is not None}


def warn_of_unused_counts(data: pd.DataFrame, used: Iterable[object] = ()) -> None:
    """Warn of a likely column of counts, in a table whose rows are taken as one animal each.

    `used` names the columns that have another job, such as covariates and ids.
    """
    taken = {plain_name(name) for name in used}
    for name in data.columns.tolist():
        if plain_name(name) not in taken and _looks_like_counts(data, name):
            warn(
                f"Column {name!r} looks like numbers of animals, but each row is taken as one "
                f"animal. If it counts animals, pass count={name!r}. If not, rename or drop it.",
                RecordWarning,
            )
            return


def _looks_like_counts(data: pd.DataFrame, name: ColumnName) -> bool:
    word = re.sub(r"[\W_]", "", name_before_merge(name))
    if not _LIKE_COUNT.fullmatch(word):
        return False
    values = numbers_or_nan(data[name])
    values = values[np.isfinite(values)]
    if (values == 1).all() or (values < 0).any() or (values != np.round(values)).any():
        return False
    if word in ("n", "num", "number"):
        return not _looks_like_serial_numbers(values)
    # A transmitter's frequency, in kHz.
    return not (word.startswith("freq") and values.min() >= 30_000)


def _looks_like_serial_numbers(values: Array) -> bool:
    distinct = np.unique(values)
    if len(distinct) < len(values):
        return len(distinct) >= 10 and distinct[0] >= 1000
    consecutive = distinct[-1] - distinct[0] == len(distinct) - 1
    return len(values) >= 50 or (len(values) >= 4 and consecutive)


def refuse_rows(column: pd.Series, bad: Array, problem: str, fix: str) -> NoReturn:
    """Raise an error that names the column, the first faulty rows and the fix."""
    places = np.flatnonzero(bad)
    cells = column.iloc[places[:5]]
    rows = ", ".join(
        f"{label} ({value!r})" for label, value in zip(cells.index, cells.tolist(), strict=True)
    )
    if len(places) > 5:
        rows += f" and {len(places) - 5:,} more"
    noun = plural("row", len(places))
    raise RecordError(f"Column {column.name!r}: {problem} in {noun} {rows}. {fix}")


def check_rows(column: pd.Series, bad: Array, problem: str, fix: str) -> None:
    """Call `refuse_rows` if any row is bad."""
    if bad.any():
        refuse_rows(column, bad, problem, fix)


def factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return codes and distinct values, with -1 for missing or blank cells."""
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "python":
        codes, distinct = pd.factorize(np.asarray(column.array))
    elif isinstance(column.dtype, pd.StringDtype):
        codes, distinct = column.array.factorize()
    else:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise RecordError(
                f"Column {column.name!r} has cells that hold several values, such as lists. Give "
                "one value in each cell."
            ) from error
        except OverflowError as error:
            raise _too_large(column) from error
    values = distinct.tolist()
    blank = np.array([isinstance(value, str) and not value.strip() for value in values], dtype=bool)
    if blank.any():
        new_codes = np.where(blank, -1, np.cumsum(~blank) - 1)
        codes = np.append(new_codes, -1)[codes]
        values = [value for value, skip in zip(values, blank, strict=True) if not skip]
    return codes, values


def parse_numbers(codes: Array, values: list[Any]) -> Array:
    """Return floats for what `factorize` gave, with NaN for whatever is not a number."""
    texts = pd.Series([str(value) for value in values], dtype=object)
    parsed = pd.to_numeric(texts, "coerce").to_numpy(dtype=float)
    return np.append(parsed, np.nan)[codes]


def numbers_or_nan(column: pd.Series) -> Array:
    """Return floats, with NaN for every cell that is not a number."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return parse_numbers(*factorize(column))


def read_numbers(column: pd.Series) -> Array:
    """Return floats, with NaN for missing cells."""
    if column.dtype.kind in "mM":
        raise RecordError(
            f"Column {column.name!r} holds dates or durations, which have no unit. Give numbers: "
            "duration / pd.Timedelta(days=365.25), or use a builder in tagloss.records."
        )
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, values = factorize(column)
    numbers = parse_numbers(codes, values)
    fix = "Correct them, or leave the cells blank if the values are unknown."
    check_rows(column, np.isnan(numbers) & (codes >= 0), "values that are not numbers", fix)
    return numbers


def read_times(column: pd.Series) -> Array:
    """Return tag ages."""
    times = read_numbers(column)
    fix = "A tag's age is the recapture date less the tagging date; correct or drop those rows."
    check_rows(column, (times < 0) | np.isinf(times), "negative or infinite time", fix)
    return times


def read_interval(start: pd.Series, end: pd.Series, *, average: bool) -> dict[str, pd.Series]:
    """Return the ``time`` of each interval, and its ``earliest`` time if it is averaged over."""
    low = read_times(start)
    high = read_times(end)
    backwards = high <= low if average else high < low
    problem = f"an end that is not after the start in {start.name!r}"
    check_rows(end, backwards, problem, "Correct the intervals.")
    if average:
        return {"time": end, "earliest": start}
    return {"time": pd.Series(low / 2 + high / 2, end.index, name="midpoint")}


def read_counts(column: pd.Series) -> Array:
    """Return numbers of animals."""
    counts = read_numbers(column)
    fix = "Give whole numbers of animals."
    check_rows(column, counts > _LARGEST_COUNT, "impossibly large counts", fix)
    whole = np.round(np.maximum(counts, 0))
    bad = (counts < 0) | (np.abs(counts - whole) > 1e-9)
    check_rows(column, bad, "negative or fractional counts", fix)
    return whole


def read_flags(column: pd.Series) -> Array:
    """Return 1 for true, 0 for false and NaN for missing."""
    codes, values = factorize(column)
    meanings = [_TRUTH.get(str(value).strip().lower(), np.nan) for value in values]
    flags = np.array([*meanings, np.nan])[codes]
    bad = np.isnan(flags) & (codes >= 0)
    check_rows(column, bad, "values that are neither true nor false", "Use True and False.")
    return flags


def read_labels(
    columns: list[pd.Series], notation: Notation | None = None, others: Iterable[object] = ()
) -> tuple[list[Array], list[Combination], Notation]:
    """Return codes for each column into one list of combinations, with -1 for unknown tags."""
    factors = [factorize(column) for column in columns]
    if notation is None:
        written = list(others)
        for _, values in factors:
            written.extend(values)
        notation = Notation.detect(written)
    known: dict[Combination, int] = {}
    result = []
    for column, (codes, values) in zip(columns, factors, strict=True):
        lookup = []
        for code, value in enumerate(values):
            try:
                lookup.append(known.setdefault(notation.parse(value), len(known)))
            except RecordError as error:
                refuse_rows(column, codes == code, "an unreadable label", str(error))
        result.append(np.array([*lookup, -1])[codes])
    return result, list(known), notation


def label_key(value: object) -> str:
    """Return what is left of a value when case and spaces are ignored."""
    return "".join(str(value).split()).casefold()


def read_covariate(column: pd.Series) -> Covariate:
    """Return a numpy array or a Categorical; missing values are those that `pd.isna` marks."""
    try:
        return _read_covariate(column)
    except OverflowError as error:
        raise _too_large(column) from error


def _too_large(column: pd.Series) -> RecordError:
    return RecordError(f"Column {column.name!r} has a number that is too large. Correct it.")


def _read_covariate(column: pd.Series) -> Covariate:
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind in "iufb":
        if column.dtype.kind == "f" or column.hasnans:
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return column.to_numpy(dtype=bool if column.dtype.kind == "b" else np.int64, copy=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = [level for level in column.cat.categories if not str(level).strip()]
        return column.array.remove_categories(blank)
    codes, values = factorize(column)
    if all(isinstance(value, Real | Decimal) and not isinstance(value, bool) for value in values):
        return np.array([*values, np.nan], dtype=float)[codes]
    _check_spellings(column, codes, values)
    order = sorted(range(len(values)), key=lambda code: str(values[code]))
    ranks = np.append(np.argsort(order), -1).astype(np.intp)
    levels = [values[code] for code in order]
    return pd.Categorical.from_codes(ranks[codes], levels, validate=False)


def _check_spellings(column: pd.Series, codes: Array, values: list[Any]) -> None:
    """Refuse two levels that differ only by case or spaces, showing the rows of the rarer."""
    first_spelling: dict[str, int] = {}
    for code, value in enumerate(values):
        other = first_spelling.setdefault(label_key(value), code)
        if other != code:
            rare, usual = sorted((code, other), key=lambda each: (codes == each).sum())
            refuse_rows(
                column,
                codes == rare,
                f"a level that differs from {values[usual]!r} only by case or spaces",
                "Spell each level one way, or make the column categorical if they really differ.",
            )


def group_codes(columns: Iterable[Covariate | pd.Series], size: int) -> tuple[Array, Array]:
    """Return each row's group among the distinct rows, and the first row of each group."""
    codes = np.zeros(size, dtype=np.int64)
    groups = 1
    for column in columns:
        values = column.codes if isinstance(column, pd.Categorical) else np.asarray(column)
        if size and (values == values[0]).all():
            continue
        new_codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if groups > 1:
            new_codes, distinct = pd.factorize(codes * len(distinct) + new_codes)
        codes = new_codes
        groups = len(distinct)
        if groups == size:
            break
    first = np.empty(groups if size else 0, dtype=np.intp)
    # Written backwards, so that each group's first row is the one that stays.
    first[codes[::-1]] = np.arange(size - 1, -1, -1)
    return codes, first
