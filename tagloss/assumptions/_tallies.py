"""Returns counted up to each of several times, and the frame that reports them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._tables.labels import Combination
from tagloss._tables.record_arrays import CheckedRecords
from tagloss.classical._records import check_free_names
from tagloss.classical._tables import increasing_times

# Part of a row of results, by column.
Fields = dict[str, object]


def read_end_times(times: Sequence[float] | None) -> Array:
    """Return the times up to which returns are counted."""
    if times is None:
        return np.array([np.inf])
    return increasing_times("times", times, least=1)


def tags_kept(sample: CheckedRecords, tag: str) -> Array:
    """Return how many tags of one type each record came back with."""
    return np.array([tags.count(tag) for tags in sample.labels], dtype=int)[sample.recaptured]


def count_up_to(sample: CheckedRecords, marked: Array, ends: Array) -> list[int]:
    """Count the marked animals that were back by each time."""
    first = np.searchsorted(ends, sample.rows.time[marked])
    counts = np.bincount(first, sample.count[marked], len(ends) + 1)
    return counts.cumsum()[:-1].astype(np.int64).tolist()


def by_group_and_release(
    sample: CheckedRecords, group: Array
) -> dict[tuple[int, Combination], CheckedRecords]:
    """Return the records of each group and release."""
    cells = pd.DataFrame({"group": group, "released": sample.released})
    parts = cells.groupby(["group", "released"]).indices
    return {
        (group_code, sample.labels[label_code]): sample.take(rows)
        for (group_code, label_code), rows in parts.items()
    }


def table_of_tests(rows: list[tuple[Fields, Fields]], *, timed: bool) -> pd.DataFrame:
    """Return a frame of each row's group and its test."""
    check_free_names(*rows[0])
    frame = pd.DataFrame([{**group, **test} for group, test in rows])
    return frame if timed else frame.drop(columns="time")
