"""Returns that are counted by period, from cohorts that share a calendar."""

import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import HOENIG, HOENIG_RELEASES, Cohorts, releases
from fishery import Truth, integral
from scipy import stats
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime

import tagloss
import tagloss.formula.api as tlf
from tagloss import FormulaError, IdentifiabilityError, RecordError, RecordWarning, TagLossError

# Sound input gets no warning here, not even one that the rest of the suite lets pass.
pytestmark = pytest.mark.filterwarnings("error::tagloss.RecordWarning")

YEARLY = "fishing ~ 0 + C(np.floor(calendar))"
BY_PERIOD = {"release_time": "year", "interval": ("from", "to")}

TRUTH = Cohorts(shape=0.7, retain=0.9, survival=0.8)
# The second cohort is released in the middle of a year.
NUMBERS = releases({"SS": 400, "S": 200, "RR": 150}, years=(2001, 2002.5, 2003))
RETURNS = TRUTH.yearly_returns(1, NUMBERS)


def hoenig(formula=YEARLY, data=HOENIG, fixed=(), **options):
    options = {"releases": HOENIG_RELEASES, **BY_PERIOD, **options}
    fixed = {"shed": 0, "reported": 0.18, **dict(fixed)}
    return tlf.mortality(f"natural ~ 1; {formula}", data, fixed=fixed, **options)


def rewards(data=RETURNS, **options):
    options = {"releases": NUMBERS, "duration": 4, **BY_PERIOD, **options}
    formula = f"shed ~ 1; {YEARLY}; natural ~ 1; report_S ~ 1"
    return tlf.mortality(formula, data, fixed={"tagging_survival": 0.8}, **options)


@pytest.fixture(scope="module")
def fitted():
    return rewards().fit()


