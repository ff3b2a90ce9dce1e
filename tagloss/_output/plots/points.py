"""The points of a figure: retention at a few ages, estimated from the records without a curve.

A tag is a *trial*, from one sighting to the next, if its animal would have been recognised without
it. Where every trial starts at tagging, retention is the share kept. For two like tags that gives
Wetherall's 2 r_d / (r_s + 2 r_d), and for unlike tags r_AB / (r_AB + r_B).

A trial that starts later tells only of the ages that it spans. The points are then a life table,
with a free loss at tagging and a free hazard from each point to the next, fitted to all the trials.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from statsmodels.stats.proportion import proportion_confint

from tagloss._arrays import Array
from tagloss._design.fit_checks import time_bins
from tagloss._design.queries import covariates_of
from tagloss._design.totals import group_keys, grouping_factors
from tagloss._errors import in_words
from tagloss._output.conversion import Bins
from tagloss._output.notes import counted
from tagloss._output.plots.fitted_curves import Group
from tagloss._tables.record_arrays import CheckedRecords

_FEWEST_TRIALS = 10
_MOST_POINTS = 10
# A group is thin with fewer records than this, beside one that has ten times as many.
_FEWEST_RECORDS = 20
# The range of the cumulative hazard from one point to the next.
_LEAST_STEP = 1e-10
_MOST_STEP = 25.0


@dataclass(frozen=True)
class Points:
    """A table of `empirical_retention`, and the places of the groups that it belongs to."""

    groups: list[int]
    table: pd.DataFrame


def is_thin(size: int, largest: int) -> bool:
    """Say whether a group has very few records, beside the `largest` group's."""
    # A group that the caller made up has no records, and its band rests on the others.
    return 0 < size < _FEWEST_RECORDS and 10 * size <= largest


def thin_groups(groups: Sequence[Group], notes: list[str]) -> list[int]:
    """Return the places of groups so small that their intervals would hide the others."""
    setup = groups[0].setup
    sizes = [group_size(group) for group in groups]
    thin = [place for place, size in enumerate(sizes) if is_thin(size, max(sizes))]
    if thin:
        named = {groups[place].short_label: sizes[place] for place in thin}
        counts = [f"{label} ({counted(size, setup.totals.noun)})" for label, size in named.items()]
        notes.append(f"Too few records for a band or points: {in_words(counts)}.")
    return thin


def find_points(
    groups: Sequence[Group], bins: Bins, alpha: float, c_hat: float, notes: list[str]
) -> list[Points]:
    """Return each distinct set of points, and add to `notes` how they differ from the curves."""
    setup = groups[0].setup
    spec = setup.spec
    records = setup.model_data.records_for("A point")
    found: dict[tuple[tuple[str, ...], bytes], Points] = {}
    thin = thin_groups(groups, notes)
    for place, group in enumerate(groups):
        if not group.single or place in thin:
            continue
        types = tuple(tags[0] for tags in group.combinations)
        members, pooled = _members(group, records)
        key = (types, members.tobytes())
        if key not in found:
            trials = tag_trials(records, types, members)
            found[key] = Points([], empirical_retention(trials, bins, alpha, c_hat))
            if len(trials) and not (trials["start"] == 0).any():
                notes.append("No points where no tag was followed from its tagging.")
        found[key].groups.append(place)
        if pooled:
            notes.append(f"Points pool every {' and '.join(pooled)}.")
        if any("double" in spec.designs[name].variables for name in group.animals.formulas):
            notes.append("Curves are for a tag that was put on singly.")
    if not found:
        return []

    # Without a permanent mark, the animals that come back are mostly those of the better groups.
    selected = any(group.animals.averaged for group in groups) and not records.rows.permanent.all()
    if selected:
        notes.append("Points can lie above the curve, as groups that keep their tags return more.")
    if not spec.parameters.dependence.traits.independent:
        notes.append("Points take tags as independent, and the model does not.")
    if spec.parameters.reports:
        notes.append("Points assume equal reporting.")
    return [points for points in found.values() if len(points.table)]


def group_size(group: Group) -> int:
    """Count the records of a group's animals that came back; 0 if the fit has no records."""
    records = group.setup.records
    if records is None:
        return 0
    return int(records.count[_returned(group, records)].sum())


def oldest_seen(group: Group) -> float:
    """Return the greatest age at which a group's tags were looked for; infinite if unknown."""
    records = group.setup.records
    if records is None:
        return np.inf
    return float(np.max(records.rows.oldest[_returned(group, records)], initial=0))


def _returned(group: Group, records: CheckedRecords) -> Array:
    """Mark the records of a group's animals that came back, and had been given one of its tags."""
    types = set().union(*group.combinations)
    has_tag = np.array([not types.isdisjoint(tags) for tags in records.labels])[records.released]
    members, _ = _members(group, records)
    return members & has_tag & ~np.isnan(records.rows.oldest)


