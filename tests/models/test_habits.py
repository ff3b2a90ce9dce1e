"""Keywords and tools that scripts bring from statsmodels, and every member that we inherit."""

import copy
import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from each_model import HISTORIES, smallest
from numpy.testing import assert_allclose
from single_tags import SINGLES, glm_fit, ours
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.imputation import mice
from statsmodels.stats.anova import anova_lm

import tagloss
import tagloss.formula.api as tlf

GLM_MEMBERS = [
    "llnull",
    "llr",
    "llr_pvalue",
    "prsquared",
    "deviance",
    "pearson_chi2",
    "info_criteria",
    "resid_response",
    "score_test",
    "get_margeff",
    "get_influence",
]
NEVER = {"expandparams", "reduceparams", "hessian_factor", "get_nlfun", "initialize"}
# What else a kind of fit refuses.
REFUSED = {
    "mortality": {"prsquared"},
    "histories": {"deviance", "pearson_chi2", "resid_response", "get_margeff", "get_prediction"},
    "without records": {
        *("loglike", "loglikeobs", "nloglike", "score", "score_obs", "hessian", "information"),
        *(
            "fit",
            "predict",
            "get_prediction",
            "bootstrap",
            "covjac",
            "covjhj",
            "bsejac",
            "bsejhj",
            "hessv",
        ),
        *("score_obsv", *set(GLM_MEMBERS) - {"info_criteria"}),
    },
}


@cache
def fit_of(name):
    if name == "random effect":
        data = SINGLES.assign(time=SINGLES.time * np.exp(SINGLES.tagger % 3))
        return ours("site + (1 | tagger)", data).fit_constrained("shed.site[T.west] = 0")
    if name == "without records":
        fit = copy.copy(fit_of("conditional"))
        fit.remove_data()
        return fit
    model = smallest(name, "site")
    return model.fit_constrained(f"{model.exog_names[2]} = 0")


def use(owner, name, fit, path):
    """Get a member, and call it with plausible arguments if it is a method."""
    member = getattr(owner, name)
    if not inspect.isroutine(member):
        return member
    given = {
        "params": fit.params.to_numpy(),
        "r_matrix": np.eye(len(fit.params))[:1],
        "term_name": "site",
        "fun": np.exp,
        "model": fit.model,
        "fname": path,
        "crit": "aic",
    }
    parameters = inspect.signature(member).parameters.values()
    needed = [x for x in parameters if x.default is x.empty or x.name == "params"]
    arguments = [given[x.name] for x in needed if x.kind is x.POSITIONAL_OR_KEYWORD]
    return member(*arguments, **({"nrep": 3, "seed": 0} if name == "bootstrap" else {}))


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
@pytest.mark.parametrize("name", [*tlf.__all__, "random effect", "without records"])
def test_every_inherited_member_works_or_says_why_not(name, tmp_path):
    fit, refused = fit_of(name), set()
    fit.save(tmp_path / "fit")
    for owner, members in (
        (fit.model, set(dir(GenericLikelihoodModel)) - {"from_formula"}),
        (fit, [*dir(GenericLikelihoodModelResults), *GLM_MEMBERS]),
    ):
        for member in sorted(x for x in members if not x.startswith("_")):
            try:
                found = use(
                    copy.copy(owner) if member == "remove_data" else owner,
                    member,
                    fit,
                    tmp_path / "fit",
                )
            except tagloss.TagLossError as error:
                assert str(error).count(". ") >= 1, member
                refused.add(member)
                continue
            assert found is not None or member in ("initialize", "save", "remove_data"), member
            if isinstance(found, float | np.ndarray):
                assert np.isfinite(found).all(), member
    assert refused == NEVER | REFUSED.get(name, set())
    assert fit.model.df_model == len(fit.params) == fit.df_modelwc + 1


def test_capture_histories_with_confounded_parameters():
    def build(data=HISTORIES, rate="site"):
        formula = f"shed ~ {rate}; survive ~ C(occasion); detect ~ C(occasion)"
        return tlf.histories(formula, data, tags="AA")

    fit, small = build().fit(), build(rate="1").fit()
    assert not fit.estimable.all()
    assert fit.llnull == pytest.approx(smallest("histories").fit().llf)
    held = build().fit_constrained("shed.site[T.south], shed.site[T.west]")
    assert_allclose([held.llf, held.df_model], [small.llf, small.df_model])
    found, data = fit.get_influence(refit=1), HISTORIES.copy()
    data.loc[label := found.refitted.idxmax(), "count"] -= 1
    rest = build(data[data["count"] > 0]).fit().params.where(fit.estimable)
    assert_allclose(found.params_one.loc[label], rest, atol=2e-3)


