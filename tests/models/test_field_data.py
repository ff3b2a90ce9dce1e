"""From other people's raw files to reference fits made with an independent likelihood."""

import csv
import datetime
from collections import Counter, defaultdict

import numpy as np
import pytest
from field_data import FIELD, needs_field_data
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import tagloss
import tagloss.formula.api as tlf
from tagloss import records

pytestmark = needs_field_data


def fit_bears(file, formula, permanent, curve):
    names = ["id", "sex", "age", "status", "month", "day", "year", "time"]
    table = tagloss.read_table(FIELD / "black-bear" / file, names=names)
    codes = {"0": "LR", "L": "R", "R": "L", "2": "none"}
    bears = records.from_status(table, codes=codes, released="LR", permanent=permanent)
    return tlf.conditional(formula, bears, curve=curve).fit()


@pytest.mark.parametrize(
    ("file", "formula", "curve", "params", "bse", "llf"),
    [
        ("tagonly", "shed ~ sex", "exponential", [-2.6695, 1.0720], [0.0798, 0.0955], -1843.753),
        (
            "tagonly",
            "shed ~ sex; retain ~ 1",
            "exponential",
            [-3.0400, 1.1480, 3.3425],
            [0.1202, 0.1277, 0.1645],
            -1801.933,
        ),
        ("tagonly", "shed ~ sex", "weibull", [-3.7697, 1.2623, -0.4530], [], -1811.556),
        ("tagonly", "shed ~ sex", "gamma", [-2.1511, 1.2379, -1.6476], [], -1826.570),
        ("tattoo", "shed ~ sex", "exponential", [-2.5069, 0.9100], [0.0889, 0.1113], -773.437),
        (
            "tattoo",
            "shed ~ sex + alone",
            "exponential",
            [-2.5883, 0.8996, 0.4413],
            [0.1448],
            -768.98,
        ),
        *(
            (file, f"shed ~ sex{term}", "exponential", params, bse, llf)
            for file, term, params, bse, llf in [
                (
                    "tattoo",
                    " + (1 | year)",
                    [-2.6312, 1.0197, -1.0093],
                    [0.127, 0.1156, 0.2404],
                    -761.151,
                ),
                (
                    "tagonly",
                    " + (1 | year)",
                    [-2.6784, 1.0728, -1.9152],
                    [0.087, 0.0961, 0.4274],
                    -1842.447,
                ),
                (
                    "tattoo",
                    "; frailty ~ 1",
                    [-2.4244, 0.9356, -0.8041],
                    [0.1052, 0.1278, 0.4436],
                    -769.786,
                ),
                (
                    "tagonly",
                    "; frailty ~ 1",
                    [-2.3001, 1.1933, 0.0197],
                    [0.13, 0.1341, 0.2187],
                    -1829.446,
                ),
            ]
        ),
    ],
)
def test_bears(file, formula, curve, params, bse, llf):
    result = fit_bears(f"{file}.dat", formula, file == "tattoo", curve)
    assert result.converged
    assert result.nobs == {"tagonly": 2801, "tattoo": 955}[file]
    assert_allclose(result.params, params, atol=5e-4)
    assert_allclose(result.bse.iloc[len(params) - len(bse) :], bse, atol=5e-4)
    assert result.llf == pytest.approx(llf, abs=1e-3)


def test_lobsters_with_like_tags():
    table = tagloss.read_table(FIELD / "rock-lobster" / "AA_Data.csv")
    outcomes = {"AA": "AA", "A": "A"}
    lobsters = records.from_counts(table, outcomes=outcomes, released="AA", time="libmonth")
    result = tlf.conditional("shed ~ 1; retain ~ 1", lobsters).fit()
    shed, retain = result.rates(method="wald")["estimate"]
    assert shed == pytest.approx(0.00067, abs=5e-6)
    assert retain == pytest.approx(0.8377, abs=5e-5)
    assert result.llf == pytest.approx(-71.183, abs=1e-3)


def test_lobsters_with_a_mark_that_is_never_lost():
    table = tagloss.read_table(FIELD / "rock-lobster" / "ab_Data.csv")
    lobsters = records.from_counts(table, outcomes={"ab": "ab", "a": "a", "b": "b"}, released="ab")
    with pytest.warns(tagloss.BoundaryWarning):
        result = tlf.conditional("shed ~ 0 + tag", lobsters).fit()
    rates = result.rates()
    assert rates["at_boundary"].tolist() == [True, False]
    assert_allclose(rates["estimate"], [0, 0.01806], atol=5e-6)
    assert rates["se"].iloc[1] == pytest.approx(0.00414, abs=5e-6)
    assert result.llf == pytest.approx(-84.802, abs=1e-3)


@pytest.fixture(scope="module")
def tuna():
    tables = [tagloss.read_table(FIELD / "tuna" / f"{n}.csv") for n in ("releases", "recoveries")]
    options = {"animal": "specimenid", "release_date": "date", "recapture_date": "date"}
    with pytest.warns(tagloss.RecordWarning, match="left out"):
        fish = records.from_tag_numbers(
            *tables, tags={"ctcode1": "A", "ctcode2": "A"}, errors="drop", **options
        )
    return *tables, fish


