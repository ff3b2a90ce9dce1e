"""Preparing the search for the maximum: the scale of the coefficients, and where to start.

The search works on scaled coefficients, in which it cannot tell metres from millimetres. A vector
of them is a point.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tagloss._arrays import Array
from tagloss._design.parameters import Key, Parameters
from tagloss._design.specification import Specification
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.objective import Domain
from tagloss._numerics.links import LINKS
from tagloss._numerics.predictors import Predictor, cross
from tagloss._retention.blocks import Block, Tag
from tagloss._tables.record_arrays import CheckedRecords

# Designs are multiplied so many rows at a time, to save memory.
_ROWS_AT_ONCE = 8192
# So many rows are enough to aim a predictor at a target.
_FEW_ROWS = 200


class Scaling(NamedTuple):
    """The scale of the coefficients.

    Attributes
    ----------
    transform : (coefficients, coefficients)
        ``transform @ point`` gives the user's coefficients.
    level : (coefficients,)
        The point at which every linear predictor is 1, offsets aside.
    offsets : (coefficients,)
        The point at which every linear predictor equals its formula's typical offset.
    """

    transform: Array
    level: Array
    offsets: Array


def find_scaling(spec: Specification, blocks: Sequence[Block], rough: RoughLoss) -> Scaling:
    """Choose the scaled coefficients, from blocks that are not yet scaled.

    Each formula's scaled columns are orthogonal and reach 1 at most, so a unit step changes no
    predictor by much more than a large step, which is 1 on a log or a logit scale.
    """
    size = len(spec.names)
    transform = np.zeros((size, size))
    level = np.zeros(size)
    offsets = np.zeros(size)
    for name, columns in spec.slices.items():
        designs = list(_weighted_designs(blocks, columns.start))
        products = sum(cross(design, weight, design) for design, weight in designs)
        sums = sum(design @ np.full(design.shape[1], weight) for design, weight in designs)
        basis = _orthonormal_basis(np.asarray(products))
        largest = _largest_values(designs, basis)
        unit = _large_step(spec.parameters, name, rough)
        transform[spec.orders[columns.start], columns] = basis / largest * unit
        level[columns] = sums @ basis * largest / unit
        if spec.designs[name].offsets:
            offsets[columns] = level[columns] * _typical_offset(blocks, columns.start)
    return Scaling(transform, level, offsets)


def _large_step(parameters: Parameters, formula: str, rough: RoughLoss) -> float:
    """Return the size of a large change in a formula's predictor."""
    if parameters.link_of(formula) == "additive":
        return rough.rate
    name, tag = parameters.keys_of(formula)[0]
    if isinstance(tag, str) and name in parameters.curves[tag].parameters:
        return parameters.curves[tag].large_step(name, rough.rate, rough.time)
    return 1.0


