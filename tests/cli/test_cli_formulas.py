"""``tagloss fit`` with several formulas."""

import io
from pathlib import Path

import pandas as pd
import pytest
from command_line import as_json, run

import tagloss

TWO = 'fit cod.csv "shed ~ 1" "shed ~ 1; retain ~ 1"'


@pytest.fixture(autouse=True)
def cod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tagloss.datasets.load_cod().data.to_csv("cod.csv", index=False)


def test_the_fits_are_ranked_and_each_is_as_it_is_alone():
    found = as_json(TWO)
    best, other = found["comparison"]
    assert (best["formula"], best["delta"]) == ("shed ~ 1; retain ~ 1", 0)
    assert other["delta"] == pytest.approx(other["aic"] - best["aic"])
    assert found["fits"] == [as_json(f'fit cod.csv "{x["formula"]}"') for x in (best, other)]


def test_text_and_csv_lead_with_the_best():
    out = run(TWO)[1]
    assert out.startswith("The best formula by AIC is shed ~ 1; retain ~ 1.")
    assert "retain.Intercept" in out
    assert "--odds-ratio" in out and "odds_ratio=" not in out
    rates = pd.read_csv(io.StringIO(run(f"{TWO} --format csv")[1]))
    assert rates["parameter"].tolist() == ["shed", "retain", "shed"]
    assert rates.drop_duplicates("formula")["aic_weight"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_one_report_holds_them_all():
    assert run(f"{TWO} --report cod.md --time-unit years --ages 7 --for-tags AB")[0] == 0
    report = Path("cod.md").read_text("utf-8").replace("\\", "")
    assert "shed ~ 1; retain ~ 1" in report and "weight" in report
    assert "7 years" in report


def test_rows_that_one_formula_cannot_use_are_left_out_of_all():
    Path("a.csv").write_text(
        "released,recaptured,time,count,sex\nAA,AA,1,30,F\nAA,A,1,5,F\nAA,AA,1,10,M\nAA,A,1,15,M\n"
        "AA,A,1,50,\n"
    )
    line = 'fit a.csv "shed ~ 1" "shed ~ sex"'
    assert [each["n_animals"] for each in as_json(line)["fits"]] == [60, 60]
    assert "(1) were left out of all" in run(line)[2]


@pytest.mark.slow
def test_posteriors_are_printed_without_a_ranking():
    status, out, err = run(f"{TWO} --draws 50 --chains 2 --tune 50 --seed 1 --format csv")
    assert status in (0, 3), err
    rates = pd.read_csv(io.StringIO(out))
    assert rates["formula"].nunique() == 2 and "aic_weight" not in rates


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("shed ~ 1", "double quotes"),
        ("shed~1 shed~1", "twice"),
        ("shed~1 shed~sex", "For 'shed~sex': "),
        ("shed~1 --ages 2", "need --report"),
    ],
)
def test_mistakes(words, message):
    status, _, err = run(f"fit cod.csv {words}")
    assert status == 1
    assert message in err
