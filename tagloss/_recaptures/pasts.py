"""For frailty: what each animal's earlier sightings showed of its tags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tagloss import _animals
from tagloss._arrays import Array, check_size
from tagloss._checked_records import CheckedRecords, Rows
from tagloss._columns import group_codes
from tagloss._design.layout import Kind, Layout
from tagloss._design.specification import Specification
from tagloss._errors import RecordError
from tagloss._recaptures.resightings import Histories

# Each earlier loss doubles the terms of an alternating sum, and costs it digits.
_MOST_LOSSES = 8


class Pasts:
    """The stretches of time for which each tag was followed before some record.

    Every tag has one for each record that another follows, and one for any time before a record
    that no record covers, through which it must have stayed. `traits` lists the columns behind
    the variance, which an animal must keep.
    """

    def __init__(self, records: CheckedRecords, traits: list[str]) -> None:
        rows = records.rows
        if records.animal is None:
            raise RecordError(
                "Under frailty each sighting is given the ones before it, so rows with an entry "
                "need animal=, the column that says which rows are one animal."
            )
        order, before = _animals.in_order(records.animal, rows.entry, rows.time)
        followed = np.isin(np.arange(len(rows)), before)
        stayed = records.stayed()
        applied = np.zeros(stayed.shape) if rows.applied is None else rows.applied
        _check(records, before, followed, traits)
        present = np.arange(len(stayed))[:, None] < records.sizes(records.released)
        since = np.maximum(applied, np.where(before >= 0, rows.time[before], 0))
        gaps, spans = np.nonzero(present & (since < rows.entry)), np.nonzero(present & followed)
        self._records, self._place = records, np.append(gaps[0], spans[0])
        self._record = record = np.append(gaps[1], spans[1])
        origin = applied[self._place, record]
        self._start = np.append(since[gaps], rows.entry[spans[1]]) - origin
        self._stop = np.append(rows.entry[gaps[1]], rows.time[spans[1]]) - origin
        own = np.arange(len(record)) < len(gaps[0])
        lost = ~own & ~stayed[self._place, record]
        timed = lost & (False if rows.exact is None else rows.exact[record])
        self._marks = _before(order, before, record, own), lost & ~timed, timed

    def __len__(self) -> int:
        return len(self._record)

    def marked(self) -> CheckedRecords:
        """Return the records, with the history of each that has one."""
        earlier, lost, _ = self._marks
        losses = np.where(np.diff(earlier.indptr) > 0, earlier @ lost.astype(int), -1)
        self._records.check(
            losses > _MOST_LOSSES,
            "released",
            f"an animal that had lost more than {_MOST_LOSSES} tags before",
            "Frailty cannot be worked out accurately for it. Leave out every animal's sightings "
            f"after its loss number {_MOST_LOSSES + 1}, which does not bias the rate.",
        )
        history = np.where(losses >= 0, np.arange(len(losses)), -1)
        rows = replace(self._records.rows, history=history, earlier_losses=losses)
        return replace(self._records, rows=rows)

    def histories(self, spec: Specification) -> Histories:
        """Put the stretches in blocks of one tag."""
        records, released = self._records, self._records.released[self._record]
        kind, first = group_codes([released, self._place, self._start == 0], len(released))
        blocks = []
        for code, one in enumerate(first):
            tags, picks = records.labels[released[one]], np.flatnonzero(kind == code)
            tag, zeros = (tags[self._place[one]],), np.zeros(len(picks), dtype=int)
            covariates = records.rows.take(self._record[picks]).covariates
            rows = Rows(covariates, self._stop[picks], self._start[picks], zeros == 0, zeros, [])
            shape = Kind((tag,), fresh=self._start[one] == 0, company=len(tags) > 1)
            blocks.append(spec.block(Layout(spec.parameters, shape, reporting=False), rows))
        order = np.argsort(kind, kind="stable")
        earlier, lost, timed = (
            self._marks[0][:, order],
            self._marks[1][order],
            self._marks[2][order],
        )
        row, stretch = earlier[:, np.flatnonzero(lost)].nonzero()
        table = np.full((earlier.shape[0], _MOST_LOSSES), -1)
        table[row, np.arange(len(row)) - np.searchsorted(row, row)] = np.flatnonzero(lost)[stretch]
        outlasted = sparse.csr_array(earlier.multiply(~lost[None]))
        return Histories(blocks, outlasted, table, earlier @ timed.astype(float))


def _before(order: Array, before: Array, record: Array, own: Array) -> sparse.csr_array:
    """Mark, for each record, the stretches of its animal that come before it."""
    rank = np.argsort(order)
    first = np.maximum.accumulate(np.where(before[order] < 0, np.arange(len(order)), 0))[rank]
    # A gap before a record counts for that record; its own span counts only for later ones.
    moments = 2 * rank[record] + ~own
    ranked = np.argsort(moments, kind="stable")
    start, stop = (np.searchsorted(moments[ranked], x) for x in (2 * first, 2 * rank + 1))
    check_size((stop - start).sum(), "the earlier sightings of its animals")
    ends = np.append(0, np.cumsum(stop - start))
    columns = ranked[np.arange(ends[-1]) + np.repeat(start - ends[:-1], stop - start)]
    return sparse.csr_array((np.ones(ends[-1], int), columns, ends), (len(order), len(record)))


def _check(records: CheckedRecords, before: Array, followed: Array, traits: list[str]) -> None:
    rows = records.rows
    for name in set(traits) & set(rows.covariates):
        level = group_codes([rows.covariates[name]], len(rows))[0]
        fix = "An animal has one frailty, so use its value at the first tagging."
        records.check(
            (before >= 0) & (level != level[before]), "released", f"a change in {name!r}", fix
        )
    records.check(
        (before >= 0) & (rows.entry < rows.time[before] * (1 - 1e-9)),
        "entry",
        "a span that begins before the animal's previous one ends",
        "Frailty needs successive intervals: give each row the previous sighting's time as its "
        "entry, and the tags seen then as released.",
    )
    if rows.applied is not None and rows.told is not None:
        records.check(
            followed & ~rows.told & (records.lost > 0) & (np.ptp(rows.applied, axis=0) > 0),
            "recaptured",
            "the loss of one of several tags of different ages, without saying which,",
            "Frailty needs to know that. Build the records from tag numbers, or drop frailty.",
        )
