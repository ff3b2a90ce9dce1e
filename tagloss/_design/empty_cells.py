"""Telling an empty cell from a study that confounds its parameters.

Either leaves the likelihood level in some directions. An empty cell is a level, or a combination of
levels in an interaction, that no animal informs. Every other cell keeps its meaning, so the model
is fitted. Anything else is refused: two parameters that trade off, two main effects that say the
same, or a covariate that never varies.

In shapes, ``size`` is the number of coefficients.
"""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._design.specification import Specification
from tagloss._formulas.adapter import Subterm

# The share of a direction that rounding error can explain.
_ROUNDING = 1e-5


def empty_cell_directions(spec: Specification, straight: Array) -> Array:
    """Return orthonormal directions (directions, size) that only move the rates of empty cells.

    They are found among the orthonormal rows of `straight` (ridges, size), along which the
    likelihood is level wherever the point is.
    """
    found = [straight[:0]]
    for name, design in spec.designs.items():
        columns = spec.slices[name]
        in_formula = np.zeros(len(spec.names), dtype=bool)
        in_formula[columns] = True
        ridges = _within(straight, in_formula)
        if not len(ridges):
            continue
        # Each coefficient is measured by its column's length, and not in the covariate's unit.
        transform = spec.transform[columns, columns]
        lengths = np.linalg.norm(spec.to_scaled[columns, columns], axis=0)
        moves = ridges[:, columns] @ transform.T * lengths
        if _are_empty_cells(np.linalg.qr(moves.T)[0].T, design.column_subterms):
            found.append(ridges)
    return np.vstack(found)


def _are_empty_cells(ridges: Array, terms: list[Subterm]) -> bool:
    """Say whether empty cells explain a formula's orthonormal `ridges` (ridges, columns).

    `terms` has the term of each column.
    """
    factors = [frozenset(term.contrasts) for term in terms]
    among_main_effects = _within(ridges, np.array([len(each) <= 1 for each in factors]))
    explained = [ridges[:0]]
    for own, term in dict(zip(factors, terms, strict=True)).items():
        with_margins = np.array([other <= own for other in factors])
        inside = _within(among_main_effects, with_margins)
        never_varies = len(own) <= 1 and with_margins.sum() - len(inside) <= 1
        if len(inside) and never_varies:
            return False
        has_levels = any(coding is not None for coding in term.contrasts.values())
        if has_levels:
            explained.append(inside)
    sizes = np.linalg.svd(np.vstack(explained), compute_uv=False)
    return bool((sizes > _ROUNDING).sum() == len(among_main_effects))


def _within(directions: Array, columns: Array) -> Array:
    """Return the combinations of orthonormal `directions` that move only the marked `columns`."""
    outside = directions[:, ~columns]
    shares, combinations = np.linalg.eigh(outside @ outside.T)
    return combinations[:, shares < _ROUNDING**2].T @ directions
