"""Capture histories as the model of survival and tag loss takes them, checked and whole."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from tagloss._arrays import Array
from tagloss._types import Selection
from tagloss.records._signs import NO_SURVEY

MOST_TAGS = 3


@dataclass(frozen=True)
class CaptureHistories:
    """Capture histories, with a row for each record and a column for each occasion.

    `on` and `off` have a bit for each of the tag `types` that a sighting showed to be there, or
    gone, as the animal was found. `new_tags` has those of the latter that were then put on; the
    tags of a release are in `on`. `no_survey` is true where the animal was not looked for.

    Histories of 0 and 1 are `plain`. Without tags, all animals count as `permanent`. An animal that
    was `removed` ends at its last sighting. `position` is the place in the caller's table.
    `covariates` have a value for each record, and `by_occasion` for each of the `moments`.
    """

    seen: Array
    on: Array
    off: Array
    new_tags: Array
    no_survey: Array
    count: Array
    permanent: Array
    removed: Array
    position: Array
    types: tuple[str, ...]
    moments: tuple[float, ...]
    plain: bool
    covariates: dict[str, Any] = field(default_factory=dict)
    by_occasion: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def first(self) -> Array:
        """The occasion of each release, counted from 0."""
        return self.seen.argmax(axis=1)

    @cached_property
    def last(self) -> Array:
        """The occasion of each last sighting."""
        return len(self.moments) - 1 - self.seen[:, ::-1].argmax(axis=1)

    @cached_property
    def steps(self) -> Array:
        """The number of intervals for which each record is followed."""
        return np.where(self.removed, self.last, len(self.moments) - 1) - self.first

    @cached_property
    def released(self) -> Array:
        """The tags of each record at its release."""
        return self.on[np.arange(len(self)), self.first].astype(np.int64)

    @property
    def every(self) -> int:
        """The set of all the tags."""
        return 2 ** len(self.types) - 1

    @cached_property
    def after_release(self) -> Array:
        """Whether each occasion is later than each record's release."""
        return np.arange(len(self.moments)) > self.first[:, None]

    @property
    def followed(self) -> Array:
        """Whether each occasion ends an interval for which the record is followed."""
        end = self.first + self.steps
        return self.after_release & (np.arange(len(self.moments)) <= end[:, None])

    @cached_property
    def retagged(self) -> bool:
        """Whether any tag was put on after a release."""
        return bool(self.new_tags.any())

    @property
    def ever_tagged(self) -> Array:
        """The places that had been given a tag, at release or by the end of each occasion."""
        released = self.released.astype(np.uint8)[:, None]
        if not self.retagged:
            return np.broadcast_to(released, self.on.shape)
        return released | np.bitwise_or.accumulate(self.new_tags, axis=1)

    @cached_property
    def tag_sets(self) -> Array:
        """The distinct sets of tags that followed animals had at release, or were ever given."""
        followed = self.steps > 0
        return np.union1d(self.released[followed], self.ever_tagged[followed, -1])

    @cached_property
    def taggings(self) -> Array:
        """(places, records, occasions): the occasion on which each place last got a tag."""
        is_new = np.moveaxis(as_columns(self.new_tags, len(self.types)), -1, 0)
        occasions = np.arange(len(self.moments), dtype=np.int32)
        release = self.first.astype(np.int32)[:, None]
        return np.maximum.accumulate(np.where(is_new, occasions, release), axis=2)

    @cached_property
    def known_gone(self) -> Array:
        """The places that are known to be without a tag as each occasion ends."""
        return so_far(self.off, self.new_tags) & ~self.new_tags

    @property
    def read_later(self) -> Array:
        """The tags that had been put on and were read at each later sighting."""
        read = (self.on | self.off) * self.after_release
        read[:, 1:] &= self.ever_tagged[:, :-1]
        return read

    @property
    def losses(self) -> Array:
        """The number of tags that each record's animals were seen to have lost."""
        if not self.retagged:
            return count_tags(np.bitwise_or.reduce(self.off, axis=1) & self.released)
        newly_gone = self.off[:, 1:] & ~self.known_gone[:, :-1]
        return count_tags(newly_gone * self.after_release[:, 1:]).sum(axis=1)

    @property
    def releases(self) -> Array:
        """How often each record's animals were let go before the last occasion."""
        return self.seen.sum(axis=1) - (self.removed | self.seen[:, -1])

    def take(self, picks: Selection) -> CaptureHistories:
        """Select records."""
        by_occasion = ("seen", "on", "off", "new_tags", "no_survey")
        names = (*by_occasion, "count", "permanent", "removed", "position")
        arrays: dict[str, Any] = {name: getattr(self, name)[picks] for name in names}
        covariates = {name: column[picks] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **arrays)

    def signatures(self) -> list[Array]:
        """Return columns of numbers that tell the histories apart."""
        signs = self.seen * np.uint8(64) + self.on * np.uint8(8) + self.off
        signs += self.no_survey * np.uint8(128)
        if self.retagged:
            signs = np.hstack([signs, self.new_tags])
        # Eight occasions go into each number.
        padded = np.ascontiguousarray(np.pad(signs, ((0, 0), (0, -signs.shape[1] % 8))))
        return [*padded.view("<u8").T, self.permanent, self.removed]

    def written(self) -> Array:
        """Return the text of each occasion."""
        width = 0 if self.plain else len(self.types)
        cells = write_signs(self.seen, self.on, self.off, self.new_tags, width)
        cells[self.no_survey] = NO_SURVEY
        return cells


