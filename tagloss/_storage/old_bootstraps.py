"""Bootstraps that 0.1.0 and 0.2.0 pickled as they were, with their private parts.

The parts arrive as `tagloss._moved.Stored`, or as today's classes with that release's attributes.
Only their stored attributes are read. They are written out in format 2, from which the fit is
rebuilt as any saved fit is. The names here are those of the releases, so they never change.
"""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from tagloss._design.model_data import State
from tagloss._models.base import TagLossModel
from tagloss._moved import FINDER, Stored
from tagloss._results import bootstraps
from tagloss._results.results import TagLossResults
from tagloss._storage.persistence import read_bootstrap, read_fit, read_model
from tagloss._storage.plain import if_used, public

# The model behind each class of description, for a fit of a user's subclass.
_MODELS = {
    "Description": "DoubleTagConditional",
    "_ByInterval": "WetherallGrouped",
    "_ExactTimes": "ExactTimeMortality",
    "_Together": "SimultaneousRelease",
    "Occasions": "CaptureHistory",
}
# The nodes in each panel of a quadrature rule, by its level.
_NODES = (1, 10, 32, 64, 128, 256)
# The name in a saved fit, and in 0.2.0's `Rows` or `CheckedRecords`.
_ROWS = {
    "time": "time",
    "entry": "entry",
    "permanent": "permanent",
    "covariates": "covariates",
    "release_of": "pool",
    "tag_applied": "applied",
    "tag_told": "told",
    "exact_loss": "exact",
}
_RECORDS = {
    "labels": "labels",
    "released": "released",
    "recaptured": "recaptured",
    "count": "count",
    "table_row": "position",
    "columns": "names",
    "left_out": "left_out",
    "animal_of": "animal",
    "tag_kept": "kept",
}
_HISTORIES = [
    *("seen", "on", "off", "count", "permanent", "removed", "position"),
    *("types", "moments", "plain", "covariates", "by_occasion"),
]


class BootstrapResults(bootstraps.BootstrapResults):
    """What an old pickle finds under this name. Once filled, it turns into today's class."""

    def __new__(cls) -> BootstrapResults:
        """Prepare for the private parts, which follow in the pickle."""
        FINDER.start_standing_in()
        return super().__new__(cls)

    def __setstate__(self, state: State) -> None:
        FINDER.stop_standing_in()
        old = SimpleNamespace(**state)
        fit = old._results if "_results" in state else _fit(_stored(old._view))
        # Both releases had the basis that we use, so the replicates need no rotation.
        migrated = read_bootstrap(_replicates(old), fit, np.eye(len(fit.params)))
        # The tables stay as they were stored, to the last digit.
        migrated.params = old.params
        migrated.bse = old.bse
        self.__dict__.update(vars(migrated))
        self.__class__ = type(migrated)  # type: ignore[assignment]


def _stored(part: object) -> SimpleNamespace:
    """Return the stored attributes alone, which a property of today's class might hide."""
    return SimpleNamespace(**vars(part))


