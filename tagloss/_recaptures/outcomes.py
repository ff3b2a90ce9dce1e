"""Predicted probabilities of each outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from tagloss import _animals, _columns
from tagloss._arrays import Array
from tagloss._checked_records import Pool, Rows
from tagloss._design.chances import over_groups
from tagloss._design.checks import known_ages
from tagloss._design.layout import Layout, kinds_of
from tagloss._design.problem import Setup
from tagloss._design.queries import covariates_of, needed_columns, new_frame
from tagloss._errors import RecordError, TagLossError, check_alpha, listing
from tagloss._inference.intervals import LikelihoodInference
from tagloss._labels import Combination, fullest_first
from tagloss._numerics import jet
from tagloss._numerics.derivatives import Evaluation
from tagloss._numerics.jet import Jet
from tagloss._numerics.predictors import Variables
from tagloss._recaptures.problem import cells_of
from tagloss._recaptures.random_effects import Effects
from tagloss._results.view import check_not_negative
from tagloss._retention.blocks import Block
from tagloss._retention.frailty import Frailty


def outcome_probabilities(
    setup: Setup, point: Array, exog: Any, effects: Effects | None = None
) -> pd.DataFrame:
    """Return a row for each animal and a column for each label; without `effects`, for no group."""
    rows, index = _rows(setup, exog)
    columns: dict[Combination, Array] = {}
    for kept, places, logit in _logits(setup, point, rows, effects, 0):
        columns.setdefault(kept, np.zeros(len(rows)))[places] = expit(logit.value)
    return _frame(setup, columns, index).mask(lambda table: table < 1e-90, 0.0)


class OutcomePrediction:
    """Predicted probabilities with intervals from the logit scale, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : pandas.DataFrame
        A row for each animal and a column for each outcome. A probability that a boundary makes
        0 or 1 has no standard error and no interval; the others take the boundary as known.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52: 1410-1416.

    Examples
    --------
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> res.get_prediction({"released": "AB", "time": [1, 5]}).summary_frame()
    """

    def __init__(self, setup: Setup, inference: LikelihoodInference, exog: Any) -> None:
        rows, index = _rows(setup, exog)
        logits: dict[Combination, Array] = {}
        errors: dict[Combination, Array] = {}
        maximum = inference.maximum
        size, effects = len(maximum.point), inference.effects
        for kept, places, logit in _logits(setup, maximum.point, rows, effects, 1):
            gradients, own, variance = logit.gradient[:, :size], logit.gradient[:, size:], 0.0
            if effects is not None and own.size:
                group = setup.spec.group_codes(
                    rows.covariates[str(setup.spec.parameters.group)][places]
                )
                gradients = gradients + np.einsum("ij,ijk->ik", own, effects.gradients[group])
                variance = np.einsum("ij,ijk,ik->i", own, effects.covariance[group], own)
            edge = maximum.irregular(gradients)
            values = (
                np.where(np.abs(logit.value) > np.where(edge, 14, 200), np.inf, 1) * logit.value
            )
            logits.setdefault(kept, np.full(len(rows), -np.inf))[places] = values
            spread = np.where(
                edge, np.nan, np.sqrt(inference.covariance.errors(gradients) ** 2 + variance)
            )
            errors.setdefault(kept, np.zeros(len(rows)))[places] = spread
        self._logits, self._errors = _frame(setup, logits, index), _frame(setup, errors, index)
        self._distribution = stats.t(inference.covariance.df) if inference.use_t else stats.norm
        self.predicted = expit(self._logits)
        self.se = self.predicted * expit(-self._logits) * self._errors

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` limits of `summary_frame`, at level 1 - `alpha`."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis(
            ["lower", "upper"], axis=1
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each animal and outcome.

        Parameters
        ----------
        alpha : float
            1 less the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, as statsmodels names them.
        """
        check_alpha(alpha)
        logits = self._logits.to_numpy()
        half = self._distribution.isf(alpha / 2) * self._errors.to_numpy()
        columns = {
            "predicted": self.predicted,
            "se": self.se,
            "ci_lower": expit(logits - half),
            "ci_upper": expit(logits + half),
        }
        levels = [self._logits.index.to_flat_index(), self._logits.columns]
        index = pd.MultiIndex.from_product(levels, names=["row", "outcome"])
        return pd.DataFrame({name: np.ravel(table) for name, table in columns.items()}, index)


def _frame(setup: Setup, columns: dict[Combination, Array], index: pd.Index) -> pd.DataFrame:
    notation = setup.spec.parameters.notation
    return pd.DataFrame({notation.format(k): columns[k] for k in fullest_first(columns)}, index)


