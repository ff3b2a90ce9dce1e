"""Records from a status code, or a count of tags, for each recapture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss._columns import find_role, get_column, group_codes
from tagloss._errors import RecordError
from tagloss._files.roles import with_roles, without_roles
from tagloss.records import _fields
from tagloss.records._fields import DateColumns
from tagloss.records._problems import Ledger, Records, finish


def from_status(
    data: pd.DataFrame,
    *,
    codes: Mapping[Any, str | None],
    status: str | Sequence[str] = "status",
    released: str = "released",
    time: str | None = None,
    release_date: DateColumns = None,
    recapture_date: DateColumns = None,
    unit: str = "years",
    dayfirst: bool | None = None,
    count: str | None = None,
    entry: str | None = None,
    permanent: bool | str | None = None,
    animal: str | None = None,
    errors: str = "raise",
) -> Records:
    """Build records from a row for each recapture, with a status code or a count of tags.

    Parameters
    ----------
    data : pandas.DataFrame
        The table.
    codes : dict
        For each code, the tags that were **present**: a label, ``"none"``, or None if the code
        means unknown. Case and spaces are ignored, and ``2`` matches ``"2"`` and ``2.0``.
    status : str or list of str
        The column of codes. For several columns, such as one a tag, `codes` has tuples as keys.
    released : str
        The tags at release: a label for all rows, or a column.
    time : str, optional
        The column of times at liberty, used as it is. By default ``time``, unless dates are given.
    release_date, recapture_date : str or list of str, optional
        A column of dates, or three columns: the year, the month and the day.
    unit : {'years', 'months', 'weeks', 'days', 'hours'}
        The unit of the time between dates. A year is 365.25 days, and a month a twelfth of that.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed if no date in its column shows the order.
    count, entry : str, optional
        The columns of animals in each row, and of tag ages at re-release. By default the columns of
        those names, if there are any.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column that says so.
    animal : str, optional
        The column of animal ids, to find animals that are listed twice.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning.

    Returns
    -------
    Records
        With the index and the columns of `data`.
    """
    ledger = Ledger(data)
    data = ledger.data
    shown = _fields.columns_named(data, status, "status")
    start = find_role(data, "released", released or "released")
    marked = _fields.marks(ledger, permanent)
    end, unlisted = _decode(shown, codes)
    ledger.reject(unlisted, "unlisted code", shown)
    roles, faults = _fields.outcome_faults(start, end, marked)
    for reason, bad in faults.items():
        ledger.reject(bad, reason, [*shown, start])
    roles["time"] = _fields.time_at_liberty(
        ledger, time, release_date, recapture_date, unit, dayfirst
    )
    used = {"count": find_role(data, "count", count), "entry": find_role(data, "entry", entry)}
    if used["count"] is not None:
        roles["count"] = _fields.counts(ledger, used["count"])
    if used["entry"] is not None:
        roles["entry"] = _fields.known_times(ledger, used["entry"].name, "entry")
        ledger.reject(roles["entry"] > roles["time"], "recapture before release", [used["entry"]])
    if animal is not None:
        ids = _fields.animal_codes(_fields.keys(get_column(data, animal, "animal")))
        if "entry" in roles:
            ids = np.where(ids < 0, -1, group_codes([ids, roles["entry"]], len(ids))[0])
        _fields.reject_repeats(ledger, ids, list(roles.values()), "repeated recapture")
    used |= {"released": start, "permanent": find_role(data, "permanent", permanent)}
    used["time"] = None if release_date is not None else find_role(data, "time", time)
    records = with_roles(roles | _fields.mark_role(marked), without_roles(data, used))
    return finish(records[ledger.sound], [ledger], errors)


def _decode(columns: list[pd.Series], codes: Mapping[Any, str | None]) -> tuple[pd.Series, Any]:
    """Return each row's label, and the rows whose code is not listed."""
    if not isinstance(codes, Mapping) or not all(isinstance(v, str | None) for v in codes.values()):
        raise RecordError(
            "codes= maps each code to the tags that were present, as in {2: 'AA', 1: 'A', "
            "0: 'none', 'UNK': None}."
        )
    meanings: dict[tuple[str, ...], str | None] = {}
    for code, label in codes.items():
        parts = tuple(map(_fields.key, code if isinstance(code, tuple) else (code,)))
        if len(parts) != len(columns):
            raise RecordError(f"The code {code!r} needs one value for each column of status=.")
        if meanings.setdefault(parts, label) != label:
            raise RecordError(
                f"codes= gives {code!r} two meanings, since case and spaces are ignored. Recode "
                "the column so that its codes differ by more than that."
            )
    meanings.setdefault(("",) * len(columns), None)
    cells = [_fields.keys(column) for column in columns]
    group, first = group_codes(cells, len(cells[0]))
    seen = [tuple(column[row] for column in cells) for row in first]
    labels = np.array([meanings.get(code) for code in seen], dtype=object)[group]
    unlisted = np.array([code not in meanings for code in seen], dtype=bool)[group]
    return pd.Series(labels, columns[0].index, name="codes="), unlisted
