"""Past a limit, input is refused before the work is done; below it, cost follows the rows."""

import gzip
import io
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss import RecordError, TagLossError, _limits, read_inp, read_table, records


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refused_within(megabytes, message, work):
    def attempt():
        with pytest.raises(TagLossError, match=message):
            work()

    assert peak_memory(attempt) < megabytes * 1e6


def test_a_large_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("tagloss._files.grid.MAX_FILE_BYTES", 5_000_000)
    path = tmp_path / "large.csv"
    path.write_bytes(b"a,b\n" * 2_000_000)
    refused_within(1, "limit of 5,000,000 bytes", lambda: read_table(path))
    with path.open("rb") as file, pytest.raises(RecordError, match="bytes"):
        read_table(file)


def test_too_many_rows_are_refused_unparsed():
    file = io.BytesIO(b"1\n" * (_limits.MAX_ROWS + 1000))
    refused_within(100, "limit of 10,000,000 rows", lambda: read_table(file))


def test_too_many_columns_or_cells(monkeypatch):
    with pytest.raises(RecordError, match="20,001 columns"):
        read_table(io.StringIO("a," * 20_000 + "b\n"))
    monkeypatch.setattr("tagloss._files.grid.MAX_ARRAY_CELLS", 100)
    with pytest.raises(RecordError, match="100 cells"):
        read_table(io.StringIO("a,b\n" + "1,2\n" * 60))


class Endless(io.RawIOBase):
    def __init__(self, line):
        self.line = line

    def read(self, size):
        return self.line * (size // len(self.line))


@pytest.mark.parametrize(
    ("line", "message"),
    [(b"1\n", "rows"), (b"1\r", "rows"), (b"1,", "line longer"), (b"1" * 999 + b"\n", "bytes")],
    ids=range(4),
)
def test_a_stream_or_a_gzip_file_is_refused_before_it_fills_the_memory(line, message, monkeypatch):
    monkeypatch.setattr("tagloss._files.grid.MAX_FILE_BYTES", 60_000_000)
    refused_within(30, message, lambda: read_table(Endless(line)))
    packed = io.BytesIO(gzip.compress(line * (1_000_000 // len(line))) * 100)
    refused_within(30, message, lambda: read_table(packed))


def test_a_ragged_file_is_not_filled_out():
    header = ",".join(f"c{k}" for k in range(5_000))
    text = header + "\n" + "1,2\n" * 30_000
    # Filled out, it would take 1,200 MB.
    refused_within(40, "fall short", lambda: read_table(io.StringIO(text), header=1))
    text = header[: header.index(",c250")] + "\n" + "1,2\n" * 1_000_000
    refused_within(40, "200,000,000 cells", lambda: read_table(io.StringIO(text), header=1))
    text = "a,b\n" + "1,2\n" * 300 + "," * 50_000 + "1\n"
    refused_within(10, "50,001 columns", lambda: read_table(io.StringIO(text)))


def test_a_workbook_is_measured_unpacked(monkeypatch):
    monkeypatch.setattr("tagloss._files.workbook.MAX_FILE_BYTES", 1_000_000)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2_000_000)
    with pytest.raises(RecordError, match="unpacks to 2,000,000 bytes"):
        read_table(io.BytesIO(file.getvalue()))


def test_too_many_tags_or_intervals(monkeypatch):
    with pytest.raises(RecordError, match="limit is 8 tags"):
        records.from_histories(["+" * 9], tags="ABCDEFGHI")
    with pytest.raises(RecordError, match="limit is 8 tags"):
        records.from_sightings(pd.DataFrame(), tags=dict.fromkeys("abcdefghi", "A"))
    monkeypatch.setattr("tagloss.records._histories.MAX_ROWS", 5)
    with pytest.raises(RecordError, match="6 intervals"):
        records.from_histories(["++,++,++"] * 3, tags="AA")


def test_an_id_as_a_factor_does_not_fill_the_memory():
    rows = "".join(f"{k},AA,{'AA'[: 1 + k % 2]},1\n" for k in range(20_000))
    table = read_table(io.StringIO("id,released,recaptured,time\n" + rows))
    # Its design matrix would take 3,200 MB.
    refused_within(50, "limit is 500", lambda: tlf.conditional("shed ~ C(id)", table))


def work_on(layout, size):
    ids = np.arange(size)
    table = pd.DataFrame({"id": ids, "left": ids, "right": ids + size, "days": 1 + ids / 7})
    table = table.assign(status=1 + ids % 2, history="++,0,+-", date="2020-01-31")
    text, tags = table.to_csv(index=False), {"left": "L", "right": "R"}
    log = pd.concat([table, table.assign(days=size)])
    return {
        "file": lambda: read_table(io.StringIO(text)),
        "status": lambda: records.from_status(
            table, codes={1: "A", 2: "AA"}, released="AA", time="days", animal="id"
        ),
        "tag numbers": lambda: records.from_tag_numbers(table, table, tags=tags, time="days"),
        "sightings": lambda: records.from_sightings(log, tags=tags, time="days"),
        "histories": lambda: records.from_histories(table, tags="LR"),
        "counts": lambda: records.from_counts(
            table, outcomes={"A": "status"}, released="AA", time="days"
        ),
    }[layout]


def calls(work):
    count, before = 0, sys.getprofile()

    def tally(*_):
        nonlocal count
        count += 1

    sys.setprofile(tally)
    try:
        work()
    finally:
        sys.setprofile(before)
    return count


@pytest.mark.parametrize(
    "layout", ["file", "status", "tag numbers", "sightings", "histories", "counts"]
)
def test_memory_and_calls_grow_in_proportion_to_the_rows(layout):
    small, large = work_on(layout, 500), work_on(layout, 2000)
    small()
    assert calls(large) < 4.5 * calls(small)
    assert peak_memory(large) < 5 * peak_memory(small)


def test_records_on_one_line_of_an_inp_file_are_counted_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr("tagloss._files.inp._records", None)
    packed = gzip.compress(b"11 1;" * 1_000_000, 1) * 11
    with pytest.raises(RecordError, match="limit of 10,000,000 rows"):
        read_inp(io.BytesIO(packed))


def test_an_inp_file_may_be_one_long_line(monkeypatch):
    monkeypatch.setattr("tagloss._files.grid.MAX_LINE_BYTES", 1000)
    assert read_inp(io.StringIO("0101 2; " * 1000))["count"].sum() == 2000


def test_too_many_numbers_in_an_inp_file(monkeypatch):
    with pytest.raises(RecordError, match="16,384 fields"):
        read_inp(io.StringIO("11" + " 1" * 20_000 + ";"), covariates=[])
    content = "11 1 1 1 1;" * 100
    monkeypatch.setattr("tagloss._files.cells.MAX_ROWS", 150)
    with pytest.raises(RecordError, match="150 rows"):
        read_inp(io.StringIO(content), covariates=[])
    monkeypatch.setattr("tagloss._files.inp._MOST_NUMBERS", 300)
    with pytest.raises(RecordError, match="300 counts and covariates"):
        read_inp(io.StringIO(content), covariates=[])
