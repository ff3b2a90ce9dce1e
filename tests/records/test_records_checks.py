"""Every layout gets the same checks, and they use all that a sheet says."""

import numpy as np
import pandas as pd
import pytest

import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

LIKE = {"left": "A", "right": "A"}
OLD_AND_NEW = {"tags": LIKE, "new_tags": {"new_left": "left", "new_right": "right"}}
TAGGED = [("a", 0, None, None, 11, 12), ("b", 0, None, None, 21, 22)]


def sheet(*rows):
    names = ["id", "year", "left", "right", "new_left", "new_right"]
    return pd.DataFrame(rows, columns=names[: len(rows[0])])


def spans(built):
    return built[["released", "recaptured", "entry", "time"]].to_numpy().tolist()


def reasons(build, *arguments, **options):
    with pytest.raises(RecordError) as caught:
        build(*arguments, **options)
    return dict(caught.value.problems[["row", "reason"]].to_numpy().tolist())


def from_log(table, **options):
    return records.from_sightings(table, **{"tags": LIKE, "time": "year", **options})


def from_tables(table, **options):
    releases = table[table["year"] == 0]
    if "new_left" in table:
        releases = releases.assign(left=releases["new_left"], right=releases["new_right"])
    options = {"tags": LIKE, "time": "year", **options}
    return records.from_tag_numbers(releases, table[table["year"] > 0], **options)


def as_histories(table, **options):
    return records.to_histories(table, **{"tags": LIKE, "season": "year", **options})


@pytest.mark.parametrize("animal", [None, "id"])
@pytest.mark.parametrize("build", [from_log, from_tables, as_histories])
@pytest.mark.parametrize(
    "row", [("a", 1, 11, 77, None, None), ("a", 1, 11, 77, None, 13)], ids=["kept", "replaced"]
)
def test_an_old_tag_that_was_never_given_is_no_loss(build, animal, row):
    found = reasons(build, sheet(*TAGGED, row), animal=animal, **OLD_AND_NEW)
    assert found == {2: "old tag never given"}


@pytest.mark.parametrize("animal", [None, "id"])
@pytest.mark.parametrize("build", [from_log, from_tables])
@pytest.mark.parametrize(
    "row", [("a", 1, 11, 22, None, None), ("a", 1, 11, None, None, 22)], ids=["old", "new"]
)
def test_a_tag_of_another_animal_is_no_loss(build, animal, row):
    table = sheet(*TAGGED, row, ("b", 2, 21, 22, None, None))
    with pytest.warns(RecordWarning, match="left out"):
        built = build(table, animal=animal, errors="drop", **OLD_AND_NEW)
    assert built.problems["row"].tolist() == [2]
    assert built[["id", "recaptured", "time"]].to_numpy().tolist() == [["b", "AA", 2]]


def test_a_new_tag_that_was_not_read_may_be_found_later():
    table = sheet(TAGGED[0], ("a", 1, 11, None, None, "?"), ("a", 2, 11, 13, None, None))
    assert reasons(from_log, table, **OLD_AND_NEW) == {1: "unknown tags"}


def test_a_tag_that_was_already_on_has_an_unknown_age():
    rows = [
        *(TAGGED[0], ("a", 1, 11, 12, None, None)),
        *(("b", 0, 21, 22, None, None), ("b", 1, 21, None, None, None)),
        *(("c", 0, 31, None, None, 32), ("c", 1, 31, 32, None, None)),
    ]
    built = from_log(sheet(*rows), **OLD_AND_NEW)
    assert (built["entry"] > 0).tolist() == [False, True, True]
    assert built["tagloss_applied_1"].isna().tolist() == [False, True, True]
    assert built["tagloss_applied_2"].isna().tolist() == [False, True, False]
    assert built["tagloss_applied_2"].iloc[2] == built["entry"].iloc[2]
    assert built["tagloss_kept_2"].tolist() == [1, 0, 1]
    with pytest.warns(RecordWarning, match="2 animals .* age is unknown"):
        as_histories(sheet(*rows), **OLD_AND_NEW)


