"""A user's curve: numerical derivatives, and the integral of a hazard."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial, reduce
from operator import sub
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
from tagloss._retention.own_starts import large_change, suited_starts, suited_step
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
        self.curve = curve
        self.breaks = curve.breaks
        self.integrated = type(curve).log_retention is Curve.log_retention
        self.description = f"followed a user-defined curve, {type(curve).__name__}"
        self._written = curve.hazard if self.integrated else curve.log_retention
        # The first argument is the time.
        self.parameters = {
            name: Parameter(curve.links.get(name, "log"), per_time=name == "shed")
            for name in list(inspect.signature(self._written).parameters)[1:]
        }

    def __repr__(self) -> str:
        return repr(self.curve)

    @property
    def family(self) -> str:
        """What a summary calls the curve."""
        return repr(self)

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Return the user's starts, after one that suits the unit of time if they do not."""
        return suited_starts(self.curve, self.parameters, rate, time)

    def large_step(self, name: str, rate: float, time: float) -> float:
        """Return the size of a large change in a parameter, which may rest on the unit of time."""
        if self.parameters[name].link != "identity":
            return 1.0
        return suited_step(self.curve, self.parameters, name, rate, time)

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return the user's `log_retention`, with derivatives by central differences."""

        def logs(**values: Array) -> Array:
            found = self.curve.log_retention(time, **values)
            return np.where(time > 0, np.maximum(found, -HUGE), 0.0)

        return _as_jet(self._differenced(logs, predictors), predictors)

    def series(self, panels: Panels, sets: Mapping[str, Jet]) -> Array:
        """Return polynomials of log retention on the panels, for some sets of predictors.

        The first axis is the sets, and the last is the value followed by its derivatives.
        """
        ages = panels.ages
        shape = np.broadcast_shapes(ages.shape, *(each.value.shape for each in sets.values()))

        def at_ages(**natural: Array) -> Array:
            found = self._written(ages, **natural)
            if self.integrated:
                # The slope of log retention in the log of age.
                found = found * -ages
            return np.broadcast_to(panels.usable(found), shape)

        parts = np.stack(self._differenced(at_ages, sets), axis=-1)
        return panels.integrate(parts) if self.integrated else panels.fit(parts)

    def _differenced(
        self, function: Callable[..., Array], predictors: Mapping[str, Jet]
    ) -> list[Array]:
        """List a function's value, and then its first and second derivatives in the predictors.

        The function takes the parameters on their natural scale.
        """
        moving = [name for name, predictor in predictors.items() if predictor.first]
        order = max(predictor.order for predictor in predictors.values())

        def moved(scales: Sequence[Any], steps: Array) -> Array:
            values = {name: predictor.value for name, predictor in predictors.items()}
            for name, scale, step in zip(moving, scales, steps, strict=True):
                values[name] = values[name] + scale * step
            for name, value in values.items():
                values[name] = LINKS[self.parameters[name].link].natural(value)
            return function(**values)

        def with_steps(scales: Sequence[Any]) -> list[Array]:
            centre, first, second = differences(partial(moved, scales), len(moving), order, 1e-3)
            slopes = [part / scale for part, scale in zip(first, scales, strict=False)]
            bends = [part / (scales[i] * scales[j]) for (i, j), part in sorted(second.items())]
            return [centre, *slopes, *bends]

        def moved_alone(place: int, step: float) -> Array:
            return moved([1.0] * len(moving), step * np.eye(len(moving))[place])

        scales = [1.0] * len(moving)
        for place, name in enumerate(moving):
            if self.parameters[name].link == "identity":
                scales[place] = min(large_change(partial(moved_alone, place)), 1.0)
        found = with_steps(scales)
        # Near its boundary a parameter barely matters, and a short step would show only rounding.
        shapes = [np.shape(predictor.value) for predictor in predictors.values()]
        shape = np.broadcast_shapes((1,) * found[0].ndim, *shapes)
        axes_of_age = tuple(axis for axis, length in enumerate(shape) if length == 1)
        size, *slopes = (
            np.abs(part).max(axes_of_age, keepdims=True) for part in found[: len(moving) + 1]
        )
        weak = [slope * scale < 1e-4 * size for slope, scale in zip(slopes, scales, strict=True)]
        if not any(each.any() for each in weak):
            return found
        longer = [np.where(each, 50.0, 1.0) for each in weak]
        return with_steps([scale * factor for scale, factor in zip(scales, longer, strict=True)])


def _as_jet(parts: Sequence[Array] | Array, predictors: Mapping[str, Jet]) -> Jet:
    """Make a jet of a value and its derivatives in the predictors, as `_differenced` lists them."""
    inner = dict(enumerate(predictor for predictor in predictors.values() if predictor.first))
    pairs = [(i, j) for i in inner for j in inner if i <= j]
    first = dict(zip(inner, parts[1:], strict=False))
    second = dict(zip(pairs, parts[len(inner) + 1 :], strict=False))
    return jet.compose(parts[0], first, second, inner)


