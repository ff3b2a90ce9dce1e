"""Records from a wide table, with a column of counts for each outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._files.roles import without_roles
from tagloss._tables.columns import find_role, get_column
from tagloss.records import _codes, _fields, _times
from tagloss.records._left_out import BARE
from tagloss.records._occasions import DEFAULT_UNIT, stated_unit
from tagloss.records._problems import Ledger
from tagloss.records._result import Records, finish, mark_role, showing_loss
from tagloss.records._times import TOO_EARLY, DateColumns, Liberty, ReleaseDate
from tagloss.records._triangle import from_triangle


@_fields.refusing_unstorable_cells
def from_counts(
    data: pd.DataFrame | Sequence[Sequence[object]],
    *,
    outcomes: Mapping[str | tuple[str, str], str] | None = None,
    released: str = "released",
    time: str | None = None,
    interval: Sequence[str] | None = None,
    release_date: ReleaseDate = None,
    recapture_date: DateColumns = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    entry: str | None = None,
    permanent: bool | str | None = None,
    errors: str = "raise",
    release_time: str | None = None,
    releases: str | None = None,
    strata: str | Sequence[str] | None = None,
) -> Records:
    """Build records from a wide table, with a column of counts for each outcome or each period.

    A blank count is unknown and not zero. Its whole row is a problem, since the other counts alone
    would misstate the proportions.

    With `release_time` the table is the usual triangle of tag returns, for ``tlf.mortality``. It
    has a row for each release, and a column for each period that is headed by its start, such as
    1960. The cells before a release are blank. Animals with several tags have a row for each
    outcome, which a column called ``recaptured`` names.

    Parameters
    ----------
    data : pandas.DataFrame or list of lists
        The table. A triangle may be a list of rows, of which the first has the headings.
    outcomes : dict
        The column for each label at recapture, as in ``{"AA": "both", "A": "one"}``. Where the
        columns belong to different releases, a key is a pair: ``("AB", "A")`` for AB back as A.
    released : str
        The tags at release, for keys that are not pairs: a label for all rows, or a column.
    time : str, optional
        The column of times at liberty, used as it is. By default ``time``, if there is one.
    interval : (str, str), optional
        In place of `time`, the columns where each period starts and ends. Its midpoint is used.
    release_date, recapture_date, unit, dayfirst, entry, permanent, errors
        As in `from_status`.
    release_time, releases : str, optional
        For a triangle: the columns with each row's time of release, and its number released.
    strata : str or list of str, optional
        For a triangle: other columns that tell the releases apart.

    Returns
    -------
    Records
        A row for each count above zero, with the table's other columns and its ``source_row``.
        A triangle gives its zeros too, each period as ``from`` and ``to`` in time since release,
        and the numbers released as ``releases``.

    Examples
    --------
    >>> made_up = [["year", "tagged", 2001, 2002], [2001, 500, 60, 31], [2002, 400, None, 52]]
    >>> returns = tagloss.records.from_counts(
    ...     made_up, released="A", release_time="year", releases="tagged"
    ... )
    >>> returns["count"].tolist(), returns.releases["count"].tolist()
    ([60, 31, 52], [500, 400])
    """
    if release_time is not None:
        _refuse_for_triangle(
            outcomes=outcomes,
            time=time,
            interval=interval,
            release_date=release_date,
            recapture_date=recapture_date,
            entry=entry,
        )
        if errors != "raise":
            raise RecordError(
                "errors= does not apply to a triangle: a return that is left out would count as an "
                "animal that never came back. Correct the table."
            )
        names = [strata] if isinstance(strata, str) else list(strata or ())
        known_unit = stated_unit(unit)
        return from_triangle(data, release_time, releases, released, names, permanent, known_unit)
    if outcomes is None or releases is not None or strata is not None:
        raise RecordError(
            "Give outcomes=, as in {'AA': 'both', 'A': 'one'}, for a column of counts for each "
            "outcome; or release_time=, with any releases= and strata=, for one for each period."
        )
    ledger = Ledger(data)
    data = ledger.data
    columns = _count_columns(data, outcomes)
    used = {"permanent": find_role(data, "permanent", permanent)}
    marked = _fields.marks(ledger, used["permanent"])
    # Each cell of these, a row for each row and a column for each outcome, can become a record.
    counts = np.column_stack([_fields.counts(ledger, column) for column in columns])
    rows = np.arange(len(data)).repeat(len(columns))

    times: dict[str, Array] = {}
    if interval is None:
        liberty = Liberty.read(data, data, time, release_date, recapture_date, dayfirst)
        known_unit = liberty.recapture.known_unit(unit)
        used["time"] = liberty.time_column
        if liberty.timed:
            _, times["time"] = liberty.ages(ledger, unit)
    elif time is not None or release_date is not None or recapture_date is not None:
        raise RecordError("Give only one of time=, interval= and the two dates.")
    else:
        known_unit = stated_unit(unit)
        times["time"] = _midpoints(ledger, interval)
    entry_column = _entry_column(data, entry)
    if entry_column is not None:
        if not times:
            raise RecordError("An entry needs the time of recapture too. Name it with time=.")
        used["entry"] = entry_column
        times["entry"] = _times.known_times(ledger, entry_column.name, "entry")
        ledger.reject(times["entry"] > times["time"], TOO_EARLY, [entry_column])

    starts = np.empty(counts.shape, dtype=object)
    ends = np.empty(counts.shape, dtype=object)
    for place, label in enumerate(outcomes):
        if isinstance(label, tuple):
            starts[:, place], ends[:, place] = label
        else:
            used["released"] = _codes.released_column(data, released)
            starts[:, place] = used["released"]
            ends[:, place] = label
    roles, faults = _fields.read_outcomes(
        pd.Series(starts.ravel(), data.index[rows], name="released"),
        pd.Series(ends.ravel(), data.index[rows], name="outcomes="),
    )
    with_loss, intact = showing_loss(roles["released"], roles["recaptured"], marked[rows])
    ledger.tally(
        counts.sum(axis=1, where=with_loss.reshape(counts.shape)),
        counts.sum(axis=1, where=intact.reshape(counts.shape)),
    )
    for reason, bad in faults.items():
        faulty = bad.reshape(counts.shape) & (counts > 0)
        for place, column in enumerate(columns):
            ledger.reject(faulty[:, place], reason, [column])
    # The models allow for these animals' absence, so the row's other counts stand.
    bare = ((roles["recaptured"] == "none") & ~marked[rows]).reshape(counts.shape) & (counts > 0)
    for place, column in enumerate(columns):
        ledger.note(bare[:, place], BARE, [column])
    counts[bare] = 0

    kept = ledger.sound[rows] & (counts.ravel() > 0)
    rows = rows[kept]
    roles = {role: column[kept] for role, column in roles.items()}
    roles |= {role: column[rows] for role, column in times.items()}
    roles["count"] = counts.ravel()[kept]
    roles |= mark_role(marked[rows])
    roles["source_row"] = data.index.to_flat_index()[rows]
    others = without_roles(data, used)
    others = others.drop(columns=[column.name for column in columns], errors="ignore")
    others = others.iloc[rows].reset_index(drop=True)
    return finish(roles, others, [ledger], errors=errors, unit=known_unit)


def _refuse_for_triangle(**options: object) -> None:
    given = [f"{name}=" for name, value in options.items() if value is not None]
    if given:
        raise RecordError(
            f"{listing(given)} does not apply with release_time=, where the columns of counts are "
            "the periods. Give one or the other."
        )


def _count_columns(
    data: pd.DataFrame, outcomes: Mapping[str | tuple[str, str], str]
) -> list[pd.Series]:
    """Return the column that counts each outcome."""
    problem = "outcomes= maps labels to columns, as in {'AA': 'both', 'A': 'one'}."
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise RecordError(problem)
    if any(isinstance(label, tuple) and len(label) != 2 for label in outcomes):
        raise RecordError(problem)
    columns = [get_column(data, name, "outcomes") for name in outcomes.values()]
    if len({column.name for column in columns}) < len(columns):
        raise RecordError("outcomes= names a column twice, which would count its animals twice.")
    return columns


def _entry_column(data: pd.DataFrame, entry: str | None) -> pd.Series | None:
    """Return the column of entries. One that has that name but no numbers is a covariate."""
    column = find_role(data, "entry", entry)
    if entry is not None or column is None:
        return column
    if column.dtype.kind in "mM" or np.isnan(_fields.numbers(column)).all():
        return None
    return column


def _midpoints(ledger: Ledger, interval: Sequence[str]) -> Array:
    columns = _fields.columns_named(ledger.data, interval, "interval")
    if len(columns) != 2:
        raise RecordError("interval= takes two columns, as in ('from', 'to').")
    start = _times.known_times(ledger, columns[0].name, "interval")
    end = _times.known_times(ledger, columns[1].name, "interval")
    ledger.reject(end < start, "interval ends before it starts", columns)
    return (start + end) / 2