def _logits(
    setup: Setup, point: Array, rows: Rows, effects: Effects | None, order: int
) -> Iterator[tuple[Combination, Array, Evaluation]]:
    """Yield the logit of each label for the rows of each kind."""
    spec = setup.spec
    if spec.parameters.dependence is Frailty and rows.entry.any():
        raise TagLossError(
            "Under frailty, a later sighting depends on the animal's earlier ones, which predict "
            "does not have. Give exog= rows without an entry, or use fittedvalues."
        )
    for kind, places in kinds_of(rows):
        block = spec.retention_block(kind, rows.take(places), reporting=True)
        check_not_negative(block.additive_hazards(point))
        variables, points = Variables(order), point
        if given := effects is not None and block.group is not None:
            points = np.hstack([np.tile(point, (len(block), 1)), effects.modes[block.group]])
        with np.errstate(all="ignore"):
            logs = over_groups(
                [block], points.T, variables, len(spec.parameters.random), given, _logs
            )
            labelled = list(zip((kept for _, kept in block.cells), logs, strict=True))
            found = {}
            for label in dict(labelled):
                own = jet.logsumexp(x for kept, x in labelled if kept == label)
                others = [x for kept, x in labelled if kept != label] or [Jet(-jet.HUGE)]
                found[label] = variables.by_row(
                    own - jet.logsumexp(others), points.shape[-1], order
                )
        yield from ((label, places, logit) for label, logit in found.items())


def _logs(blocks: Sequence[Block], values: list[list[Jet]]) -> list[Jet]:
    return blocks[0].log_probabilities(values[0])


def _rows(setup: Setup, exog: Any) -> tuple[Rows, pd.Index]:
    if exog is not None:
        frame = new_frame(exog)
        return _new_rows(setup, frame), frame.index
    records = cells_of(setup, "predict", counts=False).records
    places, first = np.unique(records.position, return_index=True)
    records = records.take(first[places >= 0])
    pools: list[Pool] = [{tags: 1.0} for tags in records.labels]
    return replace(records.rows, pool=records.released, pools=pools, exact=None), records.index


def _new_rows(setup: Setup, frame: pd.DataFrame) -> Rows:
    spec, totals = setup.spec, setup.totals
    notation, types = spec.parameters.notation, set(spec.parameters.curves)

    def column(role: str, default: Any = None) -> pd.Series:
        for name in (totals.names.get(role, role), role):
            if _columns.match_column(frame.columns, name) is not None:
                return _columns.get_column(frame, name, role)
        if default is None:
            raise RecordError(f"exog has no column {totals.names.get(role, role)!r}. Add it.")
        return pd.Series(default, frame.index, name=role)

    only = notation.format(totals.releases[0]) if len(totals.releases) == 1 else None
    released = column("released", only)
    (codes,), labels, _ = _columns.read_labels([released], notation)
    unknown = np.array([*(not tags or not set(tags) <= types for tags in labels), True])[codes]
    _columns.check_rows(
        released, unknown, "unknown tags", f"The types are {listing(sorted(types))}."
    )
    wide = setup.description.wide
    ends = [_columns.match_column(frame.columns, x) for x in (wide.interval if wide else ())]
    if wide and ends and None not in ends:
        spans = _columns.read_interval(frame[ends[0]], frame[ends[1]], average=wide.average)
    else:
        spans = {
            "time": frame["time"]
            if ends and "time" in frame
            else column("time", 1.0 if totals.timeless else None)
        }
    spans["entry"] = column("entry", 0.0)
    times = {role: _columns.read_times(values) for role, values in spans.items()}
    marked = column("permanent", {0.0: False, 1.0: True}.get(totals.permanent))
    flags = _columns.read_flags(marked)
    for values, numbers in [(marked, flags), *((spans[role], times[role]) for role in spans)]:
        _columns.check_rows(values, np.isnan(numbers), "missing values", "Fill them in.")
    late = times["entry"] > times["time"]
    _columns.check_rows(spans["entry"], late, "an entry later than the recapture", "Correct it.")
    pools: list[Pool] = [{tags: 1.0} for tags in labels]
    rows = Rows({}, times["time"], times["entry"], flags == 1, codes, pools, times.get("earliest"))
    layouts = [Layout(spec.parameters, kind, own=False) for kind, _ in kinds_of(rows)]
    names = dict.fromkeys(name for each in layouts for name in needed_columns(spec, each.slots)[1])
    if _columns.match_column(frame.columns, group := spec.parameters.group or "") is not None:
        names[group] = None
    if tags := _animals.read_tags(frame, labels, codes, 0 * codes - 1, rows.entry):
        rows = replace(rows, applied=known_ages(tags.applied, spec.parameters))
    return replace(rows, covariates=covariates_of(spec, frame, names))
