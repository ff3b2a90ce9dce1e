"""The predicted probability of each outcome, for the fitted records or for new ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from tagloss._arrays import Array
from tagloss._design.block_plan import BlockPlan, kinds_of
from tagloss._design.chances import over_groups
from tagloss._design.checks import check_later_sightings, known_ages
from tagloss._design.model_data import Setup
from tagloss._design.predictions import OutcomePrediction
from tagloss._design.queries import covariates_of, needed_columns, new_frame
from tagloss._design.specification import Specification
from tagloss._errors import RecordError, TagLossError, listing
from tagloss._inference.effects import Effects
from tagloss._inference.intervals import LikelihoodInference
from tagloss._inference.restriction import restriction_of
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.fishery import prediction_block
from tagloss._retention.blocks import Block
from tagloss._retention.named_curves import check_not_negative
from tagloss._tables import columns as _columns
from tagloss._tables import tag_ages as _tag_ages
from tagloss._tables.checked_records import tag_ages_in
from tagloss._tables.labels import Combination, fullest_first
from tagloss._tables.marks import read_marks
from tagloss._tables.record_arrays import CheckedRecords, Pool, Rows
from tagloss._types import Exog

# A logit beyond these stands for a probability of 0 or 1: on a boundary, and anywhere.
_CERTAIN_ON_BOUNDARY = 14
_CERTAIN = 200


def outcome_probabilities(
    setup: Setup, point: Array, exog: Exog, effects: Effects | None = None
) -> pd.DataFrame:
    """Return a row for each animal and a column for each label; without `effects`, for no group."""
    rows, index = _rows_to_predict(setup, exog)
    columns: dict[Combination, Array] = {}
    for kept, places, logit in _logits(setup.spec, point, rows, effects, order=0):
        column = columns.setdefault(kept, np.zeros(len(rows)))
        column[places] = expit(logit.value)
    table = _as_frame(setup.spec, columns, index)
    return table.mask(table < 1e-90, 0.0)


def outcome_prediction(
    setup: Setup, inference: LikelihoodInference, exog: Exog
) -> OutcomePrediction:
    """Return `outcome_probabilities` with standard errors, by the delta method on the logits."""
    spec = setup.spec
    maximum = inference.maximum
    effects = inference.effects
    rows, index = _rows_to_predict(setup, exog)
    logits: dict[Combination, Array] = {}
    errors: dict[Combination, Array] = {}
    for kept, places, logit in _logits(spec, maximum.point, rows, effects, order=1):
        gradients, effect_gradients = np.hsplit(logit.gradient, [len(maximum.point)])
        effect_variance = 0.0
        if effects is not None and effect_gradients.size:
            # A group's effects move with the coefficients, and are uncertain in themselves.
            group = spec.group_codes(rows.covariates[str(spec.parameters.group)][places])
            gradients = gradients + np.einsum(
                "ij,ijk->ik", effect_gradients, effects.gradients[group]
            )
            effect_variance = np.einsum(
                "ij,ijk,ik->i", effect_gradients, effects.covariance[group], effect_gradients
            )
        on_boundary = maximum.irregular(gradients)
        certain = np.abs(logit.value) > np.where(on_boundary, _CERTAIN_ON_BOUNDARY, _CERTAIN)
        error = np.sqrt(inference.covariance.errors(gradients) ** 2 + effect_variance)
        if kept not in logits:
            logits[kept] = np.full(len(rows), -np.inf)
            errors[kept] = np.zeros(len(rows))
        logits[kept][places] = np.where(certain, np.copysign(np.inf, logit.value), logit.value)
        errors[kept][places] = np.where(on_boundary, np.nan, error)
    restriction = restriction_of(maximum)
    if restriction.ridges:
        # On a boundary, a chance in an empty cell may be too near 0 or 1 to show that it can move.
        for kept, places, logit in _logits(spec, maximum.interior, rows, effects, order=1):
            gradients = logit.gradient[:, : len(maximum.point)]
            logits[kept][places[restriction.confounded(gradients)]] = np.nan
    return OutcomePrediction(
        _as_frame(spec, logits, index), _as_frame(spec, errors, index), inference
    )


def _as_frame(
    spec: Specification, columns: dict[Combination, Array], index: pd.Index
) -> pd.DataFrame:
    write = spec.parameters.notation.format
    return pd.DataFrame({write(kept): columns[kept] for kept in fullest_first(columns)}, index)


def _logits(
    spec: Specification, point: Array, rows: Rows, effects: Effects | None, order: int
) -> Iterator[tuple[Combination, Array, Evaluation]]:
    """Yield the tags kept, the places of some rows, and the logit of that outcome in those rows.

    Where the rows name their groups, a gradient ends with the derivatives in the group's effects.
    """
    dependence = spec.parameters.dependence
    check_later_sightings(spec.parameters, rows)
    if dependence.traits.remembers and rows.entry.any():
        raise TagLossError(
            f"Under {dependence.name}, a later sighting depends on the animal's earlier ones, "
            "which predict does not have. Give exog= rows without an entry, or use fittedvalues."
        )
    for kind, places in kinds_of(rows):
        block = prediction_block(spec, kind, rows.take(places))
        check_not_negative(block.additive_hazards(point))
        for kept, logit in _block_logits(spec, block, point, effects, order).items():
            yield kept, places, logit


def _block_logits(
    spec: Specification, block: Block, point: Array, effects: Effects | None, order: int
) -> dict[Combination, Evaluation]:
    """Return the logit of each label, which may stand for several cells."""
    points = point
    groups_known = False
    if effects is not None and block.group is not None:
        points = np.hstack([np.tile(point, (len(block), 1)), effects.modes[block.group]])
        groups_known = True
    variables = Variables(order)
    labels = [kept for _, kept in block.cells]
    result = {}
    with np.errstate(all="ignore"):
        n_effects = len(spec.parameters.random)
        logs = over_groups([block], points.T, variables, n_effects, groups_known, _cell_weights)
        cells = list(zip(labels, logs, strict=True))
        for label in dict.fromkeys(labels):
            own = [log for kept, log in cells if kept == label]
            others = [log for kept, log in cells if kept != label]
            log_others = jet.logsumexp(others) if others else Jet(-jet.HUGE)
            logit = jet.logsumexp(own) - log_others
            result[label] = variables.by_row(logit, points.shape[-1], order)
    return result


def _cell_weights(blocks: Sequence[Block], values: list[list[Jet]]) -> list[Jet]:
    """Return each cell's log weight, which is not yet conditional on a recapture.

    A recapture is likelier to come from a group that keeps its tags, so the average over groups
    is taken first.
    """
    (block,) = blocks
    weights, _ = block.log_weights(values[0])
    # The zeros give a result for every row, even where nothing differs among them.
    return [weight + np.zeros(len(block)) for weight in weights]


def _rows_to_predict(setup: Setup, exog: Exog) -> tuple[Rows, pd.Index]:
    if exog is None:
        return _fitted_rows(setup.model_data.records_for("predict"))
    frame = new_frame(exog)
    return _NewRecords(setup, frame).rows(), frame.index


def _fitted_rows(records: CheckedRecords) -> tuple[Rows, pd.Index]:
    """Return one row for each of the caller's rows that was used, given its own release."""
    positions, first = np.unique(records.position, return_index=True)
    records = records.take(first[positions >= 0])
    pools: list[Pool] = [{tags: 1.0} for tags in records.labels]
    return replace(records.rows, pool=records.released, pools=pools, exact=None), records.index


