"""The posterior of any model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tagloss._arrays import Array
from tagloss._design.animals import Animals
from tagloss._design.queries import Query, Tags
from tagloss._errors import TagLossError, check_choice
from tagloss._inference.draws import DRAWS, Draws
from tagloss._inference.priors import describe
from tagloss._inference.sampling import library
from tagloss._progress import Progress
from tagloss._recaptures.random_effects import RandomEffects
from tagloss._results import above, from_draws
from tagloss._results.derived import Derived
from tagloss._results.keywords import explains_exog
from tagloss._results.plotting import Plotting
from tagloss._results.predictive import PredictiveCheck, predictive_check
from tagloss._results.sampled import Sampled
from tagloss._results.saving import Saving, without_records
from tagloss._results.view import FitView, setup_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = (
    *("rates", "retention", "hazard", "yearly_loss", "total_loss", "equivalent_rate"),
    *("median_life", "corrected_returns", "exploitation_rate"),
)
# Beyond this R-hat the estimates are not exported or reported as if they could be used.
_APART = 1.1


@explains_exog
class Posterior(Saving, Derived, Plotting):
    """Draws from a model's posterior, as every model's ``sample`` returns them.

    Its tables are those of a fit. In each, ``estimate`` is the posterior median, ``se`` is the
    posterior standard deviation, and ``lower`` and ``upper`` are equal-tailed credible limits.

    Attributes
    ----------
    model : TagLossModel
        The model that was sampled, or a copy of it with more quadrature nodes.
    nobs : int
        The number of observations used; see `n_animals`.

    Examples
    --------
    >>> from scipy import stats
    >>> made_up = pd.DataFrame({"released": ["AA"], "recaptured": "AA", "time": 1, "count": 20})
    >>> prior = stats.gamma(2, scale=0.05)
    >>> post = tlf.conditional("shed ~ 1", made_up).sample({"shed": prior}, seed=1)
    >>> post.retention([1, 5], tags="AA")

    References
    ----------
    Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler. Journal of Machine Learning
    Research 15, 1593-1623.

    Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Burkner, P.-C. (2021).
    Rank-normalization, folding, and localization. Bayesian Analysis 16, 667-718.
    """

    def __init__(self, model: Any, sampled: Sampled) -> None:
        self.model, self._sampled, self.nobs = model, sampled, model.nobs

    @property
    def _view(self) -> FitView:
        setup, sampled = setup_of(self.model), self._sampled
        effects = self._effects if setup.spec.levels else None
        mixed = bool(sampled.diagnostics["r_hat"].max() < _APART)
        return FitView(setup, Draws(sampled.flat, effects, mixed))

    def _effects(self) -> Array:
        sampled = self._sampled
        if sampled.effects is None:
            likelihood = setup_of(self.model).problem.objective
            assert isinstance(likelihood, RandomEffects)
            rng, drawn = np.random.default_rng(sampled.effect_seed), []
            with Progress("Drawing the groups' effects", len(sampled.flat)) as count:
                for point in sampled.flat:
                    drawn.append(likelihood.draw_effects(point, rng))
                    count()
            sampled.effects = np.array(drawn)
        return sampled.effects

    def _median(self, animals: Animals, alpha: float, method: str) -> pd.DataFrame:
        return from_draws.median_life(self._view, animals, alpha, method)

    def _corrected(
        self, query: Query, seen: Array, weight: Array | None, alpha: float, method: str
    ) -> pd.DataFrame:
        self._view.inference.choose(method)
        table = self._view.answer([query], alpha, DRAWS).drop(columns="at_boundary")
        return from_draws.corrected(table, seen, weight, alpha, method)

    def _by_draw(self, values: Array, columns: Any) -> pd.DataFrame:
        shape = self._sampled.points.shape[:2]
        index = pd.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return pd.DataFrame(values, index, columns)

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients on the link scale, with a row for each chain and draw."""
        spec = self._view.spec
        return self._by_draw(self._sampled.flat @ spec.transform.T, spec.names)

    @property
    def params(self) -> pd.Series:
        """The coefficients' posterior medians."""
        return self.draws.median()

    @property
    def bse(self) -> pd.Series:
        """The coefficients' posterior standard deviations."""
        return self.draws.std()

    @property
    def n_animals(self) -> int:
        """The animals behind the rows used."""
        return self._view.totals.animals

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each coefficient's ``r_hat``, and its effective draws ``ess_bulk`` and ``ess_tail``."""
        return pd.DataFrame(self._sampled.diagnostics, self._view.spec.names)

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective draws are good, and no draw diverged."""
        return not self._sampled.problems(self._view.spec.names)

    @property
    def priors(self) -> pd.DataFrame:
        """Every ``prior`` used, as text, and whether it is a ``default``."""
        priors = self._sampled.priors
        rows = [(describe(prior.distribution), prior.default) for prior in priors]
        return pd.DataFrame(rows, [prior.name for prior in priors], ["prior", "default"])

    @property
    def prior_only(self) -> list[str]:
        """What the priors determine, because the records cannot or because they barely do."""
        return list(dict.fromkeys(self._sampled.confounded + self._sampled.unmoved()))

    def summary(self, title: str | None = None, alpha: float = 0.05) -> Summary:
        """Summarise the records, the priors, the coefficients and the natural-scale rates.

        Parameters
        ----------
        title : str, optional
            The title.
        alpha : float
            1 less the probability within each interval.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return above.posterior_summary.summarise(self, title or "Tag Shedding Posterior", alpha)

    def draws_of(self, quantity: str, *args: Any, **keywords: Any) -> pd.DataFrame:
        """Return the draws behind one of the tables, to combine or to pass on to another model.

        Parameters
        ----------
        quantity : str
            The table's method: ``rates``, ``retention``, ``hazard``, ``yearly_loss``,
            ``total_loss``, ``equivalent_rate``, ``median_life``, ``corrected_returns`` or
            ``exploitation_rate``.
        *args, **keywords
            That method's arguments.

        Returns
        -------
        pandas.DataFrame
            The rows of `draws`, and a column for each row of the table. The columns are named by
            the labels that differ among them.
        """
        check_choice("quantity", quantity, _TABLES)
        table = getattr(self, quantity)(*args, **keywords | {"method": DRAWS})
        labels = table.iloc[:, : table.columns.get_loc("estimate")].drop(columns=DRAWS)
        labels = labels.astype(object).where(labels.notna(), "")
        labels = labels[list(labels.columns[labels.nunique() > 1]) or labels.columns[:1]]
        return self._by_draw(np.stack(table[DRAWS], axis=1), labels.set_index([*labels]).index)

    def retention_beta(self, times: Any, exog: Any = None, tags: Tags = None) -> pd.DataFrame:
        """Return beta distributions with the posterior mean and variance of retention.

        Each can be the prior of retention at one age in another model. Retention at different
        ages is correlated, which separate priors leave out; `draws_of` keeps that.

        Parameters
        ----------
        times, exog, tags
            As in `retention`.

        Returns
        -------
        pandas.DataFrame
            The labels of `retention`, the ``mean`` and ``sd``, and the shapes ``a`` and ``b`` of
            ``scipy.stats.beta``. The shapes are NaN where retention is known exactly.
        """
        table = self.retention(times, exog, tags, method=DRAWS)
        mean, sd = np.stack(table[DRAWS]).mean(axis=1), table["se"]
        size = mean * (1 - mean) / sd.where(sd > 0) ** 2 - 1
        numbers = {"mean": mean, "sd": sd, "a": mean * size, "b": (1 - mean) * size}
        labels = table.drop(columns=[DRAWS, "estimate", "se", "lower", "upper"])
        return labels.rename(columns={name: f"{name}_" for name in numbers}).assign(**numbers)

    def gof(
        self,
        bins: Any = None,
        *,
        by: Any = None,
        nrep: int = 1000,
        alpha: float = 0.05,
        seed: Any = None,
    ) -> PredictiveCheck:
        """Make a posterior predictive check: compare the outcomes with simulated replicates.

        Parameters
        ----------
        bins, by
            As in `TagLossResults.gof`.
        nrep : int
            The number of replicates. With a random effect, each has new groups.
        alpha : float
            1 less the share of the replicates' counts within the limits.
        seed : int or numpy.random.Generator, optional
            For the same replicates each time.

        Returns
        -------
        PredictiveCheck
        """
        return predictive_check(self._view.setup, self._sampled.flat, bins, by, nrep, alpha, seed)

    def to_arviz(self, *, log_likelihood: bool = True, groups: Any = None) -> Any:
        """Return the draws for ArviZ, with what ``arviz.loo`` and ``arviz.compare`` need.

        Parameters
        ----------
        log_likelihood : bool
            Include the log-likelihood of each independent unit: an animal with all its rows, or a
            group of a random effect. A posterior without its records has none.
        groups : str or array_like, optional
            Sum the log-likelihoods within these clusters, so that whole clusters are left out.
            Name the random effect's column to compare a model that has it with one that has not.

        Returns
        -------
        arviz.InferenceData
            With a variable for each coefficient.
        """
        arviz, setup, sampled = library("arviz"), self._view.setup, self._sampled
        shape = sampled.points.shape[:2]
        parts = {
            "posterior": {name: x.to_numpy().reshape(shape) for name, x in self.draws.items()},
            "sample_stats": {name: x.copy() for name, x in sampled.statistics.items()},
        }
        if log_likelihood and (setup.held is not None or groups is not None):
            try:
                logs = from_draws.log_likelihoods(setup, sampled.flat, groups)
            except TagLossError as error:
                raise TagLossError(
                    f"{error} For the draws alone, pass log_likelihood=False."
                ) from None
            parts["log_likelihood"] = {"outcome": logs.reshape(*shape, -1)}
        return arviz.from_dict(**parts, dims={"outcome": ["unit"]})

    def plot_trace(self) -> Figure:
        """Plot each coefficient's chains, which should overlap and show no trend."""
        return above.posterior_plots.plot_trace(self)

    def plot_priors(self) -> Figure:
        """Plot each prior against its posterior, to show how much the records have said."""
        return above.posterior_plots.plot_priors(self)

    def remove_data(self) -> None:
        """Forget the records. The summary, the draws and the tables still work."""
        if self._view.spec.levels:
            self._effects()
        self.model = without_records(self.model)

    def __reduce__(self) -> tuple[Any, ...]:
        return above.persistence.reduce_posterior(self)

    def __repr__(self) -> str:
        kind, draws = type(self.model).__name__, len(self._sampled.flat)
        size = f"{self.n_animals:,} animals, {draws:,} draws"
        return f"<{kind} posterior of '{self.model.formula}': {size}>"
