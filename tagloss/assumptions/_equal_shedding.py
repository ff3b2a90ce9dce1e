"""Whether the two tags on an animal are shed alike."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import pandas as pd
from scipy import stats

from tagloss._errors import RecordError, RecordWarning, warn
from tagloss._recaptures.releases import Strata
from tagloss.assumptions._posterior import Beta, prior_for
from tagloss.assumptions._tallies import copies, cumulative, looks, split, tidy
from tagloss.classical._docstrings import documented
from tagloss.classical._records import groups_of, read_returns
from tagloss.classical._tables import number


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
    ends, prior = looks(times), number("prior", prior)
    names = {"released": released, "recaptured": recaptured, "time": time, "count": count}
    sample = read_returns(
        data, strata, missing, timed=times is not None, follow=True, entry=entry, **names
    )
    group, keys = groups_of(sample)
    test, rows, retagged = cache(_test), [], set()
    for (code, tags), part in sorted(split(sample, group).items()):
        stratum = {name: keys[name].iloc[code] for name in keys}
        distinct = [tag for tag in tags if tags.count(tag) == 1]
        for first, second in itertools.combinations(distinct, 2):
            label = {"released": sample.notation.format(tags), "first": first, "second": second}
            lead = copies(part, first) - copies(part, second)
            if (applied := part.rows.applied) is not None:
                # A new tag and an old one need not go alike, even if their types do.
                unlike = applied[tags.index(first)] != applied[tags.index(second)]
                lead[unlike] = 0
                retagged.update(part.position[unlike].tolist())
            counts = cumulative(part, lead > 0, ends), cumulative(part, lead < 0, ends)
            for end, *seen in zip(ends, *counts, strict=True):
                rows.append((stratum, {**label, "time": end, **test(*seen, prior)}))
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
    return tidy(rows, timed=times is not None)


def _test(first: int, second: int, prior: float) -> dict[str, Any]:
    used = prior_for(prior, [first, second])
    notes = {"no returns with one tag": not first + second, "zero count: prior 1/2": used != prior}
    return {
        "first_only": first,
        "second_only": second,
        "pvalue": min(1.0, 2 * float(stats.binom.cdf(min(first, second), first + second, 0.5))),
        "posterior": float(Beta(first + used, second + used).above(0.5)),
        "prior": used,
        "note": "; ".join(note for note, applies in notes.items() if applies),
    }
