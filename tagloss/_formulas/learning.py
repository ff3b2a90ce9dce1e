"""Forwarding only."""

from tagloss._formulas.design import learn  # noqa: F401  # forwarding
