"""A posterior as plain values. The keys are part of the file format; see `persistence`."""

from __future__ import annotations

from dataclasses import fields

from scipy import stats

from tagloss._arrays import Array
from tagloss._design.problem import State
from tagloss._inference.priors import Prior, arguments
from tagloss._results.sampled import Sampled

_PLAIN = [x.name for x in fields(Sampled) if x.name not in ("points", "priors")]


def write_posterior(sampled: Sampled) -> State:
    """Return the draws, with the priors as they were used: the defaults may change."""
    state = {name: getattr(sampled, name) for name in _PLAIN}
    return state | {"points": sampled.points, "priors": list(map(_write_prior, sampled.priors))}


def _write_prior(prior: Prior) -> State:
    given = arguments(prior.distribution)
    if given is None:
        return dict(vars(prior))
    return vars(prior) | {"distribution": (prior.distribution.dist.name, given)}


def read_posterior(state: State, rotation: Array) -> Sampled:
    """Undo `write_posterior`, for coefficients that are now in another order."""
    priors = []
    for saved in state["priors"]:
        distribution, power = saved["distribution"], saved["power"]
        if isinstance(distribution, tuple):
            distribution = getattr(stats, distribution[0])(**distribution[1])
        power = power and (rotation @ power[0], *power[1:])
        moved = {"distribution": distribution, "row": rotation @ saved["row"], "power": power}
        priors.append(Prior(**saved | moved))
    plain = {name: state[name] for name in _PLAIN}
    return Sampled(points=state["points"] @ rotation.T, priors=priors, **plain)
