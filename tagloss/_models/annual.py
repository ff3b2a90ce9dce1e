"""Yearly retention probabilities."""

from __future__ import annotations

from collections.abc import Collection

from tagloss._design.parameters import Fixed
from tagloss._design.trials import GivenTrials
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._limits import MAX_ANNUAL_AGE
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
from tagloss._retention.named_curves import Annual
from tagloss._tables.checked_records import informative
from tagloss._types import Column, Table


@documented()
class AnnualRetention(TagLossModel):
    r"""Yearly probabilities that a tag stays on (Fabrizio et al. 1999). Time is in years.

    {parameters}

    Notes
    -----
    The likelihood is that of `DoubleTagConditional`, with
    :math:`Q(j) = \gamma \prod_{k=1}^{j} \theta_k`, where :math:`\gamma` is ``retain`` and
    :math:`\theta_k` is ``annual`` at ``age`` :math:`k`, 1 for the first year. A part :math:`s` of
    a year counts as :math:`\theta_k^s`. Re-released fish take `entry`, and a fish that is known
    by a later or plain tag takes `permanent`.

    References
    ----------
    Fabrizio, M. C., Nichols, J. D., Hines, J. E., Swanson, B. L. and Schram, S. T. (1999). Modeling
    data from double-tagging experiments to estimate heterogeneous rates of tag shedding in lake
    trout (Salvelinus namaycush). Canadian Journal of Fisheries and Aquatic Sciences 56: 1409-1419.

    Examples
    --------
    >>> res = tlf.annual("annual ~ tag_model", tagloss.datasets.load_lake_trout().data).fit()
    >>> res.rates()["estimate"].round(3).tolist()
    [0.726, 0.911]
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
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        given = read_arguments(
            roles,
            exog,
            formula,
            fixed,
            missing,
            capture(eval_env),
            clock="age",
            unit="years",
            trials=trials,
        )
        too_old = given.records.rows.time > MAX_ANNUAL_AGE
        fix = "This model needs time in years: divide days by 365.25."
        given.records.check(too_old, "time", f"a tag age above {MAX_ANNUAL_AGE}", fix)
        self._start(given.model_data(informative(given.records), Annual()), trials=trials)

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
        time: str = "time",
        count: str | None = None,
        entry: str | None = None,
        permanent: bool | str | None = None,
        animal: str | None = None,
        exact: bool | str = False,
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> AnnualRetention:
        """Build the model of yearly retention from formulas and a table of records.

        {parameters}

        Returns
        -------
        AnnualRetention
        """
        return model_from_table(locals(), capture(eval_env))
