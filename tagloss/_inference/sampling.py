"""The posterior's density, and draws from it by nutpie's No-U-Turn sampler.

There are as many priors as coefficients, so the priors' linear predictors fix the point. A sampler
cannot follow a density that ends at a wall. So a predictor that its prior, or an additive hazard,
confines to a range is stretched over the whole line. The results are the unbounded coordinates,
called `free`. In shapes, ``size`` is the number of coefficients.

Random effects are integrated out while the mode is sought. The chains sample them instead, which is
many times quicker, and keep only the coefficients.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from tagloss._arrays import Array
from tagloss._errors import TagLossError, import_extra, whole_number
from tagloss._inference.objective import Objective
from tagloss._inference.priors import Prior
from tagloss._inference.resampling import replicate, streams
from tagloss._limits import MAX_ARRAY_CELLS
from tagloss._numerics.derivatives import Evaluation, hessian_from
from tagloss._numerics.optimizer import Optimum, maximise
from tagloss._progress import Progress
from tagloss._types import Seed

# A chain that diverges is run again with the next of these, and so with shorter steps.
_ACCEPTANCE_RATES = (0.8, 0.95, 0.99)
# Another mode gets a chain if its log density is within this of the highest.
_MODE_GAP = 5.0
# Chains start this many standard deviations from a mode, so that R-hat has something to test.
_SCATTER = 2.0
# A draw takes about this much memory, in numbers: the sampler's statistics, and the copies of
# each coefficient that are held at once.
_NUMBERS_A_DRAW = 70
_COPIES_OF_A_COEFFICIENT = 3
# What nutpie calls each draw's statistics, and what ArviZ does.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


# The derivatives of a bounded predictor: its slope in its own free coordinate, the slope of the log
# of that slope, and the gradient of its lower limit in the other predictors, (size,) or 0.
_Derivatives = tuple[float, float, Array | float]


@dataclass(frozen=True)
class _Bounded:
    """A predictor that is confined to a range.

    Methods take all the predictors less their offsets, `centred` (size,).

    Attributes
    ----------
    place
        Its place among the predictors.
    low, high
        The limits of its prior.
    unit, offset
        A large change in it, and its own offset.
    floors : (constraints, size) or None
        Less its offset, it must also be above each of ``floors @ centred``.
    """

    place: int
    low: float
    high: float
    unit: float
    offset: float
    floors: Array | None

    def _lower_limit(self, centred: Array) -> tuple[float, Array | float]:
        """Return the highest of its lower limits, and that one's gradient."""
        if self.floors is not None:
            row = self.floors[(self.floors @ centred).argmax()]
            floor = row @ centred + self.offset
            if floor > self.low:
                return floor, row
        return self.low, 0.0

    def from_free(self, free: float, centred: Array) -> tuple[float, _Derivatives]:
        """Return the predictor at a value of its free coordinate."""
        low, low_gradient = self._lower_limit(centred)
        if low > -np.inf and self.high < np.inf:
            share = expit(free)
            gap = (self.high - low) * share
            return low + gap, (gap * expit(-free), 1 - 2 * share, low_gradient)
        gap = self.unit * np.exp(free)
        if low > -np.inf:
            return low + gap, (gap, 1.0, low_gradient)
        return self.high - gap, (-gap, 1.0, 0.0)

    def to_free(self, value: float, centred: Array) -> float:
        """Undo `from_free`, for the nearest value that is well inside the range."""
        low = self._lower_limit(centred)[0]
        if low > -np.inf and self.high < np.inf:
            return logit(np.clip((value - low) / (self.high - low), 0.05, 0.95))
        gap = value - low if low > -np.inf else self.high - value
        return np.log(max(gap / self.unit, 0.05))


