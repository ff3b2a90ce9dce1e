"""A default row that stands for a class is labelled as that class, and not by one member."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tagloss
import tagloss.formula.api as tlf

LENGTHS = [41.0, 47.0, 65.0, 72.0, 83.0, 97.0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fish():
    """Return the expected counts if fish over 60 cm shed twice as fast."""
    rows = []
    for place, length in enumerate(LENGTHS):
        for time in (0.5, 1.5, 2.5):
            known = {"length": length, "year": 1980 + place, "time": time, "released": "AA"}
            one_to_two = 2 * np.expm1((0.2 if length > 60 else 0.1) * time)
            rows.append({**known, "recaptured": "AA", "count": 40})
            rows.append({**known, "recaptured": "A", "count": round(40 * one_to_two)})
    return pd.DataFrame(rows).assign(caged=lambda rows: rows["length"] / 50)


def birds():
    """Return simulated histories over six occasions."""
    rng = np.random.default_rng(1)
    first = rng.integers(0, 4, 300)[:, None]
    age = np.arange(6) - first
    alive = (age >= 0) & (age < rng.geometric(0.25, (300, 1)))
    seen = alive & ((age == 0) | (rng.random((300, 6)) < 0.7))
    histories = ["".join(map(str, row)) for row in seen.astype(int)]
    return pd.DataFrame({"history": histories, "hatched": first[:, 0] % 2 * 2})


@pytest.mark.parametrize(
    ("terms", "classes"),
    [
        ("I(length > 60)", ["length <= 60", "length > 60"]),
        ("C(length >= 65)", ["length < 65", "length >= 65"]),
        ("C(np.floor(length / 50))", ["0 <= length < 50", "50 <= length < 100"]),
        ("pd.cut(length, [0, 60, 100])", ["0 < length <= 60", "60 < length <= 100"]),
        (
            "pd.cut(length, [0, 60, np.inf], labels=['small', 'large'])",
            ["small (0 < length <= 60)", "large (length > 60)"],
        ),
        ("C(np.digitize(length, [50, 80]))", ["length < 50", "50 <= length < 80", "length >= 80"]),
        ("I(length > 50) + I(length > 80)", ["length <= 50", "50 < length <= 80", "length > 80"]),
        ("year.isin([1983, 1985])", ["year not in [1983, 1985]", "year in [1983, 1985]"]),
        ("I(year == 1984)", ["year != 1984", "year = 1984"]),
        ("C(year % 2)", ["year % 2 = 0", "year % 2 = 1"]),
        ("C(np.minimum(year, 1981))", ["year = 1980", "year >= 1981"]),
        (
            "I((length > 50) & (length < 70))",
            ["50 < length < 70", "not ((length > 50) & (length < 70))"],
        ),
        ("length + I(length > 60)", ["length = 41 (length <= 60)", "length = 72 (length > 60)"]),
        ("I(time > caged)", ["time <= caged", "time > caged"]),
    ],
)
def test_classes_are_named_in_rates_and_summaries(terms, classes):
    res = tlf.hazard(f"shed ~ {terms}", fish()).fit()
    assert sorted(res.rates()["class"]) == sorted(classes)
    for summary in (res.summary(), res.summary2()):
        assert all(label in summary.as_text() for label in classes)


def test_rates_keep_their_columns_and_serve_as_exog():
    res = tlf.conditional("shed ~ I(length > 60)", fish()).fit()
    rates = res.rates()
    numbers = ["estimate", "se", "lower", "upper"]
    assert list(rates) == ["parameter", "length", *numbers, "at_boundary", "class"]
    again = res.rates({"length": rates["length"][:2]})
    assert "class" not in again
    assert again["estimate"][:2].tolist() == pytest.approx(rates["estimate"][:2].tolist())
    tables = [res.retention(1), res.hazard(1), res.total_loss(1), res.corrected_returns([5], [1])]
    for table in tables:
        assert table["class"].tolist() == ["length <= 60", "length > 60"]


def test_a_report_a_legend_and_a_fit_without_records_name_the_class(tmp_path):
    res = tlf.conditional("shed ~ I(length > 60)", fish()).fit()
    tagloss.report(res, tmp_path / "report.md", figures=False)
    text = (tmp_path / "report.md").read_text("utf-8").replace("\\", "")
    assert "length = " not in text
    assert "shedding rate, per unit of time | length &gt; 60 |" in text
    legend = res.plot_retention().axes[0].get_legend()
    assert [entry.get_text() for entry in legend.get_texts()] == ["length ≤ 60", "length > 60"]
    saved = io.BytesIO()
    res.save(saved, remove_data=True)
    saved.seek(0)
    assert "length <= 60" in str(tagloss.TagLossResults.load(saved).summary())


def test_a_boundary_warning_names_the_class():
    kept = fish().query("length > 60 or recaptured == 'AA'")
    with pytest.warns(tagloss.BoundaryWarning, match=r"shed \(length <= 60\) is 0"):
        tlf.conditional("shed ~ I(length > 60)", kept).fit()


def test_classes_of_time_are_in_the_unit_shown():
    table = fish().assign(tagloss_days=lambda rows: 365.25 * rows["time"])
    res = tlf.hazard("shed ~ I(time > 1)", table, breaks=[1]).fit()
    assert "time > 1 " in str(res.summary())
    assert "time > 12 " in str(res.summary(unit="months"))


def test_years_of_tag_age_share_a_row():
    table = fish().assign(time=lambda rows: rows["time"] + 0.5)
    summary = str(tlf.annual("annual ~ I(age > 1)", table).fit().summary())
    assert summary.split("Rates")[1].split("Formula")[0].count("age > 1") == 1


@pytest.mark.parametrize(
    ("terms", "classes"),
    [
        ("I(age > 2)", ["age <= 2", "age > 2"]),
        ("I(age == 0)", ["age = 0", "age != 0"]),
        ("I(occasion < 3)", ["occasion < 3", "occasion >= 3"]),
    ],
)
def test_classes_of_capture_histories(terms, classes):
    res = tlf.histories(f"survive ~ {terms}", birds()).fit()
    assert res.rates()["class"].dropna().tolist() == classes
    assert all(label in str(res.summary()) for label in classes)
    ticks = [tick.get_text() for tick in res.plot_survival().axes[0].get_xticklabels()]
    signs = {"<=": "≤", ">=": "≥", "!=": "≠"}
    assert ticks == pd.Series(classes).replace(signs, regex=True).tolist()


def test_a_column_in_a_class_with_a_supplied_variable_is_not_set_to_its_mean():
    table = fish().query("year < 1982")
    res = tlf.hazard("shed ~ C(year + np.floor(time))", table, breaks=[1, 2]).fit()
    assert set(res.rates()["year"]) == {1980, 1981}
    assert res.rates()["estimate"].round(8).nunique() == 4
    assert res.retention(1)["year"].tolist() == [1980, 1981]

    res = tlf.histories("survive ~ I(hatched + age > 2)", birds()).fit()
    assert set(res.rates()["hatched"].dropna()) == {0, 2}


def test_classes_of_the_calendar():
    periods = {"year": [2000, 2000, 2001], "from": [0, 1, 0], "to": [1, 2, 1]}
    returns = pd.DataFrame(periods).assign(released="A", recaptured="A", count=[200, 90, 150])
    releases = pd.DataFrame({"released": "A", "year": [2000, 2001], "count": 1000})
    res = tlf.mortality(
        "fishing ~ C(np.floor(calendar))",
        returns,
        releases=releases,
        strata="year",
        release_time="year",
        interval=("from", "to"),
        duration=2,
        fixed={"shed": 0, "natural": 0.2},
    ).fit()
    assert res.rates()["class"].tolist() == ["2000 <= calendar < 2001", "2001 <= calendar < 2002"]
    assert "2000 <= calendar < 2001" in str(res.summary())
    points = [dots.get_offsets() for dots in res.plot_fit().axes[0].collections[1:]]
    assert sum(np.ma.count(each) for each in points) == 2 * len(res.gof().table)
