"""Priors and the density that is sampled. Nothing here runs the sampler."""

import catalogue
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import tagloss
import tagloss.formula.api as tlf
from tagloss._design.prior_choice import choose_priors
from tagloss._inference.priors import Prior
from tagloss._inference.sampling import PosteriorDensity, find_modes
from tagloss._numerics.derivatives import differentiate
from tagloss._results.view import setup_of

DATA = catalogue.plain()
GAMMA, BETA = stats.gamma(2, scale=0.05), stats.beta(9, 1)


def density_of(model, priors=None):
    """Return the density, and the function from its coordinates to the user's coefficients."""
    setup = setup_of(model)
    density = PosteriorDensity(setup.objective, choose_priors(setup, priors))
    return density, lambda free: setup.spec.transform @ density.point(free)


def near_mode(density, count=3):
    mode = find_modes(density)[0]
    return mode + 0.1 * np.random.default_rng(0).standard_normal((count, len(mode)))


def on_coefficients(density, coefficients, free):
    """Return the log density of the user's coefficients."""
    return (
        density.value_and_gradient(free)[0]
        - np.linalg.slogdet(differentiate(coefficients, free))[1]
    )


def names(formula, priors=None, data=DATA, **options):
    found = choose_priors(setup_of(tlf.conditional(formula, data, **options)), priors)
    return {prior.name: prior.default for prior in found}


@pytest.mark.parametrize(
    ("link", "distribution"),
    [
        ("identity", stats.norm(1, scale=2)),
        ("logit", stats.beta(9, b=0.5)),
        ("logit", stats.uniform()),
        *(
            (link, each)
            for link in ("log", "additive")
            for each in (GAMMA, stats.lognorm(2, 0, 3), stats.expon(0, 2), stats.halfnorm(0, 0.3))
        ),
    ],
)
def test_closed_forms_agree_with_scipy(link, distribution):
    prior = Prior("x", distribution, np.ones(1), link=link)
    at = prior.on_link(distribution.ppf([0.1, 0.3, 0.6, 0.9]))
    quick, plain = (
        np.array(list(map(f, at))) for f in (prior.density(), prior.numerical_density())
    )
    assert_allclose(np.diff(quick[:, 0]), np.diff(plain[:, 0]), atol=1e-10)
    assert_allclose(quick[:, 1], plain[:, 1], rtol=1e-5)


def test_a_natural_prior_has_its_jacobian_and_applies_to_each_level():
    model = tlf.conditional("shed ~ sex; retain ~ 1", DATA)
    shed, retain = stats.uniform(0.05, 0.9), stats.truncnorm(-3, 1, 0.9, 0.1)
    density, coefficients = density_of(model, {"shed": shed, "retain": retain})
    gaps = []
    for free in near_mode(density):
        a, b, c = params = coefficients(free)
        rates, kept = np.exp([a, a + b]), special.expit(c)
        prior = np.log(shed.pdf(rates) * rates).sum() + np.log(retain.pdf(kept) * kept * (1 - kept))
        gaps.append(on_coefficients(density, coefficients, free) - model.loglike(params) - prior)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("first", [stats.norm(0.2, 0.3), stats.uniform(-0.5, 1.5)])
def test_an_additive_hazard_stays_positive_under_any_prior(first):
    model = tlf.hazard("shed ~ time", DATA, link="identity")
    slope = stats.t(3, 0, 0.1)
    density, coefficients = density_of(model, {"shed.Intercept": first, "shed.time": slope})
    gaps = []
    for free in np.array([[0.3, -0.4], [-1, 0.5], [1, -0.1], [-6, -0.5]]):
        a, b = params = coefficients(free)
        assert min(a, a + b * DATA["time"].max()) > 0
        plain = model.loglike(params) + first.logpdf(a) + slope.logpdf(b)
        gaps.append(on_coefficients(density, coefficients, free) - plain)
        numerical = differentiate(lambda x: density.value_and_gradient(x)[0], free)
        assert_allclose(density.value_and_gradient(free)[1], numerical, rtol=1e-5)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("name", ["covariates", "wetherall_limit", "additive, ageing", "annual"])
