"""Weighted least squares for a line or a retention curve, and the covariance of its estimates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from statsmodels.regression.linear_model import WLS
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._errors import (
    ApproximationWarning,
    BoundaryWarning,
    FormulaError,
    IdentifiabilityError,
    TagLossError,
    check_choice,
    listing,
    warn,
)
from tagloss._numerics.jet import Jet
from tagloss._numerics.links import LINKS
from tagloss._retention.curves import ExactCurve
from tagloss._retention.named_curves import NAMED_CURVES
from tagloss.classical._results import RegressionResults
from tagloss.classical._tables import read_number


@dataclass(frozen=True)
class Points:
    """The responses of a regression, with their sampling variances and their weights."""

    index: pd.Index
    time: Array
    response: Array
    variance: Array
    weight: Array

    def frame(self, fitted: Array) -> pd.DataFrame:
        """Return the points as results show them."""
        columns = {"time": self.time, "response": self.response, "weight": self.weight}
        return pd.DataFrame({**columns, "fitted": fitted}, self.index)


@dataclass(frozen=True)
class Fit:
    """Estimates and their covariance, before they are labelled as a method's results."""

    params: pd.Series
    covariance: Array
    points: pd.DataFrame
    exog: pd.DataFrame | None = None
    df: float = np.inf

    def transformed(self, params: dict[str, float], jacobian: Array) -> Fit:
        """Move to other parameters by the delta method."""
        moved = jacobian @ self.covariance @ jacobian.T
        return replace(self, params=pd.Series(params), covariance=moved)

    def natural(self) -> Fit:
        """Take the coefficients named ``log_...`` off the log scale."""
        logged = np.asarray(self.params.index.str.startswith("log_"), dtype=bool)
        values = self.params.to_numpy(copy=True)
        values[logged] = np.exp(values[logged])
        names = [name.removeprefix("log_") for name in self.params.index]
        slopes = np.diag(np.where(logged, values, 1.0))
        return self.transformed(dict(zip(names, values, strict=True)), slopes)

    def results(
        self, method: str, intervals: pd.DataFrame, weights: str, least: float
    ) -> RegressionResults:
        """Return the public results, with warnings. `least` is the least count behind a weight."""
        if weights == "variance" and least < 5:
            warn(
                "Inverse-variance weights from counts below 5 bias the estimates. Use wider "
                'intervals, weights="returns" for retention, or a likelihood model.',
                ApproximationWarning,
            )
        impossible = [
            f"{name} = {value:.4g}"
            for name, value in self.params.items()
            if value < 0 or (value > 1 and name.startswith(("retain", "recovery")))
        ]
        if impossible:
            warn(
                f"Outside the possible range: {listing(impossible)}. A linear regression is not "
                "kept within it; leave that parameter out, or use a likelihood model.",
                ApproximationWarning,
            )
        title = f"{method}, weights: {weights}"
        return RegressionResults(
            title, self.params, self.covariance, intervals, self.points, self.exog, self.df
        )


def check_separable(design: Array, names: Iterable[str], fix: str, tolerance: float) -> None:
    """Refuse a design whose columns depend on one another, naming those that do."""
    lengths = np.linalg.norm(design, axis=0)
    scaled = design / np.where(lengths > 0, lengths, 1)
    _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    flat = directions[(singular > tolerance).sum() :]
    if len(flat):
        involved = np.abs(flat).max(axis=0) > 1e-3
        shown = [name.removeprefix("log_") for name in itertools.compress(names, involved)]
        raise IdentifiabilityError(
            f"The {len(design)} usable intervals cannot determine {listing(shown)}. {fix}"
        )


def covariance(slopes: Array, points: Points, fitted: Array, cov_type: str) -> tuple[Array, float]:
    """Return the covariance of least-squares estimates, and its degrees of freedom.

    `slopes` are the derivatives of the `fitted` values, shaped (points, parameters).
    """
    check_choice("cov_type", cov_type, ("counts", "weights", "residual"))
    weighted = slopes * np.sqrt(points.weight)[:, None]
    lengths = np.linalg.norm(weighted, axis=0)
    influence = np.linalg.pinv(weighted / lengths) / lengths[:, None]
    if cov_type == "counts":
        return (influence * (points.weight * points.variance)) @ influence.T, np.inf
    if cov_type == "weights":
        return influence @ influence.T, np.inf
    df = slopes.shape[0] - slopes.shape[1]
    if df < 1:
        raise TagLossError(
            'cov_type="residual" needs more intervals than parameters. Use cov_type="counts".'
        )
    scale = points.weight @ (points.response - fitted) ** 2 / df
    return scale * influence @ influence.T, df


