"""What a report says of a fit that depends on how it was fitted: by likelihood or by sampling."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from tagloss._design.fit_checks import SIGNIFICANT, GoodnessOfFit, PredictiveCheck
from tagloss._design.queries import Tags
from tagloss._errors import TagLossError, listing
from tagloss._inference.intervals import CHECKED_WALD
from tagloss._markup import Table, format_level, format_p
from tagloss._output import notes, tables
from tagloss._output.conversion import choose_unit
from tagloss._output.labels import shown_rates
from tagloss._output.plots.fitted_curves import uses_profile
from tagloss._output.plots.posterior_plots import plot_priors, plot_trace
from tagloss._output.plots.style import Plot, blank_axes
from tagloss._output.report.digits import format_decimals, format_number, format_to_error
from tagloss._output.report.document import Caution, Paragraph, Part, Picture
from tagloss._output.tables import Fit
from tagloss._results.fitted import fitted_of
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._results.view import view_of
from tagloss._tables.units import Unit
from tagloss._types import Numbers, Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FitCheck: TypeAlias = GoodnessOfFit | PredictiveCheck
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
    times: Numbers | None = None
    tags: Tags = None

    @property
    def level(self) -> str:
        """The level of the intervals, such as ``95%``."""
        return format_level(self.alpha)


@dataclass(frozen=True)
class TestOfFit:
    """A test of fit. `p` is NaN if it has no p-value, and `rough` if its table is too sparse.

    `name` says what test it is, and `replicates` how many its p-value rests on, if any.
    """

    check: FitCheck
    name: str
    p: float
    replicates: int = 0
    rough: bool = False

    @property
    def failed(self) -> bool:
        """Whether the test shows a lack of fit."""
        return self.p < SIGNIFICANT

    @property
    def result(self) -> str:
        """The p-value, in words."""
        text = f"p {format_p(self.p, self.replicates)}"
        return f"{text}, from a sparse table" if self.rough else text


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
        return Picture(figure, f"{caption} {plot.note_text}".strip())

    def cautions(self) -> Iterator[Caution]:
        """Yield what is doubtful about the inference."""
        if not self.view.inference.converged:
            yield Caution(f"The fit did not converge. {notes.REFIT}", "not converged", general=True)

    @property
    def _coefficient_title(self) -> str:
        if self.setup.totals.timeless:
            return "Coefficients (link scale)"
        return f"Coefficients (link scale, for rates {self.unit.as_fitted.per})"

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
            yield self._coefficient_table()
        yield from map(Paragraph, notes.constraint_notes(fit))
        yield Paragraph(
            f"The log-likelihood is {fit.llf:.2f}, AIC is {fit.aic:.2f} and BIC is {fit.bic:.2f}."
        )

    def _coefficient_table(self) -> Table:
        fit = self.fit
        table = tables.fit_coefficients(fit, self.options.alpha)
        table["statistic"] = np.asarray(fit.tvalues)
        table["estimable"] = np.asarray(fit.estimable)
        rows = []
        for _, row in table.iterrows():
            name, estimate, error, limits = _coefficient_cells(row)
            if row["at_boundary"]:
                estimate = "boundary"
            elif not row["estimable"]:
                estimate = "not estimable"
            statistic = format_decimals(row["statistic"], 2)
            p = "" if np.isnan(row["pvalue"]) else format_p(row["pvalue"]).removeprefix("= ")
            rows.append([name, estimate, error, limits, statistic, p])
        header = ["coefficient", self.estimate_heading, self.spread_heading]
        header += [f"{self.options.level} Wald interval", "t" if fit.use_t else "z", "p"]
        return Table(header, rows, self._coefficient_title)

    def test(self) -> TestOfFit:
        """Return ``gof``."""
        if not self.fit.converged:
            raise TagLossError("It did not converge.")
        if self.setup.data_if_kept is None:
            raise TagLossError("Its records were removed.")
        check = self.fit.gof(nrep=self.options.nrep, seed=self.options.seed)
        name = f"a G test of observed against expected outcomes (G = {check.g:.1f}, {check.df} df)"
        if not check.nrep:
            return TestOfFit(check, name, check.g_pvalue, rough=check.sparse)
        replicates = check.nrep - check.n_failed
        name += f", with {replicates:,} replicates of a parametric bootstrap"
        return TestOfFit(check, name, check.bootstrap_pvalue, replicates)

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the search, the covariance and the intervals."""
        fit = self.fit
        if not len(fit.params):
            yield "Every parameter was fixed, so nothing was estimated."
            return
        if not fit.converged:
            yield "The search did not converge, so the values shown are not a maximum."
            return
        yield (f"The likelihood was maximised numerically, and {self._source_of_errors()}.")
        if notes.constraint_notes(fit):
            yield "The coefficients were constrained, as is stated with their table."
        yield self._interval_sentence()
        if fit.at_boundary.any():
            limit = "" if self.setup.data_if_kept is None else ", and a one-sided profile interval"
            yield (
                "The maximum lay on a boundary of the values allowed. An estimate there has no "
                f"standard error{limit}; the other standard errors take it as known."
            )

    def _source_of_errors(self) -> str:
        fit = self.fit
        if fit.cov_type == "cluster":
            return "standard errors came from a sandwich estimator that allowed for clusters"
        if fit.cov_type != "nonrobust":
            return "standard errors came from a sandwich estimator"
        text = "standard errors came from the observed information"
        if fit.scale != 1:
            text += f", with variances multiplied by c-hat = {fit.scale:.4g} for overdispersion"
        return text

    def _interval_sentence(self) -> str:
        profile = self.rates.attrs.get("method") in ("profile", CHECKED_WALD)
        kind = "profile-likelihood" if profile else "link-scale Wald"
        text = f"The model's estimates have {self.options.level} {kind} intervals"
        if self.setup.spec.parameters.curves and self.interval_kind not in kind:
            text = (
                f"The model's parameters have {self.options.level} {kind} intervals, and its "
                f"retention {self.interval_kind} intervals"
            )
        if self.fit.use_t:
            text += f", from Student's t on {self.fit.df_resid_inference:,} df"
        return f"{text}."


