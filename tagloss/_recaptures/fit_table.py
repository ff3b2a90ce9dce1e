"""Moved."""

from tagloss._design.fit_checks import RULED_OUT, compared, time_bins  # noqa: F401  # forwarding
