"""A planned experiment: what is guessed about it, and the questions that can be asked."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.queries import Tags
from tagloss._errors import TagLossError, check_choice
from tagloss._formulas.adapter import Environment, capture
from tagloss._formulas.syntax import Formulas
from tagloss._inference.resampling import generator_of
from tagloss._recaptures.releases import ReleaseTable, Strata
from tagloss._tables.columns import match_column
from tagloss._types import Numbers, Seed
from tagloss.planning._budget import read_choices
from tagloss.planning._experiment import Experiment, PlannedFit
from tagloss.planning._lots import read_lots
from tagloss.planning._plan import Plan, Target, guessed_rates, guessed_retention


class Study:
    """A tagging experiment that has yet to be done, with guesses at its rates.

    Mortality is constant, an animal is caught at most once, and its time at liberty is known.

    Parameters
    ----------
    formula : str or list of str
        The model that will be fitted, such as ``"shed_A ~ 1; shed_B ~ 1; retain ~ 1"``.
    guesses : dict or pandas.Series
        A value for everything that the model estimates. A parameter's name, such as ``shed_A``,
        takes its natural-scale value where all other terms are 0. A coefficient's name, such as
        ``shed.sex[T.M]``, takes a link-scale value, so a pilot fit's ``params`` will do. The
        standard deviation of ``shed ~ (1 | tagger)`` is called ``shed.sd(tagger)``.
    releases : dict or DataFrame
        The numbers to release: by label, or as columns ``released``, ``count`` and the strata.
    fishing, natural : float or str
        Instantaneous rates of capture and of all other deaths, in the unit of the shedding rates.
        These, `duration` and `reporting` may each name a column of `releases`.
    duration : float or str
        How long returns are collected; ``numpy.inf`` for ever.
    reporting : float or str
        The chance that a caught animal is reported, where its relative reporting rate is 1.
        Multiply it by the chance of surviving the tagging.
    strata : str or list of str, optional
        Columns of `releases` that define groups or cohorts. Every covariate must be among them.
    likelihood : {'simultaneous', 'conditional'}
        Whether `tagloss.SimultaneousRelease` or `tagloss.DoubleTagConditional` will be fitted.
    curve, fixed, eval_env
        As for those models.
    permanent : bool
        Whether animals are recognised without their tags.
    groups : int, optional
        For a random effect such as ``(1 | tagger)``: how many taggers share every release evenly.
        If their releases differ, give `releases` a column ``tagger`` and name it in `strata`.

    Notes
    -----
    The expected returns, at the nodes of a Gauss-Legendre rule, go through the same likelihood as
    real records. Standard errors come from the expected information. The simultaneous likelihood
    treats returns as Poisson counts, so ``sd`` is a sandwich, with the numbers released held fixed.
    Power is a noncentral chi-square, from the deviance of the null fitted to the expected returns,
    scaled in the same way.

    The best split is a numerical search over the shares, and then exchanges of whole animals. For
    power, with a random effect, and in the rounding, it may stop at a split that is only better
    than its neighbours.

    The information under a random effect is averaged over the effects. That is too hopeful when
    each group has few returns, above all for the standard deviation. A null must keep the random
    effects, so find the power to detect them by simulation. A comparison between taggers has much
    less power than one that every tagger makes.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52, 1410-1416.

    Wetherall, J. A. (1982). PlannedFit of double-tagging experiments. Fishery Bulletin 80, 687-701.

    Examples
    --------
    The coefficient of variation of the shedding rate, from 1,000 double-tagged animals:

    >>> from tagloss.planning import Study
    >>> fishery = {"fishing": 0.2, "natural": 0.2, "duration": 6}
    >>> study = Study("shed ~ 1", {"shed": 0.1}, {"AA": 1000}, **fishery)
    >>> study.standard_errors()["cv"].round(2).tolist()
    [0.11]

    The same animals, shared among eight taggers who differ:

    >>> guesses = {"shed": 0.1, "shed.sd(tagger)": 0.5}
    >>> study = Study("shed ~ 1 + (1 | tagger)", guesses, {"AA": 1000}, groups=8, **fishery)
    >>> study.standard_errors()["cv"].round(2).tolist()
    [0.21, 0.34]
    """

    def __init__(
        self,
        formula: Formulas,
        guesses: Mapping[str, float] | pd.Series,
        releases: ReleaseTable,
        *,
        fishing: float | str,
        natural: float | str,
        duration: float | str,
        reporting: float | str = 1.0,
        strata: Strata = None,
        likelihood: str = "simultaneous",
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        permanent: bool = False,
        eval_env: int | Mapping[str, object] | Environment = 0,
        groups: int | None = None,
    ) -> None:
        check_choice("likelihood", likelihood, ("simultaneous", "conditional"))
        if not isinstance(permanent, bool | np.bool_):
            raise TagLossError(f"permanent={permanent!r} must be True or False, for all animals.")
        self._fishery = {
            "fishing": fishing,
            "natural": natural,
            "duration": duration,
            "reporting": reporting,
        }
        simultaneous = likelihood == "simultaneous"
        fit = PlannedFit(
            formula,
            curve,
            copy.copy(fixed),
            bool(permanent),
            simultaneous,
            capture(eval_env),
            groups,
        )
        lots = read_lots(releases, strata, self._fishery)
        experiment = Experiment(lots, fit)
        # Only a built model tells at which ages the integral over time must be cut.
        breaks = experiment.spec.rule.breaks
        if breaks:
            experiment = Experiment(lots, replace(fit, breaks=breaks))
        self._plan = Plan(experiment, guesses)
        if groups is not None and self._names_groups(releases):
            raise TagLossError(
                f"groups={groups} would share the releases evenly, and releases= already shares "
                "them out. Drop groups=, and name the groups' column in strata=."
            )

    def _names_groups(self, releases: ReleaseTable) -> bool:
        name = self._plan.experiment.groups.name
        if name is None or not isinstance(releases, pd.DataFrame):
            return False
        return match_column(releases.columns, name) is not None

    def __repr__(self) -> str:
        formulas = self._plan.experiment.spec.formula
        return f"<Study of '{formulas}': {self._plan.count.sum():,.0f} animals to release>"

    @property
    def releases(self) -> pd.DataFrame:
        """The numbers to release, as a table that ``releases=`` takes.

        With `groups`, it lists each group's share. The groups are numbered from 1.
        """
        lots = self._plan.experiment.groups.share_out(self._plan.experiment.lots)
        return lots.table(lots.count)

    @property
    def params(self) -> pd.Series:
        """The guesses as coefficients, on the link scale."""
        return self._plan.params.copy()

    @property
    def bse(self) -> pd.Series:
        """The expected standard errors of `params`; infinite for what cannot be estimated."""
        variances = self._plan.precision().variances(self._plan.experiment.spec.transform)
        return pd.Series(np.sqrt(variances), self._plan.params.index)

    def with_releases(self, releases: ReleaseTable, *, groups: int | None = None) -> Study:
        """Return the same study with other numbers released.

        Parameters
        ----------
        releases : dict or DataFrame
            As for `Study`, or as from `releases_needed` and `best_split`. A tag type or a group
            that gets no animals must still be listed, with 0.
        groups : int, optional
            Another number of groups, such as taggers, to share them evenly.

        Returns
        -------
        Study
        """
        other = copy.copy(self)
        experiment = self._plan.experiment
        name = experiment.groups.name
        strata = [column for column in experiment.lots.strata if column != name]
        if self._names_groups(releases):
            strata.append(str(name))
        elif groups is None:
            groups = experiment.fit.groups
        other._plan = self._plan.with_lots(read_lots(releases, strata, self._fishery), groups)
        return other

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """Simulate the whole experiment: deaths, captures, shedding and reporting.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            For the same draw each time.

        Returns
        -------
        pandas.DataFrame
            Records to fit, one for each animal returned. The column ``simulated`` and
            ``attrs["simulated"]`` are true.
        """
        return self._plan.experiment.simulate(self._plan.point, generator_of(seed))

    def expected_returns(self) -> pd.DataFrame:
        """Return the mean number of animals that come back with each outcome.

        Returns
        -------
        pandas.DataFrame
            The strata, ``released``, ``recaptured`` and ``expected``.
        """
        return self._plan.expected_returns()

    def standard_errors(self, times: Numbers | None = None, tags: Tags = None) -> pd.DataFrame:
        """Return standard errors from the expected information.

        Parameters
        ----------
        times : float or array_like, optional
            Tag ages at which to give the precision of retention, in place of the parameters'.
        tags : str or list of str, optional
            With `times`: how the animal was tagged, as in a fit's ``retention``.

        Returns
        -------
        pandas.DataFrame
            The rows of a fit's ``rates`` or ``retention``, with ``guess``, ``se``, ``cv`` (their
            ratio) and ``sd``. The fit will report about ``se``, and its estimates will scatter by
            ``sd``. That is smaller only under the simultaneous likelihood, when much of a release
            comes back. All three are infinite for what these releases cannot estimate.
        """
        plan = self._plan
        if times is None and tags is not None:
            raise TagLossError("tags= asks for the precision of retention. Give times too.")
        if times is None:
            table, gradients = guessed_rates(plan.experiment, plan.point)
        else:
            table, gradients = guessed_retention(plan.experiment, plan.point, times, tags)
        precision = plan.precision()
        table = table.assign(se=np.sqrt(precision.variances(gradients)))
        return table.assign(
            cv=table["se"] / table["guess"].abs(), sd=np.sqrt(precision.scatter(gradients))
        )

    def power(self, null: Formulas, *, alpha: float = 0.05) -> float:
        """Return the chance that ``compare_lr_test`` rejects a simpler model.

        Parameters
        ----------
        null : str or list of str
            The whole formula of the simpler model, such as ``"shed ~ 1; retain ~ 1"``. It keeps
            the study's `curve` and `fixed`, and must repeat its random effects.
        alpha : float
            The test's level.

        Returns
        -------
        float

        Raises
        ------
        IdentifiabilityError
            If these releases cannot tell the two models apart, whatever the truth.
        """
        return self._plan.power(null, alpha)

    def releases_needed(
        self,
        target: Target = None,
        *,
        cv: float | None = None,
        se: float | None = None,
        power: float | None = None,
        null: Formulas = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the releases, in the present proportions, that reach a precision or a power.

        Give one of `cv`, `se` and `power`.

        Parameters
        ----------
        target : str or list of str, optional
            Parameters, as `standard_errors` names them, or coefficients. By default all parameters.
        cv, se : float, optional
            The largest that any row of `target` may have. For a coefficient both mean its standard
            error, which under a log link is the CV of the ratio that it stands for.
        power : float, optional
            The chance of rejecting `null`.
        null, alpha
            As in `power`.

        Returns
        -------
        pandas.DataFrame
            As `releases`, with each count rounded up. With `groups`, these are their totals.

        Raises
        ------
        TagLossError
            If a random effect has too few groups for any number of animals to reach the goal.
        """
        goals = [goal for goal in (cv, se, power) if goal is not None]
        if len(goals) != 1 or (power is None) != (null is None):
            raise TagLossError("Give one goal: cv=, se=, or power= together with null=.")
        _check_one_aim(target, null)
        plan = self._plan
        if power is None:
            count = plan.count_for_precision(target, goals[0], relative=se is None)
        else:
            count = plan.count_for_power(null, power, alpha)
        plan.warn_if_sparse(count)
        return plan.experiment.lots.table(count)

    def best_split(
        self,
        budget: float,
        target: Target = None,
        *,
        null: Formulas = None,
        costs: Mapping[str, float] | None = None,
        exclude: str | Sequence[str] = (),
        minimum: int | Mapping[str, int] = 0,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the best split of a budget among tag combinations and strata.

        Parameters
        ----------
        budget : float
            What may be spent, in the unit of `costs`.
        target : str or list of str, optional
            As in `releases_needed`. The split makes the sum of their squared CVs smallest.
            Parameters outside `target` may be left without an estimate.
        null : str or list of str, optional
            In place of `target`: make the `power` against this model greatest.
        costs : dict, optional
            The combinations to choose from, with the cost of releasing one animal. By default
            each single tag, each pair and the study's own combinations, all at 1.
        exclude : str or list of str
            Combinations that are ruled out.
        minimum : int or dict
            The fewest animals, in each stratum, of every combination or of those named.
        alpha : float
            As in `power`.

        Returns
        -------
        pandas.DataFrame
            As `releases`. Pass it to `with_releases` to see what it achieves.
        """
        _check_one_aim(target, null)
        experiment = self._plan.experiment
        choices = read_choices(experiment.lots, experiment.spec, budget, costs, exclude, minimum)
        plan = self._plan.with_lots(choices.lots, experiment.fit.groups)
        count = plan.best_count(choices, budget, target, null, alpha)
        plan.warn_if_sparse(count)
        return choices.lots.table(count)


def _check_one_aim(target: Target, null: Formulas) -> None:
    if target is not None and null is not None:
        raise TagLossError("target= aims at precision and null= at power. Give one of them.")
