"""What a model needs travels in columns: the unit, the occasions, the animal, the faults."""

import io

import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records
from tagloss._tables.units import DAYS, unit_of
from tagloss.records._left_out import dropped_last_tags, left_out_notes, without_left_out
from tagloss.records._occasions import DEFAULT_UNIT, choose_seasons, seasons_at, seasons_of

LIKE = {"left": "A", "right": "A"}
COUNTS = {"codes": {2: "AA", 1: "A", 0: "none"}, "released": "AA"}
LOG = pd.DataFrame({"id": 1, "left": 11, "right": [12, 12, None], "time": [0, 2, 5]})
WITH_NUMBERS = {
    "status": lambda **k: records.from_status(LOG[1:].assign(status=[2, 1]), **COUNTS, **k),
    "counts": lambda **k: records.from_counts(LOG[1:], outcomes={("AA", "A"): "id"}, **k),
    "sightings": lambda **k: records.from_sightings(LOG, tags=LIKE, time="time", **k),
    "tables": lambda **k: records.from_tag_numbers(LOG[:1], LOG[1:], tags=LIKE, **k),
    "histories": lambda **k: records.from_histories(["++,++,+-"], tags="AA", times=[0, 2, 5], **k),
}


def bare(table):
    """Return the columns alone."""
    return pd.DataFrame({name: column.to_numpy() for name, column in table.items()})


HANDLING = {
    "merge": lambda table: bare(table).merge(pd.DataFrame({"id": [1, 2], "site": "N"})),
    "select": lambda table: bare(table)[-1:],
    "concat": lambda table: pd.concat([bare(table), bare(table)]).sort_values("id"),
    "pandas": lambda table: pd.read_csv(io.StringIO(table.to_csv(index=False))),
    "tagloss": lambda table: tagloss.read_table(io.StringIO(table.to_csv(index=False))),
}


@pytest.mark.parametrize("build", WITH_NUMBERS.values(), ids=WITH_NUMBERS)
def test_numbers_have_a_unit_only_if_it_is_named(build):
    assert DAYS not in build()
    for unit, days in (("years", 365.25), ("weeks", 7)):
        built = build(unit=unit)
        assert built["time"].tolist() == [2, 5]
        assert built[DAYS].tolist() == [2 * days, 5 * days]


@pytest.mark.parametrize("handle", HANDLING.values(), ids=HANDLING)
def test_the_unit_and_the_rows_left_out_survive(handle):
    sheet = pd.DataFrame({"id": [1, 2, 3], "status": [2, 1, 0], "back": "2021-01-01"})
    with pytest.warns(RecordWarning):
        built = records.from_status(
            sheet, release_date="2020-01-01", recapture_date="back", errors="drop", **COUNTS
        )
    table = handle(built)
    assert unit_of(table[DAYS].to_numpy(), table["time"].to_numpy()) == "years"
    (note,) = left_out_notes(table)
    assert "(no tags and no permanent mark: 1). 1 of them showed a loss" in note
    assert dropped_last_tags(table)
    assert left_out_notes(without_left_out(table)) == []


def test_the_account_of_one_builder_passes_through_the_next():
    log = pd.DataFrame(
        {"season": [1, 2, None, 1, 2], "left": list("aaabb"), "right": list("cccdd")}
    )
    log[["left", "right"]] += "1"
    log.loc[4, "right"] = "?"
    with pytest.warns(RecordWarning, match="unknown season"):
        histories = records.to_histories(log, tags=LIKE, errors="drop")
    with pytest.warns(RecordWarning, match="on an occasion"):
        built = records.from_histories(histories, tags="AA", errors="drop")
    first, second = left_out_notes(bare(built))
    assert "unknown season: 1" in first
    assert "unknown tags on an occasion: 1" in second


def test_tables_stored_with_attrs_keep_their_meaning():
    table = pd.DataFrame({"history": ["101"]})
    table.attrs = {"occasion_times": (2001.0, 2002.0, 2005.0), "tagloss_faults": {"duplicate": 2}}
    assert seasons_of(table).times == (2001, 2002, 2005)
    assert "(duplicate: 2)" in left_out_notes(table)[0]


@pytest.mark.parametrize("handle", ["concat", "pandas", "tagloss"])
def test_animals_built_apart_stay_apart(handle):
    sites = [LOG.assign(site=site) for site in "NS"]
    built = [records.from_sightings(log, tags=LIKE, time="time") for log in sites]
    table = HANDLING[handle](pd.concat(built).sort_values("time"))
    assert table["tagloss_animal"].nunique() == 2
    assert table.groupby("tagloss_animal")["site"].nunique().tolist() == [1, 1]
    again = records.from_sightings(sites[0], tags=LIKE, time="time")
    assert again["tagloss_animal"].equals(built[0]["tagloss_animal"])


