"""New outcomes for the same animals, drawn from a fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.model_data import Description, marked_simulated
from tagloss._design.totals import unit_of_records
from tagloss._inference.objective import Objective
from tagloss._recaptures.building import Cells, rebuild
from tagloss._recaptures.cells import draw_counts, places_by_code
from tagloss._tables import animals as _animals
from tagloss._tables import tag_ages as _tag_ages
from tagloss._tables import units as _units
from tagloss._tables.columns import group_codes
from tagloss._tables.labels import Combination
from tagloss._tables.record_arrays import CheckedRecords, Pool


def draw_likelihood(cells: Cells, point: Array, rng: np.random.Generator) -> Objective:
    """Return the likelihood of `draw_records`."""
    return rebuild(cells.spec, draw_records(cells, point, rng), cells.starts).likelihood


def draw_records(cells: Cells, point: Array, rng: np.random.Generator) -> CheckedRecords:
    """Return simulated records, with a record for each outcome that a record's animals drew."""
    # Every step draws the groups' effects again from this seed, and so gets the same ones.
    effects_seed = int(rng.integers(2**63)) if cells.spec.levels else 0
    records = cells.records.whole or cells.records
    if records.animals < records.count.sum() or records.kept is not None:
        return _FollowedAnimals(cells, point, rng, effects_seed).draw()
    if cells.spec.fishery is not None:
        draw = _draw_periods if cells.spec.by_period else _draw_times
        cells = rebuild(cells.spec, draw(cells, point, rng, effects_seed), cells.starts)
    return _draw_tags(cells, point, rng, effects_seed)


def _draw_times(
    cells: Cells, point: Array, rng: np.random.Generator, effects_seed: int
) -> CheckedRecords:
    """Return one record for each animal, with a new time and, for now, all its tags."""
    record = np.repeat(np.arange(len(cells.row)), cells.records.count.astype(int))
    animals = cells.records.take(record)
    row = cells.row[record]
    uniform = 1 - rng.random(len(row))
    shape = (len(cells.spec.parameters.random), len(cells.spec.levels))
    effects = np.random.default_rng(effects_seed).standard_normal(shape)
    time = np.empty(len(row))
    for block, span in cells.likelihood.spans():
        inside = (row >= span.start) & (row < span.stop)
        with np.errstate(all="ignore"):
            chosen = block.take(row[inside] - span.start)
            time[inside] = chosen.return_times(point, effects, uniform[inside])
    return _with_all_tags(animals.with_rows(time=time), np.ones(len(row)))