def write_signs(seen: Array, on: Array, off: Array, new_tags: Array, width: int) -> Array:
    """Return the text of each occasion, with a sign for each of `width` tags, or else 0 and 1."""
    sets = 2**MOST_TAGS
    texts = [
        _signs_of(kept, gone, new, width) for kept, gone, new in product(range(sets), repeat=3)
    ]
    code = (on.astype(np.int16) * sets + off) * sets + new_tags
    return np.array([*texts, "0"], dtype=object)[np.where(seen, code, len(texts))]


def _signs_of(on: int, off: int, new_tags: int, width: int) -> str:
    signs = ""
    for place in range(width):
        if new_tags & 2**place:
            signs += "r"
        elif on & 2**place:
            signs += "+"
        elif off & 2**place:
            signs += "-"
        else:
            signs += "u"
    return signs or "1"


def as_bits(tags: Array) -> Array:
    """Turn a column of true and false for each tag into one set of bits for each row."""
    return (tags @ 2 ** np.arange(tags.shape[1])).astype(np.uint8)


def as_columns(bits: Array, width: int) -> Array:
    """Undo `as_bits`, for sets of `width` tags. The tags are the last axis."""
    return bits[..., None] & 2 ** np.arange(width, dtype=np.uint8) > 0


def count_tags(bits: Array) -> Array:
    """Return the number of tags in each set."""
    return np.array([0, 1, 1, 2, 1, 2, 2, 3], dtype=np.int8)[bits]


def so_far(bits: Array, new_tags: Array) -> Array:
    """Return the bits that are set on each occasion or an earlier one, for the same tag."""
    if not new_tags.any():
        return np.bitwise_or.accumulate(bits, axis=1)
    result = bits.copy()
    for occasion in range(1, bits.shape[1]):
        result[:, occasion] |= result[:, occasion - 1] & ~new_tags[:, occasion - 1]
    return result


def from_now_on(bits: Array, new_tags: Array | None = None) -> Array:
    """Return the bits that are set on each occasion or a later one, for the same tag."""
    if new_tags is None or not new_tags.any():
        return np.bitwise_or.accumulate(bits[:, ::-1], axis=1)[:, ::-1]
    result = bits.copy()
    for occasion in reversed(range(bits.shape[1] - 1)):
        result[:, occasion] |= result[:, occasion + 1] & ~new_tags[:, occasion]
    return result


def restore_overlooked(on: Array, off: Array, new_tags: Array) -> tuple[Array, Array]:
    """Take a tag that is noted as gone, between two occasions that show it, to have been on."""
    put_on_before = np.bitwise_or.accumulate(on | new_tags, axis=1)
    overlooked = off & put_on_before & from_now_on(on, new_tags)
    return on | overlooked, off & ~overlooked
