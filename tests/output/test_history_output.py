"""Summaries, plots and reports of capture histories."""

import numpy as np
import pytest
from marked_animals import simulate
from matplotlib.figure import Figure

import tagloss
import tagloss.formula.api as tlf


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    return simulate(rng, 400, range(5), unread=0.1).assign(sex=rng.choice(["F", "M"], 400))


@pytest.fixture(scope="module")
def fit(table):
    formula = "survive ~ C(occasion); detect ~ C(occasion); shed ~ 1"
    return tlf.histories(formula, table, tags="LR").fit()


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_summary_names_what_is_not_estimable(fit):
    text = " ".join(str(fit.summary()).split())
    assert "survive.C(occasion)[T.4] not estimable" in text
    assert "detect 5 not estimable" in text
    assert "AIC counts 8 parameters" in text
    assert "reporting" not in text
    assert "constrained" not in text


def test_survival_is_drawn_with_and_without_tag_loss(fit, ax):
    fit.plot_survival(compare=True, ax=ax, method="wald")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, fit.compare_survival(method="wald")["estimate"].dropna())
    assert [x.get_text() for x in ax.get_legend().get_texts()] == [
        *("tag loss allowed for", "tag loss ignored")
    ]
    assert "cannot be estimated" in ax.get_title("left")


def test_the_figure_says_why_a_permanent_mark_leaves_survival_unchanged(table, ax):
    res = tlf.histories("shed ~ 1", table, tags="LR", permanent=True).fit()
    res.plot_survival(compare=True, ax=ax, method="wald")
    assert "permanent mark" in " ".join(ax.get_title("left").split())


def test_detection_is_drawn_over_a_covariate(table, ax):
    res = tlf.histories(
        "detect ~ effort + sex", table, tags="LR", occasions={"effort": [0, 2, 5, 1, 2]}
    ).fit()
    tagloss.plot_detection(res, ax=ax, method="wald")
    assert (ax.get_xlabel(), len(ax.lines), len(ax.lines[0].get_xdata())) == ("effort", 2, 3)
    with pytest.raises(tagloss.TagLossError, match="capture histories"):
        tlf.conditional("shed ~ 1", tagloss.datasets.load_cod().data).fit().plot_survival()


def test_the_report_leads_with_survival(fit, table, tmp_path):
    fits = {"by occasion": fit, "constant": tlf.histories("shed ~ 1", table, tags="LR").fit()}
    text = tagloss.report(fits, tmp_path / "a.md", figures=False, method="wald").read_text("utf-8")
    for words in ("400 animals over 5 occasions", "with and without tag loss", "not estimable"):
        assert words in text
    assert text.count("Laake") == 2
    assert "reporting" not in text


def test_the_report_of_plain_histories_has_no_tags(table, tmp_path):
    digits = table["history"].str.replace("[-+u]+", "1", regex=True)
    res = tlf.histories("", digits).fit()
    text = tagloss.report(res, tmp_path / "a.md", figures=False).read_text("utf-8")
    assert "never to be lost" in text
    assert "retain" not in text
