"""What ``trials=`` means for a model: the parameter that each side experiment measures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tagloss._arrays import Array
from tagloss._design.fit_checks import RULED_OUT, Counter, FitTable, Freedom, compared
from tagloss._design.parameters import Key, Parameters
from tagloss._design.specification import Specification
from tagloss._errors import FormulaError, is_whole, listing
from tagloss._formulas.syntax import Formula
from tagloss._inference.resampling import Draw
from tagloss._inference.restriction import restriction_of
from tagloss._inference.search import Maximum
from tagloss._inference.trials import Trials, WithTrials, draw_with_trials

# The successes and the number of trials, by the name of a parameter: as given, and once checked.
GivenTrials: TypeAlias = Mapping[str, Sequence[float]] | None
TrialCounts: TypeAlias = dict[str, tuple[int, int]]

_USAGE = (
    "trials= maps a probability to its successes and its number of trials, as in "
    "{'retain': (45, 50)}; in R, list(retain = c(45, 50)); on the command line, retain=45/50."
)


def read_trials(given: object) -> TrialCounts:
    """Return the counts of the caller's ``trials``, under the names as they were written."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise FormulaError(_USAGE)
    counts = {}
    for name, pair in given.items():
        is_sequence = isinstance(pair, list | tuple | np.ndarray | pd.Series)
        if not (isinstance(name, str) and is_sequence and len(pair) == 2):
            raise FormulaError(_USAGE)
        successes, total = pair
        if not (is_whole(successes) and is_whole(total) and 0 <= successes <= total and total > 0):
            raise FormulaError(
                f"trials= gives {name} {successes} successes in {total} trials. Give two whole "
                "numbers: the successes, and then all the trials, of which there is at least one."
            )
        counts[name] = (int(successes), int(total))
    return counts


def with_trial_formulas(
    formulas: Sequence[Formula], fixed: Iterable[str], trials: Iterable[str]
) -> list[Formula]:
    """Give one value to each parameter of which nothing is said but its trial."""
    result = list(formulas)
    for name in trials:
        named = [*(formula.name for formula in result), *fixed]
        if not any(_overlap(name, other) for other in named):
            result.append(Formula(name, "1"))
    return result


def _overlap(first: str, second: str) -> bool:
    """Say whether two left sides are the same, or one covers the other as retain does retain_B."""
    shorter, longer = sorted([f"{first}_".lower(), f"{second}_".lower()], key=len)
    return longer.startswith(shorter)


def check_trials(given: GivenTrials, parameters: Parameters) -> TrialCounts | None:
    """Refuse a trial that measures no one estimated chance, and spell the rest the model's way."""
    checked = {}
    for written, counts in read_trials(given).items():
        keys = _keys_named(written, parameters)
        _check_measurable(written, keys, parameters)
        parameter, _ = keys[0]
        name = parameter
        if len(keys) == 1 and len(parameters.curves) > 1:
            name = parameters.name(keys[0])
        if name in checked:
            raise FormulaError(f"trials= gives {name} twice. Add up the two trials.")
        checked[name] = counts
    return dict(sorted(checked.items())) or None


def still_estimated(trials: TrialCounts | None, parameters: Parameters) -> TrialCounts | None:
    """Return the trials whose parameters a simpler model still has."""
    if trials is None:
        return None
    kept = {name: counts for name, counts in trials.items() if _keys_named(name, parameters)}
    return kept or None


def _keys_named(name: str, parameters: Parameters) -> list[Key]:
    """List the parameters that a left side stands for, in any case of letters."""
    # A tag that is never lost at tagging has no definition of retain.
    retains = [("retain", tag) for tag in parameters.curves]
    keys = dict.fromkeys([*parameters.definitions, *retains])
    return [key for key in keys if name.lower() in (key[0].lower(), parameters.name(key).lower())]


def _check_measurable(name: str, keys: list[Key], parameters: Parameters) -> None:
    """Refuse a trial unless its parameter is one chance, which the model estimates."""
    if not keys:
        raise FormulaError(
            f"trials= names {name!r}, which this model does not have. It estimates "
            f"{listing(parameters.formulas)}."
        )
    definitions = {key: parameters.definitions.get(key) for key in keys}
    estimated = {key: each for key, each in definitions.items() if each and each.formula}
    if not estimated:
        raise FormulaError(
            f"trials= gives a trial of {name}, which the model holds fixed, so it would count for "
            f"nothing. Drop the trial, or estimate it: write '{name} ~ 1', and leave it out of "
            "fixed=."
        )
    key, definition = next(iter(estimated.items()))
    if definition.link != "logit" or definition.meaning.per_time or parameters.is_rate(key):
        raise FormulaError(
            f"trials= is for the chance of one event, such as retain, reported or "
            f"tagging_survival, and {name} is not one. Give animals that were watched over time "
            "as records, with permanent=True; or give sample() a prior."
        )
    formula = parameters.formulas[str(definition.formula)]
    shared = {each.formula for each in estimated.values()} == {key[0]}
    if len(keys) > 1 and (not shared or "tag" in formula.variables):
        raise FormulaError(
            f"{name} differs between the types of tag, so say which was in the trial: "
            f"{listing(map(parameters.name, estimated))}."
        )
    covariates = [variable for variable in formula.variables if variable != "tag"]
    if covariates:
        raise FormulaError(
            f"trials= gives one trial of {name}, and '{formula}' lets that differ with "
            f"{listing(covariates)}, so it is unclear which animals the trial stands for. Write "
            f"'{formula.name} ~ 1', or fit each group apart with its own trial. A group whose "
            "value is known can be held by a column of fixed=."
        )


