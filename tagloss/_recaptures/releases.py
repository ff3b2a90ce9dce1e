"""The numbers released, and the stratum to which each record belongs."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import RecordError, listing
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Combination, Notation
from tagloss._tables.record_arrays import CheckedRecords

ReleaseTable: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame
Strata = str | Sequence[str] | None
# A value for each column of the strata.
Stratum: TypeAlias = tuple[Hashable, ...]


class _Returns(NamedTuple):
    """The `strata` that occur in some records, each record's `place` among them, and the totals."""

    strata: list[Stratum]
    place: Array
    totals: dict[tuple[Stratum, Combination], float]


class Releases:
    """A checked table of the numbers released, by label and stratum.

    `fixed_columns` hold fixed values, so as strata they may have blanks.
    """

    def __init__(
        self, releases: ReleaseTable, strata: Strata = None, fixed_columns: Collection[str] = ()
    ) -> None:
        self.strata = strata_names(strata)
        if isinstance(releases, Mapping | pd.Series):
            pairs = list(releases.items())
            labels = [label for label, _ in pairs]
            releases = pd.DataFrame(pairs, index=labels, columns=["released", "count"])
        if not isinstance(releases, pd.DataFrame):
            raise RecordError(
                "releases= takes the numbers released, as in {'A': 1000, 'AA': 200} (in R, "
                "list(A = 1000, AA = 200)), or a DataFrame with the columns released, count and "
                "those of strata=."
            )
        releases = _columns.as_frame(releases, "releases=")
        needed = ["released", "count", *self.strata]
        found = [_columns.match_column(releases.columns, name) for name in needed]
        absent = [name for name, match in zip(needed, found, strict=True) if match is None]
        if absent:
            raise RecordError(
                f"releases= has no column {listing(absent)}. Give a DataFrame with the columns "
                f"{listing(needed)}."
            )
        self.labels, counts, *self._strata_columns = (releases[name] for name in found)
        self._counts = _columns.read_counts(counts.rename("count of releases="))
        complete = [self.labels, counts]
        for name, column in zip(self.strata, self._strata_columns, strict=True):
            if name not in fixed_columns:
                complete.append(column)
        for column in complete:
            bad = _columns.factorize(column)[0] < 0
            _columns.check_rows(column, bad, "a missing value in releases=", "Fill it in.")
        others = [name for name in releases.columns if name not in found]
        if others and not self.strata and self.labels.duplicated().any():
            raise RecordError(
                f"releases= lists a label more than once, and has the columns {listing(others)}. "
                "Name those that define cohorts with strata=, or drop them to pool the cohorts."
            )

    def pools(self, notation: Notation) -> dict[Stratum, dict[Combination, float]]:
        """Return the numbers released of each combination, by stratum."""
        (codes,), labels, _ = _columns.read_labels([self.labels], notation)
        empty = np.array([not labels[code] for code in codes], dtype=bool)
        _columns.check_rows(self.labels, empty, "no tags", "Drop them from releases=.")
        pools: dict[Stratum, dict[Combination, float]] = {}
        columns = [list(map(_plain, column.tolist())) for column in self._strata_columns]
        for code, count, *stratum in zip(codes, self._counts.tolist(), *columns, strict=True):
            if count:
                pool = pools.setdefault(tuple(stratum), {})
                pool[labels[code]] = pool.get(labels[code], 0) + count
        return pools

    def returns(self, records: CheckedRecords) -> _Returns:
        """Count the returns of each release, and refuse more of them than were released."""
        pools = self.pools(records.notation)
        columns = [records.rows.covariates[name] for name in self.strata]
        place, first_of_stratum = _columns.group_codes(columns, len(records.rows))
        strata = [_stratum_of(columns, row) for row in first_of_stratum]

        release, first_of_release = _columns.group_codes([place, records.released], len(place))
        returned = np.bincount(release, records.count)
        totals = {}
        for code, row in enumerate(first_of_release):
            stratum = strata[place[row]]
            tags = records.labels[records.released[row]]
            totals[stratum, tags] = returned[code]
            number = pools.get(stratum, {}).get(tags, 0)
            if returned[code] > number:
                problem = f"{returned[code]:,.0f} returns from {number:,.0f} animals released"
                if stratum:
                    problem += f" with {dict(zip(self.strata, stratum, strict=True))}"
                fix = "releases= must count every animal released, by label and stratum."
                records.check(release == code, "released", problem, fix)
        return _Returns(strata, place, totals)

    def check_marks(self, records: CheckedRecords, *, across_strata: bool = False) -> None:
        """Refuse permanent marks on only some of the animals that share a denominator."""
        marked = records.rows.permanent
        if marked.all() or not marked.any():
            return
        group = np.zeros(len(marked), dtype=int) if across_strata else self.returns(records).place
        records.check(
            ~marked & np.isin(group, group[marked]),
            "released",
            "an animal without the permanent mark that others released with it have",
            "Fit marked and unmarked animals apart, or use tlf.conditional.",
        )

    def pooled(self, records: CheckedRecords) -> CheckedRecords:
        """Give each record the denominator of its stratum."""
        returns = self.returns(records)
        pools = self.pools(records.notation)
        return records.with_rows(pool=returns.place, pools=[pools[each] for each in returns.strata])

    def with_unreturned(self, records: CheckedRecords) -> CheckedRecords:
        """Add a record, with time NaN, for the animals of each release that never came back."""
        returned = self.returns(records).totals
        unreturned: dict[tuple[Stratum, Combination], float] = {}
        for stratum, pool in self.pools(records.notation).items():
            for tags, number in pool.items():
                still_out = number - returned.get((stratum, tags), 0)
                if still_out > 0:
                    unreturned[stratum, tags] = still_out

        rows = records.rows
        plain_strata = [_columns.plain_name(name) for name in self.strata]
        covariates = {}
        for name, column in rows.covariates.items():
            which = plain_strata.index(_columns.plain_name(name))
            added = [stratum[which] for stratum, _ in unreturned]
            covariates[name] = _columns.read_covariate(pd.Series([*column, *added], name=name))

        def extended(array: Array, added: float | Sequence[float]) -> Array:
            return np.append(array, np.broadcast_to(added, len(unreturned))).astype(array.dtype)

        added_labels = [tags for _, tags in unreturned]
        labels = list(dict.fromkeys([*records.labels, (), *added_labels]))
        released = extended(records.released, [labels.index(tags) for tags in added_labels])
        rows = replace(
            rows,
            covariates=covariates,
            earliest=None if rows.earliest is None else extended(rows.earliest, 0),
            time=extended(rows.time, np.nan),
            entry=extended(rows.entry, 0),
            permanent=extended(rows.permanent, bool(rows.permanent.any())),
            pool=released,
            pools=[{tags: 1.0} for tags in labels],
        )
        return replace(
            records,
            rows=rows,
            labels=labels,
            released=released,
            recaptured=extended(records.recaptured, labels.index(())),
            count=extended(records.count, list(unreturned.values())),
            position=extended(records.position, -1),
            animal=None,
        )


def _stratum_of(columns: list[_columns.Covariate], row: int) -> Stratum:
    """Return a row's values as Python's own types, which read well in a message."""
    return tuple(_plain(column[row]) for column in columns)


def _plain(value: Hashable) -> Hashable:
    """Return a value in Python's own type. A blank is None, since NaN does not equal itself."""
    if pd.isna(value):
        return None
    return value.item() if isinstance(value, np.generic) else value


def strata_names(strata: Strata) -> list[str]:
    """Return ``strata=`` as a list."""
    return [strata] if isinstance(strata, str) else list(strata or ())
