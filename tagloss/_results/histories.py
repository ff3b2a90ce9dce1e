"""The results of a fit to capture histories."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from scipy.linalg import null_space

from tagloss._arrays import Array
from tagloss._design.classes import with_class_column
from tagloss._design.fit_checks import GoodnessOfFit
from tagloss._design.queries import Query, assemble, rate_queries
from tagloss._errors import TagLossError
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._results.estimates import explains_exog
from tagloss._results.fitted import fitted_of
from tagloss._results.results import TagLossResults
from tagloss._results.view import FitView, view_of
from tagloss._types import Exog, Seed


def own_query(view: FitView, name: str, exog: Exog) -> Query:
    """Return the query of ``survive`` or of ``detect``."""
    if (name, None) not in view.spec.parameters.definitions:
        raise TagLossError(f"{name} is estimated from capture histories, with tlf.histories.")
    if name not in view.spec.designs:
        raise TagLossError(f"{name} was held by fixed=, so there is no estimate of it.")
    return rate_queries(view.spec, view.totals, exog, name)[0]


@explains_exog
class CaptureHistoryResults(TagLossResults):
    """A fit of `CaptureHistory`, with all that `TagLossResults` has except residuals.

    `nobs` counts the releases before the last occasion, as in program MARK. `df_model` counts
    two confounded parameters as one, and `estimable` marks them. `predict` gives the chance of each
    record's history, given its release, and takes no ``exog``. Where ``codes=`` only count like
    tags, that chance is for the loss of either, whereas `llf` leaves out this constant factor.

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

    def compare_survival(
        self, exog: Exog = None, alpha: float = 0.05, method: str = "auto"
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
            If every animal has a permanent mark, a lost tag hides no survivor, so the two agree,
            and a column ``note`` says so.
        """
        labels = []
        tables = []
        for tag_loss, view in survival_views(self).items():
            query = own_query(view, "survive", exog)
            renamed = query.labels.rename(columns={"parameter": "tag_loss"})
            if exog is None:
                renamed = with_class_column(view.spec, view.totals, ["survive"], renamed)
            labels.append(renamed.assign(tag_loss=tag_loss))
            table = view.table(query, alpha, method)
            if tags_tell_nothing_of_survival(self._view):
                table["note"] = "the same: every animal has a permanent mark"
            tables.append(table)
        return assemble(labels, tables)

    def gof(
        self,
        bins: int | Sequence[float] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        nrep: int = 0,
        seed: Seed = None,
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
        return super().gof(bins, by=by, nrep=nrep, seed=seed, n_jobs=n_jobs, progress=progress)


def tags_tell_nothing_of_survival(view: FitView) -> bool:
    """Say whether every animal is known, and is as easily seen, whatever tags it has."""
    detection = view.spec.designs.get("detect")
    depends_on_tags = detection is not None and "alone" in detection.variables
    return view.totals.permanent == 1 and not depends_on_tags


def survival_views(fit: TagLossResults) -> dict[str, FitView]:
    """Return the views of a fit, and of the same sightings with tag loss ignored."""
    model = fit.model.ignoring_tag_loss()
    ignoring = model.fit(constraints=_constraints_among(fit, model.exog_names))
    if fit.scale != 1:
        ignoring = ignoring.with_c_hat(fit.scale)
    return {"allowed for": view_of(fit), "ignored": view_of(ignoring)}


def _constraints_among(fit: TagLossResults, names: list[str]) -> tuple[Array, Array] | None:
    """Return what a fit's constraints imply for some of its coefficients alone."""
    constraints = restriction_of(fitted_of(fit).maximum).without_ridges()
    if not isinstance(constraints, Equalities):
        return None
    rows = pd.DataFrame(constraints.rows, columns=fit.params.index)
    on_others = rows.drop(columns=names, errors="ignore").to_numpy()
    on_these = rows.reindex(columns=names, fill_value=0.0).to_numpy()
    # The weighted sums of the constraints from which the other coefficients drop out.
    weights = null_space(on_others.T).T
    if not len(weights):
        return None
    return weights @ on_these, weights @ constraints.values
