"""The occasions of capture histories: their times, their covariates, and how many there can be."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from marked_animals import simulate

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records
from tagloss._histories import intervals
from tagloss._histories import model_data as problem
from tagloss._results.view import setup_of

YEARS = [2001, 2002, 2005, 2006, 2010]
DATES = [f"{year}-06-01" for year in YEARS]
EFFORT = [0.3, -1.0, 0.5, 2.0, -0.2]
PARAMS = [1.2, 0.3]


@pytest.fixture(scope="module")
def birds():
    table = simulate(np.random.default_rng(5), 200, YEARS, rates=[1e-9])
    return table["history"].str.replace(",", "").str.replace("+", "1").tolist()


def log_of(histories, seasons):
    rows = []
    for animal, history in enumerate(histories):
        for season, sign in zip(seasons, history, strict=True):
            if sign == "1":
                rows.append((animal, season))
    return pd.DataFrame(rows, columns=["id", "season"])


def built(histories, seasons):
    return records.to_histories(log_of(histories, seasons), animal="id", seasons=seasons)


def wide(histories, names):
    return pd.DataFrame([list(map(int, history)) for history in histories], columns=names)


def through_csv(table):
    return tagloss.read_table(io.StringIO(table.to_csv(index=False)), text="history")


def loglike(data, formula="", params=PARAMS, **options):
    return tlf.histories(formula, data, **options).loglike(params)


def totals_of(model):
    return setup_of(model).totals


@pytest.mark.parametrize("seasons", [YEARS, DATES])
@pytest.mark.parametrize(
    "handle",
    [
        lambda table: table.merge(pd.DataFrame({"id": range(200), "sex": "F"}), on="id"),
        lambda table: pd.concat([table[:50], through_csv(table[50:])]),
        lambda table: table[["history"]],
        lambda table: table["history"],
        through_csv,
    ],
)
def test_times_survive_ordinary_handling(birds, seasons, handle):
    assert loglike(handle(built(birds, seasons))) == pytest.approx(loglike(birds, times=YEARS))


def test_times_are_read_from_the_attrs_of_a_stored_table(birds):
    table = pd.DataFrame({"history": birds})
    table.attrs["occasion_times"] = tuple(map(float, YEARS))
    assert loglike(table) == pytest.approx(loglike(birds, times=YEARS))
    assert tagloss.CaptureHistory(table["history"]).loglike(PARAMS) == loglike(table)


def test_tables_with_different_occasions_are_not_joined(birds):
    joined = pd.concat([built(birds, YEARS), built(birds, list(range(2001, 2006)))])
    with pytest.raises(RecordError, match="different occasions"):
        tlf.histories("", joined)


def test_blanks_from_joining_tables_of_different_years_are_warned_of(birds):
    longer = wide(birds, YEARS)
    shorter = longer.drop(columns=2010)[longer[2001] == 1]
    with pytest.warns(RecordWarning, match="zeros and blanks, in 2010"):
        tlf.histories("", pd.concat([longer, shorter]), YEARS)
    # Nothing is lost by blanks before an animal's release, or by a table that writes no zeros.
    expected = pytest.approx(loglike(longer, history=YEARS))
    assert loglike(longer.mask(longer.cumsum(axis=1) == 0), history=YEARS) == expected
    assert loglike(longer.mask(longer == 0), history=YEARS) == expected


def test_the_unit_is_known_from_dates_and_is_saved(birds):
    assert totals_of(tlf.histories("", birds, times=YEARS)).unit is None
    assert totals_of(tlf.histories("", birds, times=YEARS, unit="days")).unit == "days"
    assert totals_of(tlf.histories("", through_csv(built(birds, DATES)))).unit == "years"
    model = tlf.histories("", birds, times=DATES, unit="months")
    assert totals_of(pickle.loads(pickle.dumps(model))).unit == "months"
    assert totals_of(model).mean_time == 27


def test_a_simulated_table_keeps_its_times(birds):
    drawn = tlf.histories("", birds, times=DATES).fit().simulate(seed=1)
    again = tlf.histories("", through_csv(drawn))
    assert again.loglike(PARAMS) == pytest.approx(loglike(list(drawn["history"]), times=YEARS))
    assert totals_of(again).unit == "years"
    assert setup_of(again).description.simulated
    by_column = tagloss.CaptureHistory(wide(birds, list("abcde")), times=YEARS).fit()
    again = tagloss.CaptureHistory(by_column.simulate(seed=1))
    assert setup_of(again).description.occasion_times == tuple(YEARS)
    assert tlf.histories("", birds).fit().simulate(seed=1).get("tagloss_occasions") is None


@pytest.mark.parametrize(
    "names",
    [
        YEARS,
        DATES,
        [f"y{year}" for year in YEARS],
        [f"{year}/{year - 1999:02}" for year in YEARS],
        [f"6/28/{year}" for year in YEARS],
        [f"X{year}.06.01" for year in YEARS],
        [f"{year}-11" for year in YEARS],
        list(pd.to_datetime(DATES)),
    ],
)
def test_columns_headed_by_years_or_dates_give_the_times(birds, names):
    table = wide(birds, names)
    for model in (tlf.histories("", table, names), tagloss.CaptureHistory(table)):
        assert model.loglike(PARAMS) == pytest.approx(loglike(birds, times=YEARS))
        assert totals_of(model).unit == "years"
    assert loglike(table, history=names, times=range(5)) == pytest.approx(loglike(birds))


def test_headers_that_cannot_give_times(birds):
    table = wide(birds, YEARS[::-1])
    with pytest.raises(RecordError, match="not in order of time"):
        tlf.histories("", table, YEARS[::-1])
    assert loglike(table, history=YEARS[::-1], times=range(5)) == pytest.approx(loglike(birds))
    days = ["day1", "day2", "day5", "day6", "day10"]
    with pytest.warns(RecordWarning, match=r"times=\[1, 2, 5, 6, 10\]"):
        tlf.histories("", wide(birds, days), days)
    visits = [f"visit{number}" for number in range(1, 6)]
    assert loglike(wide(birds, visits), history=visits) == pytest.approx(loglike(birds))


@pytest.mark.parametrize("term", ["I(age >= 1)", "I(age == 4)", "np.floor(age)", "I(age)"])
@pytest.mark.parametrize(("unit", "length"), [("years", 1), ("months", 12)])
def test_an_anniversary_is_a_whole_age(birds, term, unit, length):
    formula = f"survive ~ {term.replace('age', f'(age / {length})')}"
    by_date = loglike(birds, formula, [2, 0.5, 0], times=DATES, unit=unit)
    by_number = loglike(birds, formula, [2, 0.5, 0], times=length * np.array(YEARS))
    assert by_date == pytest.approx(by_number, abs=1e-9)


@pytest.mark.parametrize(
    ("term", "mended", "advice"),
    [
        ("I(age >= 1)", "I(age >= 0.5)", "between two occasions"),
        ("I(1 > age)", "I(0.5 > age)", "between two occasions"),
        ("np.floor(age)", "np.floor(np.round(age))", r"np.round\(age\)"),
    ],
)
def test_surveys_that_miss_the_anniversary_are_warned_of(birds, term, mended, advice):
    dates = ["2001-06-03", "2002-05-30", "2003-06-01", "2004-06-05", "2005-05-28"]
    with pytest.warns(RecordWarning, match=advice):
        tlf.histories(f"detect ~ {term}; survive ~ {term}", birds, times=dates)
    # Where all survive, only the ages count, and the advice gives those of whole years.
    options = {"params": [0.2, 0.4], "fixed": {"survive": 1}}
    expected = loglike(birds, f"detect ~ {term}", **options)
    assert loglike(birds, f"detect ~ {mended}", times=dates, **options) == pytest.approx(expected)
    tlf.histories("survive ~ I(age > 0) + age", birds, times=dates)


def effort_by(key, name=None, *, index=False):
    table = pd.DataFrame({"effort": EFFORT})
    table = table.set_axis(pd.Index(key, name=name)) if index else table.assign(**{name: key})
    return table.iloc[[3, 0, 4, 2, 1]]


def with_effort(data, occasions, **options):
    return loglike(data, "detect ~ effort", [0.2, 0.7, 1], occasions=occasions, **options)


@pytest.mark.parametrize("seasons", [YEARS, DATES, None])
@pytest.mark.parametrize(
    "occasions",
    [
        effort_by(YEARS, index=True),
        effort_by(pd.to_datetime(DATES), index=True),
        effort_by(YEARS, "season"),
        effort_by([str(year) for year in YEARS], "Year"),
        effort_by(DATES, "date"),
        effort_by(DATES, "survey_date"),
        effort_by(range(1, 6), "occasion"),
    ],
)
def test_covariates_of_occasions_are_matched_by_season(birds, seasons, occasions):
    expected = with_effort(birds, {"effort": EFFORT}, times=YEARS)
    if seasons is None:
        found = with_effort(birds, occasions, times=np.array(YEARS) - 2001)
    else:
        found = with_effort(built(birds, seasons), occasions)
    assert found == pytest.approx(expected)


def test_seasons_that_are_words_or_small_numbers(birds):
    expected = with_effort(birds, {"effort": EFFORT})
    words = ["may", "june", "july", "august", "september"]
    assert with_effort(built(birds, words), effort_by(words, "when")) == pytest.approx(expected)
    numbered = built(birds, [1, 2, 3, 4, 5])
    assert with_effort(numbered, effort_by(range(1, 6), index=True)) == pytest.approx(expected)
    # A covariate that happens to hold the seasons' numbers does not reorder the rows.
    boats = {"effort": EFFORT, "boats": [3, 1, 2, 5, 4]}
    assert with_effort(numbered, boats) == pytest.approx(expected)


def test_dates_of_occasions_may_be_written_in_another_way(birds):
    occasions = effort_by([f"6/1/{year}" for year in YEARS], "date")
    expected = with_effort(birds, {"effort": EFFORT}, times=YEARS)
    assert with_effort(birds, occasions, times=DATES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("times", "others"),
    [
        (range(5), {"year": [1, 2, 3, 4, 5]}),
        (range(5), {"season": [0, 1, 0, 1, 0]}),
        (range(5), {"occasion": [1, 2, 3, 4, 5]}),
        (YEARS, {"year": [None, *YEARS[1:]]}),
        (YEARS, {"season": ["wet", "dry", "wet", "dry", "wet"]}),
        ([2001, 2001.5, 2002, 2002.5, 2003], {"year": [2001, 2001, 2002, 2002, 2003]}),
        (None, {"date": [f"1/{month}/2001" for month in range(3, 8)]}),
    ],
)
def test_covariates_named_like_seasons_leave_the_rows_in_order(birds, times, others):
    expected = with_effort(birds, {"effort": EFFORT}, times=times)
    assert with_effort(birds, {"effort": EFFORT, **others}, times=times) == expected


def test_occasions_may_cover_more_seasons_but_not_others(birds):
    table = built(birds, YEARS)
    every_year = pd.Series(EFFORT, YEARS, name="effort").reindex(range(1999, 2012)).to_frame()
    assert with_effort(table, every_year) == with_effort(table, {"effort": EFFORT})
    for years in (range(2001, 2006), range(2011, 2016)):
        with pytest.raises(RecordError, match=r"no row for .*2006, 2010"):
            with_effort(table, effort_by(years, "year"))
    with pytest.raises(RecordError, match="more than one row for 2006"):
        with_effort(table, pd.concat([effort_by(YEARS, "year"), effort_by(YEARS, "year")[:1]]))


def test_occasions_that_cast_doubt_on_the_order_or_the_spacing(birds):
    with pytest.warns(RecordWarning, match="in the order given"):
        with_effort(birds, pd.DataFrame({"effort": EFFORT})[::-1])
    with pytest.warns(RecordWarning, match="unevenly spaced"):
        with_effort(birds, effort_by(YEARS, "year"))


def test_a_column_of_frequencies_is_not_ignored():
    table = pd.DataFrame({"history": ["111", "101", "110", "100"], "freq": [20, 8, 15, 30]})
    with pytest.warns(RecordWarning, match="count='freq'"):
        tlf.histories("", table)
    assert totals_of(tlf.histories("", table, count="freq")).animals == 73


def test_rows_left_out_reach_the_totals(birds):
    log = pd.concat([log_of(birds, YEARS), pd.DataFrame({"id": [0], "season": [1990]})])
    with pytest.warns(RecordWarning):
        table = records.to_histories(log, animal="id", seasons=YEARS, errors="drop")
    table = through_csv(table).assign(weight=[np.nan, *range(199)])
    table.loc[5, "history"] = "00000"
    with pytest.warns(RecordWarning):
        res = tlf.histories("survive ~ weight", table, errors="drop").fit()
    builder, faulty, missing = totals_of(res.model).left_out_notes
    assert "unknown season: 1" in builder
    assert "never seen: 1" in faulty
    assert "1 of 200 rows for a missing value in 'weight'" in missing
    assert totals_of(tlf.histories("", res.simulate(seed=1))).left_out_notes == ()


def test_too_many_occasions_are_refused(birds, monkeypatch):
    with pytest.raises(RecordError, match="20,000 occasions, and the limit"):
        tlf.histories("", ["10" * 10_000, "101" + "0" * 19_997])
    monkeypatch.setattr(problem, "_MOST_RATES", 5)
    with pytest.raises(tagloss.FormulaError, match="10 different values over cohort, age"):
        tlf.histories("survive ~ age + cohort", birds).fit().rates()
    monkeypatch.setattr(intervals, "MAX_INTERVALS", 20)
    with pytest.raises(RecordError, match="intervals in all"):
        tlf.histories("", birds)


def test_memory_does_not_grow_with_the_square_of_the_occasions():
    size = 3000
    tracemalloc.start()
    tlf.histories("survive ~ age", ["10" * (size // 2), "101" + "0" * (size - 3)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2
