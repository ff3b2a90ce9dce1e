"""Output in another unit of time, against the same animals built in that unit."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from marked_animals import simulate
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss import records
from tagloss._output.report import estimates

plt.switch_backend("agg")
YEAR = 365.25
# Four years have the same length on the calendar as in days of 365.25 to the year.
DATES = ["2001-06-01", "2005-06-01", "2013-06-01", "2017-06-01", "2021-06-01"]
# From the records, and the days in their unit, to a model.
MODELS = {
    "covariates": lambda fish, days: tlf.conditional("shed ~ sex; retain ~ 1", fish),
    "weibull": lambda fish, days: tlf.conditional("shed ~ 1", fish, curve="weibull"),
    "steps": lambda fish, days: tlf.hazard(f"shed ~ I(time > {500 / days})", fish),
    "ageing": lambda fish, days: tlf.hazard("shed ~ time", fish),
    "taggers": lambda fish, days: tlf.conditional("shed ~ 1 + (1 | tagger)", fish),
    "mortality": lambda fish, days: tlf.mortality("shed ~ 1", fish),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def sheet():
    rng = np.random.default_rng(5)
    size = 600
    days = rng.integers(20, 2200, size)
    tagger = rng.integers(6, size=size)
    rate = 0.2 * np.exp(np.linspace(-1, 1, 6))[tagger]
    stays = rng.random((2, size)) < 0.85 * np.exp(-rate * days / YEAR)
    table = pd.DataFrame(
        {
            "status": stays.sum(axis=0),
            "back": pd.Timestamp("2010-01-01") + pd.to_timedelta(days, "D"),
            "sex": rng.choice(["F", "M"], size),
            "tagger": np.array(list("abcdef"))[tagger],
        }
    )
    return table[table["status"] > 0]


def fish_in(unit):
    dates = {"release_date": "2010-01-01", "recapture_date": "back", "unit": unit}
    return records.from_status(sheet(), codes={2: "AA", 1: "A"}, released="AA", **dates)


@pytest.fixture(scope="module")
def fits():
    """Each model's fit in days, and in years."""
    in_days = fish_in("days")
    in_years = fish_in("years")
    pairs = {
        name: (model(in_days, 1).fit(), model(in_years, YEAR).fit())
        for name, model in MODELS.items()
    }
    table = simulate(np.random.default_rng(3), 300, [0, 1, 3, 4, 5])
    pairs["histories"] = tuple(
        tlf.histories("survive ~ I(age > 0)", table, tags="LR", times=DATES, unit=unit).fit()
        for unit in ("days", "years")
    )
    return pairs


def assert_same_text(text, expected):
    """The words must be equal, and the numbers equal to the last digit but one."""
    number = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
    assert re.sub(number, "#", text).split() == re.sub(number, "#", expected).split()
    found, wanted = ([float(x) for x in re.findall(number, each)] for each in (text, expected))
    assert_allclose(found, wanted, rtol=0.011)


def rate_lines(summary):
    return summary.tables[-1].as_csv()


def words(summary):
    return " ".join(summary.as_text().split())


@pytest.mark.parametrize("name", [*MODELS, "histories"])
def test_a_summary_converts_its_rates_and_keeps_its_coefficients(fits, name):
    in_days, in_years = fits[name]
    converted = in_days.summary(unit="years")
    assert_same_text(rate_lines(converted), rate_lines(in_years.summary()))
    assert "Rates are per year" in words(converted)
    assert "The coefficients and any times in the model's definition stay in days" in words(
        converted
    )
    plain = in_days.summary()
    assert "Rates are per day" in words(plain) and "converted" not in words(plain)
    assert converted.tables[1].as_csv() == plain.tables[1].as_csv()


def test_the_second_summary_converts(fits):
    in_days, in_years = fits["covariates"]
    converted = in_days.summary2(unit="Yr").tables[-1]
    numbers = ["estimate", "se", "lower", "upper"]
    assert_allclose(converted[numbers], in_years.rates()[numbers], rtol=1e-3)
    assert in_days.rates()["estimate"][0] < 0.01


def report_text(fit, folder, **options):
    path = tagloss.report(fit, folder / "report.md", figures=False, **options)
    return path.read_text("utf-8")