def choose_weights(weights: str, cov_type: str, **choices: Array) -> Array:
    """Return the weights of that name."""
    check_choice("weights", weights, choices)
    if cov_type == "weights" and weights in ("returns", "equal"):
        raise TagLossError(
            f'cov_type="weights" needs inverse variances, and weights={weights!r} are not. Use '
            'weights="variance" or cov_type="counts".'
        )
    return choices[weights]


def fit_linear(points: Points, columns: dict[str, Array], cov_type: str, fix: str) -> Fit:
    """Regress the points on the named columns."""
    exog = pd.DataFrame(columns, points.index, dtype=float)
    design = exog.to_numpy()
    check_separable(design, columns, fix, 1e-9)
    lengths = np.linalg.norm(design, axis=0)
    params = WLS(points.response, design / lengths, points.weight).fit().params / lengths
    fitted = design @ params
    spread, df = covariance(design, points, fitted, cov_type)
    return Fit(pd.Series(params, exog.columns), spread, points.frame(fitted), exog, df)


Values = dict[str, float]

# Searched as reciprocals, so that their limit, no variation among tags, is an ordinary bound.
_RECIPROCAL = ("shape", "wear_shape")
# Keeps the search off the values at which a curve or its logit is undefined.
_TINY = 1e-12
_FIX = "Hold some with fixed=, choose a simpler curve=, or use more intervals."


@dataclass(frozen=True)
class _Search:
    """A weighted sum of squares, over coordinates that are near 1 whatever the unit of time.

    `transform` turns log retention into the response. `held` and `start` are natural values.
    """

    curve: ExactCurve
    points: Points
    transform: Callable[[Array], Array]
    held: Values
    start: Values

    @property
    def links(self) -> dict[str, str]:
        return {"retain": "logit", **{name: x.link for name, x in self.curve.parameters.items()}}

    @property
    def free(self) -> list[str]:
        return [name for name in self.links if name not in self.held]

    def values(self, coordinates: Array) -> Values:
        """Return the natural values of the free parameters."""
        values = {}
        for name, coordinate in zip(self.free, coordinates, strict=True):
            if self.links[name] == "logit":
                values[name] = coordinate
            elif name in _RECIPROCAL:
                values[name] = 1 / coordinate
            else:
                values[name] = coordinate * self.start[name]
        return values

    def fitted(self, free: Values) -> Array:
        values = {**self.held, **free}
        predictors = {
            name: Jet(LINKS[link].predictor(min(values[name], 1 / _TINY**2)))
            for name, link in self.links.items()
            if name != "retain"
        }
        with np.errstate(all="ignore"):
            log_retain = Jet(np.log(values["retain"]))
            log_kept = self.curve.log_kept(self.points.time, log_retain, predictors).value
        return self.transform(np.clip(log_kept, -700, -_TINY))

    def residuals(self, free: Values) -> Array:
        weight = self.points.weight / self.points.weight.sum()
        return np.sqrt(weight) * (self.fitted(free) - self.points.response)

    def solve(self) -> _Solution:
        if not self.free:
            return _Solution(self, {}, float(np.sum(self.residuals({}) ** 2)), True)
        first = [self._first_coordinate(name) for name in self.free]
        most = [self.upper_bound(name) for name in self.free]
        found = least_squares(
            lambda x: self.residuals(self.values(x)),
            np.clip(first, _TINY, most),
            bounds=(_TINY, most),
            ftol=1e-12,
            xtol=1e-12,
            gtol=1e-13,
            max_nfev=300,
        )
        return _Solution(self, self.values(found.x), 2 * found.cost, found.success)

    def _first_coordinate(self, name: str) -> float:
        if self.links[name] == "logit":
            return self.start[name]
        if name in _RECIPROCAL:
            return 1 / self.start[name]
        return 1.0

    def upper_bound(self, name: str) -> float:
        return 1.0 if self.links[name] == "logit" else np.inf

    def edge(self, name: str) -> float | None:
        """Return the value of a parameter at which the curve becomes a simpler one."""
        if self.links[name] == "logit":
            return 1.0
        if name in _RECIPROCAL:
            return np.inf
        if name == "power":
            return None
        return 0.0


