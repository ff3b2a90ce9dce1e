"""A fitted curve and its band, on a grid fine enough to draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tagloss._arrays import Array
from tagloss._design.animals import read_ages
from tagloss._design.queries import Query
from tagloss._errors import TagLossError
from tagloss._inference.intervals import LikelihoodInference, natural
from tagloss._output.plots.canvas import Canvas
from tagloss._output.plots.groups import Group
from tagloss._results.view import FitView
from tagloss._retention.named_curves import Exponential, Piecewise

Span = tuple[float, float]
_POINTS = 200
# A profile costs many refits for each age, so it is found at a few and interpolated.
_KNOTS = 13
_JUST_AFTER = 1 + 1e-4
_COLUMNS = ["time", "estimate", "lower", "upper"]


def read_span(view: FitView, times: Any) -> Span:
    """Return the first and last age to draw."""
    if times is None:
        return 0.0, view.totals.longest or 1.0
    ages = read_ages(times)
    start, stop = (0.0 if len(ages) == 1 else float(ages.min())), float(ages.max())
    if start == stop:
        raise TagLossError("times must span a range of tag ages, as in times=(0, 10).")
    return start, stop


class Traces:
    """Some groups' retention or hazard over a span, as a table of `_COLUMNS` for each.

    The limits at `marks` are never interpolated. Past the first `drawn` groups, those are all.
    """

    def __init__(
        self,
        canvas: Canvas,
        view: FitView,
        groups: Sequence[Group],
        span: Span,
        marks: Any = (),
        *,
        drawn: int | None = None,
    ) -> None:
        self._view = view
        self._each = [
            _Trace(canvas, view, group, span, np.asarray(marks), drawn is None or place < drawn)
            for place, group in enumerate(groups)
        ]

    @property
    def constant(self) -> bool:
        """Whether each tag's own hazard is the same at all ages, though their mean may fall."""
        return all(each.stepwise and not len(each.breaks) for each in self._each)

    def lines(self) -> list[pd.DataFrame]:
        """Return the fitted retention alone."""
        return [each.line() for each in self._each]

    def retention(self, alpha: float, method: str) -> list[pd.DataFrame]:
        """Return retention with its band."""
        ages = [each.band_ages(each.query, method) for each in self._each]
        queries = [each.query(x) for each, x in zip(self._each, ages, strict=True)]
        tables = self._view.tables(queries, alpha, method)
        return [
            each.spread(x, table).assign(estimate=each.line()["estimate"])
            for each, x, table in zip(self._each, ages, tables, strict=True)
        ]

    def hazard(self, alpha: float, method: str) -> list[pd.DataFrame]:
        """Return the hazard with its band."""
        ages = [
            each.pieces if each.flat else each.band_ages(each.hazard_query, method)
            for each in self._each
        ]
        queries = [each.hazard_query(x) for each, x in zip(self._each, ages, strict=True)]
        tables = self._view.tables(queries, alpha, method)
        return [each.hazard(x, t) for each, x, t in zip(self._each, ages, tables, strict=True)]


