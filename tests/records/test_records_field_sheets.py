"""Sheets as people keep them: fillers, reused numbers, wide layouts, animals never seen again."""

import ast
import datetime
import re

import numpy as np
import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

LIKE = {"tag1": "A", "tag2": "A"}
COUNTS = {2: "AA", 1: "A"}


def log(*rows):
    return pd.DataFrame(rows, columns=["id", "tag1", "tag2", "year"])


def follow(table, **options):
    return records.from_sightings(table, **{"tags": LIKE, "time": "year", **options})


def changes(built):
    return sorted(zip(built["released"], built["recaptured"], strict=True))


def spans(built):
    return built[["released", "recaptured", "entry", "time"]].to_numpy().tolist()


def with_filler(filler, size):
    rows = [(k, f"{k}1", f"{k}2", k) for k in range(1, size + 2)]
    return log(*rows, *((k, f"{k}1", filler, k + 9) for k in range(1, size + 1)))


@pytest.mark.parametrize("animal", [None, "id"])
@pytest.mark.parametrize(
    ("filler", "size"),
    [
        *((word, 1) for word in ("missing", "X", "0", "000", "Tag scar", "perdu", False)),
        *((number, 2) for number in ("9999", -9)),
        ("12345", 5),
    ],
)
def test_a_filler_is_never_a_tag(filler, size, animal):
    table = with_filler(filler, size)
    first = ~table["id"].duplicated()

    def joined(**options):
        return records.from_tag_numbers(
            table[first], table[~first], tags=LIKE, time="year", **options
        )

    for build in (lambda **options: follow(table, **options), joined):
        with pytest.raises(RecordError, match=f"(?s)not a tag number: {size} .*lost=.*unknown="):
            build(animal=animal)
        assert changes(build(animal=animal, lost=[filler])) == [("AA", "A")] * size


def test_a_filler_for_the_second_tag_of_single_tagged_animals():
    table = log(*((k, 10 + k, 0, year) for k in range(3) for year in (0, 1)))
    with pytest.raises(RecordError, match="not a tag number: 6"):
        follow(table)


@pytest.mark.parametrize("animal", [None, "id"])
@pytest.mark.parametrize(
    "numbers", [("0", "1", "2"), ("999", "998", "5"), ("red", "blue", "green"), ("AB", "A1", "1B")]
)
def test_tags_that_only_look_like_fillers(numbers, animal):
    kept, lost, new = numbers
    table = log((1, kept, lost, 0), (1, kept, new, 1), (1, kept, new, 2))
    assert changes(follow(table, animal=animal)) == [("AA", "A"), ("AA", "AA")]


def test_a_tag_that_outlasts_many_others_is_no_filler():
    rows = [(1, *(["7", f"1{k // 2}"][:: (-1) ** k]), k) for k in range(20)]
    assert len(follow(log(*rows))) == 19


@pytest.mark.parametrize("trait", ["species", "Sex", "species_code"])
def test_a_number_used_again_on_another_kind_of_animal(trait):
    table = log((1, 11, 12, 0), (1, 11, 12, 1), (2, 11, 13, 2), (2, 11, 13, 3))
    table[trait] = list("FFMM")
    with pytest.warns(RecordWarning, match=f"differ in '{trait}'.*rows 2, 3.*by="):
        follow(table)
    for animal in (None, "id"):
        assert changes(follow(table, by=trait, animal=animal)) == [("AA", "AA")] * 2
    with pytest.warns(RecordWarning, match="differ in"):
        records.from_tag_numbers(table[:1], table[2:], tags=LIKE, time="year")
    table[trait] = ["F", None, "U", "f"]
    assert len(follow(table)) == 3
    with pytest.raises(RecordError, match="unknown animal"):
        follow(table, by=trait)


def test_a_number_used_again_much_later():
    table = log((1, 11, 12, 0), (1, 11, 12, 1), (2, 11, 13, 30), (2, 11, 13, 32))
    with pytest.warns(RecordWarning, match="gap of up to 29.*rows 2.*max_gap="):
        follow(table)
    assert spans(follow(table, max_gap=2)) == [["AA", "AA", 0, 1], ["AA", "AA", 0, 2]]
    assert len(follow(table, max_gap=np.inf)) == 3
    dated = table.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table["year"], "D"))
    assert len(follow(dated, time=None, unit="weeks", max_gap=2)) == 2
    for options in ({"max_gap": 0}, {"max_gap": "2"}, {"max_gap": 2, "animal": "id"}):
        with pytest.raises(RecordError, match="max_gap="):
            follow(table, **options)


