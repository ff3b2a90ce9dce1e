"""Which account a kind of fit has, and which study a kind of model. Subclasses inherit theirs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from tagloss._design.problem import Description
from tagloss._histories.problem import Occasions
from tagloss._output.report.account import Account, Options
from tagloss._output.report.histories import HistoryStudy
from tagloss._output.report.likelihood import LikelihoodAccount
from tagloss._output.report.posterior import PosteriorAccount
from tagloss._output.report.recaptures import RecaptureStudy
from tagloss._output.report.study import Study
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults

_Kind = TypeVar("_Kind")
# By the class of the fit.
ACCOUNTS: dict[type, type[Account]] = {
    object: Account,
    TagLossResults: LikelihoodAccount,
    Posterior: PosteriorAccount,
}
# By the class of the model's description, which outlives the records.
STUDIES: dict[type, type[Study]] = {Description: RecaptureStudy, Occasions: HistoryStudy}


def _nearest(kinds: Mapping[type, _Kind], thing: object) -> _Kind:
    return next(kinds[base] for base in type(thing).__mro__ if base in kinds)


def study_of(fit: Any, options: Options) -> Study:
    """Return a fit's study, which holds its account."""
    account = _nearest(ACCOUNTS, fit)(fit, options)
    return _nearest(STUDIES, account.view.setup.description)(account)
