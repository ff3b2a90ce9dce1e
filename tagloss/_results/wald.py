"""statsmodels' Wald tests, over all of a model's formulas and aware of boundaries."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import orth
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._errors import TagLossError, listing
from tagloss._formulas.adapter import Subterm, linear_constraint
from tagloss._inference.restriction import restriction_of
from tagloss._results.fitted import Matrix, fitted_of
from tagloss._results.view import setup_of
from tagloss._types import Numbers

if TYPE_CHECKING:
    from tagloss._results.results import TagLossResults

# Equations as text, or their left sides as rows, with or without their right sides.
Hypotheses: TypeAlias = str | Sequence[str] | Matrix | tuple[Matrix, Numbers]


def without_labels(fit: TagLossResults, cov_params: Callable[..., Array]) -> LikelihoodModelResults:
    """Return a stand-in for a fit with a bare array of coefficients, as statsmodels expects."""
    plain = LikelihoodModelResults(fit.model, fit.params.to_numpy(), np.eye(len(fit.params)))
    plain.cov_params = cov_params
    plain.use_t = fit.use_t
    plain.df_resid = fit.df_resid_inference
    return plain


def _read(fit: TagLossResults, hypotheses: Hypotheses) -> tuple[Array, Array]:
    """Return the left sides, of shape (hypotheses, coefficients), and the right sides."""
    return linear_constraint(setup_of(fit).spec.names, hypotheses)


def _testable_covariance(
    fit: TagLossResults, r_matrix: Array, cov_p: Matrix | None = None
) -> Array:
    """Return ``cov_params``, with NaN for what the constraints hold and so cannot be tested."""
    restriction = restriction_of(fitted_of(fit).maximum)
    constrained = restriction.holds(r_matrix @ setup_of(fit).spec.transform)
    either = constrained | constrained[:, None]
    return np.where(either, np.nan, fit.cov_params(r_matrix, cov_p=cov_p))


def _meets_constraints(fit: TagLossResults, rows: Array) -> bool:
    """Say whether some combination of the hypotheses is held by the constraints."""
    basis = orth(rows.T).T
    restriction = restriction_of(fitted_of(fit).maximum).without_ridges()
    return restriction.freedom(basis @ setup_of(fit).spec.transform) < len(basis)


def _estimable_part(fit: TagLossResults, rows: Array) -> Array:
    """Return the contrasts among a term's coefficients that can be estimated, or else all."""
    restriction = restriction_of(fitted_of(fit).maximum)
    combinations = restriction.estimable_part(rows @ setup_of(fit).spec.transform)
    return combinations @ rows if len(combinations) else rows


def t_test(
    fit: TagLossResults, hypotheses: Hypotheses, cov_p: Matrix | None, use_t: bool | None
) -> ContrastResults:
    """Test hypotheses one at a time."""
    plain = without_labels(fit, partial(_testable_covariance, fit))
    return plain.t_test(_read(fit, hypotheses), cov_p=cov_p, use_t=use_t)


