"""Forwarding only."""

from tagloss._numerics.predictors import SparseDesign, cross  # noqa: F401  # forwarding
