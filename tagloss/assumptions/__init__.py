"""Tests of the assumptions of double tagging that need no shedding curve."""

from tagloss.assumptions._dependence import dependence_test
from tagloss.assumptions._equal_shedding import equal_shedding_test

__all__ = ["dependence_test", "equal_shedding_test"]