def test_every_tuna_row_is_accounted_for(tuna):
    releases, recoveries, fish = tuna
    problems = dict(list(fish.problems.groupby("table")))
    assert (len(releases), len(recoveries)) == (52_488, 9_256)
    assert sorted([*fish.index, *problems["recaptures"]["row"]]) == list(recoveries.index)
    assert (
        fish.releases["count"].sum()
        == releases.drop(problems["releases"]["row"]).specimenid.nunique()
    )
    assert not set(fish["release_row"]) & set(problems["releases"]["row"])
    assert (problems["recaptures"]["reason"] == "no release").sum() == 91
    assert {
        "repeated recapture",
        "faulty release",
        "number matches nothing",
        "more tags than at release",
        "unknown date",
    } <= set(problems["recaptures"]["reason"])


def plain_join():
    """Join the tables with the standard library: species, tags on, tags back, entry and years.

    Fish that were released twice are left aside.
    """
    rows = {"releases": defaultdict(dict), "recoveries": defaultdict(dict)}
    owners = defaultdict(set)
    for name, animals in rows.items():
        with (FIELD / "tuna" / f"{name}.csv").open() as file:
            for place, row in enumerate(csv.DictReader(file)):
                tags = tuple(sorted(row[c] for c in ("ctcode1", "ctcode2") if row[c] != "NA"))
                animals[row["specimenid"]].setdefault((tags, row["date"]), (place, row))
                for tag in tags * (name == "releases"):
                    owners[tag].add(row["specimenid"])
    joined = {}
    for animal, found in rows["recoveries"].items():
        if len(rows["releases"][animal]) != 1:
            continue
        [((on, start), (_, release))] = rows["releases"][animal].items()
        if len(set(on)) < len(on) or any(len(owners[tag]) > 1 for tag in on):
            continue
        usable = [
            (end, back, place)
            for (back, end), (place, _) in found.items()
            if back and not Counter(back) - Counter(on) and start <= end != "NA"
        ]
        days, steps, entry = Counter(end for end, _, _ in usable), {}, 0
        for end, back, place in sorted(each for each in usable if days[each[0]] == 1):
            if Counter(back) - Counter(on):
                break
            time = datetime.date.fromisoformat(end) - datetime.date.fromisoformat(start)
            steps[place] = (release["speciescode"], len(on), len(back), entry, time.days / 365.25)
            on, entry = back, time.days / 365.25
        else:
            joined |= steps
    return joined, [animal for animal, each in rows["releases"].items() if len(each) > 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tagloss.BoundaryWarning", "ignore::tagloss.RecordWarning")
def test_tuna_limits_reach_ordinary_rates_from_an_extreme_maximum(tuna):
    model = tlf.conditional("shed ~ speciescode + len; retain ~ 1", tuna[2], missing="drop")
    fit = model.fit()
    assert fit.params["shed.len"] < -0.5
    # Here length hardly matters, and fewer tags are lost at tagging.
    other = [-4.98, -9.07, 0.61, 0.736, 0.374, 0.0238, 4.1]
    assert 2 * (fit.llf - model.loglike(other)) < 3.84
    rate = np.exp(other[0] + other[3] + 56 * other[5])
    retention = np.exp(-0.02 * rate) / (1 + np.exp(-other[6]))
    upper = fit.retention(0.02, {"speciescode": "SKJ", "len": 56})["upper"].item()
    assert retention < upper < retention + 1e-3


@pytest.mark.slow
def test_tuna_by_species(tuna):
    joined, released_twice = plain_join()
    fish = tuna[2][~tuna[2]["specimenid"].astype(str).isin(released_twice)]
    sizes = fish["released"].str.len(), fish["recaptured"].str.len()
    built = zip(fish["speciescode"], *sizes, fish["entry"], fish["time"], strict=True)
    assert dict(zip(fish.index, built, strict=True)) == joined

    with pytest.warns(tagloss.BoundaryWarning, match="FRI"):
        result = tlf.conditional("shed ~ 0 + speciescode", fish).fit()
    assert result.nobs == sum(row[1] == 2 for row in joined.values())
    for species in ("BET", "LTA", "SKJ", "YFT"):
        rows = [row[2:] for row in joined.values() if row[:2] == (species, 2)]
        doubles = [(back, time - entry) for back, entry, time in rows if time > 0]

        def deviance(log_rate, doubles=doubles):
            back, years = np.transpose(doubles)
            stays = np.exp(-np.exp(log_rate) * years)
            both = stays / (2 - stays)
            return -np.log(np.where(back == 2, both, 1 - both)).sum()

        best = minimize_scalar(deviance, bounds=(-6, 1)).x
        assert result.params[f"shed.speciescode[{species}]"] == pytest.approx(best, abs=1e-4)
