"""Saved models and fits.

A pickle holds a call to ``tagloss._restore`` and a versioned state of plain types, and nothing of
our classes. The keys written here are the file format: to change one, raise `FORMAT` and migrate
older states in `restore`.
"""

from __future__ import annotations

from typing import Any

import tagloss
from tagloss._design.census import Census
from tagloss._design.design import Design, Piece
from tagloss._design.factors import Factor
from tagloss._design.parameters import Parameters, Source
from tagloss._design.problem import rebuild
from tagloss._design.structure import Structure
from tagloss._design.syntax import Formula
from tagloss._engine.curves import Curve
from tagloss._engine.families import NAMED_CURVES, Additive, Annual, Piecewise
from tagloss._engine.quadrature import Rule
from tagloss._engine.search import Maximum
from tagloss._errors import TagLossError
from tagloss._labels import Notation
from tagloss._results.covariance import Covariance
from tagloss._results.plain import decode, encode
from tagloss._sample import Rows, Sample
from tagloss._version import __version__

FORMAT = 1
_CURVES = {**NAMED_CURVES, "additive": Additive, "annual": Annual}
_FIELDS = {
    Rows: "covariates time entry permanent pool pools earliest",
    Sample: "labels released recaptured count position source names left_out",
    Census: "animals rows left_out outcomes names releases permanent first_entry mean_time "
    "longest fingerprint grid states",
    Maximum: "point llf converged iterations covariance flat active interior",
    Covariance: "matrix kind description df c_hat",
    Piece: "term contrasts width",
    Source: "link formula held",
    Formula: "name right from_array",
    Rule: "level breaks",
}


def _fields(instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in _FIELDS[type(instance)].split()}


def reduce_model(model: Any, fit: dict[str, Any] | None = None) -> tuple[Any, ...]:
    """Return what pickle stores for a model, or for a fit of it."""
    problem = model._held_problem
    state = {
        "model": next(
            c.__name__ for c in type(model).__mro__ if c.__module__.startswith("tagloss.")
        ),
        "options": model._options,
        "structure": _structure_state(model._structure),
        "census": _fields(model._census),
        "records": problem
        and {
            "rows": _fields(problem.sample.rows),
            "sample": _fields(problem.sample),
            "starts": problem.starts,
        },
        "fit": fit,
    }
    return tagloss._restore, ({"format": FORMAT, "tagloss": __version__, "state": encode(state)},)


def reduce_results(results: Any) -> tuple[Any, ...]:
    """Return what pickle stores for a fit."""
    fit = {
        "params": results.params.to_dict(),
        "maximum": _fields(results._maximum),
        "covariance": _fields(results._covariance),
        "method": results.mle_settings["optimizer"],
        "use_t": results.use_t,
        "tables": {key: table for key, table in results._cache.items() if key.startswith("rates ")},
    }
    return reduce_model(results.model, fit)


def restore(saved: dict[str, Any]) -> Any:
    """Rebuild a model or a fit."""
    if saved["format"] > FORMAT:
        raise TagLossError(
            f"This fit was saved by tagloss {saved['tagloss']} in format {saved['format']}, and "
            f"tagloss {__version__} reads formats up to {FORMAT}. Upgrade tagloss."
        )
    state = decode(saved["state"])
    structure, records, fit = _structure(state["structure"]), state["records"], state["fit"]
    problem = None
    if records is not None:
        notation = structure.parameters.notation
        sample = Sample(rows=Rows(**records["rows"]), notation=notation, **records["sample"])
        problem = rebuild(structure, sample, records["starts"])
    kind = getattr(tagloss, state["model"])
    model = kind.__new__(kind)
    model._attach(structure, problem, state["options"], Census(**state["census"]))
    if fit is None:
        return model
    maximum, covariance = Maximum(**fit["maximum"]), Covariance(**fit["covariance"])
    results = tagloss.TagLossResults(
        model, maximum, covariance, method=fit["method"], use_t=fit["use_t"]
    )
    results._cache.update(fit["tables"])
    return results


def _structure_state(structure: Structure) -> dict[str, Any]:
    parameters = structure.parameters
    curves = list({id(curve): curve for curve in parameters.curves.values()}.values())
    return {
        "words": parameters.notation.words,
        "curves": [_curve_state(curve) for curve in curves],
        "curve_of": {tag: curves.index(curve) for tag, curve in parameters.curves.items()},
        "formulas": [_fields(formula) for formula in parameters.formulas.values()],
        "sources": {key: _fields(source) for key, source in parameters.sources.items()},
        "fixed": parameters.fixed,
        "designs": {name: _design_state(design) for name, design in structure.designs.items()},
        "namespace": structure.namespace,
        "transform": structure.transform,
        "clock": structure.clock,
        "rule": _fields(structure.rule),
        "duration": structure.duration,
    }


def _structure(state: dict[str, Any]) -> Structure:
    curves = [_curve(**curve) for curve in state["curves"]]
    parameters = Parameters(
        Notation(state["words"]),
        {tag: curves[place] for tag, place in state["curve_of"].items()},
        {formula["name"]: Formula(**formula) for formula in state["formulas"]},
        {key: Source(**source) for key, source in state["sources"].items()},
        state["fixed"],
    )
    namespace = state["namespace"]
    designs = {name: _design(design, namespace) for name, design in state["designs"].items()}
    rule = Rule(**state["rule"])
    return Structure(
        parameters, designs, namespace, state["transform"], state["clock"], rule, state["duration"]
    )


def _curve_state(curve: Curve) -> dict[str, Any]:
    if type(curve) is Piecewise:
        return {"name": "piecewise", "value": list(curve.breaks)}
    names = [name for name, kind in _CURVES.items() if type(curve) is kind]
    return {"name": names[0], "value": None} if names else {"name": "own", "value": curve}


def _curve(name: str, value: Any) -> Curve:
    return Piecewise(value) if name == "piecewise" else value if name == "own" else _CURVES[name]()


def _design_state(design: Design) -> dict[str, Any]:
    factors = [
        {
            "code": factor.code,
            "variables": factor.variables,
            "levels": factor.levels,
            "transforms": [dict(vars(each)) for each in factor.state["transforms"].values()],
        }
        for factor in design.factors.values()
    ]
    return {"names": design.names, "factors": factors, "pieces": list(map(_fields, design.pieces))}


def _design(state: dict[str, Any], namespace: dict[str, Any]) -> Design:
    factors = {}
    for saved in state["factors"]:
        factor = Factor.prepare(saved["code"], saved["variables"], namespace, saved["levels"])
        for each, memory in zip(
            factor.state["transforms"].values(), saved["transforms"], strict=True
        ):
            vars(each).update(memory)
        factors[factor.code] = factor
    return Design(state["names"], factors, [Piece(**piece) for piece in state["pieces"]])
