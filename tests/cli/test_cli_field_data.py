"""``tagloss fit`` from other people's raw files to a report, with independent reference fits."""

import json
import shlex

import pytest
from command_line import run, suggested
from field_data import FIELD, needs_field_data

import tagloss
import tagloss.formula.api as tlf
from tagloss import records
from tagloss._cli import main

pytestmark = needs_field_data
BEARS = (
    "--names id,sex,age,status,month,day,year,time --released LR --codes 0=LR,L=R,R=L,2=none "
    "--unit years"
)
# The command, the coefficients that have a reference, the log-likelihood and words of the report.
STUDIES = {
    "bears": (
        f"black-bear/tagonly.dat 'shed ~ sex' {BEARS}",
        {"shed.Intercept": -2.6695, "shed.sex[T.M]": 1.0720},
        -1843.753,
        "shedding rate, per year",
    ),
    "tattooed bears": (
        f"black-bear/tattoo.dat 'shed ~ sex + alone' {BEARS} --permanent",
        {"shed.Intercept": -2.5883, "shed.sex[T.M]": 0.8996, "shed.alone": 0.4413},
        -768.980,
        "955 animals",
    ),
    "lobsters with like tags": (
        "rock-lobster/AA_Data.csv 'shed ~ 1; retain ~ 1' --outcomes AA=AA,A=A --released AA "
        "--time libmonth --unit months",
        {},
        -71.183,
        "| 0.838 |",
    ),
    "lobsters with a snip": (
        "rock-lobster/ab_Data.csv 'shed ~ 0 + tag' --outcomes ab=ab,a=a,b=b --released ab "
        "--unit months --time-unit years",
        {},
        -84.802,
        f"per year | {12 * 0.01806:.3f} |",
    ),
    "dippers": (
        "dipper/dipper.csv 'survive ~ 1; detect ~ 1'",
        {"survive.Intercept": 0.2421, "detect.Intercept": 2.2263},
        -666.838 / 2,
        "294 animals over 7 occasions",
    ),
    "dippers for MARK": (
        "dipper/dipper.inp 'survive ~ C(occasion)' --groups M,F",
        {"detect.Intercept": 2.2204},
        -659.730 / 2,
        "294 animals over 7 occasions",
    ),
    "sea lions": (
        "sea-lion/sealions.csv 'shed ~ 1' --model histories --tags AA --permanent",
        {"survive.Intercept": 1.4491, "detect.Intercept": 0.3699, "shed.Intercept": -1.9042},
        -4465.362 / 2,
        "485 animals over 19 occasions",
    ),
}


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Return a function from a command's arguments to its JSON and its report."""
    monkeypatch.chdir(FIELD)

    def run(line):
        report = tmp_path / "report.md"
        status = main(["fit", *shlex.split(line), "--format", "json", "--report", str(report)])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out), report.read_text("utf-8")

    return run


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_raw_file_gives_the_reference_fit_and_a_report(fit, study):
    line, coefficients, llf, words = STUDIES[study]
    found, report = fit(line)
    estimates = {row["name"]: row["estimate"] for row in found["coefficients"]}
    assert {name: estimates[name] for name in coefficients} == pytest.approx(coefficients, abs=5e-4)
    assert found["llf"] == pytest.approx(llf, abs=1e-3)
    assert words in report


@pytest.mark.slow
def test_the_tuna_give_the_librarys_fit_and_account_for_their_faults(fit):
    found, report = fit(
        "tuna/releases.csv 'shed ~ 1; retain ~ 1' --recaptures tuna/recoveries.csv --tags "
        "ctcode1=A,ctcode2=A --animal specimenid --release-date date --recapture-date date "
        "--errors drop"
    )
    tables = [tagloss.read_table(f"tuna/{name}.csv") for name in ("releases", "recoveries")]
    options = {"animal": "specimenid", "release_date": "date", "recapture_date": "date"}
    with pytest.warns(tagloss.RecordWarning, match="left out"):
        fish = records.from_tag_numbers(
            *tables, tags={"ctcode1": "A", "ctcode2": "A"}, errors="drop", **options
        )
    assert found["llf"] == pytest.approx(tlf.conditional("shed ~ 1; retain ~ 1", fish).fit().llf)
    assert found["time_unit"] == "years"
    assert "no release: 91" in " ".join(found["left_out_notes"])
    assert "no release: 91" in report


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    [
        "dipper/dipper.csv",
        "dipper/dipper.inp",
        "rock-lobster/AA_Data.csv",
        "rock-lobster/ab_Data.csv",
        "sea-lion/sealions.csv",
        "tuna/releases.csv",
    ],
)
def test_check_leads_from_a_raw_file_to_an_answer_a_screen_at_a_time(file, monkeypatch):
    monkeypatch.chdir(FIELD)
    command = f"tagloss check {file}"
    while command.startswith("tagloss check"):
        _, out, err = run(command)
        assert len((out + err).splitlines()) <= 30
        command = suggested(out)[0]
    status, _, err = run(command)
    assert status == 0, err


@pytest.mark.parametrize("file", ["tagonly.dat", "tattoo.dat"])
def test_the_bears_codes_name_what_is_missing_and_are_not_guessed(file, monkeypatch):
    monkeypatch.chdir(FIELD / "black-bear")
    out = run(f"check {file}")[1]
    assert not suggested(out) and "L=?,R=?" in out
