"""Refusals and warnings about what a model can do with its records."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space, qr

from tagloss._arrays import Array
from tagloss._design.empty_cells import empty_cell_directions
from tagloss._design.model_data import ModelData, Setup
from tagloss._design.parameters import Parameters
from tagloss._design.specification import Specification, changes_with_age
from tagloss._errors import (
    ApproximationWarning,
    FormulaError,
    IdentifiabilityError,
    RecordError,
    RecordWarning,
    listing,
    warn,
)
from tagloss._inference.identifiability import confounded_directions, straight_directions
from tagloss._inference.restriction import Restriction
from tagloss._tables import animals as _animals
from tagloss._tables.record_arrays import CheckedRecords, Rows


def known_ages(applied: Array, parameters: Parameters) -> Array:
    """Fill in the unknown ages of older tags, where the hazard does not depend on age."""
    if not np.isnan(applied).any():
        return applied
    if changes_with_age(parameters):
        raise RecordError(
            "After some retaggings the records do not say which of like tags stayed, so its age is "
            "unknown, and this hazard changes with age. Build the records from tag numbers, give "
            "each position its own letter, or fit a constant rate."
        )
    return np.nan_to_num(applied)


def check_combination(parameters: Parameters, records: CheckedRecords) -> None:
    """Refuse features that cannot go together, and warn of those that rest on an assumption."""
    rows = records.rows
    check_later_sightings(parameters, rows)
    if rows.exact is not None and rows.exact.any():
        _check_exact_losses(parameters, records, rows.exact)
    if parameters.reports and (rows.entry > 0).any():
        warn(
            f"{listing(parameters.reports)} with re-released animals assumes that an animal which "
            "goes unreported is gone, as in a fishery. If it can be missed and seen later, the "
            "shedding rate is badly biased: fit capture histories (tlf.histories) instead.",
            ApproximationWarning,
        )
    if records.animal is not None and rows.exact is None:
        _warn_of_overlaps(records, records.animal)


def check_later_sightings(parameters: Parameters, rows: Rows) -> None:
    """Refuse rows that begin after the tagging, unless the dependence is right for them."""
    dependence = parameters.dependence
    if not dependence.traits.resightings and (rows.entry > 0).any():
        raise FormulaError(
            f"{dependence.name} is not supported for re-released animals, because it gives the "
            "chances only from the tagging on. Use each animal's first recapture only."
        )


def _check_exact_losses(parameters: Parameters, records: CheckedRecords, exact: Array) -> None:
    dependence = parameters.dependence
    if parameters.reports:
        raise FormulaError("Reporting rates cannot be combined with exact=, which sees every loss.")
    if not dependence.traits.exact_losses:
        raise FormulaError(
            f"{dependence.name} cannot be combined with exact=, because it gives no density for "
            "the time of a loss. Drop one of the two."
        )
    if not dependence.traits.joint_losses:
        records.check(
            exact & (records.lost > 1),
            "recaptured",
            f"several tags lost at one moment, which {dependence.name} cannot explain,",
            "Give each loss its own row, with the previous one's time as its entry.",
        )


def _warn_of_overlaps(records: CheckedRecords, animal: Array) -> None:
    overlaps = _animals.overlapping(animal, records.rows.entry, records.rows.time).sum()
    if not overlaps:
        return
    if records.names.get("animal") == _animals.ANIMAL:
        warn(
            f"{overlaps:,} rows begin before their animal's previous row ends. Tables that "
            f"were built apart repeat the ids in {_animals.ANIMAL}, so if they are joined and "
            "then sorted, rows go to the wrong animals. Keep them in the order built, or name "
            "a column of your own ids with animal=.",
            RecordWarning,
        )
    else:
        warn(
            f"{overlaps:,} rows begin before their animal's previous row ends, so that time "
            "counts twice and the standard errors are too small. Give each row the previous "
            'sighting as its entry, as the builders do, or fit with cov_type="HC0".',
            RecordWarning,
        )


def confounded_coefficients(spec: Specification, null: Array) -> tuple[Array, Array]:
    """Return the coefficients that move along some directions, and how far each one does."""
    # Compare coefficients by their effect on the predictor, not in the covariates' units.
    moves = null @ spec.transform.T * np.linalg.norm(spec.to_scaled, axis=0)
    moves = moves / np.abs(moves).max(axis=1, keepdims=True)
    return np.flatnonzero(np.abs(moves).max(axis=0) > 1e-4), moves


def check_identifiable(setup: Setup, free: Restriction) -> Restriction:
    """Refuse a model whose parameters this experiment cannot separate.

    Return the restriction, which also holds the direction of each empty cell, and each confounded
    direction that the data tolerate.
    """
    model_data = setup.model_data
    own_likelihood = None
    if setup.overridden:
        own_likelihood = free.objective(setup.objective)
    else:
        setup.check_design()
    objective = free.objective(setup.with_trials(model_data.objective))
    level = confounded_directions(objective, own_likelihood)
    if not len(level):
        return free

    null = free.directions(level)
    straight = free.directions(straight_directions(objective, level))
    empty = empty_cell_directions(model_data.spec, straight)
    confounded = null
    if len(empty):
        confounded = null_space(empty @ null.T).T @ null
    if len(confounded) and not model_data.tolerates(confounded):
        raise IdentifiabilityError(_explain_confounding(model_data, confounded))
    return free.with_ridges(
        null, model_data.objective.domain.first_start, model_data.spec.transform
    )


def _explain_confounding(model_data: ModelData, null: Array) -> str:
    """Name the coefficients that move along the rows of `null`, and those that could go."""
    spec = model_data.spec
    names = np.array(spec.names)
    involved, moves = confounded_coefficients(spec, null)
    # Among equally good choices, propose the later terms.
    favour = 1 + np.arange(len(names)) / len(names)
    _, pivots = qr(moves * favour, mode="r", pivoting=True)
    spare = np.sort(pivots[: len(null)])
    formulas = [
        name
        for name, span in spec.slices.items()
        if any(span.start <= place < span.stop for place in involved)
    ]
    advice = model_data.advice(formulas, " ".join(names[involved]))
    if model_data.objective.domain.user_written:
        advice += (
            " Your own curve can also seem so if its starts are far from the truth: give it a "
            "starts method, or count time in a unit near the mean time at liberty."
        )
    verb = "are confounded" if len(involved) > 1 else "cannot be estimated"
    return (
        f"{listing(names[involved])} {verb}: other values give every possible outcome the same "
        f"probability. {advice} Drop {listing(names[spare])} from the formula, or hold the "
        "parameter with fixed=."
    )
