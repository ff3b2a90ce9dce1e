"""Records from the triangular table of returns: a row for each release, a column for each year."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._tables import columns as _columns
from tagloss._tables.units import DAYS, DAYS_IN
from tagloss._types import ColumnName, Table
from tagloss.records import _codes, _fields
from tagloss.records._problems import Ledger
from tagloss.records._result import Records, finish, mark_role

# R puts an X before a heading that is a number.
_PERIOD = re.compile(r"X?(\d+(\.\d+)?)")
# What printed tables have in a cell that does not apply.
_BLANKS = ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".")


def from_triangle(
    data: Table | Sequence[Sequence[object]],
    release_time: str,
    releases: str | None,
    released: str,
    strata: Sequence[str],
    permanent: bool | str | None,
    unit: str | None,
) -> Records:
    """Return a record for each period of each row from its release on; see `from_counts`."""
    table = _without_dashes(_as_table(data, release_time))
    starts, ends = _read_periods(table.columns)
    cohort = _columns.get_column(table, release_time, "release_time")
    times = _columns.read_numbers(cohort)
    fix = "Each row needs one. Drop any row of totals."
    _columns.check_rows(cohort, ~np.isfinite(times), "no time of release", fix)
    fix = "Head each column of returns with the start of its period, such as its calendar year."
    _columns.check_rows(cohort, times >= ends[-1], "a release after the last period", fix)
    first_start = min(starts.values())
    _columns.check_rows(cohort, times < first_start, "a release before the first period", fix)

    # These have a row for each row of the table, and a column for each period.
    at_liberty = ends > times[:, None]
    counts = np.column_stack([_columns.read_counts(table[name]) for name in starts])
    for place, name in enumerate(starts):
        _check_period(table[name], counts[:, place], at_liberty[:, place])
    row, period = np.nonzero(at_liberty)

    tags = _read_tags(table, released)
    keys = [cohort, *(_columns.get_column(table, name, "strata") for name in strata)]
    cohorts = pd.DataFrame({column.name: column for column in (tags["released"], *keys)})
    repeated = pd.concat([cohorts, tags["recaptured"]], axis=1).duplicated().to_numpy()
    fix = "If the rows are different groups of animals, name the column that says so in strata=."
    _columns.check_rows(cohort, repeated, "a release that has a row already", fix)

    ledger = Ledger(table)
    mark = _columns.find_role(table, "permanent", permanent)
    roles = {role: tags[role].to_numpy()[row] for role in tags}
    roles["from"] = np.maximum(np.array(list(starts.values()))[period] - times[row], 0)
    roles["to"] = ends[period] - times[row]
    roles["count"] = counts[row, period].astype(np.int64)
    roles |= mark_role(_fields.marks(ledger, mark)[row])
    roles["source_row"] = table.index.to_flat_index()[row]

    used: list[ColumnName] = [*starts, "released", "recaptured", released]
    if mark is not None:
        used.append(mark.name)
    numbers = None
    if releases is not None:
        tagged = _columns.get_column(table, releases, "releases")
        numbers = _numbers_released(cohorts, tagged)
        used.append(tagged.name)
    others = table.drop(columns=[name for name in used if name != cohort.name], errors="ignore")
    others = others.iloc[row].reset_index(drop=True)
    if unit is not None:
        roles[DAYS] = roles["to"] * DAYS_IN[unit]
    return finish(roles, others, [ledger], errors="raise", unit=unit, releases=numbers)


def _as_table(data: Table | Sequence[Sequence[object]], release_time: str) -> pd.DataFrame:
    """Return a table, from one or from a list of rows of which the first has the headings."""
    if not isinstance(data, list | tuple):
        return _columns.as_frame(data)
    are_rows = len(data) > 1 and all(isinstance(row, list | tuple) for row in data)
    if not are_rows or _columns.match_column(data[0], release_time) is None:
        raise RecordError(
            f"Give a list of rows, of which the first has the headings, {release_time!r} among "
            f"them: [[{release_time!r}, 'tagged', 1960, 1961], [1960, 900, 70, 40], ...]."
        )
    headings, *rows = data
    for number, row in enumerate(rows, 1):
        if len(row) != len(headings):
            raise RecordError(
                f"Row {number} has {len(row)} cells, and there are {len(headings)} headings. "
                "Write None for each period before the release."
            )
    return _columns.as_frame(pd.DataFrame(rows, range(1, len(data)), list(headings)))


def _without_dashes(table: pd.DataFrame) -> pd.DataFrame:
    cleaned = table.copy()
    for name, column in table.items():
        is_blank = column.astype(str).str.strip().isin(_BLANKS)
        if is_blank.any():
            cleaned[name] = column.astype(object).mask(is_blank)
    return cleaned


def _read_periods(headings: pd.Index) -> tuple[dict[ColumnName, float], Array]:
    """Return the start of each column that is headed by a number, in order, and their ends."""
    starts = {}
    for heading in headings:
        number = _PERIOD.fullmatch(str(heading).strip())
        if number:
            starts[heading] = float(number[1])
        elif re.match(r"\s*\d", str(heading)):
            raise RecordError(
                f"The heading {heading!r} is not a number. Head each column of returns with the "
                "start of its period alone, such as 1960 for 1960/61."
            )
    if not starts:
        raise RecordError(
            "With release_time=, each column of returns is headed by the start of its period, such "
            f"as 1960. None is: the columns are {listing(headings)}."
        )
    starts = dict(sorted(starts.items(), key=lambda item: item[1]))
    times = np.array(list(starts.values()))
    lengths = np.diff(times) if len(times) > 1 else np.ones(1)
    if lengths.min() == 0 or not np.allclose(lengths, lengths[0], rtol=0.01):
        raise RecordError(
            f"The periods {listing(starts)} are not evenly spaced, so their ends are not known. "
            "Give a period without returns a column of zeros. For unequal periods, give "
            "tlf.mortality a row for each count, with interval=."
        )
    return starts, np.append(times[1:], times[-1] + lengths.mean())


def _check_period(column: pd.Series, counts: Array, at_liberty: Array) -> None:
    """Refuse a return before the release, and a blank after it."""
    fix = "Each column is a period of the calendar, and not of the time since release."
    _columns.check_rows(column, ~at_liberty & (counts > 0), "returns before their release", fix)
    fix = "A blank is unknown and not zero. Write 0 if none came back."
    _columns.check_rows(column, at_liberty & np.isnan(counts), "a blank after the release", fix)


def _read_tags(table: pd.DataFrame, released: str) -> pd.DataFrame:
    """Return each row's tags at release and at recapture, which for one tag are the same."""
    at_release = _codes.released_column(table, released)
    fix = "Name the column of the numbers released with releases=, and give the tags as released=."
    numeric = ~np.isnan(_columns.numbers_or_nan(at_release))
    _columns.check_rows(at_release, numeric, "numbers where the tags should be", fix)
    at_recapture = _columns.find_role(table, "recaptured", None)
    if at_recapture is None:
        (codes,), labels, _ = _columns.read_labels([at_release])
        several = np.array([len(tags) > 1 for tags in labels] + [False])[codes]
        fix = "Give each outcome its own row, with its tags in a column called recaptured."
        _columns.check_rows(at_release, several, "animals with several tags", fix)
        at_recapture = at_release
    roles, faults = _fields.read_outcomes(at_release, at_recapture)
    for reason, bad in faults.items():
        _columns.check_rows(at_recapture, bad, reason, "Correct the labels.")
    return pd.DataFrame(roles, table.index)


def _numbers_released(cohorts: pd.DataFrame, column: pd.Series) -> pd.DataFrame:
    """Return a row for each release. The rows of its outcomes repeat its number, or are blank."""
    release, first = _columns.group_codes([cohorts[name] for name in cohorts], len(cohorts))
    by_release = pd.Series(_columns.read_counts(column)).groupby(release)
    stated = by_release.nunique().to_numpy()[release]
    _columns.check_rows(column, stated == 0, "no number released", "Fill it in.")
    fix = "Give all the animals of a release in one of its rows, or the same number in each."
    _columns.check_rows(column, stated > 1, "different numbers for one release", fix)
    counts = by_release.max().to_numpy(dtype=np.int64)
    return cohorts.iloc[first].reset_index(drop=True).assign(count=counts)
