"""Moved."""

from tagloss._recaptures.predictions import outcome_prediction, outcome_probabilities  # noqa: F401

OutcomePrediction = outcome_prediction  # forwarding
