"""The likelihood conditional on each animal's release combination and time at liberty."""

from __future__ import annotations

from collections.abc import Collection

from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Designs,
    Scope,
    Subset,
    read_arguments,
    roles_among,
)
from tagloss._models.base import TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.from_formula import model_from_table
from tagloss._tables.checked_records import informative
from tagloss._types import Column, Table


@documented()
class DoubleTagConditional(TagLossModel):
    r"""Tag shedding from exact times at liberty, conditional on how each animal was tagged.

    {parameters}

    Notes
    -----
    An animal released with tags :math:`x` and recaptured at time :math:`t` with tags :math:`y`
    adds :math:`\log(p_y^x(t) / \sum_k p_k^x(t))`, where the sum runs over the outcomes that could
    have been seen (Barrowman and Myers 1996, eq. 9). Mortality and effort cancel. Animals with
    one tag and no permanent mark carry no information, and are set aside and counted.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52: 1410-1416.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.rates()["estimate"].round(3).tolist()
    [0.064, 0.926]
    """

    def __init__(
        self,
        endog: Column,
        exog: Designs = None,
        *,
        released: str | Column,
        time: float | Column | None,
        count: Column | None = None,
        entry: float | Column | None = None,
        permanent: bool | Column = False,
        animal: Column | None = None,
        exact: bool | Column = False,
        formula: Formulas = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        given = read_arguments(
            roles, exog, formula, fixed, missing, capture(eval_env), trials=trials
        )
        self._start(given.model_data(informative(given.records), curve), trials=trials)

    @classmethod
    @documented()
    def from_formula(
        cls,
        formula: Formulas,
        data: Table,
        subset: Subset = None,
        drop_cols: Collection[str] | None = None,
        *,
        released: str = "released",
        recaptured: str = "recaptured",
        time: str | None = "time",
        count: str | None = None,
        entry: str | None = None,
        permanent: bool | str | None = None,
        animal: str | None = None,
        exact: bool | str = False,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> DoubleTagConditional:
        """Build the conditional model from formulas and a table of records.

        {parameters}

        Returns
        -------
        DoubleTagConditional
        """
        return model_from_table(locals(), capture(eval_env))