@pytest.mark.parametrize(
    ("options", "rates", "errors", "llf"),
    [
        ({}, [0.1575, 0.5545, 0.6965, 0.4314], [0.0820, 0.0751, 0.0908, 0.0749], -1077.837),
        (
            {"fixed": {"tagging_survival": 0.9}},
            [0.0872, 0.6186, 0.7684, 0.4731],
            [0.0811],
            -1077.934,
        ),
        (
            {"trials": {"tagging_survival": (45, 50)}},
            [0.0886, 0.6173, 0.7669, 0.4723],
            [0.0874, 0.0893, 0.1050, 0.0860],
            -1094.187,
        ),
    ],
)
def test_the_data_of_hoenig(options, rates, errors, llf):
    """The first two are the values of fishmethods. The trial is made up."""
    res = hoenig(**options).fit()
    found = np.exp(res.params.iloc[:4])
    assert found.tolist() == pytest.approx(rates, abs=1e-4)
    assert (found * res.bse.iloc[:4]).tolist()[: len(errors)] == pytest.approx(errors, abs=1e-4)
    assert res.llf == pytest.approx(llf, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_everything_together_has_the_likelihood_of_plain_integrals(exact):
    data = TRUTH.exact_returns(1, NUMBERS) if exact else RETURNS
    model = tlf.mortality(
        f"shed ~ 1; shape ~ 1; retain ~ 1; {YEARLY}; natural ~ 1; report_S ~ 1",
        data,
        releases=NUMBERS,
        release_time="year",
        interval=None if exact else ("from", "to"),
        duration=4,
        curve="weibull",
        fixed={"tagging_survival": 0.8},
    )
    res = model.fit(start_params=np.log([0.15, 0.7, 9, *TRUTH.fishing, 0.2, 0.5]))
    shed, shape, _, *fishing, natural, reported = np.exp(res.params)
    at_estimate = Cohorts(fishing, natural, shed, shape, expit(res.params.iloc[2]), reported, 0.8)
    # A fit refines its integrals until they are within 1e-6 for each return.
    allowed = 1e-6 * data["count"].sum()
    assert res.llf == pytest.approx(at_estimate.loglike(data, NUMBERS), abs=allowed)
    assert res.llf > TRUTH.loglike(data, NUMBERS)


def test_the_derivatives(fitted):
    model = fitted.model
    params = fitted.params.to_numpy() + 0.1
    slopes = approx_fprime(params, model.loglike, centered=True)
    assert model.score(params) == pytest.approx(slopes, rel=1e-5, abs=1e-4)
    curvatures = approx_fprime(params, model.score, centered=True)
    assert np.asarray(model.hessian(params)) == pytest.approx(curvatures, rel=1e-5, abs=1e-4)


def test_without_releases_the_periods_are_conditional_on_return():
    truth = Cohorts(fishing=(0.3,) * 4)
    data = truth.yearly_returns(2, NUMBERS)
    res = tlf.mortality("shed ~ 1; total ~ 1", data, **BY_PERIOD).fit()
    shed, total = np.exp(res.params)
    at_estimate = Cohorts((0.1,) * 4, total - 0.1, shed)
    assert res.llf == pytest.approx(at_estimate.loglike(data, NUMBERS, conditional=True), abs=1e-6)
    assert res.gof().table["expected"].sum() == pytest.approx(data["count"].sum())
    assert res.simulate(seed=1)["count"].sum() == data["count"].sum()


def test_fish_simulated_one_by_one_give_back_the_truth():
    truth = Cohorts(survival=0.8)
    numbers = releases({"SS": 6000, "RR": 3000})
    res = rewards(truth.yearly_returns(3, numbers), releases=numbers).fit()
    true = np.log([truth.shed, *truth.fishing, truth.natural, truth.reported])
    assert (np.abs(res.params - true) < 3 * res.bse).all()
    assert res.gof().g_pvalue > 0.01


@pytest.mark.parametrize("exact", [False, True])
def test_effort_is_in_calendar_time(exact):
    truth = Cohorts(fishing=(0.3, 0.6, 0.0, 0.15))
    data = truth.exact_returns(4, NUMBERS) if exact else truth.yearly_returns(4, NUMBERS)
    years = np.arange(2001, 2005)
    effort = pd.DataFrame({"year": years, "start": years, "end": years + 1, "effort": [2, 4, 0, 1]})
    options = {"release_time": "year"} if exact else BY_PERIOD
    formula = "shed ~ 1; fishing ~ 1; natural ~ 1; report_S ~ 1"
    model = tlf.mortality(formula, data, releases=NUMBERS, effort=effort, **options)
    llf = model.loglike(np.log([0.15, 0.15, 0.2, 0.5]))
    assert llf == pytest.approx(truth.loglike(data, NUMBERS), abs=1e-6)
    rates = model.fit().exploitation_rate(years + 1, start=years, method="wald")["estimate"]
    assert rates.tolist() == pytest.approx([truth.exploitation(year) for year in years], abs=0.05)

    with pytest.raises(RecordError, match="times of the calendar"):
        since_release = effort.assign(start=years - 2001, end=years - 2000)
        tlf.mortality(formula, data, releases=NUMBERS, effort=since_release, **options)
    with pytest.raises(RecordError, match="without fishing effort"):
        closed = effort.assign(effort=[2, 0, 0, 1])
        tlf.mortality(formula, data, releases=NUMBERS, effort=closed, **options)


def test_reward_tags_may_be_a_group_whose_reporting_is_held(fitted):
    def as_groups(table):
        labels = [name for name in ("released", "recaptured") if name in table]
        known = np.where(table["released"] == "RR", 1.0, np.nan)
        like_tags = {name: table[name].str.replace("R", "S") for name in labels}
        return table.assign(known=known, **like_tags)

    res = tlf.mortality(
        f"shed ~ 1; {YEARLY}; natural ~ 1; reported ~ 1",
        as_groups(RETURNS),
        releases=as_groups(NUMBERS),
        strata="known",
        fixed={"reported": "known", "tagging_survival": 0.8},
        **BY_PERIOD,
    ).fit()
    assert res.llf == pytest.approx(fitted.llf)
    assert expit(res.params.iloc[-1]) == pytest.approx(np.exp(fitted.params.iloc[-1]), rel=1e-4)
    assert res.gof().g == pytest.approx(fitted.gof().g, rel=1e-4)


def test_the_layout_of_the_table_does_not_matter():
    llf = hoenig().fit().llf
    each_fish = HOENIG.loc[HOENIG.index.repeat(HOENIG["count"])].drop(columns="count")
    res = hoenig(data=each_fish.sample(frac=1, random_state=1)).fit()
    assert res.llf == pytest.approx(llf)
    assert 200 < len(res.simulate(seed=1)) < 360

    # The time of release may be in releases= alone.
    named = HOENIG.assign(batch=HOENIG["year"].map("b{}".format)).drop(columns="year")
    numbers = HOENIG_RELEASES.assign(batch=["b1960", "b1961", "b1962"])
    assert hoenig(data=named, releases=numbers, strata="batch").fit().llf == pytest.approx(llf)

    # Twelfths of a year are not exact in binary.
    months = HOENIG.assign(**{name: HOENIG[name] / 12 for name in ("from", "to")})
    in_months = hoenig(
        "fishing ~ 0 + C(np.floor(12 * calendar))",
        months.assign(year=1960 + (HOENIG["year"] - 1960) / 12),
        releases=HOENIG_RELEASES.assign(year=1960 + np.arange(3) / 12),
    ).fit()
    assert in_months.llf == pytest.approx(llf)
    assert in_months.gof().df == 2


def test_the_exploitation_rate_of_each_calendar_year(fitted):
    years = np.arange(2001, 2005)
    _, *fishing, natural, _ = np.exp(fitted.params)
    table = fitted.exploitation_rate(years + 1, start=years, method="wald")
    expected = [Cohorts(fishing, natural).exploitation(year) for year in years]
    assert table["estimate"].tolist() == pytest.approx(expected)
    assert fitted.exploitation_rate(2002, method="wald")["estimate"][0] == pytest.approx(
        expected[0]
    )
    with pytest.raises(TagLossError, match="times of the calendar"):
        fitted.exploitation_rate(1)
    with pytest.raises(TagLossError, match="study's end at 2005"):
        fitted.exploitation_rate(2006)


def test_cohorts_differ_within_a_year_if_fishing_depends_on_the_time_at_liberty():
    res = hoenig(f"{YEARLY} + I(time < 1)").fit()
    table = res.exploitation_rate(1962, start=1961, method="wald")
    natural, _, fishing, _, newly_released = np.exp(res.params)
    rates = fishing * np.array([1, newly_released])
    expected = rates / (rates + natural) * (1 - np.exp(-rates - natural))
    assert table["year"].tolist() == [1960, 1961]
    assert table["estimate"].tolist() == pytest.approx(expected)


def test_rates_have_a_row_for_each_calendar_year():
    res = hoenig().fit()
    fishing = res.rates(method="wald").query("parameter == 'fishing'")
    assert fishing["calendar"].tolist() == [1960.5, 1961.5, 1962.5]
    assert fishing["estimate"].tolist() == pytest.approx([0.5545, 0.6965, 0.4314], abs=1e-4)
    two_periods = hoenig("fishing ~ I(calendar > 1961)").fit().rates(method="wald")
    assert two_periods["calendar"].dropna().tolist() == [1960.5, 1961.5]


def test_the_test_of_fit_has_empty_periods_and_those_never_returned():
    thin = HOENIG.drop(index=2)
    with pytest.warns(RecordWarning, match="rows of year 1960 stop at 2"):
        res = hoenig(data=thin).fit()
    assert hoenig(data=HOENIG.assign(count=[72, 44, 0, 74, 30, 54])).fit().llf == res.llf
    check = res.gof()
    first = check.table.query("year == 1960")
    assert first["observed"].tolist() == [72, 44, 0, 932]
    assert first["recaptured"].tolist() == ["A", "A", "A", "not returned"]

    natural, *fishing = np.exp(res.params)
    total = np.array(fishing) + natural
    alive = np.exp(total - np.cumsum(total))
    returned = 1048 * 0.18 * alive * fishing / total * (1 - np.exp(-total))
    assert first["expected"].tolist() == pytest.approx([*returned, 1048 - returned.sum()])
    assert check.df == 6 - 4
    assert res.gof(bins=[0, 1, 3]).df == 5 - 4
    with pytest.raises(TagLossError, match="numbers released by 'site'"):
        res.gof(by="site")


def test_predictions_weigh_the_early_part_of_a_period_more(fitted):
    shed, *fishing, natural, _ = np.exp(fitted.params)
    at_estimate = Cohorts(fishing, natural, shed)
    one, both = (at_estimate.chance(0.5, 2, 2001, "SS", left) for left in (1, 2))
    new = {"released": "SS", "year": 2001, "from": 0.5, "to": 2}
    assert fitted.predict(new)["SS"][0] == pytest.approx(both / (both + one))
    assert fitted.predict().to_numpy() == pytest.approx(fitted.predict(RETURNS).to_numpy())
    kept = np.exp(-2 * shed)
    assert fitted.predict({"released": "SS", "time": 2})["SS"][0] == pytest.approx(
        kept / (2 - kept)
    )
    tags = fitted.predict() @ fitted.predict().columns.str.len().to_numpy()
    assert fitted.fittedvalues.to_numpy() == pytest.approx(tags.to_numpy())
    with pytest.raises(RecordError, match="outside the study"):
        fitted.predict({**new, "to": 5})


def test_simulated_returns_have_the_expected_counts(fitted):
    keys = ["year", "released", "recaptured", "to"]
    drawn = pd.concat(fitted.simulate(seed=seed) for seed in range(20))
    table = fitted.gof().table.rename(columns={"end": "to"}).dropna().set_index(keys)
    totals = drawn.groupby(keys)["count"].sum().reindex(table.index, fill_value=0)
    assert totals.sum() == drawn["count"].sum()
    errors = (totals - 20 * table["expected"]) / np.sqrt(20 * table["expected"])
    assert errors.abs().max() < 3.5


@pytest.mark.parametrize("method", ["parametric", "case"])
def test_a_bootstrap_has_the_spread_of_the_standard_errors(method):
    model = tlf.mortality(
        YEARLY, HOENIG, releases=HOENIG_RELEASES, fixed={"shed": 0, "natural": 0.2}, **BY_PERIOD
    )
    res = model.fit()
    spread = res.bootstrap(100, method=method, seed=1).rates()["se"]
    assert spread.tolist() == pytest.approx(res.rates(method="wald")["se"].tolist(), rel=0.2)


def test_a_saved_fit_answers_as_before(fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.model.loglike(fitted.params) == pytest.approx(fitted.llf)
    pd.testing.assert_frame_equal(loaded.gof().table, fitted.gof().table)
    loaded.remove_data()
    bare = pickle.loads(pickle.dumps(loaded))
    for ask in (
        lambda res: res.exploitation_rate(2003, start=2002, method="wald"),
        lambda res: res.predict(RETURNS),
    ):
        pd.testing.assert_frame_equal(ask(bare), ask(fitted))


def test_the_report_is_of_periods(tmp_path):
    tagloss.report(hoenig().fit(), tmp_path / "returns.md", figures=False)
    text = (tmp_path / "returns.md").read_text(encoding="utf-8")
    assert "returns, by period since release" in text
    assert "of the periods and the tags" in text
    assert "nan" not in text.split()


@pytest.mark.slow
def test_a_posterior_agrees_with_the_maximum():
    model = tlf.mortality(
        YEARLY, HOENIG, releases=HOENIG_RELEASES, fixed={"shed": 0, "natural": 0.2}, **BY_PERIOD
    )
    posterior = model.sample(draws=1000, tune=200, chains=2, seed=1)
    sampled, fitted = (res.exploitation_rate(1962, start=1961) for res in (posterior, model.fit()))
    for column in ("estimate", "lower", "upper"):
        assert sampled[column][0] == pytest.approx(fitted[column][0], rel=0.05)
    assert posterior.gof(nrep=50, seed=1).table["observed"].sum() == 2881


@pytest.mark.parametrize("formula", ["shed ~ 1; frailty ~ 1", "shed ~ alone"])
def test_dependent_tags_have_the_likelihood_of_plain_integrals(formula):
    truth = Truth(frailty=0.6) if "frailty" in formula else Truth(lone=0.6)
    numbers = {"AA": 300, "A": 200}
    fish = truth.simulate(1, numbers)
    fish = fish.assign(start=2 * (fish["time"] // 2), end=2 * (fish["time"] // 2) + 2)
    expected = 0.0
    for label, number in numbers.items():
        own = fish[fish["released"] == label]
        never = 1.0
        for start, left in itertools.product((0, 2, 4), range(len(label))):
            density = partial(truth.densities, len(label))
            chance = integral(lambda t, f=density, k=left: f(t)[k], start, start + 2)
            seen = (own["start"] == start) & (own["recaptured"].str.len() == left + 1)
            expected += seen.sum() * np.log(chance)
            never -= chance
        expected += (number - len(own)) * np.log(never)
    model = tlf.mortality(formula, fish, releases=numbers, interval=("start", "end"))
    assert model.loglike(np.log([0.25, 0.6, 0.3, 0.2])) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_random_effect_of_the_tagger():
    returns = []
    numbers = []
    for tagger, shed in enumerate([0.05, 0.1, 0.2, 0.3, 0.6]):
        numbers.append(releases({"RR": 300}, years=[2001]).assign(tagger=f"T{tagger}"))
        truth = Cohorts(fishing=(0.3,) * 3, shed=shed)
        returns.append(truth.yearly_returns(tagger, numbers[-1]).assign(tagger=f"T{tagger}"))
    returns = pd.concat(returns, ignore_index=True)
    numbers = pd.concat(numbers, ignore_index=True)
    options = {"releases": numbers, "strata": "tagger", **BY_PERIOD}
    res = tlf.mortality("shed ~ (1 | tagger)", returns, **options).fit()

    median, sd, fishing, natural = np.exp(res.params)
    effects = np.linspace(-4, 4, 81)
    weights = stats.norm.pdf(effects) * 0.1
    expected = 0.0
    for tagger, own in returns.groupby("tagger"):
        truths = [Cohorts((fishing,) * 3, natural, median * np.exp(sd * z)) for z in effects]
        logs = [truth.loglike(own, numbers[numbers["tagger"] == tagger]) for truth in truths]
        expected += logsumexp(logs, b=weights)
    assert res.llf == pytest.approx(expected, abs=1e-3)
    # Groups as large as these take nearly a degree of freedom each.
    check = res.gof(nrep=5, seed=1)
    assert (check.df, check.n_failed) == (5 * 6 - 2 - 5, 0)
    assert 300 < res.simulate(seed=1)["count"].sum() < 800


def test_one_period_gives_the_exploitation_rate_but_not_mortality():
    year = HOENIG[:1]
    options = {"releases": {"A": 1048}, "interval": ("from", "to")}
    with pytest.raises(IdentifiabilityError, match="One period shows"):
        tlf.mortality("", year, fixed={"shed": 0}, **options).fit()
    for natural in (0.05, 0.5):
        fixed = {"shed": 0, "natural": natural, "reported": 0.18, "tagging_survival": 0.9}
        rate = tlf.mortality("", year, fixed=fixed, **options).fit().exploitation_rate(1)
        assert rate["estimate"][0] == pytest.approx(72 / (1048 * 0.18 * 0.9))


def test_survival_of_tagging_needs_a_trial():
    with pytest.raises(IdentifiabilityError, match=r"tagging_survival.*holding trial"):
        hoenig("tagging_survival ~ 1").fit()
    with pytest.raises(FormulaError, match="numbers released"):
        tlf.mortality("tagging_survival ~ 1", HOENIG, **BY_PERIOD)


@pytest.mark.parametrize("before_the_end", [0, 0.5])
def test_periods_that_are_given_as_exact_times_get_a_warning(before_the_end):
    with pytest.warns(RecordWarning, match="midpoints or the ends"):
        hoenig(data=HOENIG.assign(time=HOENIG["to"] - before_the_end), interval=None, duration=3)


def test_a_triangle_without_its_times_of_release_gets_a_warning():
    with pytest.warns(RecordWarning, match="give release_time="):
        hoenig("fishing ~ 1", strata="year", release_time=None)


def test_periods_that_overlap_are_fitted_but_not_tested():
    vague = pd.concat([HOENIG, HOENIG[:1].assign(to=3, count=5)], ignore_index=True)
    res = hoenig(data=vague).fit()
    natural, *fishing = np.exp(res.params)
    shifted = [table.assign(year=table["year"] + 41) for table in (vague, HOENIG_RELEASES)]
    assert res.llf == pytest.approx(Cohorts(fishing, natural, 0, reported=0.18).loglike(*shifted))
    for refused in (res.gof, res.simulate):
        with pytest.raises(TagLossError, match="overlap"):
            refused()
    with pytest.warns(RecordWarning, match="running totals"):
        hoenig(data=HOENIG.assign(**{"from": 0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "to"}, "either time="),
        ({"interval": "to"}, "two columns"),
        ({"interval": ("to", "from")}, "not after the start"),
        ({"duration": 2.5}, "after the study's end"),
        ({"duration": 2}, "counts from the first release"),
        ({"release_time": "when"}, "no column 'when'"),
        ({"releases": {"A": 3000}}, "must then be a DataFrame"),
        ({"formula": "tagging_survival ~ calendar"}, "cannot use calendar"),
        ({"data": HOENIG.assign(calendar=1)}, "Rename the column"),
        ({"data": HOENIG.assign(to=[1, 2, 3, 1, 2, None])}, "missing values"),
        ({"data": HOENIG.assign(to=HOENIG["to"] + HOENIG["year"])}, "since its release"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(TagLossError, match=message):
        hoenig(**options)


def test_a_missing_count_is_not_met_with_advice_to_drop_its_row():
    blank = HOENIG.assign(count=[72, 44, None, 74, 30, 54])
    with pytest.raises(RecordError, match="missing values.*0 if none came back") as refusal:
        hoenig(data=blank, missing="drop")
    assert "drop" not in str(refusal.value)
    assert hoenig(data=blank.fillna({"count": 0})).fit().converged
    # Without the numbers released, rows can be left out.
    with pytest.raises(RecordError, match='missing="drop"'):
        tlf.mortality("total ~ 1", blank, fixed={"shed": 0}, missing="raise", **BY_PERIOD)


@pytest.mark.parametrize(
    "name", ["resid", "resid_pearson", "resid_deviance", "deviance", "pearson_chi2"]
)
def test_single_tags_have_residuals_only_of_their_counts(name, fitted):
    single = hoenig().fit()
    with pytest.raises(TagLossError, match=r"single tags.*gof\(\)\.table"):
        getattr(single, name)
    assert single.gof().table["pearson"].abs().max() > 0.1
    # Some double tags among the single ones are enough.
    assert np.abs(getattr(fitted, name)).max() > 0.1


@pytest.mark.parametrize("numbers", [None, {"A": 2881}])
def test_single_tags_at_exact_times_warn_of_empty_residuals(numbers):
    returns = pd.DataFrame({"released": "A", "recaptured": "A", "time": [0.2, 0.5, 0.9, 1.4, 2.6]})
    formula = "total ~ 1" if numbers is None else "fishing ~ 1; natural ~ 1"
    fit = tlf.mortality(formula, returns, fixed={"shed": 0}, releases=numbers).fit()
    with pytest.warns(tagloss.ApproximationWarning, match="single tags.*its one tag.$"):
        assert not fit.resid.any()


def test_periods_and_exact_times_cannot_be_compared(fitted):
    exact = rewards(TRUTH.exact_returns(1, NUMBERS), interval=None).fit()
    with pytest.raises(TagLossError, match="by period"):
        tagloss.compare({"exact": exact, "yearly": fitted})


@pytest.mark.parametrize("options", [{"strata": "year"}, {"releases": {"A": 2881}}])
def test_a_thin_triangle_without_its_times_of_release_gets_a_warning(options):
    thin = HOENIG.assign(count=[72, 44, 8, 14, 9, 14])
    with pytest.warns(RecordWarning, match="give release_time='year'"):
        hoenig("fishing ~ 1", thin, release_time=None, **options)
    zeros = pd.DataFrame({"year": [1961, 1962], "from": 2, "to": 3, "count": 0})
    followed_alike = pd.concat([thin, zeros.assign(released="A", recaptured="A")])
    hoenig("fishing ~ 1", followed_alike, release_time=None, **options)


def test_a_triangle_without_numbers_released_needs_its_times_of_release_too():
    options = {"interval": ("from", "to"), "fixed": {"shed": 0}}
    with pytest.warns(RecordWarning, match="give release_time='year'"):
        too_high = tlf.mortality("total ~ 1", HOENIG, **options).fit()
    right = tlf.mortality("total ~ 1", HOENIG, release_time="year", **options).fit()
    assert too_high.params["total.Intercept"] > right.params["total.Intercept"]


def test_a_cohort_that_was_filtered_out_of_the_returns_gets_a_warning():
    with pytest.warns(RecordWarning, match="no row of year 1962.* 989 animals"):
        hoenig("fishing ~ 1", HOENIG.query("year < 1962"))
    hoenig("fishing ~ 1", HOENIG.assign(count=[72, 44, 8, 74, 30, 0]))


@pytest.mark.parametrize("in_a_year", [12, 52, 365])
def test_exact_times_in_whole_months_weeks_or_days_get_no_warning(in_a_year):
    years = stats.expon.ppf((np.arange(400) + 0.5) / 400, scale=0.5)
    returns = pd.DataFrame({"released": "A", "recaptured": "A", "time": np.ceil(years * in_a_year)})
    res = tlf.mortality("total ~ 1", returns, fixed={"shed": 0}).fit()
    assert np.exp(res.params["total.Intercept"]) == pytest.approx(1 / returns["time"].mean())


def in_days(days):
    """Return Hoenig's table as a builder would give it, with these times in days."""
    return HOENIG.assign(tagloss_days=days)


def unit_of(returns, **options):
    return hoenig("fishing ~ 1", returns, **options)._setup.totals.unit


def test_a_triangle_tells_its_unit_of_time():
    triangle = HOENIG.assign(start=HOENIG["year"] + HOENIG["from"])
    triangle = triangle.pivot(index="year", columns="start", values="count").reset_index()
    returns = tagloss.records.from_counts(triangle, released="A", release_time="year", unit="years")
    res = hoenig("fishing ~ 1", returns).fit()
    assert res.llf == pytest.approx(hoenig("fishing ~ 1").fit().llf)
    assert "Rates are per year" in str(res.summary())
    assert unit_of(res.simulate(seed=1)) == "years"
    assert unit_of(tagloss.records.from_counts(triangle, released="A", release_time="year")) is None


@pytest.mark.parametrize("before_the_end", [0, 0.5, np.array([0.1, 0.9, 0.3, 0.2, 0.7, 0.6])])
def test_times_in_days_within_the_periods_tell_their_unit(before_the_end):
    assert unit_of(in_days((HOENIG["to"] - before_the_end) * 365.25)) == "years"
    assert unit_of(in_days((HOENIG["to"] - before_the_end) * 7)) == "weeks"


def test_times_in_days_outside_the_periods_tell_no_unit():
    assert unit_of(in_days(HOENIG["to"] * 100)) is None


def test_periods_in_different_units_are_refused():
    with pytest.raises(RecordError, match="different units of time"):
        unit_of(in_days(HOENIG["to"] * np.where(HOENIG["year"] == 1960, 365.25, 7)))


def test_a_period_that_was_filtered_out_gets_a_warning():
    with pytest.warns(RecordWarning, match="No row of year 1961 covers the time from 0 to 1"):
        hoenig("fishing ~ 1", HOENIG.drop(index=3))
    hoenig("fishing ~ 1", HOENIG.assign(count=[72, 44, 8, 0, 30, 54]))


def test_months_that_are_counted_from_one_get_a_warning():
    options = {"releases": HOENIG_RELEASES.assign(year=[0, 12, 24])}
    in_months = HOENIG.assign(year=HOENIG["year"] - 1960)
    in_months[["year", "from", "to"]] *= 12
    with pytest.warns(RecordWarning, match="months 1 to 12 are from 0 to 12"):
        hoenig("fishing ~ 1", in_months.assign(**{"from": in_months["from"] + 1}), **options)
    by_month = hoenig("fishing ~ 1", in_months, **options).fit()
    assert by_month.llf == pytest.approx(hoenig("fishing ~ 1").fit().llf)


@pytest.mark.parametrize("far_out", [[-31, -6, 192], [41, -9, 113], [60, 3, 0], [-2, 0, 40]])
@pytest.mark.parametrize("last_year", [1, 7])
def test_chances_of_periods_never_add_up_to_more_than_one(far_out, last_year):
    cod = tagloss.datasets.load_cod().data.query(f"released == 'BB' and year <= {last_year}")
    options = {"interval": ("start", "year"), "curve": "weibull", "duration": 10}
    model = tlf.mortality("shed ~ 1", cod.assign(start=cod["year"] - 1), **options)
    saturated = cod["count"] @ np.log(cod["count"] / cod["count"].sum())
    assert model.loglike(far_out) <= saturated


def test_each_group_of_a_random_effect_has_its_own_prediction_by_period():
    table = pd.DataFrame({"tagger": list("bbbbaaaa"), "from": [0, 0, 1, 1] * 2, "released": "AA"})
    table = table.assign(to=table["from"] + 1, recaptured=["AA", "A"] * 4)
    table["count"] = [180, 20, 70, 30, 120, 80, 30, 70]
    res = tlf.mortality("shed ~ 1 + (1 | tagger)", table, interval=("from", "to")).fit()
    total = np.exp(res.params["total.Intercept"])
    expected = []
    for tagger, start in zip(table["tagger"], table["from"], strict=True):
        shed = res.random_effects["rate"][tagger]
        # The integrals over the period of survival times retention, and times its square.
        once, twice = (
            (np.exp(-rate * start) - np.exp(-rate * (start + 1))) / rate
            for rate in (total + shed, total + 2 * shed)
        )
        expected.append(twice / (2 * once - twice))
    assert res.predict()["AA"].tolist() == pytest.approx(expected)
    predicted = res.get_prediction()
    assert predicted.predicted["AA"].tolist() == pytest.approx(expected)
    assert (predicted.se["AA"] > 0).all()
