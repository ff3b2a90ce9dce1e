"""The test of fit of capture histories: each occasion against what the earlier ones foretold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._histories.building import HistoryLikelihood
from tagloss._histories.drawing import Population
from tagloss._inference.search import Maximum
from tagloss._recaptures.fit_table import RULED_OUT, compared
from tagloss._results.fit_checks import GoodnessOfFit, assess
from tagloss.records._encounters import count_tags

# The sets of animals on each occasion, and their outcomes.
_SEEN = ("seen", "missed", "")
_GROUPS = {
    "newly tagged": _SEEN,
    "seen last time": _SEEN,
    "missed last time": _SEEN,
    "tags read": ("none lost", "one lost", "more lost"),
}


class Forecasts:
    """Observed and expected outcomes, by outcome and then by group and occasion."""

    def __init__(self, likelihood: HistoryLikelihood) -> None:
        self._population = Population(likelihood.spec, likelihood.study)

    def tables(self, likelihood: Any, point: Array) -> tuple[Array, Array]:
        """Follow each animal, and add up the chance of each outcome given its history so far."""
        study, states = likelihood.study, self._population.states
        tables = np.zeros((2, 3, len(_GROUPS) * len(study.moments)))
        sets, gone = states.sets[:, None], np.bitwise_or.accumulate(study.off, axis=1)
        known = 1.0 * (sets == study.released)

        def add(group: Array, own: Array, outcome: Array, chances: Array) -> None:
            for k, chance in enumerate(chances):
                for table, values in zip(tables, (outcome == k, chance), strict=True):
                    table[k] += np.bincount(group, study.count[own] * values, table.shape[1])

        for step in self._population.walk(point, study):
            live = step.occasion <= (study.first + study.steps)[step.animals]
            own, occasion, moves, detect = (part[..., live] for part in step)
            now = states.entering @ (states.leaving.T @ known[:, own] * moves)
            seen, on, off = (x[own, occasion] for x in (study.seen, study.on, study.off))
            chance = (now * detect).sum(axis=0)
            past = np.where(occasion == study.first[own] + 1, 0, 2 - study.seen[own, occasion - 1])
            add(past * len(study.moments) + occasion, own, 1 - seen, np.array([chance, 1 - chance]))

            now *= np.where(seen, detect, 1 - detect)
            now /= now.sum(axis=0)
            news = (on | off) & ~gone[own, occasion - 1]
            lost = np.minimum(count_tags(news & ~sets), 2)
            chances = np.array([(now * (lost == k)).sum(axis=0) for k in range(3)])
            telling = chances.max(axis=0) < 1 - 1e-9
            found = np.minimum(count_tags(news & off), 2)[telling]
            add(
                3 * len(study.moments) + occasion[telling], own[telling], found, chances[:, telling]
            )

            now *= (sets & on == on) & (sets & off == 0)
            known[:, own] = now / now.sum(axis=0)
        return tables[0], tables[1]

    def table(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label numbers shaped like `tables`, leaving out the outcomes that cannot occur."""
        column, outcome = np.nonzero(expected.T > RULED_OUT)
        group, occasion = np.divmod(column, expected.shape[1] // len(_GROUPS))
        labels = {
            "animals": np.array(list(_GROUPS))[group],
            "occasion": occasion + 1,
            "outcome": np.array(list(_GROUPS.values()))[group, outcome],
        }
        numbers = compared(observed, expected) | more
        return pd.DataFrame(labels | {name: x[outcome, column] for name, x in numbers.items()})


def history_fit(
    likelihood: HistoryLikelihood, maximum: Maximum, df_model: int, nrep: int, **running: Any
) -> GoodnessOfFit:
    """Compare the sightings and the losses on each occasion with their expectations."""
    forecasts, spec, study = Forecasts(likelihood), likelihood.spec, likelihood.study
    observed, expected = forecasts.tables(likelihood, maximum.point)
    table = forecasts.table(observed, expected)
    # The table adds up over animals, so it says next to nothing of their covariates.
    unseen = sum(
        np.any([design.uses(name) for name in study.covariates], axis=0).sum()
        for design in spec.designs.values()
    )
    used = np.flatnonzero((expected > RULED_OUT).any(axis=0))
    df = len(table) - len(used) - max(df_model - int(unseen), 0)
    return assess(
        table, df, expected[:, used], likelihood, maximum, forecasts.tables, nrep, **running
    )
