"""Animals that are caught many times, retagged, or seen with a tag overlooked."""

from functools import cache

import followed_animals as simulated
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

LIKE = {"left": "A", "right": "A"}
DATES = {"release_date": "date", "recapture_date": "date", "unit": "days"}
COUNTS = {2: "AA", 1: "A", 0: "none"}
LAYOUTS = ["log", "two rows", "new columns", "releases", "recaptures", "status", "histories"]


def build(layout, animals, types, permanent):
    """Write the animals in one layout, in any order, and build records from it."""

    def shuffled(table):
        return table.sample(frac=1, random_state=0)

    options = {"permanent": permanent}
    if layout == "histories":
        histories = simulated.histories(animals)
        return records.from_histories(histories, tags=types, times=365 * np.arange(7), **options)
    if layout == "status":
        table = shuffled(simulated.status(animals, types))
        codes = {label: label for label in table["status"]}
        return records.from_status(table, codes=codes, animal="id", **options)
    options |= {"tags": dict(zip(LIKE, types, strict=True)), "animal": "id" if permanent else None}
    log, (releases, recaptures) = simulated.log(animals), simulated.two_tables(animals)
    if layout == "recaptures":
        releases, recaptures = log[~log["id"].duplicated()], log[log["id"].duplicated()]
    if layout in ("releases", "recaptures"):
        return records.from_tag_numbers(*map(shuffled, (releases, recaptures)), **DATES, **options)
    if layout == "two rows":
        log = pd.concat([releases, recaptures], ignore_index=True)
    if layout == "new columns":
        log = simulated.log_of_old_and_new(animals)
        options["new_tags"] = {"new_left": "left", "new_right": "right"}
    return records.from_sightings(shuffled(log), unit="days", **options)


def intervals(built):
    rows = []
    for row in built.to_dict("records"):
        clocks = [
            (kind, row[f"tagloss_applied_{k}"], row[f"tagloss_kept_{k}"])
            for k, kind in enumerate(row["released"], 1)
        ]
        if np.isnan(clocks[0][1:]).all():
            clocks = [(kind, 0, int(kind in row["recaptured"])) for kind in row["released"]]
        ends = [row[name] for name in ("released", "recaptured", "entry", "time")]
        rows.append((*ends, tuple(sorted(clocks))))
    return sorted(rows)


def log(*rows):
    return pd.DataFrame(rows, columns=["id", "left", "right", "year"])


def follow(*rows, **options):
    options = {"tags": LIKE, "animal": "id", "time": "year", **options}
    return records.from_sightings(log(*rows), **options)


def spans(built):
    return built[["released", "recaptured", "entry", "time"]].to_numpy().tolist()


def clocks(built):
    return built.filter(regex="applied|kept").fillna(-1).to_numpy().tolist()


