"""The builders for tables with a row for each recapture, history or period."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, TagLossError, records

CODES = {2: "AA", 1: "A", 0: "none", "UNK": None}
DATES = {"release_date": "out", "recapture_date": "back"}


def table(*lines):
    return tagloss.read_table(io.StringIO("\n".join(lines)), header=1)


def status(data, **options):
    return records.from_status(data, **{"codes": CODES, "released": "AA", **options})


def rows(frame, *extra):
    return frame[["released", "recaptured", "time", *extra]].to_numpy().tolist()


def reasons(build, *arguments, **options):
    with pytest.raises(RecordError) as caught:
        build(*arguments, **options)
    problems = caught.value.problems
    return dict(zip(problems["row"], problems["reason"], strict=True))


def test_the_same_code_means_what_the_caller_says():
    data = pd.DataFrame({"status": [2.0, " 2", "l"], "time": [1, 2, 3], "sex": list("FMF")})
    before = data.copy()
    built = status(data, codes={2: "none", "L": "R"}, released="rl", permanent=True)
    assert rows(built, "sex") == [
        ["LR", "none", 1, "F"],
        ["LR", "none", 2, "M"],
        ["LR", "R", 3, "F"],
    ]
    assert built["permanent"].all()
    assert built.problems.empty
    assert rows(status(data[:2])) == [["AA", "AA", 1], ["AA", "AA", 2]]
    assert_frame_equal(data, before)
    with pytest.raises(TypeError, match="codes"):
        records.from_status(data, released="AA")


def test_a_status_column_for_each_tag():
    data = table("l,r,time", "Y,Y,1", "n,Y,2")
    codes = {("y", "y"): "LR", ("n", "y"): "R"}
    built = status(data, status=["l", "r"], codes=codes, released="LR")
    assert built["recaptured"].tolist() == ["LR", "R"]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("b,AA,UNK,1,1", "unknown tags"),
        ("b,AA,,1,1", "unknown tags"),
        ("b,,2,1,1", "unknown tags"),
        ("b,AA,3,1,1", "unlisted code"),
        ("b,A,2,1,1", "tag never applied"),
        ("b,AA,0,1,1", "no tags and no permanent mark"),
        ("b,none,0,1,1", "no tags at release"),
        ("b,AA,2,,1", "unknown time"),
        ("b,AA,2,soon,1", "unknown time"),
        ("b,AA,2,-1,1", "recapture before release"),
        ("b,AA,2,1,", "unknown count"),
        ("b,AA,2,1,1.5", "negative or fractional count"),
        ("a,AA,2,1,1", "duplicate"),
    ],
)
def test_each_fault_of_a_status_row(line, reason):
    data = table("fish,released,status,time,count", "a,AA,2,1,1", line)
    assert reasons(status, data, released="released", animal="fish") == {1: reason}


def test_rows_that_disagree_about_an_animal_on_one_day_all_go():
    data = table("fish,status,time", "a,2,1", "b,2,1", "a,1,1", ",1,1", ",1,1")
    assert reasons(status, data, animal="fish") == dict.fromkeys([0, 2], "repeated recapture")


def test_successive_intervals_of_an_animal_are_not_repeats():
    data = table("fish,status,entry,time", "a,2,0,1", "a,1,1,2")
    assert rows(status(data, animal="fish"), "entry") == [["AA", "AA", 1, 0], ["AA", "A", 2, 1]]


def test_dropping_warns_with_counts_and_gives_the_same_problems():
    data = pd.DataFrame({"status": [2, "UNK", "UNK", 7], "time": 1}, index=list("wxyz"))
    with pytest.raises(RecordError, match="3 of 4 rows") as caught:
        status(data)
    with pytest.warns(RecordWarning, match="unknown tags: 2 \\(rows x, y.*\n.*unlisted code: 1"):
        built = status(data, errors="drop")
    assert list(built.index) == ["w"]
    assert_frame_equal(built.problems, caught.value.problems)
    assert built.problems.iloc[2].tolist() == ["data", "z", "unlisted code", "status = 7"]
    assert_frame_equal(pickle.loads(pickle.dumps(built)).problems, built.problems)
    assert type(pd.concat([built, built])) is type(built[:1]) is pd.DataFrame


@pytest.mark.parametrize(
    ("unit", "time"),
    [("years", 4), ("months", 48), ("weeks", 1461 / 7), ("days", 1461), ("hours", 35_064)],
)
def test_units(unit, time):
    data = pd.DataFrame({"status": [2], "out": ["2016-01-31"], "back": ["31/01/2020"]})
    assert status(data, unit=unit, **DATES)["time"][0] == pytest.approx(time)


@pytest.mark.parametrize(
    "back",
    [
        43_862,
        "43862",
        20_200_201,
        "1 Feb 2020",
        pd.Timestamp("2020-02-01"),
        pd.Timestamp("2020-02-01").date(),
        pd.Timestamp("2020-02-01 02:00+02:00"),
    ],
)
@pytest.mark.parametrize("month", [1, "01", "Jan"])
def test_dates_in_any_form(back, month):
    data = pd.DataFrame({"status": [2], "y": 2020, "m": month, "d": 22.0, "back": [back]})
    built = status(data, release_date=("y", "m", "d"), recapture_date="back", unit="days")
    assert built["time"][0] == 10


def test_faulty_dates():
    back = ["2020-03-01", "2020-02-30", None, "9999-12-31", "2019-12-31"]
    data = pd.DataFrame({"status": 2, "out": "2020-01-01", "back": back})
    expected = {**dict.fromkeys([1, 2, 3], "unknown date"), 4: "recapture before release"}
    assert reasons(status, data, **DATES) == expected
    with pytest.raises(RecordError, match="dayfirst="):
        status(data.assign(back="02/03/2020"), **DATES)
    built = status(data.assign(back="02/03/2020"), dayfirst=False, unit="days", **DATES)
    assert built["time"][0] == 33
    with pytest.raises(RecordError, match="holds no dates.*2021"):
        status(data.assign(back=2021), **DATES)


def test_a_clock_time_is_not_the_time_at_liberty():
    data = table("status,out,back,time", "2,2020-01-01,2020-01-03,08:15")
    assert rows(status(data, unit="days", **DATES), "time_source") == [["AA", "AA", 2, "08:15"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "ignore"}, "raise, drop"),
        ({"unit": "year"}, "years, months"),
        ({"status": "state"}, "status="),
        ({"released": "relaesed"}, "released="),
        ({"codes": {2: 2}}, "codes="),
        ({"codes": {"a": "A", "A": "AA"}}, "two meanings"),
        ({"release_date": "time"}, "both release_date="),
        ({"release_date": ["time", "time"], "recapture_date": "time"}, "or three"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(TagLossError, match=message):
        status(table("status,time", "2,1"), **options)


def test_histories_become_successive_intervals():
    data = pd.DataFrame({"history": ["++,+-,0,--", "0 ++ 0 -+", "0,0,0,++"], "sex": list("FMF")})
    built = records.from_histories(data, tags="LR", times=[2001, 2002, 2004, 2008], permanent=True)
    assert rows(built, "entry", "sex", "source_row") == [
        ["LR", "L", 1, 0, "F", 0],
        ["L", "none", 7, 1, "F", 0],
        ["LR", "R", 6, 0, "M", 1],
    ]


def test_histories_with_words_dates_and_counts():
    data = pd.DataFrame({"ch": ["++,-+"], "n": [5], "entry": ["gate"]})
    times = ["2020-01-01", "2020-01-15"]
    built = records.from_histories(
        data, tags=["roto", "dart"], history="ch", count="n", times=times, unit="weeks"
    )
    assert rows(built, "count", "entry") == [["dart+roto", "dart", pytest.approx(2), 5, 0]]
    with pytest.raises(RecordError, match="rising order"):
        records.from_histories(["++,+-"], tags="AA", times=[2, 1])
    with pytest.raises(RecordError, match="single letter"):
        records.from_histories(["+,-"], tags=["dart"], permanent=True)


@pytest.mark.parametrize(
    ("history", "reason"),
    [
        ("++,+-,++", "tag came back"),
        ("++,-u,++", "tag came back"),
        ("++,+-,--", "no tags and no permanent mark"),
        ("+u,++,+-", "unknown tags"),
        ("0,0,0", "no tags at release"),
        ("++,+-", "wrong number of occasions"),
        ("++,1,+-", "unreadable history"),
        ("++,,+-", "unreadable history"),
        (None, "unreadable history"),
    ],
)
def test_each_fault_of_a_history(history, reason):
    histories = ["++,0,+-", "++,++,0", history]
    assert reasons(records.from_histories, histories, tags="LR") == {2: reason}


def test_an_unknown_occasion_is_bridged_and_not_a_loss():
    with pytest.warns(RecordWarning, match="unknown tags on an occasion"):
        built = records.from_histories(["++,+?,++"], tags="AA", errors="drop")
    assert rows(built, "entry") == [["AA", "AA", 2, 0]]


def test_wide_counts():
    data = table("from,to,site,both,one", "0,1,N,17,9", "1,3,S,8,0")
    outcomes = {"AA": "Both", "A": "One"}
    built = records.from_counts(data, outcomes=outcomes, released="AA", interval=("from", "to"))
    assert rows(built, "count", "site", "source_row") == [
        ["AA", "AA", 0.5, 17, "N", 0],
        ["AA", "A", 0.5, 9, "N", 0],
        ["AA", "AA", 2, 8, "S", 1],
    ]
    wide = tlf.grouped("shed ~ 1", data, outcomes=outcomes, released="AA", interval=("from", "to"))
    assert tlf.conditional("shed ~ 1", built).fit().llf == pytest.approx(wide.fit().llf)


def test_wide_counts_of_several_releases_give_back_the_cod():
    cod = tagloss.datasets.load_cod().data
    wide = cod.pivot(index="time", columns=["released", "recaptured"], values="count").fillna(0)
    outcomes = {pair: ">".join(pair) for pair in wide.columns}
    wide = wide.set_axis(list(outcomes.values()), axis=1).reset_index()
    built = records.from_counts(wide, outcomes=outcomes)
    assert sorted(rows(built, "count")) == sorted(rows(cod[cod["count"] > 0], "count"))


def test_a_faulty_count_takes_its_whole_row():
    data = table("time,on,aa,a", "1,AA,5,1", "2,AA,4,", "3,AA,-1,2", "4,A,1,1", "5,A,0,3")
    options = {"outcomes": {"AA": "aa", "A": "a"}, "released": "on"}
    expected = {1: "unknown count", 2: "negative or fractional count", 3: "tag never applied"}
    assert reasons(records.from_counts, data, **options) == expected
    with pytest.warns(RecordWarning):
        assert records.from_counts(data, errors="drop", **options)["time"].tolist() == [1, 1, 5]
    with pytest.raises(RecordError, match="twice"):
        records.from_counts(data, outcomes={"AA": "a", "A": "a"}, released="AA")


def test_tables_without_rows_give_no_records():
    names = ["status", "time", "history", "left", "right", "date"]
    empty, tags = pd.DataFrame(np.empty((0, 6)), columns=names), {"left": "L", "right": "R"}
    for built in (
        status(empty, animal="left"),
        records.from_histories(empty, tags="LR"),
        records.from_counts(empty, outcomes={"A": "status"}, released="AA"),
        records.from_sightings(empty, tags=tags),
        records.from_tag_numbers(table("left,right", "1,2"), empty, tags=tags, time="time"),
    ):
        assert rows(built) == []
        assert built.problems.empty
