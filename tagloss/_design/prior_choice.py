"""A prior for every coefficient of a model: the caller's where given, and otherwise a weak one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.model_data import Setup
from tagloss._design.queries import Query, rate_queries
from tagloss._errors import TagLossError, listing
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.priors import Prior, check_distribution
from tagloss._numerics.links import LINKS

# The caller's frozen distributions, by the name of a parameter or of a coefficient.
Distributions = Mapping[str, Any]

# The median of a rate times the mean time at liberty.
_TYPICAL_LOSS = 0.2
# The standard deviation of a log rate, and of the largest change that a term makes on a link scale.
_WIDE = 2.5
# The scaling leaves a column that repeats earlier ones with about a third of this share.
_ALIASED = 3e-6


def choose_priors(setup: Setup, given: object) -> list[Prior]:
    """Return as many priors as there are coefficients. `given` is the caller's ``priors``."""
    spec = setup.spec
    if not spec.names:
        raise TagLossError("fixed= holds every parameter, so there is nothing to sample.")
    queries = zip(spec.designs, rate_queries(spec, setup.totals, None), strict=True)
    formulas = {name: _FormulaPriors(setup, name, query) for name, query in queries}
    chosen = _read_priors(given, list(formulas.values()), spec.names)

    priors = []
    used = set(spec.extra)
    for formula in formulas.values():
        found, names = formula.priors(chosen)
        if spec.parameters.parameter_of(formula.name) == "wear":
            found = [formula.on_loss_from_wear(prior, formulas) for prior in found]
        priors += found
        used |= names
    for name in spec.extra:
        if name not in chosen:
            raise TagLossError(f"{name} is your own parameter, with no default. Give it a prior.")
        check_distribution(name, chosen[name], "identity")
        priors.append(Prior(name, chosen[name], spec.transform[spec.names.index(name)]))

    unused = [name for name in chosen if name not in used]
    if unused:
        raise TagLossError(
            f"The prior of {listing(unused)} applies to nothing: each rate that it covers has a "
            "prior under a more exact name. Drop one or the other."
        )
    return priors


