"""What a newcomer tries first, and where each mistake sends them."""

import inspect
import json
import math
from pathlib import Path

import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss import records
from tagloss._cli import main

SHEET = """out,tag1,tag2,back,found1,found2
2020-01-01,101,102,2024-01-01,101,102
2020-01-01,103,104,2024-01-01,104,
2020-01-01,105,106,2024-01-01,106,105
"""
ONE_SHEET = (
    "sheet.csv --tags tag1=A,tag2=A --recapture-tags found1,found2 --release-date out "
    "--recapture-date back"
)


@pytest.fixture(autouse=True)
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sheet.csv").write_text(SHEET)


def test_one_sheet_holds_releases_and_recaptures(capsys):
    assert main(["fit", *ONE_SHEET.split(), "shed ~ 1", "--format", "json"]) == 0
    (rate,) = json.loads(capsys.readouterr().out)["rates"]
    # Retention is 2 * both / (2 * both + one), over four years.
    assert rate["estimate"] == pytest.approx(-math.log(4 / 5) / 4, rel=1e-5)


def test_a_file_without_labels_is_sent_to_the_builders(capsys):
    with pytest.raises(tagloss.RecordError, match="no column 'released'.*from_tag_numbers"):
        tagloss.read_records("sheet.csv")
    assert main(["analyse", "sheet.csv"]) != 0
    error = capsys.readouterr().err
    assert all(option in error for option in ("--recapture-tags", "--status", "--outcomes"))


def test_a_builder_that_is_given_a_path_names_a_reader_that_can_read_it():
    with pytest.raises(tagloss.RecordError, match=r"tagloss\.read_table\(path\)"):
        records.from_sightings("sheet.csv", tags={"tag1": "A"})


@pytest.mark.parametrize("name", ["rates", "retention", "median_life", "plot_retention"])
def test_a_covariate_given_as_a_keyword_is_sent_to_exog(name):
    fish = {"released": "AA", "recaptured": ["AA", "A"] * 2, "time": 1, "sex": list("FFMM")}
    method = getattr(tlf.conditional("shed ~ sex", fish).fit(), name)
    assert "exog" in inspect.signature(method).parameters
    with pytest.raises(TypeError, match=rf"{name}\(\) .* exog=\{{'sex': 'F'\}}"):
        method(sex="F")


@pytest.mark.filterwarnings("ignore::tagloss.RecordWarning")
def test_a_report_owns_up_to_the_rows_that_a_builder_dropped():
    def fit(status):
        sheet = {"status": status, "time": 1.0}
        fish = records.from_status(sheet, codes={2: "AA", 1: "A"}, released="AA", errors="drop")
        return tlf.conditional("shed ~ 1", fish.assign(site="north")).fit()

    faulty, said = fit([2, 2, 1, 7, 8]), "(unlisted code: 2)"
    text = tagloss.report(faulty, "report.md", figures=False).read_text("utf-8")
    # Among the cautions, with the records, and in the methods.
    assert text.count("(a code of unknown meaning: 2)") == 3 and "None was set aside" not in text
    faulty.save("saved")
    assert said in " ".join(str(tagloss.load("saved").summary()).split())
    assert "Faulty" not in str(fit([2, 2, 1]).summary())
    assert faulty.simulate(seed=1).attrs == {"simulated": True}


def test_faulty_rows_come_with_the_likely_cure():
    with pytest.raises(tagloss.RecordError, match='write "none"'):
        records.from_status({"status": [2, 0], "time": 1}, codes={2: "AA", 0: None}, released="AA")
    log = {"id": "a", "year": [0, 1], "seen": [None, "T1"], "put_on": ["T1", None]}
    with pytest.raises(tagloss.RecordError, match="new_tags="):
        records.from_sightings(log, tags={"seen": "A"}, animal="id", time="year")
