"""A model's likelihood under a finer rule than the coarse one that it starts with."""

import numpy as np

from tagloss._recaptures.accuracy import finer_in_time
from tagloss._results.view import setup_of


def refined(model, params, order=0):
    """Return the log-likelihood, the score and the Hessian."""
    cells = finer_in_time(setup_of(model).model_data.cells)
    scale = cells.spec.to_scaled
    value, score, hessian = cells.likelihood.evaluate(scale @ np.asarray(params), order)
    return (value, score @ scale, scale.T @ hessian @ scale) if order else value
