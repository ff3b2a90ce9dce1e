"""The commands that ``tagloss check`` suggests."""

import re
import subprocess
from pathlib import Path

import pytest
from command_line import as_json, run, suggested

from tagloss._cli.messages import quoted

OUT = "tag1,tag2,date\n101,102,2020-01-15\n103,104,2020-01-15\n105,106,2020-01-15\n"
BACK = "tag1,tag2,date\n101,102,2021-01-15\n104,,2022-01-15\n106,105,2022-06-15\n"
# Each file, words of its command, and how many recaptures that finds.
LAYOUTS = {
    "records": ("released,recaptured,time\nAA,AA,1\nAA,A,2\n", "analyse", 2),
    "records under other names": (
        "Returns to 2024\nSex;Released;Recaptured;Years\nF;AA;AA;0,4\nF;AA;A;2,1\nM;AA;AA;1,3\n",
        "--time years --unit years",
        3,
    ),
    "records with dates": (
        "put on,came back,out,in\nAB,AB,2020-01-15,2021-01-15\nAB,B,2020-01-15,2022-01-15\n",
        "--released put_on --recaptured came_back --release-date out --recapture-date in",
        2,
    ),
    "one sheet": (
        "Tagged,Tag 1,Tag 2,Caught,Found 1,Found 2\n2020-03-01,101,102,2021-05-17,101,102\n"
        "2020-03-01,103,104,2022-08-02,104,\n",
        '--tags "tag_1=A,tag_2=A" --recapture-tags "found_1,found_2" --release-date tagged',
        2,
    ),
    "one sheet, recaptures first": (
        "Found 1,Found 2,Tag 1,Tag 2,Time (days)\n101,102,101,102,30\n104,,103,104,70\n",
        '--recapture-tags "found_1,found_2" --time "time_(days)" --unit days',
        2,
    ),
    "a log": (OUT + BACK.split("\n", 1)[1], '--tags "tag1=A,tag2=A" --date date', 3),
    "counts": ("from,to,both,one\n0,1,17,9\n1,2,8,6\n", '--outcomes "AA=both,A=one"', 40),
    "counts by label": ("months,AB,A,B\n1,17,3,2\n", '"AB=ab,A=a,B=b"', 22),
    "signs": ("ch,count\n++ ++ +-,12\n++ -+ 0,3\n", "--history ch", 27),
    "signs by occasion": ("y1,y2,y3\n++,++,+-\n++,-+,0\n0,++,++\n", '"y1,y2,y3" --tags AA', 4),
}
SURVIVAL = {"1111": 9, "1100": 14, "1010": 6, "1000": 20, "0111": 8, "0101": 4, "0100": 15}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command_for(content, name="my file.csv"):
    Path(name).write_text(content)
    (command,) = suggested(run(f'check "{name}"')[1])
    # Outside double quotes, nothing that any shell acts on.
    assert re.fullmatch(r"[\w ./=+:-]*", re.sub(r'"[^"$`%!]*"', "", command))
    return command


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_command_for_a_layout_runs_and_finds_every_recapture(layout):
    content, words, recaptures = LAYOUTS[layout]
    command = command_for(content)
    assert words in command
    assert as_json(command.replace("analyse", "check", 1))["observations"] == recaptures
    status, out, err = run(command)
    assert (status, out[:5]) == (0, "After"), err


@pytest.mark.parametrize("given", ["releases.csv", "returns.csv", "a.csv --recaptures b.csv"])
def test_two_tables_are_found_from_either(given):
    for name in ("releases.csv", "a.csv"):
        Path(name).write_text(OUT)
    for name in ("returns.csv", "b.csv"):
        Path(name).write_text(BACK)
    (command,) = suggested(run(f"check {given}")[1])
    assert as_json(command)["n_animals"] == 3


def test_one_of_two_tables_asks_for_the_other():
    Path("a.csv").write_text(OUT)
    out = run("check a.csv")[1]
    assert not suggested(out) and '--recaptures "?"' in out


