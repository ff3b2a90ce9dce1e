"""Curves, outcome probabilities, the likelihood and its optimiser, on numpy arrays alone."""
