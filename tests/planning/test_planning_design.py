"""Sample sizes that are just enough, and splits that no point of a grid can beat."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import roots_legendre

import tagloss
from tagloss.planning import Study

FORMULA = "shed_A ~ 1; shed_B ~ 1; retain ~ 1; report_B ~ 1"
NULL = "shed ~ 1; retain ~ 1; report_B ~ 1"
GUESSES = {"shed_A": 0.15, "shed_B": 0.3, "retain": 0.8, "report_B": 0.9}
LABELS = ["A", "B", "AA", "BB", "AB"]
COSTS = dict(zip(LABELS, [2, 3, 7, 9, 8], strict=True))
FISHERY = {"fishing": 0.4, "natural": 0.1, "duration": 6}


@pytest.fixture(scope="module")
def study():
    return Study(FORMULA, GUESSES, dict(zip(LABELS, [4, 4, 2, 2, 3], strict=True)), **FISHERY)


def counts_of(releases):
    return releases.set_index("released")["count"].reindex(LABELS, fill_value=0).to_numpy()


def squared_cvs(splits):
    """Return each split's squared CVs, from the likelihood written out by hand."""
    nodes, weights = roots_legendre(16)
    t, truth = 3 * (nodes + 1), np.array(list(GUESSES.values()))

    def logs(values):
        a, b = values[2] * np.exp(-np.outer(values[:2], t))
        r = values[3]
        pairs = [a * a, 2 * a * (1 - a), r * b * b, 2 * r * b * (1 - b)]
        return np.log([a, r * b, *pairs, a * b, a * (1 - b), r * b * (1 - a)])

    slopes = np.array([logs(truth * (1 + h)) - logs(truth * (1 - h)) for h in 1e-5 * np.eye(4)])
    slopes /= 2e-5
    chances = np.exp(logs(truth)) * 0.4 * np.exp(-0.5 * t) * 3 * weights
    returns = np.repeat(splits, [1, 1, 2, 2, 3], axis=1)[:, :, None] * chances
    sums = np.einsum("sct,ict->sit", returns, slopes)
    information = np.einsum("sct,ijct->sij", returns, slopes[:, None] * slopes)
    information -= np.einsum("sit,sjt->sij", sums / returns.sum(axis=1)[:, None], sums)
    # The ridge gives a huge variance to whatever a split cannot estimate.
    return np.einsum("sii->si", np.linalg.inv(information + 1e-10 * np.eye(4)))


def grid(budget, costs, steps, allowed=LABELS):
    """Return every split of the budget into `steps` equal parts."""
    picks = itertools.combinations_with_replacement(map(LABELS.index, allowed), steps)
    parts = np.array([np.bincount(pick, minlength=5) for pick in picks])
    return parts * budget // (steps * np.array([costs[label] for label in LABELS]))


@pytest.mark.parametrize("target", [None, "shed_A", ["shed_B", "report_B"]])
@pytest.mark.parametrize(
    ("costs", "exclude"), [(None, []), (COSTS, []), (COSTS, ["BB"]), (None, ["AA", "BA"])]
)
def test_best_split_beats_a_grid(study, target, costs, exclude):
    best = counts_of(study.best_split(6000, target, costs=costs, exclude=exclude))
    costs = costs or dict.fromkeys(LABELS, 1)
    allowed = [label for label in LABELS if not {label, label[::-1]} & set(exclude)]
    assert best @ list(costs.values()) <= 6000
    assert not best[~np.isin(LABELS, allowed)].any()
    wanted = np.isin(list(GUESSES), target or list(GUESSES))
    losses = squared_cvs(np.vstack([best, grid(6000, costs, 15, allowed)]))[:, wanted].sum(axis=1)
    assert losses[0] <= losses[1:].min() * (1 + 1e-8)


