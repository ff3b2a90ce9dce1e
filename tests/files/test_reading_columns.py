"""Row names, units, marks for gaps, code pages, and columns that nobody uses."""

import gzip
import io
import subprocess
import sys
import warnings
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, read_records, read_table, records
from tagloss._cli import main
from tagloss._files.text import read_regular


def read(content, reader=read_table, **options):
    return reader(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def column(*cells, name="x", **options):
    return read(f"kind,{name}\n" + "".join(f"a,{c}\n" for c in cells), **options)[name].tolist()


def heard(content, reader=read_table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read(content, reader, **options)
        except RecordError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


@pytest.mark.parametrize("sep", ["\t", ",", ";", " "])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("note", ["'seen'", "NA", ""])
@pytest.mark.parametrize("names", [("1", "2"), ("17", "4")])
def test_row_names_from_r(sep, quote, note, names):
    note = note or "NA" * (sep == " ")
    text = "'released' 'time' 'note'\n'{}' 'AA' 1.5 {note}\n'{}' 'AB' 2.5 {note}\n"
    table, said = heard(text.format(*names, note=note).replace(" ", sep).replace("'", quote))
    assert table[["released", "time"]].to_numpy().tolist() == [["AA", 1.5], ["AB", 2.5]]
    assert not said or not (quote or names[0] == "1")


def test_a_spare_separator_is_no_sign_of_row_names():
    assert read("id,time\n1,1.5,\n2,2.5,\n")["time"].tolist() == [1.5, 2.5]
    assert read('"id","time"\n"1","1.5",\n"2","2.5",\n')["time"].tolist() == [1.5, 2.5]
    with pytest.warns(RecordWarning, match="row names"):
        assert read("month,both\n1,17,\n2,8,\n")["both"].tolist() == [17, 8]


@pytest.mark.parametrize("units", ["-,-,years,cm", "code,text,yr,mm", "(a),(b),(d),[cm]", ",,d,°C"])
@pytest.mark.parametrize("header", [None, 1])
def test_a_row_of_units(units, header):
    text = f"released,recaptured,time,x\n{units}\nAA,A,1.5,80\nAA,AA,2.5,90\n"
    table, said = heard(text, header=header)
    assert table["time"].tolist() == [1.5, 2.5]
    assert said == ["Skipped the units on line 2."]


def test_data_and_headers_that_look_like_units_stay():
    assert list(read("Cod\nyear,month,day\n2020,1,2\n2020,3,4\n")) == ["year", "month", "day"]
    assert len(heard("site,sex,length\nN,M,-\nS,F,80\nS,F,90\n")[0]) == 3


def test_a_level_called_na():
    assert column("NA", "SA", "", text="x")[:2] == ["NA", "SA"]
    with pytest.warns(RecordWarning, match="NA among codes.*text="):
        assert pd.isna(column("NA", "SA")[0])
    for cells, options in [
        (["NA", "SA"], {"na_values": "NA"}),
        (["NA", "M"], {}),
        (["NA", "007"], {"text": "x"}),
        (["NA", "AA"], {"name": "recaptured"}),
    ]:
        assert pd.isna(column(*cells, **options)[0])


@pytest.mark.parametrize("mark", [".", "-", "--", "na", "N.A.", "NAN", "nd", "#VALUE!"])
@pytest.mark.parametrize(("cell", "kind"), [("1.5", "f"), ("2020-01-31", "M")])
def test_marks_for_gaps_among_numbers_and_dates(mark, cell, kind):
    with pytest.warns(RecordWarning, match="read as missing"):
        values = read(f"site,x\na,{cell}\na,{cell}\na,{mark}\n")["x"]
    assert values.dtype.kind == kind
    assert values.isna().tolist() == [False, False, True]


def test_marks_that_may_mean_something_are_kept():
    # A blank tag number is a lost tag, and a dash among counts may be none.
    assert column(101, ".", name="tag2") == ["101", "."]
    assert column(3, "-") == ["3", "-"]
    with pytest.warns(RecordWarning, match="full stop"):
        assert column("M", "F", ".")[2] == "."
    with pytest.warns(RecordWarning, match="-999 stands for"):
        assert column(80.5, -999) == [80.5, -999]


def test_a_good_number_keeps_its_spelling():
    with pytest.warns(RecordWarning):
        assert column("12 .5", "12 .5", "12.5", "?")[2] == "12.5"


def test_a_pit_tag_gets_its_last_zeros_back():
    assert column("985.1210123456", "985.121012345671")[0] == "985.121012345600"


def test_columns_share_a_day_order_unless_they_disagree():
    assert read("a,b\n3/4/2020,25/6/2020\n")["a"][0].month == 4
    assert read("a,b\n3/4/2020,6/25/2020\n")["a"][0].month == 3
    with pytest.raises(RecordError, match="'a'.*dayfirst="):
        read("a,b,c\n3/4/2020,25/6/2020,6/25/2020\n")


@pytest.mark.parametrize(
    ("encoding", "site"),
    [
        ("cp1251", "Онега"),
        ("koi8_r", "Онега"),
        ("cp1253", "Κρήτη"),
        ("cp1250", "Łódź"),
        ("shift_jis", "東京湾"),
        ("gbk", "青岛"),
        ("euc_kr", "부산"),
        ("mac_roman", "Tromsø"),
        ("cp850", "Tromsø"),
        ("cp850", "Sète"),
    ],
)
def test_other_code_pages_get_a_message(encoding, site):
    content = f"site,time\n{site},1\n".encode(encoding)
    assert "encoding=" in str(heard(content))
    assert read(content, encoding=encoding)["site"][0] == site


@pytest.mark.parametrize(
    "site", ["Ísafjörður", "São Tomé", "12°C", "ÅLESUND", "l\u2019Île", "Hyvää"]
)
def test_western_text_is_read_without_one(site):
    assert read(f"site,time\n{site},1\n".encode("cp1252"))["site"][0] == site


UNUSED = (
    b"released,recaptured,time,notes,notes,angler,reward,posted,mixed,town,size\n"
    b'AA,A,1,a\x00,b,Some One,"1,234",01/02/2020,13/01/2020,\x81\x8d,1.5\n'
    b'AA,AA,2,a,%s,some one,"2,345",02/03/2020,01/13/2020,x,secret\n' % (b"x" * 200_000)
)


def test_unused_columns_neither_stop_the_records_nor_are_quoted(tmp_path, capsys):
    table, (said,) = heard(UNUSED, read_records)
    assert table["reward"].tolist() == ["1,234", "2,345"]
    assert {"notes_1", "notes_2"} <= set(table) and "notes" not in table
    assert all(name in said for name in ("angler", "reward", "town", "size"))
    (path := tmp_path / "returns.csv").write_bytes(UNUSED)
    assert main(["check", str(path)]) == main(["fit", str(path), "shed ~ 1"]) == 0
    said += capsys.readouterr().err
    assert not any(cell in said.lower() for cell in ("some one", "1,234", "secret"))


def test_a_run_of_zero_bytes_is_damage_in_any_column():
    with pytest.raises(RecordError, match="Line 2002 holds a zero byte"):
        read(
            b"released,recaptured,time,x\n" + b"AA,A,1,a\n" * 2000 + b"AA,A,1," + bytes(9) + b"b\n",
            read_records,
        )


def test_reading_needs_no_statsmodels():
    code = (
        "import io, sys, types; sys.modules['tagloss'] = package = types.ModuleType('tagloss'); "
        f"package.__path__ = {tagloss.__path__!r}; "
        "from tagloss._files.reading import read_records; "
        "read_records(io.StringIO('released,recaptured,time\\nAA,A,1')); "
        "assert not {'statsmodels', 'patsy', 'scipy', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_faulty_row_is_named_but_not_quoted():
    error, _ = heard("released,recaptured,time,who\nAA,A,1,x\nAA,A,1,One, Some\n", read_records)
    assert "Line 3" in error and "Some" not in error


def test_columns():
    assert list(read(UNUSED, columns=["Time", "released"])) == ["time", "released"]
    assert list(read(UNUSED, read_records, columns=[])) == ["released", "recaptured", "time"]
    for name, message in [("reward", "decimal="), ("notes", "More than one"), ("x", "columns=")]:
        for reader in (read_table, read_records):
            with pytest.raises(RecordError, match=message):
                read(UNUSED, reader, columns=name)


@pytest.mark.parametrize("sep", ", ")
def test_a_total_is_known_by_a_column_that_is_not_read(sep):
    with pytest.warns(RecordWarning, match="total on line 4"):
        table = read("site,n\nN,17\nS,8\nTotal,25\n".replace(",", sep), columns="n")
    assert table["n"].tolist() == [17, 8]


def test_columns_never_drops_what_a_model_would_use():
    text = "released,recaptured,days,count,tagloss_animal,sex,who\nAA,A,1,7,4,F,x\n"
    table = read(text, read_records, time="days", columns="sex")
    assert set(table) == set(text.split("\n")[0].split(",")) - {"who"} | {"time"}


@pytest.mark.parametrize("animals", [[1, 2, 2], ["007", "7", "7"], ["g1", "G1", "G 1"]])
def test_the_builders_columns_survive_a_csv_file(animals):
    table = pd.DataFrame({"released": "AB", "recaptured": ["A", "AB", "B"], "time": 1 / 3})
    table["tagloss_animal"] = animals
    table["tagloss_applied_1"] = [0.0, 1.234, np.nan]
    table["tagloss_applied_2"] = np.nan
    table["tagloss_kept_1"] = [True, False, True]
    table["tagloss_kept_2"] = [1.0, 0.0, np.nan]
    for reader in (read_table, read_records):
        assert_frame_equal(read(table.to_csv(index=False), reader), table)


def test_records_of_retagged_animals_survive_a_csv_file():
    log = {"seal": 1, "left": ["G1", None, "G3", "G3"], "right": ["G2", "G2", "G2", None]}
    log["year"] = [2015, 2016.234, 2017, 2019]
    built = records.from_sightings(
        pd.DataFrame(log), tags={"left": "L", "right": "R"}, animal="seal", time="year"
    )
    own = built.filter(like="tagloss_").reset_index(drop=True)
    assert {"tagloss_animal", "tagloss_applied_1", "tagloss_kept_1"} <= set(own)
    again = read(built.to_csv(index=False), read_records, columns=[])
    assert_frame_equal(again[list(own)], own, check_dtype=False, check_exact=True)


def test_gzip():
    text = "site;time\nBodø;1,5\n"
    assert_frame_equal(read(gzip.compress(text.encode("utf-16"))), read(text))


def test_polars_frames():
    columns = {"released": ["AA"] * 6, "recaptured": ["AA", "A", "AA"] * 2}
    columns |= {"time": [1.234, 2, 3, 4, 5, 6.0], "sex": list("FFFMMM"), "status": [2, 1, 2] * 2}
    frame, plain = pl.DataFrame(columns), pd.DataFrame(columns)
    assert_frame_equal(read_records(frame), plain)
    expected = tlf.conditional("shed ~ sex", plain).fit().params
    for data in (frame, frame.lazy(), frame.cast({"sex": pl.Categorical})):
        assert tlf.conditional("shed ~ sex", data).fit().params.equals(expected)
    ordered = frame.cast({"sex": pl.Enum(["M", "F"])})
    assert "[T.F]" in tlf.conditional("shed ~ sex", ordered).fit().params.index[1]
    dated = frame.with_columns(out=date(2020, 1, 1), back=date(2020, 1, 31)).drop("time")
    dates = {"release_date": "out", "recapture_date": "back", "unit": "days"}
    built = records.from_status(dated, status="status", codes={2: "AA", 1: "A"}, **dates)
    assert built["time"].tolist() == [30] * 6


ODD_CELLS = [
    *("", " ", "NA", " NA ", ".", "inf", "-Infinity", "nan", "-nan", "1e400", "1e-5", "1_0", "007"),
    *("0x10", "1.234", '"1,234"', '"0,5"', '"1.5"', " 2.5 ", "+3", "5.", "-999", "TRUE", "1e", "m"),
    *("985.121012345671", "61325e2", "12345678901234567890", '"a\nb"', '"a""b"', 'a"b', '"a"b'),
    *(
        '"',
        "\u00a01.5",
        "\uff11",
        "Total",
        "1d2",
        "1 234",
        "1.0",
        "1e3",
        "-0",
        "-07",
        " 07",
        '"07"',
        "7 ",
    ),
]
ODD_LINES = ["", ",,,", " , , , ", "# a note", "a,1.5", "a,1.5,2,3,", "a,1.5,2,3,4", "s,x,n,id"]


@pytest.mark.slow
@pytest.mark.parametrize("marks", [",.", ";,"])
@pytest.mark.parametrize("few_levels", [0, 20], ids=["as text", "as categories"])
def test_pandas_reads_what_the_plain_reader_does(marks, few_levels, monkeypatch):
    """Odd cells and lines go below the rows from which the fast path is chosen."""
    rng = np.random.default_rng(3)
    monkeypatch.setattr("tagloss._files.grid.HEAD", 8)
    monkeypatch.setattr("tagloss._files.text._FEW_LEVELS", few_levels)
    rows = [f"{'ab'[k % 2]},{rng.lognormal(0, 3)!r},{k % 3},{k}" for k in range(12)]
    places = ("{0},1.5,1,1", "a,{0},1,1", "a,1.5,{0},{0}")
    odd = [place.format(cell) for place in places for cell in ODD_CELLS]
    odd += [*ODD_LINES, '"a,b,c",1.5,1,1\na,1.5', "Total,1.5,,"]
    files = ["\n".join(["s,x,n,id", *rows, line, *rows[: k % 2]]) for k, line in enumerate(odd)]
    files = [file.translate(str.maketrans(",.", marks)) for file in files]
    files += [f"{files[0]}\na{marks[0]}{cell}{marks[0]}1{marks[0]}1" for cell in ("1.234", "0.5")]
    taken = []

    def watched(*arguments):
        taken.append(read_regular(*arguments))
        return taken[-1]

    monkeypatch.setattr("tagloss._files.grid.read_regular", watched)
    fast = [heard(file) for file in files]
    assert sum(table is not None for table in taken) > len(files) / 2
    monkeypatch.setattr("tagloss._files.grid.read_regular", lambda *_: None)
    for file, (table, said) in zip(files, fast, strict=True):
        plain, plain_said = heard(file)
        assert said == plain_said, file
        if isinstance(plain, str):
            assert table == plain
        else:
            assert_frame_equal(table, plain, check_exact=True, obj=file)


@pytest.mark.parametrize("cells", [["inf", "007", "7"], ["TRUE", "false"], ["nan", "1.50"]])
def test_words_that_pandas_would_convert_are_kept_as_written(cells):
    lines = ["x,code", *(f"1,{cell}" for cell in cells * 3)]
    table = read_table(io.StringIO("\n".join(lines)), text="code")
    assert table["code"].dropna().tolist() == [cell for cell in cells * 3 if cell != "nan"]


def test_levels_that_first_come_late_in_a_long_file_are_read():
    """pandas reads a long file in parts, and each part has categories of its own."""
    sexes = ["M"] * 140_000 + [""] * 140_000 + ["F", "M"]
    lines = ["sex,x,y,z", *(f"{sex},1,2,3" for sex in sexes)]
    table = read_table(io.StringIO("\n".join(lines)))
    assert table["sex"].fillna("").tolist() == sexes