class PosteriorDensity(Objective):
    """The log posterior density of the free coordinates, less a constant.

    In a copy from `with_effects`, the coordinates of the random effects follow them.
    """

    def __init__(self, likelihood: Objective, priors: Sequence[Prior]) -> None:
        self.rows = likelihood.rows
        self.work = likelihood.work
        self._likelihood = likelihood
        self._densities = [prior.density() for prior in priors]
        self._with_power = {place: prior for place, prior in enumerate(priors) if prior.power}
        # The predictors are ``rows @ point + offsets``.
        rows = np.array([prior.row for prior in priors])
        self._offsets = np.array([prior.offset for prior in priors])
        self._inverse = np.linalg.inv(rows)
        quartiles = np.array([x.on_link(x.distribution.ppf([0.25, 0.75])) for x in priors])
        self._units = np.fmin(np.linalg.norm(rows, axis=1), np.ptp(quartiles, axis=1))

        floors, self._other_constraints = self._floors(likelihood.domain.constraints)
        self._bounded = []
        for place, prior in enumerate(priors):
            low, high = prior.on_link(prior.distribution.support())
            if place in floors or low > -np.inf or high < np.inf:
                self._bounded.append(
                    _Bounded(place, low, high, self._units[place], prior.offset, floors.get(place))
                )
        # A floor depends on the other predictors, which must be known by then.
        self._bounded.sort(key=lambda each: each.floors is not None)

        starts = [self._to_free(rows @ x + self._offsets) for x in likelihood.domain.starts]
        starts.append(self._to_free(quartiles.mean(axis=1)))
        self.domain = replace(likelihood.domain, starts=starts, constraints=None, spread=1.0)

    def with_effects(self, point: Array) -> tuple[PosteriorDensity, int]:
        """Return the density with any random effects sampled near a mode, and their number."""
        found = self._likelihood.with_effects(self.point(point))
        if found is None:
            return self, 0
        other = copy.copy(self)
        other._likelihood, n_effects = found
        return other, n_effects

    def _floors(self, constraints: Array | None) -> tuple[dict[int, Array], Array | None]:
        """Read constraints (constraints, size) as lower limits of single predictors.

        Return the floors of `_Bounded` by the predictor's place, and the constraints left over.
        """
        if constraints is None:
            return {}, None
        constraints = np.unique(constraints, axis=0)
        on_predictors = constraints @ self._inverse
        sizes = np.abs(on_predictors * self._units)
        on_predictors[sizes < 1e-10 * sizes.max(axis=1, keepdims=True)] = 0
        floors = {}
        taken = np.zeros(len(constraints), dtype=bool)
        for place, column in enumerate(on_predictors.T):
            involved = column > 0
            if involved.any() and (column >= 0).all() and not taken[involved].any():
                floors[place] = -on_predictors[involved] / column[involved, None]
                floors[place][:, place] = 0
                taken |= involved
        return floors, None if taken.all() else constraints[~taken]

    def _to_free(self, predictors: Array) -> Array:
        free = predictors / self._units
        for each in self._bounded:
            free[each.place] = each.to_free(predictors[each.place], predictors - self._offsets)
        return free

    def _from_free(self, free: Array) -> tuple[Array, list[_Derivatives]]:
        """Return the predictors (size,), and the derivatives of each bounded one."""
        predictors = free[: len(self._units)] * self._units
        derivatives = []
        for each in self._bounded:
            value, own = each.from_free(free[each.place], predictors - self._offsets)
            predictors[each.place] = value
            derivatives.append(own)
        return predictors, derivatives

    def point(self, free: Array) -> Array:
        """Return the scaled coefficients (size,)."""
        return self._inverse @ (self._from_free(free)[0] - self._offsets)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """Return the log density at some free coordinates, with its derivatives up to `order`."""
        value, gradient = self.value_and_gradient(point)
        if order < 2:
            return Evaluation(value, gradient if order else gradient[:0], np.zeros((0, 0)))
        hessian = hessian_from(lambda free: self.value_and_gradient(free)[1], point)
        return Evaluation(value, gradient, hessian)

    def value_and_gradient(self, free: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; -inf where it cannot be worked out."""
        size = len(self._units)
        with np.errstate(all="ignore"):
            predictors, derivatives = self._from_free(free)
            point = self._inverse @ (predictors - self._offsets)
            constraints = self._other_constraints
            outside = constraints is not None and (constraints @ point).min() < 0
            if outside or not point @ point < np.inf:
                return -np.inf, np.zeros(len(free))
            llf, score, _ = self._likelihood.evaluate(np.concatenate([point, free[size:]]), 1)
            log_prior, gradient = self._with_priors(predictors, point, score[:size])
            value = llf + log_prior

            # The change of variables, last to first: a floor passes its gradient on to the others.
            own_slopes = {}
            for each, (slope, log_slope_slope, low_gradient) in zip(
                self._bounded[::-1], derivatives[::-1], strict=True
            ):
                value = value + np.log(abs(slope))
                own_slopes[each.place] = gradient[each.place] * slope + log_slope_slope
                in_floor = gradient[each.place]
                if each.high < np.inf and each.floors is not None:
                    # A higher floor also narrows the range.
                    rest = expit(-free[each.place])
                    in_floor = in_floor * rest - rest * (1 - rest) / slope
                gradient = gradient + in_floor * low_gradient
            gradient *= self._units
            for place, slope in own_slopes.items():
                gradient[place] = slope
            gradient = np.concatenate([gradient, score[size:]])
            if not abs(value + gradient @ gradient) < np.inf:
                return -np.inf, np.zeros(len(free))
        return float(value), gradient

    def _with_priors(self, predictors: Array, point: Array, score: Array) -> tuple[float, Array]:
        """Return the log priors, and their gradient plus the `score`, in the predictors.

        The predictors of priors with a `power` are shifted in place.
        """
        shifts = {}
        for place, prior in self._with_power.items():
            shifts[place] = prior.shift(point)
            predictors[place] += shifts[place][0]
        log_prior = 0.0
        slopes = np.empty(len(predictors))
        for place, density in enumerate(self._densities):
            log_density, slopes[place] = density(predictors[place])
            log_prior += log_density
        for place, (shift, row) in shifts.items():
            score = score + slopes[place] * shift * row
        return log_prior, score @ self._inverse + slopes


def find_modes(density: PosteriorDensity) -> list[Array]:
    """Return the highest mode (size,), and then any others that may matter."""

    def mode_from(start: Array) -> Optimum:
        # Every step is checked: a last one might end where the density is 0.
        return maximise(density.evaluate, start, maxiter=50, tolerance=1e-4, last_step=0)

    domain = density.domain
    starts = domain.starts if domain.multimodal else domain.starts[:1]
    optima = [mode_from(start) for start in starts]
    if not np.isfinite(optima[0].value):
        # The last start is the middle of the priors.
        optima.append(mode_from(domain.starts[-1]))
    best, *others = sorted(optima, key=lambda optimum: -optimum.value)
    if not np.isfinite(best.value):
        raise TagLossError(
            "No starting point has both a likelihood and a prior density above 0. Widen the "
            "priors, and check that they are for the records' unit of time."
        )
    modes = [best.point]
    for other in others:
        new = all(np.abs(other.point - mode).max() > 0.5 for mode in modes)
        if new and other.converged and other.value > best.value - _MODE_GAP:
            modes.append(other.point)
    return modes


def library(name: str) -> ModuleType:
    """Import nutpie or ArviZ."""
    with warnings.catch_warnings():
        # ArviZ announces its next version on import.
        warnings.simplefilter("ignore")
        return import_extra(name, "bayes")


@dataclass(frozen=True)
class Run:
    """How long to sample, and with what care. The fields are the arguments of ``model.sample``."""

    draws: int
    chains: int
    tune: int
    target_accept: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("chains", 1), ("tune", 20)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, Real) and 0 < accept < 1):
            raise TagLossError(f"target_accept={accept!r} must lie between 0 and 1, as 0.95 does.")
        self.check_memory(size=1)

    @property
    def steps(self) -> int:
        """The draws of all chains, with those for tuning."""
        return self.chains * (self.tune + self.draws)

    def check_memory(self, size: int) -> None:
        """Refuse more draws of `size` coefficients than the memory would hold."""
        most = MAX_ARRAY_CELLS // (_NUMBERS_A_DRAW + _COPIES_OF_A_COEFFICIENT * size)
        if self.steps > most:
            raise TagLossError(
                f"chains={self.chains:,}, draws={self.draws:,} and tune={self.tune:,} make "
                f"{self.steps:,} draws in all, and more than {most:,} would fill the memory. Ask "
                "for fewer: 4 chains of a few thousand draws are enough for most models."
            )


class Chains(NamedTuple):
    """The points (chains, draws, size), and the sampler's statistics (chains, draws) by name.

    A single chain has no first axis.
    """

    points: Array
    statistics: dict[str, Array]


def sample(
    density: PosteriorDensity,
    modes: Sequence[Array],
    run: Run,
    seed: Seed,
    n_jobs: int,
    progress: bool,
) -> Chains:
    """Run the chains, in turn or in other processes: the likelihood holds Python's lock."""
    run.check_memory(size=len(modes[0]))
    task = partial(_chain_without_divergences, density, modes, run)
    if n_jobs == 1:
        with Progress("Sampling", run.steps, shown=progress) as count:
            chains = [task(np.random.default_rng(x), count) for x in streams(run.chains, seed)]
    else:
        chains = replicate(task, run.chains, seed, n_jobs, progress, "Chains", 1)
    statistics = {}
    for name in _STATISTICS.values():
        statistics[name] = np.array([chain.statistics[name] for chain in chains])
    return Chains(np.array([chain.points for chain in chains]), statistics)


def _chain_without_divergences(
    density: PosteriorDensity,
    modes: Sequence[Array],
    run: Run,
    rng: np.random.Generator,
    count: Callable[[int], None] = lambda steps: None,
) -> Chains:
    """Run a chain, with shorter steps for as long as it diverges. The modes take turns."""
    # Each chain has its own stream of random numbers, and the streams are numbered.
    number = rng.bit_generator.seed_seq.spawn_key[-1]  # type: ignore[attr-defined]
    mode = modes[number % len(modes)]
    rates = [run.target_accept] if run.target_accept else _ACCEPTANCE_RATES
    for attempt, rate in enumerate(rates):
        if attempt:
            count(-(run.tune + run.draws))
        chain = _chain(density, mode, run, rate, int(rng.integers(2**63)), count)
        if not chain.statistics["diverging"].any():
            break
    return chain


def _chain(
    density: PosteriorDensity,
    mode: Array,
    run: Run,
    target_accept: float,
    seed: int,
    count: Callable[[int], None],
) -> Chains:
    """Run one chain, in whitened coordinates: standard deviations from `mode`."""
    nutpie = library("nutpie")
    whitening = _whitening(density, mode)
    size = len(mode)
    joint, n_effects = density.with_effects(mode)
    dimensions = size + n_effects
    errors: list[Exception] = []

    def free(whitened: Array) -> Array:
        # The effects' coordinates are white already.
        return np.concatenate([mode + whitening @ whitened[:size], whitened[size:]])

    def log_density(whitened: Array) -> tuple[float, Array]:
        # An error would crash nutpie, so it waits until the chain has run out.
        if not errors:
            try:
                value, gradient = joint.value_and_gradient(free(whitened))
                gradient[:size] = gradient[:size] @ whitening
                return value, gradient
            except Exception as error:
                errors.append(error)
        return -np.inf, np.zeros(dimensions)

    def keep(whitened: Array) -> dict[str, Array]:
        count(1)
        return {"point": density.point(free(whitened))}

    def start(seed: int) -> Array:
        whitened = np.random.default_rng(seed).uniform(-_SCATTER, _SCATTER, dimensions)
        for _ in range(20):
            if log_density(whitened)[0] > -np.inf:
                return whitened
            whitened = whitened / 2
        return np.zeros(dimensions)

    model = library("nutpie.compiled_pyfunc").from_pyfunc(
        dimensions,
        lambda: log_density,
        lambda *seeds: keep,
        [np.dtype("float64")],
        [(size,)],
        ["point"],
        make_initial_point_fn=start,
    )
    sampler = nutpie.sample(
        model,
        draws=run.draws,
        tune=run.tune,
        target_accept=float(target_accept),
        chains=1,
        seed=seed,
        progress_bar=False,
        save_warmup=False,
        # In the foreground, nutpie would answer an interrupt with a part of the chain.
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    finally:
        if errors:
            raise errors[0] from None
    statistics = {}
    for nutpie_name, name in _STATISTICS.items():
        statistics[name] = trace.sample_stats[nutpie_name].to_numpy()[0]
    return Chains(trace.posterior["point"].to_numpy()[0], statistics)


def _whitening(density: PosteriorDensity, mode: Array) -> Array:
    """Return columns (size, size), each a standard deviation long, from a mode's curvature."""
    at_mode = _inverse_root(-density.evaluate(mode).hessian)
    # The curvature over a whole step is a better guide where the mode is on a plateau or a kink.
    differences = []
    for step in at_mode.T:
        value_below, gradient_below = density.value_and_gradient(mode - step)
        value_above, gradient_above = density.value_and_gradient(mode + step)
        if min(value_below, value_above) == -np.inf:
            return at_mode
        differences.append(gradient_below - gradient_above)
    return at_mode @ _inverse_root(np.array(differences) @ at_mode / 2)


def _inverse_root(information: Array) -> Array:
    """Return a square root of the inverse of a matrix that is made symmetric and well positive."""
    doubled, eigenvectors = np.linalg.eigh(information + information.T)
    return eigenvectors / np.sqrt(np.maximum(np.abs(doubled) / 2, 0.1))


def diagnose(values: Array) -> dict[str, Array]:
    """Return R-hat and the effective draws, each (size,), of values (chains, draws, size)."""
    arviz = library("arviz")
    chains, draws, size = values.shape
    by_coefficient = np.moveaxis(values, 2, 0)
    compared = by_coefficient
    if chains == 1:
        # A single chain can only be compared with itself, half against half.
        compared = by_coefficient[:, 0, : draws // 2 * 2].reshape(size, 2, -1)
    with np.errstate(all="ignore"):
        r_hat = [float(arviz.rhat(x)) for x in compared]
        bulk = [float(arviz.ess(x, method="bulk")) for x in by_coefficient]
        tail = [float(arviz.ess(x, method="tail", prob=(0.05, 0.95))) for x in by_coefficient]
    return {"r_hat": np.array(r_hat), "ess_bulk": np.array(bulk), "ess_tail": np.array(tail)}
