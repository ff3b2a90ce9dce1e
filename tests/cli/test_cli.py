import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss._cli import main

COD = tagloss.datasets.load_cod()
RELEASES = ",".join(f"{label}={number}" for label, number in COD.releases.items())
FILES = {
    "cod.csv": COD.data.to_csv(index=False),
    "releases.csv": "Released;Count\n" + RELEASES.replace(",", "\n").replace("=", ";"),
    "named.csv": "Back;Years;N;Site\nAA;0,5;30;=1+1\nA;0,5;9;=1+1\nAA;1,5;8;b\nA;1,5;7;b\n",
    "coded.dat": "F 2 1\nF 1 2\n\nM UNK 1\nM 2 3\nM 7 1\n",
    "dated.csv": "status,out,back\n2,01/02/2020,01/03/2020\n1,01/02/2020,01/03/2020\n",
    "wide.csv": "from,to,both,one\n0,1,17,9\n1,2,8,6\n",
    "kept.csv": "released,recaptured,time\nAA,AA,1\nAA,,2\n",
    "lost.csv": "released,recaptured,time\nAA,A,1\n",
    "faulty.csv": "Cod\nreleased,recaptured,time\nAA,A,1\nAA,B,1\nAA,none,1\n",
    "labelled.csv": "released,recaptured,out,back\nAA,a,2020-01-01,2020-01-03\n",
}
CODED = "coded.dat --names sex,status,time --released AA --codes 2=AA,1=A,UNK="
DATED = "dated.csv --released AA --codes 2=AA,1=A --release-date out --recapture-date back"
NAMED = "named.csv --released AA --recaptured Back --time years --count n"
WIDE = "wide.csv --released AA --outcomes AA=both,A=one --interval from,to"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def fitted(run, line):
    status, out, _ = run(f"fit {line} --format json")
    assert status == 0
    return json.loads(out, parse_constant=pytest.fail)


def test_text_is_the_summary(run):
    status, out, err = run("fit cod.csv shed~1;retain~1")
    assert (status, err) == (0, "")
    assert "retain.Intercept" in out
    assert "-147.84" in out


@pytest.mark.parametrize("releases", [RELEASES, "releases.csv"])
def test_numbers_released_give_the_simultaneous_fit(run, releases):
    result = fitted(run, f"cod.csv shed~1;retain~1 --releases {releases}")
    assert (result["model"], result["nobs"], result["converged"]) == ("simultaneous", 795, True)
    assert result["llf"] == pytest.approx(-1250.151, abs=1e-3)
    assert [rate["estimate"] for rate in result["rates"]] == pytest.approx(
        [0.0629, 0.9221], abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "model", "formula", "keywords"),
    [
        ("--curve weibull", tlf.conditional, "shed~1", {"curve": "weibull"}),
        ("--fixed retain=0.95", tlf.conditional, "shed~1", {"fixed": {"retain": 0.95}}),
        ("--model hazard", tlf.hazard, "shed~time", {}),
        ("--model annual", tlf.annual, "annual~1", {}),
        ("--model mortality --duration 20", tlf.mortality, "shed~1", {"duration": 20}),
    ],
)
def test_options_reach_the_model(run, options, model, formula, keywords):
    expected = model(formula, COD.data, **keywords).fit()
    result = fitted(run, f"cod.csv {formula} {options}")
    assert {c["name"]: c["estimate"] for c in result["coefficients"]} == pytest.approx(
        expected.params.to_dict()
    )


def test_effort_and_the_exploitation_rate(run):
    Path("effort.csv").write_text("start,end,effort\n0,1,12\n1,20,8\n")
    numbers = ",".join(f"{label}={number}" for label, number in COD.releases.items())
    line = f"cod.csv shed~1 --model mortality --releases {numbers} --effort effort.csv --breaks 3"
    effort = {"start": [0, 1], "end": [1, 20], "effort": [12, 8]}
    res = tlf.mortality("shed ~ 1", COD.data, releases=COD.releases, effort=effort).fit()
    rates = fitted(run, f"{line} --exploitation 0,1,3")["rates"]
    found = [row["estimate"] for row in rates if row["parameter"] == "exploitation"]
    assert found == pytest.approx(res.exploitation_rate([1, 3], start=[0, 1]).estimate.tolist())
    assert "Exploitation rate" in run(f"fit {line} --exploitation 0,1")[1]
    assert "--model mortality" in run("fit cod.csv shed~1 --exploitation 0,1")[2]


