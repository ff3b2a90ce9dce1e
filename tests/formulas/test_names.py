"""What the names in a formula stand for, now and after the fit."""

import types
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from animals import experiment
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss._formulas import adapter

DATA = experiment(1, 300, ("AA",))
LIMIT = 90


def longer(length):
    return length > LIMIT


def test_a_column_beats_a_variable():
    Sex, Length = "M", np.zeros(len(DATA))  # noqa: F841
    assert (
        tlf.conditional("shed ~ Sex + Length", DATA).fit().llf
        == tlf.conditional("shed ~ sex + length", DATA).fit().llf
    )


def test_a_column_does_not_hide_a_function():
    data = DATA.assign(C=DATA["length"], treatment=1, NP=2)
    assert (
        len(tlf.conditional("shed ~ C(sex, Treatment) + C + np.log(length)", data).exog_names) == 4
    )


@pytest.mark.parametrize("value", ["North", 3, True, None, [1, 2]])
@pytest.mark.parametrize("term", ["site", "C(site)", "sex:site", "(1 | site)"])
def test_a_scalar_is_no_term(term, value):
    with pytest.raises(tagloss.FormulaError, match="site"):
        tlf.conditional(f"shed ~ sex + {term}", DATA, eval_env={"site": value})


def test_a_fit_keeps_its_answers(monkeypatch):
    settings, limits, cell = {"limit": 90}, np.array([90]), 90

    def beyond(length):
        return length > cell

    class Slowing(tagloss.Curve):
        def log_retention(self, time, shed):
            return -np.log1p(shed * time * LIMIT / 90)

    terms = [
        "I(length > settings['limit'])",
        "I(length > limits[0])",
        "longer(length)",
        "beyond(length)",
    ]
    fits = [
        tlf.conditional(
            f"shed ~ {term}",
            DATA,
            eval_env={
                **locals(),
                "settings": settings,
                "limits": limits,
                "longer": longer,
                "beyond": beyond,
            },
        ).fit()
        for term in terms
    ]
    fits.append(tlf.conditional("shed ~ 1", DATA, curve=Slowing()).fit())
    before = [fit.retention(2, {"length": 100}, method="wald") for fit in fits]
    settings["limit"] = limits[0] = cell = 110
    monkeypatch.setitem(globals(), "LIMIT", 110)
    for fit, table in zip(fits, before, strict=True):
        pd.testing.assert_frame_equal(fit.retention(2, {"length": 100}, method="wald"), table)


def test_a_change_that_cannot_be_kept_out_is_refused():
    module = types.ModuleType("study")
    module.__file__, module.limit = "study.py", 90
    res = tlf.conditional("shed ~ I(length > module.limit)", DATA).fit()
    module.limit = 110
    with pytest.raises(tagloss.FormulaError, match="has changed"):
        res.rates({"length": 100})


@pytest.mark.parametrize(
    "term",
    [
        "sex.map(score)",
        "I(sex > 'F')",
        "I(sex + '!')",
        "sex.str.lower()",
        "I(grade >= 'fair')",
        "grade.cat.codes",
        "day.dt.year",
    ],
)
def test_code_sees_columns_as_patsy_gives_them(term):
    score = {"F": 1, "M": 3}  # noqa: F841
    grades = pd.CategoricalDtype(["bad", "poor", "fair", "good"], ordered=True)
    data = DATA.assign(
        grade=pd.Categorical.from_codes(1 + DATA.index % 3, dtype=grades),
        day=pd.Timestamp("2000-01-01") + pd.to_timedelta(7 * DATA.index, "D"),
    )
    design = patsy.dmatrix(term, data, return_type="dataframe")
    expected = tagloss.DoubleTagConditional(
        data["recaptured"], design, released="AA", time=data["time"]
    ).fit()
    res = tlf.conditional(f"shed ~ {term}", data).fit()
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(
        res.predict(data.iloc[[5]].astype({"grade": str})), expected.predict().iloc[[5]]
    )


def test_a_decimal_is_a_number():
    data = DATA.assign(length=[Decimal(str(x)) for x in DATA["length"]])
    assert (
        tlf.conditional("shed ~ length", data).fit().llf
        == tlf.conditional("shed ~ length", DATA).fit().llf
    )


@pytest.mark.parametrize(
    "name",
    [
        "parameter",
        "tags",
        "estimate",
        "lower",
        "at_boundary",
        "year",
        "observed",
        "span",
        "index",
        "C",
        "np",
    ],
)
def test_any_covariate_name_works(name):
    res = tlf.conditional(f"shed ~ {name}", DATA.rename(columns={"sex": name})).fit()
    for table in (
        res.rates(),
        res.retention(1),
        res.retention(1, {name: "M"}),
        res.hazard(1),
        res.yearly_loss(unit="years"),
        res.gof().table,
    ):
        assert table.columns.is_unique
        assert table.isin(["M"]).any(axis=None)
    assert "shed." + name in res.summary().as_text()


@pytest.mark.parametrize(
    "name",
    [
        "fork length",
        "fork.length",
        "length-sex",
        "length (cm)",
        "2nd",
        "class",
        "Intercept",
        "size%",
    ],
)
def test_a_name_that_needs_quoting_is_told_so(name):
    data = DATA.assign(**{name: DATA["length"]})
    with pytest.raises(tagloss.FormulaError, match=r"Q\("):
        tlf.conditional(f"shed ~ {name}", data)
    assert len(tlf.conditional(f"shed ~ Q('{name}')", data).fit().rates()) == 1


@pytest.mark.parametrize(
    "term",
    [
        "bs(length, df=100000)",
        "cr(length, 100000)",
        "bs(length, df=many)",
        "te(cr(length, df=90), cr(length, df=90))",
    ],
)
def test_a_vast_spline_is_refused_before_it_is_built(term):
    with pytest.raises(tagloss.FormulaError, match="the limit is 500"):
        tlf.conditional(f"shed ~ {term}", DATA, eval_env={"many": 10**6})


def test_a_single_table_keeps_labels_as_text():
    data = DATA.replace({"sex": {"F": "<b>F</b>", "M": "=M_1"}})
    *_, rates = tlf.conditional("shed ~ 0 + sex", data).fit().summary().tables
    assert "&lt;b&gt;F" in rates.as_html() == rates._repr_html_()
    assert r"=M\_1" in rates.as_latex_tabular()
    assert "'=M_1" in rates.as_csv()


@pytest.mark.parametrize(
    "code",
    ["center(x)", "standardize(x)", "bs(x, df=4)", "cr(x, df=3)", "cc(x, df=3)", "te(cr(x, df=3))"],
)
def test_patsy_still_has_the_private_names_that_we_rely_on(code):
    data = {"x": np.linspace(0, 1, 20)}
    try:
        program = adapter.lay_out(code, [(code,)], {code: data}, {}).expressions[code][0]
        copy = adapter.Program.compile(code, {}, program.learnt())
        same = np.allclose(copy.run(data), program.run(data))
    except (AttributeError, KeyError) as error:
        pytest.fail(f"patsy {patsy.__version__} has changed; update adapter.LEARNT: {error!r}")
    assert same
    assert program.learns
    assert bool(program.knots) == ("df=" in code)
