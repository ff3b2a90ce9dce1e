"""One call from records to an averaged answer, on simulated animals."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from field_data import FIELD, needs_field_data
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tagloss
import tagloss.formula.api as tlf

NUMBERS = ["estimate", "se", "lower", "upper"]


def simulate(seed, size=400, rate=0.1, retain=0.9, males=1.0, frailty=0.0, permanent=False):
    rng = np.random.default_rng(seed)
    time = rng.exponential(2, size)
    sex = rng.choice(["F", "M"], size, p=[0.4, 0.6])
    rates = rate * np.where(sex == "M", males, 1)
    if frailty:
        rates *= rng.gamma(1 / frailty, frailty, size)
    kept = (rng.random((2, size)) < retain * np.exp(-rates * time)).sum(axis=0)
    recaptured = np.array(["none", "A", "AA"])[kept]
    fish = pd.DataFrame({"released": "AA", "recaptured": recaptured, "time": time, "sex": sex})
    fish["length"] = rng.normal(60, 8, size).round()
    return fish if permanent else fish[kept > 0]


def counts(*rows):
    return pd.DataFrame(rows, columns=["released", "recaptured", "time", "count"])


def text_of(study, **options):
    return " ".join(str(study.summary(**options)).split())


def left_out(study):
    return study.candidates.query("weight != weight")["note"]


@pytest.fixture(scope="module")
def fish():
    return simulate(1, size=1000, males=3)


@pytest.fixture(scope="module")
def study(fish):
    return tagloss.analyse(fish, ["sex", "length"])


def test_it_finds_the_effect_and_covers_the_truth(study):
    assert "sex" in next(iter(study))
    assert len(study) < 18
    table = study.retention([0.5, 4])
    assert list(table) == ["time", "tags", "sex", "length", *NUMBERS]
    truth = 0.9 * np.exp(-0.1 * np.where(table["sex"] == "M", 3, 1) * table["time"])
    assert truth.between(table["lower"], table["upper"]).all()
    loss = study.total_loss([0.5, 4])
    assert ((1 - truth) ** 2).between(loss["lower"], loss["upper"]).all()


def test_it_is_a_mapping_that_compare_and_average_retention_take(study):
    assert_allclose(tagloss.compare(study)["weight"], study.candidates["weight"].dropna())
    assert study.best is study[study.candidates.index[0]]
    assert repr(next(iter(study))) in repr(study)
    by_hand = tagloss.average_retention(study, 3)
    assert_allclose(study.retention(3)["estimate"], by_hand["estimate"], atol=1e-3)
    with pytest.raises(KeyError, match="The fits are"):
        study["gompertz"]


@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning")
def test_the_calls_can_be_pasted(study):
    scope = {"tlf": tlf, "tagloss": tagloss, "records": study.records}
    for name, call in study.candidates["call"].dropna().items():
        if name in study:
            assert eval(call, scope).fit().llf == pytest.approx(study[name].llf, abs=1e-5)


def test_the_limits_are_where_the_weighted_tail_areas_are_alpha_over_two():
    study = tagloss.analyse(simulate(2, size=200))
    weights = tagloss.compare(study)["weight"]
    own = pd.concat([study[name].retention(4, alpha=0.1) for name in weights.index])
    centre, lower, upper = np.arcsin(np.sqrt(own[["estimate", "lower", "upper"]].to_numpy().T))

    def area_below(chance):
        angle = np.arcsin(np.sqrt(chance))
        spread = np.where(angle < centre, centre - lower, upper - centre) / stats.norm.ppf(0.95)
        return weights @ stats.norm.cdf(angle, centre, spread)

    limits = [optimize.brentq(lambda x, p=p: area_below(x) - p, 0, 1) for p in (0.05, 0.95)]
    row = study.retention(4, alpha=0.1).iloc[0]
    assert_allclose([row["lower"], row["upper"]], limits, atol=5e-4)
    assert row["estimate"] == pytest.approx(weights @ own["estimate"].to_numpy(), abs=5e-4)


def test_the_summary_opens_with_the_answer(study):
    row = study.retention(2).query("sex == 'M'").iloc[0]
    loss = study.total_loss(2).query("sex == 'M'").iloc[0]
    text = text_of(study)
    assert text.startswith(
        f"After 2 units of time, among animals with sex = M, {row['estimate']:.0%} of tags "
        f"(95% interval {row['lower']:.0%} "
    )
    assert f"are still on, and at least {loss['estimate']:.0%} (" in text
    assert "That is the commonest group. It is for length = " in text
    assert text.startswith(study.headline)
    assert "Left out: models with dependence." in text
    summary = study.summary(unit="years")
    for form in (summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "After 2 years" in form[:30]


def test_the_report_opens_with_the_answer_and_the_candidates(study, tmp_path):
    text = study.report(tmp_path / "report.md", figures=False).read_text(encoding="utf-8")
    places = [text.index(part) for part in ("After 2 ", "## Candidates", "## The best single")]
    assert places == sorted(places)
    assert "Weibull" in text


def test_an_odds_ratio_moves_the_average_as_it_does_each_fit(study):
    weights = tagloss.compare(study)["weight"]
    male = {"sex": "M", "length": 60}
    losses = [study[name].total_loss(3, male, method="wald")["estimate"][0] for name in study]
    expected = weights @ np.array([3 * loss / (1 + 2 * loss) for loss in losses])
    assert study.total_loss(3, male, odds_ratio=3)["estimate"][0] == pytest.approx(
        expected, abs=1e-3
    )


def test_a_pickle_names_only_what_never_moves(study):
    data = pickle.dumps(study, protocol=2)
    names = {name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("tagloss")}
    assert ours == {"tagloss Analysis", "tagloss _restore"}
    opened = pickle.loads(data)
    pd.testing.assert_frame_equal(opened.candidates, study.candidates)
    pd.testing.assert_frame_equal(opened.retention(2), study.retention(2), atol=1e-5)


def test_rows_with_a_blank_are_left_out_of_all_with_one_warning():
    fish = simulate(3)
    fish = fish.rename(columns={"length": "fork length"})
    fish.index = [7] * len(fish)
    fish.iloc[:20, -1] = np.nan
    with pytest.warns(tagloss.RecordWarning, match="Left out 20 of") as caught:
        study = tagloss.analyse(fish, "fork length")
    assert len(caught) == 1
    assert {fit.nobs for fit in study.values()} == {len(fish) - 20}
    assert "20 rows that only some models could use" in " ".join(study.notes)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda fish: fish["length"].where(fish["sex"] == "M"), "would cost every model"),
        (lambda fish: "x" + fish.index.astype(str), "pass it as group="),
        (lambda fish: "same", "does not vary"),
        (lambda fish: fish["sex"].str.lower() + "s", "confounded"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_named_and_costs_no_rows(make, reason):
    fish = simulate(4, size=60, rate=0.15).assign(extra=make)
    with pytest.warns(tagloss.RecordWarning, match=f"No model uses 'extra'.*{reason}") as caught:
        study = tagloss.analyse(fish, ["sex", "extra"])
    assert len(caught) == 1
    assert reason in left_out(study)["models with extra"]
    assert study.best.nobs == len(fish)


def test_no_losses():
    study = tagloss.analyse(counts(("AA", "AA", 1, 20), ("AA", "AA", 3, 20)))
    row = study.retention(2).iloc[0]
    assert (row["estimate"], row["upper"]) == (1, 1)
    own = [fit.retention(2)["lower"][0] for fit in study.values()]
    assert min(own) - 1e-9 <= row["lower"] <= max(own) + 1e-9 < 1
    assert "records show 0" in left_out(study)["Weibull"]
    assert text_of(study).startswith("After 2 units of time, 100.0% of tags")


def test_one_time_gives_the_one_model_its_own_interval():
    study = tagloss.analyse(counts(("AA", "AA", 1.5, 60), ("AA", "A", 1.5, 20)))
    assert list(study) == ["constant"]
    pd.testing.assert_frame_equal(study.retention([1.5, 3]), study.best.retention([1.5, 3]))
    text = text_of(study)
    # 2 * 60 / (20 + 2 * 60)
    assert text.startswith("After 1.5 units of time, 86% of tags")
    assert "cannot show whether the rate changes" in text


def test_without_times():
    study = tagloss.analyse(simulate(5, males=4).drop(columns="time"), "sex", time=None)
    assert list(study) == ["one period + sex", "one period"]
    assert study.headline.startswith("After one period")


def test_a_loss_at_age_0_rules_out_only_the_models_without_loss_at_tagging():
    rows = [("AA", "A", 0, 3), ("AA", "AA", 0, 30), ("AA", "A", 2, 9), ("AA", "AA", 2, 30)]
    study = tagloss.analyse(counts(*rows))
    assert "constant" in left_out(study)
    assert study.retention(0)["estimate"][0] == pytest.approx(60 / 63, abs=1e-3)


def test_recaptures_at_age_0_alone_need_time_none():
    at_once = counts(("AA", "AA", 0, 10), ("AA", "A", 0, 2))
    with pytest.raises(tagloss.TagLossError, match=r"No model could be fitted.*time=None"):
        tagloss.analyse(at_once)
    assert tagloss.analyse(at_once, time=None).retention(1)["estimate"][0] == pytest.approx(20 / 22)


@pytest.mark.slow
def test_a_permanent_mark_measures_dependence():
    marked = simulate(6, size=800, rate=0.3, retain=1, frailty=1, permanent=True)
    study = tagloss.analyse(marked, permanent=True)
    assert "dependence" in next(iter(study))
    row = study.total_loss(3).iloc[0]
    assert row["lower"] < 1 - 2 / 1.9 + 1 / 2.8 < row["upper"]
    assert "at least" not in study.headline
    assert "permanent=True" in study.candidates["call"].iloc[0]
    with pytest.raises(tagloss.TagLossError, match="odds_ratio= is not available"):
        study.total_loss(3, odds_ratio=2)


@pytest.mark.slow
def test_groups_get_a_random_effect():
    rates = 0.15 * np.exp(np.linspace(-1.2, 1.2, 8))
    parts = [simulate(k, 150, rate, 1).assign(tagger=f"T{k}") for k, rate in enumerate(rates)]
    study = tagloss.analyse(pd.concat(parts), group="tagger")
    row = study.retention(3).iloc[0]
    assert row["tagger"] == "average"
    assert row["lower"] < np.exp(-3 * rates).mean() < row["upper"]
    best, worst = study.retention(3, {"tagger": ["T0", "T7"]})["estimate"]
    assert best - worst > 0.4
    assert "averaged over the levels of tagger" in study.headline


@pytest.mark.slow
def test_frailty_is_not_joined_with_a_changing_rate_in_animals_seen_again():
    first = simulate(8, size=40, rate=0.3, retain=1, permanent=True).assign(time=1.0, entry=0.0)
    first["id"] = np.arange(len(first))
    second = first.query("recaptured == 'A'").assign(released="A", entry=1.0, time=2.0)
    second["recaptured"] = np.resize(["A", "none"], len(second))
    study = tagloss.analyse(pd.concat([first, second]), animal="id", permanent=True)
    assert "seen again" in left_out(study)["Weibull + dependence"]
    assert {"Weibull", "constant + dependence"} <= set(study)


def test_overdispersion_goes_through_c_hat():
    rows = []
    for time, lost in enumerate([2, 30, 4, 35, 6, 40, 8, 45], 1):
        rows += [("AA", "A", time, lost), ("AA", "AA", time, 60 - lost)]
    study = tagloss.analyse(counts(*rows))
    unadjusted = tagloss.analyse(counts(*rows), c_hat=1)
    assert study.c_hat == pytest.approx(unadjusted.best.gof().c_hat)
    assert {fit.scale for fit in study.values()} == {study.c_hat}
    assert study.retention(4)["se"][0] > 2 * unadjusted.retention(4)["se"][0]
    assert "shows a lack of fit" in text_of(study)


@pytest.mark.slow
def test_numbers_released_bring_in_the_single_tagged():
    cod = tagloss.datasets.load_cod()
    study = tagloss.analyse(cod.data, releases=cod.releases)
    assert study.best.nobs == 795
    # Barrowman and Myers' A0, with one rate for both types, is a special case.
    assert -1250.151 < study["loss at tagging + tag type"].llf < -1247
    assert any("dependence" in name for name in study)


def test_tags_of_unknown_age_are_left_out_of_all():
    fish = simulate(7, size=120).assign(entry=0.0)
    fish["id"] = np.arange(len(fish))
    # A third tag appears on an animal between two of its rows.
    retagged = fish.query("recaptured == 'A'").head(5)
    later = retagged.assign(entry=retagged["time"] + 1, time=retagged["time"] + 2, recaptured="AA")
    with pytest.warns(tagloss.RecordWarning, match="unknown age") as caught:
        study = tagloss.analyse(pd.concat([fish, later]), animal="id")
    assert len(caught) == 1
    assert "Weibull" in study
    assert {fit.nobs for fit in study.values()} == {len(fish)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["weight"]}, "no column 'weight'.*covariates="),
        ({"covariates": "sex", "group": "sex"}, "both a covariate and the group"),
        ({"strata": "sex"}, "needs releases="),
        ({"time": "days"}, "no column 'days'"),
        ({"c_hat": -1}, "c_hat must be a positive number"),
    ],
)
def test_refusals(fish, options, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        tagloss.analyse(fish, **options)


def test_capture_histories_are_refused_by_name():
    with pytest.raises(tagloss.RecordError, match="capture histories.*from_histories"):
        tagloss.analyse(pd.DataFrame({"ch": ["++,+-,0", "++,0,++"]}))


@needs_field_data
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tagloss.RecordWarning")
def test_the_tuna_lose_tags_at_tagging_and_few_after():
    tables = [tagloss.read_table(FIELD / "tuna" / f"{n}.csv") for n in ("releases", "recoveries")]
    tuna = tagloss.records.from_tag_numbers(
        *tables,
        tags={"ctcode1": "A", "ctcode2": "A"},
        animal="specimenid",
        release_date="date",
        recapture_date="date",
        errors="drop",
    )
    study = tagloss.analyse(tuna)
    assert next(iter(study)) == "loss at tagging"
    assert study.best.rates()["estimate"][0] == pytest.approx(0.020, abs=1e-3)
    assert study.candidates.loc["constant", "weight"] < 0.001
