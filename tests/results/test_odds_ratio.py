"""``odds_ratio=``, against animals whose two tags have a known one. All are simulated."""

import numpy as np
import pandas as pd
import pytest
from field_data import FIELD, needs_field_data
from scipy import stats
from scipy.optimize import brentq

import tagloss
import tagloss.formula.api as tlf
from tagloss import TagLossError, export
from tagloss._design.odds_ratio import measures_dependence
from tagloss._results.view import setup_of, view_of

LABELS = np.array(["none", "A", "AA"])


def table(released, recaptured, count, **columns):
    columns = {"time": 1.0, **columns}
    return pd.DataFrame({"released": released, "recaptured": recaptured, "count": count, **columns})


def both_lost(first, second, odds_ratio):
    """Solve for the fourth cell of a 2 by 2 table, given each tag's chance of loss."""

    def excess(both):
        return both * (1 - first - second + both) - odds_ratio * (first - both) * (second - both)

    return brentq(excess, max(0, first + second - 1), min(first, second))


def fates(rng, size, first, second, odds_ratio):
    """Draw whether each animal kept its first tag, and then its second given the first."""
    both = both_lost(first, second, odds_ratio)
    first_gone = rng.random(size) < first
    second_gone = rng.random(size) < np.where(
        first_gone, both / first, (second - both) / (1 - first)
    )
    return ~first_gone, ~second_gone


def like_fit(formula="shed ~ 1", **keywords):
    return tlf.conditional(formula, table("AA", ["AA", "A"], [500, 300]), **keywords).fit()


@pytest.mark.parametrize("odds_ratio", [0.5, 4])
def test_unlike_tags_give_the_animals_that_were_never_seen(odds_ratio):
    a, b = fates(np.random.default_rng(1), 200_000, 0.2, 0.45, odds_ratio)
    fit = tlf.conditional(
        "shed ~ 0 + tag",
        table("AB", ["AB", "A", "B"], [(a & b).sum(), (a & ~b).sum(), (~a & b).sum()]),
    ).fit()
    given = {"odds_ratio": odds_ratio}
    assert fit.total_loss(1, **given).estimate[0] == pytest.approx((~a & ~b).mean(), rel=0.03)
    kept = fit.retention(1, **given).estimate
    assert kept.tolist() == pytest.approx([a.mean(), b.mean()], abs=0.003)
    for total in (False, True):
        returns = fit.corrected_returns([b.sum()], [1], tags="B", total=total, **given)
        assert returns.estimate[0] == pytest.approx(200_000, rel=0.005)


def test_a_tag_takes_the_covariates_of_the_one_beside_it():
    fish = table("AB", ["AB", "A", "B"] * 2, [60, 20, 10, 30, 40, 5], sex=np.repeat(["F", "M"], 3))
    fit = tlf.conditional("shed_A ~ 1; shed_B ~ sex", fish).fit()
    found = fit.retention(1, tags="A", odds_ratio=3)
    lost = fit.total_loss(1).estimate
    assert found.sex.tolist() == ["F", "M"]
    expected = fit.retention(1, tags="A").estimate[0] / (1 + 2 * lost)
    assert found.estimate.tolist() == pytest.approx(expected.tolist())


def test_the_profile_interval_is_that_of_the_visible_share():
    # The share with one tag is binomial, and fixes the loss of both.
    def deviance(share):
        return 2 * (stats.binom.logpmf(300, 800, 3 / 8) - stats.binom.logpmf(300, 800, share))

    cutoff = stats.chi2.isf(0.05, 1)
    single = np.array([brentq(lambda x: deviance(x) - cutoff, end, 3 / 8) for end in (0.1, 0.9)])
    unseen = 3 * (single / 2) ** 2 / (1 - single)
    found = like_fit().total_loss(1, odds_ratio=3)
    assert [found.lower[0], found.upper[0]] == pytest.approx(unseen / (1 + unseen), rel=1e-4)