def _read_priors(
    given: object, formulas: Sequence[_FormulaPriors], coefficients: list[str]
) -> Distributions:
    """Return the caller's distributions, under the model's own spelling of each name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TagLossError(
            "priors takes a dict of distributions, such as {'shed': stats.gamma(2, scale=0.05)}; "
            "in R, a list() with names."
        )
    parameters = []
    for formula in formulas:
        for names in formula.names_of_rates:
            parameters += reversed(names)
    parameters = list(dict.fromkeys(parameters))
    by_lower_case = {name.lower(): name for name in parameters}

    chosen = {}
    for key, distribution in given.items():
        if key in parameters or key in coefficients:
            name = key
        elif str(key).lower() in by_lower_case:
            name = by_lower_case[str(key).lower()]
        else:
            raise TagLossError(
                f"priors names {key!r}, which this model does not estimate. Its parameters are "
                f"{listing(parameters)}, and its coefficients {listing(coefficients)}. A parameter "
                "that is fixed, or has no formula, takes no prior; one that tag types share takes "
                "one."
            )
        if name in chosen:
            raise TagLossError(f"priors gives {name} twice. Keep one.")
        chosen[name] = distribution
    return chosen


class _FormulaPriors:
    """Chooses one formula's priors: on its rates, as `rates` lists them, or on its coefficients.

    The linear predictors of the rates are ``_rows @ point + _offsets``, with `_rows` of the shape
    (rates, all the model's coefficients).
    """

    def __init__(self, setup: Setup, name: str, query: Query) -> None:
        spec = setup.spec
        self.name = name
        self._setup = setup
        self._spec = spec
        self._columns = spec.slices[name]
        self._design = spec.designs[name]
        self._meaning = spec.parameters.meaning_of(name)
        self._mean_time = setup.totals.mean_time or 1.0
        self._labels = query.labels
        self._offsets, self._rows, _ = query.quantity.evaluate(np.zeros(len(spec.names)))

        keys = spec.parameters.keys_of(name)
        for_all_rates = [name, spec.parameters.parameter_of(name)]
        if len(keys) == 1:
            for_all_rates.insert(0, spec.parameters.name(keys[0]))
        # The names under which each rate can be given a prior, the most exact first.
        self.names_of_rates = [[label, *for_all_rates] for label in query.labels["parameter"]]

    def priors(self, given: Distributions) -> tuple[list[Prior], set[str]]:
        """Return a prior for each coefficient, and the names in `given` that were used."""
        coefficients = self._spec.names[self._columns]
        name_of_rate = [_first_given(names, given) for names in self.names_of_rates]
        on_rates = [name for name in name_of_rate if name is not None]
        on_coefficients = [name for name in coefficients if name in given]
        levels = self._one_rate_a_level()
        if on_rates and on_coefficients:
            raise TagLossError(
                f"priors has both {on_rates[0]} and {on_coefficients[0]}, which would give one "
                "rate two priors. Keep the parameter's or the coefficients'."
            )
        if on_rates and levels is None:
            raise TagLossError(
                f"A prior on {on_rates[0]} needs a formula that gives one rate a level, and "
                f"'{self._spec.parameters.formulas[self.name]}' does not. Put priors on its "
                f"coefficients, which are on the link scale: {listing(coefficients)}."
            )
        if levels is None or on_coefficients:
            return self._on_coefficients(given), set(on_coefficients)

        priors = []
        used = set()
        for rate in levels:
            label = self._label_of(rate)
            name = name_of_rate[rate]
            if name is None:
                priors.append(self._default(label, self._rows[rate], 0.0))
            else:
                check_distribution(name, given[name], self._meaning.link)
                priors.append(Prior(label, given[name], self._rows[rate], 0.0, self._meaning.link))
                used.add(name)
        return priors, used

    def _mean_predictor(self) -> tuple[Array, float]:
        """Return the row and the offset of the mean of the rates' predictors."""
        return self._rows.mean(axis=0), float(self._offsets.mean())

    def _one_rate_a_level(self) -> Array | None:
        """Return the positions of the distinct rates, if there is one for each coefficient."""
        if self._design.offsets:
            return None
        for factor in self._design.expressions.values():
            if factor.levels is None and set(factor.variables) - set(TAG_STATES):
                return None
        rows = (self._rows @ self._spec.to_scaled)[:, self._columns]
        distinct = np.sort(np.unique(rows.round(7), axis=0, return_index=True)[1])
        if len(distinct) == rows.shape[1] == np.linalg.matrix_rank(rows[distinct], 1e-7):
            return distinct
        return None

    def _label_of(self, rate: int) -> str:
        """Name a rate with its levels, as in ``shed[sex=F]``."""
        labels = self._labels.iloc[rate]
        levels = []
        for column, value in labels.items():
            if column not in ("parameter", "tag", self._spec.parameters.group) and pd.notna(value):
                levels.append(f"{column}={value}")
        if not levels:
            return labels.iloc[0]
        return f"{labels.iloc[0]}[{', '.join(levels)}]"

    def _default(self, label: str, row: Array, offset: float) -> Prior:
        """Return the weak prior of the parameter itself, where its predictor has this row."""
        meaning = self._meaning
        if self.name in self._spec.parameters.random.values():
            distribution = stats.halfnorm()
        elif meaning.link == "logit":
            # A chance for each unit of time is uniform over the mean time.
            distribution = stats.beta(self._mean_time if meaning.per_time else 1, 1)
        elif meaning.link == "identity":
            distribution = stats.norm(0, 10)
        elif meaning.per_time:
            distribution = stats.lognorm(_WIDE, scale=_TYPICAL_LOSS / self._mean_time)
        else:
            distribution = stats.lognorm(1.5, scale=meaning.start or 1)
        return Prior(label, distribution, row, offset, meaning.link, default=True)

    def on_loss_from_wear(self, prior: Prior, formulas: Mapping[str, _FormulaPriors]) -> Prior:
        """Move a default from wear, whose unit is a power of time, to the loss that it causes."""
        parameters = self._spec.parameters
        _, tag = parameters.keys_of(self.name)[0]
        power = parameters.definitions.get(("power", tag))
        if power is None or not prior.default or prior.link != "log":
            return prior
        if power.formula is not None:
            row, offset = formulas[power.formula]._mean_predictor()
        elif power.fixed is None or isinstance(power.fixed, str):
            return prior
        else:
            row = np.zeros_like(prior.row)
            offset = float(LINKS["log"].predictor(power.fixed))
        return replace(
            prior,
            name=f"{prior.name} * {self._mean_time:.4g}^power",
            distribution=stats.lognorm(_WIDE, scale=_TYPICAL_LOSS),
            power=(row, offset, np.log(self._mean_time)),
        )

    def _level_point(self) -> Array:
        """Return the scaled coefficients that make the formula's predictor 1 everywhere."""
        if "Intercept" in self._design.names:
            intercept = self._columns.start + self._design.names.index("Intercept")
            return self._spec.to_scaled[:, intercept]
        row, _ = self._mean_predictor()
        level = np.zeros(len(row))
        level[self._columns] = self._setup.objective.domain.first_start[self._columns]
        return level / (row @ level or 1.0)

    def _on_coefficients(self, given: Distributions) -> list[Prior]:
        """Put the defaults on the scaled coefficients, which no unit or origin can change."""
        spec = self._spec
        first = self._columns.start
        _, offset = self._mean_predictor()
        level = self._level_point()
        unit = 1.0
        width = _WIDE
        if self._meaning.link == "additive" and level.any():
            unit = 1 / np.abs(level).max()
            width = 1 / self._mean_time

        priors = []
        # Each of the user's coefficients is paired with the scaled one that it adds to the others.
        for scaled, coefficient in enumerate(spec.orders[first], first):
            name = spec.names[coefficient]
            unscaled_row = spec.transform[coefficient]
            scaled_row = np.eye(len(level))[scaled]
            column = unit * spec.to_scaled[:, coefficient]
            size = float(np.linalg.norm(column))
            if size < _ALIASED and self._is_of_a_factor(coefficient):
                # A combination of levels that no animal has.
                size = 1.0
            is_aliased = abs(column[scaled]) < _ALIASED * size
            sets_the_level = abs(level[scaled]) > 1e-6 * np.abs(level).max()

            if name in given:
                check_distribution(name, given[name], "identity")
                prior = Prior(name, given[name], unscaled_row)
            elif is_aliased:
                prior = Prior(name, stats.norm(0, width / size), unscaled_row, default=True)
            elif sets_the_level:
                label = self.name if name.endswith(".Intercept") else name
                prior = self._default(f"{label} (average)", scaled_row / level[scaled], offset)
            else:
                row = scaled_row * unit / column[scaled]
                label = name if np.allclose(row, unscaled_row, 1e-6, 0) else f"{name} (average)"
                prior = Prior(label, stats.norm(0, width / abs(column[scaled])), row, default=True)
            priors.append(prior)
        return priors

    def _is_of_a_factor(self, coefficient: int) -> bool:
        term = self._design.column_subterms[coefficient - self._columns.start]
        return any(contrast is not None for contrast in term.contrasts.values())


def _first_given(names: Sequence[str], given: Distributions) -> str | None:
    for name in names:
        if name in given:
            return name
    return None
