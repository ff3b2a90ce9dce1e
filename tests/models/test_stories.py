"""A model checks each animal's story, whoever made the table. All records are simulated."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

OWN = ["id", "released", "recaptured", "entry", "time"]
AGEING = {"formula": "shed ~ 1; retain ~ 1", "curve": "weibull", "permanent": True}
PARAMS = [np.log(0.2), 2.0, np.log(2)]


def yearly_checks(size=40, types="LR", seed=1, years=5):
    """Return the rows of chipped animals whose lost tags are replaced, and their likelihood."""
    rng = np.random.default_rng(seed)
    rows = []
    for animal in range(size):
        put_on = [0] * len(types)
        for year in range(years):
            left = ""
            chance = 1.0
            for place, tag in enumerate(types):
                age = year - put_on[place]
                stays = np.exp((0.2 * age) ** 2 - (0.2 * (age + 1)) ** 2)
                if age == 0:
                    stays /= 1 + np.exp(-2)
                if rng.random() < stays:
                    left += tag
                    chance *= stays
                else:
                    put_on[place] = year + 1
                    chance *= 1 - stays
            rows.append((animal, types, left or "none", year, year + 1, np.log(chance)))
    return pd.DataFrame(rows, columns=[*OWN, "loglike"])


CHECKS = yearly_checks()
SEEN = records.from_histories(["++,+-,0"] * 24 + ["++,++,+-"] * 20 + ["++,++,++"] * 100, tags="AA")
COUNTS = pd.DataFrame({"released": "AA", "recaptured": ["AA", "A"], "time": 1.0})


def rate(model):
    return model.fit().rates(method="wald")["estimate"].to_numpy()


def test_ages_are_inferred_from_visible_retagging():
    shuffled = CHECKS.sample(frac=1, random_state=1)
    model = tlf.conditional(data=shuffled, animal="id", **AGEING)
    assert_allclose(model.loglikeobs(PARAMS), shuffled["loglike"])
    arrays = tagloss.DoubleTagConditional(
        CHECKS["recaptured"].to_numpy(),
        released="LR",
        time=CHECKS["time"].to_numpy(),
        entry=CHECKS["entry"].to_numpy(),
        animal=CHECKS["id"].to_numpy(),
        **AGEING,
    )
    assert arrays.loglike(PARAMS) == pytest.approx(CHECKS["loglike"].sum())


def test_predictions_for_a_table_infer_its_ages_too():
    res = tlf.conditional(data=CHECKS, animal="id", **AGEING).fit()
    assert_allclose(res.predict(CHECKS), res.predict())


def test_a_row_without_a_covariate_still_tells_the_ages():
    data = CHECKS.assign(size=np.where(CHECKS.index % 5 == 1, np.nan, 0.0))
    with pytest.warns(RecordWarning, match="missing value"):
        model = tlf.conditional(
            "shed ~ offset(size); retain ~ 1", data, curve="weibull", permanent=True, animal="id"
        )
    assert_allclose(model.loglikeobs(PARAMS), data.dropna()["loglike"])


def test_rows_of_unknown_age_are_set_aside_only_if_age_matters():
    data = CHECKS[(CHECKS["id"] >= 10) | (CHECKS["entry"] != 2)]
    with pytest.warns(RecordWarning, match="unknown age"):
        model = tlf.conditional(data=data, animal="id", **AGEING)
    used = model._setup.model_data.used
    assert len(data) - 20 <= len(used) < len(data)
    assert_allclose(model.loglikeobs(PARAMS), used["loglike"])
    assert tlf.conditional("shed ~ 1", data, animal="id", permanent=True).nobs == len(data)


def test_like_tags_of_unlike_ages():
    rows = [(1, "AA", "A", 0, 1), (1, "AA", "A", 1, 2)]
    data = pd.DataFrame(rows, columns=OWN)
    first = np.exp(-0.04) / (1 + np.exp(-2))
    second = np.exp(0.04 - 0.16)
    expected = [2 * first * (1 - first), first * (1 - second) + second * (1 - first)]
    model = tlf.conditional(data=data, animal="id", **AGEING)
    assert_allclose(np.exp(model.loglikeobs(PARAMS)), expected)
    longer = pd.DataFrame([*rows, (1, "AA", "AA", 2, 3)], columns=OWN)
    with pytest.raises(RecordError, match="which of like tags"):
        tlf.conditional(data=longer, animal="id", **AGEING)


def test_frailty_at_a_constant_rate_needs_no_ages():
    data = pd.DataFrame([(1, "AA", "A", k, k + 1) for k in range(3)], columns=OWN)
    model = tlf.conditional("frailty ~ 1", data, animal="id", permanent=True)
    frailty = np.random.default_rng(1).exponential(size=400_000)
    stays = np.exp(-0.3 * frailty)
    expected = np.mean((2 * stays * (1 - stays)) ** 3)
    assert np.exp(model.loglike([np.log(0.3), 0])) == pytest.approx(expected, rel=0.01)


def test_retagging_without_ids_is_noticed_where_it_matters():
    data = CHECKS.drop(columns="id")
    with pytest.warns(RecordWarning, match="retagged.*animal="):
        tlf.conditional(data=data, **AGEING)
    tlf.conditional("shed ~ 1", data, permanent=True)


def test_a_tag_that_was_already_on_is_not_lost_at_tagging():
    data = pd.DataFrame(
        {
            "released": "AA",
            "recaptured": ["AA", "A", "AA"],
            "time": 1.0,
            "count": [64, 32, 100],
            "tagloss_applied_1": [0, 0, np.nan],
            "tagloss_applied_2": [0, 0, np.nan],
            "tagloss_kept_1": 1,
            "tagloss_kept_2": [1, 0, 1],
        }
    )
    assert_allclose(rate(tlf.conditional("retain ~ 1", data, fixed={"shed": 0})), 0.8, atol=1e-6)
    with pytest.raises(RecordError, match="tagloss_applied_2"):
        tlf.conditional("shed ~ 1", data.drop(columns="tagloss_applied_2"))


def test_a_missing_entry_follows_from_the_ids():
    shuffled = SEEN.drop(columns="entry").sample(frac=1, random_state=1)
    with pytest.warns(RecordWarning, match="no entry"):
        assert_allclose(rate(tlf.conditional("shed ~ 1", shuffled)), np.log(1.1))
    with pytest.warns(RecordWarning, match="no entry"):
        model = tlf.conditional(data=CHECKS.drop(columns="entry"), animal="id", **AGEING)
    assert_allclose(model.loglikeobs(PARAMS), CHECKS["loglike"])


@pytest.mark.parametrize("dropped", [[], ["entry"]])
def test_the_first_tags_repeated_in_every_row_count_a_loss_once(dropped):
    histories = ["++,+-,+-,+-", "++,++,+-,--", "++,--,--,--"] * 5 + ["++,++,++,++"] * 40
    sound = records.from_histories(histories, tags="AB", permanent=True)
    rows = [
        (animal, "AB", {"++": "AB", "+-": "A", "--": "none"}[tags], year, year + 1)
        for animal, history in enumerate(histories)
        for year, tags in enumerate(history.split(",")[1:])
    ]
    data = pd.DataFrame(rows, columns=OWN).drop(columns=dropped)
    with pytest.warns(RecordWarning, match="no entry|one loss many times"):
        model = tlf.conditional("shed ~ 1", data, animal="id", permanent=True)
    assert_allclose(rate(model), rate(tlf.conditional("shed ~ 1", sound)))


def test_a_tag_that_vanishes_between_rows_is_named():
    data = pd.DataFrame([(1, "AB", "AB", 0, 1), (1, "A", "A", 1, 2)], columns=OWN)
    with pytest.warns(RecordWarning, match="taken to have been removed"):
        tlf.conditional("shed ~ 1", data, animal="id", permanent=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.rename(columns={"entry": "entry_x"}), "entry='entry_x'"),
        (lambda x: x.rename(columns={"entry": "Age at entry"}), "entry='Age at entry'"),
        (lambda x: x.drop(columns="entry"), "animal='id'"),
        (lambda x: x.assign(tagloss_animal_x=x["id"]), "A merge has renamed"),
    ],
)
def test_a_part_of_the_story_in_an_unused_column_is_named(change, message):
    with pytest.warns(RecordWarning, match=message):
        tlf.conditional("shed ~ 1", change(CHECKS), permanent=True)


def test_counts_by_interval_have_an_entry():
    wide = pd.DataFrame({"entry": [1, 2], "time": [2, 3], "both": 100, "one": 20})
    outcomes = {"AA": "both", "A": "one"}
    assert_allclose(rate(tlf.grouped("shed ~ 1", wide, outcomes=outcomes)), np.log(1.1))
    ends = {"outcomes": outcomes, "interval": ("entry", "time"), "within": "average"}
    as_start = tlf.grouped("shed ~ 1", wide, **ends)
    later = wide.rename(columns={"entry": "start"}).assign(entry=4, start=[5, 6], time=[6, 7])
    shifted = tlf.grouped("shed ~ 1", later, **ends | {"interval": ("start", "time")})
    assert_allclose(rate(shifted), rate(as_start))


@pytest.mark.parametrize(
    "name", ["freq", "Freq", "n", "number", "No. of fish", "count_x", "counts"]
)
def test_a_likely_column_of_counts_is_named(name):
    data = COUNTS.assign(**{name: [80, 20]})
    with pytest.warns(RecordWarning, match=f"count={name!r}"):
        tlf.conditional("shed ~ 1", data)
    assert_allclose(rate(tlf.conditional("retain ~ 1", data, time=None, count=name)), 8 / 9)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("shed ~ 1", {"n": 1}),
        ("shed ~ 1", {"number": range(1, 61)}),
        ("shed ~ 1", {"number": np.arange(60) // 2 + 5000}),
        ("shed ~ 1", {"frequency": np.linspace(148.02, 151.98, 60)}),
        ("shed ~ 1", {"frequency": 148_020}),
        ("shed ~ n", {"n": np.arange(60) % 7}),
        ("shed ~ 1", {"weight": 12, "id": range(60), "animal": "cod"}),
    ],
)
def test_other_columns_pass_in_silence(formula, column):
    data = pd.concat([COUNTS] * 30, ignore_index=True).assign(**column)
    assert tlf.conditional(formula, data).nobs == 60


def in_unit(data, days):
    """Write a table of years as a builder would in a unit of so many days."""
    scale = 365.25 / days
    return data.assign(
        tagloss_days=data["time"] * 365.25, time=data["time"] * scale, entry=data["entry"] * scale
    )


def test_joined_tables_are_read_in_one_unit():
    parts = [in_unit(CHECKS[:100], 365.25), in_unit(CHECKS[100:150], 1), in_unit(CHECKS[150:], 7)]
    with pytest.warns(RecordWarning, match="different units.*in years"):
        model = tlf.conditional(data=pd.concat(parts), animal="id", **AGEING)
    assert_allclose(model.loglikeobs(PARAMS), CHECKS["loglike"])
    with pytest.raises(RecordError, match="unknown unit"):
        tlf.conditional("", pd.concat([*parts[:2], CHECKS[150:]]), permanent=True)


def test_rounded_times_are_not_other_units():
    days = np.arange(1, 1500.0)
    data = pd.DataFrame({"recaptured": "AA", "tagloss_days": days, "time": np.ceil(days / 365.25)})
    for table in (data, data[::-1]):
        assert tlf.conditional("", table, released="AA").nobs == len(days)


def test_the_annual_model_reads_its_times_in_years():
    with pytest.warns(RecordWarning, match="needs time in years"):
        model = tlf.annual("", in_unit(CHECKS, 365.25 / 12), permanent=True)
    assert_allclose(rate(model), rate(tlf.annual("", CHECKS, permanent=True)))


@pytest.mark.parametrize("factor", [12, 365.25, 10, 1 / 12])
def test_times_rescaled_without_their_entry_are_refused(factor):
    with pytest.raises(RecordError, match="unit"):
        tlf.conditional(
            "", CHECKS.assign(time=CHECKS["time"] * factor), animal="id", permanent=True
        )


def test_frailty_uses_only_rows_whose_past_is_known():
    arguments = {"formula": "frailty ~ 1", "animal": "id", "permanent": True}
    with pytest.raises(RecordError, match="Frailty judges"):
        tlf.conditional(data=CHECKS.query("entry > 0"), **arguments)
    filtered = CHECKS[(CHECKS["id"] >= 10) | (CHECKS["entry"] != 2)]
    with pytest.warns(RecordWarning, match="Left out 20 of 190 rows.*Frailty judges"):
        model = tlf.conditional(data=filtered, **arguments)
    known = (CHECKS["id"] >= 10) | (CHECKS["entry"] < 2)
    in_full = tlf.conditional(data=CHECKS, **arguments).loglikeobs([-1, -1, 0])
    assert_allclose(model.loglikeobs([-1, -1, 0]), in_full[known])
    # A gap through which both tags stayed hides nothing.
    rows = [(1, "AB", "AB", 0, 1), (1, "AB", "AB", 1, 2), (1, "AB", "A", 2, 3)]
    whole = pd.DataFrame(rows, columns=OWN)
    expected = tlf.conditional(data=whole, **arguments).loglikeobs([-1, -1, 0])[[0, 2]]
    assert_allclose(
        tlf.conditional(data=whole.drop(1), **arguments).loglikeobs([-1, -1, 0]), expected
    )


def test_exact_times_notice_that_losses_of_last_tags_are_missing():
    tank = pd.DataFrame({"status": ["N"] * 5 + ["Y"] * 15, "time": [30] * 5 + [90] * 15})
    layout = {"codes": {"Y": "A", "N": "none"}, "released": "A"}
    with pytest.warns(RecordWarning):
        fish = records.from_status(tank, **layout, errors="drop")
    for keywords in ({"exact": True}, {"permanent": True}):
        with pytest.raises(RecordError, match="again with permanent=True"):
            tlf.conditional("shed ~ 1", fish, **keywords)
    marked = records.from_status(tank, **layout, permanent=True)
    assert_allclose(rate(tlf.conditional("shed ~ 1", marked, exact=True)), 5 / 1500)
    rows = [("AA", "A", 0, 10), ("A", "A", 10, 100)] * 20
    with pytest.warns(RecordWarning, match="last tag"):
        tlf.conditional("", pd.DataFrame(rows, columns=OWN[1:]), exact=True)


@pytest.mark.parametrize("ids", [{"animal": "id"}, {}])
@pytest.mark.parametrize("model", [tlf.mortality, tlf.simultaneous])
def test_models_from_the_tagging_take_first_returns(model, ids):
    first = pd.DataFrame({"id": range(60), "released": "AA", "entry": 0.0})
    first = first.assign(recaptured=["AA", "AA", "A"] * 20, time=np.linspace(0.1, 2, 60))
    again = first.head(2).assign(recaptured="A", entry=first["time"][:2], time=2.5)
    both = pd.concat([again, first], ignore_index=True)
    res = model("shed ~ 1", both, releases={"AA": 200}, **ids).fit()
    assert_allclose(res.params, model("shed ~ 1", first, releases={"AA": 200}).fit().params)
    file = io.BytesIO()
    res.save(file)
    text = " ".join(tagloss.load(io.BytesIO(file.getvalue())).summary().as_text().split())
    assert "an earlier return of the same animal" in text
    with pytest.raises(RecordError, match="entry == 0"):
        model("shed ~ 1", both.drop(2), releases={"AA": 200}, **ids)


def tagged_by_two():
    """P's tags are lost in 10 of 100 animals. Q replaces those, and 5 are lost again."""
    rows = [
        (1, "A", 0, 1, 90, 0, 1, "P"),
        (2, "none", 0, 1, 5, 0, 0, "P"),
        (2, "none", 1, 2, 5, 1, 0, "Q"),
        (3, "none", 0, 1, 5, 0, 0, "P"),
        (3, "A", 1, 2, 5, 1, 1, "Q"),
    ]
    names = ["tagloss_animal", "recaptured", "entry", "time", "count", "tagloss_applied_1"]
    data = pd.DataFrame(rows, columns=[*names, "tagloss_kept_1", "tagloss_tagging_1_tagger"])
    return data.assign(released="A", tagger="P", permanent=True)


def test_a_new_tag_is_credited_to_its_own_tagger():
    data = tagged_by_two()
    for table in (data, data.astype({"tagger": "category"})):
        model = tlf.conditional("retain ~ tagger", table, fixed={"shed": 0})
        assert_allclose(rate(model), [0.9, 0.5], atol=1e-6)
    assert_allclose(rate(tlf.conditional("shed ~ tagger", data)), -np.log([0.9, 0.5]), atol=1e-6)
    with pytest.warns(RecordWarning, match="'tagger' has been changed"):
        tlf.conditional("shed ~ tagger", data.assign(tagger=list("xyyzz")))


def test_dropped_rows_give_a_direction_only_where_it_is_known():
    def said(dropped_losses, dropped_others):
        counts = [290, 710, dropped_losses, dropped_others]
        data = pd.concat([COUNTS[::-1]] * 2).assign(count=counts, size=[1, 2, np.nan, np.nan])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tlf.conditional("shed ~ size", data)
        return str(caught[0].message)

    assert said(29, 71).endswith("29% of those that could, against 29% of the rest.")
    assert said(60, 40).endswith("may be biased either way.")
    assert said(50, 0).endswith("biases the rate low.")
    assert said(0, 50).endswith("biases the rate high.")
