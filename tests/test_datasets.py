"""The shipped tables against the totals that the papers print."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss import datasets, records


def test_cod():
    cod = datasets.load_cod()
    returns = cod.data.groupby("released")["count"].sum()
    assert (returns.sum(), returns["A"], returns["B"]) == (795, 221, 343)
    assert cod.releases == {"A": 1014, "B": 2004, "AA": 200, "BB": 400, "AB": 399}
    assert "Barrowman" in cod.source


def test_lake_trout():
    trout = datasets.load_lake_trout()
    totals = trout.data.groupby("recaptured")["count"].sum()
    assert totals.to_dict() == {"N": 460, "none": 162}
    assert "inferred" in trout.notes


def test_the_whole_lake_trout_table():
    trout = datasets.load_lake_trout(groups="all").data
    totals = trout.groupby(["origin", "sex"])["count"].sum()
    assert totals.tolist() == [6, 49, 85, 622]
    assert list(datasets.load_lake_trout().data) == list(trout)[2:]
    with pytest.raises(ValueError, match="wild males"):
        datasets.load_lake_trout(groups="females")


def test_shark_summaries_add_up():
    sharks = datasets.load_shark_recaptures().data
    assert (sharks[["both", "a_only", "b_only"]].sum(axis=1) == sharks.n_recaptured).all()
    assert (sharks.n_recaptured <= sharks.n_released).all()


def test_the_simulated_sharks_are_their_scripts_and_say_so():
    sharks = datasets.load_simulated_sharks()
    script = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "simulate_sharks.py"))
    pd.testing.assert_frame_equal(sharks.data, script["simulate"](), check_dtype=False)
    assert "simulated" in str(tlf.hazard("shed_B ~ sex", sharks.data).fit().summary()).lower()


def test_the_simulated_turtles_are_their_scripts_and_give_its_rate():
    log = datasets.load_simulated_turtles().data
    script = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "simulate_turtles.py"))
    assert log.to_csv() == script["simulate"]().to_csv()
    turtles = records.from_sightings(log, tags={"left": "A", "right": "A"}, came_back="overlooked")
    result = tlf.conditional("shed ~ 1", turtles).fit()
    assert result.rates().at[0, "lower"] < script["SHED"] < result.rates().at[0, "upper"]
    assert "simulated" in str(result.summary()).lower()
