"""The estimates that fits, posteriors and bootstraps all give, on their natural scales.

Each method builds queries, and the view answers them with its own kind of interval. So a method
that is added to `Estimates` reaches all three.
"""

from __future__ import annotations

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from tagloss._design.animals import model_of_tags, read_ages
from tagloss._design.chances import in_a_year
from tagloss._design.queries import Query, Tags, assemble
from tagloss._errors import TagLossError
from tagloss._inference.intervals import COLUMNS
from tagloss._recaptures.exploitation import exploitation_query
from tagloss._results import corrections, median
from tagloss._results.view import FitView
from tagloss._types import Exog, Numbers

_Class = TypeVar("_Class", bound=type)


def explains_exog(cls: _Class) -> _Class:
    """Make each of a class's own methods that takes ``exog`` point an unknown keyword to it."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            arguments = inspect.getfullargspec(method)
            known = [*arguments.args[1:], *arguments.kwonlyargs]
            if "exog" in known and not arguments.varkw:
                setattr(cls, name, _explaining(method, known))
    return cls


def _explaining(method: Callable[..., object], known: list[str]) -> Callable[..., object]:
    @functools.wraps(method)
    def checked(*args: object, **keywords: object) -> object:
        unknown = {name: value for name, value in keywords.items() if name not in known}
        if unknown:
            raise TypeError(
                f"{method.__name__}() got an unexpected keyword argument {next(iter(unknown))!r}. "
                f"It takes {', '.join(known)}. Covariates go in exog, as in exog={unknown!r}."
            )
        return method(*args, **keywords)

    return checked


def _with_time_as(name: str, table: pd.DataFrame) -> pd.DataFrame:
    # A covariate may have that name already: the year of tagging often does.
    return table.rename(columns={name: f"{name}_", "time": name})


@explains_exog
class Estimates(ABC):
    """Natural-scale estimates with intervals, from anything that has a view."""

    @property
    @abstractmethod
    def _view(self) -> FitView: ...

    def _answer(self, queries: Sequence[Query], alpha: float, method: str) -> pd.DataFrame:
        """Return the labels of some queries, with their estimates, errors and limits."""
        return self._view.answer(queries, alpha, method).drop(columns="at_boundary")

    def _rates(self, exog: Exog, alpha: float, method: str) -> pd.DataFrame:
        view = self._view
        if not view.spec.names:
            return pd.DataFrame(columns=["parameter", *COLUMNS])
        return view.answer(view.rate_queries(exog), alpha, method)

    def rates(self, exog: Exog = None, alpha: float = 0.05, method: str = "auto") -> pd.DataFrame:
        """Return each estimated parameter on its natural scale.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            Covariates. By default each observed combination of factor levels, with numbers (and
            ``time``, unless it has steps) at their mean. A parameter has no row where a column of
            ``fixed=`` holds it. With a random effect, a rate is that of the median group, unless
            `exog` names a group.
        alpha : float
            1 less the confidence level.
        method : {'auto', 'profile', 'wald'}
            ``auto`` is the profile likelihood, unless the fit has a sandwich covariance, more than
            20,000 distinct rows or more than 30 coefficients. If a table's profiles would be very
            slow, ``auto`` keeps the Wald limits that a check shows to be close to them. Wald
            intervals are built on the link scale. An estimate at a boundary always gets a profile
            interval. Where no tag was lost, ``auto`` widens it to the rate at which that would
            happen with the chance `alpha`.

        Returns
        -------
        pandas.DataFrame
            ``parameter``, the covariates, ``estimate``, ``se``, ``lower``, ``upper`` and
            ``at_boundary``. At a boundary the estimate is exactly 0, 1 or infinity and has no
            standard error. It is NaN if a boundary elsewhere leaves it undetermined.
            ``attrs["method"]`` is ``profile``, ``wald``, or ``checked wald`` after that check.
        """
        return self._rates(exog, alpha, method)

    def retention(
        self,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        odds_ratio: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that a tag, or at least one of several, is still on.

        Parameters
        ----------
        times : float or array_like
            Tag ages.
        exog : DataFrame or dict, optional
            Covariates; by default as in `rates`. With a random effect, the result is the average
            over groups, unless `exog` names a group.
        tags : str or list of str, optional
            How the animal was tagged, such as ``"AA"``. By default one tag of each type, for which
            ``double`` is 0. If a formula uses ``alone``, a single tag has a row for each state: on
            its own (1), and while it has company (0).
        odds_ratio : float, optional
            Give the answer if an animal's two tags tend to be lost together: the odds that a tag
            has gone by each time are this many times higher if the other has gone. 1 is
            independence. Double tags alone cannot estimate it, so try several, such as 2 and 4.
            The intervals take it as known. With a random effect it holds within each group. It is
            for a conditional fit to first recaptures of animals with two tags and no permanent
            mark, and other fits refuse it.
        alpha : float
            1 less the confidence level.
        method : {'auto', 'profile', 'wald'}
            As in `rates`. Wald intervals are built on the log(-log) scale. A fit with any
            boundary always gets profile intervals.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``tags``, the covariates, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        queries = self._view.retention_queries(
            times, exog, tags, states=True, odds_ratio=odds_ratio
        )
        return self._answer(queries, alpha, method)

    def hazard(
        self,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return one tag's instantaneous shedding rate just before each time.

        At time 0 it is the limit from above, which is infinite for a falling Weibull hazard. With
        frailty or a random effect it is the mean rate among the tags that are still on.

        Parameters
        ----------
        times, exog, tags, alpha, method
            As in `retention`, with single tags only.

        Returns
        -------
        pandas.DataFrame
            As from `retention`.
        """
        view = self._view
        ages = read_ages(times)
        labels = []
        tables = []
        for animals in view.animals(tags, exog, states=True):
            if len(animals.tags) > 1:
                raise TagLossError("A hazard belongs to one tag. For several, see yearly_loss.")
            own_labels, table = view.hazard_table(animals, ages, alpha, method)
            labels.append(own_labels)
            tables.append(table)
        return assemble(labels, tables).drop(columns="at_boundary")

    def yearly_loss(
        self,
        years: Numbers = 1,
        exog: Exog = None,
        tags: Tags = None,
        *,
        unit: str | float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance of losing the last tag in a year, for animals that began it tagged.

        Parameters
        ----------
        years : int or array_like
            Years at liberty. Year 1 includes loss at tagging.
        exog, tags
            As in `retention`.
        unit : str or float, optional
            The unit of the fitted times: ``years``, ``months``, ``weeks``, ``days``, or how many
            make a year. It is needed only if the records do not tell their unit.
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with ``year`` in place of ``time``. A covariate called ``year``
            becomes ``year_``.
        """
        view = self._view
        whole_years = read_ages(years, "years")
        length = view.units_a_year(unit)
        if (whole_years < 1).any() or (whole_years % 1).any():
            raise TagLossError("years takes whole numbers from 1, the first year at liberty.")
        queries = []
        for animals in view.animals(tags, exog):
            row, year = animals.cross(whole_years)
            start = (year - 1) * length
            end = year * length
            until_start = animals.block(row, start)
            until_end = animals.block(row, end)
            within = animals.block(row, end, entry=start)
            quantity = animals.quantity((until_start, until_end, within), in_a_year)
            queries.append(animals.labelled(row, quantity, "lost", time=year.astype(int)))
        return _with_time_as("year", self._answer(queries, alpha, method))

    def total_loss(
        self,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        odds_ratio: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that an animal has lost all its tags.

        Parameters
        ----------
        times, exog, tags, odds_ratio, alpha, method
            As in `retention`, but `tags` is by default each combination that was released.

        Returns
        -------
        pandas.DataFrame
            As from `retention`.
        """
        tags = self._view.tags_or_released(tags)
        queries = self._view.retention_queries(times, exog, tags, "lost", odds_ratio=odds_ratio)
        return self._answer(queries, alpha, method)

    def equivalent_rate(
        self,
        span: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the constant single-tag rate that loses as many animals over a span.

        This is ``-log(S(span)) / span``, where S is the chance that at least one tag stays,
        immediate loss included. Within the span the two curves differ.

        Parameters
        ----------
        span : float or array_like
            The time at liberty at which the curves meet.
        exog, tags, alpha, method
            As in `total_loss`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with ``span`` in place of ``time``.
        """
        if not read_ages(span, "span").all():
            raise TagLossError("span must be above 0.")
        tags_asked = self._view.tags_or_released(tags)
        cumulative = self._view.retention_queries(span, exog, tags_asked, "log")
        queries = [query.times(1 / query.labels["time"].to_numpy()) for query in cumulative]
        return _with_time_as("span", self._answer(queries, alpha, method))

    def median_life(
        self, exog: Exog = None, tags: Tags = None, *, alpha: float = 0.05, method: str = "auto"
    ) -> pd.DataFrame:
        """Return the tag age by which half of the animals have lost their tags.

        The limits are the ages at which the band of `retention` crosses one half. A median past
        the longest time at liberty is an extrapolation of the curve.

        Parameters
        ----------
        exog, tags, alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            ``tags``, the covariates, ``estimate``, ``se``, ``lower`` and ``upper``. A median that
            is never reached is infinite. One beyond the ages for which the formula is defined, as
            with a spline or ``C(age)``, is NaN.
        """
        view = self._view
        labels = []
        tables = []
        # Tags that the model treats alike, as it often does left and right, need one search.
        found: dict[Hashable, list[pd.DataFrame]] = {}
        for animals in view.animals(tags, exog):
            rows = range(len(animals.frame))
            labels.append(animals.labels(np.arange(len(rows))))
            model = model_of_tags(view.spec, animals.tags)
            if model not in found:
                found[model] = [
                    median.median_life(view, animals.one(row), alpha, method) for row in rows
                ]
            tables += found[model]
        return assemble(labels, tables)

    def exploitation_rate(
        self,
        end: Numbers,
        exog: Exog = None,
        *,
        start: Numbers = 0,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that an animal alive at the start of a period is caught within it.

        At constant rates this is Wetherall's ``F / Z * (1 - exp(-Z * (end - start)))``, free of
        tag shedding. It needs `ExactTimeMortality` with ``releases=``. Only reported captures
        count, unless the fit has the parameter ``reported``.

        Parameters
        ----------
        end : float or array_like
            The end of each period, in time since release.
        exog : DataFrame or dict, optional
            Covariates of mortality, and the strata of ``effort=``; by default as in `rates`.
        start : float or array_like
            The start of each period, or one for all.
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            ``start``, ``end``, the covariates, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        view = self._view
        query = exploitation_query(view.spec, view.totals, end, start, exog)
        return self._answer([query], alpha, method)

    def corrected_returns(
        self,
        returns: Numbers,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        total: bool = False,
        poisson: bool = False,
        odds_ratio: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the returns that would have come in had no tag been shed (Wetherall's eq. 8).

        Parameters
        ----------
        returns : array_like
            Animals returned at each time.
        times, exog
            As in `retention`. The same `returns` are corrected for each row of `exog`.
        tags : str, optional
            How those animals were tagged; needed if the fit has more than one tag type.
        total : bool
            Sum over the times, allowing for the errors that they share.
        poisson : bool
            Add Poisson noise in `returns` to the uncertainty about shedding. This takes them as
            independent of the fitted records.
        odds_ratio, alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with the column ``returns`` too.
        """
        view = self._view
        ages = read_ages(times)
        animals, *others = view.animals(tags, exog, odds_ratio=odds_ratio)
        if others:
            raise TagLossError('Say how the returned animals were tagged, as in tags="A".')
        return corrections.corrected_returns(
            view, animals, returns, ages, total=total, poisson=poisson, alpha=alpha, method=method
        )
