"""Saved models, fits, posteriors and bootstraps.

A pickle holds a call to ``tagloss._restore`` and a versioned state of plain types, and nothing of
our classes. The keys written here, in `saved_formulas` and by each kind of data are the file
format, which `tagloss.load` describes. Rename anything else freely. To add a key, list it in
`_ADDED` under a new format and write it only where it is used. To change a key or its meaning, also
migrate older states in `restore`. Either way, add files to tests/saved_fits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, fields

import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.model_data import Description, State
from tagloss._design.totals import Totals
from tagloss._errors import ApproximationWarning, TagLossError, warn
from tagloss._inference.covariance import Covariance
from tagloss._inference.effects import Effects
from tagloss._inference.priors import Prior, arguments
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._inference.search import Maximum
from tagloss._models.base import TagLossModel, added_attributes, assemble_model, parts_of
from tagloss._models.overrides import users_classes
from tagloss._results.bootstraps import BootstrapResults, Resampled, parts_of_bootstrap
from tagloss._results.fitted import Fitted, fitted_of
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import Sampled, sampled_of
from tagloss._results.view import setup_of
from tagloss._storage.plain import decode, encode, if_used, public
from tagloss._storage.saved_formulas import read_structure, write_structure
from tagloss._version import __version__

# What ``__reduce__`` returns: the function that rebuilds an object, and its one argument.
Reduced = tuple[Callable[[State], object], tuple[State]]

# The keys that each format added. A file declares the lowest format that has all of its keys.
_ADDED = {
    2: {
        *("subclass", "dependence", "random_effects", "offsets", "column_types", "steep"),
        *("animal_of", "tag_applied", "exact_loss", "distinct_animals"),
        *("capture_histories", "occasion_times", "ridges"),
        *("equalities", "extra_params"),
        *("fishery", "changing"),
        "posterior",
    },
    3: {
        *("bootstrap", "unit_of_time", "left_out_notes"),
        *("group_designs", "cautions", "later_rows", "trials"),
        *("return_periods", "release_calendar", "return_interval", "release_time"),
        *("new_tags", "no_survey", "like_tags_counted"),
    },
}
FORMAT = max(_ADDED)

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
# The fields of a `Sampled` that are saved as they are, under their own names.
_SAMPLED = ("statistics", "diagnostics", "tune", "confounded", "effect_seed", "effects")


def reduce_model(model: TagLossModel, **learnt: State) -> Reduced:
    """Return what pickle stores for a model, and for what was `learnt` from it."""
    state = {**_write_model(model), "fit": None, **learnt}
    keys = _keys(state)
    needed = max((number for number, added in _ADDED.items() if keys & added), default=1)
    saved = {"format": needed, "tagloss": __version__, "state": encode(state)}
    return public("_restore"), (saved,)


def reduce_results(results: TagLossResults) -> Reduced:
    """Return what pickle stores for a fit."""
    return reduce_model(results.model, fit=_write_fit(results))


def reduce_posterior(posterior: Posterior) -> Reduced:
    """Return what pickle stores for a posterior."""
    return reduce_model(posterior.model, posterior=_write_posterior(sampled_of(posterior)))


def reduce_bootstrap(bootstrap: BootstrapResults) -> Reduced:
    """Return what pickle stores for a bootstrap."""
    fit, resampled = parts_of_bootstrap(bootstrap)
    return reduce_model(fit.model, fit=_write_fit(fit), bootstrap=_write_replicates(resampled))


def restore(saved: State) -> TagLossModel | TagLossResults | Posterior | BootstrapResults:
    """Rebuild whatever was saved."""
    if saved["format"] > FORMAT:
        raise TagLossError(
            f"This fit was saved by tagloss {saved['tagloss']} in format {saved['format']}, and "
            f"tagloss {__version__} reads formats up to {FORMAT}. Upgrade tagloss."
        )
    state = decode(saved["state"])
    model, rotation = read_model(state)
    if "posterior" in state:
        return Posterior(model, _read_posterior(state["posterior"], rotation))
    if state["fit"] is None:
        return model
    fit = read_fit(state["fit"], model, rotation)
    if "bootstrap" in state:
        return read_bootstrap(state["bootstrap"], fit, rotation)
    return fit


def _keys(value: object) -> set[object]:
    """Return the keys of all the dicts within a state."""
    if isinstance(value, dict):
        return set(value).union(*map(_keys, value.values()))
    if isinstance(value, list):
        return set().union(*map(_keys, value))
    return set()


# Models.


def _write_model(model: TagLossModel) -> State:
    setup = setup_of(model)
    subclasses = users_classes(type(model))
    built_in = type(model).__mro__[len(subclasses)]
    state: State = {
        "model": built_in.__name__,
        "options": _write_options(setup.description),
        "structure": write_structure(setup.spec),
        "records": None,
        "starts": None,
        "totals": None,
    }
    if setup.data_if_kept is None:
        state["totals"] = _write_totals(setup.totals)
    else:
        state["records"] = setup.data_if_kept.state()
        state["starts"] = setup.data_if_kept.objective.domain.starts
    if subclasses:
        state["subclass"] = {"class": type(model), "attributes": added_attributes(model)}
    return state


def read_model(state: State) -> tuple[TagLossModel, Array]:
    """Return the model, and the rotation from the saved scaled coefficients to its own."""
    subclass = state.get("subclass", {"class": public(state["model"]), "attributes": {}})
    parts = parts_of(subclass["class"])
    spec, rotation = read_structure(state["structure"], parts.parameters)
    model_data = None
    totals = None
    if state["records"] is None:
        totals = _read_totals(state["totals"])
    else:
        starts = [rotation @ start for start in state["starts"]]
        model_data = parts.model_data.from_state(state["records"], spec, starts)
    description = parts.description(**state["options"])
    model = assemble_model(
        subclass["class"], subclass["attributes"], spec, description, model_data, totals
    )
    return model, rotation


def _write_options(description: Description) -> State:
    """Leave out the options that are None by default and were not used."""
    options = asdict(description)
    for field in fields(description):
        if field.default is None and options[field.name] is None:
            del options[field.name]
    return options


def _write_totals(totals: Totals) -> State:
    state = {key: getattr(totals, name) for key, name in _TOTALS.items()}
    if totals.animals != totals.observations:
        state["distinct_animals"] = totals.animals
    if totals.group_designs is not None:
        state["group_designs"] = totals.group_designs
    if totals.later_rows:
        state["later_rows"] = True
    return state | if_used(unit_of_time=totals.unit, left_out_notes=list(totals.left_out_notes))


def _read_totals(state: State) -> Totals:
    return Totals(
        **{name: state[key] for key, name in _TOTALS.items()},
        animals=state.get("distinct_animals") or state["animals"],
        unit=state.get("unit_of_time"),
        left_out_notes=tuple(state.get("left_out_notes", ())),
        group_designs=state.get("group_designs"),
        later_rows=state.get("later_rows", False),
    )


# Fits and bootstraps.


def _write_maximum(maximum: Maximum) -> State:
    state = {
        "llf": maximum.llf,
        "converged": maximum.converged,
        "iterations": maximum.iterations,
        "point": maximum.point,
        "interior": maximum.interior,
        "flat": maximum.flat,
        "active": maximum.active,
        "inverse_information": maximum.covariance,
    }
    if maximum.step_directions is not None:
        state["steep"] = maximum.step_directions
    restriction = restriction_of(maximum)
    if isinstance(restriction, Equalities):
        state["equalities"] = [restriction.rows, restriction.values]
    return state | if_used(ridges=restriction.ridges)


def _read_maximum(state: State, model: TagLossModel, rotation: Array) -> Maximum:
    maximum = Maximum(
        point=rotation @ state["point"],
        llf=state["llf"],
        converged=state["converged"],
        iterations=state["iterations"],
        covariance=rotation @ state["inverse_information"] @ rotation.T,
        flat=rotation @ state["flat"],
        active=state["active"] @ rotation.T,
        interior=rotation @ state["interior"],
        step_directions=rotation @ state["steep"] if "steep" in state else None,
    )
    if "equalities" not in state:
        return maximum
    rows, values = state["equalities"]
    transform = setup_of(model).spec.transform
    return Equalities(rows, values, transform, state.get("ridges", 0)).marking(maximum)


def _write_fit(results: TagLossResults) -> State:
    fitted = fitted_of(results)
    covariance = fitted.covariance
    rates = []
    # With its records, a fit can work these out again.
    if setup_of(results).data_if_kept is None:
        for (alpha, method, use_t), table in fitted.rates.items():
            rates.append({"alpha": alpha, "method": method, "use_t": use_t, "table": table})
    state = {
        "params": results.params.to_dict(),
        **_write_maximum(fitted.maximum),
        "method": fitted.method,
        "use_t": results.use_t,
        "covariance": covariance.matrix,
        "cov_type": covariance.kind,
        "cov_description": covariance.description,
        "df": covariance.df,
        "c_hat": covariance.c_hat,
        "rates": rates,
    }
    if fitted.effects is not None:
        state["effects"] = fitted.effects._asdict()
    return state | if_used(cautions=list(fitted.cautions))


def read_fit(state: State, model: TagLossModel, rotation: Array) -> TagLossResults:
    """Return a fit of a model. `rotation` is that of `read_model`."""
    maximum = _read_maximum(state, model, rotation)
    covariance = Covariance(
        matrix=rotation @ state["covariance"] @ rotation.T,
        kind=state["cov_type"],
        description=state["cov_description"],
        df=state["df"],
        c_hat=state["c_hat"],
    )
    effects = None
    if "effects" in state:
        effects = Effects(**state["effects"])
        effects = effects._replace(gradients=effects.gradients @ rotation.T)
    rates = {}
    for saved in state["rates"]:
        rates[saved["alpha"], saved["method"], saved["use_t"]] = saved["table"]
    cautions = tuple(state.get("cautions", ()))
    fitted = Fitted(maximum, covariance, state["method"], effects, rates, cautions)
    results = parts_of(type(model)).results(model, fitted, use_t=state["use_t"])
    if "params" in state:
        results.params = pd.Series(state["params"], dtype=float)
    _warn_if_changed(model, maximum)
    return results


def _warn_if_changed(model: TagLossModel, maximum: Maximum) -> None:
    """Notice a function of the user's that does something else than when the fit was saved."""
    setup = setup_of(model)
    if setup.data_if_kept is None:
        return
    llf = setup.objective.evaluate(maximum.point, 0).value
    if abs(llf - maximum.llf) > 1e-5 * model.nobs:
        warn(
            f"The fit was saved with a log-likelihood of {maximum.llf:.4f}, and now has "
            f"{llf:.4f}. Has a function in its formulas changed? Its coefficients are as "
            "saved, but do not trust its predictions: fit again.",
            ApproximationWarning,
        )