def test_a_study_without_times():
    sheet = pd.DataFrame({"status": [2, 1], "count": [40, 20]})
    out = pd.DataFrame({"left": np.arange(1, 61), "right": np.arange(101, 161)})
    back = out.assign(right=out["right"].where(out["left"] <= 40))
    for built in (
        records.from_status(sheet, **COUNTS),
        records.from_counts(
            {"AA": [40], "A": [20]}, outcomes={"AA": "AA", "A": "A"}, released="AA"
        ),
        records.from_tag_numbers(out, back, tags=LIKE),
    ):
        assert "time" not in built
        rates = tlf.conditional("retain ~ 1", built, time=None).fit().rates(method="wald")
        assert rates["estimate"][0] == pytest.approx(0.8)
    # Without a time, a blank does not show that an animal was never recaptured.
    with pytest.raises(RecordError, match="unknown tags: 1"):
        records.from_status(sheet.assign(status=[2, None]), **COUNTS)
    with pytest.raises(RecordError, match="no column 'time'"):
        records.from_status(sheet.assign(id=1), animal="id", **COUNTS)


def test_counts_keep_their_entry():
    wide = pd.DataFrame({"entry": [1, 2], "time": [2, 3], "both": 100, "one": 20})
    layout = {"outcomes": {"AA": "both", "A": "one"}, "released": "AA"}
    fit = tlf.conditional("shed ~ 1", records.from_counts(wide, **layout)).fit()
    assert np.exp(fit.params.iloc[0]) == pytest.approx(np.log(1.1))
    assert "entry" not in records.from_counts(wide.assign(entry="gate"), **layout)


def seen_in(seasons, column="season"):
    return pd.DataFrame({"id": [1] * len(seasons) + [2], column: [*seasons, seasons[0]]})


@pytest.mark.parametrize("handle", HANDLING.values(), ids=HANDLING)
def test_the_occasions_survive(handle):
    dates = ["2001-06-01", "2002-06-01", "2005-06-01"]
    seasons = seasons_of(handle(records.to_histories(seen_in(dates), animal="id")))
    assert seasons.labels == tuple(dates)
    assert np.diff(seasons.times).tolist() == [1, 3]
    assert seasons.unit == "years"
    assert seasons.positions([pd.Timestamp("2005-06-01"), 2001]).tolist() == [2, -1]


def test_histories_with_other_occasions_are_not_joined_in_silence():
    def built(*years):
        return records.to_histories(seen_in(years), animal="id")

    with pytest.raises(RecordError, match="different occasions.*seasons="):
        seasons_of(pd.concat([built(2001, 2002), built(2001, 2003)]))
    alike = seasons_of(pd.concat([built(2001, 2003), built(2002, 2004)]))
    assert (alike.labels, np.diff(alike.times).tolist()) == (None, [2])
    assert seasons_of(built(2001, 2003)).unit is None


def test_an_anniversary_is_a_whole_number_of_years():
    dates = ["2003-02-01", "2003-06-01", "2004-02-01", "2004-06-01", "2005-06-01"]
    times = np.array(seasons_at(dates, DEFAULT_UNIT, None).times)
    assert (times[[2, 3, 4]] - times[[0, 1, 3]]).tolist() == [1, 1, 1]
    assert times[1] - times[0] == pytest.approx(120 / 365)
    months = seasons_at(["2004-01-31", "2004-02-29", "2004-04-30"], "months", None)
    assert np.diff(months.times).tolist() == [1, 2]
    assert np.diff(seasons_at(dates[:2], DEFAULT_UNIT, None).times) == pytest.approx(120 / 365.25)
    assert np.diff(seasons_at(dates[1::2], "days", None).times).tolist() == [366]
    built = records.from_histories(["0,++,0,0,+-"], tags="AA", times=dates)
    assert built["time"].tolist() == [2]


def test_another_unit_converts_the_occasions():
    table = records.to_histories(seen_in(["2020-01-01", "2020-01-15"]), animal="id", unit="days")
    assert np.diff(choose_seasons(table, None, DEFAULT_UNIT, None, 2).times).tolist() == [14]
    assert np.diff(choose_seasons(table, None, "weeks", None, 2).times) == pytest.approx(2)


@pytest.mark.parametrize(
    ("dates", "options", "labels", "history"),
    [
        (["2001-05-03", "2001-08-20", "2002-06-01"], {}, ("2001", "2002"), "11"),
        (["2001-11-20", "2002-02-10", "2003-01-15"], {}, ("2001", "2002"), "11"),
        (["2001-01-20", "2001-06-10", "2002-09-15"], {}, ("2001", "2002"), "11"),
        (["2001-05-03", "2003-06-01"], {"seasons": range(2001, 2004)}, None, "101"),
        (["2001-05-03", "2001-07-01"], {"seasons": ["2001-05-01", "2001-06-15"]}, None, "11"),
    ],
)
def test_the_dates_of_a_log_give_its_seasons(dates, options, labels, history):
    table = records.to_histories(seen_in(dates, "date"), animal="id", **options)
    assert table["history"].iloc[0] == history
    assert seasons_of(table).labels == (labels or tuple(map(str, options["seasons"])))


def test_a_date_outside_the_seasons_is_a_problem():
    log = seen_in(["2001-05-03", "2001-04-01", "2002-01-01"], "date")
    with pytest.raises(RecordError, match="unknown season: 2"):
        records.to_histories(log, animal="id", seasons=["2001-05-01", "2001-06-15"])
