"""Moved."""

from tagloss._results.fitted import warn_if_irregular  # noqa: F401  # forwarding
