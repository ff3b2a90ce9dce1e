"""Hazards that depend on covariates and change with tag age."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tagloss._checked_records import informative
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._errors import FormulaError, check_choice
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import by_role, is_reporting, read_arguments, table_arguments
from tagloss._models.base import TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.habits import dropping
from tagloss._retention.named_curves import Additive


@documented()
class CovariateHazard(TagLossModel):
    r"""A shedding hazard that depends on covariates and on tag age (Xiao et al. 1999).

    {parameters}

    Notes
    -----
    The likelihood is that of `DoubleTagConditional`, with
    :math:`Q(t) = \rho \exp(-\int_0^t h(u)\,du)`. In a formula for ``shed``, ``time`` is the
    running age :math:`u`. So ``length + time`` gives the cumulative hazard
    :math:`(b_0 + b_1 L) t + b_2 t^2 / 2` under the identity link, and a Gompertz hazard under the
    log link. An additive hazard is kept non-negative over each animal's time at liberty.

    References
    ----------
    Xiao, Y., Brown, L. P., Walker, T. I. and Punt, A. E. (1999). Estimation of instantaneous rates
    of tag shedding for school shark, Galeorhinus galeus, and gummy shark, Mustelus antarcticus, by
    conditional likelihood. Fishery Bulletin 97: 170-184.

    Examples
    --------
    >>> sharks = tagloss.datasets.load_simulated_sharks().data
    >>> res = tlf.hazard("shed_B ~ sex + time", sharks).fit()
    >>> res.hazard([1, 3], {"sex": "F"}, tags="B")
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
        link: str = "log",
        breaks: Sequence[float] = (),
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        roles = by_role(released, endog, time, count, entry, permanent, animal=animal, exact=exact)
        given = read_arguments(
            roles, exog, formula, fixed, missing, capture(eval_env), clock="time"
        )
        check_choice("link", link, ("log", "identity"))
        ageing = any("time" in x.variables and not is_reporting(x) for x in given.formulas)
        if curve != "exponential" and (link == "identity" or ageing):
            raise FormulaError(
                f"curve={curve!r} already says how the hazard changes with tag age, so it cannot "
                'be combined with time in a formula or with link="identity". Choose one.'
            )
        curve = Additive() if link == "identity" else curve
        self._start(
            given.problem(informative(given.records), curve, breaks=list(map(float, breaks)))
        )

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
        link: str = "log",
        breaks: Sequence[float] = (),
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **keywords: Any,
    ) -> CovariateHazard:
        """Build the hazard model from formulas and a table of records.

        {parameters}

        Returns
        -------
        CovariateHazard
        """
        names = by_role(
            released, recaptured, time, count, entry, permanent, animal=animal, exact=exact
        )
        return dropping(cls, drop_cols)(
            **table_arguments(formula, data, subset, names),
            link=link,
            breaks=breaks,
            curve=curve,
            fixed=fixed,
            missing=missing,
            eval_env=capture(eval_env),
            **keywords,
        )
