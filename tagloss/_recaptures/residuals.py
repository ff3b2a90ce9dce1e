"""Moved."""

from typing import Any

from tagloss._recaptures.fit_checks import _tags_left, residuals  # noqa: F401  # forwarding


def tag_moments(cells: Any, point: Any) -> Any:  # forwarding
    """Forward."""
    left = _tags_left(cells, point)
    return *left, (left.mean, left.variance)
