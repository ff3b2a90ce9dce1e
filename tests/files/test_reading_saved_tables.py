"""The builders' tables, saved as users save them and read back."""

import csv
import io

import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, read_records, read_table, records


def as_csv(table):
    return io.StringIO(table.to_csv(index=False))


def with_decimal_commas(table):
    return io.StringIO(table.to_csv(index=False, sep=";", decimal=","))


def as_r_writes(table):
    """As write.table does: spaces, quoted text, and row names without a heading."""
    table = table.set_axis([str(k + 1) for k in range(len(table))])
    text = table.to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC, index_label=False, na_rep="NA")
    return io.StringIO(text)


def as_xlsx(table):
    file = io.BytesIO()
    pd.DataFrame(table).to_excel(file, index=False)
    file.seek(0)
    return file


SAVERS = [as_csv, with_decimal_commas, as_r_writes, as_xlsx]


def assert_same_columns(read, built, names):
    for name in names:
        if built[name].dtype.kind == "f":
            assert read[name].tolist() == pytest.approx(built[name].tolist(), nan_ok=True), name
        else:
            assert read[name].tolist() == built[name].tolist(), name


def own_columns(table):
    return [name for name in table if name.startswith("tagloss_")]


@pytest.fixture(scope="module")
def turtles():
    log = tagloss.datasets.load_simulated_turtles().data
    with pytest.warns(RecordWarning):
        built = records.from_sightings(
            log, tags={"left": "A", "right": "A"}, date="date", errors="drop"
        )
    return built.head(150)


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("columns", [None, []])
def test_records_keep_the_builders_columns(turtles, save, columns):
    names = own_columns(turtles)
    assert {"tagloss_animal", "tagloss_days", "tagloss_left_out"} <= set(names)
    read = read_records(save(turtles), columns=columns)
    assert_same_columns(read, turtles, ["released", "recaptured", "entry", "time", *names])


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize(("tags", "last_only"), [({}, "001"), ({"tags": ["tag"]}, "0,0,+")])
def test_histories_keep_their_zeros_and_their_occasions(save, tags, last_only):
    seen = {"a": [2001, 2003], "b": [2003, 2007], "c": [2007], "d": [2001, 2003, 2007]}
    rows = [(name, year, f"T{name}") for name, years in seen.items() for year in years]
    log = pd.DataFrame(rows, columns=["id", "season", "tag"])
    built = records.to_histories(log, animal="id", seasons=[2001, 2003, 2007], **tags)
    assert last_only in set(built["history"])
    assert "tagloss_occasions" in built
    assert_same_columns(read_table(save(built)), built, ["history", *own_columns(built)])


@pytest.mark.parametrize("histories", [["110", "101"], ["1.10", "10.0"], ["01", "11"]])
@pytest.mark.parametrize("name", ["history", "ch"])
def test_histories_are_never_numbers(name, histories):
    table = pd.DataFrame({name: histories, "count": [3, 4]})
    assert read_table(as_csv(table))[name].tolist() == histories


@pytest.mark.parametrize("other", [{}, {"time": "morning"}, {"entry": 2}])
def test_records_without_times(other):
    table = pd.DataFrame({"released": "AA", "recaptured": ["aa", "a"], "count": [40, 20], **other})
    read = read_records(as_csv(table), time=None)
    assert list(read.columns.sort_values()) == sorted(table)
    fit = tlf.conditional(
        "retain ~ 1", read.drop(columns="entry", errors="ignore"), time=None
    ).fit()
    assert fit.rates(method="wald")["estimate"][0] == pytest.approx(0.8)


def test_records_without_times_are_still_checked():
    with pytest.raises(RecordError, match="never applied in row 3"):
        read_records(io.StringIO("released,recaptured\nAA,AA\nAA,B\n"), time=None)


@pytest.mark.parametrize("save", SAVERS)
def test_each_tags_own_tagger_is_read_as_the_covariate_is(save):
    rows = [("a", 2010, "X1", "007"), ("a", 2011, "X2", "12"), ("a", 2012, "X2", "12")]
    rows += [("b", 2010, "Y1", "12"), ("b", 2011, "Y1", "12")]
    log = pd.DataFrame(rows, columns=["id", "year", "pit", "tagger"])
    built = records.from_sightings(log, tags={"pit": "A"}, animal="id", time="year", permanent=True)
    built = built[built["tagloss_tagging_1_tagger"] == "12"]
    assert "007" in set(built["tagger"])
    assert_same_columns(read_records(save(built)), built, ["tagger", "tagloss_tagging_1_tagger"])
