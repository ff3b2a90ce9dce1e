"""Quantities that papers and assessments derive from a retention curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.animals import Animals, read_ages
from tagloss._design.chances import in_a_year
from tagloss._design.queries import Query, Tags, assemble
from tagloss._errors import TagLossError
from tagloss._inference.draws import DRAWS
from tagloss._results import corrections
from tagloss._results.estimates import Estimates
from tagloss._results.exploitation import exploitation_query
from tagloss._results.group_effects import group_table
from tagloss._results.keywords import explains_exog
from tagloss._results.median import Median


def _with_time_as(name: str, table: pd.DataFrame) -> pd.DataFrame:
    # A covariate may have that name already: the year of tagging often does.
    return table.drop(columns="at_boundary").rename(columns={name: f"{name}_", "time": name})


@explains_exog
class Derived(Estimates):
    """Derived quantities, with intervals."""

    @property
    def random_effects(self) -> pd.DataFrame:
        """A row for each group of a random effect.

        ``effect`` is its estimate on the link scale, and ``se`` its standard error.
        ``rate`` is the group's own shedding rate (or ``retain``, or ``annual``) at the mean of the
        rows of `rates`, with the 95% limits ``lower`` and ``upper``. With two random effects, each
        column's name begins with its formula's, as in ``shed.effect``.
        """
        return group_table(self._view)

    def yearly_loss(
        self,
        years: Any = 1,
        exog: Any = None,
        tags: Tags = None,
        *,
        unit: str | float,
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
        unit : str or float
            The unit of the fitted times: ``years``, ``months``, ``weeks``, ``days``, or how many
            make a year.
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with ``year`` in place of ``time``. A covariate called ``year``
            becomes ``year_``.
        """
        ages, length = read_ages(years, "years"), self._view.units_a_year(unit)
        if (ages < 1).any() or (ages % 1).any():
            raise TagLossError("years takes whole numbers from 1, the first year at liberty.")
        queries = []
        for each in self._view.animals(tags, exog):
            row, place = np.divmod(np.arange(len(each.frame) * len(ages)), len(ages))
            start, end = (ages[place] - 1) * length, ages[place] * length
            blocks = (each.block(row, start), each.block(row, end), each.block(row, end, start))
            quantity = each.quantity(blocks, in_a_year)
            queries.append(each.ask(row, quantity, "lost", time=ages[place].astype(int)))
        return _with_time_as("year", self._view.answer(queries, alpha, method))

    def total_loss(
        self,
        times: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that an animal has lost all its tags.

        Parameters
        ----------
        times, exog, tags, alpha, method
            As in `retention`, but `tags` is by default each combination that was released.

        Returns
        -------
        pandas.DataFrame
            As from `retention`.
        """
        queries = self._view.retention_queries(times, exog, self._or_released(tags), "lost")
        return self._view.answer(queries, alpha, method).drop(columns="at_boundary")

    def _or_released(self, tags: Tags) -> Tags:
        if tags is not None:
            return tags
        return [self._view.spec.parameters.notation.format(x) for x in self._view.totals.releases]

    def equivalent_rate(
        self,
        span: Any,
        exog: Any = None,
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
        queries = self._view.retention_queries(span, exog, self._or_released(tags), "log")
        table = self._view.answer(queries, alpha, method)
        for name in [DRAWS] * (method == DRAWS) + ["estimate", "se", "lower", "upper"]:
            table[name] = table[name].to_numpy() / table["time"].to_numpy()
        return _with_time_as("span", table)

    def median_life(
        self, exog: Any = None, tags: Tags = None, *, alpha: float = 0.05, method: str = "auto"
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
        labels, rows = [], []
        for each in self._view.animals(tags, exog):
            labels.append(each.labels(np.arange(len(each.frame))))
            rows += [self._median(each.one(k), alpha, method) for k in range(len(each.frame))]
        return assemble(labels, rows)

    def _median(self, animals: Animals, alpha: float, method: str) -> pd.DataFrame:
        row = Median(self._view, animals, alpha, method).row()
        return pd.DataFrame([row], columns=["estimate", "se", "lower", "upper"])

    def exploitation_rate(
        self,
        end: Any,
        exog: Any = None,
        *,
        start: Any = 0,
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
        query = exploitation_query(self._view, end, start, exog)
        return self._view.answer([query], alpha, method).drop(columns="at_boundary")

    def corrected_returns(
        self,
        returns: Any,
        times: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
        total: bool = False,
        poisson: bool = False,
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
        alpha, method
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            As from `retention`, with the column ``returns`` too.
        """
        ages, (animals, *others) = read_ages(times), self._view.animals(tags, exog)
        if others:
            raise TagLossError('Say how the returned animals were tagged, as in tags="A".')
        counts = corrections.read_returns(returns, len(ages), whole=poisson)
        build = corrections.in_total if total else corrections.by_time
        query, seen, weight = build(self._view, animals, ages, counts)
        return self._corrected(query, seen, weight if poisson else None, alpha, method)

    def _corrected(
        self, query: Query, seen: Array, weight: Array | None, alpha: float, method: str
    ) -> pd.DataFrame:
        table = self._view.answer([query], alpha, method).drop(columns="at_boundary")
        return corrections.corrected(table, seen, weight, alpha)