def _draw_periods(
    cells: Cells, point: Array, rng: np.random.Generator, effects_seed: int
) -> CheckedRecords:
    """Share each cohort's animals among its periods, and give them, for now, all their tags."""
    records = cells.records
    cohort = cells.likelihood.placement.cohort
    assert cohort is not None
    chances = cells.likelihood.chances(point, np.random.default_rng(effects_seed)).sum(axis=0)
    drawn = []
    for rows, members in zip(
        places_by_code(cohort), places_by_code(cohort[cells.row]), strict=True
    ):
        animals = records.count[members].astype(np.int64)
        if "fishing" in cells.spec.parameters.own:
            # Nothing but the cohort is known of these animals, so one record stands for them all.
            animals = animals.sum(keepdims=True)
        counts = rng.multinomial(animals, chances[rows] / chances[rows].sum())
        member, period = np.nonzero(counts)
        drawn.append([members[member], rows[period], counts[member, period]])
    record, row, count = np.hstack(drawn)
    if "count" not in records.names:
        # The caller's table has a row for each return.
        copies = np.where(np.isnan(cells.rows.time[row]), 1, count)
        record, row, count = np.repeat([record, row, count // copies], copies, axis=1)
    moved = replace(records.take(record), rows=cells.rows.take(row))
    return _with_all_tags(moved, count.astype(float))


def _with_all_tags(records: CheckedRecords, count: Array) -> CheckedRecords:
    """Return records of `count` animals, which have all their tags if they were returned."""
    labels = list(dict.fromkeys([*records.labels, ()]))
    recaptured = np.where(np.isnan(records.rows.time), labels.index(()), records.released)
    return replace(records, labels=labels, recaptured=recaptured, count=count, animal=None)


def _draw_tags(
    cells: Cells, point: Array, rng: np.random.Generator, effects_seed: int
) -> CheckedRecords:
    """Share each record's animals among the outcomes, given their times."""
    records = cells.records
    likelihood = cells.likelihood
    chances = likelihood.probabilities(point, np.random.default_rng(effects_seed))
    counts = draw_counts(chances[:, cells.row], records.count, rng)
    record, cell = np.nonzero(counts.T)

    # For each block and cell, the codes of its labels at release and at recapture.
    code_of = {tags: code for code, tags in enumerate(records.labels)}
    codes = np.zeros((len(likelihood.blocks), len(counts), 2), dtype=int)
    for place, block in enumerate(likelihood.blocks):
        for cell_place, outcome in enumerate(block.cells):
            codes[place, cell_place] = [code_of.setdefault(tags, len(code_of)) for tags in outcome]
    released, recaptured = codes[likelihood.block_of_row()[cells.row[record]], cell].T
    return replace(
        records.take(record),
        labels=list(code_of),
        released=released,
        recaptured=recaptured,
        count=counts[cell, record],
        animal=None if records.animal is None else np.arange(len(record)),
    )


class _FollowedAnimals:
    """Draws the tags of animals that are seen again, at the times when they were seen.

    There is a record for each sighting of each animal, which begins with the tags that the one
    before it left. A lost tag is replaced as often as it was in the real records.
    """

    def __init__(
        self, cells: Cells, point: Array, rng: np.random.Generator, effects_seed: int
    ) -> None:
        self._cells = cells
        self._point = point
        self._rng = rng
        self._effects_seed = effects_seed

        source = cells.records.whole or cells.records
        count = source.count.astype(int)
        record = np.repeat(np.arange(len(count)), count)
        # Tells apart the like animals for which one record stands.
        twin = np.arange(len(record)) - np.repeat(np.cumsum(count) - count, count)
        single = source.take(record)
        identity = record if single.animal is None else single.animal
        self._animal, _ = group_codes([identity, twin], len(record))

        # These are (places in a label, records), and are written to as the animals are followed.
        self._kept = single.stayed().astype(float)
        applied = single.rows.applied
        self._applied = np.zeros(self._kept.shape) if applied is None else applied

        pools: list[Pool] = [{tags: 1.0} for tags in source.labels]
        # `pool` and `released` are one array, so that a change to either changes both.
        rows = replace(
            single.rows,
            pool=single.released,
            pools=pools,
            applied=self._applied,
            told=np.ones(len(record), dtype=bool),
        )
        self._records = replace(
            single,
            rows=rows,
            labels=list(source.labels),
            count=np.ones(len(record)),
            animal=self._animal,
            kept=self._kept,
        )

    def draw(self) -> CheckedRecords:
        """Return the simulated records. An animal without tags has no more of them."""
        records = self._records
        previous, sighting = self._sequence()
        full_set = self._fullest_labels()
        retagging_rate = self._retagging_rate(previous, full_set)
        for step in range(sighting.max() + 1):
            now = np.flatnonzero(sighting == step)
            if step > 0:
                retag = self._rng.random(len(now)) < retagging_rate
                self._hand_on(now, previous[now], full_set[now], retag)
            self._draw_sighting(sighting, step)
        records = records.take(records.sizes(records.released) > 0)
        return records if self._applied.any() else replace(records, kept=None)

    def _sequence(self) -> tuple[Array, Array]:
        """Return the record before each one (-1 for none), and how many came before it."""
        rows = self._records.rows
        order, previous = _animals.in_order(self._animal, rows.entry, rows.time)
        previous[_animals.overlapping(self._animal, rows.entry, rows.time)] = -1
        place = np.arange(len(order))
        place_of_first = np.maximum.accumulate(np.where(previous[order] < 0, place, 0))
        return previous, (place - place_of_first)[np.argsort(order)]

    def _fullest_labels(self) -> Array:
        """Return, for each record, the code of the most tags that its animal ever had."""
        released = self._records.released
        by_size = np.argsort(self._records.sizes(released), kind="stable")
        fullest = np.zeros(self._animal.max() + 1, dtype=int)
        # The last value written for each animal is its largest.
        fullest[self._animal[by_size]] = released[by_size]
        return fullest[self._animal]

    def _retagging_rate(self, previous: Array, full_set: Array) -> float:
        """Return the share of the animals found short of a tag that were given a new one."""
        records = self._records
        had = records.sizes(records.recaptured[previous])
        short = (previous >= 0) & (had < records.sizes(full_set))
        if not short.any():
            return 0.0
        return (records.rows.youngest[short] == 0).mean()

    def _hand_on(self, now: Array, previous: Array, full_set: Array, retag: Array) -> None:
        """Start records with the tags that the `previous` ended with, and new ones if `retag`."""
        records = self._records
        keys = [records.released[previous], *self._kept[:, previous], full_set, retag]
        codes, first = group_codes(keys, len(now))
        for code, one in enumerate(first):
            alike = now[codes == code]
            before = previous[codes == code]
            wanted = records.labels[full_set[one]] if retag[one] else ()
            old = records.labels[records.released[previous[one]]]
            tags = _next_tags(old, self._kept[:, previous[one]], wanted)
            records.released[alike] = self._code(tuple(tag for tag, _ in tags))
            if not tags:
                continue
            for place in range(len(self._applied)):
                # Places beyond the label repeat its first tag.
                _, old_place = tags[place] if place < len(tags) else tags[0]
                if old_place is None:
                    self._applied[place, alike] = records.rows.entry[alike]
                else:
                    self._applied[place, alike] = self._applied[old_place, before]

    def _draw_sighting(self, sighting: Array, step: int) -> None:
        """Write new outcomes into the records that have `step` others before them."""
        records = self._records
        spec = self._cells.spec
        now = sighting == step
        sizes = records.sizes(records.released)
        # Until it is drawn, each of these records keeps all its tags.
        self._kept[:, now] = np.arange(len(self._kept))[:, None] < sizes[now]
        records.recaptured[now] = records.released[now]
        if not sizes[now].any():
            return

        needed = sighting <= step if spec.parameters.dependence.traits.remembers else now
        picks = np.flatnonzero(needed & (sizes > 0))
        part = rebuild(spec, records.take(picks), self._cells.starts)
        likelihood = part.likelihood
        drawn = picks[now[picks]]
        row = part.row[now[picks]]
        chances = likelihood.probabilities(self._point, np.random.default_rng(self._effects_seed))
        cell = draw_counts(chances[:, row], np.ones(len(row)), self._rng).argmax(axis=0)
        block = likelihood.block_of_row()[row]

        codes, first = group_codes([block, cell], len(row))
        for code, one in enumerate(first):
            alike = drawn[codes == code]
            (release,) = likelihood.blocks[block[one]].releases
            outcome = release.cells[cell[one]]
            records.recaptured[alike] = self._code(outcome.kept)
            left = list(outcome.ways[0])
            for place, member in enumerate(release.members):
                self._kept[place, alike] = member in left
                if member in left:
                    left.remove(member)

    def _code(self, tags: Combination) -> int:
        """Return the code of a label, which is added if it is new."""
        records = self._records
        if tags not in records.labels:
            records.labels.append(tags)
            records.rows.pools.append({tags: 1.0})
        return records.labels.index(tags)


def _next_tags(
    old: Combination, stayed: Array, wanted: Combination
) -> list[tuple[str, int | None]]:
    """List in order the tags that stayed, and new ones up to the `wanted` set.

    Each comes with its place in `old`, which is None for a new tag.
    """
    tags: list[tuple[str, int | None]] = []
    missing = list(wanted)
    for place, tag in enumerate(old):
        if stayed[place]:
            tags.append((tag, place))
            if tag in missing:
                missing.remove(tag)
    room = max(len(wanted) - len(tags), 0)
    tags += [(tag, None) for tag in missing[:room]]
    # The sort is stable, so among like tags the old come first.
    return sorted(tags, key=lambda pair: pair[0])


def as_table(drawn: CheckedRecords, cells: Cells, about: Description) -> pd.DataFrame:
    """Write drawn records over the rows of their source."""
    drawn = drawn.take(~np.isnan(drawn.rows.time))
    if about.wide:
        # A model may take every column of such a table for counts, so none is added.
        return marked_simulated(_wide_table(drawn, about.wide.outcomes), column=False)
    if "fishing" in cells.spec.parameters.own:
        # Other animals return each time, so only what is known of every release carries over.
        table = pd.DataFrame(drawn.rows.covariates, index=range(len(drawn.rows)))
    else:
        table = drawn.source.iloc[drawn.position].reset_index(drop=True)
    table = _long_table(drawn, table)
    if cells.spec.fishery is not None:
        table = table.drop(columns=_units.DAYS, errors="ignore")
        unit = unit_of_records(cells.records)
        if unit is not None:
            table[_units.DAYS] = drawn.rows.time * _units.DAYS_IN[unit]
    return marked_simulated(table)


def _long_table(records: CheckedRecords, table: pd.DataFrame) -> pd.DataFrame:
    """Write the records into a table with a row for each, under the caller's column names."""
    names = records.names
    rows = records.rows
    columns: dict[str, Array] = {
        "released": records.text(records.released),
        "recaptured": records.text(records.recaptured),
        "time": rows.time,
        "entry": rows.entry,
        "permanent": rows.permanent,
        "count": records.count.astype(int),
    }
    if rows.earliest is not None:
        columns["earliest"] = rows.earliest
    if "animal" in names and ("count" in names or names["animal"] not in table):
        # An id that stood for several like animals must tell them apart.
        columns["animal"] = np.arange(len(rows)) if records.animal is None else records.animal
    for role, values in columns.items():
        if names.get(role) is not None:
            table[names[role]] = values

    return _with_tag_ages(records, table)


def _with_tag_ages(records: CheckedRecords, table: pd.DataFrame) -> pd.DataFrame:
    """Replace the source's columns on each tag, which are about tags that the draw changed."""
    rows = records.rows
    for name, values in rows.covariates.items():
        # The fit took this covariate from each tag's own tagging, and so did the draw.
        if f"{_tag_ages.TAGGING}1_{name}" in table:
            table[name] = values
    stems = (_tag_ages.APPLIED, _tag_ages.KEPT, _tag_ages.TAGGING)
    table = table.drop(columns=[name for name in table if str(name).startswith(stems)])
    if rows.applied is None or records.kept is None:
        return table
    present = np.arange(len(rows.applied))[:, None] < records.sizes(records.released)
    for stem, values in ((_tag_ages.APPLIED, rows.applied), (_tag_ages.KEPT, records.kept)):
        for place, column in enumerate(np.where(present, values, np.nan), 1):
            table[f"{stem}{place}"] = column
    return table


def _wide_table(records: CheckedRecords, outcomes: dict[str, Any]) -> pd.DataFrame:
    """Write the records as counts, with a row for each interval and a column for each outcome."""
    positions, first, row = np.unique(records.position, return_index=True, return_inverse=True)
    table = records.source.iloc[positions].copy()
    if table.columns.empty:
        table["time"] = records.rows.time[first]
    column_of = {records.notation.parse(label): name for label, name in outcomes.items()}
    for code, tags in enumerate(records.labels):
        counts = np.bincount(row, records.count * (records.recaptured == code)).astype(int)
        if tags in column_of:
            table[column_of[tags]] = counts
        elif counts.any():
            table[records.notation.format(tags)] = counts
    return table
