"""Written capture histories to checked ones, and the account of those that are faulty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tagloss._arrays import Array, check_size
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._tables import columns as _columns
from tagloss.records import _codes, _fields, _other_formats, _problems, _signs
from tagloss.records._capture_histories import (
    MOST_TAGS,
    CaptureHistories,
    as_bits,
    restore_overlooked,
    so_far,
)
from tagloss.records._codes import Codes
from tagloss.records._encounter_table import overlooks
from tagloss.records._left_out import BARE
from tagloss.records._occasions import choose_seasons
from tagloss.records._problems import CAME_BACK, NO_TAGS, Ledger
from tagloss.records._signs import Captures, Cells

NO_PLACE = "new tag beside an old one"
# The codes of histories of 0 and 1, as signs.
_PLAIN = {"1": "u", "true": "u", "false": ""}
_UNKNOWN_AT_RELEASE = "unknown tags at release"
# The faults of one sighting for which the whole history is left out.
_SPOILED_BY_A_SIGHTING = (CAME_BACK, "unknown sign", "unlisted code", NO_PLACE)
_ADVICE = {
    **_problems.ADVICE,
    BARE: "If animals without tags are recognised by another mark, pass permanent=True, or a "
    'column\'s name. Otherwise errors="drop" keeps these rows up to their last tagged sighting.',
    CAME_BACK: 'If a tag that came back was there all along, pass came_back="overlooked". If it '
    "is a new tag, write r for it on the occasion when it was put on.",
    NO_TAGS: "If such animals are recognised by another mark, pass permanent=True, and write r for "
    "each tag that was put on later.",
    NO_PLACE: "A new number stands in the column of a tag that is seen again. Correct it if it was "
    "misread. If the tag was added beside the old one, give it a column of its own in tags=.",
    "unknown permanent mark": "Write False or none for the animals that have no such mark.",
    _UNKNOWN_AT_RELEASE: "The likelihood starts from the tags that were put on: write + or - for "
    "each.",
}


def read_histories(
    data: pd.DataFrame,
    shown: list[pd.Series],
    roles: Mapping[str, pd.Series],
    *,
    tags: str | Sequence[str] | None,
    times: object,
    unit: str,
    dayfirst: bool | None,
    came_back: str,
    errors: str,
    codes: Codes | None = None,
) -> tuple[CaptureHistories, pd.DataFrame]:
    """Return the sound histories in the columns `shown`, and the list of faulty rows.

    `roles` holds any of the columns ``count``, ``permanent`` and ``removed``.
    """
    _problems.check_errors(errors)
    ledger = Ledger(data)
    overlooked = overlooks(came_back)
    if not len(data):
        raise RecordError("There are no usable rows: the table holds no histories.")
    types = _read_types(tags, codes)
    text = _all_text(shown)
    meanings = None
    if codes is not None:
        meanings = _codes.as_signs(codes, types)[0]
        if "+" in text and "+" not in "".join(meanings) and set(text) <= set("+-ur0.,"):
            # Simulated histories are written in signs, whatever the study's codes.
            meanings = None
    plain = codes is None and _is_plain(text, types)
    marked = _fields.marks(ledger, roles.get("permanent"))
    if not len(types):
        marked[:] = True
    if plain:
        captures = Captures.read(ledger, shown, _PLAIN, 1, marked)
    else:
        captures = Captures.read(ledger, shown, meanings, len(types), marked)
    if len(shown) == 1 and (plain or meanings is not None):
        _other_formats.check_leading_zeros(shown[0], captures)
    if plain:
        _other_formats.check_states(shown, captures)
    if "count" in roles:
        _other_formats.check_negative_counts(roles["count"])
    moments = _occasion_times(data, times, captures.usual_length, unit, dayfirst)
    check_size(len(data) * len(moments), "its histories")
    captures = captures.checked(len(moments), "unknown sign" if codes is None else "unlisted code")

    seen = _by_occasion(captures, np.ones(len(captures.history), np.uint8), len(moments)) > 0
    ledger.reject(seen.sum(axis=1) == 0, "never seen", shown)
    if "count" in roles:
        ledger.counts = _fields.counts(ledger, roles["count"])
    removed = _fields.flags(ledger, roles.get("removed"), "unknown removal")
    every_tag = 2 ** len(types) - 1
    if plain:
        on = np.zeros(seen.shape, dtype=np.uint8)
        off = np.zeros(seen.shape, dtype=np.uint8)
        new_tags = np.zeros(seen.shape, dtype=np.uint8)
        on[np.arange(len(data)), seen.argmax(axis=1)] = every_tag
    else:
        on, off, new_tags = _read_tags(captures, types, np.array(moments), overlooked)

    # The model takes an animal without tags or a mark as unseen, so that is how its row is kept.
    found_bare = (so_far(off, new_tags) == every_tag) & ~marked[:, None]
    bare = seen & np.logical_or.accumulate(found_bare, axis=1)
    cut_short: Array = np.any(bare, axis=1)
    ledger.note(cut_short, BARE, shown)
    for tags_noted in (on, off, new_tags):
        tags_noted[bare] = 0
    blanks = _marked_cells(captures, captures.blanks, len(moments))
    problems = settle(ledger, errors)
    histories = CaptureHistories(
        seen=seen & ~bare,
        on=on,
        off=off,
        new_tags=new_tags,
        no_survey=blanks | _marked_cells(captures, captures.dots, len(moments)),
        count=ledger.counts.astype(float),
        permanent=marked,
        removed=removed & ~cut_short,
        position=np.arange(len(data)),
        types=tuple(types),
        moments=moments,
        plain=plain,
    )
    histories = histories.take(ledger.sound & (ledger.counts > 0))
    if blanks.any():
        _warn_of_blanks(shown, blanks[histories.position] & histories.followed)
    if plain:
        _other_formats.warn_of_live_and_dead(histories)
    return histories, problems


def _warn_of_blanks(columns: list[pd.Series], blanks: Array) -> None:
    """Say how the `blanks`, of (records, occasions), in a table that writes its zeros are taken."""
    occasions = np.flatnonzero(blanks.any(axis=0))
    if not len(occasions):
        return
    if len(columns) > 1:
        where = listing([columns[occasion].name for occasion in occasions], 6)
    else:
        where = f"occasion {listing(occasions + 1, 6)}"
    warn(
        f"The histories have both zeros and blanks, in {where}. A blank or NA is taken as an "
        "occasion with no survey for that animal. If it was looked for and not seen, write 0. "
        "Otherwise write a dot, as with .replace(np.nan, '.'), and this warning goes.",
        RecordWarning,
    )


def _read_types(tags: str | Sequence[str] | None, codes: Codes | None) -> Array:
    """Return the type of the tag behind each sign, and none for a study without tags."""
    if tags is None:
        if codes is not None:
            raise RecordError("codes= says which tags were on, so name them, as in tags='LR'.")
        return np.array([], dtype=object)
    types = _signs.read_types(tags)
    if len(types) > MOST_TAGS:
        raise RecordError(
            f"tags= names {len(types)} tags, and capture histories can have at most {MOST_TAGS}. "
            "Each letter is a tag; give words as a list, as in ['dart', 'roto']."
        )
    return types


def _all_text(columns: list[pd.Series]) -> str:
    """Return the distinct cells of some columns, run together."""
    text = ""
    for column in columns:
        text += "".join(map(str, _columns.factorize(column)[1]))
    return text


def _is_plain(text: str, types: Array) -> bool:
    """Say whether histories are written with 0 and 1, and not with a sign for each tag."""
    signed = text.count("+") > text.count("1")
    if signed and not len(types):
        raise RecordError(
            "The histories have a sign for each tag, so name the tags behind the signs, as in "
            "tags='LR'. Without tags=, histories are 0 and 1, and nothing is shed."
        )
    return not signed


def _occasion_times(
    data: pd.DataFrame, times: object, occasions: int, unit: str, dayfirst: bool | None
) -> tuple[float, ...]:
    """Return the time of each occasion."""
    if occasions < 2:
        raise RecordError(
            "Capture histories need two or more occasions, as in '0101' or '++,0,+-'. Signs are "
            "separated by commas or spaces."
        )
    given = _fields.as_list(times)
    if given is not None and len(given) != occasions:
        raise RecordError(
            f"times= has {len(given)} values, and the histories have {occasions} occasions. Give "
            "the time of each occasion. From the lengths of the intervals, that is "
            "np.cumsum([0, *intervals])."
        )
    seasons = choose_seasons(data, given or times, unit, dayfirst, occasions)
    if len(seasons) != occasions:
        raise RecordError(
            f"The table was built for {len(seasons)} seasons, and its histories have {occasions} "
            "occasions. Give the time of each with times=."
        )
    return seasons.times


def _by_occasion(captures: Captures, bits: Array, occasions: int) -> Array:
    """Spread a value for each capture over the rows of the table and the occasions."""
    table = np.zeros((captures.sources.size, occasions), dtype=np.uint8)
    table[captures.history, captures.occasion] = bits
    return table[captures.sources.group]


def _marked_cells(captures: Captures, cells: Cells, occasions: int) -> Array:
    """Mark some cells among the rows of the table and the occasions."""
    if not len(cells.history):
        return np.zeros((len(captures.sources.group), occasions), dtype=bool)
    table = np.zeros((captures.sources.size, occasions), dtype=bool)
    # A history that is too long has been rejected.
    within = cells.occasion < occasions
    table[cells.history[within], cells.occasion[within]] = True
    return table[captures.sources.group]


def _read_tags(
    captures: Captures, types: Array, times: Array, overlooked: bool
) -> tuple[Array, Array, Array]:
    """Check each animal's story, and return the tags found on, found gone and put on later."""
    encounters = captures.encounters(types, times)
    at_release = encounters.at_first
    has_tag = encounters.tag >= 0
    untagged = has_tag.sum(axis=1) == 0
    is_new = encounters.put_on & ~at_release[:, None]
    # After a release without tags, a + is likelier to show a wrong first sighting than a new tag.
    unannounced = (is_new & (captures.signs == b"+")).any(axis=1) & untagged[encounters.first]
    encounters.reject(np.flatnonzero(at_release & encounters.unread), _UNKNOWN_AT_RELEASE)
    encounters.reject(np.flatnonzero(at_release & untagged & ~encounters.marked), NO_TAGS)
    encounters.reject(np.flatnonzero(unannounced), NO_TAGS)
    encounters.check_story(overlooked)
    on = _by_occasion(captures, as_bits(has_tag & ~is_new), len(times))
    off = _by_occasion(captures, as_bits((captures.signs == b"-") | is_new), len(times))
    new_tags = _by_occasion(captures, as_bits(is_new), len(times))
    if overlooked:
        on, off = restore_overlooked(on, off, new_tags)
    return on, off, new_tags


def bias_of(problems: pd.DataFrame) -> str:
    """Say what the absence of some faulty histories does to the estimates, where that is known."""
    if not problems["reason"].isin(_SPOILED_BY_A_SIGHTING).any():
        return ""
    return (
        "A fault is likelier in an animal that was seen often, so leaving such rows out can bias "
        "survival low."
    )


def settle(ledger: Ledger, errors: str) -> pd.DataFrame:
    """Raise or warn about the faulty rows, and return their list."""
    problems = ledger.problems()
    if not len(problems):
        return problems
    lines = _problems.describe([ledger], problems) + _problems.advise(problems, _ADVICE)
    bias = bias_of(problems)
    if bias:
        lines.append(bias)
    _problems.raise_or_warn(lines + _problems.numbering([ledger]), problems, errors)
    return problems
