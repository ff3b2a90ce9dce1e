"""Forwards to `starts`."""

from tagloss._design.starts import Scaling, find_scaling  # noqa: F401  # forwarding
