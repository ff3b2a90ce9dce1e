"""Whether a tag comes back as often from a double-tagged animal as from a single-tagged one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._arrays import Array
from tagloss._errors import RecordError, RecordWarning, check_choice, listing, warn
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss._tables.labels import Combination, fullest_first
from tagloss._tables.record_arrays import CheckedRecords
from tagloss.assumptions._posterior import Beta, chance_greater, chance_pairs_greater, prior_for
from tagloss.assumptions._tallies import (
    Fields,
    by_group_and_release,
    count_up_to,
    read_end_times,
    table_of_tests,
    tags_kept,
)
from tagloss.classical._docstrings import documented
from tagloss.classical._records import read_returns
from tagloss.classical._tables import read_number


class _Returns(NamedTuple):
    """What came back of one type of tag.

    Each of `doubles` animals was given `like_tags` of the type, and `two` or `one` of them came
    back with that many. Of the `singles` that were given only this tag, `single` came back.
    """

    like_tags: int
    doubles: int
    two: int
    one: int
    singles: int
    single: int


@documented
def dependence_test(
    data: pd.DataFrame,
    releases: ReleaseTable,
    *,
    times: Sequence[float] | None = None,
    strata: Strata = None,
    prior: float = 0.0,
    method: str = "score",
    released: str = "released",
    recaptured: str = "recaptured",
    time: str = "time",
    count: str | None = None,
    entry: str | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Test whether a tag is returned as often when it has a companion as when it has none.

    Each type of tag in a multiple release is compared with the single release of that type, where
    there is one. The groups must have been released together.

    Parameters
    ----------
    data : DataFrame
        The records of all returns, which are never changed. Only an animal's first recapture
        counts.
    releases : dict or DataFrame
        The numbers released: by label, or as columns ``released``, ``count`` and the strata.
    times : sequence of float, optional
        Test the returns up to and including each of these times at liberty. By default all
        returns are tested once, and no time is read.
    strata : str or list of str, optional
        Columns, in `data` and `releases`, whose groups are tested apart.
    prior : float
        Both parameters of the beta prior on a return rate. Under the default, Leigh and Hearn's
        improper prior, a test with a count of 0 uses 1/2 instead and says so.
    method : {'score', 'exact'}
        The test behind ``pvalue`` for like tags. ``exact`` extends Fisher's test, and is the one
        for small counts. Unlike tags always get Fisher's test.
    {records}

    Returns
    -------
    DataFrame
        A row for each stratum, ``released`` label, ``tag`` and ``time``. ``double_returned`` of
        ``double_released``, and ``single_returned`` of ``single_released``, count tags of that
        type. ``chi2`` and ``chi2_pvalue`` are the large-sample test. ``pvalue`` is two-sided, from
        the ``test`` named: ``fisher`` for unlike tags, `method` for like tags. ``posterior`` is
        the probability that the tag comes back more often from double-tagged animals, under
        ``prior``. ``note`` flags thin data.

    Notes
    -----
    The test for unlike tags is Myhre's, with the Bayesian form of Leigh and Hearn (eqs. 1 to 4).
    The tests for like tags are this library's derivation from their abstract, and may differ from
    theirs. A dropped return would count as a tag that never came back, so `missing` is ``raise``.

    With r returns from N animals, a return rate has the posterior Beta(r, N - r). For like tags,
    let p2 and p1 be the chances that one of Nd double-tagged animals comes back with two tags and
    with one. The hypothesis is that p2 + p1 / 2 equals p, the return rate of the Ns single-tagged
    animals. The posterior of the three outcomes is Dirichlet; with a count of 0 its prior is (1/4,
    1/2, 1/4). The score statistic is the squared difference over ``(q * (1 - q) - q1 / 4) / Nd + q
    * (1 - q) / Ns``, where q is the two rates pooled by animals, and q1 is the likeliest p1 given
    q.

    Fisher's one-sided P value is the posterior probability of a difference, once each release has
    one extra animal that speaks against it. The exact test does the same with the Dirichlet
    posterior, and doubles the smaller tail, as in melded confidence intervals (Fay et al. 2015,
    doi:10.1111/biom.12231). There is no proof that it never rejects too often.
    """
    check_choice("method", method, ("score", "exact"))
    ends = read_end_times(times)
    prior = read_number("prior", prior)
    timed = times is not None
    numbers = Releases(releases, strata)
    sample = read_returns(
        data,
        strata,
        missing,
        released=released,
        recaptured=recaptured,
        time=time,
        count=count,
        entry=entry,
        timed=timed,
        other_labels=numbers.labels,
    )
    keys, group, _ = numbers.returns(sample)
    group_of_key = {key: code for code, key in enumerate(keys)}
    parts = by_group_and_release(sample, group)
    # Many times and strata have the same counts.
    test = cache(_test)
    rows: list[tuple[Fields, Fields]] = []
    for key, pool in numbers.pools(sample.notation).items():
        stratum: Fields = dict(zip(numbers.strata, key, strict=True))
        code = group_of_key.get(key, -1)
        for tags, tag in _comparisons(pool, stratum):
            alone = (tag,)
            two = _back_with(parts.get((code, tags)), tag, 2, ends)
            one = _back_with(parts.get((code, tags)), tag, 1, ends)
            single = _back_with(parts.get((code, alone)), tag, 1, ends)
            label = {"released": sample.notation.format(tags), "tag": tag}
            for k, end in enumerate(ends):
                returns = _Returns(
                    tags.count(tag), int(pool[tags]), two[k], one[k], int(pool[alone]), single[k]
                )
                rows.append((stratum, {**label, "time": end, **test(returns, prior, method)}))
    if not rows:
        raise RecordError(
            "This test needs a type of tag that was released both alone and with another tag, such "
            "as A with AA or AB. Without single tags, dependence shows only on animals with a "
            "permanent mark: fit 'shed ~ alone'."
        )
    return table_of_tests(rows, timed=timed)


