"""Figures with several groups stay legible, and a notebook draws each figure once."""

import itertools
import pickle

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def counts(**groups):
    """Return made-up records, from each group's numbers that kept both tags and kept one."""
    rows = []
    for group, numbers in groups.items():
        for recaptured, count in zip(["AA", "A"], numbers, strict=True):
            rows.append({"group": group, "recaptured": recaptured, "count": count})
    return pd.DataFrame(rows).query("count > 0").assign(released="AA", time=1.0)


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def overlap(figure, texts):
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts]
    return any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (["BET", "YFT"], ["BET", "YFT"]),
        (["no", "yes"], ["group = no", "group = yes"]),
        ([False, True], ["group = False", "group = True"]),
        ([1, 2], ["group = 1", "group = 2"]),
        (["1", "2"], ["group = 1", "group = 2"]),
        (["A", "B"], ["group = A", "group = B"]),
    ],
)
def test_a_level_stands_bare_where_it_is_clear(levels, expected):
    fish = counts(a=(90, 10), b=(80, 20)).assign(group=np.repeat(levels, 2))
    assert legend(tlf.conditional("shed ~ C(group)", fish).fit().plot_hazard()) == expected


@pytest.mark.parametrize("one_fish", [(1, 0), (0, 1)])
def test_a_group_of_one_fish_does_not_set_the_axes(one_fish):
    fish = counts(BET=(900, 100), YFT=(800, 200), FRI=one_fish)
    with pytest.warns(tagloss.BoundaryWarning):
        res = tlf.conditional("shed ~ 0 + group", fish).fit()
    others = tlf.conditional("shed ~ 0 + group", fish.query("group != 'FRI'")).fit()
    for plot in (tagloss.plot_retention, tagloss.plot_hazard, tagloss.plot_loss):
        ax = plot(res).axes[0]
        assert ax.get_ylim() == pytest.approx(plot(others).axes[0].get_ylim(), abs=1e-3)
        assert "FRI (1 animal)" in " ".join(ax.get_title("left").split())
    assert not res.plot_retention(exog={"group": "FRI"}).axes[0].get_title("left")


def test_rates_are_drawn_by_group():
    trout = tagloss.datasets.load_lake_trout(groups="all").data.query("year < 1985")
    res = tlf.annual("annual ~ origin + C(year)", trout).fit()
    figure = res.plot_random_effects("annual")
    ax = figure.axes[0]
    assert (legend(figure), ax.get_xlabel()) == (["hatchery", "wild"], "year")
    rates = res.rates().sort_values(["origin", "year"])
    bars = np.concatenate([bars.get_segments() for bars in ax.collections])
    np.testing.assert_allclose(bars[:, :, 1], rates[["lower", "upper"]])
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, rates["estimate"])
    with pytest.raises(tagloss.TagLossError, match=r'no random effect.*\("annual"\)'):
        res.plot_random_effects()


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("sites", [3, 8, 25])
def test_the_names_of_groups_do_not_overprint(sites, own_axes):
    histories = {"history": ["111", "101", "110", "100"], "count": [9, 4, 8, 12]}
    names = pd.DataFrame({"site": [f"Northern colony {number}" for number in range(sites)]})
    birds = pd.DataFrame(histories).merge(names, how="cross")
    res = tlf.histories("survive ~ site", birds).fit()
    ax = plt.subplots(figsize=(3.5, 4))[1] if own_axes else None
    figure = res.plot_survival(ax=ax, method="wald")
    ax = figure.axes[0]
    assert len(ax.get_xticklabels()) == sites
    assert not overlap(figure, [*ax.get_xticklabels(), ax.xaxis.label])


def test_a_reports_notes_are_in_its_captions(tmp_path, monkeypatch):
    titles = []
    save = mpl.figure.Figure.savefig

    def recording(figure, *args, **options):
        titles.append(figure.axes[0].get_title("left"))
        save(figure, *args, **options)

    monkeypatch.setattr(mpl.figure.Figure, "savefig", recording)
    fish = counts(BET=(900, 100), FRI=(2, 1))
    report = tagloss.report(tlf.conditional("shed ~ group", fish).fit(), tmp_path / "a.html")
    assert set(titles) == {""}
    assert "FRI (3 animals)" in report.read_text("utf-8")


def test_a_figure_that_a_notebook_has_shown_is_not_drawn_again(monkeypatch):
    res = tlf.conditional("shed ~ 1", counts(BET=(90, 10))).fit()
    assert not hasattr(res.plot_hazard(), "_repr_mimebundle_")
    monkeypatch.setattr(mpl, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = res.plot_hazard()
    # At the end of a cell, the inline backend draws every figure that is still open.
    assert plt.fignum_exists(figure.number)
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert not plt.fignum_exists(figure.number)
    assert pickle.loads(pickle.dumps(figure)).axes[0].lines
