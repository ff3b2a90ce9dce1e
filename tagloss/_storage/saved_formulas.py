"""The formulas, curves and designs of a saved fit. The keys written here are the file format."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import rq

from tagloss._arrays import Array
from tagloss._design.fishery import Effort, Fishery, Periods
from tagloss._design.model_data import State
from tagloss._design.parameters import REPORT, RETAIN, SD, Definition, Parameters, on_jets
from tagloss._design.specification import Specification
from tagloss._formulas.adapter import Subterm
from tagloss._formulas.design import Design, Expression
from tagloss._formulas.syntax import Formula
from tagloss._numerics.quadrature import FINEST_LEVEL, Rule
from tagloss._retention.curves import ExactCurve, Parameter
from tagloss._retention.dependence import dependence_parameters
from tagloss._retention.named_curves import NAMED_CURVES, Additive, Annual, Piecewise
from tagloss._retention.own_curves import OwnCurve
from tagloss._storage.plain import if_used
from tagloss._tables.labels import Notation

_CURVES = {**NAMED_CURVES, "additive": Additive, "annual": Annual}
_EFFORT = ("strata", "cohorts", "edges", "levels")


def write_structure(spec: Specification) -> State:
    """Describe a model without its records."""
    parameters = spec.parameters
    state = {
        **_write_parameters(parameters),
        "designs": {name: _write_design(design) for name, design in spec.designs.items()},
        "namespace": spec.namespace,
        "basis": spec.transform,
        "nodes": Rule(spec.rule.level).size,
        "breaks": list(spec.rule.breaks),
        "duration": math.inf,
        **if_used(extra_params=spec.extra),
    }
    if spec.fishery is not None:
        state["duration"] = spec.fishery.duration
        state |= if_used(fishery=_write_fishery(spec.fishery))
    if parameters.random:
        state["random_effects"] = {
            "group": parameters.group,
            "sds": parameters.random,
            "levels": spec.levels,
            "nodes": spec.effect_nodes,
        }
    return state


def read_structure(state: State, own: Mapping[str, Parameter]) -> tuple[Specification, Array]:
    """Return the model, and the rotation from the saved basis to the one that it now uses.

    `own` has the parameters that the kind of model adds to those of retention.
    """
    random = state.get("random_effects", {"group": None, "sds": {}, "levels": (), "nodes": 0})
    parameters = _read_parameters(state, own, random)
    namespace = state["namespace"]
    fishery = None
    if {"total", "fishing"} & set(parameters.own):
        fishery = _read_fishery(state)
    spec = Specification(
        parameters,
        {name: _read_design(saved, namespace) for name, saved in state["designs"].items()},
        namespace,
        state["basis"],
        _read_rule(state),
        fishery,
        random["levels"],
        random["nodes"],
        state.get("extra_params", ()),
    )
    return _with_triangular_basis(spec)


def _with_triangular_basis(spec: Specification) -> tuple[Specification, Array]:
    """Rotate each formula's basis to a triangular one. A file may hold any."""
    transform = spec.transform.copy()
    rotation = np.eye(len(transform))
    for columns in spec.slices.values():
        rows = spec.orders[columns.start]
        basis = spec.transform[rows, columns]
        if np.tril(basis, -1).any():
            transform[rows, columns], rotation[columns, columns] = rq(basis)
    return replace(spec, transform=transform), rotation


def _write_parameters(parameters: Parameters) -> State:
    # Types of tag may share one curve.
    curves = list({id(curve): curve for curve in parameters.curves.values()}.values())
    state = {
        "words": parameters.notation.words,
        "curves": [_write_curve(curve) for curve in curves],
        "curve_of": {tag: curves.index(curve) for tag, curve in parameters.curves.items()},
        "formulas": [
            {"left": formula.name, "right": formula.right, "from_array": formula.from_array}
            for formula in parameters.formulas.values()
        ],
        "parameters": [
            {"name": name, "of": of, "link": each.link, "formula": each.formula, "held": each.fixed}
            for (name, of), each in parameters.definitions.items()
        ],
        "fixed": parameters.fixed,
        "clock": parameters.clock,
    }
    if parameters.dependence.parameters:
        state["dependence"] = parameters.dependence.name
    return state


