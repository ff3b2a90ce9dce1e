"""Forwarding only."""

# ruff: noqa: I001
from tagloss._formulas.change_points import ChangePoint, change_points_of
from tagloss._formulas.change_points import distinct_breaks, event_ages  # noqa: F401  # forwarding

Switch = ChangePoint  # forwarding
switches_of = change_points_of  # forwarding
