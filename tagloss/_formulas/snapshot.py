"""Forwarding only."""

from tagloss._formulas.scope import own_copy

snapshot = own_copy  # forwarding
