"""What summaries and reports caution against, and whether their advice is sound.

The animals are simulated, apart from the tuna.
"""

import re

import numpy as np
import pandas as pd
import pytest
from field_data import FIELD, needs_field_data

import tagloss
import tagloss.formula.api as tlf
from tagloss import records
from tagloss._design.fit_checks import where_misfit_lies
from tagloss._results.influence import find_outlier


def like_tags(kept, time, **columns):
    recaptured = np.array(["none", "A", "AA"])[kept]
    return pd.DataFrame({"released": "AA", "recaptured": recaptured, "time": time, **columns})


@pytest.fixture
def result(tmp_path):
    """Return a function from a fit to the result section of its report."""

    def write(fit, **keywords):
        path = tagloss.report(fit, tmp_path / "report.md", figures=False, **keywords)
        return path.read_text("utf-8").split("\n## ")[1].replace("\\", "")

    return write


def words(summary):
    return " ".join(str(summary).split())


ONE_TIME = like_tags([2, 1], 1.0, count=[500, 300])


def test_the_loss_of_both_tags_is_a_lower_bound(result):
    fit = tlf.conditional("shed ~ 1", ONE_TIME).fit()
    # A tag is lost with the chance 3 / 13.
    for text in (words(fit.summary()), words(fit.summary2())):
        assert "both tags by 1 unit of time is at least 0.053" in text
    assert re.search(r"After 1 unit of time, .* at least 5.3% .* lost both tags", result(fit))
    for text in (words(fit.summary()), words(fit.summary2()), result(fit)):
        assert "falling hazard" in text
        assert "odds_ratio=" in text
    row = re.search(r"\| AA \| 1 unit of time \| (\S+) .*? \| (\S+) .*? \| (\S+) ", result(fit))
    expected = [9 * ratio / (160 + 9 * ratio) for ratio in (1, 2, 4)]
    assert list(map(float, row.groups())) == pytest.approx(expected, abs=6e-4)


def test_a_permanent_mark_settles_it(result):
    fish = like_tags([2, 1, 0], 1.0, count=[490, 420, 90])
    fit = tlf.conditional("shed ~ 1", fish, permanent=True).fit()
    assert "odds" not in str(fit.summary()) + result(fit)


def frail_animals(size=6000):
    rng = np.random.default_rng(1)
    time = rng.choice([0.5, 1, 2, 5], size)
    kept = rng.binomial(2, np.exp(-0.3 * rng.gamma(0.7, 1 / 0.7, size) * time))
    return like_tags(kept, time), np.bincount(kept[time == 5])


def test_a_curve_that_fits_keeps_the_caution_and_its_advice_mends_the_loss(result):
    fish, (neither, one, both) = frail_animals()
    seen = fish[fish.recaptured != "none"]
    constant = result(tlf.conditional("shed ~ 1", seen).fit())
    assert "lack of fit (p" in constant
    assert "read its answer at several odds ratios" in constant

    curve = tlf.conditional("shed ~ 1", seen, curve="gamma").fit()
    assert "no lack of fit" in result(curve)
    assert "is at least" in result(curve)
    truth = neither / (neither + one + both)
    assert curve.total_loss(5).upper[0] < truth / 2
    mended = curve.total_loss(5, odds_ratio=neither * both / (one / 2) ** 2)
    assert mended.lower[0] < truth < mended.upper[0]


def test_with_a_permanent_mark_a_misfit_points_to_dependence_which_mends_it(result):
    fish, counts = frail_animals()
    assert "'frailty ~ 1'" in result(tlf.conditional("shed ~ 1", fish, permanent=True).fit())
    mended = tlf.conditional("shed ~ 1; frailty ~ 1", fish, permanent=True).fit().total_loss(5)
    assert mended.estimate[0] == pytest.approx(counts[0] / counts.sum(), abs=0.025)


def test_a_misfit_is_placed_by_time_group_and_outcome(result):
    count = [900, 100, 810, 190, 730, 270, 900, 100, 810, 190, 600, 400]
    time = np.tile([1.0, 1, 2, 2, 3, 3], 2)
    fish = like_tags([2, 1] * 6, time, count=count, sex=np.repeat(["F", "M"], 6))
    fit = tlf.conditional("shed ~ sex", fish).fit()
    sentence = where_misfit_lies(fit.gof().table)
    assert "time = 3, sex = M, released = AA, recaptured = A (400 observed" in sentence
    assert "sex = F" not in sentence
    assert sentence in result(fit)
    assert sentence in fit.gof().summary()


def test_a_misfit_without_a_large_residual_is_called_spread():
    check = tlf.conditional("shed ~ 1", ONE_TIME).fit().gof()
    assert "spread over the table" in where_misfit_lies(check.table)