@pytest.mark.parametrize("permanent", [False, True])
@pytest.mark.parametrize("types", ["LR", "AA"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_intervals_of_the_simulated_animals(layout, types, permanent):
    animals = simulated.simulate(1, 300, lambda rng: rng.exponential(1200), permanent=permanent)
    built, truth = build(layout, animals, types, permanent), simulated.intervals(animals, types)
    if (layout, types) == ("status", "AA"):
        assert sorted(map(tuple, spans(built))) == [row[:4] for row in truth]
    else:
        assert intervals(built) == truth
    assert built["tagloss_animal"].nunique() == sum(len(each) > 1 for each in animals)


# The formula, the curve, and the true scale in days, shape and share of tags retained at first.
TRUTHS = {
    "exponential": ("shed ~ 1", "exponential", (1800, 1, 1)),
    "retain": ("shed ~ 1; retain ~ 1", "exponential", (2500, 1, 0.8)),
    "weibull": ("shed ~ 1", "weibull", (1300, 1.8, 1)),
}
AGES = np.array([365, 730, 1460])


def retention(age, scale, shape, retain):
    return np.where(age > 0, retain * np.exp(-((age / scale) ** shape)), 1)


@cache
def study(name):
    """Return simulated animals, and their retention by a likelihood written out here."""
    truth = scale, shape, retain = TRUTHS[name][2]
    animals = simulated.simulate(
        0, 1500, lambda rng: scale * rng.weibull(shape) * (rng.random() < retain), permanent=False
    )
    rows = [row for row in simulated.intervals(animals, "LR") if len(row[4]) == 2]
    entry, time = (np.array([[row[k]] for row in rows]) for k in (2, 3))
    applied, kept = (np.array([[tag[k] for tag in row[4]] for row in rows]) for k in (1, 2))

    def values(steps):
        return np.where(np.equal(truth, 1), 1, truth * np.exp(steps))

    def deviance(steps):
        before, after = (retention(end - applied, *values(steps)) for end in (entry, time))
        stays = after / before
        chance = np.where(kept, stays, 1 - stays).prod(axis=1) / (1 - (1 - stays).prod(axis=1))
        return -np.log(chance).sum()

    best = minimize(deviance, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-6})
    return animals, retention(AGES, *values(best.x))


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.parametrize(
    ("layout", "types"),
    [("log", "AA"), ("releases", "AA"), ("histories", "AA"), ("status", "LR"), ("status", "AA")],
)
def test_known_retention_is_recovered_through_each_builder(layout, types, name):
    (formula, curve, truth), (animals, expected) = TRUTHS[name], study(name)
    built, counted = build(layout, animals, types, False), (layout, types) == ("status", "AA")
    if counted and curve == "weibull":
        with pytest.raises(RecordError, match="which of like tags"):
            tlf.conditional(formula, built, curve=curve)
        return
    result = tlf.conditional(formula, built, curve=curve).fit()
    found = result.retention(AGES, method="wald")[: len(AGES)]
    assert result.n_animals == sum(len(each) > 1 for each in animals)
    assert (abs(found["estimate"] - retention(AGES, *truth)) < 3 * found["se"]).all()
    # A count of like tags holds less than their numbers do.
    if not counted:
        np.testing.assert_allclose(found["estimate"], expected, atol=1e-4)


@pytest.mark.slow
def test_a_count_of_like_tags_claims_only_the_ages_that_it_shows():
    animals = simulated.simulate(2, 300, lambda rng: rng.exponential(900), permanent=True)
    counted = build("status", animals, "AA", True).set_index(["id", "time"])
    numbered = build("log", animals, "AA", True).set_index(["id", "time"]).loc[counted.index]
    seen = set()
    for (_, claim), (_, truth) in zip(counted.iterrows(), numbered.iterrows(), strict=True):
        ages = [row.filter(like="applied").dropna().tolist() for row in (claim, truth)]
        assert all(ages[0].count(age) <= ages[1].count(age) for age in ages[0])
        assert (claim["entry"] in ages[0]) == (claim["entry"] in ages[1]) or not claim["entry"]
        if claim["released"] == "AA" and claim["recaptured"] == "A":
            assert claim.filter(like="kept").isna().all()
        seen.add(len(ages[1]) - len(ages[0]))
    assert seen >= {0, 1}


def test_the_age_of_a_like_tag_is_lost_when_either_could_have_gone():
    table = pd.DataFrame({"id": 1, "status": ["1r", "1r", 2], "time": [2, 3, 5]})
    built = records.from_status(
        table, codes={"1r": ("A", "AA"), 2: "AA"}, released="AA", animal="id"
    )
    assert spans(built) == [["AA", "A", 0, 2], ["AA", "A", 2, 3], ["AA", "AA", 3, 5]]
    assert clocks(built) == [[0, 0, -1, -1], [0, 2, -1, -1], [-1, 3, 1, 1]]
    digits = records.from_histories(["203302"], tags="AA", codes={3: ("A", "AA"), 2: "AA"})
    assert (spans(digits), clocks(digits)) == (spans(built), clocks(built))


def test_the_extra_columns_come_only_when_they_are_needed():
    once = follow((1, 11, 12, 0), (1, 11, 13, 1), (2, 21, 22, 0), (2, 21, 22, 1))
    assert not len(once.filter(like="tagloss").columns)
    twice = follow((1, 11, 12, 0), (1, 11, 12, 1), (1, 11, None, 2))
    assert list(twice.filter(like="tagloss")) == ["tagloss_animal"]


def test_an_extra_tag_is_no_loss():
    built = follow((1, 11, None, 0), (1, 11, 12, 2), (1, None, 12, 3))
    assert spans(built) == [["A", "A", 0, 2], ["AA", "A", 2, 3]]
    assert clocks(built) == [[0, -1, 1, -1], [0, 2, 0, 1]]
    signs = records.from_histories(["+-,0,++,-+"], tags="AA")
    assert (spans(signs), clocks(signs)) == (spans(built), clocks(built))


def test_a_tag_named_as_replaced_counts_as_lost():
    table = log((1, 11, 12, 0), (1, 11, 12, 1), (1, 11, 13, 2)).assign(new=[None, 13, None])
    built = records.from_sightings(table, tags=LIKE, time="year", new_tags={"new": "right"})
    assert spans(built) == [["AA", "A", 0, 1], ["AA", "AA", 1, 2]]
    with pytest.raises(RecordError, match="new_tags= maps"):
        records.from_sightings(table, tags=LIKE, time="year", new_tags={"new": "middle"})


def test_a_retagging_on_an_occasion_with_an_unread_tag_is_still_a_loss():
    with pytest.warns(RecordWarning, match="on an occasion"):
        built = records.from_histories(["++,ur,++,++"], tags="LR", errors="drop")
    assert spans(built) == [["LR", "L", 0, 2], ["LR", "LR", 2, 3]]


def tables(releases, recaptures, **options):
    out, back = (
        log(*rows).assign(date=lambda t: simulated.START + pd.to_timedelta(t["year"], "D"))
        for rows in (releases, recaptures)
    )
    return records.from_tag_numbers(out, back, tags=LIKE, **DATES, **options)


def test_a_tag_taken_off_at_a_second_release_is_no_loss():
    built = tables(
        [(1, 11, 12, 0), (1, 13, 14, 5)], [(1, 11, 12, 5), (1, 13, None, 9)], animal="id"
    )
    assert spans(built) == [["AA", "AA", 0, 5], ["AA", "A", 5, 9]]
    assert clocks(built)[1] == [5, 5, 1, 0]
    assert built.releases["count"].tolist() == [1]


def test_a_second_release_with_a_new_tag_shows_the_loss_without_a_recapture():
    built = tables([(1, 11, 12, 0), (1, 11, 13, 5)], [(1, 11, 13, 9)])
    assert spans(built) == [["AA", "AA", 5, 9], ["AA", "A", 0, 5]]
    assert built.index.isna().tolist() == [False, True]


def test_a_new_number_that_is_never_seen_again_must_be_declared():
    rows = [(1, 11, 12, 0)], [(1, 11, 13, 5)]
    with pytest.raises(RecordError, match="new_tags="):
        tables(*rows)
    assert tables(*rows, new_tags={"right": "right"})["recaptured"].tolist() == ["A"]


def test_a_recapture_on_the_day_of_tagging_is_not_a_second_tagging():
    built = tables([(1, 11, 12, 0)], [(1, 11, 12, 0), (1, 11, None, 4)])
    assert built["entry"].tolist() == [0, pytest.approx(0, abs=1e-9)]
    assert built["entry"].iloc[1] > 0


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time": [1, 3, 6]}, {"released": "AA"}),
        ({"time": [1, 3, 6], "released": ["AA", "AA", "A"]}, {}),
        ({"time": [1, 3, 6], "entry": [0, 0, 0]}, {"released": "AA"}),
        (
            {"date": ["2020-01-02", "2020-01-04", "2020-01-07"]},
            {**DATES, "released": "AA", "release_date": "2020-01-01"},
        ),
        (
            {
                "released": ["AA", "AA", "A"],
                "out": ["2020-01-01", "2020-01-02", "2020-01-04"],
                "date": ["2020-01-02", "2020-01-04", "2020-01-07"],
            },
            {**DATES, "release_date": "out"},
        ),
    ],
)
def test_repeat_recaptures_with_a_status(columns, options):
    table = pd.DataFrame({"id": 7, "status": [2, 1, 1], **columns})[::-1]
    built = records.from_status(table, codes=COUNTS, animal="id", **options)
    assert spans(built.sort_index()) == [["AA", "AA", 0, 1], ["AA", "A", 1, 3], ["A", "A", 3, 6]]