def wald_test(
    fit: TagLossResults,
    hypotheses: Hypotheses,
    cov_p: Matrix | None,
    invcov: Matrix | None,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool,
) -> ContrastResults:
    """Test hypotheses jointly."""
    rows, constants = _read(fit, hypotheses)
    if _meets_constraints(fit, rows):
        raise TagLossError(
            "The fit's constraints hold this hypothesis, or a part of it. Test the rest, or "
            "test the constraints with score_test or compare_lr_test."
        )
    if invcov is None:
        errors = np.sqrt(np.diag(fit.cov_params(rows, cov_p=cov_p)))
        if np.isnan(errors).any():
            raise TagLossError(
                "A Wald test needs standard errors, and this hypothesis has none: it is at a "
                "boundary, or cannot be estimated, or the fit did not converge. Use "
                "compare_lr_test."
            )
        # Standardised rows keep the rank of their covariance independent of the units.
        errors = np.where(errors > 0, errors, 1)
        rows = rows / errors[:, None]
        constants = constants / errors
    plain = without_labels(fit, partial(_testable_covariance, fit))
    return plain.wald_test((rows, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar)


@dataclass
class _Term:
    """A term of a formula, the first piece of the design that codes it, and its coefficients."""

    formula: str
    piece: Subterm
    columns: list[int] = field(default_factory=list)

    @property
    def is_main_effect(self) -> bool:
        """Whether the term is one factor with levels, coded in one piece."""
        codings = list(self.piece.contrasts.values())
        one_factor = len(codings) == 1 and codings[0] is not None
        return one_factor and len(self.columns) == self.piece.width


def _terms(spec: Specification) -> dict[str, _Term]:
    """Return the terms of every formula, by name."""
    terms: dict[str, _Term] = {}
    for formula, design in spec.designs.items():
        is_sd_of_effect = formula in spec.parameters.random.values()
        for column, piece in enumerate(design.column_subterms, spec.slices[formula].start):
            name = spec.names[column] if is_sd_of_effect else f"{formula}.{piece.term}"
            terms.setdefault(name, _Term(formula, piece)).columns.append(column)
    return terms


def wald_test_terms(
    fit: TagLossResults,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Hypotheses]] | None,
    combine_terms: Sequence[str] | None,
    scalar: bool,
) -> WaldTestResults:
    """Test each term, each combination of terms, and each further hypothesis."""
    identity = np.eye(len(fit.params))
    terms = {name: identity[term.columns] for name, term in _terms(setup_of(fit).spec).items()}
    tests: list[tuple[str, Hypotheses]] = []
    for name, rows in terms.items():
        if len(rows) > 1 or not skip_single:
            tests.append((name, _estimable_part(fit, rows)))
    for part in combine_terms or ():
        matching = [rows for name, rows in terms.items() if part in name]
        if not matching:
            raise TagLossError(f"No term contains {part!r}. The terms are {listing(terms)}.")
        tests.append((part, _estimable_part(fit, np.vstack(matching))))
    tests += extra_constraints or ()

    lines = []
    for _, hypotheses in tests:
        rows, _ = _read(fit, hypotheses)
        if np.isnan(fit.cov_params(rows)).any() or _meets_constraints(fit, rows):
            lines.append([np.nan, np.nan, len(rows)])
        else:
            test = fit.wald_test(hypotheses, scalar=scalar)
            lines.append([test.statistic, test.pvalue, len(rows)])
    names = [name for name, _ in tests]
    table = pd.DataFrame(lines, names, ["statistic", "pvalue", "df_constraint"])
    table["pvalue"] = table["pvalue"].astype(float)
    if fit.use_t:
        table["df_denom"] = fit.df_resid_inference
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


def _main_effect(spec: Specification, name: str) -> _Term:
    """Find a factor's term by its name, with or without that of its formula."""
    factors = {full: term for full, term in _terms(spec).items() if term.is_main_effect}
    found = [term for full, term in factors.items() if name in (full, term.piece.term)]
    if len(found) != 1:
        raise TagLossError(
            f"{name!r} must name one factor's main effect. Those in this model are: "
            f"{listing(factors) or 'none'}."
        )
    return found[0]


def t_test_pairwise(
    fit: TagLossResults,
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    """Compare each pair of a factor's levels."""
    spec = setup_of(fit).spec
    term = _main_effect(spec, term_name)
    ((code, coding),) = term.piece.contrasts.items()
    levels = spec.designs[term.formula].expressions[code].levels or ()
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise TagLossError(f"factor_labels needs one name for each of {listing(levels)}.")
    shown = levels if factor_labels is None else factor_labels

    row_of_level = np.zeros((len(levels), len(fit.params)))
    row_of_level[:, term.columns] = coding
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([row_of_level[j] - row_of_level[i] for i, j in pairs])
    labels = np.array([f"{shown[j]}-{shown[i]}" for i, j in pairs])
    # Pairs at a boundary have no p-value, and would spoil the correction of the others.
    regular = ~np.isnan(np.diag(_testable_covariance(fit, contrasts)))
    if regular.any():
        names = list(labels[regular])
        table = t_test_multi(fit, contrasts[regular], method, alpha, contrast_names=names)
        table = table.reindex(labels)
    else:
        table = fit.t_test(contrasts).summary_frame(alpha=alpha).set_axis(labels)
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=term.piece.term,
        contrast_labels=list(labels),
        term_encoding_matrix=coding,
    )
