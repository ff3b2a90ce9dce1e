"""Forwarding."""

from tagloss._models.from_formula import dropping, refuse_keywords  # noqa: F401  # forwarding
