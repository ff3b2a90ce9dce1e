"""Subclasses that write their own likelihood, and statsmodels' PenalizedMixin."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from each_model import smallest
from inference_cases import CUTOFF
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from single_tags import SINGLES, glm, glm_fit
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base._penalties import L2, SCADSmoothed
from statsmodels.tools.numdiff import approx_hess3

import tagloss
import tagloss.formula.api as tlf

Base = tagloss.DoubleTagConditional
FORMULA, GLM = "shed ~ wear", glm("wear")
DESIGN = np.column_stack([np.ones(len(SINGLES)), SINGLES.wear])
WEIGHTS = 1.0 + (SINGLES.site == "west").to_numpy()


class Ridge(Base):
    def __init__(self, *arguments, strength=20.0, **keywords):
        super().__init__(*arguments, **keywords)
        self.strength = strength

    def loglike(self, params):
        return super().loglike(params) - self.strength * np.asarray(params)[1] ** 2


class RidgeExact(Base):
    def loglike(self, params):
        return super().loglike(params) - 20 * params[1] ** 2

    def score(self, params):
        return super().score(params) - [0, 40 * params[1]]

    def hessian(self, params):
        return super().hessian(params) - np.diag([0, 40])


class RidgeOwnScore(Base):
    def loglike(self, params):
        return Base.loglikeobs(self, params).sum() - 20 * params[1] ** 2

    def score(self, params):
        return Base.score(self, params) - [0, 40 * params[1]]


class RidgeOwnHessian(Base):
    loglike = lambda model, b: Base.loglike(model, b) - 20 * b[1] ** 2  # noqa: E731

    def hessian(self, params):
        return super().hessian(params) - np.diag([0, 40])


class Quarter(Base):
    def loglike(self, params):
        return super().loglike(params) - 5 * params[1] ** 2

    def score(self, params):
        return super().score(params) - [0, 10 * params[1]]


class RidgeAgain(Quarter):
    """The score that it inherits belongs to another likelihood."""

    def loglike(self, params):
        return super().loglike(params) - 15 * params[1] ** 2


class Weighted(Base):
    def loglikeobs(self, params):
        return WEIGHTS * super().loglikeobs(params)


class WeightedNegative(Base):
    def nloglikeobs(self, params):
        return WEIGHTS * super().nloglikeobs(params)


class WeightedCrossed(Base):
    def nloglikeobs(self, params):
        return -WEIGHTS * super().loglikeobs(params)


class WeightedExact(Base):
    def loglikeobs(self, params):
        return WEIGHTS * super().loglikeobs(params)

    def loglike(self, params):
        return self.loglikeobs(params).sum()

    def score_obs(self, params):
        return WEIGHTS[:, None] * super().score_obs(params)

    def score(self, params):
        return self.score_obs(params).sum(axis=0)


class WeightedAlone(Base):
    def nloglikeobs(self, params):
        hazard = np.exp(DESIGN @ params) * SINGLES.time.to_numpy()
        return WEIGHTS * np.where(self.endog == 1, hazard, -np.log(-np.expm1(-hazard)))


class Overlooked(Base):
    """A tag that is on may be overlooked."""

    extra_params_names = ("logit_seen",)

    def loglikeobs(self, params):
        seen = expit(params[-1]) * self.predict(params)["A"].to_numpy()
        return np.log(np.where(self.endog == 1, seen, 1 - seen))


class Penalized(PenalizedMixin, Base):
    pass


class PenalizedGLM(PenalizedMixin, sm.GLM):
    pass


def ridge_by_hand(b):
    return GLM.loglike(np.asarray(b)) - 20 * b[1] ** 2


def weighted_by_hand(b):
    return WEIGHTS @ GLM.family.loglike_obs(GLM.endog, GLM.predict(np.asarray(b)))


def maximum(loglike, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return optimize.minimize(lambda b: -loglike(b), start, method="Nelder-Mead", options=options)


RIDGES = [Ridge, RidgeExact, RidgeOwnScore, RidgeOwnHessian, RidgeAgain]
WEIGHTED = [Weighted, WeightedNegative, WeightedCrossed, WeightedExact, WeightedAlone]


@pytest.mark.parametrize("kind", [*RIDGES, *WEIGHTED])
def test_a_subclass_is_fitted_by_its_own_likelihood(kind):
    by_hand = ridge_by_hand if kind in RIDGES else weighted_by_hand
    model = kind.from_formula(FORMULA, SINGLES)
    fit, best = model.fit(), maximum(by_hand, [-2, 0.5])
    hessian = approx_hess3(best.x, by_hand)
    assert_allclose([*fit.params, fit.llf], [*best.x, -best.fun], atol=1e-5)
    assert_allclose(fit.cov_params(), np.linalg.inv(-hessian), rtol=1e-3)
    assert_allclose([model.loglike(best.x), model.nloglike(best.x)], [-best.fun, best.fun])
    assert kind is RidgeAgain or np.abs(model.score(best.x)).max() < 1e-3
    assert_allclose(model.information(best.x), -hessian, rtol=1e-3)
    upper = fit.conf_int(method="profile").iloc[1, 1]
    held = optimize.minimize_scalar(lambda a: -by_hand([a, upper]), (-3, -1))
    assert 2 * (held.fun - best.fun) == pytest.approx(CUTOFF, abs=2e-3)
    assert model.fit_constrained(f"shed.wear = {upper}").llf == pytest.approx(-held.fun)


@pytest.mark.parametrize("name", tlf.__all__)
def test_any_model_can_be_subclassed(name, monkeypatch):
    plain = smallest(name).fit()

    class Doubled(type(plain.model)):
        def nloglikeobs(self, params):
            return 2 * super().nloglikeobs(params)

    monkeypatch.setattr(tlf, name, Doubled.from_formula)
    fit = smallest(name).fit()
    assert_allclose([*fit.params, fit.llf], [*plain.params, 2 * plain.llf], atol=1e-5)
    assert_allclose(fit.bse * np.sqrt(2), plain.bse, rtol=1e-3)
    assert_allclose(fit.bsejhj, plain.bsejhj, rtol=1e-3)
    assert type(copy.deepcopy(fit).model) is Doubled


def test_capture_histories_can_gain_a_parameter(monkeypatch):
    class Wider(tagloss.CaptureHistory):
        extra_params_names = ("mean",)

        def loglike(self, params):
            return super().loglike(params) - (params[-1] - 2) ** 2 / 2

    plain = smallest("histories").fit()
    monkeypatch.setattr(tlf, "histories", Wider.from_formula)
    fit = copy.deepcopy(smallest("histories").fit(maxiter=15))
    assert_allclose([*fit.params, *fit.bse], [*plain.params, 2, *plain.bse, 1], rtol=1e-3)


@pytest.mark.slow
def test_a_subclass_with_a_random_effect():
    class Shifted(Base):
        def loglikeobs(self, params):
            return super().loglikeobs(params + np.array([1.0, 0.0]))

    data = SINGLES.assign(time=SINGLES.time * np.exp(SINGLES.tagger % 3))
    fit, plain = (x.from_formula("shed ~ (1 | tagger)", data).fit() for x in (Shifted, Base))
    assert_allclose(fit.params, plain.params - [1, 0], atol=1e-3)
    assert_allclose(fit.bse, plain.bse, rtol=2e-3)


def test_parts_give_a_sandwich_a_bootstrap_and_influence():
    model = Weighted.from_formula(FORMULA, SINGLES)
    theirs = sm.GLM(
        SINGLES.lost, DESIGN, glm().family, offset=np.log(SINGLES.time), var_weights=WEIGHTS
    )
    theirs = theirs.fit(theirs.fit().params, method="newton", cov_type="HC0")
    fit = model.fit(cov_type="HC0")
    assert_allclose(fit.bse, theirs.bse, rtol=1e-4)
    assert_allclose(fit.bootstrap(40, method="case", seed=0).bse, fit.bse, rtol=0.35)
    influence = fit.get_influence(refit=1)
    without = WEIGHTS * ~influence.refitted.to_numpy()
    rest = sm.GLM(
        SINGLES.lost, DESIGN, glm().family, np.log(SINGLES.time), var_weights=without + 1e-12
    )
    assert_allclose(influence.params_one[influence.refitted].iloc[0], rest.fit().params, atol=1e-3)


def _stripped(fit):
    fit = copy.copy(fit)
    fit.remove_data()
    return fit


@pytest.mark.parametrize(
    "twin",
    [
        copy.copy,
        copy.deepcopy,
        lambda fit: pickle.loads(pickle.dumps(fit)),
        lambda fit: copy.copy(fit.model).fit(),
        _stripped,
        lambda fit: pickle.loads(pickle.dumps(_stripped(fit))),
    ],
)
def test_a_copy_keeps_the_class_and_its_attributes(twin):
    fit = Ridge.from_formula(FORMULA, SINGLES, strength=5).fit()
    text, other = fit.summary().as_text(), twin(fit)
    assert (type(other.model), other.model.strength) == (Ridge, 5)
    assert other.summary().as_text() == text
    assert "Ridge's own" in text


def test_a_copy_has_its_own_likelihood():
    model = Ridge.from_formula(FORMULA, SINGLES)
    other = copy.copy(model)
    other.strength = 0
    assert other.fit().llf == pytest.approx(glm_fit("wear").llf)
    assert model.fit().llf < other.fit().llf - 1


@pytest.mark.slow
def test_a_class_from_a_script_opens_elsewhere(tmp_path):
    class Local(Base):
        def loglike(self, params):
            return super().loglike(params) - 20 * params[1] ** 2

    fit = Local.from_formula(FORMULA, SINGLES).fit()
    fit.save(tmp_path / "fit")
    code = "import sys, tagloss; m = tagloss.load(sys.argv[1]).model"
    code += "; print(type(m).__name__, m.fit().llf)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "fit"], capture_output=True)
    name, llf = done.stdout.split()
    assert (name, float(llf)) == (b"Local", pytest.approx(fit.llf))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.simulate(), "Ridge gives only"),
        (lambda fit: fit.gof(), "Ridge gives only"),
        (lambda fit: fit.resid, "Ridge gives only"),
        (lambda fit: fit.deviance, "Ridge gives only"),
        (lambda fit: fit.bootstrap(2), "cannot be simulated"),
        (lambda fit: fit.bootstrap(2, method="case"), "Write loglikeobs"),
        (lambda fit: fit.get_influence(), "Write loglikeobs"),
        (lambda fit: fit.model.fit(cov_type="HC0"), "Write loglikeobs"),
        (lambda fit: fit.model.fit(method="irls"), "newton"),
        (lambda fit: fit.score_test(SINGLES.length), "fit_constrained"),
        (lambda fit: fit.compare_lr_test(Base.from_formula("", SINGLES).fit()), "one scale"),
    ],
)
def test_what_cannot_be_right_is_refused(ask, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        ask(Ridge.from_formula(FORMULA, SINGLES).fit())


@pytest.mark.parametrize("name", ["score", "hessian"])
def test_a_wrong_derivative_is_not_silent(name):
    methods = {"loglike": RidgeOwnHessian.loglike}
    methods[name] = lambda self, params: getattr(Base, name)(self, params)
    with pytest.warns(Warning) as caught:
        type("Forgetful", (Base,), methods).from_formula(FORMULA, SINGLES).fit(maxiter=3)
    assert f"Your {name} is not" in str(caught[0].message)


def test_changes_that_a_fit_would_miss_are_refused():
    patched, longer = (Base.from_formula(FORMULA, SINGLES) for _ in range(2))
    patched.loglike = ridge_by_hand
    longer.exog_names.append("mix")
    unused = type("Unused", (Base,), {"extra_params_names": ["mix"]})
    parts = type("Parts", (Base,), {"loglike": lambda self, b: Base.loglikeobs(self, b)})
    for model, message in [
        (patched, "subclass"),
        (longer, "extra_params_names"),
        (unused.from_formula(FORMULA, SINGLES), "does not use mix"),
        (parts.from_formula(FORMULA, SINGLES), "one number"),
    ]:
        with pytest.raises(tagloss.TagLossError, match=message):
            model.fit()


@pytest.mark.slow
def test_a_subclass_can_add_parameters():
    # With one tag, overlooking it is the same as losing it at tagging.
    data = SINGLES.assign(recaptured=SINGLES.recaptured.mask(SINGLES.index % 4 == 0, "none"))
    plain = Base.from_formula("shed ~ 1; retain ~ 1", data).fit()
    fit = Overlooked.from_formula("shed ~ 1", data).fit()
    assert list(fit.params.index) == fit.model.exog_names == ["shed.Intercept", "logit_seen"]
    assert_allclose([*fit.params, *fit.bse, fit.aic], [*plain.params, *plain.bse, plain.aic], 1e-4)
    again = pickle.loads(pickle.dumps(fit))
    assert_allclose(*(x.conf_int(method="profile") for x in (again, plain)), atol=2e-3)
    assert "logit_seen" in _stripped(fit).summary().as_text()
    with pytest.raises(tagloss.TagLossError, match="Overlooked gives only"):
        fit.predict()

    class Later(Overlooked):
        extra_params_names = ()

        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            self.note = "kept"
            self._set_extra_params_names(["logit_seen"])

    later = copy.copy(Later.from_formula("shed ~ 1", data))
    assert (later.note, later.loglike(fit.params)) == ("kept", pytest.approx(fit.llf))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_an_added_parameter_needs_a_prior_to_be_sampled():
    class Normal(Base):
        extra_params_names = ("mean",)

        def loglike(self, params):
            return -((params - 2) ** 2).sum() / 2

        def score(self, params):
            return 2 - params

    model = Normal.from_formula("shed ~ 1", SINGLES)
    with pytest.raises(tagloss.TagLossError, match="Give it a prior"):
        model.sample()
    pytest.importorskip("nutpie")
    posterior = model.sample({"mean": stats.norm()}, 300, 1, seed=0, tune=100, progress=False)
    assert np.mean(posterior.draws["mean"]) == pytest.approx(1, abs=0.2)
    assert "mean" in str(posterior.summary())


def test_penalized_mixin_matches_a_penalized_glm():
    penalty = {"penal": L2(weights=np.array([0, 1.0])), "pen_weight": 20}
    arrays = {"released": "A", "time": SINGLES.time, "permanent": True}
    theirs = PenalizedGLM(SINGLES.lost, DESIGN, glm().family, np.log(SINGLES.time), **penalty)
    theirs = theirs.fit(method="newton", start_params=[-1.5, 0.3])
    for model in (
        Penalized.from_formula(FORMULA, SINGLES, **penalty),
        Penalized(SINGLES.recaptured, DESIGN, **arrays, **penalty),
    ):
        fit = pickle.loads(pickle.dumps(model.fit()))
        assert_allclose([*fit.params, *fit.bse], [*theirs.params, *theirs.bse], rtol=1e-5)
        assert fit.llf == pytest.approx(ridge_by_hand(fit.params.to_numpy()))
        assert fit.model.pen_weight == 20
    assert fit.rates()["upper"].notna().all()
    assert Penalized.from_formula(FORMULA, SINGLES).fit().llf == pytest.approx(glm_fit("wear").llf)


def test_trimming_holds_small_coefficients_at_zero():
    data = SINGLES.assign(noise=np.sin(SINGLES.index.to_numpy() ** 2.0))
    penalty = SCADSmoothed(0.1, c0=1e-4, weights=np.array([0, 1.0, 1.0]))
    model = Penalized.from_formula("shed ~ wear + noise", data, penal=penalty)
    assert 0 < abs(model.fit().params["shed.noise"]) < 1e-4
    fit = model.fit(trim=True)
    assert (fit.params["shed.noise"], fit.bse["shed.noise"], fit.df_model) == (0, 0, 2)
    assert_allclose(fit.params[:2], glm_fit("wear").params, rtol=1e-5)


def test_a_subclass_is_told_of_confounding_that_it_does_not_remove():
    class Same(Base):
        def loglike(self, params):
            return super().loglike(params)

    one_time = SINGLES.assign(time=1.0)
    with pytest.raises(tagloss.IdentifiabilityError, match="confounded"):
        Same.from_formula("shed ~ 1; retain ~ 1", one_time).fit()

    class Pulled(Base):
        def loglike(self, params):
            return super().loglike(params) - (params[1] - 2) ** 2

    fit = Pulled.from_formula("shed ~ 1; retain ~ 1", one_time).fit()
    assert fit.params["retain.Intercept"] == pytest.approx(2, abs=1e-3)


def test_a_subclass_counts_the_last_survival_and_detection_once():
    class Same(tagloss.CaptureHistory):
        def loglike(self, params):
            return super().loglike(params)

    table = {
        "history": ["111", "101", "110", "100", "011", "010"],
        "count": [20, 8, 15, 30, 25, 25],
    }
    formula = "survive ~ C(occasion); detect ~ C(occasion)"
    own, plain = Same.from_formula(formula, table).fit(), tlf.histories(formula, table).fit()
    assert own.df_model == 3
    assert_allclose(own.bse, plain.bse, rtol=1e-3)