class _Sets:
    """The `count` distinct values that some predictors take together, and `which` each row has.

    `by_row` numbers the predictors as they were given.
    """

    def __init__(self, predictors: Iterable[Jet]) -> None:
        self.by_row = dict(enumerate(dict.fromkeys(predictors)))
        columns = np.broadcast_arrays(*(predictor.value for predictor in self.by_row.values()))
        first = np.zeros(1, dtype=int)
        which = np.zeros(columns[0].size, dtype=int)
        if columns[0].size > 1:
            for column in columns:
                _, codes = np.unique(column.ravel(), return_inverse=True)
                keys = which * column.size + codes
                _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        self.which = which.reshape(columns[0].shape)
        self.count = len(first)
        self._by_set = {}
        for (key, predictor), column in zip(self.by_row.items(), columns, strict=True):
            values = column.ravel()[first, None, None]
            self._by_set[predictor] = Jet.variable(values, key, predictor.order)

    def of(self, predictors: Mapping[str, Jet]) -> dict[str, Jet]:
        """Return a variable for each predictor, with a value for each set."""
        return {name: self._by_set[predictor] for name, predictor in predictors.items()}


class OwnPath(CurvePath):
    """The path of a user's curve, which is read from a table where it is needed at many ages.

    The user's code then runs only at the table's ages, once for each distinct set of parameters.
    """

    _curve: OwnCurve

    @cached_property
    def _panels(self) -> Panels:
        ends = [age for age in (self.span.entry, self.span.time) if age is not None]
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
        """Say whether a table is less work, if each of its ages costs as much as `cost` nodes."""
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
        negative = (losses < -1e-9 * np.abs(losses).max()).any(axis=0)
        if negative.any():
            raise FormulaError(
                f"At the estimates, the hazard of {self._curve!r} is negative at the tag age "
                f"{panels.ages[negative].max():.3g}. Write it so that it cannot be."
            )
        # The cumulative hazard at the end of each panel, of which the first is next to age 0.
        totals = -self._series[..., 0].sum(axis=2)
        diverges = (totals[:, 0] > 0.02 * totals[:, -1] + 1e-12).any()
        if diverges and self.span.entry is None:
            raise FormulaError(
                f"At the estimates, the hazard of {self._curve!r} rises so fast toward age 0 that "
                "it cannot be integrated. For loss at tagging, use 'retain ~ 1'."
            )

    def outlasting(self, others: Sequence[Path], alone: Path) -> dict[bool, Jet] | None:
        """Return the chances of outlasting one other tag of the same age; see `Path`.

        Rows with like parameters share the integrand, and need only its running integral at their
        two ends.
        """
        other = others[0]
        if not (len(others) == 1 and isinstance(other, OwnPath) and isinstance(alone, OwnPath)):
            return None
        same_ages = other.span is self.span
        same_breaks = tuple(other._curve.breaks) == tuple(self._curve.breaks)
        if not (same_ages and same_breaks and self.span.time.size > _MANY_ROWS):
            return None
        paths = (self, other, alone)
        sets = _Sets(predictor for path in paths for predictor in path._predictors.values())
        if not self._table_pays(sets, 2):
            return None
        panels = self._panels
        series = {
            path: path._curve.series(panels, sets.of(path._predictors)) for path in set(paths)
        }

        def at_ages(path: OwnPath, series: Array) -> Jet:
            return _as_jet(np.moveaxis(panels.at_ages(series), -1, 0), sets.of(path._predictors))

        log_own, log_other, log_alone = (at_ages(path, series[path]) for path in paths)
        log_both = log_own + log_other
        if not np.minimum(log_both.value, log_alone.value).min() > -_MOST_HAZARD:
            return None
        other_hazard = at_ages(other, -panels.slopes(series[other]))
        ends = [panels.place(age) for age in (self.span.time, self.span.entry) if age is not None]

        def over_spans(log_chance: Jet) -> Jet:
            """Integrate a chance times the other tag's hazard, over each row's span."""
            integrand = jet.exp(log_chance) * other_hazard
            parts = [integrand.value, *integrand.first.values(), *integrand.second.values()]
            running = panels.integrate(np.stack(parts, axis=-1))
            value, *derivatives = reduce(sub, (end.read(running, sets.which) for end in ends))
            first = dict(zip(integrand.first, derivatives, strict=False))
            second = integrand.second
            if second:
                second = dict(zip(second, derivatives[len(first) :], strict=True))
            return jet.compose(value, first, second, sets.by_row)

        log_start = jet.total(path.log_start - path._log_at_entry for path in (self, other))
        log_end = alone._log_at_entry - alone.cumulative_hazard
        stays = over_spans(log_both - log_alone) * jet.exp(log_start + log_end)
        became_alone = over_spans(log_both) * jet.exp(log_start)
        return {True: stays, False: became_alone - stays}
