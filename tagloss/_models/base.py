"""What all models share: statsmodels' interface over the one likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._design.checks import check_identifiable
from tagloss._design.prior_choice import choose_priors
from tagloss._design.problem import Description, Problem, Setup
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._errors import TagLossError, listing, warn
from tagloss._formulas.adapter import linear_constraint
from tagloss._inference.covariance import estimate_covariance
from tagloss._inference.density import PosteriorDensity
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.objective import Objective
from tagloss._inference.optimisers import check_method, head_start
from tagloss._inference.own_likelihood import OwnLikelihood
from tagloss._inference.restriction import Equalities, Restriction
from tagloss._inference.sampling import Run, find_modes, library, sample
from tagloss._inference.search import Maximum, find_maximum, search_widely
from tagloss._models.habits import Habits, NoDesign, optimiser_options
from tagloss._models.overrides import check_subclass, own_methods, with_extra
from tagloss._numerics.optimizer import MAXITER
from tagloss._progress import Progress
from tagloss._recaptures.outcomes import outcome_probabilities
from tagloss._recaptures.problem import Recaptures
from tagloss._recaptures.random_effects import Effects, RandomEffects
from tagloss._results import above
from tagloss._results.core import Fitted
from tagloss._results.irregular import warn_if_irregular
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import Sampled
from tagloss._results.view import setup_of
from tagloss._retention.curves import Parameter


class Parts(NamedTuple):
    """The classes and own parameters of a kind of model, from which a saved one is made again."""

    description: type[Description] = Description
    parameters: Mapping[str, Parameter] = {}
    problem: type[Problem] = Recaptures
    results: type[TagLossResults] = TagLossResults


def parts_of(kind: type[TagLossModel]) -> Parts:
    """Return what a kind of model is made of."""
    return kind._parts


def assemble_model(
    kind: type[TagLossModel],
    attributes: Mapping[str, Any],
    spec: Specification,
    description: Description,
    problem: Problem | None,
    totals: Totals | None,
) -> TagLossModel:
    """Make a model without its constructor. `attributes` are those that a subclass added."""
    model = kind.__new__(kind)
    model.__dict__.update(attributes)
    model._attach(spec, description, problem, totals)
    return model


def added_attributes(model: TagLossModel) -> dict[str, Any]:
    """Return the attributes that a subclass, or the user, gave a model."""
    return {name: value for name, value in vars(model).items() if name not in model._standard}


class TagLossModel(Habits):
    """The base class of every model in tagloss. Coefficients are on the link scale.

    A subclass that overrides `loglike`, `loglikeobs` or `nloglikeobs` is fitted by its own
    likelihood. Its derivatives are numerical, unless it overrides `score` and `hessian` too. It may
    name parameters of its own in `extra_params_names`, which then come last in ``params``.
    """

    _parts: ClassVar[Parts] = Parts()
    extra_params_names: Sequence[str] = ()

    def _start(self, problem: Problem, **options: Any) -> None:
        """Finish a constructor. `options` are the fields of the model's description."""
        description = self._parts.description(simulated=problem.simulated, **options)
        problem = with_extra(problem, self.extra_params_names)
        self._attach(problem.spec, description, problem, None)

    def _set_extra_params_names(self, extra_params_names: Sequence[str]) -> None:
        """Add parameters after the constructor, as statsmodels' own subclasses do."""
        problem = with_extra(self._setup.problem, extra_params_names)
        description, self.__dict__ = self._setup.description, added_attributes(self)
        self._attach(problem.spec, description, problem, None)

    def _attach(
        self,
        spec: Specification,
        description: Description,
        problem: Problem | None,
        totals: Totals | None,
    ) -> None:
        added, methods = set(vars(self)), own_methods(self)
        own = (
            OwnLikelihood(methods, spec.transform, problem.objective)
            if methods and problem
            else None
        )
        self._setup = Setup(
            type(self).__name__, spec, description, problem, totals, own, bool(methods)
        )
        endog, weights = (np.zeros(0), None) if problem is None else problem.endog
        super().__init__(endog)
        self.exog = NoDesign()
        self.freq_weights: Array | None = weights
        self.nobs = self._setup.totals.observations if weights is None else int(weights.sum())
        self.data.xnames, self.data.ynames = list(spec.names), "recaptured"
        self.nparams = self.df_model = len(spec.names)
        self.df_resid, self.formula = self.nobs - self.nparams, spec.formula
        if problem is None:
            self.endog = self.data.endog = None
        self._standard = {*vars(self), "_standard"} - added

    def _with_problem(self, problem: Problem | None) -> TagLossModel:
        """Return a copy with finer quadrature, or with no records."""
        setup = self._setup
        spec, totals = (setup.spec, setup.totals) if problem is None else (problem.spec, None)
        return assemble_model(
            type(self), added_attributes(self), spec, setup.description, problem, totals
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return above.persistence.reduce_model(self)

    def _scaled(self, params: Any) -> Array:
        names = self._setup.spec.names
        if isinstance(params, pd.Series | Mapping) and set(params.keys()) == set(names):
            params = [params[name] for name in names]
        values = np.asarray(np.nan if isinstance(params, Mapping) else params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise TagLossError(f"Give {len(names)} finite coefficients: {listing(names)}.")
        return self._setup.spec.to_scaled @ values

    def _objective(self, called: str) -> Objective:
        """Return the likelihood that one of the methods below stands for."""
        setup = self._setup
        methods = own_methods(self, called) if setup.overridden else None
        built_in = setup.problem.objective
        return (
            built_in if methods is None else OwnLikelihood(methods, setup.spec.transform, built_in)
        )

    @property
    def start_params(self) -> Array:
        """The first starting point, from the data."""
        return self._setup.spec.transform @ self._setup.objective.domain.neutral

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at `params`, without multinomial constants."""
        return self._objective("loglike").evaluate(self._scaled(params), 0).value

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood at `params`."""
        gradient = self._objective("score").evaluate(self._scaled(params), 1).gradient
        return gradient @ self._setup.spec.to_scaled

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood at `params`."""
        to_scaled = self._setup.spec.to_scaled
        return (
            to_scaled.T
            @ self._objective("hessian").evaluate(self._scaled(params)).hessian
            @ to_scaled
        )

    def _terms(self, called: str, params: Any) -> Array:
        objective = self._objective(called)
        return objective.terms(self._scaled(params)).value * objective.weights

    def loglikeobs(self, params: Any) -> Array:
        """Return each record's part of the log-likelihood at `params`, weighted by its count.

        With a random effect there is one part for each group, whose records are not independent.
        """
        return self._terms("loglikeobs", params)

    def nloglikeobs(self, params: Any) -> Array:
        """Return the negative of `loglikeobs` at `params`."""
        return -self._terms("nloglikeobs", params)

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of each part of `loglikeobs` at `params`."""
        objective = self._objective("score_obs")
        scores = objective.terms(self._scaled(params), 1).gradient
        return scores @ self._setup.spec.to_scaled * objective.weights[:, None]

    def predict(self, params: Any, exog: Any = None) -> pd.DataFrame:
        """Return the probability of each outcome at `params`; see `TagLossResults.predict`."""
        setup, point = self._setup, self._scaled(params)
        return outcome_probabilities(setup, point, exog, _effects(setup, point))

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = MAXITER,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Array], None] | None = None,
        retall: bool = False,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        constraints: Any = None,
        options: Mapping[str, Any] | None = None,
        tol: float | None = None,
        skip_hessian: bool = False,
        **keywords: Any,
    ) -> TagLossResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Coefficients to start from, as well as those found from the data.
        method : str
            ``newton`` is a safeguarded Newton method. ``irls`` is iteratively reweighted
            Gauss-Newton. statsmodels' ``nm``, ``bfgs``, ``lbfgs``, ``powell``, ``cg``, ``ncg``,
            ``basinhopping`` and ``minimize`` work too. Newton's method checks where any other
            stopped, and finishes the climb.
        maxiter : int
            The most iterations from each start.
        full_output, tol, skip_hessian
            These change nothing. Every fit climbs until the log-likelihood can gain no more than
            rounding error, is judged by its Hessian, and has ``mle_retvals``.
        disp : bool
            Print a line on how the search ended.
        callback : callable, optional
            Called with the coefficients after each Newton step.
        retall : bool
            Keep those coefficients in ``mle_retvals["allvecs"]``.
        cov_type : {'nonrobust', 'HC0', 'HC1', 'cluster'}
            How to estimate the covariance. ``HC0`` and ``HC1`` count animals, not rows, or the
            groups of a random effect.
        cov_kwds : dict, optional
            For ``cluster``: ``groups``, a column's name or a value for each row, and optionally
            ``use_correction``.
        use_t : bool
            Use Student's t in Wald tests and intervals, with one degree of freedom fewer than
            there are clusters, or else with ``df_resid``.
        constraints : str, array_like or tuple, optional
            As in `fit_constrained`.
        options, **keywords
            Keywords for one of statsmodels' optimisers, such as ``gtol``, as a dict or singly.

        Returns
        -------
        TagLossResults

        Raises
        ------
        IdentifiabilityError
            If the experiment cannot separate the parameters.

        Warns
        -----
        BoundaryWarning
            If an estimate is on the edge of its range.
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the gradient does not show a maximum.
        """
        options, transform = optimiser_options(options, keywords), self._setup.spec.transform
        check_method(method := str(method).lower(), options)
        free = Restriction()
        trail: list[Array] = []
        if constraints is not None:
            free = Equalities(*linear_constraint(self._setup.spec.names, constraints), transform)
        check_subclass(self, self._setup)
        free = check_identifiable(self._setup, free)
        given = [] if start_params is None else [free.free_part(self._scaled(start_params))]

        def report(point: Array) -> None:
            progress()
            trail.append(transform @ free.point(point))
            if callback is not None:
                callback(trail[-1])

        def climb(objective: Objective, starts: list[Array]) -> Maximum:
            starts = [head_start(objective, x, method, maxiter, options) for x in starts]
            return find_maximum(objective, starts, maxiter=maxiter, callback=report)

        with Progress("Fitting") as progress:
            model, maximum = self._search(climb, given, maxiter, free)
        setup = setup_of(model)
        covariance = estimate_covariance(
            setup.objective, maximum, self.nobs, cov_type, cov_kwds or {}, setup.problem.clusters
        )
        fitted = Fitted(maximum, covariance, method, _effects(setup, maximum.point))
        results = self._parts.results(model, fitted, use_t=use_t)
        if retall:
            results.mle_retvals["allvecs"] = trail
        if disp:
            state = "Converged" if maximum.converged else "Did not converge"
            print(f"{state} after {maximum.iterations} Newton steps; llf = {maximum.llf:.6f}")
        if maximum.on_boundary or not maximum.converged:
            inference = LikelihoodInference(maximum, covariance, setup.objective, use_t)
            warn_if_irregular(setup, inference, list(results.params.index[results.at_boundary]))
        return results

    def _search(
        self,
        climb: Callable[[Objective, list[Array]], Maximum],
        given: list[Array],
        maxiter: int,
        free: Restriction,
    ) -> tuple[TagLossModel, Maximum]:
        """Find the highest maximum, on a copy with more quadrature nodes if it needs them."""
        model, setup = self, self._setup
        objective = free.objective(setup.objective)
        maximum = climb(objective, [*given, *objective.domain.starts])
        maximum, excess = search_widely(objective, maximum, maxiter)
        while finer := setup.problem.more_accurate(free.point(maximum.point)):
            model = model._with_problem(finer)
            setup, regular = setup_of(model), maximum.converged and not maximum.on_boundary
            objective = free.objective(setup.objective)
            maximum = climb(objective, [maximum.point, *objective.domain.starts * (not regular)])
        maximum = free.maximum(maximum)
        if free.ridges and maximum.converged:
            # At the top of a ridge, the pin holds nothing back.
            pull = free.unpinned().free_part(setup.objective.evaluate(maximum.point, 1).gradient)
            maximum = replace(maximum, converged=bool(pull @ pull < 1e-6 * self.nobs))
        if excess > 0.01:
            warn(
                f"This is a local maximum: the log-likelihood is at least {excess:.2g} higher "
                "toward the edge of the range. There are too few lost tags for this model, so drop "
                "a term or hold a parameter with fixed=.",
                ConvergenceWarning,
            )
        steep = setup.problem.steep_directions(maximum.point) if maximum.converged else None
        return model, replace(maximum, steep=steep)

    def sample(
        self,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: Any = None,
        *,
        tune: int = 300,
        target_accept: float | None = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Posterior:
        """Draw from the posterior. This needs the ``bayes`` extra.

        Parameters
        ----------
        priors : dict, optional
            Frozen distributions from ``scipy.stats``. One under a parameter's name, such as
            ``shed`` or ``retain_B``, is on the natural scale, and applies to each of its rates. One
            under a coefficient's name is on the link scale. The rest get weak priors.
        draws, chains : int
            The draws to keep from each chain, and the number of chains.
        seed : int or numpy.random.Generator, optional
            For the same draws each time.
        tune : int
            The draws with which each chain first learns its steps. They are not kept.
        target_accept : float, optional
            The nearer to 1, the shorter the steps. By default it is 0.8, and a chain that diverges
            is run again at 0.95 and then at 0.99.
        n_jobs : int
            Processes among which to share the chains; -1 is all. The draws do not depend on it.
        progress : bool
            Show a bar once a run has taken two seconds.

        Returns
        -------
        Posterior

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If R-hat is above 1.01, there are under 400 effective draws, or any draw diverged.
        """
        run, rng = Run(draws, chains, tune, target_accept), np.random.default_rng(seed)
        model, setup, chosen = self, self._setup, choose_priors(self._setup, priors)
        library("nutpie")
        while True:
            density = PosteriorDensity(setup.objective, chosen)
            modes = find_modes(density)
            if not (finer := setup.problem.more_accurate(density.point(modes[0]))):
                break
            model = model._with_problem(finer)
            setup = setup_of(model)
        found = sample(density, modes, run, rng, n_jobs, progress)
        sampled = Sampled.of(setup, chosen, found, tune, int(rng.integers(2**63)))
        if problems := sampled.problems(setup.spec.names):
            warn(" ".join(problems), ConvergenceWarning)
        return Posterior(model, sampled)


def _effects(setup: Setup, point: Array) -> Effects | None:
    objective = setup.held and setup.held.objective
    return objective.effects(point) if isinstance(objective, RandomEffects) else None
