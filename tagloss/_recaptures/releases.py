"""The numbers released, and the stratum to which each record belongs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._checked_records import CheckedRecords
from tagloss._errors import RecordError, listing
from tagloss._labels import Combination, Notation

ReleaseTable: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame
Strata = str | Sequence[str] | None


class Releases:
    """A checked table of the numbers released, by label and stratum."""

    def __init__(self, releases: ReleaseTable, strata: Strata = None) -> None:
        self.strata = [strata] if isinstance(strata, str) else list(strata or ())
        if isinstance(releases, Mapping | pd.Series):
            pairs = list(releases.items())
            releases = pd.DataFrame(pairs, [k for k, _ in pairs], ["released", "count"])
        if not isinstance(releases, pd.DataFrame):
            raise RecordError(
                "releases= takes the numbers released, as in {'A': 1000, 'AA': 200}, or a "
                "DataFrame with the columns released, count and those of strata=."
            )
        needed = ["released", "count", *self.strata]
        found = [_columns.match_column(releases.columns, name) for name in needed]
        if absent := [name for name, match in zip(needed, found, strict=True) if match is None]:
            raise RecordError(
                f"releases= has no column {listing(absent)}. Give a DataFrame with the columns "
                f"{listing(needed)}."
            )
        self.labels, counts, *self._keys = (releases[name] for name in found)
        self._counts = _columns.read_counts(counts.rename("count of releases="))
        for column in (self.labels, counts, *self._keys):
            bad = _columns.factorize(column)[0] < 0
            _columns.check_rows(column, bad, "a missing value in releases=", "Fill it in.")
        others = [name for name in releases.columns if name not in found]
        if others and not self.strata and self.labels.duplicated().any():
            raise RecordError(
                f"releases= lists a label more than once, and has the columns {listing(others)}. "
                "Name those that define cohorts with strata=, or drop them to pool the cohorts."
            )

    def pools(self, notation: Notation) -> dict[tuple[Any, ...], dict[Combination, float]]:
        """Return the numbers released of each combination, by stratum."""
        (codes,), labels, _ = _columns.read_labels([self.labels], notation)
        empty = np.array([not labels[code] for code in codes], dtype=bool)
        _columns.check_rows(self.labels, empty, "no tags", "Drop them from releases=.")
        pools: dict[tuple[Any, ...], dict[Combination, float]] = {}
        keys = [column.tolist() for column in self._keys]
        for code, count, *key in zip(codes, self._counts.tolist(), *keys, strict=True):
            if count:
                pool = pools.setdefault(tuple(key), {})
                pool[labels[code]] = pool.get(labels[code], 0) + count
        return pools

    def returns(self, records: CheckedRecords) -> tuple[list[tuple[Any, ...]], Any, Counter[Any]]:
        """Return the strata seen, each record's place among them, and returns by release."""
        pools, columns = self.pools(records.notation), records.rows.covariates
        group, first = _columns.group_codes([columns[n] for n in self.strata], len(records.rows))
        keys = [tuple(_item(columns[name][row]) for name in self.strata) for row in first]
        pair, starts = _columns.group_codes([group, records.released], len(group))
        returns: Counter[Any] = Counter()
        for code, (row, seen) in enumerate(
            zip(starts, np.bincount(pair, records.count), strict=True)
        ):
            key, tags = keys[group[row]], records.labels[records.released[row]]
            number, returns[key, tags] = pools.get(key, {}).get(tags, 0), seen
            if seen > number:
                place = f" with {dict(zip(self.strata, key, strict=True))}" if key else ""
                records.check(
                    pair == code,
                    "released",
                    f"{seen:,.0f} returns from {number:,.0f} animals released{place}",
                    "releases= must count every animal released, by label and stratum.",
                )
        return keys, group, returns

    def check_marks(self, records: CheckedRecords, *, across_strata: bool = False) -> None:
        """Refuse permanent marks on only some of the animals that share a denominator."""
        marked = records.rows.permanent
        if marked.any() and not marked.all():
            group = np.zeros(len(marked), dtype=int) if across_strata else self.returns(records)[1]
            records.check(
                ~marked & np.isin(group, group[marked]),
                "released",
                "an animal without the permanent mark that others released with it have",
                "Fit marked and unmarked animals apart, or use tlf.conditional.",
            )

    def pooled(self, records: CheckedRecords) -> CheckedRecords:
        """Give each record the denominator of its stratum."""
        keys, group, _ = self.returns(records)
        pools = self.pools(records.notation)
        return replace(
            records, rows=replace(records.rows, pool=group, pools=[pools[k] for k in keys])
        )

    def with_unreturned(self, records: CheckedRecords) -> CheckedRecords:
        """Add a record, with time NaN, for the animals of each release that never came back."""
        returns, rows = self.returns(records)[2], records.rows
        left = [
            (key, tags, number - returns[key, tags])
            for key, pool in self.pools(records.notation).items()
            for tags, number in pool.items()
            if number > returns[key, tags]
        ]
        labels = list(dict.fromkeys([*records.labels, (), *(tags for _, tags, _ in left)]))
        strata = [_columns.plain_name(name) for name in self.strata]
        covariates = {}
        for name, column in rows.covariates.items():
            extra = [key[strata.index(_columns.plain_name(name))] for key, _, _ in left]
            covariates[name] = _columns.read_covariate(pd.Series([*column, *extra], name=name))

        def extended(array: Any, extra: Any) -> Any:
            return np.append(array, np.broadcast_to(extra, len(left))).astype(array.dtype)

        released = extended(records.released, [labels.index(tags) for _, tags, _ in left])
        rows = replace(
            rows,
            covariates=covariates,
            time=extended(rows.time, np.nan),
            entry=extended(rows.entry, 0),
            permanent=extended(rows.permanent, rows.permanent.any()),
            pool=released,
            pools=[{tags: 1.0} for tags in labels],
        )
        return replace(
            records,
            rows=rows,
            labels=labels,
            released=released,
            recaptured=extended(records.recaptured, labels.index(())),
            count=extended(records.count, [number for _, _, number in left]),
            position=extended(records.position, -1),
            animal=None,
        )


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
