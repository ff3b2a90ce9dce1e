"""A prior for every coefficient of a model: the caller's where given, and otherwise a weak one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._design.queries import Query, rate_queries
from tagloss._errors import TagLossError, listing
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.priors import Prior, check_distribution
from tagloss._numerics.links import LINKS

# The median of a rate times the mean time at liberty.
_TYPICAL_LOSS = 0.2
# The standard deviation of a log rate, and of the largest change that a term makes on a link scale.
_WIDE = 2.5
# The scaling leaves a column that repeats earlier ones with about a third of this share.
_ALIASED = 3e-6


def choose_priors(setup: Setup, given: Any) -> list[Prior]:
    """Return as many priors as there are coefficients."""
    spec = setup.spec
    if not spec.names:
        raise TagLossError("fixed= holds every parameter, so there is nothing to sample.")
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TagLossError(
            "priors takes a dict of distributions, such as {'shed': stats.gamma(2, scale=0.05)}."
        )
    queries = zip(spec.designs, rate_queries(spec, setup.totals, None), strict=True)
    formulas = [_Formula(setup, name, query) for name, query in queries]
    known = list(dict.fromkeys(x for f in formulas for names in f.spellings for x in names[::-1]))
    spelt = {name.lower(): name for name in known} | {name: name for name in known + spec.names}
    chosen: dict[str, Any] = {}
    for key, distribution in given.items():
        name = spelt.get(key) or spelt.get(str(key).lower())
        if name is None:
            raise TagLossError(
                f"priors names {key!r}, which this model does not estimate. Its parameters are "
                f"{listing(known)}, and its coefficients {listing(spec.names)}. A parameter that "
                "is fixed, or has no formula, takes no prior; one that tag types share takes one."
            )
        if name in chosen:
            raise TagLossError(f"priors gives {name} twice. Keep one.")
        chosen[name] = distribution
    used: set[str] = set()
    priors = [prior for each in formulas for prior in each.priors(chosen, used, formulas)]
    for name in spec.extra:
        if name not in chosen:
            raise TagLossError(f"{name} is your own parameter, with no default. Give it a prior.")
        check_distribution(name, chosen[name], "identity")
        priors.append(Prior(name, chosen[name], spec.transform[spec.names.index(name)]))
    if spare := [name for name in chosen if name not in {*used, *spec.extra}]:
        raise TagLossError(
            f"The prior of {listing(spare)} applies to nothing: each rate that it covers has a "
            "prior under a more exact name. Drop one or the other."
        )
    return priors


class _Formula:
    """One formula's rates, as `rates` gives them, and its coefficients."""

    def __init__(self, setup: Setup, name: str, query: Query) -> None:
        self.name, self._setup, self._labels = name, setup, query.labels
        spec = self._spec = setup.spec
        self._columns, self._design = spec.slices[name], spec.designs[name]
        self._meaning, parameters = spec.parameters.meaning_of(name), spec.parameters
        self._offsets, self._rows, _ = query.quantity.evaluate(np.zeros(len(spec.names)))
        keys = parameters.keys_of(name)
        whole = [parameters.name(keys[0])] * (len(keys) == 1) + [name, keys[0][0]]
        # The names that reach each rate, the most exact first.
        self.spellings = [[label, *whole] for label in query.labels["parameter"]]

    @property
    def centre(self) -> tuple[Array, float]:
        """The row and offset of the mean predictor."""
        return self._rows.mean(axis=0), float(self._offsets.mean())

    def _levels(self) -> Array | None:
        """Return the distinct rates, if the formula gives one rate a level."""
        numbers = (f for f in self._design.factors.values() if f.levels is None)
        if self._design.offsets or any(set(f.variables) - set(TAG_STATES) for f in numbers):
            return None
        rows = (self._rows @ self._spec.to_scaled)[:, self._columns]
        first = np.sort(np.unique(rows.round(7), axis=0, return_index=True)[1])
        full = len(first) == rows.shape[1] == np.linalg.matrix_rank(rows[first], 1e-7)
        return first if full else None

    def priors(self, given: dict[str, Any], used: set[str], others: list[_Formula]) -> list[Prior]:
        """Return the formula's priors, and note which of those `given` were `used`."""
        coefficients, levels = self._spec.names[self._columns], self._levels()
        keys = [next((x for x in names if x in given), None) for names in self.spellings]
        natural, linked = [x for x in keys if x], [x for x in coefficients if x in given]
        if natural and linked:
            raise TagLossError(
                f"priors has both {natural[0]} and {linked[0]}, which would give one rate two "
                "priors. Keep the parameter's or the coefficients'."
            )
        if natural and levels is None:
            raise TagLossError(
                f"A prior on {natural[0]} needs a formula that gives one rate a level, and "
                f"'{self._spec.parameters.formulas[self.name]}' does not. Put priors on its "
                f"coefficients, which are on the link scale: {listing(coefficients)}."
            )
        used.update(linked)
        if levels is None or linked:
            found = self._of_coefficients(given)
        else:
            found = [self._of_rate(k, keys[k], given) for k in levels]
            used.update(str(keys[k]) for k in levels)
        if self._spec.parameters.parameter_of(self.name) != "wear":
            return found
        return [self._aged(x, others) if x.default and x.link == "log" else x for x in found]

    def _of_rate(self, place: int, key: str | None, given: dict[str, Any]) -> Prior:
        name, *_ = labels = self._labels.iloc[place]
        skipped = ("parameter", "tag", self._spec.parameters.group)
        where = [f"{k}={x}" for k, x in labels.items() if k not in skipped and pd.notna(x)]
        name += f"[{', '.join(where)}]" if where else ""
        if key is None:
            return self._weak(name, self._rows[place], 0.0)
        check_distribution(key, given[key], self._meaning.link)
        return Prior(name, given[key], self._rows[place], 0.0, self._meaning.link)

    def _weak(self, name: str, row: Array, offset: float) -> Prior:
        """Return the default prior of the parameter itself."""
        meaning, time = self._meaning, self._setup.totals.mean_time or 1.0
        if self.name in self._spec.parameters.random.values():
            distribution = stats.halfnorm()
        elif meaning.link == "logit":
            # A chance for each unit of time is uniform over the mean time.
            distribution = stats.beta(time if meaning.per_time else 1, 1)
        elif meaning.link == "identity":
            distribution = stats.norm(0, 10)
        elif meaning.per_time:
            distribution = stats.lognorm(_WIDE, scale=_TYPICAL_LOSS / time)
        else:
            distribution = stats.lognorm(1.5, scale=meaning.start or 1)
        return Prior(name, distribution, row, offset, meaning.link, default=True)

    def _aged(self, prior: Prior, others: list[_Formula]) -> Prior:
        """Move the default from wear, whose unit is a power of time, to the loss that it causes."""
        parameters, time = self._spec.parameters, self._setup.totals.mean_time or 1.0
        source = parameters.sources.get(("power", parameters.keys_of(self.name)[0][1]))
        if source is None or (source.formula is None and isinstance(source.held, str)):
            return prior
        centres = {each.name: each.centre for each in others}
        row, offset = (
            centres[source.formula]
            if source.formula
            else (0 * prior.row, float(LINKS["log"].predictor(source.held)))
        )
        return replace(
            prior,
            name=f"{prior.name} * {time:.4g}^power",
            distribution=stats.lognorm(_WIDE, scale=_TYPICAL_LOSS),
            power=(row, offset, np.log(time)),
        )

    def _of_coefficients(self, given: dict[str, Any]) -> list[Prior]:
        """Put the defaults on the scaled coefficients, which no unit or origin can change."""
        spec, columns = self._spec, self._columns
        row, offset = self.centre
        # The scaled coefficients that make the predictor 1 everywhere.
        if "Intercept" in self._design.names:
            level = spec.to_scaled[:, columns.start + self._design.names.index("Intercept")]
        else:
            level = np.zeros(len(row))
            level[columns] = self._setup.objective.domain.neutral[columns]
            level /= row @ level or 1.0
        unit, wide = 1.0, _WIDE
        if self._meaning.link == "additive" and level.any():
            unit, wide = 1 / np.abs(level).max(), 1 / (self._setup.totals.mean_time or 1.0)
        priors = []
        for scaled, own in enumerate(spec.orders[columns.start], columns.start):
            name, column = spec.names[own], unit * spec.to_scaled[:, own]
            axis, size = np.eye(len(row))[scaled], float(np.linalg.norm(column))
            piece = self._design.column_pieces[own - columns.start]
            if any(x is not None for x in piece.contrasts.values()) and size < _ALIASED:
                size = 1.0  # A combination of levels that no animal has.
            if name in given:
                check_distribution(name, given[name], "identity")
                priors.append(Prior(name, given[name], spec.transform[own]))
            elif abs(column[scaled]) < _ALIASED * size:
                weak = stats.norm(0, wide / size)
                priors.append(Prior(name, weak, spec.transform[own], default=True))
            elif abs(level[scaled]) > 1e-6 * np.abs(level).max():
                label = self.name if name.endswith(".Intercept") else name
                priors.append(self._weak(f"{label} (average)", axis / level[scaled], offset))
            else:
                axis = axis * unit / column[scaled]
                label = (
                    name if np.allclose(axis, spec.transform[own], 1e-6, 0) else f"{name} (average)"
                )
                weak = stats.norm(0, wide / abs(column[scaled]))
                priors.append(Prior(label, weak, axis, default=True))
        return priors
