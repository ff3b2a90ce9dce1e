"""Files that look like histories of live encounters and are not, or that a spreadsheet has spoilt.

Leaving out the rows that show it would bias the rest, so these are refused whatever ``errors=`` is.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._tables import columns as _columns
from tagloss.records import _fields
from tagloss.records._capture_histories import CaptureHistories, from_now_on
from tagloss.records._signs import Captures

# A fault in no more than this share of the rows is taken as a slip, and those rows are listed.
_SLIPS = 0.01
# Live encounters have the pattern of a live-dead file with less than this chance.
_BY_CHANCE = 1e-3


def _are_slips(faulty: int, rows: int) -> bool:
    return faulty < 2 or faulty <= _SLIPS * rows


def check_leading_zeros(column: pd.Series, captures: Captures) -> None:
    """Refuse histories with a character for each occasion that have been taken for numbers."""
    texts = [str(text).strip() for text in _columns.factorize(column)[1]]
    if not texts or not all(re.fullmatch(r"[1-9]\d*(\.0)?", text) for text in texts):
        return
    lengths = captures.lengths[captures.sources.group]
    lengths = lengths[lengths > 0]
    short = int((lengths < lengths.max()).sum())
    unusual = int((lengths != captures.usual_length).sum())
    if all(text.endswith(".0") for text in texts):
        raise RecordError(
            f"Every history in column {column.name!r} ends in .0, so they were once numbers, and "
            "have lost any leading zeros. Read the original file as text, with text=."
        )
    if not _are_slips(min(short, unusual), len(lengths)):
        raise RecordError(
            f"The histories in column {column.name!r} have from {lengths.min()} to {lengths.max()} "
            "occasions, and none begins with 0. They seem to have lost their leading zeros, as in "
            "a spreadsheet. Read the original as text, or put the zeros back with "
            f"data[{column.name!r}].str.zfill({lengths.max()})."
        )


def check_states(columns: list[pd.Series], captures: Captures) -> None:
    """Refuse histories that have other digits or letters beside 0 and 1."""
    if not (captures.signs == b"!").any():
        return
    states: set[str] = set()
    names = []
    has_state = np.zeros(len(columns[0]), dtype=bool)
    for column in columns:
        codes, cells = _columns.factorize(column)
        found = [_states_in(cell, whole=len(columns) > 1) for cell in cells]
        if any(found):
            names.append(column.name)
            states.update(*found)
            has_state |= np.array([*map(bool, found), False])[codes]
    if _are_slips(int(has_state.sum()), len(has_state)):
        return
    message = (
        f"The histories hold {listing(sorted(states), 6)} beside 0 and 1, in {listing(names, 6)}. "
        "Multistate histories, and codes for a dead animal, are not supported. If every state is a "
        "live sighting, and the states are alike in survival and detection, write 1 for each. If "
        "the codes say which tags were on, give their meanings with codes= and tags=."
    )
    if len(columns) > 1:
        message += " If a column is not an occasion, leave it out of history=."
    raise RecordError(message)


def _states_in(cell: object, whole: bool) -> set[str]:
    """Return the codes other than 0 and 1 in a history, or in the `whole` cell of an occasion."""
    text = str(cell).strip()
    if whole:
        codes = [text.removesuffix(".0")]
    elif re.search(r"[,;\s]", text):
        codes = re.split(r"[,;\s]+", text)
    else:
        codes = list(text)
    plain = ("", "0", "1", "true", "false")
    return {code for code in codes if code.isalnum() and _fields.key(code) not in plain}


def check_negative_counts(column: pd.Series) -> None:
    """Refuse counts that mark removed animals by their sign, as those of program MARK do."""
    name = repr(column.name)
    _columns.check_rows(
        column,
        _fields.numbers(column) < 0,
        "negative counts",
        "In program MARK those are animals that were removed at their last capture. Say so with "
        f"data['removed'] = data[{name}] < 0, and then data[{name}] = data[{name}].abs().",
    )


def warn_of_live_and_dead(study: CaptureHistories) -> None:
    """Warn of histories in pairs of places, for seen alive and found dead, as in known-fate files.

    None of those begins in an even place, and nothing follows a 1 in one. A small study of live
    encounters may look so by chance, which is judged by how often its animals were seen again.
    """
    occasions = len(study.moments)
    # Places are counted from 1, so the even ones have odd positions.
    if occasions % 2 or (study.first % 2).any():
        return
    # The last pair of places has too little after it to tell.
    sightings = study.seen[:, :-2]
    seen_again = sightings & from_now_on(study.seen)[:, 1:-1]
    in_even_places = study.count @ sightings[:, 1::2].sum(axis=1)
    if not in_even_places or seen_again[:, 1::2].any():
        return
    share_seen_again = (study.count @ seen_again.sum(axis=1)) / (
        study.count @ sightings.sum(axis=1)
    )
    chance = (1 - share_seen_again) ** in_even_places
    # Each later cohort is also a sign, since the occasion before it had no releases.
    chance *= 0.5 ** (len(np.unique(study.first)) - 1)
    if chance < _BY_CHANCE:
        warn(
            "These look like known-fate or live-dead (LDLD) histories, in which each pair of "
            "places is one interval and a 1 in the second is a death: no history begins in an even "
            "place, and nothing follows a 1 in one. They are fitted as live encounters, which "
            "takes each death for a sighting and gives a wrong survival. Fit such data with a "
            "known-fate or dead-recovery model, as in program MARK.",
            RecordWarning,
        )
