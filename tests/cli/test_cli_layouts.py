"""The commands on logs, histories and two tables, and what they import."""

import json
import subprocess
import sys
from pathlib import Path

import followed_animals as simulated
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss import records
from tagloss._cli import main, options
from tagloss._retention.named_curves import NAMED_CURVES

ANIMALS = simulated.simulate(4, 60, lambda rng: rng.exponential(1500), permanent=False)
TABLES = dict(zip(("out", "back"), simulated.two_tables(ANIMALS), strict=True))
TABLES |= {"log": simulated.log(ANIMALS), "new": simulated.log_of_old_and_new(ANIMALS)}
TABLES["status"] = simulated.status(ANIMALS, "LR")
FILES = {f"{name}.csv": table.to_csv(index=False) for name, table in TABLES.items()} | {
    "signs.tsv": "history\tsex\n" + "".join(f"{x}\tF\n" for x in simulated.histories(ANIMALS)),
    "digits.csv": "ch,sex\n0231,F\n2201,M\n",
    "faulty.csv": "left,right,year\n1,2,0\n1,gone,1\n1,2,2\n",
    "sheet.csv": "fish,day1,tags1,day2,tags2\na,1,2,3,1\nb,,,,\nc,2,2,,\n",
    "tank.csv": "recaptured,time,seen\nnone,80,yes\nnone,85,yes\nnone,90,yes\nA,100,no\n",
    "checks.csv": "id,tag,day,seen\na,1,0,no\na,1,5,no\na,,8,yes\nb,2,0,no\nb,2,12,no\n",
    "period.csv": "recaptured,tags,count\nAA,2,40\nA,1,20\n",
    "stray.csv": "no,left,right,date\n900,9001,9002,2003-01-01\n",
}
TAGS = "--tags left=L,right=R"
TWO = f"out.csv {TAGS} --release-date date --recapture-date date"
SHEET = "sheet.csv --long time=day#,status=tags# --released AA --codes 2=AA,1=A"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)
    return lambda line: (main(line.split()), *capsys.readouterr())


def answer(run, line):
    status, out, err = run(f"{line} --format json")
    assert status == 0, err
    return json.loads(out)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        f"log.csv {TAGS} --unit days",
        f"log.csv {TAGS} --unit days --by id --max-gap 3000",
        f"new.csv {TAGS} --unit days --animal id --new-tags new_left=left,new_right=right",
        f"{TWO} --recaptures back.csv --unit days",
        f"{TWO} --recaptures back.csv --unit days --max-gap 3000",
        "signs.tsv --tags LR --times 0,365,730,1095,1460,1825,2190",
        "status.csv --recaptured status --animal id",
    ],
)
def test_each_layout_gives_the_fit_of_its_animals(run, layout):
    built = records.from_sightings(TABLES["log"], tags={"left": "L", "right": "R"}, unit="days")
    expected = tlf.conditional("shed ~ 1", built, curve="weibull").fit()
    fitted = answer(run, f"fit {layout} shed~1 --curve weibull")
    assert fitted["llf"] == pytest.approx(expected.llf)
    held = answer(run, f"check {layout}")
    assert held["observations"] == len(simulated.intervals(ANIMALS, "LR"))
    assert held["animals"] == fitted["n_animals"] == sum(len(captures) > 1 for captures in ANIMALS)


def test_digits_keep_their_leading_zeros(run):
    line = "check digits.csv --history ch --tags AA --codes 2=AA,1=A,3=A:AA"
    assert "4 rows of records, 2 animals in 4 observations" in run(line)[1]


def test_a_sheet_of_every_animal_gives_the_numbers_released(run):
    assert answer(run, f"check {SHEET}")["observations"] == 3
    once = "sheet.csv --time day1 --status tags1 --released AA --codes 2=A"
    assert answer(run, f"fit {once} shed~1 --model simultaneous")["model"] == "simultaneous"


def test_check_gives_the_option_that_mends_a_fault(run):
    line = f"check faulty.csv {TAGS} --time year"
    status, out, err = run(line)
    assert (status, "line 3: not a tag number" in out, "filler in --lost if" in err) == (
        1,
        True,
        True,
    )
    assert "pass --came-back overlooked." in run(f"{line} --lost gone")[2]
    assert run(f"{line} --lost gone --came-back overlooked")[0] == 0


