"""All that sampling has learnt of a model, and the warnings about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.checks import confounded_coefficients
from tagloss._design.problem import Setup
from tagloss._errors import listing
from tagloss._inference.identifiability import confounded_directions
from tagloss._inference.priors import Prior
from tagloss._inference.sampling import Chains, diagnose

# The limits of Vehtari et al. (2021).
_MOST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400
# The records have said next to nothing if they move no probability by more than this.
_UNMOVED = 0.1


@dataclass
class Sampled:
    """Points by chain and draw, with their priors and diagnostics.

    The groups' `effects` are drawn from `effect_seed` when they are first needed.
    """

    points: Array
    statistics: dict[str, Array]
    diagnostics: dict[str, Array]
    priors: list[Prior]
    tune: int
    confounded: list[str]
    effect_seed: int
    effects: Array | None = None

    @classmethod
    def of(cls, setup: Setup, priors: list[Prior], chains: Chains, tune: int, seed: int) -> Sampled:
        """Examine new chains."""
        spec, confounded = setup.spec, []
        if not setup.overridden and len(null := confounded_directions(setup.objective)):
            confounded = [spec.names[k] for k in confounded_coefficients(spec, null)[0]]
        diagnostics = diagnose(chains.points @ spec.transform.T)
        return cls(*chains, diagnostics, priors, tune, confounded, seed)

    @property
    def flat(self) -> Array:
        """The points, chain after chain."""
        return self.points.reshape(-1, self.points.shape[-1])

    @property
    def divergences(self) -> int:
        """The draws whose trajectory diverged."""
        return int(self.statistics["diverging"].sum())

    def unmoved(self) -> list[str]:
        """Name what has much the same posterior as prior."""
        return [
            prior.name
            for prior in self.priors
            if stats.ks_1samp(prior.natural(self.flat), prior.distribution.cdf, method="asymp")[0]
            < _UNMOVED
        ]

    def problems(self, names: list[str]) -> list[str]:
        """Say why the draws should not be trusted, and what to do."""
        labels, r_hat, found = np.array(names), self.diagnostics["r_hat"], []
        effective = np.minimum(self.diagnostics["ess_bulk"], self.diagnostics["ess_tail"])
        if (bad := ~(r_hat <= _MOST_R_HAT)).any():
            found.append(
                f"The chains disagree about {listing(labels[bad], 5)}: R-hat reaches "
                f"{r_hat.max():.3f}, and should be at most {_MOST_R_HAT}. Raise draws= and tune=. "
                "If plot_trace() shows chains that stay apart, give firmer priors or simplify "
                "the model."
            )
        if (bad := ~(effective >= _FEWEST_EFFECTIVE)).any():
            found.append(
                f"There are as few as {effective.min():.0f} effective draws of "
                f"{listing(labels[bad], 5)}, and limits need {_FEWEST_EFFECTIVE}. Raise draws=."
            )
        if self.divergences:
            found.append(
                f"{self.divergences:,} of the {len(self.flat):,} draws diverged, so a part of the "
                "posterior may have been missed. Sample with target_accept=0.999; if they remain, "
                "give firmer priors to what the records barely determine, or simplify the model."
            )
        return found


def sampled_of(posterior: Any) -> Sampled:
    """Return what a posterior has learnt."""
    return posterior._sampled
