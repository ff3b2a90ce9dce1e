"""A user's curve: numerical derivatives, and the integral of a hazard."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial, reduce
from operator import mul, sub, truediv
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import FormulaError
from tagloss._numerics import jet
from tagloss._numerics.derivatives import differences
from tagloss._numerics.jet import HUGE, Jet
from tagloss._numerics.links import LINKS
from tagloss._numerics.panels import Panels, Places
from tagloss._retention.curves import Curve, ExactCurve, Parameter
from tagloss._retention.paths import CurvePath, Path

# Past this cumulative hazard, a difference of running integrals would lose too many digits.
_MOST_HAZARD = 15.0
# More rows than the check after a fit takes. It thus judges the sum over nodes, to which any
# evaluation may fall back.
_MANY_ROWS = 160


class OwnCurve(ExactCurve):
    """A user's curve, differenced on the link scale."""

    numerical = True

    def __init__(self, curve: Curve) -> None:
        self.curve, self.breaks = curve, curve.breaks
        self.integrated = type(curve).log_retention is Curve.log_retention
        self.description = f"followed a user-defined curve, {type(curve).__name__}"
        written = curve.hazard if self.integrated else curve.log_retention
        self.parameters = {
            name: Parameter(curve.links.get(name, "log"), per_time=name == "shed")
            for name in list(inspect.signature(written).parameters)[1:]
        }

    def __repr__(self) -> str:
        return repr(self.curve)

    @property
    def family(self) -> str:
        """What a summary calls the curve."""
        return repr(self)

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Return the user's starts."""
        return self.curve.starts(rate, time)

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the user's `log_retention`, with derivatives by central differences."""

        def logs(**values: Any) -> Array:
            found = self.curve.log_retention(time, **values)
            return np.where(time > 0, np.maximum(found, -HUGE), 0.0)

        return _as_jet(self._differenced(logs, predictors), predictors)

    def series(self, panels: Panels, sets: Mapping[str, Jet]) -> Array:
        """Return the series of log retention and its derivatives, for some sets of predictors."""
        ages = panels.ages
        shape = np.broadcast_shapes(ages.shape, *(x.value.shape for x in sets.values()))
        written = self.curve.hazard if self.integrated else self.curve.log_retention

        def function(**natural: Any) -> Array:
            found = written(ages, **natural) * (-ages if self.integrated else 1)
            return np.broadcast_to(panels.usable(found), shape)

        parts = np.stack(self._differenced(function, sets), axis=-1)
        return panels.integrate(parts) if self.integrated else panels.fit(parts)

    def _differenced(
        self, function: Callable[..., Array], predictors: Mapping[str, Jet]
    ) -> list[Array]:
        """List a function's value, and the derivatives that the predictors carry."""
        moving = [name for name, x in predictors.items() if x.first]

        def moved(scales: Sequence[Any], steps: Array) -> Array:
            step = dict(zip(moving, map(mul, scales, steps), strict=True))
            at = {name: x.value + step.get(name, 0) for name, x in predictors.items()}
            return function(**{k: LINKS[self.parameters[k].link].natural(x) for k, x in at.items()})

        def parts(scales: Sequence[Any]) -> list[Array]:
            order = max(x.order for x in predictors.values())
            centre, first, second = differences(partial(moved, scales), len(moving), order, 1e-3)
            bends = (x / (scales[i] * scales[j]) for (i, j), x in sorted(second.items()))
            return [centre, *map(truediv, first, scales), *bends]

        found = parts([1.0] * len(moving))
        # Near its boundary a parameter barely matters, and a short step would show only rounding.
        shape = np.broadcast_shapes(
            (1,) * found[0].ndim, *(np.shape(x.value) for x in predictors.values())
        )
        ages = tuple(k for k, size in enumerate(shape) if size == 1)
        size, *slopes = (np.abs(x).max(ages, keepdims=True) for x in found[: len(moving) + 1])
        weak = [slope < 1e-4 * size for slope in slopes]
        return parts([np.where(x, 50.0, 1.0) for x in weak]) if any(map(np.any, weak)) else found


def _as_jet(parts: Any, predictors: Mapping[str, Jet]) -> Jet:
    """Make a jet of a value and its derivatives in the predictors."""
    inner = dict(enumerate(x for x in predictors.values() if x.first))
    pairs = [(i, j) for i in inner for j in inner if i <= j]
    second = dict(zip(pairs, parts[len(inner) + 1 :], strict=False))
    return jet.compose(parts[0], dict(zip(inner, parts[1:], strict=False)), second, inner)


class _Sets:
    """The distinct values that some predictors take together, and `which` set each row has."""

    def __init__(self, predictors: Iterable[Jet]) -> None:
        self.whole = dict(enumerate(dict.fromkeys(predictors)))
        columns = np.broadcast_arrays(*(x.value for x in self.whole.values()))
        first, which = np.zeros(1, dtype=int), np.zeros(columns[0].size, dtype=int)
        for column in (x for x in columns if x.size > 1):
            codes = which * column.size + np.unique(column.ravel(), return_inverse=True)[1]
            _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        self.which, self.count = which.reshape(columns[0].shape), len(first)
        self._distinct = {
            x: Jet.variable(column.ravel()[first, None, None], key, x.order)
            for (key, x), column in zip(self.whole.items(), columns, strict=True)
        }

    def of(self, predictors: Mapping[str, Jet]) -> dict[str, Jet]:
        """Return a variable for each predictor, with a value for each set."""
        return {name: self._distinct[x] for name, x in predictors.items()}


