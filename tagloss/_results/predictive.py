"""Moved."""

from typing import Any

from tagloss._design import fit_checks
from tagloss._design.fit_checks import PredictiveCheck  # noqa: F401  # forwarding


def predictive_check(setup: Any, points: Any, bins: Any, by: Any, *args: Any) -> Any:
    """Forward."""
    table = setup.fit_table("A predictive check", bins, by)
    return fit_checks.predictive_check(table, points, *args)
