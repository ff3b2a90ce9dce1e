"""Records, counted by outcome and by interval of time."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, TagLossError, listing, warn
from tagloss._limits import MAX_ROWS
from tagloss._recaptures.releases import Strata
from tagloss._tables import animals as _animals
from tagloss._tables import columns as _columns
from tagloss._tables.checked_records import check_records
from tagloss._tables.columns import role_columns
from tagloss._tables.labels import Combination, fullest_first
from tagloss._tables.record_arrays import CheckedRecords
from tagloss._types import ColumnName, Table
from tagloss.classical._docstrings import documented
from tagloss.classical._tables import ONLY, increasing_times


def read_returns(
    data: Table,
    groups: Strata,
    missing: str,
    *,
    released: str,
    recaptured: str,
    time: str | None,
    count: str | None,
    entry: str | None,
    timed: bool = True,
    other_labels: Iterable[object] = (),
    every_return: bool = False,
) -> CheckedRecords:
    """Check records whose only covariates are `groups`. Unless `timed`, no time is needed.

    Only each animal's first recapture is kept, unless `every_return` asks for all of them, with
    the times at which replaced tags were put on.
    """
    frame = _columns.as_frame(data)
    roles = role_columns(frame, released=released, recaptured=recaptured, count=count, entry=entry)
    if timed:
        roles["time"] = _columns.get_column(frame, "time" if time is None else time, "time")
    else:
        roles["time"] = _times_if_any(frame, time, roles.get("entry"))
    # Animals without tags are let in, since every method here counts tags and can ignore them.
    roles["permanent"] = pd.Series(True, frame.index, name="permanent")
    if _animals.ANIMAL in frame:
        roles["animal"] = frame[_animals.ANIMAL]
    names = [groups] if isinstance(groups, str) else list(groups or ())
    covariates = {name: _columns.get_column(frame, name, "by= or strata") for name in names}
    if "count" not in roles:
        used = [column.name for column in roles.values()]
        _columns.warn_of_unused_counts(frame, [*used, *names])
    sample = check_records(
        frame,
        roles,
        covariates,
        missing=missing,
        other_labels=other_labels,
        follow=every_return,
        first_returns=not every_return,
    )
    if _animals.LATER_RETURN in sample.left_out:
        rows, _ = sample.left_out[_animals.LATER_RETURN]
        warn(
            f"Left out {rows:,} of {len(frame):,} rows, which come after an animal's first "
            "recapture. That does not bias this method. tlf.conditional uses every row.",
            RecordWarning,
        )
    return sample


def _times_if_any(frame: pd.DataFrame, name: str | None, entry: pd.Series | None) -> pd.Series:
    """Return times that serve only to put an animal's rows in order, and so are never at fault."""
    times = np.full(len(frame), np.nan)
    column = _columns.match_column(frame.columns, name)
    if column is not None and (entry is not None or _animals.ANIMAL in frame):
        times = _columns.numbers_or_nan(frame[column])
    entries = np.zeros(len(frame)) if entry is None else _columns.read_times(entry)
    sound = np.isfinite(times) & (times >= entries)
    after_every_entry = np.nanmax(entries, initial=0) + 1
    return pd.Series(np.where(sound, times, after_every_entry), frame.index, name=column or "time")


def has_label(sample: CheckedRecords, codes: Array, tags: Combination) -> Array:
    """Mark the codes that stand for a combination."""
    return np.array([label == tags for label in sample.labels], dtype=bool)[codes]


def groups_of(sample: CheckedRecords) -> tuple[Array, pd.DataFrame]:
    """Return each record's group, and the sorted values of the covariates that define each."""
    columns = sample.rows.covariates
    if not columns:
        return np.zeros(len(sample.rows), dtype=int), pd.DataFrame(index=[0])
    codes, first = _columns.group_codes(columns.values(), len(sample.rows))
    keys = pd.DataFrame({name: column[first] for name, column in columns.items()})
    keys = keys.sort_values(list(columns))
    return np.argsort(keys.index.to_numpy())[codes], keys.reset_index(drop=True)


def check_free_names(groups: Iterable[ColumnName], taken: Container[ColumnName]) -> None:
    """Refuse grouping columns that the result needs for itself."""
    clashes = [name for name in groups if name in taken]
    if clashes:
        raise RecordError(f"The result has its own column {listing(clashes)}. Rename yours.")


