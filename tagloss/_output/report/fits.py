"""What a report says of a fit that depends on how it was fitted: by likelihood or by sampling."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from tagloss._design.fit_checks import GoodnessOfFit, PredictiveCheck
from tagloss._errors import TagLossError, in_words, listing
from tagloss._markup import format_p
from tagloss._output import notes, tables
from tagloss._output.conversion import choose_unit
from tagloss._output.labels import shown_rates
from tagloss._output.plots.fitted_curves import uses_profile
from tagloss._output.plots.posterior_plots import plot_priors, plot_trace
from tagloss._output.plots.style import Plot, blank_axes
from tagloss._output.report.document import Caution, Paragraph, Part, Picture
from tagloss._output.tables import Fit
from tagloss._results.fitted import fitted_of
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._results.view import view_of
from tagloss._tables.units import Unit
from tagloss._types import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FitCheck: TypeAlias = GoodnessOfFit | PredictiveCheck
_DPI = 200
_PREDICTIVE_REPLICATES = 500
_MOST_PANELS = 24


@dataclass(frozen=True)
class Options:
    """The caller's choices; see `report`."""

    unit: str | None
    alpha: float
    method: str
    figures: bool
    nrep: int
    seed: Seed

    @property
    def level(self) -> str:
        """The level of the intervals, such as ``95%``."""
        return f"{100 * (1 - self.alpha):g}%"


@dataclass(frozen=True)
class TestOfFit:
    """A test of fit. `p` is NaN if it has no p-value, and `rough` if its table is too sparse."""

    check: FitCheck
    p: float
    rough: bool = False


class ReportedFit:
    """Anything with a view and ``rates``. A subclass adds what its way of fitting gives."""

    # Column headings for an estimate and its spread.
    estimate_heading = "estimate"
    spread_heading = "standard error"

    def __init__(self, fit: Fit, options: Options) -> None:
        self.fit = fit
        self.options = options
        self.view = view_of(fit)
        self.setup = self.view.setup

    @cached_property
    def unit(self) -> Unit:
        """The unit of time that the report shows."""
        return choose_unit(self.setup, self.options.unit)

    @property
    def interval_kind(self) -> str:
        """The kind of the intervals of retention and hazards; empty if there are none."""
        return self.view.inference.choose(self.options.method)

    @property
    def llf(self) -> float | None:
        """The maximised log-likelihood, if there is one."""
        return None

    @property
    def c_hat(self) -> float:
        """The factor by which variances allow for overdispersion."""
        return self.view.inference.c_hat

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The table of ``rates``, in the report's unit."""
        return shown_rates(self.fit, self._fitted_rates(), self.unit)

    def _fitted_rates(self) -> pd.DataFrame:
        return self.fit.rates(alpha=self.options.alpha, method=self.options.method)

    def picture(self, subject: str, draw: Callable[[Plot], Figure], caption: str) -> Part:
        """Return what `draw` makes of a new plot, or the reason why it refused."""
        plot = Plot(self.setup, blank_axes(), self.unit, self.view.inference.converged)
        plot.captioned = True
        try:
            figure = draw(plot)
        except TagLossError as error:
            return Paragraph(f"There is no figure of {subject}. {error}")
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI, facecolor="white", transparent=False)
        return Picture(buffer.getvalue(), f"{caption} {plot.note_text}".strip())

    def cautions(self) -> Iterator[Caution]:
        """Yield what is doubtful about the inference."""
        if not self.view.inference.converged:
            yield Caution(f"The fit did not converge. {notes.REFIT}", "not converged", general=True)

    def coefficients(self) -> Iterator[Part]:
        """Yield the coefficients, and the facts of the fitting."""
        yield from ()

    def test(self) -> TestOfFit:
        """Return the test of fit, or raise why there is none."""
        raise TagLossError("This kind of fit has no test.")

    def figures(self) -> Iterator[Part]:
        """Yield any figures of the inference itself."""
        yield from ()

    def methods(self) -> Iterator[str]:
        """Yield the sentences on inference in the methods paragraph."""
        yield from ()


