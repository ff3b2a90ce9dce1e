"""Counting methods on simulated animals that are seen again and retagged."""

from collections import Counter

import followed_animals as simulated
import numpy as np
import pandas as pd
import pytest

from tagloss import RecordError, RecordWarning, classical, records
from tagloss.assumptions import dependence_test, equal_shedding_test

BREAKS = 365 * (np.arange(7) + 0.5)


@pytest.fixture(scope="module")
def animals():
    # A quarter of tags go at once, and the rest at 0.1 a year, so that new tags fare worse.
    return simulated.simulate(
        1, 2500, lambda rng: rng.exponential(3650) * (rng.random() > 0.25), permanent=False
    )


def build(animals, types):
    tags = dict(zip(["left", "right"], types, strict=True))
    return records.from_sightings(simulated.log(animals), tags=tags, date="date", unit="days")


@pytest.fixture(scope="module")
def like(animals):
    return build(animals, "AA")


def first_outcomes(animals):
    return Counter(simulated.label(each[1].found, "AA") for each in animals if len(each) > 1)


def test_tabulate_counts_first_recaptures_and_recovers_the_rates(animals, like):
    with pytest.warns(RecordWarning, match="after an animal's first recapture"):
        table = classical.tabulate(like.sample(frac=1, random_state=0), BREAKS)
    expected = first_outcomes(animals)
    assert (table["both"].sum(), table["one"].sum()) == (expected["AA"], expected["A"])
    pd.testing.assert_frame_equal(table, classical.tabulate(like.query("entry == 0"), BREAKS))
    line = classical.shedding_regression(table[:4], "bayliff-mobrand")
    assert (np.abs(line.params - [0.75, 0.1 / 365]) < 2.5 * line.bse).all()


def test_tables_built_apart_keep_all_their_animals(animals, like):
    with pytest.warns(RecordWarning, match="first recapture"):
        table = classical.tabulate(pd.concat([like, like]), BREAKS)
    assert table["both"].sum() == 2 * first_outcomes(animals)["AA"]


def test_later_rows_without_a_first_are_refused(like):
    later = like.query("entry > 0").head(1)
    for data in (later, later.drop(columns="tagloss_animal")):
        with pytest.raises(RecordError, match="rows with entry == 0"):
            classical.tabulate(data, BREAKS, tags="AA")


def test_a_table_of_ones_own_gives_its_first_recaptures(animals, like):
    own = pd.DataFrame(like[["released", "recaptured", "entry", "time"]])
    expected = first_outcomes(animals)
    with pytest.warns(RecordWarning, match=f"Left out {(own['entry'] > 0).sum():,} of"):
        table = classical.tabulate(own, BREAKS)
    assert (table["both"].sum(), table["one"].sum()) == (expected["AA"], expected["A"])
    with pytest.warns(RecordWarning, match="first recapture"):
        found = dependence_test(own, {"AA": len(animals), "A": 100}).iloc[0]
    assert found["double_returned"] == 2 * expected["AA"] + expected["A"]


@pytest.mark.parametrize(
    ("method", "column", "counted"),
    [
        (lambda data, **count: classical.tabulate(data, [0, 2], **count), "only_A", 20),
        (equal_shedding_test, "first_only", 20),
        (
            lambda data, **count: dependence_test(data, {"AB": 500, "A": 500}, **count),
            "double_returned",
            100,
        ),
    ],
)
def test_a_likely_column_of_counts_is_not_ignored(method, column, counted):
    data = pd.DataFrame(
        {"released": "AB", "recaptured": ["AB", "A", "B"], "time": 1, "freq": [80, 20, 9]}
    )
    with pytest.warns(RecordWarning, match="count='freq'"):
        method(data)
    assert method(data, count="freq")[column][0] == counted


def test_dependence_counts_an_animal_once(animals, like):
    with pytest.warns(RecordWarning, match="first recapture"):
        found = dependence_test(like, {"AA": len(animals), "A": 100}).iloc[0]
    expected = first_outcomes(animals)
    assert found["double_returned"] == 2 * expected["AA"] + expected["A"]
    assert found["single_returned"] == 0


def test_equal_shedding_compares_only_tags_of_one_age(animals):
    expected = Counter(
        recaptured
        for released, recaptured, _, _, tags in simulated.intervals(animals, "LR")
        if released == "LR" and tags[0][1] == tags[1][1]
    )
    with pytest.warns(RecordWarning, match="put on at different times"):
        found = equal_shedding_test(build(animals, "LR")).iloc[0]
    assert (found["first_only"], found["second_only"]) == (expected["L"], expected["R"])