SHEET = pd.DataFrame(
    {
        "site": list("NNSSS"),
        "status": [2, 1, None, None, "no"],
        "date": ["2020-01-11", "2020-01-21", None, " ", None],
    }
)


@pytest.mark.parametrize(
    "date",
    [
        "2020-01-01",
        "1 Jan 2020",
        datetime.date(2020, 1, 1),
        pd.Timestamp("2020-01-01"),
        np.datetime64("2020-01-01"),
    ],
)
def test_a_sheet_of_every_animal_released_on_one_date(date):
    options = {"release_date": date, "recapture_date": "date", "unit": "days", "strata": "site"}
    built = records.from_status(SHEET, codes={**COUNTS, "no": "not seen"}, released="AA", **options)
    assert built["time"].tolist() == [10, 20]
    assert built.problems.empty
    assert built.releases.to_numpy().tolist() == [["N", "AA", 2], ["S", "AA", 3]]


def test_a_sheet_of_every_animal_released_with_tag_numbers():
    sheet = pd.DataFrame({"tag1": [1, 3], "tag2": [2, 4], "back1": [2, None], "back2": None})
    sheet["date"] = ["2020-01-05", None]
    options = {"release_date": "2020-01-01", "recapture_date": "date", "unit": "days"}
    built = records.from_tag_numbers(
        sheet, sheet, tags=LIKE, recapture_tags=["back1", "back2"], **options
    )
    assert (changes(built), built["time"].tolist()) == ([("AA", "A")], [4])
    assert built.releases["count"].tolist() == [2]


@pytest.mark.parametrize("value", [True, False, "TRUE", "yes"])
def test_true_and_false_are_not_labels(value):
    table = pd.DataFrame({"released": [value], "status": 1, "recaptured": "E", "time": 1})
    with pytest.raises(RecordError, match="'released'.*says whether"):
        records.from_status(table, codes={1: "E"})
    with pytest.raises(RecordError, match="'released'.*says whether"):
        tlf.conditional("shed ~ 1", table)


def test_source_columns_named_as_the_variables_that_models_supply():
    table = pd.DataFrame({"status": ["LR", "L", "R"] * 2, "time": 1, "age": [1] * 3 + [2] * 3})
    table = table.assign(tag=7, alone=1, double=0)
    built = records.from_status(table, codes={x: x for x in table["status"]}, released="LR")
    assert {"tag_source", "alone_source", "double_source", "age_source"} <= set(built)
    assert len(tlf.conditional("shed ~ 0 + tag + age", built).fit().params) == 3
    assert (built["tag"] == 7).all()
    assert tlf.annual("annual ~ age", built.assign(time=[1, 2] * 3)).loglike([0, 0]) < 0


def test_repeated_recapture_columns():
    sheet = pd.DataFrame(
        {
            "sex": list("FMF"),
            "Date 1": ["2020-01-03", None, "2020-01-02"],
            "tags1": [2, None, 1],
            "Date 10": [pd.Timestamp("2020-01-09"), None, None],
            "tags10": [1, None, None],
        },
        index=list("abc"),
    )
    long = records.to_long(sheet, {"date": "date #", "status": "tags#"})
    assert list(long.index) == list("aabc")
    options = {"release_date": "2020-01-01", "recapture_date": "date", "unit": "days"}
    built = records.from_status(long, codes=COUNTS, released="AA", **options)
    assert spans(built) == [["AA", "AA", 0, 2], ["AA", "A", 2, 8], ["AA", "A", 0, 1]]
    assert built["sex"].tolist() == list("FFF")
    assert built["tagloss_animal"].nunique() == 2
    assert built.releases["count"].tolist() == [3]


def test_columns_of_tag_numbers_for_each_year():
    big = 2**60 + 1
    sheet = pd.DataFrame({"l2019": [big, 5], "r2019": [2, 6], "l2021": [str(big), None]})
    sheet["r2021"] = [None, 6.0]
    long = records.to_long(sheet, {"tag1": "l#", "tag2": ["r2019", "r2021"]})
    assert spans(follow(long, time="occasion")) == [["AA", "A", 0, 2]] * 2


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["a1"], "Map each new column"),
        ({"x": "a#", "y": "b#"}, "every occasion"),
        ({"x": "c#"}, "must match"),
        ({"x": ["a1", "a1"]}, "once"),
        ({"x": ["a1", "a3"]}, "no column 'a3'"),
    ],
)
def test_columns_that_cannot_be_stacked(columns, message):
    with pytest.raises(RecordError, match=message):
        records.to_long(pd.DataFrame(columns=["a1", "a2", "b1", "b3"]), columns)