def formula_of_trial(name: str, parameters: Parameters) -> tuple[str, str | None]:
    """Return the formula that a checked trial measures, and the type of its tag if it has one."""
    for key in _keys_named(name, parameters):
        definition = parameters.definitions.get(key)
        if definition is not None and definition.formula is not None:
            return definition.formula, key[1]
    raise FormulaError(f"The model does not estimate {name}.")


def lay_out_trials(counts: TrialCounts, spec: Specification) -> Trials:
    """Join checked counts to the model's coefficients."""
    rows = []
    for name in counts:
        formula, tag = formula_of_trial(name, spec.parameters)
        rows.append(spec.linear(formula, {"tag": np.array([tag], dtype=object)}, 1).matrix[0])
    successes, totals = np.array(list(counts.values()), dtype=float).T
    return Trials(np.array(rows), successes, totals)


def describe_trials(counts: TrialCounts | None) -> list[str]:
    """Return a phrase for each trial, such as ``retain (45 of 50)``."""
    return [f"{name} ({won:,} of {total:,})" for name, (won, total) in (counts or {}).items()]


class TableWithTrials(FitTable):
    """The records' table of fit, in which each trial is one more group of two outcomes.

    So a trial that the records contradict shows as lack of fit.
    """

    def __init__(self, of_records: FitTable, trials: Trials) -> None:
        self._of_records = of_records
        self._trials = trials
        self.likelihood = WithTrials(of_records.likelihood, trials)
        self.counter = _CounterWithTrials(of_records.counter)

    def frame(self, observed: Array, expected: Array, **more: Array) -> pd.DataFrame:
        """Label the records' part of arrays of (outcomes, groups)."""
        more = {name: self._records_part(numbers) for name, numbers in more.items()}
        return self._of_records.frame(
            self._records_part(observed), self._records_part(expected), **more
        )

    def tested(self, observed: Array, expected: Array) -> pd.DataFrame:
        """Return the records' lines, and a line for each outcome that a trial can have."""
        of_records = self._of_records.tested(
            self._records_part(observed), self._records_part(expected)
        )
        first_trial = -len(self._trials.totals)
        observed = observed[:, first_trial:]
        expected = expected[:, first_trial:]
        possible = (expected > RULED_OUT) | (observed > 0)
        of_trials = pd.DataFrame(compared(observed[possible], expected[possible]))
        return pd.concat([of_records[of_trials.columns], of_trials], ignore_index=True)

    def _records_part(self, numbers: Array) -> Array:
        return numbers[:-2, : -len(self._trials.totals)]

    def coefficients_spent(self, maximum: Maximum) -> int:
        """Count those that the records' table informs, and those that only a trial informs."""
        return self._of_records.coefficients_spent(maximum) + self._spent_by_trials_alone(maximum)

    def freedom(self, maximum: Maximum, free_cells: int) -> Freedom:
        """Return that of the records' table, and what is left of a free cell for each trial."""
        n_trials = len(self._trials.totals)
        of_records = self._of_records.freedom(maximum, free_cells - n_trials)
        left = n_trials - self._spent_by_trials_alone(maximum)
        return of_records._replace(df=of_records.df + left)

    def simulator(self, point: Array) -> Draw:
        """Return a function that draws new outcomes of the records and of the trials."""
        return partial(draw_with_trials, self._of_records.simulator(point), self._trials, point)

    def _spent_by_trials_alone(self, maximum: Maximum) -> int:
        rows = np.unique(self._trials.rows, axis=0)
        rows = rows[~maximum.irregular(rows)]
        unseen = [not self._changes_records_table(maximum.point, row) for row in rows]
        return restriction_of(maximum).freedom(rows[unseen])

    def _changes_records_table(self, point: Array, direction: Array) -> bool:
        table = self._of_records
        _, before = table.counter(table.likelihood, point)
        _, after = table.counter(table.likelihood, point - direction / (direction @ direction))
        return not np.allclose(before, after, rtol=1e-9, atol=1e-9)


@dataclass(frozen=True)
class _CounterWithTrials:
    """Adds two outcomes, and a group for each trial, after those of the records."""

    of_records: Counter

    def __call__(self, likelihood: WithTrials, point: Array) -> tuple[Array, Array]:
        trials = likelihood.trials
        observed, expected = self.of_records(likelihood.records, point)
        return (
            block_diag(observed, trials.counts),
            block_diag(expected, trials.chances(point) * trials.totals),
        )
