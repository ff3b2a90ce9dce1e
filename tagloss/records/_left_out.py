"""The column in which a table carries the account of the source rows that were left out of it."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from tagloss._tables import columns as _columns

# Every row holds the same sentences here, so that any part of the table has them.
LEFT_OUT = "tagloss_left_out"
# The key in ``attrs`` under which tables stored by 0.2.0 count their faulty rows, by reason.
_STORED_COUNTS = "tagloss_faults"
# The reason for which the loss of an animal's last tag is left out.
BARE = "no tags and no permanent mark"
# What parts the accounts of builders that worked one after the other.
_SEPARATOR = " | "


def count_by_reason(counts: Mapping[str, int]) -> str:
    """Return the sentence that counts the faulty rows."""
    reasons = "; ".join(f"{reason}: {rows:,}" for reason, rows in counts.items())
    return f"Faulty rows were left out, wholly or in part, as the records were built ({reasons})."


def left_out_notes(table: pd.DataFrame) -> list[str]:
    """Return what each builder of a table's rows said of the source rows that it left out."""
    if LEFT_OUT in table:
        _, texts = _columns.factorize(table[LEFT_OUT])
        notes = [note for text in texts for note in str(text).split(_SEPARATOR)]
        return list(dict.fromkeys(notes))
    if table.attrs.get(_STORED_COUNTS):
        return [count_by_reason(table.attrs[_STORED_COUNTS])]
    return []


def dropped_last_tags(table: pd.DataFrame) -> bool:
    """Say whether a builder left out losses of a last tag, for want of a permanent mark."""
    return any(BARE in note for note in left_out_notes(table))


def without_left_out(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table without the account, for simulated rows, of which it is not true."""
    result = table.drop(columns=LEFT_OUT, errors="ignore")
    result.attrs.pop(_STORED_COUNTS, None)
    return result


def write_left_out(table: pd.DataFrame, notes: list[str]) -> None:
    """Give a table its account, if there is anything to say."""
    if notes:
        table[LEFT_OUT] = _SEPARATOR.join(dict.fromkeys(notes))
