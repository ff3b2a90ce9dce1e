"""The triangular table of returns, from a list, a file and the command line."""

import json

import pytest

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, records
from tagloss._cli import main

HEADINGS = ["year", "tagged", 1960, 1961, 1962]
# Hoenig et al. (1998), as R's fishmethods has them.
ROWS = [[1960, 1048, 72, 44, 8], [1961, 844, None, 74, 30], [1962, 989, None, None, 54]]
TEXT = "year,tagged,1960,1961,1962\n1960,1048,72,44,8\n1961,844,,74,30\n1962,989,-,0,54\n"
YEARLY = "natural ~ 1; fishing ~ 0 + C(np.floor(calendar))"


def read(rows, headings=HEADINGS, **options):
    options = {"released": "A", "release_time": "year", "releases": "tagged", **options}
    return records.from_counts([headings, *rows], **options)


def test_a_list_and_a_file_give_the_published_fit(tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text(TEXT)
    table = tagloss.read_table(path)
    from_file = records.from_counts(table, released="A", release_time="year", releases="tagged")
    for returns in (read(ROWS), from_file):
        assert returns["to"].tolist() == [1, 2, 3, 1, 2, 1]
        res = tlf.mortality(
            YEARLY,
            returns,
            releases=returns.releases,
            release_time="year",
            interval=("from", "to"),
            fixed={"shed": 0, "reported": 0.18},
        ).fit()
        assert res.llf == pytest.approx(-1077.837, abs=1e-3)


@pytest.mark.parametrize("triangle", [True, False])
def test_the_command_line(triangle, tmp_path, capsys):
    path = tmp_path / "returns.csv"
    if triangle:
        path.write_text(TEXT)
        layout = ["--released", "A", "--releases", "tagged"]
    else:
        read(ROWS).to_csv(path, index=False)
        read(ROWS).releases.to_csv(tmp_path / "releases.csv", index=False)
        layout = ["--interval", "from,to", "--releases", str(tmp_path / "releases.csv")]
    options = "--release-time year --fixed shed=0,reported=0.18 --trials tagging_survival=45/50"
    shown = "--exploitation 1960,1961 --format json"
    assert main(["fit", str(path), YEARLY, *layout, *options.split(), *shown.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["llf"] == pytest.approx(-1094.187, abs=1e-3)
    # F / Z * (1 - exp(-Z)), for an F of 0.6173 and an M of 0.0886.
    assert printed["rates"][-1]["estimate"] == pytest.approx(0.4428, abs=1e-4)


def test_outcomes_strata_zeros_and_a_release_within_a_year():
    headings = ["year", "area", "released", "recaptured", "tagged", "X2001", "X2002"]
    rows = [
        [2001.25, "north", "AA", "AA", 100, 9, 4],
        [2001.25, "north", "AA", "A", None, 0, 2],
        [2001.25, "south", "AA", "AA", 80, 7, 0],
        [2001.25, "south", "AA", "A", 80, 1, 1],
    ]
    returns = read(rows, headings, released="released", strata="area")
    assert returns["count"].tolist() == [9, 4, 0, 2, 7, 0, 1, 1]
    assert returns[["from", "to"]][:2].to_numpy().tolist() == [[0, 0.75], [0.75, 1.75]]
    assert returns.releases[["area", "count"]].to_numpy().tolist() == [
        ["north", 100],
        ["south", 80],
    ]
    with pytest.raises(RecordError, match="strata="):
        read(rows, headings, released="released")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([[1960, 1048, 72, None, 8]], {}, "blank is unknown"),
        ([[1961, 844, 74, 30, None]], {}, "before their release"),
        ([[1961, 844, 74, 30]], {}, "Write None"),
        ([[1960, None, 72, 44, 8]], {}, "no number released"),
        ([*ROWS, ["total", 2881, 72, 118, 92]], {}, "year"),
        (ROWS, {"headings": ["year", "tagged", 1, 2, 3]}, "after the last period"),
        (ROWS, {"headings": ["year", "tagged", 1960, 1961, 1963]}, "evenly spaced"),
        (ROWS, {"headings": ["year", "tagged", "1960/61", "1961/62", "1962/63"]}, "not a number"),
        (ROWS, {"released": "AA"}, "column called recaptured"),
        (ROWS, {"released": "tagged"}, "numbers where the tags"),
        (ROWS, {"interval": ("from", "to")}, "does not apply"),
        (ROWS, {"release_time": None}, "Give outcomes="),
    ],
)
def test_bad_triangles(rows, options, message):
    with pytest.raises(RecordError, match=message):
        read(rows, **options)
