"""Where a model fails its test of fit, in words."""

from __future__ import annotations

import pandas as pd

from tagloss._markup import format_settings

# A deviance residual beyond this stands out.
_LARGE = 2
_MOST_PLACES = 3
# The columns that tell apart the outcomes of one group.
_OUTCOMES = ("recaptured", "outcome")


def where_misfit_lies(table: pd.DataFrame) -> str:
    """Name the times, groups and outcomes that are furthest out in the table of a test of fit."""
    labels = table.iloc[:, : table.columns.get_loc("observed")]
    sizes = table["deviance"].abs().sort_values(ascending=False, kind="stable")
    worst = labels.loc[sizes.index[sizes > _LARGE]]
    if worst.empty:
        return "No one count stands out: the misfit is spread over the table."
    # Too many of one outcome is too few of another, so each group is named once.
    worst = worst.drop_duplicates([name for name in labels if name not in _OUTCOMES])
    places = []
    for row in worst.index[:_MOST_PLACES]:
        observed = table.at[row, "observed"]
        expected = table.at[row, "expected"]
        settings = format_settings(labels.loc[[row]])
        places.append(f"{settings} ({observed:,} observed, {_expected_count(expected)} expected)")
    return f"The misfit is greatest at {'; and at '.join(places)}."


def _expected_count(count: float) -> str:
    if count >= 100:
        return f"{count:,.0f}"
    return f"{count:.3g}" if count >= 0.01 else "under 0.01"
