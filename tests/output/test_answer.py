"""What a report puts first, and what it says of units, warnings and other kinds of fit."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from figure_cases import cod, counts, fitted, labelled

import tagloss
import tagloss.formula.api as tlf
from tagloss import _progress
from tagloss._results.estimates import Estimates
from tagloss._results.view import view_of

plt.switch_backend("agg")
MISFIT = counts(("AA", "AA", 1, 200), ("AA", "A", 1, 200), ("AA", "AA", 5, 300), ("AA", "A", 5, 90))


@pytest.fixture
def write(tmp_path):
    def written(fits, name="report.md", figures=False, **options):
        return tagloss.report(fits, tmp_path / name, figures=figures, **options).read_text("utf-8")

    yield written
    plt.close("all")


def first_screen(text):
    return re.split("## Comparison|## Methods", text)[0]


def cell(row):
    return f"{row['estimate']:#.3g} ({row['lower']:#.3g} to {row['upper']:#.3g})"


@pytest.mark.slow
@pytest.mark.parametrize("figures", [False, True])
def test_the_best_model_leads_with_its_own_limits(write, figures):
    text = write({"worst": cod("shed ~ 1").fit(), "best": fitted("cod")}, figures=figures)
    first = first_screen(text)
    assert "“best” has the lowest AIC" in first and "worst" not in first
    for _, row in fitted("cod").retention([1, 2, 5]).iterrows():
        assert cell(row) in first
    assert text.index("## Comparison") < text.index("Model: best") < text.index("Model: worst")


def test_a_changing_hazard_is_given_over_age_and_not_at_the_mean_time(write):
    fit = fitted("gompertz")
    text = write({"ageing": fit, "cod": fitted("cod")}, unit="years")
    for _, row in fit.hazard([1, 5], tags="B").iterrows():
        assert cell(row) in first_screen(text)
    assert "changes with age" in text
    assert cell(fit.rates().iloc[-1]).split()[0] not in first_screen(text)


def test_times_and_rates_carry_their_unit(write):
    days = labelled(["bay"]).assign(time=lambda x: 365.25 * x.time)
    text = write(tlf.conditional("", days).fit(), unit="days")
    for words in ("2 years (730.5 days)", "rate, per day", "mean time (days)", "1,096 days"):
        assert words in text


def test_no_heading_is_a_raw_column_name(write):
    text = write({1: fitted("re-releases"), 2: fitted("alone")}, method="wald")
    headers = re.findall(r"^\| (.*) \|\n\| :--", text, re.MULTILINE)
    names = {name for header in headers for name in header.split(" | ")}
    assert "seen before" in names
    assert not names & {"time", "se", "std err", "coef", "pearson", "released", "alone", "delta"}


def test_a_lack_of_fit_leads_and_no_p_is_zero(write):
    fit = tlf.conditional("", MISFIT).fit()
    assert "(p < 0.001)" in fit.gof().summary()
    text = write(fit)
    assert "lack of fit (p &lt; 0.001)" in first_screen(text)
    assert not re.search(r"0\.0000?\b", text)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("none lost", "lies on a boundary"),
        ("not converged", "did not converge"),
        ("c-hat", "c-hat = 2"),
        ("sharks", "are simulated"),
    ],
)
def test_cautions_are_on_the_first_screen(write, name, words):
    assert words in first_screen(write(fitted(name), method="wald"))


def test_rows_set_aside_extrapolation_and_caveats_are_on_the_first_screen(write):
    data = pd.concat(
        [labelled(["bay"]), labelled(["reef"])[:2], counts(("A", "A", 1, 7), site="bay")]
    )
    first = first_screen(write(tlf.conditional("shed ~ site", data).fit(), unit="years"))
    assert "7 animals in 1 row" in first and "as early as 1 year (site = reef)" in first
    assert re.findall(r"^\| (\d) years? .*\\\* \|$", first, re.MULTILINE) == ["2"]
    once = tlf.conditional("retain ~ 1", labelled(["bay"]).drop(columns="time"), time=None).fit()
    text = write(once, figures=True)
    assert "There are no times" in first_screen(text)
    assert "time at liberty" not in text and "a shedding rate" not in text


def test_a_warning_while_the_report_is_made_is_in_it_and_is_raised_once(write):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = tlf.conditional("", counts(("AA", "AA", 1, 20))).fit()
    fit.remove_data()
    with pytest.warns(tagloss.ApproximationWarning) as caught:
        text = write(fit)
    assert len(caught) == 1
    assert "these limits need the records" in first_screen(text)


def test_c_hat_goes_into_the_ranking_and_the_figures(write):
    text = write({"plain": cod("shed ~ 1").fit(), "inflated": fitted("c-hat")}, method="wald")
    assert "Ranked by QAIC, with c-hat = 2" in text
    fit = tlf.conditional("", MISFIT).fit()
    bars = [
        np.ptp(each.plot_retention().axes[0].collections[0].get_segments()[0][:, 1])
        for each in (fit, fit.with_c_hat(4))
    ]
    assert bars[1] / bars[0] == pytest.approx(2, rel=0.02)
    assert marks(fit.plot_fit(), "outside") == 4
    assert marks(fit.with_c_hat(200).plot_fit(), "outside") == 0


def marks(figure, kind):
    return sum(len(line.get_xdata()) for line in figure.axes[0].lines if line.get_gid() == kind)


def test_what_runs_off_the_axes_is_marked(write):
    thin = counts(("AA", "AA", 1, 90), ("AA", "A", 1, 9), ("AA", "AA", 3, 1), ("AA", "A", 3, 1))
    assert marks(tagloss.plot_log_retention(thin, [0, 2, 4]), "cut off") == 1
    falling = cod("shed ~ 1", curve="weibull").fit()
    assert marks(falling.plot_hazard(method="wald"), "cut off")
    assert not marks(fitted("cod").plot_hazard(method="wald"), "cut off")


def test_a_few_huge_cells_leave_room_for_the_rest(write):
    data = pd.concat([labelled("abc"), counts(("AA", "AA", 0.01, 200_000), site="a")])
    ax = tlf.conditional("", data).fit().plot_fit().axes[0]
    places = ax.transAxes.inverted().transform(ax.transData.transform([[25, 25], [90, 90]]))
    assert np.diff(places[:, 0]) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "link"), [("md", r"\]\((.*)\)"), ("tex", r"graphics.*\{(.*)\}")]
)
def test_figures_are_files_that_no_other_report_shares(write, tmp_path, ending, link):
    fit, names = fitted("none lost"), []
    for stem in ("a b", "a%b"):
        text = write(fit, f"{stem}.{ending}", figures=True)
        names += re.findall(link, text.split("begin{document}")[-1])
    assert len(set(names)) == 6 and all(re.fullmatch(r"[\w-]+\.p(ng|df)", name) for name in names)
    assert sorted(names) == sorted(path.name for path in tmp_path.glob("*-figure-*"))


def test_anything_with_a_view_has_a_report(write):
    class Bare(Estimates):
        _view = view_of(fitted("cod"))

    text = write({"bare": Bare(), "fit": fitted("cod")}, method="wald")
    assert cell(Bare().retention(1, method="wald").iloc[0]) in text.split("Result: fit")[0]
    assert "Not ranked: bare and fit" in text


def test_a_long_report_shows_one_bar(write, monkeypatch, capsys):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_PROGRESS", 0)
    write(cod().fit())
    shown = capsys.readouterr().err
    assert "Report" in shown and "Profile" not in shown


def test_yearly_retention_is_given_at_whole_years(write):
    assert "| group, by tag age | 1 year |\n" in write(fitted("lake trout"))


def test_a_bootstrap_is_refused_by_name(write):
    with pytest.raises(tagloss.TagLossError, match="Give the fit"):
        write(cod("shed ~ 1").fit().bootstrap(20, seed=1))
