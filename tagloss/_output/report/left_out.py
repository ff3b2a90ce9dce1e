"""The account of the rows that were left out, for a reader who has never used tagloss."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

from tagloss._design.totals import Totals
from tagloss._output.notes import counted

# Stored tables hold the builders' sentence as text, so it is read back from that.
_COUNTS = re.compile(r"Faulty rows were left out, wholly or in part, as .*? built \((.*?)\)\.")
_MOST_FAULTS = 3
# The reasons that do not speak for themselves.
_FAULTS = {
    "conflicting sightings": "two sightings on one day that disagreed",
    "duplicate": "a copy of another record",
    "faulty animal": "another record of an animal with such an error",
    "faulty release": "a record of an animal whose release had an error",
    "more tags than at release": "a recapture with more tags than at release",
    "never seen": "a history without a sighting",
    "no release": "a recapture with no release",
    "no tags and no permanent mark": "an animal with no tag and no permanent mark",
    "no tags at release": "a release without a tag",
    "not a tag number": "an entry that was not a tag number",
    "number matches nothing": "a tag number that matched no release",
    "number on two animals": "a tag number given to two animals",
    "numbers of two animals": "tag numbers of two different animals",
    "number written twice": "a tag number written twice",
    "old tag never given": "a tag that the animal was never given",
    "recapture before release": "a recapture dated before its release",
    "repeated recapture": "a recapture recorded twice",
    "repeated release": "a second release with no recapture between",
    "tag came back": "a tag seen after it was recorded as lost",
    "tag never applied": "a tag that was never put on",
    "unknown animal": "an animal that was not identified",
    "unknown date": "a missing date",
    "unknown tags": "tags that were not recorded",
    "unknown time": "a missing time",
    "unlisted code": "a code of unknown meaning",
}
_SET_ASIDE = {
    "a faulty history": "an error in the capture history",
    "a gap in the animal's past": "a gap in the animal's earlier records",
    "one tag and no permanent mark": "having one tag and no permanent mark",
    "no tag left to lose": "having no tag left to lose",
}


def _counts_in_plain_words(found: re.Match[str], *, brief: bool) -> str:
    rows = {}
    for item in found[1].split("; "):
        reason, _, number = item.rpartition(": ")
        rows[_FAULTS.get(reason, reason)] = int(number.replace(",", ""))
    counts = Counter(rows).most_common()
    if brief and len(counts) > _MOST_FAULTS + 1:
        others = sum(number for _, number in counts[_MOST_FAULTS:])
        counts[_MOST_FAULTS:] = [("other errors", others)]
    listed = "; ".join(f"{reason}: {number:,}" for reason, number in counts)
    return f"Records with errors were left out, wholly or in part ({listed})."


def plain_note(note: str, *, brief: bool = True) -> str:
    """Put a note on rows that were left out in plain words. A `brief` one pools the rare errors."""
    for reason, plain in _SET_ASIDE.items():
        note = note.replace(f"for {reason}", f"for {plain}")
    return _COUNTS.sub(partial(_counts_in_plain_words, brief=brief), note)


def left_out_sentences(totals: Totals, *, brief: bool) -> Iterator[str]:
    """Yield the sentences on what was left out, without any advice."""
    for note in totals.left_out_notes:
        if _COUNTS.match(note):
            yield plain_note(note, brief=brief)
    for reason, (_, number) in totals.left_out.items():
        yield plain_note(f"The analysis set aside {counted(number, totals.noun)} for {reason}.")