@pytest.mark.parametrize("tags", ["A", "B", "AB"])
def test_the_derivatives_are_exact(tags):
    fish = table(
        "AB", ["AB", "A", "B"] * 2, [60, 19, 12, 45, 25, 15], time=np.repeat([1.0, 4.0], 3)
    )
    view = view_of(tlf.conditional("shed ~ 0 + tag; retain ~ 1", fish).fit())
    (query,) = view.retention_queries([0, 0.5, 6], None, tags, odds_ratio=3)
    point = np.array([0.2, -0.3, 0.4]) + view.setup.objective.domain.first_start
    _, gradient, hessian = query.quantity.evaluate(point, 2)
    for place, step in enumerate(1e-5 * np.eye(3)):
        above = query.quantity.evaluate(point + step)
        below = query.quantity.evaluate(point - step)
        assert gradient[:, place] == pytest.approx((above.value - below.value) / 2e-5, abs=1e-7)
        assert hessian[:, place] == pytest.approx(
            (above.gradient - below.gradient) / 2e-5, abs=1e-7
        )


def test_a_bootstrap_gives_it_replicate_by_replicate():
    replicates = like_fit().bootstrap(nrep=60, seed=1, progress=False)
    lost = replicates.total_loss(1)
    found = replicates.total_loss(1, odds_ratio=3)
    for name in ("estimate", "lower", "upper"):
        assert found[name][0] == pytest.approx(
            3 * lost[name][0] / (1 + 2 * lost[name][0]), rel=1e-3
        )


@pytest.mark.slow
def test_a_posterior_gives_it_and_has_the_caution():
    pytest.importorskip("nutpie")
    posterior = like_fit().model.sample(draws=600, seed=1, progress=False)
    found = posterior.total_loss(1, odds_ratio=40 / 9)
    assert found.iloc[0][["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [0.2, 0.165, 0.239], abs=0.006
    )
    assert "odds_ratio" in str(posterior.summary())


def test_with_a_random_effect_it_holds_within_each_group():
    rng = np.random.default_rng(2)
    rows = []
    unseen = []
    for tagger, loss in enumerate(0.25 * np.exp(0.4 * stats.norm.ppf((np.arange(30) + 0.5) / 30))):
        kept = np.sum(fates(rng, 5000, loss, loss, 4), axis=0)
        rows.append(table("AA", ["A", "AA"], np.bincount(kept)[1:], tagger=tagger))
        unseen.append((kept == 0).mean())
    fit = tlf.conditional("shed ~ 1 + (1 | tagger)", pd.concat(rows, ignore_index=True)).fit()
    found = fit.total_loss(1, odds_ratio=4, method="wald").estimate[0]
    assert found == pytest.approx(np.mean(unseen), rel=0.03)
    one = fit.total_loss(1, {"tagger": 29}, odds_ratio=4).estimate[0]
    assert one == pytest.approx(unseen[29], rel=0.08)


def test_it_holds_with_reporting_rates_and_without_times():
    # Half of the animals with one tag go unreported.
    fish = table("AA", ["AA", "A"], [500, 150])
    halved = tlf.conditional("shed ~ 1", fish, fixed={"report_double": 2}).fit()
    timeless = tlf.conditional("retain ~ 1", table("AA", ["AA", "A"], [500, 300]), time=None).fit()
    for fit in (halved, timeless):
        assert fit.total_loss(1, odds_ratio=40 / 9).estimate[0] == pytest.approx(0.2)


def test_no_loss_stays_none_and_gets_a_higher_limit():
    with pytest.warns(tagloss.BoundaryWarning):
        fit = tlf.conditional("shed ~ 1", table("AA", ["AA"], 20)).fit()
    upper = fit.total_loss(1).upper[0]
    found = fit.total_loss(1, odds_ratio=4)
    assert (found.estimate[0], found.upper[0]) == pytest.approx((0, 4 * upper / (1 + 3 * upper)))


def test_it_outlasts_the_records():
    fit = like_fit()
    fit.remove_data()
    assert fit.total_loss(1, odds_ratio=40 / 9).estimate[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("write", "own"),
    [(export.stock_synthesis, {}), (export.casal2, {}), (export.multifan_cl, {"periods": 4})],
)
def test_the_exports_take_it_and_say_so(write, own):
    given = {"unit": "years", "tags": "AA", "years": 1, "tolerance": 1, **own}
    found = write(like_fit(), odds_ratio=40 / 9, **given)
    assert found.comparison.fitted.iloc[-1] == pytest.approx(0.8)
    assert "odds ratio of 4.44444" in found.text
    assert "odds ratio" not in write(like_fit(), **given).text
    both = write(like_fit(), odds_ratio=[1, 40 / 9], **given).comparison
    assert both.query("age == 1").fitted.tolist() == pytest.approx([160 / 169, 0.8])


def test_the_exports_name_their_programs_traps():
    given = {"unit": "years", "tags": "A", "years": 1}
    assert "init_values_src" in export.stock_synthesis(like_fit(), **given).text
    assert "age-based" in export.casal2(like_fit(), **given).text
    text = export.multifan_cl(like_fit(), periods=4, **given).text
    assert "parest_flags(239)" in text
    assert "age_flags(96)" in text


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "2", True, [2, 4], 2j])
def test_a_bad_value_is_refused(value):
    with pytest.raises(TagLossError, match=r"odds_ratio=.* one finite number above 0"):
        like_fit().total_loss(1, odds_ratio=value)


