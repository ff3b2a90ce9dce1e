"""What ``fit`` is given for statsmodels' optimisers: each option is honoured, or warned of."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import Bounds

from tagloss._arrays import Array
from tagloss._errors import TagLossError, listing, warn
from tagloss._models.wrong_calls import keywords_of, refuse_keyword

# The keywords that statsmodels' `fit` hands to its optimisers.
_KEYWORDS = (
    *("xtol", "ftol", "gtol", "pgtol", "avextol", "maxfun", "norm", "epsilon", "m", "factr"),
    *("start_direc", "min_method", "niter", "niter_success", "T", "stepsize", "interval", "bounds"),
)
# These would act only on the optimiser's own result, which Newton's method goes on from.
_OF_FIT = ("cov_type", "cov_kwds", "use_t")
_INSTEAD = (
    "Hold coefficients with fit_constrained, as in fit_constrained('shed.length = 0'), or a "
    "parameter with fixed=."
)


class OptimiserOptions(NamedTuple):
    """The options for the optimiser, and the least and greatest values (2, coefficients)."""

    passed_on: dict[str, Any]
    bounds: Array

    def check_bounds(self, params: pd.Series) -> None:
        """Refuse a maximum outside the bounds. One inside them is the bounded maximum too."""
        lower, upper = self.bounds
        values = params.to_numpy()
        slack = 1e-8 * np.abs(values)
        is_outside = (values < lower - slack) | (values > upper + slack)
        if is_outside.any():
            outside = params.index[is_outside]
            raise TagLossError(
                f"The maximum lies outside the bounds of {listing(outside)}, which are on the link "
                f"scale, and a fit cannot stop at bounds. {_INSTEAD}"
            )


def read_options(
    options: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    fit: Callable[..., object],
    size: int,
) -> OptimiserOptions:
    """Join ``options=`` and the further `keywords` of the method `fit`, for `size` coefficients."""
    for name in keywords:
        if name not in _KEYWORDS:
            refuse_keyword("fit", name, [*keywords_of(fit), *_KEYWORDS])
    given = {"disp": False, **(options or {}), **keywords}
    bounds = given.pop("bounds", None)
    constraints = given.pop("constraints", None)
    if "minimizer" in given:
        # This is the local optimiser of basin hopping.
        given["minimizer"] = dict(given["minimizer"])
        bounds = given["minimizer"].pop("bounds", bounds)
        constraints = given["minimizer"].pop("constraints", constraints)
    if constraints:
        warn(f"An optimiser's constraints are ignored. {_INSTEAD}", UserWarning)
    for name in _OF_FIT:
        if name in given:
            del given[name]
            warn(f"{name} is ignored in options=. Write fit({name}=...).", UserWarning)
    return OptimiserOptions(given, _read_bounds(bounds, size))


def _read_bounds(bounds: Bounds | Collection[Any] | None, size: int) -> Array:
    """Return scipy's bounds as (2, size), with NaN where there is none."""
    if bounds is None:
        return np.full((2, size), np.nan)
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = np.array(bounds, dtype=float)
    if pairs.shape not in ((1, 2), (size, 2)):
        raise TagLossError(f"bounds needs a lower and an upper value for {size} coefficients.")
    return np.broadcast_to(pairs.T, (2, size))
