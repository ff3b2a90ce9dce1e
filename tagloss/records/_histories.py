"""Records from capture histories such as ``++,+-,0,--``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.roles import without_roles
from tagloss._limits import MAX_ROWS
from tagloss._tables.columns import find_role
from tagloss.records import _codes, _fields, _signs, _tags
from tagloss.records._codes import Codes
from tagloss.records._encounter_table import overlooks
from tagloss.records._intervals import Intervals, follow
from tagloss.records._occasions import DEFAULT_UNIT, choose_seasons
from tagloss.records._problems import NO_TAGS, UNKNOWN_TAGS, Ledger
from tagloss.records._result import Records, animal_role, finish, mark_role
from tagloss.records._runs import as_mask, spread
from tagloss.records._signs import Captures


@_fields.refusing_unstorable_cells
def from_histories(
    data: pd.DataFrame | Sequence[str] | Sequence[Sequence[object]] | Array,
    *,
    tags: str | Sequence[str],
    history: str | Sequence[str] = "history",
    codes: Codes | None = None,
    times: Sequence[object] | None = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    count: str | None = None,
    permanent: bool | str | None = None,
    came_back: str = "problem",
    errors: str = "raise",
) -> Records:
    """Build records of the intervals between the captures in histories such as ``++,+-,0,--``.

    Occasions are separated by commas, semicolons or spaces. Each is ``0`` if the animal was not
    seen, and otherwise has a sign for each tag: ``+`` present, ``-`` lost, ``r`` lost and replaced
    on that occasion, ``u`` or ``?`` unknown. The first capture is the tagging. A ``+`` where the
    animal never had a tag is an extra tag, put on then. A dot is an occasion on which the animal
    was not looked for, and an interval runs across it as it does across a ``0``.

    Parameters
    ----------
    data : pandas.DataFrame, list or array
        A table with a column of histories, or the histories alone: as texts, or as a matrix or a
        list of lists with a column for each occasion.
    tags : str or list of str
        The type of the tag behind each sign, in order: ``"LR"``, ``"AA"`` or ``["dart", "roto"]``.
    history : str or list of str
        The column of histories, or a column for each occasion, in which a blank is not seen.
    codes : dict, optional
        For histories such as ``2201``, the meaning of each code: signs, as in ``{1: "++", 2:
        "+-"}``, or labels as in `from_status`. Without separators each character is an occasion.
    times : list of numbers or dates, optional
        When each occasion took place. By default they are the seasons of a table from
        `to_histories`, or else one unit of time apart. An anniversary is a whole number of years.
    unit, dayfirst
        As in `from_status`.
    count : str, optional
        The column of animals with each history. By default ``count``, if there is one.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column that says so.
    came_back
        As in `from_tag_numbers`.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning. An occasion with
        an unknown tag is left out alone, and the interval runs across it.

    Returns
    -------
    Records
        A row for each interval, with its ``entry``, the table's columns and its ``source_row``.
    """
    table, names = _signs.as_table(data, history)
    ledger = Ledger(table)
    data = ledger.data
    overlooked = overlooks(came_back)
    types = _signs.read_types(tags)
    meanings = None
    told_apart = True
    if codes is not None:
        meanings, told_apart = _codes.as_signs(codes, types)
    mark_column = find_role(data, "permanent", permanent)
    count_column = find_role(data, "count", count)
    columns = _signs.history_columns(data, names, [mark_column, count_column])
    marked = _fields.marks(ledger, mark_column)
    captures = Captures.read(ledger, columns, meanings, len(types), marked)
    seasons = choose_seasons(data, times, unit, dayfirst, captures.usual_length)
    captures = captures.checked(len(seasons), "unlisted code" if meanings else "unreadable history")
    if count_column is not None:
        ledger.counts = _fields.counts(ledger, count_column)

    encounters = captures.encounters(types, np.array(seasons.times))
    encounters.reject(np.flatnonzero(encounters.at_first & encounters.unread), UNKNOWN_TAGS)
    tagged = encounters.row[encounters.at_first & (encounters.tag >= 0).any(axis=1)]
    captures.sources.reject(np.flatnonzero(~as_mask(tagged, captures.sources.size)), NO_TAGS)
    captures.sources.note(encounters.row[encounters.unread], "unknown tags on an occasion")
    encounters.tally_losses()
    intervals = follow(encounters, overlooked, told_apart=told_apart)
    _tags.check_notation(intervals.released, encounters.notation)
    intervals, rows = _for_each_row(intervals, captures.sources.group, ledger.sound)

    roles = intervals.roles()
    if count_column is not None:
        roles["count"] = ledger.counts[rows]
        roles["entry"] = roles.pop("entry")
    roles |= mark_role(marked[rows])
    roles["source_row"] = data.index.to_flat_index()[rows]
    roles |= animal_role(rows)
    roles |= intervals.tag_ages()
    others = without_roles(data, {"count": count_column, "permanent": mark_column})
    others = others.iloc[rows].reset_index(drop=True)
    return finish(roles, others, [ledger], errors=errors, unit=seasons.unit)


def _for_each_row(intervals: Intervals, history: Array, sound: Array) -> tuple[Intervals, Array]:
    """Repeat the intervals of each distinct history for its `sound` rows, and return those rows."""
    sizes = np.bincount(intervals.end, minlength=history.max(initial=0) + 1)
    needed = np.where(sound, sizes[history], 0)
    if needed.sum() > MAX_ROWS:
        raise RecordError(
            f"The histories hold {needed.sum():,} intervals, and the limit is {MAX_ROWS:,}. Group "
            "like histories, with a count column."
        )
    rows, steps = spread(needed)
    first_interval = np.cumsum(sizes) - sizes
    return intervals.take(first_interval[history[rows]] + steps), rows
