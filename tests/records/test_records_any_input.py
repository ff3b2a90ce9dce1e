"""Whatever is written in a sheet, the builders raise only tagloss's own errors."""

import contextlib
import datetime
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tagloss import RecordWarning, TagLossError, records
from tagloss.records._history_reading import read_histories
from tagloss.records._occasions import DEFAULT_UNIT, OCCASIONS, seasons_of

QUICK = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ANYTHING = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, True, "", "?", "none", b"1", [1, 2], (1, 2), 10**400]),
    st.text(max_size=6),
    st.integers(),
    st.floats(),
    st.datetimes(),
    st.timedeltas(max_value=datetime.timedelta(9), min_value=datetime.timedelta(0)),
)


def mostly(*usual):
    """Draw a usual value three times in four, so that the checks are reached."""
    return st.integers(0, 3).flatmap(lambda k: ANYTHING if k == 3 else st.sampled_from(usual))


NUMBERS = mostly("a1", "a2", "b1", "b2", None, "?")
LABELS = mostly("AA", "A", "none", "AB", "dart+roto", "not seen", None)
TIMES = mostly(0, 1, 2, 2001, "2020-01-31", "2021-01-31", "1/2/2020", None)
HISTORIES = mostly("++,+-,0", "++,u+,r+", "0,--,++", "101", "210", "0,0,0")
OPTIONS = st.fixed_dictionaries(
    {
        "errors": st.sampled_from(["drop", "raise"]),
        "came_back": st.sampled_from(["problem", "overlooked"]),
    }
)
IDS = st.sampled_from([None, "id"])


def sheets(**columns):
    rows = st.lists(st.fixed_dictionaries({"id": mostly(1, 2), **columns}), max_size=5)
    return rows.map(lambda cells: pd.DataFrame(cells, columns=["id", *columns], dtype=object))


def built_or_refused(build, *arguments, **options):
    with warnings.catch_warnings(), contextlib.suppress(TagLossError):
        warnings.simplefilter("ignore", RecordWarning)
        result = build(*arguments, **options)
        if isinstance(result, records.Records):
            assert list(result.problems) == ["table", "row", "reason", "detail"]


@QUICK
@given(sheets(left=NUMBERS, right=NUMBERS, new=NUMBERS, when=TIMES), IDS, st.booleans(), OPTIONS)
def test_any_log(log, animal, retagged, options):
    options = {**options, "tags": {"left": "A", "right": "A"}, "animal": animal}
    options["new_tags"] = {"new": "left"} if retagged else None
    built_or_refused(records.from_sightings, log, time="when", **options)
    built_or_refused(records.from_sightings, log, date="when", **options)
    built_or_refused(records.from_tag_numbers, log[:2], log[2:], time="when", **options)
    built_or_refused(records.to_histories, log, season="when", **options)
    built_or_refused(records.to_histories, log, date="when", **options)


@QUICK
@given(sheets(released=LABELS, status=mostly(2, 1, 0), time=TIMES), LABELS, IDS, OPTIONS)
def test_any_labels(sheet, label, animal, options):
    codes = {2: "AA", 1: label, 0: ("none", "A")}
    built_or_refused(records.from_status, sheet, codes=codes, animal=animal, **options)
    built_or_refused(records.from_counts, sheet, outcomes={str(label): "status"}, errors="drop")
    built_or_refused(records.to_long, sheet, {"both": ["status", "time"]})


@QUICK
@given(
    st.lists(HISTORIES, max_size=4),
    mostly("LR", "AA", ["dart", "roto"], None),
    st.none() | ANYTHING | st.lists(TIMES, min_size=3, max_size=3),
    st.none() | st.dictionaries(st.sampled_from([1, 2]), LABELS),
    OPTIONS,
)
def test_any_histories(histories, tags, times, codes, options):
    options = {**options, "tags": tags, "times": times, "codes": codes}
    built_or_refused(records.from_histories, histories, **options)
    table = pd.DataFrame({"history": pd.Series(histories, dtype=object)})
    options |= {"unit": DEFAULT_UNIT, "dayfirst": None}
    built_or_refused(read_histories, table, [table["history"]], {}, **options)


@QUICK
@given(ANYTHING | st.lists(TIMES, max_size=3), ANYTHING)
def test_any_seasons(seasons, cell):
    log = pd.DataFrame({"id": 1, "season": [1, 2], "date": ["2020-01-31", "2021-01-31"]})
    built_or_refused(records.to_histories, log, animal="id", seasons=seasons)
    built_or_refused(records.to_histories, log, animal="id", seasons=seasons, date="date")
    cells = np.empty(1, dtype=object)
    cells[0] = cell
    built_or_refused(seasons_of, pd.DataFrame({OCCASIONS: pd.Series(cells, dtype=object)}))


def test_a_label_too_large_for_a_float():
    sheet = pd.DataFrame({"released": pd.Series([10**400], dtype=object), "status": 2, "time": 0})
    built_or_refused(records.from_status, sheet, codes={2: "AA"}, errors="drop")
