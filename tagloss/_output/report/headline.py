"""The sentence that gives the answer, of one fit or of an average over several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from tagloss._design.animals import read_tags
from tagloss._design.model_data import Setup
from tagloss._design.queries import Tags
from tagloss._errors import in_words
from tagloss._output.report.digits import percent_with_limits, percentages
from tagloss._tables.labels import Combination

# The tables have the others.
_MOST_SHARES = 3


@dataclass(frozen=True)
class Share:
    """A chance, as a row with its limits, for one tag or for an animal's several `tags`."""

    tags: Combination
    label: str
    row: pd.Series


def _releases_with_several_tags(setup: Setup) -> list[str]:
    """Return the labels of the releases with more than one tag, the commonest first."""
    write = setup.spec.parameters.notation.format
    seen = {write(tags): 0 for tags in setup.totals.releases if len(tags) > 1}
    for released, _, number in setup.totals.outcomes:
        if released in seen:
            seen[released] += number
    return sorted(seen, key=seen.__getitem__, reverse=True)


def releases_asked_about(setup: Setup, tags: Tags) -> list[str]:
    """Label the animals whose loss of all tags is given, for ``tags=``.

    They are the combinations that it names, or else the releases with its types of tag.
    """
    notation = setup.spec.parameters.notation
    asked = read_tags(setup.spec, tags)
    several = [each for each in asked if len(each) > 1]
    if not several:
        types = set().union(*asked)
        released = map(notation.parse, _releases_with_several_tags(setup))
        several = [each for each in released if types & set(each)]
        # Those with no other type come first.
        several.sort(key=lambda each: not types >= set(each))
    return list(map(notation.format, several))


def answer_in_words(
    age: str, among: str, kept: Sequence[Share], lost: Share | None, level: str, *, at_least: bool
) -> str:
    """Give retention and the loss of all tags at an `age`, as a sentence without its full stop.

    `among` has the covariates for which they hold, if any matter. `at_least` says that the loss is
    a lower bound.
    """
    one_tag = []
    clauses = []
    for share in kept[:_MOST_SHARES]:
        estimate, limits = percentages(share.row)
        if limits and share is kept[0]:
            limits = f"{level} interval {limits}"
        brackets = f" ({limits})" if limits else ""
        if len(share.tags) > 1:
            clauses.append(f"{estimate} of animals tagged {share.label}{brackets} still have a tag")
        elif share.label:
            one_tag.append(f"{estimate} of {share.label} tags{brackets}")
        else:
            one_tag.append(f"{estimate} of tags{brackets}")
    if one_tag:
        clauses.insert(0, f"{in_words(one_tag)} are still on")

    text = f"After {age}, "
    if among:
        text += f"among animals with {among}, "
    text += in_words(clauses)
    if lost is None:
        return text
    amount = percent_with_limits(lost.row)
    if at_least:
        amount = f"at least {amount}"
    which = "both tags" if len(lost.tags) == 2 else "all their tags"
    return f"{text}, and {amount} of animals tagged {lost.label} have lost {which}"


def range_in_words(retention: pd.DataFrame, which: str) -> str:
    """Say how far retention differs among some groups, or nothing if there is only one.

    `retention` has a row for each group and each of its ``tags``, and `which` names the groups.
    """
    by_tags = retention.dropna(subset="estimate").groupby("tags", sort=False)
    ranges = []
    for tags, rows in by_tags:
        if len(rows) < 2:
            continue
        by_size = rows.sort_values("estimate")
        least = percentages(by_size.iloc[0])[0]
        most = percentages(by_size.iloc[-1])[0]
        of_tags = f" for {tags}" if len(by_tags) > 1 else ""
        ranges.append(f"from {least} to {most}{of_tags}")
    if not ranges:
        return ""
    return f"Among the {which}, retention runs {in_words(ranges)}."
