"""Functions of tag age as polynomials in its log, so that one table serves any number of ages.

The range of log age is cut into panels, and a function is a Legendre series in each. A series has
the shape (sets of parameters, panels, coefficients, functions). Values at the panels' nodes have
the shape (sets of parameters, panels, nodes, functions).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from tagloss._arrays import Array
from tagloss._numerics.jet import HUGE

_NODES = 12
# Ages that are this many powers of e below the last have no use for narrow panels.
_RANGE = 25.0


class _UnitPanel(NamedTuple):
    """The nodes on (-1, 1), and matrices that act on the values there or on a series."""

    nodes: Array
    values_to_series: Array
    values_to_integral: Array
    series_to_slope: Array


@cache
def _unit_panel() -> _UnitPanel:
    nodes = legendre.leggauss(_NODES)[0]
    # Every series has room for the one more coefficient that an integral needs.
    padding = np.eye(_NODES + 1, _NODES)
    fit = padding @ np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    slope = padding @ legendre.legder(np.eye(_NODES + 1))
    return _UnitPanel(nodes, fit, legendre.legint(fit[:-1], lbnd=-1), slope)


class Panels:
    """Panels of log age that cover some `times`, and are narrower at each `level` of accuracy.

    A panel ends at each of `breaks`. Below the first time they widen toward age 0, where a hazard
    may be infinite.

    Attributes
    ----------
    ages : (panels, nodes)
        The ages at which to evaluate a function.
    """

    def __init__(self, times: Sequence[Array], breaks: Sequence[float], level: int) -> None:
        last = max(np.max(x, initial=0) for x in times) or 1.0
        first = min(np.min(x, where=x > 0, initial=last) for x in times)
        width = 3.0 ** (1 - level)
        top = np.log(last)
        low = width * np.floor(max(np.log(first), top - _RANGE) / width)
        widening = low - np.geomspace(width, min(64.0 * 2**level, 512.0), 8 * level)
        even = np.arange(low, top, width)
        at_breaks = np.log([age for age in breaks if 0 < age < last])
        edges = np.unique([*widening, *even, *at_breaks])
        self._edges = np.append(edges[edges < top - 1e-9], top)
        self._half_widths = np.diff(self._edges) / 2
        log_ages = self._edges[:-1, None] + self._half_widths[:, None] * (_unit_panel().nodes + 1)
        self.ages = np.exp(log_ages)
        self._negligible = log_ages < low - _RANGE

    def usable(self, values: Array) -> Array:
        """Return values (..., panels, nodes), with 0 where they broke down very near age 0."""
        broken = self._negligible & ~np.isfinite(values)
        return np.clip(np.where(broken, 0.0, values), -HUGE, HUGE)

    def fit(self, values: Array) -> Array:
        """Return the series through values at `ages`."""
        return _unit_panel().values_to_series @ values

    def integrate(self, values: Array) -> Array:
        """Return the series of the integral from age 0, given the integrand times `ages`."""
        series = _unit_panel().values_to_integral @ values * self._half_widths[:, None, None]
        # At a panel's end every Legendre polynomial is 1, so the coefficients sum to its integral.
        series[:, 1:, 0] += np.cumsum(series[:, :-1].sum(axis=2), axis=1)
        return series

    def at_ages(self, series: Array) -> Array:
        """Return the values of a series at `ages`."""
        return legendre.legvander(_unit_panel().nodes, _NODES) @ series

    def slopes(self, series: Array) -> Array:
        """Return the series of the derivative in log age."""
        return _unit_panel().series_to_slope @ series / self._half_widths[:, None, None]

    def place(self, time: Array) -> Places:
        """Find some ages, of any shape, among the panels."""
        ages = time.ravel()
        log_ages = np.log(np.maximum(ages, np.exp(self._edges[0])))
        panel = np.searchsorted(self._edges[1:-1], log_ages)
        within = (log_ages - self._edges[panel]) / self._half_widths[panel] - 1
        basis = np.ascontiguousarray(legendre.legvander(within, _NODES))
        basis[ages <= 0] = 0
        return Places(panel.reshape(time.shape), basis.reshape(*time.shape, -1))


@dataclass(frozen=True)
class Places:
    """Some ages: the `panel` (...) of each, and the polynomials there (..., coefficients)."""

    panel: Array
    basis: Array

    def read(self, series: Array, which: Array) -> Array:
        """Return a series at the ages (functions, ...), each for `which` (...) parameters' set."""
        _, panels, coefficients, functions = series.shape
        block = which * panels + self.panel
        basis = np.broadcast_to(self.basis, (*block.shape, coefficients))
        stacked = series.reshape(-1, functions)
        # This matrix has a row for each age, which is 0 outside the age's own block of `stacked`.
        picker = sparse.bsr_array(
            (basis.reshape(block.size, 1, -1), block.ravel(), np.arange(block.size + 1)),
            (block.size, len(stacked)),
        )
        return np.ascontiguousarray((picker @ stacked).T).reshape(-1, *block.shape)
