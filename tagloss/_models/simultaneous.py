"""The likelihood of single- and double-tagged animals released together."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from tagloss._design.model_data import Description
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials
from tagloss._errors import in_words
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Designs,
    Scope,
    Subset,
    read_arguments,
    roles_among,
)
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.from_formula import (
    NO_TIMES_OF_LOSS,
    model_from_table,
    refuse_keywords,
)
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss._types import Column, Table


@dataclass(frozen=True, kw_only=True)
class _SimultaneousDescription(Description):
    strata: list[str]
    pooled = True

    @property
    def likelihood(self) -> str:
        return "simultaneous"

    @property
    def methods(self) -> str:
        same = f" (with the same {in_words(self.strata)})" if self.strata else ""
        return (
            "The likelihood was that of each return's tags at release and at recapture, given its "
            "time and the numbers released (Barrowman and Myers 1996), which assumes that animals "
            f"released together{same} share their mortality and their chance of capture."
        )

    @property
    def cohorts(self) -> list[str]:
        return self.strata


@documented()
class SimultaneousRelease(TagLossModel):
    r"""Tag shedding from groups of animals that were released together, tagged in different ways.

    {parameters}

    Notes
    -----
    A return at time :math:`t` with outcome :math:`i`, a released and a recaptured combination,
    adds :math:`\log(N_i p_i(t) / \sum_k N_k p_k(t))`, where :math:`N_k` is the number released
    (Barrowman and Myers 1996, eq. 13). Single-tagged animals inform the fit. All animals in a
    stratum must share their mortality and their chance of capture.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52: 1410-1416.

    Examples
    --------
    >>> cod = tagloss.datasets.load_cod()
    >>> res = tlf.simultaneous("shed ~ 1; retain ~ 1", cod.data, releases=cod.releases).fit()
    >>> res.rates()["estimate"].round(3).tolist()
    [0.063, 0.922]
    """

    _parts = Parts(_SimultaneousDescription)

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
        formula: Formulas = None,
        releases: ReleaseTable,
        strata: Strata = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        roles = roles_among(locals())
        numbers = Releases(releases, strata)
        given = read_arguments(
            roles,
            exog,
            formula,
            fixed,
            missing,
            capture(eval_env),
            releases=numbers,
            first_returns=True,
            trials=trials,
        )
        numbers.check_marks(given.records)
        model_data = given.model_data(numbers.pooled(given.records), curve)
        self._start(model_data, trials=trials, strata=numbers.strata)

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
        releases: ReleaseTable,
        strata: Strata = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> SimultaneousRelease:
        """Build the simultaneous model from formulas and a table of records.

        {parameters}

        Returns
        -------
        SimultaneousRelease
        """
        refuse_keywords(cls, keywords, exact=NO_TIMES_OF_LOSS)
        return model_from_table(locals(), capture(eval_env))
