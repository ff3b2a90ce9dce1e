"""The exported text, put through each consumer's own formula, against the fitted retention."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tagloss
import tagloss.formula.api as tlf
from tagloss.export import casal2, multifan_cl, stock_synthesis

YEARS = np.arange(11)


def fit_cod(formula, length=1.0, **options):
    cod = tagloss.datasets.load_cod()
    data = cod.data.assign(time=cod.data["time"] * length)
    return tlf.simultaneous(formula, data, releases=cod.releases, **options).fit()


@pytest.fixture(scope="module")
def fit():
    return fit_cod("shed ~ 0 + tag; retain ~ 1")


def retention(fit, ages, tags):
    return fit.retention(ages, tags=tags, method="wald")["estimate"].to_numpy()


def run_stock_synthesis(text, ages):
    """Return the share of tag group 1 that is left, as in SS_tagrecap.tpl."""
    lines = [line.split("#") for line in text.splitlines() if not line.startswith("#")]
    natural = {}
    for numbers, name in lines:
        fields = [float(field) for field in numbers.split()]
        assert len(fields) == 14
        assert fields[0] <= fields[2] <= fields[1]
        assert fields[6] < 0
        natural[name.strip()] = math.exp(fields[2]) / (1 + math.exp(fields[2]))
    return (1 - natural["TG_loss_init_1"]) * np.exp(-natural["TG_loss_chronic_1"] * ages)


def run_casal2(text, model_years):
    """Return the share left at the end of each model year, as in TagLoss.cpp."""
    lines = [line.split() for line in text.splitlines() if not line.startswith("#")]
    block = {line[0]: line[1:] for line in lines}
    rates, left, shares = [float(rate) for rate in block["tag_loss_rate"]], 1.0, []
    for elapsed in range(model_years):
        if block["type"] == ["tag_loss_empirical"]:
            rate = dict(zip(block["years_at_liberty"], rates, strict=True)).get(str(elapsed), 0)
        elif block["tag_loss_type"] == ["single"]:
            (rate,) = rates
        else:
            before, after = ((1 - math.exp(-rates[0] * t)) ** 2 for t in (elapsed - 1, elapsed))
            rate = -math.log(1 - (after - before) / (1 - before)) if elapsed else 0
        for proportion in block["time_step_proportions"]:
            left *= math.exp(-rate * float(proportion))
        shares.append(left)
    return np.array(shares)


@pytest.mark.parametrize("tags", ["A", "B"])
def test_stock_synthesis_is_exact_for_one_tag(fit, tags):
    export = stock_synthesis(fit, unit="years", tags=tags, years=10, tagging_mortality=0.2)
    expected = retention(fit, YEARS, tags)
    assert_allclose(run_stock_synthesis(export.text, YEARS), 0.8 * expected, atol=1e-6)
    assert export.values["chronic_loss"] == pytest.approx(np.exp(fit.params[f"shed.tag[{tags}]"]))
    assert_allclose(export.comparison["exported"], expected, atol=1e-6)
    assert export.max_error < 1e-6


def test_stock_synthesis_reports_its_error_for_two_tags(fit):
    with pytest.warns(tagloss.ApproximationWarning, match="only approximate"):
        export = stock_synthesis(fit, unit="years", tags="AB", years=10)
    ages = np.linspace(0, 10, 1001)
    expected = retention(fit, ages, "AB")
    errors = run_stock_synthesis(export.text, ages) - expected
    assert export.max_error == pytest.approx(np.abs(errors).max(), abs=1e-6)
    assert_allclose(export.comparison["error"], errors[::100], atol=1e-12)
    assert f"{export.max_error:.4f}" in export.text
    others = expected[0] * np.exp(-np.outer(np.linspace(0, 0.1, 2001), ages))
    assert export.max_error <= np.abs(others - expected).max(axis=1).min() + 1e-6


def test_stock_synthesis_lists_initial_losses_first(fit):
    text = str(stock_synthesis(fit, unit="years", tags="A", years=5, groups=2))
    names = [line.split()[-1] for line in text.splitlines() if not line.startswith("#")]
    assert names == ["TG_loss_init_1", "TG_loss_init_2", "TG_loss_chronic_1", "TG_loss_chronic_2"]


def test_stock_synthesis_refuses_a_rate_of_one():
    def export(rate):
        return stock_synthesis(fit_cod("", fixed={"shed": rate}), unit="years", tags="A", years=3)

    assert_allclose(run_stock_synthesis(export(0.99).text, YEARS), np.exp(-0.99 * YEARS), atol=1e-4)
    for rate in (1.0, 3.0):
        with pytest.raises(tagloss.TagLossError, match="only rates below 1"):
            export(rate)


@pytest.mark.parametrize(
    ("formula", "curve", "tags"),
    [
        ("shed ~ 0 + tag; retain ~ 1", "exponential", "AB"),
        ("shed ~ 1", "weibull", "A"),
        ("shed ~ alone; retain ~ 1", "exponential", "BB"),
    ],
)
@pytest.mark.parametrize("first_year", [1, 0.25])
def test_casal2_empirical_expresses_any_curve(formula, curve, tags, first_year):
    fit = fit_cod(formula, curve=curve)
    options = {"first_year": first_year, "time_step_proportions": [0.25, 0.75]}
    export = casal2(fit, unit="years", tags=tags, years=8, **options)
    expected = retention(fit, first_year + np.arange(8), tags)
    assert_allclose(run_casal2(export.text, 8), expected, atol=1e-6)
    assert export.comparison["age"].iloc[-1] >= 8
    assert export.max_error < 1e-6


@pytest.mark.parametrize(("kind", "tags", "first"), [("single", "A", 1), ("double", "AA", 0)])
def test_casal2_takes_the_rate_of_one_tag(kind, tags, first):
    fit = fit_cod("shed ~ 1")
    export = casal2(fit, unit="years", tags=tags, years=10, kind=kind)
    assert export.values["tag_loss_rate"] == pytest.approx(np.exp(fit.params.iloc[0]))
    assert_allclose(run_casal2(export.text, 11), retention(fit, first + YEARS, tags), atol=1e-6)


@pytest.mark.parametrize(("kind", "ages"), [("single", YEARS[1:]), ("double", YEARS)])
def test_casal2_reports_its_error(fit, kind, ages):
    with pytest.warns(tagloss.ApproximationWarning, match="empirical"):
        export = casal2(fit, unit="years", tags="BB", years=10, kind=kind)
    errors = run_casal2(export.text, len(ages)) - retention(fit, ages, "BB")
    assert_allclose(export.comparison["error"], errors, atol=1e-12)
    assert export.max_error == pytest.approx(np.abs(errors).max())
    assert errors.max() == pytest.approx(-errors.min(), abs=1e-6)
    quiet = casal2(fit, unit="years", tags="BB", years=10, kind=kind, tolerance=0.1)
    assert quiet.text == export.text


def test_dunn_et_al_through_casal2():
    held = fit_cod("", fixed={"shed": 0.039, "retain": 0.965})
    shares = run_casal2(casal2(held, unit="years", tags="AA", years=10).text, 10)
    assert shares[[0, 1, 5, 9]].round(3).tolist() == [0.995, 0.988, 0.944, 0.880]


def test_casal2_names(fit):
    names = {"label": "loss20", "categories": ["m.20", "f.20"], "selectivities": "One"}
    text = casal2(fit, unit="years", tags="A", years=2, year=2020, **names).text
    expected = {"@process loss20", "categories m.20 f.20", "selectivities One", "year 2020"}
    assert expected < set(text.splitlines())
    assert "Extrapolated" not in text
    assert "Extrapolated" in casal2(fit, unit="years", tags="A", years=30).text


@pytest.mark.parametrize("export", [stock_synthesis, casal2])
class TestBoth:
    def test_days_give_the_same_curve(self, export, fit):
        in_days = fit_cod("shed ~ 0 + tag; retain ~ 1", 365.25)
        ours = export(fit, unit="years", tags="B", years=6).comparison
        assert_allclose(export(in_days, unit="days", tags="B", years=6).comparison, ours, atol=1e-6)

    def test_groups_must_be_chosen(self, export):
        data = pd.DataFrame({"recaptured": ["AA", "A"] * 2, "count": [80, 20, 60, 40], "time": 1})
        data["site"] = ["north", "north", "far\nsouth", "far\nsouth"]
        data.attrs["simulated"] = True
        fit = tlf.conditional("shed ~ site", data, released="AA").fit()
        with pytest.raises(tagloss.TagLossError, match="one value for each of site"):
            export(fit, unit="years", tags="A", years=1)
        chosen = export(fit, unit="years", tags="A", years=1, exog={"site": "far\nsouth"})
        assert chosen.comparison["exported"].iloc[-1] == pytest.approx(120 / 160, abs=1e-4)
        assert "site = far south" in chosen.text
        assert "SIMULATED" in chosen.text

    def test_boundaries(self, export):
        def fitted(outcome):
            data = pd.DataFrame({"released": ["AA"] * 20, "recaptured": outcome, "time": 1.0})
            with pytest.warns(tagloss.BoundaryWarning):
                return tlf.conditional("shed ~ 1", data).fit()

        none_lost = export(fitted("AA"), unit="years", tags="AA", years=5)
        assert_allclose(none_lost.comparison["exported"], 1, atol=3e-4)
        with pytest.raises(tagloss.TagLossError, match="infinite or undetermined"):
            export(fitted("A"), unit="years", tags="A", years=5)

    def test_needs_a_converged_fit(self, export, fit):
        with pytest.raises(tagloss.TagLossError, match="forget to call"):
            export(fit.model, unit="years", tags="A", years=5)
        with pytest.warns(ConvergenceWarning):
            stopped = fit.model.fit(start_params=[-8, 1, 0], maxiter=1)
        with pytest.raises(tagloss.TagLossError, match="did not converge"):
            export(stopped, unit="years", tags="A", years=5)


@pytest.mark.parametrize(
    ("export", "options", "message"),
    [
        (stock_synthesis, {"unit": "seasons"}, "must be years"),
        (stock_synthesis, {"tags": None}, "how the assessed animals"),
        (stock_synthesis, {"tags": "C"}, "must combine"),
        (stock_synthesis, {"years": 2.5}, "whole number"),
        (stock_synthesis, {"groups": 0}, "whole number"),
        (stock_synthesis, {"tagging_mortality": 1}, "below 1"),
        (stock_synthesis, {"tolerance": np.nan}, "share of animals"),
        (casal2, {"kind": "triple"}, "Choose from"),
        (casal2, {"kind": "double"}, "two tags"),
        (casal2, {"first_year": 2}, "from 0 to 1"),
        (casal2, {"years": 3650}, "whole number"),
        (casal2, {"label": "tag loss"}, "without spaces"),
        (casal2, {"time_step_proportions": [0.5, 0.4]}, "add up to 1"),
    ],
)
def test_bad_arguments(fit, export, options, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        export(fit, **{"unit": "years", "tags": "A", "years": 5, **options})


@pytest.mark.parametrize(("longest", "noted"), [(5.998, False), (6.0, False), (5.98, True)])
def test_an_age_is_not_said_to_be_beyond_itself(longest, noted):
    fish = {"released": "AA", "recaptured": ["AA", "A"], "time": [3, longest], "count": [40, 9]}
    text = casal2(tlf.conditional("shed ~ 1", fish).fit(), unit="years", tags="A", years=6).text
    assert ("Extrapolated" in text) == noted


@pytest.mark.parametrize("built_in", ["days", "months", "years"])
@pytest.mark.parametrize("given", ["nothing", "years", "the records' unit"])
def test_the_records_unit_is_used_unasked(built_in, given):
    sheet = pd.DataFrame({"status": [2, 2, 2, 2, 1], "out": "2020-01-01", "back": "2024-01-01"})
    dates = {"release_date": "out", "recapture_date": "back", "unit": built_in}
    fish = tagloss.records.from_status(sheet, codes={2: "AA", 1: "A"}, released="AA", **dates)
    fit = tlf.conditional("shed ~ 1", fish).fit()
    unit = {"nothing": None, "years": "years", "the records' unit": built_in}[given]
    options = {"tags": "A", "years": 4, "unit": unit}
    # Eight in nine tags last the four years.
    rate = pytest.approx(math.log(9 / 8) / 4, rel=1e-4)
    export = stock_synthesis(fit, **options)
    assert export.values["chronic_loss"] == rate
    assert f"times are in {built_in}" in export.text
    assert casal2(fit, kind="single", **options).values["tag_loss_rate"] == rate
    assert 4 * multifan_cl(fit, periods=4, **options).values["tagmort"] == rate


def test_a_unit_that_nobody_told_is_asked_for():
    table = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1})
    with pytest.raises(tagloss.TagLossError, match="Give unit="):
        stock_synthesis(tlf.conditional("shed ~ 1", table).fit(), tags="A", years=4)
