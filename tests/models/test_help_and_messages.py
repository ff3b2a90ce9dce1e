"""What a model and a fit tell someone who is finding their way."""

import inspect
import re

import pytest
from statsmodels.iolib.summary2 import summary_col

import tagloss
import tagloss.formula.api as tlf
from tagloss import classical

COD = tagloss.datasets.load_cod().data
MODELS = {
    "conditional": lambda: tlf.conditional("shed ~ 1", COD),
    "mortality": lambda: tlf.mortality("", tagloss.datasets.load_simulated_sharks().data),
    "histories": lambda: tlf.histories(
        "", ["110", "101", "111", "100", "011", "010", "100", "100"] * 9
    ),
}


def test_a_model_says_what_it_is():
    model = MODELS["conditional"]()
    animals = model.fit().n_animals
    assert repr(model).startswith(f"<DoubleTagConditional model of 'shed ~ 1': {animals:,} animals")


@pytest.mark.parametrize("name", tlf.__all__)
def test_help_has_one_example(name):
    text = inspect.getdoc(getattr(tlf, name))
    assert text.count("\nExamples\n") == 1
    assert ">>> " in text.split("\nExamples\n")[1]


@pytest.mark.parametrize("name", MODELS)
def test_members_can_be_listed(name):
    fit = MODELS[name]().fit()
    assert "params" in dict(inspect.getmembers(fit))
    fit.remove_data()
    assert "params" in dict(inspect.getmembers(fit))
    assert "fit" in dict(inspect.getmembers(fit.model))
    for owner, attribute in [(fit, "covjac"), (fit.model, "start_params")]:
        with pytest.raises(tagloss.TagLossError, match="remove_data"):
            getattr(owner, attribute)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tlf.conditional("", COD, curv="weibull"), "Did you mean curve="),
        (lambda: tlf.conditional("", COD.drop(columns="time"), tim="t"), "Did you mean time="),
        (lambda: tlf.conditional("", COD, recapture="a"), "Did you mean recaptured="),
        (lambda: tlf.histories("", ["11", "10"], tag="A"), "Did you mean tags="),
        (lambda: tlf.simultaneous("", COD, release={}), "Did you mean releases="),
        (lambda: tlf.conditional("", COD, releases={}), "tlf.mortality and tlf.simultaneous"),
        (lambda: tlf.conditional("", COD, outcomes={}), "outcomes= is for tlf.grouped"),
        (lambda: tlf.conditional("", COD, zzz=1), "It takes formula, data"),
        (lambda: tlf.simultaneous("", COD), r"releases=\{'A'"),
        (lambda: tlf.conditional(COD), "table of records after the formula"),
        (lambda: tagloss.DoubleTagConditional(["A"], released="AA", tim=1), "Did you mean time="),
        (lambda: MODELS["conditional"]().fit(covtype="HC0"), "Did you mean cov_type="),
        (lambda: MODELS["conditional"]().fit(curve="gamma"), "curve= is for .*tlf.conditional"),
        (lambda: MODELS["conditional"]().predict(), r"model\.fit\(\)"),
        (lambda: MODELS["conditional"]().predict(COD), r"model\.fit\(\)"),
    ],
)
def test_a_wrong_call_is_told_what_to_write(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_models_are_named_as_in_tlf():
    with pytest.raises(TypeError, match="fixed=") as caught:
        MODELS["conditional"]().fit(fixed={})
    assert re.findall(r"tlf\.(\w+)", str(caught.value)) == sorted(tlf.__all__)


def test_a_subclass_keeps_its_own_keywords():
    class Weighted(tagloss.DoubleTagConditional):
        def __init__(self, *arrays, weight=1, **keywords):
            super().__init__(*arrays, **keywords)
            self.weight = weight

    assert Weighted.from_formula("", COD, weight=2).weight == 2
    with pytest.raises(TypeError, match="Did you mean weight="):
        Weighted.from_formula("", COD, wieght=2)
    with pytest.raises(tagloss.FormulaError):
        Weighted.from_formula("shedding ~ 1", COD, weight=2)


@pytest.mark.parametrize("name", ["summary", "params", "rates", "aic", "plot_retention"])
def test_a_result_before_the_fit(name):
    model = MODELS["conditional"]()
    with pytest.raises(AttributeError, match=rf"model\.fit\(\), and then use res\.{name}"):
        getattr(model, name)
    with pytest.raises(AttributeError, match="no attribute 'nothing'"):
        _ = model.nothing


def test_summary_col_takes_classical_results():
    table = classical.tabulate(COD, [0, 1, 2, 3, 10], tags="BB")
    regression = classical.shedding_regression(table)
    text = summary_col([regression, MODELS["conditional"]().fit()], stars=True).as_text()
    assert f"{regression.params['shed']:.4f}" in text
    assert "shed.Intercept" in text
    assert regression.pvalues["shed"] == pytest.approx(regression.wald_test("shed = 0").pvalue)