def cod_fit(formula):
    return tlf.conditional(formula, tagloss.datasets.load_cod().data).fit()


def test_a_tag_with_unlike_partners_has_no_one_retention():
    with pytest.raises(TagLossError, match="depends on the tag beside it"):
        cod_fit("shed ~ 0 + tag").retention(1, odds_ratio=2)
    alike = cod_fit("shed ~ 1").retention(1, odds_ratio=2).estimate
    assert alike[0] == pytest.approx(alike[1])


@pytest.mark.parametrize("tags", ["AA", "AAB"])
def test_tags_that_were_not_released_together_are_refused(tags):
    fit = tlf.conditional("shed ~ 0 + tag", table("AB", ["AB", "A", "B"], [60, 20, 10])).fit()
    with pytest.raises(TagLossError, match="released together"):
        fit.total_loss(1, tags=tags, odds_ratio=2)


def pooled(combinations):
    cod = tagloss.datasets.load_cod()
    data = cod.data[cod.data.released.isin(combinations)]
    return tlf.simultaneous("shed ~ 1", data, releases=dict.fromkeys(combinations, 2000))


TWO_TIMES = table("AA", ["AA", "A"] * 2, [80, 20, 50, 50], time=[1.0, 1.0, 3.0, 3.0])
SEEN_AGAIN = TWO_TIMES.assign(entry=[0, 0, 1, 1])
EXACT_TIMES = table(
    "AA", ["AA", "AA", "A"] * 20, 1, time=np.random.default_rng(1).exponential(2, 60)
)
MARKED = table("AA", LABELS, [20, 30, 50], permanent=True)
# The model, words of its refusal, and whether its study measures dependence.
REFUSED = {
    "permanent": (lambda: tlf.conditional("shed ~ 1", MARKED), "permanent mark", True),
    "a few permanent": (
        lambda: tlf.conditional(
            "shed ~ 1",
            table("AA", ["AA", "A"] * 50, 1, permanent=np.arange(100) < 2),
        ),
        "only those without a permanent mark",
        False,
    ),
    "three tags": (
        lambda: tlf.conditional("shed ~ 1", table("AAA", ["AAA", "AA", "A"], [50, 30, 9])),
        "three tags",
        True,
    ),
    "single-tagged": (lambda: pooled(["AA", "A"]), "single-tagged releases", True),
    "pooled pairs": (lambda: pooled(["AA", "BB"]), "pooled releases", False),
    "frailty": (
        lambda: tlf.conditional("shed ~ 1", TWO_TIMES, fixed={"frailty": 0.5}),
        "frailty",
        False,
    ),
    "alone": (lambda: tlf.conditional("shed ~ alone", MARKED), "alone", True),
    "seen again": (lambda: tlf.conditional("shed ~ 1", SEEN_AGAIN), "seen again", False),
    "mortality": (lambda: tlf.mortality("shed ~ 1", EXACT_TIMES), "mortality", False),
    "trials": (
        lambda: tlf.conditional("shed ~ 1; retain ~ 1", TWO_TIMES, trials={"retain": (45, 50)}),
        "trials=",
        False,
    ),
    "histories": (
        lambda: tlf.histories(
            "shed ~ 1",
            ["++,++,+-", "++,0,++", "++,+-,0", "++,0,0", "++,++,0", *["++,0,0"] * 4, "++,++,++"]
            * 9,
            tags="AA",
        ),
        "capture histories",
        False,
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_by_name_where_the_identity_fails(name):
    build, words, measured = REFUSED[name]
    fit = build().fit()
    with pytest.raises(TagLossError, match=f"odds_ratio= is not available for .*{words}"):
        fit.total_loss(1, odds_ratio=2)
    assert measures_dependence(setup_of(fit)) == measured
    cautioned = not measured and name != "frailty"
    assert ("is at least" in " ".join(str(fit.summary()).split())) == cautioned


def test_a_ratio_of_1_is_any_independent_fit_and_no_other():
    fit = tlf.conditional("shed ~ 1", MARKED).fit()
    pd.testing.assert_frame_equal(fit.total_loss(1, odds_ratio=1), fit.total_loss(1))
    with pytest.raises(TagLossError, match="alone"):
        tlf.conditional("shed ~ alone", MARKED).fit().total_loss(1, odds_ratio=1)


def test_rows_seen_again_are_remembered_without_the_records():
    fit = tlf.conditional("shed ~ 1", SEEN_AGAIN).fit()
    fit.remove_data()
    with pytest.raises(TagLossError, match="seen again"):
        fit.total_loss(1, odds_ratio=2)


def test_first_recaptures_give_the_true_loss_as_the_refusal_advises():
    # Frail animals lose both tags faster. Half of them are seen at age 1, and half at age 2.
    rng = np.random.default_rng(3)
    size = 60_000
    life = rng.exponential(1 / (0.3 * rng.gamma(1, 1, size)), (2, size))
    early = (life > 1).sum(axis=0)
    late = (life > 2).sum(axis=0)
    seen_early = (rng.random(size) < 0.5) & (early > 0)
    first_seen_late = (rng.random(size) < 0.5) & (late > 0) & ~seen_early
    counts = [np.bincount(early[seen_early])[1:], np.bincount(late[first_seen_late])[1:]]
    first = table("AA", ["A", "AA"] * 2, np.concatenate(counts), time=[1.0, 1.0, 2.0, 2.0])
    neither, one, both = np.bincount(early)
    fit = tlf.conditional("shed ~ 1", first, curve="weibull").fit()
    found = fit.total_loss(1, odds_ratio=neither * both / (one / 2) ** 2).estimate[0]
    assert found == pytest.approx(neither / size, rel=0.05)


@needs_field_data
def test_the_bears_odds_ratio_restores_the_loss_that_their_tattoos_show():
    names = ["id", "sex", "age", "status", "month", "day", "year", "time"]
    bears = pd.read_csv(FIELD / "black-bear/tattoo.dat", sep=r"\s+", names=names, dtype=str)
    recaptured = bears.status.map({"0": "AA", "L": "A", "R": "A", "2": "none"})
    bears = table("AA", recaptured, 1, time=bears.time.astype(float), sex=bears.sex)
    model = tlf.conditional("shed ~ 1; retain ~ 1; frailty ~ 1", bears, permanent=True)
    seen = model.fit().total_loss(4, method="wald").estimate[0]
    fit = tlf.conditional("shed ~ 1; retain ~ 1", bears[bears.recaptured != "none"]).fit()
    assert fit.total_loss(4).upper[0] < 0.75 * seen
    # The tattoos give odds ratios of 2.7 up to 3 years at liberty, and 2.2 up to 6.
    restored = fit.total_loss(4, odds_ratio=2.2).estimate[0]
    assert restored == pytest.approx(seen, abs=0.01)
