"""Headers of dates or years, and first rows that only look like them."""

import datetime
import io

import openpyxl
import pytest

from tagloss import RecordError, read_table

SEEN = [[0, 1, 0], [1, 0, 0], [1, 1, 0]]
OCCASIONS = [
    ["4/28/2017", "4/29/2017", "8/1/2017"],
    ["2017-04-28", "2017-04-29", "2017-08-01"],
    ["28-apr-17", "29-apr-17", "01-aug-17"],
    ["2001", "2002", "2005"],
    ["2005", "2002", "2001"],
    ["2001/02", "2002/03", "2003/04"],
]


def text_file(rows):
    return io.StringIO("".join(",".join(map(str, row)) + "\n" for row in rows))


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    file = io.BytesIO()
    book.save(file)
    file.seek(0)
    return file


def with_ids(header, rows, ids):
    if ids is None:
        return [header, *rows]
    return [["id", *header], *([name, *row] for name, row in zip(ids, rows, strict=True))]


@pytest.mark.parametrize("ids", [None, "abc", [1, 2, 3]])
@pytest.mark.parametrize("header", OCCASIONS)
@pytest.mark.parametrize("title", [[], [["Sightings"]]])
def test_a_header_of_occasions(title, header, ids):
    table = read_table(text_file(title + with_ids(header, SEEN, ids)))
    assert table[header].to_numpy().tolist() == SEEN


@pytest.mark.parametrize("ids", [None, "abc"])
@pytest.mark.parametrize(
    "header", [[datetime.datetime(2017, 4, day) for day in (1, 2, 28)], [2001, 2002, 2003]]
)
def test_a_workbook_with_dates_or_years_for_a_header(header, ids):
    table = read_table(workbook(with_ids(header, SEEN, ids)))
    assert table[[str(cell)[:10] for cell in header]].to_numpy().tolist() == SEEN


def test_years_above_counts_of_which_one_looks_like_a_year():
    counts = [[2010, 800, 31], [450, 120, 7]]
    table = read_table(text_file(with_ids([2001, 2002, 2003], counts, "ab")))
    assert table[["2001", "2002", "2003"]].to_numpy().tolist() == counts


@pytest.mark.parametrize(
    "rows",
    [
        [["a", "2020-01-31", 1], ["b", "2020-02-01", 0], ["c", "2020-02-02", 1]],
        [["a", "31-Jan-20"], ["b", "01-Feb-20"], ["c", "02-Feb-20"]],
        [["a", "31-Jan-20", 1.5], ["b", "2020-02-01", 2.5], ["c", "2020-02-02", 1]],
        [["a", "2020-01-31", "2021-01-31"], ["b", "2020-02-01", ""], ["c", "", ""]],
        [["a", "2020-01-31", "2021-01-31"], ["b", 43862, 44000], ["c", 43863, 44001]],
        [["a", "x", "2020-01-31"], ["b", "y", ""], ["c", "z", ""]],
        [[2001, 2002, 2003], [2001, 2003, 2004], [2002, 2003, 2005]],
        [[2001, 2002], [517, 518], [3301, 3302]],
    ],
)
def test_a_first_row_of_data_is_never_taken_for_a_header(rows):
    with pytest.raises(RecordError, match="no header"):
        read_table(text_file(rows))
    names = ["x", "y", "z"][: len(rows[0])]
    assert len(read_table(text_file(rows), names=names)) == len(rows)


def test_names_do_not_turn_a_header_of_years_into_data():
    rows = [[2001, 2002, 2003], *SEEN]
    with pytest.raises(RecordError, match="header=1"):
        read_table(text_file(rows), names=["x", "y", "z"])
    table = read_table(text_file(rows), names=["x", "y", "z"], header=1)
    assert table.to_numpy().tolist() == SEEN


def test_a_zero_byte_is_no_part_of_a_name():
    assert list(read_table(io.StringIO("id\x00,length\na,1\nb,2\n"))) == ["id", "length"]


def test_one_date_with_a_named_month_above_numbers():
    assert read_table(io.StringIO("id,28-Apr-17\na,1\nb,0\n"))["28-apr-17"].tolist() == [1, 0]
