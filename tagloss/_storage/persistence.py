"""Saved models and fits.

A pickle holds a call to ``tagloss._restore`` and a versioned state of plain types, and nothing of
our classes. The keys written here, in `saved_formulas` and by each problem are the file format,
which docs/results.md describes. Rename anything else freely. To add a key, list it in `_ADDED`
under a new format and write it only where it is used. To change a key or its meaning, also migrate
older states in `restore`. Either way, add files to tests/saved_fits.
"""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import pandas as pd

from tagloss._arrays import Array
from tagloss._design.problem import Description, State
from tagloss._design.totals import Totals
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.covariance import Covariance
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._inference.search import Maximum
from tagloss._models.base import added_attributes, assemble_model, parts_of
from tagloss._models.overrides import users_classes
from tagloss._recaptures.random_effects import Effects
from tagloss._results.core import Fitted, fitted_of
from tagloss._results.posterior import Posterior
from tagloss._results.sampled import sampled_of
from tagloss._results.view import setup_of
from tagloss._storage.plain import decode, encode, public
from tagloss._storage.saved_formulas import if_used, read_structure, write_structure
from tagloss._storage.saved_posteriors import read_posterior, write_posterior
from tagloss._version import __version__

# The keys that each format added. A file declares the lowest format that has all of its keys.
_ADDED = {
    2: {
        *("subclass", "dependence", "random_effects", "offsets", "column_types", "steep"),
        *("animal_of", "tag_applied", "exact_loss", "distinct_animals"),
        *("capture_histories", "occasion_times", "ridges"),
        *("equalities", "extra_params"),
        *("fishery", "changing"),
        "posterior",
    }
}
FORMAT = max(_ADDED)


def _keys(value: Any) -> set[Any]:
    if isinstance(value, dict):
        return set(value).union(*map(_keys, value.values()))
    return set().union(*map(_keys, value)) if isinstance(value, list) else set()


def reduce_model(model: Any, **learnt: State) -> tuple[Any, ...]:
    """Return what pickle stores for a model, and for what was `learnt` from it."""
    setup, kind = setup_of(model), type(model)
    problem, added = setup.held, users_classes(kind)
    state = {
        "model": kind.__mro__[len(added)].__name__,
        "options": _write_options(setup.description),
        "structure": write_structure(setup.spec),
        "records": problem and problem.state(),
        "starts": problem and problem.objective.domain.starts,
        "totals": None if problem else _write_totals(setup.totals),
        "fit": None,
        **learnt,
        **if_used(subclass=added and {"class": kind, "attributes": added_attributes(model)}),
    }
    keys = _keys(state)
    needed = max((number for number, new in _ADDED.items() if keys & new), default=1)
    return public("_restore"), ({"format": needed, "tagloss": __version__, "state": encode(state)},)


def _write_options(description: Description) -> State:
    """Leave out the options that are None by default and were not used."""
    optional = {field.name for field in fields(description) if field.default is None}
    return {k: x for k, x in asdict(description).items() if x is not None or k not in optional}


def reduce_results(results: Any) -> tuple[Any, ...]:
    """Return what pickle stores for a fit."""
    fitted = fitted_of(results)
    maximum, covariance = fitted.maximum, fitted.covariance
    held = restriction_of(maximum)
    tables = {} if setup_of(results).held else fitted.rates
    fit = {
        "params": results.params.to_dict(),
        "llf": maximum.llf,
        "converged": maximum.converged,
        "iterations": maximum.iterations,
        "method": fitted.method,
        "use_t": results.use_t,
        "point": maximum.point,
        "interior": maximum.interior,
        "flat": maximum.flat,
        "active": maximum.active,
        "inverse_information": maximum.covariance,
        "covariance": covariance.matrix,
        "cov_type": covariance.kind,
        "cov_description": covariance.description,
        "df": covariance.df,
        "c_hat": covariance.c_hat,
        "rates": [
            {"alpha": alpha, "method": method, "use_t": use_t, "table": table}
            for (alpha, method, use_t), table in tables.items()
        ],
        **({} if maximum.steep is None else {"steep": maximum.steep}),
        **if_used(equalities=isinstance(held, Equalities) and [held.rows, held.values]),
        **if_used(ridges=held.ridges),
        **if_used(effects=fitted.effects and fitted.effects._asdict()),
    }
    return reduce_model(results.model, fit=fit)