def overlooking(layout, **options):
    rows = [(1, 11, 12, 0), (1, None, 12, 1), (1, None, None, 2), (1, 11, 12, 3), (1, 11, None, 4)]
    if layout == "log":
        return follow(*rows, **options)
    if layout == "tables":
        return tables(rows[:1], rows[1:], animal="id", **options)
    if layout == "histories":
        return records.from_histories(["++,-+,--,++,+-"], tags="AA", **options)
    table = pd.DataFrame({"id": 1, "status": [1, 0, 2, 1], "time": [1, 2, 3, 4]})
    return records.from_status(table, codes=COUNTS, released="AA", animal="id", **options)


@pytest.mark.parametrize("layout", ["log", "tables", "histories", "status"])
def test_an_overlooked_tag(layout):
    with pytest.raises(RecordError, match='(?s)tag came back.*came_back="overlooked"'):
        overlooking(layout)
    built = overlooking(layout, came_back="overlooked")
    assert spans(built) == [*(["AA", "AA", k, k + 1] for k in range(3)), ["AA", "A", 3, 4]]
    with pytest.raises(ValueError, match="problem, overlooked"):
        overlooking(layout, came_back=True)


def test_tags_overlooked_before_their_last_sighting_change_nothing():
    animals = simulated.simulate(3, 400, lambda rng: rng.exponential(1200), permanent=True)
    table, rng = simulated.log(animals), np.random.default_rng(3)
    for side in LIKE:
        between = table[side].duplicated() & table[side].duplicated(keep="last")
        table.loc[between & (rng.random(len(table)) < 0.4), side] = None
    options = {"animal": "id", "permanent": True, "unit": "days", "came_back": "overlooked"}
    built = records.from_sightings(table, tags=LIKE, **options)
    assert intervals(built) == simulated.intervals(animals, "AA")


def test_a_number_seen_once_in_the_place_of_an_overlooked_tag_was_misread():
    with pytest.warns(RecordWarning, match="rows 1. .*misread"):
        built = follow((1, 11, 12, 0), (1, 11, 72, 1), (1, 11, 12, 2), came_back="overlooked")
    assert spans(built) == [["AA", "AA", 0, 1], ["AA", "AA", 1, 2]]


def test_a_history_that_ends_without_tags_keeps_its_earlier_loss():
    with pytest.warns(RecordWarning, match="does not bias"):
        built = records.from_histories(["++,+-,--"], tags="LR", errors="drop")
    assert spans(built) == [["LR", "L", 0, 1]]
