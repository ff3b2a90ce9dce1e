"""Capture histories in which tags are replaced or added."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from marked_animals import chance_of, retagged
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

import tagloss
import tagloss.formula.api as tlf
from tagloss import RecordError, RecordWarning, records

TIMES = [0, 1, 1.5, 3, 4]
HISTORIES = {
    1: ["+,r,0,+,r", "+,-,r,u,0", "-,0,r,+,-", "+,+,.,0,+"],
    2: [
        *("++,+r,0,r+,+-", "++,ru,0,0,0", "++,u+,ur,.,-+", "+-,0,+r,0,-+", "0,++,+-,+r,0"),
        *("++,+r,+r,+r,+r", "++,0,+-,.,0", "++,rr,0,+-,0", "--,r-,0,+r,0", "++,--,r-,uu,0"),
    ],
    3: ["+++,r++,+r+,0,+-+", "++-,+ur,r++,0,0", "+++,+rr,0,-+u,.", "+++,rrr,0,+--,0"],
}
NEED_A_MARK = ("+,r", "+,-", "-,", "++,rr", "--,", "++,--", "+++,rrr")
FORMULA = "survive ~ I(age == 0); shed ~ 1; retain ~ 1"


@pytest.fixture(scope="module")
def seals():
    return retagged(np.random.default_rng(1), 1200, 7, marked=0.3, retain=0.85)


@pytest.fixture(scope="module")
def fit(seals):
    return tlf.histories(FORMULA, seals, tags="LR").fit()


@pytest.mark.slow
@pytest.mark.parametrize("tags", ["A", "AA", "RL", "ABA"])
@pytest.mark.parametrize("permanent", [True, False])
@pytest.mark.parametrize(("retain", "shape"), [(1, 1), (0.8, 1), (0.8, 1.7)])
def test_each_chance_is_a_sum_over_every_fate(tags, permanent, retain, shape):
    histories = [x for x in HISTORIES[len(tags)] if permanent or not x.startswith(NEED_A_MARK)]
    rates = {"A": 0.3, "B": 0.5, "L": 0.2, "R": 0.4}
    fixed = {f"shed_{tag}": rates[tag] for tag in tags}
    if retain != 1:
        fixed["retain"] = retain
    if shape != 1:
        fixed["shape"] = shape
    curve = "exponential" if shape == 1 else "weibull"
    model = tlf.histories(
        "survive ~ age; detect ~ alone",
        histories,
        tags=tags,
        times=TIMES,
        permanent=permanent,
        curve=curve,
        fixed=fixed,
    )
    for history, found in zip(histories, model.loglikeobs([0.5, 0.2, 0.4, -0.7]), strict=True):
        release = TIMES[history.startswith("0")]
        expected = chance_of(
            history,
            TIMES,
            lambda k, release=release: expit(0.5 + 0.2 * (TIMES[k] - release)),
            lambda k, on: expit(0.4 - 0.7 * (on == 1)),
            lambda place, age: retain * np.exp(-((rates[tags[place]] * age) ** shape)),
            permanent,
        )
        assert found == pytest.approx(np.log(expected), abs=1e-10)


@pytest.mark.parametrize("tags", ["AA", "ABA"])
def test_derivatives(tags):
    formula = "survive ~ age; detect ~ alone; shed ~ alone; retain ~ 1; shape ~ 1"
    model = tlf.histories(formula, HISTORIES[len(tags)], tags=tags, permanent=True, curve="weibull")
    params = np.array([0.5, 0.2, 0.4, -0.7, -1, 0.6, 1.5, 0.3])
    score = approx_fprime(params, model.loglike, centered=True)
    np.testing.assert_allclose(model.score(params), score, atol=1e-5)
    hessian = approx_fprime(params, model.score, centered=True)
    np.testing.assert_allclose(model.hessian(params), hessian, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("curve", ["exponential", "weibull", tagloss.Piecewise([1.5])])
def test_with_a_permanent_mark_the_likelihood_falls_into_two(curve):
    table = retagged(np.random.default_rng(2), 300, 6, marked=1, retain=0.85, alone=2)
    of_tags = "shed ~ alone; retain ~ 1"
    res = tlf.histories(f"{of_tags}; survive ~ age", table, tags="LR", curve=curve).fit()
    shedding = tlf.conditional(of_tags, records.from_histories(table, tags="LR"), curve=curve).fit()
    survival = res.model.ignoring_tag_loss().fit()
    assert res.llf == pytest.approx(shedding.llf + survival.llf, abs=1e-3)
    np.testing.assert_allclose(res.params[shedding.params.index], shedding.params, atol=1e-3)
    both = res.compare_survival(method="wald").set_index("tag_loss")["estimate"]
    np.testing.assert_allclose(both["allowed for"], both["ignored"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("marked", "alone"), [(0, 1), (1, 1), (0.5, 2.5)])
def test_animals_simulated_one_by_one(marked, alone):
    rng = np.random.default_rng(3)
    table = retagged(rng, 8000, 8, marked, retain=0.85, shape=1.6, alone=alone)
    truth = [
        logit(0.85),
        logit(0.6) - logit(0.85),
        logit(0.6),
        logit(0.85),
        np.log(1.6),
        np.log(0.2),
    ]
    formula = "survive ~ I(age == 0); detect ~ 1; retain ~ 1; shape ~ 1; shed ~ 1"
    if alone != 1:
        formula += " + alone"
        # The rate is a scale of time, so a hazard that is so many times as high needs this one.
        truth.append(np.log(alone) / 1.6)
    res = tlf.histories(formula, table, tags="AA", curve="weibull").fit()
    assert (np.abs(res.params - truth) < 3 * res.bse).all()
    assert res.gof().g_pvalue > 0.01


def test_simulated_animals_are_retagged_as_the_real_ones_were(seals, fit):
    many = tlf.histories(FORMULA, seals.assign(count=20), tags="LR").fit()
    drawn = many.simulate(seed=1)
    for sign in "r-+":
        found = drawn["history"].map(lambda x, sign=sign: x.count(sign)) @ drawn["count"] / 20
        assert found == pytest.approx("".join(seals["history"]).count(sign), rel=0.1)
    again = tlf.histories(FORMULA, drawn, tags="LR").fit()
    assert (np.abs(again.params - fit.params) < 3 * again.bse).all()


def test_an_empty_place_is_filled_only_as_often_as_in_the_study():
    table = {"history": ["+-,+-,+-", "++,+r,++", "++,++,0"], "count": 200}
    truth = {"survive": 0.9, "detect": 0.9, "shed": 0.3}
    drawn = tlf.histories("", table, tags="LR", fixed=truth).fit().simulate(seed=1)["history"]
    assert not drawn[drawn.str.startswith("+-")].str.contains("r").any()
    assert not drawn[drawn.str.startswith("++")].str.contains(r"\+-").any()


def test_the_test_of_fit_counts_the_loss_of_each_tag(seals, fit):
    table = fit.gof().table
    losses = table[table["outcome"].isin(["one lost", "more lost"])]
    lost = 0
    for history in seals["history"]:
        cells = [cell for cell in history.split(",") if cell != "0"]
        for before, after in pairwise(cells):
            lost += any(x != "-" and y != "+" for x, y in zip(before, after, strict=True))
    # A lone tag without a mark must be on, so its sightings are not counted, and lose nothing.
    assert losses["observed"].sum() == lost
    assert losses["expected"].sum() == pytest.approx(lost, rel=0.05)


@pytest.mark.slow
def test_bootstraps(fit):
    for method in ("case", "parametric"):
        np.testing.assert_allclose(fit.bootstrap(30, method=method, seed=1).bse, fit.bse, rtol=0.45)
    assert fit.gof(nrep=9, seed=1).n_failed == 0


@pytest.mark.slow
def test_the_posterior(fit):
    pytest.importorskip("nutpie")
    with pytest.warns(Warning, match="effective"):
        post = fit.model.sample(draws=40, chains=2, seed=1, tune=40)
    assert (np.abs(post.params - fit.params) < fit.bse).all()
    assert post.gof(nrep=5, seed=1).table["observed"].equals(fit.gof().table["observed"])


def test_a_saved_fit_keeps_its_new_tags(fit, tmp_path):
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    assert loaded.simulate(seed=1).equals(fit.simulate(seed=1))
    assert np.log(loaded.predict()).sum() == pytest.approx(fit.llf)
    written = tagloss.report(loaded, tmp_path / "a.md", figures=False, method="wald")
    assert "retagged" in written.read_text("utf-8")


def loglike(histories, **options):
    held = {"survive": 0.8, "shed": 0.2, "retain": 0.9}
    return tlf.histories("", histories, **{"tags": "LR", "fixed": held} | options).loglike([0.3])


def test_the_summary_says_why_a_permanent_mark_makes_tag_loss_harmless(seals, fit):
    marked = tlf.histories("", seals[seals["permanent"]], tags="LR").fit()
    assert "hides no survivor" in " ".join(str(marked.summary()).split())
    assert "hides no survivor" not in " ".join(str(fit.summary()).split())


def test_ways_to_write_a_new_tag():
    expected = loglike(["+-,+r,++", "++,r+,+-"])
    assert loglike(["+-,++,++", "++,r+,+-"]) == expected
    codes = {"B": "LR", "L": "L", "a": ("L", "LR"), "c": ("R", "LR")}
    assert loglike(["LaB", "BcL"], codes=codes) == expected


def test_a_tag_is_overlooked_only_within_its_own_life():
    found = loglike(["++,+-,+r,+-,++", "++,-+,++,r+,++"], came_back="overlooked")
    assert found == loglike(["++,+-,+r,++,++", "++,++,++,r+,++"])
    with pytest.raises(RecordError, match="write r for it"):
        loglike(["++,+r,+-,++"])


@pytest.mark.parametrize("history", ["++,++,rr,++", "++,++,r-,+-", "++,u-,ru,+-"])
def test_every_tag_can_be_replaced_only_on_a_marked_animal(history):
    with pytest.raises(RecordError, match="no permanent mark"):
        loglike([history])
    with pytest.warns(RecordWarning):
        assert loglike([history], errors="drop") == loglike([history[:5] + ",0,0"])


def test_a_type_of_tag_that_is_only_ever_added():
    table = {"history": ["+-,+r,++", "+-,+r,+-", "+-,+r,-+", "+-,0,+-", "+-,0,0", "+-,+r,0"]}
    res = tlf.histories("", table | {"count": [80, 19, 4, 10, 60, 50]}, tags="AB").fit()
    assert res.params["shed_B.Intercept"] > res.params["shed_A.Intercept"]


def test_a_count_of_like_tags_does_not_give_their_ages():
    options = {"tags": "AA", "codes": {2: "AA", 1: "A", "R": ("A", "AA")}}
    with pytest.raises(RecordError, match="whether the old or the new one was lost"):
        loglike(["2R1"], **options)
    assert loglike(["2R2"], **options) == loglike(["++,+r,++"], tags="AA")
    constant = {"survive": 0.8, "shed": 0.2}
    found = loglike(["2R1"], fixed=constant, **options)
    assert found == pytest.approx(loglike(["++,+r,-+"], tags="AA", fixed=constant))


def test_age_is_not_taken_for_a_tags_age_in_silence(seals):
    with pytest.warns(RecordWarning, match="tag's own age"):
        tlf.histories("shed ~ age", seals, tags="LR")


def history_of(rows, **options):
    """Build one animal's history from "season left right new_left" rows, with - for a blank."""
    cells = [(row + " -").split()[:4] for row in rows.split(";")]
    log = pd.DataFrame(cells, columns=["season", "left", "right", "new"], dtype=object)
    log = log.mask(log == "-").assign(id=1)
    (history,) = records.to_histories(log, tags=["left", "right"], animal="id", **options)[
        "history"
    ]
    return history


