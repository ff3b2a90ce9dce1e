"""Simulating animals that are seen again, each row beginning with the tags left by the last."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tagloss import _animals
from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords, Pool
from tagloss._columns import group_codes
from tagloss._labels import Combination
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import draw_counts
from tagloss._retention.frailty import Frailty


def follow_animals(
    cells: Cells, point: Array, rng: np.random.Generator, seed: int
) -> CheckedRecords:
    """Draw each animal's tags at the times when it was seen. `seed` gives the groups' effects.

    A lost tag is replaced as often as it was in the records.
    """
    drawn = _one_by_one(cells.records.whole or cells.records)
    rows, animal, applied, kept = (
        drawn.rows,
        *map(np.asarray, (drawn.animal, drawn.rows.applied, drawn.kept)),
    )
    order, before = _animals.in_order(animal, rows.entry, rows.time)
    before[_animals.overlapping(animal, rows.entry, rows.time)] = -1
    rank = np.arange(len(order))
    rank = (rank - np.maximum.accumulate(np.where(before[order] < 0, rank, 0)))[np.argsort(order)]
    sizes = drawn.sizes(drawn.released)
    fullest = np.zeros(animal.max() + 1, dtype=int)
    fullest[animal[np.argsort(sizes, kind="stable")]] = drawn.released[
        np.argsort(sizes, kind="stable")
    ]
    short = (before >= 0) & (drawn.sizes(drawn.recaptured[before]) < drawn.sizes(fullest[animal]))
    policy = (rows.youngest[short] == 0).mean() if short.any() else 0.0
    for step in range(rank.max() + 1):
        now = np.flatnonzero(rank == step)
        if step:
            _hand_on(drawn, now, before[now], fullest[animal[now]], rng.random(len(now)) < policy)
        tagged = drawn.sizes(drawn.released) > 0
        kept[:, now] = np.arange(len(kept))[:, None] < drawn.sizes(drawn.released[now])
        drawn.recaptured[now] = drawn.released[now]
        # Under frailty the earlier rows say how frail each animal is.
        needed = rank <= step if cells.spec.parameters.dependence is Frailty else rank == step
        picks = np.flatnonzero(needed & tagged)
        if tagged[now].any():
            part = rebuild(cells.spec, drawn.take(picks), cells.starts)
            _draw(drawn, picks, rank[picks] == step, part, point, rng, seed)
    drawn = drawn.take(drawn.sizes(drawn.released) > 0)
    return drawn if applied.any() else replace(drawn, kept=None)


def _one_by_one(records: CheckedRecords) -> CheckedRecords:
    """Return a record for each sighting of each animal, with arrays that can be written to."""
    count = records.count.astype(int)
    record = np.repeat(np.arange(len(count)), count)
    twin = np.arange(len(record)) - np.repeat(np.cumsum(count) - count, count)
    each = records.take(record)
    animal = group_codes([record if each.animal is None else each.animal, twin], len(record))[0]
    labels, stayed = list(records.labels), each.stayed()
    applied = np.zeros(stayed.shape) if each.rows.applied is None else each.rows.applied
    pools: list[Pool] = [{tags: 1.0} for tags in labels]
    # The pools are the released labels, in one array, so that a change to one changes both.
    rows = replace(each.rows, pool=each.released, pools=pools, applied=applied, told=twin >= 0)
    return replace(
        each, rows=rows, labels=labels, count=np.ones(len(record)), animal=animal, kept=1.0 * stayed
    )


def _code(drawn: CheckedRecords, tags: Combination) -> int:
    """Return the code of a label, which is added if it is new."""
    if tags not in drawn.labels:
        drawn.labels.append(tags)
        drawn.rows.pools.append({tags: 1.0})
    return drawn.labels.index(tags)


def _hand_on(drawn: CheckedRecords, now: Array, last: Array, fullest: Array, retag: Array) -> None:
    """Start rows with the tags that the `last` ones ended with, and with new ones where `retag`."""
    labels, applied, kept = drawn.labels, np.asarray(drawn.rows.applied), np.asarray(drawn.kept)
    codes, first = group_codes([drawn.released[last], *kept[:, last], fullest, retag], len(now))
    for code, one in enumerate(first):
        rows, previous = now[codes == code], last[codes == code]
        old = labels[drawn.released[last[one]]]
        tags = [(tag, 0, place) for place, tag in enumerate(old) if kept[place, last[one]]]
        wanted = list(labels[fullest[one]]) * int(retag[one])
        for tag, *_ in tags:
            if tag in wanted:
                wanted.remove(tag)
        tags = sorted(
            [
                *tags,
                *((tag, 1, 0) for tag in wanted[: max(len(labels[fullest[one]]) - len(tags), 0)]),
            ]
        )
        drawn.released[rows] = _code(drawn, tuple(tag for tag, *_ in tags))
        for place in range(len(applied) * bool(tags)):
            _, new, source = tags[place if place < len(tags) else 0]
            applied[place, rows] = drawn.rows.entry[rows] if new else applied[source, previous]


def _draw(
    drawn: CheckedRecords,
    picks: Array,
    chosen: Array,
    part: Cells,
    point: Array,
    rng: np.random.Generator,
    seed: int,
) -> None:
    """Write new outcomes into the `chosen` ones of the rows `picks`, whose likelihood is `part`."""
    likelihood, row = part.likelihood, part.row[chosen]
    chances = likelihood.probabilities(point, np.random.default_rng(seed))[:, row]
    cell, block = (
        draw_counts(chances, np.ones(len(row)), rng).argmax(axis=0),
        likelihood.block_of_row()[row],
    )
    codes, first = group_codes([block, cell], len(row))
    for code, one in enumerate(first):
        (release,), rows = likelihood.blocks[block[one]].releases, picks[chosen][codes == code]
        outcome = release.cells[cell[one]]
        drawn.recaptured[rows] = _code(drawn, outcome.kept)
        left = list(outcome.ways[0])
        for place, member in enumerate(release.members):
            np.asarray(drawn.kept)[place, rows] = member in left
            if member in left:
                left.remove(member)
