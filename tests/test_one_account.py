"""The same simulated animals give the same fit in every layout, and after ordinary handling."""

import io
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tagloss
import tagloss.formula.api as tlf
from tagloss import records

DAYS = np.array([0, 200, 500, 700, 1300, 1500])
DATES = pd.Timestamp("2010-03-01") + pd.to_timedelta(DAYS, "D")
YEARS = DAYS / 365.25
SIDES = {"left": "L", "right": "R"}
# The Weibull curve's log rate and log shape. Its hazard changes, so each tag's age matters.
COEFFICIENTS = np.log([0.3, 1.4])


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@dataclass(frozen=True)
class Sighting:
    """`found` and `left_with` give the occasion on which each side's tag was put on, or None."""

    occasion: int
    found: tuple
    left_with: tuple


@dataclass(frozen=True)
class Study:
    seed: int
    retagging: bool
    permanent: bool

    def animals(self):
        rng = np.random.default_rng(self.seed)
        return [self.follow(rng) for _ in range(60)]

    def follow(self, rng):
        tagged = int(rng.integers(3))
        put_on = [tagged, tagged]
        falls = list(YEARS[tagged] + 3 * rng.weibull(1.4, 2))
        sightings = [Sighting(tagged, (None, None), (tagged, tagged))]
        for occasion in range(tagged + 1, len(DAYS)):
            found = tuple(put_on[k] if falls[k] > YEARS[occasion] else None for k in (0, 1))
            recognised = self.permanent or found != (None, None)
            if rng.random() > 0.6 or not recognised:
                continue
            left_with = list(found)
            for side in (0, 1):
                if self.retagging and found[side] is None:
                    put_on[side] = occasion
                    left_with[side] = occasion
                    falls[side] = YEARS[occasion] + 3 * rng.weibull(1.4)
            sightings.append(Sighting(occasion, found, tuple(left_with)))
            if left_with == [None, None]:
                break
        return sightings


studies = st.builds(Study, st.integers(0, 10**6), st.booleans(), st.booleans())


def label(tags):
    sides = [side for side, put_on in zip("LR", tags, strict=True) if put_on is not None]
    return "".join(sides) or "none"


def numbers(animal, tags):
    written = {}
    for column, put_on in zip(SIDES, tags, strict=True):
        written[column] = None if put_on is None else f"{SIDES[column]}{animal}N{put_on}"
    return written


def intervals(study):
    """Yield each animal's number, its tagging, and two successive sightings."""
    for animal, sightings in enumerate(study.animals()):
        for k in range(1, len(sightings)):
            yield animal, sightings[0].occasion, sightings[k - 1], sightings[k]


def by_hand(study):
    """The log-likelihood at `COEFFICIENTS`, tag by tag."""
    rate, shape = np.exp(COEFFICIENTS)
    total = 0.0
    for _, _, before, after in intervals(study):
        all_lost = 1.0
        for put_on, found in zip(before.left_with, after.found, strict=True):
            if put_on is None:
                continue
            ages = YEARS[[before.occasion, after.occasion]] - YEARS[put_on]
            stays = np.exp((rate * ages[0]) ** shape - (rate * ages[1]) ** shape)
            total += np.log(1 - stays if found is None else stays)
            all_lost *= 1 - stays
        if not study.permanent:
            total -= np.log(1 - all_lost)
    return total


def log(study):
    rows = []
    for animal, sightings in enumerate(study.animals()):
        for sighting in sightings:
            about = {"id": animal, "date": DATES[sighting.occasion]}
            rows.append({**about, **numbers(animal, sighting.left_with)})
    return pd.DataFrame(rows)


def from_a_log(study):
    return records.from_sightings(log(study), tags=SIDES, animal="id", permanent=study.permanent)


def from_old_and_new_numbers(study):
    rows = []
    for animal, sightings in enumerate(study.animals()):
        for sighting in sightings:
            new = [k if k == sighting.occasion else None for k in sighting.left_with]
            row = {"id": animal, "date": DATES[sighting.occasion]}
            row |= numbers(animal, sighting.found)
            row |= {f"new_{side}": number for side, number in numbers(animal, new).items()}
            rows.append(row)
    return records.from_sightings(
        pd.DataFrame(rows),
        tags=SIDES,
        new_tags={"new_left": "left", "new_right": "right"},
        animal="id",
        permanent=study.permanent,
    )


def from_two_tables(study):
    releases = []
    recaptures = []
    for animal, sightings in enumerate(study.animals()):
        for k, sighting in enumerate(sightings):
            date = DATES[sighting.occasion]
            if k > 0:
                recaptures.append({"id": animal, "back": date, **numbers(animal, sighting.found)})
            if sighting.left_with != sighting.found:
                releases.append({"id": animal, "out": date, **numbers(animal, sighting.left_with)})
    return records.from_tag_numbers(
        pd.DataFrame(releases),
        pd.DataFrame(recaptures),
        tags=SIDES,
        animal="id",
        release_date="out",
        recapture_date="back",
        permanent=study.permanent,
    )


def from_status_codes(study):
    rows = []
    codes = {}
    for animal, tagged, _, after in intervals(study):
        code = f"{label(after.found)} to {label(after.left_with)}"
        codes[code] = (label(after.found), label(after.left_with))
        dates = {"out": DATES[tagged], "back": DATES[after.occasion]}
        rows.append({"id": animal, "status": code, **dates})
    return records.from_status(
        pd.DataFrame(rows),
        codes=codes,
        released="LR",
        animal="id",
        release_date="out",
        recapture_date="back",
        permanent=study.permanent,
    )