def test_tags_that_were_already_on_say_nothing_of_loss_at_tagging():
    rows = []
    for k in range(96):
        rows.append((k, 0, None, None, f"N{k}0", f"N{k}1"))
        rows.append((k, 1, f"N{k}0", f"N{k}1" if k < 64 else None, None, None))
        rows += [(-1, year, f"K{k}0", f"K{k}1", None, None) for year in (0, 1)]
    fit = tlf.conditional("retain ~ 1", from_log(sheet(*rows), **OLD_AND_NEW), fixed={"shed": 0})
    assert fit.fit().rates(method="wald")["estimate"][0] == pytest.approx(0.8, abs=1e-4)


def test_a_tag_put_on_in_a_row_that_is_left_out_keeps_its_age():
    table = sheet(("a", 0, 11, 12), ("a", 1, "?", 13), ("a", 2, 11, 13), ("a", 3, 11, 13))
    with pytest.warns(RecordWarning, match="unknown tags"):
        built = from_log(table, errors="drop")
    assert spans(built) == [["AA", "A", 0, 2], ["AA", "AA", 2, 3]]
    assert built["tagloss_applied_2"].tolist() == [0, 1]


@pytest.mark.parametrize("build", [from_log, from_tables])
def test_each_tag_has_the_covariates_of_its_own_tagging(build):
    table = sheet(("a", 0, 11, 12), ("a", 1, 11, 13), ("a", 2, 11, 13))
    built = build(table.assign(tagger=list("PQR"), sex=["F", None, "F"]))
    assert built["tagger"].tolist() == ["P", "P"]
    assert built["tagloss_tagging_1_tagger"].tolist() == ["P", "P"]
    assert built["tagloss_tagging_2_tagger"].tolist() == ["P", "Q"]
    assert built.filter(regex="tagging_._(sex|right)").empty


def test_two_checks_on_one_day():
    table = sheet(("a", 0, 11, 12), ("a", 1, None, 12), ("a", 1, 11, None), ("a", 2, 11, None))
    status = table[1:].assign(status=["R", "L", "L"])
    options = {"codes": {"L": "L", "R": "R"}, "released": "LR", "time": "year", "animal": "id"}
    sides = {"left": "L", "right": "R"}
    for build in (
        lambda **k: from_log(table, tags=sides, **k),
        lambda **k: from_tables(table, tags=sides, **k),
        lambda **k: records.from_status(status, **options, **k),
    ):
        assert {1, 2} <= set(reasons(build))
        built = build(came_back="overlooked")
        assert spans(built) == [["LR", "LR", 0, 1], ["LR", "L", 1, 2]]
        assert built.problems.empty
    too_many = sheet(("a", 0, 11, 12), ("a", 1, 11, 12), ("a", 1, 11, 13))
    assert reasons(from_log, too_many, came_back="overlooked")[2] == "conflicting sightings"


@pytest.mark.parametrize("build", [from_log, as_histories])
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("b", 0, 11, 22)], dict.fromkeys([0, 1], "number on two animals")),
        ([("b", 0, 21, 22), ("b", 1, 21, 12)], {2: "number on two animals"}),
        ([("a", 1, 11, 11)], {1: "number written twice"}),
        (
            [("a", 1, 11, None), ("a", 2, 11, 12)],
            {0: "faulty animal", 1: "faulty animal", 2: "tag came back"},
        ),
    ],
)
def test_records_and_histories_find_the_same_faults(build, rows, expected):
    table = sheet(("a", 0, 11, 12), *rows)
    assert reasons(build, table, animal="id", came_back="problem") == expected


def test_histories_leave_a_tag_that_came_back_to_the_model_unless_asked():
    table = sheet(("a", 0, 11, 12), ("a", 1, 11, None), ("a", 2, 11, 12))
    assert as_histories(table)["history"].tolist() == ["++,+-,++"]
    assert as_histories(table, came_back="overlooked")["history"].tolist() == ["++,++,++"]
    # A tag that was seen at all in a season was on.
    table = sheet(("a", 0, 11, 12), ("a", 1, 11, None), ("a", 1, None, 12), ("a", 2, 11, 12))
    assert as_histories(table, came_back="problem")["history"].tolist() == ["++,++,++"]