def _back_with(release: CheckedRecords | None, tag: str, kept: int, ends: Array) -> list[int]:
    """Count a release's animals that were back by each time with `kept` tags of one type."""
    if release is None:
        return [0] * len(ends)
    return count_up_to(release, tags_kept(release, tag) == kept, ends)


def _comparisons(
    pool: Mapping[Combination, float], stratum: Fields
) -> list[tuple[Combination, str]]:
    """Return each multiple release with each of its types that was also released alone."""
    pairs = []
    for tags in fullest_first(pool):
        if len(tags) > 1:
            pairs += [(tags, tag) for tag in dict.fromkeys(tags) if (tag,) in pool]
    too_many = {tag for tags, tag in pairs if tags.count(tag) > 2}
    if too_many:
        warn(f"Not tested: three or more like tags of {listing(sorted(too_many))}.", RecordWarning)
    if stratum and not pairs:
        warn(f"Not tested: {stratum} has no type released both alone and not.", RecordWarning)
    return [(tags, tag) for tags, tag in pairs if tags.count(tag) <= 2]


def _test(returns: _Returns, prior: float, method: str) -> Fields:
    """Test whether one type of tag came back as often with a companion as without."""
    like_tags, doubles, two, one, singles, single = returns
    none = doubles - two - one
    unseen = singles - single
    if like_tags == 2:
        statistic, least_expected = _score(two, one, doubles, single, singles)
        prior_used = prior_for(prior, [two, one, none, single, unseen])
        # A quarter, a half and a quarter of the prior's animals have two tags, one and none, so
        # that its mean return rate and its weight are those of the single tags.
        posterior = chance_pairs_greater(
            back=Beta(two + one + 1.5 * prior_used, none + 0.5 * prior_used),
            intact=Beta(two + 0.5 * prior_used, one + prior_used),
            single=Beta(single + prior_used, unseen + prior_used),
        )
    else:
        method = "fisher"
        statistic, least_expected = _score(one, 0, doubles, single, singles)
        prior_used = prior_for(prior, [one, none, single, unseen])
        posterior = chance_greater(
            Beta(one + prior_used, none + prior_used),
            Beta(single + prior_used, unseen + prior_used),
        )
    chi2_pvalue = float(stats.chi2.sf(statistic, 1))
    if method == "fisher":
        pvalue = float(stats.fisher_exact([[one, none], [single, unseen]]).pvalue)
    elif method == "exact":
        pvalue = exact_pvalue(two, one, none, single, unseen)
    else:
        pvalue = chi2_pvalue
    notes = []
    if two + one + single == 0:
        notes.append("no returns")
    if prior_used != prior:
        notes.append("zero count: prior 1/2")
    if least_expected < 5:
        notes.append("chi-square is rough")
    return {
        "double_returned": 2 * two + one,
        "double_released": like_tags * doubles,
        "single_returned": single,
        "single_released": singles,
        "chi2": statistic,
        "chi2_pvalue": chi2_pvalue,
        "test": method,
        "pvalue": pvalue,
        "posterior": posterior,
        "prior": prior_used,
        "note": "; ".join(notes),
    }


def exact_pvalue(two: int, one: int, none: int, single: int, unseen: int) -> float:
    """Return twice the smaller tail of a Fisher-type test for like tags.

    Fisher's tail is the posterior probability of a difference, once each release has been given
    one more animal that speaks against it. The same is done here, where some animals count a half.
    """

    def tail(two: int, none: int, single: int, unseen: int) -> float:
        if not single:
            return 1.0
        back = Beta(two + 1 + one, none)
        intact = Beta(two + 1, one)
        return chance_pairs_greater(back, intact, Beta(single, unseen + 1))

    # The other tail is the same with returns and non-returns exchanged.
    return min(1.0, 2 * tail(two, none, single, unseen), 2 * tail(none, two, unseen, single))


def _score(whole: int, half: int, doubles: int, single: int, singles: int) -> tuple[float, float]:
    """Return the chi-square for equal return rates, and the least expected count.

    The animal is the unit: it scores 1 if all its tags of the type came back, and 1/2 if one of two
    did. With no halves this is Pearson's statistic.
    """
    score = whole + half / 2
    rate = (score + single) / (doubles + singles)
    if not 0 < rate < 1:
        return 0.0, 0.0
    # The likeliest chance of a half, given the common rate, is the lesser root of a quadratic.
    linear = half + whole * (1 - rate) + (doubles - whole - half) * rate
    constant = half * rate * (1 - rate)
    halves = 4 * constant / (linear + np.sqrt(max(linear**2 - 4 * doubles * constant, 0)))
    variance = (rate * (1 - rate) - halves / 4) / doubles + rate * (1 - rate) / singles
    statistic = (score / doubles - single / singles) ** 2 / variance
    return float(statistic), min(doubles, singles) * min(rate, 1 - rate)