def sign(found, left_with):
    if found == left_with:
        return "-" if found is None else "+"
    return "r"


def histories(study):
    written = []
    for sightings in study.animals():
        history = ["0"] * len(DAYS)
        history[sightings[0].occasion] = "++"
        for sighting in sightings[1:]:
            history[sighting.occasion] = "".join(map(sign, sighting.found, sighting.left_with))
        written.append(",".join(history))
    return written


def from_histories(study):
    table = pd.DataFrame({"history": histories(study)}).rename_axis("id").reset_index()
    return records.from_histories(table, tags="LR", times=YEARS, permanent=study.permanent)


def own_table(study):
    rows = []
    for animal, tagged, before, after in intervals(study):
        entry, time = YEARS[[before.occasion, after.occasion]] - YEARS[tagged]
        rows.append((animal, label(before.left_with), label(after.found), entry, time))
    table = pd.DataFrame(rows, columns=["id", "released", "recaptured", "entry", "time"])
    return table.assign(permanent=study.permanent)


BUILDERS = [
    from_a_log,
    from_old_and_new_numbers,
    from_two_tables,
    from_status_codes,
    from_histories,
]


def weibull(table, **keywords):
    return tlf.conditional("shed ~ 1", table, curve="weibull", **keywords)


@seeded(8)
@given(studies)
def test_every_layout_gives_the_same_fit(study):
    own = weibull(own_table(study), animal="id")
    assert own.loglike(COEFFICIENTS) == pytest.approx(by_hand(study))
    expected = own.fit()
    for build in BUILDERS:
        model = weibull(build(study))
        assert model.loglike(COEFFICIENTS) == pytest.approx(by_hand(study)), build.__name__
        fit = model.fit()
        assert_allclose(fit.params, expected.params, atol=1e-5, err_msg=build.__name__)
        assert fit.n_animals == expected.n_animals, build.__name__


def as_csv(table):
    return io.StringIO(table.to_csv(index=False))


HARMLESS = {
    "merged": lambda table: table.merge(table[["id"]].drop_duplicates().assign(sex="F"), on="id"),
    "shuffled": lambda table: table.sample(frac=1, random_state=1),
    "renumbered": lambda table: table.reset_index(drop=True),
    "split and joined": lambda table: pd.concat([table.iloc[1::2], table.iloc[::2]]),
    "read by pandas": lambda table: pd.read_csv(as_csv(table), dtype={"history": str}),
    "read by tagloss": lambda table: tagloss.read_table(as_csv(table)),
    "rebuilt": lambda table: pd.DataFrame(table.to_dict("list")),
}
handlings = st.lists(st.sampled_from(list(HARMLESS)), min_size=1, max_size=3)


def handled(table, steps):
    for step in steps:
        table = HARMLESS[step](table)
    return table


@seeded(40)
@given(studies, st.sampled_from(BUILDERS), handlings)
def test_records_survive_ordinary_handling(study, build, steps):
    model = weibull(handled(build(study), steps))
    assert model.loglike(COEFFICIENTS) == pytest.approx(by_hand(study))


@seeded(15)
@given(studies, st.sampled_from(BUILDERS[:4]), handlings)
def test_the_unit_of_time_survives_ordinary_handling(study, build, steps):
    fit = tlf.conditional("shed ~ 1", handled(build(study), steps)).fit()
    assert "per year" in str(fit.summary(method="wald"))


@seeded(15)
@given(studies, st.sampled_from(BUILDERS), st.sampled_from(BUILDERS), handlings)
def test_tables_built_apart_can_be_joined(study, build, build_other, steps):
    other = Study(study.seed + 1, study.retagging, study.permanent)
    joined = pd.concat([build(study), build_other(other)]).sort_values("time")
    apart = [weibull(each) for each in (build(study), build_other(other))]
    model = weibull(handled(joined, steps))
    assert model.loglike(COEFFICIENTS) == pytest.approx(by_hand(study) + by_hand(other))
    assert model.fit().n_animals == sum(each.fit().n_animals for each in apart)


def heard(call):
    """Return a call's result, or None if it was refused, and all that it said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except tagloss.TagLossError as error:
            return None, str(error)
    return result, " ".join(str(each.message) for each in caught)


@seeded(30)
@given(studies, st.sampled_from(BUILDERS), st.data())
def test_a_lost_column_changes_nothing_or_is_named(study, build, data):
    table = build(study)
    optional = [name for name in table if name == "entry" or name.startswith("tagloss_")]
    # Without any ids, nothing could show that rows are one animal.
    optional.remove("tagloss_animal")
    lost = data.draw(st.lists(st.sampled_from(optional), min_size=1, unique=True))
    found, said = heard(lambda: weibull(table.drop(columns=lost)).loglike(COEFFICIENTS))
    if said:
        assert any(name.rstrip("_0123456789") in said for name in lost)
    else:
        assert found == pytest.approx(by_hand(study))


@seeded(12)
@given(st.builds(Study, st.integers(0, 10**6), st.just(False), st.booleans()), handlings)
def test_histories_from_a_log_are_those_written_by_hand(study, steps):
    options = {"tags": "LR", "permanent": study.permanent}
    table = records.to_histories(
        log(study), season="date", seasons=list(DATES), tags=list(SIDES), animal="id"
    )
    built = tlf.histories("", handled(table, steps), **options)
    written = tlf.histories("", histories(study), times=list(DATES), **options)
    point = [0.5, 0.3, -1.2, -0.9]
    assert built.loglike(point) == pytest.approx(written.loglike(point))