def test_only_a_column_that_is_used_can_stop_a_fit(run):
    Path("mass.csv").write_text('released,recaptured,time,mass\nAA,A,1,"1,234"\nAA,AA,1,"2,345"\n')
    assert run("fit mass.csv shed~1")[0] == 0
    assert '--decimal . or --decimal ","' in run("fit mass.csv shed~mass")[2]
    assert "id " not in run(f"check log.csv {TAGS} --columns date")[1]


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("tank.csv shed~1 --released A --permanent --exact", 3 / 355),
        ("tank.csv shed~1 --released A --permanent --exact-column seen", 3 / 355),
        (
            "checks.csv shed~1 --tags tag=A --animal id --time day --permanent --exact-column seen",
            0.05,
        ),
        ("period.csv retain~1 --released AA --no-time", 0.8),
        ("period.csv retain~1 --released AA --no-time --status tags --codes 2=AA,1=A", 0.8),
    ],
)
def test_exact_times_and_no_times(run, line, rate):
    assert answer(run, f"fit {line}")["rates"][0]["estimate"] == pytest.approx(rate)


def test_problems_name_their_table(run):
    _, out, _ = run(f"check {TWO} --recaptures stray.csv --animal id --recapture-animal no")
    assert "recaptures line 2: no release" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check out.csv --recaptures back.csv", "needs --tags"),
        (f"check {TWO} --recaptures back.csv --date date", "--date does not apply to --recaptures"),
        (f"check log.csv {TAGS} --times 1,2", "--times does not apply to a log"),
        (f"check log.csv {TAGS} --no-time", "holds several"),
        (f"check {TWO} --recaptures absent.csv", "absent.csv"),
    ],
)
def test_options_that_do_not_go_together(run, line, message):
    status, _, err = run(line)
    assert status == 1
    assert message in err


def test_the_choices_are_the_librarys():
    assert (set(options.MODELS), set(options.CURVES)) == (set(tlf.__all__), set(NAMED_CURVES))


@pytest.mark.parametrize(
    ("line", "absent"), [("--help", "pandas"), (f"check log.csv {TAGS}", "statsmodels")]
)
def test_a_command_imports_only_what_it_needs(run, line, absent):
    code = (
        f"import sys, atexit; sys.path.insert(0, {str(Path(tagloss.__file__).parents[1])!r}); "
        "atexit.register(lambda: print(*sys.modules)); from tagloss._cli import main; "
        "sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, *line.split()], capture_output=True, text=True, check=True
    )
    assert "tagloss._cli" in done.stdout.split()
    assert absent not in done.stdout.split()


def assert_same_rates(rates, expected):
    pd.testing.assert_frame_equal(pd.DataFrame(rates), pd.DataFrame(expected), rtol=1e-3)


def test_another_unit_gives_the_rates_of_records_built_in_it(run):
    line = f"fit log.csv shed~1 {TAGS} --curve weibull"
    converted = answer(run, f"{line} --unit days --time-unit years")
    in_years = answer(run, line)
    assert (converted["time_unit"], converted["fitted_time_unit"]) == ("years", "days")
    assert (in_years["time_unit"], in_years["fitted_time_unit"]) == ("years", "years")
    assert_same_rates(converted["rates"], in_years["rates"])
    assert converted["coefficients"] == answer(run, f"{line} --unit days")["coefficients"]
    assert "Rates are per day" in run(f"{line} --unit days")[1]
    assert "Rates are per week" in run(f"{line} --time-unit weeks")[1]
    header, shed, _ = run(f"{line} --unit days --time-unit years --format csv")[1].splitlines()
    assert header.endswith(",time_unit") and shed.endswith(",years")
    assert float(shed.split(",")[1]) == pytest.approx(in_years["rates"][0]["estimate"], rel=1e-3)


def test_the_unit_of_numbers_can_be_stated_or_only_named(run):
    line = "fit tank.csv shed~1 --released A --permanent --exact"
    stated = answer(run, f"{line} --unit days --time-unit weeks")
    assert stated["rates"][0]["estimate"] == pytest.approx(7 * 3 / 355)
    named = answer(run, f"{line} --time-unit weeks")
    assert (named["rates"][0]["estimate"], named["time_unit"]) == (pytest.approx(3 / 355), "weeks")
    assert answer(run, line)["time_unit"] is None


def test_periods_of_exploitation_are_in_the_unit_shown(run):
    line = f"fit {TWO} shed~1 --recaptures back.csv --model mortality --exploitation 0,1,3"
    converted = answer(run, f"{line} --unit days --time-unit years")["rates"]
    assert [rate["end"] for rate in converted if rate["parameter"] == "exploitation"] == [1, 3]
    assert_same_rates(converted[-2:], answer(run, line)["rates"][-2:])


def test_rows_left_out_reach_the_json(run):
    found = answer(run, f"fit {TWO} shed~1 --recaptures back.csv")
    assert found["left_out_notes"] == []
    with open("back.csv", "a") as file:
        file.write(
            TABLES["back"].head(1).assign(left=9001, right=9002).to_csv(index=False, header=False)
        )
    found = answer(run, f"fit {TWO} shed~1 --recaptures back.csv --errors drop")
    assert "no release: 1" in " ".join(found["left_out_notes"])
