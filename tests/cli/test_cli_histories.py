"""Capture histories on the command line."""

import json

import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss._cli import main

COUNTS = {"1111": 9, "1100": 14, "1010": 6, "1000": 20, "0111": 8, "0101": 4, "0100": 15}


def run(capsys, *arguments):
    status = main([*map(str, arguments), "--format", "json"])
    printed = capsys.readouterr()
    return status, json.loads(printed.out or "null"), printed.err


def test_each_layout_gives_the_fit(tmp_path, capsys):
    table = pd.DataFrame({"history": list(COUNTS), "count": list(COUNTS.values())})
    table.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.inp").write_text("".join(f"{x} {n - 1} 1;\n" for x, n in COUNTS.items()))
    animals = [history for history, count in COUNTS.items() for _ in range(count)]
    rows = [(k, 2001 + j) for k, x in enumerate(animals) for j, y in enumerate(x) if y == "1"]
    pd.DataFrame(rows, columns=["id", "year"]).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "effort.csv").write_text("survey,effort\n1,\n2,3\n3,1\n4,2\n")
    expected = tlf.histories("detect ~ effort", table, occasions={"effort": [0, 3, 1, 2]}).fit()
    for file, *options in [
        ("a.csv",),
        ("a.inp", "--groups", "M,F"),
        ("log.csv", "--season", "year", "--animal", "id"),
    ]:
        options += ["--occasions", tmp_path / "effort.csv"]
        status, found, _ = run(capsys, "fit", tmp_path / file, "detect ~ effort", *options)
        assert (status, found["model"], found["llf"]) == (
            0,
            "histories",
            pytest.approx(expected.llf),
        )


def test_codes(tmp_path, capsys):
    counts = {"2222": 20, "0210": 6, "2.32": 5, "2200": 15, "0202": 9, "2000": 30}
    table = pd.DataFrame({"history": list(counts), "count": list(counts.values())})
    table.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.inp").write_text("".join(f"{x} {n};\n" for x, n in counts.items()))
    codes = {2: "AA", 1: "A", 3: ("A", "AA")}
    expected = tlf.histories("shed ~ 1", table, tags="AA", codes=codes).fit()
    options = ["--model", "histories", "--tags", "AA", "--codes", "2=AA,1=A,3=A:AA"]
    for file in ("a.csv", "a.inp"):
        status, found, _ = run(capsys, "fit", tmp_path / file, "shed ~ 1", *options)
        assert (status, found["llf"]) == (0, pytest.approx(expected.llf))


def test_signs_and_faults(tmp_path, capsys):
    file = tmp_path / "a.csv"
    rows = ["++ ++ ++,20", "++ 0 +-,4", "++ -+ 0,6", "++ ++ 0,15", "++ 0 0,30", "++ +- ++,1"]
    file.write_text("\n".join(["history,count", *rows]))
    arguments = [
        "fit",
        file,
        "shed ~ 1",
        "--model",
        "histories",
        "--tags",
        "LR",
        "--times",
        "0,1,3",
    ]
    status, _, message = run(capsys, *arguments)
    assert status == 1
    assert "tag came back: 1 (row 7" in message
    status, found, _ = run(capsys, *arguments, "--came-back", "overlooked")
    assert (status, found["n_animals"]) == (0, 76)
    options = ["--model", "histories", "--tags", "LR", "--errors", "drop"]
    status, found, message = run(capsys, "check", file, *options)
    assert status == 0, message
    assert found["animals"] == 75


def test_check_and_a_wrong_model(tmp_path, capsys):
    file = tmp_path / "a.inp"
    file.write_text("/* birds */\n110 3;\n101 2;\n121 1;\n")
    status, found, _ = run(capsys, "check", file)
    assert (status, [x["line"] for x in found["problems"]]) == (1, [4])
    assert run(capsys, "check", file, "--errors", "drop")[1]["animals"] == 5
    assert "is for --model histories" in run(capsys, "fit", file, "", "--model", "annual")[2]


def test_a_logs_dates_give_its_seasons(tmp_path, capsys):
    animals = [history for history, count in COUNTS.items() for _ in range(count)]
    rows = [
        (animal, f"{2001 + 2 * occasion}-06-{1 + animal % 28:02}")
        for animal, history in enumerate(animals)
        for occasion, seen in enumerate(history)
        if seen == "1"
    ]
    pd.DataFrame(rows, columns=["id", "seen"]).to_csv(tmp_path / "log.csv", index=False)
    options = ["--date", "seen", "--animal", "id", "--seasons", "2001,2003,2005,2007"]
    status, found, message = run(capsys, "fit", tmp_path / "log.csv", "survive ~ 1", *options)
    assert status == 0, message
    expected = tlf.histories("", animals, times=[0, 2, 4, 6]).fit().rates()["estimate"]
    assert [row["estimate"] for row in found["rates"]] == pytest.approx(list(expected), abs=1e-3)
    assert found["time_unit"] == "years"
