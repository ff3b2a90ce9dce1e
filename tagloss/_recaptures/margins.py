"""Marginal effects of the covariates on the chance that a tag has been lost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages
from tagloss._design.chances import since_tagging
from tagloss._design.problem import Setup
from tagloss._errors import TagLossError, check_alpha, check_choice, listing
from tagloss._inference.intervals import LikelihoodInference
from tagloss._markup import format_cell
from tagloss._numerics.links import LINKS
from tagloss._recaptures.problem import cells_of

_MOST_LEVELS = 100
# As a share of a covariate's range.
_STEP = 1e-5


class MarginalEffects:
    """The effect of each covariate on the chance that a tag has been lost, from ``get_margeff``.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : pandas.Series
        By tag type and covariate. Standard errors are by the delta method, and are NaN for an
        effect that rests on a boundary.

    References
    ----------
    Williams, R. (2012). Using the margins command to estimate and interpret adjusted predictions
    and marginal effects. The Stata Journal 12: 308-331.

    Examples
    --------
    >>> res = tlf.conditional("shed_B ~ sex", tagloss.datasets.load_simulated_sharks().data).fit()
    >>> res.get_margeff(time=1).summary_frame()
    """

    def __init__(
        self, effects: Mapping[tuple[str, str], Array], known: LikelihoodInference
    ) -> None:
        index = pd.MultiIndex.from_tuples(list(effects), names=["tag", "covariate"])
        table = np.array(list(effects.values()))
        values, gradients = table[:, 0], table[:, 1:]
        errors = np.where(known.maximum.irregular(gradients), np.nan, known.errors(gradients))
        self.margeff, self.margeff_se = pd.Series(values, index), pd.Series(errors, index)
        self.tvalues = self.margeff / self.margeff_se.where(errors > 1e-9 * np.abs(values) + 1e-14)
        self._distribution = stats.t(known.covariance.df) if known.use_t else stats.norm
        self.pvalues = pd.Series(2 * self._distribution.sf(self.tvalues.abs()), index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals at level 1 - `alpha`, in the columns 0 and 1."""
        check_alpha(alpha)
        half = self._distribution.isf(alpha / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - half, 1: self.margeff + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``effect``, ``se``, ``statistic``, ``pvalue``, ``lower`` and ``upper``."""
        limits = self.conf_int(alpha)
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits[0], limits[1]]
        names = ["effect", "se", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def summary(self, alpha: float = 0.05) -> str:
        """Return `summary_frame` as text."""
        table = self.summary_frame(alpha).to_string(float_format=format_cell)
        return f"Marginal effects on the chance that a tag has been lost\n{table}"

    def __repr__(self) -> str:
        return self.summary()


def marginal_effects(
    setup: Setup,
    known: LikelihoodInference,
    at: str,
    method: str,
    atexog: Mapping[str, Any] | None,
    dummy: bool,
    time: float | None,
) -> MarginalEffects:
    """Average each covariate's effect over the returned animals that carried each type of tag."""
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
    records, spec = cells_of(setup, "get_margeff", counts=False).records, setup.spec
    frame = pd.DataFrame(spec.covariates(records.rows.covariates), range(len(records.count)))
    if not isinstance(atexog, Mapping | None) or set(atexog or ()) - set(frame):
        raise TagLossError(f"atexog is a dict of values for some of {listing(frame.columns)}.")
    if time is not None and np.ndim(time):
        raise TagLossError("time is one tag age. For several, call get_margeff for each.")
    ages = records.rows.oldest if time is None else read_ages(time, "time").repeat(len(frame))
    effects: dict[tuple[str, str], Array] = {}
    for tag in spec.parameters.curves:
        carried = np.array([tag in tags for tags in records.labels])[records.released]
        rows = carried & (ages > 0 if time is None else ~np.isnan(records.rows.time))
        if not rows.any():
            continue
        chances = _Chances(setup, known.point, tag, frame[rows], ages[rows], records.count[rows])
        chances.settle(at == "mean", atexog or {})
        effects |= {(tag, name): x for name, x in chances.effects(method, dummy)}
    if not effects:
        raise TagLossError("No covariate acts on the tags in this model, so there is no effect.")
    return MarginalEffects(effects, known)


class _Chances:
    """One type of tag's chance of having been lost, on some animals."""

    def __init__(
        self, setup: Setup, point: Array, tag: str, seen: pd.DataFrame, ages: Array, count: Array
    ) -> None:
        self._setup, self._point, self._tag = setup, point, tag
        self._seen = self._frame = seen
        self._ages, self._shares = ages, count / count.sum()
        designs = [setup.spec.designs[name] for name in self._animals(seen).formulas]
        factors = [f for d in designs for code, f in d.factors.items() if code not in d.offsets]
        self._names = list(dict.fromkeys(v for f in factors for v in f.variables if v in seen))
        self._stepped = {v for f in factors if f.levels is not None for v in f.variables}
        self._stepped |= {name for name in seen if seen[name].dtype.kind not in "iuf"}

    def _animals(self, frame: pd.DataFrame) -> Animals:
        return Animals(self._setup.spec, self._setup.totals, (self._tag,), frame)

    def settle(self, at_mean: bool, values: Mapping[str, Any]) -> None:
        """Put numbers and the age at their means, if asked, and some covariates at `values`."""
        numbers = [name for name in self._names if name not in self._stepped and at_mean]
        means = {name: self._seen[name] @ self._shares for name in numbers}
        self._frame = self._seen.assign(**{**means, **values})
        if at_mean:
            self._ages = np.full(len(self._ages), self._ages @ self._shares)

    def _at(self, name: str, values: Any, log: bool) -> Array:
        """Return each animal's chance, or its log, followed by its gradient."""
        animals = self._animals(self._frame.assign(**{name: values}))
        block = animals.block(np.arange(len(self._ages)), self._ages)
        value, gradient, _ = animals.quantity((block,), since_tagging).evaluate(self._point)
        with np.errstate(all="ignore"):
            chance, slope = LINKS["lost"].natural(value), np.nan_to_num(LINKS["lost"].slope(value))
            if log:
                chance, slope = np.log(chance), slope / chance
        return np.column_stack([chance, gradient * slope[:, None]])

    def effects(self, method: str, dummy: bool) -> Iterator[tuple[str, Array]]:
        """Yield the name of each effect, and its value followed by its gradient."""
        log = method.startswith("ey")
        for name in self._names:
            seen, values = self._seen[name], self._frame[name]
            levels = seen.drop_duplicates().sort_values().tolist()
            if name in self._stepped or (dummy and levels == [0, 1]):
                if len(levels) > _MOST_LEVELS:
                    raise TagLossError(
                        f"The model is a step function of {name}, which has no slope. Make the "
                        "classes a column, or compare retention() at two values."
                    )
                first, *others = (self._shares @ self._at(name, x, log) for x in levels)
                for level, mean in zip(levels[1:], others, strict=True):
                    yield f"{name}[{level}]", mean - first
                continue
            # A spline ends with the data, so no step goes beyond them.
            step = _STEP * (levels[-1] - levels[0] or 1)
            low = values - step * ((values - step >= levels[0]) | (len(levels) == 1))
            high = values + step * (values + step <= levels[-1]) + step * (values > levels[-1])
            high = high.where(high > low, low + step)
            scale = (values if method.endswith("ex") else 1) / (high - low)
            change = self._at(name, high, log) - self._at(name, low, log)
            yield name, (self._shares * scale.to_numpy()) @ change
