"""Text with half a character in it, which pandas cannot store in a column of strings."""

import contextlib

import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss import RecordError, records

BROKEN = "a\ud800"
TABLE = pd.DataFrame({"a": [BROKEN, "AA"], "b": ["A", "A"], "time": [1, 2]}, dtype=object)


@pytest.mark.parametrize(
    "build",
    [
        lambda: records.from_histories(["++,+-", BROKEN], tags="LR"),
        lambda: tlf.histories("", ["++,+-", BROKEN], tags="LR"),
        lambda: tlf.histories("", [["++", "+-"], ["++", BROKEN]], tags="LR"),
        lambda: records.from_status(TABLE, status="b", released="a", codes={"A": "A"}),
        lambda: records.from_status(TABLE, status="b", released="AA", codes={"A": BROKEN}),
    ],
)
def test_it_is_refused_by_our_own_error(build):
    with pytest.raises(RecordError):
        build()


def test_stacking_keeps_it_or_refuses_it():
    # Only with pyarrow is pandas unable to hold it.
    with contextlib.suppress(RecordError):
        assert BROKEN in records.to_long(TABLE, {"tag": ["a", "b"]})["tag"].tolist()
