"""An experiment with its guessed truth: the calculations behind `Study`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages, read_tags
from tagloss._design.queries import (
    Query,
    Tags,
    assemble,
    rate_queries,
)
from tagloss._errors import (
    ApproximationWarning,
    IdentifiabilityError,
    TagLossError,
    check_alpha,
    listing,
    warn,
)
from tagloss._formulas.syntax import Formulas
from tagloss._numerics.links import LINKS
from tagloss._recaptures.model_data import Recaptures
from tagloss._types import Numbers
from tagloss.planning._budget import Choices, best_counts, check_countable, check_positive
from tagloss.planning._experiment import Experiment, read_guesses
from tagloss.planning._information import Information, Precision
from tagloss.planning._lots import Lots
from tagloss.planning._power import LikelihoodRatioTest, Statistic

Target = str | Sequence[str] | None


class Quantities(NamedTuple):
    """A table with the column ``guess``, and each row's gradient in the scaled coefficients."""

    table: pd.DataFrame
    gradients: Array


def _evaluate(queries: Sequence[Query], point: Array) -> Quantities:
    if not queries:
        raise TagLossError("Every parameter is fixed, so there is nothing to estimate. Free one.")
    tables = []
    slopes = []
    for query in queries:
        values, gradients, _ = query.quantity.evaluate(point)
        link = LINKS[query.link]
        tables.append(pd.DataFrame({"guess": link.natural(values)}))
        slopes.append(link.slope(values)[:, None] * gradients)
    return Quantities(assemble([query.labels for query in queries], tables), np.vstack(slopes))


def guessed_rates(experiment: Experiment, point: Array) -> Quantities:
    """Return the rows of a fit's ``rates``."""
    totals = Recaptures(experiment.separate).totals()
    return _evaluate(rate_queries(experiment.spec, totals, None), point)


def guessed_retention(
    experiment: Experiment, point: Array, times: Numbers, tags: Tags
) -> Quantities:
    """Return the rows of a fit's ``retention``."""
    spec = experiment.spec
    totals = Recaptures(experiment.separate).totals()
    queries = [
        Animals(spec, totals, each, None).query(read_ages(times)) for each in read_tags(spec, tags)
    ]
    return _evaluate(queries, point)


def _target_gradients(
    experiment: Experiment, point: Array, target: Target, *, relative: bool
) -> Array:
    """Return the gradients of the named parameters, or of their logs, and of named coefficients."""
    table, gradients = guessed_rates(experiment, point)
    if relative:
        gradients = gradients / np.maximum(np.abs(table[["guess"]].to_numpy()), 1e-100)
    if target is None:
        return gradients
    names = [*table["parameter"], *experiment.spec.names]
    wanted = list(np.ravel(target))
    if not wanted or not set(wanted) <= set(names):
        raise TagLossError(
            f"target={target!r} must name some of {listing(dict.fromkeys(names), 40)}."
        )
    return np.vstack([gradients, experiment.spec.transform])[np.isin(names, wanted)]


# With fewer expected returns that show a lost tag, large-sample theory is a rough guide only.
_FEW_LOSSES = 10
_FEW_LOSSES_A_GROUP = 2
_ADVICE = (
    "Shedding shows only on animals with two tags or a permanent mark, and a difference between "
    "single and double tags only if single-tagged animals are released as well, under "
    'likelihood="simultaneous", or with a permanent mark.'
)


