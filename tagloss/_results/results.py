"""The results class of every model.

It is the list of all that a fit offers, with the manual of each. The work is done in the modules
beside it. Summaries and the saved format are built on fits, so they are imported on first use.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from tagloss._arrays import Array
from tagloss._design.fit_checks import GoodnessOfFit, goodness_of_fit, read_c_hat
from tagloss._design.model_data import Setup
from tagloss._design.predictions import MarginalEffects, OutcomePrediction
from tagloss._errors import (
    NotOffered,
    TagLossError,
    attribute_or_refusal,
    check_alpha,
    check_choice,
    whole_number,
)
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.quantities import Linear
from tagloss._inference.resampling import Clusters, generator_of
from tagloss._inference.restriction import restriction_of
from tagloss._results import comparisons, group_effects, plotting, saving, wald
from tagloss._results.bootstraps import BootstrapResults, run_bootstrap
from tagloss._results.estimates import Estimates, explains_exog
from tagloss._results.fitted import Coefficients, Fitted, Matrix
from tagloss._results.influence import Influence
from tagloss._results.score_test import ScoreTest, score_test
from tagloss._results.view import FitView, setup_of
from tagloss._results.wald import Hypotheses
from tagloss._types import Exog, Seed

if TYPE_CHECKING:
    from statsmodels.iolib import summary2

    from tagloss._models.base import TagLossModel


@explains_exog
class TagLossResults(Estimates, GenericLikelihoodModelResults):
    """A fitted tag-shedding model, as every model's ``fit`` returns it.

    Attributes
    ----------
    params : pandas.Series
        The coefficients, on the link scale.
    converged : bool
        True only if the gradient and the Hessian show a maximum.
    nobs : int
        The number of observations used; see `n_animals`.
    df_model, df_resid : int
        The number of free coefficients, and `nobs` less that.
    model : TagLossModel
        The model that was fitted, or a copy of it with more quadrature nodes.

    Notes
    -----
    These points differ from other models of statsmodels.

    - ``nobs`` counts a row with a ``count`` of 5 as five. ``llf`` has no multinomial constants, so
      grouped and expanded records give the same ``llf``, ``aic``, ``bic`` and ``bse``.
    - ``llnull`` cuts every formula down to its intercept, and keeps the curve, offsets, fixed
      values, constraints and any random effect. ``prsquared`` is refused where exact times are
      outcomes, since it would depend on their unit.
    - Residuals are of the number of tags kept, so they are negative after a loss. ``deviance`` and
      ``pearson_chi2`` are not chi-square: test the fit with `gof`.
    - A single tag on a permanently marked animal is a binomial GLM of its loss, with the
      complementary log-log link and the offset log(time).
    - ``anova_lm``, ``get_robustcov_results`` and other tools that need one design matrix raise an
      error that says what to use.

    References
    ----------
    Venzon, D. J. and Moolgavkar, S. H. (1988). A method for computing profile-likelihood-based
    confidence intervals. Applied Statistics 37: 87-94.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.retention([1, 5], tags="AA")
    """

    _fitted_by: ClassVar[str] = "likelihood"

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

    def __init__(self, model: TagLossModel, fitted: Fitted, *, use_t: bool = False) -> None:
        maximum = fitted.maximum
        covariance = fitted.covariance
        self.model = model
        self._fitted = fitted
        self._maximum = maximum
        self._coefficients = Coefficients(self._parts.spec, fitted)
        self._cache: dict[object, Any] = {}
        self.params = self._coefficients.estimates()
        self.endog = model.endog
        self.exog = model.exog
        self.k_constant = 0
        self.nobs = model.nobs
        self.df_model = model.df_model - restriction_of(maximum).count
        self.df_resid = self.nobs - self.df_model
        self.df_resid_inference = covariance.df
        self.use_t = use_t
        self.scale = covariance.c_hat
        self.cov_type = covariance.kind
        self.cov_kwds = {"description": covariance.description}
        self.converged = maximum.converged
        self.mle_retvals: dict[str, object] = {
            "converged": maximum.converged,
            "iterations": maximum.iterations,
        }
        self.mle_settings = {"optimizer": fitted.method}

    @property
    def _parts(self) -> Setup:
        return setup_of(self.model)

    @property
    def _inference(self) -> LikelihoodInference:
        # As in statsmodels, use_t may be set after the fit.
        key = ("inference", self.use_t)
        if key not in self._cache:
            self._cache[key] = self._fitted.inference(self._parts, self.use_t)
        return self._cache[key]

    @property
    def _view(self) -> FitView:
        return FitView(self._parts, self._inference)

    def _rates(self, exog: Exog, alpha: float, method: str) -> pd.DataFrame:
        if exog is not None:
            return super()._rates(exog, alpha, method)
        key = (alpha, method, self.use_t)
        if key not in self._fitted.rates:
            self._fitted.rates[key] = super()._rates(None, alpha, method)
        return self._fitted.rates[key].copy()

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self.params.index)

    @property
    def n_animals(self) -> int:
        """The animals behind the rows used. One that was seen again gives several `nobs`."""
        return self._parts.totals.animals

    # Summaries

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        method: str = "auto",
        unit: str | None = None,
    ) -> Summary:
        """Summarise the records, the coefficients and the natural-scale rates.

        Parameters
        ----------
        yname : str, optional
            A name for the records, added to the title.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            The title.
        alpha, method
            As in `rates`.
        unit : str, optional
            The unit of time in which to show the rates. They are converted if the records tell
            their own unit, and otherwise this names it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        from tagloss._output.summary import summarise

        return summarise(self, xname, _title(title, yname), alpha, method, unit=unit)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        unit: str | None = None,
    ) -> summary2.Summary:
        """Summarise the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            How to print numbers.
        unit : str, optional
            The unit of time in which to show the rates. They are converted if the records tell
            their own unit, and otherwise this names it.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        from tagloss._output.summary import summarise2

        return summarise2(self, xname, _title(title, yname), alpha, float_format, unit=unit)

    # Coefficients and their covariance

    @property
    def at_boundary(self) -> pd.Series:
        """Which coefficients have run off with a rate at the edge of its range.

        Their values in `params` only stand in for the limit, and they have no standard error.
        """
        return self._labelled(self._coefficients.at_boundary)

    @property
    def estimable(self) -> pd.Series:
        """False for a coefficient of an empty cell, or one confounded as the last survival can be.

        Its value in `params` is one of many that fit equally well, and it has no standard error.
        """
        return self._labelled(~self._coefficients.confounded)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN at a boundary, or if the fit did not converge."""
        covariance = self._coefficients.unscaled(self._fitted.covariance.matrix)
        return self._labelled(np.sqrt(np.maximum(np.diag(covariance), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics; NaN for a coefficient that a constraint holds."""
        return self.params / self.bse.mask(self._coefficients.constrained)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald statistics."""
        distribution = stats.t(self.df_resid_inference) if self.use_t else stats.norm
        return self._labelled(2 * distribution.sf(np.abs(self.tvalues)))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance without any inflation by c-hat."""
        return self.cov_params() / self.scale

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the animals' scores."""
        return self._coefficients.outer_product_covariance(self._parts.objective)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, as under ``cov_type="HC0"``."""
        return self._coefficients.sandwich_covariance(self._parts.objective)

    def cov_params(
        self,
        r_matrix: Matrix | None = None,
        column: int | Sequence[int] | None = None,
        scale: float | None = None,
        cov_p: Matrix | None = None,
        other: Matrix | None = None,
    ) -> pd.DataFrame | Array:
        """Return the covariance of the coefficients, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; `other` is `r_matrix` by default.
        column : int or array_like, optional
            Return only these coefficients, by position.
        scale : float, optional
            A factor to use in place of c-hat.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            NaN for whatever is at a boundary. A finite combination of such coefficients, such as
            the rate of a group that did lose tags, keeps its variance.
        """
        if column is not None and np.asarray(column).dtype.kind == "f":
            # R gives whole numbers as floats.
            column = np.vectorize(whole_number)("column", column).tolist()
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, np.asarray(cov_p), other)
        scaled = self._fitted.covariance.matrix
        if scale is not None:
            scaled = scaled * (scale / self.scale)
        if r_matrix is not None:
            return self._coefficients.covariance_of(r_matrix, other, scaled)
        whole = self._coefficients.unscaled(scaled)
        chosen = super().cov_params(column=column, cov_p=whole, other=other)
        if column is None:
            return pd.DataFrame(chosen, self.params.index, self.params.index)
        return chosen

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals for the coefficients, on the link scale.

        Parameters
        ----------
        alpha : float
            1 less the confidence level.
        method : {'wald', 'profile'}
            Wald intervals are NaN at a boundary. Profile-likelihood intervals are one-sided there.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile"))
        if method == "wald":
            half_width = self._inference.quantile(alpha) * self.bse
            return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})
        coefficients = Linear(self._parts.spec.transform)
        table = self._inference.estimate(coefficients, "identity", alpha, method)
        return pd.DataFrame({0: table["lower"], 1: table["upper"]}).set_axis(self.params.index)

    def with_c_hat(self, c_hat: float | GoodnessOfFit | None = None) -> TagLossResults:
        """Return this fit with its variances multiplied by c-hat, to allow for overdispersion.

        Parameters
        ----------
        c_hat : float or GoodnessOfFit, optional
            Usually ``gof()`` of the most general model, and by default this fit's own. Its c-hat
            is raised to 1 if it is smaller. A number is used as it is.

        Returns
        -------
        TagLossResults
            Profile intervals and bootstraps are widened to match, and `tagloss.compare` uses it.
            It is no remedy for differences among taggers: give those a random effect.
        """
        if self.cov_type != "nonrobust":
            raise TagLossError(
                "c_hat applies to fits without cov_type: a sandwich covariance allows for "
                "overdispersion already."
            )
        factor = read_c_hat(self.gof() if c_hat is None else c_hat)
        covariance = replace(
            self._fitted.covariance,
            matrix=self._maximum.covariance * factor,
            c_hat=float(factor),
            description=f"Variances are multiplied by c-hat = {factor:.4g}.",
        )
        fitted = replace(self._fitted, covariance=covariance, rates={})
        return type(self)(self.model, fitted, use_t=self.use_t)

    def bootstrap(
        self,
        nrep: int = 1000,
        *,
        method: str = "parametric",
        groups: Clusters = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit the model to resampled data.

        Parameters
        ----------
        nrep : int
            The number of replicates.
        method : {'parametric', 'case', 'cluster'}
            Draw outcomes from the fit, animals from the records, or whole `groups` of them. An
            animal comes with all its rows. With a random effect, ``case`` draws its groups.
        groups : str or array_like, optional
            The clusters: a column's name, or a value for each row.
        seed : int or numpy.random.Generator, optional
            One seed gives one answer, for any `n_jobs` and any backend.
        n_jobs : int, optional
            Processes for joblib; -1 is all. By default, as ``joblib.parallel_config`` says.
        progress : bool
            Show a bar once a run has taken two seconds.

        Returns
        -------
        BootstrapResults
            It counts the replicates that failed or reached a boundary, and both are warned of.
        """
        return run_bootstrap(self, nrep, method, groups, seed, n_jobs, progress)

    # Wald and score tests

    def t_test(
        self, r_matrix: Hypotheses, cov_p: Matrix | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear combinations of the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, such as ``"shed_B.Intercept - shed_A.Intercept = 0"``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t in place of the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN for a combination that is at a boundary.
        """
        return wald.t_test(self, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: Matrix | None = None,
        invcov: Matrix | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear combinations of the coefficients jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, such as ``"shed_B.sex[T.M] = 0"``.
        cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.wald_test(self, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of every formula.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of tuple, optional
            Further tests, each a name and a hypothesis.
        combine_terms : list of str, optional
            For each string, test jointly all terms whose name contains it.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has NaN for a term that is at a boundary or under a constraint. A
            term with an empty cell is tested on the contrasts that can be estimated.
        """
        return wald.wald_test_terms(self, skip_single, extra_constraints, combine_terms, scalar)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, correcting for multiple tests.

        Parameters
        ----------
        term_name : str
            Such as ``shed_B.sex``, or ``sex`` if only one formula has that term.
        method : str or list of str
            As for `statsmodels.stats.multitest.multipletests`.
        alpha : float
            The significance level.
        factor_labels : list of str, optional
            Names to show in place of the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            With a table in ``result_frame``.
        """
        return wald.t_test_pairwise(self, term_name, method, alpha, factor_labels)

    def score_test(
        self,
        exog_extra: object = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        observed: bool = True,
    ) -> ScoreTest:
        """Test a larger model without fitting it, by Rao's score test.

        Parameters
        ----------
        exog_extra : array_like or dict, optional
            Numeric columns to add to the formula of the shedding rate, with a row for each row of
            the data. For another formula, or where several have a rate, give a dict by left side.
            Without it, a fit from ``fit_constrained`` has its constraints tested.
        cov_type, cov_kwds
            As in ``fit``. The type is by default the fit's; clusters must be named again.
        observed : bool
            Use the observed information, or else the expected.

        Returns
        -------
        statistic : float
            A chi-square, divided by the fit's c-hat.
        pvalue : float
        df : int
        """
        return score_test(self, exog_extra, cov_type or self.cov_type, cov_kwds or {}, observed)

    @property
    def _results(self) -> LikelihoodModelResults:
        """The fit without its labels, which statsmodels' multiple imputation combines."""
        return wald.without_labels(
            self, lambda *args, **more: np.asarray(self.cov_params(*args, **more))
        )

    # The likelihood, and comparisons with other fits

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, without multinomial constants."""
        return self._maximum.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Coefficients at a boundary count."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` observations."""
        return self.info_criteria("bic")

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return an information criterion, which counts the free coefficients of all formulas.

        Parameters
        ----------
        crit : {'aic', 'aicc', 'qaic', 'qaicc', 'bic', 'tic'}
            As in `tagloss.compare`. Takeuchi's ``tic`` takes its count from the sandwich.
        scale : float, optional
            The c-hat of ``qaic`` and ``qaicc``; by default the fit's.
        dk_params : int
            Parameters to add to the count, such as 1 for c-hat.

        Returns
        -------
        float
        """
        crit = str(crit).lower()
        c_hat = self.scale if scale is None else read_c_hat(scale)
        check_choice("crit", crit, [*comparisons.CRITERIA, "tic"])
        if crit == "tic":
            products = self._coefficients.score_products(self._parts.objective)
            size = np.trace(self._maximum.covariance @ products) + dk_params
            return float(-2 * self.llf + 2 * size)
        return comparisons.criteria(self.llf, self.df_model + dk_params, self.nobs, c_hat)[crit]

    @property
    def _null(self) -> TagLossResults:
        if "null" not in self._cache:
            self._cache["null"] = comparisons.fit_null_model(self)
        return self._cache["null"]

    @property
    def llnull(self) -> float:
        """The log-likelihood with every formula cut down to its intercept.

        The curve, offsets, fixed values, constraints and any random effect stay as they are.
        """
        return self._null.llf if self._null.converged else np.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model of `llnull`."""
        return float(np.maximum(2 * (self.llf - self.llnull), 0))

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, as from `compare_lr_test`; NaN if there is no term to test."""
        if self._null.df_model == self.df_model:
            return np.nan
        return self.compare_lr_test(self._null)[1]

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``."""
        if self._parts.model_data.has_densities:
            raise TagLossError(
                "This likelihood has densities of exact times, so prsquared would change with the "
                "unit of time. Use llr, or tagloss.compare."
            )
        return 1 - self.llf / self.llnull if self.llnull < -1e-6 else np.nan

    def compare_lr_test(
        self, restricted: TagLossResults, *, boundary: bool = False
    ) -> tuple[float, float, int]:
        """Test a nested fit against this one by their likelihood ratio.

        Parameters
        ----------
        restricted : TagLossResults
            A fit of a special case of this model, to the same records.
        boundary : bool
            Whether the null puts one parameter on the edge of its range, such as ``retain`` at 1
            or a standard deviation or a frailty at 0.
            The statistic is then an equal mixture of chi-squares with df - 1 and df degrees of
            freedom.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        return comparisons.likelihood_ratio_test(self, restricted, boundary)

    def compare_f_test(
        self, restricted: TagLossResults, gof: GoodnessOfFit | tuple[float, float] | None = None
    ) -> tuple[float, float, int]:
        """Test a nested fit by the analysis of deviance, as Fabrizio et al. (1999) do.

        The statistic is the likelihood ratio for each degree of freedom, over c-hat.

        Parameters
        ----------
        restricted : TagLossResults
            A fit of a special case of this model, to the same records.
        gof : GoodnessOfFit or (float, float), optional
            The source of c-hat and its degrees of freedom: usually ``gof()`` of the most general
            model. By default this fit's own.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        return comparisons.f_test(self, restricted, self.gof() if gof is None else gof)

    # Predictions and simulation

    def predict(self, exog: Exog = None, transform: bool = True) -> pd.DataFrame:
        """Return the probability of each outcome, given the release, the time and a recapture.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New records, with the time, the covariates and, if the fit had several, the release
            combination. By default the rows that the fit used. With a random effect, a row is for
            its group if it names one, and otherwise the average over groups.
        transform : bool
            As in statsmodels, but only True can be used with `exog`.

        Returns
        -------
        pandas.DataFrame
            A column for each label. Each row sums to 1, or is NaN if it is in an empty cell.
        """
        self._check_prediction(exog, transform)
        setup = self._parts
        chances = setup.data_class.predict(setup, self._maximum.point, exog, self._fitted.effects)
        if exog is None or self.estimable.all():
            return chances
        return chances.mask(self.get_prediction(exog).predicted.isna().to_numpy())

    def get_prediction(self, exog: Exog = None, transform: bool = True) -> OutcomePrediction:
        """Return `predict` for `exog`, with standard errors and intervals.

        Returns
        -------
        OutcomePrediction
        """
        self._check_prediction(exog, transform)
        setup = self._parts
        return setup.data_class.get_prediction(setup, self._inference, exog)

    def _check_prediction(self, exog: Exog, transform: bool) -> None:
        if self._parts.spec.extra:
            self._parts.built_in("A prediction of outcomes")
        if exog is not None and not transform:
            raise TagLossError(
                "transform=False takes one design matrix, and a prediction needs the time, the "
                "tags and each formula's terms. Give them by name in exog, without transform."
            )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        time: float | None = None,
    ) -> MarginalEffects:
        """Return each covariate's effect on the chance that a tag has been lost.

        The chance is 1 less `retention` of a single tag. A covariate acts through every term and
        formula that uses it. A number's effect is a slope, and that of a factor's level is the
        difference from the first level.

        Parameters
        ----------
        at : {'overall', 'mean'}
            Average over the returned animals that were given that type of tag, as they were or
            with the numbers and the time at their means.
        method : {'dydx', 'eyex', 'dyex', 'eydx'}
            ``ey`` takes the log of the chance, and ``ex`` that of a numeric covariate.
        atexog : dict, optional
            Values at which to hold covariates, by name.
        dummy : bool
            Treat a covariate of 0s and 1s as a factor.
        time : float, optional
            The tag age; by default each animal's at its recapture.

        Returns
        -------
        MarginalEffects
        """
        setup = self._parts
        return setup.model_data.marginal_effects(
            setup.totals, self._inference, at, method, atexog, dummy, time
        )

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """Draw new outcomes from the fit, for the animals that it used.

        Times and covariates stay as they were, except that `ExactTimeMortality` draws the times
        too. An animal that was seen again goes on with the tags that it drew, and a lost tag is
        replaced as often as in the records. Groups get new random effects. For a whole experiment,
        see `tagloss.planning`.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            For the same draw each time.

        Returns
        -------
        pandas.DataFrame
            Simulated records in the layout of the data, with ``attrs["simulated"]`` true.
        """
        model_data = self._parts.built_in("Simulation")
        rng = generator_of(seed)
        return model_data.simulate(self._maximum.point, rng, self._parts.description)

    # Residuals and checks of the fit

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected number of tags on the animals of each record."""
        return self._parts.built_in("fittedvalues").fitted_values(self._maximum.point)

    @property
    def resid(self) -> pd.Series:
        """The number of tags on each record's animals, less `fittedvalues`."""
        return self.residuals("response")

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self.resid

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals; see `residuals`."""
        return self.residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals; see `residuals`."""
        return self.residuals("deviance")

    def residuals(self, kind: str = "quantile", *, seed: Seed = None) -> pd.Series:
        """Return residuals, negative where an animal kept fewer tags than expected.

        Those of single tags alone say nothing. For counts by period, use ``gof().table``.

        Parameters
        ----------
        kind : {'quantile', 'pearson', 'deviance', 'response'}
            Randomised quantile residuals are standard normal under the model, and there is one for
            each animal. The others have one for each record; squared Pearson and deviance
            residuals are weighted by its count.
        seed : int or numpy.random.Generator, optional
            For the quantile residuals.

        Returns
        -------
        pandas.Series
            Indexed by the records' rows.
        """
        return self._residuals(kind, "A residual", seed)

    def _residuals(self, kind: str, what: str, seed: Seed = None) -> pd.Series:
        """Return residuals, or else say that `what` they are wanted for cannot be had."""
        return self._parts.built_in(what).residuals(self._maximum.point, kind, seed, what)

    @property
    def deviance(self) -> float:
        """The sum of the squares of `resid_deviance`, as in a GLM with a row for each animal.

        It is no test of fit, because each animal is its own cell: for that, see `gof`.
        """
        return float((self._residuals("deviance", "The deviance") ** 2).sum())

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`. Like `deviance`, it is no test of fit."""
        return float((self._residuals("pearson", "pearson_chi2") ** 2).sum())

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
        """Compare observed with expected outcomes, by time bin and by the model's factors.

        A numeric covariate with at most 10 values counts as a factor.
        The times of recapture are taken as given, also for `ExactTimeMortality`.

        Parameters
        ----------
        bins : int or sequence of float, optional
            A number of bins with equal shares of the animals, or their edges. By default each
            distinct time if there are at most 25, and otherwise 3 to 10 bins.
        by : str or list of str, optional
            More columns of the data to divide the table by, so that a model is also tested
            against what it leaves out, and several models against one table.
        nrep : int
            Replicates for a bootstrap p-value, which a sparse table needs.
        seed, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        GoodnessOfFit
        """
        table = self._parts.fit_table("A test of fit", bins, by)
        return goodness_of_fit(
            table, self._maximum, nrep, seed=seed, n_jobs=n_jobs, progress=progress
        )

    def get_influence(self, *, groups: Clusters = None, refit: int = 10) -> Influence:
        """Measure how far each animal moves the coefficients, to find a mistyped record.

        Parameters
        ----------
        groups : str or array_like, optional
            Leave out whole clusters in place of single animals: a column's name, or a value for
            each row. The data's index leaves out each row with all its count.
        refit : int
            For this many of the most influential, fit the model again without them.

        Returns
        -------
        Influence
        """
        return Influence(self, groups, refit)

    # What statsmodels has, and a fit refuses by name

    def get_robustcov_results(self, *args: object, **keywords: object) -> NoReturn:
        """Refuse: choose the covariance with ``fit(cov_type=...)``."""
        raise TagLossError(
            "Choose the covariance when fitting: model.fit(cov_type=..., cov_kwds=...)."
        )

    _get_robustcov_results = get_robustcov_results

    @property
    def ssr(self) -> NoReturn:
        """Not offered, and so neither is statsmodels' ``anova_lm``."""
        raise NotOffered(
            "A likelihood has no sum of squares, so anova_lm does not apply. Use compare_lr_test, "
            "or compare_f_test for an analysis of deviance."
        )

    def get_nlfun(self, fun: object) -> NoReturn:
        """Refuse, as statsmodels does."""
        raise NotOffered(
            "statsmodels leaves get_nlfun unwritten. rates() and retention() give natural-scale "
            "intervals; for another function, apply it to each row of bootstrap().params."
        )

    def initialize(self, model: object, params: object, **keywords: object) -> NoReturn:
        """Refuse: a fit's coefficients, covariance and likelihood belong together."""
        raise NotOffered(
            "A fit cannot be given other coefficients. Use model.predict(params), or hold them "
            "with model.fit_constrained."
        )

    # Saving

    def remove_data(self) -> None:
        """Forget the records. The summary, Wald tests and prediction for new rows still work."""
        # The default rates are kept, since their profile intervals need the records.
        self.rates()
        self.model = saving.without_records(self.model)
        self.endog = None
        self._cache = {}

    def __reduce__(self) -> tuple[object, ...]:
        from tagloss._storage.persistence import reduce_results

        return reduce_results(self)

    def __repr__(self) -> str:
        fit = f"{type(self.model).__name__} fit of '{self.model.formula}'"
        return f"<{fit}: {self.n_animals:,} animals, llf {self.llf:.3f}>"


def _title(title: str | None, yname: str | None) -> str:
    title = title or "Tag Shedding Results"
    return f"{title}: {yname}" if yname else title
