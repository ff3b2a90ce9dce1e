"""What all models share: statsmodels' interface over the one likelihood."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._arrays import Array
from tagloss._design.checks import check_identifiable
from tagloss._design.model_data import Description, ModelData, Setup
from tagloss._design.prior_choice import choose_priors
from tagloss._design.specification import Specification
from tagloss._design.totals import Totals
from tagloss._design.trials import GivenTrials, check_trials, still_estimated
from tagloss._errors import (
    ApproximationWarning,
    NotOffered,
    TagLossError,
    attribute_or_refusal,
    listing,
    warn,
    whole_number,
)
from tagloss._formulas.adapter import linear_constraint
from tagloss._inference.covariance import estimate_covariance
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.objective import Objective
from tagloss._inference.own_likelihood import OwnLikelihood
from tagloss._inference.resampling import generator_of
from tagloss._inference.restriction import Equalities, Restriction
from tagloss._inference.sampling import PosteriorDensity, Run, find_modes, library, sample
from tagloss._inference.search import Maximum, check_method, find_maximum, head_start, search_widely
from tagloss._models.optimiser_options import read_options
from tagloss._models.overrides import check_subclass, own_methods, users_classes, with_extra
from tagloss._models.wrong_calls import WrongKeyword, explaining_keywords, missing_attribute
from tagloss._numerics.optimizer import MAXITER
from tagloss._progress import Progress
from tagloss._recaptures.model_data import Recaptures
from tagloss._results.fitted import Fitted, warn_if_irregular
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import Sampled
from tagloss._results.view import setup_of
from tagloss._retention.curves import Parameter
from tagloss._types import Exog, Numbers, Seed

# A value for each coefficient, in order or by name.
Coefficients: TypeAlias = Numbers | Mapping[str, float]
# Equalities among the coefficients: text, a matrix R, or the pair (R, q).
Constraints: TypeAlias = str | Array | Sequence[Any]


class NoDesign:
    """Stands in for ``exog``, so that a tool for one design matrix says why it cannot work."""

    def __getattr__(self, name: str) -> NoReturn:
        raise NotOffered(
            "A tagloss model has a design for each formula and no single exog, so tools for linear "
            "models, such as anova_lm, do not apply. Use wald_test_terms or compare_lr_test."
        )

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return "<no single design matrix>"


class Parts(NamedTuple):
    """The classes and own parameters of a kind of model, from which a saved one is made again."""

    description: type[Description] = Description
    parameters: Mapping[str, Parameter] = {}
    model_data: type[ModelData] = Recaptures
    results: type[TagLossResults] = TagLossResults


def parts_of(kind: type[TagLossModel]) -> Parts:
    """Return what a kind of model is made of."""
    return kind._parts


def assemble_model(
    kind: type[TagLossModel],
    attributes: Mapping[str, Any],
    spec: Specification,
    description: Description,
    model_data: ModelData | None,
    totals: Totals | None,
) -> TagLossModel:
    """Make a model without its constructor. `attributes` are those that a subclass added."""
    model = kind.__new__(kind)
    model.__dict__.update(attributes)
    model._attach(spec, description, model_data, totals)
    return model


def added_attributes(model: TagLossModel) -> dict[str, Any]:
    """Return the attributes that a subclass, or the user, gave a model."""
    return {name: value for name, value in vars(model).items() if name not in model._standard}


def _example_in(docstring: str | None) -> str:
    """Return the section of examples with which a docstring ends, if it has one."""
    _, heading, examples = inspect.cleandoc(docstring or "").partition("\n\nExamples\n--------")
    return heading + examples


class TagLossModel(GenericLikelihoodModel):
    """The base class of every model in tagloss. Coefficients are on the link scale.

    A subclass that overrides `loglike`, `loglikeobs` or `nloglikeobs` is fitted by its own
    likelihood. Its derivatives are numerical, unless it overrides `score` and `hessian` too. It may
    name parameters of its own in `extra_params_names`, which then come last in ``params``.
    """

    _parts: ClassVar[Parts] = Parts()
    extra_params_names: Sequence[str] = ()

    __getattribute__ = attribute_or_refusal
    __getattr__ = missing_attribute

    def __init_subclass__(cls, **options: object) -> None:
        """Make tagloss's own models explain wrong keywords, and show their example in ``tlf``."""
        super().__init_subclass__(**options)
        if users_classes(cls):
            return
        from_formula = explaining_keywords(vars(cls)["from_formula"].__func__)
        from_formula.__doc__ = inspect.cleandoc(from_formula.__doc__ or "")
        from_formula.__doc__ += _example_in(cls.__doc__)
        cls.from_formula = classmethod(from_formula)
        cls.__init__ = explaining_keywords(vars(cls)["__init__"])  # type: ignore[method-assign]

    def __repr__(self) -> str:
        name = type(self).__name__
        if "_setup" not in vars(self):
            return f"<{name}>"
        animals = self._setup.totals.animals
        return f"<{name} model of '{self.formula}': {animals:,} animals; fit() gives estimates>"

    def _start(self, model_data: ModelData, trials: GivenTrials = None, **options: Any) -> None:
        """Finish a constructor. `options` are the fields of the model's description."""
        options["trials"] = check_trials(trials, model_data.spec.parameters)
        description = self._parts.description(simulated=model_data.simulated, **options)
        model_data = with_extra(model_data, self.extra_params_names)
        self._attach(model_data.spec, description, model_data, None)

    def _set_extra_params_names(self, extra_params_names: Sequence[str]) -> None:
        """Add parameters after the constructor, as statsmodels' own subclasses do."""
        model_data = with_extra(self._setup.model_data, extra_params_names)
        description = self._setup.description
        self.__dict__ = added_attributes(self)
        self._attach(model_data.spec, description, model_data, None)

    def _attach(
        self,
        spec: Specification,
        description: Description,
        model_data: ModelData | None,
        totals: Totals | None,
    ) -> None:
        """Give the model its parts, and the attributes that statsmodels expects."""
        added_by_subclass = set(vars(self))
        methods = own_methods(self)
        own = None
        if methods is not None and model_data is not None:
            own = OwnLikelihood(methods, spec.transform, model_data.objective)
        self._setup = Setup(
            type(self).__name__,
            spec,
            description,
            model_data,
            totals,
            own,
            overridden=methods is not None,
            data_class=self._parts.model_data,
        )
        self.freq_weights: Array | None = None
        if model_data is None:
            super().__init__(np.zeros(0))
            self.endog = None
            self.data.endog = None
            self.nobs = self._setup.totals.observations
        else:
            endog, weights = model_data.endog
            super().__init__(endog)
            self.freq_weights = weights
            self.nobs = int(weights.sum())
        self.exog = NoDesign()
        self.data.xnames = list(spec.names)
        self.data.ynames = "recaptured"
        self.nparams = len(spec.names)
        self.df_model = self.nparams
        self.df_resid = self.nobs - self.nparams
        self.formula = spec.formula
        self._standard = {*vars(self), "_standard"} - added_by_subclass

    def _with_data(self, model_data: ModelData | None) -> TagLossModel:
        """Return a copy with other data, or with no records."""
        setup = self._setup
        spec = setup.spec if model_data is None else model_data.spec
        totals = setup.totals if model_data is None else None
        trials = still_estimated(setup.description.trials, spec.parameters)
        description = replace(setup.description, trials=trials)
        return assemble_model(
            type(self), added_attributes(self), spec, description, model_data, totals
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Storage knows every model, so it can be imported only once they exist.
        from tagloss._storage import persistence

        return persistence.reduce_model(self)

    def _scaled(self, params: Coefficients) -> Array:
        """Return a caller's coefficients on the scale on which the likelihood takes them."""
        names = self._setup.spec.names
        if isinstance(params, pd.Series | Mapping) and set(params.keys()) == set(names):
            params = [params[name] for name in names]
        if not isinstance(params, Mapping):
            values = np.asarray(params, dtype=float)
            if values.shape == (len(names),) and np.isfinite(values).all():
                return self._setup.spec.to_scaled @ values
        raise TagLossError(f"Give {len(names)} finite coefficients: {listing(names)}.")

    def _objective(self, called: str) -> Objective:
        """Return the likelihood that the method `called` stands for."""
        setup = self._setup
        if not setup.overridden:
            return setup.objective
        # A subclass's methods are of the records alone, and the fit adds any trials to them.
        methods = own_methods(self, called)
        if methods is None:
            return setup.model_data.objective
        return OwnLikelihood(methods, setup.spec.transform, setup.model_data.objective)

    @property
    def start_params(self) -> Array:
        """The first starting point, from the data."""
        return self._setup.spec.transform @ self._setup.objective.domain.first_start

    def loglike(self, params: Coefficients) -> float:
        """Return the log-likelihood at `params`, without multinomial constants.

        Notes
        -----
        A subclass may override this, ``loglikeobs`` or ``nloglikeobs``, as statsmodels'
        ``PenalizedMixin`` does. Derivatives are then numerical, unless it gives ``score`` and
        ``hessian`` too.

        - Standard errors, profiles, constraints and the tables of rates work. Fits are compared
          only within one class. ``simulate``, the parametric bootstrap, ``gof`` and residuals are
          refused.
        - Sandwich errors and influence need ``loglikeobs`` or ``nloglikeobs``, with a value for
          each record used, times its count. So do the case and cluster bootstraps, which also need
          ``loglike`` to be left alone.
        - The class attribute ``extra_params_names`` adds parameters, which come last in `params`.
          They start at 0 and have no limits, and `sample` needs a prior for each. The results'
          ``predict`` is then refused.
        """
        return self._objective("loglike").evaluate(self._scaled(params), 0).value

    def score(self, params: Coefficients) -> Array:
        """Return the gradient of the log-likelihood at `params`."""
        gradient = self._objective("score").evaluate(self._scaled(params), 1).gradient
        return gradient @ self._setup.spec.to_scaled

    def hessian(self, params: Coefficients) -> Array:
        """Return the Hessian of the log-likelihood at `params`."""
        to_scaled = self._setup.spec.to_scaled
        hessian = self._objective("hessian").evaluate(self._scaled(params)).hessian
        return to_scaled.T @ hessian @ to_scaled

    def _terms(self, called: str, params: Coefficients) -> Array:
        objective = self._objective(called)
        point = self._scaled(params)
        side = objective.side_terms(point)
        of_records = objective.terms(point).value * objective.weights
        return np.append(of_records, side.values * side.weights)

    def loglikeobs(self, params: Coefficients) -> Array:
        """Return each record's part of the log-likelihood at `params`, weighted by its count.

        With a random effect there is one part for each group, whose records are not independent.
        The successes and the failures of any ``trials`` come last.
        """
        return self._terms("loglikeobs", params)

    def nloglikeobs(self, params: Coefficients) -> Array:
        """Return the negative of `loglikeobs` at `params`."""
        return -self._terms("nloglikeobs", params)

    def score_obs(self, params: Coefficients) -> Array:
        """Return the gradient of each part of `loglikeobs` at `params`."""
        objective = self._objective("score_obs")
        point = self._scaled(params)
        side = objective.side_terms(point)
        scores = np.vstack([objective.terms(point, 1).gradient, side.scores])
        weights = np.append(objective.weights, side.weights)
        return scores @ self._setup.spec.to_scaled * weights[:, None]

    def predict(
        self, params: Coefficients | None = None, exog: Exog = None
    ) -> pd.DataFrame | pd.Series:
        """Return the probability of each outcome at `params`; see `TagLossResults.predict`."""
        setup = self._setup
        are_covariates = False
        if isinstance(params, Mapping | pd.DataFrame):
            are_covariates = set(params).isdisjoint(setup.spec.names)
        if params is None or are_covariates:
            raise WrongKeyword(
                f"A model's predict needs the coefficients first: {listing(setup.spec.names)}. To "
                "predict from the estimates, write res = model.fit(), and then res.predict(exog)."
            )
        point = self._scaled(params)
        effects = None if setup.data_if_kept is None else setup.data_if_kept.group_effects(point)
        return setup.data_class.predict(setup, point, exog, effects)

    def fit(
        self,
        start_params: Coefficients | None = None,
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
        constraints: Constraints | None = None,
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
            Called with the coefficients after each step of `method`, and of Newton's after it.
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
            A fit cannot stop at ``bounds``, so it is refused if the maximum lies outside them.

        Returns
        -------
        TagLossResults

        Raises
        ------
        IdentifiabilityError
            If the experiment cannot separate the parameters. A model with an empty cell is
            fitted, and the results' ``estimable`` marks what it cannot show.

        Warns
        -----
        BoundaryWarning
            If an estimate is on the edge of its range.
        ApproximationWarning
            If the groups of a random effect are so small that the loss of tags is underestimated.
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the gradient does not show a maximum.
        """
        optimiser = read_options(options, keywords, TagLossModel.fit, len(self._setup.spec.names))
        maxiter = whole_number("maxiter", maxiter)
        method = str(method).lower()
        check_method(method, optimiser.passed_on)
        free = self._free_coefficients(constraints)
        starts = [] if start_params is None else [free.free_part(self._scaled(start_params))]
        steps: list[Array] = []

        def after_step(point: Array) -> None:
            progress()
            steps.append(self._setup.spec.transform @ free.point(point))
            if callback is not None:
                callback(steps[-1])

        def climb(objective: Objective, starts: list[Array]) -> Maximum:
            starts = [
                head_start(objective, start, method, maxiter, optimiser.passed_on, after_step)
                for start in starts
            ]
            return find_maximum(objective, starts, maxiter=maxiter, callback=after_step)

        with Progress("Fitting") as progress:
            model, maximum = self._maximise(climb, starts, maxiter, free)
        setup = setup_of(model)
        covariance = estimate_covariance(
            setup.objective, maximum, self.nobs, cov_type, cov_kwds or {}, setup.model_data.clusters
        )
        effects = setup.model_data.group_effects(maximum.point)
        cautions = tuple(setup.model_data.cautions(maximum.point, covariance.matrix))
        fitted = Fitted(maximum, covariance, method, effects, cautions=cautions)
        for caution in cautions:
            warn(caution, ApproximationWarning)
        results = self._parts.results(model, fitted, use_t=use_t)
        optimiser.check_bounds(results.params)
        if retall:
            results.mle_retvals["allvecs"] = steps
        if disp:
            state = "Converged" if maximum.converged else "Did not converge"
            print(f"{state} after {maximum.iterations} Newton steps; llf = {maximum.llf:.6f}")
        if maximum.on_boundary or not maximum.converged:
            inference = LikelihoodInference(maximum, covariance, setup.objective, use_t)
            warn_if_irregular(setup, inference, list(results.params.index[results.at_boundary]))
        return results

    def _free_coefficients(self, constraints: Constraints | None) -> Restriction:
        """Return what is left to estimate, and refuse a model that cannot be fitted."""
        spec = self._setup.spec
        free = Restriction()
        if constraints is not None:
            rows, values = linear_constraint(spec.names, constraints)
            free = Equalities(rows, values, spec.transform)
        check_subclass(self, self._setup)
        return check_identifiable(self._setup, free)

    def _until_accurate(self, search: Callable[[Setup], Array]) -> TagLossModel:
        """Repeat a search with more quadrature nodes, until the point that it finds needs no more.

        Return the model on which it last ran, which is this one or a copy.
        """
        model = self
        while True:
            setup = setup_of(model)
            finer = setup.model_data.more_accurate(search(setup))
            if finer is None:
                return model
            model = model._with_data(finer)

    def _maximise(
        self,
        climb: Callable[[Objective, list[Array]], Maximum],
        given_starts: list[Array],
        maxiter: int,
        free: Restriction,
    ) -> tuple[TagLossModel, Maximum]:
        """Find the highest maximum, and the model whose quadrature is accurate there."""
        objective = free.objective(self._setup.objective)
        maximum = climb(objective, [*given_starts, *objective.domain.starts])
        maximum, excess = search_widely(objective, maximum, maxiter)

        def climb_again(setup: Setup) -> Array:
            nonlocal maximum
            if setup is not self._setup:
                finer = free.objective(setup.objective)
                starts = [maximum.point]
                if maximum.on_boundary or not maximum.converged:
                    starts.extend(finer.domain.starts)
                maximum = climb(finer, starts)
            return free.point(maximum.point)

        model = self._until_accurate(climb_again)
        setup = setup_of(model)
        maximum = free.maximum(maximum)
        if free.ridges and maximum.converged:
            # A ridge was pinned to one point. At its top, the pin holds nothing back.
            gradient = setup.objective.evaluate(maximum.point, 1).gradient
            slope = free.without_ridges().free_part(gradient)
            maximum = replace(maximum, converged=bool(slope @ slope < 1e-6 * self.nobs))
        if excess > 0.01:
            warn(
                f"This is a local maximum: the log-likelihood is at least {excess:.2g} higher "
                "toward the edge of the range. There are too few lost tags for this model, so drop "
                "a term or hold a parameter with fixed=.",
                ConvergenceWarning,
            )
        steep = setup.model_data.steep_directions(maximum.point) if maximum.converged else None
        if steep is not None:
            maximum = maximum.with_steps(steep.T)
        return model, maximum

    def sample(
        self,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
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

        Notes
        -----
        The draws are made by nutpie's No-U-Turn sampler. The more exact name of a prior wins, so
        ``shed_B`` overrides ``shed``. These are the default priors, where T is the mean time at
        liberty, or between occasions.

        - A shedding or mortality rate is lognormal, with median 0.2 / T and log standard deviation
          2.5. So is ``wear`` times T to the power of ``power`` less 1.
        - A probability is uniform. For ``survive`` that is the survival over T.
        - A shape, ratio, power or relative reporting rate is lognormal, with median 1 and log
          standard deviation 1.5. So is ``frailty``, with median 0.3.
        - The standard deviation of a random effect is half-normal, with scale 1.
        - Any other term is normal. The most that it moves any animal from the average has a
          standard deviation of 2.5 on the link scale, or of 1 / T in an additive hazard.

        They do not depend on the units of time or of covariates, except in a curve of your own, so
        give its parameters priors yourself. A run that would fill the memory is refused: about 2
        million draws in all with 10 coefficients, or 540,000 with 100.
        """
        check_subclass(self, self._setup)
        run = Run(draws, chains, tune, target_accept)
        rng = generator_of(seed)
        chosen = choose_priors(self._setup, priors)
        library("nutpie")
        searches = []

        def find_mode(setup: Setup) -> Array:
            density = PosteriorDensity(setup.objective, chosen)
            modes = find_modes(density)
            searches.append((density, modes))
            return density.point(modes[0])

        model = self._until_accurate(find_mode)
        setup = setup_of(model)
        density, modes = searches[-1]
        found = sample(density, modes, run, rng, n_jobs, progress)
        sampled = Sampled.of(setup, chosen, found, run.tune, int(rng.integers(2**63)))
        problems = sampled.problems(setup.spec.names)
        if problems:
            warn(" ".join(problems), ConvergenceWarning)
        for caution in sampled.cautions:
            warn(caution, ApproximationWarning)
        return Posterior(model, sampled)

    # The rest of what scripts written for statsmodels ask of a model.

    def fit_constrained(
        self, constraints: Constraints, start_params: Coefficients | None = None, **fit_kwds: Any
    ) -> TagLossResults:
        """Maximise the likelihood under linear equalities among the coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            As for ``t_test``: ``"shed_A.length = shed_B.length"``, or ``(R, q)`` for
            ``R @ params = q``. They are on the link scale, and may join several formulas.
        start_params, **fit_kwds
            As in `fit`.

        Returns
        -------
        TagLossResults
            It has every coefficient, with a standard error of 0 for one that is held. Degrees of
            freedom and information criteria count only the free ones. Profiles and bootstraps
            keep to the constraints.
        """
        return self.fit(start_params=start_params, constraints=constraints, **fit_kwds)

    def _fit_zeros(
        self, keep_index: Array, constraints: Constraints | None = None, **fit_kwds: Any
    ) -> TagLossResults:
        """Hold the other coefficients at 0, as ``PenalizedMixin.fit(trim=)`` asks."""
        names = setup_of(self).spec.names
        rows = np.delete(np.eye(len(names)), keep_index, axis=0)
        values = np.zeros(len(rows))
        if constraints is not None:
            more_rows, more_values = linear_constraint(names, constraints)
            rows = np.vstack([rows, more_rows])
            values = np.append(values, more_values)
        return self.fit_constrained((rows, values), **fit_kwds)

    def initialize(self) -> None:
        """Do nothing: the constructor leaves a model ready to fit."""

    def nloglike(self, params: Coefficients) -> float:
        """Return the negative of `loglike` at `params`."""
        return -self.loglike(params)

    def information(self, params: Coefficients) -> Array:
        """Return the observed information at `params`, which is the negative of `hessian`."""
        return -self.hessian(params)

    def hessian_factor(
        self, params: Coefficients, scale: float | None = None, observed: bool = True
    ) -> NoReturn:
        """Refuse: no one weight for each record gives the Hessian."""
        raise NotOffered(
            "A record has several linear predictors, so no one weight for each gives the Hessian. "
            "Use hessian(params), or get_influence() for leverages."
        )

    def expandparams(self, params: Coefficients) -> NoReturn:
        """Refuse: `params` always has every coefficient."""
        raise NotOffered(
            "params always has every coefficient, so there is nothing to expand or reduce. Hold "
            "coefficients with fit_constrained, or a parameter with fixed=."
        )

    reduceparams = expandparams
