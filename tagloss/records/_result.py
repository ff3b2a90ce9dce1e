"""The table that a builder returns, with the columns that tell a model about the study."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._errors import bias_note
from tagloss._files.roles import with_roles
from tagloss._tables.animals import ANIMAL
from tagloss._tables.labels import Notation
from tagloss._tables.units import DAYS, DAYS_IN
from tagloss.records import _left_out, _problems
from tagloss.records._fields import SHEET_ROW
from tagloss.records._left_out import BARE, LEFT_OUT
from tagloss.records._occasions import OCCASIONS
from tagloss.records._problems import (
    CAME_BACK,
    DUPLICATE,
    FAULTY_ANIMAL,
    FILLER,
    UNKNOWN_TAGS,
    UNLISTED_CODE,
    Ledger,
)

# The variables that models supply to formulas.
_SUPPLIED = ("tag", "double", "alone", "age")
# About this many rows go whole into the name by which one build is told from another.
_SAMPLE = 100


class Records(pd.DataFrame):
    """A DataFrame of records, with an account of how it was built.

    A selection or a copy of it is a plain DataFrame, since the account is not true of a part. What
    a model needs is in the columns whose names begin with ``tagloss_``.

    Attributes
    ----------
    problems : pandas.DataFrame
        A row for each faulty source row: its ``table``, its index label ``row``, the ``reason``
        and a ``detail``. Empty if there were none.
    releases : pandas.DataFrame or None
        The numbers released, to pass as a model's ``releases=``. It comes from `from_tag_numbers`,
        and from `from_status` if the table lists animals that were never recaptured.

    Notes
    -----
    **Columns.** One of yours that a model would misread gains ``_source``, as a clock ``time``
    does. A column ``tag``, ``alone``, ``double`` or ``age`` is given under both names. These
    columns are written where they are needed, and survive a merge, a selection and a CSV file.

    - ``tagloss_days`` is the row's ``time`` in days, which tells the unit.
    - ``tagloss_animal`` is an id for each animal. Different tables get different ids.
    - ``tagloss_applied_1`` and so on say when each tag was put on, or are blank if that is unknown.
    - ``tagloss_kept_1`` and so on are 1 if that tag stayed, or blank if a count does not say.
    - ``tagloss_tagging_1_tagger`` and the like hold a column's value when that tag was put on.
    - ``tagloss_occasions`` holds the seasons of histories. Unlike seasons cannot be joined.
    - ``tagloss_left_out`` is the account of the rows that were dropped.

    An ``entry`` of 0 is the tagging. A tag that was already on at first sight has 1e-12.

    **Problems.** Each faulty row is listed once, with the first reason that applies. For most
    reasons ``errors="drop"`` leaves out that row, and one interval runs across a sighting whose
    tags are unknown. A dropped recapture stays among the numbers released. These reasons differ.

    - ``no tags and no permanent mark``: the interval in which the last tag was lost is left out.
      The models allow for such animals going unseen, so this causes no bias.
    - ``duplicate``: the first copy stays, which causes no bias.
    - ``tag came back``: the animal is left out. That biases the rate high, since its tags lasted.
    - ``conflicting sightings`` and ``repeated release``: the animal is left out. Its rows disagree
      on one day, or it has a second release with no new tag and no recapture before it.
    - ``repeated recapture``: one day's recaptures disagree, and are left out. If one recapture was
      entered as a row for each tag, merge those rows.
    - ``numbers of two animals``: the row that joins them is left out, or both if no one row does.
    - ``number on two animals``: both are left out if they were tagged with it, and otherwise the
      later sighting.
    - ``number written twice`` is no problem if most animals have one number on both tags.
    - ``faulty release`` and ``faulty animal``: the row depends on a faulty one. In a log, an animal
      is left out if its first row is faulty, or if any row has no date and there is no
      ``release_date``.

    References
    ----------
    Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding rates for experiments with
    multiple tag types. Biometrics 52: 1410-1416.

    Examples
    --------
    >>> import pandas as pd
    >>> from tagloss import records
    >>> sheet = pd.DataFrame({"status": [2, 1, None], "time": [0.5, 2.0, None]})
    >>> fish = records.from_status(sheet, codes={2: "AA", 1: "A"}, released="AA")
    >>> len(fish), len(fish.problems), fish.releases["count"].tolist()
    (2, 0, [3])
    """

    _metadata: ClassVar[list[str]] = ["problems", "releases"]
    problems: pd.DataFrame
    releases: pd.DataFrame | None


def mark_role(marked: Array) -> dict[str, Array]:
    """Return the ``permanent`` column of the records, which they need only if some are marked."""
    if marked.any():
        return {"permanent": marked}
    return {}


def animal_role(animal: Array) -> dict[str, Array]:
    """Return the column that tells models which rows are one animal, if some are."""
    codes, distinct = pd.factorize(animal)
    if len(distinct) < len(codes):
        return {ANIMAL: codes}
    return {}


def finish(
    roles: Mapping[str, Array],
    others: pd.DataFrame,
    ledgers: Sequence[Ledger],
    *,
    errors: str,
    unit: str | None,
    releases: pd.DataFrame | None = None,
    numbered: bool = False,
) -> Records:
    """Put the records together, and raise or warn about the faults.

    `roles` are the columns that the builder made, and `others` those of the source. `unit` is that
    of the times, if it is known. `numbered` says that the source tells each tag by its number.
    """
    _problems.check_errors(errors)
    table = with_roles(roles, _covariates(others, unit))
    if ANIMAL in roles:
        table[ANIMAL] = _animal_ids(table, roles[ANIMAL])
    if unit is not None and "time" in roles:
        table[DAYS] = roles["time"] * DAYS_IN[unit]
    problems = _problems.list_problems(ledgers)
    bias = ""
    if len(problems):
        bias = " ".join([_bias(table, ledgers, problems, numbered), *_hidden_losses(problems)])
        lines = _problems.describe(ledgers, problems)
        cures = _problems.ADVICE_ON_NUMBERS if numbered else _problems.ADVICE
        advice = _problems.advise(problems, cures) + _problems.numbering(ledgers)
        _problems.raise_or_warn([*lines, bias, *advice], problems, errors)
    return with_account(table, ledgers, problems, bias, releases)


def with_account(
    table: pd.DataFrame,
    ledgers: Sequence[Ledger],
    problems: pd.DataFrame,
    bias: str,
    releases: pd.DataFrame | None = None,
) -> Records:
    """Return a builder's table with its faults, and with those of any builder before it."""
    notes = [note for ledger in ledgers for note in _left_out.left_out_notes(ledger.data)]
    if len(problems):
        counts = problems["reason"].value_counts(sort=False).to_dict()
        notes.append(f"{_left_out.count_by_reason(counts)} {bias}".strip())
    result = Records(table)
    _left_out.write_left_out(result, notes)
    result.attrs = dict(ledgers[0].data.attrs)
    result.problems = problems
    result.releases = releases
    return result


