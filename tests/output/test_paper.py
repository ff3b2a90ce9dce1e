"""What makes a report fit for a paper: its first sentence, its methods and its numbers."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from figure_cases import EDGES, counts, fitted, labelled
from matplotlib.figure import Figure

import tagloss
import tagloss.formula.api as tlf
from tagloss._design.fit_checks import PredictiveCheck
from tagloss._markup import format_p
from tagloss._output.report.digits import format_chance, format_number, format_to_error
from tagloss._output.report.left_out import plain_note
from tagloss.records._left_out import LEFT_OUT, count_by_reason

MISFIT = counts(("AA", "AA", 1, 200), ("AA", "A", 1, 200), ("AA", "AA", 5, 300), ("AA", "A", 5, 90))
CODE = re.compile(r"~|_|\w=|\w\(\)|\b(faulty|shed|retain|detect|survive|Intercept|tlf)\b(?! ind)")


@pytest.fixture
def write(tmp_path):
    def written(fits, **options):
        options = {"figures": False, "method": "wald", **options}
        if isinstance(fits, tagloss.Analysis):
            path = fits.report(tmp_path / "a.md", **options)
        else:
            path = tagloss.report(fits, tmp_path / "a.md", **options)
        return html.unescape(path.read_text("utf-8").replace("\\", ""))

    return written


def first_sentence(text):
    return text.split("\n\n")[2].strip("*")


def methods(text):
    (paragraph,) = re.findall(r"## Methods\n\n(.*)\n\n## References", text)
    return paragraph


def test_the_first_sentence_has_retention_and_the_loss_of_both_tags(write):
    fish = counts(("AA", "AA", 2, 600), ("AA", "A", 2, 400))
    sentence = first_sentence(write(tlf.conditional("shed ~ 1", fish).fit(), unit="years"))
    # Retention is 2 * 600 / (2 * 600 + 400), and both tags go with the chance 1 / 16.
    assert re.fullmatch(
        r"After 2 years, 75% of tags \(95% interval 7.% to 7.%\) are still on, and at least "
        r"6.[23]% \(.*\) of animals tagged AA have lost both tags\.",
        sentence,
    )


def test_it_is_for_the_commonest_group_and_one_fish_takes_no_part(write):
    sites = {"a": (1, 0), **dict.fromkeys("bcdefghi", (90, 10)), "z": (600, 400)}
    rows = []
    for site, (both, one) in sites.items():
        rows.append(counts(("AA", "AA", 2, both), ("AA", "A", 2, one), site=site))
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ site", pd.concat(rows)).fit()
    text = write(fit, unit="years")
    assert first_sentence(text).startswith("After 2 years, among animals with site = z, 75% of")
    assert "larger groups, retention runs from 75% to 94.7%" in text
    assert "| a (1 animal) |" in text


@pytest.mark.parametrize("averaged", [False, True])
def test_the_range_among_groups_is_for_each_type_of_tag(write, averaged):
    # At site b each tag sheds twice as fast, so retention is the square of 90% and of 60%.
    sites = {"a": (5400, 3600, 600), "b": (2916, 5184, 684)}
    rows = []
    for site, (both, a, b) in sites.items():
        outcomes = [("AB", "AB", 2, both), ("AB", "A", 2, a), ("AB", "B", 2, b)]
        rows.append(counts(*outcomes, site=site))
    fish = pd.concat(rows, ignore_index=True)
    if averaged:
        text = write(tagloss.analyse(fish, covariates="site"))
    else:
        text = write(tlf.conditional("shed_A ~ site; shed_B ~ site", fish).fit())
    ranges = re.search(r"runs from (.+?)% to (.+?)% for A and from (.+?)% to (.+?)% for B\.", text)
    assert [float(end) for end in ranges.groups()] == pytest.approx([81, 90, 36, 60], abs=1)


def test_times_and_tags_choose_the_answer(write):
    fit = fitted("cod")
    text = write(fit, times=[3, 0.5, 20], tags=["B", "AB"], unit="years")
    one, either = fit.retention(3, tags=["B", "AB"])["estimate"]
    assert first_sentence(text).startswith(f"After 3 years, {one:.0%} of B tags")
    assert f"{either:.1%} of animals tagged AB (" in first_sentence(text)
    assert f"{1 - either:.1%} (" in first_sentence(text)
    late = fit.retention(20, tags="B")["estimate"].iloc[0]
    assert re.search(rf"\| 20 years \| {late:.3f} \(.*?\)\* \|", text)
    assert f"| AB | 0.5 years | {fit.total_loss(0.5, tags='AB')['estimate'].iloc[0]:.3g} (" in text


def test_times_are_in_the_unit_that_is_shown(write):
    days = labelled(["bay"]).assign(time=lambda x: 365.25 * x.time, tagloss_days=lambda x: x.time)
    fit = tlf.conditional("", days).fit()
    kept = fit.retention(730.5)["estimate"].iloc[0]
    assert f"| 24 months | {kept:.3f} (" in write(fit, times=24, unit="months")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tags": "C"}, "types A, B"), ({"times": []}, "one or more"), ({"times": -1}, "times")],
)
def test_wrong_times_and_tags_are_refused(write, tmp_path, options, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        write(fitted("cod"), **options)
    assert not list(tmp_path.iterdir())


def test_a_model_of_mortality_opens_with_exploitation_too(write):
    fit = fitted("mortality, releases")
    rate = fit.exploitation_rate(1)["estimate"].iloc[0]
    sentence = first_sentence(write(fit, unit="years"))
    found = re.search(r"still on.*; the exploitation rate in the first year is ([\d.]+)%", sentence)
    assert float(found[1]) == pytest.approx(100 * rate, abs=0.5)


def test_without_shedding_it_opens_with_exploitation_alone(write):
    fish = counts(*(("A", "A", time, 40 // time) for time in range(1, 6)))
    fit = tlf.mortality(
        "fishing ~ 1", fish, releases={"A": 500}, duration=6, fixed={"shed": 0}
    ).fit()
    text = write(fit, unit="years")
    assert first_sentence(text).startswith("The exploitation rate in the first year is ")
    assert "still on" not in text


def test_wald_limits_that_stand_in_for_profiles_are_declared(write, monkeypatch):
    fish = labelled(["bay", "reef"]).assign(count=lambda x: 50 * x["count"])
    assert "stand in" not in write(tlf.conditional("shed ~ site", fish).fit(), method="auto")
    monkeypatch.setattr("tagloss._inference.intervals._PROFILE_WORK", 0)
    fit = tlf.conditional("shed ~ site", fish).fit()
    assert "Wald limits stand in" in methods(write(fit, method="auto"))
    assert "Wald limits stand in" in " ".join(str(fit.summary()).split())
    figure = tagloss.plot_retention(fit, ax=Figure().add_subplot())
    assert "Wald limits stand in" in " ".join(figure.axes[0].get_title("left").split())


def test_histories_open_with_survival_too(write):
    histories = ["++,++,+-", "++,00,++", "++,+-,00", "++,00,00", "++,++,++", "++,++,00"]
    fit = tlf.histories("shed ~ 1", pd.DataFrame({"history": histories * 20}), tags="AA").fit()
    survival = fit.rates().set_index("parameter").loc["survive", "estimate"]
    sentence = first_sentence(write(fit, unit="years"))
    assert f"both tags; apparent survival per year is {survival:.1%} (" in sentence


def test_a_fit_that_did_not_converge_opens_with_no_number(write):
    assert "gives no answer" in first_sentence(write(fitted("not converged")))


def test_one_paragraph_covers_the_candidates_and_the_rows_left_out(write):
    note = count_by_reason({"faulty animal": 3, "no release": 1200})
    fish = pd.concat([labelled(["bay", "reef"]), counts(("A", "A", 1, 7), site="bay")])
    fish[LEFT_OUT] = note
    formulas = ["shed ~ 1", "shed ~ site", "shed ~ 0 + site"]
    text = write({formula: tlf.conditional(formula, fish).fit() for formula in formulas})
    paragraph = methods(text)
    for words in (
        "3 candidate models",
        "an effect of site",
        "ranked by AIC",
        "a recapture with no release: 1,200",
        "set aside 7 animals for having one tag",
        "shed independently. The design could not test that",
        "G test",
    ):
        assert words in paragraph
    assert not CODE.search(paragraph)
    assert "faulty" not in text.lower()


def test_rare_errors_are_pooled_and_none_is_lost():
    note = count_by_reason({"a": 1, "b": 50, "c": 2, "d": 4000, "e": 30})
    assert plain_note(note).endswith("(d: 4,000; b: 50; e: 30; other errors: 3).")
    assert plain_note(note, brief=False).endswith("e: 30; c: 2; a: 1).")


def test_an_analysis_has_one_paragraph_on_its_average(write):
    study = tagloss.analyse(labelled(["bay"]))
    text = write(study, times=1.5, tags="A", unit="years")
    kept = study.retention(1.5, method="wald")["estimate"].iloc[0]
    found = re.match(r"After 1.5 years, ([\d.]+)% of A tags", first_sentence(text))
    assert float(found[1]) == pytest.approx(100 * kept, abs=0.5)
    for words in (f"{len(study)} candidate models", "averaged", "Wald interval", "were left out"):
        assert words in methods(text)
    assert not CODE.search(methods(text))


@pytest.mark.parametrize("name", [*EDGES, "gompertz", "alone", "reporting", "mortality, releases"])
def test_no_methods_hold_code_and_no_table_an_exponent_or_a_signed_zero(write, name):
    text = write(fitted(name))
    if name != "awkward labels":
        assert not CODE.search(methods(text))
    tables = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    assert not re.search(r"\de[-+]\d|-0\.0*\b(?!\d)|\bnan\b", tables)


def test_a_centred_covariate_and_a_tiny_rate_have_no_exponent(write):
    fish = labelled(["bay", "reef", "pier"]).assign(time=lambda x: 8766 * x.time)
    fish["size"] = fish["site"].map({"bay": -0.1, "reef": 0.3, "pier": -0.2})
    fit = tlf.conditional("shed ~ size", fish).fit()
    text = write({"a": fit, "b": tlf.conditional("shed ~ 1", fish).fit()}, unit="hours")
    assert f"| {fit.rates()['estimate'].iloc[0]:.7f} |" in text
    assert not re.search(r"\de-\d", text)


def test_numbers_at_the_edges():
    assert format_number(5.47e-5) == "0.0000547"
    assert format_number(0.09996) == "0.100"
    assert format_number(1.04e-12) == "< 0.0000001"
    assert format_number(3e12) == "> 1,000,000"
    assert format_chance(1.04e-12) == "< 0.0001"
    assert format_to_error(-1.04e-12, 0.123, 3) == "0.000"
    assert format_to_error(1.234e-8, 2.1e-9, 2) == "0.0000000123"


@pytest.mark.parametrize("replicates", [1, 19, 20, 299, 500, 999, 5000])
def test_no_p_is_written_smaller_than_its_replicates_allow(replicates):
    for p in (0, 1 / (replicates + 1), 0.5 / replicates):
        assert float(format_p(p, replicates)[2:]) >= 1 / (replicates + 1)
    assert format_p(0, replicates).startswith("<")


def test_the_tests_of_fit_say_no_more_than_their_replicates(write):
    fit = tlf.conditional("", MISFIT).fit()
    assert "shows a lack of fit (p = 0.025)" in write(fit, nrep=39, seed=1)
    check = fit.gof(nrep=19, seed=1)
    few_fitted = replace(check, nrep=999, n_failed=700, bootstrap_pvalue=1 / 300)
    assert "Bootstrap p = 0.004" in few_fitted.summary()
    table = check.table.assign(lower=0, upper=np.inf)
    assert "of G is < 0.020, from 50" in PredictiveCheck(table, 0.0, 50).summary()
