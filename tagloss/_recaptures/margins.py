"""Marginal effects of the covariates on the chance that a tag has been lost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages
from tagloss._design.chances import since_tagging
from tagloss._design.predictions import MarginalEffects
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import TagLossError, check_choice, listing
from tagloss._inference.intervals import LikelihoodInference
from tagloss._numerics.links import LINKS
from tagloss._tables.record_arrays import CheckedRecords

_MOST_LEVELS = 100
# The step of a numerical slope, as a share of the covariate's range.
_STEP = 1e-5


def average_effects(
    spec: Specification,
    totals: Totals,
    records: CheckedRecords,
    inference: LikelihoodInference,
    at: str,
    method: str,
    atexog: Mapping[str, Any] | None,
    dummy: bool,
    time: float | None,
) -> MarginalEffects:
    """Average each covariate's effect over the returned animals that carried each type of tag."""
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
    frame = pd.DataFrame(spec.covariates(records.rows.covariates), range(len(records.count)))
    if not isinstance(atexog, Mapping | None) or set(atexog or ()) - set(frame):
        raise TagLossError(f"atexog is a dict of values for some of {listing(frame.columns)}.")
    if time is None:
        ages = records.rows.oldest
        usable = ages > 0
    elif np.ndim(time):
        raise TagLossError("time is one tag age. For several, call get_margeff for each.")
    else:
        ages = read_ages(time, "time").repeat(len(frame))
        usable = ~np.isnan(records.rows.time)

    effects: dict[tuple[str, str], Array] = {}
    for tag in spec.parameters.curves:
        carried = np.array([tag in tags for tags in records.labels])[records.released]
        rows = carried & usable
        if not rows.any():
            continue
        chance = _ChanceOfLoss(
            spec, totals, inference.point, tag, frame[rows], ages[rows], records.count[rows]
        )
        if at == "mean":
            chance.hold_at_means()
        chance.hold(atexog or {})
        for name, effect in chance.effects(method, dummy):
            effects[tag, name] = effect
    if not effects:
        raise TagLossError("No covariate acts on the tags in this model, so there is no effect.")
    return MarginalEffects(effects, inference)


class _ChanceOfLoss:
    """The chance that one type of tag has been lost, on animals with the covariates `observed`."""

    def __init__(
        self,
        spec: Specification,
        totals: Totals,
        point: Array,
        tag: str,
        observed: pd.DataFrame,
        ages: Array,
        count: Array,
    ) -> None:
        self._spec = spec
        self._totals = totals
        self._point = point
        self._tag = tag
        self._observed = observed
        # The covariates at which the effects are taken.
        self._frame = observed
        self._ages = ages
        self._shares = count / count.sum()

        self._names: list[str] = []
        # The covariates that have levels, and so no slope.
        self._discrete = {name for name in observed if observed[name].dtype.kind not in "iuf"}
        for formula in self._animals(observed).formulas:
            design = spec.designs[formula]
            for code, factor in design.expressions.items():
                if code in design.offsets:
                    continue
                self._names += [name for name in factor.variables if name in observed]
                if factor.levels is not None:
                    self._discrete.update(factor.variables)
        self._names = list(dict.fromkeys(self._names))

    def hold(self, values: Mapping[str, Any]) -> None:
        """Give every animal the same value of some covariates."""
        self._frame = self._frame.assign(**values)

    def hold_at_means(self) -> None:
        """Put the numeric covariates and the tag's age at their means."""
        numeric = [name for name in self._names if name not in self._discrete]
        self.hold({name: self._observed[name] @ self._shares for name in numeric})
        self._ages = np.full(len(self._ages), self._ages @ self._shares)

    def effects(self, method: str, dummy: bool) -> Iterator[tuple[str, Array]]:
        """Yield the name of each effect, and its value followed by its gradient."""
        log = method.startswith("ey")
        for name in self._names:
            levels = self._observed[name].drop_duplicates().sort_values().tolist()
            if name in self._discrete or (dummy and levels == [0, 1]):
                yield from self._contrasts(name, levels, log)
                continue
            low, high = _either_side(self._frame[name], levels[0], levels[-1])
            change = self._chances(name, high, log) - self._chances(name, low, log)
            # For a change in the log of x, the slope is multiplied by x.
            multiplier = self._frame[name] if method.endswith("ex") else 1
            weights = self._shares * (multiplier / (high - low)).to_numpy()
            yield name, weights @ change

    def _contrasts(self, name: str, levels: list[Any], log: bool) -> Iterator[tuple[str, Array]]:
        """Yield the difference of each later level from the first."""
        if len(levels) > _MOST_LEVELS:
            raise TagLossError(
                f"The model is a step function of {name}, which has no slope. Make the "
                "classes a column, or compare retention() at two values."
            )
        baseline = self._shares @ self._chances(name, levels[0], log)
        for level in levels[1:]:
            yield f"{name}[{level}]", self._shares @ self._chances(name, level, log) - baseline

    def _animals(self, frame: pd.DataFrame) -> Animals:
        return Animals(self._spec, self._totals, (self._tag,), frame)

    def _chances(self, name: str, values: object, log: bool) -> Array:
        """Return (animals, 1 + coefficients): the chance or its log, and then its gradient."""
        animals = self._animals(self._frame.assign(**{name: values}))
        block = animals.block(np.arange(len(self._ages)), self._ages)
        value, gradient, _ = animals.quantity((block,), since_tagging).evaluate(self._point)
        with np.errstate(all="ignore"):
            chance = LINKS["lost"].natural(value)
            slope = np.nan_to_num(LINKS["lost"].slope(value))
            if log:
                slope = slope / chance
                chance = np.log(chance)
        return np.column_stack([chance, gradient * slope[:, None]])


def _either_side(values: pd.Series, least: float, greatest: float) -> tuple[pd.Series, pd.Series]:
    """Return points a little below and above each value, between which to take a slope."""
    if least == greatest:
        step = _STEP
        low = values - step
    else:
        step = _STEP * (greatest - least)
        # A spline ends with the data, so no step crosses either end.
        low = (values - step).where(values - step >= least, values)
    room_above = (values + step <= greatest) | (values > greatest)
    high = (values + step).where(room_above, values)
    return low, high.where(high > low, low + step)
