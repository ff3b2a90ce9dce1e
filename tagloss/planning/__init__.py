"""The precision, the power and the best design of a tagging experiment, before it is done."""

from tagloss.planning._study import Study

__all__ = ["Study"]