def test_a_triangle_of_single_tags_is_sent_to_mortality():
    command = command_for("year,tagged,1960,1961\n1960,1048,72,44\n1961,844,,74\n")
    assert "--release-time year --releases tagged" in command
    assert as_json(command)["model"] == "mortality"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "a.csv",
            "history,count\n" + "".join(f"{x},{n}\n" for x, n in SURVIVAL.items()),
            "--model",
        ),
        ("a.inp", "".join(f"{x} {n};\n" for x, n in SURVIVAL.items()), "a.inp"),
        ("a.inp", "".join(f"{x} {n - 1} 1;\n" for x, n in SURVIVAL.items()), '"group1,group2"'),
        (
            "a.inp",
            "".join(
                f"{x} {k % 2} {1 - k % 2} 17;\n" for x, n in SURVIVAL.items() for k in range(n)
            ),
            '--groups "group1,group2" --covariates covariate1',
        ),
    ],
    ids=["table", "one group", "two groups", "a whole covariate"],
)
def test_histories_without_tags_are_sent_to_survival(name, content, words):
    command = command_for(content, name)
    assert words in command
    assert as_json(command)["n_animals"] == sum(SURVIVAL.values())


@pytest.mark.parametrize(
    ("content", "codes"),
    [
        ("status,time\n2,1\n1,2\n2,3\n", "1=?,2=?"),
        ("released,lost,time\nLR,L,1\nLR,R,2\nLR,LR,3\n", "L=?,LR=?,R=?"),
        ("recapture code,time\nLR,1\nR,2\nL,3\n", "L=?,LR=?,R=?"),
        ("F 0 1.5\nM L 2.1\nF R 3.2\nM 0 4.0\n", "0=?,L=?,R=?"),
        ("history\n2201\n0222\n", "1=?,2=?"),
    ],
)
def test_what_a_code_means_is_left_to_the_user(content, codes):
    Path("a.csv").write_text(content)
    status, out, _ = run("check a.csv")
    assert (status, suggested(out)) == (1, [])
    assert f'--codes "{codes}"' in out
    assert run(f"check a.csv {out.splitlines()[-1]}")[0] == 1


@pytest.mark.parametrize(
    "content",
    [
        "male,adult,dead,time\n0,1,0,2\n1,1,0,3\n",
        "n,no,time\n3,4,1\n",
        "released,recaptured,time\nAA,A?,1\n",
        "history\n",
    ],
)
def test_no_command_is_made_up_for_another_kind_of_table(content):
    Path("a.csv").write_text(content)
    status, out, _ = run("check a.csv")
    assert status == 1 and "This looks like" not in out


def test_dates_that_read_either_way_are_not_guessed():
    Path("a.csv").write_text(
        "released,recaptured,out,in\nAA,A,01/02/2020,01/03/2021\nAA,AA,01/02/2020,02/03/2021\n"
    )
    out = run("check a.csv")[1]
    assert not suggested(out) and "--dayfirst or --monthfirst" in " ".join(out.split())


def test_a_tag_that_came_back_leads_to_the_option_that_keeps_its_animal():
    log = OUT + "101,,2021-01-15\n101,102,2022-01-15\n103,104,2022-01-15\n"
    mended, _ = suggested(run(command_for(log))[1])
    assert "--came-back overlooked" in mended
    assert as_json(mended)["problems"] == []


def test_a_long_list_of_problems_needs_all():
    Path("a.csv").write_text("released,recaptured,time\nAA,AA,1\n" + "AA,B,1\n" * 300)
    for errors in ("", "--errors drop"):
        _, out, err = run(f"check a.csv {errors}")
        assert "300. Add --all" in out and len((out + err).splitlines()) < 20
        assert run(f"check a.csv {errors} --all")[1].count("tag never applied") == 300
    assert len(run("check a.csv --format csv")[1].splitlines()) == 301


@pytest.mark.skipif(not Path("/bin/sh").exists(), reason="needs a POSIX shell")
def test_a_shell_passes_each_word_on_as_it_is():
    words = ["a,b", "shed ~ 1; retain ~ 1", "it's", "$5 `x`", r"C:\data\a.csv", "(1|a)&#*?", "ø"]
    line = f"printf '%s\\n' {' '.join(map(quoted, words))}"
    done = subprocess.run(["/bin/sh", "-c", line], capture_output=True, check=True)
    assert done.stdout.decode().splitlines() == words


def test_a_layout_that_is_recognised_is_not_called_an_error():
    Path("a.csv").write_text(LAYOUTS["one sheet"][0])
    _, out, err = run("check a.csv")
    assert suggested(out) and not err


def test_the_advice_on_a_dash_for_a_lost_tag_can_be_typed():
    command = command_for(LAYOUTS["one sheet"][0])
    Path("my file.csv").write_text(LAYOUTS["one sheet"][0].replace("104,\n", "104,-\n"))
    assert "as in --lost=-." in run(command)[2]
    assert as_json(f"{command} --lost=-")["n_animals"] == 2