def _weighted_designs(blocks: Sequence[Block], start: int) -> Iterator[tuple[Array, float]]:
    """Yield the designs, as (columns, rows), of the formula whose first coefficient is `start`.

    Each comes with the weight of one of its rows.
    """
    for block in blocks:
        for predictor in block.predictors:
            if predictor.start != start:
                continue
            steady = predictor.design
            if predictor.varying is None:
                if len(steady):
                    yield steady, len(block) / steady.shape[1]
                continue
            # A few nodes of each panel of the integral over tag age are enough to set a scale.
            per_panel = block.rule.size // (len(block.rule.breaks) + 1)
            nodes = range(per_panel // 3, block.rule.size, max(per_panel // 2, 1))
            steady = np.broadcast_to(steady, (len(steady), len(block)))
            for node in nodes:
                yield np.vstack([steady, predictor.varying[:, node]]), 1 / len(nodes)


def _orthonormal_basis(products: Array) -> Array:
    """Return the upper triangular matrix that makes columns with these products orthonormal."""
    lengths = np.sqrt(np.diag(products))
    lengths[lengths == 0] = 1
    identity = np.eye(len(products))
    if len(products) == 1:
        return identity / lengths
    correlation = products / np.outer(lengths, lengths)
    # The ridge keeps aliased columns invertible; the identifiability check then names them.
    ridge = 1e-12 + 2 * max(-np.linalg.eigvalsh(correlation)[0], 0)
    upper = np.linalg.cholesky(correlation + ridge * identity).T
    return solve_triangular(upper, identity) / lengths[:, None]


def _largest_values(designs: Sequence[tuple[Array, float]], basis: Array) -> Array:
    """Return the largest absolute value in each column, once the designs are in the basis."""
    total_weight = sum(design.shape[1] * weight for design, weight in designs)
    # An aliased column comes out as rounding noise, which must not be magnified.
    largest = np.full(len(basis), 1 / np.sqrt(total_weight))
    for design, _ in designs:
        for first in range(0, design.shape[1], _ROWS_AT_ONCE):
            values = np.asarray(basis.T @ design[:, first : first + _ROWS_AT_ONCE])
            largest = np.maximum(largest, np.abs(values).max(axis=1))
    return largest


def _typical_offset(blocks: Sequence[Block], start: int) -> float:
    medians = []
    for block in blocks:
        for predictor in block.predictors:
            if predictor.start == start and len(predictor.design):
                medians.append(np.median(predictor.offset))
    return float(np.median(medians)) if medians else 0.0


class RoughLoss(NamedTuple):
    """A first look at the data: a shedding rate, the share of tags lost, and the mean time."""

    rate: float
    lost: float
    time: float

    @classmethod
    def of(cls, lost: float, time: float) -> RoughLoss:
        """Find the constant rate at which the share `lost` goes in that time."""
        rate = -np.log1p(-min(lost, 0.8)) / time
        return cls(float(rate), float(lost), float(time))


def rough_rates(records: CheckedRecords, types: list[str]) -> dict[str | None, RoughLoss]:
    """Return a first look at each tag type, and under None at all of them."""
    duration = records.rows.time - records.rows.entry
    animals = np.where(np.isnan(duration), 0, records.count)
    could_show_a_loss = (records.sizes(records.released) > 1) | records.rows.permanent
    if (animals * could_show_a_loss).any():
        animals = animals * could_show_a_loss

    # Totals for each combination of tags.
    combinations = records.labels
    released = np.bincount(records.released, animals, len(combinations))
    recaptured = np.bincount(records.recaptured, animals, len(combinations))
    exposure = np.bincount(records.released, animals * np.nan_to_num(duration), len(combinations))

    def first_look(tags: Array) -> RoughLoss:
        lost = (tags @ (released - recaptured) + 0.5) / (tags @ released + 1)
        mean_time = float(tags @ exposure / (tags @ released))
        return RoughLoss.of(lost, mean_time or 1.0)

    overall = first_look(np.array([len(each) for each in combinations]))
    result: dict[str | None, RoughLoss] = {None: overall}
    for name in types:
        tags = np.array([each.count(name) for each in combinations])
        result[name] = first_look(tags) if tags @ exposure else overall
    return result


def starting_points(
    spec: Specification, scaling: Scaling, rough: Mapping[str | None, RoughLoss]
) -> list[Array]:
    """Return the points to search from: one, or as many as a curve has guesses."""
    parameters = spec.parameters
    # For each formula, the guesses of each parameter that it defines.
    guesses = {}
    count = 1
    for name in spec.designs:
        guesses[name] = [_guesses(parameters, key, rough) for key in parameters.keys_of(name)]
        count = max(count, *map(len, guesses[name]))

    points: list[Array] = []
    for number in range(count):
        point = scaling.level.copy()
        for name, of_parameters in guesses.items():
            chosen = [each[number % len(each)] for each in of_parameters]
            point[spec.slices[name]] *= sum(chosen) / len(chosen)
        point -= scaling.offsets
        if not any(np.array_equal(point, other) for other in points):
            points.append(point)
    return points


def _guesses(
    parameters: Parameters, key: Key, rough: Mapping[str | None, RoughLoss]
) -> list[float]:
    """Return the first guesses of a parameter, on the link scale."""
    name, tag = key
    meaning = parameters.definitions[key].meaning
    values: list[float | None]
    if name == "retain":
        values = [1 - rough[tag].lost / 3]
    elif isinstance(tag, str):
        starts = parameters.curves[tag].starts(rough[tag].rate, rough[tag].time)
        values = [start.get(name) for start in starts]
    elif meaning.start and meaning.per_time:
        values = [meaning.start / rough[None].time]
    else:
        values = [meaning.start]
    link = LINKS[meaning.link]
    return [0.0 if value is None else float(link.predictor(value)) for value in values]


def steep_points(blocks: Sequence[Block], records: CheckedRecords, neutral: Array) -> list[Array]:
    """Return points at which a curve is a step near the last losses, or the last whole animal.

    Such maxima are too narrow for scattered starts to find. Coefficients that have no part in the
    step are as in the point `first_start`.
    """
    age = np.nan_to_num(records.rows.oldest)
    ages_of_loss = np.unique(age[(records.lost > 0) & (age > 0)])
    oldest_whole = age[records.lost == 0].max(initial=0)
    ages = 0.97 * ages_of_loss[-4:]
    if oldest_whole > 0:
        ages = np.append(ages, 1.02 * oldest_whole)
    # A sheer step fits anywhere after the last whole animal, and is likeliest just before a loss.
    sheer = ages_of_loss[ages_of_loss > oldest_whole][:4]
    # Before the step, every loss must be at tagging.
    retain = LINKS["logit"].predictor(1 - rough_rates(records, [])[None].lost)

    points: dict[int, Array] = {}
    for block in blocks:
        tags = [tag for release in block.releases for tag in release.together.values()]
        for tag in tags:
            for number, targets in enumerate(_step_targets(block, tag, ages, sheer)):
                if tag.retain is not None:
                    targets[tag.retain] = retain
                point = points.setdefault(number, neutral.copy())
                for place, target in targets.items():
                    predictor = block.predictors[place]
                    coefficients = _aim_at(predictor, target)
                    point[predictor.start : predictor.start + len(coefficients)] = coefficients
    return list(points.values())


def _step_targets(block: Block, tag: Tag, ages: Array, sheer: Array) -> list[dict[int, Array]]:
    """For each age, return the values of the predictors that make a tag's curve a step there."""
    meanings = tag.curve.parameters
    rate, rate_place = tag.parameters[0]
    targets = []
    if block.predictors[rate_place].varying is not None and meanings[rate].link == "log":
        # The formula of the rate uses time, so it is the hazard that must rise steeply.
        nodes = block.rule.place(block.entry, block.time)[0]
        for age in ages:
            for steepness in (6, 20):
                log_hazard = np.log(steepness / age) + steepness * (nodes / age - 1)
                targets.append({rate_place: log_hazard})
        return targets
    for start in tag.curve.steep_starts(ages, sheer):
        target = {}
        for name, place in tag.parameters:
            target[place] = LINKS[meanings[name].link].predictor(start[name])
        targets.append(target)
    return targets


def _aim_at(predictor: Predictor, target: Array) -> Array:
    """Return the coefficients that bring a predictor nearest to a target, on its first rows.

    `target` is one number, or (nodes, rows).
    """
    some = predictor.take(slice(_FEW_ROWS))
    if np.ndim(target):
        target = target[..., :_FEW_ROWS]
    columns = list(np.asarray(some.design))
    if some.varying is not None:
        columns.extend(some.varying)
    *columns, target = (each.ravel() for each in np.broadcast_arrays(*columns, target))
    design = np.reshape(columns, (-1, len(target))).T
    return np.linalg.lstsq(design, target, rcond=None)[0]


def search_domain(
    spec: Specification, starts: list[Array], constraints: Array | None, losses: float
) -> Domain:
    """Say where and how hard to search, for data that show so many `losses` of tags.

    Loss at tagging, a flexible hazard and dependence compete to explain the same losses, so a
    likelihood with them may have several maxima.
    """
    parameters = spec.parameters
    spread = np.ones(len(spec.names))
    for name, design in spec.designs.items():
        if parameters.parameter_of(name) == "retain" and len(design.names) == 1:
            spread[spec.slices[name]] = 0.3
    domain = Domain(
        starts,
        constraints,
        multimodal=not spec.constant_hazard or parameters.dependence.traits.changes_when_alone,
        user_written=any(curve.numerical for curve in parameters.curves.values()),
        events=losses,
        spread=spread,
    )
    # With few losses, a covariate can make a rate jump from 0 to infinity and explain the last few.
    covariates = any(set(design.variables) - set(TAG_STATES) for design in spec.designs.values())
    if parameters.has_retain and covariates and domain.thin:
        return replace(domain, multimodal=True)
    return domain
