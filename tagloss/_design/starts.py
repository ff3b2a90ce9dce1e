"""Starting values from the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._checked_records import CheckedRecords
from tagloss._design.parameters import Key
from tagloss._design.scaling import Scaling
from tagloss._design.specification import Specification
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Predictor
from tagloss._retention.blocks import Block, Tag

_FEW_ROWS = 200


class Rough(NamedTuple):
    """A first look at the data: a shedding rate, the share of tags lost, and the mean time."""

    rate: float
    lost: float
    time: float


def rough_rates(records: CheckedRecords, types: list[str]) -> dict[str | None, Rough]:
    """Return a first look at each tag type, and under None at all of them."""
    duration = records.rows.time - records.rows.entry
    count = np.where(np.isnan(duration), 0, records.count)
    # Only these animals could have come back short of a tag.
    telling = (records.sizes(records.released) > 1) | records.rows.permanent
    weight, size = count * telling if (count * telling).any() else count, len(records.labels)
    applied = np.bincount(records.released, weight, size)
    exposure = np.bincount(records.released, weight * np.nan_to_num(duration), size)
    kept = np.bincount(records.recaptured, weight, size)
    result: dict[str | None, Rough] = {}
    for name in [None, *types]:
        tags = np.array([label.count(name) if name else len(label) for label in records.labels])
        if name and not tags @ exposure:
            result[name] = result[None]
            continue
        lost = (tags @ (applied - kept) + 0.5) / (tags @ applied + 1)
        time = float(tags @ exposure / (tags @ applied)) or 1.0
        result[name] = Rough(float(-np.log1p(-min(lost, 0.8)) / time), float(lost), time)
    return result


def starting_points(
    spec: Specification, scaling: Scaling, rough: dict[str | None, Rough]
) -> list[Array]:
    """Return scaled coefficients to search from."""
    parameters = spec.parameters

    def options(key: Key) -> list[float | None]:
        name, tag = key
        if name == "retain":
            return [1 - rough[tag].lost / 3]
        if isinstance(tag, str):
            starts = parameters.curves[tag].starts(rough[tag].rate, rough[tag].time)
            return [start.get(name) for start in starts]
        meaning = parameters.sources[key].meaning
        return [meaning.start and meaning.start / (rough[None].time if meaning.per_time else 1)]

    values = {
        name: [
            [
                0.0 if x is None else LINKS[parameters.link_of(name)].predictor(x)
                for x in options(key)
            ]
            for key in parameters.keys_of(name)
        ]
        for name in spec.designs
    }
    count = max((len(each) for lists in values.values() for each in lists), default=1)
    points: list[Array] = []
    for k in range(count):
        point = scaling.level.copy()
        for name, lists in values.items():
            point[spec.slices[name]] *= sum(each[k % len(each)] for each in lists) / len(lists)
        point -= scaling.offsets
        if not any(np.array_equal(point, other) for other in points):
            points.append(point)
    return points


def steep_points(blocks: Sequence[Block], records: CheckedRecords, neutral: Array) -> list[Array]:
    """Return points at which a curve is a step near the last losses, or the last whole animal.

    Such maxima are too narrow for scattered starts to find.
    """
    age = np.nan_to_num(records.rows.oldest)
    lost, intact = np.unique(age[(records.lost > 0) & (age > 0)]), age[records.lost == 0]
    last = np.unique(intact[intact > 0])[-1:]
    ages = np.append(0.97 * lost[-4:], 1.02 * last)
    # A sheer step fits anywhere after the last whole animal, and is likeliest just before a loss.
    sheer = lost[lost > last.sum()][:4]
    # Before the step, every loss must be at tagging.
    kept = 1 - rough_rates(records, [])[None].lost
    points: dict[int, Array] = {}
    for block in blocks:
        for tag in (tag for release in block.releases for tag in release.together.values()):
            for k, targets in enumerate(_steps(block, tag, ages, sheer)):
                point = points.setdefault(k, neutral.copy())
                targets |= (
                    {} if tag.retain is None else {tag.retain: LINKS["logit"].predictor(kept)}
                )
                for place, target in targets.items():
                    nearest = _nearest(block.predictors[place], target)
                    point[block.predictors[place].start :][: len(nearest)] = nearest
    return list(points.values())


def _steps(block: Block, tag: Tag, ages: Array, sheer: Array) -> list[dict[int, Any]]:
    """Return the predictors, by their places, that make a tag's curve a step at each age."""
    (name, place), meanings = tag.parameters[0], tag.curve.parameters
    if block.predictors[place].varying is not None and meanings[name].link == "log":
        nodes = block.rule.place(block.entry, block.time)[0]
        return [{place: np.log(k / age) + k * (nodes / age - 1)} for age in ages for k in (6, 20)]
    return [
        {place: LINKS[meanings[name].link].predictor(start[name]) for name, place in tag.parameters}
        for start in tag.curve.steep_starts(ages, sheer)
    ]


def _nearest(predictor: Predictor, target: Any) -> Array:
    """Return the coefficients that bring a predictor nearest to a target, on its first rows."""
    some = predictor.take(slice(_FEW_ROWS))
    target = target[..., :_FEW_ROWS] if np.ndim(target) else target
    columns = [*np.asarray(some.design), *(() if some.varying is None else some.varying)]
    *columns, target = (x.ravel() for x in np.broadcast_arrays(*columns, target))
    return np.linalg.lstsq(np.reshape(columns, (-1, len(target))).T, target, rcond=None)[0]
