"""Every table names the class for which a default row stands, in its last column."""

import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf

FISH = pd.DataFrame(
    {
        "released": "AA",
        "recaptured": ["AA", "A"] * 4,
        "time": [0.5, 0.6, 1.1, 1.4, 0.3, 0.9, 1.2, 1.7],
        "count": [40, 5, 40, 5, 30, 15, 30, 15],
        "length": [41, 41, 47, 47, 83, 83, 97, 97],
    }
)
CLASSES = ["length <= 60", "length > 60"]


def fit(terms):
    return tlf.conditional(f"shed ~ {terms}", FISH).fit()


def last_column(table):
    assert table.columns[-1] == "class"
    return table["class"].tolist()


@pytest.mark.parametrize("total", [False, True])
def test_corrected_returns(total):
    table = fit("I(length > 60)").corrected_returns([9], [1], total=total, method="wald")
    assert last_column(table) == CLASSES


def test_an_average_names_a_class_only_if_every_fit_pools_it():
    by_class = {"classes": fit("I(length > 60)")}
    assert last_column(tagloss.average_retention(by_class | {"one": fit("1")}, 1)) == CLASSES
    assert "class" not in tagloss.average_retention(by_class | {"slope": fit("length")}, 1)


def test_an_average_takes_a_factor_at_its_levels_and_not_at_another_fits_mean():
    table = tagloss.average_retention({"slope": fit("length"), "levels": fit("C(length)")}, 1)
    assert table["length"].tolist() == [41, 47, 83, 97]


def test_an_exploitation_rate():
    releases = pd.DataFrame({"released": "AA", "length": [41, 47, 83, 97], "count": 300})
    options = {"releases": releases, "strata": "length", "interval": ("from", "to")}
    periods = FISH.assign(**{"from": 0, "to": 2})
    res = tlf.mortality(
        "fishing ~ I(length > 60)", periods, fixed={"natural": 0.2}, **options
    ).fit()
    assert last_column(res.exploitation_rate(1, method="wald")) == CLASSES


def test_survival_with_and_without_tag_loss():
    seen = ["++,++,+-", "++,-+,0", "++,0,0", "++,++,0", "++,0,++", *["++,0,0"] * 4]
    seals = pd.DataFrame({"history": seen * 4, "length": [41, 47, 83, 97] * 9})
    res = tlf.histories("survive ~ I(length > 60)", seals, tags="AA").fit()
    assert last_column(res.compare_survival(method="wald")) == CLASSES * 2


def test_an_export():
    options = {"tags": "A", "unit": "years", "years": 1}
    res = fit("I(length > 60)")
    export = tagloss.export.stock_synthesis(res, exog={"length": 70}, **options)
    assert "tagged A, length > 60." in export.text
    with pytest.raises(tagloss.TagLossError, match="for each of length, or"):
        tagloss.export.stock_synthesis(res, **options)
