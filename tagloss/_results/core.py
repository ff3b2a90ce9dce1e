"""Moved."""

from tagloss._results.fitted import Fitted, fitted_of  # noqa: F401  # forwarding
