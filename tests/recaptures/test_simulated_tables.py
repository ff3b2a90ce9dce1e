"""What a table tells of its unit and of rows left out, and what a simulated one tells."""

import io

import numpy as np
import pandas as pd
import pytest
from fishery import Truth
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss._results.view import setup_of

RELEASES = {"AA": 400}
NOTE = "Faulty rows were left out."
RETURNS = Truth().simulate(1, RELEASES)
RETURNS = RETURNS.assign(tagloss_days=RETURNS["time"] * 365.25, tagloss_left_out=NOTE)
RETURNS.attrs = {}
MODELS = {
    "conditional": lambda data: tlf.conditional("", data),
    "total mortality": lambda data: tlf.mortality("", data),
    "fishing": lambda data: tlf.mortality("", data, releases=RELEASES),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def through_a_file(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@every_model
def test_the_unit_and_the_notes_reach_the_totals(model):
    setup = setup_of(model(through_a_file(RETURNS)))
    assert setup.totals.unit == "years"
    assert setup.totals.left_out_notes == (NOTE,)
    assert not setup.description.simulated


@pytest.mark.parametrize(("factor", "unit"), [(12, "months"), (365, "days"), (3, None)])
def test_the_unit_follows_times_that_were_rescaled(factor, unit):
    data = RETURNS.assign(time=RETURNS["time"] * factor).sample(frac=0.5, random_state=1)
    assert setup_of(tlf.conditional("", data)).totals.unit == unit


def test_there_is_no_unit_without_days_or_without_times():
    assert setup_of(tlf.conditional("", RETURNS.drop(columns="tagloss_days"))).totals.unit is None
    assert setup_of(tlf.conditional("", RETURNS.assign(tagloss_days=np.nan))).totals.unit is None
    one_period = tlf.conditional("", RETURNS.assign(tagloss_days=1.0), time=None)
    assert setup_of(one_period).totals.unit is None


@every_model
def test_a_simulated_table_is_true_of_itself_after_a_file(model):
    table = through_a_file(model(RETURNS).fit().simulate(2))
    assert_allclose(table["tagloss_days"], table["time"] * 365.25)
    setup = setup_of(model(table))
    assert setup.description.simulated
    assert setup.totals.unit == "years"
    assert setup.totals.left_out_notes == ()


def test_a_covariate_called_simulated_is_left_alone():
    data = RETURNS.assign(simulated=RETURNS.index % 2 == 0)
    res = tlf.conditional("shed ~ simulated", data).fit()
    assert not setup_of(res).description.simulated
    assert res.simulate(1)["simulated"].mean() == pytest.approx(0.5, abs=0.01)


def test_a_simulated_tag_keeps_the_tagger_that_it_was_drawn_for():
    rows = []
    # P loses 10 tags of 100. Q replaces them and loses 5, and 10 of 20 others.
    for bat in range(100):
        rows += [(bat, 2010, f"X{bat}", "P"), (bat, 2011, f"{'Y' if bat < 10 else 'X'}{bat}", "Q")]
        if bat < 10:
            rows.append((bat, 2012, None if bat < 5 else f"Y{bat}", "Q"))
    for bat in range(100, 120):
        rows += [(bat, 2010, f"Z{bat}", "Q"), (bat, 2011, None if bat < 110 else f"Z{bat}", "Q")]
    log = pd.DataFrame(rows, columns=["id", "year", "pit", "tagger"])
    bats = tagloss.records.from_sightings(
        log, tags={"pit": "A"}, animal="id", time="year", permanent=True
    )
    table = tlf.conditional("shed ~ tagger", bats).fit().simulate(1)
    assert not table.columns.str.startswith("tagloss_tagging_").any()
    assert table.loc[table["entry"] > 0, "tagger"].unique().tolist() == ["Q"]


def test_the_unit_and_the_notes_outlive_the_records(tmp_path):
    res = tlf.conditional("", RETURNS).fit()
    res.save(tmp_path / "fit", remove_data=True)
    loaded = tagloss.load(tmp_path / "fit")
    assert setup_of(loaded).totals.unit == "years"
    assert tuple(setup_of(loaded).totals.left_out_notes) == (NOTE,)
    assert loaded.predict({"time": [1]}).equals(res.predict({"time": [1]}))
