"""Forwarding only."""

from tagloss._inference.search import check_method, head_start  # noqa: F401  # forwarding
