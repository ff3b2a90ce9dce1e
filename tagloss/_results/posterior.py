"""The posterior of any model.

Summaries, plots and the saved format are built on posteriors, so they are imported on first use.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from tagloss._arrays import Array
from tagloss._design.fit_checks import PredictiveCheck, predictive_check
from tagloss._design.queries import Tags
from tagloss._errors import TagLossError, attribute_or_refusal, check_choice
from tagloss._inference.draws import DRAWS
from tagloss._inference.intervals import NUMBERS
from tagloss._inference.priors import describe
from tagloss._inference.resampling import Clusters
from tagloss._inference.sampling import library
from tagloss._results import group_effects, plotting, saving
from tagloss._results.estimates import Estimates, explains_exog
from tagloss._results.sampled import Sampled
from tagloss._results.view import FitView, setup_of
from tagloss._types import Exog, Numbers, Seed

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure
    from xarray import DataTree

    from tagloss._models.base import TagLossModel

_TABLES = [name for name in vars(Estimates) if not name.startswith("_")]


@explains_exog
class Posterior(Estimates):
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

    _fitted_by: ClassVar[str] = "sampling"

    # These are shared by fits and posteriors.
    random_effects = property(group_effects.random_effects)
    save = saving.save
    load = staticmethod(saving.load)
    __copy__ = saving.shallow_copy
    __getattribute__ = attribute_or_refusal
    plot_retention = plotting.plot_retention
    plot_hazard = plotting.plot_hazard
    plot_fit = plotting.plot_fit
    plot_profile = plotting.plot_profile
    plot_random_effects = plotting.plot_random_effects
    plot_survival = plotting.plot_survival
    plot_detection = plotting.plot_detection

    def __init__(self, model: TagLossModel, sampled: Sampled) -> None:
        self.model = model
        self._sampled = sampled
        self.nobs = model.nobs

    @property
    def _view(self) -> FitView:
        setup = setup_of(self.model)
        return FitView(setup, self._sampled.inference(setup))

    def _by_draw(self, values: Array, columns: Sequence[str] | pd.Index) -> pd.DataFrame:
        chains, draws, _ = self._sampled.points.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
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

    def summary(
        self, title: str | None = None, alpha: float = 0.05, *, unit: str | None = None
    ) -> Summary:
        """Summarise the records, the priors, the coefficients and the natural-scale rates.

        Parameters
        ----------
        title : str, optional
            The title.
        alpha : float
            1 less the probability within each interval.
        unit : str, optional
            The unit of time in which to show the rates. They are converted if the records tell
            their own unit, and otherwise this names it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        from tagloss._output.summary import summarise_posterior

        return summarise_posterior(self, title or "Tag Shedding Posterior", alpha, unit=unit)

    def draws_of(self, quantity: str, *args: object, **keywords: object) -> pd.DataFrame:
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
        keywords["method"] = DRAWS
        table = getattr(self, quantity)(*args, **keywords)
        labels = table.drop(columns=[DRAWS, *NUMBERS, "at_boundary"], errors="ignore")
        labels = labels.astype(object).where(labels.notna(), "")
        differing = [name for name in labels if labels[name].nunique() > 1]
        columns = labels.set_index(differing or labels.columns[0]).index
        return self._by_draw(np.stack(table[DRAWS], axis=1), columns)

    def retention_beta(self, times: Numbers, exog: Exog = None, tags: Tags = None) -> pd.DataFrame:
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
        mean = np.stack(table[DRAWS]).mean(axis=1)
        sd = table["se"]
        sum_of_shapes = mean * (1 - mean) / sd.where(sd > 0) ** 2 - 1
        numbers = {
            "mean": mean,
            "sd": sd,
            "a": mean * sum_of_shapes,
            "b": (1 - mean) * sum_of_shapes,
        }
        labels = table.drop(columns=[DRAWS, *NUMBERS])
        return labels.rename(columns={name: f"{name}_" for name in numbers}).assign(**numbers)

    def gof(
        self,
        bins: int | Sequence[float] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        nrep: int = 1000,
        alpha: float = 0.05,
        seed: Seed = None,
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
        table = setup_of(self.model).fit_table("A predictive check", bins, by)
        return predictive_check(table, self._sampled.flat, nrep, alpha, seed)

    def to_arviz(
        self, *, log_likelihood: bool = True, groups: Clusters = None
    ) -> InferenceData | DataTree:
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
        arviz.InferenceData or xarray.DataTree
            The first before ArviZ 1, and the second since. It has a variable for each coefficient.
            A slash in a name becomes a division sign in a netCDF file, and in ArviZ 1.
        """
        setup = setup_of(self.model)
        sampled = self._sampled
        chains, draws, _ = sampled.points.shape
        posterior = {}
        for name, column in self.draws.items():
            posterior[name] = column.to_numpy().reshape(chains, draws)
        statistics = {name: values.copy() for name, values in sampled.statistics.items()}
        parts = {"posterior": posterior, "sample_stats": statistics}
        if log_likelihood and (setup.data_if_kept is not None or groups is not None):
            try:
                logs = sampled.log_likelihoods(setup, groups)
            except TagLossError as error:
                raise TagLossError(
                    f"{error} For the draws alone, pass log_likelihood=False."
                ) from None
            parts["log_likelihood"] = {"outcome": logs.reshape(chains, draws, -1)}
        return _for_arviz(parts)

    def plot_trace(self) -> Figure:
        """Plot each coefficient's chains, which should overlap and show no trend."""
        from tagloss._output.plots.posterior_plots import plot_trace

        return plot_trace(self)

    def plot_priors(self) -> Figure:
        """Plot each prior against its posterior, to show how much the records have said."""
        from tagloss._output.plots.posterior_plots import plot_priors

        return plot_priors(self)

    def remove_data(self) -> None:
        """Forget the records. The summary, the draws and the tables still work."""
        setup = setup_of(self.model)
        if setup.spec.levels:
            # The groups' effects can be drawn only while the records are there.
            self._sampled.group_effects(setup)
        self.model = saving.without_records(self.model)

    def __reduce__(self) -> tuple[object, ...]:
        from tagloss._storage.persistence import reduce_posterior

        return reduce_posterior(self)

    def __repr__(self) -> str:
        posterior = f"{type(self.model).__name__} posterior of '{self.model.formula}'"
        return f"<{posterior}: {self.n_animals:,} animals, {len(self._sampled.flat):,} draws>"


def _for_arviz(groups: dict[str, dict[str, Array]]) -> InferenceData | DataTree:
    """Return arrays by group and name, in the class that the installed ArviZ uses."""
    arviz = library("arviz")
    dims = {"outcome": ["unit"]}
    if not arviz.__version__.startswith("0."):
        renamed = {_without_slash(name): draws for name, draws in groups["posterior"].items()}
        return arviz.from_dict({**groups, "posterior": renamed}, dims=dims)
    data = arviz.from_dict(**groups, dims=dims)
    if any("/" in name for name in groups["posterior"]):
        data.to_netcdf = partial(_to_netcdf, data)
    return data


def _to_netcdf(data: InferenceData, *arguments: Any, **keywords: Any) -> str:
    """Save under names without a slash, and leave the coefficients' own names in memory."""
    names = {name: _without_slash(name) for name in map(str, data["posterior"].data_vars)}
    renamed = data.rename_vars(names, groups="posterior")
    return type(data).to_netcdf(renamed, *arguments, **keywords)


def _without_slash(name: str) -> str:
    # In a netCDF file and in a DataTree, a slash divides a path.
    return name.replace("/", "\N{DIVISION SIGN}")