class _NewRecords:
    """Reads ``exog`` by the fitted table's column names. What never varied may be left out."""

    def __init__(self, setup: Setup, frame: pd.DataFrame) -> None:
        self._spec = setup.spec
        self._totals = setup.totals
        self._wide = setup.description.wide
        self._frame = frame

    def rows(self) -> Rows:
        """Return the checked rows."""
        released = self._released()
        codes, labels = self._read_labels(released)
        times = self._times()
        pools: list[Pool] = [{tags: 1.0} for tags in labels]
        rows = Rows(
            {}, times["time"], times["entry"], self._marked(), codes, pools, times.get("earliest")
        )
        needed = self._needed_covariates(rows)
        no_outcome = np.full(len(codes), -1)
        tags = _tag_ages.read_tags(self._frame, labels, codes, no_outcome, rows.entry)
        # Without a builder's columns, the ages follow from the animals' stories, as in the fit.
        applied = (
            tag_ages_in(self._frame, self._totals.names, released) if tags is None else tags.applied
        )
        if applied is not None:
            rows = replace(rows, applied=known_ages(applied, self._spec.parameters))
        return replace(rows, covariates=covariates_of(self._spec, self._frame, needed))

    def _column(self, role: str, default: str | float | None = None) -> pd.Series:
        fitted_name = self._totals.names.get(role, role)
        for name in (fitted_name, role):
            if _columns.match_column(self._frame.columns, name) is not None:
                return _columns.get_column(self._frame, name, role)
        if default is None:
            raise RecordError(f"exog has no column {fitted_name!r}. Add it.")
        return pd.Series(default, self._frame.index, name=role)

    def _released(self) -> pd.Series:
        fitted = self._totals.releases
        default = self._spec.parameters.notation.format(fitted[0]) if len(fitted) == 1 else None
        return self._column("released", default)

    def _read_labels(self, released: pd.Series) -> tuple[Array, list[Combination]]:
        """Return each row's code, and the tags behind each code."""
        types = set(self._spec.parameters.curves)
        (codes,), labels, _ = _columns.read_labels([released], self._spec.parameters.notation)
        known = [code for code, tags in enumerate(labels) if tags and set(tags) <= types]
        fix = f"The types are {listing(sorted(types))}."
        _columns.check_rows(released, ~np.isin(codes, known), "unknown tags", fix)
        return codes, labels

    def _times(self) -> dict[str, Array]:
        """Return ``time``, ``entry`` and, for an interval that is averaged over, ``earliest``."""
        columns = {**self._time_columns(), "entry": self._column("entry", 0.0)}
        times = {}
        for role, column in columns.items():
            times[role] = _columns.read_times(column)
            _columns.check_rows(column, np.isnan(times[role]), "missing values", "Fill them in.")
        late = times["entry"] > times["time"]
        model_data = "an entry later than the recapture"
        _columns.check_rows(columns["entry"], late, model_data, "Correct it.")
        return times

    def _time_columns(self) -> dict[str, pd.Series]:
        frame = self._frame
        if self._wide is not None and self._wide.interval:
            ends = [_columns.match_column(frame.columns, name) for name in self._wide.interval]
            if None not in ends:
                average = self._wide.average
                return _columns.read_interval(frame[ends[0]], frame[ends[1]], average=average)
            if "time" in frame:
                return {"time": frame["time"]}
        if self._spec.by_period:
            names = self._totals.names
            if "time" in frame and _columns.match_column(frame.columns, names["earliest"]) is None:
                return {"time": frame["time"]}
            return _columns.read_interval(
                self._column("earliest"), self._column("time"), average=True
            )
        return {"time": self._column("time", 1.0 if self._totals.timeless else None)}

    def _marked(self) -> Array:
        """Return whether each animal has a permanent mark."""
        share = self._totals.permanent
        column = self._column("permanent", bool(share) if share in (0, 1) else None)
        flags = read_marks(column)
        _columns.check_rows(column, np.isnan(flags), "missing values", "Fill them in.")
        return flags == 1

    def _needed_covariates(self, rows: Rows) -> list[str]:
        parameters = self._spec.parameters
        fishery = self._spec.fishery
        needs_mortality = fishery is not None and rows.earliest is not None
        names = []
        if fishery is not None and needs_mortality:
            names += fishery.columns
        for kind, _ in kinds_of(rows):
            predictor_plans = BlockPlan(parameters, kind, own=needs_mortality).predictors
            names += needed_columns(self._spec, predictor_plans)[1]
        group = parameters.group
        if group is not None and _columns.match_column(self._frame.columns, group) is not None:
            names.append(group)
        return list(dict.fromkeys(names))