def _members(group: Group, records: CheckedRecords) -> tuple[Array, list[str]]:
    """Mark the records at a group's factor levels, and list the covariates that this pools."""
    spec = group.setup.spec
    covariates = records.rows.covariates
    wanted = covariates_of(spec, group.exog, group.exog.columns)
    members = np.ones(len(records.rows), dtype=bool)
    pooled = list(wanted)
    for name, value in wanted.items():
        if name == spec.parameters.group or group_keys(spec, [], {name: covariates[name]}):
            members &= pd.Series(covariates[name]).isin(list(value)).to_numpy()
            pooled.remove(name)
    for factor in grouping_factors(spec, group.animals.formulas, wanted):
        members &= factor.level_codes(covariates) == factor.level_codes(wanted)[0]
        pooled = [name for name in pooled if name not in factor.variables]
    return members, pooled


def tag_trials(records: CheckedRecords, types: Sequence[str], members: Array) -> pd.DataFrame:
    """Return the trials of some types of tag, with a row for each tag of each record in `members`.

    ``kept`` and ``lost`` count tags that were ``start`` old at one sighting, and would be ``end``
    old at the next. ``time`` is ``end``, or the middle of an interval of recapture. A trial is
    ``paired`` if a like tag vouches for it, and ``exact`` if its time is that of the loss.
    """
    rows = records.rows
    # These arrays have a row for each place of a tag on an animal, and a column for each record.
    stayed = records.stayed()
    padded_labels = [[*tags, *[""] * (len(stayed) - len(tags))] for tags in records.labels]
    tag_type = np.array(padded_labels)[records.released].T
    wanted = np.isin(padded_labels, types)[records.released].T
    if rows.told is not None:
        # Where a record does not say which of like tags stayed, they share the loss.
        alike = tag_type[:, None] == tag_type
        stayed = np.where(rows.told, stayed, (alike * stayed).sum(axis=1) / alike.sum(axis=1))
    applied = np.zeros(wanted.shape) if rows.applied is None else rows.applied
    known_without_it = rows.permanent | (records.sizes(records.recaptured) > 1)
    columns = {
        "start": rows.entry - applied,
        "end": rows.time - applied,
        "time": rows.midpoint - applied,
        "kept": np.where(known_without_it, stayed * records.count, 0),
        "lost": (1.0 - stayed) * records.count,
        "paired": (wanted.sum(axis=0) > 1) & ~rows.permanent,
        "exact": False if rows.exact is None else rows.exact,
    }
    used = wanted & members & ~np.isnan(rows.time) & (columns["kept"] + columns["lost"] > 0)
    return pd.DataFrame(
        {name: np.broadcast_to(values, wanted.shape)[used] for name, values in columns.items()}
    )


def empirical_retention(
    trials: pd.DataFrame, bins: Bins, alpha: float, c_hat: float = 1
) -> pd.DataFrame:
    """Return ``time``, ``estimate``, ``lower`` and ``upper`` for each bin of tag age."""
    if not (trials["start"] == 0).any():
        return pd.DataFrame(columns=["time", "estimate", "lower", "upper"], dtype=float)
    tags = (trials["kept"] + trials["lost"]).to_numpy()
    needs_life_table = (trials["start"] > 0).any() or trials["exact"].any()
    bin_of_trial = _age_bins(trials["end"].to_numpy(), tags, bins, needs_life_table)
    total = np.bincount(bin_of_trial, tags)
    mean_time = np.bincount(bin_of_trial, tags * trials["time"]) / total
    if needs_life_table:
        estimate, effective = _life_table(trials, mean_time)
    else:
        estimate = np.bincount(bin_of_trial, trials["kept"]) / total
        paired = np.bincount(bin_of_trial, tags * trials["paired"])
        # Two like tags vouch for each other, which multiplies the variance by 2 - estimate.
        effective = total / (1 + (1 - estimate) * paired / total)
    effective = effective / c_hat
    lower, upper = proportion_confint(estimate * effective, effective, alpha, "wilson")
    return pd.DataFrame(
        {
            "time": mean_time,
            "estimate": estimate,
            "lower": np.clip(lower, 0, estimate),
            "upper": np.clip(upper, estimate, 1),
        }
    )