def test_gradient_under_default_priors(name):
    density, _ = density_of(catalogue.build(name))
    (free,) = near_mode(density, 1)
    numerical = differentiate(lambda x: density.value_and_gradient(x)[0], free)
    assert_allclose(density.value_and_gradient(free)[1], numerical, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (tlf.conditional, "shed ~ sex * length; retain ~ length", {}),
        (tlf.conditional, "shed ~ 0 + sex + length + I(length ** 2)", {"curve": "weibull"}),
        (tlf.conditional, "shed ~ 1", {"curve": "wetherall_limit"}),
        (tlf.hazard, "shed ~ length + time", {"link": "identity"}),
        (tlf.hazard, "shed ~ 0 + cr(time, df=3)", {}),
    ],
)
def test_default_priors_know_no_units(model, formula, options):
    other = DATA.assign(time=DATA["time"] * 365.25, length=DATA["length"] * 10 + 32)
    found = []
    for data in (DATA, other):
        setup = setup_of(model(formula, data, **options))
        priors = choose_priors(setup, None)
        # The same quantile of each prior must give the same likelihood.
        shares = 0.5 + 0.01 * np.sin(np.arange(len(priors)))
        values = [
            x.on_link(x.distribution.ppf(p)) - x.offset for x, p in zip(priors, shares, strict=True)
        ]
        rows, point = np.array([x.row for x in priors]), np.zeros(len(priors))
        for _ in range(2):
            point = np.linalg.solve(rows, np.array(values) - [x.shift(point)[0] for x in priors])
        found.append(setup.objective.evaluate(point, 0).value)
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_the_intact_animals_by_quadrature():
    data = pd.DataFrame({"released": ["AA"], "recaptured": "AA", "time": 1, "count": 20})
    density, coefficients = density_of(tlf.conditional("shed ~ 1", data), {"shed": GAMMA})
    grid = np.linspace(-14, 1, 300)[:, None]
    weights, shed = (
        np.exp([density.value_and_gradient(x)[0] for x in grid]),
        np.exp(list(map(coefficients, grid))),
    )
    mean, square = (
        integrate.simpson(weights * shed[:, 0] ** k) / integrate.simpson(weights) for k in (1, 2)
    )
    assert (mean, np.sqrt(square - mean**2)) == pytest.approx((0.0344, 0.0247), abs=5e-5)


def test_which_rates_a_name_reaches():
    assert names("shed ~ tag", {"shed_B": GAMMA}) == {"shed_A": True, "shed_B": False}
    assert names("retain_B ~ 1", {"Shed": GAMMA, "retain": BETA}) == dict.fromkeys(
        ["shed_A", "shed_B", "retain_B"], False
    )
    assert names("shed ~ sex", {"shed.sex[T.M]": stats.norm()}) == {
        "shed (average)": True,
        "shed.sex[T.M]": False,
    }
    data = DATA.assign(tagger=DATA.index % 5)
    assert names("shed ~ sex + (1 | tagger)", {"shed.sd(tagger)": GAMMA}, data) == {
        "shed[sex=F]": True,
        "shed[sex=M]": True,
        "shed.sd(tagger)": False,
    }


def test_columns_that_no_animal_informs_keep_a_usable_prior():
    data = DATA.assign(site=np.where((DATA["sex"] == "M") & (DATA.index % 2 == 0), "b", "a"))
    data = data.assign(twice=2 * data["length"])
    for formula in (
        "shed ~ sex * site",
        "shed ~ site * sex + length + twice",
        "shed ~ 0 + sex:site",
    ):
        setup = setup_of(tlf.conditional(formula, data))
        density = PosteriorDensity(setup.objective, choose_priors(setup, None))
        mode = find_modes(density)[0]
        covariance = np.linalg.inv(-density.evaluate(mode).hessian)
        slopes = setup.spec.transform @ differentiate(density.point, mode)
        assert np.sqrt(np.diag(slopes @ covariance @ slopes.T)).max() < 6


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        ("shed ~ length", {"shed": GAMMA}, "one rate a level.*shed.Intercept, shed.length"),
        ("shed ~ 0 + length", {"shed": GAMMA}, "one rate a level"),
        ("shed ~ tag + sex", {"shed": GAMMA}, "one rate a level"),
        ("shed ~ offset(length / 100)", {"shed": GAMMA}, "one rate a level"),
        ("shed ~ 1", {"sheds": GAMMA}, "'sheds'.*are shed, and its coefficients shed.Intercept"),
        ("shed ~ 1", {"retain": BETA}, "does not estimate"),
        ("shed ~ 1", {"shed_A": GAMMA}, "tag types share"),
        ("shed ~ 1", {"shed": stats.norm(0.1, 0.01)}, "runs from -inf to inf"),
        ("retain ~ 1", {"retain": GAMMA}, "between 0 and 1. Use beta"),
        ("shed ~ 1", {"shed": 0.1}, "frozen continuous.*fixed="),
        ("shed ~ 1", {"shed": stats.gamma}, "frozen continuous"),
        ("shed ~ 1", {"shed": stats.poisson(1)}, "frozen continuous"),
        ("shed ~ 1", {"shed": stats.gamma(-1)}, "does not allow"),
        ("shed ~ 1", {"shed": stats.gamma([1, 2])}, "one number"),
        ("shed ~ 1", {"shed": GAMMA, "shed.Intercept": stats.norm()}, "two priors"),
        ("shed ~ 1", {"shed": GAMMA, "SHED": GAMMA}, "twice"),
        ("shed ~ tag", dict.fromkeys(["shed", "shed_A", "shed_B"], GAMMA), "applies to nothing"),
        ("shed ~ 1", [GAMMA], "takes a dict"),
    ],
)
def test_priors_that_are_refused(formula, priors, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        tlf.conditional(formula, DATA).sample(priors)