class ReportedMaximum(ReportedFit):
    """A maximum-likelihood fit: its coefficients, boundaries, c-hat and ``gof``."""

    fit: TagLossResults

    @property
    def interval_kind(self) -> str:
        """The kind of the intervals of retention and hazards; empty if there are none."""
        if not self.fit.converged or not len(self.fit.params):
            return ""
        if self.view.inference.on_boundary and self.setup.data_if_kept is None:
            # A boundary needs a profile, and a profile needs the records.
            return ""
        return "profile-likelihood" if uses_profile(self.view, self.options.method) else "Wald"

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self.fit.llf

    def _fitted_rates(self) -> pd.DataFrame:
        if self.setup.data_if_kept is None or not len(self.fit.params):
            return super()._fitted_rates()
        # Worked out afresh, because a table that the fit kept would not warn again.
        queries = self.view.rate_queries(None)
        return self.view.answer(queries, self.options.alpha, self.options.method)

    def cautions(self) -> Iterator[Caution]:
        """Yield a failure to converge, a boundary, an outlying animal, and c-hat."""
        fit = self.fit
        if not fit.converged:
            text = "The fit did not converge: its numbers are not maximum-likelihood estimates."
            yield Caution(f"{text} {notes.REFIT}", "not converged", general=True)
        elif self.view.inference.on_boundary:
            names = self.rates["parameter"][self.rates["at_boundary"]].unique()
            if not len(names):
                names = fit.params.index[fit.at_boundary]
            yield Caution(
                f"The estimate lies on a boundary ({listing(names, 5)}): the records fit best at "
                "the edge of what the model allows. A value there has no standard error, so quote "
                "its interval.",
                "boundary",
            )
        yield from map(Caution, notes.confounding_notes(fit))
        for text in fitted_of(fit).cautions:
            yield Caution(text, "biased")
        for text in notes.outlier_notes(fit, self.unit):
            yield Caution(text, "one animal")
        if fit.scale != 1:
            yield Caution(
                f"Variances are multiplied by c-hat = {fit.scale:.4g}, to allow for "
                "overdispersion. State that with the intervals, and compare models by QAIC."
            )

    def coefficients(self) -> Iterator[Part]:
        """Yield the coefficients and the information criteria."""
        fit = self.fit
        if len(fit.params):
            table = tables.fit_coefficient_table(fit, self.options.alpha, write_p=_bare_p)
            statistic = "t" if fit.use_t else "z"
            limits = [f"{end} {self.options.level} Wald limit" for end in ("lower", "upper")]
            header = ["coefficient", self.estimate_heading, self.spread_heading, statistic, "p"]
            title = table.title
            if not self.setup.totals.timeless:
                title = f"Coefficients (link scale, for rates {self.unit.as_fitted.per})"
            yield replace(table, header=[*header, *limits], title=title)
        yield Paragraph(
            f"The log-likelihood is {fit.llf:.2f}, AIC is {fit.aic:.2f} and BIC is {fit.bic:.2f}."
        )

    def test(self) -> TestOfFit:
        """Return ``gof``."""
        if not self.fit.converged:
            raise TagLossError("It did not converge.")
        if self.setup.data_if_kept is None:
            raise TagLossError("Its records were removed.")
        check = self.fit.gof(nrep=self.options.nrep, seed=self.options.seed)
        if check.nrep:
            return TestOfFit(check, check.bootstrap_pvalue)
        return TestOfFit(check, check.g_pvalue, rough=check.sparse)

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the search, the covariance and the intervals."""
        fit = self.fit
        if not len(fit.params):
            yield "Every parameter was fixed, so nothing was estimated."
            return
        search = _search_in_words(fit.mle_settings["optimizer"])
        if not fit.converged:
            yield f"The search by {search} did not converge, so the values shown are not a maximum."
            return
        yield f"The likelihood was maximised by {search}."
        yield from notes.constraint_notes(fit)
        yield self._covariance_sentence()
        yield self._interval_sentence()
        if fit.at_boundary.any():
            limit = "" if self.setup.data_if_kept is None else ", and a one-sided profile interval"
            yield (
                f"The maximum lay on a boundary ({in_words(fit.params.index[fit.at_boundary])}). A "
                f"rate there has no standard error{limit}; the other standard errors take it as "
                "known."
            )

    def _covariance_sentence(self) -> str:
        fit = self.fit
        if fit.cov_type != "nonrobust":
            return f"A sandwich covariance was used. {fit.cov_kwds['description']}"
        text = "Standard errors came from the observed information"
        if fit.scale != 1:
            text += f", with variances multiplied by c-hat = {fit.scale:.4g}"
        return f"{text}."

    def _interval_sentence(self) -> str:
        profile = self.rates.attrs.get("method") == "profile"
        kind = "profile-likelihood" if profile else "link-scale Wald"
        text = f"Rates are given with {self.options.level} {kind} intervals"
        if self.fit.use_t:
            text += f", from Student's t on {self.fit.df_resid_inference:,} df"
        return f"{text}."


def _bare_p(p: float) -> str:
    return format_p(p).removeprefix("= ")


def _search_in_words(optimizer: str) -> str:
    if optimizer == "newton":
        return "Newton's method"
    first = "iteratively reweighted Gauss-Newton" if optimizer == "irls" else optimizer
    return f"{first} and then Newton's method"


class ReportedPosterior(ReportedFit):
    """A posterior: its priors, chains and predictive check."""

    fit: Posterior
    estimate_heading = "posterior median"
    spread_heading = "posterior standard deviation"

    @property
    def interval_kind(self) -> str:
        """The kind of the intervals."""
        return "credible"

    def cautions(self) -> Iterator[Caution]:
        """Yield what is wrong with the draws, and what rests on the priors or on one animal."""
        for text in sampled_of(self.fit).problems(self.view.spec.names):
            yield Caution(text, "not converged", general=True)
        yield from map(Caution, notes.prior_notes(self.fit))
        for text in sampled_of(self.fit).cautions:
            yield Caution(text, "biased")
        for text in self._outlier_notes():
            yield Caution(f"{text} These two values are by maximum likelihood.", "one animal")

    def _outlier_notes(self) -> list[str]:
        """Look for an outlying animal at the maximum, since sampling without it would be slow."""
        if self.setup.data_if_kept is None or self.setup.spec.parameters.group:
            return []
        with warnings.catch_warnings():
            # What that fit warns of does not bear on the posterior.
            warnings.simplefilter("ignore")
            try:
                return notes.outlier_notes(self.fit.model.fit(), self.unit)
            except TagLossError:
                return []

    def coefficients(self) -> Iterator[Part]:
        """Yield the priors, and the coefficients with their diagnostics."""
        yield tables.prior_table(self.fit, self.unit)
        table = tables.posterior_coefficient_table(self.fit, self.options.alpha)
        limits = [f"{end} {self.options.level} limit" for end in ("lower", "upper")]
        header = ["coefficient", self.estimate_heading, self.spread_heading, *limits]
        yield replace(table, header=[*header, "R-hat", "effective draws"])

    def test(self) -> TestOfFit:
        """Return the posterior predictive check."""
        if self.setup.data_if_kept is None:
            raise TagLossError("Its records were removed.")
        seed = 0 if self.options.seed is None else self.options.seed
        check = self.fit.gof(nrep=self.options.nrep or _PREDICTIVE_REPLICATES, seed=seed)
        return TestOfFit(check, check.pvalue)

    def figures(self) -> Iterator[Part]:
        """Yield the priors against the posterior, and the chains."""
        if len(self.view.spec.names) > _MOST_PANELS:
            return
        yield self.picture(
            "the priors",
            lambda plot: plot_priors(self.fit, plot.figure),
            "Each prior, over its posterior.",
        )
        yield self.picture(
            "the chains",
            lambda plot: plot_trace(self.fit, plot.figure),
            "The chains, which should overlap.",
        )

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the priors, the sampler and the intervals."""
        sampled = sampled_of(self.fit)
        checks = self.fit.diagnostics
        chains, draws, _ = sampled.points.shape
        priors = in_words(f"{text} for {name}" for name, text in self.fit.priors["prior"].items())
        yield f"In the notation of scipy.stats, the priors were: {priors}."
        yield (
            "The posterior was sampled with nutpie's No-U-Turn sampler, in "
            f"{notes.counted(chains, 'chain')} of {draws:,} draws after {sampled.tune:,} for "
            "tuning."
        )
        yield (
            f"By ArviZ, the largest R-hat was {checks['r_hat'].max():.3f} and the least effective "
            f"sample size {checks[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}. The number of "
            f"divergent transitions was {sampled.divergences:,}."
        )
        yield (
            f"Estimates are posterior medians, with {self.options.level} equal-tailed credible "
            "intervals."
        )


# By what a fit declares as its ``_fitted_by``.
_WAYS_OF_FITTING = {"likelihood": ReportedMaximum, "sampling": ReportedPosterior}


def reported_fit(fit: Fit, options: Options) -> ReportedFit:
    """Return a fit as a report sees it."""
    way = getattr(fit, "_fitted_by", "")
    return _WAYS_OF_FITTING.get(way, ReportedFit)(fit, options)
