"""What a fit has learnt of the random effects of each group, and how to sample them."""

from typing import NamedTuple

import numpy as np

from tagloss._arrays import Array
from tagloss._inference.objective import Domain, Objective
from tagloss._inference.quantities import Linear
from tagloss._numerics.derivatives import Evaluation


class Effects(NamedTuple):
    """Each group's most likely effects, on the link scale.

    `modes` is (groups, effects) and `covariance` is (groups, effects, effects). `gradients` is
    (groups, effects, coefficients), and says how the modes move with the scaled coefficients.
    """

    modes: Array
    covariance: Array
    gradients: Array


class JointLikelihood(Objective):
    """The likelihood of the coefficients and the effects, in coordinates that suit a sampler.

    An effect on the link scale has a funnel where its group is small, and one in standard
    deviations has a ridge where its group is large. So each effect is measured from the mean, and
    in the standard deviations, that it would have if its group's likelihood were normal. That is
    only a change of variables: the integral over these `scores` is exactly the likelihood.

    Parameters
    ----------
    given
        The likelihood of the coefficients followed by the effects (effects, groups), on the link
        scale and without their own density.
    log_sds
        The log standard deviation of each effect.
    point, effects
        Some likely coefficients, and the effects there, from which the normal likelihoods come.
    """

    def __init__(self, given: Objective, log_sds: Linear, point: Array, effects: Effects) -> None:
        self.domain = Domain([np.append(point, np.zeros(effects.modes.size))])
        self.weights = np.ones(len(effects.modes))
        self.rows = given.rows
        self.work = given.work
        self._given = given
        self._log_sds = log_sds
        self._size = len(point)

        # A group's log-likelihood is taken as ``pull * effect - information * effect**2 / 2``,
        # where the pull is ``intercept + slopes @ coefficients``. These are (effects, groups, ...).
        prior_variance = np.exp(2 * log_sds.evaluate(point).value)[:, None]
        variance = np.diagonal(effects.covariance, axis1=1, axis2=2).T
        modes = effects.modes.T
        with np.errstate(all="ignore"):
            information = np.maximum(1 / variance - 1 / prior_variance, 0)
            pull = modes / variance
            slopes = effects.gradients.swapaxes(0, 1) / variance[..., None]
            # A mode also moves with its standard deviation, which is no part of the pull.
            slopes -= (2 * modes / prior_variance)[..., None] * log_sds.matrix[:, None]
        # A standard deviation that is held at 0 leaves these undefined, and without effect.
        self._information = np.nan_to_num(information)
        self._slopes = np.nan_to_num(slopes).reshape(-1, len(point))
        self._intercept = np.nan_to_num(pull).ravel() - self._slopes @ point

    def evaluate(self, point: Array, order: int = 1) -> Evaluation:
        """Return the log density and its gradient, at the coefficients followed by the scores."""
        coefficients = point[: self._size]
        shape = self._information.shape
        scores = point[self._size :].reshape(shape)
        sds = np.exp(self._log_sds.matrix @ coefficients + self._log_sds.offset)[:, None]
        pull = (self._intercept + self._slopes @ coefficients).reshape(shape)

        # From here the effects are in their own standard deviations.
        variance = 1 / (1 + self._information * sds**2)
        width = np.sqrt(variance)
        weight = variance * sds
        centre = weight * pull
        distance = width * scores
        effects = centre + distance
        on_link = effects * sds
        llf, gradient, hessian = self._given.evaluate(np.append(coefficients, on_link), 1)
        value = llf + (np.log(width) - effects**2 / 2).sum()

        link_slopes = gradient[self._size :].reshape(shape)
        slopes = link_slopes * sds - effects
        # How the log width, and the effects, change with the log standard deviation.
        narrowing = variance - 1
        movement = centre * (variance + narrowing) + distance * narrowing
        in_log_sds = (link_slopes * on_link + slopes * movement + narrowing).sum(axis=1)
        gradient[: self._size] += (slopes * weight).ravel() @ self._slopes
        gradient[: self._size] += in_log_sds @ self._log_sds.matrix
        gradient[self._size :] = (slopes * width).ravel()
        return Evaluation(float(value), gradient, hessian)
