"""``tagloss analyse``."""

import io
import math
from pathlib import Path

import docx
import pandas as pd
import pytest
from command_line import as_json, run

import tagloss

COD = tagloss.datasets.load_cod()
# Each file has 40 animals that kept both tags for one unit of time, and 20 that kept one.
KEPT = [2] * 40 + [1] * 20
FILES = {
    "records.csv": "released,recaptured,time,count\nAA,AA,1,40\nAA,A,1,20\n",
    "periods.csv": "released,recaptured,from,to,count\nAA,AA,0,2,40\nAA,A,0,2,20\n",
    "coded.csv": "status,time,count\n2,1,40\n1,1,20\n",
    "counts.csv": "time,both,one\n1,40,20\n",
    "triangle.csv": "year,released,recaptured,tagged,2000,2002\n2000,AA,AA,500,40,0\n"
    "2000,AA,A,,20,0\n",
    "signs.csv": "history,count\n++ ++,40\n++ +-,20\n",
    "digits.inp": "22 30 10 1.5;\n21 15 5 1.5;\n",
    "sheet.csv": "t1,t2,f1,f2,time\n"
    + "".join(f"A{k},B{k},A{k},{f'B{k}' if n == 2 else ''},1\n" for k, n in enumerate(KEPT)),
    "log.csv": "left,right,year\n"
    + "".join(f"A{k},B{k},2000\n" for k in range(60))
    + "".join(f"A{k},{f'B{k}' if n == 2 else ''},2001\n" for k, n in enumerate(KEPT)),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COD.data.to_csv("cod.csv", index=False)
    for name, content in FILES.items():
        Path(name).write_text(content)


def estimates(line):
    return pd.DataFrame(as_json(f"analyse {line}")["estimates"]).set_index("quantity")


@pytest.mark.parametrize(
    "layout",
    [
        "records.csv",
        "periods.csv --interval from,to",
        "coded.csv --released AA --codes 2=AA,1=A",
        "counts.csv --released AA --outcomes AA=both,A=one",
        "triangle.csv --release-time year --releases tagged",
        "signs.csv --tags AA",
        "digits.inp --tags AA --codes 2=AA,1=A --groups M,F --covariates group,mass",
        "sheet.csv --tags t1=A,t2=A --recapture-tags f1,f2 --time time",
        "log.csv --tags left=A,right=A --time year",
        "log.csv --tags left=A,right=A --season year",
    ],
)
def test_every_layout_gives_the_retention_of_its_animals(layout):
    found = estimates(layout)
    # Retention is 2 * both / (2 * both + one).
    assert found.loc[["retention"], "estimate"].to_numpy() == pytest.approx(0.8, abs=1e-4)
    assert found.loc[["total_loss"], "estimate"].to_numpy() == pytest.approx(0.04, abs=1e-4)
    assert set(found["time"]) == {1}


def test_text_opens_with_the_answer_and_fits_on_a_screen():
    status, out, _ = run("analyse cod.csv --unit years")
    lines = out.splitlines()
    assert status == 0
    assert lines[0].startswith("After 2 years, 84% of A tags")
    assert len(lines) <= 32 and max(map(len, lines)) <= 100
    assert "--odds-ratio 3" in out and "total_loss(" not in out


def test_an_answer_with_many_faults_and_groups_fits_on_a_screen():
    rows = [
        f"A{k},B{k},A{k},{f'B{k}' if n == 2 else ''},1,site{k % 12}" for k, n in enumerate(KEPT * 5)
    ]
    faulty = [
        rows[0],
        ",,C1,,1,",
        "C2,D2,C2,-,1,",
        "C3,D3,C3,D3,,",
        "C4,D4,C4,Z9,1,",
        "C5,D5,C5,B7,1,",
    ]
    Path("many.csv").write_text("\n".join(["t1,t2,f1,f2,time,site", *rows, *faulty]))
    layout = "--tags t1=A,t2=A --recapture-tags f1,f2 --time time --errors drop"
    status, out, err = run(f"analyse many.csv {layout} --covariates site")
    assert status == 0
    assert len(out.splitlines()) <= 32 and "Models fitted" not in out
    assert "other errors: " in " ".join(out.split())
    assert "of 306 rows of recaptures. tagloss check says how" in err.splitlines()[0]


def test_all_adds_the_models_that_were_left_out():
    assert "Left out:" not in run("analyse records.csv")[1]
    assert "Left out:" in run("analyse records.csv --all")[1]


@pytest.mark.slow
def test_covariates_and_a_group_give_the_librarys_answer():
    rows = []
    for tagger, lost in enumerate([4, 30, 9, 45, 18, 2]):
        for sex, more in (("F", 0), ("M", 12)):
            rows += [("AA", "AA", 1, 60, sex, tagger), ("AA", "A", 1, lost + more, sex, tagger)]
    fish = pd.DataFrame(rows, columns=["released", "recaptured", "time", "count", "sex", "tagger"])
    fish.to_csv("fish.csv", index=False)
    found = as_json("analyse fish.csv --covariates sex --group tagger")
    assert found["candidates"][0]["formula"] == "shed ~ sex + (1 | tagger)"
    assert found["answer"] == tagloss.analyse(fish, ["sex"], "tagger").headline


def test_csv_has_every_group_however_many_there_are():
    rows = [
        ("AA", tags, 1, n, f"s{k}") for k in range(14) for tags, n in (("AA", 99), ("A", 9 + 9 * k))
    ]
    table = pd.DataFrame(rows, columns=["released", "recaptured", "time", "count", "site"])
    table.to_csv("sites.csv", index=False)
    found = pd.read_csv(io.StringIO(run("analyse sites.csv --covariates site --format csv")[1]))
    kept = found[found["quantity"] == "retention"].set_index("site")["estimate"]
    expected = {f"s{k}": 198 / (198 + 9 + 9 * k) for k in range(14)}
    assert kept.to_dict() == pytest.approx(expected, abs=1e-4)


def test_ages_are_in_the_unit_shown():
    found = estimates("records.csv --unit years --time-unit months --ages 6,24 --for-tags A")
    kept = found.loc["retention"]
    assert kept["time"].tolist() == pytest.approx([6, 24])
    assert kept["estimate"].tolist() == pytest.approx([math.sqrt(0.8), 0.64], abs=1e-4)


def test_an_odds_ratio_adds_its_own_rows():
    lost = estimates("records.csv --odds-ratio 3").loc["total_loss"]
    # With 40 keeping both and 10 keeping each tag alone, 3 = 40 * none / 10**2.
    assert lost["estimate"].tolist() == pytest.approx([0.04, 7.5 / 67.5], abs=1e-4)
    assert lost["odds_ratio"].isna().tolist() == [True, False]
    assert "11.1%" in run("analyse records.csv --odds-ratio 3")[1]


def test_the_numbers_released_are_used():
    Path("mixed.csv").write_text(FILES["records.csv"] + "A,A,1,50\n")
    assert as_json("analyse mixed.csv")["n_animals"] == 60
    assert as_json("analyse mixed.csv --releases A=500,AA=500")["n_animals"] == 110


@pytest.mark.slow
def test_a_word_report_has_the_ages_asked_for():
    assert run("analyse records.csv --unit years --ages 3 --report out.docx")[0] == 0
    text = " ".join(each.text for each in docx.Document("out.docx").paragraphs)
    assert "After 3 years, 51%" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cod.csv --covariates sex", "right one with --covariates"),
        ("cod.csv --group tagger", "right one with --group"),
        ("cod.csv --strata year", "--strata divides the numbers released, so it needs --releases"),
        ("cod.csv --release-time year", "needs --releases"),
        ("cod.csv --report out.pdf", ".docx"),
        ("records.csv --for-tags B", "--for-tags"),
        ("records.csv --ages=-1", "--ages"),
        ("records.csv --odds-ratio 0", "--odds-ratio"),
        ("signs.csv", "--tags AA"),
        ("digits.inp", "--tags"),
        ("sheet.csv", "tagloss check"),
    ],
)
def test_a_mistake_names_its_option(line, message):
    status, out, err = run(f"analyse {line}")
    assert (status, out) == (1, "")
    assert message in err
