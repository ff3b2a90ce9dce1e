"""Scaled coefficients, in which the optimiser cannot tell metres from millimetres."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._numerics.sparse_design import cross
from tagloss._retention.blocks import Block

_ROWS = 8192


class Scaling(NamedTuple):
    """The transform, and scaled coefficients that make each predictor 1, or its mean offset."""

    transform: Array
    level: Array
    offsets: Array


def find_scaling(spec: Specification, blocks: Sequence[Block], rate: float) -> Scaling:
    """Choose the scaled coefficients.

    Each formula's scaled columns are orthogonal and reach 1 at most, so a unit step changes no
    predictor by much more than 1. For an additive hazard, 1 stands for the rough `rate`.
    """
    size = len(spec.names)
    transform, level, offsets = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for name, columns in spec.slices.items():
        designs = list(_designs(blocks, columns.start))
        gram = sum(cross(design, weight, design) for design, weight in designs)
        mean = sum(design @ np.full(design.shape[1], weight) for design, weight in designs)
        matrix = _orthonormalise(np.asarray(gram))
        parts = (x[:, k : k + _ROWS] for x, _ in designs for k in range(0, x.shape[1], _ROWS))
        reach = np.max([np.abs(np.asarray(matrix.T @ x)).max(axis=1) for x in parts], axis=0)
        total = sum(design.shape[1] * weight for design, weight in designs)
        # An aliased column comes out as rounding noise, which must not be magnified.
        reach = np.maximum(reach, 1 / np.sqrt(total))
        unit = rate if spec.parameters.link_of(name) == "additive" else 1.0
        transform[spec.orders[columns.start], columns] = matrix / reach * unit
        level[columns] = mean @ matrix * reach / unit
        if spec.designs[name].offsets:
            own = [x for b in blocks for x in b.predictors if x.start == columns.start]
            offsets[columns] = level[columns] * np.median(
                [np.median(x.offset) for x in own if len(x.design)] or 0
            )
    return Scaling(transform, level, offsets)


def _designs(blocks: Sequence[Block], start: int) -> Iterator[tuple[Array, float]]:
    """Yield a formula's unscaled designs, each with the weight of one of its rows."""
    for block in blocks:
        for predictor in block.predictors:
            steady, varying = predictor.design, predictor.varying
            if predictor.start != start or (varying is None and not len(steady)):
                continue
            if varying is None:
                yield steady, len(block) / steady.shape[1]
                continue
            # A few nodes of each panel are enough to set a scale.
            per_panel = block.rule.size // (len(block.rule.breaks) + 1)
            nodes = range(per_panel // 3, block.rule.size, max(per_panel // 2, 1))
            steady = np.broadcast_to(steady, (len(steady), len(block)))
            for node in nodes:
                yield np.vstack([steady, varying[:, node]]), 1 / len(nodes)


def _orthonormalise(gram: Array) -> Array:
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1
    correlation, identity = gram / np.outer(lengths, lengths), np.eye(len(gram))
    if len(gram) == 1:
        return identity / lengths
    # The ridge keeps aliased columns invertible; the identifiability check then names them.
    ridge = 1e-12 + 2 * max(-np.linalg.eigvalsh(correlation)[0], 0)
    upper = np.linalg.cholesky(correlation + ridge * identity).T
    return solve_triangular(upper, identity) / lengths[:, None]