class Plan:
    """`point` is the guessed truth in the scaled coefficients, and `count` the planned lots."""

    def __init__(self, experiment: Experiment, guesses: Mapping[str, float] | pd.Series) -> None:
        self.experiment = experiment
        self.count = experiment.lots.count
        self.params = read_guesses(experiment.spec, guesses)
        self.point = np.linalg.solve(experiment.spec.transform, self.params.to_numpy())
        self._chances = experiment.chances(self.point)

    def with_lots(self, lots: Lots, groups: int | None) -> Plan:
        """Return the same truth and analysis for other lots, which `groups` share evenly."""
        experiment = Experiment(lots, replace(self.experiment.fit, groups=groups))
        # Coefficients are relative to a first level, so other levels would change their meaning.
        if _levels(experiment) != _levels(self.experiment):
            raise TagLossError(
                "These releases have other tag types or groups than the study's. List those that "
                "get no animals with a count of 0, or make a new Study."
            )
        return Plan(experiment, self.params)

    @cached_property
    def _information(self) -> Information:
        return Information(self.experiment, self.point, self._chances)

    def expected_returns(self) -> pd.DataFrame:
        """Return the mean number of each lot's returns with each outcome."""
        experiment = self.experiment
        records = experiment.separate.records
        outcome, _ = pd.factorize(experiment.lot * len(records.labels) + records.recaptured)
        first = np.unique(outcome, return_index=True)[1]
        table = experiment.lots.table(self.count)[[*experiment.lots.strata, "released"]]
        table = table.iloc[experiment.lot[first]].reset_index(drop=True)
        return table.assign(
            recaptured=list(records.text(records.recaptured[first])),
            expected=np.bincount(outcome, self.count[experiment.lot] * self._chances),
        )

    def warn_if_sparse(self, count: Array) -> None:
        """Warn if so few losses will be seen that the figures cannot be relied on."""
        records = self.experiment.separate.records
        returns = count[self.experiment.lot] * self._chances
        losses = returns[records.released != records.recaptured].sum()
        groups = self.experiment.groups
        each = losses / groups.number
        if 0 < losses < _FEW_LOSSES:
            few = f"{losses:.2g} animals"
        elif 0 < each < _FEW_LOSSES_A_GROUP:
            few = f"{each:.2g} animals for each {groups.name}"
        else:
            return
        warn(
            f"Only {few} are expected back short of a tag, too few for large-sample standard "
            "errors and power. Check the plan by fitting simulate().",
            ApproximationWarning,
        )

    def precision(self) -> Precision:
        """Return what the planned lots will tell."""
        self.warn_if_sparse(self.count)
        return self._information.precision(self.count)

    def power(self, null: Formulas, alpha: float) -> float:
        """Return the power of the planned lots."""
        statistic = _testable(self._test(null, alpha), self.count)
        self.warn_if_sparse(self.count)
        return float(-np.expm1(statistic.log_miss(alpha)))

    def _test(self, null: Formulas, alpha: float) -> LikelihoodRatioTest:
        check_alpha(alpha)
        return LikelihoodRatioTest(self.experiment, self.point, null)

    def _variances(self, target: Target, count: Array, relative: bool) -> Callable[[Array], Array]:
        """Return the target's variances for any lots, once sure that `count` can estimate it."""
        gradients = _target_gradients(self.experiment, self.point, target, relative=relative)

        def variances(numbers: Array) -> Array:
            return self._information.precision(numbers).variances(gradients)

        if np.isinf(variances(count)).any():
            raise IdentifiabilityError(
                f"No number of animals in these combinations can estimate "
                f"{'every parameter' if target is None else target}. {_ADVICE}"
            )
        return variances

    def count_for_precision(self, target: Target, goal: float, *, relative: bool) -> Array:
        """Scale the lots until the target's largest standard error, or CV, is `goal`."""
        check_positive("cv" if relative else "se", goal)
        variances = self._variances(target, self.count, relative)
        if self.experiment.groups.name is None:
            return self._scaled(float(variances(self.count).max()) / goal / goal)
        what = "CV" if relative else "standard error"
        return self._enough(lambda count: np.sqrt(variances(count).max()), goal, what)

    def count_for_power(self, null: Formulas, power: float, alpha: float) -> Array:
        """Scale the lots until the test has `power`."""
        test = self._test(null, alpha)
        check_positive("power", power)
        if not alpha < power < 1:
            raise TagLossError(f"power={power!r} must lie between alpha and 1, such as 0.8.")
        statistic = _testable(test, self.count, differing=True)
        if self.experiment.groups.name is not None:
            return self._enough(
                lambda count: np.exp(_testable(test, count).log_miss(alpha)),
                1 - power,
                "chance of missing the difference",
            )
        goal = np.log1p(-power)
        enough = 1 / statistic.shift
        while statistic.log_miss(alpha, enough) > goal:
            enough *= 2
        factor = brentq(lambda x: statistic.log_miss(alpha, x) - goal, 0, enough, rtol=1e-12)
        # Rounding changes the proportions, and with them the statistic's spread.
        while _testable(test, self._scaled(factor)).log_miss(alpha) > goal + 1e-9:
            factor *= 1.001
        return self._scaled(factor)

    def _enough(self, measure: Callable[[Array], float], goal: float, what: str) -> Array:
        """Scale the lots until `measure` falls to `goal`, which the number of groups may forbid."""
        groups = self.experiment.groups
        # The factor that leaves each group one animal.
        least = groups.number / self.count.sum()

        @cache
        def excess(log_size: float) -> float:
            return measure(self.count * least * np.exp(log_size)) - goal

        sizes = np.log([1, 30, 1e3, 3e4, 1e6])
        floor = excess(sizes[-1])
        if floor > 0:
            raise TagLossError(
                f"With {groups.number} groups of {groups.name}, even a million animals in each "
                f"leave the {what} at {floor + goal:.3g}, above {goal:.3g}. Share the releases "
                "among more groups, or ask for less."
            )
        size = 0.0
        for larger, smaller in itertools.pairwise(sizes[::-1]):
            if excess(smaller) > 0:
                size = brentq(excess, smaller, larger, xtol=1e-6)
                break
        return self._scaled(least * np.exp(size + 1e-6))

    def _scaled(self, factor: float) -> Array:
        """Multiply the lots, and round up. A lot that has animals keeps at least one."""
        check_countable(factor * self.count.sum())
        least = np.where(self.count > 0, 1, 0)
        return np.maximum(np.ceil(self.count * factor - 1e-6), least)

    def best_count(
        self, choices: Choices, budget: float, target: Target, null: Formulas, alpha: float
    ) -> Array:
        """Return the split with the least summed squared CV or, given `null`, the most power."""
        even = choices.spread(budget / len(choices.costs) / choices.costs)
        if null is None:
            variances = self._variances(target, even, relative=True)
        else:
            test = self._test(null, alpha)
            _testable(test, even, differing=True)

        def loss(numbers: Array) -> float:
            if null is None:
                return float(np.log(variances(choices.spread(numbers)).sum()))
            statistic = test.statistic(choices.spread(numbers))
            return np.inf if statistic is None else statistic.log_miss(alpha)

        best = best_counts(loss, choices.costs, budget, choices.least)
        if not best.any() or np.isinf(loss(best)):
            raise TagLossError(f"A budget of {budget:g} buys too few animals for this aim.")
        return choices.spread(best)


def _levels(experiment: Experiment) -> list[object]:
    """Return the tag types and the levels of each factor."""
    levels: list[object] = [sorted(experiment.spec.parameters.curves)]
    for design in experiment.spec.designs.values():
        for factor in design.expressions.values():
            levels.append(None if factor.levels is None else list(factor.levels))
    return levels


def _testable(test: LikelihoodRatioTest, count: Array, *, differing: bool = False) -> Statistic:
    """Return the law of a test that these lots can make, and if `differing`, has power."""
    statistic = test.statistic(count)
    if statistic is None:
        raise IdentifiabilityError(
            f"No number of animals in these combinations can test this null. {_ADVICE}"
        )
    if differing and not statistic.shift:
        raise TagLossError(
            "The guesses satisfy the null, so there is no difference to detect. Guess the "
            "smallest difference that would matter."
        )
    return statistic
