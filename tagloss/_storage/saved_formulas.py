"""The formulas, curves and designs of a saved fit. The keys written here are the file format."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import rq

from tagloss._arrays import Array
from tagloss._design.parameters import REPORT, RETAIN, SD, Parameters, Source, on_jets
from tagloss._design.problem import State
from tagloss._design.specification import Specification
from tagloss._formulas.adapter import Piece
from tagloss._formulas.design import Design
from tagloss._formulas.factors import Factor
from tagloss._formulas.syntax import Formula
from tagloss._labels import Notation
from tagloss._numerics.quadrature import FINEST_LEVEL, Rule
from tagloss._recaptures.effort import Effort
from tagloss._recaptures.fishery import Fishery
from tagloss._retention.curves import ExactCurve, Parameter
from tagloss._retention.dependence import dependence_parameters
from tagloss._retention.named_curves import NAMED_CURVES, Additive, Annual, Piecewise
from tagloss._retention.own_curves import OwnCurve

_CURVES = {**NAMED_CURVES, "additive": Additive, "annual": Annual}
_EFFORT = ("strata", "cohorts", "edges", "levels")


def if_used(**parts: Any) -> State:
    """Keep the parts that hold something, so that a file needs no newer format than it must."""
    return {key: part for key, part in parts.items() if part}


def write_structure(spec: Specification) -> State:
    """Describe a model without its records."""
    parameters, dependence = spec.parameters, spec.parameters.dependence
    curves = list({id(curve): curve for curve in parameters.curves.values()}.values())
    return {
        "words": parameters.notation.words,
        "curves": [_write_curve(curve) for curve in curves],
        "curve_of": {tag: curves.index(curve) for tag, curve in parameters.curves.items()},
        "formulas": [
            {"left": each.name, "right": each.right, "from_array": each.from_array}
            for each in parameters.formulas.values()
        ],
        "parameters": [
            {"name": name, "of": of, "link": each.link, "formula": each.formula, "held": each.held}
            for (name, of), each in parameters.sources.items()
        ],
        "fixed": parameters.fixed,
        "designs": {name: _write_design(design) for name, design in spec.designs.items()},
        "namespace": spec.namespace,
        "basis": spec.transform,
        "clock": spec.clock,
        "nodes": Rule(spec.rule.level).size,
        "breaks": list(spec.rule.breaks),
        "duration": spec.fishery.duration if spec.fishery else math.inf,
        **if_used(
            fishery=spec.fishery and _write_fishery(spec.fishery),
            extra_params=spec.extra,
            dependence=dependence.name if dependence.parameters else None,
            random_effects=parameters.random
            and {
                "group": parameters.group,
                "sds": parameters.random,
                "levels": spec.levels,
                "nodes": spec.effect_nodes,
            },
        ),
    }


def read_structure(state: State, own: Mapping[str, Parameter]) -> tuple[Specification, Array]:
    """Return the model, and the rotation from the saved basis to the one that it now uses."""
    saved = [_read_curve(curve) for curve in state["curves"]]
    curves = {tag: saved[place] for tag, place in state["curve_of"].items()}
    random = state.get("random_effects", {"group": None, "sds": {}, "levels": (), "nodes": 0})
    meanings = {"retain": RETAIN, "report": REPORT, "report_double": REPORT, **own}
    meanings |= dependence_parameters()
    meanings |= dict.fromkeys(random["sds"].values(), SD)
    sources = {}
    for each in state["parameters"]:
        known = {**meanings, **curves[each["of"]].parameters} if each["of"] in curves else meanings
        sources[each["name"], each["of"]] = Source(
            known[each["name"]], each["formula"], each["held"]
        )
    parameters = Parameters(
        Notation(state["words"]),
        curves,
        {f["left"]: Formula(f["left"], f["right"], f["from_array"]) for f in state["formulas"]},
        sources,
        state["fixed"],
        state["clock"],
        tuple(name for name in own if (name, None) in sources),
        random["group"],
        random["sds"],
    )
    namespace, basis = state["namespace"], state["basis"]
    designs = {name: _read_design(each, namespace) for name, each in state["designs"].items()}
    levels = [k for k in range(FINEST_LEVEL) if Rule(k).size >= state["nodes"]]
    rule = Rule(min(levels, default=FINEST_LEVEL - 1), tuple(state["breaks"]))
    spec = Specification(
        parameters,
        designs,
        namespace,
        basis,
        rule,
        _read_fishery(state) if {"total", "fishing"} & set(parameters.own) else None,
        random["levels"],
        random["nodes"],
        state.get("extra_params", ()),
    )
    # The file may hold any basis for each formula, and the engine needs a triangular one.
    transform, rotation = basis.copy(), np.eye(len(basis))
    for span in spec.slices.values():
        order = spec.orders[span.start]
        if np.tril(basis[order, span], -1).any():
            transform[order, span], rotation[span, span] = rq(basis[order, span])
    return replace(spec, transform=transform), rotation


def _write_fishery(fishery: Fishery) -> State:
    effort = fishery.effort and {key: getattr(fishery.effort, key) for key in _EFFORT}
    return if_used(usual_time=fishery.scale, effort=effort)


def _read_fishery(state: State) -> Fishery:
    more = state.get("fishery", {})
    effort = Effort(*(more["effort"][key] for key in _EFFORT)) if "effort" in more else None
    return Fishery(state["duration"], more.get("usual_time", 0.0), effort)


def _write_curve(curve: ExactCurve) -> State:
    if type(curve) is Piecewise:
        return {"name": "piecewise", "breaks": list(curve.breaks)}
    names = [name for name, kind in _CURVES.items() if type(curve) is kind]
    own = curve.curve if isinstance(curve, OwnCurve) else curve
    return {"name": names[0]} if names else {"name": "own", "object": own}


def _read_curve(state: State) -> ExactCurve:
    if state["name"] == "piecewise":
        return Piecewise(state["breaks"])
    return on_jets(state["object"]) if state["name"] == "own" else _CURVES[state["name"]]()


def _write_design(design: Design) -> State:
    factors = [
        {
            "code": factor.code,
            "variables": factor.variables,
            "levels": factor.levels,
            "transforms": factor.program.learnt(),
            **if_used(column_types=dict(factor.types)),
        }
        for factor in design.factors.values()
    ]
    terms = [{"term": p.term, "contrasts": p.contrasts, "columns": p.width} for p in design.pieces]
    return {
        "columns": design.names,
        "factors": factors,
        "terms": terms,
        **if_used(offsets=design.offsets),
    }


def _read_design(state: State, namespace: dict[str, Any]) -> Design:
    factors = {}
    for saved in state["factors"]:
        factor = Factor.prepare(saved["code"], saved["variables"], namespace, saved["transforms"])
        types = saved.get("column_types", {})
        factors[factor.code] = replace(factor, levels=saved["levels"], types=types)
    pieces = [Piece(each["term"], each["contrasts"], each["columns"]) for each in state["terms"]]
    return Design(state["columns"], factors, pieces, state.get("offsets", []))