def _items(part: Stored | tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the items of what was a named tuple."""
    return part.arguments if isinstance(part, Stored) else tuple(part)


def _replicates(old: SimpleNamespace) -> State:
    redraw = _stored(old._redraw)
    resampler = vars(redraw.resampler)
    clusters = None
    if old.method == "cluster":
        clusters = resampler["_cluster"] if "_cluster" in resampler else resampler["draw"].args[1]
    maxima: list[State | None] = [None] * old.nrep
    for number, maximum in old._maxima.items():
        maxima[number] = _maximum(maximum)
    return {
        "maxima": maxima,
        "method": old.method,
        "c_hat": getattr(old, "c_hat", 1.0),
        "entropy": redraw.seeds[0].entropy,
        "clusters": clusters,
    }


def _maximum(part: object) -> State:
    old = vars(part)
    state = {key: old[key] for key in ("llf", "converged", "iterations")}
    state |= {key: old[key] for key in ("point", "interior", "flat", "active")}
    state["inverse_information"] = old["covariance"]
    if old.get("steep") is not None:
        state["steep"] = old["steep"]
    if "equalities" in old:
        equalities = _stored(old["equalities"])
        state["equalities"] = [equalities.rows, equalities.values]
        state["ridges"] = equalities.ridges
    return state


def _fit(view: SimpleNamespace) -> TagLossResults:
    """Rebuild the fit behind a bootstrap of 0.2.0."""
    setup = _stored(view.setup)
    inference = _stored(view.inference)
    covariance = _stored(inference.covariance)
    spec = _stored(setup.spec)
    state = _maximum(inference.maximum) | {
        "method": "newton",
        "use_t": inference.use_t,
        "covariance": covariance.matrix,
        "cov_type": covariance.kind,
        "cov_description": covariance.description,
        "df": covariance.df,
        "c_hat": covariance.c_hat,
        "rates": [],
    }
    if inference.effects is not None:
        keys = ("modes", "covariance", "gradients")
        state["effects"] = dict(zip(keys, _items(inference.effects), strict=True))
    if setup.own is None:
        model, rotation = read_model(_model(setup))
    else:
        model = _subclass_model(setup.own)
        rotation = np.eye(len(spec.transform))
    return read_fit(state, model, rotation)


def _subclass_model(likelihood: object) -> TagLossModel:
    """Return the model whose methods a subclass's own likelihood held. It was saved whole."""
    methods = _stored(vars(likelihood)["_methods"])
    method = methods.loglikeobs if methods.loglike is None else methods.loglike
    # An `nloglikeobs` was wrapped, to change its sign.
    return getattr(method, "_function", method).__self__


def _model(setup: SimpleNamespace) -> State:
    spec = _stored(setup.spec)
    name = setup.name
    if public(name) is None:
        name = _MODELS[type(setup.description).__name__]
    data = _stored(setup.held)
    if hasattr(data, "cells"):
        cells = _stored(data.cells)
        likelihood = _stored(cells.likelihood)
        records = _stored(cells.records)
        state = _records(records) | {"table": records.source}
        if records.whole is not None:
            state["followed"] = _records(_stored(records.whole))
    else:
        likelihood = _stored(data.likelihood)
        state = {
            "capture_histories": {key: vars(likelihood.study)[key] for key in _HISTORIES},
            "faults": data.faults,
            "table": data.source,
            "columns": data.names,
            "left_out": data.left_out,
        }
    return {
        "model": name,
        "options": dict(vars(setup.description)),
        "structure": _structure(spec),
        "records": state,
        "starts": _stored(likelihood.domain).starts,
    }


def _records(records: SimpleNamespace) -> State:
    rows = vars(records.rows)
    state = {key: rows[name] for key, name in _ROWS.items()}
    state |= {key: getattr(records, name) for key, name in _RECORDS.items()}
    state = {key: value for key, value in state.items() if value is not None}
    state["interval_start"] = rows["earliest"]
    state["releases"] = [dict(pool) for pool in rows["pools"]]
    return state


def _structure(spec: SimpleNamespace) -> State:
    parameters = _stored(spec.parameters)
    rule = _stored(spec.rule)
    curves = list({id(curve): curve for curve in parameters.curves.values()}.values())
    formulas = [_stored(formula) for formula in parameters.formulas.values()]
    sources = {key: _stored(source) for key, source in parameters.sources.items()}
    state = {
        "words": _stored(parameters.notation).words,
        "curves": [_curve(curve) for curve in curves],
        "curve_of": {tag: curves.index(curve) for tag, curve in parameters.curves.items()},
        "formulas": [
            {"left": formula.name, "right": formula.right, "from_array": formula.from_array}
            for formula in formulas
        ],
        "parameters": [
            {"name": name, "of": of, "formula": source.formula, "held": source.held}
            for (name, of), source in sources.items()
        ],
        "fixed": parameters.fixed,
        "designs": {name: _design(_stored(design)) for name, design in spec.designs.items()},
        "namespace": spec.namespace,
        "basis": spec.transform,
        "clock": parameters.clock,
        "nodes": _NODES[rule.level],
        "breaks": list(rule.breaks),
        "duration": math.inf,
        "extra_params": spec.extra,
    }
    if spec.fishery is not None:
        fishery = _stored(spec.fishery)
        effort = None if fishery.effort is None else vars(fishery.effort)
        state["duration"] = fishery.duration
        state["fishery"] = if_used(usual_time=fishery.scale, effort=effort)
    if parameters.random:
        state["random_effects"] = {
            "group": parameters.group,
            "sds": parameters.random,
            "levels": spec.levels,
            "nodes": spec.effect_nodes,
        }
    return state


def _curve(curve: object) -> State:
    kind = type(curve).__name__
    if kind == "OwnCurve":
        return {"name": "own", "object": vars(curve)["curve"]}
    if kind == "Piecewise":
        return {"name": "piecewise", "breaks": list(vars(curve)["breaks"])}
    return {"name": "wetherall_limit" if kind == "WetherallLimit" else kind.lower()}


def _design(design: SimpleNamespace) -> State:
    factors = []
    for factor in map(_stored, design.factors.values()):
        factors.append(
            {
                "code": factor.code,
                "variables": factor.variables,
                "levels": factor.levels,
                "transforms": factor.program.learnt(),
                "column_types": dict(factor.types),
            }
        )
    terms = [
        {"term": piece.term, "contrasts": piece.contrasts, "columns": piece.width}
        for piece in map(_stored, design.pieces)
    ]
    return {"columns": design.names, "factors": factors, "terms": terms, "offsets": design.offsets}
