"""Capture histories: their likelihood, predictions, simulation and test of fit."""
