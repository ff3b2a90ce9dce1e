"""Whether a tag comes back as often from a double-tagged animal as from a single-tagged one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tagloss._errors import RecordError, RecordWarning, check_choice, listing, warn
from tagloss._labels import Combination, fullest_first
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata
from tagloss.assumptions._posterior import Beta, chance_greater, chance_pairs_greater, prior_for
from tagloss.assumptions._tallies import copies, cumulative, looks, split, tidy
from tagloss.classical._docstrings import documented
from tagloss.classical._records import first_recaptures, read_returns
from tagloss.classical._tables import number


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
    """
    check_choice("method", method, ("score", "exact"))
    ends, prior = looks(times), number("prior", prior)
    numbers = Releases(releases, strata)
    names: dict[str, Any] = {
        "released": released,
        "recaptured": recaptured,
        "time": time,
        "count": count,
    }
    sample = read_returns(
        data, strata, missing, others=numbers.labels, timed=times is not None, entry=entry, **names
    )
    sample = first_recaptures(sample)
    keys, group, _ = numbers.returns(sample)
    place, parts = {key: code for code, key in enumerate(keys)}, split(sample, group)
    test = cache(_test)

    def back(key: Any, tags: Combination, tag: str, kept: int) -> list[int]:
        part = parts.get((place.get(key, -1), tags))
        return (
            [0] * len(ends) if part is None else cumulative(part, copies(part, tag) == kept, ends)
        )

    rows = []
    for key, pool in numbers.pools(sample.notation).items():
        stratum = dict(zip(numbers.strata, key, strict=True))
        for tags, tag in _comparisons(pool, stratum):
            label = {"released": sample.notation.format(tags), "tag": tag}
            sizes = tags.count(tag), int(pool[tags]), int(pool[tag,])
            counts = back(key, tags, tag, 2), back(key, tags, tag, 1), back(key, (tag,), tag, 1)
            for end, *seen in zip(ends, *counts, strict=True):
                rows.append((stratum, {**label, "time": end, **test(*seen, *sizes, prior, method)}))
    if not rows:
        raise RecordError(
            "This test needs a type of tag that was released both alone and with another tag, such "
            "as A with AA or AB. Without single tags, dependence shows only on animals with a "
            "permanent mark: fit 'shed ~ alone'."
        )
    return tidy(rows, timed=times is not None)


def _comparisons(
    pool: Mapping[Combination, float], stratum: dict[str, Any]
) -> Iterator[tuple[Combination, str]]:
    """Yield each multiple release with each of its types that was also released alone."""
    pairs = [
        (tags, tag)
        for tags in fullest_first(pool)
        for tag in dict.fromkeys(tags)
        if len(tags) > 1 and (tag,) in pool
    ]
    if crowded := {tag for tags, tag in pairs if tags.count(tag) > 2}:
        warn(f"Not tested: three or more like tags of {listing(sorted(crowded))}.", RecordWarning)
    if stratum and not pairs:
        warn(f"Not tested: {stratum} has no type released both alone and not.", RecordWarning)
    yield from ((tags, tag) for tags, tag in pairs if tags.count(tag) <= 2)


def _test(
    two: int,
    one: int,
    single: int,
    each: int,
    doubles: int,
    singles: int,
    prior: float,
    method: str,
) -> dict[str, Any]:
    """Test one type, of which `doubles` animals got `each` and came back with `two` or `one`."""
    none, unseen, like = doubles - two - one, singles - single, each == 2
    whole, half = (two, one) if like else (one, 0)
    statistic, least = _score(whole, half, doubles, single, singles)
    approximate = float(stats.chi2.sf(statistic, 1))
    used = prior_for(prior, [whole, *([half] if like else []), none, single, unseen])
    back, alone = Beta(two + one + used, none + used), Beta(single + used, unseen + used)
    if like:
        # A quarter, a half and a quarter of the prior's 2 * used animals, so that its mean return
        # rate and its weight are those of the single tags.
        back = Beta(two + one + 1.5 * used, none + 0.5 * used)
        posterior = chance_pairs_greater(back, Beta(two + 0.5 * used, one + used), alone)
        pvalue = approximate if method == "score" else exact_pvalue(two, one, none, single, unseen)
    else:
        posterior = chance_greater(back, alone)
        pvalue = float(stats.fisher_exact([[one, none], [single, unseen]]).pvalue)
    notes = {
        "no returns": not two + one + single,
        "zero count: prior 1/2": used != prior,
        "chi-square is rough": least < 5,
    }
    return {
        "double_returned": 2 * two + one,
        "double_released": each * doubles,
        "single_returned": single,
        "single_released": singles,
        "chi2": statistic,
        "chi2_pvalue": approximate,
        "test": method if like else "fisher",
        "pvalue": pvalue,
        "posterior": posterior,
        "prior": used,
        "note": "; ".join(note for note, applies in notes.items() if applies),
    }


def exact_pvalue(two: int, one: int, none: int, single: int, unseen: int) -> float:
    """Return twice the smaller tail of a Fisher-type test for like tags.

    Fisher's tail is the posterior probability of a difference, once each release has been given
    one more animal that speaks against it. The same is done here, where some animals count a half.
    """

    def tail(two: int, none: int, single: int, unseen: int) -> float:
        if not single:
            return 1.0
        back, intact = Beta(two + 1 + one, none), Beta(two + 1, one)
        return chance_pairs_greater(back, intact, Beta(single, unseen + 1))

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
