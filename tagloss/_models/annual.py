"""Yearly retention probabilities."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tagloss._checked_records import informative
from tagloss._design.parameters import Fixed
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._models.arguments import by_role, read_arguments, table_arguments
from tagloss._models.base import TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.habits import dropping
from tagloss._retention.named_curves import Annual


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
        endog: Any,
        exog: Any = None,
        *,
        released: Any,
        time: Any,
        count: Any = None,
        entry: Any = None,
        permanent: Any = False,
        animal: Any = None,
        exact: Any = False,
        formula: Formulas = None,
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        roles = by_role(released, endog, time, count, entry, permanent, animal=animal, exact=exact)
        given = read_arguments(roles, exog, formula, fixed, missing, capture(eval_env), clock="age")
        late = given.records.rows.time > MAX_ANNUAL_AGE
        fix = "This model needs time in years: divide days by 365.25."
        given.records.check(late, "time", f"a tag age above {MAX_ANNUAL_AGE}", fix)
        self._start(given.problem(informative(given.records), Annual()))

    @classmethod
    @documented()
    def from_formula(
        cls,
        formula: Formulas,
        data: pd.DataFrame,
        subset: Any = None,
        drop_cols: Any = None,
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
        missing: str = "drop",
        eval_env: Any = 0,
        **keywords: Any,
    ) -> AnnualRetention:
        """Build the model of yearly retention from formulas and a table of records.

        {parameters}

        Returns
        -------
        AnnualRetention
        """
        names = by_role(
            released, recaptured, time, count, entry, permanent, animal=animal, exact=exact
        )
        return dropping(cls, drop_cols)(
            **table_arguments(formula, data, subset, names),
            fixed=fixed,
            missing=missing,
            eval_env=capture(eval_env),
            **keywords,
        )
