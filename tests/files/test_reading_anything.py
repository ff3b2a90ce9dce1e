"""Whatever the parsers are given, they read it or raise one of tagloss's own errors."""

import contextlib
import gzip
import io
import math
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import tagloss
from tagloss._files.dates import join_dates, read_dates
from tagloss._files.numerals import read_numerals

seeded = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ODD_CELLS = [
    *("", " ", "NA", ".", "-", "AA", "A", "none", "true", "Total", "# a", '"', '""', "\x00", "\r"),
    *("0", "1", "007", "-99", "1.5", "1,5", "1,234", "1e999", "-1e999", "9" * 400, "\u00b2", "inf"),
    *("2001", "2002", "43861", "20201340", "2020-01-31", "31/01/20", "01/02/2020", "0000-00-00"),
    *("2020-01-31 25:61+99", "9999-12-31 23:59-12", "0001-01-01", "985.12101234567", "\ufeff"),
]
cells = st.sampled_from(ODD_CELLS) | st.text(max_size=4)
NAMES = ["count", "entry", "permanent", "date", "id", "history", "tagloss_days", "", "2001"]
date_like = st.from_regex(
    r"(\d{1,4}|jan|may)[-/. ](\d{1,2}|feb|xyz)[-/. ]\d{1,4}"
    r"( \d\d?:\d\d(:\d\d(\.\d{1,30})?)?(pm)?([-+]\d\d(:\d\d)?)?)?",
    fullmatch=True,
)


@st.composite
def tables(draw):
    """Records with one more column, in which some cells and rows have gone wrong."""
    rows = [["released", "recaptured", "time", draw(st.sampled_from(NAMES))]]
    rows += [["AA", "A", "1.5", "1"] for _ in range(draw(st.integers(0, 3)))]
    for _ in range(draw(st.integers(0, 4))):
        draw(st.sampled_from(rows))[draw(st.integers(0, 3))] = draw(cells)
    for row in draw(st.lists(st.lists(cells, max_size=5), max_size=2)):
        rows.insert(draw(st.integers(0, len(rows))), row)
    sep = draw(st.sampled_from(",;\t "))
    text = "\n".join(sep.join(row) for row in rows)
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


def changed(content, new_bytes):
    return bytes(new_bytes.get(place, byte) for place, byte in enumerate(content))


@st.composite
def damaged(draw, content):
    """A file with a few bytes changed, and perhaps cut short."""
    places = st.integers(0, len(content) - 1)
    new_bytes = draw(st.dictionaries(places, st.integers(0, 255), min_size=1, max_size=4))
    return changed(content, new_bytes)[: draw(st.none() | places)]


@contextlib.contextmanager
def only_our_errors():
    with warnings.catch_warnings(), contextlib.suppress(tagloss.TagLossError):
        warnings.simplefilter("ignore", tagloss.RecordWarning)
        yield


def try_reader(reader, content, **options):
    with only_our_errors():
        assert isinstance(reader(io.BytesIO(content), **options), pd.DataFrame)


def xlsx_parts():
    book = openpyxl.Workbook()
    for row in [["id", "date", "time"], [1, pd.Timestamp("2020-01-31"), 1.5], [2, None, "=1+1"]]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    file = io.BytesIO()
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


PARTS = xlsx_parts()
XLS = Path(__file__).with_name("returns.xls").read_bytes()
SHEET = "xl/worksheets/sheet1.xml"
STARTS = [b"", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xff\xfe", b"sep=;\n"]


@seeded
@given(st.sampled_from(STARTS), st.binary(max_size=60))
def test_any_bytes(start, rest):
    for reader in (tagloss.read_table, tagloss.read_records, tagloss.read_inp):
        try_reader(reader, start + rest)


@seeded
@given(tables())
def test_any_table(content):
    try_reader(tagloss.read_table, content)
    try_reader(tagloss.read_table, content, names=["a", "b", "c", "d"])
    try_reader(tagloss.read_records, content)
    try_reader(tagloss.read_records, content, time=None)


@seeded
@given(damaged(gzip.compress(b"released,recaptured,time\nAA,A,1\n", mtime=0)))
def test_a_damaged_gzip_file(content):
    try_reader(tagloss.read_records, content)


@seeded
@given(damaged(PARTS[SHEET]))
@example(PARTS[SHEET].replace(b">1.5<", b">1" + b"0" * 400 + b"<"))
@example(PARTS[SHEET].replace(b">1.5<", b">1e999<"))
@example(PARTS[SHEET].replace(b">43861<", b">99999999<"))
def test_a_damaged_sheet(sheet):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, part in (PARTS | {SHEET: sheet}).items():
            archive.writestr(name, part)
    try_reader(tagloss.read_table, file.getvalue())


@pytest.mark.skipif(sys.version_info < (3, 11), reason="its calamine can end the process")
@seeded
@given(damaged(XLS))
@example(changed(XLS, {764: 255, 1361: 159, 2467: 1}))  # calamine panics
def test_a_damaged_xls_file(content):
    try_reader(tagloss.read_table, content)


@seeded
@given(
    st.lists(st.sampled_from(["101 1;", "101", "-2", "1.5", "1e999", ";", "/*", "*/", "\n", "x"])),
    st.sampled_from([None, [], ["weight"]]),
)
def test_any_inp_file(tokens, covariates):
    try_reader(tagloss.read_inp, " ".join(tokens).encode(), covariates=covariates)


@seeded
@given(st.lists(date_like | cells, min_size=1, max_size=4), st.sampled_from([None, True, False]))
def test_any_dates(written, dayfirst):
    with only_our_errors():
        assert len(read_dates(pd.Series(written, name="date"), dayfirst)) == len(written)


@seeded
@given(st.floats(), cells, st.floats())
def test_any_year_month_and_day(year, month, day):
    assert len(join_dates(np.array([year]), pd.Series([month]), np.array([day]))) == 1


@seeded
@given(st.text("0123456789.,+-eE '\u2212\u00b2\u0663", max_size=8))
def test_any_numeral(cell):
    readings = read_numerals([cell])
    assert readings is None or not math.isnan(readings.values(".")[0])


@seeded
@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_comes_back_under_any_marks(number, marks):
    written = f"{number:,.4f}".translate(str.maketrans(",.", marks))
    assert read_numerals([written]).values(marks[1])[0] == pytest.approx(round(number, 4))