def test_a_number_used_again_is_another_animal_in_every_layout():
    table = sheet(("a", 0, 11, 12), ("a", 1, 11, 12), ("b", 38, 11, 12), ("b", 39, 11, None))
    table["site"] = list("NNSS")
    with pytest.warns(RecordWarning, match="gap of up to 37"):
        as_histories(table, seasons=range(40))
    dated = table.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["year"], "D"))
    dates = {"release_date": "date", "recapture_date": "date", "unit": "days"}
    for options in ({"max_gap": 5}, {"by": "site"}):
        assert len(as_histories(table, seasons=range(40), **options)) == 2
        built = records.from_tag_numbers(dated[::2], dated[1::2], tags=LIKE, **dates, **options)
        assert built[["recaptured", "time"]].to_numpy().tolist() == [["AA", 1], ["A", 1]]
    status = pd.DataFrame({"id": 1, "site": list("NS"), "status": [1, 2], "time": [1, 2]})
    built = records.from_status(
        status, codes={1: "A", 2: "AA"}, released="AA", animal="id", by="site"
    )
    assert built["recaptured"].tolist() == ["A", "AA"]


def simulated_log(seed, overlooked, animals=2000):
    """Yearly sightings of animals whose tags are shed at a rate of 0.15, and may be overlooked."""
    rng = np.random.default_rng(seed)
    animal = np.arange(animals).repeat(6)
    year = np.tile(np.arange(6), animals)
    on = rng.exponential(1 / 0.15, (animals, 2))[animal] > year[:, None]
    seen = on & ((rng.random(on.shape) >= overlooked) | (year == 0)[:, None])
    numbers = np.where(seen, 2 * animal[:, None] + [1, 2], np.nan)
    return pd.DataFrame({"id": animal, "year": year, "left": numbers[:, 0], "right": numbers[:, 1]})


def rate(built):
    fit = tlf.conditional("shed ~ 1", built).fit()
    return fit.params.iloc[0], fit.bse.iloc[0]


def test_leaving_out_tags_that_came_back_does_bias_the_rate_high():
    log = simulated_log(0, overlooked=0.1).dropna(subset=["left", "right"], how="all")
    with pytest.warns(RecordWarning, match="biases the rate high"):
        dropped, error = rate(from_log(log, animal="id", errors="drop"))
    kept, _ = rate(from_log(log, animal="id", came_back="overlooked"))
    assert dropped > kept + 3 * error > np.log(0.15)


def test_leaving_out_animals_without_tags_does_not_bias_the_rate():
    with pytest.warns(RecordWarning, match="does not bias"):
        estimate, error = rate(from_log(simulated_log(0, overlooked=0), animal="id", errors="drop"))
    assert abs(estimate - np.log(0.15)) < 2 * error


def test_leaving_out_histories_with_a_faulty_sighting_does_bias_survival_low():
    rng = np.random.default_rng(0)
    alive = np.logical_and.accumulate(rng.random((3000, 5)) < 0.8, axis=1)
    cells = np.where(alive & (rng.random(alive.shape) < 0.6), "1", "0")
    cells[(cells == "1") & (rng.random(alive.shape) < 0.15)] = "#"
    histories = ["1" + "".join(row) for row in cells]
    with pytest.warns(RecordWarning, match="bias survival low"):
        fit = tlf.histories("", histories, errors="drop").fit()
    assert fit.params["survive.Intercept"] + 3 * fit.bse["survive.Intercept"] < np.log(0.8 / 0.2)
    with pytest.warns(RecordWarning, match="never seen") as caught:
        tlf.histories("", ["110", "101", "100", "000"], errors="drop")
    assert "bias" not in str(caught[0].message)
