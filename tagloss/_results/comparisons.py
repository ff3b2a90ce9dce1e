"""Comparing the likelihoods of fits: information criteria, nested tests and the null model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from tagloss._arrays import Array
from tagloss._design.fit_checks import GoodnessOfFit
from tagloss._design.specification import Specification
from tagloss._errors import BoundaryWarning, TagLossError
from tagloss._formulas.adapter import Subterm
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._results.fitted import fitted_of
from tagloss._results.view import setup_of

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults

CRITERIA = ("aic", "aicc", "qaic", "qaicc", "bic")


def criteria(llf: float, size: int, nobs: int, c_hat: float) -> dict[str, float]:
    """Return the `CRITERIA` of a fit with `size` free coefficients."""
    spare = nobs - size - 1
    small_sample = 2 * size * (size + 1) / spare if spare > 0 else np.inf
    aic = -2 * llf + 2 * size
    qaic = -2 * llf / c_hat + 2 * size
    return {
        "aic": aic,
        "aicc": aic + small_sample,
        "qaic": qaic,
        "qaicc": qaic + small_sample,
        "bic": float(-2 * llf + np.log(nobs) * size),
    }


def check_comparable(fits: Mapping[str, TagLossResults]) -> None:
    """Refuse fits whose log-likelihoods do not measure the same thing."""
    for name, fit in fits.items():
        _check_maximised(name, fit)
    _check_one_unit(fits)
    (first_name, first), *others = fits.items()
    first_setup = setup_of(first)
    for name, fit in others:
        setup = setup_of(fit)
        if setup.likelihood != first_setup.likelihood:
            raise TagLossError(
                f"{first_name} has the {first_setup.likelihood} likelihood and {name} the "
                f"{setup.likelihood} one, and these are not on one scale. Fit both with the same "
                "likelihood."
            )
        if setup.totals.fingerprint != first_setup.totals.fingerprint:
            raise TagLossError(
                f"{first_name} ({first.n_animals:,} animals) and {name} ({fit.n_animals:,}) were "
                "fitted to different records or releases. If rows with missing covariates were "
                "left out of one, drop them from both. They must also agree on time=, permanent=, "
                "exact= and within=, and capture histories on whether they have tags."
            )


def _check_maximised(name: str, fit: TagLossResults) -> None:
    fitted_by = getattr(fit, "_fitted_by", None)
    if fitted_by == "sampling":
        raise TagLossError(
            f"{name} is a posterior, which has no maximised likelihood. Give the to_arviz() of "
            "each posterior to arviz.compare."
        )
    if fitted_by != "likelihood":
        raise TagLossError(f"{name} is not a tagloss fit. Did you forget to call .fit()?")
    if not fit.converged:
        raise TagLossError(f"{name} did not converge, so its log-likelihood is no maximum.")


def _check_one_unit(fits: Mapping[str, TagLossResults]) -> None:
    """Refuse fits whose records tell different units of time."""
    name_by_unit: dict[str, str] = {}
    for name, fit in fits.items():
        unit = setup_of(fit).totals.unit
        if unit is not None:
            name_by_unit.setdefault(unit, name)
    if len(name_by_unit) > 1:
        (unit, name), (other_unit, other_name), *_ = name_by_unit.items()
        raise TagLossError(
            f"{name} has its times in {unit} and {other_name} in {other_unit}, so they cannot be "
            "compared or averaged. Build the records once, with one unit=, and fit both to those."
        )


def _deviance_gain(fit: TagLossResults, restricted: TagLossResults) -> tuple[float, int]:
    """Return the likelihood-ratio statistic of two nested fits, and its degrees of freedom."""
    check_comparable({"This fit": fit, "the restricted fit": restricted})
    statistic = 2 * (fit.llf - restricted.llf)
    df = fit.df_model - restricted.df_model
    if df <= 0 or statistic < -1e-5:
        raise TagLossError(
            f"The restricted fit ({restricted.df_model} coefficients, llf "
            f"{restricted.llf:.4f}) is not nested in this one ({fit.df_model}, "
            f"{fit.llf:.4f}). Call the test on the larger model; for models that are not "
            "nested, use tagloss.compare."
        )
    if statistic <= 1e-7:
        # The two fits differ only by the optimiser's tolerance.
        statistic = 0.0
    return statistic, df


def likelihood_ratio_test(
    fit: TagLossResults, restricted: TagLossResults, boundary: bool
) -> tuple[float, float, int]:
    """Return the statistic, its p-value and its degrees of freedom."""
    if fit.cov_type != "nonrobust" or fit.scale != 1:
        raise TagLossError(
            "A likelihood ratio takes the animals as independent, and this fit's covariance "
            "does not. Use wald_test or compare_f_test, or fit again without cov_type."
        )
    statistic, df = _deviance_gain(fit, restricted)
    pvalue = _chi_square_tail(statistic, df)
    if boundary:
        pvalue = (pvalue + _chi_square_tail(statistic, df - 1)) / 2
    return statistic, pvalue, df


def _chi_square_tail(statistic: float, df: int) -> float:
    if df == 0:
        # Without degrees of freedom the statistic is always 0.
        return 1.0 if statistic == 0 else 0.0
    return float(stats.chi2.sf(statistic, df))


def f_test(
    fit: TagLossResults, restricted: TagLossResults, gof: GoodnessOfFit | tuple[float, float]
) -> tuple[float, float, int]:
    """Return the statistic of an analysis of deviance, its p-value and its degrees of freedom."""
    if isinstance(gof, GoodnessOfFit):
        gof = (gof.c_hat, gof.df)
    if np.shape(gof) != (2,):
        raise TagLossError(
            "The F test needs c-hat and its degrees of freedom. Pass what gof() returns, or a "
            "pair such as (1.5, 20)."
        )
    c_hat, df_of_c_hat = gof
    if not (c_hat > 0 and df_of_c_hat > 0):
        raise TagLossError(
            f"The F test needs a positive c-hat and degrees of freedom, not {c_hat:g} and "
            f"{df_of_c_hat:g}. A saturated model has none: use compare_lr_test."
        )
    gain, df = _deviance_gain(fit, restricted)
    statistic = gain / df / c_hat
    return statistic, float(stats.f.sf(statistic, df, df_of_c_hat)), df


def fit_null_model(fit: TagLossResults) -> TagLossResults:
    """Fit the model again with every formula cut down to its intercept."""
    rows = _without_terms(setup_of(fit).spec)
    values = np.zeros(len(rows))
    own = restriction_of(fitted_of(fit).maximum).without_ridges()
    if isinstance(own, Equalities):
        rows = np.vstack([rows, own.rows])
        values = np.append(values, own.values)
        if np.linalg.matrix_rank(np.column_stack([rows, values])) > np.linalg.matrix_rank(rows):
            raise TagLossError(
                "The constraints hold an effect away from 0, so the null model is no "
                "special case of this fit. Write the effect as an offset()."
            )
    if not len(rows):
        return fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        return fit.model.fit_constrained((rows, values))


def _without_terms(spec: Specification) -> Array:
    """Return rows, in the coefficients, that are 0 where each formula's terms are a constant."""
    identity = np.eye(len(spec.names))
    rows: list[Array] = []
    for name, design in spec.designs.items():
        intercept = next((piece for piece in design.subterms if _adds_up_to_one(piece)), None)
        if intercept is None:
            raise TagLossError(
                f"The formula of {name} has no intercept, so the null model is no special case of "
                "it. Fit the simpler model yourself, and use compare_lr_test or tagloss.compare."
            )
        own = identity[spec.slices[name]]
        in_intercept = np.array([piece is intercept for piece in design.column_subterms])
        # The other coefficients are 0, and those that stand for the intercept are equal.
        rows.extend(own[~in_intercept])
        rows.extend(np.diff(own[in_intercept], axis=0))
    return np.reshape(rows, (len(rows), len(identity)))


def _adds_up_to_one(piece: Subterm) -> bool:
    """Say whether some columns are an intercept, or factors with a column for each level."""
    return all(
        coding is not None and np.array_equal(coding, np.eye(len(coding)))
        for coding in piece.contrasts.values()
    )
