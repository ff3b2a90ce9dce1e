"""Rates, retention and hazards on their natural scales."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from tagloss._design.animals import read_ages
from tagloss._design.queries import Tags, assemble
from tagloss._errors import TagLossError
from tagloss._inference.intervals import COLUMNS
from tagloss._results.keywords import explains_exog
from tagloss._results.view import FitView


@explains_exog
class Estimates(ABC):
    """Natural-scale estimates with intervals, from anything that has a view."""

    @property
    @abstractmethod
    def _view(self) -> FitView: ...

    def _default_rates(self, alpha: float, method: str) -> pd.DataFrame:
        return self._view.answer(self._view.rate_queries(None), alpha, method)

    def rates(self, exog: Any = None, alpha: float = 0.05, method: str = "auto") -> pd.DataFrame:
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
            20,000 distinct rows or more than 30 coefficients. Wald intervals are built on the link
            scale. An estimate at a boundary always gets a profile interval. Where no tag was lost,
            ``auto`` widens it to the rate at which that would happen with the chance `alpha`.

        Returns
        -------
        pandas.DataFrame
            ``parameter``, the covariates, ``estimate``, ``se``, ``lower``, ``upper`` and
            ``at_boundary``. At a boundary the estimate is exactly 0, 1 or infinity and has no
            standard error. It is NaN if a boundary elsewhere leaves it undetermined.
            ``attrs["method"]`` says which intervals were used.
        """
        if not self._view.spec.names:
            return pd.DataFrame(columns=["parameter", *COLUMNS])
        if exog is None:
            return self._default_rates(alpha, method)
        return self._view.answer(self._view.rate_queries(exog), alpha, method)

    def retention(
        self,
        times: Any,
        exog: Any = None,
        tags: Tags = None,
        *,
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
        queries = self._view.retention_queries(times, exog, tags, states=True)
        return self._view.answer(queries, alpha, method).drop(columns="at_boundary")

    def hazard(
        self,
        times: Any,
        exog: Any = None,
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
        view, ages = self._view, read_ages(times)
        animals = view.animals(tags, exog, states=True)
        if any(len(each.tags) > 1 for each in animals):
            raise TagLossError("A hazard belongs to one tag. For several, see yearly_loss.")
        tables = [view.hazard(each, ages, alpha, method) for each in animals]
        return assemble([x.iloc[:, :-4] for x in tables], [x.iloc[:, -4:] for x in tables])
