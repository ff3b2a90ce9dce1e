"""The interface of a retention curve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tagloss._arrays import Array
from tagloss._numerics import jet
from tagloss._numerics.jet import Jet
from tagloss._numerics.links import LINKS
from tagloss._numerics.panels import Panels


@dataclass(frozen=True)
class Parameter:
    """What a left side means: its link, whether it may be 0, and whether it is a rate per time.

    `states` lists the variables about tags that its formula may use. One that belongs to no curve
    is first tried at `start`, which for a rate is its product with the mean time. The formula
    of one that is `timed` may use ``time``, which is then the time at liberty and not a tag's age.
    `meaning` is a report's words for it, where its name will not do.
    """

    link: str = "log"
    zero: bool = True
    per_time: bool = False
    start: float | None = None
    states: tuple[str, ...] = ("tag", "double", "alone")
    timed: bool = False
    meaning: str = ""


RATE = Parameter(per_time=True)


class Curve:
    """How the chance that a tag stays on falls with its age.

    Subclass it and write either `log_retention`, or `hazard`, which is then integrated. The
    arguments after ``time`` name the curve's parameters, and each can have a formula. Immediate
    loss (``retain``) is applied by the model. Derivatives are numerical.

    Attributes
    ----------
    links : dict
        ``"logit"`` or ``"identity"`` for any parameter whose link is not ``"log"``.
    breaks : tuple of float
        Tag ages at which the hazard jumps, if any.

    Notes
    -----
    The search starts ``shed`` from a rough estimate, and other positive parameters from 1, or from
    the mean time at liberty or its inverse. If those are poor guesses, write `starts`. A hazard may
    be infinite at age 0, but one that is negative or has no integral is an error. Your code runs
    once for each distinct set of parameters, so factors are much quicker than measurements.

    References
    ----------
    Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery Bulletin 80: 687-701.

    Examples
    --------
    >>> class LogLogistic(tagloss.Curve):
    ...     def log_retention(self, time, shed, shape):
    ...         return -np.log1p((shed * time) ** shape)
    >>> class Settling(tagloss.Curve):
    ...     def hazard(self, time, shed, early, fade):
    ...         return shed + early * np.exp(-fade * time)
    """

    links: ClassVar[Mapping[str, str]] = {}
    breaks: tuple[float, ...] = ()

    def log_retention(self, time: Array, *parameters: Any, **named: Any) -> Array:
        """Return the log of the chance that a tag outlasts `time`, without immediate loss.

        Parameters
        ----------
        time : numpy.ndarray
            Tag ages.
        *parameters, **named : numpy.ndarray
            The curve's parameters on their natural scale. They broadcast against `time`.

        Returns
        -------
        numpy.ndarray
            0 at time 0, and never rising.
        """
        time = np.asarray(time, dtype=float)
        panels = Panels([time], self.breaks, 3)
        # The hazard is integrated once for each set of parameters, along a new first axis.
        columns = np.broadcast_arrays(*parameters, *named.values())
        which_set = np.arange(columns[0].size).reshape(columns[0].shape)
        sets = [column.reshape(-1, 1, 1) for column in columns]
        by_position = sets[: len(parameters)]
        by_name = dict(zip(named, sets[len(parameters) :], strict=True))
        with np.errstate(all="ignore"):
            # The integral is over the log of age.
            terms = self.hazard(panels.ages, *by_position, **by_name) * panels.ages
        terms = np.broadcast_to(panels.usable(terms), (which_set.size, *panels.ages.shape))
        return -panels.place(time).read(panels.integrate(terms[..., None]), which_set)[0]

    def hazard(self, time: Array, *parameters: Any, **named: Any) -> Array:
        """Return the rate at which tags of age `time` are shed. Write this or `log_retention`.

        Parameters
        ----------
        time : numpy.ndarray
            Tag ages, all above 0.
        *parameters, **named : numpy.ndarray
            As in `log_retention`.

        Returns
        -------
        numpy.ndarray
            Never negative. It may grow without limit toward age 0, if its integral is finite.
        """
        raise NotImplementedError(
            "A Curve subclass defines log_retention(time, shed, ...) or hazard(time, shed, ...). "
            "For the hazard of a fitted curve, use the results' hazard method."
        )

    def starts(self, rate: float, time: float) -> list[dict[str, float]]:
        """Return the points from which to search; the best maximum is kept.

        Parameters
        ----------
        rate : float
            A rough constant shedding rate, from the data.
        time : float
            The mean time at liberty.

        Returns
        -------
        list of dict
            Natural-scale values. A parameter left out starts at 0 on its link scale.
        """
        return [{"shed": rate}]

    def __repr__(self) -> str:
        return type(self).__name__


class ExactCurve(Curve):
    """A curve written on jets. Those built in have exact derivatives.

    `name` is what users and saved fits call it, and `description` ends the sentence "Retention
    of tag A ..." in a report. The flags below tell the models which shortcuts hold for it.
    """

    name: ClassVar[str]
    description: str
    parameters: Mapping[str, Parameter]
    # Retention is proportional to ``retain``.
    scales_with_retain = True
    # Only its hazard is written, so retention has no closed form.
    integrated = False
    # Its derivatives are numerical.
    numerical = False
    # The hazard is the same at every age, unless the formula of its one parameter uses the age.
    # Such a curve gives `loss`.
    constant_hazard = False
    # That one parameter's predictor is the log of the hazard.
    log_rate = False
    # That predictor is the hazard itself, which must be kept from going below 0.
    additive = False
    # The hazard is constant between the `breaks`.
    stepwise = False

    @property
    def family(self) -> str:
        """What a summary calls the curve."""
        return self.name

    def describe(self, ageing: bool) -> str:
        """Return a report's words. `ageing` says that its rate's formula uses the tag's age."""
        return self.description

    def large_step(self, name: str, rate: float, time: float) -> float:
        """Return the size of a large change in a parameter's predictor; see `Curve.starts`."""
        return 1.0

    def loss(self, predictor: Jet, duration: Array) -> Jet:
        """Return a `constant_hazard` times a duration."""
        raise NotImplementedError

    def log_decay(self, time: Array, predictors: Mapping[str, Jet]) -> Jet:
        """Return `log_retention`, from the parameters on their link scales."""
        raise NotImplementedError

    def steep_starts(self, ages: Array, sheer: Array) -> list[dict[str, float]]:
        """Return points at which the curve is nearly a step at one of the ages, if it can be."""
        return []

    def log_kept(self, time: Array, log_retain: Jet, predictors: Mapping[str, Jet]) -> Jet:
        """Return log Q, with immediate loss."""
        return self.log_decay(time, predictors) + log_retain

    def log_retention(self, time: Array, *parameters: Any, **named: Any) -> Array:
        """Return the log of the chance that a tag outlasts `time`; see `Curve`."""
        values = {**dict(zip(self.parameters, parameters, strict=False)), **named}
        predictors = {
            name: Jet(LINKS[each.link].predictor(values[name]))
            for name, each in self.parameters.items()
        }
        return self.log_kept(np.asarray(time, dtype=float), jet.ZERO, predictors).value