def reduce_posterior(posterior: Posterior) -> tuple[Any, ...]:
    """Return what pickle stores for a posterior."""
    return reduce_model(posterior.model, posterior=write_posterior(sampled_of(posterior)))


def restore(saved: State) -> Any:
    """Rebuild a model or a fit."""
    if saved["format"] > FORMAT:
        raise TagLossError(
            f"This fit was saved by tagloss {saved['tagloss']} in format {saved['format']}, and "
            f"tagloss {__version__} reads formats up to {FORMAT}. Upgrade tagloss."
        )
    state = decode(saved["state"])
    subclass = state.get("subclass", {"class": public(state["model"]), "attributes": {}})
    parts = parts_of(subclass["class"])
    spec, rotation = read_structure(state["structure"], parts.parameters)
    problem, totals = None, None
    if state["records"] is None:
        totals = _read_totals(state["totals"])
    else:
        starts = [rotation @ start for start in state["starts"]]
        problem = parts.problem.from_state(state["records"], spec, starts)
    description = parts.description(**state["options"])
    model = assemble_model(
        subclass["class"], subclass["attributes"], spec, description, problem, totals
    )
    if "posterior" in state:
        return Posterior(model, read_posterior(state["posterior"], rotation))
    return model if state["fit"] is None else _read_fit(state["fit"], model, rotation)


def _read_fit(fit: State, model: Any, rotation: Array) -> Any:
    maximum = Maximum(
        point=rotation @ fit["point"],
        llf=fit["llf"],
        converged=fit["converged"],
        iterations=fit["iterations"],
        covariance=rotation @ fit["inverse_information"] @ rotation.T,
        flat=rotation @ fit["flat"],
        active=fit["active"] @ rotation.T,
        interior=rotation @ fit["interior"],
        steep=rotation @ fit["steep"] if "steep" in fit else None,
    )
    if "equalities" in fit:
        rows, values = fit["equalities"]
        transform = setup_of(model).spec.transform
        maximum = Equalities(rows, values, transform, fit.get("ridges", 0)).marking(maximum)
    covariance = Covariance(
        matrix=rotation @ fit["covariance"] @ rotation.T,
        kind=fit["cov_type"],
        description=fit["cov_description"],
        df=fit["df"],
        c_hat=fit["c_hat"],
    )
    effects = Effects(**fit["effects"]) if "effects" in fit else None
    effects = effects and effects._replace(gradients=effects.gradients @ rotation.T)
    rates = {(x["alpha"], x["method"], x["use_t"]): x["table"] for x in fit["rates"]}
    fitted = Fitted(maximum, covariance, fit["method"], effects, rates)
    results = parts_of(type(model)).results(model, fitted, use_t=fit["use_t"])
    results.params = pd.Series(fit["params"], dtype=float)
    if (setup := setup_of(model)).held is not None:
        llf = setup.objective.evaluate(maximum.point, 0).value
        if abs(llf - maximum.llf) > 1e-5 * model.nobs:
            warn(
                f"The fit was saved with a log-likelihood of {maximum.llf:.4f}, and now has "
                f"{llf:.4f}. Has a function in its formulas changed? Its coefficients are as "
                "saved, but do not trust its predictions: fit again.",
                ApproximationWarning,
            )
    return results


# What a fit without its records remembers of them: the name in the file, and in a `Totals`.
_TOTALS = {
    "animals": "observations",
    "rows": "rows",
    "left_out": "left_out",
    "outcomes": "outcomes",
    "columns": "names",
    "released": "releases",
    "share_permanent": "permanent",
    "first_entry": "first_entry",
    "mean_time": "mean_time",
    "longest_time": "longest",
    "checksum": "fingerprint",
    "groups": "grid",
    "tag_states": "states",
}


def _write_totals(totals: Totals) -> State:
    state = {key: getattr(totals, name) for key, name in _TOTALS.items()}
    return state | if_used(
        distinct_animals=totals.animals != totals.observations and totals.animals
    )


def _read_totals(state: State) -> Totals:
    animals: Any = state.get("distinct_animals", state["animals"])
    return Totals(**{name: state[key] for key, name in _TOTALS.items()}, animals=animals)
