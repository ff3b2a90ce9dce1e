"""Gauss-Legendre rules over each row's own span of time, and Gauss-Hermite rules over effects.

The breaks of a rule cut each row's span into panels, and every panel has the same number of nodes.
In shapes, ``nodes`` counts those of all the panels. The terms of an integral are the integrand
times the weights, with the shape (nodes, ..., rows).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre

from tagloss._arrays import Array


class _Level(NamedTuple):
    """The nodes in each panel, and the power that crowds them toward its start."""

    nodes: int
    power: int


# At a panel's start a hazard such as Weibull's may be infinite. Level 0 is exact for a hazard that
# is constant in each panel.
_LEVELS = (
    _Level(1, 1),
    _Level(10, 1),
    _Level(32, 4),
    _Level(64, 8),
    _Level(128, 12),
    _Level(256, 16),
)
FINEST_LEVEL = len(_LEVELS) - 1


@dataclass(frozen=True)
class Rule:
    """A level of accuracy, and the times at which an integrand may not be smooth.

    A break is one time for all rows, or an array (rows,). Methods take the `start` and the `stop`
    of each row's span, with the shape (rows,).
    """

    level: int = 1
    breaks: tuple[Any, ...] = ()

    def take(self, rows: Array | slice) -> Rule:
        """Select rows."""
        breaks = tuple(times[rows] if np.ndim(times) else times for times in self.breaks)
        return Rule(self.level, breaks)

    @property
    def size(self) -> int:
        """The number of nodes for each row."""
        return _LEVELS[self.level].nodes * (len(self.breaks) + 1)

    def edges(self, start: Array, stop: Array) -> Array:
        """Return the ends of the panels (panels + 1, rows). A panel outside its span is empty."""
        start, stop = np.broadcast_arrays(start, stop)
        inner = [np.clip(times, start, stop) for times in self.breaks]
        edges = np.stack([start, *inner, stop])
        if any(np.ndim(times) for times in self.breaks):
            edges.sort(axis=0)
        return edges

    def place(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return the nodes and their weights, each (nodes, rows). An empty panel's weigh 0."""
        edges = self.edges(start, stop)
        rows = edges.shape[1:]
        widths = np.diff(edges, axis=0)[:, None]
        unit = _unit_rule(self.level)
        column = (-1,) + (1,) * len(rows)
        nodes = edges[:-1, None] + widths * unit.nodes.reshape(column)
        weights = widths * unit.weights.reshape(column)
        shape = (self.size, *rows)
        return nodes.reshape(shape), weights.reshape(shape)

    def accumulate(self, terms: Array) -> Array:
        """Turn the terms of an integral into its running value at each node, in the same shape."""
        running = _unit_rule(self.level).running
        by_panel = terms.reshape(len(self.breaks) + 1, len(running), -1)
        sums = by_panel.sum(axis=1, keepdims=True)
        return (running @ by_panel + np.cumsum(sums, axis=0) - sums).reshape(terms.shape)

    def integral_to(
        self, start: Array, stop: Array, times: Array, row: Array
    ) -> Callable[[Array], Array]:
        """Prepare to integrate up to some `times` (n,), each in the span of its `row` (n,).

        Return a function that takes terms (nodes, ..., rows), and gives the integrals (..., n).
        """
        edges = self.edges(start, stop).reshape(len(self.breaks) + 2, -1)
        panel = (edges[1:-1, row] < times).sum(axis=0)
        low = edges[panel, row]
        high = edges[panel + 1, row]
        way_through = (times - low) / np.where(high > low, high - low, 1)
        unit = way_through ** (1 / _LEVELS[self.level].power)
        series = _running_series(self.level)
        # The share of each term of its panel that lies before each time.
        shares = legendre.legvander(2 * unit - 1, len(series) - 1) @ series

        def integral(terms: Array) -> Array:
            by_panel = terms.reshape(len(edges) - 1, -1, *terms.shape[1:])
            sums = by_panel.sum(axis=1)
            earlier_panels = (np.cumsum(sums, axis=0) - sums)[panel, ..., row]
            own_panel = np.einsum("nk,nk...->n...", shares, by_panel[panel, :, ..., row])
            return np.moveaxis(earlier_panels + own_panel, 0, -1)

        return integral

    def quantiles(self, start: Array, stop: Array, terms: Array, share: Array, row: Array) -> Array:
        """Return the times (n,) at which the integral of a `row` (n,) reaches a `share` (n,).

        `terms` has the shape (nodes, rows).
        """
        edges = self.edges(start, stop)
        by_panel = terms.reshape(len(edges) - 1, -1, terms.shape[-1])
        reached = np.cumsum(by_panel.sum(axis=1), axis=0)
        goal = share * reached[-1, row]
        panel = (reached[:-1, row] < goal).sum(axis=0)
        goal_in_panel = goal - np.where(panel > 0, reached[panel - 1, row], 0)

        # Bisection on (-1, 1).
        series = _running_series(self.level) @ by_panel[panel, :, row].T
        point = np.zeros(len(row))
        for halving in range(1, 46):
            shortfall = goal_in_panel - legendre.legval(point, series, tensor=False)
            point += np.sign(shortfall) / 2**halving
        low = edges[panel, row]
        high = edges[panel + 1, row]
        return low + (high - low) * ((point + 1) / 2) ** _LEVELS[self.level].power


@cache
def _running_series(level: int) -> Array:
    """Return the matrix from a panel's terms to the Legendre series of their running integral."""
    count = _LEVELS[level].nodes
    points, weights = legendre.leggauss(count)
    fit = np.linalg.inv(legendre.legvander(points, count - 1)) / weights
    return legendre.legint(fit, lbnd=-1)


class _UnitRule(NamedTuple):
    """A panel from 0 to 1. The matrix `running` turns its terms into their running integral."""

    nodes: Array
    weights: Array
    running: Array


@cache
def _unit_rule(level: int) -> _UnitRule:
    count, power = _LEVELS[level]
    points, weights = legendre.leggauss(count)
    running = legendre.legvander(points, count) @ _running_series(level)
    unit = (points + 1) / 2
    return _UnitRule(unit**power, weights / 2 * power * unit ** (power - 1), running)


@cache
def normal_rule(count: int, dimensions: int) -> tuple[Array, Array]:
    """Return nodes (dimensions, nodes) and weights (nodes,) for a mean over standard normals.

    They are a grid with `count` nodes a side, less its corners, which weigh next to nothing.
    """
    points, weights = hermite_e.hermegauss(count)
    grid = np.array(list(itertools.product(range(count), repeat=dimensions))).T
    shares = (weights / weights.sum())[grid].prod(axis=0)
    on_edge = (grid == 0).any(axis=0)
    kept = shares > shares.max(where=on_edge, initial=0) / 2
    return points[grid[:, kept]], shares[kept] / shares[kept].sum()