@pytest.mark.filterwarnings("ignore::tagloss.ApproximationWarning")
@pytest.mark.parametrize("budget", [31, 50, 77])
def test_a_small_budget_gets_the_best_of_all_whole_splits(study, budget):
    prices = np.array(list(COSTS.values()))
    splits = np.indices(budget // prices + 1).reshape(5, -1).T
    splits = splits[(splits @ prices <= budget) & (splits @ prices > budget - prices.min())]
    best = counts_of(study.best_split(budget, costs=COSTS))
    losses = squared_cvs(np.vstack([best, splits])).sum(axis=1)
    assert losses[0] == pytest.approx(losses[1:].min())


@pytest.mark.slow
def test_best_split_for_power_beats_a_grid(study):
    def power(counts):
        return study.with_releases(dict(zip(LABELS, counts, strict=True))).power(NULL)

    best = counts_of(study.best_split(3000, null=NULL, costs=COSTS, exclude="BB", minimum=10))
    assert (best[[0, 1, 2, 4]] >= 10).all()
    least = np.array([10, 10, 10, 0, 10])
    splits = least + grid(2800, COSTS, 4, ["A", "B", "AA", "AB"])
    assert power(best) >= max(power(split) for split in splits if split[2:].sum() > 60)


@pytest.mark.parametrize("size", [2, 9])
def test_best_split_among_groups_is_neymans(size):
    releases = pd.DataFrame({"site": range(size), "released": "AA", "count": 1000})
    guesses = {f"shed.C(site)[{k}]": k / 3 - 4 for k in range(size)}
    study = Study("shed ~ 0 + C(site)", guesses, releases, strata="site", **FISHERY)
    best = study.best_split(9000).query("released == 'AA'")
    cv = study.standard_errors()["cv"].to_numpy()
    assert best["count"].sum() == 9000
    assert np.abs(best["count"] - 9000 * cv / cv.sum()).max() < 1


def test_minimum_for_one_combination(study):
    best = study.best_split(900, "shed_A", costs={"AA": 0.9, "B": 0.1}, minimum={"B": 90})
    assert counts_of(best).tolist() == [0, 90, 990, 0, 0]


@pytest.mark.parametrize(
    ("target", "goal", "measure"),
    [
        (None, {"cv": 0.1}, lambda s: s.standard_errors()["cv"].max() / 0.1),
        ("shed_B", {"se": 0.01}, lambda s: s.standard_errors()["se"][1] / 0.01),
        ("retain.Intercept", {"se": 0.1}, lambda s: s.bse["retain.Intercept"] / 0.1),
        (None, {"power": 0.9, "null": NULL}, lambda s: 0.9 / s.power(NULL)),
    ],
)
def test_releases_needed_are_just_enough(study, target, goal, measure):
    needed = study.releases_needed(target, **goal)
    assert measure(study.with_releases(needed)) <= 1
    assert measure(study.with_releases(needed.assign(count=needed["count"] - 1))) > 1
    assert np.ptp(needed["count"] / study.releases["count"]) < 0.5


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.releases_needed(), "one goal"),
        (lambda s: s.releases_needed(cv=0.1, se=0.1), "one goal"),
        (lambda s: s.releases_needed(power=0.8), "one goal"),
        (lambda s: s.releases_needed(cv=0), "above 0"),
        (lambda s: s.releases_needed(cv=1e-200), "more than"),
        (lambda s: s.releases_needed("shed", cv=0.1), "must name some of shed_A"),
        (lambda s: s.releases_needed(power=80, null=NULL), "between alpha and 1"),
        (lambda s: s.best_split(100, "shed_A", null=NULL), "Give one of them"),
        (lambda s: s.best_split(-5), "budget"),
        (lambda s: s.best_split(6, costs=COSTS), "too few animals"),
        (lambda s: s.best_split(100, minimum=50), "too small"),
        (lambda s: s.best_split(100, minimum=-1), "whole numbers"),
        (lambda s: s.best_split(100, minimum={"BB": 1}, exclude="BB"), "whole numbers"),
        (lambda s: s.best_split(100, costs={"AB": 0}), "cost of AB"),
        (lambda s: s.best_split(100, costs={"AB": 1, "BA": 2}), "twice"),
        (lambda s: s.best_split(100, costs=[1, 2]), "number for each"),
        (lambda s: s.best_split(100, exclude="CC"), "exclude= must use"),
        (lambda s: s.best_split(100, exclude=LABELS), "every combination"),
        (lambda s: s.best_split(100, exclude=LABELS[2:]), "No number of animals"),
    ],
)
def test_bad_arguments(study, ask, message):
    with pytest.raises(tagloss.TagLossError, match=message):
        ask(study)


def test_no_difference_to_detect():
    study = Study(FORMULA, {**GUESSES, "shed_B": 0.15}, {"AB": 900}, **FISHERY)
    with pytest.raises(tagloss.TagLossError, match="no difference to detect"):
        study.releases_needed(power=0.8, null=NULL)
