"""The power of a likelihood-ratio test, from fitting its null to the expected returns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from tagloss._arrays import Array
from tagloss._errors import FormulaError, TagLossError
from tagloss._formulas.syntax import Formulas, parse
from tagloss._inference.search import Maximum, find_maximum
from tagloss._recaptures.building import Cells, log_sds
from tagloss.planning._experiment import Experiment
from tagloss.planning._information import Information
from tagloss.planning._lots import given_effects

# Fits to expected returns are scaled to this many, so that tolerances mean the same for any study.
_RETURNS = 1e4
_MOST_STEPS = 50


class Statistic(NamedTuple):
    """The large-sample law of a likelihood-ratio statistic with `df` degrees of freedom.

    It is `scale` times a noncentral chi-square, and has the mean ``chance + shift``. Under the
    conditional likelihood `scale` is 1 and `chance` is `df`.
    """

    df: int
    shift: float
    chance: float
    scale: float

    def log_miss(self, alpha: float, factor: float = 1.0) -> float:
        """Return the log chance of not rejecting, with `factor` times as many animals."""
        critical = stats.chi2.isf(alpha, self.df) / self.scale
        shift = max(factor * self.shift / self.scale, 1e-12)
        df = self.chance / self.scale
        gap = np.sqrt(shift) - np.sqrt(critical)
        if gap > 10:
            # The power is 1 to the last digit. This keeps such designs in order.
            edge = (np.sqrt(critical) + 10) ** 2
            return float(stats.ncx2.logcdf(critical, df, edge) + 50 - gap**2 / 2)
        return float(stats.ncx2.logcdf(critical, df, shift))


class _Nearest(NamedTuple):
    """The null at its nearest to the truth.

    `gain` is the log of each record's true chance over its chance under the null, and `shift` is
    the deviance.
    """

    point: Array
    effects: Array
    gain: Array
    shift: float


class LikelihoodRatioTest:
    """The test of a null formula against the experiment's own, when `point` is the truth."""

    def __init__(self, experiment: Experiment, point: Array, null: Formulas) -> None:
        self._full = experiment
        if _random_terms(null) != _random_terms(experiment.fit.formula):
            raise FormulaError(
                f"null={null!r} must repeat the study's random effects, in their order. To find "
                "the power to detect variation among groups, fit both models to simulate()."
            )
        self._null = Experiment(experiment.lots, replace(experiment.fit, formula=null))
        self._chances = experiment.chances(point)
        self._log_sds = log_sds(experiment.spec).matrix @ point
        self._information = Information(experiment, point, self._chances)
        self._starts = self._null.even.starts
        self._null_information = Information(self._null, self._starts[0], self._chances)
        self._check_nested()

    def _check_nested(self) -> None:
        """Refuse a null whose probabilities the full model cannot reproduce."""
        full = self._full.even
        null = self._null.even
        fit = _fit(null, self._chances, self._starts)
        # Step off the best fit, at which a term that the full model lacks may happen to be 0.
        irregular_step = 0.2 * np.cos(np.arange(len(fit.point)) ** 2)
        logs = null.likelihood.by_record(fit.interior + irregular_step).value
        returns = np.bincount(null.row, self._chances)[null.row] * np.exp(logs)
        returns *= _RETURNS / returns.sum()
        shortfall = returns @ logs - _fit(full, returns, full.starts).llf
        if len(null.spec.names) >= len(full.spec.names) or shortfall > 1e-5:
            raise FormulaError(
                f"null={self._null.fit.formula!r} is not a special case of the study's "
                "formula. Write the whole simpler model, such as 'shed ~ 1; retain ~ 1'."
            )
        if not fit.on_boundary:
            self._starts = [fit.point, *self._starts[1:]]

    def statistic(self, count: Array) -> Statistic | None:
        """Return the statistic's law, or None if these lots cannot tell the models apart."""
        full = self._information.precision(count)
        df = full.rank - self._null_information.precision(count).rank
        if df <= 0:
            return None
        cells = self._null.cells(count)
        returns = count[self._full.lot] * self._chances
        fit = _fit(cells, returns, self._starts)
        point, effects, gain, shift = self._nearest(cells, fit.point, count)
        if not shift > 1e-12 * returns.sum():
            # A difference this small is the optimiser's tolerance.
            shift = 0.0
        if not self._full.fit.simultaneous:
            return Statistic(df, shift, df, 1.0)
        # Lots of fixed size make the statistic less variable than a chi-square: see `Precision`.
        # It is then a weighted sum of squared normal variables, whose weights add up to `chance`.
        null_information = Information(self._null, point, self._chances * np.exp(-gain), effects)
        null = null_information.precision(count)
        chance = df - (full.rank - full.chance_gain) + null.rank - null.chance_gain
        chance = float(np.clip(chance, 1e-3, df))
        # The weight along the true difference.
        along = chance / df
        if shift:
            means = np.bincount(self._full.batch, self._chances * gain)
            sizes = np.outer(count, 1 / self._full.groups.weights).ravel()
            among_groups = max(shift - 2 * float(returns @ gain), 0)
            along = 1 - float(sizes @ means**2 / (returns @ gain**2 + among_groups))
        # The scale matches the variance, with the other weights taken as equal.
        squared_weights = along * chance
        if df > 1:
            squared_weights = along**2 + (chance - along) ** 2 / (df - 1)
        scale = (squared_weights + 2 * along * shift) / (chance + 2 * shift)
        return Statistic(df, shift, chance, scale)

    def _nearest(self, cells: Cells, point: Array, count: Array) -> _Nearest:
        """Go on from the null's best `point`, letting the groups' effects take up what they can."""
        null = self._null
        returns = count[null.lot] * self._chances
        with np.errstate(all="ignore"):
            truth = np.log(returns / np.bincount(cells.row, returns)[cells.row])

        def at(point: Array, moved: Array) -> _Nearest:
            effects = null.effects + moved[null.unit].T
            with np.errstate(all="ignore"):
                logs = given_effects(cells, effects).likelihood.by_record(point).value
                gain = np.where(returns > 1e-100, truth - logs, 0.0)
            penalty = null.groups.shares @ (moved**2).sum(axis=1)
            return _Nearest(point, effects, gain, float(2 * returns @ gain + penalty))

        # Differences among groups are judged against their true spread.
        sds = log_sds(null.spec).matrix
        point = point + np.linalg.pinv(sds) @ (self._log_sds - sds @ point)
        moved = np.zeros((len(null.groups.shares), len(null.effects)))
        best = at(point, moved)
        if not moved.size:
            return best
        for _ in range(_MOST_STEPS):
            chances = self._chances * np.exp(-best.gain)
            information = Information(null, best.point, chances, best.effects, cells)
            step, move = information.step(count, returns, moved)
            for length in 0.5 ** np.arange(20):
                trial = at(best.point + length * step, moved + length * move)
                if trial.shift < best.shift:
                    break
            if not trial.shift < best.shift * (1 - 1e-9):
                break
            best = trial
            moved = moved + length * move
        return best


def _random_terms(formula: Formulas) -> list[tuple[str, str]]:
    return [(each.name, each.group) for each in parse(formula or "") if each.group]


def _fit(cells: Cells, returns: Array, starts: list[Array]) -> Maximum:
    likelihood = cells.likelihood.reweighted(returns * (_RETURNS / returns.sum()))
    maximum = find_maximum(likelihood, starts)
    if not maximum.converged:
        raise TagLossError(
            "The fit to the expected returns did not converge, so the power cannot be worked out. "
            "Choose a simpler curve, or estimate the power with simulate()."
        )
    return maximum