class _Trace:
    """One group's curve."""

    def __init__(
        self, canvas: Canvas, view: FitView, group: Group, span: Span, marks: Array, drawn: bool
    ) -> None:
        self._canvas, self._view, self._group = canvas, view, group
        start, stop = span[0], self._last_valid_age(span)
        if stop < span[1]:
            canvas.note("A curve ends where its additive hazard reaches 0.")
        breaks = group.animals.breaks(stop)
        self.breaks = breaks[(breaks > start) & (breaks * _JUST_AFTER < stop)]
        marks = marks[(marks >= start) & (marks <= stop)]
        if view.totals.timeless or not drawn:
            self._ages = self._knots = marks if len(marks) else np.array([stop])
            return
        exact = np.append(self.breaks, marks)
        self._ages = np.union1d(
            np.linspace(start, stop, _POINTS), np.append(exact, self.breaks * _JUST_AFTER)
        )
        # Curves bend most near the start.
        spread = np.minimum(start + (stop - start) * np.linspace(0, 1, _KNOTS) ** 1.6, stop)
        # Each takes the place of the knot nearest to it, unless that is an end.
        nearest = np.abs(spread - exact[:, None]).argmin(axis=1)
        self._knots = np.union1d(np.delete(spread, nearest[nearest % (_KNOTS - 1) > 0]), exact)

    def line(self) -> pd.DataFrame:
        values = self._view.values(self.query(self._ages))
        return self._checked(
            pd.DataFrame({"time": self._ages, "estimate": natural(values, "kept")})
        )

    def band_ages(self, ask: Callable[[Array], Query], method: str) -> Array:
        """Return the ages at which to find limits, with both sides of any jump."""
        if not uses_profile(self._view, method):
            return self._ages
        before = self.breaks[np.isin(self.breaks * _JUST_AFTER, self._ages)]
        after = before * _JUST_AFTER
        if not len(after) or (query := ask(np.append(before, after))).groups is not None:
            return np.union1d(self._knots, after)
        # A spline has breaks but no jumps. Look off the estimate too, where two levels may agree.
        point = self._view.inference.point
        values = query.quantity.at_each(point + np.outer([0, 0.3], np.cos(np.arange(len(point)))))
        with np.errstate(invalid="ignore"):
            smooth = (np.abs(np.subtract(*np.hsplit(values, 2))) < 2e-3).all(axis=0)
        return np.union1d(self._knots, after[~smooth])

    @property
    def flat(self) -> bool:
        """Whether the hazard is level between breaks. Among tags that differ, its mean falls."""
        mixed = self._group.animals.averaged or self._view.spec.parameters.dependence.parameters
        return self.stepwise and not mixed

    @property
    def pieces(self) -> Array:
        """The age at which each level of a flat hazard ends."""
        return np.append(self.breaks[self.breaks < self._ages[-1]], self._ages[-1])

    def spread(self, ages: Array, table: pd.DataFrame) -> pd.DataFrame:
        """Carry a table from its `ages` to those that are drawn."""
        columns = {name: _interpolate(ages, table[name], self._ages) for name in _COLUMNS[1:]}
        return pd.DataFrame({"time": self._ages, **columns})

    def hazard_query(self, ages: Array) -> Query:
        return self._view.hazard_query(self._group.animals, ages * (1 - 1e-5 * self.flat))

    def hazard(self, ages: Array, table: pd.DataFrame) -> pd.DataFrame:
        if self.flat:
            table = table.iloc[np.searchsorted(ages, self._ages)].assign(time=self._ages)
            return self._checked(table[_COLUMNS].reset_index(drop=True))
        table = self.spread(ages, table)
        if len(ages) < len(self._ages) and not self._view.inference.on_boundary:
            table["estimate"] = natural(self._view.values(self.hazard_query(self._ages)), "log")
        return self._checked(table)

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        if table["estimate"].isna().any():
            self._canvas.note("A line is missing where the records do not determine it.")
        return table

    @property
    def stepwise(self) -> bool:
        spec, group = self._view.spec, self._group
        timed = any("time" in spec.designs[name].variables for name in group.animals.formulas)
        curve = spec.parameters.curves[group.combinations[0][0]]
        return isinstance(curve, Exponential | Piecewise) and not timed

    def query(self, ages: Array) -> Query:
        query = self._group.animals.query(ages)
        self._view.check_hazards(query)
        return query

    def _last_valid_age(self, span: Span) -> float:
        """Find where an additive hazard turns negative, as it may past a group's own recaptures."""
        parameters = self._view.spec.parameters
        if any(parameters.link_of(name) == "additive" for name in self._group.animals.formulas):
            for age in np.linspace(*span, 51)[:0:-1]:
                try:
                    self.query(np.array([age]))
                except TagLossError:
                    continue
                return float(age)
        return span[1]


def dispersion(view: FitView) -> float:
    """Return the fit's c-hat, which only a maximum-likelihood fit can have."""
    inference = view.inference
    return inference.covariance.c_hat if isinstance(inference, LikelihoodInference) else 1.0


def uses_profile(view: FitView, method: str) -> bool:
    """Say whether a curve's band comes from the profile likelihood."""
    return view.inference.choose(method) == "profile" or view.inference.on_boundary


def _interpolate(knots: Array, column: pd.Series, ages: Array) -> Array:
    """Interpolate without overshoot, and keep what is infinite or undetermined as it is."""
    values = column.to_numpy(dtype=float)
    if len(knots) == len(ages):
        return values
    finite = np.isfinite(values)
    with np.errstate(all="ignore"):
        linear = np.interp(ages, knots, values)
        if finite.sum() < 2:
            return linear
        smooth = PchipInterpolator(knots[finite], values[finite])(ages)
    return np.where(np.isfinite(linear), smooth, linear)