def test_single_tags_that_were_set_aside_can_be_used_as_advised(result):
    rng = np.random.default_rng(1)
    released = np.repeat([2, 1], 20_000)
    time = rng.choice([1.0, 3.0], len(released))
    kept = rng.binomial(released, np.exp(-0.2 * time))
    fish = like_tags(kept, time).assign(released=np.repeat(["AA", "A"], 20_000))[kept > 0]
    assert "tlf.simultaneous" in result(tlf.conditional("shed ~ 1", fish).fit())
    fit = tlf.simultaneous("shed ~ 1", fish, releases={"AA": 20_000, "A": 20_000}).fit()
    assert fit.rates().estimate[0] == pytest.approx(0.2, rel=0.03)


def test_rows_with_a_blank_come_with_a_remedy(result):
    fish = like_tags([2, 1, 1], [1.0, 1.0, np.nan], count=[500, 250, 50])
    with pytest.warns(tagloss.RecordWarning, match="biases the rate low"):
        fit = tlf.conditional("shed ~ 1", fish, missing="drop").fit()
    for text in (words(fit.summary()), result(fit)):
        assert "biases the rate low. Mend those that you can, whether or not they lost" in text


def with_an_odd_animal(count=1):
    """One tag is lost in four days, among animals that lose theirs at the tagging."""
    fish = like_tags(
        [2, 1, 2, 1, 1],
        [0.2, 0.2, 0.6, 0.6, 0.61],
        entry=[0, 0, 0, 0, 0.6],
        count=[720, 30, 720, 32, count],
    )
    return fish.set_axis(["a", "b", "c", "d", "odd"])


def test_one_animal_that_moves_a_rate_is_named_with_the_rate_without_it(result):
    fish = with_an_odd_animal()
    fit = tlf.conditional("shed ~ 1; retain ~ 1", fish).fit()
    without = tlf.conditional("shed ~ 1; retain ~ 1", fish.drop("odd")).fit().rates().estimate[0]
    assert f"in row 'odd', moves the answer: without it shed is {without:.3g}" in result(fit)
    assert "keep it and report both" in result(fit)


@pytest.mark.slow
def test_a_posteriors_report_names_it_too(result):
    pytest.importorskip("nutpie")
    model = tlf.conditional("shed ~ 1; retain ~ 1", with_an_odd_animal())
    assert "in row 'odd'" in result(model.sample(seed=1, progress=False), nrep=20)


def test_one_of_several_like_animals_is_not_named():
    assert (
        find_outlier(tlf.conditional("shed ~ 1; retain ~ 1", with_an_odd_animal(3)).fit()) is None
    )


@pytest.mark.parametrize("losses", [1, 2, 5, 12])
def test_thin_data_have_no_outlier(losses):
    rng = np.random.default_rng(losses)
    thin = like_tags(np.repeat([1, 2], [losses, 60]), rng.exponential(2, losses + 60), sex="F")
    assert find_outlier(tlf.conditional("shed ~ 1", thin).fit()) is None
    # Nor has a thin group in a large study.
    fish = pd.concat([thin.assign(count=1), ONE_TIME.assign(sex="M")], ignore_index=True)
    assert find_outlier(tlf.conditional("shed ~ sex", fish).fit()) is None


@needs_field_data
def test_the_tuna_that_triples_the_rate_is_named(result):
    tables = [tagloss.read_table(FIELD / f"tuna/{name}.csv") for name in ("releases", "recoveries")]
    options = {"animal": "specimenid", "release_date": "date", "recapture_date": "date"}
    with pytest.warns(tagloss.RecordWarning, match="left out"):
        fish = records.from_tag_numbers(
            *tables, tags={"ctcode1": "A", "ctcode2": "A"}, errors="drop", **options
        )
    fit = tlf.conditional("shed ~ 1; retain ~ 1", fish).fit()
    (row,) = fish.query("released == 'AA' and entry > 0").index
    others = fish[fish.tagloss_animal != fish.tagloss_animal[row]]
    without = tlf.conditional("shed ~ 1; retain ~ 1", others).fit().rates().estimate[0]
    assert fit.rates().estimate[0] > 3 * without
    text = result(fit, unit="days")
    assert f"{row}, moves the answer: without it shed is {without / 365.25:.3g} per day" in text


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_an_added_note_stays_in_every_form_beside_the_fits_own(form):
    summary = tlf.conditional("shed ~ 1", ONE_TIME).fit().summary()
    summary.add_extra_txt(["Tagged at Bergen.", "By two crews."])
    summary.add_extra_txt("In May.")
    summary.extra_txt += "\nIn calm weather."
    text = getattr(summary, form)()
    for note in ("Tagged at Bergen.", "By two crews.", "In May.", "In calm weather.", "Held fixed"):
        assert text.count(note) == 1
