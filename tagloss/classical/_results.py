"""Estimates with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from tagloss._arrays import Array
from tagloss._errors import FormulaError, TagLossError, check_alpha, listing
from tagloss._formulas.adapter import linear_constraint
from tagloss._markup import format_cell


class Estimate(NamedTuple):
    """One parameter's row in a table of results."""

    estimate: float
    se: float
    lower: float
    upper: float


def estimate_frame(rows: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """Return a table with an `Estimate` for each parameter."""
    index = pd.Index(rows, name="parameter")
    return pd.DataFrame(list(rows.values()), index, list(Estimate._fields), float)


def normal_point(alpha: float) -> float:
    """Return the multiple of a standard error that gives a two-sided interval."""
    check_alpha(alpha)
    return float(stats.norm.isf(alpha / 2))


def log_limits(estimate: Array | float, se: Array | float, alpha: float) -> tuple[Array, Array]:
    """Return the limits of a Wald interval on the log scale."""
    relative = np.divide(se, estimate, out=np.zeros(np.shape(estimate)), where=estimate > 0)
    factor = np.exp(np.minimum(normal_point(alpha) * relative, 700))
    return estimate / factor, estimate * factor


class _Names(NamedTuple):
    """What statsmodels' tables read from a result's model."""

    endog_names: str
    exog_names: list[str]


class RegressionResults:
    """A classical regression, with its parameters on their natural scale.

    The regressions in `tagloss.classical` return it; it is not made directly.

    Attributes
    ----------
    method : str
        What was fitted.
    params : Series
        The estimates.
    intervals : DataFrame
        Every row given: ``time``, the counts, and a ``note`` on how any zero was treated.
    points : DataFrame
        The points regressed: ``time``, ``response``, ``weight`` and ``fitted``.
    exog : DataFrame or None
        The design matrix of a linear regression.
    df_resid : float
        The degrees of freedom of intervals and tests; infinite unless the variance comes from
        residuals or from the spread among cohorts.

    References
    ----------
    Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery Bulletin 80, 687-701.

    Examples
    --------
    >>> import tagloss
    >>> from tagloss import classical
    >>> table = classical.tabulate(tagloss.datasets.load_cod().data, [0, 1, 2, 3, 5, 7], tags="BB")
    >>> line = classical.shedding_regression(table, "bayliff-mobrand")
    >>> line.params.round(3).to_dict()
    {'retain': 0.972, 'shed': 0.086}
    >>> line.bse.round(3).to_dict()
    {'retain': 0.04, 'shed': 0.03}
    """

    def __init__(
        self,
        method: str,
        params: pd.Series,
        covariance: Array,
        intervals: pd.DataFrame,
        points: pd.DataFrame,
        exog: pd.DataFrame | None = None,
        df_resid: float = np.inf,
    ) -> None:
        self.method = method
        self.params = params
        self.df_resid = df_resid
        self.intervals = intervals
        self.points = points
        self.exog = exog
        self._covariance = np.asarray(covariance, dtype=float)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. A parameter on the edge of its range has none."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, which test each parameter against 0."""
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self.df_resid), self.params.index)

    @property
    def model(self) -> _Names:
        """The names of the method and of its parameters, for statsmodels' ``summary_col``."""
        return _Names(self.method, list(self.params.index))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._covariance.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals, which are not cut to the range of a parameter.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns 0 and 1, as in statsmodels.
        """
        check_alpha(alpha)
        margin = stats.t.isf(alpha / 2, self.df_resid) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates as a table.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by parameter.
        """
        values = np.column_stack([self.params, self.bse, self.conf_int(alpha)])
        return estimate_frame(dict(zip(self.params.index, values.tolist(), strict=True)))

    def summary(self, alpha: float = 0.05) -> str:
        """Return the method, the estimates and an account of the intervals, to print.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        str
        """
        frame = self.summary_frame(alpha).rename_axis(None)
        notes = self.intervals["note"]
        tally = [f"{(notes == note).sum()} with {note}" for note in notes.unique() if note]
        lines = [self.method, frame.to_string(float_format=format_cell, na_rep="-")]
        lines.append("; ".join([f"{len(notes)} intervals", *tally]))
        on_boundary = frame.index[self.bse.isna()]
        if len(on_boundary):
            lines.append(f"On the boundary: {listing(on_boundary)}")
        return "\n".join(lines)

    def wald_test(self, constraints: str) -> ContrastResults:
        """Test linear constraints on the parameters.

        Parameters
        ----------
        constraints : str
            Equations separated by commas, such as ``"shed1 = shed2, shed2 = shed3"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``: chi-square, or F if `df_resid` is finite.
        """
        free = self.bse.notna().to_numpy()
        names = list(self.params.index[free])
        try:
            coefs, constants = linear_constraint(names, constraints)
        except TagLossError as error:
            raise FormulaError(
                f"Cannot read {constraints!r}. The parameters that can be tested are "
                f"{listing(names)}."
            ) from error
        gap = coefs @ self.params[names].to_numpy() - constants.ravel()
        spread = coefs @ self._covariance[np.ix_(free, free)] @ coefs.T
        scale = np.sqrt(np.diag(spread))
        size = len(gap)
        if not scale.all() or np.linalg.matrix_rank(spread / np.outer(scale, scale), 1e-9) < size:
            raise FormulaError(f"In {constraints!r}, a constraint is redundant. Remove it.")
        statistic = float(gap @ np.linalg.solve(spread, gap))
        if np.isfinite(self.df_resid):
            return ContrastResults(F=statistic / size, df_num=size, df_denom=self.df_resid)
        return ContrastResults(
            chi2=statistic,
            statistic=statistic,
            df_denom=size,
            distribution="chi2",
            distargs=(size,),
        )

    def __repr__(self) -> str:
        return self.summary()
