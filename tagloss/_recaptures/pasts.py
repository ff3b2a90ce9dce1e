"""Under frailty, each sighting of an animal is judged in the light of its earlier ones.

An animal that has kept its tags for long is probably a sturdy one, and one that has lost several is
probably frail. This module lists what each record's animal had shown before the record began.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tagloss._arrays import Array, check_size
from tagloss._design.block_plan import BlockPlan, RowKind
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification, changes_with_age
from tagloss._errors import RecordError
from tagloss._recaptures.resightings import EarlierSightings
from tagloss._retention.blocks import Block
from tagloss._tables import animals as _animals
from tagloss._tables.columns import group_codes
from tagloss._tables.record_arrays import CheckedRecords, Rows
from tagloss._tables.tag_ages import same_moment

# Each earlier loss doubles the terms of an alternating sum, and costs it digits.
_MOST_LOSSES = 8


class _Spans(NamedTuple):
    """Spans of time for which one tag was followed. Each array has a value for each span."""

    # The record that the span belongs to, and the tag's place in its released label.
    record: Array
    place: Array
    # The tag's age at the two ends.
    start: Array
    stop: Array
    # Whether the span lies in a gap before its record, and is not the record's own time.
    in_gap: Array
    # Whether the tag went at some time within the span, or exactly at its end.
    lost_within: Array
    lost_at_end: Array


class Pasts:
    """The past of each record: the spans for which its animal's tags were followed before it.

    `traits` lists the columns that the variance of frailty depends on, which an animal must keep.
    """

    def __init__(self, records: CheckedRecords, traits: list[str]) -> None:
        if records.animal is None:
            raise RecordError(
                "Under frailty each sighting is given the ones before it, so rows with an entry "
                "need animal=, the column that says which rows are one animal."
            )
        rows = records.rows
        order, previous = _animals.in_order(records.animal, rows.entry, rows.time)
        _check_traits_stay(records, previous, traits)
        records.check(
            _animals.overlapping(records.animal, rows.entry, rows.time),
            "entry",
            "a span that begins before the animal's previous one ends",
            "Frailty needs successive intervals: give each row the previous sighting's time as its "
            "entry, and the tags seen then as released.",
        )
        self._records = records
        self._seen_again = np.isin(np.arange(len(rows)), previous)
        self._spans = _find_spans(records, previous, self._seen_again)
        self._in_past = _spans_in_past(self._spans, order, previous)

    def __len__(self) -> int:
        return len(self._spans.record)

    def marked(self) -> CheckedRecords:
        """Return the records, with a number for each past and a count of the losses in it."""
        has_past = np.diff(self._in_past.indptr) > 0
        losses = np.where(has_past, self._in_past @ self._spans.lost_within.astype(int), -1)
        self._records.check(
            losses > _MOST_LOSSES,
            "released",
            f"an animal that had lost more than {_MOST_LOSSES} tags before",
            "Frailty cannot be worked out accurately for it. Leave out every animal's sightings "
            f"after its loss number {_MOST_LOSSES + 1}, which does not bias the rate.",
        )
        numbers = np.where(has_past, np.arange(len(losses)), -1)
        return self._records.with_rows(past=numbers, earlier_losses=losses)

    def histories(self, spec: Specification) -> EarlierSightings:
        """Return the pasts in the form that the likelihood reads."""
        if tells_new_from_old(spec.parameters):
            self._check_losses_are_told()
        spans = self._spans
        keys = [self._records.released[spans.record], spans.place, spans.start == 0]
        kind, first = group_codes(keys, len(self))
        blocks = [self._block(spec, np.flatnonzero(kind == code)) for code in range(len(first))]

        # From here on the spans are numbered as they come in the blocks.
        order = np.argsort(kind, kind="stable")
        in_past = self._in_past[:, order]
        lost_within = spans.lost_within[order]
        return EarlierSightings(
            blocks=blocks,
            outlasted=sparse.csr_array(in_past.multiply(~lost_within[None])),
            lost=_list_losses(in_past, np.flatnonzero(lost_within)),
            timed=in_past @ spans.lost_at_end[order].astype(float),
        )

    def _block(self, spec: Specification, picks: Array) -> Block:
        """Return the block of some spans that share their label, their place and their start."""
        spans = self._spans
        records = self._records
        example = picks[0]
        tags = records.labels[records.released[spans.record[example]]]
        tag = tags[spans.place[example]]
        kind = RowKind(((tag,),), fresh=spans.start[example] == 0, company=len(tags) > 1)
        rows = Rows(
            covariates=records.rows.take(spans.record[picks]).covariates,
            time=spans.stop[picks],
            entry=spans.start[picks],
            permanent=np.ones(len(picks), dtype=bool),
            pool=np.zeros(len(picks), dtype=int),
            pools=[],
        )
        return spec.block(BlockPlan(spec.parameters, kind, reporting=False), rows)

    def _check_losses_are_told(self) -> None:
        records = self._records
        rows = records.rows
        if rows.applied is None or rows.told is None:
            return
        ages_differ = np.ptp(rows.applied, axis=0) > 0
        records.check(
            self._seen_again & ages_differ & (records.lost > 0) & ~rows.told,
            "recaptured",
            "the loss of one of several tags of different ages, without saying which,",
            "Frailty needs to know that. Build the records from tag numbers, or drop frailty.",
        )


def tells_new_from_old(parameters: Parameters) -> bool:
    """Say whether a new tag has other chances than an old one."""
    return parameters.has_retain or changes_with_age(parameters)


def hides_a_loss(records: CheckedRecords) -> Array:
    """Mark the records that follow a gap in which their animal lost a tag, or may have.

    A gap through which every tag stayed does no harm: the tags tell all that happened in it.
    """
    rows = records.rows
    previous = _animals.previous_rows(records)
    first = previous < 0
    seen_last = np.where(first, 0, rows.time[previous])
    after_gap = (rows.entry > seen_last + _animals.INSTANT) & ~same_moment(rows.entry, seen_last)

    sizes = records.sizes(records.released)
    at_tagging = rows.entry == 0
    fewest_applied = sizes[at_tagging].min() if at_tagging.any() else sizes.max()
    before_gap = np.where(first, fewest_applied, records.sizes(records.recaptured[previous]))
    through_gap = records.present()
    if rows.applied is not None:
        # A tag of unknown age is not known to have lasted through the gap.
        through_gap &= rows.applied <= seen_last * (1 + 1e-9) + _animals.INSTANT
    return after_gap & (through_gap.sum(axis=0) < before_gap)


def _check_traits_stay(records: CheckedRecords, previous: Array, traits: list[str]) -> None:
    covariates = records.rows.covariates
    for name in set(traits) & set(covariates):
        level = group_codes([covariates[name]], len(previous))[0]
        changed = (previous >= 0) & (level != level[previous])
        fix = "An animal has one frailty, so use its value at the first tagging."
        records.check(changed, "released", f"a change in {name!r}", fix)


def _find_spans(records: CheckedRecords, previous: Array, seen_again: Array) -> _Spans:
    """List the spans that lie in some record's past.

    Each tag has one for any gap before a record, through which it must have stayed, and one for
    the record itself if the animal was seen again.
    """
    rows = records.rows
    present = records.present()
    applied = np.zeros(present.shape) if rows.applied is None else rows.applied
    seen_last = np.where(previous >= 0, rows.time[previous], 0)
    gap_start = np.maximum(applied, seen_last)

    gap_place, gap_record = np.nonzero(present & (gap_start < rows.entry))
    own_place, own_record = np.nonzero(present & seen_again)
    place = np.append(gap_place, own_place)
    record = np.append(gap_record, own_record)
    in_gap = np.arange(len(record)) < len(gap_record)

    start = np.where(in_gap, gap_start[place, record], rows.entry[record])
    stop = np.where(in_gap, rows.entry[record], rows.time[record])
    put_on = applied[place, record]
    lost = ~in_gap & ~records.stayed()[place, record]
    exact = np.zeros(len(record), dtype=bool) if rows.exact is None else rows.exact[record]
    return _Spans(record, place, start - put_on, stop - put_on, in_gap, lost & ~exact, lost & exact)


def _spans_in_past(spans: _Spans, order: Array, previous: Array) -> sparse.csr_array:
    """Return a matrix of (records, spans), with 1 where a span is in a record's past.

    `order` lists the records by animal and time, and `previous` gives the one before each, or -1.
    """
    size = len(order)
    rank = np.argsort(order)
    begins_animal = np.where(previous[order] < 0, np.arange(size), 0)
    rank_of_first = np.maximum.accumulate(begins_animal)[rank]

    # Put the spans in the order of the stories: the gap before a record, then the record itself.
    step = 2 * rank[spans.record] + np.where(spans.in_gap, 0, 1)
    by_step = np.argsort(step, kind="stable")
    # A record's past is then one run, from its animal's first gap to its own gap.
    run_start = np.searchsorted(step[by_step], 2 * rank_of_first)
    run_stop = np.searchsorted(step[by_step], 2 * rank + 1)
    lengths = run_stop - run_start
    check_size(lengths.sum(), "the earlier sightings of its animals")

    row_bounds = np.append(0, np.cumsum(lengths))
    total = row_bounds[-1]
    within_run = np.arange(total) - np.repeat(row_bounds[:-1], lengths)
    columns = by_step[np.repeat(run_start, lengths) + within_run]
    return sparse.csr_array((np.ones(total, int), columns, row_bounds), (size, len(step)))


def _list_losses(in_past: sparse.csr_array, lost_spans: Array) -> Array:
    """Return, for each record, the spans of its past in which a tag went, padded with -1."""
    record, which = in_past[:, lost_spans].nonzero()
    rank_in_record = np.arange(len(record)) - np.searchsorted(record, record)
    table = np.full((in_past.shape[0], _MOST_LOSSES), -1)
    table[record, rank_in_record] = lost_spans[which]
    return table
