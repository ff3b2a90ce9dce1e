"""Records from a status code, or a count of tags, for each recapture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError
from tagloss._files.roles import without_roles
from tagloss._tables.columns import find_role, group_codes
from tagloss._tables.labels import Notation
from tagloss._tables.tag_ages import APPLIED
from tagloss.records import _codes, _fields, _times
from tagloss.records._codes import Codes
from tagloss.records._encounter_table import Encounters, overlooks, tags_by_place
from tagloss.records._intervals import Intervals, follow
from tagloss.records._left_out import BARE
from tagloss.records._occasions import DEFAULT_UNIT
from tagloss.records._problems import DUPLICATE, NEVER_APPLIED, Ledger, Sources
from tagloss.records._result import Records, animal_role, finish, mark_role, showing_loss
from tagloss.records._runs import as_mask, earliest_rows, first_rows, starts
from tagloss.records._times import TOO_EARLY, DateColumns, Liberty, ReleaseDate

# A row has up to three labels: the tags at release, as found, and as the animal left if retagged.
_RELEASED = 0
_FOUND = 1


@_fields.refusing_unstorable_cells
def from_status(
    data: pd.DataFrame,
    *,
    codes: Codes,
    status: str | Sequence[str] = "status",
    released: str = "released",
    time: str | None = None,
    release_date: ReleaseDate = None,
    recapture_date: DateColumns = None,
    unit: str = DEFAULT_UNIT,
    dayfirst: bool | None = None,
    count: str | None = None,
    entry: str | None = None,
    permanent: bool | str | None = None,
    animal: str | None = None,
    by: str | Sequence[str] | None = None,
    came_back: str = "problem",
    strata: str | Sequence[str] | None = None,
    errors: str = "raise",
) -> Records:
    """Build records from a row for each recapture, with a status code or a count of tags.

    A row with no code and no time or date of recapture is an animal that was never recaptured. If
    there are such rows, the result's ``releases`` counts all the animals in the table.

    Parameters
    ----------
    data : pandas.DataFrame
        The table.
    codes : dict
        For each code, the tags that were **present**: a label, ``"none"``, None if the code means
        unknown, or ``"not seen"``. A pair such as ``("A", "AA")`` is an animal found with one tag
        and let go with two. Case and spaces are ignored, and ``2`` matches ``"2"`` and ``2.0``.
    status : str or list of str
        The column of codes. For several columns, such as one a tag, `codes` has tuples as keys.
    released : str
        The tags at release: a label for all rows, or a column.
    time : str, optional
        The column of times at liberty, used as it is. By default ``time``, unless dates are given.
        Without either, the study has no times, and the model takes ``time=None``.
    release_date, recapture_date : str or list of str, optional
        A column of dates, or three columns: the year, the month and the day. The release date may
        also be one date for all rows.
    unit : {'years', 'months', 'weeks', 'days', 'hours'}
        The unit of the time between dates. A year is 365.25 days, and a month a twelfth of that.
        If you name it for times that are numbers, it is their unit. Otherwise they have none.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed if no date in its column shows the order.
    count, entry : str, optional
        The columns of animals in each row, and of tag ages at re-release. By default the columns of
        those names, if there are any.
    permanent : bool or str, optional
        Whether animals are recognised without their tags, or the column that says so.
    animal : str, optional
        The column of animal ids. An animal's recaptures then become successive intervals, each
        starting with the tags that the one before left. A row with its own `entry` or release date
        starts with its own `released`, and any tag gained there is a new one.
    by
        As in `from_sightings`.
    came_back, strata
        As in `from_tag_numbers`.
    errors : {'raise', 'drop'}
        Whether faulty rows raise a `RecordError`, or are left out with a warning.

    Returns
    -------
    Records
        With the index and the columns of `data`.
    """
    ledger = Ledger(data)
    data = ledger.data
    overlooked = overlooks(came_back)
    code_columns = _fields.columns_named(data, status, "status")
    released_column = _codes.released_column(data, released)
    count_column = find_role(data, "count", count)
    entry_column = find_role(data, "entry", entry)
    mark_column = find_role(data, "permanent", permanent)
    owner = _read_animals(ledger, animal, by)
    decoded = _codes.decode(code_columns, codes)
    liberty = Liberty.read(data, data, time, release_date, recapture_date, dayfirst)
    unseen = decoded.unseen
    if liberty.timed:
        unseen = unseen | _fields.blank([*liberty.recapture.columns, *code_columns])
    # A row of an animal that was recaptured once is a record as it stands. The rest are followed.
    recaptures = np.bincount(owner[~unseen], minlength=2 * len(data))
    followed = (recaptures[owner] > 1) & ~unseen
    if not liberty.timed and (followed.any() or entry_column is not None):
        raise RecordError(
            "There is no column 'time', and an animal's successive recaptures need times. Name the "
            "right one with time=, or give release_date= and recapture_date=."
        )

    found = pd.Series(decoded.found, data.index, name="codes=")
    roles, faults = _fields.read_outcomes(
        released_column, found.where(~unseen, released_column.to_numpy())
    )
    marked = _fields.marks(ledger, mark_column)
    ledger.reject(decoded.unlisted, "unlisted code", code_columns)
    faults[NEVER_APPLIED] &= ~followed
    for reason, bad in faults.items():
        ledger.reject(bad, reason, [*code_columns, released_column])
    if count_column is not None:
        ledger.counts = _fields.counts(ledger, count_column)
    cohorts = _fields.read_strata(ledger, strata)
    ledger.sound &= ~unseen

    entries, roles["time"] = liberty.ages(ledger, unit, owner)
    if count_column is not None:
        roles["count"] = ledger.counts
    if entry_column is not None:
        entries = _times.known_times(ledger, entry_column.name, "entry")
        ledger.reject(entries > roles["time"], TOO_EARLY, [entry_column])
    if entry_column is not None or followed.any() or (entries > 0).any():
        roles["entry"] = entries
    releases = _releases(roles, owner, ledger.counts, cohorts) if unseen.any() else None

    is_record = ~followed
    tags_before = roles["released"].copy()
    tags_found = roles["recaptured"].copy()
    ages: dict[str, Array] = {}
    if followed.any():
        repeats = _Repeats.of(
            ledger, np.where(followed, owner, -1), roles, decoded.left, overlooked
        )
        tags_before[repeats.rows] = repeats.tags_before
        encounters = repeats.encounters(Sources([(ledger, code_columns)]), marked)
        intervals = follow(encounters, overlooked, told_apart=False)
        is_record |= as_mask(intervals.end, len(data))
        for role, column in intervals.roles().items():
            roles[role][intervals.end] = column
        # Records that a builder made before know more of their tags than their labels show.
        if f"{APPLIED}1" not in data:
            ages = _ages_by_row(intervals, len(data))
    ledger.tally(*showing_loss(tags_before, tags_found, marked))
    bare = ~followed & (roles["recaptured"] == "none") & ~marked
    ledger.reject(bare, BARE, [*code_columns, released_column])

    kept = ledger.sound & is_record
    if not liberty.timed:
        del roles["time"]
    roles = {role: column[kept] for role, column in roles.items()}
    roles |= mark_role(marked[kept])
    roles |= animal_role(owner[kept])
    roles |= {name: column[kept] for name, column in ages.items()}
    used = {
        "released": released_column,
        "time": liberty.time_column,
        "count": count_column,
        "entry": entry_column,
        "permanent": mark_column,
    }
    return finish(
        roles,
        without_roles(data, used)[kept],
        [ledger],
        errors=errors,
        unit=liberty.recapture.known_unit(unit),
        releases=releases,
    )


def _read_animals(ledger: Ledger, animal: str | None, by: str | Sequence[str] | None) -> Array:
    """Return a code for each row's animal. A row without an id is an animal of its own."""
    alone = len(ledger) + np.arange(len(ledger))
    ids = _fields.animal_column(ledger.data, animal)
    group = _fields.read_groups([ledger], by)
    if ids is None:
        return alone
    codes = _fields.animal_codes([ids], group)
    return np.where(codes < 0, alone, codes)