@dataclass(frozen=True)
class _Solution:
    """The free parameters' best `values`, and the sum of squares there."""

    search: _Search
    values: Values
    cost: float
    converged: bool

    def on_edges(self) -> _Solution:
        """Hold each parameter that fits as well on its edge; a search only creeps toward one."""
        best = self
        for name in reversed(self.search.free):
            edge = self.search.edge(name)
            if edge is None:
                continue
            held = {**best.search.held, name: edge}
            trial = replace(best.search, held=held, start=best.values).solve()
            if trial.cost <= best.cost * (1 + 1e-7) + 1e-20:
                best = trial
        return best

    def slopes(self) -> Array:
        """Return the derivatives of the fitted values in the free parameters."""
        columns = []
        for name, value in self.values.items():
            low = value * (1 - 1e-5)
            high = min(value * (1 + 1e-5), self.search.upper_bound(name))
            below = self.search.fitted({**self.values, name: low})
            above = self.search.fitted({**self.values, name: high})
            columns.append((above - below) / (high - low))
        return np.array(columns).reshape(len(columns), len(self.search.points.time)).T


def _read_fixed(fixed: Mapping[str, float], links: Mapping[str, str]) -> Values:
    if not isinstance(fixed, Mapping) or not set(fixed) < set(links):
        raise FormulaError(
            f"fixed= maps some, and not all, of {listing(links)} to numbers, as in {{'retain': 1}}."
        )
    held = {}
    for name, value in fixed.items():
        label = f"fixed[{name!r}]"
        if name in _RECIPROCAL and value == np.inf:
            held[name] = value
        else:
            held[name] = read_number(label, value, positive=name not in ("shed", "wear"))
        if links[name] == "logit" and value > 1:
            raise FormulaError(f"{label} is a probability, so it cannot be {value}.")
    return held


def fit_curve(
    points: Points,
    transform: Callable[[Array], Array],
    curve: str,
    fixed: Mapping[str, float],
    rate: float,
    cov_type: str,
) -> Fit:
    """Fit ``transform(log Q(time))`` to the points, starting near a rough shedding `rate`."""
    check_choice("curve", curve, [name for name in NAMED_CURVES if name != "weibull"])
    search = _Search(NAMED_CURVES[curve](), points, transform, {}, {})
    search = replace(search, held=_read_fixed(fixed, search.links))
    offered = search.curve.starts(rate, float(points.time.mean()))
    distinct = {tuple(start.get(name, 0.95) for name in search.free) for start in offered}
    starts = [dict(zip(search.free, start, strict=True)) for start in sorted(distinct)]
    # Checked at a general point too, since a boundary would hide a lack of intervals.
    check_separable(_Solution(search, starts[0], 0, True).slopes(), search.free, _FIX, 1e-11)
    tried = [replace(search, start=start).solve() for start in starts]
    best = min(tried, key=lambda solution: solution.cost).on_edges()
    slopes = best.slopes()
    fitted = best.search.fitted(best.values)
    check_separable(slopes, best.values, _FIX, 1e-7)
    inside = np.isin(search.free, list(best.values))
    spread = np.full((len(inside), len(inside)), np.nan)
    spread[np.ix_(inside, inside)], df = covariance(slopes, points, fitted, cov_type)
    params = pd.Series({**best.search.held, **best.values})[search.free]
    if not best.converged:
        warn(f"The least-squares search did not converge. {_FIX}", ConvergenceWarning)
    if not inside.all():
        edges = listing(f"{name} = {value:g}" for name, value in params[~inside].items())
        warn(
            f"On the edge of the range, with no standard error: {edges}. The other standard errors "
            "take that as known; tlf.grouped gives profile intervals.",
            BoundaryWarning,
        )
    return Fit(params, spread, points.frame(fitted), None, df)