@pytest.mark.parametrize("codes", [COUNTS, {2: "++", 1: "+-"}])
def test_a_digit_or_a_column_for_each_occasion(codes):
    expected = [["AA", "AA", 0, 1], ["AA", "A", 1, 3], ["AA", "A", 0, 1]]
    for histories in (["2201", "0210"], ["2 2 0 1", "0,2,1,0"]):
        assert spans(records.from_histories(histories, tags="AA", codes=codes)) == expected
    sheet = pd.DataFrame([[2, 2, 0, 1], [None, 2, 1, None]], columns=list("abcd"))
    built = records.from_histories(sheet, history=list("abcd"), tags="AA", codes=codes)
    assert spans(built) == expected
    with pytest.raises(RecordError, match="leading zeros"):
        records.from_histories([2201, 210], tags="AA", codes=codes)
    with pytest.raises(RecordError, match="unlisted code"):
        records.from_histories(["2203"], tags="AA", codes=codes)
    with pytest.raises(RecordError, match="does not list"):
        records.from_histories(["22"], tags="LR", codes=COUNTS)


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ([1, 1], "2 of them showed a loss: 100% of those that could, against 25% of the rest.\n"),
        ([2, 2], "0 of them showed a loss: 0% of those that could, against 25% of the rest.\n"),
        ([None, 7], "0 of them showed a loss. That does not count 2 in which a tag was unknown"),
    ],
)
def test_dropping_gives_the_evidence_and_no_direction(status, message):
    table = pd.DataFrame({"status": [2, 2, 2, 1, *status], "time": [1] * 4 + [-1] * 2})
    with pytest.warns(RecordWarning, match=message):
        records.from_status(table, codes=COUNTS, released="AA", errors="drop")


def test_every_builder_counts_the_losses_that_it_drops():
    table = log((1, 11, 12, 0), (1, 11, None, 1), (1, 11, 12, 2), (2, 21, 22, 0), (2, 21, 22, 1))
    first = ~table["id"].duplicated()
    counts = pd.DataFrame({"time": [1, None], "both": [5, 1], "one": [1, 4]})
    with pytest.warns(RecordWarning, match="1 of them showed a loss.*biases the rate high"):
        follow(table, errors="drop")
    with pytest.warns(RecordWarning, match="1 of them showed a loss.*biases the rate high"):
        records.from_tag_numbers(table[first], table[~first], tags=LIKE, time="year", errors="drop")
    # Without numbers, a tag that came back may be a new one.
    with pytest.warns(RecordWarning, match="1 of them showed a loss: 100% .* 0% of the rest.\n"):
        records.from_histories(["++,+-,++,+-", "++,++,0,0"], tags="AA", errors="drop")
    with pytest.warns(RecordWarning, match="1 of them showed a loss: 80% .* 17% .* either way"):
        records.from_counts(
            counts, outcomes={"AA": "both", "A": "one"}, released="AA", errors="drop"
        )


def sheet_with(cell):
    columns = {"tag1": ["A1", "A2", "A3"], "tag2": ["B1", "B2", "B3"], "time": 1.0}
    return pd.DataFrame(columns | {"found1": ["A1", "A2", "A3"], "found2": ["B1", None, cell]})


def join(sheet, **options):
    found = ["found1", "found2"]
    return records.from_tag_numbers(sheet, sheet, tags=LIKE, recapture_tags=found, **options)


@pytest.mark.parametrize("cell", ["-", "missing"])
def test_the_advice_on_a_mark_for_a_lost_tag_keeps_every_loss(cell):
    with pytest.raises(RecordError, match="1 in which a tag was unknown.*rate low") as caught:
        join(sheet_with(cell))
    advised = ast.literal_eval(re.search(r"lost=(\[.*?\])", str(caught.value))[1])
    assert join(sheet_with(cell), lost=advised)["recaptured"].tolist() == ["AA", "A", "A"]


def test_the_records_remember_that_unread_tags_may_be_losses():
    with pytest.warns(RecordWarning):
        built = join(sheet_with("-"), errors="drop")
    assert "biases the rate low" in built["tagloss_left_out"].iloc[0]


def test_rows_are_said_to_count_from_zero_only_if_they_do():
    with pytest.raises(RecordError, match="Row 0 is the first"):
        join(sheet_with("-"))
    with pytest.raises(RecordError) as caught:
        join(sheet_with("-").set_axis([2, 3, 4]))
    assert "Row 0" not in str(caught.value)


def test_a_release_without_tags_gets_no_advice_about_logs():
    sheet = sheet_with("B3")
    sheet.loc[3] = None
    with pytest.raises(RecordError, match="no tags at release") as caught:
        join(sheet)
    assert "new_tags" not in str(caught.value)