def _age_bins(age: Array, tags: Array, bins: Bins, life_table: bool) -> Array:
    """Return each trial's bin. By default each joins its neighbours until it has enough tags."""
    if bins is not None:
        return _renumbered(time_bins(age, tags, bins))
    if life_table and len(np.unique(age)) > _MOST_POINTS:
        # Old tags are few, and bins of equal numbers would leave their ages without a point.
        count = int(np.clip(tags.sum() // 30, 4, _MOST_POINTS))
        bins = list(age.max() * np.linspace(0, 1, count + 1) ** 1.5)
    bin_of_trial = time_bins(age, tags, bins)
    sizes = np.bincount(bin_of_trial, tags)
    joined = np.zeros(len(sizes), dtype=int)
    current = 0
    filled = 0.0
    for place, size in enumerate(sizes):
        if filled >= _FEWEST_TRIALS and sizes[place:].sum() >= _FEWEST_TRIALS / 2:
            current += 1
            filled = 0.0
        joined[place] = current
        filled += size
    return _renumbered(joined[bin_of_trial])


def _renumbered(bin_of_trial: Array) -> Array:
    """Return the same bins, numbered from 0 without the empty ones."""
    return np.unique(bin_of_trial, return_inverse=True)[1]


def _life_table(trials: pd.DataFrame, ages: Array) -> tuple[Array, Array]:
    """Return retention at some ages, and the numbers of simple trials that would be as precise.

    The unknowns are *steps* of cumulative hazard: one at tagging, and one up to each age.
    """
    trials = trials.groupby(["start", "time", "paired", "exact"], as_index=False).sum()
    time = trials["time"].to_numpy()
    kept = trials["kept"].to_numpy()
    lost = trials["lost"].to_numpy()
    exact = trials["exact"].to_numpy()
    edges = np.union1d(0, ages)
    if len(edges) == 1:
        edges = np.arange(2.0)
    size = len(edges)

    shares = _shares_of_steps(edges, trials["start"].to_numpy(), time)
    step_of_loss = np.clip(np.searchsorted(edges, time), 1, size - 1)
    exact_losses = np.bincount(step_of_loss, lost * exact, size)
    exposure = (kept + lost * exact) @ shares
    # The losses that are known only to lie within their trial.
    censored = (lost > 0) & ~exact & shares.any(axis=1)
    steps = _fit_steps(shares[censored], lost[censored], exposure, exact_losses)

    # For the variance, half a loss in each step keeps one without any from seeming certain.
    padded_shares = np.vstack([shares[censored], np.eye(size)])
    padded_losses = np.append(lost[censored], np.full(size, 0.5))
    paired = np.append(trials["paired"].to_numpy()[censored], np.zeros(size))
    padded_steps = _fit_steps(padded_shares, padded_losses, exposure + 0.5, exact_losses)

    # A sandwich variance, since paired trials are not independent.
    chance = -np.expm1(-padded_shares @ padded_steps)
    weights = padded_losses * (1 - chance) / chance**2
    from_exact = np.diag(exact_losses / padded_steps**2)
    information = padded_shares.T @ (padded_shares * weights[:, None]) + from_exact
    paired_weights = weights * (1 + chance * paired)
    score_variance = padded_shares.T @ (padded_shares * paired_weights[:, None]) + from_exact
    since_tagging = _shares_of_steps(edges, np.zeros(len(ages)), ages)
    influence = np.linalg.solve(information, since_tagging.T)
    variance = np.einsum("ik,ij,jk->k", influence, score_variance, influence)

    retention = np.exp(-since_tagging @ steps).round(8)
    return retention, np.expm1(since_tagging @ padded_steps) / variance


def _shares_of_steps(edges: Array, start: Array, end: Array) -> Array:
    """Return how much of each step lies between `start` and `end`, as (spans, steps).

    The first step is tagging itself, and the last runs on past its edge.
    """
    bottoms = edges[:-1]
    tops = np.append(edges[1:-1], np.inf)
    overlap = np.clip(end[:, None], bottoms, tops) - np.clip(start[:, None], bottoms, tops)
    return np.column_stack([start == 0, overlap / np.diff(edges)])


def _fit_steps(shares: Array, lost: Array, exposure: Array, exact_losses: Array) -> Array:
    """Return the maximum-likelihood steps of a life table.

    Parameters
    ----------
    shares : (trials, steps)
        `_shares_of_steps` of the trials within which a tag was lost.
    lost : (trials,)
        The tags lost in each.
    exposure, exact_losses : (steps,)
        The tags known to have been on through each step, and those lost at a known time in it.
    """
    watched = exposure + lost @ shares + 1
    losses = lost @ (shares / shares.sum(axis=1, keepdims=True)) + exact_losses
    start = (losses + 0.5) / watched
    # The search is in units of each step's rough standard error.
    scale = np.sqrt(start / watched)

    def cost(scaled: Array) -> tuple[float, Array]:
        steps = scaled * scale
        chance = -np.expm1(-shares @ steps)
        value = exposure @ steps - lost @ np.log(chance) - exact_losses @ np.log(steps)
        gradient = exposure - (lost * (1 / chance - 1)) @ shares - exact_losses / steps
        return value, gradient * scale

    # A step with a loss that nothing else explains has a barrier at 0, which would stall a search.
    in_one_step = (shares > 0).sum(axis=1) == 1
    certain_losses = lost[in_one_step] @ (shares[in_one_step] > 0) + exact_losses
    least = np.maximum(1e-2 * certain_losses / watched, _LEAST_STEP)
    bounds = np.column_stack([least / scale, _MOST_STEP / scale])
    options = {"ftol": 1e-14, "gtol": 1e-7}
    return scale * minimize(cost, start / scale, jac=True, bounds=bounds, options=options).x
