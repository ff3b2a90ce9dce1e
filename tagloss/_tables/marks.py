"""A column that says which animals have a permanent mark, by true and false or in words."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._tables import columns as _columns

_MARK = re.compile(
    r"(hot|freeze)?brand(ed)?|(micro)?chip(ped)?|pit(tag(ged)?)?|transponder|tattoo(ed)?"
    r"|photo(id)?|genotyped?|dna|permanent|mark(ed)?"
)
_NO_MARK = re.compile(rf"none|(flipper)?tag(s|ged)?(only)?|(un|no|non|not)({_MARK.pattern})")
_TRUE_OR_FALSE = re.compile(r"true|false|yes|no|[tfyn]|[01](\.0)?")


def read_marks(column: pd.Series) -> Array:
    """Return 1 for an animal with a permanent mark, 0 for one without, and NaN for missing."""
    codes, values = _columns.factorize(column)
    if not all(isinstance(value, str) for value in values):
        return _columns.read_flags(column)
    flags = [_as_flag(value) for value in values]
    unknown = [value for value, flag in zip(values, flags, strict=True) if flag is None]
    if unknown:
        raise RecordError(
            f"Column {column.name!r} has values that are neither true nor false, nor a usual word "
            f"such as brand, chip or none: {listing(map(repr, unknown), 5)}. Say which of them are "
            f"permanent marks, as in data['permanent'] = data[{column.name!r}].isin([...])."
        )
    cells = np.array([*flags, None], dtype=object)[codes]
    return _columns.read_flags(pd.Series(cells, column.index, name=column.name, dtype=object))


def _as_flag(text: str) -> str | None:
    """Return a cell as true or false, or None if it is not known. It may list several marks."""
    if _TRUE_OR_FALSE.fullmatch(text.strip().lower()):
        return text
    parts = re.split(r"[+&,/]|\band\b", text.lower())
    words = [re.sub(r"[\s_-]", "", part) for part in parts]
    if not all(_MARK.fullmatch(word) or _NO_MARK.fullmatch(word) for word in words):
        return None
    return str(any(map(_MARK.fullmatch, words)))
