"""Whether the two tags on an animal are shed alike."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache

import pandas as pd
from scipy import stats

from tagloss._errors import RecordError, RecordWarning, warn
from tagloss._recaptures.releases import Strata
from tagloss.assumptions._posterior import Beta, prior_for
from tagloss.assumptions._tallies import (
    Fields,
    by_group_and_release,
    count_up_to,
    read_end_times,
    table_of_tests,
    tags_kept,
)
from tagloss.classical._docstrings import documented
from tagloss.classical._records import groups_of, read_returns
from tagloss.classical._tables import read_number


@documented
def equal_shedding_test(
    data: pd.DataFrame,
    *,
    times: Sequence[float] | None = None,
    strata: Strata = None,
    prior: float = 0.0,
    released: str = "released",
    recaptured: str = "recaptured",
    time: str = "time",
    count: str | None = None,
    entry: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Test whether two tags that can be told apart are shed at the same rate.

    If they are, an animal that kept just one is as likely to have kept either. Give like tags in
    different places their own labels, such as ``LR``.

    Parameters
    ----------
    data : DataFrame
        The records, which are never changed. Releases without two distinct tags are not used,
        and tags that were put on an animal at different times are not compared.
    times : sequence of float, optional
        Test the returns up to and including each of these times at liberty. By default all
        returns are tested once, and no time is read.
    strata : str or list of str, optional
        Columns whose groups are tested apart.
    prior : float
        Both parameters of the beta prior on the share that kept the first tag. Under the default,
        the improper prior, a test with a count of 0 uses 1/2 instead and says so.
    {records}

    Returns
    -------
    DataFrame
        A row for each stratum, ``released`` label, pair of tags (``first``, ``second``) and
        ``time``. ``first_only`` and ``second_only`` count the animals with one and not the other.
        ``pvalue`` is the exact two-sided binomial test. ``posterior`` is the probability that the
        first is retained better, under ``prior``. ``note`` flags thin data.

    Notes
    -----
    This is the library's derivation from the abstract of Leigh and Hearn, and may differ from their
    test. A tag that is reported less often when alone looks like one that is shed more.
    """
    ends = read_end_times(times)
    prior = read_number("prior", prior)
    timed = times is not None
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
        every_return=True,
    )
    group, keys = groups_of(sample)
    # Many times and strata have the same counts.
    test = cache(_test)
    rows: list[tuple[Fields, Fields]] = []
    retagged = set()
    for (code, tags), part in sorted(by_group_and_release(sample, group).items()):
        stratum = {name: keys[name].iloc[code] for name in keys}
        distinct = [tag for tag in tags if tags.count(tag) == 1]
        for first, second in itertools.combinations(distinct, 2):
            label = {"released": sample.notation.format(tags), "first": first, "second": second}
            difference = tags_kept(part, first) - tags_kept(part, second)
            applied = part.rows.applied
            if applied is not None:
                # A new tag and an old one need not go alike, even if their types do.
                ages_differ = applied[tags.index(first)] != applied[tags.index(second)]
                difference[ages_differ] = 0
                retagged.update(part.position[ages_differ].tolist())
            first_only = count_up_to(part, difference > 0, ends)
            second_only = count_up_to(part, difference < 0, ends)
            for k, end in enumerate(ends):
                result = test(first_only[k], second_only[k], prior)
                rows.append((stratum, {**label, "time": end, **result}))
    if retagged:
        warn(
            f"In {len(retagged):,} rows, tags that were put on at different times were not "
            "compared. That does not bias the test. To use them, fit 'shed ~ tag'.",
            RecordWarning,
        )
    if not rows:
        raise RecordError(
            "This test needs returns of animals released with two tags that can be told apart, "
            "such as AB. Label like tags by their place, as in LR, with L or R for the one kept."
        )
    return table_of_tests(rows, timed=timed)


def _test(first: int, second: int, prior: float) -> Fields:
    """Compare the numbers of animals that kept only the first tag and only the second."""
    prior_used = prior_for(prior, [first, second])
    notes = []
    if first + second == 0:
        notes.append("no returns with one tag")
    if prior_used != prior:
        notes.append("zero count: prior 1/2")
    smaller_tail = float(stats.binom.cdf(min(first, second), first + second, 0.5))
    return {
        "first_only": first,
        "second_only": second,
        "pvalue": min(1.0, 2 * smaller_tail),
        "posterior": float(Beta(first + prior_used, second + prior_used).above(0.5)),
        "prior": prior_used,
        "note": "; ".join(notes),
    }
