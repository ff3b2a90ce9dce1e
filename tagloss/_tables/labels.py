"""Tag labels such as ``AB`` or ``dart+roto``, and the combinations of tags they stand for."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tagloss._errors import RecordError
from tagloss._limits import MAX_TAGS

# Sorted tag types, one for each tag; empty for an animal without tags.
Combination = tuple[str, ...]


def tag_type(name: object) -> str:
    """Return the one spelling of a tag type: letters in upper case, words in lower case."""
    compact = "".join(str(name).split())
    return compact.upper() if len(compact) == 1 else compact.lower()


@dataclass(frozen=True)
class Notation:
    """Whether tag types are words joined by ``+`` or single letters."""

    words: bool

    @classmethod
    def detect(cls, labels: Iterable[object]) -> Notation:
        """Choose words if any label holds a plus sign."""
        return cls(any("+" in str(label) for label in labels))

    def parse(self, label: object) -> Combination:
        """Read a label."""
        compact = "".join(str(label).split())
        if compact.lower() == "none":
            return ()
        if compact.lower() in ("true", "false", "yes"):
            raise RecordError(
                f"{label!r} says whether, and not which tags. Give a column of labels such as "
                "'AA', or one label for all rows, as in released='AA'."
            )
        joined = self.words or "+" in compact
        parts = compact.split("+") if joined else list(compact)
        if self.words:
            readable = all(parts)
        else:
            readable = bool(parts) and all(part.isalnum() for part in parts)
        if not readable:
            raise RecordError(
                f"{label!r} is not a tag label. Write a letter for each tag ('AB'), words joined "
                "by + ('dart+roto'), or 'none'; leave the cell blank if the tags are unknown."
            )
        if len(parts) > MAX_TAGS:
            raise RecordError(
                f"{label!r} reads as {len(parts)} tags, and the limit is {MAX_TAGS} an animal. "
                "Each letter is a tag unless some label joins words with +, as in 'dart+roto'."
            )
        return tuple(sorted(tag_type(part) for part in parts))

    def format(self, tags: Combination) -> str:
        """Write a label."""
        if not tags:
            return "none"
        separator = "+" if self.words else ""
        return separator.join(tags)


def looks_like_words(combinations: Sequence[Combination]) -> bool:
    """Say whether one-letter tags seem to be the letters of names, as in ``dart`` or ``T1T2``."""
    types = {tag for tags in combinations for tag in tags}
    # The letters of one name always come and go together.
    occurrences = Counter(tuple(tags.count(tag) for tags in combinations) for tag in types)
    most_together = max(occurrences.values(), default=0)
    if most_together >= 3 and not types <= set("ABCDEFGH"):
        return True
    return any(_mixes_letters_and_digits(tags) for tags in combinations)


def _mixes_letters_and_digits(tags: Combination) -> bool:
    digits = [tag.isdigit() for tag in tags]
    return any(digits) and not all(digits)


def contains(whole: Combination, part: Combination) -> bool:
    """Say whether an animal with `whole` can be left with `part`."""
    return all(part.count(tag) <= whole.count(tag) for tag in part)


def remainders(tags: Combination, *, with_none: bool = False) -> tuple[Combination, ...]:
    """List what can be left of `tags`, the fullest first."""
    fewest = 0 if with_none else 1
    found: list[Combination] = []
    for size in range(len(tags), fewest - 1, -1):
        found.extend(itertools.combinations(tags, size))
    return tuple(dict.fromkeys(found))


def fullest_first(combinations: Iterable[Combination]) -> list[Combination]:
    """Sort distinct combinations for display."""
    return sorted(set(combinations), key=lambda tags: (-len(tags), tags))
