"""All that sampling has learnt of a model, and the warnings about it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.checks import confounded_coefficients
from tagloss._design.model_data import Setup
from tagloss._errors import TagLossError, listing
from tagloss._inference.draws import PosteriorDraws
from tagloss._inference.identifiability import confounded_directions
from tagloss._inference.priors import Prior
from tagloss._inference.resampling import Clusters
from tagloss._inference.sampling import Chains, diagnose
from tagloss._limits import MAX_ARRAY_CELLS
from tagloss._progress import Progress

if TYPE_CHECKING:
    from tagloss._results.posterior import Posterior

# The limits of Vehtari et al. (2021).
_MOST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400
# Beyond this R-hat the estimates are not exported or reported as if they could be used.
_UNUSABLE_R_HAT = 1.1
# The records have said next to nothing if they move no probability by more than this.
_UNMOVED = 0.1


@dataclass
class Sampled:
    """Draws of the scaled coefficients, with their priors and diagnostics.

    `points` has the shape (chains, draws, coefficients), and the sampler's `statistics` have
    (chains, draws). `diagnostics` have a value for each coefficient. The groups' `effects` are
    drawn from `effect_seed` when they are first needed. `cautions` say what biases the estimates.
    """

    points: Array
    statistics: dict[str, Array]
    diagnostics: dict[str, Array]
    priors: list[Prior]
    tune: int
    confounded: list[str]
    effect_seed: int
    effects: Array | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, setup: Setup, priors: list[Prior], chains: Chains, tune: int, seed: int) -> Sampled:
        """Examine new chains."""
        points, statistics = chains
        diagnostics = diagnose(points @ setup.spec.transform.T)
        sampled = cls(points, statistics, diagnostics, priors, tune, _confounded_names(setup), seed)
        covariance = np.atleast_2d(np.cov(sampled.flat, rowvar=False))
        cautions = setup.model_data.cautions(np.median(sampled.flat, axis=0), covariance)
        return replace(sampled, cautions=tuple(cautions))

    @property
    def flat(self) -> Array:
        """The points, chain after chain, with the shape (all draws, coefficients)."""
        return self.points.reshape(-1, self.points.shape[-1])

    @property
    def divergences(self) -> int:
        """The draws whose trajectory diverged."""
        return int(self.statistics["diverging"].sum())

    def inference(self, setup: Setup) -> PosteriorDraws:
        """Return the source of the posterior's intervals."""
        effects = partial(self.group_effects, setup) if setup.spec.levels else None
        chains_agree = bool(self.diagnostics["r_hat"].max() < _UNUSABLE_R_HAT)
        return PosteriorDraws(self.flat, effects, chains_agree)

    def group_effects(self, setup: Setup) -> Array:
        """Return draws of the effects, with the shape (all draws, groups, random effects)."""
        if self.effects is None:
            rng = np.random.default_rng(self.effect_seed)
            drawn = []
            with Progress("Drawing the groups' effects", len(self.flat)) as count:
                for point in self.flat:
                    drawn.append(setup.model_data.draw_effects(point, rng))
                    count()
            self.effects = np.array(drawn)
        return self.effects

    def log_likelihoods(self, setup: Setup, groups: Clusters) -> Array:
        """Return a row for each draw, and a column for each independent unit or each cluster."""
        objective = setup.objective
        points = self.flat
        if groups is None:
            clusters = None
            _, copies = objective.by_unit(objective.weights)
            columns = int(copies.sum())
        else:
            clusters = setup.model_data.clusters(groups)
            columns = int(clusters.max()) + 1
        if columns * len(points) > MAX_ARRAY_CELLS:
            what = "animals" if groups is None else "clusters"
            raise TagLossError(
                f"The log-likelihoods of {columns:,} {what} at {len(points):,} draws would not fit "
                "in memory. Sum them with groups=, or take fewer draws."
            )
        result = np.empty((len(points), columns))
        with Progress("Log-likelihoods", len(points)) as count:
            for draw, point in enumerate(points):
                terms = objective.terms(point).value
                if clusters is None:
                    sums, copies = objective.by_unit(terms)
                    result[draw] = np.repeat(sums, copies.astype(int))
                else:
                    result[draw] = np.bincount(clusters, terms * objective.weights)
                count()
        return result

    def unmoved(self) -> list[str]:
        """Name what has much the same posterior as prior."""
        names = []
        for prior in self.priors:
            test = stats.ks_1samp(prior.natural(self.flat), prior.distribution.cdf, method="asymp")
            if test.statistic < _UNMOVED:
                names.append(prior.name)
        return names

    def problems(self, names: list[str]) -> list[str]:
        """Say why the draws should not be trusted, and what to do."""
        labels = np.array(names)
        r_hat = self.diagnostics["r_hat"]
        effective = np.minimum(self.diagnostics["ess_bulk"], self.diagnostics["ess_tail"])
        disputed = (r_hat > _MOST_R_HAT) | np.isnan(r_hat)
        scarce = (effective < _FEWEST_EFFECTIVE) | np.isnan(effective)
        found = []
        if disputed.any():
            found.append(
                f"The chains disagree about {listing(labels[disputed], 5)}: R-hat reaches "
                f"{r_hat.max():.3f}, and should be at most {_MOST_R_HAT}. Raise draws= and tune=. "
                "If plot_trace() shows chains that stay apart, give firmer priors or simplify "
                "the model."
            )
        if scarce.any():
            found.append(
                f"There are as few as {effective.min():.0f} effective draws of "
                f"{listing(labels[scarce], 5)}, and limits need {_FEWEST_EFFECTIVE}. Raise draws=."
            )
        if self.divergences:
            found.append(
                f"{self.divergences:,} of the {len(self.flat):,} draws diverged, so a part of the "
                "posterior may have been missed. Sample with target_accept=0.999; if they remain, "
                "give firmer priors to what the records barely determine, or simplify the model."
            )
        return found


def _confounded_names(setup: Setup) -> list[str]:
    """Name the coefficients that the records alone cannot tell apart."""
    if setup.overridden:
        return []
    directions = confounded_directions(setup.objective)
    if not len(directions):
        return []
    places = confounded_coefficients(setup.spec, directions)[0]
    return [setup.spec.names[place] for place in places]


def sampled_of(posterior: Posterior) -> Sampled:
    """Return what a posterior has learnt."""
    return posterior._sampled
