"""Forwarding only."""

from tagloss._inference.sampling import PosteriorDensity  # noqa: F401  # forwarding
