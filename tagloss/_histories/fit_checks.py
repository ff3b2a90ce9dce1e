"""The test of fit of capture histories: each occasion against what the earlier ones foretold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.fit_checks import RULED_OUT, FitTable, compared
from tagloss._histories.likelihood import HistoryLikelihood
from tagloss._histories.simulation import Releases
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss.records._capture_histories import count_tags

# The animals that are counted apart on each occasion, with the names of their outcomes.
_OUTCOMES = 3
_ANIMALS = {
    "newly tagged": ("seen", "missed", ""),
    "seen last time": ("seen", "missed", ""),
    "missed last time": ("seen", "missed", ""),
    "tags read": ("none lost", "one lost", "more lost"),
}
_NEWLY_TAGGED, _SEEN_LAST_TIME, _MISSED_LAST_TIME, _TAGS_READ = range(len(_ANIMALS))


class OccasionTable(FitTable):
    """Sightings and losses of tags on each occasion. A group is some `_ANIMALS` on one occasion."""

    def __init__(self, likelihood: HistoryLikelihood) -> None:
        self.likelihood = likelihood
        self.counter = _Forecasts(Releases(likelihood.spec, likelihood.study))
        self._spec = likelihood.spec
        self._study = likelihood.study

    def frame(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label arrays of (outcomes, groups), with a row for each outcome that can occur."""
        group, outcome = np.nonzero(expected.T > RULED_OUT)
        animals, occasion = np.divmod(group, len(self._study.moments))
        columns = {
            "animals": np.array(list(_ANIMALS))[animals],
            "occasion": occasion + 1,
            "outcome": np.array(list(_ANIMALS.values()))[animals, outcome],
        }
        for name, numbers in (compared(observed, expected) | more).items():
            columns[name] = numbers[outcome, group]
        return pd.DataFrame(columns)

    def coefficients_spent(self, maximum: Maximum) -> int:
        """Count the free coefficients that the table informs."""
        free = len(self._spec.names) - restriction_of(maximum).count
        # The table adds up over animals, so it says next to nothing of their covariates.
        for design in self._spec.designs.values():
            uses = [design.uses(name) for name in self._study.covariates]
            free -= int(np.any(uses, axis=0).sum())
        return max(free, 0)


class _Forecasts:
    """Follows each animal, and adds up the chance of each outcome given its history so far."""

    def __init__(self, releases: Releases) -> None:
        self._releases = releases

    def __call__(self, likelihood: HistoryLikelihood, point: Array) -> tuple[Array, Array]:
        """Return the observed and the expected animals, each as (outcomes, groups)."""
        study = likelihood.study
        states = self._releases.states
        occasions = len(study.moments)
        observed = np.zeros((_OUTCOMES, len(_ANIMALS) * occasions))
        expected = np.zeros_like(observed)

        def add(group: Array, count: Array, outcome: Array, chances: Array) -> None:
            for number, chance in enumerate(chances):
                observed[number] += np.bincount(group, count * (outcome == number), len(observed.T))
                expected[number] += np.bincount(group, count * chance, len(expected.T))

        sets = states.sets[:, None]
        ends = study.first + study.steps
        # What became of each record's animals when they were last looked for.
        past = np.full(len(study), _NEWLY_TAGGED)
        # (states, records): the chance of each state, given the history so far.
        state_chances = (sets == study.released).astype(float)
        for interval in self._releases.follow(point, study):
            not_removed = interval.occasion <= ends[interval.records]
            records, occasion, transitions, detection = interval.take(not_removed)
            count = study.count[records]
            seen = study.seen[records, occasion]
            on = study.on[records, occasion]
            off = study.off[records, occasion]
            now = states.entering @ (states.leaving.T @ state_chances[:, records] * transitions)

            # Was the animal seen?
            surveyed = ~study.no_survey[records, occasion]
            chance = (now * detection).sum(axis=0)
            group = past[records] * occasions + occasion
            add(group, count * surveyed, 1 - seen, np.array([chance, 1 - chance]))
            past[records[surveyed]] = np.where(seen[surveyed], _SEEN_LAST_TIME, _MISSED_LAST_TIME)
            now *= np.where(seen, detection, 1 - detection)
            now /= now.sum(axis=0)

            # Of the tags that were read, and not yet known to be lost, how many had gone?
            read = (on | off) & ~study.known_gone[records, occasion - 1]
            lost_in_state = np.minimum(count_tags(read & ~sets), _OUTCOMES - 1)
            chances = np.array([(now * (lost_in_state == k)).sum(axis=0) for k in range(_OUTCOMES)])
            lost = np.minimum(count_tags(read & off), _OUTCOMES - 1)
            in_doubt = chances.max(axis=0) < 1 - 1e-9
            group = _TAGS_READ * occasions + occasion
            add(group[in_doubt], count[in_doubt], lost[in_doubt], chances[:, in_doubt])
            now *= (sets & on == on) & (sets & off == 0)
            if study.retagged:
                exchanges = states.exchanges(study.new_tags[records, occasion])
                now = np.take_along_axis(now, exchanges, axis=0)
            state_chances[:, records] = now / now.sum(axis=0)
        return observed, expected
