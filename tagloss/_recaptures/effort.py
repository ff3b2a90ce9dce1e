"""Moved."""

from tagloss._design.fishery import Effort, read_effort  # noqa: F401  # forwarding
