"""Hazards that depend on covariates and change with tag age."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials
from tagloss._errors import FormulaError, check_choice
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Designs,
    Scope,
    Subset,
    is_reporting,
    read_arguments,
    roles_among,
)
from tagloss._models.base import TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.from_formula import model_from_table
from tagloss._retention.named_curves import Additive
from tagloss._tables.checked_records import informative
from tagloss._types import Column, Table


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

    Each animal's integral is split wherever ``time`` is compared with a column, so a step such as
    ``I(time > caged)`` is exact. A blank in such a column means never, with a warning. By default,
    predictions are for the mean age of change. An additive hazard takes no offset, and its
    coefficients can be held only at 0 or in proportion.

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
        link: str = "log",
        breaks: Sequence[float] = (),
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        given = read_arguments(
            roles, exog, formula, fixed, missing, capture(eval_env), clock="time", trials=trials
        )
        check_choice("link", link, ("log", "identity"))
        ageing = any("time" in each.variables and not is_reporting(each) for each in given.formulas)
        if curve != "exponential" and (link == "identity" or ageing):
            raise FormulaError(
                f"curve={curve!r} already says how the hazard changes with tag age, so it cannot "
                'be combined with time in a formula or with link="identity". Choose one.'
            )
        if link == "identity":
            curve = Additive()
        model_data = given.model_data(informative(given.records), curve, breaks=breaks)
        self._start(model_data, trials=trials)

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
        link: str = "log",
        breaks: Sequence[float] = (),
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> CovariateHazard:
        """Build the hazard model from formulas and a table of records.

        {parameters}

        Returns
        -------
        CovariateHazard
        """
        return model_from_table(locals(), capture(eval_env))