def _covariates(others: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """Return the source's columns, without those of ours that are not true of the records."""
    outdated = [SHEET_ROW, LEFT_OUT, OCCASIONS]
    if unit is not None or "time" in others:
        outdated.append(DAYS)
    others = others.drop(columns=outdated, errors="ignore")
    # In a formula such a name means the model's own variable, so the column gets a second one.
    aliases = {}
    for name in _SUPPLIED:
        if name in others and f"{name}_source" not in others:
            aliases[f"{name}_source"] = others[name].array
    return others.assign(**aliases)


def _animal_ids(table: pd.DataFrame, animal: Array) -> Array:
    """Return ids that no other build has, so that tables can be joined and sorted.

    They are text, because a spreadsheet rounds long numbers.
    """
    sample = table.iloc[:: 1 + len(table) // _SAMPLE].to_numpy(dtype=object)
    digest = hashlib.blake2b(ascii(sample.tolist()).encode(), digest_size=5)
    digest.update(animal.tobytes())
    digest.update(pd.factorize(table["recaptured"])[0].tobytes())
    if "time" in table:
        digest.update(table["time"].to_numpy().tobytes())
    build = digest.hexdigest()
    ids = [f"a{build}-{number}" for number in range(1, animal.max() + 2)]
    return np.array(ids, dtype=object)[animal]


def showing_loss(released: Array, recaptured: Array, marked: Array) -> tuple[Array, Array]:
    """Mark the records that lost a tag, and those that could have shown a loss but had none."""
    start, start_labels = pd.factorize(released)
    end, end_labels = pd.factorize(recaptured)
    notation = Notation.detect(start_labels)
    # The last size serves the unknown labels.
    before = np.array([len(notation.parse(label)) for label in start_labels] + [-1])[start]
    after = np.array([len(notation.parse(label)) for label in end_labels] + [-1])[end]
    could_show = (after >= 0) & (before > np.where(marked, 0, 1))
    return could_show & (after < before), could_show & (after >= before)


def _bias(
    table: pd.DataFrame, ledgers: Sequence[Ledger], problems: pd.DataFrame, numbered: bool
) -> str:
    """Say how many faulty rows showed a loss, and what is known of the effect of their absence.

    A loss in a faulty row may be no loss, so the share of losses gives no direction by itself.
    """
    tallies = [ledger.tally_left_out() for ledger in ledgers]
    losses = np.concatenate([with_loss for with_loss, _ in tallies])
    intact = np.concatenate([without for _, without in tallies])
    bare = int((problems["reason"] == BARE).sum())
    count = f"{np.count_nonzero(losses) + bare:,} of them showed a loss"
    if bare:
        count += f" ({bare:,} of every tag, which the models allow for)"

    reasons = set(problems["reason"]) - {BARE, DUPLICATE}
    if not reasons:
        return f"{count}. Leaving them out does not bias the rate."
    if numbered and reasons - {FAULTY_ANIMAL} == {CAME_BACK}:
        return (
            f"{count}. A number that comes back never fell off, so these are animals whose tags "
            "lasted, and leaving them out biases the rate high."
        )
    marked = np.asarray(table.get("permanent", False))
    animals = np.asarray(table.get("count", 1))
    used_losses, used_intact = showing_loss(
        table["released"].to_numpy(), table["recaptured"].to_numpy(), marked
    )
    return bias_note(
        count,
        losses.sum(),
        losses.sum() + intact.sum(),
        np.sum(used_losses * animals),
        np.sum((used_losses | used_intact) * animals),
    )


def _hidden_losses(problems: pd.DataFrame) -> list[str]:
    """Own up to the rows that `_bias` cannot count, since an unread tag may be a lost one."""
    unread = problems["reason"].isin([UNKNOWN_TAGS, FILLER, UNLISTED_CODE])
    rows = (unread & (problems["table"] != "releases")).sum()
    if not rows:
        return []
    return [
        f"That does not count {rows:,} in which a tag was unknown: if it was lost, leaving them "
        "out biases the rate low."
    ]