def _read_parameters(state: State, own: Mapping[str, Parameter], random: State) -> Parameters:
    distinct = [_read_curve(saved) for saved in state["curves"]]
    curves = {tag: distinct[place] for tag, place in state["curve_of"].items()}
    meanings = {"retain": RETAIN, "report": REPORT, "report_double": REPORT, **own}
    meanings |= dependence_parameters()
    meanings |= dict.fromkeys(random["sds"].values(), SD)
    definitions = {}
    for saved in state["parameters"]:
        name = saved["name"]
        of = saved["of"]
        if of in curves and name in curves[of].parameters:
            meaning = curves[of].parameters[name]
        else:
            meaning = meanings[name]
        definitions[name, of] = Definition(meaning, saved["formula"], saved["held"])
    formulas = {
        saved["left"]: Formula(saved["left"], saved["right"], saved["from_array"])
        for saved in state["formulas"]
    }
    return Parameters(
        Notation(state["words"]),
        curves,
        formulas,
        definitions,
        state["fixed"],
        state["clock"],
        tuple(name for name in own if (name, None) in definitions),
        random["group"],
        random["sds"],
    )


def _read_rule(state: State) -> Rule:
    """Return the coarsest quadrature rule that has as many nodes as the saved one."""
    fine_enough = [level for level in range(FINEST_LEVEL) if Rule(level).size >= state["nodes"]]
    return Rule(min(fine_enough, default=FINEST_LEVEL - 1), tuple(state["breaks"]))


def _write_fishery(fishery: Fishery) -> State:
    state = if_used(usual_time=fishery.scale)
    if fishery.effort is not None:
        state["effort"] = {key: getattr(fishery.effort, key) for key in _EFFORT}
    if fishery.periods is not None:
        periods = fishery.periods
        state["return_periods"] = {"ends": list(periods.ends), "in_calendar": periods.in_calendar}
    if fishery.release_time is not None:
        state["release_calendar"] = {
            "column": fishery.release_time,
            "times": list(fishery.release_times),
            "breaks": list(fishery.calendar_breaks),
        }
    return state


def _read_fishery(state: State) -> Fishery:
    saved = state.get("fishery", {})
    effort = None
    if "effort" in saved:
        effort = Effort(*(saved["effort"][key] for key in _EFFORT))
    periods = None
    if "return_periods" in saved:
        ends = tuple(saved["return_periods"]["ends"])
        periods = Periods(ends, saved["return_periods"]["in_calendar"])
    calendar = saved.get("release_calendar", {"column": None, "times": [0.0], "breaks": ()})
    return Fishery(
        state["duration"],
        saved.get("usual_time", 0.0),
        effort,
        periods,
        calendar["column"],
        tuple(calendar["times"]),
        tuple(calendar["breaks"]),
    )


def _write_curve(curve: ExactCurve) -> State:
    if type(curve) is Piecewise:
        return {"name": "piecewise", "breaks": list(curve.breaks)}
    for name, kind in _CURVES.items():
        if type(curve) is kind:
            return {"name": name}
    return {"name": "own", "object": curve.curve if isinstance(curve, OwnCurve) else curve}


def _read_curve(state: State) -> ExactCurve:
    if state["name"] == "piecewise":
        return Piecewise(state["breaks"])
    if state["name"] == "own":
        return on_jets(state["object"])
    return _CURVES[state["name"]]()


def _write_design(design: Design) -> State:
    factors = [
        {
            "code": factor.code,
            "variables": factor.variables,
            "levels": factor.levels,
            "transforms": factor.program.learnt(),
            **if_used(column_types=dict(factor.types)),
        }
        for factor in design.expressions.values()
    ]
    terms = [
        {"term": p.term, "contrasts": p.contrasts, "columns": p.width} for p in design.subterms
    ]
    return {
        "columns": design.names,
        "factors": factors,
        "terms": terms,
        **if_used(offsets=design.offsets),
    }


def _read_design(state: State, namespace: State) -> Design:
    factors = {}
    for saved in state["factors"]:
        factor = Expression.prepare(
            saved["code"], saved["variables"], namespace, saved["transforms"]
        )
        types = saved.get("column_types", {})
        factors[factor.code] = replace(factor, levels=saved["levels"], types=types)
    pieces = [Subterm(each["term"], each["contrasts"], each["columns"]) for each in state["terms"]]
    return Design(state["columns"], factors, pieces, state.get("offsets", []))