@pytest.mark.parametrize(
    ("rows", "history"),
    [
        ("1 a b; 2 a c; 3 a c; 4 d c", "++,+r,++,r+"),
        ("1 a b; 2 a -; 3 a c; 4 - c", "++,+-,+r,-+"),
        ("1 a -; 2 a b; 3 c d", "+-,+r,rr"),
        ("1 a b; 2 a c; 2 a -; 2 a b; 3 a c", "++,+r,++"),
        ("1 a b; 2 b c; 3 c -", "++,r+,+-"),
        ("1 a b; 2 c ?; 3 c b", "++,ru,++"),
        ("1 a b; 2 c ?; 3 c a", "++,ur,++"),
        ("1 a ?; 2 a b; 3 a c", "+u,++,+r"),
    ],
)
def test_new_numbers_in_a_log(rows, history):
    assert history_of(rows) == history


def test_a_column_of_new_tags():
    options = {"new_tags": {"new": "left"}}
    assert history_of("1 a b; 2 - b c; 3 c b; 4 c b d", **options) == "++,r+,++,r+"
    assert history_of("1 a b; 2 - b ?; 3 c b", **options) == "++,r+,++"


def test_a_new_number_before_the_old_one_is_seen_again():
    rows = "1 a b; 2 b7 b; 3 a b"
    with pytest.raises(RecordError, match="misread"):
        history_of(rows)
    with pytest.warns(RecordWarning, match="misread"):
        assert history_of(rows, came_back="overlooked") == "++,++,++"


@pytest.mark.parametrize("rows", ["1 a b; 1 a c; 2 a c", "1 a c; 1 a b; 2 a c"])
def test_a_tag_that_is_replaced_in_its_first_season(rows):
    with pytest.warns(RecordWarning, match="in the season in which they were put on"):
        assert history_of(rows) == "++,++"


@pytest.mark.parametrize("animal", ["id", None])
def test_a_shuffled_log_gives_back_its_histories(seals, animal):
    histories = seals["history"][~seals["permanent"]]
    rows = []
    for seal, history in histories.items():
        numbers = [f"L{seal}", f"R{seal}"]
        for season, cell in enumerate(history.split(",")):
            if cell != "0":
                pairs = list(zip(numbers, cell, strict=True))
                numbers = [f"{x}n" if sign == "r" else x for x, sign in pairs]
                shown = [None if sign == "-" else x for x, sign in zip(numbers, cell, strict=True)]
                rows.append((seal, season, *shown))
    log = pd.DataFrame(rows, columns=["id", "season", "left", "right"]).sample(
        frac=1, random_state=1
    )
    built = records.to_histories(log, tags=["left", "right"], animal=animal)
    assert dict(zip(built["id"], built["history"], strict=True)) == histories.to_dict()
