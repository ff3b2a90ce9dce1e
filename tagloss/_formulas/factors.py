"""Forwarding only."""

from tagloss._formulas.design import ColumnType, Expression  # noqa: F401  # forwarding

Factor = Expression  # forwarding