@pytest.mark.parametrize("name", [*MODELS, "histories"])
def test_a_report_is_that_of_the_other_unit(fits, name, tmp_path):
    in_days, in_years = fits[name]
    # Only a profile interval of survival is the same on every scale.
    method = "profile" if name == "histories" else "wald"
    converted = report_text(in_days, tmp_path, unit="years", method=method)
    expected = report_text(in_years, tmp_path, method=method)

    def results(text):
        return re.sub(r"## Estimates.*?</details>|## Methods.*?</details>", "", text, flags=re.S)

    assert_same_text(results(converted), results(expected))
    assert "for rates per day" in converted and "Time was measured in days" in converted
    assert "converted from days to years" in converted
    assert "for rates per year" in expected and "converted" not in expected


def test_a_report_in_a_shorter_unit(fits, tmp_path):
    in_days, in_years = fits["weibull"]
    converted = report_text(in_years, tmp_path, unit="days", method="wald")
    expected = report_text(in_days, tmp_path, method="wald")
    assert "2 years (730.5 days)" in converted
    records = [
        text.split("## Records")[1].split("## Estimates")[0] for text in (converted, expected)
    ]
    assert_same_text(*records)
    assert_same_text(converted.split("## Methods")[0], expected.split("## Methods")[0])


def drawn(figure):
    """Return a figure's words, and every number that it draws."""
    ax = figure.axes[0]
    legend = [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []
    numbers = [np.ravel(line.get_xydata()) for line in ax.lines]
    for collection in ax.collections:
        numbers += [np.ravel(path.vertices) for path in collection.get_paths()]
        if collection.get_array() is not None:
            numbers += [collection.get_array(), collection.get_clim()]
    numbers += [ax.get_xlim(), ax.get_ylim()]
    return [ax.get_xlabel(), ax.get_ylabel(), *legend], np.concatenate(numbers)


@pytest.mark.parametrize(
    ("name", "plot", "options"),
    [
        ("covariates", "retention", {"method": "wald"}),
        ("weibull", "retention", {"method": "wald", "times": (1, 4), "bins": [0, 1, 3, 7]}),
        ("weibull", "hazard", {"method": "wald", "times": 3}),
        ("steps", "hazard", {}),
        ("covariates", "log_retention", {"bins": [0, 2, 4, 7]}),
        ("covariates", "loss", {"bins": 3}),
        ("covariates", "fit", {"bins": [0, 2, 4, 7]}),
        ("taggers", "random_effects", {}),
        ("histories", "survival", {"compare": True}),
    ],
)
def test_a_figure_is_that_of_the_other_unit(fits, name, plot, options):
    in_days, in_years = fits[name]
    draw = getattr(tagloss, f"plot_{plot}")
    labels, numbers = drawn(draw(in_days, unit="years", **options))
    expected_labels, expected = drawn(draw(in_years, **options))
    assert labels == expected_labels
    assert_allclose(numbers, expected, rtol=2e-3, atol=1e-5)
    assert plot == "fit" or "year" in " ".join(labels)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameter"), [("steps", "shed"), ("histories", "survive")])
def test_a_profile_crosses_its_cutoff_at_the_limits_of_the_other_unit(fits, name, parameter):
    in_days, in_years = fits[name]
    ax = in_days.plot_profile(parameter, unit="years").axes[0]
    rate = in_years.rates().query("parameter == @parameter").iloc[0]
    values, deviances = ax.lines[0].get_xydata().T
    assert_allclose(
        np.interp(rate[["lower", "upper"]].tolist(), values, deviances), 3.84, rtol=0.02
    )
    assert ax.get_xlabel() == f"{parameter} (per year)"
    coefficient = in_days.plot_profile(f"{parameter}.Intercept", unit="years").axes[0]
    assert coefficient.get_xlabel().endswith("(link scale, time in days)")


def test_a_time_on_the_edge_of_a_bin_stays_in_its_bin(fits):
    in_days, in_years = fits["covariates"]
    edges = np.quantile(fish_in("days")["time"], [0, 0.3, 0.7, 1], method="nearest")
    _, expected = drawn(in_years.plot_fit(edges / YEAR))
    assert_allclose(drawn(in_days.plot_fit(edges / YEAR, unit="years"))[1], expected, rtol=1e-3)
    _, expected = drawn(in_days.plot_fit(edges))
    assert_allclose(drawn(in_years.plot_fit(edges, unit="days"))[1], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_posterior_of_survival_is_converted_draw_by_draw():
    pytest.importorskip("nutpie")
    table = {"history": ["111", "110", "101", "100", "011", "010"], "count": [3, 3, 1, 9, 3, 6]}
    model = tlf.histories(
        "", table, times=["2001-06-01", "2002-06-01", "2003-06-01"], fixed={"detect": 0.7}
    )
    posterior = model.sample(draws=800, chains=2, seed=1, progress=False)
    monthly = posterior.draws_of("rates")["survive"] ** (1 / 12)
    summary = posterior.summary(unit="months")
    row = next(line for line in rate_lines(summary).splitlines() if line.startswith("survive"))
    expected = [monthly.median(), monthly.std(), *monthly.quantile([0.025, 0.975])]
    assert_allclose([float(cell) for cell in row.split(",")[1:]], expected, rtol=2e-3)
    assert "Priors (for time in years)" in words(summary)


def test_a_fixed_rate_is_converted_and_says_so():
    fit = tlf.conditional("retain ~ 1", fish_in("days"), fixed={"shed": 0.2 / YEAR}).fit()
    assert "shed = 0.2 per year" in words(fit.summary(unit="years"))


def test_the_parameters_of_a_users_curve_stay_in_the_unit_of_the_fit(tmp_path):
    class Rooted(tagloss.Curve):
        def log_retention(self, time, shed):
            return -shed * np.sqrt(time)

    fit = tlf.conditional("shed ~ 1", fish_in("days"), curve=Rooted()).fit()
    converted = fit.summary(unit="years", method="wald")
    assert rate_lines(converted) == rate_lines(fit.summary(method="wald"))
    assert "The coefficients, shed and any times" in words(converted)
    assert "scale of the curve, per day" in report_text(fit, tmp_path, unit="years", method="wald")


def test_yearly_retention_stays_yearly_and_says_so():
    fit = tlf.annual("annual ~ 1", tagloss.datasets.load_lake_trout().data).fit()
    converted = fit.summary(unit="months")
    assert rate_lines(converted) == rate_lines(fit.summary())
    assert "The coefficients, annual and any times" in words(converted)
    monthly = fit.plot_hazard(unit="months").axes[0].lines[0].get_ydata()
    assert_allclose(monthly, -np.log(fit.rates()["estimate"][0]) / 12, rtol=1e-4)


def test_where_the_unit_is_not_known_it_is_only_named():
    fit = tlf.conditional(
        "shed ~ 1", tagloss.datasets.load_cod().data[["released", "recaptured", "time", "count"]]
    ).fit()
    named = fit.summary(unit="seasons")
    assert rate_lines(named) == rate_lines(fit.summary())
    assert "Rates are per season" in words(named)
    assert "Rates are per unit of time" in words(fit.summary())


def test_a_unit_that_cannot_be_converted_to_is_never_a_label(fits):
    in_days, _ = fits["covariates"]
    with pytest.warns(tagloss.RecordWarning, match="cannot be converted to 'seasons'"):
        assert "Rates are per day" in words(in_days.summary(unit="seasons"))
    with pytest.raises(tagloss.TagLossError, match="must be a name"):
        in_days.summary(unit=365)


def test_a_derived_quantity_reaches_the_report_by_one_line(fits, tmp_path, monkeypatch):
    listed = [estimates.DerivedQuantity("median_life", "Median life of a tag", time_power=1)]
    monkeypatch.setattr(estimates, "DERIVED_QUANTITIES", listed)
    in_days, in_years = fits["covariates"]
    text = report_text(in_days, tmp_path, unit="years", method="wald")
    table = text.split(". Median life of a tag (years).**")[1].split("##")[0]
    for row in in_years.median_life(method="wald").itertuples():
        limits = f"{row.lower:#.3g} to {row.upper:#.3g}"
        assert f"| {row.sex} | {row.estimate:#.3g} | {row.se:#.3g} | {limits} |" in table


@pytest.mark.parametrize("removed", [False, True])
def test_the_unit_and_the_rows_left_out_reach_the_summary_and_the_report(tmp_path, removed):
    faulty = sheet().astype({"status": object})
    faulty.iloc[:7, 0] = "?"
    with pytest.warns(tagloss.RecordWarning):
        fish = records.from_status(
            faulty,
            codes={2: "AA", 1: "A"},
            released="AA",
            release_date="2010-01-01",
            recapture_date="back",
            unit="weeks",
            errors="drop",
        )
    fish.to_csv(tmp_path / "fish.csv", index=False)
    fit = tlf.conditional("shed ~ 1", pd.read_csv(tmp_path / "fish.csv")).fit()
    if removed:
        fit.remove_data()
    report = report_text(fit, tmp_path, method="wald")
    result, methods = report.split("## Methods")
    for text in (words(fit.summary()), result.split("<details>")[0], methods):
        assert re.search(r"left out.*: 7\)", text)
        assert "week" in text
