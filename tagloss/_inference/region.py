"""Forwarding only."""

from tagloss._inference.profile import Region  # noqa: F401  # forwarding