def _coefficient_cells(row: pd.Series) -> list[str]:
    """Write a coefficient's name, estimate, spread and limits, to three digits of the spread."""
    estimate, error, lower, upper = (
        format_to_error(row[name], row["se"], 3) for name in ("estimate", "se", "lower", "upper")
    )
    limits = f"{lower} to {upper}" if lower and upper else ""
    return [row["name"], estimate, error, limits]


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
        priors = tables.prior_table(self.fit, self.unit, format_number)
        header = ["parameter", "prior, as in scipy.stats", "source", "2.5%", "97.5%"]
        yield replace(priors, header=header, labels=3)
        rows = []
        for _, row in tables.posterior_coefficients(self.fit, self.options.alpha).iterrows():
            effective = min(row["ess_bulk"], row["ess_tail"])
            rows.append([*_coefficient_cells(row), f"{row['r_hat']:.3f}", f"{effective:,.0f}"])
        header = ["coefficient", self.estimate_heading, self.spread_heading]
        header += [f"{self.options.level} interval", "R-hat", "effective draws"]
        yield Table(header, rows, self._coefficient_title)

    def test(self) -> TestOfFit:
        """Return the posterior predictive check."""
        if self.setup.data_if_kept is None:
            raise TagLossError("Its records were removed.")
        seed = 0 if self.options.seed is None else self.options.seed
        check = self.fit.gof(nrep=self.options.nrep or _PREDICTIVE_REPLICATES, seed=seed)
        name = f"a posterior predictive check of the G statistic, with {check.nrep:,} replicates"
        return TestOfFit(check, name, check.pvalue, check.nrep)

    def figures(self) -> Iterator[Part]:
        """Yield the priors against the posterior, and the chains."""
        if len(self.view.spec.names) > _MOST_PANELS:
            return
        yield self.picture(
            "the priors",
            lambda plot: plot_priors(self.fit, plot.figure),
            "Each prior (line), over the draws from its posterior.",
        )
        yield self.picture(
            "the chains",
            lambda plot: plot_trace(self.fit, plot.figure),
            "The draws of each coefficient. Each colour is a chain, and they should overlap.",
        )

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the priors, the sampler and the intervals."""
        sampled = sampled_of(self.fit)
        checks = self.fit.diagnostics
        chains, draws, _ = sampled.points.shape
        yield "The inference was Bayesian, with the priors that are tabled with the estimates."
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
