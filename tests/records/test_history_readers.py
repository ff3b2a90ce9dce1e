"""Capture histories from the files of program MARK, and from logs with a season."""

import io

import pandas as pd
import pytest
from field_data import FIELD, needs_field_data

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

INP = """/* Two groups; and a weight.
   Second line */
/* bird 1 */ 0110  1 0 12.5;
1010 3 -2
   1e1 ;  /* ringed; twice */
1100\t0 4 /* late */ .5; 1001 0 0 7;
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_groups_covariates_comments_and_removals(encoding):
    file = io.BytesIO(INP.replace("\n", "\r\n").encode(encoding))
    table = tagloss.read_inp(file, groups={"sex": ["M", "F"]}, covariates="weight")
    assert table.reset_index().to_numpy().tolist() == [
        [3, "0110", 1, False, "M", 12.5, "bird 1"],
        [4, "1010", 3, False, "M", 10.0, "ringed; twice"],
        [4, "1010", 2, True, "F", 10.0, "ringed; twice"],
        [6, "1100", 4, False, "F", 0.5, "late"],
    ]
    assert tagloss.read_inp(io.StringIO(INP), covariates=["w"])["group"].iloc[-1] == "group 2"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("101 1 0;", {}, "groups or covariates"),
        ("101 1 0;", {"groups": ["a", "b", "c"]}, "account for 3 counts"),
        ("101 1 2.5;", {"groups": ["a", "b"]}, "Line 1 has 2.5"),
        ("101 1;\n110 1\n100 1;\n111 1;", {}, "Line 2 .* semicolon"),
        ("101 1;\n110 1", {}, "line 2 does not end"),
        ("/* a\n101 1;\n/* b */ 110 1;", {}, "comment that begins on line 1"),
        ("Dippers\n101 1;", {}, "Line 1 reads"),
        ("101 1 2,5;", {"covariates": "w"}, "Line 1 reads"),
        ("101 1 2;", {"covariates": "count"}, "count is taken"),
        ("/* nothing */", {}, "no histories"),
    ],
)
def test_a_malformed_file_is_refused(text, options, message):
    with pytest.raises(RecordError, match=message):
        tagloss.read_inp(io.StringIO(text), **options)


@needs_field_data
def test_both_dipper_files_hold_the_same_birds():
    marks = tagloss.read_inp(FIELD / "dipper" / "dipper.inp", groups={"sex": ["Male", "Female"]})
    table = tagloss.read_table(FIELD / "dipper" / "dipper.csv", text="history")
    fits = [tlf.histories("survive ~ sex", each).fit() for each in (marks, table)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


@pytest.fixture
def log():
    rows = [
        (2003, "b2", "b1", "M", None),  # Swapped columns.
        (2001, "a1", "a2", "F", None),
        (2001, "b1", "b2", "M", None),
        (2002, "a1", None, "F", None),
        (2002, None, "a2", "F", None),  # Each tag was seen in this season.
        (2003, "a1", "?", "F", None),
        (2004, "b2", "lost", "M", None),
        (2002, "c1", None, "F", None),
        (2003, "c1", None, "F", True),
    ]
    return pd.DataFrame(rows, columns=["season", "left", "right", "sex", "removed"])


def test_a_log_is_linked_by_its_tag_numbers(log):
    found = records.to_histories(log, tags=["left", "right"]).sort_index()
    assert found[["history", "sex", "removed"]].to_numpy().tolist() == [
        ["++,++,+u,0", "F", False],
        ["++,0,++,-+", "M", False],
        ["0,+-,+-,0", "F", True],
    ]
    assert found.index.tolist() == [1, 2, 7]


def test_a_season_without_a_survey_lengthens_the_interval(log):
    log = log.assign(bird=list("babaaabcc"))
    log["season"] = log["season"].replace(2004, 2006)
    with pytest.warns(RecordWarning, match="unevenly spaced"):
        found = records.to_histories(log, animal="bird")
    assert sorted(found["history"]) == ["0110", "1011", "1110"]
    plain = found.copy()
    plain.attrs.clear()
    expected = tlf.histories("", plain, times=[0, 1, 2, 5]).loglike([1, 1])
    assert tlf.histories("", found.query("sex != ''")).loglike([1, 1]) == expected
    every = records.to_histories(log, animal="bird", seasons=range(2001, 2007))
    assert "101001" in every["history"].tolist()


def test_faults_in_a_log_are_listed(log):
    more = [
        (None, "a1", "a2", "F", None),
        (2004, "c1", None, "F", None),
        (2004, None, None, "F", None),
    ]
    faulty = pd.DataFrame([*log.to_numpy().tolist(), *more], columns=log.columns)
    with pytest.raises(RecordError) as caught:
        records.to_histories(faulty, tags=["left", "right"])
    assert caught.value.problems["reason"].tolist() == [
        *("unknown season", "seen after its removal", "unknown animal")
    ]
    with pytest.raises(RecordError, match="seasons="):
        records.to_histories(log.assign(season="spring"), tags=["left", "right"])