class OwnPath(CurvePath):
    """The path of a user's curve, which is read from a table where it is needed at many ages.

    The user's code then runs only at the table's ages, once for each distinct set of parameters.
    """

    _curve: OwnCurve

    @cached_property
    def _panels(self) -> Panels:
        ends = [x for x in (self.span.entry, self.span.time) if x is not None]
        return Panels(ends, self._curve.breaks, max(self.span.rule.level, 1))

    @cached_property
    def _sets(self) -> _Sets:
        return _Sets(self._predictors.values())

    @cached_property
    def _series(self) -> Array:
        return self._curve.series(self._panels, self._sets.of(self._predictors))

    @cached_property
    def _tabulated(self) -> bool:
        """Whether to use the table at the nodes, where the curve would be needed three times."""
        return self._curve.integrated or self._table_pays(self._sets, 0.5)

    def _table_pays(self, sets: _Sets, cost: float) -> bool:
        nodes = np.broadcast(self.span.time, sets.which).size * self.span.rule.size
        return cost * sets.count * self._panels.ages.size < nodes

    @cached_property
    def _nodes(self) -> Places:
        return self._panels.place(self.span.quadrature[0])

    def _read(self, places: Places) -> Jet:
        parts = places.read(self._series, self._sets.which)
        # A polynomial may stray above 0 beside a vast hazard.
        return _as_jet([np.minimum(parts[0], 0), *parts[1:]], self._predictors)

    def _at(self, time: Array) -> Jet:
        if not self._curve.integrated:
            return super()._at(time)
        return self._read(self._panels.place(time)) + self._log_retain

    @cached_property
    def cumulative_hazard(self) -> Jet:
        """The hazard over the span, without loss at tagging."""
        if self._curve.integrated and self.span.entry is None:
            return -self._read(self._panels.place(self.span.time))
        return super().cumulative_hazard

    def _at_nodes(self) -> Jet:
        if not self._tabulated:
            return super()._at_nodes()
        return self._read(self._nodes) + self._log_retain

    @cached_property
    def hazard_terms(self) -> Jet:
        """The hazard at each quadrature node, times the node's weight."""
        if not self._tabulated:
            return super().hazard_terms
        nodes, weights = self.span.quadrature
        parts = self._nodes.read(self._panels.slopes(self._series), self._sets.which)
        parts *= -weights / np.maximum(nodes, 1e-300)
        return _as_jet(parts, self._predictors)

    def check(self) -> None:
        """Refuse a hazard that is negative, or whose integral from age 0 is infinite."""
        if not self._curve.integrated:
            return
        panels = self._panels
        losses = -panels.at_ages(panels.slopes(self._series))[..., 0]
        if (negative := (losses < -1e-9 * np.abs(losses).max()).any(axis=0)).any():
            raise FormulaError(
                f"At the estimates, the hazard of {self._curve!r} is negative at the tag age "
                f"{panels.ages[negative].max():.3g}. Write it so that it cannot be."
            )
        totals = -self._series[..., 0].sum(axis=2)
        if (totals[:, 0] > 0.02 * totals[:, -1] + 1e-12).any() and self.span.entry is None:
            raise FormulaError(
                f"At the estimates, the hazard of {self._curve!r} rises so fast toward age 0 that "
                "it cannot be integrated. For loss at tagging, use 'retain ~ 1'."
            )

    def outlasting(self, others: Sequence[Path], alone: Path) -> dict[bool, Jet] | None:
        """Return the chances of outlasting one other tag of the same age; see `Path`.

        Rows with like parameters share the integrand, and need only its running integral at their
        two ends.
        """
        other, panels, span = others[0], self._panels, self.span
        if not (isinstance(other, OwnPath) and isinstance(alone, OwnPath) and len(others) == 1):
            return None
        paths = (self, other, alone)
        sets = _Sets(x for path in paths for x in path._predictors.values())
        alike = other.span is span and tuple(other._curve.breaks) == tuple(self._curve.breaks)
        if not (alike and span.time.size > _MANY_ROWS and self._table_pays(sets, 2)):
            return None
        series = {x: x._curve.series(panels, sets.of(x._predictors)) for x in set(paths)}

        def at_ages(path: OwnPath, series: Array) -> Jet:
            return _as_jet(np.moveaxis(panels.at_ages(series), -1, 0), sets.of(path._predictors))

        log_own, log_other, log_alone = (at_ages(path, series[path]) for path in paths)
        log_both = log_own + log_other
        if not np.minimum(log_both.value, log_alone.value).min() > -_MOST_HAZARD:
            return None
        hazard = at_ages(other, -panels.slopes(series[other]))
        ends = [panels.place(x) for x in (span.time, span.entry) if x is not None]

        def integral(logs: Jet) -> Jet:
            x = jet.exp(logs) * hazard
            running = panels.integrate(
                np.stack([x.value, *x.first.values(), *x.second.values()], -1)
            )
            value, *parts = reduce(sub, (end.read(running, sets.which) for end in ends))
            second = dict(zip(x.second, parts[len(x.first) :], strict=True)) or x.second
            return jet.compose(value, dict(zip(x.first, parts, strict=False)), second, sets.whole)

        log_start = jet.total(x.log_start - x._log_at_entry for x in (self, other))
        log_end = alone._log_at_entry - alone.cumulative_hazard
        stays = integral(log_both - log_alone) * jet.exp(log_start + log_end)
        return {True: stays, False: integral(log_both) * jet.exp(log_start) - stays}