def _releases(
    roles: dict[str, Array], owner: Array, counts: Array, cohorts: list[pd.Series]
) -> pd.DataFrame:
    """Count each animal once, with the tags in its earliest row."""
    labels = roles["released"]
    first = earliest_rows(owner, roles["time"]) == np.arange(len(owner))
    return _fields.numbers_released(
        labels, np.where(first & (labels != "none"), counts, 0), cohorts
    )


def _ages_by_row(intervals: Intervals, size: int) -> dict[str, Array]:
    """Return the columns of tags' ages, with a cell for each row of the source."""
    columns = {}
    for name, values in intervals.tag_ages().items():
        columns[name] = np.full(size, np.nan)
        columns[name][intervals.end] = values
    return columns


@dataclass(frozen=True)
class _Repeats:
    """The `rows` of the animals that were recaptured more than once, in order of animal and time.

    A row with its `own_release` starts from that. Any other goes on from the row before. `labels`
    has a column for each of a row's three labels.
    """

    rows: Array
    animal: Array
    own_release: Array
    entry: Array
    time: Array
    labels: Array
    notation: Notation

    @classmethod
    def of(
        cls, ledger: Ledger, owner: Array, roles: dict[str, Array], left: Array, overlooked: bool
    ) -> _Repeats:
        """Order the rows whose `owner` is not -1, and reject those of one day that clash."""
        notation = Notation.detect([*pd.unique(roles["released"]), *pd.unique(left)])
        dated = (owner >= 0) & ~np.isnan(roles["time"])
        day = np.where(dated, group_codes([owner, roles["time"]], len(owner))[0], -1)
        found = roles["recaptured"]
        if overlooked:
            rest = [column for role, column in roles.items() if role != "recaptured"]
            checks = (day >= 0) & ledger.sound & pd.isna(left)
            check = np.where(checks, group_codes([day, *rest], len(day))[0], -1)
            found, merged = _merge_checks(found, check, notation)
            dated &= ~merged
            day[merged] = -1
        contents = {**roles, "recaptured": found, "left": left}
        _fields.reject_repeats(ledger, day, list(contents.values()), "repeated recapture")

        rows = np.flatnonzero(dated & ~ledger.listed(DUPLICATE))
        rows = rows[np.lexsort((roles["time"][rows], owner[rows]))]
        later = ~starts(owner[rows])
        released = roles["released"][rows]
        entry = roles["entry"][rows]
        time = roles["time"][rows]
        own_release = ~later | ((entry >= np.roll(time, 1)) & (entry > np.roll(entry, 1)))
        released_before = np.roll(released, 1)
        both_known = pd.notna(released) & pd.notna(released_before)
        if (later & both_known & (released != released_before)).any() and not (entry > 0).any():
            # Labels that change within an animal give its tags at the start of each interval.
            entry = np.where(later, np.roll(time, 1), 0.0)
            own_release = np.ones_like(later)
        labels = np.column_stack([released, found[rows], left[rows]])
        return cls(rows, owner[rows], own_release, entry, time, labels, notation)

    @property
    def tags_before(self) -> Array:
        """The tags with which each row's interval began."""
        released, found, retagged = self.labels.T
        left = np.where(pd.isna(retagged), found, retagged)
        return np.where(self.own_release, released, np.roll(left, 1))

    def encounters(self, sources: Sources, marked: Array) -> Encounters:
        """Return an encounter for each label that a sound row uses."""
        sound = np.flatnonzero(sources.sound[self.rows])
        wanted = pd.notna(self.labels[sound])
        wanted[:, _RELEASED] = self.own_release[sound] | starts(self.animal[sound])
        positions, label = np.nonzero(wanted)
        positions = sound[positions]
        animal = self.animal[positions]
        time = np.where(label == _RELEASED, self.entry[positions], self.time[positions])
        observed = label == _FOUND
        present, types = _codes.places(self.labels[positions, label], self.notation)
        # A place that fills at a release holds a new tag. Those of the first date from time 0.
        put_on = present & ~np.roll(present, 1, axis=0) & ~observed[:, None]
        put_on[starts(animal)] = False
        return Encounters(
            sources=sources,
            row=self.rows[positions],
            animal=animal,
            time=time,
            moment=np.arange(len(animal)),
            tag=tags_by_place(animal, present, put_on),
            types=np.broadcast_to(types, present.shape),
            notation=self.notation,
            put_on=put_on,
            marked=marked[self.rows[positions]],
            observed=observed,
            from_tagging=True,
        )


def _merge_checks(found: Array, check: Array, notation: Notation) -> tuple[Array, Array]:
    """Give the first of an animal's checks on one day each tag that any of them shows.

    `check` has a code that such rows share, or -1. Return the labels, and mark the rows that the
    first stands for. A plain copy is not marked, so that it is listed as one.
    """
    rows = np.flatnonzero(check >= 0)
    first = rows[first_rows(check[rows])]
    differs = found[rows] != found[first]
    labels = found.copy()
    for row, leader in zip(rows[differs], first[differs], strict=True):
        labels[leader] = _codes.union(labels[leader], found[row], notation)
    labels[rows] = labels[first]
    return labels, as_mask(rows[differs], len(found))
