"""What the figures draw, read back from their axes."""

import catalogue
import matplotlib.pyplot as plt
import numpy as np
import pytest
from figure_cases import AWKWARD, EDGES, counts, fitted
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf

plt.switch_backend("agg")
PLOTS = [
    tagloss.plot_retention,
    tagloss.plot_hazard,
    tagloss.plot_fit,
    tagloss.plot_profile,
    tagloss.plot_log_retention,
    tagloss.plot_loss,
]
PAIRS = counts(("AA", "AA", 1, 30), ("AA", "A", 1, 8), ("AA", "AA", 3, 12), ("AA", "A", 3, 11))
# Wetherall's eq. 9 for those counts.
KAPPA = np.array([60 / 68, 24 / 35])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def lines(figure, kind):
    return [line.get_data() for line in figure.axes[0].lines if line.get_gid() == kind]


def band_at(figure, index, time):
    corners = figure.axes[0].collections[index].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], time), 1]
    return heights.min(), heights.max()


def texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(plt.Text)]


def test_retention_draws_the_fitted_curve_over_each_intervals_own_estimate():
    fit = tlf.conditional("", PAIRS).fit()
    figure = fit.plot_retention(unit="years")
    ((time, curve),), ((when, seen),) = lines(figure, "fitted"), lines(figure, "observed")
    assert_allclose(curve, np.exp(-np.exp(fit.params.iloc[0]) * time))
    assert_allclose([when, seen], [[1, 3], KAPPA])
    assert figure.axes[0].get_xlabel() == "Time since tagging (years)"


def test_points_for_unlike_tags_count_each_tag_against_the_other():
    data = counts(("AB", "AB", 1, 30), ("AB", "A", 1, 10), ("AB", "B", 1, 5))
    points = lines(tlf.conditional("", data).fit().plot_retention(), "observed")
    assert_allclose([y[0] for _, y in points], [30 / 35, 30 / 40])


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_band_is_the_interval_of_retention(method):
    fit = fitted("cod")
    figure = fit.plot_retention(tags="BB", method=method, alpha=0.1)
    time = lines(figure, "fitted")[0][0][77]
    row = fit.retention(time, tags="BB", method=method, alpha=0.1).iloc[0]
    assert_allclose(band_at(figure, 0, time), [row["lower"], row["upper"]], atol=1e-3)


def test_a_boundary_keeps_its_band():
    figure = fitted("none lost").plot_retention(observed=False, method="profile")
    assert_allclose(band_at(figure, 0, 1), [np.exp(-0.0492), 1], atol=1e-4)


def test_the_hazard_of_a_weibull_curve():
    fit = tlf.conditional("", PAIRS, curve="weibull").fit()
    shed, shape = np.exp(fit.params)
    ((time, hazard),) = lines(fit.plot_hazard(method="wald"), "fitted")
    assert_allclose(hazard, shape * shed**shape * time ** (shape - 1), rtol=1e-4)


def test_a_profile_crosses_the_cutoff_at_the_limits():
    fit = tlf.conditional("", PAIRS).fit()
    ((rate, deviance),) = lines(fit.plot_profile("shed_A"), "profile")
    by_hand = [2 * (fit.llf - fit.model.loglike([np.log(x)])) for x in rate]
    assert_allclose(deviance, by_hand, atol=1e-5)
    limits = fit.rates().loc[0, ["lower", "upper"]].to_numpy(float)
    assert_allclose(np.interp(limits, rate, deviance), 3.841, atol=0.02)


def test_the_plot_of_fit_shows_every_cell():
    fit = fitted("cod")
    dots = np.vstack([each.get_offsets() for each in fit.plot_fit().axes[0].collections[1:]])
    assert_allclose(np.sort(dots, 0), np.sort(fit.gof().table[["expected", "observed"]], 0))


def test_wetheralls_plots_need_no_fit():
    assert_allclose(lines(tagloss.plot_log_retention(PAIRS), "observed")[0][1], np.log(KAPPA))
    assert_allclose(lines(tagloss.plot_loss(PAIRS), "observed")[0][1], 1 - KAPPA)


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_draws_on_the_given_axes_and_returns_their_figure(plot):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3))
    assert plot(fitted("none lost"), ax=right) is figure
    assert right.has_data() and right.get_xlabel() and right.get_ylabel()
    assert not left.has_data()
    assert list(figure.get_size_inches()) == [8, 3]
    assert len(plt.get_fignums()) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*EDGES, "piecewise", "additive, ageing", "annual", "mortality, releases", "grouped"]
)
def test_awkward_fits_can_be_drawn(name):
    for plot in PLOTS[:2]:
        figure = plot(fitted(name), method="wald")
        assert lines(figure, "fitted")
        assert any("Time since tagging" in text for text in texts(figure))


def test_retention_at_tagging_is_exact_on_a_boundary_of_kirkwoods_curve():
    row = fitted("kirkwood").retention(0).iloc[0]
    assert list(row[["estimate", "se", "lower", "upper"]]) == [1, 0, 1, 1]


def test_labels_stay_text_and_simulated_data_say_so():
    assert {f"site = {x}" for x in AWKWARD} <= set(texts(fitted("awkward labels").plot_hazard()))
    assert any("Simulated" in text for text in texts(fitted("sharks").plot_fit()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tagloss.plot_retention(fitted("cod").model), r"\.fit\(\)"),
        (lambda: fitted("cod").plot_profile("shd"), "shed_A"),
        (lambda: fitted("no records").plot_fit(), "remove_data"),
        (lambda: fitted("not converged").plot_profile(), "converged"),
    ],
)
def test_a_refused_call_leaves_no_figure(call, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        call()
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", ["gompertz", "one level lost none"])
def test_bands_sought_together_are_those_of_each_curve_alone(name):
    fit = fitted(name)
    for plot, table in ((fit.plot_retention, fit.retention), (fit.plot_hazard, fit.hazard)):
        figure = plot(3)
        first = len(figure.axes[0].collections) - 2
        bands = [band_at(figure, first + k, 3) for k in range(2)]
        assert_allclose(bands, table(3)[["lower", "upper"]], rtol=1e-3, atol=1e-9)


def test_a_band_keeps_the_jump_of_a_hazard_that_also_drifts():
    fit = tlf.hazard("shed ~ time + I(time > 2)", catalogue.plain()).fit()
    figure, ages = fit.plot_hazard(), [2, 2 * (1 + 1e-4)]
    wanted = fit.hazard(ages, tags="A")[["lower", "upper"]]
    assert_allclose([band_at(figure, 0, age) for age in ages], wanted, rtol=1e-3)
