"""Whatever a cell or a label holds, reading it gives a value or one of tagloss's own errors."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tagloss import TagLossError
from tagloss._tables import columns as _columns
from tagloss._tables.labels import Notation

QUICK = settings(max_examples=150, derandomize=True, database=None, deadline=None)
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.decimals(),
    st.complex_numbers(),
    st.text(max_size=6),
    st.text("AB+ e1.-", max_size=6),
    st.binary(max_size=3),
    st.dates(),
    st.timedeltas(),
    st.sampled_from([pd.NA, pd.NaT, 10**400, "1e999", "none", "inf", (1, 2), [1], {"a": 1}]),
)
READERS = [
    _columns.read_numbers,
    _columns.read_times,
    _columns.read_counts,
    _columns.read_flags,
    _columns.read_covariate,
    _columns.numbers_or_nan,
    lambda column: _columns.read_labels([column])[0][0],
]


@QUICK
@given(st.lists(SCALARS, max_size=4))
def test_any_cells_are_read_or_refused(cells):
    column = pd.Series(cells, dtype=object, name="x")
    for read in READERS:
        with contextlib.suppress(TagLossError):
            assert len(read(column)) == len(cells)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([np.inf, -np.inf, 1e308]),
        pd.Series([2**63, 1], dtype="uint64"),
        pd.Series([1, None], dtype="Int64"),
        pd.Series([True, None], dtype="boolean"),
        pd.Series([1 + 2j]),
        pd.Series(pd.to_datetime(["2020-01-01", None])),
        pd.Series(pd.period_range("2020", periods=2, freq="D")),
        pd.Series(pd.cut([1, 2], 2)),
        pd.Series(["a", " ", None], dtype="category"),
        pd.Series(["a", None], dtype="string"),
    ],
    ids=lambda column: str(column.dtype),
)
def test_any_type_of_column_is_read_or_refused(column):
    for read in READERS:
        with contextlib.suppress(TagLossError):
            assert len(read(column)) == len(column)


@QUICK
@given(SCALARS, st.sampled_from(_columns.ROLES))
def test_any_name_finds_a_column_or_is_refused(name, role):
    table = pd.DataFrame({"time": [1], "AA": [2]})
    with contextlib.suppress(TagLossError):
        found = _columns.find_role(table, role, name)
        assert found is None or len(found) == 1
    with contextlib.suppress(TagLossError):
        assert isinstance(_columns.as_frame({"a": name, "b": [1]}), pd.DataFrame)


@QUICK
@given(st.text("ABab1+ ", max_size=10), st.booleans())
def test_a_label_that_is_read_can_be_written_and_read_again(label, words):
    notation = Notation(words or "+" in label)
    with contextlib.suppress(TagLossError):
        tags = notation.parse(label)
        assert notation.parse(notation.format(tags)) == tags
