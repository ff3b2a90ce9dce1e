"""Where and how hard to search for the maximum of a model's likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._formulas.syntax import TAG_STATES
from tagloss._inference.objective import Domain


def domain_of(
    spec: Specification, starts: list[Array], constraints: Array | None, losses: float
) -> Domain:
    """Return the domain of a likelihood whose data show `losses` lost tags.

    Loss at tagging, a flexible hazard and dependence compete to explain the same losses, so a
    likelihood with them may have several maxima.
    """
    parameters = spec.parameters
    spread = np.ones(len(spec.names))
    for name, design in spec.designs.items():
        if parameters.parameter_of(name) == "retain" and len(design.names) == 1:
            spread[spec.slices[name]] = 0.3
    domain = Domain(
        starts,
        constraints,
        rugged=not spec.constant_hazard or parameters.dependence.traits.changes_when_alone,
        foreign=any(curve.numerical for curve in parameters.curves.values()),
        events=losses,
        spread=spread,
    )
    has_retain = any(name == "retain" for name, _ in parameters.sources)
    has_covariates = any(set(each.variables) - set(TAG_STATES) for each in spec.designs.values())
    if has_retain and has_covariates and domain.thin:
        # With few losses, a covariate can make a rate jump from 0 to infinity and explain them.
        return replace(domain, rugged=True)
    return domain
