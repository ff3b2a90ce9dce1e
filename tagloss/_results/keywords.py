"""Moved."""

from tagloss._results.estimates import explains_exog  # noqa: F401  # forwarding
