"""The results of a fit to capture histories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from tagloss._arrays import Array
from tagloss._design.problem import Setup
from tagloss._design.queries import Query, assemble, rate_queries
from tagloss._errors import TagLossError
from tagloss._histories.fit_checks import history_fit
from tagloss._histories.problem import histories_of
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._results.core import fitted_of
from tagloss._results.fit_checks import GoodnessOfFit
from tagloss._results.keywords import explains_exog
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of


def history_chances(setup: Setup, point: Array, exog: Any) -> pd.Series:
    """Return the chance of each record's history, given its release."""
    if exog is not None:
        raise TagLossError(
            "predict gives the chance of the fitted histories. For survival and detection at other "
            "covariates, use rates(exog)."
        )
    problem = histories_of(setup, "predict")
    logs = problem.objective.terms(point).value
    return pd.Series(np.exp(logs), problem.used.index, name="probability")


def own_query(view: FitView, name: str, exog: Any) -> Query:
    """Return the query of ``survive`` or of ``detect``."""
    if (name, None) not in view.spec.parameters.sources:
        raise TagLossError(f"{name} is estimated from capture histories, with tlf.histories.")
    if name not in view.spec.designs:
        raise TagLossError(f"{name} was held by fixed=, so there is no estimate of it.")
    return rate_queries(view.spec, view.totals, exog, name)[0]


@explains_exog
class CaptureHistoryResults(TagLossResults):
    """A fit of `CaptureHistory`, with all that `TagLossResults` has except residuals.

    `nobs` counts the releases before the last occasion, as in program MARK. `df_model` counts
    two confounded parameters as one, and `estimable` marks them.

    References
    ----------
    Laake, J. L., Johnson, D. S., Diefenbach, D. R. and Ternent, M. A. (2014). Hidden Markov model
    for dependent mark loss and survival estimation. Journal of Agricultural, Biological, and
    Environmental Statistics 19.

    Examples
    --------
    >>> import tagloss.formula.api as tlf
    >>> seen = ["++,++,++", "++,0,+-", "++,-+,0", "++,++,0", "++,0,0", "0,++,++", "0,++,0"]
    >>> table = {"history": seen, "count": [20, 4, 6, 15, 30, 25, 25]}
    >>> res = tlf.histories("shed ~ 1", table, tags="LR").fit()
    >>> res.compare_survival()["tag_loss"].tolist()
    ['allowed for', 'ignored']
    """

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """Return the chance of each record's history, given its release. `exog` is refused."""
        return history_chances(self._parts, self._maximum.point, exog)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Any:
        """Refuse: `rates` gives survival and detection at any covariates."""
        raise TagLossError("get_prediction is not for capture histories. Use rates(exog).")

    def compare_survival(
        self, exog: Any = None, alpha: float = 0.05, method: str = "auto"
    ) -> pd.DataFrame:
        """Return survival from this fit, and from one of the same sightings that ignores tag loss.

        Parameters
        ----------
        exog, alpha, method
            As in `rates`.

        Returns
        -------
        pandas.DataFrame
            As from `rates`, with ``tag_loss`` in place of ``parameter``: ``allowed for`` or
            ``ignored``. The second fit is of `CaptureHistory.ignoring_tag_loss`. It shares this
            one's c-hat and its constraints on survival and detection, but not its ``cov_type``.
        """
        labels, tables = [], []
        for name, view in survival_views(self).items():
            query = own_query(view, "survive", exog)
            labels.append(
                query.labels.rename(columns={"parameter": "tag_loss"}).assign(tag_loss=name)
            )
            tables.append(view.table(query, alpha, method))
        return assemble(labels, tables)

    def gof(
        self,
        bins: int | Sequence[float] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        nrep: int = 0,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> GoodnessOfFit:
        """Compare what was seen on each occasion with what each animal's past foretold.

        Sightings are counted apart for animals that were newly tagged, seen or missed on the
        occasion before, which shows transients and a response to capture. Newly lost tags are
        counted among the animals whose tags were read.

        Parameters
        ----------
        bins, by : None
            Not available for capture histories.
        nrep : int
            Replicates for the parametric bootstrap's p-value. The others are approximate.
        seed, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        GoodnessOfFit
        """
        if bins is not None or by is not None:
            raise TagLossError(
                "bins= and by= are not available for capture histories, whose table is by "
                "occasion. For a bootstrap test, write nrep=."
            )
        likelihood = histories_of(self._parts, "A test of fit").objective
        running = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
        return history_fit(likelihood, self._maximum, self.df_model, nrep, **running)


def survival_views(fit: Any) -> dict[str, FitView]:
    """Return the views of a fit, and of the same sightings with tag loss ignored."""
    model = fit.model.ignoring_tag_loss()
    plain = model.fit(constraints=_constraints_among(fit, model.exog_names))
    plain = plain if fit.scale == 1 else plain.with_c_hat(fit.scale)
    return {"allowed for": view_of(fit), "ignored": view_of(plain)}


def _constraints_among(fit: Any, names: list[str]) -> tuple[Array, Array] | None:
    """Return what a fit's constraints imply for some of its coefficients alone."""
    held = restriction_of(fitted_of(fit).maximum).unpinned()
    if not isinstance(held, Equalities):
        return None
    rows = pd.DataFrame(held.rows, columns=fit.params.index)
    sums = null_space(rows.drop(columns=names, errors="ignore").to_numpy().T).T
    kept = sums @ rows.reindex(columns=names, fill_value=0.0).to_numpy()
    return (kept, sums @ held.values) if len(kept) else None