def _write_replicates(resampled: Resampled) -> State:
    return {
        "maxima": [None if each is None else _write_maximum(each) for each in resampled.maxima],
        "method": resampled.method,
        "c_hat": resampled.c_hat,
        "entropy": resampled.entropy,
        "clusters": resampled.clusters,
    }


def read_bootstrap(state: State, fit: TagLossResults, rotation: Array) -> BootstrapResults:
    """Return a bootstrap of a fit. `rotation` is that of `read_model`."""
    maxima = [
        None if saved is None else _read_maximum(saved, fit.model, rotation)
        for saved in state["maxima"]
    ]
    resampled = Resampled(
        maxima, state["method"], state["c_hat"], state["entropy"], state["clusters"]
    )
    return BootstrapResults(fit, resampled)


# Posteriors.


def _write_posterior(sampled: Sampled) -> State:
    """Return the draws, with the priors as they were used: the defaults may change."""
    state = {name: getattr(sampled, name) for name in _SAMPLED}
    state["points"] = sampled.points
    state["priors"] = [_write_prior(prior) for prior in sampled.priors]
    return state | if_used(cautions=list(sampled.cautions))


def _read_posterior(state: State, rotation: Array) -> Sampled:
    return Sampled(
        points=state["points"] @ rotation.T,
        priors=[_read_prior(saved, rotation) for saved in state["priors"]],
        cautions=tuple(state.get("cautions", ())),
        **{name: state[name] for name in _SAMPLED},
    )


def _write_prior(prior: Prior) -> State:
    distribution = prior.distribution
    given = arguments(distribution)
    if given is not None:
        distribution = (distribution.dist.name, given)
    return {
        "name": prior.name,
        "distribution": distribution,
        "row": prior.row,
        "offset": prior.offset,
        "link": prior.link,
        "default": prior.default,
        "power": None if prior.power is None else tuple(prior.power),
    }


def _read_prior(state: State, rotation: Array) -> Prior:
    distribution = state["distribution"]
    if isinstance(distribution, tuple):
        name, given = distribution
        distribution = getattr(stats, name)(**given)
    power = None
    if state["power"] is not None:
        row, offset, log_time = state["power"]
        power = (rotation @ row, offset, log_time)
    return Prior(
        name=state["name"],
        distribution=distribution,
        row=rotation @ state["row"],
        offset=state["offset"],
        link=state["link"],
        default=state["default"],
        power=power,
    )
