"""Records of recapture: their likelihood, predictions, simulation and test of fit."""