@documented
def tabulate(
    data: pd.DataFrame,
    breaks: Sequence[float],
    *,
    tags: str | None = None,
    by: Strata = None,
    released: str = "released",
    recaptured: str = "recaptured",
    time: str = "time",
    count: str | None = None,
    entry: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Count the returns of one kind of release by interval, as the classical estimators need them.

    Parameters
    ----------
    data : DataFrame
        The records, which are never changed.
    breaks : sequence of float
        The edges of the intervals. Each holds its start; the last holds its end too.
    tags : str, optional
        The release to count, such as ``AA``, ``AB`` or ``A``. Needed if there are several.
    by : str or list of str, optional
        Columns, such as a cohort, whose groups are counted apart.
    {records}

    Returns
    -------
    DataFrame
        The columns of `by`, then ``from``, ``to``, the midpoint ``time``, and the counts: ``both``
        and ``one`` for like tags; ``both``, ``only_A`` and ``only_B`` for unlike tags; ``returns``
        for single tags. Returns outside `breaks` or without tags are left out, with a warning,
        and so are an animal's recaptures after its first.

    Notes
    -----
    Using only first recaptures costs precision, but causes no bias. Do not set ``entry`` to 0 in
    later rows, or use each animal's last sighting: an animal is seen again only while it keeps a
    tag, so both would bias the rate.
    """
    edges = increasing_times("breaks", breaks, least=2)
    sample = read_returns(
        data,
        by,
        missing,
        released=released,
        recaptured=recaptured,
        time=time,
        count=count,
        entry=entry,
    )
    chosen = _chosen_release(sample, tags)
    sample = sample.take(has_label(sample, sample.released, chosen))
    group, keys = groups_of(sample)
    intervals = len(edges) - 1
    size = len(keys) * intervals
    if size > MAX_ROWS:
        raise TagLossError(f"The table would pass {MAX_ROWS:,} rows. Use fewer breaks or groups.")
    times = sample.rows.time
    inside = (times >= edges[0]) & (times <= edges[-1])
    _warn_of_unused(sample, ~inside, "lie outside breaks=")
    _warn_of_unused(sample, sample.sizes(sample.recaptured) == 0, "have no tags")
    interval = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, intervals - 1)
    table_row = group * intervals + interval
    spans = {"from": edges[:-1], "to": edges[1:], "time": (edges[:-1] + edges[1:]) / 2}
    columns = {name: np.tile(values, len(keys)) for name, values in spans.items()}
    for name, outcome in _outcomes(chosen).items():
        counted = inside & has_label(sample, sample.recaptured, outcome)
        columns[name] = np.bincount(table_row[counted], sample.count[counted], size).astype(
            np.int64
        )
    check_free_names(keys, columns)
    return keys.loc[keys.index.repeat(intervals)].reset_index(drop=True).assign(**columns)


def _warn_of_unused(sample: CheckedRecords, unused: Array, reason: str) -> None:
    if unused.any():
        warn(
            f"Left out {sample.count[unused].sum():,.0f} returns that {reason}: rows "
            f"{listing(sample.index[unused], 5)}.",
            RecordWarning,
        )


def _chosen_release(sample: CheckedRecords, tags: str | None) -> Combination:
    present = fullest_first(sample.labels[code] for code in np.unique(sample.released))
    if not present:
        raise RecordError("There are no usable rows: the table holds no complete return.")
    chosen = present[0] if tags is None else sample.notation.parse(tags)
    if chosen not in present or (tags is None and len(present) > 1):
        labels = listing(map(sample.notation.format, present))
        raise RecordError(f"The records hold the releases {labels}. Choose one with tags=.")
    if len(chosen) > 2:
        raise RecordError(
            f"The classical estimators are for one or two tags an animal, not {len(chosen)}. "
            "Use tlf.conditional."
        )
    return chosen


def _outcomes(tags: Combination) -> dict[str, Combination]:
    if len(tags) == 1:
        return {"returns": tags}
    if tags[0] == tags[1]:
        return {"both": tags, "one": tags[:1]}
    return {"both": tags, **{ONLY + tag: (tag,) for tag in tags}}