def test_csv_holds_the_rates_and_no_spreadsheet_formula(run):
    status, out, _ = run(f"fit {NAMED} shed~site --format csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert status == 0
    assert [row["site"] for row in rows] == ["'=1+1", "b"]
    # One time a site: exp(-1.5 shed) = 2 * 8 / (2 * 8 + 7).
    assert float(rows[1]["estimate"]) == pytest.approx(0.241937, abs=1e-6)


def test_boundaries_are_valid_json_with_a_warning(run):
    assert fitted(run, "lost.csv shed~1")["rates"][0]["estimate"] == "Infinity"
    assert fitted(run, "kept.csv shed~1")["rates"][0]["se"] is None
    assert run("fit lost.csv shed~1")[2].startswith("tagloss: warning: ")


def test_a_fit_that_does_not_converge_has_its_own_status(run, monkeypatch):
    fit = tagloss.DoubleTagConditional.fit
    monkeypatch.setattr(tagloss.DoubleTagConditional, "fit", lambda m: fit(m, [-9.0], maxiter=1))
    status, _, err = run("fit cod.csv shed~1")
    assert status == 3
    assert "did not converge" in err


def test_other_layouts(run):
    assert fitted(run, f"{CODED} shed~1 --errors drop")["nobs"] == 3
    rate = fitted(run, f"{DATED} shed~1 --dayfirst --unit days")["rates"][0]["estimate"]
    assert rate == pytest.approx(0.405465 / 29, rel=1e-5)
    grouped = fitted(run, f"{WIDE} shed~1 --model grouped")
    assert fitted(run, f"{WIDE} shed~1")["llf"] == pytest.approx(grouped["llf"])


def test_report(run):
    assert run(f"fit {NAMED} shed~1 --alpha 0.1 --report fit.html")[0] == 0
    assert "90% profile" in Path("fit.html").read_text(encoding="utf-8")
    assert run(f"fit {DATED} shed~1 --dayfirst --unit days --report fit.md")[0] == 0
    assert "measured in days" in Path("fit.md").read_text(encoding="utf-8")
    assert run(f"fit {NAMED} shed~1 --time-unit weeks --report fit.md")[0] == 0
    assert "measured in weeks" in Path("fit.md").read_text(encoding="utf-8")


def test_json_counts_the_animals_set_aside(run):
    assert list(fitted(run, "cod.csv shed~1")["set_aside"].values()) == [221 + 343]


def test_check_says_what_a_file_holds(run):
    status, out, _ = run(f"check {NAMED}")
    assert status == 0
    assert "4 rows of records, 54 animals" in out
    assert "=1+1, b" in out
    assert json.loads(run("check kept.csv --format json")[1])["incomplete_lines"] == [3]
    assert run(f"check {WIDE} --format csv")[1].splitlines()[1] == "AA,A,15,0.5,1.5"


def test_check_lists_every_kind_of_fault_in_plain_records(run):
    status, out, _ = run("check faulty.csv")
    assert status == 1
    assert "line 4: tag never applied" in out
    assert "line 5: no tags and no permanent mark" in out
    assert fitted(run, "faulty.csv shed~1 --errors drop")["nobs"] == 1


def test_labels_with_dates(run):
    line = "check labelled.csv --release-date out --recapture-date back --unit days --format csv"
    assert run(line)[1].splitlines()[1] == "AA,A,1,2.0,2.0"


def test_check_lists_every_problem_by_line(run):
    status, out, _ = run(f"check {CODED} --format json")
    assert status == 1
    found = [(each["line"], each["reason"]) for each in json.loads(out)["problems"]]
    assert found == [(4, "unknown tags"), (6, "unlisted code")]
    status, out, _ = run(f"check {CODED} --errors drop")
    assert status == 0
    assert "line 6: unlisted code (status = '7')" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("fit cod.csv", "FORMULA"),
        ("fit absent.csv shed~1", "absent.csv: No such file"),
        ("check .", "error: ."),
        ("check faulty.csv", "never applied in row 4"),
        ("fit faulty.csv shed~1", "never applied in row 4"),
        ("analyse named.csv", "--released"),
        ("check coded.dat", "--names"),
        ("check cod.csv --unit fortnights", "--unit"),
        ("check cod.csv --interval a,b", "--interval does not apply"),
        ("check cod.csv --status year", "needs --codes"),
        (f"check {DATED}", "--dayfirst or --monthfirst"),
        (f"fit {CODED} shed~1", "--errors drop"),
        ("fit cod.csv shed~sex", "'sex'"),
        ("fit cod.csv shed~options", "'options'"),
        ("fit cod.csv shed~(", "shed ~ ("),
        ("fit cod.csv shed~np.lg(year)", "lg"),
        ("fit cod.csv shed~time", "--model hazard"),
        ("fit cod.csv shed~1 --curve wiebull", "weibull"),
        ("fit cod.csv shed~1 --link log", "--link does not apply"),
        ("fit cod.csv shed~1 --model simultaneous", "needs --releases"),
        ("fit cod.csv shed~1 --releases A=many", "'many'"),
        ("fit cod.csv shed~1 --releases A=1,A=2", "each name once"),
        ("fit cod.csv shed~1 --releases coded.dat", "file of releases"),
        ("fit cod.csv shed~1 --fixed shed", "NAME=VALUE"),
        ("fit cod.csv shed~1 --alpha 5", "--alpha"),
        ("fit cod.csv shed~1 --report fit.pdf", ".html"),
        ("fit cod.csv shed~1 --report absent/fit.html", "absent"),
    ],
)
def test_a_mistake_gets_a_short_message(run, line, message):
    status, _, err = run(line)
    assert status in (1, 2)
    assert err.startswith("tagloss: error: ")
    assert message in err
    assert len(err) < 500


def test_python_dash_m_reads_standard_input(tmp_path):
    home = str(Path(tagloss.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-m", "tagloss", "check", "-"],
        input="released,recaptured,time,site\nAA,A,1,Łódź\n".encode("utf-16"),
        capture_output=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": home, "PYTHONIOENCODING": "ascii"},
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"1 animals" in done.stdout