def test_anova_lm_says_what_to_use():
    small, large = ours("1").fit(), ours().fit()
    for fits in ([large], [small, large]):
        with pytest.raises(tagloss.TagLossError, match="compare_lr_test"):
            anova_lm(*fits)
    assert not hasattr(large, "ssr")


def test_the_keywords_of_fit(capsys):
    model, seen, expected = ours(), [], glm_fit().params
    fits = [
        model.fit(None, "newton", 100, 1, 0, seen.append, True),
        model.fit(tol=1e-8, full_output=False, skip_hessian=True, disp=0),
        model.fit(method="bfgs", gtol=1e-7, maxiter=300),
        model.fit(method="IRLS"),
    ]
    for fit in fits:
        assert_allclose(fit.params, expected, atol=1e-6)
    assert len(seen) > 1
    assert_allclose(fits[0].mle_retvals["allvecs"], seen)
    assert not capsys.readouterr().out


def test_missing_none_drops_nothing():
    assert ours(missing="none").nobs == len(SINGLES)
    gaps = HISTORIES.assign(site=HISTORIES.site.mask(HISTORIES.site == "west"))
    with pytest.raises(tagloss.RecordError, match="missing values"):
        tlf.histories("shed ~ site", gaps, tags="AA", missing="none")
    with pytest.raises(tagloss.RecordError, match="missing values"):
        ours(data=SINGLES.assign(length=SINGLES.length.mask(SINGLES.tagger == 3)), missing="none")


def test_transform():
    fit, new = ours().fit(), SINGLES[:3]
    pd.testing.assert_frame_equal(fit.predict(new, True), fit.get_prediction(new, True).predicted)
    pd.testing.assert_frame_equal(fit.predict(transform=False), fit.predict())
    with pytest.raises(tagloss.TagLossError, match="by name"):
        fit.predict(np.ones((1, 4)), transform=False)


@pytest.mark.parametrize("name", tlf.__all__)
def test_drop_cols_in_every_model(name):
    expected = smallest(name).exog_names
    assert smallest(name, "site", drop_cols=["site"]).exog_names == expected
    assert name == "histories" or smallest(name, "site", None, ["site"]).exog_names == expected


def test_drop_cols():
    for names, left in [
        (["length"], "site + wear"),
        ("shed.wear", "site + length"),
        (["site[T.south]", "site[T.west]", "Intercept"], "0 + length + wear"),
        (["tagger"], "site + length + wear"),
    ]:
        fit = ours("site + length + wear", drop_cols=names).fit()
        assert_allclose(fit.params, glm_fit(left).params, atol=1e-6)
    for names, message in [
        (["site[T.west]"], "fit_constrained"),
        (["Intercept"], "fit_constrained"),
        (["lenght"], "shed.length"),
    ]:
        with pytest.raises(tagloss.FormulaError, match=message):
            ours(drop_cols=names)


def test_multiple_imputation_follows_rubins_rules():
    data = SINGLES.assign(length=SINGLES.length.mask(SINGLES.index % 4 == 0)).reset_index(drop=True)
    numbers = data[["length", "time", "lost"]]
    imputed = mice.MICEData(numbers.set_axis(numbers.columns.astype(object), axis=1))
    imputed.data["recaptured"] = data.recaptured
    options = {"released": "A", "permanent": True}
    run, tables = mice.MICE("shed ~ length", tagloss.DoubleTagConditional, imputed, 0, options), []
    imputed.history_callback = lambda each: tables.append(each.data.copy())
    pooled = run.fit(1, 4)
    glms = [glm_fit("length", table) for table in tables[-4:]]
    params = np.array([each.params for each in glms])
    variance = np.mean([each.bse**2 for each in glms], axis=0) + 1.25 * params.var(axis=0, ddof=1)
    assert_allclose([pooled.params, pooled.bse], [params.mean(axis=0), variance**0.5], rtol=1e-5)
    assert "shed.length" in pooled.summary().as_text()


@pytest.mark.parametrize(
    ("model", "name", "needed"),
    [
        (tlf.mortality, "exact", {}),
        (tlf.simultaneous, "exact", {"releases": {"A": 1000}}),
        (tlf.grouped, "exact", {"outcomes": {}}),
        (tlf.grouped, "animal", {"outcomes": {}}),
    ],
)
def test_an_argument_of_other_models_is_refused_by_name(model, name, needed):
    with pytest.raises(tagloss.TagLossError, match=f"{name}= is not supported.*tlf.conditional"):
        model("shed ~ 1", SINGLES, **needed, **{name: "lost"})
